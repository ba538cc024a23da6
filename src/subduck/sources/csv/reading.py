"""CSV files as a source: the columns that a call reads, parsed once and judged from their own values."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from functools import partial

from sqlglot import exp

from subduck.errors import DataWarning, SourceError, listing, plural, warn
from subduck.formula.schema import Schema
from subduck.formula.usage import Use
from subduck.queries.source import Source
from subduck.queries.user_sql import checked_predicate
from subduck.sources.csv.fields import cleaned, converted
from subduck.sources.csv.head import Head, find_head, first_text
from subduck.sources.csv.parsing import CsvFiles, Parsed
from subduck.sources.csv.totals import TotalsCheck
from subduck.sources.csv.values import MARKERS, TEXT, has_long_ids, has_long_numbers
from subduck.sources.host import Host
from subduck.sources.layouts import cast_to
from subduck.sources.listing import Listing
from subduck.sources.partitions import folder_partitions, warn_of_doubts
from subduck.sources.request import Request
from subduck.sources.spellings import check_labels
from subduck.sources.staged import Staged, named_rows, partitions_beside, value_name
from subduck.sources.widening import LONG_WHOLE
from subduck.trees import nodes as sql
from subduck.trees.dialects import DUCKDB
from subduck.trees.nodes import Expr


def _heads(host: Host, files: Listing, wanted: list[str]) -> list[Head]:
    heads: list[Head] = []
    for file in files.files:
        text = first_text(host, file)
        # Some writers leave a line break, or a compressed nothing, for an empty partition.
        if len(files.files) == 1 or "".join(text.lines).strip():
            heads.append(find_head(host, text, wanted, heads[0].syntax if heads else None))
    if not heads:
        raise SourceError(f"{files.files[0].name} holds no data. Give files with a header and rows.")
    return heads


def _unread_schema(heads: list[Head]) -> Schema:
    """Return a schema of every column as text, before any is judged.

    A formula's dot leaves out an index, and the empty columns that a spreadsheet adds.
    """
    schema: Schema = {}
    for head in heads:
        for at, (name, title) in enumerate(zip(head.names, head.titles, strict=True)):
            is_index = title == "Unnamed: 0" or (at == 0 and not title)
            is_padding = not title and not any(row[at] for row in head.rows)
            schema.setdefault(name, replace(TEXT, in_dot=not is_index and not is_padding))
    return schema


def _check_headers(heads: list[Head], names: list[str]) -> None:
    for head in heads:
        head.refuse_rows_above()
        if lacking := [name for name in names if name not in head.names]:
            holder = next(other for other in heads if lacking[0] in other.names)
            raise SourceError(
                f"{head.file.name} and {holder.file.name} differ in the columns {listing(lacking)}. "
                "Give files with the same columns."
            )


def _refuse_repeats(heads: list[Head], named: Mapping[str, Use]) -> None:
    for head in heads:
        titles = [title.lower() for title in head.titles]
        if repeated := [name for name in named if titles.count(name.lower()) > 1]:
            raise SourceError(
                f"The header of {head.file.name} repeats {listing(repeated)}, case aside. Rename those columns."
            )


def _report_markers(parsed: Parsed, names: list[str]) -> None:
    for name in names:
        survey = parsed.surveys.get(name)
        found = parsed.verdicts[name].type
        if survey and survey.marked_rows and found.kind == "text" and not found.spells and not found.doubt:
            markers = " or ".join(map(repr, sorted(parsed.markers[name]) or MARKERS))
            warn(
                f"{markers} in the column {name!r} is read as missing, in {plural(survey.marked_rows, 'row')}. "
                "If it is a level, put it in quotes in the file.",
                DataWarning,
            )


def _values(parsed: Parsed) -> dict[str, Expr]:
    values = {}
    for at, name in enumerate(parsed.parse.columns):
        value = sql.name(value_name(at))
        verdict = parsed.verdicts[name]
        if verdict.type.kind == "text":
            value = cleaned(value, may_be_padded=parsed.surveys[name].is_padded)
            if verdict.type.spells:
                value = sql.case((sql.negation(sql.among(value, MARKERS)), value))
        elif name in parsed.surveys:
            value = converted(value, verdict, name, at)
        values[name] = value
    return values


def _rows(values: Mapping[str, Expr], parsed: Expr | None, also: list[Expr]) -> Expr:
    return named_rows(values, "csv_rows", parsed, also)


def _rows_where(
    values: Mapping[str, Expr], codes: Mapping[str, str], where: Expr, parsed: Expr, also: list[Expr]
) -> Expr:
    """Return the rows that pass a condition which takes these codes as numbers of these types, as in `month > 9`."""
    texts = {name: f"subduck_code{at}" for at, name in enumerate(codes)}
    inner = {**values, **{name: cast_to(values[name], kind) for name, kind in codes.items()}}
    inner |= {texts[name]: values[name] for name in codes}
    named = [sql.alias(sql.user_column(texts.get(name, name)), sql.quoted(name)) for name in values]
    selected = [*named, *(sql.name(column.alias) for column in also)]
    return sql.subquery(sql.select(selected, _rows(inner, parsed, also), where=where), "passing_rows")


def _refuse_rounded_matches(parsed: Parsed, schema: Schema, request: Request) -> None:
    for name, survey in parsed.surveys.items():
        is_numeric = schema[name].floating or schema[name].spells
        if is_numeric and has_long_numbers(survey.values) and not has_long_ids(survey.values):
            request.refuse_rounded_match(name, schema)


def _codes_in_where(parsed: Parsed, schema: Schema, request: Request) -> dict[str, str]:
    """Return the columns of codes that `where` takes as numbers, each with the type that holds those numbers."""
    return {
        name: LONG_WHOLE if has_long_ids(parsed.surveys[name].values) else "DOUBLE"
        for name in sorted(request.numbers_in_where(schema))
        if schema[name].spells
    }


def _with_labels_checked(host: Host, source: Source, named: Mapping[str, Use]) -> Schema:
    """Warn of labels that look alike, and return a schema under which a factor's levels are not checked again."""
    schema = dict(source.schema)
    for name, use in named.items():
        if use == "label" and schema[name].may_be_typed:
            check_labels(host, source, name)
            schema[name] = replace(schema[name], may_be_typed=False)
    return schema


def open_csv(host: Host, files: Listing, request: Request) -> Source:
    keys = folder_partitions(files)
    heads = _heads(host, files, [name for name in request.named([]) if name not in keys])
    partitions = folder_partitions(replace(files, files=[head.file for head in heads]))
    stored = _unread_schema(heads)
    constants, constant_types = partitions_beside(partitions, list(stored))
    schema = stored | constant_types
    named = request.named_among(schema)
    _refuse_repeats(heads, named)
    uses = {name: use for name, use in request.columns_among(schema).items() if name in stored}
    csv_files = CsvFiles(
        host=host, heads=heads, uses=uses, exact=request.kept_exact(schema), texts=request.edited_in_where(schema)
    )
    if not named.keys() <= schema.keys():
        # The caller will say which name is wrong, and need not wait for a parse.
        schema |= {name: guess.type for name, guess in csv_files.guesses.items()}
        placeholder = _rows(dict.fromkeys(schema, exp.Null()), None, [])
        return Source(table=placeholder, schema=schema, dialect=DUCKDB, row_id=DUCKDB.row_number())
    _check_headers(heads, list(uses))
    warn_of_doubts(partitions, request.columns_among(schema).keys() & constants)

    parsed = csv_files.parse()
    _report_markers(parsed, [name for name in uses if uses[name] != "carried" and request.others != "value"])
    # Columns that are not read stay in the schema, so that an error can offer their names.
    schema |= {name: replace(verdict.type, in_dot=schema[name].in_dot) for name, verdict in parsed.verdicts.items()}
    values = _values(parsed) | constants
    where = None if request.where is None else checked_predicate(request.where, DUCKDB)
    _refuse_rounded_matches(parsed, schema, request)
    codes = _codes_in_where(parsed, schema, request)
    rows_of = partial(_rows_where, values, codes, where) if codes and where else partial(_rows, values)
    careful = replace(parsed.parse, natively=False, sees_quoted_markers=True, watched=())
    staged = Staged.of(host, parsed.table, careful.query())
    staged.check_partitions(host, partitions, _values(parsed), [head.file.path for head in heads])
    source = staged.source(rows_of, schema, has_where=where is not None)
    source = replace(source, is_filtered=bool(codes), obstacle=parsed.obstacle)
    if not request.is_fit:
        return source
    numbers = {name: values[name] for name in named if uses.get(name) == "value" and schema[name].floating}
    totals = TotalsCheck(host=host, heads=heads, table=parsed.table, numbers=numbers)
    passing = source if codes else replace(source, where=where)
    host.describe(passing.table, passing.where)
    totals.run(passing, list(named))
    return replace(source, schema=_with_labels_checked(host, passing, named))
