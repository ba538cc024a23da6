"""The meat of clustered errors over all rows: each cluster's total score, then the sum of their outer products.

Only that sum leaves the engine. A cluster's totals are one dense row, for the columns without a factor, and a sparse
row for each parameter of a factor that it touches.
"""

from __future__ import annotations

import itertools
from collections.abc import Sequence

import numpy as np
from sqlglot import exp

from subduck.models.base import Model
from subduck.numerics.arrays import Columns, Floats
from subduck.queries.checksum import CHECKSUM, check_same_rows, checksum_total
from subduck.queries.clusters import Buckets, add_cluster_ids
from subduck.queries.moments import SUMS_PER_STATEMENT, WorkingColumns, usable_rows
from subduck.queries.rows import RowSql
from subduck.queries.source import Source
from subduck.trees import nodes as sql
from subduck.trees.nodes import Expr
from subduck.trees.steps import Steps

_WAY, _CLUSTER, _SLOT = "way", "cluster_key", "slot"
_FIRST, _SECOND, _TOTAL = "first_parameter", "second_parameter", "total"
# The slot of a dense row, and the parameter under which a way's count of clusters comes back.
_DENSE = _COUNT = -1
# The slot of a cell without a column.
_NO_SLOT = -2
# The parameter under which a checksum comes back.
_CHECKED = -2


def _cluster_totals(
    row: RowSql, multipliers: Sequence[Expr], columns: WorkingColumns, clusters: Sequence[Expr]
) -> tuple[Steps, list[int], bool]:
    """Also the parameter of each dense total, and whether there are sparse rows. Theirs is the first total."""
    steps, values, channels = row.steps, columns.add_values(row), columns.design.channels
    scores = [sql.mul(sql.add(*(multipliers[k] for k in channel)), row.frequency) for channel in channels]
    by_channel = dict(zip(channels, steps.numbered("scores", "score", scores), strict=True))
    dense: dict[int, Expr] = {}
    sparse: list[tuple[Expr, Expr]] = []
    for block in columns.blocks:
        for channel in block.channels:
            parameters = np.append(columns.index[channel[0]], -1)[block.columns]
            term = sql.mul(by_channel[channel], values[block.monomial])
            if block.factors:
                slots = np.where(parameters < 0, _NO_SLOT, parameters).astype(float)
                sparse.append((sql.cast(row.by_cell(block.factors, slots), "INT"), term))
            elif parameters[0] >= 0:
                dense[int(parameters[0])] = term
    terms = list(dense.values()) or [sql.double(0)]
    way, slot, joins = sql.integer(0), sql.integer(_DENSE), []
    if len(clusters) > 1:
        join, way = sql.each_of("way_number", len(clusters))
        joins.append(join)
    if sparse:
        join, copy = sql.each_of("copy_number", len(sparse) + 1)
        joins.append(join)
        slot = sql.by_code(copy, [slot, *(own for own, _ in sparse)])
        terms[0] = sql.by_code(copy, [terms[0], *(term for _, term in sparse)])
    keys = {_WAY: way, _CLUSTER: sql.by_code(way, clusters), _SLOT: slot}
    group = steps.add("keyed", keys | {"first_term": terms[0]}, joins=joins)[:-1]
    sums = [sql.alias(sql.total(term), f"total_{at}") for at, term in enumerate([sql.name("first_term"), *terms[1:]])]
    sums += [sql.alias(total, name) for name, total in checksum_total(steps).items()]
    steps.append("cluster_totals", sql.select([*group, *sums], steps.last_for_grouping(), group=group))
    return steps, list(dense), bool(sparse)


def _listed(
    table: Expr, joins: Sequence[Expr], where: Expr, slots: Sequence[Expr], entries: Sequence[tuple[Expr, Expr, Expr]]
) -> exp.Select:
    """Aggregate by way and `slots`, and give each of the entries a row: its two parameters and its total."""
    keys = [sql.name(_WAY, "one"), *slots]
    named = [*(sql.alias(key, f"key_{at}") for at, key in enumerate(keys))]
    named += [sql.alias(total, f"entry_{at}") for at, (_, _, total) in enumerate(entries)]
    wide = sql.subquery(sql.select(named, table, joins=joins, where=where, group=keys), "wide")
    join, number = sql.each_of("entry_number", len(entries))
    shown = {
        _WAY: sql.name("key_0"),
        _FIRST: sql.by_code(number, [first for first, _, _ in entries]),
        _SECOND: sql.by_code(number, [second for _, second, _ in entries]),
        _TOTAL: sql.by_code(number, [sql.name(f"entry_{at}") for at in range(len(entries))]),
    }
    return sql.select([sql.alias(value, name) for name, value in shown.items()], wide, joins=[join])


def cluster_meat_query(
    source: Source, columns: WorkingColumns, model: Model, coefficients: Floats, buckets: Buckets
) -> Expr:
    row, derivatives = usable_rows(source, columns.design, model, coefficients)
    clusters = buckets.of_sql(add_cluster_ids(row.steps, columns.design.formula, buckets.seed))
    return outer_products_of(row, derivatives.gradient, columns, clusters)


def outer_products_of(
    row: RowSql, multipliers: Sequence[Expr], columns: WorkingColumns, clusters: Sequence[Expr]
) -> Expr:
    """Of each cluster's totals of the columns times the multipliers: one row for each way and pair of parameters."""
    steps, dense, has_sparse = _cluster_totals(row, multipliers, columns, clusters)
    one, two = (exp.alias_(steps.last, side, table=True) for side in ("one", "two"))
    slot, other_slot = sql.name(_SLOT, "one"), sql.name(_SLOT, "two")

    def product(a: int, b: int, side: str) -> Expr:
        return sql.total(sql.mul(sql.name(f"total_{a}", "one"), sql.name(f"total_{b}", side)))

    pairs = itertools.combinations_with_replacement(range(len(dense)), 2)
    entries = [(sql.integer(_COUNT), sql.integer(_COUNT), sql.cast(sql.count_rows(), "DOUBLE"))]
    if checksum_total(steps):
        entries.append((sql.integer(_CHECKED), sql.integer(_CHECKED), sql.total(sql.name(CHECKSUM, "one"))))
    entries += [(sql.integer(dense[a]), sql.integer(dense[b]), product(a, b, "one")) for a, b in pairs]
    pieces = [
        _listed(one, [], sql.compare(slot, "=", _DENSE), [], entries[start : start + SUMS_PER_STATEMENT])
        for start in range(0, len(entries), SUMS_PER_STATEMENT)
    ]
    same = sql.all_of(sql.compare(sql.name(key, "one"), "=", sql.name(key, "two")) for key in (_WAY, _CLUSTER))
    joins, is_sparse = [exp.Join(this=two, on=same)], sql.compare(slot, ">=", 0)
    if has_sparse and dense:
        mixed = [(sql.name("key_1"), sql.integer(own), product(0, b, "two")) for b, own in enumerate(dense)]
        pieces.append(_listed(one, joins, sql.all_of([is_sparse, sql.compare(other_slot, "=", _DENSE)]), [slot], mixed))
    if has_sparse:
        in_order = sql.all_of([is_sparse, sql.compare(other_slot, ">=", slot)])
        both = [(sql.name("key_1"), sql.name("key_2"), product(0, 0, "two"))]
        pieces.append(_listed(one, joins, in_order, [slot, other_slot], both))
    together: Expr = pieces[0]
    for piece in pieces[1:]:
        together = exp.Union(this=together, expression=piece, distinct=False)
    return steps.finish(sql.select([exp.Star()], sql.subquery(together, "entries")))


def decode_cluster_meat(result: Columns, columns: WorkingColumns, checksum: float | None) -> tuple[Floats, list[int]]:
    """Return the (ways, d, d) meats and each way's number of groups. The rows must have had this checksum."""
    is_checksum = np.asarray(result[_FIRST], np.int64) == _CHECKED
    for total in result[_TOTAL][is_checksum]:
        check_same_rows(checksum, float(total))
    result = {name: values[~is_checksum] for name, values in result.items()}
    ways, first, second = (np.asarray(result[name], np.int64) for name in (_WAY, _FIRST, _SECOND))
    meats: Floats = np.zeros((ways.max(initial=0) + 1, columns.size + 1, columns.size + 1))
    meats[ways, first, second] = meats[ways, second, first] = result[_TOTAL]
    return meats[:, :-1, :-1], [round(count) for count in meats[:, _COUNT, _COUNT]]
