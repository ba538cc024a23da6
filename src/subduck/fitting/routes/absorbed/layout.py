"""The design that the passes work with: the formula's columns, then those of the factors that are not absorbed."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from subduck import limits
from subduck.errors import LimitError
from subduck.fitting.routes.absorbed.census import Census
from subduck.fitting.routes.absorbed.levels import Levels
from subduck.formula.design import Block, Design, Factor
from subduck.formula.variables import Variable
from subduck.queries.lent import code_name
from subduck.queries.totals.quantities import HESSIAN
from subduck.queries.within import WithinColumns
from subduck.settings import Settings

# Centring the factors' columns one by one is the quicker way up to this many columns.
_MOST_CENTRED_LEVELS = 24
# It also needs a mean for each column in each absorbed level, and is the quicker way up to this many means.
_MOST_CENTRED_VALUES = 12_000_000
# The Hessian of this many centred columns has as many sums as the limit allows.
_MOST_CENTRED = int((2 * limits.HESSIAN_SUMS) ** 0.5) // 10 * 10


def _lent_factor(at: int, levels: Levels) -> Factor:
    return Factor(Variable(levels.name, "", (), "integer", bare=False), range(len(levels)), code_name(at))


def with_hidden_columns(design: Design, census: Census) -> Design:
    """Return the design with hidden columns for the factors after the bar that are not absorbed.

    The absorbed factor comes last, and has no column.
    """
    factors = list(design.factors)
    blocks = list(design.blocks)
    names = list(design.names)
    for at, levels in enumerate(census.factors):
        if at == census.largest:
            continue
        # A rare reference level would leave the others nearly collinear.
        has_column = np.arange(len(levels)) != levels.rows.argmax()
        columns = np.where(has_column, len(names) + np.cumsum(has_column) - 1, -1)
        blocks.append(Block((len(factors),), 0, columns, ((0,),)))
        factors.append(_lent_factor(at, levels))
        names += [levels.name] * (len(levels) - 1)
    if len(names) > limits.PARAMETERS:
        raise LimitError(
            f"Only {census.absorbed.name} is absorbed. With the other factors after the |, the model "
            f"has {len(names):,} parameters, over the limit of {limits.PARAMETERS:,}. Leave one out, or coarsen it."
        )
    factors.append(_lent_factor(census.largest, census.absorbed))
    return replace(design, factors=tuple(factors), blocks=tuple(blocks), names=tuple(names))


def refuse_too_many_centred(products: int) -> None:
    if products > _MOST_CENTRED:
        raise LimitError(
            f"Beside an absorbed factor the limit is {_MOST_CENTRED} columns of numbers, and the formula has "
            f"{products:,}. Drop terms."
        )


def working_columns(design: Design, shown: int, settings: Settings) -> WithinColumns:
    """Return the columns that the passes sum, or raise if they are too many.

    `design` has its hidden columns, after the `shown` ones.
    """
    levels = len(design.factors[-1].levels)
    plain = [block for block in design.blocks if not block.factors]
    is_narrow = len(design.names) - len(plain) <= _MOST_CENTRED_LEVELS
    is_narrow = is_narrow and levels * len(design.names) <= _MOST_CENTRED_VALUES
    blocks = [block for block in design.blocks if (block.columns >= 0).any()]
    columns = WithinColumns.centring(replace(design, blocks=tuple(blocks)), blocks if is_narrow else plain)
    centred = len(columns.centred)
    if settings.is_sandwich:
        centred = max(centred, shown)
    most = min(_MOST_CENTRED, limits.LEVEL_VALUES // levels)
    if centred > most:
        what = "columns with robust or clustered errors" if settings.is_sandwich else "columns of numbers"
        raise LimitError(
            f"Beside {levels:,} absorbed levels the limit is {most} {what}, and the formula has {centred:,}. "
            "Move its large factors after the |, or drop terms."
        )
    values = columns.slots.count * len(columns.entries(HESSIAN))
    if values > limits.HESSIAN_VALUES:
        raise LimitError(
            f"The factors' levels would need {values:,} sums, over the limit of {limits.HESSIAN_VALUES:,}. "
            "Leave out one of the larger factors, or coarsen it."
        )
    return columns
