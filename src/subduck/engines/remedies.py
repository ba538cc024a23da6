"""The line that adds a converted column to the user's data, whatever that data is."""

from __future__ import annotations

import os
import sys
from types import FrameType

from sqlglot import exp

from subduck.errors import SubduckError
from subduck.queries.source import Source, names_beside
from subduck.sources.frames import is_frame
from subduck.sources.kinds import library_of
from subduck.sources.secrets import redact
from subduck.trees import nodes as sql
from subduck.trees.nodes import Expr

_IN_IBIS = {"days": "cast('timestamp').epoch_seconds() / 86400", "text": "cast('string')", "number": "try_cast(float)"}


def _variable_name(value: object, otherwise: str) -> str:
    """Return the name of the caller's variable that holds a value, or `otherwise` if there is none."""
    package = os.path.dirname(os.path.dirname(__file__))
    frame: FrameType | None = sys._getframe()
    while frame is not None:
        if not frame.f_code.co_filename.startswith(package) and frame.f_globals.get("__name__") != "contextlib":
            names = (name for name, held in {**frame.f_globals, **frame.f_locals}.items() if held is value)
            return next((name for name in names if not name.startswith(("_", "@"))), otherwise)
        frame = frame.f_back
    return otherwise


def add_remedy(error: SubduckError, data: object, con: object, source: Source) -> None:
    """Finish the message of an error that asks for a column to be converted."""
    if error.conversion is None:
        return
    column, to = error.conversion
    dialect = source.dialect
    library = library_of(data)
    (name,) = names_beside(list(source.schema), [f"{column}_{to}"])
    added = sql.alias(dialect.converted(sql.user_column(column), to), sql.quoted(name))
    kept: list[Expr] = [exp.Star()]
    dropped = ""
    if error.replaces_column:
        kept = [sql.user_column(other) for other in source.schema if other != column]
        dropped = f".drop({column!r})"
    variable = _variable_name(data, "data")
    runner = _variable_name(con, "con") if library_of(con) == "duckdb" else "duckdb"
    selected = ", ".join(map(dialect.render, [*kept, added]))
    if source.loading_line is not None:
        line = f"{runner}.from_arrow({source.loading_line}).select({selected!r})"
    elif library == "pyspark":
        line = f"{variable}.selectExpr('*', {dialect.render(added)!r}){dropped}"
    elif library == "ibis":
        line = f"{variable}.mutate({{{name!r}: {variable}[{column!r}].{_IN_IBIS[to]}}}){dropped}"
    elif library == "duckdb":
        line = f"{variable}.select({selected!r})"
    elif is_frame(data):
        query = dialect.render(sql.select([*kept, added], exp.Table(this=sql.quoted(variable))))
        line = f"{runner}.sql({query!r})"
    else:
        line = redact(dialect.render(sql.select([*kept, added], source.short_table or source.table)))
    error.args = (f"{error} To use the column {name!r} in its place, pass this as the data: {line}",)
    error.conversion = None
