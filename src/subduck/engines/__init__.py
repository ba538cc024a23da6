"""Engines: the only code that runs SQL."""

from __future__ import annotations

import os
from collections.abc import Iterator
from contextlib import closing, contextmanager
from dataclasses import dataclass, replace
from typing import Any

from subduck.engines.base import Engine, Statement, library_of
from subduck.engines.progress import Progress
from subduck.errors import ArgumentError, import_extra
from subduck.queries.source import Source, parse_predicate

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
            source = engine.open(self.data)
            if self.where is not None:
                source = replace(source, where=parse_predicate(self.where, engine.dialect))
                engine.check_predicate(source)
            yield engine, source

    @property
    def portable_data(self) -> str | tuple[str, ...] | None:
        """`data` as text that can be saved, if it is not an object in memory."""
        if isinstance(self.data, str | os.PathLike):
            return os.fspath(self.data)
        return tuple(map(os.fspath, self.data)) if isinstance(self.data, list | tuple) else None
