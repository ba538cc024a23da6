"""Spark SQL, through a SparkSession."""

from __future__ import annotations

import contextlib
import os
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np
from pyspark.errors import AnalysisException, ParseException, PySparkException
from sqlglot import exp

from subduck.engines import files, spark_writes
from subduck.engines.base import FRAME, Engine, library_of
from subduck.errors import ArgumentError, EngineError, SourceError, SubduckError
from subduck.formula.schema import ColumnType, Kind, Schema
from subduck.numerics.arrays import Columns
from subduck.queries.source import Source
from subduck.trees import nodes as sql
from subduck.trees.dialects import SPARK
from subduck.trees.nodes import Expr

_KINDS: dict[str, Kind] = {
    **dict.fromkeys(("byte", "short", "integer", "long"), "integer"),
    **dict.fromkeys(("float", "double", "decimal", "void"), "number"),
    **dict.fromkeys(("string", "varchar", "char"), "text"),
    **dict.fromkeys(("date", "timestamp", "timestamp_ntz", "daytimeinterval"), "temporal"),
    "boolean": "boolean",
}
_METHOD_LIMIT = "spark.sql.codegen.hugeMethodLimit"


def _driver_errors() -> tuple[type[Exception], ...]:
    try:
        from py4j.protocol import Py4JError
    except ImportError:  # a Spark Connect client
        return PySparkException, ConnectionError
    return PySparkException, ConnectionError, Py4JError


class SparkEngine(Engine):
    dialect = SPARK
    errors = _driver_errors()
    syntax_error = ParseException

    def __init__(self, session: Any) -> None:
        super().__init__()
        if not hasattr(type(session), "createDataFrame"):
            raise ArgumentError(
                f"With a Spark frame, con must be a SparkSession or None; got a {type(session).__name__}."
            )
        self._session = session
        self._registered = False
        self._unmerged: SubduckError | None = None

    def close(self) -> None:
        if self._registered:
            # Not catalog.dropTempView, which would also drop the frame from the user's cache.
            with contextlib.suppress(*self.errors):
                self._session.range(0).createOrReplaceTempView(FRAME)
                self._session.catalog.dropTempView(FRAME)

    @contextlib.contextmanager
    def _short_methods(self) -> Iterator[None]:
        """The JVM interprets a method of over 8,000 bytes. Have Spark split one, unless the user set this limit."""
        settings, is_ours = self._session.conf, False
        # A managed session may refuse to show or change it, which costs only speed.
        with contextlib.suppress(*self.errors):
            if settings.get(_METHOD_LIMIT, None) is None:
                settings.set(_METHOD_LIMIT, "8000")
                is_ours = True
        try:
            yield
        finally:
            if is_ours:
                settings.unset(_METHOD_LIMIT)

    def _fetch(self, text: str) -> Columns:
        with self._short_methods():
            table, result = self._session.sql(text).toArrow(), {}
        for name, column in zip(table.column_names, table.columns, strict=True):
            plain = not column.null_count or column.type == "double"
            result[name] = column.to_numpy() if plain else np.array(column.to_pylist(), object)
        return result

    def _describe(self, text: str) -> Schema:
        schema, fields = {}, self._session.sql(text).schema
        has_instants = any(field.dataType.typeName() == "timestamp" for field in fields)
        session_zone = self._session.sql("SELECT CURRENT_TIMEZONE()").first()[0] if has_instants else None
        for field in fields:
            kind = _KINDS.get(field.dataType.typeName(), "other")
            floating = kind == "number" and field.dataType.typeName() != "decimal"
            name = field.dataType.simpleString().upper()
            zone = session_zone if field.dataType.typeName() == "timestamp" else None
            schema[field.name] = ColumnType(kind, name, floating=floating, zone=zone, collated="COLLATE" in name)
        return schema

    def _explain(self, error: Exception, step: str, text: str) -> SubduckError:
        explained = super()._explain(error, step, text)
        absent = isinstance(error, AnalysisException) and "_NOT_FOUND]" in str(error) and step == "describe"
        return SourceError(str(explained).partition("\n")[0]) if absent else explained

    def open(self, data: Any) -> Source:
        table: Expr
        if library_of(data) == "pyspark":
            data.createOrReplaceTempView(FRAME)
            self._registered, table = True, sql.table(FRAME)
        elif isinstance(data, os.PathLike) or (isinstance(data, str) and files.looks_like_path(data)):
            return self._parquet(os.fspath(data))
        else:
            table = self.named_table(data)
        return Source(table, self.describe(table), SPARK, SPARK.row_number())

    def _parquet(self, path: str) -> Source:
        """Spark takes the columns from one file, unless it is asked to read every footer in every statement."""
        table = exp.Table(this=sql.quoted(path), db=exp.Identifier(this="parquet"))
        source, merging = Source(table, self.describe(table), SPARK, SPARK.row_number()), SPARK.merging_schemas(table)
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
            write(self._session.sql(text))

    def write_table(self, query: Expr, table: exp.Table, *, overwrite: bool) -> None:
        self._write(query, lambda frame: spark_writes.to_table(frame, table, overwrite))

    def write_parquet(self, query: Expr, path: str, *, overwrite: bool) -> None:
        self._write(query, lambda frame: spark_writes.to_parquet(frame, os.path.expanduser(path), overwrite))
