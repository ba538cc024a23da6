"""The scan: one statement that scores every row, runs its trial, and returns the sample and the totals."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from sqlglot import exp

from subduck.formula.design import Design
from subduck.formula.rows import Rows
from subduck.models.base import Model, SqlDerivatives
from subduck.numerics.arrays import Columns, Floats
from subduck.queries.problems import Problem, add_row_key, problems
from subduck.queries.rows import (
    FREQUENCY,
    KEY,
    OFFSET,
    OUTCOME,
    RATE,
    RowSql,
    carried_names,
    code_names,
    decode_rows,
    read_rows,
    value_names,
)
from subduck.queries.scheme import Scheme
from subduck.queries.source import ROW_ID, Source
from subduck.queries.totals import ROWS, Layout
from subduck.trees import nodes as sql
from subduck.trees.nodes import Expr

PLAN_ID, RESULT_ROWS, SQUARES = "plan_id", "result_rows", "squared_residuals"
_DRAW, _FLOOR = "draw", "floor_rate"


def layout_of(design: Design, scheme: Scheme) -> Layout:
    # With a threshold the strata are: the two classes in the middle region, then their settled rows.
    return Layout(design, scheme.with_totals, 1 if scheme.threshold is None else 4)


def row_limit(design: Design, scheme: Scheme) -> int:
    """A guard against a misjudged scheme: no scan returns more rows than this."""
    floors = 100 * scheme.floors.cells
    return int(3 * scheme.size * scheme.surplus + 20_000 + floors + layout_of(design, scheme).groups)


@dataclass(frozen=True)
class Scored:
    row: RowSql
    derivatives: SqlDerivatives
    floor: Expr | None
    settled: Expr | None


def score_steps(
    source: Source, design: Design, model: Model, scheme: Scheme, also: dict[str, Expr] | None = None
) -> Scored:
    """Everything up to the score itself."""
    row = read_rows(source, design, model, also=also)
    eta = row.predictors(scheme.coefficients)
    add_row_key(row, eta[0])
    derivatives = row.derivatives(eta)
    floor = scheme.floor_sql(row)
    floor = floor and row.steps.add("floors", {_FLOOR: floor})[0]
    settled = scheme.settled_sql(row, eta[0], floor)
    return Scored(row, derivatives, floor, settled and row.steps.add("regions", {"settled": settled})[0])


def _gather(scored: Scored, scheme: Scheme, score: Expr | None, draw: Expr, *, stage: str) -> None:
    """Run the trials and group. The stage is "only", or "bound" and then "exact" when the score is thinned."""
    row, design = scored.row, scored.row.design
    steps, layout, regrouping = row.steps, layout_of(design, scheme), stage == "exact"
    prefix = "bound_" if stage == "bound" else ""
    score = score and steps.add(f"{prefix}scored", {f"{prefix}score": score}, reused=scheme.cut is not None)[0]
    rate = scheme.rate_sql(row, score, scored.floor, scored.settled, bound=stage == "bound")
    rate, draw = steps.add(f"{prefix}rates", {f"{prefix}row_rate": rate, f"{prefix}row_draw": draw})
    (picked,) = steps.add(f"{prefix}trials", {f"{prefix}picked": scheme.trial_sql(draw, rate, scored.floor)})

    def total(value: Expr) -> Expr:
        return sql.call("SUM", value)

    gradient = scored.derivatives.gradient
    aggregates = {
        ROWS: sql.cast(total(sql.name(ROWS)), "BIGINT") if regrouping else sql.count_rows(),
        # For a group of outcomes outside the domain, the least is one to show.
        OUTCOME: total(row.y) if design.classes else sql.call("MIN", row.y),
        **{name: sql.call("MAX", code) for name, code in zip(code_names(design), row.codes, strict=True)},
    }
    for column, name in carried_names(design).items():
        value = sql.name(name) if regrouping else row.scope.column(column)
        is_flag = design.formula.schema[column].kind == "boolean"
        aggregates[name] = sql.call("MAX", sql.case((picked, sql.cast(value, "INT") if is_flag else value)))
    if row.model.has_dispersion and scheme.with_totals:
        aggregates[SQUARES] = total(
            sql.name(SQUARES) if regrouping else sql.mul(sql.square(gradient[0]), row.frequency)
        )
    if stage == "bound":
        kept = [*gradient, *([] if scored.floor is None else [scored.floor])]
        aggregates |= {_DRAW: total(draw), **{value.name: total(value) for value in kept}}
    else:
        aggregates[RATE] = total(rate)
    stratum = None if scheme.threshold is None else row.stratum
    if stratum is not None and scored.settled is not None:
        stratum = sql.add(stratum, sql.case((scored.settled, 2), default=0))
        gradient = [sql.case((scored.settled, 1.0), default=gradient[0])]
    columns = {name: sql.name(name) for name in layout.sums.values()} if regrouping else layout.row_columns(row)
    layout.gather(
        row,
        "candidates" if stage == "bound" else "sample_and_totals",
        picked=picked,
        multipliers=gradient,
        columns=columns,
        stratum=stratum,
        aggregates=aggregates,
    )


def scan_query(source: Source, design: Design, model: Model, scheme: Scheme, seed: int, plan_id: int) -> Expr:
    scored = score_steps(source, design, model, scheme)
    row, score = scored.row, scheme.score
    draw = source.dialect.uniform(sql.name(ROW_ID), seed)
    bound = None if score is None else score.bound_sql(row, scored.derivatives)
    if score is None or bound is None:
        _gather(scored, scheme, None if score is None else score.sql(row, scored.derivatives), draw, stage="only")
    else:
        # Grouping first packs the few candidates together, where a long formula costs least.
        _gather(scored, scheme, bound, draw, stage="bound")
        packed = replace(row, values=[None, *(sql.name(name) for name in value_names(design)[1:])])
        candidate = sql.compare(sql.name(KEY), ">=", 0)
        exact = sql.case((candidate, score.sql(packed, scored.derivatives)), default=0.0)
        if packed.stratum is not None:
            packed = replace(packed, stratum=sql.case((candidate, packed.stratum), default=0))
        _gather(replace(scored, row=packed, settled=None), scheme, exact, sql.name(_DRAW), stage="exact")
    stamps = [sql.alias(sql.integer(plan_id), PLAN_ID), sql.alias(exp.Window(this=sql.count_rows()), RESULT_ROWS)]
    return row.steps.finish(sql.select([*stamps, exp.Star()], row.steps.last, limit=row_limit(design, scheme)))


def scores_query(source: Source, design: Design, model: Model, scheme: Scheme) -> Expr:
    """Each usable row's columns, `score` and `probability`, and its `region` if there is a threshold."""
    formula = design.formula
    own = {f"own{at}": sql.user_column(column) for at, column in enumerate(formula.schema)}
    scored = score_steps(source, design, model, scheme, also=own)
    row, steps = scored.row, scored.row.steps
    steps.keep("usable_rows", sql.compare(sql.name(KEY), ">=", 0))
    score = None
    if scheme.score is not None:
        (score,) = steps.add("scored", {"score": scheme.score.sql(row, scored.derivatives)})
    rate = scheme.rate_sql(row, score, scored.floor, scored.settled)
    ours = {
        "score": sql.double(1) if score is None else score,
        "probability": sql.div(rate, scheme.size * scheme.surplus)
        if scheme.replacement
        else sql.call("LEAST", rate, 1.0),
    }
    if scored.settled is not None:
        side = sql.case((sql.compare(row.y, "=", 1), sql.text("plus")), default=sql.text("minus"))
        ours["region"] = sql.case((scored.settled, side), default=sql.text("middle"))
    shown = names_beside([ROW_ID, *ours], list(formula.schema))
    selected = [
        sql.name(ROW_ID),
        *(sql.alias(sql.name(name), sql.quoted(label)) for name, label in zip(own, shown, strict=True)),
        *(sql.alias(value, name) for name, value in ours.items()),
    ]
    return steps.finish(sql.select(selected, steps.last))


def names_beside(ours: list[str], theirs: list[str]) -> list[str]:
    """The user's column names, with underscores added to those that would collide with ours."""
    taken, renamed = {name.lower() for name in (*ours, *theirs)}, []
    for name in theirs:
        if name.lower() in (own.lower() for own in ours):
            while name.lower() in taken:
                name += "_"
            taken.add(name.lower())
        renamed.append(name)
    return renamed


@dataclass(frozen=True)
class Totals:
    """Sums over the usable rows that were not selected, by stratum."""

    rows: Floats
    frequency: Floats
    columns: Floats  # (strata, d): gradients, or the plain design rows where they are settled
    offset: Floats
    squares: float


@dataclass(frozen=True)
class ScanResult:
    sample: Rows  # `probability` holds the rate
    totals: Totals
    problems: dict[Problem, int]
    least_bad_outcome: float
    identities_collided: bool


def decode_scan(result: Columns, design: Design, scheme: Scheme) -> ScanResult:
    layout, listed = layout_of(design, scheme), problems(design)
    keys, counts = np.asarray(result[KEY], np.int64), np.asarray(result[ROWS], np.int64)
    bad = {listed[-keys[at] - 1]: at for at in np.flatnonzero((keys < 0) & (keys >= -len(listed)))}
    rows = layout.by_stratum(result, ROWS)

    def total(column: str, default: Floats) -> Floats:
        return layout.by_stratum(result, column) if column in result else default

    outside = bad.get(Problem("outcome", design.formula.outcome.name))
    return ScanResult(
        decode_rows(result, design),
        Totals(
            rows, total(FREQUENCY, rows), layout.decode(result), total(OFFSET, 0 * rows), total(SQUARES, 0 * rows).sum()
        ),
        {problem: int(counts[bad[problem]]) for problem in listed if problem in bad},
        np.nan if outside is None else float(result[OUTCOME][outside]),
        bool((counts[keys >= 0] != 1).any()),
    )
