"""What analysts ask of a fit: marginal effects, effect plots, tests of terms, and tables."""

import warnings
from dataclasses import replace

import formulaic
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf

import subduck

import tables
from references import FAMILIES
from tables import exact

SPLINE = "bs(x, knots=[-0.5, 0.5], lower_bound=-6, upper_bound=6)"


@pytest.fixture(scope="module")
def table():
    rows = tables.mixed(4_000)
    return rows.assign(treat=(rows.w > 1) * 1, site=np.arange(len(rows)) % 60)


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


def their_slopes(result):
    marginaleffects = pytest.importorskip("marginaleffects")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        found = marginaleffects.avg_slopes(result, eps=1e-5, eps_vcov=1e-5).to_pandas()
    levels = found.contrast.str.partition(" - ")[0]
    labels = found.term.where(~found.term.isin(["g"]), found.term + "[" + levels + "]")
    return found.set_axis(pd.MultiIndex.from_arrays([found.group.astype(int), labels]) if "group" in found else labels)


@pytest.mark.slow
@pytest.mark.parametrize("terms", ["x * g + np.log(z) * treat + p", f"{SPLINE} * treat + g + z + I(z ** 2) + x:z"])
@pytest.mark.parametrize("model", ["logistic", "poisson", "softmax", "clustered"])
def test_equal_to_the_marginaleffects_package(table, model, terms):
    ours = {"cluster": "site"} if model == "clustered" else {"model": model}
    theirs = {"cov_type": "cluster", "cov_kwds": {"groups": table.site}} if model == "clustered" else {}
    formula = f"{tables.MODELS.get(model, 'y')} ~ {terms}"
    kind = {"poisson": smf.poisson, "softmax": smf.mnlogit}.get(model, smf.logit)
    expected = their_slopes(kind(formula, table.astype({"g": "category"})).fit(disp=0, **theirs))
    found = exact(formula, table, **ours).marginal_effects(table)
    assert set(found.index) == set(expected.index)
    expected = expected.loc[found.index]
    np.testing.assert_allclose((found.Estimate - expected.estimate) / expected.std_error, 0, atol=1e-3)
    np.testing.assert_allclose(found["Std. Error"], expected.std_error, rtol=1e-3)


def by_differences(fit, table, column, low, high, weights=None):
    """The average change in predictions between two values of a column, and its error by moving each parameter."""
    estimate = fit._estimate

    def change(coefficients):
        moved = subduck.Fit(replace(estimate, coefficients=coefficients), fit._log, None)
        sides = (
            np.array(moved.predict(table.assign(**{column: value}))).reshape(len(table), -1) for value in (high, low)
        )
        return np.average(np.subtract(*sides), axis=0, weights=weights)

    root = np.pad(estimate.raw_root("population")[:, -estimate.design.size :], ((0, 1), (0, 0)))
    moves = [1e-2 * direction[estimate.design.index] for direction in root.T]
    slopes = [(change(estimate.coefficients + move) - change(estimate.coefficients - move)) / 2e-2 for move in moves]
    return change(estimate.coefficients), np.linalg.norm(slopes, axis=0)


@pytest.mark.parametrize(
    "model",
    [pytest.param(name, marks=[pytest.mark.slow] * (name not in ("cumulative", "tweedie"))) for name in tables.MODELS],
)
@pytest.mark.slow
def test_every_model_agrees_with_differences_of_its_predictions(table, model):
    table = table.head(600)
    fit = exact(
        f"{tables.MODELS[model]} ~ x * b + offset(x / 5)", table, model=model, weights="h", weight_type="frequency"
    )
    found, weights = fit.marginal_effects(table), table.h
    terms = found.index.get_level_values(-1)
    slope = np.array(by_differences(fit, table, "x", table.x - 1e-4, table.x + 1e-4, weights)) / 2e-4
    np.testing.assert_allclose(found[terms == "x"].iloc[:, :2].T, slope, rtol=1e-4)
    np.testing.assert_allclose(
        found[terms == "b"].iloc[:, :2].T, by_differences(fit, table, "b", False, True, weights), rtol=1e-4
    )


@pytest.mark.parametrize(
    "term",
    [
        "sqrt(z) + exp(-z) + log1p(z) + log2(z)",
        "I(x / z) + I(z / (1 + z)) + I(z ** -1.5) + I(2 ** z) + I(z ** x)",
        "sin(z) + cos(pi * z) + abs(z - 2) + I(z % 1)",
        "maximum(z, 2) + clip(z, 1, 3) + where(b, z, -z * z)",
        "poly(z, 3):g + scale(z):x",
        "bs(log(z), df=5, lower_bound=-9, upper_bound=9)",
    ],
)
@pytest.mark.filterwarnings("ignore:The slopes of 'z' leave out the jumps")
def test_slopes_of_every_function(table, term):
    fit = exact(f"y ~ {term}", table)
    expected = (fit.predict(table.assign(z=table.z + 1e-8)) - fit.predict(table.assign(z=table.z - 1e-8))).mean() / 2e-8
    assert fit.marginal_effects(table, variables="z").Estimate.z == pytest.approx(expected, rel=1e-5)


@pytest.mark.parametrize(("model", "terms"), [("logistic", "x + C(site)"), ("poisson", "0 + C(site) + x * g")])
def test_many_levels_share_a_few_scenarios(table, model, terms):
    outcome = tables.MODELS[model]
    fit, x = exact(f"{outcome} ~ {terms}", table, model=model), formulaic.model_matrix(terms, table)

    def average(site):
        rows = x.model_spec.get_model_matrix(table.assign(site=site)).to_numpy()
        mean = FAMILIES[model].link.inverse(rows @ fit.params)
        return np.append(mean.mean(), FAMILIES[model].variance(mean) @ rows / len(rows))

    differences = np.array([average(site) for site in range(1, 60)]) - average(0)
    errors = np.sqrt(np.diag(differences[:, 1:] @ fit.cov_params().to_numpy() @ differences[:, 1:].T))
    found = fit.marginal_effects(table, variables="site")
    np.testing.assert_allclose((found.Estimate - differences[:, 0]) / errors, 0, atol=1e-6)
    np.testing.assert_allclose(found["Std. Error"], errors, rtol=1e-5)


def test_one_pass_and_the_columns_of_tidy(table, con, monkeypatch, tmp_path):
    exact("y ~ x + C(h, contr.treatment(2)) + treat + b", table).save(tmp_path / "fit.json")
    fit, fetched, fetch = subduck.load(tmp_path / "fit.json"), [], subduck.engines.Engine.fetch
    monkeypatch.setattr(
        subduck.engines.Engine, "fetch", lambda *given, **o: fetched.append(fetch(*given, **o)) or fetched[-1]
    )
    found = fit.marginal_effects(tables.store(con, table.drop(columns="y")), con=con, where="z > 1", alpha=0.1)
    assert list(found.index) == ["x", "h[1]", "h[10]", "treat", "b"]
    assert list(found.columns) == list(fit.tidy(0.1).columns)
    assert [len(result["row_count"]) < 30 for result in fetched] == [True]


def test_effects_at_one_row(table):
    fit = exact("y ~ x + treat", table)
    found, share = fit.marginal_effects({"x": 0, "treat": 1}).Estimate, fit.predict({"x": 0, "treat": [0, 1]})
    assert found.x == pytest.approx(fit.params.x * share[1] * (1 - share[1]), rel=1e-6)
    assert found.treat == pytest.approx(share[1] - share[0])


def test_text_that_is_only_compared(table):
    fit = exact("p ~ I(g == 'c') + C(g in ['a', 'e'])", table, model="ols")
    is_c, is_outer = fit.params.iloc[1:]
    np.testing.assert_allclose(
        fit.marginal_effects(table).Estimate, [-is_outer, is_c - is_outer, -is_outer, 0], atol=1e-12
    )


@pytest.mark.parametrize(
    "term",
    ["I(x > 0)", "floor(x)", "I(x // 2)", "I(x % 2)", "where(x > 0, x + 1, z)", "I(z * (x > 1))", "offset(x > 0)"],
)
def test_a_slope_that_leaves_out_jumps_warns(table, term):
    with pytest.warns(subduck.DataWarning, match="slopes of 'x' leave out the jumps"):
        exact(f"y ~ x + maximum(z, 2) + {term}", table).marginal_effects(table)


def test_doubtful_effects_warn(table):
    with pytest.warns(subduck.DataWarning, match="'w' are NaN"):
        assert exact("y ~ x + sqrt(w)", table).marginal_effects(table).Estimate.isna().tolist() == [False, True]
    with pytest.warns(subduck.DataWarning, match="never saw"):
        exact("y ~ x + g", table, where="g <> 'e'").marginal_effects(table)
    with pytest.warns(subduck.AliasingWarning):
        fit = exact("y ~ x + again", table.assign(again=table.x))
    with pytest.warns(subduck.AliasingWarning, match="effects of 'again'"):
        assert fit.marginal_effects(table.assign(again=table.x)).Estimate.isna().tolist() == [False, True]
    with pytest.raises(subduck.ArgumentError, match="Did you mean 'again'"):
        fit.marginal_effects(table, variables=["agian"])
    with pytest.raises(subduck.DataError, match="No row can be averaged"):
        exact("y ~ x", table).marginal_effects(table, where="x > 99")


def test_the_plot_shows_average_predictions(table):
    fit = exact("y ~ bs(x, df=4) * treat + g", table)
    (axis,) = fit.plot_effect("x", table, by="treat").axes
    assert [line.get_label() for line in axis.lines] == ["0", "1"]
    x, y = axis.lines[1].get_data()
    np.testing.assert_allclose([x[0], x[-1]], table.x.quantile([0.005, 0.995]), atol=0.01)
    assert y[7] == pytest.approx(fit.predict(table.assign(x=x[7], treat=1)).mean())
    (axis,) = fit.plot_effect("g", table).axes
    assert [label.get_text() for label in axis.get_xticklabels()] == list("abcde")
    np.testing.assert_allclose(np.diff(axis.lines[0].get_ydata())[0], fit.marginal_effects(table).Estimate["g[b]"])
    assert len(exact("k ~ x", table, model="softmax").plot_effect("x", table).axes[0].lines) == 4


def test_the_band_of_one_variable_is_its_prediction_interval(table):
    fit = exact("p ~ poly(w, 2)", table, model="ols")
    (band,) = fit.plot_effect("w", table, alpha=0.2).axes[0].collections
    limits = pd.DataFrame(band.get_paths()[0].vertices).groupby(0)[1].agg(["min", "max"])
    np.testing.assert_allclose(limits, fit.predict({"w": [0, 1, 2, 3]}, interval=True, alpha=0.2)[["lower", "upper"]])


@pytest.mark.parametrize("model", ["logistic", "gaussian", "clustered"])
def test_tests_of_terms_equal_statsmodels(table, model):
    formula = f"{'y' if model == 'logistic' else 'p'} ~ {SPLINE} + g * z + C(h)"
    errors = {"cov_type": "cluster", "cov_kwds": {"groups": table.site}, "use_t": True} if model == "clustered" else {}
    reference = (
        smf.glm(formula, table, family=sm.families.Binomial()).fit(tol=1e-12)
        if model == "logistic"
        else smf.ols(formula, table).fit(**errors)
    )
    fit = exact(formula, table, **({"model": "ols", "cluster": "site"} if errors else {"model": model}))
    found, expected = fit.wald_test_terms(), reference.wald_test_terms(scalar=True).table
    assert set(found.index) == set(expected.index)
    pd.testing.assert_frame_equal(found.table, expected.loc[found.index].astype(float), check_dtype=False, rtol=1e-5)
    assert fit.df_resid == reference.df_resid
    assert fit.tvalues.z == pytest.approx(reference.tvalues.z, rel=1e-5)


@pytest.mark.filterwarnings("ignore:With as few as")
def test_a_term_with_more_columns_than_clusters(table):
    fit = exact("y ~ x + g", table, cluster="h")
    with pytest.warns(subduck.DataWarning, match="test of g is NaN"):
        assert fit.wald_test_terms().pvalue.isna().tolist() == [False, False, True]


def test_predict_takes_a_dict_or_one_row(table):
    fit = exact("y ~ x + g + C(h) + b", table)
    expected, row = fit.predict(table.head(3)), table.iloc[2]
    for one in (row, row.to_dict(), [row.to_dict()], next(table[2:].itertuples())):
        assert fit.predict(one).tolist() == [expected[2]]
    assert fit.predict(row).index.tolist() == [2]
    pd.testing.assert_series_equal(fit.predict(table.head(3).to_dict("list")), expected)
    with pytest.raises(subduck.ArgumentError, match="one length"):
        fit.predict({"x": [1, 2], "g": ["a"]})


@pytest.mark.slow
def test_fits_go_side_by_side_in_maketables(table):
    maketables = pytest.importorskip("maketables")
    fits = [exact("y ~ x", table), exact("y ~ x + g", table, cluster="site"), exact("k ~ x", table, model="softmax")]
    assert maketables.ETable(fits[:2]).df.iloc[0].str.contains(f"{fits[1].params.x:.3f}|{fits[0].params.x:.3f}").all()
    assert "p" in maketables.ETable([exact("p ~ x", table, model="ols")]).df.columns[0]
    shown = maketables.ETable([fit.summary() for fit in fits]).df
    assert f"{fits[1].params.x:.3f}" in shown.loc[("coef", "x")].iloc[1]
    assert f"{fits[1].bse.x:.3f}" in shown.loc[("coef", "x")].iloc[1]
    assert shown.loc[("stats", "Observations")].tolist() == ["4,000"] * 3
    assert shown.loc[("stats", "S.E. type")].tolist() == ["iid", "by: site", "iid"]
    assert ("coef", "x (2)") in shown.index


@pytest.mark.parametrize("sentinel", [1_000, 9_999])
def test_a_mean_that_overflows_leaves_no_effect(sentinel):
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"a": rng.standard_normal(4_000), "b": rng.standard_normal(4_000)})
    fit = subduck.fit("y ~ a + b", table.assign(y=rng.poisson(np.exp(table.a / 2))), model="poisson")
    table.loc[3, "a"] = sentinel
    with pytest.warns(subduck.DataWarning, match="no finite slope"):
        assert fit.marginal_effects(table).iloc[:, 0].isna().all()
