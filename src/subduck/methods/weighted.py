"""The plain weighted fit of a sample, with its sandwich variance."""

from __future__ import annotations

from subduck.methods.base import Solution, Subsample
from subduck.numerics.arrays import Floats, inverse, sandwich
from subduck.numerics.newton import minimise


def solve_weighted(subsample: Subsample, weights: Floats, uncertainty: Floats) -> Solution:
    """`uncertainty` is 1 - p for a row from a Bernoulli trial, and 1 for a draw with replacement."""
    objective = subsample.objective(weights)
    minimum = minimise(objective, subsample.start, tolerance=1e-10 if uncertainty.any() else 1e-17)
    if not minimum.converged:
        return Solution(minimum.parameters, False, objective, minimum.hessian, minimum.hessian)
    hessian = objective.hessian(objective.predictors(minimum.parameters))
    meat = subsample.basis.outer_total(objective.residuals(minimum.parameters), weights**2 * uncertainty)
    return Solution(minimum.parameters, True, objective, hessian, sandwich(inverse(hessian), meat))
