"""pandas columns of Python objects, in types that DuckDB reads without rounding any row."""

from __future__ import annotations

import datetime
import math
import numbers
from collections.abc import Iterable
from decimal import MAX_PREC, Context, Decimal
from typing import Any

import numpy as np
import pandas as pd

from subduck.sources.widening import EXACT_IN_DOUBLE

# DuckDB types a column of objects from this many rows, evenly spaced.
_TYPED_ROWS = 1_000
_DECIMAL_DIGITS = 38
_ALL_DIGITS = Context(prec=MAX_PREC)


def _decimal(value: Any) -> Decimal:
    if isinstance(value, Decimal):
        return value
    return Decimal(int(value)) if value == int(value) else Decimal(repr(float(value)))


def _width(values: Iterable[Any]) -> tuple[float, float]:
    """Return the most digits that these decimals have before the point, and the most after it."""
    shapes = {
        (value.adjusted(), value.as_tuple().exponent)
        for value in values
        if isinstance(value, Decimal) and not value.is_nan()
    }
    if any(isinstance(exponent, str) or exponent > 0 for _, exponent in shapes):
        return math.inf, 0
    before = max((max(first + 1, 0) for first, _ in shapes), default=0)
    after = max((-int(exponent) for _, exponent in shapes), default=0)
    return before, after


def _is_read_exactly(decimals: pd.Series[Any]) -> bool:
    """Return whether the rows that DuckDB types this column from show a DECIMAL that holds all its values."""
    width = _width(decimals)
    if sum(width) > _DECIMAL_DIGITS:
        return False
    stride = max(len(decimals) // _TYPED_ROWS, 1)
    return _width(decimals.iloc[::stride][:_TYPED_ROWS]) == width


def _with_all_digits(values: list[Decimal | None], index: pd.Index[Any]) -> pd.Series[Any]:
    """Return a column that keeps every digit of these long numbers.

    It holds integers or decimals if DuckDB would read them exactly, and otherwise text.
    """
    if all(value is None or value == value.to_integral_value() for value in values):
        return _as_integers([None if value is None else int(value) for value in values], index)
    return _decimals_or_text(values, index)


def _decimals_or_text(values: list[Decimal | None], index: pd.Index[Any]) -> pd.Series[Any]:
    decimals = pd.Series(values, index, object)
    if _is_read_exactly(decimals):
        return decimals
    # Equal numbers must have one spelling.
    texts = [None if value is None else format(value.normalize(_ALL_DIGITS), "f") for value in values]
    return pd.Series(texts, index, object)


def _as_integers(values: list[int | None], index: pd.Index[Any]) -> pd.Series[Any]:
    present = [value for value in values if value is not None]
    least = min(present)
    greatest = max(present)
    if least >= -(2**63) and greatest < 2**63:
        return pd.Series(pd.array(values, "Int64"), index)
    if least >= 0 and greatest < 2**64:
        unsigned = np.array([value or 0 for value in values], np.uint64)
        is_missing = np.array([value is None for value in values])
        return pd.Series(pd.arrays.IntegerArray(unsigned, is_missing), index)
    return _decimals_or_text([None if value is None else Decimal(value) for value in values], index)


def typed_from_all_rows(column: pd.Series[Any]) -> pd.Series[Any] | None:
    """Return an object column in a type that fits all its rows, or None if DuckDB can safely read it as it is.

    DuckDB types an object column from a thousand rows, and rounds the others to fit.
    """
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
        return _as_integers(whole, column.index)
    if all_are(Decimal) and _is_read_exactly(column):
        return None
    if all_are(numbers.Real, np.bool_, Decimal):
        floats = column.where(is_present, np.nan).astype(float)
        long = column[(floats.abs() >= EXACT_IN_DOUBLE).to_numpy()]
        if all(isinstance(value, float | np.floating) for value in long) or np.isinf(floats).any():
            return floats
        decimals = [_decimal(value) if held else None for value, held in zip(column, is_present, strict=True)]
        return _with_all_digits(decimals, column.index)
    if all_are(datetime.date) and len(kinds) > 1:
        is_aware = any(getattr(value, "tzinfo", None) for value in present)
        return pd.to_datetime(column, utc=is_aware)
    if len(kinds) > 1 and any(issubclass(kind, str) for kind in kinds):
        return column.map(str).astype(object).where(is_present, None)
    return None
