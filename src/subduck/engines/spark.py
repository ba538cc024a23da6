"""Spark SQL, through a SparkSession."""

from __future__ import annotations

import contextlib
import os
import re
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from types import MappingProxyType
from typing import Any

from sqlglot import exp

from subduck.engines.base import Engine, arrow_columns
from subduck.engines.names import FRAME, unique_name, with_frame
from subduck.engines.spark_lakes import refuse_lake_tables
from subduck.engines.spark_writes import to_parquet, to_table
from subduck.errors import ArgumentError, EngineError, SourceError, SubduckError, import_extra
from subduck.formula.schema import ColumnType, Kind, Schema
from subduck.numerics.arrays import Columns
from subduck.queries.source import Source
from subduck.sources.kinds import library_of
from subduck.sources.paths import looks_like_path
from subduck.trees import nodes as sql
from subduck.trees.dialects import SignedHashDialect, Storage, number_array
from subduck.trees.nodes import Expr
from subduck.trees.steps import nested

_KINDS: dict[str, Kind] = {
    **dict.fromkeys(("byte", "short", "integer", "long"), "integer"),
    **dict.fromkeys(("float", "double", "decimal", "void"), "number"),
    **dict.fromkeys(("string", "varchar", "char"), "text"),
    **dict.fromkeys(("date", "timestamp", "timestamp_ntz", "daytimeinterval"), "temporal"),
    "boolean": "boolean",
}
_METHOD_LIMIT = "spark.sql.codegen.hugeMethodLimit"
# A broadcast takes several times its size in the driver, which by default has 1 GB.
_MOST_BROADCAST_BYTES = 20_000_000
# Spark analyses this many steps twice as fast if they are nested subqueries. Far more would be too deep for its parser.
_NESTED_STEPS = range(9, 60)
# A row's number has its position in these bits, and its partition in the others.
_POSITION_BITS = 33


class SparkDialect(SignedHashDialect):
    name = "spark"
    is_distributed = True

    def _respelt(self, node: Expr) -> Expr:
        if isinstance(node, exp.Literal) and node.is_string and "${" in node.this:
            # Spark substitutes ${...} before it parses, even inside strings.
            return sql.call("CONCAT", *map(sql.text, re.split(r"(?<=\$)(?=\{)", node.this)))
        is_floor = isinstance(node, exp.Cast) and isinstance(node.this, exp.Anonymous) and node.this.name == "FLOOR"
        if is_floor and node.args["to"].is_type("DOUBLE"):
            # Spark's FLOOR is a BIGINT, which would make infinity finite. Beyond this bound every DOUBLE is whole.
            (x,) = node.this.expressions
            return sql.case((sql.compare(sql.call("ABS", x.copy()), "<", 2.0**53), node.copy()), default=x)
        return node

    def merging_schemas(self, files: exp.Table) -> Expr:
        # sqlglot has no node for the options of a table here.
        return exp.Var(this=f"{self.render(files)} WITH ('mergeSchema' = 'true')")

    def is_nan(self, value: Expr) -> Expr:
        return sql.call("ISNAN", value)

    def as_key(self, number: Expr) -> Expr:
        return number

    def exponential(self, exponent: Expr) -> Expr:
        return sql.call("EXP", exponent)

    def lookup(self, entries: Iterable[float], index: Expr) -> Expr:
        return sql.call("GET", number_array(entries), index)

    def plain_time(self, moment: Expr) -> Expr:
        # Spark often stores such times as instants, and a date would be compared in the session's zone.
        return sql.cast(moment, "TIMESTAMPNTZ")

    def seconds(self, moment: Expr) -> Expr:
        return sql.cast(sql.cast(moment, "TIMESTAMPTZ"), "DOUBLE")

    def wall_seconds(self, moment: Expr) -> Expr:
        epoch = sql.cast(sql.text("1970-01-01"), "TIMESTAMPNTZ")
        # TIMESTAMPDIFF would go through the session's zone, whose clocks skip an hour each spring.
        return exp.Cast(this=sql.sub(moment, epoch), to=exp.DataType.build("DECIMAL(20, 6)"))

    def day_of_week(self, moment: Expr) -> Expr:
        return sql.call("WEEKDAY", moment)

    def _number_or_null(self, written: Expr) -> Expr:
        return exp.TryCast(this=written, to=exp.DataType.build("DOUBLE"), safe=True)

    def exact_text(self, value: Expr, collated: bool) -> Expr:
        # The collation is named only where it is needed, so that the SQL also runs on a Spark that has none.
        written = sql.cast(value, "TEXT")
        return exp.Collate(this=written, expression=exp.Var(this="UTF8_BINARY")) if collated else written

    def padded_text(self, value: Expr) -> Expr:
        # Spark pads the other side of a comparison, unless a cast hides the column's type.
        return value

    def wall_time(self, moment: Expr, zone: str) -> Expr:
        shifted = sql.call("FROM_UTC_TIMESTAMP", sql.cast(moment, "TIMESTAMPTZ"), sql.text(zone))
        # The time is counted from the epoch, because a cast would go through the session's own zone.
        epoch = sql.cast(sql.text("1970-01-01"), "TIMESTAMPNTZ")
        return sql.call("TIMESTAMPADD", sql.name("MICROSECOND"), sql.call("UNIX_MICROS", shifted), epoch)

    def row_number(self) -> Expr:
        # A window without partitions would move every row to one executor.
        return sql.call("MONOTONICALLY_INCREASING_ID")

    def rows_so_far(self, row_number: Expr) -> Expr:
        position = sql.add(sql.lowest_bits(row_number, _POSITION_BITS), 1)
        partition = sql.cast(sql.call("SHIFTRIGHT", row_number.copy(), _POSITION_BITS), "DOUBLE")
        # A row lies partway through both the partitions and its own, and the factor makes up for the first.
        return sql.mul(sql.add(sql.mul(2.25, partition), 1.0), sql.cast(position, "DOUBLE"))

    def _hash(self, row_id: Expr, seed: int) -> Expr:
        return sql.call("XXHASH64", sql.integer(seed), row_id)

    def label_hash(self, value: Expr, stored: Storage) -> Expr:
        return sql.call("XXHASH64", value)


SPARK = SparkDialect()


def _column_type(field: Any, session_zone: str | None) -> ColumnType:
    family = field.dataType.typeName()
    kind = _KINDS.get(family, "other")
    name = field.dataType.simpleString().upper()
    collated = "COLLATE" in name
    return ColumnType(
        kind,
        name,
        floating=kind == "number" and family != "decimal",
        zone=session_zone if family == "timestamp" else None,
        collated=collated,
        is_padded=field.metadata.get("__CHAR_VARCHAR_TYPE_STRING", "").startswith("char") and not collated,
    )


class SparkEngine(Engine):
    dialect = SPARK
    connections = "a SparkSession"
    title = "Spark"
    ibis_backends = MappingProxyType({"pyspark": "_session"})

    @classmethod
    def accepts(cls, data: object, con: object) -> bool:
        return "pyspark" in (library_of(con), library_of(data))

    @classmethod
    def shared_connections(cls, data: object, con: object) -> list[object]:
        # A session runs many jobs at once, and has no transaction. Our one setting changes only their speed.
        return []

    def __init__(self, data: Any, con: Any, writing: bool) -> None:
        super().__init__(data, con, writing)
        import_extra("pyarrow", "spark")
        from pyspark.errors import ParseException, PySparkException

        self.errors = (PySparkException, ConnectionError)
        self.syntax_errors = (ParseException,)
        with contextlib.suppress(ImportError):  # a Spark Connect client has no py4j
            self.errors += (import_extra("py4j.protocol", "spark").Py4JError,)
        session = data.sparkSession if con is None else con
        if not hasattr(type(session), "createDataFrame"):
            raise ArgumentError(
                f"With a Spark frame, con must be a SparkSession or None; got a {type(session).__name__}."
            )
        self._session = session
        self._frame: Any = None
        self._frame_view: str | None = None
        self._unmerged: SubduckError | None = None

    def close(self) -> None:
        if self._frame_view is not None:
            session = self._frame.sparkSession
            # Dropping the frame's view itself would also drop the frame from the user's cache.
            with contextlib.suppress(*self.errors):
                session.range(0).createOrReplaceTempView(self._frame_view)
                session.catalog.dropTempView(self._frame_view)

    def _sql(self, query: str) -> Any:
        return self._session.sql(with_frame(query, self._frame_view, SPARK))

    @contextlib.contextmanager
    def _short_methods(self) -> Iterator[None]:
        """Have Spark split generated methods of over 8,000 bytes during the block, unless the user set this limit.

        The JVM only interprets a longer method.
        """
        settings = self._session.conf
        is_ours = False
        # A managed session may refuse to show or change the limit, which costs only speed.
        with contextlib.suppress(*self.errors):
            if settings.get(_METHOD_LIMIT, None) is None:
                settings.set(_METHOD_LIMIT, "8000")
                is_ours = True
        try:
            yield
        finally:
            if is_ours:
                settings.unset(_METHOD_LIMIT)

    def fetch(self, query: Expr, step: str, *, is_pass: bool = True) -> Columns:
        if isinstance(query, exp.Select) and len(query.ctes) in _NESTED_STEPS:
            query = nested(query)
        return super().fetch(query, step, is_pass=is_pass)

    def _fetch(self, text: str) -> Columns:
        with self._short_methods():
            return arrow_columns(self._sql(text).toArrow())

    def _lend(self, name: str, columns: Columns) -> None:
        table = import_extra("pyarrow", "spark").table(columns)
        strategy = "broadcast" if table.nbytes <= _MOST_BROADCAST_BYTES else "shuffle_hash"
        self._session.createDataFrame(table).hint(strategy).createOrReplaceTempView(name)

    def _take_back(self, name: str) -> None:
        self._session.catalog.dropTempView(name)

    def _describe(self, text: str) -> Schema:
        fields = self._sql(text).schema
        has_instants = any(field.dataType.typeName() == "timestamp" for field in fields)
        session_zone = self._session.sql("SELECT CURRENT_TIMEZONE()").first()[0] if has_instants else None
        return {field.name: _column_type(field, session_zone) for field in fields}

    def _explain(self, error: Exception, step: str, text: str) -> SubduckError:
        explained = super()._explain(error, step, text)
        absent = "_NOT_FOUND]" in str(error) and step == "describe"
        return SourceError(str(explained).partition("\n")[0]) if absent else explained

    def open(self, data: Any) -> Source:
        table: Expr
        if library_of(data) == "pyspark":
            self._frame = data
            self._frame_view = unique_name("frame")
            with self._running("describe", f"-- register {FRAME}"):
                data.createOrReplaceTempView(self._frame_view)
            table = sql.table(FRAME)
        elif isinstance(data, os.PathLike) or (isinstance(data, str) and looks_like_path(data)):
            return self._parquet(os.fspath(data))
        else:
            table = self.named_table(data)
        return self._numbered(table)

    def _numbered(self, table: Expr) -> Source:
        return Source(table=table, schema=self.describe(table), dialect=SPARK, row_id=SPARK.row_number())

    def _parquet(self, path: str) -> Source:
        """Open Parquet files, and merge their schemas only if that changes the columns.

        Spark takes the columns from one file, unless it is asked to read every footer in every statement.
        """
        refuse_lake_tables(self._session, path, self.errors)
        table = exp.Table(this=sql.quoted(path), db=exp.Identifier(this="parquet"))
        source = self._numbered(table)
        merging = SPARK.merging_schemas(table)
        try:
            merged = self.describe(merging)
        except EngineError as error:
            # The columns that a fit reads may still agree.
            self._unmerged = SourceError(
                f"The files give a column different types, so not every column can be written. Write from a SELECT "
                f"of the columns that agree. {str(error).splitlines()[0]}"
            )
            return source
        return source if merged == source.schema else replace(source, table=merging, schema=merged)

    def _write(self, query: Expr, write: Callable[[Any], None]) -> None:
        if self._unmerged is not None:
            raise self._unmerged
        text = SPARK.render(query)
        with self._running("write", text):
            write(self._sql(text))

    def write_table(self, query: Expr, table: exp.Table, *, overwrite: bool) -> None:
        self._write(query, lambda frame: to_table(frame, table, SPARK, overwrite))

    def write_parquet(self, query: Expr, path: str, *, overwrite: bool) -> None:
        self._write(query, lambda frame: to_parquet(frame, os.path.expanduser(path), overwrite))
