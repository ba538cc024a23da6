"""Names and arguments in the syntax tree of an expression."""

from __future__ import annotations

import ast
import threading
from collections.abc import Callable, Iterator, Sequence
from typing import Any, TypeGuard

from subduck.errors import FormulaError

# These names mean the number pi, unless the table has a column of that name.
SPELLINGS_OF_PI = ("pi", "np.pi", "numpy.pi")
FILLS = ("fill", "coalesce")
# A fill by one of these words learns its value from the data.
LEARNT_FILLINGS = ("mean", "median")
# Before Python 3.11.8, two threads that build syntax trees at once can fail with a SystemError.
# So this lock is held for each parse, whether it is ours or formulaic's.
PARSING = threading.RLock()


def parse_code(code: str) -> ast.expr:
    try:
        with PARSING:
            return ast.parse(code.strip(), mode="eval").body
    except (SyntaxError, ValueError, RecursionError, MemoryError) as error:
        raise FormulaError(
            f"{code[:80]!r} is not a valid expression. Put a column name with spaces or symbols in backticks."
        ) from error


def function_name(node: ast.AST) -> str | None:
    """Return the name of the function that a node calls, without a leading `np.`, or None if it is no call."""
    if not isinstance(node, ast.Call):
        return None
    return ast.unparse(node.func).removeprefix("np.").removeprefix("numpy.")


def is_call(node: ast.AST | None, *functions: str) -> TypeGuard[ast.Call]:
    """Return whether a node is a call of one of these functions."""
    return isinstance(node, ast.Call) and function_name(node) in functions


def column_name(node: ast.AST) -> str | None:
    """Return the column that `x`, `a.b` or `Q("x y")` names, or None for any other node."""
    if isinstance(node, ast.Name):
        return node.id
    if isinstance(node, ast.Attribute):
        parent = column_name(node.value)
        return f"{parent}.{node.attr}" if parent else parent
    if is_call(node, "Q") and len(node.args) == 1 and not node.keywords:
        (argument,) = node.args
        if isinstance(argument, ast.Constant) and isinstance(argument.value, str):
            return argument.value
    return None


def takes_missing(node: ast.AST) -> TypeGuard[ast.Call]:
    """Return whether a node is a call that has a value even where its first argument is missing."""
    return is_call(node, *FILLS, "isna")


def columns_in(root: ast.AST, *, only_required: bool = False) -> Iterator[str]:
    """Yield the columns that an expression reads, or only those without which it has no value."""
    nodes = [root]
    for node in nodes:
        if (column := column_name(node)) is not None:
            yield column
        elif not (only_required and takes_missing(node)):
            nodes.extend(node.args if isinstance(node, ast.Call) else ast.iter_child_nodes(node))


def may_jump(code: str, column: str) -> bool:
    """Return whether an expression compares this column, or rounds it down."""

    def deciding_part(node: ast.AST) -> ast.AST | None:
        if is_call(node, "floor", "where"):
            return node.args[0]
        divides = isinstance(node, ast.BinOp) and isinstance(node.op, ast.FloorDiv | ast.Mod)
        return node if divides or isinstance(node, ast.Compare) else None

    parts = filter(None, map(deciding_part, ast.walk(parse_code(code))))
    return any(column in columns_in(part) for part in parts)


def literal_options(call: ast.Call, names: Sequence[str]) -> dict[str, Any]:
    """Return a call's arguments after the first, by name. They must be written out as literals."""
    given = [*zip(names, call.args[1:], strict=False), *((key.arg, key.value) for key in call.keywords)]
    keys = [name for name, _ in given]
    try:
        if not 1 <= len(call.args) <= len(names) + 1 or len(set(keys)) < len(keys) or not set(keys) <= set(names):
            raise ValueError
        return {str(name): ast.literal_eval(value) for name, value in given}
    except (ValueError, TypeError):
        options = f", and then {', '.join(names)}, written out as numbers or lists" if names else ""
        raise FormulaError(
            f"{ast.unparse(call)!r} is not supported. {function_name(call)} takes a column or expression{options}."
        ) from None


def substituted(root: ast.expr, substitute: Callable[[ast.expr], ast.expr | None]) -> ast.expr:
    """Replace, in place, each node for which `substitute` gives another, and return the tree.

    It does not recurse, since a long sum is deep.
    """
    holder = ast.Expression(root)

    def new(child: Any) -> Any:
        replacement = substitute(child) if isinstance(child, ast.expr) else None
        return child if replacement is None else replacement

    nodes = [holder]
    for node in nodes:
        for field, value in ast.iter_fields(node):
            setattr(node, field, [new(item) for item in value] if isinstance(value, list) else new(value))
        nodes.extend(ast.iter_child_nodes(node))  # type: ignore[arg-type]
    return holder.body
