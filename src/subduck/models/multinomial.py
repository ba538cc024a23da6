"""Multinomial logit models: four links, with coefficients shared by equations or specific to them."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Literal

from subduck.arguments import require_choice
from subduck.errors import ArgumentError, DataError, FormulaError, listing, nearest
from subduck.formula.design import Channel
from subduck.formula.record import Formula, Term, term_name
from subduck.formula.syntax import term_key
from subduck.models.base import Classes
from subduck.models.categorical import CategoricalModel
from subduck.models.links import LINKS, Link
from subduck.trees.nodes import Level

# The label of the coefficients that equations share.
SHARED = "shared"


def _term_list(argument: str, terms: object) -> tuple[str, ...]:
    listed = tuple(terms) if isinstance(terms, Iterable) and not isinstance(terms, str) else (terms,)
    if not all(isinstance(term, str) for term in listed):
        raise ArgumentError(f"{argument} must list terms of the formula as text; got {terms!r}.")
    return tuple(str(term) for term in listed)


@dataclass(frozen=True)
class Multinomial(CategoricalModel):
    """A logit model for ordered or unordered classes, with an equation for each class but the last.

    Under the ordered links, a positive coefficient favours the earlier classes.

    Args:
        link: The log-odds that the equation of class j describes. `"baseline"` compares j with the last class. The
            other links are for ordered classes. `"cumulative"` compares the classes up to j with all later classes,
            `"adjacent"` compares j with the next class, and `"continuation"` compares j with all later classes.
        order: A list of the classes from first to last. An ordered link needs it if the outcome has no order of its
            own, as with text.
        parallel: Which terms have one coefficient for all equations. Pass a list of terms, False for none, or True for
            all except the intercept and the terms in `specific`. None means True for the ordered links and False for
            `"baseline"`.
        specific: A dict from a class to a list of terms. Such a term enters only the equations of the classes that list
            it.
    """

    link: Literal["baseline", "cumulative", "adjacent", "continuation"] = "baseline"
    order: Sequence[Level] | None = None
    parallel: bool | Sequence[str] | None = None
    specific: Mapping[Level, Sequence[str]] | None = field(default=None, hash=False)

    def __post_init__(self) -> None:
        require_choice("link", self.link, LINKS)
        if self.order is not None:
            order = tuple(self.order) if isinstance(self.order, Iterable) and not isinstance(self.order, str) else ()
            if len(order) < 2 or len(set(order)) < len(order):
                raise ArgumentError(f"order must list two or more classes, each once; got {self.order!r}.")
            object.__setattr__(self, "order", order)
        if not isinstance(self.parallel, bool | None):
            object.__setattr__(self, "parallel", _term_list("parallel", self.parallel))
        if self.specific is not None:
            if not isinstance(self.specific, Mapping):
                raise ArgumentError(f"specific must map classes to lists of terms; got {self.specific!r}.")
            listed = {label: _term_list("specific", terms) for label, terms in self.specific.items()}
            object.__setattr__(self, "specific", listed)

    @property
    def title(self) -> str:
        return self._link.title

    @property
    def _link(self) -> Link:
        return LINKS[self.link]

    def arrange(self, outcome: str, levels: Classes, ordered: bool) -> Classes:
        if self.order is None:
            if self.link != "baseline" and not ordered:
                raise DataError(
                    f"The classes {listing(levels)} of {outcome} have no order of their own, or none that can be read. "
                    f"Give it: Multinomial(link={self.link!r}, order=[first, ..., last])."
                )
            return levels
        if set(self.order) != set(levels):
            raise DataError(
                f"order= lists {listing(self.order)}, but the rows used have the classes {listing(levels)} of "
                f"{outcome}. List exactly those, or leave classes out with where=."
            )
        return tuple(levels[levels.index(label)] for label in self.order)

    def channels(self, formula: Formula, classes: Classes) -> Callable[[Term], tuple[Channel, ...]]:
        if self.link == "cumulative" and () not in formula.terms:
            raise FormulaError(
                "The cumulative link needs its intercepts, which are the cut points. Drop '0 +' or '- 1'."
            )
        terms = {frozenset(variable.name for variable in term): term for term in formula.terms}

        def find(text: str) -> Term:
            key = frozenset([text]) if frozenset([text]) in terms else term_key(text)
            if key not in terms:
                raise FormulaError(
                    f"{text!r} is not a term of the formula. {nearest(text, map(term_name, formula.terms))}"
                )
            return terms[key]

        entering: dict[Term, set[int]] = {}
        for label, listed in (self.specific or {}).items():
            if label not in classes[:-1]:
                raise ArgumentError(f"specific names {label!r}, which has no equation. Use {listing(classes[:-1])}.")
            for text in listed:
                entering.setdefault(find(text), set()).add(classes.index(label))
        is_ordered = self.link != "baseline"
        parallel = is_ordered if self.parallel is None else self.parallel
        if isinstance(parallel, bool):
            shared = {term for term in formula.terms if parallel and term and term not in entering}
        else:
            shared = {find(text) for text in parallel}
        if shared and SHARED in classes[:-1] and len(classes) > 2:
            raise DataError(
                f"A class is called {SHARED!r}, which is also the label of the coefficients that equations share. "
                "Rename the class in the data, or pass parallel=False."
            )

        def channels(term: Term) -> tuple[Channel, ...]:
            equations = tuple(sorted(entering.get(term, range(len(classes) - 1))))
            return (equations,) if term in shared else tuple((k,) for k in equations)

        return channels
