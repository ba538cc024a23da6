"""What transforms learn from: histograms and moments that ride on the profile, and a factor's commonest levels."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
from sqlglot import exp

from subduck import limits
from subduck.formula.distribution import Distribution
from subduck.formula.parsing import Formula
from subduck.formula.scope import Scope
from subduck.formula.variables import Variable
from subduck.models import Model
from subduck.numerics.arrays import Columns, Floats, Mask
from subduck.queries.rows import ROWS
from subduck.queries.source import Source
from subduck.queries.weights import is_complete, weights_are_counts
from subduck.trees import nodes as sql
from subduck.trees.nodes import Expr
from subduck.trees.steps import Steps

# A distance from the centre, or a bin that is split, is spanned by between this many bins and twice as many.
_BINS = 1024
# The bin of the rows that do not count, and of all rows for numbers that need none.
_NO_BIN = -1e300
_ONE_BIN = "survey_all"
# Sums over all rows are right to about this share.
_SUM_ROUNDING = 1e-13
WEIGHT = "survey_weight"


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


@dataclass(frozen=True)
class Survey:
    """Each histogram is a further grouping set."""

    numbers: tuple[Surveyed, ...] = ()
    population: Population = Population()

    def _key(self, at: int) -> str:
        return _ONE_BIN if self.numbers[at].bins is None else f"survey_bin{at}"

    @property
    def keys(self) -> list[str]:
        return list(dict.fromkeys(map(self._key, range(len(self.numbers)))))

    def add_steps(self, steps: Steps, scope: Scope, counts: Expr | None = None) -> list[Expr]:
        """Add the steps that compute `keys`, and return the survey's aggregates.

        If the steps have other rows too, `counts` is the condition for a row to be surveyed.
        """
        if not self.numbers:
            return []
        raw = steps.numbered("surveyed", "surveyed", [scope.number(number.variable) for number in self.numbers])
        # Larger values would overflow here, and the scan refuses them.
        conditions = [sql.compare(sql.call("ABS", x), "<=", limits.MAGNITUDE) for x in raw]
        if counts is not None:
            conditions = [sql.all_of([counts, in_range]) for in_range in conditions]
        values = steps.numbered("finite", "finite", [sql.case(pair) for pair in zip(conditions, raw, strict=True)])
        binned = {at: number.bins for at, number in enumerate(self.numbers) if number.bins is not None}
        steps.add("widths", {f"survey_width{at}": bins.width(values[at]) for at, bins in binned.items()})
        steps.add("edges", {f"survey_edge{at}": _edge(values[at], sql.name(f"survey_width{at}")) for at in binned})
        keys = {key: sql.double(_NO_BIN) for key in self.keys}
        aggregates: dict[str, Expr] = {}
        for at, (number, x) in enumerate(zip(self.numbers, values, strict=True)):
            origin = sql.double(number.centre)
            if at in binned:
                origin = sql.name(f"survey_edge{at}")
                keys[self._key(at)] = _bin(x, origin, sql.name(f"survey_width{at}"))
            aggregates |= _totals(at, x, origin if number.with_moments else None, self.population.weight(scope))
        if (weight := self.population.weight(scope)) is not None:
            aggregates[WEIGHT] = sql.total(weight)
        steps.add("bins", keys)
        return [sql.alias(value, name) for name, value in aggregates.items()]

    def query(self, source: Source) -> Expr:
        """Return the survey of one number as a statement of its own."""
        steps, scope = self.population.read(source, [self.numbers[0].variable])
        aggregates = self.add_steps(steps, scope)
        keys = list(map(sql.name, self.keys))
        selected = [*keys, sql.alias(sql.count_rows(), ROWS), *aggregates]
        return steps.finish(sql.select(selected, steps.last, group=keys))

    def rows(self, result: Columns) -> Mask:
        """Return which rows of a result belong to the survey's sets."""
        is_surveyed: Mask = np.zeros(len(result[ROWS]), bool)
        for key in self.keys:
            is_surveyed |= ~np.isnan(np.asarray(result[key], float))
        return is_surveyed

    def distribution(self, result: Columns, at: int = 0) -> Distribution:
        number = self.numbers[at]
        keys = np.asarray(result[self._key(at)], float)
        least = np.asarray(result[f"survey_min{at}"], float)
        is_bin = (keys != _NO_BIN) | (number.bins is None)
        filled = np.flatnonzero(~np.isnan(keys + least) & is_bin)
        filled = filled[np.argsort(least[filled])]

        def column(*names: str) -> Floats:
            """Return the first of these columns that the result has."""
            return np.asarray(result[next(name for name in names if name in result)], float)[filled]

        least = least[filled]
        greatest = column(f"survey_max{at}")
        rows = column(f"survey_rows{at}", ROWS)
        weights = column(f"survey_weight{at}", WEIGHT, f"survey_rows{at}", ROWS)
        if not number.with_moments:
            return Distribution(
                rows=rows,
                weights=weights,
                least=least,
                greatest=greatest,
                means=least,
                variances=0 * least,
                rounding=0 * least,
            )
        shift = column(f"survey_sum{at}") / weights
        squares = column(f"survey_squares{at}") / weights
        return Distribution(
            rows=rows,
            weights=weights,
            least=least,
            greatest=greatest,
            means=(column(f"survey_origin{at}") + shift).clip(least, greatest),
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
    inside = sql.add(edge, sql.mul(sql.cast(sql.call("SIGN", sql.sub(x, edge)), "DOUBLE"), width, 1 / 3))
    return sql.call("COALESCE", inside, _NO_BIN)


def _totals(at: int, x: Expr, origin: Expr | None, weight: Expr | None) -> dict[str, Expr]:
    """Return a number's aggregates.

    With an `origin` they include its moments, which are summed about the origin so that they keep their digits.
    """
    totals = {f"survey_min{at}": sql.call("MIN", x), f"survey_max{at}": sql.call("MAX", x)}
    if origin is None:
        return totals
    distance = sql.sub(x, origin)
    totals[f"survey_rows{at}"] = exp.Count(this=x)
    totals[f"survey_origin{at}"] = sql.call("MIN", origin)
    totals[f"survey_sum{at}"] = sql.total(sql.mul(weight, distance))
    totals[f"survey_squares{at}"] = sql.total(sql.mul(weight, distance, distance))
    if weight is not None:
        totals[f"survey_weight{at}"] = sql.total(sql.case((sql.negation(sql.is_null(x)), weight)))
    return totals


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
