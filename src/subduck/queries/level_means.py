"""Projections on the levels of a fit's absorbed factors, for the errors of mean predictions.

The projected columns are the design's, and then one for each segment. Each level's part of them is lent to the engine.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from subduck.formula.design import Design
from subduck.models.base import Model
from subduck.numerics.arrays import Floats
from subduck.queries.clusters import label_names
from subduck.queries.grouping import finish_grouped
from subduck.queries.lent import code_name
from subduck.queries.rows import ETA, ROWS
from subduck.queries.source import Source
from subduck.queries.totals.terms import FittedRow
from subduck.queries.weights import meat_factor_sql
from subduck.trees import nodes as sql
from subduck.trees.nodes import Expr

WEIGHT = "weight_total"
CURVATURE = "curvature_total"
# How much the total prediction rises with the predictor.
SLOPE = "slope_total"


def mean_name(factor: int, column: int) -> str:
    return f"fixed_mean{factor + 1}_{column + 1}"


def total_name(column: int) -> str:
    return f"column_total{column + 1}"


def squares_name(column: int) -> str:
    return f"column_squares{column + 1}"


def projection(design: Design, column: int) -> Expr:
    """Return the part of a row's column that its absorbed levels account for."""
    return sql.add(*(sql.name(mean_name(factor, column)) for factor in range(len(design.formula.absorbed))))


@dataclass(frozen=True)
class Projecting:
    design: Design
    model: Model
    coefficients: Floats
    segment_keys: Mapping[str, Expr]

    def _fitted(self, source: Source, also: Mapping[str, Expr]) -> FittedRow:
        return FittedRow.usable(source, self.design, self.model, self.coefficients, also)

    def slopes_query(self, source: Source, factor: int, *, is_weighted: bool) -> Expr:
        """Return the statement that sums `SLOPE` in each level of one factor and each segment."""
        row = self._fitted(source, self.segment_keys).row
        slope = self.model.response_sql([sql.name(ETA)])[0] if self.model.has_log_link else None
        terms = {WEIGHT: sql.mul(row.frequency), SLOPE: sql.mul(slope, row.frequency if is_weighted else None)}
        group = [sql.name(name) for name in (code_name(factor), *self.segment_keys)]
        totals = {name: sql.total(term) for name, term in terms.items()}
        return finish_grouped(row.steps, group, {ROWS: sql.count_rows(), **totals})

    def means_query(self, source: Source, factor: int, columns: int) -> Expr:
        """Return the statement that sums, in each level of one factor, what the lent parts leave of each column.

        A segment's own column is left out of that, since its totals are known.
        """
        fitted = self._fitted(source, {})
        row = fitted.row
        steps = row.steps
        own = [row.linear(unit) for unit in np.eye(len(self.design.names))]
        own += [sql.double(0)] * (columns - len(own))
        left = [sql.sub(value, projection(self.design, column)) for column, value in enumerate(own)]
        weighted = sql.mul(fitted.derivatives.curvature(0, 0), row.frequency)
        curvature, *values = steps.numbered("remainders", "remainder", [weighted, *left])
        terms = {CURVATURE: curvature}
        for column, value in enumerate(values):
            terms[total_name(column)] = sql.mul(curvature, value)
            terms[squares_name(column)] = sql.mul(curvature, value, value)
        totals = {name: sql.total(term) for name, term in terms.items()}
        return finish_grouped(steps, [sql.name(code_name(factor))], totals)

    def noise_query(self, source: Source, columns: range, way: int | None) -> Expr:
        """Return the statement that sums the squares of the residuals times these projected columns.

        It squares each row's, or those of the clusters of one `way`.
        """
        fitted = self._fitted(source, {})
        row = fitted.row
        steps = row.steps
        scores = [sql.mul(fitted.derivatives.gradient[0], projection(self.design, column)) for column in columns]
        scores = steps.numbered("scores", "level_score", scores)
        weights = [row.frequency, meat_factor_sql(self.design.formula, row.frequency)]
        if way is not None:
            totals = [sql.alias(sql.total(sql.mul(score, row.frequency)), score.name) for score in scores]
            cluster = sql.name(label_names(self.design.formula)[way])
            steps.append("clusters", sql.select(totals, steps.last_for_grouping(), group=[cluster]))
            weights = []
        squares = (sql.total(sql.mul(score, score, *weights)) for score in scores)
        return steps.finish(sql.select(map(sql.alias, squares, map(squares_name, columns)), steps.last))
