import os
import signal
import subprocess
import sys
import threading
import time
import traceback

import numpy as np
import pandas as pd
import pytest

import subduck

import servers
import tables
import warehouses
from references import distances, glm

pytestmark = [pytest.mark.servers, pytest.mark.xdist_group("postgres")]

TABLE = tables.mixed(20_000)
CLOSE = {"tolerance": 1e-3, "size": 2_000, "pilot_size": 2_000}


def connect(url, **options):
    import psycopg

    return psycopg.connect(url, **options)


@pytest.fixture(scope="module")
def admin(postgres_url):
    with connect(postgres_url, autocommit=True) as con:
        warehouses.Postgres(con).store(TABLE, "plain")
        con.execute("""
            CREATE SCHEMA "Sales";
            CREATE TYPE grade AS ENUM ('e', 'unused', 'd', 'c', 'b', 'a');
            CREATE TABLE "Sales".parts (y int2, x numeric, g text, h int4) PARTITION BY LIST (h);
            CREATE TABLE part_1 PARTITION OF "Sales".parts FOR VALUES IN (1);
            CREATE TABLE part_2 PARTITION OF "Sales".parts DEFAULT;
            INSERT INTO "Sales".parts SELECT y, x, g, h FROM plain;
            CREATE VIEW "Sales".everything AS SELECT *, g::grade AS grade FROM plain;
            CREATE MATERIALIZED VIEW kept AS SELECT * FROM plain;
            CREATE ROLE reader LOGIN PASSWORD 'only-reads';
            ALTER ROLE reader SET default_transaction_read_only = on;
            GRANT USAGE ON SCHEMA "Sales" TO reader;
            GRANT SELECT ON plain, kept, "Sales".parts, "Sales".everything TO reader;
        """)
        yield con


@pytest.fixture
def reader_url(admin, postgres_url):
    return "postgresql://reader:only-reads@" + postgres_url.partition("@")[2]


@pytest.mark.parametrize("name", ["plain", "public.kept", '"Sales".parts', '"Sales".everything'])
def test_kinds_of_table_as_a_read_only_role(reader_url, name):
    fit = subduck.fit("y ~ x + g", name, con=reader_url, **CLOSE)
    assert np.abs(distances(fit, glm("y ~ x + g", TABLE))).max() < 0.01


def test_a_read_only_role_absorbs_a_factor(reader_url):
    fit = subduck.fit("y ~ x | grade", '"Sales".everything', con=reader_url, exact=True)
    reference = glm("y ~ x + g", TABLE)
    assert abs(fit.params.x - reference.params.x) < 1e-3 * reference.bse.x


def test_an_enum_keeps_its_order(reader_url):
    fit = subduck.fit("y ~ grade", '"Sales".everything', con=reader_url)
    assert list(fit.params.index[1:]) == [f"grade[T.{level}]" for level in "dcba"]


def test_the_scan_runs_in_parallel(admin):
    plan = admin.execute("EXPLAIN " + subduck.plan("y ~ x + g", "plain", con=admin).scan_sql()).fetchall()
    assert "Parallel Seq Scan" in str(plan)
    assert "Partial" in str(plan), "the workers must score and sum, not only read"


def test_a_costly_column_is_computed_once_behind_few_fences(admin):
    plan = subduck.plan("y ~ x + z + w + c + p + x:z", "plain", con=admin)
    explained = str(admin.execute(f"EXPLAIN VERBOSE {plan.scan_sql()}").fetchall())
    assert explained.count(f"{plan.pilot_params['x']:.17f}"[:10]) == 1
    assert explained.count("exp(") == 1
    assert explained.count("Subquery Scan") <= 6


@pytest.mark.parametrize("order", ["i", "x", "y"])
def test_a_pilot_from_pages(admin, order):
    table = tables.simple(300_000).round(3)
    warehouses.Postgres(admin).store(table.assign(i=table.index).sort_values(order), f"by_{order}")
    # A plan always samples, where a fit would group this rounded column into cells.
    fit, again = (subduck.plan("y ~ x", f"by_{order}", con=admin, where="x > -2 OR y = 1").run() for _ in range(2))
    assert "TABLESAMPLE SYSTEM" in next(statement.sql for statement in fit.statements if statement.step == "pilot")
    assert np.abs(distances(fit, glm("y ~ x", table.query("x > -2 or y == 1")))).max() < 1
    pd.testing.assert_frame_equal(fit.sample, again.sample)


def test_the_callers_transaction_and_settings_stay(admin, postgres_url):
    from psycopg.rows import dict_row

    with connect(postgres_url, row_factory=dict_row) as con:
        subduck.fit("y ~ x", "plain", con=con)
        assert con.info.transaction_status.name == "IDLE"
        con.execute("SET jit_inline_above_cost = 7; CREATE TEMP TABLE unsaved AS SELECT * FROM plain")
        assert subduck.fit("y ~ x", "unsaved", con=con).nobs == len(TABLE)
        with pytest.raises(subduck.EngineError, match="profile step"):
            subduck.fit("y ~ x", "unsaved", con=con, where="1 / w > 0")
        assert con.execute(
            "SELECT count(*), current_setting('jit_inline_above_cost') AS jit FROM unsaved"
        ).fetchall() == [{"count": len(TABLE), "jit": "7"}]
        con.rollback()


def test_psql_runs_the_staged_statement(admin, postgres_url, tmp_path):
    def command(*arguments):
        return subprocess.run(
            [sys.executable, "-m", "subduck", *arguments, "--con", postgres_url],
            cwd=tmp_path,
            check=True,
            capture_output=True,
            text=True,
        ).stdout

    statement = command("plan", "y ~ x + log(z) + g", "plain", "--save", "plan.json", "--tolerance", "none")
    psql = [servers.postgres_program("psql"), postgres_url, "-v", "ON_ERROR_STOP=1", "-q"]
    subprocess.run(psql, input=f"CREATE TABLE by_psql AS {statement};", text=True, check=True)
    command("finish", "plan.json", "by_psql", "--save", "fit.json")
    direct = subduck.load(tmp_path / "plan.json").run(con=postgres_url)
    pd.testing.assert_series_equal(subduck.load(tmp_path / "fit.json").params, direct.params, rtol=1e-10)
    password = postgres_url.partition("admin:")[2].partition("@")[0]
    assert password not in statement + (tmp_path / "plan.json").read_text() + (tmp_path / "fit.json").read_text()


@pytest.mark.parametrize(
    "url", ["postgresql://admin:{}@{}", "postgresql://admin:%zz{}@{}", "postgresql://admin@{1}?password={0}&bad=1"]
)
def test_a_failed_connection_hides_the_password(postgres_url, url):
    secret = "hunter" + "2"
    with pytest.raises(subduck.EngineError, match="connect step") as caught:
        subduck.fit("y ~ x", "plain", con=url.format(secret, postgres_url.partition("@")[2]))
    assert secret not in "".join(traceback.format_exception(caught.value))


def during_the_scan(admin, postgres_url, action):
    """A plan whose view turns slow after the pilot, and a thread that acts once its scan is under way."""
    con = connect(postgres_url, autocommit=True)
    admin.execute("CREATE OR REPLACE VIEW slow AS SELECT * FROM plain")
    plan = subduck.plan("y ~ x", "slow", con=con)
    admin.execute("CREATE OR REPLACE VIEW slow AS SELECT * FROM plain WHERE pg_sleep(0.01) IS NOT NULL")
    backend = con.info.backend_pid

    def act():
        running = "SELECT 1 FROM pg_stat_activity WHERE pid = %s AND wait_event = 'PgSleep'"
        for _ in range(1_000):
            if admin.execute(running, [backend]).fetchall():
                break
            time.sleep(0.02)
        action(backend)

    threading.Thread(target=act).start()
    return plan, con


def test_a_connection_lost_in_mid_scan(admin, postgres_url):
    plan, _ = during_the_scan(admin, postgres_url, lambda pid: admin.execute("SELECT pg_terminate_backend(%s)", [pid]))
    with pytest.raises(subduck.EngineError, match="lost during the scan step") as caught:
        plan.run()
    assert caught.value.step == "scan"


def test_ctrl_c_leaves_the_connection_usable(admin, postgres_url):
    plan, con = during_the_scan(admin, postgres_url, lambda _: os.kill(os.getpid(), signal.SIGINT))
    with con, pytest.raises(KeyboardInterrupt):
        try:
            plan.run()
        finally:
            assert con.execute("SELECT 1").fetchall() == [(1,)]


@pytest.mark.parametrize("name", ["plain", '"Sales".parts', '"Sales".everything', "indexed"])
def test_predictions_come_in_the_order_of_a_plain_select(admin, postgres_url, name):
    admin.execute("CREATE TABLE IF NOT EXISTS indexed AS SELECT *, repeat('a', 500) FROM plain")
    admin.execute("CREATE INDEX IF NOT EXISTS by_x ON indexed (x)")
    admin.execute("VACUUM ANALYZE indexed")
    fit = subduck.fit("y ~ x", TABLE, **CLOSE)
    with connect(postgres_url, options="-c max_parallel_workers_per_gather=0") as con:
        rows = warehouses.Postgres(con).query(f"SELECT * FROM {name}")[["x"]].astype(float)
    for options in ({}, {"interval": True}):
        np.testing.assert_allclose(fit.predict(name, con=admin, **options), fit.predict(rows, **options), atol=1e-12)


@pytest.fixture(scope="module")
def half_foreign(admin):
    """Rows of a foreign partition all have one ctid."""
    file = admin.execute("SHOW data_directory").fetchone()[0] + "/foreign.csv"
    admin.execute(f"""
        CREATE EXTENSION file_fdw;
        CREATE SERVER files FOREIGN DATA WRAPPER file_fdw;
        COPY (SELECT y, x, h FROM plain WHERE h = 1) TO '{file}' (FORMAT csv);
        CREATE TABLE half_foreign (y int8, x float8, h int8) PARTITION BY LIST (h);
        CREATE TABLE here PARTITION OF half_foreign DEFAULT;
        CREATE TABLE nested PARTITION OF half_foreign FOR VALUES IN (1) PARTITION BY LIST (y);
        CREATE FOREIGN TABLE there PARTITION OF nested DEFAULT SERVER files OPTIONS (filename '{file}', format 'csv');
        INSERT INTO here SELECT y, x, h FROM plain WHERE h <> 1;
    """)
    return "half_foreign"


def test_a_foreign_partition(admin, half_foreign):
    for seed in range(3):
        fit = subduck.fit("y ~ x + h", half_foreign, con=admin, size=2_000, pilot_size=2_000, seed=seed)
        assert np.abs(distances(fit, glm("y ~ x + h", TABLE))).max() < 1


def test_a_database_in_sql_ascii(admin, postgres_url):
    admin.execute("CREATE DATABASE plain_bytes ENCODING 'SQL_ASCII' TEMPLATE template0")
    url, table = f"{postgres_url.rpartition('/')[0]}/plain_bytes", TABLE.replace({"g": {"b": "Åre"}})
    with connect(url, client_encoding="UTF8") as con:
        warehouses.Postgres(con).store(table, "t")
    with connect(url) as con:
        con.execute("SELECT 1")
        fit = subduck.fit("y ~ x + g", "t", con=con, **CLOSE)
        assert np.abs(distances(fit, glm("y ~ x + g", table))).max() < 0.05
        fit.write_predictions("t", "scored", con=con)
        assert con.execute("SELECT count(prediction), 'a' FROM scored").fetchall() == [(len(table), b"a")]
        con.execute("UPDATE t SET g = E'\\xc5re' WHERE g = 'a'")
    with pytest.raises(subduck.SourceError, match="client_encoding=LATIN1"):
        subduck.fit("y ~ x + g", "t", con=url, **CLOSE)
    assert "g[T.Åre]" in subduck.fit("y ~ x + g", "t", con=f"{url}?client_encoding=LATIN1", **CLOSE).params


@pytest.fixture(scope="module")
def large(admin):
    """A table of over a quarter of shared_buffers, whose scans PostgreSQL synchronises."""
    admin.execute("""
        CREATE UNLOGGED TABLE large (i int4, x float8, y float8, filler text) WITH (fillfactor = 10);
        INSERT INTO large SELECT i, sin(i), sin(i) + cos(7 * i), repeat('.', 400) FROM generate_series(0, 5999) AS i;
        ANALYZE large;
    """)
    return "large"


def test_scans_start_at_the_start_and_do_not_move_it(admin, postgres_url, large):
    def first_row(table):
        with connect(postgres_url, options="-c max_parallel_workers_per_gather=0") as con:
            return con.execute(f"SELECT i FROM {table} LIMIT 1").fetchone()[0]

    fit = subduck.fit("y ~ x", large, con=admin, model="ols")
    assert first_row(large) == 0
    # A scan that is given up leaves its place to the next.
    with connect(postgres_url, options="-c max_parallel_workers_per_gather=0") as con:
        con.execute("SELECT i FROM large LIMIT 3000")
        start = first_row(large)
        assert start > 0
        expected = fit.predict({"x": np.sin(np.arange(6_000))})
        np.testing.assert_allclose(fit.predict(large, con=con), expected, atol=1e-12)
        fit.write_predictions(large, "large_scored", con=con)
        assert con.execute("SHOW synchronize_seqscans").fetchall() == [("on",)]
    assert (first_row("large_scored"), first_row(large)) == (0, start)


def test_an_index_does_not_reorder_the_predictions_of_a_condition(admin, postgres_url):
    warehouses.Postgres(admin).store(TABLE[["x", "z"]], "sought")
    admin.execute("CREATE INDEX ON sought (x)")
    fit = subduck.fit("y ~ x", TABLE, **CLOSE)
    with connect(postgres_url, options="-c random_page_cost=0.1") as con:
        predicted = fit.predict("sought", con=con, where="x > 2.5")
    np.testing.assert_allclose(predicted, fit.predict(TABLE[TABLE.x > 2.5]), atol=1e-12)


def test_a_table_whose_ctid_cannot_be_read_gets_row_numbers(admin, reader_url):
    admin.execute("CREATE TABLE by_column AS SELECT y, x FROM plain; GRANT SELECT (y, x) ON by_column TO reader")
    fit = subduck.fit("y ~ x", "by_column", con=reader_url, **CLOSE)
    assert np.abs(distances(fit, glm("y ~ x", TABLE))).max() < 0.01


def test_a_view_of_sums_in_single_precision_is_not_taken_for_a_changing_table(postgres_engine):
    postgres_engine.execute("""
        CREATE TABLE receipts AS
        SELECT i % 40 AS store, i % 23 AS month, (100 + 9 * sin(i))::real AS amount, cos(i % 920) AS x
        FROM generate_series(1, 200000) AS i
    """)
    # Parallel workers add each group's rows in another order every time.
    sums = "SELECT store, month, sum(amount) AS revenue, avg(x) AS x FROM receipts GROUP BY store, month"
    assert subduck.fit("revenue ~ x | store", sums, con=postgres_engine.con, model="gaussian").nobs == 920
