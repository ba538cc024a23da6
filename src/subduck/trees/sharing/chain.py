"""The steps of several statements that work row by row, as one chain in which equal columns are computed once."""

from __future__ import annotations

import itertools
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Literal

from sqlglot import exp

from subduck.trees import nodes as sql
from subduck.trees.dialects import BaseDialect
from subduck.trees.nodes import Expr
from subduck.trees.sharing.shapes import RowStep, Shape
from subduck.trees.steps import Steps

NumberType = Literal["integer", "double"]
_CASTS: dict[object, NumberType] = {
    exp.DataType.Type.INT: "integer",
    exp.DataType.Type.BIGINT: "integer",
    exp.DataType.Type.DOUBLE: "double",
}
_ARITHMETIC = (exp.Add, exp.Sub, exp.Mul, exp.Div, exp.Neg, exp.Paren)
# These functions return the type of their arguments.
_KEEPING_TYPE = ("ABS", "GREATEST", "LEAST", "COALESCE", "MIN", "MAX")


@dataclass
class Member:
    """One of the statements."""

    shape: Shape
    names: dict[object, str] = field(default_factory=dict)  # its columns' names in the chain. See `renamed`
    conditions: list[Expr] = field(default_factory=list)  # that its rows have passed so far

    def renamed(self, tree: Expr) -> Expr:
        """Return a tree in the chain's names. A column of a joined table is known by that table's name and its own."""
        tree = tree.copy()
        for column in list(tree.find_all(exp.Column)):
            name = self.names.get((column.table, column.name) if column.table else column.name)
            if name is not None:
                column.set("table", None)
                column.set("this", exp.Identifier(this=name))
        return tree


class Chain:
    def __init__(self, dialect: BaseDialect, members: Sequence[Member], integers: Iterable[str]) -> None:
        """Start with the first steps of the members. The columns named in `integers` are known to be such."""
        self._members = members
        self._integers = set(integers)
        self._numbers = itertools.count(1)
        self._defined: dict[Expr, str] = {}  # the name of each value that has a column
        self._waiting: dict[str, Expr] = {}  # the columns that the next step will add
        self._joined: dict[Expr, dict[str, str]] = {}  # for each join of constants, its columns' names in the chain
        self._repeats: list[str] = []  # the columns that number the copies which a cross join makes
        self.types: dict[str, NumberType | None] = {}
        for member in members:
            member.names = {name: self.define(name, tree) for name, tree in member.shape.read.items()}
        shape = members[0].shape
        first = sql.select(map(sql.alias, self._waiting.values(), self._waiting), shape.table, where=shape.where)
        self.steps = Steps(dialect, "source_rows", first)
        self._waiting = {}

    @property
    def width(self) -> int:
        return len(self.types)

    def type_of(self, tree: Expr) -> NumberType | None:
        """Return the type of a number, or None if it is another type or cannot be told."""
        if isinstance(tree, exp.Column):
            return self.types.get(tree.name)
        if isinstance(tree, exp.Literal):
            if tree.is_string:
                return None
            return "double" if tree.meta.get("double") else "integer"
        if isinstance(tree, exp.Cast):
            return _CASTS.get(tree.to.this)
        if isinstance(tree, exp.Case):
            parts = [branch.args["true"] for branch in tree.args["ifs"]] + [tree.args.get("default")]
        elif isinstance(tree, _ARITHMETIC):
            parts = list(tree.iter_expressions())
        elif isinstance(tree, exp.Anonymous) and tree.name in _KEEPING_TYPE:
            parts = tree.expressions
        else:
            return None
        found = set()
        for part in reversed(parts):
            if part is not None and not isinstance(part, exp.Null):
                found.add(self.type_of(part))
                if "double" in found:
                    return "double"
        return "integer" if found == {"integer"} else None

    def new_name(self, stem: str, number_type: NumberType | None) -> str:
        name = f"{stem[:40]}_{next(self._numbers)}"
        self.types[name] = "integer" if stem in self._integers else number_type
        return name

    def define(self, stem: str, tree: Expr) -> str:
        """Return the name of a column with this value, which the next step adds unless the chain has it."""
        if isinstance(tree, exp.Column) and tree.name in self.types and not tree.this.quoted:
            return tree.name
        if tree not in self._defined:
            name = self._defined[tree] = self.new_name(stem, self.type_of(tree))
            self._waiting[name] = tree
        return self._defined[tree]

    def add_step(self, step: str, joins: Sequence[Expr] = ()) -> None:
        self.steps.add(step, self._waiting, joins=joins)
        self._waiting = {}

    def forget_columns(self) -> None:
        """Note that a grouping has left none of the columns so far."""
        self._defined = {}

    def _join_values(self, member: Member, join: exp.Join) -> list[Expr]:
        """Give a member the columns of a table of constants, and return the join unless the chain has it."""
        table = join.this.alias
        own_names = join.this.alias_column_names
        join = join.copy()
        if join.args.get("on"):
            join.set("on", member.renamed(join.args["on"]))
        key = join.copy()
        added: list[Expr] = []
        if key not in self._joined:
            alias = f"constants_{next(self._numbers)}"
            join.this.args["alias"].set("this", exp.Identifier(this=alias))
            for column in join.find_all(exp.Column):
                if column.table == table:
                    column.set("table", exp.Identifier(this=alias))
            self._joined[key] = {}
            for name, example in zip(own_names, join.this.expressions[0].expressions, strict=True):
                self._joined[key][name] = brought = self.new_name(name, self.type_of(example))
                self._waiting[brought] = sql.name(name, alias)
            if join.kind == "CROSS":
                self._repeats += self._joined[key].values()
            added.append(join)
        for name, brought in self._joined[key].items():
            member.names[table, name] = brought
            member.names.setdefault(name, brought)
        return added

    def _join_table(self, member: Member, join: exp.Join, step: RowStep) -> Expr:
        """Give a member the columns that a step takes from a lent table, and return a join that keeps all rows."""
        table = join.this.name
        on = member.renamed(join.args["on"])
        key = next(column.name for column in on.find_all(exp.Column) if column.table == table)
        used = (column for tree in step.columns.values() for column in tree.find_all(exp.Column))
        for name in dict.fromkeys([key, *(column.name for column in used if column.table == table)]):
            member.names[table, name] = brought = self.new_name(name, None)
            self._waiting[brought] = sql.name(name, table)
        if not join.side:
            member.conditions.append(sql.negation(sql.is_null(sql.name(member.names[table, key]))))
        return exp.Join(this=join.this, side="LEFT", on=on)

    def _add_layer(self, layer: Mapping[int, RowStep]) -> None:
        members = self._members
        conditions_before = sum(len(member.conditions) for member in members)
        joins: list[Expr] = []
        for at, step in layer.items():
            for join in step.joins:
                if isinstance(join.this, exp.Values):
                    joins += self._join_values(members[at], join)
                else:
                    joins.append(self._join_table(members[at], join, step))
        self.add_step("joined", joins)
        for at, step in layer.items():
            member = members[at]
            if step.condition is not None:
                member.conditions.append(member.renamed(step.condition))
            member.names |= {name: self.define(name, member.renamed(tree)) for name, tree in step.columns.items()}
        # The rows that no member wants are dropped at once, which spares them the later steps.
        is_narrowed = sum(len(member.conditions) for member in members) > conditions_before
        if is_narrowed and all(member.conditions for member in members):
            wanted = dict.fromkeys(sql.all_of(member.conditions) for member in members)
            self.steps.keep("wanted_rows", sql.any_of(wanted))
        self.add_step("computed")

    def add_row_steps(self) -> None:
        """Add the members' steps side by side. They end together, since a step that makes copies is the last."""
        depth = max(len(member.shape.before) for member in self._members)
        for back in range(depth, 0, -1):
            shapes = enumerate(member.shape for member in self._members)
            self._add_layer({at: shape.before[-back] for at, shape in shapes if back <= len(shape.before)})
        for member in self._members:
            others = (name for name in self._repeats if name not in member.names.values())
            member.conditions += [sql.compare(sql.name(name), "=", 0) for name in others]
