"""The interface of an engine, and what all engines do alike: logging, errors and progress."""

from __future__ import annotations

import re
import time
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import ClassVar

from sqlglot import exp

from subduck.engines.progress import Progress
from subduck.errors import ArgumentError, EngineError, SubduckError
from subduck.formula.schema import Schema
from subduck.numerics.arrays import Columns
from subduck.queries.source import Source, parse_table_name, parse_user_sql
from subduck.trees import nodes as sql
from subduck.trees.dialects import Dialect
from subduck.trees.nodes import Expr

# The name under which a frame or relation appears in SQL.
FRAME = "subduck_frame"

_QUERY = re.compile(r"(\s|\(|--.*\n|/\*[\s\S]*?\*/)*(select|with|from|values)[\s(*]", re.IGNORECASE)
_SECRETS = re.compile(
    r"(?P<user>://[^/:@\s']*:)[^\s']*(?=@)|(?P<key>\b(?:password|pwd|\w*secret\w*|\w*token|sig)=)[^\s&';]+",
    re.IGNORECASE,
)


def redact(text: str) -> str:
    """Hide the passwords of URLs and connection strings."""
    return _SECRETS.sub(lambda match: f"{match['user'] or match['key']}***", text)


def library_of(value: object) -> str:
    """The top package of a known library that the value's type comes from, without importing any."""
    packages = (kind.__module__.partition(".")[0].lstrip("_") for kind in type(value).__mro__)
    return next((p for p in packages if p in ("duckdb", "pandas", "polars", "psycopg", "pyarrow", "pyspark")), "")


def is_query(data: object) -> bool:
    return isinstance(data, str) and _QUERY.match(data) is not None


@dataclass(frozen=True)
class Statement:
    step: str
    sql: str
    seconds: float
    rows: int


class Engine(ABC):
    dialect: ClassVar[Dialect]
    # The exceptions of its driver.
    errors: tuple[type[Exception], ...]

    def __init__(self) -> None:
        self.statements: list[Statement] = []
        self.progress = Progress(False)

    @abstractmethod
    def open(self, data: object) -> Source: ...

    @abstractmethod
    def close(self) -> None: ...

    @abstractmethod
    def _fetch(self, text: str) -> Columns:
        """Floats hold NaN for NULL. Any other column with a NULL is an object array that holds None."""

    @abstractmethod
    def _describe(self, text: str) -> Schema:
        """The columns of a query, without running it."""

    @abstractmethod
    def write_table(self, query: Expr, table: exp.Table, *, overwrite: bool) -> None: ...

    def write_parquet(self, query: Expr, path: str, *, overwrite: bool) -> None:
        raise ArgumentError(f"{self.dialect.name} cannot write Parquet files. Write to a table instead.")

    def _percentage(self) -> Callable[[], float] | None:
        """A function that another thread may call for the running statement's progress."""
        return None

    def _explain(self, error: Exception, step: str, text: str) -> SubduckError:
        reason = redact(str(error).strip().partition("\n\n")[0].partition("\nLINE ")[0][:1000])
        return EngineError(f"The {step} step failed on {self.dialect.name}: {reason}", step, redact(text))

    @contextmanager
    def _running(self, step: str, text: str) -> Iterator[list[int]]:
        """Time, show and log a statement. Append its row count to the list yielded."""
        rows: list[int] = []
        started = time.perf_counter()
        try:
            with self.progress.watching(step, self._percentage):
                yield rows
        except self.errors as error:
            # The driver's error would show the statement's passwords in a traceback.
            raise self._explain(error, step, text) from (error if redact(text) == text else None)
        self.statements.append(Statement(step, redact(text), time.perf_counter() - started, sum(rows)))

    def fetch(self, query: Expr, step: str) -> Columns:
        text = self.dialect.render(query)
        with self._running(step, text) as rows:
            result = self._fetch(text)
            rows.append(len(next(iter(result.values()))))
        return result

    def describe(self, table: Expr, where: Expr | None = None) -> Schema:
        text = self.dialect.render(sql.select([exp.Star()], table, where=where, limit=0))
        with self._running("describe", text):
            return self._describe(text)

    def check_predicate(self, source: Source) -> None:
        """Fail here, where `where` can see the table's own columns and no name of ours."""
        self.describe(source.table, source.where)

    def named_table(self, data: object) -> Expr:
        """A table's name or a SELECT, as something to select from."""
        if not isinstance(data, str):
            raise ArgumentError(
                f"On {self.dialect.name}, data must be a table's name or a SELECT; got a {type(data).__name__}."
            )
        if not is_query(data):
            return parse_table_name(data, self.dialect)
        query = parse_user_sql(data, self.dialect, "data")
        return sql.subquery(query, "user_query")
