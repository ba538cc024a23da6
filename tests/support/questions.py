"""Random questions: a table, a formula and options, with the troubles that real ones have."""

from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd
from scipy.special import expit

import subduck

from tables import bernoulli, compound_poisson

MODELS = ("logistic", "binomial", "poisson", "gamma", "gaussian", "tweedie", "negative_binomial", "softmax")
# Seeds from here on draw among the later models, so that each earlier seed keeps its question.
LATER_SEEDS = 10_000
LATER_MODELS = {
    "probit": ("logistic", {"model": "probit"}),
    "cloglog": ("logistic", {"model": "cloglog"}),
    "alpha": ("negative_binomial", {"model": subduck.NegativeBinomial(alpha=None)}),
    # At such a quantile the least loss has only one point.
    "quantile": ("gaussian", {"model": subduck.Quantile(1 / np.sqrt(2))}),
    "lasso": ("poisson", {"model": "poisson", "lasso": 0.01, "standardize": True}),
}
CURVES = ("z", "log(z)", "scale(z)", "center(z)", "poly(z, 2)", "poly(z, 3)", "bs(z, df=4)", "bs(z, df=5)")
TROUBLES = ("separated level", "separated flag", "aliased", "many missing", "few clusters", "infinite", "singletons")


@dataclass(frozen=True)
class Question:
    table: pd.DataFrame = field(repr=False)
    outcome: str
    terms: tuple[str, ...]
    absorbed: tuple[str, ...]
    options: dict
    trouble: str | None
    source: dict | None = field(default=None, repr=False)  # `data` and `con`, if the table is stored somewhere
    route: str | None = None  # if it is forced
    block_rows: int | None = None  # if a slice is forced, in blocks of this length
    splits: tuple[int, ...] = ()  # the rows at which updates begin

    @property
    def formula(self):
        bar = f" | {' + '.join(self.absorbed)}" if self.absorbed else ""
        return f"{self.outcome} ~ {' + '.join(self.terms)}{bar}"

    @property
    def goes_in_parts(self):
        """Whether its model and penalty allow a bar, groups and updates."""
        return isinstance(self.options["model"], str) and "lasso" not in self.options

    @property
    def is_complete(self):
        return self.table.notna().all(axis=1)


def choice(rng, options, odds=None):
    return options[rng.choice(len(options), p=odds and np.divide(odds, sum(odds)))]


def predictors(rng, rows, is_discrete):
    units = int(rng.integers(4, 9) if is_discrete else rng.integers(12, 41))
    unit = np.minimum(rng.zipf(1.3, rows), units) if rng.random() < 0.3 else rng.integers(1, units + 1, rows)
    if is_discrete:
        x = rng.integers(-1, 2, rows).astype(float)
        z = rng.choice([0.5, 1.0, 1.5, 2.0, 3.0, 5.0, 8.0, 13.0], rows)
    else:
        x = choice(rng, (rng.normal(size=rows), rng.standard_t(3, rows), rng.exponential(size=rows))) + np.sin(unit)
        z = choice(rng, (rng.lognormal(0, 1, rows), rng.gamma(2, size=rows), rng.uniform(1, 9, rows).round(1)))
    return pd.DataFrame(
        {
            "x": x,
            "z": z,
            "g": np.array(list("abcd"), object)[rng.choice(4, rows, p=[0.4, 0.3, 0.2, 0.1])],
            "unit": unit,
            "month": rng.integers(3 if is_discrete else 12, size=rows),
            "site": rng.integers(12 if is_discrete else 60, size=rows),
            "exposure": rng.choice([1.0, 2.0], rows) if is_discrete else rng.uniform(0.5, 3, rows),
        }
    )


def outcomes(rng, model, eta):
    if model == "binomial":
        trials = rng.integers(0, 5, len(eta))
        successes = rng.binomial(trials, expit(eta))
        return {"y": successes, "failures": trials - successes}
    mean = np.exp(eta)
    draws = {
        "logistic": lambda: bernoulli(rng, eta),
        "poisson": lambda: rng.poisson(mean),
        "negative_binomial": lambda: rng.poisson(rng.gamma(1, mean)),
        "gamma": lambda: rng.gamma(2, mean),
        "tweedie": lambda: compound_poisson(rng, mean, 2.0),
        "gaussian": lambda: eta + rng.standard_t(5, len(eta)) * (1 + mean / (1 + mean)),
        "softmax": lambda: np.digitize(eta + rng.logistic(size=len(eta)), [-1, 0.5]),
    }
    return {"y": draws[model]()}


def weighting(rng, rows):
    """Return the weights and their options."""
    kind = choice(rng, (None, "frequency", "unstated", "fractional", "precision", "sampling"), (5, 4, 1, 1, 2, 2))
    if kind is None:
        return {}, {}
    whole = rng.choice([0, 1, 1, 2, 3, 5], rows)
    weights = {"frequency": whole, "unstated": whole, "fractional": whole + 0.5}.get(
        kind, whole * rng.gamma(3, size=rows)
    )
    stated = {} if kind in ("unstated", "fractional") else {"weight_type": kind}
    return {"w": weights}, {"weights": "w", **stated}


def troubled(rng, table, trouble):
    rows = len(table)
    if trouble == "separated level":
        table.loc[table.g == "d", "y"] = 0
    elif trouble == "separated flag":
        table["flag"] = ((table.y == 0) & (rng.random(rows) < 0.05)).astype(float)
    elif trouble == "aliased":
        table["flag"] = 2.0 * (table.g == "b") - 1
    elif trouble == "few clusters":
        table["site"] %= 6
    elif trouble == "infinite":
        table.loc[rng.integers(rows, size=3), "x"] = np.inf
    elif trouble == "singletons":
        table.loc[:5, "unit"] = 100 + np.arange(6)
    return table


def with_holes(rng, table, share):
    """Some holes are at random. Others are where z is large, or in the first rows, as when a column is added late."""
    for column in [column for column in ("x", "z", "y", "g", "w") if column in table and rng.random() < 0.5]:
        patterns = (rng.random(len(table)), 1 - table.z.rank(pct=True).fillna(0), np.linspace(0, 1, len(table)))
        table[column] = table[column].where(~(np.asarray(choice(rng, patterns)) < share))
    return table


def draw(seed):
    rng = np.random.default_rng([25, seed])
    model = choice(rng, MODELS)
    options = {"model": model}
    if seed >= LATER_SEEDS:
        model, later_options = list(LATER_MODELS.values())[seed % len(LATER_MODELS)]
        options = dict(later_options)
    is_discrete = rng.random() < 0.3
    rows = 24_000 if is_discrete else choice(rng, (600, 1_800, 6_000, 24_000))
    trouble = choice(rng, TROUBLES) if rng.random() < 0.3 else None
    table = predictors(rng, rows, is_discrete)
    terms = ["x", choice(rng, CURVES), choice(rng, ("g", "g", "lump(g, 2)", "g + x:g", "C(g, Treatment('c'))"))]
    absorbed = () if model == "softmax" else choice(rng, ((), ("unit",), ("unit", "month")), (6, 3, 1))
    eta = 0.4 * np.tanh(table.x) + 0.3 * np.log(table.z) + 0.3 * (table.g == "b") + 0.4 * np.cos(table.unit) - 0.5
    if model != "softmax" and rng.random() < 0.3:
        options["offset"] = "log(exposure)"
        eta += np.log(table.exposure)
    table = table.assign(**outcomes(rng, model, eta.to_numpy()))
    if model != "binomial":
        weights, weight_options = weighting(rng, rows)
        table = table.assign(**weights)
        options |= weight_options
    errors = [{}, {"cov_type": "robust"}, {"cov_type": "HC1"}]
    errors += [{"cluster": cluster} for cluster in ("site", "unit", ["site", "unit"], "unit^month")]
    options |= {"cluster": "site"} if trouble == "few clusters" else choice(rng, errors, (4, 2, 1, 2, 1, 1, 1))
    if trouble == "separated level" and rng.random() < 0.6 and "lasso" not in options:
        options["separation"] = "drop"
    table = with_holes(rng, troubled(rng, table, trouble), 0.15 if trouble == "many missing" else 0.02)
    terms += ["flag"] * ("flag" in table)
    outcome = "cbind(y, failures)" if model == "binomial" else "y"
    question = Question(table, outcome, tuple(terms), absorbed, options, trouble)
    return question if question.goes_in_parts else replace(question, absorbed=())
