"""The levels of a factor after the bar, and the rule for those that say nothing about the coefficients."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from subduck.engines import Engine
from subduck.formula.record import Formula, Term, absorbed_name
from subduck.models import Model
from subduck.numerics.arrays import Columns, Floats, Ints, Mask
from subduck.numerics.separation import cell_is_separated
from subduck.queries.lent import Keys, code_name
from subduck.queries.source import Source
from subduck.queries.weights import weights_are_counts
from subduck.results.fixed_effects import lending_levels


def _index(keys: Keys) -> pd.Index:
    return pd.Index(keys[0]) if len(keys) == 1 else pd.MultiIndex.from_arrays(keys)


@dataclass(frozen=True)
class Levels:
    """The levels of one factor that are kept, in order."""

    factor: Term
    keys: Keys
    rows: Floats
    weights: Floats
    outcomes: Floats  # each level's mean outcome
    offsets: Floats  # each level's mean offset; under a log link, the log of the mean exposure
    means: Floats  # (columns, levels), or empty if the census did not sum the columns
    only_stratum: Ints  # the stratum of all of a level's rows, or -1
    nesting: Mask  # (ways, levels): whether a level lies within one cluster
    checksums: Floats | None
    has_fractions: Mask  # whether it has a frequency weight that is not a whole number
    singletons: int = 0  # levels that were dropped
    separated: int = 0

    def __len__(self) -> int:
        return len(self.rows)

    @property
    def name(self) -> str:
        return absorbed_name(self.factor)

    @property
    def is_nested(self) -> bool:
        """Return whether every level lies within one cluster of some way."""
        return bool(self.nesting.all(axis=1).any())

    @property
    def checksum(self) -> float | None:
        return None if self.checksums is None else float(self.checksums.sum())

    def positions(self, keys: Keys) -> Ints:
        """Return the position of each of these levels, or -1 for one that is not kept."""
        return np.asarray(_index(self.keys).get_indexer(_index(keys)), np.int64)

    def without(self, is_single: Mask, is_separated: Mask) -> Levels:
        kept = ~(is_single | is_separated)
        return Levels(
            factor=self.factor,
            keys=tuple(key[kept] for key in self.keys),
            rows=self.rows[kept],
            weights=self.weights[kept],
            outcomes=self.outcomes[kept],
            offsets=self.offsets[kept],
            means=self.means[:, kept],
            only_stratum=self.only_stratum[kept],
            nesting=self.nesting[:, kept],
            checksums=None if self.checksums is None else self.checksums[kept],
            has_fractions=self.has_fractions[kept],
            singletons=self.singletons + int(is_single.sum()),
            separated=self.separated + int(is_separated.sum()),
        )


@dataclass(frozen=True)
class DroppingRule:
    """The rule for which levels say nothing about the coefficients."""

    weights_are_counts: bool
    separating_strata: tuple[int, ...]  # a level with only one of these has an infinite effect

    @classmethod
    def of(cls, formula: Formula, model: Model) -> DroppingRule:
        margins = enumerate(model.margins(1) or ())
        return cls(
            weights_are_counts=weights_are_counts(formula, model),
            separating_strata=tuple(stratum for stratum, margin in margins if cell_is_separated([margin])),
        )

    def applied(self, *, rows: Floats, weights: Floats, only_stratum: Ints) -> tuple[Mask, Mask]:
        """Return which of these levels are singletons, and which of the others would have an infinite effect."""
        # Copies of one row, or its trials, are not a singleton.
        is_single = (rows == 1) & ((weights <= 1) | (not self.weights_are_counts))
        return is_single, np.isin(only_stratum, self.separating_strata) & ~is_single


@contextmanager
def within_levels(
    engine: Engine, source: Source, listed: Iterable[tuple[int, Levels]], more: Mapping[int, Columns] | None = None
) -> Iterator[Source]:
    """Yield the rows in these factors' levels, with their codes and any `more` columns, by factor."""
    with ExitStack() as stack:
        source = replace(source, keeps_other_levels=False)
        for at, levels in listed:
            columns: Columns = {code_name(at): np.arange(len(levels), dtype=np.int32), **(more or {}).get(at, {})}
            source = stack.enter_context(lending_levels(engine, source, levels.factor, levels.keys, columns))
        yield source
