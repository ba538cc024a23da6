"""Paths, globs and folders to a list of files of one format."""

from __future__ import annotations

import glob
import os
import re
from typing import Any, Literal

from subduck.engines.base import is_query
from subduck.engines.secrets import redact
from subduck.errors import ArgumentError, SourceError, listing

Format = Literal["parquet", "csv"]

_PARQUET = re.compile(r"\.(parquet|parq|pq)$", re.IGNORECASE)
_CSV = re.compile(r"\.(csv|tsv|txt|tab|psv|dat|data)(\.gz)?$", re.IGNORECASE)


def is_remote(path: str) -> bool:
    return re.match(r"[A-Za-z][\w+]+://", path) is not None


def is_parquet(path: str) -> bool:
    return _PARQUET.search(path) is not None


def looks_like_path(text: str) -> bool:
    """Rather than the name of a table, which may hold a dot."""
    if text.startswith('"') or is_query(text):
        return False
    return bool(re.search(r"[/\\*]|\.(parquet|csv|tsv|gz)$", text, re.IGNORECASE)) or (
        "." in text and os.path.isfile(text)
    )


def _in_folder(folder: str) -> list[str]:
    """Data files, without the hidden and unfinished ones that writers leave behind."""
    found = []
    for parent, folders, names in os.walk(folder):
        folders[:] = [name for name in folders if "=" in name or not name.startswith((".", "_"))]
        found += [os.path.join(parent, name) for name in names if not name.startswith((".", "_"))]
    return [path for path in found if is_parquet(path)] or [path for path in found if _CSV.search(path)]


def _matches(pattern: str) -> list[str]:
    path = os.path.abspath(os.path.expanduser(pattern))
    hits = [path] if os.path.exists(path) else glob.glob(os.path.expanduser(pattern), recursive=True)
    found = [file for hit in hits for file in (_in_folder(hit) if os.path.isdir(hit) else [hit])]
    # A file without bytes is what some writers leave for an empty partition.
    found = sorted({os.path.abspath(file) for file in found if os.path.getsize(file)})
    if not found:
        state = "holds no data" if hits else "matches no file"
        raise SourceError(
            f"{redact(pattern)!r} {state}. Give Parquet or CSV files; for a table's name, also pass con=."
        )
    return found


def _format(path: str) -> Format:
    if is_remote(path):
        return "csv" if _CSV.search(path.partition("?")[0]) else "parquet"
    if is_parquet(path) or _CSV.search(path):
        return "parquet" if is_parquet(path) else "csv"
    with open(path, "rb") as file:
        return "parquet" if file.read(4) == b"PAR1" else "csv"


def expand(data: Any) -> tuple[list[str], Format]:
    """Parquet paths come back as DuckDB should read them: with any glob characters escaped."""
    patterns = data if isinstance(data, list | tuple) else [data]
    if not patterns or not all(isinstance(pattern, str | os.PathLike) for pattern in patterns):
        raise ArgumentError(
            "data must be a path, glob, folder or list of them, a table's name, a SELECT, a DuckDB relation, "
            f"or a pandas, Polars, Arrow or Spark frame; got a {type(data).__name__}."
        )
    try:
        texts = [os.fspath(pattern) for pattern in patterns]
        paths = list(dict.fromkeys(path for text in texts for path in ([text] if is_remote(text) else _matches(text))))
        formats = {_format(path): path for path in paths}
    except (OSError, ValueError) as error:
        raise SourceError(f"The data cannot be read: {error}") from error
    if len(formats) > 1:
        raise SourceError(f"The files mix Parquet and CSV: {listing(map(redact, formats.values()))}. Give one format.")
    return ([literal(path) for path in paths], "parquet") if "parquet" in formats else (paths, "csv")


def literal(path: str) -> str:
    return path if is_remote(path) else glob.escape(path)
