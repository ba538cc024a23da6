"""Labels that were likely meant as one, such as `Oslo` and `oslo`, whatever their role in a fit."""

from __future__ import annotations

import unicodedata
from collections import defaultdict
from collections.abc import Collection

from sqlglot import exp

from subduck.engines.files.host import Host
from subduck.errors import DataWarning, listing, warn
from subduck.queries.source import Source
from subduck.trees import nodes as sql
from subduck.trees.nodes import Expr

# More than a factor may have. Of more labels than this, only those that the database finds alike are fetched.
_MOST_FETCHED = 5_000


def _loose(label: str) -> str:
    return " ".join(unicodedata.normalize("NFKC", label).casefold().split()).removesuffix(".")


def _loose_sql(label: Expr) -> Expr:
    """Much the same in DuckDB, which knows fewer equivalent letters."""
    lower = sql.call("LOWER", label)
    composed = sql.call("REPLACE", sql.call("NFC_NORMALIZE", lower), sql.text("ß"), sql.text("ss"))
    thorough = sql.call("REGEXP_REPLACE", composed, sql.text(r"[\s\pZ]+"), sql.text(" "), sql.text("g"))
    # That is slow, and most labels do not need it.
    is_odd = sql.call("REGEXP_MATCHES", label, sql.text(r"[^ -~]|  |^ |[ .]$"))
    return sql.case((is_odd, sql.call("TRIM", thorough, sql.text(" ."))), default=lower)


def warn_of_look_alikes(name: str, labels: Collection[object], *, may_be_typed: bool) -> None:
    """Warn if two of these distinct labels are likely one.

    Nobody can see how an accent is encoded. Where people type labels, they also vary case, spaces and a final stop.
    """
    spellings: dict[str, list[str]] = defaultdict(list)
    for label in labels:
        if isinstance(label, str) and may_be_typed:
            spellings[_loose(label)].append(label)
        elif isinstance(label, str) and not label.isascii():
            spellings[unicodedata.normalize("NFC", label)].append(label)
    if alike := min((sorted(found) for found in spellings.values() if len(found) > 1), default=None):
        warn(
            f"{name} has the levels {listing(alike)}, which differ only in case, spaces, a stop or how "
            "accents are encoded. If they are one, mend the data, or pass a SELECT with lower() or nfc_normalize().",
            DataWarning,
        )


def check_labels(host: Host, source: Source, column: str) -> None:
    """Warn of look-alikes in a column of parsed text. There may be millions, so they are compared in the database."""
    label = sql.name("label")
    rows = sql.select([sql.alias(sql.user_column(column), "label")], source.table, where=source.where)
    distinct = sql.select([label], sql.subquery(rows, "labels"), group=[label])
    query = sql.select(
        [sql.call("MIN", label), sql.call("MAX", label)],
        sql.subquery(distinct, "spellings"),
        group=[sql.call("HASH", _loose_sql(label))],
        order=[exp.Ordered(this=sql.count_rows(), desc=True), sql.call("MIN", label)],
        limit=_MOST_FETCHED,
    )
    first, last = host.fetch(query, "describe").values()
    warn_of_look_alikes(column, {*first, *last}, may_be_typed=True)
