"""A profile without a pass: the footers count the rows, and a few blocks give the shares of the strata.

That will do for a formula of plain numbers, whose design depends on nothing else in the table. The scan counts any row
that the blocks did not foresee.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from subduck.errors import SubduckError
from subduck.formula.parsing import Formula
from subduck.profiling.blocks import block_count, random_blocks
from subduck.profiling.probe import Probe
from subduck.profiling.profile import Profile, profile_of
from subduck.queries import profile as queries
from subduck.queries.clusters import rough_counts
from subduck.queries.rows import ROWS
from subduck.queries.survey import Survey
from subduck.settings import Settings

_BLOCKS = 4
# The pass over a table with fewer blocks costs little more than those few.
_FEWEST_BLOCKS = 24
# The blocks must have this many rows of each stratum, which give its share to about a tenth.
_FEWEST_IN_STRATUM = 100
# An outcome with more values in the blocks is refused by the usual profile, which names the cause.
_MOST_GROUPS = 10
# Beyond this many clusters in the blocks, their number changes nothing in a scan.
_MANY_CLUSTERS = 50_000


def _is_plain(probe: Probe, formula: Formula, settings: Settings) -> bool:
    source = probe.table
    is_counted = source.seeking is not None and source.where is None and source.checksum is None
    learns_from_rows = formula.factors or formula.unfixed or formula.weights or settings.model.has_equations
    return is_counted and settings.is_automatic and not learns_from_rows


def estimated_profile(probe: Probe, formula: Formula, settings: Settings) -> Profile | None:
    """Return the profile that some blocks suggest, or None if the table needs a pass."""
    model, length = settings.model, settings.forced.costs.block_rows
    if not _is_plain(probe, formula, settings) or block_count(probe, length) < _FEWEST_BLOCKS:
        return None
    chosen = random_blocks(probe, _BLOCKS / block_count(probe, length), length, settings.rng("profile"))
    query = queries.profile_query(
        chosen.source, formula, model, Survey(), thorough=False, joint=True, limit=_MOST_GROUPS
    )
    groups = probe.fetch(query)
    is_usable = np.array([bool(flag) for flag in groups[queries.USABLE]], bool)
    result = {name: values[is_usable] for name, values in groups.items() if name != queries.FIRST}
    if len(is_usable) == _MOST_GROUPS or not is_usable.any():
        return None
    table_rows = int(probe.extents[1].sum())
    read = queries.columns_read(formula, model, thorough=False)
    try:
        profile = profile_of(result, formula, settings, table_rows, read, joint=True)
    except SubduckError:
        # Nothing is refused on the word of a few blocks.
        return None
    counts = profile.counts[()]
    clusters = rough_counts(result, formula)
    if counts.min() < _FEWEST_IN_STRATUM or min(clusters, default=_MANY_CLUSTERS) < _MANY_CLUSTERS:
        return None
    scaled = np.round(counts * table_rows / groups[ROWS].sum())
    return replace(profile, counts={(): scaled}, rough_clusters=clusters, is_estimated=True)
