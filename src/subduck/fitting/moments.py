"""What a covariance is made of, and how rows in memory give it."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from subduck.formula.design import Design
from subduck.methods.base import Solution
from subduck.numerics.arrays import Floats, Ints
from subduck.numerics.penalty import WorkingPenalty
from subduck.queries.totals import quantities
from subduck.queries.totals.quantities import Quantity
from subduck.settings import Settings

# Two ways count the pairs of rows that share both clusters twice, so their intersection is taken away.
WAY_SIGNS = (1, 1, -1)
# At most this many totals, which is clusters times parameters, are held at once.
_VALUES_AT_ONCE = 4_000_000


@dataclass(frozen=True)
class ClusterMeat:
    ways: tuple[Floats, ...]  # the meat of each, before any correction for few clusters
    counts: tuple[int, ...]  # of the clusters that the user named
    are_rough: tuple[bool, ...]  # which of those counts are estimates
    scores: tuple[Floats, ...] = ()  # each way's (buckets, d) totals, if they rest on a sample

    @classmethod
    def of_ways(cls, meats: Iterable[Floats], counts: Sequence[int], are_rough: Sequence[bool] = ()) -> ClusterMeat:
        return cls(ways=tuple(meats), counts=tuple(counts[:2]), are_rough=tuple(are_rough[:2]))

    @property
    def total(self) -> Floats:
        total: Floats = np.sum([sign * meat for sign, meat in zip(WAY_SIGNS, self.ways, strict=False)], axis=0)
        return total


@dataclass(frozen=True)
class Moments:
    """The sums behind a covariance, in working parameters. They stand for all rows, wherever they were taken."""

    bread: Floats  # the Hessian, or for a model-based covariance the information
    squares: float  # the weighted total of the squared Pearson residuals
    meat: Floats | None = None  # of a sandwich of independent rows
    clusters: ClusterMeat | None = None


def bread_of_rows(solution: Solution, settings: Settings, design: Design) -> Floats:
    if not settings.needs_information(design):
        return solution.hessian
    objective = solution.objective
    information = settings.bread_rows(objective.predictors(solution.parameters), objective.y)
    return objective.basis.gram(information, objective.weights)


def squares_of_rows(solution: Solution, settings: Settings, table_weight: float) -> float:
    objective = solution.objective
    squares = settings.model.pearson_squares(objective.predictors(solution.parameters), objective.y)
    return float(np.average(squares, weights=objective.weights)) * table_weight


def _penalty_meat(penalty_share: Floats, scores: Floats, weight: float) -> Floats:
    """Return what a meat gains if each row's score takes its share of the penalty's gradient.

    The scores then have a mean of zero. `scores` and `weight` are totals under the meat's weights.
    """
    half = np.outer(scores + weight * penalty_share / 2, penalty_share)
    return half + half.T


def wanted_quantities(settings: Settings, design: Design, *, with_meat: bool) -> list[Quantity]:
    """Return what must be summed over all rows for a Newton step and for `moments_of_sums`."""
    is_wanted = {
        quantities.WEIGHT: True,
        quantities.GRADIENT: True,
        quantities.SQUARES: settings.model.has_dispersion,
        quantities.HESSIAN: True,
        quantities.INFORMATION: settings.needs_information(design),
        quantities.MEAT: with_meat,
        quantities.MEAT_GRADIENT: with_meat and bool(settings.penalty),
        quantities.MEAT_WEIGHT: with_meat and bool(settings.penalty),
    }
    return [quantity for quantity in is_wanted if is_wanted[quantity]]


def moments_of_sums(sums: Mapping[Quantity, Floats], penalty: WorkingPenalty | None, parameters: Floats) -> Moments:
    """Return the moments, without any clusters, that these totals give at these parameters."""
    bread = sums.get(quantities.INFORMATION, sums[quantities.HESSIAN])
    meat = sums.get(quantities.MEAT)
    if penalty is not None:
        bread = bread + penalty.matrix
    if penalty is not None and meat is not None:
        share = penalty.gradient(parameters) / sums[quantities.WEIGHT]
        meat = meat + _penalty_meat(share, sums[quantities.MEAT_GRADIENT], float(sums[quantities.MEAT_WEIGHT]))
    return Moments(bread=bread, squares=float(sums.get(quantities.SQUARES, 0.0)), meat=meat)


def meat_of_rows(solution: Solution, residuals: Floats, weights: Floats, table_weight: float) -> Floats:
    """Return the meat of independent rows that have these (K, n) residuals, and these weights in it."""
    basis, penalty_gradient = solution.objective.basis, solution.penalty_gradient
    meat = basis.outer_total(residuals, weights)
    if penalty_gradient is None:
        return meat
    return meat + _penalty_meat(penalty_gradient / table_weight, basis.total(residuals * weights), weights.sum())


def with_penalty_share(meats: Floats, penalty_share: Floats) -> Floats:
    """Return the meats of clusters that each take their weight's share of a penalty's gradient.

    The last row and column of each of `meats` are those of the clusters' weights.
    """
    mixing = np.column_stack([np.eye(len(penalty_share)), penalty_share])
    return np.asarray(mixing @ meats @ mixing.T)


def _meat_of_way(solution: Solution, clusters: Ints, count: int) -> Floats:
    """Return the meat of one way of clustering. Each cluster takes its weight's share of any penalty's gradient."""
    objective, penalty_gradient = solution.objective, solution.penalty_gradient
    basis = objective.basis
    terms = objective.residuals(solution.parameters) * objective.weights
    shares = np.bincount(clusters, objective.weights, count) / objective.weights.sum()
    meat: Floats = np.zeros((basis.size, basis.size))
    step = max(_VALUES_AT_ONCE // basis.size, 1)
    for start in range(0, count, step):
        rows = np.flatnonzero((clusters >= start) & (clusters < start + step))
        totals = basis.take(rows).group_totals(terms[:, rows], clusters[rows] - start, min(step, count - start))
        if penalty_gradient is not None:
            totals += np.outer(shares[start : start + step], penalty_gradient)
        meat += totals.T @ totals
    return meat


def cluster_meat_of_rows(solution: Solution, clusters: Sequence[Ints]) -> ClusterMeat | None:
    """Return the meat of a solution that has all rows. For each way, `clusters` numbers their clusters from 0."""
    if not clusters:
        return None
    counts = [int(numbers.max()) + 1 for numbers in clusters]
    meats = [_meat_of_way(solution, numbers, count) for numbers, count in zip(clusters, counts, strict=True)]
    return ClusterMeat.of_ways(meats, counts)
