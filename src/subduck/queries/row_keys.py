"""A row's identity from a key that the user names, in place of the one that its engine gives it."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

from sqlglot import exp

from subduck.formula.variables import Variable
from subduck.queries.clusters import are_known, label_of, mixed_id
from subduck.queries.rows import ROWS
from subduck.queries.source import Source
from subduck.trees import nodes as sql
from subduck.trees.dialects import ID_BITS
from subduck.trees.nodes import Expr

# With fewer bits, two of some billions of rows would often share an identity.
_BITS = 63
KNOWN = "known_keys"
FULLEST = "fullest_bucket"


def _identity(source: Source, parts: Sequence[Variable]) -> Expr:
    """Return a hash of the key, which is NULL if any part is missing."""
    labels = [label_of(part, source) for part in parts]
    if len(labels) == 1:
        return sql.cast(sql.lowest_bits(labels[0], _BITS), "BIGINT")
    # One id has too few bits, so a second one with other seeds fills the upper ones.
    second_id = mixed_id(source, labels, first_seed=1 + len(labels))
    upper = sql.cast(sql.lowest_bits(second_id, _BITS - ID_BITS), "BIGINT")
    lower = sql.cast(mixed_id(source, labels, first_seed=1), "BIGINT")
    return sql.case((are_known(labels), sql.add(sql.mul(upper, 2**ID_BITS), lower)))


def keyed(source: Source, parts: Sequence[Variable]) -> Source:
    """Return the source with this key as its rows' identity, and with the key's columns left out of a formula's dot.

    It is no longer read by blocks, since which rows those hold depends on how the table is stored.
    """
    columns = {column for part in parts for column in part.columns}
    schema = {name: replace(found, in_dot=False) if name in columns else found for name, found in source.schema.items()}
    row_id = sql.call("COALESCE", _identity(source, parts), 0)
    return replace(source, schema=schema, row_id=row_id, is_keyed=True, seeking=None, has_pages=False)


def key_counts_query(source: Source, parts: Sequence[Variable], buckets: int) -> Expr:
    """Return the statement that counts all rows, those with a key, and those in the fullest bucket of its hash."""
    steps, _ = source.read({}, {"own_key": _identity(source, parts)})
    key = sql.name("own_key")
    hashed = sql.remainder(source.dialect.random_id(key, 0), buckets)
    (bucket,) = steps.add("bucketed", {"key_bucket": hashed})
    counts = [sql.alias(sql.count_rows(), "bucket_rows"), sql.alias(exp.Count(this=key), "bucket_keys")]
    steps.append("buckets", sql.select(counts, steps.last, group=[bucket]))
    rows, keys = sql.name("bucket_rows"), sql.name("bucket_keys")
    totals = {ROWS: sql.total(rows), KNOWN: sql.total(keys), FULLEST: sql.call("MAX", keys)}
    # An empty table has no bucket, and so would have no totals.
    columns = (sql.alias(sql.cast(sql.call("COALESCE", total, 0), "BIGINT"), name) for name, total in totals.items())
    return steps.finish(sql.select(columns, steps.last))
