"""After a sample that gave an estimate: whether it will do, and the scan that improves on it."""

from __future__ import annotations

from subduck.engines import Engine
from subduck.methods.base import PilotFit
from subduck.pipeline.scan_plan import ScanPlan
from subduck.pipeline.solve import Round
from subduck.pipeline.verify import has_loose_level
from subduck.queries.source import Source

# A scan should cut the gap by far more than this. If it does not, the sample is too small.
_LEAST_GAIN = 3.0
# A gap that stalls below this is rounding.
_ROUNDING_GAP = 1e-7


def better(best: Round | None, latest: Round) -> Round:
    """A gap that could not be verified may be anything, so it loses to any that was."""
    return min(latest, best or latest, key=lambda found: (found.doubt is not None, found.estimate.binding_gap))


def _has_stalled(latest: Round, previous: Round | None) -> bool:
    return previous is not None and latest.estimate.binding_gap > previous.estimate.binding_gap / _LEAST_GAIN


def is_final(latest: Round, previous: Round | None) -> bool:
    settings, gap = latest.plan.settings, latest.estimate.binding_gap
    if settings.tolerance is None or (_has_stalled(latest, previous) and gap < _ROUNDING_GAP):
        return True
    if latest.doubt is not None or gap > settings.tolerance or (previous is None and latest.plan.misses_far_rows):
        return False
    return not has_loose_level(latest.subsample, latest.solution, settings.rng("verify", latest.plan.attempt))


def refined(engine: Engine, source: Source, latest: Round, previous: Round | None) -> ScanPlan:
    """The latest sample and estimate are the next scan's pilot."""
    plan, subsample = latest.plan, latest.subsample
    growth = 2 if _has_stalled(latest, previous) else 1
    if previous is not None and previous.doubt is not None and latest.doubt is not None:
        growth = 4  # a doubt that outlives a better centre needs more rows
    pilot = PilotFit(plan.design, subsample.model, subsample.rows, subsample.basis, latest.solution.parameters)
    return plan.centred(engine, source, pilot, plan.grown_size(growth))
