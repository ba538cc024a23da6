"""Refuse a model that is too wide as soon as that is known, and not after its passes."""

from __future__ import annotations

import math

from subduck import limits
from subduck.errors import LimitError
from subduck.fitting.routes.absorbed.layout import refuse_too_many_centred
from subduck.fitting.routes.cells.choice import may_have_few_cells
from subduck.fitting.sum_limits import too_many_sums_error
from subduck.formula.record import Formula
from subduck.formula.transforms import Lump
from subduck.profiling.probe import Probe
from subduck.queries.rows import ROWS
from subduck.queries.source import ROW_ID
from subduck.queries.survey import Population
from subduck.sampling.sizes import most_whole_rows
from subduck.settings import Settings
from subduck.trees import nodes as sql


def _products(formula: Formula) -> int:
    """Return how many distinct products of numbers the terms have at least, whatever the levels turn out to be."""
    by_term = {frozenset(v for v in term if not v.is_factor(formula.schema)) for term in formula.terms}
    return sum(math.prod(len(variable.parts) for variable in numbers) for numbers in by_term if numbers)


def _least_sums(products: int, formula: Formula, settings: Settings) -> int:
    """Return the sums that `exact` needs for one equation: the gradient, the Hessian and any meat."""
    matrices = 2 if settings.is_sandwich and not formula.clusters else 1
    return products + matrices * products * (products + 1) // 2


def _is_beyond_whole(probe: Probe, formula: Formula, settings: Settings, products: int) -> bool:
    """Return whether the table has too many rows to be fetched whole, which would need no sums.

    It reads no more rows than it takes to tell.
    """
    is_known = not (formula.factors or settings.model.has_equations)
    most = most_whole_rows(settings, products + 1 if is_known else limits.PARAMETERS)
    steps, _ = Population(formula).read(probe.table, [])
    steps.append("first_rows", sql.select([sql.name(ROW_ID)], steps.last, limit=most + 1))
    query = steps.finish(sql.select([sql.alias(sql.count_rows(), ROWS)], steps.last))
    return bool(probe.fetch(query)[ROWS][0] > most)


def refuse_wide_formula(probe: Probe, formula: Formula, settings: Settings) -> None:
    """Check the limits that the formula alone can pass, before any pass."""
    products = _products(formula)
    if products > limits.PARAMETERS:
        raise LimitError(
            f"The formula has {products:,} columns of numbers, over the limit of {limits.PARAMETERS:,} parameters. "
            "Drop terms or interactions."
        )
    if formula.absorbed:
        refuse_too_many_centred(products)
        return
    sums = _least_sums(products, formula, settings)
    if not settings.exact or sums <= limits.HESSIAN_SUMS:
        return
    has_lumps = any(isinstance(transform, Lump) for transform in formula.unfixed)
    # The probe cannot group by a lump before its levels are known.
    if has_lumps or may_have_few_cells(probe, formula, settings):
        return
    if _is_beyond_whole(probe, formula, settings, products):
        raise too_many_sums_error(f"at least {sums:,} sums", settings)
