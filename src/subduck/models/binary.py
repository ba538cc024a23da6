"""What the two-class losses share."""

from __future__ import annotations

from typing import ClassVar

import numpy as np

from subduck.errors import DataError, listing
from subduck.models.base import Classes, Model
from subduck.numerics.arrays import Floats
from subduck.trees import nodes as sql
from subduck.trees.nodes import Expr, Level
from subduck.trees.steps import Steps


class BinaryModel(Model):
    """One predictor. y is 1 for the event, which is the last level unless `event` names it."""

    is_categorical: ClassVar[bool] = True
    event: Level | None

    def arrange(self, outcome: str, levels: Classes, ordered: bool) -> Classes:
        if len(levels) != 2:
            raise DataError(
                f"The outcome {outcome} has the {len(levels)} values {listing(levels)}, and {self.title} needs two. "
                "Use model='softmax' for categories, 'cumulative' for ordered ones, 'poisson' for counts or "
                "'gaussian' for measurements."
            )
        if self.event is not None and self.event not in levels:
            raise DataError(f"event={self.event!r} is not a value of {outcome}. Choose one of {listing(levels)}.")
        return levels[::-1] if self.event == levels[0] else levels

    def margins(self, equations: int) -> list[Floats]:
        return [-np.ones((1, 1)), np.ones((1, 1))]


class MarginModel(BinaryModel):
    """A loss of the margin z = +-eta that is no likelihood. It predicts the decision value eta."""

    is_likelihood: ClassVar[bool] = False

    def convention(self, outcome: str, classes: Classes) -> str:
        return f"a positive eta predicts the event {outcome} = {classes[1]!r}"

    def start(self, y: Floats, weights: Floats, offset: Floats, equations: int) -> Floats:
        return np.zeros(1)

    def response(self, eta: Floats) -> Floats:
        return eta

    def response_sql(self, eta: list[Expr]) -> list[Expr]:
        return eta

    @staticmethod
    def _sign_and_margin(eta: Floats, y: Floats) -> tuple[Floats, Floats]:
        sign = 2 * y - 1
        return sign, sign * eta[0]

    @staticmethod
    def _sign_and_margin_sql(eta: list[Expr], y: Expr, steps: Steps) -> list[Expr]:
        sign = sql.sub(sql.mul(2.0, y), 1.0)
        return steps.add("margins", {"side": sign, "margin": sql.mul(sign, eta[0])})
