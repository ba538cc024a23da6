"""Poisson regression."""

from __future__ import annotations

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from subduck.models.base import Classes, SqlDerivatives
from subduck.models.loglink import LogLinkModel, bounded_exp, integral_of_bounded_exp
from subduck.numerics.arrays import Floats, Ints, RowMatrices
from subduck.trees import nodes as sql
from subduck.trees.nodes import Expr
from subduck.trees.steps import Steps


@dataclass(frozen=True)
class Poisson(LogLinkModel):
    """log mean = eta, with the variance equal to the mean. Use cov_type="robust" if it is larger."""

    ratio_name: ClassVar[str] = "rate ratio"
    separated_reach: ClassVar[float] = 0.8
    domain: ClassVar[str] = "zero or more (model='gaussian' takes any number)"

    @property
    def title(self) -> str:
        return "Poisson regression"

    def loss(self, eta: Floats, y: Floats) -> Floats:
        return (integral_of_bounded_exp(eta) - y * eta).ravel()

    def gradient(self, eta: Floats, y: Floats) -> Floats:
        return bounded_exp(eta) - y

    def curvature(self, eta: Floats, y: Floats) -> RowMatrices:
        return lambda k, m: bounded_exp(eta[0])

    def derivatives_sql(self, eta: list[Expr], y: Expr, steps: Steps) -> SqlDerivatives:
        (mu,) = steps.add("fitted", {"mu": sql.bounded_exp(eta[0])})
        return SqlDerivatives([sql.sub(mu, y)], lambda k, m: mu)

    def in_domain_sql(self, y: Expr) -> Expr:
        return sql.compare(y, ">=", 0)

    def strata(self, y: Floats) -> Ints:
        return (y > 0).astype(np.int64)

    def strata_sql(self, y: Expr) -> Expr:
        return sql.case((sql.compare(y, ">", 0), 1), default=0)

    def stratum_names(self, classes: Classes) -> list[str]:
        return ["0", "above 0"]

    def margins(self, equations: int) -> list[Floats]:
        return [-np.ones((1, 1)), np.array([[1.0], [-1.0]])]

    def deviance_sql(self, eta: list[Expr], y: Expr) -> Expr:
        surprise = sql.case((sql.compare(y, ">", 0), sql.mul(y, sql.sub(sql.call("LN", y), eta[0]))), default=0.0)
        return sql.mul(2.0, sql.add(surprise, sql.sub(sql.bounded_exp(eta[0]), y)))
