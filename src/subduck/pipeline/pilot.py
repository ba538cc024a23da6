"""The pilot step: draw a first sample, and fit it steadily enough to aim the scan."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from subduck import limits
from subduck.engines import Engine
from subduck.formula.rows import Rows
from subduck.methods.base import PilotFit
from subduck.models import Model
from subduck.numerics.basis import Basis
from subduck.numerics.conditioning import lone_rows
from subduck.pipeline import blocks
from subduck.pipeline.bread import bread_monomials
from subduck.pipeline.clusters import choose_buckets
from subduck.pipeline.pilot_fit import ROUGH, steady_fit
from subduck.pipeline.profile import Profile, take_profile
from subduck.pipeline.rates import pilot_rates, scan_floors, stratum_rates
from subduck.pipeline.scan_plan import PooledPilot, ScanPlan
from subduck.pipeline.settings import Settings, largest_size
from subduck.pipeline.table import LiveTable
from subduck.queries.pilot import pilot_query
from subduck.queries.problems import problems
from subduck.queries.rows import KEY, RATE, decode_rows
from subduck.queries.scheme import CellRates, Scheme
from subduck.queries.source import Source

# Each is four times as large, and a pilot that fails at 16 times its size is better left to the scan.
_REDRAWS = 2
# A row with this leverage has about 30 others like it at most, too few to speak for the table's.
_LONE_LEVERAGE = 0.03


def _fetch(
    engine: Engine,
    source: Source,
    profile: Profile,
    settings: Settings,
    rates: CellRates,
    size: int,
    attempt: int,
) -> tuple[Rows, float]:
    """The usable rows, and the share of the profile's rows that are usable."""
    query = pilot_query(
        source,
        profile.design,
        settings.model,
        rates,
        settings.sql_seed("pilot", attempt),
        limit=4 * size + 200 * rates.cells + 1_000,
        mean_frequency=profile.mean_frequency,
    )
    result = engine.fetch(query, "pilot")
    rows = decode_rows(result, profile.design)
    unread = [
        -at
        for at, p in enumerate(problems(profile.design), 1)
        if p.cause == "missing" and p.subject not in profile.read
    ]
    lost, kept = (1 / result[RATE][np.isin(result[KEY], unread)]).sum(), (1 / rows.probability).sum()
    return rows, float(kept / (kept + lost)) if lost else 1.0


def _from_blocks(
    engine: Engine, source: Source, profile: Profile, settings: Settings, size: int
) -> tuple[Rows, float] | None:
    chosen = blocks.choose_blocks(engine, source, profile, size, settings.rng("pilot"))
    if chosen is None:
        return None
    source, share = chosen
    rates = CellRates(((),), (stratum_rates(profile.counts[()] * share, size, balanced=True),))
    rows, usable = _fetch(engine, source, profile, settings, rates, size, _REDRAWS + 1)
    if len(rows) < size / 2 or rows.magnitude > limits.MAGNITUDE or not blocks.is_fair(rows, profile, settings.model):
        return None
    scale = (1 / rows.probability).sum() / (profile.rows * usable)
    return replace(rows, probability=rows.probability * scale), usable


def _misses_cells(rows: Rows, profile: Profile, model: Model) -> bool:
    strata = model.strata(rows.y)
    for factors, counts in profile.counts.items():
        seen = np.zeros(counts.shape, bool)
        seen[profile.design.cells(factors, rows.codes), strata] = True
        if (counts[~seen] > 0).any():
            return True
    return False


def _unsure_directions(pilot: PilotFit, rates: CellRates, settings: Settings) -> Basis:
    """The pilot's basis without its lone rows, so a direction that only they support shows as aliased.

    Few rows of the table lie in such a direction (a rare flag, say), and the scan takes them all.
    """
    design, rows = pilot.design, pilot.rows
    if len(rows) * _LONE_LEVERAGE < 4 * len(design.names):
        threshold = min(0.3, 4 * len(design.names) / len(rows))
    else:
        threshold = _LONE_LEVERAGE
    lone = lone_rows(pilot.basis, threshold, settings.rng("leverage"))
    # Rows that a floor brought in may stand for many.
    by_stratum = CellRates(((),), (rates.tables[rates.factor_sets.index(())],)).values(design, pilot.model, rows)
    lone &= rates.values(design, pilot.model, rows) <= by_stratum
    return design.basis(rows.take(~lone)) if 0 < lone.sum() < len(rows) / 4 else pilot.basis


def _from_pilot(
    engine: Engine, source: Source, profile: Profile, settings: Settings, size: int, scan_size: int
) -> ScanPlan | None:
    """None if the pilot meets a problem. One that is too small or wholly separated is redrawn, four times as large."""
    design, model, method = profile.design, settings.model, settings.method
    shares = profile.counts[()][0] / profile.rows
    # Probabilities that the papers define exactly need the pilot's fit to full precision.
    tolerance = 1e-12 if method.pools_pilot else ROUGH
    for attempt in range(_REDRAWS + 1):
        rates = pilot_rates(profile, size, balanced=method.balances_pilot(shares), generous=not method.pools_pilot)
        drawn = (
            _from_blocks(engine, source, profile, settings, size) if attempt == 0 and not method.pools_pilot else None
        )
        basis = drawn and design.basis(drawn[0])
        if drawn is None or basis is None or basis.aliased.any():
            drawn, basis = _fetch(engine, source, profile, settings, rates, size, attempt), None
        rows, usable = drawn
        # Missing numbers may drop rows that a quick profile counted on.
        if rows.magnitude > limits.MAGNITUDE or usable < 0.7 or (usable < 1 and _misses_cells(rows, profile, model)):
            break
        can_grow = attempt < _REDRAWS and 4 * size <= min(profile.rows / 2, largest_size(design))
        if len(rows) > (design.size if can_grow else 0):
            with engine.progress.watching("pilot fit"):
                pilot, loss_share = steady_fit(design, model, rows, basis or design.basis(rows), tolerance)
            if loss_share > 0.02 or not can_grow:
                unsure = _unsure_directions(pilot, rates, settings)
                table = LiveTable(engine, source, design, settings, profile.rows * usable, settings.rng("method"))
                scheme = table.aim(pilot, scan_size, scan_floors(profile, scan_size), unsure.null_probe)
                pooled = PooledPilot(rows, size, rates) if method.pools_pilot else None
                return ScanPlan(settings, design, scheme, profile.table_rows, table.rows, unsure.aliased, pooled)
        if not can_grow:
            break
        size *= 4
    return None


def _with_totals(plan: ScanPlan, profile: Profile) -> ScanPlan:
    """With the totals that the covariance needs."""
    buckets = choose_buckets(profile, plan.settings)
    return replace(plan, buckets=buckets, bread_monomials=bread_monomials(plan.design, plan.settings, buckets))


def take_pilot(engine: Engine, source: Source, profile: Profile, settings: Settings) -> ScanPlan:
    """Without a usable pilot the scan is uniform, and names any problem. A small table is fetched whole."""
    design = profile.design
    pilot_size, size = settings.sizes(profile.rows, design, profile.rough_clusters)
    if max(pilot_size, size) >= profile.rows:
        size = profile.rows
    elif (plan := _from_pilot(engine, source, profile, settings, pilot_size, size)) is not None:
        return _with_totals(plan, profile)
    if not profile.thorough:
        profile = take_profile(engine, source, design.formula, settings.model, thorough=True)
        return take_pilot(engine, source, profile, settings)
    scheme = Scheme(np.zeros(design.index.shape), size, size / profile.rows)
    plan = ScanPlan(settings, design, scheme, profile.table_rows, profile.rows, np.zeros(design.size, bool))
    return _with_totals(plan, profile)
