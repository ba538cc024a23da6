"""Format 1 to format 2, as JSON to JSON. Format 1 is a dump of the classes of version 0.1.0, named only here."""

from __future__ import annotations

import itertools
from typing import Any

import numpy as np

from subduck.engines.base import PLACEHOLDER
from subduck.numerics.arrays import Cholesky, covariance_root

Json = dict[str, Any]

_NAMES = {
    **{kind: kind.lower() for kind in ("Logistic", "DWD", "Softmax", "Multinomial", "Poisson", "Gamma", "Gaussian")},
    **{kind: kind.lower() for kind in ("Corrected", "MROSS", "OSMAC", "Uniform")},
    "SquaredHinge": "squared_hinge",
}
_SCORES = {"CurvatureScore": "influence", "GradientLength": "gradient", "MappedGradientLength": "mapped_gradient"}
_RENAMED = {
    "Variable": {"code": "expression", "bare": "is_column", "marked": "in_C"},
    "Formula": {"schema": "types"},
    "Rows": {"values": "products", "codes": "levels", "carried": "other_columns"},
    "Scheme": {"coefficients": "centre"},
}
_ADDED: dict[str, Json] = {
    "ColumnType": {"zone": None, "collated": False},
    "RowNorm": {"directions": []},
    "CurvatureScore": {"distance": None, "allowance": 0.0, "squares": None},
    "Scheme": {"guard": None, "guard_slope": 0.0},
    # Where the user's own SQL lies in a statement was not recorded, so none of it is passed on.
    "Statement": {"shareable_sql": PLACEHOLDER},
}


def _design(old: Json) -> Json:
    columns = {}
    for block in old["blocks"]:
        cells = itertools.product(*(old["factors"][factor]["levels"] for factor in block["factors"]))
        for column, levels in zip(block["columns"], cells, strict=True):
            if column >= 0:
                columns[column] = {
                    "name": old["names"][column],
                    "numbers": old["monomials"][block["monomial"]],
                    "factors": block["factors"],
                    "levels": list(levels),
                    "equations": block["channels"],
                }
    return old | {"columns": [columns[at] for at in sorted(columns)]}


def _record(kind: str, fields: Json) -> Json:
    if kind in _NAMES:
        options = {
            k: {"pairs": [list(pair) for pair in v.items()]} if isinstance(v, dict) else v for k, v in fields.items()
        }
        return {"name": _NAMES[kind], "options": options}
    renamed = {_RENAMED.get(kind, {}).get(key, key): value for key, value in fields.items()}
    written = _ADDED.get(kind, {}) | renamed
    if kind in _SCORES:
        written["kind"] = _SCORES[kind]
    return _design(written) if kind == "Design" else written


def _undumped(value: Any) -> Any:
    match value:
        case {"class": kind, "fields": fields}:
            return _record(kind, {key: _undumped(item) for key, item in fields.items()})
        case {"array": flat, "shape": shape}:
            return np.array(_undumped(flat), object).reshape(shape).tolist()
        case {"pairs": pairs}:
            return {key: _undumped(item) for key, item in pairs}
        case {"float": text}:
            return text
        case list():
            return [_undumped(item) for item in value]
    return value


def _coefficients(design: Json, parameters: list[float]) -> list[list[float]]:
    """Return the matrix of coefficients from format 1's list of parameters.

    That list ran by equation, and then by each set of equations that share parameters.
    """
    columns = design["columns"]
    coefficients = np.zeros((design["equations"], len(columns)))
    remaining = iter(parameters)
    sets = {tuple(shared) for column in columns for shared in column["equations"]}
    for shared in sorted(sets, key=lambda shared: (len(shared) > 1, shared)):
        for at, column in enumerate(columns):
            if list(shared) in column["equations"]:
                coefficients[list(shared), at] = next(remaining)
    return list(coefficients.tolist())


def _fit(old: Json) -> Json:
    estimate = old["estimate"]
    known = ~np.array(old["estimate"]["aliased"], bool)
    full, sampling = (np.array(estimate[f"{name}_covariance"], float) for name in ("full", "sampling"))
    added = {
        "coefficients": _coefficients(estimate["design"], estimate["parameters"]),
        "full_fit_covariance_root": covariance_root(full).tolist(),
        "subsampling_covariance_root": covariance_root(sampling).tolist(),
        "lost_precision": bool(full.any()) and Cholesky.of(full[np.ix_(known, known)], 1e-12) is None,
        "df_resid": None,
        "is_perfect": False,
    }
    return {
        "model": estimate["model"],
        "design": estimate["design"],
        "estimate": estimate | added,
        "log": old["account"],
        "sample": old["rows"],
    }


def _plan(old: Json) -> Json:
    recipe = old["recipe"]
    has_numbers = len(recipe["design"]["monomials"]) > 1
    return old | {
        "model": recipe["settings"]["model"],
        "design": recipe["design"],
        "settings": recipe["settings"],
        "scan": recipe | {"misses_far_rows": has_numbers and recipe["scheme"]["score"] is not None},
    }


def migrated(kind: str, content: Any) -> Json:
    old = _undumped(content)
    return _fit(old) if kind == "fit" else _plan(old)
