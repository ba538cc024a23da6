"""A write that fails midway leaves its target and its source as they were, on every engine."""

import contextlib
import os
import subprocess
import sys
import threading
import time

import duckdb
import numpy as np
import pandas as pd
import pytest

import subduck

from full_disk import disk_full_at
from references import glm
from warehouses import TABLE

# Only the write reads the last column, and it fails at the last row.
FAILING = "SELECT *, CAST(CASE WHEN id = 15999 THEN g ELSE '1' END AS INT) AS trap FROM mixed"


@pytest.fixture(scope="module")
def fit():
    return subduck.fit("y ~ x", TABLE, size=20_000)


@pytest.fixture(scope="module")
def expected():
    return glm("y ~ x", TABLE).fittedvalues.to_numpy()


def table_names(engine):
    if engine.dialect == "spark":
        return {table.name for table in engine.con.catalog.listTables()}
    return set(engine.query("SELECT table_name FROM information_schema.tables").table_name)


@contextlib.contextmanager
def surviving_table(engine, name):
    engine.execute(f"CREATE TABLE {name} AS SELECT 42 AS answer")
    before = table_names(engine)
    yield name
    assert engine.query(f"SELECT * FROM {name}").answer.tolist() == [42]
    assert table_names(engine) == before


@contextlib.contextmanager
def surviving_file(folder):
    path = folder / "kept.parquet"
    pd.DataFrame({"answer": [42]}).to_parquet(path)
    before = set(os.listdir(folder))
    yield str(path)
    assert pd.read_parquet(path).answer.tolist() == [42]
    assert set(os.listdir(folder)) == before


def test_a_failing_row_leaves_the_table(engine, fit):
    with surviving_table(engine, "kept_on_failure") as name:
        for target in (name, "never_made"):
            with pytest.raises(subduck.EngineError, match="write step"):
                fit.write_predictions(FAILING, target, con=engine.con, overwrite=True)


def test_a_table_is_written_onto_itself(engine, fit, expected):
    engine.execute("CREATE TABLE itself AS SELECT * FROM mixed")
    before = table_names(engine)
    fit.write_predictions("itself", "itself", con=engine.con, overwrite=True)
    written = engine.query("SELECT * FROM itself ORDER BY id")
    assert list(written) == [*TABLE, "prediction"]
    np.testing.assert_allclose(written.prediction, expected, atol=1e-8)
    assert table_names(engine) == before


def test_a_view_is_not_replaced(engine, fit):
    engine.execute("CREATE VIEW kept_view AS SELECT 42 AS answer")
    with pytest.raises(subduck.SubduckError, match=r"(?i)view"):
        fit.write_coefficients("kept_view", con=engine.con, overwrite=True)
    assert engine.query("SELECT * FROM kept_view").answer.tolist() == [42]


ON_SPARK = pytest.param("spark", marks=[pytest.mark.servers, pytest.mark.xdist_group("spark")])


@pytest.mark.parametrize("engine", ["duckdb", ON_SPARK], indirect=True)
def test_parquet_survives_a_failing_row_and_is_written_onto_itself(engine, fit, expected, tmp_path):
    with surviving_file(tmp_path) as path:
        for target in (path, tmp_path / "never_made.parquet"):
            with pytest.raises(subduck.EngineError, match="write step"):
                fit.write_predictions(FAILING, target, con=engine.con, overwrite=True)
    path = str(tmp_path / "itself.parquet")
    fit.write_predictions("mixed", path, con=engine.con)
    with pytest.raises(subduck.SubduckError, match="exists"):
        fit.write_predictions(path, path, con=engine.con)
    fit.write_predictions(path, path, con=engine.con, overwrite=True)
    np.testing.assert_allclose(pd.read_parquet(path).sort_values("id").prediction_, expected, atol=1e-8)
    assert sorted(os.listdir(tmp_path)) == ["itself.parquet", "kept.parquet"]


def test_the_check_and_the_write_mean_one_path(fit, tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", str(tmp_path))
    with surviving_file(tmp_path) as path:
        for spelling in ("~/kept.parquet", f"file://{path}", f"file:{path}"):
            with pytest.raises(subduck.ArgumentError, match="exists"):
                fit.write_predictions(TABLE, spelling)
    # DuckDB's own staging would take this name.
    (tmp_path / "tmp_kept.parquet").write_text("mine")
    fit.write_coefficients("~/kept.parquet", overwrite=True)
    assert pd.read_parquet(path).term.tolist() == ["Intercept", "x"]
    assert (tmp_path / "tmp_kept.parquet").read_text() == "mine"


def test_duckdb_replaces_only_the_table_that_it_creates(con, fit):
    con.execute("CREATE TABLE scored AS SELECT 42; CREATE SCHEMA alice; SET search_path = 'alice,main'")
    fit.write_coefficients("scored", con=con, overwrite=True)
    assert con.sql("FROM main.scored").fetchall() == [(42,)]
    assert len(con.sql("FROM alice.scored").fetchall()) == 2


WRITER = """
import os, resource, sys, duckdb, subduck
folder, target, failure = sys.argv[1:]
fit, con = subduck.load(f"{folder}/fit.json"), duckdb.connect(f"{folder}/db.duckdb")
con.create_function("die", lambda i: os._exit(9), ["BIGINT"], "BIGINT")
last = "CASE WHEN range = 900000 THEN die(range) END" if failure == "killed" else "1"
if failure == "full":
    resource.setrlimit(resource.RLIMIT_FSIZE, (2_000_000, resource.RLIM_INFINITY))
try:
    fit.write_predictions(f"SELECT sin(range) AS x, {last} AS z FROM range(1000000)", target, con=con, overwrite=True)
except subduck.EngineError as error:
    os._exit(3 if error.step == "write" else 1)
"""


@pytest.mark.slow
@pytest.mark.parametrize(("failure", "status"), [("full", 3), ("killed", 9)])
def test_duckdb_with_a_full_disk_or_a_killed_process(fit, tmp_path, failure, status):
    fit.save(tmp_path / "fit.json")
    with duckdb.connect(tmp_path / "db.duckdb") as con:
        con.execute("CREATE TABLE kept AS SELECT 42 AS answer")
        con.table("kept").write_parquet(str(tmp_path / "kept.parquet"))
    for target in ("kept", tmp_path / "kept.parquet"):
        assert subprocess.run([sys.executable, "-c", WRITER, tmp_path, target, failure]).returncode == status
    with duckdb.connect(tmp_path / "db.duckdb") as con:
        assert con.sql("FROM kept").fetchall() == [(42,)]
    assert pd.read_parquet(tmp_path / "kept.parquet").answer.tolist() == [42]


def test_a_saved_file_survives_a_full_disk(fit, tmp_path):
    (tmp_path / "fit.json").write_text("mine")
    with disk_full_at(200_000, [os.getpid()]), pytest.raises(subduck.StorageError, match="cannot be written"):
        fit.save(tmp_path / "fit.json", sample=True)
    assert [path.read_text() for path in tmp_path.iterdir()] == ["mine"]


@pytest.mark.servers
@pytest.mark.xdist_group("postgres")
def test_postgres_replaces_only_the_table_that_it_creates(postgres_engine, postgres_url, fit):
    import psycopg

    postgres_engine.execute("CREATE SCHEMA alice; CREATE TABLE public.shadowed AS SELECT 42 AS answer")
    with psycopg.connect(postgres_url, options="-c search_path=alice,public -c standard_conforming_strings=off") as con:
        con.execute("CREATE TEMP TABLE shadowed AS SELECT 7")
        for _ in range(2):
            fit.write_coefficients("shadowed", con=con, overwrite=True)
        assert con.execute("SHOW standard_conforming_strings").fetchall() == [("off",)]
        assert con.execute("TABLE shadowed").fetchall() == [(7,)]
        assert con.execute("TABLE public.shadowed").fetchall() == [(42,)]
        assert len(con.execute("TABLE alice.shadowed").fetchall()) == 2


@pytest.mark.servers
@pytest.mark.xdist_group("postgres")
def test_postgres_with_a_full_disk_or_a_lost_connection(postgres_engine, postgres_url, fit):
    import psycopg

    with surviving_table(postgres_engine, "kept_on_loss") as name, psycopg.connect(postgres_url) as con:
        large = "SELECT random() AS x, repeat('a', 1000) AS filler FROM generate_series(1, 30000)"
        # Above the size of a file of the write-ahead log, whose failure would restart the server.
        # The limit can also strike when the backend frees a buffer by writing out a page of another large table.
        with (
            disk_full_at(20_000_000, [con.info.backend_pid]),
            pytest.raises(subduck.EngineError, match=r"could not (extend|write)"),
        ):
            fit.write_predictions(large, name, con=con, overwrite=True)
        postgres_engine.execute(
            "CREATE FUNCTION hang_up(id int8) RETURNS bool STABLE LANGUAGE plpgsql "
            "AS 'BEGIN RETURN pg_terminate_backend(pg_backend_pid()); END'"
        )
        dying = "SELECT *, CASE WHEN id = 9000 THEN hang_up(id) END AS trap FROM mixed"
        with pytest.raises(subduck.EngineError, match="lost during the write"):
            fit.write_predictions(dying, name, con=con, overwrite=True)


def executors(spark):
    children = spark._jvm.java.lang.ProcessHandle.current().children().toArray()
    return [int(child.toString()) for child in children]


@contextlib.contextmanager
def cancelled_once_writing(spark, folder):
    """What a lost client does to its jobs."""
    done, earlier = threading.Event(), set(os.listdir(folder))

    def cancel():
        while not done.is_set():
            new = [os.path.join(folder, name) for name in set(os.listdir(folder)) - earlier]
            if any(names for path in new for _, _, names in os.walk(path)):
                spark.sparkContext.cancelAllJobs()
            time.sleep(0.05)

    watcher = threading.Thread(target=cancel)
    watcher.start()
    try:
        yield
    finally:
        done.set()
        watcher.join()


@pytest.mark.cluster
def test_spark_with_a_full_disk_or_a_cancelled_job(spark_engine, fit, tmp_path):
    spark = spark_engine.con
    large = "SELECT id / 1e6 AS x, sha2(string(id), 512) AS filler FROM range({})"
    warehouse = spark.conf.get("spark.sql.warehouse.dir").removeprefix("file:")
    with surviving_table(spark_engine, "kept_on_loss") as name:
        pd.DataFrame({"answer": [42]}).to_parquet(tmp_path / "kept.parquet")
        for target, folder in ((name, warehouse), (tmp_path / "kept.parquet", tmp_path)):
            with disk_full_at(2_000_000, executors(spark)), pytest.raises(subduck.EngineError, match="write step"):
                fit.write_predictions(large.format(60_000), target, con=spark, overwrite=True)
            with cancelled_once_writing(spark, folder), pytest.raises(subduck.EngineError, match="write step"):
                fit.write_predictions(large.format(3_000_000), target, con=spark, overwrite=True)
    # The driver and two executor processes.
    assert spark.sparkContext._jsc.sc().getExecutorMemoryStatus().size() == 3
    assert pd.read_parquet(tmp_path / "kept.parquet").answer.tolist() == [42]
