"""The passes over the rows of some groups."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, ExitStack, contextmanager
from dataclasses import dataclass, replace

import numpy as np

from subduck.engines import Engine
from subduck.errors import DataError
from subduck.fitting.groups.census import groups_in, refuse_cut_result, refuse_large_groups
from subduck.fitting.groups.sums import GroupSums, read_group_sums
from subduck.formula.design import Design
from subduck.formula.record import Cells, Term
from subduck.numerics.arrays import Columns, Floats, Ints
from subduck.profiling.missing import no_rows_error
from subduck.queries import groups as queries
from subduck.queries.clusters import way_count
from subduck.queries.groups import CELL, GROUP, Groups, LentCentres, ShiftedColumns
from subduck.queries.rows import ROWS
from subduck.queries.source import Source
from subduck.queries.totals.outer_products import read_outer_products
from subduck.queries.totals.quantities import Quantity
from subduck.queries.totals.summation import SUMS_PER_STATEMENT, Summation
from subduck.results.fixed_effects import lending_levels
from subduck.settings import Settings


@dataclass(frozen=True)
class Centres:
    """Where the rows of some groups are summed."""

    positions: Ints  # of the groups, among all
    coefficients: Floats  # (G, P)
    shifts: Floats  # (G, P): what is taken from each column before it is summed

    def shared_by(self, positions: Ints) -> Centres:
        """Return the centres of these groups, which are all this one."""
        count = len(positions)
        return Centres(positions, np.repeat(self.coefficients, count, axis=0), np.repeat(self.shifts, count, axis=0))


def _summations(columns: ShiftedColumns, quantities: Sequence[Quantity]) -> list[Summation]:
    """Return the summations of these quantities, which are several only if their sums are very many."""
    entries = columns.entries(*quantities)
    starts = range(0, len(entries), SUMS_PER_STATEMENT)
    return [Summation.of(columns, columns.slots, entries[start : start + SUMS_PER_STATEMENT]) for start in starts]


def _merged(summations: Sequence[Summation], read: Callable[[Summation], GroupSums]) -> GroupSums:
    sums = read(summations[0])
    for summation in summations[1:]:
        sums = sums.with_more(read(summation))
    return sums


@dataclass(frozen=True)
class GroupedTable:
    engine: Engine
    source: Source
    design: Design
    settings: Settings
    groups: Groups
    dropped: Mapping[int, tuple[Cells, ...]]  # by group, the separated cells whose rows it leaves out

    def _within(self, positions: Ints, columns: Columns) -> AbstractContextManager[Source]:
        """Return a block whose source has the rows of these groups, each with its group's entry of the columns."""
        groups = self.groups.take(positions)
        source = replace(self.source, keeps_other_levels=False)
        columns = {GROUP: np.arange(len(groups)), **columns}
        return lending_levels(self.engine, source, groups.by, groups.keys, columns)

    def _dropped_columns(self, positions: Ints) -> dict[tuple[int, ...], Columns]:
        design = self.design
        flags: dict[tuple[int, ...], Ints] = {}
        for at, group in enumerate(positions.tolist() if self.dropped else ()):
            for cells in self.dropped.get(group, ()):
                if cells.factors not in flags:
                    flags[cells.factors] = np.zeros((len(positions), design.cell_count(cells.factors)), np.int64)
                flags[cells.factors][at, design.cells_named(cells)] = 1
        return {factors: {queries.dropped_name(factors): table.ravel()} for factors, table in flags.items()}

    @contextmanager
    def _lending(self, centres: Centres) -> Iterator[LentCentres]:
        design = self.design
        by_cell = self._dropped_columns(centres.positions)
        padded = np.pad(centres.coefficients, ((0, 0), (0, 1)))
        for at, block in enumerate(design.blocks):
            by_cell.setdefault(block.factors, {})[queries.coefficient_name(at)] = padded[:, block.columns].ravel()
        plain = by_cell.pop((), {})
        for (column,) in (block.columns for block in queries.shiftable_blocks(design)):
            plain[queries.shift_name(column)] = np.ascontiguousarray(centres.shifts[:, column])
        with ExitStack() as stack:
            source = stack.enter_context(self._within(centres.positions, plain))
            tables = {}
            for factors, columns in by_cell.items():
                cells = np.arange(len(centres.positions) * design.cell_count(factors))
                tables[factors] = stack.enter_context(self.engine.lending({CELL: cells, **columns})), list(columns)
            yield LentCentres(source, tables)

    def sums(self, centres: Centres, quantities: Sequence[Quantity], flags: Sequence[str]) -> GroupSums:
        def read(summation: Summation) -> GroupSums:
            result = self.engine.fetch(queries.lent_sums_query(lent, self.settings.model, summation, flags), "scan")
            refuse_cut_result(result, self.groups.by)
            places, is_dropped = queries.positions_in(result[GROUP])
            return read_group_sums(result, summation, places, len(centres.positions), is_dropped, flags)

        with self._lending(centres) as lent:
            return _merged(_summations(ShiftedColumns.of_design(self.design, None), quantities), read)

    def cluster_meats(self, centres: Centres, checksums: Sequence[float | None]) -> tuple[Floats, Ints]:
        """Return the (G, ways, P, P) meats of clustered errors, and the (G, ways) numbers of clusters.

        Under a penalty, each meat has a further row and column for the clusters' weights.
        """
        columns = ShiftedColumns.of_design(self.design, None)
        seed = self.settings.sql_seed("clusters")
        with_weights = bool(self.settings.penalty)
        ways = way_count(self.design.formula)
        with self._lending(centres) as lent:
            query = queries.cluster_meats_query(lent, self.settings.model, columns, seed, with_weights=with_weights)
            result = self.engine.fetch(query, "covariance")
        by_way = [checksum for checksum in checksums for _ in range(ways)]
        meats, counts = read_outer_products(result, columns, by_way, with_weights=with_weights)
        return meats.reshape(-1, ways, *meats.shape[1:]), np.reshape(counts, (-1, ways))

    def rows(self, positions: Ints, rates: Floats, expected: float, step: str) -> Columns:
        """Draw rows of these groups at their (G, strata) rates. The step "scan" also brings their clusters."""
        settings = self.settings
        columns = {queries.rate_name(stratum): np.ascontiguousarray(of) for stratum, of in enumerate(rates.T)}
        limit = int(3 * expected) + 10_000
        cluster_seed = settings.sql_seed("clusters") if step == "scan" else None
        with self._within(positions, columns) as source:
            query = queries.group_rows_query(
                source, self.design, settings.model, settings.sql_seed("pilot"), limit=limit, cluster_seed=cluster_seed
            )
            result = self.engine.fetch(query, step)
        if step == "scan" and len(result[GROUP]) == limit:
            raise DataError("The table grew many times over between two passes. Run the fit again.")
        return result


def first_sums(
    engine: Engine,
    source: Source,
    design: Design,
    settings: Settings,
    by: Term,
    centre: Centres,
    quantities: Sequence[Quantity],
    flags: Sequence[str],
) -> tuple[Groups, GroupSums, int]:
    """Sum all groups at one centre. Return the groups that this finds, their sums, and the rows that are in none."""
    found: list[tuple[Groups, int]] = []

    def read(summation: Summation) -> GroupSums:
        query = queries.first_sums_query(source, by, settings.model, centre.coefficients, summation, flags)
        result = engine.fetch(query, "scan")
        refuse_cut_result(result, by)
        if not len(result[ROWS]):
            raise no_rows_error(engine, source, design.formula)
        groups, places = groups_in(result, by, source.schema)
        refuse_large_groups(groups, design)
        found.append((groups, int(result[ROWS][places < 0].sum())))
        known = {name: values[places >= 0] for name, values in result.items()}
        places = places[places >= 0]
        return read_group_sums(known, summation, places, len(groups), np.zeros(len(places), bool), flags)

    sums = _merged(_summations(ShiftedColumns.of_design(design, centre.shifts[0]), quantities), read)
    groups, without_group = found[0]
    return groups, sums, without_group
