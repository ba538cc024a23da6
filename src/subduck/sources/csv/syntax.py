"""A CSV file's delimiter and quotes, and its records under them."""

from __future__ import annotations

import csv
import re
from collections.abc import Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace

import duckdb

from subduck.errors import SourceError, SubduckError
from subduck.sources.content import DataFile
from subduck.sources.host import Host
from subduck.sources.paths import literal, table_function
from subduck.sources.staged import scratch_file
from subduck.trees import nodes as sql
from subduck.trees.dialects import DUCKDB

# Spaces, tabs and no-break spaces are trimmed from a field.
BLANKS = " \t\u00a0"
_DELIMITERS = ",;\t|"
# This is more lines than any title has, and still quick to sniff.
_SNIFFED_LINES = 300
# This matches a quote behind a backslash, or a field that starts with an apostrophe.
_UNUSUAL_QUOTES = re.compile(rf"""\\"|(^|[{_DELIMITERS}]) *'""", re.MULTILINE)


class MalformedCsvError(SourceError):
    """The file is not a table under the syntax that was tried."""


@dataclass(frozen=True)
class Syntax:
    delimiter: str
    quote: str = '"'  # empty if quotes are ordinary characters
    escape: str = '"'  # what stands before a quote within quotes

    def other_quotings(self) -> list[Syntax]:
        """Return the other ways to quote that a file with this delimiter may use.

        Spark escapes by a backslash, and many writers of tab-separated files never quote.
        """
        others = [Syntax(self.delimiter), Syntax(self.delimiter, escape="\\")]
        if self.delimiter == "\t":
            others.append(replace(self, quote="", escape=""))
        return [other for other in others if other != self]


@dataclass(frozen=True)
class Record:
    fields: list[str]
    lines: list[str]  # as written
    end: int  # the number of its last line

    def is_blank(self, width: int) -> bool:
        # Old Windows programs end a file with Ctrl-Z.
        return len(self.fields) != width and not "".join(self.fields).strip(f"{BLANKS}\x1a")

    def check_width(self, width: int, file: DataFile, syntax: Syntax) -> None:
        if len(self.fields) != width:
            raise MalformedCsvError(
                f"Line {self.end - len(self.lines) + 1} of {file.name} has {len(self.fields)} fields, but the header "
                f"has {width}. Quote fields that hold the delimiter, close quotes, and remove notes and totals. If the "
                f"rows start with their names, pass pandas.read_csv({file.name}, sep={syntax.delimiter!r})."
            )


def records(lines: Iterable[str], syntax: Syntax, lines_before: int = 0) -> Iterator[Record]:
    taken: list[str] = []

    def tapped() -> Iterator[str]:
        for line in lines:
            taken.append(line)
            yield line

    reader = csv.reader(
        tapped(),
        delimiter=syntax.delimiter,
        quotechar=syntax.quote or None,
        quoting=csv.QUOTE_MINIMAL if syntax.quote else csv.QUOTE_NONE,
        escapechar=None if syntax.escape == syntax.quote else syntax.escape,
        skipinitialspace=True,
    )
    for fields in reader:
        yield Record(fields, taken.copy(), lines_before + reader.line_num)
        taken.clear()


def _sniff(path: str) -> tuple[str, ...] | None:
    sniffer = table_function("SNIFF_CSV", sql.text(literal(path)), all_varchar=sql.constant(True))
    query = sql.select([sql.user_column(name) for name in ("Delimiter", "Quote", "Escape")], sniffer)
    try:
        with duckdb.connect(config={"threads": 1}) as con:
            return tuple(str(sign).replace("(empty)", "") for sign in con.execute(DUCKDB.render(query)).fetchall()[0])
    except duckdb.Error:
        return None


def _sniffed(host: Host, lines: list[str]) -> tuple[str, ...] | None:
    """Return the delimiter, quote and escape that DuckDB's sniffer finds in these lines, or None.

    The sniffer needs the lines in UTF-8 with one kind of line end, so it is given a copy.
    """
    text = "".join(line.rstrip("\r\n") + "\n" for line in lines[:_SNIFFED_LINES] if line.strip())
    try:
        with scratch_file(host) as head:
            head.write(text)
    except SubduckError:
        if _UNUSUAL_QUOTES.search(text):
            raise
        # The header settles the delimiter, so a plain file can do without the temporary folder.
        return None
    # In the main thread, DuckDB would turn Ctrl-C into an error of its own.
    with ThreadPoolExecutor(1) as pool:
        return pool.submit(_sniff, head.name).result()


def likely_syntaxes(host: Host, lines: list[str]) -> Iterator[Syntax]:
    """Yield the syntaxes that a file with these first lines may have, starting with the sniffer's choice.

    One uneven row or stray apostrophe misleads the sniffer, so the caller checks each syntax.
    """
    if (sniffed := _sniffed(host, lines)) is not None:
        delimiter, quote, escape = sniffed
        yield Syntax(delimiter, escape="\\" if (quote, escape) == ('"', "\\") else '"')
        if quote == "'":
            yield Syntax(delimiter, quote, escape or quote)
    for delimiter in _DELIMITERS:
        yield Syntax(delimiter)
        yield from Syntax(delimiter).other_quotings()
