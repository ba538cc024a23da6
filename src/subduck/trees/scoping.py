"""Rewrites for engines whose aliases or steps hide columns, or whose absent values are zeros and not NULL."""

from __future__ import annotations

import re
from collections.abc import Callable

from sqlglot import exp

from subduck.trees import nodes as sql
from subduck.trees.nodes import Expr


def _words_read(select: exp.Select) -> set[str]:
    """Return the bare names that a SELECT's own clauses read, and every word of the user's condition."""
    inner = (exp.With, exp.From, exp.Subquery)
    words: set[str] = set()
    for node in select.walk(prune=lambda node: isinstance(node, inner)):
        if isinstance(node, exp.Column) and not node.table:
            words.add(node.name)
        elif node.meta.get("verbatim"):
            words.update(re.findall(r"\w+", node.this))
    return words


def _new_aliases(select: exp.Select) -> list[Expr]:
    """Return the columns of a SELECT that have an alias, unless it only repeats the name of the column it reads."""

    def renames_nothing(alias: Expr) -> bool:
        return isinstance(alias.this, exp.Column) and alias.this.name == alias.alias

    return [column for column in select.expressions if column.alias and not renames_nothing(column)]


def without_shadows(select: exp.Select) -> exp.Select:
    """Rewrite a SELECT so that none of its aliases hides a column that it reads.

    In `SUM(x) AS x, SUM(x * y)` the second x must be the column, so an outer SELECT gives such an alias.
    """
    aliases = _new_aliases(select)
    read = _words_read(select) if aliases else set()
    shadows = [column for column in aliases if column.alias in read]
    if not shadows:
        return select
    shown = {id(column): column.args["alias"] for column in shadows}
    for column in shadows:
        column.set("alias", sql.quoted(f"new_{column.alias}_"))
    outer: list[Expr] = []
    for column in select.expressions:
        if column.is_star:
            named = (other for other in select.expressions if not other.is_star)
            outer.append(exp.Star(except_=[sql.user_column(other.output_name) for other in named]))
            continue
        inner = exp.Column(this=(column.args.get("alias") or column.this).copy())
        outer.append(sql.alias(inner, shown[id(column)]) if id(column) in shown else inner)
    wrapper = sql.select(outer, exp.Subquery(this=select))
    wrapper.set("with_", select.args.pop("with_", None))
    return wrapper


def with_null_keys(select: exp.Select, nullable: Callable[[Expr], Expr]) -> None:
    """Make the keys that a grouping set leaves out NULL."""
    group = select.args.get("group")
    if group is not None and group.find(exp.GroupingSets):
        keys = dict.fromkeys(column.name for column in group.find_all(exp.Column))
        star = exp.Star(replace=[sql.alias(nullable(sql.name(key)), key) for key in keys])
        select.set("from_", exp.From(this=exp.Subquery(this=sql.select([star], select.args["from_"].this))))


def with_prefixed_steps(select: exp.Select, prefix: str) -> exp.Select:
    """Put a prefix before the name of each step of a statement, so that no step is named like a column."""
    steps = {step.alias for step in select.ctes}
    if not steps:
        return select
    taken = sql.possible_table_names(select)
    while any(prefix + step in taken for step in steps):
        prefix += "_"
    names = [step.args["alias"].this for step in select.ctes]
    names += [table.this for table in select.find_all(exp.Table) if not table.db]
    names += [column.args.get("table") for column in select.find_all(exp.Column)]
    for name in names:
        if isinstance(name, exp.Identifier) and name.name in steps:
            name.set("this", prefix + name.name)
    return select


def with_qualified_groups(select: exp.Select) -> exp.Select:
    """Make a GROUP BY of one table mean that table's column where an alias has the same name."""
    group = select.args.get("group")
    if group is None or select.args.get("joins"):
        return select
    shadows = {column.alias for column in _new_aliases(select)}
    for column in group.find_all(exp.Column):
        if column.name in shadows and not column.table:
            column.set("table", exp.Identifier(this=select.args["from_"].this.alias_or_name))
    return select
