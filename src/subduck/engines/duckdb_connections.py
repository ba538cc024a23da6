"""DuckDB's connections: opening one, finding a relation's, and the transaction that gives a call one snapshot."""

from __future__ import annotations

import contextlib
import os
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import duckdb
from sqlglot import exp

from subduck.engines.refusals import step_failed
from subduck.engines.turns import turn_on
from subduck.errors import EngineError, SourceError
from subduck.sources.secrets import redact
from subduck.trees import nodes as sql
from subduck.trees.dialects import DUCKDB


def relation_connection(relation: Any) -> Any:
    """Return the connection of a relation, or None on DuckDB 1.x, which hides it.

    DuckDB 2 keeps it in a private attribute.
    """
    return getattr(relation, "_con", None) if hasattr(type(relation), "materialize") else None


def finish_pending(con: Any) -> None:
    """Complete the statement that the connection's last `execute` began.

    DuckDB 2 refuses other work until that result is read to its end. DuckDB 1.x drops the result.
    """
    try:
        if hasattr(con, "complete"):
            con.complete()
    except duckdb.ConnectionException:
        pass  # it is closed, which the first statement reports
    except duckdb.Error as error:
        raise EngineError(f"The connection's unfinished statement failed: {redact(str(error))}", "connect") from None


def open_database(path: str, writing: bool) -> duckdb.DuckDBPyConnection:
    if not os.path.isfile(path):
        raise SourceError(
            f"There is no DuckDB database at {redact(path)!r}. con takes its path, or a postgresql://, "
            "clickhouse:// or trino:// URL."
        )
    try:
        try:
            return duckdb.connect(path, read_only=not writing)
        except duckdb.ConnectionException:
            # This process has the file open in the other mode, and DuckDB allows only one.
            return duckdb.connect(path, read_only=writing)
    except duckdb.Error as error:
        raise SourceError(f"The DuckDB database {path!r} cannot be opened: {error}") from error


def _is_registered(name: str, con: Any) -> bool:
    # Ibis cannot list the tables of DuckDB 2.
    try:
        con.sql(DUCKDB.render(sql.select([exp.Star()], exp.Table(this=sql.quoted(name)))))
    except duckdb.CatalogException:
        return False
    return True


def undo_quietly(undo: Callable[[str], object], argument: str) -> None:
    """Take back something that a call added to a connection.

    After a failure inside the caller's transaction this may fail too, and its rollback then does the same.
    """
    with contextlib.suppress(duckdb.Error):
        undo(argument)


@contextlib.contextmanager
def registering(con: Any, frames: Mapping[str, Callable[[], Any]]) -> Iterator[None]:
    """Register the frames that the connection lacks, for as long as the block lasts."""
    # Ibis chose the names, so another call may want the same ones.
    with turn_on(con), contextlib.ExitStack() as stack:
        finish_pending(con)
        try:
            for name, to_arrow in frames.items():
                if not _is_registered(name, con):
                    con.register(name, to_arrow())
                    stack.callback(undo_quietly, con.unregister, name)
        except duckdb.Error as error:
            raise step_failed("connect", "duckdb", redact(str(error))) from None
        yield


def _in_transaction(con: Any) -> bool:
    """Return whether the connection has a transaction open.

    It has if two statements run in the same transaction. Trying BEGIN would abort one that is open.
    """
    first, second = (con.sql("SELECT current_transaction_id()").fetchall() for _ in range(2))
    return bool(first == second)


class Transaction:
    """A call's own transaction. If the caller has one open, that is the snapshot, and this does nothing."""

    def __init__(self) -> None:
        self._con: Any = None

    def begin(self, con: Any) -> None:
        if not _in_transaction(con):
            self._con = con
            con.begin()

    def commit(self) -> None:
        if self._con is not None:
            self._con.commit()
            self._con = None

    def roll_back(self) -> None:
        if self._con is not None:
            # A commit that failed has ended the transaction already, and so has closing the connection.
            with contextlib.suppress(duckdb.Error):
                self._con.rollback()
            self._con = None
