"""A table as its distinct rows of predictors, with the totals of each that an exact fit needs."""

from __future__ import annotations

from collections.abc import Sequence

from sqlglot import exp

from subduck.formula.record import Formula
from subduck.formula.scope import Scope
from subduck.formula.transforms import Curves, Scaling
from subduck.formula.variables import Variable, argument_of
from subduck.models.base import Model
from subduck.queries.clusters import add_cluster_ids, cluster_labels, have_clusters
from subduck.queries.profile import STRATUM, WEIGHT, level_name, stratum_of
from subduck.queries.rows import OUTCOME, ROWS, as_carried
from subduck.queries.separated import unless_separated
from subduck.queries.source import Source
from subduck.queries.weights import fraction_totals
from subduck.trees import nodes as sql
from subduck.trees.nodes import Expr
from subduck.trees.sharing.shapes import LIMIT_ONLY_SAVES_WORK
from subduck.trees.steps import Steps

# This column holds a cell's state: the position of the first column that its rows miss, or one of the codes below.
STATE = "state"
IS_USABLE = -1
HAS_NO_WEIGHT = -2
IS_FAULTY = -3
IS_SEPARATED = -4
COPIES = "copies"


def number_name(position: int) -> str:
    return f"number{position + 1}"


def numeric_variables(formula: Formula) -> list[Variable]:
    """Return the numeric variables in the order of a design's numbers, followed by any offset."""
    numbers = [variable for variable in formula.variables if not variable.is_factor(formula.schema)]
    if formula.offset is not None:
        numbers.append(formula.offset)
    return numbers


def numbers_of(formula: Formula) -> list[Variable]:
    """Return the numbers that cells are keyed by.

    The argument of a curve or a scaling stands for it, which therefore need not be fixed yet.
    """
    return [
        argument_of(v.transform, formula.schema) if isinstance(v.transform, Curves | Scaling) else v
        for v in numeric_variables(formula)
    ]


def moment_name(weight_power: int, outcome_power: int) -> str:
    return WEIGHT if (weight_power, outcome_power) == (1, 0) else f"total_w{weight_power}_y{outcome_power}"


def range_names(formula: Formula) -> dict[str, tuple[str, str]]:
    """Return names for the least and greatest value of each column that a cell's keys and mean outcome do not show."""
    shown = {v.columns[0] for v in (*formula.factors, *numbers_of(formula), formula.outcome) if v.bare}
    listed = enumerate(formula.schema, 1)
    return {column: (f"least{at}", f"greatest{at}") for at, column in listed if column not in shown}


def _number_key(scope: Scope, variable: Variable) -> Expr:
    # Integers are quicker to group by as they are stored.
    return scope.column(variable.columns[0]) if variable.is_integer_column(scope.schema) else scope.number(variable)


def _keyed(source: Source, formula: Formula, model: Model) -> tuple[Steps, Scope, list[Expr]]:
    steps, scope = source.read(formula.schema, cluster_labels(source, formula))
    keys = {level_name(at): scope.level(variable) for at, variable in enumerate(formula.factors)}
    keys |= {number_name(at): _number_key(scope, variable) for at, variable in enumerate(numbers_of(formula))}
    stratum = stratum_of(scope, formula, model)
    keys[STRATUM] = sql.integer(0) if stratum is None else stratum
    if model.fitted_quantile is not None:
        keys[OUTCOME] = scope.number(formula.outcome)
    return steps, scope, [*steps.add("keys", keys), *add_cluster_ids(steps, formula, 0)]


def copies_query(source: Source, formula: Formula, model: Model, rows: int, only: Sequence[Variable] = ()) -> Expr:
    """Return the statement that counts how many cells have each number of copies among the first rows.

    It counts them by stratum. If `only` is given, the cells are those of these numbers alone.
    """
    steps, _, keys = _keyed(source, formula, model)
    if only:
        keys = [sql.name(STRATUM), *(sql.name(number_name(numbers_of(formula).index(v))) for v in only)]
    steps.append("first_rows", sql.select(keys, steps.last, limit=rows))
    steps.append("cells", sql.select([sql.name(STRATUM), sql.alias(sql.count_rows(), COPIES)], steps.last, group=keys))
    group = [sql.name(STRATUM), sql.name(COPIES)]
    return steps.finish(sql.select([*group, sql.alias(sql.count_rows(), ROWS)], steps.last, group=group))


def sketched_cells_query(source: Source, formula: Formula, model: Model) -> Expr:
    """Return the statement that estimates the number of cells in all rows, in constant memory.

    Only DuckDB needs it.
    """
    steps, _, keys = _keyed(source, formula, model)
    return steps.finish(sql.select([sql.alias(exp.ApproxDistinct(this=sql.call("HASH", *keys)), ROWS)], steps.last))


def _state(scope: Scope, formula: Formula, model: Model, y: Expr | None, weight: Expr | None) -> Expr:
    # A float must be finite. A level, the stratum or an integer need only be present.
    floats = []
    labels = [*map(level_name, range(len(formula.factors))), STRATUM]
    for at, variable in enumerate(numbers_of(formula)):
        if variable.is_integer_column(scope.schema):
            labels.append(number_name(at))
        else:
            floats.append(sql.name(number_name(at)))
    floats += [value for value in (y, weight) if value is not None]
    usable = [scope.dialect.is_finite(sql.add(*floats))]
    usable += [sql.negation(sql.is_null(sql.name(label))) for label in labels]
    usable += have_clusters(formula)
    in_domain = None if y is None else model.in_domain_sql(y)
    if in_domain is not None:
        usable.append(in_domain)
    causes = [(scope.is_missing(column), at) for at, column in enumerate(formula.required_columns)]
    if weight is not None:
        usable.append(sql.compare(weight, ">", 0))
        causes.append((sql.compare(weight, "=", 0), HAS_NO_WEIGHT))
    for is_kept in unless_separated(scope, formula):
        usable.append(is_kept)
        causes.append((sql.negation(is_kept), IS_SEPARATED))
    return sql.case((sql.all_of(usable), IS_USABLE), default=sql.case(*causes, default=IS_FAULTY))


def cells_query(
    source: Source, formula: Formula, model: Model, moments: Sequence[tuple[int, int]], most: int, fewest: int
) -> Expr:
    """Return the statement that sums these powers of the weight and the outcome in each cell.

    Its result is empty if there are over `most` cells, or over `fewest` that are not far fewer than the rows.
    """
    steps, scope, keys = _keyed(source, formula, model)
    y = weight = None
    if model.fitted_quantile is not None:
        y = sql.name(OUTCOME)
    elif not model.is_categorical:
        (y,) = steps.add("outcomes", {OUTCOME: scope.number(formula.outcome)})
    if formula.weights is not None:
        (weight,) = steps.add("weights", {"frequency": scope.number(formula.weights)})
    keys += steps.add("checked", {STATE: _state(scope, formula, model, y, weight)})
    totals = {ROWS: sql.count_rows()}
    for weight_power, outcome_power in moments:
        if weight is not None or outcome_power:
            product = sql.mul(*[weight] * weight_power, *[y] * outcome_power)
            totals[moment_name(weight_power, outcome_power)] = sql.total(product)
    totals |= fraction_totals(formula, weight)
    for column, names in range_names(formula).items():
        value = as_carried(scope.column(column), formula.schema[column])
        totals |= {name: sql.call(extreme, value) for name, extreme in zip(names, ("MIN", "MAX"), strict=True)}
    selected = [*keys, *(sql.alias(total, name) for name, total in totals.items())]
    cells_of_rows = sql.select(selected, steps.last_for_grouping(), group=keys, limit=most + 1)
    cells_of_rows.meta[LIMIT_ONLY_SAVES_WORK] = True
    steps.append("cells", cells_of_rows)
    sizes = {"all_cells": exp.Window(this=sql.count_rows()), "all_rows": exp.Window(this=sql.total(sql.name(ROWS)))}
    cells, rows = steps.add("counted", sizes)
    is_smaller = sql.any_of([sql.compare(cells, "<=", fewest), sql.compare(sql.mul(4, cells), "<=", rows)])
    are_few = sql.all_of([sql.compare(cells, "<=", most), is_smaller])
    numbers = set(map(number_name, range(len(numbers_of(formula)))))
    shown = [sql.alias(sql.cast(key, "DOUBLE"), key.name) if key.name in numbers else key for key in keys]
    # The cells are sorted, so that the fit does not depend on the order in which the engine finds them.
    order = [exp.Ordered(this=key) for key in keys]
    return steps.finish(sql.select([*shown, *map(sql.name, totals)], steps.last, where=are_few, order=order))
