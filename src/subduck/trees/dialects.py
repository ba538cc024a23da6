"""What differs between the SQL of DuckDB, PostgreSQL and Spark. The base class is DuckDB."""

from __future__ import annotations

import re
from collections.abc import Iterable, Sequence

import sqlglot
from sqlglot import ErrorLevel, Generator, exp

from subduck.arguments import require_choice
from subduck.errors import Conversion
from subduck.trees.fences import worth_fencing
from subduck.trees.nodes import (
    Expr,
    add,
    bounded_exp,
    call,
    case,
    cast,
    compare,
    div,
    double,
    integer,
    mul,
    name,
    neg,
    quoted,
    text,
    verbatim_parts,
)

_PER_HASH = 2.0**-64


def _array(entries: Iterable[float]) -> Expr:
    # Bare digits: a dialect casts the array once rather than each entry.
    return exp.Array(expressions=[exp.Literal(this=double(entry).this, is_string=False) for entry in entries])


class Dialect:
    name = "duckdb"
    is_distributed = False

    def __init__(self) -> None:
        self._sqlglot = sqlglot.Dialect.get_or_raise(self.name)

    def render(self, tree: Expr, *, pretty: bool = False) -> str:
        if pretty:
            # Indenting would change the user's strings of several lines.
            tree = tree.copy()
            for part in verbatim_parts(tree):
                part.set("this", part.this.replace("\n", Generator.SENTINEL_LINE_BREAK))
        return tree.sql(self._sqlglot, copy=False, pretty=pretty, comments=False, unsupported_level=ErrorLevel.RAISE)

    def is_nan(self, value: Expr) -> Expr:
        return call("ISNAN", value)

    def is_finite(self, value: Expr) -> Expr:
        """NULL for NULL."""
        return call("ISFINITE", value)

    def is_infinite(self, value: Expr) -> Expr:
        return compare(call("ABS", value), "=", float("inf"))

    def exponential(self, exponent: Expr) -> Expr:
        """For exponents of any size. Overflow gives infinity here, and a guard would slow the scan by a tenth."""
        return call("EXP", exponent)

    def sigmoid(self, value: Expr) -> Expr:
        return div(1.0, add(1.0, self.exponential(neg(value))))

    def lookup(self, entries: Iterable[float], index: Expr) -> Expr:
        """The entry at a zero-based index."""
        return call("LIST_EXTRACT", _array(entries), add(index, 1))

    def converted(self, value: Expr, to: Conversion) -> Expr:
        if to == "days":
            return div(self._seconds(value), 86_400)
        return cast(value, "TEXT") if to == "text" else self._number_or_null(cast(value, "TEXT"))

    def _seconds(self, moment: Expr) -> Expr:
        return exp.Extract(this=exp.Var(this="EPOCH"), expression=moment)

    def _number_or_null(self, written: Expr) -> Expr:
        return exp.TryCast(this=written, to=exp.DataType.build("DOUBLE"), safe=True)

    def exact_text(self, value: Expr, collated: bool) -> Expr:
        """Text that equals only its own spelling. A collation may come from a setting, and types do not show it."""
        return exp.Collate(this=cast(value, "TEXT"), expression=quoted("C"))

    def wall_time(self, moment: Expr, zone: str) -> Expr:
        return call("TIMEZONE", text(zone), cast(moment, "TIMESTAMPTZ"))

    def row_number(self) -> Expr:
        return exp.Window(this=exp.RowNumber())

    def uniform(self, row_id: Expr, seed: int) -> Expr:
        """A draw from [0, 1) that depends on the row's identity and the seed alone."""
        # One round of hashing leaves different seeds correlated.
        return mul(cast(call("HASH", call("HASH", row_id, integer(seed))), "DOUBLE"), _PER_HASH)

    def fence(self, steps: Sequence[exp.Select], final: exp.Select) -> None:
        """Make the engine compute a step's columns once, however often later steps use them."""

    def grouping_barrier(self) -> Expr | None:
        """An unused column for the step that a GROUP BY reads.

        DuckDB 2 pastes all steps below a grouping into one, which takes exponential time, unless it
        meets a volatile column. The column is dropped before anything runs.
        """
        return call("RANDOM")


class _SignedHashDialect(Dialect):
    """An engine whose hashes are signed, and whose NaN equals itself and sorts above infinity."""

    def render(self, tree: Expr, *, pretty: bool = False) -> str:
        return super().render(self._adapted(tree.copy()), pretty=pretty)

    def _adapted(self, tree: Expr) -> Expr:
        raise NotImplementedError

    def _hash(self, row_id: Expr, seed: int) -> Expr:
        raise NotImplementedError

    def grouping_barrier(self) -> Expr | None:
        return None

    def is_finite(self, value: Expr) -> Expr:
        return compare(call("ABS", value), "<", float("inf"))

    def uniform(self, row_id: Expr, seed: int) -> Expr:
        return add(mul(cast(self._hash(row_id, seed), "DOUBLE"), _PER_HASH), 0.5)


class Postgres(_SignedHashDialect):
    name = "postgres"

    def _adapted(self, tree: Expr) -> Expr:
        # 1.5e0 is NUMERIC here: slow, and rounded differently.
        def widen(node: Expr) -> Expr:
            is_double = isinstance(node, exp.Literal) and node.meta.get("double")
            return cast(exp.Literal(this=node.this, is_string=False), "DOUBLE") if is_double else node

        return tree.transform(widen, copy=False)

    def is_nan(self, value: Expr) -> Expr:
        return compare(value, "=", float("nan"))

    def lookup(self, entries: Iterable[float], index: Expr) -> Expr:
        doubles = exp.Cast(this=_array(entries), to=exp.DataType.build("DOUBLE[]", dialect="duckdb"))
        return exp.Bracket(this=exp.Paren(this=doubles), expressions=[add(index, 1)], offset=1)

    def _hash(self, row_id: Expr, seed: int) -> Expr:
        # The first argument is folded to 32 bits and the second is not, so the row goes second.
        return call("HASHINT8EXTENDED", integer(seed), row_id)

    def fence(self, steps: Sequence[exp.Select], final: exp.Select) -> None:
        # An offset is a fence, and stays parallel only if it is a BIGINT constant from the start. A bare 0 is not.
        for step in worth_fencing(steps, final):
            step.set("offset", exp.Offset(expression=cast(text("0"), "BIGINT")))

    def exponential(self, exponent: Expr) -> Expr:
        # Overflow and underflow both raise.
        return bounded_exp(exponent)

    def _number_or_null(self, written: Expr) -> Expr:
        is_number = exp.RegexpLike(
            this=written, expression=text("^ *[-+]?([0-9]+[.]?|[.][0-9])[0-9]*([eE][-+]?[0-9]+)? *$")
        )
        return case((is_number, cast(written, "DOUBLE")))

    def physical_row_id(self) -> Expr:
        """ctid repeats across partitions, so the partition goes into the hash."""
        hashed = call("HASHTIDEXTENDED", name("ctid"), cast(name("tableoid"), "BIGINT"))
        return exp.BitwiseAnd(this=hashed, expression=integer(2**63 - 1))


class Spark(_SignedHashDialect):
    name = "spark"
    is_distributed = True

    def _adapted(self, tree: Expr) -> Expr:
        # Spark substitutes ${...} before it parses, even inside strings.
        def split(node: Expr) -> Expr:
            if not (isinstance(node, exp.Literal) and node.is_string and "${" in node.this):
                return node
            return call("CONCAT", *map(text, re.split(r"(?<=\$)(?=\{)", node.this)))

        return tree.transform(split, copy=False)

    def merging_schemas(self, files: exp.Table) -> Expr:
        # sqlglot has no node for the options of a table here.
        return exp.Var(this=f"{self.render(files)} WITH ('mergeSchema' = 'true')")

    def lookup(self, entries: Iterable[float], index: Expr) -> Expr:
        return call("GET", _array(entries), index)

    def _seconds(self, moment: Expr) -> Expr:
        return cast(cast(moment, "TIMESTAMPTZ"), "DOUBLE")

    def exact_text(self, value: Expr, collated: bool) -> Expr:
        # Only where needed, so that the SQL also runs on a Spark that has no collations.
        written = cast(value, "TEXT")
        return exp.Collate(this=written, expression=exp.Var(this="UTF8_BINARY")) if collated else written

    def wall_time(self, moment: Expr, zone: str) -> Expr:
        shifted = call("FROM_UTC_TIMESTAMP", cast(moment, "TIMESTAMPTZ"), text(zone))
        # Counted from the epoch, because a cast would go through the session's own zone.
        epoch = cast(text("1970-01-01"), "TIMESTAMPNTZ")
        return call("TIMESTAMPADD", name("MICROSECOND"), call("UNIX_MICROS", shifted), epoch)

    def row_number(self) -> Expr:
        # A window without partitions would move every row to one executor.
        return call("MONOTONICALLY_INCREASING_ID")

    def _hash(self, row_id: Expr, seed: int) -> Expr:
        return call("XXHASH64", integer(seed), row_id)


DUCKDB, POSTGRES, SPARK = Dialect(), Postgres(), Spark()
_BY_NAME = {"duckdb": DUCKDB, "postgres": POSTGRES, "postgresql": POSTGRES, "spark": SPARK}


def dialect_named(dialect: str) -> Dialect:
    require_choice("dialect", dialect, _BY_NAME)
    return _BY_NAME[dialect]
