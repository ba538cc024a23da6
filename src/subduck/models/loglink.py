"""What the models with a log link share."""

from __future__ import annotations

import numpy as np

from subduck.models.base import Classes
from subduck.models.one_equation import OneEquationModel
from subduck.models.rowwise import Value, exp, integral_of_exp
from subduck.numerics.arrays import Floats, Ints
from subduck.trees import nodes as sql
from subduck.trees.nodes import EXPONENT_LIMIT, Expr

# The names under which models written for version 0.1.0 import them.
bounded_exp = exp
integral_of_bounded_exp = integral_of_exp


# This is above the log of any outcome within the limit on magnitudes, and low enough for a mean to be squared.
_LOG_OF_LARGEST_MEAN = 300.0


def exact_shifts(steps_back: Floats, power: float) -> Floats:
    """Return the `level_shifts` of a model whose variance is this power of the mean.

    They are exact, because the gradient is then a difference of two totals.
    """
    outcomes = 1 - (2 - power) * steps_back
    means = 1 + (power - 1) * steps_back
    return np.log(np.maximum(outcomes, 1e-12) / np.maximum(means, 1e-12))


class LogLinkModel(OneEquationModel):
    has_log_link = True
    largest_predictor = _LOG_OF_LARGEST_MEAN

    def convention(self, outcome: str, classes: Classes) -> str:
        return f"eta is the log of the mean of {outcome}"

    def start(self, y: Floats, weights: Floats, offset: Floats, equations: int) -> Floats:
        greatest = offset.max()
        log_exposure = greatest + np.log(weights @ np.exp(offset - greatest))
        return np.array([np.log(float(weights @ y) or 1e-40) - log_exposure])

    def row_response(self, eta: Value) -> Value:
        return exp(eta, limit=self.largest_predictor)

    def noise(self, gradient: Floats, weights: Floats) -> float:
        # Far from the minimum these residuals are astronomical, and would excuse any step.
        return min(super().noise(gradient, weights), 1.0)


class CountModel(LogLinkModel):
    """The outcome may be zero, and a level with only zeros is separated."""

    ratio_name = "rate ratio"
    separated_reach = 0.8
    domain = "zero or more (model='gaussian' takes any number)"

    @property
    def largest_log_outcome(self) -> float:
        # This leaves the means of other rows room to be far smaller or larger.
        return 0.8 * EXPONENT_LIMIT

    def noise(self, gradient: Floats, weights: Floats) -> float:
        if self.has_dispersion:
            return super().noise(gradient, weights)
        # An outcome in tiny units has huge model-based errors, which must not excuse a rough answer.
        residuals = np.abs(gradient[0])
        typical_residual = float(weights @ residuals**2) / max(float(weights @ residuals), 1e-300)
        return min(10 * typical_residual, 1.0)

    def in_domain_sql(self, y: Expr) -> Expr:
        return sql.compare(y, ">=", 0)

    def strata(self, y: Floats) -> Ints:
        return (y > 0).astype(np.int64)

    def strata_sql(self, y: Expr) -> Expr:
        # A value outside the domain must not pass for a zero, or its level would seem separated.
        return sql.case((sql.compare(y, "=", 0), 0), default=1)

    def stratum_names(self, classes: Classes) -> list[str]:
        return ["0", "above 0"]

    def margins(self, equations: int) -> list[Floats]:
        return [-np.ones((1, 1)), np.array([[1.0], [-1.0]])]
