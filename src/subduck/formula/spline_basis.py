"""B-splines that hold their boundary values outside their bounds, on arrays and as single SQL expressions."""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import lru_cache
from typing import Any

import numpy as np

from subduck.numerics.arrays import Floats
from subduck.trees import nodes as sql
from subduck.trees.nodes import Expr


@lru_cache(maxsize=64)
def basis_of(breaks: tuple[float, ...], degree: int) -> Any:
    """Return the B-spline basis whose `breaks` are the two bounds and the knots between them."""
    from scipy.interpolate import BSpline

    return BSpline(np.pad(breaks, degree, mode="edge"), np.eye(len(breaks) + degree - 1), degree)


def spline_values(breaks: tuple[float, ...], degree: int, x: Floats) -> Floats:
    """Return the (functions, n) values of the basis at x."""
    values: Floats = basis_of(breaks, degree)(x.clip(breaks[0], breaks[-1])).T
    return values


def polynomial_sql(coefficients: Sequence[float], x: Expr, origin: float) -> Expr:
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


def spline_sql(breaks: tuple[float, ...], degree: int, multiples: Floats, x: Expr) -> Expr:
    """Return a weighted total of the basis's functions as one SQL expression, which is NULL unless x is finite.

    The expression has a polynomial between each two breaks.
    """
    basis = basis_of(breaks, degree)
    edges = sorted(set(breaks))
    # Each row holds the Taylor series to the right of an edge. The last holds the series to the left of the last edge.
    series = np.array([basis(edges, order) @ multiples / math.factorial(order) for order in range(degree + 1)]).T
    below, above = float(series[0, 0]), float(series[-1, 0])
    branches = [("<", edges[0], sql.double(below))]
    branches += [
        ("<", end, polynomial_sql(taylor, x, start))
        for start, end, taylor in zip(edges, edges[1:], series, strict=False)
    ]
    # The upper bound has a branch of its own, because rounding in the last piece would leave a trace where a function
    # is zero. That branch is a line, so that the function keeps its slope there.
    branches += [
        ("<=", edges[-1], polynomial_sql(series[-1, :2].tolist(), x, edges[-1])),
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
