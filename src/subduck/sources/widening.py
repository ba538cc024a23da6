"""The type that holds every value of a column which Parquet files store in several types.

DuckDB's own choice may round: it reads BIGINT beside FLOAT as FLOAT. Where the types alone do not settle whether one
holds another, the values do.
"""

from __future__ import annotations

import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass

from sqlglot import exp

from subduck.sources.host import Host
from subduck.sources.layouts import INSTANT, INT96, LONG_DECIMAL, NESTED, NO_TYPE, data_type
from subduck.sources.paths import plain_parquet
from subduck.trees import nodes as sql
from subduck.trees.nodes import Expr

# From here on, neighbouring whole numbers are the same DOUBLE.
EXACT_IN_DOUBLE = 2**53
LONG_WHOLE = "DECIMAL(38,0)"

_BITS = {"TINYINT": 8, "SMALLINT": 16, "INTEGER": 32, "BIGINT": 64}
_RANGES = {
    "BOOLEAN": (0, 1),
    **{name: (-(2 ** (bits - 1)), 2 ** (bits - 1) - 1) for name, bits in _BITS.items()},
    **{f"U{name}": (0, 2**bits - 1) for name, bits in _BITS.items()},
}
# Each floating-point type is sure to keep this many decimal digits.
_FLOAT_DIGITS = {"FLOAT": 6, "DOUBLE": 15}
# Each family is in order of precision.
_WALL_TIMES = ("DATE", "TIMESTAMP", "TIMESTAMP_NS")
_INSTANTS = (INSTANT, "TIMESTAMPTZ_NS")


@dataclass(frozen=True)
class _Exact:
    """The numbers that an integer or decimal type holds."""

    least: int
    greatest: int
    scale: int

    @property
    def digits(self) -> int:
        return len(str(self.greatest)) + self.scale

    def holds(self, other: _Exact) -> bool:
        return self.least <= other.least and self.greatest >= other.greatest and self.scale >= other.scale


def _exact(name: str) -> _Exact | None:
    if name in _RANGES:
        return _Exact(*_RANGES[name], scale=0)
    if match := re.fullmatch(r"DECIMAL\((\d+),(\d+)\)", name):
        greatest = 10 ** (int(match[1]) - int(match[2])) - 1
        return _Exact(least=-greatest, greatest=greatest, scale=int(match[2]))
    return None


def is_number_type(name: str) -> bool:
    return name in (*_FLOAT_DIGITS, LONG_DECIMAL) or (name != "BOOLEAN" and _exact(name) is not None)


def always_holds(wide: str, own: str) -> bool:
    """Return whether DuckDB's cast from the stored type `own` to `wide` keeps every possible value as it is."""
    own = "TIMESTAMP" if own == INT96 else own
    if own in (wide, NO_TYPE) or (own, wide) in (("FLOAT", "DOUBLE"), ("DATE", "TIMESTAMP")):
        return True
    if own == NESTED:
        return wide.endswith("]") or wide.startswith(("STRUCT", "MAP", "VARIANT"))
    if (numbers := _exact(own)) is None:
        return False
    if wide in _FLOAT_DIGITS:
        return numbers.digits <= _FLOAT_DIGITS[wide]
    wide_numbers = _exact(wide)
    return wide_numbers is not None and wide_numbers.holds(numbers)


def is_long(value: Expr) -> Expr:
    """Return the condition that a DOUBLE may not tell this number from the next whole one."""
    # In this form, the statistics of a row group can rule it out.
    return sql.any_of([sql.compare(value, ">=", EXACT_IN_DOUBLE), sql.compare(value, "<=", -EXACT_IN_DOUBLE)])


def _is_changed(value: Expr, stored: str, wide: str) -> Expr:
    """Return the condition that a cast from the type `stored` to the type `wide` would change a value."""
    is_present = sql.negation(sql.is_null(value))
    if stored == LONG_DECIMAL:
        return is_long(value) if wide == "DOUBLE" else is_present
    if wide == "DOUBLE" and stored in _RANGES:
        return is_long(value)
    if wide == "DOUBLE" and _exact(stored) is not None:
        digits = sql.call(
            "TRIM", sql.call("REPLACE", sql.cast(value, "TEXT"), sql.text("."), sql.text("")), sql.text("-0")
        )
        return sql.compare(sql.call("LENGTH", digits), ">", _FLOAT_DIGITS[wide])
    stored = "TIMESTAMP" if stored == INT96 else stored
    are_numbers = (is_number_type(stored) or stored == "BOOLEAN") and _exact(wide) is not None
    if not (are_numbers or {stored, wide} <= {*_WALL_TIMES} or {stored, wide} <= {*_INSTANTS}):
        return is_present
    back: Expr = exp.TryCast(this=exp.TryCast(this=value, to=data_type(wide)), to=data_type(stored))
    if not are_numbers:
        # In DuckDB 1.4 even TRY_CAST raises for a time that is out of range.
        back = sql.call("TRY", back)
    differs = exp.NullSafeNEQ(this=back, expression=value)
    # Such a float was rounded before it was stored, so it would not match the same id in another file.
    return sql.any_of([differs, is_long(value)]) if stored in _FLOAT_DIGITS else differs


def _candidates(types: Iterable[str], united: str) -> list[str]:
    types = list(types)
    # DuckDB would write a HUGEINT to Parquet as a DOUBLE.
    found = [] if united == "HUGEINT" else [united]
    if set(types) & set(_FLOAT_DIGITS):
        found.append("DOUBLE")
    found += [name for name in types if name not in (NESTED, NO_TYPE, LONG_DECIMAL, INT96)]
    if scales := [numbers.scale for numbers in map(_exact, types) if numbers is not None]:
        found.append(f"DECIMAL(38,{max(scales)})")
    return list(dict.fromkeys(found))


@dataclass(frozen=True)
class StoredColumn:
    host: Host
    name: str
    files: Mapping[str, list[str]]  # by the type that they store it in

    def has_row(self, own: str, condition: Expr) -> bool:
        """Return whether a row meets the condition, in the files that store the column as the type `own`."""
        rows = plain_parquet(self.files[own])
        (found,) = self.host.fetch(sql.select([sql.integer(1)], rows, where=condition, limit=1), "describe").values()
        return len(found) > 0

    def has_values(self, own: str) -> bool:
        """Return whether the files that store the column as the type `own` hold any value that is not NULL.

        A writer may give any type to a column without values.
        """
        return self.has_row(own, sql.negation(sql.is_null(sql.user_column(self.name))))

    def holding_type(self, united: str) -> str | None:
        """Return a type that holds every value of the column, or None if there is none.

        DuckDB's own choice, `united`, is preferred.
        """
        if united in ("VARCHAR", "BLOB"):
            return united
        value = sql.user_column(self.name)
        for wide in _candidates(self.files, united):
            doubtful = (stored for stored in self.files if not always_holds(wide, stored))
            if not any(self.has_row(stored, _is_changed(value, stored, wide)) for stored in doubtful):
                return wide
        return None
