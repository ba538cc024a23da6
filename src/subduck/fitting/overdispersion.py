"""The estimate of a negative binomial's alpha, by maximum likelihood together with the coefficients.

A first fit at any alpha gives a sample, and the sample gives a rough maximum. A pass sums the derivatives of all rows
there, and the sample carries them to the maximum, as in the corrected method. The fit is then made at that alpha.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np

from subduck.errors import ConvergenceError, DataWarning, warn
from subduck.fitting.estimation import RouteResult
from subduck.fitting.routes.sampled.scans import run_again
from subduck.fitting.task import Task
from subduck.methods import Corrected
from subduck.methods.base import Solution
from subduck.models.base import Model, Overdispersed
from subduck.numerics.arrays import Floats
from subduck.numerics.basis import as_coefficients
from subduck.numerics.newton import minimise
from subduck.queries.totals.columns import WorkingColumns
from subduck.queries.totals.quantities import ALPHA_SCORE, GRADIENT
from subduck.sampling.size_limits import largest_size
from subduck.settings import unknown_alpha_error

_MOST_PASSES = 8
# If those passes do not settle, the search begins again with a sample that is so many times as large.
_GROWTH = 4
_MOST_SAMPLES = 3
_LONGEST_STEP = 2.0
# The least alpha adds this share to the variance at the mean count.
_LEAST_EXCESS = 1e-6
# Below this, the likelihood in SQL would lose its digits.
_LEAST_ALPHA = 1e-9
_GREATEST_ALPHA = 1e9
# Per unit of the tolerance, log alpha may be off by the lesser of this many standard errors and the second figure.
_MOST_GAP = 0.25
_MOST_ERROR = 1e-3


@dataclass(frozen=True)
class _Point:
    log_alpha: float
    parameters: Floats


@dataclass(frozen=True)
class _Missed:
    """What the sample misses of a total over all rows at a centre, and the rows' terms there."""

    total: Floats | float
    terms: Floats
    variances: Floats  # of the rows' weights

    def share_at(self, terms: Floats) -> float:
        """Return how much of that is missed where the rows have these terms. They shrink or grow with alpha."""
        return float((self.variances * terms) @ self.terms / max(float(self.variances @ self.terms**2), 1e-300))

    def error_at(self, terms: Floats) -> float:
        return math.sqrt(self.variances @ (terms - self.share_at(terms) * self.terms) ** 2)


@dataclass(frozen=True)
class _Likelihood:
    """The likelihood of all rows as a sample estimates it, with what the sample misses of its derivatives."""

    family: Overdispersed
    solution: Solution
    gradient: _Missed | None = None
    score: _Missed | None = None
    centre: Floats = field(default_factory=lambda: np.zeros(0))  # the parameters at which those were summed

    def model_at(self, log_alpha: float) -> Model:
        return self.family.with_alpha(math.exp(log_alpha))

    def scores(self, point: _Point) -> Floats:
        """Return each row's derivative of its log-likelihood by log alpha."""
        objective = self.solution.objective
        family = self.model_at(point.log_alpha).overdispersion
        assert family is not None
        return np.asarray(family.row_alpha_score(objective.predictors(point.parameters)[0], objective.y))

    def corrected(self, centre: _Point, gradient: Floats, score: float, variances: Floats) -> _Likelihood:
        """Return the likelihood that has these derivatives of all rows at the centre."""
        objective = replace(self.solution.objective, loss=self.model_at(centre.log_alpha))
        residuals = objective.residuals(centre.parameters)
        scores = self.scores(centre)
        return replace(
            self,
            centre=centre.parameters,
            gradient=_Missed(gradient - objective.basis.total(residuals * objective.weights), residuals[0], variances),
            score=_Missed(score - float(objective.weights @ scores), scores, variances),
        )

    def best_at(self, log_alpha: float, start: Floats) -> _Point:
        objective = replace(self.solution.objective, loss=self.model_at(log_alpha))
        if self.gradient is not None:
            share = self.gradient.share_at(objective.residuals(self.centre)[0])
            objective = replace(objective, linear=share * np.asarray(self.gradient.total))
        minimum = minimise(objective, start)
        if not minimum.converged:
            raise _no_maximum()
        return _Point(log_alpha, minimum.parameters)

    def slope_at(self, log_alpha: float, start: Floats) -> float:
        scores = self.scores(self.best_at(log_alpha, start))
        missed = 0.0 if self.score is None else self.score.share_at(scores) * float(self.score.total)
        return float(self.solution.objective.weights @ scores) + missed

    @property
    def least_log_alpha(self) -> float:
        objective = self.solution.objective
        mean = float(np.average(objective.y, weights=objective.weights))
        return math.log(max(_LEAST_EXCESS / max(mean, 1), _LEAST_ALPHA))

    def maximum(self, start: _Point, step: float) -> _Point:
        """Go uphill in ever longer steps until the slope turns, and find the maximum within the last step."""
        from scipy.optimize import brentq

        least, greatest = self.least_log_alpha, math.log(_GREATEST_ALPHA)
        point = start
        direction = math.copysign(1, self.slope_at(point.log_alpha, point.parameters))
        while True:
            ahead = self.best_at(min(max(point.log_alpha + direction * step, least), greatest), point.parameters)
            if direction * self.slope_at(ahead.log_alpha, ahead.parameters) <= 0:
                root = brentq(self.slope_at, point.log_alpha, ahead.log_alpha, (point.parameters,), xtol=1e-9)
                return self.best_at(float(root), point.parameters)
            if ahead.log_alpha == least:
                return ahead
            if ahead.log_alpha == greatest:
                raise _no_maximum()
            point = ahead
            step = min(2 * step, _LONGEST_STEP)

    def is_close(self, centre: _Point, found: _Point, tolerance: float) -> bool:
        """Return whether the sample can carry the score from the centre to the maximum that it has found."""
        if self.least_log_alpha in (centre.log_alpha, found.log_alpha):
            return centre.log_alpha == found.log_alpha
        below, above = (self.slope_at(found.log_alpha + side, found.parameters) for side in (-0.01, 0.01))
        information = max((below - above) / 0.02, 1e-300)
        assert self.score is not None
        error = self.score.error_at(self.scores(found)) / information
        return error <= tolerance * min(_MOST_GAP / math.sqrt(information), _MOST_ERROR)


def _no_maximum() -> ConvergenceError:
    return ConvergenceError(
        "The likelihood has no maximum in alpha that could be found. Look for extreme counts, or give alpha, as in "
        "NegativeBinomial(alpha=1), with cov_type='robust'."
    )


def _of_all_rows(task: Task, first: RouteResult, likelihood: _Likelihood, centre: _Point) -> _Point | None:
    """Return the maximum of all rows, or None if this sample judges their curvature too badly to reach it."""
    plan, rows = first.plan, first.sample
    tolerance = task.settings.final_tolerance
    assert plan is not None and rows is not None and tolerance is not None
    basis = likelihood.solution.objective.basis
    columns = WorkingColumns.of(plan.design, basis)
    variances = rows.weight_variances
    for _ in range(_MOST_PASSES):
        settings = replace(plan.settings, model=likelihood.model_at(centre.log_alpha))
        table = replace(plan, settings=settings).table(task.engine, task.source)
        coefficients = as_coefficients(plan.design.index, basis.to_raw @ centre.parameters)
        totals = table.all_rows(coefficients).totals(columns, [GRADIENT, ALPHA_SCORE], "alpha")
        corrected = likelihood.corrected(centre, totals.overall(GRADIENT), totals.number(ALPHA_SCORE), variances)
        found = corrected.maximum(centre, step=0.05)
        if corrected.is_close(centre, found, tolerance):
            return found
        centre = found
    return None


def _maximum(
    task: Task, family: Overdispersed, fit: Callable[[Task], RouteResult]
) -> tuple[RouteResult, _Likelihood, _Point]:
    """Return a first fit, the likelihood on its sample, and the maximum of all rows' likelihood."""
    settings = replace(task.settings, model=family.with_alpha(1.0), exact=False)
    for _ in range(_MOST_SAMPLES):
        # The means of cells say nothing about the counts' spread.
        first = fit(replace(task, settings=settings, may_use_cells=False))
        assert first.solution is not None and first.sample is not None
        likelihood = _Likelihood(family, first.solution)
        with task.engine.progress.watching("solve"):
            rough = likelihood.maximum(_Point(0.0, first.solution.parameters), step=1.0)
        point = _of_all_rows(task, first, likelihood, rough) if first.route == "sampled" else rough
        if point is not None:
            return first, likelihood, point
        settings = replace(settings, size=min(_GROWTH * len(first.sample), largest_size(first.estimation.design)))
    raise _no_maximum()


def with_estimated_alpha(task: Task, fit: Callable[[Task], RouteResult]) -> RouteResult:
    """Return the result of a task whose model leaves alpha open. `fit` gives that of a task with a known alpha."""
    settings, family = task.settings, task.settings.model.overdispersion
    assert family is not None
    if task.formula.absorbed:
        raise unknown_alpha_error("an absorbed factor")
    if not isinstance(settings.method, Corrected):
        raise unknown_alpha_error(settings.method.title)
    if settings.tolerance is None:
        raise unknown_alpha_error("tolerance=None, which allows one scan")
    first, likelihood, point = _maximum(task, family, fit)
    settings = replace(settings, model=likelihood.model_at(point.log_alpha), alpha_is_estimated=True)
    result = run_again(task.engine, task.source, first, settings, point.parameters)
    if point.log_alpha > likelihood.least_log_alpha:
        return result
    note = "The counts vary no more than Poisson counts do, so alpha is as good as 0. Use model='poisson'."
    warn(note, DataWarning)
    return replace(result, notes=(*result.notes, note))
