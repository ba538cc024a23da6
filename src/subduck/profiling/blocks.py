"""Blocks of rows that are chosen at random, so that every part of the table is as likely to be in them."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from subduck.numerics.arrays import Ints
from subduck.profiling.probe import Probe
from subduck.queries.blocks import in_blocks, in_pages
from subduck.queries.source import Source

# Some row groups run a little over. A block leaves out this share at its start, or it would read the group before too.
_MARGIN = 0.05


@dataclass(frozen=True)
class Blocks:
    source: Source
    share: float  # of the table's rows


def block_count(probe: Probe, length: int) -> int:
    """Return how many blocks of this length the table has, or 0 if it cannot be read by blocks."""
    return 0 if probe.table.seeking is None else int(np.ceil(probe.extents.rows / length).sum())


def _one_in_each_part(total: int, count: int, rng: np.random.Generator) -> Ints:
    """Cut the numbers below `total` into `count` runs, and draw one from each. No period can match that."""
    edges = np.arange(count + 1) * total // count
    return rng.integers(edges[:-1], edges[1:])


def random_blocks(probe: Probe, share: float, length: int, rng: np.random.Generator, fewest: int = 1) -> Blocks:
    """Return blocks that hold about this share of the table. They are cut short if that takes under `fewest`.

    The engine reads every start in every file, so the blocks are all pairs of some files and some starts.
    """
    files, rows = probe.extents
    starts_per_file = math.ceil(rows.max() / length)
    whole_blocks = share * len(files) * starts_per_file
    pairs = max(round(whole_blocks), fewest)
    start_count = min(max(math.isqrt(pairs), math.ceil(pairs / len(files))), starts_per_file)
    file_count = min(math.ceil(pairs / start_count), len(files))
    at = np.repeat(_one_in_each_part(len(files), file_count, rng), start_count)
    starts = np.tile(length * _one_in_each_part(starts_per_file, start_count, rng), file_count)
    margin = int(_MARGIN * length) if starts_per_file > 1 else 0
    kept = min(math.ceil(min(length, rows.max()) * whole_blocks / pairs), length - margin)
    held = (rows[at] - starts - margin).clip(0, kept).sum()
    return Blocks(in_blocks(probe.table, files[at], starts + margin, kept), float(held / rows.sum()))


def random_pages(probe: Probe, share: float, rng: np.random.Generator) -> Blocks:
    return Blocks(in_pages(probe.table, share, int(rng.integers(2**31))), share)
