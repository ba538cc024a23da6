"""The design's columns as SQL sums them."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from subduck.caching import cached_property
from subduck.formula.design import Block, Design
from subduck.numerics.arrays import Floats, Ints
from subduck.numerics.basis import Basis
from subduck.queries.rows import RowSql
from subduck.queries.totals.quantities import Entry, Quantity
from subduck.queries.totals.slots import Grouping, Slots, covering
from subduck.trees.nodes import Expr

# Grouping by more cells at once costs more than summing each row twice.
_MOST_JOINT_CELLS = 10_000


@dataclass(frozen=True)
class WorkingColumns:
    """The columns that a statement sums, which are those of a design or of a better conditioned basis.

    Products of nearly collinear columns would lose their digits. So a column that a basis replaces is computed from the
    row, as a further value after its monomials.
    """

    design: Design
    index: Ints  # (K, P): each coefficient's place in the totals, or -1
    blocks: tuple[Block, ...]
    combinations: tuple[Floats, ...] = ()  # each (P,): the further values, in terms of the design's columns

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
                blocks.append(Block(factors=(), monomial=value, columns=np.array([column]), channels=block.channels))
        return cls(design=design, index=basis.index, blocks=tuple(blocks), combinations=tuple(combinations))

    @property
    def size(self) -> int:
        return int(self.index.max()) + 1

    @cached_property
    def slots(self) -> Slots:
        """Return slots that serve a matrix: the factors of any two blocks lie within one grouping."""
        pairs = itertools.combinations_with_replacement({block.factors for block in self.blocks}, 2)
        needed: list[Grouping] = [tuple(sorted({*one, *two})) for one, two in pairs]
        return Slots(self.design, covering(self.design, needed, _MOST_JOINT_CELLS))

    def slots_for(self, quantities: Sequence[Quantity], joint_cells: int) -> Slots:
        """Return slots that serve these quantities.

        Only a matrix needs the factors in pairs. Otherwise the factors of each block lie within one grouping, and
        blocks share a grouping while it has at most `joint_cells` cells.
        """
        if any(quantity.shape == "matrix" for quantity in quantities):
            return self.slots
        return Slots(self.design, covering(self.design, (block.factors for block in self.blocks), joint_cells))

    def add_values(self, row: RowSql) -> list[Expr | None]:
        """Add the combinations to a statement, and return all of a row's values. None stands for the constant."""
        combined = [row.linear(combination) for combination in self.combinations]
        return [*row.values, *row.steps.numbered("conditioned", "combination", combined)]

    def entries(self, *quantities: Quantity) -> list[Entry]:
        """Return the distinct sums that make up these quantities."""
        return [entry for quantity in quantities for entry in self._entries_of(quantity)]

    def _entries_of(self, quantity: Quantity) -> list[Entry]:
        if quantity.shape == "number":
            return [Entry(quantity)]
        used = list(dict.fromkeys((channel, block.monomial) for block in self.blocks for channel in block.channels))
        if quantity.shape == "vector":
            return [Entry(quantity, channel, (value,)) for channel, value in used]
        values = [{value for channel, value in used if k in channel} for k in range(self.design.equations)]
        entries = []
        for k, m in itertools.combinations_with_replacement(range(self.design.equations), 2):
            pairs = {(min(a, b), max(a, b)) for a in values[k] for b in values[m]}
            entries += [Entry(quantity, (k, m), pair) for pair in sorted(pairs)]
        return entries
