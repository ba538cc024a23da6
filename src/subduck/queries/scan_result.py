"""What a scan returned, as arrays."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from subduck.formula.design import Design
from subduck.formula.rows import Rows
from subduck.numerics.arrays import Columns, Floats, Ints
from subduck.queries.checksum import checksum_of
from subduck.queries.clusters import count_in_buckets, id_names, way_count
from subduck.queries.problems import Problem, problems
from subduck.queries.rows import FREQUENCY, KEY, OFFSET, OUTCOME, RATE, ROWS, decode_rows
from subduck.queries.scan import COUNT_KEY, RESULT_ROWS, SQUARES
from subduck.queries.scheme import DISTANCE
from subduck.queries.totals import Layout
from subduck.queries.weights import has_fractions


@dataclass(frozen=True)
class CurvatureTotals:
    """By group: the total curvature of the unselected rows, and that of their design rows times it."""

    monomials: tuple[int, ...]
    plain: Floats
    columns: Floats  # (groups, d); zero for any other monomial


@dataclass(frozen=True)
class BucketTotals:
    """One way's totals over the unselected rows, by bucket."""

    clusters: int  # among all usable rows; an estimate if they are merged
    merged_into: int | None
    sample_ids: Ints  # each sampled row's cluster
    sample_buckets: Ints  # and its position in the totals
    count: int
    gradients: Floats | None  # (count, d), unless every row was selected
    curvature: CurvatureTotals | None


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
    curvature: CurvatureTotals | None = None  # in one group
    ways: tuple[BucketTotals, ...] = ()
    hessian: Floats | None = None  # in raw parameters
    has_fractional_weights: bool = False  # among all usable rows, under frequency weights
    checksum: float | None = None  # of all usable rows, if the source has one

    @classmethod
    def without_unselected_rows(cls, design: Design, **known: Any) -> Totals:
        none, columns = np.zeros(1), np.zeros((1, design.size))
        return cls(
            none, none, columns, none, 0.0, 0.0, None, least_bad_outcome=np.nan, identities_collided=False, **known
        )

    @property
    def usable_rows(self) -> int:
        return self.table_rows - sum(self.problems.values())


def counted_rows(result: Columns) -> tuple[Columns, int | None]:
    """The result without any row that only counts the others, and how many rows the scan made, if it says."""
    is_count = np.asarray(result[KEY]) == COUNT_KEY
    if is_count.any():
        return {name: values[~is_count] for name, values in result.items()}, int(result[RESULT_ROWS][is_count][0])
    return result, int(np.max(result[RESULT_ROWS], initial=0)) or None


def _curvature(result: Columns, layout: Layout, groups: Ints, count: int, way: int = 0) -> CurvatureTotals | None:
    held = layout.first_part(result, way)
    if not (layout.bread_monomials and held.any()):
        return None
    plain = np.bincount(groups[held], np.asarray(result[layout.curvature_sums[(0,), 0]][held], float), count)
    columns = layout.grouped(result, layout.curvature_sums, groups, count, way)
    return CurvatureTotals(layout.bread_monomials, plain.astype(float), columns)


def _by_bucket(result: Columns, layout: Layout, way: int) -> BucketTotals:
    assert layout.buckets is not None
    keys, held = np.asarray(result[KEY], np.int64), layout.first_part(result, way)
    ids = np.asarray(result[id_names(layout.design.formula)[way]], np.int64)
    selected = np.flatnonzero(keys >= 0)[np.argsort(keys[keys >= 0], kind="stable")]
    seen = ids[held | (keys >= 0)]
    merged_into = layout.buckets.count if layout.buckets.merged[way] and held.any() else None
    if merged_into is None:
        known = np.unique(seen)
        groups, count, clusters = np.searchsorted(known, ids), len(known), len(known)
    else:
        groups, count, clusters = ids % merged_into, merged_into, count_in_buckets(seen, merged_into)
    gradients = layout.grouped(result, layout.sums, groups, count, way) if held.any() else None
    curvature = _curvature(result, layout, groups, count, way)
    return BucketTotals(clusters, merged_into, ids[selected], groups[selected], count, gradients, curvature)


def decode_scan(result: Columns, layout: Layout) -> tuple[Rows, Totals]:
    """The sample, whose `probability` holds the rate, and the totals."""
    design, listed = layout.design, problems(layout.design)
    keys, counts = np.asarray(result[KEY], np.int64), np.asarray(result[ROWS], np.int64)
    bad = {listed[-keys[at] - 1]: at for at in np.flatnonzero((keys < 0) & (keys >= -len(listed)))}
    rows = layout.by_stratum(result, ROWS)

    def total(column: str, default: Floats) -> Floats:
        return layout.by_stratum(result, column) if column in result else default

    outside = bad.get(Problem("outcome", design.formula.outcome.name))
    sample, frequency = decode_rows(result, design), total(FREQUENCY, rows)
    unusable = {problem: int(counts[bad[problem]]) for problem in listed if problem in bad}
    is_usable = (keys >= 0) | layout.first_part(result)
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
        curvature=_curvature(result, layout, np.zeros(len(keys), np.int64), 1),
        ways=tuple(_by_bucket(result, layout, way) for way in range(way_count(design.formula))),
        hessian=layout.hessian(result),
        # The scan of a plan that 0.2.0 saved has no such total, so the sample is asked as well.
        has_fractional_weights=has_fractions(result, is_usable) or bool((sample.frequency % 1).any()),
        checksum=checksum_of(result, is_usable),
    )
