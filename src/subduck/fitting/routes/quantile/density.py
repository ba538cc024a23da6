"""The bread of a quantile's sandwich: the products of the columns, times the residuals' density at zero.

The density is counted in a window. The usual window is Powell's, with the width of Parente and Santos Silva, and is the
same for all rows. It fails in small levels, in heavy tails and where the spread is very unequal. So it is checked
against windows that each row sets for itself, which take over where the two disagree.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import scipy.special

from subduck.caching import cached_property
from subduck.numerics.arrays import Cholesky, Floats, Mask, inverse, sandwich, variances_of
from subduck.numerics.basis import Basis
from subduck.numerics.quantile import weighted_quantile

# A row's sparsity is held within these multiples of that which the variance of its prediction shows.
_NARROWEST = 0.3
_WIDEST = 2.0
# The rows' own windows have settled when no error changes by more than this share in a round.
_SETTLED = 0.003
_MOST_ROUNDS = 40
# The usual window stands if each error is within this share of the other, plus this multiple of its own noise. It never
# stands beyond the third figure.
_AGREEMENT = 0.04
_NOISES = 1.25
_MOST_DISAGREEMENT = 0.2
# A move of so many standard errors must raise the gradient by so many of its standard deviations.
_FAR_MOVE = 8.0
_RULED_OUT = 2.0
_VALUES_AT_ONCE = 2_000_000


def hall_sheather(quantile: float, observations: Floats | float) -> Floats:
    """Return the half-width of a window as a probability, for intervals of 95%."""
    z = scipy.special.ndtri(quantile)
    squared_density = np.exp(-z * z) / (2 * np.pi)
    cubed = scipy.special.ndtri(0.975) ** 2 * 1.5 * squared_density / (2 * z * z + 1) / observations
    return np.asarray(np.cbrt(cubed))


def own_half_width(quantile: float, observations: Floats | float) -> Floats:
    """Return the half-width of a row's own window as a probability, which stays well within the shorter tail."""
    return np.minimum(hall_sheather(quantile, observations), 0.4 * min(quantile, 1 - quantile))


def usual_width(quantile: float, observations: float, spread: float) -> float:
    """Return the half-width of the usual window, for residuals with this median absolute deviation."""
    half = min(float(hall_sheather(quantile, observations)), 0.99 * min(quantile, 1 - quantile))
    return spread * float(scipy.special.ndtri(quantile + half) - scipy.special.ndtri(quantile - half))


def spread_in_bins(edges: Floats, shares_below: Floats) -> float:
    """Return the median absolute deviation of values that have these shares below the edges of narrow bins."""
    middle = np.interp(0.5, shares_below, edges)
    distances = edges - edges[0]
    within = np.interp(middle + distances, edges, shares_below) - np.interp(middle - distances, edges, shares_below)
    return float(np.interp(0.5, within, distances))


@dataclass(frozen=True)
class Density:
    bread: Floats
    sparsities: Floats  # a smooth estimate of one over each row's density
    own_share: float  # of the rows' own windows in the result
    roughness: Floats  # how much each raw parameter's error would vary between tables, as a share of it


@dataclass(frozen=True)
class Windows:
    basis: Basis
    quantile: float
    residuals: Floats
    is_tied: Mask
    weights: Floats  # which make the rows stand for the table
    factors: Floats  # by which a row's weight is multiplied in a variance
    observations: float
    known_spread: float | None = None  # that of all rows, if these are a sample

    @cached_property
    def spread(self) -> float:
        """Return the median absolute deviation of the residuals, or their mean size if most are tied."""
        if self.known_spread is not None:
            return self.known_spread
        residuals = self.residuals * ~self.is_tied
        middle = weighted_quantile(residuals, self.weights, 0.5)
        deviation = weighted_quantile(np.abs(residuals - middle), self.weights, 0.5)
        # A perfect fit has no spread, and so no error.
        return deviation or float(np.average(np.abs(residuals), weights=self.weights)) or 1e-100

    @cached_property
    def _ties(self) -> float:
        """Return the number of observations on the plane."""
        return self.observations * float(np.average(self.is_tied, weights=self.weights))

    @property
    def _forced_ties(self) -> float:
        """Return how many observations may lie on any plane: a row for each parameter, which may have a few copies."""
        return 4.0 * self.basis.size

    @cached_property
    def tied_share(self) -> float:
        """Return the share of the rows on the plane, or 0 if they are too few to hold it in place."""
        share = self._ties / self.observations
        # This is the share that the plane passes as it moves by one standard error.
        passed = np.sqrt(self.quantile * (1 - self.quantile) * self.basis.size / self.observations)
        return share if share - self._forced_ties / self.observations > passed else 0.0

    @cached_property
    def _width(self) -> float:
        width = usual_width(self.quantile, self.observations, self.spread)
        if not self.tied_share or self.is_tied.all():
            return width
        # The tied rows stand for all values up to halfway to the next.
        return max(width, float(np.abs(self.residuals[~self.is_tied]).min()) / 2)

    @cached_property
    def _meat(self) -> Floats:
        return self.basis.gram(lambda k, m: self.factors, self.weights)

    def _bread(self, values: Floats) -> Floats:
        near = np.flatnonzero(values)
        return self.basis.take(near).gram(lambda k, m: values[near], self.weights[near])

    def _errors(self, bread: Floats) -> Floats:
        variances = variances_of(self.basis.to_raw, sandwich(inverse(bread), self._meat))
        return np.asarray(np.sqrt(variances.clip(1e-300)))

    def _roughness(self, values: Floats, bread: Floats) -> Floats:
        """Return the share by which each raw parameter's error varies between tables, under this bread."""
        counted = np.flatnonzero(values)
        to_raw = self.basis.to_raw
        solver = inverse(bread)
        covariance = sandwich(solver, self._meat)
        squares = np.zeros(len(to_raw))
        for rows in np.array_split(counted, len(counted) * len(to_raw) // _VALUES_AT_ONCE + 1):
            part = self.basis.take(rows)
            influence = part.predictors_along(to_raw @ solver)[0]
            terms = values[rows] * influence * part.predictors_along(to_raw @ covariance)[0]
            squares += terms**2 @ (self.weights[rows] * self.factors[rows])
        return np.asarray(np.sqrt(squares) / variances_of(to_raw, covariance).clip(1e-300))

    def may_jump(self, bread: Floats, linear: Floats) -> Mask:
        """Return which raw parameters could move by many of their errors without the gradient ruling that out.

        A window sees only the rows next to the plane, and not a break just beyond them. A parameter is tried with the
        others following it, and alone, since ties in a small level make the others seem to be all that can move.
        """
        to_raw = self.basis.to_raw
        errors = self._errors(bread)
        with_others = to_raw @ sandwich(inverse(bread), self._meat) / errors[:, None]
        alone = self.basis.from_raw(np.diag(errors)).T
        return (self._are_open(with_others, linear) | self._are_open(alone, linear)) & to_raw.any(axis=1)

    def _are_open(self, moves: Floats, linear: Floats) -> Mask:
        """Return for each move of one error whether the gradient fails to rule out many of it, in either direction."""
        variance = self.quantile * (1 - self.quantile)
        deviations = np.sqrt(variance * variances_of(moves, self._meat).clip(1e-300))
        residuals = self.residuals * ~self.is_tied
        slopes = np.outer([1, -1], moves @ linear)
        for rows in np.array_split(np.arange(len(residuals)), len(residuals) * len(moves) // _VALUES_AT_ONCE + 1):
            along = self.basis.take(rows).predictors_along(moves)[0]
            for slope, signed in zip(slopes, (along, -along), strict=True):
                is_below = residuals[rows] < _FAR_MOVE * np.sqrt(variance) * signed
                slope += (signed * (is_below - self.quantile)) @ self.weights[rows]
        return np.asarray(slopes.min(axis=0) < _RULED_OUT * deviations)

    @cached_property
    def _leverages(self) -> Floats:
        """Return one over the number of observations that each row's prediction is as good as the mean of."""
        gram = self.basis.gram(lambda k, m: np.ones(len(self.weights)), self.weights)
        return self.basis.quadratic_forms(sandwich(inverse(gram), self._meat)).clip(1e-300)

    def _sparsities(self, bread: Floats) -> Floats:
        """Return one over each row's density, as this bread has it.

        It is how fast the row's prediction rises with the quantile, which follows a spread that changes along a column.
        That can be negative, so it is held near the root mean square that the prediction's variance shows.
        """
        solver = inverse(bread)
        by_variance = np.sqrt(self.basis.quadratic_forms(sandwich(solver, self._meat)).clip(0) / self._leverages)
        by_slope = self.basis.predictors(solver @ self.basis.total(self.weights[None]))[0]
        return np.asarray(np.clip(by_slope, _NARROWEST * by_variance, _WIDEST * by_variance))

    def _own(self, usual: Floats) -> tuple[Floats, Floats, Floats]:
        """Return each row's term under its own window, the kernel's part in that, and the row's sparsity.

        A window has Hall and Sheather's width for the row's own number of observations, and its sparsity turns that
        probability into the outcome's units. The sparsities come from the windows in turn, so this iterates.
        """
        sizes = np.abs(self.residuals)
        # A window has at least a row or two.
        probabilities = np.maximum(own_half_width(self.quantile, 1 / self._leverages), self._leverages.clip(max=0.25))
        typical = float(np.clip(own_half_width(self.quantile, self.observations / self.basis.size), 0.01, None))
        pooled = weighted_quantile(sizes[~self.is_tied], self.weights[~self.is_tied], 2 * typical) / typical
        sparsities = np.full(len(sizes), pooled)
        # A fit passes through some rows whatever their density, so those count only as much as any row is expected to.
        is_forced = self.is_tied * min(self._forced_ties / max(self._ties, 1e-300), 1)
        errors = np.full(len(self.basis.to_raw), np.inf)
        for at in range(_MOST_ROUNDS):
            widths = probabilities * sparsities
            kernel = 0.75 / widths * (1 - np.minimum(sizes / widths, 1) ** 2)
            if self.tied_share:
                kernel[self.is_tied] = usual[self.is_tied]
            # The last term keeps a window without any row from losing its direction.
            values = kernel * (1 - is_forced) + is_forced / np.maximum(sparsities, pooled) + 1e-3 / sparsities
            bread = self._bread(values)
            earlier, errors = errors, self._errors(bread)
            if np.abs(errors / earlier - 1).max() < _SETTLED:
                break
            found = self._sparsities(bread).clip(sparsities / 100, sparsities * 100)
            # Later rounds go halfway, or a window with few rows could swing for ever.
            sparsities = found if at < 2 else np.sqrt(sparsities * found)
        return values, kernel, sparsities

    def density(self) -> Density:
        usual = (np.abs(self.residuals) < self._width) / (2 * self._width)
        if self.is_tied.all():
            return Density(self._bread(usual), np.ones(len(usual)), 0.0, np.zeros(len(self.basis.to_raw)))
        own, kernel, sparsities = self._own(usual)
        usual_bread, own_bread = self._bread(usual), self._bread(own)
        roughness = self._roughness(kernel, self._bread(kernel + 1e-3 / sparsities))
        if Cholesky.of(own_bread, 1e-13) is None:
            # The spreads are so unequal that rounding has lost some direction.
            roughness = np.full(len(roughness), np.inf)
        allowed = np.minimum(_AGREEMENT + _NOISES * roughness, _MOST_DISAGREEMENT)
        disagreement = np.abs(np.log(self._errors(usual_bread) / self._errors(own_bread))) / allowed
        # The change from one to the other is gradual, so that a small change of the rows makes no jump in the errors.
        share = float(np.clip(2 * (disagreement.max() - 1), 0, 1))
        return Density(usual_bread + share * (own_bread - usual_bread), sparsities, share, roughness)
