"""Whether a path given to Spark leads into a Delta, Iceberg or similar table, whose dead files Spark would read."""

from __future__ import annotations

import fnmatch
import os
import posixpath
import re
from collections.abc import Iterator
from typing import Any
from urllib.parse import unquote

from subduck.sources.lakes import MARKING_FOLDERS, not_plain_files, table_format

Errors = tuple[type[Exception], ...]

# Hadoop's patterns have braces and backslashes beside the usual wildcards.
_SPECIAL = re.compile(r"[*?[\]{}\\]")
# A scheme with or without a host, and then the path.
_URL = re.compile(r"([A-Za-z][\w+.-]+:(?://[^/]*)?)?(.*)", re.DOTALL)


def _with_parents(folder: str) -> Iterator[str]:
    """Yield a folder and each folder above it, up to the root of its file system."""
    system, path = _split(folder)
    parts = path.rstrip("/").split("/")
    for count in range(len(parts), 0, -1):
        yield system + "/".join(parts[:count])


def _split(url: str) -> tuple[str, str]:
    match = _URL.fullmatch(url)
    assert match is not None
    return match[1] or "", match[2]


def _on_this_machine(folder: str) -> str | None:
    """Return the plain path of a folder, or None if this process cannot look into it.

    The server of Spark Connect may be elsewhere.
    """
    system, path = _split(folder)
    is_local = system.lower() in ("", "file:", "file://", "file://localhost")
    return os.path.abspath(path or "/") if is_local and os.path.isdir(path or "/") else None


def _listed(session: Any, patterns: list[str], errors: Errors) -> list[str]:
    """Return the files that Spark finds for these patterns with its own credentials, without opening any."""
    try:
        return sorted(map(unquote, session.read.format("binaryFile").load(patterns).inputFiles()))
    except errors:
        # Nothing matches, or the folder may not be listed.
        return []


def _format_seen_by_spark(session: Any, folder: str, errors: Errors) -> str | None:
    marks = ",".join(f"{name}/*" for name in sorted(MARKING_FOLDERS))
    escaped = _SPECIAL.sub(r"\\\g<0>", folder)
    # Given a single path, Spark first looks for a stream's log in it, and logs a stack trace if it is a pattern.
    files = _listed(session, [f"{escaped}/{{{marks}}}"] * 2, errors)
    inside = ["/" + "/".join(file.split("/")[-2:]) for file in files]
    return table_format("", lambda pattern: fnmatch.filter(inside, pattern))


def _folders_read(path: str, files: list[str]) -> list[str]:
    """Return the folders from which to look upwards for a table."""
    if not files:
        # The files of an Iceberg table lie deeper than Spark looks.
        special = _SPECIAL.search(path)
        return [path if special is None else posixpath.dirname(path[: special.start()])]
    if len(files) == 1 and posixpath.basename(files[0]) == posixpath.basename(path):
        return []  # whoever names one file means that file
    folders = list(dict.fromkeys(map(posixpath.dirname, files)))
    # Each look at a remote folder costs a request, and any one file reveals a table that holds all the files.
    return folders if _on_this_machine(folders[0]) else [folders[0], folders[-1]]


def refuse_lake_tables(session: Any, path: str, errors: Errors) -> None:
    """Raise if the files of this path lie in a table. Spark lists them, so the path's spelling does not matter."""
    starts = _folders_read(path, _listed(session, [path], errors))
    folders = (folder for start in starts for folder in _with_parents(_on_this_machine(start) or start))
    for folder in dict.fromkeys(folders):
        is_here = _on_this_machine(folder) is not None
        name = table_format(folder) if is_here else _format_seen_by_spark(session, folder, errors)
        if name is not None:
            raise not_plain_files(folder, name, on_spark=True)
