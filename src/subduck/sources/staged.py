"""Text files are parsed once, into a temporary table of the columns that are read."""

from __future__ import annotations

import tempfile
from collections.abc import Callable, Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import IO

from subduck.errors import SourceError
from subduck.formula.schema import Schema
from subduck.queries.source import Seeking, Source
from subduck.sources.content import DataFile, check_complete
from subduck.sources.host import Host
from subduck.sources.partitions import Partition, only_in_folders, partition_schema, spelt_as_stored
from subduck.sources.widening import is_long
from subduck.trees import nodes as sql
from subduck.trees.dialects import DUCKDB
from subduck.trees.nodes import Expr

FILE = "subduck_file"
ROW = "subduck_row"


def value_name(at: int) -> str:
    """Return the name in the temporary table of the column at this place among those that are read."""
    return f"value{at}"


@contextmanager
def checking_complete(files: list[DataFile]) -> Iterator[None]:
    """Check compressed files for damage in another thread, while the block parses them.

    The parse of a compressed file uses only one thread. If it fails and a file is damaged, the damage is reported
    instead, since it explains the failure better.
    """
    pool = ThreadPoolExecutor(1)
    try:
        checks = [pool.submit(check_complete, file) for file in files if file.compression]
        try:
            yield
        except Exception:
            for check in checks:
                check.result()
            raise
        for check in checks:
            check.result()
    finally:
        # After Ctrl-C, nothing waits for a check, and none can put its own error in the place of the interrupt.
        pool.shutdown(wait=False, cancel_futures=True)


@contextmanager
def scratch_file(host: Host) -> Iterator[IO[str]]:
    """Open a new text file in the engine's temporary folder, where it lasts until the engine closes."""
    folder = host.scratch_folder()
    try:
        with tempfile.NamedTemporaryFile(
            "w", encoding="utf-8", newline="", suffix=".csv", dir=folder, delete=False
        ) as file:
            yield file
    except OSError as error:
        raise SourceError(
            f"Reading this file needs a copy in the temporary folder {folder!r}, which cannot be written: "
            f"{error.strerror or error}. Make room there, or set TMPDIR to another folder."
        ) from error


def long_columns(host: Host, table: Expr, numbers: Mapping[str, Expr]) -> set[str]:
    """Return the names of the parsed columns that hold a number so large that it may be a rounded id."""
    if not numbers:
        return set()
    found = [sql.alias(sql.call("BOOL_OR", is_long(value)), f"long{at}") for at, value in enumerate(numbers.values())]
    query = sql.select(found, table, where=sql.any_of(map(is_long, numbers.values())))
    answers = host.fetch(query, "describe").values()
    return {name for name, (has_one,) in zip(numbers, answers, strict=True) if has_one}


def partitions_beside(partitions: Mapping[str, Partition], stored: list[str]) -> tuple[dict[str, Expr], Schema]:
    """Return the values and types of the partition columns that the files do not hold themselves."""
    beside = only_in_folders(partitions, stored)
    values = {key: partition.lookup(sql.name(FILE)) for key, partition in beside.items()}
    return values, partition_schema(beside)


def named_rows(values: Mapping[str, Expr], name: str, parsed: Expr | None, also: list[Expr]) -> Expr:
    """Return a subquery of this name over the parsed rows, with each value under its column's name, and then `also`."""
    named = [sql.alias(value, sql.quoted(column)) for column, value in values.items()]
    return sql.subquery(sql.select([*named, *also], parsed), name)


@dataclass(frozen=True)
class Staged:
    table: Expr
    parse: Expr  # a query that gives the same rows from the files
    first_row: int  # in an open transaction, DuckDB's rowid starts from a huge number

    @classmethod
    def of(cls, host: Host, table: Expr, parse: Expr) -> Staged:
        (first,) = host.fetch(sql.select([sql.name("rowid")], table, limit=1), "describe").values()
        return cls(table, parse, int(first[0]) if len(first) else 0)

    def check_partitions(
        self, host: Host, partitions: Mapping[str, Partition], values: Mapping[str, Expr], paths: list[str]
    ) -> None:
        """Warn if a partition folder disagrees with the `values` of the column that the files hold themselves."""
        for name, partition in spelt_as_stored(partitions, values).items():
            if name in values and not partition.is_given:
                rows = sql.select([sql.alias(sql.name(FILE), "file"), sql.alias(values[name], "held")], self.table)
                partition.check_against(host, rows, name, paths)

    def source(self, rows_of: Callable[[Expr, list[Expr]], Expr], schema: Schema, *, has_where: bool) -> Source:
        """Return the staged table as a source.

        `rows_of` takes the parsed rows and a list of further columns, and selects the table's columns and those.
        """
        table = rows_of(self.table, [sql.alias(sql.name("rowid"), ROW)])
        standalone = rows_of(sql.subquery(self.parse, "parsed"), [])
        source = Source(
            table=table,
            schema=schema,
            dialect=DUCKDB,
            row_id=DUCKDB.row_number(),
            is_wrapped=True,
            standalone=standalone,
        )
        if has_where or self.first_row:
            return source
        # The rowid gives the same identity as the row number, but does not hold the scan to one thread.
        return replace(source, row_id=sql.add(sql.name(ROW), 1), seeking=Seeking(sql.name(ROW)))
