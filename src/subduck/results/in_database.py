"""A fit as SQL: expressions, a query, a macro, and predictions written without passing through Python."""

from __future__ import annotations

import os
import re
from collections.abc import Iterable, Sequence
from dataclasses import replace

from sqlglot import exp

from subduck import limits
from subduck.arguments import require_choice
from subduck.engines import Engine, Origin, scoring_dialect_named
from subduck.engines.base import table_or_query
from subduck.errors import ArgumentError, DataWarning, EngineError, LimitError, warn, without_sql
from subduck.formula.record import absorbed_name
from subduck.formula.scope import Scope, table_scope
from subduck.numerics.arrays import Floats
from subduck.queries.prediction import problem_counts_query, standalone_effect, standalone_predictors, with_effects
from subduck.queries.problems import PROBLEM
from subduck.queries.rows import ROWS
from subduck.queries.source import Source, names_beside, parse_table_name
from subduck.results.applying import describe_unusable, opened, warn_of_held_rows
from subduck.results.effects_table import effects_joins
from subduck.results.estimate import Estimate
from subduck.results.fixed_effects import require_absorbed
from subduck.sources.paths import is_parquet
from subduck.trees import nodes as sql
from subduck.trees.dialects import DUCKDB, ScoringDialect
from subduck.trees.nodes import Expr, Level


def _written_effects(estimate: Estimate, scope: Scope) -> list[Expr]:
    listed = estimate.absorbed_factors
    for factor, fixed in listed:
        if len(fixed.effects) > limits.LEVELS:
            raise LimitError(
                f"{absorbed_name(factor)} has {len(fixed.effects):,} levels, and a SQL expression lists at most "
                f"{limits.LEVELS:,}. Use write_predictions, which sends their effects as data. Or store them with "
                "write_effects('effects'), and score by to_query(table, effects='effects'), which joins them."
            )
    return [standalone_effect(scope, factor, fixed.keys, fixed.effects) for factor, fixed in listed]


def _links(estimate: Estimate, eta: list[Expr]) -> dict[Level | None, Expr]:
    labels, mixing = estimate.model.reported_equations(estimate.design.classes)

    def mixed(shares: Floats) -> Expr:
        parts = zip(shares, eta, strict=True)
        return sql.add(*(part if share == 1 else sql.mul(share, part) for share, part in parts if share))

    if not estimate.model.has_equations:
        return {None: mixed(mixing[0])}
    return {label: mixed(shares) for label, shares in zip(labels, mixing, strict=True)}


def _responses(estimate: Estimate, eta: list[Expr]) -> dict[Level | None, Expr]:
    responses = estimate.model.response_sql(eta)
    if len(responses) == 1:
        return {None: responses[0]}
    return {estimate.design.classes[at]: responses[at] for at in estimate.shown_order}


_KINDS = {"response": _responses, "link": _links, "rate": _responses}


def prediction_trees(
    estimate: Estimate, scope: Scope, kind: str, joined_effects: Sequence[Expr] = ()
) -> dict[Level | None, Expr]:
    """Return the SQL expression of each column that `predict` gives.

    If there is only one prediction, its key is None. An expression is NULL for a row that has no prediction.
    """
    require_choice("kind", kind, _KINDS)
    if kind == "rate":
        estimate = estimate.per_exposure()
    scope = replace(scope, keeps_order=True)
    effects = joined_effects or _written_effects(estimate, scope)
    eta, valid = standalone_predictors(estimate.design, estimate.coefficients, scope, effects)
    return {label: sql.case((valid, tree)) for label, tree in _KINDS[kind](estimate, eta).items()}


def scope_of_any_table(estimate: Estimate, dialect: ScoringDialect) -> Scope:
    """Return the scope of SQL for a table that has not been seen, whose text may be padded where the fit's was not."""
    schema = estimate.design.formula.schema
    if dialect.can_detect_padding:
        schema = {name: replace(found, is_padded=found.kind == "text") for name, found in schema.items()}
    return table_scope(schema, dialect)


def to_sql(estimate: Estimate, dialect_name: str, kind: str) -> str | dict[Level, str]:
    dialect = scoring_dialect_named(dialect_name)
    trees = prediction_trees(estimate, scope_of_any_table(estimate, dialect), kind)
    rendered = {label: dialect.render(tree) for label, tree in trees.items()}
    return rendered.get(None) or {label: text for label, text in rendered.items() if label is not None}


def distinct_names(names: Iterable[str], dialect: ScoringDialect) -> list[str]:
    """Add underscores to any name that the engine would take for an earlier one, such as `a` after `A`."""
    wanted = list(names)
    if not dialect.ignores_case:
        return wanted
    distinct: list[str] = []
    for name in wanted:
        is_taken = name.lower() in map(str.lower, distinct)
        if is_taken:
            distinct += names_beside([*distinct, *wanted], [name])
        else:
            distinct.append(name)
    return distinct


def _column_names(labels: Iterable[Level | None], dialect: ScoringDialect) -> list[str]:
    return distinct_names(("prediction" if label is None else f"prediction_{label}" for label in labels), dialect)


def to_select_list(estimate: Estimate, dialect_name: str, kind: str) -> str:
    dialect = scoring_dialect_named(dialect_name)
    trees = prediction_trees(estimate, scope_of_any_table(estimate, dialect), kind)
    named = zip(trees.values(), _column_names(trees, dialect), strict=True)
    return ",\n".join(dialect.render(sql.alias(tree, sql.quoted(name))) for tree, name in named)


def names_are_free(rows: Expr, names: list[str]) -> Expr:
    """Return DuckDB's condition that raises if the rows have a column of one of these names.

    DuckDB would rename the new column, and a later query would read the old predictions for the new ones.
    """
    columns = sql.subquery(exp.Describe(this=sql.select([exp.Star()], rows)), "user_columns")
    name = sql.name("column_name")
    is_taken = exp.In(this=sql.call("LOWER", name), expressions=[sql.call("LOWER", sql.text(own)) for own in names])
    advice = " already. Score a SELECT that renames it or leaves it out."
    message = sql.call("CONCAT", sql.text("subduck: The rows have a column "), sql.call("MIN", name), sql.text(advice))
    checked = sql.case((sql.compare(sql.count_rows(), "=", 0), exp.true()), default=sql.call("ERROR", message))
    return exp.Subquery(this=sql.select([checked], columns, where=is_taken))


def scoring_query(
    estimate: Estimate, rows: Expr, dialect: ScoringDialect, kind: str, effects: Expr | None
) -> exp.Select:
    """Return a SELECT of all columns of the rows and their predictions, which joins any table of `effects`."""
    scope = scope_of_any_table(estimate, dialect)
    joins, joined_effects = ([], []) if effects is None else effects_joins(estimate, effects, scope)
    return joined_scoring_query(estimate, rows, dialect, kind, joins, joined_effects)


def joined_scoring_query(
    estimate: Estimate,
    rows: Expr,
    dialect: ScoringDialect,
    kind: str,
    joins: Sequence[Expr],
    joined_effects: Sequence[Expr],
) -> exp.Select:
    """Return a SELECT of all columns of the rows and their predictions, whose predictors add `joined_effects`."""
    schema = estimate.design.formula.schema
    scope = scope_of_any_table(estimate, dialect)
    trees = prediction_trees(estimate, scope, kind, joined_effects)
    names = names_beside(list(schema), _column_names(trees, dialect))
    predictions = [sql.alias(tree, sql.quoted(name)) for tree, name in zip(trees.values(), names, strict=True)]
    own_columns = exp.Column(this=exp.Star(), table=exp.to_identifier("user_rows"))
    user_rows = sql.subquery(sql.select([exp.Star()], rows), "user_rows")
    # Other engines refuse a table with two columns of one name.
    where = names_are_free(rows, names) if dialect.name == DUCKDB.name else None
    return sql.select([own_columns, *predictions], user_rows, joins=joins, where=where)


def to_query(estimate: Estimate, table: str, dialect_name: str, kind: str, effects: str | None) -> str:
    dialect = scoring_dialect_named(dialect_name)

    def named(argument: str, text: object) -> Expr:
        if not isinstance(text, str):
            raise ArgumentError(f"{argument} must be a table's name or a SELECT; got a {type(text).__name__}.")
        return table_or_query(text, dialect, argument)

    effects_table = None
    if effects is not None:
        require_absorbed(estimate.design.formula)
        effects_table = named("effects", effects)
    return dialect.render(scoring_query(estimate, named("table", table), dialect, kind, effects_table))


def to_macro(estimate: Estimate, name: str, kind: str) -> str:
    formula = (estimate.per_exposure() if kind == "rate" else estimate).design.formula
    trees = prediction_trees(estimate, table_scope(formula.schema, DUCKDB), kind)
    named = zip(distinct_names(map(str, trees), DUCKDB), trees.values(), strict=True)
    fields = [exp.PropertyEQ(this=sql.text(label), expression=tree) for label, tree in named]
    signature = exp.UserDefinedFunction(
        this=parse_table_name(name, DUCKDB),
        expressions=[sql.quoted(c) for c in formula.predictor_columns],
        wrapped=True,
    )
    body = trees[None] if None in trees else exp.Struct(expressions=fields)
    return DUCKDB.render(exp.Create(this=signature, kind="MACRO", expression=body))


def _write_table(engine: Engine, query: Expr, name: str, overwrite: bool) -> None:
    try:
        engine.write_table(query, parse_table_name(name, engine.dialect), overwrite=overwrite)
    except EngineError as error:
        if overwrite or not re.search("(?i)already.exists", without_sql(error)):
            raise
        advice = "Choose another name, or pass overwrite=True, which is --overwrite to the command."
        taken = EngineError(f"The table {name!r} already exists. {advice}", error.step)
        taken.sql = error.sql
        raise taken from None


def write(engine: Engine, query: Expr, into: str | os.PathLike[str], overwrite: bool) -> None:
    if not isinstance(into, str | os.PathLike):
        raise ArgumentError(f"into must be a table's name or the path of a .parquet file; got a {type(into).__name__}.")
    target = os.fspath(into)
    if is_parquet(target):
        engine.write_parquet(query, target, overwrite=overwrite)
    elif not isinstance(into, str) or "/" in target or target.lower().endswith((".csv", ".json")):
        raise ArgumentError(f"{target!r} is neither a table's name nor a .parquet file.")
    else:
        _write_table(engine, query, target, overwrite)


def write_beside_rows(
    engine: Engine,
    source: Source,
    predictions: Sequence[tuple[str, Expr]],
    order: Sequence[Expr],
    into: str | os.PathLike[str],
    overwrite: bool,
) -> None:
    """Write all columns of the source, followed by these named predictions.

    Where names clash, the user's columns keep theirs and ours give way.
    """
    names = names_beside(list(source.schema), [name for name, _ in predictions])
    ours = [sql.alias(tree, sql.quoted(name)) for name, (_, tree) in zip(names, predictions, strict=True)]
    query = sql.select([*source.all_columns(), *ours], source.table, where=source.where, order=order)
    write(engine, query, into, overwrite)


def write_predictions(estimate: Estimate, origin: Origin, into: str | os.PathLike[str], overwrite: bool) -> None:
    design = estimate.design
    read = design.formula.predictor_columns
    is_table = not is_parquet(str(into))
    with opened(estimate, origin, read, others="carried", writing=is_table, target=str(into)) as (engine, source):
        counts = engine.fetch(problem_counts_query(source, design, estimate.model), "predict")
        source, effects, order = with_effects(source)
        trees = prediction_trees(estimate, table_scope(source.schema, source.dialect), "response", effects)
        named = list(zip(_column_names(trees, source.dialect), trees.values(), strict=True))
        write_beside_rows(engine, source, named, order, into, overwrite)
    bad = counts[PROBLEM] < 0
    warn_of_held_rows(design, {name: values[~bad] for name, values in counts.items()})
    if bad.any():
        causes = describe_unusable(design, counts[PROBLEM][bad], counts[ROWS][bad])
        warn(f"The prediction is NULL for {counts[ROWS][bad].sum():,} rows: {causes}.", DataWarning)
