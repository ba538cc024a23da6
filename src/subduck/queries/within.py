"""Statements of a fit that absorbs a factor: totals for each level, and sums of columns centred within the levels."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from subduck.formula.design import Block, Design
from subduck.models.base import SqlDerivatives
from subduck.models.one_equation import OneEquationModel
from subduck.models.rowwise import Symbol, tree_of
from subduck.numerics.arrays import Floats, Ints
from subduck.queries.checksum import checksum_total
from subduck.queries.cluster_meat import outer_products_of
from subduck.queries.moments import WorkingColumns, usable_rows
from subduck.queries.rows import RowSql
from subduck.queries.source import Source
from subduck.trees import nodes as sql
from subduck.trees.nodes import Expr

# Of the totals for each level.
LEVEL, RESIDUAL, CURVATURE, LOSS = "level_code", "residual_total", "curvature_total", "loss_total"
# Of the lent table, beside the means: a level's residual over its curvature, and one over the root of its curvature.
PULL, SCALE = "level_pull", "level_scale"


def mean_name(column: int) -> str:
    return f"level_mean{column + 1}"


def gradient_name(column: int) -> str:
    return f"gradient{column + 1}"


@dataclass(frozen=True)
class WithinColumns(WorkingColumns):
    """Each of `combinations` is centred on its level's mean. Any other block has too many columns for that."""

    @classmethod
    def centring(cls, design: Design, centred: Sequence[Block]) -> WithinColumns:
        """All of the design's columns."""
        places = np.sort([column for block in centred for column in block.columns if column >= 0]).astype(np.int64)
        alone = cls.combining(design, np.eye(len(design.names))[places], places)
        uncentred = (block for block in design.blocks if not any(block is own for own in centred))
        return replace(alone, index=design.index, blocks=(*alone.blocks, *uncentred))

    @classmethod
    def combining(cls, design: Design, combinations: Floats, places: Ints) -> WithinColumns:
        """Only these (k, P) combinations. Each takes the place of one of the design's columns."""
        index = np.full_like(design.index, -1)
        index[0, places] = np.arange(len(places))
        first = len(design.monomials)
        blocks = tuple(Block((), first + at, np.array([place]), ((0,),)) for at, place in enumerate(places))
        return cls(design, index, blocks, tuple(combinations))

    @property
    def centred(self) -> Ints:
        """The combinations' places."""
        return np.array([block.columns[0] for block in self.blocks[: len(self.combinations)]], np.int64)

    @property
    def uncentred(self) -> tuple[Block, ...]:
        return self.blocks[len(self.combinations) :]

    def _value(self, row: RowSql, combination: Floats) -> Expr:
        used = np.flatnonzero(combination)
        if len(used) != 1 or combination[used[0]] != 1:
            return row.linear(combination)
        # One column as it stands, for which a comparison is far quicker than a lookup.
        block = next(block for block in self.design.blocks if used[0] in block.columns)
        is_in_cell = sql.compare(row.cell(block.factors), "=", int(np.argmax(block.columns == used[0])))
        return sql.mul(sql.indicator(is_in_cell) if block.factors else None, row.values[block.monomial])

    def add_uncentred(self, row: RowSql) -> list[Expr]:
        return row.steps.numbered("combined", "combination", [self._value(row, own) for own in self.combinations])

    def add_values(self, row: RowSql) -> list[Expr | None]:
        within = [sql.sub(value, sql.name(mean_name(at))) for at, value in enumerate(self.add_uncentred(row))]
        return [*row.values, *row.steps.numbered("centred", "within", within)]


@dataclass(frozen=True)
class FittedRows:
    """The usable rows under some coefficients. The design's last factor is the absorbed one."""

    row: RowSql
    derivatives: SqlDerivatives

    @classmethod
    def read(
        cls, source: Source, design: Design, model: OneEquationModel, coefficients: Floats, *, expected: bool
    ) -> FittedRows:
        """If `expected`, the information stands in for the curvature."""
        row, derivatives = usable_rows(source, design, model, coefficients[None])
        curvature = derivatives.information if expected else derivatives.curvature(0, 0)
        assert curvature is not None
        (named,) = row.steps.add("curvatures", {"row_curvature": curvature})
        return cls(row, replace(derivatives, curvature=lambda k, m: named))

    @property
    def _curvature(self) -> Expr | None:
        return self.derivatives.curvature(0, 0)

    def profiled(self) -> FittedRows:
        """With the residuals that the rows would have after each level's own Newton step."""
        left = sql.sub(self.derivatives.gradient[0], sql.mul(self._curvature, sql.name(PULL)))
        gradient = self.row.steps.add("profiled", {"profiled_residual": left})
        return replace(self, derivatives=replace(self.derivatives, gradient=gradient))

    def level_totals(self, columns: WithinColumns, *, with_gradient: bool, with_loss: bool) -> Expr:
        row, steps, values = self.row, self.row.steps, columns.add_uncentred(self.row)
        weighted = {"level_residual": self.derivatives.gradient[0], "level_curvature": self._curvature}
        residual, curvature = steps.add("weighted", {name: sql.mul(v, row.frequency) for name, v in weighted.items()})
        terms = {RESIDUAL: residual, CURVATURE: curvature}
        terms |= {mean_name(at): sql.mul(curvature, value) for at, value in enumerate(values)}
        if with_gradient:
            terms |= {gradient_name(at): sql.mul(residual, value) for at, value in enumerate(values)}
        if with_loss:
            assert isinstance(row.model, OneEquationModel)
            loss = row.model.row_loss(Symbol(sql.name("eta")), Symbol(row.y))
            terms[LOSS] = sql.mul(tree_of(loss), row.frequency)
        totals = {name: sql.total(term) for name, term in terms.items()} | checksum_total(steps)
        selected = [sql.alias(row.codes[-1], LEVEL), *(sql.alias(total, name) for name, total in totals.items())]
        return steps.finish(sql.select(selected, steps.last_for_grouping(), group=[row.codes[-1]]))

    def between_levels(self, columns: WorkingColumns) -> Expr:
        """The part of these columns' Hessian that their means within the levels account for."""
        multiplier = sql.mul(self._curvature, sql.name(SCALE))
        return outer_products_of(self.row, [multiplier], columns, [self.row.codes[-1]])
