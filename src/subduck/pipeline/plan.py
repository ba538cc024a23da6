"""A fit stopped after its pilot."""

from __future__ import annotations

import os
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from sqlglot import exp

from subduck.engines import Engine, Origin, Statement
from subduck.engines.base import library_of
from subduck.engines.files import looks_like_path
from subduck.errors import ArgumentError, ConvergenceError, DataError, StorageError
from subduck.numerics.arrays import Columns
from subduck.pipeline.prepare import Recipe
from subduck.pipeline.report import make_fit
from subduck.pipeline.run import plan_id, run, scan_of
from subduck.pipeline.solve import Setback, conclude
from subduck.queries.rows import KEY
from subduck.queries.scan import PLAN_ID, RESULT_ROWS, row_limit
from subduck.queries.scan_result import counted_rows
from subduck.queries.scores import scores_query
from subduck.queries.source import Source
from subduck.results import storage
from subduck.results.estimate import parameter_labels
from subduck.results.fit import Fit
from subduck.trees import nodes as sql
from subduck.trees.dialects import dialect_named


@dataclass(frozen=True)
class SavedPlan:
    recipe: Recipe
    statements: tuple[Statement, ...]
    dialect: str
    plan_id: int
    scan_sql: str
    scores_sql: str
    result_columns: tuple[str, ...]
    data: str | tuple[str, ...] | None
    where: str | None


class Plan:
    """The pilot's findings and the scan that follows from them. Made by `subduck.plan` and `subduck.load`."""

    def __init__(self, saved: SavedPlan, origin: Origin | None = None, progress: bool | None = None) -> None:
        self._saved, self._origin, self._progress = saved, origin, progress

    def __repr__(self) -> str:
        recipe = self._saved.recipe
        return (
            f"<subduck.Plan {recipe.design.formula.text!r}: {recipe.settings.model.title} by "
            f"{recipe.settings.method.title}, about {recipe.scheme.size:,.0f} of {recipe.table_rows:,} rows>"
        )

    @cached_property
    def pilot_params(self) -> pd.Series[float]:
        """The pilot's estimate, at which scores and totals are taken. Zero if the table is fetched whole."""
        recipe = self._saved.recipe
        design, model = recipe.design, recipe.settings.model
        values = model.reported_map(design) @ design.parameters(recipe.scheme.coefficients)
        return pd.Series(values, parameter_labels(design, model))

    @property
    def statements(self) -> list[Statement]:
        """Those that made the plan."""
        return list(self._saved.statements)

    def scores_sql(self) -> str:
        """A SELECT of each usable row's columns, `score` and `probability`; under MROSS also its `region`."""
        return self._saved.scores_sql

    def scan_sql(self) -> str:
        """The one statement that returns the sample and the totals."""
        return self._saved.scan_sql

    def run(self, *, data: Any = None, con: Any = None) -> Fit:
        """Scan and solve. A loaded plan needs `con` again, and `data` if that was a frame."""
        saved, recipe = self._saved, self._saved.recipe
        origin = self._origin or Origin(saved.data, None, saved.where)
        origin = replace(origin, data=origin.data if data is None else data, con=origin.con if con is None else con)
        if origin.data is None:
            raise ArgumentError("This plan was made from a frame, which is not saved. Pass it: plan.run(data=frame).")
        with origin.open(progress=self._progress) as (engine, source):
            for column, planned in recipe.design.formula.schema.items():
                if column not in source.schema or source.schema[column].kind != planned.kind:
                    raise DataError(
                        f"The column {column!r} is gone or has changed its type since the plan. Plan again."
                    )
                # Levels keep the plan's time zone, whatever this session's is.
                source.schema[column] = replace(source.schema[column], zone=planned.zone)
            return run(engine, source, recipe, saved.statements)

    def finish(self, table: Any, *, con: Any = None) -> Fit:
        """Make the fit from the stored result of `scan_sql()`: a table's name, a file or a frame.

        A name is looked up through `con`, or else the plan's own connection. There is no further scan.
        """
        saved, recipe = self._saved, self._saved.recipe
        if con is None and self._origin is not None and isinstance(table, str) and not looks_like_path(table):
            con = self._origin.data.sparkSession if library_of(self._origin.data) == "pyspark" else self._origin.con
        with Origin(table, con).open() as (engine, source):
            absent = [name for name in saved.result_columns if name not in source.schema]
            if absent:
                raise StorageError(f"This is not the result of this plan's scan: it has no column {absent[0]!r}.")
            limit = row_limit(recipe.design, recipe.scheme)
            columns = engine.fetch(sql.select([exp.Star()], source.table, limit=limit + 1), "scan")
        self._check_result(columns, limit)
        outcome = conclude(recipe, columns)
        if isinstance(outcome, Setback):
            raise ConvergenceError(
                f"The stored result gives no fit, because {outcome.reason}. Use plan.run(), which draws again, or "
                "plan with a larger size."
            )
        estimate, rows = outcome.estimate, outcome.evidence.rows
        crossings = estimate.count_crossings(rows.take(slice(outcome.evidence.second_stage)))
        return make_fit(recipe, outcome, (*saved.statements, *engine.statements), saved.dialect, crossings)

    def _check_result(self, columns: Columns, limit: int) -> None:
        if (columns[PLAN_ID] != self._saved.plan_id).any():
            raise StorageError("This result belongs to another plan. Run this plan's scan_sql(), and finish from that.")
        rows, is_unique = len(columns[KEY]), len(np.unique(columns[KEY])) == len(columns[KEY])
        kept, written = counted_rows(columns)
        if not is_unique or not (rows == limit or (rows and len(kept[KEY]) == written)):
            count = "some" if written is None else f"{written:,}"
            raise StorageError(
                f"The scan wrote {count} rows, but these {rows:,} are not those. Store its result unchanged."
            )

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write versioned JSON. It holds `data` and `where` as written, and with OSMAC and MROSS the pilot's rows."""
        saved = self._saved
        if Origin(saved.data, None, saved.where).holds_secret(dialect_named(saved.dialect)):
            raise StorageError(
                "A saved plan holds its data and where, and these hold a password or a key, so it is not saved. "
                "Read the data through a view, or keep the key in the engine's own secrets."
            )
        storage.write(path, "plan", self._saved)


def make_plan(recipe: Recipe, engine: Engine, source: Source, origin: Origin, progress: bool | None) -> Plan:
    scan, dialect = scan_of(recipe, source), source.dialect
    scores = scores_query(source, recipe.design, recipe.settings.model, recipe.scheme)
    columns = (PLAN_ID, RESULT_ROWS, *scan.args["with_"].expressions[-1].this.named_selects)
    saved = SavedPlan(
        recipe,
        tuple(engine.statements),
        dialect.name,
        plan_id(recipe, source),
        dialect.render(scan, pretty=True),
        dialect.render(scores, pretty=True),
        columns,
        origin.portable_data,
        origin.where,
    )
    return Plan(saved, origin, progress)
