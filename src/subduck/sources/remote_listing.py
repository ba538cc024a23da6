"""Which files a remote folder or glob holds. The rules are those of a local one, applied to a flat list of URLs."""

from __future__ import annotations

import fnmatch
import os

from subduck.sources import lakes
from subduck.sources.paths import before_wildcard, is_matched, literal, parts_of


def _refuse_tables_within(base: str, files: list[str], listed: set[str], find: lakes.Find) -> None:
    """Raise if some of these files lie in a table below the base, whose marking folder the listing shows."""
    suspects = set()
    for url in listed:
        parts = url.split("/")
        suspects |= {"/".join(parts[:at]) for at, part in enumerate(parts[:-1]) if part in lakes.MARKING_FOLDERS}
    for folder in sorted(suspects):
        holds_files = folder.startswith(f"{base}/") and any(url.startswith(f"{folder}/") for url in files)
        if holds_files and (name := lakes.table_format(folder, find)):
            raise lakes.not_plain_files(folder, name)


def remote_matches(base: str, patterns: list[str], find: lakes.Find) -> list[str]:
    """Return the files below a URL that match the patterns, which are one for each level."""
    # A store lists only the names that begin with the text before a wildcard.
    stem = before_wildcard(patterns[0]) if patterns else ""
    globs = [f"{stem}*", f"{stem}*/**"] if stem else ["**"]
    found = {url for glob in globs for url in find(f"{literal(base)}/{glob}")}
    # Some file systems list folders too.
    listed = {url for url in found - set(map(os.path.dirname, found)) if not url.endswith("/")}
    depth = len(parts_of(base))
    files = [url for url in listed if is_matched(parts_of(url)[depth:], patterns, fnmatch.fnmatchcase)]
    _refuse_tables_within(base, files, listed, find)
    return sorted(files)
