"""Everything before the scan: from a formula and a source to a recipe."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from subduck.engines import Engine
from subduck.formula.design import Design
from subduck.formula.parsing import Formula
from subduck.formula.rows import Rows
from subduck.numerics.arrays import Mask
from subduck.pipeline.pilot import NoUsablePilot, ProfileTooRough, take_pilot
from subduck.pipeline.profile import Profile, take_profile
from subduck.pipeline.rates import scan_floors
from subduck.pipeline.settings import Settings
from subduck.pipeline.table import LiveTable
from subduck.queries.scheme import CellRates, Scheme
from subduck.queries.source import Source


@dataclass(frozen=True)
class PooledPilot:
    rows: Rows
    size: int
    rates: CellRates


@dataclass(frozen=True)
class Recipe:
    """All that is needed to write a scan and to make a fit of its result."""

    settings: Settings
    design: Design
    scheme: Scheme
    table_rows: int
    usable_rows: float
    probed: Mask  # parameters whose aliasing the scheme's probe puts to the whole table
    pilot: PooledPilot | None = None
    attempt: int = 0

    @property
    def is_exact(self) -> bool:
        return self.scheme.score is None and self.scheme.base >= 1


def _without_pilot(profile: Profile, settings: Settings, size: int) -> Recipe:
    design = profile.design
    scheme = Scheme(np.zeros(design.index.shape), min(size, profile.rows), min(size / profile.rows, 1.0))
    return Recipe(settings, design, scheme, profile.table_rows, profile.rows, np.zeros(design.size, bool))


def prepare(engine: Engine, source: Source, formula: Formula, settings: Settings) -> Recipe:
    model, method = settings.model, settings.method
    profile = take_profile(engine, source, formula, model)
    while True:
        pilot_size, size = settings.sizes(profile.rows, profile.design)
        try:
            if max(pilot_size, size) < profile.rows:
                pilot = take_pilot(engine, source, profile, settings, pilot_size)
                break
            if profile.thorough:
                return _without_pilot(profile, settings, profile.rows)
        except ProfileTooRough:
            pass
        except NoUsablePilot:
            if profile.thorough:
                return _without_pilot(profile, settings, size)
        profile = take_profile(engine, source, formula, model, thorough=True)

    design, guide = profile.design, pilot.guide
    table = LiveTable(engine, source, design, settings, pilot.usable_rows, settings.rng("method"))
    scheme = table.aim(guide, size, scan_floors(profile, size), pilot.probe)
    pooled = PooledPilot(guide.rows, pilot.size, pilot.rates) if method.pools_pilot else None
    return Recipe(settings, design, scheme, profile.table_rows, table.rows, pilot.probed, pooled)
