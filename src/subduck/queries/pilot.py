"""Statements that fetch a few rows: the pilot, and the rows that contradict a separation."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Protocol

from sqlglot import exp

from subduck.formula.design import Design
from subduck.models.base import Model
from subduck.numerics.arrays import Floats
from subduck.numerics.separation import SLACK
from subduck.queries.clusters import add_cluster_ids
from subduck.queries.problems import add_row_key
from subduck.queries.rows import KEY, OUTCOME, RATE, RowSql, as_carried, carried_names, read_rows
from subduck.queries.source import ROW_ID, Source
from subduck.trees import nodes as sql
from subduck.trees.nodes import Expr


class Rates(Protocol):
    """The rates at which a pilot draws. A row takes the largest of the expressions."""

    @property
    def highest(self) -> float: ...

    def sql(self, row: RowSql) -> list[Expr]: ...


@dataclass(frozen=True)
class FadingRates:
    """The rate of the i-th row is scale / sqrt(i (1 + i / turn)), whatever its cell."""

    rows_so_far: Expr
    scale: float
    turn: float

    @property
    def highest(self) -> float:
        return 1.0

    def sql(self, row: RowSql) -> list[Expr]:
        (so_far,) = row.steps.add("counted", {"rows_so_far": self.rows_so_far})
        spread = sql.mul(so_far, sql.add(1.0, sql.div(so_far, self.turn)))
        return [sql.div(self.scale, sql.call("SQRT", spread))]


def _columns(row: RowSql) -> list[Expr]:
    return [sql.name(KEY), sql.name(OUTCOME), *(sql.alias(value, name) for name, value in row.outputs().items())]


def add_rate(row: RowSql, rates: Rates, mean_frequency: float | None) -> Expr:
    """Add a row's rate. Given `mean_frequency`, rows that are heavier than the mean are drawn more often."""
    rate = sql.greatest(*rates.sql(row))
    if row.frequency is not None and mean_frequency is not None:
        rate = sql.mul(rate, sql.greatest(sql.div(row.frequency, mean_frequency), 1.0))
    return row.steps.add("rates", {RATE: rate})[0]


def pilot_query(
    source: Source,
    design: Design,
    model: Model,
    rates: Rates,
    seed: int,
    *,
    limit: int,
    mean_frequency: float | None = None,
    problem_keys: Sequence[int] | None = None,
    carrying: bool = False,
    also: Sequence[str] = (),
    cluster_seed: int | None = None,
) -> Expr:
    """Return the statement that draws a Poisson sample.

    Unusable rows come too, under their problem's key: all of them, or only those with `problem_keys`. If
    `carrying`, the rows bring the columns that `Fit.sample` needs. They bring the lent columns `also`, and given a
    `cluster_seed` the ids of their clusters.
    """
    row = read_rows(source, design, model)
    rate = add_rate(row, rates, mean_frequency)
    draw = source.dialect.uniform(sql.name(ROW_ID), seed)
    # A test of the identity alone lets a columnar engine skip most rows before it reads their values.
    first = [sql.compare(draw, "<", rates.highest)] if rates.highest < 0.2 and row.frequency is None else []
    row.steps.keep("pilot_rows", sql.all_of([*first, sql.compare(draw, "<", rate)]))
    key = add_row_key(row)
    wanted = [sql.compare(key, ">=", 0)]
    if problem_keys:
        wanted.append(sql.among(key, problem_keys))
    where = None if problem_keys is None else sql.any_of(wanted)
    selected = [*_columns(row), sql.alias(sql.least(rate, 1.0), RATE), *map(sql.name, also)]
    if cluster_seed is not None:
        selected += add_cluster_ids(row.steps, design.formula, cluster_seed)
    if carrying:
        for column, name in carried_names(design).items():
            selected.append(sql.alias(as_carried(row.scope.column(column), design.formula.schema[column]), name))
    return row.steps.finish(sql.select(selected, row.steps.last, where=where, limit=limit))


def violations_query(
    source: Source, design: Design, model: Model, direction: Floats, margins: Sequence[Floats], limit: int
) -> Expr:
    """Return the statement that fetches the rows whose loss would rise most along a (K, P) direction."""
    row = read_rows(source, design, model)
    add_row_key(row)
    moves = replace(row, offset=None).predictors(direction)

    def margin_along(line: Floats) -> Expr:
        return sql.add(*(sql.mul(float(entry), move) for entry, move in zip(line, moves, strict=True) if entry))

    worst = [sql.least(*map(margin_along, matrix)) for matrix in margins]
    assert row.stratum is not None
    (margin,) = row.steps.add("margins", {"worst_margin": sql.by_code(row.stratum, worst)})
    broken = sql.all_of([row.is_usable, sql.compare(margin, "<", -SLACK)])
    order = [exp.Ordered(this=margin), exp.Ordered(this=sql.name(KEY))]
    return row.steps.finish(sql.select(_columns(row), row.steps.last, where=broken, order=order, limit=limit))
