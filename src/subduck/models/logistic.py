"""Logistic regression."""

from __future__ import annotations

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from subduck.models.base import Classes, SqlDerivatives
from subduck.models.binary import BinaryModel
from subduck.numerics.arrays import Floats, RowMatrices
from subduck.numerics.special import sigmoid, softplus
from subduck.trees import nodes as sql
from subduck.trees.nodes import Expr, Level
from subduck.trees.steps import Steps


@dataclass(frozen=True)
class Logistic(BinaryModel):
    """log-odds of `event` = eta. By default the event is the outcome's last level: 1, True, 'yes'."""

    event: Level | None = None

    ratio_name: ClassVar[str] = "odds ratio"
    separated_reach: ClassVar[float] = 0.8

    @property
    def title(self) -> str:
        return "logistic regression"

    def convention(self, outcome: str, classes: Classes) -> str:
        return f"eta is the log-odds of the event {outcome} = {classes[1]!r}"

    def loss(self, eta: Floats, y: Floats) -> Floats:
        return softplus((1 - 2 * y) * eta[0])

    def gradient(self, eta: Floats, y: Floats) -> Floats:
        # Not sigmoid(eta) - y, which loses a well-fitted event's digits.
        against = 1 - 2 * y
        return against * sigmoid(against * eta)

    def curvature(self, eta: Floats, y: Floats) -> RowMatrices:
        smaller = sigmoid(-np.abs(eta[0]))
        return lambda k, m: smaller * (1 - smaller)

    def derivatives_sql(self, eta: list[Expr], y: Expr, steps: Steps) -> SqlDerivatives:
        (mu,) = steps.add("fitted", {"mu": steps.dialect.sigmoid(eta[0])})
        return SqlDerivatives([sql.sub(mu, y)], lambda k, m: sql.mul(mu, sql.sub(1.0, mu)))

    def start(self, y: Floats, weights: Floats, offset: Floats, equations: int) -> Floats:
        odds = (weights @ y + 0.5) / (weights @ (1 - y) + 0.5)
        return np.array([np.log(odds) - np.average(offset, weights=weights)])

    def response(self, eta: Floats) -> Floats:
        return sigmoid(eta)

    def response_sql(self, eta: list[Expr]) -> list[Expr]:
        return [sql.sigmoid(eta[0])]

    def deviance_sql(self, eta: list[Expr], y: Expr) -> Expr:
        return sql.mul(2.0, sql.softplus(sql.mul(sql.sub(1.0, sql.mul(2.0, y)), eta[0])))

    def settled_margin(self) -> float:
        return 6.9  # odds of 1,000 to 1

    def sampling_offsets(self, log_rates: Floats) -> Floats:
        return log_rates[1:] - log_rates[:1]
