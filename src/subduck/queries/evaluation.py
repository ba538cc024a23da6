"""Statements that judge a fit by its totals: actual and expected outcomes, deviances and likelihoods."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from types import MappingProxyType

import numpy as np

from subduck.formula.design import Design
from subduck.models.base import Model
from subduck.numerics.arrays import Floats
from subduck.queries.grouping import finish_grouped
from subduck.queries.problems import PROBLEM, add_row_key
from subduck.queries.rows import KEY, ROWS, RowSql, read_rows
from subduck.queries.source import ROW_ID, Source
from subduck.queries.weights import meat_factor_sql
from subduck.trees import nodes as sql
from subduck.trees.nodes import Expr
from subduck.trees.steps import Steps

CLASS = "class_code"
# A total by which two statements can be seen to have grouped the same rows.
IDENTITIES = "row_identities"
# A judged row's outcome, which is harmless if the row is unusable.
_OBSERVED = "observed"

# A function of the log shape is summed from each bin's mean and variance, and is then right to about 1e-8 a row.
SHAPE_BIN = 0.02
# Under a log or logit link, bins of this width leave a null deviance right to 1e-5. Under the identity link, any bins
# are exact.
_OFFSET_BIN = 0.004
# Offsets beyond this size share the outermost bins.
_WIDEST_OFFSET = 30.0


def judged_rows(
    source: Source, design: Design, model: Model, coefficients: Floats, also: Mapping[str, Expr]
) -> tuple[RowSql, list[Expr]]:
    """Start a statement, and return its row and the row's predictors.

    Unusable rows stay, with harmless values and no weight.
    """
    row = read_rows(source, design, model, also=also)
    eta = row.predictors(coefficients)
    usable = sql.compare(add_row_key(row, eta[0]), ">=", 0)
    safe = {
        "weight": sql.case((usable, sql.mul(row.frequency)), default=0.0),
        _OBSERVED: sql.case((usable, row.y), default=1.0),
        **{f"safe_eta_{k}": sql.case((usable, value), default=0.0) for k, value in enumerate(eta)},
    }
    if row.offset is not None:
        safe["safe_offset"] = sql.case((usable, row.offset), default=0.0)
    named = dict(zip(safe, row.steps.add("judged", safe), strict=True))
    judged = replace(row, frequency=named["weight"], offset=named.get("safe_offset"))
    return judged, [named[f"safe_eta_{k}"] for k in range(len(eta))]


def _no_effects(row: RowSql, constants: Floats) -> list[Expr]:
    """Return the null model's predictors, followed by the offset."""
    (offset,) = row.steps.add("offsets", {"null_offset": row.offset or sql.double(0)})
    return [*(sql.add(float(constant), offset) for constant in constants), offset]


def _likelihood_terms(row: RowSql, eta: list[Expr], y: Expr) -> tuple[dict[str, Expr], Expr]:
    """Return the terms of a numeric outcome's likelihood measures, and the bin of the row's log shape."""
    model = row.model
    steps = row.steps
    weight = sql.mul(row.frequency)
    *null_eta, offset = _no_effects(row, np.zeros(1))
    null_deviance = model.deviance_sql(null_eta, y)
    terms = {"offset": offset}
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
    row, _ = judged_rows(source, design, model, coefficients, {})
    steps = row.steps
    y = sql.name(_OBSERVED)
    *eta, offset = _no_effects(row, constants)
    place = sql.greatest(sql.least(offset, _WIDEST_OFFSET), -_WIDEST_OFFSET)
    keys = {"bin": sql.call("FLOOR", sql.div(place, _OFFSET_BIN))}
    if design.classes:
        keys[CLASS] = y
    group = steps.add("binned", keys)
    terms = {"total_weight": sql.double(1), "hits": y, "offset": offset}
    if not design.classes:
        terms["null_deviance"] = model.deviance_sql(eta, y) or sql.double(0)
    if not (design.classes or model.is_linear_in_outcome):
        derivatives = model.derivatives_sql(steps.numbered("null_predictors", "null_eta", eta), y, steps)
        terms["gradient"] = derivatives.gradient[0]
        terms["curvature"] = derivatives.curvature(0, 0) or sql.double(0)
    sums = [sql.alias(sql.total(sql.mul(row.frequency, value)), f"sum_{name}") for name, value in terms.items()]
    usable = row.is_usable
    return steps.finish(sql.select(sums, steps.last_for_grouping(), where=usable, group=group))


def by_class(steps: Steps, predicted: Sequence[Expr]) -> list[Expr]:
    """Add a row's class, its prediction and its outcome. With many classes, the row is repeated for each."""
    y = sql.name(_OBSERVED)
    if len(predicted) == 1:
        return steps.add("classes", {CLASS: sql.integer(0), "share": predicted[0], "hit": y})
    join, code = sql.each_of("class_number", len(predicted))
    of_class = {CLASS: code, "share": sql.by_code(code, predicted), "hit": sql.indicator(sql.compare(y, "=", code))}
    return steps.add("classes", of_class, joins=[join])


def exposure_of(model: Model, offset: Expr | None) -> Expr | None:
    """Return the exposure whose log the offset is, or None if the model has none."""
    return sql.bounded_exp(offset) if model.has_log_link and offset is not None else None


def exposure_and_score(row: RowSql, eta: list[Expr]) -> tuple[Expr | None, Expr]:
    """Return a judged row's exposure, and the predictor of its rate, by which it is ranked."""
    exposure = exposure_of(row.model, row.offset)
    if exposure is None or row.offset is None:
        return None, eta[0]
    return exposure, sql.sub(eta[0], row.offset)


def _residual_variance(row: RowSql, share: Expr, hit: Expr) -> Expr:
    """Return the variance of a row's weighted residual, over its weight."""
    # A bin of a rare event may have no hit at all, so the squares of its residuals would say too little.
    variance = sql.mul(share, sql.sub(1.0, share)) if row.design.classes else sql.square(sql.sub(hit, share))
    return sql.mul(variance, meat_factor_sql(row.design.formula, row.frequency))


def _likeliest_class(model: Model, eta: list[Expr], predicted: Sequence[Expr]) -> Expr:
    if len(predicted) == 1:
        return sql.indicator(sql.compare(eta[0], ">", model.even_predictor))
    top = sql.greatest(*predicted)
    return sql.case(*((sql.compare(value, ">=", top), code) for code, value in enumerate(predicted)))


def _error_terms(model: Model, eta: list[Expr], prediction: Expr, y: Expr) -> dict[str, Expr]:
    """Return the terms of the measures that compare a numeric outcome with its prediction."""
    terms = {
        "squared_error": sql.square(sql.sub(prediction, y)),
        "negatives": sql.indicator(sql.compare(y, "<", 0)),
    }
    if model.fitted_quantile is not None:
        terms["pinball_loss"] = model.loss_sql(eta, y)
        # A row on the fitted quantile counts by half, whichever side its rounding puts it on.
        rounding = sql.mul(1e-9, sql.add(sql.call("ABS", y), 1e-3))
        sides = (sql.compare(sql.sub(y, eta[0]), "<", edge) for edge in (sql.neg(rounding), rounding))
        terms["share_below"] = sql.mul(0.5, sql.add(*map(sql.indicator, sides)))
    return terms


def evaluation_query(
    source: Source,
    design: Design,
    model: Model,
    coefficients: Floats,
    segment_keys: Mapping[str, Expr] = MappingProxyType({}),
    *,
    with_likelihood: bool = True,
    with_identities: bool = False,
) -> Expr:
    """Return the statement that sums by problem, segment and class, and for a likelihood by bin of the log shape.

    With many classes, a row counts once for each class.
    """
    row, eta = judged_rows(source, design, model, coefficients, segment_keys)
    steps = row.steps
    y = sql.name(_OBSERVED)
    predicted = steps.numbered("predictions", "prediction", model.response_sql(eta))
    exposure, score = exposure_and_score(row, eta)
    # The square of a far score must not overflow.
    (score,) = steps.add("scored", {"held_score": sql.greatest(sql.least(score, 1e100), -1e100)})
    measures = {"exposure": sql.mul(exposure), "score": score, "score_squares": sql.square(score)}
    if (deviance := model.deviance_sql(eta, y)) is not None:
        measures["deviance"] = deviance
    bin_number = sql.integer(0)
    if design.classes:
        measures["correct"] = sql.indicator(sql.compare(_likeliest_class(model, eta, predicted), "=", y))
    else:
        measures |= _error_terms(model, eta, predicted[0], y)
        if with_likelihood:
            terms, bin_number = _likelihood_terms(row, eta, y)
            measures |= terms
    named = steps.add("measured", {f"row_{name}_term": value for name, value in measures.items()})
    totals = dict(zip(measures, named, strict=True))
    code, share, hit = by_class(steps, predicted)
    keys = steps.add("binned", {PROBLEM: sql.least(sql.name(KEY), 0), "bin": sql.cast(bin_number, "INT")})
    group = [*keys, code, *map(sql.name, segment_keys)]
    totals |= {"predicted": share, "hits": hit, "total_weight": sql.double(1)}
    totals["residual_variance"] = _residual_variance(row, share, hit)
    sums = {f"sum_{name}": sql.mul(row.frequency, value) for name, value in totals.items()} | row.held()
    if with_identities:
        sums[IDENTITIES] = steps.dialect.uniform(sql.name(ROW_ID), 0)
    aggregates = {name: sql.total(term) for name, term in sums.items()}
    return finish_grouped(steps, group, {ROWS: sql.count_rows(), **aggregates})
