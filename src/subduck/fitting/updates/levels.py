"""The profile of new rows, and the design that has their levels too."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from subduck.errors import DataError, LimitError, listing
from subduck.formula.design import Design, Factor
from subduck.formula.record import Formula
from subduck.formula.schema import Schema
from subduck.numerics.arrays import Columns
from subduck.profiling.levels import levels_among
from subduck.profiling.probe import Probe
from subduck.profiling.profile import MOST_GROUPS, Profile, counts_by_cell, design_with, usable_groups
from subduck.queries import profile as queries
from subduck.queries.clusters import rough_counts
from subduck.queries.rows import ROWS
from subduck.queries.survey import Survey
from subduck.results.identity import Reread
from subduck.settings import Settings
from subduck.trees.nodes import Level


def _with_declared_levels(formula: Formula, stored: Schema, found: dict[str, list[Level]]) -> Formula:
    """Return the formula with the new values of its categoricals declared. `stored` has the new data's types."""
    schema = dict(formula.schema)
    for column, values in found.items():
        old, new = schema[column].declared, stored[column].declared
        if old:
            # The old levels keep their order, since one that has a coefficient cannot become the reference.
            known = set(old)
            keeps_order = tuple(level for level in new or () if level in known) == old
            declared = new if keeps_order else (*old, *sorted(set(values) - known))
            schema[column] = replace(schema[column], declared=declared)
    return replace(formula, schema=schema)


def _spelt_as_before(factor: Factor, found: NDArray[Any]) -> set[Level]:
    """Return the levels that the new rows have, in the type of the old ones."""
    name, levels = factor.variable.name, factor.levels
    values = {value for value in found.tolist() if value is not None and value == value}
    if isinstance(levels[0], float):
        return set(map(float, values))
    if type(levels[0]) is int:
        if fractions := sorted(value for value in values if value % 1):
            raise DataError(
                f"{name} had whole numbers in the fit, but has {listing(fractions)} here. Round them, or refit."
            )
        return set(map(int, values))
    if factor.variable.kind == "temporal" and not values <= set(levels):
        moments = pd.to_datetime(pd.Series([*{*levels, *values}]), format="ISO8601", utc=True, errors="coerce")
        if moments.dropna().duplicated().any():
            raise DataError(
                f"{name} has times that the fit knows in another time zone. Set the session's zone to that of the fit, "
                f"which has {levels[0]!r}."
            )
    return values


def _extended(design: Design, result: Columns, stored: Schema, settings: Settings) -> Design:
    formula = design.formula
    found = [_spelt_as_before(factor, result[queries.level_name(at)]) for at, factor in enumerate(design.factors)]
    if all(values <= set(factor.levels) for factor, values in zip(design.factors, found, strict=True)):
        return design
    pairs = ((factor.variable, values) for factor, values in zip(design.factors, found, strict=True))
    by_column = {v.columns[0]: list(values) for v, values in pairs if v.bare or v.filled_column}
    formula = _with_declared_levels(formula, stored, by_column)
    levels = []
    for factor, values in zip(design.factors, found, strict=True):
        try:
            together = levels_among(factor.variable, formula, np.array([*{*factor.levels, *values}], object))
        except Reread:
            raise DataError(
                f"{factor.variable.name} has new levels that cannot be told apart as the fit read it. Refit all rows."
            ) from None
        levels.append(together)
    return design_with(formula, settings.model, levels, design.classes)


def profile_of_new_rows(probe: Probe, design: Design, settings: Settings) -> tuple[Profile | None, int]:
    """Return the profile of the usable rows, or None if there is none, and the number of all rows.

    The profile's design has both the old levels and the new.
    """
    source, model = probe.table, settings.model
    as_read = replace(design.formula, schema={name: source.schema[name] for name in design.formula.schema})
    query = queries.profile_query(
        replace(source, seeking=None), as_read, model, Survey(), thorough=True, joint=False, limit=MOST_GROUPS
    )
    groups = probe.engine.fetch(query, "profile")
    if len(groups[ROWS]) >= MOST_GROUPS:
        raise LimitError(f"The new rows have more than the limit of {MOST_GROUPS:,} cells. Check their factors.")
    table_rows = int(groups[ROWS].sum()) // len(as_read.factor_sets)
    result = usable_groups(groups)
    if not len(result[ROWS]):
        return None, table_rows
    if design.classes and (new := set(result[queries.STRATUM].tolist()) - set(design.classes)):
        raise DataError(
            f"The outcome {as_read.outcome.name} has the new values {listing(sorted(new))}, and an update cannot add a "
            "class. Leave those rows out with where=, or refit all rows."
        )
    design = _extended(design, result, source.stored_schema or source.schema, settings)
    counts, _ = counts_by_cell(result, design, model, joint=False)
    weight = float(result[queries.WEIGHT].sum() / result[ROWS].sum()) if queries.WEIGHT in result else 1.0
    profile = Profile(design, table_rows, counts, {}, weight, frozenset(as_read.schema), rough_counts(result, as_read))
    return profile, table_rows
