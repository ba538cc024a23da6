"""ClickHouse: a server through clickhouse-connect, or chdb in this process."""

from __future__ import annotations

import io
import re
import tempfile
from collections import Counter
from collections.abc import Iterable, Mapping
from dataclasses import replace
from functools import cached_property
from typing import IO, Any, NamedTuple
from urllib.parse import parse_qsl

import numpy as np
from sqlglot import exp

from subduck.engines.base import Engine, arrow_columns, library_of
from subduck.engines.secrets import MALFORMED_URL, has_unescaped_password, redact, without_password
from subduck.errors import ArgumentError, EngineError, SourceError, SubduckError, import_extra, listing
from subduck.formula.schema import ColumnType, Kind, Schema
from subduck.numerics.arrays import Columns
from subduck.queries.source import Seeking, Source
from subduck.queries.user_sql import quoted_in
from subduck.trees import nodes as sql
from subduck.trees.dialects import SignedHashDialect, Storage, number_array
from subduck.trees.nodes import Expr
from subduck.trees.scoping import with_null_keys, without_shadows

_KINDS: dict[str, Kind] = {
    **{f"{sign}Int{bits}": "integer" for sign in ("", "U") for bits in (8, 16, 32, 64)},
    **dict.fromkeys(("BFloat16", "Float32", "Float64", "Decimal", "Nothing"), "number"),
    **dict.fromkeys(("String", "FixedString", "Enum8", "Enum16"), "text"),
    **dict.fromkeys(("Date", "Date32", "DateTime", "DateTime64"), "temporal"),
    "Bool": "boolean",
}
# Unlike CAST, these keep NULL without making every column nullable, which is slow.
_CONVERSIONS = {"DOUBLE": "toFloat64", "INT": "toInt32", "BIGINT": "toInt64", "TEXT": "toString", "BOOLEAN": "toBool"}
_OPERATORS = {exp.BitwiseAnd: "bitAnd", exp.BitwiseXor: "bitXor"}
_OVERFLOWS = ("read", "group_by", "sort", "result", "timeout", "set", "join", "transfer", "distinct")
# Under any other value, a statement could return part of its result as if it were all.
_FOR_WHOLE_RESULTS = {
    **{f"{kind}_overflow_mode": "throw" for kind in _OVERFLOWS},
    **dict.fromkeys(("read_overflow_mode_leaf", "timeout_overflow_mode_leaf"), "throw"),
    "skip_unavailable_shards": "0",
    "join_default_strictness": "ALL",
}
# So could these, whose values system.settings does not show.
_UNLIMITED = "SETTINGS limit = 0, offset = 0"
# A user who may change no setting does without these.
_FOR_LONG_STATEMENTS = dict.fromkeys(("max_query_size", "max_ast_elements", "max_expanded_ast_elements"), "100000000")
_MATERIALISES = "enable_materialized_cte"
_FOR_SPEED = {
    _MATERIALISES: "1",
    "cancel_http_readonly_queries_on_client_close": "1",
    # A block's many columns then fit the processor's cache.
    "max_block_size": "8192",
    # Each statement runs once, so compiling cannot wait for a repeat.
    **dict.fromkeys(("min_count_to_compile_expression", "min_count_to_compile_aggregate_expression"), "0"),
}
_FOR_ORDER = {"max_threads": "1"}
# Their sum is a row's position in a MergeTree table, by which the engine can skip.
_POSITION = ("_part_starting_offset", "_part_offset")
# By the kind of a NumPy array. A LEFT JOIN fills in zeros for a type without NULL.
_LENT_TYPES = {"i": "Nullable(Int64)", "f": "Nullable(Float64)", "b": "Nullable(Bool)", "O": "Nullable(String)"}


class _Setting(NamedTuple):
    value: str
    changed: int
    readonly: int

    @property
    def own_value(self) -> str | None:
        return self.value if self.changed else None


def _nullable(value: Expr) -> Expr:
    return sql.call("toNullable", value)


def _converted(node: exp.Cast) -> Expr:
    value, kind = node.this, node.to.this.name
    if isinstance(value, exp.Null):
        return node
    if kind == "TIMESTAMPTZ":
        return sql.call("toDateTime64", value, 6, sql.text("UTC"))
    if kind == "TIMESTAMPNTZ":
        # There is no type without a zone, so the time on the wall is taken for UTC.
        return sql.call("toDateTime64", sql.call("toString", value), 6, sql.text("UTC"))
    if kind == "BIGINT" and isinstance(value, exp.Column):
        wraps = sql.compare(value.copy(), ">", 2**63 - 1)
        reason = sql.text("A level does not fit an Int64. Convert its column with toString in a SELECT")
        return exp.Paren(this=sql.add(sql.call("toInt64", value), sql.call("throwIf", wraps, reason)))
    return sql.call(_CONVERSIONS[kind], value) if kind in _CONVERSIONS else node


def _rows_of(node: exp.Values) -> Expr:
    """A LEFT JOIN fills in zeros for a type without NULL."""
    header = node.args.pop("alias")
    wrap = _nullable if node.parent is not None and node.parent.args.get("side") else lambda value: value
    columns = [sql.alias(wrap(sql.name(f"c{at}")), name) for at, name in enumerate(header.columns, 1)]
    return sql.subquery(sql.select(columns, exp.Table(this=sql.call("values", *node.expressions))), header.name)


def _is_shown_truth(node: Expr) -> bool:
    """A comparison gives 0 or 1, but a factor's levels are False and True."""
    is_shown = isinstance(node.parent, exp.Alias) or (isinstance(node.parent, exp.Case) and node.arg_key == "default")
    return is_shown and isinstance(node.unnest(), exp.Predicate | exp.Connector | exp.Not)


def _respelt(node: Expr) -> Expr:
    if isinstance(node, exp.Cast):
        return _converted(node)
    if isinstance(node, exp.Identifier) and "\\" in node.name:
        # A backslash escapes in names too, which early versions of sqlglot do not know.
        return exp.Var(this='"{}"'.format(re.sub(r'["\\]', r"\\\g<0>", node.name)))
    if isinstance(node, exp.Values):
        return _rows_of(node)
    if isinstance(node, exp.BitwiseAnd | exp.BitwiseXor):
        return sql.call(_OPERATORS[type(node)], node.this, node.expression)
    if isinstance(node, exp.Anonymous) and node.name == "VAR_POP":
        return sql.call("varPopStable", *node.expressions)
    if isinstance(node, exp.Select):
        with_null_keys(node, _nullable)
        return without_shadows(node)
    return sql.call("toBool", node) if _is_shown_truth(node) else node


class ClickHouseDialect(SignedHashDialect):
    name = "clickhouse"
    aliases = ("chdb",)
    has_question_operator = True

    def _adapted(self, tree: Expr) -> Expr:
        return sql.rewritten(tree, _respelt)

    def is_nan(self, value: Expr) -> Expr:
        return sql.call("isNaN", value)

    def as_key(self, number: Expr) -> Expr:
        # Groups and joins go by the bits, in which -0 is not 0.
        return sql.add(number, 0.0)

    def lookup(self, entries: Iterable[float], index: Expr) -> Expr:
        return sql.call("arrayElement", number_array(entries), sql.add(index, 1))

    def _seconds(self, moment: Expr) -> Expr:
        return sql.cast(sql.cast(moment, "TIMESTAMPTZ"), "DOUBLE")

    def _number_or_null(self, written: Expr) -> Expr:
        return sql.call("toFloat64OrNull", sql.call("trimBoth", written))

    def exact_text(self, value: Expr, collated: bool) -> Expr:
        return sql.cast(value, "TEXT")

    def wall_time(self, moment: Expr, zone: str) -> Expr:
        return sql.cast(sql.call("toDateTime64", moment, 6, sql.text(zone)), "TIMESTAMPNTZ")

    def row_number(self) -> Expr:
        # rowNumberInAllBlocks() would start again on each shard.
        return sql.call("toInt64", super().row_number())

    def _hash(self, row_id: Expr, seed: int) -> Expr:
        mixed = sql.xor(sql.call("intHash64", row_id), sql.call("intHash64", seed))
        return sql.call("toInt64", sql.call("intHash64", mixed))

    def label_hash(self, value: Expr, stored: Storage) -> Expr:
        return sql.call("cityHash64", self.as_key(value) if stored == "float" else value)


CLICKHOUSE = ClickHouseDialect()


def _column_type(name: str, session_zone: str) -> ColumnType:
    family = re.findall(r"\w+", re.sub(r"LowCardinality\(|Nullable\(|SimpleAggregateFunction\(\w+,", "", name))[0]
    if family.startswith("Enum"):
        return ColumnType("text", "Enum", declared=tuple(quoted_in(name, CLICKHOUSE)), ordered=True)
    zone = (*quoted_in(name, CLICKHOUSE), session_zone)[0] if family.startswith("DateTime") else None
    return ColumnType(_KINDS.get(family, "other"), family, floating="Float" in family, zone=zone)


def _connect(url: str) -> Any:
    driver = import_extra("clickhouse_connect", "clickhouse")
    reason = MALFORMED_URL
    try:
        if not has_unescaped_password(url):
            address, _, query = url.partition("?")
            settings = dict(parse_qsl(query))
            return driver.get_client(dsn=address, secure=settings.pop("secure", False), settings=settings)
    except (driver.driver.exceptions.Error, ValueError) as error:
        reason = without_password(str(error).strip(), url)
    raise EngineError(f"The connect step failed on clickhouse: {reason}", "connect")


def _assignments(settings: Mapping[str, str | None]) -> str:
    values = ("DEFAULT" if value is None else CLICKHOUSE.render(sql.text(value)) for value in settings.values())
    return "SET " + ", ".join(f"{name} = {value}" for name, value in zip(settings, values, strict=True))


class ClickHouseEngine(Engine):
    dialect = CLICKHOUSE
    connections = "a clickhouse-connect client, a clickhouse:// URL or a chdb session"

    @classmethod
    def accepts(cls, data: object, con: object) -> bool:
        is_url = isinstance(con, str) and con.startswith("clickhouse://")
        return is_url or library_of(con) in ("clickhouse_connect", "chdb")

    def __init__(self, data: object, con: Any, writing: bool) -> None:
        super().__init__(data, con, writing)
        self._arrow = import_extra("pyarrow", "clickhouse")
        self._owned, self._is_client = isinstance(con, str), library_of(con) != "chdb"
        self._con = _connect(con) if self._owned else con
        if "Async" in type(con).__name__ or not hasattr(self._con, "raw_query" if self._is_client else "query"):
            raise ArgumentError(f"con must be {self.connections}, and blocking; got a {type(con).__name__}.")
        if getattr(con, "_conn", True) is None:
            raise EngineError("The chdb session is closed. Open another.", "connect")
        self._is_embedded = not self._is_client or "Chdb" in type(con).__name__
        self._driver = import_extra("clickhouse_connect.driver", "clickhouse") if self._is_client else None
        self.errors = (self._arrow.ArrowInvalid, self._driver.exceptions.Error if self._driver else RuntimeError)
        self._lent: dict[str, tuple[bytes, str]] = {}
        self._files: dict[str, IO[bytes]] = {}
        self._settings: dict[str, str] = {}

    def close(self) -> None:
        if self._owned:
            self._con.close()

    def _run(self, text: str, settings: Mapping[str, str], *, has_result: bool = True) -> Any:
        """The result as an Arrow file, which unlike a stream cannot be read if an error cut it short."""
        text = f"{text} {_UNLIMITED}"
        if self._driver is None:
            if settings:
                self._con.query(_assignments(settings))
            try:
                result = self._con.query(text, "Arrow").bytes()
            finally:
                if settings:
                    self._con.query(_assignments({name: self._session[name].own_value for name in settings}))
        else:
            external = self._driver.external.ExternalData()
            for name, (content, structure) in self._lent.items():
                if name in text and not self._is_embedded:
                    external.add_file(file_name=name, data=content, fmt="Arrow", structure=structure)
            options = {"settings": dict(settings), "external_data": external if external.files else None}
            result = self._con.raw_query(text, fmt="Arrow" if has_result else None, **options)
        return self._as_text(self._arrow.ipc.open_file(result).read_all()) if has_result else None

    def _as_text(self, table: Any) -> Any:
        """A session's settings may send text as bytes, or as a dictionary."""
        types = self._arrow.types
        columns = [own.cast(own.type.value_type) if types.is_dictionary(own.type) else own for own in table.columns]
        columns = [own.cast("string") if types.is_binary(own.type) else own for own in columns]
        table = self._arrow.table(columns, table.column_names)
        table.validate(full=True)  # a String may hold any bytes
        return table

    def _look_up(self, text: str) -> list[dict[str, Any]]:
        with self._running("describe", text):
            rows: list[dict[str, Any]] = self._run(text, self._settings).to_pylist()
        return rows

    @cached_property
    def _session(self) -> dict[str, _Setting]:
        """Those of our settings that this version has."""
        names = [*_FOR_WHOLE_RESULTS, *_FOR_LONG_STATEMENTS, *_FOR_SPEED, *_FOR_ORDER]
        fields = map(sql.name, ("name", *_Setting._fields))
        query = sql.select(fields, exp.table_("settings", "system"), where=sql.among(sql.name("name"), names))
        return {row.pop("name"): _Setting(**row) for row in self._look_up(CLICKHOUSE.render(query))}

    def _prefer(self, wanted: Mapping[str, str]) -> dict[str, str]:
        """Use those that the user may change, and return the others that differ."""
        differing = {name: own for name, own in self._session.items() if own.value != wanted.get(name, own.value)}
        self._settings |= {name: wanted[name] for name, own in differing.items() if not own.readonly}
        return {name: own.value for name, own in differing.items() if own.readonly}

    def _lend(self, name: str, columns: Columns) -> None:
        table, content = self._arrow.table(columns), io.BytesIO()
        with self._arrow.ipc.new_file(content, table.schema) as writer:
            writer.write_table(table)
        structure = ", ".join(f"{key} {_LENT_TYPES[own.dtype.kind]}" for key, own in columns.items())
        self._lent[name] = content.getvalue(), structure
        if self._is_embedded:
            # chdb takes no external data, but it reads this machine's files.
            self._files[name] = tempfile.NamedTemporaryFile(prefix="subduck-", buffering=0)  # noqa: SIM115
            self._files[name].write(content.getbuffer())

    def _take_back(self, name: str) -> None:
        del self._lent[name]
        if self._is_embedded:
            self._files.pop(name).close()

    def _prepared(self, query: Expr) -> Expr:
        reads = Counter(table.name for table in query.find_all(exp.Table))
        if max(reads.values(), default=0) <= 1 and not self._files:
            return query
        query = query.copy()
        for step in query.find_all(exp.CTE) if _MATERIALISES in self._session else ():
            # Otherwise each use of a step reads the table again.
            step.set("materialized", reads[step.alias] > 1 or None)
        for table in [table for table in query.find_all(exp.Table) if table.name in self._files]:
            arguments = self._files[table.name].name, "Arrow", self._lent[table.name][1]
            header = exp.TableAlias(this=table.this)
            table.replace(exp.Table(this=sql.call("file", *map(sql.text, arguments)), alias=header))
        return query

    def fetch(self, query: Expr, step: str, *, is_pass: bool = True) -> Columns:
        return super().fetch(self._prepared(query), step, is_pass=is_pass)

    def _fetch(self, text: str) -> Columns:
        columns = arrow_columns(self._run(text, self._settings))
        # Counts and codes are unsigned and narrow, and would wrap around in NumPy's arithmetic.
        fitting = (name for name, own in columns.items() if own.dtype.kind in "iu" and own.max(initial=0) < 2**63)
        return columns | {name: columns[name].astype(np.int64) for name in fitting}

    @cached_property
    def _zone(self) -> str:
        return str(self._run("SELECT timezone() AS zone", self._settings)["zone"][0])

    def _describe(self, text: str) -> Schema:
        listed = self._run(f"DESCRIBE ({text})", self._settings).to_pylist()
        return {column["name"]: _column_type(column["type"], self._zone) for column in listed}

    def _explain(self, error: Exception, step: str, text: str) -> SubduckError:
        # The reason ends by quoting the statement, or its part.
        code = (re.findall(r"\(([A-Z_]{5,})\)", str(error)) or [""])[-1]
        reason = re.split(r"[.:]? In scope |: while executing", str(error).rpartition("DB::Exception: ")[2])[0]
        if code == "READONLY" and step != "write":
            reason += " Use readonly=2, under which chdb may read the effects from a file."
        elif code == "TOO_BIG_AST" or "Max query size exceeded" in reason:
            reason = f"the statement is too long for this user. Let it change {listing(_FOR_LONG_STATEMENTS)}."
        elif isinstance(error, self._arrow.ArrowInvalid) and "UTF8" in reason:
            return SourceError(
                "A column's text is not UTF-8. In a SELECT, write hex(name) or toValidUTF8(name) for it."
            )
        elif code == "SYNTAX_ERROR" and step == "describe":
            return ArgumentError(f"data or where cannot be parsed as clickhouse SQL: {redact(reason[:300])}")
        elif code in ("UNKNOWN_TABLE", "UNKNOWN_DATABASE") and step == "describe":
            return SourceError(f"{redact(reason)}. Check the name and its database; capitals matter.")
        return super()._explain(RuntimeError(reason), step, text)

    def _engine_of(self, table: exp.Table) -> str:
        """Such as MergeTree or View. Empty for a temporary table, which hides any other of its name."""
        database = sql.text(table.db) if table.db else sql.call("currentDatabase")
        is_meant = [sql.compare(sql.name("database"), "=", database), *[sql.name("is_temporary")] * (not table.db)]
        where = sql.all_of([sql.compare(sql.name("name"), "=", sql.text(table.name)), sql.any_of(is_meant)])
        query = sql.select(map(sql.name, ("engine", "is_temporary")), exp.table_("tables", "system"), where=where)
        found = self._look_up(CLICKHOUSE.render(query))
        return found[0]["engine"] if len(found) == 1 and not found[0]["is_temporary"] else ""

    def open(self, data: object) -> Source:
        for name, value in self._prefer(_FOR_WHOLE_RESULTS).items():
            raise ArgumentError(
                f"With {name} = {value}, ClickHouse may return part of a result as if it were all, and this user may "
                f"not change that. Connect as one that has {name} = {_FOR_WHOLE_RESULTS[name]}, or readonly = 2."
            )
        self._prefer(_FOR_LONG_STATEMENTS | _FOR_SPEED)
        table = self.named_table(data)
        source = Source(table, self.describe(table), CLICKHOUSE, CLICKHOUSE.row_number())
        if not isinstance(table, exp.Table):
            return source
        # A star leaves out the columns that the table computes.
        computed = {
            column["name"]: replace(_column_type(column["type"], self._zone), in_dot=False)
            for column in self._look_up(f"DESCRIBE TABLE {CLICKHOUSE.render(table)}")
            if column["default_type"] in ("MATERIALIZED", "ALIAS")
        }
        source = replace(source, schema=source.schema | computed, is_wrapped=bool(computed))
        # A Distributed or Merge table has these too, but they repeat in each table beneath it.
        if not self._engine_of(table).endswith("MergeTree") or source.schema.keys() & set(_POSITION):
            return source
        position = sql.add(*map(sql.name, _POSITION))
        try:
            self.describe(table, sql.compare(position, ">", 0))
        except EngineError:  # an older server
            return source
        return replace(source, row_id=sql.call("toInt64", position), seeking=Seeking(exp.Paren(this=position)))

    def in_order(self, source: Source) -> Source:
        self._prefer(_FOR_ORDER)
        return source

    def write_table(self, query: Expr, table: exp.Table, *, overwrite: bool) -> None:
        """The server fills a table under another name, and then puts it in its place."""
        self._prefer(_FOR_LONG_STATEMENTS)
        target = CLICKHOUSE.render(table)
        if overwrite and self._engine_of(table).endswith("View"):
            raise ArgumentError(f"{target} is a view. Choose another name, or drop it first.")
        create = f"CREATE {'OR REPLACE ' * overwrite}TABLE {target} ENGINE = MergeTree ORDER BY tuple()"
        text = f"{create} AS {CLICKHOUSE.render(self._prepared(query))}"
        with self._running("write", text):
            self._run(text, self._settings, has_result=False)
