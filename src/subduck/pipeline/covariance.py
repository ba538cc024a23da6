"""The covariance that the fit to all rows has itself, and the estimate that holds it."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from subduck.errors import DataError
from subduck.methods.base import CellSpread, Solution, Subsample
from subduck.numerics.arrays import Floats, covariance_root, inverse, positive_part, sandwich
from subduck.numerics.basis import spread
from subduck.pipeline.bread import Bread
from subduck.pipeline.clusters import WAY_SIGNS, ClusterMeat, sampled_cluster_meat
from subduck.pipeline.counts import Counts
from subduck.pipeline.settings import Settings
from subduck.results.estimate import Estimate, TwoWays

# Residuals within this share of the outcome are rounding: a few hundred times the precision of a float.
_ROUNDING = 5e-14
# A difference of variances within this share of them is zero, as when one way's clusters lie within the other's.
_VARIANCE_ROUNDING = 1e-9
# A level that lies in one cluster has next to no clustered error, and a gap against that could never close. So gaps
# are measured against at least this share of the unclustered error, or under `exact` this one.
LEAST_ERROR_SHARE, _LEAST_EXACT_SHARE = 0.1, 1e-3


@dataclass(frozen=True)
class Moments:
    """What a covariance is made of, in working parameters: from a sample, or summed over all rows."""

    bread: Floats  # the Hessian, or for a model-based covariance the information
    meat: Floats | None  # of a sandwich of independent rows
    clusters: ClusterMeat | None
    squares: float  # the weighted total of the squared Pearson residuals, if the model has a dispersion
    counts: Counts


@dataclass(frozen=True)
class Covariance:
    full: Floats
    unclustered: Floats
    inverse_bread: Floats
    scale: float  # the dispersion, or a sandwich's correction for degrees of freedom
    dispersion: float
    ways: tuple[Floats, ...] = ()  # under two-way clusters: by each way alone, and by their intersection

    def raw_root(self, to_raw: Floats) -> tuple[Floats, TwoWays | None]:
        """Return a root of the raw parameters' covariance, and under two ways what each gives alone.

        Cutting a negative two-way variance off at zero would make noise significant, so it is raised to the largest
        one-way one.
        """
        root = to_raw @ covariance_root(self.full)
        if not self.ways:
            return root, None
        one_way = np.array([((to_raw @ way) * to_raw).sum(axis=1) for way in self.ways])
        largest = one_way.max(axis=0)
        unclustered = ((to_raw @ self.unclustered) * to_raw).sum(axis=1)
        is_negative = np.array(WAY_SIGNS) @ one_way < -_VARIANCE_ROUNDING * np.maximum(largest, unclustered)
        shortfall = np.maximum(largest - (root**2).sum(axis=1), 0)
        two_ways = TwoWays(
            roots=tuple(to_raw @ covariance_root(way) for way in self.ways[:2]), was_negative=is_negative
        )
        return np.hstack([root, np.diag(np.sqrt(shortfall))[:, is_negative]]), two_ways


def meat_factors(subsample: Subsample) -> Floats:
    """Copies of a row add their squared scores. Any other weight is a part of the row's one score, and is squared."""
    frequency = subsample.rows.frequency
    return np.ones(len(frequency)) if subsample.design.formula.weight_type == "frequency" else frequency


def within_cells(subsample: Subsample, cells: CellSpread, eta: Floats) -> tuple[float, Floats]:
    """Return what the outcome's spread within cells adds to the squared residuals, and to the meat."""
    gradient, y, basis = subsample.model.gradient, subsample.rows.y, subsample.basis
    if not cells.squares.any():
        return 0.0, np.zeros((basis.size, basis.size))
    step = np.abs(y) + (y == 0)
    slopes = (gradient(eta, y + step) - gradient(eta, y)) / step
    squares = float(slopes[0] ** 2 * subsample.model.pearson_weights(eta) @ cells.squares)
    return squares, basis.outer_total(slopes, cells.meat_squares)


def with_penalty_shares(subsample: Subsample, parameters: Floats, scores: Floats, weight: float) -> Floats:
    """What a meat gains if each row's score has its share of the penalty's gradient, and so the mean zero.

    `scores` and `weight` are totals under the meat's weights.
    """
    assert subsample.penalty is not None
    share = subsample.penalty @ parameters / subsample.totals.table_frequency
    half = np.outer(scores + weight * share / 2, share)
    return half + half.T


def sampled_moments(subsample: Subsample, solution: Solution, bread: Bread, settings: Settings) -> Moments:
    basis, objective, totals = subsample.basis, solution.objective, subsample.totals
    eta, residuals = objective.predictors(solution.parameters), objective.residuals(solution.parameters)
    squares = solution.squares
    if squares is None or squares < 0:
        own = residuals[0] ** 2 * subsample.model.pearson_weights(eta)
        squares = float(np.average(own, weights=objective.weights)) * totals.table_frequency
    meat_weights = bread.weights * meat_factors(subsample)
    meat_within: Floats | float = 0.0
    if subsample.spread is not None:
        squares_within, meat_within = within_cells(subsample, subsample.spread, eta)
        squares += squares_within
        residuals = subsample.model.gradient(eta, subsample.spread.meat_means)
        meat_weights = subsample.spread.meat_weights
    counts = Counts.of(subsample.design.formula, settings.model, totals.usable_rows, totals.table_frequency)
    if not settings.is_sandwich:
        return Moments(bread.matrix, None, None, squares, counts)
    meat = basis.outer_total(residuals, meat_weights) + meat_within
    if subsample.penalty is not None:
        scores = basis.total(residuals * meat_weights)
        meat += with_penalty_shares(subsample, solution.parameters, scores, meat_weights.sum())
    clusters = sampled_cluster_meat(subsample, solution) if totals.ways else None
    return Moments(bread.matrix, meat, clusters, squares, counts)


def least_error_share(settings: Settings) -> float:
    return _LEAST_EXACT_SHARE if settings.exact else LEAST_ERROR_SHARE


def covariance_of(
    moments: Moments, has_dispersion: bool, cov_type: str, absorbed: int = 0, nested: int = 0
) -> Covariance:
    """`absorbed` effects count as parameters, as in fixest. Under clusters those `nested` in them do not."""
    rows = moments.counts.for_correction(cov_type)
    parameters = len(moments.bread) + absorbed
    solver = inverse(moments.bread)
    if rows <= parameters and (has_dispersion or absorbed or cov_type in ("HC1", "cluster")):
        errors = "a dispersion" if has_dispersion else "their errors"
        raise DataError(f"{rows:g} rows are too few to estimate {parameters} parameters and {errors}.")
    dispersion = moments.squares / (rows - parameters) if has_dispersion else 1.0  # Pearson's
    if moments.meat is None:
        scale = (rows - 1) / (rows - parameters) if absorbed and not has_dispersion else dispersion
        return Covariance(scale * solver, scale * solver, solver, scale, dispersion)
    # Each level's effect takes a share of its rows' residuals, however many rows the table has.
    is_corrected = cov_type == "HC1" or (absorbed and cov_type == "robust")
    scale = rows / (rows - parameters) if is_corrected else 1.0
    unclustered = scale * sandwich(solver, moments.meat)
    clusters = moments.clusters
    if clusters is None:
        return Covariance(unclustered, unclustered, solver, scale, dispersion)
    fewest = min(clusters.counts)
    scale = fewest / (fewest - 1) * (rows - 1) / (rows - parameters + nested)
    return Covariance(
        full=scale * sandwich(solver, positive_part(clusters.total, moments.bread)),
        unclustered=unclustered,
        inverse_bread=solver,
        scale=scale,
        dispersion=dispersion,
        ways=tuple(scale * sandwich(solver, meat) for meat in clusters.ways) if len(clusters.ways) > 1 else (),
    )


def estimate_from(
    subsample: Subsample, solution: Solution, moments: Moments, covariance: Covariance, settings: Settings
) -> Estimate:
    model, basis, objective = subsample.model, subsample.basis, solution.objective
    eta = objective.predictors(solution.parameters)
    is_perfect = False
    has_spread = subsample.spread is not None and subsample.spread.squares.any()
    if not has_spread and (model.has_dispersion or (settings.is_sandwich and not model.is_categorical)):
        residuals = model.gradient(eta, objective.y)
        rounding = model.gradient(eta, objective.y * (1 + _ROUNDING)) - residuals
        is_perfect = bool(np.abs(residuals).max() <= np.abs(rounding).max())
    df_resid = moments.counts.observations - basis.size if model.has_exact_t and not settings.is_sandwich else None
    least_errors = None
    if moments.clusters is not None:
        df_resid = min(moments.clusters.counts) - 1
        least_errors = least_error_share(settings) * basis.raw_errors(covariance.unclustered)
    full_root, two_ways = covariance.raw_root(basis.to_raw)
    return Estimate(
        design=subsample.design,
        model=model,
        coefficients=spread(subsample.design.index, basis.to_raw @ solution.parameters),
        aliased=basis.aliased & ~basis.to_raw.any(axis=1),
        full_root=full_root,
        sampling_root=basis.to_raw @ covariance_root(solution.sampling_covariance),
        dispersion=covariance.dispersion,
        eta_spread=float(np.median(np.abs(eta[0] - np.average(eta[0], weights=objective.weights)))),
        df_resid=df_resid,
        is_perfect=is_perfect,
        nclusters=() if moments.clusters is None else moments.clusters.counts,
        rough_nclusters=() if moments.clusters is None else moments.clusters.are_rough,
        least_errors=least_errors,
        two_ways=two_ways,
        observations=moments.counts.observations,
        ridge=settings.ridge,
    )
