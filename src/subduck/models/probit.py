"""Probit regression. Most engines have no normal distribution function, so it is built from arithmetic."""

import math
from dataclasses import dataclass
from functools import cache

import numpy as np
import scipy.special
from numpy.polynomial import Chebyshev, Polynomial

from subduck.models.base import Classes
from subduck.models.binary import BinaryModel, event_share
from subduck.models.rowwise import Value, exp, log, minimum, named, square, where
from subduck.numerics.arrays import Floats
from subduck.trees.nodes import Level

_LOG_ROOT_OF_TWO_PI = math.log(2 * math.pi) / 2
# The mean excess is a polynomial of this degree in 1 - 2c / (x + c), over x + c. It is right to 1e-11 for any x.
_DEGREE = 18
_CENTRE = 4.0
# A probability is held at about exp(-300), so that no engine underflows when it squares one.
_LEAST_LOG_DENSITY = 300.0
# A row that is fitted better than this keeps the derivatives that it has here, which are under 1e-40.
_SAFEST_MARGIN = 14.0
# The square of a larger predictor would overflow.
_LARGEST_PREDICTOR = 1e100


@cache
def _excess_coefficients() -> list[float]:
    def scaled_excess(place: Floats) -> Floats:
        x = _CENTRE * (1 + place) / (1 - place)
        # Far out the plain form is a difference of nearly equal numbers, and Laplace's continued fraction is not.
        fraction = np.zeros(len(x))
        for depth in range(300, 1, -1):
            fraction = depth / (x + fraction)
        plain = math.sqrt(2 / math.pi) / scipy.special.erfcx(x / math.sqrt(2)) - x
        return np.where(x < 2, plain, 1 / (x + fraction)) * (x + _CENTRE)

    polynomial = Chebyshev.interpolate(scaled_excess, _DEGREE).convert(kind=Polynomial)
    # Rounding gives every installation the same SQL.
    return [round(float(coefficient), 13) for coefficient in polynomial.coef]


def _mean_excess(x: Value) -> Value:
    """Return by how much a standard normal variable exceeds x on average, if it does. x must not be negative.

    The upper tail's probability is the density over x plus this.
    """
    place = named("tail_place", 1 - 2 * _CENTRE / (x + _CENTRE))
    total: Value = None
    for coefficient in reversed(_excess_coefficients()):
        total = coefficient if total is None else total * place + coefficient
    return named("mean_excess", total / (x + _CENTRE))


def _size(eta: Value) -> Value:
    return named("margin_size", minimum(abs(eta), _LARGEST_PREDICTOR))


def _upper_tail(x: Value) -> Value:
    return exp(-square(x) / 2 - _LOG_ROOT_OF_TWO_PI, _LEAST_LOG_DENSITY) / (x + _mean_excess(x))


def _hazards(eta: Value) -> tuple[Value, Value, Value]:
    """Return |eta|, and the density there over the probabilities of the less and of the more likely class."""
    x = _size(eta)
    of_unlikely = named("unlikely_hazard", x + _mean_excess(x))
    density = exp(-square(minimum(x, _SAFEST_MARGIN)) / 2 - _LOG_ROOT_OF_TWO_PI)
    return x, of_unlikely, named("likely_hazard", density / (1 - density / of_unlikely))


@dataclass(frozen=True)
class Probit(BinaryModel):
    """Probit regression, in which an event's probability is the normal distribution function of the linear predictor.

    Args:
        event: The value of the outcome that counts as the event. None takes the last value, such as 1, True or `"yes"`.
    """

    event: Level | None = None

    title = "probit regression"
    # Newton's step for a row with the margin z is about 1 / z.
    separated_reach = 0.7 / _SAFEST_MARGIN

    def convention(self, outcome: str, classes: Classes) -> str:
        return f"eta is the normal quantile of the probability of the event {outcome} = {classes[1]!r}"

    def row_loss(self, eta: Value, y: Value) -> Value:
        x = _size(eta)
        if_unlikely = square(x) / 2 + _LOG_ROOT_OF_TWO_PI + log(x + _mean_excess(x))
        return where((2 * y - 1) * eta < 0, if_unlikely, -log(1 - _upper_tail(x)))

    def row_derivatives(self, eta: Value, y: Value) -> tuple[Value, Value]:
        side = named("side", 2 * y - 1)
        x, of_unlikely, of_likely = _hazards(eta)
        is_unlikely = side * eta < 0
        curvature_if_unlikely = of_unlikely * _mean_excess(x)
        curvature_if_likely = of_likely * (of_likely + minimum(x, _SAFEST_MARGIN))
        gradient = -side * where(is_unlikely, of_unlikely, of_likely)
        return gradient, where(is_unlikely, curvature_if_unlikely, curvature_if_likely)

    def row_information(self, eta: Value, y: Value) -> Value:
        x, of_unlikely, of_likely = _hazards(eta)
        return where(x < _SAFEST_MARGIN, of_unlikely, _SAFEST_MARGIN) * of_likely

    def row_response(self, eta: Value) -> Value:
        # This form has the long expression of the tail only once.
        return where(eta > 0, 1.0, 0.0) + where(eta > 0, -1.0, 1.0) * _upper_tail(_size(eta))

    def row_deviance(self, eta: Value, y: Value) -> Value:
        return 2 * self.row_loss(eta, y)

    def start(self, y: Floats, weights: Floats, offset: Floats, equations: int) -> Floats:
        return np.array([scipy.special.ndtri(event_share(y, weights)) - np.average(offset, weights=weights)])
