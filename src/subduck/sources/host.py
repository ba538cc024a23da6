"""What the readers of files need of the engine."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Protocol

from subduck.formula.schema import Schema
from subduck.numerics.arrays import Columns
from subduck.queries.source import Source
from subduck.sources.paths import is_remote
from subduck.trees import nodes as sql
from subduck.trees.dialects import DUCKDB
from subduck.trees.nodes import Expr


class Host(Protocol):
    private: list[str]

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
    texts = (DUCKDB.render(sql.text(path)) for path in paths if is_remote(path))
    host.private += [text for text in texts if text not in known]
