"""What the table functions share: the session through which Python reads, and errors as plain messages."""

from __future__ import annotations

import weakref
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing, contextmanager
from typing import Any

import duckdb

from subduck.engines.duckdb_witness import adopt_settings
from subduck.errors import ArgumentError, EngineError, SubduckError, SubduckWarning, without_sql
from subduck.sources.secrets import redact

SessionSettings = Sequence[str | None]
# DuckDB would wrap any of these in a Python traceback, so they are returned as messages for SQL's `error()`. A warning
# is raised if the program's filter says so.
EXPECTED = (SubduckError, SubduckWarning, KeyboardInterrupt)


class SecondSessions:
    """Opens sessions beside a connection, which is busy with the statement that called the function."""

    def __init__(self, con: duckdb.DuckDBPyConnection) -> None:
        # The database holds the functions, so a strong reference from them would keep its file open for ever.
        self._con: Callable[[], Any] = weakref.ref(con)

    @contextmanager
    def open(self, settings: SessionSettings) -> Iterator[duckdb.DuckDBPyConnection]:
        """Yield a new session with the caller's settings, inside one transaction."""
        try:
            with closing(self._con().cursor()) as session:
                adopt_settings(session, settings)
                session.begin()
                yield session
        except duckdb.Error as error:
            reason = str(error).partition("\n\n")[0]
            raise EngineError(f"The data cannot be read through a second session: {redact(reason)}") from None


def checked_table(table: object) -> str | list[Any]:
    if not isinstance(table, str | list):
        raise ArgumentError("The table must be text, such as 'orders' or a SELECT, or a list of paths.")
    return table


def message_of(error: BaseException) -> str:
    if isinstance(error, KeyboardInterrupt):
        return "subduck: interrupted"
    return f"subduck: {without_sql(error)}"
