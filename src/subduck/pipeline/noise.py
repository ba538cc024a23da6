"""The standard errors' own noise: how much each would change with another sample, as a share of itself.

A variance is nearly a weighted total over the sample of one term per row, so its noise is that of such a total.
"""

from __future__ import annotations

import itertools
from dataclasses import dataclass

import numpy as np

from subduck.methods.base import Solution, Subsample
from subduck.numerics.arrays import Floats, Ints, RowMatrices, inverse
from subduck.numerics.basis import Basis
from subduck.pipeline.bread import Bread
from subduck.pipeline.clusters import WAY_SIGNS, score_changes
from subduck.pipeline.covariance import Covariance, Moments, meat_factors
from subduck.queries.scan_result import BucketTotals
from subduck.results.estimate import Estimate

# Rows times parameters that the noise is worked out from. The terms of a model-based variance are all much alike,
# so far fewer do, but never under so many rows for each column.
_SANDWICH_VALUES, _MODEL_VALUES, _ROWS_PER_COLUMN = 10_000_000, 100_000, 25
# So that the arrays stay in the processor's cache.
_VALUES_AT_ONCE = 250_000


@dataclass(frozen=True)
class Noise:
    """Per reported parameter, by its cause."""

    rows: Floats  # sampling the bread, and a meat of independent rows
    moves: Floats  # moving the clusters' totals by their sampled rows
    merges: Floats  # merging clusters into buckets

    @classmethod
    def none(cls, count: int) -> Noise:
        return cls(*np.zeros((3, count)))

    @property
    def total(self) -> Floats:
        return np.sqrt(self.rows**2 + self.moves**2 + self.merges**2)


def _predictors(basis: Basis, directions: Floats) -> Floats:
    """(K, J, n) from (J, d)"""
    padded = np.pad(directions, ((0, 0), (0, 1)))
    return np.array([basis.matrix.times(padded[:, equation]) for equation in basis.index])


def _form(matrices: RowMatrices, rows: Ints, left: Floats, right: Floats) -> Floats:
    total: Floats = np.zeros(left.shape[1:])
    for k, m in itertools.product(range(len(left)), repeat=2):
        if (entry := matrices(min(k, m), max(k, m))) is not None:
            total += entry[rows] * left[k] * right[m]
    return total


class _Terms:
    """Some of the rows whose selection was left to chance, and the variances of totals over them."""

    def __init__(self, subsample: Subsample, solution: Solution, bread: Bread, values: int) -> None:
        variances = solution.objective.weights**2 * (1 - np.minimum(subsample.rows.probability, 1))
        uncertain = np.flatnonzero(variances > 0)
        most = max(values // subsample.basis.size, _ROWS_PER_COLUMN * subsample.basis.matrix.width)
        stride = len(uncertain) // most + 1
        self.rows: Ints = uncertain[::stride]
        self.basis, self.variances = subsample.basis.take(self.rows), stride * variances[self.rows]
        self._curvature = None if bread.calibrated_to is None else bread.calibrated_to[self.rows]
        if self._curvature is not None:
            squares = self._curvature**2
            self._solver = inverse(self.basis.gram(lambda k, m: squares, self.variances))

    def variance(self, terms: Floats, *, calibrated: bool = False) -> Floats:
        """(J, n) to (J,). Calibrated weights leave only the part that their own totals do not explain."""
        total: Floats = np.einsum("jn,jn,n->j", terms, terms, self.variances)
        if calibrated and self._curvature is not None:
            shared = self.basis.matrix.totals(terms * (self._curvature * self.variances))[:, self.basis.index[0] >= 0]
            total -= ((shared @ self._solver) * shared).sum(axis=1)
        return total.clip(0)


def _merge_noise(way: BucketTotals, sizes: Floats) -> float:
    """Its usual size, or more if the sample shows that two large clusters share a bucket."""
    if way.merged_into is None:
        return 0.0
    ids, members = np.unique(way.sample_ids, return_inverse=True)
    # Over pairs of distinct rows, so that a lone heavy row does not pass for a large cluster.
    squares = np.bincount(members, sizes) ** 2 - np.bincount(members, sizes**2)
    shares = squares / max(squares.sum() + sizes @ sizes, 1e-300)
    collided = ((np.bincount(ids % way.merged_into, shares) ** 2).sum() - shares @ shares) / 2
    return float(np.sqrt(max(collided, 1 / (2 * way.merged_into))))


def error_noise(
    subsample: Subsample, solution: Solution, bread: Bread, moments: Moments, covariance: Covariance, estimate: Estimate
) -> Noise:
    count, model, objective = len(estimate.labels), subsample.model, solution.objective
    if subsample.is_whole or estimate.is_perfect:
        return Noise.none(count)
    terms = _Terms(subsample, solution, bread, _MODEL_VALUES if moments.meat is None else _SANDWICH_VALUES)
    rows, eta = terms.rows, objective.predictors(solution.parameters)
    residuals, curvature = model.gradient(eta, objective.y), model.curvature(eta, objective.y)
    reported = estimate.to_reported(subsample.basis.to_raw)
    # A row's score times one of these is its pull on that parameter.
    pulls, covariances = reported @ covariance.inverse_bread, reported @ covariance.full
    ways = []
    if moments.clusters is not None:
        sizes = objective.weights * np.abs(residuals).sum(axis=0)
        listed = zip(WAY_SIGNS, subsample.totals.ways, moments.clusters.scores, strict=False)
        ways = [(sign, way.sample_buckets[rows], scores, _merge_noise(way, sizes)) for sign, way, scores in listed]
        changes = score_changes(subsample, solution)[:, rows]
    variances = np.zeros((3, count))
    step = max(_VALUES_AT_ONCE // max(len(rows) * len(eta), 1), 4)
    for some in (slice(start, start + step) for start in range(0, count, step)):
        pull = _predictors(terms.basis, pulls[some])
        if moments.meat is None:
            own = covariance.scale * _form(model.information(eta, objective.y) or curvature, rows, pull, pull)
            if model.has_dispersion and solution.squares is None:
                own -= estimate.yardsticks[some, None] * residuals[0, rows] ** 2 / moments.squares
            variances[0, some] = terms.variance(own)
            continue
        within, partner = pull, _predictors(terms.basis, covariances[some])
        if bread.centres is not None:
            means, buckets = bread.centres[0].T, bread.centres[1][rows]
            within, partner = (
                pull - (pulls[some] @ means)[:, buckets],
                partner - (covariances[some] @ means)[:, buckets],
            )
        own = -2 * _form(curvature, rows, within, partner)
        if moments.clusters is None:
            scores = np.einsum("kjn,kn->jn", pull, residuals[:, rows])
            own += covariance.scale * meat_factors(subsample)[rows] * scores**2
        else:
            totals = np.zeros(pull.shape[1:])
            for sign, buckets, scores, merging in ways:
                by_bucket = pulls[some] @ scores.T
                totals += sign * by_bucket[:, buckets]
                variances[2, some] += (2 * merging * covariance.scale * (by_bucket**2).sum(axis=1)) ** 2
            variances[1, some] = terms.variance(2 * covariance.scale * totals * np.einsum("kjn,kn->jn", pull, changes))
        variances[0, some] = terms.variance(own, calibrated=True)
    # An error changes by half as much as its variance.
    return Noise(*np.sqrt(variances) / (2 * estimate.yardsticks) * ~estimate.unknown)
