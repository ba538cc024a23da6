"""The merged statement, and the splitting of its result."""

from __future__ import annotations

import itertools
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray
from sqlglot import exp

from subduck.trees import nodes as sql
from subduck.trees.dialects import BaseDialect
from subduck.trees.nodes import Expr
from subduck.trees.sharing.chain import Chain, Member
from subduck.trees.sharing.common import COPY, CommonColumn, CommonColumns, Copies, by_copy
from subduck.trees.sharing.shapes import Shape, aggregates_in

_Result = dict[str, NDArray[Any]]


def _without_needless_objects(values: NDArray[Any]) -> NDArray[Any]:
    """Return a column as an engine would, had the other statements' rows not put NULL in it."""
    if values.dtype != object or not len(values) or not isinstance(values[0], bool | int | np.integer | np.bool_):
        return values
    listed = values.tolist()
    if None in listed:
        return values
    # NumPy would take long unsigned numbers beside short ones for floats.
    return np.array(listed, np.uint64 if max(listed) >= 2**63 else None)


@dataclass(frozen=True)
class Merged:
    query: Expr
    width: int  # the most columns that any of its steps can have
    shapes: Sequence[Shape]
    copies: Sequence[Copies]  # of each statement
    names: Sequence[dict[str, str]]  # for each statement, where its result's columns are
    limit: int | None

    def split(self, result: _Result) -> list[_Result] | None:
        """Return each statement's result, or None if they must be run one by one after all."""
        numbers = np.asarray(result[COPY], np.int64)
        if len(numbers) == self.limit:
            return None
        results = []
        for shape, copies, names in zip(self.shapes, self.copies, self.names, strict=True):
            rows = np.flatnonzero(np.isin(numbers, copies))[: shape.limit]
            # Without any key, SQL gives a row of totals even for no rows.
            if not len(rows) and shape.grouping is not None and [] in shape.grouping.key_sets:
                return None
            results.append({name: _without_needless_objects(result[common][rows]) for name, common in names.items()})
        return results


class _Merger:
    def __init__(self, dialect: BaseDialect, shapes: Sequence[Shape], integers: Iterable[str]) -> None:
        self._members = [Member(shape) for shape in shapes]
        self._chain = Chain(dialect, self._members, integers)
        # A statement has a copy of each row for each of its grouping sets.
        sizes = [1 if shape.grouping is None else len(shape.grouping.key_sets) for shape in shapes]
        ends = list(itertools.accumulate(sizes, initial=0))
        self._copies = [tuple(range(start, end)) for start, end in itertools.pairwise(ends)]
        self._count = ends[-1]

    def _take_conditions(self) -> Expr | None:
        """Return the condition that a copy has passed those of its statement, which are then spent."""
        if not any(member.conditions for member in self._members):
            return None
        options = {copies: sql.all_of(m.conditions) for copies, m in zip(self._copies, self._members, strict=True)}
        for member in self._members:
            member.conditions = []
        return by_copy(options)

    def _add_copies(self) -> None:
        join, number = sql.each_of(f"{COPY}_number", self._count)
        self._chain.steps.add("copies", {COPY: number}, joins=[join])
        if (condition := self._take_conditions()) is not None:
            self._chain.steps.keep("own_rows", condition)

    def _argument(self, column: CommonColumn) -> Expr:
        """Return what an aggregate takes. Most sums are of products, whose factors are far fewer."""
        options = column.options
        if all(isinstance(tree, exp.Mul) for tree in options.values()):
            sides = [{copies: tree.args[side] for copies, tree in options.items()} for side in ("this", "expression")]
            if all(self._chain.type_of(tree) == "double" for side in sides for tree in side.values()):
                return sql.mul(*(sql.name(self._chain.define("factor", by_copy(side))) for side in sides))
        return by_copy(options)

    def _place_aggregates(self, at: int, tree: Expr, totals: CommonColumns) -> Expr:
        """Return a column of a member's grouping, with the name of a common column in place of each aggregate."""
        root = exp.Paren(this=tree.copy())
        for aggregate in aggregates_in(root):
            (argument,) = aggregate.iter_expressions()
            argument = self._members[at].renamed(argument)
            function = aggregate.name if isinstance(aggregate, exp.Anonymous) else type(aggregate)
            number_type = self._chain.type_of(argument)
            kind = function, number_type, isinstance(argument, exp.Mul)
            name = totals.add(at, self._copies[at], argument, kind, is_typed=bool(number_type))
            self._chain.types[name] = "integer" if function is exp.Count else number_type
            aggregate.replace(sql.name(name))
        placed: Expr = root.this
        return placed

    def _place_totals(self, at: int, columns: dict[str, Expr], totals: CommonColumns) -> dict[str, Expr]:
        """Place a member's aggregates. Those with a like among the totals go first, so none takes their place."""

        def has_like(tree: Expr) -> bool:
            arguments = (argument for aggregate in aggregates_in(tree) for argument in aggregate.iter_expressions())
            return any(totals.has_like(self._members[at].renamed(argument)) for argument in arguments)

        order = sorted(columns, key=lambda name: not has_like(columns[name]))
        placed = {name: self._place_aggregates(at, columns[name], totals) for name in order}
        return {name: placed[name] for name in columns}

    def _add_grouping(self) -> list[dict[str, Expr]]:
        """Add the one grouping, and return each member's columns in terms of its result."""
        chain = self._chain
        keys = CommonColumns("shared_key")
        totals = CommonColumns("shared_total")
        columns = []
        for at, (member, copies) in enumerate(zip(self._members, self._copies, strict=True)):
            grouping = member.shape.grouping
            assert grouping is not None
            names: dict[object, str] = {}
            for key in grouping.keys:
                tree = member.renamed(sql.name(key))
                own = tuple(copy for copy, key_set in zip(copies, grouping.key_sets, strict=True) if key in key_set)
                number_type = chain.type_of(tree)
                names[key] = keys.add(at, own, tree, number_type, is_typed=bool(number_type))
                chain.types[names[key]] = number_type
            placed = self._place_totals(at, grouping.columns, totals)
            member.names = names
            columns.append({name: member.renamed(tree) for name, tree in placed.items()})
        aggregates = []
        for column in totals.columns:
            function, *_ = column.kind
            argument = self._argument(column)
            total = sql.call(function, argument) if isinstance(function, str) else function(this=argument)
            aggregates.append(sql.alias(total, column.name))
        chain.add_step("factors")
        group = chain.steps.add("keys", {key.name: by_copy(key.options, self._count) for key in keys.columns})
        group.append(sql.name(COPY))
        chain.steps.append("totals", sql.select([*group, *aggregates], chain.steps.last_for_grouping(), group=group))
        chain.forget_columns()
        return columns

    def _add_later_steps(self, grouped: Sequence[dict[str, Expr]]) -> None:
        chain = self._chain
        for member, columns in zip(self._members, grouped, strict=True):
            member.names = {name: chain.define(name, tree) for name, tree in columns.items()}
        chain.add_step("grouped")
        for layer in itertools.zip_longest(*(member.shape.after for member in self._members)):
            for member, step in zip(self._members, layer, strict=True):
                if step is None:
                    continue
                for name, tree in step.columns.items():
                    renamed = member.renamed(tree)
                    for window in renamed.find_all(exp.Window):
                        window.append("partition_by", sql.name(COPY))
                    member.names[name] = chain.define(name, renamed)
            chain.add_step("later")

    def _add_last_conditions(self) -> None:
        """Give each member the condition of its last SELECT."""
        for member in self._members:
            if member.shape.condition is not None:
                member.conditions.append(member.renamed(member.shape.condition))

    def _place_result(self, at: int, shown: CommonColumns) -> dict[str, str]:
        """Return the common column that shows each column of a member's result."""
        member = self._members[at]
        names = {}
        for name, tree in member.shape.result.items():
            renamed = member.renamed(tree)
            number_type = self._chain.type_of(renamed)
            names[name] = shown.add(at, self._copies[at], renamed, number_type, is_typed=bool(number_type))
        return names

    def merged(self) -> Merged:
        chain = self._chain
        members = self._members
        shapes = [member.shape for member in members]
        chain.add_row_steps()
        if shapes[0].grouping is None:
            self._add_last_conditions()
            self._add_copies()
        else:
            self._add_copies()
            self._add_later_steps(self._add_grouping())
            self._add_last_conditions()
        shown = CommonColumns("shared_column")
        names = [self._place_result(at, shown) for at in range(len(members))]
        order = dict.fromkeys(member.renamed(key) for member in members for key in member.shape.order)
        limit = None if shapes[0].limit is None else sum(shape.limit or 0 for shape in shapes) + 1
        last = sql.select(
            [sql.name(COPY), *(sql.alias(by_copy(column.options), column.name) for column in shown.columns)],
            chain.steps.last,
            where=self._take_conditions(),
            order=[exp.Ordered(this=key) for key in order],
            limit=limit,
        )
        query = chain.steps.finish(last)
        return Merged(query=query, width=chain.width, shapes=shapes, copies=self._copies, names=names, limit=limit)


def merged(dialect: BaseDialect, shapes: Sequence[Shape], integers: Iterable[str] = ()) -> Merged:
    """Return the statement that does the work of these, which must be of one `Shape.kind`.

    `integers` names columns whose type their trees do not show. Columns of one known type can share their place.
    """
    return _Merger(dialect, shapes, integers).merged()
