"""Statements that apply a fit: predictions, and totals that judge them."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from sqlglot import exp

from subduck.formula.design import Block, Design
from subduck.formula.schema import Schema
from subduck.formula.variables import Scope, read_column
from subduck.models.base import Model
from subduck.numerics.arrays import Floats
from subduck.queries.problems import add_row_key
from subduck.queries.rows import KEY, RowSql, read_rows
from subduck.queries.source import ROW_ID, Source
from subduck.trees import nodes as sql
from subduck.trees.dialects import Dialect
from subduck.trees.nodes import Expr


def standalone_predictors(design: Design, coefficients: Floats, scope: Scope) -> tuple[list[Expr], Expr]:
    """Predictors as expressions of the table's own columns, and the condition under which they hold."""
    numbers = [scope.number(variable) for variable in design.numbers]
    levels = [scope.level(factor.variable) for factor in design.factors]

    def by_level(factors: tuple[int, ...], entries: Floats) -> Expr:
        if not factors:
            return sql.double(entries[0])
        listed = design.factors[factors[0]].levels
        groups = zip(listed, entries.reshape(len(listed), -1), strict=True)
        branches = [exp.If(this=sql.constant(x), true=by_level(factors[1:], rest)) for x, rest in groups if rest.any()]
        return exp.Case(this=levels[factors[0]], ifs=branches, default=sql.double(0))

    def term(block: Block, entries: Floats) -> Expr:
        return sql.mul(by_level(block.factors, entries), *(numbers[at] for at in design.monomials[block.monomial]))

    offset = [] if design.formula.offset is None else [scope.number(design.formula.offset)]
    eta = []
    for equation in coefficients:
        entries = [design.per_cell(block, equation) for block in design.blocks]
        eta.append(sql.add(*(term(b, e) for b, e in zip(design.blocks, entries, strict=True) if e.any()), *offset))
    valid = [sql.among(level, factor.levels) for level, factor in zip(levels, design.factors, strict=True)]
    if numbers or offset:
        valid.append(scope.dialect.is_finite(sql.add(*numbers, *offset)))
    return eta, sql.all_of(valid)


def table_scope(schema: Schema, dialect: Dialect) -> Scope:
    return Scope(schema, dialect, lambda column: read_column(column, schema[column]))


def predictors_query(source: Source, design: Design, model: Model, coefficients: Floats, *, with_rows: bool) -> Expr:
    """Each row's identity, key and predictors; `with_rows`, also its values and codes."""
    row = read_rows(source, design, model, labelled=False)
    eta = row.predictors(coefficients)
    add_row_key(row, eta[0])
    selected = [sql.name(ROW_ID), sql.name(KEY), *(sql.alias(value, f"predictor{k}") for k, value in enumerate(eta))]
    selected += [sql.alias(value, name) for name, value in row.outputs().items()] if with_rows else []
    return row.steps.finish(sql.select(selected, row.steps.last))


def unusable_counts_query(source: Source, design: Design, model: Model) -> Expr:
    """The number of rows without a prediction, by their problem's key."""
    row = read_rows(source, design, model, labelled=False)
    key = add_row_key(row)
    counts = [key, sql.alias(sql.count_rows(), "row_count")]
    return row.steps.finish(
        sql.select(counts, row.steps.last_for_grouping(), where=sql.compare(key, "<", 0), group=[key])
    )


def crossings_query(source: Source, design: Design, model: Model, coefficients: Floats) -> Expr:
    """The number of usable rows whose predictors break the model's order."""
    row = read_rows(source, design, model)
    eta = row.predictors(coefficients)
    usable, ordered = sql.compare(add_row_key(row, eta[0]), ">=", 0), model.order_sql(eta)
    assert ordered is not None
    broken = sql.all_of([usable, sql.negation(ordered)])
    return row.steps.finish(sql.select([sql.alias(sql.count_rows(), "row_count")], row.steps.last, where=broken))


def _judged_rows(source: Source, design: Design, model: Model, coefficients: Floats) -> tuple[RowSql, list[Expr]]:
    """Rows with their predictions. Unusable rows stay, with harmless values and no weight."""
    row = read_rows(source, design, model)
    eta = row.predictors(coefficients)
    usable = sql.compare(add_row_key(row, eta[0]), ">=", 0)
    safe = {
        "weight": sql.case((usable, sql.mul(row.frequency)), default=0.0),
        "observed": sql.case((usable, row.y), default=1.0),
        **{f"safe_eta_{k}": sql.case((usable, value), default=0.0) for k, value in enumerate(eta)},
    }
    weight, _, *eta = row.steps.add("judged", safe)
    return replace(row, frequency=weight), eta


def evaluation_query(source: Source, design: Design, model: Model, coefficients: Floats, bins: int) -> Expr:
    """Totals by problem and by calibration bin. With many classes each row counts once per class."""
    row, eta = _judged_rows(source, design, model, coefficients)
    steps, y, weight = row.steps, sql.name("observed"), row.frequency
    predicted = steps.numbered("predictions", "prediction", model.response_sql(eta))
    measures = {"deviance": model.deviance_sql(eta, y) or sql.double(0)}
    if len(predicted) > 1:
        top = sql.call("GREATEST", *predicted)
        choice = sql.case(*((sql.compare(value, ">=", top), code) for code, value in enumerate(predicted)))
        measures["correct"] = sql.indicator(sql.compare(choice, "=", y))
    elif design.classes:
        measures["correct"] = sql.indicator(sql.compare(sql.indicator(sql.compare(eta[0], ">", 0)), "=", y))
    else:
        measures["squared_error"] = sql.square(sql.sub(predicted[0], y))
    totals = dict(zip(measures, steps.add("measured", measures), strict=True))
    which, share, hit, joins = sql.integer(0), predicted[0], y, []
    if len(predicted) > 1:
        join, which = sql.each_of("class_number", len(predicted))
        joins.append(join)
        share, hit = sql.by_code(which, predicted), sql.indicator(sql.compare(y, "=", which))
    bin_number = sql.integer(0)
    if design.classes and model.is_likelihood:
        bin_number = sql.call(
            "GREATEST", sql.call("LEAST", sql.call("FLOOR", sql.mul(share, float(bins))), bins - 1), 0
        )
    keys = {
        "problem": sql.call("LEAST", sql.name(KEY), 0),
        "class_code": which,
        "bin": sql.cast(bin_number, "INT"),
    }
    *group, share, hit = steps.add("binned", {**keys, "share": share, "hit": hit}, joins=joins)
    totals |= {"predicted": share, "hits": hit, "total_weight": sql.double(1)}
    sums = [sql.alias(sql.call("SUM", sql.mul(weight, value)), f"sum_{name}") for name, value in totals.items()]
    return steps.finish(
        sql.select([*group, sql.alias(sql.count_rows(), "row_count"), *sums], steps.last_for_grouping(), group=group)
    )


def auc_query(source: Source, design: Design, model: Model, coefficients: Floats, resolution: float) -> Expr:
    """Per class, the weight of pairs that it ranks rightly against the rest. Scores within `resolution` tie."""
    row, eta = _judged_rows(source, design, model, coefficients)
    steps, y = row.steps, sql.name("observed")
    which, score, hit, joins = sql.integer(0), eta[0], y, []
    if len(design.classes) > 2:
        shares = steps.numbered("predictions", "prediction", model.response_sql(eta))
        join, which = sql.each_of("class_number", len(shares))
        joins.append(join)
        share = sql.by_code(which, shares)
        odds = sql.div(sql.call("GREATEST", share, 1e-44), sql.call("GREATEST", sql.sub(1.0, share), 1e-16))
        score, hit = sql.call("LN", odds), sql.indicator(sql.compare(y, "=", which))
    held = sql.call("GREATEST", sql.call("LEAST", sql.div(score, float(np.maximum(resolution, 1e-12))), 1e15), -1e15)
    which, rank, hit = steps.add(
        "ranked", {"class_code": which, "score_bin": sql.call("FLOOR", held), "hit": hit}, joins=joins
    )
    sides = {"positive": hit, "negative": sql.sub(1.0, hit)}
    sums = [sql.alias(sql.call("SUM", sql.mul(row.frequency, value)), name) for name, value in sides.items()]
    steps.append("tied", sql.select([which, rank, *sums], steps.last_for_grouping(), group=[which, rank]))
    positive, negative = map(sql.name, sides)
    running = exp.Window(
        this=sql.call("SUM", negative), partition_by=[which], order=exp.Order(expressions=[exp.Ordered(this=rank)])
    )
    (below,) = steps.add("running", {"negative_so_far": running})
    won = sql.call("SUM", sql.mul(positive, sql.sub(below, sql.div(negative, 2.0))))
    pairs = sql.mul(sql.call("SUM", positive), sql.call("SUM", negative))
    return steps.finish(
        sql.select([which, sql.alias(won, "won"), sql.alias(pairs, "pairs")], steps.last, group=[which])
    )
