"""Levels that the usual reading of a column would merge: long decimals, and the hour that summer time repeats.

Only a column's values show whether that happens, so the fit starts again with a reading that keeps them apart.
"""

from __future__ import annotations

import re
from collections.abc import Callable
from dataclasses import replace
from typing import Any, TypeVar
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray

from subduck.errors import DataError
from subduck.formula.schema import ColumnType, Schema
from subduck.formula.variables import Variable
from subduck.queries.source import Source

Result = TypeVar("Result")


class Reread(Exception):
    """A column must be read as another type."""

    def __init__(self, column: str, found: ColumnType) -> None:
        self.column = column
        self.found = found


def _may_have_lost_digits(found: ColumnType, values: NDArray[Any]) -> bool:
    """Return whether these floats stand for exact numbers that have more digits than a float."""
    if not found.has_many_digits:
        return False
    # A decimal with a long scale seldom uses it, and its values are better shown as floats.
    scale = re.search(r",\s*(\d+)\)", found.name)
    places = min(int(scale[1]), 6) if scale else 0
    sizes = np.abs(np.asarray(values, float))
    return bool(sizes[np.isfinite(sizes)].max(initial=0) * 10**places >= 2**53)


def _has_repeated_time(zone: str, values: NDArray[Any]) -> bool:
    """Return whether the clocks of this zone show any of these times twice."""
    try:
        clocks = ZoneInfo(zone)
    except (KeyError, ValueError):  # a fixed offset, such as +01:00
        return False
    times = pd.DatetimeIndex(pd.to_datetime(pd.unique(values), format="ISO8601", errors="coerce")).dropna()
    return bool(times.tz_localize(clocks, ambiguous="NaT", nonexistent="shift_forward").hasnans)


def check_identity(variable: Variable, schema: Schema, values: NDArray[Any]) -> None:
    """Start the fit again if some of these levels may each stand for several values of their column."""
    if not variable.bare:
        return
    (column,) = variable.columns
    found = schema[column]
    if found.is_long_number and variable.kind != "text":
        raise DataError(f"{variable.name} has numbers too long to tell apart as floats. Write C({variable.written}).")
    if found.kind in ("number", "integer") and _may_have_lost_digits(found, values):
        raise Reread(column, replace(found, kind="text", floating=False, spells=found.kind))
    if found.zone is not None and _has_repeated_time(found.zone, values):
        raise Reread(column, replace(found, zone=None, is_shown_in_utc=True))


def refuse_infinite(variable: Variable, values: ArrayLike) -> None:
    if np.isinf(values).any():
        raise DataError(f"{variable.name} has infinite values. Leave those rows out with where=, or mend them.")


def refuse_long_numbers(variable: Variable, values: ArrayLike) -> None:
    """Raise if these floats, which stand for whole numbers, are too long to tell apart."""
    if np.abs(values).max() >= 2**53:
        error = DataError(f"{variable.name} has whole numbers too long to tell apart here. Cast it to text.")
        raise error.converting(variable.columns[0], "text") if variable.bare else error


def typed_keys(variable: Variable, schema: Schema, values: NDArray[Any]) -> NDArray[Any]:
    """Return the values of a variable that names very many levels, in one type on every engine."""
    check_identity(variable, schema, values)
    first = values[0].item() if isinstance(values[0], np.generic) else values[0]
    if isinstance(first, str | bool):
        return values.astype(object if isinstance(first, str) else bool)
    if isinstance(first, int):
        return values.astype(np.uint64 if int(values.max()) >= 2**63 else np.int64)
    values = values.astype(float)
    refuse_infinite(variable, values)
    refuse_long_numbers(variable, values)
    # A power of integers has their kind, but may be a fraction.
    is_whole = variable.kind == "integer" and bool((values % 1 == 0).all())
    return values.astype(np.int64) if is_whole else values


def keeping_levels_apart(source: Source, attempt: Callable[[Source], Result]) -> Result:
    """Run an attempt, and run it again for each column that `check_identity` finds to need another type."""
    while True:
        try:
            return attempt(source)
        except Reread as reread:
            source = replace(source, schema=source.schema | {reread.column: reread.found})
