"""The squared hinge."""

from dataclasses import dataclass

from subduck.models.binary import MarginModel
from subduck.models.rowwise import Value, maximum, square, where
from subduck.trees.nodes import Level


@dataclass(frozen=True)
class SquaredHinge(MarginModel):
    """A linear support vector classifier of two classes, which gives decision values and no probabilities.

    A row's loss is `max(1 - z, 0) ** 2`, where z is its margin as in `DWD`.

    Args:
        event: The value of the outcome that counts as the event. None takes the last value, such as 1, True or `"yes"`.
    """

    event: Level | None = None

    title = "squared hinge classification"
    separated_reach = 0.0
    turns_flat = True

    def margin_loss(self, z: Value) -> Value:
        return square(maximum(1 - z, 0))

    def margin_derivatives(self, z: Value) -> tuple[Value, Value]:
        return -2 * maximum(1 - z, 0), where(z < 1, 2.0, 0.0)

    def margin_nearby_curvature(self, z: Value) -> Value:
        return 1 / square(maximum(2 * z - 1, 1))

    def settled_margin(self) -> float:
        # The gradient ends at 1. Twice that leaves room for the pilot's error.
        return 2.0
