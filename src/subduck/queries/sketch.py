"""A sketch of the Hessian of all rows."""

from __future__ import annotations

from collections.abc import Sequence

from sqlglot import exp

from subduck.formula.design import Design
from subduck.models.base import Model
from subduck.numerics.arrays import Floats
from subduck.queries.moments import usable_rows
from subduck.queries.source import ROW_ID, Source
from subduck.queries.totals import Layout
from subduck.trees import nodes as sql
from subduck.trees.nodes import Expr


def sketch_layout(design: Design, buckets: int) -> Layout:
    # A part per set of factors keeps the groups few: they are buckets times cells.
    return Layout(design, True, buckets, joint_cells=1)


def sketch_query(source: Source, model: Model, coefficients: Floats, layout: Layout, seeds: Sequence[int]) -> Expr:
    """Rows folded into buckets with random signs, such that the buckets' outer products estimate the Hessian.

    A row's multipliers are L s, with L the Cholesky factor of its curvature and s a vector of signs.
    """
    design = layout.design
    row, derivatives = usable_rows(source, design, model, coefficients)
    steps, draws = row.steps, [source.dialect.uniform(sql.name(ROW_ID), seed) for seed in seeds]
    bucket = sql.cast(sql.call("FLOOR", sql.mul(draws[0], float(layout.strata))), "BIGINT")
    signs = {
        f"sign_{k}": sql.case((sql.compare(draw, "<", 0.5), 1.0), default=-1.0) for k, draw in enumerate(draws[1:])
    }
    bucket, *sign = steps.add("buckets", {"bucket": bucket, **signs})
    factor: dict[tuple[int, int], Expr] = {}
    for k in range(design.equations):

        def left_over(m: int, k: int = k) -> Expr:
            explained = sql.add(*(sql.mul(factor[k, j], factor[m, j]) for j in range(k)))
            return sql.sub(derivatives.curvature(k, m) or 0.0, explained)

        pivot = sql.call("SQRT", sql.greatest(left_over(k), 1e-12))
        (factor[k, k],) = steps.add(f"cholesky_pivot_{k}", {f"root_{k}_{k}": pivot})
        below = {f"root_{m}_{k}": sql.div(left_over(m), factor[k, k]) for m in range(k + 1, design.equations)}
        for m, value in enumerate(steps.add(f"cholesky_column_{k}", below), k + 1):
            factor[m, k] = value
    # `gather` multiplies by the frequency, where its root is needed.
    per_root = row.frequency and sql.div(1.0, sql.call("SQRT", row.frequency))
    mixed = [sql.add(*(sql.mul(factor[k, j], sign[j]) for j in range(k + 1))) for k in range(design.equations)]
    layout.gather(
        row,
        "folded",
        picked=exp.false(),
        multipliers=[sql.mul(value, per_root) for value in mixed],
        columns=layout.row_columns(row),
        stratum=bucket,
        aggregates={},
    )
    return steps.finish(sql.select([exp.Star()], steps.last))
