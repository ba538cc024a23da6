"""A variable: one column or expression of a formula, such as `x`, `log(x)` or `C(g)`."""

from __future__ import annotations

import ast
import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

from subduck.caching import cached_property
from subduck.errors import FormulaError
from subduck.formula.bands import Bands
from subduck.formula.calls import (
    FILLS,
    SPELLINGS_OF_PI,
    column_name,
    columns_in,
    is_call,
    parse_code,
    substituted,
)
from subduck.formula.expressions import Compiler, not_a_number
from subduck.formula.schema import ColumnType, Kind, Schema
from subduck.formula.syntax import STRING_OR_BACKTICKS
from subduck.formula.transform_calls import transform_of
from subduck.formula.transforms import OTHER, Curves, Lump, Transform
from subduck.trees.nodes import Level


@dataclass(frozen=True)
class Variable:
    name: str  # as formulaic prints it
    code: str  # Python syntax for its value, without any C()
    columns: tuple[str, ...]
    kind: Kind
    bare: bool  # it is a column as it stands
    marked: bool = False  # wrapped in C()
    reference: Level | None = None
    order: tuple[Level, ...] | None = None  # from C(levels=)
    label: int | None = None  # which of the columns of a `Curves` transform it is
    is_indicator: bool = False  # written in i(), whose columns have fixest's names
    left_out: tuple[Level, ...] | None = None  # the levels without a column, if the other terms do not decide that

    def is_factor(self, schema: Schema) -> bool:
        return self.marked or self.kind == "text" or self.column_type(schema).declared is not None

    def column_type(self, schema: Schema) -> ColumnType:
        if self.bare:
            return schema[self.columns[0]]
        if self.filled_column is None:
            return ColumnType(self.kind)
        column, filling = self.filled_column
        declared = schema[column].declared
        if filling is None or declared is None:
            return ColumnType(self.kind)
        return ColumnType(self.kind, declared=(*declared, filling) if declared else ())

    @cached_property
    def filled_column(self) -> tuple[str, Level] | None:
        """Return the column and the constant, if the whole variable fills a column with a constant."""
        node = None if self.bare else parse_code(self.code)
        if not is_call(node, *FILLS) or self.transform is not None:
            return None
        column = column_name(node.args[0])
        if column is None or self.columns != (column,):
            return None
        try:
            return column, ast.literal_eval(node.args[1])
        except ValueError:
            return None

    @property
    def stands_for(self) -> str | None:
        """Return the column that the variable is, whether as it stands or filled, cut into bands or lumped."""
        node = parse_code(self.code)
        while is_call(node, *FILLS, "cut", "lump"):
            node = node.args[0]
        return column_name(node)

    @cached_property
    def required(self) -> tuple[str, ...]:
        """Return the columns without which it has no value. It reads the others only through fill or isna."""
        if self.bare:
            return self.columns
        found = set(columns_in(parse_code(self.code), only_required=True))
        return tuple(column for column in self.columns if column in found)

    def is_integer_column(self, schema: Schema) -> bool:
        """Return whether the variable is a column stored as integers, and not as floats that are whole."""
        return self.bare and self.kind == "integer" and not self.column_type(schema).floating

    @property
    def written(self) -> str:
        """Return the variable as a formula would write it, without any C().

        Two spellings of a column give the same text.
        """
        if not self.bare:
            return f"I({self.code})"
        (column,) = self.columns
        return column if column.isidentifier() else f"`{column}`"

    @cached_property
    def transform(self) -> Transform | None:
        """Return the transform that the whole variable is a call of, or None."""
        return None if self.bare else transform_of(parse_code(self.code))

    @cached_property
    def transforms(self) -> list[Transform]:
        """Return all the transforms that are called within the variable."""
        found = () if self.bare else map(transform_of, ast.walk(parse_code(self.code)))
        return [transform for transform in found if transform is not None]

    @property
    def is_fixed(self) -> bool:
        return all(transform.is_fixed for transform in self.transforms)

    @property
    def parts(self) -> list[Variable]:
        """Return a variable for each of this one's columns of numbers."""
        if not isinstance(self.transform, Curves):
            return [self]
        return [replace(self, name=f"{self.name}[{label}]", label=label) for label in self.transform.labels]

    @property
    def whole_name(self) -> str:
        return self.name if self.label is None else self.name.rpartition("[")[0]

    def fixed(self, learnt: Mapping[Transform, Transform]) -> Variable:
        def substitute(node: ast.expr) -> ast.expr | None:
            transform = transform_of(node)
            return parse_code(learnt[transform].code) if transform is not None and transform in learnt else None

        if not any(transform in learnt for transform in self.transforms):
            return self
        return _in_order(replace(self, code=ast.unparse(substituted(parse_code(self.code), substitute))))


def _in_order(variable: Variable) -> Variable:
    """Return the variable with its bands in rising order, or with a lump's levels as its call lists them."""
    transform = variable.transform
    if variable.order is not None:
        return variable
    if isinstance(transform, Bands) and transform.is_fixed:
        return replace(variable, order=transform.labels)
    if isinstance(transform, Lump) and transform.levels is not None:
        kept = [str(level) for level in transform.levels if level != OTHER]
        return replace(variable, order=(*kept, OTHER))
    return variable


def argument_of(transform: Transform, schema: Schema) -> Variable:
    return _variable(transform.argument, parse_code(transform.argument), schema, marked=isinstance(transform, Lump))


def column_node(column: str) -> ast.expr:
    return ast.Call(ast.Name("Q"), [ast.Constant(column)], [])


def expression_node(text: str) -> ast.expr:
    return parse_code(STRING_OR_BACKTICKS.sub(lambda match: match[1] or f"Q({match[2]!r})", text))


def column_variable(column: str, schema: Schema, *, marked: bool = False) -> Variable:
    return _variable(column, column_node(column), schema, marked=marked)


def label_variable(text: str, schema: Schema) -> Variable:
    """Return the variable for a column or expression of any type, whose values only name groups of rows."""
    node = column_node(text) if text in schema else expression_node(text)
    if is_call(node, "C") and len(node.args) == 1:
        node = node.args[0]
    return _variable(text, node, schema, marked=True)


def combined_variable(members: Sequence[Variable]) -> Variable:
    """Return a label that has a value for each combination of these labels' values. Its code is their tuple."""
    return Variable(
        name="^".join(member.name for member in members),
        code=f"({', '.join(member.code for member in members)})",
        columns=tuple(dict.fromkeys(column for member in members for column in member.columns)),
        kind="other",
        bare=False,
        marked=True,
    )


def members_of(variable: Variable, schema: Schema) -> list[Variable]:
    """Return the labels that a variable combines, or else the variable itself."""
    node = parse_code(variable.code)
    if not isinstance(node, ast.Tuple):
        return [variable]
    return [_variable(variable.name, member, schema, marked=True) for member in node.elts]


def clock_zones(variable: Variable, schema: Schema) -> dict[str, str]:
    """Return the time zone of each column of instants whose dates or hours a variable reads without naming a zone."""
    if not any(schema[column].is_instant for column in variable.columns):
        return {}
    whole = variable.transform
    compiler = Compiler(variable.name, schema)
    root = parse_code(variable.code if whole is None else whole.argument)
    for node in root.elts if isinstance(root, ast.Tuple) else [root]:
        compiler.value(node)
    zones = {column: schema[column].clock_zone for column in compiler.clocks}
    return {column: zone for column, zone in zones.items() if zone is not None}


def operators_between_columns(variable: Variable) -> set[type[ast.operator]]:
    """Return the operators of arithmetic on bare columns, as in "firm + year". It is empty for any other expression."""
    nodes = [parse_code(variable.code)]
    operators = set()
    for node in nodes:
        if isinstance(node, ast.BinOp):
            operators.add(type(node.op))
            nodes += [node.left, node.right]
        elif column_name(node) is None:
            return set()
    return operators


def expression_variable(text: str, schema: Schema) -> Variable:
    node = expression_node(text)
    if is_call(node, "C") and node.args:
        return _coded_variable(text, node, schema)
    return _variable(text, node, schema)


def _coded_variable(text: str, node: ast.Call, schema: Schema) -> Variable:
    """Return the factor of a call of C(), with the reference and the order of levels that the call gives."""
    positional = {"contrasts": node.args[1]} if len(node.args) > 1 else {}
    options = positional | {key.arg: key.value for key in node.keywords}
    if len(node.args) > 2 or not options.keys() <= {"contrasts", "levels"}:
        raise _bad_coding(text)
    order = _literal(options["levels"], text) if "levels" in options else None
    if order is not None and not (isinstance(order, list | tuple) and all(isinstance(x, Level) for x in order)):
        raise _bad_coding(text)
    variable = _variable(text, node.args[0], schema, marked=True)
    reference = _reference(options["contrasts"], text) if "contrasts" in options else None
    if variable.column_type(schema).is_long_number:
        # Its levels are text, but the formula may write them as numbers.
        reference = None if reference is None else str(reference)
        if order:
            order = list(map(str, order))
    return replace(variable, reference=reference, order=variable.order if order is None else tuple(order))


def _with_pi(root: ast.expr, schema: Schema) -> ast.expr:
    """Return the tree with pi written as a number, so that it means the same beside new data's columns."""
    # The start of a dotted name, as in the column pi.max, is not the number.
    prefixes = {node.value for node in ast.walk(root) if isinstance(node, ast.Attribute)}

    def substitute(node: ast.expr) -> ast.expr | None:
        if node is root or node in prefixes or isinstance(node, ast.Call):
            return None
        name = column_name(node)
        return ast.Constant(math.pi) if name in SPELLINGS_OF_PI and name not in schema else None

    return substituted(root, substitute)


def _with_text_filling(node: ast.expr, schema: Schema) -> ast.expr:
    """Return a factor's fill of codes such as 01 with its filling as text, so that they keep their spellings."""
    if not (is_call(node, *FILLS) and len(node.args) == 2):
        return node
    argument, filling = node.args
    found = schema.get(column_name(argument) or "")
    if found is None or not found.spells or not re.fullmatch(r"-?[\d.]+", ast.unparse(filling)):
        return node
    return ast.Call(node.func, [argument, ast.Constant(ast.unparse(filling))], node.keywords)


def _whole_term(name: str, node: ast.expr, transform: Transform, schema: Schema) -> Variable:
    """Return the variable of a transform that cannot stand inside an expression: a lump, bands or curves."""
    is_lump = isinstance(transform, Lump)
    is_factor = not isinstance(transform, Curves)
    argument = parse_code(transform.argument)
    inner = _variable(name, argument, schema, marked=is_lump)
    if not is_lump:
        Compiler(name, schema).number(argument)
    elif inner.kind not in ("text", "integer", "number"):
        raise FormulaError(f"{name} needs text or whole numbers. Write C({inner.code}), or cast it to text.")
    variable = Variable(
        name=name,
        code=ast.unparse(node),
        columns=inner.columns,
        kind="text" if is_factor else "number",
        bare=False,
        marked=is_factor,
    )
    return _in_order(variable)


def _variable(name: str, node: ast.expr, schema: Schema, *, marked: bool = False) -> Variable:
    node = _with_pi(node, schema)
    if marked:
        node = _with_text_filling(node, schema)
    transform = transform_of(node)
    if isinstance(transform, Lump | Bands) or (isinstance(transform, Curves) and not marked):
        return _whole_term(name, node, transform, schema)
    compiler = Compiler(name, schema)
    kind = compiler.value(node).kind
    columns = tuple(compiler.columns)
    if columns and not marked:
        is_doubtful_text = kind == "text" and schema[columns[0]].doubt
        if is_doubtful_text or kind in ("temporal", "other"):
            raise not_a_number(name, columns[0], schema)
    is_bare = column_name(node) is not None
    if kind == "temporal" and not is_bare:
        raise FormulaError(f"{name} is a filled date, which only a function of dates takes. Use month(), or days().")
    if marked and is_bare and schema[columns[0]].spells:
        kind = "text"
    return Variable(name=name, code=ast.unparse(node), columns=columns, kind=kind, bare=is_bare, marked=marked)


def _reference(coding: ast.expr, term: str) -> Level | None:
    treatment = ("contr.treatment", "Treatment")
    if ast.unparse(coding) in treatment:
        return None
    if is_call(coding, *treatment):
        given = [*coding.args, *(key.value for key in coding.keywords)]
        if len(given) <= 1 and all(key.arg in ("base", "reference") for key in coding.keywords):
            level = _literal(given[0], term) if given else None
            if level is None or isinstance(level, Level):
                return level
    raise _bad_coding(term)


def _literal(node: ast.expr, term: str) -> Any:
    try:
        return ast.literal_eval(node)
    except (ValueError, TypeError):
        raise _bad_coding(term) from None


def _bad_coding(term: str) -> FormulaError:
    return FormulaError(
        f"The coding in {term!r} is not supported. Factors take treatment coding: "
        "C(g), C(g, contr.treatment(base='a')) or C(g, levels=['b', 'a'])."
    )
