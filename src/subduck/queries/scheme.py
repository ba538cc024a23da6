"""A sampling scheme: all that a method asks of one scan."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from typing import Any, ClassVar, Self

import numpy as np

from subduck.formula.design import Design
from subduck.formula.rows import Rows
from subduck.models.base import Model, SqlDerivatives
from subduck.numerics.arrays import Floats, Mask
from subduck.queries.rows import RowSql
from subduck.trees import nodes as sql
from subduck.trees.nodes import Expr

DISTANCE = "distance"


class Score(ABC):
    """How much a row is worth sampling, in NumPy for the pilot and as SQL for the table."""

    has_bound: ClassVar[bool] = False  # whether `bound_sql` returns a bound

    @abstractmethod
    def values(self, design: Design, model: Model, rows: Rows, eta: Floats) -> Floats: ...

    @abstractmethod
    def sql(self, row: RowSql, derivatives: SqlDerivatives) -> Expr: ...

    def bound_sql(self, row: RowSql, derivatives: SqlDerivatives) -> Expr | None:
        """Return a cheap upper bound of a costly score, if there is one.

        The score is then computed only for the rows that pass their trial under the bound.
        """
        return None

    def distances(self, design: Design, rows: Rows) -> Floats | None:
        """Return how far out the rows' numbers lie, if `sql` adds that as the column DISTANCE.

        The distance is a quadratic in those numbers.
        """
        return None


@dataclass(frozen=True)
class CellRates:
    """Rates by cell and stratum for some sets of factors. A row takes the largest that applies to it."""

    factor_sets: tuple[tuple[int, ...], ...] = ()
    tables: tuple[Floats, ...] = ()  # each (cells, strata)

    @classmethod
    def uniform(cls, rate: float) -> CellRates:
        return cls(((),), (np.full((1, 1), rate),))

    @property
    def cells(self) -> int:
        """Return the number of cells that have a rate."""
        return int(sum(np.count_nonzero(table) for table in self.tables))

    @property
    def highest(self) -> float:
        return max(float(table.max()) for table in self.tables)

    def values(self, design: Design, model: Model, rows: Rows) -> Floats:
        rates: Floats = np.zeros(len(rows))
        for factors, table in zip(self.factor_sets, self.tables, strict=True):
            rates = np.maximum(rates, table[design.cells(factors, rows.codes), model.strata(rows.y)])
        return rates

    def sql(self, row: RowSql) -> list[Expr]:
        return [_rate_sql(row, factors, table) for factors, table in zip(self.factor_sets, self.tables, strict=True)]


def _rate_sql(row: RowSql, factors: tuple[int, ...], table: Floats) -> Expr:
    if (table == table.flat[0]).all():
        return sql.double(table.flat[0])
    if (table == table[:, :1]).all():
        return row.by_cell(factors, table[:, 0])
    index = []
    if factors:
        index.append(row.cell(factors, table.shape[1]))
    if row.stratum is not None:
        index.append(row.stratum)
    rate = row.steps.dialect.lookup(table.flat, sql.add(*index))
    # Only rare levels have a floor, so most rows are spared the array.
    highest = None if table.any(axis=1).all() else row.by_level(factors, table.max(axis=1))
    return rate if highest is None else sql.case((sql.compare(highest, ">", 0.0), rate), default=0.0)


@dataclass(frozen=True)
class Shortfall:
    """A scan returned too few rows for its scheme, which should draw again with its rates multiplied by `factor`."""

    factor: float


@dataclass(frozen=True)
class Scheme:
    """Independent trials, in which a row's probability is its rate cut off at 1.

    The rate is slope * frequency * score + base, or the row's floor if that is larger. A method that draws in another
    way subclasses this. Each step has a NumPy form for sampled rows, and a SQL form for the table.
    """

    # The scan keeps the totals of the unselected rows in so many strata. It draws from the first `sampled_strata`.
    strata: ClassVar[int] = 1
    sampled_strata: ClassVar[int] = 1

    coefficients: Floats  # (K, P): where scores and totals are evaluated
    size: float  # rows wanted
    base: float
    score: Score | None = None
    slope: float = 0.0
    floors: CellRates = CellRates()
    # (P,): a combination of columns that was zero in a sample. A row in which it exceeds 1 in size is always taken.
    null_direction: Floats | None = None
    with_totals: bool = False  # sum the unselected rows' gradients
    guard: Score | None = None  # rows with guard_slope * frequency * guard >= 1 are always taken
    guard_slope: float = 0.0

    @classmethod
    def extending(cls, scheme: Scheme, **changes: Any) -> Self:
        """Return a scheme of this class, with the fields of a plainer one."""
        return cls(**{field.name: getattr(scheme, field.name) for field in fields(scheme)} | changes)

    @classmethod
    def uniform(cls, design: Design, size: float, rows: float) -> Scheme:
        """Return the scheme of a scan that has no pilot to aim it."""
        return Scheme(coefficients=np.zeros(design.index.shape), size=size, base=size / rows)

    @property
    def takes_every_row(self) -> bool:
        return self.score is None and self.base >= 1

    @property
    def expected_rows(self) -> float:
        """Return the rows that the scan should select, without those of the floors."""
        return self.size

    @property
    def draws(self) -> float | None:
        """Return the number of draws, if rows are drawn with replacement."""
        return None

    def scaled(self, factor: float) -> Self:
        return replace(self, base=self.base * factor, slope=self.slope * factor, guard_slope=self.guard_slope * factor)

    # In NumPy

    def distances(self, design: Design, rows: Rows) -> Floats | None:
        watching = self.guard or self.score
        return None if watching is None else watching.distances(design, rows)

    def floor_values(self, design: Design, model: Model, rows: Rows) -> Floats:
        floors = self.floors.values(design, model, rows)
        if self.null_direction is not None:
            floors[np.abs(design.matrix(rows).times(self.null_direction[None])[0]) > 1] = 1.0
        if self.guard is not None:
            scores = self.guard.values(design, model, rows, design.predictors(rows, self.coefficients))
            floors[self.guard_slope * rows.frequency * scores >= 1] = 1.0
        return floors

    def score_values(self, design: Design, model: Model, rows: Rows) -> Floats:
        if self.score is None:
            return np.ones(len(rows))
        return self.score.values(design, model, rows, design.predictors(rows, self.coefficients))

    def slope_values(self, scores: Floats) -> Floats | float:
        return self.slope

    def is_drawn_from(self, rows: Rows, eta: Floats) -> Mask:
        """Return which of these rows lie in a sampled stratum, if they have no floor."""
        return np.ones(len(rows), bool)

    def rate_values(self, design: Design, model: Model, rows: Rows) -> Floats:
        """Return the rates that these rows have in a sampled stratum."""
        scores = self.score_values(design, model, rows)
        rates = self.slope_values(scores) * rows.frequency * scores + self.base
        return np.maximum(rates, self.floor_values(design, model, rows))

    def certain(self, design: Design, model: Model, rows: Rows) -> Mask:
        """Return which of these rows the scan takes whatever their draw."""
        return self.rate_values(design, model, rows) >= 1

    def chances(self, design: Design, model: Model, selected: Rows) -> Floats:
        """Return the probabilities with which the scan selected its rows, whose `probability` is still their rate."""
        return np.minimum(selected.probability, 1)

    def sample_of(self, design: Design, model: Model, selected: Rows, rng: np.random.Generator) -> Rows | Shortfall:
        """Return the sample, in which `probability` is the number of times that a row was expected to be in it."""
        return replace(selected, probability=self.chances(design, model, selected))

    # As SQL

    def add_floor(self, row: RowSql, derivatives: SqlDerivatives) -> RowSql:
        """Add the row's least rate to a statement, if any row has one."""
        floors = self.floors.sql(row)
        if self.null_direction is not None:
            floors.append(sql.indicator(sql.compare(sql.call("ABS", row.linear(self.null_direction)), ">", 1)))
        if self.guard is not None:
            score = sql.mul(self.guard_slope, row.frequency, self.guard.sql(row, derivatives))
            floors.append(sql.indicator(sql.compare(score, ">=", 1)))
        if not floors:
            return row
        return replace(row, floor=row.steps.add("floors", {"floor_rate": sql.greatest(*floors)})[0])

    def add_marks(self, row: RowSql, eta: Sequence[Expr]) -> RowSql:
        """Add any further columns that this scheme's SQL needs, as the row's `marks`."""
        return row

    def slope_sql(self, score: Expr, *, bound: bool) -> Expr:
        return sql.double(self.slope)

    def rate_sql(self, row: RowSql, score: Expr | None, *, bound: bool = False) -> Expr:
        """Return the row's rate. With `bound`, return an upper bound of it from an upper bound of the score."""
        rate = sql.double(self.base)
        if score is not None:
            by_score = sql.mul(self.slope_sql(score, bound=bound), row.frequency, score)
            rate = sql.add(by_score, rate) if self.base else by_score
        if row.floor is None:
            return rate
        # DuckDB's GREATEST is slow, so it is kept to the few rows that have a floor.
        return sql.case((sql.compare(row.floor, ">", 0.0), sql.greatest(rate, row.floor)), default=rate)

    def trial_sql(self, draw: Expr, rate: Expr, floor: Expr | None) -> Expr:
        return sql.compare(draw, "<", rate)

    def stratum_sql(self, row: RowSql) -> Expr | None:
        """Return the stratum whose totals the row joins if it is not selected."""
        return None

    def residuals_sql(self, row: RowSql, gradient: list[Expr]) -> list[Expr]:
        """Return what the row's columns are multiplied by in those totals, for each equation."""
        return gradient

    def shown_sql(self, row: RowSql, rate: Expr) -> dict[str, Expr]:
        """Return the columns that `Plan.scores_sql` shows beside the score."""
        return {"probability": sql.least(rate, 1.0)}
