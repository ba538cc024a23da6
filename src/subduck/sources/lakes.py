"""Folders that are tables of some format, where only a log or manifest knows which rows are live."""

from __future__ import annotations

import glob
import os
from collections.abc import Callable

from subduck.errors import SourceError
from subduck.sources.paths import is_remote, literal
from subduck.sources.secrets import redact

DELTA = "Delta"
ICEBERG = "Iceberg"
# Such a function returns the files that match a pattern.
Find = Callable[[str], list[str]]

# Delta is first, since a Delta table may also keep metadata for readers of the other formats.
_MARKS = {
    DELTA: "_delta_log/*",
    ICEBERG: "metadata/*.metadata.json*",
    "Hudi": ".hoodie/*",
    "Paimon": "snapshot/snapshot-*",
}
MARKING_FOLDERS = frozenset(pattern.partition("/")[0] for pattern in _MARKS.values())


def find_local(pattern: str) -> list[str]:
    return glob.glob(pattern)


def marking_files(folder: str, name: str, find: Find) -> list[str]:
    return find(f"{literal(folder)}/{_MARKS[name]}")


def table_format(folder: str, find: Find = find_local) -> str | None:
    return next((name for name in _MARKS if marking_files(folder, name, find)), None)


def enclosing_table(path: str, find: Find = find_local) -> tuple[str, str] | None:
    """Return the folder and format of the table that this folder is or lies in, or None."""
    while True:
        if (name := table_format(path, find)) is not None:
            return path, name
        parent, last = os.path.split(path)
        # Each look at an object store is a request, so there the search climbs only out of folders that tables make.
        if parent == path or (is_remote(path) and "=" not in last and last != "data"):
            return None
        path = parent


def not_plain_files(folder: str, name: str, *, on_spark: bool = False) -> SourceError:
    shown = repr(redact(folder))
    if name in (DELTA, ICEBERG) and not on_spark:
        remedy = f"Give {shown} alone as the data, and choose rows with where=."
    else:
        remedy = f"Pass this as the data: spark.read.format({name.lower()!r}).load({shown})"
    return SourceError(
        f"{shown} is a table in the {name} format, whose files also hold deleted and replaced rows. {remedy}"
    )


def files_do_not_suffice(problem: str, loading_line: str) -> SourceError:
    """Return the error for a table whose rows only its own library can give, by this line of Python."""
    return SourceError(f"{problem} Fit it through Spark, or if it fits in memory pass this as the data: {loading_line}")
