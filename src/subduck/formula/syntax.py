"""Formula text to lists of factors. formulaic does the parsing and the algebra of terms."""

from __future__ import annotations

import ast
import keyword
import math
import re
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import formulaic
from formulaic.parser import DefaultFormulaParser

from subduck import limits
from subduck.errors import ArgumentError, FormulaError, LimitError
from subduck.formula.calls import PARSING

STRING_OR_BACKTICKS = re.compile(r"""("(?:[^"\\]|\\.)*"|'(?:[^'\\]|\\.)*')|`([^`]*)`""")


@dataclass(frozen=True)
class Piece:
    """One factor of a term."""

    text: str
    is_column: bool


Pieces = list[tuple[Piece, ...]]


def _too_large(what: str) -> LimitError:
    return LimitError(f"The formula has more than the limit of {what}. Use fewer terms or lower interactions.")


def _most_terms(root: Any, columns: int) -> int:
    """Return a bound on the number of terms that a syntax tree expands to, without the cost of expanding it."""
    nodes = [root]
    # The walk is breadth first, since a long sum is too deep for recursion.
    for node in nodes:
        nodes.extend(getattr(node, "args", ()))
    counts: dict[int, int] = {}
    for node in reversed(nodes):
        symbol = node.operator.symbol if hasattr(node, "operator") else ""
        parts = [counts[id(argument)] for argument in getattr(node, "args", ())]
        if symbol in ("**", "^"):
            # formulaic walks every ordering of a power's factors, so a high power of few terms is slow too.
            power = str(node.args[1])
            degree = min(int(power), 30) if power.isdecimal() else 1
            count = max(sum(math.comb(parts[0], k + 1) for k in range(degree)), max(parts[0], 2) ** degree // 100)
        elif symbol == "*":
            count = math.prod(part + 1 for part in parts) - 1
        elif symbol == ".":
            count = columns
        elif symbol in (":", ""):
            count = math.prod(parts)
        else:
            count = sum(parts)
        counts[id(node)] = min(count, 10**9)
    return counts[id(root)]


class _StandIns:
    """Plain names for awkward ones. formulaic's own can merge two names, or lose one."""

    def __init__(self, text: str, columns: list[str]) -> None:
        self._prefix = "column_"
        while any(self._prefix in name for name in (text, *columns)):
            self._prefix += "_"
        self._numbers: dict[str, int] = {}
        self._strings: list[str] = []

    def of(self, name: str) -> str:
        if name.isascii() and name.isidentifier() and not keyword.iskeyword(name):
            return name
        return f"{self._prefix}{self._numbers.setdefault(name, len(self._numbers))}"

    def _of_string(self, quoted: str) -> str:
        # formulaic counts the brackets within a string, and the label of a band has two that do not match.
        if not re.search(r"[][(){}]", quoted):
            return quoted
        self._strings.append(repr(ast.literal_eval(quoted)))
        return f"'{self._prefix}string{len(self._strings) - 1}'"

    def hidden(self, text: str) -> str:
        return STRING_OR_BACKTICKS.sub(
            lambda match: self._of_string(match[1]) if match[1] else f" {self.of(match[2])} ", text
        )

    def restored(self, text: str, quote: str) -> str:
        names = list(self._numbers)
        text = re.sub(rf"{self._prefix}(\d+)", lambda match: f"{quote}{names[int(match[1])]}{quote}", text)
        return re.sub(rf"'{self._prefix}string(\d+)'", lambda match: self._strings[int(match[1])], text)


def _pieces(side: Any, stand_ins: _StandIns) -> Pieces:
    if len(side) > limits.FORMULA_TERMS:
        raise _too_large(f"{limits.FORMULA_TERMS:,} terms")
    terms = []
    for term in side:
        pieces = []
        for factor in term.factors:
            is_column = factor.eval_method.value == "lookup"
            if factor.eval_method.value != "literal":
                pieces.append(Piece(stand_ins.restored(factor.expr, "" if is_column else "`"), is_column))
            elif factor.expr != "1":
                raise FormulaError(
                    f"The constant {factor.expr} in a term is not supported. Write I({factor.expr} * x)."
                )
        terms.append(tuple(pieces))
    return terms


def parse_sides(text: str, columns: Iterable[str]) -> tuple[Pieces, Pieces]:
    """Return the terms on each side of the ~. A dot stands for `columns`."""
    available = list(columns)
    if len(text) > limits.FORMULA_CHARACTERS:
        raise _too_large(f"{limits.FORMULA_CHARACTERS:,} characters")
    stand_ins = _StandIns(text, available)
    context = {"__formulaic_variables_available__": [stand_ins.of(column) for column in available]}
    try:
        with PARSING:
            hidden = stand_ins.hidden(text)
            if re.search("[*^:]", hidden):
                tree = DefaultFormulaParser().get_ast(hidden, context=context)
                if _most_terms(tree, len(available)) > 2 * limits.FORMULA_TERMS:
                    raise _too_large(f"{limits.FORMULA_TERMS:,} terms")
            parsed = formulaic.Formula(hidden, _context=context)
    except LimitError:
        raise
    except Exception as error:  # formulaic lets SyntaxError, KeyError and others through
        reason = stand_ins.restored(str(error).strip().partition("\n")[0], "`")
        raise FormulaError(
            f"The formula {text[:200]!r} cannot be parsed: {reason} "
            "Write it as 'y ~ x + C(g)', with backticks around names that hold spaces or symbols."
        ) from error
    left, right = (getattr(parsed, side, None) for side in ("lhs", "rhs"))
    if not (isinstance(left, formulaic.SimpleFormula) and isinstance(right, formulaic.SimpleFormula)):
        raise FormulaError(f"The formula {text!r} must be one outcome, a ~ and the terms, as in 'y ~ x + C(g)'.")
    return _pieces(left, stand_ins), _pieces(right, stand_ins)


def term_key(text: str) -> frozenset[str]:
    """Return the variables of one term, however it is spaced or ordered."""
    terms = parse_sides(f"y ~ 0 + {text}", ())[1]
    if len(terms) != 1:
        raise ArgumentError(f"{text!r} is not one term of the formula. List the terms one by one.")
    return frozenset(piece.text for piece in terms[0])
