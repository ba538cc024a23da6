"""Several fits of one open table: their jobs, their failures, and their warnings in a few sentences."""

from __future__ import annotations

import re
from collections.abc import Callable, Collection, Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import TypeVar

from subduck import limits
from subduck.engines import Engine
from subduck.engines.lockstep import in_lockstep
from subduck.errors import (
    ArgumentError,
    ConvergenceError,
    DataError,
    DataWarning,
    FormulaError,
    LimitError,
    SubduckError,
    SubduckWarning,
    heard,
    listening,
    listing,
    warn,
)
from subduck.fitting.estimation import RouteResult
from subduck.fitting.finish import make_fit
from subduck.fitting.groups.algorithm import check_settings, fit_groups
from subduck.fitting.question import OpenTable
from subduck.formula.bar import split_outcomes
from subduck.formula.parsing import label_variables
from subduck.formula.record import Formula, Term
from subduck.formula.schema import Schema
from subduck.formula.usage import columns_named
from subduck.queries.source import Source
from subduck.results.many.fits import Fits
from subduck.results.many.record import FitsRecord, FormulaFits
from subduck.settings import Settings

Answer = TypeVar("Answer")
_Heard = Mapping[str, type[SubduckWarning]]
# These errors are about one fit's rows or formula. Any other is about the call.
_OF_ONE_FIT = (DataError, ConvergenceError, FormulaError, LimitError)
# Warnings whose first words are the same, but for numbers and names, are of one kind.
_VARYING = re.compile(r"[\d.,%]+|'.*")
_FIRST_CHARACTERS = 24


@dataclass(frozen=True)
class ListedFormulas:
    texts: list[str]
    siblings: list[list[str]]  # for each, the outcomes that were listed with its own
    is_several: bool  # whether the keys of the result name the formula

    @classmethod
    def of(cls, formulas: object) -> ListedFormulas:
        given = [formulas] if isinstance(formulas, str) or not isinstance(formulas, Iterable) else list(formulas)
        if not given or not all(isinstance(text, str) for text in given):
            raise FormulaError("formulas must be text such as 'y ~ x' or 'sw(y1, y2) ~ x', or a list of such texts.")
        texts = []
        siblings = []
        for text in map(str, given):
            outcomes, terms = split_outcomes(text) or ([], "")
            expanded = [f"{outcome} ~ {terms}" for outcome in outcomes] or [text]
            texts += expanded
            siblings += [outcomes] * len(expanded)
        if twice := [text for at, text in enumerate(texts) if text in texts[:at]]:
            raise ArgumentError(f"The formula {twice[0]!r} is given twice. Give it once.")
        if len(texts) > limits.FORMULAS:
            raise LimitError(f"{len(texts):,} formulas are over the limit of {limits.FORMULAS:,}. Fit fewer at a time.")
        return cls(texts, siblings, is_several=not isinstance(formulas, str) or bool(siblings[0]))


@dataclass
class _Warnings:
    """The warnings of many fits, by their kind."""

    # For each kind: its category, and the message of each fit that had it.
    _kinds: dict[str, tuple[type[SubduckWarning], dict[Hashable, str]]] = field(default_factory=dict)

    def add(self, key: Hashable, own: _Heard, earlier: Collection[str]) -> None:
        for message, category in own.items():
            if message not in earlier:
                kind = _VARYING.sub("", message)[:_FIRST_CHARACTERS]
                _, messages = self._kinds.setdefault(kind, (category, {}))
                messages.setdefault(key, message)

    def give(self, count: int, noun: str) -> None:
        for category, messages in self._kinds.values():
            key, message = next(iter(messages.items()))
            if len(messages) == count and len(set(messages.values())) == 1:
                warn(message, category)
            elif len(messages) == 1:
                warn(f"In the {noun} {key!r}: {message}", category)
            else:
                warn(f"In {len(messages):,} of the {count:,} {noun}s, such as {key!r}: {message}", category)


def _attempted(work: Callable[[], Answer], earlier: Iterable[str]) -> tuple[Answer | SubduckError, _Heard]:
    """Return the answer of one fit or the error that stopped it, and the warnings that it kept to itself."""
    with listening(earlier, quietly=True) as own:
        try:
            return work(), own
        except _OF_ONE_FIT as error:
            # Its remedy is to pass other data, which concerns the whole call.
            if error.conversion is not None:
                raise
            return error.with_traceback(None), {}


def _by_variables(texts: Sequence[str], schema: Schema) -> Term:
    by = label_variables(texts, schema)
    if len({variable.code for variable in by}) < len(by):
        raise ArgumentError(f"by={list(texts)!r} names a column twice. Give it once.")
    for variable in by:
        if not variable.is_fixed:
            raise FormulaError(f"by={variable.name!r} would have to learn from the rows. Group by a plain expression.")
    return by


def _fits_by_group(
    engine: Engine, source: Source, formula: Formula, settings: Settings, texts: Sequence[str]
) -> FormulaFits:
    by = _by_variables(texts, source.schema)
    found = fit_groups(engine, source, formula, settings, by)
    earlier = heard()
    failures = dict(found.failures)
    results: dict[int, tuple[RouteResult, _Heard]] = {}
    for group, pending in found.pending:
        result, own = _attempted(pending, earlier)
        if isinstance(result, SubduckError):
            failures[group] = result
            continue
        if found.notes:
            result = replace(result, notes=(*result.notes, *found.notes))
        results[group] = (result, own)
    # Only now have all statements run.
    finish = partial(make_fit, statements=tuple(engine.statements), engine=engine.dialect.name, crossings=0)
    fits = {}
    labels = found.groups.labels
    warnings = _Warnings()
    for group in sorted(results):
        result, before = results.pop(group)
        fit, own = _attempted(partial(finish, result, files=source.files), before)
        if isinstance(fit, SubduckError):
            failures[group] = fit
        else:
            fits[group] = fit
            warnings.add(labels[group], {**own, **before}, earlier)
    warnings.give(len(fits), "group")
    types = {column: source.schema[column] for variable in by for column in variable.columns}
    return FormulaFits(formula.text, fits, dict(sorted(failures.items())), found.groups, found.design, types)


def _of_formula(table: OpenTable, text: str, beside_dot: Collection[str], engine: Engine) -> FormulaFits:
    if table.question.by:
        return table.answer(engine, text, partial(_fits_by_group, texts=table.question.by), beside_dot)
    return FormulaFits(text, {0: table.fit(engine, text, beside_dot)}, {})


def _warn_of_failures(fits: Fits) -> None:
    if not fits.failures:
        return
    key, error = next(iter(fits.failures.items()))
    count = len(fits.failures)
    warn(
        f"{count:,} of the {count + len(fits):,} fits failed: {listing(fits.failures, 3)}. Their errors are in the "
        f"result's `failures`, or in the column `failure` of its table. That of {key!r} is: {error}",
        DataWarning,
    )


def fit_all(table: OpenTable, listed: ListedFormulas) -> Fits:
    question, schema = table.question, table.source.schema
    by_columns = [column for variable in _by_variables(question.by, schema) for column in variable.columns]
    jobs = []
    # A mistake in any formula is raised before the first pass.
    for text, siblings in zip(listed.texts, listed.siblings, strict=True):
        beside_dot = [*by_columns, *columns_named(list(schema), formulas=[f"{outcome} ~ 1" for outcome in siblings])]
        formula = table.parsed(text, schema, beside_dot)
        if question.by:
            check_settings(formula, question.settings)
        jobs.append(partial(_of_formula, table, text, beside_dot))
    earlier = heard()

    def attempt(job: Callable[[Engine], FormulaFits], engine: Engine) -> tuple[FormulaFits | SubduckError, _Heard]:
        return _attempted(partial(job, engine), earlier)

    formulas = []
    warnings = _Warnings()
    answers = in_lockstep(table.engine, [partial(attempt, job) for job in jobs])
    for text, (answer, own) in zip(listed.texts, answers, strict=True):
        if isinstance(answer, SubduckError) and not listed.is_several:
            raise answer
        formulas.append(FormulaFits(text, {}, {0: answer}) if isinstance(answer, SubduckError) else answer)
        warnings.add(text, own, earlier)
    warnings.give(len(formulas), "formula")
    record = FitsRecord(tuple(formulas), listed.is_several, bool(question.by), tuple(table.engine.statements))
    _warn_of_failures(Fits(record))
    return Fits(replace(record, warnings=heard()))
