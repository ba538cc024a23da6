"""The cost model, which chooses the sizes of the samples, the number of scans, and whether they sum the Hessian.

Let e be an estimate's squared gap divided by the table's rows. A pilot of m independent rows has e = 1 / m. With d
parameters, a scan that samples n rows turns e into

    d e / n                      or, if it sums the Hessian,
    120 d^2 e^2 / n.

That gives the sizes at which any number of scans of either kind meet the tolerance, and the cheapest are taken. A
scan of a slice of M rows turns the pilot's e into 1 / M + d e / n.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

from subduck import limits
from subduck.caching import cached_property
from subduck.profiling.profile import Profile
from subduck.queries.scan_layout import ScanLayout
from subduck.sampling.size_limits import check_sizes, kept_size, largest_size, smallest_size, values_per_row
from subduck.settings import DEFAULT_TOLERANCE, Settings

# This is 25 for a logistic model of normal columns. Skewed columns and ordered rows need more.
_REMAINDER_MULTIPLE = 120.0
# Without clusters, sizes aim at a gap of at least this share of the tolerance.
_LEAST_AIM = 0.6
# A lasso aims lower, since its gap also decides which terms are selected.
_LASSO_AIM = 0.3
# The pilot's own measure of its error is rough, so it changes the scan's size by no more than this factor.
_MOST_ADJUSTMENT = 3.0
# The scan of a slice adds this share to the error that the fit to all of the slice's rows would have.
_SLICE_SURPLUS = 0.25
# A sample that may stand in for the whole table aims at this share of the usual gap. A few blocks are less sure to be
# like the table than as many rows from all of it, and here accuracy is cheap.
_STAND_IN_AIM = 2 / 3
# Beyond this share of the table, a slice costs more than it saves.
_LARGEST_SLICE = 0.2


@dataclass(frozen=True)
class Sizes:
    pilot: int
    scan: int
    scans: int = 1  # that are expected to meet the tolerance
    with_hessian: bool = False


@dataclass(frozen=True)
class SliceSizes:
    share: float  # of the table's rows
    pilot: int
    sample: int


@dataclass(frozen=True)
class CostModel:
    profile: Profile
    settings: Settings

    @cached_property
    def plain(self) -> Sizes:
        """Return the sizes for scans without the Hessian. They are the user's, where those are given."""
        settings = self.settings
        design = self.profile.design
        rows = self.profile.rows
        automatic = self._best(with_hessian=False) or Sizes(pilot=self.most_rows, scan=self.most_rows)
        must_sample = settings.method.needs_sample or settings.forced.route == "sampled"
        if must_sample or settings.size or settings.pilot_size:
            each = min(automatic.pilot, max(rows // 4, smallest_size(design)))
        else:
            each = rows if 2 * automatic.pilot >= rows else automatic.pilot
        scan = settings.size or max(each, self._rows_for_other_uses)
        pilot = settings.pilot_size or (min(each, scan) if settings.method.pools_pilot else each)
        check_sizes(settings, design, rows, pilot_size=pilot, size=scan)
        return replace(automatic, pilot=pilot, scan=scan)

    @property
    def is_whole(self) -> bool:
        """Return whether the table is so small that it is fetched as it is."""
        return max(self.plain.pilot, self.plain.scan) >= self.profile.rows

    def before_pilot(self) -> Sizes:
        return min(self._choices(may_sum_hessian=True), key=self._cost)

    def after_pilot(self, relative_error: float, *, may_sum_hessian: bool) -> Sizes:
        """Return the sizes once the pilot is known to have this multiple of the squared error of independent rows."""
        if not self.settings.is_automatic:
            return self.plain
        pilot = self.before_pilot().pilot
        error = max(relative_error, 1 / _MOST_ADJUSTMENT) / pilot

        def adjusted(planned: Sizes) -> Sizes:
            return replace(planned, pilot=pilot, scan=self._scan_size(planned, error))

        planned = min(self._choices(may_sum_hessian=may_sum_hessian), key=lambda sizes: self._cost(adjusted(sizes)))
        needed = adjusted(planned)
        # The scan may always be as large as was planned.
        grown = int(_MOST_ADJUSTMENT * max(planned.scan, self.plain.scan))
        most = min(grown, largest_size(self.profile.design), self.profile.rows // 8)
        return replace(needed, scan=min(needed.scan, max(most, planned.scan)))

    def for_slice(self, least_share: float) -> SliceSizes | None:
        """Return the sizes of a slice that has at least this share of the table, or None if none would pay."""
        settings, rows = self.settings, self.profile.rows
        if least_share > _LARGEST_SLICE or settings.forced.sliced is False:
            return None
        aimed_gap = self._aim * self._tolerance * (_STAND_IN_AIM if self.may_stand_in else 1)
        # This is the product of the share and the size of the samples, of which there are two.
        needed = (1 + _SLICE_SURPLUS) * self._parameters / max(aimed_gap, 1e-9) ** 2
        cost_of_scan = self._cost_per_row(with_hessian=False) * self.profile.table_rows
        share = min(max(math.sqrt(2 * needed / cost_of_scan), least_share), _LARGEST_SLICE)
        sample = max(math.ceil(needed / share), self._slice_floor(has_far_rows=False))
        pilot = math.ceil(share * rows * self._parameters / (_SLICE_SURPLUS * sample))
        sizes = SliceSizes(share, max(pilot, self._pilot_floor(with_hessian=False)), sample)
        if settings.forced.sliced:
            return replace(sizes, sample=min(sample, int(share * rows / 2)))
        cost = sizes.pilot + 2 * sample + (1 + share) * cost_of_scan + settings.forced.costs.rows_per_statement
        return sizes if sample <= self.plain.scan and cost < self._cost(self.before_pilot()) else None

    def after_slice(self, error: float, *, has_far_rows: bool) -> int | None:
        """Return the sample that a scan needs after a slice with this error, or None if that is too large."""
        needed = max(self._scan_size(Sizes(pilot=0, scan=0), error), self._slice_floor(has_far_rows=has_far_rows))
        most = min(_MOST_ADJUSTMENT * self.plain.scan, largest_size(self.profile.design), self.profile.rows / 2)
        return needed if needed <= most else None

    @property
    def may_stand_in(self) -> bool:
        """Return whether a slice's sample could stand in for the table, so that the scan need not draw one.

        The check of that compares the gradient's totals by stretches of rows, which levels or clusters would make too
        many. It needs an outcome of classes, and another scan if it fails.
        """
        design, model = self.profile.design, self.settings.model
        is_checkable = model.is_categorical and model.is_likelihood and not (design.factors or design.formula.clusters)
        return is_checkable and self.settings.tolerance is not None and not self.settings.updatable

    def _choices(self, *, may_sum_hessian: bool) -> list[Sizes]:
        summing = self._best(with_hessian=True) if may_sum_hessian and self._hessian_sums is not None else None
        return [self.plain] if summing is None else [self.plain, summing]

    def _best(self, *, with_hessian: bool) -> Sizes | None:
        """Return the best sizes for one kind of scan, or None if all that meet the tolerance are too large."""
        tolerance = self.settings.tolerance
        # Half of the scans are kept for mishaps.
        most_scans = 1 if tolerance is None else limits.SCANS // 2
        choices = [self._equal_sizes(scans, with_hessian=with_hessian) for scans in range(1, most_scans + 1)]
        choices = [sizes for sizes in choices if sizes.pilot <= self.most_rows]
        if not choices:
            return None
        # A scan may be remote or billed, so an ordinary fit takes only one wherever one will do.
        if choices[0].scans == 1 and self._tolerance >= DEFAULT_TOLERANCE:
            return choices[0]
        return min(choices, key=self._cost)

    # Costs

    def _cost(self, sizes: Sizes) -> float:
        """Return the time of a fit, in units of the time that fetching and fitting one row takes."""
        per_row = self._cost_per_row(with_hessian=sizes.with_hessian)
        return sizes.pilot + sizes.scans * (per_row * self.profile.table_rows + sizes.scan)

    def _cost_per_row(self, *, with_hessian: bool) -> float:
        costs, design = self.settings.forced.costs, self.profile.design
        numbers = design.equations * len(design.monomials)
        plain = 1 / (costs.scanned_rows_per_sampled_row + costs.scanned_rows_per_sampled_number * numbers)
        if not with_hessian:
            return plain
        return plain + (self._hessian_sums or 0) / costs.sums_per_sampled_row

    @cached_property
    def _hessian_sums(self) -> int | None:
        """Return how many sums the Hessian adds to a scan.

        The result is None if the scan cannot sum it, or if a sample could not estimate the gradients' second-order
        remainder.
        """
        design, settings = self.profile.design, self.settings
        if not settings.is_automatic or design.equations > 1 or design.formula.clusters or settings.model.has_kink:
            return None
        layout = ScanLayout(design, with_totals=True, with_hessian=True)
        return len(layout.hessian_names) if len(layout.slots.groupings) == 1 else None

    # Accuracy

    @property
    def _tolerance(self) -> float:
        return self.settings.tolerance or DEFAULT_TOLERANCE

    @property
    def _parameters(self) -> float:
        """Return the parameters that count. Equations share their rows, so each further one adds less error."""
        design = self.profile.design
        return math.sqrt(design.size * len(design.names))

    @property
    def _has_scanned_clusters(self) -> bool:
        return bool(self.profile.rough_clusters) and not self.settings.exact

    @property
    def _aim(self) -> float:
        """Return the share of the tolerance that sizes aim at, so that one more scan is seldom needed."""
        return min(self._plain_aim, _LASSO_AIM) if self.settings.penalty.lasso else self._plain_aim

    @property
    def _plain_aim(self) -> float:
        design = self.profile.design
        if self._has_scanned_clusters:
            # The widening counts against the errors' bound, and the gap adds gap / sqrt(clusters) of noise.
            clusters = max(min(self.profile.rough_clusters), 30)
            return min(0.4 if design.factors else 0.48, 0.04 * math.sqrt(clusters))
        # The squared gap is like a mean of one chi-squared term for each column, so it varies less in a wide model.
        # But a level's own gap is one such term, and the worst of many levels is about three times the mean.
        if design.factors:
            return _LEAST_AIM
        return max(_LEAST_AIM, 0.83 / math.sqrt(1 + 3 * math.sqrt(2 / len(design.names))))

    def _gap_terms(self, scans: int, *, with_hessian: bool) -> tuple[float, int, int]:
        """Return the terms (c, a, b) of the squared gap after these scans, over the one that is aimed at.

        That ratio is exp(c) e^a / n^b, if the pilot has the error e and each scan samples n rows.
        """
        factor = _REMAINDER_MULTIPLE * self._parameters**2 if with_hessian else self._parameters
        power = 2 if with_hessian else 1
        size_power = sum(power**scan for scan in range(scans))
        aimed_gap = self._aim * max(self._tolerance, 1e-9)
        return math.log(self.profile.rows / aimed_gap**2) + size_power * math.log(factor), power**scans, size_power

    def _equal_sizes(self, scans: int, *, with_hessian: bool) -> Sizes:
        """Return the sizes that meet the tolerance in these scans, if the pilot is as large as each scan's sample."""
        constant, error_power, size_power = self._gap_terms(scans, with_hessian=with_hessian)
        size = math.ceil(math.exp(constant / (error_power + size_power)))
        return Sizes(
            pilot=max(size, self._pilot_floor(with_hessian=with_hessian)),
            scan=max(size, self._scan_floor(with_hessian=with_hessian)),
            scans=scans,
            with_hessian=with_hessian,
        )

    def _scan_size(self, sizes: Sizes, error: float) -> int:
        """Return the sample with which these scans meet the tolerance, after a pilot with this error."""
        constant, error_power, size_power = self._gap_terms(sizes.scans, with_hessian=sizes.with_hessian)
        size = math.ceil(math.exp((constant + error_power * math.log(error)) / size_power))
        return max(size, self._scan_floor(with_hessian=sizes.with_hessian))

    # Bounds

    def _pilot_floor(self, *, with_hessian: bool) -> int:
        costs = self.settings.forced.costs
        floor = costs.floor_with_hessian if with_hessian else costs.floor
        return floor.of(self.profile.design.size)

    def _scan_floor(self, *, with_hessian: bool) -> int:
        if with_hessian and self.settings.is_sandwich:
            return self.settings.forced.costs.floor_with_hessian_and_meat.of(self.profile.design.size)
        return max(self._pilot_floor(with_hessian=with_hessian), self._rows_for_other_uses)

    def _slice_floor(self, *, has_far_rows: bool) -> int:
        """Return the fewest rows of a sample in a fit that has a slice. Far rows and a meat make errors noisier."""
        costs = self.settings.forced.costs
        has_sampled_meat = self.settings.is_sandwich and not self.profile.design.formula.clusters
        floor = costs.floor_with_hessian_and_meat if has_sampled_meat or has_far_rows else costs.floor_after_slice
        return max(min(floor.of(self.profile.design.size), self.plain.scan), self._rows_for_other_uses)

    @property
    def _rows_for_other_uses(self) -> int:
        """Return the rows that a scan's sample needs for clustered errors, or to serve later updates."""
        rows = self.settings.forced.costs.rows_with_clusters if self._has_scanned_clusters else 0
        if self.settings.updatable:
            rows = max(rows, kept_size(self.profile.design, self.settings))
        return min(rows, self.profile.rows // 8)

    @property
    def most_rows(self) -> int:
        """Return the size that no automatic sample is to exceed."""
        design = self.profile.design
        affordable = self.settings.forced.costs.most_values // values_per_row(design)
        return min(max(affordable, self._pilot_floor(with_hessian=False)), largest_size(design))


def most_whole_rows(settings: Settings, parameters: int) -> int:
    """Return a number of rows above which a model with so many parameters is never fetched whole."""
    # A table is taken whole if it is under twice its sample, which is sqrt(rows * parameters) / (aim * tolerance).
    by_gap = 4 * parameters / (_LEAST_AIM * (settings.tolerance or DEFAULT_TOLERANCE)) ** 2
    automatic = max(by_gap, 2 * settings.forced.costs.floor.of(parameters))
    return int(min(max(settings.size or 0, settings.pilot_size or 0, automatic), limits.SAMPLE_ROWS))
