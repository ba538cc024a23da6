"""Profile, census, sample, Newton's steps, and the sums behind the errors."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from subduck.errors import ArgumentError
from subduck.formula.design import Design
from subduck.formula.parsing import Formula
from subduck.methods import Corrected
from subduck.models.one_equation import OneEquationModel, has_information, has_information_sql
from subduck.numerics.arrays import Floats
from subduck.pipeline.absorbed.census import Census, refuse_ids, take_census
from subduck.pipeline.absorbed.covariance import estimate_at
from subduck.pipeline.absorbed.layout import with_hidden_columns, working_columns
from subduck.pipeline.absorbed.levels import Levels, within_levels
from subduck.pipeline.absorbed.linear import linear_candidates
from subduck.pipeline.absorbed.newton import newton_candidates
from subduck.pipeline.absorbed.report import make_absorbed_fit
from subduck.pipeline.absorbed.sampled import Sample
from subduck.pipeline.absorbed.table import AbsorbedTable, Point
from subduck.pipeline.checks import refuse_huge_terms
from subduck.pipeline.plain_sizes import only_size
from subduck.pipeline.probe import Probe
from subduck.pipeline.profile import take_profile
from subduck.pipeline.separation import without_separated_levels
from subduck.pipeline.settings import Settings
from subduck.pipeline.versions import checked
from subduck.queries.source import Source
from subduck.results.estimate import EXACT_GAP
from subduck.results.fit import Fit

# A sampled step then cuts the gap about fiftyfold.
_SAMPLE_ROWS, _FEWEST_SAMPLE_ROWS = 30_000, 5_000
# Each takes the passes for the errors again.
_MOST_CANDIDATES = 4
# A tolerance lets the worst coefficient be twice as far off, and an exact fit has each within `EXACT_GAP`.
_EXACT_TOLERANCE = EXACT_GAP / 3


def _checked_model(settings: Settings) -> OneEquationModel:
    model, instead = settings.model, "or write the factor as C(g) before the |."
    if not (isinstance(model, OneEquationModel) and model.is_likelihood):
        raise ArgumentError(
            f"Absorbing a factor needs a likelihood of one equation, which {model.title} is not. Change the model, "
            f"{instead}"
        )
    if not isinstance(settings.method, Corrected):
        raise ArgumentError(f"{settings.method.title} cannot absorb a factor. Use method='corrected', {instead}")
    if settings.ridge:
        raise ArgumentError(f"ridge= does not go with an absorbed factor. Leave it out, {instead}")
    if settings.tolerance is None:
        raise ArgumentError("An absorbed factor takes several scans, and tolerance=None allows one. Leave it out.")
    if not settings.is_sandwich and has_information(model, 1) and not has_information_sql(model):
        raise ArgumentError(
            f"An absorbed factor needs the information in SQL, and {type(model).__name__} has it only in NumPy. Write "
            "it as row_information, or use cov_type='robust'."
        )
    return model


def _profiled(probe: Probe, source: Source, formula: Formula, settings: Settings) -> tuple[Design, Census, float]:
    """Return the design of the rows that are kept, their census and their mean frequency.

    `source` is the probe's table with any checksum, which the profile has no need of.
    """

    def attempt(unclustered: Formula) -> tuple[Design, Census, float]:
        def design_of(design: Design) -> Design:
            return replace(design, formula=replace(design.formula, clusters=formula.clusters))

        profile = take_profile(probe, unclustered, settings)
        refuse_ids(probe.engine, probe.table, formula, profile.table_rows)
        census = take_census(probe.engine, source, design_of(profile.design), settings)
        if formula.factors and census.rows < profile.rows:  # some of their levels may be gone, or separated
            with within_levels(probe.engine, probe.table, enumerate(census.factors)) as kept:
                profile = take_profile(Probe(probe.engine, kept), profile.design.formula, settings, thorough=True)
        return design_of(profile.design), census, profile.mean_frequency

    # Without the clusters, which the profile would count to no purpose.
    return without_separated_levels(replace(formula, clusters=()), settings, attempt)


def _starting_effects(model: OneEquationModel, levels: Levels) -> Floats:
    """Each level's mean outcome, through the link."""
    # Under a log link this reaches any outcome within the limit on magnitudes.
    grid = np.linspace(-240, 240, 48_001)
    responses = model.response(grid[None])[0]
    if np.array_equal(responses, grid):
        return levels.outcomes - levels.offsets
    responses, places = np.unique(responses, return_index=True)
    return np.asarray(np.interp(levels.outcomes, responses, grid[places]) - levels.offsets)


def fit_absorbed(probe: Probe, formula: Formula, settings: Settings) -> Fit:
    model = _checked_model(settings)
    source = checked(probe.engine, probe.table, formula)
    design, census, mean_frequency = _profiled(probe, source, formula, settings)
    whole = with_hidden_columns(design, census)
    columns = working_columns(whole, len(design.names), settings)
    table = AbsorbedTable(probe.engine, source, whole, len(design.names), model, settings, census)
    automatic = min(_SAMPLE_ROWS, max(census.rows // 8, _FEWEST_SAMPLE_ROWS))
    size = only_size(settings, design, census.rows, automatic)
    sample = Sample(whole, model, table.sample(size, mean_frequency), settings.is_sandwich)
    refuse_huge_terms(sample.rows, model)

    tolerance = settings.final_tolerance or EXACT_GAP
    # For a linear model or a small table, the exact fit costs next to nothing more.
    if settings.exact or model.is_linear or size >= census.rows:
        tolerance = min(tolerance, _EXACT_TOLERANCE)
    start = Point(np.zeros(len(whole.names)), _starting_effects(model, census.factors[census.largest]))
    if model.is_linear:
        candidates = linear_candidates(table, columns, sample, start)
    else:
        candidates = newton_candidates(table, columns, sample, start, tolerance)
    for _, found in zip(range(_MOST_CANDIDATES), candidates, strict=False):
        estimate, unclustered = estimate_at(table, found, sample, design)
        if estimate.binding_gap <= tolerance:
            break
    return make_absorbed_fit(table, estimate, unclustered, sample, found.point)
