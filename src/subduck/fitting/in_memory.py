"""The weighted fit of rows that are in memory: a whole table, its cells, or a sample that had no pilot."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from subduck.errors import DataError
from subduck.fitting.separation import refuse_separated_rows
from subduck.formula.design import Design
from subduck.formula.rows import Rows
from subduck.methods.base import Solution, safe_start
from subduck.methods.weighted import weighted_minimum
from subduck.numerics.arrays import Ints
from subduck.numerics.basis import Basis
from subduck.numerics.newton import Objective
from subduck.profiling.checks import refuse_one_cluster
from subduck.sampling.pilot_fit import ROUGH, steady_fit
from subduck.settings import Settings


def refuse_empty_basis(basis: Basis) -> None:
    if not basis.size:
        raise DataError("Every column of the design is zero in every row. Check the formula and where=.")


def numbered_clusters(design: Design, cluster_ids: Sequence[Ints]) -> list[Ints]:
    """Return each row's cluster in each way, numbered from 0."""
    clusters = [np.unique(ids, return_inverse=True)[1] for ids in cluster_ids]
    refuse_one_cluster(design.formula, (int(numbers.max()) + 1 for numbers in clusters))
    return clusters


def solve_rows(settings: Settings, design: Design, rows: Rows, basis: Basis, table_weight: float) -> Solution:
    """Return the minimum of the rows' weighted loss. A penalty is as strong as that of a table of this weight."""
    model = settings.model
    refuse_empty_basis(basis)
    shared, penalty = settings.penalty.on(design, model, rows, basis, table_weight)
    objective = Objective(model, shared, rows.y, rows.offset[None], rows.weights, penalty=penalty)
    rough, _ = steady_fit(design, settings, rows, basis, ROUGH)
    start = safe_start(model, rows, objective, shared.from_raw(design.parameters(rough.coefficients)))
    return weighted_minimum(objective, start, uncertainty=1 - rows.probability)


def solve_table(settings: Settings, design: Design, rows: Rows, basis: Basis, table_weight: float) -> Solution:
    """Return the fit of rows that are all there are, which is refused if they are separated."""
    solution = solve_rows(settings, design, rows, basis, table_weight)
    refuse_separated_rows(design, settings.model, rows, solution)
    return solution
