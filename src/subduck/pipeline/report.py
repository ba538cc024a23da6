"""From the last outcome to the Fit, with its account and its warnings."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from subduck.engines import Statement
from subduck.errors import AliasingWarning, DataWarning, ToleranceWarning, listing, plural, warn
from subduck.pipeline.prepare import Recipe
from subduck.pipeline.solve import Outcome
from subduck.results.account import Account
from subduck.results.fit import Fit

# Steps that pass over all rows after the pilot.
_PASSES = ("hessian", "quantile", "scan", "separation", "crossings")


def make_fit(recipe: Recipe, outcome: Outcome, statements: Sequence[Statement], engine: str, crossings: int) -> Fit:
    """Put the result together, and warn of what the user should know."""
    settings, result, estimate = recipe.settings, outcome.result, outcome.estimate
    missing = {problem.subject: count for problem, count in result.problems.items() if problem.cause == "missing"}
    caveat = settings.method.caveat(settings.model)
    notes = [] if recipe.is_exact or caveat is None else [caveat]

    def note(message: str, category: type[AliasingWarning | DataWarning | ToleranceWarning]) -> None:
        notes.append(message)
        warn(message, category)

    if estimate.aliased.any():
        note(
            f"Aliased, so reported as NaN and taken as zero in predictions: {listing(estimate.aliased_columns, 20)}. "
            "Each is constant, empty or a combination of earlier columns; the other coefficients are unaffected.",
            AliasingWarning,
        )
    if settings.tolerance is not None and estimate.binding_gap > settings.tolerance:
        worst, worst_gap = estimate.worst
        reached = (
            f"The gap reached is {estimate.gap:.3g}, above"
            if estimate.gap > settings.tolerance
            else f"The gap of {worst!r} is {worst_gap:.3g}, above twice"
        )
        note(
            f"{reached} the tolerance of {settings.tolerance:g}. "
            "The standard errors allow for it. Raise size and pilot_size to close it.",
            ToleranceWarning,
        )
    if outcome.doubt is not None:
        note(
            f"{outcome.doubt} that the gap and the standard errors may be wrong. "
            "subduck.fit with method='corrected' and a tolerance scans until they are verified. Otherwise raise size "
            "and pilot_size, or bound or transform the column.",
            ToleranceWarning,
        )
    if estimate.is_perfect:
        name, untested = estimate.design.formula.outcome.name, "With no residual variance, the p-values are NaN."
        if np.ptp(outcome.sample.y):
            notes.append(f"The formula fits {name} exactly. {untested}")
        else:
            note(f"The outcome {name} is constant. {untested} Check the outcome and where=.", DataWarning)
    if crossings:
        note(
            f"The non-parallel cumulative curves cross in {plural(crossings, 'row')}, where some class has a negative "
            "probability. Make more terms parallel, or use the adjacent or continuation link.",
            DataWarning,
        )
    account = Account(
        method=settings.method,
        engine=engine,
        cov_type=settings.cov_type,
        is_exact=recipe.is_exact,
        rows_used=result.rows_read - sum(missing.values()),
        missing=missing,
        sample_rows=len(outcome.sample),
        scans=sum(statement.step in _PASSES for statement in statements),
        statements=tuple(statements),
        notes=tuple(notes),
        centroids=outcome.solution.centroids,
        draws=recipe.scheme.size if recipe.scheme.replacement else None,
    )
    return Fit(estimate, account, outcome.sample)
