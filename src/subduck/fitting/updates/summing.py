"""The passes that sum the rows of one part."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

from subduck.errors import DataError
from subduck.fitting.sum_limits import summed_quantities
from subduck.fitting.updates.clusters import ClusterSums, bucket_count
from subduck.fitting.updates.parts import Sums, from_raw_of
from subduck.numerics.arrays import Floats
from subduck.numerics.basis import Basis, as_coefficients
from subduck.queries.clusters import Buckets
from subduck.queries.totals.columns import WorkingColumns
from subduck.queries.totals.quantities import COUNT, FINGERPRINT, GRADIENT, HELD_ROWS, HESSIAN
from subduck.queries.totals.summation import SUMS_PER_STATEMENT
from subduck.sampling.table import LiveTable
from subduck.settings import Settings


@dataclass(frozen=True)
class WayPlan:
    """How a part is summed by one way of clustering."""

    buckets: int | None
    with_hessians: bool

    @classmethod
    def of(cls, settings: Settings, columns: WorkingColumns, clusters: float, earlier: ClusterSums | None) -> WayPlan:
        """Return the plan for about so many clusters in the part's rows, after the earlier parts' sums."""
        most_values = settings.forced.costs.kept_cluster_values
        has_few_sums = len(columns.entries(GRADIENT, HESSIAN)) <= SUMS_PER_STATEMENT
        buckets = None
        if earlier is not None:
            buckets = earlier.buckets
            has_few_sums &= earlier.hessians is not None
            clusters = max(clusters, earlier.count)
        if buckets is None and clusters > 2 * bucket_count(columns.size, most_values):
            buckets = bucket_count(columns.size, most_values)
        hessian_values = (buckets or clusters) * columns.size**2
        return cls(buckets, with_hessians=has_few_sums and hessian_values <= 2 * most_values)


@dataclass(frozen=True)
class Summed:
    sums: Sums
    fingerprint: float
    held_rows: int  # beyond a spline's bounds


def sum_part(
    table: LiveTable, basis: Basis, columns: WorkingColumns, centre: Floats, ways: Sequence[WayPlan], rows: int
) -> Summed:
    """Sum a table at these working parameters. An earlier pass found so many usable rows in it."""
    design, settings = table.design, table.settings
    all_rows = table.all_rows(as_coefficients(design.index, basis.to_raw @ centre))
    quantities = summed_quantities(settings, columns)
    found = all_rows.totals(columns, [*quantities, FINGERPRINT, HELD_ROWS], "covariance")
    counts = [found.number(COUNT)]
    totals = {quantity: found.overall(quantity) for quantity in quantities}
    totals[GRADIENT] = totals[GRADIENT] - totals[HESSIAN] @ centre
    clusters = []
    for at, way in enumerate(ways):
        merging = Buckets(way.buckets or 1, (way.buckets is not None,) * len(ways), 1, settings.sql_seed("clusters"))
        wanted = [GRADIENT, HESSIAN] if way.with_hessians else [GRADIENT]
        by_bucket, least_ids = all_rows.by_cluster(columns, wanted, merging, at)
        counts.append(by_bucket.number(COUNT))
        sums = ClusterSums(least_ids, way.buckets, by_bucket.by_key[GRADIENT], by_bucket.by_key.get(HESSIAN))
        if sums.hessians is not None:
            sums = replace(sums, gradients=sums.gradients - sums.hessians @ centre)
        clusters.append(sums)
    if any(count != rows for count in counts):
        raise DataError(
            "The table changed between two passes, so its totals and its sample are not of the same rows. Run this "
            "again, and use where= to leave out rows that are still arriving."
        )
    sums_of_part = Sums(from_raw_of(basis), totals, tuple(clusters))
    return Summed(sums_of_part, found.number(FINGERPRINT), round(found.number(HELD_ROWS)))
