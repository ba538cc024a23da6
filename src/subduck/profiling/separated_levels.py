"""The separation that a profile's counts show without any sample: levels in which the outcome does not vary."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import TypeVar

import numpy as np

from subduck.errors import SeparationError, plural
from subduck.formula.design import Design
from subduck.formula.record import Formula
from subduck.models import Model
from subduck.numerics.arrays import Floats, Ints
from subduck.numerics.separation import cell_is_separated
from subduck.settings import Settings

Result = TypeVar("Result")


class SeparatedLevels(SeparationError):
    """A separation that leaving out some levels' rows would mend."""

    formula: Formula  # without those rows
    finding: str  # the message without its remedy


def _separated_cells(
    design: Design, model: Model, counts: dict[tuple[int, ...], Floats]
) -> dict[tuple[int, ...], Ints]:
    """Return the separated cells of each set of factors, leaving out those that lie within another separated cell."""
    margins = model.margins(design.equations)
    found: dict[tuple[int, ...], Ints] = {}
    pure = {block.factors: block.channels for block in design.blocks if block.monomial == 0}
    for factors in sorted(pure, key=len):
        # A cell can move on its own only if the terms below it are at least as free.
        below = (other for lower, other in pure.items() if set(lower) < set(factors))
        if margins is None or not all(other == pure[factors] or len(other) == design.equations for other in below):
            continue
        moves = np.array([[k in channel for channel in pure[factors]] for k in range(design.equations)], float)
        present = counts[factors] > 0
        is_separated = np.zeros(len(counts[factors]), bool)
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
    """Raise if the profile's counts show a separation, which takes no sample."""
    formula, model = design.formula, settings.model
    # A penalty holds every coefficient but the intercepts.
    free = replace(design, blocks=tuple(b for b in design.blocks if not b.factors)) if settings.penalty else design
    found = _separated_cells(free, model, counts)
    if not found:
        return
    listed = tuple(design.levels_of(factors, cells) for factors, cells in found.items())
    factors, cells = next(iter(found.items()))
    first, *others = (name for levels in listed for name in formula.describe(levels))
    seen = np.array(model.stratum_names(design.classes))[counts[factors][cells[0]] > 0]
    rows = plural(int(counts[factors][cells[0]].sum()), "row")
    with_levels = f" with {first}" if factors else ""
    message = (
        f"Separation: in the {rows}{with_levels}, "
        f"{formula.outcome.name} is always {' or '.join(seen)}, so a coefficient would be infinite."
    )
    if others:
        message += f" So it is for {len(others):,} more, such as {others[0]}."
    if any(counts[factors][cells].sum() == counts[()].sum() for factors, cells in found.items()):
        raise SeparationError(f"{message} No other row is left. Check the outcome, the formula and where=.")
    error = SeparatedLevels(
        f"{message} Pass separation='drop' to leave out the rows of {plural(len(others) + 1, 'level')}, or merge them."
    )
    error.finding = message
    error.formula = replace(formula, separated=(*formula.separated, *listed))
    raise error


def without_separated_levels(formula: Formula, settings: Settings, attempt: Callable[[Formula], Result]) -> Result:
    """Run an attempt, and under separation="drop" run it again without the levels that it finds to be separated.

    Leaving out some rows may separate further levels, so this repeats.
    """
    while True:
        try:
            return attempt(formula)
        except SeparatedLevels as found:
            if settings.separation != "drop" or found.formula.separated[-1] in formula.separated:
                raise
            # Transforms learn afresh, from the rows that are left. But bands keep the edges that name those rows.
            pairs = zip(formula.factors, found.formula.factors, strict=True)
            bands = {old.transform: new.transform for old, new in pairs if old.transform and new.transform}
            formula = replace(formula.fixed(bands), separated=found.formula.separated)
