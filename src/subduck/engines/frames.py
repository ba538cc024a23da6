"""pandas, Polars and Arrow frames, which DuckDB reads in place."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

from subduck.engines.base import library_of
from subduck.errors import SourceError, listing
from subduck.formula.schema import Schema
from subduck.trees.nodes import Level


def is_frame(data: Any) -> bool:
    library = library_of(data)
    return (
        hasattr(data, "schema")
        if library == "pyarrow"
        else library in ("pandas", "polars") and hasattr(type(data), "dtypes") and hasattr(type(data), "join")
    )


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


def with_categories(schema: Schema, data: Any) -> Schema:
    """DuckDB forgets the order of some categoricals, and that one of numbers is a factor."""
    declared = _categories(data).items()
    return schema | {
        name: replace(schema[name], declared=tuple(levels), ordered=ordered)
        for name, (levels, ordered) in declared
        if name in schema
    }
