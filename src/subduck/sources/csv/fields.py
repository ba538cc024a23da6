"""SQL that reads the fields of CSV files, and converts them.

DuckDB would take types from the first rows, and then round later decimals without a word. So no type is left to it, and
a field that does not convert stops the statement.
"""

from __future__ import annotations

import itertools
import re
from collections.abc import Collection, Mapping
from dataclasses import dataclass

from sqlglot import exp

from subduck.errors import DataError, SubduckError
from subduck.sources.csv.copying import LONGEST_LINE, Layout
from subduck.sources.csv.syntax import BLANKS, MalformedCsvError
from subduck.sources.csv.values import FORMS, MARKERS, Verdict, amount_pattern, thousands_marks
from subduck.sources.paths import path_list, table_function, text_struct
from subduck.sources.staged import FILE, value_name
from subduck.trees import nodes as sql
from subduck.trees.nodes import Expr

LINE_BREAKS = "line_breaks"
LIKE_ROWS = 1
UNLIKE_ROWS = 2
_STRAY = "subduck: column"
_REMEDY = "Mend the file, or read it yourself with duckdb.read_csv and pass the relation."


class StrayValueError(DataError):
    """A field is not of the type that its column was taken for."""

    column: int = -1  # its position among those read
    value: str = ""


def explained(message: str) -> SubduckError | None:
    """Return a clearer error for a message of DuckDB's, or None if the message is not about a CSV file."""
    if stray := re.search(rf"(?s){_STRAY} (\d+) '(.*)' \| (.*)", message):
        column, value, template = stray.groups()
        complaint = template.splitlines()[0].replace("<value>", repr(value[:100]))
        error = StrayValueError(f"{complaint} {_REMEDY}")
        error.column = int(column)
        error.value = value
        return error
    first = message.partition("\n")[0]
    if not first.startswith("Invalid Input") or not re.search("CSV Error|CSV Parser|is not .* encoded", first):
        return None
    return MalformedCsvError(
        f"A CSV file is malformed ({first.partition(': ')[2].strip()}). Look for a row of another length, an unclosed "
        f"or stray quote, mixed line endings or bytes in another encoding. {_REMEDY}"
    )


def is_padded(raw: Expr) -> Expr:
    return sql.any_of(sql.call(test, raw, sql.text(blank)) for blank in BLANKS for test in ("PREFIX", "SUFFIX"))


def cleaned(raw: Expr, *, may_be_padded: bool = True) -> Expr:
    """Return SQL for a field as trimmed text, with NULL for a missing value.

    A marker without quotes is NULL already. But DuckDB sees neither markers nor quotes behind spaces.
    """
    plain = sql.call("NULLIF", raw, sql.text(""))
    if not may_be_padded:
        return plain
    trimmed = sql.call("TRIM", raw, sql.text(BLANKS))
    is_quoted = sql.all_of([sql.call(test, trimmed, sql.text('"')) for test in ("PREFIX", "SUFFIX")])
    unpadded = sql.case(
        (sql.among(trimmed, ("", *MARKERS)), exp.Null()),
        (is_quoted, sql.call("NULLIF", sql.call("TRIM", trimmed, sql.text('"')), sql.text(""))),
        default=trimmed,
    )
    # TRIM is slow, so only padded fields go through it.
    return sql.case((is_padded(raw), unpadded), default=plain)


def converted(raw: Expr, verdict: Verdict, name: str, at: int) -> Expr:
    """Return SQL that converts a field to a number, truth value or date, and fails on one that does not convert."""
    found = verdict.type

    def attempt(text: Expr) -> Expr:
        if verdict.currency is not None and verdict.mark is not None:
            is_alike = sql.call("REGEXP_FULL_MATCH", text, sql.text(amount_pattern(verdict.currency, verdict.mark)))
            # TRANSLATE drops the characters that it is given no partner for.
            signs = verdict.mark + thousands_marks(verdict.mark) + verdict.currency
            text = sql.case((is_alike, sql.call("TRANSLATE", text, sql.text(signs), sql.text("."))))
        elif found.floating and verdict.mark == ",":
            text = sql.call("REPLACE", sql.case((sql.negation(has_point(text)), text)), sql.text(","), sql.text("."))
        elif found.floating and verdict.mark is None:
            text = sql.case((sql.negation(has_point(text)), text))
        elif found.is_instant:
            # A time without an offset would be taken for one in the session's zone.
            text = sql.case((sql.call("REGEXP_FULL_MATCH", text, sql.text(FORMS["instant"])), text))
        return exp.TryCast(this=text, to=exp.DataType.build(found.name, "duckdb"))

    def has_point(text: Expr) -> Expr:
        # Unless the point is known to be the decimal mark, it may separate thousands.
        return sql.call("CONTAINS", text, sql.text("."))

    what = {"boolean": "true or false", "temporal": "a date"}.get(found.kind, "a plain number")
    token = sql.call("TRIM", raw, sql.text(BLANKS + '"'))
    said = f"' | The column {name!r} holds <value>, which is not {what} like the values before it."
    stray = sql.call("ERROR", sql.call("CONCAT", sql.text(f"{_STRAY} {at} '"), token, sql.text(said)))
    is_empty = sql.any_of([sql.is_null(raw), sql.compare(raw, "=", sql.text(""))])
    missing = [(is_empty, exp.Null()), (sql.among(token, ("", *MARKERS)), exp.Null())]
    return sql.call("COALESCE", attempt(raw), sql.case(*missing, default=sql.call("COALESCE", attempt(token), stray)))


def _line_breaks(fields: list[Expr], layout: Layout) -> Expr:
    """Return SQL that says whether fields with line breaks look like swallowed rows, and is NULL without breaks.

    Two stray quotes make one field of the rows between them. It then holds just the delimiters of those rows.
    """
    joined = sql.call("CONCAT", *fields)

    def count(sign: str) -> Expr:
        return sql.sub(
            sql.call("STRLEN", joined), sql.call("STRLEN", sql.call("REPLACE", joined, sql.text(sign), sql.text("")))
        )

    are_rows = sql.compare(count(layout.syntax.delimiter), "=", sql.mul(count("\n"), len(layout.names) - 1))
    has_break = sql.any_of(sql.call("CONTAINS", field, sql.text("\n")) for field in fields)
    return sql.cast(sql.case((has_break, sql.case((are_rows, LIKE_ROWS), default=UNLIKE_ROWS))), "TINYINT")


@dataclass(frozen=True)
class Parse:
    """One way to read the files."""

    files: list[tuple[str, Layout]]
    columns: list[str]
    numbers: Mapping[str, Verdict]  # converted as they are read. The others stay text
    watched: Collection[str]  # columns in which stray quotes could swallow rows
    # If true, DuckDB's reader converts the plain numbers. That is quicker, but it fails on anything odd.
    natively: bool = False
    # If true, a marker is NULL unless it is quoted. If false, an empty field is NULL instead, as numbers need.
    sees_quoted_markers: bool = True

    def _is_native(self, name: str) -> bool:
        return self.natively and name in self.numbers and self.numbers[name].mark == "."

    def _read(self, paths: list[str], layout: Layout) -> Expr:
        types = {f"field{at}": "DOUBLE" if self._is_native(name) else "VARCHAR" for at, name in enumerate(layout.names)}
        # DuckDB takes no marker that holds the escape.
        markers = [marker for marker in MARKERS if layout.syntax.escape != marker[0]]
        null_tokens = markers if self.sees_quoted_markers else [""]
        options: dict[str, Expr] = {
            **dict.fromkeys(("auto_detect", "header", "hive_partitioning"), exp.false()),
            "allow_quoted_nulls": sql.constant(not self.sees_quoted_markers),
            **dict.fromkeys(("buffer_size", "max_line_size"), sql.integer(LONGEST_LINE)),
            "skip": sql.integer(layout.skip),
            "delim": sql.text(layout.syntax.delimiter),
            "quote": sql.text(layout.syntax.quote),
            "escape": sql.text(layout.syntax.escape),
            "encoding": sql.text(layout.encoding),
            "compression": sql.text(layout.compression or "none"),
            "nullstr": exp.Array(expressions=[sql.text(token) for token in null_tokens]),
            "columns": text_struct(types),
        }
        return table_function("READ_CSV", path_list(paths), **options)

    def _part(self, paths: list[str], layout: Layout, first_file: int) -> Expr:
        fields = {name: sql.name(f"field{at}") for at, name in enumerate(layout.names)}
        selected = []
        for at, name in enumerate(self.columns):
            is_converted = name in self.numbers and not self._is_native(name)
            value = converted(fields[name], self.numbers[name], name, at) if is_converted else fields[name]
            if name not in self.numbers and layout.syntax.escape == "\\" and self.sees_quoted_markers:
                value = sql.call("NULLIF", value, sql.text("\\N"))
            selected.append(sql.alias(value, value_name(at)))
        watched = [fields[name] for name in layout.names if name in self.watched]
        breaks = _line_breaks(watched, layout) if watched else sql.cast(exp.Null(), "TINYINT")
        if len(paths) > 1:
            file = sql.add(sql.cast(sql.name("file_index"), "INT"), first_file)
        else:
            file = sql.integer(first_file)
        return sql.select([*selected, sql.alias(breaks, LINE_BREAKS), sql.alias(file, FILE)], self._read(paths, layout))

    def query(self) -> Expr:
        parts = []
        first_file = 0
        # Neighbouring files with the same layout are read by one call.
        for layout, run in itertools.groupby(self.files, key=lambda file: file[1]):
            paths = [path for path, _ in run]
            parts.append(self._part(paths, layout, first_file))
            first_file += len(paths)
        return sql.union_all(parts)
