"""Weighted squared lengths of a design row, which every score is built on."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from subduck.formula.design import Design
from subduck.formula.rows import Rows
from subduck.numerics.arrays import Floats
from subduck.queries.rows import RowSql
from subduck.trees import nodes as sql
from subduck.trees.nodes import Expr


@dataclass(frozen=True)
class RowNorm:
    """The sum over blocks of weight[cell] * (monomial - centre)^2."""

    centres: Floats  # per block
    weights: tuple[Floats, ...]  # per block and cell

    @classmethod
    def of_columns(cls, design: Design, weights: Floats, centres: Floats | None = None) -> RowNorm:
        """From (P,) weights of the design's columns."""
        by_cell = tuple(design.per_cell(block, weights) for block in design.blocks)
        return cls(np.zeros(len(design.blocks)) if centres is None else centres, by_cell)

    @classmethod
    def leverage(cls, design: Design, rows: Rows, weights: Floats) -> RowNorm:
        """A stand-in for leverage: each centred column's share of its weighted sum of squares.

        A reference level has no column but counts like any other, since it may be the rare one.
        """
        centres, by_cell = centres_of(design, rows, weights), []
        for block, centre in zip(design.blocks, centres, strict=True):
            values = rows.values[block.monomial] - centre if centre else rows.values[block.monomial]
            if block.factors:
                cells = design.cells(block.factors, rows.codes)
                squares = np.bincount(cells, weights * values * values, len(block.columns))
            else:
                squares = np.array([(weights * values) @ values])
            varies = squares > max(1e-26 * centre**2 * weights.sum(), 1e-290)
            by_cell.append(np.divide(1, squares, out=np.zeros(len(squares)), where=varies))
        return cls(centres, tuple(by_cell))

    def values(self, design: Design, rows: Rows) -> Floats:
        total: Floats = np.zeros(len(rows))
        for block, centre, weights in zip(design.blocks, self.centres, self.weights, strict=True):
            term = rows.values[block.monomial] - centre
            term *= term
            term *= weights[design.cells(block.factors, rows.codes)] if block.factors else weights[0]
            total += term
        return total

    def sql(self, row: RowSql) -> Expr:
        terms: list[Expr] = []
        alike: dict[float, list[Expr]] = {}
        for block, centre, weights in zip(row.design.blocks, self.centres, self.weights, strict=True):
            value = row.values[block.monomial]
            squared = value and sql.square(sql.sub(value, float(centre)) if centre else value)
            if squared is not None and not block.factors:
                alike.setdefault(float(weights[0]), []).append(squared)
            elif weights.any():
                terms.append(sql.mul(row.by_cell(block.factors, weights), squared))
        # Columns of one weight share its multiplication.
        return sql.add(*terms, *(sql.mul(w if w != 1 else None, sql.add(*group)) for w, group in alike.items() if w))

    def rounded(self, design: Design) -> RowNorm:
        """With similar weights of plain columns made equal, which is cheaper as SQL and costs no accuracy."""
        plain = [at for at, block in enumerate(design.blocks) if block.monomial and not block.factors]
        weights, leader = list(self.weights), 0.0
        for at in sorted(plain, key=lambda at: weights[at][0]):
            leader = leader if weights[at][0] < 1.5 * leader else weights[at][0]
            weights[at] = np.array([leader * 1.2])
        return RowNorm(self.centres, tuple(weights))


def centres_of(design: Design, rows: Rows, weights: Floats) -> Floats:
    """Per block, its monomial's mean; zero where that is small beside the spread, or there is no intercept."""
    shares = weights / weights.sum()
    means = rows.values @ shares
    mean_squares = np.array([(values * shares) @ values for values in rows.values])
    means[means**2 < 0.1 * mean_squares] = means[0] = 0.0
    has_constant = any(block.monomial == 0 for block in design.blocks)
    return np.array([means[block.monomial] * has_constant for block in design.blocks])
