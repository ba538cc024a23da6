"""The minima of one loss under ever weaker penalties.

A fit with next to no penalty leaves a sample and totals. Together they stand for the loss of all rows at any
coefficients, and best near that fit's.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from subduck.arguments import is_real, require_between, require_count
from subduck.errors import ArgumentError, ConvergenceError, DataError
from subduck.fitting.estimation import RouteResult
from subduck.formula.rows import Rows
from subduck.methods.base import Solution, constant_start
from subduck.methods.penalty import Penalty
from subduck.numerics.arrays import Floats
from subduck.numerics.newton import Objective, minimise
from subduck.numerics.penalty import Lasso, WorkingPenalty

# No ridge sets a coefficient to zero, so its path starts where that of a lasso with this share would.
_LEAST_L1_RATIO = 1e-3
# Each minimum is found to within a hundredth of a standard error.
_TOLERANCE = 1e-4


@dataclass(frozen=True)
class Grid:
    """The penalties of a path, as the user asked for them."""

    l1_ratio: float
    count: int
    least_ratio: float
    given: tuple[float, ...] | None

    @classmethod
    def checked(cls, l1_ratio: object, n_alphas: object, min_alpha_ratio: object, alphas: object) -> Grid:
        if not (is_real(l1_ratio) and 0 <= l1_ratio <= 1):
            raise ArgumentError(f"l1_ratio must be a number from 0 to 1; got {l1_ratio!r}.")
        given = None
        if alphas is not None:
            if n_alphas is not None or min_alpha_ratio is not None:
                raise ArgumentError("alphas lists the penalties, so leave n_alphas and min_alpha_ratio out.")
            listed = np.array(alphas, object)
            if listed.ndim != 1 or not listed.size:
                raise ArgumentError(f"alphas must be a list of numbers above 0; got {alphas!r}.")
            distinct = {require_between("Each of alphas", alpha, 0) for alpha in listed.tolist()}
            given = tuple(sorted(distinct, reverse=True))
        return cls(
            l1_ratio=float(l1_ratio),
            count=100 if n_alphas is None else require_count("n_alphas", n_alphas),
            least_ratio=1e-4 if min_alpha_ratio is None else require_between("min_alpha_ratio", min_alpha_ratio, 0, 1),
            given=given,
        )

    def penalty(self, alpha: float, like: Penalty) -> Penalty:
        return replace(like, lasso=alpha * self.l1_ratio, ridge=alpha * (1 - self.l1_ratio))


@dataclass(frozen=True)
class Point:
    parameters: Floats
    lasso: Lasso  # which has the coefficients there
    eta: Floats

    @property
    def coefficients(self) -> Floats:
        assert self.lasso.values is not None
        return self.lasso.to_raw @ self.lasso.values


def _with_linear(objective: Objective, added: Floats | None) -> Objective:
    if added is None:
        return objective
    return replace(objective, linear=added if objective.linear is None else objective.linear + added)


@dataclass(frozen=True)
class SampledLoss:
    """The loss of all rows, as far as one fit's sample and totals tell it."""

    result: RouteResult
    solution: Solution
    rows: Rows
    objective: Objective  # without a penalty
    factors: Floats  # of the penalty on each raw parameter

    @classmethod
    def of(cls, result: RouteResult) -> SampledLoss:
        solution, rows = result.solution, result.sample
        assert solution is not None and rows is not None and solution.penalty_gradient is not None
        objective = replace(solution.corrected or solution.objective, penalty=None)
        if result.route == "sampled":
            # A pass over all rows may have moved the solution since the scan.
            gradient, _ = objective.gradient(solution.parameters, objective.predictors(solution.parameters))
            objective = _with_linear(objective, -solution.penalty_gradient - gradient)
        estimation = result.estimation
        return cls(result, solution, rows, objective, estimation.settings.penalty.factors(estimation.design, rows))

    def _penalty(self, weight: float, l1_ratio: float) -> WorkingPenalty:
        """Return the penalty whose alpha is 1, for rows of this weight."""
        lasso = Lasso.of(self.objective.basis, self.factors, weight * l1_ratio, weight * (1 - l1_ratio))
        return WorkingPenalty(lasso.from_working.T * lasso.ridges @ lasso.from_working, lasso)

    def _constant(self) -> Floats:
        return constant_start(self.result.estimation.settings.model, self.rows, self.objective.basis)[1]

    def alphas(self, grid: Grid, missed: Floats | None = None) -> Floats:
        """Return the grid's penalties. Unless they are given, the first is the least that leaves only the intercept.

        `missed` is what the sample is known to miss of the gradient there.
        """
        if grid.given is not None:
            return np.array(grid.given)
        penalty = self._penalty(self.result.estimation.tally.weight, 1.0)
        minimum = minimise(replace(_with_linear(self.objective, missed), penalty=penalty.times(1e30)), self._constant())
        if minimum.penalty is None or penalty.lasso is None:
            raise no_minimum_error()
        slopes = np.abs(penalty.lasso.to_working.T @ minimum.penalty.gradient(minimum.parameters))
        is_penalised = self.factors > 0
        greatest = (slopes[is_penalised] / penalty.lasso.thresholds[is_penalised]).max(initial=0)
        if not greatest > 0:
            raise DataError("No term of the formula bears on the outcome, so there is no path. Check both.")
        # The small excess keeps rounding from letting the first term in.
        greatest *= (1 + 1e-6) / max(grid.l1_ratio, _LEAST_L1_RATIO)
        return np.asarray(greatest * np.geomspace(1, grid.least_ratio, grid.count))

    def minima(
        self, objective: Objective, weight: float, l1_ratio: float, alphas: Floats, missed: Floats | None = None
    ) -> Iterator[Point]:
        """Yield the minimum under each penalty, each found from the one before. It ends early if one has none.

        `missed` has a row for each penalty, with what the objective is known to miss of the gradient at its minimum.
        """
        unit = self._penalty(weight, l1_ratio)
        parameters = self._constant()
        values = None
        hessian_of_loss = None
        for at, alpha in enumerate(alphas):
            own = _with_linear(objective, None if missed is None else missed[at])
            penalty = unit.times(float(alpha))
            assert penalty.lasso is not None
            penalty = replace(penalty, lasso=replace(penalty.lasso, values=values))
            hessian: Floats | None = None if hessian_of_loss is None else hessian_of_loss + penalty.matrix
            minimum = minimise(replace(own, penalty=penalty), parameters, tolerance=_TOLERANCE, hessian=hessian)
            if minimum.penalty is None or minimum.penalty.lasso is None:
                return
            parameters = minimum.parameters
            values = minimum.penalty.lasso.values
            hessian_of_loss = minimum.hessian - penalty.matrix
            yield Point(parameters, minimum.penalty.lasso, objective.predictors(parameters))


def no_minimum_error() -> ConvergenceError:
    return ConvergenceError("The sample gives no fit for some of the penalties. Raise size, or pass fewer alphas.")
