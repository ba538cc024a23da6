"""What a pass of the census returned, as levels and sampled rows."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from subduck import limits
from subduck.fitting.routes.absorbed.ids import too_many_levels_error
from subduck.fitting.routes.absorbed.levels import Levels
from subduck.formula.design import Design
from subduck.formula.record import Formula, Term
from subduck.formula.rows import Rows
from subduck.models import Model
from subduck.numerics.arrays import Columns, Floats, Ints, Mask
from subduck.queries import census as queries
from subduck.queries.census import CensusDraw
from subduck.queries.checksum import CHECKSUM
from subduck.queries.lent import Keys, key_name
from subduck.queries.rows import FREQUENCY, KEY, OFFSET, OUTCOME, RATE, ROWS, decode_rows
from subduck.queries.weights import FRACTIONS
from subduck.queries.within import mean_name
from subduck.results.identity import typed_keys
from subduck.sources.spellings import warn_of_look_alikes
from subduck.trees.nodes import EXPONENT_LIMIT

# How two groups of a level combine in the columns that are not sums.
_EXTREMES: dict[str, np.ufunc] = {
    queries.LEAST_OUTCOME: np.minimum,
    queries.GREATEST_OFFSET: np.maximum,
    **{queries.range_names(name)[0]: np.minimum for name in (queries.STRATUM, *queries.CLUSTERS)},
    **{queries.range_names(name)[1]: np.maximum for name in (queries.STRATUM, *queries.CLUSTERS)},
}


@dataclass(frozen=True)
class SampledRows:
    rows: Rows
    keys: tuple[Keys, ...]  # of each row's level, for each factor
    rate: float  # at which they were drawn

    def within(self, factors: Sequence[Levels]) -> tuple[Rows, Ints]:
        """Return the rows whose levels are all among these, and the (factors, n) positions of those levels."""
        codes = np.array([levels.positions(keys) for levels, keys in zip(factors, self.keys, strict=True)])
        is_kept = np.flatnonzero((codes >= 0).all(axis=0))
        return self.rows.take(is_kept), codes[:, is_kept]


def _mean_offsets(model: Model, totals: Columns, weights: Floats) -> Floats:
    if OFFSET not in totals:
        return 0 * weights
    means: Floats = totals[OFFSET].astype(float) / weights
    if not model.has_log_link:
        return means
    # The engine holds an exponent within bounds. Beyond them, the greatest offset all but decides the mean exposure.
    greatest = totals[queries.GREATEST_OFFSET].astype(float)
    return np.asarray(np.where(np.abs(greatest) < EXPONENT_LIMIT, np.log(means), greatest))


def _by_level(factor: Term, groups: Columns, formula: Formula) -> tuple[Keys, Columns]:
    """Return the distinct levels in order, and their totals. Each sampled row comes as a further group of its level."""
    keys = [typed_keys(variable, formula.schema, groups[key_name(part)]) for part, variable in enumerate(factor)]
    codes = np.array([pd.factorize(key, sort=True)[0] for key in reversed(keys)])
    order = np.lexsort(codes)
    is_first = np.append(True, np.diff(codes[:, order]).any(axis=0))
    firsts, others = order[is_first], order[~is_first]
    if len(firsts) > limits.ABSORBED_LEVELS:
        raise too_many_levels_error(factor)
    places = np.cumsum(is_first)[~is_first] - 1
    totals = {}
    for name, values in groups.items():
        if not name.startswith((queries.SAMPLED, *map(key_name, range(len(keys))))):
            combine = _EXTREMES.get(name, np.add)
            totals[name] = values[firsts]
            combine.at(totals[name], places, values[others])
    return tuple(key[firsts] for key in keys), totals


def _only_value(totals: Columns, name: str) -> tuple[NDArray[Any], Mask] | None:
    """Return each level's least value of a column and whether it has no other, or None if that was not asked."""
    least, greatest = queries.range_names(name)
    return (totals[least], totals[least] == totals[greatest]) if least in totals else None


def read_levels(factor: Term, groups: Columns, formula: Formula, model: Model, earlier: Levels | None) -> Levels:
    """Return all the levels that a pass counted, in order."""
    keys, totals = _by_level(factor, groups, formula)
    for variable, key in zip(factor, keys, strict=True):
        if earlier is None and variable.kind == "text":
            warn_of_look_alikes(variable.name, key.tolist(), may_be_typed=False)
    rows = totals[ROWS].astype(float)
    weights = totals.get(FREQUENCY, rows).astype(float)
    summed = itertools.takewhile(totals.__contains__, map(mean_name, itertools.count()))
    nesting = [found[1] for name in queries.CLUSTERS if (found := _only_value(totals, name))]
    stratum, has_one_stratum = _only_value(totals, queries.STRATUM) or (0, np.zeros(len(rows), bool))
    if queries.is_nested_by_name(factor, formula):
        nesting.append(np.ones(len(rows), bool))
    return Levels(
        factor=factor,
        keys=keys,
        rows=rows,
        weights=weights,
        outcomes=totals[OUTCOME].astype(float) / weights,
        offsets=_mean_offsets(model, totals, weights),
        means=np.array([totals[name] / weights for name in summed], float).reshape(-1, len(rows)),
        only_stratum=np.where(has_one_stratum, stratum, -1).astype(np.int64),
        nesting=np.array(nesting, bool).reshape(-1, len(rows)),
        checksums=totals[CHECKSUM].astype(float) if CHECKSUM in totals else None,
        has_fractions=totals.get(FRACTIONS, np.zeros(len(rows))).astype(bool),
        singletons=0 if earlier is None else earlier.singletons,
        separated=0 if earlier is None else earlier.separated,
    )


def sampled_rows(groups: Columns, design: Design, draw: CensusDraw) -> SampledRows | None:
    """Return the rows that the census of the first factor drew, if it drew any."""
    formula = design.formula
    ids = np.asarray(groups[queries.SAMPLED + KEY], np.int64)
    chosen = np.flatnonzero(ids >= 0)[np.argsort(ids[ids >= 0], kind="stable")]
    if not len(chosen) or (groups[ROWS][chosen] != 1).any():
        return None
    shown = {name: values[chosen] for name, values in groups.items() if name.startswith(queries.SAMPLED)}
    shown |= {
        queries.sampled_key_name(0, part): groups[key_name(part)][chosen] for part in range(len(formula.absorbed[0]))
    }
    keys = tuple(
        tuple(typed_keys(v, formula.schema, shown[queries.sampled_key_name(at, part)]) for part, v in enumerate(factor))
        for at, factor in enumerate(formula.absorbed)
    )
    columns = {name.removeprefix(queries.SAMPLED): values for name, values in shown.items()}
    columns[RATE] = np.minimum(columns.get(RATE, np.full(len(chosen), draw.rate)), 1)
    return SampledRows(decode_rows(columns, design), keys, draw.rate)
