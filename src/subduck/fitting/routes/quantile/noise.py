"""How much a quantile's standard errors would change with another sample, as a share of themselves.

The sample decides the windows' widths, the rows in them, and which kind of window is used. No formula follows all of
that, so the errors are computed again from random parts of the sample, each at an estimate of its own.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from subduck.fitting.routes.quantile.solve import Plane
from subduck.numerics.arrays import Floats, square_root
from subduck.queries.weights import meat_factors

_TRIALS = 8
# Half of a sample differs from it as much as it differs from all rows. Beyond so many rows a smaller part is taken to
# save time, and its larger differences are scaled down.
_ROWS_TO_HALVE = 20_000


def _errors(plane: Plane, bread: Floats, meat: Floats | None) -> Floats:
    estimation = plane.estimation
    covariance = replace(estimation, moments=replace(estimation.moments, bread=bread, meat=meat)).covariance
    return np.asarray(np.linalg.norm(covariance.raw_root(estimation.to_raw)[0], axis=1))


def _errors_of_part(plane: Plane, inflation: float, rng: np.random.Generator) -> Floats:
    """Return the errors from a part of the sample, whose variance about it is this multiple of the sample's own."""
    windows, solution = plane.windows, plane.solution
    chances = 1 / (1 + inflation * (1 - np.minimum(plane.rows.probability, 1)))
    # The rows on the plane stay there, as some rows would be on any other plane.
    chances[windows.is_tied & (not windows.tied_share)] = 1
    kept = np.flatnonzero(rng.random(len(chances)) < chances)
    basis = windows.basis.take(kept)
    move = rng.standard_normal(basis.size) @ square_root(inflation * solution.sampling_covariance)
    part = replace(
        windows,
        basis=basis,
        residuals=windows.residuals[kept] - basis.predictors(move)[0] * ~windows.is_tied[kept],
        is_tied=windows.is_tied[kept],
        weights=windows.weights[kept] / chances[kept],
        factors=windows.factors[kept],
    )
    meat = plane.estimation.moments.meat
    if not plane.estimation.settings.exact:
        slopes = solution.objective.residuals(solution.parameters)[:, kept]
        meat = basis.outer_total(slopes, part.weights * meat_factors(plane.design.formula, plane.rows.frequency)[kept])
    return _errors(plane, part.density().bread, meat)


def error_noise(plane: Plane) -> Floats | None:
    """Return the noise of each error, or None for a perfect fit, which has no errors."""
    estimation = plane.estimation
    if estimation.is_perfect:
        return None
    rng = estimation.settings.rng("hessian")
    errors = _errors(plane, estimation.moments.bread, estimation.moments.meat).clip(1e-300)
    inflation = max(len(plane.rows) / _ROWS_TO_HALVE, 1)
    trials = np.array([_errors_of_part(plane, inflation, rng) for _ in range(_TRIALS)]).clip(1e-300)
    # A part can lose all the rows that bear on a parameter, which says no more than that its error is all noise.
    variances = np.mean(np.log(trials / errors).clip(-1, 1) ** 2, axis=0) / inflation
    if estimation.moments.clusters is not None:
        # The clusters' totals are those at the estimate, and each would take its share of a move.
        variances += estimation.estimate.gap**2 / min(estimation.moments.clusters.counts)
    return np.asarray(np.sqrt(variances))
