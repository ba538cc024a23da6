"""The moments of the shown coefficients, summed over all rows, and the estimation that holds them."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from subduck.fitting.estimation import Absorbed, Estimation, typical_distance
from subduck.fitting.moments import ClusterMeat, Moments
from subduck.fitting.routes.absorbed.candidate import Candidate
from subduck.fitting.routes.absorbed.sampled import Sample
from subduck.fitting.routes.absorbed.table import AbsorbedTable
from subduck.numerics.arrays import Floats, inverse, sandwich
from subduck.profiling.checks import refuse_one_cluster
from subduck.queries.totals.quantities import HESSIAN, MEAT
from subduck.queries.within import WithinColumns
from subduck.results.fixed_effects import FixedEffects


def _bread(table: AbsorbedTable, found: Candidate) -> Floats:
    if not table.settings.needs_information(table.design):
        return found.curvature.hessian
    levels = table.level_means(found.centre, found.levels.columns, expected=True)
    information = table.totals(levels, found.centre, [HESSIAN], expected=True).overall(HESSIAN)
    return information - table.between_levels(levels, expected=True)


def _moments(table: AbsorbedTable, found: Candidate, sample: Sample) -> Moments:
    """Return the moments of the shown columns that are not aliased, each less its projection on the hidden ones."""
    bread = _bread(table, found)
    kept = np.flatnonzero(found.curvature.kept)
    shown, hidden = kept[kept < table.shown], kept[kept >= table.shown]
    combinations = np.eye(len(bread))[shown]
    if len(hidden):
        combinations[:, hidden] = -bread[np.ix_(shown, hidden)] @ inverse(bread[np.ix_(hidden, hidden)])
    moments = Moments(bread=sandwich(combinations, bread), squares=found.squares)
    if not table.settings.is_sandwich:
        return moments
    levels = found.levels
    if levels.columns.uncentred:
        levels = table.combined_means(levels, found.centre, WithinColumns.combining(table.design, combinations, shown))
        combinations = np.eye(len(shown))
    if not table.design.formula.clusters:
        meat = table.totals(levels, found.centre, [MEAT]).overall(MEAT) if found.meat is None else found.meat
        return replace(moments, meat=sandwich(combinations, meat))
    meats, counts = table.cluster_meats(levels, found.centre)
    refuse_one_cluster(table.design.formula, counts)
    clusters = ClusterMeat.of_ways([sandwich(combinations, meat) for meat in meats], counts)
    # The unclustered errors only set a floor under the gap's yardstick, so a rough meat will do.
    return replace(moments, meat=sample.dispersion(found.centre) * moments.bread, clusters=clusters)


def _absorbed(table: AbsorbedTable, found: Candidate) -> Absorbed:
    """Return the effects of all factors after the bar. Each hidden factor's first level has the effect zero."""
    census, design = table.census, table.design
    centre = table.moved(found.levels, found.centre, 0 * found.step)
    blocks = (block for block in design.blocks if block.factors and design.factors[block.factors[0]].lent_code)
    hidden = [design.per_cell(block, centre.coefficients[0]) for block in blocks]
    effects = [values - values[0] for values in hidden]
    effects.insert(census.largest, centre.effects + sum(values[0] for values in hidden))
    listed = zip(census.factors, effects, strict=True)
    rank = len(centre.effects) + int(found.curvature.kept[table.shown :].sum())
    return Absorbed(
        effects=tuple(
            FixedEffects(keys=levels.keys, effects=values, singletons=levels.singletons, separated=levels.separated)
            for levels, values in listed
        ),
        rank=rank,
        nested=min(sum(len(levels) - 1 for levels in census.factors if levels.is_nested), rank - 1),
    )


def estimation_at(table: AbsorbedTable, found: Candidate, sample: Sample) -> Estimation:
    """Return the estimation at a candidate, whose gap is the step that it has yet to take."""
    settings, shown = table.settings, table.shown
    kept = found.curvature.kept[:shown]
    may_be_perfect = settings.model.has_dispersion or settings.is_sandwich
    return Estimation(
        settings=settings,
        design=table.shown_design,
        tally=table.census.tally,
        coefficients=found.centre.coefficients[:, :shown],
        aliased=~kept,
        to_raw=np.eye(shown)[:, kept],
        moments=_moments(table, found, sample),
        sampling_root=found.step[:shown, None],
        is_perfect=may_be_perfect and sample.is_rounding(found.centre, found.squares),
        eta_spread=typical_distance(sample.predictors(found.centre), sample.rows.weights),
        absorbed=_absorbed(table, found),
    )
