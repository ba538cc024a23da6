"""Clustered errors from a scan's totals by cluster."""

from __future__ import annotations

from dataclasses import replace

from subduck.fitting.moments import ClusterMeat, cluster_meat_of_rows
from subduck.methods.base import Solution, Subsample
from subduck.numerics.arrays import Floats, sandwich
from subduck.sampling.subsample import moved_totals


def score_changes(subsample: Subsample, solution: Solution) -> Floats:
    """Return the (K, n) part of each row's gradient that the estimate takes from the sample and not the totals."""
    return solution.objective.residuals(solution.parameters) - solution.correction * subsample.start_residuals()


def sampled_cluster_meat(subsample: Subsample, solution: Solution) -> ClusterMeat | None:
    ways = subsample.clusters
    if not ways or subsample.is_whole:
        return cluster_meat_of_rows(solution, [way.sample_buckets for way in ways])
    scores = tuple(moved_totals(subsample, solution, way.totals, way.sample_buckets) for way in ways)
    # The moves hold the subsampling variance, which an estimate keeps apart.
    of_sampling = sandwich(solution.hessian, solution.sampling_covariance)
    meat = ClusterMeat.of_ways(
        meats=[totals.T @ totals - of_sampling for totals in scores],
        counts=[way.clusters for way in ways],
        are_rough=[way.is_merged for way in ways],
    )
    return replace(meat, scores=scores)
