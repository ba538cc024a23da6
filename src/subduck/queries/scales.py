"""The statement that sums each design column and its square."""

from __future__ import annotations

import numpy as np

from subduck.formula.design import Design
from subduck.models.base import Model
from subduck.numerics.arrays import Floats
from subduck.queries.scan_layout import MOST_JOINT_CELLS
from subduck.queries.source import Source
from subduck.queries.totals.columns import WorkingColumns
from subduck.queries.totals.quantities import WEIGHT, Entry, Quantity
from subduck.queries.totals.summation import Summation
from subduck.queries.totals.terms import FittedRow
from subduck.trees import nodes as sql
from subduck.trees.nodes import Expr

SHIFTED = Quantity("shifted", "vector")
SHIFTED_SQUARES = Quantity("shifted_square", "vector")


def scales_summation(design: Design) -> Summation:
    return Summation.of_quantities(WorkingColumns.raw(design), [WEIGHT, SHIFTED, SHIFTED_SQUARES], MOST_JOINT_CELLS)


def scales_query(source: Source, model: Model, summation: Summation, shifts: Floats) -> Expr:
    """Return the statement that sums the usable rows, with each monomial less its shift."""
    design = summation.columns.design
    row = FittedRow.usable(source, design, model, np.zeros(design.index.shape)).row
    differences = [sql.sub(sql.mul(value), float(shift)) for value, shift in zip(row.values, shifts, strict=True)]
    shifted = row.steps.numbered("shifted_values", "less_shift", differences)
    terms = {Entry(WEIGHT): sql.mul(row.frequency)}
    for entry in summation.columns.entries(SHIFTED):
        value = shifted[entry.values[0]]
        terms[entry] = sql.mul(row.frequency, value)
        terms[entry._replace(quantity=SHIFTED_SQUARES)] = sql.mul(row.frequency, value, value)
    return row.steps.finish(summation.select(row, "sums", terms))
