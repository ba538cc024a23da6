"""The cumulative link.

With a and b the predictors above and below a row's class, its probability is
sigmoid(a) * sigmoid(-b) * (1 - exp(b - a)). The last factor gives the loss a barrier at a = b, which
keeps that probability positive. Below a tiny width the barrier continues as a steep parabola, so that
the loss is finite and convex even at a pilot estimate whose curves cross.
"""

from __future__ import annotations

import itertools

import numpy as np

from subduck.models.base import SqlDerivatives
from subduck.models.links.base import Link, positions
from subduck.numerics.arrays import Floats, RowMatrices
from subduck.numerics.special import sigmoid, softplus
from subduck.trees import nodes as sql
from subduck.trees.nodes import EXPONENT_LIMIT, Expr
from subduck.trees.steps import Steps

# This is far narrower than any class that a sample can show, yet the barrier's curvature there fits in a float.
_LEAST_WIDTH = 1e-5
# This stands in for the infinite predictor beyond the first and the last class.
_OUTSIDE = 1e9


def _bounds(eta: Floats, y: Floats) -> tuple[Floats, Floats]:
    edge = np.full((1, len(y)), _OUTSIDE)
    padded = np.vstack([-edge, eta, edge])
    rows = np.arange(len(y))
    codes = y.astype(int)
    return padded[codes + 1, rows], padded[codes, rows]


def _barrier(width: Floats) -> tuple[Floats, Floats, Floats]:
    """Return the barrier's value, its push apart (minus its slope) and its curvature."""
    held = np.clip(width, _LEAST_WIDTH, EXPONENT_LIMIT)
    shortfall = np.maximum(_LEAST_WIDTH - width, 0)
    push = 1 / np.expm1(held)
    barrier_curvature = push * (1 + push)
    return (
        np.log1p(push) + shortfall * (push + barrier_curvature * shortfall / 2),
        push + barrier_curvature * shortfall,
        barrier_curvature,
    )


class Cumulative(Link):
    title = "cumulative logit"
    convention = "eta_j = log P({y} <= j) / P({y} > j), so a positive coefficient favours earlier classes"

    def loss(self, eta: Floats, y: Floats) -> Floats:
        above, below = _bounds(eta, y)
        return softplus(-above) + softplus(below) + _barrier(above - below)[0]

    def gradient(self, eta: Floats, y: Floats) -> Floats:
        above, below = _bounds(eta, y)
        push = _barrier(above - below)[1]
        gradient: Floats = (y == positions(eta) + 1) * (sigmoid(below) + push)
        return np.asarray(gradient - (y == positions(eta)) * (sigmoid(-above) + push))

    def curvature(self, eta: Floats, y: Floats) -> RowMatrices:
        above, below = _bounds(eta, y)
        barrier_curvature = _barrier(above - below)[2]
        smaller = sigmoid(-np.abs(eta))

        def entry(k: int, m: int) -> Floats | None:
            if k == m:
                diagonal: Floats = ((y == k) | (y == k + 1)) * (smaller[k] * (1 - smaller[k]) + barrier_curvature)
                return diagonal
            return -barrier_curvature * (y == m) if m == k + 1 else None

        return entry

    def derivatives_sql(self, eta: list[Expr], y: Expr, steps: Steps) -> SqlDerivatives:
        above, below = steps.add(
            "class_bounds",
            {
                "eta_above": sql.by_code(y, [*eta, sql.double(_OUTSIDE)]),
                "eta_below": sql.by_code(y, [sql.double(-_OUTSIDE), *eta]),
            },
        )
        width = sql.sub(above, below)
        held = sql.least(sql.greatest(width, _LEAST_WIDTH), EXPONENT_LIMIT)
        beyond, before, base_push = steps.add(
            "fitted",
            {
                "share_above": steps.dialect.sigmoid(sql.neg(above)),
                "share_below": steps.dialect.sigmoid(below),
                "barrier_slope": sql.div(1.0, sql.sub(sql.call("EXP", held), 1.0)),
            },
        )
        barrier_curvature = sql.mul(base_push, sql.add(1.0, base_push))
        shortfall = sql.greatest(sql.sub(_LEAST_WIDTH, width), 0.0)
        (push,) = steps.add("barrier", {"push": sql.add(base_push, sql.mul(barrier_curvature, shortfall))})

        def sides(k: int, upper: Expr, lower: Expr) -> Expr:
            return sql.case((sql.compare(y, "=", k), upper), (sql.compare(y, "=", k + 1), lower), default=0.0)

        def on_diagonal(share: Expr) -> Expr:
            return sql.add(sql.mul(share, sql.sub(1.0, share)), barrier_curvature)

        def curvature(k: int, m: int) -> Expr | None:
            if k == m:
                return sides(k, on_diagonal(beyond), on_diagonal(before))
            return sql.case((sql.compare(y, "=", m), sql.neg(barrier_curvature)), default=0.0) if m == k + 1 else None

        gradient = [sides(k, sql.neg(sql.add(beyond, push)), sql.add(before, push)) for k in range(len(eta))]
        return SqlDerivatives(gradient, curvature)

    def probabilities(self, eta: Floats) -> Floats:
        return np.diff(sigmoid(eta), axis=0, prepend=0.0, append=1.0)

    def probabilities_sql(self, eta: list[Expr]) -> list[Expr]:
        up_to = [sql.sigmoid(value) for value in eta]
        middle = (sql.sub(upper, lower) for lower, upper in itertools.pairwise(up_to))
        return [up_to[0], *middle, sql.sigmoid(sql.neg(eta[-1]))]

    def predictors(self, shares: Floats) -> Floats:
        up_to = np.cumsum(shares)[:-1]
        return np.log(up_to / (1 - up_to))

    def margins(self, equations: int) -> list[Floats]:
        unit = np.eye(equations)
        return [np.vstack([unit[code : code + 1], -unit[max(code - 1, 0) : code]]) for code in range(equations + 1)]

    def order_sql(self, eta: list[Expr]) -> Expr | None:
        pairs = list(itertools.pairwise(eta))
        return sql.all_of(sql.compare(lower, "<=", upper) for lower, upper in pairs) if pairs else None
