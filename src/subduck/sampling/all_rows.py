"""The passes that sum every usable row at a centre."""

from __future__ import annotations

import functools
import operator
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

from subduck.engines import Engine
from subduck.numerics.arrays import Floats
from subduck.queries.checksum import check_same_rows, checksum_of
from subduck.queries.clusters import Buckets, add_cluster_ids
from subduck.queries.totals.columns import WorkingColumns
from subduck.queries.totals.outer_products import outer_products_query, read_outer_products
from subduck.queries.totals.quantities import COUNT, GRADIENT, Quantity
from subduck.queries.totals.record import Centre, Totals
from subduck.queries.totals.summation import SUMS_PER_STATEMENT, Summation
from subduck.queries.totals.terms import FittedRow


@dataclass(frozen=True)
class AllRows:
    engine: Engine
    centre: Centre
    start_statement: Callable[[], FittedRow]  # over the usable rows, with their derivatives at the centre
    checksum: float | None  # of those rows in an earlier pass

    def totals(self, columns: WorkingColumns, quantities: Sequence[Quantity], step: str) -> Totals:
        """Return the totals of these quantities. Very many sums take several statements."""
        entries = columns.entries(*quantities)
        pieces: list[Totals] = []
        checksum = self.checksum
        for start in range(0, len(entries), SUMS_PER_STATEMENT):
            summation = Summation.of(columns, columns.slots, entries[start : start + SUMS_PER_STATEMENT])
            fitted = self.start_statement()
            terms = fitted.add_terms(summation.entries_with_terms, columns.add_values(fitted.row))
            result = self.engine.fetch(fitted.row.steps.finish(summation.select(fitted.row, "sums", terms)), step)
            found = checksum_of(result, columns.slots.rows_of(result))
            check_same_rows(checksum, found)
            checksum = found if checksum is None else checksum
            piece = summation.read(result, self.centre)
            if pieces:  # The first piece has already counted the rows.
                piece = replace(piece, by_key={key: sums for key, sums in piece.by_key.items() if key != COUNT})
            pieces.append(piece)
        return functools.reduce(operator.add, pieces)

    def cluster_meats(self, columns: WorkingColumns, buckets: Buckets) -> tuple[Floats, list[int]]:
        """Return the (ways, d, d) meats of clustered errors, and each way's number of buckets."""
        fitted = self.start_statement()
        ids = add_cluster_ids(fitted.row.steps, columns.design.formula, buckets.seed)
        query = outer_products_query(fitted, GRADIENT, columns, buckets.of_sql(ids))
        return read_outer_products(self.engine.fetch(query, "covariance"), columns, self.checksum)
