"""The second-stage rows as the user knows them."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from subduck.formula.design import Design
from subduck.formula.rows import Rows
from subduck.formula.schema import ColumnType
from subduck.numerics.arrays import Columns
from subduck.queries.source import names_beside


def _source_columns(design: Design, rows: Rows) -> Columns:
    """Those that are terms as they stand, and those that were carried."""
    shown = [(variable, rows.values[at]) for at, variable in design.lone_numbers.items()]
    for factor, codes in zip(design.factors, rows.codes, strict=True):
        shown.append((factor.variable, np.array(factor.levels, object)[codes]))
    outcome = np.array(design.classes, object)[rows.y.astype(int)] if design.classes else rows.y
    shown.append((design.formula.outcome, outcome))
    return {variable.columns[0]: values for variable, values in shown if variable.bare} | rows.carried


def _typed(values: pd.Series[Any], found: ColumnType) -> pd.Series[Any]:
    # A column that varies within a cell is missing there, perhaps in every cell.
    if values.isna().any():
        return values.astype(float) if found.kind == "integer" else values
    if found.kind == "boolean":
        return values.astype(bool)
    if found.kind == "integer" and ((values % 1 == 0) & (values.abs() < 2**63)).all():
        return values.astype(np.int64)
    return values


def sample_frame(design: Design, rows: Rows, draws: float | None) -> pd.DataFrame:
    """The formula's source columns, `probability` and `weight`. With replacement, one row per draw."""
    schema, values, columns = design.formula.schema, _source_columns(design, rows), {}
    names = names_beside(["probability", "weight"], list(schema))
    for name, (column, found) in zip(names, schema.items(), strict=True):
        dtype = float if found.kind == "number" and column in rows.carried else None
        columns[name] = _typed(pd.Series(values[column], dtype=dtype).infer_objects(), found)
    return pd.DataFrame({**columns, "probability": rows.probability / (draws or 1), "weight": rows.weights})


def flag_columns(design: Design, rows: Rows) -> tuple[str, ...]:
    lone = design.lone_numbers.items()
    found = {variable.columns[0]: rows.values[at] for at, variable in lone if variable.bare} | rows.carried
    numeric = (column for column in found if design.formula.schema[column].kind in ("integer", "number"))
    return tuple(column for column in numeric if ((found[column] == 0) | (found[column] == 1)).all())
