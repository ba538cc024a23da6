"""Errors that say what missing values did to the table. Each takes a pass, on the way out."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager

from subduck.engines import Engine
from subduck.errors import DataError, SeparationError
from subduck.formula.record import Formula
from subduck.queries.profile import missing_counts_query
from subduck.queries.source import Source
from subduck.results.log import is_large_loss, missing_in_words, most_missing


def _count(engine: Engine, source: Source, formula: Formula) -> tuple[int, int, dict[str, int]]:
    """Return the number of rows, of those that miss a value, and of those that miss each column."""
    result = engine.fetch(missing_counts_query(source, formula), "profile")
    rows, incomplete, *counts = (int(values[0]) for values in result.values())
    missing = {column: count for column, count in zip(formula.required_columns, counts, strict=True) if count}
    return rows, incomplete, missing


def no_rows_error(engine: Engine, source: Source, formula: Formula) -> DataError:
    rows, _, missing = _count(engine, source, formula)
    if not rows:
        return DataError("No row passes where=." if engine.request.where else "The table has no rows.")
    cause = "each has no positive weight, or a term that is not finite"
    if missing:
        cause = f"values are missing from {most_missing(missing)}"
    return DataError(f"None of the {rows:,} rows can be used: {cause}. Drop the column or mend the data.")


@contextmanager
def blaming_missing_rows(engine: Engine, source: Source, formula: Formula) -> Iterator[None]:
    """Add a large loss of rows to a `SeparationError`, since the rows that would prevent it may be among them."""
    try:
        yield
    except SeparationError as error:
        rows, incomplete, missing = _count(engine, source, formula)
        if is_large_loss(incomplete, rows):
            error.args = (f"{error} {missing_in_words(incomplete, rows, missing)} That loss may be the cause.",)
        raise
