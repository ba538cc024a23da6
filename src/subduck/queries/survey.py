"""What transforms learn from: histograms and moments that ride on the profile, and a factor's commonest levels."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from sqlglot import exp

from subduck import limits
from subduck.caching import cached_property
from subduck.formula.distribution import Distribution
from subduck.formula.expressions import is_missing
from subduck.formula.record import Formula
from subduck.formula.schema import ColumnType
from subduck.formula.scope import Scope
from subduck.formula.variables import Variable
from subduck.models import Model
from subduck.numerics.arrays import Columns, Mask
from subduck.queries.rows import ROWS
from subduck.queries.source import Source
from subduck.queries.weights import is_complete, weights_are_counts
from subduck.trees import nodes as sql
from subduck.trees.nodes import Expr
from subduck.trees.steps import Steps

# A distance from the centre, or a bin that is split, is spanned by between this many bins and twice as many.
_BINS = 1024
# The bin of the rows that do not count, and below it that of the rows that count but have no value.
_NO_BIN = -1e300
_MISSING_BIN = -2e300
# Sums over all rows are right to about this share.
_SUM_ROUNDING = 1e-13
# The keys of a survey's result: a copy of the rows, and a bin of its number.
COPY = "survey_copy"
BIN = "survey_bin"
# Its totals.
LEAST = "survey_min"
GREATEST = "survey_max"
WEIGHT = "survey_weight"
_ORIGIN = "survey_origin"
_MISSING = "survey_missing"
_SUM = "survey_sum"
_SQUARES = "survey_squares"


@dataclass(frozen=True)
class Population:
    """The rows that are surveyed: those that a fit of this formula uses, or without one all that have a value."""

    formula: Formula | None = None
    weights: Variable | None = None  # how many observations each row is

    @classmethod
    def of(cls, formula: Formula, model: Model) -> Population:
        return cls(formula, formula.weights if weights_are_counts(formula, model) else None)

    def read(self, source: Source, variables: list[Variable]) -> tuple[Steps, Scope]:
        """Start a statement that has only these rows."""
        if self.formula is None:
            return source.read_variables(variables)
        steps, scope = source.read(self.formula.schema)
        steps.keep("complete_rows", is_complete(scope, self.formula))
        return steps, scope

    def weight(self, scope: Scope) -> Expr | None:
        return None if self.weights is None else scope.number(self.weights)


def _bin_width(span: float) -> float:
    return 2.0 ** math.floor(math.log2(span / _BINS))


@dataclass(frozen=True)
class Ruler:
    """Bins of one width near a centre, and wider ones further out, so that any range takes some thousands.

    Every width is a power of two, and every edge a multiple of it. So the bins of all rulers nest in one grid.
    """

    centre: float
    reach: float  # the distance at which they begin to widen

    def width(self, x: Expr) -> Expr:
        distance = sql.call("ABS", sql.sub(x, self.centre))
        octave = sql.call("FLOOR", sql.div(sql.call("LN", sql.div(distance, float(_BINS))), math.log(2)))
        wider = sql.call("POWER", 2.0, sql.cast(octave, "DOUBLE"))
        return sql.case((sql.compare(distance, "<=", self.reach), _bin_width(self.reach)), default=wider)

    def place(self, x: Expr) -> Expr:
        """Return the lower edge of a value's bin, which is NULL unless the value is finite."""
        in_range = sql.compare(sql.call("ABS", x), "<=", limits.MAGNITUDE)
        return sql.case((in_range, sql.add(_edge(x, self.width(x)), 0.0)))


@dataclass(frozen=True)
class Splitting:
    """Narrow bins within some ranges, and none for any other value."""

    ranges: tuple[tuple[float, float], ...]

    def width(self, x: Expr) -> Expr:
        inside = (exp.Between(this=x, low=sql.double(low), high=sql.double(high)) for low, high in self.ranges)
        widths = (_bin_width(high - low) for low, high in self.ranges)
        return sql.case(*zip(inside, widths, strict=True))


@dataclass(frozen=True)
class Surveyed:
    variable: Variable
    with_moments: bool
    bins: Ruler | Splitting | None
    centre: float = 0.0  # without bins, the moments are summed about this
    with_missing: bool = False  # without bins, the rows that miss it are counted only on request


@dataclass(frozen=True)
class Survey:
    """The histograms or moments of some numbers, as one grouping.

    Each row is repeated for each histogram, so the work grows only in proportion to them. The numbers that need no bins
    are spread over those copies, in as many lanes of further columns as it takes.
    """

    numbers: tuple[Surveyed, ...] = ()
    population: Population = Population()

    @cached_property
    def _lanes(self) -> list[list[int]]:
        """Return the numbers of each lane, one for each copy of a row. The first lane has those with bins."""
        binned = [at for at, number in enumerate(self.numbers) if number.bins is not None]
        others = [at for at, number in enumerate(self.numbers) if number.bins is None]
        copies = max(len(binned), 1)
        return [binned, *(others[start : start + copies] for start in range(0, len(others), copies))]

    def _place(self, at: int) -> tuple[int, int]:
        """Return a number's lane and copy."""
        return next((lane, members.index(at)) for lane, members in enumerate(self._lanes) if at in members)

    def add_steps(self, steps: Steps, scope: Scope, counts: Expr | None = None) -> list[Expr]:
        """Add the steps that compute `COPY` and `BIN`, and return the survey's aggregates.

        If the steps have other rows too, `counts` is the condition for a row to be surveyed.
        """
        if not self.numbers:
            return []
        raw = steps.numbered("surveyed", "surveyed", [scope.number(number.variable) for number in self.numbers])
        copies = len(self._lanes[0])
        join, copy = sql.each_of("survey_copies", copies) if copies > 1 else (None, sql.integer(0))
        (copy,) = steps.add("repeated", {COPY: copy}, joins=[join] if join else [])
        lanes = {lane: members for lane, members in enumerate(self._lanes) if members}
        by_copy = [sql.by_code(copy, [raw[at] for at in members]) for members in lanes.values()]
        values = steps.numbered("lanes", "survey_raw", by_copy)
        conditions = [] if counts is None else [counts]
        # Larger values would overflow here, and the scan refuses them.
        in_range = (sql.all_of([*conditions, sql.compare(sql.call("ABS", x), "<=", limits.MAGNITUDE)]) for x in values)
        finite = steps.numbered("finite", "survey_value", list(map(sql.case, zip(in_range, values, strict=True))))
        weight = self.population.weight(scope)
        totals = {} if weight is None else {WEIGHT: sql.total(weight)}
        key = sql.double(0)
        for (lane, members), value, x in zip(lanes.items(), values, finite, strict=True):
            numbers = [self.numbers[at] for at in members]
            is_absent = sql.all_of([*conditions, is_missing(value, ColumnType("number", floating=True), scope.dialect)])
            if lane:
                origin = sql.by_code(copy, [sql.double(number.centre) for number in numbers])
                of_lane = _counts(x, is_absent if any(number.with_missing for number in numbers) else None, weight)
            else:
                widths = [number.bins.width(x) for number in numbers if number.bins is not None]
                (width,) = steps.add("widths", {"survey_width": sql.by_code(copy, widths)})
                (origin,) = steps.add("edges", {"survey_edge": _edge(x, width)})
                key = sql.call("COALESCE", _bin(x, origin, width), sql.case((is_absent, _MISSING_BIN), default=_NO_BIN))
                of_lane = {}
            of_lane |= _totals(x, origin if any(number.with_moments for number in numbers) else None, weight)
            totals |= {_in_lane(name, lane): total for name, total in of_lane.items()}
        steps.add("bins", {BIN: key})
        return [sql.alias(total, name) for name, total in totals.items()]

    def query(self, source: Source) -> Expr:
        """Return the survey as a statement of its own."""
        steps, scope = self.population.read(source, [number.variable for number in self.numbers])
        aggregates = self.add_steps(steps, scope)
        keys = [sql.name(COPY), sql.name(BIN)]
        selected = [*keys, sql.alias(sql.count_rows(), ROWS), *aggregates]
        return steps.finish(sql.select(selected, steps.last_for_grouping(), group=keys))

    def bins_of(self, result: Columns, at: int) -> Mask:
        """Return which groups of a result hold one number's totals."""
        return np.asarray(~np.isnan(np.asarray(result[BIN], float)) & (result[COPY] == self._place(at)[1]))

    def others_in(self, result: Columns) -> Columns:
        """Return the groups of a result that are not the survey's, with each row of the table counted once."""
        if not self.numbers:
            return result
        is_other = np.isnan(np.asarray(result[BIN], float)) & (result[COPY] == 0)
        return {name: values[is_other] for name, values in result.items()}

    def distributions(self, result: Columns) -> list[Distribution]:
        places = range(len(self.numbers))
        return [_distribution(result, self.bins_of(result, at), self._place(at)[0]) for at in places]


def _in_lane(name: str, lane: int) -> str:
    return f"{name}_{lane}" if lane else name


def _counts(x: Expr, is_absent: Expr | None, weight: Expr | None) -> dict[str, Expr]:
    """Return the totals that a number without bins needs, since it shares its groups with rows that lack it."""
    totals: dict[str, Expr] = {ROWS: exp.Count(this=x)}
    if weight is not None:
        totals[WEIGHT] = sql.total(sql.case((sql.negation(sql.is_null(x)), weight)))
    if is_absent is not None:
        totals[_MISSING] = sql.total(sql.case((is_absent, sql.mul(weight))))
    return totals


def _totals(x: Expr, origin: Expr | None, weight: Expr | None) -> dict[str, Expr]:
    """Return a number's extremes, and with an `origin` its moments. Summed about that, they keep their digits."""
    totals = {LEAST: sql.call("MIN", x), GREATEST: sql.call("MAX", x)}
    if origin is None:
        return totals
    distance = sql.sub(x, origin)
    totals[_ORIGIN] = sql.call("MIN", origin)
    totals[_SUM] = sql.total(sql.mul(weight, distance))
    totals[_SQUARES] = sql.total(sql.mul(weight, distance, distance))
    return totals


def _distribution(result: Columns, groups: Mask, lane: int) -> Distribution:
    extremes = {LEAST: "min", GREATEST: "max", _ORIGIN: "min"}
    names = [name for name in (*extremes, ROWS, WEIGHT, _MISSING, _SUM, _SQUARES) if _in_lane(name, lane) in result]
    parts = pd.DataFrame({name: np.asarray(result[_in_lane(name, lane)][groups], float) for name in names})
    # A bin has several groups if the statement has further keys, and a further lane has one bin for all of them.
    keys = np.zeros(len(parts)) if lane else np.asarray(result[BIN][groups], float)
    totals = parts.groupby(keys).agg({name: extremes.get(name, "sum") for name in names})
    totals[WEIGHT] = totals[WEIGHT if WEIGHT in totals else ROWS]
    missing = totals[_MISSING].sum() if _MISSING in totals else totals[WEIGHT].get(_MISSING_BIN, 0.0)
    filled = totals[(totals.index > _NO_BIN) & totals[LEAST].notna()].sort_values(LEAST)
    least, greatest, rows, weights = (filled[name].to_numpy() for name in (LEAST, GREATEST, ROWS, WEIGHT))
    found = Distribution(
        rows=rows,
        weights=weights,
        least=least,
        greatest=greatest,
        means=least,
        variances=0 * least,
        rounding=0 * least,
        missing=float(missing),
    )
    if _SUM not in filled:
        return found
    shift = filled[_SUM].to_numpy() / weights
    squares = filled[_SQUARES].to_numpy() / weights
    return replace(
        found,
        means=(filled[_ORIGIN].to_numpy() + shift).clip(least, greatest),
        variances=(squares - shift**2).clip(0, (greatest - least) ** 2 / 4),
        rounding=_SUM_ROUNDING * squares,
    )


def _edge(x: Expr, width: Expr) -> Expr:
    return sql.mul(sql.cast(sql.call("FLOOR", sql.div(x, width)), "DOUBLE"), width)


def _bin(x: Expr, edge: Expr, width: Expr) -> Expr:
    """Return the key of a value's bin.

    A value on an edge has a bin to itself, since many rows may share a round number such as zero.
    """
    # The key lies a third of the way along the bin, where no other bin has an edge or a key.
    return sql.add(edge, sql.mul(sql.cast(sql.call("SIGN", sql.sub(x, edge)), "DOUBLE"), width, 1 / 3))


def first_values_query(source: Source, population: Population, variables: list[Variable], rows: int) -> Expr:
    """Return the statement that fetches the first rows' weights, followed by their values."""
    steps, scope = population.read(source, variables)
    values = [sql.alias(scope.number(variable), f"value{at}") for at, variable in enumerate(variables)]
    weight = sql.alias(sql.mul(population.weight(scope)), WEIGHT)
    return steps.finish(sql.select([weight, *values], steps.last, limit=rows))


def commonest_levels_query(source: Source, population: Population, variable: Variable, count: int) -> Expr:
    steps, scope = population.read(source, [variable])
    (level,) = steps.add("levels", {"level": scope.level(variable)})
    weight = population.weight(scope)
    observations = sql.count_rows() if weight is None else sql.total(weight)
    order = [exp.Ordered(this=observations, desc=True), exp.Ordered(this=level)]
    is_present = sql.negation(sql.is_null(level))
    return steps.finish(sql.select([level], steps.last, where=is_present, group=[level], order=order, limit=count))
