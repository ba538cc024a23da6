"""A pilot weighted to the profile's counts, and how good its estimate then is.

Those counts are exact, so in a shuffled table they settle most of each level's effect.
"""

from __future__ import annotations

import math

import numpy as np

from subduck.formula.rows import Rows
from subduck.methods.base import PilotFit
from subduck.models import Model
from subduck.numerics.arrays import Floats, Ints, Mask, inverse
from subduck.profiling.profile import Profile

# The factors of a lake are nearly independent, and a few sweeps leave under a hundredth of the imbalance.
_SWEEPS = 4
# Reweighted pilots times parameters, which give an error to about a sixth, and the share by which their weights differ.
_DEGREES, _NUDGE = 80, 0.3
# Blocks err in a few directions, however many the parameters.
_BLOCK_REPLICATES = 6


class Raking:
    def __init__(self, rows: Rows, profile: Profile, model: Model) -> None:
        strata = model.strata(rows.y)
        self._profile = profile
        self._places: dict[tuple[int, ...], Ints] = {
            factors: profile.design.cells(factors, rows.codes) * counts.shape[1] + strata
            for factors, counts in profile.counts.items()
        }

    def lacking(self, fewest: int) -> dict[tuple[int, ...], Mask]:
        """The cells of which the table has rows, and these have under `fewest`."""
        found = {}
        for factors, counts in self._profile.counts.items():
            seen = np.bincount(self._places[factors], minlength=counts.size).reshape(counts.shape)
            found[factors] = seen < np.minimum(counts, fewest)
        return found

    def raked(self, counts: Floats, *, by_class: bool) -> Floats:
        """How many of the table's rows each stands for, scaled until every cell has its number.

        `by_class` mends what chance or time did to the outcome in some blocks, but biases the fit to blocks whose
        numbers are unlike the table's.
        """
        sets = [factors for factors in self._places if factors] or [()]
        for factors in sets * (_SWEEPS if len(sets) > 1 else 1):
            table, places = self._profile.counts[factors], self._places[factors]
            wanted, places = (table.ravel(), places) if by_class else (table.sum(axis=1), places // table.shape[1])
            found = np.bincount(places, counts, len(wanted))
            # A table that has changed may have rows where the profile had none.
            counts = counts * np.divide(wanted, found, out=np.ones(len(wanted)), where=wanted * found > 0)[places]
        return counts


def relative_error(
    pilot: PilotFit, profile: Profile, rng: np.random.Generator, *, by_class: bool, blocks: Ints | None = None
) -> float:
    """The squared error of the pilot's estimate if so raked, over that of as many independent rows that are not.

    `blocks` numbers each row's, if the table is in some order.
    """
    assert pilot.hessian is not None
    rows, raking, solver = pilot.rows, Raking(pilot.rows, profile, pilot.model), inverse(pilot.hessian)
    scores = pilot.model.gradient(pilot.eta, rows.y) * rows.frequency
    counts = raking.raked(1 / rows.probability, by_class=by_class)
    nudges = _NUDGE * np.sqrt(counts * np.maximum(counts - 1, 0))

    def squared_error(changes: Floats) -> float:
        gradient = pilot.basis.total(scores * changes)
        return float(gradient @ solver @ gradient)

    errors = np.zeros(2)
    for replicate in range(math.ceil(_DEGREES / pilot.basis.size) if blocks is None else _BLOCK_REPLICATES):
        signs = by_row = rng.choice([-1.0, 1.0], len(rows))
        if blocks is not None:
            # Evenly spread blocks follow a trend, so only the differences between neighbours are error.
            pairs, sides = np.divmod(blocks + replicate % 2, 2)
            signs = rng.choice([-1.0, 1.0], pairs[-1] + 1)[pairs] * (2 * sides - 1)
        errors[0] += squared_error(raking.raked(counts + nudges * signs, by_class=by_class) - counts)
        errors[1] += squared_error(nudges * by_row)
    return float(errors[0] / errors[1]) if errors[1] > 0 else 1.0
