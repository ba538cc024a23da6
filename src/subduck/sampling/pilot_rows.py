"""Draw a pilot's rows: from blocks where they will do, and otherwise from the whole table."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from subduck import limits
from subduck.formula.rows import Rows
from subduck.numerics.arrays import Columns, Mask
from subduck.profiling.blocks import Blocks
from subduck.profiling.probe import Probe
from subduck.profiling.profile import Profile
from subduck.queries.pilot import pilot_query
from subduck.queries.problems import problems
from subduck.queries.rows import KEY, OUTCOME, code_names, decode_rows
from subduck.queries.scheme import CellRates
from subduck.queries.source import Source
from subduck.sampling import blocks, order
from subduck.sampling.raking import Raking
from subduck.sampling.rates import block_rates, top_up_rates
from subduck.settings import Settings

# The streams of the draws from blocks come after those from the whole table.
_BLOCK_STREAM = 3
# With fewer rows of a cell, even its exact count does not settle its level's effect.
_FEWEST_IN_CELL = 3


@dataclass(frozen=True)
class Drawn:
    rows: Rows
    dropped: Rows  # the rows that the profile counted, but that miss a number
    is_shuffled: bool = True  # whether the rows are as good as independent draws from the table

    @property
    def usable(self) -> float:
        """Return the estimated share of the profile's rows that miss no number."""
        lost = (1 / self.dropped.probability).sum()
        kept = (1 / self.rows.probability).sum()
        return float(kept / (kept + lost)) if lost else 1.0

    def raked(self, profile: Profile, settings: Settings, *, by_class: bool) -> Drawn:
        both = self.rows.joined(self.dropped) if len(self.dropped) else self.rows
        kept = len(self.rows)
        counts = Raking(both, profile, settings.model).raked(1 / both.probability, by_class=by_class)
        rows = replace(self.rows, probability=1 / counts[:kept])
        return replace(self, rows=rows, dropped=replace(self.dropped, probability=1 / counts[kept:]))


def _unread_keys(profile: Profile) -> list[int]:
    """Return the keys of the rows that miss a column which the profile did not read."""
    listed = enumerate(problems(profile.design), 1)
    return [-at for at, problem in listed if problem.cause == "missing" and problem.subject not in profile.read]


def _dropped(result: Columns, profile: Profile) -> Mask:
    """Return which rows of a result the profile counted, although they miss a number."""
    dropped: Mask = np.isin(result[KEY], _unread_keys(profile))
    # The profile did not count a row that also misses a level or its class.
    names = list(code_names(profile.design))
    if profile.has_strata:
        names.append(OUTCOME)
    for name in names:
        dropped[dropped] = np.isfinite(result[name][dropped].astype(float))
    return dropped


def draw(
    probe: Probe,
    profile: Profile,
    settings: Settings,
    rates: CellRates,
    size: int,
    stream: int,
    part: Source | None = None,
) -> Drawn:
    """Draw a pilot's rows from a `part` of the table, or else from all of it."""
    query = pilot_query(
        part or probe.table,
        profile.design,
        settings.model,
        rates,
        settings.sql_seed("pilot", stream),
        limit=4 * size + 200 * rates.cells + 1_000,
        mean_frequency=profile.mean_frequency,
        # The test slows the draw, but where unusable rows are many they would crowd the others out.
        problem_keys=_unread_keys(profile) if profile.rows < 0.7 * profile.table_rows else None,
    )
    result = probe.engine.fetch(query, "pilot", is_pass=part is None)
    return Drawn(decode_rows(result, profile.design), decode_rows(result, profile.design, _dropped(result, profile)))


def _topped_up(probe: Probe, profile: Profile, settings: Settings, drawn: Drawn, size: int) -> Drawn | None:
    """Return the pilot with rows of the cells that it lacks, or None if they cannot be had cheaply."""
    raking = Raking(drawn.rows, profile, settings.model)
    if not raking.lacks_any(_FEWEST_IN_CELL):
        return drawn
    lacking = raking.lacking(_FEWEST_IN_CELL)
    part = blocks.top_up_blocks(probe, profile, lacking)
    if part is None:
        return None
    more = draw(probe, profile, settings, top_up_rates(profile, lacking), size, _BLOCK_STREAM + 2, part).rows
    rows = drawn.rows.joined(more.take(~np.isin(more.ids, drawn.rows.ids)))
    if Raking(rows, profile, settings.model).lacks_any(1):
        return None
    return replace(drawn, rows=rows.take(np.argsort(rows.ids, kind="stable")))


def _draw_within(
    probe: Probe, profile: Profile, settings: Settings, size: int, stream: int, chosen: Blocks
) -> tuple[Rows, Rows]:
    """Return a pilot's usable and dropped rows from some blocks.

    The probabilities are put on the scale of the whole table, as those of any rows that top the pilot up will be.
    """
    drawn = draw(probe, profile, settings, block_rates(profile, size, chosen.share), size, stream, chosen.source)
    rows = replace(drawn.rows, probability=drawn.rows.probability * chosen.share)
    return rows, replace(drawn.dropped, probability=drawn.dropped.probability * chosen.share)


class RowsInOrder(Exception):
    """A pilot from a few blocks has shown that the table is in some order."""


def draw_if_shuffled(probe: Probe, profile: Profile, settings: Settings, size: int, chosen: Blocks) -> Drawn | None:
    """Draw a pilot from these blocks, or return None unless it has every cell. Raise if its rows are in some order."""
    rows, dropped = _draw_within(probe, profile, settings, size, _BLOCK_STREAM + 3, chosen)
    if len(rows) < size / 2 or rows.magnitude > limits.MAGNITUDE:
        return None
    if not order.is_shuffled(rows):
        raise RowsInOrder
    if Raking(rows, profile, settings.model).lacks_any(_FEWEST_IN_CELL):
        return None
    return Drawn(rows, dropped)


def draw_from_blocks(
    probe: Probe, profile: Profile, settings: Settings, size: int, *, is_ordered: bool
) -> Drawn | None:
    """Draw a pilot from blocks of the table, or return None if blocks will not do.

    Blocks that are unlike the table cost the scan efficiency, but not validity. If the table is known to be in
    some order, a few blocks are not worth a try.
    """
    rng = settings.rng("pilot")
    drawn = None
    for stream, choose in enumerate((blocks.first_blocks, blocks.wide_blocks), _BLOCK_STREAM):
        chosen = choose(probe, profile, size, rng)
        if chosen is None or (is_ordered and choose is blocks.first_blocks):
            continue
        rows, dropped = _draw_within(probe, profile, settings, size, stream, chosen)
        is_shuffled = choose is blocks.first_blocks and order.is_shuffled(rows)
        drawn = Drawn(rows, dropped, is_shuffled)
        if drawn.is_shuffled and len(rows) >= size / 2:
            break
    if drawn is None or len(drawn.rows) < size / 3 or drawn.rows.magnitude > limits.MAGNITUDE:
        return None
    if not drawn.is_shuffled and order.are_files_each_sorted(drawn.rows):
        return None
    return _topped_up(probe, profile, settings, drawn, size)
