"""Uniform sampling, the baseline that the other methods improve on."""

from __future__ import annotations

from dataclasses import dataclass, replace

from subduck.arguments import require_choice
from subduck.errors import ArgumentError
from subduck.methods.base import Method, PilotFit, Solution, Subsample, Table
from subduck.methods.calibrated import solve_calibrated
from subduck.methods.schemes import RegionScheme
from subduck.methods.weighted import solve_weighted
from subduck.models.base import Model
from subduck.queries.scheme import Scheme

# No margin is beyond this, so no row is settled.
_NO_THRESHOLD = 1e300


@dataclass(frozen=True)
class Uniform(Method):
    """Uniform subsampling, which gives every row the same chance and serves as a baseline for the other methods.

    Rows of very rare classes and levels get a higher chance, so that the sample has some of them.

    Args:
        calibrated: Whether to adjust the sample's weights to totals of all rows, as in section 3.2 of Chen, Dette and
            Yu. It needs an outcome of two classes.
    """

    calibrated: bool = False

    def __post_init__(self) -> None:
        require_choice("calibrated", self.calibrated, (False, True))

    @property
    def title(self) -> str:
        return "calibrated uniform subsampling" if self.calibrated else "uniform subsampling"

    @property
    def pools_pilot(self) -> bool:
        return self.calibrated

    @property
    def takes_ridge(self) -> bool:
        return not self.calibrated

    def check(self, model: Model) -> None:
        if self.calibrated and not model.is_binary:
            raise ArgumentError(
                f"calibrated=True needs two classes, which {model.title} has not. method='corrected' uses the same "
                "totals, and works with every model."
            )

    def aim(self, pilot: PilotFit, blank: Scheme, table: Table) -> Scheme:
        return RegionScheme.extending(blank, with_totals=True, threshold=_NO_THRESHOLD) if self.calibrated else blank

    def solve(self, subsample: Subsample) -> Solution:
        if self.calibrated:
            return replace(solve_calibrated(subsample), centroids=None)
        return solve_weighted(subsample, subsample.rows.weights, 1 - subsample.rows.probability)
