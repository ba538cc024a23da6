"""Find the levels of each factor after the bar, and drop those that say nothing about the coefficients."""

from __future__ import annotations

import itertools
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from subduck import limits
from subduck.engines import Engine
from subduck.errors import DataError, LimitError, plural
from subduck.formula.design import Design
from subduck.formula.parsing import Formula, Term, absorbed_name
from subduck.formula.variables import Variable
from subduck.models import Gaussian, Model
from subduck.models.loglink import LogLinkModel
from subduck.numerics.arrays import Columns, Floats, Mask
from subduck.numerics.separation import cell_is_separated
from subduck.pipeline.checks import raise_for_counts
from subduck.pipeline.levels import refuse_infinite, refuse_long_numbers
from subduck.pipeline.settings import Settings
from subduck.queries import census as queries
from subduck.queries.lent import Keys, code_name, key_name
from subduck.queries.problems import PROBLEM, Problem, problems
from subduck.queries.rows import FREQUENCY, OFFSET, OUTCOME, ROWS
from subduck.queries.source import Source
from subduck.queries.within import mean_name
from subduck.results.fixed_effects import lending_levels

# Far enough above the limit that a sketch's error cannot matter. Fewer are grouped, and counted exactly.
_MOST_GROUPED_LEVELS = 2 * limits.ABSORBED_LEVELS
# The census does not know its levels yet, so it sums no more columns than this allows for the most.
_MOST_SUMMED_VALUES = 20_000_000


@dataclass(frozen=True)
class Levels:
    """Those of one factor that are kept, in order."""

    factor: Term
    keys: Keys
    rows: Floats
    weights: Floats
    outcomes: Floats  # each one's mean
    offsets: Floats  # likewise; under a log link, the log of the mean exposure
    means: Floats  # (columns, levels), or empty if the census did not sum the columns
    is_nested: bool  # in the clusters of some way
    singletons: int = 0  # levels that were dropped
    separated: int = 0

    def __len__(self) -> int:
        return len(self.rows)

    @property
    def name(self) -> str:
        return absorbed_name(self.factor)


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


@contextmanager
def within_levels(engine: Engine, source: Source, listed: Iterable[tuple[int, Levels]]) -> Iterator[Source]:
    """The rows in these factors' levels, with their codes."""
    with ExitStack() as stack:
        source = replace(source, keeps_other_levels=False)
        for at, levels in listed:
            codes: Columns = {code_name(at): np.arange(len(levels), dtype=np.int32)}
            source = stack.enter_context(lending_levels(engine, source, levels.factor, levels.keys, codes))
        yield source


def _too_many(factor: Term) -> LimitError:
    return LimitError(
        f"{absorbed_name(factor)} has more than the limit of {limits.ABSORBED_LEVELS:,} levels that can be absorbed. "
        "Absorb a coarser factor, or fit a part of its levels with where=."
    )


def refuse_ids(engine: Engine, source: Source, formula: Formula, table_rows: int) -> None:
    """Before a grouping that could exhaust the memory."""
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


def _typed(variable: Variable, values: NDArray[Any]) -> NDArray[Any]:
    """In one type on every engine."""
    first = values[0].item() if isinstance(values[0], np.generic) else values[0]
    if isinstance(first, str | bool):
        return values.astype(object if isinstance(first, str) else bool)
    if isinstance(first, int):
        return values.astype(np.uint64 if int(values.max()) >= 2**63 else np.int64)
    values = values.astype(float)
    refuse_infinite(variable, values)
    refuse_long_numbers(variable, values)
    return values.astype(np.int64) if variable.kind == "integer" else values


def _are_separated(model: Model, totals: Columns) -> Mask:
    margins = model.margins(1)
    if margins is None or queries.ONLY_STRATUM not in totals:
        return np.zeros(len(totals[ROWS]), bool)
    alone = [stratum for stratum, own in enumerate(margins) if cell_is_separated([own])]
    return np.isin(totals[queries.ONLY_STRATUM].astype(np.int64), alone)


def _kept(factor: Term, totals: Columns, formula: Formula, model: Model, earlier: Levels | None) -> Levels:
    rows = totals[ROWS].astype(float)
    weights = totals.get(FREQUENCY, rows).astype(float)
    # Copies of one row are not a singleton.
    is_single = (rows == 1) & ((weights <= 1) | (formula.weight_type != "frequency"))
    is_separated = _are_separated(model, totals) & ~is_single
    keys = [_typed(variable, totals[key_name(part)]) for part, variable in enumerate(factor)]
    order = np.lexsort([pd.factorize(own, sort=True)[0] for own in reversed(keys)])
    kept = order[~(is_single | is_separated)[order]]
    nested = (totals[name][kept].all() for name in queries.NESTED if name in totals)
    offsets = totals.get(OFFSET, 0 * rows).astype(float) / weights
    summed = itertools.takewhile(totals.__contains__, map(mean_name, itertools.count()))
    return Levels(
        factor,
        tuple(own[kept] for own in keys),
        rows[kept],
        weights[kept],
        (totals[OUTCOME].astype(float) / weights)[kept],
        (np.log(offsets) if OFFSET in totals and isinstance(model, LogLinkModel) else offsets)[kept],
        np.array([totals[name][kept] / weights[kept] for name in summed], float),
        queries.is_nested_by_name(factor, formula) or any(nested),
        int(is_single.sum()) + (0 if earlier is None else earlier.singletons),
        int(is_separated.sum()) + (0 if earlier is None else earlier.separated),
    )


def _counted(
    engine: Engine, source: Source, design: Design, settings: Settings, factor: Term
) -> tuple[Columns, dict[Problem, int]]:
    """The totals of each level, and the unusable rows."""
    listed = problems(design)
    # Least squares weights every row alike at any point, so with no other factor this can be its one scan.
    is_scan = type(settings.model) is Gaussian and not design.factors and len(design.formula.absorbed) == 1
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


def take_census(engine: Engine, source: Source, design: Design, settings: Settings) -> Census:
    """Dropping one factor's levels may leave another with singletons or separated levels, so they take turns."""
    factors = design.formula.absorbed
    found: dict[int, Levels] = {}
    unusable: dict[Problem, int] = {}
    waiting, dropped_rows = list(range(len(factors))), 0
    while waiting:
        at = waiting.pop(0)
        thinned = [(own, levels) for own, levels in found.items() if levels.singletons or levels.separated]
        with within_levels(engine, source, thinned) as narrowed:
            totals, counts = _counted(engine, narrowed, design, settings, factors[at])
        unusable = unusable if found else counts
        levels = found[at] = _kept(factors[at], totals, design.formula, settings.model, found.get(at))
        if not len(levels):
            raise DataError(
                f"No row is left: {levels.name} has {plural(levels.singletons, 'level')} of one row, and "
                f"{levels.separated:,} whose effect would be infinite. Absorb a coarser factor, or check the outcome."
            )
        _refuse_two_large(found.values())
        if lost := int(totals[ROWS].sum() - levels.rows.sum()):
            dropped_rows += lost
            waiting = [*range(at + 1, len(factors)), *range(at)]
    return Census(tuple(found[at] for at in range(len(factors))), unusable, dropped_rows)
