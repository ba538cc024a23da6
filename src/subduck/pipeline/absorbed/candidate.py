"""A point at which all rows were summed, and so its distance from their fit is known."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from subduck.errors import ConvergenceError, FormulaError, listing
from subduck.numerics.arrays import Cholesky, Floats, Mask
from subduck.numerics.conditioning import independent_columns
from subduck.pipeline.absorbed.table import AbsorbedTable, LevelTotals, Point
from subduck.queries.moments import Entry, Moment, MomentSums

# Sums over all rows are right to about this share, so a column is aliased if it keeps under this one of itself.
SUM_ROUNDING, _LEAST_SHARE = 1e-13, 1e-10


@dataclass(frozen=True)
class Curvature:
    hessian: Floats  # (P, P), with the absorbed effects profiled out
    kept: Mask  # the columns that are not aliased
    factor: Cholesky | None  # of those. None if the Hessian has lost a direction
    summed_diagonal: Floats  # before anything was taken away from it, which is what its rounding is a share of

    @classmethod
    def summed(cls, table: AbsorbedTable, totals: LevelTotals, sums: MomentSums, kept: Mask | None) -> Curvature:
        """Unless `kept` is known, this finds the aliased columns."""
        summed = sums.matrix("hessian")
        if not np.isfinite(summed).all():
            raise ConvergenceError("The terms overflow. Rescale the largest columns, as in I(x / 1e100).")
        hessian = summed - table.between_levels(totals)
        if kept is None:
            kept = _unaliased(table, hessian, np.maximum(_LEAST_SHARE * np.diag(summed), table.rounding_floors(totals)))
        return cls(hessian, kept, Cholesky.of(hessian[np.ix_(kept, kept)], SUM_ROUNDING), np.diag(summed))

    @property
    def least_share(self) -> float:
        """Return the least share of its squares that a column keeps after the levels and all other columns."""
        return float((1 / (self.variances * self.summed_diagonal[self.kept])).min())

    @property
    def variances(self) -> Floats:
        """Of the kept columns, without any dispersion."""
        assert self.factor is not None
        return np.asarray((self.factor.inverse_root() ** 2).sum(axis=0))


def _unaliased(table: AbsorbedTable, hessian: Floats, floors: Floats) -> Mask:
    # The hidden columns go first, so that a term gives way to them.
    order = table.design.precedence
    order = order[np.argsort(order < table.shown, kind="stable")]
    kept = np.zeros(len(hessian), bool)
    kept[order] = independent_columns(hessian[np.ix_(order, order)], floors[order])
    if not kept[: table.shown].any():
        raise FormulaError(
            "Every term is aliased, because the factors after the | account for it: "
            f"{listing(table.design.names[: table.shown])}. Add a term that varies within their levels."
        )
    return kept


@dataclass(frozen=True)
class Candidate:
    totals: LevelTotals  # of the last scan, whose means still serve
    point: Point
    curvature: Curvature
    meat: Floats | None  # of independent rows, if it was summed
    step: Floats  # to the fit to all rows
    squares: float
    frequency: float

    @classmethod
    def summed(cls, totals: LevelTotals, point: Point, sums: MomentSums, curvature: Curvature) -> Candidate:
        assert curvature.factor is not None
        step = np.zeros(len(curvature.kept))
        step[curvature.kept] = -curvature.factor.solve(sums.gradient()[curvature.kept])
        squares, frequency = (sums.total(Entry(moment).name) for moment in ("squares", "frequency"))
        return cls(
            totals, point, curvature, sums.matrix("meat") if sums.has("meat") else None, step, squares, frequency
        )

    def gap(self, noise: float) -> float:
        """The largest, against errors that are the inverse Hessian's times this."""
        return float(np.sqrt(self.step[self.curvature.kept] ** 2 / (noise * self.curvature.variances)).max())


# What every candidate is made of.
GRADIENT: list[Moment] = ["frequency", "squares", "gradient"]


def meat_if_wanted(table: AbsorbedTable, totals: LevelTotals) -> list[Moment]:
    """Columns that are not centred need a pass of their own for it."""
    settings = table.settings
    return ["meat"] if settings.is_sandwich and settings.cov_type != "cluster" and not totals.columns.uncentred else []
