"""A row's clusters as random ids, the buckets that bound their number, and sketches that count them.

A clustering is a "way". Two ways have a third, their intersection.
"""

from __future__ import annotations

import functools
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from sqlglot import exp

from subduck.formula.record import Formula
from subduck.formula.schema import ColumnType
from subduck.formula.scope import table_scope
from subduck.formula.variables import Variable, members_of
from subduck.numerics.arrays import Columns, Floats, Ints
from subduck.queries.source import Source
from subduck.trees import nodes as sql
from subduck.trees.dialects import ID_BITS, Storage
from subduck.trees.nodes import Expr
from subduck.trees.steps import Steps

BUCKET = "bucket"
# The profile finds the id nearest to each of these, which counts the clusters to within about a quarter.
_TARGETS = [int(target) for target in np.random.default_rng(0).integers(2**ID_BITS, size=16)]
# A way whose rough count is at most twice the number of buckets keeps its own clusters. Since the count is rough, such
# a way may have up to this many times as many clusters as there are buckets.
_MISCOUNT = 8


@dataclass(frozen=True)
class Buckets:
    """How a scan groups its totals by cluster."""

    count: int
    merged: tuple[bool, ...]  # per way, whether its clusters are hashed into `count` buckets
    joint_cells: int  # the most cells in one grouping of the factors
    seed: int  # of the ids

    @classmethod
    def of_one_cluster_each(cls, formula: Formula, seed: int) -> Buckets:
        return cls(count=0, merged=(False,) * way_count(formula), joint_cells=1, seed=seed)

    @property
    def most(self) -> int:
        return self.count * (1 if all(self.merged) else _MISCOUNT)

    def of_sql(self, ids: Sequence[Expr]) -> list[Expr]:
        pairs = zip(ids, self.merged, strict=True)
        return [sql.remainder(cluster_id, self.count) if merged else cluster_id for cluster_id, merged in pairs]


def way_count(formula: Formula) -> int:
    return (0, 1, 3)[len(formula.clusters)]


def label_names(formula: Formula) -> list[str]:
    return [f"cluster_label{at + 1}" for at in range(len(formula.clusters))]


def id_names(formula: Formula) -> list[str]:
    return [f"cluster_id{at + 1}" for at in range(way_count(formula))]


def _storage(variable: Variable, found: ColumnType) -> Storage:
    if variable.bare and found.is_decimal:
        return "decimal"
    if found.floating or variable.kind == "number":
        return "float"
    return "integer" if variable.kind == "integer" else "other"


def label_of(variable: Variable, source: Source) -> Expr:
    """Return 64 bits that tell a variable's values apart, or NULL for a row that has none."""
    scope = table_scope(source.schema, source.dialect)
    found = variable.column_type(scope.schema)
    stored = _storage(variable, found)
    if not variable.bare or found.is_shown_in_utc:
        value = scope.level(variable)
    elif found.collated or stored == "float":
        value = scope.column(variable.columns[0])
    else:
        # The value is read as it is stored, since a long id would lose digits as a DOUBLE and a date is slow as text.
        value = sql.user_column(variable.columns[0])
    known = sql.negation(sql.is_null(value))
    if found.floating or stored == "float":
        # Whole numbers that were read from text are exact up to here.
        known = sql.compare(sql.call("ABS", value), "<", 2.0**53 if variable.kind == "integer" else float("inf"))
    return sql.case((known, source.dialect.label_hash(value, stored)))


def mixed_id(source: Source, labels: Sequence[Expr], first_seed: int) -> Expr:
    """Return one random id for several labels. Each has a seed of its own, so that (1, 2) and (2, 1) differ."""
    ids = (source.dialect.random_id(label, seed) for seed, label in enumerate(labels, first_seed))
    return functools.reduce(sql.xor, ids)


def are_known(labels: Sequence[Expr]) -> Expr:
    return sql.all_of(sql.negation(sql.is_null(label)) for label in labels)


def _combined_label(variable: Variable, source: Source) -> Expr:
    labels = [label_of(member, source) for member in members_of(variable, source.schema)]
    if len(labels) == 1:
        return labels[0]
    return sql.case((are_known(labels), mixed_id(source, labels, first_seed=1)))


def cluster_labels(source: Source, formula: Formula) -> dict[str, Expr]:
    """Return a column for each of the row's clusters, to be added to a statement's first step.

    Each holds a number for the cluster, or NULL if the row has none.
    """
    return {name: _combined_label(v, source) for name, v in zip(label_names(formula), formula.clusters, strict=True)}


def have_clusters(formula: Formula) -> list[Expr]:
    return [sql.negation(sql.is_null(sql.name(label))) for label in label_names(formula)]


def add_cluster_ids(steps: Steps, formula: Formula, seed: int) -> list[Expr]:
    """Add the row's id in each way. An unusable row has the id 0."""
    names = id_names(formula)
    random_id = steps.dialect.random_id
    hashed = (random_id(sql.name(label), seed + at) for at, label in enumerate(label_names(formula)))
    columns = {name: sql.call("COALESCE", value, 0) for name, value in zip(names, hashed, strict=False)}
    ids = steps.add("clusters", columns)
    if len(ids) == 2:
        ids += steps.add("intersections", {names[2]: random_id(sql.xor(*ids), seed + 2)})
    return ids


def nearest_ids(ids: Sequence[Expr]) -> list[Expr]:
    """Return the aggregates that `rough_counts` reads.

    Unlike an engine's own sketches, they can be merged over groups, and every engine has them.
    """
    return [
        sql.alias(sql.cast(exp.Min(this=sql.xor(cluster_id, target)), "DOUBLE"), f"nearest_{way}_{at}")
        for way, cluster_id in enumerate(ids)
        for at, target in enumerate(_TARGETS)
    ]


def rough_counts(result: Columns, formula: Formula) -> tuple[float, ...]:
    """Estimate the number of clusters in each way.

    The nearest of G random ids is about 1 / G of their range away from a target.
    """
    distances = (
        sum(float(result[f"nearest_{way}_{at}"].min()) for at in range(len(_TARGETS))) / 2**ID_BITS
        for way in range(way_count(formula))
    )
    return tuple((len(_TARGETS) - 1) / max(distance, 1e-15) for distance in distances)


def count_in_buckets(ids: Ints, buckets: int) -> int:
    """Estimate the number of clusters from ids that include the least of each bucket.

    The relative error is about 1 / sqrt(buckets).
    """
    least: Floats = np.ones(buckets)
    np.minimum.at(least, ids % buckets, ids / 2**ID_BITS)
    filled = int((least < 1).sum())
    return max(round(buckets * filled / least.sum()), len(np.unique(ids)))
