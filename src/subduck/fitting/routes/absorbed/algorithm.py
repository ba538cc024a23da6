"""Profile, census, sample, Newton's steps, and the sums behind the errors."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from subduck.errors import ArgumentError
from subduck.fitting.estimation import Estimation, RouteResult
from subduck.fitting.newton import newton_over_all_rows
from subduck.fitting.routes.absorbed.census import Census, take_census
from subduck.fitting.routes.absorbed.ids import IdGuard
from subduck.fitting.routes.absorbed.layout import with_hidden_columns, working_columns
from subduck.fitting.routes.absorbed.levels import Levels, within_levels
from subduck.fitting.routes.absorbed.linear import LinearProblem
from subduck.fitting.routes.absorbed.nonlinear import NonlinearProblem
from subduck.fitting.routes.absorbed.sampled import Sample
from subduck.fitting.routes.absorbed.table import AbsorbedTable
from subduck.fitting.task import Task
from subduck.formula.design import Design
from subduck.formula.rows import Rows
from subduck.methods import Corrected
from subduck.models import Model
from subduck.numerics.arrays import Floats
from subduck.profiling.checks import refuse_huge_terms
from subduck.profiling.probe import Probe
from subduck.profiling.profile import Profile, take_profile
from subduck.profiling.versions import with_checksum
from subduck.queries.census import CensusDraw
from subduck.queries.source import Source
from subduck.queries.totals.record import Centre
from subduck.results.estimate import EXACT_GAP
from subduck.sampling.size_limits import only_size
from subduck.settings import Settings, numpy_information_error

# With a sample of this size, a step by its Hessian cuts the gap about fiftyfold.
_SAMPLE_ROWS = 30_000
_FEWEST_SAMPLE_ROWS = 5_000
# The census draws this many times the sample, which is enough unless it drops over a third of the rows.
_SPARE = 1.5
# A tolerance lets the worst coefficient be twice as far off, and an exact fit has each within `EXACT_GAP`.
_EXACT_TOLERANCE = EXACT_GAP / 3
# With more trials in a level, a logit's bias is under about 1%.
_FEW_TRIALS = 100


def _check_settings(settings: Settings) -> None:
    """Refuse the settings that do not go with an absorbed factor."""
    model = settings.model
    instead = "or write the factor as C(g) before the |."
    if not model.absorbs_factors:
        raise ArgumentError(
            f"Absorbing a factor needs a likelihood of one equation, which {model.title} is not. Change the model, "
            f"{instead}"
        )
    if not isinstance(settings.method, Corrected):
        raise ArgumentError(f"{settings.method.title} cannot absorb a factor. Use method='corrected', {instead}")
    if settings.penalty:
        raise ArgumentError(f"{settings.penalty.option} does not go with an absorbed factor. Leave it out, {instead}")
    if settings.tolerance is None:
        raise ArgumentError("An absorbed factor takes several scans, and tolerance=None allows one. Leave it out.")
    if settings.lacks_information_sql(equations=1):
        raise numpy_information_error("An absorbed factor needs", model)


def _sample_size(settings: Settings, design: Design, rows: int) -> int:
    return only_size(settings, design, rows, automatic=min(_SAMPLE_ROWS, max(rows // 8, _FEWEST_SAMPLE_ROWS)))


def _draw(profile: Profile, settings: Settings) -> CensusDraw:
    """Return the draw of a census, with rows to spare for the levels that it will drop."""
    size = _SPARE * _sample_size(settings, profile.design, profile.rows)
    seed = settings.sql_seed("pilot")
    return CensusDraw(size / profile.rows, profile.mean_frequency, seed, most_rows=int(4 * size) + 1_000)


def _profiled(task: Task, source: Source) -> tuple[Design, Census, Profile]:
    """Return the design of the rows that are kept, their census and their profile.

    `source` is the task's source with any checksum added. The profile does not need that checksum.
    """
    engine, formula, settings = task.engine, task.formula, task.settings

    def with_clusters(design: Design) -> Design:
        return replace(design, formula=replace(design.formula, clusters=formula.clusters))

    # The clusters are left out, because the profile would count them to no purpose.
    unclustered = replace(task, formula=replace(formula, clusters=()))
    profile = unclustered.profile
    guard = IdGuard(task.probe, formula, profile.table_rows)
    with unclustered.checking_refusals():
        census = take_census(engine, guard, source, with_clusters(profile.design), settings, _draw(profile, settings))
    # With the dropped rows, some levels of the ordinary factors may be gone, or separated.
    if formula.factors and census.rows < profile.rows:
        with within_levels(engine, task.source, enumerate(census.factors)) as kept:
            profile = take_profile(Probe(engine, kept), profile.design.formula, settings, thorough=True)
        census = replace(census, sampled=None)
    return with_clusters(profile.design), census, profile


def _sample(table: AbsorbedTable, profile: Profile, size: int) -> Rows:
    """Return the census's sample of the kept levels, thinned to this size. If it is too small, a pass draws one."""
    census, settings = table.census, table.settings
    rate = size / census.rows
    if census.sampled is None or min(rate, 1) > census.sampled.rate:
        return table.sample(size, profile.mean_frequency)
    rows, codes = census.sampled.within(census.factors)
    # The design has the hidden factors after the formula's, and the absorbed one last.
    order = np.argsort(np.arange(len(codes)) == census.largest, kind="stable")
    wanted = np.minimum(rate * np.maximum(rows.frequency / profile.mean_frequency, 1), 1)
    is_kept = settings.rng("thinning").random(len(rows)) * rows.probability < wanted
    return replace(rows, codes=np.vstack([rows.codes, codes[order]]), probability=wanted).take(is_kept)


def _starting_effects(model: Model, levels: Levels) -> Floats:
    """Return each level's mean outcome, through the link."""
    # Under a log link this grid reaches any outcome within the limit on magnitudes.
    grid = np.linspace(-240, 240, 48_001)
    responses = model.response(grid[None])[0]
    if np.array_equal(responses, grid):
        return levels.outcomes - levels.offsets
    responses, places = np.unique(responses, return_index=True)
    return np.asarray(np.interp(levels.outcomes, responses, grid[places]) - levels.offsets)


def _bias_notes(estimation: Estimation, levels: Levels) -> tuple[str, ...]:
    each = estimation.counts.trials / len(levels)
    model = estimation.settings.model
    if not (model.is_logit or model.is_binary) or each >= _FEW_TRIALS:
        return ()
    whose = "a logit's" if model.is_logit else "this model's"
    return (
        f"With about {each:.0f} observations for each level of {levels.name}, {whose} coefficients are biased away "
        f"from zero, by roughly {1 / max(each - 1, 1):.0%} or more, however they are computed. The intervals do not "
        "allow for that. model='gaussian' and 'poisson' have no such bias.",
    )


def fit_absorbed(task: Task) -> RouteResult:
    settings, model = task.settings, task.settings.model
    _check_settings(settings)
    if not task.engine.can_be_lent:
        task.engine.refuse_lending()
    source = with_checksum(task.engine, task.source, task.formula)
    shown, census, profile = _profiled(task, source)
    design = with_hidden_columns(shown, census)
    columns = working_columns(design, len(shown.names), settings)
    table = AbsorbedTable(
        engine=task.engine, source=source, design=design, shown_design=shown, settings=settings, census=census
    )
    size = _sample_size(settings, shown, census.rows)
    sample = Sample(design=design, model=model, rows=_sample(table, profile, size), is_sandwich=settings.is_sandwich)
    refuse_huge_terms(sample.rows, model)

    tolerance = settings.final_tolerance or EXACT_GAP
    # For a linear model or a small table, the exact fit costs next to nothing more.
    if settings.exact or model.is_linear or size >= census.rows:
        tolerance = min(tolerance, _EXACT_TOLERANCE)
    levels = census.absorbed
    start = Centre(coefficients=np.zeros(design.index.shape), effects=_starting_effects(model, levels))
    problem = LinearProblem if model.is_linear else NonlinearProblem
    last, estimation = newton_over_all_rows(problem(table, columns, sample, start, tolerance))

    rows = replace(sample.rows, codes=sample.rows.codes[: len(shown.factors)])
    # An error changes by half as much as the curvature, and a stated noise is a quarter of the most that it may be off.
    noise = 0.0 if tolerance <= _EXACT_TOLERANCE else last.curvature_change / 8
    return RouteResult(
        route="absorbed",
        estimation=estimation,
        sample=rows,
        sample_effects=sample.predictors(last.centre) - shown.predictors(rows, estimation.coefficients)[0],
        error_noise=np.full(len(shown.names), noise),
        notes=_bias_notes(estimation, levels),
    )
