"""A Delta table's snapshot, from `deltalake`."""

from __future__ import annotations

import json
import re
from collections.abc import Mapping
from dataclasses import replace
from typing import Any
from urllib.parse import unquote

from subduck.errors import MissingExtraError, SourceError, SubduckError, import_extra, listing
from subduck.sources.deletions import Deletions, deletion_mask
from subduck.sources.lakes import files_do_not_suffice
from subduck.sources.paths import is_remote
from subduck.sources.secrets import redact
from subduck.sources.snapshot import Snapshot, TableColumn, readable_path
from subduck.sources.stores.storage import Storage, blank_options

# The protocol requires a reader to refuse any feature it does not know. These change only the log, or are handled here.
_KNOWN_FEATURES = {
    "columnMapping",
    "deletionVectors",
    "timestampNtz",
    "typeWidening",
    "typeWidening-preview",
    "v2Checkpoint",
    "vacuumProtocolCheck",
    "variantType",
    "variantType-preview",
}
_TYPE_NAMES = {"timestamp": "timestamptz", "timestamp_ntz": "timestamp"}


def _loading_line(table: Any, name: str, storage: Storage) -> str:
    options = blank_options("storage_options", storage.names_for_deltalake(table.table_uri))
    return f"pyarrow.table(deltalake.DeltaTable({name}, version={table.version()}{options}).scan())"


def _beyond_the_files(name: str, cause: str, loading_line: str) -> SourceError:
    problem = f"The Delta table {name} {cause}, so its files alone do not give its rows."
    return files_do_not_suffice(problem, loading_line)


def _deletions(table: Any, name: str, paths: list[str], loading_line: str) -> Deletions | None:
    """Return what the table's deletion vectors delete from these files, or None if that is nothing."""
    masks = {}
    for batch in table.deletion_vectors():
        for uri, vector in zip(batch["filepath"].to_pylist(), batch["selection_vector"], strict=True):
            is_live = import_extra("arro3.core", "delta").list_flatten(vector).to_numpy()
            masks[readable_path(unquote(uri))] = deletion_mask(is_live)
    if unknown := masks.keys() - set(paths):
        cause = f"has a deletion vector of the unlisted file {redact(min(unknown))!r}"
        raise _beyond_the_files(name, cause, loading_line)
    return Deletions(masks, loading_line) if any(masks.values()) else None


def _absolute(uri: str, folder: str) -> str:
    """Return a file's absolute URI. The log most often holds one that is relative to the table's folder."""
    if is_remote(uri) or uri.startswith("file:"):
        return uri
    if uri.startswith("/"):
        # Without a scheme, it lies in the same store as the table.
        store = re.match(r"[\w+]+://[^/]*", folder)
        return f"{store[0] if store else ''}{uri}"
    return f"{folder.rstrip('/')}/{uri}"


def _unescaped(value: object) -> object:
    """Return a partition's value, with the bytes of a binary one restored.

    deltalake writes each such byte as an escape, and does not undo that.
    """
    if isinstance(value, bytes) and re.fullmatch(rb"(\\u00[0-9A-Fa-f]{2})+", value):
        return bytes.fromhex(value.replace(rb"\u00", b"").decode())
    return value


def _column(field: Mapping[str, Any], metadata: Any, partitions: list[Mapping[str, object]]) -> TableColumn:
    """Return a field of the table's schema as a column. `partitions` has the partition values of each file."""
    name = field["name"]
    notes = field["metadata"]
    kind = str(field["type"])
    mapping = metadata.configuration.get("delta.columnMapping.mode", "none")
    column = TableColumn(
        name=name,
        type=_TYPE_NAMES.get(kind, kind),
        stored_names=(name if mapping == "none" else notes["delta.columnMapping.physicalName"],),
        field_id=int(notes["delta.columnMapping.id"]) if mapping == "id" else None,
        constants=(None,) * len(partitions),
    )
    if name not in metadata.partition_columns:
        return column
    constants = tuple(_unescaped(values[name]) for values in partitions)
    return replace(column, stored_names=(), field_id=None, constants=constants, is_partition=True)


def _snapshot(table: Any, name: str, storage: Storage) -> Snapshot:
    loading_line = _loading_line(table, name, storage)
    features = set(table.protocol().reader_features or ())
    if unknown := features - _KNOWN_FEATURES:
        raise _beyond_the_files(name, f"uses {listing(sorted(unknown))}", loading_line)
    metadata = table.metadata()
    actions = table.get_add_actions(flatten=False)
    uris = [_absolute(uri, table.table_uri) for uri in actions["path"].to_pylist()]
    partitions = actions["partition"].to_pylist() if metadata.partition_columns and uris else [{}] * len(uris)
    order = sorted(range(len(uris)), key=uris.__getitem__)
    partitions = [partitions[at] for at in order]
    columns = [_column(field, metadata, partitions) for field in json.loads(table.schema().to_json())["fields"]]
    paths = [readable_path(unquote(uris[at])) for at in order]
    sizes = actions["size_bytes"].to_pylist()
    return Snapshot(
        location=unquote(table.table_uri),
        paths=paths,
        columns=columns,
        sizes={path: sizes[at] for path, at in zip(paths, order, strict=True)},
        deletions=_deletions(table, name, paths, loading_line) if "deletionVectors" in features else None,
    )


def delta_snapshot(data: Any, storage: Storage) -> Snapshot:
    """Return the snapshot of the latest version at a path, or of the version that a `DeltaTable` has loaded."""
    name = repr(redact(data if isinstance(data, str) else data.table_uri))
    try:
        if isinstance(data, str):
            data = import_extra("deltalake", "delta").DeltaTable(data, storage_options=storage.for_deltalake(data))
        else:
            storage.adopt(getattr(data, "_storage_options", None))
        return _snapshot(data, name, storage)
    except MissingExtraError as error:
        raise MissingExtraError(f"{name} is a Delta table. {error}") from None
    except SubduckError:
        raise
    except Exception as error:  # deltalake raises plain exceptions too.
        raise SourceError(
            f"The Delta table {name} cannot be read: {storage.hide(str(error))}. Pass a deltalake.DeltaTable that can."
        ) from None
