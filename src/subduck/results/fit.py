"""The result of a fit."""

from __future__ import annotations

import os
from collections.abc import Sequence
from typing import Any, NoReturn, Protocol

import numpy as np
import pandas as pd

from subduck.arguments import require_choice
from subduck.caching import cached_property
from subduck.engines import Origin, Statement
from subduck.errors import ArgumentError, StorageError
from subduck.formula.rows import Rows
from subduck.methods import Method
from subduck.models import Model
from subduck.results import in_database, inference
from subduck.results.applying import as_frame
from subduck.results.contrast import contrast
from subduck.results.effects_table import lent_effects
from subduck.results.estimate import Estimate
from subduck.results.fit_applying import Applying
from subduck.results.fit_plotting import Plotting
from subduck.results.fit_table import FitTable, writing_to
from subduck.results.fixed_effects import effects_of, require_absorbed
from subduck.results.log import FitLog, Route
from subduck.results.maketables import TableHooks, introduce_hooks
from subduck.results.sample import sample_frame
from subduck.results.saved import files
from subduck.results.saved.choices import write_model
from subduck.results.saved.design import DESIGN, ROWS
from subduck.results.saved.fit import ESTIMATE, LOG
from subduck.results.summary import Summary
from subduck.sources.stores.storage import StorageOptions
from subduck.trees.nodes import Level

# These map statsmodels' names to the measures that `evaluate` gives.
_EVALUATED = {
    "aic": "aic", "bic": "bic", "llf": "log_likelihood", "log_likelihood": "log_likelihood", "rsquared": "r2",
    "prsquared": "r2", "r2": "r2", "deviance": "deviance",
}  # fmt: skip


class UpdateState(Protocol):
    """What an updatable fit keeps of its rows."""

    def updated(self, fit: Fit, origin: Origin, *, check: bool, progress: bool | None) -> Fit: ...

    def content(self) -> dict[str, Any]: ...


class Fit(Applying, Plotting, TableHooks):
    """A fitted regression, with its coefficients and the methods that test, apply and save it.

    `subduck.fit` and `subduck.load` return one, so you never call this class yourself. Measures such as the AIC and R²
    need a pass over the rows, and so they come from `Fit.evaluate`.
    """

    def __init__(self, estimate: Estimate, log: FitLog, rows: Rows | None, state: UpdateState | None = None) -> None:
        self._estimate = estimate
        self._log = log
        self._rows = rows
        self._state = state
        introduce_hooks()

    def __repr__(self) -> str:
        return f"<subduck.Fit {self.formula!r}: {self.model.title}, {self.nobs:,} rows, gap {self.gap:.2g}>"

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()

    def __getattr__(self, name: str) -> NoReturn:
        if name in _EVALUATED:
            raise AttributeError(f"{name} takes a pass over the rows. Use fit.evaluate(data).{_EVALUATED[name]}.")
        raise AttributeError(f"'Fit' object has no attribute {name!r}", name=name, obj=self)

    # What was fitted

    @property
    def formula(self) -> str:
        """The formula that was fitted, as text."""
        return self._estimate.design.formula.text

    @property
    def endog_names(self) -> str:
        """The name of the outcome, under the attribute that statsmodels uses for it."""
        return self._estimate.design.formula.outcome.name

    @property
    def model(self) -> Model:
        """The model that was fitted, as an object such as `Logistic()`."""
        return self._estimate.model

    @property
    def method(self) -> Method:
        """The sampling method that was used, as an object such as `Corrected()`."""
        return self._log.method

    @property
    def cov_type(self) -> str:
        """The kind of standard errors: `"model"`, `"robust"`, `"HC0"`, `"HC1"` or `"cluster"`."""
        return self._log.cov_type

    @property
    def classes(self) -> list[Level]:
        """The classes of the outcome as a list, which is empty for a model of counts or amounts.

        Of two classes, the event comes last. More classes are in the order of the columns of `Fit.predict`.
        """
        return [self._estimate.design.classes[at] for at in self._estimate.shown_order]

    @property
    def transforms(self) -> dict[str, str]:
        """A dict of the terms that learnt something from the data, such as a spline's knots or a scaling.

        Each key is a term as you wrote it, and its value is the same term with the learnt values written out.
        """
        return self._estimate.design.formula.learnt

    # Inference

    @property
    def params(self) -> pd.Series[float]:
        """The estimated coefficients, as a Series by term.

        For a model of several equations, the index is `(equation, term)`. The equation is a class of the outcome, or
        `"shared"` for a coefficient that the equations have in common.
        """
        # maketables asks for this first, however late it is imported.
        introduce_hooks()
        return pd.Series(self._estimate.reported, self._estimate.labels)

    @property
    def bse(self) -> pd.Series[float]:
        """The standard errors of the coefficients, as a Series like `Fit.params`."""
        return self.tidy()["Std. Error"].rename(None)

    @property
    def tvalues(self) -> pd.Series[float]:
        """Each coefficient divided by its standard error, as a Series like `Fit.params`."""
        return self.tidy()["z value"].rename(None)

    @property
    def df_resid(self) -> float | None:
        """The residual degrees of freedom: the number of observations less the number of estimated parameters.

        A coefficient that a ridge has shrunk counts in full, so under a ridge this is a lower bound, and it is None if
        there are no more observations than parameters. It is also None for a fit with frequency weights that was saved
        by version 0.1.0.
        """
        estimate = self._estimate
        if estimate.observations is None and estimate.design.formula.weights is None:
            return self.nobs - estimate.rank
        return estimate.residual_degrees

    @property
    def pvalues(self) -> pd.Series[float]:
        """The two-sided p-values of the coefficients, as a Series like `Fit.params`."""
        return self.tidy()["Pr(>|z|)"].rename(None)

    @property
    def dispersion(self) -> float:
        """Pearson's estimate of the dispersion for `Gaussian`, `Gamma` and `Tweedie`, and 1 for other models."""
        return self._estimate.dispersion

    @property
    def gap(self) -> float:
        """The estimated distance of the coefficients from the fit to all rows, in that fit's standard errors.

        It is a root mean square over the coefficients. See docs/how-it-works.md.
        """
        return self._estimate.gap

    @property
    def bse_noise(self) -> float | None:
        """The largest sampling noise of any standard error, as a share of that standard error.

        A value of 0.01 means that the standard errors are typically within 1% of those from all rows. It is None for a
        fit that was saved by version 0.1.0.
        """
        return self._estimate.error_noise

    def fixef(self, factor: str | None = None) -> pd.Series[float]:
        """Return the fixed effects of a factor after the formula's `|`, as a Series by level.

        Args:
            factor: The name of the factor. None takes the factor with the most levels. See docs/panels.md.
        """
        return effects_of(self._estimate.design.formula, self._estimate.fixed_effects, factor)

    def cov_params(self, target: str = "population") -> pd.DataFrame:
        """Return the covariance matrix of the coefficients, as a DataFrame.

        Args:
            target: What the uncertainty is about. `"population"` is for ordinary inference: it adds the variance from
                subsampling to the variance that a fit to all rows would have. `"full_fit"` gives the variance from
                subsampling alone, which says how far the coefficients may be from the fit to all rows.
        """
        root = self._estimate.reported_root(target)
        unknown = self._estimate.unknown
        covariance = np.where(unknown | unknown[:, None], np.nan, root @ root.T)
        return pd.DataFrame(covariance, self._estimate.labels, self._estimate.labels)

    def conf_int(self, alpha: float = 0.05, target: str = "population") -> pd.DataFrame:
        """Return confidence intervals as a DataFrame, with the lower limits in column 0 and the upper in column 1.

        Args:
            alpha: The significance level. The default of 0.05 gives 95% intervals.
            target: What the uncertainty is about, as in `Fit.cov_params`.
        """
        return self.tidy(alpha, target).iloc[:, -2:].set_axis([0, 1], axis=1)

    def tidy(self, alpha: float = 0.05, target: str = "population") -> pd.DataFrame:
        """Return the table of coefficients as a DataFrame.

        The columns are `Estimate`, `Std. Error`, `z value`, `Pr(>|z|)` and the limits of the interval, such as `2.5%`
        and `97.5%`. They keep these names when the tests use Student's t.

        Args:
            alpha: The significance level. The default of 0.05 gives 95% intervals.
            target: What the uncertainty is about, as in `Fit.cov_params`.
        """
        return inference.coefficient_table(self._estimate, alpha, target)

    def odds_ratios(self, alpha: float = 0.05, target: str = "population") -> pd.DataFrame:
        """Return the exponential of each coefficient with its confidence interval, as a DataFrame.

        These are odds ratios for a logit, ratios of means for a log link, and hazard ratios for `Cloglog`. Other models
        raise an `ArgumentError`.

        Args:
            alpha: The significance level. The default of 0.05 gives 95% intervals.
            target: What the uncertainty is about, as in `Fit.cov_params`.
        """
        name = self.model.ratio_name
        if name is None:
            raise ArgumentError(f"The coefficients of {self.model.title} are not log ratios. Use conf_int().")
        with np.errstate(over="ignore"):
            ratios = self.tidy(alpha, target).iloc[:, [0, -2, -1]].apply(np.exp)
        return ratios.rename(columns={"Estimate": name.capitalize()})

    def contrast(
        self, expression: str | Sequence[str], *, alpha: float = 0.05, target: str = "population"
    ) -> pd.DataFrame:
        """Estimate a function of the coefficients, and return a DataFrame with the columns of `Fit.tidy`.

        The standard error comes from the delta method. See docs/effects.md.

        Args:
            expression: A function of the coefficients' names, such as `"a + b"` or `"exp(a) / b"`. A list of
                expressions gives a row for each.
            alpha: The significance level. The default of 0.05 gives 95% intervals.
            target: What the uncertainty is about, as in `Fit.cov_params`.
        """
        return contrast(self._estimate, expression, alpha, target)

    def wald_test(self, hypothesis: Any, q: Any = None, *, target: str = "population") -> inference.WaldTest:
        """Test linear restrictions on the coefficients jointly, and return a `WaldTest`.

        Args:
            hypothesis: Text such as `"x1 = x2, x3 = 0"`, or the matrix R of the hypothesis `R @ params = q`. In a model
                of several equations, put the equation before the term, as in `"2:x1 = 0"`.
            q: The right-hand side for a matrix R, with a value for each of its rows. None means zeros.
            target: What the uncertainty is about, as in `Fit.cov_params`.
        """
        return inference.wald_test(self._estimate, hypothesis, q, target)

    def wald_test_terms(self, *, target: str = "population") -> inference.TermTests:
        """Test for each term whether all its coefficients are zero, and return a DataFrame with a row for each term.

        The columns are `statistic`, `pvalue` and `df_constraint`. The statistic is chi-squared, unless there is also a
        column `df_denom`, in which case it is F.

        Args:
            target: What the uncertainty is about, as in `Fit.cov_params`.
        """
        return inference.wald_test_terms(self._estimate, target)

    def summary(self, alpha: float = 0.05) -> Summary:
        """Return a report of the fit, which prints as aligned text and shows as a table in a notebook.

        It has the table of coefficients, followed by what the fit cost, its gap and any cautions.

        Args:
            alpha: The significance level. The default of 0.05 gives 95% intervals.
        """
        return Summary.of(self._estimate, self._log, self.tidy(alpha))

    # How it was made

    @property
    def nobs(self) -> int:
        """The number of rows that the fit used."""
        return self._log.rows_used

    @property
    def nclusters(self) -> list[int]:
        """The number of clusters, as a list with a count for each way of clustering.

        A count of more than a few thousand may be an estimate, unless the fit was made with `exact=True`.
        """
        return list(self._estimate.nclusters)

    @property
    def ndropped(self) -> int:
        """The number of rows that were left out of the fit.

        It counts rows with missing values, rows that `separation="drop"` left out, and rows in the dropped levels of a
        fixed effect.
        """
        return self._log.rows_dropped

    @property
    def scans(self) -> int:
        """The number of passes over all rows that came after the pilot."""
        return self._log.scans

    @property
    def route(self) -> Route:
        """The way in which the fit was computed, as one word.

        `"sampled"` is the usual way, from a sample and the totals of all rows. `"whole"` means that the table was small
        enough to fetch. `"cells"` means that it had so few distinct rows that one GROUP BY gave the exact fit.
        `"absorbed"` is a fit with fixed effects, and `"updated"` comes from `Fit.update`. A group of `subduck.fit_many`
        is `"grouped"`, unless it had to be fitted on its own.
        """
        return self._log.route

    @property
    def passes(self) -> int:
        """The number of SQL statements that read all rows, including any for the first counts and the pilot."""
        return self._log.passes

    @property
    def rows_fetched(self) -> int:
        """The number of rows that reached Python, from all statements together."""
        return self._log.rows_fetched

    @property
    def statements(self) -> list[Statement]:
        """The SQL statements that made the fit, as a list with a `Statement` for each."""
        return list(self._log.statements)

    def _sample_rows(self) -> Rows:
        if self.route == "grouped":
            raise ArgumentError("A group is fitted from its totals, and has no sample. Fit it alone, with where=.")
        if self.route == "updated":
            raise ArgumentError("An updated fit has no sample to show. Fit all rows to get one.")
        if self._rows is None:
            raise StorageError("This fit was saved without its sample. Save it with fit.save(path, sample=True).")
        return self._rows

    @cached_property
    def sample(self) -> pd.DataFrame:
        """The main sample, as a DataFrame of the formula's columns with each row's `probability` and `weight`.

        If a column of yours has either name, your column gets a trailing underscore. If `Fit.route` is `"cells"`, the
        frame holds the table's distinct rows. Updated fits and the fits of groups have no sample, and a loaded fit has
        one only if it was saved with `sample=True`.
        """
        return sample_frame(self._estimate.design, self._sample_rows(), self._log.draws)

    @property
    def centroids(self) -> pd.DataFrame | None:
        """The two centroids that `MROSS` uses, as a DataFrame, or None under any other method.

        The rows `minus` and `plus` are the two regions that MROSS does not sample. Each has the region's `count` of
        rows and the mean of each column of the design matrix.
        """
        if self._log.centroids is None:
            return None
        values = self._log.centroids.copy()
        values[values[:, 0] == 0, 1:] = np.nan
        names = self._estimate.design.names
        return pd.DataFrame(values, ["minus", "plus"], ["count_" if "count" in names else "count", *names])

    # Updating it

    @property
    def updatable(self) -> bool:
        """Whether the fit has kept what `Fit.update` needs to add new rows."""
        return self._state is not None

    def update(
        self,
        data: Any,
        *,
        con: Any = None,
        where: str | None = None,
        check: bool = True,
        progress: bool | None = None,
        storage_options: StorageOptions = None,
    ) -> Fit:
        """Return a new `Fit` of the old rows and the new rows together, without reading the old rows.

        The first fit must have been made with `updatable=True`. This fit is left as it was. See docs/updates.md.

        Args:
            data: The new rows, in any form that `Fit.predict` takes. If you pass a folder or a Delta or Iceberg table
                that the fit has read before, only its new files are read.
            con, storage_options, progress: As in `subduck.fit`.
            where: A SQL condition that the new rows must meet. The condition of the first fit is not applied again.
            check: Whether to look for rows that the fit has counted already, and refuse them. With False, a file that
                has changed is read as a new file.
        """
        if self.model.fitted_quantile is not None:
            raise ArgumentError("Quantile regression cannot be updated. Fit the old and the new rows together.")
        if self._state is None:
            raise ArgumentError("This fit has kept nothing of its rows. Fit them again with updatable=True.")
        require_choice("check", check, (True, False))
        return self._state.updated(
            self, Origin(as_frame(data), con, where, storage_options), check=check, progress=progress
        )

    # Keeping it

    def _as_table(self, with_fit: bool) -> FitTable:
        require_choice("with_fit", with_fit, (True, False))
        return FitTable(self._estimate, self._log, self.tidy(), self.to_json(updatable=False) if with_fit else None)

    def to_frame(self, *, with_fit: bool = False) -> pd.DataFrame:
        """Return the table of coefficients as a DataFrame whose column names suit SQL.

        The columns are `term`, `estimate`, `std_error`, `z_value`, `p_value`, and the 95% interval from `lower` to
        `upper`. For a model of several equations, `equation` comes first.

        Args:
            with_fit: Whether to add columns with the number of rows, the gap, any warnings, and all that is needed to
                score rows in SQL or to load the fit again. See docs/sql-first.md.
        """
        return self._as_table(with_fit).to_frame()

    def write_coefficients(
        self,
        into: str | os.PathLike[str],
        *,
        con: Any = None,
        overwrite: bool = False,
        storage_options: StorageOptions = None,
        with_fit: bool = False,
    ) -> None:
        """Write the table of coefficients to a database table or a Parquet file.

        Args:
            into: The name of a table, or the path or URL of a `.parquet` file.
            con, storage_options: The database or object store to write to, as in `subduck.fit`.
            overwrite: Whether to replace the table or file if it exists.
            with_fit: Whether to add the columns that hold the whole fit, as in `Fit.to_frame`.
        """
        table = self._as_table(with_fit)
        with writing_to(into, con, storage_options) as engine:
            table.write(engine, into, overwrite)

    def write_effects(
        self,
        into: str | os.PathLike[str],
        *,
        con: Any = None,
        overwrite: bool = False,
        storage_options: StorageOptions = None,
    ) -> None:
        """Write the fixed effects to a database table or a Parquet file, for `Fit.to_query` to join.

        Args:
            into: The name of a table, or the path or URL of a `.parquet` file.
            con, storage_options: The database or object store to write to, as in `subduck.fit`.
            overwrite: Whether to replace the table or file if it exists.
        """
        require_absorbed(self._estimate.design.formula)
        with writing_to(into, con, storage_options) as engine, lent_effects(self._estimate, engine) as rows:
            in_database.write(engine, rows, into, overwrite)

    def _content(self, sample: bool, updatable: bool = True) -> dict[str, Any]:
        require_choice("updatable", updatable, (True, False))
        estimate = self._estimate
        state = {"parts": self._state.content()} if updatable and self._state is not None else {}
        return {
            "model": write_model(estimate.model, estimate.design),
            "design": DESIGN.write(estimate.design),
            "estimate": ESTIMATE.write(estimate),
            "log": LOG.write(self._log),
            "sample": ROWS.write(self._sample_rows()) if sample else None,
            **state,
        }

    def to_json(self, *, sample: bool = False, updatable: bool = True) -> str:
        """Return the fit as one line of JSON, which `subduck.loads` reads.

        Args:
            sample, updatable: What to include, as in `Fit.save`.
        """
        return files.as_text("fit", self._content(sample, updatable))

    def save(
        self,
        path: str | os.PathLike[str],
        *,
        sample: bool = False,
        storage_options: StorageOptions = None,
        updatable: bool = True,
    ) -> None:
        """Write the fit to a JSON file, which `subduck.load` reads.

        By default the file holds no rows of the table, and none of your SQL or URLs. An updatable fit is the exception:
        its file holds sampled rows, the paths of the files that were read, and each `where`. See docs/saved-files.md.

        Args:
            path: The path or URL of the file to write.
            sample: Whether to include the rows of `Fit.sample`.
            storage_options: As in `subduck.fit`.
            updatable: Whether an updatable fit keeps what `Fit.update` needs. Pass False for a file that you will
                share.
        """
        files.write(path, "fit", self._content(sample, updatable), storage_options)
