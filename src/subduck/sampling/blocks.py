"""Where a pilot may read instead of all rows: blocks spaced across the table, or some of its pages."""

from __future__ import annotations

import math

import numpy as np
import scipy.special

from subduck.costs import Costs
from subduck.formula.rows import Rows
from subduck.numerics.arrays import Floats, Ints, Mask
from subduck.profiling.blocks import Blocks, block_count
from subduck.profiling.probe import Probe
from subduck.profiling.profile import Profile
from subduck.queries.pilot import in_blocks, in_pages
from subduck.queries.source import ROWS_PER_FILE, Source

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
# In a shuffled table a cell's first row comes this many times later than its mean gap once in e^30 times.
_LATE = 30
# The test for order cuts the rows into segments. Even `_MOST_BLOCKS` blocks get three each, so a trend in one shows.
_SEGMENTS = 24
# The chance in each fit that a shuffled table is taken to be in order, which costs a wider pilot.
_FALSE_ALARMS = 1e-4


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


def starts_late(profile: Profile) -> bool:
    """Return whether the first rows of the cells show that the table is in some order."""
    for factors, first_rows in profile.first_rows.items():
        counts = profile.counts[factors]
        present = counts > 0
        later = first_rows[present] - first_rows[present].min()
        is_common = counts[present] * 1_000 > profile.table_rows
        if (later > _LATE * profile.table_rows / counts[present])[is_common].any():
            return True
    return False


def first_blocks(probe: Probe, profile: Profile, size: int, rng: np.random.Generator) -> Blocks | None:
    """Return enough blocks for a table whose rows are in no order.

    The result is None if blocks would not pay, or if the table is known to be in some order.
    """
    share = share_needed(profile, size)
    if share > _LARGEST_SHARE:
        return None
    if probe.table.has_pages and profile.table_rows >= _LEAST_PAGED_TABLE:
        rarest = min(counts[counts > 0].min() for counts in profile.counts.values())
        share = max(share, _PAGED_CELL_ROWS / rarest)
        if share > _LARGEST_SHARE:
            return None
        return Blocks(in_pages(probe.table, share, int(rng.integers(2**31))), share)
    if starts_late(profile) or not _is_worth_seeking(probe, profile):
        return None
    wanted = share * probe.extents[1].sum()
    count = min(max(block_count(probe, _GROUP) // 40, _FEWEST_BLOCKS), _MOST_BLOCKS)
    # No block may be longer than a row group, or than the average file.
    count = max(count, math.ceil(wanted / _GROUP), math.ceil(wanted / probe.extents[1].mean()))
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
    files = len(probe.extents[0])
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


def are_files_each_sorted(rows: Rows) -> bool:
    """Return whether a row's position in its file all but decides one of its numbers.

    Blocks at the same position in every file then miss most of that number's range.
    """
    files, positions = np.divmod(rows.ids, ROWS_PER_FILE)
    if not np.ptp(files):
        return False
    shares = [np.corrcoef(positions, column)[0, 1] ** 2 for column in (*rows.values[1:], rows.y) if np.ptp(column)]
    return bool(max(shares, default=0) > 0.5)


def is_shuffled(rows: Rows) -> bool:
    """Return whether the rows seem to be in no order, because every column has much the same mean in each segment."""
    if len(rows) < 20 * _SEGMENTS:
        return False
    edges = np.linspace(0, len(rows), _SEGMENTS + 1).astype(np.int64)
    columns: list[Floats] = [*rows.values[1:], rows.y, *rows.codes.astype(float)]
    critical = scipy.special.chdtri(_SEGMENTS - 1, _FALSE_ALARMS / len(columns))
    for column in columns:
        mean = column.mean()
        between = (np.add.reduceat(column, edges[:-1]) - mean * np.diff(edges)) ** 2 @ (1 / np.diff(edges))
        if between > critical * column.var() > 0:
            return False
    return True
