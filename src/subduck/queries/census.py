"""The census of a factor that is to be absorbed: each level's rows, outcomes and clusters."""

from __future__ import annotations

from sqlglot import exp

from subduck.formula.design import Design
from subduck.formula.parsing import Formula, Term
from subduck.formula.variables import members_of
from subduck.models.base import Model
from subduck.queries.checksum import checksum_total
from subduck.queries.clusters import label_names
from subduck.queries.lent import code_name, key_name, key_of
from subduck.queries.problems import PROBLEM, add_row_key
from subduck.queries.rows import FREQUENCY, OFFSET, OUTCOME, ROWS, read_rows
from subduck.queries.source import Source
from subduck.queries.weights import fraction_totals
from subduck.queries.within import mean_name
from subduck.trees import nodes as sql
from subduck.trees.nodes import Expr

# The least outcome of a group of unusable rows.
LEAST_OUTCOME = "least_outcome"
# A level's stratum, or -1 if it has several.
ONLY_STRATUM = "only_stratum"
# One column for each way of clustering, which is 1 for a level that lies within one cluster.
NESTED = ("nested_1", "nested_2")
GREATEST_OFFSET = "greatest_offset"
# The stratum of a group of rows that share a level of every factor.
STRATUM = "stratum"


def is_nested_by_name(factor: Term, formula: Formula) -> bool:
    names = {variable.written for variable in factor}
    clusters = ({part.written for part in members_of(cluster, formula.schema)} for cluster in formula.clusters)
    return any(members <= names for members in clusters)


def _is_constant(value: Expr) -> Expr:
    return sql.compare(sql.call("MIN", value), "=", sql.call("MAX", value))


def census_query(source: Source, design: Design, model: Model, factor: Term, limit: int, *, with_columns: bool) -> Expr:
    """Return the statement with a row for each level of the usable rows, and one for each problem of the others.

    If `with_columns`, it also sums the columns of the design, which must then have no factors.
    """
    row = read_rows(source, design, model)
    key = add_row_key(row)
    is_usable = sql.compare(key, ">=", 0)
    keys = {key_name(part): sql.case((is_usable, key_of(row.scope, v))) for part, v in enumerate(factor)}
    group = row.steps.add("keyed", {PROBLEM: sql.least(key, 0), **keys})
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
        totals[ONLY_STRATUM] = sql.case((_is_constant(row.stratum), sql.call("MIN", row.stratum)), default=-1)
    if row.known_outcome is not None and not design.classes:
        totals[LEAST_OUTCOME] = sql.call("MIN", row.y)
    if not is_nested_by_name(factor, design.formula):
        labels = zip(NESTED, label_names(design.formula), strict=False)
        totals |= {name: sql.indicator(_is_constant(sql.name(label))) for name, label in labels}
    selected = [*group, *(sql.alias(value, name) for name, value in totals.items())]
    return row.steps.finish(sql.select(selected, row.steps.last_for_grouping(), group=group, limit=limit))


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
    totals = [sql.alias(sql.count_rows(), ROWS), sql.alias(sql.total(sql.mul(row.frequency)), FREQUENCY)]
    return row.steps.finish(sql.select([*group, *totals], row.steps.last_for_grouping(), group=group))
