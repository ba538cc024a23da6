"""The types of a table's columns, as far as formulas care."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Literal

from subduck.trees.nodes import Level

Kind = Literal["number", "integer", "boolean", "text", "temporal", "other"]


@dataclass(frozen=True)
class ColumnType:
    kind: Kind
    name: str = ""  # the engine's own word for it
    floating: bool = False  # stored in floating point, so it can hold NaN
    declared: tuple[Level, ...] | None = None  # the levels of an ENUM or a categorical
    ordered: bool = False  # whether their order means something
    doubt: str | None = None  # why a text column that looks numeric is not read as numbers
    cast_from: Kind | None = None  # what it really is, when new data is read as a fit's data was


Schema = dict[str, ColumnType]
