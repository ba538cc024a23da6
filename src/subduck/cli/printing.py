"""What the commands print: summaries, JSON, SQL and CSV."""

from __future__ import annotations

import io
import json
import math
import re
import sys
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import subduck

if TYPE_CHECKING:
    from subduck import Fit, Fits

# These attributes of a fit go into its JSON report.
_FACTS = (
    "formula",
    "classes",
    "cov_type",
    "nclusters",
    "nobs",
    "ndropped",
    "passes",
    "scans",
    "rows_fetched",
    "gap",
    "bse_noise",
    "dispersion",
)
# A spreadsheet may take a cell that begins like this for a formula.
_FORMULA = re.compile(r"\s*[-+=@].|[\t\r]", re.DOTALL)
_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?%?")


def _in_json(fit: Fit) -> dict[str, Any]:
    from subduck.results.inference import coefficient_records

    def finite_or_none(value: object) -> object:
        return None if isinstance(value, float) and not math.isfinite(value) else value

    records = coefficient_records(fit.tidy())
    coefficients = [{name: finite_or_none(value) for name, value in record.items()} for record in records]
    facts = {name: getattr(fit, name) for name in _FACTS}
    penalty = fit._estimate.penalty
    overdispersion = fit.model.overdispersion
    if penalty:
        facts |= {"lasso": penalty.lasso, "ridge": penalty.ridge, "standardize": penalty.standardize}
    if overdispersion is not None:
        facts |= {"alpha": overdispersion.alpha, "alpha_is_estimated": fit._estimate.alpha_is_estimated}
    return {"model": fit.model.title, "method": fit.method.title, **facts, "coefficients": coefficients}


def shown(result: Fit | Fits, *, as_json: bool) -> str:
    if isinstance(result, subduck.Fit):
        return json.dumps(_in_json(result), indent=2) if as_json else str(result.summary())
    if as_json:
        fits = [{"key": key, **_in_json(fit)} for key, fit in result.items()]
        failures = [{"key": key, "error": str(error)} for key, error in result.failures.items()]
        return json.dumps({"passes": result.passes, "fits": fits, "failures": failures}, indent=2)
    failed = [f"The fit of {key!r} failed: {error}" for key, error in result.failures.items()]
    return "\n".join([result.to_frame().to_string(index=False), *failed])


def configure_output(**settings: Any) -> None:
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(**settings)


def print_sql(text: str) -> None:
    """Print SQL as UTF-8, whatever the output's encoding, since a level with escapes in it would match no row."""
    configure_output(encoding="utf-8")
    print(text)


def _spreadsheet_text(label: object) -> str:
    """Return a label as text that a spreadsheet will not run.

    A spreadsheet runs a cell that looks like a formula, unless an apostrophe leads it.
    """
    text = str(label)
    return f"'{text}" if _FORMULA.match(text) and not _NUMBER.fullmatch(text) else text


def print_predictions(predictions: Any, kept: Sequence[str]) -> None:
    """Print a Series or a frame of predictions as CSV. `kept` names the columns that are the data's own."""
    for name in kept:
        if predictions[name].dtype.kind == "O":
            predictions[name] = predictions[name].map(_spreadsheet_text, na_action="ignore")
    header = [_spreadsheet_text(label) for label in predictions.columns] if predictions.ndim > 1 else True
    predictions.to_csv(sys.stdout, header=header, index=False, na_rep="NaN")
