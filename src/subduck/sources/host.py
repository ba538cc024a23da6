"""What the readers of files need of the engine."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Protocol

from subduck.formula.schema import Schema
from subduck.numerics.arrays import Columns
from subduck.queries.source import Source
from subduck.sources.paths import is_remote, literal
from subduck.sources.stores.storage import Storage
from subduck.sources.stores.store import Store
from subduck.trees import nodes as sql
from subduck.trees.dialects import DUCKDB
from subduck.trees.nodes import Expr


class Stores(Protocol):
    """The engine's ways into object stores."""

    storage: Storage

    def reach(self, urls: Iterable[str]) -> None: ...

    def store_of(self, url: str) -> Store | None: ...

    def notices_changes(self, url: str) -> bool: ...


class Host(Protocol):
    private: list[str]

    @property
    def stores(self) -> Stores: ...

    @property
    def may_retry(self) -> bool:
        """Return whether a statement can fail without harm.

        On a caller's connection, a failure would abort their transaction.
        """

    def fetch(self, query: Expr, step: str, *, is_pass: bool = True) -> Columns: ...

    def describe(self, table: Expr, where: Expr | None = None) -> Schema: ...

    def open(self, data: object) -> Source: ...

    def stage(self, query: Expr) -> Expr:
        """Run a query into a temporary table, which replaces the last one and lasts until the engine closes."""

    def hold(self, columns: Columns) -> Expr:
        """Return a table of these arrays, which lasts until the engine closes."""

    def scratch_folder(self) -> str:
        """Return a temporary folder that lasts until the engine closes."""

    def prepare_for_parquet(self, paths: list[str]) -> None: ...


def keep_private(host: Host, paths: Iterable[str]) -> None:
    """Keep the URLs among these paths out of saved statements, since they may hold secrets."""
    known = set(host.private)
    urls = {spelling for path in paths if is_remote(path) for spelling in (path, literal(path))}
    host.private += sorted({DUCKDB.render(sql.text(url)) for url in urls} - known)


def reach(host: Host, paths: list[str]) -> None:
    """Let statements read these paths, wherever they are."""
    keep_private(host, paths)
    host.stores.reach(paths)


def by_store(host: Host, paths: Iterable[str]) -> dict[Store, list[str]]:
    """Return those of the paths that are read through fsspec, grouped by their store."""
    found: dict[Store, list[str]] = {}
    for path in filter(is_remote, paths):
        if (store := host.stores.store_of(path)) is not None:
            found.setdefault(store, []).append(path)
    return found
