"""Predictions fetched into Python."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import AbstractContextManager
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from subduck.arguments import require_choice
from subduck.engines import Engine, Origin
from subduck.errors import ArgumentError, DataWarning, warn
from subduck.formula.design import Design
from subduck.numerics.arrays import Columns, Floats, Ints, Mask
from subduck.numerics.special import sigmoid
from subduck.queries.prediction import predictors_query
from subduck.queries.rows import HELD, KEY, decode_rows
from subduck.queries.source import ROW_ID, Source, names_beside
from subduck.results.applying import as_frame, describe_unusable, opened, warn_of_held_rows
from subduck.results.estimate import Estimate, check_target
from subduck.results.fixed_effects import refuse_absorbed
from subduck.results.inference import critical_value
from subduck.results.kept import beside, kept_frame, kept_names, kept_trees
from subduck.trees import nodes as sql
from subduck.trees.nodes import Expr

# This many values make 16 MB of dense design rows.
_VALUES_AT_ONCE = 2_000_000


def _eta_covariances(estimate: Estimate, result: Columns, usable: Mask, target: str) -> Floats:
    """Return the (K, K, n) covariances of the predictors, for the usable rows in the order of their identities."""
    estimate.check_precision()
    design = estimate.design
    matrix = design.matrix(decode_rows(result, design, usable))
    # A coefficient without a parameter has the index -1, and so this row of zeros.
    root = np.pad(estimate.raw_root(target), ((0, 1), (0, 0)))
    covariances = np.empty((design.equations, design.equations, matrix.height))
    height = max(1, _VALUES_AT_ONCE // (design.equations * max(*root.shape)))
    for start in range(0, matrix.height, height):
        part = slice(start, start + height)
        rows = matrix.take(part).to_array()
        eta_roots = np.array([rows @ root[equation] for equation in design.index])
        covariances[:, :, part] = np.einsum("knr,mnr->kmn", eta_roots, eta_roots)
    return covariances


def _limits(estimate: Estimate, eta: Floats, covariances: Floats, critical: float, link: bool) -> tuple[Floats, Floats]:
    """Return the lower and upper confidence limits of the predictions.

    The limits of a single predictor go through the link. For many classes, they come from the delta method on each
    class's log-odds.
    """
    model = estimate.model
    mixing = model.reported_equations(estimate.design.classes)[1]
    if link:
        width = critical * np.sqrt(np.einsum("ak,kmn,am->an", mixing, covariances, mixing).clip(0))
        return mixing @ eta - width, mixing @ eta + width
    shares = model.response(eta)
    if len(shares) == 1:
        width = critical * np.sqrt(covariances[0].clip(0))
        return model.response(eta - width), model.response(eta + width)
    shares = np.where(shares < 0, np.nan, shares.clip(1e-300, 1 - 1e-16))
    slopes = np.array([model.gradient(eta, np.full(eta.shape[1], float(code))) for code in range(len(shares))])
    width = critical * np.sqrt(np.einsum("ckn,kmn,cmn->cn", slopes, covariances, slopes).clip(0)) / (1 - shares)
    log_odds = np.log(shares / (1 - shares))
    return sigmoid(log_odds - width), sigmoid(log_odds + width)


def fetch_in_order(
    origin: Origin,
    keep: list[str],
    open_data: Callable[[Origin], AbstractContextManager[tuple[Engine, Source]]],
    query_of: Callable[[Source, dict[str, Expr]], Expr],
) -> tuple[Columns, pd.DataFrame]:
    """Return a statement's result in the data's order, and the kept columns, with a pandas frame's own row labels.

    `query_of` gets the source and the kept columns. Its statement must select those, and each row's identity.
    """
    origin = replace(origin, data=as_frame(origin.data))
    frame = origin.data if isinstance(origin.data, pd.DataFrame) else None
    position = None
    if frame is not None and origin.where is not None:
        # The engine would number the rows after the condition.
        (position,) = names_beside([str(column) for column in frame.columns], ["subduck_position"])
        numbered = frame.copy(deep=False)
        numbered[position] = np.arange(len(frame))
        origin = replace(origin, data=numbered)
    with open_data(origin) as (engine, source):
        if not (engine.keeps_order or keep):
            raise ArgumentError(
                f"{engine.title} returns rows in no fixed order, so predictions alone could not be matched to their "
                f"rows. Name the columns to return beside them, as in keep={list(source.schema)[:1]!r}, or use "
                "write_predictions. The command has --keep and --into for these."
            )
        stored = source.stored_schema or source.schema
        kept = kept_trees(keep, stored, source.dialect)
        source = engine.in_order(source)
        if position is not None:
            source = replace(source, row_id=sql.user_column(position))
        # A frame's own columns need not go through the engine.
        if frame is not None:
            kept = {}
        result = engine.fetch(query_of(source, kept), "predict")
    order = np.argsort(result[ROW_ID], kind="stable")
    result = {name: values[order] for name, values in result.items()}
    if frame is None:
        return result, kept_frame(keep, stored, result).reindex(pd.RangeIndex(len(order)))
    kept_columns = frame.rename(columns=str)[keep] if keep else frame.iloc[:, :0]
    return result, kept_columns if position is None else kept_columns.iloc[result[ROW_ID]]


def _fetch_predictors(
    estimate: Estimate, origin: Origin, keep: list[str], *, with_rows: bool
) -> tuple[Columns, pd.DataFrame]:
    design = estimate.design

    def query_of(source: Source, kept: dict[str, Expr]) -> Expr:
        return predictors_query(source, design, estimate.model, estimate.coefficients, with_rows=with_rows, kept=kept)

    open_data = partial(opened, estimate, columns=design.formula.predictor_columns, carried=keep)
    return fetch_in_order(origin, keep, open_data, query_of)


def predict(
    estimate: Estimate, origin: Origin, kind: str, interval: bool, alpha: float, target: str, keep: object
) -> Any:
    require_choice("kind", kind, ("response", "link", "rate", *(["class"] if estimate.design.classes else [])))
    if kind == "rate":
        estimate = estimate.per_exposure()
    design = estimate.design
    critical = critical_value(alpha, estimate.degrees_of_freedom(target))
    check_target(target)
    if interval and kind == "class":
        raise ArgumentError("A class has no interval. Use kind='response' or 'link'.")
    if interval:
        refuse_absorbed(design.formula, "A prediction's interval")
        estimate.refuse_if_selected("An interval")
    if not interval and (alpha, target) != (0.05, "population"):
        raise ArgumentError("alpha and target describe intervals. Pass interval=True with them.")
    result, kept = _fetch_predictors(estimate, origin, [] if keep is None else kept_names(keep), with_rows=interval)
    predictions = _predictions(estimate, result, kept.index, kind, critical if interval else None, target)
    return predictions if keep is None else beside(kept, predictions)


def _warn_of_unusual_rows(design: Design, result: Columns, keys: Ints) -> None:
    """Warn of the rows that have no prediction, whose keys are negative, and of those beyond a spline's bounds."""
    usable = keys >= 0
    if not usable.all():
        causes = describe_unusable(design, *np.unique(keys[~usable], return_counts=True))
        warn(f"The prediction is NaN for {(~usable).sum():,} of {len(keys):,} rows: {causes}.", DataWarning)
    warn_of_held_rows(design, {name: values[usable] for name, values in result.items() if name == HELD})


def _predictions(
    estimate: Estimate, result: Columns, index: pd.Index[Any], kind: str, critical: float | None, target: str
) -> Any:
    """Return the predictions as a Series or a frame.

    They have intervals if a `critical` value is given, in standard errors.
    """
    design = estimate.design
    model = estimate.model
    keys = np.asarray(result[KEY], np.int64)
    usable = keys >= 0
    _warn_of_unusual_rows(design, result, keys)
    eta = np.array([result[f"predictor{k}"][usable] for k in range(design.equations)], float)
    labels, mixing = model.reported_equations(design.classes)
    values = mixing @ eta if kind == "link" else model.response(eta)
    if kind != "link" and len(values) > 1:
        labels = list(design.classes)
        if (values < 0).any():
            warn(
                f"The cumulative curves cross in {(values < 0).any(axis=0).sum():,} rows: a negative probability.",
                DataWarning,
            )
    if kind == "class":
        chosen = np.full(len(keys), None, object)
        codes = values.argmax(axis=0) if len(values) > 1 else (eta[0] > model.even_predictor).astype(int)
        chosen[usable] = np.array(design.classes, object)[codes]
        return pd.Series(chosen, index, name="prediction").infer_objects()

    def framed(columns: Floats) -> pd.DataFrame:
        full = np.full((len(keys), len(columns)), np.nan)
        full[usable] = columns.T
        frame = pd.DataFrame(full, index, list(labels))
        return frame.iloc[:, estimate.shown_order] if kind != "link" and len(columns) > 1 else frame

    if critical is None:
        return framed(values) if model.has_equations else framed(values)["prediction"]
    covariances = _eta_covariances(estimate, result, usable, target)
    lower, upper = _limits(estimate, eta, covariances, critical, link=kind == "link")
    table = pd.concat({"prediction": framed(values), "lower": framed(lower), "upper": framed(upper)}, axis=1)
    return table if model.has_equations else table.droplevel(1, axis=1)
