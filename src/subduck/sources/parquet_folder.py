"""The Parquet files of a folder, glob or list as a source. No schema is declared, so theirs must be reconciled."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from functools import partial

from sqlglot import exp

from subduck.errors import SourceError
from subduck.formula.usage import Use
from subduck.queries.mentions import folded
from subduck.queries.source import Source
from subduck.sources.changes import Watch
from subduck.sources.content import PARQUET
from subduck.sources.host import Host
from subduck.sources.layouts import INSTANT, INT96, NO_TYPE, cast_to, files_by_type
from subduck.sources.listing import Listing
from subduck.sources.parquet import POSITION, ParquetFiles, converted, parquet_source
from subduck.sources.parquet_footers import with_footer_facts, writers_of
from subduck.sources.partitions import (
    UNCLEAR,
    Partition,
    folder_partitions,
    only_in_folders,
    partition_schema,
    warn_of_doubts,
)
from subduck.sources.pruning import can_test, pruning_of
from subduck.sources.request import Request
from subduck.sources.secrets import redact
from subduck.sources.widening import StoredColumn, is_number_type
from subduck.trees import nodes as sql
from subduck.trees.dialects import DUCKDB
from subduck.trees.nodes import Expr

# Only the first rows of each file are compared with its folder, since reading them costs no pass.
_ROWS_TO_COMPARE = 2_048


def _refuse_mixed_up_names(files: ParquetFiles, name: str) -> None:
    """Raise if DuckDB could mix up this column with one whose name differs only in case.

    DuckDB tells `x` from `X` by their order in each file, so files in another order would swap them.
    """
    key = folded(name)
    spellings = {layout.fields[key].name for layout in files.layouts if key in layout.fields}
    if len(spellings) == 1:
        return
    for layout in files.layouts:
        alike = [field.name for field in layout.fields.values() if folded(field.name) in map(folded, spellings)]
        if len(alike) > 1:
            raise SourceError(
                f"{redact(layout.paths[0])!r} has the columns {alike[0]!r} and {alike[1]!r}, and other files have them "
                "in another order, or only one. DuckDB ignores case, so it would mix them up. Rename one of them."
            )


def _no_common_type(column: StoredColumn, listing: Listing) -> SourceError:
    types = " and ".join(
        f"{stored} in {redact(paths[0])!r}" for stored, paths in column.files.items() if stored != NO_TYPE
    )
    as_they_come = redact(DUCKDB.render(sql.select([exp.Star()], listing.in_short())))
    return SourceError(
        f"The column {column.name!r} is {types}, and DuckDB has no one type that keeps all those values as they are. "
        "Write the files again with one type for it, such as text. If DuckDB may round or convert the values, pass "
        f"this as the data: {as_they_come}"
    )


def _doubt_of_text(column: StoredColumn, use: Use, listing: Listing) -> str | None:
    """Return why a column that DuckDB reads as text was likely meant as numbers, or None if it was not."""
    numeric = [stored for stored in column.files if is_number_type(stored) and column.has_values(stored)]
    # As text the label 1.0 would differ from another file's 1.
    ends_in_zero = sql.call("REGEXP_MATCHES", sql.cast(sql.user_column(column.name), "TEXT"), sql.text(r"\.\d*0$"))
    if use in ("label", "text") and any(
        column.has_row(stored, ends_in_zero) for stored in numeric if "INT" not in stored
    ):
        raise _no_common_type(column, listing)
    if not numeric:
        return None
    return f"the column {column.name!r} is text in some files, and not in {redact(column.files[numeric[0]][0])!r}."


def _reconciled(
    host: Host, files: ParquetFiles, listing: Listing, read: Mapping[str, Use]
) -> tuple[ParquetFiles, dict[str, Expr | Partition | None], dict[str, str]]:
    """Give each column that is read a type that holds its values in all the files.

    Return the retyped files, their columns, and any doubts about those.
    """
    columns: dict[str, Expr | Partition | None] = dict.fromkeys(files.stored)
    types = {}
    doubts = {}
    for name in filter(read.__contains__, files.stored):
        _refuse_mixed_up_names(files, name)
        column = StoredColumn(host=host, name=name, files=files_by_type(files.layouts, folded(name)))
        if column.files.keys() - {NO_TYPE} == {INT96, INSTANT}:
            # Beside instants, INT96 is Spark's way to store the same. Text carries both kinds unchanged.
            types[name] = "VARCHAR"
            as_instant = {
                stored: converted(sql.user_column(name), "VARCHAR", stored, INSTANT) for stored in (INT96, INSTANT)
            }
            columns[name] = sql.case(
                (files.is_among(column.files[INT96]), as_instant[INT96]), default=as_instant[INSTANT]
            )
            continue
        wide = column.holding_type(files.stored[name].name)
        if wide is None:
            raise _no_common_type(column, listing)
        types[name] = wide
        if wide == "VARCHAR" and (doubt := _doubt_of_text(column, read[name], listing)):
            doubts[name] = doubt
    return files.retyped(host, types), columns, doubts


def _filled_from_folders(host: Host, files: ParquetFiles, column: str, partition: Partition) -> Expr:
    """Return SQL for a column that both the files and their folders have, with the folders filling any gaps.

    Some files may lack the column.
    """
    held = sql.user_column(column)
    rows = sql.select(
        [sql.alias(files.file_number, "file"), sql.alias(held, "held")],
        files.read(),
        where=sql.compare(sql.name(POSITION), "<", _ROWS_TO_COMPARE),
    )
    # A file that has the column says for itself whether an unclear folder means text or a missing value.
    holders = {path for paths in files_by_type(files.layouts, folded(column)).values() for path in paths}
    values = zip(files.paths, partition.values, strict=True)
    clear_values = tuple(None if path in holders and value in UNCLEAR else value for path, value in values)
    clear = replace(partition, values=clear_values)
    clear.check_against(host, rows, column, files.paths)
    folders = sql.call("CAST_TO_TYPE", clear.lookup(files.file_number), held)
    return sql.call("COALESCE", held, sql.call("TRY", folders))


def _has_named_columns(
    host: Host, files: ParquetFiles, partitions: Mapping[str, Partition], request: Request, conditions: list[str]
) -> bool:
    """Return whether these files and their folders have every column that the call and the conditions name."""
    beside = only_in_folders(partitions, files.stored)
    present = [*files.stored, *beside]
    if not set(map(folded, request.named(present))) <= set(map(folded, present)):
        return False
    if not conditions:
        return True
    keys = [sql.alias(cast_to(exp.Null(), found.type.name), sql.quoted(key)) for key, found in beside.items()]
    return can_test(host, conditions, sql.subquery(sql.select([exp.Star(), *keys], files.read()), "parquet_rows"))


def open_parquet(host: Host, listing: Listing, request: Request) -> tuple[Source, Watch]:
    """Return the files that may have rows which pass `where` as a source, and what they were like before."""
    paths = listing.paths
    partitions = folder_partitions(listing, partial(writers_of, host))
    if (pruning := pruning_of(host, paths, partitions, request.where)) is not None:
        kept = [paths[at] for at in pruning.kept]
        watch = Watch.start(host, kept, PARQUET)
        files = ParquetFiles.of(host, kept)
        # A file's own column wins over its folder, which then says nothing of its rows. A column that these
        # files lack may be in the others, and is then missing here rather than unknown.
        if pruning.holds_beside(files.stored) and _has_named_columns(host, files, partitions, request, pruning.left):
            partitions = {key: partition.of_files(pruning.kept) for key, partition in partitions.items()}
            source = _source_of(host, files, partitions, listing, request)
            return replace(source, is_filtered=pruning.is_whole_condition), watch
    watch = Watch.start(host, paths, PARQUET)
    return _source_of(host, ParquetFiles.of(host, paths), partitions, listing, request), watch


def _source_of(
    host: Host, files: ParquetFiles, partitions: Mapping[str, Partition], listing: Listing, request: Request
) -> Source:
    by_folded = {folded(name): name for name in files.stored}
    beside = only_in_folders(partitions, files.stored)
    folder_types = partition_schema(beside)
    read = request.columns_among(files.stored | folder_types)
    warn_of_doubts(beside, read)
    files, columns, doubts = _reconciled(host, files, listing, read)
    for key, partition in partitions.items():
        if key in beside:
            columns[key] = partition
        elif not partition.is_given:
            column = by_folded[folded(key)]
            if column in read and columns[column] is None:
                columns[column] = _filled_from_folders(host, files, column, partition)
    source = parquet_source(host, files, columns)
    schema = source.schema | {name: replace(source.schema[name], doubt=doubt) for name, doubt in doubts.items()}
    schema |= {key: replace(schema[key], in_dot=found.in_dot) for key, found in folder_types.items()}
    return replace(source, schema=with_footer_facts(host, files.paths, schema, request), files=len(files.paths))
