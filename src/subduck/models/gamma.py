"""Gamma regression with a log link."""

from dataclasses import dataclass

import numpy as np

from subduck.models.base import Dispersed
from subduck.models.loglink import LogLinkModel, exact_shifts
from subduck.models.rowwise import Value, exp, integral_of_exp, log, log_gamma, maximum
from subduck.numerics.arrays import Floats
from subduck.trees import nodes as sql
from subduck.trees.nodes import Expr


def _log_ratio(eta: Value, y: Value) -> Value:
    """Return the log of the outcome over its mean. Unlike eta, it has no unit, and so stays within `exp`'s bounds."""
    # The engine computes this for rows outside the domain too, before it leaves them out.
    return log(maximum(y, 1e-300)) - eta


@dataclass(frozen=True)
class Gamma(LogLinkModel, Dispersed):
    """Gamma regression for positive amounts, with a log link and a variance proportional to the squared mean."""

    title = "gamma regression"
    has_dispersion = True
    is_linear_in_outcome = True
    ratio_name = "mean ratio"
    domain = "above zero (model='poisson' and 'tweedie' take zeros, and 'gaussian' any number)"

    def row_loss(self, eta: Value, y: Value) -> Value:
        return integral_of_exp(_log_ratio(eta, y)) + eta

    def row_derivatives(self, eta: Value, y: Value) -> tuple[Value, Value]:
        ratio = exp(_log_ratio(eta, y))
        return 1 - ratio, ratio

    def level_shifts(self, steps_back: Floats) -> Floats:
        return exact_shifts(steps_back, 2)

    def row_deviance(self, eta: Value, y: Value) -> Value:
        return 2 * (exp(_log_ratio(eta, y)) - 1 - _log_ratio(eta, y))

    def row_information(self, eta: Value, y: Value) -> Value:
        return 1.0

    def row_saturated(self, y: Value, precision: Value) -> Value:
        return -log(y)

    def saturated_by_shape(self, log_shape: Floats) -> Floats:
        shape = np.exp(log_shape)
        direct = shape * (log_shape - 1) - log_gamma(shape)
        # The difference of two huge numbers would be only rounding.
        return np.asarray(np.where(shape < 1e4, direct, (log_shape - np.log(2 * np.pi)) / 2 - 1 / (12 * shape)))

    def in_domain_sql(self, y: Expr) -> Expr:
        return sql.compare(y, ">", 0)
