"""Where a pilot may read instead of all rows: blocks spaced across the table, or some of its pages."""

from __future__ import annotations

import math

import numpy as np

from subduck.costs import Costs
from subduck.formula.rows import Rows
from subduck.numerics.arrays import Ints, Mask
from subduck.profiling.blocks import Blocks, block_count, random_pages
from subduck.profiling.probe import Probe
from subduck.profiling.profile import Profile
from subduck.queries.blocks import in_blocks
from subduck.queries.source import ROWS_PER_FILE, Source
from subduck.sampling.order import starts_late

# Reading any block costs a whole row group, so blocks start where a group does.
_GROUP = Costs.block_rows
# In a smaller table, blocks are too large a share of it to save time.
_FEWEST_GROUPS = 16
# A table that seems shuffled gets a short block for every 40 groups, within these bounds.
_FEWEST_BLOCKS = 2
_MOST_BLOCKS = 8
# A table in some order gets one whole group in every five, within these bounds.
_FEWEST_WIDE_BLOCKS = 6
_MOST_WIDE_BLOCKS = 96
# A smaller table is read in full in a fraction of a second.
_LEAST_PAGED_TABLE = 200_000
# A sample of pages cannot be topped up, so it must expect this many rows of each cell, which makes a miss very rare.
_PAGED_CELL_ROWS = 30
# Beyond this share of the table, blocks save too little to be worth the risk of an unfair pilot.
_LARGEST_SHARE = 0.2
# At most this many blocks are added for the cells that the others lack.
_MOST_TOP_UPS = 24


def share_needed(profile: Profile, size: int) -> float:
    """Return the share of the table that holds enough rows of every stratum."""
    per_stratum = max(200, 15 * profile.design.size / profile.design.equations)
    classes = profile.counts[()]
    return float(max(1.2 * size / profile.rows, per_stratum / classes[classes > 0].min()))


def _is_worth_seeking(probe: Probe, profile: Profile) -> bool:
    return profile.table_rows >= _FEWEST_BLOCKS * _GROUP and block_count(probe, _GROUP) >= _FEWEST_GROUPS


def _evenly_spaced(probe: Probe, count: int, length: int, rng: np.random.Generator) -> Blocks:
    """Return blocks that are evenly spaced over the rows, whatever the sizes of the files.

    Each block is moved back to the start of its row group.
    """
    files, rows = probe.extents
    total = int(rows.sum())
    row_numbers = (np.arange(count) + rng.uniform(0.25, 0.75)) * total / count
    at, positions = probe.locate(row_numbers.astype(np.int64))
    # The engine reads every start in every file, so a few starts serve them all, unless that would crowd the blocks.
    per_file = math.ceil(count * rows.max() / total)
    stride = rows.max() / per_file
    common = (np.minimum(positions // stride, per_file - 1) + 0.5) * stride - length / 2
    starts = np.where(common + length <= rows[at], common, positions).clip(0).astype(np.int64)
    at, starts = np.unique([at, starts - starts % _GROUP], axis=1)
    held = np.minimum(rows[at] - starts, length).sum()
    return Blocks(in_blocks(probe.table, files[at], starts, length), float(held / total))


def first_blocks(probe: Probe, profile: Profile, size: int, rng: np.random.Generator) -> Blocks | None:
    """Return enough blocks for a table whose rows are in no order.

    The result is None if blocks would not pay, or if the table is known to be in some order.
    """
    share = share_needed(profile, size)
    if share > _LARGEST_SHARE:
        return None
    if probe.table.has_pages and profile.table_rows >= _LEAST_PAGED_TABLE:
        share = max(share, _PAGED_CELL_ROWS / profile.rarest_cell_rows)
        if share > _LARGEST_SHARE:
            return None
        return random_pages(probe, share, rng)
    if starts_late(profile) or not _is_worth_seeking(probe, profile):
        return None
    wanted = share * probe.extents.rows.sum()
    count = min(max(block_count(probe, _GROUP) // 40, _FEWEST_BLOCKS), _MOST_BLOCKS)
    # No block may be longer than a row group, or than the average file.
    count = max(count, math.ceil(wanted / _GROUP), math.ceil(wanted / probe.extents.rows.mean()))
    return _evenly_spaced(probe, count, math.ceil(wanted / count), rng)


def wide_blocks(probe: Probe, profile: Profile, size: int, rng: np.random.Generator) -> Blocks | None:
    """Return many blocks for a table in some order, each as long as it can be for its cost."""
    share = share_needed(profile, size)
    if share > _LARGEST_SHARE or not _is_worth_seeking(probe, profile):
        return None
    groups = block_count(probe, _GROUP)
    count = min(max(groups // 5, _FEWEST_WIDE_BLOCKS), _MOST_WIDE_BLOCKS)
    count = max(count, math.ceil(share * groups))
    # Folders by month or by day are best given a block each.
    files = len(probe.extents.files)
    if files <= 2 * count and 2 * files <= groups:
        count = files * math.ceil(count / files)
    return _evenly_spaced(probe, count, _GROUP, rng)


def top_up_blocks(probe: Probe, profile: Profile, lacking: dict[tuple[int, ...], Mask]) -> Source | None:
    """Return the row groups in which the lacking cells begin, or None if they are too many."""
    if not profile.first_rows:
        return None
    first_rows: Ints = np.concatenate([profile.first_rows[factors][cells] for factors, cells in lacking.items()])
    files, positions = np.divmod(first_rows, ROWS_PER_FILE)
    files, starts = np.unique([files, positions - positions % _GROUP], axis=1)
    if len(files) > min(_MOST_TOP_UPS, block_count(probe, _GROUP) // 3):
        return None
    return in_blocks(probe.table, files, starts, _GROUP)


def block_numbers(rows: Rows) -> Ints:
    """Return each row's block, counted from 0. The rows must be in the table's order."""
    files, positions = np.divmod(rows.ids, ROWS_PER_FILE)
    return np.cumsum(np.append(False, (np.diff(files) != 0) | (np.diff(positions // _GROUP) != 0)))
