"""Seeded tables for the tests."""

import warnings
from dataclasses import replace

import numpy as np
import pandas as pd
from scipy.special import expit

import subduck
from subduck.costs import Costs, Floor
from subduck.settings import forcing

# Sizes at which the tables here are really subsampled.
SMALL = {"size": 4_000, "pilot_size": 4_000}

# Each model, with the column of `mixed` that suits it.
MODELS = {
    "logistic": "y",
    "dwd": "y",
    "squared_hinge": "y",
    "softmax": "k",
    "cumulative": "k",
    "adjacent": "k",
    "continuation": "k",
    "poisson": "c",
    "gamma": "p",
    "gaussian": "p",
    "binomial": "share",
    "tweedie": "loss",
    "negative_binomial": "c",
    "probit": "y",
    "cloglog": "y",
}
BINARY = ("logistic", "dwd", "squared_hinge")
PAIRS = [
    (model, method)
    for model in MODELS
    for method in ("corrected", "uniform", "osmac", "mross")
    if method != "mross" or model in BINARY
]


def bernoulli(rng, eta):
    return (rng.random(len(eta)) < expit(eta)).astype(int)


def compound_poisson(rng, mean, dispersion, power=1.5):
    """Tweedie's distribution: a Poisson number of gamma claims."""
    claims = rng.poisson(mean ** (2 - power) / (dispersion * (2 - power)))
    return rng.gamma(claims * (2 - power) / (power - 1), dispersion * (power - 1) * mean ** (power - 1))


def simple(rows=200_000, seed=0, intercept=-1.0):
    """x is standard normal and y is Bernoulli(sigmoid(x - 1))."""
    rng = np.random.default_rng(seed)
    x = rng.standard_normal(rows)
    return pd.DataFrame({"x": x, "y": bernoulli(rng, x + intercept)})


def mixed(rows, seed=0):
    rng = np.random.default_rng(seed)
    table = pd.DataFrame(
        {
            "x": rng.standard_normal(rows),
            "z": rng.gamma(2, size=rows),
            "g": np.array(list("abcde"), object)[rng.choice(5, rows, p=[0.3, 0.3, 0.2, 0.1, 0.1])],
            "h": rng.choice([1, 2, 10], rows),
            "b": rng.random(rows) < 0.4,
            "w": rng.integers(0, 4, rows),
        }
    )
    eta = (table.x - 1 + 0.3 * (table.g == "b") + 0.2 * np.log(table.z)).to_numpy()
    return table.assign(
        y=bernoulli(rng, eta),
        k=np.digitize(eta + rng.logistic(size=rows), [-2, -1, 0.5]),
        c=rng.poisson(np.exp(eta / 2)),
        p=rng.gamma(2, np.exp(eta / 2)),
        share=rng.binomial(3, expit(eta)) / 3,
        loss=compound_poisson(rng, np.exp(eta / 2), 2.0),
    )


def store(con, table, name="t"):
    con.register("frame_to_store", table)
    con.execute(f"CREATE OR REPLACE TABLE {name} AS FROM frame_to_store")
    con.unregister("frame_to_store")
    return name


def exact(formula, data, **options):
    return subduck.fit(formula, data, size=3_000_000, **options)


def clustered(rows, clusters, seed=0, zipf=False, levels=200, by_day=0.1):
    """`treat` is assigned by the cluster `g`, and `x` partly so. Each has an effect, and each `day` a slope of `z`."""
    rng = np.random.default_rng(seed)
    shares = 1 / np.arange(1, clusters + 1) ** zipf
    g = np.arange(rows) if clusters == rows else rng.choice(clusters, rows, p=shares / shares.sum())
    table = pd.DataFrame(
        {
            "g": g,
            "day": rng.integers(365, size=rows),
            "x": rng.standard_normal(rows) + 0.7 * rng.standard_normal(clusters)[g],
            "z": rng.standard_normal(rows),
            "treat": (rng.permutation(clusters) % 2)[g],
            "f": np.array([f"f{level:03}" for level in range(levels)], object)[rng.integers(levels, size=rows)],
        }
    )
    effects = rng.normal(0, 0.5, clusters)[g] + rng.normal(0, by_day, 365)[table.day] * table.z
    eta = (0.2 * table.x + 0.3 * table.z + 0.2 * table.treat - 0.5 + effects).to_numpy()
    return table.assign(y=bernoulli(rng, eta), c=rng.poisson(np.exp(eta)), v=eta + rng.standard_normal(rows))


def fit_and_warnings(*arguments, **options):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", subduck.SubduckWarning)
        return subduck.fit(*arguments, **options), [str(warning.message) for warning in caught]


BLOCK_ROWS = 4_096


def with_small_quantile_samples(rows):
    """Return costs under which a quantile is sampled even in a table of so few rows."""
    part = rows // 16
    floor = Floor(rows=part, per_parameter=0)
    return Costs(quantile_window=floor, quantile_meat=floor, quantile_uniform=part, quantile_uniform_if_exact=part)


def slicing(block_rows=BLOCK_ROWS, costs=None):
    """Scanning is made costly, so that a slice has as few blocks as that of a large table."""
    return forcing(
        sliced=True, costs=replace(costs or Costs(), block_rows=block_rows, scanned_rows_per_sampled_row=0.1)
    )
