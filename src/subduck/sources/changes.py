"""Files that are written again while a call reads them. Its passes would then see different tables."""

from __future__ import annotations

import os
import time
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext, suppress
from dataclasses import dataclass, fields

from subduck.errors import SubduckError
from subduck.queries.source import Source
from subduck.sources.content import CSV, PARQUET, identify
from subduck.sources.csv.head import first_text
from subduck.sources.host import Host, by_store, keep_private
from subduck.sources.ledger import Version, local_version
from subduck.sources.paths import is_remote, path_list, table_function
from subduck.sources.stores import failures
from subduck.trees import nodes as sql

# A store's times may be whole seconds, by its own clock. Only a file older than this surely gets a new time if written.
_RECENT_SECONDS = 600
_FOOTER_FACTS = (
    "row_group_id",
    "column_id",
    "num_values",
    "total_compressed_size",
    "stats_min_value",
    "stats_max_value",
)

# For each path, these are facts that a new version of the file would change.
Stamps = dict[str, tuple[float, ...]]


def _local_stamp(path: str) -> tuple[float, ...]:
    try:
        status = os.stat(path)
    except OSError:
        return ()
    return status.st_size, status.st_mtime_ns, status.st_ino


def _stamps(host: Host, paths: list[str]) -> Stamps:
    """Return each file's size and time of last change.

    The query leaves out the column `content`, so DuckDB asks a store for no bytes.
    """
    stamps = {path: _local_stamp(path) for path in paths if not is_remote(path)}
    if remote := list(filter(is_remote, paths)):
        seconds = sql.call("COALESCE", sql.call("EPOCH", sql.name("last_modified")), 0)
        query = sql.select(
            [sql.name("filename"), sql.name("size"), seconds], table_function("READ_BLOB", path_list(remote))
        )
        for path, size, modified in zip(*host.fetch(query, "describe").values(), strict=True):
            stamps[path] = size, modified
    return stamps


def versions_of(host: Host, paths: list[str]) -> dict[str, Version]:
    """Return what tells each file from another version of it in a later call. This opens none."""
    versions = {path: local_version(path) for path in paths if not is_remote(path)}
    for store, urls in by_store(host, paths).items():
        files = {url: store.file(url) for url in urls}
        versions |= {
            url: Version(file.size, "tag" if file.has_tag else "size", file.version) for url, file in files.items()
        }
    others = [path for path in paths if path not in versions]
    stamps = _stamps(host, others)
    for path in others:
        # A file system may spell a URL in its own way.
        size, modified = stamps.get(path) or next(iter(_stamps(host, [path]).values()))
        versions[path] = Version(int(size), "time", str(modified))
    return {path: versions[path] for path in paths}


def _digests(host: Host, paths: list[str], kind: str) -> Stamps:
    """Return a hash of the part that says how to read each remote file.

    That part is a Parquet file's footer, or a CSV file's first lines.
    """
    if kind == CSV:
        return {path: (hash(tuple(first_text(host, identify(path)).lines)),) for path in paths}
    if kind != PARQUET or not paths:
        return {}
    name = sql.name("file_name")
    digest = sql.call("BIT_XOR", sql.call("HASH", *map(sql.name, _FOOTER_FACTS)))
    query = sql.select([name, digest], table_function("PARQUET_METADATA", path_list(paths)), group=[name])
    return {path: (found,) for path, found in zip(*host.fetch(query, "describe").values(), strict=True)}


def _refuse_change(path: str | None) -> None:
    if path is not None:
        raise failures.changed(path)


@dataclass(frozen=True)
class Watch:
    """Files as they were before they were read."""

    host: Host
    paths: list[str]  # those that are compared by their stamps
    in_stores: list[str]  # those whose store knows their versions
    stamps: Stamps
    kind: str  # their format
    digests: Stamps  # of the remote files whose times are too recent to tell, or unknown

    @classmethod
    def start(cls, host: Host, paths: list[str], kind: str) -> Watch:
        in_stores = [path for path in paths if is_remote(path) and host.stores.notices_changes(path)]
        noticed = set(in_stores)
        paths = [path for path in paths if path not in noticed]
        stamps = _stamps(host, paths)
        # A file system may spell a URL in its own way.
        keep_private(host, stamps)
        long_ago = time.time() - _RECENT_SECONDS
        unsure = [path for path, stamp in stamps.items() if is_remote(path) and not 0 < stamp[1] < long_ago]
        digests = _digests(host, unsure, kind)
        return cls(host=host, paths=paths, in_stores=in_stores, stamps=stamps, kind=kind, digests=digests)

    @property
    def is_sure(self) -> bool:
        """Return whether any change will be noticed. A remote file can be replaced without a new size or time."""
        return not any(map(is_remote, self.paths))

    def _changed_file(self) -> str | None:
        for store, urls in by_store(self.host, self.in_stores).items():
            if (url := store.changed_file(urls)) is not None:
                return url
        stamps = _stamps(self.host, self.paths)
        changed = [path for path, stamp in self.stamps.items() if stamps.get(path) != stamp]
        if not changed:
            digests = _digests(self.host, list(self.digests), self.kind)
            changed = [path for path, stamp in self.digests.items() if digests.get(path) != stamp]
        return changed[0] if changed else None

    @contextmanager
    def guarding(self) -> Iterator[None]:
        """Raise at the end of the block if a file has changed.

        If the block fails, a change is reported instead, since it explains the failure better.
        """
        try:
            yield
        except SubduckError:
            changed = None
            # After a failed statement, a caller's transaction refuses further ones, so this check may fail too.
            with suppress(SubduckError):
                changed = self._changed_file()
            _refuse_change(changed)
            raise
        _refuse_change(self._changed_file())


@dataclass(frozen=True)
class WatchedSource(Source):
    """A source whose files are read again by every pass."""

    watch: Watch | None = None

    @classmethod
    def of(cls, source: Source, watch: Watch) -> WatchedSource:
        return cls(**{field.name: getattr(source, field.name) for field in fields(Source)}, watch=watch)


def guarding_files(source: Source) -> AbstractContextManager[None]:
    """Return a context that raises at its end if the source's files have changed since it was opened."""
    if isinstance(source, WatchedSource) and source.watch:
        return source.watch.guarding()
    return nullcontext()
