"""From a scan's result to an estimate, or to the reason that there is none."""

from __future__ import annotations

from dataclasses import dataclass, replace

from subduck.fitting.estimation import Estimation, RouteResult
from subduck.fitting.in_memory import refuse_empty_basis, solve_rows
from subduck.fitting.moments import Moments, meat_of_rows, squares_of_rows
from subduck.fitting.routes.sampled.bread import Bread, bread_of
from subduck.fitting.routes.sampled.clusters import sampled_cluster_meat
from subduck.fitting.routes.sampled.noise import Noise, NoiseTerms
from subduck.fitting.separation import separating_direction_of, separation_error
from subduck.methods.base import Solution, Subsample
from subduck.numerics.arrays import Columns, Floats
from subduck.profiling.checks import refuse_one_cluster
from subduck.queries.totals.quantities import COUNT
from subduck.queries.weights import meat_factors
from subduck.results.estimate import Estimate
from subduck.sampling.scan_plan import ScanPlan
from subduck.sampling.subsample import BadSample, read_subsample, with_penalty
from subduck.sampling.verify import find_doubt
from subduck.settings import Settings


@dataclass(frozen=True)
class Aliased(BadSample):
    """A column is aliased in the sample, and no scan has yet asked whether it is in the table."""

    subsample: Subsample


def untested_aliasing(plan: ScanPlan, subsample: Subsample) -> Aliased | None:
    """Return the finding that a sample has an aliased column which the plan did not test, or None if it has none."""
    if (subsample.basis.aliased & ~plan.tested_for_aliasing).any():
        return Aliased("a column was aliased in the sample", subsample)
    return None


@dataclass(frozen=True)
class NoMinimum(BadSample):
    subsample: Subsample
    direction: Floats | None  # the sample is separated along it


@dataclass(frozen=True)
class Round:
    """One scan, and the estimate from it."""

    plan: ScanPlan
    subsample: Subsample
    solution: Solution
    estimation: Estimation
    noise: Noise
    doubt: str | None  # why the gap or the standard errors could not be verified

    @property
    def estimate(self) -> Estimate:
        return self.estimation.estimate

    def result(self) -> RouteResult:
        settings = self.plan.settings
        caveat = settings.method.caveat(settings.model)
        notes = [] if caveat is None else [caveat]
        if self.plan.misses_far_rows and self.subsample.totals.number(COUNT):
            notes.append(
                "This plan does not allow for far rows, as none saved by version 0.1.0 does. Plan again to verify the "
                "gap."
            )
        return RouteResult(
            route="sampled",
            estimation=self.estimation,
            sample=self.subsample.drawn,
            sample_clusters=tuple(way.sample_ids for way in self.subsample.clusters),
            error_noise=self.noise.total,
            doubt=self.doubt,
            notes=tuple(notes),
            centroids=self.solution.centroids,
            draws=self.plan.scheme.draws,
            plan=self.plan,
            solution=self.solution,
        )


def _moments(subsample: Subsample, solution: Solution, bread: Bread, settings: Settings) -> Moments:
    table_weight = subsample.tally.weight
    squares = solution.squares
    if squares is None or squares < 0:
        squares = squares_of_rows(solution, settings, table_weight)
    if not settings.is_sandwich:
        return Moments(bread=bread.matrix, squares=squares)
    meat_weights = bread.weights * meat_factors(subsample.design.formula, subsample.rows.frequency)
    return Moments(
        bread=bread.matrix,
        squares=squares,
        meat=meat_of_rows(solution, solution.objective.residuals(solution.parameters), meat_weights, table_weight),
        clusters=sampled_cluster_meat(subsample, solution),
    )


def _solution(plan: ScanPlan, subsample: Subsample) -> tuple[Subsample, Solution]:
    """Return the subsample with any penalty, and its solution."""
    design, settings = plan.design, plan.settings
    basis = subsample.basis
    refuse_empty_basis(basis)
    subsample = with_penalty(plan, subsample)
    has_pilot = plan.scheme.score is not None or plan.scheme.coefficients.any()
    if has_pilot:
        return subsample, settings.method.solve(subsample)
    return subsample, solve_rows(settings, design, subsample.rows, basis, subsample.tally.weight)


def _verified(plan: ScanPlan, subsample: Subsample, solution: Solution) -> Round:
    settings = plan.settings
    if plan.stand_in is not None:
        solution = replace(solution, sampling_covariance=plan.stand_in.design_effect * solution.sampling_covariance)
    bread = bread_of(subsample, solution, settings, plan.layout.bread_monomials)
    moments = _moments(subsample, solution, bread, settings)
    estimation = Estimation.of_solution(settings, plan.design, subsample.tally, solution, moments)
    noise = Noise.none(len(estimation.estimate.labels))
    doubt = None
    if not estimation.is_perfect:
        rng = settings.rng("verify", plan.attempt)
        doubt = find_doubt(subsample, solution, estimation.covariance.unclustered, settings.is_sandwich, rng)
        if not subsample.is_whole:
            noise = NoiseTerms(subsample, solution, bread, estimation).noise(rng)
    return Round(plan=plan, subsample=subsample, solution=solution, estimation=estimation, noise=noise, doubt=doubt)


def solve(plan: ScanPlan, scanned: Columns) -> Round | BadSample:
    """Return the round of a scan's result. This raises for the problems that no other sample would mend."""
    subsample = read_subsample(plan, scanned)
    if isinstance(subsample, BadSample):
        return subsample
    design = plan.design
    refuse_one_cluster(design.formula, (way.clusters for way in subsample.clusters))
    if not subsample.is_whole and (aliased := untested_aliasing(plan, subsample)):
        return aliased
    subsample, solution = _solution(plan, subsample)
    direction = separating_direction_of(design, subsample.model, subsample.rows, solution)
    if direction is not None and subsample.is_whole:
        raise separation_error(design, subsample.rows, direction)
    if direction is not None:
        return NoMinimum("the sample was separated", subsample, direction)
    if not solution.converged:
        return NoMinimum("Newton's method did not converge", subsample, direction=None)
    return _verified(plan, subsample, solution)
