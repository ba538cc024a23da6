"""The linear programme of quantile regression, by the interior point method of Portnoy and Koenker.

Each row has a share between 0 and 1, which ends as 1 if the row lies above the plane and as 0 if it lies below. A step
is a weighted least squares fit, so factors stay sparse. SciPy's HiGHS takes many times as long on 100,000 rows.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from subduck.numerics.arrays import Cholesky, Floats, inverse
from subduck.numerics.basis import Basis

# The median takes about 25 steps, and a far quantile of a heavy tail about 100.
_MOST_STEPS = 1_000
# The steps end when the loss is this near to its least, in units of a small residual. If rounding stops them before
# that, the looser tolerance will do.
TOLERANCE = 1e-8
_LOOSE_TOLERANCE = 1e-5
# A step goes this share of the way to the nearest bound. Going nearer takes twice the steps in a heavy tail.
_SHARE_OF_WAY = 0.9
# If the residuals grow to this multiple of the first ones, the loss has no lower bound.
_UNBOUNDED = 1e9


def weighted_quantile(values: Floats, weights: Floats, quantile: float) -> float:
    """Return the value that has this share of the weight below it, or the middle of the interval that has."""
    order = np.argsort(values)
    below = np.cumsum(weights[order])
    targets = quantile * below[-1] * np.array([1 - 1e-12, 1 + 1e-12])
    return float(values[order[np.searchsorted(below, targets).clip(max=len(values) - 1)]].mean())


def small_size(residuals: Floats, rounding: float) -> float:
    """Return the size that a tenth of the residuals are under, leaving out any that are only rounding.

    It is 0 if all are. Neither ties nor outliers decide it, and it suits the tightest of groups with unlike spreads.
    """
    sizes = np.abs(residuals)
    sizes = sizes[sizes > rounding]
    return float(np.quantile(sizes, 0.1)) if len(sizes) else 0.0


def _factor_of(gram: Floats) -> Cholesky | None:
    """Return a factor of the matrix, with its diagonal raised if need be. Where the minimum is flat, it is singular."""
    raised = (gram + share * np.diag(np.diag(gram)) for share in (0, 1e-13, 1e-10, 1e-7))
    return next(filter(None, map(Cholesky.of, raised)), None)


@dataclass(frozen=True)
class _Direction:
    parameters: Floats
    shares: Floats
    above: Floats
    below: Floats


def _longest(*pairs: tuple[Floats, Floats]) -> float:
    """Return the longest step, up to 1, that keeps all values positive when each moves by its change."""
    steepest = max(float((-changes / values).max()) for values, changes in pairs)
    return _SHARE_OF_WAY / steepest if steepest > _SHARE_OF_WAY else 1.0


class _InteriorPoint:
    """The point that the method moves towards the minimum.

    A residual is `above` less `below`. At the minimum, `above * rests` and `below * shares` are both 0.
    """

    def __init__(self, basis: Basis, residuals: Floats, weights: Floats, quantile: float, linear: Floats) -> None:
        self._basis = basis
        self._weights = weights
        self._first_residuals = residuals
        self._target = (1 - quantile) * basis.total(weights[None]) + linear
        self.parameters = np.zeros(basis.size)
        # The rest is 1 less the share. It is kept apart, because near 0 it needs all its digits.
        self._shares = np.full(len(weights), 1 - quantile)
        self._rests = np.full(len(weights), quantile)
        slack = max(float(np.median(np.abs(residuals))), 1.0)
        self._above = np.maximum(residuals, 0) + slack * (1 - quantile)
        self._below = np.maximum(-residuals, 0) + slack * quantile

    @property
    def excess(self) -> float:
        """Return how far the loss can be above its least, provided that the shares meet their target."""
        return float(self._weights @ (self._above * self._rests + self._below * self._shares))

    @property
    def shortfall(self) -> Floats:
        return self._target - self._basis.total((self._weights * self._shares)[None])

    @property
    def residuals(self) -> Floats:
        return np.asarray(self._first_residuals - self._basis.predictors(self.parameters)[0])

    def _lengths(self, direction: _Direction) -> tuple[float, float]:
        of_shares = _longest((self._shares, direction.shares), (self._rests, -direction.shares))
        return of_shares, _longest((self._above, direction.above), (self._below, direction.below))

    def step(self) -> None:
        """Take Mehrotra's step: a trial shows how far the excess can fall, and what the second-order terms are."""
        basis = self._basis
        weights = self._weights
        above_ratios = self._above / self._rests
        below_ratios = self._below / self._shares
        nearness = 1 / (above_ratios + below_ratios)
        gram = basis.gram(lambda k, m: nearness, weights)
        factor = _factor_of(gram)
        solve = inverse(gram).dot if factor is None else factor.solve
        residuals = self.residuals
        shortfall = self.shortfall

        def direction_to(above: Floats | float, below: Floats | float) -> _Direction:
            """Return Newton's step towards the point at which `above` and `below` would have these values."""
            wanted = residuals - above + below
            parameters = solve(basis.total((weights * nearness * wanted)[None]) - shortfall)
            shares = nearness * (wanted - basis.predictors(parameters)[0])
            return _Direction(
                parameters=parameters,
                shares=shares,
                above=above - self._above + above_ratios * shares,
                below=below - self._below - below_ratios * shares,
            )

        trial = direction_to(0.0, 0.0)
        of_shares, of_parameters = self._lengths(trial)
        moves = of_shares * trial.shares
        products = (self._above + of_parameters * trial.above) * (self._rests - moves)
        products += (self._below + of_parameters * trial.below) * (self._shares + moves)
        excess = self.excess
        aim = min(float(weights @ products) / excess, 1) ** 3 * excess / (2 * weights.sum())
        above = (aim + trial.above * trial.shares) / self._rests
        direction = direction_to(above, (aim - trial.below * trial.shares) / self._shares)
        of_shares, of_parameters = self._lengths(direction)
        self._shares += of_shares * direction.shares
        self._rests -= of_shares * direction.shares
        self._above += of_parameters * direction.above
        self._below += of_parameters * direction.below
        self.parameters = self.parameters + of_parameters * direction.parameters


def quantile_move(
    basis: Basis, residuals: Floats, weights: Floats, quantile: float, linear: Floats, scale: float
) -> Floats | None:
    """Return the move of the parameters that minimises the weighted loss plus `linear` @ move.

    The result is None if that has no minimum. Where the minimum is flat, the move ends inside the flat part. `scale` is
    the size of a small residual, which sets the precision.
    """
    unit = float(np.median(weights))
    point = _InteriorPoint(basis, residuals / scale, weights / unit, quantile, linear / unit)
    # A shortfall is measured in rows of the columns' typical size.
    sizes = np.sqrt(np.diag(basis.unweighted_gram) / len(weights))
    farthest = _UNBOUNDED * max(np.abs(residuals).max() / scale, 1)
    best = point.parameters
    least_error = np.inf
    with np.errstate(all="ignore"):
        for _ in range(_MOST_STEPS):
            point.step()
            error = max(point.excess, 1e-3 * float(np.abs(point.shortfall / sizes).max()))
            if not np.abs(point.parameters * sizes).max() < farthest:
                break
            if error > least_error / 2 and least_error <= _LOOSE_TOLERANCE:
                break
            if error < least_error:
                best = point.parameters
                least_error = error
            if error <= TOLERANCE:
                break
    return scale * best if least_error <= _LOOSE_TOLERANCE else None
