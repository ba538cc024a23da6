"""Where rows come from, and opening them."""

from __future__ import annotations

import os
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any

from sqlglot import exp

from subduck.engines.base import Engine
from subduck.engines.registry import registered, serving
from subduck.engines.remedies import add_remedy
from subduck.engines.wrappers import ibis_backend, ibis_text, is_stored
from subduck.errors import ArgumentError, SubduckError
from subduck.formula.schema import refuse_renamed_columns
from subduck.queries.source import Source
from subduck.queries.user_sql import checked_predicate, checked_sql, names_in, quoted_in
from subduck.sources.changes import guarding_files
from subduck.sources.kinds import library_of
from subduck.sources.paths import is_sql
from subduck.sources.request import Request
from subduck.sources.secrets import holds_secret, names_secret
from subduck.sources.stores.storage import StorageOptions
from subduck.trees import nodes as sql
from subduck.trees.dialects import BaseDialect
from subduck.trees.nodes import Expr

_EVERY_COLUMN = Request()


def _texts_in(data: Any) -> list[str]:
    """Return the paths, names or SQL that the data consists of. An object in memory has none."""
    given = data if isinstance(data, list | tuple) else [data]
    return [os.fspath(item) for item in given if isinstance(item, str | os.PathLike)]


def _private_trees(data: Any, dialect: BaseDialect) -> Iterator[Expr]:
    """Yield the data's SQL and URLs, in each form in which a statement may hold them."""
    for text in _texts_in(data):
        if is_sql(text):
            yield exp.Paren(this=checked_sql(text, dialect, "data"))
        elif "://" in text:
            yield from (sql.text(text), sql.quoted(text))


@dataclass(frozen=True, repr=False)
class Origin:
    """Where rows come from, as the user said it. It has no repr, since `con` may hold a password."""

    data: Any
    con: Any = None
    where: str | None = None
    storage_options: StorageOptions = None

    def __reduce__(self) -> tuple[type[Origin], tuple[Any, ...]]:
        # A pickled plan must not hold credentials.
        return Origin, (self.data, self.con, self.where)

    @contextmanager
    def open(
        self,
        request: Request = _EVERY_COLUMN,
        *,
        progress: bool | None = False,
        writing: bool = False,
        target: str = "",
    ) -> Iterator[tuple[Engine, Source]]:
        """Yield the engine and the data. `target` is the path of a file that the call will write."""
        served = serving(self.data, self.con, progress=progress, writing=writing, storage_options=self.storage_options)
        with served as (engine, data):
            dialect = engine.dialect
            where = None if self.where is None else checked_predicate(self.where, dialect)
            private = (where, *_private_trees(data, dialect))
            engine.private = [dialect.render(tree) for tree in private if tree]
            engine.request = replace(request, where=self.where)
            source = engine.with_clock_zones(engine.open(data))
            engine.storage.refuse_if_unused(target)
            if where is not None and not source.is_filtered:
                refuse_renamed_columns(names_in(str(self.where), dialect), source.schema, ArgumentError)
                source = source.narrowed(where)
                engine.check_predicate(source)
            engine.hold_snapshot(source)
            try:
                with guarding_files(source):
                    yield engine, source
            except SubduckError as error:
                add_remedy(error, self.data, self.con, source)
                raise

    @property
    def names_url(self) -> bool:
        return any("://" in text for text in _texts_in(self.data))

    def holds_secret(self, dialect: BaseDialect) -> bool:
        """Return whether `data` or `where` holds a password or key in a form that is recognised."""
        written = [text for text in _texts_in(self.data) if is_sql(text)]
        paths = [text for text in _texts_in(self.data) if text not in written]
        if self.where is not None:
            written.append(self.where)
        quoted = [piece for text in written for piece in quoted_in(text, dialect)]
        return any(map(holds_secret, [*paths, *quoted])) or any(map(names_secret, written))

    @property
    def connection(self) -> Any:
        """Return the connection that `data` brings, or else `con`."""
        if library_of(self.data) == "ibis":
            return ibis_backend(self.data, self.con, registered())
        return self.data.sparkSession if library_of(self.data) == "pyspark" else self.con

    @property
    def portable_data(self) -> str | tuple[str, ...] | None:
        """Return `data` as text that can be saved, or None if it is an object in memory."""
        if library_of(self.data) == "ibis" and is_stored(self.data):
            return ibis_text(self.data, self.connection)
        if isinstance(self.data, str | os.PathLike):
            return os.fspath(self.data)
        return tuple(map(os.fspath, self.data)) if isinstance(self.data, list | tuple) else None
