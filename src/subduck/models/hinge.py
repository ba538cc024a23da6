"""The support vector machine with the squared hinge loss, without a penalty."""

from __future__ import annotations

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from subduck.models.base import SqlDerivatives
from subduck.models.binary import MarginModel
from subduck.numerics.arrays import Floats, RowMatrices
from subduck.trees import nodes as sql
from subduck.trees.nodes import Expr, Level
from subduck.trees.steps import Steps


@dataclass(frozen=True)
class SquaredHinge(MarginModel):
    """The loss max(1 - z, 0)^2 of the margin z."""

    event: Level | None = None

    separated_reach: ClassVar[float] = 0.0

    @property
    def title(self) -> str:
        return "squared hinge classification"

    def loss(self, eta: Floats, y: Floats) -> Floats:
        _, z = self._sign_and_margin(eta, y)
        return np.square(np.maximum(1 - z, 0))

    def gradient(self, eta: Floats, y: Floats) -> Floats:
        sign, z = self._sign_and_margin(eta, y)
        return (-2 * sign * np.maximum(1 - z, 0)).reshape(1, -1)

    def curvature(self, eta: Floats, y: Floats) -> RowMatrices:
        _, z = self._sign_and_margin(eta, y)
        return lambda k, m: np.where(z < 1, 2.0, 0.0)

    def nearby_curvature(self, eta: Floats, y: Floats) -> Floats:
        return np.asarray((1 / np.maximum(2 * self._sign_and_margin(eta, y)[1] - 1, 1) ** 2)[None])

    def derivatives_sql(self, eta: list[Expr], y: Expr, steps: Steps) -> SqlDerivatives:
        sign, z = self._sign_and_margin_sql(eta, y, steps)
        gradient = sql.mul(-2.0, sign, sql.greatest(sql.sub(1.0, z), 0.0))
        curvature = sql.case((sql.compare(z, "<", 1.0), 2.0), default=0.0)
        nearby = sql.div(1.0, sql.square(sql.greatest(sql.sub(sql.mul(2.0, z), 1.0), 1.0)))
        return SqlDerivatives([gradient], lambda k, m: curvature, [nearby])

    def settled_margin(self) -> float:
        # The gradient ends at 1. Twice that leaves room for the pilot's error.
        return 2.0
