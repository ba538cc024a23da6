"""The passes over all rows that a method may ask for before its scan."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial

import numpy as np

from subduck import limits
from subduck.caching import cached_property
from subduck.engines import Engine
from subduck.errors import LimitError
from subduck.formula.design import Design
from subduck.formula.rows import Rows
from subduck.methods.base import PilotFit
from subduck.methods.influence import guarded
from subduck.numerics.arrays import Floats
from subduck.profiling.probe import column_bounds
from subduck.queries.pilot import pilot_query
from subduck.queries.rows import ROWS, decode_rows
from subduck.queries.scheme import CellRates, Scheme
from subduck.queries.scores import BINS_PER_LOG, score_histogram_query
from subduck.queries.sketch import read_sketch, sketch_query, sketch_summation
from subduck.queries.source import Source
from subduck.queries.totals.columns import WorkingColumns
from subduck.queries.totals.quantities import HESSIAN
from subduck.queries.totals.record import Centre
from subduck.queries.totals.terms import FittedRow
from subduck.sampling.all_rows import AllRows
from subduck.sampling.size_limits import largest_size
from subduck.settings import Settings

# A histogram of this many rows has 2,000 of them above a quantile of 0.99.
_HISTOGRAM_ROWS = 200_000


@dataclass(frozen=True)
class LiveTable:
    engine: Engine
    source: Source
    design: Design
    settings: Settings
    rows: float
    rng: np.random.Generator

    @property
    def robust(self) -> bool:
        return self.settings.is_sandwich and not self.design.formula.clusters

    def aim(self, pilot: PilotFit, size: float, floors: CellRates, null_direction: Floats | None) -> Scheme:
        """Return the method's scheme for a scan that is centred on the pilot's estimate."""
        method = self.settings.method
        scheme = Scheme(
            coefficients=pilot.coefficients,
            size=size,
            base=size / self.rows,
            floors=floors,
            null_direction=null_direction,
        )
        if method.needs_guard:
            scheme = guarded(scheme, pilot, self)
        return method.aim(pilot, scheme, self)

    def bounds(self) -> Floats | None:
        return self._bounds

    @cached_property
    def _bounds(self) -> Floats | None:
        """Return each monomial's least and greatest value, if all are plain columns of a source that has bounds."""
        design = self.design
        has_products = any(len(monomial) > 1 for monomial in design.monomials)
        if self.source.bounds is None or has_products or not all(variable.bare for variable in design.numbers):
            return None
        found = column_bounds(self.engine, self.source)
        columns = (design.numbers[number].columns[0] for (number,) in design.monomials[1:])
        return np.array([(1.0, 1.0), *(found.get(column, (-np.inf, np.inf)) for column in columns)])

    def _refuse_above(self, count: float, limit: int, what: str) -> None:
        if count > limit:
            raise LimitError(
                f"This Hessian needs {count:,.0f} {what}, over the limit of {limit:,}. Use hessian='pilot'."
            )

    def all_rows(self, coefficients: Floats, checksum: float | None = None) -> AllRows:
        start_statement = partial(FittedRow.usable, self.source, self.design, self.settings.model, coefficients)
        return AllRows(
            engine=self.engine, centre=Centre(coefficients), start_statement=start_statement, checksum=checksum
        )

    def hessian(self, coefficients: Floats) -> Floats:
        columns = WorkingColumns.raw(self.design)
        self._refuse_above(len(columns.entries(HESSIAN)), limits.HESSIAN_SUMS, "sums")
        self._refuse_above(columns.slots.count, min(limits.HESSIAN_GROUPS, int(self.rows) // 4), "groups of rows")
        return self.all_rows(coefficients).totals(columns, [HESSIAN], "hessian").overall(HESSIAN)

    def folded_rows(self, coefficients: Floats, buckets: int) -> Floats:
        summation = sketch_summation(self.design, buckets)
        most_groups = min(limits.HESSIAN_GROUPS, limits.SAMPLE_VALUES // self.design.size)
        self._refuse_above(summation.slots.count, most_groups, "groups of rows")
        seeds = [self.settings.sql_seed("hessian", number) for number in range(self.design.equations + 1)]
        query = sketch_query(self.source, self.settings.model, coefficients, summation, seeds)
        return read_sketch(self.engine.fetch(query, "hessian"), summation, coefficients)

    def uniform_sample(self, size: int) -> Rows:
        self._refuse_above(size, min(largest_size(self.design), int(self.rows)), "rows")
        rates = CellRates.uniform(size / self.rows)
        seed = self.settings.sql_seed("hessian")
        query = pilot_query(self.source, self.design, self.settings.model, rates, seed, limit=3 * size + 1_000)
        return decode_rows(self.engine.fetch(query, "hessian"), self.design)

    def fresh_pilot(self, size: int, floors: CellRates) -> Rows:
        """Draw a uniform sample of all rows, in which each cell also gets its floor."""
        strata = len(self.settings.model.stratum_names(self.design.classes))
        rates = CellRates(((), *floors.factor_sets), (np.full((1, strata), size / self.rows), *floors.tables))
        seed = self.settings.sql_seed("pilot", limits.SCANS)
        limit = 3 * size + 100 * floors.cells + 1_000
        query = pilot_query(self.source, self.design, self.settings.model, rates, seed, limit=limit)
        return decode_rows(self.engine.fetch(query, "pilot"), self.design)

    def score_histogram(self, scheme: Scheme) -> tuple[Floats, Floats, Floats, Floats]:
        """Return the upper edges of narrow bins of the score, and the table's rows, frequencies and scores in each."""
        share = min(1.0, _HISTOGRAM_ROWS / self.rows)
        seed = self.settings.sql_seed("histogram")
        query = score_histogram_query(self.source, self.design, self.settings.model, scheme, share, seed)
        result = self.engine.fetch(query, "quantile")
        order = np.argsort(result["bin"])
        rows, frequencies, scores = (result[name][order] / share for name in (ROWS, "frequency", "score_total"))
        return np.exp(result["bin"][order] / BINS_PER_LOG), rows, frequencies, scores
