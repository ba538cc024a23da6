"""With few numeric columns the scan sums the Hessian too, and the sample only shows how the gradients bend."""

import numpy as np
import pytest

import subduck

from references import assert_covers, assert_within_own_error, covered, distances, glm
from tables import MODELS, mixed, simple, store

SMOOTH = ["logistic", "poisson", "gamma", "gaussian"]


@pytest.fixture(scope="module")
def table():
    return mixed(120_000).assign(shift=lambda t: t.z / 10)


@pytest.mark.parametrize("model", SMOOTH)
@pytest.mark.parametrize("cov_type", ["nonrobust", "HC0"])
@pytest.mark.slow
def test_each_smooth_model(con, table, summed_hessian, model, cov_type):
    formula = f"{MODELS[model]} ~ x + log(z) + g + C(h)"
    options = {"model": model, "cov_type": "model" if cov_type == "nonrobust" else cov_type}
    fit = subduck.fit(formula, store(con, table), con=con, **options)
    reference = glm(formula, table, model, cov_type)
    assert summed_hessian(fit)
    assert_within_own_error(fit, reference.params)
    np.testing.assert_allclose(fit.bse, reference.bse, rtol=0.05 + 3 * fit.bse_noise)


def test_a_linear_model_is_solved_by_the_one_scan(con, table, summed_hessian):
    formula, rows = "p ~ x * g + log(z) + C(h):z", table[table.w > 0]
    fit = subduck.fit(
        formula, store(con, table), con=con, model="gaussian", weights="w", weight_type="frequency", offset="shift"
    )
    reference = glm(formula, rows, "gaussian", freq_weights=rows.w.to_numpy(), offset=rows["shift"].to_numpy())
    assert summed_hessian(fit)
    assert fit.scans == 1
    assert np.abs(distances(fit, reference)).max() < 1e-6
    np.testing.assert_allclose(fit.bse, reference.bse, rtol=2e-3)


@pytest.mark.parametrize("shift", [0, 200, 1.7e9])
def test_columns_far_from_zero_and_aliased_ones(con, table, summed_hessian, shift):
    moved = table.assign(x=table.x + shift, twice=2 * table.z)
    with pytest.warns(subduck.AliasingWarning):
        fit = subduck.fit("y ~ x + z + twice + g", store(con, moved), con=con)
    reference = glm("y ~ x + z + g", table)
    slopes = reference.params.index[1:]
    errors = np.sqrt(np.diag(fit.cov_params("full_fit").loc[slopes, slopes]))
    assert summed_hessian(fit) == (shift < 1e9)
    assert np.abs((fit.params - reference.params)[slopes] / errors).max() < 4.5


def test_a_saved_plan_keeps_it(con, table, summed_hessian, tmp_path):
    plan = subduck.plan("c ~ x + g", store(con, table), con=con, model="poisson")
    plan.save(tmp_path / "plan.json")
    finished = subduck.load(tmp_path / "plan.json").finish(con.sql(plan.scan_sql()).df())
    assert "hessian_0_0" in plan.scan_sql()
    np.testing.assert_allclose(finished.params, plan.run().params, rtol=1e-9)
    assert_within_own_error(finished, glm("c ~ x + g", table, "poisson").params)


@pytest.mark.parametrize(
    "options", [{"size": 5_000}, {"cluster": "h"}, {"model": "dwd"}, {"model": "softmax"}, {"method": "osmac"}], ids=str
)
@pytest.mark.filterwarnings("ignore:With as few as")
def test_other_fits_do_without(con, table, summed_hessian, options):
    formula = f"{MODELS[options.get('model', 'logistic')]} ~ x + z + g"
    assert not summed_hessian(subduck.fit(formula, store(con, table), con=con, **options))


@pytest.mark.parametrize("model", ["logistic", "poisson", "gamma"])
def test_the_gap_is_honest(con, table, summed_hessian, seeds, model):
    formula = f"{MODELS[model]} ~ x + z + g"
    reference, name = glm(formula, table, model), store(con, table)
    fits = [subduck.fit(formula, name, con=con, model=model, tolerance=None, seed=seed) for seed in seeds(25, 300)]
    assert all(map(summed_hessian, fits))
    assert_covers([covered(fit, reference.params, "full_fit") for fit in fits])
    for fit in fits:
        assert_within_own_error(fit, reference.params, most=5)


@pytest.mark.slow
def test_a_large_table_gets_it_unasked(con):
    table = simple(3_000_000).assign(g=lambda t: t.index % 12)
    fit = subduck.fit("y ~ x + C(g)", store(con, table), con=con, model="gaussian")
    within = table - table.groupby("g").transform("mean")
    assert fit.rows_fetched < 45_000
    assert fit.params["x"] == pytest.approx((within.x @ within.y) / (within.x @ within.x), rel=1e-9)
