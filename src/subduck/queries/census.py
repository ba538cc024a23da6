"""The census of a factor that is to be absorbed: each level's rows, outcomes and clusters."""

from __future__ import annotations

from dataclasses import dataclass

from sqlglot import exp

from subduck.formula.design import Design
from subduck.formula.record import Formula, Term
from subduck.formula.variables import members_of
from subduck.models.base import Model
from subduck.queries.checksum import checksum_total
from subduck.queries.clusters import label_names
from subduck.queries.grouping import finish_grouped
from subduck.queries.lent import code_name, key_name, key_of
from subduck.queries.pilot import add_rate
from subduck.queries.problems import PROBLEM, add_row_key
from subduck.queries.rows import (
    FREQUENCY,
    KEY,
    OFFSET,
    OUTCOME,
    RATE,
    ROWS,
    RowSql,
    carried_names,
    read_rows,
)
from subduck.queries.scheme import CellRates
from subduck.queries.source import ROW_ID, Source
from subduck.queries.weights import fraction_totals
from subduck.queries.within import mean_name
from subduck.trees import nodes as sql
from subduck.trees.nodes import Expr

# The least outcome of a group of unusable rows.
LEAST_OUTCOME = "least_outcome"
GREATEST_OFFSET = "greatest_offset"
# The stratum of a group of rows that share a level of every factor.
STRATUM = "stratum"
# The cluster in each way. A level lies within one cluster, or one stratum, if its least and greatest are the same.
CLUSTERS = ("cluster_1", "cluster_2")
# A sampled row's columns have this before their usual names.
SAMPLED = "sampled_"


def range_names(name: str) -> tuple[str, str]:
    return f"least_{name}", f"greatest_{name}"


def sampled_key_name(factor: int, part: int) -> str:
    return f"{SAMPLED}factor{factor + 1}_{key_name(part)}"


@dataclass(frozen=True)
class CensusDraw:
    """A uniform sample that a census draws on its way. Each sampled row is a group of its own."""

    rate: float  # of a row that is no heavier than the mean
    mean_frequency: float
    seed: int
    most_rows: int

    def add_to(self, row: RowSql, is_usable: Expr) -> tuple[dict[str, Expr], dict[str, Expr]]:
        """Return the keys that set a sampled row apart, and the aggregates that show its columns."""
        design, steps = row.design, row.steps
        rate = add_rate(row, CellRates.uniform(self.rate), self.mean_frequency)
        is_drawn = sql.compare(steps.dialect.uniform(sql.name(ROW_ID), self.seed), "<", rate)
        (is_picked,) = steps.add("trials", {"picked": sql.all_of([is_drawn, is_usable])})
        keys = {SAMPLED + KEY: sql.case((is_picked, sql.name(ROW_ID)), default=-1)}
        # The census that draws is that of the first factor.
        for at, factor in enumerate(design.formula.absorbed[1:], 1):
            for part, variable in enumerate(factor):
                keys[sampled_key_name(at, part)] = sql.case((is_picked, key_of(row.scope, variable)))
        shown = {name: sql.total(value) for name, value in {**row.outputs(), OUTCOME: row.y}.items()}
        carried = {column: row.scope.column(column) for column in carried_names(design)}
        shown |= row.shown_if_picked(is_picked, carried)
        if row.frequency is not None:
            shown[RATE] = sql.total(rate)
        return keys, {SAMPLED + name: total for name, total in shown.items()}


def is_nested_by_name(factor: Term, formula: Formula) -> bool:
    names = {variable.written for variable in factor}
    clusters = ({part.written for part in members_of(cluster, formula.schema)} for cluster in formula.clusters)
    return any(members <= names for members in clusters)


def _range_of(name: str, value: Expr) -> dict[str, Expr]:
    return dict(zip(range_names(name), (sql.call("MIN", value), sql.call("MAX", value)), strict=True))


def census_query(
    source: Source,
    design: Design,
    model: Model,
    factor: Term,
    limit: int,
    *,
    with_columns: bool,
    draw: CensusDraw | None,
) -> Expr:
    """Return the statement with a row for each level of the usable rows, and one for each problem of the others.

    If `with_columns`, it also sums the columns of the design, which must then have no factors.
    """
    row = read_rows(source, design, model)
    key = add_row_key(row)
    is_usable = sql.compare(key, ">=", 0)
    keys = {key_name(part): sql.case((is_usable, key_of(row.scope, v))) for part, v in enumerate(factor)}
    sampled_keys, shown = ({}, {}) if draw is None else draw.add_to(row, is_usable)
    group = row.steps.add("keyed", {PROBLEM: sql.case((is_usable, 0), default=key), **keys, **sampled_keys})
    totals = {ROWS: sql.count_rows(), OUTCOME: sql.total(sql.mul(row.y, row.frequency))}
    if with_columns:
        for block in design.blocks:
            totals[mean_name(block.columns[0])] = sql.total(sql.mul(row.values[block.monomial], row.frequency))
    if row.frequency is not None:
        totals[FREQUENCY] = sql.total(row.frequency)
    totals |= fraction_totals(design.formula, row.frequency) | checksum_total(row.steps)
    if row.offset is not None:
        offset = sql.bounded_exp(row.offset) if model.has_log_link else row.offset
        totals[OFFSET] = sql.total(sql.mul(offset, row.frequency))
        totals[GREATEST_OFFSET] = sql.call("MAX", row.offset)
    if row.stratum is not None:
        totals |= _range_of(STRATUM, row.stratum)
    if row.known_outcome is not None and not design.classes:
        totals[LEAST_OUTCOME] = sql.call("MIN", row.y)
    if not is_nested_by_name(factor, design.formula):
        for name, label in zip(CLUSTERS, label_names(design.formula), strict=False):
            totals |= _range_of(name, sql.name(label))
    return finish_grouped(row.steps, group, totals | shown, limit)


def sketched_census_query(source: Source, formula: Formula) -> Expr:
    """Return the statement that estimates each absorbed factor's number of levels, in constant memory.

    It reads only the columns of those factors.
    """
    steps, scope = source.read_variables(formula.absorbed_variables)
    counts = []
    for at, factor in enumerate(formula.absorbed):
        level = exp.Tuple(expressions=[key_of(scope, variable) for variable in factor])
        counts.append(sql.alias(exp.ApproxDistinct(this=level), f"levels{at}"))
    return steps.finish(sql.select(counts, steps.last))


def mark_name(factor: int) -> str:
    return f"is_marked{factor + 1}"


def links_query(source: Source, design: Design, model: Model) -> Expr:
    """Count the usable rows by stratum and by their levels of all factors, where one of those levels is marked.

    The source's lent tables have each factor's codes, and its marks as 1.
    """
    row = read_rows(source, design, model)
    factors = range(len(design.formula.absorbed))
    is_marked = sql.any_of(sql.compare(sql.name(mark_name(at)), "=", 1) for at in factors)
    row.steps.keep("marked_rows", sql.all_of([sql.compare(add_row_key(row), ">=", 0), is_marked]))
    group = [
        *(sql.name(code_name(at)) for at in factors),
        *row.steps.add("strata", {STRATUM: row.stratum or sql.integer(0)}),
    ]
    return finish_grouped(row.steps, group, {ROWS: sql.count_rows(), FREQUENCY: sql.total(sql.mul(row.frequency))})
