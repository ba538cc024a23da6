"""MROSS: a calibrated sample near the boundary, and centroids for the rows far on the right side of it.

Chen, Dette and Yu, "Multi-resolution subsampling for large-scale linear classification". Equation
numbers are theirs.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from subduck.arguments import require_between, require_choice
from subduck.errors import ArgumentError
from subduck.methods import criteria
from subduck.methods.base import Method, PilotFit, Solution, Subsample, Table, with_slope
from subduck.methods.schemes import RegionScheme
from subduck.models.base import Model
from subduck.numerics.arrays import Cholesky, Floats, Mask, inverse, leverages, sandwich
from subduck.numerics.newton import Objective, minimise
from subduck.numerics.sampling import Calibration, rows_in_starved_direction
from subduck.queries.scan_layout import OFFSETS
from subduck.queries.scheme import Scheme
from subduck.queries.totals.quantities import GRADIENT, WEIGHT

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
class _Remainder:
    """What the scan says of the rows outside the pilot. The pilot's own rows count once each, as in (3.2)."""

    sampled: Mask  # rows of the subsample
    columns: Floats  # their design rows
    features: Floats  # their g = (1, y, gradient at the pilot estimate), (2.8)
    feature_totals: Floats  # over the middle region
    settled: Mask  # pilot rows like those in the centroids
    flat: Mask  # pilot rows without a gradient, as beyond the hinge, if the scan never samples their kind
    counts: Floats  # of the minus and the plus region
    means: Floats  # (2, P + 1): their design rows, then their offsets


def _features(columns: Floats, y: Floats, pilot_residuals: Floats) -> Floats:
    return np.column_stack([np.ones(len(y)), y, columns * pilot_residuals.T])


def _remainder(subsample: Subsample) -> _Remainder:
    design, scheme, rows = subsample.design, subsample.scheme, subsample.rows
    # The totals are by the strata of `RegionScheme`. Those of the settled rows sum plain design rows, not gradients.
    frequencies = subsample.totals.by_key[WEIGHT]
    column_totals = subsample.totals.by_key[GRADIENT]
    offsets = subsample.totals.by_key.get(OFFSETS, 0 * frequencies)
    in_second_stage = np.arange(len(rows)) < subsample.second_stage
    eta = design.predictors(rows, scheme.coefficients)
    floors = scheme.floor_values(design, subsample.model, rows)
    settled = ~in_second_stage & ~scheme.is_drawn_from(rows, eta) & (floors == 0)
    residuals = subsample.start_residuals()
    columns = subsample.basis.row_terms(np.ones((1, len(rows))))
    features = _features(columns, rows.y, residuals)
    unselected = [
        frequencies[:2].sum(),
        frequencies[1],
        *subsample.basis.to_raw.T @ column_totals[:2].sum(axis=0),
    ]
    feature_totals = unselected + (rows.frequency * np.where(in_second_stage, 1.0, -1.0 * ~settled)) @ features
    in_region = np.array([rows.frequency * (settled & (rows.y == side)) for side in (0, 1)])
    counts = frequencies[2:] - in_region.sum(axis=1)
    sums = np.column_stack(
        [column_totals[2:] - design.matrix(rows).totals(in_region), offsets[2:] - in_region @ rows.offset]
    )
    counts[counts < 1e-9 * frequencies[2:]] = 0
    means = np.divide(sums, counts[:, None], out=np.zeros_like(sums), where=counts[:, None] > 0)
    sampled = in_second_stage & ~np.isin(rows.ids, rows.ids[~in_second_stage])
    flat = ~in_second_stage & (residuals[0] == 0) & (floors == 0) & (settled | (scheme.base == 0))
    if (settled & ~flat).any():
        flat &= ~settled
    if (flat & ~settled).any():
        # The totals of 1 and y count rows that no sample could stand for.
        features, feature_totals = features[:, 2:], feature_totals[2:]
    return _Remainder(
        sampled=sampled,
        columns=columns[sampled],
        features=features[sampled],
        feature_totals=feature_totals,
        settled=settled & ~flat,
        flat=flat,
        counts=counts,
        means=means,
    )


def _unseen_rows(subsample: Subsample, rest: _Remainder, parameters: Floats, slopes: Floats) -> Floats:
    """Return the variance from half a surprising row in each direction of the design, which any sample may have missed.

    Where a direction's few events were all missed, calibration explains every row that is left, and the sample
    alone would show no variance. Elsewhere this adds about as much as d rows among all of them.
    """
    design, model, scheme = subsample.design, subsample.model, subsample.scheme
    columns = rest.columns
    rows = subsample.rows.take(rest.sampled)
    flipped = replace(rows, y=1 - rows.y)
    leverage = leverages(columns, np.ones(len(rows)))
    rates = np.minimum(scheme.rate_values(design, model, flipped), 1)
    surprising = rates > rows.probability
    variance_weights = np.divide(
        leverage / 2 * (1 - rates) * rows.frequency**2, rates**2, out=0 * rates, where=surprising
    )
    features = _features(columns, flipped.y, model.gradient(design.predictors(rows, scheme.coefficients), flipped.y))
    terms = columns * model.gradient((columns @ parameters + rows.offset)[None], flipped.y).T
    unexplained = terms - features[:, -len(slopes) :] @ slopes
    meat: Floats = (unexplained.T * variance_weights) @ unexplained
    return meat


def solve_calibrated(subsample: Subsample) -> Solution:
    """Return the minimum of the loss of the calibrated sample, the pilot and the centroids.

    Calibrated weights can be negative. If that leaves no minimum, the calibration is shrunk until no weight is
    negative.
    """
    rows = subsample.rows
    rest = _remainder(subsample)
    in_pilot = np.arange(len(rows)) >= subsample.second_stage
    sampled = rows.weights[rest.sampled]
    calibration = Calibration(rest.features, sampled, rest.feature_totals)
    pilot_weights = np.where(rest.flat, rows.weights, rows.frequency * in_pilot)
    with_centroids = Objective(
        subsample.model,
        subsample.basis.with_raw_rows(rest.means[:, :-1]),
        np.append(rows.y, [0, 1]),
        np.append(rows.offset, rest.means[:, -1])[None],
        np.append(pilot_weights, rest.counts),
    )
    # Settled pilot rows stand for their regions when the information of all rows is wanted.
    plain = subsample.objective(np.where(rest.sampled | rest.settled, rows.weights, pilot_weights))
    lowest = calibration.adjustment.min(initial=0)
    shares = (1.0, 0.9 / -lowest, 0.0) if lowest < -1 else (1.0, 0.0)
    for share in shares:
        weights = with_centroids.weights.copy()
        calibrated = sampled * (1 + share * calibration.adjustment)  # (2.11)
        weights[:-2][rest.sampled] = calibrated
        objective = replace(with_centroids, weights=weights)
        minimum = minimise(objective, subsample.start, steps=60)
        if minimum.converged:
            hessian = objective.hessian(objective.predictors(minimum.parameters))
            if Cholesky.of(hessian) is not None:
                break
    else:
        return Solution.failed(minimum, plain)

    # This is Theorem 3, with calibrated weights, and residuals enlarged for each row's influence on its own fit.
    residuals = objective.residuals(minimum.parameters)
    terms = rest.columns * residuals[0, :-2][rest.sampled, None]
    slopes = share * calibration.slopes(terms)
    unexplained = terms - rest.features @ slopes
    free = np.maximum(1 - share * leverages(rest.features, sampled), 0.1)
    variance_weights = calibrated**2 * (1 - rows.probability[rest.sampled]) / free
    # A centroid only approximates its region. The pilot's settled rows estimate by how much.
    standing_for = np.append((rows.weights - rows.frequency) * rest.settled, -rest.counts)
    error = objective.basis.total(residuals * standing_for)
    meat = (unexplained.T * variance_weights) @ unexplained + np.outer(error, error)
    meat += _unseen_rows(subsample, rest, minimum.parameters, slopes)
    if rest.flat.any():
        meat += subsample.basis.outer_total(residuals[:, :-2], rest.flat * rows.weights**2 * (1 - rows.probability))
    return Solution(
        parameters=minimum.parameters,
        converged=True,
        objective=plain,
        hessian=plain.hessian(plain.predictors(minimum.parameters)),
        sampling_covariance=sandwich(inverse(hessian), meat),
        centroids=np.column_stack([rest.counts, rest.means[:, :-1]]),
    )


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
        return bool(shares.min() < 0.1)

    def aim(self, pilot: PilotFit, blank: Scheme, table: Table) -> Scheme:
        if self.criterion == "L":
            score = criteria.criterion_l(pilot.design, pilot.model)
        else:
            matrix = criteria.raw_inverse(pilot, inverse(criteria.pilot_hessian(pilot) / table.rows))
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
        model, rows, eta = pilot.model, pilot.rows, pilot.eta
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
