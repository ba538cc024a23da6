"""Labels that were likely meant as one, such as `Oslo` and `oslo`, whatever their role in a fit."""

from __future__ import annotations

import re
import unicodedata
from collections import defaultdict
from collections.abc import Collection

from sqlglot import exp

from subduck.errors import DataWarning, listing, warn
from subduck.queries.source import Source
from subduck.sources.host import Host
from subduck.trees import nodes as sql
from subduck.trees.nodes import Expr

# This is more levels than a factor may have. Beyond it, only the labels that the database finds alike are fetched.
_MOST_FETCHED = 5_000
# Patterns of tidy ASCII words, without a final stop: in lower case, in upper case, and with capitals. Labels that all
# match one of them cannot be alike, and that is quicker to test than to group a million.
_NO_UPPER = r"[!-@\[-~]"
_NO_LOWER = "[!-`{-~]"
_WORDS = (f"{_NO_UPPER}+", f"{_NO_LOWER}+", f"{_NO_LOWER}{_NO_UPPER}*")
_TIDY = [f"{word}(?: {word})*" for word in _WORDS]


def _loose(label: str) -> str:
    return " ".join(unicodedata.normalize("NFKC", label).casefold().split()).removesuffix(".")


def _loose_sql(label: Expr) -> Expr:
    """Return SQL that normalises a label much as `_loose` does, though DuckDB knows fewer equivalent letters."""
    lower = sql.call("LOWER", label)
    composed = sql.call("REPLACE", sql.call("NFC_NORMALIZE", lower), sql.text("ß"), sql.text("ss"))
    thorough = sql.call("REGEXP_REPLACE", composed, sql.text(r"[\s\pZ]+"), sql.text(" "), sql.text("g"))
    # The thorough form is slow, and most labels do not need it.
    is_odd = sql.call("REGEXP_MATCHES", label, sql.text(r"[^ -~]|  |^ |[ .]$"))
    return sql.case((is_odd, sql.call("TRIM", thorough, sql.text(" ."))), default=lower)


def warn_of_look_alikes(name: str, labels: Collection[object], *, may_be_typed: bool) -> None:
    """Warn if two of these labels are likely one.

    Nobody can see how an accent is encoded. Where people type labels, they also vary case, spaces and a final stop.
    """
    spellings: dict[str, set[str]] = defaultdict(set)
    for label in labels:
        if isinstance(label, str) and may_be_typed:
            spellings[_loose(label)].add(label)
        elif isinstance(label, str) and not label.isascii():
            spellings[unicodedata.normalize("NFC", label)].add(label)
    groups = (sorted(found) for found in spellings.values() if len(found) > 1)
    if alike := min(groups, default=None):
        warn(
            f"{name} has the levels {listing(alike)}, which differ only in case, spaces, a stop or how "
            "accents are encoded. If they are one, mend the data, or pass a SELECT with lower() or nfc_normalize().",
            DataWarning,
        )


def _are_tidy(host: Host, rows: Expr, some: list[str]) -> bool:
    """Return whether all labels of `rows` follow a tidy pattern that the labels in `some` follow."""
    pattern = next((tidy for tidy in _TIDY if all(re.fullmatch(tidy, label) for label in some)), None)
    if pattern is None:
        return False
    label = sql.name("label")
    is_untidy = sql.negation(sql.call("REGEXP_FULL_MATCH", label, sql.text(pattern)))
    where = sql.any_of([is_untidy, sql.call("SUFFIX", label, sql.text("."))])
    (untidy,) = host.fetch(sql.select([label], rows, where=where, limit=1), "describe").values()
    return not len(untidy)


def _likely_alike(host: Host, rows: Expr) -> list[str]:
    label = sql.name("label")
    query = sql.select(
        [sql.call("MIN", label), sql.call("MAX", label)],
        sql.subquery(sql.select([label], rows, group=[label]), "spellings"),
        group=[sql.call("HASH", _loose_sql(label))],
        order=[exp.Ordered(this=sql.count_rows(), desc=True), sql.call("MIN", label)],
        limit=_MOST_FETCHED,
    )
    first, last = host.fetch(query, "describe").values()
    return [*first, *last]


def check_labels(host: Host, source: Source, column: str) -> None:
    """Warn of look-alikes in a column of parsed text. If its labels are many, they are compared in the database."""
    label = sql.name("label")
    renamed = sql.select([sql.alias(sql.user_column(column), "label")], source.table, where=source.where)
    rows = sql.subquery(renamed, "labels")
    (found,) = host.fetch(sql.select([label], rows, group=[label], limit=_MOST_FETCHED), "describe").values()
    labels = list(filter(None, found))
    if len(found) == _MOST_FETCHED:
        labels = [] if _are_tidy(host, rows, labels) else _likely_alike(host, rows)
    warn_of_look_alikes(column, labels, may_be_typed=True)
