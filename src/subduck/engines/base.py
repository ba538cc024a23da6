"""The interface of an engine, and what all engines do alike: logging, errors and progress.

Engines in other packages also import `FRAME`, `is_query` and `library_of` from here.
"""

from __future__ import annotations

import os
import time
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext, suppress
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar, NoReturn

import numpy as np
from sqlglot import exp

from subduck.engines import ctrl_c
from subduck.engines.names import FRAME as FRAME
from subduck.engines.names import unique_name
from subduck.engines.progress import Progress
from subduck.engines.refusals import bad_syntax, step_failed
from subduck.errors import ArgumentError, SubduckError
from subduck.formula.schema import Schema
from subduck.numerics.arrays import Columns
from subduck.queries.source import Source, parse_table_name
from subduck.queries.user_sql import checked_sql
from subduck.sources.kinds import is_query as is_query
from subduck.sources.kinds import library_of as library_of
from subduck.sources.request import Request
from subduck.sources.secrets import redact
from subduck.sources.stores.storage import Storage
from subduck.trees import nodes as sql
from subduck.trees.dialects import BaseDialect, ScoringDialect
from subduck.trees.nodes import Expr

PLACEHOLDER = "<not saved>"


def arrow_columns(table: Any) -> Columns:
    """Convert an Arrow table to the columns that `Engine._fetch` returns."""
    columns = {}
    for name, column in zip(table.column_names, table.columns, strict=True):
        plain = not column.null_count or column.type == "double"
        columns[name] = column.to_numpy() if plain else np.array(column.to_pylist(), object)
    return columns


@dataclass(frozen=True)
class Statement:
    """The record of one SQL statement that subduck ran.

    Attributes:
        step: The part of the work that the statement did, such as `"profile"`, `"pilot"` or `"scan"`.
        sql: The text of the statement. After saving and loading, it is the same as `shareable_sql`.
        seconds: The time that the statement took.
        rows: The number of rows that it returned to Python.
        shareable_sql: The text without your own SQL and URLs, as a saved fit holds it.
        is_pass: Whether the statement read all rows.
    """

    step: str
    # The text is not compared, so that a statement equals its saved form.
    sql: str = field(compare=False)
    seconds: float
    rows: int
    shareable_sql: str = field(default=PLACEHOLDER, repr=False)
    is_pass: bool = False


class Engine(ABC):
    dialect: ClassVar[BaseDialect]
    connections: ClassVar[str]  # what it takes as `con`, in words
    title: ClassVar[str] = ""  # the database's name, for messages
    # This maps the name of each Ibis backend over this database to the attribute that holds its connection.
    ibis_backends: ClassVar[Mapping[str, str]] = {}
    # This maps the name of each SQLAlchemy dialect for this database to a function, which turns the pool's connection
    # into the one that the engine takes.
    sqlalchemy_dialects: ClassVar[Mapping[str, Callable[[Any], Any]]] = {}
    takes_storage_options: ClassVar[bool] = False  # other engines reach object stores by their own settings
    keeps_order: ClassVar[bool] = True  # whether `in_order` can give rows the order of a plain SELECT
    errors: tuple[type[Exception], ...] = ()  # the exceptions of its driver
    syntax_errors: tuple[type[Exception], ...] = ()  # the driver's exceptions that mean bad syntax

    @classmethod
    @abstractmethod
    def accepts(cls, data: object, con: object) -> bool:
        """Return whether this engine serves the data and the connection.

        It must not import a driver to find out.
        """

    @classmethod
    def shared_connections(cls, data: object, con: object) -> list[object]:
        """Return the caller's connections that a call needs to itself.

        Other threads' calls on them wait for their turn.
        """
        return [] if isinstance(con, str | os.PathLike | None) else [con]

    @classmethod
    def lending_frames(cls, con: Any, frames: Mapping[str, Callable[[], Any]]) -> AbstractContextManager[None] | None:
        """Return a block in which `con` reads Ibis's memtables by name, or None if they would have to be written.

        Each function returns a memtable as an Arrow table.
        """
        return None

    @classmethod
    def beginning_with_snapshots(cls, con: Any) -> AbstractContextManager[None]:
        """Return a block in which a transaction that SQLAlchemy begins on `con` reads one snapshot."""
        return nullcontext()

    def __init__(self, data: object, con: object, writing: bool) -> None:
        self.statements: list[Statement] = []
        self.progress = Progress(False)
        # Pieces of statements that may hold any secret: the user's own SQL and URLs.
        self.private: list[str] = []
        self.request = Request()
        self.storage = Storage()

    @abstractmethod
    def open(self, data: object) -> Source: ...

    def hold_snapshot(self, source: Source) -> None:  # noqa: B027 (not every engine has snapshots)
        """Make all statements from now until `close` read one version of the tables, as far as the engine can."""

    @abstractmethod
    def close(self) -> None: ...

    @abstractmethod
    def _fetch(self, text: str) -> Columns:
        """Run a query and return its columns.

        Floats hold NaN for NULL. Any other column with a NULL is an object array that holds None.
        """

    @abstractmethod
    def _describe(self, text: str) -> Schema:
        """Return the names and types of a query's columns, without running it."""

    @abstractmethod
    def write_table(self, query: Expr, table: exp.Table, *, overwrite: bool) -> None: ...

    def write_parquet(self, query: Expr, path: str, *, overwrite: bool) -> None:
        raise ArgumentError(f"{self.dialect.name} cannot write Parquet files. Write to a table instead.")

    @property
    def preview_connection(self) -> object | None:
        """Return the caller's connection if this engine is a preview, whose first fit must pass the self-test."""
        return None

    @property
    def can_be_lent(self) -> bool:
        return type(self)._lend is not Engine._lend

    def refuse_lending(self) -> NoReturn:
        raise ArgumentError(
            f"{self.title or type(self).__name__} cannot be lent a table, which the effects of an absorbed factor "
            "need. Write the factor as C(g) before the |, or use another engine."
        )

    def _lend(self, name: str, columns: Columns) -> None:
        """Let statements read these arrays as a table, with read access only. Text is in object arrays."""
        self.refuse_lending()

    def _take_back(self, name: str) -> None:  # noqa: B027 (nothing was lent)
        """Remove a table that `_lend` made readable."""

    @contextmanager
    def lending(self, columns: Columns) -> Iterator[exp.Table]:
        name = unique_name("levels")
        try:
            self._lend(name, columns)
        except self.errors as error:
            raise self._explain(error, "lend", "") from error
        try:
            yield sql.table(name)
        finally:
            # After a failure this may fail too, and the first error is the one to report.
            with suppress(*self.errors):
                self._take_back(name)

    def session_zone(self) -> str | None:
        """Return the time zone in which the session shows instants, or None if it is not known."""
        return None

    def with_clock_zones(self, source: Source) -> Source:
        """Return the source with a time zone for each column of instants: its own, or else the session's."""
        lacking = {name: found for name, found in source.schema.items() if found.is_instant and not found.clock_zone}
        session_zone = self.session_zone() if any(found.zone is None for found in lacking.values()) else None
        zoned = {name: replace(found, clock_zone=found.zone or session_zone) for name, found in lacking.items()}
        return replace(source, schema=source.schema | zoned) if zoned else source

    def _text_of(self, value: Expr) -> str:
        """Return the text that an expression gives without any table."""
        return str(self.fetch(sql.select([sql.alias(value, "answer")], None), "describe")["answer"][0])

    def estimated_rows(self, source: Source) -> float | None:
        """Return the planner's estimate of the source's rows, or None. It reads no row, and may be far off."""
        return None

    def could_exhaust_memory(self) -> bool:
        """Return whether grouping the opened data by an id could exhaust memory.

        Most engines spill to disk early, and so are safe.
        """
        return False

    @property
    def caps_memory(self) -> bool:
        """Return whether `fetch_in_little_memory` tries to run its query at all."""
        return not self.could_exhaust_memory()

    def fetch_in_little_memory(self, query: Expr, step: str) -> Columns | None:
        """Fetch a grouping that may have far more groups than expected.

        The result is None if the query was given up, or not begun.
        """
        return self.fetch(query, step) if self.caps_memory else None

    def in_order(self, source: Source) -> Source:
        """Return the source with row identities that rise in the order of a plain SELECT *."""
        return source

    def _percentage(self) -> Callable[[], float] | None:
        """Return a function that another thread may call for the running statement's progress, or None."""
        return None

    def _explain(self, error: Exception, step: str, text: str) -> SubduckError:
        first_paragraph = str(error).strip().partition("\n\n")[0]
        reason = self.storage.hide(first_paragraph.partition("\nLINE ")[0])[:1000]
        if step == "describe" and isinstance(error, self.syntax_errors):
            return bad_syntax(self.dialect.name, reason)
        return step_failed(step, self.dialect.name, reason, redact(text))

    @contextmanager
    def _running(self, step: str, text: str, *, is_pass: bool = False) -> Iterator[list[int]]:
        """Time, show and log the statement that the block runs.

        The block appends the statement's row count to the list that is yielded.
        """
        ctrl_c.raise_if_swallowed()
        rows: list[int] = []
        started = time.perf_counter()
        try:
            with self.progress.watching(step, self._percentage):
                yield rows
        except self.errors as error:
            # A failed pass is logged too, since it may have read nearly all rows and the fit may go on another way.
            if is_pass:
                self._log(step, text, time.perf_counter() - started, 0, is_pass)
            # The driver's error would show the statement's passwords in a traceback.
            raise self._explain(error, step, text) from (error if redact(text) == text else None)
        self._log(step, text, time.perf_counter() - started, sum(rows), is_pass)

    def _log(self, step: str, text: str, seconds: float, rows: int, is_pass: bool) -> None:
        shareable = text
        for piece in sorted(self.private, key=len, reverse=True):
            shareable = shareable.replace(piece, PLACEHOLDER)
        shown = redact(text)
        shareable = shown if shareable == text else redact(shareable)
        self.statements.append(
            Statement(step=step, sql=shown, seconds=seconds, rows=rows, shareable_sql=shareable, is_pass=is_pass)
        )

    def fetch(self, query: Expr, step: str, *, is_pass: bool = True) -> Columns:
        text = self.dialect.render(query)
        with self._running(step, text, is_pass=is_pass and step != "describe") as rows:
            result = self._fetch(text)
            rows.append(len(next(iter(result.values()))))
        return result

    def describe(self, table: Expr, where: Expr | None = None) -> Schema:
        text = self.dialect.render(sql.select([exp.Star()], table, where=where, limit=0))
        with self._running("describe", text):
            return self._describe(text)

    def check_predicate(self, source: Source) -> None:
        """Raise now if the user's condition is not valid, while it sees the table's columns and none of subduck's."""
        self.describe(source.table, source.where)

    def named_table(self, data: object) -> Expr:
        """Turn a table's name or a SELECT into something to select from."""
        if not isinstance(data, str):
            raise ArgumentError(
                f"On {self.dialect.name}, data must be a table's name or a SELECT; got a {type(data).__name__}."
            )
        return table_or_query(data, self.dialect, "data")


def table_or_query(text: str, dialect: ScoringDialect, argument: str) -> Expr:
    """Turn the argument of that name, which is a table's name or a SELECT, into something to select from."""
    if not is_query(text):
        return parse_table_name(text, dialect)
    return sql.subquery(checked_sql(text, dialect, argument), "user_query")


# The registered engines, in the order in which they are asked.
Engines = Sequence[type[Engine]]


def what_is_supported(engines: Engines) -> str:
    """Return the end of a message that refuses some other database."""
    *others, last = sorted({engine.title or engine.dialect.name for engine in engines})
    return (
        f"subduck runs on {', '.join(others)} and {last}, and fetches no table. Export the columns to Parquet, and "
        "pass that path."
    )
