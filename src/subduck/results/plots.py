"""Plots of a fit. matplotlib is imported only when one is drawn."""

from __future__ import annotations

import math
import re
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from subduck.errors import import_extra
from subduck.formula.parsing import INTERCEPT
from subduck.formula.rows import Rows
from subduck.results.effects import Curve
from subduck.results.estimate import Estimate
from subduck.results.log import FitLog

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_INK = "#1f4e79"
_ACCENT = "#e8833a"
_GUIDE = "0.6"
# More points would only hide each other.
_MOST_POINTS = 6_000
# This many panels fit across a page.
_PANELS_ACROSS = 4


def _pyplot() -> Any:
    return import_extra("matplotlib.pyplot", "plot")


def _label(text: object, width: int = 42) -> str:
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


def _legend(figure: Any, entries: list[tuple[Any, str]], title: str, **style: Any) -> None:
    """Add a legend of these artists and labels.

    The labels are set afterwards, because matplotlib would hide one that starts with an underscore.
    """
    handles = [handle for handle, _ in entries]
    legend = figure.legend(
        handles, ["-"] * len(entries), loc="outside right upper", title=title, frameon=False, **style
    )
    for text, (_, label) in zip(legend.get_texts(), entries, strict=True):
        text.set_text(label)


def coefficients(
    estimate: Estimate, population: pd.DataFrame, full_fit: pd.DataFrame, level: float, intercept: bool
) -> Figure:
    index = population.index
    equations = list(index.get_level_values(0)) if index.nlevels > 1 else [None] * len(index)
    terms = list(index.get_level_values(-1))
    shown = [term for term in estimate.design.names if intercept or term != INTERCEPT] or [INTERCEPT]
    panels = list(dict.fromkeys(equation for equation, term in zip(equations, terms, strict=True) if term in shown))
    labels = [_label(term) for term in shown]
    across = min(len(panels), _PANELS_ACROSS)
    down = math.ceil(len(panels) / across)
    line_height = 0.34 if any("\n" in label for label in labels) else 0.24
    width = max(3.0 * across, 5.0) + 0.075 * min(max(map(len, labels)), 42)
    height = down * (line_height * len(shown) + 0.7) + 0.9
    figure, axes = _pyplot().subplots(
        down, across, figsize=(width, height), sharex=True, sharey=True, squeeze=False, layout="constrained"
    )
    for panel, axis in zip(panels, axes.flat, strict=False):
        labelled = enumerate(zip(equations, terms, strict=True))
        rows = [at for at, (equation, term) in labelled if equation == panel and term in shown]
        y = [shown.index(terms[at]) for at in rows]
        wide = population.iloc[rows]
        narrow = full_fit.iloc[rows]
        axis.axvline(0, color=_GUIDE, linewidth=0.8)
        axis.hlines(y, wide.iloc[:, -2], wide.iloc[:, -1], color=_INK, linewidth=1.3, label=f"{level:g}% interval")
        axis.hlines(
            y, narrow.iloc[:, -2], narrow.iloc[:, -1], color=_ACCENT, linewidth=6, label="from subsampling alone"
        )
        axis.plot(wide["Estimate"], y, "|", color=_INK, markersize=9, markeredgewidth=1.5, label="estimate")
        for position in np.array(y)[wide["Estimate"].isna().to_numpy()]:
            axis.annotate(" aliased", (0, position), va="center", color="0.4", fontsize=8)
        axis.grid(axis="y", color="0.93")
        axis.locator_params(axis="x", nbins=5)
        axis.set_axisbelow(True)
        axis.tick_params(axis="x", labelbottom=True)
        if panel is not None:
            axis.set_title(panel if estimate.is_shared(panel) else _label(f"j = {panel}", 28), fontsize=10)
    for axis in axes.flat[len(panels) :]:
        axis.set_visible(False)
    axes[0, 0].set_yticks(range(len(shown)), labels)
    axes[0, 0].set_ylim(len(shown) - 0.4, -0.6)
    for axis in axes[:, 0]:
        axis.tick_params(axis="y", labelsize=8.5)
    figure.supxlabel("coefficient", fontsize=10)
    figure.legend(*axes[0, 0].get_legend_handles_labels(), loc="outside upper center", ncols=3, frameon=False)
    return figure  # type: ignore[no-any-return]


def sample(estimate: Estimate, log: FitLog, rows: Rows) -> Figure:
    design = estimate.design
    rows = rows.take(np.sort(np.random.default_rng(0).permutation(len(rows))[:_MOST_POINTS]))
    eta = design.predictors(rows, estimate.coefficients)
    x = eta[0]
    x_label = "linear predictor"
    if estimate.model.has_equations:
        fitted = estimate.model.response(eta)[rows.y.astype(int), np.arange(len(rows))].clip(1e-12, 1 - 1e-12)
        x = np.log(fitted / (1 - fitted))
        x_label = "fitted log-odds of the row's own class"
    figure, axis = _pyplot().subplots(figsize=(8.5, 4.8), layout="constrained")
    probability = rows.probability / (log.draws or 1)
    entries = []
    for code in estimate.shown_order if design.classes else [0]:
        in_class = rows.y == code if design.classes else np.ones(len(rows), bool)
        label = _label(design.classes[code], 24) if design.classes else ""
        entries.append(
            (axis.scatter(x[in_class], probability[in_class], s=7, alpha=0.45, linewidths=0, label=label), label)
        )
    # A few extreme rows would squeeze the rest into a line.
    low, high = np.quantile(x, [0.002, 0.998])
    centroids = () if log.centroids is None else log.centroids
    for side, (count, *centroid) in zip(("minus", "plus"), centroids, strict=False):
        if count:
            at = float(estimate.coefficients[0] @ centroid)
            label = f"{side} centroid\n({count:,.0f} rows)"
            line = axis.axvline(at, color="0.25", linestyle="--" if side == "plus" else ":", label=label)
            entries.append((line, label))
            low, high = min(low, at), max(high, at)
    if high > low:
        axis.set_xlim(low - 0.08 * (high - low), high + 0.08 * (high - low))
    axis.set(yscale="log", xlabel=x_label, ylabel="probability of selection")
    axis.set_title(f"Where the sample came from: {log.method.title}", fontsize=11)
    if design.classes:
        _legend(figure, entries, _label(design.formula.outcome.name, 24), markerscale=2.5)
    return figure  # type: ignore[no-any-return]


def calibration(estimate: Estimate, table: pd.DataFrame) -> Figure:
    figure, axis = _pyplot().subplots(figsize=(7.5, 5.2), layout="constrained")
    axis.plot([0, 1], [0, 1], color=_GUIDE, linewidth=0.8)
    entries = []
    for label in (estimate.design.classes[code] for code in estimate.shown_order):
        bins = table[table["class"] == label]
        if len(bins):
            # Wilson's interval, which is honest for a bin of few rows.
            shrinkage = 1.96**2 / bins["rows"]
            middle = (bins["observed"] + shrinkage / 2) / (1 + shrinkage)
            half_width = np.sqrt(shrinkage * bins["observed"] * (1 - bins["observed"]) + shrinkage**2 / 4) / (
                1 + shrinkage
            )
            (line,) = axis.plot(
                bins["predicted"], bins["observed"], "o-", markersize=4, linewidth=1.2, label=_label(label, 24)
            )
            entries.append((line, _label(label, 24)))
            axis.vlines(
                bins["predicted"],
                middle - half_width,
                middle + half_width,
                color=line.get_color(),
                alpha=0.5,
                linewidth=1,
            )
    axis.set(xlabel="mean predicted probability", ylabel="observed share, with 95% interval", aspect="equal")
    axis.set_title("Calibration", fontsize=11)
    _legend(figure, entries, _label(estimate.design.formula.outcome.name, 24))
    return figure  # type: ignore[no-any-return]


def effect(estimate: Estimate, curve: Curve, level: float) -> Figure:
    table = curve.table
    model = estimate.model
    design = estimate.design
    *keys, variable = table.index.names
    lines = list(table.groupby(level=list(range(len(keys))), sort=False)) if keys else [((), table)]
    figure, axis = _pyplot().subplots(figsize=(7.5, 4.6), layout="constrained")
    entries = []
    for number, (key, rows) in enumerate(lines):
        values = rows.index.get_level_values(-1)
        (middle, low, high) = (rows.iloc[:, at] for at in (0, -2, -1))
        label = _label(", ".join(map(str, key if isinstance(key, tuple) else [key])), 24)
        style = {"color": f"C{number}" if keys else _INK}
        if curve.is_numeric and len(rows) > 1:
            (line,) = axis.plot(values.to_numpy(float), middle.to_numpy(), linewidth=1.6, label=label, **style)
            entries.append((line, label))
            axis.fill_between(values.to_numpy(float), low, high, alpha=0.2, linewidth=0, **style)
            continue
        places = np.arange(len(rows)) + 0.5 * ((number + 0.5) / len(lines) - 0.5)
        (points,) = axis.plot(places, middle.to_numpy(), "o", markersize=4, label=label, **style)
        entries.append((points, label))
        axis.vlines(places, low, high, linewidth=1.3, **style)
        is_crowded = sum(len(str(value)) + 2 for value in values) > 80
        axis.set_xticks(range(len(rows)), [_label(value, 24) for value in values], rotation=90 * is_crowded)
    outcome = design.formula.outcome.name
    if not design.classes:
        shown = f"mean of {outcome}"
    elif model.has_equations:
        shown = f"probability of each class of {outcome}"
    else:
        shown = f"{'probability of' if model.is_likelihood else 'decision value for'} {outcome} = {design.classes[1]}"
    axis.set(xlabel=_label(variable), ylabel=_label(shown, 55))
    axis.set_title(f"Average prediction if every row had this value, with {level:g}% intervals", fontsize=11)
    axis.grid(color="0.93")
    axis.set_axisbelow(True)
    if keys:
        _legend(figure, entries, _label(", ".join(map(str, keys)), 24))
    return figure  # type: ignore[no-any-return]
