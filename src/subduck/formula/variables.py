"""A variable: one column or expression of a formula, such as `x`, `log(x)` or `C(g)`."""

from __future__ import annotations

import ast
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

from sqlglot import exp

from subduck.errors import FormulaError
from subduck.formula.expressions import Compiler, column_name, function_name, not_a_number
from subduck.formula.schema import ColumnType, Kind, Schema
from subduck.formula.syntax import STRING_OR_BACKTICKS
from subduck.trees import nodes as sql
from subduck.trees.dialects import Dialect
from subduck.trees.nodes import Expr, Level

_MOMENT = re.compile(r"\d{4}-\d\d-\d\d( \d\d:\d\d:\d\d(\.\d{1,6})?(?P<offset>[-+][\d:]+)?)?")


@dataclass(frozen=True)
class Variable:
    name: str  # as formulaic prints it
    code: str  # Python syntax for its value, without any C()
    columns: tuple[str, ...]
    kind: Kind
    bare: bool  # it is a column as it stands
    marked: bool = False  # wrapped in C()
    reference: Level | None = None
    order: tuple[Level, ...] | None = None  # from C(levels=)

    def is_factor(self, schema: Schema) -> bool:
        return self.marked or self.kind == "text" or self.column_type(schema).declared is not None

    def column_type(self, schema: Schema) -> ColumnType:
        return schema[self.columns[0]] if self.bare else ColumnType(self.kind)


def read_column(column: str, found: ColumnType, dialect: Dialect) -> Expr:
    """A table's column as DOUBLE, text, BOOLEAN, or its own integer or temporal type."""
    tree = sql.user_column(column)
    if found.cast_from is not None and found.kind == "boolean":
        return sql.case((sql.compare(tree, "=", 1), exp.true()), (sql.compare(tree, "=", 0), exp.false()))
    if found.cast_from == "boolean" and found.kind in ("number", "integer"):
        tree = sql.cast(tree, "INT")
    if found.kind == "number" or found.floating:
        return sql.cast(tree, "DOUBLE")
    if found.kind in ("integer", "boolean") or found.is_moment:
        return tree
    return dialect.exact_text(tree, found.collated)


@dataclass(frozen=True)
class Scope:
    """Where variables are compiled: `column` gives the tree of a column as `read_column` reads it."""

    schema: Schema
    dialect: Dialect
    column: Callable[[str], Expr]

    def is_missing(self, column: str) -> Expr:
        """The one rule for missing values: NULL or NaN."""
        tree = self.column(column)
        missing = sql.is_null(tree)
        return sql.any_of([missing, self.dialect.is_nan(tree)]) if self.schema[column].floating else missing

    def number(self, variable: Variable) -> Expr:
        """The value as a DOUBLE. It is NULL or NaN when an input is missing."""
        tree = Compiler(variable.name, self.schema, self.column).number(_parse(variable.code))
        return tree if variable.bare else self._unless_missing(variable, tree)

    def level(self, variable: Variable) -> Expr:
        """The value in the type of its levels. It is NULL when an input is missing."""
        value = Compiler(variable.name, self.schema, self.column).value(_parse(variable.code))
        tree = value.tree
        if value.kind == "temporal":
            tree = sql.cast(tree, "TEXT")
        elif value.kind == "integer" and not value.floating:
            tree = sql.cast(tree, "BIGINT")
        return tree if variable.bare and not value.floating else self._unless_missing(variable, tree)

    def matched(self, variable: Variable, levels: Sequence[Level]) -> tuple[Expr, list[Expr]]:
        """A value, and for each level the constant that it equals in that level's rows.

        Dates and times are compared as such, since their text turns on the type and the session's time zone.
        """
        found = self.schema[variable.columns[0]] if variable.kind == "temporal" else None
        moments = [_MOMENT.fullmatch(str(level)) for level in levels] if found and found.is_moment else [None]
        if found is None or not all(moments):
            return self.level(variable), [sql.constant(level) for level in levels]
        kind = "TIMESTAMPTZ" if any(moment and moment["offset"] for moment in moments) else "TIMESTAMPNTZ"
        column = self.column(variable.columns[0])
        value = sql.cast(column, kind) if found.zone is None else self.dialect.wall_time(column, found.zone)
        return value, [sql.cast(sql.text(str(level)), kind) for level in levels]

    def _unless_missing(self, variable: Variable, tree: Expr) -> Expr:
        # A comparison would turn a missing input into true or false.
        if not variable.columns:
            return tree
        return sql.case((sql.any_of(self.is_missing(column) for column in variable.columns), exp.Null()), default=tree)


def _parse(code: str) -> ast.expr:
    try:
        return ast.parse(code.strip(), mode="eval").body
    except (SyntaxError, ValueError, RecursionError, MemoryError) as error:
        raise FormulaError(
            f"{code[:80]!r} is not a valid expression. Put a column name with spaces or symbols in backticks."
        ) from error


def _column_node(column: str) -> ast.expr:
    return ast.Call(ast.Name("Q"), [ast.Constant(column)], [])


def _expression_node(text: str) -> ast.expr:
    return _parse(STRING_OR_BACKTICKS.sub(lambda match: match[1] or f"Q({match[2]!r})", text))


def column_variable(column: str, schema: Schema) -> Variable:
    return _variable(column, _column_node(column), schema)


def label_variable(text: str, schema: Schema) -> Variable:
    """A column or expression of any type, whose values only name groups of rows."""
    node = _column_node(text) if text in schema else _expression_node(text)
    if isinstance(node, ast.Call) and function_name(node) == "C" and len(node.args) == 1:
        node = node.args[0]
    return _variable(text, node, schema, marked=True)


def is_sum_of_columns(variable: Variable) -> bool:
    """As in "firm + year", which other packages read as two clusterings."""
    node = _parse(variable.code)
    return (
        isinstance(node, ast.BinOp)
        and isinstance(node.op, ast.Add)
        and all(column_name(side) is not None for side in (node.left, node.right))
    )


def expression_variable(text: str, schema: Schema) -> Variable:
    node = _expression_node(text)
    if not (isinstance(node, ast.Call) and function_name(node) == "C" and node.args):
        return _variable(text, node, schema)
    options = dict(zip(["contrasts"], node.args[1:], strict=False)) | {key.arg: key.value for key in node.keywords}
    if len(node.args) > 2 or not options.keys() <= {"contrasts", "levels"}:
        raise _bad_coding(text)
    order = _literal(options["levels"], text) if "levels" in options else None
    if order is not None and not (isinstance(order, list | tuple) and all(isinstance(x, Level) for x in order)):
        raise _bad_coding(text)
    return replace(
        _variable(text, node.args[0], schema, marked=True),
        reference=_reference(options["contrasts"], text) if "contrasts" in options else None,
        order=None if order is None else tuple(order),
    )


def _variable(name: str, node: ast.expr, schema: Schema, *, marked: bool = False) -> Variable:
    compiler = Compiler(name, schema, sql.user_column)
    kind = compiler.value(node).kind
    columns = tuple(compiler.columns)
    if not marked and columns and (kind in ("temporal", "other") or (kind == "text" and schema[columns[0]].doubt)):
        raise not_a_number(name, columns[0], schema)
    return Variable(name, ast.unparse(node), columns, kind, column_name(node) is not None, marked)


def _reference(coding: ast.expr, term: str) -> Level | None:
    treatment = ("contr.treatment", "Treatment")
    if ast.unparse(coding) in treatment:
        return None
    if isinstance(coding, ast.Call) and function_name(coding) in treatment:
        given = [*coding.args, *(key.value for key in coding.keywords)]
        if len(given) <= 1 and all(key.arg in ("base", "reference") for key in coding.keywords):
            level = _literal(given[0], term) if given else None
            if level is None or isinstance(level, Level):
                return level
    raise _bad_coding(term)


def _literal(node: ast.expr, term: str) -> Any:
    try:
        return ast.literal_eval(node)
    except (ValueError, TypeError):
        raise _bad_coding(term) from None


def _bad_coding(term: str) -> FormulaError:
    return FormulaError(
        f"The coding in {term!r} is not supported. Factors take treatment coding: "
        "C(g), C(g, contr.treatment(base='a')) or C(g, levels=['b', 'a'])."
    )
