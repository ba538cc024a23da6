"""The interface between the sampled route and a method."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import ClassVar, Protocol, TypeVar

import numpy as np

from subduck.caching import cached_property
from subduck.formula.design import Design
from subduck.formula.rows import Rows
from subduck.models.base import Model
from subduck.numerics.arrays import Floats, Mask, inverse
from subduck.numerics.basis import Basis, as_coefficients
from subduck.numerics.newton import Minimum, Objective
from subduck.numerics.penalty import WorkingPenalty
from subduck.numerics.sampling import capped_slope
from subduck.numerics.separation import has_minimum
from subduck.queries.problems import Tally
from subduck.queries.scan_result import ClusterTotals
from subduck.queries.scheme import Scheme
from subduck.queries.totals.quantities import COUNT
from subduck.queries.totals.record import Totals

AnyScheme = TypeVar("AnyScheme", bound=Scheme)
# A class is rare below this share of the rows that it would have if all classes were equal. Of two, that is a tenth.
_RARE_CLASS = 0.2


@dataclass(frozen=True)
class PilotFit:
    """A weighted sample and an estimate to aim a scan with: the first pilot, or the scan before."""

    design: Design
    model: Model
    rows: Rows
    basis: Basis
    parameters: Floats
    hessian: Floats | None = None

    @property
    def coefficients(self) -> Floats:
        return as_coefficients(self.design.index, self.basis.to_raw @ self.parameters)

    @property
    def eta(self) -> Floats:
        return self.basis.predictors(self.parameters) + self.rows.offset

    def counts(self, table: Table) -> Floats:
        """Return how many of the table's rows each pilot row stands for, whatever their frequencies."""
        counts = 1 / self.rows.probability
        return counts * (table.rows / float(counts.sum()))


class Table(Protocol):
    """What a method may ask of all rows before its scan. Each call is a pass over the table."""

    @property
    def rows(self) -> float: ...
    @property
    def robust(self) -> bool:
        """Return whether the covariance will be a sandwich whose meat comes from the sample."""

    @property
    def rng(self) -> np.random.Generator: ...
    def bounds(self) -> Floats | None:
        """Return the least and greatest value that each monomial can have, as an array (monomials, 2).

        The result is None unless these are known without a pass.
        """

    def hessian(self, coefficients: Floats) -> Floats: ...
    def folded_rows(self, coefficients: Floats, buckets: int) -> Floats: ...
    def uniform_sample(self, size: int) -> Rows: ...
    def score_histogram(self, scheme: Scheme) -> tuple[Floats, Floats, Floats, Floats]: ...


@dataclass(frozen=True)
class Subsample:
    """What a scan brought back: a sample, and the totals of the rows that it stands for."""

    design: Design
    model: Model
    scheme: Scheme
    rows: Rows  # those drawn, and then the pilot's if the method pools it
    drawn: Rows
    basis: Basis
    totals: Totals  # of the usable rows that were not selected, by the scheme's strata and in raw parameters
    clusters: tuple[ClusterTotals, ...]  # the same for each way of clustering
    tally: Tally
    pilot_size: int = 0
    pilot_rates: Floats | None = None  # (strata, n): the pilot's rate for each of `rows`, had it been in each stratum
    penalty: WorkingPenalty | None = None
    stretches: Totals | None = None  # of the usable rows that the scan did not select, by where they lie

    @property
    def second_stage(self) -> int:
        return len(self.drawn)

    @property
    def in_second_stage(self) -> Mask:
        """Return which of `rows` the scan drew. The others are the pilot's."""
        return np.arange(len(self.rows)) < self.second_stage

    @property
    def centre(self) -> Floats:
        """Return the working parameters at which the scan took its totals."""
        return self.basis.from_raw(self.design.parameters(self.scheme.coefficients))

    @property
    def is_whole(self) -> bool:
        """Return whether the scan took every usable row for certain."""
        return not self.totals.number(COUNT) and bool((self.drawn.probability >= 1).all())

    @cached_property
    def start(self) -> Floats:
        """Return the working parameters from which Newton's method should start."""
        return safe_start(self.model, self.rows, self.objective(self.rows.weights), self.centre)

    def objective(self, weights: Floats) -> Objective:
        return Objective(self.model, self.basis, self.rows.y, self.rows.offset[None], weights, penalty=self.penalty)

    def start_predictors(self, rows: Rows) -> Floats:
        """Return the rows' predictors at the coefficients where the scan took its totals."""
        return self.design.predictors(rows, self.scheme.coefficients)

    def start_residuals(self) -> Floats:
        """Return the rows' gradients at the coefficients where the scan took its totals."""
        return self.model.gradient(self.start_predictors(self.rows), self.rows.y)

    def start_curvature(self, rows: Rows) -> Floats:
        """Return the rows' curvature in a model of one equation, where the scan took its totals."""
        return np.asarray(self.model.curvature(self.start_predictors(rows), rows.y)(0, 0))

    def changes(self, rows: Rows, eta: Floats, *, beyond_hessian: bool) -> Floats:
        """Return how the rows' gradients at these predictors differ from what the scan's totals would make them.

        The result has the shape (K, n).
        """
        centre = self.start_predictors(rows)
        changes = self.model.gradient(eta, rows.y) - self.model.gradient(centre, rows.y)
        return changes - self.start_curvature(rows) * (eta - centre) if beyond_hessian else changes


@dataclass(frozen=True)
class Solution:
    parameters: Floats
    converged: bool
    objective: Objective  # the sample's estimate of the plain loss of all rows, over `Subsample.rows`
    hessian: Floats  # its estimate of the Hessian of all rows
    sampling_covariance: Floats
    squares: float | None = None  # the total of the squared gradients, if known better than `objective` knows it
    centroids: Floats | None = None  # (2, 1 + P): the count and the mean design row of each settled region
    correction: float = 0.0  # 1 if it uses the scan's totals of the gradient, and 0 if it rests on the sample alone
    # With the totals' terms added, if it uses any. This is what the solution minimises.
    corrected: Objective | None = None

    @property
    def has_summed_hessian(self) -> bool:
        """Return whether the sample only carries the Hessian of all rows from the scan's centre."""
        return self.corrected is not None and self.corrected.quadratic is not None

    @property
    def penalty_gradient(self) -> Floats | None:
        return None if self.objective.penalty is None else self.objective.penalty.gradient(self.parameters)

    @classmethod
    def failed(cls, minimum: Minimum, objective: Objective) -> Solution:
        """Return the record of a search that did not converge."""
        return cls(
            parameters=minimum.parameters,
            converged=False,
            objective=objective,
            hessian=minimum.hessian,
            sampling_covariance=minimum.hessian,
        )


# These were the classes' names in version 0.1.0, and methods written for it import them.
Guide = PilotFit
Evidence = Subsample


class Method(ABC):
    """A way to draw a sample and to make an estimate from it.

    A subclass is a frozen dataclass.
    """

    # The method scans again, centred on its estimate, until the gap meets the tolerance.
    refines: ClassVar[bool] = False
    # Its estimate rests on the gradients of all rows, which a scan can also sum by cluster.
    sums_gradients: ClassVar[bool] = False
    # Its own score could miss a row that decides a coefficient, so the blank scheme takes such rows for certain.
    needs_guard: ClassVar[bool] = True

    @property
    @abstractmethod
    def title(self) -> str: ...

    @property
    def pools_pilot(self) -> bool:
        """Return whether the pilot's rows enter the estimate. They must then be a true sample of the same table."""
        return False

    def check(self, model: Model) -> None:  # noqa: B027 (most methods suit every model)
        """Refuse a model that this method cannot serve."""

    def balances_pilot(self, shares: Floats) -> bool:
        """Return whether the pilot takes equal numbers from each stratum, given their shares of the table."""
        return False

    @property
    def needs_sample(self) -> bool:
        """Return whether a small table is sampled too, because the method's target is not the fit to all rows."""
        return False

    @property
    def takes_ridge(self) -> bool:
        """Return whether the method can apply a penalty, be it a ridge or a lasso.

        It can if it minimises `Subsample.objective`, with weights that stand for all rows.
        """
        return False

    def caveat(self, model: Model) -> str | None:
        """Return a warning for the summary, or None."""
        return None

    @abstractmethod
    def aim(self, pilot: PilotFit, blank: Scheme, table: Table) -> Scheme:
        """Complete a uniform scheme, which has the size, the floors and the pilot's coefficients."""

    @abstractmethod
    def solve(self, subsample: Subsample) -> Solution: ...


def has_rare_class(shares: Floats) -> bool:
    """Return whether one of the classes with these shares of the table is so rare that a pilot should be balanced."""
    return bool(shares.min() * len(shares) < _RARE_CLASS)


def constant_start(model: Model, rows: Rows, basis: Basis) -> tuple[Floats, Floats]:
    """Return the model's (K, 1) constant predictors to start from, and the parameters that come nearest to them."""
    centre = model.start(rows.y, rows.weights, rows.offset, len(basis.index))[:, None]
    return centre, inverse(basis.unweighted_gram) @ basis.total(np.repeat(centre, len(rows), axis=1))


def safe_start(model: Model, rows: Rows, objective: Objective, guess: Floats) -> Floats:
    """Return the guess, unless a far row makes it worse than a constant predictor.

    Under a log link, Newton's method brings such a row back by only one unit a step.
    """
    constant = constant_start(model, rows, objective.basis)[1]
    with np.errstate(over="ignore", invalid="ignore"):
        return min(guess, constant, key=lambda point: objective.value(point, objective.predictors(point)))


def with_slope(scheme: AnyScheme, pilot: PilotFit, table: Table, shrinkage: float, *, capped: bool = True) -> AnyScheme:
    """Set the rates so that the expected sample is `scheme.size`, a share `shrinkage` of it uniform."""
    assert scheme.score is not None
    rows = pilot.rows
    eta = pilot.eta
    scores = scheme.score.values(pilot.design, pilot.model, rows, eta) * rows.frequency
    counts = pilot.counts(table) * scheme.is_drawn_from(rows, eta)
    base = shrinkage * scheme.size / table.rows
    if not counts @ scores > 0:
        return replace(scheme, base=scheme.size / table.rows, slope=0.0)
    if capped:
        return replace(scheme, base=base, slope=capped_slope(scores, counts, base, scheme.size))
    return replace(scheme, base=base, slope=(1 - shrinkage) * scheme.size / float(counts @ scores))


def may_be_separated(solution: Solution, design: Design, model: Model) -> bool:
    """Return whether the rows of a solution need a search for a direction that separates them."""
    if model.margins(design.equations) is None or solution.objective.penalty is not None:
        return False
    reach = model.separated_reach
    return not (solution.converged and has_minimum(solution.objective, solution.parameters, solution.hessian, reach))
