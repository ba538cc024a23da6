"""Engines: the only code that runs SQL."""

from __future__ import annotations

import os
from collections.abc import Iterator
from contextlib import closing, contextmanager
from dataclasses import dataclass, replace
from typing import Any

from sqlglot import exp

from subduck.engines.base import Engine, Statement, is_query, library_of
from subduck.engines.progress import Progress
from subduck.engines.remedies import add_remedy
from subduck.engines.secrets import holds_secret, names_secret
from subduck.errors import ArgumentError, SubduckError, import_extra
from subduck.formula.schema import refuse_renamed_columns
from subduck.queries.source import Source
from subduck.queries.user_sql import checked_predicate, checked_sql, names_in, quoted_in
from subduck.trees import nodes as sql
from subduck.trees.dialects import Dialect
from subduck.trees.nodes import Expr

__all__ = ["Engine", "Origin", "Statement", "connect"]


@contextmanager
def connect(data: Any, con: Any, *, progress: bool | None = False, writing: bool = False) -> Iterator[Engine]:
    """The engine for `con`, or for `data` if that brings its own. What it opens or registers is undone on exit."""
    if not isinstance(progress, bool | None):
        raise ArgumentError(f"progress must be True, False or None; got {progress!r}.")
    engine: Engine
    url = con if isinstance(con, str) and "://" in con else ""
    if library_of(con) == "psycopg" or url.startswith(("postgresql://", "postgres://")):
        import_extra("psycopg", "postgres")
        from subduck.engines.postgres import PostgresEngine

        engine = PostgresEngine(con)
    elif "pyspark" in (library_of(con), library_of(data)):
        import_extra("pyarrow", "spark")
        from subduck.engines.spark import SparkEngine

        engine = SparkEngine(data.sparkSession if con is None else con)
    else:
        from subduck.engines.duckdb import DuckDBEngine

        engine = DuckDBEngine(con, writing=writing)
    with closing(engine), closing(Progress(progress)) as engine.progress:
        yield engine


@dataclass(frozen=True, repr=False)
class Origin:
    """Where rows come from, as the user said it. It has no repr, since `con` may hold a password."""

    data: Any
    con: Any = None
    where: str | None = None

    @contextmanager
    def open(self, *, progress: bool | None = False, writing: bool = False) -> Iterator[tuple[Engine, Source]]:
        with connect(self.data, self.con, progress=progress, writing=writing) as engine:
            dialect = engine.dialect
            where = None if self.where is None else checked_predicate(self.where, dialect)
            engine.private = [dialect.render(tree) for tree in (where, *self._private_trees(dialect)) if tree]
            source = engine.open(self.data)
            if self.where is not None:
                refuse_renamed_columns(names_in(self.where, dialect), source.schema, ArgumentError)
                source = replace(source, where=where)
                engine.check_predicate(source)
            try:
                yield engine, source
            except SubduckError as error:
                add_remedy(error, self.data, self.con, source)
                raise

    @property
    def _texts(self) -> tuple[str, ...]:
        given = self.data if isinstance(self.data, list | tuple) else [self.data]
        return tuple(os.fspath(item) for item in given if isinstance(item, str | os.PathLike))

    def _private_trees(self, dialect: Dialect) -> Iterator[Expr]:
        for text in self._texts:
            if is_query(text) and not os.path.exists(text):
                yield exp.Paren(this=checked_sql(text, dialect, "data"))
            elif "://" in text:
                yield from (sql.text(text), sql.quoted(text))

    def holds_secret(self, dialect: Dialect) -> bool:
        """Whether `data` or `where` holds a password or key in a form that is recognised."""
        written = [text for text in self._texts if is_query(text) and not os.path.exists(text)]
        paths = [text for text in self._texts if text not in written]
        written += [] if self.where is None else [self.where]
        quoted = [piece for text in written for piece in quoted_in(text, dialect)]
        return any(map(holds_secret, [*paths, *quoted])) or any(map(names_secret, written))

    @property
    def portable_data(self) -> str | tuple[str, ...] | None:
        """`data` as text that can be saved, if it is not an object in memory."""
        if isinstance(self.data, str | os.PathLike):
            return os.fspath(self.data)
        return tuple(map(os.fspath, self.data)) if isinstance(self.data, list | tuple) else None
