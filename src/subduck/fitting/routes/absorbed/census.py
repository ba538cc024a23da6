"""Find the levels of each factor after the bar, and drop those that say nothing about the coefficients."""

from __future__ import annotations

import itertools
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from subduck import limits
from subduck.engines import Engine
from subduck.errors import DataError, LimitError, plural
from subduck.fitting.routes.absorbed.chains import without_chains
from subduck.fitting.routes.absorbed.levels import DroppingRule, Levels, within_levels
from subduck.formula.design import Design
from subduck.formula.parsing import Formula, Term, absorbed_name
from subduck.formula.variables import Variable
from subduck.models import Model
from subduck.numerics.arrays import Columns, Floats
from subduck.profiling.checks import raise_for_counts
from subduck.profiling.identity import check_identity
from subduck.profiling.levels import refuse_infinite, refuse_long_numbers
from subduck.queries import census as queries
from subduck.queries.checksum import CHECKSUM, check_same_rows
from subduck.queries.lent import key_name
from subduck.queries.problems import PROBLEM, Problem, Tally, problems
from subduck.queries.rows import FREQUENCY, OFFSET, OUTCOME, ROWS
from subduck.queries.source import Source
from subduck.queries.weights import FRACTIONS
from subduck.queries.within import mean_name
from subduck.settings import Settings
from subduck.sources.spellings import warn_of_look_alikes
from subduck.trees.nodes import EXPONENT_LIMIT

# This is so far above the limit that a sketch's error cannot matter. Fewer levels are grouped, and counted exactly.
_MOST_GROUPED_LEVELS = 2 * limits.ABSORBED_LEVELS
# The census does not know its levels yet, so its columns times the most levels allowed must stay within this.
_MOST_SUMMED_VALUES = 20_000_000


@dataclass(frozen=True)
class Census:
    factors: tuple[Levels, ...]
    problems: dict[Problem, int]  # the unusable rows
    dropped_rows: int  # usable ones, with their levels

    @property
    def largest(self) -> int:
        return max(range(len(self.factors)), key=lambda at: len(self.factors[at]))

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


def _too_many(factor: Term) -> LimitError:
    return LimitError(
        f"{absorbed_name(factor)} has more than the limit of {limits.ABSORBED_LEVELS:,} levels that can be absorbed. "
        "Absorb a coarser factor, or fit a part of its levels with where=."
    )


def refuse_ids(engine: Engine, source: Source, formula: Formula, table_rows: int) -> None:
    """Refuse a factor with far too many levels, before a grouping by it could exhaust the memory."""
    if table_rows > _MOST_GROUPED_LEVELS and engine.could_exhaust_memory():
        counts = engine.fetch(queries.sketched_census_query(source, formula), "profile").values()
        for factor, (count,) in zip(formula.absorbed, counts, strict=True):
            if count > _MOST_GROUPED_LEVELS:
                raise _too_many(factor)


def _refuse_two_large(factors: Iterable[Levels]) -> None:
    largest, *others = sorted(factors, key=len, reverse=True)
    if others and len(others[0]) > limits.LEVELS:
        raise LimitError(
            f"One factor can be absorbed, which is {largest.name} with {len(largest):,} levels. The others after the "
            f"| are ordinary factors, and {others[0].name} has {len(others[0]):,} levels, over their limit of "
            f"{limits.LEVELS:,}. Leave it out, use a coarser one, or absorb {largest.name}^{others[0].name}."
        )


def _typed(variable: Variable, formula: Formula, values: NDArray[Any]) -> NDArray[Any]:
    """Return a variable's levels in one type on every engine."""
    check_identity(variable, formula.schema, values)
    first = values[0].item() if isinstance(values[0], np.generic) else values[0]
    if isinstance(first, str | bool):
        return values.astype(object if isinstance(first, str) else bool)
    if isinstance(first, int):
        return values.astype(np.uint64 if int(values.max()) >= 2**63 else np.int64)
    values = values.astype(float)
    refuse_infinite(variable, values)
    refuse_long_numbers(variable, values)
    return values.astype(np.int64) if variable.kind == "integer" else values


def _mean_offsets(model: Model, totals: Columns, weights: Floats) -> Floats:
    if OFFSET not in totals:
        return 0 * weights
    means: Floats = totals[OFFSET].astype(float) / weights
    if not model.has_log_link:
        return means
    # The engine holds an exponent within bounds. Beyond them, the greatest offset all but decides the mean exposure.
    greatest = totals[queries.GREATEST_OFFSET].astype(float)
    return np.asarray(np.where(np.abs(greatest) < EXPONENT_LIMIT, np.log(means), greatest))


def _levels(factor: Term, totals: Columns, formula: Formula, model: Model, earlier: Levels | None) -> Levels:
    """Return all the levels that a pass counted, in order."""
    keys = [_typed(variable, formula, totals[key_name(part)]) for part, variable in enumerate(factor)]
    for variable, key in zip(factor, keys, strict=True):
        if earlier is None and variable.kind == "text":
            warn_of_look_alikes(variable.name, key.tolist(), may_be_typed=False)
    order = np.lexsort([pd.factorize(key, sort=True)[0] for key in reversed(keys)])
    totals = {name: values[order] for name, values in totals.items() if name not in map(key_name, range(len(keys)))}
    rows = totals[ROWS].astype(float)
    weights = totals.get(FREQUENCY, rows).astype(float)
    summed = itertools.takewhile(totals.__contains__, map(mean_name, itertools.count()))
    nesting = [totals[name] for name in queries.NESTED if name in totals]
    if queries.is_nested_by_name(factor, formula):
        nesting.append(np.ones(len(rows)))
    return Levels(
        factor=factor,
        keys=tuple(key[order] for key in keys),
        rows=rows,
        weights=weights,
        outcomes=totals[OUTCOME].astype(float) / weights,
        offsets=_mean_offsets(model, totals, weights),
        means=np.array([totals[name] / weights for name in summed], float).reshape(-1, len(rows)),
        only_stratum=totals.get(queries.ONLY_STRATUM, np.full(len(rows), -1)).astype(np.int64),
        nesting=np.array(nesting, bool).reshape(-1, len(rows)),
        checksums=totals[CHECKSUM].astype(float) if CHECKSUM in totals else None,
        has_fractions=totals.get(FRACTIONS, np.zeros(len(rows))).astype(bool),
        singletons=0 if earlier is None else earlier.singletons,
        separated=0 if earlier is None else earlier.separated,
    )


def _counted(
    engine: Engine, source: Source, design: Design, settings: Settings, factor: Term
) -> tuple[Columns, dict[Problem, int]]:
    """Return the totals of each level, and the counts of the unusable rows."""
    listed = problems(design)
    # Least squares weights every row alike at any point, so with no other factor this can be its one scan.
    is_scan = settings.model.has_unit_curvature and not design.factors and len(design.formula.absorbed) == 1
    is_scan = is_scan and len(design.names) * limits.ABSORBED_LEVELS <= _MOST_SUMMED_VALUES
    limit = limits.ABSORBED_LEVELS + len(listed) + 1
    query = queries.census_query(source, design, settings.model, factor, limit, with_columns=is_scan)
    result = engine.fetch(query, "profile")
    is_usable = result[PROBLEM] == 0
    if is_usable.sum() > limits.ABSORBED_LEVELS:
        raise _too_many(factor)
    bad = sorted(np.flatnonzero(~is_usable), key=lambda at: -result[PROBLEM][at])
    places = {listed[-result[PROBLEM][at] - 1]: at for at in bad}
    found = {problem: int(result[ROWS][at]) for problem, at in places.items()}
    outside = places.get(Problem("outcome", design.formula.outcome.name))
    least = result[queries.LEAST_OUTCOME][outside] if outside is not None and not design.classes else np.nan
    raise_for_counts(found, least, settings.model, settings.missing)
    if not is_usable.any():
        causes = "; ".join(f"{problem.subject} ({problem.cause}) in {count:,}" for problem, count in found.items())
        raise DataError(f"None of the rows can be used: {causes}. Drop the column or mend the data.")
    return {name: values[is_usable] for name, values in result.items()}, found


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


def take_census(engine: Engine, source: Source, design: Design, settings: Settings) -> Census:
    """Count each factor's levels. Dropping some may leave others uninformative, so the factors take turns.

    A factor is `waiting` if rows have been dropped since it was last counted.
    """
    formula, model = design.formula, settings.model
    factors = formula.absorbed
    rule = DroppingRule.of(formula, model)
    found: dict[int, Levels] = {}
    unusable: dict[Problem, int] = {}
    waiting = list(range(len(factors)))
    usable_rows = turns = 0
    while waiting:
        at = waiting.pop(0)
        thinned = [(position, levels) for position, levels in found.items() if levels.singletons or levels.separated]
        with within_levels(engine, source, thinned) as narrowed:
            totals, counts = _counted(engine, narrowed, design, settings, factors[at])
        if not found:
            unusable = counts
            usable_rows = int(totals[ROWS].sum())
        turns += 1
        counted = found[at] = _levels(factors[at], totals, formula, model, found.get(at))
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
    return Census(tuple(found.values()), unusable, dropped_rows=usable_rows - int(found[0].rows.sum()))
