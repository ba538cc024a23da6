"""Statements of a fit that absorbs a factor: totals for each level, and sums of columns centred within the levels."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from subduck.formula.design import Block, Design
from subduck.models.base import Model, SqlDerivatives
from subduck.numerics.arrays import Columns, Floats, Ints
from subduck.queries.rows import ETA, RowSql
from subduck.queries.source import Source
from subduck.queries.totals.columns import WorkingColumns
from subduck.queries.totals.outer_products import outer_products_query
from subduck.queries.totals.quantities import CURVED_COLUMNS, Quantity
from subduck.queries.totals.record import Centre, Totals
from subduck.queries.totals.slots import Slots
from subduck.queries.totals.summation import Summation
from subduck.queries.totals.terms import FittedRow
from subduck.trees import nodes as sql
from subduck.trees.nodes import Expr

LEVEL = "level_code"
# Beside its means, a level's lent table has its residual over its curvature.
STEP_BACK = "level_step_back"
# It also has the inverse square root of that curvature.
SCALE = "level_scale"


def mean_name(column: int) -> str:
    return f"level_mean{column + 1}"


@dataclass(frozen=True)
class WithinColumns(WorkingColumns):
    """Each of `combinations` is centred on its level's mean. Any other block has too many columns for that."""

    @classmethod
    def centring(cls, design: Design, centred: Sequence[Block]) -> WithinColumns:
        """Return all of the design's columns, with those of these blocks centred."""
        places = np.sort([column for block in centred for column in block.columns if column >= 0]).astype(np.int64)
        alone = cls.combining(design, np.eye(len(design.names))[places], places)
        uncentred = (block for block in design.blocks if not any(block is chosen for chosen in centred))
        return replace(alone, index=design.index, blocks=(*alone.blocks, *uncentred))

    @classmethod
    def combining(cls, design: Design, combinations: Floats, places: Ints) -> WithinColumns:
        """Return only these (k, P) combinations, centred. Each takes the place of one of the design's columns."""
        index = np.full_like(design.index, -1)
        index[0, places] = np.arange(len(places))
        first = len(design.monomials)
        blocks = tuple(
            Block(factors=(), monomial=first + at, columns=np.array([place]), channels=((0,),))
            for at, place in enumerate(places)
        )
        return cls(design=design, index=index, blocks=blocks, combinations=tuple(combinations))

    @property
    def centred(self) -> Ints:
        """Return the places of the combinations among the design's columns."""
        return np.array([block.columns[0] for block in self.blocks[: len(self.combinations)]], np.int64)

    @property
    def uncentred(self) -> tuple[Block, ...]:
        return self.blocks[len(self.combinations) :]

    def _value(self, row: RowSql, combination: Floats) -> Expr:
        used = np.flatnonzero(combination)
        if len(used) != 1 or combination[used[0]] != 1:
            return row.linear(combination)
        # The combination is one column as it stands, for which a comparison is far quicker than a lookup.
        block = next(block for block in self.design.blocks if used[0] in block.columns)
        is_in_cell = sql.compare(row.cell(block.factors), "=", int(np.argmax(block.columns == used[0])))
        return sql.mul(sql.indicator(is_in_cell) if block.factors else None, row.values[block.monomial])

    def add_uncentred(self, row: RowSql) -> list[Expr]:
        values = [self._value(row, combination) for combination in self.combinations]
        return row.steps.numbered("combined", "combination", values)

    def add_values(self, row: RowSql) -> list[Expr | None]:
        within = [sql.sub(value, sql.name(mean_name(at))) for at, value in enumerate(self.add_uncentred(row))]
        return [*row.values, *row.steps.numbered("centred", "within", within)]


def fitted_row(source: Source, design: Design, model: Model, centre: Centre, *, expected: bool) -> FittedRow:
    """Start a statement over the usable rows, whose effects `source` lends. The design's last factor is absorbed.

    If `expected`, the information stands in for the curvature.
    """
    fitted = FittedRow.usable(source, design, model, centre.coefficients)
    curvature = fitted.derivatives.information if expected else fitted.derivatives.curvature(0, 0)
    assert curvature is not None
    (named,) = fitted.row.steps.add("curvatures", {"row_curvature": curvature})
    return replace(fitted, derivatives=replace(fitted.derivatives, curvature=lambda k, m: named))


def after_level_steps(fitted: FittedRow) -> FittedRow:
    """Return the row with the residual that it would have after its level's own Newton step."""
    derivatives = fitted.derivatives
    left = sql.sub(derivatives.gradient[0], sql.mul(derivatives.curvature(0, 0), sql.name(STEP_BACK)))
    gradient = fitted.row.steps.add("profiled", {"profiled_residual": left})
    return replace(fitted, derivatives=replace(derivatives, gradient=gradient))


def _loss(row: RowSql, derivatives: SqlDerivatives, equations: tuple[int, ...]) -> Expr:
    return sql.mul(row.model.loss_sql([sql.name(ETA)], row.y), row.frequency)


def _scaled_curvature(row: RowSql, derivatives: SqlDerivatives, equations: tuple[int, ...]) -> Expr:
    return sql.mul(derivatives.curvature(0, 0), sql.name(SCALE), row.frequency)


LOSS = Quantity("loss_total", "number", _loss)
_SCALED_COLUMNS = Quantity("scaled_column", "vector", _scaled_curvature)


@dataclass(frozen=True)
class LevelSums:
    """The statement that sums quantities for each absorbed level, over the columns that are to be centred."""

    columns: WithinColumns
    summation: Summation

    @classmethod
    def of(cls, columns: WithinColumns, quantities: Sequence[Quantity]) -> LevelSums:
        centred = WithinColumns.combining(columns.design, np.array(columns.combinations), columns.centred)
        # The rows are not counted. With millions of levels, even a count slows the grouping.
        names = {entry: entry.name for entry in centred.entries(*quantities)}
        return cls(centred, Summation(centred, Slots(columns.design), names))

    @classmethod
    def of_uncentred(cls, columns: WithinColumns) -> LevelSums:
        """Return the statement that sums the curvature times each of the other columns."""
        uncentred = WithinColumns(columns.design, columns.index, columns.uncentred)
        return cls(uncentred, Summation.of_quantities(uncentred, [CURVED_COLUMNS], joint_cells=1))

    def query(self, fitted: FittedRow) -> Expr:
        row = fitted.row
        terms = fitted.add_terms(self.summation.entries_with_terms, [*row.values, *self.columns.add_uncentred(row)])
        return row.steps.finish(self.summation.select(row, "levels", terms, group_by={LEVEL: [row.codes[-1]]}))

    def read(self, result: Columns, centre: Centre) -> Totals:
        return self.summation.read(result, centre, np.arange(len(centre.effects)), np.asarray(result[LEVEL], np.int64))


def between_levels_query(fitted: FittedRow, columns: WorkingColumns) -> Expr:
    """Return the statement for the part of these columns' Hessian that their means within the levels account for."""
    return outer_products_query(fitted, _SCALED_COLUMNS, columns, [fitted.row.codes[-1]])
