"""What a scan sums for the sake of the standard errors: totals by cluster, and some totals of the curvature."""

from __future__ import annotations

from subduck.formula.design import Design
from subduck.profiling.profile import Profile
from subduck.queries.clusters import Buckets
from subduck.queries.scan_layout import MOST_JOINT_CELLS, ScanLayout
from subduck.queries.totals.slots import covering
from subduck.settings import Settings

# Merging clusters into B buckets adds a noise of 1 / sqrt(2B) to an error: from 0.8% to 9%.
_MOST_BUCKETS = 8_192
_FEWEST_BUCKETS = 64
# Under `exact` the buckets only serve to measure the gap, and this few stay in the processor's cache.
_EXACT_BUCKETS = 256
# A scan's totals may have one group for every so many rows of the table.
_ROWS_PER_GROUP = 8
# These bound the number of groups.
_FEWEST_GROUPS = 20_000
_MOST_GROUPS = 500_000
# All groups together hold at most this many numbers.
_MOST_VALUES = 12_000_000
# Totals by bucket miss the processor's cache. For more monomials, a second set would slow the scan by half.
_FEW_MONOMIALS = 8


def choose_buckets(profile: Profile, settings: Settings) -> Buckets | None:
    """Return how a scan groups by cluster. Each bucket has a group for every cell, so many levels mean few buckets."""
    design = profile.design
    counts = profile.rough_clusters
    if not counts:
        return None
    layout = ScanLayout(design, with_totals=True)
    width = len(layout.gradient_names) + len(layout.other_value_names) + len(design.monomials) + 12
    groups = min(max(profile.rows // _ROWS_PER_GROUP, _FEWEST_GROUPS), _MOST_GROUPS, _MOST_VALUES // width)
    factor_sets = covering(design, (block.factors for block in design.blocks), most_cells=1)
    cells = sum(map(design.cell_count, factor_sets))
    merging = max(sum(count > _MOST_BUCKETS / 8 for count in counts), 1)
    buckets = min(max(groups // (cells * merging), _FEWEST_BUCKETS), _MOST_BUCKETS)
    if settings.exact:
        buckets = min(buckets, _EXACT_BUCKETS)
    merged = tuple(count > 2 * buckets for count in counts)
    used = sum(buckets if is_merged else count for count, is_merged in zip(counts, merged, strict=True))
    joint_cells = int(min(groups / (2 * used), MOST_JOINT_CELLS))
    return Buckets(count=buckets, merged=merged, joint_cells=joint_cells, seed=settings.sql_seed("clusters"))


def bread_monomials(design: Design, settings: Settings, buckets: Buckets | None) -> tuple[int, ...]:
    """Return the monomials whose totals times the curvature are worth their cost to the scan."""
    lacks_sql = settings.needs_information(design) and not settings.model.has_information_sql
    # With several equations they would cost more than the scan itself.
    if design.equations > 1 or settings.exact or lacks_sql or not settings.method.sums_gradients:
        return ()
    # A level has few of the sample's rows, and large clusters need every column's mean.
    has_all = buckets is not None and (not all(buckets.merged) or len(design.monomials) <= _FEW_MONOMIALS)
    monomials = {block.monomial for block in design.blocks if block.factors or has_all}
    return tuple(sorted({0, *monomials})) if monomials else ()
