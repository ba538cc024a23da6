"""The levels of factors and outcomes, and the refusal of ids and of numbers stored as text."""

from __future__ import annotations

import math
from collections.abc import Collection
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from subduck import limits
from subduck.errors import DataError, LimitError, listing
from subduck.formula.coding import order_levels
from subduck.formula.record import Formula
from subduck.formula.variables import Variable
from subduck.models import Model
from subduck.profiling.probe import Probe
from subduck.queries import profile as queries
from subduck.results.identity import check_identity, refuse_infinite, refuse_long_numbers
from subduck.sources.spellings import warn_of_look_alikes
from subduck.trees.nodes import Level

# A text column with more numbers than this among its levels was meant as a number. Codes are fewer.
_MOST_NUMERIC_LABELS = 20
# This is so far above the limit that a sketch's error cannot matter. Fewer levels are grouped, and counted exactly.
_MOST_GROUPED_LEVELS = 100_000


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
        beside = f" beside {listing(strays)}" if strays else ""
        raise DataError(
            f"{variable.name} is text, but holds numbers{beside}. Write "
            f"C({variable.name}) for one level per value, or convert it, which makes any other text missing."
        ).converting(variable.columns[0], "number")
    if variable is formula.outcome and count > limits.CLASSES:
        raise LimitError(
            f"The outcome {variable.name} has more than the limit of {limits.CLASSES} classes, such as "
            f"{listing(list(levels)[:4])}. Use model='binomial' for a share of trials, "
            "'gaussian', 'gamma' or 'poisson' for another number, or merge classes."
        )
    if count > limits.LEVELS:
        written = variable.written
        if written in (absorbed.written for absorbed in formula.absorbed_variables):
            raise LimitError(
                f"{variable.name} has more than the limit of {limits.LEVELS:,} levels. After the | it is absorbed, but "
                "before it each level would get a coefficient of its own. Leave it out there, give only its commonest "
                f"levels one with lump({written}, 50), or fit some of its levels at a time with where=."
            )
        raise LimitError(
            f"{variable.name} has more than the limit of {limits.LEVELS:,} levels. Absorb it, by writing it after the "
            f"terms as '| {written}', or keep its commonest levels with lump({written}, 50). If it is an id, drop it; "
            "if it is a number, leave out C()."
        )


def refuse_shares(outcome: Variable, model: Model, classes: Collection[Level]) -> None:
    """Raise if the outcome's classes look like shares.

    Two fractions are far likelier to be shares than the names of classes.
    """
    shares = [label for label in classes if isinstance(label, float) and 0 <= label <= 1]
    is_unnamed = model.refuses_shares and not outcome.marked
    if is_unnamed and len(shares) == len(classes) and any(0 < share < 1 for share in shares):
        raise DataError(
            f"The outcome {outcome.name} holds shares, such as {listing(shares[:4])}. Use model='binomial', with the "
            f"trials as weights=. If they do name two classes, write C({outcome.name})."
        )


def _may_be_id(variable: Variable, formula: Formula) -> bool:
    found = variable.column_type(formula.schema)
    return variable.kind != "boolean" and found.declared is None and not found.name.endswith(("TINYINT", "SMALLINT"))


def _refuse_id(probe: Probe, formula: Formula, variable: Variable, count: int) -> None:
    """Raise for a variable with too many levels. Its commonest ones are fetched, since they decide the message."""
    query = queries.head_levels_query(probe.looked_at, formula, variable, rows=probe.rows, limit=limits.LEVELS)
    (levels,) = probe.fetch(query).values()
    _check_levels(variable, formula, levels.tolist(), count)


def _possible_ids(formula: Formula, model: Model) -> list[Variable]:
    outcome = [formula.outcome] if model.is_categorical else []
    return [variable for variable in (*formula.factors, *outcome) if _may_be_id(variable, formula)]


def probed_levels(probe: Probe, formula: Formula, model: Model) -> list[int]:
    """Return each factor's number of levels in the probe's rows.

    An id among the factors is refused.
    """
    variables = list(formula.factors)
    outcome = formula.outcome
    # An outcome of integers is the usual case, and is spared a statement if the grouping can be given up.
    if model.is_categorical and _may_be_id(outcome, formula) and (outcome.kind != "integer" or probe.reads_blocks):
        variables.append(outcome)
    if not variables:
        return []
    counts = probe.fetch(queries.head_level_counts_query(probe.looked_at, formula, variables, rows=probe.rows))
    for variable, (count,) in zip(variables, counts.values(), strict=True):
        if count > (2 * limits.CLASSES if variable is formula.outcome else limits.LEVELS):
            _refuse_id(probe, formula, variable, count)
    return [int(count) for (count,) in list(counts.values())[: len(formula.factors)]]


def refuse_late_ids(probe: Probe, formula: Formula, model: Model) -> None:
    """Raise if a factor or the outcome turns out to be an id when all rows are read.

    The levels are counted by a sketch, which takes constant memory.
    """
    variables = _possible_ids(formula, model)
    if variables:
        counts = probe.engine.fetch(queries.sketched_levels_query(probe.table, formula, variables), "profile")
        for variable, (count,) in zip(variables, counts.values(), strict=True):
            if count > _MOST_GROUPED_LEVELS:
                _refuse_id(probe, formula, variable, count)


def levels_among(variable: Variable, formula: Formula, values: NDArray[Any]) -> tuple[Level, ...]:
    """Return the distinct values as levels, checked and in order."""
    found = {value for value in pd.unique(values).tolist() if value is not None and value == value}
    check_identity(variable, formula.schema, np.array(list(found), object))
    _check_levels(variable, formula, found, len(found))
    warn_of_look_alikes(variable.name, found, may_be_typed=variable.column_type(formula.schema).may_be_typed)
    floats = [value for value in found if isinstance(value, float)]
    refuse_infinite(variable, floats)
    if variable.kind == "integer" and floats and all(value.is_integer() for value in floats):
        refuse_long_numbers(variable, floats)
        found = {int(value) for value in floats}
    return order_levels(variable, found, formula.schema)
