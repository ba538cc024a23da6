"""What the self-test asks of an engine. A check raises an error if the engine fails it."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from subduck.errors import DataError
from subduck.results.fit import Fit
from subduck.self_test.reference import Reference, reference_fit
from subduck.self_test.table import ROWS

_SAMPLE = 900
_SAMPLED = {"size": _SAMPLE, "pilot_size": _SAMPLE}
_WHOLE = {"size": 10 * ROWS}
# Some engines draw afresh on each run, so a bound is this many standard deviations, which chance does not reach.
_CHANCE = 8.0
# An exact fit's coefficients and errors are within this share of a standard error of NumPy's.
_EXACT = 0.01


class Mismatch(Exception):
    """The engine gave another answer than NumPy."""


@dataclass(frozen=True)
class Subject:
    """The engine under test, and the table that it is given."""

    fit_function: Callable[..., Fit]
    con: Any
    query: str
    table: pd.DataFrame

    def fit(self, formula: str, **options: Any) -> Fit:
        return self.fit_function(formula, self.query, con=self.con, progress=False, **options)

    def dummies(self, column: str) -> list[ArrayLike]:
        values = self.table[column]
        return [values == level for level in sorted(values.unique())[1:]]


def _require_near(what: str, found: ArrayLike, expected: ArrayLike, allowed: ArrayLike = 0.0) -> None:
    found = np.atleast_1d(np.asarray(found, float))
    expected = np.atleast_1d(np.asarray(expected, float))
    if found.shape != expected.shape:
        raise Mismatch(f"{what}: there are {len(found):,} in place of {len(expected):,}.")
    is_off = ~(np.abs(found - expected) <= allowed)
    if is_off.any():
        raise Mismatch(f"{what}: {found[is_off][0]:.8g} in place of {expected[is_off][0]:.8g}.")


def _require_same(fit: Fit, reference: Reference, share: float = _EXACT) -> None:
    _require_near("Coefficients", fit.params, reference.coefficients, share * reference.errors)
    _require_near("Standard errors", fit.bse, reference.errors, share * reference.errors)


def _require_within_own_error(fit: Fit, reference: Reference) -> None:
    stated = np.sqrt(np.diag(fit.cov_params("full_fit")))
    # A fit that stated a huge error would pass on that alone.
    allowed = np.minimum(_CHANCE * stated + _EXACT * reference.errors, 3 * reference.errors)
    _require_near("Coefficients", fit.params, reference.coefficients, allowed)


def arithmetic(subject: Subject) -> None:
    rows = subject.table
    formula = "c ~ log(z) + sqrt(z) + exp(x / 2) + floor(x) + I(x % 0.75) + clip(x, -1, 1) + I(id / 7) + I(x > 1)"
    x, z = rows.x, rows.z
    columns = [np.log(z), np.sqrt(z), np.exp(x / 2), np.floor(x), x % 0.75, x.clip(-1, 1), rows.id / 7, x > 1]
    fit = subject.fit(formula, model="gaussian", **_WHOLE)
    _require_near("Rows", fit.nobs, ROWS)
    _require_same(fit, reference_fit("gaussian", rows.c, columns), share=1e-6)


def draws(subject: Subject) -> None:
    samples = []
    for seed in (0, 1):
        fit = subject.fit("y ~ id", method="uniform", seed=seed, **_SAMPLED)
        drawn = fit.sample.id.to_numpy()
        _require_near("Rows drawn", len(drawn), _SAMPLE, _CHANCE * math.sqrt(_SAMPLE))
        _require_near("Their mean position", drawn.mean(), ROWS / 2, _CHANCE * ROWS / math.sqrt(12 * _SAMPLE))
        samples.append(set(drawn))
    shared = _SAMPLE**2 / ROWS
    _require_near("Rows drawn by both seeds", len(samples[0] & samples[1]), shared, _CHANCE * math.sqrt(shared))


def one_scan(subject: Subject) -> None:
    rows = subject.table
    fit = subject.fit("y ~ x + z + flag", tolerance=None, **_SAMPLED)
    _require_near("Rows", fit.nobs, ROWS)
    _require_within_own_error(fit, reference_fit("logistic", rows.y, [rows.x, rows.z, rows.flag]))


def missing_values(subject: Subject) -> None:
    rows = subject.table.dropna()
    # A plain column is tested for being finite, and one inside a comparison for being NaN.
    for term, column in (("holed", rows.holed), ("I(holed > 0)", rows.holed > 0)):
        fit = subject.fit(f"c ~ {term}", model="poisson", **_WHOLE)
        _require_near("Rows dropped", fit.ndropped, ROWS - len(rows))
        _require_same(fit, reference_fit("poisson", rows.c, [column]))
    try:
        subject.fit("y ~ endless", **_WHOLE)
    except DataError as error:
        if "infinite" in str(error):
            return
        raise
    raise Mismatch("An infinite value was not refused.")


def extreme_values(subject: Subject) -> None:
    rows = subject.table
    _require_same(subject.fit("y ~ far", exact=True, **_SAMPLED), reference_fit("logistic", rows.y, [rows.far]))


def text_and_dates(subject: Subject) -> None:
    fit = subject.fit("y ~ g + C(day)", **_WHOLE)
    _require_same(fit, reference_fit("logistic", subject.table.y, subject.dummies("g") + subject.dummies("day")))


def weights_and_clusters(subject: Subject) -> None:
    rows = subject.table
    options = {"weights": "w", "weight_type": "sampling", "cluster": "h"}
    fit = subject.fit("c ~ x + g", model="poisson", exact=True, **options, **_SAMPLED)
    _require_near("Clusters", fit.nclusters, rows.h.nunique())
    _require_same(fit, reference_fit("poisson", rows.c, [rows.x, *subject.dummies("g")], rows.w, rows.h))


def predictions(subject: Subject) -> None:
    rows = subject.table
    fit = subject.fit_function("y ~ x + g", rows, progress=False, **_WHOLE)
    means = reference_fit("logistic", rows.y, [rows.x, *subject.dummies("g")]).means
    predicted = fit.predict(subject.query, con=subject.con, keep="id").sort_values("id")
    _require_near("Predictions", predicted.prediction, means, 1e-7)
    log_loss = -np.log(np.where(rows.y, means, 1 - means)).mean()
    _require_near("Log loss", fit.evaluate(subject.query, con=subject.con).log_loss or math.nan, log_loss, 1e-7)


def absorbed_effects(subject: Subject) -> None:
    rows = subject.table
    fit = subject.fit("c ~ x | h", model="gaussian")
    reference = reference_fit("gaussian", rows.c, [rows.x, *subject.dummies("h")])
    slope = slice(1, 2)
    _require_same(fit, Reference(reference.coefficients[slope], reference.errors[slope], reference.means))


CHECKS: dict[str, Callable[[Subject], None]] = {
    "arithmetic": arithmetic,
    "draws": draws,
    "one scan": one_scan,
    "missing values": missing_values,
    "extreme values": extreme_values,
    "text and dates": text_and_dates,
    "weights and clusters": weights_and_clusters,
    "predictions": predictions,
    "absorbed effects": absorbed_effects,
}
