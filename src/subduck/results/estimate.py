"""Coefficients and covariances, and their labels."""

from __future__ import annotations

import hashlib
from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from subduck.arguments import require_choice
from subduck.caching import cached_property
from subduck.errors import ArgumentError, DataWarning, warn
from subduck.formula.coding import order_levels
from subduck.formula.design import Design
from subduck.formula.record import Formula, Term
from subduck.formula.rows import Rows
from subduck.methods.penalty import Penalty, penalised_parameters
from subduck.models import Model
from subduck.models.categorical import reported_map
from subduck.models.multinomial import SHARED
from subduck.numerics.arrays import Floats, Mask
from subduck.numerics.basis import as_coefficients
from subduck.results.fixed_effects import FixedEffects
from subduck.trees import nodes as sql

# Within this gap, an estimate counts as the fit to all rows.
EXACT_GAP = 1e-3


def parameter_labels(design: Design, model: Model) -> pd.Index[Any]:
    if not model.has_equations:
        return design.labels.view()
    labels = model.reported_equations(design.classes)[0]
    if len(labels) > design.equations:
        pairs = [(label, name) for label in labels for name in design.names]
    else:
        by_parameter: dict[Any, tuple[Any, str]] = {}
        for (k, column), parameter in np.ndenumerate(design.index):
            if parameter >= 0:
                by_parameter[parameter] = (SHARED if parameter in by_parameter else labels[k], design.names[column])
        pairs = [by_parameter[parameter] for parameter in range(design.size)]
    # Levels in order of appearance keep the index sorted, so that pandas slices it without a warning.
    codes, levels = zip(*(pd.factorize(np.array(part, object)) for part in zip(*pairs, strict=True)), strict=True)
    return pd.MultiIndex([pd.Index(level.tolist()) for level in levels], list(codes), names=["equation", "term"])


def parameter_name(label: object) -> str:
    """Return a label as text, which is "equation:term" in a model with several equations."""
    return ":".join(map(str, label)) if isinstance(label, tuple) else str(label)


def fit_id_of(design: Design, levels: object, numbers: Iterable[Floats]) -> str:
    """Return a short hash of all that decides a fit's predictions. Users' tables hold it, so it must never change."""
    digest = hashlib.sha256(ascii((design.formula.text, design.names, levels)).encode())
    for values in numbers:
        digest.update(np.ascontiguousarray(values, "<f8").tobytes())
    return digest.hexdigest()[:16]


def check_target(target: object) -> None:
    require_choice("target", target, ("population", "full_fit"))


@dataclass(frozen=True)
class TwoWays:
    """What it takes to tell where a two-way covariance, which is a difference of noisy ones, has come out too small."""

    roots: tuple[Floats, ...]  # (d, r): of the covariance by each way alone
    was_negative: Mask  # (d,): these variances were replaced by one-way ones


@dataclass(frozen=True)
class Estimate:
    """Coefficients and their covariances, in the formula's own parameters, with zeros for the aliased ones.

    A covariance is kept as a (d, r) root, with covariance = root @ root.T. If columns are nearly collinear, the
    covariance itself would lose the small variances of their combinations to rounding.
    """

    design: Design
    model: Model
    coefficients: Floats  # (K, P)
    aliased: Mask
    full_root: Floats  # of the fit to all rows
    sampling_root: Floats  # of this estimate about that fit
    dispersion: float
    eta_spread: float  # a typical distance of the first predictor from its mean
    df_resid: float | None  # None unless tests use Student's t
    is_perfect: bool  # the residuals are only rounding, so there is nothing to test against
    lost_precision: bool = False  # the roots come from a covariance that had lost its small variances
    nclusters: tuple[int, ...] = ()
    rough_nclusters: tuple[bool, ...] = ()  # which of those are estimates; empty if none is
    two_ways: TwoWays | None = None
    least_errors: Floats | None = None  # (d,): gaps are measured against these, where the errors are smaller
    error_noise: float | None = None  # of the noisiest standard error, as a share of it
    observations: float | None = None  # the rows, or the total of their frequency weights
    penalty: Penalty = Penalty()  # noqa: RUF009 (it is frozen)
    alpha_is_estimated: bool = False
    flags: tuple[str, ...] | None = None  # the table's columns of numbers that are 0 or 1 in every sampled row
    fixed_effects: tuple[FixedEffects, ...] = ()  # of the formula's absorbed factors
    absorbed_rank: int = 0  # how many of those are free

    @cached_property
    def labels(self) -> pd.Index[Any]:
        return parameter_labels(self.design, self.model)

    @cached_property
    def fit_id(self) -> str:
        """Return a short text that tells this fit's predictions from any other's. Saving and loading keep it."""
        levels = [keys.tolist() for fixed in self.fixed_effects for keys in fixed.keys]
        numbers = [self.coefficients, *(fixed.effects for fixed in self.fixed_effects)]
        return fit_id_of(self.design, levels, numbers)

    @property
    def absorbed_factors(self) -> list[tuple[Term, FixedEffects]]:
        """Return each factor after the formula's bar, paired with its effects."""
        return list(zip(self.design.formula.absorbed, self.fixed_effects, strict=True))

    @property
    def rank(self) -> int:
        return int((~self.aliased).sum() - self.unselected.sum()) + self.absorbed_rank

    @property
    def residual_degrees(self) -> float | None:
        """Return the number of observations less that of the parameters, or None if that difference is unknown."""
        if self.observations is None:
            return None
        left = self.observations - self.rank
        # Shrunken coefficients use up less than `rank` says, so some degrees remain, but their number is not kept.
        return None if self.penalty.ridge and left <= 0 else left

    @cached_property
    def unselected(self) -> Mask:
        """Return a mask of the reported parameters that a lasso has set to zero."""
        if not self.penalty.lasso:
            return np.zeros(len(self.labels), bool)
        is_zero: Mask = self.coefficients[0] == 0
        return is_zero & penalised_parameters(self.design)

    def refuse_if_quantile(self, what: str) -> None:
        if self.model.fitted_quantile is not None:
            raise ArgumentError(
                f"{what} compares means, and {self.model.title} predicts none. Use evaluate(data, by=...), whose "
                "share_below should be near the quantile."
            )

    def refuse_if_selected(self, what: str) -> None:
        if self.penalty.lasso:
            raise ArgumentError(
                f"{what} would ignore that the lasso chose its terms from the same rows. Fit those terms to other "
                "rows, without lasso=."
            )

    def with_formula(self, formula: Formula) -> Estimate:
        """Return the estimate with another formula, which must have the same terms."""
        return replace(self, design=replace(self.design, formula=formula))

    def per_exposure(self) -> Estimate:
        """Return the estimate without its offset, whose predictions are rates."""
        formula = self.design.formula
        if formula.offset is None or not self.model.has_log_link:
            raise ArgumentError(
                "kind='rate' needs a log link and an offset, as in model='poisson', offset='log(exposure)'. Use "
                "kind='response'."
            )
        return self.with_formula(replace(formula, offset=None))

    def is_shared(self, equation: object) -> bool:
        """Return whether this label is that of the shared coefficients, and not a class that happens to bear it."""
        return equation == SHARED and any(len(channel) > 1 for channel in self.design.channels)

    def to_reported(self, raw: Floats) -> Floats:
        return reported_map(self.model, self.design) @ raw if len(self.labels) > self.design.size else raw

    @cached_property
    def unknown(self) -> Mask:
        """Return a mask of the reported parameters that depend on an aliased one, and so have no estimate."""
        return np.asarray(self.to_reported(np.eye(self.design.size)[:, self.aliased]).any(axis=1))

    def columns_of(self, parameters: Mask) -> list[str]:
        """Return the names of the design's columns that have any of these raw parameters."""
        is_among = as_coefficients(self.design.index, parameters.astype(float)).any(axis=0)
        return [self.design.names[at] for at in np.flatnonzero(is_among)]

    @property
    def reported(self) -> Floats:
        return np.where(self.unknown, np.nan, self.to_reported(self.design.parameters(self.coefficients)))

    def raw_root(self, target: str) -> Floats:
        check_target(target)
        return np.hstack([self.sampling_root, self.full_root]) if target == "population" else self.sampling_root

    def reported_root(self, target: str) -> Floats:
        return self.to_reported(self.raw_root(target))

    def check_precision(self) -> None:
        """Warn if the variance of a combination of coefficients cannot be trusted.

        Call this before such a variance is used.
        """
        if self.lost_precision:
            warn(
                "This fit was saved by version 0.1.0, which lost the precision that intervals and joint tests of its "
                "nearly collinear columns need. Fit it again.",
                DataWarning,
            )

    def degrees_of_freedom(self, target: str) -> float | None:
        """Return the degrees of freedom of Student's t, or None for the normal distribution.

        The subsampling error alone has the normal distribution.
        """
        return self.df_resid if target == "population" else None

    @cached_property
    def full_variances(self) -> Floats:
        """Return each reported parameter's variance in the fit to all rows."""
        variances: Floats = (self.to_reported(self.full_root) ** 2).sum(axis=1)
        return variances

    @cached_property
    def yardsticks(self) -> Floats:
        """Return the variances that gaps and noise are measured against."""
        full = self.full_variances
        if self.least_errors is not None:
            full = np.maximum(full, (self.to_reported(np.diag(self.least_errors)) ** 2).sum(axis=1))
        # A coefficient that is fitted perfectly has only rounding.
        rounding = 0.0 if full[~self.unknown].all() else (1e-14 * np.abs(self.coefficients).max()) ** 2
        return np.maximum(full, max(rounding, 1e-300))

    @cached_property
    def variance_ratios(self) -> Floats:
        """Return each reported parameter's subsampling variance over its variance in the fit to all rows."""
        ratios: Floats = (self.to_reported(self.sampling_root) ** 2).sum(axis=1) / self.yardsticks
        return np.zeros(len(ratios)) if self.is_perfect else ratios

    @property
    def gap(self) -> float:
        # The coefficients that are zero for certain would make the mean look small.
        counted = self.variance_ratios[~self.unknown & ~(self.unselected & (self.variance_ratios == 0))]
        return float(np.sqrt(counted.mean())) if len(counted) else 0.0

    @property
    def worst(self) -> tuple[str, float]:
        """Return the name of the coefficient with the largest gap, and that gap."""
        at = int(np.where(self.unknown, -1, self.variance_ratios).argmax())
        return parameter_name(self.labels[at]), float(np.sqrt(self.variance_ratios[at]))

    @property
    def binding_gap(self) -> float:
        """Return what the tolerance bounds: the larger of the gap and half of the worst coefficient's gap."""
        return max(self.gap, self.worst[1] / 2)

    @property
    def shown_order(self) -> list[int]:
        """Return the positions of the classes in the order that predictions show them."""
        design = self.design
        if not self.model.has_equations:
            return list(range(len(design.classes)))
        natural = order_levels(design.formula.outcome, design.classes, design.formula.schema)
        return [design.classes.index(label) for label in self.model.shown_classes(design.classes, natural)]

    @property
    def may_cross(self) -> bool:
        """Return whether some row's predictors could be out of the order that the model needs."""
        eta = [sql.name("eta")] * self.design.equations
        has_order = self.model.order_sql(eta) is not None
        varying = (block for block in self.design.blocks if block.factors or block.monomial)
        return has_order and any(len(block.channels[0]) < self.design.equations for block in varying)

    def count_crossings(self, rows: Rows) -> int:
        if not self.may_cross:
            return 0
        return int((self.model.response(self.design.predictors(rows, self.coefficients)) < 0).any(axis=0).sum())
