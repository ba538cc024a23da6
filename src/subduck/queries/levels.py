"""A factor's levels as a joined table, which gives each row its level's code and constants."""

from __future__ import annotations

from collections.abc import Iterable, Sequence

from sqlglot import exp

from subduck.trees import nodes as sql
from subduck.trees.nodes import Expr

# Up to this many levels, comparing is quicker than joining.
_FEW_LEVELS = 2
# Every later step carries each constant along, so beyond this many an array is the better home.
_MOST_CONSTANTS = 12


class LevelTable:
    def __init__(self, name: str, value: Expr, levels: Sequence[Expr]) -> None:
        self._name = f"{name}_levels"
        self._constants = 0
        rows = ([level, sql.integer(at)] for at, level in enumerate(levels))
        self._values = sql.values(self._name, ["level", "code"], rows)
        self.join = exp.Join(this=self._values, side="LEFT", on=sql.compare(value, "=", sql.name("level", self._name)))
        self.code = sql.name("code", self._name)

    def constant(self, entries: Iterable[float]) -> Expr | None:
        """Add a column with one number per level, and return a reference to it, or None if the table is full.

        The step that joins the table passes the column on.
        """
        if self._constants == _MOST_CONSTANTS:
            return None
        self._constants += 1
        column = f"{self._name}_{self._constants}"
        self._values.args["alias"].append("columns", exp.Identifier(this=column))
        for row, entry in zip(self._values.expressions, entries, strict=True):
            row.append("expressions", sql.double(entry))
        assert self.join.parent is not None
        self.join.parent.append("expressions", sql.name(column))
        return sql.name(column)


def level_code(name: str, value: Expr, levels: Sequence[Expr], tables: dict[str, LevelTable]) -> Expr:
    """Return the position of a row's level, which is NULL for any other value.

    If that takes a join, the joined table is put in `tables`.
    """
    if len(levels) <= _FEW_LEVELS:
        return sql.case(*((sql.compare(value, "=", level), at) for at, level in enumerate(levels)))
    tables[name] = LevelTable(name, value, levels)
    return tables[name].code
