"""exact=True, the kinds of covariance and the kinds of weight, against statsmodels and pyfixest."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm

import subduck

import tables
from references import FAMILIES, assert_equals, glm, matrices
from tables import SMALL

TERMS = "x + log(z) + g + b"
TABLE = tables.mixed(30_000).assign(
    w=lambda table: table.w + 1, s=lambda table: np.exp(table.z / 3), store=np.arange(30_000) * 7 % 60
)
WEIGHTS = {"none": None, "frequency": "w", "precision": "s", "sampling": "s"}


def statsmodels_fit(formula, model, cov_type, kind):
    """Frequency weights are checked against what they mean: copies of the rows."""
    table = TABLE.loc[TABLE.index.repeat(TABLE.w)].reset_index(drop=True) if kind == "frequency" else TABLE
    weights = table.s if kind in ("precision", "sampling") else pd.Series(1.0, table.index)
    options = {"cov_type": "nonrobust" if cov_type == "model" else cov_type}
    options |= {"cov_kwds": {"groups": table.store}} if cov_type == "cluster" else {}
    if model == "gaussian":
        reference = sm.WLS(*matrices(formula, table), weights=weights).fit(**options)
        return reference.params, reference.bse
    reference = glm(formula, table, model, var_weights=weights, **options)
    # Its GLM takes HC1 to mean HC0.
    return reference.params, reference.bse * np.sqrt(len(table) / reference.df_resid if cov_type == "HC1" else 1)


@pytest.mark.parametrize(
    ("cov_type", "kind"),
    [(c, k) for c in ("model", "HC0", "HC1", "cluster") for k in WEIGHTS if (c, k) != ("model", "sampling")],
)
@pytest.mark.parametrize(
    "model", [m if m == "gamma" else pytest.param(m, marks=pytest.mark.slow) for m in FAMILIES if "binomial" not in m]
)
def test_each_family_covariance_and_weight_equals_statsmodels(model, cov_type, kind):
    formula = f"{tables.MODELS[model]} ~ {TERMS}"
    options = {"model": model, "cov_type": cov_type, "cluster": "store" if cov_type == "cluster" else None}
    options |= {} if kind == "none" else {"weights": WEIGHTS[kind], "weight_type": kind}
    expected = statsmodels_fit(formula, model, cov_type, kind)
    fit = subduck.fit(formula, TABLE, exact=True, **SMALL, **options)
    assert_equals(fit, *expected)
    assert (fit.cov_type, fit.bse_noise) == (cov_type, 0)
    assert fit.gap < 1e-3
    assert fit.rows_fetched < 10_000
    assert_equals(tables.exact(formula, TABLE, **options), *expected)


@pytest.mark.parametrize("cov_type", ["nonrobust", "HC0", "cluster"])
def test_softmax_equals_statsmodels(cov_type):
    is_clustered, (y, x) = cov_type == "cluster", matrices(f"k ~ {TERMS}", TABLE)
    options = {"cov_kwds": {"groups": TABLE.store}} if is_clustered else {}
    reference = sm.MNLogit(y, x).fit(disp=0, cov_type=cov_type, **options)
    ours = {"cluster": "store"} if is_clustered else {"cov_type": cov_type.replace("nonrobust", "model")}
    fit = subduck.fit(f"k ~ {TERMS}", TABLE, model="softmax", exact=True, **SMALL, **ours)
    assert_equals(fit, *(np.asarray(values).T.ravel() for values in (reference.params, reference.bse)))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:::pyfixest")
@pytest.mark.parametrize("cluster", [["g"], ["g", "day"]])
@pytest.mark.parametrize(("model", "outcome"), [("gaussian", "v"), ("poisson", "c"), ("logistic", "y")])
def test_clusters_beyond_the_buckets_equal_pyfixest(model, outcome, cluster):
    import pyfixest

    table, formula = tables.clustered(200_000, 60_000, zipf=True, levels=4), f"{outcome} ~ x + z + treat + f"
    options = {"vcov": {"CRV1": "+".join(cluster)}}
    if model == "gaussian":
        reference = pyfixest.feols(formula, table, **options)
    elif model == "poisson":
        reference = pyfixest.fepois(formula, table, iwls_tol=1e-12, **options)
    else:
        reference = pyfixest.feglm(formula, table, family="logit", iwls_tol=1e-12, **options)
    fit = subduck.fit(formula, table, model=model, cluster=cluster, exact=True)
    assert_equals(fit, reference.coef()[fit.params.index], reference.se()[fit.params.index])
    assert fit.nclusters == table[cluster].nunique().tolist()
    assert fit.rows_fetched < 30_000
    if model == "gaussian":  # its other models use the normal distribution
        np.testing.assert_allclose(fit.conf_int(), reference.confint().loc[fit.params.index], atol=1e-3 * fit.bse.max())


@pytest.mark.parametrize("cluster", [None, "store"])
@pytest.mark.parametrize(
    "terms",
    ["moment + I(year**2) + year + g", "0 + g + g:x", "g*C(h) + x:C(h)", "C(store % 7):g + C(h) + x", "1"],
)
def test_awkward_designs(terms, cluster):
    table = TABLE.assign(moment=1.7e9 + 50 * TABLE.x, year=2_000 + TABLE.z)
    whole = tables.exact(f"y ~ {terms}", table, cluster=cluster)
    assert_equals(subduck.fit(f"y ~ {terms}", table, cluster=cluster, exact=True, **SMALL), whole.params, whole.bse)


@pytest.mark.slow
def test_factors_too_large_to_cross_and_more_sums_than_one_statement_holds():
    rng = np.random.default_rng(0)
    table = pd.DataFrame(rng.standard_normal((40_000, 56))).add_prefix("x")
    table = table.assign(**{name: rng.integers(30, size=40_000) for name in "abcd"}, v=table.x0 * table.x1)
    for formula in ("v ~ C(a) + C(b) + C(c) + x0", "v ~ " + " + ".join(table.columns[:56])):
        reference = sm.OLS(*matrices(formula, table)).fit(cov_type="cluster", cov_kwds={"groups": table.d})
        fit = subduck.fit(formula, table, model="gaussian", cluster="d", exact=True, **SMALL)
        assert_equals(fit, reference.params, reference.bse)


def test_aliased_columns_are_left_out():
    with pytest.warns(subduck.AliasingWarning):
        fit = subduck.fit("y ~ x + I(2 * x) + g", TABLE, cluster="store", exact=True, **SMALL)
    reference = glm("y ~ x + g", TABLE, cov_type="cluster", cov_kwds={"groups": TABLE.store})
    assert_equals(fit, reference.params, reference.bse)


@pytest.mark.parametrize("model", ["logistic", "gaussian"])
@pytest.mark.parametrize("method", ["corrected", "osmac"])
def test_rescaling_sampling_weights_changes_nothing(model, method):
    options = {"model": model, "method": method, "weight_type": "sampling", **SMALL}
    first, *others = (subduck.fit("y ~ x + g", TABLE, weights=f"s * {unit}", **options) for unit in (1, 1e-9, 3e7))
    assert first.cov_type == "robust"
    for other in others:
        pd.testing.assert_frame_equal(other.tidy(), first.tidy(), rtol=1e-6)
        assert other.dispersion == pytest.approx(first.dispersion)


@pytest.mark.parametrize("method", ["corrected", "uniform", "osmac", "mross"])
def test_survey_weights_give_sandwich_errors_under_every_method(method):
    fit = subduck.fit("y ~ x + g", TABLE, method=method, weights="1000 * w", weight_type="sampling", size=10_000)
    own = np.sqrt(np.diag(fit.cov_params() - fit.cov_params("full_fit")))
    np.testing.assert_allclose(own, glm("y ~ x + g", TABLE, cov_type="HC0", var_weights=TABLE.w).bse, rtol=0.12)


def test_fractional_frequency_weights_get_a_warning():
    with pytest.warns(subduck.DataWarning, match="not whole numbers.*'sampling'.*'precision'"):
        subduck.fit("y ~ x", TABLE, weights="s")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"weight_type": "sampling"}, "needs weights"),
        ({"weights": "w", "weight_type": "analytic"}, "'frequency', 'precision', 'sampling'"),
        ({"weights": "w", "weight_type": "sampling", "cov_type": "model"}, "does not hold under sampling weights"),
        ({"cov_type": "HC3"}, "'HC1'"),
        ({"exact": True, "method": "mross"}, "cannot be exact"),
        ({"exact": True, "tolerance": None}, "tolerance=None allows one"),
        ({"exact": "yes"}, "exact='yes'"),
    ],
)
def test_choices_that_cannot_be_honoured_are_refused(options, message):
    with pytest.raises(subduck.ArgumentError, match=message):
        subduck.fit("y ~ x", TABLE, **options)


def test_an_exact_plan_runs_but_cannot_be_finished(con, tmp_path):
    subduck.plan("y ~ x", tables.store(con, TABLE), con=con, exact=True, **SMALL).save(tmp_path / "plan.json")
    plan, reference = subduck.load(tmp_path / "plan.json"), glm("y ~ x", TABLE)
    assert_equals(plan.run(con=con), reference.params, reference.bse)
    with pytest.raises(subduck.ArgumentError, match=r"exact=True.*plan.run\(\)"):
        plan.finish(con.sql(plan.scan_sql()).df())


def test_information_that_is_not_sql_is_refused():
    @dataclass(frozen=True)
    class Expected(subduck.Poisson):
        def information(self, eta, y):
            return lambda k, m: np.exp(eta[0])

    with pytest.raises(subduck.ArgumentError, match="row_information"):
        subduck.fit("c ~ x + g", TABLE, model=Expected(), exact=True, **SMALL)
    fit = subduck.fit("c ~ x + g", TABLE, model=Expected(), **SMALL)
    np.testing.assert_allclose(fit.bse, glm("c ~ x + g", TABLE, "poisson").bse, rtol=0.15)
