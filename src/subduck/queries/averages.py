"""One pass that averages a prediction, or its slope, under each scenario, and the average's gradient."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from subduck.formula.design import Design
from subduck.models.base import Model
from subduck.numerics.arrays import Columns, Floats, Ints
from subduck.queries.problems import PROBLEM, add_row_key
from subduck.queries.rows import HELD, KEY, RowSql, read_rows
from subduck.queries.scenarios import SCENARIO, Scenario, add_slopes, under_scenarios
from subduck.queries.source import Source
from subduck.queries.totals.columns import WorkingColumns
from subduck.queries.totals.quantities import WEIGHT, Entry, Quantity
from subduck.queries.totals.record import Centre
from subduck.queries.totals.slots import Slots, covering
from subduck.queries.totals.summation import Summation
from subduck.trees import nodes as sql
from subduck.trees.nodes import Expr

_CLASS = "class_code"
_RESPONSE = Quantity("response_total", "number")
_RESPONSE_GRADIENT = Quantity("response_gradient", "vector")
# The rows whose prediction or slope is not finite.
_UNDEFINED = Quantity("undefined", "number")
# The step in the predictor for finite differences of an inverse link. It keeps both their truncation error and their
# rounding error under 1e-6.
_STEP = 1e-3
# More groups than this would leave the processor's cache, which costs more than summing each row twice.
_JOINT_GROUPS = 50_000


@dataclass(frozen=True)
class _Response:
    value: Expr
    gradient: list[Expr]  # with respect to the predictors
    bends: list[Expr]  # the derivative of that gradient along the row's direction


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
    return _Response(value=share, gradient=gradient, bends=second_derivatives)


@dataclass(frozen=True)
class Averaging:
    design: Design
    model: Model
    scenarios: Sequence[Scenario]
    is_weighted: bool

    @property
    def responses(self) -> int:
        return len(self.design.classes) if self.model.has_equations else 1

    @cached_property
    def _summation(self) -> Summation:
        design = self.design
        most_cells = _JOINT_GROUPS // (len(self.scenarios) * self.responses)
        slots = Slots(design, covering(design, (block.factors for block in design.blocks), most_cells))
        columns = WorkingColumns.raw(design)
        return Summation.of(columns, slots, columns.entries(WEIGHT, _RESPONSE, _UNDEFINED, _RESPONSE_GRADIENT))

    @property
    def values(self) -> int:
        """Return the most numbers that the result holds, or that are made from it."""
        sums = self.design.equations * len(self.design.monomials)
        return len(self.scenarios) * self.responses * max(self._summation.slots.count * (sums + 10), self.design.size)

    def _terms(self, row: RowSql, coefficients: Floats) -> tuple[RowSql, dict[Entry, Expr]]:
        """Return the row under each scenario, and its terms."""
        steps = row.steps
        # Scenarios that only ask for slopes share the row's prediction, so they repeat the row after that.
        changes_rows = any(scenario.values or scenario.shift for scenario in self.scenarios)
        if changes_rows:
            row = under_scenarios(row, self.scenarios)
        eta = row.predictors(coefficients)
        of_one_equation = [] if self.model.has_equations else _add_response(row, eta[0])
        if not changes_rows:
            row = under_scenarios(row, self.scenarios)
        slopes, directions = add_slopes(row, self.scenarios, coefficients)
        if of_one_equation:
            mean, first, second = of_one_equation
            response = _Response(value=mean, gradient=[first], bends=[sql.mul(second, directions[0])])
        else:
            response = _of_classes(row, eta, directions)
        weighted = [sql.mul(derivative, row.frequency) for derivative in response.gradient]
        gradient = steps.numbered("pulls", "pull", weighted)
        is_slope = sql.any_of(
            sql.compare(sql.name(SCENARIO), "=", at) for at, s in enumerate(self.scenarios) if s.is_slope
        )
        by_equation = [
            sql.case((is_slope, sql.mul(second, row.frequency)), default=first)
            for second, first in zip(response.bends, gradient, strict=True)
        ]
        multipliers = steps.numbered("multipliers", "multiplier", by_equation)
        slope = sql.add(*map(sql.mul, gradient, directions))
        terms = {
            Entry(WEIGHT): sql.mul(row.frequency),
            Entry(_RESPONSE): sql.case((is_slope, slope), default=sql.mul(response.value, row.frequency)),
            Entry(_UNDEFINED): sql.case((steps.dialect.is_finite(sql.add(eta[0], *directions)), 0.0), default=1.0),
        }
        for entry in self._summation.columns.entries(_RESPONSE_GRADIENT):
            (value,) = entry.values
            terms[entry] = sql.mul(sql.add(*(multipliers[k] for k in entry.equations)), row.values[value])
            if value in slopes:
                moved = sql.mul(sql.add(*(gradient[k] for k in entry.equations)), slopes[value])
                terms[entry] = sql.add(terms[entry], moved)
        return row, terms

    def query(self, source: Source, coefficients: Floats) -> Expr:
        row = read_rows(source, self.design, self.model, labelled=False, weighted=self.is_weighted)
        is_unusable = sql.compare(add_row_key(row), "<", 0)
        is_apart, *held = row.steps.add("problems", {"is_unusable": is_unusable, **row.held()})
        row, terms = self._terms(row, coefficients)
        keys = {name: [sql.name(name)] for name in self._key_names}
        aggregates = {HELD: sql.total(held[0])} if held else {}
        select = self._summation.select(row, "averages", terms, group_by=keys, is_apart=is_apart, aggregates=aggregates)
        return row.steps.finish(select)

    @property
    def _key_names(self) -> list[str]:
        return [SCENARIO, _CLASS] if self.responses > 1 else [SCENARIO]

    def _keys(self, result: Columns) -> Ints:
        classes = np.asarray(result[_CLASS], np.int64) if self.responses > 1 else 0
        return np.asarray(result[SCENARIO], np.int64) * self.responses + classes

    def rows_by_problem(self, result: Columns) -> Columns:
        """Return the groups of a result that hold each row of the table once, with the key of their problem or 0."""
        slots = self._summation.slots
        keys = np.asarray(result[KEY], np.int64)
        is_unusable = keys > slots.spare_key
        is_counted = is_unusable.copy()
        is_counted[slots.rows_of(result)] = True
        is_counted &= self._keys(result) == 0
        return {name: values[is_counted] for name, values in {**result, PROBLEM: keys * is_unusable}.items()}

    def read(self, result: Columns, coefficients: Floats) -> tuple[Floats, Floats]:
        """Return the (scenarios, responses) averages and their gradients. An average is NaN if a row has no value."""
        shape = len(self.scenarios), self.responses
        sums = self._summation.read(
            result, Centre(coefficients), np.arange(shape[0] * shape[1]), self._keys(result)
        ).by_key
        weights = np.where(sums[_UNDEFINED] > 0, np.nan, sums[WEIGHT])
        gradients = sums[_RESPONSE_GRADIENT] / weights[:, None]
        return (sums[_RESPONSE] / weights).reshape(shape), gradients.reshape(*shape, -1)
