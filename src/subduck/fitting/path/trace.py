"""A path's coefficients, losses and gaps."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from subduck.engines import Engine
from subduck.errors import ToleranceWarning, warn
from subduck.fitting.path.anchors import Gaps, chosen_anchors, missed_at
from subduck.fitting.path.minima import Grid, SampledLoss, no_minimum_error
from subduck.numerics.arrays import Floats, inverse, variances_of
from subduck.queries.source import Source

# The anchors aim at this share of the tolerance, since the points then move, which adds a little to their gaps.
_AIM = 0.4


@dataclass(frozen=True)
class Trace:
    """What is kept of each penalty's minimum."""

    alphas: Floats
    parameters: Floats  # (alphas, working parameters)
    coefficients: Floats  # (alphas, raw parameters)
    losses: Floats  # up to a constant
    degrees_of_freedom: Floats
    gaps: Floats | float = 0.0


def _traced(loss: SampledLoss, grid: Grid, missed: Floats | None = None) -> Trace:
    objective = loss.objective
    alphas = loss.alphas(grid, None if missed is None else missed[0])
    parameters = []
    coefficients = []
    losses = []
    degrees_of_freedom = []
    for point in loss.minima(objective, loss.result.estimation.tally.weight, grid.l1_ratio, alphas, missed):
        parameters.append(point.parameters)
        coefficients.append(point.coefficients)
        losses.append(objective.value(point.parameters, point.eta))
        degrees_of_freedom.append(point.lasso.degrees_of_freedom(loss.solution.hessian))
    if len(parameters) < len(alphas):
        raise no_minimum_error()
    return Trace(alphas, np.array(parameters), np.array(coefficients), np.array(losses), np.array(degrees_of_freedom))


def trace(engine: Engine, source: Source, loss: SampledLoss, grid: Grid) -> Trace:
    """Return the path. If the sample leaves some gaps above the tolerance, this takes one more pass."""
    with engine.progress.watching("path"):
        rough = _traced(loss, grid)
    if loss.result.route != "sampled":
        return rough
    estimation = loss.result.estimation
    tolerance = estimation.settings.tolerance
    first_gap = estimation.estimate.gap
    gaps = Gaps(loss)
    # The first fit's own error is in every point, unless the anchors' totals replace those of the first fit.
    _, (first_variance,) = gaps.at(loss.solution.parameters[None])
    first_error = first_gap**2 * first_variance
    covariance, variances = gaps.at(rough.parameters)
    rough = replace(rough, gaps=np.sqrt((first_error + covariance.diagonal()) / variances))
    if tolerance is None or np.max(rough.gaps) <= max(tolerance, 1.1 * first_gap):
        return rough
    covariance += first_error
    anchors = chosen_anchors(covariance / np.sqrt(np.outer(variances, variances)), _AIM * tolerance)
    slopes = covariance[:, anchors] @ inverse(covariance[np.ix_(anchors, anchors)])
    missed = slopes @ missed_at(engine, source, loss, rough.parameters[anchors])
    with engine.progress.watching("path"):
        found = _traced(loss, grid, missed)
    covariance, variances = gaps.at(np.vstack([found.parameters, rough.parameters[anchors]]))
    left = variances_of(np.hstack([np.eye(len(slopes)), -slopes]), covariance + first_error)
    found = replace(found, gaps=np.sqrt(left.clip(0) / variances[: len(left)]))
    if np.max(found.gaps) > 2 * tolerance:
        warn(
            f"Some points of the path are {np.max(found.gaps):.2g} standard errors from those of all rows, as its "
            "table shows. Raise size to close that. The fit that select gives meets the tolerance in any case.",
            ToleranceWarning,
        )
    return found
