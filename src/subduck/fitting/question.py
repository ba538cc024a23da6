"""A call's checked arguments, and the way from them to an open table and a parsed formula."""

from __future__ import annotations

import re
from collections.abc import Callable, Collection, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial
from typing import TypeVar

from subduck.engines import Engine, Origin, Request
from subduck.errors import DataWarning, SubduckError, listening, warn
from subduck.fitting.route import fit_table
from subduck.fitting.updates.first import fit_updatable
from subduck.fitting.updates.reading import Reading
from subduck.formula.dates import named_zone
from subduck.formula.parsing import parse_formula
from subduck.formula.record import Formula
from subduck.formula.schema import Schema
from subduck.profiling.keys import with_key
from subduck.queries.source import Source
from subduck.queries.user_sql import names_in
from subduck.results.fit import Fit
from subduck.results.identity import keeping_levels_apart
from subduck.settings import Settings

Answer = TypeVar("Answer")
# SQL that names a time zone, or writes a time with its offset.
_STATED_ZONE = re.compile(r"(?i)time ?zone|:\d\d(Z|[-+]\d\d)")


@dataclass(frozen=True)
class Question:
    """What a call asks for. The arguments that name columns are still as the user gave them."""

    formulas: Sequence[object]
    origin: Origin
    settings: Settings
    weights: str | None
    offset: str | None
    weight_type: str
    cluster: str | Sequence[str] | None
    by: tuple[str, ...]
    progress: bool | None
    require_trusted: Callable[[Engine], None]

    @contextmanager
    def opened(self) -> Iterator[OpenTable]:
        labels = (*self.settings.row_id, *self.by)
        request = Request.to_fit(self.formulas, self.weights, self.offset, self.cluster, labels)
        reading = Reading.first(self.origin) if self.settings.updatable else None
        if reading is not None:
            request = replace(request, files=reading.files)
        with listening(), self.origin.open(request, progress=self.progress) as (engine, source):
            self.require_trusted(engine)
            try:
                yield OpenTable(self, engine, with_key(engine, source, self.settings.row_id), reading)
            except SubduckError as error:
                if error.conversion is not None:
                    to_convert = error.conversion[0]
                    others = [column for column in source.schema if column != to_convert]
                    error.replaces_column = to_convert not in request.named(others)
                raise


def _warn_of_two_zones(engine: Engine, formula: Formula, where: str | None) -> None:
    """Warn if the condition reads a column in the session's time zone, and the formula in another."""
    if where is None or _STATED_ZONE.search(where):
        return
    named = set(map(str.lower, names_in(where, engine.dialect)))
    for column, zone in formula.clock_zones.items():
        session_zone = engine.session_zone() if column.lower() in named else None
        if session_zone is not None and named_zone(session_zone) != named_zone(zone):
            warn(
                f"The formula reads {column!r} in {zone}, but where= is SQL, which reads it in the session's zone, "
                f"{session_zone}. In where=, write ({column} AT TIME ZONE '{zone}'), or times with an offset.",
                DataWarning,
            )


@dataclass(frozen=True)
class OpenTable:
    question: Question
    engine: Engine
    source: Source
    reading: Reading | None  # of an updatable fit

    def parsed(self, text: object, schema: Schema, beside_dot: Collection[str] = ()) -> Formula:
        """Parse a formula against these columns. Its dot does not stand for those `beside_dot`."""
        question = self.question
        formula = parse_formula(
            text,
            schema | {name: replace(schema[name], in_dot=False) for name in beside_dot if name in schema},
            question.weights,
            question.offset,
            question.weight_type,
            question.cluster,
            question.settings.model.counts_trials,
        )
        return replace(formula, schema={name: schema[name] for name in formula.schema})

    def answer(
        self,
        engine: Engine,
        text: object,
        answer: Callable[[Engine, Source, Formula, Settings], Answer],
        beside_dot: Collection[str] = (),
    ) -> Answer:
        """Parse a formula, and have `answer` do the rest with this engine, which may stand in for the table's."""

        def attempt(source: Source) -> Answer:
            formula = self.parsed(text, source.schema, beside_dot)
            _warn_of_two_zones(engine, formula, self.question.origin.where)
            return answer(engine, source, formula, self.question.settings)

        return keeping_levels_apart(self.source, attempt)

    def fit(self, engine: Engine, text: object, beside_dot: Collection[str] = ()) -> Fit:
        fitting = fit_table if self.reading is None else partial(fit_updatable, reading=self.reading)
        return self.answer(engine, text, fitting, beside_dot)
