"""Models of many categories and several equations. All their mathematics is their link's."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Sequence

import numpy as np

from subduck.formula.design import Design
from subduck.models.base import Classes, Model, SqlDerivatives
from subduck.models.links import Link
from subduck.numerics.arrays import Floats, RowMatrices
from subduck.trees import nodes as sql
from subduck.trees.nodes import Expr, Level
from subduck.trees.steps import Steps


class CategoricalModel(Model):
    is_categorical = True
    ratio_name = "odds ratio"

    @property
    @abstractmethod
    def _link(self) -> Link: ...

    def convention(self, outcome: str, classes: Classes) -> str:
        return self._link.convention.format(y=outcome, last=repr(classes[-1]))

    def equations(self, classes: Classes) -> int:
        return len(classes) - 1

    @abstractmethod
    def arrange(self, outcome: str, levels: Classes, ordered: bool) -> Classes:
        """Return the classes in the order that the loss numbers them, from their natural order."""

    def reported_equations(self, classes: Classes) -> tuple[Sequence[Level], Floats]:
        return classes[:-1], np.eye(len(classes) - 1)

    def loss(self, eta: Floats, y: Floats) -> Floats:
        return self._link.loss(eta, y)

    def gradient(self, eta: Floats, y: Floats) -> Floats:
        return self._link.gradient(eta, y)

    def curvature(self, eta: Floats, y: Floats) -> RowMatrices:
        return self._link.curvature(eta, y)

    def derivatives_sql(self, eta: list[Expr], y: Expr, steps: Steps) -> SqlDerivatives:
        return self._link.derivatives_sql(eta, y, steps)

    def start(self, y: Floats, weights: Floats, offset: Floats, equations: int) -> Floats:
        counts = np.bincount(y.astype(int), weights, equations + 1) + 0.5
        return self._link.predictors(counts / counts.sum()) - float(np.average(offset, weights=weights))

    def response(self, eta: Floats) -> Floats:
        return self._link.probabilities(eta)

    def response_sql(self, eta: list[Expr]) -> list[Expr]:
        return self._link.probabilities_sql(eta)

    def deviance_sql(self, eta: list[Expr], y: Expr) -> Expr:
        return sql.mul(-2.0, sql.call("LN", sql.greatest(sql.by_code(y, self.response_sql(eta)), 1e-44)))

    def margins(self, equations: int) -> list[Floats]:
        return self._link.margins(equations)

    def order_sql(self, eta: list[Expr]) -> Expr | None:
        return self._link.order_sql(eta)

    def sampling_offsets(self, log_rates: Floats) -> Floats | None:
        return self._link.sampling_offsets(log_rates)


def reported_map(model: Model, design: Design) -> Floats:
    """Return the map from raw parameters to the reported ones, which differ under the sum constraint."""
    labels, mixing = model.reported_equations(design.classes)
    if len(labels) == design.equations:
        return np.eye(design.size)
    return np.kron(mixing, np.eye(len(design.names))).astype(float)
