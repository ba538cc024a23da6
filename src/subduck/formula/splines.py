"""B-splines that hold their boundary values outside their bounds, on arrays and as SQL."""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence
from functools import lru_cache
from typing import Any

import numpy as np
from sqlglot import exp

from subduck.numerics.arrays import Floats
from subduck.trees import nodes as sql
from subduck.trees.derivatives import total_of
from subduck.trees.nodes import Expr
from subduck.trees.steps import Steps


@lru_cache(maxsize=64)
def _basis(breaks: tuple[float, ...], degree: int) -> Any:
    """Return the B-spline basis whose `breaks` are the two bounds and the knots between them."""
    from scipy.interpolate import BSpline

    return BSpline(np.pad(breaks, degree, mode="edge"), np.eye(len(breaks) + degree - 1), degree)


def spline_values(breaks: tuple[float, ...], degree: int, x: Floats) -> Floats:
    """Return the (functions, n) values of the basis at x."""
    values: Floats = _basis(breaks, degree)(x.clip(breaks[0], breaks[-1])).T
    return values


def _polynomial(coefficients: Sequence[float], x: Expr, origin: float) -> Expr:
    """Return a polynomial in the distance of x from the origin, as SQL that follows Horner's rule."""
    distance = sql.sub(x, origin) if origin else x
    result = None
    for coefficient in reversed(coefficients):
        terms: list[Expr] = []
        if result:
            terms.append(sql.mul(result, distance))
        if coefficient:
            terms.append(sql.double(coefficient))
        result = sql.add(*terms) if terms else None
    return result or sql.double(0)


def spline_sql(breaks: tuple[float, ...], degree: int, function: int, x: Expr) -> Expr:
    """Return one function of the basis as one SQL expression, which is NULL unless x is finite.

    The expression has a polynomial between each two breaks.
    """
    basis = _basis(breaks, degree)
    edges = sorted(set(breaks))
    # Each row holds the Taylor series to the right of an edge. The last holds the series to the left of the last edge.
    series = np.array([basis(edges, order)[:, function] / math.factorial(order) for order in range(degree + 1)]).T
    below, above = float(series[0, 0]), float(series[-1, 0])
    branches = [("<", edges[0], sql.double(below))]
    branches += [
        ("<", end, _polynomial(taylor, x, start)) for start, end, taylor in zip(edges, edges[1:], series, strict=False)
    ]
    # The upper bound has a branch of its own, because rounding in the last piece would leave a trace where a function
    # is zero. That branch is a line, so that the function keeps its slope there.
    branches += [
        ("<=", edges[-1], _polynomial(series[-1, :2].tolist(), x, edges[-1])),
        ("<", math.inf, sql.double(above)),
    ]
    # Neighbours that agree are one branch, so a row outside the function's support is soon done with.
    kept = [
        branch
        for branch, following in zip(branches, [*branches[1:], None], strict=True)
        if not following or branch[2] != following[2]
    ]
    (operator, end, first), *others = kept
    kept = [(operator, end, sql.case((sql.compare(x, ">", -math.inf), first))), *others]
    return sql.case(*((sql.compare(x, operator, end), value) for operator, end, value in kept))


def add_spline(steps: Steps, name: str, breaks: tuple[float, ...], degree: int, x: Expr) -> list[Expr]:
    """Return all functions of the basis as SQL, adding the steps of de Boor's recurrence.

    The recurrence has no branch for the processor to guess, so a scan is far quicker than with `spline_sql`.
    """
    low, high = breaks[0], breaks[-1]
    knots = np.pad(breaks, degree, mode="edge").tolist()
    beyond = sql.case((steps.dialect.is_finite(x), sql.case((sql.compare(x, "<", low), low), default=high)))
    within = exp.Between(this=x, low=sql.double(low), high=sql.double(high))
    (x,) = steps.add(f"{name}_held", {f"{name}_held": sql.case((within, x), default=beyond)})

    def indicator(start: float, end: float) -> Expr | None:
        inside = sql.all_of([sql.compare(x, ">=", start), sql.compare(x, "<=" if end == high else "<", end)])
        return sql.cast(sql.cast(inside, "INT"), "DOUBLE") if start < end else None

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
    return [tree or sql.mul(0.0, x) for tree in trees]
