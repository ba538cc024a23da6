"""Add the rows of a table to the parts: profile, pilot, sample, totals, and the estimate of all."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from subduck import limits
from subduck.errors import ConvergenceError, DataError, SubduckError
from subduck.fitting.estimation import Estimation
from subduck.fitting.newton import NewtonProblem, newton_over_all_rows
from subduck.fitting.separation import refuse_separated_rows
from subduck.fitting.sum_limits import checked_columns
from subduck.fitting.updates.clusters import ClusterSums, bucket_count
from subduck.fitting.updates.drawing import draw, is_too_large, scheme_for, thinned
from subduck.fitting.updates.parts import Parts, Sample, Sums, from_raw_of
from subduck.fitting.updates.reading import UNCHECKED, Reading
from subduck.fitting.updates.solve import Equation
from subduck.fitting.updates.summing import Summed, WayPlan, sum_part
from subduck.formula.rows import Rows
from subduck.methods.base import PilotFit, Solution
from subduck.numerics.arrays import Floats, inverse, sandwich, variances_of
from subduck.numerics.basis import Basis
from subduck.numerics.newton import Objective, Quadratic, minimise
from subduck.profiling.profile import Profile, estimated_counts
from subduck.queries.pilot import pilot_query
from subduck.queries.rows import decode_rows
from subduck.queries.scan_result import ScanResult
from subduck.queries.scheme import Scheme
from subduck.queries.totals.quantities import HESSIAN
from subduck.sampling.pilot_fit import ROUGH
from subduck.sampling.rates import pilot_rates
from subduck.sampling.size_limits import kept_size
from subduck.sampling.table import LiveTable

# The new rows are summed again while their own remainder makes a gap above this share of the tolerance.
_OWN_SHARE = 0.05
# A scan tests at most so many times whether columns that its sample shows as aliased are so in all new rows.
_TESTS_OF_ALIASING = 3
# Rows with at least so many distinct values are not the same as others by chance.
_TELLING_ROWS = 50


def _pilot(table: LiveTable, profile: Profile, share: float, attempt: int) -> Rows:
    """Draw a pilot of the new rows, which are this share of all."""
    design, settings = table.design, table.settings
    fewest = settings.forced.costs.floor.of(design.size)
    size = settings.pilot_size or max(round(share * kept_size(design, settings)), fewest)
    rates = pilot_rates(profile, size, balanced=True, generous=True)
    query = pilot_query(
        table.source,
        design,
        settings.model,
        rates,
        settings.sql_seed("pilot", attempt),
        limit=4 * size + 200 * rates.cells + 1_000,
        mean_frequency=profile.mean_frequency,
        problem_keys=[],
    )
    rows = decode_rows(table.engine.fetch(query, "pilot"), design)
    # A row beyond the limit would spoil the pilot's fit, and the scan will refuse it.
    magnitudes = np.abs(np.vstack([rows.values, rows.y, rows.offset])).max(axis=0, initial=0)
    return rows.take(magnitudes <= limits.MAGNITUDE)


def _rough_fit(table: LiveTable, old: Parts, pilot: Rows) -> PilotFit:
    """Return a fit of the pilot, in which a quadratic about the old estimate stands for the old rows."""
    design, settings = old.design, table.settings
    rows = old.sample.rows.joined(pilot)
    basis = design.basis(rows)
    mapping = old.sums.from_raw @ basis.to_raw
    start = from_raw_of(basis) @ design.parameters(old.coefficients)
    new = basis.take(slice(len(old.sample), None))
    curvature = settings.model.curvature(new.predictors(start) + pilot.offset, pilot.y)
    # The small addition holds a new level whose pilot rows are separated.
    matrix = mapping.T @ old.sums.totals[HESSIAN] @ mapping + 1e-3 * new.gram(curvature, pilot.weights)
    objective = Objective(
        settings.model, new, pilot.y, pilot.offset[None], pilot.weights, quadratic=Quadratic(matrix, start)
    )
    minimum = minimise(objective, start, tolerance=ROUGH) if len(pilot) else None
    parameters = minimum.parameters if minimum is not None and minimum.converged else start
    return PilotFit(design, settings.model, rows, basis, parameters)


def _scanned(table: LiveTable, old: Parts, scheme: Scheme, tested: Basis, attempt: int) -> tuple[ScanResult, Basis]:
    """Draw the new rows' sample, and return it with the basis of both samples, which spans all rows."""
    is_tested = tested.aliased
    for _ in range(_TESTS_OF_ALIASING):
        scan = draw(table, scheme, attempt)
        basis = old.design.basis(old.sample.rows.joined(scan.selected))
        if basis.null_direction is None or not (basis.aliased & ~is_tested).any():
            return scan, basis
        is_tested = is_tested | basis.aliased
        # The multiple is not a round number, so that the two directions do not cancel.
        before = 0.0 if scheme.null_direction is None else scheme.null_direction
        scheme = replace(scheme, null_direction=before + 1.3 * basis.null_direction)
    raise ConvergenceError("The new rows have rare columns that no sample settles. Refit all rows.")


@dataclass(frozen=True)
class Added:
    equation: Equation
    solution: Solution
    estimation: Estimation
    summed: Summed


class _NewRows(NewtonProblem[Floats, Summed, Added]):
    """The new rows are summed at a centre, and again at the estimate until that is near enough to their centre."""

    def __init__(
        self, table: LiveTable, old: Parts, profile: Profile, scan: ScanResult, basis: Basis, start: Floats
    ) -> None:
        self._table = table
        self._scan = scan
        self._tally = old.tally + scan.tally
        settings = table.settings
        self._columns = checked_columns(settings, old.design, basis, profile.rows)
        rows = old.sample.rows.joined(scan.selected)
        self._basis, self._penalty = settings.penalty.on(old.design, settings.model, rows, basis, self._tally.weight)
        self._old = replace(old, sums=old.sums.in_basis(self._basis))
        self._ways = [
            WayPlan.of(settings, self._columns, clusters, earlier)
            for clusters, earlier in zip(profile.rough_clusters, old.sums.clusters, strict=True)
        ]
        self._centre = self._old.sums.from_raw @ old.design.parameters(start)

    def first_centre(self) -> Floats:
        return self._centre

    def sum_at(self, centre: Floats) -> Summed:
        self._centre = centre
        return sum_part(self._table, self._basis, self._columns, centre, self._ways, self._scan.tally.fitted_rows)

    def _old_sums(self) -> Sums:
        """Return the old rows' sums, without the Hessians of clusters that have become too many for them."""
        old = self._old
        basis = self._basis.take(slice(len(old.sample)))
        eta = basis.predictors(self._centre) + old.sample.rows.offset
        clusters = []
        for way, plan, ids in zip(old.sums.clusters, self._ways, old.sample.cluster_ids, strict=True):
            if way.hessians is None or plan.with_hessians:
                clusters.append(way)
                continue
            # From now on the sample carries the linear term too, so what it makes of that so far is taken out.
            terms = Equation(self._table.settings, old, basis, None).linear_terms(eta) * old.sample.rows.weights
            carried = basis.group_totals(terms, way.places(ids), len(way.gradients))
            clusters.append(
                replace(way, gradients=way.gradients + way.hessians @ self._centre - carried, hessians=None)
            )
        return replace(old.sums, clusters=tuple(clusters))

    def _bounded(self, way: ClusterSums) -> ClusterSums:
        buckets = bucket_count(self._basis.size, self._table.settings.forced.costs.kept_cluster_values)
        has_too_many = way.buckets is None and way.hessians is None and way.count > 2 * buckets
        return way.regrouped(buckets) if has_too_many else way

    def step_from(self, totals: Summed) -> Added:
        old, scan, basis = self._old, self._scan, self._basis
        settings = self._table.settings
        centres = basis.take(slice(len(old.sample), None)).predictors(self._centre) + scan.selected.offset
        shape = (len(scan.clusters), len(scan.selected))
        ids = np.array([way.sample_ids for way in scan.clusters], np.int64).reshape(shape)
        sums = self._old_sums() + totals.sums
        sums = replace(sums, clusters=tuple(map(self._bounded, sums.clusters)))
        sample = old.sample.joined(Sample(scan.selected, centres, ids))
        parts = replace(old, sample=sample, sums=sums, tally=self._tally)
        equation = Equation(settings, parts, basis, self._penalty)
        solution = equation.solution(self._centre)
        refuse_separated_rows(old.design, settings.model, sample.rows, solution)
        if not solution.converged:
            raise self.no_minimum_error()
        estimation = Estimation.of_solution(settings, old.design, self._tally, solution, equation.moments(solution))
        return Added(equation, solution, estimation, totals)

    def estimation_of(self, step: Added) -> Estimation:
        return step.estimation

    def is_close(self, step: Added, estimation: Estimation) -> bool:
        equation, solution = step.equation, step.solution
        is_new = np.arange(len(equation.variances)) >= len(self._old.sample)
        remainders = equation.remainders(solution.objective.predictors(solution.parameters))
        meat = self._basis.outer_total(remainders, equation.variances * is_new)
        covariance = sandwich(inverse(solution.hessian), meat)
        estimate = estimation.estimate
        ratios = variances_of(estimate.to_reported(estimation.to_raw), covariance) / estimate.yardsticks
        allowed = _OWN_SHARE * (self._table.settings.final_tolerance or np.inf)
        return estimation.is_perfect or bool(ratios[~estimate.unknown].max() <= allowed**2)

    def centre_after(self, step: Added) -> Floats:
        return step.solution.parameters

    def no_minimum_error(self) -> SubduckError:
        return ConvergenceError(
            "The old and the new rows have no fit that the old rows' sample can reach. Look for a change of unit or "
            "extreme values in the new rows, or refit all rows."
        )


def _refuse_known_keys(table: LiveTable, old: Parts, scan: ScanResult, reading: Reading) -> None:
    if table.settings.row_id and reading.check and np.isin(scan.selected.ids, old.sample.rows.ids).any():
        raise DataError(
            f"Some of these rows have a {' and '.join(table.settings.row_id)} that the fit has counted already. Leave "
            f"them out with where=. {UNCHECKED}"
        )


def add_rows(table: LiveTable, old: Parts, profile: Profile, reading: Reading) -> tuple[Added, ScanResult, Parts]:
    """Return the estimate of the old rows and the table's, the table's scan, and the parts to keep."""
    design, settings = old.design, table.settings
    # Without a key, each batch numbers its rows alike. With one, a row that comes again is apt to be drawn again.
    attempt = 0 if settings.row_id else len(reading.ledger.batches) * limits.SCANS
    pilot = _pilot(table, profile, profile.rows / (profile.rows + old.tally.fitted_rows), attempt)
    rough = _rough_fit(table, old, pilot)
    counts = estimated_counts(old.sample.rows, design, settings.model)
    together = {factors: counts[factors] + profile.counts[factors] for factors in counts}
    scheme, tested = scheme_for(table, rough, together)
    scan, basis = _scanned(table, old, scheme, tested, attempt)
    _refuse_known_keys(table, old, scan, reading)
    if not scan.tally.fitted_rows:
        raise DataError("The table changed between two passes. Run this again.")
    added, estimation = newton_over_all_rows(_NewRows(table, old, profile, scan, basis, rough.coefficients))
    # This mix of a row's numbers is all but sure to differ between rows that do.
    distinct_rows = len(np.unique(pilot.values.sum(axis=0) + np.pi * pilot.y))
    may_be_chance = distinct_rows < _TELLING_ROWS
    reading.refuse_same_batch(scan.tally.table_rows, added.summed.fingerprint, may_be_chance=may_be_chance)
    parts = replace(added.equation.parts, coefficients=estimation.coefficients)
    if is_too_large(parts.sample, table):
        parts = replace(parts, sample=thinned(parts.sample, scheme, table, basis))
    return added, scan, parts
