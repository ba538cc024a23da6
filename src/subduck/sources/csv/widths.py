"""A check for rows with too many fields.

DuckDB forgives surplus fields that are NULL. So a row with a stray delimiter passes, shifted, if it ends empty.
"""

from __future__ import annotations

import contextlib

import numpy as np

from subduck.sources.content import opened
from subduck.sources.csv.copying import clean_rows
from subduck.sources.csv.head import Head
from subduck.sources.csv.values import MARKERS
from subduck.sources.paths import is_remote


def could_hide_surplus(heads: list[Head]) -> bool:
    is_local = not any(is_remote(head.file.path) for head in heads)
    return is_local and any(row[-1] in ("", *MARKERS) for head in heads for row in head.rows)


def _delimiters_below_header(head: Head) -> int:
    """Count the delimiters below the header that stand outside quotes, as far as counting the quotes can tell."""
    delimiter = head.syntax.delimiter.encode()
    quote = (head.syntax.quote or '"').encode()
    count = 0
    is_open = False
    with opened(head.file.path, head.file.compression) as stream:
        while piece := stream.read(1 << 20):
            signs = np.frombuffer(piece, np.uint8)
            is_delimiter = signs == delimiter[0]
            if is_open or quote in piece:
                is_quoted = np.logical_xor.accumulate(signs == quote[0]) ^ is_open
                is_delimiter = is_delimiter & ~is_quoted
                is_open = bool(is_quoted[-1])
            count += int(np.count_nonzero(is_delimiter))
    in_header = len(head.header.fields) - 1
    above_header = "".join(head.title_lines).count(head.syntax.delimiter)
    return count - in_header - above_header


def check_widths(heads: list[Head], rows: int) -> None:
    """Raise if a row is not as wide as its header.

    Counting the delimiters is quick, so the rows are looked at one by one only if that count is off.
    """
    widths = {len(head.titles) for head in heads}
    if len(widths) == 1 and sum(map(_delimiters_below_header, heads)) == rows * (min(widths) - 1):
        return
    for head in heads:
        with contextlib.suppress(UnicodeError):  # The bad bytes are in a column that is not read.
            for _ in clean_rows(head, head.text.encoding):
                pass
