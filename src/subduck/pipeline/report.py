"""From the last round to the Fit, with its log and its warnings."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

from subduck.engines import Engine, Statement
from subduck.errors import DataWarning, ToleranceWarning, plural
from subduck.models.categorical import has_equations
from subduck.pipeline.notes import Notes
from subduck.pipeline.solve import Round
from subduck.queries.prediction import crossings_query
from subduck.queries.problems import SEPARATED, missing_rows
from subduck.queries.rows import ROWS
from subduck.queries.source import Source
from subduck.results.fit import Fit
from subduck.results.log import FitLog
from subduck.results.sample import flag_columns

# Steps that pass over all rows after the pilot.
_SCANS = ("hessian", "quantile", "scan", "cells", "separation", "covariance", "crossings")


def count_crossings(engine: Engine, source: Source, last: Round) -> int:
    estimate = last.estimate
    if not (has_equations(estimate.model) and estimate.may_cross):
        return 0
    if last.subsample.is_whole and not estimate.count_crossings(last.subsample.rows):
        return 0
    query = crossings_query(source, estimate.design, estimate.model, estimate.coefficients)
    return int(engine.fetch(query, "crossings")[ROWS][0])


def count_scans(statements: Sequence[Statement]) -> int:
    return sum(statement.step in _SCANS for statement in statements)


def make_fit(
    last: Round, statements: Sequence[Statement], engine: str, crossings: int, files: int | None = None
) -> Fit:
    """Put the result together, and warn of what the user should know."""
    plan, estimate, drawn, totals = last.plan, last.estimate, last.subsample.drawn, last.subsample.totals
    settings, tolerance, noise = plan.settings, plan.settings.final_tolerance, last.noise.total
    missing, separated = missing_rows(totals.problems), totals.problems.get(SEPARATED, 0)
    caveat = settings.method.caveat(settings.model)
    notes = Notes(estimate, [] if plan.is_exact or caveat is None else [caveat])
    if estimate.nclusters:
        notes.on_clusters(last.subsample.basis.raw_errors(last.covariance.unclustered))
    if settings.ridge:
        notes.texts.append(
            "The ridge shrinks the coefficients. Their errors say how the shrunken ones vary between samples and leave "
            "out that bias, so intervals and p-values are not about the unpenalised coefficients."
        )
    if plan.misses_far_rows and totals.rows.any():
        notes.texts.append(
            "This plan does not allow for far rows, as none saved by version 0.1.0 does. Plan again to verify the gap."
        )
    notes.on_separated(separated)
    notes.on_aliased()
    notes.on_gap(tolerance, "Raise size and pilot_size to close it.")
    if last.doubt is not None:
        notes.warn(
            f"{last.doubt} that the gap and the standard errors may be wrong. "
            "subduck.fit with method='corrected' and a tolerance scans until they are verified. Otherwise raise size "
            "and pilot_size, or bound or transform the column.",
            ToleranceWarning,
        )
    notes.on_noise(noise)
    notes.on_missing(missing, totals.table_rows)
    notes.on_weights(
        settings, rows=totals.usable_rows, total=totals.table_frequency, has_fractions=totals.has_fractional_weights
    )
    notes.on_offset(drawn)
    notes.on_perfect_fit(drawn)
    if crossings:
        notes.warn(
            f"The non-parallel cumulative curves cross in {plural(crossings, 'row')}, where some class has a negative "
            "probability. Make more terms parallel, or use the adjacent or continuation link.",
            DataWarning,
        )
    log = FitLog(
        method=settings.method,
        engine=engine,
        cov_type=settings.cov_type,
        is_exact=plan.is_exact,
        rows_used=totals.table_rows - sum(missing.values()) - separated,
        missing=missing,
        scans=count_scans(statements),
        statements=tuple(statements),
        notes=tuple(notes.texts),
        centroids=last.solution.centroids,
        draws=plan.scheme.size if plan.scheme.replacement else None,
        cells=None if last.subsample.spread is None else len(drawn),
        files=files,
        separated=separated,
    )
    return Fit(replace(estimate, error_noise=float(noise.max()), flags=flag_columns(plan.design, drawn)), log, drawn)
