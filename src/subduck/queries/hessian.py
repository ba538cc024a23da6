"""Statements for the Hessian of all rows, and for a sketch of it."""

from __future__ import annotations

import itertools
from collections.abc import Sequence

import numpy as np
from sqlglot import exp

from subduck.formula.design import Design
from subduck.models.base import Model, SqlDerivatives
from subduck.numerics.arrays import Columns, Floats
from subduck.numerics.basis import add_gram
from subduck.queries.problems import add_row_key
from subduck.queries.rows import ROWS, RowSql, code_names, read_rows
from subduck.queries.source import ROW_ID, Source
from subduck.queries.totals import Layout
from subduck.trees import nodes as sql
from subduck.trees.nodes import Expr

# Two equations and two monomials.
Entry = tuple[int, int, int, int]


def _usable_rows(source: Source, design: Design, model: Model, coefficients: Floats) -> tuple[RowSql, SqlDerivatives]:
    row = read_rows(source, design, model)
    eta = row.predictors(coefficients)
    row.steps.keep("usable_rows", sql.compare(add_row_key(row, eta[0]), ">=", 0))
    return row, row.derivatives(eta)


def hessian_entries(design: Design) -> list[Entry]:
    """The distinct sums that make up the Hessian."""
    used = [{b.monomial for b in design.blocks for c in b.channels if k in c} for k in range(design.equations)]
    pairs = itertools.combinations_with_replacement(range(design.equations), 2)
    return sorted({(k, m, min(a, b), max(a, b)) for k, m in pairs for a in used[k] for b in used[m]})


def hessian_query(source: Source, design: Design, model: Model, coefficients: Floats, entries: Sequence[Entry]) -> Expr:
    """Some entries' sums within each joint cell of the factors."""
    row, derivatives = _usable_rows(source, design, model, coefficients)
    curvatures = {(k, m): derivatives.curvature(k, m) for k, m, _, _ in entries}
    named = {f"curvature_{k}_{m}": sql.mul(value, row.frequency) for (k, m), value in curvatures.items() if value}
    row.steps.add("curvatures", named)
    sums = [
        sql.alias(
            sql.total(sql.mul(sql.name(f"curvature_{k}_{m}"), row.values[a], row.values[b])), f"h_{k}_{m}_{a}_{b}"
        )
        for k, m, a, b in entries
        if curvatures[k, m] is not None
    ]
    selected = [*row.codes, sql.alias(sql.count_rows(), ROWS), *sums]
    return row.steps.finish(sql.select(selected, row.steps.last_for_grouping(), group=row.codes))


def decode_hessian(result: Columns, design: Design) -> Floats:
    """The part of the (d, d) raw Hessian that one result holds."""
    count, width = len(result[ROWS]), len(design.names)
    codes = np.array([result[name] for name in code_names(design)], np.int64).reshape(-1, count)
    columns = [block.columns[design.cells(block.factors, codes)] for block in design.blocks]
    total: Floats = np.zeros((design.size, design.size))
    for k, m in itertools.combinations_with_replacement(range(design.equations), 2):
        gram = np.zeros((width + 1, width + 1))  # the spare row and column take the cells without a column
        for (one, left), (two, right) in itertools.product(zip(design.blocks, columns, strict=True), repeat=2):
            sums = result.get(f"h_{k}_{m}_{min(one.monomial, two.monomial)}_{max(one.monomial, two.monomial)}")
            if sums is not None:
                np.add.at(gram, (left, right), sums)
        add_gram(total, design.index, k, m, gram[:-1, :-1])
    return total


def sketch_layout(design: Design, buckets: int) -> Layout:
    # A part per set of factors keeps the groups few: they are buckets times cells.
    return Layout(design, True, buckets, joint_cells=1)


def sketch_query(source: Source, model: Model, coefficients: Floats, layout: Layout, seeds: Sequence[int]) -> Expr:
    """Rows folded into buckets with random signs, such that the buckets' outer products estimate the Hessian.

    A row's multipliers are L s, with L the Cholesky factor of its curvature and s a vector of signs.
    """
    design = layout.design
    row, derivatives = _usable_rows(source, design, model, coefficients)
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
