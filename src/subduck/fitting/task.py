"""What is to be fitted, and what is known of its table so far."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace

from subduck.caching import cached_property
from subduck.engines import Engine
from subduck.errors import DataError
from subduck.formula.record import Formula
from subduck.profiling.estimated import estimated_profile
from subduck.profiling.probe import Probe
from subduck.profiling.profile import Profile, take_profile
from subduck.queries.source import Source
from subduck.sampling.counting_pilot import CountingPilot, draw_counting_pilot
from subduck.settings import Settings


@dataclass(frozen=True)
class Task:
    probe: Probe
    formula: Formula
    settings: Settings
    may_use_cells: bool = True
    may_estimate_profile: bool = True
    needs_thorough_profile: bool = False

    @property
    def engine(self) -> Engine:
        return self.probe.engine

    @property
    def source(self) -> Source:
        return self.probe.table

    @property
    def _may_estimate(self) -> bool:
        return self.may_estimate_profile and not self.needs_thorough_profile

    @cached_property
    def counting_pilot(self) -> CountingPilot | None:
        return draw_counting_pilot(self.probe, self.formula, self.settings) if self._may_estimate else None

    @cached_property
    def profile(self) -> Profile:
        """Return the table's profile, which may take a pass the first time."""
        if self.counting_pilot is not None:
            return self.counting_pilot.profile
        estimated = estimated_profile(self.probe, self.formula, self.settings) if self._may_estimate else None
        return estimated or take_profile(self.probe, self.formula, self.settings, thorough=self.needs_thorough_profile)

    @property
    def _has_used_estimated_profile(self) -> bool:
        # A cached property is in the instance's dictionary once it has been read. Reading it here could take a pass.
        return "profile" in vars(self) and self.profile.is_estimated

    @contextmanager
    def checking_refusals(self) -> Iterator[None]:
        """Let a true profile explain bad data that an estimated one missed, such as a third class."""
        try:
            yield
        except DataError:
            if self._has_used_estimated_profile:
                take_profile(self.probe, self.formula, self.settings)
            raise

    def require_thorough_profile(self) -> None:
        """Have the route chosen again if the profile has counted rows that a missing number may drop."""
        if not self.profile.thorough:
            # The profile's formula already holds what its transforms learnt from the table.
            formula = self.profile.design.formula
            raise ChooseAgain(replace(self, formula=formula, may_use_cells=False, needs_thorough_profile=True))


class ChooseAgain(Exception):
    """A route has learnt something that may change the choice of route. `task` holds it."""

    def __init__(self, task: Task) -> None:
        self.task = task
