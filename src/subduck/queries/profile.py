"""The profile: how many rows each kind of outcome has in each level and cell."""

from __future__ import annotations

from collections.abc import Mapping
from types import MappingProxyType

from sqlglot import exp

from subduck.formula.record import Formula
from subduck.formula.scope import Scope
from subduck.formula.variables import Variable
from subduck.models.base import Model
from subduck.queries.checksum import checksum_total
from subduck.queries.clusters import add_cluster_ids, cluster_labels, nearest_ids
from subduck.queries.rows import ROWS
from subduck.queries.separated import unless_separated
from subduck.queries.source import ROW_ID, Source
from subduck.queries.survey import BIN, COPY, Survey
from subduck.trees import nodes as sql
from subduck.trees.nodes import Expr
from subduck.trees.steps import Steps

USABLE = "usable"
STRATUM = "stratum"
WEIGHT = "weight"
FIRST = "first_row"
FILE = "file_number"


def level_name(position: int) -> str:
    return f"level{position + 1}"


def stratum_of(scope: Scope, formula: Formula, model: Model) -> Expr | None:
    """Return a row's class, or the kind of its numeric outcome, or None if there is only one kind."""
    return scope.level(formula.outcome) if model.is_categorical else model.strata_sql(scope.number(formula.outcome))


def grouping_variables(formula: Formula, model: Model) -> list[Variable]:
    """Return the variables that every profile computes, even a quick one."""
    by_outcome = model.is_categorical or model.strata_sql(sql.double(0)) is not None
    weights = [formula.weights] if formula.weights else []
    outcome = [formula.outcome] if by_outcome else []
    return [*formula.factors, *outcome, *weights, *formula.clusters, *formula.absorbed_variables]


def columns_read(formula: Formula, model: Model, thorough: bool) -> frozenset[str]:
    """Return the columns of which a profile has counted no row that a missing value will drop."""
    if thorough:
        return frozenset(formula.schema)
    grouped = (column for variable in grouping_variables(formula, model) for column in variable.required)
    return frozenset([*grouped, *formula.optional_columns])


def unfixed_bands(formula: Formula) -> list[int]:
    """Return the positions of the factors whose bands the profile's own survey has to find."""
    return [at for at, variable in enumerate(formula.factors) if not variable.is_fixed]


def beside_bands(formula: Formula) -> list[int]:
    """Return the positions of the other factors that meet those in a term."""
    bands = set(unfixed_bands(formula))
    return sorted({at for factors in formula.factor_sets if bands & set(factors) for at in factors} - bands)


def counted_sets(formula: Formula, *, joint: bool) -> list[tuple[int, ...]]:
    """Return the sets of factors that a profile groups by. The survey's bins stand in for unfixed bands."""
    bands = set(unfixed_bands(formula))
    if joint:
        return [tuple(at for at in range(len(formula.factors)) if at not in bands)]
    return [factors for factors in formula.factor_sets if bands.isdisjoint(factors)]


def _usable_conditions(scope: Scope, formula: Formula, model: Model, *, thorough: bool, has_strata: bool) -> list[Expr]:
    """Return the conditions under which a profile counts a row as usable, apart from that on its weight."""
    labels = [level_name(at) for at in range(len(formula.factors))]
    if model.is_categorical:
        labels.append(STRATUM)
    columns: list[str] = []
    if thorough:
        columns += formula.required_columns
    elif has_strata and not model.is_categorical:
        columns += formula.outcome.required
    columns += [column for cluster in formula.clusters for column in cluster.required]
    return [
        *(sql.negation(sql.is_null(sql.name(label))) for label in labels),
        *(sql.negation(scope.is_missing(column)) for column in columns),
        *unless_separated(scope, formula),
    ]


def _key_sets(formula: Formula, survey: Survey, always: list[str], *, joint: bool) -> list[list[str]]:
    """Return the keys of each grouping: one for each counted set of factors, and one for the bins of any survey."""
    key_sets = [[*always, *map(level_name, factors)] for factors in counted_sets(formula, joint=joint)]
    if not survey.numbers:
        return key_sets
    of_bands = [*always, *map(level_name, beside_bands(formula))] if unfixed_bands(formula) else []
    return [[*names, COPY] for names in (*key_sets, [*of_bands, BIN])]


def profile_query(
    source: Source,
    formula: Formula,
    model: Model,
    survey: Survey,
    *,
    thorough: bool,
    joint: bool,
    limit: int,
    also_by: Mapping[str, Expr] = MappingProxyType({}),
) -> Expr:
    """Return the statement that counts rows by stratum within each of the formula's factor sets.

    Levels outside a set are NULL. A `joint` profile has the one set of all factors, which is quicker while their cells
    are few. Only a `thorough` profile reads the numeric columns, to leave out rows that miss one of them. `also_by` has
    further keys, in terms of the table's own columns.
    """
    steps, scope = source.read(
        formula.schema, cluster_labels(source, formula) | source.checksum_column() | dict(also_by)
    )
    keys = {level_name(at): scope.level(variable) for at, variable in enumerate(formula.factors)}
    stratum = stratum_of(scope, formula, model)
    conditions = _usable_conditions(scope, formula, model, thorough=thorough, has_strata=stratum is not None)
    totals = [sql.alias(sql.count_rows(), ROWS), *nearest_ids(add_cluster_ids(steps, formula, 0))]
    columns = {**keys, STRATUM: sql.integer(0) if stratum is None else stratum}
    if formula.weights is not None:
        weight = scope.number(formula.weights)
        positive = sql.all_of([source.dialect.is_finite(weight), sql.compare(weight, ">", 0)])
        columns["frequency"] = sql.case((positive, weight), default=0.0)
        conditions.append(sql.compare(sql.name("frequency"), ">", 0))
        totals.append(sql.alias(sql.total(sql.name("frequency")), WEIGHT))
    steps.add("levels", columns)
    (is_usable,) = steps.add("checked", {USABLE: sql.all_of(conditions)})
    totals += survey.add_steps(steps, scope, is_usable)
    totals += [sql.alias(total, name) for name, total in checksum_total(steps).items()]
    key_sets = _key_sets(formula, survey, [USABLE, STRATUM, *also_by], joint=joint)
    sets = [list(map(sql.name, names)) for names in key_sets]
    if source.seeking is not None:
        totals.append(sql.alias(sql.call("MIN", sql.name(ROW_ID)), FIRST))
    group = sets[0] if len(sets) == 1 else [exp.GroupingSets(expressions=[exp.Tuple(expressions=s) for s in sets])]
    shown = [key for key in (USABLE, STRATUM, *also_by, *keys, COPY, BIN) if any(key in names for names in key_sets)]
    selected = [*map(sql.name, shown), *totals]
    return steps.finish(sql.select(selected, steps.last, group=group, limit=limit))


def _first_levels(source: Source, formula: Formula, variables: list[Variable], rows: int) -> Steps:
    """Start a statement that has these variables' levels in the first rows."""
    steps, scope = source.read(formula.schema)
    columns = [sql.alias(scope.level(variable), level_name(at)) for at, variable in enumerate(variables)]
    steps.append("first_rows", sql.select(columns, steps.last, limit=rows))
    return steps


def head_level_counts_query(source: Source, formula: Formula, variables: list[Variable], *, rows: int) -> Expr:
    """Return the statement that counts each variable's levels in the first rows."""
    steps = _first_levels(source, formula, variables, rows)
    names = [level_name(at) for at in range(len(variables))]
    counts = [sql.alias(exp.Count(this=exp.Distinct(expressions=[sql.name(name)])), name) for name in names]
    return steps.finish(sql.select(counts, steps.last))


def head_levels_query(source: Source, formula: Formula, variable: Variable, *, rows: int, limit: int) -> Expr:
    """Return the statement that lists a variable's levels in the first rows, the commonest first."""
    steps = _first_levels(source, formula, [variable], rows)
    level = sql.name(level_name(0))
    common_first = exp.Ordered(this=sql.count_rows(), desc=True)
    return steps.finish(sql.select([level], steps.last, group=[level], order=[common_first], limit=limit))


def sketched_levels_query(source: Source, formula: Formula, variables: list[Variable]) -> Expr:
    """Return the statement that estimates each variable's number of levels in all rows, in constant memory."""
    steps, scope = source.read(formula.schema)
    counts = [sql.alias(exp.ApproxDistinct(this=scope.level(v)), level_name(at)) for at, v in enumerate(variables)]
    return steps.finish(sql.select(counts, steps.last))


def missing_counts_query(source: Source, formula: Formula) -> Expr:
    """Count all rows, those that miss any value, and those that miss each required column."""
    steps, scope = source.read(formula.schema)
    conditions = [scope.is_missing(column) for column in formula.required_columns]
    counts = [sql.count_rows()]
    counts += [exp.Count(this=sql.case((condition, 1))) for condition in (sql.any_of(conditions), *conditions)]
    return steps.finish(sql.select([sql.alias(count, f"count{at}") for at, count in enumerate(counts)], steps.last))


def extents_query(source: Source) -> Expr:
    """Return the statement that counts the rows before `where`, by file if there are several.

    It reads no column.
    """
    assert source.seeking is not None
    count = sql.alias(sql.count_rows(), ROWS)
    file = source.seeking.file
    if file is None:
        return sql.select([sql.alias(sql.integer(0), FILE), count], source.table)
    return sql.select([sql.alias(sql.cast(file, "BIGINT"), FILE), count], source.table, group=[file])
