"""The elastic net. For each unit of weight it adds lasso * |b| + ridge * b² / 2 for each coefficient but intercepts."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from subduck.arguments import is_real, require_choice
from subduck.errors import ArgumentError
from subduck.formula.design import Design
from subduck.formula.rows import Rows
from subduck.models.base import Model
from subduck.models.categorical import reported_map
from subduck.numerics.arrays import Floats, Mask, inverse
from subduck.numerics.basis import Basis
from subduck.numerics.penalty import Lasso, WorkingPenalty

# A column whose standard deviation is under this share of its root mean square is constant but for rounding.
_ROUNDING = 1e-7


def penalised_parameters(design: Design) -> Mask:
    is_penalised = np.ones(design.size, bool)
    if design.intercept is not None:
        is_penalised[design.index[:, design.intercept]] = False
    return is_penalised


def shifts_of(design: Design, rows: Rows) -> Floats:
    """Return a typical value of each monomial that no factor multiplies, about which its squares keep their digits."""
    shifts: Floats = np.median(rows.values, axis=1) if len(rows) else np.zeros(len(design.monomials))
    shifts[[block.monomial for block in design.blocks if block.factors]] = 0.0
    return shifts


def standard_deviations(means: Floats, mean_squares: Floats) -> Floats:
    """Return the columns' standard deviations, and 1 for a constant column."""
    variances = mean_squares - means**2
    return np.sqrt(np.where(variances > _ROUNDING**2 * mean_squares, variances, 1.0))


def _scales_of_rows(design: Design, rows: Rows) -> Floats:
    shifted = design.matrix(replace(rows, values=rows.values - shifts_of(design, rows)[:, None]))
    shares = rows.weights / rows.weights.sum()
    return standard_deviations(shifted.totals(shares[None])[0], np.diag(shifted.gram(shares)))


def _without_rounding(nulls: Floats, design: Design, rows: Rows) -> Floats:
    """Return null vectors without the entries that are only rounding, which would give a constant column an effect."""
    squares = np.diag(design.matrix(rows).gram(np.ones(len(rows))))
    lengths = np.sqrt(design.parameters(np.tile(squares, (design.equations, 1))))
    terms = np.abs(nulls) * lengths[:, None]
    return np.where(terms < 1e-12 * terms.max(axis=0), 0.0, nulls)


@dataclass(frozen=True)
class Penalty:
    """A penalty as the user asked for it. It is false if there is none."""

    ridge: float = 0.0
    lasso: float = 0.0
    standardize: bool = False  # whether it falls on the coefficients times their columns' standard deviations
    scales: tuple[float, ...] | None = None  # those deviations over all rows, or None for the rows at hand

    @classmethod
    def checked(cls, model: Model, ridge: object, lasso: object, standardize: object) -> Penalty:
        strengths = []
        for name, strength in (("ridge", ridge), ("lasso", lasso)):
            if not (is_real(strength) and 0 <= strength < math.inf):
                raise ArgumentError(f"{name} must be a number of at least 0; got {strength!r}.")
            strengths.append(float(strength))
        require_choice("standardize", standardize, (False, True))
        penalty = cls(strengths[0], strengths[1], bool(standardize))
        if standardize and not penalty:
            raise ArgumentError("standardize=True scales a penalty. Pass lasso= or ridge= with it, or leave it out.")
        if model.has_equations:
            penalty.require_plain_ridge(f"{model.title}, which has several equations")
        return penalty

    def __bool__(self) -> bool:
        return bool(self.ridge or self.lasso)

    @property
    def option(self) -> str:
        """Return the argument by which an error names this penalty."""
        return "lasso=" if self.lasso else "ridge="

    def require_plain_ridge(self, other: str) -> None:
        """Refuse a lasso or standardised columns, which do not go with the `other` choice."""
        if self.lasso or self.standardize:
            option = "lasso=" if self.lasso else "standardize=True"
            raise ArgumentError(f"{option} does not go with {other}. Leave it out. A plain ridge= does.")

    def in_words(self) -> list[tuple[str, str]]:
        """Return the facts that a summary shows."""
        on = ", on standardised columns" if self.standardize else ""
        strengths = {"Lasso": self.lasso, "Ridge": self.ridge}
        return [(name, f"{strength:g}{on}") for name, strength in strengths.items() if strength]

    def factors(self, design: Design, rows: Rows) -> Floats:
        """Return what each raw parameter is multiplied by before it is penalised."""
        is_penalised = penalised_parameters(design)
        if not self.standardize:
            return is_penalised.astype(float)
        return is_penalised * (_scales_of_rows(design, rows) if self.scales is None else np.array(self.scales))

    def on(
        self, design: Design, model: Model, rows: Rows, basis: Basis, weight: float
    ) -> tuple[Basis, WorkingPenalty | None]:
        """Return a basis for the fit of these rows, and the penalty of a table of this weight in its parameters.

        In that basis, aliased columns share their effect in the way that a ridge prefers.
        """
        if not self:
            return basis, None
        factors = self.factors(design, rows)
        # The penalty falls on the coefficients that are reported.
        reported = reported_map(model, design) * factors
        squares = reported.T @ reported
        if basis.null_space.size:
            nulls = _without_rounding(basis.null_space, design, rows)
            transform = basis.transform.copy()
            sharing = nulls @ inverse(nulls.T @ squares @ nulls) @ nulls.T @ squares
            transform[:, ~basis.aliased] -= sharing @ basis.to_raw
            transform[:, basis.aliased] = nulls
            basis = replace(basis, transform=transform)
        matrix = self.ridge * weight * basis.to_raw.T @ squares @ basis.to_raw
        if not self.lasso:
            return basis, WorkingPenalty(matrix)
        return basis, WorkingPenalty(matrix, Lasso.of(basis, factors, self.lasso * weight, self.ridge * weight))
