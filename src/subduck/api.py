"""The three entry points: fit, plan and load."""

from __future__ import annotations

import os
from typing import Any

from subduck import methods, models
from subduck.engines import Origin, Statement
from subduck.errors import StorageError
from subduck.formula.design import Block, Design, Factor
from subduck.formula.parsing import Formula, parse_formula
from subduck.formula.rows import Rows
from subduck.formula.schema import ColumnType
from subduck.formula.variables import Variable
from subduck.methods.criteria import GradientLength, MappedGradientLength
from subduck.methods.influence import CurvatureScore
from subduck.methods.norms import RowNorm
from subduck.pipeline.plan import Plan, SavedPlan, make_plan
from subduck.pipeline.prepare import PooledPilot, Recipe, prepare
from subduck.pipeline.run import run
from subduck.pipeline.settings import Settings
from subduck.queries.scheme import CellRates, Scheme
from subduck.results import storage
from subduck.results.account import Account
from subduck.results.estimate import Estimate
from subduck.results.fit import Fit, SavedFit

# The only classes that a saved file can make.
_STORED = (
    *(getattr(package, name) for package in (models, methods) for name in package.__all__),
    *(ColumnType, Variable, Formula, Factor, Block, Design, Rows, Statement),
    *(RowNorm, CurvatureScore, GradientLength, MappedGradientLength, CellRates, Scheme),
    *(Settings, PooledPilot, Recipe, SavedPlan, Estimate, Account, SavedFit),
)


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
) -> Fit:
    """Fit a regression to a table without moving the table.

    Args:
        formula: Such as "late ~ dep_delay + log(distance) + C(carrier)".
        data: Parquet or CSV paths, a table's name, a SELECT, a DuckDB relation or a frame.
        model: A model's name or object.
        method: A method's name or object.
        size: Expected rows of the second stage. None chooses from the row and parameter counts.
        pilot_size: The same for the pilot.
        tolerance: The largest acceptable `gap` of the corrected method. None means one scan.
        con: A DuckDB connection or database path, a psycopg connection or URL, or a SparkSession.
        where: A SQL condition, applied before any sampling.
        weights: A column or expression of frequency weights.
        offset: A column or expression added to the linear predictors.
        missing: "drop" counts and drops rows with NULL or NaN; "raise" refuses them.
        cov_type: "model" or "robust". None is "model" for likelihoods and "robust" otherwise.
        seed: The same seed selects the same rows.
        progress: Whether to show a bar. None shows it for slow fits in a terminal or notebook.
    """
    chosen = models.resolve_model(model), methods.resolve_method(method)
    settings = Settings.checked(*chosen, size, pilot_size, tolerance, missing, cov_type, seed)
    with Origin(data, con, where).open(progress=progress) as (engine, source):
        parsed = parse_formula(formula, source.schema, weights, offset)
        return run(engine, source, prepare(engine, source, parsed, settings))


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
) -> Plan:
    """Like `fit`, with the same arguments, but stop after the pilot."""
    chosen = models.resolve_model(model), methods.resolve_method(method)
    settings = Settings.checked(*chosen, size, pilot_size, tolerance, missing, cov_type, seed)
    origin = Origin(data, con, where)
    with origin.open(progress=progress) as (engine, source):
        parsed = parse_formula(formula, source.schema, weights, offset)
        return make_plan(prepare(engine, source, parsed, settings), engine, source, origin, progress)


def load(path: str | os.PathLike[str]) -> Any:
    """Read what `Fit.save` or `Plan.save` wrote, and return that `Fit` or `Plan`."""
    saved = storage.read(path, _STORED)
    if isinstance(saved, SavedFit):
        return Fit(saved.estimate, saved.account, saved.rows)
    if isinstance(saved, SavedPlan):
        return Plan(saved)
    raise StorageError(f"{os.fspath(path)!r} holds neither a fit nor a plan.")
