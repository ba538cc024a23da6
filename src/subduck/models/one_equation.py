"""Models of one predictor, whose NumPy and SQL forms both come from a few formulas of a row."""

from __future__ import annotations

import numpy as np

from subduck.models.base import Model, SqlDerivatives
from subduck.models.rowwise import Symbol, Value, tree_of
from subduck.numerics.arrays import Floats, RowMatrices
from subduck.trees.nodes import Expr
from subduck.trees.steps import Steps

# The longest shift of a predictor. It bounds the step of rows whose curvature has all but vanished.
_LONGEST_SHIFT = 10.0


def _tree_if_any(value: Value | None) -> Expr | None:
    return None if value is None else tree_of(value)


class OneEquationModel(Model):
    """A subclass writes the `row_` formulas with arithmetic, comparisons and the functions of `rowwise`."""

    def row_loss(self, eta: Value, y: Value) -> Value:
        raise NotImplementedError(f"{type(self).__name__} needs row_loss.")

    def row_derivatives(self, eta: Value, y: Value) -> tuple[Value, Value]:
        """Return the first and second derivatives of a row's loss with respect to eta."""
        raise NotImplementedError(f"{type(self).__name__} needs row_derivatives.")

    def row_information(self, eta: Value, y: Value) -> Value | None:
        """Return the expectation of a row's curvature, or None where that is the curvature itself."""
        return None

    def row_pearson_weight(self, eta: Value) -> Value | None:
        """Return one over the information for a model with a dispersion, or None where that is 1."""
        return None

    def row_response(self, eta: Value) -> Value:
        return eta

    def row_deviance(self, eta: Value, y: Value) -> Value | None:
        return None

    def row_saturated(self, y: Value, precision: Value) -> Value | None:
        """Return the log-likelihood of a row whose deviance is zero."""
        return None

    @property
    def has_information_sql(self) -> bool:
        return self.row_information(np.zeros(1), np.ones(1)) is not None

    @property
    def absorbs_factors(self) -> bool:
        return self.is_likelihood

    def loss_sql(self, eta: list[Expr], y: Expr) -> Expr:
        return tree_of(self.row_loss(Symbol(eta[0]), Symbol(y)))

    def level_shifts(self, steps_back: Floats) -> Floats:
        if self.is_linear:
            return -steps_back
        # With this damping, Newton's step never overshoots if the curvature changes no faster than an exponential.
        return -np.sign(steps_back) * np.minimum(np.log1p(np.abs(steps_back)), _LONGEST_SHIFT)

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

    def pearson_weights(self, eta: Floats) -> Floats | float:
        weights = self.row_pearson_weight(eta[0])
        return 1.0 if weights is None else np.asarray(weights)

    def response(self, eta: Floats) -> Floats:
        return np.asarray(self.row_response(eta))

    def derivatives_sql(self, eta: list[Expr], y: Expr, steps: Steps) -> SqlDerivatives:
        predictor = Symbol(eta[0], steps)
        outcome = Symbol(y, steps, predictor.names)
        gradient, curvature = map(tree_of, self.row_derivatives(predictor, outcome))
        information = _tree_if_any(self.row_information(predictor, outcome))
        pearson_weight = _tree_if_any(self.row_pearson_weight(predictor))
        return SqlDerivatives(
            gradient=[gradient],
            curvature=lambda k, m: curvature,
            information=information,
            pearson_weight=pearson_weight,
        )

    def response_sql(self, eta: list[Expr]) -> list[Expr]:
        return [tree_of(self.row_response(Symbol(eta[0])))]

    def deviance_sql(self, eta: list[Expr], y: Expr) -> Expr | None:
        return _tree_if_any(self.row_deviance(Symbol(eta[0]), Symbol(y)))

    def saturated_sql(self, y: Expr, precision: Expr, steps: Steps) -> Expr | None:
        outcome = Symbol(y, steps)
        return _tree_if_any(self.row_saturated(outcome, Symbol(precision, steps, outcome.names)))
