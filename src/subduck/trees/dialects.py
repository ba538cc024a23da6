"""What may differ between engines' SQL. The base class is DuckDB, and another declares only its differences."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import Literal

import sqlglot
from sqlglot import ErrorLevel, Generator, exp

from subduck.errors import Conversion
from subduck.trees import nodes as sql
from subduck.trees.nodes import Expr

_PER_HASH = 2.0**-64
# An id of so many bits fits a DOUBLE, so it survives any export.
ID_BITS = 52
Storage = Literal["integer", "float", "decimal", "other"]


def number_array(entries: Iterable[float]) -> Expr:
    # Bare digits: a dialect casts the array once rather than each entry.
    return exp.Array(expressions=[exp.Literal(this=sql.double(entry).this, is_string=False) for entry in entries])


class Dialect:
    name = "duckdb"  # as sqlglot knows it
    aliases: tuple[str, ...] = ()
    is_distributed = False
    has_question_operator = False  # so that ? is no parameter

    def __init__(self) -> None:
        self._sqlglot = sqlglot.Dialect.get_or_raise(self.name)

    @property
    def ignores_case(self) -> bool:
        """Whether two quoted names that differ only in case are one name."""
        return "CASE_INSENSITIVE" in self._sqlglot.normalization_strategy.name

    def render(self, tree: Expr, *, pretty: bool = False) -> str:
        if pretty:
            # Indenting would change the user's strings of several lines.
            tree = tree.copy()
            for part in sql.verbatim_parts(tree):
                part.set("this", part.this.replace("\n", Generator.SENTINEL_LINE_BREAK))
        return tree.sql(self._sqlglot, copy=False, pretty=pretty, comments=False, unsupported_level=ErrorLevel.RAISE)

    def is_nan(self, value: Expr) -> Expr:
        return sql.call("ISNAN", value)

    def is_finite(self, value: Expr) -> Expr:
        """NULL for NULL."""
        return sql.call("ISFINITE", value)

    def is_infinite(self, value: Expr) -> Expr:
        return sql.compare(sql.call("ABS", value), "=", float("inf"))

    def as_key(self, number: Expr) -> Expr:
        """A DOUBLE to group or join by."""
        return number

    def exponential(self, exponent: Expr) -> Expr:
        """For exponents of any size. Overflow gives infinity here, and a guard would slow the scan by a tenth."""
        return sql.call("EXP", exponent)

    def sigmoid(self, value: Expr) -> Expr:
        return sql.div(1.0, sql.add(1.0, self.exponential(sql.neg(value))))

    def lookup(self, entries: Iterable[float], index: Expr) -> Expr:
        """The entry at a zero-based index."""
        return sql.call("LIST_EXTRACT", number_array(entries), sql.add(index, 1))

    def converted(self, value: Expr, to: Conversion) -> Expr:
        if to == "days":
            return sql.div(self._seconds(value), 86_400)
        return sql.cast(value, "TEXT") if to == "text" else self._number_or_null(sql.cast(value, "TEXT"))

    def _seconds(self, moment: Expr) -> Expr:
        return exp.Extract(this=exp.Var(this="EPOCH"), expression=moment)

    def _number_or_null(self, written: Expr) -> Expr:
        return exp.TryCast(this=written, to=exp.DataType.build("DOUBLE"), safe=True)

    def exact_text(self, value: Expr, collated: bool) -> Expr:
        """Text that equals only its own spelling. A collation may come from a setting, and types do not show it."""
        return exp.Collate(this=sql.cast(value, "TEXT"), expression=sql.quoted("C"))

    def wall_time(self, moment: Expr, zone: str) -> Expr:
        return sql.call("TIMEZONE", sql.text(zone), sql.cast(moment, "TIMESTAMPTZ"))

    def utc_text(self, moment: Expr) -> Expr:
        """Return an instant as text that names no other, whatever the session's time zone."""
        return exp.DPipe(this=sql.cast(self.wall_time(moment, "UTC"), "TEXT"), expression=sql.text("+00:00"))

    def row_number(self) -> Expr:
        return exp.Window(this=exp.RowNumber())

    def uniform(self, row_id: Expr, seed: int) -> Expr:
        """A draw from [0, 1) that depends on the row's identity and the seed alone."""
        # One round of hashing leaves different seeds correlated.
        return sql.mul(sql.cast(sql.call("HASH", sql.call("HASH", row_id, sql.integer(seed))), "DOUBLE"), _PER_HASH)

    def label_hash(self, value: Expr, stored: Storage) -> Expr:
        """64 bits that tell the values of a column apart."""
        return sql.call("HASH", value)

    def random_id(self, number: Expr, seed: int) -> Expr:
        """A BIGINT of `ID_BITS` random bits that depends on a 64-bit number and the seed alone."""
        hashed = sql.call("HASH", sql.call("HASH", number, sql.integer(seed)))
        return sql.cast(sql.lowest_bits(hashed, ID_BITS), "BIGINT")

    def fence(self, steps: Sequence[exp.Select], final: exp.Select) -> None:
        """Make the engine compute a step's columns once, however often later steps use them."""

    def grouping_barrier(self) -> Expr | None:
        """An unused column for the step that a GROUP BY reads.

        DuckDB 2 pastes all steps below a grouping into one, which takes exponential time, unless it
        meets a volatile column. The column is dropped before anything runs.
        """
        return sql.call("RANDOM")


class SignedHashDialect(Dialect):
    """An engine whose hashes are signed, and whose NaN is not below infinity."""

    def render(self, tree: Expr, *, pretty: bool = False) -> str:
        return super().render(self._adapted(tree.copy()), pretty=pretty)

    def _adapted(self, tree: Expr) -> Expr:
        raise NotImplementedError

    def _hash(self, row_id: Expr, seed: int) -> Expr:
        raise NotImplementedError

    def grouping_barrier(self) -> Expr | None:
        return None

    def is_finite(self, value: Expr) -> Expr:
        return sql.compare(sql.call("ABS", value), "<", float("inf"))

    def uniform(self, row_id: Expr, seed: int) -> Expr:
        return sql.add(sql.mul(sql.cast(self._hash(row_id, seed), "DOUBLE"), _PER_HASH), 0.5)

    def random_id(self, number: Expr, seed: int) -> Expr:
        return sql.lowest_bits(self._hash(number, seed), ID_BITS)


DUCKDB = Dialect()
