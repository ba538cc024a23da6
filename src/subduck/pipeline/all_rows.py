"""The last step, under `exact` or when a sample leaves the errors too noisy: sum the covariance over all rows.

The same statement sums the gradient, so a Newton step all but closes the gap.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from subduck import limits
from subduck.errors import ArgumentError, LimitError
from subduck.methods.base import Solution
from subduck.models.one_equation import has_information_sql
from subduck.numerics.arrays import Floats, inverse, sandwich
from subduck.numerics.basis import spread
from subduck.pipeline.clusters import ClusterMeat
from subduck.pipeline.counts import Counts
from subduck.pipeline.covariance import Moments, covariance_of, estimate_from, meat_factors, with_penalty_shares
from subduck.pipeline.noise import Noise
from subduck.pipeline.settings import Settings
from subduck.pipeline.solve import Round
from subduck.pipeline.table import LiveTable
from subduck.queries.cluster_meat import cluster_meat_query, decode_cluster_meat
from subduck.queries.moments import Entry, Moment, WorkingColumns
from subduck.queries.rows import ROWS

# Newton's method doubles its digits in each, so only a loss with a kink or a changing table needs the last.
_MOST_STEPS = 5
# The sample carries the sums across a step. That may change an error by this share, or under `exact` by this one.
_MOST_CARRIED, _MOST_CARRIED_IF_EXACT = 0.05, 2e-3
# A large sample gets that change right to about a tenth, and one of a few hundred rows to this share of it.
_NOISE_OF_CARRYING = 1 / 3
# Without `exact`, more clusters than this are merged, which bounds the engine's memory and adds a noise of 0.07%.
_MOST_CLUSTERS = 2**20


def _entries(settings: Settings, columns: WorkingColumns) -> list[Entry]:
    design = columns.design
    wanted: dict[Moment, bool] = {
        "frequency": True,
        "gradient": True,
        "squares": settings.model.has_dispersion,
        "hessian": True,
        "information": settings.needs_information(design),
        "meat": settings.is_sandwich and not design.formula.clusters,
        "meat_gradient": settings.ridge > 0,
        "meat_weight": settings.ridge > 0,
    }
    return [entry for moment, is_wanted in wanted.items() if is_wanted for entry in columns.entries(moment)]


def cost_of_sums(latest: Round) -> tuple[int, int]:
    """The sums that each row adds to, and the most rows that come back."""
    columns = WorkingColumns.of(latest.plan.design, latest.subsample.basis)
    return len(_entries(latest.plan.settings, columns)) * len(columns.parts), min(
        columns.groups, int(latest.plan.usable_rows)
    )


def too_many_sums_error(needs: str) -> LimitError:
    return LimitError(
        f"exact=True would need {needs}, and the limits are {limits.HESSIAN_SUMS:,} sums and "
        f"{limits.HESSIAN_VALUES:,} numbers. Use tolerance=0.001 instead, or fewer terms."
    )


def obstacle_to_sums(settings: Settings, rows: float, columns: WorkingColumns) -> ArgumentError | LimitError | None:
    model = settings.model
    sums = len(_entries(settings, columns))
    if settings.needs_information(columns.design) and not has_information_sql(model):
        return ArgumentError(
            f"exact=True sums the information in SQL, and {type(model).__name__} has it only in NumPy. Write it as "
            "row_information, or use cov_type='robust'."
        )
    values = int(min(columns.groups, rows * len(columns.parts))) * sums
    if sums > limits.HESSIAN_SUMS or values > limits.HESSIAN_VALUES:
        return too_many_sums_error(f"{sums:,} sums and fetch {values:,} numbers")
    return None


def _sampled(latest: Round, parameters: Floats) -> tuple[Floats, Floats, float]:
    """The sample's bread, meat and squared residuals."""
    subsample, objective, model = latest.subsample, latest.solution.objective, latest.subsample.model
    eta = objective.predictors(parameters)
    bread = subsample.basis.gram(latest.plan.settings.bread_rows(eta, objective.y), objective.weights)
    squares = float(objective.weights @ model.pearson_squares(eta, objective.y)) if model.has_dispersion else 0.0
    if latest.moments.meat is None:
        return bread, 0 * bread, squares
    residuals, weights = model.gradient(eta, objective.y), objective.weights * meat_factors(subsample)
    meat = subsample.basis.outer_total(residuals, weights)
    if subsample.penalty is not None:
        meat += with_penalty_shares(subsample, parameters, subsample.basis.total(residuals * weights), weights.sum())
    return bread, meat, squares


def _stepped(latest: Round, gradient: Floats, hessian: Floats) -> Solution:
    """After Newton's step. The sample says how far the gradients are from linear along it, which is what is left."""
    solution, basis, rows = latest.solution, latest.subsample.basis, latest.subsample.rows
    objective, solver = solution.objective, inverse(hessian)
    step = -solver @ gradient
    curvature = latest.subsample.model.curvature(objective.predictors(solution.parameters), rows.y)
    moves = basis.predictors(step)
    bends = objective.residuals(solution.parameters + step) - objective.residuals(solution.parameters)
    for k, m in np.ndindex(len(moves), len(moves)):
        if (entry := curvature(min(k, m), max(k, m))) is not None:
            bends[k] -= entry * moves[m]
    left = basis.total(bends * rows.weights)
    meat = np.outer(left, left) + basis.outer_total(bends, rows.weights * (rows.weights - rows.frequency))
    parameters = solution.parameters + step
    covariance = sandwich(solver, meat) + np.diag(np.spacing(parameters) ** 2)
    return replace(solution, parameters=parameters, hessian=hessian, sampling_covariance=covariance)


def _with(latest: Round, solution: Solution, moments: Moments) -> Round:
    settings = latest.plan.settings
    covariance = covariance_of(moments, settings.model.has_dispersion, settings.cov_type)
    estimate = estimate_from(latest.subsample, solution, moments, covariance, settings)
    return replace(latest, solution=solution, moments=moments, covariance=covariance, estimate=estimate)


def _summed_once(table: LiveTable, columns: WorkingColumns, latest: Round) -> tuple[Round, float]:
    """Also the largest share by which the step changed an unclustered error."""
    plan, subsample, before = latest.plan, latest.subsample, latest.solution.parameters
    coefficients = spread(plan.design.index, subsample.basis.to_raw @ before)
    sums = table.moments(columns, coefficients, _entries(plan.settings, columns), "covariance")
    sums.check_rows(subsample.totals.checksum)
    hessian, rows = sums.matrix("hessian"), round(sums.total(ROWS))
    gradient, meat = sums.gradient(), latest.moments.meat
    if plan.settings.is_sandwich and plan.buckets is None:
        meat = sums.matrix("meat")
        if subsample.penalty is not None:
            gradient, hessian = gradient + subsample.penalty @ before, hessian + subsample.penalty
            weight = sums.total(Entry("meat_weight").name)
            meat += with_penalty_shares(subsample, before, sums.gradient("meat_gradient"), weight)
    solution = _stepped(latest, gradient, hessian)
    summed = Moments(
        sums.matrix("information") if plan.settings.needs_information(plan.design) else hessian,
        meat,
        latest.moments.clusters,
        sums.total(Entry("squares").name),
        Counts.of(plan.design.formula, plan.settings.model, rows, sums.total(Entry("frequency").name)),
    )
    bread, meat, squares = _sampled(latest, before)
    moved_bread, moved_meat, moved_squares = _sampled(latest, solution.parameters)
    carried = replace(
        summed,
        bread=summed.bread + moved_bread - bread,
        meat=None if summed.meat is None else summed.meat + moved_meat - meat,
        squares=max(summed.squares + moved_squares - squares, 0.0),
    )
    # A scan without a checksum may have read fewer rows. These sums then stand by themselves.
    totals = replace(subsample.totals, table_rows=subsample.totals.table_rows + rows - subsample.totals.usable_rows)
    latest = _with(replace(latest, subsample=replace(subsample, totals=totals)), solution, carried)
    unmoved = covariance_of(replace(summed, clusters=None), subsample.model.has_dispersion, "robust").unclustered
    moved = covariance_of(replace(carried, clusters=None), subsample.model.has_dispersion, "robust").unclustered
    errors, others = (subsample.basis.raw_errors(covariance) for covariance in (moved, unmoved))
    return latest, float((np.abs(errors - others) / np.maximum(errors, 1e-300)).max())


def _with_summed_clusters(table: LiveTable, columns: WorkingColumns, latest: Round) -> Round:
    plan, ways = latest.plan, latest.subsample.totals.ways
    assert plan.buckets is not None
    merged = tuple(way.clusters > 2 * _MOST_CLUSTERS and not plan.settings.exact for way in ways)
    buckets = replace(plan.buckets, count=_MOST_CLUSTERS, merged=merged)
    query = cluster_meat_query(table.source, columns, plan.settings.model, latest.estimate.coefficients, buckets)
    result = table.engine.fetch(query, "covariance")
    meats, found = decode_cluster_meat(result, columns, latest.subsample.totals.checksum)
    counts = [way.clusters if is_merged else count for way, is_merged, count in zip(ways, merged, found, strict=True)]
    latest = _with(
        latest, latest.solution, replace(latest.moments, clusters=ClusterMeat.of_ways(meats, counts, merged))
    )
    none = Noise.none(len(latest.noise.rows))
    return replace(
        latest,
        noise=replace(none, rows=latest.noise.rows, merges=none.merges + any(merged) / np.sqrt(2 * _MOST_CLUSTERS)),
    )


def summed_over_all_rows(table: LiveTable, latest: Round, *, with_clusters: bool) -> Round:
    """Unless `with_clusters`, the scan's totals by cluster will do."""
    settings, columns = latest.plan.settings, WorkingColumns.of(latest.plan.design, latest.subsample.basis)
    if (obstacle := obstacle_to_sums(settings, latest.plan.usable_rows, columns)) is not None:
        raise obstacle
    tolerance = settings.final_tolerance
    assert tolerance is not None
    most_carried = _MOST_CARRIED_IF_EXACT if settings.exact else _MOST_CARRIED
    for _ in range(_MOST_STEPS):
        latest, carried = _summed_once(table, columns, latest)
        if latest.estimate.is_perfect or (latest.estimate.worst[1] <= tolerance / 4 and carried <= most_carried):
            break
    # All that is left of the rows' noise is the sample's error in carrying the sums across the last step.
    left = 0.0 if settings.exact else _NOISE_OF_CARRYING * carried
    latest = replace(latest, noise=replace(latest.noise, rows=np.full(len(latest.noise.rows), left)))
    return _with_summed_clusters(table, columns, latest) if with_clusters and latest.plan.buckets else latest
