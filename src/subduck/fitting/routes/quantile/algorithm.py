"""A quantile's routes: few cells, all rows of a small table, or a pilot and scans of a band until the gap is met."""

from __future__ import annotations

from dataclasses import replace

from subduck import limits
from subduck.engines import Engine
from subduck.errors import ArgumentError
from subduck.fitting.estimation import RouteResult
from subduck.fitting.in_memory import numbered_clusters
from subduck.fitting.routes.cells.table import cell_table
from subduck.fitting.routes.quantile.noise import error_noise
from subduck.fitting.routes.quantile.notes import result_of
from subduck.fitting.routes.quantile.plans import LARGEST_SHARE, centred, first_plan
from subduck.fitting.routes.quantile.solve import Plane, plane_of_band, plane_of_rows
from subduck.fitting.routes.quantile.sums import with_sums
from subduck.fitting.routes.sampled.recovery import MOST_FAILURES, no_fit_error, testing_aliasing
from subduck.fitting.routes.sampled.solve import Aliased, untested_aliasing
from subduck.fitting.routes.whole import plan_whole, read_whole
from subduck.fitting.sum_limits import refuse_too_many_sums
from subduck.fitting.task import Task
from subduck.formula.record import Formula
from subduck.methods import Corrected
from subduck.methods.base import Subsample
from subduck.numerics.arrays import Floats
from subduck.profiling.versions import with_checksum
from subduck.queries.source import Source
from subduck.sampling.scan_plan import ScanPlan
from subduck.sampling.sizes import CostModel
from subduck.sampling.steadiness import MOST_OFF, REACH
from subduck.sampling.subsample import BadSample, WrongSize, read_subsample
from subduck.settings import Settings


def check_quantile_settings(formula: Formula, settings: Settings) -> None:
    """Refuse what does not go with a quantile."""
    if formula.absorbed:
        raise ArgumentError(f"Quantile regression cannot absorb a factor. Write {formula.with_dummies}.")
    if not isinstance(settings.method, Corrected):
        raise ArgumentError(f"Quantile regression does not go with {settings.method.title}. Leave method= out.")
    if settings.penalty:
        raise ArgumentError(f"Quantile regression does not go with {settings.penalty.option}. Leave it out.")


def fit_cells_quantile(task: Task) -> RouteResult:
    cells = cell_table(task)
    basis = cells.design.basis(cells.rows)
    plane = plane_of_rows(task.settings, cells.design, cells.rows, basis, cells.tally, cells.clusters)
    return result_of("cells", plane)


def fit_whole_quantile(task: Task) -> RouteResult:
    plan = plan_whole(task)
    scanned = task.engine.fetch(plan.query(task.source), "scan")
    with task.engine.progress.watching("solve"):
        table = read_whole(plan, scanned)
        clusters = numbered_clusters(plan.design, [way.sample_ids for way in table.clusters])
        plane = plane_of_rows(task.settings, plan.design, table.drawn, table.basis, table.tally, clusters)
        return result_of("whole", plane)


def _will_do(plane: Plane, settings: Settings) -> bool:
    if settings.tolerance is None or plane.is_least:
        return True
    return not settings.exact and plane.estimation.estimate.binding_gap <= settings.tolerance


def _needs_steadying(noise: Floats | None, settings: Settings) -> bool:
    """Return whether the errors are so noisy that one more scan should take every row of their windows."""
    if noise is None or settings.tolerance is None or not settings.is_automatic:
        return False
    return bool(REACH * noise.max() > MOST_OFF)


def _scanned(engine: Engine, source: Source, plan: ScanPlan) -> Subsample | BadSample:
    found = read_subsample(plan, engine.fetch(plan.query(source), "scan"))
    if isinstance(found, BadSample):
        return found
    return untested_aliasing(plan, found) or found


def _recovered(plan: ScanPlan, bad: BadSample) -> ScanPlan:
    """Return the plan to draw again with, which in any case has a new seed."""
    if isinstance(bad, WrongSize):
        return replace(plan, scheme=plan.scheme.scaled(bad.factor))
    if isinstance(bad, Aliased):
        return testing_aliasing(plan, bad.subsample.basis)
    return plan


def _is_nearly_whole(costs: CostModel, size: float) -> bool:
    """Return whether the table is so little larger than a sample of this size that it should be fetched as it is."""
    return costs.settings.is_automatic and costs.profile.rows < min(2 * size, costs.most_rows)


def fit_sampled_quantile(task: Task) -> RouteResult:
    engine, settings, source = task.engine, task.settings, task.source
    costs = CostModel(task.profile, settings)
    if _is_nearly_whole(costs, settings.forced.costs.quantile_rows(task.profile.design.size, is_exact=settings.exact)):
        return fit_whole_quantile(task)
    refuse_too_many_sums(task.profile, settings)
    if settings.exact or task.formula.clusters:
        source = with_checksum(engine, source, task.profile.design.formula)
    plan, aim = first_plan(task, source, costs)
    plane = None
    failures: list[str] = []
    for attempt in range(limits.SCANS):
        plan = replace(plan, attempt=attempt)
        found = _scanned(engine, source, plan)
        if isinstance(found, BadSample):
            plan = _recovered(plan, found)
            failures.append(found.reason)
            if len(failures) == MOST_FAILURES:
                break
            continue
        with engine.progress.watching("solve"):
            plane = plane_of_band(settings, found, settings.rng("verify", attempt))
        most_tied_rows = min(aim.most_rows, LARGEST_SHARE * aim.table_rows)
        is_stuck = plane.rests_on_ties and aim.tied_rows >= most_tied_rows
        if is_stuck or _will_do(plane, settings):
            summed = with_sums(task, source, plan, plane)
            if is_stuck or _will_do(summed, settings):
                noise = error_noise(summed)
                if aim.is_exact or not _needs_steadying(noise, settings):
                    return result_of("sampled", summed, noise)
                aim = replace(aim, is_exact=True)
            else:
                # Some clustered errors are smaller than the plain ones, so the same gap counts for more.
                growth = summed.estimation.estimate.binding_gap / plane.estimation.estimate.binding_gap
                aim = replace(aim, gap=aim.gap / growth / 2)
        if settings.exact:
            aim = replace(aim, is_exact=True)
        if plane.rests_on_ties:
            aim = replace(aim, tied_rows=most_tied_rows)
        plan = centred(plan, plane, aim)
        if _is_nearly_whole(costs, plan.scheme.size):
            return fit_whole_quantile(task)
    if plane is None:
        raise no_fit_error(task.formula, failures)
    summed = with_sums(task, source, plan, plane)
    return result_of("sampled", summed, error_noise(summed))
