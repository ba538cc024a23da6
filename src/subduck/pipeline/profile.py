"""The profile step: count the rows, find the classes and levels, and refuse what cannot be fitted."""

from __future__ import annotations

import math
from collections.abc import Collection
from dataclasses import dataclass
from typing import Any

import numpy as np

from subduck import limits
from subduck.engines import Engine
from subduck.errors import DataError, FormulaError, LimitError, SeparationError, listing, plural
from subduck.formula.coding import build_design, order_levels
from subduck.formula.design import Design
from subduck.formula.parsing import Formula
from subduck.formula.variables import Variable
from subduck.models import Model
from subduck.numerics.arrays import Columns, Floats
from subduck.numerics.separation import cell_is_separated
from subduck.queries import profile as queries
from subduck.queries.source import Source
from subduck.trees.nodes import Level

_MOST_GROUPS = 500_000
# A text column with more numbers than this among its levels was meant as a number.
_MOST_NUMERIC_LABELS = 20


@dataclass(frozen=True)
class Profile:
    design: Design
    table_rows: int  # all that pass `where`
    counts: dict[tuple[int, ...], Floats]  # per set of factors, the (cells, strata) usable rows
    mean_frequency: float
    read: frozenset[str]  # the columns whose missing values it has left out

    @property
    def thorough(self) -> bool:
        return self.read == self.design.formula.schema.keys()

    @property
    def rows(self) -> int:
        return int(self.counts[()].sum())


def _is_numeric_text(label: object) -> bool:
    try:
        return isinstance(label, str) and math.isfinite(float(label.replace(",", "")))
    except ValueError:
        return False


def _check_levels(variable: Variable, formula: Formula, levels: Collection[Any], count: int) -> None:
    numeric = [label for label in levels if _is_numeric_text(label)]
    chosen = variable.marked or variable.column_type(formula.schema).declared is not None
    if not chosen and len(numeric) > max(_MOST_NUMERIC_LABELS, len(levels) / 2):
        strays = sorted(label for label in levels if label is not None and not _is_numeric_text(label))
        raise DataError(
            f"{variable.name} is text, but holds numbers{f' beside {listing(strays)}' if strays else ''}. Convert it "
            f"in a SELECT, as with TRY_CAST(... AS DOUBLE), or write C({variable.name}) for one level per value."
        )
    if variable is formula.outcome and count > limits.CLASSES:
        raise LimitError(
            f"The outcome {variable.name} has more than the limit of {limits.CLASSES} classes, such as "
            f"{listing(list(levels)[:4])}. Use model='gaussian', 'gamma' or 'poisson' for a number, or merge classes."
        )
    if count > limits.LEVELS:
        raise LimitError(
            f"{variable.name} has more than the limit of {limits.LEVELS:,} levels. If it is an id, drop it; "
            "if it is a number, leave out C(); otherwise merge its rare levels."
        )


def _refuse_ids_early(engine: Engine, source: Source, formula: Formula, model: Model) -> None:
    """Look at the first rows, before a grouping of all rows by an id takes the engine's memory."""
    outcome = [formula.outcome] * (model.is_categorical and formula.outcome.kind != "integer")
    variables = [variable for variable in (*formula.factors, *outcome) if variable.kind != "boolean"]
    if not variables:
        return
    counts = engine.fetch(queries.head_levels_query(source, formula, variables), "profile")
    for variable, (count,) in zip(variables, counts.values(), strict=True):
        if count > (2 * limits.CLASSES if variable is formula.outcome else limits.LEVELS):
            query = queries.head_levels_query(source, formula, [variable], list_them=limits.LEVELS)
            (levels,) = engine.fetch(query, "profile").values()
            _check_levels(variable, formula, levels.tolist(), count)


def _labels(variable: Variable, formula: Formula, values: list[Any]) -> tuple[Level, ...]:
    found = {value for value in values if value is not None and value == value}
    _check_levels(variable, formula, found, len(found))
    floats = [value for value in found if isinstance(value, float)]
    if any(map(math.isinf, floats)):
        raise DataError(f"{variable.name} has infinite values. Leave those rows out with where=, or mend them.")
    if variable.kind == "integer" and floats and all(value.is_integer() for value in floats):
        if max(map(abs, floats)) >= 2**53:
            raise DataError(
                f"{variable.name} has whole numbers too long to tell apart here. Cast it to text in a SELECT."
            )
        found = {int(value) for value in floats}
    return order_levels(variable, found, formula.schema)


def _no_rows(engine: Engine, source: Source, formula: Formula, table_rows: int) -> DataError:
    if not table_rows:
        return DataError("No row passes where=." if source.where else "The table has no rows.")
    counts = engine.fetch(queries.missing_counts_query(source, formula), "profile").values()
    missing = [f"{column!r} in {count:,}" for column, (count,) in zip(formula.schema, counts, strict=True) if count]
    cause = (
        f"values are missing from {', '.join(missing[:8])}"
        if missing
        else "each has no positive weight, or a term that is not finite"
    )
    return DataError(f"None of the {table_rows:,} rows can be used: {cause}. Drop the column or mend the data.")


def _count_cells(result: Columns, design: Design, model: Model) -> dict[tuple[int, ...], Floats]:
    strata = len(model.stratum_names(design.classes))
    counts = {factors: np.zeros((design.cell_count(factors), strata)) for factors in design.formula.factor_sets}

    def codes(column: str, levels: Collection[Level]) -> list[int]:
        position = {level: at for at, level in enumerate(levels)}
        return [position.get(value, -1) for value in result[column].tolist()]

    stratum = np.array(codes(queries.STRATUM, design.classes or range(strata)))
    levels = np.array([codes(queries.level_name(at), f.levels) for at, f in enumerate(design.factors)], np.int64)
    levels = levels.reshape(len(design.factors), len(stratum))
    for factors, table in counts.items():
        # A row of the result belongs to the set whose levels are the ones that are not NULL.
        held = ((levels >= 0) == np.isin(np.arange(len(levels)), factors)[:, None]).all(axis=0)
        table[design.cells(factors, levels[:, held]), stratum[held]] = result[queries.ROWS][held]
    return counts


def _refuse_separated_cells(profile: Profile, model: Model) -> None:
    design, margins = profile.design, model.margins(profile.design.equations)
    if margins is None:
        return
    names = model.stratum_names(design.classes)
    pure = {block.factors: block.channels for block in design.blocks if block.monomial == 0}
    for factors, channels in pure.items():
        # A cell can move on its own only if the terms below it are at least as free.
        below = (other for lower, other in pure.items() if set(lower) < set(factors))
        if not all(other == channels or len(other) == design.equations for other in below):
            continue
        moves = np.array([[k in channel for channel in channels] for k in range(design.equations)], float)
        present = profile.counts[factors] > 0
        for pattern in np.unique(present[present.any(axis=1) & ~present.all(axis=1)], axis=0):
            if not cell_is_separated([margins[stratum] @ moves for stratum in np.flatnonzero(pattern)]):
                continue
            cells = np.flatnonzero((present == pattern).all(axis=1))
            where = f" with {design.describe_cell(factors, cells[0])}" if factors else ""
            others = (
                f" So it is for {len(cells) - 1:,} more, such as {design.describe_cell(factors, cells[1])}."
                if len(cells) > 1
                else ""
            )
            raise SeparationError(
                f"Separation: in the {plural(int(profile.counts[factors][cells[0]].sum()), 'row')}{where}, "
                f"{design.formula.outcome.name} is always {' or '.join(np.array(names)[pattern])}, "
                f"so a coefficient would be infinite.{others} Merge such levels, or leave them out with where=."
            )


def _profile(engine: Engine, source: Source, formula: Formula, model: Model, thorough: bool) -> Profile:
    query = queries.profile_query(source, formula, model, thorough=thorough, limit=_MOST_GROUPS)
    result = engine.fetch(query, "profile")
    groups = len(result[queries.ROWS])
    table_rows = int(result[queries.ROWS].sum()) // len(formula.factor_sets)
    usable = np.array([bool(flag) for flag in result[queries.USABLE]], bool)
    result = {name: values[usable] for name, values in result.items()}
    if not usable.any():
        raise _no_rows(engine, source, formula, table_rows)
    levels = [_labels(v, formula, result[queries.level_name(at)].tolist()) for at, v in enumerate(formula.factors)]
    classes: tuple[Level, ...] = ()
    if model.is_categorical:
        outcome = formula.outcome
        classes = _labels(outcome, formula, result[queries.STRATUM].tolist())
        if len(classes) < 2:
            raise DataError(
                f"The outcome {outcome.name} has the one value {classes[0]!r}, and {model.title} needs two or more. "
                "Check the outcome and where=."
            )
        ordered = outcome.kind != "text" or outcome.order is not None or outcome.column_type(formula.schema).ordered
        classes = model.arrange(outcome.name, classes, ordered)
    if groups >= _MOST_GROUPS:
        raise LimitError(
            f"The factors have more than the limit of {_MOST_GROUPS:,} cells. Merge levels or drop interactions."
        )
    design = build_design(formula, levels, classes, model.equations(classes), model.channels(formula, classes))
    if not design.blocks:
        raise FormulaError(f"The formula {formula.text!r} gives no column on these rows.")
    weight = result[queries.WEIGHT].sum() / result[queries.ROWS].sum() if queries.WEIGHT in result else 1.0
    profile = Profile(
        design,
        table_rows,
        _count_cells(result, design, model),
        float(weight),
        queries.columns_read(formula, model, thorough),
    )
    _refuse_separated_cells(profile, model)
    return profile


def take_profile(engine: Engine, source: Source, formula: Formula, model: Model, *, thorough: bool = False) -> Profile:
    """A quick profile reads only the outcome and the factors. Nothing is refused on its word alone."""
    if not thorough:
        if not model.is_categorical and (formula.outcome.kind == "text" or formula.outcome.marked):
            raise FormulaError(
                f"The outcome {formula.outcome.name} holds categories, and {model.title} needs a number. "
                "Use model='logistic' or 'softmax', or cast it in a SELECT."
            )
        _refuse_ids_early(engine, source, formula, model)
        try:
            return _profile(engine, source, formula, model, thorough=False)
        except DataError:
            pass  # the offending rows may be ones that a missing number drops
    return _profile(engine, source, formula, model, thorough=True)
