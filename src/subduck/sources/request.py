"""What a call will read, for the sources whose columns must be parsed or judged first."""

from __future__ import annotations

import re
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from functools import partial

from subduck.errors import SourceError
from subduck.formula.schema import Schema
from subduck.formula.usage import Use, columns_named
from subduck.queries.user_sql import compared_with_text, names_in
from subduck.sources.ledger import FileChoice
from subduck.trees.dialects import DUCKDB


def _columns_called(words: Iterable[str], schema: Schema) -> set[str]:
    """Return the columns that these words name, whatever their case."""
    lowered = set(map(str.lower, words))
    return {name for name in schema if name.lower() in lowered}


@dataclass(frozen=True)
class Request:
    # This takes the columns that a formula's dot may stand for, and returns those the call names, which need not exist.
    named: Callable[[Sequence[str]], dict[str, Use]] = lambda columns: {}
    others: Use | None = "value"  # how the call reads the other columns, or None if it does not
    is_fit: bool = False
    where: str | None = None
    files: FileChoice | None = None  # if only some of the data's files are to be read
    folder_types: Schema = field(default_factory=dict)  # the types that folders' columns keep, if their values allow

    @classmethod
    def to_fit(
        cls, formulas: Sequence[object], weights: object, offset: object, cluster: object, labels: Sequence[str] = ()
    ) -> Request:
        """Return the request of fits of these formulas. `labels` name the key and the groups."""
        clusters = cluster if isinstance(cluster, list | tuple) else [cluster]
        named = partial(columns_named, formulas=formulas, weights=weights, offset=offset, labels=[*clusters, *labels])
        return cls(named=named, others=None, is_fit=True)

    @classmethod
    def as_before(cls, schema: Schema, columns: Iterable[str], row_id: Sequence[str] = ()) -> Request:
        """Return a request for these columns of a fit or plan, in which those that were text stay text."""
        uses: dict[str, Use] = {name: "text" if schema[name].kind == "text" else "value" for name in columns}
        uses |= {name: "moment" for name in uses if schema[name].has_date}
        return cls(named=lambda present: columns_named(present, labels=row_id) | uses, others=None)

    def named_among(self, schema: Schema) -> dict[str, Use]:
        return self.named([name for name, found in schema.items() if found.in_dot])

    def numbers_in_where(self, schema: Schema) -> set[str]:
        """Return the columns that `where` reads other than as text."""
        return self._in_where(schema) - self._texts_in_where(schema)

    def kept_exact(self, schema: Schema) -> set[str]:
        """Return the columns in which a long whole number may be an id.

        Only the plain numbers of a fit are sure not to be ids.
        """
        named = self.named_among(schema) if self.is_fit else {}
        numbers = {name for name, use in named.items() if use == "value"}
        return (schema.keys() - numbers) | self._in_where(schema)

    def refuse_rounded_match(self, column: str, schema: Schema) -> None:
        """Raise if `where` may compare a long id with this column, whose long numbers are rounded."""
        if column in self.numbers_in_where(schema) and re.search(r"(?<![.\d])\d{16}", self.where or ""):
            raise SourceError(
                f"The column {column!r} holds long whole numbers beside fractions, so where= would compare rounded "
                "values. Make the column text, and put the number in where= in quotes."
            )

    def edited_in_where(self, schema: Schema) -> set[str]:
        """Return the columns that `where` takes apart as text, as in `replace(price, '$', '')`."""
        calls = re.findall(r'(?i)(?:replace|trim|substr\w*|translate|regexp_\w+)\(\s*("[^"]+"|\w+)', self.where or "")
        return _columns_called((word.strip('"') for word in calls), schema)

    def _in_where(self, schema: Schema) -> set[str]:
        if self.where is None:
            return set()
        words = set(names_in(self.where, DUCKDB))
        # COLUMNS(...) and #1 reach columns without their names.
        reaches_any = "#" in words or "columns" in self.where.lower()
        return set(schema) if reaches_any else _columns_called(words, schema)

    def _texts_in_where(self, schema: Schema) -> set[str]:
        if self.where is None:
            return set()
        return _columns_called(compared_with_text(self.where, DUCKDB), schema)

    def columns_among(self, schema: Schema) -> dict[str, Use]:
        """Return the use of every column that is read, in the table's order."""
        named = self.named_among(schema)
        in_where = self._in_where(schema)
        as_text = self._texts_in_where(schema)
        uses: dict[str, Use] = {}
        for name in schema:
            use = named.get(name, self.others)
            if use is None and name in in_where:
                use = "value"
            if use is not None:
                uses[name] = "label" if name in as_text and use == "value" else use
        return uses
