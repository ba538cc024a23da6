"""The transaction of a call on PostgreSQL, and the savepoint of each of its statements."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any

from subduck.engines import ctrl_c

if TYPE_CHECKING:
    import psycopg

_SET_LOCAL = "SELECT set_config(name, value, true) FROM unnest($1::text[], $2::text[]) AS wanted(name, value)"
_GET = "SELECT current_setting(name) FROM unnest($1::text[]) WITH ORDINALITY AS wanted(name, place) ORDER BY place"


def _cursor_of(con: psycopg.Connection[Any]) -> psycopg.Cursor[Any]:
    import psycopg

    return psycopg.RawCursor(con, row_factory=psycopg.rows.tuple_row)


def is_idle(con: psycopg.Connection[Any]) -> bool:
    """Return whether the server has no transaction open for this connection."""
    return con.info.transaction_status.name == "IDLE"


@contextmanager
def repeatable_reads(con: psycopg.Connection[Any]) -> Iterator[None]:
    """Make the transactions that begin in this block REPEATABLE READ, unless they would be at least that anyway."""
    import psycopg

    if not is_idle(con):
        yield
        return
    with con.transaction(), _cursor_of(con) as cursor:
        asked = "SELECT current_setting('transaction_isolation') IN ('repeatable read', 'serializable')"
        ((is_repeatable,),) = cursor.execute(asked, prepare=False).fetchall()
    before = con.isolation_level
    try:
        if not is_repeatable:
            con.isolation_level = psycopg.IsolationLevel.REPEATABLE_READ
        yield
    finally:
        if is_idle(con):  # a lost connection is not idle
            con.isolation_level = before


@contextmanager
def snapshot(con: psycopg.Connection[Any], reading_no_rows: str, *, writing: bool) -> Iterator[None]:
    """Run the block in one REPEATABLE READ transaction, or in a savepoint if the caller has a transaction open.

    `reading_no_rows` is a query of the data. Its locks last as long as the block, and make TRUNCATE and DROP wait,
    from which a snapshot does not protect.
    """
    # A savepoint must be rolled back to release the locks and undo the setting. A transaction does both on commit.
    with repeatable_reads(con), con.transaction(force_rollback=not is_idle(con) and not writing):
        if not writing:
            # The transaction is idle while Python solves, and a limit on that would end the connection.
            with _cursor_of(con) as cursor:
                cursor.execute("SET LOCAL idle_in_transaction_session_timeout = 0", prepare=False)
        with statement_cursor(con, {}, keep=True) as cursor:
            cursor.execute(reading_no_rows.encode(con.info.encoding), prepare=False)
        yield


def _abandon_statement(con: psycopg.Connection[Any]) -> None:
    """Cancel the connection's running statement, if it has one, and discard the results.

    psycopg leaves a statement running if Ctrl-C lands at the wrong moment, and the connection is then of no use.
    """
    if con.info.transaction_status.name == "ACTIVE":
        con.cancel_safe()
        while con.pgconn.get_result() is not None:
            pass


@contextmanager
def statement_cursor(
    con: psycopg.Connection[Any], settings: Mapping[str, str], *, keep: bool = False
) -> Iterator[psycopg.Cursor[Any]]:
    """Yield a cursor with these settings, in a savepoint or transaction of its own that is rolled back unless `keep`.

    The transaction around it thus stays as it was, even after an error.
    """
    with ctrl_c.held_back(), con.transaction(force_rollback=not keep), _cursor_of(con) as cursor:
        wanted = {"standard_conforming_strings": "on", **settings}
        if con.info.parameter_status("client_encoding") == "SQL_ASCII":
            # Such a database stores bytes of no stated encoding, which psycopg would not decode.
            wanted["client_encoding"] = "UTF8"
        names = list(wanted)
        before = []
        if keep:
            for (value,) in cursor.execute(_GET, [names], prepare=False):
                before.append(value.decode() if isinstance(value, bytes) else value)
        cursor.execute(_SET_LOCAL, [names, list(wanted.values())], prepare=False)
        try:
            with ctrl_c.let_through():
                yield cursor
        except KeyboardInterrupt:
            _abandon_statement(con)
            raise
        if keep:
            # A released savepoint leaves its settings to the transaction around it.
            cursor.execute(_SET_LOCAL, [names, before], prepare=False)
