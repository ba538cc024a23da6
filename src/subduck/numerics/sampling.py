"""Arithmetic of sampling schemes: budgets, draws with replacement, calibration and sketches."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from subduck.numerics.arrays import Floats, Ints, inverse, square_root

# A direction is starved below this share of the mean sampling rate, which optimal rates seldom fall to.
_STARVED = 0.3
# A tamed sum rests on at least this many rows, which keeps its noise near a quarter.
_TAMED_ROWS = 15


def largest_within(cost: Callable[[float], float], budget: float, high: float) -> float:
    """Return the largest value in [0, high] whose rising cost stays within the budget."""
    if cost(high) <= budget:
        return high
    low = 0.0
    for _ in range(60):
        middle = (low + high) / 2
        if cost(middle) <= budget:
            low = middle
        else:
            high = middle
    return low


def capped_slope(scores: Floats, counts: Floats, base: float, size: float) -> float:
    """Return the c for which sum(counts * min(1, c * scores + base)) equals `size`.

    Each score stands for `counts` rows. Capping at 1 is the threshold M of the papers.
    """
    slope = 0.0
    free = np.ones(len(scores), bool)
    while (total := counts[free] @ scores[free]) > 0:
        slope = max(slope, (size - counts[~free].sum() - base * counts[free].sum()) / total)
        capped = free & (slope * scores + base > 1)
        if not capped.any():
            break
        free &= ~capped
    return float(slope)


def tamed_sums(terms: Floats, cells: Ints | None = None, count: int = 1) -> Floats:
    """Return sums by cell of non-negative terms, with no term allowed more than a small share of its sum.

    A far row that happens to be in a sample would otherwise set the scale, and hide the lesser ones.
    """

    def total(values: Floats) -> Floats:
        if cells is None:
            overall: Floats = values.sum(keepdims=True, dtype=float)
            return overall
        return np.bincount(cells, values, count).astype(float)

    sums = total(terms)
    if cells is None and terms.max(initial=0) * _TAMED_ROWS <= sums[0]:
        return sums
    fewest = np.clip(total(np.sign(terms)) / 4, 1, _TAMED_ROWS)
    for _ in range(60):
        previous = sums
        caps = sums / fewest
        sums = total(np.minimum(terms, caps[0] if cells is None else caps[cells]))
        if (sums >= 0.9 * previous).all():
            break
    return sums


def rows_in_starved_direction(columns: Floats, counts: Floats, rates: Floats) -> float:
    """Return how many sampled rows would carry the worst direction that is sampled far below the mean rate.

    Each of the (n, d) rows stands for `counts` rows of the table. The result is infinite if no direction is starved.
    """
    whitened = columns @ square_root(inverse((columns.T * counts) @ columns)).T
    expected = counts * rates
    direction_rates, directions = np.linalg.eigh((whitened.T * expected) @ whitened)
    squares = (whitened @ directions[:, direction_rates < _STARVED * expected.sum() / counts.sum()]) ** 2
    carriers = (expected @ squares) ** 2 / np.maximum(expected @ squares**2, 1e-300)
    return float(carriers[counts @ squares > 0.5].min(initial=np.inf))


def thin_to_draws(intensities: Floats, draws: int, rng: np.random.Generator) -> tuple[Ints, int]:
    """Return the rows of exactly `draws` draws with replacement, and the number of draws before thinning.

    The rows given are those whose Poisson count was not zero. Given their total, Poisson counts are
    multinomial, and so is a random subset of them. With too few, all are returned.
    """
    first_arrival = -np.log1p(rng.random(len(intensities)) * np.expm1(-intensities))
    counts = 1 + rng.poisson(np.maximum(intensities - first_arrival, 0))
    total = int(counts.sum())
    if total > draws:
        counts = rng.multivariate_hypergeometric(counts, draws)
    return np.repeat(np.arange(len(counts)), counts), total


class Calibration:
    """Weights adjusted, linearly in some features, so that the sample reproduces the features' totals."""

    def __init__(self, features: Floats, weights: Floats, totals: Floats) -> None:
        """Calibrate the weights to (n, q) `features`. Features that depend on others are ignored."""
        self._features = features
        self._weights = weights
        self._solver = inverse((features.T * weights) @ features)
        self.adjustment: Floats = features @ (self._solver @ (totals - weights @ features))

    def slopes(self, terms: Floats) -> Floats:
        """Return the (q, d) slopes of the weighted regression of (n, d) terms on the features."""
        return self._solver @ ((self._features.T * self._weights) @ terms)


def hadamard_sketch(buckets: Floats, size: int, rng: np.random.Generator) -> Floats:
    """Return `size` rows of the Hadamard transform of 2^k rows, scaled to keep S'S unbiased."""
    count, width = buckets.shape
    mixed = buckets
    half = 1
    while half < count:
        pairs = mixed.reshape(-1, 2, half, width)
        mixed = np.stack([pairs[:, 0] + pairs[:, 1], pairs[:, 0] - pairs[:, 1]], axis=1).reshape(count, width)
        half *= 2
    sketch: Floats = mixed[rng.choice(count, size, replace=False)] / np.sqrt(size)
    return sketch


def sparse_projection(rows: int, columns: int, rng: np.random.Generator) -> Floats:
    """Return Achlioptas's Johnson-Lindenstrauss matrix, two thirds of whose entries are zero."""
    signs = rng.choice([-1.0, 0.0, 1.0], (rows, columns), p=[1 / 6, 2 / 3, 1 / 6])
    return np.asarray(signs * float(np.sqrt(3 / rows)))
