"""The predictions of several fits, from one statement."""

from __future__ import annotations

import os
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from subduck.caching import cached_property
from subduck.engines import Engine, Origin
from subduck.errors import DataError, DataWarning, warn
from subduck.formula.record import Term
from subduck.formula.schema import Schema
from subduck.formula.scope import Scope, table_scope
from subduck.numerics.arrays import Columns
from subduck.queries.lent import Keys
from subduck.queries.prediction import with_effects
from subduck.queries.rows import HELD, ROWS, is_beyond_bounds
from subduck.queries.source import ROW_ID, Source
from subduck.results import in_database
from subduck.results.applying import opened_as, warn_of_held_rows
from subduck.results.estimate import Estimate
from subduck.results.fixed_effects import lending_levels
from subduck.results.kept import beside, kept_names
from subduck.results.many.record import FitsRecord, FormulaFits
from subduck.results.many.scoring import GroupScorer
from subduck.results.prediction import fetch_in_order
from subduck.sources.paths import is_parquet
from subduck.trees import nodes as sql
from subduck.trees.nodes import Expr, Level
from subduck.trees.steps import Steps

# Predictions, by the position of their formula and by their class.
_Trees = dict[tuple[int, Level | None], Expr]


@dataclass(frozen=True)
class _Predicting:
    """The predictions of one formula."""

    number: int
    fits: FormulaFits
    kind: str

    @cached_property
    def _scorer(self) -> GroupScorer | None:
        return None if self.fits.groups is None else GroupScorer(self.fits)

    @property
    def estimate(self) -> Estimate:
        return self.fits.fits[0]._estimate if self._scorer is None else self._scorer.base

    @property
    def columns(self) -> list[str]:
        estimate = self.estimate.per_exposure() if self.kind == "rate" else self.estimate
        return [*estimate.design.formula.predictor_columns, *self.fits.types_of_keys]

    @cached_property
    def tables(self) -> list[tuple[Term, Keys, Columns]]:
        """Return the tables to join: the groups' coefficients, or any absorbed effects."""
        stem = f"formula{self.number}"
        if self._scorer is None:
            absorbed = self.estimate.absorbed_factors
            return [(by, own.keys, {f"{stem}_effect{at}": own.effects}) for at, (by, own) in enumerate(absorbed)]
        scorer = self._scorer
        columns: Columns = {f"{stem}_known": np.array(scorer.known, object)}
        columns |= {f"{stem}_coefficient{at}": np.ascontiguousarray(c) for at, c in enumerate(scorer.coefficients.T)}
        return [(scorer.groups.by, scorer.groups.keys, columns)]

    def trees(self, scope: Scope, joined: Mapping[str, Expr]) -> dict[Level | None, Expr]:
        effects = [joined[name] for _, _, columns in self.tables for name in columns]
        if self._scorer is not None:
            effects = [self._scorer.predictor(scope, effects[0], effects[1:])]
        return in_database.prediction_trees(self.estimate, scope, self.kind, effects)


@dataclass(frozen=True)
class Predictions:
    record: FitsRecord
    kind: str = "response"

    @cached_property
    def _formulas(self) -> list[_Predicting]:
        formulas = [_Predicting(at, own, self.kind) for at, own in enumerate(self.record.formulas, 1) if own.fits]
        if not formulas:
            raise DataError("All fits failed, so there is nothing to predict with. `failures` has their errors.")
        return formulas

    @property
    def _types(self) -> Schema:
        return {name: own.estimate.design.formula.schema[name] for own in self._formulas for name in own.columns}

    @contextmanager
    def _opened(self, origin: Origin, **options: Any) -> Iterator[tuple[Engine, Source]]:
        with opened_as(self._types, origin, list(self._types), **options) as (engine, source), ExitStack() as stack:
            for table in (table for own in self._formulas for table in own.tables):
                source = stack.enter_context(lending_levels(engine, source, *table))
            yield engine, source

    def _trees(self, scope: Scope, joined: Mapping[str, Expr]) -> _Trees:
        formulas = enumerate(self._formulas)
        return {(at, label): tree for at, own in formulas for label, tree in own.trees(scope, joined).items()}

    def _read(self, source: Source, kept: Mapping[str, Expr]) -> tuple[Steps, _Trees, dict[str, Expr]]:
        """Start a statement, and return its steps, its predictions, and whether splines hold a row at their bounds."""
        steps, scope = source.read({name: source.schema[name] for name in self._types}, kept)
        trees = self._trees(scope, {name: sql.name(name) for lent in source.lent for name in lent.columns})
        beyond = {f"{HELD}{at}": is_beyond_bounds(scope, own.estimate.design) for at, own in enumerate(self._formulas)}
        return steps, trees, {name: sql.indicator(tree) for name, tree in beyond.items() if tree is not None}

    def _warn(self, result: Columns, unknown: int, rows: int, blank: str) -> None:
        for at, own in enumerate(self._formulas):
            warn_of_held_rows(own.estimate.design, {HELD: np.nan_to_num(result.get(f"{HELD}{at}", 0))})
        if unknown:
            level = "its group has no fit or never had" if self.record.has_groups else "the fit never saw"
            warn(
                f"A prediction is {blank} for {unknown:,} of {rows:,} rows. Each has a value that is missing or not "
                f"finite, or {level} one of its levels.",
                DataWarning,
            )

    def fetch(self, origin: Origin, keep: object) -> Any:
        names = [] if keep is None else kept_names(keep)
        labels: list[tuple[int, Level | None]] = []

        def query_of(source: Source, kept: dict[str, Expr]) -> Expr:
            steps, trees, held = self._read(source, kept)
            labels.extend(trees)
            computed = {f"prediction{at}": sql.cast(tree, "DOUBLE") for at, tree in enumerate(trees.values())} | held
            selected = [*map(sql.name, (ROW_ID, *kept)), *map(sql.alias, computed.values(), computed)]
            return steps.finish(sql.select(selected, steps.last))

        result, kept = fetch_in_order(origin, names, partial(self._opened, carried=names), query_of)
        columns = {}
        for at, (number, label) in enumerate(labels):
            text = self._formulas[number].fits.text
            name: Level = text if label is None else f"{text}: {label}"
            if not self.record.is_several:
                name = "prediction" if label is None else label
            columns[name] = np.asarray(result[f"prediction{at}"], float)
        frame = pd.DataFrame(columns, kept.index)
        self._warn(result, int(frame.isna().any(axis=1).sum()), len(frame), "NaN")
        if keep is not None:
            return beside(kept, frame)
        return frame["prediction"] if list(frame) == ["prediction"] else frame

    def _written_names(self, labels: Sequence[tuple[int, Level | None]]) -> list[str]:
        outcomes = [own.estimate.design.formula.outcome.name for own in self._formulas]
        are_distinct = len(set(outcomes)) == len(outcomes)
        names = []
        for at, label in labels:
            parts: list[object] = ["prediction"]
            if self.record.is_several:
                parts.append(outcomes[at] if are_distinct else self._formulas[at].number)
            if label is not None:
                parts.append(label)
            names.append("_".join(map(str, parts)))
        return names

    def _counts(self, engine: Engine, source: Source) -> Columns:
        steps, trees, held = self._read(source, {})
        lacks_one = sql.indicator(sql.any_of(map(sql.is_null, trees.values())))
        totals = [sql.alias(sql.total(flag), name) for name, flag in (held | {"unknown": lacks_one}).items()]
        return engine.fetch(
            steps.finish(sql.select([sql.alias(sql.count_rows(), ROWS), *totals], steps.last)), "predict"
        )

    def write(self, origin: Origin, into: str | os.PathLike[str], overwrite: bool) -> None:
        is_table = not is_parquet(str(into))
        with self._opened(origin, others="carried", writing=is_table, target=str(into)) as (engine, source):
            counts = self._counts(engine, source)
            lent_names = [name for lent in source.lent for name in lent.columns]
            source, brought, order = with_effects(source)
            scope = table_scope(source.schema, source.dialect)
            trees = self._trees(scope, dict(zip(lent_names, brought, strict=True)))
            names = in_database.distinct_names(self._written_names(list(trees)), source.dialect)
            named = list(zip(names, trees.values(), strict=True))
            in_database.write_beside_rows(engine, source, named, order, into, overwrite)
        # The total of no rows is NULL, which arrives as None or NaN.
        unknown = int(np.nan_to_num(float(counts["unknown"][0] or 0)))
        self._warn(counts, unknown, int(counts[ROWS][0]), "NULL")
