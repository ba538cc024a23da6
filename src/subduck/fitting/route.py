"""The choice of a route, and a fit from end to end."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import TypeVar

from subduck.engines import Engine, Statement
from subduck.errors import ArgumentError
from subduck.fitting.estimation import RouteResult
from subduck.fitting.finish import finish
from subduck.fitting.overdispersion import with_estimated_alpha
from subduck.fitting.routes.absorbed.algorithm import fit_absorbed
from subduck.fitting.routes.cells.choice import formula_for_cells, may_have_few_cells
from subduck.fitting.routes.cells.solve import fit_cells
from subduck.fitting.routes.quantile.algorithm import (
    check_quantile_settings,
    fit_cells_quantile,
    fit_sampled_quantile,
    fit_whole_quantile,
)
from subduck.fitting.routes.sampled.scans import fit_sampled, plan_sampled, run_scans
from subduck.fitting.routes.whole import fit_whole, plan_whole
from subduck.fitting.task import ChooseAgain, Task
from subduck.fitting.width import refuse_wide_formula
from subduck.formula.record import Formula
from subduck.profiling.missing import blaming_missing_rows
from subduck.profiling.probe import Probe
from subduck.profiling.profile import check_outcome
from subduck.profiling.separated_levels import without_separated_levels
from subduck.profiling.transforms import check_transforms, with_lumps
from subduck.profiling.versions import with_checksum, with_lasting_checksum
from subduck.queries.source import Source
from subduck.results.fit import Fit
from subduck.results.log import Route
from subduck.sampling.scan_plan import ScanPlan
from subduck.sampling.sizes import CostModel
from subduck.settings import Settings

Result = TypeVar("Result")
_AddChecksum = Callable[[Engine, Source, Formula], Source]

_FITS: Mapping[Route, Callable[[Task], RouteResult]] = {
    "absorbed": fit_absorbed,
    "cells": fit_cells,
    "whole": fit_whole,
    "sampled": fit_sampled,
}
_QUANTILE_FITS: Mapping[Route, Callable[[Task], RouteResult]] = {
    "cells": fit_cells_quantile,
    "whole": fit_whole_quantile,
    "sampled": fit_sampled_quantile,
}
# A plan is one statement that is written before it runs, which only these routes can give.
_PLANS: Mapping[Route, Callable[[Task], ScanPlan]] = {"whole": plan_whole, "sampled": plan_sampled}


def choose_route(task: Task) -> Route:
    """Return the first route that suits the task. Each case asks more of the table than the one before."""
    if task.formula.absorbed:
        return "absorbed"
    if task.settings.forced.route is not None:
        return task.settings.forced.route
    if task.may_use_cells and may_have_few_cells(task.probe, formula_for_cells(task), task.settings):
        return "cells"
    if CostModel(task.profile, task.settings).is_whole:
        return "whole"
    return "sampled"


def _follow_route(task: Task, routes: Mapping[Route, Callable[[Task], Result]]) -> Result:
    while True:
        route = choose_route(task)
        if route == "cells" and not task.may_use_cells:
            raise ArgumentError("The route 'cells' was forced, and cannot give this fit.")
        try:
            with task.checking_refusals():
                return routes[route](task)
        except ChooseAgain as learnt:
            task = learnt.task


def checked_formula(probe: Probe, formula: Formula, settings: Settings) -> Formula:
    """Refuse what the formula alone shows to be wrong, and return it with the levels of its lumps."""
    check_transforms(formula, settings.model)
    check_outcome(formula, settings.model)
    refuse_wide_formula(probe, formula, settings)
    return with_lumps(probe.engine, probe.table, formula, settings.model)


def _by_route(task: Task, routes: Mapping[Route, Callable[[Task], Result]], add_checksum: _AddChecksum) -> Result:
    """Prepare a task's formula and follow its route, again if levels turn out to be separated."""
    formula = checked_formula(task.probe, task.formula, task.settings)
    if task.settings.method.pools_pilot:
        task = replace(task, probe=Probe(task.engine, add_checksum(task.engine, task.source, formula)))
    return without_separated_levels(
        formula, task.settings, lambda remaining: _follow_route(replace(task, formula=remaining), routes)
    )


def route_result(task: Task) -> RouteResult:
    if task.settings.model.has_unknown_alpha:
        return with_estimated_alpha(task, route_result)
    routes = _FITS
    if task.settings.model.fitted_quantile is not None:
        check_quantile_settings(task.formula, task.settings)
        routes = _QUANTILE_FITS
    with blaming_missing_rows(task.engine, task.source, task.formula):
        return _by_route(task, routes, with_checksum)


def fit_table(engine: Engine, source: Source, formula: Formula, settings: Settings) -> Fit:
    return finish(engine, source, route_result(Task(Probe(engine, source), formula, settings)))


def plan_table(engine: Engine, source: Source, formula: Formula, settings: Settings) -> ScanPlan:
    """Return the plan of a table's first scan, without running it."""
    settings.require_smooth_known_loss("a plan, which is one statement")
    task = Task(Probe(engine, source), formula, settings, may_use_cells=False, may_estimate_profile=False)
    with blaming_missing_rows(engine, source, formula):
        return _by_route(task, _PLANS, with_lasting_checksum)


def run_plan(engine: Engine, source: Source, plan: ScanPlan, earlier: Sequence[Statement]) -> Fit:
    """Run a plan's scans and return the Fit. `earlier` are the statements that made the plan."""
    with blaming_missing_rows(engine, source, plan.design.formula):
        return finish(engine, source, run_scans(engine, source, plan), earlier)
