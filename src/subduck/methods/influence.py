"""How much a row can matter to the fit: the corrected method's score, and every other method's guard."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from subduck.formula.design import Design
from subduck.formula.rows import Rows
from subduck.methods.base import PilotFit, Table
from subduck.methods.norms import RowNorm
from subduck.models.base import Model, SqlDerivatives
from subduck.numerics.arrays import Floats
from subduck.numerics.sampling import tamed_sums
from subduck.queries.rows import RowSql
from subduck.queries.scheme import DISTANCE, Scheme, Score
from subduck.trees import nodes as sql
from subduck.trees.nodes import Expr

# The residual's share of the score beside the curvature's 1. For logistic regression it gives |y - mu| / 4.
_RESIDUAL_SHARE = 0.5
# A guard takes the rows that hold this share of a column's information: few enough to leave a method's own
# probabilities alone on ordinary tables, and small enough that missing a lesser row moves no error by 3%.
_GUARDED_SHARE = 0.05
# However many such rows there seem to be, they add no more than this share to the sample.
_GUARD_BUDGET = 0.25
# The distance is left out of a score only if three conditions hold. First, it has more squares than this.
_FEW_SQUARES = 4
# Second, the squared gap grows by no more than this factor.
_MOST_GROWTH = 1.25
# Third, no row can lie beyond this multiple of the mean distance. Such a row has ten times a typical row's standard
# scores, in every column at once, so its predictor's error is still small.
_FARTHEST = 100.0


def _activities(model: Model, eta: Floats, y: Floats) -> Floats:
    """Return the rows' curvature in each equation, followed by their absolute residual in each.

    If there are several equations, the absolute value of the residuals' sum comes last.
    """
    curvature = model.curvature(eta, y)
    residuals = model.gradient(eta, y)
    nearby = model.nearby_curvature(eta, y)
    diagonal = [np.asarray(curvature(k, k)) for k in range(len(eta))] if nearby is None else list(nearby)
    parts = [*diagonal, np.abs(residuals)]
    if len(eta) > 1:
        parts.append(np.abs(residuals.sum(axis=0)))
    return np.vstack(parts)


@dataclass(frozen=True)
class CurvatureScore(Score):
    """How far a row's gradient may move as the estimate does: its activity times its leverage.

    The variance of a row's predictor grows with its distance, so the activity at the pilot's estimate says ever
    less about a far row. `allowance` times the distance is added to it.
    """

    mix: Floats  # the weights of `_activities`
    norm: RowNorm  # the leverage, apart from `distance`
    distance: RowNorm | None = None  # the part of the leverage that the row's numbers give it
    allowance: float = 0.0
    squares: RowNorm | None = None  # the leverage in a sum of squared residuals

    def distances(self, design: Design, rows: Rows) -> Floats | None:
        return None if self.distance is None else self.distance.values(design, rows)

    def values(self, design: Design, model: Model, rows: Rows, eta: Floats) -> Floats:
        activity = self.mix @ _activities(model, eta, rows.y)
        scores = activity * self.norm.values(design, rows)
        with np.errstate(over="ignore"):
            distances = self.distances(design, rows)
            if distances is not None:
                scores += (activity + self.allowance * distances) * distances
            if self.squares is not None:
                scores += model.gradient(eta, rows.y)[0] ** 2 * self.squares.values(design, rows)
        return np.minimum(scores, 1e200)

    def sql(self, row: RowSql, derivatives: SqlDerivatives) -> Expr:
        residuals = [*derivatives.gradient, sql.add(*derivatives.gradient)]
        diagonal = [derivatives.curvature(k, k) for k in range(row.design.equations)]
        activities = [
            *(derivatives.nearby_curvature or diagonal),
            *(sql.call("ABS", residual) for residual in residuals),
        ]
        activity = sql.add(*(sql.mul(float(w), value) for w, value in zip(self.mix, activities, strict=False)))
        leverage = self.norm.sql(row)
        terms = []
        if self.distance is not None:
            (distance,) = row.steps.add("distances", {DISTANCE: self.distance.sql(row)})
            leverage = sql.add(leverage, distance)
            terms.append(sql.mul(self.allowance, distance, distance))
        if self.squares is not None:
            terms.append(sql.mul(sql.square(residuals[0]), self.squares.sql(row)))
        return sql.add(sql.mul(activity, leverage), *terms)


def influence_score(pilot: PilotFit, with_squares: bool) -> CurvatureScore:
    """Return the score of how much each row can matter to the fit.

    It is scaled so that a row's frequency times its score is the sum of its shares of each column's total.
    """
    design = pilot.design
    model = pilot.model
    rows = pilot.rows
    eta = pilot.eta
    weights = rows.weights
    equations = design.equations
    activities = _activities(model, eta, rows.y)
    # A part that is zero in the pilot, as without any event, is measured against rounding, so that it stands out.
    nudged = model.gradient(eta * (1 + 1e-9), rows.y) - model.gradient(eta, rows.y)
    rounding = max(float(np.median(np.abs(nudged))), 1e-30)
    means = np.array([tamed_sums(weights * activity)[0] for activity in activities]) / weights.sum()
    mix = 1 / np.maximum(means, np.where(np.arange(len(means)) < equations, 1e-30, rounding))
    mix[equations:] *= _RESIDUAL_SHARE
    mix /= max(mix @ means, 1.0)
    # The small additions stop a cell that the pilot fits perfectly from taking the whole sample.
    active = weights * (mix @ activities + 1e-4)
    levels, distance = RowNorm.leverage(design, rows, active).split(design)
    if distance is not None:
        distance = distance.rounded(design).with_thin_directions(design, rows, pilot.basis, active)
    squares = None
    if with_squares:
        squared = activities[equations] ** 2 + max(1e-2 * means[equations], rounding) ** 2
        squares = RowNorm.leverage(design, rows, weights * squared).rounded(design)
    return CurvatureScore(mix=mix, norm=levels, distance=distance, allowance=0.0, squares=squares)


def has_no_far_row(distance: RowNorm, mean: float, design: Design, table: Table) -> bool:
    """Return whether the bounds of the table's columns rule out any row that lies far beyond this mean distance."""
    bounds = None if distance.directions else table.bounds()
    return bounds is not None and distance.greatest(design, bounds) <= _FARTHEST * mean


def without_idle_distance(
    score: CurvatureScore, distances: Floats, pilot: PilotFit, table: Table
) -> CurvatureScore | None:
    """Return the score with each row at the mean distance, which spares the scan its squares.

    The result is None unless the pilot's distances hardly vary and the table can have no far row.
    """
    design = pilot.design
    rows = pilot.rows
    distance = score.distance
    intercept = next((at for at, block in enumerate(design.blocks) if not (block.monomial or block.factors)), None)
    if distance is None or intercept is None or len(design.monomials) <= _FEW_SQUARES:
        return None
    active = rows.weights * (score.mix @ _activities(pilot.model, pilot.eta, rows.y))
    mean = float(np.average(distances, weights=active))
    levels = score.norm.values(design, rows)
    growth = float(active @ ((levels + distances) ** 2 / (levels + mean)) / (active @ (levels + distances)))
    if growth > _MOST_GROWTH or not has_no_far_row(distance, mean, design, table):
        return None
    weights = tuple(by_cell + mean * (at == intercept) for at, by_cell in enumerate(score.norm.weights))
    return replace(score, norm=replace(score.norm, weights=weights), distance=None)


def guarded(blank: Scheme, pilot: PilotFit, table: Table) -> Scheme:
    """Return the scheme with a guard, which takes the most influential rows for certain.

    Those are the rows that carry a column nearly alone, or would if their predictor moved.
    """
    rows, model = pilot.rows, pilot.model
    # The residual of a class probability is at most 1, so its square adds nothing to it.
    score = influence_score(pilot, with_squares=not (model.is_categorical and model.is_likelihood))
    # At the limit, the allowance is the mean activity.
    guard = replace(score, allowance=1 / _GUARDED_SHARE)
    shares = guard.values(pilot.design, model, rows, pilot.eta) * rows.frequency
    order = np.argsort(-shares)
    beyond_budget = np.cumsum(pilot.counts(table)[order]) > _GUARD_BUDGET * blank.size
    # The pilot's largest few rows stand for many each, but only by the luck of the draw.
    beyond_budget[:3] = False
    limit = max(_GUARDED_SHARE, 1.001 * shares[order][beyond_budget].max(initial=0))
    return replace(blank, guard=guard, guard_slope=1 / limit)
