"""The methods that plot a fit. Each draws on `ax` if that is given, and returns the figure."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import pandas as pd

from subduck.arguments import require_count
from subduck.engines import Origin
from subduck.errors import ArgumentError
from subduck.formula.rows import Rows
from subduck.results.effects.curves import effect_curve
from subduck.results.estimate import Estimate
from subduck.results.evaluation import evaluate
from subduck.results.log import FitLog
from subduck.results.plots import checks, coefficients, curves, sample
from subduck.results.plots.style import check_axes
from subduck.results.ranking import is_of_events
from subduck.results.residuals import residuals_along
from subduck.sources.stores.storage import StorageOptions

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


class Plotting:
    _estimate: Estimate
    _log: FitLog

    def _sample_rows(self) -> Rows:
        raise NotImplementedError

    def plot_coefficients(
        self,
        alpha: float = 0.05,
        *,
        intercept: bool = False,
        keep: str | Sequence[str] | None = None,
        ax: Axes | None = None,
    ) -> Figure:
        """Plot the coefficients and their intervals, and return the figure.

        The part of each interval that is due to subsampling is marked.

        Args:
            alpha: The significance level. The default of 0.05 gives 95% intervals.
            intercept: Whether to show the intercept.
            keep: A part of a name or a regular expression, or a list of them. Only the terms that match are shown.
            ax: The matplotlib axes to draw on. None makes a new figure.
        """
        return coefficients.intervals(self._estimate, alpha, intercept=intercept, keep=keep, ax=ax)

    def plot_event_study(self, term: str | None = None, *, alpha: float = 0.05, ax: Axes | None = None) -> Figure:
        """Plot a factor's coefficients along its levels, with the reference level at zero, and return the figure.

        Args:
            term: The name of the factor or of its term. You can leave it out if the formula has a single `i()` term.
            alpha: The significance level. The default of 0.05 gives 95% intervals.
            ax: The matplotlib axes to draw on. None makes a new figure.
        """
        return coefficients.event_study(self._estimate, term, alpha, ax)

    def plot_effect(
        self,
        variable: str,
        data: Any,
        *,
        by: str | None = None,
        kind: str = "response",
        con: Any = None,
        where: str | None = None,
        alpha: float = 0.05,
        storage_options: StorageOptions = None,
        ax: Axes | None = None,
    ) -> Figure:
        """Plot the average prediction along one column, with a confidence band, and return the figure.

        Each point is the average prediction if every row had that value of the column. See docs/effects.md.

        Args:
            variable: The name of the column to vary.
            data: The rows to average over, in any form that `Fit.predict` takes.
            by: The name of another column. The plot then has a curve for each of its levels or quartiles.
            kind: `"response"` plots the prediction, and `"rate"` the prediction for one unit of exposure.
            con, where, storage_options: As in `subduck.fit`.
            alpha: The significance level. The default of 0.05 gives 95% intervals.
            ax: The matplotlib axes to draw on. None makes a new figure.
        """
        check_axes(ax)
        curve = effect_curve(self._estimate, Origin(data, con, where, storage_options), variable, by, alpha, kind)
        return curves.effect(self._estimate, curve, 100 - 100 * alpha, ax)

    def plot_sample(self, *, ax: Axes | None = None) -> Figure:
        """Plot each sampled row's chance of being drawn against its linear predictor, and return the figure.

        Under `MROSS` the plot also shows the centroids.

        Args:
            ax: The matplotlib axes to draw on. None makes a new figure.
        """
        return sample.sample(self._estimate, self._log, self._sample_rows(), ax)

    def _calibration(self, origin: Origin, bins: object, ax: object) -> pd.DataFrame:
        check_axes(ax)
        self._estimate.refuse_if_quantile("plot_lift")
        model = self._estimate.model
        if model.is_categorical and not model.is_likelihood:
            raise ArgumentError(f"Calibration needs class probabilities, which {model.title} does not give.")
        table = evaluate(self._estimate, origin, bins, with_likelihood=False).calibration
        assert table is not None
        return table

    def plot_calibration(
        self,
        data: Any,
        *,
        con: Any = None,
        where: str | None = None,
        bins: int | Sequence[float] = 10,
        storage_options: StorageOptions = None,
        ax: Axes | None = None,
    ) -> Figure:
        """Plot the observed share of events against the predicted probability, and return the figure.

        Args:
            data: The rows to check, with their outcomes, in any form that `Fit.predict` takes.
            con, where, storage_options: As in `subduck.fit`.
            bins: The number of bins, each of about equal weight, or a list of their edges.
            ax: The matplotlib axes to draw on. None makes a new figure.
        """
        self._estimate.refuse_if_quantile("plot_calibration")
        if not is_of_events(self._estimate):
            title = self._estimate.model.title
            raise ArgumentError(f"Calibration needs class probabilities, which {title} does not give. Use plot_lift.")
        table = self._calibration(Origin(data, con, where, storage_options), bins, ax)
        return checks.calibration(self._estimate, table, ax)

    def plot_lift(
        self,
        data: Any,
        *,
        con: Any = None,
        where: str | None = None,
        bins: int | Sequence[float] = 10,
        storage_options: StorageOptions = None,
        ax: Axes | None = None,
    ) -> Figure:
        """Plot the actual and the predicted rate in bins of rising prediction, and return the figure.

        Args:
            data: The rows to check, with their outcomes, in any form that `Fit.predict` takes.
            con, where, storage_options: As in `subduck.fit`.
            bins: The number of bins, each of about equal exposure, or a list of their edges.
            ax: The matplotlib axes to draw on. None makes a new figure.
        """
        table = self._calibration(Origin(data, con, where, storage_options), bins, ax)
        return checks.lift(self._estimate, table, ax)

    def plot_residuals(
        self,
        variable: str,
        data: Any,
        *,
        con: Any = None,
        where: str | None = None,
        bins: int = 20,
        storage_options: StorageOptions = None,
        ax: Axes | None = None,
    ) -> Figure:
        """Plot the mean of the outcome less the prediction along any column, and return the figure.

        Args:
            variable: A column or expression of the data, which need not be in the formula.
            data: The rows to check, with their outcomes, in any form that `Fit.predict` takes.
            con, where, storage_options: As in `subduck.fit`.
            bins: The number of bins of equal exposure for a number or a time. A factor gets a point for each level.
            ax: The matplotlib axes to draw on. None makes a new figure.
        """
        check_axes(ax)
        origin = Origin(data, con, where, storage_options)
        found = residuals_along(self._estimate, origin, variable, require_count("bins", bins))
        return checks.residuals(self._estimate, found, ax)
