"""Newton's method for the coefficients and the absorbed effects together.

A scan gives each level's means. The Hessian about those comes from the sample while that will do, and at the end
always from all rows, which also measures the gap.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from subduck.errors import ConvergenceError, SeparationError, SubduckError, listing
from subduck.numerics.arrays import Floats, Mask
from subduck.pipeline.absorbed.candidate import GRADIENT, Candidate, Curvature, meat_if_wanted
from subduck.pipeline.absorbed.sampled import Sample, SampledStep
from subduck.pipeline.absorbed.table import AbsorbedTable, LevelTotals, Point
from subduck.pipeline.checks import offset_advice
from subduck.queries.moments import MomentSums
from subduck.queries.within import WithinColumns

_MOST_STEPS, _MOST_SAMPLED_STEPS, _MOST_RETREATS = 50, 8, 12
# A step that is small against the errors may still move rows that have no weight left in the Hessian. While such steps
# do not shrink, they are lengthened by these: a far row is then soon passed, and separated rows go on moving.
_SMALL_GAP, _STRETCHES = 0.6, (1, 2, 4, 8, 8)
# A larger tolerance would let the sums be taken where they give other errors than the fit's.
_LOOSEST = 0.3
# A level whose own step is shorter than this is at its fit, even if there is no noise to measure the step against.
_ROUNDING_PULL = 1e-9
# Equal terms all round the same way, so the error of a sum may grow by this share with each row.
_ROUNDING_PER_ROW = 1e-15


@dataclass(frozen=True)
class Reach:
    """The most that a step can move any row's predictor."""

    by_column: Floats
    total: float

    @classmethod
    def of(cls, columns: WithinColumns, sums: MomentSums, step: Floats) -> Reach:
        by_column, total = np.zeros(len(step)), 0.0
        for block in columns.blocks:
            used = block.columns[block.columns >= 0]
            by_column[used] = np.abs(step[used]) * sums.extreme(block.monomial)
            total += by_column[used].max()
        return cls(by_column, total)


def _no_minimum(table: AbsorbedTable, reach: Reach | None) -> SubduckError:
    if reach is None or table.model.margins(1) is None:
        return ConvergenceError(
            "The fit with absorbed factors does not converge. Look for extreme values in the terms, the offset and "
            f"the outcome, and bound or transform them.{offset_advice(table.design.formula)}"
        )
    design, moves = table.design, reach.by_column
    moving = dict.fromkeys(design.names[at] for at in np.argsort(-moves) if moves[at] >= 0.2 * moves.max())
    return SeparationError(
        f"Separation: within the absorbed levels, {listing(moving)} predict{'s' * (len(moving) == 1)} "
        f"{design.formula.outcome.name} perfectly in some rows, so a coefficient would be infinite. Drop or "
        "coarsen the term, or leave out any rows in which it has extreme values."
    )


def _are_settled(totals: LevelTotals, errors: Floats, noise: float, tolerance: float) -> bool:
    """Whether effects with these errors are each near their own fit, and leave the other sums as they would be."""
    worst = float((errors * np.sqrt(totals.curvatures / noise)).max())
    typical = float(np.sqrt(np.average(errors**2, weights=totals.curvatures)))
    return worst <= 2 * tolerance and typical <= min(tolerance, _LOOSEST) / 30


def _is_enough(totals: LevelTotals, guess: SampledStep, tolerance: float) -> bool:
    # The sums will use this scan's means, which hides a part of the gradient that is of third order.
    hidden = totals.curvatures @ np.abs(totals.pulls) ** 3 / np.sqrt(guess.noise * totals.curvatures.sum())
    errors = (totals.pulls**2 + guess.movement) / 2
    return max(guess.gap, hidden) <= tolerance and _are_settled(totals, errors, guess.noise, tolerance)


def _first_scan(
    table: AbsorbedTable, columns: WithinColumns, sample: Sample, start: Point
) -> tuple[LevelTotals, SampledStep | None]:
    """With the sample's step from it, if there is one."""
    if columns.uncentred:
        return table.scan(start, columns, with_loss=True), None
    if (head_start := sample.head_start(start)) is not None:
        totals = table.scan(head_start, columns, with_gradient=True, with_loss=True)
        # Without a step, a column may be aliased, and its coefficient must then stay at zero.
        if sample.explains(totals) and (guess := sample.step(totals, table.rounding_floors(totals))) is not None:
            return totals, guess
    totals = table.scan(start, columns, with_gradient=True, with_loss=True)
    return totals, sample.step(totals, table.rounding_floors(totals))


def _sampled_steps(
    table: AbsorbedTable, columns: WithinColumns, sample: Sample, start: Point, tolerance: float
) -> tuple[LevelTotals, Point]:
    """The last scan, and where to sum all rows: a step beyond it, or at it if the sample is of no further use."""
    totals, guess = _first_scan(table, columns, sample, start)
    for _ in range(_MOST_SAMPLED_STEPS):
        if guess is None:
            break
        point = table.moved(totals, totals.point, guess.step)
        if _is_enough(totals, guess, tolerance):
            return totals, point
        following = table.scan(point, columns, with_gradient=True, with_loss=True)
        if not following.improves_on(totals):
            break
        totals, guess = following, sample.step(following, table.rounding_floors(following))
    return totals, totals.point


def _descended(table: AbsorbedTable, last: LevelTotals, point: Point) -> LevelTotals:
    """A scan at the point, or nearer to the last if it overshot."""
    for _ in range(_MOST_RETREATS):
        totals = table.scan(point, last.columns, with_loss=True)
        if totals.improves_on(last):
            return totals
        point = last.point.towards(point, 1 / 4)
    raise _no_minimum(table, None)


def _has_lost_column(table: AbsorbedTable, totals: LevelTotals, sums: MomentSums, sample: Sample) -> bool:
    """Return whether a column varies within levels, but seems not to because one row of each has all the weight."""
    centred = totals.columns.centred
    is_flat = np.diag(sums.matrix("hessian"))[centred] <= table.rounding_floors(totals)[centred]
    return any(sample.varies_within_levels(column) for column in centred[is_flat].tolist())


def newton_candidates(
    table: AbsorbedTable, columns: WithinColumns, sample: Sample, start: Point, tolerance: float
) -> Iterator[Candidate]:
    """Each seems within the tolerance, and is nearer than the last."""
    totals, point = _sampled_steps(table, columns, sample, start, tolerance)
    # Columns that are independent in the sample are so in all rows.
    kept: Mask | None = None if point is start else np.ones(len(start.coefficients), bool)
    reach, drifts, small_step_reach = None, 0, np.inf
    greatest_share = 0.0
    for _ in range(_MOST_STEPS):
        sums = table.sums(totals, point, [*GRADIENT, "hessian", "extreme", *meat_if_wanted(table, totals)])
        if kept is None and _has_lost_column(table, totals, sums, sample):
            raise _no_minimum(table, None)
        curvature = Curvature.summed(table, totals, sums, kept)
        if curvature.factor is None:
            raise _no_minimum(table, reach)
        greatest_share = max(greatest_share, curvature.least_share)
        # Separated rows lose their curvature step by step. Once it is within the rounding of the other rows' sums,
        # Newton's step no longer shows that they are still moving.
        if curvature.least_share < min(greatest_share / 10, _ROUNDING_PER_ROW * max(table.census.rows, 10_000)):
            raise _no_minimum(table, reach)
        found, kept, noise = Candidate.summed(totals, point, sums, curvature), curvature.kept, sample.noise(point)
        gap, reach = found.gap(noise), Reach.of(columns, sums, found.step)
        is_stalled = gap <= _SMALL_GAP and reach.total > small_step_reach / 2
        small_step_reach = reach.total if gap <= _SMALL_GAP else np.inf
        is_drifting = is_stalled and reach.total > table.model.separated_reach / 2
        drifts = drifts + is_drifting if gap <= _SMALL_GAP else 0
        if drifts == len(_STRETCHES):
            raise _no_minimum(table, reach)
        # The curvature of a row, and so an error that rests on it, may change by as much as its predictor.
        is_still = reach.total <= min(2 * tolerance, 0.1) or (is_stalled and not is_drifting)
        is_settled = point is not totals.point or _are_settled(totals, np.abs(totals.pulls), noise, tolerance)
        # The residuals are those after each level's own step, so they say nothing while those steps are long.
        is_perfect = np.abs(totals.pulls).max() < _ROUNDING_PULL and sample.is_rounding(point, found.squares)
        if is_still and ((gap <= 2 * tolerance and is_settled) or is_perfect):
            yield found
        totals = _descended(table, totals, table.moved(totals, point, _STRETCHES[drifts * is_drifting] * found.step))
        point = totals.point
    raise _no_minimum(table, reach if drifts else None)
