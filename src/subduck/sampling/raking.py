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
# Reweighted pilots times parameters come to this many degrees of freedom, which give an error to about a sixth.
_DEGREES = 80
# The weights of a reweighted pilot differ from the pilot's by this share.
_NUDGE = 0.3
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
        """Return the cells in which the pilot has fewer than `fewest` rows, and the table has more than the pilot."""
        found = {}
        for factors, counts in self._profile.counts.items():
            seen = np.bincount(self._places[factors], minlength=counts.size).reshape(counts.shape)
            found[factors] = seen < np.minimum(counts, fewest)
        return found

    def lacks_any(self, fewest: int) -> bool:
        return any(cells.any() for cells in self.lacking(fewest).values())

    def raked(self, counts: Floats, *, by_class: bool) -> Floats:
        """Return how many of the table's rows each row stands for, scaled until every cell has its count.

        `by_class` mends what chance or time did to the outcome in some blocks, but biases the fit to blocks whose
        numbers are unlike the table's.
        """
        sets = [factors for factors in self._places if factors] or [()]
        sweeps = _SWEEPS if len(sets) > 1 else 1
        for factors in sets * sweeps:
            table = self._profile.counts[factors]
            places = self._places[factors]
            if by_class:
                wanted = table.ravel()
            else:
                wanted = table.sum(axis=1)
                places = places // table.shape[1]
            found = np.bincount(places, counts, len(wanted))
            # A table that has changed may have rows where the profile had none.
            counts = counts * np.divide(wanted, found, out=np.ones(len(wanted)), where=wanted * found > 0)[places]
        return counts


def relative_error(
    pilot: PilotFit, profile: Profile, rng: np.random.Generator, *, by_class: bool, blocks: Ints | None = None
) -> float:
    """Return the squared error of the raked pilot's estimate, over that of as many independent rows without raking.

    If the table is in some order, `blocks` gives the number of each row's block.
    """
    assert pilot.hessian is not None
    rows = pilot.rows
    raking = Raking(pilot.rows, profile, pilot.model)
    solver = inverse(pilot.hessian)
    scores = pilot.model.gradient(pilot.eta, rows.y) * rows.frequency
    counts = raking.raked(1 / rows.probability, by_class=by_class)
    nudges = _NUDGE * np.sqrt(counts * np.maximum(counts - 1, 0))

    def squared_error(changes: Floats) -> float:
        gradient = pilot.basis.total(scores * changes)
        return float(gradient @ solver @ gradient)

    raked_error = 0.0
    independent_error = 0.0
    replicates = math.ceil(_DEGREES / pilot.basis.size) if blocks is None else _BLOCK_REPLICATES
    for replicate in range(replicates):
        signs = by_row = rng.choice([-1.0, 1.0], len(rows))
        if blocks is not None:
            # Evenly spaced blocks follow a trend, so only the differences between neighbours are error.
            pairs, sides = np.divmod(blocks + replicate % 2, 2)
            signs = rng.choice([-1.0, 1.0], pairs[-1] + 1)[pairs] * (2 * sides - 1)
        raked_error += squared_error(raking.raked(counts + nudges * signs, by_class=by_class) - counts)
        independent_error += squared_error(nudges * by_row)
    return raked_error / independent_error if independent_error > 0 else 1.0
