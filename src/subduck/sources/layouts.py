"""The columns that each Parquet file stores, by name, type and field id."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

from sqlglot import exp

from subduck.queries.mentions import folded
from subduck.sources.host import Host, keep_private
from subduck.sources.paths import path_list, plain_parquet, table_function
from subduck.trees import nodes as sql
from subduck.trees.dialects import DUCKDB
from subduck.trees.nodes import Expr

# Stored types for which DuckDB's own name would say too little. It reads a decimal of over 38 digits as a DOUBLE, and
# INT96, which is Spark's instant, as a TIMESTAMP that shows the time in UTC.
NESTED = "nested"
LONG_DECIMAL = "DECIMAL of over 38 digits"
INT96 = "INT96"
NO_TYPE = '"NULL"'
INSTANT = "TIMESTAMP WITH TIME ZONE"

_FACTS = ("name", "type", "duckdb_type", "num_children", "field_id", "precision")


@dataclass(frozen=True)
class Field:
    name: str  # as the file spells it
    key: str  # DuckDB's name for the column, folded. If a file has both `x` and `X`, the second is `x_1`
    type: str  # DuckDB's name for the type, or NESTED, LONG_DECIMAL or INT96
    field_id: int | None


@dataclass(frozen=True)
class FileLayout:
    """The top-level columns that some files have in common."""

    fields: Mapping[str, Field]  # by key
    paths: list[str]


def data_type(name: str) -> exp.DataType:
    """Return the node for a plain type, given DuckDB's own name for it."""
    return exp.DataType(this=exp.DataType.Type.USERDEFINED, kind=name)


def cast_to(value: Expr, name: str) -> Expr:
    return exp.Cast(this=value, to=data_type(name))


def _layouts_query(paths: list[str]) -> Expr:
    facts = exp.Struct(expressions=[exp.PropertyEQ(this=sql.text(fact), expression=sql.name(fact)) for fact in _FACTS])
    path = sql.name("file_name")
    numbered = sql.select(
        [path, sql.alias(facts, "facts"), sql.alias(DUCKDB.row_number(), "place")],
        table_function("PARQUET_SCHEMA", path_list(paths)),
    )
    in_order = exp.Order(this=sql.name("facts"), expressions=[sql.name("place")])
    by_file = sql.select(
        [path, sql.alias(sql.call("LIST", in_order), "nodes"), sql.alias(sql.call("MIN", sql.name("place")), "start")],
        sql.subquery(numbered, "nodes_of_files"),
        group=[path],
    )
    files = sql.call("LIST", exp.Order(this=path, expressions=[sql.name("start")]))
    return sql.select(
        [sql.name("nodes"), sql.alias(files, "paths")],
        sql.subquery(by_file, "files"),
        group=[sql.name("nodes")],
        order=[sql.call("MIN", sql.name("start"))],
    )


def _nodes_and_files(host: Host, paths: list[str]) -> list[tuple[Any, Any]]:
    """Return each distinct list of a footer's nodes, with the files that have it."""
    if len(paths) > 1:
        return list(zip(*host.fetch(_layouts_query(paths), "describe").values(), strict=True))
    # Planning that grouping takes longer than reading one footer.
    nodes = table_function("PARQUET_SCHEMA", path_list(paths))
    facts = host.fetch(sql.select(map(sql.name, _FACTS), nodes), "describe")
    return [([dict(zip(_FACTS, node, strict=True)) for node in zip(*facts.values(), strict=True)], paths)]


def _type_of(node: Mapping[str, Any]) -> str:
    if node["num_children"] or node["duckdb_type"] is None:
        return NESTED
    if node["type"] == INT96:
        return INT96
    if node["duckdb_type"] == "DOUBLE" and node["type"] != "DOUBLE":
        return LONG_DECIMAL
    return str(node["duckdb_type"])


def _top_level(nodes: list[Mapping[str, Any]]) -> Iterator[Field]:
    """Yield the top-level columns among a footer's nodes, which list its tree depth first from the root."""
    descendants = 0
    for node in nodes[1:]:
        if descendants:
            descendants -= 1
        else:
            has_id = node["field_id"] is not None and node["field_id"] > 0
            field_id = int(node["field_id"]) if has_id else None
            yield Field(name=node["name"], key=folded(node["name"]), type=_type_of(node), field_id=field_id)
        descendants += node["num_children"] or 0


def read_layouts(host: Host, paths: list[str]) -> list[FileLayout]:
    """Return the distinct layouts of these files, in the order of their first files.

    Each footer is read once.
    """
    layouts = []
    for nodes, files in _nodes_and_files(host, paths):
        # A file system may spell a URL in its own way.
        keep_private(host, files)
        fields = list(_top_level(list(nodes)))
        if len({field.key for field in fields}) < len(fields):
            names = host.describe(plain_parquet([files[0]]))
            fields = [replace(field, key=folded(name)) for field, name in zip(fields, names, strict=True)]
        layouts.append(FileLayout(fields={field.key: field for field in fields}, paths=list(files)))
    return layouts


def files_by_type(layouts: list[FileLayout], key: str) -> dict[str, list[str]]:
    """Return the files that hold a column, grouped by the type that they store it in."""
    found: dict[str, list[str]] = {}
    for layout in layouts:
        if key in layout.fields:
            found.setdefault(layout.fields[key].type, []).extend(layout.paths)
    return found
