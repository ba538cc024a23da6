import duckdb
import numpy as np
import pandas as pd
import pytest
from scipy.special import expit
from sklearn.linear_model import enet_path

import subduck

from references import glum_fit
from tables import slicing

SLOPES = np.array([0.8, -0.4, 0.2, 0.08, 0, 0, 0, 0, 0, 0])
FORMULA = f"y ~ {' + '.join(f'x{at}' for at in range(len(SLOPES)))}"


def sparse_table(rows, model="ols", seed=0):
    rng = np.random.default_rng([36, seed])
    x = rng.normal(size=(rows, len(SLOPES))) + rng.normal(size=(rows, 1)) / 2
    eta = x @ SLOPES - 0.5
    y = {
        "ols": eta + rng.normal(size=rows),
        "logistic": 1 * (rng.random(rows) < expit(eta)),
        "poisson": rng.poisson(np.exp(eta)),
    }
    return pd.DataFrame(x).add_prefix("x").assign(y=y[model])


@pytest.mark.parametrize("l1_ratio", [1.0, 0.3])
@pytest.mark.parametrize("rows", [500, 150_000])
def test_every_point_is_within_its_gap_of_scikit_learns(rows, l1_ratio):
    table = sparse_table(rows)
    path = subduck.fit_path(FORMULA, table, l1_ratio, model="ols")
    centred = table - table.mean()
    x = centred.drop(columns="y")
    _, expected, _ = enet_path(x, centred.y, l1_ratio=l1_ratio, alphas=path.table.index, tol=1e-11)
    away = np.abs(path.coefficients.iloc[:, 1:] - expected.T).max(axis=1) * np.sqrt(rows)
    assert (away <= 4.5 * path.table.gap + 0.02).all()
    assert path.table.gap.max() < 0.4
    assert path.table.index[0] == pytest.approx(np.abs(centred.y @ x).max() / rows / l1_ratio, rel=1e-3)
    assert (len(path.table), *path.table.terms.iloc[:2]) == (100, 0, 1)


def test_the_gaps_do_not_depend_on_the_unit_of_the_weights():
    table = sparse_table(60_000)
    options = {"model": "ols", "weights": "w", "weight_type": "precision", "n_alphas": 20}
    small, large = (subduck.fit_path(FORMULA, table.assign(w=unit), **options).table.gap for unit in (1e-4, 1e3))
    np.testing.assert_allclose(small, large, rtol=0.2, atol=0.02)


def test_unlike_units_are_named():
    table = sparse_table(500).assign(x9=lambda rows: 1e6 * rows.x9)
    with pytest.warns(subduck.DataWarning, match="'x9' varies .* standardize=True"):
        subduck.fit_path(FORMULA, table, model="ols")


@pytest.mark.slow
@pytest.mark.parametrize(("model", "family"), [("logistic", "binomial"), ("poisson", "poisson")])
def test_a_path_and_its_selected_fit_equal_glums(model, family):
    table = sparse_table(100_000, model)
    path = subduck.fit_path(FORMULA, table, 0.9, model=model, standardize=True, exact=True)
    errors = subduck.fit(FORMULA, table, model=model).bse
    for alpha in path.table.index[[5, 30, 60]]:
        away = (path.coefficients.loc[alpha] - glum_fit(FORMULA, table, family, alpha, 0.9, True)) / errors
        assert away.abs().max() < 4.5 * path.table.gap[alpha] + 0.02
    fit, expected = path.select("bic"), glum_fit(FORMULA, table, family, path.table.bic.idxmin(), 0.9, True)
    np.testing.assert_allclose((fit.params - expected) / errors, 0, atol=2e-3)
    assert ((fit.params == 0) == (expected == 0)).all()


@pytest.mark.parametrize("rows", [2_000, 150_000])
@pytest.mark.slow
def test_bic_is_that_of_all_rows(rows):
    table = sparse_table(rows, "logistic")
    path = subduck.fit_path(FORMULA, table)
    eta = np.column_stack([np.ones(rows), table.iloc[:, :-1]]) @ path.coefficients.T.to_numpy()
    bic = 2 * (np.logaddexp(0, eta) - table.y.to_numpy()[:, None] * eta).sum(axis=0) + np.log(rows) * path.table.terms
    np.testing.assert_allclose(path.table.bic, bic - bic.min(), rtol=0.05, atol=1.5)
    assert "has the least BIC" in " ".join(str(path.select().summary()).split())


@pytest.mark.parametrize("cluster", [None, "site"])
@pytest.mark.parametrize("rows", [400, 60_000])
@pytest.mark.slow
def test_a_holdout_shuns_the_penalties_that_overfit(rows, cluster):
    """Of 60 columns only one matters. The others are constant in a site if there are clusters, and so overfit more."""
    rng = np.random.default_rng(rows)
    site = rng.integers(100, size=rows) if cluster else np.arange(rows)
    x = rng.normal(size=(site.max() + 1, 60))
    table = pd.DataFrame(x[site]).add_prefix("x")
    formula = f"y ~ {' + '.join(table)}"
    table = table.assign(site=site, y=table.x0 + rng.normal(size=len(x))[site] + rng.normal(size=rows) / 3)
    path = subduck.fit_path(formula, table, model="ols", cluster=cluster, n_alphas=40)
    fit = path.select("holdout")
    truth = np.eye(61)[1]
    losses = ((path.coefficients - truth) ** 2).sum(axis=1)
    assert ((fit.params - truth) ** 2).sum() < losses.iloc[-1] / 2
    assert fit.nobs == rows


def test_a_path_of_a_large_file_and_its_selected_fit_take_three_passes(tmp_path):
    sparse_table(300_000, "logistic").to_parquet(tmp_path / "rows.parquet")
    with slicing():
        fit = subduck.fit_path(FORMULA, tmp_path / "rows.parquet").select("bic")
    assert fit.passes <= 3
    assert (fit.params.iloc[1:5] != 0).all()


def test_given_alphas_a_ridge_path_and_the_plot():
    table = sparse_table(1_000)
    path = subduck.fit_path(FORMULA, table, 0.0, model="ols", alphas=[0.1, 10, 1])
    centred = (table - table.mean()).to_numpy()
    x, y = centred[:, :-1], centred[:, -1]
    assert list(path.coefficients.index) == [10, 1, 0.1]
    np.testing.assert_allclose(path.coefficients.iloc[1, 1:], np.linalg.solve(x.T @ x + 1_000 * np.eye(10), x.T @ y))
    assert "one that is weaker still" in " ".join(str(path.select().summary()).split())
    (axis,) = path.plot().axes
    assert len(axis.lines) == len(SLOPES) + 1


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        (FORMULA, {"l1_ratio": 2}, "l1_ratio must be"),
        (FORMULA, {"lasso": 0.1}, "does not go with lasso="),
        (FORMULA, {"alphas": 0.1}, "must be a list"),
        (FORMULA, {"alphas": [1, 0]}, "Each of alphas"),
        (FORMULA, {"alphas": [1], "n_alphas": 3}, "leave n_alphas"),
        (FORMULA, {"method": "uniform"}, "totals of all rows"),
        (FORMULA, {"family": "poisson"}, "Use model="),
        ("y ~ x0 | I(x1 > 0)", {}, "absorbed factor"),
        ("y ~ 1", {}, "no path"),
    ],
    ids=str,
)
def test_refusals(formula, options, message):
    with pytest.raises(subduck.SubduckError, match=message):
        subduck.fit_path(formula, sparse_table(200, "logistic"), **options)


def test_bic_needs_a_likelihood():
    path = subduck.fit_path(FORMULA, sparse_table(300, "logistic"), model="dwd", n_alphas=10)
    with pytest.raises(subduck.ArgumentError, match=r"select\('holdout'\)"):
        path.select("bic")
    assert path.select("holdout").params["x0"] > 0


def test_a_changed_column_is_refused_with_the_remedy_of_a_path_or_of_a_plan():
    with duckdb.connect() as con:
        con.from_df(sparse_table(300)).create("sales")
        path = subduck.fit_path(FORMULA, "sales", con=con, model="ols", n_alphas=5)
        plan = subduck.plan(FORMULA, "sales", con=con, model="ols")
        con.execute("ALTER TABLE sales ALTER x0 TYPE VARCHAR")
        with pytest.raises(subduck.DataError, match=r"'x0' is gone .* since the path\. Call fit_path again"):
            path.select()
        with pytest.raises(subduck.DataError, match=r"'x0' is gone .* since the plan\. Plan again"):
            plan.run()
