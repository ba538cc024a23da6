"""A row of totals at the top or the foot of a CSV file, which a fit would take for one huge observation."""

from __future__ import annotations

import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from subduck.errors import DataError, DataWarning, warn
from subduck.numerics.arrays import Floats
from subduck.queries.source import Source
from subduck.sources.csv.head import Head
from subduck.sources.host import Host
from subduck.sources.staged import FILE, ROW
from subduck.trees import nodes as sql
from subduck.trees.nodes import Expr

_LABEL = re.compile(r"(?i)(grand |sub-?)?(total[se]?|sum|summe|gesamt|average|mean)\b.{0,12}")
# Blank rows and notes may follow the totals.
_FOOT_ROWS = 3
# A total may have been taken before the values were rounded, so it need not match exactly.
_ROUNDING = 1e-3
# Among this many values, the first or last is almost never the sum of the rest by chance.
_MANY_VALUES = 100
# This many are enough if the value has many digits and matches the sum in all of them.
_FEW_VALUES = 5


def _label(head: Head) -> str | None:
    """Return the word by which the last row calls itself a total, or None if it has none or other rows have it too."""
    words = [field for field in head.last_row[:3] if _LABEL.fullmatch(field)]
    return words[0] if words and sum(words[0] in row for row in head.rows) <= 1 else None


@dataclass(frozen=True)
class TotalsCheck:
    host: Host
    heads: list[Head]
    table: Expr  # as parsed
    numbers: Mapping[str, Expr]  # the fit's numeric columns, from those of `table`

    def _by_file(self, totals: list[Expr]) -> dict[int, list[Any]]:
        file = sql.name(FILE) if len(self.heads) > 1 else sql.integer(0)
        selected = [sql.alias(tree, f"total{at}") for at, tree in enumerate([file, *totals])]
        group = [file] if len(self.heads) > 1 else []
        result = self.host.fetch(sql.select(selected, self.table, group=group), "describe")
        return {file: found for file, *found in zip(*(column.tolist() for column in result.values()), strict=True)}

    def _is_no_chance(self, column: str, file: int, value: float, error: float) -> bool:
        size = sql.call("ABS", self.numbers[column])
        nonzero_count = sql.total(sql.indicator(sql.compare(size, ">", 0)))
        count, peak = self._by_file([nonzero_count, sql.call("MAX", size)])[file]
        has_many_digits = error < 1e-9 and (abs(value) >= 1_000 or value % 1 != 0)
        enough = _FEW_VALUES if has_many_digits else _MANY_VALUES
        return bool(abs(value) == peak and count > enough)

    def run(self, source: Source, needed: list[str]) -> None:
        """Raise if a file has a row of totals, and warn if its last row is only labelled as one.

        Only a row that passes `where` and misses none of the `needed` columns could do harm.
        """
        files = self._by_file([sql.call(function, sql.name("rowid")) for function in ("MIN", "MAX")])
        file_of_row: dict[int, int] = {}
        for file, (top, foot) in files.items():
            if top is not None:
                last_rows = range(max(top, foot - _FOOT_ROWS + 1), foot + 1)
                file_of_row |= dict.fromkeys([top, *last_rows], file)
        if not file_of_row:
            return
        present = [sql.negation(sql.is_null(sql.user_column(name))) for name in needed]
        at_ends = source.narrowed(sql.all_of([sql.among(sql.name(ROW), file_of_row), *present]))
        selected = [sql.name(ROW), *(sql.user_column(name) for name in self.numbers)]
        rows = self.host.fetch(sql.select(selected, source.table, where=at_ends.where), "describe")
        suspects = [name for name in self.numbers if self._stands_out(name, rows[name])]
        sums = self._by_file([sql.total(self.numbers[name]) for name in suspects]) if suspects else {}
        for at, row in enumerate(rows[ROW].tolist()):
            file = file_of_row[row]
            values = {name: float(rows[name][at]) for name in suspects}
            self._judge(file, values, sums.get(file, []), is_last=row == files[file][1])

    def _stands_out(self, column: str, values: Floats) -> bool:
        """Return whether any of these values could be a total.

        This test spares most columns of a large file their sum.
        """
        head, *others = self.heads
        if others or head.text.is_whole:
            return True
        first = pd.to_numeric(pd.Series([row[head.names.index(column)] for row in head.rows[1:]]), errors="coerce")
        return not np.abs(values).max(initial=0) <= first.abs().max()

    def _judge(self, file: int, values: dict[str, float], sums: list[float], *, is_last: bool) -> None:
        name = self.heads[file].file.name
        remedy = "Remove it, or leave it out with where=."
        label = _label(self.heads[file]) if is_last else None
        for (column, value), total in zip(values.items(), sums, strict=True):
            # With the total, a column sums to twice that; with subtotals too, to three times.
            error = min(abs(total / value - times) for times in (2, 3)) if value else 1.0
            if error < _ROUNDING and (label or self._is_no_chance(column, file, value, error)):
                raise DataError(
                    f"{name} has a row of totals: its {column!r} of {value:.10g} is the sum of the other rows. "
                    f"{remedy} If it is data, pass duckdb.read_csv({name})."
                )
        if label:
            warn(f"The last row of {name} is labelled {label!r}, and is fitted like any other. {remedy}", DataWarning)
