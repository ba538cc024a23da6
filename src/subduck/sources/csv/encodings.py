"""The encoding of a text file."""

from __future__ import annotations

import codecs
import re
from collections.abc import Iterable

from subduck.errors import DataWarning, SourceError, warn
from subduck.sources.content import DataFile

UTF8 = "utf-8-sig"
WESTERN = "cp1252"
# UTF-32 comes first, since its little-endian mark starts with that of UTF-16.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
# This many lines are enough for charset_normalizer to tell the language.
_SAMPLE_LINES = 1_000


def unicode_encoding(start: bytes) -> str:
    """Return the Unicode encoding that a file's first bytes mark, and otherwise UTF-8."""
    marked = next((encoding for mark, encoding in _MARKS.items() if start.startswith(mark)), None)
    if marked is None and b"\0" in start[:2]:
        return "utf-16-be" if start[0] == 0 else "utf-16-le"
    return marked or UTF8


def _decodes(line: bytes, encoding: str) -> bool:
    try:
        line.decode(encoding)
    except UnicodeDecodeError:
        return False
    return True


def legacy_encoding(file: DataFile, lines: Iterable[bytes]) -> str:
    """Return the likely encoding of a file that is not UTF-8.

    No byte says which it is, so this warns of its guess.
    """
    import charset_normalizer

    as_utf8: list[bytes] = []
    others: list[bytes] = []
    for line in lines:
        if not line.isascii():
            sample = as_utf8 if _decodes(line, UTF8) else others
            if len(sample) < _SAMPLE_LINES:
                sample.append(line)
    foreign = b"".join(others)
    # A few accents among plain letters give the library too little to go by, and are most often Western.
    is_western = _decodes(foreign, WESTERN) and not re.search(rb"[\x80-\xff]{3}", foreign)
    match = None if is_western else charset_normalizer.from_bytes(foreign).best()
    encoding = None
    if is_western or (match and WESTERN in match.could_be_from_charset):
        encoding = WESTERN
    elif match:
        encoding = match.encoding
    # A short line of Chinese or Japanese may be valid UTF-8 by chance.
    if as_utf8 and (encoding == WESTERN or len(as_utf8) >= len(others)):
        raise SourceError(
            f"{file.name} mixes UTF-8 with another encoding, as in {others[0][:60]!r}. Save it as CSV in UTF-8."
        )
    if not encoding:
        raise SourceError(f"{file.name} is not UTF-8, and its encoding is unclear. Save it as CSV in UTF-8.")
    name = re.sub(r"^cp(125\d)$", r"Windows-\1", encoding)
    warn(f"{file.name} is not UTF-8, so it is read as {name}. Check any accented labels.", DataWarning)
    return encoding
