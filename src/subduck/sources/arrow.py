"""Arrow files, also called Feather, as a dataset that DuckDB reads in place."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from functools import reduce
from operator import and_
from typing import Any

from subduck.errors import SourceError, import_extra
from subduck.formula.schema import ColumnType
from subduck.queries.source import Source
from subduck.sources import frames
from subduck.sources.host import Host
from subduck.sources.listing import Listing
from subduck.sources.partitions import (
    UNCLEAR,
    Partition,
    folder_partitions,
    spelt_as_stored,
    warn_of_clash,
    warn_of_doubts,
)
from subduck.sources.request import Request

_ARROW_TYPES = {"BIGINT": "int64", "DOUBLE": "double", "DATE": "date32", "TIMESTAMP": "timestamp[us]"}


def _keeps_values(files: list[Any], name: str, wide: Any) -> bool:
    """Return whether each file's values of a column are the same after a cast to the type `wide`."""
    arrow = import_extra("pyarrow", "arrow")
    for file in files:
        if name not in file.schema.names:
            continue
        stored = file.schema.field(name).type
        if stored == wide or stored == arrow.null():
            continue
        for batch in file.to_batches(columns=[name]):
            try:
                # Arrow itself refuses any other cast that loses digits.
                values = batch[name].cast(wide)
                if arrow.types.is_decimal(stored) and not values.cast(stored).equals(batch[name]):
                    return False
            except arrow.ArrowException:
                return False
    return True


def _common_field(files: list[Any], fields: list[Any]) -> Any:
    """Return a field that holds every value of a column stored in these fields, or None if there is none."""
    arrow = import_extra("pyarrow", "arrow")
    try:
        (united,) = arrow.unify_schemas([arrow.schema([field]) for field in fields], promote_options="permissive")
    except arrow.ArrowException:
        return None
    types = list(dict.fromkeys(field.type for field in fields))
    if len(types) == 1:
        return united
    is_decimal = arrow.types.is_decimal
    candidates = [united.type, *types]
    if any(map(is_decimal, types)):
        candidates.append(arrow.decimal128(38, max(stored.scale for stored in types if is_decimal(stored))))
    readable = (wide for wide in candidates if not arrow.types.is_decimal256(wide))
    return next((united.with_type(wide) for wide in readable if _keeps_values(files, united.name, wide)), None)


def _common_schema(files: list[Any], request: Request) -> Any:
    """Return one Arrow schema for all the files.

    A column that they store in several types is left out, unless it is read.
    """
    by_name: dict[str, list[Any]] = {}
    for file in files:
        for field in file.schema:
            by_name.setdefault(field.name, []).append(field)
    metadata = files[0].schema.metadata
    unjudged = dict.fromkeys(by_name, ColumnType("other"))
    read = request.columns_among(frames.without_index(unjudged, files[0].schema.pandas_metadata or {}))
    common = []
    for name, fields in by_name.items():
        types = sorted({str(field.type) for field in fields})
        if len(types) > 1 and name not in read:
            continue
        if (field := _common_field(files, fields)) is None:
            raise SourceError(
                f"The Arrow files store the column {name!r} as {' and '.join(types)}, and no one type keeps all its "
                "values as they are. Write them again, with the same type."
            )
        common.append(field)
    return import_extra("pyarrow", "arrow").schema(common, metadata)


def _with_partitions(files: list[Any], paths: list[str], schema: Any, partitions: Mapping[str, Partition]) -> Any:
    """Return the files as one dataset, in which a file that lacks a partition's column has its folder's value."""
    arrow = import_extra("pyarrow", "arrow")
    datasets = import_extra("pyarrow.dataset", "arrow")
    conditions_by_file = [[datasets.scalar(True)] for _ in files]
    for key, partition in partitions.items():
        kind = arrow.type_for_alias(_ARROW_TYPES.get(partition.type.name, "string"))
        values = arrow.array(partition.values, "string").cast(kind)
        for path, file, conditions, value in zip(paths, files, conditions_by_file, values, strict=True):
            if key not in file.schema.names:
                if value.is_valid:
                    conditions.append(datasets.field(key) == value)
            elif value.as_py() in UNCLEAR:
                continue  # The file says for itself whether the value is text or missing.
            elif not partition.is_given and (held := file.head(1)[key].to_pylist()) not in ([], [value.as_py()]):
                warn_of_clash(key, path, held[0])
        if key not in schema.names:
            schema = schema.append(arrow.field(key, kind))
    expressions = [reduce(and_, conditions) for conditions in conditions_by_file]
    return datasets.FileSystemDataset.from_paths(paths, schema, files[0].format, files[0].filesystem, expressions)


def open_arrow(host: Host, listing: Listing, request: Request) -> Source:
    arrow = import_extra("pyarrow", "arrow")
    datasets = import_extra("pyarrow.dataset", "arrow")
    partitions = folder_partitions(listing, lambda paths: ["Arrow"])
    try:
        files = [datasets.dataset(path, format="ipc") for path in listing.paths]
        schema = _common_schema(files, request)
    except (arrow.ArrowException, OSError) as error:
        raise SourceError(f"The Arrow files cannot be read as one table: {error}. Write them again.") from error
    stored = dict.fromkeys(name for file in files for name in file.schema.names)
    partitions = spelt_as_stored(partitions, stored)
    partitions = {key: found for key, found in partitions.items() if key in schema.names or key not in stored}
    source = host.open(_with_partitions(files, listing.paths, schema, partitions))
    types = frames.with_frame_facts(source.schema, files[0].head(1)) if len(files) == 1 else source.schema
    given = [key for key, partition in partitions.items() if partition.is_given and key not in files[0].schema.names]
    types |= {key: replace(types[key], in_dot=False) for key in given}
    warn_of_doubts(partitions, request.columns_among(types).keys() - stored)
    return replace(source, schema=types)
