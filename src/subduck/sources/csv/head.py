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
from functools import cached_property

from sqlglot import exp

from subduck.errors import SourceError, listing
from subduck.sources.content import DataFile, opened
from subduck.sources.csv import encodings
from subduck.sources.csv.syntax import BLANKS, MalformedCsvError, Record, Syntax, likely_syntaxes, records
from subduck.sources.csv.values import is_number
from subduck.sources.host import Host
from subduck.sources.paths import is_remote, path_list, table_function, text_struct
from subduck.trees import nodes as sql

# Enough for those rows at 500 bytes each, and read in a few milliseconds.
_HEAD_BYTES = 1 << 20
# They only say how to try each column. Every later field is checked.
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
    return Text(file, [f"{line or ''}\n" for line in lines], encodings.UTF8, len(lines) < _HEAD_ROWS, "utf-8")


def first_text(host: Host, file: DataFile) -> Text:
    if is_remote(file.path):
        return _remote_text(host, file)
    with opened(file.path, file.compression) as stream:
        raw = stream.read(_HEAD_BYTES)
    is_whole, encoding = len(raw) < _HEAD_BYTES, encodings.unicode_encoding(raw)
    try:
        text = codecs.getincrementaldecoder(encoding)().decode(raw, final=is_whole)
    except UnicodeError as error:
        if encoding != encodings.UTF8:
            raise SourceError(f"{file.name} is not valid {encoding}: {error}. Save it as CSV in UTF-8.") from None
        encoding = encodings.legacy_encoding(file, raw.splitlines(keepends=True)[: None if is_whole else -1])
        text = raw.decode(encoding, "replace")
    # DuckDB has only little-endian UTF-16, and only the part of Windows-1252 that is Latin-1.
    is_latin = encoding == encodings.WESTERN and text == raw.decode("latin-1")
    is_little = encoding == "utf-16" and raw.startswith(codecs.BOM_UTF16_LE)
    known = "utf-8" if encoding == encodings.UTF8 else "latin-1" if is_latin else "utf-16" if is_little else None
    lines = list(io.StringIO(text, newline=""))
    return Text(file, lines if is_whole else lines[:-1], encoding, is_whole, known)


def _trimmed(record: Record) -> list[str]:
    return [field.strip(BLANKS) for field in record.fields]


def _first_records(text: Text, syntax: Syntax, start: int, count: int) -> list[Record]:
    found: list[Record] = []
    with contextlib.suppress(csv.Error):  # the wrong syntax can open a quote that never closes
        for record in itertools.islice(records(itertools.islice(text.lines, start, None), syntax, start), count):
            found.append(record)
    # The last may be cut within quotes.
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
        """The header's fields. It or all the rows may end with delimiters that the other lacks."""
        titles, rows = _trimmed(self.header), [record.fields for record in self._records if any(record.fields)]
        width = min(map(len, rows), default=len(titles))
        if any(titles[width:]) or any(any(row[len(titles) :]) for row in rows):
            return titles
        return (titles + [""] * width)[:width]

    @cached_property
    def names(self) -> list[str]:
        """The titles, made up where they are empty and numbered where they repeat."""
        names, taken = [], Counter[str]()
        for at, title in enumerate(self.titles):
            name = title or f"column{at}"
            names.append(f"{name}_{taken[name.lower()]}" if taken[name.lower()] else name)
            taken[name.lower()] += 1
        return names

    @cached_property
    def _data(self) -> list[Record]:
        return [record for record in self._records if not record.is_blank(len(self.titles))]

    @cached_property
    def rows(self) -> list[list[str]]:
        """Raises if one is not as wide as the header."""
        for record in self._data:
            record.check_width(len(self.titles), self.file, self.syntax)
        return [_trimmed(record) for record in self._data]

    @property
    def is_even(self) -> bool:
        return all(len(record.fields) == len(self.titles) for record in self._data)

    @property
    def last_row(self) -> list[str]:
        """Of a file that is short enough to be here whole."""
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
        """Whether its writer is seen to quote on purpose, so that a quote is never just a character."""
        one_liners = (field for record in self._data if len(record.lines) == 1 for field in record.fields)
        is_header_quoted = bool(self.syntax.quote) and self.syntax.quote in self.header.lines[0][:1]
        return not self.syntax.quote or is_header_quoted or any(self.syntax.delimiter in field for field in one_liners)

    @property
    def obstacle(self) -> str | None:
        """What keeps DuckDB from reading the file as it stands."""
        if self.text.duckdb_encoding is None:
            return "its encoding"
        if self.file.compression not in (None, "gzip", "zstd"):
            return "its compression"
        # DuckDB would count the lines to skip in its own way.
        quote, top = self.syntax.quote or '"', self.text.lines[: self.header.end]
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
        """What stands above the header is passed over as a title, so it must not be data."""
        numeric = [is_number(field) for field in self.rows[0]] if self.rows else []
        for number, line in enumerate(self.title_lines, 1):
            if any(numeric) and [is_number(field) for field in self._alone(line)] == numeric:
                raise SourceError(
                    f"Line {number} of {self.file.name} looks like a row, but stands above the header. Move the header "
                    "to the top."
                )


def _best_header(text: Text, syntax: Syntax, wanted: Collection[str]) -> tuple[tuple[int, ...], Head | None]:
    """The first line that names the most wanted columns, and of those the first that is as wide as the rows."""
    widths = Counter(len(record.fields) for record in _first_records(text, syntax, 0, 2 * _MOST_TITLE_LINES))
    best: tuple[tuple[int, ...], Head | None] = (-1,), None
    for start in range(min(len(text.lines), _MOST_TITLE_LINES)):
        for header in _first_records(text, syntax, start, 1):
            titles = _trimmed(header)
            merit = len(set(titles) & set(wanted)), widths[len(titles)] * (sum(map(bool, titles)) > 1)
            if any(titles) and merit > best[0]:
                best = merit, Head(text, syntax, header)
    return best


def _choose(text: Text, syntaxes: Iterable[Syntax], wanted: Collection[str]) -> Head | None:
    best: tuple[tuple[int, ...], Head | None] = (-1,), None
    for syntax in syntaxes:
        (matches, *_), head = _best_header(text, syntax, wanted)
        if head is not None and matches == len(wanted) and head.is_even:
            return head
        if head is not None and (merit := (matches, len(head.titles) > 1, head.is_even)) > best[0]:
            best = merit, head
    return best[1]


def find_head(host: Host, text: Text, wanted: Collection[str], likely: Syntax | None = None) -> Head:
    """The names that the call reads settle which line is the header, and which syntax is right."""

    def syntaxes() -> Iterable[Syntax]:
        yield from [likely] if likely else []
        yield from likely_syntaxes(host, text.lines)

    head = _choose(text, syntaxes(), wanted)
    if head is not None and not set(head.titles) & set(wanted):
        head.refuse_uneven_header()
    if head is None or (not set(head.titles) & set(wanted) and 2 * sum(map(is_number, head.titles)) > len(head.titles)):
        raise SourceError(f"{text.file.name} has no header. Its first row of fields must name the columns.")
    return head
