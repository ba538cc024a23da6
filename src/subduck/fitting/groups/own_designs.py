"""Each group's own design, which has only the levels that the group has, as if it were fitted alone."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from subduck.errors import SubduckError
from subduck.formula.design import Design
from subduck.formula.record import Cells
from subduck.models import Model
from subduck.numerics.arrays import Ints, Mask
from subduck.profiling.profile import design_with


@dataclass(frozen=True)
class OwnDesign:
    design: Design
    columns: Ints  # the place of each of its columns in the design that all groups share


@dataclass(frozen=True)
class OwnDesigns:
    shared: Design
    model: Model
    _built: dict[object, OwnDesign | SubduckError] = field(default_factory=dict, repr=False)

    def of(self, has_level: Sequence[Mask], dropped: tuple[Cells, ...]) -> OwnDesign | SubduckError:
        """Return the design of a group that has these levels of each factor, or the reason why it has none."""
        key = (*(mask.tobytes() for mask in has_level), dropped)
        if key not in self._built:
            try:
                self._built[key] = self._build(has_level, dropped)
            except SubduckError as error:
                self._built[key] = error.with_traceback(None)
        return self._built[key]

    def _build(self, has_level: Sequence[Mask], dropped: tuple[Cells, ...]) -> OwnDesign:
        shared = self.shared
        design = replace(shared, formula=replace(shared.formula, separated=dropped)) if dropped else shared
        if not all(mask.all() for mask in has_level):
            levels = [
                tuple(factor.levels[code] for code in np.flatnonzero(mask).tolist())
                for factor, mask in zip(shared.factors, has_level, strict=True)
            ]
            design = design_with(design.formula, self.model, levels, shared.classes)
        # A group's reference is its first level, so its columns are always among those of all groups.
        places = {name: at for at, name in enumerate(shared.names)}
        return OwnDesign(design, np.array([places[name] for name in design.names]))
