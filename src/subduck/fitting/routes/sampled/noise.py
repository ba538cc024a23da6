"""The standard errors' own noise: how much each would change with another sample, as a share of itself.

A variance is nearly a weighted total over the sample of one term per row, so its noise is that of such a total.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from subduck.fitting.estimation import Estimation
from subduck.fitting.moments import WAY_SIGNS
from subduck.fitting.routes.sampled.bread import Bread
from subduck.fitting.routes.sampled.clusters import score_changes
from subduck.methods.base import Solution, Subsample
from subduck.numerics import row_matrices
from subduck.numerics.arrays import Floats, Ints, square_root
from subduck.numerics.sampling import capped_slope
from subduck.queries.scan_result import ClusterTotals
from subduck.queries.weights import meat_factors

# The noise is worked out from this many rows times parameters, for a sandwich and for a model-based covariance.
_SANDWICH_VALUES = 300_000
_MODEL_VALUES = 100_000
# It is never worked out from fewer rows than this for each column.
_ROWS_PER_COLUMN = 25
# Arrays of this many numbers stay in the processor's cache.
_VALUES_AT_ONCE = 250_000
# The covariance is tried at this many estimates, drawn with the subsampling error. They give its noise to a fifth.
_TRIALS = 12
# This many random mixes of the parameters show a row's leverage to within a factor of two.
_MIXES = 4

# The rows' matrices, as an array for each pair of equations.
_Entries = dict[tuple[int, int], Floats]


@dataclass(frozen=True)
class Noise:
    """The noise of each reported parameter's standard error, by its cause."""

    rows: Floats  # taking the bread, and a meat of independent rows, from a sample and at its estimate
    moves: Floats  # moving the clusters' totals by their sampled rows
    merges: Floats  # merging clusters into buckets

    @classmethod
    def none(cls, count: int) -> Noise:
        return cls(*np.zeros((3, count)))

    @property
    def total(self) -> Floats:
        return np.sqrt(self.rows**2 + self.moves**2 + self.merges**2)


def _form(entries: _Entries, left: Floats, right: Floats) -> Floats:
    """Return the (J, n) products of each row's matrix with its left and its right vector."""
    total: Floats = np.zeros(left.shape[1:])
    for (k, m), entry in entries.items():
        total += entry * left[k] * right[m]
    return total


def _shifts(curvature_changes: _Entries, left: Floats, right: Floats) -> Floats:
    """Return the (J, T) changes in the total of `_form` at each of T other estimates."""
    total: Floats = np.sum([(left[k] * right[m]) @ change for (k, m), change in curvature_changes.items()], axis=0)
    return total


def _merge_noise(way: ClusterTotals, sizes: Floats) -> float:
    """Return the noise that merging clusters into buckets adds.

    It has its usual size, or more if the sample shows that two large clusters share a bucket.
    """
    if not way.is_merged:
        return 0.0
    ids, members = np.unique(way.sample_ids, return_inverse=True)
    # The sum is over pairs of distinct rows, so that a lone heavy row does not pass for a large cluster.
    squares = np.bincount(members, sizes) ** 2 - np.bincount(members, sizes**2)
    shares = squares / max(squares.sum() + sizes @ sizes, 1e-300)
    collided = ((np.bincount(ids % way.buckets, shares) ** 2).sum() - shares @ shares) / 2
    return float(np.sqrt(max(collided, 1 / (2 * way.buckets))))


def _thinned(sizes: Floats, most: int) -> tuple[Ints, Floats]:
    """Return about `most` evenly spaced rows, closer where they are large, and how many rows each stands for."""
    if len(sizes) <= most:
        return np.arange(len(sizes)), np.ones(len(sizes))
    base = most / (2 * len(sizes))
    chances = np.minimum(capped_slope(sizes, np.ones(len(sizes)), base, most) * sizes + base, 1)
    kept = np.flatnonzero(np.diff(np.floor(np.cumsum(chances)), prepend=0) > 0)
    return kept, 1 / chances[kept]


def _rough_terms(subsample: Subsample, solution: Solution, influence_maps: Floats, is_sandwich: bool) -> Floats:
    """Return how large each row's terms may be.

    That depends on its weight and its leverage, and in a sandwich on its squared residual.
    """
    objective = solution.objective
    mixes = np.random.default_rng(0).standard_normal((_MIXES, len(influence_maps)))
    sizes: Floats = objective.weights * (objective.basis.predictors_along(mixes @ influence_maps) ** 2).sum(axis=(0, 1))
    if not is_sandwich:
        return sizes
    factors = meat_factors(subsample.design.formula, subsample.rows.frequency)
    squares = (objective.residuals(solution.parameters) ** 2).sum(axis=0) * factors
    sizes *= 1 + squares / max(float(np.average(squares, weights=objective.weights)), 1e-300)
    return sizes


class NoiseTerms:
    """The rows' terms in the variances of the reported parameters, which are taken a few at a time.

    With the bread B and the meat M, the covariance V = B⁻¹ M B⁻¹ changes by

        dV = B⁻¹ dM B⁻¹ - B⁻¹ dB V - V dB B⁻¹.

    A row with the columns x and the curvature h adds h x x' to B. So for a parameter e, its term in e' dV e is
    -2 h (x' B⁻¹ e)(x' V e). The first bracket is called its `influence` here, and the second its `partner`. A row with
    the residual r also adds (r * influence)² through M. Under clusters it adds twice its cluster's total influence
    times its own instead, and those factors of its residual are the `slopes`.
    """

    def __init__(self, subsample: Subsample, solution: Solution, bread: Bread, estimation: Estimation) -> None:
        settings, moments = estimation.settings, estimation.moments
        covariance, estimate = estimation.covariance, estimation.estimate
        basis = subsample.basis
        objective = solution.objective
        self._solution = solution
        self._settings = settings
        self._moments = moments
        self._estimate = estimate
        self._scale = covariance.scale
        values = (_SANDWICH_VALUES if settings.is_sandwich else _MODEL_VALUES) // len(basis.index) ** 2
        most = max(values // basis.size, _ROWS_PER_COLUMN * basis.matrix.width)
        reported = estimate.to_reported(estimation.to_raw)
        # A row's score times one of these is its influence on that parameter.
        self._influence_maps = reported @ covariance.inverse_bread
        self._covariances = reported @ covariance.full
        model_variances = (self._influence_maps * reported).sum(axis=1)
        standardised = self._influence_maps / np.sqrt(np.maximum(model_variances, 1e-300))[:, None]
        rows, counts = _thinned(_rough_terms(subsample, solution, standardised, settings.is_sandwich), most)
        self._part = objective.take(rows)
        self._weights = counts * self._part.weights
        self._variances = self._weights * self._part.weights * (1 - np.minimum(subsample.rows.probability[rows], 1))
        self._factors = meat_factors(subsample.design.formula, subsample.rows.frequency)[rows]
        self._curvature, self._residuals = self._derivatives(solution.parameters)
        self._sampled_curvature = self._curvature
        if bread.summed is not None:
            self._sampled_curvature = {(0, 0): self._curvature[0, 0] - bread.summed[rows]}
        self._known = None if bread.known is None else bread.known.take(rows)
        self._known_solver = np.zeros(0) if self._known is None else self._known.solver(self._variances)
        self._bucket_means = None
        if bread.bucket_means is not None:
            means, buckets = bread.bucket_means
            self._bucket_means = (means.T, buckets[rows])
        self._ways = []
        if moments.clusters is not None:
            self._changes = score_changes(subsample, solution)[:, rows]
            sizes = objective.weights * np.abs(objective.residuals(solution.parameters)).sum(axis=0)
            listed = zip(WAY_SIGNS, subsample.clusters, moments.clusters.scores, strict=False)
            self._ways = [
                (sign, scores, way.sample_buckets[rows], _merge_noise(way, sizes)) for sign, way, scores in listed
            ]

    def _derivatives(self, parameters: Floats) -> tuple[_Entries, Floats]:
        eta, y = self._part.predictors(parameters), self._part.y
        curvature = dict(row_matrices.entries(self._settings.bread_rows(eta, y), len(eta)))
        return curvature, self._settings.model.gradient(eta, y)

    def _variance(self, terms: Floats, *, calibrated: bool) -> Floats:
        """Return the sampling variances of the totals of (J, n) terms.

        Calibrated weights leave only what the known totals do not explain.
        """
        total: Floats = np.einsum("jn,jn,n->j", terms, terms, self._variances)
        if calibrated and self._known is not None:
            shared = self._known.matrix.totals(terms * (self._known.curvature * self._variances))
            total -= ((shared @ self._known_solver) * shared).sum(axis=1)
        return total.clip(0)

    def _model_based(self, some: slice, curvature_changes: _Entries) -> list[Floats]:
        influence = self._part.basis.predictors_along(self._influence_maps[some])
        terms = self._scale * _form(self._sampled_curvature, influence, influence)
        if self._settings.model.has_dispersion and self._solution.squares is None:
            eta = self._part.predictors(self._solution.parameters)
            squares = self._settings.model.pearson_squares(eta, self._part.y)
            terms -= self._estimate.yardsticks[some, None] * squares / self._moments.squares
        # However much the curvature grows, a variance cannot fall by more than itself.
        falls = self._scale * _shifts(curvature_changes, influence, influence)
        shifts = np.minimum(falls, self._estimate.yardsticks[some, None])
        return [self._variance(terms, calibrated=True) + np.mean(shifts**2, axis=1), *np.zeros((2, len(terms)))]

    def _trials(self, rng: np.random.Generator) -> tuple[_Entries, Floats]:
        """Return the (n, T) changes in the rows' weighted curvature, and their (K, n, T) residuals, at T trials.

        Each trial is another estimate, drawn with the subsampling error.
        """
        root = square_root(self._solution.sampling_covariance)
        moves = rng.standard_normal((_TRIALS, len(root))) @ root
        found = [self._derivatives(self._solution.parameters + move) for move in moves]
        curvature_changes = {
            pair: np.array([self._weights * (curvature[pair] - entry) for curvature, _ in found]).T
            for pair, entry in self._curvature.items()
        }
        return curvature_changes, np.stack([residuals for _, residuals in found], axis=-1)

    def _sandwich(self, some: slice, curvature_changes: _Entries, tried: Floats) -> list[Floats]:
        influence_maps = self._influence_maps[some]
        covariances = self._covariances[some]
        residuals = self._residuals
        influence = self._part.basis.predictors_along(influence_maps)
        partner = self._part.basis.predictors_along(covariances)
        shifts = -2 * _shifts(curvature_changes, influence, partner)
        within = influence
        if self._bucket_means is not None:
            means, buckets = self._bucket_means
            within = influence - (influence_maps @ means)[:, buckets]
            partner = partner - (covariances @ means)[:, buckets]
        terms = -2 * _form(self._sampled_curvature, within, partner)
        moves, merges = np.zeros((2, len(influence_maps)))
        if self._ways:
            totals = np.zeros(influence.shape[1:])
            for sign, scores, buckets, merging in self._ways:
                by_bucket = influence_maps @ scores.T
                totals += sign * by_bucket[:, buckets]
                merges += (2 * merging * self._scale * (by_bucket**2).sum(axis=1)) ** 2
            slopes = 2 * self._scale * totals * influence
            moves = self._variance(np.einsum("kjn,kn->jn", slopes, self._changes), calibrated=False)
            drifts = (slopes * self._weights @ (tried - residuals[..., None])).sum(axis=0)
            moves += (drifts**2).mean(axis=1)
        else:
            terms += self._scale * self._factors * np.einsum("kjn,kn->jn", influence, residuals) ** 2
            for k, m in np.ndindex(len(influence), len(influence)):
                growth = tried[k] * tried[m] - (residuals[k] * residuals[m])[:, None]
                shifts += self._scale * (influence[k] * influence[m] * (self._weights * self._factors)) @ growth
        return [self._variance(terms, calibrated=True) + np.mean(shifts**2, axis=1), moves, merges]

    def noise(self, rng: np.random.Generator) -> Noise:
        step = max(_VALUES_AT_ONCE // max(self._residuals.size, 1), 4)
        pieces = [slice(start, start + step) for start in range(0, len(self._influence_maps), step)]
        curvature_changes, tried = self._trials(rng)
        if self._settings.is_sandwich:
            variances = np.hstack([self._sandwich(some, curvature_changes, tried) for some in pieces])
        else:
            variances = np.hstack([self._model_based(some, curvature_changes) for some in pieces])
        # An error changes by half as much as its variance.
        rows, moves, merges = np.sqrt(variances) / (2 * self._estimate.yardsticks) * ~self._estimate.unknown
        return Noise(rows=rows, moves=moves, merges=merges)
