"""A sketch of the Hessian of all rows."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from subduck.formula.design import Design
from subduck.models.base import Model
from subduck.numerics.arrays import Columns, Floats
from subduck.queries.source import ROW_ID, Source
from subduck.queries.totals.columns import WorkingColumns
from subduck.queries.totals.quantities import GRADIENT
from subduck.queries.totals.record import Centre
from subduck.queries.totals.summation import Summation
from subduck.queries.totals.terms import FittedRow
from subduck.trees import nodes as sql
from subduck.trees.nodes import Expr


def sketch_summation(design: Design, buckets: int) -> Summation:
    # A grouping for each set of factors keeps the groups few, since they are the buckets times the cells.
    columns = WorkingColumns.raw(design)
    slots = replace(columns.slots_for([GRADIENT], joint_cells=1), strata=buckets)
    return Summation.of(columns, slots, columns.entries(GRADIENT))


def _add_cholesky_factor(fitted: FittedRow) -> dict[tuple[int, int], Expr]:
    """Add the lower Cholesky factor of the row's curvature, and return its entries by their row and column."""
    steps = fitted.row.steps
    derivatives = fitted.derivatives
    equations = fitted.row.design.equations
    factor: dict[tuple[int, int], Expr] = {}
    for k in range(equations):

        def left_over(m: int, k: int = k) -> Expr:
            explained = sql.add(*(sql.mul(factor[k, j], factor[m, j]) for j in range(k)))
            return sql.sub(derivatives.curvature(k, m) or 0.0, explained)

        pivot = sql.call("SQRT", sql.greatest(left_over(k), 1e-12))
        (factor[k, k],) = steps.add(f"cholesky_pivot_{k}", {f"root_{k}_{k}": pivot})
        below = {f"root_{m}_{k}": sql.div(left_over(m), factor[k, k]) for m in range(k + 1, equations)}
        for m, value in enumerate(steps.add(f"cholesky_column_{k}", below), k + 1):
            factor[m, k] = value
    return factor


def sketch_query(
    source: Source, model: Model, coefficients: Floats, summation: Summation, seeds: Sequence[int]
) -> Expr:
    """Fold the rows into buckets with random signs, such that the buckets' outer products estimate the Hessian.

    A row's multipliers are L s, with L the Cholesky factor of its curvature and s a vector of signs.
    """
    design = summation.columns.design
    fitted = FittedRow.usable(source, design, model, coefficients)
    row = fitted.row
    derivatives = fitted.derivatives
    steps = row.steps
    draws = [source.dialect.uniform(sql.name(ROW_ID), seed) for seed in seeds]
    bucket = sql.cast(sql.call("FLOOR", sql.mul(draws[0], float(summation.slots.strata))), "BIGINT")
    signs = {
        f"sign_{k}": sql.case((sql.compare(draw, "<", 0.5), 1.0), default=-1.0) for k, draw in enumerate(draws[1:])
    }
    bucket, *sign = steps.add("buckets", {"bucket": bucket, **signs})
    factor = _add_cholesky_factor(fitted)
    # The multipliers are summed in place of the gradient, and so get multiplied by the frequency. They need only its
    # square root, so they are first divided by that.
    per_root = None if row.frequency is None else sql.div(1.0, sql.call("SQRT", row.frequency))
    mixed = [sql.add(*(sql.mul(factor[k, j], sign[j]) for j in range(k + 1))) for k in range(design.equations)]
    folding = FittedRow(row, replace(derivatives, gradient=[sql.mul(value, per_root) for value in mixed]))
    terms = folding.add_terms(summation.entries_with_terms, row.values)
    return steps.finish(summation.select(row, "folded", terms, stratum=bucket))


def read_sketch(result: Columns, summation: Summation, coefficients: Floats) -> Floats:
    """Return the (buckets, d) folded rows."""
    slots = summation.slots
    totals = summation.read(result, Centre(coefficients), np.arange(slots.strata), slots.strata_of(result))
    return totals.by_key[GRADIENT]
