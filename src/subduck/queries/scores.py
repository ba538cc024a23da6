"""Each row's score: the steps that lead to it, and the statements that show it or its spread."""

from __future__ import annotations

from subduck.formula.design import Design
from subduck.models.base import Model, SqlDerivatives
from subduck.queries.grouping import finish_grouped
from subduck.queries.problems import add_row_key
from subduck.queries.rows import ROWS, RowSql, read_rows
from subduck.queries.scheme import Scheme
from subduck.queries.source import ROW_ID, Source, names_beside
from subduck.trees import nodes as sql
from subduck.trees.nodes import Expr

# The bins are 0.2% wide, which is finer than the sampling error of a sample's quantile.
BINS_PER_LOG = 500


def score_steps(
    source: Source, design: Design, model: Model, scheme: Scheme, also: dict[str, Expr] | None = None
) -> tuple[RowSql, SqlDerivatives]:
    """Start a statement with all that a row's score needs."""
    row = read_rows(source, design, model, also=also)
    eta = row.predictors(scheme.coefficients)
    add_row_key(row, eta[0])
    derivatives = row.derivatives(eta)
    return scheme.add_marks(scheme.add_floor(row, derivatives), eta), derivatives


def scores_query(source: Source, design: Design, model: Model, scheme: Scheme) -> Expr:
    """Return a SELECT of each usable row's columns, its `score`, and what the scheme shows beside that."""
    formula = design.formula
    user_columns = {f"own{at}": sql.user_column(column) for at, column in enumerate(formula.schema)}
    row, derivatives = score_steps(source, design, model, scheme, also=user_columns)
    steps = row.steps
    steps.keep("usable_rows", row.is_usable)
    score = None
    if scheme.score is not None:
        (score,) = steps.add("scored", {"score": scheme.score.sql(row, derivatives)})
    ours = {"score": sql.double(1) if score is None else score, **scheme.shown_sql(row, scheme.rate_sql(row, score))}
    shown = names_beside([ROW_ID, *ours], list(formula.schema))
    selected = [
        sql.name(ROW_ID),
        *(sql.alias(sql.name(name), sql.quoted(label)) for name, label in zip(user_columns, shown, strict=True)),
        *(sql.alias(value, name) for name, value in ours.items()),
    ]
    return steps.finish(sql.select(selected, steps.last))


def score_histogram_query(
    source: Source, design: Design, model: Model, scheme: Scheme, share: float, seed: int
) -> Expr:
    """Return the statement that sums rows, frequencies and scores in narrow bins of the log score.

    It covers a random `share` of the rows.
    """
    assert scheme.score is not None
    row, derivatives = score_steps(source, design, model, scheme)
    steps = row.steps
    chosen = sql.compare(source.dialect.uniform(sql.name(ROW_ID), seed), "<", share)
    steps.keep("chosen_rows", sql.all_of([row.is_usable, chosen]))
    (score,) = steps.add("scored", {"score": scheme.score.sql(row, derivatives)})
    log_score = sql.call("LN", sql.greatest(score, 1e-300))
    upper_edge = sql.call("CEIL", sql.mul(log_score, float(BINS_PER_LOG)))
    (bin_number,) = steps.add("binned", {"bin": sql.cast(upper_edge, "BIGINT")})
    sums = {
        ROWS: sql.count_rows(),
        "frequency": sql.total(sql.mul(row.frequency)),
        "score_total": sql.total(sql.mul(row.frequency, score)),
    }
    return finish_grouped(steps, [bin_number], sums)
