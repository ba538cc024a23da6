"""Tables with many levels, and their fit with one dummy for each level, which does not use subduck."""

from types import SimpleNamespace

import formulaic
import numpy as np
import pandas as pd
import scipy.sparse
import scipy.sparse.linalg
from scipy.special import expit

from references import FAMILIES
from tables import bernoulli, compound_poisson

OUTCOMES = {
    "gaussian": "v",
    "poisson": "c",
    "logistic": "y",
    "gamma": "p",
    "binomial": "share",
    "tweedie": "loss",
    "negative_binomial": "c",
}
SLOPES = {"x": 0.4, "z": -0.2}


def _with_outcomes(rng, table):
    """Units and months have effects, which x is correlated with."""
    rows = len(table)
    unit, month = (rng.normal(0, 0.5, table[name].max() + 1)[table[name]] for name in ("unit", "month"))
    x, z = rng.standard_normal(rows) + unit + month / 2, rng.gamma(2, 0.5, rows)
    eta = SLOPES["x"] * x + SLOPES["z"] * z + unit + month
    return table.assign(
        x=x,
        z=z,
        g=np.array(list("abc"), object)[rng.integers(3, size=rows)],
        region=table.unit % 7,
        day=rng.integers(60, size=rows),
        w=rng.integers(1, 4, rows),
        y=bernoulli(rng, eta),
        c=rng.poisson(np.exp(eta)),
        v=eta + rng.standard_normal(rows),
        p=rng.gamma(2, np.exp(eta) / 2),
        share=rng.binomial(3, expit(eta)) / 3,
        loss=compound_poisson(rng, np.exp(eta), 2.0),
    )


def panel(units, months, seed=0):
    """Each unit has a row for each month from the one in which it enters."""
    rng = np.random.default_rng(seed)
    table = pd.DataFrame({"unit": np.repeat(np.arange(units), months), "month": np.tile(np.arange(months), units)})
    entry = rng.integers(months, size=units) * (rng.random(units) < 0.3)
    return _with_outcomes(rng, table[table.month >= entry[table.unit]].reset_index(drop=True))


def zipf(rows, units, seed=0, months=12):
    rng, shares = np.random.default_rng(seed), 1 / np.arange(1, units + 1)
    table = {"unit": rng.choice(units, rows, p=shares / shares.sum()), "month": rng.integers(months, size=rows)}
    return _with_outcomes(rng, pd.DataFrame(table))


def informative(table, outcome, factors, model):
    """Without singletons, and without levels whose effect would be infinite."""
    while True:
        before = len(table)
        for factor in factors:
            levels = table.groupby(factor.split("^"))[outcome]
            is_kept = levels.transform("size") > 1
            if model not in ("gaussian", "gamma"):
                is_kept &= levels.transform("max") > 0
            if model in ("logistic", "binomial"):
                is_kept &= levels.transform("min") < 1
            table = table[is_kept]
        if len(table) == before:
            return table


def indicators(codes):
    return scipy.sparse.csr_array((np.ones(len(codes)), (np.arange(len(codes)), codes)))


def with_dummies(formula, table, model, cov_type="model", cluster=None, precisions=None, offset=None):
    """Fisher scoring with statsmodels' families on a sparse matrix. Small samples are corrected for as in fixest."""
    terms, factors = formula.split(" | ")[0], formula.split(" | ")[1].split(" + ")
    table = informative(table, terms.split(" ~ ")[0], factors, model)
    outcome, shown = formulaic.model_matrix(terms, table)
    y, shown, family = outcome.to_numpy(float)[:, 0], shown.drop(columns="Intercept"), FAMILIES[model]
    codes = [table.groupby(factor.split("^")).ngroup().to_numpy() for factor in factors]
    dummies = [indicators(own)[:, at > 0 :] for at, own in enumerate(codes)]
    x = scipy.sparse.hstack([shown.to_numpy(float), *dummies], format="csr")
    (rows, parameters), count = x.shape, shown.shape[1]
    weights = np.ones(rows) if precisions is None else table[precisions].to_numpy(float)
    offsets = np.zeros(rows) if offset is None else table.eval(offset).to_numpy()

    def curvature_at(eta):
        mean = family.link.inverse(eta)
        slope = family.link.inverse_deriv(eta)
        return mean, slope, weights * slope**2 / family.variance(mean)

    def solver(curvature):
        gram = (x.T @ x.multiply(curvature[:, None])).tocsc()
        return scipy.sparse.linalg.splu(gram, permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0).solve

    eta, params = family.link(family.starting_mu(y)), np.zeros(parameters)
    for _ in range(300):
        mean, slope, curvature = curvature_at(eta)
        before, params = params, solver(curvature)(x.T @ (curvature * (eta - offsets + (y - mean) / slope)))
        eta = x @ params + offsets
        if np.abs(params - before).max() < 1e-8:
            break
    mean, slope, curvature = curvature_at(eta)
    residuals, dispersion = curvature * (y - mean) / slope, None
    if model in ("gaussian", "gamma", "tweedie"):
        dispersion = (residuals**2 / curvature).sum() / (rows - parameters)
    if cov_type != "model" or cluster:
        above, below = (curvature_at(eta + step) for step in (1e-5, -1e-5))
        curvature = -np.subtract(*(h * (y - mu) / d for mu, d, h in (above, below))) / 2e-5
    columns = solver(curvature)(np.eye(parameters, count))
    pulls = (x @ columns) * residuals[:, None]
    if cluster:
        ways = [[name] for name in cluster] + [cluster] * (len(cluster) > 1)
        totals = [pd.DataFrame(pulls).groupby(table.groupby(way).ngroup().to_numpy()).sum() for way in ways]
        variances = sum(sign * (own**2).sum().to_numpy() for sign, own in zip((1, 1, -1), totals, strict=False))
        nested = [own.max() for own in codes if (table[cluster].groupby(own).nunique().max() == 1).any()]
        fewest = min(map(len, totals))
        variances *= fewest / (fewest - 1) * (rows - 1) / (rows - parameters + sum(nested))
    elif cov_type == "model":
        variances = np.diag(columns[:count]) * (dispersion or (rows - 1) / (rows - parameters))
    else:
        variances = (pulls**2).sum(axis=0) * (1 if cov_type == "HC0" else rows / (rows - parameters))
    return SimpleNamespace(
        params=pd.Series(params[:count], shown.columns),
        bse=pd.Series(np.sqrt(variances), shown.columns),
        eta=pd.Series(eta, table.index),
        table=table,
        dispersion=dispersion or 1.0,
        df_resid=rows - parameters,
    )
