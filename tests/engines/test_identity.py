"""Values keep their identity as levels, rows keep theirs beside predictions, and passes read one version of a table."""

import decimal

import duckdb
import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

import subduck
from subduck.cli import main
from subduck.engines import Engine

import tables
from references import glm

RNG = np.random.default_rng(0)
TABLE = pd.DataFrame({"id": np.arange(2_400), "level": np.arange(2_400) % 4, "noise": RNG.normal(size=2_400)})
TABLE["x"] = RNG.normal(size=2_400) + (TABLE.level == 2)
TABLE["y"] = TABLE.x + 5 * (TABLE.level == 2) + TABLE.noise
REFERENCE = glm("y ~ x + C(level)", TABLE, "gaussian")
# 9,999,999,999,999,999,998 and on, so that the order of the numbers is not that of their text.
LONG = {
    "duckdb": "9999999999999999998::DECIMAL(38, 0) + level::DECIMAL(38, 0)",
    "postgres": "9999999999999999998::numeric + level",
    "clickhouse": "toDecimal128('9999999999999999998', 0) + level",
    "spark": "CAST(9999999999999999998BD + level AS DECIMAL(38, 0))",
    "trino": "CAST(DECIMAL '9999999999999999998' + level AS DECIMAL(38, 0))",
}
# The second and third are both two o'clock in Berlin.
HOURS = {
    "duckdb": "to_timestamp(1729983600 + 3600 * level)",
    "postgres": "to_timestamp(1729983600 + 3600 * level)",
    "clickhouse": "toDateTime(1729983600 + 3600 * level, 'Europe/Berlin')",
    "spark": "timestamp_seconds(1729983600 + 3600 * level)",
    "trino": "from_unixtime(1729983600 + 3600 * level, IF(id % 3 = 0, 'Asia/Tokyo', 'Europe/Berlin'))",
}
ZONE = {"duckdb": "SET TimeZone = '{}'", "postgres": "SET TIME ZONE '{}'", "spark": "SET TIME ZONE '{}'"}


@pytest.fixture
def in_berlin(engine):
    if "identities" not in vars(engine):
        engine.identities = engine.store(TABLE, "identities")
    setting = ZONE.get(engine.dialect, "SELECT '{}'")
    engine.execute(setting.format("Europe/Berlin"))
    yield engine
    engine.execute(setting.format("UTC"))


@pytest.mark.parametrize("labels", [LONG, HOURS], ids=["long decimals", "the repeated hour"])
@pytest.mark.parametrize("formula", ["y ~ x + C(label)", "y ~ x | label"])
def test_levels_are_keyed_by_value(in_berlin, labels, formula, tmp_path):
    engine = in_berlin
    rows = f"SELECT id, x, y, {labels[engine.dialect]} AS label FROM identities"
    subduck.fit(formula, rows, con=engine.con, model="gaussian").save(tmp_path / "fit.json")
    fit = subduck.load(tmp_path / "fit.json")
    np.testing.assert_allclose(fit.params, REFERENCE.params[["x"] if "|" in formula else slice(None)], rtol=1e-8)
    predicted = fit.predict(rows, con=engine.con, keep=["id", "label"]).sort_values("id")
    np.testing.assert_allclose(predicted.prediction, REFERENCE.fittedvalues, atol=1e-7)
    first = decimal.Decimal(10**19 - 2) if labels is LONG else pd.Timestamp("2024-10-26 23:00", tz="UTC")
    step = 1 if labels is LONG else pd.Timedelta("1h")
    assert predicted.label.tolist() == [first + step * level for level in TABLE.level]
    scored = engine.query(f"SELECT id, {fit.to_sql(engine.dialect)} AS p FROM ({rows}) AS t ORDER BY id")
    np.testing.assert_allclose(scored.p, REFERENCE.fittedvalues, atol=1e-7)


def test_long_decimals_serve_every_use_of_a_factor(con, tmp_path):
    ids = pa.array([decimal.Decimal(10**18 + level) for level in TABLE.level], pa.decimal128(38, 0))
    name = tables.store(con, pa.table({"label": ids, "x": TABLE.x, "y": TABLE.y}))
    plan = subduck.plan(f"y ~ x + C(label, Treatment({10**18 + 2}))", name, con=con, model="gaussian")
    plan.save(tmp_path / "plan.json")
    expected = glm("y ~ x + C(level, Treatment(2))", TABLE, "gaussian").params
    np.testing.assert_allclose(subduck.load(tmp_path / "plan.json").run(con=con).params, expected, rtol=1e-8)
    assert len(subduck.fit("y ~ x + lump(label, 3)", name, con=con, model="gaussian").params) == 5
    with pytest.raises(subduck.DataError, match=r"Write C\(label\)"):
        subduck.fit("label ~ x", name, con=con, model="softmax")
    assert len(subduck.fit("C(label) ~ x", name, con=con, model="softmax").classes) == 4
    assert len(subduck.fit("y ~ x | h", "SELECT *, label::HUGEINT AS h FROM t", con=con, model="ols").fixef()) == 4


def test_short_decimals_keep_their_names():
    rows = TABLE.assign(label=[decimal.Decimal(level) for level in TABLE.level])
    assert subduck.fit("y ~ C(label)", rows, model="gaussian").params.index[1] == "C(label)[T.1.0]"


def test_kept_columns_line_up_with_their_predictions(engine):
    fit = subduck.fit("y ~ x + g", "mixed", con=engine.con)
    whole = engine.query("SELECT * FROM mixed").set_index("id")
    found = fit.predict("mixed", con=engine.con, where="x > 0", keep=["g", "id", "b", "z"], interval=True)
    assert list(found.columns) == ["g", "id", "b", "z", "prediction", "lower", "upper"]
    expected = whole.loc[found.id]
    assert len(found) == (whole.x > 0).sum()
    np.testing.assert_allclose(found.prediction, fit.predict(expected), rtol=1e-9)
    assert found[["g", "b", "z"]].to_numpy().tolist() == expected[["g", "b", "z"]].to_numpy().tolist()


def test_keep_with_frames_classes_files_and_the_command(mixed, tmp_path, capsys):
    rows = mixed[:300].assign(prediction=1, code=[f"{at:05}" for at in range(300)]).set_axis([7] * 300)
    fit, classes = subduck.fit("y ~ x", rows), subduck.fit("k ~ x", rows, model="softmax")
    found = fit.predict(rows, where="x > 0", keep=["prediction", "x"])
    assert list(found.columns) == ["prediction", "x", "prediction_"]
    pd.testing.assert_series_equal(found.x, rows.x[rows.x > 0])
    assert list(classes.predict(rows, keep="code").columns) == ["code", 0, 1, 2, 3]
    assert classes.predict(rows, keep="code", interval=True)["code"].tolist() == rows.code.tolist()
    rows.to_csv(path := tmp_path / "rows.csv", index=False)
    fit.save(tmp_path / "fit.json")
    assert main(["predict", str(tmp_path / "fit.json"), str(path), "--keep", "code"]) == 0
    assert capsys.readouterr().out.startswith("code,prediction\n00000,0.")
    with pytest.raises(subduck.DataError, match="Did you mean 'code'"):
        fit.predict(rows, keep="cod")


CHANGES = {
    "shift": "SELECT x + sin(s) AS x, y, s, c",
    "one row": "SELECT CASE WHEN id = 7 THEN x + 1 ELSE x END AS x, y, s, c",
    "relabel": "SELECT x, y, s, (c + id % 2) % 20 AS c",
}
COMBINED = {
    "absorbed": ("y ~ x | s", {"model": "gaussian", "cluster": "c"}),
    "absorbed counts": ("y ~ x | s", {"model": "poisson", "cluster": "c", "exact": True}),
    "exact": ("y ~ x", {"cluster": "c", "exact": True, "size": 1_000, "pilot_size": 1_000}),
    "pooled": ("y ~ x + c", {"method": "osmac", "size": 1_000, "pilot_size": 1_000}),
}


@pytest.mark.parametrize(("question", "change"), [*zip(COMBINED, [*CHANGES, "shift"], strict=True)])
def test_a_view_that_changes_before_any_pass_gives_one_version_or_an_error(engine, question, change, monkeypatch):
    formula, options = COMBINED[question]
    rows = tables.simple(6_000).assign(id=range(6_000), s=np.arange(6_000) % 50, c=np.arange(6_000) // 300)
    name = engine.store(rows, f"changing_{question.replace(' ', '_')}")
    versions = [f"{select} FROM {name}" for select in ("SELECT x, y, s, c", CHANGES[change])]
    fits = [subduck.fit(formula, version, con=engine.con, **options) for version in versions]
    fetch, refused = Engine.fetch, 0
    # Spark is slow, so there the change comes only before the last pass.
    for changed_at in range(1, fits[0].passes)[-1 if engine.dialect == "spark" else 0 :]:

        def fetch_from_either(self, query, step, *, changed_at=changed_at, **rest):
            if sum(statement.is_pass for statement in self.statements) >= changed_at:
                for node in query.walk():
                    if node.args.get("this") == versions[0]:
                        node.set("this", versions[1])
            return fetch(self, query, step, **rest)

        monkeypatch.setattr(Engine, "fetch", fetch_from_either)
        try:
            fit = subduck.fit(formula, versions[0], con=engine.con, **options)
        except subduck.DataError as error:
            assert "changed" in str(error)
            refused += 1
        else:
            assert any(np.allclose(fit.tidy().iloc[:, :2], own.tidy().iloc[:, :2], rtol=1e-4) for own in fits)
    assert refused


def test_a_file_that_joins_a_glob_between_passes_is_noticed(tmp_path, monkeypatch):
    rows = tables.simple(4_000).assign(s=np.arange(4_000) % 50)
    rows.to_parquet(tmp_path / "a.parquet")
    fetch = Engine.fetch

    def fetch_after_a_write(self, query, step, **rest):
        if step == "covariance":
            rows.assign(x=-rows.x).to_parquet(tmp_path / "b.parquet")
        return fetch(self, query, step, **rest)

    monkeypatch.setattr(Engine, "fetch", fetch_after_a_write)
    with pytest.raises(subduck.DataError, match="changed"):
        subduck.fit("y ~ x", f"SELECT * FROM '{tmp_path}/*.parquet'", exact=True, size=500, pilot_size=500)


def test_sums_that_differ_in_their_last_bits_are_no_change(con):
    columns = "i % 9000 AS u, avg(sin(i) + 1e6) AS x, sum(cos(i * 1.5)) AS y, u % 30 AS s"
    rows = f"SELECT {columns} FROM range(2000000) AS t(i) GROUP BY u"
    assert subduck.fit("y ~ x | s", rows, con=con, model="gaussian", cluster="s").nobs == 9_000


def test_a_pooled_plan_refuses_the_scan_of_an_updated_table(con, mixed, tmp_path):
    subduck.plan("y ~ x + g", tables.store(con, mixed), con=con, method="osmac").save(tmp_path / "plan.json")
    plan = subduck.load(tmp_path / "plan.json")
    assert plan.finish(con.sql(plan.scan_sql()).df()).nobs == len(mixed)
    con.execute("UPDATE t SET x = -x")
    with pytest.raises(subduck.DataError, match="changed"):
        plan.finish(con.sql(plan.scan_sql()).df())


@pytest.mark.parametrize(
    "other", [{"offset": "z + 1"}, {"offset": None}, {"model": "tweedie"}, {"where": "x < 99"}, {"weights": "h"}]
)
@pytest.mark.parametrize("rows", [500, 40_000])
def test_a_plan_refuses_the_result_of_one_that_differs_in_any_option(mixed, other, rows):
    with duckdb.connect() as con:
        options = {"data": tables.store(con, mixed[:rows]), "con": con, "model": "poisson", "offset": "z"}
        ours, theirs = (subduck.plan("c ~ x", **own) for own in (options, options | other))
        with pytest.raises(subduck.StorageError, match=r"another plan|not the result"):
            ours.finish(con.sql(theirs.scan_sql()).df())


def test_times_that_differ_in_nanoseconds_stay_apart(tmp_path):
    rows = TABLE.assign(label=pd.Timestamp("2020").as_unit("ns") + pd.to_timedelta(100 * TABLE.level, unit="ns"))
    rows.to_csv(path := tmp_path / "rows.csv", index=False)
    for data in (path, rows):
        fit = subduck.fit("y ~ x + C(label)", data, model="gaussian")
        predicted = fit.predict(path, keep="label")
        np.testing.assert_allclose(predicted.prediction, REFERENCE.fittedvalues, atol=1e-7)
        assert predicted.label.nunique() == 4
