"""The groups whose last step one pass gave, and the way from their sums to the record of a route."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from subduck.fitting.estimation import Estimation, RouteResult
from subduck.fitting.groups.own_designs import OwnDesign
from subduck.fitting.groups.steps import Steps
from subduck.fitting.groups.sums import GroupSums
from subduck.fitting.groups.table import Centres
from subduck.fitting.moments import ClusterMeat, moments_of_sums, with_penalty_share
from subduck.methods.penalty import penalised_parameters
from subduck.numerics.arrays import Floats, Ints, variances_of
from subduck.numerics.penalty import WorkingPenalty
from subduck.profiling.checks import refuse_one_cluster
from subduck.profiling.profile import with_weights_over
from subduck.queries.totals.quantities import COUNT, MEAT, MEAT_GRADIENT, MEAT_WEIGHT, SQUARES, WEIGHT, Quantity
from subduck.sampling.steadiness import REACH
from subduck.settings import Settings

# These quantities hold the square of a weight that is not a count.
_WITH_SQUARED_WEIGHTS = (MEAT, MEAT_GRADIENT, MEAT_WEIGHT)
# Half of a normal variable's values lie within this many standard deviations of its mean.
_MEDIAN_DISTANCE = 0.6745


def _of_columns(sums: Floats, columns: Ints) -> Floats:
    if sums.ndim == 0 or len(columns) == len(sums):
        return sums
    return sums[columns] if sums.ndim == 1 else sums[np.ix_(columns, columns)]


def _magnifications(estimation: Estimation) -> Floats:
    """Return how many times a change of the bread may show in each clustered error.

    It mixes the directions, so an error that happens to be small takes on a share of the largest.
    """
    covariance = estimation.covariance
    largest = np.linalg.eigvals(covariance.full @ estimation.moments.bread).real.max()
    ratios = largest * variances_of(estimation.to_raw, covariance.inverse_bread) / estimation.estimate.yardsticks
    return np.asarray(np.sqrt(np.nan_to_num(ratios).clip(1)))


@dataclass(frozen=True)
class Settled:
    """A group that has taken its last step. It is at the place `at` in the arrays of that pass."""

    at: int
    own: OwnDesign
    centres: Centres
    sums: GroupSums
    steps: Steps
    clusters: tuple[Floats, Ints] | None = None  # its (ways, P, P) meats, and each way's number of clusters

    @staticmethod
    def final_centres(settled: Sequence[Settled]) -> Centres:
        return Centres(
            positions=np.array([group.centres.positions[group.at] for group in settled]),
            coefficients=np.array([group.steps.coefficients[group.at] for group in settled]),
            shifts=np.array([group.centres.shifts[group.at] for group in settled]),
        )

    @property
    def checksum(self) -> float | None:
        return None if self.sums.checksums is None else float(self.sums.checksums[self.at])

    def _sums(self, columns: Ints, unit: float) -> dict[Quantity, Floats]:
        """Return the group's totals of these columns, with its weights in this unit."""
        sums = {quantity: _of_columns(totals[self.at], columns) for quantity, totals in self.sums.totals.items()}
        sums[SQUARES] = self.steps.squares[self.at]
        if unit == 1:
            return sums
        return {key: total / unit ** (2 if key in _WITH_SQUARED_WEIGHTS else 1) for key, total in sums.items()}

    def result(self, settings: Settings, flags: tuple[str, ...]) -> RouteResult:
        at, steps, design, own = self.at, self.steps, self.own.design, self.own.columns
        is_kept = steps.kept[at, own]
        columns = own[is_kept]
        coefficients = steps.coefficients[at, own]
        to_raw = np.eye(len(own))[:, is_kept]
        if design.intercept is not None:
            to_raw[design.intercept] -= self.centres.shifts[at, columns]
        tally = self.sums.tally(at)
        # As in any fit, sampling weights are brought to a mean of 1.
        unit = tally.weight / self.sums.totals[COUNT][at] if design.formula.weight_type == "sampling" else 1.0
        if unit != 1:
            design = with_weights_over(design, unit)
        sums = self._sums(columns, unit)
        penalty = None
        if settings.penalty:
            ridges = settings.penalty.ridge * sums[WEIGHT] * penalised_parameters(design)[is_kept]
            penalty = WorkingPenalty(np.diag(ridges))
        moments = moments_of_sums(sums, penalty, coefficients[is_kept])
        if self.clusters is not None:
            meats, counts = self.clusters
            refuse_one_cluster(design.formula, counts)
            kept = columns if penalty is None else np.append(columns, -1)
            meats = np.array([_of_columns(meat, kept) for meat in meats]) / unit**2
            if penalty is not None:
                meats = with_penalty_share(meats, penalty.gradient(coefficients[is_kept]) / sums[WEIGHT])
            ways = ClusterMeat.of_ways(meats, counts.tolist())
            # The unclustered errors only set a floor under the gap's yardstick, so a rough meat will do.
            meat = moments.squares / tally.fitted_rows * moments.bread if moments.meat is None else moments.meat
            moments = replace(moments, meat=meat, clusters=ways)
        estimation = Estimation(
            settings=settings,
            design=design,
            tally=tally if unit == 1 else replace(tally, weight=tally.weight / unit),
            coefficients=coefficients[None],
            aliased=~is_kept,
            to_raw=to_raw,
            moments=moments,
            sampling_root=to_raw @ _of_columns(steps.gap_roots[at], columns),
            is_perfect=False,
            eta_spread=_MEDIAN_DISTANCE * float(steps.spreads[at]),
        )
        noise = np.full(len(own), 0.0 if settings.exact else steps.changes[at] / REACH)
        if self.clusters is not None and noise.any():
            noise *= _magnifications(estimation)
        return RouteResult(
            route="grouped",
            estimation=estimation,
            sample=None,
            flags=flags,
            error_noise=noise,
        )
