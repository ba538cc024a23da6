"""Sorted, rare, separated and aliased tables: where the row that matters is usually not in the sample."""

from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest

import subduck
from subduck import OSMAC, AliasingWarning, Multinomial, SeparationError

import tables
from references import assert_within_own_error, distances, glm, rms
from tables import PAIRS, SMALL, exact, fit_and_warnings, simple, store

METHODS = ["corrected", "uniform", "osmac", "mross"]


def assert_close_for_every_seed(con, formula, reference, method, seeds, **options):
    for seed in seeds:
        fit, warned = fit_and_warnings(formula, "t", con=con, method=method, seed=seed, **options)
        assert_within_own_error(fit, reference.params, most=5.5)
        # A method that scans once may doubt errors that rest on a few rows.
        assert all("subduck.fit with method='corrected'" in warning for warning in warned)
        if method == "corrected":
            assert not warned
            assert np.abs(distances(fit, reference)).max() < 1
        yield fit


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("order", ["y", "x", "g"])
def test_sorted_tables(con, seeds, order, method):
    table = simple().assign(
        g=np.where(np.arange(200_000) % 100 == 0, "late", np.where(np.arange(200_000) % 2, "a", "b"))
    )
    reference = glm("y ~ x + g", table)
    store(con, table.sort_values(order))
    fits = list(assert_close_for_every_seed(con, "y ~ x + g", reference, method, seeds(1, 50)))
    assert all(list(fit.params.index) == list(reference.params.index) for fit in fits)


@pytest.mark.slow
def test_a_region_that_the_blocks_missed_cannot_flood_python(con):
    table = simple(2_200_000)
    late = table.index >= 2_080_000
    table = table.assign(z=np.where(late, 1e3, 1) * np.random.default_rng(1).standard_normal(len(table)))
    fit = subduck.fit("y ~ x + z", store(con, table), con=con, size=5_000, pilot_size=20_000, seed=1)
    assert max(statement.rows for statement in fit.statements) < 40_000
    assert rms(distances(fit, glm("y ~ x + z", table))) < 0.6


@pytest.mark.parametrize("method", METHODS)
def test_rare_events_are_all_kept(con, seeds, method):
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"x": rng.standard_normal(1_000_000).round(3), "y": 0})
    table.loc[rng.choice(len(table), 50, replace=False, p=np.exp(table.x) / np.exp(table.x).sum()), "y"] = 1
    cells = table.value_counts().reset_index()
    reference = glm("y ~ x", cells, freq_weights=cells["count"].to_numpy())
    store(con, table)
    for fit in assert_close_for_every_seed(con, "y ~ x", reference, method, seeds(1, 50)):
        assert fit.sample.y.sum() == 50
        assert np.abs(distances(fit, reference)).max() < 1


@pytest.fixture(scope="module")
def with_rare_rows():
    table = simple(1_000_000)
    rare = np.arange(len(table)) % 33_334 == 7
    table = table.assign(
        x=table.x.round(2),
        flag=rare.astype(int),
        common=1 - rare,
        g=np.where(rare, "z", "m"),
        r=np.where(rare, "a", "m"),
    )
    cells = table.value_counts().reset_index()
    return table, cells


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("term", ["g", "r", "flag", "common", "I(x + flag)"])
def test_a_rare_level_or_flag(con, seeds, with_rare_rows, term, method):
    table, cells = with_rare_rows
    reference = glm(f"y ~ x + {term}", cells, freq_weights=cells["count"].to_numpy())
    store(con, table[["x", "y", term if term in table else "flag"]])
    for fit in assert_close_for_every_seed(con, f"y ~ x + {term}", reference, method, seeds(1, 50)):
        assert abs(distances(fit, reference)[-1]) < 1.5


@pytest.mark.parametrize("model", ["softmax", "cumulative", "dwd", "poisson", "gamma", "gaussian"])
def test_a_rare_flag_under_other_models(con, seeds, model):
    table = tables.mixed(200_000).assign(flag=lambda t: (t.index % 5_000 == 3) * 1e-6)
    formula = f"{tables.MODELS[model]} ~ x + flag"
    full = exact(formula, store(con, table), con=con, model=model)
    for method in ("corrected", "osmac"):
        assert all(list(assert_close_for_every_seed(con, formula, full, method, seeds(1, 10), model=model)))


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("model", tables.BINARY)
def test_complete_separation_names_the_column(con, model, method):
    table = simple().assign(z=np.random.default_rng(1).standard_normal(200_000), y=lambda t: t.x > 0)
    with pytest.raises(SeparationError, match="'x' predicts y perfectly"):
        subduck.fit("y ~ z + x", store(con, table), con=con, model=model, method=method)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("rows", [30, 100_000])
@pytest.mark.parametrize(("term", "named"), [("g", "g = 'a'"), ("flag", "'flag'"), ("I(1 - flag)", "1 - flag")])
@pytest.mark.slow(whole=True)
def test_a_level_without_events_is_named(con, term, named, rows, method):
    table = simple()
    flag = table.index < rows
    store(con, table.assign(flag=flag.astype(int), g=np.where(flag, "a", "b"), y=table.y * ~flag))
    with pytest.raises(SeparationError, match=named):
        subduck.fit(f"y ~ x + {term}", "t", con=con, method=method)


@pytest.mark.parametrize("model", ["dwd", "squared_hinge"])
def test_a_flag_without_events_under_the_margin_losses(con, model):
    store(con, simple(50_000).assign(flag=lambda t: (t.index < 2_000) * 1, y=lambda t: t.y * (1 - t.flag)))
    for options in ({"size": 50_000}, {}, {"method": "uniform"}):
        with pytest.raises(SeparationError, match="'flag'"):
            subduck.fit("y ~ x + flag", "t", con=con, model=model, **options)


def test_separation_in_small_tables_and_other_models(mixed):
    with pytest.raises(SeparationError, match="'x'"):
        subduck.fit("I(x > 0) ~ x", mixed[:40])
    no_top = mixed.assign(k=np.where((mixed.g == "e") & (mixed.k == 3), 2, mixed.k), flag=(mixed.g == "e") * 1.0)
    for term in ("g", "flag"):
        with pytest.raises(SeparationError, match=term):
            subduck.fit(f"k ~ x + {term}", no_top, model="softmax", **SMALL)
        with pytest.raises(SeparationError, match=term):
            subduck.fit(f"c ~ x + {term}", no_top.assign(c=mixed.c * (mixed.g != "e")), model="poisson", **SMALL)
        # With parallel slopes the level still has a finite effect.
        assert subduck.fit(f"k ~ x + {term}", no_top, model=Multinomial("cumulative"), **SMALL).params.notna().all()


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("term", ["g", "flag"])
def test_three_events_in_five_thousand_rows_are_not_separation(con, seeds, term, method):
    table = simple()
    flag = table.index < 5_000
    table = table.assign(flag=flag.astype(int), g=np.where(flag, "z", "b"), y=np.where(flag, table.index < 3, table.y))
    store(con, table)
    assert all(
        list(assert_close_for_every_seed(con, f"y ~ x + {term}", glm(f"y ~ x + {term}", table), method, seeds(1, 50)))
    )


@pytest.mark.parametrize("model", ["logistic", "dwd"])
def test_mross_is_honest_about_a_flag_whose_events_it_may_miss(con, seeds, model):
    table = simple().assign(flag=lambda t: (t.index < 5_000) * 1, y=lambda t: np.where(t.flag, t.index < 3, t.y))
    full = exact("y ~ x + flag", store(con, table), con=con, model=model)
    # With these seeds the paper's logistic sample has none of the three events, or few rows of the flag at all.
    for seed in (11, 12, 94, *seeds(0, 50)):
        fit, warned = fit_and_warnings("y ~ x + flag", "t", con=con, model=model, method="mross", seed=seed)
        assert_within_own_error(fit, full.params)
        # Under DWD the flag's error is often several times too large or too small.
        right = np.sqrt(full.bse.flag**2 + fit.cov_params("full_fit").flag.flag)
        assert warned or fit.bse.flag == pytest.approx(right, rel=0.5)


def test_a_table_that_a_few_rows_keep_from_separation():
    table = simple().assign(y=lambda t: (t.x > 0) ^ (t.index < 5))
    assert rms(distances(subduck.fit("y ~ x", table), glm("y ~ x", table))) < 0.6


@pytest.fixture(scope="module")
def redundant():
    table = simple()
    day = np.arange(len(table)) % 7
    return table.assign(
        x2=2 * table.x,
        single=(2.1 * table.x).astype("float32"),
        day=day,
        weekend=day >= 5,
        one=0.1,
        zero=0,
        a=np.where(day < 3, "p", "q"),
        b=np.where((day == 0) | (day < 3) | (day == 4), "u", "v"),
        start=1.7e9 + table.index,
        length=lambda t: 10 * t.x**2,
        end=lambda t: t.start + t.length,
    )


@pytest.mark.slow
@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(
    ("terms", "aliased", "without"),
    [
        ("x + x2", "x2", "x"),
        ("x + single", "single", "x"),
        ("x + C(day) + weekend", "weekend", "x + C(day)"),
        ("one + x", "one", "x"),
        ("zero + x", "zero", "x"),
        ("x + a*b", "a[T.q]:b[T.v]", "x + a + b"),
    ],
)
def test_aliased_columns_are_nan_and_the_rest_right(con, redundant, terms, aliased, without, method):
    with pytest.warns(AliasingWarning) as caught:
        fit = subduck.fit(f"y ~ {terms}", store(con, redundant), con=con, method=method, **SMALL)
    assert repr(aliased) in str(caught[0].message)
    assert list(fit.params.index[fit.params.isna()]) == [aliased]
    assert np.isnan(fit.bse[aliased])
    assert_within_own_error(fit, glm(f"y ~ {without}", redundant).params)
    assert fit.predict(redundant[:5]).notna().all()


@pytest.mark.slow
@pytest.mark.parametrize(("model", "method"), [pair for pair in PAIRS if pair[1] in ("corrected", "osmac")])
def test_aliasing_under_every_model(con, mixed, model, method):
    outcome = tables.MODELS[model]
    with pytest.warns(AliasingWarning, match=r"I\(x - z\)"):
        fit = subduck.fit(
            f"{outcome} ~ x + z + I(x - z)", store(con, mixed), con=con, model=model, method=method, **SMALL
        )
    assert_within_own_error(fit, exact(f"{outcome} ~ x + z", "t", con=con, model=model).params)


def test_a_shared_and_a_specific_copy_of_one_column(mixed):
    model = Multinomial("adjacent", parallel=["I(2 * x)"])
    with pytest.warns(AliasingWarning):
        fit = subduck.fit("k ~ I(2 * x) + x", mixed, model=model, tolerance=1e-3, **SMALL)
    expected = exact("k ~ x", mixed, model=Multinomial("adjacent", parallel=False))
    np.testing.assert_allclose(fit.predict(mixed), expected.predict(mixed), atol=1e-4)


def test_an_unused_enum_value_makes_no_column(redundant):
    table = redundant.assign(a=pd.Categorical(redundant.a, ["unused", "q", "p"]))
    assert list(subduck.fit("y ~ a", table).params.index) == ["Intercept", "a[T.p]"]


def test_an_unmet_tolerance_warns_with_the_gap(mixed):
    with pytest.warns(subduck.ToleranceWarning, match=r"gap reached is \d.*tolerance of 1e-30"):
        fit = subduck.fit("y ~ x", mixed, tolerance=1e-30, **SMALL)
    assert fit.gap < 1e-6


@pytest.mark.parametrize("method", ["corrected", OSMAC(shrinkage=0), "mross"], ids=str)
def test_a_tiny_pilot_costs_efficiency_but_not_validity(con, mixed, seeds, method):
    reference = SimpleNamespace(params=glm("y ~ x*z + b", mixed).params)
    store(con, mixed)
    for seed in seeds(5, 50):
        fit = subduck.fit(
            "y ~ x*z + b", "t", con=con, method=method, pilot_size=25, size=3_000, tolerance=None, seed=seed
        )
        assert_within_own_error(fit, reference.params, most=6)


@pytest.mark.parametrize("method", ["osmac", "mross"])
def test_a_method_that_pools_its_pilot_recovers_from_a_separated_sample(con, seeds, method):
    # Most rows lie far from the boundary, so a small sample often misses the few that cross it.
    rng = np.random.default_rng(0)
    x = rng.standard_normal(200_000).round(3)
    table = pd.DataFrame({"x": x, "y": tables.bernoulli(rng, 150 * x)})
    cells = table.value_counts().reset_index()
    reference = glm("y ~ x", cells, freq_weights=cells["count"].to_numpy())
    store(con, table)
    fits = [subduck.fit("y ~ x", "t", con=con, method=method, size=20, pilot_size=20, seed=s) for s in seeds(10, 50)]
    recovered = [fit for fit in fits if "separation" in (statement.step for statement in fit.statements)]
    assert len(recovered) >= 3
    for fit in recovered:
        assert_within_own_error(fit, reference.params, most=6)
