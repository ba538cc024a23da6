"""The types of a table's columns, as far as formulas care."""

from __future__ import annotations

import re
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Literal

from subduck.errors import SubduckError
from subduck.trees.nodes import Level

Kind = Literal["number", "integer", "boolean", "text", "temporal", "other"]


@dataclass(frozen=True)
class ColumnType:
    kind: Kind
    name: str = ""  # the engine's own word for it
    floating: bool = False  # stored in floating point, so it can hold NaN
    declared: tuple[Level, ...] | None = None  # the levels of an ENUM or a categorical, or () if their order is unknown
    ordered: bool = False  # whether their order means something
    doubt: str | None = None  # why text that looks numeric is not read as numbers, or new data's times as a fit's were
    cast_from: Kind | None = None  # what it really is, when new data is read as a fit's data was
    zone: str | None = None  # the time zone in which moments are shown, if their text does not say
    collated: bool = False  # the engine says that it compares this text by a collation
    spells: Kind | None = None  # the numbers that this text spells, as codes like 01 do. Only C() takes it as text
    may_be_typed: bool = False  # text from a file that people edit, in which one label may have several spellings
    in_dot: bool = True  # a formula's dot includes it, as it does not include an index
    is_shown_in_utc: bool = False  # its levels are in UTC, because its own text does not tell its moments apart
    is_padded: bool = False  # it may be of a type such as CHAR(4), whose trailing spaces comparisons ignore
    clock_zone: str | None = None  # the time zone in which a formula reads the hours and dates of instants
    is_empty: bool = False  # in new data it has no value, and so may have any type

    @property
    def has_unknown_order(self) -> bool:
        """Return whether the column is a categorical whose source does not tell the order of its levels."""
        return self.declared == ()

    @property
    def is_decimal(self) -> bool:
        return self.name.lower().startswith(("decimal", "numeric"))

    @property
    def has_many_digits(self) -> bool:
        """Return whether the type holds exact numbers with more digits than a float or a BIGINT has."""
        return self.is_decimal or self.name.endswith("HUGEINT")

    @property
    def is_long_number(self) -> bool:
        """Return whether the column holds exact numbers that are read as text, since a float would lose digits."""
        return self.spells is not None and self.has_many_digits

    @property
    def is_moment(self) -> bool:
        return self.kind == "temporal" and self.cast_from is None

    @property
    def has_date(self) -> bool:
        """Return whether the column holds dates, with or without a time, and not durations or times of day."""
        return self.kind == "temporal" and self.name.lower().startswith(("date", "timestamp"))

    @property
    def is_instant(self) -> bool:
        """Return whether the column holds points in time, which the clocks of different zones show differently."""
        has_zone = self.zone is not None or self.clock_zone is not None or self.is_shown_in_utc
        return self.has_date and (has_zone or self.name.lower().endswith(("timestamptz", "with time zone")))


Schema = dict[str, ColumnType]


def refuse_renamed_columns(names: Iterable[str], schema: Schema, error: type[SubduckError]) -> None:
    """Raise an error if one of the names is that of a column which DuckDB has renamed.

    DuckDB ignores case. Given `x` and `X`, it calls the second `X_1`, and takes `X` to mean the first.
    """
    folded = {column.lower(): column for column in schema}
    for name in names:
        if name in schema or name.lower() not in folded:
            continue
        for renamed in schema:
            if re.fullmatch(rf"{re.escape(name)}([_:]\d+)+", renamed):
                first = folded[name.lower()]
                raise error(
                    f"The columns {first!r} and {name!r} clash, because DuckDB ignores case, and it calls the second "
                    f"{renamed!r}. Write {renamed} or {first} for the one that you mean, or rename one."
                )
