"""Sampling rates by cell and stratum: the pilot's, and the floors of a scan."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from subduck.numerics.arrays import Floats, Mask
from subduck.numerics.sampling import largest_within
from subduck.profiling.profile import Profile
from subduck.queries.scheme import CellRates

# Rows that a pilot wants from each cell and stratum, which fix its log-odds to 0.1, and the fewest that give 0.3.
_PILOT_FLOOR, _LEAST_FLOOR = 200.0, 20.0
# A cell is thin if a uniform sample would expect fewer rows of it than this. It could then be missed,
# or misjudged by a third, so it gets the floor.
_THIN, _THIN_FLOOR = 10.0, 100.0
# A cell that tops a pilot up is taken whole if it has so few rows. A larger one gets 1,200 of a full row group.
_TOP_UP_ROWS, _LEAST_TOP_UP_RATE = 2_000.0, 0.01


def _rates_for(rows: float, counts: Floats) -> Floats:
    """Rates that draw `rows` from each cell that has them."""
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
    """Only thin cells have one, so that a method's own probabilities hold wherever they can."""
    return _cell_rates(_thin_floors(profile, size / profile.rows, size))


def stratum_rates(counts: Floats, size: float, balanced: bool) -> Floats:
    if not balanced:
        return np.full(counts.shape, min(size / counts.sum(), 1.0))
    return _rates_for(largest_within(lambda rows: np.minimum(counts, rows).sum(), size, counts.max()), counts)


def pilot_rates(profile: Profile, size: float, *, balanced: bool, generous: bool) -> CellRates:
    """With `generous`, every small cell has a floor, and floors take up to half of `size`."""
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
    return _cell_rates({f: floor * (floor > base) for f, floor in floors.items()} | {(): np.maximum(base, floors[()])})


def block_rates(profile: Profile, size: float, share: float) -> CellRates:
    """For blocks that hold this share of the table, as if they held that share of each cell."""
    counts = {factors: counts * share for factors, counts in profile.counts.items()}
    return pilot_rates(replace(profile, counts=counts), size, balanced=True, generous=True)


def top_up_rates(profile: Profile, lacking: dict[tuple[int, ...], Mask]) -> CellRates:
    """For the blocks in which these cells begin, which may hold much of a cell or only its first row."""
    rates = {
        factors: np.maximum(_rates_for(_TOP_UP_ROWS, profile.counts[factors]), _LEAST_TOP_UP_RATE)
        for factors in lacking
    }
    return _cell_rates({factors: rates[factors] * cells for factors, cells in lacking.items()})
