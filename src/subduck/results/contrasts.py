"""Each marginal effect as a combination of the averages under a few scenarios. Every scenario repeats all rows."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
from numpy.polynomial import chebyshev

from subduck.formula.design import Design
from subduck.formula.variables import Variable
from subduck.numerics.arrays import Floats, Ints
from subduck.queries.scenarios import Scenario, column_of
from subduck.results.estimate import Estimate
from subduck.trees.nodes import Level

# Of an interpolated average. The logistic curve converges most slowly, since it has poles at a distance of pi.
_DIGITS = 7


def parameters_of(design: Design, column: str) -> Ints:
    """Those of the design's columns that turn on this one of the table's."""
    found = [np.zeros(0, np.int64)]
    for block in design.blocks:
        variables = [*(design.numbers[at] for at in design.monomials[block.monomial])]
        variables += [design.factors[at].variable for at in block.factors]
        if any(column in variable.columns for variable in variables):
            found.append(design.index[:, block.columns[block.columns >= 0]].ravel())
    parameters = np.unique(np.concatenate(found))
    return parameters[parameters >= 0]


def _lone_variable(design: Design, column: str) -> Variable | None:
    """If the column only adds one term of its own to one predictor."""
    users = [variable for variable in design.formula.all_variables if column in variable.columns]
    terms = [term for term in design.formula.terms if users[0] in term]
    is_lone = design.equations == 1 and len(users) == 1 and terms == [(users[0],)]
    return users[0] if is_lone and column_of(users[0]) == column else None


@dataclass(frozen=True)
class Effect:
    column: str
    first: int  # the position of the first scenario that it combines
    weights: Floats  # of their averages
    by_parameter: dict[int, Floats] = field(default_factory=dict)  # where those turn on a parameter, their slopes

    def of(self, averages: Floats, gradients: Floats) -> tuple[Floats, Floats]:
        """Its value and gradient for each response."""
        used = np.flatnonzero(np.abs([self.weights, *self.by_parameter.values()]).sum(axis=0))
        averages = averages[self.first + used]
        gradient = np.tensordot(self.weights[used], gradients[self.first + used], 1)
        for parameter, slopes in self.by_parameter.items():
            gradient[:, parameter] += slopes[used] @ averages
        return self.weights[used] @ averages, gradient


@dataclass
class Contrasts:
    estimate: Estimate
    scenarios: list[Scenario] = field(default_factory=list)

    def _added(self, scenarios: list[Scenario]) -> int:
        self.scenarios += scenarios
        return len(self.scenarios) - len(scenarios)

    def slope(self, column: str) -> Effect:
        design = self.estimate.design
        if _lone_variable(design, column) is None:
            return Effect(column, self._added([Scenario(is_slope=True, along=column)]), np.ones(1))
        # It is the coefficient times the slope along the predictor, which all such columns share.
        shared, (parameter,) = Scenario(is_slope=True), parameters_of(design, column).tolist()
        first = self.scenarios.index(shared) if shared in self.scenarios else self._added([shared])
        return Effect(
            column, first, design.parameters(self.estimate.coefficients)[[parameter]], {parameter: np.ones(1)}
        )

    def differences(self, column: str, levels: Sequence[Level], reference: int) -> list[Effect]:
        """Of each level from the one at this position."""
        interpolated = self._interpolated(column, levels, reference)
        if interpolated is not None:
            return interpolated
        first, each = self._added([Scenario({column: level}) for level in levels]), np.eye(len(levels))
        return [Effect(column, first, own - each[reference]) for own in each]

    def _interpolated(self, column: str, levels: Sequence[Level], reference: int) -> list[Effect] | None:
        """Where a level only shifts the predictor, the average is a smooth function of that shift.

        None unless a polynomial through a few shifts needs fewer scenarios than the levels would.
        """
        design, variable = self.estimate.design, _lone_variable(self.estimate.design, column)
        own = tuple(at for at, factor in enumerate(design.factors) if factor.variable == variable)
        block = next((block for block in design.blocks if own and block.factors == own), None)
        if block is None:
            return None
        shifts = design.per_cell(block, self.estimate.coefficients[0])
        shifts, parameters = shifts - shifts[reference], np.append(design.index[0], -1)[block.columns].tolist()
        middle, reach = (shifts.max() + shifts.min()) / 2, max(np.ptp(shifts) / 2, 0.1)
        count = 1 + math.ceil(_DIGITS * math.log(10) / math.asinh(math.pi / reach))
        if count >= len(levels):
            return None
        nodes, places = chebyshev.chebpts1(count), (shifts - middle) / reach
        series = np.linalg.inv(chebyshev.chebvander(nodes, count - 1))
        weights, slopes = (chebyshev.chebval(places, own).T for own in (series, chebyshev.chebder(series) / reach))
        first = self._added([Scenario({column: levels[reference]}, shift=middle + reach * node) for node in nodes])
        effects = []
        for parameter, weight, slope in zip(parameters, weights, slopes, strict=True):
            by_parameter = {
                key: value for key, value in ((parameter, slope), (parameters[reference], -slope)) if key >= 0
            }
            effects.append(Effect(column, first, weight - weights[reference], by_parameter))
        return effects
