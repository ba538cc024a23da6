"""After a sample that gave no estimate: what the next scan changes."""

from __future__ import annotations

from dataclasses import replace

from subduck.engines import Engine
from subduck.errors import ConvergenceError
from subduck.fitting.routes.sampled.solve import Aliased, NoMinimum
from subduck.fitting.separation import contradicting_rows
from subduck.formula.record import Formula
from subduck.formula.rows import Rows
from subduck.numerics.basis import Basis
from subduck.profiling.checks import offset_advice
from subduck.queries.source import Source
from subduck.sampling.pilot_fit import ROUGH, steady_fit
from subduck.sampling.scan_plan import ScanPlan
from subduck.sampling.subsample import BadSample, Crowded, Flooded, WrongSize

# This is half of all scans. By then a sample that doubles each time has grown 32-fold.
MOST_FAILURES = 6


def no_fit_error(formula: Formula, failures: list[str]) -> ConvergenceError:
    return ConvergenceError(
        f"None of {len(failures)} samples gave a fit: {'; '.join(dict.fromkeys(failures))}. Raise size and "
        "pilot_size, and look for extreme values or nearly separated outcomes." + offset_advice(formula)
    )


def _centred_on(engine: Engine, source: Source, plan: ScanPlan, rows: Rows, size: float) -> ScanPlan:
    pilot, _ = steady_fit(plan.design, plan.settings, rows, plan.design.basis(rows), ROUGH)
    return plan.centred(engine, source, pilot, size)


def _with_merged_clusters(plan: ScanPlan) -> ScanPlan:
    assert plan.buckets is not None
    return replace(plan, buckets=replace(plan.buckets, merged=(True,) * len(plan.buckets.merged), joint_cells=1))


def testing_aliasing(plan: ScanPlan, basis: Basis) -> ScanPlan:
    """Return the plan that takes every row which breaks this sample's aliasing."""
    direction = basis.null_direction
    if direction is not None and plan.scheme.null_direction is not None:
        # The multiple is not a round number, so that the two directions do not cancel.
        direction = plan.scheme.null_direction + 1.3 * direction
    return replace(
        plan,
        scheme=replace(plan.scheme, null_direction=direction),
        tested_for_aliasing=plan.tested_for_aliasing | basis.aliased,
    )


def _enlarged(engine: Engine, source: Source, plan: ScanPlan, bad: NoMinimum) -> ScanPlan:
    """Return the plan of a larger sample, whose pilot has the rows of the table that undo any separation."""
    method = plan.settings.method
    rows = bad.subsample.rows
    missed = None if bad.direction is None else contradicting_rows(engine, source, bad.subsample, bad.direction)
    size = plan.grown_size(2 if method.refines else 4)
    if (whole := plan.whole_if_grown_to(size)) is not None:
        return whole
    return _centred_on(engine, source, plan, rows if missed is None else rows.joined(missed), size)


def recovered(engine: Engine, source: Source, plan: ScanPlan, bad: BadSample) -> ScanPlan:
    """Return the plan of the next scan, which in any case has a new seed."""
    scheme = plan.scheme
    match bad:
        case Crowded():
            return _with_merged_clusters(plan)
        case Flooded() if plan.attempt == 0:
            # The pilot missed a part of the table, and that part would take the whole sample at any scale.
            rows = plan.table(engine, source).fresh_pilot(int(scheme.size), scheme.floors)
            return _centred_on(engine, source, plan, rows, scheme.size)
        case WrongSize():
            return replace(plan, scheme=scheme.scaled(bad.factor))
        case Aliased():
            return testing_aliasing(plan, bad.subsample.basis)
        case NoMinimum():
            return _enlarged(engine, source, plan, bad)
    return plan
