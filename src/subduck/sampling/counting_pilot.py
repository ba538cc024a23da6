"""A pilot that also gives the profile, for a source such as a view, of which nothing is cheaper than a pass.

The first rows show the classes. A pilot wants about sqrt(N) rows of N, and N is not known yet. So the i-th row is drawn
at a rate that falls as 1 / sqrt(i), which gives enough rows wherever the table ends. Their weights then count it.
Where rows have no number, the planner's estimate of N sets one rate for all of them.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from subduck.formula.record import Formula
from subduck.formula.rows import Rows
from subduck.numerics.arrays import Floats
from subduck.profiling.estimated import FEWEST_IN_STRATUM, is_plain, profile_of_head
from subduck.profiling.probe import Probe
from subduck.profiling.profile import Profile
from subduck.queries.pilot import FadingRates, Rates, pilot_query
from subduck.queries.rows import KEY, RATE, decode_rows
from subduck.queries.scheme import CellRates
from subduck.sampling.pilot_rows import Drawn
from subduck.sampling.size_limits import largest_size
from subduck.sampling.sizes import CostModel
from subduck.settings import Settings
from subduck.trees.nodes import Expr

# The rates are those that suit a table of so many rows. Any other size would give about the same.
_TYPICAL_ROWS = 10_000_000
# Such a sample is worth this many times the rows that its last rate would draw from the whole table.
_WORTH = 1.5
# If the table has this many times the rows that the planner expects, the pilot is cut off and not used.
_MOST_UNDERESTIMATE = 4
# Its draws differ from those of any pilot that follows it.
_STREAM = 7


@dataclass(frozen=True)
class CountingPilot:
    profile: Profile
    rows: Rows

    @property
    def drawn(self) -> Drawn:
        """Return the pilot's rows. None was dropped, because the profile counts only complete rows."""
        return Drawn(self.rows, dropped=Rows.none(len(self.profile.design.monomials)))

    @property
    def worth(self) -> float:
        """Return the size of a uniform sample that is as good."""
        counts = 1 / self.rows.probability
        return float(counts.sum() ** 2 / (counts @ counts))


def _with_counts(head: Profile, counts: Floats, table_rows: float) -> Profile:
    """Return the profile with these counts of complete rows."""
    read = frozenset(head.design.formula.schema)
    return replace(head, counts={(): np.round(counts).reshape(1, -1)}, table_rows=round(table_rows), read=read)


def _fading_rates(rows_so_far: Expr, costs: CostModel) -> Rates:
    scale = costs.plain.pilot / math.sqrt(_TYPICAL_ROWS) / _WORTH
    # Beyond the turn, the sample grows only with the logarithm of the rows.
    return FadingRates(rows_so_far=rows_so_far, scale=scale, turn=(costs.most_rows / (2 * scale)) ** 2)


def draw_counting_pilot(probe: Probe, formula: Formula, settings: Settings) -> CountingPilot | None:
    """Return the pilot with the profile that it suggests, or None if the table needs the usual profile."""
    source, model = probe.table, settings.model
    # A stable source is a frame or a local file, whose profile costs little.
    if source.is_stable or formula.clusters or formula.absorbed or not is_plain(probe, formula, settings):
        return None
    guess = probe.engine.estimated_rows(source) if source.rows_so_far is None else _TYPICAL_ROWS
    if guess is None:
        return None
    head = profile_of_head(probe, formula, settings)
    if head is None:
        return None
    costs = CostModel(_with_counts(head, head.counts[()] * guess / head.rows, guess), settings)
    limit = min(4 * costs.most_rows, largest_size(head.design))
    if source.rows_so_far is not None:
        rates = _fading_rates(source.rows_so_far, costs)
    elif costs.is_whole:
        return None
    else:
        size = costs.before_pilot().pilot
        rates = CellRates.uniform(size / guess)
        limit = min(limit, _MOST_UNDERESTIMATE * size)
    query = pilot_query(source, head.design, model, rates, settings.sql_seed("pilot", _STREAM), limit=limit)
    result = probe.engine.fetch(query, "pilot")
    rows = decode_rows(result, head.design)
    strata = model.strata(rows.y)
    stratum_count = head.counts[()].size
    if len(result[KEY]) == limit or np.bincount(strata, minlength=stratum_count).min() < FEWEST_IN_STRATUM:
        return None
    counts = np.bincount(strata, 1 / rows.probability, stratum_count).astype(float)
    return CountingPilot(_with_counts(head, counts, table_rows=(1 / result[RATE]).sum()), rows)
