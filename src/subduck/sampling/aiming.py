"""What every kind of pilot needs on the way from its rows to the plan of a scan."""

from __future__ import annotations

from dataclasses import replace

from subduck import limits
from subduck.methods.base import PilotFit
from subduck.models import Model
from subduck.numerics.basis import Basis
from subduck.numerics.conditioning import lone_rows
from subduck.profiling.probe import Probe
from subduck.profiling.profile import Profile
from subduck.queries.scheme import CellRates
from subduck.sampling.pilot_fit import ROUGH, steady_fit
from subduck.sampling.pilot_rows import Drawn
from subduck.sampling.raking import Raking
from subduck.sampling.rates import pilot_rates, scan_floors
from subduck.sampling.scan_plan import ScanPlan
from subduck.sampling.sizes import CostModel
from subduck.sampling.table import LiveTable
from subduck.settings import Settings

# A row with this leverage has about 30 others like it at most, too few to speak for the table's.
_LONE_LEVERAGE = 0.03
# A pilot whose loss falls below this share of its start's is as good as separated.
SEPARATED_LOSS = 0.02


def unsure_directions(pilot: PilotFit, rates: CellRates, settings: Settings) -> Basis:
    """Return the pilot's basis without its lone rows, so that a direction that only they support shows as aliased.

    Few rows of the table lie in such a direction (a rare flag, say), and the scan takes them all.
    """
    design, rows = pilot.design, pilot.rows
    if len(rows) * _LONE_LEVERAGE < 4 * len(design.names):
        threshold = min(0.3, 4 * len(design.names) / len(rows))
    else:
        threshold = _LONE_LEVERAGE
    lone = lone_rows(pilot.basis, threshold, settings.rng("leverage"))
    # A row that a floor brought in may stand for many, so it does not count as lone.
    stratum_table = rates.tables[rates.factor_sets.index(())]
    by_stratum = CellRates(((),), (stratum_table,)).values(design, pilot.model, rows)
    lone &= rates.values(design, pilot.model, rows) <= by_stratum
    return design.basis(rows.take(~lone)) if 0 < lone.sum() < len(rows) / 4 else pilot.basis


def rates_of_pilot(profile: Profile, settings: Settings, size: int) -> CellRates:
    balanced = settings.method.balances_pilot(profile.counts[()][0] / profile.rows)
    return pilot_rates(profile, size, balanced=balanced, generous=not settings.method.pools_pilot)


def live_table(probe: Probe, costs: CostModel, drawn: Drawn) -> LiveTable:
    return LiveTable(
        engine=probe.engine,
        source=probe.table,
        design=costs.profile.design,
        settings=costs.settings,
        rows=costs.profile.rows * drawn.usable,
        rng=costs.settings.rng("method"),
    )


def plan_centred_on(table: LiveTable, profile: Profile, pilot: PilotFit, size: float, unsure: Basis) -> ScanPlan:
    """Return the plan of a scan of the whole table that is centred on a pilot's estimate."""
    scheme = table.aim(pilot, size, scan_floors(profile, size), unsure.null_direction)
    return replace(
        ScanPlan.of(profile, table.settings, scheme),
        usable_rows=table.rows,
        tested_for_aliasing=unsure.aliased,
        checksum=table.source.checksum,
    )


def has_problem(drawn: Drawn, profile: Profile, model: Model) -> bool:
    """Return whether the pilot has a huge value, or has lost too many rows or a whole cell to missing numbers.

    Missing numbers may drop rows that a quick profile counted on.
    """
    if drawn.rows.magnitude > limits.MAGNITUDE or drawn.usable < 0.7:
        return True
    return drawn.usable < 1 and Raking(drawn.rows, profile, model).lacks_any(1)


def sound_basis(drawn: Drawn, profile: Profile, model: Model) -> Basis | None:
    """Return the basis of a pilot from blocks, or None if it has a problem or an aliased column.

    Either may be the fault of the blocks, so only a pilot from all rows can tell.
    """
    if has_problem(drawn, profile, model):
        return None
    basis = profile.design.basis(drawn.rows)
    return None if basis.aliased.any() else basis


def raked_fit(drawn: Drawn, costs: CostModel, basis: Basis, *, by_class: bool) -> tuple[PilotFit, float]:
    """Return a rough fit of the pilot raked to the profile's counts, and its loss as a share of the start's."""
    rows = drawn.raked(costs.profile, costs.settings, by_class=by_class).rows
    return steady_fit(costs.profile.design, costs.settings, rows, basis, ROUGH)
