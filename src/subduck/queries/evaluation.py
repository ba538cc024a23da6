"""Statements that judge a fit: totals by calibration bin, and the pairs behind the AUC."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from sqlglot import exp

from subduck.formula.design import Design
from subduck.models.base import Model
from subduck.numerics.arrays import Floats
from subduck.queries.problems import PROBLEM, add_row_key
from subduck.queries.rows import KEY, ROWS, RowSql, read_rows
from subduck.queries.source import Source
from subduck.trees import nodes as sql
from subduck.trees.nodes import Expr

# A function of the log shape is summed from each bin's mean and variance, and is then right to about 1e-8 a row.
SHAPE_BIN = 0.02
# Under a log or logit link, bins of this width leave a null deviance right to 1e-5. Under the identity link, any bins
# are exact.
_OFFSET_BIN = 0.004
# Offsets beyond this size share the outermost bins.
_WIDEST_OFFSET = 30.0


def _judged_rows(source: Source, design: Design, model: Model, coefficients: Floats) -> tuple[RowSql, list[Expr]]:
    """Start a statement, and return its row and the row's predictors.

    Unusable rows stay, with harmless values and no weight.
    """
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


def _no_effects(row: RowSql, constants: Floats) -> list[Expr]:
    """Return the null model's predictors, followed by the offset."""
    usable = sql.compare(sql.name(KEY), ">=", 0)
    (offset,) = row.steps.add("offsets", {"safe_offset": sql.case((usable, row.offset or 0.0), default=0.0)})
    return [*(sql.add(float(constant), offset) for constant in constants), offset]


def _likelihood_terms(row: RowSql, eta: list[Expr], y: Expr) -> tuple[dict[str, Expr], Expr]:
    """Return the terms of a numeric outcome's likelihood measures, and the bin of the row's log shape."""
    model = row.model
    steps = row.steps
    weight = sql.mul(row.frequency)
    *null_eta, offset = _no_effects(row, np.zeros(1))
    null_deviance = model.deviance_sql(null_eta, y)
    terms = {"offset": offset, "squared_error": sql.square(sql.sub(sql.name("prediction"), y))}
    if null_deviance is not None:
        terms["null_deviance"] = null_deviance
    is_precision = row.design.formula.weight_type == "precision"
    precision = sql.case((sql.compare(weight, ">", 0), weight), default=1.0) if is_precision else sql.double(1)
    (precision,) = steps.add("precisions", {"row_precision": precision})
    saturated = model.saturated_sql(y, precision, steps)
    if saturated is None:
        return terms, sql.integer(0)
    # Each term is multiplied by the weight, but a precision is not a number of copies.
    terms["saturated"] = sql.div(saturated, precision)
    density = model.dispersed_density
    if density is None:
        return terms, sql.integer(0)
    derivatives = model.derivatives_sql(eta, y, steps)
    terms["pearson"] = sql.mul(sql.square(derivatives.gradient[0]), derivatives.pearson_weight)
    log_shape = sql.add(density.log_shape_sql(y), sql.call("LN", precision))
    (place,) = steps.add("shapes", {"shape_place": sql.div(log_shape, SHAPE_BIN)})
    within = sql.sub(place, sql.call("FLOOR", place))
    for power, value in enumerate((sql.add(sql.mul(0.0, place), 1.0), within, sql.square(within))):
        terms[f"shape_{power}"] = sql.div(sql.call("COALESCE", value, 0.0), precision)
    return terms, sql.call("COALESCE", sql.call("FLOOR", place), 0)


def null_query(source: Source, design: Design, model: Model, coefficients: Floats, constants: Floats) -> Expr:
    """Return the statement that sums by class and by narrow bins of the offset.

    Its totals include the deviance of a model that has only these intercepts.
    """
    row, _ = _judged_rows(source, design, model, coefficients)
    steps = row.steps
    y = sql.name("observed")
    *eta, offset = _no_effects(row, constants)
    place = sql.greatest(sql.least(offset, _WIDEST_OFFSET), -_WIDEST_OFFSET)
    keys = {"bin": sql.call("FLOOR", sql.div(place, _OFFSET_BIN))}
    if design.classes:
        keys["class_code"] = y
    group = steps.add("binned", keys)
    terms = {"total_weight": sql.double(1), "hits": y, "offset": offset}
    if not design.classes:
        terms["null_deviance"] = model.deviance_sql(eta, y) or sql.double(0)
    if not (design.classes or model.is_linear_in_outcome):
        derivatives = model.derivatives_sql(steps.numbered("null_predictors", "null_eta", eta), y, steps)
        terms["gradient"] = derivatives.gradient[0]
        terms["curvature"] = derivatives.curvature(0, 0) or sql.double(0)
    sums = [sql.alias(sql.total(sql.mul(row.frequency, value)), f"sum_{name}") for name, value in terms.items()]
    usable = sql.compare(sql.name(KEY), ">=", 0)
    return steps.finish(sql.select(sums, steps.last_for_grouping(), where=usable, group=group))


def evaluation_query(source: Source, design: Design, model: Model, coefficients: Floats, bins: int) -> Expr:
    """Return the statement that sums by problem, and by bin of the calibration or of the log shape.

    With many classes, a row counts once for each class.
    """
    row, eta = _judged_rows(source, design, model, coefficients)
    steps = row.steps
    y = sql.name("observed")
    weight = row.frequency
    predicted = steps.numbered("predictions", "prediction", model.response_sql(eta))
    deviance = model.deviance_sql(eta, y)
    measures = {} if deviance is None else {"deviance": deviance}
    bin_number = sql.integer(0)
    if len(predicted) > 1:
        top = sql.greatest(*predicted)
        choice = sql.case(*((sql.compare(value, ">=", top), code) for code, value in enumerate(predicted)))
        measures["correct"] = sql.indicator(sql.compare(choice, "=", y))
    elif design.classes:
        choice = sql.indicator(sql.compare(eta[0], ">", 0))
        measures["correct"] = sql.indicator(sql.compare(choice, "=", y))
    else:
        terms, bin_number = _likelihood_terms(row, eta, y)
        measures |= terms
    named = steps.add("measured", {f"row_{name}_term": value for name, value in measures.items()})
    totals = dict(zip(measures, named, strict=True))
    which = sql.integer(0)
    share = predicted[0]
    hit = y
    joins = []
    if len(predicted) > 1:
        join, which = sql.each_of("class_number", len(predicted))
        joins.append(join)
        share = sql.by_code(which, predicted)
        hit = sql.indicator(sql.compare(y, "=", which))
    if design.classes and model.is_likelihood:
        bin_number = sql.greatest(sql.least(sql.call("FLOOR", sql.mul(share, float(bins))), bins - 1), 0)
    keys = {
        PROBLEM: sql.least(sql.name(KEY), 0),
        "class_code": which,
        "bin": sql.cast(bin_number, "INT"),
    }
    *group, share, hit = steps.add("binned", {**keys, "share": share, "hit": hit}, joins=joins)
    totals |= {"predicted": share, "hits": hit, "total_weight": sql.double(1)}
    sums = [sql.alias(sql.total(sql.mul(weight, value)), f"sum_{name}") for name, value in totals.items()]
    sums += [sql.alias(sql.total(value), name) for name, value in row.held().items()]
    return steps.finish(
        sql.select([*group, sql.alias(sql.count_rows(), ROWS), *sums], steps.last_for_grouping(), group=group)
    )


def auc_query(source: Source, design: Design, model: Model, coefficients: Floats, resolution: float) -> Expr:
    """Return the statement that sums, for each class, the weight of the pairs that it ranks rightly against the rest.

    Scores within `resolution` of each other tie.
    """
    row, eta = _judged_rows(source, design, model, coefficients)
    steps = row.steps
    y = sql.name("observed")
    which = sql.integer(0)
    score = eta[0]
    hit = y
    joins = []
    if len(design.classes) > 2:
        shares = steps.numbered("predictions", "prediction", model.response_sql(eta))
        join, which = sql.each_of("class_number", len(shares))
        joins.append(join)
        share = sql.by_code(which, shares)
        odds = sql.div(sql.greatest(share, 1e-44), sql.greatest(sql.sub(1.0, share), 1e-16))
        score = sql.call("LN", odds)
        hit = sql.indicator(sql.compare(y, "=", which))
    clipped = sql.greatest(sql.least(sql.div(score, float(np.maximum(resolution, 1e-12))), 1e15), -1e15)
    which, rank, hit = steps.add(
        "ranked", {"class_code": which, "score_bin": sql.call("FLOOR", clipped), "hit": hit}, joins=joins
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
