"""Quantile regression."""

from dataclasses import dataclass

import numpy as np

from subduck.arguments import require_between
from subduck.models.base import Classes
from subduck.models.one_equation import OneEquationModel
from subduck.models.rowwise import Value, maximum, where
from subduck.numerics.arrays import Floats
from subduck.numerics.quantile import weighted_quantile


@dataclass(frozen=True)
class Quantile(OneEquationModel):
    """Quantile regression, in which the linear predictor is a quantile of the outcome.

    Args:
        quantile: The quantile to fit, between 0 and 1. The default is the median. See docs/quantiles.md.
    """

    quantile: float = 0.5

    is_likelihood = False

    def __post_init__(self) -> None:
        object.__setattr__(self, "quantile", require_between("quantile", self.quantile, 0, 1))

    @property
    def title(self) -> str:
        return f"quantile regression (quantile {self.quantile:g})"

    @property
    def fitted_quantile(self) -> float:
        return self.quantile

    @property
    def has_kink(self) -> bool:
        return True

    @property
    def tie_width(self) -> float:
        """Return how near to its predictor an outcome counts as equal to it."""
        return 0.0

    def convention(self, outcome: str, classes: Classes) -> str:
        return f"eta is the {self.quantile:g} quantile of {outcome}"

    def row_loss(self, eta: Value, y: Value) -> Value:
        return maximum(self.quantile * (y - eta), (1 - self.quantile) * (eta - y))

    def row_derivatives(self, eta: Value, y: Value) -> tuple[Value, Value]:
        # A row that is fitted exactly could have any slope between the two. The steeper one keeps errors cautious.
        edge = self.tie_width if self.quantile > 0.5 else -self.tie_width
        return where(eta - y > edge, 1 - self.quantile, -self.quantile), 0.0

    def start(self, y: Floats, weights: Floats, offset: Floats, equations: int) -> Floats:
        return np.array([weighted_quantile(y - offset, weights, self.quantile)])


@dataclass(frozen=True)
class QuantileWithTies(Quantile):
    """The same loss, with the ties so wide that SQL and NumPy agree on them despite their rounding."""

    width: float = 0.0

    @property
    def tie_width(self) -> float:
        return self.width
