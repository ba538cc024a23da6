"""A plane as the result of a route, with what the summary says of its errors."""

from __future__ import annotations

from subduck.errors import DataWarning, listing, warn
from subduck.fitting.estimation import RouteResult
from subduck.fitting.routes.quantile.solve import Plane
from subduck.numerics.arrays import Floats
from subduck.results.log import Route

# An error that varies by more than this share between tables rests on about eight rows.
_TOO_ROUGH = 0.35


def _cautions(plane: Plane) -> list[str]:
    estimate = plane.estimation.estimate
    is_rough = plane.density.roughness > _TOO_ROUGH
    cautions = []
    if rough := estimate.columns_of(is_rough):
        cautions.append(
            f"Very few rows near the quantile bear on {listing(rough)}, so their errors may be far off. Merge small "
            "levels, transform skewed columns, or fit a quantile nearer the median."
        )
    if jumpy := estimate.columns_of(plane.windows.may_jump(plane.density.bread, plane.linear) & ~is_rough):
        cautions.append(
            f"With other rows, {listing(jumpy)} could jump by many standard errors, so do not trust their errors or "
            "p-values. The quantile lies at a break in the outcome, as between two of its values or modes, or a few "
            "extreme rows decide it. Fit a nearby quantile too, transform skewed columns, or fit the share of rows "
            "beyond a threshold."
        )
    return cautions


def _notes(plane: Plane) -> tuple[str, ...]:
    """Return what the summary says of the errors, and warn of those that cannot be trusted."""
    if plane.estimation.is_perfect:
        return ()
    notes = _cautions(plane)
    for caution in notes:
        warn(caution, DataWarning)
    if plane.windows.tied_share:
        notes.append(
            f"{plane.windows.tied_share:.2%} of the rows lie exactly on the fitted quantile. Such ties hold the "
            "coefficients in place until they jump, so the errors are only a rough guide."
        )
    if plane.density.own_share:
        notes.append(
            "One window for all rows would misjudge the density here, so the errors use a window for each row."
        )
    return tuple(notes)


def result_of(route: Route, plane: Plane, error_noise: Floats | None = None) -> RouteResult:
    return RouteResult(route, plane.estimation, sample=plane.rows, error_noise=error_noise, notes=_notes(plane))
