"""DuckDB's results as the schemas and arrays that an engine returns."""

from __future__ import annotations

from typing import Any

import numpy as np

from subduck.formula.schema import ColumnType, Schema
from subduck.numerics.arrays import Columns

_INTEGERS = {f"{sign}{size}" for sign in ("", "u") for size in ("tinyint", "smallint", "integer", "bigint", "hugeint")}


def _column_type(found: Any) -> ColumnType:
    kind = found.id
    name = str(found)
    if kind == "enum":
        return ColumnType("text", "ENUM", declared=tuple(found.children[0][1]), ordered=True)
    if kind in ("float", "double", "decimal", "null"):
        return ColumnType("number", name, floating=kind != "decimal")
    if kind in _INTEGERS:
        return ColumnType("integer", name)
    if kind in ("boolean", "varchar"):
        return ColumnType("boolean" if kind == "boolean" else "text", name)
    return ColumnType("temporal" if kind.startswith(("date", "time", "interval")) else "other", name)


def _filled(values: Any) -> Any:
    if not np.ma.is_masked(values):
        return np.asarray(values)
    if values.dtype.kind == "f":
        return values.filled(np.nan)
    return np.where(np.ma.getmaskarray(values), None, values.data.astype(object))


def schema_of(relation: Any) -> Schema:
    return {name: _column_type(found) for name, found in zip(relation.columns, relation.types, strict=True)}


def columns_of(fetched: dict[str, Any]) -> Columns:
    """Return the masked arrays of DuckDB's `fetchnumpy` as plain ones, with NaN or None for NULL."""
    return {name: _filled(values) for name, values in fetched.items()}
