"""PostgreSQL, through psycopg 3."""

from __future__ import annotations

import itertools
from collections.abc import Iterable, Sequence
from contextlib import AbstractContextManager, ExitStack, suppress
from dataclasses import replace
from types import MappingProxyType
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray
from sqlglot import exp

from subduck.engines import ctrl_c
from subduck.engines.base import Engine
from subduck.engines.postgres_transactions import repeatable_reads, snapshot, statement_cursor
from subduck.engines.refusals import step_failed
from subduck.engines.targets import staging_name
from subduck.errors import ArgumentError, EngineError, SourceError, SubduckError, import_extra
from subduck.formula.schema import ColumnType, Kind, Schema
from subduck.numerics.arrays import Columns
from subduck.queries.source import Source
from subduck.sources.kinds import library_of
from subduck.sources.secrets import MALFORMED_URL, has_unescaped_password, redact, without_password
from subduck.trees import nodes as sql
from subduck.trees.dialects import OrderedNaNDialect, PostgresFamilyDialect, SignedHashDialect, Storage, number_array
from subduck.trees.fences import worth_fencing
from subduck.trees.nodes import Expr

if TYPE_CHECKING:
    import psycopg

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
FROM pg_catalog.pg_type AS t WHERE oid::int8 = ANY($1)
"""
# This asks whether every row has its own ctid. The rows of a view, a foreign partition or another storage do not.
_IS_HEAP = """
WITH RECURSIVE parts(oid) AS (
  SELECT to_regclass($1)::oid
  UNION SELECT inhrelid FROM pg_catalog.pg_inherits JOIN parts ON inhparent = parts.oid
)
SELECT bool_and(relkind = 'p' OR (relkind IN ('r', 'm') AND amname = 'heap'))
FROM parts JOIN pg_catalog.pg_class USING (oid) LEFT JOIN pg_catalog.pg_am ON relam = pg_am.oid
"""
# Compiling speeds up a scan, and optimising speeds up a large one. Inlining costs more than it saves.
_FOR_SPEED = {"jit_inline_above_cost": "-1", "jit_optimize_above_cost": "1000000"}
# Workers interleave their rows, and an index that holds just the columns read has an order of its own.
_FOR_ORDER = {"max_parallel_workers_per_gather": "0", "enable_indexonlyscan": "off"}
# A condition may lead the planner to an index. A bitmap scan stays allowed, since it keeps the table's order.
_FOR_TABLE_ORDER = {"enable_indexscan": "off"}
# Otherwise a scan of a large table starts where the last one stopped, and moves that place for the next.
_FROM_THE_START = {"synchronize_seqscans": "off"}
# For a statement of more characters than this, compiling takes longer than the scan that it speeds up.
_LONGEST_COMPILED = 60_000
# The keys are NumPy's dtype kinds.
_LENT_TYPES = {"i": "BIGINT", "f": "DOUBLE PRECISION", "b": "BOOLEAN", "O": "TEXT"}
# This is the oid of the type float8.
_FLOAT8 = 701


class PostgresDialect(SignedHashDialect, PostgresFamilyDialect, OrderedNaNDialect):
    name = "postgres"
    aliases = ("postgresql",)
    has_question_operator = True

    def _respelt(self, node: Expr) -> Expr:
        # PostgreSQL reads 1.5e0 as a NUMERIC, which is slow and rounds differently.
        is_double = isinstance(node, exp.Literal) and node.meta.get("double")
        return sql.cast(exp.Literal(this=node.this, is_string=False), "DOUBLE") if is_double else node

    def lookup(self, entries: Iterable[float], index: Expr) -> Expr:
        doubles = exp.Cast(this=number_array(entries), to=exp.DataType.build("DOUBLE[]", dialect="duckdb"))
        return exp.Bracket(this=exp.Paren(this=doubles), expressions=[sql.add(index, 1)], offset=1)

    def _hash(self, row_id: Expr, seed: int) -> Expr:
        # The first argument is folded to 32 bits and the second is not, so the row goes second.
        return sql.call("HASHINT8EXTENDED", sql.integer(seed), row_id)

    def label_hash(self, value: Expr, stored: Storage) -> Expr:
        # PostgreSQL's hashes fold a BIGINT to 32 bits, and ignore the sign of a NUMERIC.
        if stored == "integer":
            return sql.cast(value, "BIGINT")
        if stored == "float":
            return sql.call("HASHFLOAT8EXTENDED", sql.cast(value, "DOUBLE"), 0)
        written = self.exact_text(sql.call("TRIM_SCALE", value) if stored == "decimal" else value, True)
        return sql.call("HASHTEXTEXTENDED", written, 0)

    def fence(self, steps: Sequence[exp.Select], final: exp.Select) -> None:
        # An OFFSET is a fence. The scan stays parallel only if the offset is a BIGINT constant from the start, which a
        # bare 0 is not.
        for step in worth_fencing(steps, final):
            step.set("offset", exp.Offset(expression=sql.cast(sql.text("0"), "BIGINT")))

    def exponential(self, exponent: Expr) -> Expr:
        # PostgreSQL raises an error on both overflow and underflow.
        return sql.bounded_exp(exponent)

    def _number_or_null(self, written: Expr) -> Expr:
        is_number = exp.RegexpLike(
            this=written, expression=sql.text("^ *[-+]?([0-9]+[.]?|[.][0-9])[0-9]*([eE][-+]?[0-9]+)? *$")
        )
        return sql.case((is_number, sql.cast(written, "DOUBLE")))

    def physical_row_id(self) -> Expr:
        """Return a row identity that is a hash of the row's ctid and its partition.

        The ctid alone repeats across partitions.
        """
        hashed = sql.call("HASHTIDEXTENDED", sql.name("ctid"), sql.cast(sql.name("tableoid"), "BIGINT"))
        return sql.lowest_bits(hashed, 63)


POSTGRES = PostgresDialect()


def _connect(url: str) -> psycopg.Connection[Any]:
    import psycopg

    try:
        return psycopg.connect(url, autocommit=True)
    except (psycopg.Error, ValueError) as error:
        # libpq quotes the piece of a malformed URL that it stumbled on, which may be part of the password.
        is_malformed = isinstance(error, psycopg.ProgrammingError) or has_unescaped_password(url)
        reason = MALFORMED_URL if is_malformed else without_password(str(error).strip(), url)
    raise step_failed("connect", "postgres", reason)


def _column_type(name: str, is_enum: bool, labels: list[str]) -> ColumnType:
    if is_enum:
        return ColumnType("text", name, declared=tuple(labels), ordered=True)
    kind = _KINDS.get(name, "other")
    return ColumnType(kind, name, floating=kind == "number")


def _typed(objects: NDArray[np.object_], type_code: int) -> NDArray[Any]:
    if type_code == _FLOAT8:
        return objects.astype(float)
    values = objects.tolist()
    plain = len(values) > 0 and None not in values and not isinstance(values[0], str)
    return np.array(values) if plain else objects.copy()


class PostgresEngine(Engine):
    dialect = POSTGRES
    connections = "a psycopg connection or a postgresql:// URL"
    title = "PostgreSQL"
    ibis_backends = MappingProxyType({"postgres": "con"})
    sqlalchemy_dialects = MappingProxyType({"postgresql": lambda pooled: pooled})

    @classmethod
    def beginning_with_snapshots(cls, con: Any) -> AbstractContextManager[None]:
        return repeatable_reads(con)

    @classmethod
    def accepts(cls, data: object, con: object) -> bool:
        return library_of(con) == "psycopg" or (
            isinstance(con, str) and con.startswith(("postgresql://", "postgres://"))
        )

    def __init__(self, data: object, con: Any, writing: bool) -> None:
        super().__init__(data, con, writing)
        self._driver = psycopg = import_extra("psycopg", "postgres")
        self.errors = (psycopg.Error,)
        self.syntax_errors = (psycopg.errors.SyntaxError,)
        self._owned = isinstance(con, str)
        self._con = _connect(con) if self._owned else con
        if not isinstance(self._con, psycopg.Connection):
            raise ArgumentError(f"con must be a blocking psycopg.Connection; got a {type(con).__name__}.")
        self._read_settings = _FOR_SPEED | _FROM_THE_START
        self._writing = writing
        self._snapshot = ExitStack()
        self._lent: dict[str, Columns] = {}

    def hold_snapshot(self, source: Source) -> None:
        text = POSTGRES.render(sql.select([exp.Star()], source.table, where=source.where, limit=0))
        with self._running("describe", text), ctrl_c.held_back():
            self._snapshot.enter_context(snapshot(self._con, text, writing=self._writing))

    def close(self) -> None:
        # A write has committed by now, so nothing is lost if this fails.
        with suppress(*self.errors):
            self._snapshot.close()
        if self._owned:
            self._con.close()

    def _lend(self, name: str, columns: Columns) -> None:
        # A temporary table would need the right to write, and a standby has none.
        self._lent[name] = columns

    def _take_back(self, name: str) -> None:
        del self._lent[name]

    def _parameters(self, text: str) -> list[list[Any]] | None:
        tables = [columns for name, columns in self._lent.items() if name in text]
        arrays = [values.tolist() for columns in tables for values in columns.values()]
        return arrays or None

    def _with_arrays(self, query: Expr) -> Expr:
        """Return the query with each lent table replaced by the UNNEST of its parameters."""
        read = {table.name for table in query.find_all(exp.Table)} if self._lent else set()
        numbers = itertools.count(1)
        tables = {}
        for name, columns in self._lent.items():
            if name not in read:
                continue
            arrays = []
            for values in columns.values():
                array_type = exp.DataType.build(f"{_LENT_TYPES[values.dtype.kind]}[]", "postgres")
                arrays.append(exp.Cast(this=exp.Parameter(this=sql.integer(next(numbers))), to=array_type))
            header = exp.TableAlias(this=exp.to_identifier(name), columns=list(map(exp.to_identifier, columns)))
            tables[name] = exp.Table(this=sql.call("UNNEST", *arrays), alias=header)
        if not tables:
            return query
        return query.transform(lambda node: tables.get(node.name, node) if isinstance(node, exp.Table) else node)

    def fetch(self, query: Expr, step: str, *, is_pass: bool = True) -> Columns:
        return super().fetch(self._with_arrays(query), step, is_pass=is_pass)

    def _fetch(self, text: str) -> Columns:
        with statement_cursor(self._con, self._read_settings) as cursor:
            if len(text) > _LONGEST_COMPILED:
                cursor.execute("SET LOCAL jit = off", prepare=False)
            statement = text.encode(self._con.info.encoding)
            rows = cursor.execute(statement, self._parameters(text), prepare=False, binary=True).fetchall()
            described = cursor.description or []
        table = np.fromiter(itertools.chain.from_iterable(rows), object).reshape(len(rows), len(described))
        return {
            column.name: _typed(values, column.type_code) for column, values in zip(described, table.T, strict=True)
        }

    def _describe(self, text: str) -> Schema:
        with statement_cursor(self._con, self._read_settings) as cursor:
            described = cursor.execute(text.encode(self._con.info.encoding), prepare=False).description or []
            oids = [column.type_code for column in described]
            found = cursor.execute(_TYPES, [oids], prepare=False)
            types = {oid: _column_type(name, is_enum, labels) for oid, name, is_enum, labels in found}
        return {column.name: types[column.type_code] for column in described}

    def session_zone(self) -> str | None:
        zone = self._con.info.parameter_status("TimeZone")
        # PostgreSQL gives a bare offset the sign that POSIX does, which is not the usual one.
        return None if zone is None or (zone[-1].isdigit() and not zone.startswith("Etc/")) else zone

    def _explain(self, error: Exception, step: str, text: str) -> SubduckError:
        if self._con.broken or self._con.closed:
            reason = redact(str(error).strip().partition("\n")[0])
            message = (
                f"The connection to postgres was lost during the {step} step ({reason}). Reconnect and run it again."
            )
            return EngineError(message, step, redact(text))
        if isinstance(error, self._driver.errors.UndefinedTable):
            return SourceError(
                f"{error.diag.message_primary}. Check the name and its schema; quote a name with capitals."
            )
        if isinstance(error, self._driver.errors.CharacterNotInRepertoire):
            return SourceError(
                f"The text is not UTF-8 ({error.diag.message_primary}). Say what it is when you connect, as with "
                "?client_encoding=LATIN1 at the end of the URL."
            )
        return super()._explain(error, step, text)

    def open(self, data: object) -> Source:
        table = self.named_table(data)
        schema = self.describe(table)
        if isinstance(table, exp.Table) and self._has_row_addresses(table):
            return Source(
                table=table, schema=schema, dialect=POSTGRES, row_id=POSTGRES.physical_row_id(), has_pages=True
            )
        return Source(table=table, schema=schema, dialect=POSTGRES, row_id=POSTGRES.row_number())

    def _has_row_addresses(self, table: exp.Table) -> bool:
        """Return whether every row has a ctid of its own that this user can read."""
        with self._running("describe", _IS_HEAP.strip()), statement_cursor(self._con, {}) as cursor:
            ((is_heap,),) = cursor.execute(_IS_HEAP, [POSTGRES.render(table)], prepare=False).fetchall()
        if not is_heap:
            return False
        try:
            self.fetch(sql.select([POSTGRES.physical_row_id()], table, limit=0), "describe")
        except EngineError:
            # TimescaleDB's compressed chunks look like heaps, but it refuses to plan a query of their ctid. A grant
            # of single columns does not cover the ctid either.
            return False
        return True

    def in_order(self, source: Source) -> Source:
        self._read_settings |= _FOR_ORDER
        if isinstance(source.table, exp.Table):
            self._read_settings |= _FOR_TABLE_ORDER
        return replace(source, row_id=POSTGRES.row_number())

    def _in_schema(self, table: exp.Table) -> exp.Table:
        """Return the table's name with its schema, which is the current one if the name has none.

        Without a schema, CREATE uses the first one of the search path, while DROP would search them all.
        """
        if table.db:
            return table
        current = sql.alias(sql.cast(sql.call("CURRENT_SCHEMA"), "TEXT"), "name")
        (schema,) = self.fetch(sql.select([current], None), "describe")["name"]
        if schema is None:
            raise ArgumentError(f"No schema of the search path exists. Name one, as in 'public.{table.name}'.")
        return exp.Table(this=table.this, db=sql.quoted(schema))

    def write_table(self, query: Expr, table: exp.Table, *, overwrite: bool) -> None:
        """Write a query's rows to a table, in one transaction.

        The old table is dropped last, since the query may read it.
        """
        table = self._in_schema(table)
        written = exp.Table(this=sql.quoted(staging_name()), db=table.args["db"]) if overwrite else table
        statements = [POSTGRES.render(exp.Create(this=written, kind="TABLE", expression=self._with_arrays(query)))]
        if overwrite:
            rename = exp.Alter(this=written, kind="TABLE", actions=[exp.AlterRename(this=exp.Table(this=table.this))])
            statements += [f"DROP TABLE IF EXISTS {POSTGRES.render(table)}", POSTGRES.render(rename)]
        with self._running("write", "; ".join(statements)):
            with statement_cursor(self._con, _FROM_THE_START, keep=True) as cursor:
                for text in statements:
                    cursor.execute(text.encode(self._con.info.encoding), self._parameters(text), prepare=False)
            with ctrl_c.held_back():
                self._snapshot.close()
