"""bs and ns: splines that hold their boundary value beyond their bounds, or go on as a straight line."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any, ClassVar, Self

import numpy as np

from subduck.errors import DataError, DataWarning, warn
from subduck.formula.distribution import Distribution
from subduck.formula.spline_basis import polynomial_sql, spline_sql, spline_values
from subduck.formula.spline_steps import SplineSql, add_spline
from subduck.formula.transforms import Curves
from subduck.numerics.arrays import Floats, Mask
from subduck.trees import nodes as sql
from subduck.trees.nodes import Expr
from subduck.trees.steps import Steps


@dataclass(frozen=True)
class Spline(Curves):
    degree: int
    has_intercept: bool
    count: int  # of the knots
    knots: tuple[float, ...] | None
    low: float | None
    high: float | None
    may_clip: bool  # rows beyond its bounds are expected

    needs_moments = False
    is_held: ClassVar[bool] = True  # at its boundary value, beyond its bounds

    @property
    def is_fixed(self) -> bool:
        return self.may_clip and None not in (self.knots, self.low, self.high)

    @property
    def needs_bins(self) -> bool:
        return self.knots is None

    @property
    def breaks(self) -> tuple[float, ...]:
        assert self.low is not None and self.high is not None
        return self.low, *(self.knots or ()), self.high

    @property
    def code(self) -> str:
        intercept = "include_intercept=True, " if self.has_intercept else ""
        return (
            f"bs({self.argument}, knots={list(self.knots or ())!r}, degree={self.degree}, "
            f"{intercept}lower_bound={self.low!r}, upper_bound={self.high!r}, "
            "extrapolation='clip')"
        )

    @property
    def labels(self) -> range:
        return range(0 if self.has_intercept else 1, self.count + self.degree + 1)

    def checked(self) -> Self:
        if self.low is None or self.high is None:
            return self
        if not (self.low < self.high and all(self.low < knot < self.high for knot in self.knots or ())):
            raise DataError(
                f"The spline of {self.argument} runs from {self.low:g} to {self.high:g}, and needs room between those "
                "for all its knots. Move the knots, give lower_bound= and upper_bound=, or drop the term."
            )
        return self

    @property
    def _knot_shares(self) -> Floats:
        return np.linspace(0, 1, self.count + 2)[1:-1]

    def too_wide(self, found: Distribution) -> Mask:
        if self.knots is not None:
            return np.zeros(len(found.rows), bool)
        low = -np.inf if self.low is None else self.low
        high = np.inf if self.high is None else self.high
        return found.too_wide_for_quantiles(self._knot_shares, low, high)

    def fixed(self, found: Distribution) -> Self:
        least, greatest = float(found.least[0]), float(found.greatest[-1])
        low = least if self.low is None else self.low
        high = greatest if self.high is None else self.high
        spline = replace(self, low=low, high=high, may_clip=True).checked()
        if not self.may_clip and (least < low or greatest > high):
            warn(
                f"{self.argument} runs from {least:g} to {greatest:g}, and its spline holds the boundary value outside "
                f"{low:g} to {high:g}. Widen its bounds, or accept that with extrapolation='clip'.",
                DataWarning,
            )
        if self.knots is not None:
            return spline
        quantiles = found.quantiles(self._knot_shares, low, high).tolist()
        knots = tuple(sorted({knot for knot in quantiles if low < knot < high}))
        if len(knots) < self.count:
            warn(
                f"So many rows share a value of {self.argument} that its spline has {len(knots)} distinct knots, not "
                f"{self.count}, and as many fewer columns. Lower df, or give knots=.",
                DataWarning,
            )
        return replace(spline, knots=knots, count=len(knots))

    def values(self, x: Floats) -> Floats:
        return spline_values(self.breaks, self.degree, x)[self.labels.start :]

    def sql(self, x: Expr, label: int) -> Expr:
        return self.curve_sql(x, {label: 1.0})

    def _multiples(self, coefficients: Mapping[int, float]) -> Floats:
        return np.array([coefficients.get(label, 0.0) for label in range(self.labels.stop)])

    def curve_sql(self, x: Expr, coefficients: Mapping[int, float]) -> Expr:
        """Return the total of its columns times these coefficients, in SQL that is about as long as one column's."""
        return spline_sql(self.breaks, self.degree, self._multiples(coefficients), x)

    def add_steps(self, steps: Steps, name: str, x: Expr) -> SplineSql:
        """Add the steps that give all its functions at once, and return them by their labels."""
        return add_spline(steps, name, self.breaks, self.degree, x)


@lru_cache(maxsize=64)
def _cardinal_basis(breaks: tuple[float, ...]) -> Any:
    """Return the natural splines that are each 1 at one break and 0 at the others, as sums of B-splines."""
    from scipy.interpolate import make_interp_spline

    return make_interp_spline(breaks, np.eye(len(breaks)), k=3, bc_type="natural")


@dataclass(frozen=True)
class NaturalSpline(Spline):
    """A cubic spline that is a straight line beyond its bounds.

    Each coefficient is the height of the curve at a knot or the upper bound, above that at the lower bound.
    """

    is_held = False

    @property
    def code(self) -> str:
        knots = list(self.knots or ())
        return f"ns({self.argument}, knots={knots!r}, lower_bound={self.low!r}, upper_bound={self.high!r})"

    @property
    def is_fixed(self) -> bool:
        return None not in (self.knots, self.low, self.high)

    @property
    def labels(self) -> range:
        return range(1, self.count + 2)

    def values(self, x: Floats) -> Floats:
        basis = _cardinal_basis(self.breaks)
        held = x.clip(self.breaks[0], self.breaks[-1])
        values: Floats = basis(held).T + basis(held, 1).T * (x - held)
        return values[1:]

    def curve_sql(self, x: Expr, coefficients: Mapping[int, float]) -> Expr:
        breaks = self.breaks
        heights = self._multiples(coefficients)
        basis = _cardinal_basis(breaks)
        series = np.array([basis(breaks, order) @ heights / math.factorial(order) for order in range(4)]).T
        series[:, 0] = heights
        pieces = [polynomial_sql(series[0, :2].tolist(), x, breaks[0])]
        pieces += [
            polynomial_sql(taylor, x, start) for taylor, start in zip(series.tolist(), breaks[:-1], strict=False)
        ]
        branches = [(sql.compare(x, "<", end), piece) for end, piece in zip(breaks, pieces, strict=True)]
        return sql.case(*branches, default=polynomial_sql(series[-1, :2].tolist(), x, breaks[-1]))

    def add_steps(self, steps: Steps, name: str, x: Expr) -> SplineSql:
        low, high = self.breaks[0], self.breaks[-1]
        basis = _cardinal_basis(self.breaks)
        held = add_spline(steps, name, self.breaks, 3, x)
        beyond = [sql.least(sql.sub(x, low), 0.0), sql.greatest(sql.sub(x, high), 0.0)]
        parts = steps.numbered(f"{name}_parts", f"{name}_part", [*held.values, *beyond])
        multiples = np.vstack([basis.c, basis([low, high], 1)])
        return SplineSql([sql.add(*map(sql.mul, column, parts)) for column in multiples.T.tolist()])
