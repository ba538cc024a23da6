"""What may differ between engines' SQL."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterable, Sequence
from typing import ClassVar, Literal

import sqlglot
from sqlglot import ErrorLevel, Generator, exp

from subduck.caching import cached_property
from subduck.errors import Conversion
from subduck.trees import nodes as sql
from subduck.trees.nodes import Expr

_PER_HASH = 2.0**-64
# An id of this many bits fits a DOUBLE, so it survives any export.
ID_BITS = 52
Storage = Literal["integer", "float", "decimal", "other"]


def number_array(entries: Iterable[float]) -> Expr:
    # The entries are bare digits, so that a dialect casts the array once rather than each entry.
    return exp.Array(expressions=[exp.Literal(this=sql.double(entry).this, is_string=False) for entry in entries])


class ScoringDialect(ABC):
    """The parts of a formula's SQL that an engine may spell in its own way. They are all that `to_sql` needs.

    Whatever one engine could get silently wrong in another's spelling is abstract here.
    """

    name: ClassVar[str]  # as sqlglot knows it
    aliases: ClassVar[tuple[str, ...]] = ()
    can_detect_padding: ClassVar[bool] = False  # if so, `padded_text` is right for text of any type
    has_question_operator: ClassVar[bool] = False  # if so, a ? is an operator and not a parameter

    @cached_property
    def _sqlglot(self) -> sqlglot.Dialect:
        # This imports a part of sqlglot, so it waits until the dialect is used.
        return sqlglot.Dialect.get_or_raise(self.name)

    @property
    def ignores_case(self) -> bool:
        """Return whether two quoted names that differ only in case are one name."""
        return "CASE_INSENSITIVE" in self._sqlglot.normalization_strategy.name

    def render(self, tree: Expr, *, pretty: bool = False) -> str:
        if pretty:
            # Indenting would change the user's strings of several lines.
            tree = tree.copy()
            for part in sql.verbatim_parts(tree):
                part.set("this", part.this.replace("\n", Generator.SENTINEL_LINE_BREAK))
        return tree.sql(self._sqlglot, copy=False, pretty=pretty, comments=False, unsupported_level=ErrorLevel.RAISE)

    # Numbers

    @abstractmethod
    def is_nan(self, value: Expr) -> Expr: ...

    @abstractmethod
    def is_finite(self, value: Expr) -> Expr:
        """Return a condition that is false for NaN and the infinities, and NULL for NULL."""

    @abstractmethod
    def as_key(self, number: Expr) -> Expr:
        """Return a DOUBLE to group or join by, under which -0 and 0 are one value."""

    # Text and times

    @abstractmethod
    def exact_text(self, value: Expr, collated: bool) -> Expr:
        """Return text that equals only its own spelling. A collation may come from a setting that no type shows."""

    def padded_text(self, value: Expr) -> Expr:
        """Return `exact_text` of a value that may be a CHAR(n), in a form whose comparisons ignore its padding."""
        return self.exact_text(value, collated=False)

    @abstractmethod
    def wall_time(self, moment: Expr, zone: str) -> Expr:
        """Return what the clocks of a zone show at an instant, whatever the session's time zone."""

    def plain_time(self, moment: Expr) -> Expr:
        """Return a date or a time without a zone in a form that compares with another. A cast could round it."""
        return moment

    @abstractmethod
    def seconds(self, moment: Expr) -> Expr:
        """Return the seconds from the start of 1970 to an instant."""

    def wall_seconds(self, moment: Expr) -> Expr:
        """Return those seconds for a time without a zone, as if it were in UTC whatever the session's zone."""
        return self.seconds(moment)

    @abstractmethod
    def day_of_week(self, moment: Expr) -> Expr:
        """Return 0 for a Monday and 6 for a Sunday, whatever the session's settings."""

    def moment_text(self, moment: Expr, type_name: str) -> Expr:
        """Return a date or time as text that names no other. `type_name` is the engine's own word for its type."""
        return sql.cast(moment, "TEXT")

    def utc_text(self, moment: Expr) -> Expr:
        """Return an instant as text that names no other, whatever the session's time zone."""
        return exp.DPipe(
            this=self.moment_text(self.wall_time(moment, "UTC"), "TIMESTAMP"), expression=sql.text("+00:00")
        )


class AdaptedDialect(ScoringDialect):
    """A dialect that sqlglot alone would not spell rightly."""

    def render(self, tree: Expr, *, pretty: bool = False) -> str:
        return super().render(sql.rewritten(tree.copy(), self._respelt), pretty=pretty)

    @abstractmethod
    def _respelt(self, node: Expr) -> Expr:
        """Return a node as the engine spells it. Its children are already respelt."""


class OrderedNaNDialect(ScoringDialect):
    """The dialect of an engine whose NaN equals itself and exceeds infinity, so that comparisons can find it."""

    def is_nan(self, value: Expr) -> Expr:
        return sql.compare(value, "=", float("nan"))

    def is_finite(self, value: Expr) -> Expr:
        return sql.is_below_infinity(value)


class BaseDialect(ScoringDialect):
    """The dialect of an engine that also runs a fit's statements."""

    is_distributed: ClassVar[bool] = False

    # Numbers

    def is_infinite(self, value: Expr) -> Expr:
        return sql.compare(sql.call("ABS", value), "=", float("inf"))

    @abstractmethod
    def exponential(self, exponent: Expr) -> Expr:
        """Return the exponential, which must not raise for an exponent of any size."""

    def sigmoid(self, value: Expr) -> Expr:
        return sql.div(1.0, sql.add(1.0, self.exponential(sql.neg(value))))

    @abstractmethod
    def lookup(self, entries: Iterable[float], index: Expr) -> Expr:
        """Return the entry at a zero-based index."""

    # Conversions

    def converted(self, value: Expr, to: Conversion) -> Expr:
        if to == "days":
            return sql.div(self.seconds(value), 86_400)
        written = sql.cast(value, "TEXT")
        return written if to == "text" else self._number_or_null(written)

    @abstractmethod
    def _number_or_null(self, written: Expr) -> Expr: ...

    # Identities and draws

    @abstractmethod
    def row_number(self) -> Expr:
        """Return a number that no other row of the statement has, without gathering the rows in one place."""

    def rows_so_far(self, row_number: Expr) -> Expr | None:
        """Return about how many rows the table has if this one is its last, or None if `row_number` does not say."""
        return sql.cast(row_number, "DOUBLE") if self.row_number().find(exp.RowNumber) else None

    @abstractmethod
    def uniform(self, row_id: Expr, seed: int) -> Expr:
        """Return a draw from [0, 1) that depends on the row's identity and the seed alone."""

    @abstractmethod
    def label_hash(self, value: Expr, stored: Storage) -> Expr:
        """Return 64 bits that tell the values of a column apart."""

    @abstractmethod
    def random_id(self, number: Expr, seed: int) -> Expr:
        """Return a BIGINT of `ID_BITS` random bits that depends on a 64-bit number and the seed alone."""

    # Hints to the planner, which change only the speed

    def fence(self, steps: Sequence[exp.Select], final: exp.Select) -> None:
        """Make the engine compute a step's columns once, however often later steps use them."""

    def grouping_barrier(self) -> Expr | None:
        """Return an unused column for the step that a GROUP BY reads."""
        return None


class PostgresFamilyDialect(BaseDialect):
    """The spellings that PostgreSQL shares with the engines that follow its SQL, such as DuckDB."""

    def as_key(self, number: Expr) -> Expr:
        return number

    def seconds(self, moment: Expr) -> Expr:
        return sql.call("DATE_PART", sql.text("epoch"), moment)

    def day_of_week(self, moment: Expr) -> Expr:
        return sql.sub(sql.extract("ISODOW", moment), 1)

    def exact_text(self, value: Expr, collated: bool) -> Expr:
        return exp.Collate(this=sql.cast(value, "TEXT"), expression=sql.quoted("C"))

    def wall_time(self, moment: Expr, zone: str) -> Expr:
        return sql.call("TIMEZONE", sql.text(zone), sql.cast(moment, "TIMESTAMPTZ"))

    def row_number(self) -> Expr:
        return exp.Window(this=exp.RowNumber())


def _duckdb_hash(number: Expr, seed: int) -> Expr:
    # One round of hashing leaves different seeds correlated.
    return sql.call("HASH", sql.call("HASH", number, sql.integer(seed)))


class DuckDBDialect(PostgresFamilyDialect):
    name = "duckdb"

    def is_nan(self, value: Expr) -> Expr:
        return sql.call("ISNAN", value)

    def is_finite(self, value: Expr) -> Expr:
        return sql.call("ISFINITE", value)

    def exponential(self, exponent: Expr) -> Expr:
        # Overflow gives infinity here, and a guard would slow the scan by a tenth.
        return sql.call("EXP", exponent)

    def lookup(self, entries: Iterable[float], index: Expr) -> Expr:
        return sql.call("LIST_EXTRACT", number_array(entries), sql.add(index, 1))

    def _number_or_null(self, written: Expr) -> Expr:
        return exp.TryCast(this=written, to=exp.DataType.build("DOUBLE"), safe=True)

    def uniform(self, row_id: Expr, seed: int) -> Expr:
        return sql.mul(sql.cast(_duckdb_hash(row_id, seed), "DOUBLE"), _PER_HASH)

    def label_hash(self, value: Expr, stored: Storage) -> Expr:
        return sql.call("HASH", value)

    def random_id(self, number: Expr, seed: int) -> Expr:
        return sql.cast(sql.lowest_bits(_duckdb_hash(number, seed), ID_BITS), "BIGINT")

    def grouping_barrier(self) -> Expr | None:
        # DuckDB 2 pastes all steps below a grouping into one, which takes exponential time, unless it meets a volatile
        # column. The column is dropped before anything runs.
        return sql.call("RANDOM")


class SignedHashDialect(AdaptedDialect, BaseDialect):
    """The dialect of an engine whose hashes are signed, and whose NaN is not below infinity."""

    @abstractmethod
    def _hash(self, row_id: Expr, seed: int) -> Expr:
        """Return a signed 64-bit hash."""

    def is_finite(self, value: Expr) -> Expr:
        return sql.is_below_infinity(value)

    def uniform(self, row_id: Expr, seed: int) -> Expr:
        return sql.add(sql.mul(sql.cast(self._hash(row_id, seed), "DOUBLE"), _PER_HASH), 0.5)

    def random_id(self, number: Expr, seed: int) -> Expr:
        return sql.lowest_bits(self._hash(number, seed), ID_BITS)


DUCKDB = DuckDBDialect()
# Dialects written for 0.1.0 and 0.2.0 subclass this name, and declare only how they differ from DuckDB.
Dialect = DuckDBDialect
