"""Sums over all rows of products of two design columns: the Hessian, and a sandwich's meat."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Literal, NamedTuple

import numpy as np

from subduck.formula.design import Block, Design
from subduck.models.base import Model, SqlDerivatives
from subduck.numerics.arrays import Columns, Floats, Ints
from subduck.numerics.basis import Basis, add_gram, collect
from subduck.queries.checksum import check_same_rows, checksum_of, checksum_total
from subduck.queries.problems import add_row_key
from subduck.queries.rows import ROWS, RowSql, read_rows
from subduck.queries.source import Source
from subduck.queries.totals import packed
from subduck.trees import nodes as sql
from subduck.trees.nodes import Expr

# PostgreSQL allows 1,664 columns in a result.
SUMS_PER_STATEMENT = 1_500
# Grouping by more cells at once costs more than summing each row twice.
_JOINT_CELLS = 10_000
_PART, _CELL = "part", "cell"

# All are sums but "extreme", which is a value's largest size.
Moment = Literal[
    "hessian", "information", "meat", "gradient", "squares", "frequency", "meat_gradient", "meat_weight", "extreme"
]


class Entry(NamedTuple):
    """The sum of the row's multiplier for the equations k and m, times its values a and b. Value 0 is the constant."""

    moment: Moment
    k: int = 0
    m: int = 0
    a: int = 0
    b: int = 0

    @property
    def name(self) -> str:
        return "_".join(map(str, self))


@dataclass(frozen=True)
class WorkingColumns:
    """The design's columns as SQL sums them. Products of nearly collinear ones would lose their digits, so those
    that a basis replaces are computed from the row, as further values after its monomials."""

    design: Design
    index: Ints
    blocks: tuple[Block, ...]
    combinations: tuple[Floats, ...] = ()

    @classmethod
    def raw(cls, design: Design) -> WorkingColumns:
        return cls(design, design.index, design.blocks)

    @classmethod
    def of(cls, design: Design, basis: Basis) -> WorkingColumns:
        is_replaced = (basis.column_transform != np.eye(len(design.names))).any(axis=0)
        is_used = np.append((basis.index >= 0).any(axis=0), False)
        blocks: list[Block] = []
        combinations: list[Floats] = []
        for block in design.blocks:
            used = block.columns[is_used[block.columns]]
            kept = used[~is_replaced[used]]
            if len(kept):
                blocks.append(replace(block, columns=np.where(np.isin(block.columns, kept), block.columns, -1)))
            for column in used[is_replaced[used]]:
                value = len(design.monomials) + len(combinations)
                combinations.append(basis.column_transform[:, column])
                blocks.append(Block((), value, np.array([column]), block.channels))
        return cls(design, basis.index, tuple(blocks), tuple(combinations))

    @property
    def size(self) -> int:
        return int(self.index.max()) + 1

    @cached_property
    def parts(self) -> list[tuple[int, ...]]:
        """Sets of factors, such that those of any two blocks lie within one."""
        pairs = itertools.combinations_with_replacement({block.factors for block in self.blocks}, 2)
        return packed(self.design, (tuple(sorted({*one, *two})) for one, two in pairs), _JOINT_CELLS)

    @property
    def groups(self) -> int:
        return sum(map(self.design.cell_count, self.parts))

    def add_values(self, row: RowSql) -> list[Expr | None]:
        combined = [row.linear(combination) for combination in self.combinations]
        return [*row.values, *row.steps.numbered("conditioned", "combination", combined)]

    def entries(self, moment: Moment) -> list[Entry]:
        """The distinct sums that make it up."""
        equations = range(self.design.equations)
        used = [{b.monomial for b in self.blocks for channel in b.channels if k in channel} for k in equations]
        if moment in ("squares", "frequency", "meat_weight"):
            return [Entry(moment)]
        if moment in ("gradient", "meat_gradient", "extreme"):
            return [Entry(moment, k, k, 0, b) for k in equations for b in sorted(used[k])]
        pairs = itertools.combinations_with_replacement(equations, 2)
        return sorted({Entry(moment, k, m, min(a, b), max(a, b)) for k, m in pairs for a in used[k] for b in used[m]})


def usable_rows(source: Source, design: Design, model: Model, coefficients: Floats) -> tuple[RowSql, SqlDerivatives]:
    row = read_rows(source, design, model)
    eta = row.predictors(coefficients)
    row.steps.keep("usable_rows", sql.compare(add_row_key(row, eta[0]), ">=", 0))
    return row, row.derivatives(eta)


def _multiplier(row: RowSql, derivatives: SqlDerivatives, moment: Moment, k: int, m: int) -> Expr | None:
    """None where it is zero."""
    residuals = derivatives.gradient
    if moment in ("hessian", "information"):
        entry = derivatives.curvature(k, m) if moment == "hessian" else derivatives.information
        return entry and sql.mul(entry, row.frequency)
    factors: dict[Moment, list[Expr | None]] = {
        "gradient": [residuals[k]],
        "meat_gradient": [residuals[k]],
        "meat": [residuals[k], residuals[m]],
        "squares": [residuals[k], residuals[m], derivatives.pearson_weight],
    }
    # Copies of a row add their squared scores. Any other weight is a part of the row's one score.
    is_squared = moment.startswith("meat") and row.design.formula.weight_type != "frequency"
    return sql.mul(*factors.get(moment, []), row.frequency, row.frequency if is_squared else None)


def moments_query(
    source: Source, columns: WorkingColumns, model: Model, coefficients: Floats, entries: Sequence[Entry]
) -> Expr:
    """Each entry's sum within the cells of each part."""
    return moments_of(*usable_rows(source, columns.design, model, coefficients), columns, entries)


def _aggregate(entry: Entry, values: Sequence[Expr | None]) -> Expr:
    if entry.moment == "extreme":
        return sql.call("MAX", sql.call("ABS", sql.mul(values[entry.b])))
    return sql.total(sql.mul(sql.name(f"half_{entry._replace(b=0).name}"), values[entry.b]))


def moments_of(row: RowSql, derivatives: SqlDerivatives, columns: WorkingColumns, entries: Sequence[Entry]) -> Expr:
    steps, values, parts = row.steps, columns.add_values(row), columns.parts
    wanted = {entry[:3]: _multiplier(row, derivatives, *entry[:3]) for entry in entries}
    present = {key: value for key, value in wanted.items() if value is not None}
    named = steps.add("multipliers", {"times_{}_{}_{}".format(*key): value for key, value in present.items()})
    multipliers = dict(zip(present, named, strict=True))
    entries = [entry for entry in entries if entry[:3] in multipliers]
    halves = {f"half_{entry._replace(b=0).name}": entry for entry in entries}
    steps.add("halves", {name: sql.mul(multipliers[entry[:3]], values[entry.a]) for name, entry in halves.items()})
    keys: list[Expr] = []
    if len(parts) > 1:
        join, part = sql.each_of("part_number", len(parts))
        cell = sql.by_code(part, [row.cell(factors) for factors in parts])
        keys = steps.add("cells", {_PART: part, _CELL: cell}, joins=[join])
    elif parts[0]:
        keys = steps.add("cells", {_CELL: row.cell(parts[0])})
    sums = [sql.alias(_aggregate(entry, values), entry.name) for entry in entries]
    sums += [sql.alias(total, name) for name, total in checksum_total(steps).items()]
    selected = [*keys, sql.alias(sql.count_rows(), ROWS), *sums]
    return steps.finish(sql.select(selected, steps.last_for_grouping(), group=keys))


class MomentSums:
    """The results of `moments_query` for some entries each. An entry that none has counts as zero."""

    def __init__(self, results: Sequence[Columns], columns: WorkingColumns) -> None:
        self._columns = columns
        # Per part and entry: the codes of each group's levels, and its sum.
        self._sums: list[dict[str, tuple[Ints, Floats]]] = [{} for _ in columns.parts]
        self.checksums: list[float | None] = []
        for result in results:
            zeros = np.zeros(len(result[ROWS]), np.int64)
            parts, cells = (np.asarray(result.get(name, zeros), np.int64) for name in (_PART, _CELL))
            self.checksums.append(checksum_of(result, parts == 0))
            for at, factors in enumerate(columns.parts):
                held = parts == at
                codes = columns.design.codes(factors, cells[held])
                self._sums[at] |= {name: (codes, np.asarray(sums[held], float)) for name, sums in result.items()}

    def _add(self, total: Floats, entry: Entry, *blocks: Block) -> None:
        """Add an entry's sums at the blocks' columns. The spare last place takes the cells without a column."""
        design, factors = self._columns.design, {factor for block in blocks for factor in block.factors}
        at = next(at for at, part in enumerate(self._columns.parts) if factors <= set(part))
        if entry.name in self._sums[at]:
            codes, sums = self._sums[at][entry.name]
            np.add.at(total, tuple(block.columns[design.cells(block.factors, codes)] for block in blocks), sums)

    def check_rows(self, checksum: float | None) -> None:
        """Raise unless all statements read the same rows, and those that have any `checksum`."""
        for own in [checksum, *self.checksums[1:]]:
            check_same_rows(own, self.checksums[0])

    def total(self, name: str) -> float:
        return float(self._sums[0][name][1].sum()) if name in self._sums[0] else 0.0

    def has(self, moment: Moment) -> bool:
        return all(entry.name in self._sums[0] for entry in self._columns.entries(moment))

    def extreme(self, value: int) -> float:
        return float(self._sums[0][Entry("extreme", b=value).name][1].max())

    def gradient(self, moment: Moment = "gradient") -> Floats:
        columns = self._columns
        totals: Floats = np.zeros((columns.design.equations, len(columns.design.names) + 1))
        for (k, line), block in itertools.product(enumerate(totals), columns.blocks):
            self._add(line, Entry(moment, k, k, 0, block.monomial), block)
        return collect(columns.index, totals[:, :-1])

    def matrix(self, moment: Moment) -> Floats:
        columns, width = self._columns, len(self._columns.design.names)
        total: Floats = np.zeros((columns.size, columns.size))
        for k, m in itertools.combinations_with_replacement(range(columns.design.equations), 2):
            gram = np.zeros((width + 1, width + 1))
            for one, two in itertools.product(columns.blocks, repeat=2):
                self._add(gram, Entry(moment, k, m, *sorted((one.monomial, two.monomial))), one, two)
            add_gram(total, columns.index, k, m, gram[:-1, :-1])
        return total
