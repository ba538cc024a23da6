"""A steadier Hessian for a sandwich, from the scan's totals of the curvature."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from subduck.methods.base import Solution, Subsample
from subduck.numerics.arrays import Cholesky, Floats, Ints, inverse
from subduck.queries.scan_result import BucketTotals

# Calibration changes the rows that one stands for by no more than this factor. It needs more only in a tiny level.
_MOST_ADJUSTMENT = 4.0


@dataclass(frozen=True)
class Bread:
    hessian: Floats
    weights: Floats  # of the sample's rows
    calibrated_to: Floats | None = None  # (n,): the curvature whose totals the weights reproduce
    centres: tuple[Floats, Ints] | None = None  # each bucket's mean design row, and each sampled row's bucket


def _calibrated_weights(subsample: Subsample, curvature: Floats, totals: Floats) -> Floats:
    """With these, the sample has the right total in each level. Each moves as far as its variance lets it."""
    rows, basis = subsample.rows, subsample.basis
    unselected = rows.weights - rows.frequency
    reach = unselected * rows.weights * curvature
    shortfall = basis.to_raw.T @ totals - basis.total((unselected * curvature)[None])
    steps = reach * basis.predictors(inverse(basis.gram(lambda k, m: curvature, reach)) @ shortfall)[0]
    adjusted: Floats = np.clip(unselected + steps, unselected / _MOST_ADJUSTMENT, unselected * _MOST_ADJUSTMENT)
    return rows.frequency + adjusted


def _between_buckets(
    subsample: Subsample, way: BucketTotals, curvature: Floats, weights: Floats
) -> tuple[Floats, Floats]:
    """What makes a Hessian exact between the buckets, and their means. Only the part within them is then sampled.

    A column that is constant in a cluster may have a huge variance, which the Hessian's noise would leak to the others.
    """
    assert way.curvature is not None
    basis = subsample.basis

    def totals(row_weights: Floats) -> tuple[Floats, Floats]:
        terms = row_weights * curvature
        plain = np.bincount(way.sample_buckets, terms, way.count).astype(float)
        return plain, basis.group_totals(terms[None], way.sample_buckets, way.count)

    (plain, columns), (sampled_plain, sampled_columns) = totals(subsample.rows.frequency), totals(weights)
    plain, columns = plain + way.curvature.plain, columns + way.curvature.columns @ basis.to_raw
    means = columns / np.maximum(plain, 1e-300)[:, None]
    half = (columns - sampled_columns - means * (plain - sampled_plain)[:, None] / 2).T @ means
    return half + half.T, means


def bread_of(subsample: Subsample, solution: Solution) -> Bread:
    rows, totals, basis, model = subsample.rows, subsample.totals, subsample.basis, subsample.model
    plain = Bread(solution.hessian, solution.objective.weights)
    if totals.curvature is None:
        return plain
    centre = subsample.design.predictors(rows, subsample.scheme.coefficients)
    curvature = np.asarray(model.curvature(centre, rows.y)(0, 0))
    weights = _calibrated_weights(subsample, curvature, totals.curvature.columns[0])
    hessian = basis.gram(model.curvature(solution.objective.predictors(solution.parameters), rows.y), weights)
    centres = None
    if totals.ways:
        # The way with the fewest clusters has the largest ones.
        way = min(totals.ways, key=lambda way: way.clusters)
        correction, means = _between_buckets(subsample, way, curvature, weights)
        hessian, centres = hessian + correction, (means, way.sample_buckets)
    # The totals are those at the scan's centre, and say little if the estimate is far from it.
    is_usable = solution.correction == 1 and Cholesky.of(hessian) is not None
    return Bread(hessian, weights, curvature, centres) if is_usable else plain
