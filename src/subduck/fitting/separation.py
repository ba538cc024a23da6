"""Tell a separated table from a merely separated sample."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from subduck.engines import Engine
from subduck.errors import SeparationError, listing
from subduck.formula.design import Design
from subduck.formula.rows import Rows
from subduck.methods.base import Solution, Subsample, may_be_separated
from subduck.models import Model
from subduck.numerics.arrays import Floats
from subduck.numerics.basis import Basis, as_coefficients
from subduck.numerics.separation import separating_direction
from subduck.queries.pilot import violations_query
from subduck.queries.rows import decode_rows
from subduck.queries.source import Source

# Each round is a pass. If this many do not settle the matter, a larger sample is the cheaper way.
_ROUNDS = 30
# This many rows can rule out a direction in one round, and still leave the linear programme quick.
_VIOLATIONS_PER_ROUND = 500


def _direction(design: Design, model: Model, rows: Rows, basis: Basis) -> Floats | None:
    """Return (K, P) raw coefficients that separate these rows, or None if there are none."""
    margins = model.margins(design.equations)
    if margins is None:
        return None
    found = separating_direction(basis, model.strata(rows.y), margins)
    return None if found is None else as_coefficients(design.index, basis.to_raw @ found)


def separating_direction_of(design: Design, model: Model, rows: Rows, solution: Solution) -> Floats | None:
    """Return a direction that separates the rows of this solution. If a sample has none, its table has none."""
    if not may_be_separated(solution, design, model):
        return None
    objective = solution.objective
    counted = np.flatnonzero(objective.weights > 0)
    return _direction(design, model, rows.take(counted), objective.basis.take(counted))


def separation_error(design: Design, rows: Rows, direction: Floats) -> SeparationError:
    """Return the error for separated rows, which names the columns that matter to the direction."""
    matrix = design.matrix(rows)
    count = len(rows)
    mean_squares = np.diag(matrix.gram(np.ones(count))) / count
    variances = mean_squares - (matrix.totals(np.ones((1, count)))[0] / count) ** 2
    influence = np.abs(direction).max(axis=0) * np.sqrt(np.maximum(variances, 0))
    named = [design.names[at] for at in np.argsort(-influence) if influence[at] >= 0.05 * influence.max()]
    verb = "predicts" if len(named) == 1 else "predict"
    return SeparationError(
        f"Separation: {listing(named)} {verb} {design.formula.outcome.name} perfectly, in "
        "all rows or in some of them, so a coefficient would be infinite. Drop or coarsen the term, or check "
        "that it is not derived from the outcome. ridge= keeps coefficients finite, and separation='drop' leaves out "
        "the rows of a flag that is written C(flag)."
    )


def refuse_separated_rows(design: Design, model: Model, rows: Rows, solution: Solution) -> None:
    direction = separating_direction_of(design, model, rows, solution)
    if direction is not None:
        raise separation_error(design, rows, direction)


def contradicting_rows(engine: Engine, source: Source, subsample: Subsample, direction: Floats) -> Rows | None:
    """Return rows of the table with which the sample is no longer separated, or raise if the table has none.

    Each round fetches the rows that contradict the latest direction, and looks for one that fits them too.
    """
    design, model, rows = subsample.design, subsample.model, subsample.rows
    margins = model.margins(design.equations)
    found = None
    assert margins is not None
    for _ in range(_ROUNDS):
        query = violations_query(source, design, model, direction, margins, _VIOLATIONS_PER_ROUND)
        violations = decode_rows(engine.fetch(query, "separation"), design)
        if not len(violations):
            raise separation_error(design, rows, direction)
        violations = replace(violations, probability=np.ones(len(violations)))
        found = violations if found is None else found.joined(violations)
        rows = rows.joined(violations)
        following = _direction(design, model, rows, design.basis(rows))
        if following is None:
            break
        direction = following
    return found
