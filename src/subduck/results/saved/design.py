"""The formula, its levels and its columns, as a saved fit and a saved plan both hold them."""

from __future__ import annotations

import itertools
from typing import Any

import numpy as np

from subduck.formula.design import Block, Design, Factor
from subduck.formula.record import Cells, Formula
from subduck.formula.rows import Rows
from subduck.formula.schema import ColumnType
from subduck.formula.variables import Variable
from subduck.results.saved.fields import FLOATS, PLAIN, Codec, array, by_name, each, optional, record

VARIABLE = record(
    Variable,
    name=PLAIN,
    code=PLAIN.under("expression"),
    columns=PLAIN,
    kind=PLAIN,
    bare=PLAIN.under("is_column"),
    marked=PLAIN.under("in_C"),
    reference=PLAIN,
    order=PLAIN,
    label=PLAIN.if_present(),
    is_indicator=PLAIN.under("in_i").if_present(),
    left_out=PLAIN.if_present(),
)
TYPE = record(
    ColumnType,
    kind=PLAIN,
    name=PLAIN,
    floating=PLAIN,
    declared=PLAIN,
    ordered=PLAIN,
    zone=PLAIN,
    collated=PLAIN,
    spells=PLAIN.if_present(),
    is_shown_in_utc=PLAIN.if_present(),
    is_padded=PLAIN.if_present(),
    clock_zone=PLAIN.if_present(),
)
_FORMULA = record(
    Formula,
    text=PLAIN,
    outcome=VARIABLE,
    terms=each(each(VARIABLE)),
    weights=optional(VARIABLE),
    offset=optional(VARIABLE),
    schema=by_name(TYPE).under("types"),
    weight_type=PLAIN.if_present(),
    clusters=each(VARIABLE).if_present(),
    separated=each(record(Cells, factors=PLAIN, levels=PLAIN)).if_present(),
    absorbed=each(each(VARIABLE)).if_present(),
)
_VARIABLES = record(
    dict,
    formula=_FORMULA,
    classes=PLAIN,
    equations=PLAIN,
    numbers=each(VARIABLE),
    factors=each(record(Factor, variable=VARIABLE, levels=PLAIN)),
)


def _write(design: Design) -> dict[str, Any]:
    columns = {}
    for block in design.blocks:
        cells = itertools.product(*(design.factors[factor].levels for factor in block.factors))
        for column, levels in zip(block.columns.tolist(), cells, strict=True):
            if column >= 0:
                columns[column] = {
                    "name": design.names[column],
                    "numbers": design.monomials[block.monomial],
                    "factors": block.factors,
                    "levels": levels,
                    "equations": block.channels,
                }
    return {**_VARIABLES.write(design), "columns": [columns[at] for at in sorted(columns)]}


def _read(written: dict[str, Any]) -> Design:
    parts = _VARIABLES.read(written)
    listed = written["columns"]
    blocks = []
    monomials: dict[tuple[int, ...], int] = {(): 0}
    by_block: dict[Any, list[int]] = {}
    for at, column in enumerate(listed):
        key = PLAIN.read([column["numbers"], column["factors"], column["equations"]])
        by_block.setdefault(key, []).append(at)
    for (numbers, factors, channels), members in by_block.items():
        levels = [parts["factors"][factor].levels for factor in factors]
        columns = np.full([len(of_factor) for of_factor in levels], -1)
        for at in members:
            cell = tuple(of_factor.index(level) for of_factor, level in zip(levels, listed[at]["levels"], strict=True))
            columns[cell] = at
        monomial = monomials.setdefault(numbers, len(monomials))
        blocks.append(Block(factors=factors, monomial=monomial, columns=columns.ravel(), channels=channels))
    names = tuple(column["name"] for column in listed)
    return Design(**parts, monomials=tuple(monomials), blocks=tuple(blocks), names=names)


def _rows(**fields: Any) -> Rows:
    # Without factors, the codes have lost their shape.
    codes = fields["codes"].reshape(len(fields["codes"]), len(fields["ids"]))
    return Rows(**fields | {"codes": codes})


DESIGN = Codec(_write, _read)
ROWS = record(
    _rows,
    ids=array(np.int64),
    y=FLOATS,
    values=FLOATS.under("products"),
    codes=array(np.int64).under("levels"),
    probability=FLOATS,
    frequency=FLOATS,
    offset=FLOATS,
    carried=by_name(array(object)).under("other_columns"),
)
