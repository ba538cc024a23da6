"""Probit, cloglog, and a negative binomial whose alpha is estimated."""

import json
import warnings
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import scipy.optimize
import scipy.special
import scipy.stats
import statsmodels.api as sm

import subduck
from subduck import Cloglog, NegativeBinomial, Probit
from subduck.cli import main
from subduck.sklearn import SubduckClassifier

import hard_tables
from references import assert_equals, glm, matrices
from tables import exact, fit_and_warnings
from warehouses import TABLE

UNKNOWN = NegativeBinomial(alpha=None)


@pytest.mark.parametrize("cov_type", ["model", "robust"])
@pytest.mark.parametrize("model", ["probit", "cloglog"])
@pytest.mark.slow
def test_links_equal_statsmodels(mixed, model, cov_type):
    fit = subduck.fit("y ~ x + log(z) + g", mixed, model=model, offset="z / 10", cov_type=cov_type, exact=True)
    reference = glm(fit.formula, mixed, model, "HC0" if cov_type == "robust" else "nonrobust", offset=mixed.z / 10)
    assert_equals(fit, reference.params, reference.bse)
    measures = fit.evaluate(mixed)
    assert measures.log_likelihood == pytest.approx(reference.llf, abs=1e-3)
    assert measures.accuracy == pytest.approx(np.mean((reference.fittedvalues > 0.5) == mixed.y), abs=1e-4)
    assert (fit.predict(mixed, kind="class") == (fit.predict(mixed) > 0.5)).all()


def test_the_probits_tails_equal_scipys():
    z = np.concatenate([-np.geomspace(1e8, 1e-6, 500), [0], np.geomspace(1e-6, 13, 300)])
    model, events = Probit(), np.ones(len(z))
    np.testing.assert_allclose(model.loss(z[None], events), -scipy.special.log_ndtr(z), rtol=1e-10, atol=1e-15)
    hazards = np.sqrt(2 / np.pi) / scipy.special.erfcx(-z / np.sqrt(2))
    np.testing.assert_allclose(-model.gradient(z[None], events)[0], hazards, rtol=1e-10)
    np.testing.assert_allclose(model.response(z[None])[0], scipy.special.ndtr(z), rtol=1e-10, atol=1e-130)
    np.testing.assert_allclose(model.curvature(z[None], events)(0, 0)[z < -1e4], 1, rtol=1e-7)


def test_the_cloglogs_tails_keep_their_digits():
    eta = np.linspace(-95, 4.5, 500)
    shares, events = -np.expm1(-np.exp(eta)), np.ones(len(eta))
    np.testing.assert_allclose(Cloglog().response(eta[None])[0], shares, rtol=1e-11)
    np.testing.assert_allclose(Cloglog().loss(eta[None], events), -np.log(shares), rtol=1e-11, atol=1e-15)
    np.testing.assert_allclose(
        -Cloglog().gradient(eta[None], events)[0], np.exp(eta) / np.expm1(np.exp(eta)), rtol=1e-11
    )


@pytest.mark.parametrize("model", ["probit", "cloglog"])
@pytest.mark.filterwarnings("ignore:The offset shift runs from")
def test_far_tails_on_every_engine(engine, model):
    """Thirty rows lie on the wrong side, at predictors of about -20, where a plain formula has no digit left."""
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"id": range(12_000), "x": rng.normal(size=12_000), "shift": 0.0})
    table["y"] = 1 * (table.x + rng.normal(size=len(table)) > 0)
    table.loc[:29, ["y", "shift"]] = 1, -20.0
    table.loc[30:39, ["y", "shift"]] = 1, 1e4
    stored = engine.store(table, f"tails_of_{model}")
    fit = subduck.fit(
        "y ~ x", stored, con=engine.con, model=model, offset="shift", exact=True, size=2_000, pilot_size=2_000
    )

    def log_shares(params, y):
        eta = (params[0] + params[1] * table.x + table["shift"]).to_numpy()
        if model == "probit":
            return scipy.special.log_ndtr((2 * y - 1) * eta)
        hazards = np.exp(eta.clip(None, 50))
        return np.where(y, np.log(-np.expm1(-hazards)), -hazards)

    expected = scipy.optimize.minimize(
        lambda b: -log_shares(b, table.y.to_numpy()).sum(), [0, 0.5], jac="3-point", tol=1e-9
    ).x
    np.testing.assert_allclose((fit.params - expected) / fit.bse, 0, atol=1e-3)
    in_sql = engine.query(f"SELECT {fit.to_sql(engine.dialect)} AS share FROM {stored} ORDER BY id").share.astype(float)
    np.testing.assert_allclose(in_sql, np.exp(log_shares(fit.params.to_numpy(), np.ones(len(table)))), rtol=1e-7)


@pytest.mark.parametrize("model", ["probit", "cloglog"])
@pytest.mark.parametrize("formula", ["y ~ x + flag", "y ~ x + flag | h"])
@pytest.mark.parametrize("side", [0, 1])
@pytest.mark.slow
def test_a_flag_that_predicts_perfectly_is_refused(mixed, model, formula, side):
    table = mixed.assign(flag=1.0 * ((mixed.y == side) & (mixed.z > 6)))
    for options in ({}, {"size": 10**6}):
        with pytest.raises(subduck.SeparationError):
            subduck.fit(formula, table, model=model, **options)


@pytest.mark.parametrize("model", ["probit", "cloglog"])
@pytest.mark.slow
def test_links_with_groups_absorbed_factors_and_updates(mixed, model):
    reference = glm("y ~ x + g", mixed, model)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", subduck.DataWarning)
        absorbed = subduck.fit("y ~ x | g", mixed, model=model, exact=True)
    assert_equals(absorbed, reference.params[["x"]], reference.bse[["x"]])
    updated = subduck.fit("y ~ x + g", mixed[:30_000], model=model, updatable=True).update(mixed[30_000:])
    np.testing.assert_allclose((updated.params - reference.params) / reference.bse, 0, atol=0.05)
    of_one = glm("y ~ x", mixed[mixed.g == "e"], model)
    assert_equals(subduck.fit_many("y ~ x", mixed, by="g", model=model, exact=True)["e"], of_one.params, of_one.bse)


def test_the_classifiers_scores_agree_with_its_classes(mixed):
    classifier = SubduckClassifier("cloglog").fit(mixed[["x"]], mixed.y)
    assert ((classifier.decision_function(mixed[["x"]]) > 0) == classifier.predict(mixed[["x"]])).all()


def overdispersed(rows, alpha, level=1.0, seed=0):
    """The formula `n ~ x + g` leaves out a square, so the coefficients move with alpha."""
    rng = np.random.default_rng([37, seed])
    table = pd.DataFrame(
        {"x": rng.normal(size=rows), "g": rng.choice(list("abc"), rows), "w": rng.integers(1, 3, rows)}
    )
    mean = level * np.exp(0.5 * table.x + 0.3 * np.tanh(table.x) ** 2 * min(alpha, 1) + 0.2 * (table.g == "b"))
    return table.assign(n=rng.poisson(rng.gamma(1 / alpha, alpha * mean)))


def joint_fit(formula, table, start):
    model = sm.NegativeBinomial(*matrices(formula, table))
    return model.fit(start_params=start, method="newton", tol=1e-12, disp=0)


@pytest.mark.parametrize(("alpha", "level"), [(0.5, 2.0), (20.0, 0.3), (0.002, 1e5)])
@pytest.mark.parametrize("rows", [2_000, 60_000])
@pytest.mark.slow
def test_the_estimated_alpha_equals_statsmodels(rows, alpha, level):
    table = overdispersed(rows, alpha, level)
    default, closed = (subduck.fit("n ~ x + g", table, model=UNKNOWN, exact=is_exact) for is_exact in (False, True))
    reference = joint_fit("n ~ x + g", table, [*closed.params, 1.02 * closed.model.alpha])
    assert default.model.alpha == pytest.approx(reference.params["alpha"], rel=1e-3)
    assert closed.model.alpha == pytest.approx(reference.params["alpha"], rel=1e-5)
    at_alpha = glm("n ~ x + g", table, sm.families.NegativeBinomial(alpha=reference.params["alpha"]))
    assert_equals(closed, reference.params[:-1], at_alpha.bse)
    assert subduck.loads(closed.to_json()).evaluate(table).aic == pytest.approx(reference.aic, abs=0.01)


@pytest.mark.parametrize(("alpha", "level"), [(0.5, 0.05), (0.02, 3.0)])
@pytest.mark.slow
def test_an_alpha_that_a_sample_can_hardly_tell(alpha, level):
    for seed in range(3):
        table = overdispersed(100_000, alpha, level, seed)
        fit = subduck.fit("n ~ x", table, model=UNKNOWN)
        assert fit.model.alpha == pytest.approx(
            joint_fit("n ~ x", table, [*fit.params, alpha]).params["alpha"], rel=1e-3
        )


def test_the_command_estimates_alpha(tmp_path, capsys):
    table = overdispersed(1_000, 0.5)
    table.to_csv(tmp_path / "rows.csv")
    main(
        ["fit", "n ~ x", str(tmp_path / "rows.csv"), "--model=negative_binomial", "--model-option=alpha=None", "--json"]
    )
    report = json.loads(capsys.readouterr().out)
    assert report["alpha"] == pytest.approx(joint_fit("n ~ x", table, [0, 0.5, 0.5]).params["alpha"])
    assert report["alpha_is_estimated"]


def test_weights_are_copies_and_a_penalty_holds():
    table = overdispersed(30_000, 0.7)
    options = {"model": UNKNOWN, "lasso": 0.01, "cluster": "g^w^I(x // 0.1)", "exact": True}
    weighted = subduck.fit("n ~ x + g", table, weights="w", weight_type="frequency", **options)
    copies = table.loc[table.index.repeat(table.w)]
    mean = weighted.predict(copies)

    def loss(alpha):
        return -scipy.stats.nbinom.logpmf(copies.n, 1 / alpha, 1 / (1 + alpha * mean)).sum()

    best = scipy.optimize.minimize_scalar(loss, bounds=(0.1, 3), options={"xatol": 1e-8}).x
    assert weighted.model.alpha == pytest.approx(best, rel=1e-4)
    assert weighted.params["g[T.c]"] == 0


def test_the_summary_says_where_alpha_came_from():
    table = overdispersed(1_000, 0.5)
    assert "Alpha:      1, assumed" in str(exact("n ~ x", table, model="negative_binomial").summary())
    fit = subduck.loads(subduck.fit("n ~ x", table, model=UNKNOWN).to_json())
    assert f"Alpha:      {fit.model.alpha:.6g}, estimated" in str(fit.summary())
    assert "assumed" in str(subduck.fit("n ~ x", table, model=fit.model).summary())


@pytest.mark.parametrize("rows", [1_000, 60_000])
def test_counts_that_are_not_overdispersed_get_the_poisson_fit(rows):
    table = overdispersed(rows, 1.0).assign(n=np.random.default_rng(0).binomial(4, 0.3, rows))
    with pytest.warns(subduck.DataWarning, match="model='poisson'"):
        fit = subduck.fit("n ~ x", table, model=UNKNOWN, exact=True)
    reference = glm("n ~ x", table, "poisson")
    assert_equals(fit, reference.params, reference.bse)


@pytest.mark.parametrize(
    ("call", "formula", "options"),
    [
        (subduck.fit, "n ~ x | g", {}),
        (subduck.fit, "n ~ x", {"method": "uniform"}),
        (subduck.fit, "n ~ x", {"tolerance": None}),
        (subduck.fit, "n ~ x", {"updatable": True}),
        (subduck.fit_many, "n ~ x", {"by": "g"}),
        (subduck.plan, "n ~ x", {}),
        (subduck.fit_path, "n ~ x", {}),
    ],
)
def test_what_an_unknown_alpha_does_not_go_with(call, formula, options):
    with pytest.raises(subduck.ArgumentError, match="alpha=None does not go with"):
        call(formula, overdispersed(200, 1.0), model=UNKNOWN, **options)


def test_alpha_on_every_engine(engine):
    formula = "I(c * h) ~ x + b"
    fit = subduck.fit(formula, "mixed", con=engine.con, **engine.seeded, model=UNKNOWN, size=2_000, pilot_size=2_000)
    reference = joint_fit(formula, TABLE, [*fit.params, fit.model.alpha])
    assert fit.model.alpha == pytest.approx(reference.params["alpha"], rel=1e-3)


def test_a_row_whose_mean_overflows_counts_fully_towards_alpha():
    case = hard_tables.draw(9, model="negative_binomial")
    fit = subduck.fit(case.formula, case.table, **case.options | {"model": UNKNOWN})
    assert fit.predict(case.table, kind="link").max() > 700
    assert hard_tables.faults_in_alpha(case, fit) == []


@pytest.mark.statistical
def test_alpha_on_hard_tables(seeds):
    verdicts = []
    for seed in seeds(6, 150):
        case = hard_tables.draw(seed, model="negative_binomial")
        try:
            fit, warned = fit_and_warnings(case.formula, case.table, seed=seed, **case.options | {"model": UNKNOWN})
        except subduck.SeparationError:
            assert hard_tables.lacks_a_class(case) or hard_tables.exact_fit(case) is None, seed
            continue
        if any("model='poisson'" in message for message in warned):
            # With a rare outcome, no row may have two events.
            exact_poisson = hard_tables.exact_fit(replace(case, model="poisson"), fit.params)
            assert hard_tables.faults(fit, *exact_poisson) == [], seed
            verdicts.append("honest")
            continue
        verdicts.append("warned" if warned else "honest")
        if not warned:
            assert hard_tables.faults_in_alpha(case, fit) == [], seed
    print(pd.Series(verdicts).value_counts().to_dict())
    assert verdicts.count("honest") >= 0.95 * len(verdicts)
