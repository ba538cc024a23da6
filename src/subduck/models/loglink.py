"""What the models with a log link share."""

from __future__ import annotations

import numpy as np

from subduck.models.base import Classes, Model
from subduck.numerics.arrays import Floats
from subduck.trees import nodes as sql
from subduck.trees.nodes import EXPONENT_LIMIT, Expr


def bounded_exp(exponent: Floats) -> Floats:
    """exp, held where the SQL holds it."""
    return np.exp(np.clip(exponent, -EXPONENT_LIMIT, EXPONENT_LIMIT))


def integral_of_bounded_exp(exponent: Floats) -> Floats:
    return np.asarray(bounded_exp(exponent) * (1 + (exponent - EXPONENT_LIMIT).clip(0)))


class LogLinkModel(Model):
    def convention(self, outcome: str, classes: Classes) -> str:
        return f"eta is the log of the mean of {outcome}"

    def start(self, y: Floats, weights: Floats, offset: Floats, equations: int) -> Floats:
        return np.log([max(float(weights @ y), 1e-40) / float(weights @ bounded_exp(offset))])

    def response(self, eta: Floats) -> Floats:
        return bounded_exp(eta)

    def response_sql(self, eta: list[Expr]) -> list[Expr]:
        return [sql.bounded_exp(eta[0])]
