"""How well a fit predicts some data, from totals that the engine computes."""

from __future__ import annotations

import math
from dataclasses import dataclass, field, fields, replace

import numpy as np
import pandas as pd

from subduck.arguments import require_count
from subduck.engines import Origin
from subduck.numerics.arrays import Floats
from subduck.queries.evaluation import auc_query, evaluation_query, null_query
from subduck.queries.problems import PROBLEM
from subduck.queries.rows import ROWS
from subduck.results.applying import count_rows, opened
from subduck.results.estimate import Estimate
from subduck.results.likelihood import log_likelihood, null_deviance

# Scores closer than this share of their typical spread count as tied, which moves the AUC by less than that.
_AUC_RESOLUTION = 1e-4
# These measures are shown with more digits, because their differences matter however large they are.
_COMPARED = ("log_likelihood", "aic", "bic")


@dataclass(frozen=True, repr=False)
class Evaluation:
    """Measures of how well a fit predicts some data.

    Measures that do not apply to the model are None. All are weighted by the fit's weights.
    """

    nobs: int
    ndropped: int
    log_loss: float | None = None
    accuracy: float | None = None
    auc: float | None = None  # with many classes, the mean of each against the rest
    deviance: float | None = None
    mean_deviance: float | None = None
    rmse: float | None = None
    calibration: pd.DataFrame | None = field(default=None, compare=False)
    rows_fetched: int = 0
    log_likelihood: float | None = None
    aic: float | None = None
    bic: float | None = None
    r2: float | None = None  # McFadden's for classes, and otherwise the share of the deviance explained

    def __repr__(self) -> str:
        values = ((item.name, getattr(self, item.name)) for item in fields(self))
        shown = (
            f"{name}={value:.{10 if name in _COMPARED else 6}g}" if isinstance(value, float) else f"{name}={value}"
            for name, value in values
            if isinstance(value, int | float)
        )
        return f"Evaluation({', '.join(shown)})"


def _calibration(estimate: Estimate, totals: pd.DataFrame, bins: int) -> pd.DataFrame:
    totals = totals.sort_values(["class_code", "bin"])
    classes = estimate.design.classes
    many = estimate.model.has_equations
    table = {
        "class": [classes[code if many else 1] for code in totals["class_code"]],
        "lower": totals["bin"] / bins,
        "upper": (totals["bin"] + 1) / bins,
        "rows": totals[ROWS],
        "predicted": totals["sum_predicted"] / totals["sum_total_weight"],
        "observed": totals["sum_hits"] / totals["sum_total_weight"],
    }
    return pd.DataFrame(table).reset_index(drop=True)


def _with_likelihood(evaluation: Evaluation, estimate: Estimate, once: pd.DataFrame) -> Evaluation:
    has_frequencies = estimate.design.formula.weight_type == "frequency"
    observations = float(once["sum_total_weight" if has_frequencies else ROWS].sum())
    total = log_likelihood(estimate, once, observations)
    # A penalised coefficient counts for less than one parameter.
    if total is None or estimate.ridge:
        return replace(evaluation, log_likelihood=total)
    aic, bic = (penalty * estimate.rank - 2 * total for penalty in (2, math.log(observations)))
    return replace(evaluation, log_likelihood=total, aic=aic, bic=bic)


def evaluate(estimate: Estimate, origin: Origin, bins: int) -> Evaluation:
    design = replace(estimate.design, formula=estimate.design.formula.without_clusters())
    model = estimate.model
    coefficients = estimate.coefficients
    bins = require_count("bins", bins)
    with opened(estimate, origin, list(design.formula.schema)) as (engine, source):

        def null_totals(constants: Floats) -> pd.DataFrame:
            return pd.DataFrame(engine.fetch(null_query(source, design, model, coefficients, constants), "evaluate"))

        totals = pd.DataFrame(engine.fetch(evaluation_query(source, design, model, coefficients, bins), "evaluate"))
        used, dropped = count_rows(design, totals[totals["class_code"] == 0], "evaluated")
        totals = totals[totals[PROBLEM] == 0]
        ranks = None
        if design.classes:
            resolution = _AUC_RESOLUTION * min(estimate.eta_spread or 1, 1)
            ranks = engine.fetch(auc_query(source, design, model, coefficients, resolution), "evaluate")
        # A model may lack a deviance.
        null = null_deviance(estimate, totals, null_totals) if "sum_deviance" in totals else None

    # The totals count a row under each class, so those of the first class count it once.
    once = totals[totals["class_code"] == 0]
    sums = {str(name).removeprefix("sum_"): float(total) for name, total in once.sum().items()}
    means = {name: total / sums["total_weight"] for name, total in sums.items()}
    deviance = sums.get("deviance")
    r2 = None
    if null is not None and deviance is not None:
        r2 = 1 - deviance / null if null > 1e-12 * deviance else math.nan
    rows_fetched = sum(statement.rows for statement in engine.statements)
    evaluation = Evaluation(nobs=used, ndropped=dropped, rows_fetched=rows_fetched, r2=r2)
    evaluation = _with_likelihood(evaluation, estimate, once)
    if ranks is None:
        return replace(
            evaluation, deviance=deviance, mean_deviance=means.get("deviance"), rmse=means["squared_error"] ** 0.5
        )
    ranked = ranks["pairs"] > 0
    return replace(
        evaluation,
        accuracy=means["correct"],
        auc=float(np.mean(ranks["won"][ranked] / ranks["pairs"][ranked])) if ranked.any() else math.nan,
        log_loss=None if deviance is None else means["deviance"] / 2,
        calibration=_calibration(estimate, totals, bins) if model.is_likelihood else None,
    )
