"""Terms and levels to a design, with the columns, names and order that formulaic gives."""

from __future__ import annotations

import itertools
import math
import re
from collections.abc import Callable, Collection, Sequence
from datetime import datetime
from decimal import Decimal
from typing import Any

import formulaic
import numpy as np
import pandas as pd
from formulaic.parser.types import Factor as ParsedFactor
from formulaic.parser.types import Term as ParsedTerm

from subduck import limits
from subduck.errors import DataError, FormulaError, LimitError, listing
from subduck.formula.calls import PARSING
from subduck.formula.design import Block, Channel, Design, Factor
from subduck.formula.record import INTERCEPT, Formula, Term
from subduck.formula.schema import Schema
from subduck.formula.variables import Variable
from subduck.numerics.arrays import Ints
from subduck.trees.nodes import Level

# A term's variables, each with whether it drops its reference level.
_Coded = list[tuple[Variable, bool]]


# A time with an offset from UTC. Sorting such times as text would misplace the hour that summer time repeats.
_INSTANT = re.compile(r"\d{4}-\d\d-\d\d [\d:.]+[-+][\d:]+")


def order_levels(variable: Variable, found: Collection[Level], schema: Schema) -> tuple[Level, ...]:
    """Return the levels that occur, in the order given, declared or sorted.

    How often a level occurs, and the order of the rows, play no part.
    """
    order = variable.order or variable.column_type(schema).declared or None
    if order is None and variable.column_type(schema).is_long_number:
        return tuple(sorted(found, key=lambda level: Decimal(str(level))))
    if order is None and variable.kind == "temporal" and all(_INSTANT.fullmatch(str(level)) for level in found):
        # Python reads only six decimals, so the text orders instants that differ beyond those.
        return tuple(sorted(found, key=lambda level: (datetime.fromisoformat(str(level)), level)))
    if order is None:
        return tuple(sorted(found))
    left_out = set(found) - set(order)
    if left_out:
        raise DataError(f"{variable.name} leaves out the levels {listing(sorted(left_out))}. List every level.")
    as_found = {level: level for level in found}
    return tuple(as_found[level] for level in dict.fromkeys(order) if level in as_found)


def _coded_by_formulaic(terms: Sequence[Term], factors: Collection[Variable]) -> dict[Term, list[_Coded]]:
    """Return formulaic's coding of the terms. It gets a stand-in table with plain names, so it evaluates nothing."""
    distinct = dict.fromkeys(variable for term in terms for variable in term)
    stand_ins = {variable: f"v{at}" for at, variable in enumerate(distinct)}
    frame = pd.DataFrame(
        {key: pd.Categorical(["a", "b"]) if v in factors else [1.0, 2.0] for v, key in stand_ins.items()}
    )

    def parsed(term: Term) -> ParsedTerm:
        if not term:
            return ParsedTerm([ParsedFactor("1", eval_method="literal")])
        return ParsedTerm([ParsedFactor(stand_ins[variable], eval_method="lookup") for variable in term])

    formula = formulaic.SimpleFormula([parsed(term) for term in terms], _ordering="none")
    with PARSING:
        matrix = formula.get_model_matrix(frame, context={}, output="numpy")
    variables = {key: variable for variable, key in stand_ins.items()}
    coded = {}
    for term, structure in zip(terms, matrix.model_spec.structure, strict=True):
        coded[term] = [
            [(variables[part.factor.expr], part.reduced) for part in scoped.factors]
            for scoped in structure.scoped_terms
        ]
    return coded


def _codings(formula: Formula) -> list[list[_Coded]]:
    """Return, for each term, the products that span it without repeating earlier terms."""
    # A full spline spans the intercept as a factor does.
    factors = {variable for variable in formula.variables if getattr(variable.transform, "has_intercept", False)}
    factors |= {variable for variable in formula.factors if variable.left_out is None}
    spanning = [(), *formula.terms] if formula.absorbed else formula.terms
    # Terms can repeat each other only if they have the same numbers, and one of them has a factor.
    beside_factors = {frozenset(term) - factors for term in spanning if factors & set(term)}
    involved = [term for term in spanning if frozenset(term) - factors in beside_factors]
    coded: dict[Term, list[_Coded]] = {}
    if involved[:1] == [()] and all(len(term) == 1 for term in involved[1:]):
        # Beside an intercept, each main effect loses its reference level. Asking formulaic would slow a small fit.
        coded = {term: [[(term[0], True)]] for term in involved[1:]}
    elif involved:
        coded = _coded_by_formulaic(involved, factors)
    return [coded.get(term, [[(variable, False) for variable in term]]) for term in formula.terms]


def _kept_levels(factor: Factor, reduced: bool) -> list[int]:
    left_out = factor.variable.left_out
    for reference in (factor.variable.reference, *(left_out or ())):
        if reference is not None and reference not in factor.levels:
            raise FormulaError(
                f"The reference level {reference!r} of {factor.variable.name} is not among the rows used. "
                f"Choose one of {listing(factor.levels)}."
            )
    if left_out is not None:
        return [code for code, level in enumerate(factor.levels) if level not in left_out]
    return [code for code in range(len(factor.levels)) if not (reduced and code == factor.reference_code)]


def _choices(variable: Variable, reduced: bool, factors: Sequence[Factor]) -> list[tuple[str, int | Variable]]:
    """Return what a variable can contribute to a column, each with its name there.

    A factor contributes one of its levels, and any other variable a number.
    """
    factor = next((factor for factor in factors if factor.variable == variable), None)
    if factor is None:
        parts = variable.parts[1:] if reduced else variable.parts
        return [(part.name, part) for part in parts]
    codes = _kept_levels(factor, reduced)
    if variable.is_indicator:
        return [(f"{variable.name}::{factor.levels[code]}", code) for code in codes]
    prefix = "T." if reduced else ""
    return [(f"{variable.name}[{prefix}{factor.levels[code]}]", code) for code in codes]


def term_widths(design: Design) -> list[int]:
    """Return how many columns each term has, in the order of the terms."""
    return [
        sum(math.prod(len(_choices(*part, design.factors)) for part in coding) for coding in codings)
        for codings in _codings(design.formula)
    ]


def build_design(
    formula: Formula,
    levels: Sequence[tuple[Level, ...]],
    classes: tuple[Level, ...],
    equations: int,
    channels_of: Callable[[Term], tuple[Channel, ...]],
) -> Design:
    factors = [Factor(variable, found) for variable, found in zip(formula.factors, levels, strict=True)]
    factor_at = {factor.variable: at for at, factor in enumerate(factors)}
    numbers = [part for variable in formula.variables if variable not in factor_at for part in variable.parts]
    number_at = {number: at for at, number in enumerate(numbers)}
    monomials: dict[tuple[int, ...], int] = {(): 0}
    blocks: list[Block] = []
    names: list[str] = []
    parameters = 0
    for term, codings in zip(formula.terms, _codings(formula), strict=True):
        channels = channels_of(term)
        for coding in codings:
            choices = [_choices(variable, reduced, factors) for variable, reduced in coding]
            parameters += math.prod(map(len, choices)) * len(channels)
            if parameters > limits.PARAMETERS:
                raise LimitError(
                    f"With the term {':'.join(v.name for v in term)!r} the model passes the limit of "
                    f"{limits.PARAMETERS:,} parameters. Merge rare levels, as lump(g, 50) does, or drop terms or "
                    "interactions."
                )
            members = tuple(sorted(factor_at[variable] for variable, _ in coding if variable in factor_at))
            shape = [len(factors[at].levels) for at in members]
            columns: dict[int, Ints] = {}
            # The first variable's choices change fastest.
            for backwards in itertools.product(*reversed(choices)):
                chosen = {variable: value for (variable, _), (_, value) in zip(coding, backwards[::-1], strict=True)}
                product = tuple(sorted(number_at[v] for v in chosen.values() if isinstance(v, Variable)))
                monomial = monomials.setdefault(product, len(monomials))
                cell: Any = tuple(chosen[factors[at].variable] for at in members)
                columns.setdefault(monomial, np.full(shape, -1))[cell] = len(names)
                names.append(":".join(word for word, _ in reversed(backwards)) or INTERCEPT)
            for monomial, cells in columns.items():
                blocks.append(Block(factors=members, monomial=monomial, columns=cells.ravel(), channels=channels))
    if len(set(names)) < len(names):
        twice = sorted({name for name in names if names.count(name) > 1})
        raise FormulaError(f"Two design columns are both named {listing(twice)}. Write the table's one as Q('name').")
    return Design(
        formula=formula,
        classes=classes,
        equations=equations,
        numbers=tuple(numbers),
        factors=tuple(factors),
        monomials=tuple(monomials),
        blocks=tuple(blocks),
        names=tuple(names),
    )
