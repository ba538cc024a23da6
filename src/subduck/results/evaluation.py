"""How well a fit predicts some data, from totals that the engine computes."""

from __future__ import annotations

from dataclasses import dataclass, field, fields, replace

import numpy as np
import pandas as pd

from subduck.arguments import require_count
from subduck.engines import Origin
from subduck.errors import DataError, DataWarning, warn
from subduck.models.categorical import has_equations
from subduck.queries.evaluation import auc_query, evaluation_query
from subduck.queries.problems import problems
from subduck.queries.rows import ROWS
from subduck.results.estimate import Estimate
from subduck.results.prediction import check_columns, describe_unusable

# Scores closer than this share of their typical spread count as tied, which moves the AUC by less than that.
_AUC_RESOLUTION = 1e-4


@dataclass(frozen=True, repr=False)
class Evaluation:
    """Measures that do not apply to the model are None. All are weighted by the fit's weights."""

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

    def __repr__(self) -> str:
        values = ((item.name, getattr(self, item.name)) for item in fields(self))
        shown = (
            f"{name}={value:.6g}" if isinstance(value, float) else f"{name}={value}"
            for name, value in values
            if isinstance(value, int | float)
        )
        return f"Evaluation({', '.join(shown)})"


def _calibration(estimate: Estimate, totals: pd.DataFrame, bins: int) -> pd.DataFrame:
    totals = totals.sort_values(["class_code", "bin"])
    classes = estimate.design.classes
    many = has_equations(estimate.model)
    table = {
        "class": [classes[code if many else 1] for code in totals["class_code"]],
        "lower": totals["bin"] / bins,
        "upper": (totals["bin"] + 1) / bins,
        "rows": totals[ROWS],
        "predicted": totals["sum_predicted"] / totals["sum_total_weight"],
        "observed": totals["sum_hits"] / totals["sum_total_weight"],
    }
    return pd.DataFrame(table).reset_index(drop=True)


def evaluate(estimate: Estimate, origin: Origin, bins: int) -> Evaluation:
    design = replace(estimate.design, formula=estimate.design.formula.without_clusters())
    model, bins = estimate.model, require_count("bins", bins)
    with origin.open() as (engine, source):
        source = check_columns(design, source, list(design.formula.schema))
        totals = pd.DataFrame(
            engine.fetch(evaluation_query(source, design, model, estimate.coefficients, bins), "evaluate")
        )
        ranks = None
        if design.classes:
            query = auc_query(
                source, design, model, estimate.coefficients, _AUC_RESOLUTION * min(estimate.eta_spread or 1, 1)
            )
            ranks = engine.fetch(query, "evaluate")
    once = totals[totals["class_code"] == 0]
    bad, good = once[once["problem"] < 0].groupby("problem")[ROWS].sum(), once[once["problem"] == 0].sum()
    causes = describe_unusable(design, bad.index, bad)
    if not good[ROWS]:
        raise DataError(f"No row can be evaluated{f': {causes}' if causes else ''}.")
    if any(problems(design)[-key - 1].cause not in ("missing", "zero weight") for key in bad.index):
        warn(f"{bad.sum():,} rows were left out of the evaluation: {causes}.", DataWarning)

    # A model may lack a deviance.
    means = {str(name).removeprefix("sum_"): float(total / good["sum_total_weight"]) for name, total in good.items()}
    deviance, fetched = means.get("deviance"), sum(statement.rows for statement in engine.statements)
    counts = Evaluation(int(good[ROWS]), int(bad.sum()), rows_fetched=fetched)
    if ranks is None:
        total = None if deviance is None else float(good["sum_deviance"])
        return replace(counts, deviance=total, mean_deviance=deviance, rmse=means["squared_error"] ** 0.5)
    ranked = ranks["pairs"] > 0
    return replace(
        counts,
        accuracy=means["correct"],
        auc=float(np.mean(ranks["won"][ranked] / ranks["pairs"][ranked])) if ranked.any() else float("nan"),
        log_loss=None if deviance is None else deviance / 2,
        calibration=_calibration(estimate, totals[totals["problem"] == 0], bins) if model.is_likelihood else None,
    )
