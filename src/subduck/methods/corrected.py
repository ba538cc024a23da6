"""The default method: the exact gradient of all rows at the pilot estimate, and a sample for the rest."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np

from subduck.methods.base import Method, PilotFit, Solution, Subsample, Table, with_slope
from subduck.methods.influence import influence_score, without_idle_distance
from subduck.numerics.arrays import Floats, inverse, sandwich
from subduck.numerics.newton import Minimum, Objective, Quadratic, minimise
from subduck.numerics.sampling import capped_slope
from subduck.queries.scheme import Scheme
from subduck.queries.totals.quantities import GRADIENT, HESSIAN, SQUARES

# This share of the sample is drawn uniformly. That bounds the weights, so that the sample stands for the rows that are
# fitted well too. It adds about 2% to the gap on a plain table.
_UNIFORM_SHARE = 0.04
# This share of the sample is drawn by distance alone. It too adds about 2% to the gap on a plain table.
_FAR_SHARE = 0.06
# The relative error of a sum of many millions of positive terms.
_SUM_ROUNDING = 1e-11


@dataclass(frozen=True)
class Corrected(Method):
    """The default method, which corrects the fit to a sample with the gradient of all rows.

    It is the only method that scans again to meet `tolerance`, and the only one that takes `cluster`, `exact` and
    `updatable`.

    It solves `G + sum over the sample of (u_i(t) - u_i(t0)) / p_i = 0` for the coefficients t. Here `u_i` is a row's
    gradient, `p_i` is its chance of being sampled, and G is the gradient of all rows at the pilot's estimate t0. See
    docs/how-it-works.md.
    """

    refines: ClassVar[bool] = True
    sums_gradients: ClassVar[bool] = True
    needs_guard: ClassVar[bool] = False

    @property
    def title(self) -> str:
        return "corrected subsampling"

    @property
    def takes_ridge(self) -> bool:
        return True

    def balances_pilot(self, shares: Floats) -> bool:
        return True

    def aim(self, pilot: PilotFit, blank: Scheme, table: Table) -> Scheme:
        design, rows = pilot.design, pilot.rows
        score = influence_score(pilot, with_squares=table.robust and not pilot.model.is_categorical)
        distances = score.distances(design, rows)
        without_distance = None if distances is None else without_idle_distance(score, distances, pilot, table)
        if without_distance is not None:
            score = without_distance
        elif distances is not None:
            counts = pilot.counts(table)
            near = score.values(design, pilot.model, rows, pilot.eta) * rows.frequency
            far = np.minimum(distances, 1e100) ** 2 * rows.frequency
            slope = capped_slope(near, counts, 0.0, (1 - _FAR_SHARE) * blank.size)
            far_slope = capped_slope(far, counts, 0.0, _FAR_SHARE * blank.size)
            score = replace(score, allowance=far_slope / (slope or 1.0))
        return with_slope(replace(blank, score=score, with_totals=True), pilot, table, _UNIFORM_SHARE)

    def solve(self, subsample: Subsample) -> Solution:
        """Solve the corrected equation, or the plain weighted one if the correction does harm.

        That can happen after a very poor pilot. Both equations are unbiased, and each has its own variance.
        """
        equation = _Equation(subsample)
        if HESSIAN in subsample.totals and (solution := equation.with_hessian()) is not None:
            return solution
        if equation.correction.any() and (solution := equation.with_share(1.0)).converged:
            return solution
        return equation.with_share(0.0)


class _Equation:
    """The corrected equation of one subsample, and the ways to solve it."""

    def __init__(self, subsample: Subsample) -> None:
        rows = subsample.rows
        basis = subsample.basis
        self._subsample = subsample
        self._plain = subsample.objective(rows.weights)
        self._before = subsample.start_residuals()
        self._unselected = rows.weights - rows.frequency
        self._variances = rows.weight_variances
        summed = basis.to_raw.T @ subsample.totals.overall(GRADIENT)
        self.correction = summed - basis.total(self._before * self._unselected)

    def _sampling_variance(self, changes: Floats) -> float:
        return float((changes**2).sum(axis=0) @ self._variances)

    def _pearson_total(self, parameters: Floats) -> float:
        """Return the squared Pearson residuals of all rows, which the sample carries from the scan's centre."""
        subsample = self._subsample
        plain = self._plain
        now = subsample.model.pearson_squares(plain.predictors(parameters), plain.y)
        before = subsample.model.pearson_squares(subsample.start_predictors(subsample.rows), plain.y)
        moved = plain.weights @ now - self._unselected @ before
        return float(subsample.totals.number(SQUARES) + moved)

    def _solution(self, objective: Objective, minimum: Minimum, meat: Floats, share: float) -> Solution:
        parameters = minimum.parameters
        hessian = objective.hessian_at(parameters)
        covariance = sandwich(inverse(hessian), meat)
        if self._variances.any():
            # A step too small to move the estimate would otherwise claim an error of zero.
            covariance += np.diag(np.spacing(parameters) ** 2)
        has_squares = self._subsample.model.has_dispersion and share == 1
        return Solution(
            parameters=parameters,
            converged=True,
            objective=minimum.settling(self._plain),
            hessian=hessian,
            sampling_covariance=covariance,
            squares=self._pearson_total(parameters) if has_squares else None,
            correction=share,
            corrected=objective,
        )

    def with_share(self, share: float) -> Solution:
        """Return the solution with the correction, if `share` is 1, or without it, if `share` is 0.

        If the correction does harm, the solution is marked as not converged.
        """
        objective = replace(self._plain, linear=share * self.correction)
        minimum = minimise(objective, self._subsample.start, steps=40 if share else 120)
        if minimum.converged:
            residuals = objective.residuals(minimum.parameters)
            changes = residuals - share * self._before
            if self._sampling_variance(changes) <= self._sampling_variance(residuals):
                meat = objective.basis.outer_total(changes, self._variances)
                return self._solution(objective, minimum, meat, share)
        return Solution.failed(minimum, self._plain)

    def with_hessian(self) -> Solution | None:
        """Return the solution that also uses the Hessian of all rows, or None if that does harm.

        The sample then only has to estimate the gradients' second-order remainder.
        """
        subsample = self._subsample
        basis = subsample.basis
        rows = subsample.rows
        summed = subsample.totals.overall(HESSIAN)
        to_raw = basis.to_raw
        centre = subsample.centre
        curvature = subsample.start_curvature(rows)
        missed = to_raw.T @ summed @ to_raw - basis.gram(lambda k, m: curvature, self._unselected)
        if not np.isfinite(missed).all():
            return None
        objective = replace(self._plain, linear=self.correction, quadratic=Quadratic(missed, centre))
        minimum = minimise(objective, subsample.start, steps=20, tolerance=1e-14)
        if not minimum.converged:
            return None
        eta = objective.predictors(minimum.parameters)
        remainders = subsample.changes(rows, eta, beyond_hessian=True)
        changes = subsample.changes(rows, eta, beyond_hessian=False)
        without_hessian = min(self._sampling_variance(changes), self._sampling_variance(changes + self._before))
        if not self._sampling_variance(remainders) <= without_hessian:
            return None
        # Sums of raw columns lose digits when the basis takes their differences.
        rounding = (
            _SUM_ROUNDING * np.abs(to_raw.T) @ np.abs(summed) @ np.abs(to_raw) @ np.abs(minimum.parameters - centre)
        )
        meat = basis.outer_total(remainders, self._variances) + np.diag(rounding**2)
        return self._solution(objective, minimum, meat, 1.0)
