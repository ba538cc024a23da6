"""The design: a formula's columns once the levels are known, and the parameters that multiply them.

Every column is a monomial (a product of numeric variables) times the indicator of one cell of some
factors. Columns that share both form a block, and a row is non-zero in at most one column of a block.
So the engine looks a coefficient up and groups by cell, and never builds dummies.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
import scipy.sparse

from subduck.caching import cached_property
from subduck.formula.record import Cells, Formula
from subduck.formula.rows import Rows
from subduck.formula.splines import Spline
from subduck.formula.variables import Variable
from subduck.numerics.arrays import Floats, Ints, distinct
from subduck.numerics.basis import Basis
from subduck.numerics.conditioning import condition
from subduck.numerics.matrix import DesignMatrix
from subduck.trees.nodes import Level

# The equations that share one coefficient.
Channel = tuple[int, ...]


@dataclass(frozen=True)
class Factor:
    variable: Variable
    levels: Sequence[Level]
    lent_code: str | None = None  # the column of a lent table that gives a row's level, if the variable does not

    @property
    def reference_code(self) -> int:
        reference = self.variable.reference
        return 0 if reference is None else self.levels.index(reference)


@dataclass(frozen=True)
class Block:
    factors: tuple[int, ...]
    monomial: int
    columns: Ints  # each cell's design column, or -1 for a cell without one
    channels: tuple[Channel, ...]


@dataclass(frozen=True)
class Design:
    formula: Formula
    classes: tuple[Level, ...]  # in the model's order; empty for a numeric outcome
    equations: int
    numbers: tuple[Variable, ...]
    factors: tuple[Factor, ...]
    monomials: tuple[tuple[int, ...], ...]  # positions in `numbers`; the first is empty
    blocks: tuple[Block, ...]
    names: tuple[str, ...]

    @cached_property
    def index(self) -> Ints:
        """Return the (K, P) positions of the coefficients among the parameters, with -1 for none.

        The parameters of single equations come first, in order, and then the shared ones.
        """
        index = np.full((self.equations, len(self.names)), -1)
        count = 0
        for channel in sorted(self.channels, key=lambda channel: (len(channel) > 1, channel)):
            columns = np.concatenate([block.columns for block in self.blocks if channel in block.channels])
            columns = np.sort(columns[columns >= 0])
            index[np.ix_(np.array(channel), columns)] = count + np.arange(len(columns))
            count += len(columns)
        return index

    @cached_property
    def labels(self) -> pd.Index[str]:
        return pd.Index(self.names)

    @cached_property
    def intercept(self) -> int | None:
        """Return the column that is 1 in every row, if there is one."""
        return next((int(block.columns[0]) for block in self.blocks if not (block.factors or block.monomial)), None)

    @cached_property
    def channels(self) -> list[Channel]:
        return list(dict.fromkeys(channel for block in self.blocks for channel in block.channels))

    @property
    def splines(self) -> list[Spline]:
        return list(dict.fromkeys(v.transform for v in self.numbers if isinstance(v.transform, Spline)))

    @property
    def held_splines(self) -> list[Spline]:
        return [spline for spline in self.splines if spline.is_held]

    @property
    def lone_numbers(self) -> dict[int, Variable]:
        """Return the monomials that are one variable, by their position."""
        return {at: self.numbers[monomial[0]] for at, monomial in enumerate(self.monomials) if len(monomial) == 1}

    @cached_property
    def reference_columns(self) -> list[int]:
        """Return the columns at a level that the formula names as a reference. Only a term with all levels has any."""
        columns: set[int] = set()
        for block in self.blocks:
            cells = np.arange(len(block.columns))
            for at, stride in zip(block.factors, self.strides(block.factors), strict=True):
                factor = self.factors[at]
                if factor.variable.reference is not None:
                    is_reference = cells // stride % len(factor.levels) == factor.reference_code
                    columns.update(block.columns[is_reference].tolist())
        return sorted(columns - {-1})

    @cached_property
    def precedence(self) -> Ints:
        """Return the columns in the order in which they are kept. Of an aliased set, the last is left out."""
        is_reference = np.isin(np.arange(len(self.names)), self.reference_columns)
        return np.argsort(is_reference, kind="stable")

    @cached_property
    def size(self) -> int:
        return int(self.index.max()) + 1

    def parameters(self, coefficients: Floats) -> Floats:
        """Return the raw parameters that these (K, P) coefficients are copies of."""
        parameters: Floats = np.zeros(self.size)
        parameters[self.index[self.index >= 0]] = coefficients[self.index >= 0]
        return parameters

    def shape(self, factors: Sequence[int]) -> list[int]:
        return [len(self.factors[factor].levels) for factor in factors]

    def strides(self, factors: Sequence[int]) -> list[int]:
        """Return the multipliers of the factors' level codes, whose products add up to a cell's number."""
        shape = self.shape(factors)
        return [math.prod(shape[at + 1 :]) for at in range(len(shape))]

    def cell_count(self, factors: Sequence[int]) -> int:
        return math.prod(self.shape(factors))

    def cells(self, factors: Sequence[int], codes: Ints) -> Ints:
        cells: Ints = np.zeros(codes.shape[1], np.int64)
        for factor, stride in zip(factors, self.strides(factors), strict=True):
            cells += codes[factor] * stride
        return cells

    def codes(self, factors: Sequence[int], cells: Ints) -> Ints:
        """Return the level codes of these cells, as the inverse of `cells`.

        Any other factor has its first level.
        """
        codes: Ints = np.zeros((len(self.factors), len(cells)), np.int64)
        for factor, stride, levels in zip(factors, self.strides(factors), self.shape(factors), strict=True):
            codes[factor] = cells // stride % levels
        return codes

    def levels_of(self, factors: tuple[int, ...], cells: Ints) -> Cells:
        codes = self.codes(factors, cells).T
        return Cells(factors, tuple(tuple(self.factors[at].levels[cell[at]] for at in factors) for cell in codes))

    def cells_named(self, cells: Cells) -> Ints:
        """Return the numbers of these cells, as the inverse of `levels_of`."""
        codes = np.zeros((len(self.factors), len(cells.levels)), np.int64)
        for factor, levels in zip(cells.factors, zip(*cells.levels, strict=True), strict=True):
            codes[factor] = [self.factors[factor].levels.index(level) for level in levels]
        return self.cells(cells.factors, codes)

    def per_cell(self, block: Block, by_column: Floats) -> Floats:
        """Return values of the design's columns, laid out by the block's cells."""
        return np.where(block.columns >= 0, by_column[block.columns], 0.0)

    def _patterns(self, rows: Rows) -> tuple[Ints, Ints]:
        """Return one example row for each combination of levels, and each row's combination."""
        patterns = np.zeros(len(rows), np.int64)
        count = 1
        for codes, factor in zip(rows.codes, self.factors, strict=True):
            if count > len(rows):
                # Numbering only the combinations that occur keeps the product small.
                used, patterns = distinct(patterns, count)
                count = len(used)
            patterns = patterns * len(factor.levels) + codes
            count = count * len(factor.levels)
        used, patterns = distinct(patterns, count)
        examples = np.empty(len(used), np.int64)
        examples[patterns] = np.arange(len(rows))
        return examples, patterns

    def matrix(self, rows: Rows) -> DesignMatrix:
        plain = [block for block in self.blocks if not block.factors]
        monomials = [block.monomial for block in plain]
        dense = rows.values if monomials == list(range(len(rows.values))) else rows.values[monomials]
        dense_columns = np.array([block.columns[0] for block in plain], np.int64)
        coded = [block for block in self.blocks if block.factors]
        if not coded:
            return DesignMatrix(
                dense=dense,
                dense_columns=dense_columns,
                sparse=None,
                patterns=np.zeros(0, np.int64),
                width=len(self.names),
            )
        has_slopes = any(block.monomial for block in coded)
        if has_slopes:
            # Rows with the same levels still differ in their numbers, so each is a pattern of its own.
            examples = patterns = np.arange(len(rows))
        else:
            examples, patterns = self._patterns(rows)
        codes = rows.codes[:, examples]
        columns = np.stack([block.columns[self.cells(block.factors, codes)] for block in coded], axis=1)
        present = columns >= 0
        entries = np.stack([rows.values[block.monomial, examples] for block in coded], axis=1)[present]
        starts = np.concatenate([[0], np.cumsum(present.sum(axis=1))])
        sparse = scipy.sparse.csr_array((entries, columns[present], starts), shape=(len(examples), len(self.names)))
        return DesignMatrix(
            dense=dense, dense_columns=dense_columns, sparse=sparse, patterns=patterns, width=len(self.names)
        )

    def basis(self, rows: Rows) -> Basis:
        return condition(self.matrix(rows), self.index, self.precedence)

    def predictors(self, rows: Rows, coefficients: Floats) -> Floats:
        return self.matrix(rows).times(coefficients) + rows.offset
