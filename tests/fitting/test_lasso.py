import numpy as np
import pandas as pd
import pytest
import scipy.optimize
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.special import expit
from sklearn.linear_model import ElasticNet, lasso_path

import subduck
from subduck.cli import main
from subduck.numerics.penalty import sparse_minimum
from subduck.settings import forcing

import hard_tables
import tables
from references import assert_covers, glum_fit, matrices
from tables import SMALL, exact, fit_and_warnings
from warehouses import TABLE

NOISE = " + n0 + n1 + n2 + n3"
FAMILIES = {
    "logistic": "binomial",
    "poisson": "poisson",
    "gaussian": "normal",
    "gamma": "gamma",
    "tweedie": "tweedie (1.5)",
}


@pytest.fixture(scope="module")
def table(mixed):
    rng = np.random.default_rng(1)
    noise = {f"n{at}": 10.0 ** (at - 2) * (rng.normal(size=len(mixed)) + mixed.x / 2) for at in range(4)}
    return mixed.assign(**noise, site=rng.integers(80, size=len(mixed)), day=rng.integers(60, size=len(mixed)))


def elastic_net(formula, table, lasso, ridge=0.0):
    y, x = matrices(formula, table)
    model = ElasticNet(lasso + ridge, l1_ratio=lasso / (lasso + ridge), tol=1e-13, max_iter=10**6).fit(x.iloc[:, 1:], y)
    return np.append(model.intercept_, model.coef_)


@pytest.mark.slow
@pytest.mark.parametrize("standardize", [False, True])
@pytest.mark.parametrize("model", FAMILIES)
def test_the_elastic_net_equals_glums(table, model, standardize):
    formula = f"{tables.MODELS[model]} ~ x + z + g{NOISE}"
    options = {"model": model, "lasso": 0.003, "ridge": 0.001, "standardize": standardize, "offset": "h / 20"}
    options |= {"weights": "w", "weight_type": "frequency"}
    reference = {"sample_weight": table.w, "offset": table.h / 20}
    expected = glum_fit(formula, table, FAMILIES[model], 0.004, 0.75, standardize, **reference)
    errors = exact(formula, table, **options | {"lasso": 0.0}).bse
    with forcing(route="sampled"):
        default, closed = (subduck.fit(formula, table, exact=is_exact, **options) for is_exact in (False, True))
    assert np.abs((default.params - expected) / errors).max() < 0.3
    np.testing.assert_allclose((closed.params - expected) / errors, 0, atol=2e-3)
    assert ((closed.params == 0) == (expected == 0)).all()
    assert (expected == 0).any()


@pytest.mark.parametrize(
    "terms",
    ["x + I(2 * x) + z + I(x + z) + g", "g + b + C(h)", "x + I(1e5 * z + 1.7e9)"],
    ids=["aliased", "cells", "timestamp"],
)
def test_awkward_columns_equal_scikit_learn(table, terms):
    fit = subduck.fit(
        f"p ~ {terms}", table, model="ols", lasso=0.004, ridge=0.0 if "1e5" in terms else 0.001, exact=True
    )
    expected = elastic_net(fit.formula, table, 0.004, 0.0 if "1e5" in terms else 0.001)
    np.testing.assert_allclose(fit.params, expected, rtol=1e-5, atol=1e-9)


def test_more_columns_than_rows():
    rng = np.random.default_rng(0)
    table = pd.DataFrame(rng.normal(size=(40, 90))).add_prefix("x")
    table["y"] = 2 * table.x80 - table.x3 + rng.normal(size=40)
    fit = subduck.fit("y ~ .", table, model="ols", lasso=0.3)
    np.testing.assert_allclose(fit.params, elastic_net(f"y ~ {' + '.join(table.columns[:-1])}", table, 0.3), atol=1e-8)
    assert fit.params["x80"] > 1


@settings(max_examples=60, deadline=None, derandomize=True)
@given(seed=st.integers(0, 10**6), size=st.integers(1, 25), strength=st.floats(0.01, 5))
def test_the_sparse_minimum_meets_its_conditions(seed, size, strength):
    rng = np.random.default_rng(seed)
    x = rng.normal(size=(size + 3, size)) + 3 * rng.normal(size=(size + 3, 1))
    gradient, start = 3 * rng.normal(size=size), rng.normal(size=size) * rng.integers(2, size=size)
    thresholds = strength * rng.integers(3, size=size)
    found = sparse_minimum(x.T @ x, gradient, thresholds, start)
    slopes = gradient + x.T @ x @ (found - start)
    np.testing.assert_allclose(slopes[found != 0], -(thresholds * np.sign(found))[found != 0], atol=1e-5)
    assert (np.abs(slopes) <= thresholds + 1e-5).all()


@pytest.mark.parametrize("route", ["cells", "whole", "sampled", "exact", "grouped"])
@pytest.mark.parametrize("penalty", [{"ridge": 0.3}, {"lasso": 0.02, "ridge": 0.01}], ids=["ridge", "lasso"])
def test_clustered_errors_are_the_sandwich_of_the_penalised_scores(table, penalty, route):
    formula = "y ~ I(x > 0) + h + b"
    options = {"cluster": "site", "weights": "w", "weight_type": "sampling", **penalty}
    if route == "grouped" and "lasso" in penalty:
        with pytest.raises(subduck.ArgumentError, match="lasso= does not go with by="):
            subduck.fit_many(formula, table, by="w > 9", **options)
        return
    # Clusters of unequal size take unequal shares of the penalty.
    table = table[table.w > 0].assign(site=table.site**2 // 100)
    if route == "grouped":
        (fit,) = subduck.fit_many(formula, table, by="w > 9", exact=True, **options).values()
    else:
        with forcing(route=route.replace("exact", "sampled")):
            fit = subduck.fit(formula, table, exact=route == "exact", **options)
    kept = (fit.params != 0).to_numpy()
    y, x = matrices(formula, table)
    x, params, w = x.to_numpy()[:, kept], fit.params.to_numpy()[kept], table.w.to_numpy() / table.w.mean()
    fitted, is_penalised = expit(x @ params), np.arange(kept.sum()) > 0
    pull = is_penalised * (penalty["ridge"] * params + penalty.get("lasso", 0) * np.sign(params))
    totals = (
        pd.DataFrame(w[:, None] * (x * (fitted - y)[:, None] + pull)).groupby(table.site.to_numpy()).sum().to_numpy()
    )
    bread = np.linalg.inv((x.T * w * fitted * (1 - fitted)) @ x + w.sum() * penalty["ridge"] * np.diag(is_penalised))
    correction = len(totals) / (len(totals) - 1) * (len(y) - 1) / (len(y) - kept.sum())
    errors = np.sqrt(correction * np.diag(bread @ totals.T @ totals @ bread))
    np.testing.assert_allclose(fit.bse[kept], errors, rtol=0.05 if route == "sampled" else 2e-3)
    assert kept.all() == ("lasso" not in penalty)


def test_a_lasso_shows_no_test_and_no_interval(table, tmp_path, capsys):
    fit = subduck.loads(subduck.fit(f"y ~ x + g{NOISE}", table, lasso=0.004, standardize=True).to_json())
    text = str(fit.summary())
    assert "Lasso:      0.004, on standardised columns" in text
    assert "Pr(" not in text + fit.summary()._repr_html_()
    assert (fit.bse.isna() == (fit.params == 0)).all()
    for shown in (fit.tidy(), fit.contrast("2 * x"), fit.marginal_effects(table, variables="x")):
        assert shown.iloc[:, 2:].isna().all(axis=None)
    assert fit.to_frame().p_value.isna().all()
    assert fit.evaluate(table).aic is None
    for call in (lambda: fit.wald_test("x = 0"), fit.wald_test_terms, lambda: fit.predict(table, interval=True)):
        with pytest.raises(subduck.ArgumentError, match="chose its terms from the same rows"):
            call()
    table.head(2_000).to_csv(tmp_path / "rows.csv")
    main(["fit", "y ~ x + n3", str(tmp_path / "rows.csv"), "--lasso=0.05", "--standardize"])
    assert "The lasso set 1 of 3 coefficients to zero" in capsys.readouterr().out


@pytest.mark.parametrize("method", ["corrected", "uniform", "osmac"])
def test_samples_and_saved_plans(con, table, method, tmp_path):
    options = {"lasso": 0.005, "standardize": True}
    plan = subduck.plan("y ~ x + z + n3", tables.store(con, table), con=con, method=method, **options, **SMALL)
    plan.save(tmp_path / "plan.json")
    fit = subduck.load(tmp_path / "plan.json").finish(con.sql(plan.scan_sql()).df())
    expected = exact("y ~ x + z + n3", table, **options).params
    assert (np.abs(fit.params - expected) <= 4.5 * np.sqrt(np.diag(fit.cov_params("full_fit")))).all()


def test_a_lasso_holds_a_separated_level(table):
    table = table.assign(y=table.y * (table.g != "e"))
    fit = subduck.fit("y ~ x + g", table, lasso=1e-3, exact=True)
    y, x = matrices("y ~ x + g", table)
    slopes = (expit(x @ fit.params) - y) @ x / len(y)
    assert slopes["g[T.e]"] == pytest.approx(1e-3, rel=1e-3)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"lasso": -1}, "lasso must be"),
        ({"lasso": 0, "standardize": True}, "Pass lasso= or ridge="),
        ({"standardize": "yes"}, "standardize"),
        ({"model": "softmax"}, "lasso= does not go with"),
        ({"updatable": True}, "lasso= does not go with updatable"),
        ({"lasso": 0, "ridge": 1, "standardize": True, "updatable": True}, "standardize=True does not go"),
        ({"cov_type": "model"}, "lasso= has robust errors"),
        ({"method": "iboss"}, "takes no penalty"),
    ],
    ids=str,
)
def test_refusals(table, options, message):
    with pytest.raises(subduck.ArgumentError, match=message):
        subduck.fit("y ~ x", table, **{"lasso": 0.1} | options)


def test_a_lasso_and_its_path_on_every_engine(engine):
    options = {"con": engine.con, **engine.seeded, "size": 2_000, "pilot_size": 2_000, "model": "ols"}
    y, x = matrices("p ~ x + z + g", TABLE)
    scales = x.std(ddof=0).iloc[1:].to_numpy()
    path = subduck.fit_path(
        "p ~ x + z + g",
        "mixed",
        n_alphas=12,
        min_alpha_ratio=0.01,
        standardize=True,
        cluster="id % 200",
        exact=True,
        **options,
    )
    _, expected, _ = lasso_path((x - x.mean()).iloc[:, 1:] / scales, y - y.mean(), alphas=path.table.index, tol=1e-10)
    error = y.std() / np.sqrt(len(y))
    assert np.abs(path.coefficients.iloc[:, 1:] * scales - expected.T).max(axis=None) < error
    fit = path.select("holdout")
    assert np.abs(fit.params.iloc[1:].to_numpy() * scales - expected.T).max(axis=1).min() < 2e-3 * error


@pytest.mark.statistical
def test_hard_tables_have_an_honest_gap(seeds):
    """The reference is SciPy's bounded optimiser, on the coefficients' positive and negative parts."""
    for seed in seeds(6, 150):
        case = hard_tables.draw(seed, model=("logistic", "gaussian")[seed % 2])
        options = case.options | {"lasso": 2e-4, "standardize": True, "seed": seed}
        fit, warned = fit_and_warnings(case.formula, case.table, **options)
        if any("gap" in message for message in warned):
            continue
        y, x = matrices(case.formula, case.table)
        w = case.table.get("w", pd.Series(1.0, case.table.index)).to_numpy()
        means = np.average(x, axis=0, weights=w) * (x.columns != "Intercept")
        scales = np.sqrt(np.average((x - means) ** 2, axis=0, weights=w))
        columns, thresholds = ((x - means) / scales).to_numpy(), 2e-4 * w.sum() * (x.columns != "Intercept")

        def loss(parts, columns=columns, thresholds=thresholds, y=y, w=w, is_logit=case.model == "logistic"):
            eta = columns @ np.subtract(*parts.reshape(2, -1))
            rows, residuals = (
                (np.logaddexp(0, eta) - y * eta, expit(eta) - y) if is_logit else ((eta - y) ** 2 / 2, eta - y)
            )
            slopes = (w * residuals) @ columns
            return w @ rows + np.tile(thresholds, 2) @ parts, np.append(slopes, -slopes) + np.tile(thresholds, 2)

        ours = fit.params[x.columns] * scales
        ours["Intercept"] += fit.params[x.columns] @ means
        start = np.append(ours.clip(0), (-ours).clip(0))
        tight = {"ftol": 1e-15, "gtol": 1e-6, "maxiter": 300}
        found = scipy.optimize.minimize(
            loss, start, jac=True, method="L-BFGS-B", bounds=[(0, None)] * len(start), options=tight
        )
        away = (np.abs(ours - np.subtract(*found.x.reshape(2, -1))) / scales).iloc[1:]
        own = pd.Series(np.sqrt(np.diag(fit.cov_params("full_fit"))), fit.params.index)
        errors = pd.Series(np.sqrt(fit._estimate.yardsticks), fit.params.index)
        assert (away <= (5 * own + 0.05 * errors)[away.index]).all(), (seed, away / errors, own / errors)


@pytest.mark.statistical
def test_errors_are_the_spread_of_the_selected_coefficients(seeds):
    """With independent columns of unit variance, the lasso's population value is the slope less the penalty."""
    slopes, z_values = np.array([1, -0.5, 0.3, 0, 0]), []
    for seed in seeds(10, 300):
        rng = np.random.default_rng([35, seed])
        site = rng.integers(150, size=50_000)
        x = (rng.normal(size=(len(site), 5)) + rng.normal(size=(150, 5))[site] / 3) / np.sqrt(10 / 9)
        y = x @ slopes + rng.normal(size=len(site)) + rng.normal(size=150)[site] / 2
        table = pd.DataFrame(x).add_prefix("x").assign(y=y, site=site)
        fit = subduck.fit("y ~ x0 + x1 + x2 + x3 + x4", table, model="ols", lasso=0.1, cluster="site", seed=seed)
        assert (fit.params.iloc[4:] == 0).all()
        z_values.append(((fit.params.iloc[:4] - [0, 0.9, -0.4, 0.2]) / fit.bse.iloc[:4]).to_numpy())
    assert_covers(np.abs(z_values) < 1.976)
