"""The continuation-ratio link: one logistic regression per class, among the rows that reach it."""

from __future__ import annotations

import numpy as np

from subduck.models.base import SqlDerivatives
from subduck.models.links.base import Link, positions
from subduck.numerics.arrays import Floats, RowMatrices
from subduck.numerics.special import sigmoid, softplus
from subduck.trees import nodes as sql
from subduck.trees.nodes import Expr
from subduck.trees.steps import Steps


def _sides(eta: Floats, y: Floats) -> Floats:
    """Return, for each class, 1 where the row passes it, -1 where it stops there and 0 where it stopped before."""
    return np.asarray((y > positions(eta)).astype(float) - (y == positions(eta)))


class Continuation(Link):
    title = "continuation-ratio logit"
    convention = "eta_j = log P({y} = j) / P({y} > j), so a positive coefficient favours earlier classes"

    def loss(self, eta: Floats, y: Floats) -> Floats:
        sides = _sides(eta, y)
        loss: Floats = (np.abs(sides) * softplus(sides * eta)).sum(axis=0)
        return loss

    def gradient(self, eta: Floats, y: Floats) -> Floats:
        sides = _sides(eta, y)
        return sides * sigmoid(sides * eta)

    def curvature(self, eta: Floats, y: Floats) -> RowMatrices:
        smaller = sigmoid(-np.abs(eta))
        return lambda k, m: smaller[k] * (1 - smaller[k]) * (y >= k) if k == m else None

    def derivatives_sql(self, eta: list[Expr], y: Expr, steps: Steps) -> SqlDerivatives:
        hazard = steps.numbered("fitted", "hazard", [steps.dialect.sigmoid(value) for value in eta])
        gradient = [
            sql.case((sql.compare(y, ">", k), value), (sql.compare(y, "=", k), sql.sub(value, 1.0)), default=0.0)
            for k, value in enumerate(hazard)
        ]

        def curvature(k: int, m: int) -> Expr | None:
            variance = sql.mul(hazard[k], sql.sub(1.0, hazard[k]))
            return sql.case((sql.compare(y, ">=", k), variance), default=0.0) if k == m else None

        return SqlDerivatives(gradient, curvature)

    def probabilities(self, eta: Floats) -> Floats:
        ones = np.ones((1, eta.shape[1]))
        # A class's probability is that of stopping there, times that of reaching it.
        return np.asarray(np.vstack([sigmoid(eta), ones]) * np.vstack([ones, np.cumprod(sigmoid(-eta), axis=0)]))

    def probabilities_sql(self, eta: list[Expr]) -> list[Expr]:
        # The factors are summed as logs, since a long product of small numbers would underflow.
        passing = [sql.softplus(value) for value in eta]
        stopping = [*([sql.softplus(sql.neg(value))] for value in eta), []]
        return [sql.bounded_exp(sql.neg(sql.add(*passing[:code], *stop))) for code, stop in enumerate(stopping)]

    def predictors(self, shares: Floats) -> Floats:
        return np.log(shares[:-1] / np.cumsum(shares[::-1])[::-1][1:])

    def margins(self, equations: int) -> list[Floats]:
        codes = np.arange(equations + 1.0)
        return [np.diag(-sides)[sides != 0] for sides in _sides(np.zeros((equations, 1)), codes).T]
