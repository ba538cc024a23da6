"""The fit from end to end."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

from subduck import limits
from subduck.engines import Engine, Statement
from subduck.formula.parsing import Formula
from subduck.pipeline.pilot import take_pilot
from subduck.pipeline.profile import take_profile
from subduck.pipeline.recovery import is_hopeless, no_fit_error, recovered
from subduck.pipeline.refinement import better, is_final, refined, with_steady_errors
from subduck.pipeline.report import count_crossings, make_fit
from subduck.pipeline.scan_plan import ScanPlan
from subduck.pipeline.settings import Settings
from subduck.pipeline.solve import BadSample, Round, solve
from subduck.queries.source import Source
from subduck.results.fit import Fit


def fit_table(
    engine: Engine,
    source: Source,
    formula: Formula,
    settings: Settings,
    plan: ScanPlan | None = None,
    earlier: Sequence[Statement] = (),
) -> Fit:
    """Profile, pilot, then scan and solve until the gap is met. A `plan` has had the first two, in `earlier`."""
    if plan is None:
        profile = take_profile(engine, source, formula, settings.model)
        plan = take_pilot(engine, source, profile, settings)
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
        raise no_fit_error(failures)
    best = with_steady_errors(engine, source, best)
    crossings = count_crossings(engine, source, best.estimate)
    return make_fit(best, (*earlier, *engine.statements), engine.dialect.name, crossings)
