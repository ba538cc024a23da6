"""What can be summed over rows. A new total is one more `Quantity`."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Literal, NamedTuple

from subduck.models.base import SqlDerivatives
from subduck.models.rowwise import Symbol, tree_of
from subduck.queries.rows import ETA, FREQUENCY, HELD, ROWS, RowSql
from subduck.queries.weights import meat_factor_sql
from subduck.trees import nodes as sql
from subduck.trees.nodes import Expr

# A function of a row, its loss's derivatives and an entry's equations. It returns None where the multiplier is zero.
Multiplier = Callable[[RowSql, SqlDerivatives, tuple[int, ...]], Expr | None]


def _left_to_statement(row: RowSql, derivatives: SqlDerivatives, equations: tuple[int, ...]) -> Expr:
    raise NotImplementedError("The statement that sums this quantity must write its terms.")


@dataclass(frozen=True)
class Quantity:
    """The total of a row's multiplier times none, one or two of its columns."""

    name: str
    shape: Literal["number", "vector", "matrix"]
    multiplier: Multiplier = field(default=_left_to_statement, compare=False, repr=False)
    # If set, the total is the largest absolute value of the terms, and not their sum.
    is_maximum: bool = False


class Entry(NamedTuple):
    """One column of a statement's result: a quantity's multiplier, times some of the row's values."""

    quantity: Quantity
    # For a vector, the equations that share a parameter. For a matrix, those of its row and its column.
    equations: tuple[int, ...] = ()
    # The positions of the values among those of the row, of which the first is the constant 1.
    values: tuple[int, ...] = ()

    @property
    def name(self) -> str:
        parts = ["_".join(map(str, numbers)) for numbers in (self.equations, self.values) if numbers]
        return "_x".join([self.quantity.name, *parts])


def _one(row: RowSql, derivatives: SqlDerivatives, equations: tuple[int, ...]) -> Expr:
    return sql.double(1)


def _weight(row: RowSql, derivatives: SqlDerivatives, equations: tuple[int, ...]) -> Expr:
    return sql.mul(row.frequency)


def _residual(row: RowSql, derivatives: SqlDerivatives, equations: tuple[int, ...]) -> Expr:
    return sql.mul(sql.add(*(derivatives.gradient[k] for k in equations or (0,))), row.frequency)


def _curvature_entry(row: RowSql, derivatives: SqlDerivatives, equations: tuple[int, ...]) -> Expr | None:
    k, m = equations
    curvature = derivatives.curvature(k, m)
    return None if curvature is None else sql.mul(curvature, row.frequency)


def _only_curvature(row: RowSql, derivatives: SqlDerivatives, equations: tuple[int, ...]) -> Expr | None:
    assert row.design.equations == 1
    return _curvature_entry(row, derivatives, (0, 0))


def _information(row: RowSql, derivatives: SqlDerivatives, equations: tuple[int, ...]) -> Expr | None:
    return None if derivatives.information is None else sql.mul(derivatives.information, row.frequency)


def _curvature_of_one(row: RowSql, derivatives: SqlDerivatives, equations: tuple[int, ...]) -> Expr | None:
    k, m = equations
    return sql.double(1) if k == m else None


def pearson_square(row: RowSql, derivatives: SqlDerivatives, equations: tuple[int, ...] = ()) -> Expr:
    return sql.mul(sql.square(derivatives.gradient[0]), derivatives.pearson_weight, row.frequency)


def _fingerprint(row: RowSql, derivatives: SqlDerivatives, equations: tuple[int, ...]) -> Expr:
    values = [row.y, *row.numbers, *([] if row.offset is None else [row.offset])]
    return sql.call("SIN", sql.add(*(sql.mul(math.sqrt(at + 2.5), value) for at, value in enumerate(values))))


def _alpha_score(row: RowSql, derivatives: SqlDerivatives, equations: tuple[int, ...]) -> Expr:
    family = row.model.overdispersion
    assert family is not None
    eta = Symbol(sql.name(ETA), row.steps)
    return sql.mul(tree_of(family.row_alpha_score(eta, Symbol(row.y, row.steps, eta.names))), row.frequency)


def _is_held(row: RowSql, derivatives: SqlDerivatives, equations: tuple[int, ...]) -> Expr | None:
    return row.held().get(HELD)


def _meat_weight(row: RowSql, derivatives: SqlDerivatives, equations: tuple[int, ...]) -> Expr:
    return sql.mul(row.frequency, meat_factor_sql(row.design.formula, row.frequency))


def _meat(row: RowSql, derivatives: SqlDerivatives, equations: tuple[int, ...]) -> Expr:
    weight = None if row.frequency is None else _meat_weight(row, derivatives, equations)
    return sql.mul(*(derivatives.gradient[k] for k in equations), weight)


def _meat_residual(row: RowSql, derivatives: SqlDerivatives, equations: tuple[int, ...]) -> Expr:
    weight = None if row.frequency is None else _meat_weight(row, derivatives, equations)
    return sql.mul(sql.add(*(derivatives.gradient[k] for k in equations)), weight)


# A summation counts its rows without being asked.
COUNT = Quantity(ROWS, "number")
WEIGHT = Quantity(FREQUENCY, "number", _weight)
GRADIENT = Quantity("gradient", "vector", _residual)
HESSIAN = Quantity("hessian", "matrix", _curvature_entry)
# The expected Hessian, of a model in which that differs from the observed one.
INFORMATION = Quantity("information", "matrix", _information)
# The plain products of the columns, which show aliasing even where the curvature vanishes.
GRAM = Quantity("gram", "matrix", _curvature_of_one)
# The squared Pearson residuals, which estimate a dispersion.
SQUARES = Quantity("squared_residuals", "number", pearson_square)
# The middle of a sandwich of independent rows.
MEAT = Quantity("meat", "matrix", _meat)
# The gradient and the weight under the meat's weights, which a penalty adds to it.
MEAT_GRADIENT = Quantity("meat_gradient", "vector", _meat_residual)
MEAT_WEIGHT = Quantity("meat_weight", "number", _meat_weight)
# The derivative of a negative binomial's log-likelihood by log alpha.
ALPHA_SCORE = Quantity("alpha_score", "number", _alpha_score)
# As good as a random number for each distinct row, so that only the same rows have the same total.
FINGERPRINT = Quantity("fingerprint", "number", _fingerprint)
# The rows that lie beyond a spline's bounds.
HELD_ROWS = Quantity(HELD, "number", _is_held)
# Each column's largest absolute value.
EXTREMES = Quantity("extreme", "vector", _one, is_maximum=True)

# For a model of one equation: what the gradient and the Hessian would hold for a column of ones.
RESIDUAL = Quantity("residual_total", "number", _residual)
CURVATURE = Quantity("curvature_total", "number", _only_curvature)
CURVED_COLUMNS = Quantity("curved_column", "vector", _only_curvature)
