"""evaluate by segment, the ranking measures, rating tables, comparisons, and the numbers behind the plots."""

import warnings

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import expit
from sklearn import metrics

import subduck
from subduck import ArgumentError, DataWarning, LimitError
from subduck.results import ranking

import tables
from tables import bernoulli, exact


def policies(rows=8_000, seed=0):
    rng = np.random.default_rng(seed)
    table = pd.DataFrame({"age": rng.integers(18, 80, rows), "value": rng.lognormal(0, 0.7, rows)})
    table["region"] = rng.choice(["east", "north", "west"], rows, p=[0.6, 0.3, 0.1])
    table["years"] = rng.uniform(0.05, 1, rows)
    eta = -0.7 + 0.6 * (table.age <= 25) + 0.5 * np.log(table.value) + 0.3 * (table.region == "west")
    table["claims"] = rng.poisson(table.years * np.exp(eta))
    table["lapsed"] = bernoulli(rng, 2 * eta - 1).astype(int)
    table["agent"] = pd.Series(np.where(rng.random(rows) < 0.1, None, rng.choice(["a", "b"], rows)), dtype=object)
    return table.assign(w=rng.integers(1, 4, rows), id=range(rows))


TABLE = policies()
BANDED = TABLE.assign(band=pd.cut(TABLE.age, [0, 25, 60, 99], labels=False))
TERMS = "cut(age, [25, 60]) + region + log(value)"


@pytest.fixture(scope="module")
def counts():
    return exact(f"claims ~ {TERMS} + offset(log(years))", TABLE, model="poisson")


@pytest.fixture(scope="module")
def events():
    return exact(f"lapsed ~ {TERMS}", TABLE, weights="w", weight_type="frequency")


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


def lorenz_gini(actual, rate, exposure):
    tied = pd.DataFrame({"actual": actual, "exposure": exposure}).groupby(np.asarray(rate)).sum()
    shares = (np.append(0, column.cumsum() / column.sum()) for column in (tied.exposure, tied.actual))
    return 1 - 2 * metrics.auc(*shares)


def measures_of_events(y, p, weights):
    auc = metrics.roc_auc_score(y, p, sample_weight=weights)
    precision = metrics.average_precision_score(y, p, sample_weight=weights)
    return {"auc": auc, "gini": 2 * auc - 1, "average_precision": precision}


def test_segments_equal_scikit_learn_on_every_engine(engine, events, counts):
    name = engine.store(TABLE, "policies")
    found = events.evaluate(name, con=engine.con, by="agent")
    assert found.index[:2].tolist() == ["a", "b"]
    for (_, row), (_, rows) in zip(found.iterrows(), TABLE.groupby("agent", dropna=False), strict=True):
        y, p, w = rows.lapsed, events.predict(rows), rows.w
        expected = {"nobs": len(rows), "weight": w.sum(), "actual": w @ y, "expected": w @ p}
        expected["actual_to_expected"] = (w @ y) / (w @ p)
        expected["accuracy"] = metrics.accuracy_score(y, p > 0.5, sample_weight=w)
        expected["log_loss"] = metrics.log_loss(y, p, sample_weight=w)
        assert row.to_dict() == pytest.approx(expected | measures_of_events(y, p, w), abs=1e-4)
    found = counts.evaluate(name, con=engine.con, bins=4)
    assert found.gini == pytest.approx(
        lorenz_gini(TABLE.claims, counts.predict(TABLE, kind="rate"), TABLE.years), abs=1e-5
    )
    np.testing.assert_allclose(found.calibration.weight, TABLE.years.sum() / 4, rtol=3e-3)
    assert (found.actual, found.expected) == pytest.approx([TABLE.claims.sum()] * 2)


def test_segments_of_counts_and_of_several_columns(counts):
    found = counts.evaluate(TABLE, by=["region", "cut(age, [40])"])
    assert found.index[1] == ("east", "(40, inf)")
    rows = TABLE.query("region == 'east' and age > 40")
    mean = counts.predict(rows)
    expected = {
        "weight": rows.years.sum(),
        "expected": mean.sum(),
        "rmse": metrics.root_mean_squared_error(rows.claims, mean),
        "mean_deviance": metrics.mean_poisson_deviance(rows.claims, mean),
        "gini": lorenz_gini(rows.claims, counts.predict(rows, kind="rate"), rows.years),
    }
    assert found.iloc[1][list(expected)].to_dict() == pytest.approx(expected, abs=1e-5)
    np.testing.assert_allclose(counts.evaluate(TABLE, by="qcut(value, 4)").nobs, len(TABLE) / 4, rtol=0.02)
    learnt = exact("lapsed ~ qcut(value, 4)", TABLE)
    cheap = learnt.evaluate(TABLE, by="qcut(value,4)", where="value < 1.2")
    assert [f"qcut(value, 4)[T.{label}]" for label in cheap.index[1:]] == list(learnt.params.index[1:3])


def test_many_classes_trials_and_other_outcomes():
    table = tables.mixed(4_000)
    outcome = tables.MODELS["softmax"]
    classes = exact(f"{outcome} ~ x + z", table, model="softmax")
    found = classes.evaluate(table, by="b")
    rows = table[table.b]
    for label, p in classes.predict(rows).items():
        expected = measures_of_events(rows[outcome] == label, p, None) | {"expected": p.sum()}
        assert found.loc[(True, label), list(expected)].to_dict() == pytest.approx(expected, abs=1e-4)
    cells = TABLE.groupby(["age", "region"]).lapsed.agg(hits="sum", trials="size").reset_index()
    shares = exact("cbind(hits, trials - hits) ~ age + region", cells, model="binomial")
    expected = measures_of_events(TABLE.lapsed, shares.predict(TABLE), None)
    assert {name: getattr(shares.evaluate(cells), name) for name in expected} == pytest.approx(expected, abs=1e-4)
    assert exact("x ~ z", table, model="gaussian").evaluate(table).gini is None
    assert "expected" not in exact("y ~ x", table, model="dwd").evaluate(table, by="g")
    assert exact("y ~ x", table).evaluate(table, by="y")[["auc", "gini"]].isna().all(axis=None)


@given(seed=st.integers(0, 10**6), intercept=st.floats(-3, 2), decimals=st.sampled_from([0, 1, 8]))
@pytest.mark.slow
def test_ranking_measures_with_ties_and_weights(seed, intercept, decimals):
    rng = np.random.default_rng(seed)
    x = rng.normal(size=400).round(decimals)
    table = pd.DataFrame({"x": x, "w": rng.lognormal(size=400), "y": bernoulli(rng, intercept + x)})
    fit = subduck.fit("y ~ x", table, weights="w", weight_type="sampling")
    expected = measures_of_events(table.y, fit.predict(table), table.w)
    assert {name: getattr(fit.evaluate(table), name) for name in expected} == pytest.approx(expected, abs=1e-3)


def test_coarser_scores_of_many_segments_stay_accurate(monkeypatch):
    # These are the bins that 1,000 such segments get.
    monkeypatch.setattr(ranking, "_FEW_ROWS", 0)
    monkeypatch.setattr(ranking, "_RESOLUTION", 10 * ranking._RESOLUTION)
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"x": rng.normal(size=100_000), "g": rng.integers(10, size=100_000)})
    table["y"] = bernoulli(rng, table.x + table.g / 2 - 4)
    fit = subduck.fit("y ~ x + g", table)
    expected = [measures_of_events(rows.y, fit.predict(rows), None) for _, rows in table.groupby("g")]
    np.testing.assert_allclose(fit.evaluate(table, by="g")[list(expected[0])], pd.DataFrame(expected), atol=1e-3)


def test_a_rare_event_has_bins_of_equal_weight_on_logarithmic_axes():
    rng = np.random.default_rng(0)
    x = rng.normal(size=60_000)
    table = pd.DataFrame({"x": x, "y": rng.random(len(x)) < expit(1.3 * x - 6)})
    fit = exact("y ~ x", table)
    p = fit.predict(table)
    expected = table.assign(p=p).groupby(pd.qcut(p, 10), observed=True).agg({"p": ["mean", "min", "max"], "y": "mean"})
    found = fit.evaluate(table).calibration
    np.testing.assert_allclose(found.rows, 6_000, atol=5)
    np.testing.assert_allclose(found[["predicted", "lower", "upper", "observed"]], expected, rtol=2e-3)
    assert fit.plot_calibration(table).axes[0].get_xscale() == "log"


def test_a_rating_table_multiplies_out_to_the_rate(engine, counts):
    found = counts.relativities(engine.store(TABLE, "rated"), con=engine.con, alpha=0.1)
    terms = "claims ~ C(band) + region + np.log(value)"
    result = smf.glm(terms, BANDED, family=sm.families.Poisson(), exposure=TABLE.years).fit()
    assert found.level.tolist() == ["", "(-inf, 25]", "(25, 60]", "(60, inf)", "east", "north", "west", ""]
    estimated = found.drop([1, 4])[["multiplier", "lower", "upper"]]
    np.testing.assert_allclose(estimated, np.exp(np.column_stack([result.params, result.conf_int(0.1)])), rtol=1e-6)
    np.testing.assert_array_equal(found.loc[[1, 4], ["multiplier", "lower", "upper"]], 1)
    by_level = [*BANDED.groupby("band").years.sum(), *TABLE.groupby("region").years.sum()]
    np.testing.assert_allclose(found.exposure, [TABLE.years.sum(), *by_level, TABLE.years.sum()])
    rate = found.multiplier[[0, 3, 6]].prod() * found.multiplier[7] ** np.log(2)
    assert counts.predict({"age": 70, "region": "west", "value": 2}, kind="rate")[0] == pytest.approx(rate)


def test_a_rating_table_has_every_cell_of_an_interaction_and_refuses_what_does_not_multiply():
    fit = exact("lapsed ~ region * fill(agent, 'none')", TABLE)
    found = fit.relativities(TABLE).set_index(["factor", "level"])
    cells = found.loc["region:agent"]
    assert len(cells) == 9
    assert cells.exposure["west:none"] == (TABLE.agent.isna() & (TABLE.region == "west")).sum()
    assert cells.multiplier["west:b"] == pytest.approx(np.exp(fit.params["region[T.west]:fill(agent, 'none')[T.b]"]))
    with pytest.raises(ArgumentError, match="not multipliers"):
        exact("value ~ region", TABLE, model="gaussian").relativities(TABLE)
    with pytest.raises(ArgumentError, match=r"C\(g\) before the \|"):
        subduck.fit("claims ~ value | age", TABLE, model="poisson").relativities(TABLE)


@pytest.fixture
def passes(monkeypatch):
    """The steps of the statements that read all rows, from now on."""
    steps = []
    log = subduck.engines.Engine._log

    def noting(engine, step, text, seconds, rows, is_pass):
        steps.extend([step] * is_pass)
        log(engine, step, text, seconds, rows, is_pass)

    monkeypatch.setattr(subduck.engines.Engine, "_log", noting)
    return steps


def test_a_comparison_equals_statsmodels_and_takes_one_pass(engine, passes):
    name = engine.store(TABLE, "compared")
    asked = {
        "small": ("claims ~ region", "poisson", sm.families.Poisson()),
        "large": ("claims ~ region * value + age", "poisson", sm.families.Poisson()),
        "spread": ("claims ~ region + value", "negative_binomial", sm.families.NegativeBinomial(alpha=1.0)),
        "absorbed": ("claims ~ value | region", "poisson", sm.families.Poisson()),
    }
    fits = {
        key: subduck.fit(text, TABLE, model=model, offset="log(years)", exact=True)
        for key, (text, model, _) in asked.items()
    }
    passes.clear()
    found = subduck.compare(fits, name, con=engine.con)
    assert passes == ["evaluate"]
    for key, (text, _, family) in asked.items():
        result = smf.glm(text.replace("|", "+"), TABLE, family=family, exposure=TABLE.years).fit()
        expected = [result.nobs, len(result.params), result.deviance, result.llf, result.aic, result.bic_llf]
        np.testing.assert_allclose(found.loc[key], expected, rtol=1e-8)


def test_a_comparison_warns_if_the_rows_or_outcomes_differ():
    table = TABLE.assign(a=TABLE.value.mask(TABLE.id < 50), b=TABLE.value.mask(TABLE.id.between(50, 99)))
    table["c"] = table.a + table.age
    a, b, c, full = (exact(f"lapsed ~ {column}", table) for column in ("a", "b", "c", "value"))
    assert subduck.compare([a, c], table).index.tolist() == ["lapsed ~ a", "lapsed ~ c"]
    for other in (b, full):
        with pytest.warns(DataWarning, match="can use different rows"):
            subduck.compare([a, other], table)
    with pytest.warns(DataWarning, match="were made on different rows"):
        subduck.compare([a, full], table, where="a IS NOT NULL")
    lines = subduck.fit_many("sw(value, log(value)) ~ age", table, model="gaussian")
    with pytest.warns(DataWarning, match="different outcomes"):
        subduck.compare(lines, table)
    with pytest.raises(ArgumentError, match="a list or a dict of fits"):
        subduck.compare(a, table)


def test_the_lift_chart_has_the_rates_of_bins_of_equal_exposure(counts):
    actual, predicted = counts.plot_lift(TABLE, bins=5).axes[0].lines
    rows = TABLE.assign(rate=counts.predict(TABLE, kind="rate"), mean=counts.predict(TABLE)).sort_values("rate")
    sums = rows.groupby(5 * (rows.years.cumsum() - rows.years / 2) // rows.years.sum())[
        ["claims", "mean", "years"]
    ].sum()
    np.testing.assert_allclose(actual.get_ydata(), sums.claims / sums.years, rtol=5e-3)
    np.testing.assert_allclose(predicted.get_ydata(), sums["mean"] / sums.years, rtol=1e-3)


def test_residuals_along_a_level_a_number_and_a_time(engine, counts):
    name = engine.store(TABLE, "with_residuals")
    rows = TABLE.assign(residual=TABLE.claims - counts.predict(TABLE))

    def drawn(variable, data=name, con=engine.con, **options):
        axis = counts.plot_residuals(variable, data, con=con, **options).axes[0]
        return axis, axis.lines[1]

    def expected(keys):
        sums = rows.groupby(keys, dropna=False)[["residual", "years"]].sum()
        return sums.residual / sums.years

    axis, points = drawn("agent")
    assert [label.get_text() for label in axis.get_xticklabels()] == ["a", "b", "(missing)"]
    np.testing.assert_allclose(points.get_ydata(), expected("agent"), atol=1e-9)
    axis, points = drawn("w")
    np.testing.assert_allclose(points.get_xydata().T, [[1, 2, 3], expected("w")], atol=1e-9)
    bars = np.array(axis.collections[0].get_segments())[:, :, 1]
    variances = np.maximum(
        (rows.residual**2).groupby(rows.w).sum(), (rows.claims - rows.residual).groupby(rows.w).sum()
    )
    errors = variances**0.5 / rows.groupby("w").years.sum()
    np.testing.assert_allclose(np.diff(bars).ravel(), 2 * 1.96 * errors)
    halves = rows.id > rows.id[rows.years.cumsum() <= rows.years.sum() / 2].max()
    np.testing.assert_allclose(drawn("id", bins=2)[1].get_ydata(), expected(halves), atol=1e-3)
    dated = TABLE.assign(day=(pd.Timestamp("2026-03-01") + pd.to_timedelta(TABLE.w, "D")).mask(TABLE.id < 100))
    axis, points = drawn("day", dated, None)
    assert points.get_xdata()[0] == pytest.approx(plt.matplotlib.dates.date2num(np.datetime64("2026-03-02")))
    assert axis.figure.legends[0].get_texts()[0].get_text() == "missing"


def test_each_check_takes_two_passes_and_each_plot_draws_on_given_axes(counts, events, passes):
    study = subduck.fit("claims ~ i(w, value, ref=2) | region", TABLE, model="poisson")
    plots = [
        lambda ax: counts.plot_lift(TABLE, ax=ax),
        lambda ax: events.plot_calibration(TABLE, ax=ax),
        lambda ax: counts.plot_residuals("value", TABLE, ax=ax),
        lambda ax: counts.plot_effect("value", TABLE, by="age", kind="rate", ax=ax),
        lambda ax: counts.plot_coefficients(keep="region", ax=ax),
        lambda ax: counts.plot_sample(ax=ax),
        lambda ax: study.plot_event_study(ax=ax),
    ]
    figure, axes = plt.subplots(len(plots))
    for plot, axis in zip(plots, axes, strict=True):
        passes.clear()
        assert plot(axis) is figure
        assert axis.has_data()
        assert len(passes) <= 2
    assert len(plt.get_fignums()) == 1
    assert [label.get_text() for label in axes[4].get_yticklabels()] == ["region[T.north]", "region[T.west]"]
    estimates, reference = axes[6].lines[1], axes[6].lines[-1]
    np.testing.assert_allclose(estimates.get_xydata().T, [[1, 3], study.params])
    np.testing.assert_allclose(reference.get_xydata(), [[2, 0]])
    passes.clear()
    counts.evaluate(TABLE, by="region")
    assert len(passes) == 2


def test_plots_of_hundreds_of_terms_and_many_curves_stay_on_a_page():
    table = TABLE.assign(shop=TABLE.id % 300, team=TABLE.id % 14)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", subduck.AliasingWarning)
        wide = exact("years ~ C(shop) + value", table, model="gaussian")
    figure = wide.plot_coefficients()
    assert len(figure.axes[0].get_yticklabels()) == 50
    assert "50 of 300 terms" in figure.get_supxlabel()
    assert len(wide.plot_coefficients(keep=[r"T\.1\d\]", "value"]).axes[0].get_yticklabels()) == 11
    assert len(wide.plot_effect("shop", table[:50]).axes[0].get_xticklabels()) <= 40
    assert len(wide.plot_effect("value", table[:5], by="shop").legends[0].get_texts()) == 7
    assert "40 largest of 300" in wide.plot_residuals("shop", table).axes[0].get_title()
    panels = exact("years ~ C(team) * value", table, model="gaussian").plot_effect("value", table[:99], by="team").axes
    assert [axis.get_title() for axis in panels if axis.get_visible()] == list(map(str, range(14)))


def test_refusals(counts):
    for call, message in (
        (lambda: counts.plot_calibration(TABLE), "Use plot_lift"),
        (lambda: counts.plot_coefficients(keep="regoin"), "matches no term"),
        (lambda: counts.plot_event_study(), "Name one of"),
        (lambda: counts.plot_lift(TABLE, ax=plt.figure()), "one matplotlib Axes"),
        (lambda: counts.evaluate(TABLE, by="region", bins=5), "no calibration table"),
        (lambda: counts.evaluate(TABLE, bins=[1, 0.5, 2]), "rising edges"),
        (lambda: counts.evaluate(TABLE, by=3), "by must be"),
    ):
        with pytest.raises(ArgumentError, match=message):
            call()
    with pytest.raises(LimitError, match="2,000 segments"):
        counts.evaluate(TABLE, by="id")


@pytest.mark.parametrize("far", [1e-300, 1e300])
def test_a_far_score_leaves_the_others_ranked(far):
    table = TABLE.assign(x=np.log(TABLE.value))
    fit = exact("lapsed ~ x", table)
    table.loc[0, "x"] = np.log(far) * 1e10
    found = fit.evaluate(table)
    assert found.auc == pytest.approx(metrics.roc_auc_score(table.lapsed, table.x), abs=1e-4)
    assert len(found.calibration) == 10


def bars_that_miss(axis, targets):
    low, high = np.array(axis.collections[0].get_segments())[:, :, 1].T
    return int(((low > targets) | (high < targets)).sum())


@pytest.mark.parametrize("model", ["poisson", "binomial", "tweedie"])
def test_the_residual_of_a_bin_without_events_is_not_significant(model):
    table = pd.DataFrame({"area": np.arange(1_200) % 40, "hit": np.random.default_rng(0).random(1_200) < 0.04})
    fit = subduck.fit("I(1.0 * hit) ~ 1", table, model=model)
    # Of 40 honest intervals, more than six miss with a chance of 0.3%.
    assert bars_that_miss(fit.plot_residuals("area", table).axes[0], 0) <= 6


def test_calibration_intervals_allow_for_uneven_weights_and_edges_for_rows_beyond_them():
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"x": rng.normal(size=40_000), "w": rng.lognormal(0, 1.2, 40_000)})
    table["y"] = bernoulli(rng, table.x - 1)
    fit = exact("y ~ x", table, weights="w", weight_type="sampling")
    axis = fit.plot_calibration(table, bins=40).axes[0]
    assert bars_that_miss(axis, axis.lines[1].get_xdata()) <= 6
    bins = fit.evaluate(table, bins=[0.2, 0.3, 0.4]).calibration
    p = fit.predict(table)
    np.testing.assert_allclose(bins[["lower", "upper"]], [[p.min(), 0.3], [0.3, p.max()]], rtol=1e-3)


def test_an_event_study_draws_the_references_that_are_periods():
    table = TABLE.assign(period=np.where(TABLE.id % 10 == 0, -1_000, TABLE.id % 7 - 4))
    axis = exact("value ~ i(period, ref=[-1000, -4, -1])", table, model="gaussian").plot_event_study().axes[0]
    assert [line.get_xdata()[0] for line in axis.lines if line.get_label() == "reference"] == [-4, -1]


def test_segments_keep_their_zone_and_their_digits(events):
    table = TABLE.assign(
        day=pd.Timestamp("2024-01-01", tz="Asia/Tokyo"), key=pd.array(2**60 + TABLE.w, "Int64")
    ).assign(key=lambda rows: rows.key.mask(rows.w == 3))
    assert str(events.evaluate(table, by="day").index[0]) == "2024-01-01 00:00:00+09:00"
    assert events.evaluate(table, by="key").index[:2].tolist() == [2**60 + 1, 2**60 + 2]
