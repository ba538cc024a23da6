"""A fit as if its table had been prepared first, so that a band, a filled value or a date's part can be set."""

from __future__ import annotations

import ast
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, replace

from subduck.formula.bands import Bands
from subduck.formula.calls import column_name, columns_in, function_name, parse_code, substituted, takes_missing
from subduck.formula.dates import PARTS
from subduck.formula.record import Formula
from subduck.formula.schema import ColumnType, Schema
from subduck.formula.scope import table_scope
from subduck.formula.variables import Variable, column_node, label_variable
from subduck.queries.source import Source
from subduck.results.estimate import Estimate


def _reads_time(node: ast.AST, schema: Schema) -> bool:
    if isinstance(node, ast.Compare):
        sides = (side.args[0] if takes_missing(side) else side for side in (node.left, *node.comparators))
        columns = (column_name(side) for side in sides)
        return any(column is not None and schema[column].kind == "temporal" for column in columns)
    return function_name(node) in (*PARTS, "days")


def _preparations(variable: Variable, schema: Schema) -> tuple[list[ast.expr], set[str]]:
    """Return the outermost parts of a variable that prepare data, and the columns that it reads outside them."""
    root = parse_code(variable.code)
    if isinstance(variable.transform, Bands) or (variable.is_indicator and not variable.bare):
        return [root], set()
    found, raw = [], set()
    nodes: list[ast.AST] = [root]
    for node in nodes:
        if isinstance(node, ast.expr) and (takes_missing(node) or _reads_time(node, schema)):
            found.append(node)
        elif (column := column_name(node)) is not None:
            raw.add(column)
        else:
            nodes.extend(node.args if isinstance(node, ast.Call) else ast.iter_child_nodes(node))
    return found, raw


def _prepared_codes(formula: Formula) -> list[str]:
    """Return the code of each part that becomes a column.

    A part stays as it is if another term reads its number as it stands, since the two must then move together.
    """
    variables = formula.variables if formula.offset is None else [*formula.variables, formula.offset]
    of_each = [_preparations(variable, formula.schema) for variable in variables]
    raw = {column for _, columns in of_each for column in columns if formula.schema[column].kind != "temporal"}
    parts = (part for found, _ in of_each for part in found if raw.isdisjoint(columns_in(part)))
    return list(dict.fromkeys(map(ast.unparse, parts)))


@dataclass(frozen=True)
class Prepared:
    estimate: Estimate  # whose formula reads the new columns
    columns: Mapping[str, Variable]  # what each of those holds, in terms of the table's own
    labels: Mapping[str, str]  # the table's column that a new one stands for, where there is one

    @classmethod
    def of(cls, estimate: Estimate) -> Prepared:
        design = estimate.design
        formula = estimate.design.formula
        columns = {code: label_variable(code, formula.schema) for code in _prepared_codes(formula)}
        if not columns:
            return cls(estimate, {}, {})

        def new_column(node: ast.expr) -> ast.expr | None:
            code = ast.unparse(node) if isinstance(node, ast.Call | ast.Compare | ast.BinOp) else None
            return column_node(code) if code is not None and code in columns else None

        def rewritten(variable: Variable) -> Variable:
            node = substituted(parse_code(variable.code), new_column)
            if isinstance(node, ast.Call) and function_name(node) == "I":
                node = node.args[0] if column_name(node.args[0]) in columns else node
            read = tuple(dict.fromkeys(columns_in(node)))
            if columns.keys().isdisjoint(read):
                return variable
            is_factor = variable.is_factor(formula.schema)
            is_bare = column_name(node) is not None
            return replace(variable, code=ast.unparse(node), columns=read, bare=is_bare, marked=is_factor)

        types = {code: ColumnType(v.kind, floating=v.kind in ("number", "integer")) for code, v in columns.items()}
        prepared = replace(
            formula,
            terms=tuple(tuple(map(rewritten, term)) for term in formula.terms),
            offset=None if formula.offset is None else rewritten(formula.offset),
            schema=formula.schema | types,
        )
        design = replace(
            design,
            formula=prepared,
            numbers=tuple(map(rewritten, design.numbers)),
            factors=tuple(replace(factor, variable=rewritten(factor.variable)) for factor in design.factors),
        )
        stood_for = {code: variable.stands_for for code, variable in columns.items()}
        uses = Counter(stood_for.values())
        labels = {code: column for code, column in stood_for.items() if column is not None and uses[column] == 1}
        flags = estimate.flags
        if flags is not None:
            flags += tuple(code for code, column in labels.items() if column in flags)
        return cls(replace(estimate, design=design, flags=flags), columns, labels)

    def label(self, column: str) -> str:
        return self.labels.get(column, column)

    def source(self, source: Source) -> Source:
        """Return the source with the new columns."""
        scope = table_scope(source.schema, source.dialect)
        types = {code: self.estimate.design.formula.schema[code] for code in self.columns}
        computed = {
            code: scope.number(variable) if types[code].floating else scope.level(variable)
            for code, variable in self.columns.items()
        }
        return replace(source, schema=source.schema | types, computed=computed)
