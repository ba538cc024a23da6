"""A shortcut is taken only where it holds: cells, one Newton step, and the claim to have converged."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
import pytest
import scipy.optimize
from scipy.special import logsumexp

import subduck
from subduck.models.one_equation import OneEquationModel
from subduck.models.rowwise import where

from references import assert_equals, glm, minimised
from tables import fit_and_warnings


class HuberLoss:
    def row_loss(self, eta, y):
        return where(abs(eta - y) < 1, (eta - y) * (eta - y) / 2, abs(eta - y) - 0.5)

    def row_derivatives(self, eta, y):
        residual = eta - y
        return where(residual > 1, 1.0, where(residual < -1, -1.0, residual)), where(abs(residual) < 1, 1.0, 0.0)

    def row_deviance(self, eta, y):
        return 2 * self.row_loss(eta, y)


@dataclass(frozen=True)
class Huber(HuberLoss, OneEquationModel):
    title = "Huber regression"
    is_likelihood = False

    def convention(self, outcome, classes):
        return "eta is the centre"

    def start(self, y, weights, offset, equations):
        return np.array([np.median(y - offset)])


@dataclass(frozen=True)
class HuberFromGaussian(HuberLoss, subduck.Gaussian):
    is_likelihood = False
    has_dispersion = False


@dataclass(frozen=True)
class Renamed(subduck.Poisson):
    title = "counts"


@pytest.fixture(scope="module")
def contaminated():
    rng = np.random.default_rng(0)
    x = rng.integers(4, size=30_000)
    return pd.DataFrame({"x": x, "y": 2 - x + rng.normal(size=len(x)) + 40 * (rng.random(len(x)) < 0.1)})


@pytest.mark.parametrize("model", [Huber(), HuberFromGaussian()], ids=["own", "from a built-in one"])
def test_a_loss_that_is_not_linear_in_the_outcome_is_not_fitted_to_means(contaminated, model):
    x, y = contaminated.x.to_numpy(), contaminated.y.to_numpy()
    expected = minimised(lambda b: model.row_loss(b[0] + b[1] * x, y).mean(), [2, -1])
    fit = subduck.fit("y ~ x", contaminated, model=model, exact=True)
    assert np.abs((fit.params - expected) / fit.bse).max() < 0.01
    null = scipy.optimize.minimize_scalar(lambda centre: model.row_loss(centre, y).sum(), (0, 1))
    r2 = 1 - model.row_loss(expected[0] + expected[1] * x, y).sum() / null.fun
    assert fit.evaluate(contaminated).r2 == pytest.approx(r2, rel=1e-6)


def test_a_subclass_keeps_the_shortcut_while_it_keeps_the_loss(contaminated):
    assert subduck.fit("I(floor(abs(y))) ~ x", contaminated, model=Renamed()).passes == 1


@pytest.mark.parametrize("mean", [1e7, 1.7e9])
def test_a_tight_cell_beside_a_wide_one_keeps_its_robust_error(engine, mean):
    rng = np.random.default_rng(1)
    g = np.arange(24_000) % 2
    table = pd.DataFrame({"g": g, "y": mean + np.where(g, 1e6, 0.5) * rng.normal(size=len(g))})
    name = engine.store(table, f"tight{int(mean)}")
    fit = subduck.fit("y ~ 0 + C(g)", name, con=engine.con, model="gaussian", cov_type="robust", exact=True)
    np.testing.assert_allclose(fit.bse, table.groupby("g").y.std(ddof=0) / np.sqrt(12_000), rtol=1e-3)


def test_a_contrast_of_tight_cells_is_judged_though_no_coefficient_is_one():
    rng = np.random.default_rng(2)
    g = np.arange(30_000) % 3
    table = pd.DataFrame({"g": g, "y": 1e7 + np.where(g, 1.0, 1e4) * rng.normal(size=len(g))})
    fit = subduck.fit("y ~ C(g)", table, model="gaussian", cov_type="robust", exact=True)
    contrast = np.array([0, 1, -1])
    expected = table.groupby("g").y.var(ddof=0)[1:].sum() / 10_000
    assert contrast @ fit.cov_params().to_numpy() @ contrast == pytest.approx(expected, rel=2e-3)


def test_cells_with_one_outcome_do_not_cost_a_saturated_fit_its_one_pass():
    i = np.arange(30_000)
    table = pd.DataFrame({"g": i % 3, "h": i % 5, "y": np.where(i % 5 == 0, 1, i % 7 // 4)})
    fit = subduck.fit("y ~ C(g) + h", table, model="gaussian", cov_type="HC0")
    reference = glm("y ~ C(g) + h", table, "gaussian", cov_type="HC0")
    assert fit.passes == 1
    assert_equals(fit, reference.params, reference.bse)


@pytest.fixture(scope="module")
def towns():
    rng = np.random.default_rng(3)
    table = pd.DataFrame({"town": rng.integers(30, size=1_500), "x": rng.normal(size=1_500)})
    table["people"] = rng.integers(500, 50_000, 1_500)
    return table.assign(y=rng.poisson(table.people / 1_000 * np.exp(table.x / 4)))


@pytest.mark.parametrize("formula", ["y ~ x", "y ~ x | town"])
def test_an_exposure_without_its_log_gives_the_maximum_with_a_warning_or_an_error(towns, formula):
    groups = [rows for _, rows in towns.groupby("town")] if "|" in formula else [towns]

    def profile_loss(slope):
        return sum(own.y.sum() * logsumexp(slope * own.x + own.people) - slope * own.y @ own.x for own in groups)

    try:
        fit, (said,) = fit_and_warnings(formula, towns, model="poisson", offset="people")
        assert fit.params.x == pytest.approx(scipy.optimize.minimize_scalar(profile_loss).x, rel=1e-5)
    except subduck.ConvergenceError as error:
        said = str(error)
    assert "log(people)" in said


@pytest.mark.parametrize("shift", [-400, 400])
@pytest.mark.parametrize("formula", ["y ~ x + C(town)", "y ~ x | town"])
def test_a_huge_constant_in_the_offset_leaves_the_slope(towns, formula, shift):
    reference = glm("y ~ x + C(town)", towns, "poisson", offset=np.log(towns.people))
    fit = subduck.fit(formula, towns, model="poisson", offset=f"log(people) + {shift}")
    assert fit.params.x == pytest.approx(reference.params.x, abs=1e-3 * reference.bse.x)


@pytest.mark.parametrize("copies", [1, 9_001, pytest.param(60_000, marks=pytest.mark.slow)])
@pytest.mark.parametrize("model", ["poisson", "logistic"])
@pytest.mark.slow
def test_a_separation_along_a_combination_of_terms_and_levels_is_refused(model, copies):
    rng = np.random.default_rng(4)
    rows = pd.DataFrame({"a": np.arange(24) % 2, "b": np.arange(24) % 3, "u": rng.integers(4, size=24)})
    rows["y"] = np.arange(24) // 6 % 2
    # u + v is a sum of the levels' effects in all rows but the first, whose outcome is 0.
    rows["v"] = rows.a + 2 * (rows.b == 1) - rows.u - (np.arange(24) == 0)
    with pytest.raises(subduck.SeparationError):
        subduck.fit("y ~ u + v | a + b", rows.loc[rows.index.repeat(copies)], model=model)


@pytest.mark.parametrize("unit", [1e-90, 1e-45, 1e60])
@pytest.mark.parametrize("formula", ["y ~ x", "y ~ x | town"])
def test_the_unit_of_a_gamma_outcome_moves_only_the_intercept(engine, towns, formula, unit):
    table = towns.assign(y=(towns.y + 0.5) * unit)
    name = engine.store(table, f"units{abs(int(np.log10(unit)))}{len(formula)}")
    reference = glm(formula.replace("| town", "+ C(town)"), towns.assign(y=towns.y + 0.5), "gamma")
    fit = subduck.fit(formula, name, con=engine.con, model="gamma", size=400, pilot_size=400, exact=True)
    assert fit.params.x == pytest.approx(reference.params.x, abs=2e-3 * reference.bse.x)
    assert fit.bse.x == pytest.approx(reference.bse.x, rel=1e-3)
    np.testing.assert_allclose(fit.predict(table) / unit, reference.fittedvalues, rtol=1e-3)


@pytest.mark.parametrize("options", [{}, {"size": 400, "pilot_size": 400, "exact": True}], ids=["whole", "sampled"])
@pytest.mark.parametrize("formula", ["y ~ x", "y ~ x | town"])
def test_a_count_in_other_units_keeps_its_slope_or_is_refused(towns, formula, options):
    reference = glm(formula.replace("| town", "+ C(town)"), towns, "poisson", cov_type="HC0")
    options = {"model": "poisson", "cov_type": "HC0", **options}
    for unit in (1e-30, 1e-18, 1e25):
        fit = subduck.fit(formula, towns.assign(y=towns.y * unit), **options)
        assert fit.params.x == pytest.approx(reference.params.x, abs=2e-3 * reference.bse.x)
        assert fit.bse.x == pytest.approx(reference.bse.x, rel=1e-3)
    for unit in (1e-60, 1e45):
        with pytest.raises(subduck.DataError, match="Change its unit"):
            subduck.fit(formula, towns.assign(y=towns.y * unit), **options)


@pytest.mark.parametrize("formula", ["y ~ x + k", "y ~ x + C(k)"])
def test_an_outcome_without_noise_converges(formula):
    rng = np.random.default_rng(3)
    table = pd.DataFrame({"x": rng.normal(size=3_000), "k": rng.integers(0, 6, 3_000)})
    fit = subduck.fit(formula, table.assign(y=table.x + table.k), model="gaussian")
    np.testing.assert_allclose(fit.params[:3], [0, 1, 1], atol=1e-12)
