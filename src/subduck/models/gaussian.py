"""Linear regression."""

from dataclasses import dataclass

import numpy as np

from subduck.models.base import Classes
from subduck.models.one_equation import OneEquationModel
from subduck.models.rowwise import Value, square
from subduck.numerics.arrays import Floats


@dataclass(frozen=True)
class Gaussian(OneEquationModel):
    """mean = eta, with an estimated variance."""

    title = "linear regression"
    has_dispersion = True
    has_exact_t = True

    def convention(self, outcome: str, classes: Classes) -> str:
        return f"eta is the mean of {outcome}"

    def row_loss(self, eta: Value, y: Value) -> Value:
        return square(eta - y) / 2

    def row_derivatives(self, eta: Value, y: Value) -> tuple[Value, Value]:
        return eta - y, 1.0

    def row_deviance(self, eta: Value, y: Value) -> Value:
        return square(eta - y)

    def start(self, y: Floats, weights: Floats, offset: Floats, equations: int) -> Floats:
        return np.array([np.average(y - offset, weights=weights)])
