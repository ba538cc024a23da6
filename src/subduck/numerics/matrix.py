"""The design matrix of a sample: dense for numbers, sparse for the columns of factors."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy.sparse

from subduck.numerics.arrays import Floats, Ints, distinct

# Values per slice of the dense part, so that its weighted copy stays in the processor's cache.
_SLICE_VALUES = 400_000
# Shorter slices keep BLAS from using its threads well.
_LEAST_SLICE_ROWS = 8_192


@dataclass(frozen=True)
class DesignMatrix:
    dense: Floats  # (len(dense_columns), n)
    dense_columns: Ints
    sparse: Any  # CSR (patterns, P), empty in the dense columns; None when all columns are dense
    patterns: Ints  # each row's row of `sparse`. Rows with the same levels share one, so they are summed first
    width: int

    @property
    def height(self) -> int:
        return int(self.dense.shape[1])

    def _by_pattern(self, terms: Floats) -> Floats:
        return np.bincount(self.patterns, terms, self.sparse.shape[0]).astype(float, copy=False)

    def times(self, coefficients: Floats) -> Floats:
        """Return the (K, n) products of (K, P) coefficients with the rows."""
        product = coefficients[:, self.dense_columns] @ self.dense
        if self.sparse is not None:
            for line, by_pattern in zip(product, np.ascontiguousarray((self.sparse @ coefficients.T).T), strict=True):
                line += by_pattern[self.patterns]
        return product

    def totals(self, multipliers: Floats) -> Floats:
        """Return the (K, P) sums of the rows, each weighted by its (K, n) multipliers."""
        totals: Floats = np.zeros((len(multipliers), self.width))
        if self.sparse is not None:
            totals += (self.sparse.T @ np.column_stack([self._by_pattern(line) for line in multipliers])).T
        totals[:, self.dense_columns] = multipliers @ self.dense.T
        return totals

    def group_totals(self, multiplier: Floats, groups: Ints, count: int) -> Floats:
        """Return the (count, P) sums of the rows in each group, weighted by an (n,) multiplier."""
        totals: Floats = np.zeros((count, self.width))
        if self.sparse is not None:
            members = scipy.sparse.csr_array((multiplier, (groups, self.patterns)), (count, self.sparse.shape[0]))
            totals += (members @ self.sparse).toarray()
        for column, values in zip(self.dense_columns, self.dense, strict=True):
            totals[:, column] = np.bincount(groups, multiplier * values, count)
        return totals

    def gram(self, weights: Floats) -> Floats:
        """Return X' diag(weights) X."""
        gram: Floats = np.zeros((self.width, self.width))
        if self.sparse is not None:
            weighted = self.sparse.copy()
            weighted.data *= np.repeat(self._by_pattern(weights), np.diff(weighted.indptr))
            gram += (weighted.T @ self.sparse).toarray()
            for column, values in zip(self.dense_columns, self.dense, strict=True):
                cross = self.sparse.T @ self._by_pattern(weights * values)
                gram[:, column] += cross
                gram[column] += cross
        gram[np.ix_(self.dense_columns, self.dense_columns)] = self._dense_gram(weights)
        return gram

    def _dense_gram(self, weights: Floats) -> Floats:
        count = len(self.dense)
        gram: Floats = np.zeros((count, count))
        # With weights of one sign the product is symmetric in its factors, which halves BLAS's work.
        if weights.min(initial=0) >= 0:
            sign = 1.0
        elif weights.max() <= 0:
            sign = -1.0
        else:
            sign = 0.0
        scale = np.sqrt(sign * weights) if sign else weights
        step = max(_SLICE_VALUES // max(count, 1), _LEAST_SLICE_ROWS)
        buffer = np.empty((count, min(step, self.height)))
        for start in range(0, self.height, step):
            part = self.dense[:, start : start + step]
            scaled = np.multiply(part, scale[start : start + step], out=buffer[:, : part.shape[1]])
            gram += sign * (scaled @ scaled.T) if sign else scaled @ part.T
        return gram

    def quadratic_forms(self, matrix: Floats) -> Floats:
        """Return x' matrix x for each row x. The (P, P) matrix must be symmetric."""
        products = matrix[np.ix_(self.dense_columns, self.dense_columns)] @ self.dense
        forms: Floats = np.zeros(self.height)
        if self.sparse is not None:
            products += 2 * (self.sparse @ matrix[:, self.dense_columns])[self.patterns].T
            step = max(_SLICE_VALUES // self.width, 1)
            parts = (self.sparse[start : start + step] for start in range(0, self.sparse.shape[0], step))
            by_pattern = np.concatenate([np.ravel(part.multiply(part @ matrix).sum(axis=1)) for part in parts])
            forms += by_pattern[self.patterns]
        forms += np.einsum("jn,jn->n", products, self.dense)
        return forms

    def take(self, rows: Ints | slice) -> DesignMatrix:
        dense = np.ascontiguousarray(self.dense[:, rows])
        if self.sparse is None:
            return replace(self, dense=dense)
        used, patterns = distinct(self.patterns[rows], self.sparse.shape[0])
        return replace(self, dense=dense, sparse=self.sparse[used], patterns=patterns)

    def to_array(self) -> Floats:
        """Return the matrix as a dense (n, P) array."""
        array: Floats = np.zeros((self.height, self.width))
        if self.sparse is not None:
            self.sparse[self.patterns].toarray(out=array)
        array[:, self.dense_columns] = self.dense.T
        return array

    def with_rows(self, rows: Floats) -> DesignMatrix:
        """Append the rows of an (m, P) array."""
        sparse, patterns = self.sparse, self.patterns
        if sparse is not None:
            rest = rows.copy()
            rest[:, self.dense_columns] = 0
            patterns = np.append(patterns, sparse.shape[0] + np.arange(len(rows)))
            sparse = scipy.sparse.vstack([sparse, scipy.sparse.csr_array(rest)], format="csr")
        dense = np.hstack([self.dense, rows[:, self.dense_columns].T])
        return replace(self, dense=dense, sparse=sparse, patterns=patterns)

    def copy(self) -> DesignMatrix:
        return replace(self, dense=self.dense.copy(), sparse=None if self.sparse is None else self.sparse.copy())

    def overwritten(self, column: int, values: Floats) -> DesignMatrix:
        """Replace one column. This matrix's arrays are reused, so copy it first."""
        position = np.flatnonzero(self.dense_columns == column)
        if position.size:
            self.dense[position[0]] = values
            return self
        self.sparse.data[self.sparse.indices == column] = 0
        if not values.any():
            return self
        return replace(self, dense=np.vstack([self.dense, values]), dense_columns=np.append(self.dense_columns, column))
