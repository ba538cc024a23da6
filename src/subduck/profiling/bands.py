"""Count the rows of qcut's bands from the survey that finds them. Their edges lie between its bins."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from subduck.formula.bands import Bands
from subduck.formula.record import Formula
from subduck.numerics.arrays import Columns, Mask
from subduck.queries.profile import beside_bands, level_name, unfixed_bands
from subduck.queries.rows import ROWS
from subduck.queries.survey import GREATEST, LEAST, Survey
from subduck.results.learning import Learners

# A survey of a continuous number has about this many bins for each of two strata.
_GROUPS_PER_NUMBER = 8_000


def can_count_bands(formula: Formula, levels: Sequence[int], most_groups: int) -> bool:
    """Return whether the bins can stand in for the unfixed bands, given about how many levels each factor has."""
    bands = set(unfixed_bands(formula))
    if any(len(bands.intersection(factors)) > 1 for factors in formula.factor_sets):
        return False
    cells = math.prod(levels[at] for at in beside_bands(formula))
    return cells * len(Learners.among(formula.unfixed).by_argument) * _GROUPS_PER_NUMBER <= most_groups


def _in_set(groups: Columns, chosen: Mask | slice, factors: Sequence[int], count: int) -> Columns:
    """Return some groups of a result as those of one set of factors.

    The formula has `count` factors, and the levels of those outside the set become None.
    """
    part = {name: values[chosen] for name, values in groups.items()}
    for at in range(count):
        name = level_name(at)
        if at in factors and name in part:
            part[name] = part[name].astype(object)
        else:
            part[name] = np.full(len(part[ROWS]), None)
    return part


def with_bands(groups: Columns, survey: Survey, unfixed: Formula, fixed: Formula, *, joint: bool) -> Columns | None:
    """Return the groups that a profile of the fixed formula would have, if it were not joint.

    The result is None if an edge lies within a bin, as it may if the bins were too wide and have been split.
    """
    count = len(fixed.factors)
    bands = unfixed_bands(unfixed)
    arguments = list(Learners.among(unfixed.unfixed).by_argument)
    others = survey.others_in(groups)
    parts = [] if joint else [_in_set(others, slice(None), range(count), count)]
    for factors in fixed.factor_sets:
        banded = next((at for at in factors if at in bands), None)
        if banded is None:
            if joint:
                parts.append(_in_set(others, slice(None), factors, count))
            continue
        cut = fixed.factors[banded].transform
        assert isinstance(cut, Bands)
        part = _in_set(groups, survey.bins_of(groups, arguments.index(cut.argument)), factors, count)
        least, greatest = (np.asarray(part[name], float) for name in (LEAST, GREATEST))
        if (cut.values(least) != cut.values(greatest)).any():
            return None
        parts.append(part | {level_name(banded): cut.labels_of(least)})
    return {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}
