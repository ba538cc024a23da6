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

# Each factor's smallest levels are fetched, up to this share of the rows and within these bounds.
_SHARE, _FEWEST_ROWS, _MOST_ROWS = 0.05, 20_000, 200_000


def _smallest(levels: Levels) -> Mask:
    order = np.argsort(levels.rows, kind="stable")
    budget = np.clip(_SHARE * levels.rows.sum(), _FEWEST_ROWS, _MOST_ROWS)
    is_small = np.zeros(len(levels), bool)
    is_small[order[np.cumsum(levels.rows[order]) <= budget]] = True
    return is_small


def _uninformative(rule: DroppingRule, cells: Columns, codes: Ints, count: int) -> tuple[Mask, Mask]:
    """Judge `count` levels as if these cells were all that they have."""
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
    lent = {at: {mark_name(at): own.astype(np.int32)} for at, own in enumerate(marks)}
    with within_levels(engine, source, enumerate(factors), lent) as marked:
        result = engine.fetch(links_query(marked, design, model), "profile")
    cells = {name: np.asarray(values, float if name == FREQUENCY else np.int64) for name, values in result.items()}
    # Only a level whose rows all came can be judged. Its code is its position among those that came.
    present, are_whole = [], []
    for at, levels in enumerate(factors):
        own, cells[code_name(at)] = np.unique(cells[code_name(at)], return_inverse=True)
        present.append(own)
        are_whole.append(marks[at][own] | (np.bincount(cells[code_name(at)], cells[ROWS]) == levels.rows[own]))
    dropped = [np.zeros((2, len(levels)), bool) for levels in factors]
    rule = DroppingRule.of(design.formula, model)
    before = None
    while len(cells[ROWS]) != before:
        before = len(cells[ROWS])
        for at, own in enumerate(present):
            codes = cells[code_name(at)]
            found = np.array(_uninformative(rule, cells, codes, len(own))) & are_whole[at]
            dropped[at][:, own] |= found
            is_kept = ~found.any(axis=0)[codes]
            cells = {name: values[is_kept] for name, values in cells.items()}
    return [levels.without(*own) for levels, own in zip(factors, dropped, strict=True)]
