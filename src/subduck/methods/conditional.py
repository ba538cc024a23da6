"""The sampled conditional likelihood: an unweighted fit, with the log-odds shifted by the sampling rates.

This is MSCLE in the comparison of Chen, Dette and Yu. It is consistent
only if the model is right.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from subduck.methods.base import Solution, Subsample
from subduck.methods.schemes import ReplacementScheme
from subduck.numerics.arrays import Floats, inverse, sandwich
from subduck.numerics.newton import Objective, minimise


def _rates_by_class(subsample: Subsample) -> Floats:
    """Return the (classes, n) rates at which each row would have been drawn, had it been of each class."""
    design = subsample.design
    model = subsample.model
    scheme = subsample.scheme
    rows = subsample.rows
    second_stage = slice(subsample.second_stage)
    if subsample.pilot_rates is None:
        rates: Floats = np.zeros((len(design.classes), len(rows)))
    else:
        rates = subsample.pilot_rates.copy()
    for code in range(len(design.classes)):
        as_class = replace(rows, y=np.full(len(rows), float(code)))
        certain = scheme.certain(design, model, as_class)
        rate = scheme.rate_values(design, model, as_class.take(second_stage))
        if isinstance(scheme, ReplacementScheme):
            rate = np.where(certain[second_stage], 1.0, rate / scheme.surplus)
        else:
            rate = np.minimum(rate, 1)
        rates[code, certain] = 0  # the pilot's copies of such rows are left out
        rates[code, second_stage] = rate
    return rates


def _sampling_covariance(conditional: Objective, plain: Objective, parameters: Floats, hessian: Floats) -> Floats:
    """Return the covariance of the conditional estimate about the fit to all rows, whose Hessian is given."""
    basis = plain.basis
    frequency = conditional.weights
    conditional_bread = inverse(conditional.hessian_at(parameters))
    full_bread = inverse(hessian)
    # A row moves this estimate by its a if it is drawn, and moves the fit to all rows by its b in any case.
    a = conditional.residuals(parameters)
    b = plain.residuals(parameters)
    squared = frequency * frequency
    aa = basis.outer_total(a, squared)
    bb = basis.outer_total(b, frequency * plain.weights)
    ab = (basis.outer_total(a + b, squared) - aa - basis.outer_total(b, squared)) / 2
    difference = (
        sandwich(conditional_bread, aa)
        + sandwich(full_bread, bb)
        - conditional_bread @ ab @ full_bread
        - full_bread @ ab @ conditional_bread
    )
    # A variance cannot be negative, but this estimate of one can be if the sample is most of the table.
    scale = np.sqrt(np.diag(full_bread))
    values, vectors = np.linalg.eigh(difference / scale / scale[:, None])
    vectors *= scale[:, None]
    covariance: Floats = (vectors * np.maximum(values, 0)) @ vectors.T
    return covariance


def solve_conditional(subsample: Subsample, weights: Floats) -> Solution:
    """Return the solution that maximises the sample's conditional likelihood.

    `weights` are those of the weighted fit, which still estimates the information of all rows.
    """
    rows = subsample.rows
    shift = subsample.model.sampling_offsets(np.log(np.maximum(_rates_by_class(subsample), 1e-300)))
    assert shift is not None
    plain = subsample.objective(weights)
    frequency = rows.frequency * (weights > 0)
    conditional = replace(plain, weights=frequency, offset=plain.offset + shift)
    minimum = minimise(conditional, subsample.start)
    if not minimum.converged:
        return Solution.failed(minimum, plain)
    parameters = minimum.parameters
    hessian = plain.hessian_at(parameters)
    return Solution(
        parameters=parameters,
        converged=True,
        objective=plain,
        hessian=hessian,
        sampling_covariance=_sampling_covariance(conditional, plain, parameters, hessian),
    )
