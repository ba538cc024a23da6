"""A fit as the rows of a table: its coefficients, and if asked, all that later SQL needs to score, report and test."""

from __future__ import annotations

import os
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import pandas as pd
from sqlglot import exp

from subduck.engines import Engine, connect, scoring_dialect_named
from subduck.errors import ArgumentError
from subduck.queries.source import parse_table_name
from subduck.results import in_database
from subduck.results.effects_table import FIT_ID, SAVED_FIT, has_fit_id, lent_effects, unpacked_effects
from subduck.results.estimate import Estimate
from subduck.results.inference import LABEL_FIELDS, NUMBER_FIELDS, coefficient_records
from subduck.results.log import FitLog
from subduck.sources.paths import is_parquet
from subduck.sources.stores.storage import StorageOptions
from subduck.trees import nodes as sql
from subduck.trees.dialects import DUCKDB, ScoringDialect
from subduck.trees.nodes import Expr

# The stored SQL reads the rows to score and the fit's own table by these names, which a WITH clause must define.
ROWS_STEP = "subduck_rows"
FIT_STEP = "subduck_fitted"
# Users' tables and dbt_macros.sql rely on these names, so a column may be added but never renamed.
COLUMN_TYPES = {
    **dict.fromkeys(LABEL_FIELDS, "TEXT"),
    **dict.fromkeys(NUMBER_FIELDS, "DOUBLE"),
    "rows_used": "BIGINT",
    "rows_dropped": "BIGINT",
    "gap": "DOUBLE",
    **dict.fromkeys(("warnings", "notes", "formula", FIT_ID, "dialect"), "TEXT"),
    **dict.fromkeys((SAVED_FIT, "scoring_sql", "effects_sql"), "TEXT"),
}
_EFFECTS_ENDING = "_subduck_effects"
# PostgreSQL silently cuts off a longer name, which could then be that of the fit's own table.
_LONGEST_NAME = 63
# With these, a column keeps its type even if every value is missing.
PANDAS_TYPES = {"TEXT": "string", "DOUBLE": "float64", "BIGINT": "int64"}


@contextmanager
def writing_to(into: str | os.PathLike[str], con: object, storage_options: StorageOptions) -> Iterator[Engine]:
    with connect(None, con, writing=not is_parquet(str(into)), storage_options=storage_options) as engine:
        engine.storage.refuse_if_unused(str(into))
        yield engine


def _constant(column: str, value: Any) -> Expr:
    # Without the cast, Trino would give a text a type of just its length, which Hive refuses if that is long.
    return sql.cast(exp.Null() if pd.isna(value) else sql.constant(value), COLUMN_TYPES[column])


def facts_of(estimate: Estimate, log: FitLog) -> dict[str, Any]:
    return {
        "rows_used": int(log.rows_used),
        "rows_dropped": int(log.rows_dropped),
        "gap": float(estimate.gap),
        "warnings": "\n".join(log.warnings) or None,
        "notes": "\n".join(note for note in log.notes if note not in log.warnings) or None,
        "formula": estimate.design.formula.text,
    }


@dataclass(frozen=True)
class FitTable:
    estimate: Estimate
    log: FitLog
    tidy: pd.DataFrame
    saved: str | None  # the text of the saved fit. Without it, the table has only the coefficients

    def needs_effects_table(self, dialect: ScoringDialect) -> bool:
        """Return whether the effects must be stored apart, which they need not where SQL can unpack the saved fit."""
        return self.saved is not None and bool(self.estimate.fixed_effects) and dialect.name != DUCKDB.name

    def long_texts(self, dialect: ScoringDialect, effects_table: Expr | None) -> dict[str, str | None]:
        estimate = self.estimate
        effects: Expr | None = None
        if effects_table is not None:
            effects = sql.select([exp.Star()], effects_table, where=has_fit_id(estimate.fit_id))
        elif estimate.fixed_effects:
            effects = unpacked_effects(estimate, sql.table(FIT_STEP))
        joined = None if effects is None else sql.subquery(effects, "effects")
        scoring = in_database.scoring_query(estimate, sql.table(ROWS_STEP), dialect, "response", joined)
        return {
            SAVED_FIT: self.saved,
            "scoring_sql": dialect.render(scoring),
            "effects_sql": None if effects is None else dialect.render(effects),
        }

    def records(self, dialect: ScoringDialect, effects_table: Expr | None = None) -> list[dict[str, Any]]:
        """Return a dict for each coefficient. Every one has the facts, and only the first has the long texts."""
        coefficients = [
            {name: str(value) if name in LABEL_FIELDS else value for name, value in record.items()}
            for record in coefficient_records(self.tidy)
        ]
        if self.saved is None:
            return coefficients
        facts = facts_of(self.estimate, self.log) | {FIT_ID: self.estimate.fit_id, "dialect": dialect.name}
        long_texts = self.long_texts(dialect, effects_table)
        first, *others = coefficients
        return [first | facts | long_texts, *(other | facts | dict.fromkeys(long_texts) for other in others)]

    def to_frame(self) -> pd.DataFrame:
        dialect = DUCKDB if self.saved is None else scoring_dialect_named(self.log.engine)
        if self.needs_effects_table(dialect):
            raise ArgumentError(
                f"On {dialect.name}, absorbed effects need a table of their own, which one frame cannot be. Use "
                "write_coefficients(into, con=con, with_fit=True), which writes both."
            )
        frame = pd.DataFrame(self.records(dialect))
        return frame.astype({column: PANDAS_TYPES[COLUMN_TYPES[column]] for column in frame.columns})

    def write(self, engine: Engine, into: str | os.PathLike[str], overwrite: bool) -> None:
        if not self.needs_effects_table(engine.dialect):
            in_database.write(engine, self._rows(engine.dialect, None), into, overwrite)
            return
        if is_parquet(str(into)):
            raise ArgumentError(f"On {engine.dialect.name}, a fit with absorbed effects needs a table. Name one.")
        effects_table = parse_table_name(str(into), engine.dialect)
        effects_table.this.set("this", effects_table.name + _EFFECTS_ENDING)
        if len(effects_table.name.encode()) > _LONGEST_NAME:
            raise ArgumentError(
                f"The effects would be written to {effects_table.name!r}, which is too long a name. Give the fit's "
                f"table a name of at most {_LONGEST_NAME - len(_EFFECTS_ENDING)} bytes."
            )
        # The fit goes first, since it is the write that may be refused, and its saved text has the effects too.
        with lent_effects(self.estimate, engine) as effects:
            in_database.write(engine, self._rows(engine.dialect, effects_table), into, overwrite)
            engine.write_table(effects, effects_table, overwrite=True)

    def _rows(self, dialect: ScoringDialect, effects_table: Expr | None) -> Expr:
        records = self.records(dialect, effects_table)
        rows = [[_constant(*field) for field in record.items()] for record in records]
        return sql.select([exp.Star()], sql.values("coefficients", list(records[0]), rows))
