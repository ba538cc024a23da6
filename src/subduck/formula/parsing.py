"""A formula checked against a table's columns."""

from __future__ import annotations

from dataclasses import dataclass

from subduck.errors import ArgumentError, FormulaError
from subduck.formula.expressions import not_a_number
from subduck.formula.schema import Schema
from subduck.formula.syntax import Piece, parse_sides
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


def _term(pieces: tuple[Piece, ...], schema: Schema) -> Term:
    return tuple((column_variable if piece.is_column else expression_variable)(piece.text, schema) for piece in pieces)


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
    left, right = parse_sides(text, (column for column in schema if column not in reserved))
    outcomes = [_term(term, schema) for term in left]
    if len(outcomes) != 1 or len(outcomes[0]) != 1:
        raise FormulaError(f"The formula {text!r} must have one outcome. To compute it, write I(a + b) ~ ...")
    outcome = outcomes[0][0]
    if outcome.reference is not None:
        raise FormulaError("An outcome takes no contrast. Use Logistic(event=...) or Softmax(reference=...).")
    if any(piece.is_column and piece.text in outcome.columns for term in right for piece in term):
        # formulaic's dot misses the outcome's columns behind Q() or a dotted name.
        right = parse_sides(text, (column for column in schema if column not in {*reserved, *outcome.columns}))[1]
    terms = tuple(_term(term, schema) for term in right)
    if not terms:
        raise FormulaError(f"The formula {text!r} has no terms. Write 'y ~ 1' to fit an intercept alone.")
    used = [outcome, *(variable for term in terms for variable in term), *(x for x in extras if x is not None)]
    read = {column: schema[column] for variable in used for column in variable.columns}
    return Formula(text, outcome, terms, extras[0], extras[1], read)
