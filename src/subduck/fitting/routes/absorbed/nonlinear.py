"""An absorbed factor under a curvature that changes: Newton's steps for the coefficients and the effects together.

One pass gives each level's means. The Hessian about those comes from the sample while that will do, and at the end
always from all rows, which also measures the gap.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from subduck.errors import ConvergenceError, SeparationError, SubduckError, listing
from subduck.fitting.estimation import Estimation
from subduck.fitting.newton import NewtonProblem
from subduck.fitting.routes.absorbed.candidate import Candidate, Curvature, meat_if_wanted
from subduck.fitting.routes.absorbed.estimation import estimation_at
from subduck.fitting.routes.absorbed.sampled import Sample, SampledStep
from subduck.fitting.routes.absorbed.table import AbsorbedTable, LevelMeans
from subduck.numerics.arrays import Floats, Mask
from subduck.profiling.checks import offset_advice
from subduck.queries.totals.quantities import EXTREMES, GRADIENT, HESSIAN, SQUARES
from subduck.queries.totals.record import Centre, Totals
from subduck.queries.within import LOSS, WithinColumns

_MOST_SAMPLED_STEPS = 8
_MOST_RETREATS = 12
# A step that is this small against the errors may still move rows that have no weight left in the Hessian.
_SMALL_GAP = 0.6
# While such steps do not shrink, they are lengthened by these factors. A far row is then soon passed, and separated
# rows go on moving.
_STRETCHES = (2, 4, 8, 8)
# The last step may move a row's predictor this far, and so change its curvature by about this share.
_MOST_REACH = 0.1
# A larger tolerance would let the sums be taken where they give other errors than the fit's.
_LOOSEST = 0.3
# A level whose own step is shorter than this is at its fit, even if there is no error to measure the step against.
_ROUNDING_STEP = 1e-9
# Equal terms all round the same way, so the error of a sum may grow by this share with each row.
_ROUNDING_PER_ROW = 1e-15


@dataclass(frozen=True)
class Reach:
    """The most that a step can move any row's predictor."""

    by_column: Floats
    total: float

    @classmethod
    def of(cls, columns: WithinColumns, extremes: Floats, step: Floats) -> Reach:
        by_column = np.abs(step) * extremes
        # A row has one column of each block.
        total = sum(by_column[block.columns[block.columns >= 0]].max() for block in columns.blocks)
        return cls(by_column, float(total))


def _no_minimum(table: AbsorbedTable, reach: Reach | None) -> SubduckError:
    if reach is None or table.model.margins(1) is None:
        return ConvergenceError(
            "The fit with absorbed factors does not converge. Look for extreme values in the terms, the offset and "
            f"the outcome, and bound or transform them.{offset_advice(table.design.formula)}"
        )
    design, moves = table.design, reach.by_column
    moving = dict.fromkeys(design.names[at] for at in np.argsort(-moves) if moves[at] >= 0.2 * moves.max())
    verb = "predicts" if len(moving) == 1 else "predict"
    return SeparationError(
        f"Separation: within the absorbed levels, {listing(moving)} {verb} "
        f"{design.formula.outcome.name} perfectly in some rows, so a coefficient would be infinite. Drop or "
        "coarsen the term, or leave out any rows in which it has extreme values."
    )


def _are_settled(levels: LevelMeans, errors: Floats, dispersion: float, tolerance: float) -> bool:
    """Return whether effects with these errors are each near their own fit, and leave the other sums as they are."""
    worst = float((errors * np.sqrt(levels.curvatures / dispersion)).max())
    typical = float(np.sqrt(np.average(errors**2, weights=levels.curvatures)))
    return worst <= 2 * tolerance and typical <= min(tolerance, _LOOSEST) / 30


def _is_enough(levels: LevelMeans, guess: SampledStep, tolerance: float) -> bool:
    """Return whether the sample's step should land within the tolerance."""
    # The sums will use these means, which hides a part of the gradient that is of third order.
    third_order = levels.curvatures @ np.abs(levels.steps_back) ** 3
    hidden = third_order / np.sqrt(guess.dispersion * levels.curvatures.sum())
    errors = (levels.steps_back**2 + guess.movement) / 2
    return max(guess.gap, hidden) <= tolerance and _are_settled(levels, errors, guess.dispersion, tolerance)


def _first_means(
    table: AbsorbedTable, columns: WithinColumns, sample: Sample, start: Centre
) -> tuple[LevelMeans, SampledStep | None]:
    """Return the means to start from, and the sample's step from them if it has one."""
    if columns.uncentred:
        return table.level_means(start, columns, LOSS), None
    head_start = sample.head_start(start)
    if head_start is not None:
        levels = table.level_means(head_start, columns, GRADIENT, LOSS)
        # Without a step, a column may be aliased, and its coefficient must then stay at zero.
        if sample.explains(levels) and (guess := sample.step(levels, table.rounding_floors(levels))) is not None:
            return levels, guess
    levels = table.level_means(start, columns, GRADIENT, LOSS)
    return levels, sample.step(levels, table.rounding_floors(levels))


def _sampled_steps(
    table: AbsorbedTable, columns: WithinColumns, sample: Sample, start: Centre, tolerance: float
) -> tuple[LevelMeans, Centre]:
    """Step by the sample's Hessian, and return the last means and the centre at which to sum all rows.

    That centre is a step beyond the means, or their own if the sample is of no further use.
    """
    levels, guess = _first_means(table, columns, sample, start)
    for _ in range(_MOST_SAMPLED_STEPS):
        if guess is None:
            break
        centre = table.moved(levels, levels.centre, guess.step)
        if _is_enough(levels, guess, tolerance):
            return levels, centre
        following = table.level_means(centre, columns, GRADIENT, LOSS)
        if not following.improves_on(levels):
            break
        levels = following
        guess = sample.step(levels, table.rounding_floors(levels))
    return levels, levels.centre


def _descended(table: AbsorbedTable, last: LevelMeans, centre: Centre) -> LevelMeans:
    """Return the means at the centre, or nearer to the last ones if the step there overshot."""
    for _ in range(_MOST_RETREATS):
        levels = table.level_means(centre, last.columns, LOSS)
        if levels.improves_on(last):
            return levels
        centre = last.centre.towards(centre, 1 / 4)
    raise _no_minimum(table, None)


def _has_lost_column(table: AbsorbedTable, levels: LevelMeans, totals: Totals, sample: Sample) -> bool:
    """Return whether a column varies within levels, but seems not to because one row of each has all the weight."""
    centred = levels.columns.centred
    is_flat = np.diag(totals.overall(HESSIAN))[centred] <= table.rounding_floors(levels)[centred]
    return any(sample.varies_within_levels(column) for column in centred[is_flat].tolist())


@dataclass(frozen=True)
class _Progress:
    """How the steps so far have shrunk, which tells a minimum that is near from rows that are separated."""

    reach: Reach | None = None  # of the latest step
    gap: float = np.inf  # its size against the errors
    is_stalled: bool = False  # it was small, as was the one before, and does not reach much less far
    is_drifting: bool = False  # it also moves some row as far as separation would
    drifts: int = 0  # since the steps last grew

    def after(self, gap: float, reach: Reach, separated_reach: float) -> _Progress:
        are_small = max(gap, self.gap) <= _SMALL_GAP
        is_stalled = are_small and self.reach is not None and reach.total > self.reach.total / 2
        is_drifting = is_stalled and reach.total > separated_reach / 2
        # Under separation the steps only shrink against the errors. One that grows has passed a far row.
        earlier_drifts = self.drifts if are_small and gap <= 2 * self.gap else 0
        return _Progress(
            reach=reach, gap=gap, is_stalled=is_stalled, is_drifting=is_drifting, drifts=earlier_drifts + is_drifting
        )

    def is_still(self, tolerance: float, separated_reach: float) -> bool:
        """Return whether the rows' curvature has settled. It may change by as much as their predictors do."""
        is_short = self.reach is not None and self.reach.total <= min(2 * tolerance, _MOST_REACH, separated_reach)
        return is_short or (self.is_stalled and not self.is_drifting)

    @property
    def stretch(self) -> int:
        return _STRETCHES[self.drifts - 1] if self.is_drifting else 1


class NonlinearProblem(NewtonProblem[Centre, Totals, Candidate]):
    """The steps of a model whose curvature changes, each of which needs new means of the levels.

    Making the problem already takes passes: it steps by the sample's Hessian while that will do, which is cheaper.
    """

    def __init__(
        self, table: AbsorbedTable, columns: WithinColumns, sample: Sample, start: Centre, tolerance: float
    ) -> None:
        self._table = table
        self._sample = sample
        self._tolerance = tolerance
        self._levels, self._first_centre = _sampled_steps(table, columns, sample, start, tolerance)
        # The columns that are not aliased, once they are known. Those that the sample could step in are independent.
        self._kept: Mask | None = None if self._first_centre is start else np.ones(len(table.design.names), bool)
        self._greatest_share = 0.0
        self._progress = _Progress()

    def first_centre(self) -> Centre:
        return self._first_centre

    def sum_at(self, centre: Centre) -> Totals:
        meat = meat_if_wanted(self._table, self._levels.columns)
        return self._table.totals(self._levels, centre, [SQUARES, GRADIENT, HESSIAN, EXTREMES, *meat])

    def _curvature(self, totals: Totals) -> Curvature:
        """Return the curvature, or raise if it has lost a direction to separated rows."""
        table = self._table
        if self._kept is None and _has_lost_column(table, self._levels, totals, self._sample):
            raise _no_minimum(table, None)
        curvature = Curvature.summed(table, self._levels, totals, self._kept)
        if curvature.factor is None:
            raise _no_minimum(table, self._progress.reach)
        self._kept = curvature.kept
        self._greatest_share = max(self._greatest_share, curvature.least_share)
        # Separated rows lose their curvature step by step. Once it is within the rounding of the other rows' sums,
        # Newton's step no longer shows that they are still moving.
        if curvature.least_share < min(self._greatest_share / 10, _ROUNDING_PER_ROW * max(table.census.rows, 10_000)):
            raise _no_minimum(table, self._progress.reach)
        return curvature

    def step_from(self, totals: Totals) -> Candidate:
        found = Candidate.summed(self._levels, totals, self._curvature(totals))
        gap = found.gap(self._sample.dispersion(found.centre))
        reach = Reach.of(self._levels.columns, totals.overall(EXTREMES), found.step)
        self._progress = self._progress.after(gap, reach, self._table.model.separated_reach)
        if self._progress.drifts > len(_STRETCHES):
            raise _no_minimum(self._table, reach)
        # A step that is accepted with a longer reach moves only rows that have no curvature left.
        return replace(found, curvature_change=min(reach.total, _MOST_REACH))

    def _seems_near(self, found: Candidate) -> bool:
        levels, tolerance = found.levels, self._tolerance
        level_steps = np.abs(levels.steps_back)
        # The residuals are those after each level's own step, so they say nothing while those steps are long.
        if level_steps.max() < _ROUNDING_STEP and self._sample.is_rounding(found.centre, found.squares):
            return True
        dispersion = self._sample.dispersion(found.centre)
        are_settled = not levels.are_at(found.centre) or _are_settled(levels, level_steps, dispersion, tolerance)
        return are_settled and found.gap(dispersion) <= 2 * tolerance

    def estimation_of(self, step: Candidate) -> Estimation | None:
        is_near = self._progress.is_still(self._tolerance, self._table.model.separated_reach) and self._seems_near(step)
        return estimation_at(self._table, step, self._sample) if is_near else None

    def is_close(self, step: Candidate, estimation: Estimation) -> bool:
        return estimation.estimate.binding_gap <= self._tolerance

    def centre_after(self, step: Candidate) -> Centre:
        aimed_at = self._table.moved(self._levels, step.centre, self._progress.stretch * step.step)
        self._levels = _descended(self._table, self._levels, aimed_at)
        return self._levels.centre

    def no_minimum_error(self) -> SubduckError:
        return _no_minimum(self._table, self._progress.reach if self._progress.drifts else None)
