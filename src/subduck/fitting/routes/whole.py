"""The route of a table that is smaller than its own sample would be: fetch every row, and fit them exactly."""

from __future__ import annotations

from subduck.engines import Engine
from subduck.errors import ConvergenceError
from subduck.fitting.estimation import Estimation, RouteResult
from subduck.fitting.in_memory import solve_table
from subduck.fitting.moments import Moments, bread_of_rows, cluster_meat_of_rows, meat_of_rows, squares_of_rows
from subduck.fitting.task import Task
from subduck.numerics.arrays import Columns
from subduck.profiling.checks import offset_advice, refuse_one_cluster
from subduck.queries.scheme import Scheme
from subduck.queries.source import Source
from subduck.queries.weights import meat_factors
from subduck.sampling.scan_plan import ScanPlan
from subduck.sampling.size_limits import refuse_large_sample
from subduck.sampling.subsample import BadSample, read_subsample


def plan_whole(task: Task) -> ScanPlan:
    """Return the plan of a scan that selects every row."""
    task.require_thorough_profile()
    profile = task.profile
    refuse_large_sample(profile.rows, profile.design)
    return ScanPlan.of(profile, task.settings, Scheme.uniform(profile.design, size=profile.rows, rows=profile.rows))


def solve_whole(plan: ScanPlan, scanned: Columns) -> RouteResult:
    """Return the fit of the rows that such a scan returned."""
    settings, design = plan.settings, plan.design
    table = read_subsample(plan, scanned)
    if isinstance(table, BadSample):
        raise ConvergenceError(f"The table's rows gave no fit: {table.reason}. Store a copy of it, and fit that.")
    rows, weight = table.drawn, table.tally.weight
    refuse_one_cluster(design.formula, (way.clusters for way in table.clusters))
    solution = solve_table(settings, design, rows, table.basis, weight)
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
        clusters=cluster_meat_of_rows(solution, [way.sample_buckets for way in table.clusters]),
    )
    estimation = Estimation.of_solution(settings, design, table.tally, solution, moments)
    return RouteResult(route="whole", estimation=estimation, sample=rows)


def run_whole(engine: Engine, source: Source, plan: ScanPlan) -> RouteResult:
    scanned = engine.fetch(plan.query(source), "scan")
    with engine.progress.watching("solve"):
        return solve_whole(plan, scanned)


def fit_whole(task: Task) -> RouteResult:
    return run_whole(task.engine, task.source, plan_whole(task))
