"""Statements that apply a fit to rows."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cache

import pandas as pd
from sqlglot import exp

from subduck.formula.design import Block, Design
from subduck.formula.record import Term
from subduck.formula.scope import Scope, table_scope
from subduck.formula.splines import Spline
from subduck.formula.transforms import Lump
from subduck.formula.variables import Variable
from subduck.models.base import Model
from subduck.numerics.arrays import Floats, Mask
from subduck.queries.grouping import finish_grouped
from subduck.queries.lent import Keys, joined, matched_keys
from subduck.queries.problems import PROBLEM, add_row_key
from subduck.queries.rows import HELD, KEY, ROWS, read_rows
from subduck.queries.separated import unless_separated
from subduck.queries.source import ROW_ID, Source, names_beside
from subduck.trees import nodes as sql
from subduck.trees.nodes import Expr


def standalone_effect(scope: Scope, factor: Term, keys: Keys, effects: Floats) -> Expr:
    """Return an absorbed factor's effect as a CASE over its levels, which is NULL for any other level."""
    variable, *others = factor
    first, *rest = keys
    places, levels = pd.factorize(first)
    value, constants = matched_keys(scope, variable, levels.tolist())

    def of_level(in_level: Mask) -> Expr:
        if not others:
            return sql.double(effects[in_level][0])
        return standalone_effect(scope, tuple(others), tuple(values[in_level] for values in rest), effects[in_level])

    branches = [exp.If(this=level, true=of_level(places == at)) for at, level in enumerate(constants)]
    return exp.Case(this=value, ifs=branches)


def _whole_levels(design: Design, scope: Scope) -> list[Expr]:
    """Return the conditions that the levels of each integer column are whole.

    The SQL may meet such a column as fractions, which the cast to an integer would round to some other level.
    """
    conditions = []
    variables = (factor.variable for factor in design.factors)
    for column in (v.columns[0] for v in variables if v.bare or isinstance(v.transform, Lump)):
        found = scope.schema[column]
        if found.kind == "integer" and not found.floating:
            value = scope.column(column)
            rounded = sql.cast(sql.cast(value, "BIGINT"), "DOUBLE")
            conditions.append(sql.compare(rounded, "=", sql.cast(value, "DOUBLE")))
    return conditions


def _inputs(design: Design, scope: Scope) -> list[Expr]:
    """Return the design's numbers, with the argument of each spline in place of its columns."""
    splines = [variable.transform for variable in design.numbers if isinstance(variable.transform, Spline)]
    others = [variable for variable in design.numbers if not isinstance(variable.transform, Spline)]
    return [*map(scope.number, others), *map(scope.argument, dict.fromkeys(splines))]


def standalone_predictors(
    design: Design, coefficients: Floats, scope: Scope, effects: Sequence[Expr] = ()
) -> tuple[list[Expr], Expr]:
    """Return the predictors as expressions of the table's own columns, and the condition under which they hold."""
    # The columns of a spline are seldom needed one by one, so each number is compiled only when it is used.
    number = cache(scope.number)
    matched = [scope.matched(factor.variable, factor.levels) for factor in design.factors]

    def by_level(factors: tuple[int, ...], entries: Floats) -> Expr:
        if not factors:
            return sql.double(entries[0])
        value, levels = matched[factors[0]]
        groups = zip(levels, entries.reshape(len(levels), -1), strict=True)
        branches = [exp.If(this=level, true=by_level(factors[1:], rest)) for level, rest in groups if rest.any()]
        return exp.Case(this=value, ifs=branches, default=sql.double(0))

    def term(block: Block, entries: Floats) -> Expr:
        numbers = (number(design.numbers[at]) for at in design.monomials[block.monomial])
        return sql.mul(by_level(block.factors, entries), *numbers)

    def terms_of(equation: Floats) -> list[Expr]:
        # An expression cannot name its parts, so each column of a spline would repeat the argument many times.
        curves: dict[Spline, dict[int, float]] = defaultdict(dict)
        terms = []
        for block in design.blocks:
            entries = design.per_cell(block, equation)
            if not entries.any():
                continue
            variables = [design.numbers[at] for at in design.monomials[block.monomial]]
            match variables:
                case [Variable(transform=Spline() as spline, label=int(label))] if not block.factors:
                    curves[spline][label] = float(entries[0])
                case _:
                    terms.append(term(block, entries))
        return terms + [spline.curve_sql(scope.argument(spline), own) for spline, own in curves.items()]

    offset = [] if design.formula.offset is None else [scope.number(design.formula.offset)]
    offset += effects
    eta = [sql.add(*terms_of(equation), *offset) for equation in coefficients]
    valid = [scope.among(value, levels) for value, levels in matched]
    valid += _whole_levels(design, scope)
    valid += unless_separated(scope, design.formula, has_known_levels=True)
    if design.numbers or offset:
        valid.append(scope.dialect.is_finite(sql.add(*_inputs(design, scope), *offset)))
    return eta, sql.all_of(valid)


def with_effects(source: Source) -> tuple[Source, list[Expr], list[Expr]]:
    """Return a source that also has the lent effects, the columns of those effects, and the order of its rows.

    They serve a SELECT of the table's own columns.
    """
    if not source.lent:
        return source, [], []
    values, joins, brought = joined(source.lent, table_scope(source.schema, source.dialect), keeps_all_rows=True)
    *effects, position = names_beside(list(source.schema), [*brought, ROW_ID])
    computed = [sql.alias(value, name) for name, value in {position: source.row_id, **values}.items()]
    first = sql.select([*source.all_columns(), *computed], source.table, where=source.where)
    kept = [exp.Column(this=exp.Star(), table=exp.to_identifier("user_rows"))]
    second = sql.select(
        [*kept, *map(sql.alias, brought.values(), effects)], sql.subquery(first, "user_rows"), joins=joins
    )
    source = replace(source, table=sql.subquery(second, "with_levels"), where=None, is_wrapped=True, lent=())
    # A join shuffles the rows. Across a cluster a table has no order to keep.
    order: list[Expr] = [] if source.dialect.is_distributed else [sql.name(position)]
    return source, list(map(sql.name, effects)), order


def predictors_query(
    source: Source, design: Design, model: Model, coefficients: Floats, *, with_rows: bool, kept: Mapping[str, Expr]
) -> Expr:
    """Return the statement that selects each row's identity, key, predictors and `kept` columns.

    If `with_rows`, it also selects the row's values and codes.
    """
    row = read_rows(source, design, model, labelled=False, also=kept)
    eta = row.predictors(coefficients)
    add_row_key(row, eta[0])
    selected = [sql.name(ROW_ID), sql.name(KEY), *(sql.alias(value, f"predictor{k}") for k, value in enumerate(eta))]
    selected += map(sql.name, kept)
    extras = row.held()
    if with_rows:
        extras |= row.outputs()
    selected += [sql.alias(value, name) for name, value in extras.items()]
    return row.steps.finish(sql.select(selected, row.steps.last))


def problem_counts_query(source: Source, design: Design, model: Model) -> Expr:
    """Return the statement that counts rows by their problem's key, which is 0 for those that have a prediction."""
    row = read_rows(source, design, model, labelled=False)
    key = add_row_key(row)
    problem, *held = row.steps.add("problems", {PROBLEM: sql.least(key, 0), **row.held()})
    counts = {ROWS: sql.count_rows()}
    if held:
        counts[HELD] = sql.total(held[0])
    return finish_grouped(row.steps, [problem], counts)


def crossings_query(source: Source, design: Design, model: Model, coefficients: Floats) -> Expr:
    """Return the statement that counts the usable rows whose predictors break the model's order."""
    row = read_rows(source, design, model)
    eta = row.predictors(coefficients)
    usable = sql.compare(add_row_key(row, eta[0]), ">=", 0)
    ordered = model.order_sql(eta)
    assert ordered is not None
    broken = sql.all_of([usable, sql.negation(ordered)])
    return row.steps.finish(sql.select([sql.alias(sql.count_rows(), ROWS)], row.steps.last, where=broken))
