"""The fit from end to end."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

from subduck import limits
from subduck.engines import Engine, Statement
from subduck.formula.parsing import Formula
from subduck.pipeline.absorbed.algorithm import fit_absorbed
from subduck.pipeline.cells import fit_cells
from subduck.pipeline.missing import blaming_missing_rows
from subduck.pipeline.pilot import take_pilot
from subduck.pipeline.probe import Probe
from subduck.pipeline.profile import take_profile
from subduck.pipeline.recovery import is_hopeless, no_fit_error, recovered
from subduck.pipeline.refinement import better, is_final, refined, with_steady_errors
from subduck.pipeline.report import count_crossings, make_fit
from subduck.pipeline.scan_plan import ScanPlan
from subduck.pipeline.separation import without_separated_levels
from subduck.pipeline.settings import Settings
from subduck.pipeline.solve import BadSample, Round, solve
from subduck.pipeline.transforms import check_transforms, with_lumps
from subduck.pipeline.versions import checked, checked_for_later
from subduck.pipeline.width import refuse_too_many_sums, refuse_wide_formula
from subduck.queries.source import Source
from subduck.results.fit import Fit


def _with_checksum(engine: Engine, source: Source, plan: ScanPlan) -> ScanPlan:
    """Give the scan a checksum if its counts or its clusters' totals may be combined with a later pass."""
    settings = plan.settings
    if plan.is_exact or settings.tolerance is None or not (settings.exact or plan.buckets):
        return plan
    return replace(plan, checksum=checked(engine, source, plan.design.formula).checksum)


def _scanned(engine: Engine, source: Source, plan: ScanPlan) -> Round:
    """Scan and solve until the gap is met and the errors are steady."""
    plan = _with_checksum(engine, source, plan)
    best: Round | None = None
    failures: list[str] = []
    for attempt in range(limits.SCANS):
        plan = replace(plan, attempt=attempt)
        scanned = engine.fetch(plan.query(source), "scan")
        with engine.progress.watching("solve"):
            latest = solve(plan, scanned)
        del scanned  # before the next one is fetched
        if isinstance(latest, BadSample):
            failures.append(latest.reason)
            if is_hopeless(plan, failures):
                break
            plan = recovered(engine, source, plan, latest)
            continue
        previous, best = best, better(best, latest)
        if is_final(latest, previous):
            break
        plan = refined(engine, source, latest, previous)
    if best is None:
        raise no_fit_error(plan.design.formula, failures)
    return with_steady_errors(engine, source, best)


def _reported(engine: Engine, source: Source, last: Round, earlier: Sequence[Statement] = ()) -> Fit:
    crossings = count_crossings(engine, source, last)
    return make_fit(last, (*earlier, *engine.statements), engine.dialect.name, crossings, source.files)


def _piloted(probe: Probe, formula: Formula, settings: Settings) -> ScanPlan:
    if settings.method.pools_pilot:
        probe = Probe(probe.engine, checked(probe.engine, probe.table, formula))
    profile = take_profile(probe, formula, settings)
    refuse_too_many_sums(profile, settings)
    return take_pilot(probe, profile, settings)


def _prepared(probe: Probe, formula: Formula, settings: Settings) -> Formula:
    check_transforms(formula, settings.model)
    refuse_wide_formula(probe, formula, settings)
    return with_lumps(probe.engine, probe.table, formula, settings.model)


def plan_scan(probe: Probe, formula: Formula, settings: Settings) -> ScanPlan:
    with blaming_missing_rows(probe.engine, probe.table, formula):
        formula = _prepared(probe, formula, settings)
        if settings.method.pools_pilot:
            probe = Probe(probe.engine, checked_for_later(probe.engine, probe.table, formula))
        return without_separated_levels(formula, settings, lambda formula: _piloted(probe, formula, settings))


def run_plan(engine: Engine, source: Source, plan: ScanPlan, earlier: Sequence[Statement]) -> Fit:
    """Scan, solve and report. `earlier` are the statements that made the plan."""
    with blaming_missing_rows(engine, source, plan.design.formula):
        return _reported(engine, source, _scanned(engine, source, plan), earlier)


def fit_table(engine: Engine, source: Source, formula: Formula, settings: Settings) -> Fit:
    """Fit a table by its cells if they are few, and otherwise by a profile, a pilot and scans."""
    probe = Probe(engine, source)

    def attempt(formula: Formula) -> Round:
        return fit_cells(probe, formula, settings) or _scanned(engine, source, _piloted(probe, formula, settings))

    with blaming_missing_rows(engine, source, formula):
        formula = _prepared(probe, formula, settings)
        if formula.absorbed:
            return fit_absorbed(probe, formula, settings)
        return _reported(engine, source, without_separated_levels(formula, settings, attempt))
