"""Formula text to lists of factors. formulaic does the parsing and the algebra of terms."""

from __future__ import annotations

import keyword
import re
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import formulaic

from subduck import limits
from subduck.errors import ArgumentError, FormulaError, LimitError

STRING_OR_BACKTICKS = re.compile(r"""("(?:[^"\\]|\\.)*"|'(?:[^'\\]|\\.)*')|`([^`]*)`""")


@dataclass(frozen=True)
class Piece:
    """One factor of a term."""

    text: str
    is_column: bool


Pieces = list[tuple[Piece, ...]]


def _too_large(what: str) -> LimitError:
    return LimitError(f"The formula has more than the limit of {what}. Use fewer terms or lower interactions.")


def _refuse_explosion(text: str, columns: int) -> None:
    """Bound the terms that products and powers expand to, before formulaic builds them all."""
    skeleton = re.sub(r"\{[^{}]*\}", "v", STRING_OR_BACKTICKS.sub("v", text))
    stack: list[list[float]] = [[0.0, 1.0]]  # per bracket: the finished sum, and the product under way
    depth_in_call, last, operator = 0, 1.0, "+"
    for token in re.findall(r"[\w.]+\s*\(|\*\*|[\w.]+|\S", skeleton):
        if depth_in_call:
            depth_in_call += token.endswith("(") - (token == ")")
            continue
        if token == "(":
            stack[-1].append(float(operator == ":"))
            stack.append([0.0, 1.0])
            operator = "+"
            continue
        if token in ("~", "+", "-", "*", ":", "/", "**", "^"):
            operator = token
            if token in "~+-":
                stack[-1][:2] = [stack[-1][0] + stack[-1][1] - 1, 1.0]
            continue
        if token == ")" and len(stack) > 1:
            finished, product = stack.pop()[:2]
            count, operator = finished + product - 1, ":" if stack[-1].pop() else "*"
        elif operator in ("**", "^"):
            power = min(int(token), 30) if token.isdecimal() else 1
            stack[-1][1] *= last ** max(power - 1, 0) if last > 1 else 1
            count, operator = 1.0, ":"
        else:
            depth_in_call = int(token.endswith("("))
            count = float(columns if token == "." else 1)
        stack[-1][1] *= count if operator == ":" else count + 1
        last = count
        if sum(stack[-1][:2]) > 40 * limits.FORMULA_TERMS:
            raise _too_large(f"{limits.FORMULA_TERMS:,} terms")


class _StandIns:
    """Plain names for awkward ones. formulaic's own can merge two names, or lose one."""

    def __init__(self, text: str, columns: list[str]) -> None:
        self._prefix = "column_"
        while any(self._prefix in name for name in (text, *columns)):
            self._prefix += "_"
        self._numbers: dict[str, int] = {}

    def of(self, name: str) -> str:
        if name.isascii() and name.isidentifier() and not keyword.iskeyword(name):
            return name
        return f"{self._prefix}{self._numbers.setdefault(name, len(self._numbers))}"

    def hidden(self, text: str) -> str:
        return STRING_OR_BACKTICKS.sub(lambda match: match[1] or f" {self.of(match[2])} ", text)

    def restored(self, text: str, quote: str) -> str:
        names = list(self._numbers)
        return re.sub(rf"{self._prefix}(\d+)", lambda match: f"{quote}{names[int(match[1])]}{quote}", text)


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
    """The terms on each side of the ~. A dot stands for `columns`."""
    available = list(columns)
    if len(text) > limits.FORMULA_CHARACTERS:
        raise _too_large(f"{limits.FORMULA_CHARACTERS:,} characters")
    _refuse_explosion(text, len(available))
    stand_ins = _StandIns(text, available)
    context = {"__formulaic_variables_available__": [stand_ins.of(column) for column in available]}
    try:
        parsed = formulaic.Formula(stand_ins.hidden(text), _context=context)
    except Exception as error:  # formulaic lets SyntaxError, KeyError and others through
        reason = stand_ins.restored(str(error).strip().partition("\n")[0], "`")
        raise FormulaError(
            f"The formula {text[:200]!r} cannot be parsed: {reason} "
            "Write it as 'y ~ x + C(g)', with backticks around names that hold spaces or symbols."
        ) from error
    left, right = (getattr(parsed, side, None) for side in ("lhs", "rhs"))
    if not (isinstance(left, formulaic.SimpleFormula) and isinstance(right, formulaic.SimpleFormula)):
        raise FormulaError(
            f"The formula {text!r} must be one outcome, a ~ and the terms; parts after | are not supported."
        )
    return _pieces(left, stand_ins), _pieces(right, stand_ins)


def term_key(text: str) -> frozenset[str]:
    """The variables of one term, however it is spaced or ordered."""
    terms = parse_sides(f"y ~ 0 + {text}", ())[1]
    if len(terms) != 1:
        raise ArgumentError(f"{text!r} is not one term of the formula. List the terms one by one.")
    return frozenset(piece.text for piece in terms[0])
