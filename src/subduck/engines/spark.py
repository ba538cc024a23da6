"""Spark SQL, through a SparkSession."""

from __future__ import annotations

import contextlib
import os
import re
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from typing import Any

from sqlglot import exp

from subduck.engines.base import FRAME, Engine, arrow_columns, library_of
from subduck.engines.files.lakes import enclosing_table, not_plain_files
from subduck.engines.files.paths import is_remote, looks_like_path, split_glob
from subduck.engines.secrets import redact
from subduck.engines.targets import staging_name
from subduck.errors import ArgumentError, EngineError, SourceError, SubduckError, import_extra
from subduck.formula.schema import ColumnType, Kind, Schema
from subduck.numerics.arrays import Columns
from subduck.queries.source import Source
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
# Spark analyses so many steps in half the time as subqueries. Far more would be too deep for its parser.
_NESTED_STEPS = range(9, 60)
# These replace a table in one commit, and keep its history and grants.
_TRANSACTIONAL = ("delta", "iceberg")


def _respelt(node: Expr) -> Expr:
    if isinstance(node, exp.Literal) and node.is_string and "${" in node.this:
        # Spark substitutes ${...} before it parses, even inside strings.
        return sql.call("CONCAT", *map(sql.text, re.split(r"(?<=\$)(?=\{)", node.this)))
    is_floor = isinstance(node, exp.Cast) and isinstance(node.this, exp.Anonymous) and node.this.name == "FLOOR"
    if is_floor and node.args["to"].is_type("DOUBLE"):
        # Its FLOOR is a BIGINT, which would make infinity finite. Beyond this bound every DOUBLE is whole.
        (x,) = node.this.expressions
        return sql.case((sql.compare(sql.call("ABS", x.copy()), "<", 2.0**53), node.copy()), default=x)
    return node


class SparkDialect(SignedHashDialect):
    name = "spark"
    is_distributed = True

    def _adapted(self, tree: Expr) -> Expr:
        return sql.rewritten(tree, _respelt)

    def merging_schemas(self, files: exp.Table) -> Expr:
        # sqlglot has no node for the options of a table here.
        return exp.Var(this=f"{self.render(files)} WITH ('mergeSchema' = 'true')")

    def lookup(self, entries: Iterable[float], index: Expr) -> Expr:
        return sql.call("GET", number_array(entries), index)

    def _seconds(self, moment: Expr) -> Expr:
        return sql.cast(sql.cast(moment, "TIMESTAMPTZ"), "DOUBLE")

    def exact_text(self, value: Expr, collated: bool) -> Expr:
        # Only where needed, so that the SQL also runs on a Spark that has no collations.
        written = sql.cast(value, "TEXT")
        return exp.Collate(this=written, expression=exp.Var(this="UTF8_BINARY")) if collated else written

    def wall_time(self, moment: Expr, zone: str) -> Expr:
        shifted = sql.call("FROM_UTC_TIMESTAMP", sql.cast(moment, "TIMESTAMPTZ"), sql.text(zone))
        # Counted from the epoch, because a cast would go through the session's own zone.
        epoch = sql.cast(sql.text("1970-01-01"), "TIMESTAMPNTZ")
        return sql.call("TIMESTAMPADD", sql.name("MICROSECOND"), sql.call("UNIX_MICROS", shifted), epoch)

    def row_number(self) -> Expr:
        # A window without partitions would move every row to one executor.
        return sql.call("MONOTONICALLY_INCREASING_ID")

    def _hash(self, row_id: Expr, seed: int) -> Expr:
        return sql.call("XXHASH64", sql.integer(seed), row_id)

    def label_hash(self, value: Expr, stored: Storage) -> Expr:
        return sql.call("XXHASH64", value)


SPARK = SparkDialect()


class SparkEngine(Engine):
    dialect = SPARK
    connections = "a SparkSession"

    @classmethod
    def accepts(cls, data: object, con: object) -> bool:
        return "pyspark" in (library_of(con), library_of(data))

    def __init__(self, data: Any, con: Any, writing: bool) -> None:
        super().__init__(data, con, writing)
        import_extra("pyarrow", "spark")
        from pyspark.errors import ParseException, PySparkException

        self.errors, self.syntax_errors = (PySparkException, ConnectionError), (ParseException,)
        with contextlib.suppress(ImportError):  # a Spark Connect client has none
            self.errors += (import_extra("py4j.protocol", "spark").Py4JError,)
        session = data.sparkSession if con is None else con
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

    def fetch(self, query: Expr, step: str, *, is_pass: bool = True) -> Columns:
        if isinstance(query, exp.Select) and len(query.ctes) in _NESTED_STEPS:
            query = nested(query)
        return super().fetch(query, step, is_pass=is_pass)

    def _fetch(self, text: str) -> Columns:
        with self._short_methods():
            return arrow_columns(self._session.sql(text).toArrow())

    def _lend(self, name: str, columns: Columns) -> None:
        table = import_extra("pyarrow", "spark").table(columns)
        strategy = "broadcast" if table.nbytes <= _MOST_BROADCAST_BYTES else "shuffle_hash"
        self._session.createDataFrame(table).hint(strategy).createOrReplaceTempView(name)

    def _take_back(self, name: str) -> None:
        self._session.catalog.dropTempView(name)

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
        absent = "_NOT_FOUND]" in str(error) and step == "describe"
        return SourceError(str(explained).partition("\n")[0]) if absent else explained

    def open(self, data: Any) -> Source:
        table: Expr
        if library_of(data) == "pyspark":
            data.createOrReplaceTempView(FRAME)
            self._registered, table = True, sql.table(FRAME)
        elif isinstance(data, os.PathLike) or (isinstance(data, str) and looks_like_path(data)):
            return self._parquet(os.fspath(data))
        else:
            table = self.named_table(data)
        return Source(table, self.describe(table), SPARK, SPARK.row_number())

    def _parquet(self, path: str) -> Source:
        """Spark takes the columns from one file, unless it is asked to read every footer in every statement."""
        is_local_folder = not is_remote(path) and not os.path.isfile(path)
        if is_local_folder and (found := enclosing_table(split_glob(os.path.abspath(path))[0])):
            raise not_plain_files(*found, on_spark=True)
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
        self._write(query, lambda frame: _to_table(frame, table, overwrite))

    def write_parquet(self, query: Expr, path: str, *, overwrite: bool) -> None:
        self._write(query, lambda frame: _to_parquet(frame, os.path.expanduser(path), overwrite))


# Spark's own overwrite deletes the target first, so a result is staged and then swapped in.


def _swap(staging: Any, target: Any, aside: Any, rename: Callable[[Any, Any], None]) -> None:
    """The old result stays under the name `aside` until the new one is in its place."""
    rename(target, aside)
    try:
        rename(staging, target)
    except BaseException:
        try:
            rename(aside, target)
        except Exception as error:
            raise EngineError(
                f"The write failed, and what {target} held is now {aside}. Rename it.", "write"
            ) from error
        raise


def _to_table(frame: Any, table: exp.Table, overwrite: bool) -> None:
    session = frame.sparkSession
    # With its schema, the name cannot mean a temporary view.
    schema = table.args.get("db") or sql.quoted(session.catalog.currentDatabase().strip("`"))

    def named(name: exp.Identifier) -> str:
        return SPARK.render(exp.Table(this=name, db=schema, catalog=table.args.get("catalog")))

    def rename(old: str, new: str) -> None:
        session.sql(f"ALTER TABLE {old} RENAME TO {new}")

    target = named(table.this)
    if not (overwrite and session.catalog.tableExists(target)):
        frame.write.saveAsTable(target, mode="error")
        return
    facts = {row[0]: row[1].lower() for row in session.sql(f"DESCRIBE TABLE EXTENDED {target}").collect()}
    if facts.get("Type") == "view":
        raise ArgumentError(f"{target} is a view. Choose another name, or drop it first.")
    if facts.get("Provider") in _TRANSACTIONAL:
        frame.write.format(facts["Provider"]).option("overwriteSchema", "true").saveAsTable(target, mode="overwrite")
        return
    staging, aside = (named(sql.quoted(staging_name())) for _ in range(2))
    try:
        frame.write.saveAsTable(staging, mode="error")
        _swap(staging, target, aside, rename)
    finally:
        with contextlib.suppress(Exception):  # the first failure is the one to report
            session.sql(f"DROP TABLE IF EXISTS {staging}")
    session.sql(f"DROP TABLE {aside}")


def _to_new_parquet(frame: Any, path: str, overwrite: bool) -> None:
    try:
        frame.write.parquet(path, mode="error")
    except Exception as error:
        if not (overwrite and "PATH_ALREADY_EXISTS" in str(error)):
            raise
        raise ArgumentError(
            f"{redact(path)!r} exists, and Spark Connect cannot replace it without deleting it first. "
            "Write to a new path, or to a table."
        ) from None


def _to_parquet(frame: Any, path: str, overwrite: bool) -> None:
    session = frame.sparkSession
    if ".connect." in type(frame).__module__:
        _to_new_parquet(frame, path, overwrite)
        return
    hadoop_path = session._jvm.org.apache.hadoop.fs.Path
    target = hadoop_path(path)
    storage = target.getFileSystem(session._jsparkSession.sessionState().newHadoopConf())
    target = storage.makeQualified(target)
    if not overwrite and storage.exists(target):
        frame.write.parquet(path, mode="error")  # Spark's own refusal
        return

    def rename(old: Any, new: Any) -> None:
        if not storage.rename(old, new):
            raise EngineError(f"The write step failed on spark: {old} cannot be renamed to {new}.", "write")

    # Readers of the parent folder skip names that begin with an underscore.
    staging, aside = (hadoop_path(target.getParent(), f"_{staging_name()}") for _ in range(2))
    try:
        frame.write.parquet(staging.toString(), mode="error")
        if overwrite and storage.exists(target):
            _swap(staging, target, aside, rename)
        else:
            rename(staging, target)
    finally:
        with contextlib.suppress(Exception):  # the first failure is the one to report
            storage.delete(staging, True)
    storage.delete(aside, True)
    session.catalog.refreshByPath(path)
