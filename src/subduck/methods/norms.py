"""Weighted squared lengths of a design row, which every score is built on."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from subduck.formula.design import Design
from subduck.formula.rows import Rows
from subduck.numerics.arrays import Cholesky, Floats
from subduck.numerics.basis import Basis
from subduck.numerics.sampling import tamed_sums
from subduck.queries.rows import RowSql
from subduck.trees import nodes as sql
from subduck.trees.nodes import Expr

# A direction is thin if the columns, taken one by one, understate a row's leverage in it by this factor.
_THIN = 30
# Each direction costs the scan as much as a predictor, so any more are mixed into this many.
_MOST_DIRECTIONS = 3


@dataclass(frozen=True)
class RowNorm:
    """A weighted squared length of a design row.

    It is the sum over blocks of weight[cell] * (monomial - centre)^2, and over `directions` of (row . direction)^2.
    """

    centres: Floats  # per block
    weights: tuple[Floats, ...]  # per block and cell
    directions: tuple[Floats, ...] = ()  # each (P,)

    @classmethod
    def of_columns(cls, design: Design, weights: Floats, centres: Floats | None = None) -> RowNorm:
        """Return the norm that gives the design's columns these (P,) weights."""
        by_cell = tuple(design.per_cell(block, weights) for block in design.blocks)
        return cls(np.zeros(len(design.blocks)) if centres is None else centres, by_cell)

    @classmethod
    def leverage(cls, design: Design, rows: Rows, weights: Floats) -> RowNorm:
        """Return a stand-in for leverage: each centred column's share of its weighted sum of squares.

        A reference level has no column but counts like any other, since it may be the rare one.
        """
        centres = centres_of(design, rows, weights)
        by_cell = []
        for block, centre in zip(design.blocks, centres, strict=True):
            values = rows.values[block.monomial] - centre if centre else rows.values[block.monomial]
            cells = design.cells(block.factors, rows.codes) if block.factors else None
            squares = tamed_sums(weights * values * values, cells, len(block.columns))
            varies = squares > max(1e-26 * centre**2 * weights.sum(), 1e-290)
            by_cell.append(np.divide(1, squares, out=np.zeros(len(squares)), where=varies))
        return cls(centres, tuple(by_cell))

    def split(self, design: Design) -> tuple[RowNorm, RowNorm | None]:
        """Return the part of the norm that a row's levels alone decide, and the part that its numbers give.

        The second part is None if there are no numbers.
        """
        pairs = list(zip(design.blocks, self.weights, strict=True))
        levels = tuple(weights * (block.monomial == 0) for block, weights in pairs)
        numbers = tuple(weights * (block.monomial != 0) for block, weights in pairs)
        of_numbers = RowNorm(self.centres, numbers) if any(map(np.any, numbers)) else None
        return RowNorm(self.centres, levels), of_numbers

    def with_thin_directions(self, design: Design, rows: Rows, basis: Basis, weights: Floats) -> RowNorm:
        """Return the norm with the directions added in which it understates a row's leverage.

        A row can be far out in a combination of correlated columns, though it is ordinary in each.
        """
        kept = np.diag(basis.column_gram) > 0
        factor = Cholesky.of(basis.column_gram[np.ix_(kept, kept)])
        if factor is None:
            return self
        # Each direction has a sum of squares of 1 in the sample.
        directions = factor.inverse_root() @ basis.column_transform[:, kept].T
        variances = np.zeros(len(design.names))
        for block, by_cell in zip(design.blocks, self.weights, strict=True):
            if not block.factors and by_cell[0]:
                variances[block.columns[0]] = 1 / (by_cell[0] * weights.sum())
        thin = directions[directions**2 @ variances * len(rows) > _THIN]
        if len(thin) > _MOST_DIRECTIONS:
            thin = np.random.default_rng(0).standard_normal((_MOST_DIRECTIONS, len(thin))) @ thin
        if not len(thin):
            return self
        squares = [tamed_sums(weights * along**2)[0] for along in design.matrix(rows).times(thin)]
        return replace(self, directions=tuple(line / np.sqrt(s) for line, s in zip(thin, squares, strict=True) if s))

    def values(self, design: Design, rows: Rows) -> Floats:
        total: Floats = np.zeros(len(rows))
        for block, centre, weights in zip(design.blocks, self.centres, self.weights, strict=True):
            if weights.any():
                term = rows.values[block.monomial] - centre
                term *= term
                term *= weights[design.cells(block.factors, rows.codes)] if block.factors else weights[0]
                total += term
        if self.directions:
            total += (design.matrix(rows).times(np.array(self.directions)) ** 2).sum(axis=0)
        return total

    def greatest(self, design: Design, bounds: Floats) -> float:
        """Return the norm's greatest value over all rows whose monomials lie within these (monomials, 2) bounds.

        `directions` are not counted.
        """
        listed = zip(design.blocks, self.centres, self.weights, strict=True)
        reaches = ((w.max(), np.abs(bounds[block.monomial] - centre).max()) for block, centre, w in listed if w.any())
        with np.errstate(over="ignore"):
            return float(sum(weight * reach**2 for weight, reach in reaches))

    def sql(self, row: RowSql) -> Expr:
        along = row.steps.numbered("thin_directions", "along", [row.linear(line) for line in self.directions])
        terms = [sql.square(length) for length in along]
        alike: dict[float, list[Expr]] = {}
        for block, centre, weights in zip(row.design.blocks, self.centres, self.weights, strict=True):
            value = row.values[block.monomial]
            squared = None
            if value is not None:
                squared = sql.square(sql.sub(value, float(centre)) if centre else value)
            if squared is not None and not block.factors:
                alike.setdefault(float(weights[0]), []).append(squared)
            elif weights.any():
                terms.append(sql.mul(row.by_cell(block.factors, weights), squared))
        # Columns of one weight share its multiplication.
        for weight, group in alike.items():
            if weight:
                terms.append(sql.mul(weight if weight != 1 else None, sql.add(*group)))
        return sql.add(*terms)

    def rounded(self, design: Design) -> RowNorm:
        """Return the norm with similar weights of plain columns made equal.

        That is cheaper as SQL, and costs no accuracy.
        """
        plain = [at for at, block in enumerate(design.blocks) if block.monomial and not block.factors]
        weights = list(self.weights)
        leader = 0.0
        for at in sorted(plain, key=lambda at: weights[at][0]):
            is_similar = weights[at][0] < 1.5 * leader
            if not is_similar:
                leader = weights[at][0]
            weights[at] = np.array([leader * 1.2])
        return replace(self, weights=tuple(weights))


def centres_of(design: Design, rows: Rows, weights: Floats) -> Floats:
    """Return the mean of each block's monomial.

    A centre is zero where the mean is small beside the spread, or if there is no intercept.
    """
    shares = weights / weights.sum()
    # The values are clipped, since a far row in the sample would drag the mean along.
    low, high = np.quantile(rows.values[:, :: len(rows) // 1_000 + 1], [0.01, 0.99], axis=1)
    means, mean_squares = np.zeros((2, len(rows.values)))
    for at, values in enumerate(rows.values):
        clipped = values.clip(low[at], high[at])
        means[at] = np.clip(clipped @ shares, low[at], high[at])
        mean_squares[at] = (clipped * shares) @ clipped
    means[means**2 < 0.1 * mean_squares] = 0.0
    means[0] = 0.0
    has_constant = any(block.monomial == 0 for block in design.blocks)
    return np.array([means[block.monomial] * has_constant for block in design.blocks])
