"""The sum of the outer products of each cluster's totals, which is the meat of clustered errors.

Clusters may be too many to fetch, so here the engine itself puts the sums in their parameters' places. A cluster's
totals are one dense row, for the columns without a factor, and a sparse row for each parameter of a factor that it
touches. Only the sum of their products leaves the engine.
"""

from __future__ import annotations

import itertools
from collections.abc import Sequence

import numpy as np
from sqlglot import exp

from subduck.numerics.arrays import Columns, Floats
from subduck.queries.checksum import CHECKSUM, check_same_rows, checksum_total
from subduck.queries.totals.columns import WorkingColumns
from subduck.queries.totals.quantities import Entry, Quantity
from subduck.queries.totals.summation import SUMS_PER_STATEMENT, grouped
from subduck.queries.totals.terms import FittedRow
from subduck.trees import nodes as sql
from subduck.trees.nodes import Expr

_WAY = "way"
_CLUSTER = "cluster_key"
_SLOT = "slot"
_FIRST = "first_parameter"
_SECOND = "second_parameter"
_TOTAL = "total"
# The slot of a dense row.
_DENSE = -1
# The parameter under which a way's count of clusters comes back.
_COUNT = -1
# The slot of a cell without a column.
_NO_SLOT = -2
# The parameter under which a checksum comes back.
_CHECKED = -2


def _add_cluster_totals(
    fitted: FittedRow,
    vector: Quantity,
    columns: WorkingColumns,
    clusters: Sequence[Expr],
    group: Expr | None,
    with_weights: bool,
) -> tuple[list[int], bool]:
    """Add the step that sums by cluster, and return the parameters of its dense totals and whether it has sparse rows.

    A sparse row has its sum in the first total's column.
    """
    row, steps = fitted.row, fitted.row.steps
    terms = fitted.add_terms(columns.entries(vector), columns.add_values(row))
    dense: dict[int, Expr] = {}
    sparse_slots = []
    sparse_terms = []
    for block in columns.blocks:
        for channel in block.channels:
            parameters = np.append(columns.index[channel[0]], -1)[block.columns]
            term = terms[Entry(vector, channel, (block.monomial,))].copy()
            if block.factors:
                slots = np.where(parameters < 0, _NO_SLOT, parameters).astype(float)
                sparse_slots.append(sql.cast(row.by_cell(block.factors, slots), "INT"))
                sparse_terms.append(term)
            elif parameters[0] >= 0:
                dense[int(parameters[0])] = term
    if with_weights:
        dense[columns.size] = sql.mul(row.frequency)
    first, *others = list(dense.values()) or [sql.double(0)]
    way = sql.integer(0)
    slot = sql.integer(_DENSE)
    joins = []
    if len(clusters) > 1:
        join, way = sql.each_of("way_number", len(clusters))
        joins.append(join)
    if sparse_terms:
        join, copy = sql.each_of("copy_number", len(sparse_terms) + 1)
        joins.append(join)
        slot = sql.by_code(copy, [slot, *sparse_slots])
        first = sql.by_code(copy, [first, *sparse_terms])
    keys = {_WAY: way, _CLUSTER: sql.by_code(way, clusters), _SLOT: slot}
    if group is not None:
        keys[_WAY] = sql.add(sql.mul(group, len(clusters)), way)
    # A constant would only widen each group's key, which slows the grouping.
    constants = {name: key for name, key in keys.items() if key.is_number}
    varying = {name: key for name, key in keys.items() if name not in constants}
    of_copy = {f"own_{name}": key for name, key in varying.items()} | {"first_term": first}
    *own_keys, first = steps.add("copies", of_copy, joins=joins)
    sums = {f"total_{at}": sql.total(term) for at, term in enumerate([first, *others])}
    grouping = dict(zip(varying, own_keys, strict=True))
    steps.append("cluster_totals", grouped(steps, "cluster_totals", grouping, constants | sums))
    return list(dense), bool(sparse_terms)


def _listed(
    table: Expr, joins: Sequence[Expr], where: Expr, slots: Sequence[Expr], entries: Sequence[tuple[Expr, Expr, Expr]]
) -> exp.Select:
    """Aggregate by way and `slots`, and give each of the entries a row: its two parameters and its total."""
    keys = [sql.name(_WAY, "one"), *slots]
    named = [sql.alias(key, f"key_{at}") for at, key in enumerate(keys)]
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


def outer_products_query(
    fitted: FittedRow,
    vector: Quantity,
    columns: WorkingColumns,
    clusters: Sequence[Expr],
    group: Expr | None = None,
    *,
    with_weights: bool = False,
) -> Expr:
    """Return the statement that sums the outer products of the clusters' totals.

    Its result has a row for each way of clustering and each pair of parameters. If `group` numbers groups of rows from
    0, each has its own ways, which follow those of the group before. `with_weights` adds a last parameter, whose total
    is the cluster's weight.
    """
    steps = fitted.row.steps
    dense, has_sparse = _add_cluster_totals(fitted, vector, columns, clusters, group, with_weights)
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
    joins = [exp.Join(this=two, on=same)]
    is_sparse = sql.compare(slot, ">=", 0)
    if has_sparse and dense:
        mixed = [(sql.name("key_1"), sql.integer(column), product(0, b, "two")) for b, column in enumerate(dense)]
        pieces.append(_listed(one, joins, sql.all_of([is_sparse, sql.compare(other_slot, "=", _DENSE)]), [slot], mixed))
    if has_sparse:
        in_order = sql.all_of([is_sparse, sql.compare(other_slot, ">=", slot)])
        both = [(sql.name("key_1"), sql.name("key_2"), product(0, 0, "two"))]
        pieces.append(_listed(one, joins, in_order, [slot, other_slot], both))
    return steps.finish(sql.select([exp.Star()], sql.subquery(sql.union_all(pieces), "entries")))


def read_outer_products(
    result: Columns, columns: WorkingColumns, checksums: Sequence[float | None], *, with_weights: bool = False
) -> tuple[Floats, list[int]]:
    """Return the (ways, d, d) sums and each way's number of clusters. Each way's rows must have had its checksum."""
    is_checksum = np.asarray(result[_FIRST], np.int64) == _CHECKED
    for way, total in zip(result[_WAY][is_checksum], result[_TOTAL][is_checksum], strict=True):
        check_same_rows(checksums[int(way)], float(total))
    result = {name: values[~is_checksum] for name, values in result.items()}
    ways, first, second = (np.asarray(result[name], np.int64) for name in (_WAY, _FIRST, _SECOND))
    size = columns.size + with_weights
    meats: Floats = np.zeros((len(checksums), size + 1, size + 1))
    meats[ways, first, second] = meats[ways, second, first] = result[_TOTAL]
    return meats[:, :-1, :-1], [round(count) for count in meats[:, _COUNT, _COUNT]]
