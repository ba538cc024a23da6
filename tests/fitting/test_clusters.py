"""Clustered errors at the defaults, and the noise of standard errors."""

import json

import numpy as np
import pandas as pd
import pytest
import scipy.stats
from hypothesis import given
from hypothesis import strategies as st

import subduck
from subduck.cli import main

import tables
from references import assert_covers, assert_equals, clustered_logit, covered, glm, rms
from tables import SMALL, clustered, store

FORMULA = "y ~ x + z + treat"


@pytest.fixture(scope="module")
def table():
    return clustered(200_000, 365, levels=5)


def reference_of(formula, table, model="logistic", cluster="g"):
    return glm(formula, table, model, cov_type="cluster", cov_kwds={"groups": table[cluster].factorize()[0]})


def assert_near_the_exact_errors(con, formula, table, cluster, seeds):
    params, bse = clustered_logit(formula, table, cluster)
    name = store(con, table)
    fits = [subduck.fit(formula, name, con=con, cluster=cluster, seed=seed) for seed in seeds]
    off = np.array([fit.bse / bse - 1 for fit in fits])
    print(f"{off.min():+.1%} to {off.max():+.1%}, {rms(off):.1%}, {np.mean([fit.scans for fit in fits]):.1f} scans")
    assert np.abs(off).max() < 0.08
    assert rms(off) < 0.03
    assert np.abs([(fit.params - params) / bse for fit in fits]).max() < 1


@pytest.mark.parametrize("terms", ["", " + f"], ids=["numbers", "factor"])
@pytest.mark.parametrize("share", ["30", "365", "zipf", "all"])
def test_errors_are_near_the_exact_ones(con, seeds, share, terms):
    rows = len(seeds(300_000, 1_000_000))
    count = {"zipf": 100_000, "all": rows}.get(share) or int(share)
    table = clustered(rows, count, zipf=share == "zipf")
    assert_near_the_exact_errors(con, FORMULA + terms, table, "g", seeds(1 if terms else 2, 30))


@pytest.mark.parametrize("cluster", ["date", "tailnum"])
def test_flights_by_day_and_by_plane(con, flights, seeds, cluster):
    table = flights.dropna(subset=["arr_delay", "tailnum"])
    table = table.assign(late=1 * (table.arr_delay > 15), date=100 * table.month + table.day)
    table = table[["late", "hour", "distance", "origin", cluster]]
    assert_near_the_exact_errors(con, "late ~ hour + log(distance) + origin", table, cluster, seeds(2, 30))


def test_intervals_cover_the_truth(seeds):
    drawn = ((clustered(100_000, 100, seed, by_day=0), seed) for seed in seeds(15, 300))
    fits = [subduck.fit("v ~ x + z + treat", rows, model="gaussian", cluster="g", seed=seed) for rows, seed in drawn]
    assert_covers([covered(fit, [-0.5, 0.2, 0.3, 0.2], "population") for fit in fits])


@pytest.mark.parametrize(
    "options",
    [
        {"cluster": "g"},
        {"cluster": ["g", "day"], "model": "poisson"},
        {"cov_type": "HC1", "model": "poisson"},
        {"cov_type": "robust", "method": "osmac"},
        {"model": "softmax"},
    ],
    ids=str,
)
def test_the_stated_noise_is_the_spread_of_the_errors(con, table, seeds, options):
    outcome = {"poisson": "c", "softmax": "I((c > 0) + (c > 1))"}.get(options.get("model"), "y")
    name, options = store(con, table), options | {"tolerance": None, **SMALL}
    fits = [subduck.fit(f"{outcome} ~ x + z + f", name, con=con, seed=seed, **options) for seed in seeds(12, 100)]
    errors = np.sqrt([np.diag(fit.cov_params() - fit.cov_params("full_fit")) for fit in fits])
    spread, stated = np.log(errors).std(axis=0, ddof=1).max(), rms([fit.bse_noise for fit in fits])
    print(f"spread {spread:.4f}, stated {stated:.4f}")
    # A standard deviation from n draws is off by 1 / sqrt(2n).
    assert abs(np.log(spread / stated)) < 0.15 + 3 / np.sqrt(2 * len(fits))


@pytest.mark.parametrize("model", ["logistic", "poisson", "gaussian"])
def test_one_scan_gives_clustered_errors_with_t_tests(table, model):
    formula = FORMULA.replace("y", {"poisson": "c", "gaussian": "v"}.get(model, "y"), 1)
    fit, reference = subduck.fit(formula, table, model=model, cluster="g"), reference_of(formula, table, model)
    np.testing.assert_allclose(fit.bse, reference.bse, rtol=0.08)
    assert (fit.cov_type, fit.nclusters, fit.scans) == ("cluster", [365], 1)
    np.testing.assert_allclose(fit.pvalues, 2 * scipy.stats.t.sf(np.abs(fit.params / fit.bse), 364))
    assert fit.wald_test("x = 0, z = 0").df_resid == 364
    summary = " ".join(str(fit.summary()).split())
    assert "clustered by g (365 clusters)" in summary
    assert f"sampling noise of their own, of up to {fit.bse_noise:.1%}" in summary
    assert "as few as" not in summary


@pytest.mark.parametrize("model", tables.MODELS)
@pytest.mark.slow(whole=True)
def test_every_model_has_them(mixed, model):
    table, formula = mixed.assign(id=np.arange(len(mixed)) // 8), f"{tables.MODELS[model]} ~ x + g"
    options = {
        "model": subduck.Softmax("sum") if model == "softmax" else model,
        "weights": "w",
        "weight_type": "frequency",
        "cluster": "id",
    }
    whole = tables.exact(formula, table, **options)
    np.testing.assert_allclose(subduck.fit(formula, table, **options).bse, whole.bse, rtol=0.08)


def test_the_fetch_does_not_grow_with_the_clusters(con):
    name = store(con, clustered(600_000, 600_000, levels=2))
    fewer, more = (subduck.fit("y ~ z", name, con=con, cluster=cluster) for cluster in ("g // 10", "g"))
    assert more.rows_fetched == pytest.approx(fewer.rows_fetched, rel=0.02)
    assert (fewer.scans, more.scans) == (1, 1)
    # Four times the error of a count from 8,192 buckets.
    np.testing.assert_allclose([*fewer.nclusters, *more.nclusters], [60_000, 600_000], rtol=0.045)


def test_two_large_clusters_in_one_bucket_are_noticed(con):
    table = clustered(200_000, 200_000, levels=2)
    plan = subduck.plan("v ~ z", store(con, table), con=con, model="gaussian", cluster="g", size=30_000)
    ids = con.sql(plan.scan_sql()).filter("row_key >= 0").df()
    first, second = next(rows.row_key for _, rows in ids.groupby(ids.cluster_id1 % 8192) if len(rows) > 1)[:2]
    table.loc[:20_000, ["g", "v"]] = first, 1.0
    table.loc[20_000:40_000, ["g", "v"]] = second, 1.0
    fit = subduck.fit("v ~ z", store(con, table), con=con, model="gaussian", cluster="g")
    np.testing.assert_allclose(fit.bse, reference_of("v ~ z", table, "gaussian").bse, rtol=0.03)


def test_a_plan_survives_far_more_clusters_than_it_counted(con, table):
    plan = subduck.plan(FORMULA, store(con, table), con=con, cluster="g", **SMALL)
    changed = table.assign(g=np.arange(len(table)))
    store(con, changed)
    np.testing.assert_allclose(plan.run().bse, reference_of(FORMULA, changed).bse, rtol=0.08)


def test_a_wide_model_draws_more_rows_to_steady_its_errors():
    rng = np.random.default_rng(0)
    table = pd.DataFrame(rng.standard_normal((100_000, 20))).add_prefix("x").assign(v=rng.standard_normal(100_000))
    fit = subduck.fit("v ~ .", table, model="gaussian", cov_type="HC1", size=600, pilot_size=60_000)
    assert [statement.step for statement in fit.statements][-2:] == ["scan", "scan"]
    assert len(fit.sample) > 1_000
    assert fit.bse_noise < 0.03


@pytest.mark.filterwarnings("ignore:With as few as")
def test_errors_too_noisy_to_use_get_a_warning(table):
    with pytest.warns(subduck.ToleranceWarning, match="has a sampling noise of"):
        subduck.fit(FORMULA, table, cluster="g % 4", tolerance=None, size=200, pilot_size=200)


@pytest.mark.filterwarnings("ignore:With as few as")
def test_few_clusters_get_a_note_and_one_an_error(table):
    fit = subduck.fit(FORMULA, table, cluster="day % 3")
    assert "as few as 3 clusters" in str(fit.summary())
    with pytest.raises(subduck.ArgumentError, match="3 clusters can test at most 2 restrictions"):
        fit.wald_test("x = 0, z = 0, treat = 0")
    for rows in (table, table.head(500)):
        with pytest.raises(subduck.DataError, match="treat has one value in the rows used"):
            subduck.fit("y ~ x", rows, cluster=["g", "treat"], where="treat = 1")


@pytest.mark.parametrize("formula", ["y ~ z + C(state)", "y ~ C(state)"])
@pytest.mark.slow
def test_levels_that_lie_in_one_cluster_are_named(table, formula):
    table = table.assign(state=table.g % 20)
    fit = subduck.fit(formula, table, cluster="state")
    assert fit.scans <= 5
    assert "Do not test 'Intercept', 'C(state)[T.1]'" in " ".join(str(fit.summary()).split())
    if "z" in fit.bse:
        assert fit.bse["z"] == pytest.approx(reference_of(formula, table, cluster="state").bse["z"], rel=0.08)


@pytest.mark.filterwarnings("ignore:With as few as")
@pytest.mark.filterwarnings("ignore:The two-way variance")
def test_two_ways_never_give_a_negative_variance():
    rng = np.random.default_rng(3)
    table = pd.DataFrame({"a": np.arange(400) % 4, "b": np.arange(400) // 100, "x": rng.standard_normal(400)})
    table["v"] = (-1.0) ** (table.a + table.b) + rng.normal(0, 0.1, 400)
    fits = [subduck.fit(f"v ~ I(x * {unit})", table, model="gaussian", cluster=["a", "b"]) for unit in (1, 1e6)]
    assert np.linalg.eigvalsh(fits[0].cov_params()).min() > -1e-15
    np.testing.assert_allclose(fits[1].bse * [1, 1e6], fits[0].bse, rtol=1e-6, atol=1e-12)


def test_rows_without_a_cluster_are_missing(table):
    holed = table.assign(g=table.g.where(table.day % 9 > 0))[["y", "x", "z", "treat", "g"]]
    fit, reference = subduck.fit("y ~ .", holed, cluster="g", exact=True), reference_of(FORMULA, holed.dropna())
    assert_equals(fit, reference.params, reference.bse)
    assert fit.ndropped == holed.g.isna().sum()
    assert fit.sample.g.isin(range(365)).all()
    assert fit.evaluate(holed.drop(columns="g")).nobs == fit.predict(holed).count() == len(holed)
    with pytest.raises(subduck.DataError, match="'g' is missing"):
        subduck.fit(FORMULA, holed, cluster="g", missing="raise")
    with pytest.raises(subduck.DataError, match=r"cluster log\(g\) is infinite or undefined"):
        subduck.fit(FORMULA, holed, cluster="log(g)")


def test_long_ids_in_a_csv_file_are_not_merged(tmp_path, table):
    table.head(3_000).assign(g=lambda rows: rows.g + 2**60).to_csv(tmp_path / "t.csv", index=False)
    assert subduck.fit(FORMULA, tmp_path / "t.csv", cluster="g").nclusters == [table.head(3_000).g.nunique()]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        *(({"cluster": "g", "method": name}, "Use method='corrected'") for name in ("osmac", "mross", "uniform")),
        ({"cluster": "g", "cov_type": "HC1"}, "Leave one of them out"),
        ({"cov_type": "cluster"}, "Pass their column"),
        ({"cluster": ["g", "day", "f"]}, "a list of two"),
        ({"cluster": []}, "a list of two"),
        ({"cluster": pd.Series([1, 2])}, "got a Series"),
        ({"cluster": ["g", "g"]}, "twice"),
        ({"cluster": "g + day"}, r"cluster=\['g', 'day'\]"),
        ({"cluster": "dya"}, "'day'"),
    ],
)
def test_refusals(table, options, message):
    with pytest.raises(subduck.SubduckError, match=message):
        subduck.fit(FORMULA, table.head(100), **options)


def test_the_command_plans_finishes_and_saves(con, table, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    table.assign(w=1.5 + table.treat).to_parquet("t.parquet")
    flags = ["--cluster", "g", "--cluster", "day", "--weights", "w", "--weight-type", "sampling"]
    assert main(["fit", FORMULA, "t.parquet", *flags, "--exact", "--json"]) == 0
    exact = json.loads(capsys.readouterr().out)
    assert (exact["cov_type"], exact["nclusters"], exact["bse_noise"]) == ("cluster", [365, 365], 0)
    assert main(["plan", FORMULA, "t.parquet", *flags, "--save", "plan.json"]) == 0
    con.sql(capsys.readouterr().out).write_csv("result.csv")
    assert main(["finish", "plan.json", "result.csv", "--save", "fit.json"]) == 0
    fit = subduck.load("fit.json")
    assert str(fit.summary()) == capsys.readouterr().out.strip()
    np.testing.assert_allclose(fit.bse, [row["std_error"] for row in exact["coefficients"]], rtol=0.08)
    with pytest.raises(subduck.StorageError, match="Store its result unchanged"):
        subduck.load("plan.json").finish(pd.read_csv("result.csv").iloc[1:])


@given(st.integers(0, 2**32), st.integers(2, 300), st.sampled_from([int, float, str, "category"]))
@pytest.mark.filterwarnings("ignore:With as few as")
@pytest.mark.slow
def test_a_small_table_equals_statsmodels_however_its_clusters_are_named(seed, count, dtype):
    table = clustered(600, count, seed, levels=3)
    fit = subduck.fit("v ~ z + f", table.assign(g=(table.g - 9).astype(dtype)), model="gaussian", cluster="g")
    reference = reference_of("v ~ z + f", table, "gaussian")
    assert_equals(fit, reference.params, reference.bse)
