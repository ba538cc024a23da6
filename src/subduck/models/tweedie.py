"""Tweedie regression with a log link. Its ends are Poisson's loss, with a dispersion, and the gamma model."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import scipy.special

from subduck.arguments import is_real
from subduck.errors import ArgumentError
from subduck.models.base import Dispersed
from subduck.models.gamma import Gamma
from subduck.models.loglink import CountModel, exact_shifts
from subduck.models.poisson import Poisson
from subduck.models.rowwise import Value, exp, integral_of_exp, log, where
from subduck.numerics.arrays import Floats
from subduck.trees import nodes as sql
from subduck.trees.nodes import Expr

# From this shape on, two terms of the saddlepoint expansion are right to 1e-8.
_LARGE_SHAPE = 3_000


def _power_of_mean(eta: Value, power: float) -> Value:
    return exp(power * eta) if power else 1.0


def _integral(eta: Value, power: float) -> Value:
    return integral_of_exp(power * eta) / power if power else eta


def _log_series(claims: float, shape: float) -> float:
    """Return log(y f(y)), where y is the mean of a sum of Poisson(claims) gamma variables of this shape."""
    reach = 10 * np.sqrt(claims) + 20
    count = np.arange(max(int(claims - reach), 1), int(claims + reach))
    poisson = count * np.log(claims) - claims - scipy.special.gammaln(count + 1)
    gamma = count * shape * np.log(shape * claims) - shape * claims - scipy.special.gammaln(count * shape)
    return float(scipy.special.logsumexp(poisson + gamma))


@dataclass(frozen=True)
class Tweedie(CountModel, Dispersed):
    """Tweedie regression for amounts that may be zero, with a log link.

    Args:
        power: A number from 1 to 2. The variance is an estimated multiple of the mean raised to this power.
    """

    power: float = 1.5

    has_dispersion = True
    is_linear_in_outcome = True
    ratio_name = "mean ratio"
    domain = "zero or more, and above zero under a power of 2 (model='gaussian' takes any number)"

    def __post_init__(self) -> None:
        if not (is_real(self.power) and 1 <= self.power <= 2):
            raise ArgumentError(f"power must be a number from 1 to 2; got {self.power!r}.")
        object.__setattr__(self, "power", float(self.power))

    @property
    def title(self) -> str:
        return f"Tweedie regression (power {self.power:g})"

    @property
    def largest_log_outcome(self) -> float:
        return super().largest_log_outcome / max(2 - self.power, self.power - 1)

    def row_loss(self, eta: Value, y: Value) -> Value:
        return _integral(eta, 2 - self.power) - y * _integral(eta, 1 - self.power)

    def row_derivatives(self, eta: Value, y: Value) -> tuple[Value, Value]:
        expected = _power_of_mean(eta, 2 - self.power)
        observed = y * _power_of_mean(eta, 1 - self.power)
        return expected - observed, (2 - self.power) * expected + (self.power - 1) * observed

    def row_information(self, eta: Value, y: Value) -> Value:
        return _power_of_mean(eta, 2 - self.power)

    def row_pearson_weight(self, eta: Value) -> Value:
        return 1 / _power_of_mean(eta, 2 - self.power)

    def level_shifts(self, steps_back: Floats) -> Floats:
        return exact_shifts(steps_back, self.power)

    def row_deviance(self, eta: Value, y: Value) -> Value:
        if self.power in (1, 2):
            return (Poisson() if self.power == 1 else Gamma()).row_deviance(eta, y)
        outcome_power = where(y > 0, _power_of_mean(log(y), 2 - self.power), 0)
        return 2 * (self.row_loss(eta, y) - outcome_power / ((2 - self.power) * (self.power - 1)))

    def row_saturated(self, y: Value, precision: Value) -> Value | None:
        # With a power of 1 and a free dispersion it is only a quasi-likelihood.
        return None if self.power == 1 else where(y > 0, -log(y), 0)

    def log_shape_sql(self, y: Expr) -> Expr:
        return sql.case((sql.compare(y, ">", 0), sql.mul(2 - self.power, sql.call("LN", y))))

    def saturated_by_shape(self, log_shape: Floats) -> Floats:
        if self.power == 2:
            return Gamma().saturated_by_shape(log_shape)
        power = self.power
        claims = np.exp(log_shape) / (2 - self.power)
        values: Floats = (log_shape - np.log(2 * np.pi)) / 2 - power * (3 - power) / 24 * np.exp(-log_shape)
        is_few = log_shape < np.log(_LARGE_SHAPE)
        values[is_few] = [_log_series(expected, (2 - power) / (power - 1)) for expected in claims[is_few]]
        return values

    def in_domain_sql(self, y: Expr) -> Expr:
        return sql.compare(y, ">" if self.power == 2 else ">=", 0)
