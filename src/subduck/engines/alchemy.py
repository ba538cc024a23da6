"""SQLAlchemy's engines and connections. A call runs on the driver's connection, in a transaction of SQLAlchemy's."""

from __future__ import annotations

import importlib
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from typing import Any

from subduck.engines import ctrl_c
from subduck.engines.base import Engine, Engines, what_is_supported
from subduck.engines.turns import turn_on
from subduck.errors import ArgumentError, DataWarning, EngineError, warn
from subduck.queries.source import parse_table_name
from subduck.sources.kinds import is_query
from subduck.sources.paths import looks_like_path
from subduck.sources.secrets import redact
from subduck.trees.dialects import DUCKDB


def _engine_beneath(con: Any, engines: Engines) -> type[Engine]:
    kind = type(con).__name__
    if "Async" in kind or not hasattr(con, "dialect"):
        remedy = "session.connection()" if kind == "Session" else "a blocking Engine or Connection"
        raise ArgumentError(f"con is a SQLAlchemy {kind}. Pass {remedy}.")
    database = con.dialect.name
    driver = con.dialect.driver
    if database == "postgresql" and driver != "psycopg":
        raise ArgumentError(
            f"This SQLAlchemy engine uses {driver}, and subduck needs psycopg 3. Pass this as con: "
            "sqlalchemy.create_engine(engine.url.set(drivername='postgresql+psycopg'))"
        )
    for engine in engines:
        if database in engine.sqlalchemy_dialects:
            return engine
    raise ArgumentError(f"This SQLAlchemy engine is for {database}+{driver}, but {what_is_supported(engines)}")


def _warn_of_untranslated_name(data: object, con: Any) -> None:
    """Warn if SQLAlchemy's schema_translate_map covers the schema of a table that is given by name.

    SQLAlchemy translates the schemas of its Table objects, but not those in text, and a name is text.
    """
    translations = con.get_execution_options().get("schema_translate_map")
    if not translations or not isinstance(data, str) or is_query(data) or looks_like_path(data):
        return
    table = parse_table_name(data, DUCKDB)
    schema = table.db or None
    translated = translations.get(schema, schema)
    if translated not in (schema, None):
        named = f"{con.dialect.identifier_preparer.quote_schema(translated)}.{DUCKDB.render(table.this)}"
        warn(
            f"schema_translate_map does not apply to SQL text, so {data!r} is read as it is written. For the table in "
            f"the schema {translated!r}, pass {named!r} as the data.",
            DataWarning,
        )


def _errors_of(con: Any) -> tuple[type[Exception], ...]:
    return importlib.import_module("sqlalchemy.exc").SQLAlchemyError, con.dialect.loaded_dbapi.Error


@contextmanager
def _explaining(con: Any, step: str) -> Iterator[None]:
    try:
        yield
    except _errors_of(con) as error:
        raise EngineError(f"The {step} step failed in SQLAlchemy: {redact(str(error))}", step) from None


def _quietly(con: Any, undo: Callable[[], object]) -> None:
    # After a lost connection this fails too, and the first error is the one to report.
    with suppress(*_errors_of(con)):
        undo()


@contextmanager
def _own_transaction(connection: Any, engine: type[Engine], beneath: Any, writing: bool) -> Iterator[None]:
    """Begin a transaction, which fires the listeners, and end it with the block. Only a write commits."""
    with ExitStack() as stack:
        with _explaining(connection, "connect"):
            # After a listener's first query it would be too late to ask for a snapshot.
            stack.enter_context(engine.beginning_with_snapshots(beneath))
            stack.callback(_quietly, connection, connection.rollback)
            connection.begin()
        yield
        if writing:
            with _explaining(connection, "write"):
                connection.commit()


def _join_transaction(connection: Any, beneath: Any, writing: bool) -> None:
    """Make the driver begin the caller's transaction, which it does only with a statement."""
    # A read at the default isolation level stays outside the transaction, since it then gets a snapshot of its own.
    if writing or getattr(beneath, "isolation_level", None) is not None:
        with _explaining(connection, "connect"):
            connection.exec_driver_sql("SELECT 1").close()


@contextmanager
def beneath_sqlalchemy(data: object, con: Any, writing: bool, engines: Engines) -> Iterator[Any]:
    """Yield the driver's connection, in the state in which SQLAlchemy would run a statement on it."""
    engine = _engine_beneath(con, engines)
    _warn_of_untranslated_name(data, con)
    is_pool = hasattr(con, "raw_connection")
    with ExitStack() as stack:
        with _explaining(con, "connect"):
            if is_pool:
                with ctrl_c.let_through():
                    connection = con.connect()
                stack.callback(_quietly, con, connection.close)
            else:
                connection = con
            pooled = connection.connection.driver_connection
        beneath = engine.sqlalchemy_dialects[con.dialect.name](pooled)
        stack.enter_context(turn_on(beneath))
        if is_pool:
            # Closing rolls back, and some pools give every thread one connection, so it must happen within the turn.
            stack.callback(_quietly, con, connection.close)
        if is_pool or not (writing or connection.in_transaction()):
            stack.enter_context(_own_transaction(connection, engine, beneath, writing))
        else:
            _join_transaction(connection, beneath, writing)
        yield beneath
