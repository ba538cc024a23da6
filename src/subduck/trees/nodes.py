"""Constructors for expression nodes.

They never copy their operands, which keeps wide models quick to build. A node may therefore have
several parents; `Dialect.render` copies a tree before it changes one.
"""

from __future__ import annotations

import math
import re
from collections.abc import Callable, Iterable, Sequence
from functools import reduce
from typing import TypeGuard

from sqlglot import exp

Expr = exp.Expr
Operand = Expr | float
Level = str | int | float | bool

# Exponents are held within this limit, so no engine overflows or underflows. exp(-100) is 4e-44.
EXPONENT_LIMIT = 100.0
# Operands are joined in groups of this size. Two levels of groups hold a thousand terms, far within any engine's limit
# on depth.
_CHAIN = 32


def double(value: float) -> Expr:
    """Return a DOUBLE constant.

    It is written with an exponent, since engines read a plain 0.1 as a DECIMAL.
    """
    value = float(value)
    if not math.isfinite(value):
        spelling = {"inf": "Infinity", "-inf": "-Infinity"}.get(repr(value), "NaN")
        return cast(text(spelling), "DOUBLE")
    digits = repr(value)
    if "e" not in digits:
        digits = f"{digits.removesuffix('.0')}e0"
    literal = exp.Literal(this=digits, is_string=False)
    literal.meta["double"] = True
    return literal


def double_from_text(node: Expr) -> Expr:
    """Respell a DOUBLE constant for an engine that reads even 1e-50 as a DECIMAL. Any other node stays as it is."""
    return cast(text(node.name), "DOUBLE") if node.meta.get("double") else node


def integer(value: int) -> Expr:
    return exp.Literal(this=str(int(value)), is_string=False)


def text(value: str) -> Expr:
    return exp.Literal(this=value, is_string=True)


def constant(value: Level) -> Expr:
    if isinstance(value, bool):
        return exp.Boolean(this=value)
    if isinstance(value, str):
        return text(value)
    return integer(value) if isinstance(value, int) else double(value)


def verbatim(written: str) -> Expr:
    """Return a node that holds the user's SQL as it was written, which must have been checked already."""
    node = exp.Var(this=written)
    node.meta["verbatim"] = True
    return node


def verbatim_parts(tree: Expr) -> list[Expr]:
    return [node for node in tree.find_all(exp.Var) if node.meta.get("verbatim")]


def possible_table_names(tree: Expr) -> set[str]:
    """Return, in lower case, the names of the tables that a tree reads and every word of the user's SQL in it."""
    names = {source.name.lower() for source in tree.find_all(exp.Table)}
    for part in verbatim_parts(tree):
        names.update(re.findall(r"\w+", part.this.lower()))
    return names


def as_opaque_table(node: Expr) -> Expr:
    """Respell a subquery of the user's SQL for a generator that looks into subqueries. Any other node stays."""
    if isinstance(node, exp.Subquery) and isinstance(node.this, exp.Var):
        return exp.Table(this=exp.Paren(this=node.this), alias=node.args.get("alias"))
    return node


def rewritten(tree: Expr, respell: Callable[[Expr], Expr]) -> Expr:
    """Apply `respell` to every node of a tree, in place, and return the tree's new root.

    Children go first, so that each node is rebuilt from parts that are final.
    """
    root = exp.Paren(this=tree)
    for node in reversed(list(tree.dfs())):
        parent, key, index = node.parent, node.arg_key, node.index
        new = respell(node)
        if new is not node and parent is not None and key is not None:
            parent.set(key, new, index)
    result: Expr = root.this.pop()
    return result


def name(identifier: str, table: str | None = None) -> Expr:
    """Return a reference to a column that subduck named itself."""
    return exp.Column(this=exp.Identifier(this=identifier), table=table and exp.Identifier(this=table))


def quoted(identifier: str) -> exp.Identifier:
    return exp.Identifier(this=identifier, quoted=True)


def user_column(identifier: str) -> Expr:
    return exp.Column(this=quoted(identifier))


def alias(value: Expr, identifier: str | exp.Identifier) -> Expr:
    return exp.Alias(this=value, alias=exp.Identifier(this=identifier) if isinstance(identifier, str) else identifier)


def cast(value: Expr, type_name: str) -> Expr:
    return exp.Cast(this=value, to=exp.DataType(this=exp.DataType.Type[type_name]))


def extract(part: str, moment: Expr) -> Expr:
    return exp.Extract(this=exp.Var(this=part), expression=moment)


def call(function: str, *arguments: Operand) -> Expr:
    """Return a call of a function whose name is spelt as given, whatever the dialect."""
    return exp.Anonymous(this=function, expressions=[_node(argument) for argument in arguments])


def _node(value: Operand) -> Expr:
    """Return an operand as a node, with an int as an integer constant and a float as a DOUBLE constant."""
    if isinstance(value, Expr):
        return value
    return integer(value) if isinstance(value, int) else double(value)


def _operand(value: Operand, loose: tuple[type[Expr], ...] = ()) -> Expr:
    node = _node(value)
    compound = isinstance(node, exp.Binary | exp.Not | exp.In | exp.Between)
    return exp.Paren(this=node) if compound and not isinstance(node, loose) else node


def _chain(kind: type[Expr], operands: Sequence[Operand], loose: tuple[type[Expr], ...]) -> Expr:
    """Join operands, in groups when there are many: engines limit an expression's depth."""
    if len(operands) == 1:
        return _node(operands[0])
    if len(operands) > _CHAIN:
        starts = range(0, len(operands), _CHAIN)
        return _chain(kind, [_chain(kind, operands[at : at + _CHAIN], loose) for at in starts], loose)
    result = _operand(operands[0], loose)
    for operand in operands[1:]:
        result = kind(this=result, expression=_operand(operand, loose))
    return result


def add(*terms: Operand) -> Expr:
    return _chain(exp.Add, terms or (0.0,), (exp.Mul, exp.Div))


def mul(*factors: Operand | None) -> Expr:
    """Return the product of the factors, among which None stands for 1."""
    return _chain(exp.Mul, [factor for factor in factors if factor is not None] or [1.0], ())


def sub(left: Operand, right: Operand) -> Expr:
    return _chain(exp.Sub, (left, right), (exp.Mul, exp.Div))


def div(left: Operand, right: Operand) -> Expr:
    return exp.Div(this=_operand(left), expression=_operand(right), typed=True)


def neg(value: Operand) -> Expr:
    return exp.Neg(this=_operand(value))


def square(value: Expr) -> Expr:
    return mul(value, value)


def remainder(value: Expr, divisor: int) -> Expr:
    return exp.Mod(this=_operand(value), expression=integer(divisor))


def lowest_bits(value: Expr, count: int) -> Expr:
    return exp.BitwiseAnd(this=_operand(value), expression=integer(2**count - 1))


def xor(left: Operand, right: Operand) -> Expr:
    return exp.BitwiseXor(this=_operand(left), expression=_operand(right))


_COMPARISONS: dict[str, type[Expr]] = {
    "=": exp.EQ, "<>": exp.NEQ, "<": exp.LT, "<=": exp.LTE, ">": exp.GT, ">=": exp.GTE,
}  # fmt: skip


def compare(left: Operand, operator: str, right: Operand) -> Expr:
    return _chain(_COMPARISONS[operator], (left, right), (exp.Add, exp.Sub, exp.Mul, exp.Div))


def all_of(conditions: Iterable[Expr]) -> Expr:
    return _chain(exp.And, list(conditions) or [exp.true()], (exp.Predicate, exp.Not))


def any_of(conditions: Iterable[Expr]) -> Expr:
    return _chain(exp.Or, list(conditions) or [exp.false()], (exp.Predicate, exp.Not))


def negation(condition: Expr) -> Expr:
    return exp.Not(this=_operand(condition))


def is_null(value: Expr) -> Expr:
    return exp.Is(this=_operand(value), expression=exp.Null())


def is_below_infinity(value: Expr) -> Expr:
    """Return a test of finiteness for an engine whose NaN is not below infinity."""
    return compare(call("ABS", value), "<", float("inf"))


def among(value: Expr, options: Iterable[Level]) -> Expr:
    return exp.In(this=_operand(value), expressions=[constant(option) for option in options])


def case(*branches: tuple[Expr, Operand], default: Operand | None = None) -> Expr:
    return exp.Case(
        ifs=[exp.If(this=condition, true=_node(value)) for condition, value in branches],
        default=None if default is None else _node(default),
    )


def is_case_of_levels(node: Expr | None) -> TypeGuard[exp.Case]:
    """Return whether a node is a CASE that compares one value with constants.

    In a prediction, its branches all give constants, or all give such a CASE of one further value and the same default.
    """
    return isinstance(node, exp.Case) and node.this is not None


def by_code(code: Expr, options: Sequence[Expr]) -> Expr:
    """Return an expression that picks the option whose zero-based position is `code`."""
    if len(options) == 1:
        return options[0]
    branches = [(compare(code, "=", at), option) for at, option in enumerate(options[:-1])]
    return case(*branches, default=options[-1])


def greatest(*values: Operand) -> Expr:
    return _node(values[0]) if len(values) == 1 else call("GREATEST", *values)


def least(*values: Operand) -> Expr:
    return _node(values[0]) if len(values) == 1 else call("LEAST", *values)


def indicator(condition: Expr) -> Expr:
    return case((condition, 1.0), default=0.0)


def condition_as_double(condition: Expr) -> Expr:
    """Return 1 or 0 by a cast. Unlike `indicator`, it has no branch, and it is NULL where the condition is."""
    return cast(cast(condition, "INT"), "DOUBLE")


def bounded_exp(exponent: Expr, limit: float = EXPONENT_LIMIT) -> Expr:
    return call("EXP", greatest(least(exponent, limit), -limit))


def sigmoid(value: Expr) -> Expr:
    return div(1.0, add(1.0, bounded_exp(neg(value))))


def softplus(value: Expr) -> Expr:
    """Return log(1 + exp(value)), in a form that does not overflow."""
    tail = call("LN", add(1.0, bounded_exp(neg(call("ABS", value)))))
    return add(greatest(value, 0.0), tail)


def total(value: Operand) -> Expr:
    return call("SUM", value)


def count_rows() -> Expr:
    return exp.Count(this=exp.Star())


def table(identifier: str) -> exp.Table:
    return exp.Table(this=exp.Identifier(this=identifier))


def subquery(query: Expr, identifier: str) -> Expr:
    return exp.Subquery(this=query, alias=exp.TableAlias(this=exp.Identifier(this=identifier)))


def union_all(selects: Iterable[Expr]) -> Expr:
    return reduce(lambda first, second: exp.Union(this=first, expression=second, distinct=False), selects)


def values(identifier: str, columns: Sequence[str], rows: Iterable[Sequence[Expr]]) -> Expr:
    header = exp.TableAlias(
        this=exp.Identifier(this=identifier), columns=[exp.Identifier(this=column) for column in columns]
    )
    return exp.Values(expressions=[exp.Tuple(expressions=list(row)) for row in rows], alias=header)


def each_of(identifier: str, count: int) -> tuple[Expr, Expr]:
    """Return a join that repeats every row `count` times, and the column that numbers the repeats from 0."""
    numbers = values(f"{identifier}_numbers", [identifier], ([integer(at)] for at in range(count)))
    return exp.Join(this=numbers, kind="CROSS"), name(identifier)


def select(
    columns: Iterable[Expr],
    source: Expr | None,
    *,
    joins: Sequence[Expr] = (),
    where: Expr | None = None,
    group: Sequence[Expr] = (),
    order: Sequence[Expr] = (),
    limit: int | None = None,
) -> exp.Select:
    return exp.Select(
        expressions=list(columns),
        from_=None if source is None else exp.From(this=source),
        joins=list(joins) or None,
        where=None if where is None else exp.Where(this=where),
        group=exp.Group(expressions=list(group)) if group else None,
        order=exp.Order(expressions=list(order)) if order else None,
        limit=None if limit is None else exp.Limit(expression=integer(limit)),
    )
