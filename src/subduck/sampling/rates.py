"""Sampling rates by cell and stratum: the pilot's, and the floors of a scan."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from subduck.numerics.arrays import Floats, Mask
from subduck.numerics.sampling import largest_within
from subduck.profiling.profile import Profile
from subduck.queries.scheme import CellRates

# A pilot wants this many rows from each cell and stratum, which fix its log-odds to within 0.1.
_PILOT_FLOOR = 200.0
# No floor is lower than this, which fixes the log-odds to within 0.3.
_LEAST_FLOOR = 20.0
# A cell is thin if a uniform sample would expect fewer rows of it than this.
_THIN = 10.0
# A thin cell could be missed, or misjudged by a third, so it gets this floor.
_THIN_FLOOR = 100.0
# A cell that tops a pilot up is taken whole if it has no more rows than this.
_TOP_UP_ROWS = 2_000.0
# A larger cell is drawn at this rate at least, which takes 1,200 rows of a full row group.
_LEAST_TOP_UP_RATE = 0.01


def _rates_for(rows: float, counts: Floats) -> Floats:
    """Return the rates that draw `rows` rows from each cell that has them."""
    return np.minimum(1, rows / np.maximum(counts, 1)) * (counts > 0)


def _cell_rates(tables: dict[tuple[int, ...], Floats]) -> CellRates:
    used = {factors: table for factors, table in tables.items() if table.any()}
    return CellRates(tuple(used), tuple(used.values()))


def _thin_floors(profile: Profile, rates: Floats | float, size: float) -> dict[tuple[int, ...], Floats]:
    thin = {}
    for factors, counts in profile.counts.items():
        is_thin = (counts > 0) & (counts * rates < _THIN)
        # A level's few events say nothing without some of its other rows, whose scores are tiny.
        thin[factors] = counts * (is_thin.any(axis=1, keepdims=True) if factors else is_thin)
    rows = largest_within(lambda rows: sum(np.minimum(c, rows).sum() for c in thin.values()), size / 2, _THIN_FLOOR)
    return {factors: _rates_for(max(rows, _LEAST_FLOOR), counts) for factors, counts in thin.items()}


def scan_floors(profile: Profile, size: float) -> CellRates:
    """Return the least rates at which a scan draws from each cell.

    Only thin cells have a floor, so that a method's own probabilities hold wherever they can.
    """
    return _cell_rates(_thin_floors(profile, size / profile.rows, size))


def stratum_rates(counts: Floats, size: float, balanced: bool) -> Floats:
    if not balanced:
        return np.full(counts.shape, min(size / counts.sum(), 1.0))
    return _rates_for(largest_within(lambda rows: np.minimum(counts, rows).sum(), size, counts.max()), counts)


def pilot_rates(profile: Profile, size: float, *, balanced: bool, generous: bool) -> CellRates:
    """Return the rates at which a pilot draws from each cell and stratum.

    With `generous`, every small cell has a floor, and floors take up to half of `size`.
    """
    classes = profile.counts[()]
    base = stratum_rates(classes, size, balanced)
    if not generous:
        floors = _thin_floors(profile, base, size)
        return _cell_rates(floors | {(): np.maximum(base, floors[()])})

    def beyond_base(rows: float) -> float:
        return float(sum(np.maximum(np.minimum(c, rows) - c * base, 0).sum() for c in profile.counts.values()))

    rows = max(largest_within(beyond_base, size / 2, _PILOT_FLOOR), _LEAST_FLOOR)
    base = stratum_rates(classes, max(size - beyond_base(rows), size / 2), balanced)
    floors = {factors: _rates_for(rows, counts) for factors, counts in profile.counts.items()}
    above_base = {factors: floor * (floor > base) for factors, floor in floors.items()}
    return _cell_rates(above_base | {(): np.maximum(base, floors[()])})


def block_rates(profile: Profile, size: float, share: float) -> CellRates:
    """Return a pilot's rates for blocks that hold this share of the table, as if they held that share of each cell."""
    counts = {factors: counts * share for factors, counts in profile.counts.items()}
    return pilot_rates(replace(profile, counts=counts), size, balanced=True, generous=True)


def top_up_rates(profile: Profile, lacking: dict[tuple[int, ...], Mask]) -> CellRates:
    """Return the rates for the blocks in which the lacking cells begin.

    Such a block may hold much of a cell, or only its first row.
    """
    rates = {
        factors: np.maximum(_rates_for(_TOP_UP_ROWS, profile.counts[factors]), _LEAST_TOP_UP_RATE)
        for factors in lacking
    }
    return _cell_rates({factors: rates[factors] * cells for factors, cells in lacking.items()})
