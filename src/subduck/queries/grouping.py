"""The end of a statement that groups its rows by values, and not by the design's slots."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

from subduck.trees import nodes as sql
from subduck.trees.nodes import Expr
from subduck.trees.steps import Steps


def finish_grouped(steps: Steps, keys: Sequence[Expr], totals: Mapping[str, Expr], limit: int | None = None) -> Expr:
    """Return the statement that groups the latest step by these keys, and shows them followed by the named totals."""
    selected = [*keys, *(sql.alias(total, name) for name, total in totals.items())]
    return steps.finish(sql.select(selected, steps.last_for_grouping(), group=keys, limit=limit))
