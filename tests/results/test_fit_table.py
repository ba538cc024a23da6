"""A fit that lives in a table: as text, as a frame, and written on each engine with the SQL that scores by it."""

import json

import duckdb
import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf

import subduck
from subduck.cli import main

from paths import FIXTURES
from references import glm
from tables import fit_and_warnings, mixed, store
from warehouses import days_into_2020

TABLE = mixed(2_000).assign(id=range(2_000))
PLAIN = ["term", "estimate", "std_error", "z_value", "p_value", "lower", "upper"]
AWKWARD = ["it's", '"{{ x }}"', "{% raw %}", "a\\b", "100%s $1 ?", "né\nw"]


def scored_by_stored_sql(engine, fit_table, rows):
    (statement,) = engine.query(f"SELECT scoring_sql FROM {fit_table} WHERE scoring_sql IS NOT NULL").scoring_sql
    steps = f"WITH subduck_rows AS ({rows}), subduck_fitted AS (SELECT * FROM {fit_table})"
    return engine.query(f"{steps} {statement}").sort_values("id")


def test_a_frame_has_the_rows_that_are_written(con):
    fit = subduck.fit("y ~ x + g", TABLE)
    frame, reference = fit.to_frame(), glm("y ~ x + g", TABLE)
    assert list(frame.columns) == PLAIN
    assert list(frame.term) == list(reference.params.index)
    np.testing.assert_allclose(frame[["lower", "upper"]], reference.conf_int(), atol=1e-6)
    for with_fit in (False, True):
        fit.write_coefficients("written", con=con, overwrite=True, with_fit=with_fit)
        store(con, fit.to_frame(with_fit=with_fit), "framed")
        assert con.table("framed").fetchall() == con.table("written").fetchall()
        assert con.table("framed").types == con.table("written").types


def test_text_is_the_saved_file(tmp_path):
    fit = subduck.fit("k ~ z + x + g", TABLE, model="softmax")
    fit.save(tmp_path / "fit.json", sample=True)
    assert json.loads(fit.to_json(sample=True)) == json.loads((tmp_path / "fit.json").read_text())
    again = subduck.loads(fit.to_json())
    assert again.to_macro("score") == fit.to_macro("score")
    assert list(json.loads(fit.to_json())["content"]["design"]["formula"]["types"])[1:] == ["z", "x", "g"]
    pd.testing.assert_frame_equal(again.to_frame(with_fit=True), fit.to_frame(with_fit=True))
    assert list(again.to_frame().columns) == ["equation", *PLAIN]


def test_text_that_is_no_fit_is_refused():
    text = subduck.fit("y ~ x", TABLE).to_json()
    with pytest.raises(subduck.StorageError, match=r"The text is damaged.*not valid JSON"):
        subduck.loads(text[:255])
    with pytest.raises(subduck.StorageError, match="checksum"):
        subduck.loads(text.replace("2000", "2001"))
    with pytest.raises(subduck.ArgumentError, match="WHERE saved_fit IS NOT NULL"):
        subduck.loads(None)


def test_warnings_from_before_the_solve_are_kept(con, tmp_path):
    path = tmp_path / "orders.csv"
    TABLE.assign(g=TABLE.g.replace("a", "B")).to_csv(path, index=False)
    fit, warned = fit_and_warnings("y ~ x + g", path)
    assert "differ only in case" in warned[0]
    with pytest.warns(subduck.DataWarning):
        subduck.plan("y ~ x + g", path).save(tmp_path / "plan.json")
    plan = subduck.load(tmp_path / "plan.json")
    finished = plan.finish(con.sql(plan.scan_sql()).df())
    for made in (fit, subduck.loads(fit.to_json()), finished):
        assert made.to_frame(with_fit=True).warnings[0] == warned[0]


def test_a_released_file_counts_its_notes_as_warnings():
    paths = sorted(FIXTURES.glob("release_0_2_0/saved/*_fit.json"))
    documents = {path: json.loads(path.read_text()) for path in paths}
    noted = {path: saved["content"]["log"]["notes"] for path, saved in documents.items()}
    assert any(noted.values())
    for path, notes in noted.items():
        assert subduck.load(path).to_frame(with_fit=True).warnings.fillna("")[0] == "\n".join(notes)


def test_the_stored_sql_scores_on_each_engine(engine):
    table = TABLE.assign(g=np.array(AWKWARD, object)[TABLE.id % 6])
    name = engine.store(table, "awkward_orders")
    fit = subduck.fit("y ~ x + g", name, con=engine.con)
    fit.write_coefficients("awkward_fit", con=engine.con, with_fit=True, overwrite=True)
    written = engine.query("SELECT * FROM awkward_fit")
    assert sorted(written.term) == sorted(fit.params.index)
    assert set(written.rows_used) == {2_000}
    assert written.warnings.isna().all()
    assert written.saved_fit.dropna().tolist() == [fit.to_json()]
    scored = scored_by_stored_sql(engine, "awkward_fit", f"SELECT * FROM {name}")
    assert list(scored.columns) == [*table.columns, "prediction"]
    np.testing.assert_allclose(scored.prediction, glm("y ~ x + g", table).fittedvalues, atol=1e-6)


def test_absorbed_effects_are_joined_on_each_engine(engine):
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"id": range(4_400), "unit": 2**60 + np.arange(4_400) // 2, "x": rng.normal(size=4_400)})
    table = table.assign(g=np.array(AWKWARD, object)[rng.integers(6, size=4_400)], v=table.x + rng.normal(size=4_400))
    table = table.assign(n=rng.integers(3, size=4_400), dose=rng.choice([0.1, 1 / 3], 4_400))
    name = engine.store(table, "joined_panel")
    rows = f"SELECT id, unit, x, g, v, dose, {days_into_2020(engine, 'n')} AS opened FROM {name}"
    fit = subduck.fit("v ~ x | unit + g + opened^dose", rows, con=engine.con, model="gaussian", where="id >= 2")
    used = table[2:].assign(cell=table.n + table.dose)
    columns = pd.get_dummies(used[["v", "x", "g", "cell"]], columns=["g", "cell"], drop_first=True).astype(float)
    within = (columns - columns.groupby(used.unit).transform("mean")).to_numpy()
    residuals = within[:, 0] - within[:, 1:] @ np.linalg.lstsq(within[:, 1:], within[:, 0], rcond=None)[0]
    expected = [np.nan, np.nan, *(used.v - residuals)]

    fit.write_coefficients("joined_fit", con=engine.con, with_fit=True, overwrite=True)
    np.testing.assert_allclose(
        scored_by_stored_sql(engine, "joined_fit", rows).prediction.astype(float), expected, atol=1e-7
    )
    if engine.dialect != "duckdb":
        with pytest.raises(subduck.ArgumentError, match="at most 47 bytes"):
            fit.write_coefficients("f" * 63, con=engine.con, with_fit=True)
    fit.write_effects("joined_effects", con=engine.con, overwrite=True)
    scored = engine.query(fit.to_query(rows, engine.dialect, effects="joined_effects")).sort_values("id")
    np.testing.assert_allclose(scored.prediction.astype(float), expected, atol=1e-7)


def test_a_fraction_is_not_rounded_to_a_level(engine):
    fit = subduck.fit("y ~ C(h)", TABLE)
    rows = "SELECT id, 2e0 + id * 2e-1 AS h FROM mixed WHERE id < 2"
    scored = engine.query(fit.to_query(rows, engine.dialect)).sort_values("id")
    np.testing.assert_allclose(scored.prediction.astype(float), [TABLE.y[TABLE.h == 2].mean(), np.nan])


def test_the_effects_of_another_fit_give_no_prediction(con):
    store(con, TABLE.assign(unit=(2**63 + TABLE.id.astype("uint64") % 50)))
    old, new = (subduck.fit("p ~ x | unit + b", "t", con=con, model="ols", where=where) for where in ("id > 9", None))
    old.write_effects("effects", con=con)
    assert con.table("effects").columns == ["fit_id", "factor", "level1_unit", "level2_b", "effect"]
    assert con.sql(new.to_query("t", effects="effects")).df().prediction.isna().all()
    new.write_effects("effects", con=con, overwrite=True)
    new.write_coefficients("fit", con=con, with_fit=True)
    subduck.register_functions(con)
    reference = smf.ols("p ~ x + C(id % 50) + b", TABLE).fit().fittedvalues
    for query in (new.to_query("t", effects="effects"), new.to_query("t"), "FROM subduck_predict('fit', 't')"):
        np.testing.assert_allclose(con.sql(query).df().sort_values("id").prediction, reference, atol=1e-8)


def test_what_cannot_be_done_is_refused():
    fit = subduck.fit("y ~ x", TABLE)
    with pytest.raises(subduck.ArgumentError, match="absorbs no factor"):
        fit.to_query("t", effects="effects")
    with pytest.raises(subduck.ArgumentError, match="absorbs no factor"):
        fit.write_effects("effects.parquet")
    with pytest.raises(subduck.ArgumentError, match="a table's name or a SELECT; got a DataFrame"):
        fit.to_query(TABLE)


def test_the_command(tmp_path, capsys, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with duckdb.connect("shop.duckdb") as con:
        store(con, TABLE)
    fitting = ["fit", "p ~ x | g", "t", "--model", "ols", "--con", "shop.duckdb", "--into", "fit"]
    assert main([*fitting, "--save", "fit.json"]) == 0
    assert main(fitting) == 1
    assert "already exists" in capsys.readouterr().err
    assert main([*fitting, "--overwrite"]) == 0
    assert main(["sql", "fit.json", "--write-effects", "effects", "--con", "shop.duckdb"]) == 0
    assert main(["sql", "fit.json", "--effects", "effects"]) == 1
    capsys.readouterr()
    assert main(["sql", "fit.json", "--query", "t", "--effects", "effects"]) == 0
    reference = smf.ols("p ~ x + g", TABLE).fit()
    with duckdb.connect("shop.duckdb") as con:
        scored = con.sql(capsys.readouterr().out).df().sort_values("id")
        assert con.sql("SELECT estimate, rows_used FROM fit").fetchall() == [(pytest.approx(reference.params.x), 2_000)]
    np.testing.assert_allclose(scored.prediction, reference.fittedvalues, atol=1e-8)
    assert main(["macros"]) == 0
    assert "{% macro subduck_predict(" in capsys.readouterr().out
