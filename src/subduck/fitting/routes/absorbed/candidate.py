"""A centre at which all rows were summed, so that its distance from their fit is known."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from subduck.errors import ConvergenceError, FormulaError, listing
from subduck.fitting.routes.absorbed.table import AbsorbedTable, LevelMeans
from subduck.numerics.arrays import Cholesky, Floats, Mask
from subduck.numerics.conditioning import independent_columns
from subduck.queries.totals.quantities import GRADIENT, HESSIAN, MEAT, SQUARES, Quantity
from subduck.queries.totals.record import Centre, Totals
from subduck.queries.within import WithinColumns

# Sums over all rows are right to about this share.
SUM_ROUNDING = 1e-13
# A column is therefore aliased if it keeps less than this share of itself.
_LEAST_SHARE = 1e-10


@dataclass(frozen=True)
class Curvature:
    hessian: Floats  # (P, P), with the absorbed effects profiled out
    kept: Mask  # the columns that are not aliased
    factor: Cholesky | None  # of the kept columns, or None if the Hessian has lost a direction
    summed_diagonal: Floats  # before anything was taken away from it, which is what its rounding is a share of

    @classmethod
    def summed(cls, table: AbsorbedTable, levels: LevelMeans, totals: Totals, kept: Mask | None) -> Curvature:
        """Return the curvature of these totals. Unless `kept` is known, this finds the aliased columns."""
        summed = totals.overall(HESSIAN)
        if not np.isfinite(summed).all():
            raise ConvergenceError("The terms overflow. Rescale the largest columns, as in I(x / 1e100).")
        hessian = summed - table.between_levels(levels)
        if kept is None:
            floors = np.maximum(_LEAST_SHARE * np.diag(summed), table.rounding_floors(levels))
            kept = _unaliased(table, hessian, floors)
        factor = Cholesky.of(hessian[np.ix_(kept, kept)], SUM_ROUNDING)
        return cls(hessian=hessian, kept=kept, factor=factor, summed_diagonal=np.diag(summed))

    @property
    def least_share(self) -> float:
        """Return the least share of its squares that a column keeps after the levels and all other columns."""
        return float((1 / (self.variances * self.summed_diagonal[self.kept])).min())

    @property
    def variances(self) -> Floats:
        """Return the variances of the kept columns, without any dispersion."""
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
    levels: LevelMeans  # the latest, which still serve
    centre: Centre
    curvature: Curvature
    gradient: Floats
    step: Floats  # to the fit to all rows
    squares: float
    meat: Floats | None  # of independent rows, if it was summed
    # The largest share by which the step could change the curvature of a row that matters.
    curvature_change: float = 0.0

    @classmethod
    def summed(cls, levels: LevelMeans, totals: Totals, curvature: Curvature) -> Candidate:
        assert curvature.factor is not None
        gradient = totals.overall(GRADIENT)
        step = np.zeros(len(gradient))
        step[curvature.kept] = -curvature.factor.solve(gradient[curvature.kept])
        return cls(
            levels=levels,
            centre=totals.centre,
            curvature=curvature,
            gradient=gradient,
            step=step,
            squares=totals.number(SQUARES),
            meat=totals.overall(MEAT) if MEAT in totals else None,
        )

    def gap(self, dispersion: float) -> float:
        """Return the largest part of the step, against variances that are the inverse Hessian's times `dispersion`."""
        return float(np.sqrt(self.step[self.curvature.kept] ** 2 / (dispersion * self.curvature.variances)).max())


def meat_if_wanted(table: AbsorbedTable, columns: WithinColumns) -> list[Quantity]:
    """Return the meat if it is to be summed with a step. Columns that are not centred need a pass of their own."""
    settings = table.settings
    return [MEAT] if settings.is_sandwich and settings.cov_type != "cluster" and not columns.uncentred else []
