"""Find the levels of each factor after the bar, and drop those that say nothing about the coefficients."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from subduck import limits
from subduck.engines import Engine
from subduck.errors import DataError, LimitError, plural
from subduck.fitting.routes.absorbed.census_result import SampledRows, read_levels, sampled_rows
from subduck.fitting.routes.absorbed.chains import without_chains
from subduck.fitting.routes.absorbed.ids import IdGuard, too_many_levels_error
from subduck.fitting.routes.absorbed.levels import DroppingRule, Levels, within_levels
from subduck.formula.design import Design
from subduck.formula.record import Term
from subduck.models import Model
from subduck.numerics.arrays import Columns
from subduck.profiling.checks import raise_for_counts
from subduck.queries import census as queries
from subduck.queries.census import CensusDraw
from subduck.queries.checksum import check_same_rows
from subduck.queries.problems import PROBLEM, Problem, Tally, problems
from subduck.queries.rows import ROWS
from subduck.queries.source import Source
from subduck.settings import Settings

# The census does not know its levels yet, so its columns times the most levels allowed must stay within this.
_MOST_SUMMED_VALUES = 20_000_000


@dataclass(frozen=True)
class Census:
    factors: tuple[Levels, ...]
    problems: dict[Problem, int]  # the unusable rows
    dropped_rows: int  # usable ones, with their levels
    sampled: SampledRows | None = None  # if it drew a sample, which may have rows of dropped levels

    @property
    def largest(self) -> int:
        """Return the position of the factor with the most levels, which is the one that is absorbed."""
        return max(range(len(self.factors)), key=lambda at: len(self.factors[at]))

    @property
    def absorbed(self) -> Levels:
        return self.factors[self.largest]

    @property
    def rows(self) -> int:
        return int(self.factors[0].rows.sum())

    @property
    def checksum(self) -> float | None:
        return self.factors[0].checksum

    @property
    def tally(self) -> Tally:
        first = self.factors[0]
        return Tally(
            table_rows=self.rows + self.dropped_rows + sum(self.problems.values()),
            problems=self.problems,
            weight=float(first.weights.sum()),
            has_fractional_weights=bool(first.has_fractions.any()),
            in_dropped_levels=self.dropped_rows,
            checksum=self.checksum,
        )


def _refuse_two_large(factors: Iterable[Levels]) -> None:
    largest, *others = sorted(factors, key=len, reverse=True)
    if others and len(others[0]) > limits.LEVELS:
        raise LimitError(
            f"One factor can be absorbed, which is {largest.name} with {len(largest):,} levels. The others after the "
            f"| are ordinary factors, and {others[0].name} has {len(others[0]):,} levels, over their limit of "
            f"{limits.LEVELS:,}. Leave it out, use a coarser one, or absorb {largest.name}^{others[0].name}."
        )


def _counted(
    guard: IdGuard, source: Source, design: Design, settings: Settings, factor: Term, draw: CensusDraw | None
) -> tuple[Columns, dict[Problem, int]]:
    """Return the totals of each level, and the counts of the unusable rows."""
    listed = problems(design)
    # Least squares weights every row alike at any point, so with no other factor this can be its one scan.
    is_scan = settings.model.has_unit_curvature and not design.factors and len(design.formula.absorbed) == 1
    is_scan = is_scan and len(design.names) * limits.ABSORBED_LEVELS <= _MOST_SUMMED_VALUES
    limit = limits.ABSORBED_LEVELS + len(listed) + 1 + (0 if draw is None else draw.most_rows)
    result = guard.fetch(
        queries.census_query(source, design, settings.model, factor, limit, with_columns=is_scan, draw=draw)
    )
    if len(result[ROWS]) == limit:
        raise too_many_levels_error(factor)
    is_usable = result[PROBLEM] == 0
    bad = sorted(np.flatnonzero(~is_usable), key=lambda at: -result[PROBLEM][at])
    places = {listed[-result[PROBLEM][at] - 1]: at for at in bad}
    found = {problem: int(result[ROWS][at]) for problem, at in places.items()}
    outside = places.get(Problem("outcome", design.formula.outcome.name))
    least = result[queries.LEAST_OUTCOME][outside] if outside is not None and not design.classes else np.nan
    raise_for_counts(found, least, settings.model, settings.missing)
    if not is_usable.any():
        causes = "; ".join(f"{problem.subject} ({problem.cause}) in {count:,}" for problem, count in found.items())
        raise DataError(f"None of the rows can be used: {causes}. Drop the column or mend the data.")
    if not is_usable.all():
        result = {name: values[is_usable] for name, values in result.items()}
    return result, found


def _refuse_none_left(levels: Levels) -> None:
    if not len(levels):
        raise DataError(
            f"No row is left: {levels.name} has {plural(levels.singletons, 'level')} of one row, and "
            f"{levels.separated:,} whose effect would be infinite. Absorb a coarser factor, or check the outcome."
        )


def _without_chain(
    engine: Engine, source: Source, design: Design, model: Model, found: dict[int, Levels], at: int, kept: Levels
) -> dict[int, Levels]:
    """Return the factors without a whole chain of levels. If that spares factor `at`, it becomes `kept` instead."""
    followed = dict(enumerate(without_chains(engine, source, design, model, list(found.values()))))
    return followed if len(followed[at]) < len(found[at]) else followed | {at: kept}


def take_census(
    engine: Engine, guard: IdGuard, source: Source, design: Design, settings: Settings, draw: CensusDraw
) -> Census:
    """Count each factor's levels. Dropping some may leave others uninformative, so the factors take turns.

    A factor is `waiting` if rows have been dropped since it was last counted.
    """
    formula, model = design.formula, settings.model
    factors = formula.absorbed
    rule = DroppingRule.of(formula, model)
    found: dict[int, Levels] = {}
    unusable: dict[Problem, int] = {}
    waiting = list(range(len(factors)))
    usable_rows = 0
    turns = 0
    sampled = None
    while waiting:
        at = waiting.pop(0)
        thinned = [(position, levels) for position, levels in found.items() if levels.singletons or levels.separated]
        with within_levels(engine, source, thinned) as narrowed:
            totals, counts = _counted(guard, narrowed, design, settings, factors[at], None if found else draw)
        if not found:
            unusable = counts
            sampled = sampled_rows(totals, design, draw)
            usable_rows = int(totals[ROWS].sum())
        turns += 1
        counted = read_levels(factors[at], totals, formula, model, found.get(at))
        found[at] = counted
        dropped = rule.applied(rows=counted.rows, weights=counted.weights, only_stratum=counted.only_stratum)
        if np.any(dropped):
            waiting = [*range(at + 1, len(factors)), *range(at)]
            kept = counted.without(*dropped)
            if turns <= 2 * len(factors):
                found[at] = kept
            else:
                # Levels that are still falling after two rounds form a chain. After it, one more round is allowed.
                found |= _without_chain(engine, source, design, model, found, at, kept)
                waiting.append(at)
                turns = len(factors)
        for levels in found.values():
            _refuse_none_left(levels)
        _refuse_two_large(found.values())
    for levels in found.values():
        check_same_rows(found[0].checksum, levels.checksum)
    dropped_rows = usable_rows - int(found[0].rows.sum())
    return Census(factors=tuple(found.values()), problems=unusable, dropped_rows=dropped_rows, sampled=sampled)
