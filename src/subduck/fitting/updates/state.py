"""What an updatable fit keeps, and its update from end to end."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from subduck.engines import Engine, Origin, Request
from subduck.errors import DataWarning, SeparationError, listening, warn
from subduck.fitting.estimation import RouteResult
from subduck.fitting.finish import finish
from subduck.fitting.updates.adding import add_rows
from subduck.fitting.updates.clusters import hashing_of, refuse_other_hashing, with_stable_labels
from subduck.fitting.updates.levels import profile_of_new_rows
from subduck.fitting.updates.parts import Parts
from subduck.fitting.updates.reading import Ledger, Reading
from subduck.fitting.updates.types import typed_as_before
from subduck.formula.record import Formula
from subduck.formula.usage import Use
from subduck.profiling.keys import with_key
from subduck.profiling.missing import no_rows_error
from subduck.profiling.probe import Probe
from subduck.profiling.profile import Profile, estimated_counts
from subduck.profiling.separated_levels import SeparatedLevels, refuse_separated_cells, without_separated_levels
from subduck.queries.rows import HELD
from subduck.queries.source import Source
from subduck.queries.user_sql import names_in
from subduck.results.applying import warn_of_held_rows, with_empty_columns
from subduck.results.fit import Fit
from subduck.results.sample import flag_columns
from subduck.sampling.table import LiveTable
from subduck.settings import Settings
from subduck.sources.ledger import NothingNew
from subduck.trees.dialects import DUCKDB

_STAY_DROPPED = "A level that was dropped stays so in every update, whatever its new rows hold. Refit to bring it back."


@dataclass(frozen=True)
class State:
    settings: Settings
    parts: Parts
    ledger: Ledger
    hashing: tuple[str, ...]  # of the clusters
    write: Callable[[State], dict[str, Any]]  # it is handed in, since the module that saves a state imports this one

    def content(self) -> dict[str, Any]:
        return self.write(self)

    def _request(self, reading: Reading) -> Request:
        """Return the request for the fit's columns, and for any that its earlier conditions name."""
        schema = self.parts.design.formula.schema
        request = Request.as_before(schema, schema, self.settings.row_id)
        words = {word.lower() for text in self.ledger.conditions if text for word in names_in(text, DUCKDB)}

        def named(present: Sequence[str]) -> dict[str, Use]:
            of_conditions: dict[str, Use] = {name: "label" for name in present if name.lower() in words}
            return of_conditions | request.named(present)

        return replace(request, named=named, files=reading.files, folder_types=schema)

    def _profile(self, engine: Engine, source: Source) -> tuple[Parts, Profile | None]:
        """Return the parts in the design of all rows, and the profile of the new ones, or None if none is usable."""
        settings = self.settings

        def attempt(formula: Formula) -> tuple[Parts, Profile | None]:
            design = replace(self.parts.design, formula=formula)
            profile, rows = profile_of_new_rows(Probe(engine, source), design, settings)
            if profile is None:
                if not rows:
                    raise NothingNew
                if settings.missing == "raise":
                    raise no_rows_error(engine, source, formula)
                warn(
                    f"Each of the {rows:,} new rows misses a value, has no weight or has a dropped level, so the fit "
                    "is as it was.",
                    DataWarning,
                )
                return self.parts, None
            parts = self.parts.with_design(profile.design)
            counts = estimated_counts(parts.sample.rows, parts.design, settings.model)
            together = {factors: (counts[factors] + profile.counts[factors]).round() for factors in counts}
            refuse_separated_cells(parts.design, settings, together)
            return parts, profile

        try:
            return without_separated_levels(self.parts.design.formula, settings, attempt)
        except SeparatedLevels as error:
            raise SeparationError(
                f"{error.finding} Leave those rows out with where=, or refit all rows with separation='drop'."
            ) from None

    def _with_rows(self, fit: Fit, engine: Engine, source: Source, reading: Reading) -> Fit:
        settings, formula = self.settings, self.parts.design.formula
        source = typed_as_before(formula.schema, with_empty_columns(engine, source, formula.schema))
        refuse_other_hashing(self.hashing, hashing_of(engine, source, formula))
        reading.refuse_overlap(engine, source)
        source = with_key(engine, with_stable_labels(source, formula), settings.row_id)
        old, profile = self._profile(engine, source)
        if profile is None:
            return fit
        rng = settings.rng("update", len(self.ledger.batches))
        table = LiveTable(engine, source, old.design, settings, profile.rows, rng)
        added, scan, parts = add_rows(table, old, profile, reading)
        warn_of_held_rows(old.design, {HELD: np.array(added.summed.held_rows)})
        still_flags = flag_columns(old.design, scan.selected)
        result = RouteResult(
            route="updated",
            estimation=added.estimation,
            sample=None,
            flags=tuple(flag for flag in fit._estimate.flags or () if flag in still_flags),
            error_noise=added.equation.noise(added.solution, added.estimation, rng),
            notes=(_STAY_DROPPED,) if old.design.formula.separated else (),
        )
        ledger = reading.recorded(scan.tally.table_rows, added.summed.fingerprint)
        return finish(engine, source, result, state=replace(self, parts=parts, ledger=ledger))

    def updated(self, fit: Fit, origin: Origin, *, check: bool, progress: bool | None) -> Fit:
        reading = Reading.after(self.ledger, origin, check=check)
        with listening():
            try:
                with origin.open(self._request(reading), progress=progress) as (engine, source):
                    return self._with_rows(fit, engine, source, reading)
            except NothingNew:
                warn("The data has no row that the fit has not read, so the fit is as it was.", DataWarning)
                return fit
