"""Messages name the cause and a remedy that runs, limits come early, and every label is shown."""

import subprocess
import sys

import duckdb
import numpy as np
import pandas as pd
import pytest

import subduck
from subduck.engines import Engine

import tables
from warehouses import days_into_2020


@pytest.mark.parametrize(
    ("option", "advice"),
    [("family", "model="), ("vcov", "cluster="), ("exposure", "offset="), ("wieghts", "'weights'")],
)
@pytest.mark.parametrize("function", [subduck.fit, subduck.plan])
def test_the_options_of_other_packages_point_to_ours(function, option, advice):
    with pytest.raises(subduck.ArgumentError, match=advice) as raised:
        function("y ~ x", tables.simple(100), **{option: "anything"})
    assert isinstance(raised.value, TypeError)


@pytest.mark.parametrize("term", ["(1|g)", "(1 + x | g)", "(x || g)"])
def test_a_random_effect_points_to_fixed_effects_and_clusters(mixed, term):
    with pytest.raises(subduck.FormulaError, match=r"random effect.*'y ~ x \| g'.*cluster='g'"):
        subduck.fit(f"y ~ x + {term}", mixed)


def test_the_remedy_for_dates_under_a_dot_ends_in_a_fit(engine):
    data = f"SELECT y, x, {days_into_2020(engine, 'h')} AS opened, {days_into_2020(engine, 'w')} AS closed FROM mixed"
    for _ in range(2):
        with pytest.raises(subduck.FormulaError) as raised:
            subduck.fit("y ~ .", data, con=engine.con)
        data = str(raised.value).partition("pass this as the data: ")[2]
    assert list(subduck.fit("y ~ .", data, con=engine.con).params.index[1:]) == ["x", "opened_days", "closed_days"]


def test_a_factor_that_is_absorbed_already_is_not_told_to_be():
    rows = pd.DataFrame({"product": np.arange(9_000) % 2_001, "price": np.arange(9_000) % 7, "y": np.arange(9_000) % 5})
    with pytest.raises(subduck.LimitError, match=r"After the \| it is absorbed.*lump\(product, 50\)"):
        subduck.fit("y ~ C(product):price | product", rows, model="gaussian")
    assert len(subduck.fit("y ~ lump(product, 50):price | product", rows, model="gaussian").params) == 51


@pytest.mark.parametrize(
    ("formula", "options", "title"),
    [
        ("y ~ x", {"exact": True}, "on all rows"),
        ("y ~ x | g", {"model": "gaussian"}, "on all rows"),
        ("y ~ x", {}, "by corrected subsampling"),
    ],
)
def test_the_title_says_whether_a_fit_is_exact(mixed, formula, options, title):
    assert subduck.fit(formula, mixed, **options).summary().title.endswith(title)


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("y ~ bs(x, df=100) + bs(z, df=100) + bs(x * z, df=50)", {"exact": True}),
        ("y ~ bs(x, df=90) + bs(z, df=90) + g", {"exact": True, "cov_type": "robust"}),
        ("y ~ bs(x, df=100) + bs(z, df=100) + bs(x * z, df=50) | g", {}),
        ("y ~ bs(x, df=60):bs(z, df=60)", {}),
    ],
)
def test_a_limit_that_the_formula_shows_is_refused_before_any_pass(formula, options, monkeypatch):
    rows = "SELECT sin(range) AS x, cos(range * 3.0) AS z, range % 2 AS y, (range % 3)::TEXT AS g FROM range(400000)"
    fetch, passes = Engine.fetch, []

    def counted(self, query, step, *, is_pass=True):
        passes.append(is_pass)
        return fetch(self, query, step, is_pass=is_pass)

    monkeypatch.setattr(Engine, "fetch", counted)
    with pytest.raises(subduck.LimitError):
        subduck.fit(formula, rows, **options)
    assert not any(passes)


def test_a_wide_table_that_is_fetched_whole_needs_no_sums():
    rows = pd.DataFrame(np.random.default_rng(0).normal(size=(600, 251))).add_prefix("x")
    assert subduck.fit("x0 ~ .", rows, model="gaussian", exact=True).gap == 0


@pytest.fixture(scope="module")
def cased():
    rng = np.random.default_rng(0)
    rows = pd.DataFrame({"x": rng.normal(size=900), "k": rng.choice(["a", "A", "a_", "_none"], 900)})
    return rows.assign(y=rng.integers(2, size=900))


def test_classes_that_differ_in_case_get_distinct_columns(engine, cased):
    fit = subduck.fit("k ~ x", cased, model="softmax")
    fit.write_predictions(engine.store(cased[["x"]], "cased"), "cased_scored", con=engine.con)
    written = engine.query("SELECT * FROM cased_scored ORDER BY x")
    last = "prediction_a" if engine.dialect in ("postgres", "clickhouse") else "prediction_a__"
    # Trino's tables have only lower-case names.
    first = "prediction_a" if engine.dialect == "trino" else "prediction_A"
    assert list(written.columns) == ["x", first, "prediction__none", last, "prediction_a_"]
    np.testing.assert_allclose(written.iloc[:, 1:], fit.predict(written), rtol=1e-9)


def test_classes_that_differ_in_case_make_a_macro(cased):
    fit = subduck.fit("k ~ x", cased, model="softmax")
    ((found,),) = duckdb.connect().execute(fit.to_macro("m")).execute("SELECT m(1)").fetchall()
    np.testing.assert_allclose(list(found.values()), fit.predict({"x": 1}).iloc[0], rtol=1e-9)


def test_every_level_is_in_a_legend(cased):
    fit, classes = subduck.fit("y ~ x + k", cased), subduck.fit("k ~ x", cased, model="softmax")
    for figure in (fit.plot_effect("x", cased, by="k"), classes.plot_sample(), classes.plot_calibration(cased)):
        assert [text.get_text() for text in figure.legends[0].get_texts()] == ["A", "_none", "a", "a_"]


@pytest.mark.slow
def test_a_table_of_fits_shows_effects_and_errors_though_maketables_is_imported_last():
    program = """
import subduck
rows = "SELECT range % 50 AS u, sin(range) AS x, cos(range * 3.0) AS y FROM range(2000)"
fits = [subduck.fit(formula, rows, model="ols", cluster="u") for formula in ("y ~ x", "y ~ x | u")]
import maketables
shown = maketables.ETable(fits).df
print(shown.loc[("fe", "u")].tolist(), shown.loc[("stats", "S.E. type")].tolist())
"""
    done = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True)
    assert done.stdout.strip() == "['-', 'x'] ['by: u', 'by: u']", done.stderr
