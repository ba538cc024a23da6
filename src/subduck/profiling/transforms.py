"""Fix the formula's transforms: knots, bounds and scalings from the profile or the cells, and a lump's levels."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from functools import partial

import numpy as np

from subduck import limits
from subduck.engines import Engine
from subduck.errors import DataError, FormulaError
from subduck.formula.coding import order_levels
from subduck.formula.distribution import Distribution
from subduck.formula.parsing import Formula
from subduck.formula.transforms import Lump, Numeric, Transform
from subduck.formula.variables import argument_of
from subduck.models import Model
from subduck.numerics.arrays import Columns, Mask
from subduck.profiling.identity import check_identity
from subduck.profiling.missing import no_rows_error
from subduck.queries.profile import grouping_variables
from subduck.queries.source import Source
from subduck.queries.survey import Population, Survey, Surveyed, commonest_levels_query
from subduck.results.survey import first_values, ruler_for, with_narrow_bins


def check_transforms(formula: Formula, model: Model) -> None:
    """Raise if the pass that fixes the transforms would itself need one of them to be fixed."""
    lumps = {variable for variable in formula.all_variables if isinstance(variable.transform, Lump)}
    early = [variable for variable in grouping_variables(formula, model) if variable not in lumps]
    early += [argument_of(transform, formula.schema) for v in formula.all_variables for transform in v.transforms]
    for variable in early:
        if not variable.is_fixed:
            raise FormulaError(
                f"{variable.name} is needed before the data's mean is known: as a factor, a class, a weight or inside "
                "another transform. Leave center() or scale() out of it, or write scale(x, center=1.5, scale=2)."
            )


def _fixed_lump(engine: Engine, source: Source, formula: Formula, model: Model, lump: Lump) -> Lump:
    variable = argument_of(lump, formula.schema)
    query = commonest_levels_query(source, Population.of(formula, model), variable, lump.count)
    (values,) = engine.fetch(query, "profile").values()
    found = values.tolist()
    if not found:
        raise no_rows_error(engine, source, formula)
    check_identity(variable, formula.schema, values)
    if not all(isinstance(level, str) or (abs(level) < 2**63 and level == int(level)) for level in found):
        raise DataError(
            f"lump needs text or whole numbers, which {lump.argument} does not hold. Round it, or use bs()."
        )
    levels = order_levels(
        variable, [level if isinstance(level, str) else int(level) for level in found], formula.schema
    )
    return replace(lump, levels=levels)  # type: ignore[arg-type]


def with_lumps(engine: Engine, source: Source, formula: Formula, model: Model) -> Formula:
    """Fix each lump by a pass of its own, since its levels may be too many to bring back."""
    lumps = [lump for lump in formula.unfixed if isinstance(lump, Lump)]
    fixed: dict[Transform, Transform] = {lump: _fixed_lump(engine, source, formula, model, lump) for lump in lumps}
    return formula.fixed(fixed) if fixed else formula


def with_distributions(formula: Formula, found: Mapping[str, Distribution]) -> Formula:
    """Return the formula with its numeric transforms fixed from these distributions.

    `found` is keyed by the transforms' arguments.
    """
    unfixed = [transform for transforms in _learners(formula).values() for transform in transforms]
    for transform in unfixed:
        if not len(found[transform.argument].counts):
            raise DataError(
                f"{transform.argument} has no value in the complete rows that is finite and under "
                f"{limits.MAGNITUDE:g}. Rescale it, or drop the term."
            )
    if not unfixed:
        return formula
    return formula.fixed({transform: transform.fixed(found[transform.argument]) for transform in unfixed})


def _learners(formula: Formula) -> dict[str, list[Numeric]]:
    """Return the transforms that have yet to learn from a number, by their argument."""
    learners: dict[str, list[Numeric]] = {}
    for transform in formula.unfixed:
        if isinstance(transform, Numeric):
            learners.setdefault(transform.argument, []).append(transform)
    return learners


def plan_survey(engine: Engine, source: Source, formula: Formula, model: Model) -> tuple[Formula, Survey]:
    """Return the survey that the profile is to carry. A small table needs none, and its formula comes back fixed."""
    learners = _learners(formula)
    if not learners:
        return formula, Survey()
    population = Population.of(formula, model)
    variables = [argument_of(transforms[0], formula.schema) for transforms in learners.values()]
    firsts = first_values(engine, source, population, variables)
    if firsts[0].is_exact:
        return with_distributions(formula, dict(zip(learners, firsts, strict=True))), Survey()
    numbers = []
    for variable, first, transforms in zip(variables, firsts, learners.values(), strict=True):
        ruler = ruler_for(first)
        number = Surveyed(
            variable=variable,
            with_moments=any(transform.needs_moments for transform in transforms),
            bins=ruler if any(transform.needs_bins for transform in transforms) else None,
            centre=ruler.centre,
        )
        numbers.append(number)
    return formula, Survey(tuple(numbers), population)


def _too_wide(learners: list[Numeric], found: Distribution) -> Mask:
    return np.asarray(np.any([transform.too_wide(found) for transform in learners], axis=0))


def with_survey(engine: Engine, source: Source, formula: Formula, survey: Survey, result: Columns) -> Formula:
    """Fix the formula from a result that carries its survey. A number whose bins were too wide takes further passes."""
    found = {}
    for at, (argument, transforms) in enumerate(_learners(formula).items()):
        alone = replace(survey, numbers=(survey.numbers[at],))
        first = survey.distribution(result, at)
        found[argument] = with_narrow_bins(engine, source, alone, first, partial(_too_wide, transforms))
    return with_distributions(formula, found)
