"""From the estimate to the Fit, with what a user should know of the absorbed factors."""

from __future__ import annotations

from dataclasses import replace

from subduck.models import Binomial, Logistic
from subduck.numerics.arrays import Floats
from subduck.pipeline.absorbed.sampled import Sample
from subduck.pipeline.absorbed.table import AbsorbedTable, Point
from subduck.pipeline.counts import Counts
from subduck.pipeline.notes import Notes
from subduck.pipeline.report import count_scans
from subduck.queries.problems import SEPARATED, missing_rows, weightless_rows
from subduck.results.estimate import Estimate
from subduck.results.fit import Fit
from subduck.results.log import FitLog
from subduck.results.sample import flag_columns

# With more trials in a level, a logit's bias is under about 1%.
_FEW_TRIALS = 100


def _bias_notes(table: AbsorbedTable, estimate: Estimate) -> list[str]:
    levels = table.census.factors[table.census.largest]
    trials = Counts.of(estimate.design.formula, table.model, table.census.rows, float(levels.weights.sum())).trials
    if not isinstance(estimate.model, Logistic | Binomial) or trials >= _FEW_TRIALS * len(levels):
        return []
    each = trials / len(levels)
    return [
        f"With about {each:.0f} observations for each level of {levels.name}, a logit's coefficients are biased away "
        f"from zero, by roughly {1 / max(each - 1, 1):.0%} or more, however they are computed. The intervals do not "
        "allow for that. model='gaussian' and 'poisson' have no such bias."
    ]


def make_absorbed_fit(
    table: AbsorbedTable, estimate: Estimate, unclustered: Floats, sample: Sample, point: Point
) -> Fit:
    settings, census, design, drawn = table.settings, table.census, estimate.design, sample.rows
    # The sample as the formula's own design sees it, with the effects among its offsets.
    drawn = replace(drawn, codes=drawn.codes[: len(design.factors)])
    drawn = replace(
        drawn, offset=drawn.offset + sample.predictors(point) - design.predictors(drawn, estimate.coefficients)[0]
    )
    missing = missing_rows(census.problems)
    separated = census.problems.get(SEPARATED, 0)
    notes = Notes(estimate, _bias_notes(table, estimate))
    notes.on_clusters(unclustered)
    notes.on_separated(separated)
    notes.on_aliased()
    notes.on_gap(settings.final_tolerance, "Rounding keeps it open: centre or rescale the outcome and the terms.")
    notes.on_missing(missing, census.rows + census.dropped_rows + sum(census.problems.values()))
    total_weight = float(census.factors[0].weights.sum())
    notes.on_weights(settings, rows=census.rows, total=total_weight, has_fractions=census.has_fractional_weights)
    notes.on_offset(sample.rows)
    notes.on_perfect_fit(drawn)
    log = FitLog(
        method=settings.method,
        engine=table.engine.dialect.name,
        cov_type=settings.cov_type,
        is_exact=False,
        rows_used=census.rows + weightless_rows(census.problems),
        missing=missing,
        scans=count_scans(table.engine.statements),
        statements=tuple(table.engine.statements),
        notes=tuple(notes.texts),
        centroids=None,
        draws=None,
        files=table.source.files,
        separated=separated,
        in_dropped_levels=census.dropped_rows,
    )
    return Fit(replace(estimate, flags=flag_columns(design, drawn)), log, drawn)
