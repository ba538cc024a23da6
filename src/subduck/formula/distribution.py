"""How a number is spread over the table, as far as knots and scalings need to know."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from subduck.numerics.arrays import Floats, Ints, Mask

# A quantile is interpolated over no more than this share of the rows, and this share of those beyond it.
_LARGEST_SHARE = 0.005
_SHARE_OF_TAIL = 0.25


def _places(values: Floats, width: float) -> Floats:
    """Number the multiples of `width`, and the open intervals between them, in rising order."""
    places: Floats = np.floor(values / width) + np.ceil(values / width)
    return places


@dataclass(frozen=True)
class Distribution:
    """A number's finite values in bins that do not overlap, in rising order."""

    rows: Floats
    weights: Floats  # what those rows count for
    least: Floats
    greatest: Floats
    means: Floats
    variances: Floats
    rounding: Floats  # the most that rounding may have changed each variance
    is_exact: bool = False  # every value is listed
    missing: float = 0.0  # what the rows without a value count for
    filling: float | None = None  # if it is given, those rows have this value in the moments and quantiles

    @classmethod
    def of_values(cls, values: Floats, rows: Floats, weights: Floats) -> Distribution:
        is_finite = np.isfinite(values)
        distinct, members = np.unique(values[is_finite], return_inverse=True)
        return cls(
            rows=np.bincount(members, rows[is_finite], len(distinct)).astype(float),
            weights=np.bincount(members, weights[is_finite], len(distinct)).astype(float),
            least=distinct,
            greatest=distinct,
            means=distinct,
            variances=0 * distinct,
            rounding=0 * distinct,
            is_exact=True,
            missing=float(weights[np.isnan(values)].sum()),
        )

    @property
    def counts(self) -> Floats:
        """Return the number of observations in each bin.

        Weights that are mostly fractions do not count observations, so they are scaled up.
        """
        return self.weights * self._count_per_weight

    @property
    def _count_per_weight(self) -> float:
        total = self.weights.sum()
        return float(max(self.rows.sum() / total, 1)) if total else 1.0

    @property
    def _filled_count(self) -> float:
        return 0.0 if self.filling is None else self.missing * self._count_per_weight

    @property
    def range(self) -> float:
        return float(self.greatest[-1] - self.least[0])

    @property
    def is_mixed(self) -> Mask:
        """Return which bins hold more than one value."""
        return self.least < self.greatest

    def _arrays(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if isinstance(value, np.ndarray)}

    def take(self, bins: Ints | Mask) -> Distribution:
        return replace(self, **{name: array[bins] for name, array in self._arrays().items()})

    def with_split(self, bins: Mask, finer: Distribution) -> Distribution:
        """Return the distribution with these bins replaced by the finer ones."""
        kept = self.take(~bins)._arrays()
        joined: dict[str, Any] = {name: np.append(kept[name], array) for name, array in finer._arrays().items()}
        return replace(self, **joined).take(np.argsort(joined["least"]))

    def _interval(self, counts: Floats, at: int, most: float) -> tuple[Ints, Ints]:
        """Return the bins that a quantile in the bin `at` is interpolated over, and any that reach beyond them.

        They fill the widest interval of the binary grid that has at most `most` rows. That interval does not depend
        on where the bins lie, so a table gives the same quantiles in any order.
        """
        members = np.arange(len(counts))
        width = 2.0 ** math.frexp(max(-self.least[0], self.greatest[-1]))[1]
        while counts[members].sum() > most:
            if self.least[members[0]] == self.greatest[members[-1]]:
                break
            first = _places(self.least[members], width)
            last = _places(self.greatest[members], width)
            place = first[at - members[0]]
            overlaps = (first <= place) & (place <= last)
            too_wide = members[overlaps & (first < last)]
            members = members[overlaps]
            if len(too_wide):
                return np.array([at]), too_wide
            width /= 2
        return members, members[:0]

    def _around(self, rank: float, counts: Floats, ends: Floats) -> tuple[Ints, Ints]:
        """Return `_interval` for the value of this rank. `ends` are the running totals of the counts."""
        at = min(int(np.searchsorted(ends, rank, side="right")), len(ends) - 1)
        if self.is_exact:
            return np.array([at]), np.zeros(0, np.int64)
        tail = min(rank, ends[-1] - rank)
        return self._interval(counts, at, min(_LARGEST_SHARE * ends[-1], _SHARE_OF_TAIL * tail))

    def _ranked(self, shares: Floats) -> tuple[Floats, Mask]:
        """Return the quantiles, and the bins that are too wide to tell them."""
        counts = self.counts
        ends = np.cumsum(counts)
        filled = self._filled_count
        too_wide = np.zeros(len(counts), bool)

        def value_at(rank: float) -> float:
            members, wide = self._around(rank, counts, ends)
            too_wide[wide] = True
            first, last = members[0], members[-1]
            ranks = ends[first] - counts[first], ends[last] - 1
            return float(np.interp(rank, ranks, (self.least[first], self.greatest[last])))

        def filled_value_at(rank: float) -> float:
            if self.filling is None:
                return value_at(rank)
            # The filled rows push the values above the filling up by their number.
            if_above = value_at(rank - filled) if rank >= filled else -math.inf
            if_below = value_at(rank) if rank < ends[-1] else math.inf
            return min(max(self.filling, if_above), if_below)

        def quantile(rank: float) -> float:
            below = filled_value_at(math.floor(rank))
            return below + (rank - math.floor(rank)) * (filled_value_at(math.ceil(rank)) - below)

        return np.array([quantile(share * (ends[-1] + filled - 1)) for share in shares]), too_wide

    def gaps_at(self, shares: Floats) -> list[tuple[float, float, float]]:
        """Return the gap between two bins that is nearest to each quantile, unless that is the greatest value.

        Each gap is given as a place within it, the value below it and the value above it.
        """
        counts = self.counts
        ends = np.cumsum(counts)
        gaps = []
        for share, quantile in zip(shares, self.quantiles(shares).tolist(), strict=True):
            # A rank that is whole must not be rounded down to the one before.
            rank = math.floor(round(share * (ends[-1] - 1), 6))
            members, _ = self._around(rank, counts, ends)
            first, last = members[0], members[-1]
            is_mixed = self.least[first] < self.greatest[last]
            is_nearer_to_start = rank - (ends[first] - counts[first]) < ends[last] - rank
            below = first - 1 if is_mixed and is_nearer_to_start and first else last
            if below + 1 < len(counts):
                low, high = float(self.greatest[below]), float(self.least[below + 1])
                keeps_quantile = self.is_exact or low <= quantile < high
                place = max(quantile, low) if keeps_quantile else (low + high) / 2
                gaps.append((place, low, high))
        return gaps

    def _within(self, low: float, high: float) -> Mask:
        return (self.greatest >= low) & (self.least <= high)

    def _between(self, low: float, high: float) -> Distribution:
        is_filled_within = self.filling is not None and low <= self.filling <= high
        return replace(self.take(self._within(low, high)), filling=self.filling if is_filled_within else None)

    def quantiles(self, shares: Floats, low: float = -np.inf, high: float = np.inf) -> Floats:
        """Return the quantiles of the values between the bounds."""
        if not self._within(low, high).any():
            return low + shares * (high - low)
        return self._between(low, high)._ranked(shares)[0].clip(low, high)

    def too_wide_for_quantiles(self, shares: Floats, low: float = -np.inf, high: float = np.inf) -> Mask:
        within = self._within(low, high)
        too_wide: Mask = within & ((self.least < low) | (self.greatest > high))
        if within.any():
            too_wide[within] |= self._between(low, high)._ranked(shares)[1]
        return too_wide

    def points(self) -> tuple[Floats, Floats]:
        """Return two points for each bin, which have its mean and variance, and their weights."""
        deviations = np.sqrt(self.variances)
        points = np.concatenate([self.means - deviations, self.means + deviations])
        weights = np.tile(self.counts / 2, 2)
        if self.filling is None or not self.missing:
            return points, weights
        return np.append(points, self.filling), np.append(weights, self._filled_count)
