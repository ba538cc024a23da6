"""Poisson regression."""

from dataclasses import dataclass

from subduck.models.loglink import CountModel, exact_shifts
from subduck.models.rowwise import Value, exp, integral_of_exp, log, log_gamma, where, x_log_y
from subduck.numerics.arrays import Floats


@dataclass(frozen=True)
class Poisson(CountModel):
    """Poisson regression for counts, with a log link and a variance equal to the mean.

    If the counts vary more than that, pass `cov_type="robust"` to `subduck.fit`.
    """

    title = "Poisson regression"
    is_linear_in_outcome = True

    def row_loss(self, eta: Value, y: Value) -> Value:
        return integral_of_exp(eta) - y * eta

    def row_derivatives(self, eta: Value, y: Value) -> tuple[Value, Value]:
        mean = exp(eta)
        return mean - y, mean

    def level_shifts(self, steps_back: Floats) -> Floats:
        return exact_shifts(steps_back, 1)

    def row_deviance(self, eta: Value, y: Value) -> Value:
        return 2 * (where(y > 0, y * (log(y) - eta), 0) + (exp(eta) - y))

    def row_saturated(self, y: Value, precision: Value) -> Value:
        return precision * (x_log_y(y, y) - y - log_gamma(y + 1))
