"""The mean residual along a variable, from one pass."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Literal

import numpy as np
import pandas as pd

from subduck.engines import Engine, Origin
from subduck.errors import ArgumentError
from subduck.formula.calls import function_name
from subduck.formula.record import Formula
from subduck.formula.scope import table_scope
from subduck.formula.variables import Variable, expression_node, expression_variable, label_variable
from subduck.numerics.arrays import Floats
from subduck.queries.evaluation import CLASS, evaluation_query
from subduck.queries.problems import PROBLEM
from subduck.queries.source import Source
from subduck.queries.survey import Population
from subduck.results.applying import count_rows, opened
from subduck.results.estimate import Estimate
from subduck.results.evaluation import totals_by_segment, without_clusters
from subduck.results.ranking import SEGMENT
from subduck.results.segments import Segments, in_segments
from subduck.results.survey import first_values, ruler_for

_PLACE = "place"
_SUMS = ["sum_exposure", "sum_hits", "sum_predicted", "sum_residual_variance", "sum_total_weight"]


@dataclass(frozen=True)
class Residuals:
    # For each class and bin: `value`, which is NaN for the missing values, `residual`, `error` and `weight`.
    table: pd.DataFrame
    variable: str
    kind: Literal["number", "time", "level"]


def _as_number(text: str, source: Source, formula: Formula) -> tuple[Variable | None, bool]:
    """Return the variable as a number, or None if it has levels, and whether that number counts days since 1970."""
    variable = label_variable(text, source.schema)
    if variable.column_type(source.schema).has_date:
        return expression_variable(f"days({variable.code}, '1970-01-01')", source.schema), True
    is_marked = text not in source.schema and function_name(expression_node(text)) == "C"
    is_factor = any(factor.written == variable.written for factor in formula.factors)
    is_declared = variable.column_type(source.schema).declared is not None
    if is_marked or is_factor or is_declared or variable.kind not in ("number", "integer"):
        return None, False
    if not variable.is_fixed:
        raise ArgumentError(f"{text!r} would have to learn from the rows. Plot the residuals along its column.")
    return variable, False


def _in_bins(totals: pd.DataFrame, bins: int) -> pd.DataFrame:
    """Merge the narrow bins of a number into some of about equal exposure, unless it has so few values already."""
    sizes = totals.groupby(_PLACE)["sum_exposure"].sum()
    merged = np.floor(bins * (sizes.cumsum() - sizes / 2) / sizes.sum()) if len(sizes) > 2 * bins else sizes.index
    bin_of = pd.Series(np.asarray(merged), sizes.index)
    # A bin is drawn at its median, which a few far values do not move.
    is_past_half = sizes.groupby(bin_of).cumsum() >= sizes.groupby(bin_of).transform("sum") / 2
    medians = pd.Series(sizes.index, sizes.index)[is_past_half].groupby(bin_of).first()
    totals = totals.assign(value=totals[_PLACE].map(bin_of).map(medians))
    return totals.groupby([CLASS, "value"], dropna=False)[_SUMS].sum().reset_index()


def _variances(estimate: Estimate, sums: pd.DataFrame) -> Floats:
    """Return the variance of each bin's total residual.

    It is at least what the model says, since the residuals of a bin with no event at all are all small.
    """
    model = estimate.model
    variances = sums["sum_residual_variance"].to_numpy(float)
    if estimate.design.classes or not (model.has_log_link or model.is_logit):
        return variances
    weights = sums["sum_total_weight"].to_numpy(float)
    means = sums["sum_predicted"].to_numpy(float) / weights
    with np.errstate(all="ignore"):
        eta = np.log(means / (1 - means) if model.is_logit else means)[None]
        slopes = means * (1 - means) if model.is_logit else means
        # The curvature at the mean is the information, which is the squared slope over the variance.
        of_one_row = slopes**2 / np.asarray(model.curvature(eta, means)(0, 0))
    return np.asarray(np.fmax(variances, estimate.dispersion * weights * of_one_row))


def _along_number(engine: Engine, source: Source, estimate: Estimate, variable: Variable, bins: int) -> pd.DataFrame:
    (first,) = first_values(engine, source, Population(), [variable])
    place = ruler_for(first).place(table_scope(source.schema, source.dialect).number(variable))
    query = evaluation_query(
        source, estimate.design, estimate.model, estimate.coefficients, {_PLACE: place}, with_likelihood=False
    )
    totals = pd.DataFrame(engine.fetch(query, "evaluate")).astype({_PLACE: float})
    count_rows(estimate.design, totals[totals[CLASS] == 0], "evaluated")
    return _in_bins(totals[totals[PROBLEM] == 0], bins)


def residuals_along(estimate: Estimate, origin: Origin, text: object, bins: int) -> Residuals:
    if not isinstance(text, str):
        raise ArgumentError(f"variable must be a column's name or an expression; got a {type(text).__name__}.")
    if estimate.design.classes and not estimate.model.is_likelihood:
        raise ArgumentError(f"Residuals need probabilities, which {estimate.model.title} does not give.")
    estimate.refuse_if_quantile("plot_residuals")
    estimate = without_clusters(estimate)
    formula = estimate.design.formula
    with opened(estimate, origin, list(formula.schema), labels=[text]) as (engine, source):

        def by_level(read: Source, segments: Segments) -> pd.DataFrame:
            labels, totals, _ = totals_by_segment(engine, read, estimate, segments, with_likelihood=False)
            sums = totals.groupby([CLASS, SEGMENT])[_SUMS].sum().reset_index()
            return sums.assign(value=pd.Series([labels[at][0] for at in sums[SEGMENT]], dtype=object))

        number, is_time = _as_number(text, source, formula)
        if number is None:
            sums = in_segments(engine, source, formula, [text], by_level)
        else:
            sums = _along_number(engine, source, estimate, number, bins)
    table = pd.DataFrame(
        {
            CLASS: sums[CLASS],
            "value": sums["value"],
            "residual": (sums["sum_hits"] - sums["sum_predicted"]) / sums["sum_exposure"],
            "error": np.sqrt(_variances(estimate, sums).clip(0)) / sums["sum_exposure"],
            "weight": sums["sum_exposure"],
        }
    )
    return Residuals(table, text, "level" if number is None else "time" if is_time else "number")
