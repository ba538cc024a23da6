"""The table function `subduck_fit`."""

from __future__ import annotations

import inspect
import json
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

from sqlglot import exp

from subduck import api
from subduck.arguments import Unstated, with_options
from subduck.engines import Origin, Request, duckdb_witness
from subduck.engines.base import table_or_query
from subduck.errors import ArgumentError, SourceError, listening
from subduck.fitting.many import ListedFormulas
from subduck.formula.parsing import label_variables
from subduck.methods import resolve_method
from subduck.models import resolve_model
from subduck.queries.user_sql import checked_predicate
from subduck.results.fit import Fit
from subduck.results.fit_table import COLUMN_TYPES
from subduck.results.many.fits import Fits
from subduck.results.many.table import FURTHER_TYPES, key_column_names
from subduck.settings import label_texts
from subduck.sources.layouts import cast_to
from subduck.sources.paths import looks_like_path
from subduck.sql_functions.second_session import EXPECTED, SecondSessions, SessionSettings, checked_table, message_of
from subduck.trees import nodes as sql
from subduck.trees.dialects import DUCKDB
from subduck.trees.nodes import Expr

FINDINGS_TYPE = "TEXT[][]"
# The keys of a row's group travel as text, since their types differ from call to call.
_KEYS = "group_keys"
_FIELDS = COLUMN_TYPES | FURTHER_TYPES | {_KEYS: "TEXT[]"}
_ROW_TYPE = ", ".join(f'"{column}" {type_name}' for column, type_name in _FIELDS.items())
_TYPES_OF_KINDS = {"integer": "BIGINT", "number": "DOUBLE", "boolean": "BOOLEAN"}
ANSWER_TYPE = f"STRUCT(error TEXT, findings {FINDINGS_TYPE}, coefficients STRUCT({_ROW_TYPE})[])"
# This is told of a call's result and its warnings.
Report = Callable[[Fit | Fits, Sequence[str]], None]
_ABOUT_STEPS = " If that is a step of a WITH clause, pass its SELECT. If it is an ephemeral model, make it a view."


def _default_options() -> dict[str, Any]:
    parameters = inspect.signature(api.fit).parameters.values()
    defaults = {option.name: option.default for option in parameters if option.kind == option.KEYWORD_ONLY}
    # A fit in a table never holds the sampled rows that an update needs.
    del defaults["con"], defaults["updatable"]
    # SQL cannot tell a default from the same value passed on purpose, so NULL stands for such a default.
    unstated = {name: None for name, default in defaults.items() if isinstance(default, Unstated)}
    # A condition that was put together from a NULL is NULL, which must not pass for no condition.
    changed = {"where": "", "progress": False}
    return defaults | unstated | changed | dict.fromkeys(("by", "model_options", "method_options"))


OPTIONS = _default_options()


def _arguments(call_text: str) -> dict[str, Any]:
    """Return the arguments of `fit` for those of the table function."""
    arguments: dict[str, Any] = json.loads(call_text)
    arguments["data"] = checked_table(arguments.pop("table"))
    if arguments["where"] is None:
        raise ArgumentError('"where" is NULL, as happens if any part of its text is. To fit all rows, leave it out.')
    if arguments["where"] == "":
        arguments["where"] = None
    if arguments["weight_type"] is None:
        del arguments["weight_type"]
    for name, resolve in (("model", resolve_model), ("method", resolve_method)):
        options = arguments.pop(f"{name}_options")
        if not isinstance(options, dict | None):
            raise ArgumentError(f"{name}_options must be a struct, such as {{'event': 'yes'}}; got {options!r}.")
        arguments[name] = with_options(resolve(arguments[name]), options or {})
    return arguments


def _is_many(arguments: dict[str, Any]) -> bool:
    return arguments["by"] is not None or ListedFormulas.of(arguments["formula"]).is_several


def _request(arguments: dict[str, Any]) -> Request:
    labels = [arguments["cluster"], arguments["row_id"], arguments["by"]]
    labels = [label for given in labels for label in (given if isinstance(given, list) else [given])]
    formulas = ListedFormulas.of(arguments["formula"]).texts
    return Request.to_fit(formulas, arguments["weights"], arguments["offset"], labels)


def _columns_read(arguments: dict[str, Any], session: object) -> list[str]:
    with Origin(arguments["data"], session).open() as (_, source):
        return list(replace(_request(arguments), where=arguments["where"]).columns_among(source.schema))


def _key_columns(arguments: dict[str, Any], session: object) -> dict[str, Expr]:
    """Return the columns that show a row's group, in the types that the table has for them."""
    texts = label_texts("by", arguments["by"])
    if not texts:
        return {}
    origin = Origin(arguments["data"], session, storage_options=arguments["storage_options"])
    try:
        with listening(quietly=True), origin.open(_request(arguments)) as (_, source):
            by = label_variables(texts, source.schema)
            schema = source.schema
    except SourceError:
        # The fit will fail too, and by then it is known whether the two sessions differ.
        return {}
    columns = {}
    for at, (name, variable) in enumerate(zip(key_column_names([v.name for v in by]), by, strict=True), 1):
        is_stored = variable.bare and variable.kind not in ("text", "other")
        type_name = variable.column_type(schema).name if is_stored else _TYPES_OF_KINDS.get(variable.kind, "TEXT")
        columns[name] = cast_to(sql.call("LIST_EXTRACT", _field("coefficient", _KEYS), at), type_name)
    return columns


def _rows_of(result: Fit | Fits) -> list[dict[Hashable, Any]]:
    frame = result.to_frame(with_fit=True)
    keys = frame.drop(columns=list(_FIELDS.keys() - {_KEYS}), errors="ignore").astype("string").astype(object)
    fields = frame.reindex(columns=list(_FIELDS)).astype(object)
    fields = fields.where(fields.notna(), None)
    fields[_KEYS] = keys.where(keys.notna(), None).to_numpy().tolist()
    return fields.to_dict("records")


def _witness(arguments: dict[str, Any], session: object) -> Expr:
    data = arguments["data"]
    where = arguments["where"]
    is_in_database = isinstance(data, str) and not looks_like_path(data)
    rows = table_or_query(data, DUCKDB, "table") if is_in_database else None
    condition = None if where is None else checked_predicate(where, DUCKDB)
    query = DUCKDB.render(sql.select([sql.integer(1)], rows, where=condition))
    columns_read = partial(_columns_read, arguments, session) if isinstance(rows, exp.Table) else None
    return duckdb_witness.witness(session, query, columns_read)


def _field(struct: str, name: str) -> Expr:
    return sql.call("STRUCT_EXTRACT", sql.name(struct), sql.text(name))


@dataclass(frozen=True)
class FitFunction:
    """The three scalar functions behind `subduck_fit`. A call's arguments reach them as a JSON object."""

    sessions: SecondSessions
    answer_name: str  # in SQL
    error_name: str
    # If given, this is told of each fit, and the fit's warnings are not also given as Python's.
    report: Report | None

    def statement(self, call_text: str, settings: SessionSettings) -> str:
        """Return the statement that the call stands for. DuckDB may ask for it several times, so it fits nothing."""
        arguments = _arguments(call_text)
        with self.sessions.open(settings) as session:
            witness = _witness(arguments, session)
            keys = _key_columns(arguments, session)
        # With constant arguments, the planner calls the function on the caller's thread. A worker thread that ran it
        # would be lost to the fit's own statements.
        witness_text = sql.text(DUCKDB.render(witness))
        answer = sql.call(self.answer_name, sql.text(call_text), duckdb_witness.settings_of_session(), witness_text)
        both = sql.select([sql.alias(answer, "answer"), sql.alias(exp.Subquery(this=witness), "findings")], None)
        message = sql.call(
            self.error_name, sql.name("findings"), _field("answer", "findings"), _field("answer", "error")
        )
        checked = sql.case((sql.is_null(message), _field("answer", "coefficients")), default=sql.call("ERROR", message))
        rows = sql.select([sql.alias(sql.call("UNNEST", checked), "coefficient")], sql.subquery(both, "answered"))
        names = [name for name in COLUMN_TYPES if name != "equation" or arguments["model"].has_equations]
        if _is_many(arguments):
            names += FURTHER_TYPES
        shown = keys | {name: _field("coefficient", name) for name in names}
        columns = [sql.alias(value, sql.quoted(name)) for name, value in shown.items()]
        return DUCKDB.render(sql.select(columns, sql.subquery(rows, "coefficients")))

    def answer(self, call_text: str, settings: SessionSettings, witness: str) -> dict[str, Any]:
        """Return the fit's rows or its error, and the findings of the witness in the transaction that the fit read."""
        answer: dict[str, Any] = {"error": None, "findings": None, "coefficients": None}
        try:
            with self.sessions.open(settings) as session, listening(quietly=self.report is not None):
                ((findings,),) = session.execute(witness).fetchall()
                answer["findings"] = findings or []
                arguments = _arguments(call_text)
                is_many = _is_many(arguments)
                formula = arguments.pop("formula")
                by = arguments.pop("by")
                fitting = partial(api.fit_many, by=by) if is_many else api.fit
                result = fitting(formula, **arguments, con=session)
            warnings = result._record.warnings if isinstance(result, Fits) else result._log.warnings
            answer["coefficients"] = _rows_of(result)
            if self.report is not None:
                self.report(result, warnings)
        except EXPECTED as error:
            answer["error"] = message_of(error)
            if isinstance(error, SourceError) and "Catalog Error" in str(error):
                answer["error"] += _ABOUT_STEPS
        return answer

    @staticmethod
    def error(callers: duckdb_witness.Findings | None, ours: duckdb_witness.Findings | None, error: str) -> str | None:
        """Return the message to raise, or None. A difference between the sessions comes first, as the likely cause."""
        refusal = None if ours is None else duckdb_witness.refusal(callers, ours)
        return error if refusal is None else f"subduck: {refusal}"
