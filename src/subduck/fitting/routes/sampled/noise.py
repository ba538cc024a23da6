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
from subduck.numerics.arrays import Floats, Ints, RowMatrices, square_root
from subduck.numerics.sampling import capped_slope
from subduck.queries.scan_result import ClusterTotals
from subduck.queries.weights import meat_factors

# The noise is worked out from this many rows times parameters, but from no fewer rows than these for each column.
_SANDWICH_VALUES, _MODEL_VALUES, _ROWS_PER_COLUMN = 300_000, 100_000, 25
# So that the arrays stay in the processor's cache.
_VALUES_AT_ONCE = 250_000
# Estimates at which a sandwich is tried, drawn with the subsampling error. They give its noise to a fifth.
_TRIALS = 12
# Random mixes of the parameters, which show a row's leverage to within a factor of two.
_MIXES = 4


@dataclass(frozen=True)
class Noise:
    """Per reported parameter, by its cause."""

    rows: Floats  # taking the bread, and a meat of independent rows, from a sample and at its estimate
    moves: Floats  # moving the clusters' totals by their sampled rows
    merges: Floats  # merging clusters into buckets

    @classmethod
    def none(cls, count: int) -> Noise:
        return cls(*np.zeros((3, count)))

    @property
    def total(self) -> Floats:
        return np.sqrt(self.rows**2 + self.moves**2 + self.merges**2)


def _entries(matrices: RowMatrices, equations: int) -> dict[tuple[int, int], Floats]:
    found = {(k, m): matrices(min(k, m), max(k, m)) for k, m in np.ndindex(equations, equations)}
    return {pair: entry for pair, entry in found.items() if entry is not None}


def _form(entries: dict[tuple[int, int], Floats], left: Floats, right: Floats) -> Floats:
    """(J, n): each row's matrix between its two vectors."""
    total: Floats = np.zeros(left.shape[1:])
    for (k, m), entry in entries.items():
        total += entry * left[k] * right[m]
    return total


def _merge_noise(way: ClusterTotals, sizes: Floats) -> float:
    """Its usual size, or more if the sample shows that two large clusters share a bucket."""
    if not way.is_merged:
        return 0.0
    ids, members = np.unique(way.sample_ids, return_inverse=True)
    # Over pairs of distinct rows, so that a lone heavy row does not pass for a large cluster.
    squares = np.bincount(members, sizes) ** 2 - np.bincount(members, sizes**2)
    shares = squares / max(squares.sum() + sizes @ sizes, 1e-300)
    collided = ((np.bincount(ids % way.buckets, shares) ** 2).sum() - shares @ shares) / 2
    return float(np.sqrt(max(collided, 1 / (2 * way.buckets))))


def _thinned(sizes: Floats, most: int) -> tuple[Ints, Floats]:
    """Evenly spaced rows, closer where they are large, and how many rows each stands for."""
    if len(sizes) <= most:
        return np.arange(len(sizes)), np.ones(len(sizes))
    base = most / (2 * len(sizes))
    chances = np.minimum(capped_slope(sizes, np.ones(len(sizes)), base, most) * sizes + base, 1)
    kept = np.flatnonzero(np.diff(np.floor(np.cumsum(chances)), prepend=0) > 0)
    return kept, 1 / chances[kept]


def _rough_terms(subsample: Subsample, solution: Solution, pulls: Floats, is_sandwich: bool) -> Floats:
    """How large each row's terms may be: its weight and its leverage, and in a sandwich its squared residual."""
    objective, mixes = solution.objective, np.random.default_rng(0).standard_normal((_MIXES, len(pulls)))
    sizes: Floats = objective.weights * (objective.basis.predictors_along(mixes @ pulls) ** 2).sum(axis=(0, 1))
    if not is_sandwich:
        return sizes
    squares = (objective.residuals(solution.parameters) ** 2).sum(axis=0) * meat_factors(
        subsample.design.formula, subsample.rows.frequency
    )
    sizes *= 1 + squares / max(float(np.average(squares, weights=objective.weights)), 1e-300)
    return sizes


class NoiseTerms:
    """The rows' terms in the variances of the reported parameters, which are taken a few at a time."""

    def __init__(self, subsample: Subsample, solution: Solution, bread: Bread, estimation: Estimation) -> None:
        settings, moments = estimation.settings, estimation.moments
        covariance, estimate = estimation.covariance, estimation.estimate
        basis, objective = subsample.basis, solution.objective
        self._solution = solution
        self._settings = settings
        self._moments = moments
        self._estimate = estimate
        self._scale = covariance.scale
        values = (_SANDWICH_VALUES if settings.is_sandwich else _MODEL_VALUES) // len(basis.index) ** 2
        most = max(values // basis.size, _ROWS_PER_COLUMN * basis.matrix.width)
        reported = estimate.to_reported(basis.to_raw)
        # A row's score times one of these is its pull on that parameter.
        self._pulls, self._covariances = reported @ covariance.inverse_bread, reported @ covariance.full
        standardised = self._pulls / np.sqrt(np.maximum((self._pulls * reported).sum(axis=1), 1e-300))[:, None]
        rows, counts = _thinned(_rough_terms(subsample, solution, standardised, settings.is_sandwich), most)
        self._part = objective.take(rows)
        self._weights = counts * self._part.weights
        self._variances = self._weights * self._part.weights * (1 - np.minimum(subsample.rows.probability[rows], 1))
        self._factors = meat_factors(subsample.design.formula, subsample.rows.frequency)[rows]
        self._curvature, self._residuals = self._derivatives(solution.parameters)
        self._sampled = self._curvature
        if bread.summed is not None:
            self._sampled = {(0, 0): self._curvature[0, 0] - bread.summed[rows]}
        self._known = bread.known and bread.known.take(rows)
        self._solver = np.zeros(0) if self._known is None else self._known.solver(self._variances)
        self._centres = bread.centres and (bread.centres[0].T, bread.centres[1][rows])
        self._ways = []
        if moments.clusters is not None:
            self._changes = score_changes(subsample, solution)[:, rows]
            sizes = objective.weights * np.abs(objective.residuals(solution.parameters)).sum(axis=0)
            listed = zip(WAY_SIGNS, subsample.clusters, moments.clusters.scores, strict=False)
            self._ways = [(sign, s, way.sample_buckets[rows], _merge_noise(way, sizes)) for sign, way, s in listed]

    def _derivatives(self, parameters: Floats) -> tuple[dict[tuple[int, int], Floats], Floats]:
        eta, y = self._part.predictors(parameters), self._part.y
        return _entries(self._settings.bread_rows(eta, y), len(eta)), self._settings.model.gradient(eta, y)

    def _variance(self, terms: Floats, *, calibrated: bool) -> Floats:
        """Of the totals of (J, n) terms. Calibrated weights leave only what the known totals do not explain."""
        total: Floats = np.einsum("jn,jn,n->j", terms, terms, self._variances)
        if calibrated and self._known is not None:
            shared = self._known.matrix.totals(terms * (self._known.curvature * self._variances))
            total -= ((shared @ self._solver) * shared).sum(axis=1)
        return total.clip(0)

    def _model_based(self, some: slice) -> list[Floats]:
        pull = self._part.basis.predictors_along(self._pulls[some])
        terms = self._scale * _form(self._sampled, pull, pull)
        if self._settings.model.has_dispersion and self._solution.squares is None:
            squares = self._settings.model.pearson_squares(
                self._part.predictors(self._solution.parameters), self._part.y
            )
            terms -= self._estimate.yardsticks[some, None] * squares / self._moments.squares
        return [self._variance(terms, calibrated=True), *np.zeros((2, len(terms)))]

    def _trials(self, rng: np.random.Generator) -> tuple[dict[tuple[int, int], Floats], Floats]:
        """The change in each row's weighted curvature, (n, T), and its residuals, (K, n, T), at other estimates."""
        root = square_root(self._solution.sampling_covariance)
        moves = rng.standard_normal((_TRIALS, len(root))) @ root
        found = [self._derivatives(self._solution.parameters + move) for move in moves]
        bends = {
            pair: np.array([self._weights * (curvature[pair] - entry) for curvature, _ in found]).T
            for pair, entry in self._curvature.items()
        }
        return bends, np.stack([residuals for _, residuals in found], axis=-1)

    def _sandwich(self, some: slice, bends: dict[tuple[int, int], Floats], tried: Floats) -> list[Floats]:
        pulls, covariances, residuals = self._pulls[some], self._covariances[some], self._residuals
        pull, partner = (self._part.basis.predictors_along(directions) for directions in (pulls, covariances))
        # (J, T): the change in each variance at each other estimate.
        shifts = -2 * np.sum([(pull[k] * partner[m]) @ bend for (k, m), bend in bends.items()], axis=0)
        within = pull
        if self._centres is not None:
            means, buckets = self._centres
            within, partner = pull - (pulls @ means)[:, buckets], partner - (covariances @ means)[:, buckets]
        terms, (moves, merges) = -2 * _form(self._sampled, within, partner), np.zeros((2, len(pulls)))
        if self._ways:
            totals = np.zeros(pull.shape[1:])
            for sign, scores, buckets, merging in self._ways:
                by_bucket = pulls @ scores.T
                totals += sign * by_bucket[:, buckets]
                merges += (2 * merging * self._scale * (by_bucket**2).sum(axis=1)) ** 2
            slopes = 2 * self._scale * totals * pull
            moves = self._variance(np.einsum("kjn,kn->jn", slopes, self._changes), calibrated=False)
            drifts = (slopes * self._weights @ (tried - residuals[..., None])).sum(axis=0)
            moves += (drifts**2).mean(axis=1)
        else:
            terms += self._scale * self._factors * np.einsum("kjn,kn->jn", pull, residuals) ** 2
            for k, m in np.ndindex(len(pull), len(pull)):
                growth = tried[k] * tried[m] - (residuals[k] * residuals[m])[:, None]
                shifts += self._scale * (pull[k] * pull[m] * (self._weights * self._factors)) @ growth
        return [self._variance(terms, calibrated=True) + np.mean(shifts**2, axis=1), moves, merges]

    def noise(self, rng: np.random.Generator) -> Noise:
        step = max(_VALUES_AT_ONCE // max(self._residuals.size, 1), 4)
        pieces = [slice(start, start + step) for start in range(0, len(self._pulls), step)]
        if self._settings.is_sandwich:
            trials = self._trials(rng)
            variances = np.hstack([self._sandwich(some, *trials) for some in pieces])
        else:
            variances = np.hstack([self._model_based(some) for some in pieces])
        # An error changes by half as much as its variance.
        return Noise(*np.sqrt(variances) / (2 * self._estimate.yardsticks) * ~self._estimate.unknown)
