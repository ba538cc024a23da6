"""The plans of a quantile's scans: the first from a pilot, and each later one from the plane before it."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from subduck.fitting.routes.quantile.band import Aim, band_about
from subduck.fitting.routes.quantile.solve import Plane, plane_of_rows
from subduck.fitting.task import Task
from subduck.methods.base import PilotFit
from subduck.profiling.checks import refuse_huge_terms
from subduck.queries.problems import Tally
from subduck.queries.scheme import Scheme
from subduck.queries.source import Source
from subduck.sampling.aiming import has_problem, rates_of_pilot, unsure_directions
from subduck.sampling.pilot_rows import Drawn, draw, draw_from_blocks
from subduck.sampling.rates import scan_floors
from subduck.sampling.scan_plan import ScanPlan
from subduck.sampling.sizes import CostModel
from subduck.settings import DEFAULT_TOLERANCE

# A pilot has so many rows beyond the quantile for each parameter.
_TAIL_ROWS = 20
# A scan aims at this share of the tolerance, so that one more is seldom needed.
_AIM = 0.5
# A scan first takes up to so many of the rows on the plane. If that leaves it unsure, the next takes all that it may.
_FIRST_TIED_ROWS = 50_000
# Neither a pilot's tail nor the rows on the plane make a step fetch more than this share of a table.
LARGEST_SHARE = 0.25


def _pilot(task: Task, size: int) -> Drawn:
    probe, profile, settings = task.probe, task.profile, task.settings
    if task.counting_pilot is not None and task.counting_pilot.worth > size / 3:
        return task.counting_pilot.drawn
    drawn = draw_from_blocks(probe, profile, settings, size, is_ordered=False)
    if drawn is None or has_problem(drawn, profile, settings.model):
        drawn = draw(probe, profile, settings, rates_of_pilot(profile, settings, size), size, stream=0)
    if has_problem(drawn, profile, settings.model) or not len(drawn.rows):
        task.require_thorough_profile()
        refuse_huge_terms(drawn.rows, settings.model)
    return drawn.raked(profile, settings, by_class=False) if len(drawn.rows) else drawn


def _pilot_size(costs: CostModel) -> int:
    quantile = costs.settings.model.fitted_quantile
    assert quantile is not None
    for_tail = _TAIL_ROWS * costs.profile.design.size / min(quantile, 1 - quantile)
    for_tail = min(for_tail, LARGEST_SHARE * costs.profile.rows, costs.most_rows)
    return costs.settings.pilot_size or max(costs.plain.pilot, int(for_tail))


def centred(plan: ScanPlan, plane: Plane, aim: Aim) -> ScanPlan:
    """Return the plan of a scan that draws from a band about this plane."""
    blank = Scheme(
        plane.estimation.coefficients,
        size=0,
        base=0,
        floors=plan.scheme.floors,
        null_direction=plan.scheme.null_direction,
    )
    return replace(plan, scheme=band_about(plane, blank, aim), settings=replace(plan.settings, model=plane.model))


def first_plan(task: Task, source: Source, costs: CostModel) -> tuple[ScanPlan, Aim]:
    profile, settings = task.profile, task.settings
    design = profile.design
    size = _pilot_size(costs)
    drawn = _pilot(task, size)
    rows = drawn.rows
    table_rows = profile.rows * drawn.usable
    # The clusters have a pass of their own, since a scan's totals by cluster would be at the wrong plane.
    plan = ScanPlan(
        settings=settings,
        design=design,
        scheme=replace(Scheme.uniform(design, size, table_rows), floors=scan_floors(profile, size), with_totals=True),
        table_rows=profile.table_rows,
        usable_rows=table_rows,
        tested_for_aliasing=np.zeros(design.size, bool),
        checksum=source.checksum,
    )
    aim = Aim(
        gap=_AIM * (settings.tolerance or DEFAULT_TOLERANCE),
        table_rows=table_rows,
        most_rows=costs.most_rows,
        size=settings.size,
        is_exact=False,
        tied_rows=min(_FIRST_TIED_ROWS, LARGEST_SHARE * table_rows / 2),
    )
    if not len(rows):
        # A uniform scan will name the problem.
        return plan, aim
    with task.engine.progress.watching("pilot fit"):
        tally = Tally(table_rows=round(table_rows), problems={}, weight=float(rows.weights.sum()))
        plane = plane_of_rows(settings, design, rows, design.basis(rows), tally)
    pilot = PilotFit(design, settings.model, rows, plane.basis, plane.solution.parameters)
    unsure = unsure_directions(pilot, rates_of_pilot(profile, settings, size), settings)
    plan = replace(
        plan, scheme=replace(plan.scheme, null_direction=unsure.null_direction), tested_for_aliasing=unsure.aliased
    )
    return centred(plan, plane, aim), aim
