"""The pilot step: draw a first sample, and fit it steadily enough to aim the scan."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from subduck import limits
from subduck.methods.base import PilotFit
from subduck.models import Model
from subduck.numerics.basis import Basis
from subduck.numerics.conditioning import lone_rows
from subduck.profiling.blocks import random_blocks
from subduck.profiling.probe import Probe
from subduck.profiling.profile import Profile
from subduck.queries.scheme import CellRates, Scheme
from subduck.sampling.blocks import block_numbers, share_needed
from subduck.sampling.pilot_fit import ROUGH, steady_fit
from subduck.sampling.pilot_rows import Drawn, draw, draw_from_blocks, draw_if_shuffled
from subduck.sampling.raking import Raking, relative_error
from subduck.sampling.rates import pilot_rates, scan_floors
from subduck.sampling.scan_plan import PooledPilot, ScanPlan
from subduck.sampling.size_limits import largest_size
from subduck.sampling.sizes import CostModel, SliceSizes
from subduck.sampling.slices import SliceFit, may_have_far_rows, scan_slice, slice_sizes, stand_in_of, stretches_of
from subduck.sampling.table import LiveTable
from subduck.settings import Settings

# Each redraw is four times as large, and a pilot that fails at 16 times its size is better left to the scan.
_REDRAWS = 2
# A row with this leverage has about 30 others like it at most, too few to speak for the table's.
_LONE_LEVERAGE = 0.03
# A pilot whose loss falls below this share of its start's is as good as separated.
_SEPARATED_LOSS = 0.02
# The estimated error of a pilot of shuffled rows is multiplied by this, for safety.
_MARGIN = 1.3
# Only this share of the estimated error of blocks in order is counted. That estimate can be six times too high, and
# the sizes have room for twice their aim.
_ORDERED_SHARE = 0.35
# Beyond this error, a pilot from all rows costs less than the scan that would follow.
_HOPELESS_ERROR = 25.0
# The pilot of a slice comes from at least this many blocks, so that an order in the rows can show.
_FEWEST_BLOCKS = 2
# A slice's sample may stand in for one that is this many times as large, since the sizes aim below the tolerance.
_LEEWAY = 1.3


def _unsure_directions(pilot: PilotFit, rates: CellRates, settings: Settings) -> Basis:
    """Return the pilot's basis without its lone rows, so that a direction that only they support shows as aliased.

    Few rows of the table lie in such a direction (a rare flag, say), and the scan takes them all.
    """
    design, rows = pilot.design, pilot.rows
    if len(rows) * _LONE_LEVERAGE < 4 * len(design.names):
        threshold = min(0.3, 4 * len(design.names) / len(rows))
    else:
        threshold = _LONE_LEVERAGE
    lone = lone_rows(pilot.basis, threshold, settings.rng("leverage"))
    # A row that a floor brought in may stand for many, so it does not count as lone.
    stratum_table = rates.tables[rates.factor_sets.index(())]
    by_stratum = CellRates(((),), (stratum_table,)).values(design, pilot.model, rows)
    lone &= rates.values(design, pilot.model, rows) <= by_stratum
    return design.basis(rows.take(~lone)) if 0 < lone.sum() < len(rows) / 4 else pilot.basis


def _fitted(drawn: Drawn, profile: Profile, settings: Settings, basis: Basis) -> tuple[PilotFit, float, float]:
    """Return the pilot's fit, its loss as a share of the start's, and its relative squared error."""
    design = profile.design
    rng = settings.rng("raking")
    if settings.method.pools_pilot:
        # Probabilities that the papers define exactly need the pilot's fit to full precision.
        pilot, loss_share = steady_fit(design, settings, drawn.rows, basis, 1e-12)
        return pilot, loss_share, 1.0

    def fit(by_class: bool) -> tuple[PilotFit, float]:
        return steady_fit(design, settings, drawn.raked(profile, settings, by_class=by_class).rows, basis, ROUGH)

    pilot, loss_share = fit(by_class=drawn.is_shuffled)
    has_classes = profile.counts[()].shape[1] > 1
    if drawn.is_shuffled:
        if not (has_classes and design.factors and settings.is_automatic):
            return pilot, loss_share, 1.0
        error = relative_error(pilot, profile, rng, by_class=True)
        return pilot, loss_share, min(_MARGIN * error, 1)
    blocks = block_numbers(drawn.rows)
    error = relative_error(pilot, profile, rng, by_class=False, blocks=blocks)
    if has_classes and not profile.is_estimated and error > 1 / _ORDERED_SHARE:
        error_by_class = relative_error(pilot, profile, rng, by_class=True, blocks=blocks)
        if error_by_class < error:
            pilot, loss_share = fit(by_class=True)
            error = error_by_class
    return pilot, loss_share, max(_ORDERED_SHARE * error, 1)


def _rates(profile: Profile, settings: Settings, size: int) -> CellRates:
    balanced = settings.method.balances_pilot(profile.counts[()][0] / profile.rows)
    return pilot_rates(profile, size, balanced=balanced, generous=not settings.method.pools_pilot)


def _aimed(probe: Probe, costs: CostModel, drawn: Drawn, basis: Basis, size: int, *, is_last: bool) -> ScanPlan | None:
    """Return the plan of the scan that this pilot aims, or None if another pilot should be tried.

    Another is tried if this one is wholly separated, or if its blocks disagree too much.
    """
    profile, settings = costs.profile, costs.settings
    rates = _rates(profile, settings, size)
    with probe.engine.progress.watching("pilot fit"):
        pilot, loss_share, error = _fitted(drawn, profile, settings, basis)
    if not is_last and not (loss_share > _SEPARATED_LOSS and error < _ORDERED_SHARE * _HOPELESS_ERROR):
        return None
    # Products of nearly collinear columns lose their digits in a sum.
    sizes = costs.after_pilot(error, may_sum_hessian=basis.is_raw)
    table = _live_table(probe, costs, drawn)
    pooled = None
    if settings.method.pools_pilot:
        pooled = PooledPilot(rows=drawn.rows, size=size, rates=rates, checksum=profile.checksum)
    plan = _plan(table, profile, pilot, sizes.scan, _unsure_directions(pilot, rates, settings))
    return replace(plan, pilot=pooled, with_hessian=sizes.with_hessian)


def _live_table(probe: Probe, costs: CostModel, drawn: Drawn) -> LiveTable:
    return LiveTable(
        engine=probe.engine,
        source=probe.table,
        design=costs.profile.design,
        settings=costs.settings,
        rows=costs.profile.rows * drawn.usable,
        rng=costs.settings.rng("method"),
    )


def _plan(table: LiveTable, profile: Profile, pilot: PilotFit, size: float, unsure: Basis) -> ScanPlan:
    """Return the plan of a scan of the whole table that is centred on a pilot's estimate."""
    scheme = table.aim(pilot, size, scan_floors(profile, size), unsure.null_direction)
    return replace(
        ScanPlan.of(profile, table.settings, scheme),
        usable_rows=table.rows,
        tested_for_aliasing=unsure.aliased,
        checksum=table.source.checksum,
    )


def _has_problem(drawn: Drawn, profile: Profile, model: Model) -> bool:
    """Return whether the pilot has a huge value, or has lost too many rows or a whole cell to missing numbers.

    Missing numbers may drop rows that a quick profile counted on.
    """
    if drawn.rows.magnitude > limits.MAGNITUDE or drawn.usable < 0.7:
        return True
    return drawn.usable < 1 and any(map(np.any, Raking(drawn.rows, profile, model).lacking(1).values()))


def _fit_of_slice(probe: Probe, costs: CostModel, sizes: SliceSizes) -> tuple[SliceFit, LiveTable] | None:
    """Draw a small pilot and scan a slice with it. Return None if the table is in some order, or anything is amiss."""
    profile, settings = costs.profile, costs.settings
    length = settings.forced.costs.block_rows
    rng = settings.rng("slice")
    share = share_needed(profile, sizes.pilot)
    for_pilot = random_blocks(probe, share, length, rng, fewest=_FEWEST_BLOCKS)
    chosen = random_blocks(probe, sizes.share, length, rng)
    # Among files of very different sizes, the blocks may lie beyond the ends of the files.
    if for_pilot.share < share / 3 or not 1 / 2 < chosen.share / sizes.share < 2:
        return None
    drawn = draw_if_shuffled(probe, profile, settings, sizes.pilot, for_pilot)
    if drawn is None or _has_problem(drawn, profile, settings.model):
        return None
    basis = profile.design.basis(drawn.rows)
    if basis.aliased.any():
        return None
    with probe.engine.progress.watching("pilot fit"):
        rows = drawn.raked(profile, settings, by_class=True).rows
        pilot, loss_share = steady_fit(profile.design, settings, rows, basis, ROUGH)
    if not loss_share > _SEPARATED_LOSS:
        return None
    table = _live_table(probe, costs, drawn)
    unsure = _unsure_directions(pilot, _rates(profile, settings, sizes.pilot), settings)
    # Rates that would draw this many rows from the whole table draw the sample from the slice.
    in_table = sizes.sample / chosen.share
    scheme = table.aim(pilot, in_table, scan_floors(profile, in_table), unsure.null_direction)
    found = scan_slice(probe, profile, table, chosen, replace(scheme, size=sizes.sample))
    return None if found is None else (found, table)


def _from_slice(probe: Probe, costs: CostModel) -> ScanPlan | None:
    """Return the plan of a scan that is aimed by the fit of a slice, or None if no slice will serve."""
    sizes = slice_sizes(probe, costs)
    sliced = None if sizes is None else _fit_of_slice(probe, costs, sizes)
    if sliced is None:
        return None
    found, table = sliced
    profile, settings, pilot = costs.profile, costs.settings, found.fit
    has_far_rows = may_have_far_rows(pilot, table)
    size = costs.after_slice(found.error, has_far_rows=has_far_rows)
    if size is None:
        return None
    is_large_enough = size <= _LEEWAY * len(pilot.rows)
    stand_in = stand_in_of(found) if costs.may_stand_in and is_large_enough and not has_far_rows else None
    if stand_in is not None:
        scheme = Scheme(coefficients=pilot.coefficients, size=size, base=0.0, with_totals=True)
        plan = ScanPlan.of(profile, settings, scheme)
        return replace(plan, usable_rows=table.rows, stretches=stretches_of(probe), stand_in=stand_in)
    share = found.block_rows.sum() / table.rows
    pilot = replace(pilot, rows=replace(pilot.rows, probability=pilot.rows.probability * share), hessian=None)
    return _plan(table, profile, pilot, size, _unsure_directions(pilot, _rates(profile, settings, size), settings))


def _from_blocks(probe: Probe, costs: CostModel) -> ScanPlan | None:
    profile, settings, size = costs.profile, costs.settings, costs.before_pilot().pilot
    drawn = None if settings.method.pools_pilot else draw_from_blocks(probe, profile, settings, size)
    if drawn is None or _has_problem(drawn, profile, settings.model) or len(drawn.rows) <= profile.design.size:
        return None
    basis = profile.design.basis(drawn.rows)
    if basis.aliased.any():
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
        drawn = draw(probe, profile, settings, _rates(profile, settings, size), size, attempt)
        if _has_problem(drawn, profile, settings.model):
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


def take_pilot(probe: Probe, profile: Profile, settings: Settings) -> ScanPlan | None:
    """Return the plan of a scan that is aimed by a pilot, or None if no pilot could be used."""
    costs = CostModel(profile, settings)
    return _from_slice(probe, costs) or _from_blocks(probe, costs) or _from_all_rows(probe, costs)
