"""Ibis and SQLAlchemy, which wrap a connection. Statements run on the connection itself."""

from __future__ import annotations

import importlib
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from typing import Any

import duckdb
from sqlglot import exp

from subduck.engines.alchemy import EXPORT, SUPPORTED, beneath_sqlalchemy
from subduck.engines.duckdb_connections import finish_pending
from subduck.engines.turns import turn_on
from subduck.errors import ArgumentError, EngineError
from subduck.sources.kinds import library_of
from subduck.sources.paths import looks_like_path
from subduck.sources.secrets import redact
from subduck.trees import nodes as sql
from subduck.trees.dialects import DUCKDB

# By the name of an Ibis backend, the attribute that holds its connection.
_IBIS = {"duckdb": "con", "postgres": "con", "clickhouse": "con", "pyspark": "_session"}


def _operations(table: Any, kind: str) -> list[Any]:
    return list(table.op().find(getattr(importlib.import_module("ibis.expr.operations"), kind)))


def ibis_backend(table: Any, con: Any) -> Any:
    if not hasattr(type(table), "order_by"):
        raise ArgumentError(f"data must be an Ibis table; got a {type(table).__name__}.")
    owners = [own.source for kind in ("DatabaseTable", "SQLQueryResult") for own in _operations(table, kind)]
    backends = [*owners, *([] if con is None else [con])]
    if not backends and _operations(table, "UnboundTable"):
        raise ArgumentError("This Ibis table is unbound. Pass the Ibis backend that holds it as con.")
    if any(library_of(own) != "ibis" or own is not backends[0] for own in backends):
        raise ArgumentError("An Ibis table must come from one backend, and brings its connection. Leave con out.")
    backend = backends[0] if backends else importlib.import_module("ibis").get_backend()
    _beneath_ibis(backend)
    return backend


def ibis_text(table: Any, backend: Any) -> str:
    """A stored table goes by its name, which lets the engine use its rows' own identities."""
    stored = table.op()
    if type(stored).__name__ == "DatabaseTable":
        parts = {"this": stored.name, "db": stored.namespace.database, "catalog": stored.namespace.catalog}
        name = exp.Table(**{key: sql.quoted(part) for key, part in parts.items() if part})
        if not looks_like_path(written := name.sql("spark" if backend.name == "pyspark" else backend.name)):
            return written
    return str(backend.compile(table))


def is_stored(table: Any) -> bool:
    return not _operations(table, "InMemoryTable")


def _is_registered(name: str, con: Any) -> bool:
    # Ibis cannot list the tables of DuckDB 2.
    try:
        con.sql(DUCKDB.render(sql.select([exp.Star()], exp.Table(this=sql.quoted(name)))))
    except duckdb.CatalogException:
        return False
    return True


def _unregister(con: Any, name: str) -> None:
    # After a failure inside the caller's transaction this fails too, and its rollback undoes it.
    with suppress(duckdb.Error):
        con.unregister(name)


@contextmanager
def _memtables_lent(table: Any, backend: Any) -> Iterator[None]:
    frames = _operations(table, "InMemoryTable")
    if backend.name != "duckdb" or not frames:
        if any(frame.name not in backend.list_tables() for frame in frames):
            raise ArgumentError(
                f"This Ibis table reads a memtable, which would have to be written to {backend.name}. Store it "
                "first, with the backend's create_table(name, frame, temp=True)."
            )
        yield
        return
    # Ibis chose the names, so another call may want the same ones.
    with turn_on(backend.con), ExitStack() as stack:
        finish_pending(backend.con)
        try:
            for frame in frames:
                if not _is_registered(frame.name, backend.con):
                    backend.con.register(frame.name, frame.data.to_pyarrow(frame.schema))
                    stack.callback(_unregister, backend.con, frame.name)
        except duckdb.Error as error:
            raise EngineError(f"The connect step failed on duckdb: {redact(str(error))}", "connect") from None
        yield


def _beneath_ibis(backend: Any) -> Any:
    name = getattr(backend, "name", type(backend).__name__)
    if name not in _IBIS:
        raise ArgumentError(f"The Ibis backend is {name}, but {SUPPORTED}. {EXPORT} Ibis has to_parquet(path).")
    return getattr(backend, _IBIS[name])


@contextmanager
def unwrapped(data: Any, con: Any, writing: bool) -> Iterator[tuple[Any, Any]]:
    """The data and the connection as an engine takes them. What is borrowed goes back on exit."""
    with ExitStack() as stack:
        if library_of(data) == "ibis":
            con = ibis_backend(data, con)
            stack.enter_context(_memtables_lent(data, con))
            data = ibis_text(data, con)
        if library_of(con) == "ibis":
            con = _beneath_ibis(con)
        elif library_of(con) == "sqlalchemy":
            con = stack.enter_context(beneath_sqlalchemy(data, con, writing))
        yield data, con
