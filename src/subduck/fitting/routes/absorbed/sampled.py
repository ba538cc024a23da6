"""What the sample says without a further pass: a Newton step, how far off that leaves the fit, and the dispersion."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from subduck.fitting.routes.absorbed.table import LevelMeans
from subduck.formula.design import Design
from subduck.formula.rows import Rows
from subduck.models import Model
from subduck.numerics.arrays import Floats, inverse, sandwich
from subduck.numerics.conditioning import independent_columns
from subduck.queries.totals.record import Centre
from subduck.queries.weights import meat_factors

# If one row holds more of the sample's Hessian than this, another sample's Hessian would be quite different.
_MOST_LEVERAGE = 0.05
# A column that keeps less of itself may be aliased, which only all rows can tell.
_LEAST_SHARE = 1e-7
# Residuals within this share of the outcome are rounding. This route sees only their total square, and not the largest.
_ROUNDING = 1e-13
# Newton's method takes this many steps on the sample alone. More would only fit its sampling error.
_HEAD_STEPS = 4


@dataclass(frozen=True)
class SampledStep:
    step: Floats
    gap: float  # the largest that it is likely to leave in a coefficient
    movement: float  # the mean square change in the predictors
    dispersion: float


@dataclass(frozen=True)
class Sample:
    design: Design
    model: Model
    rows: Rows
    is_sandwich: bool  # whether the covariance will be a sandwich

    def predictors(self, centre: Centre) -> Floats:
        eta = self.design.predictors(self.rows, centre.coefficients)[0]
        return np.asarray(eta + centre.effects[self.rows.codes[-1]])

    def _derivatives(self, eta: Floats) -> tuple[Floats, Floats]:
        residuals = self.model.gradient(eta[None], self.rows.y)[0]
        return residuals, np.asarray(self.model.curvature(eta[None], self.rows.y)(0, 0))

    def _losses(self, eta: Floats) -> Floats:
        return self.model.loss(eta[None], self.rows.y)

    def dispersion(self, centre: Centre) -> float:
        """Return roughly what the inverse Hessian must be multiplied by to give the covariance."""
        if not (self.is_sandwich or self.model.has_dispersion):
            return 1.0
        residuals, curvatures = self._derivatives(self.predictors(centre))
        factors = meat_factors(self.design.formula, self.rows.frequency)
        squares = self.rows.weights @ (factors * residuals**2)
        curvature = self.rows.weights @ curvatures
        return float(squares / curvature) if squares > 0 and curvature > 0 else 1.0

    def is_rounding(self, centre: Centre, squares: float) -> bool:
        """Return whether this total of all rows' squared residuals is only rounding."""
        if self.model.is_categorical:
            return False
        eta = self.predictors(centre)[None]
        y = self.rows.y
        rounding = self.model.gradient(eta, y * (1 + _ROUNDING)) - self.model.gradient(eta, y)
        return bool(squares <= self.rows.weights @ (rounding[0] ** 2 * self.model.pearson_weights(eta)))

    def varies_within_levels(self, column: int) -> bool:
        """Return whether a column of the design differs between two rows of a level, by more than rounding."""
        order = np.argsort(self.rows.codes[-1], kind="stable")
        values = self.design.matrix(self.rows).times(np.eye(1, len(self.design.names), column))[0, order]
        is_same_level = np.diff(self.rows.codes[-1, order]) == 0
        return bool((np.abs(np.diff(values)) > 1e-9 * np.abs(values[1:]))[is_same_level].any())

    def _solver(self, columns: Floats, curvatures: Floats, floors: Floats) -> Floats | None:
        """Return the inverse Hessian of these columns, unless the sample cannot stand in for all rows."""
        rows = self.rows
        hessian = (columns.T * (rows.weights * curvatures)) @ columns
        if not independent_columns(hessian, np.maximum(_LEAST_SHARE * np.diag(hessian), floors)).all():
            return None
        solver = inverse(hessian)
        leverages = (rows.weights - rows.frequency) * curvatures * np.einsum("ij,ij->i", columns @ solver, columns)
        return solver if leverages.max() <= _MOST_LEVERAGE else None

    def head_start(self, start: Centre) -> Centre | None:
        """Return the sample's own slopes, with all effects shifted alike. A scan there usually saves a later one."""
        rows = self.rows
        eta = self.predictors(start)
        if not len(rows.y):
            return None
        columns = np.column_stack([np.ones(len(eta)), self.design.matrix(rows).to_array()])
        found = np.zeros(columns.shape[1])
        for _ in range(_HEAD_STEPS):
            residuals, curvatures = self._derivatives(eta)
            if (solver := self._solver(columns, curvatures, np.zeros(len(found)))) is None:
                return None
            step = -solver @ (columns.T @ (rows.weights * residuals))
            moved = eta + columns @ step
            if not rows.weights @ (self._losses(moved) - self._losses(eta)) < 0:
                break
            eta = moved
            found = found + step
        return Centre(start.coefficients + found[1:], start.effects + found[0]) if found.any() else None

    def explains(self, levels: LevelMeans) -> bool:
        """Return whether the table's loss is about what the sample expects. A far row outside it would add more."""
        rows = self.rows
        losses = self._losses(self.predictors(levels.centre))
        error = np.sqrt(rows.weight_variances @ losses**2)
        return bool(levels.loss <= rows.weights @ losses + 5 * error + levels.loss_rounding)

    def step(self, levels: LevelMeans, floors: Floats) -> SampledStep | None:
        """Return Newton's step from the means of every column, or None if the sample's Hessian will not do."""
        assert levels.gradient is not None
        rows, weights = self.rows, self.rows.weights
        codes = rows.codes[-1]
        within = self.design.matrix(rows).to_array() - levels.means[:, codes].T
        eta = self.predictors(levels.centre)
        residuals, curvatures = self._derivatives(eta)
        if (solver := self._solver(within, curvatures, floors)) is None:
            return None
        step = -solver @ levels.gradient
        shifts = self.model.level_shifts(levels.steps_back)[codes]
        moves = within @ step
        # A level's own shift adds nothing to the gradient of centred columns, to first order.
        changes = self._derivatives(eta + shifts + moves)[0] - residuals - curvatures * shifts
        remainder = within.T @ (weights * (changes - curvatures * moves))
        variance = (within.T * (weights * (weights - rows.frequency) * changes**2)) @ within
        meat = np.outer(remainder, remainder) + variance
        dispersion = self.dispersion(levels.centre)
        gap = np.sqrt(np.diag(sandwich(solver, meat)).clip(0) / (dispersion * np.diag(solver))).max()
        movement = float(np.average(moves**2, weights=weights * curvatures))
        return SampledStep(step=step, gap=float(gap), movement=movement, dispersion=dispersion)
