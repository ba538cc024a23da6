"""CSV files as a typed table.

DuckDB would take types from the first rows and then round later decimals without a word. So every
field is read as text and converted here, and a field that does not convert stops the statement.
"""

from __future__ import annotations

import itertools
from collections.abc import Callable
from functools import reduce

from sqlglot import exp

from subduck.engines import files
from subduck.engines.csv_layout import BLANKS, MISSING, CsvLayout, column_type, decimal_mark, sniff
from subduck.errors import SourceError, listing
from subduck.formula.schema import ColumnType, Schema
from subduck.numerics.arrays import Columns
from subduck.trees import nodes as sql
from subduck.trees.nodes import Expr

STRAY_MARK = "subduck: "
# Several, since a column may be empty in one. Every later field is checked anyway.
_TYPED_FROM_FILES = 5


def _read(paths: list[str], **options: Expr) -> Expr:
    listed = exp.Array(expressions=[sql.text(files.literal(path)) for path in paths])
    named = (sql.compare(sql.name(option), "=", value) for option, value in options.items())
    return exp.Table(this=sql.call("READ_CSV", listed, *named))


def _fields(paths: list[str], layout: CsvLayout, names: list[str]) -> Expr:
    """The files' fields as text, in the order of `names`."""
    types = [
        exp.PropertyEQ(this=sql.text(f"field{at}"), expression=sql.text("VARCHAR")) for at in range(len(layout.names))
    ]
    table = _read(
        paths,
        auto_detect=exp.false(),
        header=exp.false(),
        skip=sql.integer(layout.skip),
        delim=sql.text(layout.delimiter),
        quote=sql.text('"'),
        escape=sql.text('"'),
        encoding=sql.text(layout.encoding),
        hive_partitioning=exp.false(),
        columns=exp.Struct(expressions=types),
    )
    return sql.select(
        [sql.alias(sql.name(f"field{layout.names.index(name)}"), f"text{at}") for at, name in enumerate(names)], table
    )


def _converted(name: str, raw: Expr, found: ColumnType, mark: str | None) -> Expr:
    token = sql.call("TRIM", raw, sql.text(BLANKS))
    missing = (sql.any_of([sql.is_null(raw), sql.among(token, MISSING)]), exp.Null())
    if found.kind == "text":
        # A quote after a space is not a quote to DuckDB.
        quoted = sql.all_of([sql.call("STARTS_WITH", raw, sql.text(' "')), sql.call("ENDS_WITH", token, sql.text('"'))])
        return sql.case(missing, (quoted, sql.call("TRIM", token, sql.text('"'))), default=token)

    def attempt(text: Expr) -> Expr:
        if found.floating and mark != ".":
            # A point is made unreadable: here it may separate thousands.
            text = sql.call("TRANSLATE", text, sql.text(".,"), sql.text("!." if mark else "!!"))
        return exp.TryCast(this=text, to=exp.DataType.build(found.name))

    what = {"boolean": "true or false", "temporal": "a date"}.get(found.kind, "a plain number")
    message = [f"{STRAY_MARK}The column {name!r} holds '", None, f"', which is not {what} like the values before it."]
    stray = sql.call("ERROR", sql.call("CONCAT", *(token if part is None else sql.text(part) for part in message)))
    unquoted = attempt(sql.call("TRIM", raw, sql.text(BLANKS + '"')))
    return sql.call("COALESCE", attempt(raw), sql.case(missing, default=sql.call("COALESCE", unquoted, stray)))


def csv_table(paths: list[str], fetch: Callable[[Expr, str], Columns]) -> tuple[Expr, Schema]:
    if any(map(files.is_remote, paths)):
        table = _read(paths, all_varchar=exp.true(), header=exp.true(), union_by_name=exp.true())
        head = fetch(sql.select([exp.Star()], table, limit=1_000), "describe")
        names, delimiter = list(head), ","
        columns = [[(token or "").strip(BLANKS) for token in tokens] for tokens in head.values()]
        fields: Expr = sql.select(
            [sql.alias(sql.user_column(name), f"text{at}") for at, name in enumerate(names)], table
        )
    else:
        layouts, columns = [], []
        for path in paths:
            layout, rows = sniff(path)
            layouts.append(layout)
            names, delimiter = list(layouts[0].names), layouts[0].delimiter
            if set(layout.names) != set(names):
                odd = listing(sorted(set(layout.names) ^ set(names)))
                raise SourceError(
                    f"{path!r} and {paths[0]!r} differ in the columns {odd}. Give files with the same columns."
                )
            columns = columns or [[] for _ in names]
            if len(layouts) <= _TYPED_FROM_FILES:
                for column, name in zip(columns, names, strict=True):
                    column += [row[layout.names.index(name)] for row in rows]
        runs = itertools.groupby(zip(layouts, paths, strict=True), key=lambda pair: pair[0])
        parts = [_fields([path for _, path in run], layout, names) for layout, run in runs]
        fields = reduce(lambda a, b: exp.Union(this=a, expression=b, distinct=False), parts)
    mark = decimal_mark(columns, delimiter)
    schema = {name: column_type(name, column, mark) for name, column in zip(names, columns, strict=True)}
    typed = [
        sql.alias(_converted(name, sql.name(f"text{at}"), found, mark), sql.quoted(name))
        for at, (name, found) in enumerate(schema.items())
    ]
    return sql.subquery(sql.select(typed, sql.subquery(fields, "csv_fields")), "csv_rows"), schema
