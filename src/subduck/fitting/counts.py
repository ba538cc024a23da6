"""How many observations a fit has. Every route counts them here."""

from __future__ import annotations

from dataclasses import dataclass

from subduck.formula.record import Formula
from subduck.models import Model
from subduck.queries.problems import Tally
from subduck.queries.weights import weights_are_counts


@dataclass(frozen=True)
class Counts:
    observations: float  # the rows that have weight, or their copies under frequency weights
    trials: float  # the same, but a row of a binomial model counts once for each of its trials

    @classmethod
    def of(cls, formula: Formula, model: Model, tally: Tally) -> Counts:
        return cls(
            observations=tally.weight if formula.weight_type == "frequency" else tally.fitted_rows,
            trials=tally.weight if weights_are_counts(formula, model) else tally.fitted_rows,
        )

    def for_correction(self, cov_type: str) -> float:
        """Return the N of a correction such as N / (N - K).

        Trials count as the rows of 0 and 1 that they stand for. But a sandwich without clusters squares the residual
        of a whole row, which is what lets it allow for overdispersion, so its N is that of the rows.
        """
        return self.trials if cov_type in ("model", "cluster") else self.observations
