"""A survey's bins: placed by a look at the first rows, and split where the table turns out to be unlike those."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from subduck.engines import Engine
from subduck.formula.distribution import Distribution
from subduck.formula.variables import Variable
from subduck.numerics.arrays import Floats, Mask
from subduck.queries.source import Source
from subduck.queries.survey import Population, Ruler, Splitting, Survey, first_values_query

# The look at the first rows reads this many, which is fewer than any sample has.
_FIRST_ROWS = 2_000
# Bins have one width within so many median distances of the median, which is most of a table.
_REACH = 4
# Each split takes a pass and makes bins a thousand times narrower, so this many exhaust the digits of a float.
_MOST_SPLITS = 6
# One pass splits at most this many ranges of bins. Neighbours are joined to keep within this.
_MOST_RANGES = 100


def first_values(
    engine: Engine, source: Source, population: Population, variables: list[Variable], rows: int = _FIRST_ROWS
) -> list[Distribution]:
    """Return each variable's distribution in the first rows, which is exact if there are no other rows."""
    result = engine.fetch(first_values_query(source, population, variables, rows), "profile", is_pass=False)
    weights, *columns = (np.asarray(values, float) for values in result.values())
    distributions = (Distribution.of_values(values, np.ones(len(values)), weights) for values in columns)
    return [replace(distribution, is_exact=0 < len(weights) < rows) for distribution in distributions]


def _median(values: Floats, rows: Floats) -> float:
    order = np.argsort(values)
    return float(values[order][np.searchsorted(np.cumsum(rows[order]), rows.sum() / 2)])


def ruler_for(first: Distribution) -> Ruler:
    """Return the ruler that places a survey's bins, from the distribution in the first rows.

    The later rows may be unlike these. Too short a reach then only costs bins, so the ruler errs that way.
    """
    centre = _median(first.least, first.rows) if len(first.rows) else 0.0
    others = first.take(first.least != centre)
    distance = _median(np.abs(others.least - centre), others.rows) if len(others.rows) else 0.0
    return Ruler(centre=centre, reach=max(_REACH * distance, 1e-9 * abs(centre)) or 1e-9)


def _ranges(found: Distribution, bins: Mask) -> list[tuple[float, float]]:
    """Return few ranges that cover these bins: the widest gaps between the bins are the ones left out."""
    least = found.least[bins]
    greatest = found.greatest[bins]
    gaps = np.sort(np.argsort(greatest[:-1] - least[1:], kind="stable")[: _MOST_RANGES - 1])
    return list(zip(least[np.append(0, gaps + 1)].tolist(), greatest[np.append(gaps, -1)].tolist(), strict=True))


def run_survey(engine: Engine, source: Source, survey: Survey, step: str) -> Distribution:
    """Return the distribution of one number, by a pass of its own."""
    return survey.distribution(engine.fetch(survey.query(source), step))


def with_narrow_bins(
    engine: Engine, source: Source, survey: Survey, found: Distribution, too_wide: Callable[[Distribution], Mask]
) -> Distribution:
    """Return the distribution with its bins split until none is too wide.

    `survey` is the survey of one number that gave `found`.
    """
    (number,) = survey.numbers
    for _ in range(_MOST_SPLITS):
        if not len(found.rows):
            break
        bins = too_wide(found) & found.is_mixed
        if not bins.any():
            break
        ranges = _ranges(found, bins)
        covered = np.any([(found.least >= low) & (found.greatest <= high) for low, high in ranges], axis=0)
        splitting = replace(number, bins=Splitting(tuple(ranges)))
        finer = run_survey(engine, source, replace(survey, numbers=(splitting,)), "profile")
        found = found.with_split(np.asarray(covered), finer)
    return found
