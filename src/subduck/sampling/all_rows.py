"""The passes that sum every usable row at a centre."""

from __future__ import annotations

import functools
import operator
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from subduck.engines import Engine
from subduck.numerics.arrays import Floats, Ints
from subduck.queries.checksum import check_same_rows, checksum_of
from subduck.queries.clusters import BUCKET, Buckets, add_cluster_ids
from subduck.queries.scan_layout import MOST_JOINT_CELLS
from subduck.queries.totals.columns import WorkingColumns
from subduck.queries.totals.outer_products import outer_products_query, read_outer_products
from subduck.queries.totals.quantities import COUNT, GRADIENT, Quantity
from subduck.queries.totals.record import Centre, Totals
from subduck.queries.totals.summation import SUMS_PER_STATEMENT, Summation
from subduck.queries.totals.terms import FittedRow
from subduck.trees import nodes as sql

_LEAST_ID = "least_id"
# Totals by bucket, and the least id of a cluster in each.
ByCluster = tuple[Totals, Ints]


@dataclass(frozen=True)
class AllRows:
    engine: Engine
    centre: Centre
    start_statement: Callable[[], FittedRow]  # over the usable rows, with their derivatives at the centre
    checksum: float | None  # of those rows in an earlier pass

    def totals(self, columns: WorkingColumns, quantities: Sequence[Quantity], step: str) -> Totals:
        """Return the totals of these quantities. Very many sums take several statements."""
        entries = columns.entries(*quantities)
        slots = columns.slots_for(quantities, MOST_JOINT_CELLS)
        pieces: list[Totals] = []
        checksum = self.checksum
        for start in range(0, len(entries), SUMS_PER_STATEMENT):
            summation = Summation.of(columns, slots, entries[start : start + SUMS_PER_STATEMENT])
            fitted = self.start_statement()
            terms = fitted.add_terms(summation.entries_with_terms, columns.add_values(fitted.row))
            result = self.engine.fetch(fitted.row.steps.finish(summation.select(fitted.row, "sums", terms)), step)
            found = checksum_of(result, slots.rows_of(result))
            check_same_rows(checksum, found)
            checksum = found if checksum is None else checksum
            piece = summation.read(result, self.centre)
            if pieces:  # The first piece has already counted the rows.
                piece = replace(piece, by_key={key: sums for key, sums in piece.by_key.items() if key != COUNT})
            pieces.append(piece)
        return functools.reduce(operator.add, pieces)

    def by_cluster(
        self, columns: WorkingColumns, quantities: Sequence[Quantity], buckets: Buckets, way: int
    ) -> ByCluster:
        """Return the totals of these quantities in each bucket of one way of clustering."""
        summation = Summation.of_quantities(columns, quantities, buckets.joint_cells)
        fitted = self.start_statement()
        ids = add_cluster_ids(fitted.row.steps, columns.design.formula, buckets.seed)
        terms = fitted.add_terms(summation.entries_with_terms, columns.add_values(fitted.row))
        select = summation.select(
            fitted.row,
            "sums",
            terms,
            group_by={BUCKET: [buckets.of_sql(ids)[way]]},
            aggregates={_LEAST_ID: sql.call("MIN", ids[way])},
        )
        result = self.engine.fetch(fitted.row.steps.finish(select), "covariance")
        keys, places = np.unique(np.asarray(result[BUCKET], np.int64), return_inverse=True)
        least_ids = np.full(len(keys), np.iinfo(np.int64).max)
        np.minimum.at(least_ids, places, np.asarray(result[_LEAST_ID], np.int64))
        return summation.read(result, self.centre, keys, places), least_ids

    def cluster_meats(
        self, columns: WorkingColumns, buckets: Buckets, *, with_weights: bool = False
    ) -> tuple[Floats, list[int]]:
        """Return the (ways, d, d) meats of clustered errors, and each way's number of buckets.

        `with_weights` adds a row and a column for the buckets' weights.
        """
        fitted = self.start_statement()
        ids = add_cluster_ids(fitted.row.steps, columns.design.formula, buckets.seed)
        query = outer_products_query(fitted, GRADIENT, columns, buckets.of_sql(ids), with_weights=with_weights)
        result = self.engine.fetch(query, "covariance")
        return read_outer_products(result, columns, [self.checksum] * len(ids), with_weights=with_weights)
