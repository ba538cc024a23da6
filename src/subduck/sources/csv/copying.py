"""A clean copy of a CSV file that DuckDB cannot read as it stands."""

from __future__ import annotations

import csv
import io
import itertools
from collections.abc import Generator, Iterator
from contextlib import closing, contextmanager
from dataclasses import dataclass

from subduck.errors import SourceError
from subduck.sources.content import opened
from subduck.sources.csv import encodings
from subduck.sources.csv.head import Head
from subduck.sources.csv.syntax import MalformedCsvError, Syntax, records
from subduck.sources.host import Host
from subduck.sources.staged import scratch_file

# This limit is in bytes. It also sets the size of each thread's piece of a file, and pieces that are smaller than a row
# group are copied again when they are stored.
LONGEST_LINE = 32_000_000


@dataclass(frozen=True)
class Layout:
    """All that DuckDB is told about a file."""

    syntax: Syntax
    names: tuple[str, ...]
    skip: int = 0
    encoding: str = "utf-8"
    compression: str | None = None

    @classmethod
    def of(cls, head: Head) -> Layout:
        encoding = head.text.duckdb_encoding or head.text.encoding
        return cls(
            syntax=head.syntax,
            names=tuple(head.names),
            skip=head.header.end,
            encoding=encoding,
            compression=head.file.compression,
        )


@contextmanager
def _long_fields() -> Iterator[None]:
    previous = csv.field_size_limit(LONGEST_LINE)
    try:
        yield
    finally:
        csv.field_size_limit(previous)


def clean_rows(head: Head, encoding: str) -> Generator[str, None, None]:
    """Yield the file's rows as written, but each with a plain line end.

    A row of the wrong width raises an error.
    """
    width = len(head.titles)
    skipped = head.header.end
    with (
        opened(head.file.path, head.file.compression) as stream,
        io.TextIOWrapper(stream, encoding, newline="") as text,
        _long_fields(),
    ):
        try:
            for record in records(itertools.islice(text, skipped, None), head.syntax, skipped):
                if not record.is_blank(width):
                    record.check_width(width, head.file, head.syntax)
                    yield "".join(record.lines).rstrip("\r\n") + "\n"
        except csv.Error as error:
            raise MalformedCsvError(f"{head.file.name} is malformed: {error}. Look for an unclosed quote.") from None


def _copy(host: Host, head: Head, encoding: str) -> str:
    with scratch_file(host) as copy, closing(clean_rows(head, encoding)) as rows:
        # DuckDB takes the kind of line end from the first one it sees, which must not stand within quotes.
        copy.write("rows\n")
        copy.writelines(rows)
    return copy.name


def clean_copy(host: Host, head: Head) -> tuple[str, Layout]:
    """Write a copy of the file that DuckDB can read, and return its path and layout.

    The rows are as written, but in UTF-8, with one kind of line end and no blank lines. Only one row is in memory at a
    time.
    """
    try:
        try:
            target = _copy(host, head, head.text.encoding)
        except UnicodeError:
            if head.text.encoding != encodings.UTF8:
                raise
            with opened(head.file.path, head.file.compression) as stream:
                encoding = encodings.legacy_encoding(head.file, stream)
            target = _copy(host, head, encoding)
    except UnicodeError as error:
        raise SourceError(f"{head.file.name} is not in one encoding: {error}. Save it as CSV in UTF-8.") from None
    return target, Layout(syntax=head.syntax, names=tuple(head.names), skip=1)
