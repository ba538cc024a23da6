"""The groups that sums could not settle, such as separated ones. Each takes the route that it would take alone."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from subduck.errors import DataError, SubduckError
from subduck.fitting.estimation import RouteResult
from subduck.fitting.groups.own_designs import OwnDesigns
from subduck.fitting.groups.table import GroupedTable
from subduck.fitting.route import route_result
from subduck.fitting.routes.whole import fit_rows
from subduck.fitting.task import Task
from subduck.formula.recoding import recoded
from subduck.formula.record import Formula
from subduck.numerics.arrays import Columns, Floats, Ints, Mask
from subduck.profiling.checks import raise_for_counts, refuse_huge_terms
from subduck.profiling.probe import Probe
from subduck.profiling.profile import estimated_counts, one_class_error, with_weights_over
from subduck.profiling.separated_levels import refuse_separated_cells, without_separated_levels
from subduck.queries.clusters import id_names
from subduck.queries.groups import GROUP
from subduck.queries.problems import SEPARATED, Tally, problems
from subduck.queries.rows import KEY, decode_rows
from subduck.sampling.size_limits import values_per_row
from subduck.sampling.sizes import most_whole_rows


def _fit_of_rows(table: GroupedTable, designs: OwnDesigns, result: Columns, formula: Formula) -> RouteResult:
    """Return the fit of all of one group's rows, without those of the formula's separated cells."""
    shared, settings, model = table.design, table.settings, table.settings.model
    keys = np.asarray(result[KEY], np.int64)
    listed = problems(shared)
    places, counts = np.unique(-1 - keys[keys < 0], return_counts=True)
    unusable = {listed[place]: int(count) for place, count in zip(places, counts, strict=True)}
    raise_for_counts(unusable, np.nan, model, settings.missing)
    usable = np.flatnonzero(keys >= 0)[np.argsort(keys[keys >= 0], kind="stable")]
    rows = decode_rows(result, shared)
    for cells in formula.separated:
        is_kept = ~np.isin(shared.cells(cells.factors, rows.codes), shared.cells_named(cells))
        unusable[SEPARATED] = unusable.get(SEPARATED, 0) + int((~is_kept).sum())
        rows = rows.take(is_kept)
        usable = usable[is_kept]
    if not len(rows):
        raise DataError("The table changed between two passes. Run the fit again.")
    strata = model.strata(rows.y)
    if shared.classes and not np.ptp(strata):
        raise one_class_error(formula, model, shared.classes[strata[0]])
    has_level = [
        np.bincount(codes, minlength=len(f.levels)) > 0 for f, codes in zip(shared.factors, rows.codes, strict=True)
    ]
    own = designs.of(has_level, formula.separated)
    if isinstance(own, SubduckError):
        raise own
    design = own.design
    if formula.weight_type == "sampling":
        design = with_weights_over(design, rows.frequency.mean())
        rows = replace(rows, frequency=rows.frequency / rows.frequency.mean())
    # The cells are numbered as in the shared design, in which the levels that were dropped before still have names.
    refuse_separated_cells(replace(shared, formula=formula), settings, estimated_counts(rows, shared, model))
    rows = recoded(rows, shared, design)
    refuse_huge_terms(rows, model)
    tally = Tally(
        table_rows=len(keys),
        problems=unusable,
        weight=float(rows.frequency.sum()),
        has_fractional_weights=bool((rows.frequency % 1).any()),
    )
    cluster_ids = [np.asarray(result[name][usable], np.int64) for name in id_names(formula)]
    return fit_rows(settings, design, rows, design.basis(rows), tally, cluster_ids)


def _batches(table: GroupedTable, positions: Ints, sizes: Floats) -> list[Ints]:
    most_rows = table.settings.forced.costs.most_values // values_per_row(table.design) // 4
    numbers = np.cumsum(sizes[positions]) // most_rows
    return [positions[numbers == number] for number in np.unique(numbers)]


def is_small(table: GroupedTable, sizes: Floats) -> Mask:
    """Return which of the groups with these numbers of rows are smaller than their own samples would be."""
    return sizes <= most_whole_rows(table.settings, table.design.size)


def fits_alone(
    table: GroupedTable, designs: OwnDesigns, positions: Ints, sizes: Floats
) -> Iterator[tuple[int, Callable[[], RouteResult]]]:
    """Yield each of these groups with a function that fits it. `sizes` has the rows of all groups.

    The small groups are fetched together. Each large one takes passes of its own.
    """
    design, settings = table.design, table.settings
    strata = len(settings.model.stratum_names(design.classes))
    is_fetched = is_small(table, sizes[positions])
    for batch in _batches(table, positions[is_fetched], sizes):
        result = table.rows(batch, np.ones((len(batch), strata)), float(sizes[batch].sum()), "scan")
        codes = np.asarray(result[GROUP], np.int64)
        order = np.argsort(codes, kind="stable")
        members = np.split(order, np.searchsorted(codes[order], np.arange(1, len(batch))))
        for group, rows in zip(batch.tolist(), members, strict=True):
            attempt = partial(_fit_of_rows, table, designs, {name: values[rows] for name, values in result.items()})
            yield group, partial(without_separated_levels, design.formula, settings, attempt)
    for group in positions[~is_fetched].tolist():
        source = replace(table.source, checksum=None).narrowed(table.groups.condition(table.source, group))
        yield group, partial(route_result, Task(Probe(table.engine, source), design.formula, settings))
