"""Leaving out the remote files whose partition values cannot pass `where`, before any of them is opened."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from dataclasses import dataclass

from sqlglot import exp

from subduck.errors import SubduckError
from subduck.queries.mentions import folded
from subduck.queries.user_sql import conjuncts_of, is_plain_condition, names_in
from subduck.sources.host import Host
from subduck.sources.partitions import Partition
from subduck.sources.paths import is_remote, table_function
from subduck.trees import nodes as sql
from subduck.trees.dialects import DUCKDB
from subduck.trees.nodes import Expr

# No folder's key can hold an equals sign, so no condition means this name.
_PLACE = "place="


@dataclass(frozen=True)
class Pruning:
    kept: list[int]  # the places of the files that may have rows that pass
    names: frozenset[str]  # every word of the conditions that chose them, folded
    is_whole_condition: bool  # all rows of those files pass
    left: list[str]  # the conditions that the partition values cannot decide

    def holds_beside(self, columns: Collection[str]) -> bool:
        """Return whether the conditions mean the same in a table that also has these columns."""
        return self.names.isdisjoint(map(folded, columns))


def _all_of(conditions: list[str]) -> Expr | None:
    return sql.all_of([exp.Paren(this=sql.verbatim(condition)) for condition in conditions])


def can_test(host: Host, conditions: list[str], table: Expr) -> bool:
    """Return whether the table has all the columns that these conditions need."""
    try:
        host.describe(table, _all_of(conditions))
    except SubduckError:
        return False
    return True


def _can_decide(host: Host, condition: str, files: Expr) -> bool:
    """Return whether a condition needs nothing but the columns of `files`."""
    return is_plain_condition(condition, DUCKDB) and can_test(host, [condition], files)


def is_worth_pruning(paths: list[str]) -> bool:
    """Return whether leaving some of these files unopened would pay.

    Local files are all opened, since that costs little and checks their columns against each other.
    """
    return any(map(is_remote, paths))


def pruning_of(host: Host, paths: list[str], partitions: Mapping[str, Partition], where: str | None) -> Pruning | None:
    """Return the files that `where` leaves, or None if all must be opened."""
    if where is None or not partitions or not is_worth_pruning(paths):
        return None
    number = sql.name("range")
    columns = [sql.alias(partition.lookup(number), sql.quoted(key)) for key, partition in partitions.items()]
    numbered = sql.select(
        [*columns, sql.alias(number, sql.quoted(_PLACE))], table_function("RANGE", sql.integer(len(paths)))
    )
    files = sql.subquery(numbered, "subduck_files")
    conjuncts = conjuncts_of(where, DUCKDB)
    host.private += [f"({conjunct})" for conjunct in conjuncts]
    deciding = [conjunct for conjunct in conjuncts if _can_decide(host, conjunct, files)]
    if not deciding:
        return None
    passes = _all_of(deciding)
    (kept,) = host.fetch(sql.select([sql.user_column(_PLACE)], files, where=passes), "describe").values()
    return Pruning(
        # If no file passes, one still gives the columns, and the usual error follows.
        kept=sorted(kept.tolist()) or [0],
        names=frozenset(folded(name) for conjunct in deciding for name in names_in(conjunct, DUCKDB)),
        is_whole_condition=len(kept) > 0 and deciding == conjuncts,
        left=[conjunct for conjunct in conjuncts if conjunct not in deciding],
    )
