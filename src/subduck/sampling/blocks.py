"""Where a pilot may read instead of all rows: blocks spread over the table, or some of its pages."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
import scipy.special

from subduck.formula.rows import Rows
from subduck.numerics.arrays import Floats, Ints, Mask
from subduck.profiling.probe import Probe
from subduck.profiling.profile import Profile
from subduck.queries.pilot import in_blocks, in_pages
from subduck.queries.source import ROWS_PER_FILE, Source

# DuckDB's row group. Any block costs a whole one, and a block that starts on one costs no more than it must.
_GROUP = 122_880
# In a smaller table, blocks are too large a share of it to save time.
_FEWEST_GROUPS = 16
# A table that seems shuffled gets a short block for every 40 groups, within these bounds.
_FEWEST_BLOCKS, _MOST_BLOCKS = 2, 8
# One in some order gets a whole group of every five, within these.
_FEWEST_WIDE_BLOCKS, _MOST_WIDE_BLOCKS = 6, 96
# A smaller table is read in full in a fraction of a second.
_LEAST_PAGED_TABLE = 200_000
# Pages cannot be topped up, so they must expect enough rows of each cell all but never to miss it.
_PAGED_CELL_ROWS = 30
# Beyond it, blocks save too little to be worth the risk of an unfair pilot.
_LARGEST_SHARE = 0.2
# Cells that the blocks lack may add this many more.
_MOST_TOP_UPS = 24
# In a shuffled table a cell's first row comes this many times later than its mean gap once in e^30 times.
_LATE = 30
# Three for each of the most blocks, so that a trend within a block shows too.
_SEGMENTS = 24
# Per fit. Each costs a wider pilot.
_FALSE_ALARMS = 1e-4


@dataclass(frozen=True)
class Blocks:
    source: Source
    share: float  # of the table's rows


def _share_needed(profile: Profile, size: int) -> float:
    """The share of the table that holds enough of every stratum."""
    per_stratum, classes = max(200, 15 * profile.design.size / profile.design.equations), profile.counts[()]
    return float(max(1.2 * size / profile.rows, per_stratum / classes[classes > 0].min()))


def _group_count(probe: Probe) -> int:
    return 0 if probe.table.seeking is None else int(np.ceil(probe.extents[1] / _GROUP).sum())


def _is_worth_seeking(probe: Probe, profile: Profile) -> bool:
    return profile.table_rows >= _FEWEST_BLOCKS * _GROUP and _group_count(probe) >= _FEWEST_GROUPS


def _evenly_spaced(probe: Probe, count: int, length: int, rng: np.random.Generator) -> Blocks:
    """Evenly over the rows, whatever the sizes of the files. Each is moved back to the start of its row group."""
    files, rows = probe.extents
    total = int(rows.sum())
    at, positions = probe.locate(((np.arange(count) + rng.uniform(0.25, 0.75)) * total / count).astype(np.int64))
    # The engine reads every start in every file, so a few starts serve them all, unless that would crowd the blocks.
    per_file = math.ceil(count * rows.max() / total)
    stride = rows.max() / per_file
    common = (np.minimum(positions // stride, per_file - 1) + 0.5) * stride - length / 2
    starts = np.where(common + length <= rows[at], common, positions).clip(0).astype(np.int64)
    at, starts = np.unique([at, starts - starts % _GROUP], axis=1)
    held = np.minimum(rows[at] - starts, length).sum()
    return Blocks(in_blocks(probe.table, files[at], starts, length), float(held / total))


def _starts_late(profile: Profile) -> bool:
    """Whether the first rows of the cells show that the table is in some order."""
    for factors, first_rows in profile.first_rows.items():
        counts = profile.counts[factors]
        present = counts > 0
        later = first_rows[present] - first_rows[present].min()
        is_common = counts[present] * 1_000 > profile.table_rows
        if (later > _LATE * profile.table_rows / counts[present])[is_common].any():
            return True
    return False


def first_blocks(probe: Probe, profile: Profile, size: int, rng: np.random.Generator) -> Blocks | None:
    """Enough for a table whose rows are in no order. None where that would not pay, or is known not to be so."""
    share = _share_needed(profile, size)
    if share > _LARGEST_SHARE:
        return None
    if probe.table.has_pages and profile.table_rows >= _LEAST_PAGED_TABLE:
        rarest = min(counts[counts > 0].min() for counts in profile.counts.values())
        share = max(share, _PAGED_CELL_ROWS / rarest)
        if share > _LARGEST_SHARE:
            return None
        return Blocks(in_pages(probe.table, share, int(rng.integers(2**31))), share)
    if _starts_late(profile) or not _is_worth_seeking(probe, profile):
        return None
    wanted = share * probe.extents[1].sum()
    count = max(min(max(_group_count(probe) // 40, _FEWEST_BLOCKS), _MOST_BLOCKS), math.ceil(wanted / _GROUP))
    count = max(count, math.ceil(wanted / probe.extents[1].mean()))
    return _evenly_spaced(probe, count, math.ceil(wanted / count), rng)


def wide_blocks(probe: Probe, profile: Profile, size: int, rng: np.random.Generator) -> Blocks | None:
    """For a table in some order: many, and each as long as it can be for its cost."""
    share = _share_needed(profile, size)
    if share > _LARGEST_SHARE or not _is_worth_seeking(probe, profile):
        return None
    groups = _group_count(probe)
    count = max(min(max(groups // 5, _FEWEST_WIDE_BLOCKS), _MOST_WIDE_BLOCKS), math.ceil(share * groups))
    # Folders by month or by day are best given a block each.
    files = len(probe.extents[0])
    if files <= 2 * count and 2 * files <= groups:
        count = files * math.ceil(count / files)
    return _evenly_spaced(probe, count, _GROUP, rng)


def top_up_blocks(probe: Probe, profile: Profile, lacking: dict[tuple[int, ...], Mask]) -> Source | None:
    """The row groups in which these cells begin. None if they are too many."""
    if not profile.first_rows:
        return None
    first_rows: Ints = np.concatenate([profile.first_rows[factors][cells] for factors, cells in lacking.items()])
    files, positions = np.divmod(first_rows, ROWS_PER_FILE)
    files, starts = np.unique([files, positions - positions % _GROUP], axis=1)
    if len(files) > min(_MOST_TOP_UPS, _group_count(probe) // 3):
        return None
    return in_blocks(probe.table, files, starts, _GROUP)


def block_numbers(rows: Rows) -> Ints:
    """Each row's block, counted from 0. The rows are in the table's order."""
    files, positions = np.divmod(rows.ids, ROWS_PER_FILE)
    return np.cumsum(np.append(False, (np.diff(files) != 0) | (np.diff(positions // _GROUP) != 0)))


def are_files_each_sorted(rows: Rows) -> bool:
    """Whether the place in a file all but decides some number. Blocks at one place in each then miss its range."""
    files, positions = np.divmod(rows.ids, ROWS_PER_FILE)
    if not np.ptp(files):
        return False
    shares = [np.corrcoef(positions, column)[0, 1] ** 2 for column in (*rows.values[1:], rows.y) if np.ptp(column)]
    return bool(max(shares, default=0) > 0.5)


def is_shuffled(rows: Rows) -> bool:
    """Whether the rows agree with each other along their length."""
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
