"""The forms of all values of a column that was parsed as text."""

from __future__ import annotations

from dataclasses import dataclass

from sqlglot import exp

from subduck.sources.csv.fields import cleaned, converted, is_padded
from subduck.sources.csv.values import FORMS, MARKERS, UNIT, Values, Verdict
from subduck.sources.host import Host
from subduck.trees import nodes as sql
from subduck.trees.nodes import Expr

# It only matters whether a column has one unit or several, so the groups of further units need not be fetched.
_MOST_GROUPS = 200


@dataclass(frozen=True)
class Survey:
    values: list[Values]
    markers: set[str]  # those that reached the table as text
    marked_rows: int  # those that hold a marker without quotes
    is_padded: bool


def take_survey(host: Host, table: Expr, raw: Expr, *, with_forms: bool) -> Survey:
    """Return a survey of all values of a column that was parsed as text.

    Unless `with_forms` is set, all values count as one kind of text. That spares a column of ids or notes the matching
    of patterns.
    """
    count = sql.count_rows() if with_forms else sql.integer(1)
    distinct = sql.select([sql.alias(raw, "raw"), sql.alias(count, "n")], table, group=[raw] if with_forms else ())
    raw = sql.name("raw")
    value = sql.name("value")
    named = [raw, sql.name("n"), sql.alias(cleaned(raw), "value")]
    has_letters = sql.compare(sql.call("TRIM", raw), "<>", sql.text(""))
    is_marked = sql.any_of(
        [
            sql.is_null(raw),
            sql.all_of([sql.is_null(value), has_letters, sql.negation(sql.call("CONTAINS", raw, sql.text('"')))]),
        ]
    )
    branches = [
        (is_marked, sql.text("marked")),
        (sql.is_null(value), sql.text("empty")),
        (sql.among(value, MARKERS), value),
    ]
    if with_forms:
        for form, pattern in FORMS.items():
            unit = sql.call("CONCAT", sql.text("unit "), sql.call("REGEXP_EXTRACT", value, sql.text(UNIT)))
            matches = sql.call("REGEXP_FULL_MATCH", value, sql.text(pattern))
            branches.append((matches, unit if form == "with a unit" else sql.text(form)))
    selected = {
        "form": sql.case(*branches, default=sql.text("text")),
        "example": sql.call("MIN", value),
        "total": sql.cast(sql.total(sql.name("n")), "BIGINT"),
        "spellings": sql.count_rows(),
        "padded": sql.call("COALESCE", sql.call("BOOL_OR", is_padded(raw)), exp.false()),
    }
    query = sql.select(
        [sql.alias(tree, name) for name, tree in selected.items()],
        sql.subquery(sql.select(named, sql.subquery(distinct, "spellings")), "cleaned"),
        group=[sql.name("form")],
        order=[exp.Ordered(this=sql.call("PREFIX", sql.name("form"), sql.text("unit ")))],
        limit=_MOST_GROUPS,
    )
    forms, examples, totals, spellings, padded = (column.tolist() for column in host.fetch(query, "describe").values())
    groups = zip(forms, examples, totals, spellings, strict=True)
    values = [Values(*group) for form, *group in sorted(groups) if form not in ("marked", "empty", *MARKERS)]
    marked = dict(zip(forms, totals, strict=True)).get("marked", 0)
    return Survey(values=values, markers=set(forms) & set(MARKERS), marked_rows=marked, is_padded=any(padded))


def merges_spellings(host: Host, table: Expr, raw: Expr, number: Verdict) -> bool:
    """Return whether two spellings in a column are one number, as 1.1 and 1.10 are.

    The spellings 1 and 1.0 do not count, since pandas writes a whole number either way.
    """
    spelling = sql.call("REGEXP_REPLACE", cleaned(raw), sql.text("[.,]0$"), sql.text(""))
    value = converted(raw, number, "", 0)
    counts = [exp.Count(this=exp.Distinct(expressions=[tree])) for tree in (spelling, value)]
    distinct = sql.subquery(sql.select([raw], table, group=[raw]), "spellings")
    is_number = sql.negation(sql.call("ISNAN", value))
    query = sql.select([sql.compare(counts[0], ">", counts[1])], distinct, where=is_number)
    ((merges,),) = host.fetch(query, "describe").values()
    return bool(merges)
