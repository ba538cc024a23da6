"""Negative binomial regression with a given dispersion."""

import math
from dataclasses import dataclass

from subduck.arguments import require_between
from subduck.models.loglink import CountModel
from subduck.models.rowwise import Value, exp, log, log_gamma, named, softplus, x_log_y


@dataclass(frozen=True)
class NegativeBinomial(CountModel):
    """log mean = eta, with the variance mean + alpha * mean^2. `alpha` is given, not estimated."""

    alpha: float = 1.0

    is_linear_in_outcome = True

    def __post_init__(self) -> None:
        object.__setattr__(self, "alpha", require_between("alpha", self.alpha, 0))

    @property
    def title(self) -> str:
        return f"negative binomial regression (alpha {self.alpha:g})"

    def row_loss(self, eta: Value, y: Value) -> Value:
        log_odds = eta + math.log(self.alpha)
        return softplus(log_odds) / self.alpha + y * softplus(-log_odds)

    def _damping(self, eta: Value) -> Value:
        return named("damping", 1 / (1 + self.alpha * exp(eta)))

    def row_derivatives(self, eta: Value, y: Value) -> tuple[Value, Value]:
        mean = exp(eta)
        damping = self._damping(eta)
        return (mean - y) * damping, mean * damping * damping * (1 + self.alpha * y)

    def row_information(self, eta: Value, y: Value) -> Value:
        return exp(eta) * self._damping(eta)

    def _least_loss(self, y: Value) -> Value:
        return log(1 + self.alpha * y) / self.alpha - x_log_y(y, self.alpha * y / (1 + self.alpha * y))

    def row_deviance(self, eta: Value, y: Value) -> Value:
        return 2 * (self.row_loss(eta, y) - self._least_loss(y))

    def row_saturated(self, y: Value, precision: Value) -> Value:
        log_combinations = log_gamma(y + 1 / self.alpha) - log_gamma(y + 1) - math.lgamma(1 / self.alpha)
        return precision * (log_combinations - self._least_loss(y))
