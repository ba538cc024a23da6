"""From rows in memory to a plane with its errors: those of a whole table, of a pilot, or of a scan's band."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from subduck.caching import cached_property
from subduck.errors import ConvergenceError
from subduck.fitting.counts import Counts
from subduck.fitting.estimation import Estimation
from subduck.fitting.in_memory import refuse_empty_basis
from subduck.fitting.moments import Moments, cluster_meat_of_rows
from subduck.fitting.routes.quantile.density import Density, Windows
from subduck.formula.design import Design
from subduck.formula.rows import Rows
from subduck.methods.base import Solution, Subsample, constant_start
from subduck.models.quantile import QuantileWithTies
from subduck.numerics.arrays import Floats, Ints, Mask, inverse, sandwich
from subduck.numerics.basis import Basis
from subduck.numerics.newton import Objective
from subduck.numerics.quantile import TOLERANCE, quantile_move, small_size
from subduck.queries.problems import Tally
from subduck.queries.totals.quantities import GRADIENT
from subduck.queries.weights import meat_factors
from subduck.settings import Settings

# A residual is only rounding within this share of the predictor's terms, which is eight times a float's precision.
_ROUNDING = 2e-15
# It is a tie within the first of these shares of a small residual. Within the second, the solver meant it to be one.
_TIE_SHARE = 1e-9
_NEARLY_TIED = 1e-6
_MOST_SOLVES = 4
# A plane that rests on sampled ties is solved so many times more, with this multiple of their sampling variance.
_TRIALS = 8
_TRIAL_VARIANCE = 9.0
# A normal variable's mean distance from its mean, in standard deviations.
_MEAN_DISTANCE = 0.8


@dataclass(frozen=True)
class Plane:
    """An estimate, with the rows that it was solved on."""

    design: Design
    rows: Rows
    model: QuantileWithTies
    solution: Solution
    windows: Windows
    density: Density
    estimation: Estimation
    linear: Floats  # what the totals of the other rows add to the gradient of these
    is_least: bool = False  # it is known to have the least loss of all rows
    rests_on_ties: bool = False  # another sample of the tied rows could move it

    @property
    def basis(self) -> Basis:
        return self.solution.objective.basis

    def with_spread(self, spread: float) -> Plane:
        windows = replace(self.windows, known_spread=spread)
        density = windows.density()
        estimation = replace(self.estimation, moments=replace(self.estimation.moments, bread=density.bread))
        return replace(self, windows=windows, density=density, estimation=estimation)


@dataclass(frozen=True)
class _Fitted:
    settings: Settings
    design: Design
    rows: Rows
    basis: Basis
    tally: Tally

    @property
    def quantile(self) -> float:
        assert self.settings.model.fitted_quantile is not None
        return self.settings.model.fitted_quantile

    def residuals(self, parameters: Floats) -> Floats:
        return np.asarray(self.rows.y - self.rows.offset - self.basis.predictors(parameters)[0])

    @cached_property
    def _column_sizes(self) -> Floats:
        matrix = self.design.matrix(self.rows)
        return np.asarray(np.sqrt(np.diag(matrix.gram(np.ones(matrix.height))) / matrix.height))

    @cached_property
    def _small_outcome(self) -> float:
        """Return a size by which rounding is judged where the plane is 0."""
        return small_size(self.rows.y, 0.0)

    def _rounding(self, parameters: Floats) -> float:
        terms = np.abs(self.basis.to_raw @ parameters) @ self._column_sizes + np.abs(self.rows.offset).mean()
        return _ROUNDING * (float(terms) + self._small_outcome)

    def scale(self, parameters: Floats) -> float:
        return small_size(self.residuals(parameters), self._rounding(parameters))

    def _polished(self, parameters: Floats, scale: float) -> Floats:
        """Return the plane through the rows that this one all but passes through, so that ties are exact."""
        near = np.flatnonzero(np.abs(self.residuals(parameters)) <= _NEARLY_TIED * scale + self._rounding(parameters))
        part = self.basis.take(near)
        solver = inverse(part.gram(lambda k, m: np.ones(len(near)), np.ones(len(near))))
        for _ in range(2 if len(near) else 0):
            parameters = parameters + solver @ part.total(self.residuals(parameters)[None, near])
        return parameters

    def minimum(self, start: Floats, linear: Floats) -> Floats | None:
        """Return the minimum of the rows' weighted loss plus a linear term, or None if there is none.

        Its precision is a share of the first residuals, so it is solved again if those were far larger than the last.
        """
        parameters = start
        for attempt in range(_MOST_SOLVES):
            scale = self.scale(parameters)
            if not scale:
                break
            residuals = self.residuals(parameters)
            move = quantile_move(self.basis, residuals, self.rows.weights, self.quantile, linear, scale)
            if move is None:
                return parameters if attempt else None
            parameters = self._polished(parameters + move, scale)
            if self.scale(parameters) > 0.01 * scale:
                break
        return parameters

    def plain_minimum(self, start: Floats) -> Floats:
        found = self.minimum(start, np.zeros(len(start)))
        if found is None:
            raise ConvergenceError("The least loss was not found. Look for extreme values, and bound them.")
        return found

    def model_at(self, parameters: Floats) -> QuantileWithTies:
        width = _TIE_SHARE * self.scale(parameters) + self._rounding(parameters)
        return QuantileWithTies(self.quantile, max(width, 1e-150))

    def plane(
        self,
        parameters: Floats,
        linear: Floats,
        gradient_covariance: Floats,
        *,
        as_sample: bool = False,
        clusters: Sequence[Ints] = (),
    ) -> Plane:
        """Return the plane at these parameters, whose gradient has this sampling covariance.

        The windows are those of the whole table, unless the rows are fitted `as_sample`, without any totals.
        """
        rows, basis, settings = self.rows, self.basis, self.settings
        model = self.model_at(parameters)
        residuals = self.residuals(parameters)
        is_tied = np.abs(residuals) <= model.tie_width
        factors = meat_factors(self.design.formula, rows.frequency)
        observations = Counts.of(self.design.formula, model, self.tally).observations
        if as_sample:
            windows = Windows(basis, self.quantile, residuals, is_tied, rows.weights, rows.weights, len(rows))
        else:
            windows = Windows(basis, self.quantile, residuals, is_tied, rows.weights, factors, observations)
        density = windows.density()
        objective = Objective(model, basis, rows.y, rows.offset[None], rows.weights)
        solver = inverse(density.bread)
        # The plane moves in steps, so the rows that its error makes it pass add a variance of their own.
        errors = np.sqrt(basis.quadratic_forms(sandwich(solver, gradient_covariance)).clip(0))
        passed = np.minimum(_MEAN_DISTANCE * errors / density.sparsities, self.quantile * (1 - self.quantile))
        with_passed = gradient_covariance + basis.gram(lambda k, m: passed, rows.weights * rows.frequency)
        solution = Solution(parameters, True, objective, density.bread, sandwich(solver, with_passed))
        meat = basis.outer_total(objective.residuals(parameters), rows.weights * factors)
        moments = Moments(density.bread, squares=0.0, meat=meat, clusters=cluster_meat_of_rows(solution, clusters))
        # Until the clusters' totals are known, the errors are those of independent rows.
        if settings.cov_type == "cluster" and not clusters:
            settings = replace(settings, cov_type="robust")
        estimation = Estimation.of_solution(settings, self.design, self.tally, solution, moments)
        estimation = replace(estimation, is_perfect=bool(is_tied.all()))
        return Plane(self.design, rows, model, solution, windows, density, estimation, linear)

    def as_plain_sample(self, start: Floats, clusters: Sequence[Ints] = ()) -> Plane:
        """Return the plane of the rows' weighted loss alone, without the totals of any other rows."""
        slope_variances = np.full(len(self.rows), self.quantile * (1 - self.quantile))
        gradient_covariance = self.basis.gram(lambda k, m: self.rows.weight_variances, slope_variances)
        return self.plane(
            self.plain_minimum(start),
            np.zeros(len(start)),
            gradient_covariance,
            as_sample=bool(self.rows.weight_variances.any()),
            clusters=clusters,
        )


def plane_of_rows(
    settings: Settings, design: Design, rows: Rows, basis: Basis, tally: Tally, clusters: Sequence[Ints] = ()
) -> Plane:
    """Return the weighted fit of a pilot or of all rows. For each way, `clusters` numbers the latter's from 0."""
    refuse_empty_basis(basis)
    start = constant_start(settings.model, rows, basis)[1]
    return _Fitted(settings, design, rows, basis, tally).as_plain_sample(start, clusters)


def _move_by_other_ties(
    fitted: _Fitted, parameters: Floats, linear: Floats, slopes: Floats, is_held: Mask, rng: np.random.Generator
) -> Floats | None:
    """Return a move that another sample of the tied rows `is_held` could cause, or None if the trials find none.

    Many ties hold a plane in a corner, which a small error of the gradient does not move at all, and a larger one far.
    """
    rows, basis = fitted.rows, fitted.basis
    residuals = fitted.residuals(parameters)
    scale = fitted.scale(parameters) or 1.0
    least_move = 10 * (_NEARLY_TIED * scale + fitted.model_at(parameters).tie_width)
    chances = 1 / (1 + _TRIAL_VARIANCE * (1 - rows.probability) * is_held)
    for _ in range(_TRIALS if is_held.any() else 0):
        weights = rows.weights * (rng.random(len(rows)) < chances) / chances
        kept = np.flatnonzero(weights)
        own_linear = linear - basis.total((slopes * (weights - rows.weights))[None])
        move = quantile_move(basis.take(kept), residuals[kept], weights[kept], fitted.quantile, own_linear, scale)
        if move is not None and np.abs(basis.predictors(move)[0][is_held]).max() > least_move:
            return move
    return None


def plane_of_band(settings: Settings, subsample: Subsample, rng: np.random.Generator) -> Plane:
    """Return the solution of the corrected equation, or the plain weighted one if the correction does harm."""
    rows, basis = subsample.rows, subsample.basis
    refuse_empty_basis(basis)
    fitted = _Fitted(settings, subsample.design, rows, basis, subsample.tally)
    quantile = fitted.quantile
    variances = rows.weight_variances
    centre = subsample.centre
    slopes = subsample.start_residuals()[0]
    summed = basis.to_raw.T @ subsample.totals.overall(GRADIENT)
    linear = summed - basis.total((slopes * (rows.weights - rows.frequency))[None])
    parameters = fitted.minimum(centre, linear)
    if parameters is None:
        return fitted.as_plain_sample(centre)

    before = fitted.residuals(centre)
    moves = basis.predictors(parameters - centre)[0]
    tie_width = fitted.model_at(parameters).tie_width
    is_held = np.maximum(np.abs(before), np.abs(moves)) <= tie_width
    # A row that was this near on the other side was as likely to cross. Counting both by half steadies the variance.
    crossings = ((np.abs(before) <= np.abs(moves) + tie_width) & ~is_held) / 2
    if crossings @ variances > quantile * (1 - quantile) * variances.sum():
        return fitted.as_plain_sample(centre)
    jump = _move_by_other_ties(fitted, parameters, linear, slopes, is_held & (variances > 0), rng)

    # The totals give the loss exactly at the centre, and so far around it as no row of theirs changes side. The loss is
    # convex, so a centre that nothing near it improves on is the minimum.
    gains = np.minimum(before, 0) - np.minimum(before - moves, 0)
    gain = float(rows.weights @ (quantile * moves - gains) - linear @ (parameters - centre))
    negligible = (TOLERANCE * fitted.scale(centre) + tie_width) * basis.size * float(np.median(rows.weights))
    if jump is None and gain <= negligible:
        return replace(fitted.plane(centre, linear, np.zeros((basis.size, basis.size))), is_least=True)
    # One row that the sample missed may always have crossed.
    unseen = (1 - rows.probability) * rows.weights * rows.frequency / subsample.tally.fitted_rows
    gradient_covariance = basis.gram(lambda k, m: crossings * variances + unseen, np.ones(len(rows)))
    plane = fitted.plane(parameters, linear, gradient_covariance)
    if jump is None:
        return plane
    root = np.column_stack([plane.estimation.sampling_root, basis.to_raw @ jump / 2])
    return replace(plane, estimation=replace(plane.estimation, sampling_root=root), rests_on_ties=True)
