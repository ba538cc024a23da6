"""Several fits as the rows of one table, and the SQL that scores rows from that table's coefficients."""

from __future__ import annotations

import os
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from sqlglot import exp

from subduck.engines import Engine
from subduck.errors import ArgumentError
from subduck.numerics.arrays import Columns
from subduck.queries.lent import LentLevels, key_name
from subduck.queries.source import names_beside
from subduck.results import in_database
from subduck.results.effects_table import FIT_ID, SAVED_FIT, has_fit_id, key_type
from subduck.results.fit import Fit
from subduck.results.fit_table import COLUMN_TYPES, FIT_STEP, PANDAS_TYPES, ROWS_STEP, facts_of
from subduck.results.inference import NUMBER_FIELDS, coefficient_columns
from subduck.results.many.record import FitsRecord, FormulaFits
from subduck.results.many.scoring import GroupScorer
from subduck.trees import nodes as sql
from subduck.trees.dialects import ScoringDialect
from subduck.trees.nodes import Expr

FAILURE = "failure"
# This column holds a group's `known` text, and after it the number of the group's coefficients.
KNOWN = "known_levels"
_BEFORE_COUNT = "/"
# The columns that a table of several fits has beyond those of one.
FURTHER_TYPES = {FAILURE: "TEXT", KNOWN: "TEXT"}
_TYPES = COLUMN_TYPES | FURTHER_TYPES
_FACTS = [name for name in _TYPES if name not in ("equation", "term", *NUMBER_FIELDS)]


def key_column_names(names: Sequence[str]) -> list[str]:
    """Return the names of the columns that hold the groups, which give way to the table's own."""
    return names_beside(list(_TYPES), list(names))


def _known_if_complete(scorer: GroupScorer) -> Expr:
    """Return the aggregate of a group's `known` text, which is NULL if some of its rows were filtered out of the table.

    A missing coefficient would otherwise count as 0, like that of a level which the group never had.
    """
    known = sql.call("MAX", sql.name(KNOWN))
    count_starts_at = len(scorer.known[0]) + len(_BEFORE_COUNT) + 1
    expected = exp.Substring(this=known, start=sql.integer(count_starts_at), length=sql.integer(9))
    found = exp.Count(this=exp.Distinct(expressions=[sql.name("term")]))
    return sql.case((sql.compare(sql.cast(expected, "INT"), "=", found), known))


def scoring_by_group(
    scorer: GroupScorer, rows: Expr, fit_table: Expr, dialect: ScoringDialect, kind: str
) -> exp.Select:
    """Return a SELECT of all columns of the rows and their predictions, by the coefficients in the fits' table."""
    groups = scorer.groups
    names = key_column_names([variable.name for variable in groups.by])
    keys = [sql.cast(sql.user_column(name), key_type(own)) for name, own in zip(names, groups.keys, strict=True)]
    columns = {"group_known": _known_if_complete(scorer)}
    for at, term in enumerate(scorer.design.names):
        of_term = sql.case((sql.compare(sql.name("term"), "=", sql.text(term)), sql.name("estimate")))
        columns[f"group_coefficient{at}"] = sql.call("COALESCE", sql.call("MAX", of_term), 0.0)
    selected = [
        *(sql.alias(key, key_name(part)) for part, key in enumerate(keys)),
        *map(sql.alias, columns.values(), columns),
    ]
    is_own = has_fit_id(scorer.fit_id)
    by_group = sql.subquery(sql.select(selected, fit_table, where=is_own, group=keys), "group_fits")
    scope = in_database.scope_of_any_table(scorer.base, dialect)
    pairs = LentLevels(sql.table("group_fits"), groups.by, groups.keys, []).matched(scope)
    join = exp.Join(this=by_group, side="LEFT", on=sql.all_of(sql.compare(value, "=", key) for value, key in pairs))
    known, *coefficients = (sql.name(name, "group_fits") for name in columns)
    predictor = scorer.predictor(scope, known, coefficients)
    return in_database.joined_scoring_query(scorer.base, rows, dialect, kind, [join], [predictor])


def _coefficients(fits: Sequence[Fit]) -> pd.DataFrame:
    estimates = [fit._estimate for fit in fits]
    numbers = [list(coefficient_columns(estimate, 0.05, "population").values()) for estimate in estimates]
    columns: dict[str, Any] = {"term": [name for estimate in estimates for name in estimate.design.names]}
    if estimates and estimates[0].model.has_equations:
        labels = [label for estimate in estimates for label in estimate.labels]
        columns = {"equation": [str(equation) for equation, _ in labels], "term": [term for _, term in labels]}
    # The empty block keeps the columns if every fit has failed.
    stacked = np.hstack([np.zeros((len(NUMBER_FIELDS), 0)), *numbers])
    return pd.DataFrame(columns | dict(zip(NUMBER_FIELDS, stacked, strict=True)))


def _without_holes(column: pd.Series[Any]) -> NDArray[Any]:
    """Return a column as an array that can be lent. Not every engine has unsigned numbers, so those become text."""
    kind = column.dtype.kind
    if kind in "Ou":
        return column.astype("string").to_numpy(object, na_value="")
    return column.to_numpy({"i": np.int64, "f": float, "b": bool}[kind], na_value=0)


@dataclass(frozen=True)
class FitsTable:
    record: FitsRecord
    # If given, the table has all that later SQL needs. This returns the saved text of one formula's groups.
    saved: Callable[[FormulaFits], str] | None
    dialect: ScoringDialect

    def _long_texts(self, formula: FormulaFits) -> dict[str, str | None]:
        assert self.saved is not None
        if formula.groups is not None:
            scoring = scoring_by_group(
                GroupScorer(formula), sql.table(ROWS_STEP), sql.table(FIT_STEP), self.dialect, "response"
            )
            return {SAVED_FIT: self.saved(formula), "scoring_sql": self.dialect.render(scoring)}
        table = formula.fits[0]._as_table(with_fit=True)
        if table.needs_effects_table(self.dialect):
            raise ArgumentError(
                f"On {self.dialect.name}, absorbed effects need a table of their own. Write each fit by itself, as in "
                f"fits[{formula.text!r}].write_coefficients(into, con=con, with_fit=True)."
            )
        return table.long_texts(self.dialect, None)

    def _facts(self, formula: FormulaFits) -> pd.DataFrame:
        """Return a row of facts for each fit of a formula that has any."""
        facts = pd.DataFrame([facts_of(fit._estimate, fit._log) for fit in formula.fits.values()])
        if formula.groups is None:
            return facts.assign(**{FIT_ID: formula.fits[0]._estimate.fit_id})
        scorer = GroupScorer(formula)
        counts = (len(fit._estimate.design.names) for fit in formula.fits.values())
        known = [f"{text}{_BEFORE_COUNT}{count}" for text, count in zip(scorer.known, counts, strict=True)]
        return facts.assign(**{FIT_ID: scorer.fit_id, KNOWN: known})

    def _of_formula(self, formula: FormulaFits) -> pd.DataFrame:
        fits = list(formula.fits.values())
        frame = _coefficients(fits)
        of_fit = np.repeat(np.arange(len(fits)), [len(fit._estimate.unknown) for fit in fits])
        positions = np.array(list(formula.fits), np.int64)[of_fit]
        if self.saved is not None:
            if fits:
                frame = frame.join(self._facts(formula).iloc[of_fit].reset_index(drop=True))
                for name, text in self._long_texts(formula).items():
                    frame[name] = [text, *[None] * (len(frame) - 1)]
            failures = pd.DataFrame({FAILURE: [str(error) for error in formula.failures.values()]}, dtype=object)
            frame = pd.concat([part for part in (frame, failures) if len(part)], ignore_index=True)
            frame["dialect"] = self.dialect.name
            positions = np.append(positions, np.array(list(formula.failures), np.int64))
        frame["formula"] = formula.text
        if formula.groups is not None:
            names = key_column_names([variable.name for variable in formula.groups.by])
            for name, keys in zip(names, formula.groups.keys, strict=True):
                frame[name] = pd.array(keys[positions], dtype="string" if keys.dtype == object else None)
        return frame

    def to_frame(self) -> pd.DataFrame:
        frames = [self._of_formula(formula) for formula in self.record.formulas]
        frame = pd.concat([own for own in frames if len(own)] or frames[:1], ignore_index=True)
        keys = [name for name in frame.columns if name not in _TYPES]
        leading = ["formula", *keys] if self.record.is_several else keys
        labels = ["equation", "term"] if "equation" in frame else ["term"]
        names = list(dict.fromkeys([*leading, *labels, *NUMBER_FIELDS, *(_FACTS if self.saved else ())]))
        types = {name: PANDAS_TYPES[_TYPES[name]].replace("int", "Int") for name in names if name in _TYPES}
        frame = frame.reindex(columns=names).astype(types)
        # Only a formula that failed as a whole has no group, so the keys seldom need types that allow for that.
        is_plain = [name for name in keys if frame[name].dtype != "string" and not frame[name].hasnans]
        return frame.astype({name: getattr(frame[name].dtype, "numpy_dtype", frame[name].dtype) for name in is_plain})

    def write(self, engine: Engine, into: str | os.PathLike[str], overwrite: bool) -> None:
        """Write the table. Its rows may be very many, so they go to the engine as data."""
        frame = self.to_frame()
        lent: Columns = {"place": np.arange(len(frame))}
        selected = []
        for at, (name, column) in enumerate(frame.items()):
            filled = _without_holes(column)
            lent[f"value{at}"] = filled
            value = sql.name(f"value{at}")
            if column.hasnans:
                lent[f"is_known{at}"] = column.notna().to_numpy(np.int64)
                value = sql.case((sql.compare(sql.name(f"is_known{at}"), "=", 1), value))
            selected.append(sql.alias(sql.cast(value, key_type(filled)), sql.quoted(str(name))))
        order = [] if engine.dialect.is_distributed else [sql.name("place")]
        with engine.lending(lent) as table:
            in_database.write(engine, sql.select(selected, table, order=order), into, overwrite)
