"""The covariance of the shown coefficients, summed over all rows, and the estimate that holds it."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from subduck.formula.design import Design
from subduck.numerics.arrays import Floats, inverse, sandwich
from subduck.pipeline.absorbed.candidate import Candidate
from subduck.pipeline.absorbed.sampled import Sample
from subduck.pipeline.absorbed.table import AbsorbedTable
from subduck.pipeline.clusters import ClusterMeat, refuse_one_cluster
from subduck.pipeline.counts import Counts
from subduck.pipeline.covariance import Moments, covariance_of, least_error_share
from subduck.queries.within import WithinColumns
from subduck.results.estimate import Estimate
from subduck.results.fixed_effects import FixedEffects


def _bread(table: AbsorbedTable, found: Candidate) -> Floats:
    if not table.settings.needs_information(table.design):
        return found.curvature.hessian
    totals = table.scan(found.point, found.totals.columns, expected=True)
    information = table.sums(totals, found.point, ["hessian"], expected=True).matrix("hessian")
    return information - table.between_levels(totals, expected=True)


def _moments(table: AbsorbedTable, found: Candidate, sample: Sample) -> Moments:
    """Of the shown columns that are not aliased, each less its projection on the hidden ones."""
    kept, bread, totals = np.flatnonzero(found.curvature.kept), _bread(table, found), found.totals
    shown, hidden = kept[kept < table.shown], kept[kept >= table.shown]
    combinations = np.eye(len(bread))[shown]
    if len(hidden):
        combinations[:, hidden] = -bread[np.ix_(shown, hidden)] @ inverse(bread[np.ix_(hidden, hidden)])
    counts = Counts.of(table.design.formula, table.model, table.census.rows, found.frequency)
    moments = Moments(sandwich(combinations, bread), None, None, found.squares, counts)
    if not table.settings.is_sandwich:
        return moments
    if totals.columns.uncentred:
        totals = table.scan(found.point, WithinColumns.combining(table.design, combinations, shown))
        combinations = np.eye(len(shown))
    if not table.design.formula.clusters:
        meat = table.sums(totals, found.point, ["meat"]).matrix("meat") if found.meat is None else found.meat
        return replace(moments, meat=sandwich(combinations, meat))
    meats, nclusters = table.cluster_meats(totals, found.point)
    refuse_one_cluster(table.design.formula, nclusters)
    clusters = ClusterMeat.of_ways([sandwich(combinations, meat) for meat in meats], nclusters)
    return replace(moments, meat=sample.noise(found.point) * moments.bread, clusters=clusters)


def _fixed_effects(table: AbsorbedTable, found: Candidate) -> tuple[FixedEffects, ...]:
    """Each hidden factor's first level has the effect zero."""
    census, design = table.census, table.design
    point = table.moved(found.totals, found.point, 0 * found.step)
    blocks = (block for block in design.blocks if block.factors and design.factors[block.factors[0]].lent_code)
    hidden = [design.per_cell(block, point.coefficients) for block in blocks]
    effects = [own - own[0] for own in hidden]
    effects.insert(census.largest, point.effects + sum(own[0] for own in hidden))
    listed = zip(census.factors, effects, strict=True)
    return tuple(FixedEffects(levels.keys, own, levels.singletons, levels.separated) for levels, own in listed)


def estimate_at(table: AbsorbedTable, found: Candidate, sample: Sample, design: Design) -> tuple[Estimate, Floats]:
    """Return the estimate at a candidate, and its unclustered errors. `design` has only the shown columns."""
    settings, model, factors, count = table.settings, table.model, table.census.factors, len(design.names)
    moments, kept = _moments(table, found, sample), found.curvature.kept[:count]
    absorbed = len(found.point.effects) + int(found.curvature.kept[count:].sum())
    nested = min(sum(len(levels) - 1 for levels in factors if levels.is_nested), absorbed - 1)
    covariance = covariance_of(moments, model.has_dispersion, settings.cov_type, absorbed, nested)
    to_raw, eta = np.eye(count)[:, kept], sample.predictors(found.point)
    unclustered = to_raw @ np.sqrt(np.diag(covariance.unclustered).clip(0))
    df_resid = float(moments.counts.observations - kept.sum() - absorbed)
    nclusters = () if moments.clusters is None else moments.clusters.counts
    has_exact_t = model.has_exact_t and not settings.is_sandwich
    full_root, two_ways = covariance.raw_root(to_raw)
    estimate = Estimate(
        design=design,
        model=model,
        coefficients=found.point.coefficients[None, :count],
        aliased=~kept,
        full_root=full_root,
        sampling_root=found.step[:count, None],
        dispersion=covariance.dispersion,
        eta_spread=float(np.median(np.abs(eta - eta.mean()))) if len(eta) else 1.0,
        df_resid=min(nclusters) - 1 if nclusters else df_resid if has_exact_t else None,
        is_perfect=(model.has_dispersion or settings.is_sandwich) and sample.is_rounding(found.point, found.squares),
        nclusters=nclusters,
        least_errors=least_error_share(settings) * unclustered if nclusters else None,
        two_ways=two_ways,
        error_noise=0.0,
        observations=moments.counts.observations,
        fixed_effects=_fixed_effects(table, found),
        absorbed_rank=absorbed,
    )
    return estimate, unclustered
