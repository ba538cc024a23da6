"""The entry points: fit, fit_many, fit_path, plan, load, loads, compare and check."""

from __future__ import annotations

import inspect
import os
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import pandas as pd

from subduck import methods, models
from subduck.arguments import DEFAULT_WEIGHT_TYPE, Unstated, pointing_to_own_options, refuse_unknown_options
from subduck.engines import Origin
from subduck.errors import ArgumentError
from subduck.fitting.many import ListedFormulas, fit_all
from subduck.fitting.path.minima import Grid
from subduck.fitting.path.path import Path, make_path
from subduck.fitting.plan import Plan, make_plan
from subduck.fitting.question import Question
from subduck.fitting.saved_plan import read_plan
from subduck.fitting.updates.saved import read_state
from subduck.methods.penalty import Penalty
from subduck.models import Model
from subduck.results import comparison
from subduck.results.fit import Fit
from subduck.results.many.fits import Fits
from subduck.results.saved import files
from subduck.results.saved.choices import UnknownModel, needs_class, read_model
from subduck.results.saved.design import DESIGN, ROWS
from subduck.results.saved.fit import ESTIMATE, LOG
from subduck.results.saved.fits import read_fits
from subduck.self_test.report import CheckReport, require_trusted, run_checks
from subduck.settings import Settings, chosen_cov_type, label_texts
from subduck.sources.stores.storage import StorageOptions


def _question(formulas: Sequence[object], options: Mapping[str, Any], by: object = None) -> Question:
    """Return the checked question of a call with these options, which are the keywords of `fit`."""
    model = models.resolve_model(options["model"])
    method = methods.resolve_method(options["method"])
    naming = {name: options[name] for name in ("weights", "weight_type", "cluster")}
    penalty = Penalty.checked(model, options["ridge"], options["lasso"], options["standardize"])
    cov_type = chosen_cov_type(model, method, options["cov_type"], penalty=penalty, **naming)
    plain = ("size", "pilot_size", "tolerance", "missing", "seed", "exact", "separation", "row_id")
    settings = Settings.checked(
        model,
        method,
        cov_type=cov_type,
        penalty=penalty,
        updatable=options.get("updatable", False),
        **{name: options[name] for name in plain},
    )
    return Question(
        formulas=formulas,
        origin=Origin(options["data"], options["con"], options["where"], options["storage_options"]),
        settings=replace(settings, weight_type_is_stated=not isinstance(options["weight_type"], Unstated)),
        offset=options["offset"],
        by=label_texts("by", by),
        progress=options["progress"],
        require_trusted=partial(require_trusted, fit=fit),
        **naming,
    )


@pointing_to_own_options
def fit(
    formula: str,
    data: Any,
    *,
    model: str | models.Model = "logistic",
    method: str | methods.Method = "corrected",
    size: int | None = None,
    pilot_size: int | None = None,
    tolerance: float | None = 0.3,
    con: Any = None,
    where: str | None = None,
    weights: str | None = None,
    offset: str | None = None,
    missing: str = "drop",
    cov_type: str | None = None,
    seed: int = 0,
    progress: bool | None = None,
    cluster: str | Sequence[str] | None = None,
    weight_type: str = DEFAULT_WEIGHT_TYPE,
    exact: bool = False,
    separation: str = "raise",
    ridge: float = 0.0,
    storage_options: StorageOptions = None,
    row_id: str | Sequence[str] | None = None,
    updatable: bool = False,
    lasso: float = 0.0,
    standardize: bool = False,
) -> Fit:
    """Fit a regression to a table without moving the table, and return the `Fit`.

    The database reads the rows, and only a sample and some totals reach Python. A *pass* is one reading of all rows.
    The *pilot* is a small first sample, and a *scan* is a pass that sums over all rows and draws the main sample. The
    *gap* is the distance from the fit to all rows, in standard errors. See docs/how-it-works.md.

    Args:
        formula: The outcome and the terms, such as `"late ~ log(distance) + C(carrier)"`. See docs/formulas.md.
        data: The rows to fit. Pass the path or URL of a file or folder, a glob, a list of paths, a Delta or Iceberg
            table, the name of a table, or a SELECT. A DuckDB relation, an Ibis table and a pandas, Polars, Arrow or
            Spark frame also work. See docs/data.md.
        model: The kind of regression, as a name or as an object such as `Tweedie(power=1.3)`. For two classes, the
            names are `"logistic"` (or `"logit"`), `"probit"`, `"cloglog"`, `"dwd"` and `"squared_hinge"`. For more
            classes there is `"softmax"`, and for ordered classes `"cumulative"`, `"adjacent"` and `"continuation"`. For
            shares and counts there are `"binomial"`, `"poisson"` and `"negative_binomial"`. For amounts there are
            `"gaussian"` (or `"ols"` or `"linear"`), `"gamma"`, `"tweedie"` and `"quantile"` (or `"median"`).
        method: How rows are sampled and turned into an estimate. The default, `"corrected"`, comes nearest to the fit
            to all rows. The others are `"osmac"`, `"mross"`, `"iboss"` and `"uniform"`. To set a method's options, pass
            an object such as `OSMAC(criterion="L")`.
        size: The expected number of rows in the main sample. None lets subduck choose.
        pilot_size: The expected number of rows in the pilot. None lets subduck choose.
        tolerance: The largest gap to accept. The corrected method scans again until the gap is within the tolerance,
            and no single coefficient's gap is over twice the tolerance. A value above 0.3 also accepts noisier standard
            errors. None stops after one scan, whatever the gap.
        con: The database that holds `data`. Pass a DuckDB connection or database file, a PostgreSQL, ClickHouse or
            Trino connection or URL, a SparkSession, or an Ibis backend or SQLAlchemy engine for any of these. Support
            for a BigQuery client and a Snowflake connection is a preview. Files and frames need no connection. See
            docs/engines.md.
        where: A SQL condition, such as `"year = 2013"`. Only the rows that meet it are used.
        weights: A column or expression that gives each row's weight. Say what the weights mean with `weight_type`.
        offset: A column or expression that is added to the linear predictor, such as `"log(exposure)"`.
        missing: What to do with rows that have NULL or NaN in a column that the fit needs. `"drop"` leaves them out and
            counts them, and `"raise"` raises a `DataError`.
        cov_type: The kind of standard errors: `"model"`, `"robust"` (or `"HC0"`) or `"HC1"`. None gives model-based
            errors wherever they hold. It gives robust errors for `DWD`, `SquaredHinge`, `Quantile`, sampling weights
            and penalties. See docs/standard-errors.md.
        seed: A whole number, zero or more, that decides which rows are sampled. The same seed selects the same rows as
            long as the engine identifies rows in the same way each time, which `row_id` ensures.
        progress: Whether to show a progress bar. None shows a bar after two seconds in a terminal or a notebook.
        cluster: A column or expression to cluster the standard errors by, or a list of two for two-way clustering.
            Leave `cov_type` out when you pass it.
        weight_type: What a weight of 3 means. Under `"frequency"` it is three identical rows, under `"precision"` one
            row with a third of the variance, and under `"sampling"` a surveyed row that stands for three. If you leave
            it out and the standard errors depend on it, the fit warns or adds a note to its summary.
        exact: Whether to match the fit to all rows. True brings the gap under 0.001 and sums the covariance over all
            rows, which usually takes a pass or two more.
        separation: What to do if a level of a factor predicts the outcome perfectly. `"raise"` raises a
            `SeparationError`, and `"drop"` leaves out that level's rows with a warning.
        ridge: The strength of a penalty on the squared coefficients, which is `alpha * (1 - l1_ratio)` in glum.
            Intercepts are never penalised. See docs/penalties.md.
        storage_options: The keys and endpoint of an object store such as S3, in the form that pandas, Polars, deltalake
            or pyiceberg takes. See docs/lakes.md.
        row_id: A column or expression that is unique to each row, or a list of them that is unique together. Rows are
            then sampled by this key, so that a seed selects the same rows however the table is ordered.
        updatable: Whether to keep the totals and sampled rows that `Fit.update` needs to add new rows later. It takes
            one more pass. See docs/updates.md.
        lasso: The strength of a penalty on the absolute coefficients, which is `alpha * l1_ratio` in glum.
        standardize: Whether the penalties treat every column as if its standard deviation were 1. The coefficients are
            still reported in the columns' own units.
    """
    with _question([formula], locals()).opened() as table:
        return table.fit(table.engine, formula)


def _with_defaults(function: str, options: Mapping[str, Any]) -> dict[str, Any]:
    """Return these keywords of `fit` with the defaults of all others, and raise if one is unknown."""
    defaults = {name: option.default for name, option in inspect.signature(fit).parameters.items()}
    refuse_unknown_options(function, defaults.keys() - {"formula"}, options)
    return defaults | dict(options)


def fit_many(formulas: str | Sequence[str], data: Any, by: str | Sequence[str] | None = None, **options: Any) -> Fits:
    """Fit several formulas, or one formula to each group of rows, or both, and return the `Fits`.

    The fits share their passes over the table. A fit that fails does not stop the others, and its error is kept in
    `Fits.failures`. A mistake in a formula is raised at once, before any fit is made. See docs/many-fits.md.

    Args:
        formulas: A formula or a list of formulas. `"sw(y1, y2) ~ x"` is short for one formula for each outcome.
        data: The rows to fit, as in `subduck.fit`.
        by: A column or expression, or a list of them. The rows that share a value are a group, and get their own fit.
        options: Keyword arguments of `subduck.fit`, which apply to every fit.
    """
    options = _with_defaults("fit_many", options)
    listed = ListedFormulas.of(formulas)
    with _question(listed.texts, options | {"data": data}, by).opened() as table:
        return fit_all(table, listed)


def fit_path(
    formula: str,
    data: Any,
    l1_ratio: float = 1.0,
    *,
    n_alphas: int | None = None,
    min_alpha_ratio: float | None = None,
    alphas: Sequence[float] | None = None,
    **options: Any,
) -> Path:
    """Fit a lasso or an elastic net under many strengths of penalty, and return the `Path`.

    One scan serves all the penalties, with one more pass if some need it. Choose among them with `Path.select`. See
    docs/penalties.md.

    Args:
        formula, data: As in `subduck.fit`.
        l1_ratio: The lasso's share of each penalty, from 0 to 1. The rest of the penalty is a ridge.
        n_alphas: The number of penalties, or None for 100. Under a lasso, the strongest leaves only the intercept.
        min_alpha_ratio: The weakest penalty as a share of the strongest, or None for 0.0001.
        alphas: A list of the penalties to fit, in place of `n_alphas` and `min_alpha_ratio`.
        options: Keyword arguments of `subduck.fit`, except `lasso`, `ridge` and `updatable`. `exact` applies only to
            the fit that you select.
    """
    if misplaced := sorted({"lasso", "ridge", "updatable"} & options.keys()):
        raise ArgumentError(
            f"fit_path does not go with {misplaced[0]}=. Leave it out. alphas and l1_ratio set its penalties."
        )
    options = _with_defaults("fit_path", options)
    grid = Grid.checked(l1_ratio, n_alphas, min_alpha_ratio, alphas)
    penalty = {"lasso": grid.l1_ratio, "ridge": 1 - grid.l1_ratio}
    question = _question([formula], options | penalty | {"data": data})
    with question.opened() as table:
        tracing = partial(make_path, grid=grid, origin=question.origin, progress=question.progress)
        return table.answer(table.engine, formula, tracing)


@pointing_to_own_options
def plan(
    formula: str,
    data: Any,
    *,
    model: str | models.Model = "logistic",
    method: str | methods.Method = "corrected",
    size: int | None = None,
    pilot_size: int | None = None,
    tolerance: float | None = 0.3,
    con: Any = None,
    where: str | None = None,
    weights: str | None = None,
    offset: str | None = None,
    missing: str = "drop",
    cov_type: str | None = None,
    seed: int = 0,
    progress: bool | None = None,
    cluster: str | Sequence[str] | None = None,
    weight_type: str = DEFAULT_WEIGHT_TYPE,
    exact: bool = False,
    separation: str = "raise",
    ridge: float = 0.0,
    storage_options: StorageOptions = None,
    row_id: str | Sequence[str] | None = None,
    lasso: float = 0.0,
    standardize: bool = False,
) -> Plan:
    """Fit the pilot sample only, and return a `Plan` for the rest of the fit.

    Use a plan to read the scan's SQL before it runs, or to have another program run it. The arguments are those of
    `subduck.fit`, except that there is no `updatable`. See docs/sql-first.md.

    Args:
        formula, data, con, where, storage_options: What to fit and where to read it, as in `subduck.fit`.
        model, weights, weight_type, offset, missing, separation: The model and its rows, as in `subduck.fit`.
        cov_type, cluster: The kind of standard errors, as in `subduck.fit`.
        lasso, ridge, standardize: The penalties, as in `subduck.fit`.
        method, size, pilot_size, tolerance, seed, row_id: How rows are sampled, as in `subduck.fit`.
        exact: As in `subduck.fit`. An exact plan needs several statements, so complete it with `Plan.run` and not with
            `Plan.finish`.
        progress: Whether to show a progress bar, as in `subduck.fit`.
    """
    question = _question([formula], locals())
    with question.opened() as table:
        return table.answer(table.engine, formula, partial(make_plan, origin=question.origin, progress=progress))


def _read_fit(content: dict[str, Any], own_models: Sequence[type[Model]]) -> Fit:
    design = DESIGN.read(content["design"])
    model = read_model(content["model"], design, own_models)
    estimate = ESTIMATE.read(content["estimate"], design=design, model=model)
    log = LOG.read(content["log"], is_absorbed=bool(design.formula.absorbed))
    sample = ROWS.read(content["sample"]) if content["sample"] else None
    state = read_state(content["parts"], design, model) if "parts" in content else None
    return Fit(estimate, log, sample, state)


def _read_plan(content: dict[str, Any], own_models: Sequence[type[Model]]) -> Plan:
    design = DESIGN.read(content["design"])
    model = read_model(content["model"], design, own_models)
    if isinstance(model, UnknownModel):
        raise needs_class(content["model"])
    return Plan(read_plan(content, design, model))


def _read_content(kind: str, content: dict[str, Any], models: Iterable[type[Model]]) -> Fit | Fits | Plan:
    own_models = list(models)
    if kind == "fit":
        return _read_fit(content, own_models)
    if kind == "fits":
        return Fits(read_fits(content, own_models, partial(_read_fit, own_models=own_models)))
    return _read_plan(content, own_models)


def load(
    path: str | os.PathLike[str], *, models: Iterable[type[Model]] = (), storage_options: StorageOptions = None
) -> Any:
    """Read a saved file, and return the `Fit`, `Fits` or `Plan` that it holds.

    For a fit that is stored in a table, pass the text in its column `saved_fit` to `subduck.loads`.

    Args:
        path: The path or URL of a file that `Fit.save`, `Fits.save` or `Plan.save` wrote. See docs/saved-files.md.
        models: A list of the model classes that you wrote yourself, if the file uses any.
        storage_options: As in `subduck.fit`.
    """
    return files.read(path, partial(_read_content, models=models), storage_options)


def loads(text: str | bytes, *, models: Iterable[type[Model]] = ()) -> Any:
    """Read the text of a saved file, and return the `Fit`, `Fits` or `Plan` that it holds.

    Args:
        text: The result of `Fit.to_json` or `Fits.to_json`, or the contents of a saved file.
        models: A list of the model classes that you wrote yourself, if the text uses any.
    """
    if not isinstance(text, str | bytes):
        raise ArgumentError(
            f"loads takes the text of a saved fit; got a {type(text).__name__}. In a fit's table, one row has it: "
            "SELECT saved_fit FROM the_table WHERE saved_fit IS NOT NULL. For a file, use subduck.load."
        )
    return files.parse(text, "The text", partial(_read_content, models=models))


def compare(
    fits: Sequence[Fit] | Mapping[Any, Fit],
    data: Any,
    *,
    con: Any = None,
    where: str | None = None,
    storage_options: StorageOptions = None,
) -> pd.DataFrame:
    """Return a DataFrame that compares several fits on the same rows, with a row for each fit.

    Its columns are `nobs`, `parameters`, `deviance`, `log_likelihood`, `aic` and `bic`, and for quantiles also
    `pinball_loss`. It takes one pass, and warns if the measures are not comparable, as when the fits can use different
    rows. See docs/checking.md.

    Args:
        fits: A list of fits, or a dict whose keys label the rows of the result.
        data: The rows to read, in any form that `Fit.predict` takes.
        con, where, storage_options: As in `subduck.fit`.
    """
    return comparison.compare(fits, Origin(data, con, where, storage_options))


def check(con: Any = None) -> CheckReport:
    """Test whether fits on a database give the right answers, and return a `CheckReport`.

    The test fits a small table that its statements generate, and compares the results with NumPy's. It reads and writes
    none of your tables. See docs/warehouses.md.

    Args:
        con: The database to test, as in `subduck.fit`. None tests DuckDB.
    """
    return run_checks(con, fit)
