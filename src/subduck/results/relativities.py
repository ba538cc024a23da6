"""A rating table: the multiplier of each level, with the exposure that it has in some data."""

from __future__ import annotations

import numpy as np
import pandas as pd

from subduck.engines import Origin
from subduck.errors import ArgumentError
from subduck.formula.design import Block, Design
from subduck.formula.record import INTERCEPT
from subduck.numerics.arrays import Floats
from subduck.queries.exposures import Exposures
from subduck.results.applying import count_rows, opened
from subduck.results.estimate import Estimate
from subduck.results.fixed_effects import refuse_absorbed
from subduck.results.inference import estimates_and_limits


def _exposures(estimate: Estimate, origin: Origin) -> list[Floats]:
    """Return the exposure in each cell of each of the design's blocks."""
    formula = estimate.design.formula
    columns = [*formula.predictor_columns, *(formula.weights.columns if formula.weights else ())]
    exposures = Exposures(estimate.design, estimate.model)
    with opened(estimate, origin, columns) as (engine, source):
        result = engine.fetch(exposures.query(source), "evaluate")
    count_rows(estimate.design, pd.DataFrame(exposures.rows_by_problem(result)), "counted")
    return exposures.read(result)


def _factor_names(design: Design) -> list[str]:
    """Return each factor's column, or else its term if the column would not tell it from another."""
    columns = [factor.variable.stands_for for factor in design.factors]
    pairs = zip(columns, design.factors, strict=True)
    return [column if column and columns.count(column) == 1 else factor.variable.name for column, factor in pairs]


def _labels(design: Design, block: Block) -> pd.DataFrame:
    """Return the name of a block and the level of each of its cells."""
    factors = [_factor_names(design)[at] for at in block.factors]
    numbers = [design.numbers[at].name for at in design.monomials[block.monomial]]
    cells = design.levels_of(block.factors, np.arange(len(block.columns))).levels if factors else [()]
    levels = [":".join(map(str, cell)) for cell in cells]
    return pd.DataFrame({"factor": ":".join([*factors, *numbers]) or INTERCEPT, "level": levels})


def relativities(estimate: Estimate, origin: Origin, alpha: float, target: str) -> pd.DataFrame:
    model = estimate.model
    design = estimate.design
    if model.ratio_name is None or model.has_equations:
        raise ArgumentError(
            f"The coefficients of {model.title} are not multipliers of one rate, mean or odds. Use tidy(), or "
            "marginal_effects(scale='relative')."
        )
    refuse_absorbed(design.formula, "A rating table")
    logs = estimates_and_limits(estimate, alpha, target)
    with np.errstate(over="ignore"):
        multipliers = np.exp(logs)
    parts = []
    for block, exposure in zip(design.blocks, _exposures(estimate, origin), strict=True):
        multiplier, lower, upper = multipliers[block.columns].T
        parts.append(_labels(design, block).assign(multiplier=multiplier, lower=lower, upper=upper, exposure=exposure))
    return pd.concat(parts, ignore_index=True)
