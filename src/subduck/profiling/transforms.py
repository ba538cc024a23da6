"""Fix the formula's transforms: knots, bounds and scalings from the profile or the cells, and a lump's levels."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

from subduck.engines import Engine
from subduck.errors import DataError, FormulaError
from subduck.formula.bands import Bands
from subduck.formula.coding import order_levels
from subduck.formula.record import Formula
from subduck.formula.transform_calls import unlearnt_filling
from subduck.formula.transforms import Curves, Filling, Lump, Scaling, Transform
from subduck.formula.variables import Variable, argument_of
from subduck.models import Model
from subduck.numerics.arrays import Columns
from subduck.profiling.missing import no_rows_error
from subduck.queries.profile import grouping_variables
from subduck.queries.source import Source
from subduck.queries.survey import Population, Survey, commonest_levels_query
from subduck.results.identity import check_identity
from subduck.results.learning import Learners, Learnt

_REMEDIES: dict[type[Transform], str] = {
    Scaling: "Leave center() or scale() out of it, or write scale(x, center=1.5, scale=2).",
    Filling: "Fill by a number, or fill last, as in bs(fill(log(x), 'mean'), df=5) or fill(qcut(x, 10), 'missing').",
    Bands: "Give the edges, as in cut(x, [18, 65]).",
}


def _needed_early(formula: Formula, model: Model) -> Iterator[Variable]:
    """Yield the variables that the pass which fixes the transforms must itself compute."""
    for variable in grouping_variables(formula, model):
        is_banded_term = isinstance(variable.transform, Bands) and variable in formula.factors
        if not (is_banded_term or isinstance(variable.transform, Lump)):
            yield variable
    yield from (variable for variable in formula.absorbed_variables if isinstance(variable.transform, Bands))
    for transform in (transform for variable in formula.all_variables for transform in variable.transforms):
        # The distribution of a filled number follows from that of the number.
        filling = unlearnt_filling(transform) if isinstance(transform, Curves | Scaling) else None
        yield argument_of(filling or transform, formula.schema)


def check_transforms(formula: Formula, model: Model) -> None:
    """Raise if the pass that fixes the transforms would itself need one of them to be fixed."""
    for variable in _needed_early(formula, model):
        unfixed = next((transform for transform in variable.transforms if not transform.is_fixed), None)
        if unfixed is not None:
            raise FormulaError(
                f"{variable.name} is needed before the data's distribution is known: as a factor, a class, a weight or "
                f"inside another transform. {_REMEDIES.get(type(unfixed), _REMEDIES[Scaling])}"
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


def plan_survey(engine: Engine, source: Source, formula: Formula, model: Model) -> tuple[Learnt, Survey]:
    """Return the survey that the profile is to carry, or else what a table too small for one has taught."""
    return Learners.among(formula.unfixed).planned(engine, source, Population.of(formula, model))


def learnt_from_survey(engine: Engine, source: Source, formula: Formula, survey: Survey, result: Columns) -> Learnt:
    return Learners.among(formula.unfixed).learnt_from_result(engine, source, survey, result) if survey.numbers else {}


def learnt_by_own_pass(engine: Engine, source: Source, formula: Formula, model: Model) -> Learnt:
    return Learners.among(formula.unfixed).learnt_by_own_pass(engine, source, Population.of(formula, model))
