"""Every error and warning that subduck raises, and the phrases that their messages share."""

from __future__ import annotations

import contextlib
import difflib
import importlib
import os
import sys
import warnings
from collections.abc import Iterable, Iterator, Mapping
from contextvars import ContextVar
from dataclasses import dataclass
from types import FrameType, ModuleType
from typing import Literal, Self

Conversion = Literal["days", "number", "text"]


class SubduckError(Exception):
    """The base class of every error that subduck raises."""

    # This names a column and what to convert it to. How to convert it depends on the kind of data, so that advice is
    # added to the message where the data is known.
    conversion: tuple[str, Conversion] | None = None

    # If the formula reaches that column through its dot, the converted column must replace it and not stand beside it.
    replaces_column = False

    def converting(self, column: str, to: Conversion) -> Self:
        self.conversion = column, to
        return self


class ArgumentError(SubduckError, ValueError):
    """An argument, or a combination of arguments, is not valid."""


class FormulaError(SubduckError, ValueError):
    """The formula cannot be parsed, or asks for something that the table cannot give."""


class SourceError(SubduckError):
    """The data cannot be found or read."""


class DataError(SubduckError, ValueError):
    """The table holds values that the model cannot use."""


class SeparationError(DataError):
    """Some columns predict the outcome perfectly, so the fit to all rows does not exist."""


class LimitError(SubduckError):
    """The request is beyond a stated limit."""


class ConvergenceError(SubduckError):
    """The search for the coefficients did not reach a usable fit."""


class StorageError(SubduckError):
    """A saved file or a stored result is damaged, too new, or belongs to another plan."""


class MissingExtraError(SubduckError, ImportError):
    """An optional dependency is not installed."""


class EngineError(SubduckError):
    """The database refused a statement, or the connection failed.

    Attributes:
        step: The part of the work that failed, such as `"connect"` or `"scan"`.
        sql: The whole statement that failed, or empty text if there was none.
    """

    def __init__(self, message: str, step: str = "", sql: str = "") -> None:
        excerpt = sql if len(sql) <= 600 else f"{sql[:600]} ... (the rest is in the error's .sql)"
        super().__init__(f"{message}\nSQL: {excerpt}" if sql else message)
        self.step = step
        self.sql = sql


class SubduckWarning(UserWarning):
    """The base class of every warning that subduck gives."""


class AliasingWarning(SubduckWarning):
    """A column is a combination of earlier ones, so its coefficient is NaN."""


class ToleranceWarning(SubduckWarning):
    """The fit may be less accurate than the tolerance asks, in its coefficients or its standard errors."""


class DataWarning(SubduckWarning):
    """Something in the data deserves a look, such as an unseen level or many missing values."""


@dataclass(frozen=True)
class _Listener:
    categories: dict[str, type[SubduckWarning]]  # by message
    is_quiet: bool


# Python's own `catch_warnings` is shared by all threads, so it could not tell whose fit gave a warning.
_listener: ContextVar[_Listener | None] = ContextVar("listener", default=None)


@contextlib.contextmanager
def listening(earlier: Iterable[str] = (), *, quietly: bool = False) -> Iterator[Mapping[str, type[SubduckWarning]]]:
    """Collect this thread's warnings for `heard`, after those of an `earlier` call, and yield their categories.

    If `quietly`, they are not also given as Python's warnings, even within an inner block.
    """
    outer = _listener.get()
    listener = _Listener(dict.fromkeys(earlier, SubduckWarning), quietly or (outer is not None and outer.is_quiet))
    token = _listener.set(listener)
    try:
        yield listener.categories
    finally:
        _listener.reset(token)


def heard() -> tuple[str, ...]:
    """Return the distinct warnings of the innermost `listening` block."""
    listener = _listener.get()
    return () if listener is None else tuple(listener.categories)


def warn(message: str, category: type[SubduckWarning]) -> None:
    """Warn at the first frame outside this package, which is the user's own line."""
    listener = _listener.get()
    if listener is not None:
        listener.categories[message] = category
        if listener.is_quiet:
            return
    package = os.path.dirname(__file__)
    frame: FrameType | None = sys._getframe()
    level = 1
    # Data is opened in a context manager, whose frame lies between two of ours.
    while frame is not None and frame.f_code.co_filename.startswith((package, contextlib.__file__)):
        frame = frame.f_back
        level += 1
    warnings.warn(message, category, stacklevel=level)


def listing(values: Iterable[object], most: int = 8) -> str:
    items = list(values)
    shown = ", ".join(repr(item) for item in items[:most])
    return shown if len(items) <= most else f"{shown} and {len(items) - most:,} more"


def plural(count: int, noun: str) -> str:
    ending = "" if count == 1 else "s"
    return f"{count:,} {noun}{ending}"


def nearest(name: str, known: Iterable[str]) -> str:
    """Return a sentence that offers the closest known name, or lists the known names if none is close."""
    by_folded = {candidate.casefold(): candidate for candidate in known}
    close = difflib.get_close_matches(name.casefold(), by_folded, n=1)
    return f"Did you mean {by_folded[close[0]]!r}?" if close else f"There are: {listing(by_folded.values())}."


def import_extra(module: str, extra: str) -> ModuleType:
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise MissingExtraError(
            f"This needs {module.partition('.')[0]}, which is not installed. "
            f'Install subduck\'s {extra!r} extra: pip install ".[{extra}]" in its checkout.'
        ) from error


def without_sql(error: object) -> str:
    """Return the message of an error, without the statement that an `EngineError` adds to it."""
    return str(error).partition("\nSQL: ")[0]
