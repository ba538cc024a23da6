"""A look at a few rows, which says how to group all of them without running out of memory."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from subduck.caching import cached_property
from subduck.engines import Engine
from subduck.formula.record import Formula
from subduck.formula.variables import Variable
from subduck.models import Model
from subduck.numerics.arrays import Columns, Floats, Ints
from subduck.queries.blocks import in_blocks
from subduck.queries.cells import copies_query, numbers_of
from subduck.queries.profile import FILE, extents_query
from subduck.queries.rows import ROWS
from subduck.queries.source import Source
from subduck.trees.nodes import Expr

# This is ten times the limit on levels, so that an id shows, and it still takes only one read of any file.
_HEAD_ROWS = 20_000
_BLOCKS = 16
# Each block has twice the limit on levels, so an id shows if it fills a fifteenth of the table or its end.
_BLOCK_ROWS = 4_096
# A table with no more rows is not worth reading by blocks, and can be grouped by anything.
_SMALL_TABLE_ROWS = 2 * _BLOCKS * _BLOCK_ROWS
# With more columns of floats than this, two are likely to show that the cells are many.
_MANY_FLOATS = 4


def telling_floats(formula: Formula) -> list[Variable]:
    """Return two floats whose cells are quicker to count than those of all, or none if the formula has few."""
    floats = [variable for variable in numbers_of(formula) if variable.kind == "number"]
    return floats[:2] if len(floats) > _MANY_FLOATS else []


def column_bounds(engine: Engine, source: Source) -> dict[str, Floats]:
    """Return the least and greatest value of each column for which they are known without a pass."""
    if source.bounds is None:
        return {}
    names, *extremes = engine.fetch(source.bounds, "profile", is_pass=False).values()
    return dict(zip(names.tolist(), np.array(extremes, float).T, strict=True))


class Extents(NamedTuple):
    files: Ints  # the numbers of those that have rows, in order
    rows: Ints  # of each, before `where`


@dataclass(frozen=True)
class Probe:
    """A look at a few rows of a table.

    They are its first rows or, where the engine cannot give up a grouping that grows, blocks from all over the table.
    """

    engine: Engine
    table: Source
    _copies: dict[str, Columns] = field(default_factory=dict, init=False, repr=False, compare=False)

    @cached_property
    def extents(self) -> Extents:
        """Return the sizes of the table's files. The source must be able to seek."""
        result = self.engine.fetch(extents_query(self.table), "profile", is_pass=False)
        order = np.argsort(result[FILE])
        return Extents(np.asarray(result[FILE], np.int64)[order], np.asarray(result[ROWS], np.int64)[order])

    @cached_property
    def bounds(self) -> dict[str, Floats]:
        return column_bounds(self.engine, self.table)

    @cached_property
    def reads_blocks(self) -> bool:
        # A condition could leave the blocks empty.
        if self.engine.caps_memory or self.table.seeking is None or self.table.where is not None:
            return False
        return bool(self.extents.rows.sum() > _SMALL_TABLE_ROWS)

    @property
    def rows(self) -> int:
        return _BLOCKS * _BLOCK_ROWS if self.reads_blocks else _HEAD_ROWS

    @cached_property
    def looked_at(self) -> Source:
        """Return the part of the table that the probe's rows come from, which is no table to fit."""
        if not self.reads_blocks:
            return self.table
        files, rows = self.extents
        at, positions = self.locate(np.linspace(0, rows.sum() - _BLOCK_ROWS, _BLOCKS).astype(np.int64))
        return in_blocks(self.table, files[at], positions, _BLOCK_ROWS)

    def locate(self, places: Ints) -> tuple[Ints, Ints]:
        """Return each row's file in `extents` and its position in that file, for rows counted through all files."""
        rows = self.extents.rows
        ends = np.cumsum(rows)
        at = np.searchsorted(ends, places, side="right")
        return at, places - (ends - rows)[at]

    def fetch(self, query: Expr) -> Columns:
        return self.engine.fetch(query, "profile", is_pass=False)

    def copies(self, formula: Formula, model: Model, numbers: Sequence[Variable] = ()) -> Columns:
        """Return how many cells of the probe's rows have each number of copies, by stratum.

        The cells are those of `numbers`, or else of all the predictors.
        """
        query = copies_query(self.looked_at, formula, model, self.rows, numbers)
        # The choice of a route and the profile both ask for this. The formula may have changed in between.
        text = self.table.dialect.render(query)
        if text not in self._copies:
            self._copies[text] = self.fetch(query)
        return self._copies[text]

    def fetch_groups(self, query: Expr, step: str, are_few: Callable[[], bool]) -> Columns | None:
        """Run a grouping that the probe expects to be small. `are_few` makes sure of that, at the cost of a pass."""
        result = self.engine.fetch_in_little_memory(query, step)
        if result is None and (self.reads_blocks or self.is_small or are_few()):
            return self.engine.fetch(query, step)
        return result

    @property
    def is_small(self) -> bool:
        """Return whether the table is known to be so small that grouping by an id is harmless."""
        can_count = self.table.seeking is not None and not self.engine.caps_memory
        return can_count and bool(self.extents.rows.sum() <= _SMALL_TABLE_ROWS)
