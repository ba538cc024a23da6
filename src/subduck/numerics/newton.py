"""A weighted loss over a sample, and its minimisation by damped Newton steps."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np

from subduck.numerics.arrays import Cholesky, Floats, Ints, RowMatrices
from subduck.numerics.basis import Basis
from subduck.numerics.penalty import WorkingPenalty


class Loss(Protocol):
    def loss(self, eta: Floats, y: Floats) -> Floats: ...
    def gradient(self, eta: Floats, y: Floats) -> Floats: ...
    def curvature(self, eta: Floats, y: Floats) -> RowMatrices: ...
    def noise(self, gradient: Floats, weights: Floats) -> float: ...


@dataclass(frozen=True)
class Anchor:
    """The penalty strength_i / 2 * (eta_i - centre)' metric (eta_i - centre), offsets aside.

    Stated on the predictors, it does not depend on the scale or coding of the columns.
    """

    strength: Floats  # (n,)
    centre: Floats  # (K, 1)
    metric: Floats  # (K, K)


@dataclass(frozen=True)
class Quadratic:
    """The term (parameters - centre)' matrix (parameters - centre) / 2 of an objective."""

    matrix: Floats
    centre: Floats

    def gradient(self, parameters: Floats) -> Floats:
        return self.matrix @ (parameters - self.centre)


@dataclass(frozen=True)
class Objective:
    """A function to minimise: the weighted loss of some rows, plus any of four further terms.

    These are `linear` @ parameters, an anchor, a quadratic and a penalty.
    """

    loss: Loss
    basis: Basis
    y: Floats
    offset: Floats  # (1, n) or (K, n)
    weights: Floats
    linear: Floats | None = None
    anchor: Anchor | None = None
    quadratic: Quadratic | None = None
    penalty: WorkingPenalty | None = None  # the user's

    def predictors(self, parameters: Floats) -> Floats:
        return self.basis.predictors(parameters) + self.offset

    def residuals(self, parameters: Floats) -> Floats:
        """Return each row's derivative of the loss with respect to its predictors."""
        return self.loss.gradient(self.predictors(parameters), self.y)

    def value(self, parameters: Floats, eta: Floats) -> float:
        value = float(self.weights @ self.loss.loss(eta, self.y))
        if self.linear is not None:
            value += float(self.linear @ parameters)
        if self.quadratic is not None:
            value += float(self.quadratic.gradient(parameters) @ (parameters - self.quadratic.centre)) / 2
        if self.penalty is not None:
            value += self.penalty.value(parameters)
        if self.anchor is not None:
            away = eta - self.offset - self.anchor.centre
            value += float(((self.anchor.metric @ away) * away).sum(axis=0) @ self.anchor.strength) / 2
        return value

    def gradient(self, parameters: Floats, eta: Floats) -> tuple[Floats, float]:
        """Return the gradient, and a rough dispersion to judge convergence by."""
        residuals = self.loss.gradient(eta, self.y)
        multipliers = residuals * self.weights
        if self.anchor is not None:
            multipliers += self.anchor.metric @ (eta - self.offset - self.anchor.centre) * self.anchor.strength
        gradient = self.basis.total(multipliers)
        if self.quadratic is not None:
            gradient += self.quadratic.gradient(parameters)
        if self.penalty is not None:
            gradient += self.penalty.gradient(parameters)
        # Tiny weights make huge standard errors, which must not excuse a rough answer.
        dispersion = self.loss.noise(residuals, self.weights) * min(float(self.weights.max()), 1.0)
        if self.linear is not None:
            gradient = gradient + self.linear
        return gradient, max(dispersion, 1e-300)

    def hessian(self, eta: Floats) -> Floats:
        of_rows = self.with_penalty(self._hessian_of_rows(eta))
        return of_rows if self.quadratic is None else of_rows + self.quadratic.matrix

    def hessian_at(self, parameters: Floats) -> Floats:
        return self.hessian(self.predictors(parameters))

    def with_penalty(self, hessian: Floats) -> Floats:
        return hessian if self.penalty is None else hessian + self.penalty.matrix

    def _hessian_of_rows(self, eta: Floats) -> Floats:
        curvature = self.loss.curvature(eta, self.y)
        anchor = self.anchor
        if anchor is None:
            return self.basis.gram(curvature, self.weights)

        def anchored_curvature(k: int, m: int) -> Floats:
            entry = curvature(k, m)
            return float(anchor.metric[k, m]) * anchor.strength + (0 if entry is None else entry * self.weights)

        return self.basis.gram(anchored_curvature, np.ones(len(self.y)))

    def take(self, rows: Ints | slice) -> Objective:
        anchor = None if self.anchor is None else replace(self.anchor, strength=self.anchor.strength[rows])
        return replace(
            self,
            basis=self.basis.take(rows),
            y=self.y[rows],
            offset=self.offset[:, rows],
            weights=self.weights[rows],
            anchor=anchor,
            penalty=None,
        )


@dataclass(frozen=True)
class Minimum:
    parameters: Floats
    converged: bool
    hessian: Floats  # at or near the minimum
    penalty: WorkingPenalty | None = None  # if it has a lasso, which keeps what it selected there

    def settling(self, objective: Objective) -> Objective:
        """Return an objective of the same parameters, whose lasso knows this minimum."""
        return objective if self.penalty is None else replace(objective, penalty=self.penalty)


class _Search:
    """The current point, and moves that lower the objective."""

    def __init__(self, objective: Objective, start: Floats) -> None:
        self.objective = objective
        self.parameters = start
        self.eta = objective.predictors(start)
        self.value = objective.value(start, self.eta)
        self.damping = 1e-6

    def attempt(self, step: Floats, gradient: Floats) -> bool:
        """Take the step if it lowers the objective enough, and return whether it did."""
        parameters = self.parameters + step
        eta = self.objective.predictors(parameters)
        value = self.objective.value(parameters, eta)
        # The last term lets steps through whose gain is lost in the rounding of the sum.
        if not value <= self.value + 1e-4 * (gradient @ step) + 1e-13 * abs(self.value):
            return False
        self.parameters = parameters
        self.eta = eta
        self.value = value
        return True

    def reach(self, step: Floats) -> float:
        """Return the most that a step moves any predictor."""
        return float(np.abs(self.objective.basis.predictors(step)).max())

    def is_rounding(self, step: Floats, squared_errors: float) -> bool:
        """Return whether a step that brings no progress is too small to matter."""
        return bool(squared_errors < 1e-7 or self.reach(step) < 1e-11 * np.abs(self.eta).max())

    def moves_no_predictor(self, step: Floats) -> bool:
        """Return whether a step is lost in the rounding of the largest predictor."""
        return bool(self.reach(step) < 1e-15 * np.abs(self.eta).max())

    def damped(self, hessian: Floats, gradient: Floats) -> bool:
        """Try a Levenberg-Marquardt step, and return whether one was taken.

        Such a step is short in the predictors. It serves where the Newton step is no good.
        """
        objective = self.objective
        metric = objective.basis.unweighted_gram * np.abs(objective.weights).mean()
        for _ in range(60):
            factor = Cholesky.of(hessian + self.damping * metric)
            if factor is not None and self.attempt(-factor.solve(gradient), gradient):
                self.damping = max(self.damping / 30, 1e-18)
                return True
            self.damping *= 10
        return False


def _minimise_with_lasso(
    objective: Objective, penalty: WorkingPenalty, start: Floats, tolerance: float, hessian: Floats | None, steps: int
) -> Minimum:
    """Step towards the minimum of the penalty and the loss's quadratic, and halve any step that brings no gain."""
    lasso = penalty.lasso
    assert lasso is not None
    smooth = replace(objective, penalty=None)

    def point_at(values: Floats) -> tuple[Floats, float]:
        eta = smooth.predictors(lasso.to_working @ values)
        return eta, smooth.value(lasso.to_working @ values, eta) + lasso.value(values)

    values = lasso.start(start)
    eta, value = point_at(values)
    is_fresh = hessian is None
    hessian = smooth.hessian(eta) if hessian is None else hessian - penalty.matrix
    previous = np.inf
    for _ in range(steps):
        gradient, dispersion = smooth.gradient(lasso.to_working @ values, eta)
        if not (np.isfinite(gradient).all() and np.isfinite(hessian).all()):
            break
        stepped = lasso.stepped(values, gradient, hessian)
        assert stepped.values is not None
        change = stepped.values - values
        step = lasso.to_working @ change
        decrement = float(step @ hessian @ step + lasso.ridges @ change**2)
        # A step that only moves an effect between aliased columns has no length, but lowers the penalty.
        gain = max(decrement, lasso.value(values) - lasso.value(stepped.values) - float(gradient @ step))
        is_rounding = gain <= 1e-13 * abs(value) and gain > previous / 2
        allowed = tolerance * dispersion
        is_close = decrement <= allowed and gain <= allowed + 1e-13 * abs(value)
        if is_rounding or is_close:
            minimum = lasso.to_working @ stepped.values
            return Minimum(minimum, True, hessian + penalty.matrix, replace(penalty, lasso=stepped))
        if gain > previous / 30 and not is_fresh:
            hessian = smooth.hessian(eta)
            is_fresh = True
            continue
        for share in 0.5 ** np.arange(200):
            next_values = values + share * change
            next_eta, next_value = point_at(next_values)
            if next_value <= value - 1e-4 * share * gain + 1e-13 * abs(value):
                break
        else:
            break
        values = next_values
        eta = next_eta
        value = next_value
        previous = gain if share == 1 else 0.0
        is_fresh = False
    return Minimum(lasso.to_working @ values, False, hessian + penalty.matrix)


def minimise(
    objective: Objective, start: Floats, *, tolerance: float = 1e-10, hessian: Floats | None = None, steps: int = 120
) -> Minimum:
    """Minimise the objective by damped Newton steps from `start`.

    It stops when the squared distance left, in standard errors of the weighted fit, is below `tolerance`.

    A Hessian is kept for as long as it gives fast progress, since it costs far more than a gradient.
    """
    with np.errstate(over="ignore", invalid="ignore"):
        if objective.penalty is not None and objective.penalty.lasso is not None:
            # Taking a new Hessian counts as a step there.
            return _minimise_with_lasso(objective, objective.penalty, start, tolerance, hessian, 2 * steps)
        search = _Search(objective, start)
        factor = None if hessian is None else Cholesky.of(hessian)
        previous = np.inf
        for _ in range(steps):
            gradient, dispersion = objective.gradient(search.parameters, search.eta)
            reused = factor is not None and gradient @ factor.solve(gradient) < previous / 30
            if hessian is None or not reused:
                hessian = objective.hessian(search.eta)
                factor = Cholesky.of(hessian)
            if factor is not None:
                step = -factor.solve(gradient)
                decrement = float(-gradient @ step)
                if decrement <= tolerance * dispersion:
                    return Minimum(search.parameters + step, True, hessian)
                if decrement >= previous and search.is_rounding(step, decrement / dispersion):
                    return Minimum(search.parameters, True, hessian)
                # In a perfect fit, a coefficient of zero can go on shrinking far below the rounding of the others.
                if decrement > previous / 2 and search.moves_no_predictor(step):
                    return Minimum(search.parameters, True, hessian)
                if search.attempt(step, gradient):
                    previous = decrement
                    continue
                if not reused and search.is_rounding(step, decrement / dispersion):
                    return Minimum(search.parameters + step, True, hessian)
                factor = None
                previous = np.inf
                if reused or any(search.attempt(step * share, gradient) for share in (0.4, 0.1)):
                    continue
            before = search.value
            if not search.damped(hessian, gradient) or before - search.value <= 1e-15 * abs(before):
                break
        else:
            # That shrinking may also be quick enough to use up the steps.
            if hessian is not None and factor is not None and search.moves_no_predictor(step):
                return Minimum(search.parameters, True, hessian)
        assert hessian is not None
        return Minimum(search.parameters, False, hessian)
