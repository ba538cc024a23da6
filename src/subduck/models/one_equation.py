"""Models of one predictor, whose NumPy and SQL forms both come from a few formulas of a row."""

from __future__ import annotations

import numpy as np

from subduck.models.base import Model, SqlDerivatives
from subduck.models.rowwise import Symbol, Value, tree_of
from subduck.numerics.arrays import Floats, RowMatrices
from subduck.trees.nodes import Expr
from subduck.trees.steps import Steps


class OneEquationModel(Model):
    """A subclass writes the `row_` formulas with arithmetic, comparisons and the functions of `rowwise`."""

    def row_loss(self, eta: Value, y: Value) -> Value:
        raise NotImplementedError(f"{type(self).__name__} needs row_loss.")

    def row_derivatives(self, eta: Value, y: Value) -> tuple[Value, Value]:
        """The loss's first and second."""
        raise NotImplementedError(f"{type(self).__name__} needs row_derivatives.")

    def row_information(self, eta: Value, y: Value) -> Value | None:
        """The curvature's expectation, where that is not the curvature itself."""
        return None

    def row_response(self, eta: Value) -> Value:
        return eta

    def row_deviance(self, eta: Value, y: Value) -> Value | None:
        return None

    def loss(self, eta: Floats, y: Floats) -> Floats:
        return np.asarray(self.row_loss(eta[0], y))

    def gradient(self, eta: Floats, y: Floats) -> Floats:
        return np.atleast_2d(self.row_derivatives(eta[0], y)[0])

    def curvature(self, eta: Floats, y: Floats) -> RowMatrices:
        curvature = np.broadcast_to(self.row_derivatives(eta[0], y)[1], len(y))
        return lambda k, m: curvature

    def information(self, eta: Floats, y: Floats) -> RowMatrices | None:
        information = self.row_information(eta[0], y)
        return None if information is None else lambda k, m: np.broadcast_to(information, len(y))

    def response(self, eta: Floats) -> Floats:
        return np.asarray(self.row_response(eta))

    def derivatives_sql(self, eta: list[Expr], y: Expr, steps: Steps) -> SqlDerivatives:
        predictor = Symbol(eta[0], steps)
        outcome = Symbol(y, steps, predictor.names)
        gradient, curvature = map(tree_of, self.row_derivatives(predictor, outcome))
        information = self.row_information(predictor, outcome)
        expected = None if information is None else tree_of(information)
        return SqlDerivatives([gradient], lambda k, m: curvature, information=expected)

    def response_sql(self, eta: list[Expr]) -> list[Expr]:
        return [tree_of(self.row_response(Symbol(eta[0])))]

    def deviance_sql(self, eta: list[Expr], y: Expr) -> Expr | None:
        deviance = self.row_deviance(Symbol(eta[0]), Symbol(y))
        return None if deviance is None else tree_of(deviance)


def has_information(model: Model, equations: int) -> bool:
    """Whether its model-based covariance rests on an expected curvature."""
    return model.information(np.zeros((equations, 1)), np.ones(1)) is not None


def has_information_sql(model: Model) -> bool:
    return isinstance(model, OneEquationModel) and model.row_information(np.zeros(1), np.ones(1)) is not None
