"""The data's own columns that `predict` returns beside its predictions."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from decimal import Decimal
from typing import Any

import pandas as pd
from numpy.typing import NDArray

from subduck.errors import ArgumentError, DataError, nearest
from subduck.formula.schema import ColumnType, Schema, refuse_renamed_columns
from subduck.numerics.arrays import Columns
from subduck.queries.source import names_beside
from subduck.trees import nodes as sql
from subduck.trees.dialects import BaseDialect
from subduck.trees.nodes import Expr


def kept_names(keep: object) -> list[str]:
    names = list(keep) if isinstance(keep, Iterable) and not isinstance(keep, str) else [keep]
    if not names or not all(isinstance(name, str) for name in names):
        raise ArgumentError(f"keep must be a column's name or a list of them, as in keep=['id']; got {keep!r}.")
    return list(dict.fromkeys(map(str, names)))


def _travels_as_text(column_type: ColumnType) -> bool:
    """Return whether a driver could round the column, or give it another type than another driver would."""
    return column_type.has_many_digits or column_type.kind not in ("integer", "number", "boolean")


def kept_trees(names: Sequence[str], schema: Schema, dialect: BaseDialect) -> dict[str, Expr]:
    """Return what to select for each of these columns, under a name of ours."""
    trees = {}
    for at, name in enumerate(names):
        if name not in schema:
            refuse_renamed_columns([name], schema, DataError)
            raise DataError(f"The data has no column {name!r} to keep. {nearest(name, schema)}")
        column = sql.user_column(name)
        if schema[name].zone is not None or schema[name].is_shown_in_utc:
            # The column's own text would not say which time zone it is in.
            column = dialect.utc_text(column)
        elif schema[name].is_moment:
            column = dialect.moment_text(column, schema[name].name)
        elif _travels_as_text(schema[name]):
            column = sql.cast(column, "TEXT")
        trees[f"kept{at}"] = column
    return trees


def _moments(written: pd.Series[Any]) -> pd.Series[Any]:
    """Return dates and times as such, and anything else, such as an interval, as the engine writes it."""
    has_offset = bool(written.dropna().str.contains(r":\d\d.*[-+]\d").any())
    moments = pd.to_datetime(written, format="ISO8601", utc=has_offset, errors="coerce")
    return moments if moments.count() == written.count() else written


def _typed(values: NDArray[Any], column_type: ColumnType) -> pd.Series[Any]:
    if values.dtype != object:
        return pd.Series(values)
    listed = values.tolist()
    if column_type.has_many_digits:
        number = Decimal if column_type.is_decimal else int
        return pd.Series([None if value is None else number(value) for value in listed], dtype=object)
    if column_type.kind in ("integer", "boolean", "number"):
        return pd.Series(pd.array(listed))
    written = pd.Series(listed, dtype=object)
    return _moments(written) if column_type.kind == "temporal" else written.infer_objects()


def kept_frame(names: Sequence[str], schema: Schema, result: Columns) -> pd.DataFrame:
    return pd.DataFrame({name: _typed(result[f"kept{at}"], schema[name]) for at, name in enumerate(names)})


def beside(kept: pd.DataFrame, predictions: pd.Series[Any] | pd.DataFrame) -> pd.DataFrame:
    """Return one frame of the kept columns and the predictions.

    Where names clash, the user's columns keep theirs and ours give way.
    """
    ours = pd.DataFrame(predictions)
    labels = [label for label in ours.columns.unique(0) if isinstance(label, str) and label in kept.columns]
    ours = ours.rename(columns=dict(zip(labels, names_beside(list(kept.columns), labels), strict=True)), level=0)
    if ours.columns.nlevels > 1:
        kept = kept.set_axis(pd.MultiIndex.from_product([kept.columns, [""]]), axis=1)
    # The labels of the rows may repeat, so the two are joined by position.
    both = pd.concat([kept.reset_index(drop=True), ours.reset_index(drop=True)], axis=1)
    return both.set_axis(ours.index)
