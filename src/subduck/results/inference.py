"""Intervals and Wald tests, from the normal approximation."""

from __future__ import annotations

import re
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import scipy.special
from formulaic.utils.constraints import LinearConstraints

from subduck.arguments import require_between
from subduck.errors import ArgumentError, listing
from subduck.numerics.arrays import Floats
from subduck.results.estimate import Estimate, parameter_name


def critical_value(alpha: object) -> float:
    return float(-scipy.special.ndtri(require_between("alpha", alpha, 0, 1) / 2))


def coefficient_table(estimate: Estimate, alpha: float, target: str) -> pd.DataFrame:
    values, reach = estimate.reported, critical_value(alpha)
    errors = np.sqrt(np.maximum(np.diag(estimate.reported_covariance(estimate.raw_covariance(target))), 0))
    with np.errstate(divide="ignore", invalid="ignore"):
        z = values / errors
    columns = {
        "Estimate": values,
        "Std. Error": errors,
        "z value": z,
        "Pr(>|z|)": 2 * scipy.special.ndtr(-np.abs(z)),
        f"{50 * alpha:g}%": values - reach * errors,
        f"{100 - 50 * alpha:g}%": values + reach * errors,
    }
    return pd.DataFrame(columns, estimate.labels)


@dataclass(frozen=True)
class WaldTest:
    """A chi-squared test of R @ params = q."""

    statistic: float
    df: int
    pvalue: float

    def __str__(self) -> str:
        return f"Wald test: chi2({self.df}) = {self.statistic:.4g}, p = {self.pvalue:.4g}"


def _named_constraints(hypothesis: Any, labels: pd.Index[Any]) -> tuple[Floats, Floats]:
    """From text such as "x1 = x2, x3 = 0". A parameter of a multi-equation model is "equation:term"."""
    names = [parameter_name(label) for label in labels]
    text = ", ".join([hypothesis] if isinstance(hypothesis, str) else hypothesis)
    # Names hold brackets and operators, so each is swapped for a plain one before the parser sees it.
    longest_first = "|".join(re.escape(name) for name in sorted(names, key=len, reverse=True))
    plain = re.sub(rf"`?(?<![\w.])({longest_first})(?![\w.])`?", lambda match: f"p{names.index(match[1])}_", text)
    try:
        parsed = LinearConstraints.from_spec(plain, [f"p{at}_" for at in range(len(names))])
    except Exception as error:  # formulaic raises KeyError, RuntimeError and its own errors
        raise ArgumentError(
            f"The hypothesis {text!r} is not a list of linear equations in the parameters {listing(names)}."
        ) from error
    return np.asarray(parsed.constraint_matrix, float), np.asarray(parsed.constraint_values, float)


def wald_test(estimate: Estimate, hypothesis: Any, q: Any, target: str) -> WaldTest:
    named = isinstance(hypothesis, str) or (
        isinstance(hypothesis, list | tuple) and len(hypothesis) > 0 and all(isinstance(x, str) for x in hypothesis)
    )
    if isinstance(hypothesis, tuple) and len(hypothesis) == 2 and np.ndim(hypothesis[0]) > 0 and q is None:
        hypothesis, q = hypothesis
    if named and q is not None:
        raise ArgumentError("A hypothesis in text states its own values, as in 'x = 1'. Leave q out.")
    try:
        if named:
            matrix, values = _named_constraints(hypothesis, estimate.labels)
        else:
            matrix = np.atleast_2d(np.asarray(hypothesis, float))
            values = np.broadcast_to(np.asarray(0.0 if q is None else q, float).ravel(), len(matrix))
        if matrix.shape[1:] != (len(estimate.labels),):
            raise TypeError
    except ArgumentError:
        raise
    except (TypeError, ValueError):
        raise ArgumentError(
            f"A hypothesis is text such as 'a = b', or a matrix of {len(estimate.labels)} columns and one q per row."
        ) from None
    if matrix[:, estimate.unknown].any():
        raise ArgumentError("The hypothesis involves an aliased coefficient, which has no estimate. Leave it out.")
    known = ~estimate.unknown
    covariance = estimate.reported_covariance(estimate.raw_covariance(target))[np.ix_(known, known)]
    matrix = matrix[:, known]
    scale = np.abs(matrix) @ np.sqrt(np.diag(covariance))
    scale[scale == 0] = 1
    distance = (matrix @ estimate.reported[known] - values) / scale
    variances, directions = np.linalg.eigh(matrix @ covariance @ matrix.T / scale / scale[:, None])
    kept = variances > 1e-13
    if not kept.any():
        raise ArgumentError("The hypothesis has no variance to test against: it is empty, or holds by construction.")
    statistic = float((directions[:, kept].T @ distance) ** 2 @ (1 / variances[kept]))
    return WaldTest(statistic, int(kept.sum()), float(scipy.special.chdtrc(kept.sum(), statistic)))
