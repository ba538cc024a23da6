"""The passes over the rows of the kept levels."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace

import numpy as np

from subduck.engines import Engine
from subduck.errors import DataError
from subduck.fitting.routes.absorbed.census import Census
from subduck.fitting.routes.absorbed.levels import Levels, within_levels
from subduck.formula.design import Design
from subduck.formula.rows import Rows
from subduck.models import Model
from subduck.numerics.arrays import Columns, Floats, Ints
from subduck.queries import within
from subduck.queries.checksum import check_same_rows, checksum_of
from subduck.queries.clusters import Buckets
from subduck.queries.lent import code_name, effect_name
from subduck.queries.pilot import pilot_query
from subduck.queries.rows import decode_rows
from subduck.queries.scheme import CellRates
from subduck.queries.source import Source
from subduck.queries.totals.columns import WorkingColumns
from subduck.queries.totals.outer_products import read_outer_products
from subduck.queries.totals.quantities import COUNT, CURVATURE, CURVED_COLUMNS, GRADIENT, RESIDUAL, Quantity
from subduck.queries.totals.record import Centre, Totals
from subduck.queries.totals.terms import FittedRow
from subduck.queries.within import LOSS, LevelSums, WithinColumns
from subduck.results.fixed_effects import lending_levels
from subduck.sampling.all_rows import AllRows
from subduck.settings import Settings

# A level whose rows are all fitted beyond the floats' reach still has this curvature.
_LEAST_CURVATURE = 1e-200
# The relative error of a sum of many millions of losses.
_LOSS_ROUNDING = 1e-11


@dataclass(frozen=True)
class Patterns:
    """The means of the columns that are not centred, where many levels share them."""

    members: Ints  # each level's pattern
    means: Floats  # (P, patterns), which is zero for a centred column


@dataclass(frozen=True)
class LevelMeans:
    """What it takes to profile the absorbed effects out at one centre."""

    centre: Centre
    columns: WithinColumns
    curvatures: Floats  # each level's total
    steps_back: Floats  # its residuals' total over that, which is Newton's step for its effect, negated
    means: Floats  # (centred columns, levels), weighted by the curvature
    gradient: Floats | None = None  # of the centred columns, over all levels
    loss: float = 0.0
    loss_rounding: float = 0.0
    patterns: Patterns | None = None

    @classmethod
    def of(cls, totals: Totals, columns: WithinColumns) -> LevelMeans:
        """Return the means that follow from totals by level. They take over those totals' memory."""
        sums = totals.by_key
        curvatures = np.maximum(sums[CURVATURE], _LEAST_CURVATURE)
        means = sums[CURVED_COLUMNS].T if CURVED_COLUMNS in totals else np.zeros((0, len(curvatures)))
        means /= curvatures
        gradient = None
        if GRADIENT in totals:
            pairs = zip(sums[GRADIENT].T, means, strict=True)
            gradient = np.array([(uncentred - mean * sums[RESIDUAL]).sum() for uncentred, mean in pairs])
        losses = sums.get(LOSS, np.zeros(1))
        return cls(
            centre=totals.centre,
            columns=columns,
            curvatures=curvatures,
            steps_back=sums[RESIDUAL] / curvatures,
            means=means,
            gradient=gradient,
            loss=float(losses.sum()),
            loss_rounding=_LOSS_ROUNDING * float(np.abs(losses).sum()),
        )

    def improves_on(self, other: LevelMeans) -> bool:
        return self.loss <= other.loss + other.loss_rounding

    def are_at(self, centre: Centre) -> bool:
        """Return whether this is the very centre at which they were summed.

        One that `moved` has made has taken the levels' own steps already, even if those were zero. So this asks for the
        same object, and not for equal numbers.
        """
        return centre is self.centre


@dataclass(frozen=True)
class AbsorbedTable:
    engine: Engine
    source: Source
    design: Design  # with the hidden columns
    shown_design: Design  # without them
    settings: Settings
    census: Census

    @property
    def shown(self) -> int:
        """Return the number of columns before the hidden ones."""
        return len(self.shown_design.names)

    @property
    def model(self) -> Model:
        return self.settings.model

    @contextmanager
    def _rows(
        self, centre: Centre, level_columns: Columns, *, expected: bool = False, only: Levels | None = None
    ) -> Iterator[AllRows]:
        """Give the engine the levels' effects and these further columns, for the passes within the block.

        If `only` has some of the absorbed levels, the passes leave out the rows of the others.
        """
        at = self.census.largest
        factors = self.census.factors
        absorbed = factors[at] if only is None else only
        level_columns = {
            code_name(at): np.arange(len(centre.effects), dtype=np.int32),
            effect_name(at): centre.effects,
            **level_columns,
        }
        hidden = ((position, levels) for position, levels in enumerate(factors) if position != at)
        with (
            within_levels(self.engine, self.source, hidden) as source,
            lending_levels(self.engine, source, absorbed.factor, absorbed.keys, level_columns) as source,
        ):

            def start_statement() -> FittedRow:
                fitted = within.fitted_row(source, self.design, self.model, centre, expected=expected)
                return within.after_level_steps(fitted) if within.STEP_BACK in level_columns else fitted

            yield AllRows(self.engine, centre, start_statement, self.census.checksum)

    def _check_count(self, found: float, counted: int, what: str) -> None:
        if found != counted:
            raise DataError(
                f"A pass found {found:,.0f} usable {what}, after {counted:,} in the census. If the table changed, "
                "run the fit again, on a copy if it keeps changing. Otherwise its terms overflow: rescale the "
                "largest, as in I(x / 1e100)."
            )

    def sample(self, size: int, mean_frequency: float) -> Rows:
        design = self.design
        strata = len(self.model.stratum_names(design.classes))
        rates = CellRates(((),), (np.full((1, strata), size / self.census.rows),))
        seed = self.settings.sql_seed("pilot")
        with within_levels(self.engine, self.source, enumerate(self.census.factors)) as source:
            query = pilot_query(
                source,
                design,
                self.model,
                rates,
                seed,
                limit=4 * size + 1_000,
                mean_frequency=mean_frequency,
                problem_keys=(),
                carrying=True,
            )
            return decode_rows(self.engine.fetch(query, "pilot"), design)

    def level_means(
        self, centre: Centre, columns: WithinColumns, *more: Quantity, expected: bool = False
    ) -> LevelMeans:
        """Sum the rows by level. `more` may ask for the gradient and the loss."""
        sums = LevelSums.of(columns, [RESIDUAL, CURVATURE, CURVED_COLUMNS, *more])
        with self._rows(centre, {}, expected=expected) as rows:
            result = self.engine.fetch(sums.query(rows.start_statement()), "scan")
        self._check_count(len(result[within.LEVEL]), len(centre.effects), "levels")
        check_same_rows(self.census.checksum, checksum_of(result))
        totals = sums.read(result, centre)
        del result  # it is as large as the means
        return LevelMeans.of(totals, columns)

    def combined_means(self, levels: LevelMeans, centre: Centre, columns: WithinColumns) -> LevelMeans:
        """Return the means of some combinations of all columns. Unless the levels have patterns, this takes a pass."""
        patterns = levels.patterns
        if patterns is None:
            return self.level_means(centre, columns)
        combinations = np.array(columns.combinations)
        of_uncentred = (combinations @ patterns.means)[:, patterns.members]
        means = combinations[:, levels.columns.centred] @ levels.means + of_uncentred
        return replace(levels, columns=columns, means=means, patterns=None)

    def uncentred_means(self, levels: LevelMeans, chosen: Ints) -> Floats:
        """Return the (P, chosen levels) means of the columns that are not centred."""
        is_other = ~np.isin(np.arange(len(levels.curvatures)), chosen)
        few = self.census.absorbed.without(is_other, np.zeros_like(is_other))
        sums = LevelSums.of_uncentred(levels.columns)
        centre = replace(levels.centre, effects=levels.centre.effects[chosen])
        with self._rows(centre, {}, only=few) as rows:
            result = self.engine.fetch(sums.query(rows.start_statement()), "scan")
        check_same_rows(few.checksum, checksum_of(result, sums.summation.slots.rows_of(result)))
        return sums.read(result, centre).by_key[CURVED_COLUMNS].T / levels.curvatures[chosen]

    def rounding_floors(self, levels: LevelMeans) -> Floats:
        """Return the (P,) squares about its means that rounding alone gives a column that is constant within levels."""
        floors = np.zeros(len(self.design.names))
        rounding = 4e-16 * (self.census.absorbed.rows + 100)
        floors[levels.columns.centred] = [(means * rounding) ** 2 @ levels.curvatures for means in levels.means]
        return floors

    def _lent_means(self, levels: LevelMeans, centre: Centre) -> Columns:
        means = {within.mean_name(at): values for at, values in enumerate(levels.means)}
        return means | {within.STEP_BACK: levels.steps_back} if levels.are_at(centre) else means

    def totals(
        self, levels: LevelMeans, centre: Centre, quantities: Sequence[Quantity], *, expected: bool = False
    ) -> Totals:
        """Sum all rows, with these means taken from their columns, at the means' own centre or at one nearby."""
        with self._rows(centre, self._lent_means(levels, centre), expected=expected) as rows:
            totals = rows.totals(levels.columns, quantities, "covariance")
        self._check_count(totals.number(COUNT), self.census.rows, "rows")
        return totals

    def between_levels(self, levels: LevelMeans, *, expected: bool = False) -> Floats:
        """Return the (P, P) part that centring would take from the Hessian of the columns that are not centred."""
        columns = WorkingColumns(levels.columns.design, levels.columns.index, levels.columns.uncentred)
        if not columns.blocks:
            return np.zeros((columns.size, columns.size))
        if levels.patterns is not None:
            means = levels.patterns.means
            return np.asarray((means * np.bincount(levels.patterns.members, levels.curvatures)) @ means.T)
        with self._rows(levels.centre, {within.SCALE: levels.curvatures**-0.5}, expected=expected) as rows:
            result = self.engine.fetch(within.between_levels_query(rows.start_statement(), columns), "hessian")
        products, _ = read_outer_products(result, columns, [self.census.checksum])
        return np.array(products[0])

    def cluster_meats(self, levels: LevelMeans, centre: Centre) -> tuple[Floats, list[int]]:
        """Return the (ways, d, d) meats of the centred columns, and each way's number of clusters."""
        buckets = Buckets.of_one_cluster_each(self.design.formula, self.settings.sql_seed("clusters"))
        with self._rows(centre, self._lent_means(levels, centre)) as rows:
            return rows.cluster_meats(levels.columns, buckets)

    def moved(self, levels: LevelMeans, centre: Centre, step: Floats) -> Centre:
        """Return the centre after a step in the coefficients, with the effects that suit it to first order.

        This may take a pass if the step moves a column that is not centred.
        """
        centred = levels.columns.centred
        effects = centre.effects - step[centred] @ levels.means
        if levels.are_at(centre):
            effects += self.model.level_shifts(levels.steps_back)
        rest = step.copy()
        rest[centred] = 0
        if rest.any():
            movement = WithinColumns.combining(self.design, rest[None], np.zeros(1, int))
            effects -= self.combined_means(levels, levels.centre, movement).means[0]
        return Centre(coefficients=centre.coefficients + step, effects=effects)
