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
# Under a log or logit link, that leaves a null deviance right to 1e-5. Under the identity, any bins are exact.
_OFFSET_BIN, _WIDEST_OFFSET = 0.004, 30.0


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


def _no_effects(row: RowSql, constants: Floats) -> list[Expr]:
    """The null model's predictors, and then the offset."""
    usable = sql.compare(sql.name(KEY), ">=", 0)
    (offset,) = row.steps.add("offsets", {"safe_offset": sql.case((usable, row.offset or 0.0), default=0.0)})
    return [*(sql.add(float(constant), offset) for constant in constants), offset]


def _likelihood_terms(row: RowSql, eta: list[Expr], y: Expr) -> tuple[dict[str, Expr], Expr]:
    """For a numeric outcome, the terms of the likelihood measures, and the bin of the row's log shape."""
    model, steps, weight = row.model, row.steps, sql.mul(row.frequency)
    *null_eta, offset = _no_effects(row, np.zeros(1))
    null_deviance = model.deviance_sql(null_eta, y)
    terms = {"offset": offset, "squared_error": sql.square(sql.sub(sql.name("prediction"), y))}
    terms |= {} if null_deviance is None else {"null_deviance": null_deviance}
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
    """Totals by class and narrow bins of the offset, with the deviance under these intercepts alone."""
    row, _ = _judged_rows(source, design, model, coefficients)
    steps, y, (*eta, offset) = row.steps, sql.name("observed"), _no_effects(row, constants)
    place = sql.greatest(sql.least(offset, _WIDEST_OFFSET), -_WIDEST_OFFSET)
    keys = {"bin": sql.call("FLOOR", sql.div(place, _OFFSET_BIN)), **({"class_code": y} if design.classes else {})}
    group = steps.add("binned", keys)
    terms = {"total_weight": sql.double(1), "hits": y, "offset": offset}
    terms |= {} if design.classes else {"null_deviance": model.deviance_sql(eta, y) or sql.double(0)}
    if not (design.classes or model.is_linear_in_outcome):
        derivatives = model.derivatives_sql(steps.numbered("null_predictors", "null_eta", eta), y, steps)
        terms["gradient"] = derivatives.gradient[0]
        terms["curvature"] = derivatives.curvature(0, 0) or sql.double(0)
    sums = [sql.alias(sql.total(sql.mul(row.frequency, value)), f"sum_{name}") for name, value in terms.items()]
    usable = sql.compare(sql.name(KEY), ">=", 0)
    return steps.finish(sql.select(sums, steps.last_for_grouping(), where=usable, group=group))


def evaluation_query(source: Source, design: Design, model: Model, coefficients: Floats, bins: int) -> Expr:
    """Totals by problem, and by bin of the calibration or log shape. With many classes a row counts once for each."""
    row, eta = _judged_rows(source, design, model, coefficients)
    steps, y, weight = row.steps, sql.name("observed"), row.frequency
    predicted = steps.numbered("predictions", "prediction", model.response_sql(eta))
    deviance = model.deviance_sql(eta, y)
    measures = {} if deviance is None else {"deviance": deviance}
    bin_number = sql.integer(0)
    if len(predicted) > 1:
        top = sql.greatest(*predicted)
        choice = sql.case(*((sql.compare(value, ">=", top), code) for code, value in enumerate(predicted)))
        measures["correct"] = sql.indicator(sql.compare(choice, "=", y))
    elif design.classes:
        measures["correct"] = sql.indicator(sql.compare(sql.indicator(sql.compare(eta[0], ">", 0)), "=", y))
    else:
        terms, bin_number = _likelihood_terms(row, eta, y)
        measures |= terms
    named = steps.add("measured", {f"row_{name}_term": value for name, value in measures.items()})
    totals = dict(zip(measures, named, strict=True))
    which, share, hit, joins = sql.integer(0), predicted[0], y, []
    if len(predicted) > 1:
        join, which = sql.each_of("class_number", len(predicted))
        joins.append(join)
        share, hit = sql.by_code(which, predicted), sql.indicator(sql.compare(y, "=", which))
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
