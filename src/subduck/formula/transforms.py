"""Calls that learn something from the data: what they all share, and scale, fill and lump.

What a call has learnt is written into it, as in `scale(x, center=1.5, scale=2.0)`. The call is then fixed.
`splines.py`, `polynomials.py` and `bands.py` have the other transforms.
"""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import ClassVar, Self

import numpy as np

from subduck.errors import DataError
from subduck.formula.distribution import Distribution
from subduck.numerics.arrays import Floats, Mask
from subduck.trees import nodes as sql
from subduck.trees.nodes import Expr

OTHER = "other"
# The share of a variance that rounding may have changed.
MOST_ROUNDING = 1e-9


def rounded_total(value: float, unit: float | None = None) -> float:
    """Round away the last digits of a value, in which an engine's sums vary.

    It keeps 13 significant digits of the value, or of `unit` if that is smaller.
    """
    size = min(abs(value), unit or math.inf)
    return round(value, 12 - math.floor(math.log10(size))) if 0 < size < math.inf else value


def _mean(found: Distribution) -> float:
    points, weights = found.points()
    return rounded_total(float(np.average(points, weights=weights)), found.range)


@dataclass(frozen=True)
class Transform(ABC):
    argument: str  # in formula syntax

    @property
    @abstractmethod
    def is_fixed(self) -> bool: ...

    @property
    @abstractmethod
    def code(self) -> str:
        """Return the text of the call, once it is fixed."""


@dataclass(frozen=True)
class Numeric(Transform):
    """A transform that learns from the `Distribution` of a number."""

    needs_moments: ClassVar[bool] = True

    @property
    def needs_bins(self) -> bool:
        return False

    @abstractmethod
    def too_wide(self, found: Distribution) -> Mask:
        """Return the bins that must be split before the transform can learn from them."""

    @abstractmethod
    def fixed(self, found: Distribution) -> Self: ...

    @abstractmethod
    def values(self, x: Floats) -> Floats:
        """Return the (columns, n) values of the transform at x."""


@dataclass(frozen=True)
class Curves(Numeric):
    """A numeric transform with several columns."""

    @property
    @abstractmethod
    def labels(self) -> range: ...

    @abstractmethod
    def sql(self, x: Expr, label: int) -> Expr: ...


@dataclass(frozen=True)
class Scaling(Numeric):
    """A centring and scaling. A centre or spread of None is still to be learnt from the data."""

    centre: float | None
    spread: float | None
    ddof: float = 1.0

    @property
    def is_fixed(self) -> bool:
        return self.centre is not None and self.spread is not None

    @property
    def code(self) -> str:
        return f"scale({self.argument}, center={self.centre!r}, scale={self.spread!r})"

    def too_wide(self, found: Distribution) -> Mask:
        points, weights = found.points()
        squares = weights @ (points - np.average(points, weights=weights)) ** 2
        too_wide: Mask = found.is_mixed & (found.counts * found.rounding > MOST_ROUNDING * squares)
        return too_wide

    def fixed(self, found: Distribution) -> Self:
        points, weights = found.points()
        centre = _mean(found) if self.centre is None else self.centre
        if self.spread is not None:
            return replace(self, centre=centre)
        if weights.sum() <= self.ddof or (self.centre is None and found.least[0] == found.greatest[-1]):
            raise DataError(f"{self.argument} is constant, so it cannot be scaled. Drop the term.")
        spread = math.sqrt(weights @ (points - centre) ** 2 / (weights.sum() - self.ddof))
        return replace(self, centre=centre, spread=rounded_total(spread) or 1.0)

    def values(self, x: Floats) -> Floats:
        return (x[None] - (self.centre or 0.0)) / (self.spread or 1.0)

    def sql(self, x: Expr) -> Expr:
        centred = sql.sub(x, self.centre) if self.centre else x
        return centred if self.spread in (None, 1) else sql.div(centred, self.spread or 1.0)


@dataclass(frozen=True)
class Filling(Numeric):
    """A fill by the mean or the median. Once it is fixed, it is a plain fill by that number."""

    is_median: bool
    value: float | None = None

    @property
    def needs_moments(self) -> bool:  # type: ignore[override]
        return not self.is_median

    @property
    def needs_bins(self) -> bool:
        return self.is_median

    @property
    def is_fixed(self) -> bool:
        return self.value is not None

    @property
    def code(self) -> str:
        return f"fill({self.argument}, {self.value!r})"

    def too_wide(self, found: Distribution) -> Mask:
        return found.too_wide_for_quantiles(np.array([0.5])) if self.is_median else np.zeros(len(found.rows), bool)

    def fixed(self, found: Distribution) -> Self:
        if self.is_median:
            return replace(self, value=float(found.quantiles(np.array([0.5]))[0]))
        return replace(self, value=_mean(found))

    def values(self, x: Floats) -> Floats:
        return np.where(np.isnan(x), self.value or 0.0, x)[None]


@dataclass(frozen=True)
class Lump(Transform):
    """A factor that keeps `count` of its levels, and merges the rest into `OTHER`."""

    count: int
    levels: tuple[str, ...] | tuple[int, ...] | None

    @property
    def is_fixed(self) -> bool:
        return self.levels is not None

    @property
    def code(self) -> str:
        return f"lump({self.argument}, {self.count}, levels={list(self.levels or ())!r})"
