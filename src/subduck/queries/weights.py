"""What a fit asks of its weights, and of its rows being complete, in whichever statement it asks."""

from __future__ import annotations

import numpy as np

from subduck.formula.record import Formula
from subduck.formula.scope import Scope
from subduck.models import Model
from subduck.numerics.arrays import Columns, Floats, Mask
from subduck.queries.separated import unless_separated
from subduck.trees import nodes as sql
from subduck.trees.nodes import Expr

# This column of a result is above zero in a group that has a weight which is not a whole number.
FRACTIONS = "weight_fractions"


def weights_are_counts(formula: Formula, model: Model) -> bool:
    """Return whether a row stands for as many observations as its weight: copies of it, or trials."""
    return formula.weight_type == "frequency" or model.counts_trials


def meat_factors(formula: Formula, frequency: Floats) -> Floats:
    """Return what turns the rows' weights in a Hessian into their weights in a sandwich's meat.

    Copies of a row add their squared scores. Any other weight is a part of the row's one score, and is squared.
    """
    return np.ones(len(frequency)) if formula.weight_type == "frequency" else frequency


def meat_factor_sql(formula: Formula, frequency: Expr | None) -> Expr | None:
    """Return a row's entry of `meat_factors`, or None where that is 1."""
    return None if formula.weight_type == "frequency" else frequency


def fraction_totals(formula: Formula, weight: Expr | None) -> dict[str, Expr]:
    """Return the aggregate that shows fractional frequency weights, if the formula could have any."""
    weights = formula.weights
    if weights is None or weight is None or formula.weight_type != "frequency":
        return {}
    if weights.kind == "boolean" or weights.is_integer_column(formula.schema):
        return {}
    return {FRACTIONS: sql.total(sql.sub(weight, sql.cast(sql.call("FLOOR", weight), "DOUBLE")))}


def has_fractions(result: Columns, is_usable: Mask | slice = slice(None)) -> bool:
    return FRACTIONS in result and bool(np.asarray(result[FRACTIONS][is_usable], float).any())


def is_complete(scope: Scope, formula: Formula) -> Expr:
    """Return the condition that a row misses no value, has a weight, and was not dropped as separated."""
    conditions = [sql.negation(scope.is_missing(column)) for column in formula.required_columns]
    if formula.weights is not None:
        weight = scope.number(formula.weights)
        conditions += [scope.dialect.is_finite(weight), sql.compare(weight, ">", 0)]
    return sql.all_of([*conditions, *unless_separated(scope, formula)])
