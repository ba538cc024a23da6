"""The interface that every model offers to the pipeline."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from subduck.numerics.arrays import Floats, Ints, RowMatrices
from subduck.trees import nodes as sql
from subduck.trees.nodes import Expr, Level
from subduck.trees.steps import Steps

Classes = tuple[Level, ...]

# The traits that hold of one loss only, and the methods by which a subclass would change that loss.
_SHORTCUTS = ("is_linear_in_outcome", "is_linear")
_PARTS_OF_LOSS = (
    *("row_loss", "row_derivatives", "row_information"),
    *("loss", "gradient", "curvature", "information", "derivatives_sql"),
)


@dataclass(frozen=True)
class SqlDerivatives:
    gradient: list[Expr]
    curvature: Callable[[int, int], Expr | None]  # entry (k, m), k <= m; None where it is zero
    nearby_curvature: list[Expr] | None = None
    information: Expr | None = None  # of one equation, where it is not the curvature
    pearson_weight: Expr | None = None  # as `Model.pearson_weights`, where that is not 1


class Model(ABC):
    """A convex loss. Predictors `eta` are (K, n); `y` is (n,) and holds numbers or positions of classes.

    A subclass is a frozen dataclass. It gains further abilities by having their methods: `arrange` for classes;
    `reported_equations`, `channels`, `shown_classes` and `order_sql` for several equations; `settled_margin` for
    MROSS; `sampling_offsets` for the conditional likelihood.
    """

    # Without a likelihood there are no probabilities and no model-based covariance.
    is_likelihood: ClassVar[bool] = True
    # The outcome is one of a few classes, not a number.
    is_categorical: ClassVar[bool] = False
    # Covariances scale with a dispersion, estimated from `pearson_squares`.
    has_dispersion: ClassVar[bool] = False
    # Under the model, an estimate over its standard error has Student's t distribution.
    has_exact_t: ClassVar[bool] = False
    # What exp(coefficient) is called, where it means something.
    ratio_name: ClassVar[str | None] = None
    # Weights are its rows' numbers of trials.
    counts_trials: ClassVar[bool] = False
    # The values that a numeric outcome may take, in words.
    domain: ClassVar[str] = "a finite number"
    # Under separation every Newton step moves some predictor at least this far.
    separated_reach: ClassVar[float] = 0.2
    # Its gradient and information are linear in a numeric outcome, so rows that share their predictors may be
    # replaced by their mean.
    is_linear_in_outcome: ClassVar[bool] = False
    # Its loss is a quadratic in the predictor, so one Newton step is exact.
    is_linear: ClassVar[bool] = False

    def __init_subclass__(cls, **options: object) -> None:
        """Withdraw the shortcuts that a parent declared, if this class changes the loss and does not declare them."""
        super().__init_subclass__(**options)
        for trait in _SHORTCUTS:
            nearest = next(kind for kind in cls.__mro__ if vars(kind).keys() & {trait, *_PARTS_OF_LOSS})
            if trait not in vars(nearest):
                setattr(cls, trait, False)

    @property
    @abstractmethod
    def title(self) -> str: ...

    @abstractmethod
    def convention(self, outcome: str, classes: Classes) -> str:
        """What the linear predictors stand for."""

    @abstractmethod
    def loss(self, eta: Floats, y: Floats) -> Floats:
        """(n,): the negative log-likelihood, up to terms without eta."""

    @abstractmethod
    def gradient(self, eta: Floats, y: Floats) -> Floats:
        """(K, n)"""

    @abstractmethod
    def curvature(self, eta: Floats, y: Floats) -> RowMatrices: ...

    @abstractmethod
    def derivatives_sql(self, eta: list[Expr], y: Expr, steps: Steps) -> SqlDerivatives:
        """`gradient` and `curvature` as SQL. Shared subexpressions may be named in `steps`."""

    @abstractmethod
    def start(self, y: Floats, weights: Floats, offset: Floats, equations: int) -> Floats:
        """(K,): constant predictors to start from."""

    @abstractmethod
    def response(self, eta: Floats) -> Floats:
        """Predictions: (1, n), or (classes, n) for many categories."""

    @abstractmethod
    def response_sql(self, eta: list[Expr]) -> list[Expr]:
        """`response` as self-contained expressions."""

    def information(self, eta: Floats, y: Floats) -> RowMatrices | None:
        """The information behind model-based covariances, where it is not the curvature."""
        return None

    def nearby_curvature(self, eta: Floats, y: Floats) -> Floats | None:
        """(K, n): for a loss with a kink, a stand-in for curvature, on any scale, that credits rows near it."""
        return None

    def pearson_weights(self, eta: Floats) -> Floats | float:
        """What turns the square of a row's gradient into that of its Pearson residual."""
        return 1.0

    def pearson_squares(self, eta: Floats, y: Floats) -> Floats:
        return np.asarray(self.gradient(eta, y)[0] ** 2 * self.pearson_weights(eta))

    def noise(self, gradient: Floats, weights: Floats) -> float:
        """A rough dispersion, to judge convergence by."""
        return float(weights @ gradient[0] ** 2 / weights.sum()) if self.has_dispersion else 1.0

    # The outcome

    @property
    def largest_log_outcome(self) -> float:
        """Return how far from zero the log of the greatest outcome may be, before `rowwise.exp` would cut means off."""
        return math.inf

    def in_domain_sql(self, y: Expr) -> Expr | None:
        """The condition that `domain` describes."""
        return None

    def strata(self, y: Floats) -> Ints:
        """Kinds of outcome that the pilot keeps rows of, and that `margins` tells apart."""
        return y.astype(np.int64) if self.is_categorical else np.zeros(len(y), np.int64)

    def strata_sql(self, y: Expr) -> Expr | None:
        """`strata` of a numeric outcome, if there are several."""
        return None

    def stratum_names(self, classes: Classes) -> list[str]:
        return [repr(label) for label in classes] or ["any value"]

    def margins(self, equations: int) -> list[Floats] | None:
        """Per stratum, M such that a move d of the predictors with M d >= 0 never raises the loss.

        None if the model cannot be separated.
        """
        return None

    def deviance_sql(self, eta: list[Expr], y: Expr) -> Expr | None:
        """A row's deviance; for classes, twice its log loss. None without a likelihood."""
        return None

    def saturated_sql(self, y: Expr, precision: Expr, steps: Steps) -> Expr | None:
        """A numeric outcome's log density if its mean were y, less any part in `Dispersed`. None if it is not known."""
        return None

    def equations(self, classes: Classes) -> int:
        return 1


class Dispersed:
    """The part of a saturated log density that turns on the dispersion. It is a function of the row's log shape."""

    def log_shape_sql(self, y: Expr) -> Expr:
        """At a precision and a dispersion of 1. NULL for a row whose density has no such part."""
        return sql.double(0)

    def saturated_by_shape(self, log_shape: Floats) -> Floats:
        raise NotImplementedError

    def likelihood_dispersion(self, pearson: float, rows: float, parameters: int) -> float:
        return pearson / (rows - parameters)
