"""How the absorbed effects enter the error of a mean prediction.

At the fit, each level's residuals add up to zero. So a rise in a coefficient lowers the effects by its column's
projection on the levels, weighted by the curvature. The effects also have noise of their own, which reaches a segment's
mean through the projection of that segment's rows. With several factors the projections are found by turns.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np

from subduck import limits
from subduck.caching import cached_property
from subduck.engines import Engine
from subduck.errors import ArgumentError, DataWarning, LimitError, warn
from subduck.numerics.arrays import Columns, Floats
from subduck.queries import level_means as queries
from subduck.queries.lent import code_name
from subduck.queries.rows import ROWS
from subduck.queries.source import Source
from subduck.results.estimate import Estimate
from subduck.results.fixed_effects import lending_levels
from subduck.results.segments import Segments

_INSTEAD = "Or write the factors as C(g) before the |."
# PostgreSQL allows 1,664 columns in a step, and each projected column takes two, or one for each factor.
_MOST_COLUMNS = 300
# The turns end when one changes less than this share of any column's squares.
_SETTLED = 1e-4
_MOST_ROUNDS = 10


@dataclass(frozen=True)
class Projections:
    by_factor: Sequence[Floats]  # each (P, levels): the parts of the design's columns
    noise: Mapping[str, float]  # by a segment's repr: the standard error of its mean predictor, from the effects alone


@dataclass(frozen=True)
class Projector:
    engine: Engine
    source: Source  # with the effects
    estimate: Estimate
    segments: Segments
    is_weighted: bool  # the means count the fit's weights

    @cached_property
    def _projecting(self) -> queries.Projecting:
        estimate = self.estimate
        keys = self.segments.keys(self.source)
        return queries.Projecting(estimate.design, estimate.model, estimate.coefficients, keys)

    @property
    def _sizes(self) -> list[int]:
        return [len(fixed.effects) for fixed in self.estimate.fixed_effects]

    @property
    def _width(self) -> int:
        return len(self.estimate.design.names)

    @contextmanager
    def lending(self, parts: Sequence[Floats]) -> Iterator[Source]:
        """Yield the source with each level's code, and its parts of the projected columns."""
        listed = zip(self.estimate.absorbed_factors, parts, strict=True)
        source = self.source
        with ExitStack() as stack:
            for at, ((factor, fixed), of_factor) in enumerate(listed):
                columns: Columns = {queries.mean_name(at, column): values for column, values in enumerate(of_factor)}
                columns[code_name(at)] = np.arange(len(fixed.effects), dtype=np.int32)
                source = stack.enter_context(lending_levels(self.engine, source, factor, fixed.keys, columns))
            yield source

    def _refuse_many(self, segments: int) -> None:
        columns = self._width + segments
        if columns > _MOST_COLUMNS or columns * max(self._sizes) > limits.LEVEL_VALUES:
            raise LimitError(
                f"With {max(self._sizes):,} absorbed levels, {self._width:,} columns and {segments:,} segments are too "
                f"many for these effects. Use fewer segments, or move large factors after the |. {_INSTEAD}"
            )

    def _refuse_other_rows(self, result: Columns) -> None:
        estimate = self.estimate
        found = float(np.sum(result[queries.WEIGHT if estimate.design.formula.weight_type == "frequency" else ROWS]))
        if estimate.observations is None or not np.isclose(found, estimate.observations, rtol=1e-9):
            raise ArgumentError(
                "With an absorbed factor, the errors of these effects need the rows of the fit, with their outcome. "
                f"The data has {found:,.0f} of them. Pass the fit's own data and where=, and use by= for a part. "
                f"{_INSTEAD}"
            )

    def _segment_shares(self) -> tuple[list[tuple[Any, ...]], list[Floats]]:
        """Return the segments, and for each factor the (segments, levels) shares of their rise with the predictor."""
        self._refuse_many(self.segments.expected)
        shares = []
        with self.lending([np.zeros((0, size)) for size in self._sizes]) as source:
            for at, size in enumerate(self._sizes):
                query = self._projecting.slopes_query(source, at, is_weighted=self.is_weighted)
                result = self.engine.fetch(query, "effects")
                self._refuse_other_rows(result)
                labels, places = self.segments.found_in(result, source)
                self._refuse_many(len(labels))
                slopes = np.zeros((len(labels), size))
                slopes[places, np.asarray(result[code_name(at)], np.int64)] = result[queries.SLOPE]
                shares.append(slopes / slopes.sum(axis=1, keepdims=True))
        return labels, shares

    def _parts(self, shares: Sequence[Floats]) -> list[Floats]:
        """Return each factor's (columns, levels) parts of the projections, of the design's columns and the segments."""
        width = self._width
        columns = range(width + len(shares[0]))
        parts = [np.zeros((len(columns), size)) for size in self._sizes]
        is_needed = np.append(~self.estimate.aliased, np.ones(len(shares[0]), bool))
        for turn in range(_MOST_ROUNDS * len(parts)):
            at = turn % len(parts)
            with self.lending(parts) as source:
                result = self.engine.fetch(self._projecting.means_query(source, at, len(columns)), "effects")
            order = np.argsort(result[code_name(at)])
            curvatures = np.maximum(np.asarray(result[queries.CURVATURE][order], float), 1e-200)
            totals = np.array([result[queries.total_name(column)][order] for column in columns], float)
            totals[width:] += shares[at]
            parts[at] += totals / curvatures
            squares = np.array([np.sum(result[queries.squares_name(column)]) for column in columns])
            has_settled = (totals**2 @ (1 / curvatures) <= _SETTLED * squares)[is_needed].all()
            if len(parts) == 1 or (turn >= len(parts) - 1 and has_settled):
                return parts
        warn(
            f"The factors after the | are so weakly linked that the errors of these effects are rough. {_INSTEAD}",
            DataWarning,
        )
        return parts

    def _variances(self, parts: Sequence[Floats], shares: Sequence[Floats], cov_type: str) -> Floats:
        """Return the variance that the effects' own noise gives each segment's mean predictor."""
        estimate = self.estimate
        if cov_type == "model":
            products = [(own[self._width :] * share).sum(axis=1) for own, share in zip(parts, shares, strict=True)]
            return np.asarray(estimate.dispersion * np.sum(products, axis=0))
        columns = range(self._width, len(parts[0]))
        ways = range(len(estimate.design.formula.clusters)) if cov_type == "cluster" else [None]
        with self.lending(parts) as source:
            results = [self.engine.fetch(self._projecting.noise_query(source, columns, way), "effects") for way in ways]
        # Of two ways of clustering, the one with the larger variance is taken.
        squares = np.array([np.concatenate(list(result.values())) for result in results], float).max(axis=0)
        count = min(estimate.nclusters, default=estimate.observations or 0)
        used = {"cluster": 1, "HC0": 0}.get(cov_type, estimate.rank)
        return np.asarray(squares * count / (count - used))

    def projections(self, cov_type: str) -> Projections:
        labels, shares = self._segment_shares()
        parts = self._parts(shares)
        errors = np.sqrt(self._variances(parts, shares, cov_type).clip(0))
        noise = dict(zip(map(repr, labels), errors.tolist(), strict=True))
        return Projections([own[: self._width] for own in parts], noise)
