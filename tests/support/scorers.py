"""Ways to run a fit's SQL in the dialects that have no engine. Each takes a SELECT and returns its rows."""

import datetime
import math

import duckdb
import numpy as np
import pandas as pd
import sqlglot
from sqlglot import exp

_TYPES = {
    "trino": {"float": "DOUBLE", "text": "VARCHAR", "naive": "TIMESTAMP(6)", "zoned": "TIMESTAMP(6) WITH TIME ZONE"},
    "bigquery": {"float": "FLOAT64", "text": "STRING", "naive": "DATETIME", "zoned": "TIMESTAMP"},
    "databricks": {"float": "DOUBLE", "text": "STRING", "naive": "TIMESTAMP_NTZ", "zoned": "TIMESTAMP"},
    "snowflake": {"float": "DOUBLE", "text": "VARCHAR", "naive": "TIMESTAMP_NTZ", "zoned": "TIMESTAMP_TZ"},
    "redshift": {"float": "FLOAT8", "text": "VARCHAR", "naive": "TIMESTAMP", "zoned": "TIMESTAMPTZ"},
}
# These spell text by its bytes, so that the table does not rest on the escaping under test.
_FROM_HEX = {
    "trino": "FROM_UTF8(FROM_HEX('{}'))",
    "bigquery": "CAST(FROM_HEX('{}') AS STRING)",
    "databricks": "DECODE(UNHEX('{}'), 'UTF-8')",
}


def _kind(value):
    if isinstance(value, datetime.datetime):
        return "zoned" if value.tzinfo else "naive"
    return {bool: "BOOLEAN", int: "BIGINT", float: "float", str: "text", datetime.date: "DATE"}[type(value)]


def _constants(values, dialect):
    kind = _kind(next(value for value in values if value is not None))

    def spelt(value):
        if value is None:
            return "NULL"
        if kind == "text" and dialect in _FROM_HEX:
            return _FROM_HEX[dialect].format(value.encode().hex())
        if kind == "float" and not math.isfinite(value):
            value = str(value).replace("inf", "Infinity").replace("nan", "NaN")
        return exp.Literal.string(str(value)).sql(dialect)

    written = "INT64" if (dialect, kind) == ("bigquery", "BIGINT") else _TYPES[dialect].get(kind, kind)
    return [f"CAST({spelt(value)} AS {written})" for value in values]


class Scorer:
    def __init__(self, dialect, run):
        self.dialect, self.run = dialect, run

    def table(self, rows):
        """A SELECT of a frame's rows, with their positions as `id`. None is NULL."""
        columns = {"id": list(range(len(rows))), **{name: column.tolist() for name, column in rows.items()}}
        names = [exp.to_identifier(name, quoted=True).sql(self.dialect) for name in columns]
        constants = zip(*(_constants(values, self.dialect) for values in columns.values()), strict=True)
        selects = (", ".join(map("{} AS {}".format, row, names)) for row in constants)
        return " UNION ALL ".join(f"SELECT {select}" for select in selects)

    def score(self, select_list, rows):
        table = self.table(rows) if isinstance(rows, pd.DataFrame) else rows
        position = exp.to_identifier("id", quoted=True).sql(self.dialect)
        # Without the LIMIT, a planner would work the expressions out for each constant row and never compile them.
        stored = f"SELECT * FROM ({table}) AS t ORDER BY {position} LIMIT 1000"
        return np.array(self.run(f"SELECT {select_list} FROM ({stored}) AS t ORDER BY {position}"), float)


def on_trino(connection):
    return Scorer("trino", lambda select: connection.cursor().execute(select).fetchall())


def on_spark(session):
    return Scorer("databricks", lambda select: session.sql(select).collect())


def zetasql_preparer():
    """Returns a function that analyses a SELECT, ready to be run."""
    from zetasql.api import CatalogBuilder, PreparedQuery
    from zetasql.types import AnalyzerOptions, LanguageOptions, ProductMode, ZetaSQLBuiltinFunctionOptions

    language = LanguageOptions.maximum_features()
    language.product_mode = ProductMode.PRODUCT_EXTERNAL
    functions = ZetaSQLBuiltinFunctionOptions(language_options=language)
    catalog = CatalogBuilder("empty").with_builtin_functions(functions).build()

    def prepare(select):
        builder = PreparedQuery.builder().set_sql(select).set_catalog(catalog)
        return builder.set_analyzer_options(AnalyzerOptions(language_options=language)).prepare()

    return prepare


def on_zetasql():
    prepare = zetasql_preparer()

    def run(select):
        with prepare(select) as query:
            rows = query.execute().content.table_data.row
        return [[cell.double_value for cell in row.cell] for row in rows]

    return Scorer("bigquery", run)


def _in_duckdb(node):
    # DuckDB has other collations, and by default compares bytes.
    return node.this if isinstance(node, exp.Collate) else node


def translated(dialect):
    """Checks that the SQL parses and that its arithmetic is right. It proves nothing of what the service accepts."""

    def run(select):
        tree = sqlglot.parse_one(select, dialect).transform(_in_duckdb)
        with duckdb.connect() as con:
            return con.execute(tree.sql("duckdb")).fetchall()

    return Scorer(dialect, run)
