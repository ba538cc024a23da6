"""The scan: one statement that scores every row, runs its trial, and returns the sample and the totals."""

from __future__ import annotations

from dataclasses import replace

from sqlglot import exp

from subduck.models.base import Model, SqlDerivatives
from subduck.queries.checksum import checksum_total
from subduck.queries.clusters import BUCKET
from subduck.queries.rows import KEY, OUTCOME, RATE, ROWS, RowSql, as_carried, carried_names, code_names, value_names
from subduck.queries.scheme import DISTANCE, Scheme
from subduck.queries.scores import score_steps
from subduck.queries.source import ROW_ID, Source
from subduck.queries.totals import Layout
from subduck.queries.weights import fraction_totals
from subduck.trees import nodes as sql
from subduck.trees.nodes import Expr
from subduck.trees.steps import Steps

PLAN_ID, RESULT_ROWS, SQUARES = "plan_id", "result_rows", "squared_residuals"
# The key of the row that counts the others, on an engine that needs one.
COUNT_KEY = -(2**40)
_DRAW = "draw"


def row_limit(layout: Layout, scheme: Scheme) -> int:
    """A guard against a misjudged scheme: no scan returns more rows than this."""
    floors = 100 * scheme.floors.cells
    return int(3 * scheme.size * scheme.surplus + 20_000 + floors + layout.groups)


def _gather(
    row: RowSql,
    derivatives: SqlDerivatives,
    layout: Layout,
    scheme: Scheme,
    score: Expr | None,
    draw: Expr,
    *,
    stage: str,
) -> None:
    """Run the trials and group. The stage is "only", or "bound" and then "exact" when the score is thinned."""
    design, steps, gradient, regrouping = row.design, row.steps, derivatives.gradient, stage == "exact"
    prefix = "bound_" if stage == "bound" else ""
    score = score and steps.add(f"{prefix}scored", {f"{prefix}score": score})[0]
    rate = scheme.rate_sql(row, score, bound=stage == "bound")
    rate, draw = steps.add(f"{prefix}rates", {f"{prefix}row_rate": rate, f"{prefix}row_draw": draw})
    (picked,) = steps.add(f"{prefix}trials", {f"{prefix}picked": scheme.trial_sql(draw, rate, row.floor)})

    aggregates = {
        ROWS: sql.cast(sql.total(sql.name(ROWS)), "BIGINT") if regrouping else sql.count_rows(),
        # For a group of outcomes outside the domain, the least is one to show.
        OUTCOME: sql.total(row.y) if design.classes else sql.call("MIN", row.y),
        **{name: sql.call("MAX", code) for name, code in zip(code_names(design), row.codes, strict=True)},
    }
    for column, name in carried_names(design).items():
        value = sql.name(name) if regrouping else row.scope.column(column)
        aggregates[name] = sql.call("MAX", sql.case((picked, as_carried(value, design.formula.schema[column]))))
    if row.model.has_dispersion and scheme.with_totals:
        square = sql.mul(sql.square(gradient[0]), derivatives.pearson_weight, row.frequency)
        aggregates[SQUARES] = sql.total(sql.name(SQUARES) if regrouping else square)
    for name, total in (fraction_totals(design.formula, row.frequency) | checksum_total(steps)).items():
        aggregates[name] = sql.total(sql.name(name)) if regrouping else total
    if steps.has_column(DISTANCE):
        aggregates[DISTANCE] = sql.call("MAX", sql.name(DISTANCE))
    if stage == "bound":
        kept = [*gradient, *([] if row.floor is None else [row.floor])]
        aggregates |= {_DRAW: sql.total(draw), **{value.name: sql.total(value) for value in kept}}
    else:
        aggregates[RATE] = sql.total(rate)
    stratum = None if scheme.threshold is None else row.stratum
    if stratum is not None and row.settled is not None:
        stratum = sql.add(stratum, sql.case((row.settled, 2), default=0))
        gradient = [sql.case((row.settled, 1.0), default=gradient[0])]
    columns = {name: sql.name(name) for name in layout.sums.values()} if regrouping else layout.row_columns(row)
    layout.gather(
        row,
        "candidates" if stage == "bound" else "sample_and_totals",
        picked=picked,
        multipliers=gradient,
        columns=columns,
        stratum=stratum,
        aggregates=aggregates,
        derivatives=derivatives,
    )


def scan_query(source: Source, layout: Layout, model: Model, scheme: Scheme, seed: int, plan_id: int) -> Expr:
    design, score = layout.design, scheme.score
    row, derivatives = score_steps(source, design, model, scheme)
    draw = source.dialect.uniform(sql.name(ROW_ID), seed)
    bound = None if score is None else score.bound_sql(row, derivatives)
    if score is None or bound is None:
        _gather(row, derivatives, layout, scheme, score.sql(row, derivatives) if score else None, draw, stage="only")
    else:
        # Grouping first packs the few candidates together, where a long formula costs least.
        _gather(row, derivatives, layout, scheme, bound, draw, stage="bound")
        values = [None, *(sql.name(name) for name in value_names(design)[1:])]
        packed = replace(row, values=values, level_tables={}, settled=None)
        candidate = sql.compare(sql.name(KEY), ">=", 0)
        exact = sql.case((candidate, score.sql(packed, derivatives)), default=0.0)
        if packed.stratum is not None:
            packed = replace(packed, stratum=sql.case((candidate, packed.stratum), default=0))
        _gather(packed, derivatives, layout, scheme, exact, sql.name(_DRAW), stage="exact")
    return row.steps.finish(_stamped(row.steps, plan_id, row_limit(layout, scheme)))


def _stamped(steps: Steps, plan_id: int, limit: int) -> exp.Select:
    """The result with its plan's id and its count of rows, by which a stored copy is known to be whole."""
    stamp = sql.alias(sql.integer(plan_id), PLAN_ID)
    if not steps.dialect.is_distributed:
        count = sql.alias(exp.Window(this=sql.count_rows()), RESULT_ROWS)
        return sql.select([stamp, count, exp.Star()], steps.last, limit=limit)
    # That window would gather the result on one node, so the count gets a row of its own. The others show 0.
    # Spark allows 64 columns in grouping sets, so only the keys are, which no two rows share.
    keys = [sql.name(name) for name in steps.last_columns if name in (KEY, BUCKET)]
    is_count, sets = sql.is_null(keys[0]), [exp.Tuple(expressions=keys), exp.Tuple()]
    count = sql.alias(sql.case((is_count, sql.count_rows()), default=0), RESULT_ROWS)
    others = [name for name in steps.last_columns if name not in (KEY, BUCKET)]
    columns = [stamp, count, sql.alias(sql.call("COALESCE", keys[0], COUNT_KEY), KEY), *keys[1:]]
    columns += [sql.alias(sql.case((sql.negation(is_count), sql.call("MAX", sql.name(own)))), own) for own in others]
    return sql.select(columns, steps.last, group=[exp.GroupingSets(expressions=sets)], limit=limit)
