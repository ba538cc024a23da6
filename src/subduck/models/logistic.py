"""Logistic regression."""

from dataclasses import dataclass

import numpy as np

from subduck.models.base import Classes
from subduck.models.binary import BinaryModel, event_odds
from subduck.models.rowwise import Value, named, sigmoid, softplus
from subduck.numerics.arrays import Floats
from subduck.trees.nodes import Level


@dataclass(frozen=True)
class Logistic(BinaryModel):
    """Logistic regression, in which the linear predictor is the log-odds of an event.

    Args:
        event: The value of the outcome that counts as the event. None takes the last value, such as 1, True or `"yes"`.
    """

    event: Level | None = None

    title = "logistic regression"
    ratio_name = "odds ratio"
    separated_reach = 0.8
    is_logit = True

    def convention(self, outcome: str, classes: Classes) -> str:
        return f"eta is the log-odds of the event {outcome} = {classes[1]!r}"

    def row_loss(self, eta: Value, y: Value) -> Value:
        return softplus((1 - 2 * y) * eta)

    def row_derivatives(self, eta: Value, y: Value) -> tuple[Value, Value]:
        # The plain form, sigmoid(eta) - y, would lose the digits of a well-fitted event.
        against = named("against", 1 - 2 * y)
        other_class = sigmoid(against * eta)
        return against * other_class, other_class * (1 - other_class)

    def row_response(self, eta: Value) -> Value:
        return sigmoid(eta)

    def row_deviance(self, eta: Value, y: Value) -> Value:
        return 2 * self.row_loss(eta, y)

    def start(self, y: Floats, weights: Floats, offset: Floats, equations: int) -> Floats:
        odds = event_odds(y, weights)
        return np.array([np.log(odds) - np.average(offset, weights=weights)])

    def settled_margin(self) -> float:
        """Return the margin beyond which MROSS takes a row as settled."""
        return 6.9  # odds of 1,000 to 1

    def sampling_offsets(self, log_rates: Floats) -> Floats:
        """Return the conditional likelihood's shift in eta when classes are sampled at these (2, n) log rates."""
        return log_rates[1:] - log_rates[:1]
