"""The effects of the factors after a formula's bar, and how they are sent to the engine."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace

import pandas as pd

from subduck.engines import Engine
from subduck.errors import ArgumentError, nearest
from subduck.formula.record import Formula, Term, absorbed_name
from subduck.numerics.arrays import Columns, Floats
from subduck.queries.lent import Keys, LentLevels, effect_name, key_columns
from subduck.queries.source import Source


@dataclass(frozen=True)
class FixedEffects:
    """The effects of the levels of one absorbed factor."""

    keys: Keys
    effects: Floats
    singletons: int  # levels that were dropped
    separated: int


@contextmanager
def lending_levels(engine: Engine, source: Source, factor: Term, keys: Keys, columns: Columns) -> Iterator[Source]:
    """Yield the source with these columns joined to each row by its level."""
    with engine.lending(key_columns(keys) | columns) as table:
        yield replace(source, lent=(*source.lent, LentLevels(table, factor, keys, list(columns))))


@contextmanager
def lending_effects(
    engine: Engine, source: Source, formula: Formula, fixed: Sequence[FixedEffects]
) -> Iterator[Source]:
    with ExitStack() as stack:
        for at, (factor, of_factor) in enumerate(zip(formula.absorbed, fixed, strict=True)):
            effects = {effect_name(at): of_factor.effects}
            source = stack.enter_context(lending_levels(engine, source, factor, of_factor.keys, effects))
        yield source


def require_absorbed(formula: Formula) -> None:
    if not formula.absorbed:
        raise ArgumentError(f"The formula {formula.text!r} absorbs no factor. List one after a |: 'y ~ x | store'.")


def effects_of(formula: Formula, fixed: Sequence[FixedEffects], name: str | None) -> pd.Series[float]:
    require_absorbed(formula)
    names = [absorbed_name(factor) for factor in formula.absorbed]
    if name is not None and name not in names:
        raise ArgumentError(f"{name!r} is not a factor after the formula's |. {nearest(str(name), names)}")
    largest = max(range(len(names)), key=lambda at: len(fixed[at].effects))
    at = largest if name is None else names.index(name)
    labels = [variable.name for variable in formula.absorbed[at]]
    keys = fixed[at].keys
    index = pd.MultiIndex.from_arrays(keys, names=labels) if len(keys) > 1 else pd.Index(keys[0], name=labels[0])
    return pd.Series(fixed[at].effects, index, name="effect", copy=True)


def refuse_absorbed(formula: Formula, what: str) -> None:
    if formula.absorbed:
        raise ArgumentError(
            f"{what} would need the errors of the absorbed effects, which are not estimated. Write the factors as "
            "C(g) before the |, or use predict() without an interval."
        )
