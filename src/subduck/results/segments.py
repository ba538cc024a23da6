"""The segments that `by=` divides the rows of some data into, when a fit is applied to it."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from subduck import limits
from subduck.engines import Engine
from subduck.errors import ArgumentError, FormulaError, LimitError
from subduck.formula.bands import Bands
from subduck.formula.coding import order_levels
from subduck.formula.dates import named_zone
from subduck.formula.parsing import label_variables
from subduck.formula.record import Formula, Term
from subduck.formula.variables import Variable, argument_of, expression_variable
from subduck.numerics.arrays import Columns, Ints
from subduck.queries.groups import group_keys
from subduck.queries.rows import ROWS
from subduck.queries.source import Source
from subduck.queries.survey import Population
from subduck.results.identity import keeping_levels_apart, typed_keys
from subduck.results.learning import Learners
from subduck.trees import nodes as sql
from subduck.trees.nodes import Expr, Level

Result = TypeVar("Result")

# This is ten times the limit on segments, so that an id shows before all rows are grouped by it.
_HEAD_ROWS = 20_000


def segment_texts(by: object) -> list[str]:
    if by is None:
        return []
    texts = list(by) if isinstance(by, list | tuple) else [by]
    if not texts or not all(isinstance(text, str) for text in texts) or len(set(texts)) < len(texts):
        raise ArgumentError(f"by must be a column's name or an expression, or a list of distinct ones; got {by!r}.")
    return list(map(str, texts))


def _as_written(factor: Variable, formula: Formula) -> str:
    """Return the code that a factor had before it learnt anything."""
    return expression_variable(factor.name, formula.schema).code


def _as_fitted(variable: Variable, formula: Formula) -> Variable:
    """Return the formula's own variable if it is written alike, since that has learnt its bands or levels already."""
    if variable.is_fixed:
        return variable
    for fitted in formula.factors:
        if fitted.transform is not None and _as_written(fitted, formula) == variable.code:
            return replace(fitted, name=variable.name)
    return variable


def _as_shown(variable: Variable, levels: Sequence[Level], source: Source) -> Sequence[object]:
    """Return the levels as labels. Instants are shown in their column's time zone, and not in the session's."""
    found = variable.column_type(source.schema)
    zone = named_zone(found.clock_zone or "") if found.is_instant else None
    if zone is None or found.zone is not None:
        return levels
    return list(pd.to_datetime(list(map(str, levels)), format="ISO8601", utc=True).tz_convert(zone))


@dataclass(frozen=True)
class Segments:
    """The division of some rows by the values of a few variables.

    With no variable, all rows are one segment. Rows that miss a variable have a segment of their own.
    """

    by: Term = ()
    expected: int = 1  # how many the first rows have

    @classmethod
    def of(cls, engine: Engine, source: Source, formula: Formula, texts: Sequence[str]) -> Segments:
        if not texts:
            return cls()
        by = tuple(_as_fitted(variable, formula) for variable in label_variables(texts, source.schema))
        for variable in by:
            whole = variable.transform
            if not (argument_of(whole, source.schema) if isinstance(whole, Bands) else variable).is_fixed:
                raise FormulaError(
                    f"by={variable.name!r} would have to learn from the rows. Use a plain expression, or qcut of one."
                )
        learners = Learners.among(transform for variable in by for transform in variable.transforms)
        learnt = learners.learnt_by_own_pass(engine, source, Population())
        segments = cls(tuple(variable.fixed(learnt) for variable in by))
        expected = int(engine.fetch(segments._head_query(source), "profile", is_pass=False)[ROWS][0])
        segments._refuse_many(expected)
        return replace(segments, expected=max(expected, 1))

    def _head_query(self, source: Source) -> Expr:
        steps, _ = replace(source, lent=()).read({}, self.keys(source))
        names = list(map(sql.name, self.key_names))
        steps.append("first_rows", sql.select(names, steps.last, limit=_HEAD_ROWS))
        steps.append("segments", sql.select(names, steps.last, group=names))
        return steps.finish(sql.select([sql.alias(sql.count_rows(), ROWS)], steps.last))

    def _refuse_many(self, count: int) -> None:
        if count > limits.LEVELS:
            names = [variable.name for variable in self.by]
            raise LimitError(
                f"by={names!r} gives more than the limit of {limits.LEVELS:,} segments. Use coarser ones, as "
                f"'qcut({self.by[0].written}, 10)' gives of a number, or take some at a time with where=."
            )

    @property
    def key_names(self) -> list[str]:
        return [f"segment_key{part + 1}" for part in range(len(self.by))]

    def keys(self, source: Source) -> dict[str, Expr]:
        """Return the columns that name a row's segment, for a statement's first step."""
        return dict(zip(self.key_names, group_keys(source, self.by).values(), strict=True))

    def found_in(self, result: Columns, source: Source) -> tuple[list[tuple[Any, ...]], Ints]:
        """Return the labels of the segments that a result has, in order, and the position of each of its rows'."""
        if not self.by:
            return [()], np.zeros(len(next(iter(result.values()))), np.int64)
        levels, codes = [], []
        for variable, name in zip(self.by, self.key_names, strict=True):
            is_known = pd.notna(result[name])
            known = typed_keys(variable, source.schema, result[name][is_known]) if is_known.any() else np.zeros(0)
            ordered = order_levels(variable, set(known.tolist()), source.schema)
            positions = np.full(len(is_known), len(ordered))
            positions[is_known] = pd.Index(ordered, dtype=object).get_indexer(pd.Index(known.tolist(), dtype=object))
            levels.append([*_as_shown(variable, ordered, source), np.nan])
            codes.append(positions)
        combinations, places = np.unique(np.array(codes), axis=1, return_inverse=True)
        self._refuse_many(combinations.shape[1])
        labels = [tuple(own[code] for own, code in zip(levels, column, strict=True)) for column in combinations.T]
        return labels, places.ravel()


def in_segments(
    engine: Engine, source: Source, formula: Formula, texts: Sequence[str], work: Callable[[Source, Segments], Result]
) -> Result:
    """Do some work by segment, and again if a column must be read otherwise to keep its levels apart."""
    return keeping_levels_apart(source, lambda read: work(read, Segments.of(engine, read, formula, texts)))


def index_of(labels: Sequence[tuple[Any, ...]], names: Sequence[str | None]) -> pd.Index[Any]:
    if len(names) > 1:
        return pd.MultiIndex.from_tuples(labels, names=list(names))
    values = [value for (value,) in labels]
    # Beside a missing value, pandas would turn whole numbers into floats.
    has_missing = any(value is np.nan for value in values)
    index: pd.Index[Any] = pd.Index(values, dtype=object if has_missing else None, name=names[0])
    return index
