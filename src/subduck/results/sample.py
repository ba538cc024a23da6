"""A fit's sample as a frame of the table's own columns, and which of those columns are flags."""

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
    """Return the table's columns that are terms as they stand, and those that were carried along."""
    shown = [(variable, rows.values[at]) for at, variable in design.lone_numbers.items()]
    for factor, codes in zip(design.factors, rows.codes, strict=True):
        shown.append((factor.variable, np.array(factor.levels, object)[codes]))
    outcome = np.array(design.classes, object)[rows.y.astype(int)] if design.classes else rows.y
    shown.append((design.formula.outcome, outcome))
    return {variable.columns[0]: values for variable, values in shown if variable.bare} | rows.carried


def _typed(values: pd.Series[Any], column_type: ColumnType) -> pd.Series[Any]:
    # A column that varies within a cell is missing there, perhaps in every cell.
    if values.isna().any():
        return values.astype(float) if column_type.kind == "integer" else values
    if column_type.kind == "boolean":
        return values.astype(bool)
    if column_type.kind == "integer" and ((values % 1 == 0) & (values.abs() < 2**63)).all():
        return values.astype(np.int64)
    return values


def sample_frame(design: Design, rows: Rows, draws: float | None) -> pd.DataFrame:
    """Return the sample as a frame of the formula's source columns, `probability` and `weight`.

    Under sampling with replacement there is one row per draw.
    """
    schema = design.formula.schema
    values = _source_columns(design, rows)
    columns = {}
    names = names_beside(["probability", "weight"], list(schema))
    for name, (column, column_type) in zip(names, schema.items(), strict=True):
        dtype = float if column_type.kind == "number" and column in rows.carried else None
        columns[name] = _typed(pd.Series(values[column], dtype=dtype).infer_objects(), column_type)
    return pd.DataFrame({**columns, "probability": rows.probability / (draws or 1), "weight": rows.weights})


def flag_columns(design: Design, rows: Rows) -> tuple[str, ...]:
    lone = design.lone_numbers.items()
    columns = {variable.columns[0]: rows.values[at] for at, variable in lone if variable.bare} | rows.carried
    numeric = (column for column in columns if design.formula.schema[column].kind in ("integer", "number"))
    optional = design.formula.optional_columns

    def is_flag(column: str) -> bool:
        values = columns[column]
        if column in optional:
            values = values[pd.notna(values)]
        return bool(len(values) and ((values == 0) | (values == 1)).all())

    return tuple(filter(is_flag, numeric))
