"""Drop a chain of uninformative levels in one pass.

Dropping a level may leave one of another factor with one row, and so on. The census finds one link of such a chain in
each pass. A chain runs through small levels, so their cells are fetched, and it is followed in memory.
"""

from __future__ import annotations

import numpy as np

from subduck.engines import Engine
from subduck.fitting.routes.absorbed.levels import DroppingRule, Levels, within_levels
from subduck.formula.design import Design
from subduck.models import Model
from subduck.numerics.arrays import Columns, Ints, Mask
from subduck.queries.census import STRATUM, links_query, mark_name
from subduck.queries.lent import code_name
from subduck.queries.rows import FREQUENCY, ROWS
from subduck.queries.source import Source

# Each factor's smallest levels are fetched, up to this share of the rows.
_SHARE = 0.05
# The number of rows that are fetched stays within these bounds.
_FEWEST_ROWS = 20_000
_MOST_ROWS = 200_000


def _smallest(levels: Levels) -> Mask:
    order = np.argsort(levels.rows, kind="stable")
    budget = np.clip(_SHARE * levels.rows.sum(), _FEWEST_ROWS, _MOST_ROWS)
    is_small = np.zeros(len(levels), bool)
    is_small[order[np.cumsum(levels.rows[order]) <= budget]] = True
    return is_small


def _uninformative(rule: DroppingRule, cells: Columns, codes: Ints, count: int) -> tuple[Mask, Mask]:
    """Return which of `count` levels are singletons and which are separated, if these cells are all that they have."""
    rows = np.bincount(codes, cells[ROWS], count).astype(float)
    only_stratum = np.full(count, -1)
    for stratum in np.unique(cells[STRATUM]):
        in_stratum = np.bincount(codes, cells[ROWS] * (cells[STRATUM] == stratum), count)
        only_stratum[(in_stratum == rows) & (rows > 0)] = stratum
    weights = np.bincount(codes, cells[FREQUENCY], count).astype(float)
    return rule.applied(rows=rows, weights=weights, only_stratum=only_stratum)


def without_chains(engine: Engine, source: Source, design: Design, model: Model, factors: list[Levels]) -> list[Levels]:
    """Return the factors without the levels that their smallest ones show to be uninformative, directly or in turn."""
    marks = [_smallest(levels) for levels in factors]
    mark_columns = {at: {mark_name(at): is_small.astype(np.int32)} for at, is_small in enumerate(marks)}
    with within_levels(engine, source, enumerate(factors), mark_columns) as marked:
        result = engine.fetch(links_query(marked, design, model), "profile")
    cells = {name: np.asarray(values, float if name == FREQUENCY else np.int64) for name, values in result.items()}
    # Only a level whose rows all came can be judged. Its code is its position among those that came.
    present = []
    are_whole = []
    for at, levels in enumerate(factors):
        fetched, cells[code_name(at)] = np.unique(cells[code_name(at)], return_inverse=True)
        present.append(fetched)
        are_whole.append(marks[at][fetched] | (np.bincount(cells[code_name(at)], cells[ROWS]) == levels.rows[fetched]))
    dropped = [np.zeros((2, len(levels)), bool) for levels in factors]
    rule = DroppingRule.of(design.formula, model)
    before = None
    while len(cells[ROWS]) != before:
        before = len(cells[ROWS])
        for at, fetched in enumerate(present):
            codes = cells[code_name(at)]
            found = np.array(_uninformative(rule, cells, codes, len(fetched))) & are_whole[at]
            dropped[at][:, fetched] |= found
            is_kept = ~found.any(axis=0)[codes]
            cells = {name: values[is_kept] for name, values in cells.items()}
    return [levels.without(*masks) for levels, masks in zip(factors, dropped, strict=True)]
