"""The choices of one fit, checked."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field, replace
from typing import Any, Literal

import numpy as np

from subduck.arguments import require_between, require_choice, require_count
from subduck.costs import Costs
from subduck.errors import ArgumentError
from subduck.formula.design import Design
from subduck.methods import Corrected, Method
from subduck.methods.penalty import Penalty
from subduck.models import Model
from subduck.numerics.arrays import Floats, RowMatrices
from subduck.results.estimate import EXACT_GAP

# A gap of this size widens intervals by 4%, which changes no conclusion.
DEFAULT_TOLERANCE = 0.3
COV_TYPES = ("model", "robust", "HC0", "HC1", "cluster")
WEIGHT_TYPES = ("frequency", "precision", "sampling")
# A purpose's position seeds its stream, so add new ones at the end.
_PURPOSES = (
    "pilot", "scan", "method", "thinning", "leverage", "hessian", "histogram", "verify", "clusters", "raking", "slice",
    "profile", "update", "holdout",
)  # fmt: skip


@dataclass(frozen=True)
class Forced:
    """The choices that a test has taken out of the library's hands."""

    route: Literal["cells", "whole", "sampled"] | None = None
    sliced: bool | None = None  # whether a slice is scanned first, where the table allows one
    costs: Costs = Costs()  # noqa: RUF009 (it is frozen)


_FORCED: ContextVar[Forced] = ContextVar("forced", default=Forced())  # noqa: B039 (it is frozen)


@contextmanager
def forcing(**choices: Any) -> Iterator[None]:
    """Make every fit within the block take these choices, which are fields of `Forced`."""
    token = _FORCED.set(replace(_FORCED.get(), **choices))
    try:
        yield
    finally:
        _FORCED.reset(token)


def chosen_cov_type(
    model: Model,
    method: Method,
    cov_type: str | None,
    weights: object,
    weight_type: str,
    cluster: object,
    penalty: Penalty,
) -> str:
    """Return the covariance that was asked for, or else the one that suits the other arguments."""
    require_choice("cov_type", cov_type, (None, *COV_TYPES))
    require_choice("weight_type", weight_type, WEIGHT_TYPES)
    if weights is None and weight_type != "frequency":
        raise ArgumentError(f"weight_type={weight_type!r} needs weights. Pass weights=, or leave weight_type out.")
    if model.counts_trials and weight_type == "sampling":
        raise ArgumentError(
            f"The weights of {model.title} are its trials, not weight_type='sampling'. Leave weight_type out, or use "
            "model='logistic' on one row for each trial."
        )
    if penalty and cov_type == "model":
        raise ArgumentError(
            f"{penalty.option} has robust errors, and does not go with cov_type='model'. Leave one of them out."
        )
    if cluster is not None:
        if cov_type not in (None, "cluster"):
            raise ArgumentError(f"cluster= gives clustered errors, not cov_type={cov_type!r}. Leave one of them out.")
        if not method.sums_gradients:
            raise ArgumentError(f"{method.title} has no totals by cluster. Use method='corrected' with cluster=.")
        return "cluster"
    if cov_type == "cluster":
        raise ArgumentError("cov_type='cluster' needs to know the clusters. Pass their column as cluster=.")
    if cov_type == "model" and not model.is_likelihood:
        raise ArgumentError(f"cov_type='model' needs a likelihood, and {model.title} has none. Use 'robust'.")
    if cov_type == "model" and weight_type == "sampling":
        raise ArgumentError("cov_type='model' does not hold under sampling weights. Use 'robust' or 'HC1'.")
    if cov_type:
        return cov_type
    return "model" if model.is_likelihood and weight_type != "sampling" and not penalty else "robust"


def unknown_alpha_error(other: str) -> ArgumentError:
    return ArgumentError(
        f"alpha=None does not go with {other}. Give alpha, which a plain subduck.fit with alpha=None shows as "
        "fit.model.alpha."
    )


def numpy_information_error(who_needs: str, model: Model) -> ArgumentError:
    """Return the error for a model whose information has no SQL. `who_needs` is a subject and its verb."""
    return ArgumentError(
        f"{who_needs} the information in SQL, and {type(model).__name__} has it only in NumPy. Write it as "
        "row_information, or use cov_type='robust'."
    )


def label_texts(argument: str, given: object) -> tuple[str, ...]:
    """Return the columns or expressions that an argument such as `row_id` or `by` names."""
    if given is None:
        return ()
    parts = tuple(given) if isinstance(given, list | tuple) else (given,)
    if not parts or not all(isinstance(part, str) for part in parts):
        shown = repr(given) if isinstance(given, list | tuple | int) else f"a {type(given).__name__}"
        raise ArgumentError(f"{argument} must be a column's name or an expression, or a list of them; got {shown}.")
    return parts


@dataclass(frozen=True)
class Settings:
    model: Model
    method: Method
    size: int | None
    pilot_size: int | None
    tolerance: float | None
    missing: str
    cov_type: str
    seed: int
    exact: bool = False
    separation: str = "raise"
    penalty: Penalty = Penalty()  # noqa: RUF009 (it is frozen)
    alpha_is_estimated: bool = field(default=False, repr=False)  # the model's alpha comes from these rows
    weight_type_is_stated: bool = True
    row_id: tuple[str, ...] = ()  # the columns or expressions of the user's key
    updatable: bool = field(default=False, repr=False)
    forced: Forced = field(default_factory=_FORCED.get, repr=False)

    @classmethod
    def checked(
        cls,
        model: Model,
        method: Method,
        size: object,
        pilot_size: object,
        tolerance: object,
        missing: str,
        cov_type: str,
        seed: object,
        exact: object,
        separation: str,
        penalty: Penalty,
        row_id: object = None,
        updatable: object = False,
    ) -> Settings:
        require_choice("updatable", updatable, (False, True))
        if updatable and not isinstance(method, Corrected):
            raise ArgumentError(f"{method.title} cannot be updated. Use method='corrected' with updatable=True.")
        method.check(model)
        require_choice("missing", missing, ("drop", "raise"))
        require_choice("exact", exact, (False, True))
        require_choice("separation", separation, ("raise", "drop"))
        if penalty and separation == "drop":
            raise ArgumentError(f"Under {penalty.option} no level is separated, so leave separation='drop' out.")
        if penalty and not method.takes_ridge:
            raise ArgumentError(f"{method.title} takes no penalty. Use method='corrected' with {penalty.option}.")
        if updatable:
            penalty.require_plain_ridge("updatable=True")
        if updatable and penalty and cov_type == "cluster":
            raise ArgumentError("updatable=True does not go with both ridge= and cluster=. Leave one of them out.")
        if exact and not method.refines:
            raise ArgumentError(
                f"{method.title} scans once and cannot be exact. Use method='corrected' with exact=True."
            )
        if exact and tolerance is None:
            raise ArgumentError("exact=True takes several scans, and tolerance=None allows one. Leave one of them out.")
        if not method.refines and tolerance not in (None, DEFAULT_TOLERANCE):
            raise ArgumentError(
                f"{method.title} scans once and has no tolerance. Raise size, or use method='corrected'."
            )
        return cls(
            model=model,
            method=method,
            size=None if size is None else require_count("size", size),
            pilot_size=None if pilot_size is None else require_count("pilot_size", pilot_size),
            tolerance=None if tolerance is None or not method.refines else require_between("tolerance", tolerance, 0),
            missing=missing,
            cov_type=cov_type,
            seed=require_count("seed", seed, 0),
            exact=bool(exact),
            separation=separation,
            penalty=penalty,
            row_id=label_texts("row_id", row_id),
            updatable=bool(updatable),
        )

    def require_smooth_known_loss(self, other: str, quantile_remedy: str = "Use a plain subduck.fit.") -> None:
        """Refuse the models that take passes of their own kind, which do not go with the `other` choice."""
        if self.model.has_unknown_alpha:
            raise unknown_alpha_error(other)
        if self.model.fitted_quantile is not None:
            raise ArgumentError(f"Quantile regression does not go with {other}. {quantile_remedy}")

    @property
    def is_sandwich(self) -> bool:
        return self.cov_type != "model"

    @property
    def is_automatic(self) -> bool:
        """Return whether the user has left it to the library how the fit to all rows is reached."""
        return self.method.sums_gradients and self.size is None and self.pilot_size is None

    def bread_rows(self, eta: Floats, y: Floats) -> RowMatrices:
        """Return the rows' matrices whose total a covariance inverts.

        They are the curvature. A model-based covariance takes the expected curvature instead, if the model has one.
        """
        information = None if self.is_sandwich else self.model.information(eta, y)
        return information or self.model.curvature(eta, y)

    def needs_information(self, design: Design) -> bool:
        return not self.is_sandwich and self.model.has_information(design.equations)

    def lacks_information_sql(self, equations: int) -> bool:
        """Return whether the covariance rests on an information that the model cannot sum in SQL."""
        return not self.is_sandwich and self.model.has_information(equations) and not self.model.has_information_sql

    @property
    def final_tolerance(self) -> float | None:
        """Return the largest gap that the finished fit may have.

        Under `exact` the scans stop at `tolerance`, and the sums over all rows close the rest.
        """
        return min(self.tolerance or EXACT_GAP, EXACT_GAP) if self.exact else self.tolerance

    def rng(self, purpose: str, attempt: int = 0) -> np.random.Generator:
        """Return a random stream that is independent for each purpose and attempt."""
        return np.random.default_rng([_PURPOSES.index(purpose), attempt, self.seed])

    def sql_seed(self, purpose: str, attempt: int = 0) -> int:
        return int(self.rng(purpose, attempt).integers(2**40, 2**62))
