"""Absorbed levels that have the same means of the uncentred columns, as the units of a panel with the same months do.

Those means are as many as the rows, so they stay in the engine. But if the levels fall into few patterns, the means of
one level from each pattern can be fetched. They then give what would otherwise take a costly join and further passes.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from subduck.fitting.routes.absorbed.table import AbsorbedTable, LevelMeans, Patterns
from subduck.queries.totals.record import Centre
from subduck.queries.within import WithinColumns

# A pattern is known by the means of two random mixes of the columns. Their multipliers are whole numbers below this,
# so that their sums are exact, and two different patterns agree in both with a chance of 1 in 10^18.
_MULTIPLIERS = 2**30
_MIXES = 2
# The patterns' means may be so many numbers, and one for every so many rows of the table.
_MOST_VALUES = 2_000_000
_ROWS_PER_VALUE = 10


def means_with_patterns(table: AbsorbedTable, columns: WithinColumns, centre: Centre) -> LevelMeans:
    """Return the levels' means under a constant curvature, with their patterns if those are few."""
    design = table.design
    uncentred = np.setdiff1d(np.arange(len(design.names)), columns.centred)
    if len(uncentred) < _MIXES:
        return table.level_means(centre, columns)
    mixes = np.zeros((_MIXES, len(design.names)))
    mixes[:, uncentred] = np.random.default_rng(0).integers(_MULTIPLIERS, size=(_MIXES, len(uncentred)))
    combinations = np.vstack([*columns.combinations, mixes])
    found = table.level_means(
        centre, WithinColumns.combining(design, combinations, np.append(columns.centred, uncentred[:_MIXES]))
    )
    levels = replace(found, columns=columns, means=found.means[:-_MIXES])
    first_mix, second_mix = found.means[-_MIXES:]
    _, examples, members = np.unique(first_mix + 1j * second_mix, return_index=True, return_inverse=True)
    if len(examples) * len(design.names) > min(_MOST_VALUES, table.census.rows / _ROWS_PER_VALUE):
        return levels
    # The examples are fetched in the order of their levels.
    ranks = np.argsort(np.argsort(examples))
    means = table.uncentred_means(levels, np.sort(examples))
    return replace(levels, patterns=Patterns(members=ranks[members], means=means))
