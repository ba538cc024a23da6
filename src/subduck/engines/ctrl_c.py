"""Ctrl-C during a call: it ends the call as a KeyboardInterrupt, and it waits while something is being put back.

Python delivers signals to the main thread alone, so in any other thread these functions do nothing.
"""

from __future__ import annotations

import signal
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass
from types import FrameType
from typing import TypeVar

T = TypeVar("T")
# This is short enough for Ctrl-C to feel instant.
POLL_SECONDS = 0.05


@dataclass
class _Watch:
    """The handler of SIGINT during a call. It passes each signal on to the program's own handler."""

    handler: Callable[[int, FrameType | None], object]
    is_held: bool = False
    is_pending: bool = False
    raised: BaseException | None = None

    def __call__(self, number: int, frame: FrameType | None) -> None:
        # A second Ctrl-C is never held, so that a server which does not answer cannot trap the user.
        if self.is_held and not self.is_pending:
            self.is_pending = True
        else:
            self.pass_on(frame)

    def pass_on(self, frame: FrameType | None = None) -> None:
        self.is_pending = False
        try:
            self.handler(signal.SIGINT, frame)
        except BaseException as error:
            self.raised = error
            raise


def _handler() -> object:
    is_main = threading.current_thread() is threading.main_thread()
    return signal.getsignal(signal.SIGINT) if is_main else None


@contextmanager
def watched() -> Iterator[None]:
    """End the block with the exception of a Ctrl-C, even if a driver swallowed it or turned it into its own."""
    handler = _handler()
    if not callable(handler) or isinstance(handler, _Watch):
        yield
        return
    watch = _Watch(handler)
    try:
        signal.signal(signal.SIGINT, watch)
        yield
    except Exception:
        if watch.raised is None:
            raise
    finally:
        signal.signal(signal.SIGINT, handler)
    if watch.raised is not None:
        raise watch.raised from None


def deliver() -> None:
    """Raise a Ctrl-C that was held back, if there is one."""
    watch = _handler()
    if isinstance(watch, _Watch) and watch.is_pending:
        watch.pass_on()


def raise_if_swallowed() -> None:
    """Raise a Ctrl-C again if the call went on after it, as it does when one lands in a destructor."""
    watch = _handler()
    if isinstance(watch, _Watch) and watch.raised is not None:
        raise watch.raised


@contextmanager
def _holding(is_held: bool) -> Iterator[None]:
    watch = _handler()
    if not isinstance(watch, _Watch):
        yield
        return
    was_held = watch.is_held
    try:
        watch.is_held = is_held
        if not is_held:
            deliver()
        yield
    finally:
        watch.is_held = was_held
        if not was_held:
            deliver()


def held_back() -> AbstractContextManager[None]:
    """Make Ctrl-C wait for the end of the block, which must not be left half done."""
    return _holding(True)


def let_through() -> AbstractContextManager[None]:
    """Let Ctrl-C end a long step inside a block that holds it back."""
    return _holding(False)


def run_stoppably(work: Callable[[], T], stop: Callable[[], object]) -> T:
    """Do work that does not notice Ctrl-C in another thread, and on Ctrl-C call `stop` until the work has ended."""
    # An exception at an arbitrary line of the executor would leave its locks or its thread behind.
    with held_back(), ThreadPoolExecutor(1) as pool:
        running = pool.submit(work)
        try:
            while not wait([running], POLL_SECONDS).done:
                deliver()
            return running.result()
        finally:
            while not running.done():
                stop()
                wait([running], POLL_SECONDS)
