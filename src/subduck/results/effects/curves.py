"""The average prediction along a variable."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from subduck.arguments import require_choice
from subduck.engines import Origin
from subduck.errors import ArgumentError, DataError
from subduck.formula.distribution import Distribution
from subduck.formula.variables import column_variable, expression_variable
from subduck.queries.scenarios import Scenario
from subduck.queries.survey import Population, Survey, Surveyed
from subduck.results.effects.prepared import Prepared
from subduck.results.effects.table import AveragedTable, chosen_columns, over_table, with_classes, with_errors
from subduck.results.estimate import Estimate
from subduck.results.fixed_effects import refuse_absorbed
from subduck.results.inference import checked_alpha, table_of
from subduck.results.segments import index_of
from subduck.results.survey import first_values, ruler_for, run_survey
from subduck.trees.nodes import Level

# A curve has this many points.
_POINTS = 30
# A curve leaves out this share of the rows at each end, where it would be mostly band.
_TAIL = 0.005


@dataclass(frozen=True)
class Curve:
    """The average prediction if every row had each value. `table` is indexed by any class, any `by`, and the value."""

    table: pd.DataFrame
    is_numeric: bool
    is_rate: bool


def _distributions(table: AveragedTable, columns: Sequence[str]) -> dict[str, Distribution]:
    if not columns:
        return {}
    variables = [column_variable(column, table.source.schema) for column in columns]
    found = first_values(table.engine, table.source, Population(), variables)
    if not found[0].is_exact:
        pairs = zip(variables, found, strict=True)
        survey = Survey(
            tuple(Surveyed(variable, with_moments=False, bins=ruler_for(first)) for variable, first in pairs)
        )
        found = run_survey(table.engine, table.source, survey, "effects")
    for column, distribution in zip(columns, found, strict=True):
        if not len(distribution.counts):
            raise DataError(f"{column} has no finite value in these rows.")
    return dict(zip(columns, found, strict=True))


def _quartiles(distribution: Distribution) -> list[float]:
    return sorted({float(f"{value:.6g}") for value in distribution.quantiles(np.array([0.25, 0.5, 0.75]))})


def _points(distribution: Distribution) -> list[float]:
    low, high = distribution.quantiles(np.array([_TAIL, 1 - _TAIL]))
    if not low < high:
        low, high = distribution.least[0], distribution.greatest[-1]
    within = (distribution.least >= low) & (distribution.greatest <= high)
    is_discrete = 2 <= within.sum() <= _POINTS and not distribution.is_mixed.any()
    points = distribution.least[within] if is_discrete else np.unique(np.linspace(low, high, _POINTS))
    return list(points.tolist())


def _grids(table: AveragedTable, columns: Sequence[str]) -> list[Sequence[Level]]:
    """Return the values at which each column is set: its levels, or numbers over its range.

    The last column gets many numbers, and any other its quartiles.
    """
    levels = {column: table.levels(column) for column in columns}
    distributions = _distributions(table, [column for column in columns if levels[column] is None])
    grids: list[Sequence[Level]] = []
    for column, found in levels.items():
        chosen_from = _points if column == columns[-1] else _quartiles
        grids.append(chosen_from(distributions[column]) if found is None else found[0])
    return grids


def _weighted_by_exposure(estimate: Estimate) -> Estimate:
    """Return an estimate whose mean prediction is the total that this one predicts, over the total exposure."""
    rates = estimate.per_exposure()
    formula = estimate.design.formula
    assert formula.offset is not None
    code = f"exp({formula.offset.code})"
    if formula.weights is not None and formula.weight_type != "precision":
        code = f"{code} * ({formula.weights.code})"
    weighted = replace(rates.design.formula, weights=expression_variable(code, formula.schema), weight_type="sampling")
    return rates.with_formula(weighted)


def effect_curve(estimate: Estimate, origin: Origin, variable: str, by: str | None, alpha: float, kind: str) -> Curve:
    require_choice("kind", kind, ("response", "rate"))
    if kind == "rate":
        estimate = _weighted_by_exposure(estimate)
    prepared = Prepared.of(estimate)
    names = [variable] if by is None else [by, variable]
    columns = chosen_columns(prepared, names)
    alpha = checked_alpha(alpha)
    refuse_absorbed(estimate.design.formula, "The band of plot_effect")
    if len(columns) < len(names):
        raise ArgumentError(f"by must be another column than {variable!r}.")

    def curve_of(table: AveragedTable) -> Curve:
        grids = _grids(table, columns)
        groups = [(level,) for level in grids[0]] if by else [()]
        labels = [(*group, value) for group in groups for value in grids[-1]]
        averages = table.averages([Scenario(dict(zip(columns, label, strict=True))) for label in labels])
        table.warn_of_doubts(columns, ())
        index = index_of(with_classes(estimate, labels), ["class"] * estimate.model.has_equations + names)
        means, errors = with_errors(estimate, averages.values, averages.gradients, "population")
        is_numeric = all(isinstance(value, float) for value in grids[-1])
        return Curve(table_of(estimate, means, errors, index, alpha, "population"), is_numeric, kind == "rate")

    return over_table(estimate, prepared, origin, curve_of)
