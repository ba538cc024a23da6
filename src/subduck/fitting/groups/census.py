"""Find the groups, count the rows of each by cell and stratum, and build the design that they share."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from subduck import limits
from subduck.errors import DataError, LimitError, SubduckError
from subduck.fitting.routes.absorbed.levels import DroppingRule
from subduck.formula.design import Design
from subduck.formula.record import Cells, Formula, Term
from subduck.formula.schema import Schema
from subduck.numerics.arrays import Columns, Floats, Ints
from subduck.profiling.levels import probed_levels
from subduck.profiling.missing import no_rows_error
from subduck.profiling.probe import Probe
from subduck.profiling.profile import cell_places, design_of, one_class_error, usable_groups
from subduck.profiling.separated_levels import SeparatedLevels, refuse_separated_cells
from subduck.profiling.transforms import learnt_by_own_pass, learnt_from_survey, plan_survey
from subduck.queries.groups import Groups, group_keys
from subduck.queries.lent import key_name
from subduck.queries.profile import profile_query, unfixed_bands
from subduck.queries.rows import ROWS
from subduck.results.identity import typed_keys
from subduck.settings import Settings
from subduck.sources.spellings import warn_of_look_alikes

# The column that gives each row of a result the position of its group.
_PLACE = "place"


def names_of(by: Term) -> str:
    return " and ".join(variable.name for variable in by)


def refuse_cut_result(result: Columns, by: Term) -> None:
    if len(result[ROWS]) >= limits.GROUP_ROWS:
        raise LimitError(
            f"The groups of {names_of(by)} have more than the limit of {limits.GROUP_ROWS:,} cells. Use coarser "
            "groups or factors, or fit some of the groups at a time with where=."
        )


def refuse_large_groups(groups: Groups, design: Design) -> None:
    values = len(groups) * design.size**2
    if len(groups) > limits.GROUPS:
        cause = f"There are {len(groups):,} groups of {names_of(groups.by)}, over the limit of {limits.GROUPS:,}."
    elif values > limits.GROUP_VALUES:
        cause = (
            f"The Hessians of {len(groups):,} groups with {design.size:,} parameters have {values:,} numbers, over "
            f"the limit of {limits.GROUP_VALUES:,}."
        )
    else:
        return
    raise LimitError(f"{cause} Use coarser groups, or fit some of them at a time with where=.")


def groups_in(result: Columns, by: Term, schema: Schema) -> tuple[Groups, Ints]:
    """Return the groups that a result names, and the position of each of its rows' group, or -1 if it has none."""
    columns = [result[key_name(part)] for part in range(len(by))]
    is_known = ~np.any([pd.isna(values) for values in columns], axis=0)
    if not is_known.any():
        raise DataError(f"No row has a value of {names_of(by)}, so there is no group. Check by= and where=.")
    keys = [typed_keys(variable, schema, values[is_known]) for variable, values in zip(by, columns, strict=True)]
    combined = np.zeros(is_known.sum(), np.int64)
    for values in keys:
        codes, distinct = pd.factorize(values, sort=True)
        _, firsts, combined = np.unique(combined * len(distinct) + codes, return_index=True, return_inverse=True)
    places = np.full(len(is_known), -1)
    places[is_known] = combined
    groups = Groups(by, tuple(values[firsts] for values in keys))
    for variable, values in zip(by, groups.keys, strict=True):
        if variable.kind == "text":
            warn_of_look_alikes(variable.name, set(values.tolist()), may_be_typed=False)
    return groups, places


@dataclass(frozen=True)
class GroupCensus:
    groups: Groups
    design: Design  # with the levels and classes of all groups
    counts: Mapping[tuple[int, ...], Floats]  # per set of factors, the (groups, cells, strata) usable rows
    rows_without_group: int

    def verdicts(self, settings: Settings) -> tuple[dict[int, SubduckError], dict[int, tuple[Cells, ...]]]:
        """Return the errors of the groups that their counts show to be separated, and the cells that others drop."""
        design, model = self.design, settings.model
        separating = list(DroppingRule.of(design.formula, model).separating_strata)
        is_suspect = np.zeros(len(self.groups), bool)
        for counts in self.counts.values():
            is_present = counts > 0
            is_suspect |= ((is_present.sum(axis=2) == 1) & is_present[:, :, separating].any(axis=2)).any(axis=1)
        failures: dict[int, SubduckError] = {}
        dropped = {}
        for group in np.flatnonzero(is_suspect).tolist():
            own_counts = {factors: counts[group] for factors, counts in self.counts.items()}
            strata = np.flatnonzero(own_counts[()])
            if design.classes and len(strata) == 1:
                failures[group] = one_class_error(design.formula, model, design.classes[strata[0]])
                continue
            try:
                refuse_separated_cells(design, settings, own_counts)
            except DataError as error:
                if isinstance(error, SeparatedLevels) and settings.separation == "drop":
                    dropped[group] = error.formula.separated
                else:
                    failures[group] = error.with_traceback(None)
        return failures, dropped


def take_census(probe: Probe, formula: Formula, settings: Settings, by: Term) -> GroupCensus:
    engine, source, model = probe.engine, probe.table, settings.model
    probed_levels(probe, formula, model)
    if unfixed_bands(formula):
        # The bins of every group would be too many to fetch.
        formula = formula.fixed(learnt_by_own_pass(engine, source, formula, model))
    learnt, survey = plan_survey(engine, source, formula, model)
    formula = formula.fixed(learnt)
    query = profile_query(
        # Neither the number of clusters nor the place of each cell's first row is of use here.
        replace(source, seeking=None),
        replace(formula, clusters=()),
        model,
        survey,
        thorough=bool(formula.factors or survey.numbers),
        joint=False,
        limit=limits.GROUP_ROWS,
        also_by=group_keys(source, by),
    )
    with_bins = engine.fetch(query, "profile")
    refuse_cut_result(with_bins, by)
    result = survey.others_in(with_bins)
    if not len(usable_groups(result)[ROWS]):
        raise no_rows_error(engine, source, formula)
    groups, places = groups_in(result, by, source.schema)
    usable = usable_groups({name: values[places >= 0] for name, values in (result | {_PLACE: places}).items()})
    if not len(usable[ROWS]):
        raise DataError(f"No complete row has a value of {names_of(by)}. Check by= and the formula's columns.")
    formula = formula.fixed(learnt_from_survey(engine, source, formula, survey, with_bins))
    design, _ = design_of(usable, formula, model)
    refuse_large_groups(groups, design)
    strata = len(model.stratum_names(design.classes))
    counts = {}
    for factors, in_set, cells in cell_places(usable, design, model, joint=False):
        size = design.cell_count(factors) * strata
        flat = np.bincount(usable[_PLACE][in_set] * size + cells, usable[ROWS][in_set], len(groups) * size)
        counts[factors] = flat.astype(float).reshape(len(groups), -1, strata)
    without_group = int(result[ROWS][places < 0].sum()) // len(formula.factor_sets)
    return GroupCensus(groups=groups, design=design, counts=counts, rows_without_group=without_group)
