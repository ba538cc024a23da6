"""Average marginal effects, overall or by segment, as differences or as shares."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pandas as pd

from subduck.arguments import require_choice
from subduck.engines import Origin
from subduck.errors import ArgumentError, DataWarning, listing, warn
from subduck.numerics.arrays import Floats
from subduck.results.effects.combinations import Combinations, Effect, parameters_of
from subduck.results.effects.prepared import Prepared
from subduck.results.effects.table import (
    AveragedTable,
    Averages,
    chosen_columns,
    over_table,
    with_classes,
    with_errors,
)
from subduck.results.estimate import Estimate, check_target
from subduck.results.fixed_effects import refuse_absorbed
from subduck.results.inference import checked_alpha, table_of
from subduck.results.segments import index_of, segment_texts
from subduck.trees import nodes as sql

# A baseline within so many standard errors of zero makes a ratio's interval unreliable.
_LEAST_BASELINE = 4


def _needs_absorbed_effects(estimate: Estimate, *, is_relative: bool) -> bool:
    """Return whether the effects' errors depend on those of absorbed effects, and raise if those are out of reach."""
    model = estimate.model
    if not estimate.design.formula.absorbed:
        return False
    eta = sql.name("eta")
    if model.response_sql([eta])[0] is eta:
        # Under the identity link they cancel in a difference.
        return is_relative
    if not model.has_log_link:
        refuse_absorbed(estimate.design.formula, f"The marginal effects of {model.title}")
    return True


def _effects(table: AveragedTable, combinations: Combinations, columns: Sequence[str]) -> dict[str, Effect]:
    effects = {}
    for column in columns:
        label = table.prepared.label(column)
        if (found := table.levels(column)) is None:
            effects[label] = combinations.slope(column)
            continue
        levels, reference = found
        differences = combinations.differences(column, levels, levels.index(reference))
        for level, effect in zip(levels, differences, strict=True):
            if level != reference:
                effects[label if table.is_flag(column) else f"{label}[{level}]"] = effect
    if not effects:
        raise ArgumentError(f"{listing(columns)} had one level in the fit, and so no effect.")
    return effects


def _stacked(effects: Sequence[Effect], averages: Averages) -> tuple[Floats, Floats]:
    values, gradients = zip(*(effect.of(averages.values, averages.gradients) for effect in effects), strict=True)
    return np.array(values), np.array(gradients)


def _as_shares(
    estimate: Estimate, labels: Sequence[str], changes: tuple[Floats, Floats], baselines: tuple[Floats, Floats]
) -> tuple[Floats, Floats]:
    """Return each change over its baseline, with the gradient of that ratio. Both come as values and gradients."""
    (change, change_gradient) = changes
    (baseline, baseline_gradient) = baselines
    errors = with_errors(estimate, baseline, baseline_gradient, "population")[1].reshape(baseline.T.shape).T
    is_doubtful = (baseline <= _LEAST_BASELINE * errors).any(axis=1)
    if is_doubtful.any():
        warn(
            f"Without the change in {listing(np.array(labels)[is_doubtful].tolist())}, the mean is negative or not "
            "clearly above zero, so a share of it and that share's interval mislead. Use scale='absolute'.",
            DataWarning,
        )
    with np.errstate(divide="ignore", invalid="ignore"):
        shares = change / baseline
        return shares, (change_gradient - shares[..., None] * baseline_gradient) / baseline[..., None]


def marginal_effects(
    estimate: Estimate,
    origin: Origin,
    *,
    variables: object,
    by: object,
    scale: str,
    cov_type: str,
    alpha: float,
    target: str,
) -> pd.DataFrame:
    prepared = Prepared.of(estimate)
    columns = chosen_columns(prepared, variables)
    texts = segment_texts(by)
    alpha = checked_alpha(alpha)
    check_target(target)
    require_choice("scale", scale, ("absolute", "relative"))
    needs_effects = _needs_absorbed_effects(estimate, is_relative=scale == "relative")

    def effects_of(table: AveragedTable) -> pd.DataFrame:
        combinations = Combinations(table.estimate)
        effects = _effects(table, combinations, columns)
        baselines = [combinations.baseline(effect) for effect in effects.values()] if scale == "relative" else []
        scenarios = combinations.scenarios
        averages = table.averages_with_effects(scenarios, cov_type) if needs_effects else table.averages(scenarios)
        table.warn_of_doubts(columns, [effect.column for effect in effects.values() if effect.reference is None])
        values, gradients = _stacked(list(effects.values()), averages)
        if undefined := [label for label, value in zip(effects, values, strict=True) if np.isnan(value).any()]:
            warn(
                f"The effects {listing(undefined)} are NaN: some row has no finite slope, or no prediction at that "
                "value. Leave such rows out with where=.",
                DataWarning,
            )
        if baselines:
            values, gradients = _as_shares(estimate, list(effects), (values, gradients), _stacked(baselines, averages))
        is_aliased = [estimate.aliased[parameters_of(table.design, effect.column)].all() for effect in effects.values()]
        values[is_aliased] = np.nan
        gradients[is_aliased] = np.nan
        within = with_classes(estimate, [(label,) for label in effects])
        names = [*(variable.name for variable in table.segments.by), *["class"] * estimate.model.has_equations]
        labels = [(*segment, *label) for segment in averages.segments for label in within]
        index = index_of(labels, [*names, "term"] if names else [None])
        return table_of(estimate, *with_errors(estimate, values, gradients, target), index, alpha, target)

    return over_table(estimate, prepared, origin, effects_of, by=texts, with_outcome=needs_effects)
