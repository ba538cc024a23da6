"""The solve step: from a scan's result to an estimate, or to the reason that there is none."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from subduck.errors import DataError
from subduck.formula.rows import Rows
from subduck.methods.base import Solution, Subsample
from subduck.methods.ridge import penalised
from subduck.methods.weighted import solve_weighted
from subduck.numerics.arrays import Columns, Floats
from subduck.numerics.sampling import thin_to_draws
from subduck.pipeline.bread import bread_of
from subduck.pipeline.checks import raise_for_problems
from subduck.pipeline.clusters import refuse_one_cluster
from subduck.pipeline.covariance import Covariance, Moments, covariance_of, estimate_from, sampled_moments
from subduck.pipeline.noise import Noise, NoiseTerms
from subduck.pipeline.pilot_fit import ROUGH, steady_fit
from subduck.pipeline.scan_plan import ScanPlan
from subduck.pipeline.separation import sample_direction, separation_error
from subduck.pipeline.verify import draws_are_independent, find_doubt
from subduck.queries.checksum import check_same_rows
from subduck.queries.rows import KEY
from subduck.queries.scan_result import Totals, counted_rows, decode_scan
from subduck.results.estimate import Estimate


@dataclass(frozen=True)
class BadSample:
    """Why a scan gave no estimate, and what the next one should change."""

    reason: str
    rescale: float = 1.0  # draw again with the rates times this
    flooded: bool = False  # the scheme misjudged the table
    crowded: bool = False  # it has far more clusters than were counted
    subsample: Subsample | None = None  # if it could be read, but not fitted
    aliased: bool = False  # it is, and no probe has asked the table
    direction: Floats | None = None  # it is separated along this


@dataclass(frozen=True)
class Round:
    """One scan, and the estimate from it."""

    plan: ScanPlan
    subsample: Subsample
    solution: Solution
    moments: Moments
    covariance: Covariance
    estimate: Estimate
    noise: Noise
    doubt: str | None  # why the gap or the standard errors could not be verified


def _second_stage(plan: ScanPlan, sample: Rows) -> Rows | BadSample:
    """With `probability` as the number of times that each row was expected to be in it."""
    scheme = plan.scheme
    if not scheme.replacement:
        return replace(sample, probability=np.minimum(sample.probability, 1))
    certain = scheme.certain(plan.design, plan.settings.model, sample)
    wanted, rng = int(scheme.size), plan.settings.rng("thinning", plan.attempt)
    draws, available = thin_to_draws(sample.probability[~certain], wanted, rng)
    if available < wanted:
        return BadSample("too few draws came back", rescale=scheme.surplus * wanted / max(available, wanted / 100))
    expected = replace(sample, probability=np.where(certain, 1, sample.probability * wanted / available))
    return expected.take(np.sort(np.concatenate([np.flatnonzero(certain), np.flatnonzero(~certain)[draws]])))


def _pooled(plan: ScanPlan, drawn: Rows, totals: Totals) -> Subsample:
    design, model, pilot = plan.design, plan.settings.model, plan.pilot
    if pilot is None:
        return Subsample(design, model, plan.scheme, drawn, drawn, design.basis(drawn), totals, 0, None)
    if totals.table_rows != plan.table_rows:
        raise DataError(
            f"The table changed from {plan.table_rows:,} to {totals.table_rows:,} rows after the pilot, whose "
            f"rows {plan.settings.method.title} keeps. Run the fit again, or use method='corrected'."
        )
    check_same_rows(pilot.checksum, totals.checksum)
    rows = drawn.joined(pilot.rows)
    by_class = (replace(rows, y=np.full(len(rows), float(code))) for code in range(len(design.classes)))
    rates = np.array([pilot.rates.values(design, model, as_class) for as_class in by_class])
    return Subsample(design, model, plan.scheme, rows, drawn, design.basis(rows), totals, pilot.size, rates)


def _read(plan: ScanPlan, scanned: Columns) -> Subsample | BadSample:
    design, model, scheme = plan.design, plan.settings.model, plan.scheme
    columns, written = counted_rows(scanned)
    returned = len(columns[KEY])
    if not returned:
        raise DataError("The table has no rows any more. Run the fit again.")
    if written != returned:
        if plan.is_exact:
            raise DataError("The table grew many times over after it was profiled. Run the fit again.")
        if plan.buckets is not None and (columns[KEY] < 0).sum() > returned / 2 and not all(plan.buckets.merged):
            return BadSample("the table has far more clusters than when it was profiled", crowded=True)
        rescale = scheme.size / (written or 2 * returned)
        return BadSample("far more rows were selected than planned", rescale, flooded=True)
    sample, totals = decode_scan(columns, plan.layout)
    raise_for_problems(sample, totals, model, plan.settings.missing)
    if not draws_are_independent(sample, totals, design, model, scheme):
        return BadSample("the sample disagreed with the scan's totals, as when rows share an identity")
    drawn = _second_stage(plan, sample)
    if isinstance(drawn, BadSample):
        return drawn
    if len(drawn) < (1 if plan.is_exact else min(scheme.size / 4, plan.usable_rows / 8)):
        return BadSample("far fewer rows were selected than planned", scheme.size / max(len(drawn), scheme.size / 100))
    return _pooled(plan, drawn, totals)


def solve(plan: ScanPlan, scanned: Columns) -> Round | BadSample:
    """Raises for problems that no other sample would mend."""
    subsample = _read(plan, scanned)
    return subsample if isinstance(subsample, BadSample) else solve_subsample(plan, subsample)


def solve_subsample(plan: ScanPlan, subsample: Subsample) -> Round | BadSample:
    design, settings, scheme = plan.design, plan.settings, plan.scheme
    refuse_one_cluster(plan.design.formula, (way.clusters for way in subsample.totals.ways))
    basis, drawn, is_whole = subsample.basis, subsample.drawn, subsample.is_whole
    if not is_whole and (basis.aliased & ~plan.probed).any():
        return BadSample("a column was aliased in the sample", subsample=subsample, aliased=True)
    if not basis.size:
        raise DataError("Every column of the design is zero in every row. Check the formula and where=.")
    shared, penalty = penalised(design, settings.model, basis, settings.ridge * subsample.totals.table_frequency)
    subsample = replace(subsample, basis=shared, penalty=penalty)
    if scheme.score is None and not scheme.coefficients.any():  # there was no pilot to start from
        start = steady_fit(design, settings, subsample.rows, basis, ROUGH)[0].coefficients
        subsample = replace(subsample, scheme=replace(scheme, coefficients=start))
        solution = solve_weighted(subsample, drawn.weights, 1 - drawn.probability)
    else:
        solution = settings.method.solve(subsample)
    direction = sample_direction(subsample, solution)
    if direction is not None and is_whole:
        raise separation_error(design, subsample.rows, direction)
    if direction is not None or not solution.converged:
        reason = "Newton's method did not converge" if direction is None else "the sample was separated"
        return BadSample(reason, subsample=subsample, direction=direction)
    bread = bread_of(subsample, solution, settings)
    moments = sampled_moments(subsample, solution, bread, settings)
    covariance = covariance_of(moments, settings.model.has_dispersion, settings.cov_type)
    estimate = estimate_from(subsample, solution, moments, covariance, settings)
    noise, doubt, rng = Noise.none(len(estimate.labels)), None, settings.rng("verify", plan.attempt)
    if not estimate.is_perfect:
        doubt = find_doubt(subsample, solution, covariance.unclustered, settings.is_sandwich, rng)
    if not (estimate.is_perfect or is_whole):
        noise = NoiseTerms(subsample, solution, settings, bread, moments, covariance, estimate).noise(rng)
    return Round(plan, subsample, solution, moments, covariance, estimate, noise, doubt)
