"""A statement as a chain of named steps, each a common table expression that reads the one before."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

from sqlglot import exp

from subduck.trees.dialects import BaseDialect
from subduck.trees.nodes import Expr, alias, name, possible_table_names, select, table

# The column that holds a dialect's `grouping_barrier`.
BARRIER = "planner_barrier"


def nested(query: exp.Select) -> exp.Select:
    """Return a copy of a statement in which each step that is read only once is a subquery where it is read."""
    query = query.copy()
    for step in list(query.ctes):
        reads = [source for source in query.find_all(exp.Table) if source.name == step.alias and not source.db]
        if len(reads) == 1:
            header = reads[0].args.get("alias") or step.args["alias"]
            reads[0].replace(exp.Subquery(this=step.this, alias=header))
            step.pop()
    if query.args.get("with_") is not None and not query.args["with_"].expressions:
        query.set("with_", None)
    return query


class Steps:
    def __init__(self, dialect: BaseDialect, step: str, first: exp.Select) -> None:
        self.dialect = dialect
        # A step must not shadow a table that the user's own SQL reads.
        self._taken = possible_table_names(first)
        self._steps: list[tuple[str, exp.Select]] = []
        self.append(step, first)

    @property
    def first(self) -> exp.Select:
        return self._steps[0][1]

    @property
    def last(self) -> exp.Table:
        return table(self._steps[-1][0])

    @property
    def last_columns(self) -> list[str]:
        return list(self._steps[-1][1].named_selects)

    def has_column(self, column: str) -> bool:
        return any(column in query.named_selects for _, query in self._steps[1:])

    def last_for_grouping(self) -> exp.Table:
        barrier = self.dialect.grouping_barrier()
        if barrier is not None:
            self._steps[-1][1].append("expressions", alias(barrier, BARRIER))
        return self.last

    def append(self, step: str, query: exp.Select) -> None:
        while step in self._taken:
            step += "_"
        self._taken.add(step)
        self._steps.append((step, query))

    def add(self, step: str, columns: Mapping[str, Expr], *, joins: Sequence[Expr] = ()) -> list[Expr]:
        """Add columns to those so far, and return references to them.

        Engines do not share a repeated subexpression, so whatever is used twice gets a name here.
        """
        if columns:
            previous = self.last
            kept = exp.Column(this=exp.Star(), table=previous.this) if joins else exp.Star()
            query = select([kept, *(alias(value, key) for key, value in columns.items())], previous, joins=joins)
            self.append(step, query)
        return [name(key) for key in columns]

    def numbered(self, step: str, stem: str, columns: Sequence[Expr]) -> list[Expr]:
        """Add columns named `stem_1`, `stem_2` and so on, and return references to them.

        A single column is named `stem`.
        """
        if len(columns) == 1:
            return self.add(step, {stem: columns[0]})
        return self.add(step, {f"{stem}_{number}": value for number, value in enumerate(columns, 1)})

    def keep(self, step: str, condition: Expr) -> None:
        self.append(step, select([exp.Star()], self.last, where=condition))

    def finish(self, query: exp.Select) -> exp.Select:
        self.dialect.fence([body for _, body in self._steps], query)
        named = [exp.CTE(this=body, alias=exp.TableAlias(this=exp.Identifier(this=step))) for step, body in self._steps]
        query.set("with_", exp.With(expressions=named))
        return query
