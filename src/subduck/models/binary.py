"""What the two-class losses share."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from subduck.errors import DataError, listing
from subduck.models.base import Classes, SqlDerivatives
from subduck.models.one_equation import OneEquationModel
from subduck.models.rowwise import Symbol, Value, named, tree_of
from subduck.numerics.arrays import Floats
from subduck.trees import nodes as sql
from subduck.trees.nodes import Expr, Level
from subduck.trees.steps import Steps


def event_share(y: Floats, weights: Floats) -> float:
    """Return the share of events, with half a row added to each class so that it is neither 0 nor 1."""
    return float(np.clip((weights @ y + 0.5) / (weights.sum() + 1), 1e-15, 1 - 1e-15))


def event_odds(y: Floats, weights: Floats) -> float:
    """Return the odds of an event, with half a row added to each class so that they are neither 0 nor infinite."""
    return float((weights @ y + 0.5) / (weights @ (1 - y) + 0.5))


class BinaryModel(OneEquationModel):
    """A model of two classes. y is 1 for the event, which is the last level unless `event` names it."""

    is_categorical = True
    is_binary = True
    event: Level | None

    @property
    def refuses_shares(self) -> bool:
        return self.is_likelihood and self.event is None

    def arrange(self, outcome: str, levels: Classes, ordered: bool) -> Classes:
        if len(levels) != 2:
            raise DataError(
                f"The outcome {outcome} has the {len(levels)} values {listing(levels)}, and {self.title} needs two. "
                "Use model='binomial' for a share of trials, 'softmax' for categories, 'cumulative' for ordered ones, "
                "'poisson' for counts or 'gaussian' for measurements."
            )
        if self.event is not None and self.event not in levels:
            raise DataError(f"event={self.event!r} is not a value of {outcome}. Choose one of {listing(levels)}.")
        return levels[::-1] if self.event == levels[0] else levels

    def margins(self, equations: int) -> list[Floats]:
        return [-np.ones((1, 1)), np.ones((1, 1))]


class MarginModel(BinaryModel):
    """A loss of the margin z = +-eta, with a kink. It is no likelihood, and predicts the decision value eta."""

    is_likelihood = False

    def margin_loss(self, z: Value) -> Value:
        raise NotImplementedError(f"{type(self).__name__} needs margin_loss.")

    def margin_derivatives(self, z: Value) -> tuple[Value, Value]:
        raise NotImplementedError(f"{type(self).__name__} needs margin_derivatives.")

    def margin_nearby_curvature(self, z: Value) -> Value | None:
        return None

    def convention(self, outcome: str, classes: Classes) -> str:
        return f"a positive eta predicts the event {outcome} = {classes[1]!r}"

    def start(self, y: Floats, weights: Floats, offset: Floats, equations: int) -> Floats:
        return np.zeros(1)

    def row_loss(self, eta: Value, y: Value) -> Value:
        return self.margin_loss((2 * y - 1) * eta)

    def row_derivatives(self, eta: Value, y: Value) -> tuple[Value, Value]:
        side = 2 * y - 1
        slope, curvature = self.margin_derivatives(named("margin", side * eta))
        return side * slope, curvature

    def nearby_curvature(self, eta: Floats, y: Floats) -> Floats | None:
        return self.margin_nearby_curvature((2 * y - 1) * eta)

    def derivatives_sql(self, eta: list[Expr], y: Expr, steps: Steps) -> SqlDerivatives:
        derivatives = super().derivatives_sql(eta, y, steps)
        nearby = self.margin_nearby_curvature(Symbol(sql.name("margin")))
        return derivatives if nearby is None else replace(derivatives, nearby_curvature=[tree_of(nearby)])
