"""BigQuery, as a preview. Its SQL has been run on ZetaSQL's evaluator, but never on the service."""

from __future__ import annotations

import importlib
from collections.abc import Iterable
from types import MappingProxyType
from typing import Any

from sqlglot import exp

from subduck.engines.dbapi import DbApiEngine
from subduck.errors import SourceError, SubduckError
from subduck.formula.schema import ColumnType, Kind
from subduck.trees import nodes as sql
from subduck.trees.dialects import SignedHashDialect, Storage
from subduck.trees.nodes import Expr
from subduck.trees.scoping import with_prefixed_steps, with_qualified_groups

_PACKAGE = "google.cloud.bigquery"
_KINDS: dict[str, Kind] = {
    **dict.fromkeys(("INTEGER", "INT64"), "integer"),
    **dict.fromkeys(("FLOAT", "FLOAT64", "NUMERIC", "BIGNUMERIC"), "number"),
    **dict.fromkeys(("BOOLEAN", "BOOL"), "boolean"),
    **dict.fromkeys(("DATE", "DATETIME", "TIME", "TIMESTAMP"), "temporal"),
    "STRING": "text",
}
# The evaluator nests the branches of a CASE, and runs out of stack on a long one.
_MOST_BRANCHES = 100


def _in_parts(case: exp.Case) -> Expr:
    branches = case.args["ifs"]
    default = case.args.get("default")
    starts = range(0, len(branches), _MOST_BRANCHES)
    parts = [exp.Case(this=case.this.copy(), ifs=branches[at : at + _MOST_BRANCHES]) for at in starts]
    return sql.call("COALESCE", *parts, *([] if default is None else [default]))


def _fingerprint(text: Expr) -> Expr:
    return sql.call("FARM_FINGERPRINT", text)


class BigQueryDialect(SignedHashDialect):
    name = "bigquery"
    is_distributed = True

    def _respelt(self, node: Expr) -> Expr:
        if isinstance(node, exp.Identifier) and node.quoted:
            # A quoted name takes the escapes of a string, which only some versions of sqlglot write.
            escaped = node.name.replace("\\", "\\\\").replace("`", "\\`").replace("\n", "\\n").replace("\r", "\\r")
            return exp.Var(this=f"`{escaped}`")
        if sql.is_case_of_levels(node) and len(node.args["ifs"]) > _MOST_BRANCHES:
            return _in_parts(node)
        if isinstance(node, exp.Select):
            # A column is hidden by a step of its name, and in a GROUP BY by an alias.
            return with_prefixed_steps(with_qualified_groups(node), "step_")
        return sql.as_opaque_table(node)

    def is_nan(self, value: Expr) -> Expr:
        return sql.call("IS_NAN", value)

    def as_key(self, number: Expr) -> Expr:
        return number

    def exact_text(self, value: Expr, collated: bool) -> Expr:
        # Bytes have no collation, so the text loses its own on the way through them.
        return sql.cast(sql.cast(sql.cast(value, "TEXT"), "VARBINARY"), "TEXT")

    def wall_time(self, moment: Expr, zone: str) -> Expr:
        return sql.call("DATETIME", sql.cast(moment, "TIMESTAMPTZ"), sql.text(zone))

    def exponential(self, exponent: Expr) -> Expr:
        # BigQuery raises an error on overflow.
        return sql.bounded_exp(exponent)

    def lookup(self, entries: Iterable[float], index: Expr) -> Expr:
        doubles = exp.Array(expressions=list(map(sql.double, entries)))
        return exp.Bracket(this=doubles, expressions=[index], offset=0, safe=True)

    def day_of_week(self, moment: Expr) -> Expr:
        # BigQuery counts from 1 on a Sunday.
        return sql.call("MOD", sql.add(sql.extract("DAYOFWEEK", moment), 5), 7)

    def seconds(self, moment: Expr) -> Expr:
        return sql.div(sql.call("UNIX_MICROS", sql.cast(moment, "TIMESTAMPTZ")), 1e6)

    def _number_or_null(self, written: Expr) -> Expr:
        return exp.TryCast(this=written, to=exp.DataType.build("DOUBLE"), safe=True)

    def row_number(self) -> Expr:
        # Rows have no position, and RAND has too few bits to tell billions of them apart.
        return sql.lowest_bits(_fingerprint(sql.call("GENERATE_UUID")), 63)

    def _hash(self, row_id: Expr, seed: int) -> Expr:
        return _fingerprint(sql.call("CONCAT", sql.text(f"{seed}:"), sql.cast(row_id, "TEXT")))

    def label_hash(self, value: Expr, stored: Storage) -> Expr:
        if stored == "integer":
            return value
        if stored == "float":
            # A cast may leave digits out, and adding 0 turns -0 into 0.
            return _fingerprint(sql.call("FORMAT", sql.text("%.17g"), sql.add(value, 0.0)))
        return _fingerprint(sql.cast(value, "TEXT"))


class BigQueryEngine(DbApiEngine):
    dialect = BigQueryDialect()
    connections = "a BigQuery client"
    title = "BigQuery"
    is_preview = True
    ibis_backends = MappingProxyType({"bigquery": "client"})

    @classmethod
    def accepts(cls, data: object, con: object) -> bool:
        kinds = type(con).__mro__
        return any(kind.__module__.startswith(_PACKAGE) and kind.__name__ in ("Client", "Connection") for kind in kinds)

    def __init__(self, data: object, con: Any, writing: bool) -> None:
        self._driver = importlib.import_module(f"{_PACKAGE}.dbapi")
        super().__init__(data, con, writing)
        api = importlib.import_module("google.api_core.exceptions")
        auth = importlib.import_module("google.auth.exceptions")
        self.errors = (self._driver.Error, api.GoogleAPIError, auth.GoogleAuthError, OSError)

    def _connect(self, con: Any) -> Any:
        if isinstance(con, self._driver.Connection):
            return con
        # The storage API needs a further permission, and the results are small.
        return self._driver.connect(con, prefer_bqstorage_client=False)

    def _column_type(self, described: Any) -> ColumnType:
        name = described.type_code
        if name == "TIMESTAMP":
            return ColumnType("temporal", name, clock_zone="UTC")
        # Only the name NUMERIC marks a decimal.
        return ColumnType(_KINDS.get(name, "other"), name.removeprefix("BIG"), floating=name.startswith("FLOAT"))

    def _execute(self, cursor: Any, text: str) -> None:
        # The driver turns %% into %, even in a string and without parameters.
        cursor.execute(text.replace("%", "%%"))

    def _explain(self, error: Exception, step: str, text: str) -> SubduckError:
        explained = super()._explain(error, step, text)
        if step == "describe" and "Not found: " in str(error):
            return SourceError(f"{str(explained).splitlines()[0]} Write the name as project.dataset.table.")
        return explained
