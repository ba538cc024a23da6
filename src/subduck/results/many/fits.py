"""The result of `fit_many`."""

from __future__ import annotations

import datetime
import decimal
import os
import re
from collections.abc import Hashable, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from subduck.arguments import require_choice
from subduck.caching import cached_property
from subduck.engines import Origin, Statement, scoring_dialect_named
from subduck.errors import ArgumentError, SubduckError, listing, plural
from subduck.results.fit import Fit
from subduck.results.fit_table import writing_to
from subduck.results.many.prediction import Predictions
from subduck.results.many.record import FitsRecord, FormulaFits
from subduck.results.many.table import FitsTable
from subduck.results.saved import files
from subduck.results.saved.fits import write_fits
from subduck.sources.stores.storage import StorageOptions
from subduck.trees.dialects import DUCKDB, ScoringDialect

_MOMENT = re.compile(r"\d{4}-\d\d-\d\d( \d\d:\d\d[-+:.\d]*)?")


def _meaning(key: Any) -> Hashable:
    """Return a value that is equal for all spellings of a key. The levels of dates and times are their text."""
    if isinstance(key, tuple):
        return tuple(map(_meaning, key))
    if isinstance(key, datetime.date | np.datetime64) or (isinstance(key, str) and _MOMENT.fullmatch(key)):
        moment: Hashable = pd.to_datetime(key, errors="coerce")
        return str(key) if moment is pd.NaT else moment
    if isinstance(key, decimal.Decimal):
        return float(key)
    hashable: Hashable = key
    return hashable


class Fits(Mapping[Any, Fit]):
    """A mapping from keys to fits, as `subduck.fit_many` returns it.

    Use it like a dict whose values are each a `Fit`. The key is the group's value if you passed `by`, and otherwise the
    formula. With both groups and several formulas, it is the pair `(formula, group)`. A group of several columns is a
    tuple. See docs/many-fits.md.
    """

    def __init__(self, record: FitsRecord) -> None:
        self._record = record
        self._fits: dict[Hashable, Fit] = {}
        self._failures: dict[Hashable, SubduckError] = {}
        for key, answer in record.keyed():
            if isinstance(answer, Fit):
                self._fits[key] = answer
            else:
                self._failures[key] = answer

    def __repr__(self) -> str:
        failed = f", and {len(self._failures):,} that failed" if self._failures else ""
        return f"<subduck.Fits: {plural(len(self), 'fit')}{failed}. Keys: {listing(self, 3)}>"

    def __len__(self) -> int:
        return len(self._fits)

    def __iter__(self) -> Iterator[Any]:
        return iter(self._fits)

    @cached_property
    def _keys_by_meaning(self) -> dict[Hashable, Hashable]:
        return {_meaning(key): key for key in (*self._failures, *self._fits)}

    def __getitem__(self, key: Any) -> Fit:
        own = key if key in self._fits or key in self._failures else self._keys_by_meaning.get(_meaning(key))
        if own in self._fits:
            return self._fits[own]
        if own in self._failures:
            raise KeyError(f"The fit of {key!r} failed: {self._failures[own]}")
        raise KeyError(f"There is no fit of {key!r}. The keys are like {listing(self, 1)}.")

    @property
    def failures(self) -> dict[Any, SubduckError]:
        """A dict from the key of each fit that failed to its error.

        If all the groups of a formula fail for one reason, there is a single entry whose key is the formula.
        """
        return dict(self._failures)

    @property
    def statements(self) -> list[Statement]:
        """The SQL statements that made all the fits, as a list with a `Statement` for each."""
        return list(self._record.statements)

    @property
    def passes(self) -> int:
        """The number of SQL statements that read all rows, for all the fits together."""
        return sum(statement.is_pass for statement in self._record.statements)

    @property
    def rows_fetched(self) -> int:
        """The number of rows that reached Python, for all the fits together."""
        return sum(statement.rows for statement in self._record.statements)

    def predict(
        self,
        data: Any,
        *,
        con: Any = None,
        where: str | None = None,
        kind: str = "response",
        keep: str | Sequence[str] | None = None,
        storage_options: StorageOptions = None,
    ) -> Any:
        """Predict each row with the fit of its own group, and return a Series.

        With several formulas, the result is a DataFrame with a column for each formula.

        Args:
            data, con, where, keep, storage_options: As in `Fit.predict`.
            kind: What to predict: `"response"`, `"link"` or `"rate"`, as in `Fit.predict`.
        """
        if kind == "class":
            raise ArgumentError("Several fits predict no class. Use kind='response', or fits[key].predict for one fit.")
        require_choice("kind", kind, ("response", "link", "rate"))
        return Predictions(self._record, kind).fetch(Origin(data, con, where, storage_options), keep)

    def write_predictions(
        self,
        data: Any,
        into: str | os.PathLike[str],
        *,
        con: Any = None,
        where: str | None = None,
        overwrite: bool = False,
        storage_options: StorageOptions = None,
    ) -> None:
        """Have the database write the data's columns and their predictions to a table or a Parquet file.

        With several formulas, the new columns are named `prediction_<outcome>`. If the outcomes repeat, they are
        `prediction_1`, `prediction_2` and so on.

        Args:
            data: The rows to predict, as in `Fit.predict`.
            into: The name of a table, or the path or URL of a `.parquet` file.
            con, where, storage_options: As in `subduck.fit`.
            overwrite: Whether to replace the table or file if it exists.
        """
        Predictions(self._record).write(Origin(data, con, where, storage_options), into, overwrite)

    def _text_of(self, formula: FormulaFits) -> str:
        return files.as_text("fits", write_fits(replace(self._record, formulas=(formula,), is_several=False)))

    def _as_table(self, with_fit: bool, dialect: ScoringDialect) -> FitsTable:
        require_choice("with_fit", with_fit, (True, False))
        return FitsTable(self._record, self._text_of if with_fit else None, dialect)

    def to_frame(self, *, with_fit: bool = False) -> pd.DataFrame:
        """Return one long DataFrame, with a row for each coefficient of each fit.

        It has the columns of `Fit.to_frame`. Before them come `formula`, if there are several formulas, and a column
        for each part of `by`.

        Args:
            with_fit: Whether to add the numbers of rows, the gaps, any warnings, a row for each fit that failed, and
                all that is needed to score rows in SQL. See docs/sql-first.md.
        """
        dialect = scoring_dialect_named(next(iter(self.values()))._log.engine) if with_fit and self else DUCKDB
        return self._as_table(with_fit, dialect).to_frame()

    def write_coefficients(
        self,
        into: str | os.PathLike[str],
        *,
        con: Any = None,
        overwrite: bool = False,
        storage_options: StorageOptions = None,
        with_fit: bool = False,
    ) -> None:
        """Write the coefficients of all the fits to one database table or Parquet file.

        Args:
            into: The name of a table, or the path or URL of a `.parquet` file.
            con, storage_options: The database or object store to write to, as in `subduck.fit`.
            overwrite: Whether to replace the table or file if it exists.
            with_fit: Whether to add the columns that hold the whole fits, as in `Fits.to_frame`.
        """
        with writing_to(into, con, storage_options) as engine:
            self._as_table(with_fit, engine.dialect).write(engine, into, overwrite)

    def to_json(self) -> str:
        """Return all the fits and failures as one line of JSON, which `subduck.loads` reads."""
        return files.as_text("fits", write_fits(self._record))

    def save(self, path: str | os.PathLike[str], *, storage_options: StorageOptions = None) -> None:
        """Write all the fits and failures to one JSON file, which `subduck.load` reads.

        The file holds the value of `by` for each group.

        Args:
            path: The path or URL of the file to write.
            storage_options: As in `subduck.fit`.
        """
        files.write(path, "fits", write_fits(self._record), storage_options)
