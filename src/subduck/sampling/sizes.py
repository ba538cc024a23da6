"""Automatic sample sizes, and whether the scan had better sum the Hessian than draw a large sample.

With N rows, d parameters, and a pilot and a sample of m and n rows, the squared gap is about N d / (m n). If the scan
sums the Hessian, it is a multiple of N d^2 / (m^2 n).
"""

from __future__ import annotations

import math
from dataclasses import dataclass

from subduck.profiling.profile import Profile
from subduck.queries.scan_layout import ScanLayout
from subduck.sampling.plain_sizes import largest_size, least_scan_size, plain_sizes
from subduck.settings import DEFAULT_TOLERANCE, Settings

# A scan's size follows the pilot's squared error, over that of independent rows, within these bounds.
_LEAST_ERROR = 1 / 3
_MOST_ERROR = 3.0
# The multiple in the module's docstring is 25 for a logistic model of normal columns. Skewed columns and ordered rows
# need more.
_REMAINDER_MULTIPLE = 120.0
# With a summed Hessian, the sizes aim at a gap of this share of the tolerance.
_AIM = 0.6
# Below this tolerance, a second scan is cheaper than larger samples.
_LEAST_TOLERANCE = 0.05
# A sample needs this many rows in all, and for each parameter, to keep the checks and the errors steady.
_FEWEST_ROWS = 20_000
_ROWS_PER_PARAMETER = 400
# A sandwich's meat needs more.
_ROWS_PER_SANDWICH_PARAMETER = 2_500
# Fetching and fitting a row takes as long as adding so many terms to a scan's sums.
_SUMS_PER_ROW = 2_000


@dataclass(frozen=True)
class Sizes:
    profile: Profile
    settings: Settings
    plain_pilot: int  # the sizes for a scan without the Hessian
    plain_scan: int

    @classmethod
    def of(cls, profile: Profile, settings: Settings) -> Sizes:
        plain_pilot, plain_scan = plain_sizes(settings, profile.rows, profile.design, profile.rough_clusters)
        return cls(profile=profile, settings=settings, plain_pilot=plain_pilot, plain_scan=plain_scan)

    @property
    def is_whole(self) -> bool:
        """Return whether the table is so small that it is fetched as it is."""
        return max(self.plain_pilot, self.plain_scan) >= self.profile.rows

    @property
    def _hessian_cost(self) -> float:
        """Return the cost of summing the Hessian in the scan, counted in sampled rows.

        It is infinite if the scan cannot sum the Hessian, or if a sample could not estimate the gradients' second-order
        remainder.
        """
        design, settings = self.profile.design, self.settings
        if not settings.is_automatic or design.equations > 1 or design.formula.clusters:
            return math.inf
        layout = ScanLayout(design, with_totals=True, with_hessian=True)
        if settings.model.has_kink or len(layout.slots.groupings) > 1:
            return math.inf
        return self.profile.table_rows * len(layout.hessian_names) / _SUMS_PER_ROW

    @property
    def _with_hessian(self) -> float:
        """Return the size of each of the two samples if the scan sums the Hessian, before any floor."""
        tolerance = self.settings.tolerance or DEFAULT_TOLERANCE
        gap = _AIM * (tolerance if tolerance >= _LEAST_TOLERANCE else DEFAULT_TOLERANCE)
        return math.cbrt(_REMAINDER_MULTIPLE * self.profile.rows * (self.profile.design.size / gap) ** 2)

    def _floor(self, rows_per_parameter: int) -> int:
        return max(_FEWEST_ROWS, rows_per_parameter * self.profile.design.size)

    @property
    def _steady_scan(self) -> int:
        return self._floor(_ROWS_PER_SANDWICH_PARAMETER if self.settings.is_sandwich else _ROWS_PER_PARAMETER)

    @property
    def pilot(self) -> int:
        small = max(math.ceil(self._with_hessian), self._floor(_ROWS_PER_PARAMETER))
        cost = small + max(small, self._steady_scan) + self._hessian_cost
        return small if cost < self.plain_pilot + self.plain_scan else self.plain_pilot

    def scan(self, error: float, *, may_sum_hessian: bool) -> tuple[int, bool]:
        """Return the scan's size and whether it sums the Hessian, after a pilot with this relative squared error."""
        profile, settings, size = self.profile, self.settings, self.plain_scan
        if not settings.is_automatic:
            return size, False
        least = min(least_scan_size(settings, profile.rows, profile.design), size)
        most = max(min(largest_size(profile.design), profile.rows // 8, _MOST_ERROR * size), size)
        plain = max(size * max(error, _LEAST_ERROR) * self.plain_pilot / self.pilot, least)
        small = max(self._with_hessian**3 * (error / self.pilot) ** 2, self._steady_scan)
        with_hessian = may_sum_hessian and small + self._hessian_cost < plain
        return int(min(small if with_hessian else plain, most)), with_hessian
