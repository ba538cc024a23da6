"""Whether the parts of a table are alike, as they must be if the sample of a slice is to stand in for all of them.

A scan without a sample still sums the gradient of each stretch of rows. If the rows are alike, each such total varies
as the sample says it should. Rows that hold more or less information, or that follow another model, show there.
"""

from __future__ import annotations

import numpy as np
import scipy.special

from subduck.methods.base import PilotFit, Solution, Subsample
from subduck.numerics.arrays import Cholesky, Floats, Ints, inverse
from subduck.queries.totals.quantities import COUNT, GRADIENT

# The chance that the blocks of a shuffled table are taken to differ, which only makes the scan draw a sample.
_FALSE_ALARMS_OF_BLOCKS = 0.05
# The same for its stretches, which costs a second scan. It is split between the widths of the windows.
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
    """Return how far sums of squares lie from their means. Their cube roots are nearly normal (Wilson and Hilferty)."""
    spread = variances / (9 * expected**2)
    scores: Floats = (np.cbrt(found / expected) - 1 + spread) / np.sqrt(spread)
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


def has_unlike_stretch(subsample: Subsample, solution: Solution) -> bool:
    """Return whether the gradient varies more, or less, in some run of stretches than the sample can account for."""
    stretches, basis = subsample.stretches, subsample.basis
    assert stretches is not None
    # Each direction is that of one coefficient's influence, since its error rests on the variance there.
    directions = inverse(solution.hessian) @ basis.to_raw.T
    directions /= np.sqrt(np.diag(basis.to_raw @ directions))
    counts = stretches.by_key[COUNT][:, None]
    mean_square, kurtosis, sampling_variance = _moments_along(subsample, directions, float(counts.sum()))

    totals = stretches.by_key[GRADIENT] @ basis.to_raw @ directions
    totals -= counts * totals.sum(axis=0) / counts.sum()
    by_stretch = (totals**2 / mean_square, counts, 2 * counts**2 + counts * kurtosis)
    running = [np.pad(np.cumsum(terms, axis=0), ((1, 0), (0, 0))) for terms in by_stretch]
    widths = [*(2**power for power in range((len(counts) - 1).bit_length())), len(counts)]
    for width in widths:
        starts = np.unique(np.append(np.arange(0, len(counts) - width, max(width // 4, 1)), len(counts) - width))
        found, expected, variances = (terms[starts + width] - terms[starts] for terms in running)
        matters = ~(np.abs(found - expected) <= _LEAST_CHANGE * counts.sum())
        if matters.any():
            expected = np.maximum(expected, 1)
            scores = _standard_scores(found, expected, variances + sampling_variance * expected**2)
            tests = 2 * len(widths) * found.size
            if not (np.abs(scores[matters]) <= -scipy.special.ndtri(_FALSE_ALARMS_OF_STRETCHES / tests)).all():
                return True
    return False
