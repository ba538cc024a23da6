"""From a call in a formula to its `Transform`."""

from __future__ import annotations

import ast
import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

from subduck import limits
from subduck.arguments import is_real
from subduck.errors import FormulaError
from subduck.formula.bands import Bands
from subduck.formula.calls import FILLS, LEARNT_FILLINGS, function_name, literal_options, parse_code
from subduck.formula.polynomials import Polynomial
from subduck.formula.splines import NaturalSpline, Spline
from subduck.formula.transforms import Filling, Lump, Scaling, Transform


def _is_number(value: object) -> bool:
    return is_real(value) and abs(value) < math.inf


class _Options:
    """A call's arguments. Each getter checks one, and gives the default if it is absent or None."""

    def __init__(self, call: ast.Call, names: Sequence[str]) -> None:
        self._call = call
        self._given = literal_options(call, names)
        self.argument = ast.unparse(call.args[0])

    def refusal(self, reason: str) -> FormulaError:
        return FormulaError(f"In {ast.unparse(self._call)!r}, {reason}.")

    def get(self, name: str, default: Any, is_valid: Callable[[Any], bool], expected: str) -> Any:
        value = self._given.get(name)
        if value is not None and not is_valid(value):
            raise self.refusal(f"{name} must be {expected}")
        return default if value is None else value

    def count(self, name: str, default: int | None, least: int, most: int) -> Any:
        expected = f"a whole number from {least} to {most:,}"
        return self.get(name, default, lambda value: type(value) is int and least <= value <= most, expected)

    def flag(self, name: str) -> bool:
        return bool(self.get(name, False, lambda value: isinstance(value, bool), "True or False"))

    def number(self, name: str) -> float | None:
        value = self.get(name, None, _is_number, "a number")
        return None if value is None else float(value)

    def numbers(self, name: str) -> tuple[float, ...] | None:
        values = self.get(
            name, None, lambda v: isinstance(v, list | tuple) and all(map(_is_number, v)), "a list of numbers"
        )
        return None if values is None else tuple(map(float, values))


def _center(call: ast.Call) -> Scaling:
    return Scaling(argument=_Options(call, ()).argument, centre=None, spread=1.0)


def _scale(call: ast.Call) -> Scaling:
    options = _Options(call, ("center", "scale", "ddof"))

    def chosen(name: str, neutral: float) -> float | None:
        value = options.get(name, True, lambda v: isinstance(v, bool) or _is_number(v), "True, False or a number")
        if value is True:
            return None
        return neutral if value is False else float(value)

    if chosen("scale", 1.0) == 0:
        raise options.refusal("scale must not be zero")
    return Scaling(
        argument=options.argument,
        centre=chosen("center", 0.0),
        spread=chosen("scale", 1.0),
        ddof=options.count("ddof", 1, 0, 1),
    )


def _bs(call: ast.Call) -> Spline:
    names = "df", "knots", "degree", "include_intercept", "lower_bound", "upper_bound", "extrapolation"
    options = _Options(call, names)
    degree = options.count("degree", 3, 0, limits.DEGREE)
    has_intercept = options.flag("include_intercept")
    df = options.count("df", None, max(degree + has_intercept, 1), limits.SPLINE_COLUMNS)
    knots = options.numbers("knots")
    if df is not None and knots is not None:
        raise options.refusal("df and knots both say how many columns there are. Give one")
    count = len(knots or ()) if df is None else df - degree - has_intercept
    if not 1 <= count + degree + has_intercept <= limits.SPLINE_COLUMNS:
        raise options.refusal(f"there must be from 1 to {limits.SPLINE_COLUMNS} columns. Give df")
    may_clip = options.get("extrapolation", None, lambda v: v == "clip", "'clip', which holds the boundary value")
    low, high = options.number("lower_bound"), options.number("upper_bound")
    must_learn_knots = knots is None and count != 0
    spline = Spline(
        argument=options.argument,
        degree=degree,
        has_intercept=has_intercept,
        count=count,
        knots=None if must_learn_knots else tuple(sorted(knots or ())),
        low=low,
        high=high,
        may_clip=may_clip is not None,
    )
    return spline.checked()


def _poly(call: ast.Call) -> Polynomial:
    options = _Options(call, ("degree", "raw", "alpha", "norms"))
    degree = options.count("degree", 1, 1, limits.DEGREE)
    is_raw = options.flag("raw")
    alpha, norms = options.numbers("alpha"), options.numbers("norms")
    is_complete = len(alpha or ()) == degree and len(norms or ()) == degree + 1 and min(norms or (0,)) > 0
    if (alpha, norms) != (None, None) and (is_raw or not is_complete):
        raise options.refusal("alpha and norms must be as Fit.transforms gives them")
    return Polynomial(argument=options.argument, degree=degree, is_raw=is_raw, alpha=alpha, norms=norms)


def _lump(call: ast.Call) -> Lump:
    options = _Options(call, ("n", "levels"))

    def are_levels(value: Any) -> bool:
        return isinstance(value, list | tuple) and set(map(type, value)) in ({str}, {int})

    levels = options.get("levels", None, are_levels, "a list of texts or of whole numbers")
    count = options.count("n", None if levels is None else len(levels), 1, limits.LEVELS - 1)
    if count is None:
        raise options.refusal("say how many levels to keep, as in lump(g, 50)")
    return Lump(options.argument, count, None if levels is None else tuple(dict.fromkeys(levels)))


def _ns(call: ast.Call) -> NaturalSpline:
    options = _Options(call, ("df", "knots", "lower_bound", "upper_bound"))
    df = options.count("df", None, 1, limits.SPLINE_COLUMNS)
    knots = options.numbers("knots")
    if (df is None) == (knots is None):
        raise options.refusal("give either df, which is the number of columns, or knots")
    if df == 1:
        knots = ()
    if knots is not None and not len(set(knots)) == len(knots) < limits.SPLINE_COLUMNS:
        raise options.refusal(f"the knots must differ, and be fewer than {limits.SPLINE_COLUMNS}")
    spline = NaturalSpline(
        argument=options.argument,
        degree=3,
        has_intercept=False,
        count=df - 1 if knots is None else len(knots),
        knots=None if knots is None else tuple(sorted(knots)),
        low=options.number("lower_bound"),
        high=options.number("upper_bound"),
        may_clip=True,
    )
    return spline.checked()


def _cut(call: ast.Call) -> Bands:
    expected = "a rising list of numbers, as in cut(x, [18, 65]). The two ends are open already, and qcut finds edges"
    if any(ast.unparse(node).endswith(("inf", "inf')")) for argument in call.args[1:] for node in ast.walk(argument)):
        raise FormulaError(f"In {ast.unparse(call)!r}, bins must be {expected}.")
    options = _Options(call, ("bins",))

    def are_edges(value: Any) -> bool:
        are_numbers = isinstance(value, list | tuple) and all(map(_is_number, value))
        return are_numbers and 0 < len(value) < limits.BANDS and list(value) == sorted(set(value))

    edges = options.get("bins", None, are_edges, expected)
    if edges is None:
        raise options.refusal(f"bins must be {expected}")
    return Bands(options.argument, len(edges) + 1, tuple(map(float, edges)))


def _qcut(call: ast.Call) -> Bands:
    options = _Options(call, ("q",))
    count = options.count("q", None, 2, limits.BANDS)
    if count is None:
        raise options.refusal("say how many bands there are, as in qcut(x, 10)")
    return Bands(options.argument, count, None)


def _fill(call: ast.Call) -> Transform | None:
    """Return the transform that a fill is, or None if it is a plain function."""
    match call.args:
        case [argument, ast.Constant(value=str(filling))] if not call.keywords:
            if filling in LEARNT_FILLINGS:
                return Filling(ast.unparse(argument), is_median=filling == "median")
            bands = transform_of(argument)
            if isinstance(bands, Bands) and bands.missing is None and filling not in bands.labels:
                return replace(bands, missing=filling)
    return None


_READERS: dict[str | None, Callable[[ast.Call], Transform | None]] = {
    "center": _center, "scale": _scale, "bs": _bs, "ns": _ns, "poly": _poly, "lump": _lump, "cut": _cut, "qcut": _qcut,
    **dict.fromkeys(FILLS, _fill),
}  # fmt: skip


def transform_of(node: ast.AST) -> Transform | None:
    name = function_name(node)
    return _READERS[name](node) if isinstance(node, ast.Call) and name in _READERS else None


def unlearnt_filling(transform: Transform) -> Filling | None:
    """Return the fill by a mean or median that is the whole argument of a transform, if there is one."""
    inner = transform_of(parse_code(transform.argument))
    return inner if isinstance(inner, Filling) else None
