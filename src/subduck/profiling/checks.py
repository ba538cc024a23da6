"""What a scan's counts of unusable rows mean for the fit."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping

from subduck import limits
from subduck.errors import DataError, plural
from subduck.formula.record import Formula
from subduck.formula.rows import Rows
from subduck.models import Model
from subduck.queries.problems import Problem


def _message(problem: Problem, count: int, model: Model, least_bad_outcome: float) -> str:
    rows = plural(count, "row")
    subject = problem.subject
    changed = "The table changed after it was profiled. Run the fit again, on a snapshot if it keeps changing."
    if problem.cause == "outcome" and not model.is_categorical:
        return (
            f"The outcome {subject} is out of range in {rows}, the least being {least_bad_outcome:g}. For "
            f"{model.title} it must be {model.domain}. Leave those rows out with where=, or change the model."
        )
    return {
        "missing": f"The column {subject!r} is missing (NULL or NaN) in {rows}. Use missing='drop', or fill it in.",
        "not finite": (
            f"{subject} is infinite or undefined in {rows}. Leave them out with where=, or change the term: "
            "log1p(x) takes zeros, which log(x) does not."
        ),
        "negative weight": f"The weights {subject} are negative in {rows}. Weights must be zero or more.",
        "new level": f"{subject} has a new level in {rows}. {changed}",
        "cluster": (f"The cluster {subject} is infinite or undefined in {rows}. Leave them out with where=."),
        "long id": f"The cluster {subject} has whole numbers too long to tell apart here. Cast it to text.",
        "outcome": f"The outcome {subject} has a new class in {rows}. {changed}",
        "overflow": f"The terms overflow in {rows}. Rescale the largest columns, as in I(x / 1e100).",
    }[problem.cause]


def raise_for_counts(counts: Mapping[Problem, int], least_bad_outcome: float, model: Model, missing: str) -> None:
    tolerated = ["zero weight", "separated"]
    if missing == "drop":
        tolerated.append("missing")
    fatal = [(problem, count) for problem, count in counts.items() if problem.cause not in tolerated]
    if fatal:
        error = DataError(" ".join(_message(problem, count, model, least_bad_outcome) for problem, count in fatal[:3]))
        first, _ = fatal[0]
        raise error.converting(first.subject, "text") if first.cause == "long id" else error


def refuse_huge_terms(sample: Rows, model: Model) -> None:
    greatest = float(sample.y.max(initial=0))
    if 0 < greatest <= limits.MAGNITUDE and abs(math.log(greatest)) > model.largest_log_outcome:
        raise DataError(
            f"The outcome reaches {greatest:.1e}, which is too far from 1 for {model.title}. Change its unit, as in "
            f"I(y / {greatest:.0e}), which moves only the intercept."
        )
    if sample.magnitude > limits.MAGNITUDE:
        raise DataError(
            f"A term reaches {sample.magnitude:.1e}, beyond the limit of {limits.MAGNITUDE:g}. Rescale it, "
            "or leave out rows that use a huge number to mean missing."
        )


def refuse_one_cluster(formula: Formula, counts: Iterable[int]) -> None:
    for variable, count in zip(formula.clusters, counts, strict=False):
        if count < 2:
            raise DataError(
                f"{variable.name} has one value in the rows used, and clustered errors need two or more clusters. "
                "Cluster by something finer, or leave cluster= out."
            )


def offset_advice(formula: Formula) -> str:
    """Return a sentence for a fit that does not converge, if its offset may be an exposure without its log."""
    if formula.offset is None or not formula.offset.bare:
        return ""
    return f" If the offset is an exposure, write its logarithm: log({formula.offset.written})."
