"""One Newton step for each group, and whether it is short enough to be the last.

Nothing here rests on a sample. The curvature of these losses changes by at most the factor exp(m) when a predictor
moves by m, and the extremes of the columns bound that move in every row. So a short step proves that the minimum
exists, and bounds both the gap and the change in the errors.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from subduck.fitting.groups.starts import LONGEST_STEP
from subduck.fitting.groups.sums import GroupSums
from subduck.fitting.groups.table import Centres
from subduck.fitting.routes.absorbed.candidate import SUM_ROUNDING
from subduck.formula.design import Design
from subduck.methods.penalty import penalised_parameters
from subduck.numerics.arrays import Floats, Mask
from subduck.numerics.stacks import diagonals, inverse_roots, times, unexplained_shares
from subduck.queries.groups import shiftable_blocks
from subduck.queries.totals.quantities import COUNT, GRADIENT, GRAM, HESSIAN, MEAT, SQUARES, WEIGHT
from subduck.results.estimate import EXACT_GAP
from subduck.sampling.steadiness import MOST_OFF
from subduck.settings import Settings

# Shares of a column's squares that the columns before it leave unexplained. Up to the first, it is aliased. Up to the
# second, sums have too few digits to fit it. Up to the third, it is summed again, about its own mean.
_ALIASED = 1e-12
_DOUBTFUL = 1e-8
_OFF_CENTRE = 1e-4
# A linear model's squared residuals are found as a difference, which must keep this share of what it is taken from.
_LEAST_SQUARES = 1e-8
# Residuals within this share of the predictor's terms may be only rounding.
_NEARLY_PERFECT = 1e-11
# A last step moves no predictor further than this, nor further than a step under separation would.
_LONGEST_LAST_MOVE = 0.2
# A curvature that jumps has no such bound, so the last step must be too short for a row to cross the kink.
_LONGEST_LAST_MOVE_AT_KINK = 1e-6
# A step that goes on for more than this share of the last one is too far from the minimum for a correction.
_CONVERGING = 0.6


@dataclass(frozen=True)
class Trail:
    """The steps that led to some groups' centres, and the Hessians that they started from, in working columns."""

    steps: Floats  # (G, P), or zeros where the working columns have changed since
    hessians: Floats

    def take(self, which: Mask) -> Trail:
        return Trail(self.steps[which], self.hessians[which])

    def corrections(self, steps: Floats, hessians: Floats, solvers: Floats) -> Floats:
        """Return Chebyshev's corrections of Newton's steps, which often save the slowest groups a pass.

        The change of the Hessian gives the third derivatives along the last step, and slow groups go on that way.
        """
        curved = times(hessians, self.steps)
        along = ((steps * curved).sum(axis=1) / (self.steps * curved).sum(axis=1).clip(1e-300))[:, None]
        third = along * times(hessians - self.hessians, 2 * steps - along * self.steps)
        return np.where(np.abs(along) < _CONVERGING, -times(solvers, third) / 2, 0.0)


@dataclass(frozen=True)
class Steps:
    """Each array has the groups along its first axis. The working columns are those less their shifts."""

    coefficients: Floats  # (G, P), after the step
    onward: Floats  # (G, P): the coefficients for the next pass, if there is one
    trail: Trail  # for the next pass
    shifts: Floats  # (G, P), for the next pass
    kept: Mask  # (G, P): the columns that are not aliased
    squares: Floats  # of the residuals
    gap_roots: Floats  # (G, P, P): roots of covariances that bound the working parameters' distance from the minimum
    changes: Floats  # the most that a standard error may differ from that at the minimum, as a share of it
    moves: Floats  # the most that the step moves a predictor, unless the model is linear
    spreads: Floats  # of the predictors
    is_last: Mask
    needs_rows: Mask  # sums cannot give this fit
    needs_gram: Mask


@dataclass(frozen=True)
class Stepping:
    design: Design
    settings: Settings
    centres: Centres
    sums: GroupSums
    own: Mask  # (G, P): the columns of each group's own design
    extremes: Floats  # (G, P): bounds on the absolute values of the working columns
    is_recentred: Mask
    trail: Trail | None

    @property
    def _shiftable(self) -> Mask:
        columns = [block.columns[0] for block in shiftable_blocks(self.design)]
        return np.isin(np.arange(len(self.design.names)), columns)

    def _with_intercept_moved(self, coefficients: Floats, sign: int) -> Floats:
        """Return raw coefficients as working ones if `sign` is 1, and working ones as raw ones if it is -1."""
        moved = coefficients.copy()
        if self.design.intercept is not None:
            moved[:, self.design.intercept] += sign * (coefficients * self.centres.shifts).sum(axis=1)
        return moved

    def _largest_moves(self, steps: Floats) -> Floats:
        """Return a bound on how far these steps move any row's predictor. A row is in one column of each block."""
        sizes = np.abs(steps) * self.extremes
        by_block = [sizes[:, b.columns[b.columns >= 0]].max(axis=1, initial=0) for b in self.design.blocks]
        return np.asarray(np.sum(by_block, axis=0))

    def _shares(self, matrices: Floats, used: Mask) -> Floats:
        return unexplained_shares(matrices, used, self.design.precedence, _ALIASED)

    def _means(self, hessians: Floats) -> tuple[Floats, Mask]:
        """Return the means of the shiftable working columns, and which groups have one far from its mean."""
        intercept = self.design.intercept
        if intercept is None:
            return 0 * self.extremes, np.zeros(len(hessians), bool)
        totals = hessians[:, intercept] * self._shiftable
        means = totals / hessians[:, intercept, [intercept]].clip(1e-300)
        is_off_centre = (means * totals > (1 - _OFF_CENTRE) * diagonals(hessians)).any(axis=1)
        return means, is_off_centre & ~self.is_recentred

    def _aliasing(self, hessians: Floats) -> tuple[Mask, Mask, Mask]:
        """Return the columns that are kept, the groups in which that is doubtful, and those in which it is unproven."""
        totals = self.sums.totals
        varies = self.own & (self.extremes > 0)
        if self.settings.penalty:
            return varies, np.zeros(len(varies), bool), np.zeros(len(varies), bool)
        kept = self._shares(totals.get(GRAM, hessians), varies) > _ALIASED
        is_aliased = varies & ~kept
        # The slope within a level is not shifted, so a number far from zero could pass for a constant there.
        slopes = [column for b in self.design.blocks if b.monomial for column in b.columns if column >= 0]
        is_doubtful = (is_aliased & ~self._shiftable)[:, slopes].any(axis=1)
        is_proven = GRAM in totals or self.settings.model.is_linear
        return kept, np.asarray(is_doubtful), np.asarray(is_aliased.any(axis=1) & (not is_proven))

    def _variances(self, solvers: Floats, squares: Floats) -> Floats:
        """Return the working parameters' variances, roughly."""
        totals = self.sums.totals
        if MEAT in totals:
            return np.asarray(np.einsum("gij,gij->gi", solvers @ totals[MEAT], solvers))
        dispersions = squares / totals[COUNT].clip(1) if self.settings.model.has_dispersion else np.ones(len(squares))
        return diagonals(solvers) * dispersions[:, None]

    def _are_close(self, gaps: Floats, changes: Floats) -> Mask:
        settings = self.settings
        tolerance = settings.final_tolerance
        assert tolerance is not None
        # Both are measured here against rough errors, and clustered ones may be much smaller.
        margin = 10 if self.design.formula.clusters else 2
        most_change = EXACT_GAP if settings.exact else 2 * MOST_OFF
        return (gaps <= tolerance / margin) & (changes <= most_change / margin)

    def _spreads(self, hessians: Floats, working: Floats) -> Floats:
        intercept = self.design.intercept
        if intercept is None:
            squares: Floats = (working * times(hessians, working)).sum(axis=1)
            return np.asarray(np.sqrt(squares.clip(0) / self.sums.totals[WEIGHT]))
        slopes = working * (np.arange(working.shape[1]) != intercept)
        moments = times(hessians, slopes) / hessians[:, intercept, [intercept]].clip(1e-300)
        return np.asarray(np.sqrt(((slopes * moments).sum(axis=1) - moments[:, intercept] ** 2).clip(0)))

    def steps(self, *, has_errors: bool) -> Steps:
        """Return the steps. Unless the pass `has_errors`, which is all that a covariance needs, none is the last."""
        settings, totals, model = self.settings, self.sums.totals, self.settings.model
        is_finite = np.all([np.isfinite(sums).reshape(len(sums), -1).all(axis=1) for sums in totals.values()], axis=0)
        of_rows = np.where(is_finite[:, None, None], totals[HESSIAN], 0.0)
        gradients = np.where(is_finite[:, None], totals[GRADIENT], 0.0)
        means, is_off_centre = self._means(of_rows)
        kept, is_doubtful, needs_gram = self._aliasing(of_rows)

        penalties = settings.penalty.ridge * totals[WEIGHT][:, None] * penalised_parameters(self.design)
        hessians = of_rows + penalties[:, :, None] * np.eye(kept.shape[1]) if settings.penalty else of_rows
        shares = np.where(kept, self._shares(hessians, kept), 1.0)
        roots = inverse_roots(hessians, kept & (shares > _ALIASED))
        solvers = roots @ roots.swapaxes(1, 2)
        # The kept columns take over the effect of the others, which moves no predictor.
        working = self._with_intercept_moved(self.centres.coefficients, 1)
        working = working * kept + times(solvers, times(of_rows, working * ~kept))
        gradients = gradients + penalties * working
        steps = -times(solvers, gradients)
        decrements = np.sqrt(-(steps * gradients).sum(axis=1).clip(max=0))
        moves = np.zeros(len(steps)) if model.is_linear else self._largest_moves(steps)
        squares = totals.get(SQUARES, np.zeros(len(steps)))
        keeps_digits = np.ones(len(steps), bool)
        if model.is_linear:
            change = (steps * (2 * totals[GRADIENT] + times(of_rows, steps))).sum(axis=1)
            keeps_digits = squares + change > _LEAST_SQUARES * squares
            squares = (squares + change).clip(0)
        elif self.design.intercept is not None:
            lengths = decrements / np.sqrt(of_rows[:, self.design.intercept, self.design.intercept].clip(1e-300))
            steps *= LONGEST_STEP / np.maximum(lengths, LONGEST_STEP)[:, None]
        working = working + steps

        variances = np.where(kept, self._variances(solvers, squares), np.inf)
        # This many standard errors is the most that a step of unit length in the Hessian's norm moves a parameter.
        errors_per_unit = np.sqrt((diagonals(solvers) / variances.clip(1e-300)).max(axis=1))
        gap_scales = decrements * (moves / 2 + SUM_ROUNDING / shares.min(axis=1).clip(_ALIASED))
        # A sandwich has the bread twice.
        changes = moves if settings.is_sandwich else moves / 2
        if MEAT in totals or (model.has_dispersion and not model.is_linear):
            changes = changes + decrements * errors_per_unit / np.sqrt(totals[COUNT].clip(1))
        longest = _LONGEST_LAST_MOVE_AT_KINK if model.has_kink else min(_LONGEST_LAST_MOVE, model.separated_reach)
        is_close = self._are_close(gap_scales * errors_per_unit, changes) & (moves < longest)

        coefficients = self._with_intercept_moved(working, -1)
        terms = self._largest_moves(working) + np.abs(coefficients * self.centres.shifts).sum(axis=1)
        may_be_perfect = (SQUARES in totals) & (
            totals.get(SQUARES, 0) <= totals[WEIGHT] * (_NEARLY_PERFECT * terms) ** 2
        )
        is_doubtful |= (shares <= _DOUBTFUL).any(axis=1)
        needs_rows = (is_doubtful & ~is_off_centre) | may_be_perfect | ~is_finite | ~kept.any(axis=1)
        needs_rows |= ~np.isfinite(coefficients).all(axis=1)
        corrections = (
            0 * steps if self.trail is None or model.is_linear else self.trail.corrections(steps, of_rows, solvers)
        )
        return Steps(
            coefficients=coefficients,
            onward=self._with_intercept_moved(working + corrections, -1),
            trail=Trail((steps + corrections) * ~is_off_centre[:, None], of_rows),
            shifts=self.centres.shifts + means * is_off_centre[:, None],
            kept=kept,
            squares=squares,
            gap_roots=gap_scales[:, None, None] * roots,
            changes=changes,
            moves=moves,
            spreads=self._spreads(of_rows, working),
            is_last=is_close & keeps_digits & ~(is_off_centre | needs_gram | needs_rows) & has_errors,
            needs_rows=needs_rows,
            needs_gram=needs_gram,
        )
