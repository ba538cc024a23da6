"""JSON lines, typed from all their rows."""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import dataclass, replace
from functools import partial

from sqlglot import exp

from subduck.errors import EngineError, SourceError
from subduck.formula.schema import ColumnType, Kind, Schema
from subduck.queries.source import Source
from subduck.sources.csv.values import FORMS
from subduck.sources.host import Host
from subduck.sources.layouts import INSTANT, cast_to
from subduck.sources.listing import Listing
from subduck.sources.partitions import folder_partitions, spelt_as_stored, warn_of_doubts
from subduck.sources.paths import path_list, table_function, text_struct
from subduck.sources.request import Request
from subduck.sources.staged import (
    FILE,
    Staged,
    checking_complete,
    long_columns,
    named_rows,
    partitions_beside,
    value_name,
)
from subduck.sources.widening import LONG_WHOLE
from subduck.trees import nodes as sql
from subduck.trees.nodes import Expr

_DOUBLE = ColumnType("number", "DOUBLE", floating=True)


def _read(listing: Listing, **options: Expr) -> Expr:
    for file in listing.files:
        if file.compression not in (None, "gzip", "zstd"):
            raise SourceError(f"DuckDB reads JSON lines only plain, or compressed by gzip or zstd. Unpack {file.name}.")
    compressions = {file.compression for file in listing.files}
    # If the files' compressions differ, DuckDB goes by each file's extension.
    compression = "auto_detect"
    if len(compressions) == 1:
        compression = compressions.pop() or "uncompressed"
    options |= {"compression": sql.text(compression), "format": sql.text("newline_delimited")}
    return table_function("READ_JSON", path_list(listing.paths), hive_partitioning=exp.false(), **options)


def _type_of_long(host: Host, table: Expr, text: Expr, kind: Kind) -> ColumnType:
    """Return the type that keeps every digit of a column with very large numbers, given their text."""

    def matches(pattern: str) -> Expr:
        return sql.call("REGEXP_FULL_MATCH", text, sql.text(pattern))

    facts = [
        sql.call("BOOL_AND", matches(r"-?([0-9]{1,38}|[0-9]{1,15}\.0)")),
        sql.call("BOOL_OR", matches("-?[0-9]{16,}")),
    ]
    (are_whole,), (has_long_id,) = host.fetch(sql.select(facts, table), "describe").values()
    if are_whole:
        return ColumnType(kind, LONG_WHOLE)
    return ColumnType("text", "VARCHAR", spells="number") if has_long_id else _DOUBLE


def _type_of_times(host: Host, table: Expr, text: Expr, guessed: ColumnType) -> ColumnType:
    """Return the type of a column that may hold dates, given its text. DuckDB would take 08-04-25 for the year 8."""
    patterns = {"plain": "|".join(FORMS[form] for form in ("date", "time")), "instant": FORMS["instant"]}
    patterns["any"] = "|".join(patterns.values())
    facts = [sql.call("BOOL_AND", sql.call("REGEXP_FULL_MATCH", text, sql.text(form))) for form in patterns.values()]
    (are_plain,), (are_instants,), (are_times,) = host.fetch(sql.select(facts, table), "describe").values()
    if guessed.has_date and are_times:
        return guessed
    if are_plain or are_instants:
        return ColumnType("temporal", "TIMESTAMP" if are_plain else INSTANT)
    return ColumnType("text", "VARCHAR")


def _stored_schema(host: Host, listing: Listing) -> Schema:
    """Return the types that DuckDB gives the keys, having seen every row."""
    with checking_complete(listing.files):
        # From a sample, DuckDB would round later decimals and miss later keys. And it takes many keys for a map.
        all_rows = dict.fromkeys(("sample_size", "maximum_sample_files", "map_inference_threshold"), sql.integer(-1))
        stored = host.describe(
            _read(listing, union_by_name=exp.true(), field_appearance_threshold=sql.integer(0), **all_rows)
        )
    for name, found in stored.items():
        if found.name == "JSON":
            doubt = f"the column {name!r} has values of several types, or none."
            stored[name] = replace(found, kind="text", doubt=doubt)
    return stored


@dataclass(frozen=True)
class _Parse:
    """The keys that a call reads from the files."""

    listing: Listing
    types: dict[str, str]  # DuckDB's own choice for each key
    dated: list[str]  # the keys that may hold dates, which are always parsed as text

    @property
    def values(self) -> dict[str, Expr]:
        return {name: sql.name(value_name(at)) for at, name in enumerate(self.types)}

    def query(self, texts: Collection[str]) -> Expr:
        types = {name: "VARCHAR" if name in texts or name in self.dated else own for name, own in self.types.items()}
        fields = [sql.alias(sql.user_column(name), value_name(at)) for at, name in enumerate(types)]
        rows = _read(self.listing, columns=text_struct(types))
        return sql.select([*fields, sql.alias(sql.name("file_index"), FILE)], rows)

    def stage(self, host: Host, exact: Collection[str]) -> tuple[Expr, set[str]]:
        """Parse the files into a table, and return it with the keys whose long numbers had to be parsed as text.

        A DOUBLE may round the numbers of any key that is not in `exact`.
        """
        # DuckDB takes whole numbers beyond BIGINT for a DOUBLE or a HUGEINT. It would write either to Parquet as a
        # DOUBLE.
        long = {name for name, own in self.types.items() if own == "HUGEINT"}
        try:
            table = host.stage(self.query(long))
        except EngineError as error:
            # DuckDB 1.4 takes some of them for a BIGINT, and then fails to read them.
            if not host.may_retry or "Failed to cast value to numerical" not in str(error):
                raise
            long |= {name for name, own in self.types.items() if own == "BIGINT"}
            table = host.stage(self.query(long))
        doubles = {name: value for name, value in self.values.items() if name in exact and self.types[name] == "DOUBLE"}
        if rounded := long_columns(host, table, doubles):
            long |= rounded
            table = host.stage(self.query(long))
        return table, long


def open_json_lines(host: Host, listing: Listing, request: Request) -> Source:
    stored = _stored_schema(host, listing)
    partitions = folder_partitions(listing)
    constants, types = partitions_beside(partitions, list(stored))
    read = request.columns_among(stored | types)
    names = [name for name in stored if name in read] or list(stored)[:1]
    warn_of_doubts(partitions, read.keys() & constants)
    moments = {name for name in names if read.get(name) == "moment" and stored[name].name == "VARCHAR"}
    dated = [name for name in names if stored[name].has_date or name in moments]
    parse = _Parse(listing=listing, types={name: stored[name].name for name in names}, dated=dated)
    table, long = parse.stage(host, exact=request.kept_exact(stored | types) & read.keys())

    values = parse.values
    for name in long:
        found = _type_of_long(host, table, values[name], stored[name].kind)
        if found.spells and (read.get(name) == "value" or name in request.numbers_in_where(stored)):
            request.refuse_rounded_match(name, stored)
            found = _DOUBLE
        stored[name] = found
        values[name] = cast_to(values[name], found.name)

    for name in dated:
        stored[name] = _type_of_times(host, table, values[name], stored[name])
        values[name] = cast_to(values[name], stored[name].name)

    staged = Staged.of(host, table, parse.query(long))
    staged.check_partitions(host, partitions, values, listing.paths)
    for name, partition in spelt_as_stored(partitions, values).items():
        if name in values:
            # Some files may leave the key to their folder.
            in_folder = exp.TryCast(
                this=partition.lookup(sql.name(FILE)), to=exp.DataType.build(stored[name].name, dialect="duckdb")
            )
            values[name] = sql.call("COALESCE", values[name], in_folder)
    rows_of = partial(named_rows, values | constants, "json_rows")
    return staged.source(rows_of, stored | types, has_where=request.where is not None)
