"""Newton's method for all groups at once. Each pass sums only the groups that still move."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from subduck import limits
from subduck.errors import DataError, SubduckError
from subduck.fitting.groups.alone import is_small
from subduck.fitting.groups.own_designs import OwnDesign, OwnDesigns
from subduck.fitting.groups.settled import Settled
from subduck.fitting.groups.steps import Stepping, Trail
from subduck.fitting.groups.sums import GroupSums
from subduck.fitting.groups.table import Centres, GroupedTable
from subduck.fitting.moments import wanted_quantities
from subduck.formula.design import Design
from subduck.numerics.arrays import Floats, Ints
from subduck.profiling.checks import raise_for_counts
from subduck.queries.problems import Tally
from subduck.queries.totals.quantities import COUNT, EXTREMES, GRAM, MEAT, Quantity
from subduck.settings import Settings

# Fitting a group from its rows takes as long as a pass over this many rows of the table.
_ROWS_PER_GROUP_FIT = 100_000
# And this many such fits take as long as writing and planning a statement.
_GROUP_FITS_PER_STATEMENT = 8
# Groups are fetched to save a pass only if they have at most this share of the rows.
_LARGEST_SHARE = 0.1
# Under separation the steps never shorten. A group is set aside once so many in a row have kept this share.
_MOST_STALLS = 3
_STALLED = 0.7


def _needs_meat(settings: Settings, design: Design) -> bool:
    """Return whether the meat of independent rows must be summed. Beside clusters it is only a yardstick."""
    has_rough_meat = settings.model.is_linear and settings.model.has_dispersion and bool(design.formula.clusters)
    return settings.is_sandwich and not has_rough_meat


def first_quantities(settings: Settings, design: Design) -> list[Quantity]:
    # The residuals of the first pass are too far off for a meat.
    return [*wanted_quantities(settings, design, with_meat=False), EXTREMES]


def _no_usable_row_error(tally: Tally) -> DataError:
    causes = "; ".join(f"{problem.subject} ({problem.cause}) in {rows:,}" for problem, rows in tally.problems.items())
    return DataError(f"None of the {tally.table_rows:,} rows can be used: {causes}. Drop the column or mend the data.")


class GroupNewton:
    """The state of every group. After `run`, each is settled, has failed, or must be fitted alone."""

    def __init__(self, table: GroupedTable) -> None:
        self.table = table
        self.designs = OwnDesigns(table.design, table.settings.model)
        count = len(table.groups)
        self._extremes: Floats = np.zeros((count, len(table.design.names)))
        self._is_recentred = np.zeros(count, bool)
        self._moves: Floats = np.full(count, np.inf)
        self._stalls = np.zeros(count, np.int64)
        self._needs_gram = False
        self._trail: Trail | None = None  # of the groups that go on
        self.flags: tuple[str, ...] = ()  # the columns that are 0 or 1 in every row
        self.sizes: Floats = np.zeros(count)  # all rows of each group
        self.settled: dict[int, Settled] = {}
        self.failures: dict[int, SubduckError] = {}
        self.alone: list[int] = []

    def run(self, centres: Centres, flags: Sequence[str], first: GroupSums | None = None) -> None:
        """Take the steps from these centres.

        `flags` are the columns that seem to be 0 or 1. `first` has the sums at the centres, if those are known.
        """
        table, settings = self.table, self.table.settings
        sums = first or table.sums(centres, first_quantities(settings, table.design), flags)
        self.flags = tuple(flag for flag in flags if flag not in sums.not_flags)
        self._extremes[centres.positions] = sums.totals[EXTREMES]
        self.sizes[centres.positions] = sums.totals[COUNT] + sum(sums.problems.values())
        centres = self._stepped(centres, sums)
        for number in range(2, limits.SCANS):
            if not len(centres.positions) or (number > 2 and self._are_few(centres.positions)):
                break
            quantities = wanted_quantities(settings, table.design, with_meat=_needs_meat(settings, table.design))
            if self._needs_gram:
                quantities.append(GRAM)
            centres = self._stepped(centres, table.sums(centres, quantities, ()))
        self.alone += centres.positions.tolist()

    def _are_few(self, positions: Ints) -> bool:
        """Return whether fetching these groups costs no more than a further pass, which might not be the last."""
        most = _GROUP_FITS_PER_STATEMENT + self.sizes.sum() / _ROWS_PER_GROUP_FIT
        sizes = self.sizes[positions]
        are_light = sizes.sum() <= _LARGEST_SHARE * self.sizes.sum() and is_small(self.table, sizes).all()
        return bool(len(positions) <= most and are_light)

    def _own_design(self, group: int, at: int, sums: GroupSums) -> OwnDesign | SubduckError:
        settings = self.table.settings
        if sums.problems:
            tally = sums.tally(at)
            try:
                raise_for_counts(tally.problems, sums.least_bad_outcomes[at], settings.model, settings.missing)
            except DataError as error:
                return error.with_traceback(None)
        if not sums.totals[COUNT][at]:
            return _no_usable_row_error(sums.tally(at))
        return self.designs.of([has_level[at] for has_level in sums.has_level], self.table.dropped.get(group, ()))

    def _stepped(self, centres: Centres, sums: GroupSums) -> Centres:
        """Take a step in each group, and return the centres of those that need another."""
        design, settings = self.table.design, self.table.settings
        positions = centres.positions
        own_designs: dict[int, OwnDesign] = {}
        own = np.zeros(centres.coefficients.shape, bool)
        for at, group in enumerate(positions.tolist()):
            found = self._own_design(group, at, sums)
            if isinstance(found, SubduckError):
                self.failures[group] = found
            else:
                own_designs[at] = found
                own[at, found.columns] = True
        extremes = self._extremes[positions]
        stepping = Stepping(design, settings, centres, sums, own, extremes, self._is_recentred[positions], self._trail)
        with np.errstate(all="ignore"):
            steps = stepping.steps(has_errors=MEAT in sums.totals or not _needs_meat(settings, design))
        is_open = own.any(axis=1)
        self._stalls[positions] = (self._stalls[positions] + 1) * (steps.moves > _STALLED * self._moves[positions])
        self._moves[positions] = steps.moves
        is_stuck = (self._stalls[positions] >= _MOST_STALLS) & ~steps.is_last
        needs_rows = is_open & (steps.needs_rows | is_stuck | (extremes > limits.MAGNITUDE / 10).any(axis=1))
        self.alone += positions[needs_rows].tolist()
        for at in np.flatnonzero(is_open & ~needs_rows & steps.is_last).tolist():
            self.settled[int(positions[at])] = Settled(at, own_designs[at], centres, sums, steps)
        goes_on = is_open & ~needs_rows & ~steps.is_last
        self._needs_gram = bool(steps.needs_gram[goes_on].any()) or GRAM in sums.totals
        self._is_recentred[positions] |= (steps.shifts != centres.shifts).any(axis=1)
        self._extremes[positions] += np.abs(steps.shifts - centres.shifts)
        self._trail = steps.trail.take(goes_on)
        return Centres(positions[goes_on], steps.onward[goes_on], steps.shifts[goes_on])
