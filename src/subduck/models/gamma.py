"""Gamma regression with a log link."""

from __future__ import annotations

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from subduck.models.base import SqlDerivatives
from subduck.models.loglink import LogLinkModel, bounded_exp, integral_of_bounded_exp
from subduck.numerics.arrays import Floats, RowMatrices
from subduck.trees import nodes as sql
from subduck.trees.nodes import Expr
from subduck.trees.steps import Steps


@dataclass(frozen=True)
class Gamma(LogLinkModel):
    """log mean = eta, with the variance an estimated multiple of the squared mean."""

    has_dispersion: ClassVar[bool] = True
    ratio_name: ClassVar[str] = "mean ratio"
    domain: ClassVar[str] = "above zero (model='poisson' takes zeros, and 'gaussian' any number)"

    @property
    def title(self) -> str:
        return "gamma regression"

    def loss(self, eta: Floats, y: Floats) -> Floats:
        return (y * integral_of_bounded_exp(-eta) + eta).ravel()

    def gradient(self, eta: Floats, y: Floats) -> Floats:
        return 1 - y * bounded_exp(-eta)

    def curvature(self, eta: Floats, y: Floats) -> RowMatrices:
        return lambda k, m: y * bounded_exp(-eta[0])

    def information(self, eta: Floats, y: Floats) -> RowMatrices:
        # The expected information, which R and statsmodels report.
        return lambda k, m: np.ones(len(y))

    def noise(self, gradient: Floats, weights: Floats) -> float:
        # Far from the minimum these residuals are astronomical, and would excuse any step.
        return min(super().noise(gradient, weights), 1.0)

    def derivatives_sql(self, eta: list[Expr], y: Expr, steps: Steps) -> SqlDerivatives:
        (ratio,) = steps.add("fitted", {"outcome_over_mean": sql.mul(y, sql.bounded_exp(sql.neg(eta[0])))})
        return SqlDerivatives([sql.sub(1.0, ratio)], lambda k, m: ratio)

    def in_domain_sql(self, y: Expr) -> Expr:
        return sql.compare(y, ">", 0)

    def deviance_sql(self, eta: list[Expr], y: Expr) -> Expr:
        ratio = sql.mul(y, sql.bounded_exp(sql.neg(eta[0])))
        return sql.mul(2.0, sql.add(ratio, -1.0, sql.sub(eta[0], sql.call("LN", y))))
