"""Tables with a row for each level of an absorbed factor. They go to the engine as data, and a statement joins them."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray
from sqlglot import exp

from subduck.formula.record import Term
from subduck.formula.scope import Scope
from subduck.formula.variables import Variable
from subduck.numerics.arrays import Columns
from subduck.trees import nodes as sql
from subduck.trees.nodes import Expr, Level

# An array for each of a factor's variables, with an entry for each level.
Keys = tuple[NDArray[Any], ...]


def effect_name(factor: int) -> str:
    return f"fixed_effect{factor + 1}"


def code_name(factor: int) -> str:
    return f"fixed_code{factor + 1}"


def key_name(part: int) -> str:
    return f"fixed_key{part + 1}"


def key_of(scope: Scope, variable: Variable) -> Expr:
    """Return a row's level as `Scope.level` does, except that an unsigned id need not fit a BIGINT."""
    return scope.column(variable.columns[0]) if variable.is_integer_column(scope.schema) else scope.level(variable)


def matched_keys(scope: Scope, variable: Variable, levels: Sequence[Level]) -> tuple[Expr, list[Expr]]:
    """Return a row's value and these levels as `Scope.matched` does, but with an integer as `key_of` reads it."""
    value, constants = scope.matched(variable, levels)
    if variable.kind == "integer":
        value = key_of(scope, variable)
    return value, constants


def key_columns(keys: Keys) -> Columns:
    """Return the keys as the columns of a table.

    Not every engine has unsigned numbers, so those travel as text.
    """
    sent = (values.astype(str).astype(object) if values.dtype == np.uint64 else values for values in keys)
    return {key_name(part): values for part, values in enumerate(sent)}


@dataclass(frozen=True)
class LentLevels:
    table: exp.Table  # holds the `key_columns` and the `columns`
    factor: Term
    keys: Keys
    columns: Sequence[str]

    @property
    def effects(self) -> list[Expr]:
        return [sql.name(name) for name in self.columns if name.startswith("fixed_effect")]

    def matched(self, scope: Scope) -> list[tuple[Expr, Expr]]:
        """Return, for each variable, the row's value and the table's key that it must equal."""
        pairs = []
        for part, (variable, keys) in enumerate(zip(self.factor, self.keys, strict=True)):
            value, key = key_of(scope, variable), sql.name(key_name(part), self.table.name)
            if keys.dtype == np.uint64:
                key = exp.Cast(this=key, to=exp.DataType.build("DECIMAL(20, 0)"))
            elif variable.kind == "temporal" and (moment := scope.as_moment(variable, keys.tolist())):
                value, key = moment[0], sql.cast(key, moment[1])
            pairs.append((value, key))
        return pairs


def joined(
    tables: Sequence[LentLevels], scope: Scope, *, keeps_all_rows: bool
) -> tuple[dict[str, Expr], list[Expr], dict[str, Expr]]:
    """Return the values to select from the user's table, the joins on them, and the columns that the joins bring."""
    values: dict[str, Expr] = {}
    joins: list[Expr] = []
    for lent in tables:
        equalities = []
        for part, (value, key) in enumerate(lent.matched(scope), 1):
            name = f"{lent.table.name}_{part}"  # no column of the user's has such a name
            values[name] = value
            equalities.append(sql.compare(sql.name(name), "=", key))
        joins.append(exp.Join(this=lent.table, side="LEFT" if keeps_all_rows else None, on=sql.all_of(equalities)))
    return values, joins, {name: sql.name(name, lent.table.name) for lent in tables for name in lent.columns}
