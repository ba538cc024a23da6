"""An Iceberg table's snapshot, from `pyiceberg`."""

from __future__ import annotations

import datetime
import os
import re
import uuid
from collections import Counter
from collections.abc import Sequence
from typing import Any

import numpy as np

from subduck.errors import MissingExtraError, SourceError, SubduckError, import_extra
from subduck.sources.lakes import files_do_not_suffice
from subduck.sources.paths import is_remote
from subduck.sources.secrets import redact
from subduck.sources.snapshot import Snapshot, TableColumn, readable_path
from subduck.sources.stores import failures
from subduck.sources.stores.storage import Storage, blank_options

_EPOCH = datetime.datetime(1970, 1, 1)
# pyarrow raises a plain OSError with these words.
_DENIED = "AWS Error ACCESS_DENIED"


def _commit_number(path: str) -> int:
    """Return the commit number in a metadata file's name, or -1 if it has none.

    An unfinished commit leaves a bare UUID, which has no number.
    """
    name = os.path.basename(path)
    match = re.match(r"v?(\d+)[-.]", name)
    return int(match[1]) if match and not re.match(r"\w{8}(-\w{4}){3}-\w{12}\.", name) else -1


def _unknown_metadata(path: str) -> SourceError:
    return SourceError(
        f"Only the catalog of the Iceberg table knows whether {redact(path)!r} is its current metadata, since the "
        "folder also holds that of another table or of a rival commit. Pass catalog.load_table(name) as the data, or "
        "the path of the right metadata file."
    )


def _load(path: str, storage: Storage) -> Any:
    return import_extra("pyiceberg.table", "iceberg").StaticTable.from_metadata(path, storage.for_pyiceberg(path))


def _latest_table(files: Sequence[str], storage: Storage) -> Any:
    """Load the table of the metadata file with the highest number, or raise if another may be the current one."""
    numbers = {path: _commit_number(path) for path in files}
    counts = Counter(numbers.values())
    *earlier, latest = sorted(files, key=numbers.__getitem__)
    # A commit that lost a race leaves a second file of its number, and a table that is made again starts from 0.
    if counts[numbers[latest]] > 1 or counts[0] > 1:
        raise _unknown_metadata(latest)
    table = _load(latest, storage)
    metadata = table.metadata
    ancestors = {os.path.basename(entry.metadata_file) for entry in metadata.metadata_log}
    strays = [path for path in earlier if os.path.basename(path) not in ancestors]
    # Most strays are ancestors that the log has forgotten. Another line of commits has consecutive numbers too, so it
    # would hold the first stray, the last stray, or a repeated number. Only those files need to be loaded.
    suspects = {*strays[:1], *strays[-1:], *(path for path in strays if counts[numbers[path]] > 1)}
    first_known = min([metadata.last_updated_ms, *(entry.timestamp_ms for entry in metadata.metadata_log)])
    for path in suspects:
        other = _load(path, storage).metadata
        # Another table must have ended before this one began.
        superseded_at = metadata.last_updated_ms if other.table_uuid == metadata.table_uuid else first_known
        if other.last_updated_ms > superseded_at:
            raise _unknown_metadata(latest)
    return table


def _plain(value: object, kind: str) -> object:
    """Return a partition's value or a default as a Python value.

    Iceberg counts dates in days and times in microseconds.
    """
    if isinstance(value, bytes) and kind == "uuid":
        return uuid.UUID(bytes=value)
    if not isinstance(value, int):
        return value
    if kind == "date":
        return (_EPOCH + datetime.timedelta(days=value)).date()
    if kind == "timestamp_ns":
        return np.datetime64(value, "ns")
    if kind in ("time", "timestamp", "timestamptz"):
        moment = _EPOCH + datetime.timedelta(microseconds=value)
        return {"time": moment.time(), "timestamp": moment, "timestamptz": moment.replace(tzinfo=datetime.UTC)}[kind]
    return value


def _identity_values(table: Any, file: Any) -> dict[int, object]:
    """Return the values of a file's identity partitions, by field id.

    Files that were adopted from a Hive table do not hold these columns.
    """
    fields = enumerate(table.specs()[file.spec_id].fields)
    return {field.source_id: file.partition[at] for at, field in fields if str(field.transform) == "identity"}


def _refuse_other_files(table: Any, tasks: list[Any], name: str, storage: Storage) -> None:
    """Raise if the table's scan needs anything but Parquet files of data."""
    causes = ["delete files or deletion vectors" for task in tasks if task.delete_files]
    causes += [f"{task.file.file_format.name} files" for task in tasks if task.file.file_format.name != "PARQUET"]
    if causes:
        location = table.metadata_location
        options = blank_options("properties", storage.names_for_pyiceberg(location))
        raise files_do_not_suffice(
            f"The Iceberg table {name} has {causes[0]}, so Parquet files alone do not give its rows.",
            f"pyiceberg.table.StaticTable.from_metadata({redact(location)!r}{options}).scan().to_arrow()",
        )


def _snapshot(table: Any, name: str, storage: Storage) -> Snapshot:
    tasks = sorted(table.scan().plan_files(), key=lambda task: task.file.file_path)
    _refuse_other_files(table, tasks, name, storage)
    identities = [_identity_values(table, task.file) for task in tasks]
    mapped = {field.field_id: tuple(field.names) for field in table.name_mapping() or ()}
    columns = []
    for field in table.schema().fields:
        kind = str(field.field_type)
        field_id = field.field_id
        constants = tuple(_plain(values.get(field_id, field.initial_default), kind) for values in identities)
        stored_names = mapped.get(field_id, (field.name,))
        columns.append(
            TableColumn(
                name=field.name,
                type=kind,
                stored_names=stored_names,
                field_id=field_id,
                constants=constants,
                is_partition=all(field_id in values for values in identities),
            )
        )
    paths = [readable_path(task.file.file_path) for task in tasks]
    sizes = {path: task.file.file_size_in_bytes for path, task in zip(paths, tasks, strict=True)}
    return Snapshot(location=table.location(), paths=paths, columns=columns, sizes=sizes)


def _store_properties(table: Any) -> dict[str, str]:
    """Return a table's properties for S3. Among the others, `token` is the catalog's and must not reach the store."""
    return {name: value for name, value in table.io.properties.items() if name.startswith(("s3.", "client."))}


def iceberg_snapshot(data: Any, storage: Storage, metadata_files: Sequence[str] = ()) -> Snapshot:
    """Return the current snapshot of a `Table`, of the metadata file at a path, or of a table's folder.

    For a folder, `metadata_files` lists its metadata files.
    """
    if not isinstance(data, str) and not hasattr(data, "metadata_location"):
        raise SourceError("Pass the Iceberg table itself with where=, or the result of its scan's to_arrow().")
    name = repr(redact(data if isinstance(data, str) else data.location()))
    try:
        if isinstance(data, str):
            data = _latest_table(metadata_files, storage) if metadata_files else _load(data, storage)
        else:
            storage.adopt(_store_properties(data))
        return _snapshot(data, name, storage)
    except MissingExtraError as error:
        raise MissingExtraError(f"{name} describes an Iceberg table. {error}") from None
    except SubduckError:
        raise
    except Exception as error:  # pyiceberg's errors have no common base class.
        reason = storage.hide(str(error).strip().partition("\n")[0])
        if isinstance(data, str) and is_remote(data) and (isinstance(error, PermissionError) or _DENIED in reason):
            raise failures.denied(data, reason) from None
        raise SourceError(
            f"The Iceberg table {name} cannot be read: {reason.rstrip('.')}. Pass catalog.load_table(name) as the data."
        ) from None
