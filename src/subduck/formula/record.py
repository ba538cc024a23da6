"""A formula as its variables and terms, once it has been checked against a table's columns."""

from __future__ import annotations

import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace

from subduck.formula.schema import Schema
from subduck.formula.transforms import Transform
from subduck.formula.variables import Variable, clock_zones
from subduck.trees.nodes import Level

INTERCEPT = "Intercept"
Term = tuple[Variable, ...]
_LEARNT_FILL = re.compile(r"""(fill|coalesce)\(.*, *['"](mean|median)['"]\)""")


@dataclass(frozen=True)
class Cells:
    """Some combinations of the levels of some factors."""

    factors: tuple[int, ...]  # positions in `Formula.factors`
    levels: tuple[tuple[Level, ...], ...]  # the levels of each cell


@dataclass(frozen=True)
class Formula:
    text: str
    outcome: Variable
    terms: tuple[Term, ...]
    weights: Variable | None
    offset: Variable | None
    schema: Schema  # the columns that it reads
    weight_type: str = "frequency"
    clusters: tuple[Variable, ...] = ()
    separated: tuple[Cells, ...] = ()  # their rows are left out
    absorbed: tuple[Term, ...] = ()  # the factors after the bar. Their effects replace the intercept

    @property
    def variables(self) -> list[Variable]:
        return list(dict.fromkeys(variable for term in self.terms for variable in term))

    @property
    def absorbed_variables(self) -> list[Variable]:
        return list(dict.fromkeys(variable for factor in self.absorbed for variable in factor))

    @property
    def predictor_columns(self) -> list[str]:
        """Return the columns that a prediction reads."""
        used = [*self.variables, *self.absorbed_variables]
        if self.offset is not None:
            used.append(self.offset)
        return list(dict.fromkeys(column for variable in used for column in variable.columns))

    @property
    def factors(self) -> list[Variable]:
        return [variable for variable in self.variables if variable.is_factor(self.schema)]

    @property
    def factor_sets(self) -> list[tuple[int, ...]]:
        """Return the empty set, each factor, and the factors that meet in a term, as positions in `factors`."""
        position = {variable: at for at, variable in enumerate(self.factors)}
        meeting = (tuple(sorted(position[v] for v in term if v in position)) for term in self.terms)
        return list(dict.fromkeys([(), *((at,) for at in position.values()), *meeting]))

    @property
    def all_variables(self) -> list[Variable]:
        used = [self.outcome, *self.variables, self.weights, self.offset, *self.clusters, *self.absorbed_variables]
        return [variable for variable in used if variable is not None]

    @property
    def optional_columns(self) -> set[str]:
        """Return the columns that it reads only through fill or isna, so that a row may miss them."""
        variables = self.all_variables
        read = {column for variable in variables for column in variable.columns}
        required = {column for variable in variables for column in variable.required}
        return read - required

    @property
    def required_columns(self) -> list[str]:
        optional = self.optional_columns
        return [column for column in self.schema if column not in optional]

    @property
    def clock_zones(self) -> dict[str, str]:
        return {name: zone for v in self.all_variables for name, zone in clock_zones(v, self.schema).items()}

    @property
    def unfixed(self) -> list[Transform]:
        found = (transform for variable in self.all_variables for transform in variable.transforms)
        return list(dict.fromkeys(transform for transform in found if not transform.is_fixed))

    @property
    def learnt(self) -> dict[str, str]:
        """Return the code of each variable that has a transform, or had one before it was fixed, by its name."""
        variables = self.all_variables
        return {v.name: v.code for v in variables if v.transforms or _LEARNT_FILL.search(v.name)}

    def fixed(self, learnt: Mapping[Transform, Transform]) -> Formula:
        if not learnt:
            return self
        new = {variable: variable.fixed(learnt) for variable in self.all_variables}
        return replace(
            self,
            outcome=new[self.outcome],
            terms=tuple(tuple(new[variable] for variable in term) for term in self.terms),
            weights=None if self.weights is None else new[self.weights],
            offset=None if self.offset is None else new[self.offset],
            clusters=tuple(new[variable] for variable in self.clusters),
            absorbed=tuple(tuple(new[variable] for variable in factor) for factor in self.absorbed),
        )

    def describe(self, cells: Cells) -> list[str]:
        names = [self.factors[factor].name for factor in cells.factors]
        pairs = (zip(names, levels, strict=True) for levels in cells.levels)
        return [" and ".join(f"{name} = {level!r}" for name, level in cell) for cell in pairs]

    def without_clusters(self) -> Formula:
        unclustered = replace(self, clusters=())
        return replace(unclustered, schema=columns_read(unclustered.all_variables, self.schema))

    @property
    def with_dummies(self) -> str:
        """Return, for a message, what to write in place of the absorbed factors."""
        terms = (":".join(f"C({variable.name})" for variable in factor) for factor in self.absorbed)
        return f"{' + '.join(['', *terms]).strip()!r} in place of the | and what follows it"

    def with_weights_over(self, unit: float) -> Formula:
        assert self.weights is not None
        return replace(self, weights=replace(self.weights, code=f"({self.weights.code}) / {unit!r}", bare=False))


def columns_read(variables: Iterable[Variable | None], schema: Schema) -> Schema:
    """Return the part of a schema that these variables read."""
    return {column: schema[column] for variable in variables if variable is not None for column in variable.columns}


def term_name(term: Term) -> str:
    return ":".join(variable.name for variable in term) or INTERCEPT


def absorbed_name(factor: Term) -> str:
    return "^".join(variable.name for variable in factor)
