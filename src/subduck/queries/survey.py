"""What transforms learn from: histograms and moments that ride on the profile, and a factor's commonest levels."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from sqlglot import exp

from subduck import limits
from subduck.formula.distribution import Distribution
from subduck.formula.scope import Scope
from subduck.formula.variables import Variable
from subduck.numerics.arrays import Columns, Floats, Mask
from subduck.queries.source import Source
from subduck.trees import nodes as sql
from subduck.trees.nodes import Expr
from subduck.trees.steps import Steps

# A bin's width is a two-hundredth of its distance from the centre, so any range takes a few thousand.
_BINS_PER_LOG = 200.0
# The bin of the rows without a finite value, and of all rows for numbers that need none.
_NO_BIN = 0.5
_ONE_BIN = "survey_all"


@dataclass(frozen=True)
class Surveyed:
    variable: Variable
    with_moments: bool
    ruler: tuple[float, float] | None  # if it has bins: their centre, and the distance beyond which they widen


@dataclass(frozen=True)
class Survey:
    """Each histogram is a further grouping set."""

    numbers: tuple[Surveyed, ...] = ()

    def _key(self, at: int) -> str:
        return _ONE_BIN if self.numbers[at].ruler is None else f"survey_bin{at}"

    @property
    def keys(self) -> list[str]:
        return list(dict.fromkeys(map(self._key, range(len(self.numbers)))))

    def add_steps(self, steps: Steps, scope: Scope) -> list[Expr]:
        """Add `keys`, and return the aggregates."""
        raw = steps.numbered("surveyed", "surveyed", [scope.number(number.variable) for number in self.numbers])
        values = steps.numbered("finite", "finite", [sql.case((scope.dialect.is_finite(x), x)) for x in raw])
        keys, aggregates = dict[str, Expr](), dict[str, Expr]()
        for at, (number, x) in enumerate(zip(self.numbers, values, strict=True)):
            keys[self._key(at)] = sql.double(_NO_BIN) if number.ruler is None else _bin(x, *number.ruler)
            aggregates |= {f"survey_min{at}": sql.call("MIN", x), f"survey_max{at}": sql.call("MAX", x)}
            if number.with_moments:
                # Larger values would overflow here, and the scan refuses them.
                x = sql.case((sql.compare(sql.call("ABS", x), "<=", limits.MAGNITUDE), x))
                aggregates |= {f"survey_mean{at}": sql.call("AVG", x), f"survey_variance{at}": sql.call("VAR_POP", x)}
                aggregates[f"survey_count{at}"] = exp.Count(this=x)
        steps.add("bins", keys)
        return [sql.alias(value, name) for name, value in aggregates.items()]

    def rows(self, result: Columns, counts: str) -> Mask:
        """Those of a result that belong to the survey's sets."""
        held: Mask = np.zeros(len(result[counts]), bool)
        for key in self.keys:
            held |= ~np.isnan(np.asarray(result[key], float))
        return held

    def distributions(self, result: Columns, counts: str) -> list[Distribution]:
        return [self._distribution(result, counts, at) for at in range(len(self.numbers))]

    def _distribution(self, result: Columns, counts: str, at: int) -> Distribution:
        def column(name: str, otherwise: str = "") -> Floats:
            return np.asarray(result[name if name in result else otherwise], float)

        least, sizes = column(f"survey_min{at}"), column(f"survey_count{at}", counts)
        held = np.flatnonzero(~np.isnan(column(self._key(at)) + least) & (sizes > 0))
        held = held[np.argsort(least[held])]
        moments = (column(f"survey_{name}{at}") for name in ("mean", "variance"))
        means, variances = moments if self.numbers[at].with_moments else (least, 0 * least)
        return Distribution(*(own[held] for own in (sizes, least, column(f"survey_max{at}"), means, variances)))


def _bin(x: Expr, centre: float, unit: float) -> Expr:
    distance = sql.sub(x, centre)
    steps = sql.mul(_BINS_PER_LOG, sql.call("LN", sql.add(1.0, sql.div(sql.call("ABS", distance), unit))))
    signed = sql.mul(sql.call("SIGN", distance), sql.call("CEIL", steps))
    return sql.call("COALESCE", sql.cast(signed, "DOUBLE"), _NO_BIN)


def first_values_query(source: Source, variables: list[Variable], rows: int) -> Expr:
    steps, scope = source.read_variables(variables)
    values = [sql.alias(scope.number(variable), f"value{at}") for at, variable in enumerate(variables)]
    return steps.finish(sql.select(values, steps.last, limit=rows))


def survey_query(source: Source, survey: Survey, counts: str) -> Expr:
    """For one number, by itself."""
    steps, scope = source.read_variables([survey.numbers[0].variable])
    aggregates, keys = survey.add_steps(steps, scope), list(map(sql.name, survey.keys))
    return steps.finish(sql.select([*keys, sql.alias(sql.count_rows(), counts), *aggregates], steps.last, group=keys))


def commonest_levels_query(source: Source, variable: Variable, count: int) -> Expr:
    steps, scope = source.read_variables([variable])
    (level,) = steps.add("levels", {"level": scope.level(variable)})
    order = [exp.Ordered(this=sql.count_rows(), desc=True), exp.Ordered(this=level)]
    is_present = sql.negation(sql.is_null(level))
    return steps.finish(sql.select([level], steps.last, where=is_present, group=[level], order=order, limit=count))
