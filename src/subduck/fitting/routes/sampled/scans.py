"""The pilot, and then scans until the gap is met and the errors are steady."""

from __future__ import annotations

from dataclasses import replace

from subduck import limits
from subduck.engines import Engine
from subduck.fitting.estimation import RouteResult
from subduck.fitting.routes.sampled.recovery import MOST_FAILURES, no_fit_error, recovered
from subduck.fitting.routes.sampled.refinement import better, is_down_to_rounding, refined, will_do, with_steady_errors
from subduck.fitting.routes.sampled.solve import Round, solve
from subduck.fitting.routes.whole import run_whole
from subduck.fitting.sum_limits import refuse_too_many_sums
from subduck.fitting.task import Task
from subduck.methods.base import PilotFit
from subduck.numerics.arrays import Floats
from subduck.profiling.versions import with_checksum
from subduck.queries.scheme import Scheme
from subduck.queries.source import Source
from subduck.sampling.pilot import take_pilot
from subduck.sampling.scales import with_scales
from subduck.sampling.scan_plan import ScanPlan
from subduck.sampling.sizes import CostModel
from subduck.sampling.subsample import BadSample
from subduck.settings import Settings

# A fit that starts from another numbers its scans from here, so that their draws differ from all of the other's.
_ATTEMPT_AFTER_ANOTHER_FIT = 2 * limits.SCANS


def plan_sampled(task: Task) -> ScanPlan:
    """Return the plan of the first scan. Without a usable pilot it is uniform, and names any problem in the rows."""
    profile, settings = task.profile, task.settings
    refuse_too_many_sums(profile, settings)
    settings = with_scales(task.engine, task.source, profile.design, settings)
    plan = take_pilot(task.probe, profile, settings, task.counting_pilot)
    if plan is not None:
        return plan
    task.require_thorough_profile()
    size = CostModel(profile, settings).plain.scan
    return ScanPlan.of(profile, settings, Scheme.uniform(profile.design, size, profile.rows))


def _checking_rows(engine: Engine, source: Source, plan: ScanPlan) -> ScanPlan:
    """Give the scan a checksum if its counts or its clusters' totals may be combined with a later pass."""
    settings = plan.settings
    if plan.scheme.takes_every_row or settings.tolerance is None or not (settings.exact or plan.buckets):
        return plan
    return replace(plan, checksum=with_checksum(engine, source, plan.design.formula).checksum)


def run_scans(engine: Engine, source: Source, plan: ScanPlan) -> RouteResult:
    """Scan and solve, starting from this plan, until the fit will do.

    A plan that takes every row, or grows until it does, ends on the whole route.
    """
    plan = _checking_rows(engine, source, plan)
    best: Round | None = None
    failures: list[str] = []
    attempts = range(plan.attempt, plan.attempt + limits.SCANS)
    for attempt in attempts:
        plan = replace(plan, attempt=attempt)
        if plan.scheme.takes_every_row:
            return run_whole(engine, source, plan)
        scanned = engine.fetch(plan.query(source), "scan")
        with engine.progress.watching("solve"):
            latest = solve(plan, scanned)
        del scanned  # before the next one is fetched
        is_last = attempt == attempts[-1]
        if isinstance(latest, BadSample):
            failures.append(latest.reason)
            if is_last or len(failures) == MOST_FAILURES:
                break
            plan = recovered(engine, source, plan, latest)
            continue
        if will_do(latest):
            # An earlier round may have a smaller gap, but it failed a check.
            best = latest
            break
        previous = best
        best = better(best, latest)
        if is_last or is_down_to_rounding(latest, previous):
            break
        plan = refined(engine, source, latest, previous)
    if best is None:
        raise no_fit_error(plan.design.formula, failures)
    return with_steady_errors(engine, source, best).result()


def run_again(
    engine: Engine, source: Source, earlier: RouteResult, settings: Settings, parameters: Floats
) -> RouteResult:
    """Return the fit of the same design under other settings, with an earlier sample as the pilot.

    `parameters` are a first estimate, in the working parameters of the earlier solution.
    """
    assert earlier.plan is not None and earlier.solution is not None and earlier.sample is not None
    penalty = replace(settings.penalty, scales=earlier.plan.settings.penalty.scales)
    plan = replace(earlier.plan, settings=replace(settings, penalty=penalty), attempt=_ATTEMPT_AFTER_ANOTHER_FIT)
    if not plan.scheme.takes_every_row:
        pilot = PilotFit(plan.design, settings.model, earlier.sample, earlier.solution.objective.basis, parameters)
        plan = plan.centred(engine, source, pilot, plan.scheme.size)
    return run_scans(engine, source, plan)


def fit_sampled(task: Task) -> RouteResult:
    return run_scans(task.engine, task.source, plan_sampled(task))
