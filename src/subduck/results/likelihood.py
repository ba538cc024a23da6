"""The log-likelihood and the null model's deviance, from an evaluation's totals."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
import pandas as pd
import scipy.special

from subduck.models import Model
from subduck.numerics.arrays import Floats
from subduck.numerics.conditioning import condition
from subduck.numerics.matrix import DesignMatrix
from subduck.numerics.newton import Objective, minimise
from subduck.queries.evaluation import CLASS, SHAPE_BIN
from subduck.results.estimate import Estimate

# The null deviance is a deviance that the engine summed, less what better constants gain. A gain that is exact but for
# rounding may be this many times the result.
_MOST_GAIN = 1e6
# A gain that comes from bins of the offset is approximate, so it may be only this share of the result.
_MOST_BINNED_GAIN = 0.3
_MOST_PASSES = 4
# Where mean outcomes cannot stand for the rows, each step takes a pass, until the next would gain under this share.
_MOST_NEWTON_PASSES = 30
_NEGLIGIBLE_GAIN = 1e-9


def log_likelihood(estimate: Estimate, totals: pd.DataFrame, observations: float) -> float | None:
    """Return the log-likelihood of the evaluated rows, or None if there is none.

    `totals` count each usable row once. A dispersion is estimated from these same rows.
    """
    model = estimate.model
    sums = totals.sum()
    if "sum_deviance" not in sums or estimate.design.formula.weight_type == "sampling":
        return None
    if estimate.design.classes:
        return float(-sums["sum_deviance"] / 2)
    if "sum_saturated" not in sums:
        return None
    density = model.dispersed_density
    if density is None:
        return float(sums["sum_saturated"] - sums["sum_deviance"] / 2)
    if observations <= estimate.rank or not sums["sum_pearson"] > 0:
        return None
    dispersion = density.likelihood_dispersion(sums["sum_pearson"], observations, estimate.rank)
    bins = totals[totals["sum_shape_0"] > 0]
    counts, firsts, seconds = (bins[f"sum_shape_{power}"].to_numpy(float) for power in range(3))
    means = firsts / counts
    spreads = np.sqrt(np.maximum(seconds / counts - means**2, 0))
    places = (bins["bin"].to_numpy(float) + means + side * spreads for side in (-1, 1))
    by_shape = sum(counts @ density.saturated_by_shape(place * SHAPE_BIN - np.log(dispersion)) / 2 for place in places)
    return float(sums["sum_saturated"] + by_shape - sums["sum_deviance"] / (2 * dispersion))


def _fit_constants(model: Model, groups: pd.DataFrame, before: Floats) -> tuple[Floats, float, float]:
    """Fit constant predictors to groups that stand for their rows.

    Return the constants, twice the groups' loss at them, and twice the loss at the constants `before`.
    """
    weights = groups["sum_total_weight"].to_numpy(float)
    y, offset = (groups[name].to_numpy(float) / weights for name in ("sum_hits", "sum_offset"))
    y = y.round() if model.is_categorical else y
    ones = DesignMatrix(np.ones((1, len(y))), np.zeros(1, np.int64), None, np.zeros(0, np.int64), 1)
    objective = Objective(model, condition(ones, np.arange(len(before))[:, None]), y, offset[None], weights)
    constants = minimise(objective, model.start(y, weights, offset, len(before))).parameters
    least, earlier = (2 * objective.value(point, objective.predictors(point)) for point in (constants, before))
    return constants, least, earlier


def _searched_deviance(constant: Floats, fetch: Callable[[Floats], pd.DataFrame]) -> float | None:
    """Return the least deviance of an intercept, or None if Newton's steps over all rows do not settle."""
    below = -np.inf
    above = np.inf
    for _ in range(_MOST_NEWTON_PASSES):
        sums = fetch(constant).sum()
        gradient = float(sums["sum_gradient"])
        deviance = float(sums["sum_null_deviance"])
        if gradient**2 <= _NEGLIGIBLE_GAIN * deviance * sums["sum_curvature"]:
            return deviance
        if gradient > 0:
            above = constant[0]
        else:
            below = constant[0]
        # Where the loss is all but straight, Newton's step would be far too long.
        longest = deviance / abs(gradient)
        step = min(abs(gradient) / max(sums["sum_curvature"], 1e-300), longest)
        constant = constant - np.copysign(step, gradient)
        if not below < constant[0] < above:
            constant = np.array([(below + above) / 2])
    return None


def null_deviance(estimate: Estimate, totals: pd.DataFrame, fetch: Callable[[Floats], pd.DataFrame]) -> float | None:
    """Return the deviance of the model that has only intercepts and any offset.

    `totals` are those of the usable rows, and `fetch` runs `null_query`.
    """
    design = estimate.design
    model = estimate.model
    has_offset = design.formula.offset is not None
    constants = np.zeros(design.equations)
    if design.classes and has_offset:
        _, least, _ = _fit_constants(model, fetch(constants), constants + np.arange(design.equations))
        return least
    if design.classes:
        counts = totals.groupby(CLASS)["sum_hits"].sum().to_numpy(float)
        if len(counts) <= 1:
            counts = np.append(counts, totals["sum_total_weight"].sum() - counts[0]).clip(0)
        return float(-2 * scipy.special.xlogy(counts, counts / counts.sum()).sum())
    if model.has_exact_t and not design.formula.absorbed and all(block.monomial for block in design.blocks):
        # If a linear model has no intercept, its null model predicts zero for every row, as in statsmodels and R.
        return float(totals["sum_null_deviance"].sum())
    groups = totals.sum().to_frame().T
    if not model.is_linear_in_outcome:
        return _searched_deviance(_fit_constants(model, groups, constants)[0], fetch)
    most_gain = _MOST_BINNED_GAIN if has_offset else _MOST_GAIN
    for attempt in range(_MOST_PASSES):
        constants, least, earlier = _fit_constants(model, groups, constants)
        deviance = float(groups["sum_null_deviance"].sum() - (earlier - least))
        if (attempt or not has_offset) and earlier - least <= most_gain * deviance:
            return deviance
        groups = fetch(constants)
    return float(groups["sum_null_deviance"].sum())
