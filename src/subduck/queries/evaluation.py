"""Statements that judge a fit: totals by calibration bin, and the pairs behind the AUC."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from sqlglot import exp

from subduck.formula.design import Design
from subduck.models.base import Model
from subduck.numerics.arrays import Floats
from subduck.queries.problems import add_row_key
from subduck.queries.rows import KEY, ROWS, RowSql, read_rows
from subduck.queries.source import Source
from subduck.trees import nodes as sql
from subduck.trees.nodes import Expr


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
    deviance = model.deviance_sql(eta, y)
    measures = {} if deviance is None else {"deviance": deviance}
    if len(predicted) > 1:
        top = sql.greatest(*predicted)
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
        bin_number = sql.greatest(sql.least(sql.call("FLOOR", sql.mul(share, float(bins))), bins - 1), 0)
    keys = {
        "problem": sql.least(sql.name(KEY), 0),
        "class_code": which,
        "bin": sql.cast(bin_number, "INT"),
    }
    *group, share, hit = steps.add("binned", {**keys, "share": share, "hit": hit}, joins=joins)
    totals |= {"predicted": share, "hits": hit, "total_weight": sql.double(1)}
    sums = [sql.alias(sql.total(sql.mul(weight, value)), f"sum_{name}") for name, value in totals.items()]
    return steps.finish(
        sql.select([*group, sql.alias(sql.count_rows(), ROWS), *sums], steps.last_for_grouping(), group=group)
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
        odds = sql.div(sql.greatest(share, 1e-44), sql.greatest(sql.sub(1.0, share), 1e-16))
        score, hit = sql.call("LN", odds), sql.indicator(sql.compare(y, "=", which))
    held = sql.greatest(sql.least(sql.div(score, float(np.maximum(resolution, 1e-12))), 1e15), -1e15)
    which, rank, hit = steps.add(
        "ranked", {"class_code": which, "score_bin": sql.call("FLOOR", held), "hit": hit}, joins=joins
    )
    sides = {"positive": hit, "negative": sql.sub(1.0, hit)}
    sums = [sql.alias(sql.total(sql.mul(row.frequency, value)), name) for name, value in sides.items()]
    steps.append("tied", sql.select([which, rank, *sums], steps.last_for_grouping(), group=[which, rank]))
    positive, negative = map(sql.name, sides)
    running = exp.Window(
        this=sql.total(negative), partition_by=[which], order=exp.Order(expressions=[exp.Ordered(this=rank)])
    )
    (below,) = steps.add("running", {"negative_so_far": running})
    won = sql.total(sql.mul(positive, sql.sub(below, sql.div(negative, 2.0))))
    pairs = sql.mul(sql.total(positive), sql.total(negative))
    return steps.finish(
        sql.select([which, sql.alias(won, "won"), sql.alias(pairs, "pairs")], steps.last, group=[which])
    )
