"""How far each point of a path may be from that of all rows, and the pass that brings the far ones near.

The sample has to estimate how the rows' gradients at a point differ from those at the first fit, and it does that worst
under strong penalties. But those differences change smoothly along the path. So their totals at a few anchors, and a
regression on the differences there, leave the sample little to estimate.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from subduck.caching import cached_property
from subduck.engines import Engine
from subduck.fitting.path.minima import SampledLoss
from subduck.numerics.arrays import Floats, Ints, inverse
from subduck.queries.anchors import ANCHOR, anchors_query, anchors_summation
from subduck.queries.source import Source
from subduck.queries.totals.columns import WorkingColumns
from subduck.queries.totals.quantities import GRADIENT
from subduck.queries.totals.record import Centre
from subduck.queries.weights import meat_factors

# Each anchor costs about as much arithmetic as a scan.
_MOST_ANCHORS = 12
_VALUES_AT_ONCE = 2_000_000


@dataclass(frozen=True)
class Gaps:
    loss: SampledLoss

    @cached_property
    def _leverages(self) -> Floats:
        solution = self.loss.solution
        return solution.objective.basis.quadratic_forms(inverse(solution.hessian))

    def at(self, parameters: Floats) -> tuple[Floats, Floats]:
        """Return the covariance of the sample's errors at (points, d) parameters, and the variances of all rows there.

        Both are summed over the parameters, so that the ratio of two variances is a squared gap.
        """
        solution, rows = self.loss.solution, self.loss.rows
        in_error = rows.weight_variances * self._leverages
        factors = meat_factors(self.loss.result.estimation.design.formula, rows.frequency)
        in_variance = rows.weights * factors * self._leverages
        covariance: Floats = np.zeros((len(parameters), len(parameters)))
        variances: Floats = np.zeros(len(parameters))
        for some in np.array_split(np.arange(len(rows)), len(rows) * len(parameters) // _VALUES_AT_ONCE + 1):
            part = solution.objective.take(some)
            centre = part.predictors(solution.parameters)
            moves = part.basis.predictors_along(parameters - solution.parameters)[0]
            residuals = np.vstack([part.loss.gradient(centre + move, part.y) for move in moves])
            changes = residuals - part.loss.gradient(centre, part.y)
            if solution.has_summed_hessian:
                changes -= moves * part.loss.curvature(centre, part.y)(0, 0)
            covariance += (changes * in_error[some]) @ changes.T
            variances += residuals**2 @ in_variance[some]
        return covariance, variances.clip(1e-300)


def chosen_anchors(covariance: Floats, aim: float) -> Ints:
    """Return the points to sum at. Each is the one with the largest gap that the earlier ones leave."""
    left = covariance.copy()
    anchors: list[int] = []
    while len(anchors) < _MOST_ANCHORS and left.diagonal().max() > aim**2:
        worst = int(left.diagonal().argmax())
        anchors.append(worst)
        left -= np.outer(left[worst], left[worst]) / left[worst, worst]
    return np.array(anchors, np.int64)


def missed_at(engine: Engine, source: Source, loss: SampledLoss, anchors: Floats) -> Floats:
    """Return the gradient of all rows less the sample's estimate of it, at each of these (anchors, d) parameters."""
    estimation, objective = loss.result.estimation, loss.objective
    summation = anchors_summation(WorkingColumns.of(estimation.design, objective.basis))
    centres = anchors @ objective.basis.to_raw.T
    result = engine.fetch(anchors_query(source, estimation.settings.model, summation, centres), "scan")
    totals = summation.read(result, Centre(centres), np.arange(len(anchors)), np.asarray(result[ANCHOR], np.int64))
    estimated = [objective.gradient(anchor, objective.predictors(anchor))[0] for anchor in anchors]
    return totals.by_key[GRADIENT] - np.array(estimated)
