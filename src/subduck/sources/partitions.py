"""Columns that are constant in each file, such as those of `key=value` folders."""

from __future__ import annotations

import itertools
import re
from collections.abc import Callable, Collection, Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Literal
from urllib.parse import unquote

from sqlglot import exp

from subduck.errors import DataWarning, warn
from subduck.formula.schema import ColumnType, Schema
from subduck.queries.mentions import folded
from subduck.sources.host import Host
from subduck.sources.layouts import cast_to
from subduck.sources.listing import Listing
from subduck.sources.paths import parts_of
from subduck.sources.secrets import redact
from subduck.sources.widening import EXACT_IN_DOUBLE
from subduck.trees import nodes as sql
from subduck.trees.nodes import Expr

_KEYED = re.compile(r"([^=?]+)=([^=?]*)")
_MISSING = "__HIVE_DEFAULT_PARTITION__"
# Most writers mean these folder values as text, but some mean a missing value.
UNCLEAR = ("NULL", "")
# These writers mark a missing value as Hive does. Spark and Hive write through parquet-mr.
_MARKING_WRITER = re.compile(r"parquet-cpp|parquet-mr|Polars|DuckDB|Arrow")
# Before version 1.5, DuckDB writes NULL both for a missing value and for the text "NULL".
_OLD_DUCKDB = re.compile(r"DuckDB(?! version v(1\.([5-9]|\d\d)|[2-9]|\d\d))")
_WHOLE = r"-?(0|[1-9][0-9]{0,17})"
_DAY = r"\d{4}-(0[1-9]|1[0-2])-(0[1-9]|[12]\d|3[01])"
# A column gets the first type whose pattern all its values match. Codes with leading zeros stay text.
_TYPES = {
    _WHOLE: ColumnType("integer", "BIGINT"),
    rf"{_WHOLE}(\.[0-9]+)?([eE][+-]?[0-9]+)?": ColumnType("number", "DOUBLE", floating=True),
    _DAY: ColumnType("temporal", "DATE"),
    rf"{_DAY}([ T]\d\d:\d\d:\d\d(\.\d{{1,6}}0*)?)?": ColumnType("temporal", "TIMESTAMP"),
}
_TEXT = ColumnType("text", "VARCHAR")

# Such a function returns the programs that wrote the given files, as far as the files say.
Writers = Callable[[list[str]], list[str]]


@dataclass(frozen=True)
class Partition:
    values: tuple[str | None, ...]  # by file
    type: ColumnType
    is_given: bool = False  # the given path itself fixes it
    doubt: str | None = None  # the warning, if a folder that is read as missing may have been meant as text

    def of_files(self, places: Iterable[int]) -> Partition:
        return replace(self, values=tuple(self.values[at] for at in places))

    def lookup(self, file: Expr) -> Expr:
        values = exp.Array(expressions=[exp.Null() if value is None else sql.text(value) for value in self.values])
        typed = cast_to(values, f"{self.type.name}[]")
        return sql.call("LIST_EXTRACT", typed, sql.add(sql.cast(file, "BIGINT"), 1))

    def check_against(self, host: Host, rows: Expr, column: str, paths: list[str]) -> None:
        """Warn if the files hold a value of the column that differs from their folder's.

        Some writers keep the column in the files too. `rows` has each row's `file` and the value `held` there.
        """
        file = sql.name("file")
        held = sql.name("held")
        alike = exp.TryCast(this=held, to=exp.DataType.build(self.type.name, dialect="duckdb"))
        differs = sql.call("COALESCE", sql.compare(alike, "<>", self.lookup(file)), sql.is_null(alike))
        where = sql.all_of([sql.negation(sql.is_null(held)), differs])
        query = sql.select([file, sql.cast(held, "TEXT")], sql.subquery(rows, "held_values"), where=where, limit=1)
        for at, value in zip(*host.fetch(query, "describe").values(), strict=True):
            warn_of_clash(column, paths[at], value)


def _spelt_folders(folders: list[str]) -> dict[str, str]:
    return {unquote(match[1]): match[2] for match in map(_KEYED.fullmatch, folders) if match}


def keyed_folders(folders: list[str]) -> dict[str, str | None]:
    return {key: None if value == _MISSING else unquote(value) for key, value in _spelt_folders(folders).items()}


def _would_round(numbers: set[str]) -> bool:
    """Return whether a DOUBLE would merge these numbers, such as the versions 1.1 and 1.10, or change a long id."""
    has_long_id = any(abs(float(number)) >= EXACT_IN_DOUBLE and "e" not in number.lower() for number in numbers)
    return has_long_id or len(set(map(float, numbers))) < len(numbers)


def _type_of(values: Iterable[str | None]) -> ColumnType:
    present = {value for value in values if value is not None}
    for pattern, found in _TYPES.items():
        if present and all(re.fullmatch(pattern, value) for value in present):
            return _TEXT if found.floating and _would_round(present) else found
    return _TEXT


def _typed_as_before(partition: Partition, before: ColumnType | None) -> Partition:
    """Return a column in the type that other folders gave it, if that can hold its values. So `01` may be a number."""
    if before is None:
        return partition
    if before.kind == "text":
        return replace(partition, type=_TEXT)
    unpadded = {re.sub(r"^0+(?=\d+$)", "", value) for value in partition.values if value is not None}
    for pattern, found in _TYPES.items():
        is_alike = found.kind == before.kind and (found.kind != "temporal" or found.name == before.name)
        if is_alike and all(re.fullmatch(pattern, value) for value in unpadded):
            return replace(partition, type=found)
    return partition


def _meaning(spelling: str, writers: list[str], *, has_mark: bool, is_text: bool) -> Literal["text", "missing"] | None:
    """Return what an unclear spelling meant to the writers of its files, or None if that cannot be known.

    `has_mark` says that another folder marks missing values as Hive does. `is_text` says that the other folders hold
    text.
    """
    if spelling == "NULL" and any(map(_OLD_DUCKDB.match, writers)):
        return None if is_text else "missing"
    if has_mark:
        return "text"
    if writers and all(map(_MARKING_WRITER.match, writers)):
        # Among numbers, somebody may as well have named the folder by hand.
        return "text" if is_text else None
    return None if is_text else "missing"


def _partition(key: str, spellings: list[str | None], paths: list[str], writers_of: Writers) -> Partition:
    """Return the column that a key's folders spell, given each file's spelling."""
    meant = {
        value: unquote(value) for value in set(spellings) if value is not None and value not in (_MISSING, *UNCLEAR)
    }
    is_text = _type_of(meant.values()) == _TEXT
    doubt = None
    for unclear in UNCLEAR:
        holders = [path for path, value in zip(paths, spellings, strict=True) if value == unclear]
        if not holders:
            continue
        meaning = _meaning(unclear, writers_of(holders), has_mark=_MISSING in spellings, is_text=is_text)
        if meaning == "text":
            meant[unclear] = unclear
        elif meaning is None:
            as_text = f"{key}=%4EULL" if unclear else f"{key}=empty"
            doubt = (
                f"The folder {f'{key}={unclear}'!r} is read as a missing value, but its writer may have meant the text "
                f"{unclear!r}. Rename it to {f'{key}={_MISSING}'!r} if it is missing, or to {as_text!r} if it is text."
            )
    values = tuple(None if value is None else meant.get(value) for value in spellings)
    return Partition(values=values, type=_type_of(values), doubt=doubt)


def folder_partitions(listing: Listing, writers_of: Writers = lambda paths: []) -> dict[str, Partition]:
    """Return the columns named by `key=value` folders, both below the given path and at its end."""
    paths = listing.paths
    given = _spelt_folders(list(itertools.takewhile(_KEYED.fullmatch, reversed(listing.root))))
    below = [_spelt_folders(parts_of(path)[len(listing.root) : -1]) for path in paths]
    varying = {key for folders in below for key in folders}
    partitions = {}
    for key in sorted({*given, *varying}):
        spellings = [folders.get(key, given.get(key)) for folders in below]
        partition = _typed_as_before(_partition(key, spellings, paths, writers_of), listing.folder_types.get(key))
        partitions[key] = replace(partition, is_given=key not in varying)
    return partitions


def only_in_folders(partitions: Mapping[str, Partition], stored: Iterable[str]) -> dict[str, Partition]:
    """Return the partitions that are not among the columns which the files store, whatever their case."""
    held = set(map(folded, stored))
    return {key: partition for key, partition in partitions.items() if folded(key) not in held}


def spelt_as_stored(partitions: Mapping[str, Partition], stored: Collection[str]) -> dict[str, Partition]:
    """Return the partitions, each under the name of any stored column that differs from its key only in case."""
    spellings = {folded(name): name for name in stored}
    renamed = {}
    for key, partition in partitions.items():
        name = key if key in stored else spellings.get(folded(key), key)
        renamed[name] = partition
    return renamed


def partition_schema(partitions: Mapping[str, Partition]) -> Schema:
    """Return the types of these columns. A formula's dot leaves out one that the given path itself fixes."""
    return {key: replace(partition.type, in_dot=not partition.is_given) for key, partition in partitions.items()}


def warn_of_doubts(partitions: Mapping[str, Partition], read: Collection[str]) -> None:
    """Warn of unclear folder names, for the partition columns that are read."""
    for key, partition in partitions.items():
        if key in read and partition.doubt is not None:
            warn(partition.doubt, DataWarning)


def warn_of_clash(column: str, path: str, held: object) -> None:
    warn(
        f"{redact(path)!r} holds {held!r} in the column {column!r}, but its partition folder says otherwise. "
        "The files' own values are used. To use the folders', rename their key.",
        DataWarning,
    )
