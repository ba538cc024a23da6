import re

import duckdb
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from sklearn import metrics
from sklearn.calibration import calibration_curve

import subduck

import tables
from references import glm, matrices
from tables import SMALL, exact, store

FORMULA = "y ~ x + log(z) + g + C(h)"


@pytest.fixture(scope="module")
def fit(mixed):
    return subduck.fit(FORMULA, mixed, **SMALL)


@pytest.fixture(scope="module")
def pair(mixed):
    return exact(FORMULA, mixed), glm(FORMULA, mixed)


def test_inference_matches_statsmodels(pair):
    ours, theirs = pair
    np.testing.assert_allclose(ours.pvalues, theirs.pvalues, rtol=1e-5)
    pd.testing.assert_frame_equal(ours.conf_int(0.1), theirs.conf_int(0.1), rtol=1e-6)
    pd.testing.assert_frame_equal(ours.cov_params(), theirs.cov_params(), rtol=1e-5)
    np.testing.assert_allclose(
        ours.odds_ratios(), np.exp(np.column_stack([theirs.params, theirs.conf_int()])), rtol=1e-6
    )
    assert list(ours.tidy().columns) == ["Estimate", "Std. Error", "z value", "Pr(>|z|)", "2.5%", "97.5%"]


@pytest.mark.parametrize(
    "hypothesis", ["x = 1", "g[T.c] = g[T.d], 2 * log(z) = 0.4", np.eye(9)[4:7], (np.eye(9)[1:3], [1, 0.2])]
)
def test_wald_tests_match_statsmodels(pair, hypothesis):
    ours, theirs = pair[0].wald_test(hypothesis), pair[1].wald_test(hypothesis, scalar=True)
    assert (ours.statistic, ours.pvalue) == pytest.approx((theirs.statistic, theirs.pvalue), rel=1e-5)


def test_wald_tests_of_many_equations_and_bad_ones(mixed):
    fit = exact("k ~ x", mixed, model=subduck.Softmax("sum"))
    assert fit.wald_test([f"{label}:x = 0" for label in range(4)]).df == 3
    for bad in ("nope = 0", "0:x * 1:x = 0", np.eye(3), None):
        with pytest.raises(subduck.ArgumentError):
            fit.wald_test(bad)


def test_the_targets_the_gap_and_the_counts(fit):
    sampling = np.diag(fit.cov_params("full_fit"))
    assert fit.gap == pytest.approx(np.sqrt(np.mean(sampling / (fit.bse**2 - sampling))))
    assert fit.rows_fetched == sum(statement.rows for statement in fit.statements) < 9_000
    assert [s.step for s in fit.statements if s.step != "describe"] == ["profile", "profile", "pilot", "scan"]
    assert list(fit.sample.columns) == ["y", "x", "z", "g", "h", "probability", "weight"]
    words = " ".join(str(fit.summary()).split())
    assert f"Read 40,000 rows in 3 passes, and fetched {fit.rows_fetched:,}" in words
    assert f"about {fit.gap:.2g} standard errors from the fit to all rows" in words


def test_the_sample_holds_rows_of_the_table(mixed):
    sample = subduck.fit("I(p > 1) ~ log(z):x + I(g == 'a') + b + I(~b & (h > 1))", mixed, weights="w", **SMALL).sample
    assert len(sample.merge(mixed)) == len(sample)
    np.testing.assert_allclose(sample.weight, sample.w / sample.probability)


def test_fit_is_plan_then_run(fit, mixed):
    pd.testing.assert_series_equal(subduck.plan(FORMULA, mixed, **SMALL).run().params, fit.params, rtol=1e-9)


def test_the_summary_is_aligned_text_and_escaped_html(mixed):
    table = mixed.assign(k=np.array(["<b>", "a&b", "c", "d"])[mixed.k]).rename(columns={"x": "<i>x"})
    summary = exact("k ~ `<i>x`", table, model="softmax").summary()
    assert len({len(line) for line in str(summary).splitlines() if re.search(r"\d\.\d{4} ", line)}) == 1
    html = summary._repr_html_()
    assert "&lt;i&gt;x" in html
    assert "a&amp;b" in html
    assert "<i>" not in html
    assert "<b>" not in html


def test_predictions_and_intervals_match_statsmodels(pair, mixed):
    new = mixed[:50][::-1]
    expected = pair[1].get_prediction(matrices(FORMULA, mixed)[1].loc[new.index]).summary_frame(alpha=0.1)
    found = pair[0].predict(new.drop(columns="y"), interval=True, alpha=0.1)
    np.testing.assert_allclose(found, expected[["mean", "mean_ci_lower", "mean_ci_upper"]], rtol=1e-6)
    assert list(found.index) == list(new.index)
    assert list(pair[0].predict(new, kind="class")) == list((expected["mean"] > 0.5) * 1)
    np.testing.assert_allclose(pair[0].predict(new[:1], kind="link"), sm.families.links.Logit()(expected["mean"][:1]))


def test_intervals_of_class_probabilities_match_a_simulation(mixed):
    fit, new = exact("k ~ x + b", mixed, model="softmax"), mixed[:3]
    draws = np.random.default_rng(0).multivariate_normal(fit.params, fit.cov_params(), 40_000).reshape(-1, 3, 3)
    odds = np.exp(np.pad(draws @ matrices("k ~ x + b", new)[1].to_numpy().T, ((0, 0), (1, 0), (0, 0))))
    limits = np.quantile(odds / odds.sum(axis=1, keepdims=True), [0.025, 0.975], axis=0)
    found = fit.predict(new, interval=True)
    np.testing.assert_allclose([found["lower"].T, found["upper"].T], limits, atol=3e-4)


def test_unseen_levels_and_nulls_predict_nan(con, fit, mixed):
    new = mixed[:5].assign(g=["a", "new", None, "a", "b"], x=[0, 0, 0, np.nan, 0.0], h=[1.0, 1, 2, 2, 10])
    with pytest.warns(subduck.DataWarning, match="NaN for 3 of 5 rows.*never saw in 1"):
        predicted = fit.predict(new)
    assert list(predicted.isna()) == [False, True, True, True, False]
    np.testing.assert_allclose(con.sql(f"SELECT {fit.to_sql()} AS p FROM {store(con, new)}").df().p, predicted)
    assert len(fit.predict(mixed[:0])) == 0
    with pytest.raises(subduck.DataError, match="no column 'z'"):
        fit.predict(mixed[["x", "g", "h"]])
    with pytest.raises(subduck.DataError, match="was numeric"):
        fit.predict(mixed.astype({"x": str}))


def test_to_sql_brings_no_join_that_would_reorder_rows(con, mixed):
    table = mixed.assign(g=(mixed.index % 30).astype(str).map("level {}".format))
    select = f"SELECT {exact('y ~ x + g', table).to_sql()} FROM {store(con, table)}"
    assert "JOIN" not in str(con.sql(f"EXPLAIN {select}").fetchall()).upper()


def test_a_class_called_shared_is_not_taken_for_the_shared_coefficients(mixed):
    rooms = mixed.assign(k=np.array(["entire", "private", "shared", "tent"])[mixed.k])
    summary = str(exact("k ~ x", rooms, model="softmax").summary())
    assert "Equation j = 'shared'" in summary
    assert "Shared by" not in summary
    with pytest.raises(subduck.DataError, match="Rename the class"):
        exact("k ~ x", rooms, model=subduck.Multinomial(parallel=True))


def test_boolean_and_integer_levels_survive_other_types(mixed):
    fit = exact("y ~ C(b) + C(h) + w", mixed)
    for other in (mixed.astype({"b": int, "h": float}), mixed.astype({"b": float, "h": "category", "w": float})):
        np.testing.assert_array_equal(fit.predict(other), fit.predict(mixed))


def test_predictions_keep_the_order_of_a_large_file(tmp_path, fit):
    table = tables.mixed(300_000, seed=1)
    table.to_parquet(tmp_path / "t.parquet", row_group_size=10_000)
    np.testing.assert_allclose(
        fit.predict(tmp_path / "t.parquet", kind="link"), matrices(FORMULA, table)[1] @ fit.params, atol=1e-12
    )


@pytest.mark.slow
@pytest.mark.parametrize("model", tables.MODELS)
def test_sql_macros_and_written_predictions_equal_predict(con, tmp_path, mixed, model):
    fit = subduck.fit(
        f"{tables.MODELS[model]} ~ x*g + log(z) + g:C(b)", store(con, mixed), con=con, model=model, offset="z / 9"
    )
    expected = np.array(fit.predict(mixed)).reshape(len(mixed), -1)
    np.testing.assert_allclose(con.sql(f"SELECT {fit.to_select_list()} FROM t").df(), expected, atol=1e-10)
    con.execute(fit.to_macro("score"))
    call = "score(x, g, z, b)" if expected.shape[1] == 1 else "unnest(score(x, g, z, b))"
    np.testing.assert_allclose(con.sql(f"SELECT {call} FROM t").df(), expected, atol=1e-10)
    fit.write_predictions("t", "scored", con=con)
    fit.write_predictions(mixed, tmp_path / "it's.parquet")
    for written in (con.table("scored").df(), pd.read_parquet(tmp_path / "it's.parquet")):
        np.testing.assert_allclose(written.iloc[:, len(mixed.columns) :], expected, atol=1e-10)


def test_nothing_is_overwritten_unless_asked(tmp_path, fit, mixed):
    database, file = tmp_path / "db.duckdb", tmp_path / "out.parquet"
    with duckdb.connect(database) as con:
        store(con, mixed)
    for into in ("out", file):
        fit.write_predictions("t", into, con=database)
        with pytest.raises(subduck.SubduckError, match="exists"):
            fit.write_coefficients(into, con=database)
        fit.write_coefficients(into, con=database, overwrite=True)
    with duckdb.connect(database) as con:
        for written in (con.table("out").df(), pd.read_parquet(file)):
            np.testing.assert_array_equal(written.set_index("term").loc[fit.params.index], fit.tidy())


@pytest.mark.parametrize("model", ["logistic", "dwd"])
def test_evaluate_two_classes(mixed, model):
    fit, new = exact(FORMULA, mixed, model=model, weights="w", weight_type="frequency"), tables.mixed(30_000, seed=5)
    found, p = fit.evaluate(new.assign(x=new.x.mask(new.index < 10))), fit.predict(new[10:])
    y, weights = new.y[10:], new.w[10:]
    assert found.auc == pytest.approx(metrics.roc_auc_score(y, p, sample_weight=weights), abs=1e-5)
    assert found.accuracy == pytest.approx(
        metrics.accuracy_score(y, fit.predict(new[10:], kind="class"), sample_weight=weights)
    )
    assert found.log_loss == (
        pytest.approx(metrics.log_loss(y, p, sample_weight=weights)) if model == "logistic" else None
    )
    assert found.rows_fetched < 20


def test_evaluate_calibration_and_tied_scores(mixed, fit):
    observed, predicted = calibration_curve(mixed.y, fit.predict(mixed), n_bins=7)
    np.testing.assert_allclose(
        fit.evaluate(mixed, bins=np.linspace(0, 1, 8)).calibration[["observed", "predicted"]].T, [observed, predicted]
    )
    coarse = exact("y ~ g", mixed)
    assert coarse.evaluate(mixed).auc == pytest.approx(metrics.roc_auc_score(mixed.y, coarse.predict(mixed)), abs=1e-9)


@pytest.mark.parametrize("model", ["softmax", "cumulative", "continuation"])
def test_evaluate_many_classes(mixed, model):
    fit = exact("k ~ x + g", mixed, model=model)
    found, p = fit.evaluate(mixed), fit.predict(mixed)
    assert found.log_loss == pytest.approx(metrics.log_loss(mixed.k, p))
    assert found.accuracy == pytest.approx(metrics.accuracy_score(mixed.k, p.idxmax(axis=1)))
    assert found.auc == pytest.approx(metrics.roc_auc_score(mixed.k, p, multi_class="ovr"), abs=1e-5)
    assert list(found.calibration.groupby("class").rows.sum()) == [len(mixed)] * 4


@pytest.mark.parametrize(("model", "power"), [("gaussian", 0), ("poisson", 1), ("gamma", 2)])
def test_evaluate_deviance(mixed, model, power):
    outcome = tables.MODELS[model]
    fit = exact(f"{outcome} ~ x + g", mixed, model=model)
    expected = metrics.mean_tweedie_deviance(mixed[outcome], fit.predict(mixed), power=power)
    assert (fit.evaluate(mixed).mean_deviance, fit.evaluate(mixed).deviance) == pytest.approx(
        (expected, expected * len(mixed))
    )


def test_plots_draw_the_fits_numbers(fit, mixed):
    axis = fit.plot_coefficients().axes[0]
    for lines, target in zip(axis.collections, ("population", "full_fit"), strict=True):
        np.testing.assert_allclose(np.array(lines.get_segments())[:, :, 0], fit.conf_int(target=target)[1:])
    mross = subduck.fit(FORMULA, mixed, method=subduck.MROSS(threshold=1), **SMALL)
    drawn = [line.get_xdata()[0] for line in mross.plot_sample().axes[0].lines]
    np.testing.assert_allclose(drawn, mross.centroids.iloc[:, 1:] @ mross.params)
    curve = fit.plot_calibration(mixed).axes[0].lines[1]
    np.testing.assert_allclose(curve.get_ydata(), fit.evaluate(mixed).calibration.observed)
    many = exact("k ~ x + g", mixed, model=subduck.Softmax("sum"))
    for figure in (many.plot_coefficients(), many.plot_sample(), many.plot_calibration(mixed)):
        figure.canvas.draw()
    plt.close("all")


def test_progress_is_silent_unless_asked(mixed, capfd):
    subduck.fit(FORMULA, mixed)
    assert capfd.readouterr() == ("", "")
    subduck.fit(FORMULA, mixed, progress=True)
    shown = capfd.readouterr()
    assert shown.out == ""
    assert all(f"subduck: {step}" in shown.err for step in ("profile", "pilot", "scan", "solve"))
