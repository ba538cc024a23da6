"""What `exact`, `updatable` and noisy errors sum over all rows, and the limits on those sums."""

from __future__ import annotations

from subduck import limits
from subduck.errors import ArgumentError, LimitError
from subduck.fitting.moments import wanted_quantities
from subduck.formula.design import Design
from subduck.numerics.basis import Basis
from subduck.profiling.profile import Profile
from subduck.queries.totals.columns import WorkingColumns
from subduck.queries.totals.quantities import Quantity
from subduck.settings import Settings, numpy_information_error


def summed_quantities(settings: Settings, columns: WorkingColumns) -> list[Quantity]:
    design = columns.design
    return wanted_quantities(settings, design, with_meat=settings.is_sandwich and not design.formula.clusters)


def _option_that_sums(settings: Settings) -> str:
    return "updatable=True" if settings.updatable else "exact=True"


def too_many_sums_error(needs: str, settings: Settings) -> LimitError:
    remedy = "Use fewer terms." if settings.updatable else "Use tolerance=0.001 instead, or fewer terms."
    return LimitError(
        f"{_option_that_sums(settings)} would need {needs}, and the limits are {limits.HESSIAN_SUMS:,} sums and "
        f"{limits.HESSIAN_VALUES:,} numbers. {remedy}"
    )


def obstacle_to_sums(settings: Settings, rows: float, columns: WorkingColumns) -> ArgumentError | LimitError | None:
    """Return the error that says why these columns cannot be summed over so many rows, or None if they can."""
    if settings.lacks_information_sql(columns.design.equations):
        return numpy_information_error(f"{_option_that_sums(settings)} sums", settings.model)
    sums = len(columns.entries(*summed_quantities(settings, columns)))
    values = int(min(columns.slots.count, rows * len(columns.slots.groupings))) * sums
    if sums > limits.HESSIAN_SUMS or values > limits.HESSIAN_VALUES:
        return too_many_sums_error(f"{sums:,} sums and fetch {values:,} numbers", settings)
    return None


def require_summable(settings: Settings, rows: float, columns: WorkingColumns) -> None:
    if (obstacle := obstacle_to_sums(settings, rows, columns)) is not None:
        raise obstacle


def checked_columns(settings: Settings, design: Design, basis: Basis, rows: float) -> WorkingColumns:
    """Return the columns of a basis, or raise if they cannot be summed over so many rows."""
    columns = WorkingColumns.of(design, basis)
    require_summable(settings, rows, columns)
    return columns


def refuse_too_many_sums(profile: Profile, settings: Settings) -> None:
    """Check the limits of `exact` and `updatable` once the levels and classes are known, before the pilot."""
    if settings.exact or settings.updatable:
        require_summable(settings, profile.rows, WorkingColumns.raw(profile.design))
