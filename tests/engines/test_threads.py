"""Threads that share a connection or a session each get the fit of their own data."""

import gc
import time
from concurrent.futures import ThreadPoolExecutor

import duckdb
import numpy as np
import pandas as pd
import pytest

import subduck

THREADS = 8


def rows_of(thread):
    """Each thread's table has a size and a slope of its own."""
    x = np.arange(24 + 4 * thread) % 2
    noise = np.resize([0.5, 0.5, -0.5, -0.5], len(x))
    return pd.DataFrame({"x": x, "y": thread * x + noise, "g": np.arange(len(x)) // 4})


FRAMES = [rows_of(thread) for thread in range(THREADS)]


def assert_each_fit_is_its_own(fits, sources, formula="y ~ x"):
    """`sources` holds each thread's data and connection."""

    def work(thread):
        data, con = sources[thread]
        for _ in range(thread, fits, THREADS):
            fit = subduck.fit(formula, data, con=con, model="ols")
            assert (fit.nobs, fit.params["x"]) == (len(FRAMES[thread]), pytest.approx(thread, abs=1e-6))

    with ThreadPoolExecutor(THREADS) as pool:
        list(pool.map(work, range(THREADS)))


def duckdb_sources(con, folder):
    """Every kind of data that puts something on the connection."""
    for thread, frame in enumerate(FRAMES):
        frame.to_csv(folder / f"{thread}.csv", index=False)
    relations = [con.from_df(frame) for frame in FRAMES]
    with_con = [FRAMES[0], FRAMES[1], folder / "2.csv", folder / "3.csv", f"FROM '{folder}/4.csv'", relations[5]]
    return [*((data, con) for data in with_con), (relations[6], None), (relations[7], None)]


@pytest.mark.parametrize("fits", [16, pytest.param(500, marks=pytest.mark.slow)])
def test_threads_on_a_duckdb_connection(con, tmp_path, fits):
    assert_each_fit_is_its_own(fits, duckdb_sources(con, tmp_path))
    assert con.sql("SHOW ALL TABLES").fetchall() == []


def test_threads_on_duckdbs_default_connection():
    assert_each_fit_is_its_own(16, [(duckdb.from_df(frame), None) for frame in FRAMES])


def test_threads_that_absorb_a_factor(con):
    assert_each_fit_is_its_own(8, [(frame, con) for frame in FRAMES], "y ~ x | g")


def stored(engine, prefix):
    return [engine.store(frame, f"{prefix}_{thread}") for thread, frame in enumerate(FRAMES)]


@pytest.mark.servers
@pytest.mark.xdist_group("postgres")
def test_threads_on_a_postgres_connection(postgres_engine, postgres_url):
    import psycopg

    names = stored(postgres_engine, "of_thread")
    with psycopg.connect(postgres_url, options="-c max_parallel_workers_per_gather=0") as con:
        assert_each_fit_is_its_own(500, [(name, con) for name in names])
        assert (con.info.transaction_status.name, con.isolation_level) == ("IDLE", None)


@pytest.mark.servers
@pytest.mark.xdist_group("postgres")
def test_threads_through_wrappers(postgres_engine, postgres_url):
    import ibis
    import sqlalchemy

    shared = ibis.memtable(pd.concat(frame.assign(thread=thread) for thread, frame in enumerate(FRAMES)))
    assert_each_fit_is_its_own(16, [(shared.filter(shared.thread == thread), None) for thread in range(THREADS)])
    names = stored(postgres_engine, "wrapped")
    url = postgres_url.replace("postgresql:", "postgresql+psycopg:")
    # This pool gives every thread the same connection.
    engine = sqlalchemy.create_engine(url, poolclass=sqlalchemy.StaticPool)
    with engine.connect() as connection:
        assert_each_fit_is_its_own(16, [(name, connection) for name in names])
    assert_each_fit_is_its_own(16, [(name, engine) for name in names])
    engine.dispose()


@pytest.mark.servers
@pytest.mark.xdist_group("clickhouse")
@pytest.mark.parametrize("kind", ["chdb", "http"])
def test_threads_on_a_clickhouse_session(clickhouse_engine, clickhouse_client, kind, request):
    con = clickhouse_engine.con if kind == "chdb" else clickhouse_client
    changed = "SELECT name, value FROM system.settings WHERE changed ORDER BY name"
    names = stored(clickhouse_engine, kind)
    before = clickhouse_engine.query(changed)
    # Five hundred fits take a minute here.
    fits = 500 if request.config.getoption("--thorough") else 64
    assert_each_fit_is_its_own(fits, [(name, con) for name in names])
    pd.testing.assert_frame_equal(clickhouse_engine.query(changed), before)


@pytest.mark.servers
@pytest.mark.xdist_group("spark")
def test_threads_on_a_spark_session(spark):
    before = spark.catalog.listTables(), spark.conf.getAll
    assert_each_fit_is_its_own(50, [(spark.createDataFrame(frame).coalesce(1), None) for frame in FRAMES])
    assert (spark.catalog.listTables(), spark.conf.getAll) == before


def test_formulas_are_parsed_when_threads_switch_during_garbage_collection():
    """A finaliser that waits lets another thread run, which breaks the parser of Python before 3.11.8."""

    def let_others_run(phase, info):
        time.sleep(1e-5)

    formulas = [f"y ~ I({' + '.join(['x'] * count)}) + fill(g, 0)" for count in range(20, 20 + THREADS)]
    thresholds = gc.get_threshold()
    gc.callbacks.append(let_others_run)
    gc.set_threshold(100)
    try:
        fits = subduck.fit_many(formulas, FRAMES[1], model="gaussian")
    finally:
        gc.set_threshold(*thresholds)
        gc.callbacks.remove(let_others_run)
    slopes = [fit.params.iloc[1] for fit in fits.values()]
    assert slopes == pytest.approx(1 / np.arange(20, 20 + THREADS))
