"""How a CSV file is laid out, and what its columns hold, judged from its first rows."""

from __future__ import annotations

import codecs
import csv
import gzip
import io
import re
import statistics
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

from subduck.errors import DataWarning, SourceError, listing, warn
from subduck.formula.schema import ColumnType

MISSING = ("", "NA", "N/A", "n/a", "#N/A", "NaN", "nan", "NULL", "null", "?", "\\N", "<NA>")
TRUTHS = ("true", "false")
# What DuckDB trims from a field: spaces, tabs and no-break spaces.
BLANKS = " \t\u00a0"

# Enough for those rows at 500 bytes each, and read in a few milliseconds.
_HEAD_BYTES = 1 << 20
# Enough to meet a sparse column's values. Every later field is checked anyway.
_HEAD_ROWS = 2_000
_WHOLE = re.compile(r"[+-]?[0-9]+")
_POINT = re.compile(r"[+-]?(([0-9]+\.?[0-9]*|\.[0-9]+)(e[+-]?[0-9]+)?|inf(inity)?)", re.IGNORECASE)
_COMMA = re.compile(r"[+-]?[0-9]*,[0-9]+(e[+-]?[0-9]+)?", re.IGNORECASE)
_THOUSANDS = re.compile(r"[+-]?[1-9][0-9]{0,2}[.,][0-9]{3}")
_DRESSED = re.compile(r"[^\w]{0,3}\d[\d\s.,'\u2019]*[^\w]{0,3}")
_DATE = re.compile(r"\d{4}-\d\d-\d\d([ T]\d\d:\d\d(:\d\d(\.\d+)?)?)?")


@dataclass(frozen=True)
class CsvLayout:
    encoding: str
    delimiter: str
    skip: int  # lines before the first row of data
    names: tuple[str, ...]


def _head(path: str) -> tuple[str, str]:
    """The first whole lines as text, and DuckDB's name for their encoding."""
    try:
        with (gzip.open if path.lower().endswith(".gz") else open)(path, "rb") as file:
            raw = file.read(_HEAD_BYTES)
    except (OSError, EOFError) as error:
        raise SourceError(f"{path!r} cannot be read: {error}") from error
    remedy = "Save it as CSV in UTF-8."
    if raw.startswith(codecs.BOM_UTF16_LE) and not raw.startswith(codecs.BOM_UTF32_LE):
        text, encoding = raw.decode("utf-16", "ignore"), "utf-16"
    elif b"\0" in raw:
        raise SourceError(f"{path!r} is not text that DuckDB reads: it is binary, UTF-32 or another UTF-16. {remedy}")
    else:
        try:
            text, encoding = codecs.getincrementaldecoder("utf-8-sig")().decode(raw), "utf-8"
        except UnicodeDecodeError:
            if re.search(b"[\x80-\x9f]", raw):
                raise SourceError(
                    f"{path!r} is in a legacy encoding such as Windows-1252, not UTF-8. {remedy}"
                ) from None
            warn(f"{path!r} is not UTF-8, so it is read as Windows-1252. Check any accented labels.", DataWarning)
            text, encoding = raw.decode("latin-1"), "latin-1"
    return (text[: max(text.rfind("\n"), text.rfind("\r")) + 1] if len(raw) == _HEAD_BYTES else text), encoding


def _records(text: str, delimiter: str) -> list[tuple[int, list[str]]]:
    """Each record that is not blank, with the number of lines up to its end."""
    reader = csv.reader(io.StringIO(text, newline=""), delimiter=delimiter, skipinitialspace=True)
    records = []
    try:
        for fields in reader:
            if "".join(fields).strip(BLANKS):
                records.append((reader.line_num, [field.strip(BLANKS) for field in fields]))
            if len(records) > _HEAD_ROWS:
                break
    except csv.Error:
        pass  # the wrong delimiter can open a quote that never closes
    return records


def _is_number(token: str) -> bool:
    return bool(_POINT.fullmatch(token) or _COMMA.fullmatch(token))


def sniff(path: str) -> tuple[CsvLayout, list[list[str]]]:
    """The layout, and the first rows of data."""
    text, encoding = _head(path)
    best = (0.0, "", 0, 0)
    for delimiter in ",;\t|":
        records = _records(text, delimiter)
        if not records:
            continue
        width = statistics.mode(len(fields) for _, fields in records[len(records) // 2 :])
        agreeing = sum(len(fields) == width for _, fields in records)
        for at, (_, fields) in enumerate(records[:50]):
            # A spreadsheet pads a title with delimiters, so a header must also fill most of its fields.
            filled = sum(map(bool, fields))
            if len(fields) == width and (
                filled > max(width / 2, 1) or filled == width or (not fields[0] and width == 2)
            ):
                is_header = sum(map(_is_number, fields)) <= filled / 2
                merit = agreeing / len(records) + 2 * (width > 1) * is_header + is_header
                best = max(best, (merit, delimiter, at, width), key=lambda option: option[0])
                break
    merit, delimiter, at, width = best
    if merit <= 1:
        raise SourceError(f"{path!r} has no header. Its first row of fields must name the columns.")
    records = _records(text, delimiter)
    names = [name or f"column{number}" for number, name in enumerate(records[at][1])]
    repeated = [name for name, count in Counter(map(str.lower, names)).items() if count > 1]
    if repeated:
        raise SourceError(f"The header of {path!r} repeats {listing(repeated)}, case aside. Rename those columns.")
    for line, fields in records[at + 1 : -1 if len(text) > _HEAD_BYTES // 4 else None]:
        if len(fields) != width:
            raise SourceError(
                f"Line {line} of {path!r} has {len(fields)} fields, but the header has {width}. "
                "Quote fields that hold the delimiter, and remove notes and totals."
            )
    rows = [fields for _, fields in records[at + 1 :] if len(fields) == width]
    return CsvLayout(encoding, delimiter, records[at][0], tuple(names)), rows


def decimal_mark(columns: Sequence[Sequence[str]], delimiter: str) -> str | None:
    """The file's decimal mark; None if its numbers could as well be thousands, as in 1.234."""
    tokens = {token for column in columns for token in column if not _THOUSANDS.fullmatch(token)}
    points = sum("." in token and bool(_POINT.fullmatch(token)) for token in tokens)
    commas = sum(bool(_COMMA.fullmatch(token)) for token in tokens)
    return "," if commas > points else "." if points or delimiter == "," else None


def column_type(name: str, column: Sequence[str], mark: str | None) -> ColumnType:
    tokens = [token for token in column if token not in MISSING]
    if tokens and all(token.lower() in TRUTHS for token in tokens):
        return ColumnType("boolean", "BOOLEAN")
    if tokens and all(map(_DATE.fullmatch, tokens)):
        return ColumnType("temporal", "DATE" if all(len(token) == 10 for token in tokens) else "TIMESTAMP")

    def reads(token: str) -> bool:
        if mark == "," and _COMMA.fullmatch(token):
            return True
        return bool(_POINT.fullmatch(token)) and (mark == "." or "." not in token)

    strays = [token for token in tokens if not reads(token)]
    if not strays:
        return ColumnType("integer" if all(map(_WHOLE.fullmatch, tokens)) else "number", "DOUBLE", floating=True)
    if 2 * sum(bool(reads(token) or _DRESSED.fullmatch(token)) for token in tokens) < len(tokens):
        return ColumnType("text", "VARCHAR")
    cause = (
        "whose mark could be a decimal or a thousands separator"
        if _THOUSANDS.fullmatch(strays[0])
        else "not a plain number"
    )
    return ColumnType("text", "VARCHAR", doubt=f"the column {name!r} holds {strays[0]!r}, {cause}.")
