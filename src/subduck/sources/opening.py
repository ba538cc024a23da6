"""The way from what the user gave as data to the reader of its format."""

from __future__ import annotations

import hashlib
import os
from dataclasses import replace
from functools import cache, partial
from typing import Any

from sqlglot import exp

from subduck.errors import ArgumentError
from subduck.queries.source import Source
from subduck.sources import lakes
from subduck.sources.arrow import open_arrow
from subduck.sources.changes import Watch, WatchedSource, versions_of
from subduck.sources.content import ARROW, CSV, PARQUET
from subduck.sources.csv.reading import open_csv
from subduck.sources.delta import delta_snapshot
from subduck.sources.host import Host, by_store, reach
from subduck.sources.iceberg import iceberg_snapshot
from subduck.sources.json_lines import open_json_lines
from subduck.sources.kinds import library_of
from subduck.sources.ledger import FileChoice, SeenFile, Version, lies_in, name_of
from subduck.sources.listing import Listing, absolute, is_one_url, list_files
from subduck.sources.parquet_folder import open_parquet
from subduck.sources.paths import is_remote, is_web_address, literal, split_glob, table_function
from subduck.sources.request import Request
from subduck.sources.secrets import redact
from subduck.sources.snapshot import Snapshot, open_snapshot, readable_path
from subduck.sources.stores.storage import Storage, kind_of
from subduck.trees import nodes as sql


def _as_meant(path: str | os.PathLike[str]) -> str:
    """Return a path's text. A store's scheme may be in any case, but DuckDB and fsspec know only the lower."""
    text = os.fspath(path)
    if kind_of(text.lower()) is not None:
        scheme, _, rest = text.partition("://")
        return f"{scheme.lower()}://{rest}"
    as_url = text.replace(":/", "://", 1)
    if kind_of(as_url) is not None and not os.path.exists(text.partition("/")[0]):
        raise ArgumentError(
            f"{redact(as_url)!r} has lost a slash after its scheme, as a URL does in a pathlib.Path. Give it as a str."
        )
    return text


def _given_paths(data: Any) -> list[str]:
    given = data if isinstance(data, list | tuple) else [data]
    if not given or not all(isinstance(path, str | os.PathLike) for path in given):
        raise ArgumentError(
            "data must be a path, glob, folder or list of them, a table's name, a SELECT, a DuckDB relation, a Delta "
            f"or Iceberg table, or a pandas, Polars, Arrow or Spark frame; got a {type(data).__name__}."
        )
    return [_as_meant(path) for path in given]


def _find_remote(host: Host, pattern: str) -> list[str]:
    reach(host, [pattern])
    if (store := host.stores.store_of(pattern)) is not None:
        # DuckDB 1.4 would take an empty listing as a reason to download httpfs.
        return store.matching(pattern)
    (paths,) = host.fetch(sql.select([exp.Star()], table_function("GLOB", sql.text(pattern))), "describe").values()
    return list(paths)


def remote_file_exists(host: Host, url: str) -> bool:
    if is_web_address(url):
        raise ArgumentError(f"{redact(url)!r} may exist, and cannot be listed. Ask to overwrite it.")
    # DuckDB asks the store only if there is a wildcard.
    return bool(_find_remote(host, f"{literal(url[:-1])}[{url[-1]}]"))


def _snapshot_of(data: object, storage: Storage, find_remote: lakes.Find) -> Snapshot | None:
    """Return the snapshot of the Delta or Iceberg table that the data is or names, or None if it is plain files."""
    if library_of(data) == "deltalake":
        return delta_snapshot(data, storage)
    if library_of(data) == "pyiceberg":
        return iceberg_snapshot(data, storage)
    given = _given_paths(data)
    path, patterns = split_glob(absolute(given[0]))
    if len(given) > 1 or patterns:
        return None
    if path.endswith(".metadata.json"):
        return iceberg_snapshot(path, storage)
    if is_remote(path) and is_one_url(path):
        return None
    find = find_remote if is_remote(path) else lakes.find_local
    name = lakes.table_format(path, find)
    if name == lakes.ICEBERG:
        return iceberg_snapshot(path, storage, lakes.marking_files(path, name, find))
    return delta_snapshot(path, storage) if name == lakes.DELTA else None


def _watched(source: Source, watch: Watch, request: Request) -> Source:
    source = replace(source, is_stable=watch.is_sure)
    # Predictions are written by one statement, which may replace the very file that it reads.
    return source if request.others == "carried" else WatchedSource.of(source, watch)


def _unread_of_table(snapshot: Snapshot, choice: FileChoice) -> Snapshot:
    masks = {} if snapshot.deletions is None else snapshot.deletions.masks
    versions = {
        path: Version(snapshot.sizes[path], "deletions", hashlib.sha256(masks.get(path, b"")).hexdigest()[:16])
        for path in snapshot.paths
    }
    table = name_of(readable_path(snapshot.location).rstrip("/"))
    paths = set(choice.choose(versions, PARQUET, lambda file: file.table == table, table))
    return snapshot.of_files([at for at, path in enumerate(snapshot.paths) if path in paths])


def _unread_of_listing(host: Host, listing: Listing, choice: FileChoice) -> Listing:
    places = [split_glob(absolute(given)) for given in listing.given]

    def is_covered(file: SeenFile) -> bool:
        return any(lies_in(file.name, base, patterns) for base, patterns in places)

    paths = set(choice.choose(versions_of(host, listing.paths), listing.files[0].format, is_covered))
    return replace(listing, files=[file for file in listing.files if file.path in paths])


def _open_table(host: Host, snapshot: Snapshot, request: Request) -> Source:
    choice = request.files
    if choice is not None and (snapshot.paths or choice.seen):
        snapshot = _unread_of_table(snapshot, choice)
    reach(host, snapshot.paths)
    for store, paths in by_store(host, snapshot.sizes).items():
        store.expect({path: snapshot.sizes[path] for path in paths})
    # A table's files are never written twice, so only the local ones are watched, which costs no request.
    watch = Watch.start(host, [path for path in snapshot.paths if not is_remote(path)], PARQUET)
    return _watched(open_snapshot(host, snapshot, request), watch, request)


def _open_listing(host: Host, listing: Listing, request: Request) -> Source:
    reach(host, listing.paths)
    if request.files is not None:
        listing = replace(_unread_of_listing(host, listing, request.files), folder_types=request.folder_types)
    kind = listing.files[0].format
    if kind == PARQUET:
        source, watch = open_parquet(host, listing, request)
        return replace(_watched(source, watch, request), short_table=listing.in_short())
    watch = Watch.start(host, listing.paths, kind)
    if kind == ARROW:
        source = replace(open_arrow(host, listing, request), files=len(listing.files))
        return _watched(source, watch, request)
    open_text = open_csv if kind == CSV else open_json_lines
    # Text is parsed here and now, so later changes do no harm.
    with watch.guarding():
        source = open_text(host, listing, request)
    return replace(source, is_stable=True, short_table=listing.in_short(), files=len(listing.files))


def open_files(host: Host, data: object, request: Request) -> Source:
    find_remote = cache(partial(_find_remote, host))
    if (snapshot := _snapshot_of(data, host.stores.storage, find_remote)) is not None:
        return _open_table(host, snapshot, request)
    known_format = None if request.files is None else request.files.format_of
    listing = list_files(_given_paths(data), find_remote, lambda: list(request.named([])), known_format)
    return _open_listing(host, listing, request)
