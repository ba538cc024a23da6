"""A scikit-learn classifier."""

from __future__ import annotations

import warnings
from typing import Any

import numpy as np
import pandas as pd

from subduck import api, methods, models
from subduck.errors import ArgumentError, ConvergenceError, SeparationError, import_extra
from subduck.numerics.arrays import Floats

import_extra("sklearn", "sklearn")

from sklearn.base import BaseEstimator, ClassifierMixin  # noqa: E402
from sklearn.exceptions import ConvergenceWarning  # noqa: E402
from sklearn.utils.metaestimators import available_if  # noqa: E402
from sklearn.utils.multiclass import check_classification_targets  # noqa: E402
from sklearn.utils.validation import check_is_fitted, validate_data  # noqa: E402

# Under separation, each row gives this share of its weight to each of the other classes.
_SMOOTHING = 1e-6


def _frame(x: Floats) -> pd.DataFrame:
    return pd.DataFrame(x, columns=[f"x{at}" for at in range(x.shape[1])], copy=False)


def _gives_probabilities(classifier: SubduckClassifier) -> bool:
    return classifier.model is None or models.resolve_model(classifier.model).is_likelihood


class SubduckClassifier(ClassifierMixin, BaseEstimator):  # type: ignore[misc]
    """A scikit-learn classifier that fits an array of numbers with `subduck.fit`, without a penalty.

    It needs the extra `sklearn`, and takes no sparse input. It passes scikit-learn's `check_estimator`.

    A classifier must predict even if its classes are perfectly separated. So where `subduck.fit` would raise an error,
    it warns and fits slightly smoothed labels, whose coefficients are finite.

    Args:
        model: A model of classes, as in `subduck.fit`. None is logistic regression for two classes and softmax for
            more.
        method, size, pilot_size, tolerance: As in `subduck.fit`.
        fit_intercept: Whether the model has an intercept.
        random_state: The whole number that `subduck.fit` takes as `seed`.

    Attributes:
        classes_: The distinct labels, in sorted order.
        coef_: The coefficients, with a row for each equation and a column for each feature.
        intercept_: The intercept of each equation.
        result_: The underlying `Fit`. Its columns are named x0, x1 and so on, and its classes are positions in
            `classes_`.

    Example:
        from sklearn.datasets import make_classification
        from sklearn.model_selection import cross_val_score
        from sklearn.pipeline import make_pipeline
        from sklearn.preprocessing import StandardScaler

        from subduck.sklearn import SubduckClassifier

        X, y = make_classification(50_000, n_redundant=0, random_state=0)
        print(cross_val_score(make_pipeline(StandardScaler(), SubduckClassifier()), X, y, cv=3))
    """

    def __init__(
        self,
        model: str | models.Model | None = None,
        method: str | methods.Method = "corrected",
        *,
        size: int | None = None,
        pilot_size: int | None = None,
        tolerance: float | None = 0.3,
        fit_intercept: bool = True,
        random_state: int = 0,
    ) -> None:
        self.model = model
        self.method = method
        self.size = size
        self.pilot_size = pilot_size
        self.tolerance = tolerance
        self.fit_intercept = fit_intercept
        self.random_state = random_state

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.classifier_tags.multi_class = not models.resolve_model(self.model or "softmax").is_binary
        return tags

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> SubduckClassifier:
        """Fit the classifier to labelled rows, and return the classifier.

        Args:
            X: The features, as an array or frame of numbers with a row for each observation.
            y: The label of each row.
            sample_weight: A weight for each row. Whole numbers are frequency weights. If any weight is a fraction, all
                are taken as precision weights.
        """
        x, y = validate_data(self, X, y, dtype=np.float64)
        check_classification_targets(y)
        weights = np.ones(len(x)) if sample_weight is None else np.asarray(sample_weight, float)
        if weights.shape != (len(x),) or not np.isfinite(weights).all() or weights.min() < 0 or not weights.any():
            raise ArgumentError("sample_weight must hold one finite weight per row, none negative and not all zero.")
        if not weights.all():
            has_weight = weights > 0
            x = x[has_weight]
            y = y[has_weight]
            weights = weights[has_weight]
        self.classes_, codes = np.unique(y, return_inverse=True)
        count = len(self.classes_)
        if count < 2:
            raise ArgumentError(f"y has one class, {self.classes_[0]!r}, and a classifier needs two or more.")
        model = models.resolve_model(self.model or ("logistic" if count == 2 else "softmax"))
        if not model.is_categorical:
            raise ArgumentError(f"{model.title} is not a classifier. Use subduck.fit for it.")
        if count > 2 and model.is_binary:
            raise ArgumentError(f"Only binary classification is supported by {model.title}. Use model='softmax'.")
        table = _frame(x).assign(y=codes, w=weights)
        formula = "y ~ ." if self.fit_intercept else "y ~ 0 + ."
        options: dict[str, Any] = {
            "model": model,
            "method": self.method,
            "size": self.size,
            "pilot_size": self.pilot_size,
            "tolerance": self.tolerance,
            "seed": self.random_state,
            "weights": "w",
            "weight_type": "precision" if (weights % 1).any() else "frequency",
        }
        try:
            self.result_ = api.fit(formula, table, **options)
        except (SeparationError, ConvergenceError) as error:
            warnings.warn(f"{error} Fitting smoothed labels instead.", ConvergenceWarning, stacklevel=2)
            others = (table.assign(y=(codes + shift) % count, w=_SMOOTHING * weights) for shift in range(1, count))
            options["weight_type"] = "precision"
            self.result_ = api.fit(formula, pd.concat([table, *others], ignore_index=True), **options)
        self._set_coefficients()
        return self

    def _set_coefficients(self) -> None:
        """Set `coef_` and `intercept_` from the fit.

        They have one row for each equation of `result_`, and for softmax a row of zeros for its reference class.
        """
        # The prediction at the origin is the intercept, and that at each unit vector adds one coefficient.
        at_corners = _frame(np.eye(self.n_features_in_ + 1, self.n_features_in_, -1))
        eta = pd.DataFrame(self.result_.predict(at_corners, kind="link"))
        if isinstance(self.result_.model, models.Softmax):
            eta = eta.reindex(columns=range(len(self.classes_)), fill_value=0.0)
        self.intercept_ = eta.to_numpy()[0]
        self.coef_ = (eta.to_numpy()[1:] - self.intercept_).T

    def _predicted(self, X: Any, kind: str) -> Any:
        check_is_fitted(self)
        rows = _frame(validate_data(self, X, dtype=np.float64, reset=False))
        return self.result_.predict(rows, kind=kind).to_numpy(copy=True)

    def predict(self, X: Any) -> Any:
        """Return the predicted label of each row, as an array.

        Args:
            X: The features, with the columns that the classifier was fitted to.
        """
        codes = self._predicted(X, "class")
        return self.classes_[codes.astype(int)]

    @available_if(_gives_probabilities)  # type: ignore[untyped-decorator]
    def predict_proba(self, X: Any) -> Floats:
        """Return each row's probability of each class, as an array with its columns in the order of `classes_`.

        A classifier whose model is `DWD` or `SquaredHinge` does not have this method.

        Args:
            X: The features, with the columns that the classifier was fitted to.
        """
        shares = self._predicted(X, "response")
        if shares.ndim == 1:
            shares = np.column_stack([1 - shares, shares])
        ordered: Floats = shares[:, np.argsort(self.result_.classes)]
        return ordered

    def decision_function(self, X: Any) -> Floats:
        """Return the scores by which the rows are classified, as an array.

        For two classes, the score is positive where `classes_[1]` is predicted. For more classes, the scores are the
        logs of the classes' probabilities.

        Args:
            X: The features, with the columns that the classifier was fitted to.
        """
        check_is_fitted(self)
        if self.result_.model.is_binary:
            eta: Floats = self._predicted(X, "link") - self.result_.model.even_predictor
            return eta if self.result_.classes[1] == 1 else -eta
        logs: Floats = np.log(np.maximum(self.predict_proba(X), 1e-300))
        return logs[:, 1] - logs[:, 0] if len(self.classes_) == 2 else logs
