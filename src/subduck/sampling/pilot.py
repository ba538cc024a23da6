"""The pilot step: draw a first sample, and fit it steadily enough to aim the scan."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

from subduck.methods.base import PilotFit
from subduck.numerics.basis import Basis
from subduck.profiling.probe import Probe
from subduck.profiling.profile import Profile
from subduck.sampling.aiming import (
    SEPARATED_LOSS,
    has_problem,
    live_table,
    plan_centred_on,
    raked_fit,
    rates_of_pilot,
    sound_basis,
    unsure_directions,
)
from subduck.sampling.blocks import block_numbers
from subduck.sampling.counting_pilot import CountingPilot
from subduck.sampling.pilot_fit import steady_fit
from subduck.sampling.pilot_rows import Drawn, RowsInOrder, draw, draw_from_blocks
from subduck.sampling.raking import relative_error
from subduck.sampling.scan_plan import PooledPilot, ScanPlan
from subduck.sampling.size_limits import largest_size
from subduck.sampling.sizes import CostModel
from subduck.sampling.slice_plan import plan_from_slice
from subduck.settings import Settings

# Each redraw is four times as large, and a pilot that fails at 16 times its size is better left to the scan.
_REDRAWS = 2
# The estimated error of a pilot of shuffled rows is multiplied by this, for safety.
_MARGIN = 1.3
# Only this share of the estimated error of blocks in order is counted. That estimate can be six times too high, and
# the sizes have room for twice their aim.
_ORDERED_SHARE = 0.35
# Beyond this error, a pilot from all rows costs less than the scan that would follow.
_HOPELESS_ERROR = 25.0
# Incomplete rows leave a counting pilot too small. The scan's sample can make up for this factor.
_MOST_SHORTFALL = 3.0


class _Fitted(NamedTuple):
    pilot: PilotFit
    loss_share: float  # the loss, over that of the start
    error: float  # the squared error, over that of as many independent rows


def _fitted_as_drawn(drawn: Drawn, costs: CostModel, basis: Basis) -> _Fitted:
    # Probabilities that the papers define exactly need the pilot's fit to full precision.
    pilot, loss_share = steady_fit(costs.profile.design, costs.settings, drawn.rows, basis, 1e-12)
    return _Fitted(pilot, loss_share, 1.0)


def _fitted_if_shuffled(drawn: Drawn, costs: CostModel, basis: Basis) -> _Fitted:
    profile = costs.profile
    pilot, loss_share = raked_fit(drawn, costs, basis, by_class=True)
    if not (profile.has_strata and profile.design.factors and costs.settings.is_automatic):
        return _Fitted(pilot, loss_share, 1.0)
    error = relative_error(pilot, profile, costs.settings.rng("raking"), by_class=True)
    return _Fitted(pilot, loss_share, min(_MARGIN * error, 1))


def _fitted_if_ordered(drawn: Drawn, costs: CostModel, basis: Basis) -> _Fitted:
    """Fit a pilot from blocks that are in some order. It is raked by class only if that lowers a large error."""
    profile = costs.profile
    rng = costs.settings.rng("raking")
    pilot, loss_share = raked_fit(drawn, costs, basis, by_class=False)
    blocks = block_numbers(drawn.rows)
    error = relative_error(pilot, profile, rng, by_class=False, blocks=blocks)
    if profile.has_strata and not profile.is_estimated and error > 1 / _ORDERED_SHARE:
        error_by_class = relative_error(pilot, profile, rng, by_class=True, blocks=blocks)
        if error_by_class < error:
            pilot, loss_share = raked_fit(drawn, costs, basis, by_class=True)
            error = error_by_class
    return _Fitted(pilot, loss_share, max(_ORDERED_SHARE * error, 1))


def _fitted(drawn: Drawn, costs: CostModel, basis: Basis) -> _Fitted:
    if costs.settings.method.pools_pilot:
        return _fitted_as_drawn(drawn, costs, basis)
    if drawn.is_shuffled:
        return _fitted_if_shuffled(drawn, costs, basis)
    return _fitted_if_ordered(drawn, costs, basis)


def _aimed(
    probe: Probe, costs: CostModel, drawn: Drawn, basis: Basis, size: int, *, is_last: bool, shortfall: float = 1.0
) -> ScanPlan | None:
    """Return the plan of the scan that this pilot aims, or None if another pilot should be tried.

    Another is tried if this one is wholly separated, or if its blocks disagree too much. `shortfall` is how many times
    smaller the pilot is than was planned.
    """
    profile, settings = costs.profile, costs.settings
    rates = rates_of_pilot(profile, settings, size)
    with probe.engine.progress.watching("pilot fit"):
        pilot, loss_share, error = _fitted(drawn, costs, basis)
    can_aim = loss_share > SEPARATED_LOSS and error < _ORDERED_SHARE * _HOPELESS_ERROR
    if not (can_aim or is_last):
        return None
    # Products of nearly collinear columns lose their digits in a sum.
    sizes = costs.after_pilot(error * shortfall, may_sum_hessian=basis.is_raw)
    table = live_table(probe, costs, drawn)
    pooled = None
    if settings.method.pools_pilot:
        pooled = PooledPilot(rows=drawn.rows, size=size, rates=rates, checksum=profile.checksum)
    plan = plan_centred_on(table, profile, pilot, sizes.scan, unsure_directions(pilot, rates, settings))
    return replace(plan, pilot=pooled, with_hessian=sizes.with_hessian)


def _from_blocks(probe: Probe, costs: CostModel, *, is_ordered: bool) -> ScanPlan | None:
    profile, settings = costs.profile, costs.settings
    size = costs.before_pilot().pilot
    if settings.method.pools_pilot:
        return None
    drawn = draw_from_blocks(probe, profile, settings, size, is_ordered=is_ordered)
    if drawn is None or len(drawn.rows) <= profile.design.size:
        return None
    basis = sound_basis(drawn, profile, settings.model)
    if basis is None:
        return None
    return _aimed(probe, costs, drawn, basis, size, is_last=False)


def _from_all_rows(probe: Probe, costs: CostModel) -> ScanPlan | None:
    """Return the plan that a pilot from the whole table aims, or None if that pilot meets a problem.

    A pilot that is too small or wholly separated is redrawn, four times as large.
    """
    profile, settings = costs.profile, costs.settings
    design = profile.design
    size = costs.before_pilot().pilot
    for attempt in range(_REDRAWS + 1):
        drawn = draw(probe, profile, settings, rates_of_pilot(profile, settings, size), size, attempt)
        if has_problem(drawn, profile, settings.model):
            break
        is_last = attempt == _REDRAWS or 4 * size > min(profile.rows / 2, largest_size(design))
        if len(drawn.rows) > (0 if is_last else design.size):
            plan = _aimed(probe, costs, drawn, design.basis(drawn.rows), size, is_last=is_last)
            if plan is not None:
                return plan
        if is_last:
            break
        size *= 4
    return None


def _from_counting_pilot(probe: Probe, costs: CostModel, pilot: CountingPilot) -> ScanPlan | None:
    profile = costs.profile
    size = costs.before_pilot().pilot
    drawn = pilot.drawn
    shortfall = size / pilot.worth
    if shortfall > _MOST_SHORTFALL or has_problem(drawn, profile, costs.settings.model):
        return None
    return _aimed(probe, costs, drawn, profile.design.basis(drawn.rows), size, is_last=False, shortfall=shortfall)


def take_pilot(probe: Probe, profile: Profile, settings: Settings, drawn: CountingPilot | None) -> ScanPlan | None:
    """Return the plan of a scan that is aimed by a pilot, or None if no pilot could be used.

    `drawn` is the pilot that gave the profile, if one did.
    """
    costs = CostModel(profile, settings)
    if drawn is not None:
        return _from_counting_pilot(probe, costs, drawn) or _from_all_rows(probe, costs)
    try:
        plan = plan_from_slice(probe, costs) or _from_blocks(probe, costs, is_ordered=False)
    except RowsInOrder:
        plan = _from_blocks(probe, costs, is_ordered=True)
    return plan or _from_all_rows(probe, costs)
