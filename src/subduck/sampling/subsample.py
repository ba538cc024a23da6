"""From a scan's result to its subsample, or to the reason that it is of no use."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from subduck.errors import DataError
from subduck.formula.rows import Rows
from subduck.methods.base import Solution, Subsample
from subduck.numerics.arrays import Columns, Floats, Ints
from subduck.numerics.basis import collect
from subduck.profiling.checks import raise_for_counts, refuse_huge_terms
from subduck.profiling.keys import not_a_key
from subduck.queries.checksum import check_same_rows
from subduck.queries.rows import KEY
from subduck.queries.scan import row_limit
from subduck.queries.scan_layout import RATES
from subduck.queries.scan_result import ScanResult, counted_rows, read_scan
from subduck.queries.scheme import Shortfall
from subduck.queries.totals.quantities import COUNT, GRADIENT, WEIGHT
from subduck.queries.totals.record import Centre, Totals
from subduck.sampling.scan_plan import ScanPlan, StandIn

# A count this many standard deviations from its mean is no accident.
_IMPOSSIBLE = 7.0


@dataclass(frozen=True)
class BadSample:
    """A scan that gave no estimate. A subclass says what the next one should change."""

    reason: str  # a clause


@dataclass(frozen=True)
class WrongSize(BadSample):
    """The next scan should draw with its rates multiplied by `factor`."""

    factor: float


@dataclass(frozen=True)
class Flooded(WrongSize):
    """So many rows were selected that the scheme must have misjudged the table."""


@dataclass(frozen=True)
class Crowded(BadSample):
    """The totals by cluster did not fit in the result."""


def _draws_are_independent(plan: ScanPlan, scan: ScanResult) -> bool:
    """Return whether the sample agrees with the scan's totals. It does not if rows share an identity, and so a draw."""
    if scan.identities_collided:
        return False
    scheme = plan.scheme
    chances = scheme.chances(plan.design, plan.settings.model, scan.selected)
    if scheme.draws is None and not (scheme.score and scheme.score.has_bound):
        # The scan has added up every row's chance, which is the number of rows to expect.
        missed_chances = scan.totals.number(RATES)
        surplus = (1 - chances).sum() - missed_chances
        variance = missed_chances + chances @ (1 - chances) + 1
    elif scheme.base > 0:
        # Otherwise the sample must stand for as many rows as were left out.
        surplus = (1 / chances - 1).sum() - scan.totals.by_key[COUNT][: scheme.sampled_strata].sum()
        variance = ((1 - chances) / chances**2).sum() + 1 / min(scheme.base, 1) ** 2
    else:
        return True
    return bool(surplus**2 <= _IMPOSSIBLE**2 * variance)


def _overflow(plan: ScanPlan, result: Columns, written: int | None) -> BadSample:
    """Return why a result was cut off at its limit."""
    if plan.scheme.takes_every_row:
        raise DataError("The table grew many times over after it was profiled. Run the fit again.")
    returned = len(result[KEY])
    if plan.buckets is not None and (result[KEY] < 0).sum() > returned / 2 and not all(plan.buckets.merged):
        return Crowded("the table has far more clusters than when it was profiled")
    return Flooded("far more rows were selected than planned", factor=plan.scheme.size / (written or 2 * returned))


def _subsample(plan: ScanPlan, scan: ScanResult, drawn: Rows) -> Subsample:
    design, model, pilot = plan.design, plan.settings.model, plan.pilot
    rows = drawn
    pilot_rates = None
    if pilot is not None:
        if scan.tally.table_rows != plan.table_rows:
            raise DataError(
                f"The table changed from {plan.table_rows:,} to {scan.tally.table_rows:,} rows after the pilot, whose "
                f"rows {plan.settings.method.title} keeps. Run the fit again, or use method='corrected'."
            )
        check_same_rows(pilot.checksum, scan.tally.checksum)
        rows = drawn.joined(pilot.rows)
        by_class = (replace(rows, y=np.full(len(rows), float(code))) for code in range(len(design.classes)))
        pilot_rates = np.array([pilot.rates.values(design, model, as_class) for as_class in by_class])
    return Subsample(
        design=design,
        model=model,
        scheme=plan.scheme,
        rows=rows,
        drawn=drawn,
        basis=design.basis(rows),
        totals=scan.totals,
        clusters=scan.clusters,
        tally=scan.tally,
        pilot_size=0 if pilot is None else pilot.size,
        pilot_rates=pilot_rates,
        stretches=scan.stretches,
    )


def _with_stand_in(plan: ScanPlan, scan: ScanResult, stand_in: StandIn) -> Subsample:
    """Return the subsample as if the scan had drawn the slice's sample, whose rows then leave its totals."""
    design, model = plan.design, plan.settings.model
    share = stand_in.slice_rows / scan.tally.fitted_rows
    rows = replace(stand_in.rows, probability=stand_in.rows.probability * share)
    eta = design.predictors(rows, plan.scheme.coefficients)
    own = {
        COUNT: len(rows),
        WEIGHT: rows.frequency.sum(),
        GRADIENT: collect(design.index, design.matrix(rows).totals(model.gradient(eta, rows.y) * rows.frequency)),
    }
    others = {quantity: sums - own[quantity] for quantity, sums in scan.totals.by_key.items() if quantity in own}
    return _subsample(plan, replace(scan, totals=replace(scan.totals, by_key=others)), rows)


def read_subsample(plan: ScanPlan, scanned: Columns) -> Subsample | BadSample:
    """Return what a scan brought back. This raises for the problems that no other sample would mend."""
    settings, scheme = plan.settings, plan.scheme
    result, written = counted_rows(scanned)
    if not len(result[KEY]):
        raise DataError("The table has no rows any more. Run the fit again.")
    if len(scanned[KEY]) >= row_limit(plan.layout, scheme):
        return _overflow(plan, result, written)
    scan = read_scan(result, plan.layout, Centre(scheme.coefficients))
    raise_for_counts(scan.tally.problems, scan.least_bad_outcome, settings.model, settings.missing)
    if plan.stand_in is not None:
        return _with_stand_in(plan, scan, plan.stand_in)
    refuse_huge_terms(scan.selected, settings.model)
    if scan.identities_collided and settings.row_id:
        raise not_a_key(settings.row_id, "some of the sampled rows share a value or have none")
    if not _draws_are_independent(plan, scan):
        return BadSample("the sample disagreed with the scan's totals, as when rows share an identity")
    drawn = scheme.sample_of(plan.design, settings.model, scan.selected, settings.rng("thinning", plan.attempt))
    if isinstance(drawn, Shortfall):
        return WrongSize("too few draws came back", drawn.factor)
    if len(drawn) < (1 if scheme.takes_every_row else min(scheme.size / 4, plan.usable_rows / 8)):
        factor = scheme.size / max(len(drawn), scheme.size / 100)
        return WrongSize("far fewer rows were selected than planned", factor)
    return _subsample(plan, scan, drawn)


def moved_totals(subsample: Subsample, solution: Solution, totals: Totals, places: Ints) -> Floats:
    """Return each key's total gradient, moved from the scan's centre to the estimate by its sampled rows.

    `places` has the position of each sampled row's key. Each key takes its weight's share of any penalty.
    """
    rows, basis = subsample.rows, subsample.basis
    share = solution.correction
    # A far row's gradient at the centre may be huge. But it was certain to be drawn, so here it is multiplied by zero.
    in_totals = share * subsample.start_residuals() * (rows.weights - rows.frequency)
    terms = solution.objective.residuals(solution.parameters) * rows.weights - in_totals
    moves = basis.group_totals(terms, places, len(totals.keys))
    if (penalty_gradient := solution.penalty_gradient) is not None:
        weights = totals.by_key[WEIGHT] + np.bincount(places, rows.frequency, len(totals.keys))
        moves += np.outer(weights, penalty_gradient / subsample.tally.weight)
    if not share:
        return moves
    return moves + share * totals.by_key[GRADIENT] @ basis.to_raw


def with_penalty(plan: ScanPlan, subsample: Subsample) -> Subsample:
    weight = subsample.tally.weight
    basis, penalty = plan.settings.penalty.on(plan.design, subsample.model, subsample.rows, subsample.basis, weight)
    return replace(subsample, basis=basis, penalty=penalty)
