"""Intervals and tests where rounding or a small table could bend them, against statsmodels."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf

import subduck

from references import glm
from tables import SMALL, bernoulli

RNG = np.random.default_rng(3)
YEARS = pd.DataFrame({"year": RNG.integers(2000, 2025, 20_000).astype(float)})
YEARS["t"] = YEARS.year - 2012
YEARS["seconds"] = 1.7e9 + YEARS.t
YEARS["v"] = 1e-4 * YEARS.t**3 + RNG.standard_normal(len(YEARS))
YEARS["y"] = bernoulli(RNG, 2e-4 * YEARS.t.to_numpy() ** 3)


@pytest.mark.parametrize(("outcome", "model"), [("v", "gaussian"), ("y", "logistic")])
@pytest.mark.parametrize(
    ("raw", "centred"), [("year + I(year**2) + I(year**3)", "t + I(t**2) + I(t**3)"), ("seconds", "t")]
)
def test_nearly_collinear_columns_give_what_centred_ones_do(tmp_path, outcome, model, raw, centred):
    reference = glm(f"{outcome} ~ {centred}", YEARS, model)
    slopes = np.eye(len(reference.params))[1:]
    limits = reference.get_prediction().conf_int()[:200]
    subduck.fit(f"{outcome} ~ {raw}", YEARS, model=model, size=30_000).save(tmp_path / "fit.json")
    fit = subduck.load(tmp_path / "fit.json")
    found = fit.predict(YEARS[:200], interval=True)
    np.testing.assert_allclose(found.upper - found.lower, limits[:, 1] - limits[:, 0], rtol=2e-4)
    test = fit.wald_test(slopes)
    assert test.df == len(slopes)
    assert test.statistic == pytest.approx(reference.wald_test(slopes, scalar=True).statistic, rel=1e-4)
    assert fit.wald_test(np.vstack([slopes, 3 * slopes.sum(axis=0)])).df == len(slopes)

    sampled = subduck.fit(f"{outcome} ~ {raw}", YEARS, model=model, **SMALL).predict(YEARS[:200], interval=True)
    np.testing.assert_allclose(sampled.upper - sampled.lower, limits[:, 1] - limits[:, 0], rtol=0.1)


def test_a_gaussian_fit_uses_students_t(tmp_path):
    table = YEARS[:8].assign(w=[1, 2, 1, 1, 3, 1, 1, 1])
    for weights, rows in ((None, table), ("w", table.loc[table.index.repeat(table.w)])):
        reference = smf.ols("v ~ t + y", rows).fit()
        subduck.fit("v ~ t + y", table, model="gaussian", weights=weights, weight_type="frequency").save(
            tmp_path / "fit.json"
        )
        fit = subduck.load(tmp_path / "fit.json")
        np.testing.assert_allclose(fit.conf_int(), reference.conf_int())
        np.testing.assert_allclose(fit.pvalues, reference.pvalues)
        assert fit.wald_test("t = 0, y = 0").pvalue == pytest.approx(reference.f_pvalue)
        limits = fit.predict(table, interval=True).iloc[:, 1:]
        np.testing.assert_allclose(limits, reference.get_prediction(table).conf_int())
        assert "Pr(>|t|)" in str(fit.summary())
    robust = subduck.fit("v ~ t + y", table, model="gaussian", cov_type="robust")
    np.testing.assert_allclose(robust.conf_int(), smf.ols("v ~ t + y", table).fit(cov_type="HC0").conf_int())


@pytest.mark.parametrize(
    "options", [{"size": 30_000}, SMALL, {"method": "osmac", **SMALL}], ids=["whole", "corrected", "osmac"]
)
@pytest.mark.parametrize(
    ("outcome", "model", "cov_type"),
    [
        ("0.1 + 0 * t", "gaussian", "model"),
        ("0 * t", "gaussian", "model"),
        ("1e9 + 0 * t", "gaussian", "robust"),
        ("2.5 + 0 * t", "gamma", "model"),
        ("3 + 0 * t", "poisson", "robust"),
    ],
)
def test_without_residuals_nothing_is_significant(outcome, model, cov_type, options):
    table = YEARS.assign(flat=YEARS.eval(outcome))
    with pytest.warns(subduck.DataWarning, match="flat is constant"):
        fit = subduck.fit("flat ~ t + v", table, model=model, cov_type=cov_type, **options)
    assert fit.pvalues.isna().all()
    assert np.isnan(fit.wald_test("v = 0").pvalue)
    assert fit.params["v"] == pytest.approx(0, abs=1e-6)


@pytest.mark.parametrize("options", [{"size": 30_000}, SMALL], ids=["whole", "sampled"])
def test_nor_in_a_perfect_fit(options):
    fit = subduck.fit("I(3 + 0.7 * t) ~ t + v", YEARS, model="gaussian", **options)
    assert fit.pvalues.isna().all()
    assert "fits I(3 + 0.7 * t) exactly" in str(fit.summary())


def test_small_residuals_are_not_rounding():
    fit = subduck.fit("I(1e9 + v / 100) ~ t", YEARS, model="gaussian", size=30_000)
    np.testing.assert_allclose(fit.tidy()["z value"]["t"], smf.ols("v ~ t", YEARS).fit().tvalues["t"], rtol=1e-3)


def test_predictions_under_a_condition_keep_their_rows_labels(mixed):
    table = mixed.set_axis(RNG.permutation(len(mixed)) + 7).assign(subduck_position=-1)
    fit = subduck.fit("y ~ x + g", table, **SMALL)
    for options in ({}, {"interval": True}):
        found, everywhere = (fit.predict(table, where=w, **options) for w in ("x > 0 AND subduck_position < 0", None))
        assert found.index.equals(table.index[table.x > 0])
        np.testing.assert_allclose(found, everywhere[table.x > 0])


def test_a_sum_of_conditions_counts_them(mixed):
    fit = subduck.fit("y ~ I((x > 0) + (z > 1))", mixed, size=50_000)
    counted = mixed.assign(held=1 * (mixed.x > 0) + 1 * (mixed.z > 1))
    np.testing.assert_allclose(fit.params, glm("y ~ held", counted).params, atol=1e-8)


@pytest.mark.parametrize(("columns", "expected"), [(10, 9), (18, 1), (19, None), (30, None)])
def test_a_ridge_has_positive_residual_degrees_of_freedom_or_none(columns, expected):
    rng = np.random.default_rng(0)
    table = pd.DataFrame(rng.normal(size=(20, columns))).add_prefix("x").assign(y=rng.normal(size=20))
    fit = subduck.fit("y ~ .", table, model="ols", ridge=10)
    assert fit.df_resid == expected
    assert fit.__maketables_stat__("df_resid") == expected
    assert subduck.loads(fit.to_json()).df_resid == expected
