"""The loss of each penalty on a fifth of the rows, when it is fitted to the others."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from subduck.engines import Engine
from subduck.errors import DataError
from subduck.fitting.path.minima import SampledLoss
from subduck.numerics.arrays import Floats
from subduck.numerics.newton import Objective
from subduck.queries.clusters import add_cluster_ids
from subduck.queries.source import ROW_ID, Source
from subduck.queries.totals.columns import WorkingColumns
from subduck.queries.totals.quantities import GRADIENT, WEIGHT
from subduck.queries.totals.record import Totals
from subduck.queries.totals.terms import FittedRow
from subduck.trees import nodes as sql

# One row or cluster in so many is held out.
_PARTS = 5


def _held_out_shares(loss: SampledLoss) -> Floats:
    """Return how much of each sampled row counts as held out."""
    result = loss.result
    count = len(loss.rows)
    if result.sample_clusters:
        return np.asarray(result.sample_clusters[0] % _PARTS == 0, float)
    if result.route == "whole":
        return np.asarray(result.estimation.settings.rng("holdout").permutation(count) % _PARTS == 0, float)
    # The sample only has to give the curvature, which is alike in any random part of so many rows.
    return np.full(count, 1 / _PARTS)


def _held_out_totals(engine: Engine, source: Source, loss: SampledLoss) -> Totals:
    plan, estimation = loss.result.plan, loss.result.estimation
    assert plan is not None
    all_rows = plan.table(engine, source).all_rows(estimation.coefficients)

    def start_statement() -> FittedRow:
        fitted = all_rows.start_statement()
        steps = fitted.row.steps
        if plan.buckets is None:
            draw = source.dialect.uniform(sql.name(ROW_ID), plan.settings.sql_seed("holdout"))
            steps.keep("held_out_rows", sql.compare(draw, "<", 1 / _PARTS))
        else:
            cluster_id = add_cluster_ids(steps, plan.design.formula, plan.buckets.seed)[0]
            steps.keep("held_out_rows", sql.compare(sql.remainder(cluster_id, _PARTS), "=", 0))
        return fitted

    columns = WorkingColumns.of(plan.design, loss.objective.basis)
    return replace(all_rows, start_statement=start_statement).totals(columns, [WEIGHT, GRADIENT], "holdout")


def holdout_losses(engine: Engine, source: Source, loss: SampledLoss, l1_ratio: float, alphas: Floats) -> Floats:
    """Return each penalty's held-out loss, up to a constant. It is infinite if the other rows have no fit."""
    plain = replace(loss.solution.objective, penalty=None)
    centre = loss.solution.parameters
    shares = _held_out_shares(loss)
    if not 0 < shares.mean() < 1:
        raise DataError("There are too few rows or clusters to hold a fifth of them out. Use select('bic').")
    held_out = replace(plain, weights=plain.weights * shares)
    kept = replace(plain, weights=plain.weights * (1 - shares))
    kept_weight = float(kept.weights.sum())

    def with_gradient(part: Objective, gradient: Floats) -> Objective:
        return replace(part, linear=gradient - part.gradient(centre, part.predictors(centre))[0])

    if loss.result.route == "sampled":
        totals = _held_out_totals(engine, source, loss)
        of_all_rows, _ = loss.objective.gradient(centre, plain.predictors(centre))
        held_out = with_gradient(held_out, totals.overall(GRADIENT))
        kept = with_gradient(kept, of_all_rows - totals.overall(GRADIENT))
        kept_weight = loss.result.estimation.tally.weight - totals.number(WEIGHT)
    losses = [held_out.value(point.parameters, point.eta) for point in loss.minima(kept, kept_weight, l1_ratio, alphas)]
    return np.pad(np.array(losses, float), (0, len(alphas) - len(losses)), constant_values=np.inf)
