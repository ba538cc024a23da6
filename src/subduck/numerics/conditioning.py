"""Turn a raw design matrix into a well-conditioned basis, and find its aliased columns.

A column that earlier ones nearly explain (a timestamp beside the intercept, a square beside its
root) is replaced by its residual on them. If that residual is only rounding, the column is aliased.
"""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np
import scipy.linalg

from subduck.numerics.arrays import Cholesky, Floats, Ints, Mask, inverse
from subduck.numerics.basis import Basis, add_gram, as_coefficients
from subduck.numerics.matrix import DesignMatrix

# Shares of a column's sum of squares that earlier columns leave unexplained.
_NEARLY_DEPENDENT = 1e-5
_DEPENDENT = 1e-11
# A residual is only rounding below this share of the column's spread, which is R's rule.
_ROUNDING_OF_SPREAD = 1e-7
# It is also only rounding below this share of the terms that made it.
_ROUNDING_OF_TERMS = 1e-14


class _Elimination:
    """A Cholesky factor that grows one column at a time, in the order in which they are offered."""

    def __init__(self, size: int) -> None:
        self.lower: Floats = np.zeros((size, size))
        self.kept: list[int] = []

    def admit(self, gram: Floats, column: int, least_share: float) -> bool:
        count = len(self.kept)
        row = gram[self.kept, column]
        if count:
            row = scipy.linalg.solve_triangular(self.lower[:count, :count], row, lower=True, check_finite=False)
        pivot = gram[column, column] - row @ row
        if not pivot > least_share * gram[column, column]:
            return False
        self.lower[count, : count + 1] = [*row, np.sqrt(pivot)]
        self.kept.append(column)
        return True


def independent_columns(gram: Floats, floors: Floats) -> Mask:
    """Return which columns have squares above their floors after the earlier columns are taken out."""
    elimination = _Elimination(len(gram))
    diagonal = np.diag(gram)
    return np.array(
        [
            squares > floor and elimination.admit(gram, at, floor / squares)
            for at, (squares, floor) in enumerate(zip(diagonal, floors, strict=True))
        ],
        bool,
    )


def _absorbers(index: Ints, column: int) -> Mask:
    """Return which columns' coefficients can take up a change in this column's, in each of its equations."""
    present = index >= 0
    shared = (present.sum(axis=0) > 1) & (np.where(present, index, index.max()).min(axis=0) == index.max(axis=0))
    covers = present[present[:, column]].all(axis=0)
    shared_alike = shared[column] & (present == present[:, [column]]).all(axis=0)
    result: Mask = covers & (~shared | shared_alike)
    return result


def _residualise(
    matrix: DesignMatrix, gram: Floats, index: Ints, order: Ints
) -> tuple[DesignMatrix, Floats, list[Floats]]:
    """Replace nearly dependent columns by their residuals on the earlier ones.

    The result is the new matrix, its column transform and its null vectors. `gram` is updated in place.
    """
    matrix = matrix.copy()
    transform = np.eye(matrix.width)
    nulls = []
    lengths = np.sqrt(np.diag(gram))
    elimination = _Elimination(matrix.width)
    for column in order.tolist():
        if elimination.admit(gram, column, _NEARLY_DEPENDENT):
            continue
        rounding_level = 0.0
        values = matrix.times(np.eye(1, matrix.width, column))
        if lengths[column] > 0:
            spread_length = float(np.linalg.norm(values - values.mean()))
            absorbers = _absorbers(index, column)
            earlier = [other for other in elimination.kept if absorbers[other]]
            solver = inverse(gram[np.ix_(earlier, earlier)])
            for _ in range(3):  # each pass removes what rounding left in the last
                step = np.zeros((1, matrix.width))
                step[0, earlier] = solver @ matrix.totals(values)[0, earlier]
                values = values - matrix.times(step)
                transform[:, column] -= transform @ step[0]
            rounding_level = max(
                _ROUNDING_OF_SPREAD * spread_length, _ROUNDING_OF_TERMS * float(np.abs(transform[:, column]) @ lengths)
            )
        if np.linalg.norm(values) <= rounding_level:
            values = np.zeros_like(values)
            nulls.append(transform[:, column] / max(300 * rounding_level / np.sqrt(matrix.height or 1), 1e-30))
        matrix = matrix.overwritten(column, values[0])
        gram[column] = gram[:, column] = matrix.totals(values)[0]
        elimination.admit(gram, column, _DEPENDENT)
    return matrix, transform, nulls


def _aliased_parameters(gram: Floats, order: Iterable[int]) -> Mask:
    aliased: Mask = np.diag(gram) == 0
    if Cholesky.of(gram[np.ix_(~aliased, ~aliased)], _DEPENDENT) is not None:
        return aliased
    elimination = _Elimination(len(gram))
    for parameter in order:
        aliased[parameter] = not elimination.admit(gram, parameter, _DEPENDENT)
    return aliased


def condition(matrix: DesignMatrix, index: Ints, order: Ints | None = None) -> Basis:
    """Return a well-conditioned basis for the matrix.

    `index` is (K, P): each coefficient's raw parameter, or -1 where the column is not in the equation. `order` says
    which columns count as earlier, if that is not their own order.
    """
    order = np.arange(matrix.width) if order is None else order
    column_gram = matrix.gram(np.ones(matrix.height))
    column_transform: Floats = np.eye(matrix.width)
    nulls: list[Floats] = []
    if Cholesky.of(column_gram, _NEARLY_DEPENDENT) is None:
        matrix, column_transform, nulls = _residualise(matrix, column_gram, index, order)

    count = int(index.max()) + 1
    gram = np.zeros((count, count))
    transform = np.zeros((count, count))
    for k, equation in enumerate(index):
        add_gram(gram, index, k, k, column_gram)
        present = equation >= 0
        transform[np.ix_(equation[present], equation[present])] = column_transform[np.ix_(present, present)]
    # Parameters keep their own order, except that those of columns which `order` moves behind a later one come last.
    put_back = index[:, order[order < np.maximum.accumulate(order)]]
    parameter_order = np.argsort(np.isin(np.arange(count), put_back), kind="stable")
    aliased = _aliased_parameters(gram, parameter_order)
    kept_gram = gram[np.ix_(~aliased, ~aliased)]

    null_space = transform.copy()
    for parameter in np.flatnonzero(aliased & (np.diag(gram) > 0)):
        null = np.eye(1, count, int(parameter))[0]
        null[~aliased] = -inverse(kept_gram) @ gram[~aliased, parameter]
        scale = 1e-3 * np.sqrt(gram[parameter, parameter] / matrix.height)
        null_space[:, parameter] = transform @ null
        nulls.extend(as_coefficients(index, null_space[:, parameter]) / scale)
    # The null vectors are mixed with fixed irregular weights, so that no two of them cancel in a row.
    mixing = np.random.default_rng(0)
    null_direction = mixing.uniform(1, 2, len(nulls)) @ np.array(nulls) if nulls else None

    position = np.append(np.where(aliased, -1, np.cumsum(~aliased) - 1), -1)
    return Basis(
        matrix=matrix,
        index=position[index],
        column_transform=column_transform,
        transform=transform,
        aliased=aliased,
        null_direction=null_direction,
        unweighted_gram=kept_gram,
        column_gram=column_gram,
        null_space=null_space[:, aliased],
    )


def lone_rows(basis: Basis, least_leverage: float, rng: np.random.Generator) -> Mask:
    """Return which rows carry a direction of the design almost alone, by a randomised estimate of leverage."""
    factor = Cholesky.of(basis.unweighted_gram)
    if factor is None:
        return np.zeros(basis.matrix.height, bool)
    directions = rng.standard_normal((12, basis.size)) @ factor.inverse_root()
    mixes = rng.choice([-1.0, 1.0], (len(directions), len(basis.index))) / np.sqrt(len(basis.index))
    coefficients = np.array(
        [mix @ as_coefficients(basis.index, row) for mix, row in zip(mixes, directions, strict=True)]
    )
    projected = basis.matrix.times(coefficients)
    lone: Mask = np.einsum("ij,ij->j", projected, projected) > least_leverage * len(directions)
    return lone
