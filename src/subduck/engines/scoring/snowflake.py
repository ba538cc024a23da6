"""Snowflake's SQL."""

from __future__ import annotations

from sqlglot import exp

from subduck.trees import nodes as sql
from subduck.trees.dialects import AdaptedDialect
from subduck.trees.nodes import Expr


def _respelt(node: Expr) -> Expr:
    if isinstance(node, exp.Cast) and node.this == sql.text("Infinity") and node.is_type("DOUBLE"):
        return sql.cast(sql.text("inf"), "DOUBLE")
    return sql.double_from_text(node)


class SnowflakeDialect(AdaptedDialect):
    name = "snowflake"

    def _adapted(self, tree: Expr) -> Expr:
        return sql.rewritten(tree, _respelt)

    def is_nan(self, value: Expr) -> Expr:
        return sql.compare(value, "=", float("nan"))

    def is_finite(self, value: Expr) -> Expr:
        return sql.compare(sql.call("ABS", value), "<", float("inf"))

    def as_key(self, number: Expr) -> Expr:
        return number

    def exact_text(self, value: Expr, collated: bool) -> Expr:
        return sql.call("COLLATE", sql.cast(value, "TEXT"), sql.text("utf8"))

    def wall_time(self, moment: Expr, zone: str) -> Expr:
        return sql.cast(sql.call("CONVERT_TIMEZONE", sql.text(zone), moment), "TIMESTAMPNTZ")
