"""What the plots share: colours, labels, legends, and the choice between the caller's axes and a new figure."""

from __future__ import annotations

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from subduck.errors import ArgumentError, import_extra
from subduck.results.estimate import Estimate

if TYPE_CHECKING:
    from matplotlib.figure import Figure

INK = "#1f4e79"
ACCENT = "#e8833a"
GUIDE = "0.6"
# Beyond this many curves, matplotlib's colours repeat.
MOST_COLOURS = 10
# An axis has room for so many labels of levels.
_MOST_TICKS = 40


def pyplot() -> Any:
    return import_extra("matplotlib.pyplot", "plot")


def check_axes(ax: object) -> None:
    """Raise unless a plot can be drawn, before any pass over the data."""
    axes = import_extra("matplotlib.axes", "plot")
    if ax is not None and not isinstance(ax, axes.Axes):
        raise ArgumentError(f"ax must be one matplotlib Axes; got a {type(ax).__name__}.")


def label_of(text: object, width: int = 42) -> str:
    """Return the text as a label, wrapped between the parts of a name.

    Dollar signs are escaped, so that they are not read as mathematics.
    """
    lines = [""]
    for piece in re.findall(rf"\[?[^\s_:\[]{{0,{width}}}[\s_:]?", str(text)):
        if len(lines[-1] + piece) > width and lines[-1]:
            lines.append("")
        lines[-1] += piece
    if len(lines) > 2:
        lines = [lines[0], "…" + str(text)[1 - width :]]
    return "\n".join(line.strip() for line in lines).replace("$", r"\$")


def colours(count: int) -> list[Any]:
    if count <= MOST_COLOURS:
        return [INK] if count == 1 else [f"C{at}" for at in range(count)]
    return [pyplot().get_cmap("turbo")(0.05 + 0.9 * at / (count - 1)) for at in range(count)]


def label_levels(axis: Any, levels: Sequence[object], room: float = 1.0) -> None:
    """Name the levels along the x axis, as many of them as fit in this share of a figure's width."""
    step = math.ceil(len(levels) / (_MOST_TICKS * room))
    labels = [label_of(level, 24) for level in levels[::step]]
    is_crowded = sum(len(label) + 2 for label in labels) > 80 * room
    axis.set_xticks(range(0, len(levels), step), labels, rotation=90 * is_crowded, fontsize=8 if is_crowded else None)


def outcome_in_words(estimate: Estimate, *, is_rate: bool) -> str:
    """Return what a prediction is."""
    model = estimate.model
    design = estimate.design
    outcome = design.formula.outcome.name
    if model.fitted_quantile is not None:
        return f"{model.fitted_quantile:g} quantile of {outcome}"
    if not design.classes:
        return f"{outcome} per unit of exposure" if is_rate else f"mean of {outcome}"
    if model.has_equations:
        return f"probability of each class of {outcome}"
    return f"{'probability of' if model.is_likelihood else 'decision value for'} {outcome} = {design.classes[1]}"


def has_exposure(estimate: Estimate) -> bool:
    return estimate.model.has_log_link and estimate.design.formula.offset is not None


@dataclass(frozen=True)
class Canvas:
    axis: Any
    is_own: bool  # the figure was made for this plot

    @classmethod
    def on(cls, ax: Any, size: tuple[float, float] = (7.5, 4.6)) -> Canvas:
        check_axes(ax)
        if ax is not None:
            return cls(ax, is_own=False)
        return cls(pyplot().subplots(figsize=size, layout="constrained")[1], is_own=True)

    @property
    def figure(self) -> Figure:
        figure: Figure = self.axis.figure.figure
        return figure

    def finish(self, title: str, x_label: str, y_label: str) -> Figure:
        self.axis.set_title(title, fontsize=11 if self.is_own else 9)
        self.axis.set(xlabel=label_of(x_label, 70), ylabel=label_of(y_label, 55))
        self.axis.grid(color="0.93")
        self.axis.set_axisbelow(True)
        return self.figure

    def legend(self, entries: Sequence[tuple[Any, str]], title: str | None, **style: Any) -> None:
        """Add a legend of these artists and labels.

        The labels are set afterwards, because matplotlib would hide one that starts with an underscore.
        """
        handles = [handle for handle, _ in entries]
        if len(entries) > MOST_COLOURS:
            style |= {"ncols": math.ceil(len(entries) / 20), "fontsize": 7}
        owner = self.axis.figure if self.is_own else self.axis
        place = "outside right upper" if self.is_own else "best"
        legend = owner.legend(handles, ["-"] * len(entries), loc=place, title=title, frameon=False, **style)
        for text, (_, label) in zip(legend.get_texts(), entries, strict=True):
            text.set_text(label)
