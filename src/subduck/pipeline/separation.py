"""Tell a separated table from a merely separated sample."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import TypeVar

import numpy as np

from subduck.engines import Engine
from subduck.errors import SeparationError, listing, plural
from subduck.formula.design import Design
from subduck.formula.parsing import Formula
from subduck.formula.rows import Rows
from subduck.methods.base import Solution, Subsample
from subduck.models import Model
from subduck.numerics.arrays import Floats, Ints
from subduck.numerics.basis import Basis, spread
from subduck.numerics.separation import cell_is_separated, has_minimum, separating_direction
from subduck.pipeline.settings import Settings
from subduck.queries.pilot import violations_query
from subduck.queries.rows import decode_rows
from subduck.queries.source import Source

# Each is a pass. If these do not settle it, a larger sample is the cheaper way.
_ROUNDS = 30
# Enough to rule out a direction in one round, and few enough for a quick linear programme.
_VIOLATIONS_PER_ROUND = 500

Result = TypeVar("Result")


class SeparatedLevels(SeparationError):
    """One that leaving out some levels' rows would mend."""

    formula: Formula  # without them


def _separated_cells(
    design: Design, model: Model, counts: dict[tuple[int, ...], Floats]
) -> dict[tuple[int, ...], Ints]:
    """By set of factors, but for cells that lie within another."""
    margins, found = model.margins(design.equations), dict[tuple[int, ...], Ints]()
    pure = {block.factors: block.channels for block in design.blocks if block.monomial == 0}
    for factors in sorted(pure, key=len):
        # A cell can move on its own only if the terms below it are at least as free.
        below = (other for lower, other in pure.items() if set(lower) < set(factors))
        if margins is None or not all(other == pure[factors] or len(other) == design.equations for other in below):
            continue
        moves = np.array([[k in channel for channel in pure[factors]] for k in range(design.equations)], float)
        present, is_separated = counts[factors] > 0, np.zeros(len(counts[factors]), bool)
        for pattern in np.unique(present[present.any(axis=1) & ~present.all(axis=1)], axis=0):
            if cell_is_separated([margins[stratum] @ moves for stratum in np.flatnonzero(pattern)]):
                is_separated |= (present == pattern).all(axis=1)
        cells = np.flatnonzero(is_separated)
        for lower, known in found.items():
            if set(lower) < set(factors):
                cells = cells[~np.isin(design.cells(lower, design.codes(factors, cells)), known)]
        if len(cells):
            found[factors] = cells
    return found


def refuse_separated_cells(design: Design, settings: Settings, counts: dict[tuple[int, ...], Floats]) -> None:
    """The separation that the profile's counts show without any sample."""
    formula, model = design.formula, settings.model
    # A ridge holds every coefficient but the intercepts.
    free = replace(design, blocks=tuple(b for b in design.blocks if not b.factors)) if settings.ridge else design
    found = _separated_cells(free, model, counts)
    if not found:
        return
    listed = tuple(design.levels_of(factors, cells) for factors, cells in found.items())
    factors, cells = next(iter(found.items()))
    first, *others = (name for own in listed for name in formula.describe(own))
    seen = np.array(model.stratum_names(design.classes))[counts[factors][cells[0]] > 0]
    message = (
        f"Separation: in the {plural(int(counts[factors][cells[0]].sum()), 'row')}{f' with {first}' * bool(factors)}, "
        f"{formula.outcome.name} is always {' or '.join(seen)}, so a coefficient would be infinite."
    )
    message += f" So it is for {len(others):,} more, such as {others[0]}." if others else ""
    if any(counts[factors][cells].sum() == counts[()].sum() for factors, cells in found.items()):
        raise SeparationError(f"{message} No other row is left. Check the outcome, the formula and where=.")
    error = SeparatedLevels(
        f"{message} Pass separation='drop' to leave out the rows of {plural(len(others) + 1, 'level')}, or merge them."
    )
    error.formula = replace(formula, separated=(*formula.separated, *listed))
    raise error


def without_separated_levels(formula: Formula, settings: Settings, attempt: Callable[[Formula], Result]) -> Result:
    """Leaving out some rows may separate further levels, so under separation="drop" this repeats."""
    while True:
        try:
            return attempt(formula)
        except SeparatedLevels as found:
            if settings.separation != "drop" or found.formula.separated[-1] in formula.separated:
                raise
            # Transforms learn afresh, from the rows that are left.
            formula = replace(formula, separated=found.formula.separated)


def _direction(design: Design, model: Model, rows: Rows, basis: Basis) -> Floats | None:
    """(K, P) raw coefficients that separate these rows."""
    margins = model.margins(design.equations)
    found = None if margins is None else separating_direction(basis, model.strata(rows.y), margins)
    return None if found is None else spread(design.index, basis.to_raw @ found)


def sample_direction(subsample: Subsample, solution: Solution) -> Floats | None:
    """A direction that separates the sample. Without one, the table is not separated either."""
    model, design = subsample.model, subsample.design
    if model.margins(design.equations) is None or subsample.penalty is not None:
        return None
    if solution.converged and has_minimum(
        solution.objective, solution.parameters, solution.hessian, model.separated_reach
    ):
        return None
    counted = np.flatnonzero(solution.objective.weights > 0)
    return _direction(design, model, subsample.rows.take(counted), subsample.basis.take(counted))


def separation_error(design: Design, rows: Rows, direction: Floats) -> SeparationError:
    """Name the columns that matter to the direction."""
    matrix, count = design.matrix(rows), len(rows)
    mean_squares = np.diag(matrix.gram(np.ones(count))) / count
    variances = mean_squares - (matrix.totals(np.ones((1, count)))[0] / count) ** 2
    influence = np.abs(direction).max(axis=0) * np.sqrt(np.maximum(variances, 0))
    named = [design.names[at] for at in np.argsort(-influence) if influence[at] >= 0.05 * influence.max()]
    return SeparationError(
        f"Separation: {listing(named)} predict{'s' * (len(named) == 1)} {design.formula.outcome.name} perfectly, in "
        "all rows or in some of them, so a coefficient would be infinite. Drop or coarsen the term, or check "
        "that it is not derived from the outcome. ridge= keeps coefficients finite, and separation='drop' leaves out "
        "the rows of a flag that is written C(flag)."
    )


def contradicting_rows(engine: Engine, source: Source, subsample: Subsample, direction: Floats) -> Rows | None:
    """Rows of the table with which the sample is no longer separated. Raises if the table has none.

    Each round fetches the rows that contradict the latest direction, and looks for one that fits them too.
    """
    design, model, rows = subsample.design, subsample.model, subsample.rows
    margins, found = model.margins(design.equations), None
    assert margins is not None
    for _ in range(_ROUNDS):
        query = violations_query(source, design, model, direction, margins, _VIOLATIONS_PER_ROUND)
        violations = decode_rows(engine.fetch(query, "separation"), design)
        if not len(violations):
            raise separation_error(design, rows, direction)
        violations = replace(violations, probability=np.ones(len(violations)))
        found, rows = violations if found is None else found.joined(violations), rows.joined(violations)
        following = _direction(design, model, rows, design.basis(rows))
        if following is None:
            break
        direction = following
    return found
