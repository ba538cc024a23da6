"""The binomial, Tweedie and negative binomial models, and every model's likelihood measures."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy.special import expit
from statsmodels.miscmodels.ordinal_model import OrderedModel

import subduck
from subduck import NegativeBinomial, Tweedie

import tables
from references import FAMILIES, assert_covers, assert_equals, assert_within_own_error, covered, glm, matrices
from tables import SMALL, exact

CASES = {
    "tweedie": ("loss", Tweedie(), FAMILIES["tweedie"]),
    "tweedie 1.2": ("I(1e4 * loss)", Tweedie(1.2), sm.families.Tweedie(var_power=1.2)),
    "tweedie 1": ("c", Tweedie(1), sm.families.Tweedie(var_power=1)),
    "tweedie 2": ("p", Tweedie(2), sm.families.Tweedie(var_power=2)),
    "negative binomial": ("c", NegativeBinomial(0.3), sm.families.NegativeBinomial(alpha=0.3)),
    "binomial": ("share", "binomial", FAMILIES["binomial"]),
}


@pytest.fixture(scope="module")
def table(mixed):
    rng = np.random.default_rng(3)
    trials = 1 + rng.poisson(3 * mixed.z)
    clicks = rng.binomial(trials, expit(mixed.x - 2))
    return mixed.assign(w=mixed.w + 1, trials=trials, clicks=clicks, misses=trials - clicks)


@pytest.mark.parametrize("terms", ["x + np.log(z) + g", "g + b + h"], ids=["sampled", "cells"])
@pytest.mark.parametrize("cov_type", ["model", "HC0", "cluster"])
@pytest.mark.parametrize("case", CASES)
@pytest.mark.filterwarnings("ignore:With as few as")
def test_exact_fits_equal_statsmodels(table, case, cov_type, terms):
    outcome, model, family = CASES[case]
    errors = {"cluster": "trials % 7"} if cov_type == "cluster" else {"cov_type": cov_type}
    options = {"weights": "w", "weight_type": "precision", "offset": "h / 20", **errors}
    fit = subduck.fit(f"{outcome} ~ {terms}", table, model=model, exact=True, **options)
    keywords = {"groups": table.trials % 7} if cov_type == "cluster" else None
    kind = "nonrobust" if cov_type == "model" else cov_type
    reference = glm(f"{outcome} ~ {terms}", table, family, kind, keywords, var_weights=table.w, offset=table.h / 20)
    assert_equals(fit, reference.params, reference.bse)
    assert fit.dispersion == pytest.approx(reference.scale, rel=1e-4)
    assert (fit.passes == 1) == ("x" not in terms)


def test_counts_and_shares_are_one_model(table):
    holed = pd.concat([table, table.head(5).assign(clicks=0, misses=0, trials=0)])
    counted = subduck.fit("cbind(clicks, trials - clicks) ~ x + g", holed, model="binomial", exact=True)
    shared = subduck.fit("I(clicks / trials) ~ x + g", holed, model="binomial", weights="trials", exact=True)
    reference = sm.GLM(table[["clicks", "misses"]], matrices("y ~ x + g", table)[1], FAMILIES["binomial"]).fit()
    for fit in (counted, shared):
        assert_equals(fit, reference.params, reference.bse)
        found = fit.evaluate(holed)
        assert (found.log_likelihood, found.aic) == pytest.approx((reference.llf, reference.aic), rel=1e-9)
        assert found.r2 == pytest.approx(1 - reference.deviance / reference.null_deviance, rel=1e-6)
        assert fit.df_resid == reference.df_resid
    np.testing.assert_allclose(counted.predict(table[["x", "g"]]), reference.predict(), rtol=1e-4)


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("share ~ x", {}, "model='binomial'"),
        ("I(clicks / trials) ~ x", {}, "model='binomial'"),
        ("I(0.25 + y / 2) ~ x", {}, "model='binomial'"),
        ("clicks ~ x", {"model": "binomial"}, "share from 0 to 1"),
        ("cbind(clicks - 1, 1 - clicks) ~ x", {"model": "binomial"}, "out of range"),
        ("cbind(clicks, misses) ~ x", {"model": "binomial", "weights": "w"}, "Leave weights= out"),
        ("share ~ x", {"model": "binomial", "weights": "w", "weight_type": "sampling"}, "are its trials"),
        ("I(share * (g != 'e')) ~ g", {"model": "binomial"}, "always a share of 0"),
        ("I(maximum(share, g == 'e')) ~ g", {"model": "binomial"}, "always a share of 1"),
        ("share ~ I(share == 1)", {"model": "binomial"}, "Separation"),
        ("loss ~ x", {"model": Tweedie(2)}, "above zero"),
        ("x ~ z", {"model": "tweedie"}, "zero or more"),
        ("loss ~ x", {"model": "tweedie", "method": "mross"}, "MROSS"),
    ],
)
def test_refusals(table, formula, options, message):
    with pytest.raises(subduck.SubduckError, match=message):
        subduck.fit(formula, table, **options)


@pytest.mark.parametrize("make", [lambda: Tweedie(0.5), lambda: Tweedie("1.5"), lambda: NegativeBinomial(0)])
def test_bad_options(make):
    with pytest.raises(subduck.ArgumentError, match="must be a number"):
        make()


def test_other_spellings(table):
    models = [subduck.fit("y ~ b", table, model=name).model for name in ("logit", "ols", "linear")]
    assert models == [subduck.Logistic(), subduck.Gaussian(), subduck.Gaussian()]


@pytest.mark.parametrize("scale", [1e-6, 1e7])
def test_the_unit_of_a_loss_does_not_matter(table, scale):
    fit = subduck.fit(f"I({scale} * loss) ~ x + g", table, model="tweedie", **SMALL)
    reference = glm("loss ~ x + g", table, "tweedie")
    assert_within_own_error(fit, reference.params + np.log(scale) * np.eye(6)[0])
    np.testing.assert_allclose(fit.bse, reference.bse, rtol=0.1)


@pytest.mark.parametrize("model", ["binomial", "tweedie", "negative_binomial"])
def test_intervals_cover(seeds, model):
    truth, hits = np.array([-1, 0.3, -0.2, 0.1, 0.4, 0.5]), []
    for seed in seeds(15, 200):
        rng, rows = np.random.default_rng([5, seed]), 100_000
        g = rng.choice(4, rows, p=[0.6, 0.3, 0.08, 0.02])
        table = pd.DataFrame({"x": rng.standard_normal(rows), "z": np.log1p(rng.pareto(2, rows)), "g": g})
        eta = truth[0] + np.append(0, truth[3:])[g] + table[["x", "z"]].to_numpy() @ truth[1:3]
        options = {"weights": "n"} if model == "binomial" else {}
        if model == "binomial":
            trials = np.ceil(rng.lognormal(1, 1, rows)).astype(int)
            table = table.assign(n=trials, y=rng.binomial(trials, expit(eta)) / trials)
        elif model == "tweedie":
            table["y"] = tables.compound_poisson(rng, np.exp(eta), 8.0)
        else:
            table["y"] = rng.poisson(np.exp(eta) * rng.gamma(1, 1, rows))
        fit = subduck.fit("y ~ x + z + C(g)", table, model=model, seed=seed, **options)
        assert fit.gap > 0
        hits.append(covered(fit, truth, "population"))
    assert_covers(hits)


@pytest.mark.parametrize("extras", ["plain", "frequency", "precision", "offset"])
@pytest.mark.parametrize("model", ["logistic", "poisson", "gamma", "gaussian", "tweedie", "negative_binomial"])
@pytest.mark.slow(whole=True)
def test_likelihood_measures_equal_statsmodels(table, model, extras):
    table, formula = table.head(3_000), f"{tables.MODELS[model]} ~ x + g"
    ours, theirs = {
        "plain": ({}, {}),
        "frequency": ({"weights": "w", "weight_type": "frequency"}, {"freq_weights": table.w}),
        "precision": ({"weights": "z", "weight_type": "precision"}, {"var_weights": table.z}),
        "offset": ({"offset": "log(z) - 3"}, {"offset": np.log(table.z) - 3}),
    }[extras]
    found, reference = exact(formula, table, model=model, **ours).evaluate(table), glm(formula, table, model, **theirs)
    if (model, extras) == ("gaussian", "precision"):
        expected = sm.WLS(*matrices(formula, table), weights=table.z).fit()
        expected = expected.llf, expected.aic, expected.bic
    else:
        expected = reference.llf, reference.aic, reference.bic_llf
    assert (found.log_likelihood, found.aic, found.bic) == pytest.approx(expected, abs=1e-3)
    null = glm(f"{tables.MODELS[model]} ~ 1", table, model, **theirs)
    assert found.r2 == pytest.approx(1 - reference.deviance / null.deviance, abs=1e-5)


@pytest.mark.parametrize("formula", ["p ~ x + g", "p ~ 0 + x", "p ~ 0 + g", "I(p + 1e9) ~ x"])
def test_least_squares_measures(table, formula):
    found, y, x = subduck.fit(formula, table, model="ols", exact=True).evaluate(table), *matrices(formula, table)
    reference = sm.OLS(y, x).fit()
    assert (found.log_likelihood, found.aic, found.bic) == pytest.approx((reference.llf, reference.aic, reference.bic))
    assert found.r2 == pytest.approx(reference.rsquared, abs=1e-7)


def test_measures_of_many_classes(table):
    table = table.head(3_000)
    y, x = matrices("k ~ x + g", table)
    references = {
        "softmax": sm.MNLogit(y, x).fit(disp=0),
        "cumulative": OrderedModel(y, x.iloc[:, 1:], distr="logit").fit(method="bfgs", gtol=1e-8, disp=0),
    }
    for model, reference in references.items():
        found = exact("k ~ x + g", table, model=model).evaluate(table)
        expected = reference.llf, reference.aic, reference.bic, reference.prsquared
        assert (found.log_likelihood, found.aic, found.bic, found.r2) == pytest.approx(expected, rel=1e-6)
    shifted = {"model": "cumulative", "offset": "z / 2"}
    full, null = (exact(formula, table, **shifted).evaluate(table) for formula in ("k ~ x", "k ~ 1"))
    assert full.r2 == pytest.approx(1 - full.log_likelihood / null.log_likelihood, abs=1e-5)


def test_measures_that_do_not_apply_are_none(table):
    table = table.head(3_000)
    for formula, options in {
        "y ~ x": {"model": "dwd"},
        "c ~ x": {"model": Tweedie(1)},
        "y ~ z": {"weights": "w", "weight_type": "sampling"},
    }.items():
        found = exact(formula, table, **options).evaluate(table)
        assert (found.log_likelihood, found.aic, found.bic) == (None, None, None)
        assert (found.r2 is None) == (options.get("model") == "dwd")


@pytest.mark.parametrize(("name", "measure"), [("aic", "aic"), ("llf", "log_likelihood"), ("rsquared", "r2")])
def test_a_fit_says_where_its_measures_are(table, name, measure):
    with pytest.raises(AttributeError, match=rf"fit.evaluate\(data\).{measure}"):
        getattr(subduck.fit("y ~ b", table), name)
