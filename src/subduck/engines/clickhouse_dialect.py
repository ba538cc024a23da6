"""How ClickHouse spells what other engines spell in the standard way."""

from __future__ import annotations

import re
from collections.abc import Iterable

from sqlglot import exp

from subduck.trees import nodes as sql
from subduck.trees.dialects import SignedHashDialect, Storage, number_array
from subduck.trees.nodes import Expr
from subduck.trees.scoping import with_null_keys, without_shadows

# Unlike CAST, these keep NULL without making every column nullable, which is slow.
_CONVERSIONS = {"DOUBLE": "toFloat64", "INT": "toInt32", "BIGINT": "toInt64", "TEXT": "toString", "BOOLEAN": "toBool"}
_OPERATORS = {exp.BitwiseAnd: "bitAnd", exp.BitwiseXor: "bitXor"}


def _nullable(value: Expr) -> Expr:
    return sql.call("toNullable", value)


def _converted(node: exp.Cast) -> Expr:
    value = node.this
    kind = node.to.this.name
    if isinstance(value, exp.Null):
        return node
    if kind == "TIMESTAMPTZ" and value.is_string and value.name.endswith("+00:00"):
        value = sql.text(value.name.removesuffix("+00:00"))
    if kind == "TIMESTAMPTZ":
        return sql.call("toDateTime64", value, 6, sql.text("UTC"))
    if kind == "TIMESTAMPNTZ":
        # There is no type without a zone, so the wall-clock time is treated as UTC.
        return sql.call("toDateTime64", sql.call("toString", value), 6, sql.text("UTC"))
    if kind == "BIGINT" and isinstance(value, exp.Column):
        wraps = sql.compare(value.copy(), ">", 2**63 - 1)
        reason = sql.text("A level does not fit an Int64. Convert its column with toString in a SELECT")
        return exp.Paren(this=sql.add(sql.call("toInt64", value), sql.call("throwIf", wraps, reason)))
    return sql.call(_CONVERSIONS[kind], value) if kind in _CONVERSIONS else node


def _rows_of(node: exp.Values) -> Expr:
    """Rewrite a VALUES list as a SELECT from the table function `values`.

    In a LEFT JOIN its columns are made nullable, since the join would otherwise fill in zeros.
    """
    header = node.args.pop("alias")
    is_outer_joined = node.parent is not None and node.parent.args.get("side")
    columns = []
    for at, name in enumerate(header.columns, 1):
        column = sql.name(f"c{at}")
        columns.append(sql.alias(_nullable(column) if is_outer_joined else column, name))
    return sql.subquery(sql.select(columns, exp.Table(this=sql.call("values", *node.expressions))), header.name)


def _is_shown_truth(node: Expr) -> bool:
    """Return whether a node is a condition whose value ends up in a column.

    Such a value needs converting, since a comparison gives 0 or 1 but a factor's levels are False and True.
    """
    is_shown = isinstance(node.parent, exp.Alias) or (isinstance(node.parent, exp.Case) and node.arg_key == "default")
    return is_shown and isinstance(node.unnest(), exp.Predicate | exp.Connector | exp.Not)


class ClickHouseDialect(SignedHashDialect):
    name = "clickhouse"
    aliases = ("chdb",)
    has_question_operator = True

    def _respelt(self, node: Expr) -> Expr:
        if isinstance(node, exp.Cast):
            return _converted(node)
        if isinstance(node, exp.Identifier) and "\\" in node.name:
            # A backslash escapes in names too, which early versions of sqlglot do not know.
            return exp.Var(this='"{}"'.format(re.sub(r'["\\]', r"\\\g<0>", node.name)))
        if isinstance(node, exp.Values):
            return _rows_of(node)
        if isinstance(node, exp.BitwiseAnd | exp.BitwiseXor):
            return sql.call(_OPERATORS[type(node)], node.this, node.expression)
        if isinstance(node, exp.Anonymous) and node.name == "VAR_POP":
            return sql.call("varPopStable", *node.expressions)
        if isinstance(node, exp.Select):
            with_null_keys(node, _nullable)
            return without_shadows(node)
        return sql.call("toBool", node) if _is_shown_truth(node) else node

    def is_nan(self, value: Expr) -> Expr:
        return sql.call("isNaN", value)

    def as_key(self, number: Expr) -> Expr:
        # Groups and joins compare bits, in which -0 differs from 0. Adding 0 turns -0 into 0.
        return sql.add(number, 0.0)

    def exponential(self, exponent: Expr) -> Expr:
        return sql.call("EXP", exponent)

    def lookup(self, entries: Iterable[float], index: Expr) -> Expr:
        return sql.call("arrayElement", number_array(entries), sql.add(index, 1))

    def plain_time(self, moment: Expr) -> Expr:
        # Every time has a zone here, so the clocks that it shows are moved to UTC.
        return sql.cast(moment, "TIMESTAMPNTZ")

    def seconds(self, moment: Expr) -> Expr:
        return sql.cast(sql.cast(moment, "TIMESTAMPTZ"), "DOUBLE")

    def day_of_week(self, moment: Expr) -> Expr:
        return sql.sub(sql.call("toDayOfWeek", moment), 1)

    def _number_or_null(self, written: Expr) -> Expr:
        return sql.call("toFloat64OrNull", sql.call("trimBoth", written))

    def exact_text(self, value: Expr, collated: bool) -> Expr:
        return sql.cast(value, "TEXT")

    def wall_time(self, moment: Expr, zone: str) -> Expr:
        return sql.cast(sql.call("toDateTime64", moment, 6, sql.text(zone)), "TIMESTAMPNTZ")

    def utc_text(self, moment: Expr) -> Expr:
        # Unlike `wall_time`, this keeps the column's own digits.
        return sql.call("concat", sql.call("toString", moment, sql.text("UTC")), sql.text("+00:00"))

    def row_number(self) -> Expr:
        # rowNumberInAllBlocks() would start again on each shard. Without a frame, ClickHouse 26.3 holds all rows in
        # memory.
        frame = exp.WindowSpec(kind="ROWS", start="CURRENT ROW", end="CURRENT ROW")
        return sql.call("toInt64", exp.Window(this=exp.RowNumber(), spec=frame))

    def _hash(self, row_id: Expr, seed: int) -> Expr:
        mixed = sql.xor(sql.call("intHash64", row_id), sql.call("intHash64", seed))
        return sql.call("toInt64", sql.call("intHash64", mixed))

    def label_hash(self, value: Expr, stored: Storage) -> Expr:
        return sql.call("cityHash64", self.as_key(value) if stored == "float" else value)


CLICKHOUSE = ClickHouseDialect()
