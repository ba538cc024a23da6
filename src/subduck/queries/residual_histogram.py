"""The statement that sums the rows' weights in narrow bins of their residuals."""

from __future__ import annotations

from subduck.queries.grouping import finish_grouped
from subduck.queries.rows import ETA, FREQUENCY
from subduck.queries.totals.terms import FittedRow
from subduck.trees import nodes as sql
from subduck.trees.nodes import Expr

BIN = "bin"


def residual_histogram_query(fitted: FittedRow, least: float, width: float, bins: int) -> Expr:
    """Return the statement whose bins are numbered from 0 at `least`. The bins -1 and `bins` have all rows beyond."""
    row = fitted.row
    above_least = sql.sub(sql.sub(row.y, sql.name(ETA)), least)
    held = sql.greatest(sql.least(above_least, (bins + 0.5) * width), -0.5 * width)
    (number,) = row.steps.add("binned", {BIN: sql.cast(sql.call("FLOOR", sql.div(held, width)), "INT")})
    return finish_grouped(row.steps, [number], {FREQUENCY: sql.total(sql.mul(row.frequency))})
