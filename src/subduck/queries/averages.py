"""One pass that averages a prediction, or its slope, under each scenario, and the average's gradient."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from subduck.caching import cached_property
from subduck.formula.design import Design
from subduck.models.base import Model
from subduck.numerics.arrays import Columns, Floats, Ints
from subduck.queries.level_means import projection
from subduck.queries.problems import add_unusable_flag
from subduck.queries.rows import KEY, RowSql, read_rows
from subduck.queries.scenarios import SCENARIO, Scenario, add_slopes, under_scenarios
from subduck.queries.source import Source
from subduck.queries.totals.columns import WorkingColumns
from subduck.queries.totals.quantities import WEIGHT, Entry, Quantity
from subduck.queries.totals.record import Centre
from subduck.queries.totals.summation import Summation
from subduck.trees import nodes as sql
from subduck.trees.nodes import Expr

_CLASS = "class_code"
# The step in the predictor for finite differences of an inverse link. It keeps both their truncation error and their
# rounding error under 1e-6.
_STEP = 1e-3
# More groups than this would leave the processor's cache, which costs more than summing each row twice.
_JOINT_GROUPS = 50_000
# Slopes are summed side by side while that takes no more sums than this, which every engine still compiles.
_MOST_SIDE_BY_SIDE = 80


@dataclass(frozen=True)
class _Lane:
    """Scenarios that share some columns of the result. A row is repeated for each, unless there is only one."""

    scenarios: Sequence[Scenario]
    prefix: str = ""

    @property
    def response(self) -> Quantity:
        return Quantity(f"{self.prefix}response_total", "number")

    @property
    def gradient(self) -> Quantity:
        return Quantity(f"{self.prefix}response_gradient", "vector")

    @property
    def undefined(self) -> Quantity:
        """Return the count of the rows whose prediction or slope is not finite."""
        return Quantity(f"{self.prefix}undefined", "number")

    @property
    def along_shift(self) -> Quantity:
        return Quantity(f"{self.prefix}along_shift", "number")

    def through_effects(self, column: int) -> Quantity:
        return Quantity(f"{self.prefix}through_effects{column + 1}", "number")

    def where_slope(self, of_slope: Expr, otherwise: Expr) -> Expr:
        slopes = [at for at, scenario in enumerate(self.scenarios) if scenario.is_slope]
        if len(slopes) in (0, len(self.scenarios)):
            return of_slope if slopes else otherwise
        return sql.case((sql.among(sql.name(SCENARIO), slopes), of_slope), default=otherwise)


@dataclass(frozen=True)
class _Response:
    value: Expr
    gradient: list[Expr]  # with respect to the predictors
    gradient_slopes: list[Expr]  # the derivative of that gradient along the row's direction


def _add_response(row: RowSql, eta: Expr) -> list[Expr]:
    """Add the response of a model of one equation, and return it with its first and second derivatives."""
    if row.model.response_sql([eta])[0] is eta:
        return [eta, sql.double(1), sql.double(0)]
    around = [row.model.response_sql([point])[0] for point in (sql.sub(eta, _STEP), eta, sql.add(eta, _STEP))]
    below, value, above = row.steps.numbered("responses", "response", around)
    first_derivative = sql.mul(sql.sub(above, below), 0.5 / _STEP)
    second_derivative = sql.mul(sql.add(sql.sub(above, value), sql.sub(below, value)), _STEP**-2)
    return [value, *row.steps.numbered("response_slopes", "response_slope", [first_derivative, second_derivative])]


def _of_classes(row: RowSql, eta: list[Expr], directions: list[Expr]) -> _Response:
    """Repeat the row for each class, and return that class's probability with its derivatives.

    The probability is exp(-loss), so its derivatives follow from those of the loss.
    """
    steps = row.steps
    equations = range(len(eta))
    join, number = sql.each_of("class_number", len(row.design.classes))
    code, y = steps.add("classes", {_CLASS: number, "supposed": sql.cast(number, "DOUBLE")}, joins=[join])
    derivatives = row.model.derivatives_sql(eta, y, steps)
    residuals = steps.numbered("residuals", "residual", derivatives.gradient)
    rise = sql.add(*map(sql.mul, residuals, directions))
    share, rise = steps.add("response", {"response": sql.by_code(code, row.model.response_sql(eta)), "rise": rise})
    second_derivatives = []
    for k in equations:
        entries = ((derivatives.curvature(min(k, m), max(k, m)), directions[m]) for m in equations)
        curved = sql.add(*(sql.mul(entry, direction) for entry, direction in entries if entry is not None))
        second_derivatives.append(sql.mul(share, sql.sub(sql.mul(residuals[k], rise), curved)))
    gradient = [sql.mul(sql.neg(share), residual) for residual in residuals]
    return _Response(value=share, gradient=gradient, gradient_slopes=second_derivatives)


@dataclass(frozen=True)
class Averaging:
    design: Design
    model: Model
    scenarios: Sequence[Scenario]
    is_weighted: bool
    segment_keys: Mapping[str, Expr] = field(default_factory=dict)
    segments: int = 1  # about how many there are
    # Whether the gradient allows for absorbed effects. The source must then lend their levels' means.
    moves_effects: bool = False

    @property
    def responses(self) -> int:
        return len(self.design.classes) if self.model.has_equations else 1

    @cached_property
    def _is_side_by_side(self) -> bool:
        """Return whether each scenario has columns of its own, which spares it the other scenarios' slopes."""
        if self.model.has_equations or any(scenario.changes_rows for scenario in self.scenarios):
            return False
        return len(self.scenarios) * (len(self.design.monomials) + 2) <= _MOST_SIDE_BY_SIDE

    @cached_property
    def _lanes(self) -> list[_Lane]:
        if not self._is_side_by_side:
            return [_Lane(self.scenarios)]
        return [_Lane([scenario], f"scenario{at}_") for at, scenario in enumerate(self.scenarios)]

    @cached_property
    def _summation(self) -> Summation:
        design = self.design
        most_cells = _JOINT_GROUPS // (len(self.scenarios) * self.responses * self.segments)
        quantities = [WEIGHT]
        for lane in self._lanes:
            quantities += [lane.response, lane.undefined, lane.gradient]
            if self.moves_effects:
                quantities += [lane.along_shift, *map(lane.through_effects, range(design.size))]
        return Summation.of_quantities(WorkingColumns.raw(design), quantities, most_cells)

    @property
    def values(self) -> int:
        """Return the most numbers that the result holds, or that are made from it."""
        sums = self.design.equations * len(self.design.monomials) + self.moves_effects * self.design.size
        per_average = max(self._summation.slots.count * (sums + 10), self.design.size)
        return len(self.scenarios) * self.segments * self.responses * per_average

    def _terms(self, row: RowSql, coefficients: Floats) -> tuple[RowSql, dict[Entry, Expr]]:
        """Return the row under each scenario, and its terms."""
        terms = {Entry(WEIGHT): sql.mul(row.frequency)}
        # Scenarios that only ask for slopes share the row's prediction, so they repeat the row after that.
        changes_rows = any(scenario.changes_rows for scenario in self.scenarios)
        if changes_rows:
            row = under_scenarios(row, self.scenarios)
        eta = row.predictors(coefficients)
        of_one_equation = [] if self.model.has_equations else _add_response(row, eta[0])
        if not (changes_rows or self._is_side_by_side):
            row = under_scenarios(row, self.scenarios)
        for lane in self._lanes:
            terms |= self._lane_terms(lane, row, coefficients, eta, of_one_equation)
        return row, terms

    def _lane_terms(
        self, lane: _Lane, row: RowSql, coefficients: Floats, eta: list[Expr], of_one_equation: list[Expr]
    ) -> dict[Entry, Expr]:
        steps = row.steps
        prefix = lane.prefix
        slopes, directions = add_slopes(row, lane.scenarios, coefficients, prefix)
        if of_one_equation:
            mean, first, second = of_one_equation
            response = _Response(value=mean, gradient=[first], gradient_slopes=[sql.mul(second, directions[0])])
        else:
            response = _of_classes(row, eta, directions)
        weighted = [sql.mul(derivative, row.frequency) for derivative in response.gradient]
        gradient = steps.numbered(f"{prefix}pulls", f"{prefix}pull", weighted)
        by_equation = [
            lane.where_slope(sql.mul(second, row.frequency), first)
            for second, first in zip(response.gradient_slopes, gradient, strict=True)
        ]
        multipliers = steps.numbered(f"{prefix}multipliers", f"{prefix}multiplier", by_equation)
        slope = sql.add(*map(sql.mul, gradient, directions))
        is_defined = steps.dialect.is_finite(sql.add(eta[0], *directions))
        if np.isfinite(self.model.largest_predictor):
            # Beyond it the response is held, and would seem to have no slope.
            is_defined = sql.all_of([is_defined, sql.compare(eta[0], "<", self.model.largest_predictor - _STEP)])
        terms = {
            Entry(lane.response): lane.where_slope(slope, sql.mul(response.value, row.frequency)),
            Entry(lane.undefined): sql.case((is_defined, 0.0), default=1.0),
        }
        for entry in self._summation.columns.entries(lane.gradient):
            (value,) = entry.values
            terms[entry] = sql.mul(sql.add(*(multipliers[k] for k in entry.equations)), row.values[value])
            if value in slopes:
                moved = sql.mul(sql.add(*(gradient[k] for k in entry.equations)), slopes[value])
                terms[entry] = sql.add(terms[entry], moved)
        if self.moves_effects:
            terms |= self._terms_of_effects(lane, multipliers[0])
        return terms

    def _terms_of_effects(self, lane: _Lane, multiplier: Expr) -> dict[Entry, Expr]:
        """Return the terms by which a response moves with the absorbed effects, which move with each coefficient."""
        columns = range(len(self.design.names))
        terms = {Entry(lane.through_effects(at)): sql.mul(multiplier, projection(self.design, at)) for at in columns}
        return terms | {Entry(lane.along_shift): multiplier}

    def query(self, source: Source, coefficients: Floats) -> Expr:
        row = read_rows(
            source, self.design, self.model, labelled=False, weighted=self.is_weighted, also=self.segment_keys
        )
        is_apart, aggregates = add_unusable_flag(row)
        row, terms = self._terms(row, coefficients)
        keys = {name: [sql.name(name)] for name in (*self._key_names, *self.segment_keys)}
        select = self._summation.select(row, "averages", terms, group_by=keys, is_apart=is_apart, aggregates=aggregates)
        return row.steps.finish(select)

    @property
    def _key_names(self) -> list[str]:
        if self._is_side_by_side:
            return []
        return [SCENARIO, _CLASS] if self.responses > 1 else [SCENARIO]

    def _positions(self, result: Columns, key: str) -> Ints:
        return np.asarray(result[key] if key in self._key_names else 0 * result[KEY], np.int64)

    def rows_by_problem(self, result: Columns) -> Columns:
        """Return the groups of a result that hold each row of the table once, with the key of their problem or 0."""
        is_first = (self._positions(result, SCENARIO) == 0) & (self._positions(result, _CLASS) == 0)
        return self._summation.slots.rows_by_problem({name: values[is_first] for name, values in result.items()})

    def of_usable_rows(self, result: Columns) -> Columns:
        is_usable = np.asarray(result[KEY], np.int64) < self._summation.slots.spare_key
        return {name: values[is_usable] for name, values in result.items()}

    def read(self, result: Columns, coefficients: Floats, segments: Ints) -> tuple[Floats, Floats]:
        """Return the (scenarios, segments, responses) averages and their gradients. `segments` has each group's.

        An average is NaN if a row has no value. A gradient has one entry more than there are parameters. If the
        absorbed effects move, that is the slope along a shift in them all.
        """
        shape = len(self.scenarios), int(segments.max()) + 1, self.responses
        places = np.ravel_multi_index(
            (self._positions(result, SCENARIO), segments, self._positions(result, _CLASS)), shape
        )
        keys = np.arange(math.prod(shape) // len(self._lanes))
        sums = self._summation.read(result, Centre(coefficients), keys, places).by_key
        averages, gradients = [], []
        for lane in self._lanes:
            weights = np.where(sums[lane.undefined] > 0, np.nan, sums[WEIGHT])
            gradient = np.pad(sums[lane.gradient], ((0, 0), (0, 1)))
            if self.moves_effects:
                gradient[:, :-1] -= np.array([sums[lane.through_effects(at)] for at in range(self.design.size)]).T
                gradient[:, -1] = sums[lane.along_shift]
            averages.append(sums[lane.response] / weights)
            gradients.append(gradient / weights[:, None])
        return np.reshape(averages, shape), np.reshape(gradients, (*shape, -1))
