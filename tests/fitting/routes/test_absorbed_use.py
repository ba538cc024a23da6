"""Factors after the bar: their syntax, storage and limits, and what a fit with them does or refuses."""

import json
from dataclasses import dataclass

import duckdb
import numpy as np
import pandas as pd
import pytest

import subduck
from subduck import limits
from subduck.cli import main
from subduck.models.one_equation import OneEquationModel
from subduck.models.rowwise import sigmoid, softplus

from panels import informative, panel, with_dummies, zipf
from paths import FIXTURES
from references import assert_equals
from tables import store

TABLE = zipf(6_000, 900)
LINEAR = {"model": "gaussian"}


@pytest.fixture(scope="module")
def reference():
    return with_dummies("v ~ x | unit", TABLE, "gaussian")


@pytest.fixture(scope="module")
def counts():
    return subduck.fit("c ~ x + g + offset(z / 5) | month + unit", TABLE, model="poisson", exact=True)


@pytest.mark.parametrize(
    "formula",
    [
        "v ~ x|unit",
        "v ~ 0 + x | C(unit)",
        "v ~ x - 1 | unit + `unit` + unit^unit",
        "v ~ . | unit",
        "v ~ x | I(unit * 2)",
        "v ~ x | Q('unit')",
    ],
)
def test_spellings(formula, reference):
    assert_equals(subduck.fit(formula, TABLE[["v", "x", "unit"]], **LINEAR), reference.params, reference.bse)


def test_a_bar_in_brackets_or_a_name_is_no_bar():
    table = TABLE.rename(columns={"unit": "a | b^c + d", "x": "x|"}).assign(g=TABLE.g.replace("a", "|"))
    fit = subduck.fit("v ~ `x|` + I((g == '|') | (z > 2)) | `a | b^c + d`", table, **LINEAR)
    expected = with_dummies("v ~ x + f | unit", TABLE.assign(f=1.0 * ((TABLE.g == "a") | (TABLE.z > 2))), "gaussian")
    assert_equals(fit, expected.params, expected.bse)
    assert fit.fixef().index.name == "a | b^c + d"


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("v ~ x | unit | z ~ w", {}, "Instruments"),
        ("v ~ x |", {}, "is not a factor"),
        ("v ~ x | unit[z]", {}, "is not a factor"),
        ("v ~ x | unit * month", {}, "is not a factor"),
        ("v ~ x | units", {}, "Did you mean 'unit'"),
        ("v ~ 1 | unit", {}, "no term before"),
        ("v ~ x | center(unit)", {}, "needed before"),
        ("g ~ x | unit", {"model": "softmax"}, "softmax.* is not"),
        ("y ~ x | unit", {"model": "dwd"}, "needs a likelihood"),
        *(
            ("y ~ x | unit", {"model": "logit", "method": m}, "method='corrected'")
            for m in ("uniform", "osmac", "mross")
        ),
        ("v ~ x | unit", {"ridge": 1}, "ridge="),
        ("v ~ x | unit", {"tolerance": None}, "tolerance=None"),
        ("v ~ x | unit", {"size": 10}, "too small"),
        ("v ~ x | z", {}, "No row is left: z has 6,000 levels of one row"),
        ("v ~ x | unit", {"cluster": "I(z > -1)"}, "two or more clusters"),
        ("v ~ x | unit", {"model": "poisson"}, "out of range.*least being -"),
        ("v ~ log(month) | unit", {}, "infinite or undefined"),
        ("v ~ x | log(month)", {}, "infinite"),
        ("v ~ x | unit", {"weights": "x"}, "negative"),
        ("v ~ x | hole", {"missing": "raise"}, "'hole' is missing"),
        ("v ~ I(x * 1e200) | unit", {}, "beyond the limit"),
    ],
)
def test_refusals(formula, options, message):
    with pytest.raises(subduck.SubduckError, match=message) as caught:
        subduck.fit(formula, TABLE.assign(hole=TABLE.unit.where(TABLE.day > 0)), **LINEAR | options)
    assert not isinstance(caught.value, subduck.EngineError)


def test_a_plan_is_refused():
    with pytest.raises(subduck.ArgumentError, match=r"absorbed factor takes several.*subduck\.fit"):
        subduck.plan("y ~ x | unit", TABLE)


@pytest.mark.slow
def test_limits_on_levels():
    rows = (
        "SELECT range % 3 AS x, range % 7 AS v, range // 2 AS id, range % 2500 AS a, range % 2501 AS b FROM range({})"
    )
    with pytest.raises(subduck.LimitError, match=r"'\| a'.*lump\(a, 50\)"):
        subduck.fit("v ~ x + C(a)", rows.format(20_000), **LINEAR)
    with pytest.raises(subduck.LimitError, match=r"which is b with 2,501 levels.*a has 2,500 levels, over their limit"):
        subduck.fit("v ~ x | a + b", rows.format(20_000), **LINEAR)
    with pytest.raises(subduck.LimitError, match="Move its large factors after the"):
        subduck.fit("v ~ C(b % 300) | a", rows.format(20_000), cov_type="robust", **LINEAR)
    for count in (2 * limits.ABSORBED_LEVELS + 2, 8 * limits.ABSORBED_LEVELS):
        with pytest.raises(subduck.LimitError, match="id has more than the limit of 1,000,000 levels"):
            subduck.fit("v ~ x | id", rows.format(count), **LINEAR)


@pytest.mark.parametrize(
    "stored",
    [
        "'u''' || unit || '%'",
        "unit / 8",
        "unit::USMALLINT",
        "hash(unit)",
        "unit - 9007199254740993000",
        "unit::HUGEINT",
        "unit::DECIMAL(12, 2)",
        "DATE '2020-01-01' + unit::INT",
        "TIMESTAMP '2020-01-01' + to_milliseconds(unit * 250)",
        "md5(unit::TEXT)::UUID",
        "(CASE unit % 2 WHEN 0 THEN 'a' ELSE 'A' END || unit // 2) COLLATE NOCASE",
    ],
)
def test_levels_of_every_type(con, stored, reference, tmp_path):
    con.execute(f"CREATE TABLE typed AS SELECT v, x, {stored} AS unit FROM {store(con, TABLE)}")
    subduck.fit("v ~ x | unit", "typed", con=con, **LINEAR).save(tmp_path / "fit")
    fit = subduck.load(tmp_path / "fit")
    assert_equals(fit, reference.params, reference.bse)
    assert fit.fixef().index.is_monotonic_increasing
    with pytest.warns(subduck.DataWarning, match="unit has a level that the fit never saw, or dropped"):
        predicted = fit.predict("typed", con=con)
    np.testing.assert_allclose(predicted, reference.eta.reindex(TABLE.index), atol=1e-9)
    np.testing.assert_allclose(con.sql(f"SELECT {fit.to_sql()} AS p FROM typed").df().p, predicted, atol=1e-9)


def test_ids_that_a_double_would_merge_are_refused(con):
    con.execute(f"CREATE TABLE typed AS SELECT v, x, unit::DECIMAL(30, 0) + 10 ** 20 AS unit FROM {store(con, TABLE)}")
    with pytest.raises(subduck.DataError, match="too long to tell apart"):
        subduck.fit("v ~ x | unit", "typed", con=con, **LINEAR)


def test_frames_files_and_relations(reference, tmp_path, con):
    coded = TABLE.assign(unit=["0" * (unit % 2) + str(unit // 2) for unit in TABLE.unit])
    coded.to_csv(tmp_path / "codes.csv", index=False)
    sources = [(tmp_path / "codes.csv", None), (coded.astype({"unit": "category"}), None), (con.from_df(TABLE), con)]
    if not duckdb.__version__.startswith("1."):
        sources.append((con.from_df(TABLE), None))
    for data, own in sources:
        assert_equals(subduck.fit("v ~ x | unit", data, con=own, **LINEAR), reference.params, reference.bse)


def test_it_only_reads_and_leaves_nothing(reference, tmp_path):
    with duckdb.connect(tmp_path / "db") as con:
        store(con, TABLE)
    with duckdb.connect(tmp_path / "db", read_only=True) as con:
        con.begin()
        assert_equals(subduck.fit("v ~ x | unit", "t", con=con, **LINEAR), reference.params, reference.bse)
        with pytest.raises(subduck.FormulaError):
            subduck.fit("v ~ region | unit + month", "t", con=con, **LINEAR)
        assert con.sql("SELECT table_name FROM information_schema.tables").fetchall() == [("t",)]
        con.commit()


def test_the_summary_counts_what_was_dropped():
    table = TABLE.assign(x=TABLE.x.where(TABLE.day > 0))
    fit, levels = subduck.fit("y ~ x | unit", table), table.dropna().groupby("unit").y
    kept, single = informative(table.dropna(), "y", ["unit"], "logistic"), (levels.size() == 1).sum()
    summary = " ".join(str(fit.summary()).split())
    assert f"Absorbed: unit ({kept.unit.nunique()} levels)" in summary
    assert f"Dropped {table.x.isna().sum()} rows with missing values" in summary
    assert f"Dropped {len(table.dropna()) - len(kept):,} rows that say nothing" in summary
    assert (
        f"{single} levels of unit with one row; {(levels.nunique() == 1).sum() - single} levels of unit with" in summary
    )
    assert "biased away from zero" in summary
    assert "biased" not in str(subduck.fit("y ~ x | region", table).summary())
    assert fit.nobs + fit.ndropped == len(table)
    assert fit.__maketables_fixef_string__ == "unit"


def test_fixef_rebuilds_the_predictions(counts):
    reference = with_dummies("c ~ x + g | month + unit", TABLE, "poisson", offset="z / 5")
    rows, slopes = reference.table, counts.params
    eta = slopes.x * rows.x + rows.g.map({"a": 0, "b": slopes["g[T.b]"], "c": slopes["g[T.c]"]}) + rows.z / 5
    eta += rows.unit.map(counts.fixef()) + rows.month.map(counts.fixef("month"))
    np.testing.assert_allclose(eta, reference.eta, atol=1e-3)
    assert counts.fixef("month").iloc[0] == 0
    with pytest.raises(subduck.ArgumentError, match="Did you mean 'month'"):
        counts.fixef("months")
    with pytest.raises(subduck.ArgumentError, match="absorbs no factor"):
        subduck.fit("y ~ x", TABLE).fixef()


def test_combined_columns_stay_apart(con):
    table = panel(40, 30).assign(a=lambda rows: np.where(rows.unit % 2, "1_", "1"), b=lambda rows: rows.unit // 2)
    table = table.assign(b=np.where(table.b % 2, "_", "") + (table.b // 2).astype(str))
    fit, expected = subduck.fit("v ~ x | a^b", table, **LINEAR), with_dummies("v ~ x | unit", table, "gaussian")
    assert_equals(fit, expected.params, expected.bse)
    assert fit.fixef().index.names == ["a", "b"]
    assert fit.predict({"x": 0, "a": "1", "b": "_3"})[0] == fit.fixef()["1", "_3"]
    scored = con.sql(f"SELECT {fit.to_sql()} AS p FROM {store(con, table)}").df()
    np.testing.assert_allclose(scored.p, expected.eta.reindex(table.index), atol=1e-9)


def test_written_predictions_keep_every_row_in_order(counts, tmp_path):
    new = pd.concat([TABLE] * 40, ignore_index=True).assign(fixed_effect2="theirs", row_id=1, fixed_key1=2)
    new.loc[:9, "unit"], new.loc[10:19, "month"] = 10**6, 12
    new.to_parquet(tmp_path / "new.parquet", row_group_size=20_000)
    with pytest.warns(subduck.DataWarning, match="month has a level that the fit never saw, or dropped in 10;"):
        counts.write_predictions(tmp_path / "new.parquet", tmp_path / "scored.parquet", where="day < 59")
    with pytest.warns(subduck.DataWarning):
        expected = new.assign(prediction=counts.predict(new)).query("day < 59").reset_index(drop=True)
    pd.testing.assert_frame_equal(pd.read_parquet(tmp_path / "scored.parquet"), expected, check_dtype=False)


def test_to_sql_names_the_remedy_for_many_levels():
    fit = subduck.fit("v ~ x | unit", panel(2_500, 3), **LINEAR)
    for expression in (fit.to_sql, fit.to_select_list, lambda: fit.to_macro("score")):
        with pytest.raises(subduck.LimitError, match=r"at most 2,000\. Use write_predictions"):
            expression()


def test_what_needs_the_errors_of_the_effects_is_refused(counts):
    for call in (
        lambda: counts.predict(TABLE, interval=True),
        lambda: counts.relativities(TABLE),
        lambda: counts.plot_effect("x", TABLE),
    ):
        with pytest.raises(subduck.ArgumentError, match="errors of the absorbed effects"):
            call()


def test_effects_tests_and_plots_of_a_linear_fit():
    terms, table = "v ~ bs(x, df=4) + z * g", panel(60, 30)
    table = informative(table, "v", ["unit"], "gaussian")
    fit, plain = (subduck.fit(terms + rest, table, exact=True, **LINEAR) for rest in (" | unit", " + C(unit)"))
    np.testing.assert_allclose(
        fit.marginal_effects(table), plain.marginal_effects(table, variables=["x", "z", "g"]), atol=1e-6
    )
    tests = fit.wald_test_terms()
    np.testing.assert_allclose(tests, plain.wald_test_terms().loc[tests.index], rtol=1e-6, atol=1e-12)
    assert sorted(map(tuple, fit.sample[["unit", "z"]].values)) == sorted(map(tuple, table[["unit", "z"]].values))
    shown = fit.plot_sample().axes[0].collections[0].get_offsets()[:, 0]
    np.testing.assert_allclose(np.sort(shown), np.sort(plain.predict(table)), atol=1e-8)


def test_a_likelihood_of_the_users_own():
    @dataclass(frozen=True)
    class Shares(OneEquationModel):
        title = "regression of shares"

        def convention(self, outcome, classes):
            return "eta is a log-odds"

        def start(self, y, weights, offset, equations):
            return np.zeros(1)

        def row_loss(self, eta, y):
            return softplus(eta) - y * eta

        def row_derivatives(self, eta, y):
            return sigmoid(eta) - y, sigmoid(eta) * sigmoid(-eta)

        def row_response(self, eta):
            return sigmoid(eta)

    reference = with_dummies("share ~ x | unit", TABLE, "binomial")
    fit = subduck.fit("share ~ x | unit", reference.table, model=Shares(), exact=True)
    assert_equals(fit, reference.params, reference.bse)


def test_a_saved_fit_is_whole(counts, tmp_path):
    counts.save(tmp_path / "fit", sample=True)
    loaded = subduck.load(tmp_path / "fit")
    assert str(loaded.summary()) == str(counts.summary())
    pd.testing.assert_series_equal(loaded.fixef(), counts.fixef())
    pd.testing.assert_frame_equal(loaded.sample, counts.sample)
    with pytest.warns(subduck.DataWarning, match="left out"):
        assert loaded.evaluate(TABLE) == counts.evaluate(TABLE)


def test_a_stored_fit_still_predicts():
    folder = FIXTURES / "version2"
    fit, expected = subduck.load(folder / "absorbed_fit.json"), pd.read_csv(folder / "absorbed_expected.csv")
    np.testing.assert_allclose(fit.predict(expected), expected.prediction, rtol=1e-12)


def test_the_command(reference, tmp_path, capsys):
    data, saved, scored = (str(tmp_path / name) for name in ("rows.parquet", "fit.json", "scored.parquet"))
    reference.table.to_parquet(data, index=False)
    assert main(["fit", "v ~ x | unit", data, "--model", "ols", "--json", "--save", saved]) == 0
    assert json.loads(capsys.readouterr().out)["coefficients"][0]["std_error"] == pytest.approx(reference.bse.x)
    assert main(["predict", saved, data, "--into", scored]) == 0
    np.testing.assert_allclose(pd.read_parquet(scored).prediction, reference.eta, atol=1e-9)
