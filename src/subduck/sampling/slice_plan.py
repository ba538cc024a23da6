"""The plan of a scan that is aimed by a slice: a small pilot, the slice's fit, and what the scan still needs."""

from __future__ import annotations

from dataclasses import replace

from subduck.profiling.blocks import random_blocks
from subduck.profiling.probe import Probe
from subduck.queries.scheme import Scheme
from subduck.sampling.aiming import (
    SEPARATED_LOSS,
    live_table,
    plan_centred_on,
    raked_fit,
    rates_of_pilot,
    sound_basis,
    unsure_directions,
)
from subduck.sampling.blocks import share_needed
from subduck.sampling.pilot_rows import draw_if_shuffled
from subduck.sampling.rates import scan_floors
from subduck.sampling.scan_plan import ScanPlan
from subduck.sampling.sizes import CostModel, SliceSizes
from subduck.sampling.slices import SliceFit, may_have_far_rows, scan_slice, slice_sizes, stand_in_of, stretches_of
from subduck.sampling.table import LiveTable

# The pilot of a slice comes from at least this many blocks, so that an order in the rows can show.
_FEWEST_BLOCKS = 2
# A slice's sample may stand in for one that is this many times as large, since the sizes aim below the tolerance.
_LEEWAY = 1.3


def _fit_of_slice(probe: Probe, costs: CostModel, sizes: SliceSizes) -> tuple[SliceFit, LiveTable] | None:
    """Draw a small pilot and scan a slice with it. Return None if anything is amiss."""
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
    if drawn is None:
        return None
    basis = sound_basis(drawn, profile, settings.model)
    if basis is None:
        return None
    with probe.engine.progress.watching("pilot fit"):
        pilot, loss_share = raked_fit(drawn, costs, basis, by_class=True)
    if not loss_share > SEPARATED_LOSS:
        return None
    table = live_table(probe, costs, drawn)
    unsure = unsure_directions(pilot, rates_of_pilot(profile, settings, sizes.pilot), settings)
    # Rates that would draw this many rows from the whole table draw the sample from the slice.
    in_table = sizes.sample / chosen.share
    scheme = table.aim(pilot, in_table, scan_floors(profile, in_table), unsure.null_direction)
    found = scan_slice(probe, profile, table, chosen, replace(scheme, size=sizes.sample))
    return None if found is None else (found, table)


def plan_from_slice(probe: Probe, costs: CostModel) -> ScanPlan | None:
    """Return the plan of a scan that is aimed by the fit of a slice, or None if no slice will serve.

    Raise `RowsInOrder` if that is because the table is in some order.
    """
    sizes = slice_sizes(probe, costs)
    sliced = None if sizes is None else _fit_of_slice(probe, costs, sizes)
    if sliced is None:
        return None
    found, table = sliced
    profile, settings = costs.profile, costs.settings
    pilot = found.fit
    has_far_rows = may_have_far_rows(pilot, table)
    size = costs.after_slice(found.error, has_far_rows=has_far_rows)
    if size is None:
        return None
    is_large_enough = size <= _LEEWAY * len(pilot.rows)
    stand_in = stand_in_of(found) if costs.may_stand_in and is_large_enough and not has_far_rows else None
    if stand_in is not None:
        # Nothing is drawn. The size and the floors serve any further scan.
        scheme = Scheme(
            coefficients=pilot.coefficients,
            size=size,
            base=0.0,
            floors=scan_floors(profile, size),
            with_totals=True,
        )
        plan = ScanPlan.of(profile, settings, scheme)
        return replace(plan, usable_rows=table.rows, stretches=stretches_of(probe), stand_in=stand_in)
    # The rows' probabilities within the slice become those within the table.
    share = found.block_rows.sum() / table.rows
    pilot = replace(pilot, rows=replace(pilot.rows, probability=pilot.rows.probability * share), hessian=None)
    unsure = unsure_directions(pilot, rates_of_pilot(profile, settings, size), settings)
    return plan_centred_on(table, profile, pilot, size, unsure)
