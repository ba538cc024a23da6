"""The content of saved `Fits`. The groups of a formula share their model, their statements and a few designs."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

from subduck import errors
from subduck.errors import SubduckError
from subduck.models import Model
from subduck.queries.groups import Groups
from subduck.results.fit import Fit
from subduck.results.many.record import FitsRecord, FormulaFits
from subduck.results.saved.choices import read_model, write_model
from subduck.results.saved.design import DESIGN, TYPE, VARIABLE
from subduck.results.saved.fields import by_name, each, record
from subduck.results.saved.fit import ESTIMATE, KEYS, LOG, STATEMENT, WARNINGS

_GROUPS = record(Groups, by=each(VARIABLE), keys=each(KEYS))
_STATEMENTS = each(STATEMENT)
_ERRORS = {
    name: getattr(errors, name)
    for name in ("SeparationError", "DataError", "ConvergenceError", "FormulaError", "LimitError")
}


def _write_failure(group: int, error: SubduckError) -> dict[str, Any]:
    name = next(name for name, kind in _ERRORS.items() if isinstance(error, kind))
    return {"group": group, "error": name, "message": WARNINGS.write([str(error)])[0]}


def _write_groups(formula: FormulaFits) -> dict[str, Any]:
    assert formula.design is not None
    designs = {id(fit._estimate.design): fit._estimate.design for fit in formula.fits.values()}
    places = {key: at for at, key in enumerate(designs)}
    first = next(iter(formula.fits.values()), None)
    fits = [
        {
            "group": group,
            "design": places[id(fit._estimate.design)],
            "estimate": ESTIMATE.write(fit._estimate),
            "log": LOG.write(replace(fit._log, statements=())),
        }
        for group, fit in formula.fits.items()
    ]
    return {
        "groups": _GROUPS.write(formula.groups),
        "types": by_name(TYPE).write(formula.types_of_keys),
        "model": first and write_model(first.model, formula.design),
        "design": DESIGN.write(formula.design),
        "own_designs": each(DESIGN).write(designs.values()),
        "statements": _STATEMENTS.write(first.statements if first else ()),
        "fits": fits,
    }


def write_fits(fits: FitsRecord) -> dict[str, Any]:
    formulas = []
    for formula in fits.formulas:
        written = {"text": formula.text, "failures": [_write_failure(*pair) for pair in formula.failures.items()]}
        if formula.groups is not None:
            formulas.append(written | _write_groups(formula))
        else:
            formulas.append(written | {"fit": formula.fits[0]._content(sample=False) if formula.fits else None})
    return {
        "is_several": fits.is_several,
        "has_groups": fits.has_groups,
        "statements": _STATEMENTS.write(fits.statements),
        "formulas": formulas,
    }


def _read_formula(
    written: dict[str, Any], models: Sequence[type[Model]], read_fit: Callable[[Any], Fit]
) -> FormulaFits:
    failures = {failure["group"]: _ERRORS[failure["error"]](failure["message"]) for failure in written["failures"]}
    if "groups" not in written:
        return FormulaFits(written["text"], {0: read_fit(written["fit"])} if written["fit"] else {}, failures)
    design = DESIGN.read(written["design"])
    model = written["model"] and read_model(written["model"], design, models)
    designs = each(DESIGN).read(written["own_designs"])
    statements = _STATEMENTS.read(written["statements"])
    fits = {}
    for fit in written["fits"]:
        estimate = ESTIMATE.read(fit["estimate"], design=designs[fit["design"]], model=model)
        log = replace(LOG.read(fit["log"], is_absorbed=False), statements=statements)
        fits[fit["group"]] = Fit(estimate, log, None)
    types = by_name(TYPE).read(written["types"])
    return FormulaFits(written["text"], fits, failures, _GROUPS.read(written["groups"]), design, types)


def read_fits(content: dict[str, Any], models: Sequence[type[Model]], read_fit: Callable[[Any], Fit]) -> FitsRecord:
    """Return the record of saved fits. `read_fit` reads the content of a single one."""
    return FitsRecord(
        formulas=tuple(_read_formula(written, models, read_fit) for written in content["formulas"]),
        is_several=content["is_several"],
        has_groups=content["has_groups"],
        statements=_STATEMENTS.read(content["statements"]),
    )
