"""The end of the sampled route under `exact`, or when a sample leaves the errors too noisy: sums over all rows.

They give the covariance. The same statement sums the gradient, so a Newton step all but closes the gap. The sample then
carries the sums across that step, which saves a pass at its far end.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from subduck.fitting.covariance import covariance_of
from subduck.fitting.estimation import Estimation
from subduck.fitting.moments import (
    ClusterMeat,
    Moments,
    meat_of_rows,
    moments_of_sums,
    with_penalty_share,
)
from subduck.fitting.newton import NewtonProblem, newton_over_all_rows
from subduck.fitting.routes.sampled.noise import Noise
from subduck.fitting.routes.sampled.solve import Round
from subduck.fitting.sum_limits import checked_columns, summed_quantities
from subduck.methods.base import Solution
from subduck.numerics import row_matrices
from subduck.numerics.arrays import Floats, errors_of, inverse, sandwich
from subduck.queries.totals import quantities
from subduck.queries.totals.columns import WorkingColumns
from subduck.queries.totals.record import Centre, Totals
from subduck.queries.weights import meat_factors
from subduck.sampling.steadiness import MOST_OFF, REACH
from subduck.sampling.table import LiveTable

# Under `exact`, carrying the sums across the last step may change an error by this share.
_MOST_CARRIED_IF_EXACT = 1e-3
# A large sample gets that change right to about a tenth, and one of a few hundred rows to this share of it.
_NOISE_OF_CARRYING = 1 / 3
# Without `exact`, more clusters than this are merged, which bounds the engine's memory and adds a noise of 0.07%.
_MOST_CLUSTERS = 2**20


def cost_of_sums(latest: Round) -> tuple[int, int]:
    """Return the number of sums that each row adds to, and the most rows that come back."""
    columns = WorkingColumns.of(latest.plan.design, latest.subsample.basis)
    sums = len(columns.entries(*summed_quantities(latest.plan.settings, columns)))
    return sums * len(columns.slots.groupings), min(columns.slots.count, int(latest.plan.usable_rows))


def _sampled_moments(latest: Round, solution: Solution) -> Moments:
    """Return the moments as the sample alone gives them at a solution."""
    settings = latest.plan.settings
    objective = solution.objective
    model = settings.model
    eta = objective.predictors(solution.parameters)
    meat = None
    if settings.is_sandwich:
        weights = objective.weights * meat_factors(latest.plan.design.formula, latest.subsample.rows.frequency)
        meat = meat_of_rows(solution, model.gradient(eta, objective.y), weights, latest.subsample.tally.weight)
    return Moments(
        bread=objective.basis.gram(settings.bread_rows(eta, objective.y), objective.weights),
        squares=float(objective.weights @ model.pearson_squares(eta, objective.y)) if model.has_dispersion else 0.0,
        meat=meat,
    )


def _carried(summed: Moments, before: Moments, after: Moments) -> Moments:
    """Return the sums of all rows, changed as the sample's own change along a step."""
    meat = summed.meat
    if meat is not None and before.meat is not None and after.meat is not None:
        meat = meat + after.meat - before.meat
    squares = max(summed.squares + after.squares - before.squares, 0.0)
    return replace(summed, bread=summed.bread + after.bread - before.bread, squares=squares, meat=meat)


def _stepped(latest: Round, gradient: Floats, hessian: Floats) -> Solution:
    """Return the solution after Newton's step, given the gradient and the Hessian of the loss alone.

    Its gap is the sample's estimate of the gradients' second-order remainder along that step.
    """
    solution = latest.solution
    basis, rows = latest.subsample.basis, latest.subsample.rows
    objective = solution.objective
    solver = inverse(objective.with_penalty(hessian))
    if objective.penalty is None:
        parameters = solution.parameters - solver @ gradient
        penalty = None
    else:
        parameters, penalty = objective.penalty.stepped(solution.parameters, gradient, hessian)
    step = parameters - solution.parameters
    curvature = latest.subsample.model.curvature(objective.predictors(solution.parameters), rows.y)
    remainders = objective.residuals(parameters) - objective.residuals(solution.parameters)
    remainders -= row_matrices.times(curvature, basis.predictors(step))
    total_remainder = basis.total(remainders * rows.weights)
    variance = basis.outer_total(remainders, rows.weight_variances)
    meat = np.outer(total_remainder, total_remainder) + variance
    covariance = sandwich(solver, meat) + np.diag(np.spacing(parameters) ** 2)
    return replace(
        solution,
        parameters=parameters,
        objective=replace(objective, penalty=penalty),
        hessian=objective.with_penalty(hessian),
        sampling_covariance=covariance,
    )


def _change_in_errors(estimation: Estimation, uncarried: Moments) -> float:
    """Return the largest share by which carrying the sums changed an unclustered error."""

    def errors_from(moments: Moments) -> Floats:
        unclustered = replace(moments, clusters=None)
        has_dispersion = estimation.settings.model.has_dispersion
        covariance = covariance_of(
            unclustered,
            estimation.counts,
            "robust",
            has_dispersion=has_dispersion,
            parameters=estimation.parameter_count,
        ).full
        return errors_of(estimation.to_raw, covariance)

    errors = errors_from(estimation.moments)
    return float((np.abs(errors - errors_from(uncarried)) / np.maximum(errors, 1e-300)).max())


@dataclass(frozen=True)
class _Step:
    after: Round
    change_in_errors: float  # the largest share by which carrying the sums changed an error

    @property
    def noise(self) -> float:
        return _NOISE_OF_CARRYING * self.change_in_errors


class _CarriedProblem(NewtonProblem[Centre, Totals, _Step]):
    def __init__(self, table: LiveTable, columns: WorkingColumns, last_scan: Round) -> None:
        self._table = table
        self._columns = columns
        self._settings = last_scan.plan.settings
        self._latest = last_scan

    def first_centre(self) -> Centre:
        return Centre(self._latest.estimation.coefficients)

    def sum_at(self, centre: Centre) -> Totals:
        rows = self._table.all_rows(centre.coefficients, self._latest.subsample.tally.checksum)
        return rows.totals(self._columns, summed_quantities(self._settings, self._columns), "covariance")

    def step_from(self, totals: Totals) -> _Step:
        latest, settings = self._latest, self._settings
        scanned = latest.subsample.tally
        sums = {quantity: totals.overall(quantity) for quantity in totals.by_key}
        summed = moments_of_sums(sums, latest.solution.objective.penalty, latest.solution.parameters)
        if (sampled := latest.estimation.moments).clusters is not None:
            summed = replace(summed, meat=sampled.meat, clusters=sampled.clusters)
        solution = _stepped(latest, sums[quantities.GRADIENT], sums[quantities.HESSIAN])
        moments = _carried(summed, _sampled_moments(latest, latest.solution), _sampled_moments(latest, solution))
        # A scan without a checksum may have read fewer rows. These sums then stand by themselves.
        more_rows = round(totals.number(quantities.COUNT)) - scanned.fitted_rows
        tally = replace(scanned, table_rows=scanned.table_rows + more_rows, weight=totals.number(quantities.WEIGHT))
        estimation = Estimation.of_solution(settings, latest.plan.design, tally, solution, moments)
        return _Step(replace(latest, solution=solution, estimation=estimation), _change_in_errors(estimation, summed))

    def estimation_of(self, step: _Step) -> Estimation:
        return step.after.estimation

    def is_close(self, step: _Step, estimation: Estimation) -> bool:
        tolerance = self._settings.final_tolerance
        assert tolerance is not None
        _, worst_gap = estimation.estimate.worst
        if self._settings.exact:
            is_steady = step.change_in_errors <= _MOST_CARRIED_IF_EXACT
        else:
            is_steady = REACH * step.noise <= MOST_OFF
        return estimation.is_perfect or (worst_gap <= tolerance / 4 and is_steady)

    def centre_after(self, step: _Step) -> Centre:
        self._latest = step.after
        return Centre(step.after.estimation.coefficients)


def _with_summed_clusters(table: LiveTable, columns: WorkingColumns, latest: Round) -> Round:
    plan, estimation = latest.plan, latest.estimation
    ways = latest.subsample.clusters
    assert plan.buckets is not None
    merged = tuple(way.clusters > 2 * _MOST_CLUSTERS and not plan.settings.exact for way in ways)
    rows = table.all_rows(estimation.coefficients, estimation.tally.checksum)
    merging = replace(plan.buckets, count=_MOST_CLUSTERS, merged=merged)
    penalty_gradient = latest.solution.penalty_gradient
    meats, buckets = rows.cluster_meats(columns, merging, with_weights=penalty_gradient is not None)
    if penalty_gradient is not None:
        meats = with_penalty_share(meats, penalty_gradient / estimation.tally.weight)
    counts = [way.clusters if is_merged else count for way, is_merged, count in zip(ways, merged, buckets, strict=True)]
    moments = replace(estimation.moments, clusters=ClusterMeat.of_ways(meats, counts, merged))
    zeros = np.zeros(len(latest.noise.rows))
    noise = Noise(rows=latest.noise.rows, moves=zeros, merges=zeros + any(merged) / np.sqrt(2 * _MOST_CLUSTERS))
    return replace(latest, estimation=replace(estimation, moments=moments), noise=noise)


def summed_over_all_rows(table: LiveTable, last_scan: Round, *, with_clusters: bool) -> Round:
    """Return the round with the sums of all rows. Unless `with_clusters`, the scan's totals by cluster will do."""
    plan = last_scan.plan
    columns = checked_columns(plan.settings, plan.design, last_scan.subsample.basis, plan.usable_rows)
    step, _ = newton_over_all_rows(_CarriedProblem(table, columns, last_scan))
    # All that is left of the rows' noise is the sample's error in carrying the sums across the last step.
    left = 0.0 if plan.settings.exact else step.noise
    latest = replace(step.after, noise=replace(last_scan.noise, rows=np.full(len(last_scan.noise.rows), left)))
    return _with_summed_clusters(table, columns, latest) if with_clusters and plan.buckets else latest
