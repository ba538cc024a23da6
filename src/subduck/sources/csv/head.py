"""The first lines of a CSV file: its header, its first rows, and whether DuckDB can read it as it stands."""

from __future__ import annotations

import codecs
import contextlib
import csv
import io
import itertools
from collections import Counter
from collections.abc import Collection, Iterable
from dataclasses import dataclass

from sqlglot import exp

from subduck.caching import cached_property
from subduck.errors import SourceError, listing
from subduck.sources.content import DataFile, opened
from subduck.sources.csv import encodings
from subduck.sources.csv.syntax import BLANKS, MalformedCsvError, Record, Syntax, likely_syntaxes, records
from subduck.sources.csv.values import is_number
from subduck.sources.host import Host
from subduck.sources.paths import is_remote, path_list, table_function, text_struct
from subduck.trees import nodes as sql

# This holds _HEAD_ROWS rows of 500 bytes each, and is read in a few milliseconds.
_HEAD_BYTES = 1 << 20
# The first rows only say how to try each column. Every later field is checked.
_HEAD_ROWS = 2_000
_MOST_TITLE_LINES = 50


@dataclass(frozen=True)
class Text:
    """A file's first whole lines."""

    file: DataFile
    lines: list[str]
    encoding: str
    is_whole: bool
    duckdb_encoding: str | None  # None if DuckDB lacks it


def _remote_text(host: Host, file: DataFile) -> Text:
    unsplit = {"delim": sql.text("\x01"), "quote": sql.text(""), "columns": text_struct({"line": "VARCHAR"})}
    plain = dict.fromkeys(("auto_detect", "header", "strict_mode", "hive_partitioning"), exp.false())
    table = table_function("READ_CSV", path_list([file.path]), **unsplit, **plain)
    (lines,) = host.fetch(sql.select([exp.Star()], table, limit=_HEAD_ROWS), "describe").values()
    return Text(
        file=file,
        lines=[f"{line or ''}\n" for line in lines],
        encoding=encodings.UTF8,
        is_whole=len(lines) < _HEAD_ROWS,
        duckdb_encoding="utf-8",
    )


def first_text(host: Host, file: DataFile) -> Text:
    if is_remote(file.path):
        return _remote_text(host, file)
    with opened(file.path, file.compression) as stream:
        raw = stream.read(_HEAD_BYTES)
    is_whole = len(raw) < _HEAD_BYTES
    encoding = encodings.unicode_encoding(raw)
    try:
        text = codecs.getincrementaldecoder(encoding)().decode(raw, final=is_whole)
    except UnicodeError as error:
        if encoding != encodings.UTF8:
            raise SourceError(f"{file.name} is not valid {encoding}: {error}. Save it as CSV in UTF-8.") from None
        raw_lines = raw.splitlines(keepends=True)
        encoding = encodings.legacy_encoding(file, raw_lines if is_whole else raw_lines[:-1])
        text = raw.decode(encoding, "replace")
    # DuckDB has only little-endian UTF-16, and only the part of Windows-1252 that is Latin-1.
    duckdb_encoding = None
    if encoding == encodings.UTF8:
        duckdb_encoding = "utf-8"
    elif encoding == encodings.WESTERN and text == raw.decode("latin-1"):
        duckdb_encoding = "latin-1"
    elif encoding == "utf-16" and raw.startswith(codecs.BOM_UTF16_LE):
        duckdb_encoding = "utf-16"
    lines = list(io.StringIO(text, newline=""))
    if not is_whole:
        lines = lines[:-1]
    return Text(file=file, lines=lines, encoding=encoding, is_whole=is_whole, duckdb_encoding=duckdb_encoding)


def _trimmed(record: Record) -> list[str]:
    return [field.strip(BLANKS) for field in record.fields]


def _first_records(text: Text, syntax: Syntax, start: int, count: int) -> list[Record]:
    found: list[Record] = []
    with contextlib.suppress(csv.Error):  # the wrong syntax can open a quote that never closes
        for record in itertools.islice(records(itertools.islice(text.lines, start, None), syntax, start), count):
            found.append(record)
    # If the text is not the whole file, its last record may be cut off within quotes.
    return [record for record in found if text.is_whole or record.end < len(text.lines) or count == 1]


@dataclass(frozen=True)
class Head:
    text: Text
    syntax: Syntax
    header: Record

    @property
    def file(self) -> DataFile:
        return self.text.file

    @cached_property
    def _records(self) -> list[Record]:
        return _first_records(self.text, self.syntax, self.header.end, _HEAD_ROWS)

    @cached_property
    def titles(self) -> list[str]:
        """Return the header's fields, padded or cut to the rows' width if only empty fields differ.

        Either the header or all the rows may end with delimiters that the other lacks.
        """
        titles = _trimmed(self.header)
        rows = [record.fields for record in self._records if any(record.fields)]
        width = min(map(len, rows), default=len(titles))
        if any(titles[width:]) or any(any(row[len(titles) :]) for row in rows):
            return titles
        return (titles + [""] * width)[:width]

    @cached_property
    def names(self) -> list[str]:
        """Return the columns' names: the titles, made up where they are empty and numbered where they repeat.

        A name that is made up never equals a title, so a title always means its own column.
        """
        titles = {title.lower() for title in self.titles}
        names: list[str] = []
        taken: set[str] = set()
        for at, title in enumerate(self.titles):
            name = stem = title or f"column{at}"
            number = 0
            while name.lower() in taken or (name != title and name.lower() in titles):
                number += 1
                name = f"{stem}_{number}"
            names.append(name)
            taken.add(name.lower())
        return names

    @cached_property
    def _data(self) -> list[Record]:
        return [record for record in self._records if not record.is_blank(len(self.titles))]

    @cached_property
    def rows(self) -> list[list[str]]:
        """Return the first rows as trimmed fields, or raise if one is not as wide as the header."""
        for record in self._data:
            record.check_width(len(self.titles), self.file, self.syntax)
        return [_trimmed(record) for record in self._data]

    @property
    def is_even(self) -> bool:
        return all(len(record.fields) == len(self.titles) for record in self._data)

    @property
    def last_row(self) -> list[str]:
        """Return the fields of the last row, or none if the file is too long to have been read whole."""
        filled = (line for line in reversed(self.text.lines) if line.strip(f"{BLANKS}\r\n{self.syntax.delimiter}"))
        return self._alone(next(filled, "")) if self.text.is_whole else []

    def _alone(self, line: str) -> list[str]:
        with contextlib.suppress(csv.Error):
            return _trimmed(next(records([line], self.syntax)))
        return []

    @property
    def title_lines(self) -> list[str]:
        return self.text.lines[: self.header.end - len(self.header.lines)]

    @property
    def quotes_by_rule(self) -> bool:
        """Return whether the file's writer is seen to quote on purpose, so that a quote is never just a character."""
        one_liners = (field for record in self._data if len(record.lines) == 1 for field in record.fields)
        is_header_quoted = bool(self.syntax.quote) and self.syntax.quote in self.header.lines[0][:1]
        return not self.syntax.quote or is_header_quoted or any(self.syntax.delimiter in field for field in one_liners)

    @property
    def obstacle(self) -> str | None:
        """Return what keeps DuckDB from reading the file as it stands, or None if nothing does."""
        if self.text.duckdb_encoding is None:
            return "its encoding"
        if self.file.compression not in (None, "gzip", "zstd"):
            return "its compression"
        # DuckDB would count the lines to skip in its own way.
        quote = self.syntax.quote or '"'
        top = self.text.lines[: self.header.end]
        if any(line.count(quote) % 2 for line in top) or any(quote in line for line in self.title_lines):
            return "the quotes or line breaks above its rows"
        if any(record.is_blank(len(self.titles)) and record.lines[0].strip("\r\n") for record in self._records):
            return "its blank lines"
        last_lines = [*top, *(record.lines[-1] for record in self._records)]
        ends = {line[len(line.rstrip("\r\n")) :] for line in last_lines} - {""}
        return "its mixed line ends" if len(ends) > 1 else None

    def refuse_uneven_header(self) -> None:
        """Raise if this header is really the first row, and the true one was passed over for its other width."""
        numeric = [is_number(title) for title in self.titles]
        is_like_rows = any(numeric) and any([*map(is_number, _trimmed(row))] == numeric for row in self._data[:5])
        above = next((fields for fields in map(self._alone, reversed(self.title_lines)) if any(fields)), [])
        if is_like_rows and len(above) > 1 and len(above) != len(self.titles):
            raise MalformedCsvError(
                f"The header of {self.file.name} has {len(above)} fields ({listing(above)}), but the rows have "
                f"{len(self.titles)}. Mend the header, so that it names each column once."
            )

    def refuse_rows_above(self) -> None:
        """Raise if a line above the header looks like data, since such lines are passed over as a title."""
        numeric = [is_number(field) for field in self.rows[0]] if self.rows else []
        for number, line in enumerate(self.title_lines, 1):
            if any(numeric) and [is_number(field) for field in self._alone(line)] == numeric:
                raise SourceError(
                    f"Line {number} of {self.file.name} looks like a row, but stands above the header. Move the header "
                    "to the top."
                )


def _best_header(text: Text, syntax: Syntax, wanted: Collection[str]) -> tuple[Head | None, int]:
    """Return the head of the line that is most likely the header under this syntax, and how many columns it names.

    It is the line that names the most wanted columns. Ties go to the first that is as wide as the rows.
    """
    widths = Counter(len(record.fields) for record in _first_records(text, syntax, 0, 2 * _MOST_TITLE_LINES))
    best = None
    best_merit = (-1, 0)
    for start in range(min(len(text.lines), _MOST_TITLE_LINES)):
        for header in _first_records(text, syntax, start, 1):
            titles = _trimmed(header)
            matches = len(set(titles) & set(wanted))
            has_several_titles = sum(map(bool, titles)) > 1
            equally_wide = widths[len(titles)] if has_several_titles else 0
            merit = matches, equally_wide
            if any(titles) and merit > best_merit:
                best = Head(text, syntax, header)
                best_merit = merit
    return best, best_merit[0]


def _choose(text: Text, syntaxes: Iterable[Syntax], wanted: Collection[str]) -> Head | None:
    """Return the head under the first syntax that gives every wanted column and even rows, or else under the best."""
    best = None
    best_merit = (-1, False, False)
    for syntax in syntaxes:
        head, matches = _best_header(text, syntax, wanted)
        if head is None:
            continue
        if matches == len(wanted) and head.is_even:
            return head
        merit = matches, len(head.titles) > 1, head.is_even
        if merit > best_merit:
            best = head
            best_merit = merit
    return best


def find_head(host: Host, text: Text, wanted: Collection[str], likely: Syntax | None = None) -> Head:
    """Find a file's header and syntax, and return them with its first lines.

    The names that the call reads settle which line is the header, and which syntax is right.
    """

    def syntaxes() -> Iterable[Syntax]:
        if likely:
            yield likely
        yield from likely_syntaxes(host, text.lines)

    head = _choose(text, syntaxes(), wanted)
    if head is not None:
        if set(head.titles) & set(wanted):
            return head
        head.refuse_uneven_header()
        is_mostly_numbers = 2 * sum(map(is_number, head.titles)) > len(head.titles)
        if not is_mostly_numbers:
            return head
    raise SourceError(f"{text.file.name} has no header. Its first row of fields must name the columns.")
