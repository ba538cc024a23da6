"""The ridge penalty: for each unit of weight, half its strength times the squared coefficients, but for intercepts."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from subduck.formula.design import Design
from subduck.models.base import Model
from subduck.models.categorical import reported_map
from subduck.numerics.arrays import Floats, inverse
from subduck.numerics.basis import Basis


def _of_raw(design: Design, model: Model) -> Floats:
    """Return the penalty's matrix in raw parameters, at a strength of 1.

    The penalty falls on the coefficients that are reported.
    """
    is_penalised = np.ones(design.size)
    for block in design.blocks:
        if not (block.factors or block.monomial):
            is_penalised[design.index[:, block.columns[0]]] = 0
    reported = reported_map(model, design) * is_penalised
    return reported.T @ reported


def penalised(design: Design, model: Model, basis: Basis, strength: float) -> tuple[Basis, Floats | None]:
    """Return a basis for the penalised fit, and the penalty in its working parameters.

    In that basis, aliased columns share their effect in the way that the penalty prefers.
    """
    if not strength:
        return basis, None
    penalty = _of_raw(design, model)
    nulls = basis.null_space
    if nulls.size:
        transform = basis.transform.copy()
        transform[:, ~basis.aliased] -= nulls @ inverse(nulls.T @ penalty @ nulls) @ nulls.T @ penalty @ basis.to_raw
        transform[:, basis.aliased] = nulls
        basis = replace(basis, transform=transform)
    return basis, strength * basis.to_raw.T @ penalty @ basis.to_raw
