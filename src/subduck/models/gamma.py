"""Gamma regression with a log link."""

from dataclasses import dataclass

from subduck.models.loglink import LogLinkModel
from subduck.models.rowwise import Value, exp, integral_of_exp, log
from subduck.numerics.arrays import Floats
from subduck.trees import nodes as sql
from subduck.trees.nodes import Expr


@dataclass(frozen=True)
class Gamma(LogLinkModel):
    """log mean = eta, with the variance an estimated multiple of the squared mean."""

    title = "gamma regression"
    has_dispersion = True
    ratio_name = "mean ratio"
    domain = "above zero (model='poisson' takes zeros, and 'gaussian' any number)"

    def row_loss(self, eta: Value, y: Value) -> Value:
        return y * integral_of_exp(-eta) + eta

    def row_derivatives(self, eta: Value, y: Value) -> tuple[Value, Value]:
        ratio = y * exp(-eta)
        return 1 - ratio, ratio

    def row_deviance(self, eta: Value, y: Value) -> Value:
        return 2 * (y * exp(-eta) - 1 + (eta - log(y)))

    def row_information(self, eta: Value, y: Value) -> Value:
        return 1.0

    def noise(self, gradient: Floats, weights: Floats) -> float:
        # Far from the minimum these residuals are astronomical, and would excuse any step.
        return min(super().noise(gradient, weights), 1.0)

    def in_domain_sql(self, y: Expr) -> Expr:
        return sql.compare(y, ">", 0)
