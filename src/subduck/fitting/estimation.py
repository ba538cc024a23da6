"""The record that every route returns, and the one way from it to a covariance and an estimate."""

from __future__ import annotations

from dataclasses import dataclass, field, replace

import numpy as np

from subduck.caching import cached_property
from subduck.fitting.counts import Counts
from subduck.fitting.covariance import Covariance, covariance_of
from subduck.fitting.moments import Moments
from subduck.formula.design import Design
from subduck.formula.rows import Rows
from subduck.methods.base import Solution
from subduck.numerics.arrays import Floats, Ints, Mask, covariance_root, errors_of, inverse
from subduck.numerics.basis import as_coefficients
from subduck.numerics.penalty import WorkingPenalty
from subduck.queries.problems import Tally
from subduck.results.estimate import Estimate
from subduck.results.fixed_effects import FixedEffects
from subduck.results.log import Route
from subduck.sampling.scan_plan import ScanPlan
from subduck.settings import Settings

# Residuals within this share of the outcome are rounding: a few hundred times the precision of a float.
_ROUNDING = 5e-14
# A level that lies in one cluster has next to no clustered error, and a gap against that could never close. So gaps
# are measured against at least this share of the unclustered error.
LEAST_ERROR_SHARE = 0.1
_LEAST_ERROR_SHARE_IF_EXACT = 1e-3
# A slope is not taken to be further than this many of its subsampling errors from that of all rows.
_UNLIKELY = 4.0


@dataclass(frozen=True)
class Absorbed:
    """The effects of the factors after a formula's bar."""

    effects: tuple[FixedEffects, ...] = ()
    rank: int = 0  # how many of them are free
    nested: int = 0  # how many of those belong to factors whose levels lie within clusters


@dataclass(frozen=True)
class Selection:
    is_selected: Mask  # per raw parameter
    to_all_raw: Floats  # what `Estimation.to_raw` would be if every column were selected


@dataclass(frozen=True)
class Estimation:
    """The coefficients that a route has reached, with all that their covariance is made of."""

    settings: Settings
    design: Design
    tally: Tally
    coefficients: Floats  # (K, P)
    aliased: Mask  # per raw parameter
    to_raw: Floats  # (raw parameters, working ones)
    moments: Moments  # in working parameters
    sampling_root: Floats  # of the raw parameters' covariance about the fit to all rows
    is_perfect: bool  # the residuals are only rounding
    eta_spread: float  # a typical distance of the first predictor from its mean
    absorbed: Absorbed = field(default_factory=Absorbed)
    effective_parameters: float | None = None  # under a penalty
    selection: Selection | None = None  # of a lasso

    @classmethod
    def of_solution(
        cls, settings: Settings, design: Design, tally: Tally, solution: Solution, moments: Moments
    ) -> Estimation:
        """Return the estimation of a route that solves for its coefficients on rows in memory."""
        objective, basis, model = solution.objective, solution.objective.basis, settings.model
        eta = objective.predictors(solution.parameters)
        is_perfect = False
        if model.has_dispersion or (settings.is_sandwich and not model.is_categorical):
            residuals = model.gradient(eta, objective.y)
            rounding = model.gradient(eta, objective.y * (1 + _ROUNDING)) - residuals
            is_perfect = bool(np.abs(residuals).max() <= np.abs(rounding).max())
        estimation = cls(
            settings=settings,
            design=design,
            tally=tally,
            coefficients=as_coefficients(design.index, basis.to_raw @ solution.parameters),
            aliased=basis.aliased & ~basis.to_raw.any(axis=1),
            to_raw=basis.to_raw,
            moments=moments,
            sampling_root=basis.to_raw @ covariance_root(solution.sampling_covariance),
            is_perfect=is_perfect,
            eta_spread=typical_distance(eta[0], objective.weights),
        )
        return estimation if objective.penalty is None else estimation._as_penalised(solution, objective.penalty)

    def _as_penalised(self, solution: Solution, penalty: WorkingPenalty) -> Estimation:
        """Return the estimation with its shrunken parameters counted as such, and with only the selected ones varying.

        The subsampling error also has the terms that the fit to all rows may have selected.
        """
        lasso, bread = penalty.lasso, self.moments.bread
        if lasso is None:
            return replace(self, effective_parameters=len(bread) - float((inverse(bread) * penalty.matrix).sum()))
        assert lasso.values is not None
        of_loss = bread - penalty.matrix
        gradient_root = solution.hessian @ covariance_root(solution.sampling_covariance)
        room = lasso.thresholds - np.abs(lasso.to_working.T @ penalty.gradient(solution.parameters))
        may_enter = room < _UNLIKELY * np.linalg.norm(lasso.to_working.T @ gradient_root, axis=1)
        # An aliased column is always on the verge, but its entering would change no prediction.
        may_enter &= ~solution.objective.basis.aliased
        return replace(
            self,
            coefficients=(lasso.to_raw @ lasso.values)[None],
            aliased=np.zeros(self.design.size, bool),
            to_raw=lasso.response(of_loss, lasso.is_selected) @ bread,
            sampling_root=lasso.response(of_loss, lasso.is_selected | may_enter) @ gradient_root,
            effective_parameters=lasso.degrees_of_freedom(of_loss),
            selection=Selection(lasso.is_selected, self.to_raw),
        )

    @property
    def parameter_count(self) -> float:
        return len(self.moments.bread) if self.effective_parameters is None else self.effective_parameters

    @property
    def counts(self) -> Counts:
        return Counts.of(self.design.formula, self.settings.model, self.tally)

    @cached_property
    def covariance(self) -> Covariance:
        return covariance_of(
            self.moments,
            self.counts,
            self.settings.cov_type,
            has_dispersion=self.settings.model.has_dispersion,
            parameters=self.parameter_count,
            absorbed=self.absorbed.rank,
            nested=self.absorbed.nested,
        )

    @cached_property
    def unclustered_errors(self) -> Floats:
        """Return the raw parameters' errors, as they would be without the clusters."""
        return errors_of(self.to_raw, self.covariance.unclustered)

    @property
    def _degrees_of_freedom(self) -> float | None:
        """Return the degrees of freedom of Student's t, or None if tests use the normal distribution."""
        if self.moments.clusters is not None:
            return min(self.moments.clusters.counts) - 1
        if self.settings.model.has_exact_t and not self.settings.is_sandwich:
            return self.counts.observations - len(self.moments.bread) - self.absorbed.rank
        return None

    @property
    def _least_errors(self) -> Floats | None:
        """Return what gaps are measured against, for the coefficients whose own errors are smaller."""
        least = None
        if self.moments.clusters is not None:
            share = _LEAST_ERROR_SHARE_IF_EXACT if self.settings.exact else LEAST_ERROR_SHARE
            least = self.unclustered_errors * share
        if self.selection is None:
            return least
        if_selected = errors_of(self.selection.to_all_raw, self.covariance.unclustered)
        return np.where(self.selection.is_selected, 0.0 if least is None else least, if_selected)

    @cached_property
    def estimate(self) -> Estimate:
        clusters = self.moments.clusters
        full_root, two_ways = self.covariance.raw_root(self.to_raw)
        return Estimate(
            design=self.design,
            model=self.settings.model,
            coefficients=self.coefficients,
            aliased=self.aliased,
            full_root=full_root,
            sampling_root=self.sampling_root,
            dispersion=self.covariance.dispersion,
            eta_spread=self.eta_spread,
            df_resid=self._degrees_of_freedom,
            is_perfect=self.is_perfect,
            nclusters=() if clusters is None else clusters.counts,
            rough_nclusters=() if clusters is None else clusters.are_rough,
            least_errors=self._least_errors,
            two_ways=two_ways,
            observations=self.counts.observations,
            penalty=replace(self.settings.penalty, scales=None),
            alpha_is_estimated=self.settings.alpha_is_estimated,
            fixed_effects=self.absorbed.effects,
            absorbed_rank=self.absorbed.rank,
        )


def typical_distance(values: Floats, weights: Floats) -> float:
    """Return the median distance of the values from their mean."""
    return float(np.median(np.abs(values - np.average(values, weights=weights)))) if len(values) else 1.0


@dataclass(frozen=True)
class RouteResult:
    """What a route hands to `finish`."""

    route: Route
    estimation: Estimation
    sample: Rows | None  # the rows that the fit shows: those that were drawn, all rows, or the cells
    sample_clusters: tuple[Ints, ...] = ()  # for each way, the ids of the clusters of rows that a scan selected
    flags: tuple[str, ...] = ()  # without a sample to show them, the columns that are 0 or 1
    sample_effects: Floats | float = 0.0  # what absorbed factors add to those rows' predictors
    error_noise: Floats | None = None  # of each standard error, as a share of it, if they rest on a sample
    doubt: str | None = None  # why the gap or the standard errors could not be verified
    notes: tuple[str, ...] = ()  # the notes that only this route can give
    centroids: Floats | None = None  # of MROSS
    draws: float | None = None  # under sampling with replacement
    # On the routes that scan, these are the last scan's plan and the solution on its rows. Other fits can start there.
    plan: ScanPlan | None = None
    solution: Solution | None = None
