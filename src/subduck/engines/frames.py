"""pandas, Polars and Arrow frames, which DuckDB reads in place."""

from __future__ import annotations

import datetime
import numbers
from collections.abc import Mapping
from dataclasses import replace
from decimal import Decimal
from typing import Any

import numpy as np
import pandas as pd

from subduck.engines.base import library_of
from subduck.errors import SourceError, listing
from subduck.formula.schema import Schema
from subduck.trees.nodes import Level


def is_frame(data: Any) -> bool:
    library = library_of(data)
    if library == "pyarrow":
        return hasattr(data, "schema")
    return library in ("pandas", "polars") and hasattr(type(data), "dtypes") and hasattr(type(data), "join")


def _typed_from_all_rows(column: pd.Series[Any]) -> pd.Series[Any] | None:
    """DuckDB types an object column from a thousand rows, and rounds the others to fit. None if that is safe."""
    if pd.api.types.infer_dtype(column, skipna=True) in ("string", "empty", "bytes"):
        return None
    is_present = column.notna()
    present = column[is_present].tolist()
    kinds = set(map(type, present))

    def all_are(*allowed: type) -> bool:
        return bool(kinds) and all(issubclass(kind, allowed) for kind in kinds)

    if all_are(bool, np.bool_):
        return column.where(is_present, None).astype("boolean")
    if all_are(numbers.Integral, np.bool_):
        whole = [int(value) if held else None for value, held in zip(column, is_present, strict=True)]
        fits = min(present) >= -(2**63) and max(present) < 2**63
        return pd.Series(pd.array(whole, "Int64"), column.index) if fits else None
    if all_are(Decimal) and len({value.as_tuple().exponent for value in present}) == 1:
        return None
    if all_are(numbers.Real, np.bool_, Decimal):
        return column.where(is_present, np.nan).astype(float)
    if all_are(datetime.date) and len(kinds) > 1:
        is_aware = any(getattr(value, "tzinfo", None) for value in present)
        return pd.to_datetime(column, utc=is_aware)
    if len(kinds) > 1 and any(issubclass(kind, str) for kind in kinds):
        return column.map(str).astype(object).where(is_present, None)
    return None


def readable(data: Any) -> Any:
    if hasattr(type(data), "read_next_batch"):
        raise SourceError(
            "An Arrow stream can be read once, and a fit reads more often. Pass reader.read_all() or a dataset."
        )
    if library_of(data) != "pandas":
        return data
    if data.columns.has_duplicates:
        raise SourceError(
            f"The frame repeats the columns {listing(data.columns[data.columns.duplicated()])}. Rename them."
        )
    if not len(data.columns):
        return data.assign(no_columns=0)
    if any(isinstance(dtype, np.dtype) and data[name].to_numpy().strides[0] < 0 for name, dtype in data.dtypes.items()):
        # DuckDB 1.4 cannot read a reversed view.
        data = data.copy()
    # DuckDB refuses a whole frame for one column of a type it lacks, such as the intervals of pandas.cut.
    changed = {}
    for name, dtype in data.dtypes.items():
        categories = getattr(dtype, "categories", None)
        if categories is not None and not all(isinstance(label, Level) for label in categories.tolist()):
            changed[name] = data[name].cat.rename_categories(str)
        elif str(dtype).startswith(("period", "interval", "complex")):
            changed[name] = data[name].astype("category").cat.rename_categories(str)
        elif str(dtype).startswith("Sparse"):
            changed[name] = data[name].sparse.to_dense()
        elif dtype == np.dtype(object) and (typed := _typed_from_all_rows(data[name])) is not None:
            changed[name] = typed
    if changed:
        data = data.copy(deep=False)
        for name, column in changed.items():
            data[name] = column
    return data


def _categories(data: Any) -> dict[str, tuple[list[Level], bool]]:
    library = library_of(data)
    if library == "pandas":
        dtypes = {str(name): dtype for name, dtype in data.dtypes.items() if hasattr(dtype, "categories")}
        return {
            name: ([x if isinstance(x, Level) else str(x) for x in dtype.categories.tolist()], bool(dtype.ordered))
            for name, dtype in dtypes.items()
        }
    if library == "polars":
        enums = {name: dtype for name, dtype in data.collect_schema().items() if type(dtype).__name__ == "Enum"}
        return {name: (list(dtype.categories), True) for name, dtype in enums.items()}
    if library == "pyarrow" and hasattr(data, "column") and data.num_rows:
        ordered = [field.name for field in data.schema if getattr(field.type, "ordered", False)]
        first = {name: getattr(data.column(name), "chunks", [data.column(name)])[0] for name in ordered}
        return {name: (chunk.dictionary.to_pylist(), True) for name, chunk in first.items()}
    return {}


def without_index(schema: Schema, pandas_notes: Mapping[str, Any]) -> Schema:
    """pandas stores a frame's index as columns. They can be named, but a dot leaves them out."""
    index = [name for name in pandas_notes.get("index_columns", ()) if isinstance(name, str) and name in schema]
    return schema | {name: replace(schema[name], in_dot=False) for name in index}


def with_categories(schema: Schema, data: Any) -> Schema:
    """DuckDB forgets the order of some categoricals, that one of numbers is a factor, and which is the index."""
    if library_of(data) == "pyarrow":
        schema = without_index(schema, data.schema.pandas_metadata or {})
    declared = _categories(data).items()
    return schema | {
        name: replace(schema[name], declared=tuple(levels), ordered=ordered)
        for name, (levels, ordered) in declared
        if name in schema
    }
