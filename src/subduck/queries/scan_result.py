"""What a scan returned, as arrays."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from subduck.formula.design import Design
from subduck.formula.rows import Rows
from subduck.numerics.arrays import Columns, Floats
from subduck.queries.problems import Problem, problems
from subduck.queries.rows import FREQUENCY, KEY, OFFSET, OUTCOME, RATE, ROWS, decode_rows
from subduck.queries.scan import COUNT_KEY, RESULT_ROWS, SQUARES, layout_of
from subduck.queries.scheme import DISTANCE, Scheme


@dataclass(frozen=True)
class Totals:
    """What a scan says beside its sample. The sums are over the usable rows that it did not select, by stratum."""

    rows: Floats
    frequency: Floats
    columns: Floats  # (strata, d): gradients, or the plain design rows where they are settled
    offset: Floats
    squares: float
    rates: float  # their sum
    distance: float | None  # the largest, if the scheme measures it
    problems: dict[Problem, int]  # the unusable rows
    least_bad_outcome: float
    identities_collided: bool
    table_rows: int  # all that were read
    table_frequency: float  # of all usable rows


def counted_rows(result: Columns) -> tuple[Columns, int | None]:
    """The result without any row that only counts the others, and how many rows the scan made, if it says."""
    is_count = np.asarray(result[KEY]) == COUNT_KEY
    if is_count.any():
        return {name: values[~is_count] for name, values in result.items()}, int(result[RESULT_ROWS][is_count][0])
    return result, int(np.max(result[RESULT_ROWS], initial=0)) or None


def decode_scan(result: Columns, design: Design, scheme: Scheme) -> tuple[Rows, Totals]:
    """The sample, whose `probability` holds the rate, and the totals."""
    layout, listed = layout_of(design, scheme), problems(design)
    keys, counts = np.asarray(result[KEY], np.int64), np.asarray(result[ROWS], np.int64)
    bad = {listed[-keys[at] - 1]: at for at in np.flatnonzero((keys < 0) & (keys >= -len(listed)))}
    rows = layout.by_stratum(result, ROWS)

    def total(column: str, default: Floats) -> Floats:
        return layout.by_stratum(result, column) if column in result else default

    outside = bad.get(Problem("outcome", design.formula.outcome.name))
    sample, frequency = decode_rows(result, design), total(FREQUENCY, rows)
    unusable = {problem: int(counts[bad[problem]]) for problem in listed if problem in bad}
    return sample, Totals(
        rows=rows,
        frequency=frequency,
        columns=layout.decode(result),
        offset=total(OFFSET, 0 * rows),
        squares=total(SQUARES, 0 * rows).sum(),
        rates=layout.by_stratum(result, RATE).sum(),
        distance=layout.unselected(result, DISTANCE).max(initial=0) if DISTANCE in result else None,
        problems=unusable,
        least_bad_outcome=np.nan if outside is None else float(result[OUTCOME][outside]),
        identities_collided=bool((counts[keys >= 0] != 1).any()),
        table_rows=len(sample) + int(rows.sum()) + sum(unusable.values()),
        table_frequency=float(sample.frequency.sum() + frequency.sum()),
    )
