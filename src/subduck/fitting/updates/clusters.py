"""The totals of all parts by cluster, in bounded space. A cluster may have rows in any of the parts."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from subduck.engines import Engine
from subduck.errors import DataError
from subduck.formula.record import Formula
from subduck.numerics.arrays import Floats, Ints
from subduck.queries.clusters import count_in_buckets
from subduck.queries.source import Source
from subduck.trees import nodes as sql

# Merging clusters into B buckets adds a noise of 1 / sqrt(2B) to an error: from 0.8% to 3%.
_MOST_BUCKETS = 8_192
_FEWEST_BUCKETS = 512


def bucket_count(parameters: int, most_values: int) -> int:
    return min(max(most_values // parameters, _FEWEST_BUCKETS), _MOST_BUCKETS)


@dataclass(frozen=True)
class ClusterSums:
    """The totals of one way of clustering.

    With `hessians`, a cluster's gradient at parameters t is about its entry of `gradients` plus its Hessian times t.
    Without them, `gradients` has the totals at the parts' own centres.
    """

    least_ids: Ints  # of the clusters in each bucket, in the order of `keys`
    buckets: int | None  # None while each cluster is a bucket of its own
    gradients: Floats  # (B, d)
    hessians: Floats | None  # (B, d, d), while they fit in the space. They spare large clusters a sample's noise

    def bucket_of(self, ids: Ints) -> Ints:
        return ids if self.buckets is None else ids % self.buckets

    @property
    def keys(self) -> Ints:
        return self.bucket_of(self.least_ids)

    @property
    def count(self) -> int:
        return len(self.least_ids) if self.buckets is None else count_in_buckets(self.least_ids, self.buckets)

    def places(self, ids: Ints) -> Ints:
        places = np.searchsorted(self.keys, self.bucket_of(ids)).clip(max=len(self.least_ids) - 1)
        if (self.keys[places] != self.bucket_of(ids)).any():
            raise DataError("The table changed between two passes. Run this again.")
        return places

    def mapped(self, mapping: Floats) -> ClusterSums:
        hessians = None if self.hessians is None else mapping.T @ self.hessians @ mapping
        return replace(self, gradients=self.gradients @ mapping, hessians=hessians)

    def regrouped(self, buckets: int | None) -> ClusterSums:
        """Return the totals in so many buckets, in which entries of one bucket are added up."""
        keys, places = np.unique(replace(self, buckets=buckets).keys, return_inverse=True)

        def combined(values: Floats) -> Floats:
            totals: Floats = np.zeros((len(keys), *values.shape[1:]))
            np.add.at(totals, places, values)
            return totals

        least_ids = np.full(len(keys), np.iinfo(np.int64).max)
        np.minimum.at(least_ids, places, self.least_ids)
        hessians = None if self.hessians is None else combined(self.hessians)
        return ClusterSums(least_ids, buckets, combined(self.gradients), hessians)

    def __add__(self, other: ClusterSums) -> ClusterSums:
        """Add the totals of other rows. Either both have Hessians, or neither has."""
        hessians = None
        if self.hessians is not None and other.hessians is not None:
            hessians = np.vstack([self.hessians, other.hessians])
        ids = np.append(self.least_ids, other.least_ids)
        together = ClusterSums(ids, None, np.vstack([self.gradients, other.gradients]), hessians)
        return together.regrouped(self.buckets or other.buckets)


def with_stable_labels(source: Source, formula: Formula) -> Source:
    """Return the source with the clusters' texts read by their spelling, and not by a categorical's codes."""
    columns = (column for variable in formula.clusters for column in variable.columns)
    texts = {
        name: replace(source.schema[name], collated=True) for name in columns if source.schema[name].kind == "text"
    }
    return replace(source, schema=source.schema | texts)


def hashing_of(engine: Engine, source: Source, formula: Formula) -> tuple[str, ...]:
    """Return texts that are equal in two calls only if those give a cluster the same id."""
    if not formula.clusters:
        return ()
    dialect = engine.dialect
    labels = (
        dialect.label_hash(sql.cast(sql.integer(7), "BIGINT"), "integer"),
        dialect.label_hash(sql.text("a"), "other"),
    )
    query = sql.select([sql.alias(dialect.random_id(label, 1), f"id{at}") for at, label in enumerate(labels)], None)
    ids = [int(values[0]) for values in engine.fetch(query, "describe").values()]
    stored = source.stored_schema or source.schema
    columns = dict.fromkeys(column for variable in formula.clusters for column in variable.columns)
    types = (f"{name} as {'text' if stored[name].kind == 'text' else stored[name].name}" for name in columns)
    return f"{dialect.name} {ids}", *types


def refuse_other_hashing(before: tuple[str, ...], now: tuple[str, ...]) -> None:
    if before[:1] != now[:1]:
        raise DataError(
            "The fit knows its clusters by the hashes of another engine, or of another version of this one, so old "
            "and new rows of a cluster could not be matched. Update where the fit was made, or refit here."
        )
    for was, is_now in zip(before, now, strict=True):
        if was != is_now:
            raise DataError(
                f"The fit read the cluster {was}, and this data has {is_now}, so old and new rows of a cluster could "
                "not be matched. Cast the column to its old type."
            )
