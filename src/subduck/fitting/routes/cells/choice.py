"""Whether cells could give a fit, and whether they seem few enough to be worth fetching."""

from __future__ import annotations

import numpy as np

from subduck.fitting.task import Task
from subduck.formula.record import Formula
from subduck.numerics.arrays import Columns
from subduck.profiling.probe import Probe, telling_floats
from subduck.queries import cells as queries
from subduck.queries.rows import ROWS
from subduck.settings import Settings

# A table with fewer rows is fetched whole, as it is.
_FEWEST_ROWS = 10_000
# So few cells are worth fetching, however few rows each has.
FEW_CELLS = 10_000
# A guess at the number of cells is seldom too high, and rows in some order make it too low. So it must be far within
# the limits of a fetch: at most this many cells, with at least this many rows for each.
_MOST_GUESSED = 100_000
_ROWS_PER_GUESSED_CELL = 12


def _guessed_cells(copies_of_cells: Columns) -> float:
    """Return Chao's estimate of the table's cells, from those that the probe's rows have once and twice.

    It is infinite if the table is too small to gain from its cells.
    """
    copies, cells = (np.asarray(copies_of_cells[name], float) for name in (queries.COPIES, ROWS))
    if copies @ cells <= _FEWEST_ROWS:
        return np.inf
    once, twice = cells[copies == 1].sum(), cells[copies == 2].sum()
    return float(cells.sum() + once * (once - 1) / (2 * (twice + 1)))


def _seem_few(probe: Probe, formula: Formula, settings: Settings) -> bool:
    floats = telling_floats(formula)
    if floats and _guessed_cells(probe.copies(formula, settings.model, floats)) > _MOST_GUESSED:
        return False
    guess = _guessed_cells(probe.copies(formula, settings.model))
    if guess > _MOST_GUESSED:
        return False
    if guess <= FEW_CELLS or probe.table.seeking is None:
        return True
    return bool(_ROWS_PER_GUESSED_CELL * guess <= probe.extents.rows.sum())


def allows_cells(formula: Formula, settings: Settings) -> bool:
    """Return whether the model and the settings let a fit be made from the totals of cells."""
    model = settings.model
    if settings.updatable or not settings.is_automatic:
        return False
    if model.fitted_quantile is not None:
        # Its cells also share the outcome, so each stands for copies of one row.
        return formula.weight_type == "frequency"
    return model.is_categorical or model.is_linear_in_outcome


def _has_known_keys(formula: Formula) -> bool:
    return all(variable.is_fixed for variable in (*queries.numbers_of(formula), *formula.factors, formula.outcome))


def formula_for_cells(task: Task) -> Formula:
    """Return the task's formula, with what the profile teaches if the cells cannot be told apart without that."""
    needs_profile = allows_cells(task.formula, task.settings) and not _has_known_keys(task.formula)
    return task.formula.fixed(task.profile.learnt) if needs_profile else task.formula


def may_have_few_cells(probe: Probe, formula: Formula, settings: Settings) -> bool:
    """Return whether cells could give the fit, and the probe's rows suggest that they are few."""
    return allows_cells(formula, settings) and _has_known_keys(formula) and _seem_few(probe, formula, settings)
