"""After a sample that gave an estimate: whether it will do, and the scan that improves on it."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from subduck.engines import Engine
from subduck.fitting.routes.sampled.last_steps import cost_of_sums, summed_over_all_rows
from subduck.fitting.routes.sampled.solve import Round
from subduck.fitting.sum_limits import obstacle_to_sums
from subduck.methods.base import PilotFit
from subduck.numerics.arrays import Floats
from subduck.profiling.versions import with_checksum
from subduck.queries.source import Source
from subduck.queries.totals.columns import WorkingColumns
from subduck.sampling.scan_plan import ScanPlan
from subduck.sampling.size_limits import largest_size
from subduck.sampling.steadiness import ALARMING_CHANGE, MOST_OFF, MOST_OFF_WITH_CLUSTERS, REACH
from subduck.settings import DEFAULT_TOLERANCE

# A scan should cut the gap by far more than this. If it does not, the sample is too small.
_LEAST_GAIN = 3.0
# A gap that stalls below this is rounding.
_ROUNDING_GAP = 1e-7
# No step fetches more than this share of a table.
_LARGEST_SHARE = 0.25


def _excess(latest: Round, noise: Floats) -> float:
    """Return how far off the worst standard error may be, as a multiple of what is allowed."""
    leeway = max((latest.plan.settings.tolerance or 0) / DEFAULT_TOLERANCE, 1)
    has_clusters = latest.plan.buckets is not None
    most_off = leeway * (MOST_OFF_WITH_CLUSTERS if has_clusters else MOST_OFF)
    # However large a gap the user accepts, the errors must still be of use.
    excess = REACH * noise / min(most_off, ALARMING_CHANGE)
    if has_clusters:
        widening = np.sqrt(1 + latest.estimate.variance_ratios * ~latest.estimate.unknown) - 1
        excess = excess + widening / (leeway * most_off)
    return float(excess.max())


def _is_noisy(latest: Round) -> bool:
    return _excess(latest, latest.noise.total) > 1


def _growth_for_noise(latest: Round) -> float:
    """Return the factor by which the sample must grow to steady the errors.

    It is 1 if they are steady already, or if sums over all rows are the better way.
    """
    plan = latest.plan
    if plan.settings.exact or not _is_noisy(latest):
        return 1.0
    sums, groups = cost_of_sums(latest)
    if sums <= plan.settings.forced.costs.cheap_sums and groups <= _LARGEST_SHARE * plan.usable_rows:
        return 1.0
    growth = max(1.5 * _excess(latest, latest.noise.total) ** 2, 2)
    is_within_reach = growth * plan.scheme.size <= min(largest_size(plan.design), _LARGEST_SHARE * plan.usable_rows)
    return growth if is_within_reach and REACH * latest.noise.merges.max() < MOST_OFF_WITH_CLUSTERS / 1.5 else 1.0


def with_steady_errors(engine: Engine, source: Source, last: Round) -> Round:
    """Return the last round, with its covariance summed over all rows if that was asked for or the errors need it."""
    plan, noise = last.plan, last.noise
    if plan.settings.tolerance is None or last.subsample.is_whole:
        return last
    if not (plan.settings.exact or _is_noisy(last)):
        return last
    columns = WorkingColumns.of(plan.design, last.subsample.basis)
    if not plan.settings.exact and obstacle_to_sums(plan.settings, plan.usable_rows, columns):
        return last
    with_clusters = plan.settings.exact or _excess(last, np.hypot(noise.moves, noise.merges)) > 1
    source = with_checksum(engine, replace(source, checksum=plan.checksum), plan.design.formula)
    return summed_over_all_rows(plan.table(engine, source), last, with_clusters=with_clusters)


def better(best: Round | None, latest: Round) -> Round:
    """Return the round with the smaller gap.

    A gap that could not be verified may be anything, so it loses to any that was.
    """
    return min(latest, best or latest, key=lambda found: (found.doubt is not None, found.estimate.binding_gap))


def _has_stalled(latest: Round, previous: Round | None) -> bool:
    return previous is not None and latest.estimate.binding_gap > previous.estimate.binding_gap / _LEAST_GAIN


def is_down_to_rounding(latest: Round, previous: Round | None) -> bool:
    return _has_stalled(latest, previous) and latest.estimate.binding_gap < _ROUNDING_GAP


def will_do(latest: Round) -> bool:
    """Return whether a round meets the tolerance and passes every check. Without a tolerance, any round does."""
    settings = latest.plan.settings
    gap = latest.estimate.binding_gap
    if settings.tolerance is None:
        return True
    if latest.doubt is not None or gap > settings.tolerance or latest.plan.misses_far_rows:
        return False
    return _growth_for_noise(latest) == 1


def refined(engine: Engine, source: Source, latest: Round, previous: Round | None) -> ScanPlan:
    """Return the plan of the next scan, whose pilot is the latest sample and its estimate."""
    plan, subsample = latest.plan, latest.subsample
    growth = 2.0 if _has_stalled(latest, previous) else 1.0
    if previous is not None and previous.doubt is not None and latest.doubt is not None:
        growth = 4  # a doubt that outlives a better centre needs more rows
    if latest.doubt is None and latest.estimate.binding_gap <= (plan.settings.tolerance or 0):
        growth = max(growth, _growth_for_noise(latest))
    pilot = PilotFit(
        design=plan.design,
        model=subsample.model,
        rows=subsample.rows,
        basis=subsample.basis,
        parameters=latest.solution.parameters,
    )
    size = plan.grown_size(growth)
    return plan.whole_if_grown_to(size) or plan.centred(engine, source, pilot, size)
