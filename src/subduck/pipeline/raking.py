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
from subduck.pipeline.profile import Profile

# The factors of a lake are nearly independent, and a few sweeps leave under a hundredth of the imbalance.
_SWEEPS = 4
# Reweighted pilots times parameters, which give an error to about a sixth, and the share by which their weights differ.
_DEGREES, _NUDGE = 80, 0.3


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

        Blocks may have other numbers than the table, and so other classes. Undoing that would bias their fit.
        """
        sets = [factors for factors in self._places if factors] or [()]
        for factors in sets * (_SWEEPS if len(sets) > 1 else 1):
            table, places = self._profile.counts[factors], self._places[factors]
            wanted, places = (table.ravel(), places) if by_class else (table.sum(axis=1), places // table.shape[1])
            found = np.bincount(places, counts, len(wanted))
            # A table that has changed may have rows where the profile had none.
            counts = counts * np.divide(wanted, found, out=np.ones(len(wanted)), where=wanted * found > 0)[places]
        return counts


def relative_error(pilot: PilotFit, profile: Profile, rng: np.random.Generator) -> float:
    """The squared error of a shuffled pilot's estimate, over what it would be without raking."""
    assert pilot.hessian is not None
    rows, raking, solver = pilot.rows, Raking(pilot.rows, profile, pilot.model), inverse(pilot.hessian)
    scores, counts = pilot.model.gradient(pilot.eta, rows.y) * rows.frequency, 1 / rows.probability
    nudges = _NUDGE * counts * np.sqrt(np.maximum(1 - rows.probability, 0))

    def squared_error(changes: Floats) -> float:
        gradient = pilot.basis.total(scores * changes)
        return float(gradient @ solver @ gradient)

    errors = np.zeros(2)
    for _ in range(math.ceil(_DEGREES / pilot.basis.size)):
        changes = nudges * rng.choice([-1.0, 1.0], len(rows))
        errors += squared_error(raking.raked(counts + changes, by_class=True) - counts), squared_error(changes)
    return float(errors[0] / errors[1]) if errors[1] > 0 else 1.0
