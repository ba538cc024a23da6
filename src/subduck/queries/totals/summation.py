"""The one GROUP BY that sums terms by slot and key, and the one reading of its result."""

from __future__ import annotations

import itertools
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from types import MappingProxyType

import numpy as np
from sqlglot import exp

from subduck.caching import cached_property
from subduck.numerics.arrays import Columns, Floats, Ints
from subduck.numerics.basis import add_gram
from subduck.queries.checksum import checksum_total
from subduck.queries.rows import KEY, ROWS, RowSql
from subduck.queries.totals.columns import WorkingColumns
from subduck.queries.totals.quantities import COUNT, Entry, Quantity
from subduck.queries.totals.record import Centre, Totals, combining
from subduck.queries.totals.slots import Slots
from subduck.trees import nodes as sql
from subduck.trees.nodes import Expr
from subduck.trees.steps import Steps

# PostgreSQL allows 1,664 columns in a result.
SUMS_PER_STATEMENT = 1_500


def grouped(
    steps: Steps, step: str, keys: Mapping[str, Expr], aggregates: Mapping[str, Expr], joins: Sequence[Expr] = ()
) -> exp.Select:
    """Return the GROUP BY of the latest step, with any checksum of its rows. `joins` make copies of each row."""
    computed = {f"{step}_{name.removeprefix('row_')}": key for name, key in keys.items()}
    group = steps.add(f"{step}_groups", computed, joins=joins)
    selected = {**dict(zip(keys, group, strict=True)), **checksum_total(steps), **aggregates}
    return sql.select(
        [sql.alias(value, name) for name, value in selected.items()], steps.last_for_grouping(), group=group
    )


@dataclass(frozen=True)
class Summation:
    """What one statement sums, and how it groups the rows."""

    columns: WorkingColumns
    slots: Slots
    names: Mapping[Entry, str]  # each entry's column in the result

    @classmethod
    def of(cls, columns: WorkingColumns, slots: Slots, entries: Iterable[Entry]) -> Summation:
        """Return the summation that counts the rows and sums these entries."""
        return cls(columns, slots, {Entry(COUNT): ROWS} | {entry: entry.name for entry in entries})

    @classmethod
    def of_quantities(cls, columns: WorkingColumns, quantities: Sequence[Quantity], joint_cells: int) -> Summation:
        """Return the summation of all entries of these quantities, in the slots of `WorkingColumns.slots_for`."""
        return cls.of(columns, columns.slots_for(quantities, joint_cells), columns.entries(*quantities))

    @property
    def entries_with_terms(self) -> list[Entry]:
        return [entry for entry in self.names if entry.quantity != COUNT]

    def select(
        self,
        row: RowSql,
        step: str,
        terms: Mapping[Entry, Expr],
        *,
        group_by: Mapping[str, Sequence[Expr]] = MappingProxyType({}),
        stratum: Expr | None = None,
        is_apart: Expr | None = None,
        aggregates: Mapping[str, Expr] = MappingProxyType({}),
    ) -> exp.Select:
        """Return the SELECT that sums the rows' terms, in each slot and for each key.

        Args:
            row: The latest step's row.
            step: The stem for the names of the steps and columns that this adds.
            terms: Each entry's term. The count of rows needs none.
            group_by: The columns that make up the totals' keys. Each has one expression, or one for each way.
            stratum: The row's stratum, if the slots have several.
            is_apart: The condition under which a row keeps its own `row_key`, and joins no slot.
            aggregates: Further columns of the result.
        """
        join, copy = sql.each_of("copy_number", len(self.slots.copies))
        group = {name: self._by_way(copy, options) for name, options in group_by.items()}
        if self.slots.count > 1 or is_apart is not None:
            group = {KEY: self._key(row, copy, stratum, is_apart), **group}
        sums = {
            self.names[entry]: sql.call("MAX", sql.call("ABS", term)) if entry.quantity.is_maximum else sql.total(term)
            for entry, term in terms.items()
        }
        joins = [join] if len(self.slots.copies) > 1 else []
        count = {ROWS: sql.count_rows()} if Entry(COUNT) in self.names else {}
        return grouped(row.steps, step, group, {**count, **aggregates, **sums}, joins)

    def _key(self, row: RowSql, copy: Expr, stratum: Expr | None, is_apart: Expr | None) -> Expr:
        first, *others = self.slots.keys_sql(row, stratum)
        if is_apart is not None:
            first = sql.case((is_apart, sql.name(KEY)), default=first)
            others = [sql.case((is_apart, self.slots.spare_key), default=key) for key in others]
        branches = [(sql.compare(copy, "=", at), key) for at, key in enumerate(others, 1)]
        return sql.case(*branches, default=first) if branches else first

    def _by_way(self, copy: Expr, options: Sequence[Expr]) -> Expr:
        *earlier, last = options
        ends = (len(self.slots.groupings) * way for way in itertools.count(1))
        branches = [(sql.compare(copy, "<", end), option) for end, option in zip(ends, earlier, strict=False)]
        return sql.case(*branches, default=last) if branches else last

    def read(
        self, result: Columns, centre: Centre, keys: Ints | None = None, places: Ints | None = None, way: int = 0
    ) -> Totals:
        """Return the totals of a result's slots. A quantity that the result lacks is left out of them.

        Args:
            result: What the statement returned.
            centre: Where it took the derivatives.
            keys: The totals' keys, in ascending order. Without any, all rows have the key 0.
            places: For each row of the result, the position of its key among those.
            way: The way of clustering whose slots are read.
        """
        assert (keys is None) == (places is None), "Keys and places go together."
        if keys is None or places is None:
            keys = np.arange(1)
            places = np.zeros(len(next(iter(result.values()))), np.int64)
        names = {entry: name for entry, name in self.names.items() if name in result}
        reading = _Reading(summation=self, result=result, names=names, places=places, count=len(keys), way=way)
        readers = {"number": reading.number, "vector": reading.vector, "matrix": reading.matrix}
        quantities = dict.fromkeys(entry.quantity for entry in names)
        by_key = {quantity: readers[quantity.shape](quantity) for quantity in quantities}
        return Totals(centre, keys, by_key)


class _Groups:
    """The rows of a result that belong to one grouping."""

    def __init__(
        self, summation: Summation, result: Columns, places: Ints, count: int, grouping: int, way: int
    ) -> None:
        slots = summation.slots
        rows = slots.rows_of(result, grouping, way)
        # A slice spares a copy of each column, where an absorbed factor has millions of levels.
        self._rows: Ints | slice = slice(None) if len(rows) == len(places) else rows
        self._result = result
        if len(rows) == len(places) == count > 1 and np.bincount(places).max() == 1:
            # Each key has one group. Fetching those in order is far quicker than scattering them.
            in_order = np.empty(count, np.int64)
            in_order[places] = rows
            self._rows = in_order
        self.places = places[self._rows]
        # For each block that this grouping holds, keyed by the block's position, this has each group's column of the
        # design, or -1. A block without factors has one column for all groups.
        self.columns: dict[int, Ints] = {}
        factors = set(slots.groupings[grouping])
        codes = slots.codes_of(result, self._rows, grouping, way) if factors else None
        for at, block in enumerate(summation.columns.blocks):
            if not block.factors:
                self.columns[at] = block.columns
            elif codes is not None and set(block.factors) <= factors:
                self.columns[at] = block.columns[slots.design.cells(block.factors, codes)]

    def sums(self, name: str) -> Floats:
        return np.asarray(self._result[name][self._rows], float)


@dataclass(frozen=True)
class _Reading:
    """The reading of a result, which puts each group's sums in the positions of its parameters.

    A spare first position takes the sums of the cells that have no parameter.
    """

    summation: Summation
    result: Columns
    names: Mapping[Entry, str]  # of the entries that the result has
    places: Ints
    count: int
    way: int

    @cached_property
    def _groupings(self) -> list[_Groups]:
        groupings = range(len(self.summation.slots.groupings))
        return [_Groups(self.summation, self.result, self.places, self.count, at, self.way) for at in groupings]

    def number(self, quantity: Quantity) -> Floats:
        groups = self._groupings[0]
        totals: Floats = np.zeros(self.count)
        combining(quantity).at(totals, groups.places, groups.sums(self.names[Entry(quantity)]))
        return totals

    def vector(self, quantity: Quantity) -> Floats:
        columns = self.summation.columns
        positions = np.pad(columns.index, ((0, 0), (0, 1)), constant_values=-1) + 1
        totals: Floats = np.zeros((columns.size + 1) * self.count)
        for at, block in enumerate(columns.blocks):
            groups = self._groupings[self.summation.slots.holding(block.factors)]
            for channel in block.channels:
                name = self.names.get(Entry(quantity, channel, (block.monomial,)))
                if name is not None:
                    parameters = positions[channel[0], groups.columns[at]]
                    combining(quantity).at(totals, parameters * self.count + groups.places, groups.sums(name))
        return totals.reshape(columns.size + 1, self.count)[1:].T

    def matrix(self, quantity: Quantity) -> Floats:
        columns = self.summation.columns
        totals: Floats = np.zeros((self.count, columns.size, columns.size))
        for k, m in itertools.combinations_with_replacement(range(columns.design.equations), 2):
            add_gram(totals, columns.index, k, m, self._grams(quantity, k, m))
        return totals

    def _grams(self, quantity: Quantity, k: int, m: int) -> Floats:
        """Return the (keys, P, P) sums of products of two design columns, for two equations."""
        columns = self.summation.columns
        width = len(columns.design.names) + 1
        grams: Floats = np.zeros((self.count, width, width))
        for (first, one), (second, two) in itertools.combinations_with_replacement(enumerate(columns.blocks), 2):
            name = self.names.get(Entry(quantity, (k, m), tuple(sorted((one.monomial, two.monomial)))))
            if name is None:
                continue
            groups = self._groupings[self.summation.slots.holding((*one.factors, *two.factors))]
            left, right = groups.columns[first] + 1, groups.columns[second] + 1
            sums = groups.sums(name)
            np.add.at(grams, (groups.places, left, right), sums)
            if first != second:
                np.add.at(grams, (groups.places, right, left), sums)
        return grams[:, 1:, 1:]
