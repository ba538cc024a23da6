"""BigQuery's GoogleSQL."""

from __future__ import annotations

from sqlglot import exp

from subduck.trees import nodes as sql
from subduck.trees.dialects import AdaptedDialect
from subduck.trees.nodes import Expr

# The evaluator nests the branches of a CASE, and runs out of stack on a long one.
_MOST_BRANCHES = 100


def _in_parts(case: exp.Case) -> Expr:
    branches, default = case.args["ifs"], case.args.get("default")
    starts = range(0, len(branches), _MOST_BRANCHES)
    parts = [exp.Case(this=case.this.copy(), ifs=branches[at : at + _MOST_BRANCHES]) for at in starts]
    return sql.call("COALESCE", *parts, *([] if default is None else [default]))


class BigQueryDialect(AdaptedDialect):
    name = "bigquery"

    def _respelt(self, node: Expr) -> Expr:
        if isinstance(node, exp.Identifier) and node.quoted:
            # A quoted name takes the escapes of a string, which only some versions of sqlglot write.
            escaped = node.name.replace("\\", "\\\\").replace("`", "\\`").replace("\n", "\\n").replace("\r", "\\r")
            return exp.Var(this=f"`{escaped}`")
        if sql.is_case_of_levels(node) and len(node.args["ifs"]) > _MOST_BRANCHES:
            return _in_parts(node)
        return node

    def is_nan(self, value: Expr) -> Expr:
        return sql.call("IS_NAN", value)

    def is_finite(self, value: Expr) -> Expr:
        return sql.is_below_infinity(value)

    def as_key(self, number: Expr) -> Expr:
        return number

    def exact_text(self, value: Expr, collated: bool) -> Expr:
        # Bytes have no collation, so the text loses its own on the way through them.
        return sql.cast(sql.cast(sql.cast(value, "TEXT"), "VARBINARY"), "TEXT")

    def wall_time(self, moment: Expr, zone: str) -> Expr:
        return sql.call("DATETIME", sql.cast(moment, "TIMESTAMPTZ"), sql.text(zone))
