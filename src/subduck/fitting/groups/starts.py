"""Where each group's Newton steps start. A start changes only the number of passes, and never the answer."""

from __future__ import annotations

import itertools
from dataclasses import replace

import numpy as np

from subduck import limits
from subduck.fitting.groups.table import Centres, GroupedTable
from subduck.formula.design import Design
from subduck.formula.rows import Rows
from subduck.models import Model
from subduck.numerics.arrays import Floats, Ints, Mask
from subduck.numerics.sampling import largest_within
from subduck.numerics.stacks import diagonals, inverse_roots, times, unexplained_shares
from subduck.profiling.probe import Probe
from subduck.queries.groups import GROUP, shiftable_blocks
from subduck.queries.pilot import pilot_query
from subduck.queries.rows import KEY, decode_rows
from subduck.queries.scheme import CellRates
from subduck.results.sample import flag_columns
from subduck.settings import Settings

# The sample has at most this share of the table's rows, unless the table is small, and at most so many numbers.
_LARGEST_SHARE = 0.03
_MOST_VALUES = 6_000_000
# A sample with fewer rows for each parameter gives a worse start than a constant does.
_FEWEST_ROWS_PER_PARAMETER = 3
_MOST_STEPS = 12
# A step may move the predictors by this much, as a root mean square. A longer one is apt to overshoot.
LONGEST_STEP = 1.5
_HEAD_ROWS = 2_000


def first_centre(probe: Probe, design: Design, settings: Settings) -> tuple[Centres, tuple[str, ...]]:
    """Return a centre for all groups of a linear model, from the first rows, and the columns that seem to be flags."""
    query = pilot_query(
        probe.looked_at, design, settings.model, CellRates.uniform(1.0), 0, limit=_HEAD_ROWS, carrying=True
    )
    rows = decode_rows(probe.fetch(query), design)
    coefficients, shifts = np.zeros((2, 1, len(design.names)))
    if len(rows) and design.intercept is not None:
        coefficients[0, design.intercept] = np.median(rows.y - rows.offset)
        for block in shiftable_blocks(design):
            shifts[0, block.columns] = np.median(rows.values[block.monomial])
    return Centres(np.zeros(1, np.int64), coefficients, shifts), flag_columns(design, rows)


def _rates(counts: Floats, design: Design, settings: Settings) -> Floats:
    """Return the rates for these (G, strata) counts. A group's strata share its rows equally, as far as they can."""
    size = min(_LARGEST_SHARE * counts.sum(), _MOST_VALUES / design.size)
    size = max(size, settings.forced.costs.floor.of(design.size))
    # The distance that one step leaves grows as the root of a group's rows, over the size of its sample.
    roots = np.sqrt(counts.sum(axis=1, keepdims=True))
    multiple = largest_within(lambda multiple: np.minimum(counts, multiple * roots).sum(), size, roots.max())
    return np.asarray(np.minimum(multiple * roots / np.maximum(counts, 1), 1))


def _typical_values(values: Floats, starts: Ints) -> Floats:
    """Return the mean of each run of rows. It is exactly their value if they have only one."""
    means = np.add.reduceat(values, starts) / np.diff(starts, append=len(values))
    return np.asarray(np.clip(means, np.minimum.reduceat(values, starts), np.maximum.reduceat(values, starts)))


def _fitted(model: Model, rows: Rows, columns: Floats, starts: Ints, constants: Floats) -> tuple[Floats, Floats]:
    """Return the coefficients of each run of rows, less those of its constant, and their information matrices.

    `columns` is (P, n). Each predictor is drawn towards the constant, with the weight of one row for each parameter.
    """
    width = len(columns)
    sizes = np.diff(starts, append=len(rows))
    runs = list(itertools.pairwise([*starts.tolist(), len(rows)]))
    weights = rows.weights
    resting = np.repeat(constants, sizes) + rows.offset
    curvature = np.add.reduceat(weights * np.asarray(model.curvature(resting[None], rows.y)(0, 0)), starts)
    anchor = weights * np.repeat(width / sizes * curvature / np.add.reduceat(weights, starts), sizes)
    coefficients: Floats = np.zeros((len(starts), width))
    is_moving = sizes >= _FEWEST_ROWS_PER_PARAMETER * width
    moves = np.zeros(len(rows))
    information = np.zeros((len(starts), width, width))
    for _ in range(_MOST_STEPS):
        moving = np.flatnonzero(is_moving)
        if not len(moving):
            break
        eta = (resting + moves)[None]
        residuals = weights * model.gradient(eta, rows.y)[0] + anchor * moves
        curvatures = weights * np.asarray(model.curvature(eta, rows.y)(0, 0)) + anchor
        gradients = np.add.reduceat(columns * residuals, starts, axis=1).T[moving]
        curved = columns * curvatures
        hessians = np.array([curved[:, slice(*runs[at])] @ columns[:, slice(*runs[at])].T for at in moving])
        is_finite = np.isfinite(hessians).all(axis=(1, 2)) & np.isfinite(gradients).all(axis=1)
        hessians[~is_finite] = gradients[~is_finite] = 0
        # The information is that of the sample itself, so its weights are brought to a mean of 1.
        information[moving] = hessians * (sizes / np.add.reduceat(weights, starts))[moving, None, None]
        kept = unexplained_shares(hessians, np.ones(gradients.shape, bool), np.arange(width), 1e-9) > 1e-9
        roots = inverse_roots(hessians, kept)
        steps = -times(roots, times(roots.swapaxes(1, 2), gradients))
        squared_lengths = -(steps * gradients).sum(axis=1) / np.add.reduceat(curvatures, starts)[moving].clip(1e-300)
        if not model.is_linear:
            steps *= LONGEST_STEP / np.sqrt(np.maximum(squared_lengths, LONGEST_STEP**2))[:, None]
        coefficients[moving] += steps
        # Such a step is within the sample's own error, and leaves far less than that.
        is_moving[moving] = (squared_lengths * sizes[moving] > 4 * width) & (not model.is_linear)
        moves = np.einsum("pn,pn->n", np.repeat(coefficients.T, sizes, axis=1), columns)
    return coefficients, information


def _shrunk(coefficients: Floats, information: Floats, intercept: int | None) -> Floats:
    """Return the groups' slopes drawn towards their mean, as far as their noise explains their spread.

    The variance between groups is that of DerSimonian and Laird, for each slope by itself.
    """
    precisions = diagonals(information)
    total = precisions.sum(axis=0)
    means = (precisions * coefficients).sum(axis=0) / total
    groups = (precisions > 0).sum(axis=0)
    excess = (precisions * (coefficients - means) ** 2).sum(axis=0) - (groups - 1)
    # The floor is about the noise of that excess.
    between = np.maximum(excess, np.sqrt(2 * groups)) / (total - (precisions**2).sum(axis=0) / total)
    is_shrunk = (groups > 2) & (between > 0) & (np.arange(len(means)) != intercept)
    priors = np.where(is_shrunk, 1 / between, 0.0)
    posterior = information + np.diag(priors)
    kept = unexplained_shares(posterior, precisions > 0, np.arange(len(means)), 1e-9) > 1e-9
    roots = inverse_roots(posterior, kept)
    prior_slopes = priors * np.where(is_shrunk, means - coefficients, 0.0)
    return coefficients + times(roots, times(roots.swapaxes(1, 2), prior_slopes))


def _sample(table: GroupedTable, positions: Ints, counts: Floats) -> tuple[Rows, Ints]:
    """Return a sample of these groups in their order, and the place of each row's group among them."""
    design = table.design
    rates = _rates(counts, design, table.settings)
    result = table.rows(positions, rates, float((rates * counts).sum()), "pilot")
    keys = np.asarray(result[KEY], np.int64)
    usable = np.flatnonzero(keys >= 0)
    usable = usable[np.lexsort((keys[usable], np.asarray(result[GROUP][usable], np.int64)))]
    # Rows are decoded in the order of their keys, so each gets its rank as its key.
    ranks = np.argsort(np.append(usable, np.flatnonzero(keys < 0)))
    rows = decode_rows(result | {KEY: ranks}, design, usable)
    places = np.asarray(result[GROUP][usable], np.int64)
    is_sane = np.abs(rows.values).max(axis=0) < limits.MAGNITUDE
    if is_sane.all():
        return rows, places
    return rows.take(is_sane), places[is_sane]


def _constants(model: Model, rows: Rows, places: Ints, has_all_strata: Mask) -> Floats:
    """Return each group's constant predictor. A group whose sample lacks a stratum takes that of all groups."""
    y, weights, offset = rows.y, rows.weights, rows.offset
    constants = np.full(len(has_all_strata), model.start(y, weights, offset, 1)[0], float)
    edges = np.searchsorted(places, np.arange(len(constants) + 1)).tolist()
    for group, (start, end) in enumerate(itertools.pairwise(edges)):
        if start < end and has_all_strata[group]:
            constants[group] = model.start(y[start:end], weights[start:end], offset[start:end], 1)[0]
    return constants


def sampled_centres(table: GroupedTable, positions: Ints, counts: Floats) -> tuple[Centres, tuple[str, ...]]:
    """Return centres for these groups from a sample of each, and the columns that seem to be flags.

    `counts` has their usable rows by stratum.
    """
    design, model = table.design, table.settings.model
    rows, places = _sample(table, positions, counts)
    coefficients, shifts = np.zeros((2, len(positions), len(design.names)))
    if not len(rows):
        return Centres(positions, coefficients, shifts), ()
    # The census knows how many rows each stratum's sample stands for.
    cells = places * counts.shape[1] + model.strata(rows.y)
    sampled = np.bincount(cells, minlength=counts.size)
    rows = replace(rows, probability=(sampled / np.maximum(counts.ravel(), 1))[cells])
    present, starts = np.unique(places, return_index=True)
    sizes = np.diff(starts, append=len(rows))
    columns = np.ascontiguousarray(design.matrix(rows).to_array().T)
    for (column,) in (block.columns for block in shiftable_blocks(design)):
        shifts[:, column] = np.median(columns[column, starts])
        shifts[present, column] = _typical_values(columns[column], starts)
        columns[column] -= np.repeat(shifts[present, column], sizes)
    constants: Floats = np.zeros(len(positions))
    with np.errstate(all="ignore"):
        if design.intercept is not None:
            has_all_strata = ((sampled.reshape(counts.shape) > 0) == (counts > 0)).all(axis=1)
            constants = _constants(model, rows, places, has_all_strata)
        fitted, information = _fitted(model, rows, columns, starts, constants[present])
        coefficients[present] = _shrunk(fitted, information, design.intercept)
        if design.intercept is not None:
            coefficients[:, design.intercept] += constants - (coefficients * shifts).sum(axis=1)
    coefficients[~np.isfinite(coefficients).all(axis=1)] = 0
    return Centres(positions, coefficients, shifts), flag_columns(design, rows)
