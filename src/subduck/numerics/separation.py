"""Separation: a direction in which no row's loss rises and some row's falls, so no minimum exists.

A model states, for each class of outcome, a (Q, K) matrix M: moving a row's predictors by d never
raises its loss when M d >= 0. The entries of M d are the row's margins.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import lru_cache

import numpy as np

from subduck.numerics.arrays import Cholesky, Floats, Ints
from subduck.numerics.basis import Basis
from subduck.numerics.newton import Objective, minimise

# A margin below minus this breaks a direction whose largest standardised entry is 1.
SLACK = 1e-6


def _is_held_in_place(objective: Objective, start: Floats) -> bool:
    """Return whether the rows that still have a gradient at the minimum span every direction.

    This is the proof of a minimum for a loss that turns flat.
    """
    minimum = minimise(objective, start, steps=30)
    gradient_sizes = np.abs(objective.residuals(minimum.parameters)) * (objective.weights > 0)
    active_gram = objective.basis.outer_total(
        1.0 * (gradient_sizes > 1e-4 * gradient_sizes.max()), np.ones(len(objective.y))
    )
    return minimum.converged and gradient_sizes.max() > 1e-4 and Cholesky.of(active_gram, 1e-9) is not None


def has_minimum(objective: Objective, parameters: Floats, hessian: Floats, separated_reach: float) -> bool:
    """Return whether a cheap proof shows that a minimum exists. False means only that there is no proof.

    Under separation every Newton step moves some predictor by `separated_reach`, however long it has run.
    """
    if not separated_reach:
        return _is_held_in_place(objective, parameters)
    for _ in range(8):
        factor = Cholesky.of(hessian, 1e-9)
        if factor is None:
            return False
        gradient, _ = objective.gradient(parameters, objective.predictors(parameters))
        step = -factor.solve(gradient)
        reach = np.abs(objective.basis.predictors(step)).max()
        if not reach >= separated_reach:
            return bool(np.isfinite(reach))
        parameters = parameters + step
        with np.errstate(over="ignore", invalid="ignore"):
            hessian = objective.hessian_at(parameters)
    return False


def _sparsest_direction(constraints: Floats, gain: Floats) -> Floats | None:
    """Return the direction of the v of least |v|_1 with constraints @ v >= 0 and gain @ v = 1, or None."""
    from scipy.optimize import linprog

    size = len(gain)
    solution = linprog(
        np.ones(2 * size),
        A_ub=np.hstack([-constraints, constraints]),
        b_ub=np.zeros(len(constraints)),
        A_eq=np.concatenate([gain, -gain])[None],
        b_eq=[1.0],
    )
    if solution.x is None or solution.status != 0:
        return None
    direction: Floats = solution.x[:size] - solution.x[size:]
    return direction / float(np.abs(direction).max())


def cell_is_separated(margins: Sequence[Floats]) -> bool:
    """Return whether rows that share their predictors are separated, given the matrices of their classes."""
    return _are_separated(tuple(map(tuple, np.vstack(margins).tolist())))


@lru_cache(maxsize=256)
def _are_separated(margins: tuple[tuple[float, ...], ...]) -> bool:
    constraints = np.array(margins)
    if constraints.shape[1] == 1:
        # The signs tell, which spares loading the solver of linear programmes.
        return bool((constraints > 0).any() != (constraints < 0).any())
    return _sparsest_direction(constraints, constraints.sum(axis=0)) is not None


def separating_direction(basis: Basis, classes: Ints, margins: Sequence[Floats]) -> Floats | None:
    """Return a sparse direction that separates these rows, or None if none is found.

    It solves a linear programme, which grows by the rows that its last solution violated.
    """
    padded = np.zeros((len(margins), max(len(matrix) for matrix in margins), len(basis.index)))
    for target, matrix in zip(padded, margins, strict=True):
        target[: len(matrix)] = matrix
    scale = np.sqrt(basis.matrix.height / np.diag(basis.unweighted_gram))
    gain = basis.total(padded.sum(axis=1)[classes].T) * scale
    if not gain.any():
        return None
    constraints = np.zeros((0, basis.size))
    for _ in range(200):
        direction = _sparsest_direction(constraints, gain / np.abs(gain).max())
        if direction is None:
            return None
        eta = basis.predictors(direction * scale)
        found = np.stack([(padded[classes, q].T * eta).sum(axis=0) for q in range(padded.shape[1])])
        worst = found.min(axis=0)
        rows = np.argsort(worst)[: 3 * basis.size + 30]
        rows = rows[worst[rows] < -SLACK / 2]
        if not rows.size:
            return direction * scale if found.max() > 1e3 * SLACK else None
        broken = padded[classes[rows], found[:, rows].argmin(axis=0)].T
        constraints = np.vstack([constraints, basis.take(rows).row_terms(broken) * scale])
    return None
