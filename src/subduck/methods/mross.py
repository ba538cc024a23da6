"""MROSS: a calibrated sample near the boundary, and centroids for the rows far on the right side of it.

Chen, Dette and Yu, "Multi-resolution subsampling for large-scale linear classification". This module aims the
scan, and `calibrated.py` makes the estimate.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Literal

import numpy as np

from subduck.arguments import require_between, require_choice
from subduck.errors import ArgumentError
from subduck.methods import criteria
from subduck.methods.base import Method, PilotFit, Solution, Subsample, Table, has_rare_class, with_slope
from subduck.methods.calibrated import solve_calibrated
from subduck.methods.schemes import RegionScheme
from subduck.models.base import Model
from subduck.numerics.arrays import Floats, leverages
from subduck.numerics.sampling import rows_in_starved_direction
from subduck.queries.scheme import Scheme

# The default threshold rises until the settled rows hold no more than this share of the gradients.
_SETTLED_SHARE = 2e-3
# It also rises until they hold no more information than this share of one parameter's.
_SETTLED_LEVERAGE = 0.1
# Every direction of the design needs this many rows. With fewer, calibration explains them all, and the variance seems
# to be zero.
_LEAST_CARRIERS = 40
# The first of these shares that gives every direction enough rows is drawn uniformly.
_UNIFORM_SHARES = (0.0, 0.1, 0.25, 0.5)


@dataclass(frozen=True)
class MROSS(Method):
    """Multi-resolution subsampling, which samples the rows near the boundary between two classes and averages the rest.

    It works with `Logistic`, `DWD` and `SquaredHinge`. The method is that of Chen, Dette and Yu.

    Args:
        criterion: How the rows near the boundary are scored for sampling: `"L"` or `"A"`, as in `OSMAC`.
        threshold: The margin under the pilot's fit beyond which a row is averaged into one of the two `Fit.centroids`
            instead of being sampled. None chooses it from the model and the pilot.
    """

    criterion: Literal["L", "A"] = "L"
    threshold: float | None = None

    @property
    def pools_pilot(self) -> bool:
        return True

    def __post_init__(self) -> None:
        require_choice("criterion", self.criterion, ("L", "A"))
        if self.threshold is not None:
            object.__setattr__(self, "threshold", require_between("threshold", self.threshold, 0))

    @property
    def title(self) -> str:
        return f"MROSS (criterion {self.criterion})"

    def check(self, model: Model) -> None:
        if model.settled_margin() is None:
            raise ArgumentError(
                f"MROSS does not work with {model.title}. It works with Logistic, DWD and SquaredHinge; "
                "the methods 'corrected', 'osmac' and 'uniform' work with every model."
            )

    def caveat(self, model: Model) -> str | None:
        if not model.turns_flat:
            return None
        return (
            "MROSS seldom samples rows that the pilot puts beyond the hinge, so the gap and the standard errors may "
            "be somewhat too small. method='corrected' has no such fault."
        )

    def balances_pilot(self, shares: Floats) -> bool:
        return has_rare_class(shares)

    def aim(self, pilot: PilotFit, blank: Scheme, table: Table) -> Scheme:
        if self.criterion == "L":
            score = criteria.criterion_l(pilot.design, pilot.model)
        else:
            matrix = criteria.raw_inverse(pilot, criteria.pilot_hessian(pilot) / table.rows)
            score = criteria.mapped_criterion(pilot, matrix)
        rows = pilot.rows
        columns = pilot.basis.row_terms(np.ones((1, len(rows))))
        threshold = self.threshold or self._threshold(pilot, columns)
        scheme = RegionScheme.extending(blank, score=score, with_totals=True, threshold=threshold)
        # The paper has no uniform share. It is added only where calibration would rest on a handful of rows.
        unsettled = scheme.is_drawn_from(rows, pilot.eta)
        for uniform_share in _UNIFORM_SHARES:
            aimed = with_slope(scheme, pilot, table, uniform_share)
            rates = np.minimum(aimed.rate_values(pilot.design, pilot.model, rows), 1) * unsettled
            # Rows that are taken for certain stand for no others.
            if rows_in_starved_direction(columns, (rates < 1) / rows.probability, rates) >= _LEAST_CARRIERS:
                break
        return aimed

    def _threshold(self, pilot: PilotFit, columns: Floats) -> float:
        """Return the margin beyond which rows are settled.

        It is the loss's own, unless events are so rare, overall or in some direction, that the rows beyond it matter.
        """
        model = pilot.model
        rows = pilot.rows
        eta = pilot.eta
        margins = (2 * rows.y - 1) * eta[0]
        gradient_sizes = rows.weights * np.abs(model.gradient(eta, rows.y)[0])
        leverage = leverages(columns, rows.weights * np.asarray(model.curvature(eta, rows.y)(0, 0)))
        order = np.argsort(-margins)
        settled = min(
            int(np.searchsorted(np.cumsum(gradient_sizes[order]), _SETTLED_SHARE * gradient_sizes.sum(), "right")),
            int(np.searchsorted(np.cumsum(leverage[order]), _SETTLED_LEVERAGE, "right")),
            len(order) - 1,
        )
        return max(model.settled_margin() or 0.0, float(margins[order[settled]]) + 1e-6)

    def solve(self, subsample: Subsample) -> Solution:
        return solve_calibrated(subsample)
