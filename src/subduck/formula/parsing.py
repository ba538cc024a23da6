"""From the text of a formula and its companion arguments to a `Formula`, checked against a table's columns."""

from __future__ import annotations

import ast
from collections.abc import Iterable
from dataclasses import replace

from subduck.errors import ArgumentError, DataWarning, FormulaError, listing, plural, warn
from subduck.formula.bar import combined_labels, split_at_bar
from subduck.formula.calls import column_name, is_call, parse_code, takes_missing
from subduck.formula.expressions import not_a_number
from subduck.formula.indicators import indicator_variables
from subduck.formula.record import Formula, Term, columns_read
from subduck.formula.schema import Schema
from subduck.formula.syntax import Piece, Pieces, parse_sides
from subduck.formula.transforms import Curves
from subduck.formula.variables import (
    Variable,
    column_variable,
    combined_variable,
    expression_node,
    expression_variable,
    label_variable,
    operators_between_columns,
)


def _absorbed(listed: Pieces, schema: Schema) -> tuple[Term, ...]:
    """Return the factors to absorb, each once however it is spelt."""
    factors: dict[frozenset[str], Term] = {}
    for pieces in listed:
        variables = (
            column_variable(piece.text, schema, marked=True) if piece.is_column else label_variable(piece.text, schema)
            for piece in pieces
        )
        by_code = {variable.code: variable for variable in variables}
        factors.setdefault(frozenset(by_code), tuple(by_code.values()))
    return tuple(factors.values())


def _variables(piece: Piece, schema: Schema) -> Term:
    if piece.is_column:
        return (column_variable(piece.text, schema),)
    node = expression_node(piece.text)
    if is_call(node, "i"):
        return indicator_variables(node, schema)
    return (expression_variable(piece.text, schema),)


def _term(pieces: tuple[Piece, ...], schema: Schema) -> Term:
    return tuple(dict.fromkeys(variable for piece in pieces for variable in _variables(piece, schema)))


def _refuse_idle_fills(formula: Formula) -> None:
    """Raise if a column is filled or flagged in one place, while another drops the rows that miss it."""
    variables = formula.all_variables
    calls = (node for v in variables if not v.bare for node in ast.walk(parse_code(v.code)) if takes_missing(node))
    for call in calls:
        argument = call.args[0]
        if is_call(argument, "cut", "qcut"):
            argument = argument.args[0]
        column = column_name(argument)
        if dropping := next((variable for variable in variables if column in variable.required), None):
            example = "none" if formula.schema[str(column)].kind == "text" else 0
            raise FormulaError(
                f"{ast.unparse(call)} would have no effect, because {dropping.name} leaves out the rows that miss "
                f"{column}. Fill it there too, as in fill({ast.unparse(argument)}, {example!r})."
            )


def _one_column(variable: Variable) -> Variable:
    if isinstance(variable.transform, Curves):
        raise FormulaError(f"{variable.name} has several columns, so it can only be a term.")
    return variable


def _numeric_argument(argument: str, text: object, schema: Schema) -> Variable | None:
    if text is None:
        return None
    if not isinstance(text, str):
        raise ArgumentError(f"{argument} must be a column's name or an expression; got a {type(text).__name__}.")
    variable = column_variable(text, schema) if text in schema else expression_variable(text, schema)
    if variable.marked or variable.kind == "text":
        raise not_a_number(f"{argument}={text}", variable.columns[0] if variable.bare else text, schema)
    return _one_column(variable)


def label_variables(texts: Iterable[str], schema: Schema) -> Term:
    """Return the variables whose values together name a row or a group. A text may combine several, as in "a^b"."""
    parts = (part for text in texts for part in combined_labels(text, schema))
    return tuple(label_variable(part, schema) for part in parts)


def _cluster_variable(text: str, schema: Schema) -> Variable:
    members = label_variables([text], schema)
    for member in members:
        # Other packages read these as operators of a formula, and arithmetic on codes merges unrelated clusters.
        operators = operators_between_columns(member)
        columns = list(member.columns)
        if ast.Add in operators:
            raise ArgumentError(
                f"cluster={member.name!r} would add the columns up. For two-way clusters write "
                f"cluster={columns[:2]!r}, and for the sum 'I({member.name})'."
            )
        if len(columns) > 1 and operators & {ast.Mult, ast.Div, ast.Sub}:
            warn(
                f"cluster={member.name!r} does arithmetic on the columns {listing(columns)}, so rows of different "
                f"combinations may share a cluster. For a cluster of each combination write {'^'.join(columns)!r}, "
                f"and for the arithmetic 'I({member.name})'.",
                DataWarning,
            )
    return members[0] if len(members) == 1 else combined_variable(members)


def _cluster_variables(cluster: object, schema: Schema) -> tuple[Variable, ...]:
    if cluster is None:
        return ()
    texts = list(cluster) if isinstance(cluster, list | tuple) else [cluster]
    if not (1 <= len(texts) <= 2 and all(isinstance(text, str) for text in texts)):
        given = repr(cluster) if isinstance(cluster, list | tuple) and len(texts) < 9 else f"a {type(cluster).__name__}"
        raise ArgumentError(f"cluster must be a column's name or an expression, or a list of two; got {given}.")
    variables = tuple(_cluster_variable(str(text), schema) for text in texts)
    if len({variable.code for variable in variables}) < len(variables):
        raise ArgumentError(f"cluster names {texts[0]!r} twice. Give it once.")
    return variables


def _arguments(piece: Piece, function: str, count: int) -> list[str] | None:
    """Return the text of each argument if the piece is a call of this function, and otherwise None."""
    node = None if piece.is_column else expression_node(piece.text)
    if not is_call(node, function):
        return None
    if len(node.args) != count or node.keywords:
        raise FormulaError(f"{piece.text!r} is not supported. {function}() takes {plural(count, 'argument')}.")
    return [ast.unparse(argument) for argument in node.args]


def _outcome(left: Pieces, text: str, schema: Schema) -> tuple[Variable, Variable | None]:
    """Return the outcome, and its number of trials if it is cbind(successes, failures)."""
    if len(left) != 1 or len(left[0]) != 1:
        raise FormulaError(f"The formula {text!r} must have one outcome. To compute it, write I(a + b) ~ ...")
    (piece,) = left[0]
    counts = _arguments(piece, "cbind", 2)
    if counts is None:
        outcome = _variables(piece, schema)[0]
        if outcome.reference is not None or outcome.is_indicator:
            raise FormulaError("An outcome takes no contrast. Use Logistic(event=...) or Softmax(reference=...).")
        return _one_column(outcome), None
    s, f = (f"({count})" for count in counts)
    # A negative count stands in for the share, which is then out of range.
    share = expression_variable(f"where({s} < 0, {s}, where({f} < 0, {f}, {s} / ({s} + {f})))", schema)
    trials = expression_variable(f"abs({s}) + abs({f})", schema)
    return replace(share, name=piece.text), replace(trials, name=" + ".join(counts))


def _split_offsets(right: Pieces, schema: Schema) -> tuple[Pieces, list[Variable | None]]:
    """Return the terms that are not calls of offset(), and the arguments of those that are."""
    found = {term: _arguments(term[0], "offset", 1) if len(term) == 1 else None for term in right}
    offsets = [_numeric_argument("offset", inner[0], schema) for inner in found.values() if inner]
    return [term for term, inner in found.items() if not inner], offsets


def _total_offset(offsets: Iterable[Variable | None], schema: Schema) -> Variable | None:
    present = [offset for offset in offsets if offset is not None]
    if len(present) < 2:
        return present[0] if present else None
    total = expression_variable(" + ".join(f"({offset.code})" for offset in present), schema)
    return replace(total, name=" + ".join(offset.name for offset in present))


def parse_formula(
    text: object,
    schema: Schema,
    weights: object = None,
    offset: object = None,
    weight_type: str = "frequency",
    cluster: object = None,
    counts_trials: bool = False,
) -> Formula:
    if not isinstance(text, str):
        raise FormulaError(f"The formula must be text such as 'y ~ x'; got a {type(text).__name__}.")
    weight = _numeric_argument("weights", weights, schema)
    given_offset = _numeric_argument("offset", offset, schema)
    clusters = _cluster_variables(cluster, schema)
    before, after = split_at_bar(text)
    absorbed = _absorbed(after, schema)
    absorbed_variables = [variable for factor in absorbed for variable in factor]
    reserved = columns_read([weight, given_offset, *clusters, *absorbed_variables], schema)
    in_dot = [column for column, found in schema.items() if found.in_dot and column not in reserved]
    left, right = parse_sides(before, in_dot)
    outcome, trials = _outcome(left, text, schema)
    right, offsets = _split_offsets(right, schema)
    if trials is not None and not counts_trials:
        raise FormulaError(f"{outcome.name} counts successes and failures. Use model='binomial'.")
    if trials is not None and weight is not None:
        raise ArgumentError(f"{outcome.name} gives the trials, which are the weights. Leave weights= out.")
    also_reserved = columns_read([outcome, *offsets], schema)
    if any(piece.is_column and piece.text in also_reserved for term in right for piece in term):
        # formulaic's dot misses offsets, and the outcome's columns behind Q() or a dotted name.
        others = (column for column in in_dot if column not in also_reserved)
        _, right = parse_sides(before, others)
        right, _ = _split_offsets(right, schema)
    terms = tuple(_term(term, schema) for term in right if term or not absorbed)
    if absorbed and not terms:
        raise FormulaError(f"The formula {text!r} has no term before its |, and so no coefficient. Add one.")
    if not terms:
        raise FormulaError(f"The formula {text!r} has no terms. Write 'y ~ 1' to fit an intercept alone.")
    weight = trials or weight
    if counts_trials and weight is not None:
        weight_type = "precision"
    formula = Formula(
        text=text,
        outcome=outcome,
        terms=terms,
        weights=weight,
        offset=_total_offset([*offsets, given_offset], schema),
        schema={},
        weight_type=weight_type,
        clusters=clusters,
        absorbed=absorbed,
    )
    formula = replace(formula, schema=columns_read(formula.all_variables, schema))
    _refuse_idle_fills(formula)
    return formula
