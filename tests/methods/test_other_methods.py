"""IBOSS, several layers, a second stage alone, and the calibrated uniform sample."""

import numpy as np
import pandas as pd
import pytest
import scipy.optimize
import statsmodels.api as sm
from scipy.special import expit

import subduck
from subduck import IBOSS, OSMAC, Uniform

import designs
from references import assert_covers, assert_within_own_error, covered, glm, newton_logit
from tables import exact, store
from warehouses import TABLE

SIZES = {"size": 1_200, "pilot_size": 1_000}
LCC = OSMAC("LCC", likelihood="conditional", shrinkage=0, pooled=False)
FORMULA = "y ~ x0 + x1 + x2"


@pytest.fixture(scope="module")
def table():
    rng = np.random.default_rng(38)
    x = designs.student(rng, 60_000, designs.decaying(3))
    return designs.frame(x, 1 * (rng.random(len(x)) < expit(x.sum(axis=1) / 2))).assign(id=range(len(x)))


def with_ones(rows):
    return sm.add_constant(rows[["x0", "x1", "x2"]].to_numpy())


def test_iboss_takes_each_columns_extremes_in_turn(table):
    plan = subduck.plan(FORMULA, table, method=IBOSS(0.4), **SIZES)
    fit = plan.run()
    optimum = scipy.optimize.minimize_scalar(
        lambda c: -(c**2) * (expit(c) * expit(-c)) ** 4, bounds=(0, 5), options={"xatol": 1e-9}
    ).x
    left = table[np.abs(np.abs(with_ones(table) @ plan.pilot_params) - optimum) <= 0.4]
    chosen = []
    for column in ("x0", "x1", "x2"):
        for extremes in (pd.DataFrame.nlargest, pd.DataFrame.nsmallest):
            chosen.append(extremes(left, 200, column))
            left = left.drop(chosen[-1].index)
    chosen = pd.concat(chosen)
    assert sorted(fit.sample.x0) == sorted(chosen.x0)
    reference = newton_logit(with_ones(chosen), chosen.y)
    np.testing.assert_allclose(fit.params, reference.params, atol=1e-6)
    np.testing.assert_allclose(fit.bse, reference.bse, rtol=1e-3)
    assert "rely on the model being right" in " ".join(str(fit.summary()).split())


def test_iboss_draws_among_ties(table):
    fit = subduck.fit("y ~ I(x0 > 0) + x1", table, method="iboss", **SIZES)
    assert len(fit.sample) == 1_200
    assert fit.rows_fetched < len(table) / 3


def test_the_width_that_iboss_asks_for_will_do(table):
    with pytest.raises(subduck.ArgumentError, match="Too few rows") as caught:
        subduck.fit(
            f"{FORMULA} + offset(0 * x0 + 9)", table.assign(y=table.y * (table.id % 200 == 0)), method="iboss", **SIZES
        )
    width = float(str(caught.value).split("width=")[1].split(")")[0])
    rare = table.assign(y=table.y * (table.id % 200 == 0))
    assert len(subduck.fit(FORMULA, rare, method=IBOSS(width), **SIZES).sample) == 1_200


def test_local_case_control_is_the_plain_fit_of_its_second_stage_plus_the_pilot(table):
    """Where no rate reaches 1, the offset of the conditional likelihood is minus the pilot's predictor."""
    light = table.assign(**{column: np.tanh(table[column]) for column in ("x0", "x1", "x2")})
    plan = subduck.plan(FORMULA, light, method=LCC, **SIZES)
    fit = plan.run()
    assert fit.sample.probability.max() < 1
    np.testing.assert_allclose(
        fit.params, newton_logit(with_ones(fit.sample), fit.sample.y).params + plan.pilot_params, atol=1e-6
    )


def test_without_pooling_the_fit_is_that_of_the_weighted_sample(table):
    fit = subduck.fit(FORMULA, table, method=OSMAC(pooled=False), **SIZES)
    np.testing.assert_allclose(fit.params, glm(FORMULA, fit.sample, var_weights=fit.sample.weight).params, atol=1e-6)


@pytest.mark.parametrize("trim", [[0.8, 0.99], "six-sigma", [0.9, "six-sigma"]], ids=str)
def test_each_layer_gets_its_share_of_the_sample(con, table, trim):
    method = OSMAC("L", trim=trim, shrinkage=0, pooled=False)
    plan = subduck.plan(FORMULA, store(con, table), con=con, method=method, size=3_000, pilot_size=1_000)
    scored = con.sql(plan.scores_sql()).df()
    six_sigma = scored.score.mean() + 6 * scored.score.std()
    listed = trim if isinstance(trim, list) else [trim]
    cuts = [six_sigma if cut == "six-sigma" else scored.score.quantile(cut) for cut in listed]
    layers = scored.groupby(np.searchsorted(cuts, scored.score))
    # The guard takes a few far rows for certain.
    sampled = scored.probability.where(scored.probability < 1).groupby(layers.ngroup()).mean()
    np.testing.assert_allclose(sampled, 3_000 / len(table), rtol=0.2)
    fit = plan.run()
    sample = fit.sample.merge(scored[["x0", "score"]], on="x0")
    shares = (layers.size() / len(table)).to_numpy()[np.searchsorted(cuts, sample.score)]
    reference = glm(FORMULA, sample, var_weights=sample.weight * shares)
    np.testing.assert_allclose(fit.params, reference.params, atol=0.01)


@pytest.mark.parametrize(
    "method", [IBOSS(), LCC, Uniform(calibrated=True), OSMAC(trim=[0.9, "six-sigma"])], ids=lambda m: m.title
)
def test_saved_plans_give_the_same_fit(con, table, method, tmp_path):
    plan = subduck.plan(FORMULA, store(con, table), con=con, method=method, **SIZES)
    plan.save(tmp_path / "plan.json")
    fit = subduck.loads(subduck.load(tmp_path / "plan.json").finish(con.sql(plan.scan_sql()).df()).to_json())
    np.testing.assert_allclose(fit.params, plan.run().params, rtol=1e-9)
    assert fit.method == method


@pytest.mark.parametrize(
    ("make", "formula", "model", "message"),
    [
        (IBOSS, "y ~ x0", "probit", "needs logistic regression"),
        (IBOSS, "y ~ x0 + C(id % 3)", "logistic", "no factor"),
        (lambda: IBOSS(0), "y ~ x0", "logistic", "width must be"),
        (lambda: Uniform(calibrated=True), "x0 ~ x1", "ols", "needs two classes"),
        (lambda: OSMAC(trim=[]), "y ~ x0", "logistic", "distinct cuts"),
        (lambda: OSMAC(trim=[0.9, "6 sigma"]), "y ~ x0", "logistic", "six-sigma"),
        (lambda: OSMAC(pooled="no"), "y ~ x0", "logistic", "pooled"),
    ],
)
def test_refusals(table, make, formula, model, message):
    with pytest.raises(subduck.ArgumentError, match=message):
        subduck.fit(formula, table, model=model, method=make(), **SIZES)


@pytest.mark.parametrize(
    "method", [IBOSS(1), LCC, Uniform(calibrated=True), OSMAC(trim=[0.9995, 0.9999])], ids=lambda m: m.title
)
def test_on_every_engine(engine, method):
    fit = subduck.fit("y ~ x + log(z) + b", "mixed", con=engine.con, **engine.seeded, method=method, **SIZES)
    assert_within_own_error(fit, exact(fit.formula, TABLE).params)


@pytest.mark.statistical
@pytest.mark.parametrize("method", [IBOSS(), LCC, Uniform(calibrated=True)], ids=lambda m: m.title)
def test_intervals_cover_the_truth(seeds, method):
    hits = []
    for seed in seeds(15, 300):
        rng = np.random.default_rng([39, seed])
        x = designs.normal(rng, 60_000, designs.decaying(5))
        rows = designs.frame(x, 1 * (rng.random(len(x)) < expit(x.sum(axis=1) / 2 - 1)))
        fit = subduck.fit("y ~ .", rows, method=method, size=2_000, pilot_size=1_000, seed=seed)
        hits.append(covered(fit, [-1, *[0.5] * 5], "population"))
    assert_covers(hits)
