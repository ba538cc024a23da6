"""The signs that a table's rows are in some order, so that a few blocks would be unlike the rest."""

from __future__ import annotations

import numpy as np
import scipy.special

from subduck.formula.rows import Rows
from subduck.numerics.arrays import Floats
from subduck.profiling.profile import Profile
from subduck.queries.source import ROWS_PER_FILE

# In a shuffled table a cell's first row comes this many times later than its mean gap once in e^30 times.
_LATE = 30
# The rows are cut into this many segments. Even a pilot of eight blocks has three in each, so a trend shows.
_SEGMENTS = 24
# The chance in each fit that a shuffled table is taken to be in order, which costs a wider pilot.
_FALSE_ALARMS = 1e-4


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
