"""The statement that sums the gradient at several centres in one pass."""

from __future__ import annotations

from subduck.models.base import Model
from subduck.numerics.arrays import Floats
from subduck.queries.problems import add_row_key
from subduck.queries.rows import read_rows
from subduck.queries.scan_layout import MOST_JOINT_CELLS
from subduck.queries.source import Source
from subduck.queries.totals.columns import WorkingColumns
from subduck.queries.totals.quantities import GRADIENT
from subduck.queries.totals.summation import Summation
from subduck.queries.totals.terms import FittedRow
from subduck.trees import nodes as sql
from subduck.trees.nodes import Expr

ANCHOR = "anchor"


def anchors_summation(columns: WorkingColumns) -> Summation:
    return Summation.of_quantities(columns, [GRADIENT], MOST_JOINT_CELLS)


def anchors_query(source: Source, model: Model, summation: Summation, centres: Floats) -> Expr:
    """Return the statement that repeats each row for each of these (anchors, P) coefficients of one equation."""
    row = read_rows(source, summation.columns.design, model)
    steps = row.steps
    steps.keep("usable_rows", sql.compare(add_row_key(row), ">=", 0))
    offset = [] if row.offset is None else [row.offset]
    predictors = steps.numbered("at_anchors", "at_anchor", [sql.add(row.linear(centre), *offset) for centre in centres])
    values = summation.columns.add_values(row)
    join, number = sql.each_of("anchor_number", len(centres))
    anchor, eta = steps.add("anchored", {ANCHOR: number, "anchored_eta": sql.by_code(number, predictors)}, joins=[join])
    terms = FittedRow(row, row.derivatives([eta])).add_terms(summation.entries_with_terms, values)
    return steps.finish(summation.select(row, "sums", terms, group_by={ANCHOR: [anchor]}))
