"""Spark SQL, through a SparkSession."""

from __future__ import annotations

import contextlib
import os
from collections.abc import Iterator
from typing import Any

import numpy as np
from py4j.protocol import Py4JError
from pyspark.errors import AnalysisException, PySparkException
from sqlglot import exp

from subduck.engines import files
from subduck.engines.base import FRAME, Engine, library_of
from subduck.errors import ArgumentError, SourceError, SubduckError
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


class SparkEngine(Engine):
    dialect = SPARK
    errors = (PySparkException, Py4JError, ConnectionError)

    def __init__(self, session: Any) -> None:
        super().__init__()
        if not hasattr(type(session), "createDataFrame"):
            raise ArgumentError(
                f"With a Spark frame, con must be a SparkSession or None; got a {type(session).__name__}."
            )
        self._session = session
        self._registered = False

    def close(self) -> None:
        if self._registered:
            # Not catalog.dropTempView, which would also drop the frame from the user's cache.
            with contextlib.suppress(*self.errors):
                self._session.range(0).createOrReplaceTempView(FRAME)
                self._session.catalog.dropTempView(FRAME)

    @contextlib.contextmanager
    def _short_methods(self) -> Iterator[None]:
        """The JVM interprets a method of over 8,000 bytes. Have Spark split one, unless the user set this limit."""
        settings = self._session.conf
        if settings.get(_METHOD_LIMIT, None) is not None:
            yield
            return
        settings.set(_METHOD_LIMIT, "8000")
        try:
            yield
        finally:
            settings.unset(_METHOD_LIMIT)

    def _fetch(self, text: str) -> Columns:
        with self._short_methods():
            table, result = self._session.sql(text).toArrow(), {}
        for name, column in zip(table.column_names, table.columns, strict=True):
            plain = not column.null_count or column.type == "double"
            result[name] = column.to_numpy() if plain else np.array(column.to_pylist(), object)
        return result

    def _describe(self, text: str) -> Schema:
        schema = {}
        for field in self._session.sql(text).schema:
            kind = _KINDS.get(field.dataType.typeName(), "other")
            floating = kind == "number" and field.dataType.typeName() != "decimal"
            schema[field.name] = ColumnType(kind, field.dataType.simpleString().upper(), floating=floating)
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
            table = exp.Table(this=sql.quoted(os.fspath(data)), db=exp.Identifier(this="parquet"))
        else:
            table = self.named_table(data)
        return Source(table, self.describe(table), SPARK, SPARK.row_number())

    def write_table(self, query: Expr, table: exp.Table, *, overwrite: bool) -> None:
        text = SPARK.render(query)
        with self._running("write", text):
            self._session.sql(text).write.saveAsTable(SPARK.render(table), mode="overwrite" if overwrite else "error")

    def write_parquet(self, query: Expr, path: str, *, overwrite: bool) -> None:
        text = SPARK.render(query)
        with self._running("write", text):
            self._session.sql(text).write.parquet(path, mode="overwrite" if overwrite else "error")
