"""The settings that statements run with on ClickHouse, as far as the user's profile allows them."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any

_OVERFLOWS = ("read", "group_by", "sort", "result", "timeout", "set", "join", "transfer", "distinct")
# Under any other value, a statement could return part of its result as if it were all.
FOR_WHOLE_RESULTS = {
    **{f"{kind}_overflow_mode": "throw" for kind in _OVERFLOWS},
    **dict.fromkeys(("read_overflow_mode_leaf", "timeout_overflow_mode_leaf"), "throw"),
    "skip_unavailable_shards": "0",
    "join_default_strictness": "ALL",
}
# The settings from here on are optional, so a user who may change no setting does without them.
FOR_LONG_STATEMENTS = dict.fromkeys(("max_query_size", "max_ast_elements", "max_expanded_ast_elements"), "100000000")
# DESCRIBE then lists the columns of a result, and no others.
FOR_PLAIN_DESCRIPTIONS = dict.fromkeys(
    ("describe_compact_output", "describe_include_subcolumns", "describe_include_virtual_columns"), "0"
)
MATERIALISES = "enable_materialized_cte"
FOR_SPEED = {
    MATERIALISES: "1",
    "cancel_http_readonly_queries_on_client_close": "1",
    # A block's many columns then fit the processor's cache.
    "max_block_size": "8192",
    # Each statement runs once, so compiling cannot wait for a repeat.
    **dict.fromkeys(("min_count_to_compile_expression", "min_count_to_compile_aggregate_expression"), "0"),
}
FOR_ORDER = {"max_threads": "1"}
# A projection is a copy of a table in another order, and a condition may lead the server to read that.
WITHOUT_PROJECTIONS = {"optimize_use_projections": "0"}
NAMES = [
    *FOR_WHOLE_RESULTS,
    *FOR_LONG_STATEMENTS,
    *FOR_PLAIN_DESCRIPTIONS,
    *FOR_SPEED,
    *FOR_ORDER,
    *WITHOUT_PROJECTIONS,
]


@dataclass(frozen=True)
class Setting:
    """One row of system.settings."""

    value: str
    is_changed: bool
    is_fixed: bool
    least: str | None
    most: str | None
    disallowed: list[str]

    def nearest_allowed(self, wanted: str) -> str:
        """Return the value closest to the wanted one that the user's constraints allow."""
        if self.is_fixed:
            return self.value
        if wanted.isdecimal():
            if self.most is not None and self.most.isdecimal() and int(wanted) > int(self.most):
                wanted = self.most
            if self.least is not None and self.least.isdecimal() and int(wanted) < int(self.least):
                wanted = self.least
        return self.value if wanted in self.disallowed else wanted


@dataclass
class Settings:
    """The session's own settings, and the values that replace them for the length of each statement."""

    session: dict[str, Setting] = field(default_factory=dict)
    chosen: dict[str, str] = field(default_factory=dict)

    @classmethod
    def from_rows(cls, rows: Iterable[Mapping[str, Any]]) -> Settings:
        session = {
            row["name"]: Setting(
                value=row["value"],
                is_changed=bool(row["changed"]),
                is_fixed=bool(row["readonly"]),
                least=row["min"],
                most=row["max"],
                disallowed=row.get("disallowed_values", []),  # older servers lack this column
            )
            for row in rows
        }
        return cls(session=session)

    def prefer(self, wanted: Mapping[str, str]) -> dict[str, str]:
        """Come as close to these values as the user may, and return the session's value of each that falls short."""
        short = {}
        for name, value in wanted.items():
            setting = self.session.get(name)
            if setting is None or setting.value == value:
                continue
            allowed = setting.nearest_allowed(value)
            if allowed != setting.value:
                self.chosen[name] = allowed
            if allowed != value:
                short[name] = setting.value
        return short

    def replaced(self) -> dict[str, str | None]:
        """Return the session's values of the chosen settings, with None for a setting that is at its default."""
        return {name: self.session[name].value if self.session[name].is_changed else None for name in self.chosen}
