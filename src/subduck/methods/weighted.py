"""The plain weighted fit of a sample, with its sandwich variance."""

from __future__ import annotations

from subduck.methods.base import Solution, Subsample
from subduck.numerics.arrays import Floats, inverse, sandwich
from subduck.numerics.newton import Objective, minimise


def solve_weighted(subsample: Subsample, weights: Floats, uncertainty: Floats) -> Solution:
    """Return the minimum of the sample's weighted loss.

    `uncertainty` is 1 - p for a row from a Bernoulli trial, and 1 for a draw with replacement.
    """
    return weighted_minimum(subsample.objective(weights), subsample.start, uncertainty)


def weighted_minimum(objective: Objective, start: Floats, uncertainty: Floats) -> Solution:
    minimum = minimise(objective, start, tolerance=1e-10 if uncertainty.any() else 1e-17)
    if not minimum.converged:
        return Solution.failed(minimum, objective)
    hessian = objective.hessian_at(minimum.parameters)
    meat = objective.basis.outer_total(objective.residuals(minimum.parameters), objective.weights**2 * uncertainty)
    return Solution(
        parameters=minimum.parameters,
        converged=True,
        objective=minimum.settling(objective),
        hessian=hessian,
        sampling_covariance=sandwich(inverse(hessian), meat),
    )
