"""The predictor of a row by its own group's fit, from a joined table that has a row for each group."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from sqlglot import exp

from subduck.caching import cached_property
from subduck.formula.design import Design
from subduck.formula.scope import Scope
from subduck.numerics.arrays import Floats, Mask
from subduck.queries.groups import Groups
from subduck.results.estimate import Estimate, fit_id_of
from subduck.results.many.record import FormulaFits
from subduck.trees import nodes as sql
from subduck.trees.nodes import Expr


def _by_cell(scope: Scope, design: Design, factors: Sequence[int], entries: Sequence[Expr | None]) -> Expr | None:
    """Return the entry of a row's cell, which is 0 where there is none. The result is None if no cell has one."""
    if not factors:
        return entries[0]
    factor = design.factors[factors[0]]
    value, levels = scope.matched(factor.variable, factor.levels)
    size = len(entries) // len(levels)
    inner = (_by_cell(scope, design, factors[1:], entries[at : at + size]) for at in range(0, len(entries), size))
    branches = [(sql.compare(value, "=", level), e) for level, e in zip(levels, inner, strict=True) if e is not None]
    return sql.case(*branches, default=0) if branches else None


@dataclass(frozen=True)
class GroupScorer:
    """The fits of one formula's groups, in the columns of the design that they share.

    A group's `known` text is a 1 that marks it as fitted. Then it has a 1 or a 0 for each cell of the `checked` sets of
    factors, which says whether the group's fit can predict there.
    """

    fits: FormulaFits

    @property
    def design(self) -> Design:
        assert self.fits.design is not None
        return self.fits.design

    @cached_property
    def groups(self) -> Groups:
        assert self.fits.groups is not None
        return self.fits.groups.take(np.array(list(self.fits.fits), np.int64))

    @cached_property
    def _estimates(self) -> list[Estimate]:
        return [fit._estimate for fit in self.fits.fits.values()]

    @cached_property
    def base(self) -> Estimate:
        """Return an estimate that reads all the columns, and whose predictor is only the offset."""
        formula = self.design.formula
        design = replace(self.design, formula=replace(formula, schema=formula.schema | self.fits.types_of_keys))
        return replace(self._estimates[0], design=design, coefficients=np.zeros(design.index.shape))

    @cached_property
    def _designs(self) -> dict[int, Design]:
        return {id(estimate.design): estimate.design for estimate in self._estimates}

    @cached_property
    def coefficients(self) -> Floats:
        places = {name: at for at, name in enumerate(self.design.names)}
        columns = {key: [places[name] for name in design.names] for key, design in self._designs.items()}
        coefficients: Floats = np.zeros((len(self._estimates), len(places)))
        for row, estimate in zip(coefficients, self._estimates, strict=True):
            row[columns[id(estimate.design)]] = estimate.coefficients[0]
        return coefficients

    @cached_property
    def fit_id(self) -> str:
        return fit_id_of(self.design, self.groups.labels, [self.coefficients])

    def _known_cells(self, own: Design, factors: tuple[int, ...]) -> Mask:
        shared = self.design
        is_known = np.ones(shared.cell_count(factors), bool)
        if len(factors) == 1:
            own_levels = set(own.factors[factors[0]].levels)
            is_known = np.array([level in own_levels for level in shared.factors[factors[0]].levels])
        for cells in own.formula.separated:
            if cells.factors == factors:
                is_known[shared.cells_named(cells)] = False
        return is_known

    @cached_property
    def _checked(self) -> list[tuple[int, ...]]:
        """Return the sets of factors that have a cell in which some group cannot predict."""
        return [
            factors
            for factors in self.design.formula.factor_sets
            if not all(self._known_cells(own, factors).all() for own in self._designs.values())
        ]

    @cached_property
    def known(self) -> list[str]:
        texts = {}
        for key, own in self._designs.items():
            flags = [flag for factors in self._checked for flag in self._known_cells(own, factors).tolist()]
            texts[key] = "1" + "".join("1" if flag else "0" for flag in flags)
        return [texts[id(estimate.design)] for estimate in self._estimates]

    def predictor(self, scope: Scope, known: Expr, coefficients: Sequence[Expr]) -> Expr:
        """Return a row's predictor without its offset, given its group's columns. It is NULL if the row has none."""
        design = self.design
        places: list[Expr] = [sql.integer(1)]
        start = 2
        for factors in self._checked:
            count = design.cell_count(factors)
            place = _by_cell(scope, design, factors, [sql.integer(start + cell) for cell in range(count)])
            # An unknown level has no prediction anyway, but some engines refuse the place 0.
            places.append(sql.greatest(sql.add(place or 0), 1))
            start += count
        flags = (exp.Substring(this=known, start=sql.cast(place, "INT"), length=sql.integer(1)) for place in places)
        terms = []
        for block in design.blocks:
            entries = [coefficients[column] if column >= 0 else None for column in block.columns.tolist()]
            numbers = (scope.number(design.numbers[at]) for at in design.monomials[block.monomial])
            terms.append(sql.mul(_by_cell(scope, design, block.factors, entries), *numbers))
        return sql.case((sql.all_of(sql.compare(flag, "=", sql.text("1")) for flag in flags), sql.add(*terms)))
