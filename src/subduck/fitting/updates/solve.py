"""The estimate of all parts, with its gap and the noise of its errors."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from subduck.caching import cached_property
from subduck.fitting.estimation import Estimation
from subduck.fitting.moments import WAY_SIGNS, ClusterMeat, Moments, moments_of_sums
from subduck.fitting.updates.clusters import ClusterSums
from subduck.fitting.updates.parts import Parts
from subduck.methods.base import Solution
from subduck.numerics import row_matrices
from subduck.numerics.arrays import Floats, RowMatrices, inverse, sandwich, variances_of
from subduck.numerics.basis import Basis
from subduck.numerics.newton import Objective, Quadratic, minimise
from subduck.numerics.penalty import WorkingPenalty
from subduck.queries.totals.quantities import GRADIENT, HESSIAN, INFORMATION, MEAT, MEAT_GRADIENT, SQUARES, Quantity
from subduck.queries.weights import meat_factors
from subduck.settings import Settings

# The remainders have heavy tails and move few directions, and every later update inherits their error. So the stated
# gap is this multiple of their estimated size, which the true distance then seldom exceeds.
_GAP_MARGIN = 2.0
# The noise of the errors is measured by shaking each of so many shares of the sample in turn.
_SHAKES = 8


@dataclass(frozen=True)
class Equation:
    """The gradient of all parts. The parts' sums must be in the parameters of the basis, which has their sample."""

    settings: Settings
    parts: Parts
    basis: Basis
    penalty: WorkingPenalty | None

    @cached_property
    def _plain(self) -> Objective:
        rows = self.parts.sample.rows
        return Objective(self.settings.model, self.basis, rows.y, rows.offset[None], rows.weights, penalty=self.penalty)

    @cached_property
    def _at_centres(self) -> tuple[Floats, RowMatrices]:
        sample, model = self.parts.sample, self.settings.model
        return model.gradient(sample.centres, sample.rows.y), model.curvature(sample.centres, sample.rows.y)

    def linear_terms(self, eta: Floats) -> Floats:
        """Return how the linear terms change the rows' residuals, from their centres to these predictors."""
        return row_matrices.times(self._at_centres[1], eta - self.parts.sample.centres)

    def remainders(self, eta: Floats) -> Floats:
        return self.changes(eta) - self.linear_terms(eta)

    def changes(self, eta: Floats) -> Floats:
        return self.settings.model.gradient(eta, self._plain.y) - self._at_centres[0]

    @cached_property
    def variances(self) -> Floats:
        return self.parts.sample.rows.weight_variances

    def solution(self, start: Floats) -> Solution:
        plain, basis, totals = self._plain, self.basis, self.parts.sums.totals
        residuals, curvature = self._at_centres
        missed = totals[HESSIAN] - basis.gram(curvature, plain.weights)
        # The objective is expanded about the start, near which it keeps the digits that a search compares.
        of_sample = basis.total((residuals + self.linear_terms(plain.predictors(start))) * plain.weights)
        linear = totals[GRADIENT] + totals[HESSIAN] @ start - of_sample
        objective = replace(plain, linear=linear, quadratic=Quadratic(missed, start))
        minimum = minimise(objective, start, hessian=plain.with_penalty(totals[HESSIAN]), tolerance=1e-10, steps=60)
        if not minimum.converged:
            return Solution.failed(minimum, plain)
        eta = plain.predictors(minimum.parameters)
        hessian = objective.hessian(eta)
        variance = _GAP_MARGIN**2 * basis.outer_total(self.remainders(eta), self.variances)
        return Solution(minimum.parameters, True, plain, hessian, sandwich(inverse(hessian), variance))

    def _carriers(self, eta: Floats) -> dict[Quantity, Callable[[Floats], Floats]]:
        """Return, for each sum of a covariance, its change from the centres to `eta` under any weights of the rows."""
        model, basis, sample = self.settings.model, self.basis, self.parts.sample
        y, centres = sample.rows.y, sample.centres
        now = model.gradient(eta, y)
        then, _ = self._at_centres
        factors = meat_factors(self.parts.design.formula, sample.rows.frequency)
        bread = row_matrices.difference(self.settings.bread_rows(eta, y), self.settings.bread_rows(centres, y))
        return {
            INFORMATION if INFORMATION in self.parts.sums.totals else HESSIAN: lambda w: basis.gram(bread, w),
            MEAT: lambda w: basis.gram(lambda k, m: now[k] * now[m] - then[k] * then[m], w * factors),
            MEAT_GRADIENT: lambda w: basis.total((now - then) * w * factors),
            SQUARES: lambda w: w @ (model.pearson_squares(eta, y) - model.pearson_squares(centres, y)),
        }

    def _changes_of_sums(self, eta: Floats, weights: Floats) -> dict[Quantity, Floats]:
        totals = self.parts.sums.totals
        return {quantity: carry(weights) for quantity, carry in self._carriers(eta).items() if quantity in totals}

    def _terms_of(self, way: ClusterSums, eta: Floats) -> Floats:
        return self.changes(eta) if way.hessians is None else self.remainders(eta)

    def _moves_of_clusters(self, eta: Floats, weights: Floats) -> list[Floats]:
        """Return, for each way, what the sample adds to each bucket's gradient under these weights."""
        ways = zip(self.parts.sums.clusters, self.parts.sample.cluster_ids, strict=True)
        return [
            self.basis.group_totals(self._terms_of(way, eta) * weights, way.places(ids), len(way.gradients))
            for way, ids in ways
        ]

    def moments(self, solution: Solution) -> Moments:
        sums = self.parts.sums
        parameters = solution.parameters
        weights = self._plain.weights
        eta = self._plain.predictors(parameters)
        changes = self._changes_of_sums(eta, weights)
        carried = {quantity: total + changes.get(quantity, 0.0) for quantity, total in sums.totals.items()}
        moments = moments_of_sums(carried, self.penalty, parameters)
        moments = replace(moments, squares=max(moments.squares, 0.0))
        if not sums.clusters:
            return moments
        scores = []
        meats = []
        for way, moves in zip(sums.clusters, self._moves_of_clusters(eta, weights), strict=True):
            totals = way.gradients + moves + (0.0 if way.hessians is None else way.hessians @ parameters)
            scores.append(totals)
            meats.append(totals.T @ totals - self.basis.outer_total(self._terms_of(way, eta), self.variances))
        ways = sums.clusters
        clusters = ClusterMeat.of_ways(meats, [way.count for way in ways], [way.buckets is not None for way in ways])
        # The unclustered errors only set a floor under the gap's yardstick, so the sample's meat will do.
        factors = meat_factors(self.parts.design.formula, self.parts.sample.rows.frequency)
        meat = self.basis.outer_total(self._plain.residuals(parameters), weights * factors)
        return replace(moments, meat=meat, clusters=replace(clusters, scores=tuple(scores)))

    def _share(self, number: int) -> Equation:
        """Return the equation with only one of the `_SHAKES` shares of the sample."""
        which = slice(number, None, _SHAKES)
        parts = replace(self.parts, sample=self.parts.sample.take(which))
        return replace(self, parts=parts, basis=self.basis.take(which))

    def noise(self, solution: Solution, estimation: Estimation, rng: np.random.Generator) -> Floats:
        """Return each standard error's sampling noise, as a share of it."""
        moments, covariance, estimate = estimation.moments, estimation.covariance, estimation.estimate
        solver = covariance.inverse_bread
        to_reported = estimate.to_reported(estimation.to_raw)
        squares = np.zeros(len(to_reported))
        has_noise = self.variances.any() and not estimation.is_perfect
        for number in range(_SHAKES if has_noise else 0):
            share = self._share(number)
            shaken = rng.choice([-1.0, 1.0], len(share.variances)) * np.sqrt(share.variances)
            eta = share._plain.predictors(solution.parameters)
            changes = share._changes_of_sums(eta, shaken)
            through_bread = solver @ changes[INFORMATION if INFORMATION in changes else HESSIAN] @ covariance.full
            if moments.meat is None:
                change = covariance.full * changes.get(SQUARES, 0.0) / (moments.squares or 1.0) - through_bread
            else:
                of_meat = changes.get(MEAT, 0 * solver)
                if moments.clusters is not None:
                    ways = zip(WAY_SIGNS, moments.clusters.scores, share._moves_of_clusters(eta, shaken), strict=False)
                    of_meat = np.sum([2 * sign * scores.T @ moves for sign, scores, moves in ways], axis=0)
                change = covariance.scale * solver @ of_meat @ solver - 2 * through_bread
            squares += (variances_of(to_reported, change) / (2 * estimate.yardsticks)) ** 2
        merging = sum(1 / (2 * way.buckets) for way in self.parts.sums.clusters if way.buckets)
        return np.where(estimate.unknown, 0.0, np.sqrt(squares + merging))
