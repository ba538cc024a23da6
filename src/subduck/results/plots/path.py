"""The coefficients along a path of penalties."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from subduck.results.plots.style import GUIDE, MOST_COLOURS, Canvas, colours, label_of

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def plot_path(coefficients: pd.DataFrame, best: float | None, ax: Any) -> Figure:
    """Draw a curve for each column, and name those that leave zero first."""
    canvas = Canvas.on(ax, (8.5, 4.8))
    axis = canvas.axis
    sizes = coefficients.abs().to_numpy()
    order = np.lexsort((-sizes[-1], -np.count_nonzero(sizes, axis=0)))
    named, others = order[: MOST_COLOURS - 1], order[MOST_COLOURS - 1 :]
    alphas = coefficients.index.to_numpy()
    values = coefficients.to_numpy()
    grey = axis.plot(alphas, values[:, others], color="0.8", linewidth=0.8) if len(others) else []
    entries = []
    for column, colour in zip(named, colours(len(named)), strict=True):
        label = label_of(coefficients.columns[column], 24)
        entries.append((axis.plot(alphas, values[:, column], color=colour, label=label)[0], label))
    if grey:
        entries.append((grey[0], f"{len(others):,} more"))
    if best is not None:
        axis.axvline(best, color=GUIDE, linestyle="--")
        axis.annotate(" least BIC", (best, 0.98), xycoords=("data", "axes fraction"), va="top", color="0.4", fontsize=8)
    axis.set_xscale("log")
    axis.invert_xaxis()
    canvas.legend(entries, None)
    return canvas.finish("Coefficients as the penalty weakens", "alpha", "coefficient")
