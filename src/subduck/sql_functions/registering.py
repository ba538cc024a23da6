"""Giving a DuckDB connection the table functions."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

import duckdb
from sqlglot import exp

from subduck.engines.duckdb_connections import finish_pending
from subduck.engines.duckdb_witness import settings_of_session
from subduck.engines.names import unique_name
from subduck.engines.wrappers import beneath_dbt
from subduck.errors import ArgumentError, EngineError
from subduck.sql_functions import fitting, predicting
from subduck.sql_functions.second_session import EXPECTED, SecondSessions, SessionSettings, message_of
from subduck.trees import nodes as sql
from subduck.trees.dialects import DUCKDB


def _statement_or_failure(write: Callable[[str, SessionSettings], str], call: str, settings: SessionSettings) -> str:
    try:
        return write(call, settings)
    except EXPECTED as error:
        # DuckDB raises this while it binds the statement, and so before it can complain of a missing column.
        failure = sql.call("RANGE", sql.call("ERROR", sql.text(message_of(error))))
        return DUCKDB.render(sql.select([exp.Star()], exp.Table(this=failure)))


def _macro(name: str, positional: Sequence[str], options: Mapping[str, Any], writer: str) -> str:
    """Return the CREATE statement of a table macro, which runs the statement that the function `writer` gives."""
    defaults = [
        exp.PropertyEQ(this=sql.quoted(option), expression=exp.Null() if default is None else sql.constant(default))
        for option, default in options.items()
    ]
    signature = exp.UserDefinedFunction(
        this=sql.table(name), expressions=[*map(sql.quoted, positional), *defaults], wrapped=True
    )
    pairs = [part for argument in (*positional, *options) for part in (sql.text(argument), sql.user_column(argument))]
    call = sql.cast(sql.call("JSON_OBJECT", *pairs), "TEXT")
    statement = exp.Table(this=sql.call("QUERY", sql.call(writer, call, settings_of_session())))
    body = sql.select([exp.Star()], statement)
    return f"CREATE OR REPLACE TEMP MACRO {DUCKDB.render(signature)} AS TABLE {DUCKDB.render(body)}"


def register_scalar_functions(con: duckdb.DuckDBPyConnection, report: fitting.Report | None = None) -> list[str]:
    """Register the Python functions, and return the statements that give any session of the database the macros."""

    def register(name: str, function: Callable[..., Any], parameters: list[str], result: str) -> str:
        types: list[Any] = [con.sqltype(parameter) for parameter in parameters]
        # The enum for this option lives in different modules in different versions, and all take its name.
        passes_nulls: Any = "special"
        con.create_function(name, function, types, con.sqltype(result), null_handling=passes_nulls)
        return name

    # All sessions of a database share its Python functions, so each connection needs names of its own.
    sessions = SecondSessions(con)
    fit = fitting.FitFunction(sessions, unique_name("answer"), unique_name("error"), report)
    register(fit.answer_name, fit.answer, ["TEXT", "TEXT[]", "TEXT"], fitting.ANSWER_TYPE)
    register(fit.error_name, fit.error, [fitting.FINDINGS_TYPE, fitting.FINDINGS_TYPE, "TEXT"], "TEXT")

    def writer(write: Callable[[str, SessionSettings], str]) -> str:
        return register(unique_name("statement"), partial(_statement_or_failure, write), ["TEXT", "TEXT[]"], "TEXT")

    predict = predicting.PredictFunction(sessions)
    return [
        _macro("subduck_fit", ["formula", "table"], fitting.OPTIONS, writer(fit.statement)),
        _macro("subduck_predict", ["fit", "table"], predicting.OPTIONS, writer(predict.statement)),
    ]


def register_functions(con: Any) -> None:
    """Give a DuckDB connection the SQL table functions `subduck_fit` and `subduck_predict`.

    The functions last until the connection closes, and nothing is stored in the database. See docs/sql-first.md.

    Args:
        con: A connection from `duckdb.connect()`. Each cursor counts as a separate connection, and needs this call too.
    """
    con = beneath_dbt(con)
    if not isinstance(con, duckdb.DuckDBPyConnection):
        raise ArgumentError(
            f"register_functions takes a connection from duckdb.connect(); got a {type(con).__name__}. On any other "
            "engine, the command `subduck fit --into` writes the same table."
        )
    finish_pending(con)
    try:
        for macro in register_scalar_functions(con):
            con.execute(macro).fetchall()
    except duckdb.Error as error:
        raise EngineError(f"The functions cannot be registered: {error}", "connect") from error
