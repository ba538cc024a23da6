"""A profile without a pass, from a few blocks or pages.

That will do for a formula of plain numbers, whose design depends on nothing else in the table. The scan counts any row
that the blocks did not foresee.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import pandas as pd
import scipy.special

from subduck.errors import SubduckError
from subduck.formula.record import Formula
from subduck.numerics.arrays import Columns
from subduck.profiling.blocks import Blocks, block_count, random_blocks, random_pages
from subduck.profiling.probe import Probe, telling_floats
from subduck.profiling.profile import Profile, profile_of, usable_groups
from subduck.queries import profile as queries
from subduck.queries.cells import COPIES
from subduck.queries.clusters import rough_counts
from subduck.queries.rows import ROWS
from subduck.queries.scan_layout import STRETCH, Stretches
from subduck.queries.survey import Survey
from subduck.settings import Settings

_BLOCKS = 4
# The pass over a table with fewer blocks costs little more than those few.
_FEWEST_BLOCKS = 24
# A sample of pages has this share of the table. It must find so many rows, which count all rows to a few percent.
_SHARE_OF_PAGES = 0.01
_FEWEST_PAGED_ROWS = 10_000
# With a smaller share of usable rows in the blocks, the table could have many times as many as they suggest.
_LEAST_USABLE = 0.5
# The blocks must have this many rows of each stratum, which give its share to about a tenth.
FEWEST_IN_STRATUM = 100
# More groups come of an outcome that the usual profile will refuse, and name the cause.
_MOST_GROUPS = 5_000
# The chance that the blocks of a shuffled table are taken to differ, which costs the usual profile.
_FALSE_ALARMS = 1e-4
# Beyond this many clusters in the blocks, their number changes nothing in a scan.
_MANY_CLUSTERS = 50_000


def is_plain(probe: Probe, formula: Formula, settings: Settings) -> bool:
    """Return whether a fit needs no more of its profile than a rough count of each stratum."""
    learns_from_rows = formula.factors or formula.unfixed or formula.weights or settings.model.has_equations
    # With a key, a seed must repeat in any order of the rows, which a rough count would depend on.
    needs_every_row = probe.table.checksum is not None or probe.table.is_keyed
    return settings.is_automatic and not (learns_from_rows or needs_every_row)


def _chosen_blocks(probe: Probe, settings: Settings) -> Blocks | None:
    rng = settings.rng("profile")
    if probe.table.has_pages:
        return random_pages(probe, _SHARE_OF_PAGES, rng)
    length = settings.forced.costs.block_rows
    # A condition may keep many rows of some blocks and none of others, so a few would not count them.
    if probe.table.where is not None or block_count(probe, length) < _FEWEST_BLOCKS:
        return None
    return random_blocks(probe, _BLOCKS / block_count(probe, length), length, rng)


def _are_alike(result: Columns) -> bool:
    """Return whether the strata have the same shares in all blocks, by Pearson's test."""
    strata, blocks = (pd.factorize(result[name])[0] for name in (queries.STRATUM, STRETCH))
    counts = np.zeros((strata.max() + 1, blocks.max() + 1))
    np.add.at(counts, (strata, blocks), result[ROWS])
    expected = np.outer(counts.sum(axis=1), counts.sum(axis=0)) / counts.sum()
    degrees = max((len(counts) - 1) * (counts.shape[1] - 1), 1)
    return bool(((counts - expected) ** 2 / expected).sum() <= scipy.special.chdtri(degrees, _FALSE_ALARMS))


def _suggested(result: Columns, formula: Formula, settings: Settings, table_rows: int) -> Profile | None:
    """Return the profile of these groups of a few rows, or None if they have too few of some stratum."""
    read = queries.columns_read(formula, settings.model, thorough=False)
    try:
        profile = profile_of(result, formula, settings, table_rows, read, joint=True)
    except SubduckError:
        # Nothing is refused on the word of a few rows.
        return None
    return replace(profile, is_estimated=True) if profile.counts[()].min() >= FEWEST_IN_STRATUM else None


def estimated_profile(probe: Probe, formula: Formula, settings: Settings) -> Profile | None:
    """Return the profile that some blocks suggest, or None if the table needs a pass."""
    model = settings.model
    chosen = _chosen_blocks(probe, settings) if is_plain(probe, formula, settings) else None
    if chosen is None:
        return None
    by_block = {}
    # In a table that is in some order, the exact counts mend much of what a pilot from blocks gets wrong. A fit with
    # an absorbed factor has no such pilot.
    if probe.table.seeking is not None and not formula.absorbed:
        by_block = {STRETCH: Stretches(settings.forced.costs.block_rows, most=_BLOCKS).key_sql(probe.table)}
    query = queries.profile_query(
        chosen.source, formula, model, Survey(), thorough=False, joint=True, limit=_MOST_GROUPS, also_by=by_block
    )
    groups = probe.fetch(query)
    result = usable_groups(groups)
    result.pop(queries.FIRST, None)
    if len(groups[ROWS]) == _MOST_GROUPS or not result[ROWS].sum() > _LEAST_USABLE * groups[ROWS].sum():
        return None
    if probe.table.has_pages and groups[ROWS].sum() < _FEWEST_PAGED_ROWS:
        return None
    profile = _suggested(result, formula, settings, table_rows=round(groups[ROWS].sum() / chosen.share))
    if profile is None or (by_block and not _are_alike(result)):
        return None
    clusters = rough_counts(result, formula)
    if min(clusters, default=_MANY_CLUSTERS) < _MANY_CLUSTERS:
        return None
    counts = np.round(profile.counts[()] / chosen.share)
    return replace(profile, counts={(): counts}, rough_clusters=clusters)


def profile_of_head(probe: Probe, formula: Formula, settings: Settings) -> Profile | None:
    """Return the profile of the first rows, or None if they are all rows or have too few of some stratum."""
    groups = probe.copies(formula, settings.model, telling_floats(formula))
    rows = groups[COPIES] * groups[ROWS]
    has_stratum = ~pd.isna(groups[queries.STRATUM])
    if rows.sum() < probe.rows or rows[has_stratum].sum() <= _LEAST_USABLE * probe.rows:
        return None
    result = {queries.STRATUM: groups[queries.STRATUM][has_stratum], ROWS: rows[has_stratum]}
    return _suggested(result, formula, settings, table_rows=probe.rows)
