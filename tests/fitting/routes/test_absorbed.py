"""Factors after the bar: the numbers, against a fit with dummies and against pyfixest."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import subduck

from panels import OUTCOMES, SLOPES, informative, panel, with_dummies, zipf
from references import assert_covers, assert_equals, covered, distances, rms
from tables import bernoulli

PANEL, LONG_PANEL, ZIPF = panel(1_500, 10), panel(300, 40), zipf(20_000, 3_000)
ERRORS = [{}, {"cov_type": "robust"}, {"cov_type": "HC0"}, {"cluster": ["unit"]}, {"cluster": ["day", "unit"]}]


def assert_equals_dummies(formula, table, model, **errors):
    fit = subduck.fit(formula, table, model=model, exact=True, **errors)
    reference = with_dummies(formula, table, model, **errors)
    assert list(fit.params.index) == list(reference.params.index)
    assert_equals(fit, reference.params, reference.bse)
    assert (fit.nobs, fit.ndropped) == (len(reference.table), len(table) - len(reference.table))
    assert fit.df_resid == reference.df_resid
    assert fit.dispersion == pytest.approx(reference.dispersion, rel=1e-4)
    assert fit.gap < 1e-3
    np.testing.assert_allclose(fit.predict(reference.table, kind="link"), reference.eta, atol=5e-3)
    return fit


@pytest.mark.parametrize("errors", [{}, {"cluster": ["day"]}], ids=str)
@pytest.mark.parametrize("model", OUTCOMES)
@pytest.mark.slow(whole=True)
def test_each_likelihood(model, errors):
    assert_equals_dummies(f"{OUTCOMES[model]} ~ x + log(z) + g | unit", ZIPF, model, **errors)


@pytest.mark.parametrize("errors", ERRORS, ids=str)
@pytest.mark.parametrize("table", [PANEL, LONG_PANEL], ids=["few months", "many months"])
@pytest.mark.parametrize("model", ["gaussian", pytest.param("logistic", marks=pytest.mark.slow)])
@pytest.mark.slow(whole=True)
def test_two_factors(model, table, errors):
    assert_equals_dummies(f"{OUTCOMES[model]} ~ x + z:g | month + unit", table, model, **errors)


@pytest.mark.slow
@pytest.mark.parametrize("errors", [{}, {"cov_type": "HC1"}, {"cluster": ["month"]}], ids=str)
@pytest.mark.parametrize(
    ("formula", "model"),
    [
        ("c ~ x + C(day) | unit", "poisson"),
        ("p ~ x * g | unit + day", "gamma"),
        ("v ~ C(day):z | unit^g + month", "gaussian"),
        ("c ~ x | unit + month^g + day", "negative_binomial"),
    ],
)
def test_large_and_combined_factors(formula, model, errors):
    assert_equals_dummies(formula, ZIPF, model, **errors)


@pytest.mark.slow
def test_only_totals_for_each_level_leave_a_panel():
    table = panel(2_000, 60)
    fit = subduck.fit("c ~ x | unit + month", table, model="poisson", cluster="unit", size=1_000)
    # The census brings a row for each unit, and half as many again as the sample needs.
    assert max(statement.rows for statement in fit.statements) <= 2_000 + 1_600
    assert max(len(statement.sql) for statement in fit.statements) < 10_000
    assert np.abs(distances(fit, with_dummies(fit.formula, table, "poisson", cluster=["unit"]))).max() < 0.3


@pytest.mark.parametrize("cov_type", ["model", "HC0", "HC1"])
@pytest.mark.parametrize("model", ["gaussian", "poisson", "logistic"])
@pytest.mark.slow
def test_a_small_factor_equals_its_dummies(model, cov_type):
    options = {
        "model": model,
        "cov_type": cov_type,
        "exact": True,
        "weights": "w",
        "weight_type": "frequency",
        "offset": "z / 2",
    }
    fit = subduck.fit(f"{OUTCOMES[model]} ~ x + g | region", PANEL, **options)
    plain = subduck.fit(f"{OUTCOMES[model]} ~ 0 + C(region) + x + g", PANEL, **options)
    assert_equals(fit, plain.params[7:], plain.bse[7:])
    np.testing.assert_allclose(fit.fixef(), plain.params[:7], atol=1e-4)
    ours, theirs = fit.evaluate(PANEL), subduck.fit(plain.formula.replace("0 + ", ""), PANEL, **options).evaluate(PANEL)
    for measure in ("log_likelihood", "aic", "bic", "r2", "nobs"):
        assert getattr(ours, measure) == pytest.approx(getattr(theirs, measure), rel=1e-6)


@pytest.mark.parametrize("errors", [{}, {"cov_type": "robust"}, {"cluster": ["unit"]}], ids=str)
@pytest.mark.parametrize("model", ["gaussian", "poisson"])
@pytest.mark.slow
def test_weights_and_offsets(model, errors):
    formula, table = f"{OUTCOMES[model]} ~ x | unit", ZIPF.assign(w=ZIPF.w * (ZIPF.day > 0))
    options = {"model": model, "weights": "w", "offset": "z * 3", "exact": True, **errors}
    copies = table.loc[table.index.repeat(table.w)].reset_index()
    reference = with_dummies(formula, copies, model, offset="z * 3", **errors)
    assert_equals(subduck.fit(formula, table, weight_type="frequency", **options), reference.params, reference.bse)
    reference = with_dummies(formula, table[table.w > 0], model, precisions="w", offset="z * 3", **errors)
    assert_equals(subduck.fit(formula, table, weight_type="precision", **options), reference.params, reference.bse)
    if errors:
        rescaled = subduck.fit(formula, table.assign(w=table.w * 1e-7), weight_type="sampling", **options)
        assert_equals(rescaled, reference.params, reference.bse)


@pytest.mark.parametrize("table", [PANEL, LONG_PANEL], ids=["few months", "many months"])
@pytest.mark.parametrize("model", ["gaussian", "poisson"])
@pytest.mark.slow
def test_terms_that_the_factors_account_for_are_aliased(model, table):
    table = table.assign(
        born=1.7e9 + table.unit * 0.37, age=table.month - table.unit / 3, twice=2 * table.x + table.unit
    )
    with pytest.warns(subduck.AliasingWarning, match="'born', 'age'.*'twice'.*constant within the absorbed levels"):
        fit = subduck.fit(
            f"{OUTCOMES[model]} ~ born + x + age + C(region) + twice | unit + month", table, model=model, exact=True
        )
    reference = with_dummies(f"{OUTCOMES[model]} ~ x | unit + month", table, model)
    assert list(fit.params.dropna().index) == ["x"]
    assert_equals(fit, reference.params, reference.bse)
    np.testing.assert_allclose(fit.predict(reference.table, kind="link"), reference.eta, atol=1e-3)
    with pytest.raises(subduck.FormulaError, match=r"Every term is aliased.*'born'"):
        subduck.fit(f"{OUTCOMES[model]} ~ born | unit", table, model=model)


@pytest.mark.parametrize("others", ["region", "district"])
def test_a_factor_that_is_nested_in_the_absorbed_one_changes_nothing(others):
    table = ZIPF.assign(district=ZIPF.unit % 100)
    reference = with_dummies("c ~ x | unit", table, "poisson")
    assert_equals(
        subduck.fit(f"c ~ x | {others} + unit", table, model="poisson", exact=True), reference.params, reference.bse
    )


def hard(kind):
    table, rng = zipf(60_000, 2_000), np.random.default_rng(1)
    if kind == "few switchers":
        return table.assign(u=(table.unit.isin([200, 300, 400]) & (table.month > 5)) + table.unit % 2)
    if kind == "timestamps":
        return table.assign(u=1.7e9 + 1e4 * table.unit + rng.integers(600, size=len(table)))
    if kind == "nearly collinear":
        return table.assign(u=table.x + 1e-3 * rng.standard_normal(len(table)))
    if kind == "heavy tail":
        return table.assign(u=rng.lognormal(0, 2.5, len(table)))
    eta = 3 * table.x - 4 + rng.normal(0, 2, 2_000)[table.unit]
    return table.assign(u=table.z, y=bernoulli(rng, eta), c=rng.poisson(np.exp(eta / 2)), v=1e9 + 1e3 * eta + table.v)


@pytest.mark.parametrize("kind", ["few switchers", "timestamps", "nearly collinear", "heavy tail", "strong effects"])
@pytest.mark.parametrize(
    "model", ["poisson", *(pytest.param(m, marks=pytest.mark.slow) for m in ("logistic", "gaussian"))]
)
def test_hard_tables_at_defaults(model, kind):
    table, formula = hard(kind), f"{OUTCOMES[model]} ~ x + u | unit"
    fit = subduck.fit(formula, table, model=model, cov_type="robust")
    centred = table.assign(u=table.u - table.groupby("unit").u.transform("mean"), v=table.v - table.v.mean())
    reference = with_dummies(formula, centred, model, "robust")
    assert rms(distances(fit, reference)) == pytest.approx(fit.gap, abs=0.02)
    assert fit.gap <= 0.3
    np.testing.assert_allclose(fit.bse / np.hypot(1, distances(fit, reference)), reference.bse, rtol=0.03)


@pytest.mark.parametrize("model", ["poisson", "gamma", "tweedie"])
def test_exposures_of_all_sizes_cost_few_scans(model):
    rng = np.random.default_rng(0)
    exposure = rng.normal(0, 3, len(ZIPF))
    table = ZIPF.assign(o=exposure, p=rng.gamma(2, np.exp(exposure + 0.3 * ZIPF.x)))
    fit = subduck.fit("p ~ x | unit", table, model=model, offset="o", cov_type="robust")
    assert np.abs(distances(fit, with_dummies(fit.formula, table, model, "robust", offset="o"))).max() < 0.3
    assert fit.scans <= 12


def test_the_slopes_start_from_the_sample_unless_a_far_row_belies_it():
    table = informative(ZIPF, "c", ["unit"], "poisson")
    far = table.index[(table.c == 0) & (table.unit == 0)][0]
    for rows, is_from_zero in ((table, False), (table.assign(x=table.x.where(table.index != far, 500)), True)):
        fit = subduck.fit("c ~ x + z | unit", rows, model="poisson")
        assert fit.sample.x.max() < 500
        assert any("(0e0 * " in own.sql for own in fit.statements if own.step == "scan") == is_from_zero
        assert np.abs(distances(fit, with_dummies(fit.formula, rows, "poisson"))).max() < 0.3


def test_a_far_row_that_is_predicted_well_does_not_hold_its_coefficient_back():
    table = informative(ZIPF, "y", ["unit"], "logistic")
    far = table.index[(table.y == 1) & (table.unit == 0)][0]
    reference = with_dummies("y ~ x + z | unit", table.drop(far), "logistic")
    fit = subduck.fit("y ~ x + z | unit", table.assign(x=table.x.where(table.index != far, 1e7)))
    assert np.abs(distances(fit, reference)).max() < 0.6


@pytest.mark.parametrize("factors", ["unit", "unit + day"])
@pytest.mark.parametrize(
    ("model", "flag"), [("logistic", "y * (z > 2)"), ("logistic", "(2 * y - 1) * z"), ("poisson", "(c == 0) * (z > 2)")]
)
@pytest.mark.slow
def test_separation_within_levels_is_found(model, flag, factors):
    table = PANEL[:5_000].assign(flag=PANEL.eval(flag))
    with pytest.raises(subduck.SeparationError, match="'flag' predicts"):
        subduck.fit(f"{OUTCOMES[model]} ~ x + flag | {factors}", table, model=model)


def test_dropping_levels_may_remove_or_separate_those_of_a_term():
    has_event = ZIPF.groupby("unit").y.transform("max") > 0
    table = ZIPF.assign(g=ZIPF.g.where(ZIPF.groupby("unit").y.transform("size") > 1, "A"))
    assert_equals_dummies("y ~ x + g | unit", table, "logistic")
    table = ZIPF.assign(g=ZIPF.g.where(has_event & ((ZIPF.y == 0) | (ZIPF.z < 2)), "d"))
    with pytest.raises(subduck.SeparationError, match=r"g = 'd'.*separation='drop'"):
        subduck.fit("y ~ x + g | unit", table)
    with pytest.warns(subduck.DataWarning, match="g = 'd'"):
        fit = subduck.fit("y ~ x + g | unit", table, separation="drop", exact=True, cluster="day")
    reference = with_dummies("y ~ x + g | unit", table[table.g != "d"], "logistic", cluster=["day"])
    assert_equals(fit, reference.params, reference.bse)
    assert (fit.nobs, fit.ndropped) == (len(reference.table), len(table) - len(reference.table))


@pytest.mark.parametrize("model", ["gaussian", "gamma"])
def test_a_perfect_fit(model):
    eta = 0.5 * PANEL.x + PANEL.unit % 3
    fit = subduck.fit("v ~ x | unit", PANEL.assign(v=eta if model == "gaussian" else np.exp(eta)), model=model)
    assert fit.params.x == pytest.approx(0.5, abs=1e-10)
    assert "fits v exactly" in str(fit.summary())


def test_the_tolerance_bounds_the_gap():
    table = zipf(100_000, 2_000)
    reference, scans = with_dummies("y ~ x + z | unit", table, "logistic"), []
    for tolerance in (3, 0.3, 1e-5):
        fit = subduck.fit("y ~ x + z | unit", table, tolerance=tolerance, size=2_000)
        assert rms(distances(fit, reference)) <= tolerance
        scans.append(fit.scans)
    assert scans[0] < scans[-1]
    assert 1_500 < len(fit.sample) < 2_500


@pytest.mark.slow
@given(
    model=st.sampled_from(list(OUTCOMES)),
    terms=st.lists(st.sampled_from(["z", "g", "x:g", "I(x ** 2)", "np.log(z)"]), max_size=2, unique=True),
    factors=st.sampled_from(["unit", "unit + month", "day + unit", "unit^g + month"]),
    errors=st.sampled_from(ERRORS),
    units=st.sampled_from([40, 400]),
    holes=st.sampled_from(["x", "unit"]),
    seed=st.integers(0, 100),
)
def test_random_fits_equal_their_dummies(model, terms, factors, errors, units, holes, seed):
    table = zipf(12_000, units, seed)
    table[holes] = table[holes].where(table.index % 17 > 0)
    terms = [term for term in terms if term != "g" or "^" not in factors]
    formula = f"{OUTCOMES[model]} ~ {' + '.join(['x', *terms])} | {factors}"
    fit = subduck.fit(formula, table, model=model, exact=True, **errors)
    reference = with_dummies(formula, table.dropna(), model, **errors)
    np.testing.assert_allclose(distances(fit, reference), 0, atol=1e-3)
    # Two ways may give a matrix with negative eigenvalues, which the reference keeps.
    np.testing.assert_allclose(fit.bse, reference.bse, rtol=0.1 if len(errors.get("cluster", ())) > 1 else 1e-3)


def real_flights(flights):
    table = flights.dropna(subset=["arr_delay", "dep_delay", "tailnum"])
    delay = table.arr_delay
    return table.assign(
        unit=table.tailnum,
        x=np.log1p(table.dep_delay.clip(0)),
        z=table.distance / 1_000,
        g=table.origin,
        v=delay,
        c=delay.clip(0),
        y=(delay > 15).astype(int),
    )


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:::pyfixest")
@pytest.mark.parametrize("name", ["panel", "zipf", "flights"])
@pytest.mark.parametrize("model", ["gaussian", "poisson", "logistic"])
def test_equal_to_pyfixest(model, name, flights):
    import pyfixest

    tables = {
        "panel": lambda: panel(2_000, 36),
        "zipf": lambda: zipf(100_000, 20_000),
        "flights": lambda: real_flights(flights),
    }
    table, factors = tables[name](), ["unit"] if name == "zipf" else ["unit", "month"]
    formula = f"{OUTCOMES[model]} ~ x + z + C(g) | {' + '.join(factors)}"
    rows, tight = (
        informative(table, OUTCOMES[model], factors, model),
        {"demeaner": pyfixest.MapDemeaner(fixef_tol=1e-10)},
    )
    if model == "gaussian":
        reference = pyfixest.feols(formula, rows, **tight)
    elif model == "poisson":
        reference = pyfixest.fepois(formula, rows, iwls_tol=1e-12, **tight)
    else:
        reference = pyfixest.feglm(formula, rows, family="logit", iwls_tol=1e-12, **tight)
    pairs = [({}, "iid"), ({"cov_type": "robust"}, "hetero"), *(({"cluster": c}, {"CRV1": c}) for c in ("unit", "day"))]
    for ours, theirs in pairs:
        fit = subduck.fit(formula, table, model=model, exact=True, **ours)
        reference.vcov(theirs)
        assert_equals(fit, reference.coef()[fit.params.index], reference.se()[fit.params.index])
        assert fit.nobs == len(rows)


@pytest.mark.parametrize("errors", [{}, {"cluster": ["unit"]}], ids=str)
@pytest.mark.parametrize("model", ["poisson", "logistic"])
def test_the_gap_is_honest(model, errors, seeds):
    table, formula = zipf(300_000, 10_000), f"{OUTCOMES[model]} ~ x + z + g | unit"
    reference = with_dummies(formula, table, model, **errors)
    fits = [subduck.fit(formula, table, model=model, seed=seed, **errors) for seed in seeds(2, 30)]
    true, gaps = np.array([(rms(distances(fit, reference)), fit.gap) for fit in fits]).T
    print(f"distance {true.mean():.4f}, worst {true.max():.4f}; over the gap {np.quantile(true / gaps, [0, 1])}")
    assert true.max() <= 0.3
    np.testing.assert_allclose(true, gaps, rtol=0.25, atol=1e-3)


@pytest.mark.parametrize("errors", [{}, {"cov_type": "robust"}, {"cluster": "unit"}], ids=str)
@pytest.mark.parametrize("model", ["gaussian", "poisson"])
def test_intervals_cover(model, errors, seeds):
    formula = f"{OUTCOMES[model]} ~ x + z + g | unit + month"
    fits = (subduck.fit(formula, panel(1_000, 20, seed), model=model, seed=seed, **errors) for seed in seeds(4, 250))
    assert_covers([covered(fit, [*SLOPES.values(), 0, 0], "population") for fit in fits])


@pytest.mark.parametrize(("model", "most_passes"), [("gaussian", 3), ("poisson", 5), ("logistic", 5)])
def test_a_clustered_fit_of_a_large_file_takes_few_passes(sliced, tmp_path, model, most_passes):
    table = panel(1_000, 150).sort_values("month", kind="stable")
    table.to_parquet(tmp_path / "panel.parquet")
    formula = f"{OUTCOMES[model]} ~ x + z | unit"
    fit = subduck.fit(formula, tmp_path / "panel.parquet", model=model, cluster="unit")
    reference = with_dummies(formula, table, model, cluster=["unit"])
    assert fit.passes <= most_passes
    assert np.abs(distances(fit, reference)).max() < 0.3
    np.testing.assert_allclose(fit.bse, reference.bse, rtol=0.03)


@pytest.mark.parametrize("errors", [{}, {"cov_type": "robust"}, {"cluster": ["unit"]}], ids=str)
@pytest.mark.parametrize("has_gaps", [False, True])
@pytest.mark.slow
def test_units_with_the_same_months_share_their_means(sliced, tmp_path, has_gaps, errors):
    table = panel(3_000, 40)
    if has_gaps:
        table = table.sample(frac=0.8, random_state=0)
    table.to_parquet(tmp_path / "panel.parquet")
    formula = "v ~ x + z | unit + month"
    fit = subduck.fit(formula, tmp_path / "panel.parquet", model="gaussian", **errors)
    reference = with_dummies(formula, table, "gaussian", **errors)
    assert_equals(fit, reference.params, reference.bse)
    np.testing.assert_allclose(fit.predict(reference.table, kind="link"), reference.eta, atol=1e-6)
    # With gaps, nearly every unit has months of its own, and the engine must join them in pairs.
    assert any(statement.step == "hessian" for statement in fit.statements) == has_gaps


@pytest.mark.parametrize("weights", [None, "w"])
@pytest.mark.parametrize("singletons", [0, 10_000, 60_000])
def test_the_sample_stands_for_the_kept_rows(singletons, weights):
    table = panel(2_000, 30)
    alone = table.sample(singletons, replace=True, random_state=0).assign(unit=10**6 + np.arange(singletons), w=1)
    both = pd.concat([table, alone], ignore_index=True)
    options = {"weights": weights, "weight_type": "frequency"}
    fit = subduck.fit("v ~ x | month + unit", both, model="gaussian", size=4_000, **options)
    assert fit.sample.weight.sum() == pytest.approx(table.w.sum() if weights else len(table), rel=0.06)
    found = fit.sample.merge(table, on=["unit", "month"], suffixes=("", "_stored"), validate="one_to_one")
    assert len(found) == len(fit.sample)
    assert (found.x == found.x_stored).all()
