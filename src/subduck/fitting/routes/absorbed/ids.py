"""Refuse an absorbed factor that has far too many levels, without running out of memory."""

from __future__ import annotations

import math

import numpy as np

from subduck import limits
from subduck.errors import LimitError
from subduck.formula.record import Formula, Term, absorbed_name
from subduck.numerics.arrays import Columns
from subduck.profiling.probe import Probe
from subduck.queries import census as queries
from subduck.trees.nodes import Expr

# This is so far above the limit that a sketch's error cannot matter. Fewer levels are grouped, and counted exactly.
_MOST_GROUPED_LEVELS = 2 * limits.ABSORBED_LEVELS


def too_many_levels_error(factor: Term) -> LimitError:
    return LimitError(
        f"{absorbed_name(factor)} has more than the limit of {limits.ABSORBED_LEVELS:,} levels that can be absorbed. "
        "Absorb a coarser factor, or fit a part of its levels with where=."
    )


def _has_few_values(probe: Probe, formula: Formula, factor: Term) -> bool:
    """Return whether a factor is made of whole numbers whose bounds leave no room for too many levels."""
    if not all(variable.is_integer_column(formula.schema) for variable in factor):
        return False
    ranges = (probe.bounds.get(variable.columns[0], (-np.inf, np.inf)) for variable in factor)
    return math.prod(float(greatest - least) + 1 for least, greatest in ranges) <= _MOST_GROUPED_LEVELS


class IdGuard:
    """Runs a grouping by a factor, and refuses one with far too many levels before it could exhaust the memory."""

    def __init__(self, probe: Probe, formula: Formula, table_rows: int) -> None:
        self._probe = probe
        self._formula = formula
        is_harmless = table_rows <= _MOST_GROUPED_LEVELS or not probe.engine.could_exhaust_memory()
        self._is_safe = is_harmless or all(_has_few_values(probe, formula, factor) for factor in formula.absorbed)

    def fetch(self, query: Expr) -> Columns:
        engine, formula = self._probe.engine, self._formula
        if not self._is_safe:
            result = engine.fetch_in_little_memory(query, "profile")
            if result is not None:
                return result
            counts = engine.fetch(queries.sketched_census_query(self._probe.table, formula), "profile").values()
            for factor, (count,) in zip(formula.absorbed, counts, strict=True):
                if count > _MOST_GROUPED_LEVELS:
                    raise too_many_levels_error(factor)
            self._is_safe = True
        return engine.fetch(query, "profile")
