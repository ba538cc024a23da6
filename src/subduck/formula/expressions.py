"""Compile the Python-like expressions of a formula to SQL. They are parsed, never evaluated."""

from __future__ import annotations

import ast
import itertools
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

from subduck import limits
from subduck.errors import DataError, FormulaError, LimitError, nearest
from subduck.formula import dates, functions
from subduck.formula.bands import Bands
from subduck.formula.calls import FILLS, column_name, columns_in, function_name, literal_options
from subduck.formula.schema import ColumnType, Kind, Schema, refuse_renamed_columns
from subduck.formula.transform_calls import transform_of
from subduck.formula.transforms import Filling, Scaling, Transform
from subduck.trees import nodes as sql
from subduck.trees.dialects import DUCKDB, ScoringDialect
from subduck.trees.nodes import Expr


@dataclass(frozen=True)
class Value:
    tree: Expr
    kind: Kind
    floating: bool = False  # a number that is a DOUBLE already


def _number(tree: Expr, *, is_whole: bool = False) -> Value:
    """Return the value of a tree that is a DOUBLE."""
    return Value(tree, "integer" if is_whole else "number", floating=True)


def _are_whole(*values: Value) -> bool:
    return all(value.kind != "number" for value in values)


_COMPARISONS: dict[type[ast.AST], str] = {
    ast.Eq: "=", ast.NotEq: "<>", ast.Lt: "<", ast.LtE: "<=", ast.Gt: ">", ast.GtE: ">=",
}  # fmt: skip


def _is_too_large(tree: Expr) -> bool:
    beyond_limit = itertools.islice(tree.dfs(), limits.EXPRESSION_NODES, None)
    return next(beyond_limit, None) is not None


def is_missing(value: Expr, found: ColumnType, dialect: ScoringDialect) -> Expr:
    """Return the condition that a value is NULL or NaN, which is the one rule for missing values."""
    return sql.any_of([sql.is_null(value), dialect.is_nan(value)]) if found.floating else sql.is_null(value)


class Compiler:
    """Compiles one term, and records the columns that it reads."""

    def __init__(
        self,
        term: str,
        schema: Schema,
        column: Callable[[str], Expr] = sql.user_column,
        dialect: ScoringDialect = DUCKDB,
    ) -> None:
        self._term = term
        self._schema = schema
        self._column = column
        self._dialect = dialect
        self.columns: dict[str, None] = {}
        self.clocks: dict[str, None] = {}  # the columns of instants whose own time zone it may have used

    def value(self, node: ast.AST) -> Value:
        try:
            result = self._value(node)
        except RecursionError:
            result = None
        # Guards repeat their operand, so nesting can make the SQL grow much faster than the formula.
        if result is None or _is_too_large(result.tree):
            raise LimitError(
                f"The term {self._term[:60]!r} is nested too deeply: its SQL passes the limit of "
                f"{limits.EXPRESSION_NODES:,} nodes. Add it to the data as a column, and name that column."
            )
        return result

    def number(self, node: ast.AST) -> Expr:
        return self._as_number(self._value(node), node)

    def _as_number(self, value: Value, node: ast.AST) -> Expr:
        if value.kind == "boolean":
            return sql.condition_as_double(value.tree)
        if value.kind in ("number", "integer"):
            return value.tree if value.floating else sql.cast(value.tree, "DOUBLE")
        column = column_name(node)
        raise not_a_number(self._term, column or ast.unparse(node), self._schema)

    def _value(self, node: ast.AST) -> Value:
        column = column_name(node)
        if column is not None:
            return self._read(column)
        match node:
            case ast.Constant(value=bool(flag)):
                return Value(sql.constant(flag), "boolean")
            case ast.Constant(value=str(label)):
                return Value(sql.text(label), "text")
            case ast.Constant(value=int(number) | float(number)) if abs(number) < 1e308:
                return _number(sql.double(number), is_whole=isinstance(number, int))
            case ast.UnaryOp(op=ast.Not() | ast.Invert(), operand=operand):
                return Value(sql.negation(self._condition(operand)), "boolean")
            case ast.UnaryOp(op=sign, operand=operand):
                inner = self._value(operand)
                tree = self._as_number(inner, operand)
                return _number(sql.neg(tree) if isinstance(sign, ast.USub) else tree, is_whole=_are_whole(inner))
            case ast.BinOp(op=ast.BitAnd() | ast.BitOr() as operator, left=left, right=right):
                join = sql.all_of if isinstance(operator, ast.BitAnd) else sql.any_of
                return Value(join([self._condition(left), self._condition(right)]), "boolean")
            case ast.BoolOp(op=connective, values=parts):
                join = sql.all_of if isinstance(connective, ast.And) else sql.any_of
                return Value(join([self._condition(part) for part in parts]), "boolean")
            case ast.BinOp(op=operation, left=left, right=right) if type(operation) in functions.ARITHMETIC:
                return self._arithmetic(operation, left, right)
            case ast.Compare(left=left, ops=operators, comparators=others):
                pairs = zip([left, *others], operators, others, strict=False)
                return Value(sql.all_of([self._comparison(*pair) for pair in pairs]), "boolean")
            case ast.Call() if (called := self._call(node)) is not None:
                return called
        raise FormulaError(
            f"{ast.unparse(node)!r} in the term {self._term!r} is not supported. A term may use arithmetic, "
            f"comparisons, &, |, ~, C(), I(), one argument to {', '.join(functions.OF_ONE)}, two to "
            f"{', '.join(functions.OF_TWO)}, three to where and clip, fill, isna, {', '.join(dates.PARTS)}, days, "
            "cut, qcut, lump, i, center, scale, bs, ns, poly and offset. "
            "Add anything else to the data as a column: in the frame, or in a SELECT that you pass as the data."
        )

    def _call(self, node: ast.Call) -> Value | None:
        """Return the value of a call, or None if its function is unknown or does not take these arguments."""
        name = str(function_name(node))
        transform = transform_of(node)
        if isinstance(transform, Scaling):
            return _number(transform.sql(self.number(node.args[0])))
        if isinstance(transform, Filling):
            return self._unlearnt_fill(transform, node.args[0])
        if name in dates.PARTS:
            return self._date_part(name, node)
        self._refuse_misplaced(name, node, transform)
        if node.keywords:
            return None
        match node.args:
            case [argument] if name == "I":
                return self._value(argument)
            case [argument] if name == "isna":
                return Value(self._is_missing(argument), "boolean")
            case [argument, filling] if name in FILLS:
                return self._filled(argument, filling)
            case [_, _, _, *_] if name in FILLS:
                raise FormulaError(f"{name}() in {self._term!r} takes two arguments. Write fill(a, fill(b, 0)).")
            case [later, earlier] if name == "days":
                return _number(dates.days_between(*self._moments(later, earlier)))
            case [argument] if name in functions.OF_ONE:
                return _number(functions.OF_ONE[name](self.number(argument)))
            case [left, right] if name in functions.OF_TWO:
                return self._of_two(functions.OF_TWO[name], self._value(left), left, right)
            case [argument, low, high] if name == "clip":
                return self._clipped(argument, low, high)
            case [condition, then, otherwise] if name == "where":
                return self._chosen(condition, then, otherwise)
        return None

    def _refuse_misplaced(self, name: str, node: ast.Call, transform: Transform | None) -> None:
        """Raise if this is a call that a formula may have, but not inside an expression."""
        if name in FILLS and transform is None and node.args and isinstance(transform_of(node.args[0]), Bands):
            raise FormulaError(f"In {self._term!r}, bands must be filled with a new label, such as 'missing'.")
        if transform is not None or name in ("offset", "cbind", "i"):
            place = "the whole outcome" if name == "cbind" else "a term of its own"
            raise FormulaError(f"{name}() cannot stand inside {self._term!r}. Make it {place}.")
        if name in ("sw", "csw", "sw0", "csw0"):
            raise FormulaError(
                f"{name}() cannot stand in {self._term!r}. subduck.fit_many takes sw() as the whole outcome, as in "
                "'sw(y1, y2) ~ x'. For several sets of terms, pass it a list of formulas."
            )

    def _unlearnt_fill(self, filling: Filling, argument: ast.AST) -> Value:
        """Return the bare argument of a fill that has yet to learn its value. Only a check compiles such a fill."""
        found = self._schema.get(column_name(argument) or "")
        if found is not None:
            is_plain_text = found.kind == "text" and not (found.spells or found.doubt)
            if is_plain_text or found.declared is not None:
                raise FormulaError(f"{filling.argument} has levels, and so no mean or median. Fill it with a level.")
        return _number(self.number(argument))

    def _of_two(self, function: Callable[[Expr, Expr], Expr], first: Value, left: ast.AST, right: ast.AST) -> Value:
        """Return a function of two numbers. `first` is the value of `left`, which is compiled already."""
        second = self._value(right)
        tree = function(self._as_number(first, left), self._as_number(second, right))
        return _number(tree, is_whole=_are_whole(first, second))

    def _clipped(self, argument: ast.AST, low: ast.AST, high: ast.AST) -> Value:
        value = self._value(argument)
        for function, bound in ((functions.maximum, low), (functions.minimum, high)):
            is_open = isinstance(bound, ast.Constant) and bound.value is None
            if not is_open:
                value = self._of_two(function, value, argument, bound)
        return value

    def _arithmetic(self, operation: ast.operator, left: ast.AST, right: ast.AST) -> Value:
        a, b = self._value(left), self._value(right)
        function = functions.ARITHMETIC[type(operation)]
        if isinstance(operation, ast.Mod) and a.kind == b.kind == "integer":
            function = partial(functions.whole_remainder, of_long=self._remainder_of_long(a, left, right))
        tree = function(self._as_number(a, left), self._as_number(b, right))
        return _number(tree, is_whole=_are_whole(a, b) and not isinstance(operation, ast.Div))

    def _remainder_of_long(self, value: Value, left: ast.AST, right: ast.AST) -> Expr | None:
        """Return the exact remainder if an integer column is divided by a constant, and otherwise None."""
        column = column_name(left)
        divisor = right.value if isinstance(right, ast.Constant) else None
        if column is None or value.floating or type(divisor) is not int or not 0 < divisor < 2**53:
            return None
        # The cast is for new data in which the column is a float, which some engines' remainder does not take.
        is_unsigned = self._schema[column].name.upper().startswith("U")
        return functions.exact_remainder(value.tree if is_unsigned else sql.cast(value.tree, "BIGINT"), divisor)

    def _is_missing(self, node: ast.AST) -> Expr:
        """Return the condition that an expression misses an input, or is undefined."""
        value = self._value(node)
        columns = dict.fromkeys(columns_in(node, only_required=True))
        conditions = [is_missing(self._column(name), self._schema[name], self._dialect) for name in columns]
        if column_name(node) is None:
            conditions.append(is_missing(value.tree, ColumnType(value.kind, floating=value.floating), self._dialect))
        return sql.any_of(conditions)

    def _filled(self, argument: ast.expr, filling: ast.expr) -> Value:
        value, other = self._value(argument), self._value(filling)
        written = ast.unparse(argument)
        if next(columns_in(filling, only_required=True), None) is not None:
            raise FormulaError(
                f"The filling {ast.unparse(filling)} in {self._term!r} may be missing too. Fill it in turn, as in "
                f"fill({written}, fill({ast.unparse(filling)}, 0))."
            )
        if value.kind == "temporal":
            return Value(self._moment(ast.Call(ast.Name("fill"), [argument, filling], [])).tree, "temporal")
        column = column_name(argument)
        if other.kind == "text" and column is not None and self._schema[column].spells:
            value = Value(self._column(column), "text")
        if value.kind == other.kind and value.kind in ("text", "boolean"):
            return Value(sql.case((self._is_missing(argument), other.tree), default=value.tree), value.kind)
        if value.kind == "text" and not (column and self._schema[column].doubt):
            raise FormulaError(f"{written} is text, and so must its filling be, as in fill({written}, 'none').")
        number = self._as_number(value, argument)
        if other.kind == "text":
            raise FormulaError(
                f"{written} holds numbers, so its filling must be a number, 'mean' or 'median'. For a level of its "
                f"own, write C(fill({written}, -1)) or fill(qcut({written}, 10), 'missing')."
            )
        tree = sql.case((self._is_missing(argument), self._as_number(other, filling)), default=number)
        return _number(tree, is_whole=_are_whole(value, other))

    def _moment(self, node: ast.AST) -> dates.Moment:
        match node:
            case ast.Call(args=[argument, ast.Constant(value=str(written))]) if function_name(node) in FILLS:
                moment = self._moment(argument)
                self.clocks[moment.name] = None
                return moment.filled(written)
        column = column_name(node)
        if column is None:
            raise FormulaError(
                f"{ast.unparse(node)} in the term {self._term!r} must be a column of dates or times, or one that is "
                "filled with a date, as in fill(closed, '2026-01-01')."
            )
        self._read(column)
        found = self._schema[column]
        if not found.has_date:
            raise FormulaError(
                f"The term {self._term!r} needs a date, but {column!r} is {found.name}. Parse it first, as "
                "pd.to_datetime or a CAST does."
            )
        if found.doubt:
            raise DataError(f"The column {found.doubt}")
        return dates.Moment(column, self._column(column), found, self._dialect)

    def _moments(self, left: ast.AST, right: ast.AST) -> tuple[dates.Moment, dates.Moment]:
        """Return two dates or times, of which one may be written out."""
        if isinstance(left, ast.Constant) and isinstance(left.value, str):
            second = self._moment(right)
            first = second.constant(left.value)
        else:
            first = self._moment(left)
            is_written = isinstance(right, ast.Constant)
            second = first.constant(str(ast.literal_eval(right))) if is_written else self._moment(right)
        self.clocks |= {moment.name: None for moment in (first, second) if moment.name in self.columns}
        return first, second

    def _date_part(self, part: str, call: ast.Call) -> Value:
        zone = literal_options(call, ("tz",)).get("tz")
        moment = self._moment(call.args[0])
        if zone is None:
            self.clocks[moment.name] = None
        return _number(moment.part(part, None if zone is None else str(zone)), is_whole=True)

    def _chosen(self, condition: ast.AST, then: ast.AST, otherwise: ast.AST) -> Value:
        test = self._value(condition)
        first = self._value(then)
        holds = test.tree if test.kind == "boolean" else sql.compare(self._as_number(test, condition), "<>", 0)

        def choice(a: Expr, b: Expr) -> Expr:
            # There is no default, so that an undefined condition chooses neither value.
            return sql.case((holds, a), (sql.negation(holds), b))

        if first.kind in ("text", "boolean") and (second := self._value(otherwise)).kind == first.kind:
            return Value(choice(first.tree, second.tree), first.kind)
        return self._of_two(choice, first, then, otherwise)

    def _read(self, column: str) -> Value:
        if column not in self._schema:
            refuse_renamed_columns([column], self._schema, FormulaError)
            raise FormulaError(f"The table has no column {column!r}. {nearest(column, self._schema)}")
        self.columns[column] = None
        found = self._schema[column]
        if found.spells:
            return Value(sql.cast(self._column(column), "DOUBLE"), found.spells, floating=True)
        return Value(self._column(column), found.kind, floating=found.floating or found.kind == "number")

    def _condition(self, node: ast.AST) -> Expr:
        value = self._value(node)
        if value.kind != "boolean":
            raise FormulaError(
                f"{ast.unparse(node)!r} in the term {self._term!r} is not true or false. "
                "Put each comparison in brackets, as in I((a > 0) & (b > 0))."
            )
        return value.tree

    def _comparison(self, left: ast.AST, operator: ast.AST, right: ast.AST) -> Expr:
        if isinstance(operator, ast.In | ast.NotIn) and isinstance(right, ast.List | ast.Tuple | ast.Set):
            found = sql.any_of([self._comparison(left, ast.Eq(), option) for option in right.elts])
            return found if isinstance(operator, ast.In) else sql.negation(found)
        if type(operator) not in _COMPARISONS:
            raise FormulaError(f"The comparison in {self._term!r} is not supported. Use ==, !=, <, > or in [...].")
        a, b = self._value(left), self._value(right)
        symbol = _COMPARISONS[type(operator)]
        if "temporal" in (a.kind, b.kind):
            first, second = dates.comparable(*self._moments(left, right))
            return sql.compare(first, symbol, second)
        if a.kind == b.kind == "text" and symbol in ("=", "<>"):
            return sql.compare(a.tree, symbol, b.tree)
        return sql.compare(self._as_number(a, left), symbol, self._as_number(b, right))


def not_a_number(term: str, column: str, schema: Schema) -> FormulaError:
    found = schema.get(column)
    needs = f"The term {term!r} needs a number, but"
    if found is None:
        return FormulaError(f"{needs} {column!r} is text, which can only be compared with == and !=.")
    if found.doubt and found.kind == "text":
        return FormulaError(
            f"{needs} {found.doubt} Mend the file, or write C(`{column}`) if the column holds categories."
        )
    if found.kind == "temporal":
        if found.has_date:
            remedy = (
                f"Write days(`{column}`, '2020-01-01') for a trend, C(month(`{column}`)) for seasons, "
                f"or C(`{column}`) for one level per value."
            )
        else:
            remedy = f"Write C(`{column}`) for one level per value, or count days."
        return FormulaError(f"{needs} {column!r} is a {found.name}. {remedy}").converting(column, "days")
    what = f"has the type {found.name}" if found.kind == "other" else "is text"
    return FormulaError(f"{needs} {column!r} {what}. Text can be compared with == and !=.").converting(column, "number")
