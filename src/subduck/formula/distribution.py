"""How a number is spread over the table, as far as knots and scalings need to know."""

from __future__ import annotations

import math
from dataclasses import dataclass, fields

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
        )

    @property
    def counts(self) -> Floats:
        """Return the number of observations in each bin.

        Weights that are mostly fractions do not count observations, so they are scaled up.
        """
        total = self.weights.sum()
        return self.weights * max(self.rows.sum() / total, 1) if total else self.weights

    @property
    def range(self) -> float:
        return float(self.greatest[-1] - self.least[0])

    @property
    def is_mixed(self) -> Mask:
        """Return which bins hold more than one value."""
        return self.least < self.greatest

    def _arrays(self) -> dict[str, Floats]:
        return {field.name: getattr(self, field.name) for field in fields(self) if field.name != "is_exact"}

    def take(self, bins: Ints | Mask) -> Distribution:
        return Distribution(**{name: array[bins] for name, array in self._arrays().items()}, is_exact=self.is_exact)

    def with_split(self, bins: Mask, finer: Distribution) -> Distribution:
        """Return the distribution with these bins replaced by the finer ones."""
        kept = self.take(~bins)._arrays()
        joined = {name: np.concatenate([kept[name], array]) for name, array in finer._arrays().items()}
        return Distribution(**joined, is_exact=False).take(np.argsort(joined["least"]))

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

    def _ranked(self, shares: Floats) -> tuple[Floats, Mask]:
        """Return the quantiles, and the bins that are too wide to tell them."""
        counts = self.counts
        ends = np.cumsum(counts)
        too_wide = np.zeros(len(counts), bool)

        def value_at(rank: float) -> float:
            at = min(int(np.searchsorted(ends, rank, side="right")), len(ends) - 1)
            if self.is_exact:
                return float(self.least[at])
            tail = min(rank, ends[-1] - rank)
            members, wide = self._interval(counts, at, min(_LARGEST_SHARE * ends[-1], _SHARE_OF_TAIL * tail))
            too_wide[wide] = True
            first, last = members[0], members[-1]
            ranks = ends[first] - counts[first], ends[last] - 1
            return float(np.interp(rank, ranks, (self.least[first], self.greatest[last])))

        def quantile(rank: float) -> float:
            below = value_at(math.floor(rank))
            return below + (rank - math.floor(rank)) * (value_at(math.ceil(rank)) - below)

        return np.array([quantile(share * (ends[-1] - 1)) for share in shares]), too_wide

    def _within(self, low: float, high: float) -> Mask:
        return (self.greatest >= low) & (self.least <= high)

    def quantiles(self, shares: Floats, low: float = -np.inf, high: float = np.inf) -> Floats:
        """Return the quantiles of the values between the bounds."""
        within = self._within(low, high)
        if not within.any():
            return low + shares * (high - low)
        return self.take(within)._ranked(shares)[0].clip(low, high)

    def too_wide_for_quantiles(self, shares: Floats, low: float = -np.inf, high: float = np.inf) -> Mask:
        within = self._within(low, high)
        too_wide: Mask = within & ((self.least < low) | (self.greatest > high))
        if within.any():
            too_wide[within] |= self.take(within)._ranked(shares)[1]
        return too_wide

    def points(self) -> tuple[Floats, Floats]:
        """Return two points for each bin, which have its mean and variance, and their weights."""
        deviations = np.sqrt(self.variances)
        return np.concatenate([self.means - deviations, self.means + deviations]), np.tile(self.counts / 2, 2)
