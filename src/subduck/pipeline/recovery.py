"""After a sample that gave no estimate: what the next scan changes."""

from __future__ import annotations

from dataclasses import replace

from subduck.engines import Engine
from subduck.errors import ConvergenceError
from subduck.formula.parsing import Formula
from subduck.pipeline.checks import offset_advice
from subduck.pipeline.pilot_fit import ROUGH, steady_fit
from subduck.pipeline.scan_plan import ScanPlan
from subduck.pipeline.separation import contradicting_rows
from subduck.pipeline.solve import BadSample
from subduck.queries.scheme import Scheme
from subduck.queries.source import Source

# Half of all scans. By then a sample that doubles each time has grown 32-fold.
_MOST_FAILURES = 6


def is_hopeless(plan: ScanPlan, failures: list[str]) -> bool:
    return plan.is_exact or len(failures) == _MOST_FAILURES


def no_fit_error(formula: Formula, failures: list[str]) -> ConvergenceError:
    return ConvergenceError(
        f"None of {len(failures)} samples gave a fit: {'; '.join(dict.fromkeys(failures))}. Raise size and "
        "pilot_size, and look for extreme values or nearly separated outcomes." + offset_advice(formula)
    )


def recovered(engine: Engine, source: Source, plan: ScanPlan, bad: BadSample) -> ScanPlan:
    scheme, method, subsample = plan.scheme, plan.settings.method, bad.subsample
    if bad.crowded and plan.buckets is not None:
        return replace(plan, buckets=replace(plan.buckets, merged=(True,) * len(plan.buckets.merged), joint_cells=1))
    if bad.flooded and not plan.attempt:
        # The pilot missed a part of the table, and that part would take the whole sample at any scale.
        rows, size = plan.table(engine, source).fresh_pilot(int(scheme.size), scheme.floors), scheme.size
    elif subsample is None:
        return replace(plan, scheme=scheme.scaled(bad.rescale))
    elif bad.aliased:
        found = subsample.basis.null_probe
        # An odd multiple, so that the two probes do not cancel.
        probe = found if scheme.probe is None or found is None else scheme.probe + 1.3 * found
        return replace(plan, scheme=replace(scheme, probe=probe), probed=plan.probed | subsample.basis.aliased)
    else:
        missed = None if bad.direction is None else contradicting_rows(engine, source, subsample, bad.direction)
        rows = subsample.rows if missed is None else subsample.rows.joined(missed)
        size = plan.grown_size(2 if method.refines else 4)
        if size >= plan.usable_rows and not method.needs_sample:
            return replace(plan, scheme=Scheme(0 * scheme.coefficients, size, 1.0), pilot=None)
    pilot, _ = steady_fit(plan.design, plan.settings, rows, plan.design.basis(rows), ROUGH)
    return plan.centred(engine, source, pilot, size)
