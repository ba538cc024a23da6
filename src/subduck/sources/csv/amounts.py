"""Columns of amounts, such as 1,028.16 or $1005.81. All their values must fit one way to write them, and no other."""

from __future__ import annotations

from dataclasses import replace

from subduck.formula.schema import ColumnType
from subduck.sources.csv.fields import cleaned
from subduck.sources.csv.values import CURRENCIES, MARKERS, TEXT, Values, Verdict, amount_pattern, is_amount
from subduck.sources.host import Host
from subduck.trees import nodes as sql
from subduck.trees.nodes import Expr

_NUMBER = ColumnType("number", "DOUBLE", floating=True)


def _refused(name: str, value: str, cause: str) -> Verdict:
    return Verdict(replace(TEXT, doubt=f"the column {name!r} holds {value!r}, {cause}."))


def judge_amounts(host: Host, table: Expr, raw: Expr, name: str, found: list[Values]) -> Verdict | None:
    """Return the verdict on a column that is not plain numbers, or None if its values do not look like amounts."""
    if not any(is_amount(values.example) for values in found):
        return None
    commonest = max(found, key=lambda values: values.rows)
    currency = next((sign for sign in commonest.example if sign in CURRENCIES), "")
    value = sql.name("value")

    def has(pattern: str) -> Expr:
        return sql.call("REGEXP_MATCHES", value, sql.text(pattern))

    selected = []
    for mark in ".,":
        misfit = sql.case((sql.negation(has(f"^({amount_pattern(currency, mark)})$")), value))
        selected += [sql.call("COUNT", misfit), sql.call("MIN", misfit)]
    # A lone mark before three digits could be either kind. Only a value with two marks shows that some group thousands.
    selected += [sql.call("MIN", sql.case((has(pattern), value))) for pattern in ("[.,].*[.,]", "[.]", ",")]
    distinct = sql.subquery(sql.select([raw], table, group=[raw]), "spellings")
    query = sql.select(
        [sql.alias(tree, f"fact{at}") for at, tree in enumerate(selected)],
        sql.subquery(sql.select([sql.alias(cleaned(raw), "value")], distinct), "cleaned"),
        where=sql.negation(sql.among(value, MARKERS)),
    )
    facts = [column[0] for column in host.fetch(query, "describe").values()]
    point_misfits, point_misfit, comma_misfits, comma_misfit, with_two_marks, with_point, with_comma = facts
    if point_misfits and comma_misfits:
        misfit = point_misfit if point_misfits <= comma_misfits else comma_misfit
        return _refused(name, misfit, "not a plain number, nor an amount written like the others")
    mark = "," if point_misfits else "."
    unclear = with_comma if mark == "." else with_point
    if not point_misfits and not comma_misfits:
        unclear = with_comma or with_point
    if unclear and not with_two_marks:
        return _refused(name, unclear, "whose mark could be a decimal or a thousands separator")
    return Verdict(type=_NUMBER, mark=mark, currency=currency)
