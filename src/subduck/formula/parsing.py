"""A formula checked against a table's columns."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, replace

from subduck.errors import ArgumentError, FormulaError
from subduck.formula.expressions import not_a_number
from subduck.formula.schema import Schema
from subduck.formula.syntax import Piece, parse_sides
from subduck.formula.variables import Variable, column_variable, expression_variable, is_sum_of_columns, label_variable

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
    weight_type: str = "frequency"
    clusters: tuple[Variable, ...] = ()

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

    def without_clusters(self) -> Formula:
        used = [self.outcome, *self.variables, self.weights, self.offset]
        return replace(self, clusters=(), schema=_columns_of(used, self.schema))

    def with_weights_over(self, unit: float) -> Formula:
        assert self.weights is not None
        return replace(self, weights=replace(self.weights, code=f"({self.weights.code}) / {unit!r}", bare=False))


def _columns_of(variables: Iterable[Variable | None], schema: Schema) -> Schema:
    return {column: schema[column] for variable in variables if variable is not None for column in variable.columns}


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


def _cluster_variables(cluster: object, schema: Schema) -> tuple[Variable, ...]:
    if cluster is None:
        return ()
    texts = list(cluster) if isinstance(cluster, list | tuple) else [cluster]
    if not (1 <= len(texts) <= 2 and all(isinstance(text, str) for text in texts)):
        given = repr(cluster) if isinstance(cluster, list | tuple) and len(texts) < 9 else f"a {type(cluster).__name__}"
        raise ArgumentError(f"cluster must be a column's name or an expression, or a list of two; got {given}.")
    variables = tuple(label_variable(str(text), schema) for text in texts)
    if len({variable.code for variable in variables}) < len(variables):
        raise ArgumentError(f"cluster names {texts[0]!r} twice. Give it once.")
    for variable in variables:
        if is_sum_of_columns(variable):
            raise ArgumentError(
                f"cluster={variable.name!r} would add the columns up. For two-way clusters write "
                f"cluster={list(variable.columns[:2])!r}, and for the sum 'I({variable.name})'."
            )
    return variables


def parse_formula(
    text: object,
    schema: Schema,
    weights: object = None,
    offset: object = None,
    weight_type: str = "frequency",
    cluster: object = None,
) -> Formula:
    if not isinstance(text, str):
        raise FormulaError(f"The formula must be text such as 'y ~ x'; got a {type(text).__name__}.")
    extras = [_numeric_argument("weights", weights, schema), _numeric_argument("offset", offset, schema)]
    clusters = _cluster_variables(cluster, schema)
    reserved = _columns_of([*extras, *clusters], schema)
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
    used = [outcome, *(variable for term in terms for variable in term), *extras, *clusters]
    return Formula(text, outcome, terms, extras[0], extras[1], _columns_of(used, schema), weight_type, clusters)
