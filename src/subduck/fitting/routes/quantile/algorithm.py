"""A quantile's routes: few cells, all rows of a small table, or a pilot and scans of a band until the gap is met."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from subduck import limits
from subduck.errors import ArgumentError
from subduck.fitting.estimation import RouteResult
from subduck.fitting.in_memory import numbered_clusters
from subduck.fitting.moments import ClusterMeat
from subduck.fitting.routes.cells.table import cell_table
from subduck.fitting.routes.quantile.band import Aim, band_about
from subduck.fitting.routes.quantile.density import Windows, spread_in_bins
from subduck.fitting.routes.quantile.noise import error_noise
from subduck.fitting.routes.quantile.notes import result_of
from subduck.fitting.routes.quantile.solve import Plane, plane_of_band, plane_of_rows
from subduck.fitting.routes.sampled.recovery import MOST_FAILURES, no_fit_error, testing_aliasing
from subduck.fitting.routes.whole import plan_whole, read_whole
from subduck.fitting.sum_limits import refuse_too_many_sums, require_summable
from subduck.fitting.task import Task
from subduck.formula.parsing import Formula
from subduck.methods import Corrected
from subduck.methods.base import PilotFit, Subsample
from subduck.numerics.arrays import Floats
from subduck.numerics.quantile import weighted_quantile
from subduck.profiling.checks import refuse_huge_terms, refuse_one_cluster
from subduck.profiling.versions import with_checksum
from subduck.queries.clusters import Buckets, way_count
from subduck.queries.problems import Tally
from subduck.queries.residual_histogram import BIN, residual_histogram_query
from subduck.queries.rows import FREQUENCY
from subduck.queries.scheme import Scheme
from subduck.queries.source import Source
from subduck.queries.totals.columns import WorkingColumns
from subduck.queries.totals.quantities import MEAT
from subduck.sampling.aiming import has_problem, rates_of_pilot, unsure_directions
from subduck.sampling.all_rows import AllRows
from subduck.sampling.pilot_rows import Drawn, draw, draw_from_blocks
from subduck.sampling.rates import scan_floors
from subduck.sampling.scan_plan import ScanPlan
from subduck.sampling.sizes import CostModel
from subduck.sampling.steadiness import MOST_OFF, REACH
from subduck.sampling.subsample import BadSample, WrongSize, read_subsample
from subduck.settings import DEFAULT_TOLERANCE, Settings

# A pilot has so many rows beyond the quantile for each parameter.
_TAIL_ROWS = 20
# A scan aims at this share of the tolerance, so that one more is seldom needed.
_AIM = 0.5
# A scan first takes up to so many of the rows on the plane. If that leaves it unsure, the next takes all that it may.
_FIRST_TIED_ROWS = 50_000
_LARGEST_SHARE = 0.25
_SPREAD_BINS = 20_000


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


def _pilot(task: Task, size: int) -> Drawn:
    probe, profile, settings = task.probe, task.profile, task.settings
    if task.counting_pilot is not None and task.counting_pilot.worth > size / 3:
        return task.counting_pilot.drawn
    drawn = draw_from_blocks(probe, profile, settings, size, is_ordered=False)
    if drawn is None or has_problem(drawn, profile, settings.model):
        drawn = draw(probe, profile, settings, rates_of_pilot(profile, settings, size), size, stream=0)
    if has_problem(drawn, profile, settings.model) or not len(drawn.rows):
        task.require_thorough_profile()
        refuse_huge_terms(drawn.rows, settings.model)
    return drawn.raked(profile, settings, by_class=False) if len(drawn.rows) else drawn


def _pilot_size(costs: CostModel) -> int:
    quantile = costs.settings.model.fitted_quantile
    assert quantile is not None
    for_tail = _TAIL_ROWS * costs.profile.design.size / min(quantile, 1 - quantile)
    for_tail = min(for_tail, _LARGEST_SHARE * costs.profile.rows, costs.most_rows)
    return costs.settings.pilot_size or max(costs.plain.pilot, int(for_tail))


def _spread_of_all_rows(rows: AllRows, windows: Windows) -> float:
    """Return the residuals' median absolute deviation, from bins that reach twice as far as the sample puts it."""
    least = weighted_quantile(windows.residuals, windows.weights, 0.5) - 2 * windows.spread
    width = 4 * windows.spread / _SPREAD_BINS
    result = rows.engine.fetch(
        residual_histogram_query(rows.start_statement(), least, width, _SPREAD_BINS), "covariance"
    )
    weights = np.bincount(np.asarray(result[BIN], np.int64) + 1, np.asarray(result[FREQUENCY], float), _SPREAD_BINS + 2)
    return spread_in_bins(least + width * np.arange(_SPREAD_BINS + 1), np.cumsum(weights)[:-1] / weights.sum())


def _with_sums(task: Task, source: Source, plan: ScanPlan, plane: Plane) -> Plane:
    """Return the plane with the sums of all rows that its errors need, if it has clusters or is to be exact."""
    settings, design, estimation = task.settings, plan.design, plane.estimation
    ways = way_count(design.formula)
    if not (ways or settings.exact):
        return plane
    columns = WorkingColumns.of(design, plane.basis)
    table = replace(plan, settings=replace(settings, model=plane.model)).table(task.engine, source)
    rows = table.all_rows(estimation.coefficients, estimation.tally.checksum)
    has_sampled_spread = plane.rows.weight_variances.any() and not (plane.windows.tied_share or estimation.is_perfect)
    if settings.exact and has_sampled_spread:
        plane = plane.with_spread(_spread_of_all_rows(rows, plane.windows))
        estimation = plane.estimation
    if ways:
        buckets = Buckets.of_one_cluster_each(design.formula, settings.sql_seed("clusters"))
        meats, counts = rows.cluster_meats(columns, buckets)
        refuse_one_cluster(design.formula, counts)
        moments = replace(estimation.moments, clusters=ClusterMeat.of_ways(meats, counts))
    else:
        require_summable(settings, plan.usable_rows, columns)
        moments = replace(estimation.moments, meat=rows.totals(columns, [MEAT], "covariance").overall(MEAT))
    return replace(plane, estimation=replace(estimation, settings=settings, moments=moments))


def _will_do(plane: Plane, settings: Settings) -> bool:
    if settings.tolerance is None or plane.is_least:
        return True
    return not settings.exact and plane.estimation.estimate.binding_gap <= settings.tolerance


def _needs_steadying(noise: Floats | None, settings: Settings) -> bool:
    """Return whether the errors are so noisy that one more scan should take every row of their windows."""
    if noise is None or settings.tolerance is None or not settings.is_automatic:
        return False
    return bool(REACH * noise.max() > MOST_OFF)


def _centred(plan: ScanPlan, plane: Plane, aim: Aim) -> ScanPlan:
    blank = Scheme(
        plane.estimation.coefficients,
        size=0,
        base=0,
        floors=plan.scheme.floors,
        null_direction=plan.scheme.null_direction,
    )
    return replace(plan, scheme=band_about(plane, blank, aim), settings=replace(plan.settings, model=plane.model))


def _first_plan(task: Task, source: Source, costs: CostModel) -> tuple[ScanPlan, Aim]:
    profile, settings = task.profile, task.settings
    design, size = profile.design, _pilot_size(costs)
    drawn = _pilot(task, size)
    rows, table_rows = drawn.rows, profile.rows * drawn.usable
    # The clusters have a pass of their own, since a scan's totals by cluster would be at the wrong plane.
    plan = ScanPlan(
        settings=settings,
        design=design,
        scheme=replace(Scheme.uniform(design, size, table_rows), floors=scan_floors(profile, size), with_totals=True),
        table_rows=profile.table_rows,
        usable_rows=table_rows,
        tested_for_aliasing=np.zeros(design.size, bool),
        checksum=source.checksum,
    )
    aim = Aim(
        gap=_AIM * (settings.tolerance or DEFAULT_TOLERANCE),
        table_rows=table_rows,
        most_rows=costs.most_rows,
        size=settings.size,
        is_exact=False,
        tied_rows=min(_FIRST_TIED_ROWS, _LARGEST_SHARE * table_rows / 2),
    )
    if not len(rows):
        # A uniform scan will name the problem.
        return plan, aim
    with task.engine.progress.watching("pilot fit"):
        tally = Tally(table_rows=round(table_rows), problems={}, weight=float(rows.weights.sum()))
        plane = plane_of_rows(settings, design, rows, design.basis(rows), tally)
    pilot = PilotFit(design, settings.model, rows, plane.basis, plane.solution.parameters)
    unsure = unsure_directions(pilot, rates_of_pilot(profile, settings, size), settings)
    plan = replace(
        plan, scheme=replace(plan.scheme, null_direction=unsure.null_direction), tested_for_aliasing=unsure.aliased
    )
    return _centred(plan, plane, aim), aim


def _mended(plan: ScanPlan, found: Subsample | BadSample) -> tuple[ScanPlan, str] | None:
    """Return the plan to draw again with and the reason for it, or None if the scan's sample will serve."""
    if isinstance(found, WrongSize):
        return replace(plan, scheme=plan.scheme.scaled(found.factor)), found.reason
    if isinstance(found, BadSample):
        return plan, found.reason
    if (found.basis.aliased & ~plan.tested_for_aliasing).any():
        return testing_aliasing(plan, found.basis), "a column was aliased in the sample"
    return None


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
    plan, aim = _first_plan(task, source, costs)
    plane = None
    failures: list[str] = []
    for attempt in range(limits.SCANS):
        plan = replace(plan, attempt=attempt)
        found = read_subsample(plan, engine.fetch(plan.query(source), "scan"))
        if (mended := _mended(plan, found)) is not None:
            plan = mended[0]
            failures.append(mended[1])
            if len(failures) == MOST_FAILURES:
                break
            continue
        assert isinstance(found, Subsample)
        with engine.progress.watching("solve"):
            plane = plane_of_band(settings, found, settings.rng("verify", attempt))
        most_tied_rows = min(aim.most_rows, _LARGEST_SHARE * aim.table_rows)
        is_stuck = plane.rests_on_ties and aim.tied_rows >= most_tied_rows
        if is_stuck or _will_do(plane, settings):
            summed = _with_sums(task, source, plan, plane)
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
        plan = _centred(plan, plane, aim)
        if _is_nearly_whole(costs, plan.scheme.size):
            return fit_whole_quantile(task)
    if plane is None:
        raise no_fit_error(task.formula, failures)
    summed = _with_sums(task, source, plan, plane)
    return result_of("sampled", summed, error_noise(summed))
