"""The route of a table that is smaller than its own sample would be: fetch every row, and fit them exactly."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

from subduck.engines import Engine
from subduck.errors import ConvergenceError
from subduck.fitting.estimation import Estimation, RouteResult
from subduck.fitting.in_memory import numbered_clusters, solve_table
from subduck.fitting.moments import Moments, bread_of_rows, cluster_meat_of_rows, meat_of_rows, squares_of_rows
from subduck.fitting.task import Task
from subduck.formula.design import Design
from subduck.formula.rows import Rows
from subduck.methods.base import Subsample
from subduck.numerics.arrays import Columns, Ints
from subduck.numerics.basis import Basis
from subduck.profiling.checks import offset_advice
from subduck.queries.problems import Tally
from subduck.queries.scheme import Scheme
from subduck.queries.source import Source
from subduck.queries.weights import meat_factors
from subduck.sampling.scan_plan import ScanPlan
from subduck.sampling.size_limits import refuse_large_sample
from subduck.sampling.subsample import BadSample, read_subsample
from subduck.settings import Settings


def plan_whole(task: Task) -> ScanPlan:
    """Return the plan of a scan that selects every row."""
    task.require_thorough_profile()
    profile = task.profile
    refuse_large_sample(profile.rows, profile.design)
    return ScanPlan.of(profile, task.settings, Scheme.uniform(profile.design, size=profile.rows, rows=profile.rows))


def fit_rows(
    settings: Settings, design: Design, rows: Rows, basis: Basis, tally: Tally, cluster_ids: Sequence[Ints]
) -> RouteResult:
    """Return the fit of rows that are all there are. For each way, `cluster_ids` has each row's cluster."""
    weight = tally.weight
    clusters = numbered_clusters(design, cluster_ids)
    solution = solve_table(settings, design, rows, basis, weight)
    if not solution.converged:
        raise ConvergenceError(
            "Newton's method did not converge on the whole table. Look for extreme values or nearly separated "
            f"outcomes.{offset_advice(design.formula)}"
        )
    meat = None
    if settings.is_sandwich:
        meat_weights = rows.frequency * meat_factors(design.formula, rows.frequency)
        meat = meat_of_rows(solution, solution.objective.residuals(solution.parameters), meat_weights, weight)
    moments = Moments(
        bread=bread_of_rows(solution, settings, design),
        squares=squares_of_rows(solution, settings, weight),
        meat=meat,
        clusters=cluster_meat_of_rows(solution, clusters),
    )
    estimation = Estimation.of_solution(settings, design, tally, solution, moments)
    return RouteResult(
        route="whole", estimation=estimation, sample=rows, sample_clusters=tuple(cluster_ids), solution=solution
    )


def read_whole(plan: ScanPlan, scanned: Columns) -> Subsample:
    table = read_subsample(plan, scanned)
    if isinstance(table, BadSample):
        raise ConvergenceError(f"The table's rows gave no fit: {table.reason}. Store a copy of it, and fit that.")
    return table


def solve_whole(plan: ScanPlan, scanned: Columns) -> RouteResult:
    """Return the fit of the rows that a scan of every row returned."""
    table = read_whole(plan, scanned)
    cluster_ids = [way.sample_ids for way in table.clusters]
    return replace(fit_rows(plan.settings, plan.design, table.drawn, table.basis, table.tally, cluster_ids), plan=plan)


def run_whole(engine: Engine, source: Source, plan: ScanPlan) -> RouteResult:
    scanned = engine.fetch(plan.query(source), "scan")
    with engine.progress.watching("solve"):
        return solve_whole(plan, scanned)


def fit_whole(task: Task) -> RouteResult:
    return run_whole(task.engine, task.source, plan_whole(task))
