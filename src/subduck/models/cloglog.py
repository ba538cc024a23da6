"""Regression with the complementary log-log link, which is that of proportional hazards in discrete time."""

import math
from dataclasses import dataclass

import numpy as np

from subduck.models.base import Classes
from subduck.models.binary import BinaryModel, event_share
from subduck.models.rowwise import Value, exp, integral_of_exp, log, minimum, named, square, where
from subduck.numerics.arrays import Floats
from subduck.trees.nodes import EXPONENT_LIMIT, Level

# Below this hazard, 1 - exp(-hazard) loses digits, and a series is right to 1e-12.
_SMALL_HAZARD = 5e-3


def _hazard(eta: Value) -> Value:
    """Return exp(eta), held where an event is as good as certain."""
    return named("hazard", minimum(exp(eta), EXPONENT_LIMIT))


def _per_small_hazard(hazard: Value) -> Value:
    return 1 - hazard * (1 / 2 - hazard * (1 / 6 - hazard * (1 / 24 - hazard / 120)))


def _probability_per_hazard(hazard: Value) -> Value:
    return named("per_hazard", where(hazard < _SMALL_HAZARD, _per_small_hazard(hazard), (1 - exp(-hazard)) / hazard))


def _slope_of_event(hazard: Value) -> Value:
    """Return the derivative of the log probability of the event."""
    return named("event_slope", exp(-hazard) / _probability_per_hazard(hazard))


@dataclass(frozen=True)
class Cloglog(BinaryModel):
    """Complementary log-log regression, in which the linear predictor is the log of an event's hazard.

    With the linear predictor eta, the event has the probability `1 - exp(-exp(eta))`. If rows were at risk for
    different times, pass the log of the time as the offset.

    Args:
        event: The value of the outcome that counts as the event. None takes the last value, such as 1, True or `"yes"`.
    """

    event: Level | None = None

    title = "complementary log-log regression"
    ratio_name = "hazard ratio"
    even_predictor = math.log(math.log(2))
    # Newton's step for an event is about one over its hazard.
    separated_reach = 0.7 / EXPONENT_LIMIT

    def convention(self, outcome: str, classes: Classes) -> str:
        return f"eta is the log of the hazard of the event {outcome} = {classes[1]!r}"

    def row_loss(self, eta: Value, y: Value) -> Value:
        log_hazard = minimum(eta, math.log(EXPONENT_LIMIT))
        return where(y > 0, -log_hazard - log(_probability_per_hazard(_hazard(eta))), integral_of_exp(eta))

    def row_derivatives(self, eta: Value, y: Value) -> tuple[Value, Value]:
        hazard = _hazard(eta)
        slope = _slope_of_event(hazard)
        series = hazard * (1 / 2 + hazard * (1 / 12 - square(hazard) / 720))
        curvature_per_slope = where(hazard < _SMALL_HAZARD, series, slope + hazard - 1)
        return where(y > 0, -slope, exp(eta)), where(y > 0, slope * curvature_per_slope, exp(eta))

    def row_information(self, eta: Value, y: Value) -> Value:
        hazard = _hazard(eta)
        return hazard * _slope_of_event(hazard)

    def row_response(self, eta: Value) -> Value:
        hazard = _hazard(eta)
        return where(hazard < _SMALL_HAZARD, hazard * _per_small_hazard(hazard), 1 - exp(-hazard))

    def row_deviance(self, eta: Value, y: Value) -> Value:
        return 2 * self.row_loss(eta, y)

    def start(self, y: Floats, weights: Floats, offset: Floats, equations: int) -> Floats:
        greatest = offset.max()
        log_exposure = greatest + np.log(np.average(np.exp(offset - greatest), weights=weights))
        return np.array([np.log(-np.log1p(-event_share(y, weights))) - log_exposure])
