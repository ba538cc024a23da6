"""Plots that hold predictions against outcomes: calibration, lift and residuals."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from subduck.errors import import_extra
from subduck.queries.evaluation import CLASS
from subduck.results.estimate import Estimate
from subduck.results.plots.style import (
    ACCENT,
    GUIDE,
    INK,
    Canvas,
    colours,
    has_exposure,
    label_levels,
    label_of,
    outcome_in_words,
)
from subduck.results.residuals import Residuals

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_Z = 1.96
# Probabilities that span more than this factor, and stay below a half, are drawn on logarithmic axes.
_LOGARITHMIC_SPAN = 30
# Of a factor with more levels than this, the residuals of the heaviest are shown.
_MOST_LEVELS = 40


def _by_class(estimate: Estimate, table: pd.DataFrame) -> list[tuple[str, pd.DataFrame]]:
    if "class" not in table:
        return [("", table)]
    labels = (estimate.design.classes[code] for code in estimate.shown_order)
    parts = [(label_of(label, 24), table[table["class"] == label]) for label in labels]
    return [(label, bins) for label, bins in parts if len(bins)]


def _wilson(bins: pd.DataFrame) -> tuple[Any, Any]:
    """Return Wilson's interval of each bin's share, which is honest for a bin of few hits."""
    shrinkage = _Z**2 / bins["effective_rows" if "effective_rows" in bins else "weight"]
    middle = (bins["observed"] + shrinkage / 2) / (1 + shrinkage)
    half_width = np.sqrt(shrinkage * bins["observed"] * (1 - bins["observed"]) + shrinkage**2 / 4) / (1 + shrinkage)
    return middle - half_width, middle + half_width


def calibration(estimate: Estimate, table: pd.DataFrame, ax: Any) -> Figure:
    canvas = Canvas.on(ax, (7.0, 5.2))
    axis = canvas.axis
    low = table["predicted"].min()
    high = max(table["predicted"].max(), table["observed"].max())
    is_logarithmic = 0 < _LOGARITHMIC_SPAN * low < high < 0.5
    # A share of zero has no place on such an axis, so it sits on the floor.
    floor = min(low, table["observed"][table["observed"] > 0].min()) / 2 if is_logarithmic else 0.0
    ceiling = 2 * high if is_logarithmic else min(1.15 * high, 1.02)
    axis.plot([floor, ceiling], [floor, ceiling], color=GUIDE, linewidth=0.8)
    entries = []
    parts = _by_class(estimate, table)
    for (label, bins), colour in zip(parts, colours(len(parts)), strict=True):
        observed = bins["observed"].clip(floor)
        (line,) = axis.plot(bins["predicted"], observed, "o-", markersize=4, linewidth=1.2, color=colour, label=label)
        entries.append((line, label))
        lower, upper = _wilson(bins)
        axis.vlines(bins["predicted"], lower.clip(floor), upper, color=colour, alpha=0.5, linewidth=1)
    if is_logarithmic:
        axis.set(xscale="log", yscale="log")
    axis.set(xlim=(floor, ceiling), ylim=(floor, ceiling), aspect="equal")
    if estimate.design.classes:
        canvas.legend(entries, label_of(estimate.design.formula.outcome.name, 24))
    return canvas.finish("Calibration", "mean predicted probability", "observed share, with 95% interval")


def lift(estimate: Estimate, table: pd.DataFrame, ax: Any) -> Figure:
    canvas = Canvas.on(ax)
    entries = []
    parts = _by_class(estimate, table)
    for (label, bins), colour in zip(parts, colours(len(parts)), strict=True):
        # Rows with one prediction stay together, so a bin may be wider than the others.
        places = 100 * (bins["weight"].cumsum() - bins["weight"] / 2) / bins["weight"].sum()
        is_alone = len(parts) == 1
        (actual,) = canvas.axis.plot(places, bins["observed"], "o-", markersize=4, color=colour, label="actual")
        style = {"color": ACCENT if is_alone else colour, "label": "predicted"}
        (predicted,) = canvas.axis.plot(places, bins["predicted"], "--", **style)
        entries += [(actual, "actual"), (predicted, "predicted")] if is_alone else [(actual, label)]
    canvas.axis.set_xlim(0, 100)
    if table["observed"].min() >= 0:
        canvas.axis.set_ylim(bottom=0)
    canvas.legend(entries, None if len(parts) == 1 else "actual (dashed: predicted)")
    size = "exposure" if has_exposure(estimate) else "weight" if estimate.design.formula.weights else "rows"
    shown = outcome_in_words(estimate, is_rate=has_exposure(estimate))
    return canvas.finish("Lift", f"percent of {size}, from the lowest prediction to the highest", shown)


def _places(axis: Any, found: Residuals) -> tuple[pd.DataFrame, str]:
    """Return the rows to draw with their `place` on the x axis, which this labels, and a remark for the title."""
    table = found.table
    if found.kind == "level":
        table = table.assign(value=table["value"].map(lambda level: "(missing)" if pd.isna(level) else level))
        weights = table[table[CLASS] == 0]["weight"]
        levels = table["value"][weights.nlargest(_MOST_LEVELS).index.sort_values()].tolist()
        label_levels(axis, levels)
        table = table.assign(place=table["value"].map({level: at for at, level in enumerate(levels)}))
        remark = f" (the {len(levels)} largest of {len(weights):,} levels)" if len(weights) > len(levels) else ""
        return table.dropna(subset="place"), remark
    values = table["value"].astype(float)
    known = values.dropna()
    if found.kind == "time":
        dates = import_extra("matplotlib.dates", "plot")
        values = values + dates.date2num(np.datetime64("1970-01-01"))
        axis.xaxis.set_major_locator(locator := dates.AutoDateLocator())
        axis.xaxis.set_major_formatter(dates.ConciseDateFormatter(locator))
    elif len(known) > 2 and known.min() > 0 and known.max() - known.median() > 8 * (known.median() - known.min()):
        # The bins of a skewed number would crowd at its low end.
        axis.set_xscale("log")
    return table.assign(place=values), ""


def residuals(estimate: Estimate, found: Residuals, ax: Any) -> Figure:
    canvas = Canvas.on(ax)
    axis = canvas.axis
    axis.axhline(0, color=GUIDE, linewidth=0.8)
    table, remark = _places(axis, found)
    codes = estimate.shown_order if estimate.model.has_equations else [0]
    entries = []
    for code, colour in zip(codes, colours(len(codes)), strict=True):
        rows = table[table[CLASS] == code]
        known = rows.dropna(subset="place")
        missing = rows[rows["place"].isna()]
        joined = "o" if found.kind == "level" else "o-"
        (line,) = axis.plot(known["place"], known["residual"], joined, markersize=4, linewidth=0.8, color=colour)
        axis.errorbar(known["place"], known["residual"], _Z * known["error"], fmt="none", linewidth=1, color=colour)
        entries.append((line, label_of(estimate.design.classes[code], 24) if len(codes) > 1 else ""))
        for residual, error in zip(missing["residual"], missing["error"], strict=True):
            at_edge = {"transform": axis.get_yaxis_transform(), "color": ACCENT if colour == INK else colour}
            axis.plot([0.98] * 2, [residual - _Z * error, residual + _Z * error], linewidth=1, **at_edge)
            (point,) = axis.plot([0.98], [residual], "s", markersize=5, **at_edge)
            axis.margins(x=0.08)
    if table["place"].isna().any():
        entries.append((point, "missing"))
    if entries := [(artist, label) for artist, label in entries if label]:
        canvas.legend(entries, None)
    unit = " per unit of exposure" if has_exposure(estimate) else ""
    shown = f"actual less predicted {estimate.design.formula.outcome.name}{unit}"
    return canvas.finish(f"Mean residual with 95% interval{remark}", found.variable, shown)
