"""The links whose predictors are log-odds between two classes: baseline and adjacent categories."""

from __future__ import annotations

from abc import abstractmethod

import numpy as np

from subduck.models.base import SqlDerivatives
from subduck.models.links.base import Link, positions
from subduck.numerics.arrays import Floats, RowMatrices
from subduck.numerics.special import log_sum_exp, softmax
from subduck.trees import nodes as sql
from subduck.trees.nodes import Expr
from subduck.trees.steps import Steps


class _LogLinear(Link):
    @abstractmethod
    def _logit_map(self, equations: int) -> Floats:
        """Return the (K + 1, K) map from the predictors to each class's log-odds against the last."""

    def _logits_sql(self, eta: list[Expr]) -> list[Expr]:
        return [sql.add(*(eta[k] for k in np.flatnonzero(row))) for row in self._logit_map(len(eta))[:-1]]

    def _shares_sql(self, logits: list[Expr], steps: Steps) -> list[Expr]:
        (top,) = steps.add("largest_logit", {"top_logit": sql.greatest(*logits, 0.0)})
        # The odds are taken against the likeliest class. The last class has the logit 0.
        distances = [*(sql.sub(logit, top) for logit in logits), sql.neg(top)]
        odds = steps.numbered("class_odds", "odds", [steps.dialect.exponential(value) for value in distances])
        (scale,) = steps.add("normalised", {"per_odds": sql.div(1.0, sql.add(*odds))})
        return steps.numbered("fitted", "share", [sql.mul(value, scale) for value in odds[:-1]])

    def loss(self, eta: Floats, y: Floats) -> Floats:
        logits = self._logit_map(len(eta)) @ eta
        loss: Floats = log_sum_exp(logits) - logits[y.astype(int), np.arange(len(y))]
        return loss

    def probabilities(self, eta: Floats) -> Floats:
        return softmax(self._logit_map(len(eta)) @ eta)

    def probabilities_sql(self, eta: list[Expr]) -> list[Expr]:
        # 1 / sum(exp(other - logit)) repeats each predictor less often than a shared maximum would.
        logits = [*self._logits_sql(eta), sql.double(0)]
        probabilities = []
        for logit in logits:
            odds = [sql.bounded_exp(sql.sub(other, logit)) for other in logits if other is not logit]
            probabilities.append(sql.div(1.0, sql.add(1.0, *odds)))
        return probabilities

    def predictors(self, shares: Floats) -> Floats:
        return self.sampling_offsets(np.log(shares)[:, None]).ravel()

    def margins(self, equations: int) -> list[Floats]:
        logit_map = self._logit_map(equations)
        return [np.delete(row - logit_map, code, axis=0) for code, row in enumerate(logit_map)]

    def sampling_offsets(self, log_rates: Floats) -> Floats:
        offsets: Floats = np.linalg.inv(self._logit_map(len(log_rates) - 1)[:-1]) @ (log_rates[:-1] - log_rates[-1])
        return offsets


class Baseline(_LogLinear):
    title = "baseline-category logit"
    convention = "eta_j = log P({y} = j) / P({y} = {last})"

    def _logit_map(self, equations: int) -> Floats:
        return np.eye(equations + 1, equations)

    def gradient(self, eta: Floats, y: Floats) -> Floats:
        return np.asarray(self.probabilities(eta)[:-1] - (y == positions(eta)))

    def curvature(self, eta: Floats, y: Floats) -> RowMatrices:
        share = self.probabilities(eta)
        return lambda k, m: share[k] * ((k == m) - share[m])

    def derivatives_sql(self, eta: list[Expr], y: Expr, steps: Steps) -> SqlDerivatives:
        share = self._shares_sql(eta, steps)
        gradient = [sql.sub(value, sql.indicator(sql.compare(y, "=", k))) for k, value in enumerate(share)]
        return SqlDerivatives(gradient, lambda k, m: sql.mul(share[k], sql.sub(float(k == m), share[m])))


class Adjacent(_LogLinear):
    title = "adjacent-categories logit"
    convention = (
        "eta_j = log P({y} = j) / P({y} = the class after j), so a positive coefficient favours earlier classes"
    )

    def _logit_map(self, equations: int) -> Floats:
        return np.triu(np.ones((equations + 1, equations)))

    def gradient(self, eta: Floats, y: Floats) -> Floats:
        return np.cumsum(self.probabilities(eta)[:-1], axis=0) - (y <= positions(eta))

    def curvature(self, eta: Floats, y: Floats) -> RowMatrices:
        share = self.probabilities(eta)
        up_to = np.cumsum(share, axis=0)
        beyond = np.cumsum(share[::-1], axis=0)[::-1]
        return lambda k, m: up_to[k] * beyond[m + 1]

    def derivatives_sql(self, eta: list[Expr], y: Expr, steps: Steps) -> SqlDerivatives:
        share = self._shares_sql(steps.numbered("logits", "logit", self._logits_sql(eta)), steps)
        up_to = steps.numbered("cumulated", "up_to", [sql.add(*share[: k + 1]) for k in range(len(eta))])
        gradient = [sql.sub(value, sql.indicator(sql.compare(y, "<=", k))) for k, value in enumerate(up_to)]
        return SqlDerivatives(gradient, lambda k, m: sql.mul(up_to[k], sql.call("ABS", sql.sub(1.0, up_to[m]))))
