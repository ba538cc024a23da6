"""ClickHouse: a server through clickhouse-connect, or chdb in this process."""

from __future__ import annotations

import io
import re
from collections import Counter
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import replace
from operator import attrgetter
from types import MappingProxyType
from typing import Any, NamedTuple

import numpy as np
from sqlglot import exp

from subduck.caching import cached_property
from subduck.engines import clickhouse_settings, ctrl_c
from subduck.engines.base import Engine, arrow_columns
from subduck.engines.clickhouse_channels import Channel, ChdbClient, ChdbSession, HttpClient, LentTable
from subduck.engines.clickhouse_dialect import CLICKHOUSE
from subduck.engines.clickhouse_settings import FOR_LONG_STATEMENTS, FOR_WHOLE_RESULTS, Settings
from subduck.engines.clickhouse_url import connect_to
from subduck.engines.refusals import bad_syntax, target_is_view
from subduck.engines.targets import staging_name
from subduck.errors import (
    ArgumentError,
    DataWarning,
    EngineError,
    SourceError,
    SubduckError,
    import_extra,
    listing,
    warn,
)
from subduck.formula.schema import ColumnType, Kind, Schema
from subduck.numerics.arrays import Columns
from subduck.queries.source import Seeking, Source
from subduck.queries.user_sql import quoted_in
from subduck.sources.kinds import library_of
from subduck.sources.secrets import redact
from subduck.trees import nodes as sql
from subduck.trees.nodes import Expr

_KINDS: dict[str, Kind] = {
    **{f"{sign}Int{bits}": "integer" for sign in ("", "U") for bits in (8, 16, 32, 64)},
    **dict.fromkeys(("BFloat16", "Float32", "Float64", "Decimal", "Nothing"), "number"),
    **dict.fromkeys(("String", "FixedString", "Enum8", "Enum16"), "text"),
    **dict.fromkeys(("Date", "Date32", "DateTime", "DateTime64"), "temporal"),
    "Bool": "boolean",
}
# Any other limit or offset could cut a result short, and system.settings does not show these two settings.
_UNLIMITED = "SETTINGS limit = 0, offset = 0"
# The sum of these columns is a row's position in a MergeTree table, by which the engine can skip rows.
_POSITION = ("_part_starting_offset", "_part_offset")
# The keys are NumPy's dtype kinds. The types are nullable because a LEFT JOIN would otherwise fill in zeros.
_LENT_TYPES = {"i": "Nullable(Int64)", "f": "Nullable(Float64)", "b": "Nullable(Bool)", "O": "Nullable(String)"}


class _Stored(NamedTuple):
    """What system.tables says of a table."""

    database: str = ""  # empty for a temporary table
    engine: str = ""  # such as MergeTree or View
    has_projections: bool = False


def _column_type(name: str, session_zone: str) -> ColumnType:
    unwrapped = re.sub(r"LowCardinality\(|Nullable\(|SimpleAggregateFunction\(\w+,", "", name)
    family = re.findall(r"\w+", unwrapped)[0]
    if family.startswith("Enum"):
        return ColumnType("text", "Enum", declared=tuple(quoted_in(name, CLICKHOUSE)), ordered=True)
    zone = None
    if family.startswith("DateTime"):
        stated_zones = list(quoted_in(name, CLICKHOUSE))
        zone = stated_zones[0] if stated_zones else session_zone
    return ColumnType(_KINDS.get(family, "other"), family, floating="Float" in family, zone=zone)


def _channel_to(con: Any) -> Channel:
    is_client = library_of(con) != "chdb"
    kind = type(con).__name__
    if "Async" in kind or not hasattr(con, "raw_query" if is_client else "query"):
        raise ArgumentError(f"con must be {ClickHouseEngine.connections}, and blocking; got a {kind}.")
    if getattr(con, "_conn", True) is None:
        raise EngineError("The chdb session is closed. Open another.", "connect")
    if not is_client:
        return ChdbSession(con)
    return ChdbClient(con) if "Chdb" in kind else HttpClient(con)


class ClickHouseEngine(Engine):
    dialect = CLICKHOUSE
    connections = "a clickhouse-connect client, a clickhouse:// URL or a chdb session"
    title = "ClickHouse"
    ibis_backends = MappingProxyType({"clickhouse": "con"})
    sqlalchemy_dialects = MappingProxyType({"clickhousedb": attrgetter("client")})

    @classmethod
    def accepts(cls, data: object, con: object) -> bool:
        is_url = isinstance(con, str) and con.startswith("clickhouse://")
        return is_url or library_of(con) in ("clickhouse_connect", "chdb")

    def __init__(self, data: object, con: Any, writing: bool) -> None:
        super().__init__(data, con, writing)
        self._arrow = import_extra("pyarrow", "clickhouse")
        self._owned = isinstance(con, str)
        self._con = connect_to(con) if self._owned else con
        self._channel = _channel_to(self._con)
        self.errors = (self._arrow.ArrowInvalid, *self._channel.errors)
        self._settings = Settings()
        self._stored = _Stored()

    def close(self) -> None:
        self._channel.close()
        if self._owned:
            self._con.close()

    def _run(self, text: str) -> Any:
        result = self._channel.run(f"{text} {_UNLIMITED}", self._settings, has_result=True)
        return self._as_text(self._arrow.ipc.open_file(result).read_all())

    def _execute(self, text: str) -> None:
        self._channel.run(f"{text} {_UNLIMITED}", self._settings, has_result=False)

    def _as_text(self, table: Any) -> Any:
        """Convert an Arrow table's bytes and dictionaries to plain text.

        A session's settings may send text in either form.
        """
        types = self._arrow.types
        columns = [
            column.cast(column.type.value_type) if types.is_dictionary(column.type) else column
            for column in table.columns
        ]
        columns = [column.cast("string") if types.is_binary(column.type) else column for column in columns]
        table = self._arrow.table(columns, table.column_names)
        table.validate(full=True)  # a String may hold any bytes
        return table

    def _look_up(self, system_table: str, columns: Iterable[Expr], where: Expr) -> list[dict[str, Any]]:
        text = CLICKHOUSE.render(sql.select(columns, exp.table_(system_table, "system"), where=where))
        with self._running("describe", text):
            rows: list[dict[str, Any]] = self._run(text).to_pylist()
        return rows

    def _read_settings(self) -> None:
        if not self._settings.session:
            rows = self._look_up("settings", [exp.Star()], sql.among(sql.name("name"), clickhouse_settings.NAMES))
            self._settings = Settings.from_rows(rows)

    def _lend(self, name: str, columns: Columns) -> None:
        table = self._arrow.table(columns)
        content = io.BytesIO()
        with self._arrow.ipc.new_file(content, table.schema) as writer:
            writer.write_table(table)
        structure = ", ".join(f"{key} {_LENT_TYPES[values.dtype.kind]}" for key, values in columns.items())
        self._channel.lend(name, LentTable(content=content.getvalue(), structure=structure))

    def _take_back(self, name: str) -> None:
        self._channel.take_back(name)

    def _prepared(self, query: Expr) -> Expr:
        """Return the query with its repeated steps materialised, and its lent tables read from any files they have."""
        reads = Counter(table.name for table in query.find_all(exp.Table))
        files = {name: path for name in reads if (path := self._channel.file_of(name))}
        if max(reads.values(), default=0) <= 1 and not files:
            return query
        query = query.copy()
        if clickhouse_settings.MATERIALISES in self._settings.session:
            # Unless a step is materialised, each use of it reads the table again.
            for step in query.find_all(exp.CTE):
                step.set("materialized", True if reads[step.alias] > 1 else None)
        for table in [table for table in query.find_all(exp.Table) if table.name in files]:
            arguments = files[table.name], "Arrow", self._channel.lent[table.name].structure
            header = exp.TableAlias(this=table.this)
            table.replace(exp.Table(this=sql.call("file", *map(sql.text, arguments)), alias=header))
        return query

    def fetch(self, query: Expr, step: str, *, is_pass: bool = True) -> Columns:
        return super().fetch(self._prepared(query), step, is_pass=is_pass)

    def _fetch(self, text: str) -> Columns:
        columns = arrow_columns(self._run(text))
        # Counts and codes are unsigned and narrow, and would wrap around in NumPy's arithmetic.
        for name, values in columns.items():
            if values.dtype.kind in "iu" and values.max(initial=0) < 2**63:
                columns[name] = values.astype(np.int64)
        return columns

    @cached_property
    def _zone(self) -> str:
        return str(self._run("SELECT timezone() AS zone")["zone"][0])

    def _describe(self, text: str) -> Schema:
        listed = self._run(f"DESCRIBE ({text})").to_pylist()
        # A user who may change no setting may also be shown the parts of columns.
        whole = [column for column in listed if not column.get("is_subcolumn")]
        return {column["name"]: _column_type(column["type"], self._zone) for column in whole}

    def _explain(self, error: Exception, step: str, text: str) -> SubduckError:
        codes = re.findall(r"\(([A-Z_]{5,})\)", str(error))
        code = codes[-1] if codes else ""
        message = str(error).rpartition("DB::Exception: ")[2]
        # The message ends by quoting the statement or a part of it, which is left out.
        reason = re.split(r"[.:]? In scope |: while executing", message)[0]
        if code == "READONLY" and step != "write":
            reason += " Use readonly=2, under which chdb may read the effects from a file."
        elif code == "TOO_BIG_AST" or "Max query size exceeded" in reason:
            reason = f"the statement is too long for this user. Let it raise {listing(FOR_LONG_STATEMENTS)}."
        elif "Read timed out" in reason:
            reason += " To wait longer, give the URL or the client send_receive_timeout=3600."
        elif isinstance(error, self._arrow.ArrowInvalid) and "UTF8" in reason:
            return SourceError(
                "A column's text is not UTF-8. In a SELECT, write hex(name) or toValidUTF8(name) for it."
            )
        elif code == "SYNTAX_ERROR" and step == "describe":
            return bad_syntax("clickhouse", redact(reason[:300]))
        elif code in ("UNKNOWN_TABLE", "UNKNOWN_DATABASE") and step == "describe":
            return SourceError(f"{redact(reason)}. Check the name and its database; capitals matter.")
        return super()._explain(RuntimeError(reason), step, text)

    def _find(self, table: exp.Table) -> _Stored | None:
        """Look up the table that a name means, and return None if there is none.

        A temporary table hides any other of its name.
        """
        database = sql.text(table.db) if table.db else sql.call("currentDatabase")
        is_meant = [sql.compare(sql.name("database"), "=", database)]
        if not table.db:
            is_meant.append(sql.name("is_temporary"))
        where = sql.all_of([sql.compare(sql.name("name"), "=", sql.text(table.name)), sql.any_of(is_meant)])
        projected = sql.call("match", sql.name("create_table_query"), sql.text(", PROJECTION "))
        columns = [sql.name("database"), sql.name("engine"), sql.alias(projected, "has_projections")]
        found = [_Stored(**row) for row in self._look_up("tables", columns, where)]
        return min(found, key=lambda stored: bool(stored.database), default=None)

    def _computed_columns(self, table: exp.Table) -> Schema:
        """Return the columns that the table computes, which a star leaves out."""
        conditions = [
            sql.compare(sql.name("database"), "=", sql.text(self._stored.database)),
            sql.compare(sql.name("table"), "=", sql.text(table.name)),
            sql.among(sql.name("default_kind"), ["MATERIALIZED", "ALIAS"]),
        ]
        rows = self._look_up("columns", [sql.name("name"), sql.name("type")], sql.all_of(conditions))
        return {row["name"]: replace(_column_type(row["type"], self._zone), in_dot=False) for row in rows}

    def _choose_settings(self) -> None:
        """Choose the settings for reading, and raise if this user could be given part of a result."""
        self._read_settings()
        if unchangeable := self._settings.prefer(FOR_WHOLE_RESULTS):
            name, value = next(iter(unchangeable.items()))
            raise ArgumentError(
                f"With {name} = {value}, ClickHouse may return part of a result as if it were all, and this user may "
                f"not change that. Connect as one that has {name} = {FOR_WHOLE_RESULTS[name]}, or readonly = 2."
            )
        self._settings.prefer(
            FOR_LONG_STATEMENTS | clickhouse_settings.FOR_PLAIN_DESCRIPTIONS | clickhouse_settings.FOR_SPEED
        )

    def open(self, data: object) -> Source:
        self._choose_settings()
        table = self.named_table(data)
        schema = self.describe(table)
        if not isinstance(table, exp.Table):
            return Source(table=table, schema=schema, dialect=CLICKHOUSE, row_id=CLICKHOUSE.row_number())
        self._stored = self._find(table) or _Stored()
        computed = self._computed_columns(table)
        schema |= computed
        source = Source(
            table=table, schema=schema, dialect=CLICKHOUSE, row_id=CLICKHOUSE.row_number(), is_wrapped=bool(computed)
        )
        return self._with_positions(source)

    def _with_positions(self, source: Source) -> Source:
        """Return a stored table's source with each row's position as its identity, if the table has positions."""
        # A Distributed or Merge table has the position columns too, but they repeat in each table beneath it.
        has_parts = self._stored.database and self._stored.engine.endswith("MergeTree")
        if not has_parts or source.schema.keys() & set(_POSITION):
            return source
        position = sql.add(*map(sql.name, _POSITION))
        try:
            self.describe(source.table, sql.compare(position, ">", 0))
        except EngineError:  # an older server
            return source
        # A second statement to analyse, and a slower read of each row, cost a slice more than its small samples save.
        seeking = Seeking(exp.Paren(this=position), suits_slices=False)
        return replace(source, row_id=sql.call("toInt64", position), seeking=seeking)

    def in_order(self, source: Source) -> Source:
        self._settings.prefer(clickhouse_settings.FOR_ORDER)
        may_reorder = self._settings.prefer(clickhouse_settings.WITHOUT_PROJECTIONS)
        if may_reorder and self._stored.has_projections:
            warn(
                "The table has a projection, and this user may not change optimize_use_projections, so the "
                "predictions may not be in the table's order. Pass a SELECT with an ORDER BY as the data.",
                DataWarning,
            )
        return source

    def write_table(self, query: Expr, table: exp.Table, *, overwrite: bool) -> None:
        """Fill a table under another name, and put it in the target's place only when it is whole."""
        self._read_settings()
        self._settings.prefer(FOR_LONG_STATEMENTS | clickhouse_settings.WITHOUT_PROJECTIONS)
        target = CLICKHOUSE.render(table)
        existing = self._find(table)
        if overwrite and existing is not None and existing.engine.endswith("View"):
            raise target_is_view(target)
        if not overwrite and existing is not None and existing.database:
            raise EngineError(f"The table {target} already exists.", "write")
        definition = f"ENGINE = MergeTree ORDER BY tuple() AS {CLICKHOUSE.render(self._prepared(query))}"
        if overwrite:
            # The server stages this statement itself.
            self._write(f"CREATE OR REPLACE TABLE {target} {definition}")
            return
        staging = CLICKHOUSE.render(exp.Table(this=sql.quoted(staging_name()), db=table.args.get("db")))
        try:
            self._write(f"CREATE TABLE {staging} {definition}")
            self._write(f"RENAME TABLE {staging} TO {target}")
        except BaseException:
            # The first failure is the one to report.
            with ctrl_c.held_back(), suppress(*self.errors):
                self._execute(f"DROP TABLE IF EXISTS {staging}")
            raise

    def _write(self, text: str) -> None:
        with self._running("write", text):
            self._execute(text)
