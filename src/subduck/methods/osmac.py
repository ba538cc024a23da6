"""OSMAC: optimal subsampling, and a fit that pools the pilot with the second stage.

Wang, Zhu and Ma, "Optimal Subsampling for Large Sample Logistic Regression"; Yao, Zou and Wang, "Model
Constraints Independent Optimal Subsampling Probabilities for Softmax Regression"; Ye, Yu and Ai,
"Optimal Subsampling for Multinomial Logistic Models with Big Data".
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np

from subduck.arguments import is_real, require_between, require_choice, require_count
from subduck.errors import ArgumentError
from subduck.methods import criteria
from subduck.methods.base import Method, PilotFit, Solution, Subsample, Table, has_rare_class, with_slope
from subduck.methods.conditional import solve_conditional
from subduck.methods.schemes import LayeredScheme, ReplacementScheme
from subduck.methods.weighted import solve_weighted
from subduck.models.base import Model
from subduck.models.categorical import reported_map
from subduck.numerics.arrays import Cholesky, Floats
from subduck.numerics.sampling import hadamard_sketch, sparse_projection
from subduck.queries.scheme import Scheme, Score

# This many rows give the Hessian to a few percent, which is finer than the probabilities need.
_HESSIAN_SIZE = 5_000
# The cut at six standard deviations above the mean score.
_SIX_SIGMA = "six-sigma"


@dataclass(frozen=True)
class OSMAC(Method):
    """Optimal subsampling, which gives each row a score under the pilot's fit and samples in proportion to the scores.

    The method is that of Wang, Zhu and Ma, with the extensions of later papers.

    Args:
        criterion: What the scores aim at. `"A"` minimises the total variance of the coefficients, and `"L"` is a
            cheaper score that needs no Hessian. `"MSPE"` minimises the error of the predicted class probabilities.
            `"LCC"` is local case-control sampling, which scores a row by the size of its residual.
        sampling: `"poisson"` draws each row independently, so the sample's size varies a little. `"replacement"` makes
            exactly `size` draws with replacement.
        pilot: How the pilot is drawn. `"uniform"` gives all rows the same chance, and `"case-control"` balances the
            classes. `"auto"` uses case-control only if a class is rare.
        shrinkage: The share of the sample that is drawn uniformly, from 0 to 1.
        likelihood: `"weighted"` weights each sampled row by the inverse of its chance. `"conditional"` fits without
            weights and shifts the log-odds instead, which relies on the model being right.
        hessian: Where the criteria A and MSPE get their Hessian: from the `"pilot"`, from the `"full"` table, from a
            `"uniform"` sample, or from a `"hadamard"` sketch of all rows. The last three take one more pass.
        hessian_size: The number of rows in that uniform sample or sketch. None lets subduck choose.
        projection: The number of dimensions of a random projection, which makes the scores of A and MSPE cheaper for a
            wide model. None computes the scores in full.
        trim: A quantile of the scores, such as 0.99, above which rows are down-weighted as likely outliers. It may also
            be `"six-sigma"`, or a list of several cuts. A trimmed fit no longer estimates the fit to all rows.
        pooled: Whether the final fit uses the pilot's rows as well as the main sample.
    """

    criterion: Literal["A", "L", "MSPE", "LCC"] = "A"
    sampling: Literal["poisson", "replacement"] = "poisson"
    pilot: Literal["auto", "uniform", "case-control"] = "auto"
    shrinkage: float = 0.1
    likelihood: Literal["weighted", "conditional"] = "weighted"
    hessian: Literal["pilot", "full", "uniform", "hadamard"] = "pilot"
    hessian_size: int | None = None
    projection: int | None = None
    trim: float | str | Sequence[float | str] | None = None
    pooled: bool = True

    def __post_init__(self) -> None:
        require_choice("criterion", self.criterion, ("A", "L", "MSPE", "LCC"))
        require_choice("sampling", self.sampling, ("poisson", "replacement"))
        require_choice("pilot", self.pilot, ("auto", "uniform", "case-control"))
        require_choice("likelihood", self.likelihood, ("weighted", "conditional"))
        require_choice("hessian", self.hessian, ("pilot", "full", "uniform", "hadamard"))
        if not (is_real(self.shrinkage) and 0 <= self.shrinkage <= 1):
            raise ArgumentError(f"shrinkage must be a number from 0 to 1; got {self.shrinkage!r}.")
        for count in ("hessian_size", "projection"):
            if getattr(self, count) is not None:
                object.__setattr__(self, count, require_count(count, getattr(self, count)))
        if self.criterion in ("L", "LCC") and (self.hessian != "pilot" or self.projection is not None):
            raise ArgumentError(
                f"Criterion {self.criterion} uses no Hessian. hessian and projection go with 'A' and 'MSPE'."
            )
        if self.hessian_size is not None and self.hessian not in ("uniform", "hadamard"):
            raise ArgumentError("hessian_size goes with hessian='uniform' or hessian='hadamard'.")
        require_choice("pooled", self.pooled, (False, True))
        if self.trim is not None:
            self._check_trim()

    def _check_trim(self) -> None:
        if isinstance(self.trim, list | tuple | np.ndarray):
            object.__setattr__(self, "trim", tuple(self.trim))
        for cut in self._cuts:
            if not (isinstance(cut, str) and cut == _SIX_SIGMA):
                require_between(f"trim, which is {_SIX_SIGMA!r} or a quantile of the score such as 0.99,", cut, 0.5, 1)
        if not self._cuts or len(set(self._cuts)) < len(self._cuts):
            raise ArgumentError(f"trim must list distinct cuts, as in [0.9, 0.99]; got {list(self._cuts)!r}.")
        if self.likelihood == "conditional":
            raise ArgumentError("trim reweights rows, so it goes with likelihood='weighted', not 'conditional'.")

    @property
    def _cuts(self) -> tuple[Any, ...]:
        return self.trim if isinstance(self.trim, tuple) else (self.trim,)

    @property
    def pools_pilot(self) -> bool:
        return self.pooled

    @property
    def title(self) -> str:
        extras = ""
        if self.sampling == "replacement":
            extras += ", drawn with replacement"
        if self.likelihood == "conditional":
            extras += ", conditional likelihood"
        if not self.pooled:
            extras += ", without the pilot's rows"
        return f"OSMAC (criterion {self.criterion}{extras})"

    def caveat(self, model: Model) -> str | None:
        if self.trim is not None:
            cuts = " and ".join(
                "the six-sigma cut" if cut == _SIX_SIGMA else f"the {cut:g} quantile" for cut in self._cuts
            )
            return (
                f"Rows with scores above {cuts} were down-weighted, so this no longer targets "
                "the fit to all rows. The gap is the distance from the same trimmed fit to all rows."
            )
        if self.likelihood == "conditional":
            return "The conditional likelihood, and its gap, rely on the model being right."
        return None

    @property
    def needs_sample(self) -> bool:
        return self.trim is not None

    @property
    def takes_ridge(self) -> bool:
        return self.trim is None and self.likelihood == "weighted"

    def check(self, model: Model) -> None:
        if self.criterion == "MSPE" and not (model.is_categorical and model.is_likelihood):
            raise ArgumentError(
                f"Criterion MSPE needs class probabilities, which {model.title} does not give. It works with "
                "Logistic, Softmax and Multinomial; criteria A, L and LCC work with every model."
            )
        if self.likelihood == "conditional" and not model.has_conditional_likelihood:
            raise ArgumentError(
                f"The conditional likelihood does not exist for {model.title}. It works with Logistic, Softmax and "
                "the baseline and adjacent links; likelihood='weighted' works with every model."
            )
        if self.pilot == "case-control" and not model.is_categorical:
            raise ArgumentError(
                f"A case-control pilot needs classes, which {model.title} has not. Use pilot='uniform'."
            )

    def balances_pilot(self, shares: Floats) -> bool:
        return self.pilot == "case-control" or (self.pilot == "auto" and has_rare_class(shares))

    def aim(self, pilot: PilotFit, blank: Scheme, table: Table) -> Scheme:
        has_replacement = self.sampling == "replacement"
        scheme = LayeredScheme.extending(blank, score=self._score(pilot, table))
        scheme = with_slope(scheme, pilot, table, self.shrinkage, capped=not has_replacement)
        if self.trim is not None:
            scheme = self._stratified(scheme, table)
        if not has_replacement:
            return scheme
        # The surplus covers the spread of the Poisson total and the pilot's error in the sum of scores.
        surplus = float(1.05 + 5 / np.sqrt(scheme.size) + 4 / np.sqrt(len(pilot.rows)))
        return ReplacementScheme.extending(scheme.scaled(surplus), surplus=surplus)

    def _score(self, pilot: PilotFit, table: Table) -> Score:
        design, model = pilot.design, pilot.model
        if self.criterion == "L":
            return criteria.criterion_l(design, model)
        if self.criterion == "LCC":
            return criteria.criterion_lcc(design, model)
        outer = reported_map(model, design) if self.criterion == "A" else criteria.prediction_root(pilot)
        matrix = outer @ criteria.raw_inverse(pilot, self._hessian(pilot, table) / table.rows)
        if self.projection is not None:
            if self.projection >= design.size:
                raise ArgumentError(
                    f"projection={self.projection} saves nothing: it must be below the {design.size} parameters."
                )
            projection = sparse_projection(self.projection, len(matrix), table.rng)
            while not projection.any():
                projection = sparse_projection(self.projection, len(matrix), table.rng)
            matrix = projection @ matrix
        return criteria.mapped_criterion(pilot, matrix)

    def _hessian(self, pilot: PilotFit, table: Table) -> Floats:
        """Return the Hessian of all rows or an estimate of it, in the pilot's working parameters."""
        design = pilot.design
        to_raw = pilot.basis.to_raw
        coefficients = pilot.coefficients
        size = self.hessian_size or max(_HESSIAN_SIZE, 10 * design.size)
        if size < 2 * design.size:
            raise ArgumentError(
                f"hessian_size={size} is too small for {design.size} parameters. Use {2 * design.size} or more."
            )
        if self.hessian == "pilot":
            return criteria.pilot_hessian(pilot)
        if self.hessian == "full":
            hessian = to_raw.T @ table.hessian(coefficients) @ to_raw
        elif self.hessian == "hadamard":
            buckets = 2 ** size.bit_length()
            sketch = hadamard_sketch(table.folded_rows(coefficients, buckets), size, table.rng) @ to_raw
            hessian = sketch.T @ sketch
        else:
            rows = table.uniform_sample(size)
            basis = replace(pilot.basis, matrix=design.matrix(rows), index=design.index)
            curvature = pilot.model.curvature(design.predictors(rows, coefficients), rows.y)
            hessian = to_raw.T @ basis.gram(curvature, rows.weights) @ to_raw
        # A uniform sample may miss a rare level, which the pilot's floors keep.
        return hessian if Cholesky.of(hessian, 1e-10) else hessian + criteria.pilot_hessian(pilot)

    def _stratified(self, scheme: LayeredScheme, table: Table) -> LayeredScheme:
        """Split at the score's quantiles, and give each layer a share of the sample equal to its share of rows."""
        edges, rows, frequencies, scores = table.score_histogram(scheme)
        below = np.cumsum(frequencies) / frequencies.sum()
        # For the last bin of each layer but the top one, this has the share of the rows up to there.
        quantiles: dict[int, float] = {}
        for cut in self._cuts:
            if isinstance(cut, str):
                mean = scores.sum() / frequencies.sum()
                deviation = np.sqrt(np.average((scores / frequencies - mean) ** 2, weights=frequencies))
                last = min(int(np.searchsorted(edges, mean + 6 * deviation)), len(edges) - 1)
                quantiles[last] = float(below[last])
            else:
                quantiles[int(np.searchsorted(below, cut))] = cut
        lasts = sorted(quantiles)
        slopes = []
        for layer in np.split(np.arange(len(edges)), [last + 1 for last in lasts]):
            wanted = (1 - self.shrinkage) * scheme.size * rows[layer].sum() / rows.sum()
            slopes.append(float(wanted / max(scores[layer].sum(), 1e-300)))
        shares = np.diff([0, *(quantiles[last] for last in lasts), 1]).clip(0)
        return replace(
            scheme,
            cuts=tuple(edges[lasts].tolist()),
            slope=slopes[0],
            upper_slopes=tuple(slopes[1:]),
            shares=tuple(shares.tolist()),
        )

    def solve(self, subsample: Subsample) -> Solution:
        design = subsample.design
        model = subsample.model
        scheme = subsample.scheme
        rows = subsample.rows
        in_second_stage = subsample.in_second_stage
        share = scheme.size / (scheme.size + subsample.pilot_size)
        # Rows that the scan takes for certain need no help from the pilot, which would mostly miss them.
        certain = scheme.certain(design, model, rows)
        stage_shares = np.where(in_second_stage, share, 1 - share)
        weights = rows.weights * np.where(certain, in_second_stage, stage_shares)
        if self.likelihood == "conditional":
            return solve_conditional(subsample, weights)
        if self.trim is not None:
            assert isinstance(scheme, LayeredScheme)
            # Each layer counts in proportion to its sample size. The pilot counts as it is, as in the paper.
            # A plan that an earlier version saved has one cut, and no shares.
            shares = np.array(scheme.shares or (self._cuts[0], 1 - self._cuts[0]))
            layers = scheme.layers_of(scheme.score_values(design, model, rows))
            weights *= np.where(in_second_stage, shares[layers], 1.0)
        with_replacement = in_second_stage & ~certain & (scheme.draws is not None)
        return solve_weighted(subsample, weights, np.where(with_replacement, 1.0, 1 - rows.probability))
