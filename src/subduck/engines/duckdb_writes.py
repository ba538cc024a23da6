"""How DuckDB writes a query's rows: to a table, a local Parquet file, or one in an object store."""

from __future__ import annotations

import os
from collections.abc import Callable
from dataclasses import dataclass

from sqlglot import exp

from subduck.engines.duckdb_stores import DuckDBStores
from subduck.engines.scratch import Scratch
from subduck.engines.targets import local_target, staged_file
from subduck.errors import EngineError
from subduck.sources.paths import plain_parquet
from subduck.sources.stores import failures
from subduck.trees import nodes as sql
from subduck.trees.dialects import DUCKDB
from subduck.trees.nodes import Expr


@dataclass(frozen=True)
class DuckDBWriter:
    commit: Callable[[Expr], None]  # runs a statement, and ends the call's transaction
    framed: Callable[[str], str]  # lets a query see the call's frame
    remote_file_exists: Callable[[str], bool]  # asks DuckDB
    stores: DuckDBStores
    scratch: Scratch

    def _rows(self, query: Expr) -> Expr:
        return exp.Var(this=self.framed(DUCKDB.render(query)))

    def write_table(self, query: Expr, table: exp.Table, *, overwrite: bool) -> None:
        self.commit(exp.Create(this=table, kind="TABLE", replace=overwrite, expression=self._rows(query)))

    def _copy(self, query: Expr, path: str) -> None:
        parquet = exp.CopyParameter(this=exp.Var(this="FORMAT"), expression=exp.Var(this="PARQUET"))
        rows = exp.Subquery(this=self._rows(query))
        self.commit(exp.Copy(this=rows, kind=False, files=[sql.text(path)], params=[parquet]))

    def _upload(self, query: Expr, url: str, *, overwrite: bool) -> None:
        """Write a local file and then send it, so that a query which fails leaves the target as it was."""
        store = self.stores.store_to_write(url)
        if not overwrite and (self.remote_file_exists(url) if store is None else store.exists(url)):
            raise failures.exists_already(url)
        staging = os.path.join(self.scratch.path("write"), "upload.parquet")
        self._copy(query, staging)
        if store is not None:
            store.upload(staging, url, overwrite=overwrite)
            return
        staged = plain_parquet([staging])
        self._copy(sql.select([exp.Star()], staged), url)

    def write_parquet(self, query: Expr, path: str, *, overwrite: bool) -> None:
        local = local_target(path)
        if local is None:
            self._upload(query, path, overwrite=overwrite)
            return
        if not overwrite and os.path.lexists(local):
            raise failures.exists_already(path)
        try:
            with staged_file(local) as staging:
                self._copy(query, staging)
        except OSError as error:
            raise EngineError(f"{path!r} cannot be written: {error.strerror}.", "write") from error
