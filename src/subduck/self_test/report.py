"""Run the checks, and say which passed."""

from __future__ import annotations

import weakref
from collections.abc import Callable, Mapping
from contextvars import ContextVar
from dataclasses import dataclass
from typing import Any

from subduck.engines import Engine, connect
from subduck.errors import EngineError, SubduckError, without_sql
from subduck.results.fit import Fit
from subduck.self_test.checks import CHECKS, Mismatch, Subject, absorbed_effects
from subduck.self_test.table import table_frame, table_query
from subduck.trees import nodes as sql

# These connections to a preview have passed.
_TRUSTED: weakref.WeakSet[Any] = weakref.WeakSet()
# The self-test's own fits must not start it again.
_IS_RUNNING = ContextVar("self_test_is_running", default=False)


@dataclass(frozen=True, repr=False)
class CheckReport:
    """The results of the self-test that `subduck.check` runs on a database.

    A report counts as true in an `if` when no check failed. Printing it lists every check.

    Attributes:
        engine: The name of the database engine.
        passed: The names of the checks that passed.
        failed: A dict from the name of each check that failed to the reason.
        skipped: The names of the checks that were left out, because subduck does not offer the feature on this engine.
    """

    engine: str
    passed: tuple[str, ...]
    failed: Mapping[str, str]
    skipped: tuple[str, ...]

    def __bool__(self) -> bool:
        return not self.failed

    def __repr__(self) -> str:
        lines = [f"{self.engine} passed {len(self.passed)} of {len(self.passed) + len(self.failed)} checks."]
        lines += [f"  passed   {name}" for name in self.passed]
        lines += [f"  skipped  {name}" for name in self.skipped]
        lines += [f"  FAILED   {name}. {reason}" for name, reason in self.failed.items()]
        return "\n".join(lines)


def _failure(check: Callable[[Subject], None], subject: Subject) -> str | None:
    try:
        check(subject)
    except (Mismatch, SubduckError) as error:
        return " ".join(without_sql(error).split())
    except Exception as error:
        # A result of the wrong shape or type can fail anywhere, and that too is the finding.
        return f"{type(error).__name__}: {error}"
    return None


def run_checks(con: Any, fit: Callable[..., Fit]) -> CheckReport:
    with connect(None, con) as engine:
        # A connection that does not work is an error, and no finding about the engine.
        engine.fetch(sql.select([sql.alias(sql.integer(1), "one")], None), "connect", is_pass=False)
    subject = Subject(fit_function=fit, con=con, query=table_query(engine.dialect), table=table_frame())
    skipped = [name for name, check in CHECKS.items() if check is absorbed_effects and not engine.can_be_lent]
    token = _IS_RUNNING.set(True)
    try:
        failures = {name: _failure(check, subject) for name, check in CHECKS.items() if name not in skipped}
    finally:
        _IS_RUNNING.reset(token)
    report = CheckReport(
        engine=engine.title or engine.dialect.name,
        passed=tuple(name for name, reason in failures.items() if reason is None),
        failed={name: reason for name, reason in failures.items() if reason is not None},
        skipped=tuple(skipped),
    )
    if report and engine.preview_connection is not None:
        _TRUSTED.add(engine.preview_connection)
    return report


def require_trusted(engine: Engine, fit: Callable[..., Fit]) -> None:
    """Run the self-test before the first fit on a connection to a preview, and raise if it fails."""
    con = engine.preview_connection
    if con is None or con in _TRUSTED or _IS_RUNNING.get():
        return
    with engine.progress.watching("self-test"):
        report = run_checks(con, fit)
    if not report:
        raise EngineError(
            f"{report.engine} is a preview, and this connection failed the self-test, so no fit on it can be trusted. "
            f"Export the columns to Parquet, and pass that path.\n{report}",
            "self-test",
        )
