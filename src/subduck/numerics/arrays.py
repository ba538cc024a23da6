"""Array types, and the linear algebra of symmetric matrices."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.linalg
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Ints = NDArray[np.int64]
Mask = NDArray[np.bool_]
Columns = dict[str, NDArray[Any]]
# Entry (k, m), k <= m, of each row's symmetric K x K matrix; None where it is zero in every row.
RowMatrices = Callable[[int, int], Floats | None]


def distinct(codes: Ints, count: int) -> tuple[Ints, Ints]:
    """Return the codes that occur, and each entry's position among them. All codes are below `count`."""
    if count > 8 * len(codes):
        return np.unique(codes, return_inverse=True)
    # Marking the codes is far quicker than the sort above.
    occurs = np.zeros(count, bool)
    occurs[codes] = True
    return np.flatnonzero(occurs), (np.cumsum(occurs) - 1)[codes]


class Cholesky:
    """The factor of a positive definite matrix, scaled to a unit diagonal so that units do not matter."""

    def __init__(self, lower: Floats, scale: Floats) -> None:
        self.lower = lower
        self.scale = scale

    @classmethod
    def of(cls, matrix: Floats, least_pivot: float = 1e-14) -> Cholesky | None:
        """Return a matrix's factor, or None if it is too near to singular.

        Every column must keep at least the share `least_pivot` of itself after the earlier ones are taken out.
        """
        diagonal = np.diag(matrix)
        if not (np.isfinite(matrix).all() and (diagonal > 1e-290).all()):
            return None
        scale = 1 / np.sqrt(diagonal)
        try:
            lower = np.asarray(np.linalg.cholesky(matrix * scale * scale[:, None]), float)
        except np.linalg.LinAlgError:
            return None
        return cls(lower, scale) if (np.diag(lower) ** 2 > least_pivot).all() else None

    def solve(self, vector: Floats) -> Floats:
        solved: Floats = scipy.linalg.cho_solve((self.lower, True), vector * self.scale, check_finite=False)
        return solved * self.scale

    def root(self) -> Floats:
        """Return L such that LL' is the matrix."""
        return self.lower / self.scale[:, None]

    def inverse_root(self) -> Floats:
        """Return R such that R'R is the inverse of the matrix."""
        root: Floats = np.linalg.inv(self.lower) * self.scale
        return root


def inverse(matrix: Floats) -> Floats:
    """Return the inverse of a matrix, or that of its well-determined part if it is singular or indefinite."""
    factor = Cholesky.of(matrix)
    if factor is not None:
        root = factor.inverse_root()
        return root.T @ root
    diagonal = np.abs(np.diag(matrix))
    scale = 1 / np.sqrt(np.where(diagonal > 1e-290, diagonal, 1.0))
    values, vectors = np.linalg.eigh(matrix * scale * scale[:, None])
    kept = values > 1e-12 * max(values[-1], 0.0)
    vectors = vectors[:, kept] * scale[:, None]
    result: Floats = (vectors / values[kept]) @ vectors.T
    return result


def leverages(columns: Floats, weights: Floats) -> Floats:
    """Return each row's leverage in a weighted fit to these (n, d) columns. They add up to the rank."""
    solver = inverse((columns.T * weights) @ columns)
    leverage: Floats = weights * np.einsum("ij,ij->i", columns @ solver, columns)
    return leverage


def _standardised(matrix: Floats) -> tuple[Floats, Floats]:
    """Return the roots of a matrix's diagonal, and the matrix in those units.

    In its own units, the rounding of the largest eigenvalues would swamp the smallest.
    """
    scale = np.sqrt(np.diag(matrix).clip(0))
    divisor = np.where(scale > 0, scale, 1.0)
    return scale, matrix / divisor / divisor[:, None]


def square_root(matrix: Floats) -> Floats:
    """Return R such that R'R equals a positive semi-definite matrix, in any units."""
    scale, correlation = _standardised(matrix)
    values, vectors = np.linalg.eigh(correlation)
    root: Floats = np.sqrt(np.maximum(values, 0))[:, None] * vectors.T * scale
    return root


def covariance_root(covariance: Floats) -> Floats:
    """Return a (d, r) root such that root @ root.T equals the covariance, in any units.

    Directions that are only rounding are left out.
    """
    factor = Cholesky.of(covariance)
    if factor is not None:
        return factor.root()
    scale, correlation = _standardised(covariance)
    if scale.any():
        values, vectors = np.linalg.eigh(correlation)
    else:
        # Every variance is zero, so no direction will be kept.
        values, vectors = scale, covariance
    kept = values > 1e-15 * values.max(initial=0)
    root: Floats = scale[:, None] * vectors[:, kept] * np.sqrt(values[kept])
    return root


def variances_of(combinations: Floats, covariance: Floats) -> Floats:
    """Return the variance of each row of `combinations` times the parameters. Rounding may leave one below zero."""
    return np.asarray(((combinations @ covariance) * combinations).sum(axis=1))


def errors_of(combinations: Floats, covariance: Floats) -> Floats:
    return np.asarray(np.sqrt(variances_of(combinations, covariance).clip(0)))


def sandwich(bread: Floats, meat: Floats) -> Floats:
    product = bread @ meat @ bread.T
    return (product + product.T) / 2


def positive_part(matrix: Floats, metric: Floats) -> Floats:
    """Return a matrix without its negative eigenvalues.

    They are taken against a positive definite metric, so units do not matter.
    """
    factor = Cholesky.of(metric)
    if Cholesky.of(matrix) is not None or factor is None:
        return matrix
    values, vectors = np.linalg.eigh(sandwich(factor.inverse_root(), matrix))
    vectors = factor.root() @ vectors[:, values > 0]
    result: Floats = (vectors * values[values > 0]) @ vectors.T
    return result
