"""The papers' optimality criteria. Each is the length of a linear map of the row's gradient.

They are stated in the formula's own coefficients, as in the papers, so they depend on the columns' units.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from subduck import limits
from subduck.errors import LimitError
from subduck.formula.design import Design
from subduck.formula.rows import Rows
from subduck.methods.base import PilotFit
from subduck.methods.norms import RowNorm, centres_of
from subduck.models.base import Model, SqlDerivatives
from subduck.numerics.arrays import Floats, inverse, square_root
from subduck.numerics.basis import as_coefficients
from subduck.queries.rows import RowSql
from subduck.queries.scheme import Score
from subduck.trees import nodes as sql
from subduck.trees.nodes import Expr

# Scores are mapped for this many rows at a time, which bounds the memory that a wide matrix takes.
_ROWS_AT_ONCE = 8_192


@dataclass(frozen=True)
class GradientLength(Score):
    """The length of a row's gradient, which is criterion L. Without the columns it is local case-control.

    Its square is a sum over groups of columns, of |mix @ residuals|^2 times the group's squared length.
    """

    mixes: tuple[Floats, ...]
    norms: tuple[RowNorm | None, ...]

    def values(self, design: Design, model: Model, rows: Rows, eta: Floats) -> Floats:
        residuals = model.gradient(eta, rows.y)
        total = np.zeros(len(rows))
        for mix, norm in zip(self.mixes, self.norms, strict=True):
            total += ((mix @ residuals) ** 2).sum(axis=0) * (1 if norm is None else norm.values(design, rows))
        return np.sqrt(total)

    def sql(self, row: RowSql, derivatives: SqlDerivatives) -> Expr:
        def mixed(line: Floats) -> Expr:
            pairs = zip(line, derivatives.gradient, strict=True)
            return sql.add(*(sql.mul(float(c) if c != 1 else None, residual) for c, residual in pairs if c))

        terms = []
        for mix, norm in zip(self.mixes, self.norms, strict=True):
            squares = sql.add(*(sql.square(mixed(line)) for line in mix))
            terms.append(sql.mul(squares, None if norm is None else norm.sql(row)))
        return sql.call("SQRT", sql.add(*terms))


@dataclass(frozen=True)
class MappedGradientLength(Score):
    """The length of `matrix` times a row's gradient, for criteria A and MSPE.

    Its cheaper bound is the sum over the equations of reach * |residual|, times the root of `norm`.
    """

    matrix: Floats  # (lines, d), over raw parameters
    reach: Floats  # (K,)
    norm: RowNorm

    has_bound: ClassVar[bool] = True

    def values(self, design: Design, model: Model, rows: Rows, eta: Floats) -> Floats:
        residuals = model.gradient(eta, rows.y)
        total = np.zeros(len(rows))
        lines = np.array([as_coefficients(design.index, line) for line in self.matrix])
        for start in range(0, len(rows), _ROWS_AT_ONCE):
            part = slice(start, start + _ROWS_AT_ONCE)
            matrix = design.matrix(rows.take(part))
            mapped = sum(matrix.times(lines[:, k]) * residual[part] for k, residual in enumerate(residuals))
            total[part] = np.square(mapped).sum(axis=0)
        return np.sqrt(total)

    def sql(self, row: RowSql, derivatives: SqlDerivatives) -> Expr:
        lengths = []
        for line in self.matrix:
            equations = zip(as_coefficients(row.design.index, line), derivatives.gradient, strict=True)
            mapped = sql.add(
                *(sql.mul(residual, row.linear(entries)) for entries, residual in equations if entries.any())
            )
            lengths.append(sql.call("POWER", mapped, 2.0))
        return sql.call("SQRT", sql.add(*lengths))

    def bound_sql(self, row: RowSql, derivatives: SqlDerivatives) -> Expr:
        pairs = zip(self.reach, derivatives.gradient, strict=True)
        reach = sql.add(*(sql.mul(float(most), sql.call("ABS", residual)) for most, residual in pairs))
        return sql.mul(reach, sql.call("SQRT", self.norm.sql(row)))


def _residual_map(design: Design, model: Model) -> Floats:
    """Return the matrix that maps our equations' residuals to those of the reported equations."""
    return np.round(np.linalg.pinv(model.reported_equations(design.classes)[1]).T, 12).astype(float)


def criterion_lcc(design: Design, model: Model) -> Score:
    return GradientLength((_residual_map(design, model),), (None,))


def criterion_l(design: Design, model: Model) -> Score:
    mixes = []
    norms = []
    for channels in dict.fromkeys(block.channels for block in design.blocks):
        mix = np.array([[float(k in channel) for k in range(design.equations)] for channel in channels])
        mixes.append(_residual_map(design, model) if len(channels) == design.equations else mix)
        members = np.concatenate([block.columns for block in design.blocks if block.channels == channels])
        norms.append(RowNorm.of_columns(design, np.isin(np.arange(len(design.names)), members).astype(float)))
    return GradientLength(tuple(mixes), tuple(norms))


def prediction_root(pilot: PilotFit) -> Floats:
    """Return a matrix R such that |R e|^2 is the mean squared error in the class probabilities.

    Here e is an error in the raw parameters.
    """
    model = pilot.model
    rows = pilot.rows
    eta = pilot.eta
    shares = model.response(eta)
    if len(shares) == 1:
        shares = np.vstack([1 - shares, shares])
    # A probability's derivative is minus itself times the loss's gradient at that class.
    slopes = [share * model.gradient(eta, np.full(len(rows), float(code))) for code, share in enumerate(shares)]
    omega = pilot.basis.gram(
        lambda k, m: np.sum([s[k] * s[m] for s in slopes], axis=0), rows.weights / rows.weights.sum()
    )
    return square_root(omega) @ np.linalg.inv(pilot.basis.transform)[~pilot.basis.aliased]


def mapped_criterion(pilot: PilotFit, matrix: Floats) -> Score:
    """Return the score that is the length of this matrix times a row's gradient in raw parameters."""
    design = pilot.design
    # A triangular matrix gives the same lengths with half the terms.
    matrix = np.asarray(np.linalg.qr(matrix, mode="r"), float)
    if np.count_nonzero(matrix) > limits.SCORE_CONSTANTS:
        raise LimitError(
            f"With {design.size:,} parameters this criterion passes the limit of {limits.SCORE_CONSTANTS:,} constants "
            "in its SQL. Use criterion='L', OSMAC(projection=10) or method='corrected'."
        )
    lines = np.array([as_coefficients(design.index, line) for line in matrix])  # (lines, K, P)
    plain = {block.monomial: at for at, block in enumerate(design.blocks) if not block.factors}
    centres = np.zeros(len(design.blocks))
    if 0 in plain:
        # Centred columns are nearer to orthogonal, so the bound is tighter.
        intercept = design.blocks[plain[0]].columns[0]
        means = centres_of(design, pilot.rows, pilot.rows.weights)
        for at in plain.values():
            centres[at] = means[at]
            lines[:, :, intercept] += means[at] * lines[:, :, design.blocks[at].columns[0]]
    lengths = np.linalg.norm(lines, axis=0)
    by_equation = np.maximum(np.linalg.norm(lengths, axis=1, keepdims=True), 1e-300)
    scales = np.sqrt(((lengths / by_equation) ** 2).mean(axis=0))
    scaled = np.divide(lines, scales, out=np.zeros_like(lines), where=scales > 0)
    reach = np.array([np.linalg.norm(scaled[:, k], 2) for k in range(design.equations)]) * (1 + 1e-6)
    norm = RowNorm.of_columns(design, scales**2, centres)
    return MappedGradientLength(matrix=matrix, reach=reach, norm=norm)


def raw_inverse(pilot: PilotFit, hessian: Floats) -> Floats:
    """Return, in raw parameters, the inverse of a Hessian that is in the pilot's working ones."""
    return pilot.basis.to_raw @ inverse(hessian) @ pilot.basis.to_raw.T


def pilot_hessian(pilot: PilotFit) -> Floats:
    return pilot.basis.gram(pilot.model.curvature(pilot.eta, pilot.rows.y), pilot.rows.weights)
