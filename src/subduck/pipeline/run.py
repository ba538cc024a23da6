"""The loop of scans: again after a setback, and again while the gap is above the tolerance."""

from __future__ import annotations

import hashlib
from collections.abc import Sequence
from dataclasses import replace

from subduck import limits
from subduck.engines import Engine, Statement
from subduck.errors import ConvergenceError
from subduck.methods.base import Guide
from subduck.pipeline.guide import steady_fit
from subduck.pipeline.prepare import Recipe
from subduck.pipeline.report import make_fit
from subduck.pipeline.separation import contradicting_rows
from subduck.pipeline.settings import largest_size
from subduck.pipeline.solve import Outcome, Setback, conclude
from subduck.pipeline.table import LiveTable
from subduck.pipeline.verify import has_loose_level
from subduck.queries.prediction import crossings_query
from subduck.queries.rows import ROWS
from subduck.queries.scan import scan_query
from subduck.queries.scheme import Scheme
from subduck.queries.source import Source
from subduck.results.fit import Fit
from subduck.trees.nodes import Expr

# A scan should cut the gap by far more than this. If it does not, the sample is too small.
_LEAST_GAIN = 3.0
_MOST_SETBACKS = 6


def plan_id(recipe: Recipe, source: Source) -> int:
    """Marks a scan's result as this recipe's. It fits a DOUBLE, so it survives any export."""
    scheme = recipe.scheme
    described = (
        recipe.settings,
        recipe.design.names,
        recipe.design.classes,
        recipe.table_rows,
        scheme.slope,
        recipe.attempt,
    )
    origin = source.dialect.render(source.read(recipe.design.formula.schema)[0].first)
    digest = hashlib.sha256(f"{described}{recipe.design.formula.text}{origin}".encode() + scheme.coefficients.tobytes())
    return int.from_bytes(digest.digest()[:6])


def scan_of(recipe: Recipe, source: Source) -> Expr:
    seed = recipe.settings.sql_seed("scan", recipe.attempt)
    return scan_query(source, recipe.design, recipe.settings.model, recipe.scheme, seed, plan_id(recipe, source))


def _table(engine: Engine, source: Source, recipe: Recipe) -> LiveTable:
    rng = recipe.settings.rng("method", recipe.attempt + 1)
    return LiveTable(engine, source, recipe.design, recipe.settings, recipe.usable_rows, rng)


def _aimed(engine: Engine, source: Source, recipe: Recipe, guide: Guide, size: float) -> Recipe:
    old = recipe.scheme
    return replace(recipe, scheme=_table(engine, source, recipe).aim(guide, size, old.floors, old.probe))


def _grown(recipe: Recipe, factor: float) -> float:
    return max(recipe.scheme.size, min(recipe.scheme.size * factor, largest_size(recipe.design), recipe.usable_rows))


def _recover(engine: Engine, source: Source, recipe: Recipe, setback: Setback) -> Recipe:
    scheme, evidence = recipe.scheme, setback.evidence
    if setback.flooded and not recipe.attempt:
        # The pilot missed a part of the table, and that part would take the whole sample at any scale.
        rows = _table(engine, source, recipe).fresh_pilot(int(scheme.size), scheme.floors)
        guide, _ = steady_fit(recipe.design, recipe.settings.model, rows, recipe.design.basis(rows), 1e-2)
        return _aimed(engine, source, recipe, guide, scheme.size)
    if evidence is None:
        return replace(recipe, scheme=scheme.scaled(setback.rescale or 1.0))
    if setback.unconfirmed is not None:
        found = setback.unconfirmed.null_probe
        probe = found if scheme.probe is None or found is None else scheme.probe + 1.3 * found
        return replace(recipe, scheme=replace(scheme, probe=probe), probed=recipe.probed | setback.unconfirmed.aliased)
    rows = evidence.rows
    if setback.direction is not None:
        missed = contradicting_rows(engine, source, evidence, setback.direction)
        rows = rows if missed is None else rows.joined(missed)
    size = _grown(recipe, 2 if recipe.settings.method.refines else 4)
    if size >= recipe.usable_rows and not recipe.settings.method.needs_sample:
        whole = Scheme(0 * scheme.coefficients, size, 1.0)
        return replace(recipe, scheme=whole, pilot=None)
    guide, _ = steady_fit(recipe.design, evidence.model, rows, recipe.design.basis(rows), 1e-2)
    return _aimed(engine, source, recipe, guide, size)


def _crossings(engine: Engine, source: Source, outcome: Outcome) -> int:
    estimate = outcome.estimate
    if not estimate.may_cross:
        return 0
    query = crossings_query(source, estimate.design, estimate.model, estimate.coefficients)
    return int(engine.fetch(query, "crossings")[ROWS][0])


def _rank(outcome: Outcome) -> tuple[bool, float]:
    """Lower is better. A gap that could not be verified may be anything."""
    return outcome.doubt is not None, outcome.estimate.binding_gap


def _is_settled(recipe: Recipe, outcome: Outcome, tolerance: float) -> bool:
    if outcome.doubt is not None or outcome.estimate.binding_gap > tolerance:
        return False
    return not has_loose_level(outcome.evidence, outcome.solution, recipe.settings.rng("verify", recipe.attempt))


def run(engine: Engine, source: Source, recipe: Recipe, earlier: Sequence[Statement] = ()) -> Fit:
    tolerance, best = recipe.settings.tolerance, None
    reasons: list[str] = []
    for attempt in range(limits.SCANS):
        recipe = replace(recipe, attempt=attempt)
        columns = engine.fetch(scan_of(recipe, source), "scan")
        with engine.progress.watching("solve"):
            outcome = conclude(recipe, columns)
        del columns
        if isinstance(outcome, Setback):
            reasons.append(outcome.reason)
            if len(reasons) == _MOST_SETBACKS or recipe.is_exact:
                break
            recipe = _recover(engine, source, recipe, outcome)
            continue
        gap, previous = outcome.estimate.binding_gap, None if best is None else best[1].estimate.binding_gap
        # A doubt that outlives a better centre needs more rows.
        persists = best is not None and best[1].doubt is not None and outcome.doubt is not None
        if best is None or _rank(outcome) <= _rank(best[1]):
            best = recipe, outcome
        stalled = previous is not None and gap > previous / _LEAST_GAIN
        if tolerance is None or _is_settled(recipe, outcome, tolerance) or (stalled and gap < 1e-7):
            break
        evidence = outcome.evidence
        guide = Guide(recipe.design, evidence.model, evidence.rows, evidence.basis, outcome.solution.parameters)
        recipe = _aimed(engine, source, recipe, guide, _grown(recipe, 4 if persists else 2 if stalled else 1))
    if best is None:
        raise ConvergenceError(
            f"None of {len(reasons)} samples gave a fit: {'; '.join(dict.fromkeys(reasons))}. Raise size and "
            "pilot_size, and look for extreme values or nearly separated outcomes."
        )
    crossings = _crossings(engine, source, best[1])
    return make_fit(*best, (*earlier, *engine.statements), engine.dialect.name, crossings)
