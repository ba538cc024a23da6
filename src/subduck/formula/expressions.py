"""Compile the Python-like expressions of a formula to SQL. They are parsed, never evaluated."""

from __future__ import annotations

import ast
import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass

from sqlglot import exp

from subduck import limits
from subduck.errors import FormulaError, LimitError, nearest
from subduck.formula.schema import Kind, Schema, refuse_renamed_columns
from subduck.trees import nodes as sql
from subduck.trees.nodes import Expr


@dataclass(frozen=True)
class Value:
    tree: Expr
    kind: Kind
    floating: bool = False  # a number that is a DOUBLE already


# Outside its domain a function gives NULL, because some engines would raise. The scan then reports the row.
def _log(x: Expr) -> Expr:
    return sql.call("LN", sql.case((sql.compare(x, ">", 0), x)))


def _log1p(x: Expr) -> Expr:
    series = sql.mul(x, sql.sub(1.0, sql.div(x, 2.0)))
    return sql.case((sql.compare(sql.call("ABS", x), "<", 1e-6), series), default=_log(sql.add(1.0, x)))


def _exp(x: Expr) -> Expr:
    return sql.case((sql.compare(x, "<", -200), 0.0), (sql.compare(x, "<", 709), sql.call("EXP", x)))


def _ratio(a: Expr, b: Expr) -> Expr:
    return sql.div(a, sql.call("NULLIF", b, 0.0))


def _floor_ratio(a: Expr, b: Expr) -> Expr:
    return sql.cast(sql.call("FLOOR", _ratio(a, b)), "DOUBLE")


def _power(base: Expr, exponent: Expr) -> Expr:
    power = sql.call("POWER", base, exponent)
    if isinstance(exponent, exp.Literal) and float(exponent.this) >= 0 and float(exponent.this).is_integer():
        return power
    whole = sql.compare(exponent, "=", sql.call("FLOOR", exponent))
    defined = [
        sql.compare(base, ">", 0),
        sql.all_of([sql.compare(base, "=", 0), sql.compare(exponent, ">=", 0)]),
        sql.all_of([sql.compare(base, "<", 0), whole]),
    ]
    return sql.case((sql.any_of(defined), power))


_FUNCTIONS: dict[str, Callable[[Expr], Expr]] = {
    "log": _log,
    "log1p": _log1p,
    "log2": lambda x: sql.div(_log(x), math.log(2)),
    "log10": lambda x: sql.div(_log(x), math.log(10)),
    "exp": _exp,
    "sqrt": lambda x: sql.call("SQRT", sql.case((sql.compare(x, ">=", 0), x))),
    "abs": lambda x: sql.call("ABS", x),
}
_ARITHMETIC: dict[type[ast.AST], Callable[[Expr, Expr], Expr]] = {
    ast.Add: sql.add,
    ast.Sub: sql.sub,
    ast.Mult: sql.mul,
    ast.Div: _ratio,
    ast.FloorDiv: _floor_ratio,
    ast.Mod: lambda a, b: sql.sub(a, sql.mul(b, _floor_ratio(a, b))),
    ast.Pow: _power,
}
_COMPARISONS: dict[type[ast.AST], str] = {
    ast.Eq: "=", ast.NotEq: "<>", ast.Lt: "<", ast.LtE: "<=", ast.Gt: ">", ast.GtE: ">=",
}  # fmt: skip


def function_name(node: ast.AST) -> str | None:
    """The called name, without a leading `np.`."""
    if not isinstance(node, ast.Call):
        return None
    return ast.unparse(node.func).removeprefix("np.").removeprefix("numpy.")


def column_name(node: ast.AST) -> str | None:
    """The column that `x`, `a.b` or `Q("x y")` names."""
    if isinstance(node, ast.Name):
        return node.id
    if isinstance(node, ast.Attribute):
        parent = column_name(node.value)
        return parent and f"{parent}.{node.attr}"
    if isinstance(node, ast.Call) and function_name(node) == "Q" and len(node.args) == 1 and not node.keywords:
        (argument,) = node.args
        if isinstance(argument, ast.Constant) and isinstance(argument.value, str):
            return argument.value
    return None


class Compiler:
    """Compiles one term, and records the columns that it reads."""

    def __init__(self, term: str, schema: Schema, column: Callable[[str], Expr]) -> None:
        self._term, self._schema, self._column = term, schema, column
        self.columns: dict[str, None] = {}

    def value(self, node: ast.AST) -> Value:
        try:
            result = self._value(node)
        except RecursionError:
            result = None
        # Guards repeat their operand, so nesting can make the SQL grow much faster than the formula.
        if result is None or next(itertools.islice(result.tree.dfs(), limits.EXPRESSION_NODES, None), None):
            raise LimitError(
                f"The term {self._term[:60]!r} is nested too deeply: its SQL passes the limit of "
                f"{limits.EXPRESSION_NODES:,} nodes. Add it to the data as a column, and name that column."
            )
        return result

    def number(self, node: ast.AST) -> Expr:
        return self._as_number(self._value(node), node)

    def _as_number(self, value: Value, node: ast.AST) -> Expr:
        if value.kind == "boolean":
            return sql.cast(sql.cast(value.tree, "INT"), "DOUBLE")
        if value.kind in ("number", "integer"):
            return value.tree if value.floating else sql.cast(value.tree, "DOUBLE")
        column = column_name(node)
        raise not_a_number(self._term, column or ast.unparse(node), self._schema)

    def _value(self, node: ast.AST) -> Value:
        column = column_name(node)
        if column is not None:
            return self._read(column)
        match node:
            case ast.Constant(value=bool(flag)):
                return Value(sql.constant(flag), "boolean")
            case ast.Constant(value=str(label)):
                return Value(sql.text(label), "text")
            case ast.Constant(value=int(number) | float(number)) if abs(number) < 1e308:
                return Value(sql.double(number), "integer" if isinstance(number, int) else "number", True)
            case ast.UnaryOp(op=ast.Not() | ast.Invert(), operand=operand):
                return Value(sql.negation(self._condition(operand)), "boolean")
            case ast.UnaryOp(op=sign, operand=operand):
                inner = self._value(operand)
                tree = self._as_number(inner, operand)
                kind: Kind = "number" if inner.kind == "number" else "integer"
                return Value(sql.neg(tree) if isinstance(sign, ast.USub) else tree, kind, True)
            case ast.BinOp(op=ast.BitAnd() | ast.BitOr() as operator, left=left, right=right):
                join = sql.all_of if isinstance(operator, ast.BitAnd) else sql.any_of
                return Value(join([self._condition(left), self._condition(right)]), "boolean")
            case ast.BoolOp(op=connective, values=parts):
                join = sql.all_of if isinstance(connective, ast.And) else sql.any_of
                return Value(join([self._condition(part) for part in parts]), "boolean")
            case ast.BinOp(op=operation, left=left, right=right) if type(operation) in _ARITHMETIC:
                a, b = self._value(left), self._value(right)
                tree = _ARITHMETIC[type(operation)](self._as_number(a, left), self._as_number(b, right))
                whole = "number" not in (a.kind, b.kind) and not isinstance(operation, ast.Div)
                return Value(tree, "integer" if whole else "number", True)
            case ast.Compare(left=left, ops=operators, comparators=others):
                pairs = zip([left, *others], operators, others, strict=False)
                return Value(sql.all_of([self._comparison(*pair) for pair in pairs]), "boolean")
            case ast.Call(args=[argument], keywords=[]) if function_name(node) == "I":
                return self._value(argument)
            case ast.Call(args=[argument], keywords=[]) if (function := function_name(node)) in _FUNCTIONS:
                return Value(_FUNCTIONS[str(function)](self.number(argument)), "number", True)
        raise FormulaError(
            f"{ast.unparse(node)!r} in the term {self._term!r} is not supported. A term may use arithmetic, "
            f"comparisons, &, |, ~, C(), I() and one argument to {', '.join(_FUNCTIONS)}. "
            "Add anything else to the data as a column: in the frame, or in a SELECT that you pass as the data."
        )

    def _read(self, column: str) -> Value:
        if column not in self._schema:
            refuse_renamed_columns([column], self._schema, FormulaError)
            raise FormulaError(f"The table has no column {column!r}. {nearest(column, self._schema)}")
        self.columns[column] = None
        found = self._schema[column]
        return Value(self._column(column), found.kind, found.floating or found.kind == "number")

    def _condition(self, node: ast.AST) -> Expr:
        value = self._value(node)
        if value.kind != "boolean":
            raise FormulaError(
                f"{ast.unparse(node)!r} in the term {self._term!r} is not true or false. "
                "Put each comparison in brackets, as in I((a > 0) & (b > 0))."
            )
        return value.tree

    def _comparison(self, left: ast.AST, operator: ast.AST, right: ast.AST) -> Expr:
        if isinstance(operator, ast.In | ast.NotIn) and isinstance(right, ast.List | ast.Tuple | ast.Set):
            found = sql.any_of([self._comparison(left, ast.Eq(), option) for option in right.elts])
            return found if isinstance(operator, ast.In) else sql.negation(found)
        if type(operator) not in _COMPARISONS:
            raise FormulaError(f"The comparison in {self._term!r} is not supported. Use ==, !=, <, > or in [...].")
        a, b, symbol = self._value(left), self._value(right), _COMPARISONS[type(operator)]
        if a.kind == b.kind == "text" and symbol in ("=", "<>"):
            return sql.compare(a.tree, symbol, b.tree)
        return sql.compare(self._as_number(a, left), symbol, self._as_number(b, right))


def not_a_number(term: str, column: str, schema: Schema) -> FormulaError:
    found, needs = schema.get(column), f"The term {term!r} needs a number, but"
    if found is None:
        return FormulaError(f"{needs} {column!r} is text, which can only be compared with == and !=.")
    if found.doubt:
        return FormulaError(
            f"{needs} {found.doubt} Mend the file, or write C(`{column}`) if the column holds categories."
        )
    if found.kind == "temporal":
        message = f"{needs} {column!r} is a {found.name}. Write C(`{column}`) for one level per value, or count days."
        return FormulaError(message).converting(column, "days")
    what = f"has the type {found.name}" if found.kind == "other" else "is text"
    return FormulaError(f"{needs} {column!r} {what}. Text can be compared with == and !=.").converting(column, "number")
