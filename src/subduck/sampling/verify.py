"""Checks that a sample speaks for the rows that the scan left out."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from subduck.formula.design import Design
from subduck.formula.rows import Rows
from subduck.methods.base import Solution, Subsample
from subduck.methods.norms import centres_of
from subduck.numerics.arrays import Floats, inverse, sandwich, square_root
from subduck.numerics.basis import Basis, as_coefficients
from subduck.queries.scan_layout import FARTHEST
from subduck.queries.totals.quantities import COUNT
from subduck.queries.weights import meat_factors
from subduck.sampling.likeness import has_unlike_stretch
from subduck.sampling.steadiness import ALARMING_CHANGE

# Rows are imagined on this many rays, which is enough to meet most levels.
_RAYS = 400
# They lie at these shares of the farthest distance, since a nearer row is less sure to be taken.
_STEPS = (1.0, 0.3, 0.1, 0.02)
# The influence on every coefficient is worked out for only this many of them, because it takes a dense design.
_SHORTLIST = 40
# The worst of them may move a coefficient by this many subsampling errors. Real rows are seldom near the worst.
_MOST_INFLUENCE = 2.0
# Standard errors are recomputed at this many pairs of estimates.
_TRIALS = 4
# Those estimates are drawn with this multiple of the subsampling error.
_TRIAL_MOVE = 1.5
# Random moves may all miss the one direction that a far row feels. So moves of this many subsampling errors are also
# aimed at the rows whose predictors are least certain.
_AIMED_MOVE = 3.0
# This many rows get such a move.
_AIMED_ROWS = 2
# A row with less of a column's information cannot matter, even if it turns a thousand times as active as most.
_LEAST_FAR_SHARE = 1e-4
# A column's curvature must rest on this effective number of sampled rows. With fewer, estimates can lie several times
# their stated error from the fit to all rows.
_FEWEST_CARRIERS = 12
# Under MROSS it must, for the same reason, rest on this many rows of the table.
_FEWEST_BLIND_CARRIERS = 200


def _imagined_rows(subsample: Subsample, farthest: float, rng: np.random.Generator) -> Rows:
    """Return sampled rows that are pushed outwards as far as an unselected row lies.

    Each is pushed along one column, or along its own ray.
    """
    design, scheme, sample = subsample.design, subsample.scheme, subsample.rows
    rays = max(_RAYS, 2 * len(design.monomials))
    rows = sample.take(rng.integers(len(sample), size=2 * rays))
    radial = rows.values - np.median(rows.values, axis=1, keepdims=True)
    axes = 1 + np.arange(rays) % (len(design.monomials) - 1)
    ranges = np.array([np.ptp(values) for values in sample.values])
    headings = np.hstack([np.zeros((len(radial), rays)), radial[:, rays:]])
    headings[axes, np.arange(rays)] = ranges[axes] * rng.choice([-1, 1], rays)

    def distances(length: Floats | float) -> Floats:
        found = scheme.distances(design, replace(rows, values=rows.values + length * headings))
        assert found is not None
        return found

    # The distance along a ray is a * length^2 + 2 * b * length + c.
    behind, c, ahead = distances(-1.0), distances(0.0), distances(1.0)
    a = np.maximum((ahead + behind) / 2 - c, 1e-300)
    b = (ahead - behind) / 4
    imagined = rows.take(slice(0))
    for share in _STEPS:
        within = (c < share * farthest) & (a > 1e-12 * c) & (a > 1e-300)
        lengths = (np.sqrt(b * b + a * np.maximum(share * farthest - c, 0)) - b) / a * within
        imagined = imagined.joined(replace(rows, values=rows.values + lengths * headings).take(within))
    return imagined


def _with_expected_outcomes(subsample: Subsample, rows: Rows) -> Rows:
    """Return the rows, and a copy of each with the outcome that the scan's estimate fits best.

    A row with that outcome has the least chance of being drawn.
    """
    design, model = subsample.design, subsample.model
    eta = design.predictors(rows, subsample.scheme.coefficients)
    if design.classes:
        losses = [model.loss(eta, np.full(len(rows), float(code))) for code in range(len(design.classes))]
        return rows.joined(replace(rows, y=np.argmin(losses, axis=0).astype(float)))
    return rows.joined(replace(rows, y=model.response(eta)[0]))


def _moved_column(subsample: Subsample, solution: Solution, full: Floats, rng: np.random.Generator) -> str | None:
    """Return the column, if any, in which an unselected row may have moved further than the sample can speak for.

    The scan says how far out the unselected rows reach. No row that far out, unless the scan would have taken it for
    certain, may change its gradient by enough to move a coefficient well beyond its stated subsampling error.
    """
    design = subsample.design
    model = subsample.model
    scheme = subsample.scheme
    basis = subsample.basis
    farthest = subsample.totals.number(FARTHEST)
    if not farthest:
        return None
    coefficients = as_coefficients(design.index, basis.to_raw @ solution.parameters)
    rows = _with_expected_outcomes(subsample, _imagined_rows(subsample, farthest, rng))
    rows = rows.take(~scheme.certain(design, model, rows))
    if not len(rows):
        return None
    eta = design.predictors(rows, coefficients)
    changes = subsample.changes(rows, eta, beyond_hessian=solution.has_summed_hessian) * rows.frequency
    shortlist = np.argsort(-(changes**2).sum(axis=0) * scheme.distances(design, rows))[:_SHORTLIST]
    raw = replace(basis, matrix=design.matrix(rows.take(shortlist)), index=design.index)
    influences = raw.row_terms(changes[:, shortlist]) @ basis.to_raw @ inverse(solution.hessian) @ basis.to_raw.T
    sampling = basis.raw_errors(solution.sampling_covariance)
    errors = basis.raw_errors(full)
    # A coefficient that is all but exact may still move by a little of the others' gap, and any by rounding.
    gap = np.sqrt(np.mean((sampling / np.maximum(errors, 1e-300)) ** 2))
    rounding = 1e-12 * np.abs(basis.to_raw) @ np.abs(solution.parameters)
    allowed = _MOST_INFLUENCE * sampling + (0.1 * gap + 1e-6) * errors + rounding
    if (np.abs(influences) <= allowed)[:, ~basis.aliased].all():
        return None
    return _numeric_column(design, (coefficients - scheme.coefficients) * _ranges(design, subsample.rows))


def _numeric_column(design: Design, sizes: Floats) -> str:
    """Return the name of the column of numbers that has the largest of these (K, P) sizes."""
    numeric = np.concatenate([block.columns[block.columns >= 0] for block in design.blocks if block.monomial])
    return design.names[int(numeric[np.abs(sizes).max(axis=0)[numeric].argmax()])]


def _ranges(design: Design, rows: Rows) -> Floats:
    """Return the (P,) range of each column's numbers."""
    ranges = np.zeros(len(design.names))
    for block in design.blocks:
        ranges[block.columns[block.columns >= 0]] = np.ptp(rows.values[block.monomial])
    return ranges


def _trial_moves(far: Basis, sampling_covariance: Floats, rng: np.random.Generator) -> Floats:
    """Return (T, d) moves of the estimate within its subsampling error."""
    root = square_root(sampling_covariance)
    random = _TRIAL_MOVE * rng.standard_normal((_TRIALS, far.size))
    # These say how the predictor of each row and equation responds to each independent part of the error.
    sensitivities = far.predictors_along(root).transpose(0, 2, 1).reshape(-1, far.size)
    errors = np.linalg.norm(sensitivities, axis=1, keepdims=True)
    least_certain = np.argsort(-errors[:, 0])[:_AIMED_ROWS]
    aimed = _AIMED_MOVE * sensitivities[least_certain] / np.maximum(errors[least_certain], 1e-300)
    moves: Floats = np.vstack([random, aimed]) @ root
    return moves


def _unsteady_column(
    subsample: Subsample, solution: Solution, full: Floats, robust: bool, rng: np.random.Generator
) -> str | None:
    """Return any column whose standard error changes much as the estimate moves within its subsampling error.

    That happens when a few far rows carry the column, and their curvature or residual turns on the estimate.
    """
    design, rows, basis = subsample.design, subsample.rows, subsample.basis
    hessian = solution.hessian
    distances = subsample.scheme.distances(design, rows)
    if distances is None:
        return None
    shares = distances * rows.frequency * (rows.probability >= 1)
    far = np.argsort(-shares)[: min(_SHORTLIST, int((shares > _LEAST_FAR_SHARE).sum()))]
    if not len(far):
        return None
    part = solution.objective.take(far)
    meat = sandwich(hessian, full + solution.sampling_covariance)
    dispersion = float(np.trace(hessian @ full)) / basis.size
    squared = part.weights * meat_factors(design.formula, rows.frequency)[far]

    def sums(parameters: Floats) -> Floats:
        curvature = part.hessian(part.predictors(parameters))
        squares = part.basis.outer_total(part.residuals(parameters), squared) if robust else dispersion * curvature
        return np.array([curvature, squares])

    here = sums(solution.parameters)
    stated = basis.raw_errors(full + solution.sampling_covariance)
    moves = _trial_moves(part.basis, solution.sampling_covariance, rng)
    for move in (*moves, *-moves):
        more_curvature, more_squares = sums(solution.parameters + move) - here
        errors = basis.raw_errors(sandwich(inverse(hessian + more_curvature), meat + more_squares))
        changes = np.abs(np.log(np.maximum(errors, 1e-300) / np.maximum(stated, 1e-300))) * ~basis.aliased
        if changes.max() > ALARMING_CHANGE:
            return _numeric_column(design, as_coefficients(design.index, changes))
    return None


def _thinly_carried_column(subsample: Subsample, solution: Solution) -> str | None:
    """Return the column, if any, whose curvature rests on a handful of rows, under a loss with a kink.

    Only rows on one side of the kink have curvature, and the papers' probabilities do not seek them out.
    """
    design = subsample.design
    model = subsample.model
    rows = subsample.rows
    scheme = subsample.scheme
    if scheme.guard is None or not subsample.totals.number(COUNT) or not model.has_kink:
        return None
    eta = solution.objective.predictors(solution.parameters)
    curvature = solution.objective.weights * np.asarray(model.curvature(eta, rows.y)(0, 0))
    chances = np.minimum(rows.probability, 1)
    # MROSS leaves out the rows beyond the hinge, so the table must have many rows on this side of it.
    is_blind = scheme.sampled_strata < scheme.strata and model.turns_flat
    fewest = _FEWEST_CARRIERS * (1 - chances) + _FEWEST_BLIND_CARRIERS * chances * is_blind
    for block, centre in zip(design.blocks, centres_of(design, rows, curvature), strict=True):
        terms = curvature * (rows.values[block.monomial] - centre) ** 2
        cells = design.cells(block.factors, rows.codes) if block.factors else np.zeros(len(rows), np.int64)
        totals = np.bincount(cells, terms, len(block.columns))
        least_squared_totals = np.bincount(cells, terms**2 * fewest, len(block.columns))
        thin = np.flatnonzero(least_squared_totals > totals**2)
        if len(thin):
            # A reference level has no column, and unsettles those of its factor.
            column = int(block.columns[thin].max())
            return design.names[column if column >= 0 else int(block.columns.max())]
    return None


def find_doubt(
    subsample: Subsample, solution: Solution, full: Floats, robust: bool, rng: np.random.Generator
) -> str | None:
    """Return a clause that says what puts the stated gap or errors in doubt, or None if nothing does.

    `full` is the unclustered covariance.
    """
    with np.errstate(over="ignore", invalid="ignore"):
        if subsample.stretches is not None and has_unlike_stretch(subsample, solution):
            return "Some rows are so unlike those of the sample"
        far = _moved_column(subsample, solution, full, rng) or _unsteady_column(subsample, solution, full, robust, rng)
    if far is not None:
        return f"A few rows lie so far out in {far!r}"
    thin = _thinly_carried_column(subsample, solution)
    return None if thin is None else f"So few sampled rows bear on {thin!r}"
