"""Formula text to terms. formulaic does the parsing and the algebra of terms."""

from __future__ import annotations

import re
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import formulaic

from subduck import limits
from subduck.errors import ArgumentError, FormulaError, LimitError
from subduck.formula.expressions import not_a_number
from subduck.formula.schema import Schema
from subduck.formula.variables import Variable, column_variable, expression_variable

INTERCEPT = "Intercept"
Term = tuple[Variable, ...]


@dataclass(frozen=True)
class Formula:
    text: str
    outcome: Variable
    terms: tuple[Term, ...]
    weights: Variable | None
    offset: Variable | None
    schema: Schema  # the columns that it reads

    @property
    def variables(self) -> list[Variable]:
        return list(dict.fromkeys(variable for term in self.terms for variable in term))

    @property
    def predictor_columns(self) -> list[str]:
        """The columns that a prediction reads."""
        used = [*self.variables, *([] if self.offset is None else [self.offset])]
        return list(dict.fromkeys(column for variable in used for column in variable.columns))

    @property
    def factors(self) -> list[Variable]:
        return [variable for variable in self.variables if variable.is_factor(self.schema)]

    @property
    def factor_sets(self) -> list[tuple[int, ...]]:
        """The empty set, each factor, and the factors that meet in a term, as positions in `factors`."""
        position = {variable: at for at, variable in enumerate(self.factors)}
        meeting = (tuple(sorted(position[v] for v in term if v in position)) for term in self.terms)
        return list(dict.fromkeys([(), *((at,) for at in position.values()), *meeting]))


def term_name(term: Term) -> str:
    return ":".join(variable.name for variable in term) or INTERCEPT


def _too_large(what: str) -> LimitError:
    return LimitError(f"The formula has more than the limit of {what}. Use fewer terms or lower interactions.")


def _refuse_explosion(text: str, columns: int) -> None:
    """Bound the terms that products and powers expand to, before formulaic builds them all."""
    skeleton = re.sub(r"`[^`]*`|'[^']*'|\"[^\"]*\"|\{[^{}]*\}", "v", text.partition("~")[2] or text)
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
        if token in ("+", "-", "*", ":", "/", "**", "^"):
            operator = token
            if token in "+-":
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


def _formulaic(text: str, available: Iterable[str]) -> Any:
    available = list(available)
    if len(text) > limits.FORMULA_CHARACTERS:
        raise _too_large(f"{limits.FORMULA_CHARACTERS:,} characters")
    _refuse_explosion(text, len(available))
    try:
        return formulaic.Formula(text, _context={"__formulaic_variables_available__": available})
    except Exception as error:  # formulaic lets SyntaxError, KeyError and others through
        reason = str(error).strip().partition("\n")[0]
        raise FormulaError(
            f"The formula {text[:200]!r} cannot be parsed: {reason} "
            "Write it as 'y ~ x + C(g)', with backticks around names that hold spaces or symbols."
        ) from error


def term_key(text: str) -> frozenset[str]:
    """The variables of one term, however it is spaced or ordered."""
    parsed = _formulaic(f"0 + {text}", ())
    if not isinstance(parsed, formulaic.SimpleFormula) or len(parsed) != 1:
        raise ArgumentError(f"{text!r} is not one term of the formula. List the terms one by one.")
    return frozenset(factor.expr for factor in parsed[0].factors)


def _term(parsed: Any, schema: Schema) -> Term:
    variables = []
    for factor in parsed.factors:
        method = factor.eval_method.value
        if method == "literal" and factor.expr != "1":
            raise FormulaError(f"The constant in the term '{parsed}' is not supported. Write I({factor.expr} * x).")
        if method != "literal":
            variables.append((column_variable if method == "lookup" else expression_variable)(factor.expr, schema))
    return tuple(variables)


def _numeric_argument(argument: str, text: object, schema: Schema) -> Variable | None:
    if text is None:
        return None
    if not isinstance(text, str):
        raise ArgumentError(f"{argument} must be a column's name or an expression; got a {type(text).__name__}.")
    variable = column_variable(text, schema) if text in schema else expression_variable(text, schema)
    if variable.marked or variable.kind == "text":
        raise not_a_number(f"{argument}={text}", variable.columns[0] if variable.bare else text, schema)
    return variable


def parse_formula(text: object, schema: Schema, weights: object = None, offset: object = None) -> Formula:
    if not isinstance(text, str):
        raise FormulaError(f"The formula must be text such as 'y ~ x'; got a {type(text).__name__}.")
    extras = [_numeric_argument("weights", weights, schema), _numeric_argument("offset", offset, schema)]
    reserved = {column for extra in extras if extra is not None for column in extra.columns}
    parsed = _formulaic(text, (column for column in schema if column not in reserved))
    sides = [getattr(parsed, side, None) for side in ("lhs", "rhs")]
    if not all(isinstance(side, formulaic.SimpleFormula) for side in sides):
        raise FormulaError(f"The formula {text!r} must be one outcome, a ~ and the terms; parts after | are not supported.")
    outcomes = [_term(term, schema) for term in parsed.lhs]
    if len(outcomes) != 1 or len(outcomes[0]) != 1:
        raise FormulaError(f"The formula {text!r} must have one outcome. To compute it, write I(a + b) ~ ...")
    outcome = outcomes[0][0]
    if outcome.reference is not None:
        raise FormulaError("An outcome takes no contrast. Use Logistic(event=...) or Softmax(reference=...).")
    # Parsed again because formulaic misses an outcome's columns behind some quoting, and `.` would keep them.
    if "." in text:
        parsed = _formulaic(text, (column for column in schema if column not in {*reserved, *outcome.columns}))
    if len(parsed.rhs) > limits.FORMULA_TERMS:
        raise _too_large(f"{limits.FORMULA_TERMS:,} terms")
    terms = tuple(_term(term, schema) for term in parsed.rhs)
    if not terms:
        raise FormulaError(f"The formula {text!r} has no terms. Write 'y ~ 1' to fit an intercept alone.")
    used = [outcome, *(variable for term in terms for variable in term), *(x for x in extras if x is not None)]
    read = {column: schema[column] for variable in used for column in variable.columns}
    return Formula(text, outcome, terms, extras[0], extras[1], read)
