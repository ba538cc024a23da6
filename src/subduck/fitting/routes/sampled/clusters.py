"""Clustered errors from a scan's totals by cluster."""

from __future__ import annotations

from dataclasses import replace

from subduck.fitting.moments import ClusterMeat, cluster_meat_of_rows
from subduck.methods.base import Solution, Subsample
from subduck.numerics.arrays import Floats, sandwich
from subduck.queries.scan_result import ClusterTotals
from subduck.queries.totals.quantities import GRADIENT


def score_changes(subsample: Subsample, solution: Solution) -> Floats:
    """Return the (K, n) part of each row's gradient that the estimate takes from the sample and not the totals."""
    return solution.objective.residuals(solution.parameters) - solution.correction * subsample.start_residuals()


def _moved_totals(subsample: Subsample, solution: Solution, way: ClusterTotals) -> Floats:
    """Return the (buckets, d) total scores, each moved from the scan's centre to the estimate by its sampled rows."""
    rows, basis = subsample.rows, subsample.basis
    share = solution.correction
    # A far row's gradient at the centre may be huge. But it was certain to be drawn, so here it is multiplied by zero.
    in_totals = share * subsample.start_residuals() * (rows.weights - rows.frequency)
    terms = solution.objective.residuals(solution.parameters) * rows.weights - in_totals
    moves = basis.group_totals(terms, way.sample_buckets, way.buckets)
    return moves + share * way.totals.by_key[GRADIENT] @ basis.to_raw if share else moves


def sampled_cluster_meat(subsample: Subsample, solution: Solution) -> ClusterMeat | None:
    ways = subsample.clusters
    if not ways or subsample.is_whole:
        return cluster_meat_of_rows(solution, [way.sample_buckets for way in ways])
    scores = tuple(_moved_totals(subsample, solution, way) for way in ways)
    # The moves hold the subsampling variance, which an estimate keeps apart.
    of_sampling = sandwich(solution.hessian, solution.sampling_covariance)
    meat = ClusterMeat.of_ways(
        meats=[totals.T @ totals - of_sampling for totals in scores],
        counts=[way.clusters for way in ways],
        are_rough=[way.is_merged for way in ways],
    )
    return replace(meat, scores=scores)
