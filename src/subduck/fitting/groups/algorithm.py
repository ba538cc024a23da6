"""Census, sample, Newton's steps, the clusters' totals, and then the groups that must be fitted alone."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from subduck.engines import Engine
from subduck.errors import ArgumentError, DataError, DataWarning, SubduckError, listing, plural, warn
from subduck.fitting.estimation import RouteResult
from subduck.fitting.groups.alone import fits_alone
from subduck.fitting.groups.census import names_of, take_census
from subduck.fitting.groups.newton import GroupNewton, first_quantities
from subduck.fitting.groups.settled import Settled
from subduck.fitting.groups.starts import first_centre, sampled_centres
from subduck.fitting.groups.table import GroupedTable, first_sums
from subduck.fitting.route import checked_formula
from subduck.formula.design import Design
from subduck.formula.record import Formula, Term
from subduck.methods import Corrected
from subduck.profiling.probe import Probe
from subduck.profiling.profile import design_with
from subduck.profiling.versions import with_checksum
from subduck.queries.groups import Groups
from subduck.queries.source import Source
from subduck.settings import Settings, numpy_information_error


@dataclass(frozen=True)
class GroupResults:
    groups: Groups
    design: Design  # with the levels of all groups
    failures: dict[int, SubduckError]  # by the group's position
    # For each other group, a function that gives its result or raises its error. Some take passes of their own.
    pending: Iterator[tuple[int, Callable[[], RouteResult]]]
    notes: tuple[str, ...]  # that hold for every group


def check_settings(formula: Formula, settings: Settings) -> None:
    """Refuse what does not go with groups."""
    instead = "or fit each group with where=."
    if formula.absorbed:
        raise ArgumentError(f"by= does not go with an absorbed factor. Write {formula.with_dummies}, {instead}")
    if settings.model.has_equations:
        raise ArgumentError(f"by= needs a model of one equation, unlike {settings.model.title}. Change it, {instead}")
    if not isinstance(settings.method, Corrected):
        raise ArgumentError(f"by= sums all rows, which {settings.method.title} does not. Leave method= out, {instead}")
    if settings.size or settings.pilot_size:
        raise ArgumentError("by= sums all rows, so it takes neither size nor pilot_size. Leave them out.")
    if settings.tolerance is None:
        raise ArgumentError("by= takes as many scans as it needs, and tolerance=None allows one. Leave it out.")
    if settings.updatable:
        raise ArgumentError(f"by= does not go with updatable=True. Leave it out, {instead}")
    settings.require_smooth_known_loss("by=", quantile_remedy="Fit each group with where=.")
    settings.penalty.require_plain_ridge("by=")
    if settings.lacks_information_sql(equations=1):
        raise numpy_information_error("by= sums", settings.model)


def _report_rows_without_group(rows: int, by: Term, settings: Settings) -> None:
    if not rows:
        return
    message = f"{names_of(by)} is missing in {plural(rows, 'row')}"
    if settings.missing == "raise":
        raise DataError(f"{message}. Use missing='drop', or fill it in.")
    warn(f"{message}. Such rows are in no group.", DataWarning)


def _from_one_pass(probe: Probe, source: Source, formula: Formula, settings: Settings, by: Term) -> GroupNewton:
    """Take the steps of a linear model of plain numbers, whose first sums also find its groups."""
    design = design_with(formula, settings.model, [], ())
    centre, flags = first_centre(probe, design, settings)
    quantities = first_quantities(settings, design)
    groups, sums, without_group = first_sums(probe.engine, source, design, settings, by, centre, quantities, flags)
    _report_rows_without_group(without_group, by, settings)
    newton = GroupNewton(GroupedTable(probe.engine, source, design, settings, groups, dropped={}))
    newton.run(centre.shared_by(np.arange(len(groups))), flags, sums)
    return newton


def _from_census(probe: Probe, source: Source, formula: Formula, settings: Settings, by: Term) -> GroupNewton:
    census = take_census(probe, formula, settings, by)
    _report_rows_without_group(census.rows_without_group, by, settings)
    failures, dropped = census.verdicts(settings)
    table = GroupedTable(probe.engine, source, census.design, settings, census.groups, dropped)
    positions = np.setdiff1d(np.arange(len(census.groups)), list(failures))
    newton = GroupNewton(table)
    if len(positions):
        if settings.model.is_linear:
            centre, flags = first_centre(probe, census.design, settings)
            centres = centre.shared_by(positions)
        else:
            centres, flags = sampled_centres(table, positions, census.counts[()][positions, 0])
        newton.run(centres, flags)
    newton.failures |= failures
    return newton


def _with_clusters(table: GroupedTable, settled: dict[int, Settled]) -> dict[int, Settled]:
    if not (settled and table.design.formula.clusters):
        return settled
    listed = list(settled.values())
    meats, counts = table.cluster_meats(Settled.final_centres(listed), [group.checksum for group in listed])
    return {key: replace(settled[key], clusters=(meats[at], counts[at])) for at, key in enumerate(settled)}


def fit_groups(engine: Engine, source: Source, formula: Formula, settings: Settings, by: Term) -> GroupResults:
    if not engine.can_be_lent:
        raise ArgumentError(f"{engine.title} cannot be lent a table, which by= needs. Fit each group with where=.")
    learning = [variable.name for variable in formula.all_variables if not variable.is_fixed]
    notes = (f"The knots, scalings or levels of {listing(learning)} are those of all groups together.",)
    probe = Probe(engine, source)
    formula = checked_formula(probe, formula, settings)
    if formula.clusters:
        source = with_checksum(engine, source, formula)
    is_plain = settings.model.is_linear and not (formula.factors or formula.unfixed or settings.model.is_categorical)
    take_steps = _from_one_pass if is_plain else _from_census
    newton = take_steps(probe, source, formula, settings, by)
    table = newton.table
    settled = _with_clusters(table, newton.settled)

    def pending() -> Iterator[tuple[int, Callable[[], RouteResult]]]:
        for group, own in settled.items():
            yield group, partial(own.result, settings, newton.flags)
        yield from fits_alone(table, newton.designs, np.array(sorted(newton.alone), np.int64), newton.sizes)

    return GroupResults(table.groups, table.design, newton.failures, pending(), notes if learning else ())
