"""The statement that ranks rows by their prediction: the sums behind AUC, Gini and average precision, by bin.

Rows are first grouped by narrow bins of their score, so that the engine sorts those and not the rows.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from sqlglot import exp

from subduck.formula.design import Design
from subduck.models.base import Model
from subduck.numerics.arrays import Floats
from subduck.queries.evaluation import by_class, exposure_and_score, judged_rows
from subduck.queries.rows import ROWS
from subduck.queries.source import Source
from subduck.queries.weights import weights_are_counts
from subduck.trees import nodes as sql
from subduck.trees.nodes import Expr
from subduck.trees.steps import Steps

BIN = "bin"


@dataclass(frozen=True)
class ScoreBins:
    """Bins within which scores tie. They narrow above the mean, since the first ranks decide the average precision."""

    width: float  # below the mean
    mean: float
    spread: float  # or zero, for bins of one width

    def of(self, score: Expr, steps: Steps) -> Expr:
        place = sql.sub(score, self.mean)
        if self.spread:
            above = sql.least(sql.greatest(sql.div(place, self.spread), 0.0), 1e3)
            (above,) = steps.add("standardised", {"spreads_above": above})
            place = sql.add(place, sql.mul(above, above, above, self.spread / 3))
        held = sql.greatest(sql.least(place, 1e15 * self.width), -1e15 * self.width)
        return sql.call("FLOOR", sql.div(held, self.width))


def _window(value: Expr, partition: Sequence[Expr], falling: Sequence[Expr] = ()) -> Expr:
    """Return the total within a partition, or with `falling` the running total in that order."""
    if not falling:
        return exp.Window(this=sql.total(value), partition_by=list(partition))
    order = exp.Order(expressions=[exp.Ordered(this=key, desc=True) for key in falling])
    so_far = exp.WindowSpec(kind="ROWS", start="UNBOUNDED", start_side="PRECEDING", end="CURRENT ROW")
    return exp.Window(this=sql.total(value), partition_by=list(partition), order=order, spec=so_far)


def ranking_query(
    source: Source,
    design: Design,
    model: Model,
    coefficients: Floats,
    *,
    score_bins: ScoreBins,
    bins: int | Sequence[float],
    segment_keys: Mapping[str, Expr],
) -> Expr:
    """Return the statement that sums by segment, class and bin.

    `bins` is a number of bins of equal exposure, or the edges between bins of the prediction. The result has each bin's
    `exposure`, its `actual` and `expected` totals, and its `lower` and `upper` prediction. `exposure_above` and
    `precision_above` sum, over the actual outcomes, the exposure and the mean outcome of the rows that rank higher.
    """
    row, eta = judged_rows(source, design, model, coefficients, segment_keys)
    steps = row.steps
    steps.keep("usable_rows", row.is_usable)
    predicted = steps.numbered("predictions", "prediction", model.response_sql(eta))
    exposure, score = exposure_and_score(row, eta)
    code, share, hit = by_class(steps, predicted)
    if len(predicted) > 1:
        score = sql.call("LN", sql.div(sql.greatest(share, 1e-44), sql.greatest(sql.sub(1.0, share), 1e-16)))
    places = {"score_bin": score_bins.of(score, steps)}
    if not isinstance(bins, int):
        rate = share if exposure is None else sql.div(share, exposure)
        below = [(sql.compare(rate, "<", edge), at) for at, edge in enumerate(bins)]
        places[BIN] = sql.case(*below, default=len(bins))
    has_uneven_weights = design.formula.weights is not None and not weights_are_counts(design.formula, model)
    partition = [*map(sql.name, segment_keys), code]
    order = steps.add("ranked", places)
    terms = {"tied_exposure": exposure, "tied_actual": hit, "tied_expected": share}
    sums = [sql.alias(sql.total(sql.mul(row.frequency, term)), name) for name, term in terms.items()]
    if has_uneven_weights:
        sums.append(sql.alias(sql.total(sql.mul(row.frequency, row.frequency)), "tied_squares"))
    tied = [*partition, *order, sql.alias(sql.count_rows(), "tied_rows"), *sums]
    steps.append("tied", sql.select(tied, steps.last_for_grouping(), group=[*partition, *order]))

    size, actual, expected = map(sql.name, terms)
    running = {"exposure_so_far": _window(size, partition, order), "actual_so_far": _window(actual, partition, order)}
    if isinstance(bins, int) and bins > 1:
        running["all_exposure"] = _window(size, partition)
    size_so_far, actual_so_far, *whole = steps.add("running", running)
    above = sql.sub(size_so_far, sql.div(size, 2.0))
    if isinstance(bins, int):
        from_top = sql.call("FLOOR", sql.div(sql.mul(above, float(bins)), whole[0])) if whole else sql.integer(0)
        steps.add("binned", {BIN: sql.sub(bins - 1, sql.least(sql.cast(from_top, "INT"), bins - 1))})
    totals = {
        ROWS: sql.cast(sql.total(sql.name("tied_rows")), "BIGINT"),
        "exposure": sql.total(size),
        "actual": sql.total(actual),
        "expected": sql.total(expected),
        "lower": sql.call("MIN", sql.div(expected, size)),
        "upper": sql.call("MAX", sql.div(expected, size)),
        "exposure_above": sql.total(sql.mul(actual, above)),
        "precision_above": sql.total(sql.mul(actual, sql.div(actual_so_far, size_so_far))),
    }
    if has_uneven_weights:
        totals["squared_weights"] = sql.total(sql.name("tied_squares"))
    group = [*partition, sql.name(BIN)]
    selected = [*group, *(sql.alias(total, name) for name, total in totals.items())]
    return steps.finish(sql.select(selected, steps.last, group=group))
