"""The passes over the rows of the kept levels."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial

import numpy as np

from subduck.engines import Engine
from subduck.errors import DataError
from subduck.formula.design import Design
from subduck.formula.rows import Rows
from subduck.models.one_equation import OneEquationModel
from subduck.numerics.arrays import Columns, Floats
from subduck.pipeline.absorbed.census import Census
from subduck.pipeline.absorbed.levels import within_levels
from subduck.pipeline.settings import Settings
from subduck.queries import within
from subduck.queries.checksum import check_same_rows, checksum_of
from subduck.queries.cluster_meat import decode_cluster_meat, outer_products_of
from subduck.queries.clusters import add_cluster_ids
from subduck.queries.lent import code_name, effect_name
from subduck.queries.moments import SUMS_PER_STATEMENT, Moment, MomentSums, WorkingColumns, moments_of
from subduck.queries.pilot import pilot_query
from subduck.queries.rows import ROWS, decode_rows
from subduck.queries.scheme import CellRates
from subduck.queries.source import Source
from subduck.queries.within import FittedRows, WithinColumns
from subduck.results.fixed_effects import lending_levels

# A level whose rows are all fitted beyond the floats' reach still has this curvature.
_LEAST_CURVATURE = 1e-200


@dataclass(frozen=True)
class Point:
    coefficients: Floats  # (P,)
    effects: Floats  # of the absorbed levels

    def towards(self, other: Point, share: float) -> Point:
        return Point(
            self.coefficients + share * (other.coefficients - self.coefficients),
            self.effects + share * (other.effects - self.effects),
        )


@dataclass(frozen=True)
class LevelTotals:
    """What a scan found, for each absorbed level."""

    point: Point
    columns: WithinColumns
    curvatures: Floats
    pulls: Floats  # its residuals' total over its curvature, which is Newton's step back
    means: Floats  # (centred columns, levels), weighted by the curvature
    gradient: Floats | None = None  # of the centred columns, over all levels
    loss: float = 0.0
    loss_rounding: float = 0.0

    def improves_on(self, other: LevelTotals) -> bool:
        return self.loss <= other.loss + other.loss_rounding


@dataclass(frozen=True)
class AbsorbedTable:
    engine: Engine
    source: Source
    design: Design  # with the hidden columns
    shown: int  # the columns before those
    model: OneEquationModel
    settings: Settings
    census: Census

    @contextmanager
    def _rows(self, point: Point, lent: Columns, *, expected: bool = False) -> Iterator[FittedRows]:
        at, factors = self.census.largest, self.census.factors
        lent = {code_name(at): np.arange(len(point.effects), dtype=np.int32), effect_name(at): point.effects, **lent}
        hidden = ((own, levels) for own, levels in enumerate(factors) if own != at)
        with (
            within_levels(self.engine, self.source, hidden) as source,
            lending_levels(self.engine, source, factors[at].factor, factors[at].keys, lent) as source,
        ):
            rows = FittedRows.read(source, self.design, self.model, point.coefficients, expected=expected)
            yield rows.profiled() if within.PULL in lent else rows

    def _check_count(self, found: float, counted: int, what: str) -> None:
        if found != counted:
            raise DataError(
                f"A pass found {found:,.0f} usable {what}, after {counted:,} in the census. If the table changed, "
                "run the fit again, on a copy if it keeps changing. Otherwise its terms overflow: rescale the "
                "largest, as in I(x / 1e100)."
            )

    def sample(self, size: int, mean_frequency: float) -> Rows:
        design, seed, limit = self.design, self.settings.sql_seed("pilot"), 4 * size + 1_000
        strata = len(self.model.stratum_names(design.classes))
        rates = CellRates(((),), (np.full((1, strata), size / self.census.rows),))
        draw = partial(pilot_query, limit=limit, mean_frequency=mean_frequency, problem_keys=(), carrying=True)
        with within_levels(self.engine, self.source, enumerate(self.census.factors)) as source:
            return decode_rows(self.engine.fetch(draw(source, design, self.model, rates, seed), "pilot"), design)

    def scan(
        self,
        point: Point,
        columns: WithinColumns,
        *,
        with_gradient: bool = False,
        with_loss: bool = False,
        expected: bool = False,
    ) -> LevelTotals:
        with self._rows(point, {}, expected=expected) as rows:
            query = rows.level_totals(columns, with_gradient=with_gradient, with_loss=with_loss)
            result = self.engine.fetch(query, "scan")
        self._check_count(len(result[within.LEVEL]), len(point.effects), "levels")
        check_same_rows(self.census.checksum, checksum_of(result))
        order = np.argsort(result[within.LEVEL])
        curvatures = np.maximum(result[within.CURVATURE][order], _LEAST_CURVATURE)
        residuals, centred = result[within.RESIDUAL][order], range(len(columns.combinations))
        means = np.empty((len(centred), len(order)))
        for at in centred:
            means[at] = result.pop(within.mean_name(at))[order] / curvatures
        gradient = None
        if with_gradient:
            gradient = np.array(
                [(result[within.gradient_name(at)][order] - means[at] * residuals).sum() for at in centred]
            )
        losses = result.get(within.LOSS, np.zeros(1))
        rounding = 1e-11 * float(np.abs(losses).sum())
        return LevelTotals(point, columns, curvatures, residuals / curvatures, means, gradient, losses.sum(), rounding)

    def rounding_floors(self, totals: LevelTotals) -> Floats:
        """(P,): the squares about its means that rounding alone gives a column that is constant within levels."""
        floors = np.zeros(len(self.design.names))
        rounding = 4e-16 * (self.census.factors[self.census.largest].rows + 100)
        floors[totals.columns.centred] = [(means * rounding) ** 2 @ totals.curvatures for means in totals.means]
        return floors

    def _centres(self, totals: LevelTotals, point: Point) -> Columns:
        means = {within.mean_name(at): own for at, own in enumerate(totals.means)}
        # A later point has taken the levels' own steps already.
        return means | {within.PULL: totals.pulls} if point is totals.point else means

    def sums(self, totals: LevelTotals, point: Point, moments: list[Moment], *, expected: bool = False) -> MomentSums:
        """Of the scan's columns about its means, at its own point or one nearby."""
        columns, results = totals.columns, []
        entries = [entry for moment in moments for entry in columns.entries(moment)]
        for start in range(0, len(entries), SUMS_PER_STATEMENT):
            with self._rows(point, self._centres(totals, point), expected=expected) as rows:
                query = moments_of(rows.row, rows.derivatives, columns, entries[start : start + SUMS_PER_STATEMENT])
                results.append(self.engine.fetch(query, "covariance"))
        sums = MomentSums(results, columns)
        self._check_count(sums.total(ROWS), self.census.rows, "rows")
        sums.check_rows(self.census.checksum)
        return sums

    def between_levels(self, totals: LevelTotals, *, expected: bool = False) -> Floats:
        """(P, P): what centring would take from the Hessian of the columns that are not centred."""
        columns = WorkingColumns(totals.columns.design, totals.columns.index, totals.columns.uncentred)
        if not columns.blocks:
            return np.zeros((columns.size, columns.size))
        with self._rows(totals.point, {within.SCALE: totals.curvatures**-0.5}, expected=expected) as rows:
            result = self.engine.fetch(rows.between_levels(columns), "hessian")
        meats, _ = decode_cluster_meat(result, columns, self.census.checksum)
        return np.array(meats[0])

    def cluster_meats(self, totals: LevelTotals, point: Point) -> tuple[Floats, list[int]]:
        """As `decode_cluster_meat`."""
        with self._rows(point, self._centres(totals, point)) as rows:
            clusters = add_cluster_ids(rows.row.steps, self.design.formula, self.settings.sql_seed("clusters"))
            query = outer_products_of(rows.row, rows.derivatives.gradient, totals.columns, clusters)
            return decode_cluster_meat(self.engine.fetch(query, "covariance"), totals.columns, self.census.checksum)

    def moved(self, totals: LevelTotals, point: Point, step: Floats) -> Point:
        """After a step in the coefficients, with the effects that suit it to first order."""
        columns = totals.columns
        effects = point.effects - step[columns.centred] @ totals.means
        if point is totals.point:
            effects += self.model.level_shifts(totals.pulls)
        rest = step.copy()
        rest[columns.centred] = 0
        if rest.any():
            movement = WithinColumns.combining(self.design, rest[None], np.zeros(1, int))
            effects -= self.scan(totals.point, movement).means[0]
        return Point(point.coefficients + step, effects)
