"""One pass that averages a prediction, or its slope, under each scenario, and the average's gradient."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from subduck.formula.design import Design
from subduck.models.base import Model
from subduck.models.categorical import has_equations
from subduck.numerics.arrays import Columns, Floats
from subduck.queries.problems import PROBLEM, add_row_key
from subduck.queries.rows import HELD, ROWS, RowSql, read_rows
from subduck.queries.scenarios import SCENARIO, Scenario, add_slopes, under_scenarios
from subduck.queries.source import Source
from subduck.queries.totals import packed
from subduck.trees import nodes as sql
from subduck.trees.nodes import Expr

CLASS, PART = "class_code", "part_code"
_CELL, _WEIGHT, _TOTAL, _UNDEFINED = "cell", "total_weight", "total", "undefined"
# Of the predictor, for differences of an inverse link. Its error and its rounding are then both under 1e-6.
_STEP = 1e-3
# More groups than this would leave the processor's cache, which costs more than summing each row twice.
_JOINT_GROUPS = 50_000


@dataclass(frozen=True)
class _Response:
    value: Expr
    gradient: list[Expr]  # by the predictors
    bends: list[Expr]  # that gradient's slope along the row's direction


def _of_one_equation(row: RowSql, eta: Expr, direction: Expr) -> _Response:
    if row.model.response_sql([eta])[0] is eta:
        return _Response(eta, [sql.double(1)], [sql.double(0)])
    around = [row.model.response_sql([point])[0] for point in (sql.sub(eta, _STEP), eta, sql.add(eta, _STEP))]
    below, value, above = row.steps.numbered("responses", "response", around)
    bend = sql.mul(sql.add(sql.sub(above, value), sql.sub(below, value)), _STEP**-2, direction)
    return _Response(value, [sql.mul(sql.sub(above, below), 0.5 / _STEP)], [bend])


def _of_classes(row: RowSql, eta: list[Expr], directions: list[Expr]) -> _Response:
    """A class's probability is exp(-loss), so the loss's derivatives give its own."""
    steps, equations = row.steps, range(len(eta))
    join, number = sql.each_of("class_number", len(row.design.classes))
    code, y = steps.add("classes", {CLASS: number, "supposed": sql.cast(number, "DOUBLE")}, joins=[join])
    derivatives = row.model.derivatives_sql(eta, y, steps)
    residuals = steps.numbered("residuals", "residual", derivatives.gradient)
    rise = sql.add(*map(sql.mul, residuals, directions))
    share, rise = steps.add("response", {"response": sql.by_code(code, row.model.response_sql(eta)), "rise": rise})
    bends = []
    for k in equations:
        entries = ((derivatives.curvature(min(k, m), max(k, m)), directions[m]) for m in equations)
        curved = sql.add(*(sql.mul(entry, direction) for entry, direction in entries if entry is not None))
        bends.append(sql.mul(share, sql.sub(sql.mul(residuals[k], rise), curved)))
    return _Response(share, [sql.mul(sql.neg(share), residual) for residual in residuals], bends)


@dataclass(frozen=True)
class Averaging:
    design: Design
    model: Model
    scenarios: Sequence[Scenario]
    is_weighted: bool

    @property
    def responses(self) -> int:
        return len(self.design.classes) if has_equations(self.model) else 1

    @cached_property
    def parts(self) -> list[tuple[int, ...]]:
        joint_cells = _JOINT_GROUPS // (len(self.scenarios) * self.responses)
        return packed(self.design, (block.factors for block in self.design.blocks), joint_cells)

    @property
    def values(self) -> int:
        """The most numbers in the result, or made from it."""
        sums, cells = self.design.equations * len(self.design.monomials), sum(map(self.design.cell_count, self.parts))
        return len(self.scenarios) * self.responses * max(cells * (sums + 10), self.design.size)

    def _terms(self, row: RowSql, coefficients: Floats) -> dict[str, Expr]:
        steps, eta = row.steps, row.predictors(coefficients)
        slopes, directions = add_slopes(row, self.scenarios, coefficients)
        if has_equations(self.model):
            response = _of_classes(row, eta, directions)
        else:
            response = _of_one_equation(row, eta[0], directions[0])
        gradient = steps.numbered("pulls", "pull", [sql.mul(own, row.frequency) for own in response.gradient])
        is_slope = sql.any_of(
            sql.compare(sql.name(SCENARIO), "=", at) for at, s in enumerate(self.scenarios) if s.is_slope
        )
        pairs = zip(response.bends, gradient, strict=True)
        multipliers = steps.numbered(
            "multipliers", "multiplier", [sql.case((is_slope, sql.mul(b, row.frequency)), default=g) for b, g in pairs]
        )
        slope = sql.add(*map(sql.mul, gradient, directions))
        terms = {
            _WEIGHT: sql.mul(row.frequency),
            _TOTAL: sql.case((is_slope, slope), default=sql.mul(response.value, row.frequency)),
            _UNDEFINED: sql.case((steps.dialect.is_finite(sql.add(eta[0], *directions)), 0.0), default=1.0),
        }
        for k, multiplier in enumerate(multipliers):
            for at, value in enumerate(row.values):
                moved = [sql.mul(gradient[k], slopes[at])] if at in slopes else []
                terms[f"sum_{k}_{at}"] = sql.add(sql.mul(multiplier, value), *moved)
        return terms

    def query(self, source: Source, coefficients: Floats) -> Expr:
        row = read_rows(source, self.design, self.model, labelled=False, weighted=self.is_weighted)
        steps, key = row.steps, add_row_key(row)
        problem, *held = steps.add("problems", {PROBLEM: sql.least(key, 0), **row.held()})
        row = under_scenarios(row, self.scenarios)
        terms = self._terms(row, coefficients) | dict(zip([HELD], held, strict=False))
        join, part = sql.each_of("part_number", len(self.parts))
        part, joins = (part, [join]) if len(self.parts) > 1 else (sql.integer(0), [])
        cell = sql.by_code(part, [row.cell(factors) if factors else sql.integer(0) for factors in self.parts])
        keys = {PART: part, _CELL: sql.call("COALESCE", cell, 0)}
        if self.responses == 1:
            keys[CLASS] = sql.integer(0)
        steps.add("cells", keys, joins=joins)
        group = [problem, *map(sql.name, (SCENARIO, CLASS, PART, _CELL))]
        sums = [sql.alias(sql.total(term), name) for name, term in terms.items()]
        selected = [*group, sql.alias(sql.count_rows(), ROWS), *sums]
        return steps.finish(sql.select(selected, steps.last_for_grouping(), group=group))

    def decode(self, result: Columns) -> tuple[Floats, Floats]:
        """The (scenarios, responses) averages, NaN where a row has none, and their gradients by the raw parameters."""
        design, count = self.design, len(self.scenarios) * self.responses
        usable = {name: np.asarray(values[result[PROBLEM] == 0], float) for name, values in result.items()}
        places = (usable[SCENARIO] * self.responses + usable[CLASS]).astype(np.int64)
        weights, totals, undefined = (
            np.bincount(places[usable[PART] == 0], usable[name][usable[PART] == 0], count)
            for name in (_WEIGHT, _TOTAL, _UNDEFINED)
        )
        gradients = np.zeros((count, design.size + 1))  # the spare last place takes the cells without a parameter
        for block in design.blocks:
            at = next(at for at, part in enumerate(self.parts) if set(block.factors) <= set(part))
            held = usable[PART] == at
            codes = design.codes(self.parts[at], usable[_CELL][held].astype(np.int64))
            columns = block.columns[design.cells(block.factors, codes)]
            for k, parameters in enumerate(design.index):
                sums = usable[f"sum_{k}_{block.monomial}"][held]
                np.add.at(gradients, (places[held], np.append(parameters, -1)[columns]), sums)
        weights = np.where(undefined > 0, np.nan, weights)
        shape = len(self.scenarios), self.responses
        return (totals / weights).reshape(shape), (gradients[:, :-1] / weights[:, None]).reshape(*shape, -1)
