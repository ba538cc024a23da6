"""From a solution to the estimate: add the covariance that the fit to all rows has itself."""

from __future__ import annotations

import numpy as np

from subduck.errors import DataError
from subduck.methods.base import Solution, Subsample
from subduck.numerics.arrays import Floats, covariance_root, inverse, sandwich
from subduck.numerics.basis import spread
from subduck.results.estimate import Estimate

# Residuals within this share of the outcome are rounding: a few hundred times the precision of a float.
_ROUNDING = 5e-14


def _dispersion(solution: Solution, residuals: Floats, frequency: float) -> float:
    """Pearson's."""
    parameters, squares = len(solution.parameters), solution.squares
    if frequency <= parameters:
        raise DataError(f"{frequency:g} rows are too few to estimate {parameters} parameters and a dispersion.")
    if squares is None or squares < 0:
        squares = float(np.average(residuals[0] ** 2, weights=solution.objective.weights)) * frequency
    return squares / (frequency - parameters)


def estimate_from(subsample: Subsample, solution: Solution, robust: bool) -> tuple[Estimate, Floats]:
    """Also that covariance in the working parameters."""
    model, basis, objective = subsample.model, subsample.basis, solution.objective
    eta = objective.predictors(solution.parameters)
    residuals = model.gradient(eta, objective.y)
    frequency = subsample.totals.table_frequency
    dispersion = _dispersion(solution, residuals, frequency) if model.has_dispersion else 1.0
    if robust:
        full = sandwich(inverse(solution.hessian), basis.outer_total(residuals, objective.weights))
    else:
        information = model.information(eta, objective.y)
        full = dispersion * inverse(
            solution.hessian if information is None else basis.gram(information, objective.weights)
        )
    is_perfect = False
    if model.has_dispersion or (robust and not model.is_categorical):
        rounding = model.gradient(eta, objective.y * (1 + _ROUNDING)) - residuals
        is_perfect = bool(np.abs(residuals).max() <= np.abs(rounding).max())
    estimate = Estimate(
        design=subsample.design,
        model=model,
        coefficients=spread(subsample.design.index, basis.to_raw @ solution.parameters),
        aliased=basis.aliased,
        full_root=basis.to_raw @ covariance_root(full),
        sampling_root=basis.to_raw @ covariance_root(solution.sampling_covariance),
        dispersion=dispersion,
        eta_spread=float(np.median(np.abs(eta[0] - np.average(eta[0], weights=objective.weights)))),
        df_resid=frequency - basis.size if model.has_exact_t and not robust else None,
        is_perfect=is_perfect,
    )
    return estimate, full
