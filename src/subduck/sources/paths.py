"""What the text of a path says, before any file is opened."""

from __future__ import annotations

import fnmatch
import glob
import os
import re
from collections.abc import Callable, Iterator

from sqlglot import exp

from subduck.sources.kinds import is_query
from subduck.trees import nodes as sql
from subduck.trees.nodes import Expr

_PARQUET = re.compile(r"\.(parquet|parq|pq)$", re.IGNORECASE)
_WILDCARD = re.compile(r"[*?[]")


def is_remote(path: str) -> bool:
    return re.match(r"[A-Za-z][\w+]+://", path) is not None


def is_web_address(path: str) -> bool:
    """Return whether a URL is of the kind that names one file and holds no glob, such as a signed one."""
    return path.lower().startswith(("http://", "https://")) or (is_remote(path) and bool(re.search(r"\?\w+=", path)))


def is_parquet(path: str) -> bool:
    return _PARQUET.search(path) is not None


def is_hidden(name: str, patterns: list[str]) -> bool:
    """Return whether a name is hidden, like the markers and unfinished files that writers leave.

    A pattern can ask for such a file by starting with the same character.
    """
    if not name.startswith((".", "_")) or (name.startswith("_") and "=" in name):
        return False
    return not any(pattern[:1] == name[0] and fnmatch.fnmatch(name, pattern) for pattern in patterns)


def patterns_below(name: str, patterns: list[str], matches: Callable[[str, str], bool]) -> Iterator[list[str]]:
    """Yield the patterns that are left for the levels below a name, once for each way in which the name matches.

    There is a pattern for each level, and `**` stands for any number of them. A file matches if no pattern is left. A
    folder for which none is left is taken whole.
    """
    first, *rest = patterns or ["*"]
    if first == "**" and rest:
        yield from patterns_below(name, rest, matches)
        if not is_hidden(name, ["*"]):
            yield patterns
    elif (name == first or matches(name, first)) and not is_hidden(name, [first]):
        yield rest


def is_matched(parts: list[str], patterns: list[str], matches: Callable[[str, str], bool]) -> bool:
    """Return whether the parts of a file's path match the patterns, which are one for each level."""
    if not parts:
        return not patterns
    return any(is_matched(parts[1:], rest, matches) for rest in patterns_below(parts[0], patterns, matches))


def is_sql(data: object) -> bool:
    """Return whether the data is a SELECT, rather than a path such as `with dups/*.csv`."""
    return is_query(data) and not os.path.exists(str(data).partition("/")[0])


def looks_like_path(text: str) -> bool:
    """Return whether the text looks like a path, rather than a table's name, which may also hold a dot."""
    if text.startswith('"') or is_sql(text):
        return False
    if re.search(r"[/\\*]|\.(parquet|csv|tsv|gz)$", text, re.IGNORECASE):
        return True
    return "." in text and os.path.isfile(text)


def parts_of(path: str) -> list[str]:
    return [part for part in path.replace(os.sep, "/").split("/") if part]


def before_wildcard(pattern: str) -> str:
    return _WILDCARD.split(pattern)[0]


def split_glob(pattern: str) -> tuple[str, list[str]]:
    """Return the path that a pattern starts with, and the parts from its first wildcard on.

    A name that exists is taken literally, even if it holds wildcard characters.
    """
    parts = (pattern.replace(os.sep, "/").rstrip("/") or "/").split("/")
    for at, part in enumerate(parts):
        if _WILDCARD.search(part) and not os.path.lexists("/".join(parts[: at + 1])):
            return "/".join(parts[:at]) or "/", parts[at:]
    return "/".join(parts), []


def literal(path: str) -> str:
    """Return the path with any glob characters escaped, so that DuckDB reads it literally."""
    return path if is_web_address(path) else glob.escape(path)


def path_list(paths: list[str]) -> Expr:
    return exp.Array(expressions=[sql.text(literal(path)) for path in paths])


def table_function(name: str, argument: Expr, **options: Expr) -> Expr:
    named = (sql.compare(sql.name(option), "=", value) for option, value in options.items())
    return exp.Table(this=sql.call(name, argument, *named))


def plain_parquet(paths: list[str]) -> Expr:
    """Return the table function that reads Parquet files as they are, with no columns from their folders."""
    return table_function("READ_PARQUET", path_list(paths), hive_partitioning=exp.false())


def text_struct(fields: dict[str, str]) -> Expr:
    pairs = [exp.PropertyEQ(this=sql.text(key), expression=sql.text(value)) for key, value in fields.items()]
    return exp.Struct(expressions=pairs)
