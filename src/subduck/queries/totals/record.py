"""Totals as arrays."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import numpy as np

from subduck.numerics.arrays import Floats, Ints
from subduck.queries.totals.quantities import Quantity


@dataclass(frozen=True)
class Centre:
    """The point at which the rows' derivatives are taken."""

    coefficients: Floats  # (K, P)
    effects: Floats = field(default_factory=lambda: np.zeros(0))  # of the levels of an absorbed factor

    def equals(self, other: Centre) -> bool:
        return np.array_equal(self.coefficients, other.coefficients) and np.array_equal(self.effects, other.effects)

    def towards(self, other: Centre, share: float) -> Centre:
        return Centre(
            coefficients=self.coefficients + share * (other.coefficients - self.coefficients),
            effects=self.effects + share * (other.effects - self.effects),
        )


def combining(quantity: Quantity) -> np.ufunc:
    """Return the function that makes one total of two."""
    return np.maximum if quantity.is_maximum else np.add


@dataclass(frozen=True)
class Totals:
    """Sums over some rows at a centre, by key. A key is a stratum, a cluster, a level or whatever else was asked."""

    centre: Centre
    keys: Ints  # (G,), in ascending order
    by_key: Mapping[Quantity, Floats]  # (G,) for a number, (G, d) for a vector and (G, d, d) for a matrix

    def __contains__(self, quantity: Quantity) -> bool:
        return quantity in self.by_key

    def overall(self, quantity: Quantity) -> Floats:
        """Return a quantity's total over all keys."""
        return np.asarray(combining(quantity).reduce(self.by_key[quantity], axis=0, initial=0.0))

    def number(self, quantity: Quantity) -> float:
        """Return the total over all keys of a quantity that is one number, or zero if it was not summed."""
        return float(self.overall(quantity)) if quantity in self else 0.0

    def __add__(self, other: Totals) -> Totals:
        """Add the totals of other rows, which must be of the same columns. What one side lacks counts as zero there."""
        if not self.centre.equals(other.centre):
            raise ValueError("Totals at different centres cannot be added.")
        keys = np.union1d(self.keys, other.keys)
        by_key: dict[Quantity, Floats] = {}
        for totals in (self, other):
            places = np.searchsorted(keys, totals.keys)
            for quantity, sums in totals.by_key.items():
                together = by_key.setdefault(quantity, np.zeros((len(keys), *sums.shape[1:])))
                together[places] = combining(quantity)(together[places], sums)
        return replace(self, keys=keys, by_key=by_key)
