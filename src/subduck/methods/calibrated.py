"""The fit of a sample whose weights are calibrated to totals of all rows, beside centroids of the settled rows.

MROSS and calibrated uniform sampling share it. Equation numbers are those of Chen, Dette and Yu.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from subduck.methods.base import Solution, Subsample
from subduck.numerics.arrays import Cholesky, Floats, Mask, inverse, leverages, sandwich
from subduck.numerics.newton import Objective, minimise
from subduck.numerics.sampling import Calibration
from subduck.queries.scan_layout import OFFSETS
from subduck.queries.totals.quantities import GRADIENT, WEIGHT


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
    design = subsample.design
    scheme = subsample.scheme
    rows = subsample.rows
    # The totals are by the strata of `RegionScheme`. Those of the settled rows sum plain design rows, not gradients.
    frequencies = subsample.totals.by_key[WEIGHT]
    column_totals = subsample.totals.by_key[GRADIENT]
    offsets = subsample.totals.by_key.get(OFFSETS, 0 * frequencies)
    in_second_stage = subsample.in_second_stage
    eta = subsample.start_predictors(rows)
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
    # The scan's totals lack the rows that it drew, and hold those of the pilot, which count on their own.
    signs = np.where(in_second_stage, 1.0, -1.0 * ~settled)
    feature_totals = unselected + (rows.frequency * signs) @ features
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
        features = features[:, 2:]
        feature_totals = feature_totals[2:]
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
    model = subsample.model
    columns = rest.columns
    rows = subsample.rows.take(rest.sampled)
    flipped = replace(rows, y=1 - rows.y)
    leverage = leverages(columns, np.ones(len(rows)))
    rates = np.minimum(subsample.scheme.rate_values(subsample.design, model, flipped), 1)
    surprising = rates > rows.probability
    variance_weights = np.divide(
        leverage / 2 * (1 - rates) * rows.frequency**2, rates**2, out=0 * rates, where=surprising
    )
    features = _features(columns, flipped.y, model.gradient(subsample.start_predictors(rows), flipped.y))
    terms = columns * model.gradient((columns @ parameters + rows.offset)[None], flipped.y).T
    unexplained = terms - features[:, -len(slopes) :] @ slopes
    meat: Floats = (unexplained.T * variance_weights) @ unexplained
    return meat


def _meat(
    subsample: Subsample,
    rest: _Remainder,
    calibration: Calibration,
    share: float,
    objective: Objective,
    parameters: Floats,
) -> Floats:
    """Return the sampling variance of the gradient of an objective that uses this share of the calibration.

    This is Theorem 3, with calibrated weights, and residuals enlarged for each row's influence on its own fit.
    """
    rows = subsample.rows
    # The objective's last two rows are the centroids.
    calibrated = objective.weights[:-2][rest.sampled]
    residuals = objective.residuals(parameters)
    terms = rest.columns * residuals[0, :-2][rest.sampled, None]
    slopes = share * calibration.slopes(terms)
    unexplained = terms - rest.features @ slopes
    free = np.maximum(1 - share * leverages(rest.features, rows.weights[rest.sampled]), 0.1)
    variance_weights = calibrated**2 * (1 - rows.probability[rest.sampled]) / free
    # A centroid only approximates its region. The pilot's settled rows estimate by how much.
    standing_for = np.append((rows.weights - rows.frequency) * rest.settled, -rest.counts)
    error = objective.basis.total(residuals * standing_for)
    meat: Floats = (unexplained.T * variance_weights) @ unexplained + np.outer(error, error)
    meat += _unseen_rows(subsample, rest, parameters, slopes)
    if rest.flat.any():
        meat += subsample.basis.outer_total(residuals[:, :-2], rest.flat * rows.weights**2 * (1 - rows.probability))
    return meat


def solve_calibrated(subsample: Subsample) -> Solution:
    """Return the minimum of the loss of the calibrated sample, the pilot and the centroids.

    Calibrated weights can be negative. If that leaves no minimum, the calibration is shrunk until no weight is
    negative.
    """
    rows = subsample.rows
    rest = _remainder(subsample)
    sampled = rows.weights[rest.sampled]
    calibration = Calibration(rest.features, sampled, rest.feature_totals)
    pilot_weights = np.where(rest.flat, rows.weights, rows.frequency * ~subsample.in_second_stage)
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
        weights[:-2][rest.sampled] = sampled * (1 + share * calibration.adjustment)  # (2.11)
        objective = replace(with_centroids, weights=weights)
        minimum = minimise(objective, subsample.start, steps=60)
        if minimum.converged:
            hessian = objective.hessian_at(minimum.parameters)
            if Cholesky.of(hessian) is not None:
                break
    else:
        return Solution.failed(minimum, plain)
    meat = _meat(subsample, rest, calibration, share, objective, minimum.parameters)
    return Solution(
        parameters=minimum.parameters,
        converged=True,
        objective=plain,
        hessian=plain.hessian_at(minimum.parameters),
        sampling_covariance=sandwich(inverse(hessian), meat),
        centroids=np.column_stack([rest.counts, rest.means[:, :-1]]),
    )
