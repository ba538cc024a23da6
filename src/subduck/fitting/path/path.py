"""A path of penalties, from which one can be selected."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from subduck.arguments import require_choice
from subduck.engines import Engine, Origin, Statement
from subduck.errors import ArgumentError, DataWarning, heard, listening, warn
from subduck.fitting.finish import finish
from subduck.fitting.path.holdout import holdout_losses
from subduck.fitting.path.minima import Grid, SampledLoss
from subduck.fitting.path.trace import Trace, trace
from subduck.fitting.reopening import reopened
from subduck.fitting.route import route_result
from subduck.fitting.routes.sampled.scans import run_again
from subduck.fitting.task import Task
from subduck.formula.record import Formula
from subduck.methods import Corrected
from subduck.numerics.arrays import Floats
from subduck.profiling.missing import blaming_missing_rows
from subduck.profiling.probe import Probe
from subduck.queries.source import Source
from subduck.results.fit import Fit
from subduck.results.plots.path import plot_path
from subduck.settings import Settings

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

# The scan is centred on a fit with this ridge, which only keeps separated and aliased columns in hand.
_SLIGHT_RIDGE = 1e-8
# A default path spans only ten times this ratio of penalties.
_UNLIKE_UNITS = 1_000
_CRITERIA = {"bic": "BIC", "holdout": "loss on a held-out fifth of the rows"}


@dataclass(frozen=True)
class _Call:
    """What a path needs of the call that made it, to read the table again."""

    settings: Settings
    origin: Origin
    progress: bool | None
    statements: tuple[Statement, ...]
    warnings: tuple[str, ...]


class Path:
    """The coefficients of an elastic net under many strengths of penalty, as `subduck.fit_path` returns them."""

    def __init__(self, loss: SampledLoss, grid: Grid, found: Trace, call: _Call) -> None:
        self._loss = loss
        self._grid = grid
        self._trace = found
        self._call = call
        self._design = loss.result.estimation.design

    def __repr__(self) -> str:
        alphas = self._trace.alphas
        return (
            f"<subduck.Path {self._design.formula.text!r}: {self._call.settings.model.title}, {len(alphas)} penalties "
            f"from {alphas[0]:.3g} to {alphas[-1]:.3g}>"
        )

    @property
    def _index(self) -> pd.Index[float]:
        return pd.Index(self._trace.alphas, name="alpha")

    @property
    def coefficients(self) -> pd.DataFrame:
        """A DataFrame with a column for each coefficient and a row for each penalty `alpha`, strongest first."""
        return pd.DataFrame(self._trace.coefficients, self._index, self._design.labels, copy=True)

    @property
    def table(self) -> pd.DataFrame:
        """A DataFrame that describes the fit under each penalty `alpha`.

        `lasso` and `ridge` are the two parts of the penalty, and `terms` counts the nonzero coefficients other than the
        intercept. `bic` is the BIC less the smallest BIC on the path, and `gap` is as in `Fit.gap`.
        """
        alphas, l1_ratio = self._trace.alphas, self._grid.l1_ratio
        columns = {
            "lasso": alphas * l1_ratio,
            "ridge": alphas * (1 - l1_ratio),
            "terms": np.count_nonzero(self._trace.coefficients[:, self._loss.factors > 0], axis=1),
            "bic": np.nan if self._obstacle_to_bic else self._bic - self._bic.min(),
            "gap": self._trace.gaps,
        }
        return pd.DataFrame(columns, self._index)

    @property
    def passes(self) -> int:
        """The number of SQL statements that read all rows to make the path."""
        return sum(statement.is_pass for statement in self._call.statements)

    def plot(self, *, ax: Axes | None = None) -> Figure:
        """Plot each coefficient against the penalty, mark the penalty with the least BIC, and return the figure.

        Args:
            ax: The matplotlib axes to draw on. None makes a new figure.
        """
        best = None if self._obstacle_to_bic else float(self._trace.alphas[self._bic.argmin()])
        return plot_path(self.coefficients.loc[:, self._loss.factors > 0], best, ax)

    @property
    def _obstacle_to_bic(self) -> str | None:
        estimation, model = self._loss.result.estimation, self._call.settings.model
        if not model.is_likelihood:
            return f"BIC needs a likelihood, and {model.title} has none."
        if model.has_dispersion and (
            estimation.is_perfect or estimation.counts.observations <= len(estimation.moments.bread)
        ):
            return "BIC needs a dispersion, and the fit of all terms leaves no residual to estimate it from."
        return None

    @property
    def _bic(self) -> Floats:
        estimation = self._loss.result.estimation
        dispersion = estimation.covariance.dispersion if self._call.settings.model.has_dispersion else 1.0
        per_parameter = math.log(estimation.counts.observations)
        return 2 * self._trace.losses / dispersion + per_parameter * self._trace.degrees_of_freedom

    def select(self, criterion: str = "bic") -> Fit:
        """Choose the best penalty, and return the `Fit` under that penalty.

        This scans the table again, so the connection must still be open. See docs/penalties.md.

        Args:
            criterion: `"bic"` chooses the penalty with the least BIC. `"holdout"` chooses the penalty with the least
                loss on a held-out fifth of the rows, which takes one more pass.
        """
        require_choice("criterion", criterion, _CRITERIA)
        if criterion == "bic" and self._obstacle_to_bic:
            raise ArgumentError(f"{self._obstacle_to_bic} Use select('holdout').")
        call = self._call
        first = self._loss.result
        alphas = self._trace.alphas
        assert first.plan is not None
        reopening = reopened(call.origin, first.plan, call.progress, since="the path", remedy="Call fit_path again.")
        with listening(call.warnings), reopening as (engine, source):
            if criterion == "bic":
                at = int(self._bic.argmin())
            else:
                at = int(holdout_losses(engine, source, self._loss, self._grid.l1_ratio, alphas).argmin())
            settings = replace(call.settings, penalty=self._grid.penalty(float(alphas[at]), call.settings.penalty))
            with blaming_missing_rows(engine, source, self._design.formula):
                result = run_again(engine, source, first, settings, self._trace.parameters[at])
            note = f"Of {len(alphas)} penalties, alpha = {alphas[at]:.4g} has the least {_CRITERIA[criterion]}."
            if at == len(alphas) - 1:
                note += " It is the weakest, so one that is weaker still may be better."
            return finish(engine, source, replace(result, notes=(*result.notes, note)), call.statements)


def _warn_of_units(loss: SampledLoss) -> None:
    """Warn if some column's units are so large that the penalties may never become weak enough for the others."""
    estimation = loss.result.estimation
    design, penalty = estimation.design, estimation.settings.penalty
    numbers = [block.columns[0] for block in design.blocks if block.monomial and not block.factors]
    if penalty.standardize or not numbers:
        return
    scales = replace(penalty, standardize=True).factors(design, loss.rows)
    widest = numbers[int(scales[numbers].argmax())]
    narrowest = int(np.where(scales > 0, scales, np.inf).argmin())
    if scales[widest] > _UNLIKE_UNITS * scales[narrowest]:
        warn(
            f"{design.names[widest]!r} varies {scales[widest] / scales[narrowest]:,.0f} times as much as "
            f"{design.names[narrowest]!r}, so the penalty is that much weaker on it. Pass standardize=True to treat "
            "them alike.",
            DataWarning,
        )


def make_path(
    engine: Engine,
    source: Source,
    formula: Formula,
    settings: Settings,
    grid: Grid,
    origin: Origin,
    progress: bool | None,
) -> Path:
    model = settings.model
    settings.require_smooth_known_loss("fit_path")
    if formula.absorbed:
        raise ArgumentError(f"fit_path does not go with an absorbed factor. Write {formula.with_dummies}.")
    if model.has_equations:
        raise ArgumentError(f"fit_path needs a model of one equation, unlike {model.title}. Use fit with ridge=.")
    if not isinstance(settings.method, Corrected):
        raise ArgumentError(
            f"fit_path needs the totals of all rows, which {settings.method.title} has not. Leave method= out."
        )
    slight = replace(settings, penalty=replace(settings.penalty, lasso=0.0, ridge=_SLIGHT_RIDGE), exact=False)
    # The totals of cells could not be split for a holdout.
    loss = SampledLoss.of(route_result(Task(Probe(engine, source), formula, slight, may_use_cells=False)))
    _warn_of_units(loss)
    found = trace(engine, source, loss, grid)
    return Path(loss, grid, found, _Call(settings, origin, progress, tuple(engine.statements), heard()))
