"""Trino, through its own Python client."""

from __future__ import annotations

import json
import math
import re
from collections.abc import Callable
from contextlib import suppress
from types import MappingProxyType
from typing import Any

from sqlglot import exp

from subduck.engines import ctrl_c
from subduck.engines.dbapi import DbApiEngine
from subduck.engines.names import unique_name, with_first_step
from subduck.engines.refusals import bad_syntax, target_is_view
from subduck.engines.targets import staging_name
from subduck.engines.trino_dialect import TRINO
from subduck.engines.trino_url import connect_to
from subduck.errors import ArgumentError, EngineError, SourceError, SubduckError, import_extra
from subduck.formula.schema import ColumnType, Kind
from subduck.numerics.arrays import Columns
from subduck.queries.source import Source
from subduck.sources.kinds import library_of
from subduck.trees import nodes as sql
from subduck.trees.nodes import Expr

_KINDS: dict[str, Kind] = {
    **dict.fromkeys(("tinyint", "smallint", "integer", "bigint"), "integer"),
    **dict.fromkeys(("real", "double", "decimal", "unknown"), "number"),
    **dict.fromkeys(("varchar", "char"), "text"),
    **dict.fromkeys(("date", "time", "timestamp", "interval"), "temporal"),
    "boolean": "boolean",
}
# The keys are NumPy's dtype kinds.
_LENT_TYPES = {"i": "BIGINT", "f": "DOUBLE", "b": "BOOLEAN", "O": "VARCHAR"}
_ABSENT = ("TABLE_NOT_FOUND", "SCHEMA_NOT_FOUND", "CATALOG_NOT_FOUND", "MISSING_SCHEMA_NAME", "MISSING_CATALOG_NAME")


def _rows_of(columns: Columns) -> exp.Select:
    """Return a SELECT of these arrays. Trino parses JSON far more quickly than a list of constants."""
    arrays = []
    for values in columns.values():
        # JSON has no NaN or infinity, but Trino casts their names.
        listed = [json.dumps(v) if isinstance(v, float) and not math.isfinite(v) else v for v in values.tolist()]
        parsed = sql.call("JSON_PARSE", sql.text(json.dumps(listed, separators=(",", ":"))))
        arrays.append(exp.Cast(this=parsed, to=exp.DataType.build(f"ARRAY<{_LENT_TYPES[values.dtype.kind]}>")))
    header = exp.TableAlias(this=exp.to_identifier("lent"), columns=list(map(exp.to_identifier, columns)))
    return sql.select([exp.Star()], exp.Table(this=sql.call("UNNEST", *arrays), alias=header))


def _beside(table: exp.Table, name: str) -> exp.Table:
    return exp.Table(this=sql.quoted(name), db=table.args.get("db"), catalog=table.args.get("catalog"))


def _renaming(old: exp.Table, new: exp.Table) -> Expr:
    # sqlglot would leave the schema out of the new name, which Trino would then take from the session.
    return exp.Command(this="ALTER TABLE", expression=f"{TRINO.render(old)} RENAME TO {TRINO.render(new)}")


def _dropping(table: exp.Table) -> Expr:
    return exp.Command(this="DROP TABLE IF EXISTS", expression=TRINO.render(table))


class TrinoEngine(DbApiEngine):
    dialect = TRINO
    connections = "a Trino connection or a trino:// URL"
    title = "Trino"
    ibis_backends = MappingProxyType({"trino": "con"})
    sqlalchemy_dialects = MappingProxyType({"trino": lambda pooled: pooled})

    @classmethod
    def accepts(cls, data: object, con: object) -> bool:
        return library_of(con) == "trino" or (isinstance(con, str) and con.startswith("trino://"))

    def __init__(self, data: object, con: Any, writing: bool) -> None:
        driver = import_extra("trino", "trino")
        if not isinstance(con, str | driver.dbapi.Connection):
            raise ArgumentError(f"con must be {self.connections}; got a {type(con).__name__}.")
        super().__init__(data, con, writing)
        # The errors of the HTTP library are kinds of OSError.
        self.errors = (driver.exceptions.Error, driver.exceptions.HttpError, OSError)
        self._was_in_transaction = self.con.transaction is not None
        self._lent: dict[str, exp.Select] = {}
        self._latest_cursor: Any = None

    def _connect(self, con: Any) -> Any:
        return connect_to(con) if isinstance(con, str) else con

    @property
    def _has_own_transaction(self) -> bool:
        """Return whether the driver has begun one for this call, as it does on a connection with an isolation level."""
        return self.con.transaction is not None and not self._was_in_transaction

    def close(self) -> None:
        self._roll_back_own_transaction()
        super().close()

    def _column_type(self, described: Any) -> ColumnType:
        name = described.type_code
        family = re.split(r"\W", name.lower())[0]
        # Each value has a zone of its own, so only in UTC does one instant have one text.
        is_instant = family == "timestamp" and name.endswith("with time zone")
        floating = family in ("real", "double")
        kind = _KINDS.get(family, "other")
        return ColumnType(kind, name, floating=floating, is_shown_in_utc=is_instant, is_padded=family == "char")

    def session_zone(self) -> str:
        return self._text_of(sql.call("CURRENT_TIMEZONE"))

    def _cursor(self) -> Any:
        # Results hold only numbers and text, which NumPy converts several times as quickly as the driver.
        self._latest_cursor = self.con.cursor(legacy_primitive_types=True)
        return self._latest_cursor

    def _canceller(self, cursor: Any) -> Callable[[], object]:
        cancel: Callable[[], object] = cursor.cancel
        return cancel

    def _percentage(self) -> Callable[[], float]:
        def percentage() -> float:
            stats = getattr(self._latest_cursor, "stats", None) or {}
            return float(stats.get("progressPercentage", -1))

        self._latest_cursor = None
        return percentage

    def _lend(self, name: str, columns: Columns) -> None:
        # Trino has no temporary tables, so each statement carries the arrays.
        self._lent[name] = _rows_of(columns)

    def _take_back(self, name: str) -> None:
        del self._lent[name]

    def _with_lent(self, query: str) -> str:
        for name, rows in self._lent.items():
            if name in query:
                query = with_first_step(query, name, rows, TRINO)
        return query

    def _fetch(self, text: str) -> Columns:
        return super()._fetch(self._with_lent(text))

    def estimated_rows(self, source: Source) -> float | None:
        query = sql.select([sql.alias(sql.integer(1), "one")], source.table, where=source.where)
        asking = exp.Command(this="SHOW STATS FOR", expression=f"({TRINO.render(query)})")
        try:
            rows = float(self.fetch(asking, "describe")["row_count"][-1])
        except EngineError:
            # A connector or its access control may refuse, which costs only a pass.
            return None
        return rows if rows > 0 else None

    def _explain(self, error: Exception, step: str, text: str) -> SubduckError:
        code = getattr(error, "error_name", None)
        reason = re.sub(r"^line \d+:\d+: ", "", getattr(error, "message", str(error))).rstrip(".")
        if code in _ABSENT and step == "describe":
            return SourceError(f"{self.storage.hide(reason)}. Check the name, or write it as catalog.schema.table.")
        if code == "SYNTAX_ERROR" and step == "describe":
            return bad_syntax("trino", self.storage.hide(reason[:300]))
        if code == "QUERY_TEXT_TOO_LARGE" and self._lent:
            reason += (
                ". The levels of an absorbed factor travel in the statement, and these are too many. Raise the "
                "server's query.max-length, or pass the table's Parquet files as the data"
            )
        if re.search(r"Cannot cast (varbinary|array|map|row)", reason):
            reason += (
                ". A column of that type cannot be a factor, cluster or key. Pass a SELECT that makes it text, with "
                "TO_HEX(c) for bytes, or JSON_FORMAT(CAST(c AS JSON)) for the others"
            )
        if "in a single transaction" in reason:
            reason += ". This catalog cannot replace a table inside your open transaction, so commit that first"
        return super()._explain(RuntimeError(f"{reason}."), step, text)

    def _create(self, table: exp.Table, query: Expr) -> None:
        start = f"CREATE TABLE {TRINO.render(table)} AS"
        text = TRINO.render(query)
        with self._running("write", f"{start} {text}"):
            self._run(f"{start} {self._with_lent(text)}", lambda cursor: cursor.fetchall())
        self._commit_own_transaction()

    def _write(self, statement: Expr) -> None:
        super()._write(statement)
        self._commit_own_transaction()

    def _commit_own_transaction(self) -> None:
        # Each step of a write is committed alone, since Hive takes only one such step in a transaction.
        if self._has_own_transaction:
            with self._running("write", "COMMIT"):
                self.con.commit()

    def _roll_back_own_transaction(self) -> None:
        if self._has_own_transaction:
            with suppress(*self.errors):
                self.con.rollback()

    def _kind_of(self, table: exp.Table) -> str | None:
        """Return "BASE TABLE" or "VIEW", or None if nothing has this name."""
        tables = exp.table_("tables", "information_schema", table.args.get("catalog"))
        schema = sql.text(table.db.lower()) if table.db else exp.Var(this="CURRENT_SCHEMA")
        is_meant = [
            sql.compare(sql.name("table_schema"), "=", schema),
            sql.compare(sql.name("table_name"), "=", sql.text(table.name.lower())),
        ]
        found = self.fetch(sql.select([sql.name("table_type")], tables, where=sql.all_of(is_meant)), "describe")
        return next(iter(found["table_type"]), None)

    def _swap_in(self, table: exp.Table, query: Expr) -> None:
        """Fill a table under another name, and drop the old one only when the new one has taken its place."""
        staging = _beside(table, staging_name())
        old = _beside(table, unique_name("replaced"))
        try:
            self._create(staging, query)
            with ctrl_c.held_back():
                self._write(_renaming(table, old))
                try:
                    self._write(_renaming(staging, table))
                except EngineError:
                    self._roll_back_own_transaction()
                    self._write(_renaming(old, table))
                    raise
                self._write(_dropping(old))
        except BaseException:
            # The first failure is the one to report.
            with ctrl_c.held_back(), suppress(EngineError):
                self._roll_back_own_transaction()
                self._write(_dropping(staging))
            raise

    def write_table(self, query: Expr, table: exp.Table, *, overwrite: bool) -> None:
        replaced = self._kind_of(table) if overwrite else None
        if replaced == "VIEW":
            raise target_is_view(TRINO.render(table))
        if replaced is None:
            self._create(table, query)
        else:
            # Only some connectors take CREATE OR REPLACE.
            self._swap_in(table, query)
