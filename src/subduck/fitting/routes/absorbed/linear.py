"""An absorbed factor under a constant curvature: the levels' means never change, and one Newton step is exact."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from subduck.errors import ConvergenceError
from subduck.fitting.estimation import Estimation
from subduck.fitting.newton import NewtonProblem
from subduck.fitting.routes.absorbed.candidate import SUM_ROUNDING, Candidate, Curvature, meat_if_wanted
from subduck.fitting.routes.absorbed.estimation import estimation_at
from subduck.fitting.routes.absorbed.patterns import means_with_patterns
from subduck.fitting.routes.absorbed.sampled import Sample
from subduck.fitting.routes.absorbed.table import AbsorbedTable, LevelMeans
from subduck.queries.totals.quantities import GRADIENT, HESSIAN, SQUARES
from subduck.queries.totals.record import Centre, Totals
from subduck.queries.within import WithinColumns

# The first step's result needs no check while rounding leaves a gap under this.
_MOST_ROUNDING = 1e-5
# The squared residuals after that step are found as a difference, which must keep this share of those before it.
_LEAST_SQUARES = 1e-4


def _level_means(table: AbsorbedTable, columns: WithinColumns, start: Centre) -> LevelMeans:
    levels = table.census.absorbed
    if not len(levels.means):
        return means_with_patterns(table, columns, start)
    return LevelMeans(
        centre=start, columns=columns, curvatures=levels.weights, steps_back=np.zeros(len(levels)), means=levels.means
    )


class LinearProblem(NewtonProblem[Centre, Totals, Candidate]):
    """The first pass sums the Hessian, and its step lands on the minimum.

    A further pass is needed only for a sandwich's meat, or to take out rounding.
    """

    def __init__(
        self, table: AbsorbedTable, columns: WithinColumns, sample: Sample, start: Centre, tolerance: float
    ) -> None:
        self._table = table
        self._sample = sample
        self._tolerance = tolerance
        self._levels = _level_means(table, columns, start)
        self._meat = meat_if_wanted(table, columns)
        self._curvature: Curvature | None = None
        # This is true once the latest candidate has been summed, or its sums follow as exactly from those at the start.
        self._is_checked = False

    def first_centre(self) -> Centre:
        return self._levels.centre

    def sum_at(self, centre: Centre) -> Totals:
        matrices = [HESSIAN] if self._curvature is None else self._meat
        return self._table.totals(self._levels, centre, [SQUARES, GRADIENT, *matrices])

    def step_from(self, totals: Totals) -> Candidate:
        if self._curvature is not None:
            self._is_checked = True
            return Candidate.summed(self._levels, totals, self._curvature)
        self._curvature = Curvature.summed(self._table, self._levels, totals, kept=None)
        if self._curvature.factor is None:
            raise ConvergenceError(
                "The terms are too nearly collinear within the absorbed levels. Centre them, or use poly()."
            )
        return self._at_minimum(Candidate.summed(self._levels, totals, self._curvature))

    def _at_minimum(self, start: Candidate) -> Candidate:
        """Return the candidate at the end of the first step."""
        curvature = start.curvature
        centre = self._table.moved(self._levels, start.centre, start.step)
        squares = float(start.squares + start.step @ start.gradient)
        inflation = (curvature.variances * np.diag(curvature.hessian)[curvature.kept]).max()
        rounding = SUM_ROUNDING * inflation * start.gap(self._sample.dispersion(centre))
        self._is_checked = not self._meat and squares > _LEAST_SQUARES * start.squares and rounding < _MOST_ROUNDING
        return replace(start, centre=centre, gradient=0 * start.gradient, step=0 * start.step, squares=squares)

    def estimation_of(self, step: Candidate) -> Estimation | None:
        return estimation_at(self._table, step, self._sample) if self._is_checked else None

    def is_close(self, step: Candidate, estimation: Estimation) -> bool:
        return estimation.estimate.binding_gap <= self._tolerance

    def centre_after(self, step: Candidate) -> Centre:
        return self._table.moved(self._levels, step.centre, step.step)
