"""Linear regression."""

import math
from dataclasses import dataclass

import numpy as np

from subduck.models.base import Classes, Dispersed
from subduck.models.one_equation import OneEquationModel
from subduck.models.rowwise import Value, square
from subduck.numerics.arrays import Floats


@dataclass(frozen=True)
class Gaussian(OneEquationModel, Dispersed):
    """Linear regression by least squares."""

    title = "linear regression"
    has_dispersion = True
    has_exact_t = True
    is_linear_in_outcome = True
    is_linear = True
    has_unit_curvature = True

    def convention(self, outcome: str, classes: Classes) -> str:
        return f"eta is the mean of {outcome}"

    def row_loss(self, eta: Value, y: Value) -> Value:
        return square(eta - y) / 2

    def row_derivatives(self, eta: Value, y: Value) -> tuple[Value, Value]:
        return eta - y, 1.0

    def row_deviance(self, eta: Value, y: Value) -> Value:
        return square(eta - y)

    def row_saturated(self, y: Value, precision: Value) -> Value:
        return 0.0

    def saturated_by_shape(self, log_shape: Floats) -> Floats:
        return (log_shape - math.log(2 * math.pi)) / 2

    def likelihood_dispersion(self, pearson: float, rows: float, parameters: int) -> float:
        return pearson / rows

    def start(self, y: Floats, weights: Floats, offset: Floats, equations: int) -> Floats:
        return np.array([np.average(y - offset, weights=weights)])
