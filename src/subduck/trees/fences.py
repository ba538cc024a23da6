"""Where to stop a planner that pastes a column's expression into each of its uses.

Pasting repeats work, but a fence copies every column of every row. So a step gets a fence only if that saves more
than it costs.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator, Sequence

from sqlglot import exp

from subduck.trees.nodes import Expr

# A fence costs each row as much as this many arithmetic operations.
_FENCE_COST = 8
# A function call costs each row as much as this many arithmetic operations.
_CALL_COST = 3


def _operations(tree: Expr) -> int:
    if isinstance(tree, exp.Case):
        return 1 + _operations(tree.args["ifs"][0])  # most rows take the first branch
    if isinstance(tree, exp.Anonymous):
        node_cost = _CALL_COST
    elif isinstance(tree, exp.Binary):
        node_cost = 1
    else:
        node_cost = 0
    return node_cost + sum(map(_operations, tree.iter_expressions()))


def _columns_in(tree: Expr) -> Iterator[str]:
    return (column.name for column in tree.find_all(exp.Column))


def worth_fencing(steps: Sequence[exp.Select], final: exp.Select) -> Iterator[exp.Select]:
    """Yield the steps at which a fence saves more work than it costs.

    This walks back from the last step, and counts how often a row evaluates each column.
    """
    uses = Counter(_columns_in(final))
    for step in reversed(steps):
        added = {column.alias: column.this for column in step.expressions if isinstance(column, exp.Alias)}
        if not step.is_star:
            # This is a grouping or the like, and the planner pastes nothing out of it.
            uses = Counter(_columns_in(step))
            continue
        repeated_work = sum(_operations(tree) * (uses[name] - 1) for name, tree in added.items() if uses[name] > 1)
        if repeated_work > _FENCE_COST:
            uses = Counter(name for name, count in uses.items() if count)
            yield step
        for name, tree in added.items():
            evaluations = uses.pop(name, 0)
            for column in _columns_in(tree):
                uses[column] += evaluations
        for clause in (step.args.get("where"), *(step.args.get("joins") or ())):
            if clause:
                uses.update(_columns_in(clause))
