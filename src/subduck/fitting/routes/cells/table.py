"""Fetch the cells of a table, and read them as weighted rows.

A gradient that is linear in the outcome needs only each cell's weight and mean, and a covariance also its spread.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any, NoReturn

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from subduck.fitting.in_memory import numbered_clusters
from subduck.fitting.routes.cells.choice import FEW_CELLS, allows_cells, formula_for_cells
from subduck.fitting.task import ChooseAgain, Task
from subduck.formula.design import Design
from subduck.formula.distribution import Distribution
from subduck.formula.record import Formula
from subduck.formula.rows import Rows
from subduck.formula.transforms import Numeric
from subduck.models import Model
from subduck.numerics.arrays import Columns, Floats, Ints
from subduck.profiling.checks import raise_for_counts, refuse_huge_terms
from subduck.profiling.probe import Probe
from subduck.profiling.profile import level_codes, positions, profile_of
from subduck.queries import cells as queries
from subduck.queries.clusters import id_names
from subduck.queries.problems import SEPARATED, Problem, Tally
from subduck.queries.profile import STRATUM, WEIGHT
from subduck.queries.rows import OUTCOME, ROWS, carried_names
from subduck.queries.weights import has_fractions, weights_are_counts
from subduck.results.learning import Learners
from subduck.settings import Settings

# At most this many cells, and numbers in them, are fetched. That is about as many as in a large table's samples.
_MOST_CELLS = 500_000
_MOST_VALUES = 10_000_000


@dataclass(frozen=True)
class Outcomes:
    """The outcome in each cell, under one power of the weights."""

    weights: Floats
    means: Floats
    squares: Floats  # about the mean
    rounding: Floats  # the most that rounding may have changed those squares

    @classmethod
    def of(cls, cells: Columns, power: int, unit: float) -> Outcomes:
        counts = np.asarray(cells[ROWS], float)
        weights = np.asarray(cells.get(queries.moment_name(power, 0), counts), float)
        totals = np.asarray(cells.get(queries.moment_name(power, 1), 0 * counts), float)
        raw_squares = np.asarray(cells.get(queries.moment_name(power, 2), 0 * counts), float) * (counts > 1)
        return cls(
            weights=weights / unit**power,
            means=totals / weights,
            squares=np.maximum(raw_squares - totals**2 / weights, 0) / unit**power,
            rounding=np.finfo(float).eps * counts * raw_squares / unit**power,
        )


@dataclass(frozen=True)
class CellTable:
    """The usable cells of a table, each as one weighted row."""

    design: Design
    rows: Rows
    tally: Tally
    clusters: list[Ints]  # for each way, the cells' clusters, numbered from 0
    outcomes: Outcomes
    in_meat: Outcomes  # under the weights of a sandwich's meat


def _powers(formula: Formula, settings: Settings) -> list[tuple[int, int]]:
    """Return the powers of the weight and of the outcome whose products are summed in each cell."""
    model = settings.model
    if model.is_categorical or model.fitted_quantile is not None:
        outcome_powers = 1
    elif model.has_dispersion or settings.is_sandwich:
        outcome_powers = 3
    else:
        outcome_powers = 2
    weight_powers = (1, 2) if settings.is_sandwich and formula.weight_type != "frequency" else (1,)
    return [(weight, outcome) for weight in weight_powers for outcome in range(outcome_powers)]


def _coded(labels: NDArray[Any]) -> Any:
    codes, distinct = pd.factorize(labels)
    return pd.Categorical.from_codes(codes, pd.Index(distinct, dtype=object))


def _fetch_cells(probe: Probe, formula: Formula, settings: Settings) -> Columns | None:
    def are_few() -> bool:
        sketch = queries.sketched_cells_query(probe.table, formula, settings.model)
        return bool(probe.engine.fetch(sketch, "profile")[ROWS][0] <= 2 * _MOST_CELLS)

    most = min(_MOST_CELLS, _MOST_VALUES // (len(formula.terms) + len(formula.schema)))
    few_cells = most if settings.forced.route == "cells" else FEW_CELLS
    query = queries.cells_query(probe.table, formula, settings.model, _powers(formula, settings), most, few_cells)
    result = probe.fetch_groups(query, "cells", are_few)
    if result is None or not len(result[ROWS]):
        return None
    # Text is hashed once here, and not by each later step.
    keys = list(result)[: list(result).index(ROWS)]
    return result | {key: _coded(result[key]) for key in keys if result[key].dtype == object}


def _carried(cells: Columns, design: Design) -> Columns:
    """Return the source columns that the sample shows. One that varies within a cell is missing there."""
    formula = design.formula
    numbers = queries.numbers_of(design.formula)
    found: dict[str, Any] = {v.columns[0]: cells[queries.number_name(at)] for at, v in enumerate(numbers) if v.bare}
    for column, (least, greatest) in queries.range_names(formula).items():
        is_constant = cells[least] == cells[greatest]
        found[column] = cells[least] if is_constant.all() else np.where(is_constant, cells[least], np.array(None))
    return {column: found[column] for column in carried_names(design)}


def _with_transforms(formula: Formula, model: Model, cells: Columns) -> Formula:
    """Return the formula with its transforms fixed by what they learn from the cells."""
    rows = np.asarray(cells[ROWS], float)
    weights = np.asarray(cells.get(WEIGHT, rows), float) if weights_are_counts(formula, model) else rows
    found = {}
    for at, variable in enumerate(queries.numeric_variables(formula)):
        if variable.transform is not None and not variable.is_fixed:
            values = np.asarray(cells[queries.number_name(at)], float)
            found[variable.transform.argument] = Distribution.of_values(values, rows, weights)
    return formula.fixed(Learners.among(formula.unfixed).learnt_from(found)) if found else formula


def _rows(cells: Columns, design: Design, means: Floats, weights: Floats) -> Rows:
    count = len(weights)
    parts: list[Floats] = []
    for at, variable in enumerate(queries.numeric_variables(design.formula)):
        key = np.asarray(cells[queries.number_name(at)], float)
        parts.extend(variable.transform.values(key) if isinstance(variable.transform, Numeric) else [key])
    numbers = np.array(parts).reshape(len(parts), count)
    return Rows(
        ids=np.arange(count),
        y=positions(cells[STRATUM], design.classes).astype(float) if design.classes else means,
        values=np.array([numbers[list(monomial)].prod(axis=0) for monomial in design.monomials]),
        codes=level_codes(cells, design),
        probability=np.ones(count),
        frequency=weights,
        offset=np.zeros(count) if design.formula.offset is None else numbers[-1],
        carried=_carried(cells, design),
    )


def _tally(result: Columns, cells: Columns, formula: Formula, rows: Rows) -> Tally:
    states = result[queries.STATE]
    causes = {Problem("missing", column): at for at, column in enumerate(formula.required_columns)}
    if formula.weights is not None:
        causes[Problem("zero weight", formula.weights.name)] = queries.HAS_NO_WEIGHT
    causes[SEPARATED] = queries.IS_SEPARATED
    return Tally(
        table_rows=int(result[ROWS].sum()),
        problems={cause: int(result[ROWS][states == at].sum()) for cause, at in causes.items() if at in states},
        weight=float(rows.frequency.sum()),
        has_fractional_weights=has_fractions(cells),
    )


def leave_cells(task: Task) -> NoReturn:
    raise ChooseAgain(replace(task, may_use_cells=False))


def cell_table(task: Task) -> CellTable:
    """Return the cells of the task's table. If they are too many or have a faulty row, another route is chosen."""
    settings, model = task.settings, task.settings.model
    formula = formula_for_cells(task)
    result = _fetch_cells(task.probe, formula, settings) if allows_cells(formula, settings) else None
    if result is None or queries.IS_FAULTY in result[queries.STATE] or queries.IS_USABLE not in result[queries.STATE]:
        leave_cells(task)
    is_usable = result[queries.STATE] == queries.IS_USABLE
    cells = result if is_usable.all() else {name: values[is_usable] for name, values in result.items()}
    formula = _with_transforms(formula, model, cells)
    table_rows = int(result[ROWS].sum())
    design = profile_of(cells, formula, settings, table_rows, frozenset(formula.schema), joint=True).design
    # As in any fit, sampling weights are brought to a mean of 1.
    unit = float(cells[WEIGHT].sum() / cells[ROWS].sum()) if formula.weight_type == "sampling" else 1.0
    with np.errstate(over="ignore", invalid="ignore"):
        outcomes = Outcomes.of(cells, 1, unit)
        in_meat = Outcomes.of(cells, 2, unit) if queries.moment_name(2, 0) in cells else outcomes
        if not np.isfinite(outcomes.squares.sum() + in_meat.squares.sum()):
            leave_cells(task)
    rows = _rows(cells, design, np.asarray(cells.get(OUTCOME, outcomes.means), float), outcomes.weights)
    tally = _tally(result, cells, design.formula, rows)
    raise_for_counts(tally.problems, np.nan, model, settings.missing)
    refuse_huge_terms(rows, model)
    clusters = numbered_clusters(design, [np.asarray(cells[name], np.int64) for name in id_names(formula)])
    return CellTable(design=design, rows=rows, tally=tally, clusters=clusters, outcomes=outcomes, in_meat=in_meat)
