"""The interface that every model offers to the rest of the library."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from subduck.formula.design import Channel
from subduck.formula.record import Formula, Term
from subduck.numerics.arrays import Floats, Ints, RowMatrices
from subduck.trees import nodes as sql
from subduck.trees.nodes import Expr, Level
from subduck.trees.steps import Steps

Classes = tuple[Level, ...]

# The traits that hold of one loss only, and the methods by which a subclass would change that loss.
_SHORTCUTS = ("is_linear_in_outcome", "is_linear", "has_unit_curvature")
_PARTS_OF_LOSS = (
    "row_loss", "row_derivatives", "row_information",
    "loss", "gradient", "curvature", "information", "derivatives_sql",
)  # fmt: skip


@dataclass(frozen=True)
class SqlDerivatives:
    gradient: list[Expr]
    curvature: Callable[[int, int], Expr | None]  # entry (k, m), k <= m; None where it is zero
    nearby_curvature: list[Expr] | None = None
    information: Expr | None = None  # of one equation, where it is not the curvature
    pearson_weight: Expr | None = None  # as `Model.pearson_weights`, where that is not 1


class Model(ABC):
    """A convex loss. Predictors `eta` are (K, n); `y` is (n,) and holds numbers or positions of classes.

    A subclass is a frozen dataclass. It declares what it can do by the traits below, and by writing the methods that
    return None here. Other code asks these, and never the model's class.
    """

    # Without a likelihood there are no probabilities and no model-based covariance.
    is_likelihood: ClassVar[bool] = True
    # The outcome is one of a few classes, not a number.
    is_categorical: ClassVar[bool] = False
    # It has exactly two classes.
    is_binary: ClassVar[bool] = False
    # Of those, the event is predicted above this predictor.
    even_predictor: ClassVar[float] = 0.0
    # It has several predictors, labelled by class. Writing `reported_equations` declares this.
    has_equations: ClassVar[bool] = False
    # The predictor is the log of the mean, so an offset is the log of an exposure.
    has_log_link: ClassVar[bool] = False
    # The response is held at its value here, so that it cannot overflow.
    largest_predictor: ClassVar[float] = np.inf
    # It is a logit of events among trials, whose slopes are biased beside absorbed levels with few trials.
    is_logit: ClassVar[bool] = False
    # Beyond some margin its gradient is exactly zero.
    turns_flat: ClassVar[bool] = False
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
    # That quadratic has the curvature 1 in every row.
    has_unit_curvature: ClassVar[bool] = False

    def __init_subclass__(cls, **options: object) -> None:
        """Withdraw the shortcuts that a parent declared, if this class changes the loss and does not declare them."""
        super().__init_subclass__(**options)
        for trait in _SHORTCUTS:
            nearest = next(kind for kind in cls.__mro__ if vars(kind).keys() & {trait, *_PARTS_OF_LOSS})
            if trait not in vars(nearest):
                setattr(cls, trait, False)
        if "has_equations" not in vars(cls):
            cls.has_equations = cls.reported_equations is not Model.reported_equations

    @property
    @abstractmethod
    def title(self) -> str: ...

    @abstractmethod
    def convention(self, outcome: str, classes: Classes) -> str:
        """Return a sentence that says what the linear predictors stand for."""

    @abstractmethod
    def loss(self, eta: Floats, y: Floats) -> Floats:
        """Return each row's negative log-likelihood, (n,), up to terms without eta."""

    @abstractmethod
    def gradient(self, eta: Floats, y: Floats) -> Floats:
        """Return the (K, n) derivatives of each row's loss with respect to its predictors."""

    @abstractmethod
    def curvature(self, eta: Floats, y: Floats) -> RowMatrices: ...

    @abstractmethod
    def derivatives_sql(self, eta: list[Expr], y: Expr, steps: Steps) -> SqlDerivatives:
        """Return `gradient` and `curvature` as SQL. Shared subexpressions may be named in `steps`."""

    @abstractmethod
    def start(self, y: Floats, weights: Floats, offset: Floats, equations: int) -> Floats:
        """Return the (K,) constant predictors to start from."""

    @abstractmethod
    def response(self, eta: Floats) -> Floats:
        """Return the predictions, which are (1, n), or (classes, n) for many categories."""

    @abstractmethod
    def response_sql(self, eta: list[Expr]) -> list[Expr]:
        """Return `response` as self-contained SQL expressions."""

    def information(self, eta: Floats, y: Floats) -> RowMatrices | None:
        """Return the information behind model-based covariances, or None where it is the curvature."""
        return None

    def has_information(self, equations: int) -> bool:
        """Return whether model-based covariances rest on `information`."""
        return self.information(np.zeros((equations, 1)), np.ones(1)) is not None

    @property
    def has_information_sql(self) -> bool:
        """Return whether `derivatives_sql` also gives `information`."""
        return False

    @property
    def has_kink(self) -> bool:
        """Return whether the curvature jumps, so that the model has a `nearby_curvature`."""
        return self.nearby_curvature(np.zeros((1, 1)), np.ones(1)) is not None

    def nearby_curvature(self, eta: Floats, y: Floats) -> Floats | None:
        """Return a (K, n) stand-in for the curvature that credits rows near a kink, or None without a kink.

        It may be on any scale.
        """
        return None

    def pearson_weights(self, eta: Floats) -> Floats | float:
        """Return the factor that turns the square of a row's gradient into that of its Pearson residual."""
        return 1.0

    def pearson_squares(self, eta: Floats, y: Floats) -> Floats:
        return np.asarray(self.gradient(eta, y)[0] ** 2 * self.pearson_weights(eta))

    def noise(self, gradient: Floats, weights: Floats) -> float:
        """Return a rough dispersion, to judge convergence by."""
        return float(weights @ gradient[0] ** 2 / weights.sum()) if self.has_dispersion else 1.0

    # Absorbed factors

    @property
    def absorbs_factors(self) -> bool:
        """Return whether the model is a likelihood of one equation that has `loss_sql` and `level_shifts`."""
        return False

    def loss_sql(self, eta: list[Expr], y: Expr) -> Expr:
        raise NotImplementedError(f"{type(self).__name__} has no loss in SQL.")

    def level_shifts(self, steps_back: Floats) -> Floats:
        """Return how far to move groups of rows whose gradient over their curvature is `steps_back`."""
        raise NotImplementedError(f"{type(self).__name__} cannot absorb a factor.")

    # The papers' methods

    def settled_margin(self) -> float | None:
        """Return the margin beyond which MROSS may replace rows of two classes by their centroid."""
        return None

    def sampling_offsets(self, log_rates: Floats) -> Floats | None:
        """Return the (K, n) offsets under which a sample drawn at these (classes, n) rates follows the same model."""
        return None

    @property
    def has_conditional_likelihood(self) -> bool:
        return self.sampling_offsets(np.zeros((2, 1))) is not None

    # The outcome

    @property
    def fitted_quantile(self) -> float | None:
        """Return the quantile of the outcome that the predictor is, if the loss is that of quantile regression."""
        return None

    @property
    def largest_log_outcome(self) -> float:
        """Return how far from zero the log of the greatest outcome may be, before `rowwise.exp` would cut means off."""
        return math.inf

    def in_domain_sql(self, y: Expr) -> Expr | None:
        """Return the condition on the outcome that `domain` describes, if there is one."""
        return None

    def strata(self, y: Floats) -> Ints:
        """Return each row's stratum: a kind of outcome that the pilot keeps rows of and `margins` tells apart."""
        return y.astype(np.int64) if self.is_categorical else np.zeros(len(y), np.int64)

    def strata_sql(self, y: Expr) -> Expr | None:
        """Return the `strata` of a numeric outcome as SQL, or None if there is only one."""
        return None

    def stratum_names(self, classes: Classes) -> list[str]:
        return [repr(label) for label in classes] or ["any value"]

    def margins(self, equations: int) -> list[Floats] | None:
        """Return, for each stratum, M such that a move d of the predictors with M d >= 0 never raises the loss.

        The result is None if the model cannot be separated.
        """
        return None

    def deviance_sql(self, eta: list[Expr], y: Expr) -> Expr | None:
        """Return a row's deviance, or None without a likelihood. For classes it is twice the log loss."""
        return None

    def saturated_sql(self, y: Expr, precision: Expr, steps: Steps) -> Expr | None:
        """Return a numeric outcome's log density if its mean were y, or None if that is not known.

        Any part that is in `Dispersed` is left out.
        """
        return None

    @property
    def dispersed_density(self) -> Dispersed | None:
        """Return the part of the density that depends on the dispersion. Inheriting `Dispersed` declares one."""
        return self if isinstance(self, Dispersed) else None

    @property
    def overdispersion(self) -> Overdispersed | None:
        """Return the part of a model of counts that has an alpha. Inheriting `Overdispersed` declares one."""
        return self if isinstance(self, Overdispersed) else None

    @property
    def has_unknown_alpha(self) -> bool:
        return self.overdispersion is not None and self.overdispersion.alpha is None

    # Classes and equations

    @property
    def refuses_shares(self) -> bool:
        """Return whether two fractions are likelier to be shares, given by mistake, than the names of its classes."""
        return False

    def arrange(self, outcome: str, levels: Classes, ordered: bool) -> Classes:
        """Return the classes in the order that the loss numbers them, from their natural order."""
        return levels

    def shown_classes(self, classes: Classes, natural: Classes) -> Classes:
        """Return the classes in the order that predictions show them."""
        return classes

    def equations(self, classes: Classes) -> int:
        return 1

    def channels(self, formula: Formula, classes: Classes) -> Callable[[Term], tuple[Channel, ...]]:
        """Return a function that gives, for each term, the sets of equations that share one coefficient."""
        separate = tuple((k,) for k in range(self.equations(classes)))
        return lambda term: separate

    def reported_equations(self, classes: Classes) -> tuple[Sequence[Level], Floats]:
        """Return the labels of the equations that are shown, and their (shown, K) map from those that are fitted."""
        return ["prediction"], np.eye(1)

    def order_sql(self, eta: list[Expr]) -> Expr | None:
        """Return a condition that must hold for the predictions to be probabilities."""
        return None


class Overdispersed:
    """Counts with the variance mean + alpha * mean². Where alpha is None, the fit estimates it."""

    alpha: float | None

    def with_alpha(self, alpha: float) -> Model:
        raise NotImplementedError

    def row_alpha_score(self, eta: Any, y: Any) -> Any:
        """Return the derivative of a row's log-likelihood by log alpha, with the functions of `rowwise`."""
        raise NotImplementedError


class Dispersed:
    """The part of a saturated log density that depends on the dispersion, as a function of the row's log shape."""

    def log_shape_sql(self, y: Expr) -> Expr:
        """Return a row's log shape at a precision and a dispersion of 1.

        It is NULL for a row whose density has no part that depends on the dispersion.
        """
        return sql.double(0)

    def saturated_by_shape(self, log_shape: Floats) -> Floats:
        raise NotImplementedError

    def likelihood_dispersion(self, pearson: float, rows: float, parameters: int) -> float:
        return pearson / (rows - parameters)
