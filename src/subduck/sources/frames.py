"""pandas, Polars and Arrow frames, which DuckDB reads in place."""

from __future__ import annotations

import graphlib
import numbers
from collections.abc import Collection, Iterable, Mapping
from dataclasses import replace
from decimal import Decimal
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from subduck.errors import SourceError, listing
from subduck.formula.schema import Schema
from subduck.sources.kinds import library_of
from subduck.sources.object_columns import typed_from_all_rows
from subduck.trees.nodes import Level


def is_frame(data: Any) -> bool:
    library = library_of(data)
    if library == "pyarrow":
        return hasattr(data, "schema")
    return library in ("pandas", "polars") and hasattr(type(data), "dtypes") and hasattr(type(data), "join")


def readable(data: Any) -> Any:
    """Return a frame in a form that DuckDB can read whole and exactly. The user's own frame is not changed."""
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
        elif dtype == np.dtype(object) and (typed := typed_from_all_rows(data[name])) is not None:
            changed[name] = typed
    if changed:
        data = data.copy(deep=False)
        for name, column in changed.items():
            data[name] = column
    return data


def _categories(data: Any) -> dict[int, tuple[list[Level], bool]]:
    """Return, by the position of each categorical column, its levels and whether their order means something."""
    library = library_of(data)
    if library == "polars":
        dtypes = enumerate(data.collect_schema().values())
        return {at: (list(dtype.categories), True) for at, dtype in dtypes if type(dtype).__name__ == "Enum"}
    categories = {}
    if library == "pandas":
        for at, dtype in enumerate(data.dtypes):
            if hasattr(dtype, "categories"):
                levels = [x if isinstance(x, Level) else str(x) for x in dtype.categories.tolist()]
                categories[at] = (levels, bool(dtype.ordered))
            elif _is_ordered(getattr(dtype, "pyarrow_dtype", None)):
                levels = _ordered_levels(data.iloc[:, at].array.__arrow_array__().chunks)
                categories[at] = (levels, bool(levels))
    if library == "pyarrow":
        for at, field in enumerate(data.schema):
            if _is_ordered(field.type):
                levels = _ordered_levels(_chunks(data, at))
                categories[at] = (levels, bool(levels))
    return categories


def _is_ordered(arrow_type: object) -> bool:
    return bool(getattr(arrow_type, "ordered", False))


def _chunks(data: Any, at: int) -> Iterable[Any]:
    """Return the chunks of a dictionary column in an Arrow table, batch or dataset."""
    if hasattr(data, "column"):
        column = data.column(at)
        return getattr(column, "chunks", [column])
    field = data.schema.field(at)
    if "string" in str(field.type.value_type):
        # A dataset of text is often a Parquet lake, which is not worth a scan. Parquet has no dictionaries of numbers.
        return []
    return (batch.column(0) for batch in data.to_batches(columns=[field.name]))


def _ordered_levels(chunks: Iterable[Any]) -> list[Level]:
    """Return the levels of an Arrow column, in which each chunk has a dictionary of its own that may lack some.

    Return no levels if the dictionaries contradict each other or allow more than one order. Nor are values such as
    dates returned, since DuckDB spells them differently.
    """
    dictionaries = [[level for level in chunk.dictionary.to_pylist() if level is not None] for chunk in chunks]
    if not all(isinstance(level, Level) for levels in dictionaries for level in levels):
        return []
    neighbours = {pair for levels in dictionaries for pair in pairwise(levels)}
    sorter = graphlib.TopologicalSorter[Level]({level: () for levels in dictionaries for level in levels})
    for lower, higher in neighbours:
        sorter.add(higher, lower)
    try:
        order = list(sorter.static_order())
    except graphlib.CycleError:
        return []
    return order if neighbours.issuperset(pairwise(order)) else []


def _zones(data: Any, instants: Collection[str]) -> dict[str, object]:
    """Return the time zones of a frame's columns, among which are those of its `instants`."""
    if library_of(data) == "pandas":
        return {str(name): _zone_of(data[name]) for name in data.columns if str(name) in instants}
    if library_of(data) == "polars":
        return {name: getattr(dtype, "time_zone", None) for name, dtype in data.collect_schema().items()}
    if library_of(data) == "pyarrow":
        return arrow_zones(data.schema)
    return {}


def arrow_zones(arrow_schema: Any) -> dict[str, object]:
    return {field.name: getattr(field.type, "tz", None) for field in arrow_schema}


def _zone_of(column: pd.Series[Any]) -> object:
    if column.dtype == np.dtype(object):
        return next((getattr(value, "tzinfo", None) for value in column.dropna()), None)
    return getattr(getattr(column.dtype, "pyarrow_dtype", column.dtype), "tz", None)


def with_zones(schema: Schema, zones: Mapping[str, object]) -> Schema:
    """Return the schema with the time zones that these columns state, which DuckDB forgets."""
    stated = ((name, zone) for name, zone in zones.items() if zone and name in schema and schema[name].is_instant)
    return schema | {name: replace(schema[name], clock_zone=str(zone)) for name, zone in stated}


def without_index(schema: Schema, pandas_notes: Mapping[str, Any]) -> Schema:
    """Return the schema with the columns that store a pandas index left out of a formula's dot.

    A formula can still name them.
    """
    index = [name for name in pandas_notes.get("index_columns", ()) if isinstance(name, str) and name in schema]
    return schema | {name: replace(schema[name], in_dot=False) for name in index}


def _with_spelt_numbers(schema: Schema, data: pd.DataFrame) -> Schema:
    """Return the schema with a mark on the numbers that `readable` made text, so that they still serve as terms."""
    for name, dtype in data.dtypes.items():
        found = schema.get(str(name))
        if dtype == np.dtype(object) and found is not None and found.kind == "text":
            values = (value for value in data[name] if value is not None and value is not pd.NA)
            if all(isinstance(value, numbers.Real | Decimal) for value in values) and data[name].notna().any():
                schema = schema | {str(name): replace(found, spells="number")}
    return schema


def with_frame_facts(schema: Schema, data: Any) -> Schema:
    """Return the schema with the facts about a frame that DuckDB forgets.

    These are the order of some categoricals, that a categorical of numbers is a factor, the time zones, and which
    columns are the index.
    """
    schema = with_zones(schema, _zones(data, [name for name, found in schema.items() if found.is_instant]))
    if library_of(data) == "pyarrow":
        schema = without_index(schema, data.schema.pandas_metadata or {})
    if library_of(data) == "pandas":
        schema = _with_spelt_numbers(schema, data)
    # Columns are matched by position, since DuckDB renames those whose names differ only in case.
    names = list(schema)
    return schema | {
        names[at]: replace(schema[names[at]], declared=tuple(levels), ordered=ordered)
        for at, (levels, ordered) in _categories(data).items()
    }
