"""Distance weighted discrimination."""

from dataclasses import dataclass

import numpy as np

from subduck.arguments import require_between
from subduck.models.binary import MarginModel, event_odds
from subduck.models.rowwise import Value, maximum, square, where
from subduck.numerics.arrays import Floats
from subduck.trees.nodes import Level


@dataclass(frozen=True)
class DWD(MarginModel):
    """Distance weighted discrimination, a classifier of two classes that gives decision values and no probabilities.

    A row's margin z is its linear predictor if it is an event, and the negative of that otherwise. Its loss is `1 / z`.

    Args:
        gamma: The margin below which the loss continues as a straight line. It must be above zero.
        event: The value of the outcome that counts as the event. None takes the last value, such as 1, True or `"yes"`.
    """

    gamma: float = 0.5
    event: Level | None = None

    title = "distance weighted discrimination"

    def __post_init__(self) -> None:
        object.__setattr__(self, "gamma", require_between("gamma", self.gamma, 0))

    def margin_loss(self, z: Value) -> Value:
        clipped = maximum(z, self.gamma)
        return 1 / clipped + (clipped - z) / self.gamma**2

    def margin_derivatives(self, z: Value) -> tuple[Value, Value]:
        clipped = maximum(z, self.gamma)
        return -1 / square(clipped), where(z >= self.gamma, 2 / (clipped * clipped * clipped), 0.0)

    def margin_nearby_curvature(self, z: Value) -> Value:
        # This is symmetric about the kink. It falls more slowly than the curvature, since a pilot misplaces rows.
        return 1 / square(self.gamma + abs(z - self.gamma))

    def start(self, y: Floats, weights: Floats, offset: Floats, equations: int) -> Floats:
        # Start at the best constant, but past the kink even for equal classes, since there is no curvature before it.
        odds = event_odds(y, weights)
        return np.array([self.gamma * 1.01 * (np.sqrt(odds) if odds >= 1 else -1 / np.sqrt(odds))])

    def settled_margin(self) -> float:
        # This is 5.9 at gamma = 0.5, and margins scale with gamma.
        return 11.8 * self.gamma
