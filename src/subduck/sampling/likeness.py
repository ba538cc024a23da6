"""Whether the parts of a table are alike, as they must be if the sample of a slice is to stand in for all of them.

A scan without a sample still sums the gradient of each stretch of rows. If the rows are alike, each such total varies
as the sample says it should. Rows that hold more or less information, or that follow another model, show there. That
needs an outcome of classes, in which every row that has curvature has a residual too. A number could be imputed from
the model.
"""

from __future__ import annotations

import numpy as np
import scipy.special

from subduck.methods.base import PilotFit, Solution, Subsample
from subduck.numerics.arrays import Cholesky, Floats, Ints, inverse
from subduck.queries.totals.quantities import COUNT, GRADIENT

# The chance that the blocks of a shuffled table are taken to differ, which only makes the scan draw a sample.
_FALSE_ALARMS_OF_BLOCKS = 0.05
# The chance that its stretches are taken to differ, which costs a second scan.
_FALSE_ALARMS_OF_STRETCHES = 0.01
# A run of stretches matters only if it changes a coefficient's variance by this share.
_LEAST_CHANGE = 0.02
# The terms of this many rows stay in the processor's cache.
_ROWS_AT_ONCE = 2_048


def design_effect_of(fit: PilotFit, blocks: Ints, block_rows: Floats) -> float | None:
    """Return the factor by which a slice's blocks raise the variance of its Hessian, or None if they clearly differ.

    `blocks` has each sampled row's position among `block_rows`, in rising order. That counts each block's usable rows.
    """
    rows, basis = fit.rows, fit.basis
    factor = Cholesky.of(basis.column_gram)
    is_used = block_rows > 0
    if factor is None or is_used.sum() < 2:
        return None
    curvature = fit.model.curvature(fit.eta, rows.y)
    activity = rows.weights * np.sum([np.asarray(curvature(k, k)) for k in range(len(basis.index))], axis=0)
    whitening = factor.inverse_root()
    # These are each block's totals of the curvature times each column and times its square, and their variances.
    totals, variances = np.zeros((2, len(block_rows), 2, len(whitening)))
    for block in np.unique(blocks):
        some = slice(*np.searchsorted(blocks, [block, block + 1]))
        columns = basis.matrix.take(some).times(whitening)
        squares = columns * columns
        totals[block] = columns @ activity[some], squares @ activity[some]
        variances[block] = squares @ activity[some] ** 2, (squares * squares) @ activity[some] ** 2
    shares = block_rows[is_used] / block_rows.sum()
    overall = totals.sum(axis=0).ravel()
    surpluses = totals[is_used].reshape(len(shares), -1) - np.outer(shares, overall)
    # A block's count of rows is known, which takes its part out of the variance.
    variance = variances.sum(axis=0).ravel() - overall**2 / block_rows.sum()
    statistics = (1 / shares) @ surpluses**2 / np.maximum(variance, 1e-300)
    degrees = len(shares) - 1
    if not statistics.max() <= scipy.special.chdtri(degrees, _FALSE_ALARMS_OF_BLOCKS / len(statistics)):
        return None
    return max(float(statistics.mean()) / degrees, 1.0)


def _standard_scores(found: Floats, expected: Floats, variances: Floats) -> Floats:
    """Return how far sums of squares lie from their means. By Wilson and Hilferty, their cube roots are normal."""
    root_variances = variances / (9 * expected**2)
    scores: Floats = (np.cbrt(found / expected) - 1 + root_variances) / np.sqrt(root_variances)
    return scores


def _moments_along(subsample: Subsample, directions: Floats, table_rows: float) -> tuple[Floats, Floats, Floats]:
    """Return the mean square of a row's gradient in each direction, its kurtosis, and that mean's variance."""
    rows = subsample.rows
    multipliers = subsample.start_residuals() * rows.frequency
    shares = 1 / (rows.probability * table_rows)
    second, fourth, variance = np.zeros((3, directions.shape[1]))
    for start in range(0, len(rows), _ROWS_AT_ONCE):
        some = slice(start, start + _ROWS_AT_ONCE)
        squares = (subsample.basis.take(some).row_terms(multipliers[:, some]) @ directions) ** 2
        second += shares[some] @ squares
        fourth += shares[some] @ squares**2
        variance += shares[some] ** 2 @ squares**2
    second = np.maximum(second, 1e-150)
    return second, fourth / second**2, variance / second**2


def _windows(*by_stretch: Floats) -> list[Floats]:
    """Return the totals of these arrays over runs of stretches, of all lengths and all over the table."""
    count = len(by_stretch[0])
    starts, ends = [], []
    for width in (*(2**power for power in range((count - 1).bit_length())), count):
        starts.append(np.append(np.arange(0, count - width, max(width // 4, 1)), count - width))
        ends.append(starts[-1] + width)
    running = (np.cumsum(np.insert(terms, 0, 0, axis=0), axis=0) for terms in by_stretch)
    return [totals[np.concatenate(ends)] - totals[np.concatenate(starts)] for totals in running]


def has_unlike_stretch(subsample: Subsample, solution: Solution) -> bool:
    """Return whether the gradient varies more, or less, in some run of stretches than the sample can account for."""
    basis, stretches = subsample.basis, subsample.stretches
    assert stretches is not None
    # Each direction is that of one coefficient's influence, since its error rests on the variance there.
    directions = inverse(solution.hessian) @ basis.to_raw.T
    directions /= np.sqrt(np.diag(basis.to_raw @ directions))
    counts = stretches.by_key[COUNT][:, None]
    table_rows = float(counts.sum())
    mean_square, kurtosis, sampling_variance = _moments_along(subsample, directions, table_rows)
    totals = stretches.by_key[GRADIENT] @ basis.to_raw @ directions
    totals -= counts * totals.sum(axis=0) / table_rows
    found, rows, variances = _windows(totals**2 / mean_square, counts, 2 * counts**2 + counts * kurtosis)
    expected = np.broadcast_to(rows, found.shape)
    # Any shortfall matters, since rows whose residuals cancel may hold far more than their share of the information.
    matters = (expected > 0) & ~((found >= expected) & (found - expected <= _LEAST_CHANGE * table_rows))
    variances += sampling_variance * expected**2
    scores = _standard_scores(found[matters], expected[matters], variances[matters])
    return not (np.abs(scores) <= -scipy.special.ndtri(_FALSE_ALARMS_OF_STRETCHES / (2 * found.size))).all()
