"""A pilot from a few blocks of rows, which skips most of the table, and the check that it is fair."""

from __future__ import annotations

import math

import numpy as np
import scipy.special

from subduck.engines import Engine
from subduck.formula.rows import Rows
from subduck.models import Model
from subduck.pipeline.profile import Profile
from subduck.queries.pilot import in_blocks, in_pages
from subduck.queries.profile import extent_query
from subduck.queries.rows import ROWS
from subduck.queries.source import Source

# A block costs a whole row group, so a table gets one for every 40 groups, within these bounds.
_FEWEST_BLOCKS, _MOST_BLOCKS = 2, 8
# DuckDB's row group. A block that starts on one reads no more groups than it must.
_GROUP = 122_880
# In a smaller table two blocks are too large a share of it to save time.
_LEAST_TABLE = 16 * _GROUP
# A smaller table is read in full in a fraction of a second.
_LEAST_PAGED_TABLE = 200_000
# Beyond it, blocks save too little to be worth the risk of an unfair pilot.
_LARGEST_SHARE = 0.2
# Of the rarest cell, so that the blocks all but never miss one by chance.
_ROWS_PER_CELL = 30
# Three for each of the most blocks, so that a trend within a block shows too.
_SEGMENTS = 24
# Per fit. Each costs a pass over the table.
_FALSE_ALARMS = 1e-4


def _share_needed(profile: Profile, size: int) -> float:
    """The share of the table that holds enough of every stratum and cell."""
    rarest = {factors: counts[counts > 0].min() for factors, counts in profile.counts.items()}
    per_stratum = max(200, 15 * profile.design.size / profile.design.equations)
    return float(max(1.2 * size / profile.rows, per_stratum / rarest[()], _ROWS_PER_CELL / min(rarest.values())))


def _spread_blocks(
    source: Source, files: int, extent: int, share: float, rng: np.random.Generator
) -> tuple[Source, float]:
    """The share that comes back is right if the files are of one size."""
    wanted = min(max(extent // (40 * _GROUP), _FEWEST_BLOCKS), _MOST_BLOCKS)
    count = min(files, max(wanted, math.ceil(2 * share * files)))
    ranges = math.ceil(wanted / count)
    length = math.ceil(share * extent / (count * ranges))
    stride = extent / files / ranges
    starts = (np.arange(ranges) * stride + rng.random(ranges) * max(stride - length, 0)).astype(np.int64)
    if stride >= length + _GROUP:
        starts -= starts % _GROUP
    chosen = ((np.arange(count) + rng.random()) * files / count).astype(np.int64)
    return in_blocks(source, chosen.tolist(), starts.tolist(), length), count * ranges * length / extent


def choose_blocks(
    engine: Engine, source: Source, profile: Profile, size: int, rng: np.random.Generator
) -> tuple[Source, float] | None:
    """The source cut down to some blocks, and their share of its rows. None where that would not pay."""
    share = _share_needed(profile, size)
    if share > _LARGEST_SHARE:
        return None
    if source.has_pages and profile.table_rows >= _LEAST_PAGED_TABLE:
        return in_pages(source, share, int(rng.integers(2**31))), share
    if source.seeking is None or profile.table_rows < _LEAST_TABLE:
        return None
    extent = int(engine.fetch(extent_query(source), "pilot")[ROWS][0]) if source.where else profile.table_rows
    return _spread_blocks(source, source.seeking.files, extent, share, rng)


def is_fair(rows: Rows, profile: Profile, model: Model) -> bool:
    """Whether the blocks agree with the profile's counts, and with each other along their length."""
    design, strata = profile.design, model.strata(rows.y)
    if len(rows) < 20 * _SEGMENTS:
        return False
    counts = 1 / rows.probability
    scores = []
    for factors, expected in profile.counts.items():
        cells = design.cells(factors, rows.codes) * expected.shape[1] + strata
        found = np.bincount(cells, counts, expected.size) * profile.rows / counts.sum()
        variance = np.bincount(cells, counts**2, expected.size) * (profile.rows / counts.sum()) ** 2
        if (found[expected.ravel() > 0] == 0).any():
            return False
        scores.append((found - expected.ravel())[variance > 0] / np.sqrt(variance[variance > 0]))
    # Wider than a normal tail, for small counts.
    if np.abs(np.concatenate(scores)).max() > 7:
        return False

    edges = np.linspace(0, len(rows), _SEGMENTS + 1).astype(int)
    columns = [*rows.values[1:], rows.y, *rows.codes.astype(float)]
    critical = scipy.special.chdtri(_SEGMENTS - 1, _FALSE_ALARMS / len(columns))
    for column in columns:
        centred = column - column.mean()
        between = np.add.reduceat(centred, edges[:-1]) ** 2 @ (1 / np.diff(edges))
        if between > critical * (centred @ centred) / len(rows) > 0:
            return False
    return True
