"""Intervals and Wald tests, from the normal approximation or Student's t."""

from __future__ import annotations

import re
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import scipy.special
from formulaic.utils.constraints import LinearConstraints

from subduck.arguments import require_between
from subduck.errors import ArgumentError, DataWarning, listing, warn
from subduck.formula.calls import PARSING
from subduck.formula.coding import term_widths
from subduck.formula.record import term_name
from subduck.numerics.arrays import Floats
from subduck.results.estimate import Estimate, TwoWays, check_target, parameter_name

LABEL_FIELDS = ("equation", "term")
NUMBER_FIELDS = ("estimate", "std_error", "z_value", "p_value", "lower", "upper")


def checked_alpha(alpha: object) -> float:
    return require_between("alpha", alpha, 0, 1)


def critical_value(alpha: object, df: float | None = None) -> float:
    tail = checked_alpha(alpha) / 2
    return float(-(scipy.special.ndtri(tail) if df is None else scipy.special.stdtrit(df, tail)))


def _statistics(estimate: Estimate, values: Floats, errors: Floats, alpha: float, target: str) -> dict[str, Floats]:
    df = estimate.degrees_of_freedom(target)
    critical = critical_value(alpha, df)
    # A test or an interval would ignore that a lasso has chosen the terms.
    usable_errors = np.full(np.shape(errors), np.nan) if estimate.penalty.lasso else errors
    with np.errstate(divide="ignore", invalid="ignore"):
        z = values / (np.nan if estimate.is_perfect else usable_errors)
    tails = scipy.special.ndtr(-np.abs(z)) if df is None else scipy.special.stdtr(df, -np.abs(z))
    return {
        "Estimate": values,
        "Std. Error": errors,
        "z value": z,
        "Pr(>|z|)": np.asarray(2 * tails, float),
        f"{50 * alpha:g}%": values - critical * usable_errors,
        f"{100 - 50 * alpha:g}%": values + critical * usable_errors,
    }


def table_of(
    estimate: Estimate, values: Floats, errors: Floats, index: pd.Index[Any], alpha: float, target: str
) -> pd.DataFrame:
    return pd.DataFrame(_statistics(estimate, values, errors, alpha, target), index)


def coefficient_columns(estimate: Estimate, alpha: float, target: str) -> dict[str, Floats]:
    has_no_error = estimate.unknown | estimate.unselected
    errors = np.where(has_no_error, np.nan, np.linalg.norm(estimate.reported_root(target), axis=1))
    return _statistics(estimate, estimate.reported, errors, alpha, target)


def coefficient_table(estimate: Estimate, alpha: float, target: str) -> pd.DataFrame:
    return pd.DataFrame(coefficient_columns(estimate, alpha, target), estimate.labels)


def estimates_and_limits(estimate: Estimate, alpha: float, target: str) -> Floats:
    """Return a row for each coefficient, with its estimate and its lower and upper limits.

    A last row of zeros serves the base levels, whose column in a `Block` is -1.
    """
    table = coefficient_table(estimate, alpha, target)
    return np.vstack([table.iloc[:, [0, -2, -1]].to_numpy(), np.zeros(3)])


def coefficient_records(table: pd.DataFrame) -> list[dict[str, Any]]:
    """Return the rows of a `coefficient_table` as dicts with plain keys."""
    keys = LABEL_FIELDS[-table.index.nlevels :]
    records = []
    for label, values in zip(table.index.tolist(), table.to_numpy().tolist(), strict=True):
        labels = dict(zip(keys, label if isinstance(label, tuple) else (label,), strict=True))
        records.append(labels | dict(zip(NUMBER_FIELDS, values, strict=True)))
    return records


@dataclass(frozen=True)
class WaldTest:
    """The result of a joint test of the coefficients, as `Fit.wald_test` returns it.

    Attributes:
        statistic: Wald's statistic, on the chi-squared scale.
        df: The number of independent restrictions that were tested.
        pvalue: The p-value of the test.
        df_resid: The denominator's degrees of freedom if the p-value comes from an F distribution, in which case F is
            `statistic / df`. It is None if the p-value comes from chi-squared.
    """

    statistic: float
    df: int
    pvalue: float
    df_resid: float | None = None

    def __str__(self) -> str:
        if self.df_resid is not None:
            return (
                f"Wald test: F({self.df}, {self.df_resid:.10g}) = {self.statistic / self.df:.4g}, p = {self.pvalue:.4g}"
            )
        return f"Wald test: chi2({self.df}) = {self.statistic:.4g}, p = {self.pvalue:.4g}"


def plain_names(labels: pd.Index[Any]) -> list[str]:
    return [f"p{at}_" for at in range(len(labels))]


def with_plain_names(text: str, labels: pd.Index[Any]) -> str:
    """Swap each parameter's name for its plain one, since names hold brackets and operators."""
    plain = dict(zip(map(parameter_name, labels), plain_names(labels), strict=True))
    longest_first = "|".join(re.escape(name) for name in sorted(plain, key=len, reverse=True))
    return re.sub(rf"`?(?<![\w.])({longest_first})(?![\w.])`?", lambda match: plain[match[1]], text)


def _named_constraints(hypothesis: Any, labels: pd.Index[Any]) -> tuple[Floats, Floats]:
    """Return R and q of R @ params = q, from text such as "x1 = x2, x3 = 0".

    A parameter of a model with several equations is written "equation:term".
    """
    names = [parameter_name(label) for label in labels]
    text = ", ".join([hypothesis] if isinstance(hypothesis, str) else hypothesis)
    try:
        with PARSING:
            parsed = LinearConstraints.from_spec(with_plain_names(text, labels), plain_names(labels))
    except Exception as error:  # formulaic raises KeyError, RuntimeError and its own errors
        raise ArgumentError(
            f"The hypothesis {text!r} is not a list of linear equations in the parameters {listing(names)}."
        ) from error
    return np.asarray(parsed.constraint_matrix, float), np.asarray(parsed.constraint_values, float)


def _constraints(hypothesis: Any, q: Any, labels: pd.Index[Any]) -> tuple[Floats, Floats]:
    """Return R and q of R @ params = q, from text, from a matrix and its q, or from the pair of those."""
    is_text = isinstance(hypothesis, str) or (
        isinstance(hypothesis, list | tuple) and len(hypothesis) > 0 and all(isinstance(x, str) for x in hypothesis)
    )
    if isinstance(hypothesis, tuple) and len(hypothesis) == 2 and np.ndim(hypothesis[0]) > 0 and q is None:
        hypothesis, q = hypothesis
    if is_text and q is not None:
        raise ArgumentError("A hypothesis in text states its own values, as in 'x = 1'. Leave q out.")
    try:
        if is_text:
            matrix, values = _named_constraints(hypothesis, labels)
        else:
            matrix = np.atleast_2d(np.asarray(hypothesis, float))
            values = np.broadcast_to(np.asarray(0.0 if q is None else q, float).ravel(), len(matrix))
        if matrix.shape[1:] != (len(labels),):
            raise TypeError
    except ArgumentError:
        raise
    except (TypeError, ValueError):
        raise ArgumentError(
            f"A hypothesis is text such as 'a = b', or a matrix of {len(labels)} columns and one q per row."
        ) from None
    return matrix, values


def _squared_length(distance: Floats, matrix: Floats, root: Floats) -> tuple[float, int]:
    """Return Wald's statistic for restrictions that miss by `distance`, and the rank of their covariance."""
    scale = np.abs(matrix) @ np.linalg.norm(root, axis=1)
    scale[scale == 0] = 1
    directions, singular_values, _ = np.linalg.svd(matrix @ root / scale[:, None], full_matrices=False)
    kept = singular_values > 1e-13
    return float(np.sum((directions[:, kept].T @ (distance / scale) / singular_values[kept]) ** 2)), int(kept.sum())


def _one_way_tests(estimate: Estimate, two_ways: TwoWays, distance: Floats, matrix: Floats) -> list[tuple[float, int]]:
    """Return Wald's statistic and its rank under each way of clustering alone."""
    tests = []
    for one_way in two_ways.roots:
        root = estimate.to_reported(np.hstack([estimate.sampling_root, one_way]))
        tests.append(_squared_length(distance, matrix, root[~estimate.unknown]))
    return tests


def wald_test(estimate: Estimate, hypothesis: Any, q: Any, target: str) -> WaldTest:
    estimate.refuse_if_selected("A test")
    matrix, values = _constraints(hypothesis, q, estimate.labels)
    if matrix[:, estimate.unknown].any():
        raise ArgumentError("The hypothesis involves an aliased coefficient, which has no estimate. Leave it out.")
    estimate.check_precision()
    known = ~estimate.unknown
    matrix = matrix[:, known]
    root = estimate.reported_root(target)[known]
    df = estimate.degrees_of_freedom(target)
    if estimate.is_perfect:
        return WaldTest(np.nan, int(np.linalg.matrix_rank(matrix)), np.nan, df)
    distance = matrix @ estimate.reported[known] - values
    statistic, rank = _squared_length(distance, matrix, root)
    if not rank:
        raise ArgumentError("The hypothesis has no variance to test against: it is empty, or holds by construction.")
    # `rank` cannot count the restrictions, because too few clusters hold it down.
    restrictions = np.linalg.matrix_rank(matrix @ estimate.to_reported(np.eye(estimate.design.size))[known])
    if estimate.nclusters and df is not None and restrictions > df:
        raise ArgumentError(
            f"{min(estimate.nclusters):,} clusters can test at most {df:,.0f} restrictions at once, and the hypothesis "
            f"has {restrictions}. Test fewer."
        )
    if estimate.two_ways is not None and target == "population" and restrictions > 1:
        one_way_tests = _one_way_tests(estimate, estimate.two_ways, distance, matrix)
        least = min((test for test in one_way_tests if test[1] == restrictions), default=(statistic, rank))
        # Clustering in a second way should only add variance. Where it takes much away, that is noise.
        if statistic > 2 * least[0]:
            statistic, rank = least
            warn(
                "The two-way covariance of these coefficients is nearly singular, as happens when a way has few "
                "clusters. The joint test is the more cautious of those by one way alone.",
                DataWarning,
            )
    pvalue = scipy.special.chdtrc(rank, statistic) if df is None else scipy.special.fdtrc(rank, df, statistic / rank)
    return WaldTest(statistic, rank, float(pvalue), df)


class TermTests(pd.DataFrame):
    """A DataFrame of tests by term, which also has the members that statsmodels' result has."""

    @property
    def table(self) -> pd.DataFrame:
        """The tests as a plain DataFrame."""
        return pd.DataFrame(self)

    def summary_frame(self) -> pd.DataFrame:
        """Return the tests as a plain DataFrame."""
        return self.table


def wald_test_terms(estimate: Estimate, target: str) -> TermTests:
    """Test, for each term, that its coefficients in all equations are zero, leaving out the aliased ones."""
    estimate.refuse_if_selected("A test")
    design = estimate.design
    df = estimate.degrees_of_freedom(target)
    check_target(target)
    columns = estimate.labels.get_level_values(-1)
    ends = np.cumsum([0, *term_widths(design)])
    rows = {}
    for term, start, end in zip(design.formula.terms, ends, ends[1:], strict=False):
        tested = np.flatnonzero(columns.isin(design.names[start:end]) & ~estimate.unknown)
        test = WaldTest(np.nan, len(tested), np.nan)
        try:
            if len(tested):
                test = wald_test(estimate, np.eye(len(columns))[tested], None, target)
        except ArgumentError as error:
            warn(f"The test of {term_name(term)} is NaN. {error}", DataWarning)
        divisor = 1 if df is None else max(test.df, 1)
        rows[term_name(term)] = test.statistic / divisor, test.pvalue, test.df
    table = pd.DataFrame(list(rows.values()), list(rows), ["statistic", "pvalue", "df_constraint"])
    return TermTests(table if df is None else table.assign(df_denom=df))
