"""The columns that a formula names, found before their types are known."""

from __future__ import annotations

import ast
import contextlib
from collections.abc import Sequence
from typing import Literal

from subduck.errors import FormulaError
from subduck.formula.bar import combined_labels, split_at_bar
from subduck.formula.calls import (
    FILLS,
    LEARNT_FILLINGS,
    SPELLINGS_OF_PI,
    column_name,
    columns_in,
    function_name,
    is_call,
)
from subduck.formula.dates import PARTS, WRITTEN
from subduck.formula.syntax import Pieces, parse_sides
from subduck.formula.variables import expression_node

# How a column that is stored without a type should be read:
# - value: as a number if it looks like one.
# - label: the same, unless that would merge or change codes.
# - text: as text, whatever it holds.
# - carried: like a label, for a column that is only passed on.
# - moment: like a value, but times with an offset are read as instants, and not as text.
Use = Literal["value", "label", "text", "carried", "moment"]
# A column that has several uses is read by the last of them.
_PRECEDENCE = ("value", "moment", "label", "text")


def _uses_in(text: str, bare: Use) -> dict[str, Use]:
    """Return the uses of an expression's columns. `bare` is the use of a column that stands alone or filled."""
    node = expression_node(text)
    uses: dict[str, Use] = dict.fromkeys(columns_in(node), "value")
    while is_call(node, "C", "lump", "i") and node.args:
        if function_name(node) != "i":
            uses = dict.fromkeys(columns_in(node.args[0]), "value")
        node = node.args[0]
        bare = "label"
    unfilled = node.args[0] if is_call(node, *FILLS) and node.args else node
    if (column := column_name(unfilled)) is not None:
        uses[column] = bare
    for part in ast.walk(node):
        uses |= _implied_uses(part)
    return uses


def _implied_uses(node: ast.AST) -> dict[str, Use]:
    """Return the uses of the columns that a node takes as text or as times."""
    operands: Sequence[ast.expr] = ()
    use: Use = "moment"
    match node:
        case ast.Call(args=[argument, ast.Constant(value=str(filling))]) if function_name(node) in FILLS:
            operands = [] if filling in LEARNT_FILLINGS else [argument]
            use = "moment" if WRITTEN.fullmatch(filling) else "text"
        case ast.Call() if function_name(node) in (*PARTS, "days"):
            operands = node.args
        case ast.Compare(ops=[ast.Lt() | ast.LtE() | ast.Gt() | ast.GtE(), *_]):
            sides = [node.left, *node.comparators]
            has_text = any(isinstance(side, ast.Constant) and isinstance(side.value, str) for side in sides)
            operands = sides if has_text else []
    return {column: use for column in map(column_name, operands) if column is not None}


def columns_named(
    columns: Sequence[str],
    *,
    formulas: Sequence[object] = (),
    weights: object = None,
    offset: object = None,
    labels: Sequence[object] = (),
) -> dict[str, Use]:
    """Return the columns that the arguments name, each with how it should be read.

    A dot stands for `columns`, and `labels` name the clusters and the key. Mistakes in the arguments are left for
    `parse_formula` to report.
    """
    found: list[dict[str, Use]] = []
    for formula in (text for text in formulas if isinstance(text, str)):
        before, absorbed = split_at_bar(formula)
        left, right = parse_sides(before, columns)
        parts: list[tuple[Pieces, Use]] = [([*left, *right], "value"), (absorbed, "label")]
        for terms, use in parts:
            pieces = (piece for term in terms for piece in term)
            found += [{piece.text: use} if piece.is_column else _uses_in(piece.text, use) for piece in pieces]
    arguments: list[tuple[object, Use]] = [(weights, "value"), (offset, "value")]
    for name in labels:
        if isinstance(name, str):
            arguments += [(text, "label") for text in combined_labels(name, columns)]
    for text, use in arguments:
        if isinstance(text, str):
            with contextlib.suppress(FormulaError):
                found.append({text: use} if text in columns else _uses_in(text, use))
    named = [(column, use) for each in found for column, use in each.items()]
    named = [(column, use) for column, use in named if column in columns or column not in SPELLINGS_OF_PI]
    by_precedence = sorted(named, key=lambda pair: _PRECEDENCE.index(pair[1]))
    # The first dict gives the order of the columns, and the second their uses.
    return dict(named) | dict(by_precedence)
