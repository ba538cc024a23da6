"""Fix numeric transforms from the distributions of their arguments, which a survey gives."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from subduck import limits
from subduck.engines import Engine
from subduck.errors import DataError
from subduck.formula.distribution import Distribution
from subduck.formula.transform_calls import unlearnt_filling
from subduck.formula.transforms import Numeric, Transform
from subduck.formula.variables import argument_of
from subduck.numerics.arrays import Columns, Mask
from subduck.queries.source import Source
from subduck.queries.survey import Population, Survey, Surveyed
from subduck.results.survey import first_values, ruler_for, run_survey, with_narrow_bins

Learnt = dict[Transform, Transform]


def _seen_by(transform: Numeric, found: Distribution) -> Distribution:
    """Return the distribution of a transform's own argument, which may be the surveyed number with a filling."""
    filling = unlearnt_filling(transform)
    return found if filling is None else replace(found, filling=filling.fixed(found).value)


def _too_wide(transforms: Sequence[Numeric], found: Distribution) -> Mask:
    return np.asarray(np.any([transform.too_wide(_seen_by(transform, found)) for transform in transforms], axis=0))


@dataclass(frozen=True)
class Learners:
    by_argument: Mapping[str, Sequence[Numeric]]  # the transforms that have yet to learn from each number

    @classmethod
    def among(cls, transforms: Iterable[Transform]) -> Learners:
        by_argument: dict[str, list[Numeric]] = {}
        for transform in transforms:
            if isinstance(transform, Numeric) and not transform.is_fixed:
                by_argument.setdefault((unlearnt_filling(transform) or transform).argument, []).append(transform)
        return cls(by_argument)

    def learnt_from(self, found: Mapping[str, Distribution]) -> Learnt:
        learnt: Learnt = {}
        for argument, transforms in self.by_argument.items():
            if not len(found[argument].counts):
                raise DataError(
                    f"{argument} has no value in the complete rows that is finite and under {limits.MAGNITUDE:g}. "
                    "Rescale it, or drop the term."
                )
            learnt |= {transform: transform.fixed(_seen_by(transform, found[argument])) for transform in transforms}
        return learnt

    def planned(self, engine: Engine, source: Source, population: Population) -> tuple[Learnt, Survey]:
        """Return what the transforms have learnt if the table is tiny, and otherwise the survey that they need."""
        if not self.by_argument:
            return {}, Survey()
        roots = (unlearnt_filling(first) or first for first, *_ in self.by_argument.values())
        variables = [argument_of(root, source.schema) for root in roots]
        firsts = first_values(engine, source, population, variables)
        if firsts[0].is_exact:
            return self.learnt_from(dict(zip(self.by_argument, firsts, strict=True))), Survey()
        numbers = []
        for variable, first, transforms in zip(variables, firsts, self.by_argument.values(), strict=True):
            ruler = ruler_for(first)
            number = Surveyed(
                variable=variable,
                with_moments=any(transform.needs_moments for transform in transforms),
                bins=ruler if any(transform.needs_bins for transform in transforms) else None,
                centre=ruler.centre,
                with_missing=any(map(unlearnt_filling, transforms)),
            )
            numbers.append(number)
        return {}, Survey(tuple(numbers), population)

    def _learnt_from_bins(self, engine: Engine, source: Source, survey: Survey, found: list[Distribution]) -> Learnt:
        tests = [partial(_too_wide, transforms) for transforms in self.by_argument.values()]
        narrowed = with_narrow_bins(engine, source, survey, found, tests)
        return self.learnt_from(dict(zip(self.by_argument, narrowed, strict=True)))

    def learnt_from_result(self, engine: Engine, source: Source, survey: Survey, result: Columns) -> Learnt:
        """Learn from a result that carries their survey. Bins that were too wide take further passes."""
        return self._learnt_from_bins(engine, source, survey, survey.distributions(result))

    def learnt_by_own_pass(self, engine: Engine, source: Source, population: Population) -> Learnt:
        learnt, survey = self.planned(engine, source, population)
        if not survey.numbers:
            return learnt
        return self._learnt_from_bins(engine, source, survey, run_survey(engine, source, survey, "profile"))
