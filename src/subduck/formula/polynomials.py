"""poly: the powers of a number, or orthonormal polynomials in it."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from subduck import limits
from subduck.errors import DataError, DataWarning, warn
from subduck.formula.distribution import Distribution
from subduck.formula.transforms import MOST_ROUNDING, Curves, rounded_total
from subduck.numerics.arrays import Floats, Mask
from subduck.trees import nodes as sql
from subduck.trees.nodes import Expr

# The share of a polynomial's squares that may lie within bins. Its error is about the square of this.
_MOST_HIDDEN = 1e-3
# Columns that are further than this from orthonormal get a warning.
_MOST_SKEW = 1e-2


@dataclass(frozen=True)
class Polynomial(Curves):
    """Plain powers, or polynomials that are orthonormal over the rows, given by their three-term recurrence."""

    degree: int
    is_raw: bool
    alpha: tuple[float, ...] | None
    norms: tuple[float, ...] | None  # the lengths of the monic polynomials, from the constant on

    @property
    def is_fixed(self) -> bool:
        return self.is_raw or self.alpha is not None

    @property
    def needs_bins(self) -> bool:
        return True

    @property
    def code(self) -> str:
        state = "raw=True" if self.is_raw else f"alpha={list(self.alpha or ())!r}, norms={list(self.norms or ())!r}"
        return f"poly({self.argument}, {self.degree}, {state})"

    @property
    def labels(self) -> range:
        return range(self.degree) if self.is_raw else range(1, self.degree + 1)

    def too_wide(self, found: Distribution) -> Mask:
        """Return the bins that must be split because some polynomial is too far from a line within them.

        A bin stands for its rows by their mean and variance alone, so each polynomial must be near a line in it.
        """
        if len(np.unique(found.points()[0])) <= self.degree:
            return found.is_mixed
        learnt = self._learnt(found)
        rises = learnt.values(found.greatest) - learnt.values(found.least)
        # The share of a polynomial's squares that each bin would hide, were its rows evenly spread.
        hidden = (found.counts * rises**2 / 12).max(axis=0)
        too_wide: Mask = (hidden.sum() > _MOST_HIDDEN) & (hidden > hidden.sum() / (4 * found.is_mixed.sum() + 1))
        return too_wide

    def fixed(self, found: Distribution) -> Self:
        if len(np.unique([found.least, found.greatest])) <= self.degree:
            raise DataError(f"{self.argument} has too few values for a polynomial of degree {self.degree}. Lower it.")
        learnt = self._learnt(found)
        assert learnt.alpha is not None and learnt.norms is not None
        alpha = tuple(rounded_total(value, found.range) for value in learnt.alpha)
        rounded = replace(self, alpha=alpha, norms=tuple(map(rounded_total, learnt.norms)))
        if rounded._error(found) < MOST_ROUNDING:
            return rounded
        # A few far values put a root so near them that every digit counts.
        if learnt._error(found) > _MOST_SKEW:
            warn(
                f"{self.argument} has values so far from the rest that rounding keeps its polynomials from being "
                "orthonormal. Do not test them one by one. Look for a number that stands for a missing value.",
                DataWarning,
            )
        return learnt

    def _learnt(self, found: Distribution) -> Self:
        """Return the transform with the recurrence that these bins give, to every digit."""
        if not abs(self.degree * math.log10(found.range)) < math.log10(limits.MAGNITUDE):
            raise DataError(
                f"{self.argument} has a range of {found.range:.1e}, whose power {self.degree} is beyond the limit on "
                f"magnitudes. The term poly(({self.argument}) / {found.range:.0e}, {self.degree}) has the same columns."
            )
        x, weights = found.points()
        alpha: list[float] = []
        norms = [math.sqrt(weights.sum())]
        previous = 0 * x
        latest = np.ones(len(x))
        for _ in range(self.degree):
            alpha.append(float(np.average(x, weights=weights * latest**2)))
            beta = (norms[-1] / norms[-2]) ** 2 if len(norms) > 1 else 0.0
            previous, latest = latest, (x - alpha[-1]) * latest - beta * previous
            norms.append(math.sqrt(weights @ latest**2))
        return replace(self, alpha=tuple(alpha), norms=tuple(norms))

    def _error(self, found: Distribution) -> float:
        """Return how far its columns are from orthonormal over these bins."""
        x, weights = found.points()
        columns = self.values(x)
        return float(np.abs((columns * weights) @ columns.T - np.eye(self.degree)).max())

    def _factored(self, label: int) -> tuple[float, list[float]]:
        """Return the multiplier and the roots of one column's polynomial.

        Unlike the recurrence, this form names x only once for each degree.
        """
        if self.alpha is None or self.norms is None:
            return 1.0, [0.0] * (label + 1)
        jacobi = np.diag(self.alpha[:label]) + np.diag(np.divide(self.norms[1:label], self.norms[: label - 1]), -1)
        return 1 / self.norms[label], np.linalg.eigvalsh(jacobi).tolist()

    def values(self, x: Floats) -> Floats:
        factored = map(self._factored, self.labels)
        return np.array([scale * np.prod([x - root for root in roots], axis=0) for scale, roots in factored])

    def sql(self, x: Expr, label: int) -> Expr:
        scale, roots = self._factored(label)
        return sql.mul(None if self.is_raw else scale, *(sql.sub(x, root) if root else x for root in roots))
