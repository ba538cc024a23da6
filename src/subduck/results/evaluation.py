"""How well a fit predicts some data, from totals that the engine computes."""

from __future__ import annotations

import math
from dataclasses import dataclass, field, fields
from typing import Any

import pandas as pd

from subduck.engines import Engine, Origin
from subduck.numerics.arrays import Floats
from subduck.queries.evaluation import CLASS, evaluation_query, null_query
from subduck.queries.problems import PROBLEM
from subduck.queries.rows import ROWS
from subduck.queries.source import Source
from subduck.results.applying import count_rows, opened
from subduck.results.estimate import Estimate
from subduck.results.likelihood import log_likelihood, null_deviance
from subduck.results.ranking import SEGMENT, calibration_table, checked_bins, ranked_bins, ranking_measures
from subduck.results.segments import Segments, in_segments, index_of, segment_texts

# These measures are shown with more digits, because their differences matter however large they are.
_COMPARED = ("log_likelihood", "aic", "bic")


@dataclass(frozen=True, repr=False)
class Evaluation:
    """The measures of how well a fit predicts some rows, as `Fit.evaluate` returns them.

    A measure that does not apply to the model is None. The measures use the fit's weights. See docs/checking.md.

    Attributes:
        nobs: The number of rows that were measured.
        ndropped: The number of rows that were left out, such as those with missing values.
        actual: The total of the outcome.
        expected: The total of the predictions.
        log_loss: The mean negative log of the probability that was predicted for each row's class.
        accuracy: The share of rows whose class was predicted correctly.
        auc: The area under the ROC curve. With many classes, it is the mean of each class against the rest.
        average_precision: The average precision, which sums up the precision-recall curve.
        gini: The Gini coefficient. It is `2 * auc - 1` for classes, and comes from the Lorenz curve for counts and
            amounts.
        deviance: The total deviance of a numeric outcome.
        mean_deviance: The deviance for each unit of weight.
        rmse: The root mean squared error of a numeric outcome.
        pinball_loss: The mean of the loss that a quantile regression minimises.
        share_below: The share of outcomes that lie below their predicted quantile.
        log_likelihood: The log-likelihood of these rows.
        aic: Akaike's information criterion.
        bic: The Bayesian information criterion.
        r2: The share of the null model's deviance that the fit explains. For classes this is McFadden's R².
        calibration: A DataFrame of the predicted and the observed rate in each bin of the predictions.
        rows_fetched: The number of rows of totals that reached Python.
    """

    nobs: int
    ndropped: int
    log_loss: float | None = None
    accuracy: float | None = None
    auc: float | None = None
    deviance: float | None = None
    mean_deviance: float | None = None
    rmse: float | None = None
    calibration: pd.DataFrame | None = field(default=None, compare=False)
    rows_fetched: int = 0
    log_likelihood: float | None = None
    aic: float | None = None
    bic: float | None = None
    r2: float | None = None
    gini: float | None = None
    average_precision: float | None = None
    actual: float | None = None
    expected: float | None = None
    pinball_loss: float | None = None
    share_below: float | None = None

    def __repr__(self) -> str:
        values = ((item.name, getattr(self, item.name)) for item in fields(self))
        shown = (
            f"{name}={value:.{10 if name in _COMPARED else 6}g}" if isinstance(value, float) else f"{name}={value}"
            for name, value in values
            if isinstance(value, int | float)
        )
        return f"Evaluation({', '.join(shown)})"


def without_clusters(estimate: Estimate) -> Estimate:
    """Return the estimate for judging rows, which need no cluster."""
    return estimate.with_formula(estimate.design.formula.without_clusters())


def totals_by_segment(
    engine: Engine, source: Source, estimate: Estimate, segments: Segments, *, with_likelihood: bool
) -> tuple[list[tuple[Any, ...]], pd.DataFrame, int]:
    """Return the segments' labels, the totals of their usable rows, and the number of other rows."""
    design = estimate.design
    query = evaluation_query(
        source, design, estimate.model, estimate.coefficients, segments.keys(source), with_likelihood=with_likelihood
    )
    result = engine.fetch(query, "evaluate")
    totals = pd.DataFrame({name: values for name, values in result.items() if name not in segments.key_names})
    _, dropped = count_rows(design, totals[totals[CLASS] == 0], "evaluated")
    is_usable = result[PROBLEM] == 0
    labels, places = segments.found_in({name: values[is_usable] for name, values in result.items()}, source)
    return labels, totals[is_usable].assign(**{SEGMENT: places}), dropped


def likelihood_measures(estimate: Estimate, once: pd.DataFrame) -> dict[str, float | None]:
    """Return the log-likelihood, AIC and BIC, from totals that count each usable row once."""
    has_frequencies = estimate.design.formula.weight_type == "frequency"
    observations = float(once["sum_total_weight" if has_frequencies else ROWS].sum())
    total = log_likelihood(estimate, once, observations)
    # A penalised coefficient counts for less than one parameter.
    if total is None or estimate.penalty:
        return {"log_likelihood": total, "aic": None, "bic": None}
    parameters = estimate.rank + estimate.alpha_is_estimated
    aic = 2 * parameters - 2 * total
    bic = math.log(observations) * parameters - 2 * total
    return {"log_likelihood": total, "aic": aic, "bic": bic}


def _measures(estimate: Estimate, totals: pd.DataFrame, ranked: pd.DataFrame | None) -> pd.DataFrame:
    """Return the measures that apply to the model, by segment and class."""
    sums = totals.groupby([SEGMENT, CLASS]).sum()
    weight = sums["sum_total_weight"]
    table = pd.DataFrame({"nobs": sums[ROWS], "weight": sums["sum_exposure"], "actual": sums["sum_hits"]})
    if _has_means(estimate):
        table["expected"] = sums["sum_predicted"]
        table["actual_to_expected"] = table["actual"] / table["expected"]
    if estimate.design.classes:
        table["accuracy"] = sums["sum_correct"] / weight
    else:
        table["rmse"] = (sums["sum_squared_error"] / weight) ** 0.5
    for name in ("pinball_loss", "share_below"):
        if f"sum_{name}" in sums:
            table[name] = sums[f"sum_{name}"] / weight
    if "sum_deviance" in sums and estimate.design.classes:
        table["log_loss"] = sums["sum_deviance"] / weight / 2
    elif "sum_deviance" in sums:
        table["deviance"] = sums["sum_deviance"]
        table["mean_deviance"] = sums["sum_deviance"] / weight
    if ranked is None or _has_negatives(totals):
        return table
    return table.join(ranking_measures(estimate, ranked))


def _has_means(estimate: Estimate) -> bool:
    """Return whether a prediction is the mean of the outcome, as a decision value or a quantile is not."""
    model = estimate.model
    if model.is_likelihood:
        return True
    return not estimate.design.classes and model.fitted_quantile is None


def _has_negatives(totals: pd.DataFrame) -> bool:
    """Return whether some outcome is negative, which leaves no Lorenz curve to draw."""
    return "sum_negatives" in totals and bool(totals["sum_negatives"].any())


def evaluate_by(estimate: Estimate, origin: Origin, by: object) -> pd.DataFrame:
    estimate = without_clusters(estimate)
    formula = estimate.design.formula
    texts = segment_texts(by)
    with opened(estimate, origin, list(formula.schema), labels=texts) as (engine, source):

        def table_of(read: Source, segments: Segments) -> pd.DataFrame:
            labels, totals, _ = totals_by_segment(engine, read, estimate, segments, with_likelihood=False)
            ranked = None if _has_negatives(totals) else ranked_bins(engine, read, estimate, segments, totals, 1)
            table = _measures(estimate, totals, ranked)
            names = [variable.name for variable in segments.by]
            if not estimate.model.has_equations:
                return table.set_axis(index_of(labels, names))
            table = table.loc[[(at, code) for at in range(len(labels)) for code in estimate.shown_order]]
            with_class = [(*labels[at], estimate.design.classes[code]) for at, code in table.index]
            return table.set_axis(index_of(with_class, [*names, "class"]))

        return in_segments(engine, source, formula, texts, table_of)


def _r2(engine: Engine, source: Source, estimate: Estimate, totals: pd.DataFrame) -> float | None:
    def null_totals(constants: Floats) -> pd.DataFrame:
        query = null_query(source, estimate.design, estimate.model, estimate.coefficients, constants)
        return pd.DataFrame(engine.fetch(query, "evaluate"))

    # A model may lack a deviance.
    null = null_deviance(estimate, totals, null_totals) if "sum_deviance" in totals else None
    if null is None:
        return None
    deviance = float(totals["sum_deviance"][totals[CLASS] == 0].sum())
    return 1 - deviance / null if null > 1e-12 * deviance else math.nan


def evaluate(estimate: Estimate, origin: Origin, bins: object, *, with_likelihood: bool = True) -> Evaluation:
    """Return the measures of all rows. Those of the likelihood may take passes of their own."""
    estimate = without_clusters(estimate)
    chosen_bins = checked_bins(bins)
    with opened(estimate, origin, list(estimate.design.formula.schema)) as (engine, source):
        _, totals, dropped = totals_by_segment(engine, source, estimate, Segments(), with_likelihood=with_likelihood)
        ranked = ranked_bins(engine, source, estimate, Segments(), totals, chosen_bins)
        r2 = _r2(engine, source, estimate, totals) if with_likelihood else None
    by_class = _measures(estimate, totals, ranked).drop(columns=["weight", "actual_to_expected"], errors="ignore")
    if estimate.model.has_equations:
        by_class = by_class.drop(columns=["actual", "expected"], errors="ignore")
    measures: dict[str, Any] = {str(name): float(mean) for name, mean in by_class.mean().items()}
    if with_likelihood:
        # The totals count a row under each class, so those of the first class count it once.
        measures |= likelihood_measures(estimate, totals[totals[CLASS] == 0])
    return Evaluation(
        **measures | {"nobs": int(by_class["nobs"].iloc[0])},
        ndropped=dropped,
        calibration=calibration_table(estimate, ranked, chosen_bins) if _has_means(estimate) else None,
        rows_fetched=sum(statement.rows for statement in engine.statements),
        r2=r2,
    )
