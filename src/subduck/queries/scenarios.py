"""Every row under each of some scenarios: with columns set to given values, or moved a little along one."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

from sqlglot import exp

from subduck.formula.calls import column_name, parse_code
from subduck.formula.design import Factor
from subduck.formula.schema import ColumnType
from subduck.formula.scope import Scope
from subduck.formula.transforms import OTHER, Lump
from subduck.formula.variables import Variable, argument_of
from subduck.numerics.arrays import Floats
from subduck.queries.rows import RowSql
from subduck.trees import nodes as sql
from subduck.trees.derivatives import derivative, total_of
from subduck.trees.nodes import Expr, Level

SCENARIO = "scenario"
_SHIFT = "shift"


@dataclass(frozen=True)
class Scenario:
    values: Mapping[str, Level] = field(default_factory=dict)  # by the table's column
    is_slope: bool = False
    along: str | None = None  # a slope's column; None for the one predictor itself
    shift: float = 0.0  # added to the predictors

    @property
    def changes_rows(self) -> bool:
        return bool(self.values or self.shift)


def column_of(variable: Variable) -> str | None:
    """Return the column whose values are a factor's levels, whether or not they are lumped."""
    if isinstance(variable.transform, Lump):
        return column_name(parse_code(variable.transform.argument))
    return variable.columns[0] if variable.bare else None


def _code(factor: Factor, value: Level | None) -> Expr:
    if value is not None and isinstance(lump := factor.variable.transform, Lump):
        value = str(value) if value in (lump.levels or ()) else OTHER
    return sql.cast(exp.Null(), "INT") if value is None else sql.integer(factor.levels.index(value))


def _constant(value: Level | None, found: ColumnType) -> Expr:
    kind = {"boolean": "BOOLEAN", "text": "TEXT"}.get(found.kind, "DOUBLE")
    # The other levels of a lumped number have no one value, so each row keeps its own.
    if value is None or (kind == "DOUBLE" and isinstance(value, str)):
        return sql.cast(exp.Null(), kind)
    return sql.cast(sql.constant(value), kind)


def _join(row: RowSql, scenarios: Sequence[Scenario]) -> tuple[dict[str, Expr], dict[int, Expr]]:
    """Repeat each row once for each scenario.

    Return the values that the scenarios set, by column, and the codes that they set, by factor. Both may be NULL.
    """
    design = row.design
    columns = dict.fromkeys(column for scenario in scenarios for column in scenario.values)
    factor_columns = [column_of(factor.variable) for factor in design.factors]
    direct = {at: column for at, column in enumerate(factor_columns) if column in columns}
    computed = [v for v in (*design.formula.variables, design.formula.offset) if v is not None]
    computed = [v for v in computed if v not in (design.factors[at].variable for at in direct)]
    read = [column for column in columns if any(column in variable.columns for variable in computed)]
    table = {SCENARIO: [sql.integer(at) for at in range(len(scenarios))]}
    for at, column in enumerate(read):
        table[f"set_value{at}"] = [
            _constant(scenario.values.get(column), row.scope.schema[column]) for scenario in scenarios
        ]
    for at, name in direct.items():
        table[f"set_code{at}"] = [_code(design.factors[at], scenario.values.get(str(name))) for scenario in scenarios]
    if any(scenario.shift for scenario in scenarios):
        table[_SHIFT] = [sql.double(scenario.shift) for scenario in scenarios]
    join = exp.Join(this=sql.values("scenarios", list(table), zip(*table.values(), strict=True)), kind="CROSS")
    row.steps.add("repeated", {name: sql.name(name, "scenarios") for name in table}, joins=[join])
    values = {column: sql.name(f"set_value{at}") for at, column in enumerate(read)}
    return values, {at: sql.name(f"set_code{at}") for at in direct}


def under_scenarios(row: RowSql, scenarios: Sequence[Scenario]) -> RowSql:
    """Return the row repeated once for each scenario, with the numbers and levels that it would then have."""
    design, steps = row.design, row.steps
    values, codes = _join(row, scenarios)

    def column(name: str) -> Expr:
        return sql.call("COALESCE", values[name], row.scope.column(name)) if name in values else row.scope.column(name)

    scope = replace(row.scope, column=column, arguments={})
    changed: dict[str, Expr] = {}

    def named(tree: Expr) -> Expr:
        name = f"changed{len(changed)}"
        changed[name] = tree
        return sql.name(name)

    def anew(variable: Variable, actual: Expr, tree: Expr) -> Expr:
        unset = [sql.is_null(values[name]) for name in variable.columns if name in values]
        return named(sql.case((sql.all_of(unset), actual), default=tree)) if unset else actual

    def code(at: int, factor: Factor) -> Expr:
        if at in codes:
            return named(sql.call("COALESCE", codes[at], row.codes[at]))
        value, levels = scope.matched(factor.variable, factor.levels)
        ifs = [exp.If(this=level, true=sql.integer(number)) for number, level in enumerate(levels)]
        return anew(factor.variable, row.codes[at], exp.Case(this=value, ifs=ifs))

    numbers = [anew(v, actual, scope.number(v)) for v, actual in zip(design.numbers, row.numbers, strict=True)]
    row = replace(row, numbers=numbers, codes=[code(*pair) for pair in enumerate(design.factors)])
    if design.formula.offset is not None and row.offset is not None:
        row = replace(row, offset=anew(design.formula.offset, row.offset, scope.number(design.formula.offset)))
    steps.add("changed", changed)
    if steps.has_column(_SHIFT):
        row = replace(row, offset=total_of(row.offset, sql.name(_SHIFT)))
    products = [sql.mul(*(numbers[at] for at in monomial)) for monomial in design.monomials[1:]]
    return replace(row, values=[None, *steps.numbered("products", "product", products)])


def slope_of(scope: Scope, variable: Variable, column: str) -> Expr | None:
    if column not in variable.columns:
        return None
    return derivative(replace(scope, arguments={}).number(variable), scope.column(column).name)


def _number_slope(row: RowSql, variable: Variable, column: str) -> Expr | None:
    spline = row.splines.get(variable.transform)
    if spline is None or spline.slopes is None or variable.transform is None:
        return slope_of(row.scope, variable, column)
    inner = slope_of(row.scope, argument_of(variable.transform, row.scope.schema), column)
    if inner is None:
        return None
    return sql.mul(spline.slopes[variable.label or 0], None if inner == sql.double(1) else inner)


def _monomial_slope(row: RowSql, monomial: tuple[int, ...], column: str) -> Expr | None:
    slopes = {at: _number_slope(row, row.design.numbers[at], column) for at in monomial}
    others = {at: [row.numbers[other] for other in monomial if other != at] for at in monomial}
    return total_of(*(sql.mul(slope, *others[at]) for at, slope in slopes.items() if slope is not None))


def add_slopes(
    row: RowSql, scenarios: Sequence[Scenario], coefficients: Floats, prefix: str = ""
) -> tuple[dict[int, Expr], list[Expr]]:
    """Add the slopes of the monomials that have one, and the slopes of the predictors.

    They are 0 in the scenarios that do not ask for a slope. The names of the added columns start with `prefix`.
    """
    design = row.design
    slopes = {at: scenario.along for at, scenario in enumerate(scenarios) if scenario.is_slope}

    def by_scenario(trees: Mapping[int, Expr | None]) -> Expr | None:
        if len(scenarios) == 1:
            return trees.get(0)
        branches = [(sql.compare(sql.name(SCENARIO), "=", at), tree) for at, tree in trees.items() if tree is not None]
        return sql.case(*branches, default=0.0) if branches else None

    def of_offset(column: str | None) -> Expr | None:
        if column is None:
            return sql.double(1)
        return None if design.formula.offset is None else slope_of(row.scope, design.formula.offset, column)

    trees = {
        number: by_scenario({at: _monomial_slope(row, monomial, column) for at, column in slopes.items() if column})
        for number, monomial in enumerate(design.monomials)
    }
    present = {number: tree for number, tree in trees.items() if tree is not None}
    named = row.steps.numbered(f"{prefix}slopes", f"{prefix}slope", list(present.values()))
    moving = dict(zip(present, named, strict=True))
    blocks = tuple(block for block in design.blocks if block.monomial in moving)
    moved = replace(row, design=replace(design, blocks=blocks), values=[moving.get(number) for number in trees])
    shift = by_scenario({at: of_offset(column) for at, column in slopes.items()}) or sql.double(0)
    directions = [sql.add(moved.linear(equation), shift) for equation in coefficients]
    return moving, row.steps.numbered(f"{prefix}directions", f"{prefix}direction", directions)
