"""The errors that several engines give in the same words."""

from __future__ import annotations

from subduck.errors import ArgumentError, EngineError


def step_failed(step: str, database: str, reason: str, sql: str = "") -> EngineError:
    return EngineError(f"The {step} step failed on {database}: {reason}", step, sql)


def bad_syntax(database: str, reason: str) -> ArgumentError:
    return ArgumentError(f"data or where cannot be parsed as {database} SQL: {reason}")


def target_is_view(target: str) -> ArgumentError:
    return ArgumentError(f"{target} is a view. Choose another name, or drop it first.")
