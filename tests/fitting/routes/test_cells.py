"""Tables whose predictors have few distinct rows are fitted exactly, in one pass."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import subduck
from subduck.models import rowwise

import tables
from references import FAMILIES, assert_equals, assert_within_own_error, glm
from tables import store

TERMS = "x + log(h) + g*b"
TABLE = tables.mixed(24_000).assign(
    x=lambda table: table.x.round(), s=lambda table: np.exp(table.z / 3), store=np.arange(24_000) % 12
)


def assert_grouped(fit):
    assert (fit.passes, fit.scans, fit.gap, fit.bse_noise) == (1, 1, 0, 0)
    assert fit.rows_fetched < fit.nobs / 3


@pytest.mark.parametrize("kind", ["none", "frequency", "precision"])
@pytest.mark.parametrize("cov_type", ["nonrobust", "HC0", "cluster"])
@pytest.mark.parametrize(
    "model", [m if m == "gamma" else pytest.param(m, marks=pytest.mark.slow) for m in FAMILIES if "binomial" not in m]
)
def test_cells_equal_statsmodels(model, cov_type, kind):
    formula = f"{tables.MODELS[model]} ~ {TERMS}"
    options = {"cluster": "store"} if cov_type == "cluster" else {"cov_type": cov_type.replace("nonrobust", "model")}
    options |= {} if kind == "none" else {"weights": "w" if kind == "frequency" else "s", "weight_type": kind}
    fit = subduck.fit(formula, TABLE, model=model, offset="h / 10", **options)
    rows = TABLE.loc[TABLE.index.repeat(TABLE.w)].reset_index(drop=True) if kind == "frequency" else TABLE
    given = {"offset": rows.h / 10, "var_weights": rows.s if kind == "precision" else None}
    reference = glm(formula, rows, model, cov_type, {"groups": rows.store} if cov_type == "cluster" else None, **given)
    assert_grouped(fit)
    assert_equals(fit, reference.params, reference.bse)
    assert fit.dispersion == pytest.approx(reference.scale)


@pytest.mark.parametrize("model", ["cumulative", "gaussian"])
def test_cells_on_each_engine(engine, model):
    formula = f"{tables.MODELS[model]} ~ I(x > 0) + g + b + h"
    options = {"model": model, "weights": "w", "weight_type": "sampling", "cov_type": "HC1"}
    fit = subduck.fit(formula, "mixed", con=engine.con, **options)
    assert_grouped(fit)
    whole = tables.exact(formula, "mixed", con=engine.con, **options)
    pd.testing.assert_frame_equal(fit.tidy(), whole.tidy(), rtol=1e-6)
    assert fit.nobs == whole.nobs


def test_a_saturated_model_is_not_taken_for_a_perfect_one():
    fit, reference = subduck.fit("p ~ g", TABLE, model="gaussian"), glm("p ~ g", TABLE, "gaussian")
    assert_grouped(fit)
    np.testing.assert_allclose(fit.pvalues, reference.pvalues, atol=1e-3)


@pytest.mark.parametrize("outcome", ["I(1e9 + p)", "I(1e9 * b + p)"])
def test_a_spread_that_squares_would_lose_is_left_to_the_sample(outcome):
    fit = subduck.fit(f"{outcome} ~ b", TABLE, model="gaussian")
    np.testing.assert_allclose(fit.bse, glm("p ~ b", TABLE, "gaussian").bse, rtol=0.08)


def test_a_loss_that_is_not_linear_in_the_outcome_is_sampled():
    @dataclass(frozen=True)
    class OfLogs(subduck.Gaussian):
        def row_loss(self, eta, y):
            return rowwise.square(eta - rowwise.log(y)) / 2

        def row_derivatives(self, eta, y):
            return eta - rowwise.log(y), 1.0

    fit = subduck.fit("p ~ g", TABLE, model=OfLogs())
    assert_within_own_error(fit, glm("log(p) ~ g", TABLE, "gaussian").params)


def test_a_wrong_guess_fetches_nothing_and_falls_back():
    table = tables.simple(100_000)
    table.loc[:30_000, "x"] = table.x.round()
    fit = subduck.fit("y ~ x", table)
    assert next((s.step, s.rows) for s in fit.statements if s.is_pass) == ("cells", 0)
    assert_within_own_error(fit, glm("y ~ x", table).params)


def test_a_view_on_the_users_connection_is_sketched_first(con):
    con.execute(f"CREATE VIEW v AS FROM {store(con, TABLE)}")
    fit = subduck.fit("y ~ x + g", "v", con=con)
    assert (fit.passes, fit.gap) == (2, 0)


@pytest.mark.parametrize("options", [{"size": 3_000}, {"pilot_size": 3_000}, {"method": "osmac"}], ids=str)
def test_explicit_sizes_and_the_papers_methods_still_sample(options):
    assert subduck.fit("y ~ x + g", TABLE, **options).gap > 0


def test_missing_and_faulty_rows_are_told_as_when_sampling():
    holed = TABLE.assign(x=TABLE.x.where(TABLE.z < 5), g=TABLE.g.where(TABLE.z < 4), p=TABLE.p.where(TABLE.z > 0.1))
    fit, sampled = (subduck.fit("p ~ x + g", holed, model="gamma", weights="w", size=size) for size in (None, 30_000))
    assert_grouped(fit)
    assert str(fit.summary()).rpartition("Dropped")[2] == str(sampled.summary()).rpartition("Dropped")[2]
    pd.testing.assert_frame_equal(fit.tidy(), sampled.tidy(), rtol=1e-6)
    for formula, options, message in (
        ("y ~ x + g", {"missing": "raise"}, "'x' is missing"),
        ("y ~ log(w)", {}, "infinite or undefined"),
        ("c ~ g", {"model": "gamma"}, "out of range"),
        ("y ~ g", {"weights": "w - 1"}, "negative"),
        ("y ~ I(y * x)", {"where": "x >= 0"}, "Separation"),
    ):
        with pytest.raises(subduck.DataError, match=message):
            subduck.fit(formula, holed, **options)


def test_the_sample_is_the_cells_and_all_else_goes_on_working(con, tmp_path):
    formula, name = "y ~ log(h) + x:g + I(z > 2)", store(con, TABLE)
    fit = subduck.fit(formula, name, con=con)
    assert_grouped(fit)
    assert f"in 1 pass. They fall into {len(fit.sample)} cells" in " ".join(str(fit.summary()).split())
    assert (fit.sample.weight.sum(), set(fit.sample.h), set(fit.sample.probability)) == (24_000, {1, 2, 10}, {1})
    assert fit.sample.z[fit.sample.weight > 1].isna().all()
    assert fit.plot_sample().axes
    fit.save(tmp_path / "fit.json", sample=True)
    loaded = subduck.load(tmp_path / "fit.json")
    assert str(loaded.summary()) == str(fit.summary())
    pd.testing.assert_frame_equal(loaded.sample, fit.sample)
    plan = subduck.plan(formula, name, con=con)
    assert_within_own_error(plan.finish(con.sql(plan.scan_sql()).df()), fit.params)


@given(st.integers(0, 2**32), st.sampled_from([1e-6, 1, 1e6]), st.sampled_from([0, 30]))
@pytest.mark.slow
def test_a_linear_fit_by_cells_is_least_squares(seed, unit, level):
    rng = np.random.default_rng(seed)
    x = rng.integers(rng.integers(2, 40), size=10_500)
    y = unit * (level + 0.1 * x + rng.standard_t(3, len(x)))
    fit = subduck.fit("y ~ x", pd.DataFrame({"x": x, "y": y}), model="gaussian")
    params, covariance = np.polyfit(x, y, 1, cov=True)
    assert_grouped(fit)
    assert_equals(fit, params[::-1], np.sqrt(np.diag(covariance))[::-1])


@pytest.mark.parametrize("weights", ["w", "s"])
def test_the_sample_of_cells_lacks_a_column_that_varies_in_all_of_them(weights):
    fit = subduck.fit("y ~ g", TABLE, weights=weights, weight_type="precision")
    assert_grouped(fit)
    assert fit.sample[weights].isna().all()
    assert fit.sample.weight.sum() == pytest.approx(TABLE[weights].sum())
