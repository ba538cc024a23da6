"""The likelihood measures of several fits, from one pass over the same rows."""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd

from subduck.engines import Engine, Origin
from subduck.engines.lockstep import in_lockstep
from subduck.errors import ArgumentError, DataWarning, listing, warn
from subduck.queries.evaluation import CLASS, IDENTITIES, evaluation_query
from subduck.queries.problems import PROBLEM
from subduck.queries.source import Source
from subduck.results.applying import check_columns, count_rows, opened_as
from subduck.results.estimate import Estimate
from subduck.results.evaluation import likelihood_measures, without_clusters
from subduck.results.fit import Fit
from subduck.results.fixed_effects import lending_effects


def _labelled(fits: object) -> dict[Hashable, Fit]:
    listed = []
    if isinstance(fits, Mapping):
        listed = list(fits.values())
    elif isinstance(fits, list | tuple):
        listed = list(fits)
    if not listed or not all(isinstance(fit, Fit) for fit in listed):
        raise ArgumentError("compare takes a list or a dict of fits, as in subduck.compare([small, large], data).")
    if isinstance(fits, Mapping):
        return dict(fits)
    formulas = [fit.formula for fit in listed]
    if len(set(formulas)) == len(listed):
        return dict(zip(formulas, listed, strict=True))
    return {f"{at}: {fit.formula}, {fit.model.title}": fit for at, fit in enumerate(listed)}


def _totals(estimate: Estimate, stored: Source, engine: Engine) -> pd.DataFrame:
    formula = estimate.design.formula
    source = check_columns(formula.schema, stored, list(formula.schema))
    with lending_effects(engine, source, formula, estimate.fixed_effects) as lent:
        query = evaluation_query(lent, estimate.design, estimate.model, estimate.coefficients, with_identities=True)
        totals = pd.DataFrame(engine.fetch(query, "evaluate"))
    return totals[totals[CLASS] == 0]


def _kind_of_likelihood(estimate: Estimate) -> tuple[bool, bool, float | None]:
    """Return whether the likelihood is of classes, whether it is a density and not a probability, and any quantile."""
    return bool(estimate.design.classes), estimate.model.dispersed_density is not None, estimate.model.fitted_quantile


def _warn_of_differences(fits: Mapping[Hashable, Fit], table: pd.DataFrame, left_out: list[float]) -> None:
    estimates = [fit._estimate for fit in fits.values()]
    formulas = [estimate.design.formula for estimate in estimates]
    outcomes = {(estimate.design.formula.outcome.code, _kind_of_likelihood(estimate)) for estimate in estimates}
    weights = {None if formula.weights is None else (formula.weights.name, formula.weight_type) for formula in formulas}
    if len(outcomes) > 1 or len(weights) > 1:
        warn(
            "The fits have different outcomes, weights or quantiles, or only some take the outcome as discrete, so "
            "their likelihoods cannot be compared. Compare their predictions, with evaluate.",
            DataWarning,
        )
    if table["nobs"].nunique() > 1 or not np.allclose(left_out, left_out[0], rtol=1e-10):
        warn(
            f"The fits can use different rows of the data ({listing(table['nobs'].tolist())}), so their measures "
            "cannot be compared. Keep the rows that all can use with where=, or fill the missing values with fill().",
            DataWarning,
        )
    elif len({fit.nobs for fit in fits.values()}) > 1:
        warn(
            f"The fits were made on different rows ({listing(fit.nobs for fit in fits.values())}). Their measures are "
            "of the same rows here, but AIC and BIC assume that each was fitted to those.",
            DataWarning,
        )


def compare(fits: object, origin: Origin) -> pd.DataFrame:
    labelled = _labelled(fits)
    estimates = [without_clusters(fit._estimate) for fit in labelled.values()]
    types = {name: found for estimate in estimates for name, found in estimate.design.formula.schema.items()}
    with opened_as(types, origin, list(types)) as (engine, source):
        empty = {name: found for name, found in source.schema.items() if found.is_empty}
        stored = replace(source, schema=(source.stored_schema or source.schema) | empty)
        results = in_lockstep(engine, [partial(_totals, estimate, stored) for estimate in estimates])
    rows = []
    for estimate, totals in zip(estimates, results, strict=True):
        used, _ = count_rows(estimate.design, totals, "evaluated")
        usable = totals[totals[PROBLEM] == 0]
        deviance = float(usable["sum_deviance"].sum()) if "sum_deviance" in usable else None
        measures = likelihood_measures(estimate, usable)
        rows.append({"nobs": used, "parameters": estimate.rank, "deviance": deviance, **measures})
        if "sum_pinball_loss" in usable:
            rows[-1]["pinball_loss"] = usable["sum_pinball_loss"].sum() / usable["sum_total_weight"].sum()
    table = pd.DataFrame(rows, list(labelled)).astype(dict.fromkeys(["deviance", *measures], float))
    _warn_of_differences(labelled, table, [totals[IDENTITIES][totals[PROBLEM] < 0].sum() for totals in results])
    return table
