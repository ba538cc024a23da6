"""Negative binomial regression."""

import math
from dataclasses import dataclass, replace

import numpy as np

from subduck.arguments import require_between
from subduck.models.base import Model, Overdispersed
from subduck.models.loglink import CountModel
from subduck.models.rowwise import (
    Value,
    exp,
    log,
    log_gamma,
    maximum,
    minimum,
    named,
    softplus,
    square,
    where,
    x_log_y,
)
from subduck.trees.nodes import EXPONENT_LIMIT

# From here on, five terms of the series for the digamma function are right to 1e-11.
_LARGE_ARGUMENT = 6


def _digamma_less_log(value: Value) -> Value:
    x = named("digamma_argument", value)
    is_small = x < _LARGE_ARGUMENT
    r = named("digamma_reciprocal", 1 / where(is_small, x + _LARGE_ARGUMENT, x))
    r2 = named("digamma_square", r * r)
    series = -r / 2 - r2 * (1 / 12 - r2 * (1 / 120 - r2 * (1 / 252 - r2 * (1 / 240 - r2 / 132))))
    steps = sum((1 / (x + step) for step in range(1, _LARGE_ARGUMENT)), start=1 / x)
    return series + where(is_small, log(1 + _LARGE_ARGUMENT / x) - steps, 0.0)


@dataclass(frozen=True)
class NegativeBinomial(CountModel, Overdispersed):
    """Negative binomial regression for counts, with a log link and the variance `mean + alpha * mean ** 2`.

    Args:
        alpha: The overdispersion, which must be above zero. None estimates it, and `fit.model.alpha` then holds the
            estimate.
    """

    alpha: float | None = 1.0

    is_linear_in_outcome = True

    def __post_init__(self) -> None:
        if self.alpha is not None:
            object.__setattr__(self, "alpha", require_between("alpha", self.alpha, 0))

    @property
    def _alpha(self) -> float:
        """Return alpha. Until it is estimated, the formulas serve only to show the model's form."""
        return 1.0 if self.alpha is None else self.alpha

    def with_alpha(self, alpha: float) -> Model:
        return replace(self, alpha=alpha)

    @property
    def title(self) -> str:
        return "negative binomial regression" + ("" if self.alpha is None else f" (alpha {self.alpha:g})")

    def row_loss(self, eta: Value, y: Value) -> Value:
        log_odds = eta + math.log(self._alpha)
        return softplus(log_odds) / self._alpha + y * softplus(-log_odds)

    def _damping(self, eta: Value) -> Value:
        return named("damping", 1 / (1 + self._alpha * exp(eta)))

    def row_derivatives(self, eta: Value, y: Value) -> tuple[Value, Value]:
        mean = exp(eta)
        damping = self._damping(eta)
        return (mean - y) * damping, mean * damping * damping * (1 + self._alpha * y)

    def row_information(self, eta: Value, y: Value) -> Value:
        return exp(eta) * self._damping(eta)

    def _least_loss(self, y: Value) -> Value:
        return log(1 + self._alpha * y) / self._alpha - x_log_y(y, self._alpha * y / (1 + self._alpha * y))

    def row_deviance(self, eta: Value, y: Value) -> Value:
        return 2 * (self.row_loss(eta, y) - self._least_loss(y))

    def row_saturated(self, y: Value, precision: Value) -> Value:
        log_combinations = log_gamma(y + 1 / self._alpha) - log_gamma(y + 1) - math.lgamma(1 / self._alpha)
        return precision * (log_combinations - self._least_loss(y))

    def row_alpha_score(self, eta: Value, y: Value) -> Value:
        # The usual form is a difference of terms that grow as alpha shrinks. This one keeps its digits.
        size = 1 / self._alpha
        mean = exp(eta)
        excess = named("relative_excess", (y - mean) / (size + mean))
        small = minimum(excess, 1.0)
        series = square(small) * (1 / 2 - small * (1 / 3 - small * (1 / 4 - small / 5)))
        beyond_log = where(abs(excess) < 1e-3, series, excess - log((size + y) / (size + mean)))
        # Where the mean is held at its bound, its logarithm goes on growing.
        beyond_log = beyond_log + maximum(eta - EXPONENT_LIMIT, 0)
        at_zero = float(_digamma_less_log(np.array(size)))
        return size * (beyond_log - (_digamma_less_log(y + size) - at_zero))
