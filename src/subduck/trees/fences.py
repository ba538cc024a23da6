"""Where to stop a planner that pastes a column's expression into each of its uses.

Pasting repeats work, but a fence copies every column of every row. So only the steps that save more get one.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator, Sequence

from sqlglot import exp

from subduck.trees.nodes import Expr

# What a fence and a function cost a row, in arithmetic operations.
_FENCE_COST, _CALL_COST = 8, 3


def _operations(tree: Expr) -> int:
    if isinstance(tree, exp.Case):
        return 1 + _operations(tree.args["ifs"][0])  # most rows take the first branch
    own = _CALL_COST if isinstance(tree, exp.Anonymous) else isinstance(tree, exp.Binary)
    return own + sum(map(_operations, tree.iter_expressions()))


def _columns_in(tree: Expr) -> Iterator[str]:
    return (column.name for column in tree.find_all(exp.Column))


def worth_fencing(steps: Sequence[exp.Select], final: exp.Select) -> Iterator[exp.Select]:
    """Walks back from the end, counting how often a row evaluates each column."""
    uses = Counter(_columns_in(final))
    for step in reversed(steps):
        added = {column.alias: column.this for column in step.expressions if isinstance(column, exp.Alias)}
        if not step.is_star:  # a grouping or the like, which nothing is pasted out of
            uses = Counter(_columns_in(step))
            continue
        if sum(_operations(tree) * (uses[name] - 1) for name, tree in added.items() if uses[name] > 1) > _FENCE_COST:
            uses = Counter(name for name, count in uses.items() if count)
            yield step
        for name, tree in added.items():
            evaluations = uses.pop(name, 0)
            for column in _columns_in(tree):
                uses[column] += evaluations
        for clause in (step.args.get("where"), *(step.args.get("joins") or ())):
            uses.update(_columns_in(clause) if clause else ())
