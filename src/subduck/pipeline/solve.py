"""The solve step: from a scan's result to an estimate, or to the reason that there is none."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from subduck.errors import DataError
from subduck.formula.rows import Rows
from subduck.methods.base import Evidence, Solution
from subduck.methods.weighted import solve_weighted
from subduck.numerics.arrays import Columns, Floats, covariance_root, inverse, sandwich
from subduck.numerics.basis import Basis
from subduck.numerics.sampling import thin_to_draws
from subduck.pipeline.checks import raise_for_problems
from subduck.pipeline.guide import steady_fit
from subduck.pipeline.prepare import Recipe
from subduck.pipeline.separation import sample_direction, separation_error
from subduck.pipeline.verify import draws_are_independent, find_doubt
from subduck.queries.rows import KEY
from subduck.queries.scan_result import ScanResult, counted_rows, decode_scan
from subduck.results.estimate import Estimate

# Residuals within this share of the outcome are rounding.
_ROUNDING = 5e-14


@dataclass(frozen=True)
class Setback:
    """Why a scan gave no estimate, and what the next one should change."""

    reason: str
    rescale: float | None = None  # draw again with the rates times this
    flooded: bool = False  # the scheme misjudged the table
    unconfirmed: Basis | None = None  # the sample is aliased, and no probe has asked the table
    evidence: Evidence | None = None
    direction: Floats | None = None  # the sample is separated along this


@dataclass(frozen=True)
class Outcome:
    result: ScanResult
    sample: Rows  # the second stage
    evidence: Evidence
    solution: Solution
    estimate: Estimate
    doubt: str | None  # why the gap or the standard errors could not be verified


def _second_stage(recipe: Recipe, sample: Rows) -> Rows | Setback:
    """With `probability` as the number of times that each row was expected to be in it."""
    scheme = recipe.scheme
    if not scheme.replacement:
        return replace(sample, probability=np.minimum(sample.probability, 1))
    certain = scheme.certain(recipe.design, recipe.settings.model, sample)
    wanted, rng = int(scheme.size), recipe.settings.rng("thinning", recipe.attempt)
    draws, available = thin_to_draws(sample.probability[~certain], wanted, rng)
    if available < wanted:
        return Setback("too few draws came back", rescale=scheme.surplus * wanted / max(available, wanted / 100))
    expected = replace(sample, probability=np.where(certain, 1, sample.probability * wanted / available))
    return expected.take(np.sort(np.concatenate([np.flatnonzero(certain), np.flatnonzero(~certain)[draws]])))


def _evidence(recipe: Recipe, result: ScanResult, sample: Rows) -> Evidence:
    design, model, pilot = recipe.design, recipe.settings.model, recipe.pilot
    rows, pilot_rates = sample, None
    if pilot is not None:
        if result.rows_read != recipe.table_rows:
            raise DataError(
                f"The table changed from {recipe.table_rows:,} to {result.rows_read:,} rows after the pilot, whose "
                f"rows {recipe.settings.method.title} keeps. Run the fit again, or use method='corrected'."
            )
        rows = replace(sample.joined(pilot.rows), carried={})
        by_class = (replace(rows, y=np.full(len(rows), float(code))) for code in range(len(design.classes)))
        pilot_rates = np.array([pilot.rates.values(design, model, as_class) for as_class in by_class])
    return Evidence(
        design,
        model,
        recipe.scheme,
        rows,
        len(sample),
        design.basis(rows),
        result.totals,
        0 if pilot is None else pilot.size,
        pilot_rates,
    )


def _full_covariance(recipe: Recipe, evidence: Evidence, solution: Solution, frequency: float) -> tuple[Floats, float]:
    """The covariance that the fit to all rows has itself, in the working parameters, and the dispersion."""
    model, basis, objective = evidence.model, evidence.basis, solution.objective
    eta = objective.predictors(solution.parameters)
    residuals, dispersion = model.gradient(eta, objective.y), 1.0
    if model.has_dispersion:
        if frequency <= basis.size:
            raise DataError(f"{frequency:g} rows are too few to estimate {basis.size} parameters and a dispersion.")
        squares = solution.squares
        if squares is None or squares < 0:
            squares = float(np.average(residuals[0] ** 2, weights=objective.weights)) * frequency
        dispersion = squares / (frequency - basis.size)
    if recipe.settings.cov_type == "robust":
        full = sandwich(inverse(solution.hessian), basis.outer_total(residuals, objective.weights))
    else:
        information = model.information(eta, objective.y)
        full = dispersion * inverse(
            solution.hessian if information is None else basis.gram(information, objective.weights)
        )
    return full, dispersion


def _is_perfect(recipe: Recipe, evidence: Evidence, solution: Solution) -> bool:
    """Whether standard errors that come from the residuals would measure only rounding."""
    model, objective = evidence.model, solution.objective
    if model.is_categorical or not (model.has_dispersion or recipe.settings.cov_type == "robust"):
        return False
    eta = objective.predictors(solution.parameters)
    residuals = model.gradient(eta, objective.y)
    rounding = model.gradient(eta, objective.y * (1 + _ROUNDING)) - residuals
    return bool(np.abs(residuals).max() <= np.abs(rounding).max())


def _estimate(
    recipe: Recipe, evidence: Evidence, solution: Solution, full: Floats, dispersion: float, frequency: float
) -> Estimate:
    model, basis, objective = evidence.model, evidence.basis, solution.objective
    eta = objective.predictors(solution.parameters)
    centred = eta[0] - np.average(eta[0], weights=objective.weights)
    uses_t = model.has_exact_t and recipe.settings.cov_type == "model"
    return Estimate(
        evidence.design,
        model,
        basis.to_raw @ solution.parameters,
        basis.aliased,
        sandwich(basis.to_raw, full),
        sandwich(basis.to_raw, solution.sampling_covariance),
        dispersion,
        float(np.median(np.abs(centred))),
        full_root=basis.to_raw @ covariance_root(full),
        sampling_root=basis.to_raw @ covariance_root(solution.sampling_covariance),
        df_resid=frequency - basis.size if uses_t else None,
        is_perfect=_is_perfect(recipe, evidence, solution),
    )


def conclude(recipe: Recipe, columns: Columns) -> Outcome | Setback:
    """Raises for problems that no other sample would mend."""
    design, settings, scheme = recipe.design, recipe.settings, recipe.scheme
    columns, written = counted_rows(columns)
    returned = len(columns[KEY])
    if not returned:
        raise DataError("The table has no rows any more. Run the fit again.")
    if written != returned:
        if recipe.is_exact:
            raise DataError("The table grew many times over after it was profiled. Run the fit again.")
        rescale = scheme.size / (written or 2 * returned)
        return Setback("far more rows were selected than planned", rescale=rescale, flooded=True)
    result = decode_scan(columns, design, scheme)
    raise_for_problems(result, settings.model, settings.missing)
    if not draws_are_independent(result, design, settings.model, scheme):
        return Setback("the sample disagreed with the scan's totals, as when rows share an identity", rescale=1.0)
    sample = _second_stage(recipe, result.sample)
    if isinstance(sample, Setback):
        return sample
    if len(sample) < (1 if recipe.is_exact else min(scheme.size / 4, recipe.usable_rows / 8)):
        return Setback(
            "far fewer rows were selected than planned", rescale=scheme.size / max(len(sample), scheme.size / 100)
        )

    evidence = _evidence(recipe, result, sample)
    basis, whole = evidence.basis, not result.totals.rows.any() and bool((sample.probability >= 1).all())
    if not whole and (basis.aliased & ~recipe.probed).any():
        return Setback("a column was aliased in the sample", unconfirmed=basis, evidence=evidence)
    if not basis.size:
        raise DataError("Every column of the design is zero in every row. Check the formula and where=.")
    if scheme.score is None and not scheme.coefficients.any():  # there was no pilot to start from
        start = steady_fit(design, settings.model, evidence.rows, basis, 1e-2)[0].coefficients
        evidence = replace(evidence, scheme=replace(scheme, coefficients=start))
        solution = solve_weighted(evidence, sample.weights, 1 - sample.probability)
    else:
        solution = settings.method.solve(evidence)
    direction = sample_direction(evidence, solution)
    if direction is not None and whole:
        raise separation_error(design, evidence.rows, direction)
    if direction is not None or not solution.converged:
        reason = "Newton's method did not converge" if direction is None else "the sample was separated"
        return Setback(reason, evidence=evidence, direction=direction)
    frequency = float(result.sample.frequency.sum() + result.totals.frequency.sum())
    full, dispersion = _full_covariance(recipe, evidence, solution, frequency)
    estimate, rng = (
        _estimate(recipe, evidence, solution, full, dispersion, frequency),
        settings.rng("verify", recipe.attempt),
    )
    doubt = None if estimate.is_perfect else find_doubt(evidence, solution, full, settings.cov_type == "robust", rng)
    return Outcome(result, sample, evidence, solution, estimate, doubt)
