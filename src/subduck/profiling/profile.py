"""The profile step: count the rows by class, level and cell, and build the design."""

from __future__ import annotations

import math
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from subduck.errors import DataError, FormulaError, LimitError
from subduck.formula.coding import build_design
from subduck.formula.design import Design
from subduck.formula.record import Formula
from subduck.formula.rows import Rows
from subduck.models import Model
from subduck.models.base import Classes
from subduck.numerics.arrays import Columns, Floats, Ints, Mask
from subduck.profiling.bands import can_count_bands, with_bands
from subduck.profiling.levels import levels_among, probed_levels, refuse_late_ids, refuse_shares
from subduck.profiling.missing import no_rows_error
from subduck.profiling.probe import Probe
from subduck.profiling.separated_levels import SeparatedLevels, refuse_separated_cells
from subduck.profiling.transforms import learnt_by_own_pass, learnt_from_survey, plan_survey
from subduck.queries import profile as queries
from subduck.queries.checksum import checksum_of
from subduck.queries.clusters import rough_counts
from subduck.queries.rows import ROWS
from subduck.queries.survey import Survey
from subduck.results.learning import Learnt
from subduck.settings import Settings
from subduck.trees.nodes import Level

# About 100 MB in Python, and far more cells than a model within the limits has.
MOST_GROUPS = 500_000
# One grouping by all factors is the quicker while their levels make no more cells than this.
_MOST_JOINT_CELLS = 5_000


@dataclass(frozen=True)
class Profile:
    design: Design
    table_rows: int  # all that pass `where`
    counts: dict[tuple[int, ...], Floats]  # per set of factors, the (cells, strata) usable rows
    first_rows: dict[tuple[int, ...], Ints]  # and the least identity among them, if the source can seek
    mean_frequency: float
    read: frozenset[str]  # the columns whose missing values it has left out
    rough_clusters: tuple[float, ...] = ()  # their number in each way
    checksum: float | None = None  # of the usable rows, if the source has one
    is_estimated: bool = False  # the counts are those of some rows, scaled up
    learnt: Learnt = field(default_factory=dict)  # the design's transforms, by their forms before the profile

    @property
    def thorough(self) -> bool:
        return not self.is_estimated and self.read == self.design.formula.schema.keys()

    @property
    def rows(self) -> int:
        return int(self.counts[()].sum())

    @property
    def has_strata(self) -> bool:
        """Return whether the rows are counted by several kinds of outcome, such as classes."""
        return bool(self.counts[()].shape[1] > 1)

    @property
    def rarest_cell_rows(self) -> float:
        """Return the fewest rows that any stratum has in any cell, leaving out those with none."""
        return float(min(counts[counts > 0].min() for counts in self.counts.values()))


def positions(values: Any, levels: Collection[Level]) -> Ints:
    """Return each value's position among the levels, or -1 for a value that is not one of them."""
    position = {level: at for at, level in enumerate(levels)}
    codes, distinct = pd.factorize(values)
    return np.array([*(position.get(value, -1) for value in distinct.tolist()), -1], np.int64)[codes]


def level_codes(result: Columns, design: Design) -> Ints:
    codes = [positions(result[queries.level_name(at)], factor.levels) for at, factor in enumerate(design.factors)]
    return np.array(codes, np.int64).reshape(len(design.factors), len(result[ROWS]))


def cell_places(
    result: Columns, design: Design, model: Model, *, joint: bool
) -> Iterator[tuple[tuple[int, ...], Mask | slice, Ints]]:
    """Yield each set of factors, the rows of a result that count it, and their places in a (cells, strata) table."""
    strata = len(model.stratum_names(design.classes))
    stratum = positions(result[queries.STRATUM], design.classes or range(strata))
    levels = level_codes(result, design)
    for factors in design.formula.factor_sets:
        in_set: Mask | slice = slice(None)
        if not joint:  # a row of the result belongs to the set whose levels are the ones that are not NULL
            in_set = ((levels >= 0) == np.isin(np.arange(len(levels)), factors)[:, None]).all(axis=0)
        yield factors, in_set, design.cells(factors, levels[:, in_set]) * strata + stratum[in_set]


def counts_by_cell(
    result: Columns, design: Design, model: Model, joint: bool
) -> tuple[dict[tuple[int, ...], Floats], dict[tuple[int, ...], Ints]]:
    strata = len(model.stratum_names(design.classes))
    counts = {}
    first_rows = {}
    for factors, in_set, places in cell_places(result, design, model, joint=joint):
        size = design.cell_count(factors) * strata
        counts[factors] = np.bincount(places, result[ROWS][in_set], size).astype(float).reshape(-1, strata)
        if queries.FIRST in result:
            first = np.full(size, np.iinfo(np.int64).max)
            np.minimum.at(first, places, np.asarray(result[queries.FIRST][in_set], np.int64))
            first_rows[factors] = first.reshape(-1, strata)
    return counts, first_rows


def estimated_counts(rows: Rows, design: Design, model: Model) -> dict[tuple[int, ...], Floats]:
    """Return, for each set of factors, the (cells, strata) rows that a sample stands for."""
    strata = len(model.stratum_names(design.classes))
    stratum = model.strata(rows.y)
    counts = {}
    for factors in design.formula.factor_sets:
        places = design.cells(factors, rows.codes) * strata + stratum
        flat = np.bincount(places, 1 / rows.probability, design.cell_count(factors) * strata)
        counts[factors] = flat.astype(float).reshape(-1, strata)
    return counts


def usable_groups(groups: Columns) -> Columns:
    is_usable = np.array([bool(flag) for flag in groups[queries.USABLE]], bool)
    return {name: values[is_usable] for name, values in groups.items()}


def one_class_error(formula: Formula, model: Model, label: Level) -> DataError:
    return DataError(
        f"The outcome {formula.outcome.name} has the one value {label!r}, and {model.title} needs two or more. "
        "Check the outcome and where=."
    )


def design_with(formula: Formula, model: Model, levels: Sequence[tuple[Level, ...]], classes: Classes) -> Design:
    design = build_design(formula, levels, classes, model.equations(classes), model.channels(formula, classes))
    if not design.blocks:
        raise FormulaError(f"The formula {formula.text!r} gives no column on these rows.")
    return design


def with_weights_over(design: Design, mean_weight: float) -> Design:
    """Return the design with its sampling weights divided by their mean, so that no later step sees their unit.

    The mean is rounded, since an engine's sums vary in their last bits.
    """
    unit = float(f"{mean_weight:.10g}")
    return replace(design, formula=design.formula.with_weights_over(unit))


def design_of(result: Columns, formula: Formula, model: Model) -> tuple[Design, float]:
    """Return the design that the usable groups of a result give, and their rows' mean frequency."""
    levels = [levels_among(v, formula, result[queries.level_name(at)]) for at, v in enumerate(formula.factors)]
    classes: tuple[Level, ...] = ()
    if model.is_categorical:
        outcome = formula.outcome
        classes = levels_among(outcome, formula, result[queries.STRATUM])
        if len(classes) < 2:
            raise one_class_error(formula, model, classes[0])
        refuse_shares(outcome, model, classes)
        stored = outcome.column_type(formula.schema)
        is_sorted_by_value = outcome.kind != "text" and not stored.has_unknown_order
        ordered = is_sorted_by_value or stored.ordered or outcome.order is not None
        classes = model.arrange(outcome.name, classes, ordered)
    weight = float(result[queries.WEIGHT].sum() / result[ROWS].sum()) if queries.WEIGHT in result else 1.0
    design = design_with(formula, model, levels, classes)
    if formula.weight_type == "sampling":
        return with_weights_over(design, weight), 1.0
    return design, weight


def profile_of(
    result: Columns, formula: Formula, settings: Settings, table_rows: int, read: frozenset[str], *, joint: bool
) -> Profile:
    """Build the design and the profile from the usable groups of a result."""
    design, weight = design_of(result, formula, settings.model)
    counts, first_rows = counts_by_cell(result, design, settings.model, joint)
    refuse_separated_cells(design, settings, counts)
    return Profile(
        design=design, table_rows=table_rows, counts=counts, first_rows=first_rows, mean_frequency=weight, read=read
    )


def _needs_all(probe: Probe, survey: Survey) -> bool:
    """Return whether even a quick profile must read every column, to tell which rows are complete."""
    return bool(survey.numbers) or probe.table.checksum is not None


def _grouped(probe: Probe, formula: Formula, model: Model, survey: Survey, *, thorough: bool, joint: bool) -> Columns:
    def has_no_id() -> bool:
        refuse_late_ids(probe, formula, model)
        return True

    query = queries.profile_query(
        probe.table,
        formula,
        model,
        survey,
        thorough=thorough or _needs_all(probe, survey),
        joint=joint,
        limit=MOST_GROUPS,
    )
    result = probe.engine.fetch(query, "profile") if thorough else probe.fetch_groups(query, "profile", has_no_id)
    assert result is not None
    return result


def _refuse_many_levels(result: Columns, formula: Formula, model: Model) -> None:
    for at, variable in enumerate(formula.factors):
        levels_among(variable, formula, result[queries.level_name(at)])
    if model.is_categorical:
        levels_among(formula.outcome, formula, result[queries.STRATUM])


def _profile(
    probe: Probe, formula: Formula, settings: Settings, learnt: Learnt, *, thorough: bool, joint: bool
) -> Profile:
    """Profile a formula whose transforms have learnt this much already."""
    engine = probe.engine
    source = probe.table
    model = settings.model
    again = partial(_profile, probe, formula, settings, thorough=thorough)
    from_first_rows, survey = plan_survey(engine, source, formula.fixed(learnt), model)
    learnt = learnt | from_first_rows
    surveyed = formula.fixed(learnt)
    groups = _grouped(probe, surveyed, model, survey, thorough=thorough, joint=joint)
    counted = survey.others_in(groups)
    result = usable_groups(counted)
    if len(groups[ROWS]) >= MOST_GROUPS:
        if survey.numbers:
            return again(learnt | learnt_by_own_pass(engine, source, surveyed, model), joint=joint)
        _refuse_many_levels(result, surveyed, model)
        if joint:
            return again(learnt, joint=False)
        raise LimitError(
            f"The factors have more than the limit of {MOST_GROUPS:,} cells. Merge levels or drop interactions."
        )
    if not len(result[ROWS]):
        raise no_rows_error(engine, source, surveyed)
    # Each row is counted once in each set of factors.
    repeats = len(queries.counted_sets(surveyed, joint=joint))
    checksum = checksum_of(result)
    learnt = learnt | learnt_from_survey(engine, source, surveyed, survey, groups)
    fixed = formula.fixed(learnt)
    if queries.unfixed_bands(surveyed):
        banded = with_bands(groups, survey, surveyed, fixed, joint=joint)
        if banded is None:
            return again(learnt, joint=False)
        result = usable_groups(banded)
        joint = False
    read = queries.columns_read(fixed, model, thorough or _needs_all(probe, survey))
    profile = profile_of(result, fixed, settings, int(counted[ROWS].sum()) // repeats, read, joint=joint)
    return replace(
        profile,
        rough_clusters=rough_counts(result, fixed),
        checksum=None if checksum is None else checksum / repeats,
        learnt=learnt,
    )


def check_outcome(formula: Formula, model: Model) -> None:
    if not model.is_categorical and (formula.outcome.kind == "text" or formula.outcome.marked):
        error = FormulaError(
            f"The outcome {formula.outcome.name} holds categories, and {model.title} needs a number. "
            "Use model='logistic' or 'softmax', or convert it."
        )
        raise error.converting(formula.outcome.columns[0], "number") if formula.outcome.bare else error


def take_profile(probe: Probe, formula: Formula, settings: Settings, *, thorough: bool = False) -> Profile:
    """Profile the table, quickly unless `thorough`.

    A quick profile reads only the outcome, the factors and the transformed columns. Nothing is refused on its word
    alone.
    """
    if thorough:
        return _profile(probe, formula, settings, {}, thorough=True, joint=False)
    levels = probed_levels(probe, formula, settings.model)
    joint = math.prod(levels) <= _MOST_JOINT_CELLS
    learnt: Learnt = {}
    if queries.unfixed_bands(formula) and not can_count_bands(formula, levels, MOST_GROUPS):
        learnt = learnt_by_own_pass(probe.engine, probe.table, formula, settings.model)
    try:
        return _profile(probe, formula, settings, learnt, thorough=False, joint=joint)
    except DataError as error:
        if isinstance(error, SeparatedLevels) and settings.separation == "drop":
            raise
    # The offending rows may be ones that a missing number drops.
    return _profile(probe, formula, settings, learnt, thorough=True, joint=joint)
