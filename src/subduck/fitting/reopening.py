"""Open a table again, to read it with a design that an earlier call made."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace

from subduck.engines import Engine, Origin, Request
from subduck.errors import DataError
from subduck.profiling.keys import with_key
from subduck.queries.source import Source
from subduck.sampling.scan_plan import ScanPlan


@contextmanager
def reopened(
    origin: Origin, plan: ScanPlan, progress: bool | None, *, since: str, remedy: str
) -> Iterator[tuple[Engine, Source]]:
    """Yield the table with its columns as the plan read them. If one has changed, the error has these words."""
    schema = plan.design.formula.schema
    row_id = plan.settings.row_id
    with origin.open(Request.as_before(schema, schema, row_id), progress=progress) as (engine, source):
        for column, planned in schema.items():
            if planned.is_long_number and column in source.schema:
                source.schema[column] = planned
            if column not in source.schema or source.schema[column].kind != planned.kind:
                raise DataError(f"The column {column!r} is gone or has changed its type since {since}. {remedy}")
            # Levels keep the plan's time zone, whatever this session's is.
            source.schema[column] = replace(
                source.schema[column], zone=planned.zone, clock_zone=planned.clock_zone, spells=planned.spells
            )
        yield engine, with_key(engine, source, row_id)
