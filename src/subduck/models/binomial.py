"""Logistic regression of a share of trials."""

from dataclasses import dataclass

import numpy as np

from subduck.models.base import Classes
from subduck.models.logistic import Logistic
from subduck.models.one_equation import OneEquationModel
from subduck.models.rowwise import Value, log_gamma, sigmoid, softplus, x_log_y
from subduck.numerics.arrays import Floats, Ints
from subduck.trees import nodes as sql
from subduck.trees.nodes import Expr


@dataclass(frozen=True)
class Binomial(OneEquationModel):
    """Binomial regression, in which the linear predictor is the log-odds of a success in each of several trials.

    Write the outcome as `cbind(successes, failures)`, or as the share of successes with the number of trials as
    `weights`.
    """

    title = "binomial regression"
    ratio_name = "odds ratio"
    counts_trials = True
    is_logit = True
    is_linear_in_outcome = True
    separated_reach = 0.8
    domain = "a share from 0 to 1, with the trials as weights=, or cbind(successes, failures) of counts from 0 up"

    def convention(self, outcome: str, classes: Classes) -> str:
        return f"eta is the log-odds of a success in {outcome}"

    def row_loss(self, eta: Value, y: Value) -> Value:
        return y * softplus(-eta) + (1 - y) * softplus(eta)

    def row_derivatives(self, eta: Value, y: Value) -> tuple[Value, Value]:
        # The plain form, sigmoid(eta) - y, would lose the digits of a well-fitted share of 1.
        success, failure = sigmoid(eta), sigmoid(-eta)
        return (1 - y) * success - y * failure, success * failure

    def row_response(self, eta: Value) -> Value:
        return sigmoid(eta)

    def row_deviance(self, eta: Value, y: Value) -> Value:
        return 2 * (self.row_loss(eta, y) + x_log_y(y, y) + x_log_y(1 - y, 1 - y))

    def row_saturated(self, y: Value, precision: Value) -> Value:
        log_combinations = log_gamma(precision + 1) - log_gamma(precision * y + 1) - log_gamma(precision * (1 - y) + 1)
        return log_combinations + precision * (x_log_y(y, y) + x_log_y(1 - y, 1 - y))

    def start(self, y: Floats, weights: Floats, offset: Floats, equations: int) -> Floats:
        return Logistic().start(y, weights, offset, equations)

    def in_domain_sql(self, y: Expr) -> Expr:
        return sql.all_of([sql.compare(y, ">=", 0), sql.compare(y, "<=", 1)])

    def strata(self, y: Floats) -> Ints:
        return (y > 0).astype(np.int64) + (y >= 1)

    def strata_sql(self, y: Expr) -> Expr:
        return sql.case((sql.compare(y, "=", 0), 0), (sql.compare(y, "=", 1), 2), default=1)

    def stratum_names(self, classes: Classes) -> list[str]:
        return ["a share of 0", "between 0 and 1", "a share of 1"]

    def margins(self, equations: int) -> list[Floats]:
        return [-np.ones((1, 1)), np.array([[1.0], [-1.0]]), np.ones((1, 1))]
