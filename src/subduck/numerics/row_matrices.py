"""Arithmetic on the symmetric matrices, such as curvatures, that each row has over a model's equations."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from subduck.numerics.arrays import Floats, RowMatrices


def entries(matrices: RowMatrices, equations: int) -> Iterator[tuple[tuple[int, int], Floats]]:
    """Yield each place on either side of the diagonal with the rows' entries there, unless those are all zero."""
    for k, m in np.ndindex(equations, equations):
        if (entry := matrices(min(k, m), max(k, m))) is not None:
            yield (k, m), entry


def times(matrices: RowMatrices, vectors: Floats) -> Floats:
    """Return each row's matrix times its column of the (K, n) vectors."""
    products: Floats = np.zeros(vectors.shape)
    for (k, m), entry in entries(matrices, len(vectors)):
        products[k] += entry * vectors[m]
    return products


def difference(after: RowMatrices, before: RowMatrices) -> RowMatrices:
    def entry(k: int, m: int) -> Floats | None:
        now, then = after(k, m), before(k, m)
        return None if now is None or then is None else now - then

    return entry
