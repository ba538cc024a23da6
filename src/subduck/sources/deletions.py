"""Rows that a table has deleted without rewriting their files."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray
from sqlglot import exp

from subduck.queries.source import Source
from subduck.sources.host import Host
from subduck.sources.lakes import files_do_not_suffice
from subduck.sources.layouts import cast_to
from subduck.sources.parquet import FILE, POSITION, ParquetFiles, has_virtual_columns
from subduck.trees import nodes as sql
from subduck.trees.nodes import Expr

_BITS_PER_BYTE = 8


def deletion_mask(is_live: NDArray[np.bool_]) -> bytes:
    """Return a bit for each of a file's rows, which is set if the row is deleted. Rows beyond the mask are live."""
    return np.packbits(~is_live).tobytes().rstrip(b"\0")


@dataclass(frozen=True)
class Deletions:
    masks: Mapping[str, bytes]  # by path, for the files that have deleted rows
    loading_line: str  # Python that loads the live rows as an Arrow table

    def _is_live(self, host: Host, paths: list[str]) -> Expr:
        """Return the condition that a row is not deleted.

        It looks up one bit, since a join with the deleted rows would take a hash table of them in every statement.
        """
        masks = [self.masks.get(path, b"") for path in paths]
        # DuckDB has no string of zero bits.
        held = np.array([mask or b"\0" for mask in masks], object)
        table = host.hold({"place": np.arange(len(paths)), "mask": held})
        in_order = exp.Order(this=cast_to(sql.name("mask"), "BIT"), expressions=[sql.name("place")])
        every_mask = exp.Subquery(this=sql.select([sql.call("LIST", in_order)], table))
        lengths = exp.Array(expressions=[sql.integer(_BITS_PER_BYTE * len(mask)) for mask in masks])
        place = sql.add(sql.cast(sql.name(FILE), "BIGINT"), 1)
        position = sql.name(POSITION)
        is_in_mask = sql.compare(position, "<", sql.call("LIST_EXTRACT", lengths, place))
        bit = sql.call("GET_BIT", sql.call("LIST_EXTRACT", every_mask, place), sql.cast(position, "INT"))
        return sql.case((is_in_mask, sql.compare(bit, "=", 0)), default=exp.true())

    def left_out_of(self, host: Host, files: ParquetFiles, source: Source) -> Source:
        """Return the source of these files without their deleted rows."""
        if not has_virtual_columns(files.stored, source.schema):
            raise files_do_not_suffice(
                f"The table has deleted rows, which DuckDB finds by the names {FILE!r} and {POSITION!r}, and one of "
                "its columns hides such a name.",
                self.loading_line,
            )
        return replace(source.narrowed(self._is_live(host, files.paths)), loading_line=self.loading_line)
