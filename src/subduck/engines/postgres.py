"""PostgreSQL, through psycopg 3."""

from __future__ import annotations

import itertools
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any
from urllib.parse import unquote

import numpy as np
import psycopg
from numpy.typing import NDArray
from psycopg.rows import tuple_row
from sqlglot import exp

from subduck.engines.base import Engine, redact
from subduck.errors import ArgumentError, EngineError, SourceError, SubduckError
from subduck.formula.schema import ColumnType, Kind, Schema
from subduck.numerics.arrays import Columns
from subduck.queries.source import Source
from subduck.trees import nodes as sql
from subduck.trees.dialects import POSTGRES
from subduck.trees.nodes import Expr

_KINDS: dict[str, Kind] = {
    **dict.fromkeys(("int2", "int4", "int8"), "integer"),
    **dict.fromkeys(("float4", "float8", "numeric"), "number"),
    **dict.fromkeys(("text", "varchar", "bpchar", "name", "citext"), "text"),
    **dict.fromkeys(("date", "time", "timetz", "timestamp", "timestamptz", "interval"), "temporal"),
    "bool": "boolean",
}
_TYPES = """
SELECT oid::int8, typname::text, typtype = 'e',
       ARRAY(SELECT enumlabel::text FROM pg_catalog.pg_enum WHERE enumtypid = t.oid ORDER BY enumsortorder)
FROM pg_catalog.pg_type AS t WHERE oid::int8 = ANY(%s)
"""
# Compiling speeds a scan up, and optimising a large one. Inlining, or a very long statement, costs more than it saves.
_LOCAL_SETTINGS = (
    "SET LOCAL jit_inline_above_cost = -1; SET LOCAL jit_optimize_above_cost = 1000000; "
    "SET LOCAL standard_conforming_strings = on"
)
_LONGEST_COMPILED = 60_000
_FLOAT8 = 701


def _connect(url: str) -> psycopg.Connection[Any]:
    try:
        return psycopg.connect(url, autocommit=True)
    except (psycopg.Error, ValueError) as error:
        reason = str(error).strip().replace(url, redact(url))
        # libpq quotes the piece of a malformed URL that it stumbled on, which may be part of the password.
        password = url.partition("://")[2].rpartition("@")[0].partition(":")[2]
        if isinstance(error, psycopg.ProgrammingError) or any(mark in password for mark in "@/?#"):
            reason = "the URL is malformed. Percent-encode any special characters in the password."
        for secret in {password, unquote(password)} - {""}:
            reason = reason.replace(secret, "***")
    raise EngineError(f"The connect step failed on postgres: {reason}", "connect")


def _typed(objects: NDArray[np.object_], type_code: int) -> NDArray[Any]:
    if type_code == _FLOAT8:
        return objects.astype(float)
    values = objects.tolist()
    plain = len(values) > 0 and None not in values and not isinstance(values[0], str)
    return np.array(values) if plain else objects.copy()


class PostgresEngine(Engine):
    dialect = POSTGRES
    errors = (psycopg.Error,)

    def __init__(self, con: Any) -> None:
        super().__init__()
        self._owned = isinstance(con, str)
        self._con = _connect(con) if self._owned else con
        if not isinstance(self._con, psycopg.Connection):
            raise ArgumentError(f"con must be a blocking psycopg.Connection; got a {type(con).__name__}.")

    def close(self) -> None:
        if self._owned:
            self._con.close()

    @contextmanager
    def _cursor(self, *, keep: bool = False) -> Iterator[psycopg.Cursor[Any]]:
        """Work in a transaction or savepoint of our own, so the caller's stays as it was even after an error."""
        with self._con.transaction(force_rollback=not keep), psycopg.Cursor(self._con, row_factory=tuple_row) as cursor:
            if not keep:
                cursor.execute(_LOCAL_SETTINGS, prepare=False)
            yield cursor

    def _fetch(self, text: str) -> Columns:
        with self._cursor() as cursor:
            if len(text) > _LONGEST_COMPILED:
                cursor.execute("SET LOCAL jit = off", prepare=False)
            rows = cursor.execute(text.encode(self._con.info.encoding), prepare=False, binary=True).fetchall()
            described = cursor.description or []
        table = np.fromiter(itertools.chain.from_iterable(rows), object).reshape(len(rows), len(described))
        return {
            column.name: _typed(values, column.type_code) for column, values in zip(described, table.T, strict=True)
        }

    def _describe(self, text: str) -> Schema:
        with self._cursor() as cursor:
            described = cursor.execute(text.encode(self._con.info.encoding), prepare=False).description or []
            types = {}
            for oid, name, is_enum, labels in cursor.execute(_TYPES, [[c.type_code for c in described]], prepare=False):
                kind = _KINDS.get(name, "other")
                enum = ColumnType("text", name, declared=tuple(labels), ordered=True)
                types[oid] = enum if is_enum else ColumnType(kind, name, floating=kind == "number")
        return {column.name: types[column.type_code] for column in described}

    def _explain(self, error: Exception, step: str, text: str) -> SubduckError:
        if self._con.broken or self._con.closed:
            reason = redact(str(error).strip().partition("\n")[0])
            message = (
                f"The connection to postgres was lost during the {step} step ({reason}). Reconnect and run it again."
            )
            return EngineError(message, step, redact(text))
        if isinstance(error, psycopg.errors.UndefinedTable):
            return SourceError(
                f"{error.diag.message_primary}. Check the name and its schema; quote a name with capitals."
            )
        return super()._explain(error, step, text)

    def open(self, data: object) -> Source:
        table = self.named_table(data)
        schema = self.describe(table)
        if isinstance(table, exp.Table):
            catalog = exp.Table(this=exp.Identifier(this="pg_class"), db=exp.Identifier(this="pg_catalog"))
            this_table = sql.compare(sql.name("oid"), "=", sql.call("TO_REGCLASS", sql.text(POSTGRES.render(table))))
            query = sql.select([sql.alias(sql.cast(sql.name("relkind"), "TEXT"), "kind")], catalog, where=this_table)
            # Tables, partitioned tables and materialised views. Other rows have no ctid.
            if self.fetch(query, "describe")["kind"][0] in ("r", "p", "m"):
                return Source(table, schema, POSTGRES, POSTGRES.physical_row_id(), has_pages=True)
        return Source(table, schema, POSTGRES, POSTGRES.row_number())

    def write_table(self, query: Expr, table: exp.Table, *, overwrite: bool) -> None:
        dropping = [f"DROP TABLE IF EXISTS {POSTGRES.render(table)}"] if overwrite else []
        text = "; ".join([*dropping, POSTGRES.render(exp.Create(this=table, kind="TABLE", expression=query))])
        with self._running("write", text), self._cursor(keep=True) as cursor:
            cursor.execute(text.encode(self._con.info.encoding), prepare=False)
