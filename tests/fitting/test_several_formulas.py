"""fit_many with several formulas: the passes are shared, and each fit is what it would be alone."""

import _thread
import threading

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

import subduck
from subduck.engines.duckdb import DuckDBEngine

from groups import assert_same_fit, grouped, quietly
from references import assert_within_own_error, glm


def outcomes(rows=60_000):
    table = grouped(rows)
    rng = np.random.default_rng(5)
    for number in (1, 2, 3):
        y = (rng.random(rows) < expit(0.3 * number * table.x - number + 0.4 * (table.g == "c"))).astype(float)
        table[f"y{number}"] = np.where(rng.random(rows) < 0.03 * (number - 1), np.nan, y)
    return table


@pytest.fixture(scope="module")
def lake(tmp_path_factory):
    path = tmp_path_factory.mktemp("outcomes") / "rows.parquet"
    outcomes().to_parquet(path)
    return path


@pytest.mark.parametrize(
    ("terms", "options"),
    [
        ("x + z", {}),
        ("x + z + g + C(month)", {"cov_type": "robust"}),
        ("x + bs(z, df=4)", {"model": "gaussian", "weights": "w", "weight_type": "precision"}),
        ("x + g", {"cluster": ["site", "month"]}),
        ("g + C(shop)", {}),
        ("x + g", {"exact": True}),
        ("x + z", {"size": 1_000_000}),
        ("x + g", {"method": "mross"}),
        ("x + g", {"model": "softmax"}),
        ("x | site", {"model": "gaussian"}),
    ],
)
@pytest.mark.slow
def test_each_fit_is_the_one_made_alone_in_the_passes_of_one(lake, terms, options):
    fits = subduck.fit_many(f"sw(y1, y2, y3) ~ {terms}", lake, **options)
    assert list(fits) == [f"y{number} ~ {terms}" for number in (1, 2, 3)]
    alone = [subduck.fit(formula, lake, **options) for formula in fits]
    for fit, own in zip(fits.values(), alone, strict=True):
        assert (fit.route, fit.nobs, fit.ndropped) == (own.route, own.nobs, own.ndropped)
        np.testing.assert_allclose(fit.params, own.params, rtol=1e-7, atol=1e-9)
        np.testing.assert_allclose(fit.bse, own.bse, rtol=1e-6)
    assert fits.passes == max(own.passes for own in alone)
    assert all(statement.sql.count("READ_PARQUET") == 1 for statement in fits.statements if statement.is_pass)


def test_each_fit_drops_its_own_incomplete_rows(lake):
    table = pd.read_parquet(lake)
    formulas = ["y1 ~ x", "y3 ~ z + g", "I(g == 'a') ~ x + C(shop)", "I(g == 'A') ~ x", "y2 ~ x + y3 + x:g"]
    with pytest.warns(subduck.DataWarning, match="1 of the 5 fits failed"):
        fits = subduck.fit_many(formulas, lake)
    assert "has the one value False" in str(fits.failures["I(g == 'A') ~ x"])
    for formula, fit in fits.items():
        reference = glm(formula, table)
        assert fit.nobs == reference.nobs
        assert_within_own_error(fit, reference.params)


def test_formulas_and_groups_together(lake):
    fits = subduck.fit_many("sw(y1, y2) ~ x + g", lake, by="shop", exact=True)
    singles = {name: subduck.fit_many(f"{name} ~ x + g", lake, by="shop", exact=True) for name in ("y1", "y2")}
    assert fits.passes <= max(own.passes for own in singles.values()) + 1
    for (formula, shop), fit in fits.items():
        assert_same_fit(fit, singles[formula[:2]][shop])
    assert list(fits.to_frame().columns[:3]) == ["formula", "shop", "term"]
    rows = pd.read_parquet(lake).head(50)
    pd.testing.assert_series_equal(
        fits.predict(rows)["y2 ~ x + g"], singles["y2"].predict(rows), check_names=False, rtol=1e-4
    )


def test_predictions_tables_and_files(lake, tmp_path):
    rows = pd.read_parquet(lake).head(200)
    fits = subduck.fit_many(["y1 ~ x + g", "y2 ~ x | site"], lake)
    predictions = fits.predict(rows, keep="site")
    fits.write_predictions(rows, tmp_path / "scored.parquet")
    written = pd.read_parquet(tmp_path / "scored.parquet")
    for formula, fit in fits.items():
        np.testing.assert_allclose(predictions[formula], fit.predict(rows))
        np.testing.assert_allclose(written[f"prediction_{formula[:2]}"], fit.predict(rows))
    loaded = subduck.loads(fits.to_json())
    pd.testing.assert_frame_equal(loaded.to_frame(with_fit=True), fits.to_frame(with_fit=True))
    assert fits.to_frame().groupby("formula").size().tolist() == [4, 1]


def test_a_dot_leaves_out_the_other_outcomes_and_the_groups():
    table = outcomes(3_000)[["y1", "y2", "x", "shop"]]
    assert list(subduck.fit_many("sw(y1, y2) ~ .", table, by="shop")["y1 ~ .", 0].params.index) == ["Intercept", "x"]


def test_mistakes_are_raised_before_any_pass():
    table = outcomes(500)
    with pytest.raises(subduck.FormulaError, match="Did you mean"):
        subduck.fit_many(["y1 ~ x", "y2 ~ exposur"], table)
    with pytest.raises(subduck.ArgumentError, match="given twice"):
        subduck.fit_many("sw(y1, y1) ~ x", table)
    with pytest.raises(subduck.FormulaError, match=r"Use subduck\.fit_many"):
        subduck.fit("sw(y1, y2) ~ x", table)
    with pytest.raises(subduck.ArgumentError, match=r"use subduck\.fit_many"):
        subduck.fit("y1 ~ x", table, by="shop")


def test_more_formulas_than_one_statement_or_one_turn_can_hold():
    table = outcomes(2_000)
    formulas = [f"y1 ~ I(x + {number} * z) + poly(exposure, 8)" for number in range(23)]
    fits = subduck.fit_many(formulas, table)
    np.testing.assert_allclose(fits[formulas[-1]].params, subduck.fit(formulas[-1], table).params, rtol=1e-6)
    assert len(fits) == 23


def test_ctrl_c_ends_all_fits_and_leaves_the_connection_as_it_was(lake, con, monkeypatch):
    fetch = DuckDBEngine.fetch

    def interrupting(engine, query, step, **options):
        if step == "scan":
            _thread.interrupt_main()
        return fetch(engine, query, step, **options)

    before = set(threading.enumerate())
    monkeypatch.setattr(DuckDBEngine, "fetch", interrupting)
    with pytest.raises(KeyboardInterrupt):
        subduck.fit_many("sw(y1, y2) ~ x", lake, by="shop", con=con)
    for thread in set(threading.enumerate()) - before:
        thread.join(10)
        assert not thread.is_alive()
    assert con.sql("SELECT count(*) FROM duckdb_views() WHERE NOT internal").fetchall() == [(0,)]


def test_shared_passes_on_every_engine(engine):
    table = outcomes(24_000).assign(id=range(24_000))
    name = engine.store(table, "several_outcomes")
    for terms, options in (("x + g", {"size": 3_000}), ("g + C(shop)", {})):
        fits = quietly(subduck.fit_many, f"sw(y1, y2) ~ {terms}", name, con=engine.con, **options)
        assert fits.passes == max(fit.passes for fit in fits.values())
        for formula, fit in fits.items():
            reference = glm(formula, table)
            assert fit.nobs == reference.nobs
            assert_within_own_error(fit, reference.params)
