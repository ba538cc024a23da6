"""What a summary says below its table. Some of it is also a warning."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from subduck.errors import AliasingWarning, DataWarning, SubduckWarning, ToleranceWarning, listing, plural, warn
from subduck.formula.rows import Rows
from subduck.numerics.arrays import Floats
from subduck.numerics.basis import spread
from subduck.pipeline.covariance import LEAST_ERROR_SHARE
from subduck.results.estimate import Estimate, parameter_name

# With fewer clusters, intervals are known to be too short.
_FEW_CLUSTERS = 50
# A saved fit lists all that were dropped.
_LISTED_LEVELS = 20
# A standard error this noisy may well be off by a third.
_ALARMING_NOISE = 0.15


@dataclass(frozen=True)
class Notes:
    estimate: Estimate
    texts: list[str]

    def warn(self, message: str, category: type[SubduckWarning]) -> None:
        self.texts.append(message)
        warn(message, category)

    def on_clusters(self, unclustered: Floats) -> None:
        """Given the raw parameters' errors without the clusters."""
        estimate = self.estimate
        if min(estimate.nclusters, default=_FEW_CLUSTERS) < _FEW_CLUSTERS:
            self.texts.append(
                f"With as few as {min(estimate.nclusters)} clusters the errors are themselves uncertain, and intervals "
                "tend to be too short."
            )
        if not estimate.nclusters or estimate.is_perfect:
            return
        is_small = np.linalg.norm(estimate.full_root, axis=1) < LEAST_ERROR_SHARE * unclustered
        nested = np.flatnonzero(spread(estimate.design.index, is_small.astype(float)).any(axis=0))
        if len(nested):
            self.texts.append(
                f"Do not test {listing(estimate.design.names[at] for at in nested)}. Their errors "
                "are under a tenth of the unclustered ones, as when a level lies within one cluster."
            )

    def on_separated(self, rows: int) -> None:
        formula = self.estimate.design.formula
        if rows:
            levels = [name for cells in formula.separated for name in formula.describe(cells)]
            self.warn(
                f"Dropped {plural(rows, 'row')} of {plural(len(levels), 'level')} with an infinite coefficient: "
                f"{'; '.join(levels[:_LISTED_LEVELS])}{'; ...' * (len(levels) > _LISTED_LEVELS)}.",
                DataWarning,
            )

    def on_aliased(self) -> None:
        estimate = self.estimate
        constant = "constant within the absorbed levels" if estimate.fixed_effects else "constant"
        if estimate.aliased.any():
            self.warn(
                "Aliased, so reported as NaN and taken as zero in predictions: "
                f"{listing(estimate.aliased_columns, 20)}. Each is {constant}, empty or a combination of earlier "
                "columns; the other coefficients are unaffected.",
                AliasingWarning,
            )

    def on_gap(self, tolerance: float | None, remedy: str) -> None:
        estimate = self.estimate
        if tolerance is None or estimate.binding_gap <= tolerance:
            return
        worst, worst_gap = estimate.worst
        reached = (
            f"The gap reached is {estimate.gap:.3g}, above"
            if estimate.gap > tolerance
            else f"The gap of {worst!r} is {worst_gap:.3g}, above twice"
        )
        self.warn(
            f"{reached} the tolerance of {tolerance:g}. The standard errors allow for it. {remedy}", ToleranceWarning
        )

    def on_noise(self, noise: Floats) -> None:
        estimate = self.estimate
        # The noise is that of the fit to all rows' variance, which under a large gap is a small part of the whole.
        felt = noise / (1 + estimate.variance_ratios)
        if felt.max() > _ALARMING_NOISE:
            name = parameter_name(estimate.labels[int(felt.argmax())])
            self.warn(
                f"The standard error of {name!r} has a sampling noise of {felt.max():.0%}, so it may be far off. "
                "subduck.fit with method='corrected' and a tolerance steadies it where it can; otherwise raise size.",
                ToleranceWarning,
            )

    def on_sample(self, drawn: Rows) -> None:
        """Fractional counts of rows, and a perfect fit."""
        formula = self.estimate.design.formula
        if formula.weights is not None and formula.weight_type == "frequency" and (drawn.frequency % 1).any():
            self.warn(
                f"The weights {formula.weights.name} are not whole numbers, but are taken as counts of rows. For "
                "survey weights use weight_type='sampling', and for rates or shares with variance 1 / weight use "
                "'precision'.",
                DataWarning,
            )
        if self.estimate.is_perfect:
            name, untested = formula.outcome.name, "With no residual variance, the p-values are NaN."
            if np.ptp(drawn.y):
                self.texts.append(f"The formula fits {name} exactly. {untested}")
            else:
                self.warn(f"The outcome {name} is constant. {untested} Check the outcome and where=.", DataWarning)
