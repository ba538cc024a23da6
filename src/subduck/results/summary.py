"""A fit's summary, as aligned text and as HTML."""

from __future__ import annotations

import math
import re
import textwrap
from dataclasses import dataclass
from html import escape

import pandas as pd

from subduck.errors import plural
from subduck.formula.record import absorbed_name
from subduck.results.estimate import EXACT_GAP, Estimate
from subduck.results.log import FitLog
from subduck.results.maketables import TableHooks

# Text is wrapped to the width of a table of coefficients with names of ordinary length.
_WIDTH = 88
_NUMBER = "text-align:right;padding:2px 10px;white-space:nowrap"
_NAME = "text-align:left;padding:2px 10px;font-weight:normal;max-width:28em;overflow-wrap:anywhere"
_RULE = "border-bottom:1px solid #8888"


def _number(value: float) -> str:
    if not math.isfinite(value):
        return "NaN" if math.isnan(value) else f"{value}"
    return f"{value:.4f}" if value == 0 or 1e-3 <= abs(value) < 1e6 else f"{value:.2e}"


def _cells(values: list[float]) -> list[str]:
    estimate, error, *tests = values
    if not tests:
        return [_number(estimate), "" if estimate == 0 else _number(error)]
    z, p, *limits = tests
    if math.isnan(z):
        tested = ["NaN", "NaN"]
    else:
        statistic = f"{z:.2f}" if abs(z) < 1e6 else f"{z:.1e}"
        pvalue = "<0.001" if p < 1e-3 else f"{p:.3f}"
        tested = [statistic, pvalue]
    return [_number(estimate), _number(error), *tested, *map(_number, limits)]


def _widening(gap: float) -> str:
    factor = math.hypot(1, gap)
    if factor < 1.001:
        return "less than 0.1%"
    return f"{factor - 1:.1%}" if factor < 2 else f"a factor of {factor:,.1f}"


def _noise_in_words(noise: float | None) -> list[str]:
    if noise is None:
        return []
    if noise == 0:
        return ["The covariance is that of all rows."]
    return [f"The standard errors have a sampling noise of their own, of up to {max(noise, 1e-3):.1%}."]


def _covariance_in_words(estimate: Estimate, cov_type: str) -> str:
    if cov_type != "cluster":
        return {"model": "model-based", "robust": "robust (sandwich)"}.get(cov_type, f"robust ({cov_type})")
    ways = []
    for at, (variable, count) in enumerate(zip(estimate.design.formula.clusters, estimate.nclusters, strict=True)):
        is_rough = at < len(estimate.rough_nclusters) and estimate.rough_nclusters[at]
        number = f"about {float(f'{count:.3g}'):,.0f}" if is_rough else f"{count:,}"
        ways.append(f"{variable.name} ({number} clusters)")
    return "clustered by " + " and ".join(ways)


def _learnt_terms(estimate: Estimate) -> list[tuple[str, str]]:
    """Return a fact for each term that says what it learnt from the data.

    Lumps and bands are left out, because their levels are in the table.
    """
    formula = estimate.design.formula
    learnt = formula.learnt
    shown = (f"{name} is {code}" for name, code in learnt.items() if not re.match(r"lump\(|(fill\()?cut\(", code))
    facts = [("Term", re.sub(r"\d+\.\d{7,}", lambda match: f"{float(match[0]):.8g}", text)) for text in shown]
    return facts + [("Time zone", f"{name} is read in {zone}") for name, zone in formula.clock_zones.items()]


def _absorbed(estimate: Estimate) -> list[tuple[str, str]]:
    listed = estimate.absorbed_factors
    counted = [f"{absorbed_name(factor)} ({plural(len(fixed.effects), 'level')})" for factor, fixed in listed]
    return [("Absorbed", ", ".join(counted))] if counted else []


def _dropped_levels_in_words(estimate: Estimate, log: FitLog) -> list[str]:
    parts = []
    for factor, fixed in estimate.absorbed_factors:
        counts = {"with one row": fixed.singletons, "with an infinite effect": fixed.separated}
        parts += [
            f"{plural(count, 'level')} of {absorbed_name(factor)} {why}" for why, count in counts.items() if count
        ]
    rows = plural(log.in_dropped_levels, "row")
    return [f"Dropped {rows} that say nothing about the coefficients: {'; '.join(parts)}."] if parts else []


def _gap_in_words(estimate: Estimate) -> str:
    if estimate.binding_gap < 1e-6:
        return "The coefficients are those of the fit to all rows."
    worst, worst_gap = estimate.worst
    allowing = "errors" if estimate.penalty.lasso else "intervals"
    return (
        f"The coefficients are about {estimate.gap:.2g} standard errors from the fit to all rows (the gap). "
        f"The {allowing} allow for that, which widens them by {_widening(estimate.gap)}. "
        f"The largest gap is that of {worst}, {worst_gap:.2g}."
    )


def _log_in_words(estimate: Estimate, log: FitLog) -> list[str]:
    dropped = sum(log.missing.values())
    read = log.rows_used + log.rows_dropped
    passes = "1 pass" if log.passes == 1 else f"{log.passes} passes"
    files = "" if log.files is None else f" from {plural(log.files, 'file')}"
    if log.cells is not None:
        cells = plural(log.cells, "cell")
        sentences = [
            f"Read {plural(read, 'row')}{files} in {passes}. They fall into {cells}, whose totals give the exact fit."
        ]
    elif log.route == "whole":
        sentences = [
            f"The table is small, so its {plural(log.rows_used, 'row')}{files} were fetched and fitted exactly."
        ]
    elif log.route == "grouped":
        sentences = [f"The group's {plural(read, 'row')} were summed with those of the other groups, in {passes}."]
        if estimate.binding_gap > EXACT_GAP:
            sentences.append(_gap_in_words(estimate))
    elif log.route == "updated":
        sentences = [
            f"The fit has been updated to {plural(read, 'row')}. The newest were read{files} in {passes}.",
            _gap_in_words(estimate),
            *_noise_in_words(estimate.error_noise),
        ]
    else:
        sentences = [
            f"Read {plural(read, 'row')}{files} in {passes}, and fetched "
            f"{log.rows_fetched:,} ({log.rows_fetched / read:.2%}).",
            _gap_in_words(estimate),
            *_noise_in_words(estimate.error_noise),
        ]
    if dropped:
        columns = [f"{column} {count:,}" for column, count in log.missing.items()]
        more = ", ..." if len(columns) > 8 else ""
        sentences.append(f"Dropped {plural(dropped, 'row')} with missing values ({', '.join(columns[:8])}{more}).")
    return [*sentences, *_dropped_levels_in_words(estimate, log), *log.notes]


def _facts(estimate: Estimate, log: FitLog) -> list[tuple[str, str]]:
    """Return the labelled lines that stand above the table of coefficients."""
    formula = estimate.design.formula
    model = estimate.model
    facts = [
        ("Formula", formula.text),
        ("Model", model.convention(formula.outcome.name, estimate.design.classes)),
    ]
    if model.has_equations:
        classes = (repr(estimate.design.classes[at]) for at in estimate.shown_order)
        facts.append(("Classes", ", ".join(classes)))
    if formula.weights:
        facts.append(("Weights", f"{formula.weights.name} ({formula.weight_type})"))
    if formula.offset:
        facts.append(("Offset", formula.offset.name))
    facts += estimate.penalty.in_words()
    facts += _learnt_terms(estimate)
    facts += _absorbed(estimate)
    facts.append(("Rows used", f"{log.rows_used:,}"))
    facts.append(("Covariance", _covariance_in_words(estimate, log.cov_type)))
    if model.overdispersion is not None:
        source = "estimated" if estimate.alpha_is_estimated else "assumed. NegativeBinomial(alpha=None) estimates it"
        facts.append(("Alpha", f"{model.overdispersion.alpha:.6g}, {source}"))
    if model.has_dispersion:
        facts.append(("Dispersion", f"{estimate.dispersion:.6g}"))
    return facts


def _title(estimate: Estimate, log: FitLog) -> str:
    has_all_rows = log.has_all_rows or (estimate.error_noise == 0 and estimate.binding_gap <= EXACT_GAP)
    how = "on all rows" if has_all_rows or log.route == "grouped" else f"by {log.method.title}"
    title = estimate.model.title
    return f"{title[0].upper()}{title[1:]} {how}"


@dataclass(frozen=True, repr=False)
class Summary(TableHooks):
    """A fit's summary, which prints as aligned text and shows as a table in a notebook."""

    title: str
    facts: list[tuple[str, str]]
    table: pd.DataFrame
    sentences: list[str]
    headings: dict[object, str]  # by equation; empty if there is only one
    statistic: str
    _estimate: Estimate
    _log: FitLog

    @classmethod
    def of(cls, estimate: Estimate, log: FitLog, table: pd.DataFrame) -> Summary:
        headings: dict[object, str] = {
            equation: "Shared by equations" if estimate.is_shared(equation) else f"Equation j = {equation!r}"
            for equation in (table.index.unique(0).tolist() if table.index.nlevels > 1 else ())
        }
        if estimate.penalty.lasso:
            table = table.iloc[:, :2]
        statistic = "z" if estimate.df_resid is None else "t"
        return cls(
            title=_title(estimate, log),
            facts=_facts(estimate, log),
            table=table,
            sentences=_log_in_words(estimate, log),
            headings=headings,
            statistic=statistic,
            _estimate=estimate,
            _log=log,
        )

    @property
    def _header(self) -> list[str]:
        return ["", *(column.replace("z", self.statistic) for column in self.table.columns)]

    def _sections(self) -> list[tuple[str | None, list[list[str]]]]:
        """Return the table's rows as text, under their equation's heading if there are several equations."""
        sections: dict[str | None, list[list[str]]] = {}
        for label, values in zip(self.table.index, self.table.to_numpy().tolist(), strict=True):
            equation, term = label if isinstance(label, tuple) else (None, label)
            sections.setdefault(self.headings.get(equation), []).append([term, *_cells(values)])
        return list(sections.items())

    def __str__(self) -> str:
        header = self._header
        sections = self._sections()
        all_rows = [row for _, rows in sections for row in rows]
        widths = [max(map(len, column)) for column in zip(header, *all_rows, strict=True)]

        def line(row: list[str]) -> str:
            numbers = (cell.rjust(width) for cell, width in zip(row[1:], widths[1:], strict=True))
            return "  ".join([row[0].ljust(widths[0]), *numbers])

        lines = [self.title]
        for label, text in self.facts:
            lines += textwrap.wrap(text, _WIDTH, initial_indent=f"{label}:".ljust(12), subsequent_indent=" " * 12)
        lines += ["", line(header)]
        for heading, rows in sections:
            if heading:
                lines.append(heading)
            lines += map(line, rows)
        return "\n".join([*lines, "", *(textwrap.fill(sentence, _WIDTH) for sentence in self.sentences)])

    __repr__ = __str__

    def _repr_html_(self) -> str:
        def row(cells: list[str], tag: str = "td", rule: str = "") -> str:
            numbers = "".join(f'<{tag} style="{_NUMBER};{rule}">{escape(cell)}</{tag}>' for cell in cells[1:])
            return f'<tr><th scope="row" style="{_NAME};{rule}">{escape(cells[0])}</th>{numbers}</tr>'

        body = []
        for heading, rows in self._sections():
            if heading:
                style = f"text-align:left;padding:10px 10px 2px;{_RULE}"
                body.append(f'<tr><th colspan="{len(rows[0])}" style="{style}">{escape(heading)}</th></tr>')
            body += map(row, rows)
        facts = "".join(
            f'<span style="opacity:.7">{escape(label)}</span><span style="overflow-wrap:anywhere">{escape(text)}</span>'
            for label, text in self.facts
        )
        # The two classes stop MathJax from reading dollar signs in names as mathematics.
        return (
            '<div class="tex2jax_ignore mathjax_ignore" style="max-width:64em">'
            f"<p><strong>{escape(self.title)}</strong></p>"
            f'<div style="display:grid;grid-template-columns:max-content auto;gap:2px 16px">{facts}</div>'
            f"<p>{'<br>'.join(map(escape, self.sentences))}</p>"
            '<table style="border-collapse:collapse;font-variant-numeric:tabular-nums;table-layout:auto">'
            f"<thead>{row(self._header, 'th', _RULE)}</thead><tbody>{''.join(body)}</tbody></table></div>"
        )
