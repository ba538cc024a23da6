"""The scan of a slice: some blocks of a table that seems shuffled.

Its estimate is about as good as the fit to all rows of those blocks. The scan of the whole table is centred there, so
it needs only a small sample. If the blocks are alike and the table has no far row, it needs none of its own.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from subduck import limits
from subduck.errors import DataError
from subduck.methods.base import PilotFit, Solution, Subsample, may_be_separated
from subduck.methods.influence import has_no_far_row
from subduck.methods.norms import RowNorm
from subduck.numerics.arrays import Floats, Ints, inverse
from subduck.profiling.blocks import Blocks, block_count
from subduck.profiling.probe import Probe
from subduck.profiling.profile import Profile
from subduck.queries.scan_layout import Stretches
from subduck.queries.scheme import Scheme
from subduck.queries.totals.quantities import COUNT
from subduck.sampling.blocks import share_needed
from subduck.sampling.likeness import design_effect_of
from subduck.sampling.order import is_shuffled, starts_late
from subduck.sampling.scan_plan import ScanPlan, StandIn
from subduck.sampling.sizes import CostModel, SliceSizes
from subduck.sampling.subsample import BadSample, moved_totals, read_subsample, with_penalty
from subduck.sampling.table import LiveTable

# A slice has at least this many blocks, so that their differences can be measured.
_FEWEST_BLOCKS = 6
# It expects this many rows of each cell, which fix the cell's log-odds to within a fifth.
_FEWEST_IN_CELL = 30
# It is this many times as large as the blocks that its pilot needs.
_LEAST_GAIN = 1.5
# A scan without a sample has up to so many stretches, which measure a variance to about 2%.
_MOST_STRETCHES = 6_000
# The slice's draws must differ from those of every scan of the whole table.
_SLICE_STREAM = limits.SCANS


@dataclass(frozen=True)
class SliceFit:
    fit: PilotFit  # whose rows have their probabilities within the slice
    blocks: Ints  # of those rows, as positions in `block_rows`
    block_rows: Floats  # the usable rows of each block
    error: float  # the squared gap of the estimate, over the table's rows


def slice_sizes(probe: Probe, costs: CostModel) -> SliceSizes | None:
    """Return the sizes of a slice, or None if the table cannot have one or it would not pay."""
    profile, settings = costs.profile, costs.settings
    seeking = probe.table.seeking
    if not settings.is_automatic or seeking is None or not seeking.suits_slices or starts_late(profile):
        return None
    least_share = max(
        _FEWEST_BLOCKS / block_count(probe, settings.forced.costs.block_rows),
        _FEWEST_IN_CELL / profile.rarest_cell_rows,
        _LEAST_GAIN * share_needed(profile, size=0),
    )
    return costs.for_slice(least_share)


def _solved(plan: ScanPlan, subsample: Subsample) -> tuple[Subsample, Solution] | None:
    """Return the subsample with any penalty and its solution, unless the slice lacks what the estimate needs."""
    if subsample.basis.aliased.any():
        return None
    subsample = with_penalty(plan, subsample)
    solution = plan.settings.method.solve(subsample)
    if not solution.converged or solution.correction != 1:
        return None
    return None if may_be_separated(solution, plan.design, plan.settings.model) else (subsample, solution)


def _measured(subsample: Subsample, solution: Solution) -> SliceFit | None:
    """Return the slice's fit, with the error that the differences between its blocks' gradients show."""
    rows, basis, stretches = subsample.rows, subsample.basis, subsample.stretches
    assert stretches is not None
    places = np.searchsorted(stretches.keys, rows.ids, side="right") - 1
    block_rows = stretches.by_key[COUNT] + np.bincount(places, minlength=len(stretches.keys))
    shares = block_rows / block_rows.sum()
    # A condition or small files may have left most of the rows in few blocks.
    if shares @ shares > 2 / _FEWEST_BLOCKS:
        return None
    residuals = solution.objective.residuals(solution.parameters)
    totals = moved_totals(subsample, solution, stretches, places)
    totals -= np.outer(shares, totals.sum(axis=0))
    solver = inverse(solution.hessian)
    between_blocks = float(((totals @ solver) * totals).sum() / (1 - shares @ shares))
    between_rows = float((solver * basis.outer_total(residuals, rows.weights * rows.frequency)).sum())
    ratio = between_blocks / between_rows if between_rows > 0 else 1.0
    fit = PilotFit(subsample.design, subsample.model, rows, basis, solution.parameters, solution.hessian)
    return SliceFit(fit=fit, blocks=places, block_rows=block_rows, error=max(ratio, 1) / block_rows.sum())


def scan_slice(probe: Probe, profile: Profile, table: LiveTable, chosen: Blocks, scheme: Scheme) -> SliceFit | None:
    """Scan some blocks and solve. If anything is amiss the result is None, and the whole table's scan will tell."""
    settings = table.settings
    length = settings.forced.costs.block_rows
    # Totals for the standard errors are left to the scan of the whole table.
    design = replace(profile.design, formula=replace(profile.design.formula, clusters=()))
    plan = ScanPlan(
        settings=settings,
        design=design,
        scheme=scheme,
        table_rows=round(profile.table_rows * chosen.share),
        usable_rows=table.rows * chosen.share,
        tested_for_aliasing=np.zeros(design.size, bool),
        stretches=Stretches(length, most=block_count(probe, length)),
        attempt=_SLICE_STREAM,
    )
    scanned = probe.engine.fetch(plan.query(chosen.source), "slice", is_pass=False)
    with probe.engine.progress.watching("slice fit"):
        try:
            subsample = read_subsample(plan, scanned)
        except DataError:
            # Its message would count only the slice's rows.
            return None
        solved = None if isinstance(subsample, BadSample) else _solved(plan, subsample)
        return None if solved is None else _measured(*solved)


def may_have_far_rows(fit: PilotFit, table: LiveTable) -> bool:
    design, rows = fit.design, fit.rows
    _, distance = RowNorm.leverage(design, rows, rows.weights).split(design)
    if distance is None:
        return False
    distance = distance.with_thin_directions(design, rows, fit.basis, rows.weights)
    mean = float(np.average(distance.values(design, rows), weights=rows.weights))
    return not has_no_far_row(distance, mean, design, table)


def stand_in_of(found: SliceFit) -> StandIn | None:
    """Return the slice's sample as a stand-in for the table, if its blocks are alike."""
    rows = found.fit.rows
    if not is_shuffled(rows):
        return None
    design_effect = design_effect_of(found.fit, found.blocks, found.block_rows)
    if design_effect is None:
        return None
    return StandIn(rows=rows, slice_rows=int(found.block_rows.sum()), design_effect=design_effect)


def stretches_of(probe: Probe) -> Stretches:
    """Return the stretches by which a scan without a sample is checked."""
    length = 2 ** int(probe.extents.rows.sum() // _MOST_STRETCHES).bit_length()
    return Stretches(length, most=block_count(probe, length))
