"""A fit stopped after its pilot."""

from __future__ import annotations

import os
from dataclasses import replace
from typing import Any

import pandas as pd

from subduck.caching import cached_property
from subduck.engines import Engine, Origin, Request, Statement, dialect_named
from subduck.errors import ArgumentError, ConvergenceError, StorageError, heard, listening
from subduck.fitting.estimation import RouteResult
from subduck.fitting.finish import make_fit
from subduck.fitting.reopening import reopened
from subduck.fitting.route import plan_table, run_plan
from subduck.fitting.routes.sampled.solve import solve
from subduck.fitting.routes.whole import solve_whole
from subduck.fitting.saved_plan import SavedPlan, write_plan
from subduck.formula.record import Formula
from subduck.models.categorical import reported_map
from subduck.numerics.arrays import Columns
from subduck.queries.clusters import BUCKET
from subduck.queries.rows import KEY
from subduck.queries.scan import PLAN_ID, RESULT_ROWS, row_limit
from subduck.queries.scan_result import counted_rows
from subduck.queries.scores import scores_query
from subduck.queries.source import Source
from subduck.results.estimate import parameter_labels
from subduck.results.fit import Fit
from subduck.results.saved import files
from subduck.sampling.scan_plan import ScanPlan
from subduck.sampling.subsample import BadSample
from subduck.settings import Settings
from subduck.sources.paths import looks_like_path
from subduck.sources.stores.storage import StorageOptions
from subduck.trees import nodes as sql


class Plan:
    """A fit that has stopped after its pilot, with the SQL of the scan that would complete it.

    `subduck.plan` and `subduck.load` return one. Complete it with `Plan.run`, or run `Plan.scan_sql` yourself and pass
    the result to `Plan.finish`. See docs/sql-first.md.
    """

    def __init__(self, saved: SavedPlan, origin: Origin | None = None, progress: bool | None = None) -> None:
        self._saved = saved
        self._origin = origin
        self._progress = progress

    def __repr__(self) -> str:
        plan = self._saved.scan
        return (
            f"<subduck.Plan {plan.design.formula.text!r}: {plan.settings.model.title} by "
            f"{plan.settings.method.title}, about {plan.scheme.size:,.0f} of {plan.table_rows:,} rows>"
        )

    @cached_property
    def pilot_params(self) -> pd.Series[float]:
        """The coefficients of the pilot's fit, as a Series like `Fit.params`.

        They are zero if the table is so small that the scan fetches all of it.
        """
        plan = self._saved.scan
        design, model = plan.design, plan.settings.model
        values = reported_map(model, design) @ design.parameters(plan.scheme.coefficients)
        return pd.Series(values, parameter_labels(design, model))

    @property
    def statements(self) -> list[Statement]:
        """The SQL statements that have run so far, as a list with a `Statement` for each."""
        return list(self._saved.statements)

    def scores_sql(self) -> str:
        """Return a SELECT that shows each usable row's chance of being sampled.

        Its columns are `row_id`, the formula's columns, the `score` by which the method rates the row, and the
        `probability` that follows from the score. Under `MROSS` it also has the row's `region`.
        """
        return self._saved.scores_sql

    def scan_sql(self) -> str:
        """Return the one SQL statement that draws the sample and sums the totals of all rows."""
        return self._saved.scan_sql

    def _options_for(self, place: object, given: StorageOptions) -> StorageOptions:
        """Return the options that a call was given, or else the plan's own if the call names a URL."""
        if given is None and self._origin is not None and Origin(place).names_url:
            return self._origin.storage_options
        return given

    def run(self, *, data: Any = None, con: Any = None, storage_options: StorageOptions = None) -> Fit:
        """Run the scan, and any further passes that the tolerance needs, and return the `Fit`.

        A plan that was just made needs no arguments. They are for a loaded plan, whose file holds no connection, keys
        or frame.

        Args:
            data: The frame that the plan was made from, if it was made from a frame.
            con, storage_options: As in `subduck.fit`.
        """
        saved, plan = self._saved, self._saved.scan
        origin = self._origin or Origin(saved.data, None, saved.where)
        if data is not None:
            origin = replace(origin, data=data, storage_options=self._options_for(data, None))
        if storage_options is not None:
            origin = replace(origin, storage_options=storage_options)
        if con is not None:
            origin = replace(origin, con=con)
        if origin.data is None:
            raise ArgumentError("This plan was made from a frame, which is not saved. Pass it: plan.run(data=frame).")
        reopening = reopened(origin, plan, self._progress, since="the plan", remedy="Plan again.")
        with listening(saved.warnings), reopening as (engine, source):
            return run_plan(engine, source, plan, saved.statements)

    def finish(self, table: Any, *, con: Any = None, storage_options: StorageOptions = None) -> Fit:
        """Return the `Fit` from the stored result of the scan, without reading the table again.

        If the gap is above the tolerance, the fit warns, because it cannot scan again.

        Args:
            table: The unchanged result of `Plan.scan_sql`, as the name of a table, a file or a frame.
            con: The database that holds a named table. None uses the plan's own connection, if it has one.
            storage_options: As in `subduck.fit`.
        """
        saved, plan = self._saved, self._saved.scan
        if plan.settings.exact and not plan.scheme.takes_every_row:
            raise ArgumentError("exact=True needs more than one statement. Use plan.run(), or plan without exact.")
        if con is None and self._origin is not None and isinstance(table, str) and not looks_like_path(table):
            con = self._origin.connection
        request = Request(lambda _: dict.fromkeys(saved.result_columns, "value"))
        origin = Origin(table, con, storage_options=self._options_for(table, storage_options))
        with origin.open(request) as (engine, source):
            absent = [name for name in saved.result_columns if name not in source.schema]
            if absent:
                raise StorageError(f"This is not the result of this plan's scan: it has no column {absent[0]!r}.")
            limit = row_limit(plan.layout, plan.scheme)
            columns = engine.fetch(sql.select(source.all_columns(), source.table, limit=limit + 1), "scan")
        self._check_result(columns, limit)
        with listening(saved.warnings):
            result = _solve_stored(plan, columns)
            assert result.sample is not None
            crossings = result.estimation.estimate.count_crossings(result.sample)
            return make_fit(result, (*saved.statements, *engine.statements), saved.dialect, crossings=crossings)

    def _check_result(self, columns: Columns, limit: int) -> None:
        if (columns[PLAN_ID] != self._saved.plan_id).any():
            raise StorageError("This result belongs to another plan. Run this plan's scan_sql(), and finish from that.")
        keys = pd.DataFrame({name: columns[name] for name in (KEY, BUCKET) if name in self._saved.result_columns})
        rows = len(keys)
        is_unique = not keys.duplicated().any()
        kept, written = counted_rows(columns)
        # A result that the scan cut off at its limit is refused later, for the right reason.
        is_complete = rows == limit or (rows > 0 and len(kept[KEY]) == written)
        if not (is_unique and is_complete):
            count = "some" if written is None else f"{written:,}"
            raise StorageError(
                f"The scan wrote {count} rows, but these {rows:,} are not those. Store its result unchanged."
            )

    def save(self, path: str | os.PathLike[str], *, storage_options: StorageOptions = None) -> None:
        """Write the plan to a JSON file, which `subduck.load` reads.

        The file holds `data` and `where` as you wrote them, and saving is refused if they hold a password or a key.
        Under `OSMAC` and `MROSS` it also holds the pilot's rows. See docs/saved-files.md.

        Args:
            path: The path or URL of the file to write.
            storage_options: As in `subduck.fit`.
        """
        saved = self._saved
        if Origin(saved.data, None, saved.where).holds_secret(dialect_named(saved.dialect)):
            raise StorageError(
                "A saved plan holds its data and where, and these hold a password or a key, so it is not saved. "
                "Read the data through a view, or keep the key in the engine's own secrets."
            )
        files.write(path, "plan", write_plan(saved), self._options_for(path, storage_options))


def _solve_stored(plan: ScanPlan, scanned: Columns) -> RouteResult:
    if plan.scheme.takes_every_row:
        return solve_whole(plan, scanned)
    found = solve(plan, scanned)
    if isinstance(found, BadSample):
        raise ConvergenceError(
            f"The stored result gives no fit, because {found.reason}. Use plan.run(), which draws again, or "
            "plan with a larger size."
        )
    return found.result()


def make_plan(
    engine: Engine, source: Source, formula: Formula, settings: Settings, origin: Origin, progress: bool | None
) -> Plan:
    if formula.absorbed:
        raise ArgumentError(
            "A plan is one statement, and an absorbed factor takes several. Use subduck.fit, or write the factor as "
            "C(g) before the |."
        )
    if source.obstacle is not None:
        raise ArgumentError(
            f"A plan is one statement, and none can read this CSV file, because of {source.obstacle}. Use subduck.fit, "
            "or save the file as Parquet."
        )
    if source.loading_line is not None:
        raise ArgumentError(
            "A plan is one statement, and none can leave out the rows that a table's deletion vectors mark. Use "
            "subduck.fit, or plan through Spark."
        )
    # The scan may run later, on rows that today's bounds do not hold for.
    plan = plan_table(engine, replace(source, bounds=None), formula, settings)
    source = source.as_standalone()
    plan_id = plan.identity(source)
    scan = plan.query(source, plan_id)
    dialect = source.dialect
    scores = scores_query(source, plan.design, plan.settings.model, plan.scheme)
    last_step = scan.args["with_"].expressions[-1].this
    columns = (PLAN_ID, RESULT_ROWS, *last_step.named_selects)
    saved = SavedPlan(
        scan=plan,
        statements=tuple(engine.statements),
        dialect=dialect.name,
        plan_id=plan_id,
        scan_sql=dialect.render(scan, pretty=True),
        scores_sql=dialect.render(scores, pretty=True),
        result_columns=columns,
        data=origin.portable_data,
        where=origin.where,
        warnings=heard(),
    )
    return Plan(saved, origin, progress)
