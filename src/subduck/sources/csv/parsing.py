"""Parse CSV files into a temporary table: quickly, and again with more care if they prove not to be plain."""

from __future__ import annotations

from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass, replace

from subduck.caching import cached_property
from subduck.errors import EngineError, SourceError, SubduckError
from subduck.formula.usage import Use
from subduck.sources.csv.amounts import judge_amounts
from subduck.sources.csv.copying import Layout, clean_copy
from subduck.sources.csv.fields import LIKE_ROWS, LINE_BREAKS, Parse, StrayValueError
from subduck.sources.csv.head import Head
from subduck.sources.csv.survey import Survey, merges_spellings, take_survey
from subduck.sources.csv.syntax import MalformedCsvError
from subduck.sources.csv.values import (
    MARKERS,
    TEXT,
    Values,
    Verdict,
    as_codes,
    is_amount,
    is_number,
    judge,
    tally,
)
from subduck.sources.csv.widths import check_widths, could_hide_surplus
from subduck.sources.host import Host
from subduck.sources.paths import is_remote
from subduck.sources.staged import FILE, checking_complete, long_columns, value_name
from subduck.trees import nodes as sql
from subduck.trees.nodes import Expr

# Types are guessed from several files, since a column may be empty in one.
_FILES_TO_GUESS_FROM = 5
# A guess needs few values, since every later value is checked.
_VALUES_TO_GUESS_FROM = 300
# This many rows are enough to tell a column of numbers from one in which a quote could stand.
_ROWS_TO_WATCH_BY = 50


@dataclass(frozen=True)
class Parsed:
    table: Expr
    parse: Parse
    verdicts: dict[str, Verdict]
    surveys: dict[str, Survey]  # of the columns that were parsed as text
    markers: dict[str, set[str]]  # by column, the markers of missing values that are known to stand in it
    obstacle: str | None = None  # why DuckDB read copies


@dataclass(frozen=True)
class CsvFiles:
    host: Host
    heads: list[Head]
    uses: Mapping[str, Use]
    exact: Collection[str]  # the columns in which a long whole number may be an id, and must not be rounded
    texts: Collection[str]  # those that must stay text, even if they hold amounts

    def first_values(self, name: str, rows: int | None = None) -> list[str]:
        holders = [head for head in self.heads if name in head.names][:_FILES_TO_GUESS_FROM]
        values = []
        for head in holders:
            at = head.names.index(name)
            values += [row[at] for row in head.rows[:rows]]
        return values

    @property
    def _is_comma_separated(self) -> bool:
        return all(head.syntax.delimiter == "," for head in self.heads)

    @cached_property
    def guesses(self) -> dict[str, Verdict]:
        """Return verdicts from the first rows alone, for the columns that have values there."""
        found = {name: tally(list(filter(None, self.first_values(name)))[:_VALUES_TO_GUESS_FROM]) for name in self.uses}
        return {name: self._judged(name, values) for name, values in found.items() if values}

    def _judged(self, name: str, values: list[Values]) -> Verdict:
        return judge(name, values, self.uses[name], self._is_comma_separated, is_exact=name in self.exact)

    def _first_parse(self, files: list[tuple[str, Layout]]) -> Parse:
        def is_safe(name: str, guess: Verdict) -> bool:
            # A later value could show that labels or whole numbers are codes.
            return self.uses[name] == "value" or (self.uses[name] == "carried" and guess.type.kind == "number")

        numbers = {name: guess for name, guess in self.guesses.items() if guess.type.floating and is_safe(name, guess)}
        names = {name for head in self.heads for name in head.names} - numbers.keys()
        watched = {name for name in names if not all(map(is_number, self.first_values(name, _ROWS_TO_WATCH_BY)))}
        if self.heads[0].quotes_by_rule:
            watched = set()
        parse = Parse(files=files, columns=list(self.uses), numbers=numbers, watched=watched)
        if not self.host.may_retry:
            return parse
        has_markers = any(set(self.first_values(name)) & set(MARKERS) for name in self.uses)
        return replace(parse, natively=True, sees_quoted_markers=has_markers)

    def _stage(self, parse: Parse) -> tuple[Expr, Parse]:
        while True:
            try:
                return self.host.stage(parse.query()), parse
            except StrayValueError as error:
                name = parse.columns[error.column]
                is_a_fault = self.uses[name] == "value" and not (is_number(error.value) or is_amount(error.value))
                if is_a_fault or not self.host.may_retry:
                    raise
                # The guess was wrong, so the column is parsed as text and judged from all its values.
                parse = replace(parse, numbers={key: guess for key, guess in parse.numbers.items() if key != name})
            except EngineError:
                if not parse.natively:
                    raise
                parse = replace(parse, natively=False, sees_quoted_markers=True)

    def _is_text_for_sure(self, name: str) -> bool:
        return self.uses[name] != "value" and self.guesses.get(name) == Verdict(TEXT)

    def _verdict(self, table: Expr, raw: Expr, name: str, survey: Survey) -> Verdict:
        if self._is_text_for_sure(name):
            return Verdict(TEXT)
        verdict = self._judged(name, survey.values)
        if verdict.type.doubt and self.uses[name] == "value" and name not in self.texts:
            return judge_amounts(self.host, table, raw, name, survey.values) or verdict
        may_merge = self.uses[name] == "label" and verdict.type.kind == "number"
        return as_codes(verdict) if may_merge and merges_spellings(self.host, table, raw, verdict) else verdict

    def _parsed(self, parse: Parse, markers: dict[str, set[str]]) -> Parsed:
        table, parse = self._stage(parse)
        converted = {name: sql.name(value_name(at)) for at, name in enumerate(parse.columns) if name in parse.numbers}
        possible_ids = {name: converted[name] for name in converted if name in self.exact}
        if rounded := long_columns(self.host, table, possible_ids):
            numbers = {name: guess for name, guess in parse.numbers.items() if name not in rounded}
            return self._parsed(replace(parse, numbers=numbers), markers)
        verdicts = dict(parse.numbers)
        surveys = {}
        for at, name in enumerate(parse.columns):
            if name not in parse.numbers:
                raw = sql.name(value_name(at))
                surveys[name] = take_survey(self.host, table, raw, with_forms=not self._is_text_for_sure(name))
                verdicts[name] = self._verdict(table, raw, name, surveys[name])
        late = {name: survey.markers for name, survey in surveys.items() if verdicts[name].type.kind == "text"}
        if any(late.values()) and not parse.sees_quoted_markers:
            return self._parsed(replace(parse, natively=False, sees_quoted_markers=True), late)
        if not parse.sees_quoted_markers:
            surveys = {name: replace(survey, marked_rows=0) for name, survey in surveys.items()}
        if parse.watched:
            self._refuse_swallowed_rows(table)
        seen = {name: markers.get(name) or set(self.first_values(name)) & set(MARKERS) for name in surveys}
        return Parsed(table=table, parse=parse, verdicts=verdicts, surveys=surveys, markers=seen)

    def _refuse_swallowed_rows(self, table: Expr) -> None:
        """Raise if stray quotes may have swallowed rows of a file.

        If every field of several lines looks like rows, the file is a table without its quotes too.
        """
        breaks = sql.name(LINE_BREAKS)
        file = sql.name(FILE)
        query = sql.select([file, sql.call("MAX", breaks)], table, where=sql.compare(breaks, ">", 0), group=[file])
        for at, kind in zip(*self.host.fetch(query, "describe").values(), strict=True):
            if kind == LIKE_ROWS:
                head = self.heads[at]
                raise SourceError(
                    f"In {head.file.name}, quotes enclose lines that look like rows. Read it with "
                    f"duckdb.read_csv({head.file.name}, quotechar='') if its quotes are ordinary characters, or with "
                    "quotechar='\"' if not, and pass the relation."
                )

    def _attempt(self, *, copy_all: bool) -> Parsed:
        """Parse the files once. Those that DuckDB cannot read are copied first, or all local ones if `copy_all`."""
        files = []
        obstacle = None
        for head in self.heads:
            if (copy_all or head.obstacle) and not is_remote(head.file.path):
                files.append(clean_copy(self.host, head))
                obstacle = obstacle or head.obstacle or "its later lines"
            else:
                files.append((head.file.path, Layout.of(head)))
        parsed = self._parsed(self._first_parse(files), {})
        if not copy_all and could_hide_surplus(self.heads):
            ((rows,),) = self.host.fetch(sql.select([sql.count_rows()], parsed.table), "describe").values()
            check_widths(self.heads, int(rows))
        return replace(parsed, obstacle=obstacle)

    def _quoted_otherwise(self) -> Iterator[CsvFiles]:
        for syntax in self.heads[0].syntax.other_quotings():
            if all(head.syntax.delimiter == syntax.delimiter for head in self.heads):
                yield replace(self, heads=[replace(head, syntax=syntax) for head in self.heads])

    def parse(self) -> Parsed:
        try:
            with checking_complete([head.file for head in self.heads]):
                return self._attempt(copy_all=False)
        except MalformedCsvError as error:
            errors: list[SubduckError] = [error]
        # Try clean copies first, and then the files as they are under each other way to quote.
        attempts = [(self, True)]
        attempts += [(other, False) for other in self._quoted_otherwise()]
        for files, copy_all in attempts:
            try:
                return files._attempt(copy_all=copy_all)
            except (MalformedCsvError, EngineError) as error:
                errors.append(error)
        # The error from copying is best if it names the line at fault. Otherwise the first describes the file as it is.
        raise errors[1] if str(errors[1]).startswith("Line") else errors[0]
