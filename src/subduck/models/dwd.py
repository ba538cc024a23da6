"""Distance weighted discrimination."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from subduck.arguments import require_between
from subduck.models.base import SqlDerivatives
from subduck.models.binary import MarginModel
from subduck.numerics.arrays import Floats, RowMatrices
from subduck.trees import nodes as sql
from subduck.trees.nodes import Expr, Level
from subduck.trees.steps import Steps


@dataclass(frozen=True)
class DWD(MarginModel):
    """The loss 1/z of the margin z, continued as a straight line below z = `gamma`."""

    gamma: float = 0.5
    event: Level | None = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "gamma", require_between("gamma", self.gamma, 0))

    @property
    def title(self) -> str:
        return "distance weighted discrimination"

    def loss(self, eta: Floats, y: Floats) -> Floats:
        _, z = self._sign_and_margin(eta, y)
        bent = np.maximum(z, self.gamma)
        return 1 / bent + (bent - z) / self.gamma**2

    def gradient(self, eta: Floats, y: Floats) -> Floats:
        sign, z = self._sign_and_margin(eta, y)
        return np.asarray((-sign / np.maximum(z, self.gamma) ** 2)[None])

    def curvature(self, eta: Floats, y: Floats) -> RowMatrices:
        _, z = self._sign_and_margin(eta, y)
        bent = np.maximum(z, self.gamma)
        return lambda k, m: (z >= self.gamma) * 2 / (bent * bent * bent)

    def nearby_curvature(self, eta: Floats, y: Floats) -> Floats:
        # Mirrored about the kink, and falling more slowly than the curvature since a pilot misplaces rows.
        mirrored = self.gamma + np.abs(self._sign_and_margin(eta, y)[1] - self.gamma)
        return (1 / mirrored**2)[None]

    def derivatives_sql(self, eta: list[Expr], y: Expr, steps: Steps) -> SqlDerivatives:
        sign, z = self._sign_and_margin_sql(eta, y, steps)
        curvature = sql.case((sql.compare(z, ">=", self.gamma), sql.div(2.0, sql.mul(z, z, z))), default=0.0)
        gradient = sql.div(sql.neg(sign), sql.square(sql.greatest(z, self.gamma)))
        mirrored = sql.add(self.gamma, sql.call("ABS", sql.sub(z, self.gamma)))
        return SqlDerivatives([gradient], lambda k, m: curvature, [sql.div(1.0, sql.square(mirrored))])

    def start(self, y: Floats, weights: Floats, offset: Floats, equations: int) -> Floats:
        # The best constant, but past the kink even for equal classes: before it there is no curvature.
        odds = (weights @ y + 0.5) / (weights @ (1 - y) + 0.5)
        return np.array([self.gamma * 1.01 * (np.sqrt(odds) if odds >= 1 else -1 / np.sqrt(odds))])

    def settled_margin(self) -> float:
        return 11.8 * self.gamma  # 5.9 at gamma = 0.5; margins scale with gamma
