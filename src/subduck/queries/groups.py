"""The statements of fits by group, in which each row takes its own group's coefficients from a lent table."""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
from sqlglot import exp

from subduck import limits
from subduck.formula.design import Block, Design
from subduck.formula.record import Term
from subduck.formula.scope import table_scope
from subduck.formula.variables import column_variable
from subduck.models.base import Model
from subduck.numerics.arrays import Floats, Ints, Mask
from subduck.queries.clusters import add_cluster_ids
from subduck.queries.lent import Keys, key_name, key_of, matched_keys
from subduck.queries.pilot import pilot_query
from subduck.queries.problems import add_row_key
from subduck.queries.rows import RowSql, read_rows
from subduck.queries.source import Source
from subduck.queries.totals.columns import WorkingColumns
from subduck.queries.totals.outer_products import outer_products_query
from subduck.queries.totals.quantities import GRADIENT
from subduck.queries.totals.summation import Summation
from subduck.queries.totals.terms import FittedRow
from subduck.queries.weights import fraction_totals
from subduck.trees import nodes as sql
from subduck.trees.nodes import Expr

# A group's position among those that are lent. In a result, the rows of its dropped cells have -1 less that.
GROUP = "group_code"
# The key of a table by cell: the group's position times the number of cells, plus the cell.
CELL = "group_cell"
LEAST_OUTCOME = "least_outcome"


def coefficient_name(block: int) -> str:
    return f"group_coefficient{block + 1}"


def shift_name(column: int) -> str:
    return f"group_shift{column + 1}"


def rate_name(stratum: int) -> str:
    return f"group_rate{stratum + 1}"


def dropped_name(factors: Sequence[int]) -> str:
    return "_".join(["group_drops", *map(str, factors)])


def beyond_flag_name(position: int) -> str:
    return f"beyond_flag{position + 1}"


@dataclass(frozen=True)
class Groups:
    by: Term
    keys: Keys  # in ascending order

    def __len__(self) -> int:
        return len(self.keys[0])

    def take(self, which: Ints | Mask) -> Groups:
        return replace(self, keys=tuple(values[which] for values in self.keys))

    @property
    def labels(self) -> list[Hashable]:
        """Return each group's value, or the tuple of its values if there are several variables."""
        parts = [values.tolist() for values in self.keys]
        return parts[0] if len(parts) == 1 else list(zip(*parts, strict=True))

    def condition(self, source: Source, group: int) -> Expr:
        """Return the condition that a row of the source is in this group."""
        scope = table_scope(source.schema, source.dialect)
        conditions = []
        for variable, values in zip(self.by, self.keys, strict=True):
            value, (constant,) = matched_keys(scope, variable, values[[group]].tolist())
            conditions.append(sql.compare(value, "=", constant))
        return sql.all_of(conditions)


def group_keys(source: Source, by: Term) -> dict[str, Expr]:
    """Return the columns that name a row's group, for a statement's first step."""
    scope = table_scope(source.schema, source.dialect)
    return {key_name(part): key_of(scope, variable) for part, variable in enumerate(by)}


def shiftable_blocks(design: Design) -> list[Block]:
    """Return the blocks whose column may be summed less a constant, which the intercept then takes up."""
    if design.intercept is None:
        return []
    return [block for block in design.blocks if block.monomial and not block.factors]


@dataclass(frozen=True)
class ShiftedColumns(WorkingColumns):
    """The design's columns, with each plain number less a value that is typical of the row's group.

    Products of numbers that lie far from zero would lose their digits.
    """

    shifts: Floats | None = None  # (P,), for all groups. Without them, each group's are lent

    @classmethod
    def of_design(cls, design: Design, shifts: Floats | None) -> ShiftedColumns:
        shifted = {id(block): len(design.monomials) + at for at, block in enumerate(shiftable_blocks(design))}
        blocks = tuple(replace(block, monomial=shifted.get(id(block), block.monomial)) for block in design.blocks)
        return cls(design=design, index=design.index, blocks=blocks, shifts=shifts)

    def add_values(self, row: RowSql) -> list[Expr | None]:
        differences = []
        for block in shiftable_blocks(self.design):
            (column,) = block.columns
            shift = sql.name(shift_name(column)) if self.shifts is None else sql.double(self.shifts[column])
            differences.append(sql.sub(sql.mul(row.values[block.monomial]), shift))
        return [*row.values, *row.steps.numbered("shifted", "shifted_value", differences)]


@dataclass(frozen=True)
class LentCentres:
    """The groups' coefficients, as statements read them.

    The source has only the rows of the lent groups, each with its group's position and plain coefficients.
    """

    source: Source
    by_cell: Mapping[tuple[int, ...], tuple[exp.Table, Sequence[str]]]  # for each set of factors, a table and columns

    def fitted_row(self, design: Design, model: Model) -> tuple[FittedRow, Expr | None]:
        """Start a statement. Also return the condition that the row's group has dropped its cell, if any group has."""
        row = read_rows(_without_identity(self.source), design, model)
        joins: list[Expr] = []
        brought: dict[str, Expr] = {}
        drops = []
        for factors, (table, columns) in self.by_cell.items():
            cell = sql.add(sql.mul(sql.name(GROUP), design.cell_count(factors)), row.cell(factors))
            joins.append(exp.Join(this=table, side="LEFT", on=sql.compare(cell, "=", sql.name(CELL, table.name))))
            brought |= {name: sql.name(name, table.name) for name in columns}
            if dropped_name(factors) in columns:
                drops.append(sql.compare(sql.name(dropped_name(factors)), "=", 1))
        row.steps.add("with_coefficients", brought, joins=joins)
        terms = [sql.mul(sql.name(coefficient_name(at)), row.values[b.monomial]) for at, b in enumerate(design.blocks)]
        if row.offset is not None:
            terms.append(row.offset)
        eta = row.steps.numbered("predictors", "eta", [sql.add(*terms)])
        add_row_key(row, eta[0])
        return FittedRow(row, row.derivatives(eta)), sql.any_of(drops) if drops else None


def _without_identity(source: Source) -> Source:
    """Return the source for a statement that draws no row, and so need not number them."""
    return replace(source, row_id=sql.cast(sql.integer(0), "BIGINT"))


def _sums_query(fitted: FittedRow, summation: Summation, keys: Mapping[str, Expr], flags: Sequence[str]) -> Expr:
    row = fitted.row
    design = row.design
    terms = fitted.add_terms(summation.entries_with_terms, summation.columns.add_values(row))
    aggregates = fraction_totals(design.formula, row.frequency)
    if row.known_outcome is not None and not design.classes:
        aggregates[LEAST_OUTCOME] = sql.call("MIN", row.y)
    for at, column in enumerate(flags):
        value = row.scope.number(column_variable(column, row.scope.schema))
        aggregates[beyond_flag_name(at)] = sql.call("MAX", sql.call("ABS", sql.mul(value, sql.sub(value, 1.0))))
    group_by = {name: [key] for name, key in keys.items()}
    select = summation.select(row, "sums", terms, group_by=group_by, is_apart=row.is_unusable, aggregates=aggregates)
    return row.steps.finish(select.limit(limits.GROUP_ROWS, copy=False))


def lent_sums_query(lent: LentCentres, model: Model, summation: Summation, flags: Sequence[str]) -> Expr:
    """Return the statement that sums each lent group at its own centre, and counts its unusable rows.

    For each of the columns `flags`, it also shows whether that has a value other than 0 and 1.
    """
    fitted, is_dropped = lent.fitted_row(summation.columns.design, model)
    group = sql.name(GROUP)
    if is_dropped is not None:
        is_left_out = sql.all_of([is_dropped, fitted.row.is_usable])
        group = sql.case((is_left_out, sql.sub(-1, group)), default=group)
    return _sums_query(fitted, summation, {GROUP: group}, flags)


def first_sums_query(
    source: Source, by: Term, model: Model, coefficients: Floats, summation: Summation, flags: Sequence[str]
) -> Expr:
    """Return the statement that sums each group before the groups are known, so all have these coefficients."""
    keys = group_keys(source, by)
    row = read_rows(_without_identity(source), summation.columns.design, model, also=keys)
    eta = row.predictors(coefficients)
    add_row_key(row, eta[0])
    return _sums_query(FittedRow(row, row.derivatives(eta)), summation, {key: sql.name(key) for key in keys}, flags)


def cluster_meats_query(
    lent: LentCentres, model: Model, columns: WorkingColumns, seed: int, *, with_weights: bool
) -> Expr:
    fitted, is_dropped = lent.fitted_row(columns.design, model)
    steps = fitted.row.steps
    conditions = [fitted.row.is_usable]
    if is_dropped is not None:
        conditions.append(sql.negation(is_dropped))
    steps.keep("usable_rows", sql.all_of(conditions))
    ids = add_cluster_ids(steps, columns.design.formula, seed)
    return outer_products_query(fitted, GRADIENT, columns, ids, sql.name(GROUP), with_weights=with_weights)


@dataclass(frozen=True)
class _LentRates:
    """Each row has the rate that is lent for its group and stratum."""

    strata: int
    highest: float = 1.0

    def sql(self, row: RowSql) -> list[Expr]:
        rates = [sql.name(rate_name(stratum)) for stratum in range(self.strata)]
        return rates if row.stratum is None else [sql.by_code(row.stratum, rates)]


def group_rows_query(
    source: Source, design: Design, model: Model, seed: int, *, limit: int, cluster_seed: int | None
) -> Expr:
    """Return the statement that draws rows of the lent groups at their lent rates, unusable ones included."""
    rates = _LentRates(len(model.stratum_names(design.classes)))
    return pilot_query(
        source, design, model, rates, seed, limit=limit, carrying=True, also=[GROUP], cluster_seed=cluster_seed
    )


def positions_in(result_codes: Ints) -> tuple[Ints, Mask]:
    """Return the positions of the groups that a result's codes stand for, and which of its rows were dropped."""
    codes = np.asarray(result_codes, np.int64)
    return np.where(codes < 0, -1 - codes, codes), codes < 0
