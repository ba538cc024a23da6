"""All functions of a B-spline basis as steps of a statement.

They are built from truncated powers, or else by de Boor's recurrence. Neither has a branch for the processor to guess,
so a scan is far quicker than with `spline_sql`.
"""

from __future__ import annotations

import itertools
import math
from dataclasses import dataclass

import numpy as np
from sqlglot import exp

from subduck.formula.spline_basis import basis_of
from subduck.trees import nodes as sql
from subduck.trees.derivatives import total_of
from subduck.trees.nodes import Expr
from subduck.trees.steps import Steps

# Truncated powers cancel each other. They are used if their terms stay below this, so that eleven digits are left.
_LARGEST_TERMS = 1e5
# They also need the range to be within so many times the narrowest interval, or a tail's function drowns in rounding.
_MOST_UNEVEN = 1e4
# And the powers of the range must lie within this many digits of 1.
_MOST_DIGITS = 200


@dataclass(frozen=True)
class SplineSql:
    values: list[Expr]
    slopes: list[Expr] | None = None  # along the argument, if the same steps give them


@dataclass(frozen=True)
class _Term:
    """A multiple of a power of x's distance from a break, on one side of it, and zero on the other."""

    at: int  # the break's position
    side: int  # 1 for the right, and -1 for the left
    power: int
    multiple: float


@dataclass(frozen=True)
class _Expansion:
    """One function, as the terms that build it up from one end of its support."""

    terms: tuple[_Term, ...]
    side: int
    end: int | None  # the break at the other end, at and beyond which it is zero
    size: float  # of the terms, where they are largest


def _expansion(breaks: tuple[float, ...], degree: int, function: int, side: int) -> _Expansion:
    basis = basis_of(breaks, degree)
    last = len(breaks) - 1
    support = range(max(function - degree, 0), min(function + 1, last) + 1)[::side]
    start, end = support[0], support[-1]
    middles = np.add(breaks[:-1], breaks[1:]) / 2
    jumps = np.diff(np.pad(basis(middles, degree)[:, function], 1))
    # A function that begins at a bound does so with a lower power than the degree.
    lowest = min(function if side == 1 else last + degree - 1 - function, degree)
    terms = [
        _Term(start, side, power, side**power * float(basis(breaks[start], power)[function]) / math.factorial(power))
        for power in range(lowest, degree)
    ]
    terms += [_Term(at, side, degree, side ** (degree + 1) * jumps[at] / math.factorial(degree)) for at in support[:-1]]
    size = sum(abs(term.multiple) * abs(breaks[end] - breaks[term.at]) ** term.power for term in terms)
    is_one_at_end = function == (last + degree - 1 if side == 1 else 0)
    return _Expansion(terms=tuple(terms), side=side, end=None if is_one_at_end else end, size=size)


def _expansions(breaks: tuple[float, ...], degree: int) -> list[_Expansion] | None:
    """Return the shorter expansion of each function, or None if some function would lose its digits in both."""
    span = breaks[-1] - breaks[0]
    if degree < 2 or not span < _MOST_UNEVEN * min(np.diff(breaks)) or degree * abs(math.log10(span)) > _MOST_DIGITS:
        return None
    chosen = []
    for function in range(len(breaks) + degree - 1):
        both = (_expansion(breaks, degree, function, side) for side in (1, -1))
        exact = [expansion for expansion in both if expansion.size <= _LARGEST_TERMS]
        if not exact:
            return None
        chosen.append(min(exact, key=lambda expansion: len(expansion.terms)))
    return chosen


def _by_truncated_powers(
    steps: Steps, name: str, breaks: tuple[float, ...], expansions: list[_Expansion], x: Expr, is_within: Expr
) -> SplineSql:
    """Return the basis as sums of truncated powers, which take a third of the recurrence's arithmetic."""
    sides = sorted({(term.at, term.side) for expansion in expansions for term in expansion.terms})
    ends = sorted({(expansion.end, expansion.side) for expansion in expansions if expansion.end is not None})
    knots = sorted({at for at, _ in sides})
    offsets = steps.numbered(f"{name}_offsets", f"{name}_offset", [sql.sub(x, breaks[at]) for at in knots])
    offset_from = dict(zip(knots, offsets, strict=True))

    def twice_the_distance(at: int, side: int) -> Expr:
        size = sql.call("ABS", offset_from[at])
        return sql.add(size, offset_from[at]) if side == 1 else sql.sub(size, offset_from[at])

    trees = [twice_the_distance(at, side) for at, side in sides]
    # The terms would cancel only to within rounding, and a function that has no rows must be exactly zero.
    trees += [sql.condition_as_double(sql.compare(x, "<" if side == 1 else ">", breaks[end])) for end, side in ends]
    *named, within = steps.numbered(f"{name}_sides", f"{name}_side", [*trees, sql.condition_as_double(is_within)])
    distances = dict(zip(sides, named, strict=False))
    before_end = dict(zip(ends, named[len(sides) :], strict=True))

    def power_of(term: _Term, power: int) -> Expr | None:
        return sql.mul(*[distances[term.at, term.side]] * power) if power else None

    used = {(term.at, term.side, term.power): term for expansion in expansions for term in expansion.terms}
    trees = [power_of(term, term.power) or sql.double(1) for term in used.values()]
    powers = dict(zip(used, steps.numbered(f"{name}_powers", f"{name}_power", trees), strict=True))
    values, slopes = [], []
    for expansion in expansions:
        terms = expansion.terms
        side = expansion.side
        total = sql.add(*(sql.mul(t.multiple / 2**t.power, powers[t.at, t.side, t.power]) for t in terms))
        slope = sql.add(
            *(
                sql.mul(side * t.power * t.multiple / 2 ** (t.power - 1), power_of(t, t.power - 1))
                for t in terms
                if t.power
            )
        )
        mask = None if expansion.end is None else before_end[expansion.end, side]
        values.append(sql.mul(total, mask))
        # A function may have a slope at a bound, though its value there is zero.
        slopes.append(sql.mul(slope, within, None if expansion.end in (0, len(breaks) - 1) else mask))
    return SplineSql(values, slopes)


def _by_recurrence(steps: Steps, name: str, breaks: tuple[float, ...], degree: int, x: Expr) -> SplineSql:
    """Return the basis by de Boor's recurrence, which keeps its digits for any knots."""
    knots = np.pad(breaks, degree, mode="edge").tolist()

    def indicator(start: float, end: float) -> Expr | None:
        inside = sql.all_of([sql.compare(x, ">=", start), sql.compare(x, "<=" if end == breaks[-1] else "<", end)])
        return sql.condition_as_double(inside) if start < end else None

    def ramp(lower: Expr | None, zero_at: float, one_at: float) -> Expr | None:
        return None if lower is None else sql.mul(sql.sub(x, zero_at), 1 / (one_at - zero_at), lower)

    trees = list(map(indicator, knots, knots[1:]))
    for order in range(1, degree + 1):
        present = {f"{name}_{order}_{at}": tree for at, tree in enumerate(trees) if tree is not None}
        named = iter(steps.add(f"{name}_{order}", present))
        lower = [None if tree is None else next(named) for tree in trees]
        trees = [
            total_of(ramp(left, knots[at], knots[at + order]), ramp(right, knots[at + order + 1], knots[at + 1]))
            for at, (left, right) in enumerate(itertools.pairwise(lower))
        ]
    return SplineSql([tree or sql.mul(0.0, x) for tree in trees])


def add_spline(steps: Steps, name: str, breaks: tuple[float, ...], degree: int, x: Expr) -> SplineSql:
    """Add the steps that lead to a basis, and return its functions. They are NULL unless x is finite."""
    low, high = breaks[0], breaks[-1]
    beyond = sql.case((steps.dialect.is_finite(x), sql.case((sql.compare(x, "<", low), low), default=high)))
    is_within = exp.Between(this=x, low=sql.double(low), high=sql.double(high))
    (held,) = steps.add(f"{name}_held", {f"{name}_held": sql.case((is_within, x), default=beyond)})
    expansions = _expansions(breaks, degree)
    if expansions is None:
        return _by_recurrence(steps, name, breaks, degree, held)
    return _by_truncated_powers(steps, name, breaks, expansions, held, is_within.copy())
