"""Linear regression."""

from __future__ import annotations

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from subduck.models.base import Classes, Model, SqlDerivatives
from subduck.numerics.arrays import Floats, RowMatrices
from subduck.trees import nodes as sql
from subduck.trees.nodes import Expr
from subduck.trees.steps import Steps


@dataclass(frozen=True)
class Gaussian(Model):
    """mean = eta, with an estimated variance."""

    has_dispersion: ClassVar[bool] = True
    has_exact_t: ClassVar[bool] = True

    @property
    def title(self) -> str:
        return "linear regression"

    def convention(self, outcome: str, classes: Classes) -> str:
        return f"eta is the mean of {outcome}"

    def loss(self, eta: Floats, y: Floats) -> Floats:
        return self.gradient(eta, y).ravel() ** 2 / 2

    def gradient(self, eta: Floats, y: Floats) -> Floats:
        return eta - y

    def curvature(self, eta: Floats, y: Floats) -> RowMatrices:
        return lambda k, m: np.ones(len(y))

    def derivatives_sql(self, eta: list[Expr], y: Expr, steps: Steps) -> SqlDerivatives:
        return SqlDerivatives([sql.sub(eta[0], y)], lambda k, m: sql.double(1))

    def start(self, y: Floats, weights: Floats, offset: Floats, equations: int) -> Floats:
        return np.array([np.average(y - offset, weights=weights)])

    def response(self, eta: Floats) -> Floats:
        return eta

    def response_sql(self, eta: list[Expr]) -> list[Expr]:
        return eta

    def deviance_sql(self, eta: list[Expr], y: Expr) -> Expr:
        return sql.square(sql.sub(eta[0], y))
