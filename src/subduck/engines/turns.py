"""Calls that share a connection take turns, since it has one transaction, one result and one set of settings."""

from __future__ import annotations

import itertools
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

from subduck.engines import ctrl_c


@dataclass(frozen=True, eq=False)
class _Turn:
    thread: int
    connections: tuple[object, ...]

    def must_wait_for(self, other: _Turn) -> bool:
        # A thread that waited for itself would wait for ever.
        if self.thread == other.thread:
            return False
        pairs = itertools.product(self.connections, other.connections)
        return any(_covers(ours, theirs) or _covers(theirs, ours) for ours, theirs in pairs)


_running: set[_Turn] = set()
_changed = threading.Condition()


def _covers(claimed: object, connection: object) -> bool:
    return claimed is connection or (isinstance(claimed, type) and isinstance(connection, claimed))


@contextmanager
def turn_on(*connections: object) -> Iterator[None]:
    """Wait until no other thread's call uses these connections, and keep them for the length of the block.

    A class stands for a connection that cannot be told from the others of that class. All are taken at once, so
    two calls cannot each hold what the other waits for.
    """
    turn = _Turn(thread=threading.get_ident(), connections=connections)
    try:
        with _changed:
            while any(map(turn.must_wait_for, _running)):
                _changed.wait(ctrl_c.POLL_SECONDS)
                ctrl_c.deliver()
            _running.add(turn)
        yield
    finally:
        with _changed:
            _running.discard(turn)
            _changed.notify_all()
