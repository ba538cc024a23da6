"""The steps that most statements start with: a row's variables, level codes and linear predictors."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
from sqlglot import exp

from subduck.formula.bands import Bands
from subduck.formula.design import Design, Factor
from subduck.formula.rows import Rows
from subduck.formula.schema import ColumnType
from subduck.formula.scope import Scope
from subduck.formula.spline_steps import SplineSql
from subduck.formula.transforms import Curves
from subduck.formula.variables import Variable
from subduck.models.base import Model, SqlDerivatives
from subduck.numerics.arrays import Columns, Floats, Ints, Mask
from subduck.queries.clusters import cluster_labels
from subduck.queries.levels import LevelTable, level_code
from subduck.queries.source import Source, readable_name
from subduck.trees import nodes as sql
from subduck.trees.nodes import Expr
from subduck.trees.steps import Steps

# Columns of every result that holds rows.
KEY = "row_key"
OUTCOME = "outcome"
RATE = "rate"
FREQUENCY = "frequency"
OFFSET = "row_offset"
# The predictor of a model of one equation.
ETA = "eta"
# The column that holds the number of rows, in every result that counts them.
ROWS = "row_count"
# In a result that applies a fit, this column counts 1 for each row beyond a spline's bounds.
HELD = "held_rows"


def value_names(design: Design) -> list[str]:
    """Return the name of each monomial's column."""
    labels = ("_".join(design.numbers[at].name for at in monomial) or "one" for monomial in design.monomials)
    return [readable_name("x", at, label) for at, label in enumerate(labels)]


def code_names(design: Design) -> list[str]:
    return [readable_name("code", at, factor.variable.name) for at, factor in enumerate(design.factors, 1)]


def carried_names(design: Design) -> dict[str, str]:
    """Return names for the source columns that a sample shows but cannot rebuild from its values and codes."""
    shown = [*design.lone_numbers.values(), *(factor.variable for factor in design.factors), design.formula.outcome]
    known = {variable.columns[0] for variable in shown if variable.bare}
    columns = enumerate(design.formula.schema, 1)
    return {column: readable_name("raw", at, column) for at, column in columns if column not in known}


def as_carried(value: Expr, found: ColumnType) -> Expr:
    """Return the value in a type that every engine can aggregate and export."""
    shown = {"boolean": "INT", "temporal": "TEXT"}.get(found.kind)
    return sql.cast(value, shown) if shown else value


@dataclass(frozen=True)
class RowSql:
    """References to one row's quantities in the latest step."""

    steps: Steps
    scope: Scope
    design: Design
    model: Model
    numbers: list[Expr]
    values: list[Expr | None]  # per monomial; None for the constant
    levels: list[Expr]
    codes: list[Expr]
    level_tables: Mapping[str, LevelTable]  # by the name of the code, for the factors that have one
    offset: Expr | None
    frequency: Expr | None = None
    raw_outcome: Expr | None = None
    known_outcome: Expr | None = None  # the outcome is one of the design's classes, or in the model's domain
    stratum: Expr | None = None  # as `Model.strata`; None if there is only one
    floor: Expr | None = None  # under a scheme, the row's least rate
    marks: Mapping[str, Expr] = field(default_factory=dict)  # any further columns that the scheme has added
    effects: Sequence[Expr] = ()  # of the absorbed factors
    splines: Mapping[object, SplineSql] = field(default_factory=dict)  # by their transforms

    @property
    def y(self) -> Expr:
        return sql.name(OUTCOME)

    @property
    def is_usable(self) -> Expr:
        """Return the condition that the row has no problem. It needs the column of `add_row_key`."""
        return sql.compare(sql.name(KEY), ">=", 0)

    @property
    def is_unusable(self) -> Expr:
        return sql.compare(sql.name(KEY), "<", 0)

    def cell(self, factors: Sequence[int], scale: int = 1) -> Expr:
        strides = [stride * scale for stride in self.design.strides(factors)]
        pairs = zip(factors, strides, strict=True)
        return sql.add(*(sql.mul(self.codes[factor], stride if stride > 1 else None) for factor, stride in pairs))

    def by_cell(self, factors: Sequence[int], entries: Floats) -> Expr:
        if not factors:
            return sql.double(entries[0])
        if len(entries) == 2:
            second = sql.cast(self.cell(factors), "DOUBLE")
            pairs = zip(entries.tolist(), (sql.sub(1.0, second), second), strict=True)
            return sql.add(*(sql.mul(entry, indicator) for entry, indicator in pairs if entry))
        # An array is the last resort, since DuckDB gathers from it row by row.
        return self.by_level(factors, entries) or self.steps.dialect.lookup(entries, self.cell(factors))

    def by_level(self, factors: Sequence[int], entries: Floats) -> Expr | None:
        """Return the row's entry as `by_cell` does, but from a table that is joined anyway, or None without one."""
        if len(factors) != 1:
            return None
        table = self.level_tables.get(self.codes[factors[0]].name)
        return None if table is None else table.constant(entries)

    def linear(self, coefficients: Floats, *, every_block: bool = False) -> Expr:
        """Return the design row times (P,) coefficients.

        With `every_block`, any bad value in the row makes the product non-finite.
        """
        terms = []
        for block in self.design.blocks:
            entries = self.design.per_cell(block, coefficients)
            if every_block or entries.any():
                terms.append(sql.mul(self.by_cell(block.factors, entries), self.values[block.monomial]))
        return sql.add(*terms)

    def predictors(self, coefficients: Floats) -> list[Expr]:
        """Add the K predictors. The first is non-finite if any value of the row is."""
        design = self.design
        shared = []
        common = (design.index == design.index[0]).all(axis=0)
        if design.equations > 1 and common.any():
            shared = self.steps.add("shared_effects", {"shared": self.linear(coefficients[0] * common)})
            coefficients = coefficients * ~common
        offset = [] if self.offset is None else [self.offset]
        extra = [*shared, *offset, *self.effects]
        eta = [sql.add(self.linear(row, every_block=k == 0), *extra) for k, row in enumerate(coefficients)]
        return self.steps.numbered("predictors", ETA, eta)

    def derivatives(self, eta: list[Expr]) -> SqlDerivatives:
        """Add the loss's gradient with respect to the predictors, named `residual`."""
        derivatives = self.model.derivatives_sql(eta, self.y, self.steps)
        return replace(derivatives, gradient=self.steps.numbered("residuals", "residual", derivatives.gradient))

    def held(self) -> dict[str, Expr]:
        beyond = is_beyond_bounds(self.scope, self.design)
        return {} if beyond is None else {HELD: sql.indicator(beyond)}

    def shown_if_picked(self, is_picked: Expr, carried: Mapping[str, Expr]) -> dict[str, Expr]:
        """Return the aggregates that show the levels and the `carried` columns of a row that is a group of its own."""
        design = self.design
        shown = {name: sql.call("MAX", code) for name, code in zip(code_names(design), self.codes, strict=True)}
        for column, name in carried_names(design).items():
            value = as_carried(carried[column], design.formula.schema[column])
            shown[name] = sql.call("MAX", sql.case((is_picked, value)))
        return shown

    def outputs(self) -> dict[str, Expr]:
        """Return the row's values and codes under the names that they have in a result."""
        named = zip([*value_names(self.design), *code_names(self.design)], [*self.values, *self.codes], strict=True)
        extras = {FREQUENCY: self.frequency, OFFSET: self.offset}
        return {name: value for name, value in [*named, *extras.items()] if value is not None}


def _with_arguments(steps: Steps, scope: Scope, design: Design) -> Scope:
    """Add a step that computes the transforms' arguments, and return a scope that refers to them.

    A spline or a cut names its argument many times, so the argument is computed first.
    """
    transforms = (variable.transform for variable in design.formula.variables)
    trees = {each.argument: scope.argument(each) for each in transforms if isinstance(each, Curves | Bands)}
    computed = {code: tree for code, tree in trees.items() if not isinstance(tree, exp.Column)}
    names = steps.numbered("arguments", "argument", list(computed.values()))
    return replace(scope, arguments=dict(zip(computed, names, strict=True)))


def _add_splines(steps: Steps, scope: Scope, design: Design) -> dict[object, SplineSql]:
    return {
        spline: spline.add_steps(steps, f"spline{at}", scope.argument(spline))
        for at, spline in enumerate(design.splines, 1)
    }


def is_beyond_bounds(scope: Scope, design: Design) -> Expr | None:
    """Return the condition that a spline holds its boundary value for the row, or None without a spline."""
    sides = []
    for spline in design.held_splines:
        x = scope.argument(spline)
        sides += [sql.compare(x, "<", spline.breaks[0]), sql.compare(x, ">", spline.breaks[-1])]
    return sql.any_of(sides) if sides else None


def _matched(scope: Scope, factor: Factor) -> tuple[Expr, list[Expr] | None]:
    """Return a factor's value and levels as `Scope.matched` does, or its code and None if it has a code already."""
    if factor.lent_code is not None:
        return sql.name(factor.lent_code), None
    return scope.matched(factor.variable, factor.levels)


def _class_code(
    source: Source, design: Design, label: Expr, classes: Sequence[Expr], tables: dict[str, LevelTable]
) -> tuple[Expr, Expr]:
    """Return the position of a row's class as a DOUBLE, and the condition that the design has that class.

    If that takes a join, the joined table is put in `tables`.
    """
    outcome = design.formula.outcome
    are_codes = all(type(level) is int and level == at for at, level in enumerate(design.classes))
    if are_codes and outcome.bare and not source.schema[outcome.columns[0]].floating:
        is_known = exp.Between(this=label, low=sql.integer(0), high=sql.integer(len(design.classes) - 1))
        return sql.cast(label, "DOUBLE"), is_known
    code = level_code("class", label, classes, tables)
    return sql.cast(code, "DOUBLE"), sql.negation(sql.is_null(sql.name(OUTCOME)))


def _monomials(design: Design, numbers: Sequence[Expr]) -> tuple[list[Expr | None], dict[str, Expr]]:
    """Return each monomial's value, and the columns that a step must add for those that are products."""
    values: list[Expr | None] = [None]
    products = {}
    for name, monomial in zip(value_names(design)[1:], design.monomials[1:], strict=True):
        if len(monomial) > 1:
            products[name] = sql.mul(*(numbers[at] for at in monomial))
            values.append(sql.name(name))
        else:
            values.append(numbers[monomial[0]])
    return values, products


def read_rows(
    source: Source,
    design: Design,
    model: Model,
    *,
    labelled: bool = True,
    weighted: bool = False,
    also: Mapping[str, Expr] | None = None,
) -> RowSql:
    """Start a statement with a row's variables and level codes.

    Unless `labelled`, it reads only the predictors, and also the weights if `weighted`.
    """
    formula = design.formula
    weights = formula.weights if labelled or weighted else None
    if labelled:
        needed = list(formula.schema)
        labels = cluster_labels(source, formula) | source.checksum_column()
    else:
        needed = [*formula.predictor_columns, *(weights.columns if weights else ())]
        labels = {}
    steps, scope = source.read({column: source.schema[column] for column in needed}, {**labels, **(also or {})})
    scope = _with_arguments(steps, scope, design)
    computed: dict[str, Expr] = {}

    def named(name: str, tree: Expr) -> Expr:
        if isinstance(tree, exp.Column) and name not in (OUTCOME, FREQUENCY, OFFSET):
            return tree
        computed[name] = tree
        return sql.name(name)

    def number(name: str, variable: Variable | None) -> Expr | None:
        return None if variable is None else named(name, scope.number(variable))

    splines = _add_splines(steps, scope, design)
    numbers = []
    for at, variable in enumerate(design.numbers, 1):
        spline = splines.get(variable.transform)
        tree = scope.number(variable) if spline is None else spline.values[variable.label or 0]
        numbers.append(named(readable_name("v", at, variable.name), tree))
    matched = [_matched(scope, factor) for factor in design.factors]
    levels = [named(f"level{at}", value) for at, (value, _) in enumerate(matched, 1)]
    offset = number(OFFSET, formula.offset)
    frequency = number(FREQUENCY, weights)
    raw_outcome = known = stratum = None
    if labelled and design.classes:
        label, classes = scope.matched(formula.outcome, design.classes)
        raw_outcome = named("class_label", label)
    elif labelled:
        raw_outcome = named(OUTCOME, scope.number(formula.outcome))
        known = model.in_domain_sql(raw_outcome)
        stratum = model.strata_sql(raw_outcome)
    steps.add("variables", computed)

    tables: dict[str, LevelTable] = {}
    codes: dict[str, Expr] = {}
    for name, level, (_, constants) in zip(code_names(design), levels, matched, strict=True):
        codes[name] = level if constants is None else level_code(name, level, constants, tables)
    columns = dict(codes)
    if raw_outcome is not None and design.classes:
        stratum = sql.cast(sql.name(OUTCOME), "INT")
        columns[OUTCOME], known = _class_code(source, design, raw_outcome, classes, tables)
    values, products = _monomials(design, numbers)
    columns |= products
    steps.add("coded", columns, joins=[table.join for table in tables.values()])
    return RowSql(
        steps=steps,
        scope=scope,
        design=design,
        model=model,
        numbers=numbers,
        values=values,
        levels=levels,
        codes=[sql.name(name) for name in codes],
        level_tables=tables,
        offset=offset,
        frequency=frequency,
        raw_outcome=raw_outcome,
        known_outcome=known,
        stratum=stratum,
        effects=[effect for lent in source.lent for effect in lent.effects],
        splines=splines,
    )


def decode_rows(result: Columns, design: Design, which: Ints | Mask | None = None) -> Rows:
    """Return a result's rows as arrays, in the order of their identities whatever order the engine chose."""
    keys = np.asarray(result[KEY], np.int64)
    chosen = np.flatnonzero(keys >= 0) if which is None else np.arange(len(keys))[which]
    chosen = chosen[np.argsort(keys[chosen], kind="stable")]

    def column(name: str, default: float) -> Floats:
        return np.asarray(result[name][chosen], float) if name in result else np.full(len(chosen), default)

    values = np.empty((len(design.monomials), len(chosen)))
    values[0] = 1
    for row, name in zip(values[1:], value_names(design)[1:], strict=True):
        row[:] = result[name][chosen]
    codes = np.array([result[name][chosen] for name in code_names(design)], np.int64)
    carried = {column: result[name][chosen] for column, name in carried_names(design).items() if name in result}
    return Rows(
        ids=keys[chosen],
        y=column(OUTCOME, 0),
        values=values,
        codes=codes.reshape(len(design.factors), len(chosen)),
        probability=column(RATE, 1),
        frequency=column(FREQUENCY, 1),
        offset=column(OFFSET, 0),
        carried=carried,
    )
