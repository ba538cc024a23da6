"""The limits on DuckDB's memory. Settings belong to a database, so these are set only in one of our own."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from subduck.trees import nodes as sql
from subduck.trees.dialects import DUCKDB

# A table with fewer rows than this is harmless to group by an id.
SMALL_ROWS = 1_000_000
# Parquet files with fewer bytes than this in all are harmless to group by an id.
SMALL_BYTES = 4_000_000
# The memory cap allows this much for each thread, and twice this much on top. That is room to read wide files and to
# hold a few hundred thousand groups.
_CAP_MEGABYTES = 100
# A connection of our own keeps this much of parsed text files in memory. The rest goes to the scratch folder.
_STAGED_MEGABYTES = 2_000


def limit_for_staging(con: Any) -> None:
    """Make a large table of parsed text spill to disk, for as long as the database lasts."""
    ((threads,),) = con.execute("SELECT current_setting('threads')").fetchall()
    con.execute(f"SET memory_limit = '{_STAGED_MEGABYTES + _CAP_MEGABYTES * threads}MB'")


@contextmanager
def capped(con: Any) -> Iterator[None]:
    """Give the block's statements little memory and no disk, so that one with too many groups fails early."""
    settings = con.execute("SELECT current_setting('threads'), current_setting('memory_limit')")
    ((threads, limit),) = settings.fetchall()
    con.execute(f"SET memory_limit = '{_CAP_MEGABYTES * (2 + threads)}MB'; SET max_temp_directory_size = '0B'")
    try:
        yield
    finally:
        # In DuckDB 1.4, RESET would leave the limit in force.
        con.execute(f"SET memory_limit = {DUCKDB.render(sql.text(limit))}; RESET max_temp_directory_size")
