"""The fit of a table's cells, with the outcome's spread within them added to its errors."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from subduck.fitting.estimation import Estimation, RouteResult
from subduck.fitting.in_memory import solve_table
from subduck.fitting.moments import Moments, bread_of_rows, cluster_meat_of_rows, meat_of_rows, squares_of_rows
from subduck.fitting.routes.cells.table import CellTable, cell_table, leave_cells
from subduck.fitting.task import Task
from subduck.methods.base import Solution
from subduck.models import Model
from subduck.numerics.arrays import Floats, sandwich, square_root
from subduck.settings import Settings

# The share of a variance that rounding may have changed.
_MOST_ROUNDING = 1e-4


def _within_cells(solution: Solution, model: Model, squares: Floats, meat_squares: Floats) -> tuple[float, Floats]:
    """Return what the outcome's squares within the cells add to the squared residuals, and to the meat."""
    objective, y = solution.objective, solution.objective.y
    if not squares.any():
        return 0.0, np.zeros_like(solution.hessian)
    eta = objective.predictors(solution.parameters)
    step = np.abs(y) + (y == 0)
    slopes = (model.gradient(eta, y + step) - model.gradient(eta, y)) / step
    added_squares = float(slopes[0] ** 2 * model.pearson_weights(eta) @ squares)
    return added_squares, objective.basis.outer_total(slopes, meat_squares)


def _rests_on_rounding(estimation: Estimation, rounding_of_squares: float, rounding_of_meat: Floats) -> bool:
    """Return whether rounding in the cells' squares may have changed the dispersion, or the variance of any contrast.

    A cell with a tight spread about a large mean loses its digits, however wide the spread of the others is.
    """
    moments = estimation.moments
    if estimation.settings.model.has_dispersion and not rounding_of_squares <= _MOST_ROUNDING * moments.squares:
        return True
    # The totals of clusters need no squares.
    if moments.meat is None or moments.clusters is not None:
        return False
    root = square_root(estimation.covariance.inverse_bread)
    margins = np.linalg.eigvalsh(sandwich(root, _MOST_ROUNDING * moments.meat - rounding_of_meat))
    return bool(margins[0] < -1e-14 * margins[-1])


def _estimation(settings: Settings, cells: CellTable) -> Estimation | None:
    """Return the fit of the cells, or None if it does not converge or has lost its digits."""
    model = settings.model
    design, rows, tally = cells.design, cells.rows, cells.tally
    outcomes, in_meat = cells.outcomes, cells.in_meat
    solution = solve_table(settings, design, rows, design.basis(rows), tally.weight)
    if not solution.converged:
        return None
    squares_within, meat_within = _within_cells(solution, model, outcomes.squares, in_meat.squares)
    meat = None
    if settings.is_sandwich:
        eta = solution.objective.predictors(solution.parameters)
        residuals = model.gradient(eta, rows.y if design.classes else in_meat.means)
        meat = meat_of_rows(solution, residuals, in_meat.weights, tally.weight) + meat_within
    moments = Moments(
        bread=bread_of_rows(solution, settings, design),
        squares=squares_of_rows(solution, settings, tally.weight) + squares_within,
        meat=meat,
        clusters=cluster_meat_of_rows(solution, cells.clusters),
    )
    estimation = Estimation.of_solution(settings, design, tally, solution, moments)
    if outcomes.squares.any():
        # The cells' means may be fitted perfectly, but their rows are not.
        estimation = replace(estimation, is_perfect=False)
    rounding = _within_cells(solution, model, outcomes.rounding, in_meat.rounding)
    return None if _rests_on_rounding(estimation, *rounding) else estimation


def fit_cells(task: Task) -> RouteResult:
    """Return the fit of the cells. If they cannot give it, another route is chosen."""
    cells = cell_table(task)
    estimation = _estimation(task.settings, cells)
    if estimation is None:
        leave_cells(task)
    return RouteResult(route="cells", estimation=estimation, sample=cells.rows)
