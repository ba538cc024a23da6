"""Every route counts alike, and warns of what would otherwise mislead."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm

import subduck
from subduck import DataWarning
from subduck.cli import main

import tables
from references import assert_equals, glm, matrices
from tables import fit_and_warnings

ROUTES = {
    "cells": ("v ~ d + C(g)", {}),
    "whole": ("v ~ d + C(g)", {"size": 100_000}),
    "sampled": ("v ~ d + C(g)", {"size": 2_000, "pilot_size": 2_000}),
    "absorbed": ("v ~ d | g", {}),
}
routes = pytest.mark.parametrize(("formula", "options"), ROUTES.values(), ids=ROUTES)


@pytest.fixture(scope="module")
def table():
    rng = np.random.default_rng(0)
    i = np.arange(24_000)
    rows = pd.DataFrame({"i": i, "g": i % 12, "d": i // 12 % 2, "v": rng.normal(size=len(i))})
    return rows.assign(w=rng.integers(4, size=len(i)), y=tables.bernoulli(rng, rows.d.to_numpy() / 2))


@pytest.fixture(scope="module")
def stores():
    rng = np.random.default_rng(1)
    rows = pd.DataFrame({"store": np.arange(121) // 2, "arm": np.arange(121) % 2, "n": rng.integers(20, 90, 121)})
    return rows.assign(k=rng.binomial(rows.n, 0.4 + 0.2 * np.sin(rows.store) + 0.05 * rows.arm), chain=rows.store // 4)


@pytest.mark.parametrize("cluster", [None, "chain"])
def test_trials_give_the_errors_of_their_rows_of_0_and_1(engine, stores, cluster):
    counts = {1: stores.k, 0: stores.n - stores.k}
    trials = pd.concat(stores.loc[stores.index.repeat(own)].assign(y=y) for y, own in counts.items()).reset_index()
    errors = {"cov_type": "cluster", "cov_kwds": {"groups": trials.chain}} if cluster else {}
    reference = glm("y ~ arm + C(store)", trials, **errors)
    # As in fixest: (N - 1) / (N - K), where K leaves out the stores if they are nested in the clusters.
    rows = len(trials)
    correction = (rows - 62) / (rows - 2) if cluster else (rows - 1) / (rows - 62)
    name = engine.store(stores, f"stores_by_{cluster or 'row'}")
    fit = subduck.fit("cbind(k, n - k) ~ arm | store", name, con=engine.con, model="binomial", cluster=cluster)
    assert_equals(fit, [reference.params.arm], [reference.bse.arm * np.sqrt(correction)])
    assert (fit.nobs, fit.ndropped) == (121, 0)


@routes
def test_rows_of_weight_zero_are_among_the_rows_but_not_the_observations(table, formula, options):
    fit = subduck.fit(formula, table, model="gaussian", weights="w", weight_type="precision", **options)
    assert (fit.nobs, fit.ndropped, fit.df_resid) == (24_000, 0, (table.w > 0).sum() - 13)


@routes
@pytest.mark.parametrize("weights", ["0.5 + 0 * w", "where(i == 7, 0.5, 1)"])
def test_fractional_counts_warn_however_few(engine, table, formula, options, weights):
    name = engine.store(table, f"fractions{len(weights)}_{len(formula)}_{len(options)}")
    with pytest.warns(DataWarning, match="not whole numbers"):
        subduck.fit(formula, name, con=engine.con, model="gaussian", weights=weights, **options)


@routes
@pytest.mark.slow
def test_whole_weights_warn_unless_their_kind_is_stated(table, formula, options):
    with pytest.warns(DataWarning, match="'frequency'.*'precision'.*'sampling'"):
        subduck.fit(formula, table, model="gaussian", weights="w", **options)
    with pytest.warns(DataWarning, match="taken as counts"):
        subduck.fit(formula.replace("v", "y"), table, weights="w", cov_type="robust", **options)
    gamma = subduck.fit(formula.replace("v", "exp(v)"), table, model="gamma", weights="w", **options)
    assert "taken as counts" in str(gamma.summary())
    quiet = [
        {"model": "gaussian", "weights": "w", "weight_type": "frequency"},
        {"model": "gaussian", "weights": "w > 0"},
        {"weights": "w"},
    ]
    assert [fit_and_warnings(formula.replace("v", "y"), table, **own, **options)[1] for own in quiet] == [[]] * 3


def test_the_command_and_a_saved_plan_know_whether_the_kind_was_stated(table, tmp_path, capsys):
    table.to_parquet(path := tmp_path / "t.parquet")
    for flags, count in (([], 1), (["--weight-type=frequency"], 0)):
        assert main(["fit", "v ~ d", str(path), "--model=ols", "--weights=w", *flags]) == 0
        assert capsys.readouterr().err.count("taken as counts") == count
    subduck.plan("v ~ d", path, model="ols", weights="w").save(tmp_path / "plan.json")
    with pytest.warns(DataWarning, match="taken as counts"):
        subduck.load(tmp_path / "plan.json").run()


@routes
def test_losing_over_a_fifth_of_the_rows_warns(table, formula, options):
    holed = table.assign(d=table.d.where(table.i % 100 >= 15), v=table.v.where(table.i % 100 < 90))
    with pytest.warns(DataWarning, match=r"6,000 of the 24,000 rows \(25%\): 'd' in 3,600, 'v' in 2,400"):
        fit = subduck.fit(formula, holed, model="gaussian", **options)
    with pytest.warns(DataWarning, match="6,000 rows were left out"):
        fit.evaluate(holed)
    assert fit_and_warnings(formula, holed.assign(v=table.v), model="gaussian", **options)[1] == []


@pytest.mark.parametrize("formula", ["y ~ v + C(g)", "y ~ v + I(g == 3)", "y ~ v + I((g == 3) & (d > 0)) | g"])
def test_a_separation_mentions_a_large_loss(table, formula):
    holed = table.assign(
        v=table.v.where(((table.g != 3) | (table.y == 0) | (table.d == 0) * ("|" in formula)) & (table.i > 9_000))
    )
    with pytest.raises(subduck.SeparationError, match=r"Missing values drop .* 'v' in"):
        subduck.fit(formula, holed)


def test_evaluate_and_effects_warn_of_the_rows_of_dropped_levels(table):
    with pytest.warns(DataWarning, match="infinite coefficient"):
        fit = subduck.fit("y ~ v + C(g)", table.assign(y=table.y * (table.g != 3)), separation="drop")
    for call in (fit.evaluate, fit.marginal_effects, fit.predict):
        with pytest.warns(DataWarning, match="dropped in 2,000"):
            call(table)


@pytest.mark.slow
@pytest.mark.parametrize("formula", ["y ~ x", "y ~ x | a + b"])
@pytest.mark.filterwarnings("ignore:With as few as")
def test_a_negative_two_way_variance_never_makes_noise_significant(formula):
    negative = 0
    for seed in range(30):
        rng = np.random.default_rng(seed)
        panel = pd.DataFrame({"a": np.arange(36) // 6, "b": np.arange(36) % 6, "x": rng.normal(size=36)})
        panel["y"] = rng.normal(size=36)
        y, design = matrices(formula.replace("| a + b", "+ C(a) + C(b)"), panel)
        pulls = np.linalg.pinv(design)[1] * (y - design @ np.linalg.lstsq(design, y, rcond=None)[0])
        ways = [(pulls.groupby(labels).sum() ** 2).sum() for labels in (panel.a, panel.b, panel.index)]
        fit, warned = fit_and_warnings(formula, panel, model="gaussian", cluster=["a", "b"])
        is_named = any("two-way variance" in text and "'x'" in text for text in warned)
        assert is_named == (ways[0] + ways[1] < ways[2])
        negative += is_named
        if is_named:
            assert fit.bse.x == pytest.approx(np.sqrt(max(ways) * 6 / 5 * 35 / 34))
    assert negative >= 2


@pytest.mark.parametrize("cluster", ["g^month", "g : month", "month^C(g)^g"])
@pytest.mark.parametrize("formula", ["v ~ d", "v ~ d | g^month"])
def test_clusters_combine(engine, table, formula, cluster, tmp_path):
    rows = table[:3_000].assign(month=table.i // 7 % 12)
    name = engine.store(rows, f"combined{len(cluster)}_{len(formula)}")
    fit = subduck.fit(formula, name, con=engine.con, model="gaussian", cluster=cluster)
    expected = subduck.fit(formula, rows.assign(both=rows.g * 12 + rows.month), model="gaussian", cluster="both")
    assert fit.nclusters == [len(rows.groupby(["g", "month"]))]
    np.testing.assert_allclose(fit.bse, expected.bse, rtol=1e-9)
    fit.save(tmp_path / "fit.json")
    assert str(subduck.load(tmp_path / "fit.json").summary()) == str(fit.summary())


def test_arithmetic_on_cluster_codes_is_questioned(table):
    with pytest.warns(DataWarning, match=r"'g', 'w'.*'g\^w'"):
        subduck.fit("v ~ d", table, model="gaussian", cluster="g*w")
    with pytest.raises(subduck.ArgumentError, match="add the columns"):
        subduck.fit("v ~ d", table, model="gaussian", cluster="g + w + d")
    assert fit_and_warnings("v ~ d", table, model="gaussian", cluster="I(g*w)")[1] == []


def test_an_estimated_count_of_clusters_says_so_and_very_few_warn(table, tmp_path):
    many = subduck.fit("y ~ v", tables.simple(90_000).rename(columns={"x": "v"}).reset_index(), cluster="index")
    many.save(tmp_path / "fit.json")
    assert "(about " in str(subduck.load(tmp_path / "fit.json").summary())
    assert "(12 clusters)" in str(subduck.fit("y ~ v", table, cluster="g").summary())
    with pytest.warns(DataWarning, match="as few as 9 clusters"):
        subduck.fit("y ~ v", table, cluster="g % 9")


@pytest.mark.parametrize("effects", ["| unit + year", "+ C(unit) + C(year)"])
@pytest.mark.parametrize("options", [{}, {"size": 500, "pilot_size": 500, "exact": True}])
def test_a_named_reference_is_the_column_that_goes(effects, options):
    rng = np.random.default_rng(2)
    panel = pd.DataFrame({"unit": np.arange(3_000) % 20, "year": 2010 + np.arange(3_000) // 20 % 5})
    panel["ever"] = panel.unit % 2
    panel["y"] = panel.ever * (panel.year > 2011) + rng.normal(size=3_000)
    with pytest.warns(subduck.AliasingWarning, match=r"measured from it.*left out: .*\[2011\]"):
        fit = subduck.fit(f"y ~ C(year, Treatment(2011)):ever {effects}", panel, model="gaussian", **options)
    means = panel.groupby(["ever", "year"]).y.mean()
    expected = (means[1] - means[0]) - (means[1] - means[0])[2011]
    np.testing.assert_allclose(fit.params.filter(like=":ever"), expected.where(expected.index != 2011), atol=1e-4)


def test_the_warning_of_a_dropped_power_says_that_the_rest_change():
    x = np.linspace(-9, -3, 80)
    (warned,) = fit_and_warnings("y ~ poly(x, 10, raw=True)", pd.DataFrame({"x": x, "y": np.tanh(x + 6)}), model="ols")[
        1
    ]
    assert "those of the model without it" in warned
    assert "unaffected" not in warned


def test_the_effects_of_trials_are_those_of_their_rows(engine, stores):
    rows = stores.assign(n=stores.n * (1 + 20 * (stores.store < 9)), size=np.sqrt(stores.store))
    fit = subduck.fit("cbind(k, n - k) ~ arm * size", rows, model="binomial")
    design = [matrices("k ~ arm * size", rows.assign(arm=arm))[1] for arm in (0, 1, rows.arm)]
    reference = sm.GLM(np.column_stack([rows.k, rows.n - rows.k]), design[2], sm.families.Binomial()).fit()
    changes = reference.predict(design[1]) - reference.predict(design[0])
    effects = fit.marginal_effects(engine.store(rows, "trial_effects"), con=engine.con, variables="arm")
    assert effects.iloc[0, 0] == pytest.approx(np.average(changes, weights=rows.n), rel=1e-6)
    with pytest.warns(DataWarning, match="rows count equally"):
        effects = fit.marginal_effects(rows[["arm", "size"]], variables="arm")
    assert effects.iloc[0, 0] == pytest.approx(changes.mean(), rel=1e-6)
    assert fit.marginal_effects({"arm": 0, "size": 0.0}, variables="arm").iloc[0, 0] == pytest.approx(changes[0])


@pytest.mark.parametrize("kind", ["singletons", "separated"])
def test_a_chain_of_dropped_levels_takes_a_few_passes(engine, kind):
    rng = np.random.default_rng(3)
    base = pd.DataFrame({"s": rng.integers(300, size=3_000), "m": rng.integers(5, size=3_000)})
    base["y"] = rng.poisson(3, 3_000)
    links = np.arange(60)
    chain = pd.DataFrame({"s": 1_000 + np.tile(links, 2), "m": np.append(10 + links, 11 + links), "y": 1})
    if kind == "separated":  # each link has both classes, until its neighbour goes
        base["y"] = base.y % 2
        chain = pd.concat([chain.assign(y=np.repeat([0, 1], 60))] * 3)
    rows = pd.concat([base, chain], ignore_index=True).assign(x=lambda own: rng.normal(size=len(own)))
    model = "poisson" if kind == "singletons" else "logistic"
    fit = subduck.fit("y ~ x | s + m", engine.store(rows, f"chain_{kind}"), con=engine.con, model=model)
    alone = subduck.fit("y ~ x | s + m", rows[:3_000], model=model)
    assert fit.passes <= alone.passes + 8
    assert (fit.nobs, fit.ndropped) == (alone.nobs, alone.ndropped + len(chain))
    reference = glm("y ~ x + C(s) + C(m)", rows[:3_000][rows.s[:3_000].isin(fit.fixef().index)], model)
    assert fit.params.x == pytest.approx(reference.params.x, abs=2e-3 * reference.bse.x)


@pytest.mark.filterwarnings("ignore:The two-way")
def test_a_joint_test_of_noise_under_two_ways_is_never_wildly_significant(seeds, tmp_path):
    pvalues = []
    for seed in seeds(30, 200):
        rng = np.random.default_rng(seed)
        panel = pd.DataFrame({"a": np.arange(432) % 12, "b": np.arange(432) // 36, "k": rng.integers(6, size=432)})
        fit = subduck.fit("y ~ C(k)", panel.assign(y=rng.normal(size=432)), model="gaussian", cluster=["a", "b"])
        fit.save(tmp_path / "fit.json")
        pvalues.append(subduck.load(tmp_path / "fit.json").wald_test_terms().pvalue["C(k)"])
    # Twelve clusters make even a one-way test of five restrictions reject several times too often.
    assert min(pvalues) > 1e-5
    assert np.mean(np.array(pvalues) < 1e-3) <= 0.07
