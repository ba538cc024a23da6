"""DuckDB 1.4 and 2.x: files, frames, relations, tables and views."""

from __future__ import annotations

import contextlib
import os
import re
from collections.abc import Callable, Mapping, Sized
from contextlib import AbstractContextManager
from dataclasses import replace
from functools import partial
from operator import attrgetter
from types import MappingProxyType
from typing import Any

import duckdb
import pandas as pd
from sqlglot import exp

from subduck.engines import ctrl_c
from subduck.engines.base import Engine
from subduck.engines.duckdb_connections import (
    Transaction,
    finish_pending,
    open_database,
    registering,
    relation_connection,
)
from subduck.engines.duckdb_memory import SMALL_BYTES, SMALL_ROWS, capped, limit_for_staging
from subduck.engines.duckdb_results import columns_of, schema_of
from subduck.engines.duckdb_stores import DuckDBStores
from subduck.engines.duckdb_writes import DuckDBWriter
from subduck.engines.names import FRAME, unique_name, with_frame
from subduck.engines.refusals import step_failed
from subduck.engines.scratch import Scratch, temporary_folder_error
from subduck.errors import ArgumentError, EngineError, SourceError, SubduckError, without_sql
from subduck.formula.schema import Schema
from subduck.numerics.arrays import Columns
from subduck.queries.source import Seeking, Source
from subduck.queries.user_sql import quoted_in
from subduck.sources import frames
from subduck.sources.csv import fields as csv_fields
from subduck.sources.opening import open_files, remote_file_exists
from subduck.sources.paths import is_remote, is_sql, looks_like_path
from subduck.sources.secrets import redact
from subduck.trees import nodes as sql
from subduck.trees.dialects import DUCKDB
from subduck.trees.nodes import Expr


def _advice_on_folder(reason: str) -> str:
    """Return how to name a folder in a SELECT, if DuckDB has taken one for a table that does not exist."""
    unknown = re.search(r"Table with name (.+) does not exist", reason)
    if unknown is None or not os.path.isdir(unknown[1]):
        return ""
    return f" Inside a SELECT, name a folder's files by a glob, as in FROM '{unknown[1].rstrip('/')}/**/*.parquet'."


class DuckDBEngine(Engine):
    dialect = DUCKDB
    errors = (duckdb.Error,)
    syntax_errors = (duckdb.ParserException,)
    connections = "a DuckDB connection or database path"
    title = "DuckDB"
    takes_storage_options = True
    ibis_backends = MappingProxyType({"duckdb": "con"})
    sqlalchemy_dialects = MappingProxyType({"duckdb": attrgetter("_ConnectionWrapper__c")})

    @classmethod
    def lending_frames(cls, con: Any, frames: Mapping[str, Callable[[], Any]]) -> AbstractContextManager[None]:
        return registering(con, frames)

    @classmethod
    def accepts(cls, data: object, con: object) -> bool:
        return isinstance(con, duckdb.DuckDBPyConnection | str | os.PathLike | None)

    @classmethod
    def shared_connections(cls, data: object, con: object) -> list[object]:
        shared = super().shared_connections(data, con)
        if not isinstance(data, duckdb.DuckDBPyRelation):
            return shared
        if (connection := relation_connection(data)) is not None:
            return [*shared, connection]
        # A relation that hides its connection may be on any connection.
        return shared or [duckdb.DuckDBPyConnection]

    def __init__(self, data: object, con: Any, writing: bool) -> None:
        super().__init__(data, con, writing)
        self._owned = not isinstance(con, duckdb.DuckDBPyConnection)
        self._embedded = con is None or (isinstance(con, str) and con == ":memory:")
        self._relation: Any = None
        self._frame_view: str | None = None
        self._registered: set[str] = set()
        self._staged: exp.Table | None = None
        self._is_small = False
        self._has_meter = False
        self._transaction = Transaction()
        self._scratch = Scratch()
        self._stores: DuckDBStores | None = None
        self._why_no_spills: EngineError | None = None
        if isinstance(con, duckdb.DuckDBPyConnection):
            self._con = con
            finish_pending(con)
        elif self._embedded:
            # Each step reads a file once, so a cache of its bytes would only take memory.
            self._con = duckdb.connect(config={"enable_external_file_cache": False, "temp_directory": self._spills()})
        else:
            self._con = open_database(os.fspath(con), writing)
        if self._owned:
            self._try_setting("SET enable_progress_bar_print = false")

    def _spills(self) -> str:
        """Return the folder for what does not fit in memory, or "" if none can be made.

        By default, all in-memory databases would share one folder.
        """
        try:
            return self._scratch.path("connect")
        except EngineError as error:
            # Most calls never spill, so the error is kept until one runs out of memory.
            self._why_no_spills = error
            return ""

    def _try_setting(self, statement: str) -> None:
        # DuckDB 1.4 lacks some settings, and the progress settings are refused in a notebook without ipywidgets.
        with contextlib.suppress(duckdb.InvalidInputException, duckdb.CatalogException):
            self._con.execute(statement)

    def hold_snapshot(self, source: Source) -> None:
        # Nobody else can write to our own in-memory database, so it needs no transaction. A failed statement can then
        # be followed by another, which a transaction would forbid.
        if not self._is_private and self._reader is not None:
            with self._running("describe", "-- hold a snapshot"), ctrl_c.held_back():
                self._transaction.begin(self._reader)

    def close(self) -> None:
        # A write has committed or rolled back by now. Committing keeps what the caller's other threads wrote.
        with contextlib.suppress(duckdb.Error):
            self._transaction.commit()
        self._transaction.roll_back()
        # After a failure inside the caller's transaction these fail too, and its rollback undoes them.
        with contextlib.suppress(duckdb.Error):
            for name in self._registered:
                self._reader.unregister(name)
            if self._relation is not None and duckdb.__version__.startswith("1."):
                self._bind(f"DROP VIEW IF EXISTS {self._frame_view}")
            if self._staged is not None and not self._owned:
                self._bind(f"DROP TABLE IF EXISTS temp.{self._staged.name}")
        if self._stores is not None:
            self._stores.close()
        if self._owned:
            self._con.close()
        self._scratch.remove()

    @property
    def _is_private(self) -> bool:
        """Return whether statements run in an in-memory database of our own, which nobody else can use."""
        return self._embedded and self._relation is None

    @property
    def _reader(self) -> Any:
        """Return the connection that statements run on, or None if it belongs to a relation that hides it."""
        return self._con if self._relation is None else relation_connection(self._relation)

    @property
    def stores(self) -> DuckDBStores:
        if self._stores is None:
            self._stores = DuckDBStores(self._reader or self._con, self.storage, is_private=self._is_private)
        return self._stores

    def _bind(self, text: str) -> Any:
        """Hand a statement to DuckDB's relational interface, and return its relation.

        Unlike with `execute`, a failure to bind leaves the caller's transaction usable.
        """
        return self._con.sql(text) if self._relation is None else self._relation.query(self._frame_view, text)

    def _framed(self, query: str) -> str:
        return with_frame(query, self._frame_view, DUCKDB)

    def _register(self, name: str, data: object) -> None:
        # The name is noted first, since Ctrl-C may come between the two lines.
        self._registered.add(name)
        self._reader.register(name, data)

    def _lend(self, name: str, columns: Columns) -> None:
        if self._reader is None:
            raise ArgumentError(
                "DuckDB 1.x hides a relation's connection, which an absorbed factor needs. Pass it as con=, or "
                "con=duckdb.default_connection() for a relation from duckdb.sql()."
            )
        frame = pd.DataFrame(
            {key: pd.Series(values, dtype=values.dtype, copy=False) for key, values in columns.items()}, copy=False
        )
        self._register(name, frame)

    def _take_back(self, name: str) -> None:
        self._reader.unregister(name)
        self._registered.remove(name)

    def _interruptibly(self, work: Callable[[], Any]) -> Any:
        """Do the work in another thread while this one waits, since DuckDB does not always notice Ctrl-C."""
        return work() if self._reader is None else ctrl_c.run_stoppably(work, self._reader.interrupt)

    def _fetch(self, text: str) -> Columns:
        run = self._con.execute if self._owned and self._relation is None else self._bind
        return columns_of(self._interruptibly(lambda: run(self._framed(text)).fetchnumpy()))

    def _describe(self, text: str) -> Schema:
        return schema_of(self._bind(self._framed(text)))

    def session_zone(self) -> str:
        return self._text_of(sql.call("CURRENT_SETTING", sql.text("TimeZone")))

    def _percentage(self) -> Callable[[], float] | None:
        if self._relation is not None:
            return None
        if self._owned and not self._has_meter:
            # This is tried once, before the transaction, which a refusal would abort.
            self._try_setting("SET enable_progress_bar = true; SET progress_bar_time = 0")
            self._has_meter = True
        return self._con.query_progress

    def _explain(self, error: Exception, step: str, text: str) -> SubduckError:
        if self._stores is not None and (about_store := self._stores.explained(error)) is not None:
            return about_store
        if (about_csv := csv_fields.explained(redact(str(error)))) is not None:
            return about_csv
        reason = str(error).partition("\n")[0]
        is_spill = self._scratch.is_named_in(reason) and ".csv" not in reason
        if isinstance(error, duckdb.IOException) and is_spill:
            return temporary_folder_error(reason, step)
        if isinstance(error, duckdb.OutOfMemoryException) and self._why_no_spills is not None:
            return step_failed(step, "duckdb", f"{reason} {self._why_no_spills}")
        explained = super()._explain(error, step, text)
        unreadable = isinstance(error, duckdb.IOException | duckdb.CatalogException | duckdb.InvalidInputException)
        if unreadable and step == "describe":
            return SourceError(without_sql(explained) + _advice_on_folder(reason))
        return explained

    def open(self, data: object) -> Source:
        if isinstance(data, duckdb.DuckDBPyRelation):
            finish_pending(relation_connection(data))
            return self._on_its_own_connection(data) if self._embedded else self._frame(data)
        if frames.is_frame(data):
            return self._frame(data)
        if is_sql(data):
            if self.storage.is_given:
                self.stores.reach(quoted_in(str(data), DUCKDB))
            return self._numbered(self.named_table(data))
        if isinstance(data, str) and not self._embedded and not looks_like_path(data):
            return self._table(self.named_table(data))
        with self._scratch.explaining("parse"):
            return open_files(self, data, self.request)

    def _numbered(self, table: Expr) -> Source:
        return Source(table=table, schema=self.describe(table), dialect=DUCKDB, row_id=DUCKDB.row_number())

    def _on_its_own_connection(self, relation: Any) -> Source:
        """Open a relation, and run every later statement through it."""
        self._frame_view = unique_name("frame")
        self._relation = relation
        return self._numbered(sql.table(FRAME))

    def _frame(self, data: object) -> Source:
        """Open a frame or a relation, by registering it on the engine's connection."""
        self._frame_view = unique_name("frame")
        with self._running("describe", f"-- register {FRAME}"):
            self._register(self._frame_view, frames.readable(data))
        # A dataset or a lazy frame has no length, and reads its files again for each statement.
        rows = len(data) if frames.is_frame(data) and isinstance(data, Sized) else None
        self._is_small = rows is not None and rows < SMALL_ROWS
        source = self._numbered(sql.table(FRAME))
        return replace(source, schema=frames.with_frame_facts(source.schema, data), is_stable=rows is not None)

    def _table(self, table: Expr) -> Source:
        """Open a table or a view. The rows of a table are known by their rowid, unless a column hides that."""
        source = self._numbered(table)
        rowid = sql.name("rowid")
        if "rowid" in map(str.lower, source.schema):
            return source
        text = DUCKDB.render(sql.select([rowid], table))
        try:
            self._bind(text)
        except duckdb.BinderException:  # a view
            return source
        except duckdb.Error as error:
            raise self._explain(error, "describe", text) from error
        return replace(source, row_id=rowid, seeking=Seeking(rowid))

    # The readers of files call these five methods, which `Host` describes.

    @property
    def may_retry(self) -> bool:
        return self._owned

    def scratch_folder(self) -> str:
        return self._scratch.path("parse")

    def prepare_for_parquet(self, paths: list[str]) -> None:
        if self._embedded:
            self._try_setting("SET parquet_metadata_cache = true")
        if any(map(is_remote, paths)):
            return
        self._is_small = sum(map(os.path.getsize, paths)) < SMALL_BYTES
        if self._embedded:
            # The system reads local files ahead anyway. DuckDB's own buffers would copy every byte once more.
            self._try_setting("SET disable_parquet_prefetching = true; SET read_ahead_depth = 0")

    def stage(self, query: Expr) -> Expr:
        if self._staged is None:
            self._staged = sql.table(unique_name("parsed"))
            if self._embedded:
                limit_for_staging(self._con)
        table = self._staged.copy()
        temporary = exp.Properties(expressions=[exp.TemporaryProperty()])
        text = DUCKDB.render(exp.Create(this=table, kind="TABLE", replace=True, properties=temporary, expression=query))
        with self._running("parse", text, is_pass=True):
            self._interruptibly(lambda: self._bind(text))
            ((rows,),) = self._con.sql(f"SELECT count(*) FROM {table.name}").fetchall()
        self._is_small = rows < SMALL_ROWS
        return table

    def hold(self, columns: Columns) -> Expr:
        name = unique_name("held")
        with self._running("describe", f"-- register {name}"):
            self._lend(name, columns)
        return sql.table(name)

    # Memory

    def could_exhaust_memory(self) -> bool:
        return not self._is_small

    @property
    def caps_memory(self) -> bool:
        # Settings belong to the database, so they are changed only in a database of our own. A staged table would
        # count against the cap.
        return self._is_small or (self._is_private and self._staged is None)

    def fetch_in_little_memory(self, query: Expr, step: str) -> Columns | None:
        if self._is_small or not self.caps_memory:
            return super().fetch_in_little_memory(query, step)
        with capped(self._con):
            try:
                return self.fetch(query, step)
            except EngineError as error:
                if "Out of Memory" not in str(error):
                    raise
                return None

    # Writes

    def _commit(self, statement: Expr) -> None:
        text = DUCKDB.render(statement)
        try:
            with self._running("write", text):
                self._interruptibly(lambda: self._bind(text))
                with ctrl_c.held_back():
                    self._transaction.commit()
        finally:
            self._transaction.roll_back()

    @property
    def _writer(self) -> DuckDBWriter:
        return DuckDBWriter(
            commit=self._commit,
            framed=self._framed,
            remote_file_exists=partial(remote_file_exists, self),
            stores=self.stores,
            scratch=self._scratch,
        )

    def write_table(self, query: Expr, table: exp.Table, *, overwrite: bool) -> None:
        if self._is_private:
            raise ArgumentError("A table needs a database to live in. Pass con=, or write to a .parquet file.")
        self._writer.write_table(query, table, overwrite=overwrite)

    def write_parquet(self, query: Expr, path: str, *, overwrite: bool) -> None:
        self._writer.write_parquet(query, path, overwrite=overwrite)
