"""Dates and times in formulas mean what they do in pandas, on every engine and in any session's time zone."""

import datetime

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import statsmodels.api as sm

import subduck
from subduck import DataError, FormulaError

from references import assert_within_own_error
from tables import store

ZONE = "Europe/Berlin"
# Every twenty minutes around the two changes of summer time and a new year, and then some times over years.
_AROUND = [
    pd.date_range(day, periods=144, freq="20min", tz="UTC") for day in ("2025-03-29", "2025-10-25", "2025-12-31")
]
INSTANTS = _AROUND[0].append([*_AROUND[1:], pd.date_range("2023-01-01", periods=300, freq="3999min", tz="UTC")])
LOCAL = pd.Series(INSTANTS.tz_convert(ZONE))
TABLE = pd.DataFrame(
    {
        "id": range(len(LOCAL)),
        "seconds": INSTANTS.as_unit("s").asi8,
        "y": np.random.default_rng(0).normal(size=len(LOCAL)),
    }
)
TERMS = (
    "I(year(t) - 2024) + quarter(t) + month(t) + day(t) + dayofweek(t) + hour(t) + I(t >= '2025-10-26 03:00')"
    " + I('2025-03-30' < t) + I(days(t, '2025-01-01') % 10)"
)


def columns_of(times):
    """The columns of TERMS, by pandas."""
    parts = [times.dt.year - 2024, times.dt.quarter, times.dt.month, times.dt.day, times.dt.day_of_week, times.dt.hour]
    elapsed = (times - pd.Timestamp("2025-01-01", tz=times.dt.tz)) / pd.Timedelta("1D")
    return sm.add_constant(np.column_stack([*parts, times >= "2025-10-26 03:00", times > "2025-03-30", elapsed % 10]))


def reference_of(times):
    return sm.OLS(TABLE.y, columns_of(times)).fit()


AS_INSTANT = {
    "duckdb": "to_timestamp(seconds)",
    "postgres": "to_timestamp(seconds)",
    "clickhouse": "toDateTime(seconds, 'Asia/Tokyo')",
    "spark": "timestamp_seconds(seconds)",
    "trino": "from_unixtime(seconds, IF(id % 3 = 0, 'Asia/Tokyo', 'UTC'))",
}
# These are the times of UTC, with no zone. Some of them do not exist on the session's clocks.
AS_PLAIN = {
    "duckdb": "make_timestamp(seconds * 1000000)",
    "postgres": "to_timestamp(seconds) AT TIME ZONE 'UTC'",
    "clickhouse": "toDateTime(seconds, 'UTC')",
    "spark": "timestampadd(SECOND, seconds, TIMESTAMP_NTZ '1970-01-01 00:00:00')",
    "trino": "CAST(from_unixtime(seconds, 'UTC') AS TIMESTAMP)",
}
SET_ZONE = {"duckdb": "SET TimeZone = '{}'", "postgres": "SET TIME ZONE '{}'", "spark": "SET TIME ZONE '{}'"}
SET_ZONE["trino"] = SET_ZONE["spark"]


@pytest.fixture
def in_zone(engine):
    """Returns a function that sets the session's time zone."""
    if "dated" not in vars(engine):
        engine.dated = engine.store(TABLE, "dated")

    def set_zone(zone):
        if engine.dialect in SET_ZONE:
            engine.execute(SET_ZONE[engine.dialect].format(zone))

    yield set_zone
    set_zone("UTC")


def assert_predicts(fit, engine, rows, expected):
    fit = subduck.loads(fit.to_json())
    in_engine = fit.predict(rows, con=engine.con, keep="id").sort_values("id").prediction
    as_sql = engine.query(f"SELECT id, {fit.to_sql(engine.dialect)} AS p FROM ({rows}) AS rows_of_t ORDER BY id").p
    np.testing.assert_allclose(in_engine, expected, atol=1e-8)
    np.testing.assert_allclose(as_sql, expected, atol=1e-8)


def test_the_zone_of_the_fit_holds_in_any_later_session(engine, in_zone):
    rows = f"SELECT id, y, {AS_INSTANT[engine.dialect]} AS t FROM dated"
    in_zone(ZONE)
    fit = subduck.fit(f"y ~ {TERMS}", rows.replace("Asia/Tokyo')", f"{ZONE}')"), con=engine.con, model="gaussian")
    reference = reference_of(LOCAL)
    np.testing.assert_allclose(fit.params, reference.params, atol=1e-8)
    assert f"t is read in {ZONE}" in str(fit.summary())
    in_zone("America/New_York")
    assert_predicts(fit, engine, rows, reference.fittedvalues)
    np.testing.assert_allclose(fit.predict({"t": INSTANTS.tz_convert("Asia/Tokyo")}), reference.fittedvalues, atol=1e-8)


def test_plain_times_and_dates_ignore_the_session(engine, in_zone):
    in_zone(ZONE)
    plain = pd.Series(INSTANTS.tz_localize(None))
    rows = f"SELECT id, y, {AS_PLAIN[engine.dialect]} AS t FROM dated"
    fit = subduck.fit(f"y ~ {TERMS}", TABLE.assign(t=plain), model="gaussian")
    assert_predicts(fit, engine, rows, reference_of(plain).fittedvalues)
    dates = f"SELECT id, y, t, CAST(t AS DATE) AS d FROM ({rows}) AS times"
    formula = "y ~ dayofweek(d) + day(d) + days(t, d) + I(d > '2025-10-25') + I(t > d)"
    fit = subduck.fit(formula, dates, con=engine.con, model="gaussian")
    day = plain.dt.normalize()
    columns = [day.dt.day_of_week, day.dt.day, (plain - day) / pd.Timedelta("1D"), day > "2025-10-25", plain > day]
    assert_predicts(fit, engine, dates, sm.OLS(TABLE.y, sm.add_constant(np.column_stack(columns))).fit().fittedvalues)


def as_csv(table, folder):
    table.to_csv(folder / "rows.csv", index=False)
    return folder / "rows.csv"


def as_parquet(table, folder):
    table.to_parquet(folder / "rows.parquet")
    return folder / "rows.parquet"


@pytest.mark.parametrize(
    "kept",
    [
        lambda t, _: t,
        lambda t, _: t.astype({"t": object}),
        lambda t, _: pl.from_pandas(t),
        lambda t, _: pa.table(t),
        as_parquet,
        lambda t, folder: pl.from_pandas(t).write_parquet(folder / "rows.parquet") or folder,
    ],
    ids=["pandas", "objects", "polars", "arrow", "parquet", "parquet of polars"],
)
def test_a_column_that_states_its_zone_is_read_in_it(kept, tmp_path):
    fit = subduck.fit(f"y ~ {TERMS}", kept(TABLE.assign(t=LOCAL), tmp_path), model="gaussian")
    np.testing.assert_allclose(fit.params, reference_of(LOCAL).params, atol=1e-8)


def test_a_zone_can_be_named_and_a_csv_may_have_offsets(con, tmp_path):
    path = as_csv(TABLE.assign(t=LOCAL), tmp_path)
    fit = subduck.fit("y ~ C(hour(t, tz='Asia/Kolkata'))", path, model="gaussian")
    expected = TABLE.y.groupby(LOCAL.dt.tz_convert("Asia/Kolkata").dt.hour).transform("mean")
    np.testing.assert_allclose(fit.predict(path), expected, atol=1e-8)
    assert fit.params.index[1].endswith("[T.1]")
    con.execute(f"SET TimeZone = '{ZONE}'")
    fit = subduck.fit(f"y ~ {TERMS}", str(path), con=con, model="gaussian")
    np.testing.assert_allclose(fit.predict(path), reference_of(LOCAL).fittedvalues, atol=1e-8)


def test_plans_updates_and_groups_keep_the_zone(con):
    table = pd.concat([TABLE.assign(t=LOCAL)] * 30, ignore_index=True)
    name = store(con, table)
    expected = reference_of(LOCAL).params
    con.execute(f"SET TimeZone = '{ZONE}'")
    plan = subduck.plan(f"y ~ {TERMS}", name, con=con, model="gaussian")
    first = subduck.fit(f"y ~ {TERMS}", name, con=con, model="gaussian", where="id % 2 = 0", updatable=True)
    groups = subduck.fit_many("y ~ 1", name, con=con, by="hour(t)", model="gaussian")
    con.execute("SET TimeZone = 'Asia/Tokyo'")
    assert_within_own_error(plan.run(), expected)
    assert_within_own_error(first.update(name, con=con, where="id % 2 = 1"), expected)
    by_hour = table.y.groupby(table.t.dt.hour).transform("mean")
    np.testing.assert_allclose(groups.predict(name, con=con), by_hour, atol=1e-8)


def test_missing_times_drop_or_are_filled_and_the_last_nanosecond_stays_in_its_day():
    times = pd.Series(INSTANTS.tz_localize(None).as_unit("ns").normalize() - pd.Timedelta(1, "ns")).mask(TABLE.id < 9)
    table = TABLE.assign(t=times)
    fit = subduck.fit("y ~ 0 + C(dayofweek(t))", table, model="gaussian")
    assert fit.ndropped == 9
    np.testing.assert_allclose(fit.params, table.y.groupby(times.dt.day_of_week).mean())
    filled = subduck.fit("y ~ fill(day(t), 0) + isna(t)", table, model="gaussian")
    columns = sm.add_constant(np.column_stack([times.dt.day.fillna(0), times.isna()]))
    np.testing.assert_allclose(filled.params, sm.OLS(table.y, columns).fit().params, atol=1e-8)


@pytest.mark.parametrize(
    ("term", "message"),
    [
        ("t", r"days\(`t`, '2020-01-01'\) for a trend"),
        ("I(t > '2025-10-26 02:30')", "skip or repeat"),
        ("I(t > '2025-03-30 02:30')", "skip or repeat"),
        ("I(t > '01/02/2025')", "Write it as '2026-02-01'"),
        ("I(t > 2025)", "is not a date or time"),
        ("I(plain > '2025-01-01 00:00+01:00')", "Leave the offset out"),
        ("hour(d)", "have no hour"),
        ("hour(plain, tz='UTC')", "has no time zone"),
        ("hour(t, tz='Mars/Olympus')", "has no standard name"),
        ("hour(odd)", r"Name one, as in hour\(odd, tz="),
        ("year(y)", "needs a date"),
    ],
)
def test_refusals(term, message):
    odd = LOCAL.dt.tz_convert(datetime.timezone(datetime.timedelta(minutes=330)))
    table = TABLE.assign(t=LOCAL, plain=LOCAL.dt.tz_localize(None), d=LOCAL.dt.date, odd=odd)
    with pytest.raises(FormulaError, match=message):
        subduck.fit(f"id ~ {term}", table, model="gaussian")


def test_new_times_of_another_kind_are_refused():
    plain = LOCAL.dt.tz_localize(None)
    zoned_fit, plain_fit = (subduck.fit("y ~ hour(t)", TABLE.assign(t=t), model="gaussian") for t in (LOCAL, plain))
    with pytest.raises(DataError, match=rf"tz_localize\('{ZONE}'\)"):
        zoned_fit.predict({"t": plain})
    with pytest.raises(DataError, match=r"tz_localize\(None\)"):
        plain_fit.predict({"t": LOCAL})
    with pytest.raises(DataError, match="Parse it"):
        plain_fit.predict({"t": "2025-01-01 10:00"})


def test_json_lines_have_iso_times_or_none(tmp_path):
    plain = LOCAL.dt.tz_localize(None)
    TABLE.assign(t=plain).to_json(tmp_path / "iso.jsonl", orient="records", lines=True, date_format="iso")
    fit = subduck.fit(f"y ~ {TERMS}", tmp_path / "iso.jsonl", model="gaussian")
    np.testing.assert_allclose(fit.predict(tmp_path / "iso.jsonl"), reference_of(plain).fittedvalues, atol=1e-8)
    TABLE.assign(t=plain.dt.strftime("%d-%m-%y")).to_json(tmp_path / "short.jsonl", orient="records", lines=True)
    with pytest.raises(FormulaError, match="needs a date, but 't' is VARCHAR"):
        subduck.fit("y ~ day(t)", tmp_path / "short.jsonl", model="gaussian")


def test_a_condition_in_another_zone_than_the_formula_warns(con):
    con.execute("SET TimeZone = 'UTC'")
    table = TABLE.assign(t=LOCAL)
    with pytest.warns(subduck.DataWarning, match=rf"write \(t AT TIME ZONE '{ZONE}'\)"):
        subduck.fit("y ~ hour(t)", table, con=con, model="gaussian", where="t < '2025-10-26'")
    for where in (f"(t AT TIME ZONE '{ZONE}') < '2025-10-26'", "t < '2025-10-26 00:00:00+02:00'"):
        assert (
            subduck.fit("y ~ hour(t)", table, con=con, model="gaussian", where=where).nobs
            == (LOCAL < "2025-10-26").sum()
        )


def test_the_last_nanosecond_is_before_midnight():
    times = pd.Series(pd.to_datetime(["2024-12-31 23:59:59.999999999", "2025-01-01 00:00:00.000000000"] * 5))
    fit = subduck.fit("y ~ I(t >= '2025-01-01')", pd.DataFrame({"t": times, "y": times.dt.year}), model="gaussian")
    np.testing.assert_allclose(fit.params, [2024, 1])


def test_a_filled_date_on_every_engine(engine, in_zone):
    in_zone(ZONE)
    for kinds, times in ((AS_INSTANT, LOCAL), (AS_PLAIN, pd.Series(INSTANTS.tz_localize(None)))):
        rows = f"SELECT id, CASE WHEN id % 3 > 0 THEN {kinds[engine.dialect]} END AS t FROM dated"
        filled = times.mask(TABLE.id % 3 == 0, pd.Timestamp("2026-01-05 07:00", tz=times.dt.tz))
        formula = "y ~ hour(fill(t, '2026-01-05 07:00')) + days(fill(t, '2026-01-05 07:00'), '2025-01-01')"
        fit = subduck.fit(formula, TABLE.assign(t=times.mask(TABLE.id % 3 == 0)), model="gaussian")
        columns = [filled.dt.hour, (filled - pd.Timestamp("2025-01-01", tz=times.dt.tz)) / pd.Timedelta("1D")]
        assert_predicts(
            fit, engine, rows, sm.OLS(TABLE.y, sm.add_constant(np.column_stack(columns))).fit().fittedvalues
        )


def test_a_column_with_no_value_has_the_type_of_the_fit(tmp_path):
    table = TABLE.assign(
        t=LOCAL.mask(TABLE.id % 2 == 0), g=pd.Series(["a", None, "b"] * (len(TABLE) // 3), dtype=object)
    )
    fit = subduck.fit("y ~ fill(month(t), 0) + fill(g, 'none')", table, model="gaussian", updatable=True)
    expected = fit.predict(table[4:5]).to_numpy()
    new = pd.DataFrame({"t": [None], "g": [None], "y": [0.5]})
    for data in ({"t": None, "g": None}, {"t": np.nan, "g": np.nan}, as_csv(new, tmp_path)):
        np.testing.assert_allclose(fit.predict(data), expected)
    assert fit.update(new).nobs == len(table) + 1
