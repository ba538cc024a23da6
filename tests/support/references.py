"""Independent answers: statsmodels, and losses written from their definitions for SciPy's optimiser."""

import warnings
from types import SimpleNamespace

import formulaic
import numpy as np
import pytest
import scipy.optimize
import scipy.sparse
import scipy.stats
import statsmodels.api as sm
from scipy.special import expit

FAMILIES = {
    "logistic": sm.families.Binomial(),
    "poisson": sm.families.Poisson(),
    "gamma": sm.families.Gamma(sm.families.links.Log()),
    "gaussian": sm.families.Gaussian(),
    "binomial": sm.families.Binomial(),
    "tweedie": sm.families.Tweedie(var_power=1.5),
    "negative_binomial": sm.families.NegativeBinomial(alpha=1.0),
    "probit": sm.families.Binomial(sm.families.links.Probit()),
    "cloglog": sm.families.Binomial(sm.families.links.CLogLog()),
}


def matrices(formula, table):
    outcome, design = formulaic.model_matrix(formula, table)
    return np.asarray(outcome, float)[:, -1], design.astype(float)


def _family(model):
    """A binomial family remembers the trials of its last fit, so each fit gets a new one."""
    family = FAMILIES.get(model, model)
    return sm.families.Binomial(family.link) if isinstance(family, sm.families.Binomial) else family


def glm(formula, table, model="logistic", cov_type="nonrobust", cov_kwds=None, **options):
    y, design = matrices(formula, table)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return sm.GLM(y, design, family=_family(model), **options).fit(
            tol=1e-12, tol_criterion="params", cov_type=cov_type, cov_kwds=cov_kwds, maxiter=60
        )


def clustered_logit(formula, table, cluster):
    """Estimates and one-way clustered errors, from sparse matrices, for tables that would take statsmodels minutes."""
    outcome, design = formulaic.model_matrix(formula, table, output="sparse")
    y, x = outcome.toarray()[:, -1], scipy.sparse.csr_array(design)
    params, step = np.zeros(x.shape[1]), 1.0
    while np.abs(step).max() > 1e-7:
        fitted = expit(x @ params)
        bread = np.linalg.inv((x.T @ x.multiply((fitted * (1 - fitted))[:, None])).toarray())
        params += (step := bread @ (x.T @ (y - fitted)))
    members = scipy.sparse.csr_array((y - fitted, (table[cluster].factorize()[0], np.arange(len(y)))))
    totals, count = members @ x, members.shape[0]
    correction = count / (count - 1) * (len(y) - 1) / (len(y) - len(params))
    return params, np.sqrt(correction * np.diag(bread @ (totals.T @ totals).toarray() @ bread))


def assert_equals(fit, params, bse):
    """To a thousandth: of a standard error, and relative."""
    known = fit.params.notna().to_numpy()
    np.testing.assert_allclose((fit.params.to_numpy()[known] - np.asarray(params)) / np.asarray(bse), 0, atol=1e-3)
    np.testing.assert_allclose(fit.bse[known], bse, rtol=1e-3)


def distances(fit, reference):
    """In the reference's standard errors."""
    known = fit.params.notna().to_numpy()
    return (fit.params.to_numpy()[known] - np.asarray(reference.params)) / np.asarray(reference.bse)


def rms(values):
    return float(np.sqrt(np.mean(np.square(values))))


def assert_within_own_error(fit, params, most=4.5):
    """The fit is as near to the fit to all rows as it claims to be."""
    known = fit.params.notna().to_numpy()
    claimed = np.sqrt(np.diag(fit.cov_params("full_fit"))) + 1e-3 * fit.bse.to_numpy()
    assert np.abs((fit.params.to_numpy()[known] - np.asarray(params)) / claimed[known]).max() < most


def assert_covers(hits, slack=0.01):
    """`hits` is (seeds, coefficients). Coverage is 95% within 3.3 Monte Carlo errors and the slack; from
    100 seeds on, it is also between 93% and 97%."""
    by_seed = np.mean(hits, axis=1)
    error = max(by_seed.std(ddof=1), np.sqrt(0.95 * 0.05 / np.shape(hits)[1])) / np.sqrt(len(by_seed))
    print(f"coverage {by_seed.mean():.3f} +- {error:.3f}")
    assert abs(by_seed.mean() - 0.95) < min(3.3 * error + slack, 0.02 if len(by_seed) >= 100 else 1)


def covered(fit, truth, target):
    limits = fit.conf_int(target=target).to_numpy()
    return (limits[:, 0] <= np.asarray(truth)) & (np.asarray(truth) <= limits[:, 1])


def class_probabilities(link, eta):
    """(n, K) predictors to (n, K + 1) probabilities, straight from each link's definition."""
    rows, equations = eta.shape
    if link == "cumulative":
        return np.diff(np.column_stack([np.zeros(rows), expit(eta), np.ones(rows)]), axis=1)
    shares = np.ones((rows, equations + 1))
    for j in reversed(range(equations)):
        against = {
            "baseline": shares[:, -1],
            "adjacent": shares[:, j + 1],
            "continuation": shares[:, j + 1 :].sum(axis=1),
        }
        shares[:, j] = np.exp(eta[:, j]) * against[link]
    return shares / shares.sum(axis=1, keepdims=True)


def margin_loss(model, z, gamma=0.5):
    if model == "dwd":
        return np.where(z >= gamma, 1 / np.where(z >= gamma, z, 1), 2 / gamma - z / gamma**2)
    return np.log1p(np.exp(-z)) if model == "logistic" else np.clip(1 - z, 0, None) ** 2


def minimised(loss, start):
    return scipy.optimize.minimize(loss, start, method="BFGS", jac="3-point", options={"gtol": 1e-10}).x


def assert_same(fit, reference):
    assert list(fit.params.index) == list(reference.params.index)
    assert np.abs(distances(fit, reference)).max() < 0.01
    assert fit.nobs == reference.nobs


def newton_logit(x, y):
    """Estimates and model-based errors, for very many or very large fits."""
    params, step = np.zeros(x.shape[1]), 1.0
    while np.abs(step).max() > 1e-9:
        fitted = expit(x @ params)
        covariance = np.linalg.inv(x.T @ (x * (fitted * (1 - fitted))[:, None]))
        params = params + (step := covariance @ (x.T @ (np.asarray(y) - fitted)))
    return SimpleNamespace(params=params, bse=np.sqrt(np.diag(covariance)))


def pinball(residuals, quantile, weights=1.0):
    return float(np.sum(weights * np.maximum(quantile * residuals, (quantile - 1) * residuals)))


def least_pinball(x, y, quantile, start, weights=None):
    """The coefficients with the least loss, by HiGHS.

    Rows far from the plane of `start` are held on their side, which can only lower the loss. If none of them has
    then changed side, the result is that of all rows.
    """
    x, y, start = np.asarray(x, float), np.asarray(y, float), np.asarray(start, float)
    weights = np.ones(len(y)) if weights is None else np.asarray(weights, float)
    scales = np.sqrt(np.mean(x**2, axis=0))
    before = y - x @ start
    is_free = np.abs(before) <= np.quantile(np.abs(before), min(600 / len(y), 1))
    # Ties may be all that is near, and their residuals are only rounding.
    unit = max(np.abs(before[is_free]).max(), 1e-3 * np.quantile(np.abs(before), 0.75)) or 1.0
    while True:
        held = weights * np.where(before > 0, quantile, quantile - 1) * ~is_free
        bounds = np.outer(weights[is_free], [quantile - 1, quantile])
        found = scipy.optimize.linprog(
            -before[is_free] / unit, A_eq=(x[is_free] / scales).T, b_eq=-held @ x / scales, bounds=bounds
        )
        if found.status == 0:
            params = start - unit * found.eqlin.marginals / scales
            has_crossed = ~is_free & ((y - x @ params) * before < 0)
            if not has_crossed.any():
                return params
            is_free |= has_crossed
        else:
            assert not is_free.all()
            is_free |= np.abs(before) <= np.quantile(np.abs(before), min(3 * is_free.mean(), 1))


def glum_fit(formula, table, family, alpha, l1_ratio=0.0, standardize=False, **options):
    glum = pytest.importorskip("glum")
    y, x = matrices(formula, table)
    link = {"link": "log"} if family not in ("binomial", "normal") else {}
    model = glum.GeneralizedLinearRegressor(
        family=family,
        alpha=alpha,
        l1_ratio=l1_ratio,
        scale_predictors=standardize,
        gradient_tol=1e-9 if l1_ratio else 1e-11,
        **link,
    )
    model.fit(x.to_numpy()[:, 1:], y, **options)
    return np.append(model.intercept_, model.coef_)
