"""Softmax regression."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np

from subduck.arguments import require_choice
from subduck.errors import ArgumentError, DataError, listing
from subduck.models.base import Classes
from subduck.models.categorical import CategoricalModel
from subduck.models.links import LINKS, Link
from subduck.numerics.arrays import Floats
from subduck.trees.nodes import Level


@dataclass(frozen=True)
class Softmax(CategoricalModel):
    """Multinomial logistic regression for classes that have no order.

    Each class has a linear predictor, and its probability is proportional to the exponential of that predictor.

    Args:
        constraint: How the coefficients are identified. Under `"baseline"` the reference class has coefficients of
            zero. Under `"sum"` each term's coefficients add to zero over the classes.
        reference: The reference class under `"baseline"`. None takes the first class.
    """

    constraint: Literal["baseline", "sum"] = "baseline"
    reference: Level | None = None

    def __post_init__(self) -> None:
        require_choice("constraint", self.constraint, ("baseline", "sum"))
        if self.constraint == "sum" and self.reference is not None:
            raise ArgumentError("Softmax(constraint='sum') has no reference class. Drop reference, or use 'baseline'.")

    @property
    def title(self) -> str:
        return "softmax regression"

    @property
    def _link(self) -> Link:
        return LINKS["baseline"]

    def convention(self, outcome: str, classes: Classes) -> str:
        if self.constraint == "sum":
            return f"P({outcome} = j) is proportional to exp(eta_j), and the eta_j add to zero"
        return super().convention(outcome, classes)

    def arrange(self, outcome: str, levels: Classes, ordered: bool) -> Classes:
        # The link's baseline is its last class.
        if self.constraint == "sum":
            return levels
        if self.reference is not None and self.reference not in levels:
            raise DataError(
                f"reference={self.reference!r} is not a value of {outcome}. Choose one of {listing(levels)}."
            )
        at = 0 if self.reference is None else levels.index(self.reference)
        return (*levels[:at], *levels[at + 1 :], levels[at])

    def shown_classes(self, classes: Classes, natural: Classes) -> Classes:
        return natural

    def reported_equations(self, classes: Classes) -> tuple[Sequence[Level], Floats]:
        if self.constraint == "baseline":
            return super().reported_equations(classes)
        return classes, np.eye(len(classes), len(classes) - 1) - 1 / len(classes)
