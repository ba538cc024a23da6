"""Snowflake's SQL."""

from __future__ import annotations

from sqlglot import exp

from subduck.trees import nodes as sql
from subduck.trees.dialects import AdaptedDialect, OrderedNaNDialect
from subduck.trees.nodes import Expr


class SnowflakeDialect(AdaptedDialect, OrderedNaNDialect):
    name = "snowflake"

    def _respelt(self, node: Expr) -> Expr:
        if isinstance(node, exp.Cast) and node.this == sql.text("Infinity") and node.is_type("DOUBLE"):
            return sql.cast(sql.text("inf"), "DOUBLE")
        return sql.double_from_text(node)

    def as_key(self, number: Expr) -> Expr:
        return number

    def exact_text(self, value: Expr, collated: bool) -> Expr:
        return sql.call("COLLATE", sql.cast(value, "TEXT"), sql.text("utf8"))

    def wall_time(self, moment: Expr, zone: str) -> Expr:
        return sql.cast(sql.call("CONVERT_TIMEZONE", sql.text(zone), moment), "TIMESTAMPNTZ")
