"""One version of a Delta or Iceberg table: its live files, and where they keep each column."""

from __future__ import annotations

import os
import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from urllib.parse import urlparse

from subduck.caching import cached_property
from subduck.errors import DataError, SourceError
from subduck.formula.schema import ColumnType
from subduck.queries.mentions import folded
from subduck.queries.source import Source
from subduck.sources.deletions import Deletions
from subduck.sources.host import Host
from subduck.sources.layouts import INSTANT, NESTED, NO_TYPE, Field, FileLayout, files_by_type
from subduck.sources.parquet import ParquetFiles, converted, parquet_source
from subduck.sources.partitions import Partition
from subduck.sources.paths import is_remote
from subduck.sources.pruning import is_worth_pruning, pruning_of
from subduck.sources.request import Request
from subduck.sources.secrets import redact
from subduck.sources.widening import always_holds
from subduck.trees import nodes as sql
from subduck.trees.nodes import Expr

_TYPES = {
    "boolean": ColumnType("boolean", "BOOLEAN"),
    "byte": ColumnType("integer", "TINYINT"),
    "short": ColumnType("integer", "SMALLINT"),
    "int": ColumnType("integer", "INTEGER"),
    "integer": ColumnType("integer", "INTEGER"),
    "long": ColumnType("integer", "BIGINT"),
    "float": ColumnType("number", "FLOAT", floating=True),
    "double": ColumnType("number", "DOUBLE", floating=True),
    "string": ColumnType("text", "VARCHAR"),
    "date": ColumnType("temporal", "DATE"),
    "time": ColumnType("temporal", "TIME"),
    "timestamp": ColumnType("temporal", "TIMESTAMP"),
    "timestamp_ns": ColumnType("temporal", "TIMESTAMP_NS"),
    "timestamptz": ColumnType("temporal", INSTANT),
    "uuid": ColumnType("other", "UUID"),
    "binary": ColumnType("other", "BLOB"),
    "fixed": ColumnType("other", "BLOB"),
}


def _as_text(value: object) -> str | None:
    """Return the text that DuckDB casts to this value."""
    if isinstance(value, bytes):
        return "".join(f"\\x{byte:02X}" for byte in value)
    return None if value is None else str(value)


@dataclass(frozen=True)
class TableColumn:
    name: str
    type: str  # in Iceberg's words, or Delta's
    stored_names: tuple[str, ...]  # in files without field ids
    field_id: int | None
    constants: tuple[object, ...]  # by file, for those that do not hold it: a partition's value or a default
    is_partition: bool = False  # the constants are its values in every file

    @property
    def plain_type(self) -> ColumnType | None:
        """Return the declared type as DuckDB has it, or None if it is nested or unknown."""
        if match := re.fullmatch(r"decimal\((\d+), ?(\d+)\)", self.type):
            return ColumnType("number", f"DECIMAL({match[1]},{match[2]})")
        return _TYPES.get(self.type.partition("[")[0])

    @property
    def has_constants(self) -> bool:
        return any(value is not None for value in self.constants)

    @property
    def partition(self) -> Partition:
        return Partition(values=tuple(map(_as_text, self.constants)), type=self.plain_type or _TYPES["string"])


@dataclass(frozen=True)
class Snapshot:
    location: str  # of the table
    paths: list[str]
    columns: list[TableColumn]
    sizes: Mapping[str, int]  # in bytes, by path
    deletions: Deletions | None = None

    @cached_property
    def declared(self) -> dict[str, TableColumn]:
        """Return the columns by the names that DuckDB has for them."""
        return dict(zip(_distinct_names([column.name for column in self.columns]), self.columns, strict=True))

    def of_files(self, places: list[int]) -> Snapshot:
        columns = [replace(column, constants=tuple(column.constants[at] for at in places)) for column in self.columns]
        return replace(self, paths=[self.paths[at] for at in places], columns=columns)


def readable_path(uri: str) -> str:
    """Return the path or URL by which DuckDB can read a table's file.

    Neither deltalake nor pyiceberg escapes the paths that it gives as `file:` URIs.
    """
    if uri.startswith("file:"):
        return "/" + uri.removeprefix("file:").removeprefix(f"//{urlparse(uri).netloc}").lstrip("/")
    return uri.replace("s3a://", "s3://", 1) if is_remote(uri) else os.path.abspath(uri)


def _distinct_names(names: list[str]) -> list[str]:
    """Return the columns' names as DuckDB has them.

    DuckDB ignores case, so given `x` and `X` it calls the second `X_1`.
    """
    reserved = {folded(name) for name in names}
    seen: set[str] = set()
    distinct = []
    for name in names:
        candidate = name
        number = 0
        while folded(candidate) in (reserved if number else seen):
            number += 1
            candidate = f"{name}_{number}"
        seen.add(folded(candidate))
        reserved.add(folded(candidate))
        distinct.append(candidate)
    return distinct


def _fields_in(layout: FileLayout, columns: list[TableColumn]) -> list[Field | None]:
    """Return for each column the field that holds it in the files of this layout, or None.

    Renaming a column changes no file, so the field may have another name.
    """
    by_id = {field.field_id: field for field in layout.fields.values() if field.field_id is not None}
    by_name = {field.name: field for field in layout.fields.values()}
    claimed = {name for column in columns for name in column.stored_names}
    in_another_case = {folded(name): field for name, field in by_name.items() if name not in claimed}

    def field_of(column: TableColumn) -> Field | None:
        if column.field_id is not None and by_id:
            return by_id.get(column.field_id)
        found = (by_name.get(name) or in_another_case.get(folded(name)) for name in column.stored_names)
        return next(filter(None, found), None)

    return [field_of(column) for column in columns]


def _holders(files: ParquetFiles, columns: list[TableColumn]) -> list[dict[Field, list[str]]]:
    """Return for each column the files that hold it, grouped by the field that they keep it in."""
    if unknown := {path for layout in files.layouts for path in layout.paths} - set(files.paths):
        if len(files.layouts) > 1:
            raise SourceError(
                f"DuckDB knows the table's files by other names, such as {redact(min(unknown))!r}, and their columns "
                "differ. Fit the table through Spark, or from a local copy."
            )
        files = replace(files, layouts=[replace(files.layouts[0], paths=files.paths)])
    holders: list[dict[Field, list[str]]] = [{} for _ in columns]
    for layout in files.layouts:
        for held, field in zip(holders, _fields_in(layout, columns), strict=True):
            if field is not None:
                held.setdefault(field, []).extend(layout.paths)
    return holders


def _mangled_names(files: ParquetFiles, fields: Iterable[Field]) -> list[str]:
    """Return the stored names of the fields whose values DuckDB's one type for all files might change.

    Columns of different types share a name in the files once one is dropped and added again.
    """
    names = {folded(name): name for name in files.stored}
    mangled = []
    for field in fields:
        united = files.stored[names[field.key]].name
        if united == "VARCHAR":
            continue
        if not all(always_holds(united, stored) for stored in files_by_type(files.layouts, field.key)):
            mangled.append(names[field.key])
    return mangled


def _assembled(files: ParquetFiles, column: TableColumn, held: dict[Field, list[str]]) -> Expr:
    """Return SQL for a column in its declared type, from the fields that hold it and the other files' constants."""
    read_as = {folded(name): found.name for name, found in files.stored.items()}
    branches: dict[Expr, list[str]] = {}
    for field, paths in held.items():
        value = sql.user_column(field.key)
        if column.plain_type is not None:
            value = converted(value, read_as[field.key], field.type, column.plain_type.name)
        branches.setdefault(value, []).extend(paths)
    if len(branches) == 1:
        ((value, paths),) = branches.items()
        key = next(iter(held)).key
        with_the_name = sum(len(layout.paths) for layout in files.layouts if key in layout.fields)
        # DuckDB gives NULL in the files that lack the name.
        if len(paths) == len(files.paths) or (len(paths) == with_the_name and not column.has_constants):
            return value
    default = column.partition.lookup(files.file_number) if column.has_constants else None
    return sql.case(*((files.is_among(paths), value) for value, paths in branches.items()), default=default)


def _is_out_of_reach(files: ParquetFiles, column: TableColumn, held: dict[Field, list[str]]) -> bool:
    """Return whether a column of a nested or unknown type would need a conversion, which only plain types have."""
    if column.plain_type is not None:
        return False
    types = {stored for field in held for stored in files_by_type(files.layouts, field.key)} - {NO_TYPE}
    lacks_files = sum(map(len, held.values())) < len(files.paths)
    return (column.has_constants and lacks_files) or (NESTED in types and len(types) > 1)


def _is_simple(files: ParquetFiles, column: TableColumn, held: dict[Field, list[str]]) -> bool:
    """Return whether a column can stand in a statement that does not read it, at no risk and no cost."""
    if column.plain_type is None:
        return len({field.key for field in held}) <= 1 and not column.has_constants
    return not _mangled_names(files, held) and all(field.type != NESTED for field in held)


def open_snapshot(host: Host, snapshot: Snapshot, request: Request) -> Source:
    """Return the files that may have rows which pass `where` as a source."""
    if not snapshot.paths:
        raise DataError("The table has no rows.")
    if request.where is None or not is_worth_pruning(snapshot.paths):
        return _source_of(host, snapshot, request)
    declared = snapshot.declared
    partitions = {
        name: column.partition for name, column in declared.items() if column.is_partition and column.plain_type
    }
    pruning = pruning_of(host, snapshot.paths, partitions, request.where)
    if pruning is None or not pruning.holds_beside(declared.keys() - partitions.keys()):
        return _source_of(host, snapshot, request)
    return replace(_source_of(host, snapshot.of_files(pruning.kept), request), is_filtered=pruning.is_whole_condition)


def _source_of(host: Host, snapshot: Snapshot, request: Request) -> Source:
    paths = snapshot.paths
    for path in paths:
        if not is_remote(path) and not os.path.isfile(path):
            raise SourceError(
                f"The table's file {path!r} is gone. If this version was vacuumed, load the latest; if the table was "
                "moved, move it back or register it again."
            )
    files = ParquetFiles.of(host, paths)
    declared = snapshot.declared
    holders = dict(zip(declared, _holders(files, snapshot.columns), strict=True))
    schema = {name: column.plain_type or ColumnType("other", column.type) for name, column in declared.items()}
    read = request.columns_among(schema)
    for name in read:
        if _is_out_of_reach(files, declared[name], holders[name]):
            raise SourceError(
                f"The column {name!r} has a nested or unusual type, and not all of the table's files hold it in that "
                "type. Leave it out, rewrite the table's files, or read the table through Spark."
            )
    # The columns that are not kept stay in the schema, so that an error can offer their names.
    kept = [name for name in declared if name in read or _is_simple(files, declared[name], holders[name])]
    # Text carries a value of any plain type unchanged.
    plain_fields = [field for name in read if declared[name].plain_type for field in holders[name]]
    files = files.retyped(host, dict.fromkeys(_mangled_names(files, plain_fields), "VARCHAR"))
    columns: dict[str, Expr | Partition | None] = {}
    for name in kept:
        if not holders[name]:
            columns[name] = declared[name].partition
            continue
        value = _assembled(files, declared[name], holders[name])
        is_as_stored = name in files.stored and value == sql.user_column(folded(name))
        columns[name] = None if is_as_stored else value
    source = parquet_source(host, files, columns)
    if snapshot.deletions is not None:
        source = snapshot.deletions.left_out_of(host, files, source)
    return replace(source, schema=schema | source.schema, files=len(paths))
