"""The profile step: count the rows by class, level and cell, and build the design."""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import dataclass, replace

import numpy as np

from subduck.engines import Engine
from subduck.errors import DataError, FormulaError, LimitError
from subduck.formula.coding import build_design
from subduck.formula.design import Design
from subduck.formula.parsing import Formula
from subduck.models import Model
from subduck.numerics.arrays import Columns, Floats
from subduck.pipeline.levels import levels_among, refuse_ids_early
from subduck.pipeline.separation import refuse_separated_cells
from subduck.queries import profile as queries
from subduck.queries.clusters import rough_counts
from subduck.queries.rows import ROWS
from subduck.queries.source import Source
from subduck.trees.nodes import Level

# About 100 MB in Python, and far more cells than a model within the limits has.
_MOST_GROUPS = 500_000


@dataclass(frozen=True)
class Profile:
    design: Design
    table_rows: int  # all that pass `where`
    counts: dict[tuple[int, ...], Floats]  # per set of factors, the (cells, strata) usable rows
    mean_frequency: float
    read: frozenset[str]  # the columns whose missing values it has left out
    rough_clusters: tuple[float, ...]  # their number in each way

    @property
    def thorough(self) -> bool:
        return self.read == self.design.formula.schema.keys()

    @property
    def rows(self) -> int:
        return int(self.counts[()].sum())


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
        table[design.cells(factors, levels[:, held]), stratum[held]] = result[ROWS][held]
    return counts


def _profile(engine: Engine, source: Source, formula: Formula, model: Model, thorough: bool) -> Profile:
    query = queries.profile_query(source, formula, model, thorough=thorough, limit=_MOST_GROUPS)
    result = engine.fetch(query, "profile")
    groups = len(result[ROWS])
    table_rows = int(result[ROWS].sum()) // len(formula.factor_sets)
    usable = np.array([bool(flag) for flag in result[queries.USABLE]], bool)
    result = {name: values[usable] for name, values in result.items()}
    if not usable.any():
        raise _no_rows(engine, source, formula, table_rows)
    levels = [levels_among(v, formula, result[queries.level_name(at)].tolist()) for at, v in enumerate(formula.factors)]
    classes: tuple[Level, ...] = ()
    if model.is_categorical:
        outcome = formula.outcome
        classes = levels_among(outcome, formula, result[queries.STRATUM].tolist())
        if len(classes) < 2:
            raise DataError(
                f"The outcome {outcome.name} has the one value {classes[0]!r}, and {model.title} needs two or more. "
                "Check the outcome and where=."
            )
        ordered = outcome.kind != "text" or outcome.order is not None or outcome.column_type(formula.schema).ordered
        classes = model.arrange(outcome.name, classes, ordered) if hasattr(model, "arrange") else classes
    if groups >= _MOST_GROUPS:
        raise LimitError(
            f"The factors have more than the limit of {_MOST_GROUPS:,} cells. Merge levels or drop interactions."
        )
    equations = model.equations(classes)
    separate = tuple((k,) for k in range(equations))
    channels = model.channels(formula, classes) if hasattr(model, "channels") else lambda term: separate
    weight = float(result[queries.WEIGHT].sum() / result[ROWS].sum()) if queries.WEIGHT in result else 1.0
    design = build_design(formula, levels, classes, equations, channels)
    if not design.blocks:
        raise FormulaError(f"The formula {formula.text!r} gives no column on these rows.")
    if formula.weight_type == "sampling":
        # Their unit means nothing, so no later step sees it. Rounded, since an engine's sums vary in their last bits.
        design, weight = replace(design, formula=formula.with_weights_over(float(f"{weight:.10g}"))), 1.0
    profile = Profile(
        design,
        table_rows,
        _count_cells(result, design, model),
        weight,
        queries.columns_read(formula, model, thorough),
        rough_counts(result, formula),
    )
    refuse_separated_cells(design, model, profile.counts)
    return profile


def take_profile(engine: Engine, source: Source, formula: Formula, model: Model, *, thorough: bool = False) -> Profile:
    """A quick profile reads only the outcome and the factors. Nothing is refused on its word alone."""
    if not thorough:
        if not model.is_categorical and (formula.outcome.kind == "text" or formula.outcome.marked):
            error = FormulaError(
                f"The outcome {formula.outcome.name} holds categories, and {model.title} needs a number. "
                "Use model='logistic' or 'softmax', or convert it."
            )
            raise error.converting(formula.outcome.columns[0], "number") if formula.outcome.bare else error
        refuse_ids_early(engine, source, formula, model)
        try:
            return _profile(engine, source, formula, model, thorough=False)
        except DataError:
            pass  # the offending rows may be ones that a missing number drops
    return _profile(engine, source, formula, model, thorough=True)
