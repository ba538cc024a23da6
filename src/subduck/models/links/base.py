"""The interface of a link. Its methods mean the same as those of `Model`."""

from __future__ import annotations

from abc import ABC, abstractmethod

import numpy as np

from subduck.models.base import SqlDerivatives
from subduck.numerics.arrays import Floats, RowMatrices
from subduck.trees.nodes import Expr
from subduck.trees.steps import Steps


def positions(eta: Floats) -> Floats:
    """Return each equation's number, as a column to compare with y."""
    return np.arange(len(eta), dtype=float)[:, None]


class Link(ABC):
    title: str
    convention: str

    @abstractmethod
    def loss(self, eta: Floats, y: Floats) -> Floats: ...

    @abstractmethod
    def gradient(self, eta: Floats, y: Floats) -> Floats: ...

    @abstractmethod
    def curvature(self, eta: Floats, y: Floats) -> RowMatrices: ...

    @abstractmethod
    def derivatives_sql(self, eta: list[Expr], y: Expr, steps: Steps) -> SqlDerivatives: ...

    @abstractmethod
    def probabilities(self, eta: Floats) -> Floats: ...

    @abstractmethod
    def probabilities_sql(self, eta: list[Expr]) -> list[Expr]: ...

    @abstractmethod
    def predictors(self, shares: Floats) -> Floats:
        """Return the predictors that give one row these probabilities, as the inverse of `probabilities`."""

    @abstractmethod
    def margins(self, equations: int) -> list[Floats]: ...

    def order_sql(self, eta: list[Expr]) -> Expr | None:
        return None

    def sampling_offsets(self, log_rates: Floats) -> Floats | None:
        return None
