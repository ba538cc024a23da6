import numpy as np
import pandas as pd
import pytest
from scipy.special import expit
from sklearn.linear_model import LogisticRegression, Ridge

import subduck

import tables
from references import assert_covers, assert_within_own_error, covered, glum_fit, matrices
from tables import SMALL, exact


@pytest.mark.slow
@pytest.mark.parametrize(
    "terms", ["x + z + g", "g + b + h", "x + I(2 * x) + z + g"], ids=["sampled", "cells", "aliased"]
)
@pytest.mark.parametrize(
    ("model", "family"),
    [
        ("logistic", "binomial"),
        ("binomial", "binomial"),
        ("poisson", "poisson"),
        ("gaussian", "normal"),
        ("gamma", "gamma"),
        ("tweedie", "tweedie (1.5)"),
        ("negative_binomial", "negative.binomial (1)"),
    ],
)
def test_coefficients_equal_glums(mixed, model, family, terms):
    formula = f"{tables.MODELS[model]} ~ {terms}"
    fit = subduck.fit(
        formula, mixed, model=model, ridge=0.05, weights="w", weight_type="frequency", offset="h / 20", exact=True
    )
    expected = glum_fit(formula, mixed, family, 0.05, sample_weight=mixed.w, offset=mixed.h / 20)
    np.testing.assert_allclose((fit.params - expected) / fit.bse, 0, atol=1e-3)


@pytest.mark.parametrize("terms", ["x + z", "b + h"], ids=["sampled", "cells"])
@pytest.mark.parametrize("weight_type", ["frequency", "precision", "sampling"])
def test_errors_are_the_sandwich_of_the_penalised_scores(mixed, weight_type, terms):
    fit = subduck.fit(f"y ~ {terms}", mixed, ridge=0.5, weights="w", weight_type=weight_type, exact=True)
    (y, x), w, penalty = matrices(f"y ~ {terms}", mixed), mixed.w.to_numpy(), np.array([0, 0.5, 0.5])
    x, fitted = x.to_numpy(), expit(x.to_numpy() @ fit.params.to_numpy())
    scores = x * (fitted - y)[:, None] + penalty * fit.params.to_numpy()
    bread = np.linalg.inv((x.T * w * fitted * (1 - fitted)) @ x + w.sum() * np.diag(penalty))
    errors = np.sqrt(np.diag(bread @ (scores.T * w ** (1 if weight_type == "frequency" else 2)) @ scores @ bread))
    np.testing.assert_allclose(bread @ (w @ scores) / errors, 0, atol=1e-3)
    np.testing.assert_allclose(fit.bse, errors, rtol=1e-3)
    assert "leave out that bias" in " ".join(str(fit.summary()).split())


def test_softmax_under_the_sum_constraint_equals_scikit_learn(mixed):
    fit = exact("k ~ x + z", mixed, model=subduck.Softmax("sum"), ridge=0.1)
    reference = LogisticRegression(C=1 / (0.1 * len(mixed)), tol=1e-12).fit(mixed[["x", "z"]], mixed.k)
    np.testing.assert_allclose(fit.params.unstack()[["x", "z"]], reference.coef_, atol=1e-6)


@pytest.mark.parametrize("method", ["corrected", "uniform", "osmac"])
def test_samples_plans_and_saved_files(mixed, method, tmp_path):
    subduck.plan("y ~ x + z + g", mixed, ridge=0.02, method=method, **SMALL).save(tmp_path / "plan.json")
    subduck.load(tmp_path / "plan.json").run(data=mixed).save(tmp_path / "fit.json")
    fit = subduck.load(tmp_path / "fit.json")
    assert_within_own_error(fit, exact("y ~ x + z + g", mixed, ridge=0.02).params)
    assert "Ridge:      0.02" in str(fit.summary())
    assert fit.evaluate(mixed).aic is None


def test_a_constant_column_has_no_effect(mixed):
    with pytest.warns(subduck.AliasingWarning, match="'k'"):
        fit = subduck.fit("y ~ x + k", mixed.assign(k=0.7), ridge=1e-3, exact=True)
    np.testing.assert_allclose(fit.params, [*exact("y ~ x", mixed, ridge=1e-3).params, np.nan], atol=1e-5)


def test_more_columns_than_rows():
    rng = np.random.default_rng(0)
    table = pd.DataFrame(rng.normal(size=(80, 121))).add_prefix("x").rename(columns={"x120": "y"})
    robust = subduck.fit("y ~ .", table, model="ols", ridge=10)
    reference = Ridge(alpha=10 * len(table)).fit(table.iloc[:, :-1], table.y)
    np.testing.assert_allclose(robust.params[1:], reference.coef_, atol=1e-10)
    clustered = subduck.fit(
        f"y ~ {' + '.join(table.columns[:-1])}", table.assign(row=range(80)), model="ols", ridge=10, cluster="row"
    )
    # The 121 shrunken coefficients count as about ten.
    np.testing.assert_allclose(clustered.bse / robust.bse, np.sqrt(80 / 70), rtol=0.02)


def test_a_ridge_holds_separated_columns(mixed):
    table = mixed.assign(y=mixed.y * (mixed.g != "e"))
    table["pure"] = (table.y == 1) & (table.z > 4)
    fit = subduck.fit("y ~ x + g + pure", table, ridge=1e-3, exact=True)
    y, x = matrices("y ~ x + g + pure", table)
    reference = LogisticRegression(C=1e3 / len(table), tol=1e-12, solver="newton-cholesky").fit(x.iloc[:, 1:], y)
    np.testing.assert_allclose((fit.params[1:] - reference.coef_[0]) / fit.bse[1:], 0, atol=2e-3)
    with pytest.raises(subduck.SeparationError):
        subduck.fit("I(0 * c) ~ x", table, model="poisson", ridge=1)


@pytest.mark.parametrize(
    "options",
    [
        {"ridge": -1},
        {"ridge": None},
        {"cluster": "g", "updatable": True},
        {"cov_type": "model"},
        {"separation": "drop"},
        {"method": "mross"},
        {"method": subduck.OSMAC(trim=0.99)},
        {"method": subduck.OSMAC(likelihood="conditional")},
    ],
    ids=str,
)
def test_refusals(mixed, options):
    with pytest.raises(subduck.ArgumentError, match="ridge"):
        subduck.fit("y ~ x", mixed, **{"ridge": 0.1} | options)


def test_intervals_cover_the_penalised_population_value(seeds):
    """For least squares that value is known: (covariance + ridge)^-1 covariance slopes."""
    covariance, slopes, hits = 0.5 + 0.5 * np.eye(5), np.array([2, -1, 0.5, 0, 1]), []
    truth = np.append(1, np.linalg.solve(covariance + 0.5 * np.eye(5), covariance @ slopes))
    for seed in seeds(15, 200):
        rng = np.random.default_rng([6, seed])
        x = rng.multivariate_normal(np.zeros(5), covariance, 100_000)
        table = pd.DataFrame(x).add_prefix("x").assign(y=1 + x @ slopes + rng.standard_normal(len(x)))
        hits.append(covered(subduck.fit("y ~ .", table, model="ols", ridge=0.5, seed=seed), truth, "population"))
    assert_covers(hits)
