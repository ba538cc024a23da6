"""The sums over all rows that a quantile's errors need under clusters or `exact`."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from subduck.fitting.moments import ClusterMeat
from subduck.fitting.routes.quantile.density import Windows, spread_in_bins
from subduck.fitting.routes.quantile.solve import Plane
from subduck.fitting.sum_limits import require_summable
from subduck.fitting.task import Task
from subduck.numerics.quantile import weighted_quantile
from subduck.profiling.checks import refuse_one_cluster
from subduck.queries.clusters import Buckets, way_count
from subduck.queries.residual_histogram import BIN, residual_histogram_query
from subduck.queries.rows import FREQUENCY
from subduck.queries.source import Source
from subduck.queries.totals.columns import WorkingColumns
from subduck.queries.totals.quantities import MEAT
from subduck.sampling.all_rows import AllRows
from subduck.sampling.scan_plan import ScanPlan

_SPREAD_BINS = 20_000


def _spread_of_all_rows(rows: AllRows, windows: Windows) -> float:
    """Return the residuals' median absolute deviation, from bins that reach twice as far as the sample puts it."""
    least = weighted_quantile(windows.residuals, windows.weights, 0.5) - 2 * windows.spread
    width = 4 * windows.spread / _SPREAD_BINS
    query = residual_histogram_query(rows.start_statement(), least, width, _SPREAD_BINS)
    result = rows.engine.fetch(query, "covariance")
    weights = np.bincount(np.asarray(result[BIN], np.int64) + 1, np.asarray(result[FREQUENCY], float), _SPREAD_BINS + 2)
    return spread_in_bins(least + width * np.arange(_SPREAD_BINS + 1), np.cumsum(weights)[:-1] / weights.sum())


def with_sums(task: Task, source: Source, plan: ScanPlan, plane: Plane) -> Plane:
    """Return the plane with the sums of all rows that its errors need, if it has clusters or is to be exact."""
    settings = task.settings
    design = plan.design
    estimation = plane.estimation
    ways = way_count(design.formula)
    if not (ways or settings.exact):
        return plane
    columns = WorkingColumns.of(design, plane.basis)
    table = replace(plan, settings=replace(settings, model=plane.model)).table(task.engine, source)
    rows = table.all_rows(estimation.coefficients, estimation.tally.checksum)
    has_sampled_spread = plane.rows.weight_variances.any() and not (plane.windows.tied_share or estimation.is_perfect)
    if settings.exact and has_sampled_spread:
        plane = plane.with_spread(_spread_of_all_rows(rows, plane.windows))
        estimation = plane.estimation
    if ways:
        buckets = Buckets.of_one_cluster_each(design.formula, settings.sql_seed("clusters"))
        meats, counts = rows.cluster_meats(columns, buckets)
        refuse_one_cluster(design.formula, counts)
        moments = replace(estimation.moments, clusters=ClusterMeat.of_ways(meats, counts))
    else:
        require_summable(settings, plan.usable_rows, columns)
        moments = replace(estimation.moments, meat=rows.totals(columns, [MEAT], "covariance").overall(MEAT))
    return replace(plane, estimation=replace(estimation, settings=settings, moments=moments))
