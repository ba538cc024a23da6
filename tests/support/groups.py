"""A table of groups, for the tests of many fits and of updates."""

import warnings

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

import subduck

from references import assert_equals
from tables import compound_poisson


def grouped(rows=12_000, groups=6, model="logistic", seed=0):
    """Groups of falling sizes, each with a slope and an intercept of its own."""
    rng = np.random.default_rng(seed)
    shares = 1 / np.arange(1, groups + 1)
    shop = rng.choice(groups, rows, p=shares / shares.sum())
    table = pd.DataFrame(
        {
            "shop": shop,
            "x": rng.normal(size=rows) + shop % 3,
            "z": rng.lognormal(size=rows),
            "g": np.array(list("abc"), object)[rng.integers(3, size=rows)],
            "site": rng.integers(60, size=rows),
            "month": rng.integers(55, size=rows),
            "exposure": rng.uniform(0.5, 2, rows),
            "w": rng.integers(1, 4, rows),
        }
    )
    eta = rng.normal(-0.5, 0.4, groups)[shop] + rng.normal(0.2, 0.2, groups)[shop] * table.x.to_numpy()
    eta += 0.2 * np.log(table.z) + 0.3 * (table.g == "b") + 0.2 * np.sin(table.site)
    mean = np.exp(eta.to_numpy())
    draws = {
        "gaussian": lambda: eta + rng.normal(size=rows) * (1 + table.z.clip(0, 2)),
        "poisson": lambda: rng.poisson(mean),
        "negative_binomial": lambda: rng.poisson(rng.gamma(1, mean)),
        "gamma": lambda: rng.gamma(2, mean),
        "tweedie": lambda: compound_poisson(rng, mean, 2.0),
        "binomial": lambda: rng.binomial(table.w, expit(eta)) / table.w,
    }
    return table.assign(y=draws.get(model, lambda: (rng.random(rows) < expit(eta)).astype(int))())


def quietly(function, *arguments, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", subduck.SubduckWarning)
        return function(*arguments, **options)


def assert_same_fit(fit, alone):
    pd.testing.assert_series_equal(fit.params.isna(), alone.params.isna())
    if alone.bse.any():
        assert_equals(fit, alone.params.dropna(), alone.bse.dropna())
    else:
        np.testing.assert_allclose([fit.params, fit.bse], [alone.params, alone.bse], atol=1e-12)
    assert (fit.nobs, fit.ndropped, fit.nclusters) == (alone.nobs, alone.ndropped, alone.nclusters)
    assert fit.dispersion == pytest.approx(alone.dispersion, rel=2e-3)
