"""The default method: the exact gradient of all rows at the pilot estimate, and a sample for the rest."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np

from subduck.methods.base import Method, PilotFit, Solution, Subsample, Table, with_slope
from subduck.methods.influence import influence_score, without_idle_distance
from subduck.numerics.arrays import Floats, inverse, sandwich
from subduck.numerics.newton import minimise
from subduck.numerics.sampling import capped_slope
from subduck.queries.scheme import Scheme

# Of the sample: drawn uniformly, and drawn by distance alone. Each adds about 2% to the gap on a plain table.
_UNIFORM_SHARE, _FAR_SHARE = 0.04, 0.06


@dataclass(frozen=True)
class Corrected(Method):
    """Solve G + sum over the sample of (u_i(t) - u_i(t0)) / p_i = 0, with G the gradient of all rows at t0."""

    refines: ClassVar[bool] = True
    sums_gradients: ClassVar[bool] = True
    needs_guard: ClassVar[bool] = False

    @property
    def title(self) -> str:
        return "corrected subsampling"

    def balances_pilot(self, shares: Floats) -> bool:
        return True

    def aim(self, pilot: PilotFit, blank: Scheme, table: Table) -> Scheme:
        design, rows = pilot.design, pilot.rows
        score = influence_score(pilot, with_squares=table.robust and not pilot.model.is_categorical)
        distances = score.distances(design, rows)
        lean = None if distances is None else without_idle_distance(score, distances, pilot, table)
        if lean is not None:
            score = lean
        elif distances is not None:
            counts = pilot.counts(table)
            near = score.values(design, pilot.model, rows, pilot.eta) * rows.frequency
            far = np.minimum(distances, 1e100) ** 2 * rows.frequency
            slope = capped_slope(near, counts, 0.0, (1 - _FAR_SHARE) * blank.size)
            score = replace(score, allowance=capped_slope(far, counts, 0.0, _FAR_SHARE * blank.size) / (slope or 1.0))
        return with_slope(replace(blank, score=score, with_totals=True), pilot, table, _UNIFORM_SHARE)

    def solve(self, subsample: Subsample) -> Solution:
        """If the correction does harm, as after a very poor pilot, a half of it or none is used.

        Any fixed share gives an unbiased equation, and the variance follows the share.
        """
        rows, basis, start = subsample.rows, subsample.basis, subsample.start
        plain, before = subsample.objective(rows.weights), subsample.start_residuals()
        unselected = rows.weights - rows.frequency
        correction = basis.to_raw.T @ subsample.totals.columns[0] - basis.total(before * unselected)
        variances = rows.weights * unselected
        for share in (1.0, 0.5, 0.0) if correction.any() else (0.0,):
            minimum = minimise(replace(plain, linear=share * correction), start, steps=40 if share else 120)
            if not minimum.converged:
                continue
            residuals = plain.residuals(minimum.parameters)
            changes = residuals - share * before
            if (changes**2).sum(axis=0) @ variances <= (residuals**2).sum(axis=0) @ variances:
                break
        else:
            return Solution(minimum.parameters, False, plain, minimum.hessian, minimum.hessian)
        hessian = plain.hessian(plain.predictors(minimum.parameters))
        covariance = sandwich(inverse(hessian), basis.outer_total(changes, variances))
        if variances.any():
            # A step too small to move the estimate would otherwise claim an error of zero.
            covariance += np.diag(np.spacing(minimum.parameters) ** 2)
        squares = None
        if subsample.model.has_dispersion and share == 1:
            squares = float(subsample.totals.squares + rows.weights @ residuals[0] ** 2 - unselected @ before[0] ** 2)
        return Solution(minimum.parameters, True, plain, hessian, covariance, squares, correction=share)
