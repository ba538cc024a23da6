"""Rows of the table as arrays."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np

from subduck.numerics.arrays import Columns, Floats, Ints, Mask


@dataclass(frozen=True)
class Rows:
    ids: Ints
    y: Floats  # a number, or the position of a class
    values: Floats  # (monomials, n); the first monomial is the constant 1
    codes: Ints  # (factors, n): each row's level
    probability: Floats
    frequency: Floats
    offset: Floats
    carried: Columns = field(default_factory=dict)  # source columns that `values` and `codes` do not show

    @classmethod
    def none(cls, monomials: int) -> Rows:
        """Return no rows of a design without factors."""
        empty = np.zeros(0)
        return cls(
            ids=np.zeros(0, np.int64),
            y=empty,
            values=np.zeros((monomials, 0)),
            codes=np.zeros((0, 0), np.int64),
            probability=empty,
            frequency=empty,
            offset=empty,
        )

    def __len__(self) -> int:
        return len(self.ids)

    @property
    def weights(self) -> Floats:
        """Return how many rows of the table each row stands for."""
        return self.frequency / self.probability

    @property
    def weight_variances(self) -> Floats:
        """Return what the square of each row's term adds to the sampling variance of a weighted total."""
        return self.weights * (self.weights - self.frequency)

    @property
    def magnitude(self) -> float:
        parts = (self.values, self.y, self.frequency, self.offset)
        return float(max(max(part.max(initial=0), -part.min(initial=0)) for part in parts))

    def take(self, rows: Ints | Mask | slice) -> Rows:
        return Rows(
            ids=self.ids[rows],
            y=self.y[rows],
            values=np.ascontiguousarray(self.values[:, rows]),
            codes=self.codes[:, rows],
            probability=self.probability[rows],
            frequency=self.frequency[rows],
            offset=self.offset[rows],
            carried={column: values[rows] for column, values in self.carried.items()},
        )

    def joined(self, other: Rows) -> Rows:
        """Return these rows followed by the others, without carried columns."""
        return Rows(
            ids=np.concatenate([self.ids, other.ids]),
            y=np.concatenate([self.y, other.y]),
            values=np.hstack([self.values, other.values]),
            codes=np.hstack([self.codes, other.codes]),
            probability=np.concatenate([self.probability, other.probability]),
            frequency=np.concatenate([self.frequency, other.frequency]),
            offset=np.concatenate([self.offset, other.offset]),
        )
