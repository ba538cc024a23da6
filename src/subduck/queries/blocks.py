"""A source narrowed to parts that an engine can read without the rest: blocks of rows, or pages."""

from __future__ import annotations

from dataclasses import replace

from sqlglot import exp

from subduck.numerics.arrays import Ints
from subduck.queries.source import Source
from subduck.trees import nodes as sql
from subduck.trees.nodes import Expr


def in_blocks(source: Source, files: Ints, starts: Ints, length: int) -> Source:
    """Return the source narrowed to some blocks of rows, each given by its file and its first position."""
    seeking = source.seeking
    assert seeking is not None

    def from_start(start: int) -> Expr:
        return exp.Between(this=seeking.position, low=sql.integer(start), high=sql.integer(start + length - 1))

    by_start = {start: sorted(set(files[starts == start].tolist())) for start in sorted(set(starts.tolist()))}
    ranges = sql.any_of(map(from_start, by_start))
    if seeking.file is None:
        return source.narrowed(ranges)
    # The engine skips rows by a condition on one column, but not by the exact condition on both file and position.
    every_file = sorted(set(files.tolist()))
    conditions = [sql.among(seeking.file, every_file), ranges]
    if any(block_files != every_file for block_files in by_start.values()):
        pairs = ([sql.among(seeking.file, block_files), from_start(start)] for start, block_files in by_start.items())
        conditions.append(sql.any_of(map(sql.all_of, pairs)))
    return source.narrowed(sql.all_of(conditions))


def in_pages(source: Source, share: float, seed: int) -> Source:
    """Return the source narrowed to a random share of the table's pages."""
    table = source.table.copy()
    table.set(
        "sample",
        exp.TableSample(method=exp.Var(this="SYSTEM"), percent=sql.double(100 * share), seed=sql.integer(seed)),
    )
    return replace(source, table=table)
