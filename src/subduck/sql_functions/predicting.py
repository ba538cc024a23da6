"""The table function `subduck_predict`, which scores rows with a fit that lives in a table."""

from __future__ import annotations

import json
from dataclasses import dataclass, replace

import duckdb
from sqlglot import exp

from subduck import api
from subduck.engines import Origin, Request
from subduck.engines.base import table_or_query
from subduck.errors import ArgumentError, SourceError, StorageError, plural
from subduck.results.effects_table import FIT_ID, SAVED_FIT, has_fit_id, has_saved_fit, unpacked_effects
from subduck.results.estimate import Estimate
from subduck.results.in_database import scoring_query
from subduck.results.many.fits import Fits
from subduck.results.many.scoring import GroupScorer
from subduck.results.many.table import scoring_by_group
from subduck.sources.paths import looks_like_path
from subduck.sql_functions.second_session import SecondSessions, SessionSettings, checked_table
from subduck.trees import nodes as sql
from subduck.trees.dialects import DUCKDB
from subduck.trees.nodes import Expr

OPTIONS = {"kind": "response"}
_COMMITTED_ONLY = (
    "subduck_predict reads the fit through a second session, so it must be committed, and neither TEMP nor a view on "
    "subduck_fit."
)


def _fit_table(text: object) -> Expr:
    if not isinstance(text, str):
        raise ArgumentError(f"The fit must be text, which names a table or a file, or is a SELECT; got {text!r}.")
    return exp.Table(this=sql.quoted(text)) if looks_like_path(text) else table_or_query(text, DUCKDB, "fit")


def _rows_to_score(table: object, stored: Estimate | GroupScorer, session: duckdb.DuckDBPyConnection) -> Expr:
    data = checked_table(table)
    if isinstance(data, str) and not looks_like_path(data):
        return table_or_query(data, DUCKDB, "table")
    # Files are read by the rules by which they are fitted, and not by DuckDB's own guesses.
    formula = (stored.base if isinstance(stored, GroupScorer) else stored).design.formula
    keys = stored.fits.types_of_keys if isinstance(stored, GroupScorer) else {}
    request = replace(Request.as_before(formula.schema, [*formula.predictor_columns, *keys]), others="carried")
    with Origin(data, session).open(request) as (_, source):
        if source.obstacle is not None or source.loading_line is not None:
            raise ArgumentError("No one statement can read these files. Use the command `subduck predict` for them.")
        source = source.as_standalone()
        return sql.subquery(sql.select(source.all_columns(), source.table, where=source.where), "user_files")


def _stored_fit(session: duckdb.DuckDBPyConnection, fit_table: Expr) -> Estimate | GroupScorer:
    query = DUCKDB.render(sql.select([sql.name(FIT_ID), sql.name(SAVED_FIT)], fit_table, where=has_saved_fit()))
    try:
        saved = dict(session.execute(query).fetchall())
    except (duckdb.CatalogException, duckdb.BinderException) as error:
        reason = str(error).partition("\n")[0]
        raise SourceError(
            f"The fit cannot be read: {reason} It needs the columns {SAVED_FIT} and {FIT_ID} that subduck_fit gives. "
            f"{_COMMITTED_ONLY}"
        ) from None
    if len(saved) != 1:
        raise StorageError(
            f"The fit's table has {plural(len(saved), 'fit')} with a {SAVED_FIT}, and scoring needs one. Keep the "
            f"first row that subduck_fit gives. Of several fits, pass a SELECT of one {FIT_ID}, with the rows of all "
            "its groups."
        )
    loaded = api.loads(*saved.values())
    return GroupScorer(loaded._record.formulas[0]) if isinstance(loaded, Fits) else loaded._estimate


def _is_callers_fit(fit_id: str, fit_table: Expr) -> Expr:
    """Return a condition that raises unless the caller's session sees the same fit, and only that, in the table."""
    is_same = sql.call("BOOL_AND", has_fit_id(fit_id))
    message = sql.text(
        f"subduck: Your session sees another fit than when the statement was prepared. {_COMMITTED_ONLY}"
    )
    checked = sql.case((is_same, exp.true()), default=sql.call("ERROR", message))
    return exp.Subquery(this=sql.select([checked], fit_table, where=has_saved_fit()))


@dataclass(frozen=True)
class PredictFunction:
    sessions: SecondSessions

    def statement(self, call_text: str, settings: SessionSettings) -> str:
        """Return the statement that the call stands for. The caller's own session reads the rows to score."""
        call = json.loads(call_text)
        fit_table = _fit_table(call["fit"])
        with self.sessions.open(settings) as session:
            stored = _stored_fit(session, fit_table)
            rows = _rows_to_score(call["table"], stored, session)
        if isinstance(stored, GroupScorer):
            query = scoring_by_group(stored, rows, fit_table, DUCKDB, call["kind"])
        else:
            effects = sql.subquery(unpacked_effects(stored, fit_table), "effects") if stored.fixed_effects else None
            query = scoring_query(stored, rows, DUCKDB, call["kind"], effects)
        return DUCKDB.render(query.where(_is_callers_fit(stored.fit_id, fit_table), copy=False))
