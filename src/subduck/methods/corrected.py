"""The default method: the exact gradient of all rows at the pilot estimate, and a sample for the rest."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np

from subduck.formula.design import Design
from subduck.formula.rows import Rows
from subduck.methods.base import Evidence, Guide, Method, Solution, Table, with_slope
from subduck.methods.norms import RowNorm
from subduck.models.base import Model, SqlDerivatives
from subduck.numerics.arrays import Floats, inverse, sandwich
from subduck.numerics.newton import minimise
from subduck.queries.rows import RowSql
from subduck.queries.scheme import Scheme, Score
from subduck.trees import nodes as sql
from subduck.trees.nodes import Expr

_UNIFORM_SHARE = 0.05
# The residual's share of the score beside the curvature's 1. For logistic regression it gives |y - mu| / 4.
_RESIDUAL_SHARE = 0.5


def _activities(model: Model, eta: Floats, y: Floats) -> Floats:
    """Each equation's curvature, each one's absolute residual, and for many equations that of their sum."""
    curvature, residuals = model.curvature(eta, y), model.gradient(eta, y)
    nearby = model.nearby_curvature(eta, y)
    diagonal = [np.asarray(curvature(k, k)) for k in range(len(eta))] if nearby is None else list(nearby)
    return np.vstack([*diagonal, np.abs(residuals), *([np.abs(residuals.sum(axis=0))] if len(eta) > 1 else [])])


@dataclass(frozen=True)
class CurvatureScore(Score):
    """How far a row's gradient may move as the estimate does: its activity times its leverage."""

    mix: Floats  # the weights of `_activities`
    norm: RowNorm

    def values(self, design: Design, model: Model, rows: Rows, eta: Floats) -> Floats:
        return self.mix @ _activities(model, eta, rows.y) * self.norm.values(design, rows)

    def sql(self, row: RowSql, derivatives: SqlDerivatives) -> Expr:
        residuals = [*derivatives.gradient, sql.add(*derivatives.gradient)]
        diagonal = [derivatives.curvature(k, k) for k in range(row.design.equations)]
        activities = [
            *(derivatives.nearby_curvature or diagonal),
            *(sql.call("ABS", residual) for residual in residuals),
        ]
        terms = (sql.mul(float(weight), value) for weight, value in zip(self.mix, activities, strict=False))
        return sql.mul(sql.add(*terms), self.norm.sql(row))


@dataclass(frozen=True)
class Corrected(Method):
    """Solve G + sum over the sample of (u_i(t) - u_i(t0)) / p_i = 0, with G the gradient of all rows at t0."""

    refines: ClassVar[bool] = True

    @property
    def title(self) -> str:
        return "corrected subsampling"

    def balances_pilot(self, shares: Floats) -> bool:
        return True

    def aim(self, guide: Guide, blank: Scheme, table: Table) -> Scheme:
        design, weights = guide.design, guide.rows.weights
        activities = _activities(guide.model, guide.eta, guide.rows.y)
        means = activities @ weights / weights.sum()
        mix = np.divide(1, means, out=np.zeros(len(means)), where=means > 1e-100)
        mix[design.equations :] *= _RESIDUAL_SHARE
        # The small addition stops a cell that the guide fits perfectly from taking the whole sample.
        norm = RowNorm.leverage(design, guide.rows, weights * (mix @ activities + 1e-4) / weights.sum())
        scheme = replace(blank, score=CurvatureScore(mix, norm.rounded(design)), with_totals=True)
        return with_slope(scheme, guide, table, _UNIFORM_SHARE)

    def solve(self, evidence: Evidence) -> Solution:
        """If the correction does harm, as after a very poor pilot, a half of it or none is used.

        Any fixed share gives an unbiased equation, and the variance follows the share.
        """
        rows, basis, start = evidence.rows, evidence.basis, evidence.start
        plain, before = evidence.objective(rows.weights), evidence.start_residuals()
        unselected = rows.weights - rows.frequency
        correction = basis.to_raw.T @ evidence.totals.columns[0] - basis.total(before * unselected)
        variances = rows.weights * unselected
        for share in (1.0, 0.5, 0.0) if correction.any() else (0.0,):
            minimum = minimise(replace(plain, linear=share * correction), start, steps=40 if share else 120)
            if not minimum.converged:
                continue
            residuals = plain.residuals(minimum.parameters)
            changes = residuals - share * before
            if (changes**2).sum(axis=0) @ variances <= (residuals**2).sum(axis=0) @ variances:
                break
        else:
            return Solution(minimum.parameters, False, plain, minimum.hessian, minimum.hessian)
        hessian = plain.hessian(plain.predictors(minimum.parameters))
        covariance = sandwich(inverse(hessian), basis.outer_total(changes, variances))
        squares = None
        if evidence.model.has_dispersion and share == 1:
            squares = float(evidence.totals.squares + rows.weights @ residuals[0] ** 2 - unselected @ before[0] ** 2)
        return Solution(minimum.parameters, True, plain, hessian, covariance, squares)
