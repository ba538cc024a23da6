"""IBOSS: the rows with each column's extremes, among those whose predictor suits a D-optimal design.

Cheng, Wang and Yang, "Information-based optimal subdata selection for big data logistic regression".
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import ClassVar, Self

import numpy as np

from subduck.arguments import require_between
from subduck.errors import ArgumentError
from subduck.formula.design import Design
from subduck.formula.rows import Rows
from subduck.methods.base import Method, PilotFit, Solution, Subsample, Table, has_rare_class
from subduck.models.base import Model
from subduck.numerics.arrays import Floats, Ints, Mask, inverse, positive_part
from subduck.numerics.newton import minimise
from subduck.queries.rows import RowSql
from subduck.queries.scheme import CellRates, Scheme
from subduck.trees import nodes as sql
from subduck.trees.nodes import Expr

_IS_NEAR = "near_optimum"
# The cutoffs aim to let in this many times the rows that are wanted.
_SURPLUS = 2.5
# Each cutoff rests on this many rows of a uniform sample. An end then has too few candidates once in 4,000 times.
_ROWS_BEYOND_CUTOFF = 20
# That sample holds no more numbers than this. A smaller one only lets in more candidates.
_MOST_VALUES = 10_000_000


def optimal_predictor(parameters: int) -> float:
    """Return the c that maximises c² (p (1 - p))^parameters, where p is the probability at the log-odds c."""
    from scipy.optimize import brentq

    return float(brentq(lambda c: c * math.tanh(c / 2) - 2 / parameters, 0, 10))


def _ends(rows: Rows) -> Floats:
    """Return the rows' numbers, each followed by its negative, so that every extreme is a maximum."""
    return np.stack([rows.values[1:], -rows.values[1:]], axis=1).reshape(-1, len(rows))


def _extremes(ends: Floats, count: int, rng: np.random.Generator) -> list[Ints]:
    """Return, for each end in turn, its `count` farthest rows that no earlier end has taken. Ties are drawn by lot."""
    left = rng.permutation(ends.shape[1])
    chosen = []
    for values in ends:
        order = np.argsort(-values[left], kind="stable")
        chosen.append(left[order[:count]])
        left = np.delete(left, order[:count])
    return chosen


def _cutoffs(ends: Floats, count: int, rng: np.random.Generator) -> tuple[Floats, Floats]:
    """Return the cutoff that lets in `count` rows at each end, and the rate at which to draw the rows right at it."""
    cutoffs: Floats = np.zeros(len(ends))
    tie_rates: Floats = np.ones(len(ends))
    is_left = np.ones(ends.shape[1], bool)
    for end, chosen in enumerate(_extremes(ends, count, rng)):
        # If the sample has run out of rows, every eligible row is a candidate.
        cutoffs[end] = ends[end, chosen].min() if len(chosen) == count else -1e300
        tied = int((ends[end, is_left] == cutoffs[end]).sum())
        tie_rates[end] = min(count / max(tied, 1), 1)
        is_left[chosen] = False
    return cutoffs, tie_rates


@dataclass(frozen=True, kw_only=True)
class ExtremesScheme(Scheme):
    """The scan returns the rows beyond loose cutoffs, and the extremes are chosen from among those."""

    optimum: float
    width: float  # of the predictors that count as near the optimum or its negative
    cutoffs: Floats  # for each of `_ends`
    tie_rates: Floats  # at which the rows right at each cutoff are drawn
    candidates: float  # that are expected

    @property
    def expected_rows(self) -> float:
        return self.candidates

    def scaled(self, factor: float) -> Self:
        """Expect as many candidates as there turned out to be, since the cutoffs have no scale."""
        return replace(self, candidates=self.candidates / min(factor, 1))

    def distances_from_optimum(self, design: Design, rows: Rows) -> Floats:
        return np.asarray(np.abs(np.abs(design.predictors(rows, self.coefficients)[0]) - self.optimum))

    def is_near(self, design: Design, rows: Rows) -> Mask:
        return self.distances_from_optimum(design, rows) <= self.width

    def rate_values(self, design: Design, model: Model, rows: Rows) -> Floats:
        ends, cutoffs = _ends(rows), self.cutoffs[:, None]
        rates = np.where(ends > cutoffs, 1.0, self.tie_rates[:, None] * (ends == cutoffs)).max(axis=0)
        return np.asarray(np.maximum(rates * self.is_near(design, rows), self.floor_values(design, model, rows)))

    def sample_of(self, design: Design, model: Model, selected: Rows, rng: np.random.Generator) -> Rows:
        is_kept = self.floor_values(design, model, selected) >= 1
        near = np.flatnonzero(self.is_near(design, selected))
        for chosen in _extremes(_ends(selected)[:, near], math.ceil(self.size / len(self.cutoffs)), rng):
            is_kept[near[chosen]] = True
        return replace(selected, probability=np.ones(len(selected))).take(is_kept)

    def add_marks(self, row: RowSql, eta: Sequence[Expr]) -> RowSql:
        distance = sql.call("ABS", sql.sub(sql.call("ABS", eta[0]), self.optimum))
        (is_near,) = row.steps.add("regions", {_IS_NEAR: sql.compare(distance, "<=", self.width)})
        return replace(row, marks={_IS_NEAR: is_near})

    def rate_sql(self, row: RowSql, score: Expr | None, *, bound: bool = False) -> Expr:
        ends = [end for value in row.values[1:] for end in (sql.mul(value), sql.neg(sql.mul(value)))]
        listed = list(zip(ends, self.cutoffs.tolist(), self.tie_rates.tolist(), strict=True))
        is_beyond = sql.any_of(sql.compare(end, ">=" if rate >= 1 else ">", cutoff) for end, cutoff, rate in listed)
        tied = sorted((entry for entry in listed if entry[2] < 1), key=lambda entry: -entry[2])
        at_ties = [(sql.compare(end, "=", cutoff), rate) for end, cutoff, rate in tied]
        rate = sql.case((sql.negation(row.marks[_IS_NEAR]), 0.0), (is_beyond, 1.0), *at_ties, default=0.0)
        return rate if row.floor is None else sql.greatest(rate, row.floor)


@dataclass(frozen=True)
class IBOSS(Method):
    """Information-based optimal subdata selection, which fits a logistic regression to rows with extreme values.

    The formula may have only numeric terms, and the result relies on the model being right.

    Args:
        width: How near a row's log-odds under the pilot must be to the most informative log-odds, or to the negative of
            that value, for the row to be eligible.
    """

    width: float = 0.5

    needs_guard: ClassVar[bool] = False

    def __post_init__(self) -> None:
        object.__setattr__(self, "width", require_between("width", self.width, 0))

    @property
    def title(self) -> str:
        return "IBOSS"

    @property
    def pools_pilot(self) -> bool:
        return True

    def check(self, model: Model) -> None:
        if not (model.is_logit and model.is_binary):
            raise ArgumentError(f"IBOSS needs logistic regression, not {model.title}. Use method='corrected'.")

    def caveat(self, model: Model) -> str | None:
        return (
            "IBOSS fits chosen rows without weights. Its estimate, its errors and its gap all rely on the model being "
            "right, and may be far off if it is not."
        )

    def balances_pilot(self, shares: Floats) -> bool:
        return has_rare_class(shares)

    def aim(self, pilot: PilotFit, blank: Scheme, table: Table) -> Scheme:
        design = pilot.design
        if design.factors or len(design.monomials) == 1:
            raise ArgumentError("IBOSS takes the extremes of numbers, so it needs some and no factor. Use 'osmac'.")
        ends = 2 * (len(design.monomials) - 1)
        wanted = _SURPLUS * blank.size / ends
        size = min(table.rows * min(_ROWS_BEYOND_CUTOFF / wanted, 1), _MOST_VALUES / ends)
        # A floor by class would make the choice of rows depend on their outcomes.
        plain = replace(blank, base=0.0, floors=CellRates())
        nothing = np.zeros(ends)
        scheme = ExtremesScheme.extending(
            plain,
            optimum=optimal_predictor(design.size),
            width=self.width,
            cutoffs=nothing,
            tie_rates=nothing,
            candidates=0.0,
        )
        rows = table.uniform_sample(int(size))
        needed = np.quantile(scheme.distances_from_optimum(design, rows), min(1.2 * blank.size / table.rows, 1))
        if needed > self.width:
            raise ArgumentError(
                f"Too few rows for a sample of {blank.size:,.0f} have log-odds within {self.width:g} of "
                f"±{scheme.optimum:.2f}. Use IBOSS(width={math.ceil(11 * needed) / 10:g}), or method='corrected'."
            )
        rows = rows.take(scheme.is_near(design, rows))
        count = max(_ROWS_BEYOND_CUTOFF, math.ceil(wanted * size / table.rows))
        cutoffs, tie_rates = _cutoffs(_ends(rows), count, table.rng)
        scheme = replace(scheme, cutoffs=cutoffs, tie_rates=tie_rates)
        return replace(scheme, candidates=float(scheme.rate_values(design, pilot.model, rows) @ (1 / rows.probability)))

    def solve(self, subsample: Subsample) -> Solution:
        """Return the plain fit of the chosen rows. The pilot only estimates the information of all rows."""
        rows = subsample.rows
        is_chosen = subsample.in_second_stage
        chosen = subsample.objective(rows.frequency * is_chosen)
        # The chosen rows count too, so that a direction which the pilot lacks still has some information.
        all_rows = subsample.objective(np.where(is_chosen, rows.frequency, rows.weights))
        minimum = minimise(chosen, subsample.start)
        if not minimum.converged:
            return Solution.failed(minimum, chosen)
        eta = chosen.predictors(minimum.parameters)
        hessian = all_rows.hessian(eta)
        # Under the model the fit to all rows is efficient, so the difference has the difference of the variances.
        difference = inverse(chosen.hessian(eta)) - inverse(hessian)
        return Solution(
            parameters=minimum.parameters,
            converged=True,
            objective=all_rows,
            hessian=hessian,
            sampling_covariance=positive_part(difference, inverse(hessian)),
        )
