"""Why a row cannot be used. Good rows pay for one cheap test; only the others are diagnosed."""

from __future__ import annotations

from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Literal

from subduck.formula.design import Design
from subduck.formula.record import absorbed_name
from subduck.formula.variables import Variable
from subduck.queries.clusters import have_clusters
from subduck.queries.lent import key_of
from subduck.queries.rows import HELD, KEY, RowSql
from subduck.queries.separated import is_separated, unless_separated
from subduck.queries.source import ROW_ID
from subduck.trees import nodes as sql
from subduck.trees.nodes import Expr

Cause = Literal[
    "missing", "zero weight", "separated", "not finite", "negative weight", "new level", "cluster", "long id",
    "outcome", "overflow", "no effect",
]  # fmt: skip


@dataclass(frozen=True)
class Problem:
    cause: Cause
    subject: str  # a column or a term


SEPARATED = Problem("separated", "")
# The column of a result that is grouped by its rows' problems: a key, or 0 for usable rows.
PROBLEM = "problem"


@dataclass(frozen=True)
class Tally:
    """What became of the rows that a pass read."""

    table_rows: int  # all that pass `where`
    problems: Mapping[Problem, int]  # the unusable ones
    weight: float  # the total frequency of the rows that are fitted
    has_fractional_weights: bool = False  # among those, under frequency weights
    in_dropped_levels: int = 0  # usable rows of an absorbed factor's singletons and separated levels
    checksum: float | None = None  # of the rows that are fitted, if the source has one

    def __add__(self, other: Tally) -> Tally:
        return Tally(
            table_rows=self.table_rows + other.table_rows,
            problems=dict(Counter(self.problems) + Counter(other.problems)),
            weight=self.weight + other.weight,
            has_fractional_weights=self.has_fractional_weights or other.has_fractional_weights,
            in_dropped_levels=self.in_dropped_levels + other.in_dropped_levels,
        )

    @property
    def fitted_rows(self) -> int:
        return self.table_rows - sum(self.problems.values()) - self.in_dropped_levels

    @property
    def missing(self) -> dict[str, int]:
        """Return the numbers of incomplete rows, each under the first column that it misses."""
        return {problem.subject: count for problem, count in self.problems.items() if problem.cause == "missing"}

    @property
    def separated(self) -> int:
        return self.problems.get(SEPARATED, 0)

    @property
    def rows_used(self) -> int:
        """Return the rows that a fit reports. Those of weight zero are among them, though they add nothing."""
        return self.table_rows - sum(self.missing.values()) - self.separated - self.in_dropped_levels


def _cluster_problem(variable: Variable) -> Problem:
    """Return the problem of a row that has no cluster although none of the cluster's columns is missing."""
    if variable.bare and variable.kind == "integer":
        return Problem("long id", variable.columns[0])
    return Problem("cluster", variable.name)


def problems(design: Design) -> list[Problem]:
    """Return the problems that a row of this design can have, in order of precedence.

    A row with the problem at position i has the key -(i + 1).
    """
    formula = design.formula
    weights = [] if formula.weights is None else [formula.weights]
    offset = [] if formula.offset is None else [formula.offset]
    variables = [*formula.variables, formula.outcome, *weights, *offset, *formula.absorbed_variables]
    return [
        *(Problem("missing", column) for column in formula.schema),
        *(Problem("zero weight", variable.name) for variable in weights),
        *([SEPARATED] if formula.separated else []),
        *(Problem("not finite", name) for name in dict.fromkeys(variable.name for variable in variables)),
        *(Problem("negative weight", variable.name) for variable in weights),
        *(Problem("new level", factor.variable.name) for factor in design.factors),
        *(Problem("no effect", absorbed_name(factor)) for factor in formula.absorbed),
        *(_cluster_problem(variable) for variable in formula.clusters),
        Problem("outcome", formula.outcome.name),
        Problem("overflow", ""),
    ]


def _conditions(row: RowSql) -> dict[Problem, Expr]:
    design = row.design
    formula = row.design.formula
    dialect = row.steps.dialect
    optional = formula.optional_columns
    required = (column for column in row.scope.schema if column not in optional)
    found = {Problem("missing", column): row.scope.is_missing(column) for column in required}
    if formula.separated:
        found[SEPARATED] = is_separated(row.scope, formula, formula.separated)
    numeric = [
        *zip(design.numbers, row.numbers, strict=True),
        (formula.offset, row.offset),
        (formula.weights, row.frequency),
    ]
    if row.raw_outcome is not None and design.classes:
        found[Problem("not finite", formula.outcome.name)] = sql.is_null(row.raw_outcome)
    else:
        numeric.append((formula.outcome, row.raw_outcome))
    for variable, value in numeric:
        if variable is None or value is None:
            continue
        # A plain column that is NULL or NaN was found missing already. Short code matters: see engines/spark.py.
        if not variable.bare:
            undefined = [sql.is_null(value), sql.negation(dialect.is_finite(value))]
            found[Problem("not finite", variable.whole_name)] = sql.any_of(undefined)
        elif variable.column_type(row.scope.schema).floating:
            found[Problem("not finite", variable.name)] = dialect.is_infinite(value)
    for factor, level, code in zip(design.factors, row.levels, row.codes, strict=True):
        found[Problem("not finite", factor.variable.name)] = sql.is_null(level)
        found[Problem("new level", factor.variable.name)] = sql.is_null(code)
    for variable in formula.absorbed_variables:
        found.setdefault(Problem("not finite", variable.name), sql.is_null(key_of(row.scope, variable)))
    for absorbed, effect in zip(formula.absorbed, row.effects, strict=False):
        found[Problem("no effect", absorbed_name(absorbed))] = sql.is_null(effect)
    if formula.weights is not None and row.frequency is not None:
        found[Problem("zero weight", formula.weights.name)] = sql.compare(row.frequency, "=", 0)
        found[Problem("negative weight", formula.weights.name)] = sql.compare(row.frequency, "<", 0)
    if row.raw_outcome is not None:
        for variable, has_cluster in zip(formula.clusters, have_clusters(formula), strict=True):
            found[_cluster_problem(variable)] = sql.negation(has_cluster)
    if row.known_outcome is not None:
        found[Problem("outcome", formula.outcome.name)] = sql.negation(row.known_outcome)
    return found


def add_row_key(row: RowSql, eta: Expr | None = None) -> Expr:
    """Add `row_key`: a usable row's identity, or its problem's key.

    `eta` is the first predictor if the statement has it, which saves summing the numbers again.
    """
    design = row.design
    covered = set() if eta is None else {at for block in design.blocks for at in design.monomials[block.monomial]}
    # If the sum of these values is finite, so is each of them.
    witnesses = [value for at, value in enumerate(row.numbers) if at not in covered]
    if eta is None:
        witnesses += [
            value for value, monomial in zip(row.values, design.monomials, strict=True) if value and len(monomial) > 1
        ]
    extras = [row.offset if eta is None else eta, row.frequency, None if design.classes else row.raw_outcome]
    witnesses += [value for value in extras if value is not None]
    usable = [row.steps.dialect.is_finite(sql.add(*witnesses))]
    usable += [sql.negation(sql.is_null(code)) for code in row.codes]
    # A row that has its effects has its levels.
    levels = row.effects or [key_of(row.scope, variable) for variable in design.formula.absorbed_variables]
    usable += [sql.negation(sql.is_null(value)) for value in levels]
    if row.known_outcome is not None:
        usable.append(row.known_outcome)
    if row.frequency is not None:
        usable.append(sql.compare(row.frequency, ">", 0))
    if row.raw_outcome is not None:
        usable += have_clusters(design.formula)
    usable += unless_separated(row.scope, design.formula, has_known_levels=True)
    conditions = _conditions(row)
    listed = problems(design)
    branches = [(conditions[problem], -at) for at, problem in enumerate(listed, 1) if problem in conditions]
    # The diagnosis is a nested CASE, because engines prepare every branch of a flat CASE for every batch of rows.
    diagnosis = sql.case(*branches, default=-len(listed)) if branches else sql.integer(-len(listed))
    return row.steps.add("checked", {KEY: sql.case((sql.all_of(usable), sql.name(ROW_ID)), default=diagnosis)})[0]


def add_unusable_flag(row: RowSql) -> tuple[Expr, dict[str, Expr]]:
    """Add the row's key in a statement that applies a fit, and return a column that says whether the row is unusable.

    Also return the aggregate that counts the rows beyond a spline's bounds, if the design has such a spline.
    """
    add_row_key(row)
    is_unusable, *held = row.steps.add("problems", {"is_unusable": row.is_unusable, **row.held()})
    return is_unusable, {HELD: sql.total(held[0])} if held else {}
