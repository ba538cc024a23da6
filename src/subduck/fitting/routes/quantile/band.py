"""The scheme of a quantile's scan, which draws mostly from a band about the plane.

Only a row that changes side as the estimate moves makes the scan's totals wrong, and only a row within a window of the
plane adds to the density. Distances are measured in the standard errors of each row's prediction.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np
import scipy.special

from subduck.fitting.routes.quantile.density import own_half_width, usual_width
from subduck.fitting.routes.quantile.solve import Plane
from subduck.formula.design import Design
from subduck.formula.rows import Rows
from subduck.methods.norms import RowNorm
from subduck.models.base import Model
from subduck.models.quantile import QuantileWithTies
from subduck.models.rowwise import Symbol, Value, maximum, minimum, named, square, tree_of, where
from subduck.numerics.arrays import Floats
from subduck.numerics.sampling import capped_slope, largest_within
from subduck.queries.rows import ETA, RowSql
from subduck.queries.scheme import Scheme
from subduck.trees import nodes as sql
from subduck.trees.nodes import Expr

# A band's rate is halved at this multiple of the width that it is for, and falls as the fourth power beyond.
_HALF_RATE_AT = 1.5
# The centre may be this many times as far from the minimum as its gap says.
_MARGIN = 1.3
# An exact fit takes every row within this many of those distances.
_CERTAIN_REACH = 5.0
# Ratios are held within this factor of 1, so that no engine overflows or underflows.
_LARGEST_RATIO = 1e12


def _falling(squared_ratio: Value) -> Value:
    held = named("band_ratio", maximum(minimum(squared_ratio / _HALF_RATE_AT**2, _LARGEST_RATIO), 1 / _LARGEST_RATIO))
    return 1 / (1 + square(held))


class _Window(NamedTuple):
    """The half-widths of the two kinds of window."""

    usual: float  # in the scheme's `unit`
    own: float  # in the row's own errors


class _Core(NamedTuple):
    """A row belongs to the core if it lies within either of these distances of the plane."""

    reaches: float = 0.0
    windows: float = 0.0


@dataclass(frozen=True, kw_only=True)
class BandScheme(Scheme):
    model: QuantileWithTies
    leverage: RowNorm  # with a mean of 1 under the rows' frequencies
    variance: RowNorm  # of a row's prediction, in squares of `unit`
    unit: float  # a typical prediction's standard error
    reach: float  # how many of its own errors a row's prediction may move
    window: _Window
    # The rates of a row of typical leverage: at the plane for each of the two bands, for the meat, and if it is tied.
    rates: tuple[float, float, float, float]
    # A row of the core has `core_rate` at least. So has a tied row, if `takes_ties`.
    core: _Core = _Core()  # noqa: RUF009 (it is immutable)
    core_rate: float = 1.0
    takes_ties: bool = False

    def scaled(self, factor: float) -> Self:
        crossing, window, meat, ties = (rate * factor for rate in self.rates)
        scheme = super().scaled(factor)
        return replace(scheme, rates=(crossing, window, meat, ties), core_rate=self.core_rate * factor)

    def shapes(self, eta: Value, y: Value, variance: Value) -> tuple[list[Value], Value]:
        """Return what each of `rates` is multiplied by for a row, and 1 for a row of the core."""
        size = named("residual_size", abs(y - eta))
        ratio = named("residual_ratio", maximum(minimum(size / self.unit, _LARGEST_RATIO), 1 / _LARGEST_RATIO))
        variance = named("prediction_variance", variance + 1 / _LARGEST_RATIO)
        in_reaches = named("in_reaches", square(ratio) / (self.reach**2 * variance))
        in_windows = named("in_windows", square(ratio) / (self.window.usual**2 + self.window.own**2 * variance))
        is_tied = size <= self.model.tie_width
        quantile = self.model.quantile
        for_meat = square(self.model.row_derivatives(eta, y)[0]) / (quantile * (1 - quantile)) + 1
        shapes = [where(is_tied, 0.0, _falling(in_reaches)), where(is_tied, 0.0, _falling(in_windows)), for_meat]
        core = self.core
        in_core = where(in_reaches < core.reaches**2, 1.0, where(in_windows < core.windows**2, 1.0, 0.0))
        return [*shapes, where(is_tied, 1.0, 0.0)], where(is_tied, float(self.takes_ties), in_core)

    def _rate(self, eta: Value, y: Value, variance: Value, leverage: Value) -> Value:
        shapes, in_core = self.shapes(eta, y, variance)
        first, *others = (rate * shape for rate, shape in zip(self.rates, shapes, strict=True))
        return leverage * sum(others, start=first) + self.core_rate * in_core + self.base

    def rate_values(self, design: Design, model: Model, rows: Rows) -> Floats:
        eta = design.predictors(rows, self.coefficients)[0]
        leverage = self.leverage.values(design, rows) * rows.frequency
        rates = self._rate(eta, rows.y, self.variance.values(design, rows), leverage)
        return np.asarray(np.maximum(rates, self.floor_values(design, model, rows)))

    def rate_sql(self, row: RowSql, score: Expr | None, *, bound: bool = False) -> Expr:
        eta = Symbol(sql.name(ETA), row.steps)
        leverage = sql.mul(self.leverage.sql(row), row.frequency)
        y, variance, leverage_of_row = (replace(eta, tree=tree) for tree in (row.y, self.variance.sql(row), leverage))
        rate = tree_of(self._rate(eta, y, variance, leverage_of_row))
        return rate if row.floor is None else sql.greatest(rate, row.floor)


@dataclass(frozen=True)
class Aim:
    """What a scan should reach, and how many rows it may take."""

    gap: float
    table_rows: float
    most_rows: float
    size: float | None  # the user's
    is_exact: bool  # it takes every row that may change side, and if there is room every row of a window
    tied_rows: float  # that it may take


def _crossing_rate(quantile: float, observations: float, reach: float, gap: float) -> float:
    """Return the rate at the plane that leaves this gap. A row's prediction is as good as a mean of `observations`."""
    places = np.arange(0.025, 8, 0.05)
    crossing = 0.05 * scipy.special.ndtr(-places)
    # The rows within one `reach` of the plane, as a multiple of the variance of the gradient of all rows.
    density = 2 * reach / np.sqrt(quantile * (1 - quantile) * observations)

    def squared_gap(one_in: float) -> float:
        return float(density * crossing @ (np.maximum(one_in / _falling(places**2), 1) - 1))

    return 1 / max(largest_within(squared_gap, gap**2, 100.0), 1e-3)


def _scaled_norm(norm: RowNorm, factor: float) -> RowNorm:
    directions = tuple(np.sqrt(factor) * line for line in norm.directions)
    return replace(norm, weights=tuple(factor * weights for weights in norm.weights), directions=directions)


def _norms(plane: Plane) -> tuple[RowNorm, RowNorm, float]:
    """Return cheap stand-ins for a row's leverage and for the variance of its prediction, and a typical error."""
    design, rows, basis = plane.design, plane.rows, plane.basis
    counts = 1 / rows.probability
    leverage = RowNorm.leverage(design, rows, rows.weights).with_thin_directions(design, rows, basis, rows.weights)
    leverage = leverage.rounded(design)
    leverage = _scaled_norm(leverage, counts.sum() / basis.size)
    sparsities = plane.density.sparsities
    variance = RowNorm.leverage(design, rows, rows.weights * (np.median(sparsities) / sparsities) ** 2).rounded(design)
    exact = basis.quadratic_forms(plane.estimation.covariance.unclustered)
    rough = variance.values(design, rows)
    typical = float(np.median(exact[rough > 0]))
    exact_per_rough = float(np.median(exact[rough > 0] / rough[rough > 0]))
    return leverage, _scaled_norm(variance, exact_per_rough / typical), typical**0.5


def band_about(plane: Plane, blank: Scheme, aim: Aim) -> BandScheme:
    """Return the scheme of a scan that is centred on this plane. `blank` has its floors and its null direction."""
    design, rows, model = plane.design, plane.rows, plane.model
    quantile = model.quantile
    parameters = plane.basis.size
    counts = 1 / rows.probability
    counts *= aim.table_rows / counts.sum()
    observations = plane.estimation.counts.observations
    per_parameter = observations / parameters
    leverage, variance, unit = _norms(plane)
    own_window = float(own_half_width(quantile, per_parameter)) / np.sqrt(quantile * (1 - quantile) / per_parameter)
    # The plane moves in steps from one row to the next, so it may move by some rows however small its gap is.
    least_gap = 3 / np.sqrt(quantile * (1 - quantile) * per_parameter)
    costs = plane.estimation.settings.forced.costs
    largest = aim.most_rows / 4
    scheme = BandScheme.extending(
        blank,
        coefficients=plane.estimation.coefficients,
        base=min(costs.quantile_uniform, largest) / aim.table_rows,
        with_totals=True,
        model=model,
        leverage=leverage,
        variance=variance,
        unit=unit,
        reach=_MARGIN * max(plane.estimation.estimate.binding_gap, least_gap),
        window=_Window(usual=usual_width(quantile, observations, plane.windows.spread) / unit, own=own_window),
        rates=(0.0, 0.0, 0.0, 0.0),
    )
    eta = design.predictors(rows, scheme.coefficients)[0]
    shapes, _ = scheme.shapes(eta, rows.y, variance.values(design, rows))
    _, for_window, for_meat, for_ties = np.array(shapes) * leverage.values(design, rows) * rows.frequency

    def rate_for(scores: Floats, size: float) -> float:
        return min(capped_slope(scores, counts, 0.0, size), 1e3)

    rates = (
        _crossing_rate(quantile, per_parameter, scheme.reach, aim.gap),
        min(rate_for(for_window, min(costs.quantile_window.of(parameters), largest)), 3.0),
        rate_for(for_meat, min(costs.quantile_meat.of(parameters), largest)),
        rate_for(for_ties, aim.tied_rows),
    )
    scheme = replace(scheme, rates=rates, takes_ties=bool(counts @ shapes[-1] <= aim.tied_rows))

    def size_of(scheme: BandScheme) -> float:
        return float(counts @ np.minimum(scheme.rate_values(design, model, rows), 1))

    def with_rates_times(factor: float) -> BandScheme:
        return replace(scheme.scaled(factor), core_rate=1.0)

    if aim.size is not None or size_of(scheme) > aim.most_rows:
        # The rates of far rows hardly ever reach 1, so the size is nearly a power of the factor.
        factor = 1.0
        for _ in range(6):
            factor *= (aim.size or aim.most_rows) / size_of(with_rates_times(factor))
        scheme = with_rates_times(factor)
    if aim.is_exact:
        uniform_rate = min(costs.quantile_uniform_if_exact, largest) / aim.table_rows
        scheme = replace(scheme, base=max(scheme.base, uniform_rate))
        for core in (_Core(_CERTAIN_REACH, windows=1.2), _Core(_CERTAIN_REACH, windows=0.0)):
            if size_of(replace(scheme, core=core)) <= 2 * aim.most_rows:
                scheme = replace(scheme, core=core)
                break
    return replace(scheme, size=size_of(scheme))
