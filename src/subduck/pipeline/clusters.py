"""Clustered errors from a scan: how many buckets it gets, and the meat of their totals."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from subduck.errors import DataError
from subduck.formula.parsing import Formula
from subduck.methods.base import Solution, Subsample
from subduck.numerics.arrays import Floats, Ints, sandwich
from subduck.numerics.basis import Basis
from subduck.pipeline.profile import Profile
from subduck.pipeline.settings import Settings
from subduck.queries.clusters import Buckets
from subduck.queries.scan_result import BucketTotals
from subduck.queries.totals import Layout

# Merging clusters into B buckets adds a noise of 1 / sqrt(2B) to an error: from 0.8% to 9%.
_MOST_BUCKETS, _FEWEST_BUCKETS = 8_192, 64
# Under `exact` they only size the gap, and so few stay in the processor's cache.
_EXACT_BUCKETS = 256
# A scan's totals may have a row for every so many of the table's, within these bounds on their rows and numbers.
_ROWS_PER_GROUP, _FEWEST_GROUPS, _MOST_GROUPS, _MOST_VALUES = 8, 20_000, 500_000, 12_000_000
# Clusters times parameters that are held at once for a table that was fetched whole.
_VALUES_AT_ONCE = 4_000_000
# Two ways count the pairs of rows that share both clusters twice, so their intersection is taken away.
WAY_SIGNS = (1, 1, -1)


def choose_buckets(profile: Profile, settings: Settings) -> Buckets | None:
    """Each bucket has a group for every cell, so a model with many levels gets fewer."""
    design, counts = profile.design, profile.rough_clusters
    if not counts:
        return None
    apart = Layout(design, True, joint_cells=1)
    width = len(apart.sums) + len(design.monomials) + 12
    groups = min(max(profile.rows // _ROWS_PER_GROUP, _FEWEST_GROUPS), _MOST_GROUPS, _MOST_VALUES // width)
    cells = sum(map(design.cell_count, apart.parts))
    merging = max(sum(count > _MOST_BUCKETS / 8 for count in counts), 1)
    buckets = min(max(groups // (cells * merging), _FEWEST_BUCKETS), _MOST_BUCKETS)
    buckets = min(buckets, _EXACT_BUCKETS) if settings.exact else buckets
    merged = tuple(count > 2 * buckets for count in counts)
    used = sum(buckets if is_merged else count for count, is_merged in zip(counts, merged, strict=True))
    joint_cells = int(min(groups / (2 * used), Layout.joint_cells))
    return Buckets(buckets, merged, joint_cells, settings.sql_seed("clusters"))


def refuse_one_cluster(formula: Formula, counts: Iterable[int]) -> None:
    for variable, count in zip(formula.clusters, counts, strict=False):
        if count < 2:
            raise DataError(
                f"{variable.name} has one value in the rows used, and clustered errors need two or more clusters. "
                "Cluster by something finer, or leave cluster= out."
            )


def score_changes(subsample: Subsample, solution: Solution) -> Floats:
    """(K, n): the part of each row's gradient that the estimate takes from the sample, and not from the totals."""
    return solution.objective.residuals(solution.parameters) - solution.correction * subsample.start_residuals()


def moved_totals(subsample: Subsample, solution: Solution, way: BucketTotals) -> Floats:
    """(buckets, d): each one's total score, moved from the scan's centre to the estimate by its own sampled rows."""
    rows, basis, share = subsample.rows, subsample.basis, solution.correction
    # A far row's gradient at the centre may be astronomical. It was certain, so here it is multiplied by zero.
    known = share * subsample.start_residuals() * (rows.weights - rows.frequency)
    terms = solution.objective.residuals(solution.parameters) * rows.weights - known
    totals = basis.group_totals(terms, way.sample_buckets, way.count)
    return totals if way.gradients is None else totals + share * way.gradients @ basis.to_raw


def _outer_total(basis: Basis, terms: Floats, groups: Ints, count: int) -> Floats:
    meat: Floats = np.zeros((basis.size, basis.size))
    step = max(_VALUES_AT_ONCE // basis.size, 1)
    for start in range(0, count, step):
        rows = np.flatnonzero((groups >= start) & (groups < start + step))
        totals = basis.take(rows).group_totals(terms[:, rows], groups[rows] - start, min(step, count - start))
        meat += totals.T @ totals
    return meat


@dataclass(frozen=True)
class ClusterMeat:
    ways: tuple[Floats, ...]  # the meat of each, before any correction for few clusters
    counts: tuple[int, ...]  # of the clusters that the user named
    are_rough: tuple[bool, ...]  # which of those counts are estimates
    scores: tuple[Floats, ...] = ()  # each way's moved totals, if it rests on a sample

    @classmethod
    def of_ways(cls, meats: Iterable[Floats], counts: Sequence[int], are_rough: Sequence[bool] = ()) -> ClusterMeat:
        return cls(ways=tuple(meats), counts=tuple(counts[:2]), are_rough=tuple(are_rough[:2]))

    @property
    def total(self) -> Floats:
        total: Floats = np.sum([sign * meat for sign, meat in zip(WAY_SIGNS, self.ways, strict=False)], axis=0)
        return total


def sampled_cluster_meat(subsample: Subsample, solution: Solution) -> ClusterMeat:
    ways, basis = subsample.totals.ways, subsample.basis
    counts = [way.clusters for way in ways]
    if subsample.is_whole:
        terms = solution.objective.residuals(solution.parameters) * subsample.rows.frequency
        return ClusterMeat.of_ways([_outer_total(basis, terms, way.sample_buckets, way.count) for way in ways], counts)
    scores = tuple(moved_totals(subsample, solution, way) for way in ways)
    # The moves hold the subsampling variance, which an estimate keeps apart.
    of_sampling = sandwich(solution.hessian, solution.sampling_covariance)
    meats = [totals.T @ totals - of_sampling for totals in scores]
    are_rough = [way.merged_into is not None for way in ways]
    return replace(ClusterMeat.of_ways(meats, counts, are_rough), scores=scores)
