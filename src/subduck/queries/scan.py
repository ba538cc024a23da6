"""The scan: one statement that scores every row, runs its trial, and returns the sample and the totals.

One GROUP BY returns both. A selected row is a group of its own, keyed by its identity, and has the multiplier 1, so its
sums are its values. Any other row joins its slot, with its gradient as the multiplier. The result is a plain table of
numbers on every engine.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Literal

from sqlglot import exp

from subduck.models.base import Model, SqlDerivatives
from subduck.queries.checksum import checksum_total
from subduck.queries.clusters import BUCKET, add_cluster_ids
from subduck.queries.rows import KEY, OUTCOME, RATE, ROWS, RowSql, carried_names, value_names
from subduck.queries.scan_layout import OFFSETS, STRETCH, ScanLayout
from subduck.queries.scheme import DISTANCE, Scheme, Score
from subduck.queries.scores import score_steps
from subduck.queries.source import ROW_ID, Source
from subduck.queries.totals.quantities import SQUARES, WEIGHT, Entry, pearson_square
from subduck.queries.totals.terms import FittedRow
from subduck.queries.weights import fraction_totals
from subduck.trees import nodes as sql
from subduck.trees.nodes import Expr
from subduck.trees.steps import Steps

PLAN_ID = "plan_id"
RESULT_ROWS = "result_rows"
# The key of the row that counts the others, on an engine that needs one.
COUNT_KEY = -(2**40)
_DRAW = "draw"


def row_limit(layout: ScanLayout, scheme: Scheme) -> int:
    """Return the most rows that a scan may return, which guards against a scheme that misjudged the table."""
    floors = 100 * scheme.floors.cells
    return int(3 * scheme.expected_rows + 20_000 + floors + layout.most_groups)


@dataclass(frozen=True)
class _Stage:
    """One round of trials, and the GROUP BY that follows it.

    A scan has "only" one, unless its score has a cheap upper bound. It then draws candidates by that "bound", and
    takes their exact score in a second stage, "thinning", which regroups the result of the first.
    """

    kind: Literal["only", "bound", "thinning"]
    row: RowSql
    derivatives: SqlDerivatives
    layout: ScanLayout
    scheme: Scheme

    def add(self, score: Expr | None, draw: Expr) -> None:
        row = self.row
        steps = row.steps
        scheme = self.scheme
        prefix = "bound_" if self.kind == "bound" else ""
        step = "candidates" if self.kind == "bound" else "sample_and_totals"
        if score is not None:
            (score,) = steps.add(f"{prefix}scored", {f"{prefix}score": score})
        rate = scheme.rate_sql(row, score, bound=self.kind == "bound")
        rate, draw = steps.add(f"{prefix}rates", {f"{prefix}row_rate": rate, f"{prefix}row_draw": draw})
        (is_picked,) = steps.add(f"{prefix}trials", {f"{prefix}picked": scheme.trial_sql(draw, rate, row.floor)})
        has_own_key = sql.any_of([is_picked, sql.compare(sql.name(KEY), "<", 0)])
        (is_apart,) = steps.add(f"{step}_split", {f"{step}_apart": has_own_key})

        aggregates = self._row_aggregates(is_picked) | self._plain_totals()
        if self.kind == "bound":
            needed_later = list(self.derivatives.gradient)
            if row.floor is not None:
                needed_later.append(row.floor)
            aggregates |= {_DRAW: sql.total(draw), **{value.name: sql.total(value) for value in needed_later}}
        else:
            aggregates[RATE] = sql.total(rate)
        self._group(step, is_apart, aggregates)

    def add_without_trials(self) -> None:
        """Add the GROUP BY alone, in which only the unusable rows are apart."""
        row = self.row
        (is_apart,) = row.steps.add("totals_split", {"totals_apart": sql.compare(sql.name(KEY), "<", 0)})
        self._group("totals", is_apart, self._plain_totals())

    def _group(self, step: str, is_apart: Expr, aggregates: dict[str, Expr]) -> None:
        row = self.row
        steps = row.steps
        scheme = self.scheme
        keys = {} if self.layout.stretches is None else {STRETCH: [sql.name(STRETCH)]}
        if self.layout.buckets is not None:
            ids = add_cluster_ids(steps, row.design.formula, self.layout.buckets.seed)
            keys[BUCKET] = [sql.case((is_apart, 0), default=bucket) for bucket in self.layout.buckets.of_sql(ids)]
            aggregates |= {cluster_id.name: sql.call("MIN", cluster_id) for cluster_id in ids}
        terms = self._gradient_terms(is_apart) | self._curvature_terms(is_apart)
        stratum = scheme.stratum_sql(row)
        grouping = self.layout.summation.select(
            row, step, terms, group_by=keys, stratum=stratum, is_apart=is_apart, aggregates=aggregates
        )
        steps.append(step, grouping)

    def _row_aggregates(self, is_picked: Expr) -> dict[str, Expr]:
        """Return the aggregates that show a selected row's outcome, levels and source columns."""
        row, design = self.row, self.row.design
        # For a group of outcomes outside the domain, the least is one to show.
        aggregates = {OUTCOME: sql.total(row.y) if design.classes else sql.call("MIN", row.y)}
        carried = {
            column: sql.name(name) if self.kind == "thinning" else row.scope.column(column)
            for column, name in carried_names(design).items()
        }
        return aggregates | row.shown_if_picked(is_picked, carried)

    def _plain_totals(self) -> dict[str, Expr]:
        """Return the aggregates that treat selected rows and the others alike."""
        row, steps = self.row, self.row.steps
        totals = {name: sql.total(sql.mul(row.values[at])) for at, name in self.layout.other_value_names.items()}
        totals |= fraction_totals(row.design.formula, row.frequency)
        if row.model.has_dispersion and self.scheme.with_totals:
            totals[SQUARES.name] = sql.total(pearson_square(row, self.derivatives))
        if self.kind == "thinning":
            totals = {name: sql.total(sql.name(name)) for name in (*totals, *checksum_total(steps))}
            totals[ROWS] = sql.cast(sql.total(sql.name(ROWS)), "BIGINT")
        if steps.has_column(DISTANCE):
            totals[DISTANCE] = sql.call("MAX", sql.name(DISTANCE))
        return totals

    def _gradient_terms(self, is_apart: Expr) -> dict[Entry, Expr]:
        """Return the terms in which a row that is apart has the multiplier 1."""
        row = self.row
        names = self.layout.gradient_names
        multipliers: dict[tuple[int, ...], Expr] = {}
        if self.layout.with_totals:
            residuals = self.scheme.residuals_sql(row, self.derivatives.gradient)
            for channel in row.design.channels:
                residual = sql.mul(sql.add(*(residuals[k] for k in channel)), row.frequency)
                if self.layout.with_sample:
                    residual = sql.case((is_apart, 1.0), default=residual)
                multipliers[channel] = residual
            named = {f"multiplier_{number}": tree for number, tree in enumerate(multipliers.values(), 1)}
            multipliers = dict(zip(multipliers, row.steps.add("gradient_multipliers", named), strict=True))
        terms = {}
        for entry, name in names.items():
            value = sql.name(name) if self.kind == "thinning" else row.values[entry.values[0]]
            terms[entry] = sql.mul(multipliers.get(entry.equations), value)
        if row.offset is not None:
            terms[Entry(OFFSETS)] = sql.mul(multipliers.get(row.design.channels[0]), row.offset)
        if row.frequency is not None:
            terms[Entry(WEIGHT)] = row.frequency
        return terms

    def _curvature_terms(self, is_apart: Expr) -> dict[Entry, Expr]:
        """Return the terms of the Hessian and the bread, to which a row that is apart adds nothing."""
        layout, derivatives = self.layout, self.derivatives

        def terms_of(entries: list[Entry], curvature: Expr | None) -> dict[Entry, Expr]:
            if not entries:
                return {}
            unselected = sql.case((is_apart, 0.0), default=sql.mul(curvature, self.row.frequency))
            # The frequency is within the CASE, since that of an unusable row may not be a number.
            fitted = FittedRow(
                replace(self.row, frequency=None), replace(derivatives, curvature=lambda k, m: unselected)
            )
            return fitted.add_terms(entries, self.row.values)

        if not (layout.with_hessian or layout.bread_monomials):
            return {}
        in_hessian = set(layout.hessian_names.values())
        bread = [entry for entry, name in layout.bread_names.items() if name not in in_hessian]
        bread_curvature = derivatives.information if layout.bread_is_expected else derivatives.curvature(0, 0)
        return terms_of(list(layout.hessian_names), derivatives.curvature(0, 0)) | terms_of(bread, bread_curvature)


def _add_two_stages(stage: _Stage, score: Score, bound: Expr, draw: Expr) -> None:
    """Draw candidates by the bound of their score, and then thin them by the score itself.

    Grouping first packs the few candidates together, where a long formula costs least.
    """
    replace(stage, kind="bound").add(bound, draw)
    values = [None, *(sql.name(name) for name in value_names(stage.layout.design)[1:])]
    packed = replace(stage.row, values=values, level_tables={}, marks={})
    is_candidate = sql.compare(sql.name(KEY), ">=", 0)
    exact = sql.case((is_candidate, score.sql(packed, stage.derivatives)), default=0.0)
    if packed.stratum is not None:
        packed = replace(packed, stratum=sql.case((is_candidate, packed.stratum), default=0))
    replace(stage, kind="thinning", row=packed).add(exact, sql.name(_DRAW))


def scan_query(
    source: Source, layout: ScanLayout, model: Model, scheme: Scheme, seed: int, plan_id: int | None
) -> Expr:
    """Return the scan. With a `plan_id`, its result is marked so that it can be stored."""
    score = scheme.score
    stretch = {} if layout.stretches is None else {STRETCH: layout.stretches.key_sql(source)}
    row, derivatives = score_steps(source, layout.design, model, scheme, also=stretch)
    draw = source.dialect.uniform(sql.name(ROW_ID), seed)
    # A second stage can regroup the gradient's totals, but not those of the curvature or the clusters.
    may_thin = not (layout.bread_monomials or layout.with_hessian or layout.buckets or layout.stretches)
    bound = score.bound_sql(row, derivatives) if score is not None and may_thin else None
    stage = _Stage(kind="only", row=row, derivatives=derivatives, layout=layout, scheme=scheme)
    if not layout.with_sample:
        stage.add_without_trials()
    elif score is None:
        stage.add(None, draw)
    elif bound is None:
        stage.add(score.sql(row, derivatives), draw)
    else:
        _add_two_stages(stage, score, bound, draw)
    limit = row_limit(layout, scheme)
    if plan_id is None:
        # Counting the result would cost a further stage, and a result that is not cut off is whole.
        return row.steps.finish(sql.select([exp.Star()], row.steps.last, limit=limit))
    return row.steps.finish(_stamped(row.steps, plan_id, limit))


def _stamped(steps: Steps, plan_id: int, limit: int) -> exp.Select:
    """Return the result with its plan's id and its count of rows, by which a stored copy is known to be whole."""
    stamp = sql.alias(sql.integer(plan_id), PLAN_ID)
    if not steps.dialect.is_distributed:
        count = sql.alias(exp.Window(this=sql.count_rows()), RESULT_ROWS)
        return sql.select([stamp, count, exp.Star()], steps.last, limit=limit)
    # That window would gather the result on one node, so the count gets a row of its own. The others show 0.
    # Spark allows only 64 columns in grouping sets, so the sets hold just the keys, which no two rows share.
    keys = [sql.name(name) for name in steps.last_columns if name in (KEY, BUCKET)]
    is_count = sql.is_null(keys[0])
    sets = [exp.Tuple(expressions=keys), exp.Tuple()]
    count = sql.alias(sql.case((is_count, sql.count_rows()), default=0), RESULT_ROWS)
    others = [name for name in steps.last_columns if name not in (KEY, BUCKET)]
    columns = [stamp, count, sql.alias(sql.call("COALESCE", keys[0], COUNT_KEY), KEY), *keys[1:]]
    columns += [
        sql.alias(sql.case((sql.negation(is_count), sql.call("MAX", sql.name(other)))), other) for other in others
    ]
    return sql.select(columns, steps.last, group=[exp.GroupingSets(expressions=sets)], limit=limit)
