"""Columns that several statements have in common. Each shows its own value in its own copies of a row."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from sqlglot import exp

from subduck.trees import nodes as sql
from subduck.trees.nodes import Expr

# The column that numbers the copies of a row.
COPY = "statement_copy"
Copies = tuple[int, ...]


def by_copy(options: Mapping[Copies, Expr], all_copies: int | None = None) -> Expr:
    """Return the option of a row's copy.

    Given the number of `all_copies`, one without an option gets NULL. Otherwise it gets any of them.
    """
    copies_of: dict[Expr, list[int]] = {}
    for copies, tree in options.items():
        copies_of.setdefault(tree, []).extend(copies)
    copy = sql.name(COPY)
    branches = [
        (sql.any_of(sql.compare(copy, "=", number) for number in copies), tree) for tree, copies in copies_of.items()
    ]
    if all_copies is not None and sum(map(len, copies_of.values())) < all_copies:
        return sql.case(*branches)
    *others, (_, last) = branches
    return sql.case(*others, default=last) if others else last


def _last_factor(tree: Expr) -> Expr:
    factor: Expr = tree.expression if isinstance(tree, exp.Mul) else tree
    return factor


@dataclass
class CommonColumn:
    name: str
    kind: Any  # what its values have in common, such as their type and their aggregate
    options: dict[Copies, Expr] = field(default_factory=dict)
    users: dict[int, tuple[Copies, Expr]] = field(default_factory=dict)  # by statement
    last_factors: set[Expr] = field(default_factory=set)  # of its options


@dataclass
class CommonColumns:
    stem: str
    columns: list[CommonColumn] = field(default_factory=list)

    def has_like(self, tree: Expr) -> bool:
        """Return whether a column has this value already, or another multiple of its last factor."""
        factor = _last_factor(tree)
        return any(factor in column.last_factors for column in self.columns)

    def add(self, statement: int, copies: Copies, tree: Expr, kind: object, *, is_typed: bool) -> str:
        """Return the name of a column in which these copies have this value.

        Unless its kind `is_typed`, the value may be of any type, and shares a column only with an equal one.
        """
        alike = [column for column in self.columns if column.kind == kind]
        free = [column for column in alike if column.users.get(statement, (copies, tree)) == (copies, tree)]
        equal = [column for column in free if tree in column.options.values()]
        # Multiples of one factor share a column without a CASE for that factor, which would cost as much as the sum.
        multiples = [column for column in free if _last_factor(tree) in column.last_factors]
        candidates = [*equal, *multiples, *free] if is_typed else equal
        if candidates:
            chosen = candidates[0]
        else:
            chosen = CommonColumn(f"{self.stem}{len(self.columns) + 1}", kind)
            self.columns.append(chosen)
        chosen.options[copies] = tree
        chosen.last_factors.add(_last_factor(tree))
        chosen.users[statement] = copies, tree
        return chosen.name
