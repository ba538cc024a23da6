"""The sizes that follow from the settings alone, before a pilot says more, and their limits."""

from __future__ import annotations

import math

from subduck import limits
from subduck.errors import ArgumentError, LimitError
from subduck.formula.design import Design
from subduck.settings import DEFAULT_TOLERANCE, Settings

# A smaller sample saves no noticeable time, and makes the standard errors noisy.
_LEAST_AUTOMATIC_SIZE = 5_000
_ROWS_PER_PARAMETER = 40
# The least share of the tolerance that sizes aim at, unless the scan has clusters.
_LEAST_AIM = 0.6
# This many rows are enough to tell the scale of the residuals.
_FEWEST_ONLY_ROWS = 100
# A sample of this size gives a sandwich a noise of 0.8%, as much as the buckets do.
_LEAST_CLUSTERED_SIZE = 25_000
# An automatic sample holds no more numbers than this. Beyond it, more scans make up the accuracy.
_AUTOMATIC_VALUES = 25_000_000


def least_scan_size(settings: Settings, rows: int, design: Design) -> int:
    """Return the fewest rows that an automatic second stage needs for steady standard errors."""
    steady = _LEAST_CLUSTERED_SIZE if design.formula.clusters and not settings.exact else _least_size(design)
    return min(steady, rows // 8)


def plain_sizes(settings: Settings, rows: int, design: Design, clusters: tuple[float, ...]) -> tuple[int, int]:
    """Return the sizes of the pilot and of the second stage.

    If either is `rows` or more, the whole table is taken.
    """
    tolerance = settings.tolerance or DEFAULT_TOLERANCE
    has_scanned_clusters = bool(clusters) and not settings.exact
    aim = _aim_with_clusters(design, min(clusters)) if has_scanned_clusters else _aim(design)
    automatic = _automatic_size(rows, design, tolerance, aim, settings.tolerance is not None)
    least = 2 * design.size + 10
    must_sample = settings.method.needs_sample or settings.forced.route == "sampled"
    if settings.size is None and settings.pilot_size is None and not must_sample:
        automatic = rows if 2 * automatic >= rows else automatic
    else:
        automatic = min(automatic, max(rows // 4, least))
    steady = least_scan_size(settings, rows, design) if has_scanned_clusters else 0
    size = settings.size or max(automatic, steady)
    pilot_size = settings.pilot_size or (min(automatic, size) if settings.method.pools_pilot else automatic)
    if settings.method.needs_sample and max(size, pilot_size) >= rows:
        raise ArgumentError(f"trim works on a sample, so size and pilot_size must be below the {rows:,} rows.")
    if min(size, pilot_size) < least and max(size, pilot_size) < rows:
        raise ArgumentError(
            f"size={size} and pilot_size={pilot_size} are too small for {design.size} parameters. "
            f"Each must be at least {least}; None chooses for you."
        )
    refuse_large_sample(min(max(size, pilot_size), rows), design)
    return pilot_size, size


def most_whole_rows(settings: Settings, parameters: int) -> int:
    """Return a number of rows above which `plain_sizes` never takes the whole table for so many parameters."""
    # A table is taken whole if it is under twice its sample, which is sqrt(rows * parameters) / (aim * tolerance).
    by_gap = 4 * parameters / (_LEAST_AIM * (settings.tolerance or DEFAULT_TOLERANCE)) ** 2
    automatic = max(by_gap, 2 * _LEAST_AUTOMATIC_SIZE, 2 * _ROWS_PER_PARAMETER * parameters)
    return int(min(max(settings.size or 0, settings.pilot_size or 0, automatic), limits.SAMPLE_ROWS))


def only_size(settings: Settings, design: Design, rows: int, automatic: int) -> int:
    """Return the size of a sample that serves as both the pilot and the second stage."""
    size = max(settings.size or 0, settings.pilot_size or 0) or automatic
    if size < min(_FEWEST_ONLY_ROWS, rows):
        raise ArgumentError(f"A sample of {size} rows is too small. Use {_FEWEST_ONLY_ROWS} or more, or None.")
    refuse_large_sample(min(size, rows), design)
    return size


def refuse_large_sample(size: int, design: Design) -> None:
    if size > largest_size(design):
        raise LimitError(
            f"A sample of {size:,} rows passes the limit of {largest_size(design):,} for this formula. "
            "Use smaller sizes; a lower tolerance gains accuracy by further scans."
        )


def _values_per_row(design: Design) -> int:
    return len(design.monomials) + 2 * len(design.factors) + 6 * design.equations


def largest_size(design: Design) -> int:
    return min(limits.SAMPLE_ROWS, limits.SAMPLE_VALUES // _values_per_row(design))


def _least_size(design: Design) -> int:
    return max(_LEAST_AUTOMATIC_SIZE, _ROWS_PER_PARAMETER * design.size)


def _aim(design: Design) -> float:
    """Return the share of the tolerance that sizes aim at, so that one more scan is seldom needed.

    The squared gap is like a mean of one chi-squared term per column, so it varies less in a wide model. But a level's
    own gap is one such term, and the worst of many levels is about three times the mean.
    """
    if design.factors:
        return _LEAST_AIM
    return max(_LEAST_AIM, 0.83 / math.sqrt(1 + 3 * math.sqrt(2 / len(design.names))))


def _aim_with_clusters(design: Design, clusters: float) -> float:
    """Return the share of the tolerance that sizes aim at when the scan has clusters.

    It is lower than without them, since the widening counts against the errors' bound, and the gap adds gap /
    sqrt(clusters) of noise.
    """
    return min(0.4 if design.factors else 0.48, 0.04 * math.sqrt(max(clusters, 30)))


def _automatic_size(rows: int, design: Design, tolerance: float, aim: float, may_rescan: bool) -> int:
    """Return the sample size that reaches the tolerance most cheaply.

    With n rows in each sample, k scans leave gap^2 = N d^k / n^(k + 1).
    """
    # Equations share their rows, so each further one adds less error than its parameters suggest.
    parameters = math.sqrt(design.size * len(design.names))
    width = _values_per_row(design)
    least = _least_size(design)
    most = min(max(least, _AUTOMATIC_VALUES // width), largest_size(design))
    # Fetching and fitting a row costs about this many times what scanning it does.
    row_cost = 12 + design.equations * len(design.monomials) / 10
    log_target = math.log(rows) - 2 * math.log(aim * max(tolerance, 1e-9))
    costs: dict[int, float] = {}
    most_scans = limits.SCANS // 2 if may_rescan else 1
    for scans in range(1, most_scans + 1):
        size = max(least, math.ceil(math.exp((log_target + scans * math.log(parameters)) / (scans + 1))))
        if scans == 1 and size <= most and tolerance >= DEFAULT_TOLERANCE:
            return size
        if size <= most:
            costs[size] = min(costs.get(size, math.inf), scans * rows + (scans + 1) * size * row_cost)
    return min(costs, key=lambda size: costs[size], default=most)
