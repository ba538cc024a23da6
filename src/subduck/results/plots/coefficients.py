"""Coefficients with their intervals: one under the other, or along the levels of an event study."""

from __future__ import annotations

import math
import re
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from subduck.errors import ArgumentError, listing, nearest
from subduck.formula.design import Block, Design
from subduck.formula.record import INTERCEPT
from subduck.results.estimate import Estimate, parameter_name
from subduck.results.inference import coefficient_table, estimates_and_limits
from subduck.results.plots.style import ACCENT, GUIDE, INK, Canvas, check_axes, label_levels, label_of, pyplot

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# This many panels fit across a page.
_PANELS_ACROSS = 4
# This many terms fit down a page.
_MOST_TERMS = 50


def _kept(names: Sequence[str], keep: object) -> list[str]:
    patterns = list(keep) if isinstance(keep, list | tuple) else [keep]

    def matches(pattern: str, name: str) -> bool:
        try:
            return pattern in name or re.search(pattern, name) is not None
        except re.error:
            return False

    for pattern in patterns or [None]:
        if not isinstance(pattern, str) or not any(matches(pattern, name) for name in names):
            raise ArgumentError(f"keep={pattern!r} matches no term. {nearest(str(pattern), names)}")
    return [name for name in names if any(matches(str(pattern), name) for pattern in patterns)]


def _shown_terms(estimate: Estimate, table: pd.DataFrame, intercept: bool, keep: object) -> tuple[list[str], str]:
    """Return the terms to draw, and a remark if there are too many to draw them all."""
    names = estimate.design.names
    if keep is None:
        terms = [term for term in names if intercept or term != INTERCEPT] or [INTERCEPT]
    else:
        kept = _kept(names, keep)
        terms = [name for name in names if (intercept if name == INTERCEPT else name in kept)] or kept
    if len(terms) <= _MOST_TERMS:
        return terms, ""
    strengths = (table["Estimate"] / table["Std. Error"]).abs().groupby(table.index.get_level_values(-1)).max()
    strongest = set(strengths[terms].fillna(-1).nlargest(_MOST_TERMS).index)
    remark = f"The {_MOST_TERMS} of {len(terms):,} terms with the largest |z|. Choose others with keep=."
    return [term for term in terms if term in strongest], remark


def _draw(axis: Any, places: Sequence[int], wide: pd.DataFrame, narrow: pd.DataFrame, level: float) -> None:
    axis.axvline(0, color=GUIDE, linewidth=0.8)
    # A lasso has no intervals.
    if wide.iloc[:, -1].notna().any():
        axis.hlines(places, wide.iloc[:, -2], wide.iloc[:, -1], color=INK, linewidth=1.3, label=f"{level:g}% interval")
        axis.hlines(
            places, narrow.iloc[:, -2], narrow.iloc[:, -1], color=ACCENT, linewidth=6, label="from subsampling alone"
        )
    axis.plot(wide["Estimate"], places, "|", color=INK, markersize=9, markeredgewidth=1.5, label="estimate")
    for place in np.array(places)[wide["Estimate"].isna().to_numpy()]:
        axis.annotate(" aliased", (0, place), va="center", color="0.4", fontsize=8)
    axis.grid(axis="y", color="0.93")
    axis.locator_params(axis="x", nbins=5)
    axis.set_axisbelow(True)
    axis.tick_params(axis="x", labelbottom=True)
    axis.tick_params(axis="y", labelsize=8.5)


def _name_rows(axis: Any, labels: Sequence[str]) -> None:
    axis.set_yticks(range(len(labels)), labels)
    axis.set_ylim(len(labels) - 0.4, -0.6)


def _in_panels(
    estimate: Estimate, wide: pd.DataFrame, narrow: pd.DataFrame, shown: list[str], level: float, remark: str
) -> Figure:
    """Draw the intervals on a new figure, with a panel for each equation."""
    equations = list(wide.index.get_level_values(0)) if wide.index.nlevels > 1 else [None] * len(wide)
    terms = list(wide.index.get_level_values(-1))
    panels = list(dict.fromkeys(equations))
    labels = [label_of(term) for term in shown]
    across = min(len(panels), _PANELS_ACROSS)
    down = math.ceil(len(panels) / across)
    line_height = 0.34 if any("\n" in label for label in labels) else 0.24
    width = max(3.0 * across, 5.0) + 0.075 * min(max(map(len, labels)), 42)
    height = down * (line_height * len(shown) + 0.7) + 0.9
    figure, axes = pyplot().subplots(
        down, across, figsize=(width, height), sharex=True, sharey=True, squeeze=False, layout="constrained"
    )
    for panel, axis in zip(panels, axes.flat, strict=False):
        rows = [at for at, equation in enumerate(equations) if equation == panel]
        _draw(axis, [shown.index(terms[at]) for at in rows], wide.iloc[rows], narrow.iloc[rows], level)
        if panel is not None:
            axis.set_title(panel if estimate.is_shared(panel) else label_of(f"j = {panel}", 28), fontsize=10)
    for axis in axes.flat[len(panels) :]:
        axis.set_visible(False)
    _name_rows(axes[0, 0], labels)
    figure.supxlabel(f"coefficient\n{remark}".strip(), fontsize=10)
    figure.legend(*axes[0, 0].get_legend_handles_labels(), loc="outside upper center", ncols=3, frameon=False)
    return Canvas.on(axes[0, 0]).figure


def intervals(estimate: Estimate, alpha: float, *, intercept: bool, keep: object, ax: Any) -> Figure:
    check_axes(ax)
    level = 100 - 100 * alpha
    wide, narrow = (coefficient_table(estimate, alpha, target) for target in ("population", "full_fit"))
    shown, remark = _shown_terms(estimate, wide, intercept, keep)
    is_shown = wide.index.get_level_values(-1).isin(shown)
    wide, narrow = wide[is_shown], narrow[is_shown]
    if ax is not None:
        _draw(ax, range(len(wide)), wide, narrow, level)
        _name_rows(ax, [label_of(parameter_name(label)) for label in wide.index])
        ax.set_xlabel("coefficient")
        ax.set_title(remark, fontsize=9)
        return Canvas.on(ax).figure
    return _in_panels(estimate, wide, narrow, shown, level, remark)


def _term_of(design: Design, block: Block) -> str:
    variables = [*(design.factors[at].variable for at in block.factors)]
    variables += [design.numbers[at] for at in design.monomials[block.monomial]]
    return ":".join(variable.name for variable in variables)


def _event_block(design: Design, term: object) -> Block:
    """Return the block of one factor, alone or times numbers, that a name stands for."""
    blocks = {_term_of(design, block): block for block in design.blocks if len(block.factors) == 1}
    if isinstance(term, str) and term in blocks:
        return blocks[term]

    def is_meant(block: Block) -> bool:
        variable = design.factors[block.factors[0]].variable
        if term is None:
            return variable.is_indicator
        return isinstance(term, str) and (term in (variable.name, *variable.columns) or f"i({variable.name}" in term)

    meant = [name for name, block in blocks.items() if is_meant(block)]
    if len(meant) != 1:
        choices = f"Name one of {listing(meant or blocks)}." if blocks else "Write one as i(period, treated, ref=-1)."
        raise ArgumentError(f"{term!r} does not name one term of a factor's levels. {choices}")
    return blocks[meant[0]]


def event_study(estimate: Estimate, term: object, alpha: float, ax: Any) -> Figure:
    design = estimate.design
    if estimate.model.has_equations:
        raise ArgumentError(
            f"An event study has one equation, and {estimate.model.title} several. Use plot_coefficients."
        )
    block = _event_block(design, term)
    factor = design.factors[block.factors[0]]
    values = estimates_and_limits(estimate, alpha, "population")[block.columns]
    is_reference = block.columns < 0
    is_reference[factor.reference_code] |= np.isnan(values[factor.reference_code, 0])
    are_numbers = all(isinstance(level, int | float) and not isinstance(level, bool) for level in factor.levels)
    places = np.array(factor.levels if are_numbers else range(len(factor.levels)), float)
    # A reference that lies far from all periods, such as the code of those never treated, is left out.
    periods = places[~is_reference]
    reach = 2 * np.diff(periods).max() if len(periods) > 1 else np.inf
    is_drawn = (places >= periods.min() - reach) & (places <= periods.max() + reach)
    levels = [level for level, is_kept in zip(factor.levels, is_drawn, strict=True) if is_kept]
    middle, lower, upper = np.where(is_reference[:, None], 0.0, values)[is_drawn].T
    is_reference = is_reference[is_drawn]
    places = places[is_drawn] if are_numbers else np.arange(len(levels), dtype=float)
    canvas = Canvas.on(ax)
    axis = canvas.axis
    axis.axhline(0, color=GUIDE, linewidth=0.8)
    axis.vlines(places, lower, upper, color=INK, linewidth=1.3 if len(levels) < 60 else 0.6)
    axis.plot(places[~is_reference], middle[~is_reference], "o", color=INK, markersize=4, label="estimate")
    for place in places[is_reference]:
        axis.axvline(place, color=GUIDE, linewidth=0.8, linestyle=":")
        axis.plot(place, 0, "o", color=INK, markerfacecolor="white", markersize=5, label="reference")
    for place in places[np.isnan(middle)]:
        axis.annotate("aliased", (place, 0), rotation=90, ha="center", va="bottom", color="0.4", fontsize=8)
    if are_numbers:
        axis.locator_params(axis="x", integer=bool((places % 1 == 0).all()))
    else:
        label_levels(axis, levels)
    title = f"Coefficients of {label_of(_term_of(design, block), 60)}, with {100 - 100 * alpha:g}% intervals"
    scale = f"log {estimate.model.ratio_name} of" if estimate.model.ratio_name else "effect on"
    return canvas.finish(title, factor.variable.name, f"{scale} {design.formula.outcome.name}")
