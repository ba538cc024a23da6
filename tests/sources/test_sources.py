"""Every source that DuckDB reads, and the state that a fit leaves behind."""

import os
import signal
import tempfile
import threading

import duckdb
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.dataset
import pytest

import subduck
from subduck import DataError, SourceError

import tables
from full_disk import disk_full_at
from references import assert_same, distances, glm
from tables import SMALL, store

FORMULA = "y ~ x + g"
CLOSE = {"tolerance": 1e-3, **SMALL}


@pytest.fixture(scope="module")
def table():
    return tables.mixed(40_000)[["y", "x", "g"]].round(4).replace({"g": {"a": "Åre"}})


@pytest.fixture(scope="module")
def reference(table):
    return glm(FORMULA, table)


def test_files(tmp_path, table, reference):
    (tmp_path / "lake").mkdir()
    for part in range(2):
        table[part::2].to_parquet(tmp_path / "lake" / f"{part}.parquet")
        table[part::2].iloc[:, :: 1 - 2 * part].to_csv(tmp_path / f"{part}.csv", index=False)
    (tmp_path / "lake" / "_SUCCESS").write_text("done")
    lake = tmp_path / "lake"
    for data in (lake, str(lake / "*.parquet"), [lake / "0.parquet", str(lake / "1.parquet")], str(tmp_path / "*.csv")):
        assert_same(subduck.fit(FORMULA, data, **CLOSE), reference)
    query = f"SELECT * FROM read_parquet('{lake}/*.parquet')"
    assert_same(subduck.fit(FORMULA, query, **CLOSE), reference)


def test_frames(con, table, reference):
    arrow = pa.Table.from_pandas(table)
    for data in (
        table,
        table.convert_dtypes(),
        pl.from_pandas(table),
        pl.from_pandas(table).lazy(),
        arrow,
        pyarrow.dataset.dataset(arrow),
    ):
        for connection in (None, con):
            assert_same(subduck.fit(FORMULA, data, con=connection, **CLOSE), reference)
    with pytest.raises(SourceError, match="read once"):
        subduck.fit(FORMULA, arrow.to_reader())


def test_the_categories_of_frames(table):
    order = ["e", "d", "c", "b", "Åre"]
    for data in (
        table.assign(g=pd.Categorical(table.g, order)),
        pl.from_pandas(table).with_columns(pl.col("g").cast(pl.Enum(order))),
        pa.Table.from_pandas(table.assign(g=pd.Categorical(table.g, order, ordered=True))),
    ):
        assert list(subduck.fit("y ~ g", data).params.index[1:]) == [f"g[T.{level}]" for level in order[1:]]
    binned = table.assign(g=pd.cut(table.x, [-9, 0, 1, 9]), n=pd.Categorical(table.index % 3, [2, 0, 1]))
    assert_same(subduck.fit("y ~ g + n", binned, **CLOSE), glm("y ~ g + n", binned))


def test_databases(tmp_path, table, reference):
    path = tmp_path / "db.duckdb"
    with duckdb.connect(path) as con:
        store(con, table, "source_rows")
        con.execute('CREATE SCHEMA s; CREATE VIEW s.v AS FROM main.source_rows; CREATE TABLE "my t;--" AS FROM s.v')
        for data in (
            "source_rows",
            "s.v",
            '"my t;--"',
            "my t;--",
            "SELECT * FROM source_rows;",
            "-- all\nFROM s.v",
            con.table("source_rows"),
        ):
            assert_same(subduck.fit(FORMULA, data, con=con, **CLOSE), reference)
        assert_same(subduck.fit(FORMULA, con.sql("FROM s.v").filter("x < 100"), **CLOSE), reference)
        assert_same(subduck.fit(FORMULA, "s.v", con=path, **CLOSE), reference)
    assert_same(subduck.fit(FORMULA, "source_rows", con=str(path), **CLOSE), reference)
    with duckdb.connect() as con:
        con.execute(f"ATTACH '{path}' AS other (READ_ONLY)")
        assert_same(subduck.fit(FORMULA, "other.main.source_rows", con=con, **CLOSE), reference)


def test_remote_parquet_through_the_users_connection(con, table, reference):
    filesystem = pytest.importorskip("fsspec").filesystem("memory")
    con.register_filesystem(filesystem)
    for part in range(2):
        table[part::2].to_parquet(f"memory://lake/{part}.parquet")
    table.to_csv("memory://lake/all.csv", index=False)
    for data in ("memory://lake/*.parquet", "memory://lake/all.csv"):
        assert_same(subduck.fit(FORMULA, data, con=con, **CLOSE), reference)


def test_where_applies_before_sampling(con, table):
    fit = subduck.fit(FORMULA, store(con, table), con=con, where="g <> 'b' OR x > 100 -- not b", **CLOSE)
    assert_same(fit, glm(FORMULA, table[table.g != "b"]))
    for where in ("1 = 1; DROP TABLE t", "x >", "SELECT 1", 5, "row_id > 5"):
        with pytest.raises(subduck.SubduckError):
            subduck.fit(FORMULA, "t", con=con, where=where)
    with pytest.raises(subduck.ArgumentError, match="only reads"):
        subduck.fit(FORMULA, "SELECT 1; DROP TABLE t", con=con)


@pytest.mark.parametrize(
    ("data", "con", "message"),
    [
        ("t", None, "pass con="),
        ("t", "no.duckdb", "no DuckDB database"),
        (7, None, "data must be"),
        ("t", 7, "con must be"),
    ],
)
def test_what_is_no_source(data, con, message):
    with pytest.raises(subduck.SubduckError, match=message):
        subduck.fit(FORMULA, data, con=con)


def test_a_lake_of_unlike_files(tmp_path, table):
    whole = table.assign(x=np.where(table.g == "b", table.x.round(), table.x))
    for label, part in whole.groupby("g"):
        (tmp_path / f"g={label}").mkdir()
        part = part[["y", "x"]].astype({"x": "int32"}) if label == "b" else part[["x", "y"]]
        part.to_parquet(tmp_path / f"g={label}" / "part.parquet", index=False)
    whole[["y", "x"]][:0].to_parquet(tmp_path / "g=b" / "no_rows.parquet")
    (tmp_path / "g=b" / "no_bytes.parquet").touch()
    assert_same(subduck.fit(FORMULA, tmp_path, **CLOSE), glm(FORMULA, whole))
    (tmp_path / "g=c" / "cut.parquet").write_bytes((tmp_path / "g=c" / "part.parquet").read_bytes()[:5_000])
    with pytest.raises(SourceError, match=r"cut\.parquet"):
        subduck.fit(FORMULA, tmp_path)
    with pytest.raises(SourceError, match=r"nothing\*\.parquet' matches no file"):
        subduck.fit(FORMULA, str(tmp_path / "nothing*.parquet"))


def state(con):
    queries = (
        "SELECT name, value FROM duckdb_settings()",
        "SELECT table_name FROM information_schema.tables",
        "SELECT count(*) FROM t",
    )
    return [sorted(con.execute(query).fetchall(), key=str) for query in queries]


def test_a_transaction_survives_fits_and_errors(con, table, reference):
    con.execute("BEGIN")
    store(con, table)
    con.execute("CREATE VIEW v AS FROM t")
    before = state(con)
    for data in ("t", "v", table, con.table("t")):
        assert_same(subduck.fit(FORMULA, data, con=con, progress=True, **CLOSE), reference)
        for formula, where in (("y ~ nope", None), ("y ~ log(x)", None), ("I(x > 0) ~ x", None), (FORMULA, "nope > 1")):
            with pytest.raises(subduck.SubduckError):
                subduck.fit(formula, data, con=con, where=where)
    subduck.fit(FORMULA, con.table("t"))
    with pytest.raises(SourceError, match="nope"):
        subduck.fit(FORMULA, "nope", con=con)
    assert state(con) == before
    con.execute("ROLLBACK")
    assert con.execute("SELECT count(*) FROM information_schema.tables").fetchall() == [(0,)]


def test_a_read_only_database(tmp_path, table, reference):
    with duckdb.connect(tmp_path / "db") as con:
        store(con, table)
    with duckdb.connect(tmp_path / "db", read_only=True) as con:
        before = state(con)
        for data in ("t", table):
            assert_same(subduck.fit(FORMULA, data, con=con, **CLOSE), reference)
        assert state(con) == before


@pytest.mark.parametrize("own_connection", [True, False])
def test_ctrl_c_stops_the_query_and_leaves_the_connection_usable(con, own_connection):
    # Minutes of work, unless it is stopped.
    endless = "SELECT range AS x, range % 2 AS y FROM range(20000000000)"
    threading.Timer(1.0, os.kill, (os.getpid(), signal.SIGINT)).start()
    with pytest.raises(KeyboardInterrupt):
        subduck.fit("y ~ x", endless, con=con if own_connection else None)
    assert con.execute("SELECT 1").fetchall() == [(1,)]


def test_a_table_that_changes_between_steps(con, table):
    store(con, table[:30_000])
    plans = {method: subduck.plan(FORMULA, "t", con=con, method=method, **SMALL) for method in ("corrected", "osmac")}
    changed = table.assign(y=np.where(table.index < 30_000, table.y, 1 - table.y))
    store(con, changed)
    fit = plans["corrected"].run()
    assert fit.nobs == 40_000
    assert np.abs(distances(fit, glm(FORMULA, changed))).max() < 1
    with pytest.raises(DataError, match="changed from 30,000 to 40,000 rows"):
        plans["osmac"].run()
    con.execute("INSERT INTO t VALUES (1, 0, 'new')")
    with pytest.raises(DataError, match="g has a new level in 1 row"):
        plans["corrected"].run()
    con.execute("DELETE FROM t")
    with pytest.raises(DataError, match="no rows"):
        plans["corrected"].run()
    con.execute("ALTER TABLE t DROP x")
    with pytest.raises(DataError, match="'x' is gone"):
        plans["corrected"].run()


def test_a_connection_whose_last_result_is_unfinished(con, mixed):
    con.begin()
    store(con, mixed)
    for data, options in (("t", {"con": con}), (mixed, {"con": con}), (con.table("t"), {})):
        assert con.execute("SELECT count(*) FROM t").fetchone() == (len(mixed),)
        assert subduck.fit("y ~ x", data, **options).nobs == len(mixed)
    con.rollback()
    assert con.sql("SHOW TABLES").fetchall() == []


@pytest.mark.parametrize("kind", ["VIEW", "TABLE", "TEMP VIEW", "TEMP TABLE"])
def test_a_users_own_objects_keep_their_names(con, table, kind, tmp_path):
    for name in ("subduck_frame", "subduck_parsed"):
        con.execute(f"CREATE {kind} {name} AS SELECT 100 AS x")
    store(con, table)
    table.to_csv(tmp_path / "t.csv", index=False)
    before = state(con)
    above_mean = "subduck_frame.x > (SELECT avg(x) FROM subduck_frame)"
    for data, given in ((table, con), (con.table("t"), con), (con.table("t"), None)):
        fit = subduck.fit(FORMULA, data, con=given, where=above_mean)
        assert fit.nobs == (table.x > table.x.mean()).sum()
    assert subduck.fit(FORMULA, tmp_path / "t.csv", con=con).nobs == len(table)
    assert len(fit.predict(con.sql("SELECT x, 'b' AS g FROM subduck_frame"))) == 1
    assert state(con) == before
    assert con.sql("FROM subduck_frame, subduck_parsed").fetchall() == [(100, 100)]


def test_the_plan_of_a_frame_reads_what_the_user_registers(con, table):
    plan = subduck.plan(FORMULA, table, con=con, tolerance=None, **SMALL)
    con.register("subduck_frame", table)
    finished = plan.finish(con.sql(plan.scan_sql()).df(), con=con)
    pd.testing.assert_series_equal(finished.params, plan.run().params)
    assert con.sql("SELECT count(*) FROM subduck_frame").fetchall() == [(len(table),)]


def test_an_unusable_temporary_folder_stops_only_what_needs_it(table, tmp_path, monkeypatch):
    table.to_csv(tmp_path / "t.csv.bz2", index=False)
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path / "gone"))
    assert subduck.fit(FORMULA, table).nobs == len(table)
    with pytest.raises(subduck.SubduckError, match=r"temporary folder '.*gone'.*TMPDIR"):
        subduck.fit(FORMULA, tmp_path / "t.csv.bz2")


@pytest.mark.slow
def test_a_full_temporary_folder_is_named(con, table, tmp_path, monkeypatch):
    # DuckDB cannot unpack this, so it is first rewritten.
    table.to_csv(tmp_path / "copied.csv.bz2", index=False)
    wide = "SELECT range % 2 AS y, sin(range) AS x, repeat(md5(range::TEXT), 12) AS g FROM range(300000)"
    con.sql(wide).write_csv(str(tmp_path / "spilled.csv"))
    (tmp_path / "scratch").mkdir()
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path / "scratch"))
    monkeypatch.setattr("subduck.engines.duckdb_memory._STAGED_MEGABYTES", 100)
    monkeypatch.setattr("subduck.engines.duckdb_memory._CAP_MEGABYTES", 0)
    for name in ("copied.csv.bz2", "spilled.csv"):
        with (
            disk_full_at(300_000, [os.getpid()]),
            pytest.raises(subduck.SubduckError, match=r"temporary folder '.*scratch.*'.*TMPDIR"),
        ):
            subduck.fit("y ~ x", tmp_path / name, where="g <> ''")
    assert os.listdir(tmp_path / "scratch") == []
