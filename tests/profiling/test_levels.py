"""Which values are one level: collations, dates and times, names that differ in case, and ids."""

import contextlib
import datetime
from decimal import Decimal

import duckdb
import numpy as np
import pandas as pd
import pytest

import subduck

from references import distances, glm
from warehouses import TABLE, days_into_2020

CLOSE = {"tolerance": 0.01, "size": 4_000, "pilot_size": 4_000}
SPELT = TABLE.assign(g=TABLE.g.where(TABLE.id % 3 > 0, TABLE.g.str.upper()))


def in_sql(engine, fit, query):
    return engine.query(f"SELECT {fit.to_select_list(engine.dialect)} FROM ({query}) AS q ORDER BY id").prediction


def test_a_collation_merges_no_spellings(engine):
    if engine.dialect == "clickhouse":
        pytest.skip("ClickHouse has collations only in ORDER BY")
    if engine.dialect == "trino":
        pytest.skip("Trino has no collations")
    collation = {"duckdb": "NOCASE", "postgres": "any_case", "spark": "UTF8_LCASE"}[engine.dialect]
    if engine.dialect == "postgres":
        engine.execute("CREATE COLLATION any_case (provider = icu, locale = 'und-u-ks-level2', deterministic = false)")
    query = f"SELECT id, y, x, g COLLATE {collation} AS g FROM {engine.store(SPELT, 'spelt')}"
    assert len(engine.query(f"SELECT DISTINCT g FROM ({query}) AS q")) == 5
    for formula in ("y ~ x + g", "y ~ x + I(g == 'a')"):
        fit = subduck.fit(formula, query, con=engine.con, **CLOSE)
        assert np.abs(distances(fit, glm(formula, SPELT))).max() < 0.05
        np.testing.assert_allclose(in_sql(engine, fit, query), fit.predict(SPELT), atol=1e-10)
        np.testing.assert_allclose(np.sort(fit.predict(query, con=engine.con)), np.sort(fit.predict(SPELT)), atol=1e-10)


def test_nor_does_duckdbs_default_collation(con):
    con.execute("SET default_collation = 'nocase'")
    assert np.abs(distances(subduck.fit("y ~ g", SPELT, con=con, **CLOSE), glm("y ~ g", SPELT))).max() < 0.05


@contextlib.contextmanager
def time_zone(engine, zone):
    command = "SET session_timezone =" if engine.dialect == "clickhouse" else "SET TIME ZONE"
    engine.execute(f"{command} '{zone}'")
    try:
        yield
    finally:
        engine.execute(f"{command} 'UTC'")


BY_HOUR = glm("y ~ x + C(id % 6)", TABLE).fittedvalues


def assert_predicts(engine, fit, query):
    fetched = fit.predict(query, con=engine.con, keep="id").sort_values("id")
    np.testing.assert_allclose(fetched.prediction, BY_HOUR, atol=1e-3)
    np.testing.assert_allclose(in_sql(engine, fit, query), BY_HOUR, atol=1e-3)


def test_instants_are_the_same_levels_in_any_time_zone(engine, tmp_path):
    instant = "TIMESTAMP" if engine.dialect in ("spark", "clickhouse") else "TIMESTAMPTZ"
    query = f"SELECT id, y, x, CAST('2020-03-08 0' || (id % 6 + 4) || ':00:00+00' AS {instant}) AS moment FROM mixed"
    second_level = "2020-03-08 06:00:00"
    if engine.dialect == "trino":  # where each value has a zone of its own, and levels are shown in UTC
        query = "SELECT id, y, x, from_unixtime(1583640000 + 3600 * (id % 6), current_timezone()) AS moment FROM mixed"
        second_level = "2020-03-08 05:00:00"
    with time_zone(engine, "Europe/Paris"):
        plan = subduck.plan("y ~ x + C(moment)", query, con=engine.con, **CLOSE)
        plan.run().save(tmp_path / "fit.json")
    fit = subduck.load(tmp_path / "fit.json")
    assert fit.params.index[2].startswith(f"C(moment)[T.{second_level}")
    # The clocks change there within these hours.
    with time_zone(engine, "America/New_York"):
        assert_predicts(engine, fit, query)
        assert_predicts(engine, plan.run(), query)


def test_a_date_is_its_midnight(engine):
    day = days_into_2020(engine, "id % 6")
    dates, midnights = (f"SELECT id, y, x, {value} AS day FROM mixed" for value in (day, f"CAST({day} AS TIMESTAMP)"))
    for fitted, other in ((midnights, dates), (dates, midnights)):
        fit = subduck.fit("y ~ x + C(day)", fitted, con=engine.con, **CLOSE)
        assert_predicts(engine, fit, other)
    noon = pd.DataFrame({"x": 0.0, "day": pd.to_datetime(["2020-01-02 00:00", "2020-01-02 12:00"])})
    with pytest.warns(subduck.DataWarning, match="never saw in 1"):
        assert fit.predict(noon).isna().tolist() == [False, True]
    assert fit.predict(noon.assign(day="2020-01-02")).tolist() == [fit.predict(noon[:1])[0]] * 2


@pytest.mark.parametrize("kind", ["frame", "parquet"])
def test_names_that_differ_only_in_case(tmp_path, kind):
    table = TABLE[["y", "x"]].assign(X=TABLE.z)
    table.to_parquet(tmp_path / "t.parquet")
    data = table if kind == "frame" else tmp_path / "t.parquet"
    with pytest.raises(subduck.FormulaError, match="'x' and 'X' clash"):
        subduck.fit("y ~ X", data)
    with pytest.raises(subduck.ArgumentError, match=r"'x' and 'X' clash.*Write X_1 or x"):
        subduck.fit("y ~ x", data, where='"X" > 1')
    with pytest.raises(subduck.DataError, match="clash"):
        subduck.fit("y ~ X", table[["y", "X"]]).predict(data)
    fit = subduck.fit("y ~ x + X_1", data, where="X_1 > 1", size=20_000)
    np.testing.assert_allclose(fit.params, glm("y ~ x + z", TABLE.query("z > 1")).params, atol=1e-7)


@pytest.mark.parametrize(
    ("usual", "odd"),
    [(int, 0.4), (int, 2**40), (bool, 7), (int, Decimal("0.4")), (Decimal, Decimal("0.375")), (np.float32, 1e9 + 1)],
)
def test_an_object_column_is_typed_from_all_its_rows(usual, odd):
    values = [usual(at % 2) for at in range(60_000)]
    values[31_337], values[31_338] = odd, None
    table = pd.DataFrame({"v": pd.Series(values, dtype=object), "y": np.arange(60_000) % 3})
    fit = subduck.fit("y ~ v", table, model="gaussian", size=100_000)
    assert fit.ndropped == 1
    assert sorted(set(fit.sample.v)) == sorted([0, 1, float(odd)])


def test_an_object_column_of_dates_keeps_its_one_time():
    values = [datetime.date(2020, 1, 1 + at % 2) for at in range(60_000)]
    values[31_337] = datetime.datetime(2020, 1, 1, 12)
    fit = subduck.fit("y ~ C(day)", pd.DataFrame({"day": values, "y": np.arange(60_000) % 3}), model="gaussian")
    assert len(fit.params) == 3


@pytest.mark.parametrize(
    ("formula", "model"), [("y ~ late", "logistic"), ("id ~ y", "softmax"), ("late ~ y", "softmax")]
)
def test_an_id_is_refused_in_bounded_memory_wherever_it_starts(formula, model):
    query = (
        "SELECT range % 2 AS y, range AS id, CASE WHEN range < 100000 THEN 'a' ELSE 'id' || range END AS late "
        "FROM range(4000000)"
    )
    # A grouping of all rows would fail under these.
    with (
        duckdb.connect(config={"memory_limit": "40MB", "temp_directory": "", "threads": 2}) as con,
        pytest.raises(subduck.LimitError, match="more than the limit"),
    ):
        subduck.fit(formula, query, con=con, model=model)


def test_a_power_of_integers_that_is_a_fraction_keeps_its_levels_apart():
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"k": rng.integers(-10, 10, 2_000), "x": rng.normal(size=2_000)})
    table["y"] = table.k + table.x + rng.normal(size=2_000)
    fits = subduck.fit_many("y ~ x", table, model="gaussian", by="2 ** k")
    assert {key: fit.nobs for key, fit in fits.items()} == (2.0**table.k).value_counts().to_dict()
    within = table - table.groupby("k").transform("mean")
    slope = subduck.fit("y ~ x | I(2 ** k)", table, model="gaussian").params["x"]
    assert slope == pytest.approx(within.x @ within.y / (within.x @ within.x))
