"""The effects of all absorbed levels as one table, and the joins that give each row its own.

The table has the columns `fit_id`, `factor` and `effect`, and one for each variable of any factor. A factor's rows have
NULL for the variables of the others.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from typing import Any

from numpy.typing import NDArray
from sqlglot import exp

from subduck.engines import Engine
from subduck.formula.record import absorbed_name
from subduck.formula.scope import Scope
from subduck.queries.lent import LentLevels, effect_name, key_columns, key_name
from subduck.queries.source import readable_name
from subduck.results.estimate import Estimate
from subduck.trees import nodes as sql
from subduck.trees.nodes import Expr

FIT_ID = "fit_id"
SAVED_FIT = "saved_fit"
_EFFECT = "effect"
_FACTOR = "factor"
# By the kind of a NumPy type. Not every engine has unsigned numbers, so those are text, like dates and times.
_KEY_TYPES = {"i": "BIGINT", "f": "DOUBLE", "b": "BOOLEAN", "u": "TEXT", "O": "TEXT"}


def key_type(keys: NDArray[Any]) -> str:
    return _KEY_TYPES[keys.dtype.kind]


def _level_columns(estimate: Estimate) -> dict[str, tuple[str, str]]:
    """Return the name and the type of the column that holds each variable's levels."""
    types = {
        variable.name: key_type(keys)
        for factor, fixed in estimate.absorbed_factors
        for variable, keys in zip(factor, fixed.keys, strict=True)
    }
    return {name: (readable_name("level", at, name), types[name]) for at, name in enumerate(types, 1)}


def _stacked(estimate: Estimate, tables: Sequence[Expr]) -> Expr:
    """Return a SELECT of the table of effects, given a table for each factor with its `key_columns` and effects."""
    level_columns = _level_columns(estimate)
    selects: list[Expr] = []
    for factor, table in zip(estimate.design.formula.absorbed, tables, strict=True):
        keys = {variable.name: sql.name(key_name(part)) for part, variable in enumerate(factor)}
        labels = {FIT_ID: estimate.fit_id, _FACTOR: absorbed_name(factor)}
        columns = {name: sql.cast(sql.text(label), "TEXT") for name, label in labels.items()}
        for variable, (column, type_name) in level_columns.items():
            columns[column] = sql.cast(keys.get(variable, exp.Null()), type_name)
        columns[_EFFECT] = sql.name(effect_name(0))
        selects.append(sql.select([sql.alias(value, name) for name, value in columns.items()], table))
    return sql.select([exp.Star()], sql.subquery(sql.union_all(selects), "all_levels"))


@contextmanager
def lent_effects(estimate: Estimate, engine: Engine) -> Iterator[Expr]:
    """Yield a SELECT of the table of effects, whose rows go to the engine as data."""
    with ExitStack() as stack:
        tables = [
            stack.enter_context(engine.lending(key_columns(fixed.keys) | {effect_name(0): fixed.effects}))
            for fixed in estimate.fixed_effects
        ]
        yield _stacked(estimate, tables)


def has_fit_id(fit_id: str) -> Expr:
    return sql.compare(sql.name(FIT_ID), "=", sql.text(fit_id))


def has_saved_fit() -> Expr:
    return sql.negation(sql.is_null(sql.name(SAVED_FIT)))


def unpacked_effects(estimate: Estimate, fit_table: Expr) -> Expr:
    """Return DuckDB's SELECT of the table of effects, which reads them from the saved fit in a fit's table."""

    def listed(path: str, type_name: str) -> Expr:
        values = sql.call("JSON_EXTRACT", sql.name(SAVED_FIT), sql.text(f"$.content.estimate.fixed_effects{path}"))
        return sql.call("UNNEST", sql.call("FROM_JSON", values, sql.text(f'["{type_name}"]')))

    # A table to which the same fit was added twice must not give each level twice.
    is_saved = sql.all_of([has_fit_id(estimate.fit_id), has_saved_fit()])
    saved = sql.subquery(sql.select([sql.name(SAVED_FIT)], fit_table, where=is_saved, limit=1), "one_fit")
    tables = []
    for at, fixed in enumerate(estimate.fixed_effects):
        columns = [
            sql.alias(listed(f"[{at}].levels[{part}].values", key_type(keys)), key_name(part))
            for part, keys in enumerate(fixed.keys)
        ]
        columns.append(sql.alias(listed(f"[{at}].effects", "DOUBLE"), effect_name(0)))
        tables.append(sql.subquery(sql.select(columns, saved), "saved_levels"))
    return _stacked(estimate, tables)


def effects_joins(estimate: Estimate, effects: Expr, scope: Scope) -> tuple[list[Expr], list[Expr]]:
    """Return a join to the table of effects for each factor, and the effect that each gives a row.

    An effect is NULL for a level that the fit lacks, and for every level if the table is that of another fit.
    """
    level_columns = _level_columns(estimate)
    joins: list[Expr] = []
    row_effects = []
    for at, (factor, fixed) in enumerate(estimate.absorbed_factors):
        is_of_factor = sql.compare(sql.name(_FACTOR), "=", sql.text(absorbed_name(factor)))
        columns = [
            sql.alias(sql.name(level_columns[variable.name][0]), key_name(part)) for part, variable in enumerate(factor)
        ]
        # ClickHouse gives an unmatched row 0 in a column whose type has no NULL. The CASE gives it such a type.
        columns.append(sql.alias(sql.case((is_of_factor, sql.name(_EFFECT))), effect_name(at)))
        of_factor = sql.select(columns, effects, where=sql.all_of([has_fit_id(estimate.fit_id), is_of_factor]))
        levels = LentLevels(sql.table(f"fixed_levels{at + 1}"), factor, fixed.keys, [effect_name(at)])
        matches = sql.all_of(sql.compare(value, "=", key) for value, key in levels.matched(scope))
        joins.append(exp.Join(this=sql.subquery(of_factor, levels.table.name), side="LEFT", on=matches))
        row_effects.append(sql.name(effect_name(at), levels.table.name))
    return joins, row_effects
