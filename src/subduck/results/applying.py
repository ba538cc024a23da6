"""What the calls that apply a fit to data share: reading it as the fit's was, and saying which rows were unusual."""

from __future__ import annotations

from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from subduck.engines import Engine, Origin, Request
from subduck.errors import ArgumentError, DataError, DataWarning, nearest, plural, warn
from subduck.formula.design import Design
from subduck.formula.schema import ColumnType, Schema, refuse_renamed_columns
from subduck.formula.usage import Use, columns_named
from subduck.numerics.arrays import Columns
from subduck.queries.problems import PROBLEM, problems
from subduck.queries.rows import HELD, ROWS
from subduck.queries.source import ROW_ID, Source
from subduck.results.estimate import Estimate
from subduck.results.fixed_effects import lending_effects
from subduck.results.log import is_large_loss
from subduck.trees import nodes as sql

_CAUSES = {
    "missing": "is missing",
    "not finite": "is not finite",
    "new level": "has a level that the fit never saw",
    "separated": "has a level that the fit dropped",
    "no effect": "has a level that the fit never saw, or dropped",
}


def as_frame(data: Any) -> Any:
    """Return a dict of columns or of single values, or one row of a frame, as a frame.

    Other data is returned as it is.
    """
    if isinstance(data, tuple) and hasattr(data, "_asdict"):
        data = data._asdict()
    if isinstance(data, pd.Series):
        return pd.DataFrame([data.to_dict()], [0 if data.name is None else data.name])
    if isinstance(data, list) and data and all(isinstance(row, Mapping) for row in data):
        return pd.DataFrame(data)
    if not isinstance(data, Mapping):
        return data
    try:
        has_lists = any(map(pd.api.types.is_list_like, data.values()))
        return pd.DataFrame(dict(data), None if has_lists else [0])
    except (ValueError, TypeError) as error:
        raise ArgumentError(f"A dict must hold single values, or lists of one length: {error}.") from None


def _doubt_of_times(column: str, fitted: ColumnType, found: ColumnType) -> str | None:
    """Return why the parts of these dates or times might not mean what they did in the fit, or None."""
    if not found.has_date:
        return f"{column!r} was {fitted.name} in the fit, but is {found.name} here. Parse it, as pd.to_datetime does."
    if fitted.is_instant and not found.is_instant:
        return (
            f"{column!r} had a time zone in the fit, but has none here. Say which it is in, as "
            f".dt.tz_localize({fitted.clock_zone or 'UTC'!r}) does in pandas."
        )
    # ClickHouse and Spark store plain times as instants, and show them in the column's or the session's zone.
    if found.is_instant and not fitted.is_instant and found.zone is None:
        return f"{column!r} had no time zone in the fit, but has one here. Drop it, as .dt.tz_localize(None) does."
    return None


def with_empty_columns(engine: Engine, source: Source, types: Schema) -> Source:
    """Return the source with the fit's type for each column of text or dates that has another here, but no value."""
    empty = {}
    for column, fitted in types.items():
        found = source.schema.get(column)
        if found is None or found.kind == fitted.kind or not (fitted.has_date or fitted.kind == "text"):
            continue
        steps, scope = source.read({column: found})
        first = sql.select([sql.name(ROW_ID)], steps.last, where=sql.negation(scope.is_missing(column)), limit=1)
        if not len(engine.fetch(steps.finish(first), "describe")[ROW_ID]):
            empty[column] = replace(fitted, is_empty=True)
    return replace(source, schema=source.schema | empty) if empty else source


def check_columns(types: Schema, source: Source, columns: list[str]) -> Source:
    """Return the source with its columns typed as the fit read them.

    Raise an error unless it has the fit's columns, in types that mean the same.
    """
    schema = dict(source.schema)
    numeric = ("number", "integer", "boolean")
    for column in columns:
        fitted = types[column]
        if column not in schema:
            refuse_renamed_columns([column], schema, DataError)
            raise DataError(f"The data has no column {column!r}, which the fit needs. {nearest(column, schema)}")
        found = schema[column]
        if found.is_empty:
            continue
        if found.spells and fitted.kind in numeric:
            found = ColumnType(found.spells, "DOUBLE", floating=True)
            schema[column] = found
        if fitted.kind in numeric and found.kind not in numeric:
            raise DataError(
                f"The column {column!r} was numeric in the fit, but is {found.name} here. {found.doubt or 'Cast it.'}"
            )
        if fitted.kind not in numeric or "boolean" in (fitted.kind, found.kind):
            # The column is read as the fit read it: a code as text, a 0 or 1 as a flag, a flag as a number.
            cast_from = None if fitted.kind == found.kind else found.kind
            zone = fitted.zone if found.zone or "tz" in found.name or "ZONE" in found.name else None
            read = replace(fitted, cast_from=cast_from, zone=zone, collated=found.collated, is_padded=found.is_padded)
            schema[column] = replace(read, doubt=_doubt_of_times(column, fitted, found)) if fitted.has_date else read
    return replace(source, schema=schema)


def describe_unusable(design: Design, keys: Any, counts: Any) -> str:
    listed = problems(design)
    found = ((listed[-key - 1], count) for key, count in sorted(zip(keys, counts, strict=True), reverse=True))
    causes = (
        f"{problem.subject or 'a term'} {_CAUSES.get(problem.cause, f'has a problem ({problem.cause})')} in {count:,}"
        for problem, count in found
    )
    return "; ".join(causes)


@contextmanager
def opened_as(
    types: Schema,
    origin: Origin,
    columns: Sequence[str],
    *,
    optional: Collection[str] = (),
    carried: Sequence[str] = (),
    labels: Sequence[str] = (),
    others: Use | None = None,
    writing: bool = False,
    target: str = "",
) -> Iterator[tuple[Engine, Source]]:
    """Open data that has these columns, but perhaps not the `optional` ones, and read them as a fit of these types did.

    `carried` columns are only passed on, and `labels` name segments. `others` is as in `Request`.
    """
    uses: dict[str, Use] = dict.fromkeys(carried, "carried")
    uses |= Request.as_before(types, columns).named(())

    def named(present: Sequence[str]) -> dict[str, Use]:
        of_fit = {name: use for name, use in uses.items() if name in present or name not in optional}
        return columns_named(present, labels=labels) | of_fit

    request = Request(named, others)
    origin = replace(origin, data=as_frame(origin.data))
    with origin.open(request, writing=writing, target=target) as (engine, source):
        present = [name for name in columns if name in source.schema or name not in optional]
        # An empty column of another type reads as missing text anyway.
        read = with_empty_columns(engine, source, {name: types[name] for name in present if types[name].has_date})
        yield engine, replace(check_columns(types, read, present), stored_schema=source.schema)


@contextmanager
def opened(
    estimate: Estimate, origin: Origin, columns: Sequence[str], **options: Any
) -> Iterator[tuple[Engine, Source]]:
    """Open data as `opened_as` does, with the absorbed effects of a fit."""
    formula = estimate.design.formula
    with (
        opened_as(formula.schema, origin, columns, **options) as (engine, source),
        lending_effects(engine, source, formula, estimate.fixed_effects) as with_effects,
    ):
        yield engine, with_effects


def warn_of_held_rows(design: Design, usable: Columns) -> None:
    """Warn if a spline holds its boundary value in rows that lie beyond its bounds.

    `usable` is the usable part of a result, and counts each row once.
    """
    count = int(np.sum(usable.get(HELD, 0)))
    if count:
        splines = design.held_splines
        bounds = ", ".join(f"{spline.argument} from {spline.low:g} to {spline.high:g}" for spline in splines)
        warn(f"A spline holds its boundary value in {plural(count, 'row')} beyond its bounds ({bounds}).", DataWarning)


def count_rows(design: Design, once: pd.DataFrame, purpose: str) -> tuple[int, int]:
    """Return how many rows were used and left out, from totals by problem.

    It warns of those left out. Missing values are the exception, as in a fit, unless they take many rows.
    """
    bad = once[once[PROBLEM] < 0].groupby(PROBLEM)[ROWS].sum()
    good = once[once[PROBLEM] == 0]
    causes = describe_unusable(design, bad.index, bad)
    if not good[ROWS].sum():
        reason = f": {causes}" if causes else ""
        raise DataError(f"No row can be {purpose}{reason}.")
    by_cause = [(problems(design)[-key - 1].cause, count) for key, count in zip(bad.index, bad, strict=True)]
    missing = sum(count for cause, count in by_cause if cause == "missing")
    is_unusual = any(cause not in ("missing", "zero weight") for cause, _ in by_cause)
    if is_unusual or is_large_loss(missing, once[ROWS].sum()):
        warn(f"{bad.sum():,} rows were left out, and cannot be {purpose}: {causes}.", DataWarning)
    warn_of_held_rows(design, {str(name): values.to_numpy() for name, values in good.items()})
    return int(good[ROWS].sum()), int(bad.sum())
