"""The exposure of the rows in each cell of each of a design's blocks, base levels included."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from subduck.caching import cached_property
from subduck.formula.design import Design
from subduck.models.base import Model
from subduck.numerics.arrays import Columns, Floats
from subduck.queries.evaluation import exposure_of
from subduck.queries.problems import add_unusable_flag
from subduck.queries.rows import read_rows
from subduck.queries.source import Source
from subduck.queries.totals.columns import WorkingColumns
from subduck.queries.totals.quantities import WEIGHT, Entry
from subduck.queries.totals.summation import Summation
from subduck.trees import nodes as sql
from subduck.trees.nodes import Expr

_JOINT_CELLS = 50_000


@dataclass(frozen=True)
class Exposures:
    design: Design
    model: Model

    @cached_property
    def _summation(self) -> Summation:
        return Summation.of_quantities(WorkingColumns.raw(self.design), [WEIGHT], _JOINT_CELLS)

    def query(self, source: Source) -> Expr:
        row = read_rows(source, self.design, self.model, labelled=False, weighted=True)
        is_apart, aggregates = add_unusable_flag(row)
        terms = {Entry(WEIGHT): sql.mul(row.frequency, exposure_of(row.model, row.offset))}
        return row.steps.finish(self._summation.select(row, "cells", terms, is_apart=is_apart, aggregates=aggregates))

    def rows_by_problem(self, result: Columns) -> Columns:
        return self._summation.slots.rows_by_problem(result)

    def read(self, result: Columns) -> list[Floats]:
        slots = self._summation.slots
        totals = []
        for block in self.design.blocks:
            grouping = slots.holding(block.factors)
            rows = slots.rows_of(result, grouping)
            cells = self.design.cells(block.factors, slots.codes_of(result, rows, grouping, 0))
            weights = np.asarray(result[Entry(WEIGHT).name][rows], float)
            totals.append(np.bincount(cells, weights, len(block.columns)).astype(float))
        return totals
