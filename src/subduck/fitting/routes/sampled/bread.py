"""The matrix that a covariance inverts, from the sample and steadied by the scan's totals of the curvature."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from subduck.fitting.moments import bread_of_rows
from subduck.formula.rows import Rows
from subduck.methods.base import Solution, Subsample
from subduck.numerics.arrays import Cholesky, Floats, Ints, inverse
from subduck.numerics.basis import Basis, as_coefficients
from subduck.numerics.matrix import DesignMatrix
from subduck.queries.scan_result import ClusterTotals
from subduck.queries.totals.quantities import COUNT, CURVATURE, CURVED_COLUMNS
from subduck.settings import Settings

# Calibration changes the number of rows that a sampled row stands for by at most this factor. Only a tiny level would
# need more.
_MOST_ADJUSTMENT = 4.0


@dataclass(frozen=True)
class KnownTotals:
    """The terms whose totals a sample is calibrated to: some of the design's columns times a curvature."""

    matrix: DesignMatrix  # of the sample's rows
    curvature: Floats

    def take(self, rows: Ints) -> KnownTotals:
        return KnownTotals(self.matrix.take(rows), self.curvature[rows])

    def solver(self, variances: Floats) -> Floats:
        return inverse(self.matrix.gram(variances * self.curvature**2))


@dataclass(frozen=True)
class Bread:
    matrix: Floats
    weights: Floats  # of the sample's rows
    known: KnownTotals | None = None
    bucket_means: tuple[Floats, Ints] | None = None  # each bucket's mean design row, and each sampled row's bucket
    summed: Floats | None = None  # the part of each row's curvature that the scan summed for all rows


def _calibrated_weights(rows: Rows, known: KnownTotals, totals: Floats) -> Floats:
    """Return weights under which the sample has these totals. Each moves in proportion to its variance."""
    unselected = rows.weights - rows.frequency
    variances = unselected * rows.weights
    shortfall = totals - known.matrix.totals((unselected * known.curvature)[None])
    steps = variances * known.curvature * known.matrix.times(shortfall @ known.solver(variances))[0]
    adjusted: Floats = np.clip(unselected + steps, unselected / _MOST_ADJUSTMENT, unselected * _MOST_ADJUSTMENT)
    return rows.frequency + adjusted


def _between_buckets(basis: Basis, way: ClusterTotals, selected: Floats, unselected: Floats) -> tuple[Floats, Floats]:
    """Return the correction that makes a Hessian exact between the buckets, and the buckets' means.

    Only the part within the buckets is then sampled. A column that is constant in a cluster may have a huge variance,
    which the Hessian's sampling error would leak to the others.

    `selected` is each sampled row's own curvature, and `unselected` that of the rows that it stands for, at the centre.
    """

    def totals(terms: Floats) -> tuple[Floats, Floats]:
        plain = np.bincount(way.sample_buckets, terms, way.buckets).astype(float)
        return plain, basis.group_totals(terms[None], way.sample_buckets, way.buckets)

    plain = way.totals.by_key[CURVATURE]
    columns = way.totals.by_key[CURVED_COLUMNS] @ basis.to_raw
    selected_plain, selected_columns = totals(selected)
    sampled_plain, sampled_columns = totals(unselected)
    means = (columns + selected_columns) / np.maximum(plain + selected_plain, 1e-300)[:, None]
    half = (columns - sampled_columns - means * (plain - sampled_plain)[:, None] / 2).T @ means
    return half + half.T, means


def _steadied(subsample: Subsample, solution: Solution, settings: Settings, monomials: tuple[int, ...]) -> Bread:
    design, rows, scheme = subsample.design, subsample.rows, subsample.scheme
    curvature = np.asarray(settings.bread_rows(design.predictors(rows, scheme.coefficients), rows.y)(0, 0))
    summed = replace(design, blocks=tuple(block for block in design.blocks if block.monomial in monomials))
    known = KnownTotals(summed.matrix(rows), curvature)
    weights = _calibrated_weights(rows, known, as_coefficients(design.index, subsample.totals.overall(CURVED_COLUMNS)))
    at_estimate = settings.bread_rows(solution.objective.predictors(solution.parameters), rows.y)
    matrix = solution.objective.with_penalty(subsample.basis.gram(at_estimate, weights))
    if not subsample.clusters or len(summed.blocks) < len(design.blocks):
        return Bread(matrix, weights, known)
    # The way with the fewest clusters has the largest ones.
    way = min(subsample.clusters, key=lambda way: way.clusters)
    selected = np.asarray(at_estimate(0, 0)) * rows.frequency
    unselected = curvature * (weights - rows.frequency)
    correction, means = _between_buckets(subsample.basis, way, selected, unselected)
    return Bread(matrix=matrix + correction, weights=weights, known=known, bucket_means=(means, way.sample_buckets))


def _from_sample(subsample: Subsample, solution: Solution, settings: Settings, monomials: tuple[int, ...]) -> Bread:
    # The totals are those at the scan's centre. If the estimate could not use its gradients, it is too far from there.
    if monomials and subsample.totals.number(COUNT) and solution.correction == 1:
        bread = _steadied(subsample, solution, settings, monomials)
        if Cholesky.of(bread.matrix) is not None:
            return bread
    return Bread(bread_of_rows(solution, settings, subsample.design), solution.objective.weights)


def bread_of(subsample: Subsample, solution: Solution, settings: Settings, monomials: tuple[int, ...]) -> Bread:
    """Return the bread of a scan that summed these monomials times the curvature."""
    bread = _from_sample(subsample, solution, settings, monomials)
    if solution.has_summed_hessian and not settings.needs_information(subsample.design):
        return replace(bread, matrix=solution.hessian, summed=subsample.start_curvature(subsample.rows))
    return bread
