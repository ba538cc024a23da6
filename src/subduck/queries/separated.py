"""The rows that separation="drop" leaves out."""

from __future__ import annotations

from collections.abc import Iterable

from sqlglot import exp

from subduck.formula.record import Cells, Formula
from subduck.formula.scope import Scope
from subduck.trees import nodes as sql
from subduck.trees.nodes import Expr, Level


def _in_cells(scope: Scope, formula: Formula, cells: Cells) -> Expr:
    *leading, last = (formula.factors[factor] for factor in cells.factors)
    by_leading: dict[tuple[Level, ...], list[Level]] = {}
    for levels in cells.levels:
        by_leading.setdefault(levels[:-1], []).append(levels[-1])
    alternatives = []
    for leading_levels, last_levels in by_leading.items():
        wanted = [(variable, [level]) for variable, level in zip(leading, leading_levels, strict=True)]
        wanted.append((last, last_levels))
        alternatives.append(sql.all_of(scope.among(*scope.matched(*pair)) for pair in wanted))
    return sql.any_of(alternatives)


def is_separated(scope: Scope, formula: Formula, listed: Iterable[Cells]) -> Expr:
    return sql.case((sql.any_of(_in_cells(scope, formula, cells) for cells in listed), exp.true()), default=exp.false())


def unless_separated(scope: Scope, formula: Formula, *, has_known_levels: bool = False) -> list[Expr]:
    """Return the conditions under which a row is kept.

    With `has_known_levels`, a level that was dropped as a whole needs no condition, since it is not a known level.
    """
    listed = [cells for cells in formula.separated if len(cells.factors) > 1 or not has_known_levels]
    return [sql.negation(is_separated(scope, formula, listed))] if listed else []
