"""The methods that apply a fit to data."""

from __future__ import annotations

import os
from collections.abc import Sequence
from typing import Any, overload

import pandas as pd

from subduck.engines import Origin
from subduck.errors import ArgumentError
from subduck.results import evaluation, in_database, prediction
from subduck.results.effects.marginal import marginal_effects
from subduck.results.estimate import Estimate
from subduck.results.log import FitLog
from subduck.results.relativities import relativities
from subduck.sources.stores.storage import StorageOptions
from subduck.trees.nodes import Level

_BINS = 10


class Applying:
    _estimate: Estimate
    _log: FitLog

    def predict(
        self,
        data: Any,
        *,
        con: Any = None,
        where: str | None = None,
        kind: str = "response",
        interval: bool = False,
        alpha: float = 0.05,
        target: str = "population",
        keep: str | Sequence[str] | None = None,
        storage_options: StorageOptions = None,
    ) -> Any:
        """Return a prediction for each row, as a Series in the order of the rows.

        The result is a DataFrame if there is a prediction for each of several classes, or if you pass `interval` or
        `keep`. A row that cannot be predicted, such as one with a missing value, gets NaN and a warning.

        Args:
            data: The rows to predict, in any form that `subduck.fit` takes. A dict, a list of dicts or one row of a
                pandas frame also works.
            con, where, storage_options: As in `subduck.fit`.
            kind: What to predict. `"response"` is the probability, mean or quantile, or the decision value for `DWD`
                and `SquaredHinge`. `"link"` is the linear predictor, and `"class"` is the predicted class. `"rate"` is
                the mean for one unit of exposure, and needs a log link and an offset.
            interval: Whether to return the columns `prediction`, `lower` and `upper`. The limits are a confidence
                interval for the prediction, and not a range for a new outcome. This fetches every row's predictors into
                Python.
            alpha: The significance level. The default of 0.05 gives 95% intervals.
            target: What the uncertainty is about, as in `Fit.cov_params`.
            keep: A column of the data, or a list of columns, to return beside the predictions. Keep a table's id,
                because a database may return its rows in another order next time. Trino requires this argument.
        """
        return prediction.predict(
            self._estimate, Origin(data, con, where, storage_options), kind, interval, alpha, target, keep
        )

    @overload
    def evaluate(self, data: Any, *, by: None = None, **options: Any) -> evaluation.Evaluation: ...

    @overload
    def evaluate(self, data: Any, *, by: str | Sequence[str], **options: Any) -> pd.DataFrame: ...

    def evaluate(  # type: ignore[misc]
        self,
        data: Any,
        *,
        con: Any = None,
        where: str | None = None,
        bins: int | Sequence[float] = _BINS,
        by: str | Sequence[str] | None = None,
        storage_options: StorageOptions = None,
    ) -> evaluation.Evaluation | pd.DataFrame:
        """Measure how well the fit predicts some rows, and return an `Evaluation`.

        The database computes the totals, so the rows do not come to Python. See docs/checking.md.

        Args:
            data: The rows to measure on, with their outcomes, in any form that `Fit.predict` takes.
            con, where, storage_options: As in `subduck.fit`.
            bins: The number of bins in the calibration table, or a list of their edges. It cannot be used with `by`.
            by: A column or expression, or a list of them, that splits the rows into segments. The result is then a
                DataFrame with a row for each segment. It has the measures of accuracy and the actual and expected
                totals, but no calibration table and no likelihood measures.
        """
        origin = Origin(data, con, where, storage_options)
        if by is None:
            return evaluation.evaluate(self._estimate, origin, bins)
        if not isinstance(bins, int) or bins != _BINS:
            raise ArgumentError("With by= there is no calibration table to bin. For a segment's, use where=.")
        return evaluation.evaluate_by(self._estimate, origin, by)

    def marginal_effects(
        self,
        data: Any,
        *,
        variables: str | Sequence[str] | None = None,
        by: str | Sequence[str] | None = None,
        scale: str = "absolute",
        con: Any = None,
        where: str | None = None,
        alpha: float = 0.05,
        target: str = "population",
        storage_options: StorageOptions = None,
    ) -> pd.DataFrame:
        """Return each variable's average effect on the prediction, as a DataFrame with the columns of `Fit.tidy`.

        A number gets its average slope. A factor or a flag gets each level's average difference from the reference
        level. See docs/effects.md.

        Args:
            data: The rows to average over, in any form that `Fit.predict` takes.
            variables: The column, or list of columns, whose effects you want. None takes all the predictors.
            by: A column or expression, or a list of them. The effects are then averaged within each of its values.
            scale: `"absolute"` gives effects in the units of the outcome. `"relative"` gives each effect as a share of
                the mean prediction without the change, which in an experiment is the lift.
            con, where, storage_options: As in `subduck.fit`.
            alpha: The significance level. The default of 0.05 gives 95% intervals.
            target: What the uncertainty is about, as in `Fit.cov_params`.
        """
        return marginal_effects(
            self._estimate,
            Origin(data, con, where, storage_options),
            variables=variables,
            by=by,
            scale=scale,
            cov_type=self._log.cov_type,
            alpha=alpha,
            target=target,
        )

    def relativities(
        self,
        data: Any,
        *,
        con: Any = None,
        where: str | None = None,
        alpha: float = 0.05,
        target: str = "population",
        storage_options: StorageOptions = None,
    ) -> pd.DataFrame:
        """Return a rating table, which is a DataFrame of the multiplier for each level of each factor.

        The columns are `factor`, `level`, `multiplier`, its interval from `lower` to `upper`, and `exposure`. Base
        levels have the multiplier 1. The multiplier of a number applies once for each of its units. See
        docs/checking.md.

        Args:
            data: The rows in which to total each level's exposure, in any form that `Fit.predict` takes.
            con, where, storage_options: As in `subduck.fit`.
            alpha: The significance level. The default of 0.05 gives 95% intervals.
            target: What the uncertainty is about, as in `Fit.cov_params`.
        """
        return relativities(self._estimate, Origin(data, con, where, storage_options), alpha, target)

    def to_sql(self, dialect: str = "duckdb", kind: str = "response") -> str | dict[Level, str]:
        """Return the prediction as a SQL expression of the table's columns.

        For a model of several equations, the result is a dict with an expression for each class. See docs/sql-first.md.

        Args:
            dialect: The SQL to write: `"duckdb"`, `"postgres"`, `"clickhouse"`, `"spark"`, `"trino"`, `"bigquery"`,
                `"snowflake"`, `"redshift"` or `"databricks"`. It need not be that of the engine that made the fit.
            kind: What to predict: `"response"`, `"link"` or `"rate"`, as in `Fit.predict`.
        """
        return in_database.to_sql(self._estimate, dialect, kind)

    def to_select_list(self, dialect: str = "duckdb", kind: str = "response") -> str:
        """Return the predictions as named SQL columns, ready to follow SELECT.

        The column is named `prediction`, or `prediction_<class>` if there is a column for each class.

        Args:
            dialect, kind: As in `Fit.to_sql`.
        """
        return in_database.to_select_list(self._estimate, dialect, kind)

    def to_query(
        self, table: str, dialect: str = "duckdb", kind: str = "response", *, effects: str | None = None
    ) -> str:
        """Return a whole SELECT that gives all the columns of a table and its rows' predictions.

        Args:
            table: The name of the table to score, or a SELECT.
            dialect, kind: As in `Fit.to_sql`.
            effects: The name of a table that `Fit.write_effects` wrote. The query then joins the fixed effects instead
                of listing them, which a factor of over 2,000 levels needs.
        """
        return in_database.to_query(self._estimate, table, dialect, kind, effects)

    def to_macro(self, name: str, kind: str = "response") -> str:
        """Return a DuckDB CREATE MACRO statement for the prediction, whose parameters are the formula's columns.

        Args:
            name: The name to give the macro.
            kind: As in `Fit.to_sql`.
        """
        return in_database.to_macro(self._estimate, name, kind)

    def write_predictions(
        self,
        data: Any,
        into: str | os.PathLike[str],
        *,
        con: Any = None,
        where: str | None = None,
        overwrite: bool = False,
        storage_options: StorageOptions = None,
    ) -> None:
        """Have the database write the data's columns and their predictions to a table or a Parquet file.

        The new column is `prediction`, on the scale of the outcome. With several classes, each class has a column such
        as `prediction_web`.

        Args:
            data: The rows to predict, as in `Fit.predict`.
            into: The name of a table, or the path or URL of a `.parquet` file.
            con, where, storage_options: As in `subduck.fit`.
            overwrite: Whether to replace the table or file if it exists.
        """
        in_database.write_predictions(self._estimate, Origin(data, con, where, storage_options), into, overwrite)
