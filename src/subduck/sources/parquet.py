"""Parquet files as one table, whether they are those of a folder or the live ones of a Delta or Iceberg table."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
from sqlglot import exp

from subduck.formula.schema import Schema
from subduck.queries.source import ROWS_PER_FILE, Seeking, Source
from subduck.sources.host import Host, by_store
from subduck.sources.layouts import INSTANT, INT96, NO_TYPE, FileLayout, cast_to, read_layouts
from subduck.sources.partitions import Partition, keyed_folders
from subduck.sources.paths import is_remote, parts_of, path_list, table_function, text_struct
from subduck.trees import nodes as sql
from subduck.trees.dialects import DUCKDB
from subduck.trees.nodes import Expr

FILE = "file_index"
POSITION = "file_row_number"
_VIRTUAL = (FILE, POSITION, "filename")


@dataclass(frozen=True)
class ParquetFiles:
    paths: list[str]
    layouts: list[FileLayout]
    stored: Schema  # all their columns, in the types that they are read in
    is_retyped: bool = False  # those types are not DuckDB's own choice

    @classmethod
    def of(cls, host: Host, paths: list[str]) -> ParquetFiles:
        host.prepare_for_parquet(paths)
        for store, urls in by_store(host, paths).items():
            store.keep_footers(urls)
        layouts = read_layouts(host, paths)
        one_of_each = cls(paths=[layout.paths[0] for layout in layouts], layouts=layouts, stored={})
        return cls(paths=paths, layouts=layouts, stored=host.describe(one_of_each.read()))

    def retyped(self, host: Host, types: Mapping[str, str]) -> ParquetFiles:
        """Return the same files, set to cast each file's values of these columns straight to these types."""
        changed = {name: replace(self.stored[name], name=wanted) for name, wanted in types.items()}
        if self.stored | changed == self.stored:
            return self
        files = replace(self, stored=self.stored | changed, is_retyped=True)
        return replace(files, stored=host.describe(files.read()))

    def _types_by_name(self) -> Expr:
        entries = []
        for name, found in self.stored.items():
            entry = text_struct({"name": name, "type": "INTEGER" if found.name == NO_TYPE else found.name})
            entry.append("expressions", exp.PropertyEQ(this=sql.text("default_value"), expression=exp.Null()))
            entries.append(entry)
        names = exp.Array(expressions=[sql.text(name) for name in self.stored])
        return sql.call("MAP", names, exp.Array(expressions=entries))

    def read(self, folders: Mapping[str, Partition] | None = None) -> Expr:
        """Return the table function that reads the files, taking only the columns in `folders` from folder names."""
        options: dict[str, Expr] = {}
        if self.is_retyped:
            options["schema"] = self._types_by_name()
        elif len(self.layouts) > 1 or not is_remote(self.paths[0]):
            # This option opens every file for every statement, so it is left off for remote files that are all alike.
            options["union_by_name"] = exp.true()
        options["hive_partitioning"] = sql.constant(bool(folders))
        if folders:
            options["hive_types"] = text_struct({key: partition.type.name for key, partition in folders.items()})
        return table_function("READ_PARQUET", path_list(self.paths), **options)

    @property
    def file_number(self) -> Expr:
        if FILE in map(str.lower, self.stored):
            names = exp.Array(expressions=[sql.text(path) for path in self.paths])
            return sql.sub(sql.call("LIST_POSITION", names, sql.name("filename")), 1)
        return sql.name(FILE)

    def is_among(self, paths: list[str]) -> Expr:
        """Return the condition that a row is in one of these files."""
        chosen = set(paths)
        return sql.among(self.file_number, [at for at, path in enumerate(self.paths) if path in chosen])


def converted(value: Expr, read_as: str, own: str, wanted: str) -> Expr:
    """Return SQL that converts a value to the type `wanted`.

    Its file stores it as the type `own`, and it arrives as the type `read_as`.
    """
    own = "TIMESTAMP" if own == INT96 else own
    if read_as == "VARCHAR" and own not in (read_as, NO_TYPE):
        # The text of a FLOAT would be another number as a DOUBLE.
        value = cast_to(value, own)
        read_as = own
    if own in ("TIMESTAMP", "TIMESTAMP_NS") and wanted == INSTANT:
        # An instant that is stored without a zone is in UTC, whereas a cast would take the session's zone.
        return sql.call("TIMEZONE", sql.text("UTC"), cast_to(value, "TIMESTAMP"))
    if own == INSTANT and wanted == "TIMESTAMP":
        return sql.call("TIMEZONE", sql.text("UTC"), value)
    if read_as == "BLOB" and wanted == "VARCHAR":
        # Old writers do not mark text as such.
        return sql.call("DECODE", value)
    return value if read_as == wanted else cast_to(value, wanted)


def _footer_bounds(paths: list[str]) -> Expr:
    """Return a query for each column's least and greatest value, as the footers state them.

    A row group without statistics may hold anything, so its bounds are infinite.
    """

    def extreme(function: str, column: str, unknown: float) -> Expr:
        return sql.call(function, sql.call("COALESCE", DUCKDB.converted(sql.name(column), "number"), unknown))

    least = extreme("MIN", "stats_min_value", -np.inf)
    greatest = extreme("MAX", "stats_max_value", np.inf)
    name = sql.name("path_in_schema")
    footers = table_function("PARQUET_METADATA", path_list(paths))
    return sql.select([name, sql.alias(least, "least"), sql.alias(greatest, "greatest")], footers, group=[name])


def _folders_spell(paths: list[str], partitions: Mapping[str, Partition]) -> bool:
    """Return whether DuckDB would find exactly these partition values in the paths.

    Letting it do so is quicker than a lookup by file.
    """
    for at, path in enumerate(paths):
        folders = parts_of(path)[:-1]
        values = {key: partition.values[at] for key, partition in partitions.items()}
        # Which of these DuckDB takes for missing depends on its version.
        may_be_null = any(value is None or value.lower() in ("", "null") for value in values.values())
        if may_be_null or any(sign in path for sign in "%+\\"):
            return False
        if path.count("=") != len(values) or keyed_folders(folders) != values:
            return False
    return True


def has_virtual_columns(stored: Schema, shown: Schema) -> bool:
    """Return whether a row's file and position can be read, which a column of the same name prevents."""
    return not {FILE, POSITION} & set(map(str.lower, [*stored, *shown]))


def _with_identity(source: Source, paths: list[str], stored: Schema) -> Source:
    if not has_virtual_columns(stored, source.schema):
        return source
    position = sql.name(POSITION)
    file = sql.name(FILE)
    if len(paths) == 1:
        return replace(source, row_id=position, seeking=Seeking(position))
    row_id = sql.add(sql.mul(sql.cast(file, "BIGINT"), ROWS_PER_FILE), position)
    return replace(source, row_id=row_id, seeking=Seeking(position, file))


def parquet_source(host: Host, files: ParquetFiles, columns: Mapping[str, Expr | Partition | None]) -> Source:
    """Return the files as a source with these columns.

    Each column is an expression of the stored ones, a partition, or None if it is read as stored.
    """
    paths = files.paths
    stored = files.stored
    partitions = {name: column for name, column in columns.items() if isinstance(column, Partition)}
    is_shadowed = set(map(str.lower, partitions)) & set(map(str.lower, stored))
    from_folders = partitions if not (is_shadowed or files.is_retyped) and _folders_spell(paths, partitions) else {}
    table = files.read(from_folders)
    selected = {}
    for name, column in columns.items():
        if column is not None and name not in from_folders:
            selected[name] = column.lookup(files.file_number) if isinstance(column, Partition) else column
    is_wrapped = bool(selected) or columns.keys() != {*stored, *from_folders}
    if is_wrapped:
        named = [sql.alias(selected.get(name, sql.user_column(name)), sql.quoted(name)) for name in columns]
        virtual = [sql.name(name) for name in _VIRTUAL if name not in map(str.lower, [*stored, *columns])]
        table = sql.subquery(sql.select([*named, *virtual], table), "parquet_rows")
    types = host.describe(table) if selected else stored | {key: found.type for key, found in from_folders.items()}
    schema = {name: types[name] for name in columns}
    source = Source(table=table, schema=schema, dialect=DUCKDB, row_id=DUCKDB.row_number(), is_wrapped=is_wrapped)
    # DuckDB's own cache of footers does not serve the query of their bounds.
    has_footers = all(not is_remote(path) or host.stores.store_of(path) is not None for path in paths)
    if has_footers and not set(map(str.lower, selected)) & set(map(str.lower, stored)):
        source = replace(source, bounds=_footer_bounds(paths))
    return _with_identity(source, paths, stored)
