"""Fits through Ibis and SQLAlchemy equal the direct ones, and leave the connection as it was."""

import re
import sqlite3

import numpy as np
import pandas as pd
import pytest

import subduck

from references import assert_equals, glm
from remedies import BY_DAY, DATED, with_remedy
from warehouses import TABLE

pytestmark = [pytest.mark.servers, pytest.mark.xdist_group("postgres")]

FORMULA = "y ~ x + g"
SIZES = {"size": 2_000, "pilot_size": 2_000}


@pytest.fixture(scope="module")
def ibis():
    import ibis

    return ibis


@pytest.fixture(scope="module")
def sqlalchemy():
    import sqlalchemy

    return sqlalchemy


@pytest.fixture(params=["duckdb", "postgres", "clickhouse"])
def backend(request, ibis):
    """An Ibis backend, and the connection beneath it."""
    con = request.getfixturevalue("clickhouse_client" if request.param == "clickhouse" else f"{request.param}_engine")
    con = con if request.param == "clickhouse" else con.con
    return getattr(ibis, request.param).from_connection(con), con


def tables_of(backend):
    return backend.con.sql("SHOW ALL TABLES").fetchall() if backend.name == "duckdb" else backend.list_tables()


def assert_same(fit, direct):
    pd.testing.assert_frame_equal(fit.tidy(), direct.tidy(), rtol=1e-9)
    assert fit.rows_fetched == direct.rows_fetched < fit.nobs


def test_an_ibis_table_is_fitted_on_its_engine(backend):
    backend, con = backend
    before, table = tables_of(backend), backend.table("mixed")
    direct = subduck.fit(FORMULA, "mixed", con=con, **SIZES)
    assert_same(subduck.fit(FORMULA, table, **SIZES), direct)
    assert_same(subduck.fit(FORMULA, "mixed", con=backend, **SIZES), direct)
    assert subduck.fit(FORMULA, table.unbind(), con=backend, **SIZES).nobs == len(TABLE)
    derived = table.filter(table.g != "e").mutate(x=table.x * 2)
    fit = subduck.fit(FORMULA, derived, where="z > 0.5", exact=True, **SIZES)
    rows = TABLE.query("g != 'e' and z > 0.5").assign(x=lambda rows: rows.x * 2)
    reference = glm(FORMULA, rows)
    assert_equals(fit, reference.params, reference.bse)
    np.testing.assert_allclose(np.sort(fit.predict(derived, where="z > 0.5")), np.sort(fit.predict(rows)), atol=1e-10)
    assert len(subduck.fit("p ~ x | g", derived, model="gaussian").fixef()) == 4
    assert tables_of(backend) == before


def test_plans_and_writes_through_ibis(backend, tmp_path):
    backend, con = backend
    table = backend.table("mixed")
    plan = subduck.plan(FORMULA, table.filter(table.g != "hunter2"), tolerance=None, **SIZES)
    plan.save(tmp_path / "plan.json")
    fit = subduck.load(tmp_path / "plan.json").run(con=con)
    assert fit.nobs == len(TABLE)
    fit.save(tmp_path / "fit.json")
    assert "hunter2" not in (tmp_path / "fit.json").read_text()
    backend.raw_sql(f"CREATE TABLE ibis_scan AS {plan.scan_sql()}")
    assert plan.finish("ibis_scan").nobs == len(TABLE)
    fit.write_predictions(table, "ibis_scored")
    fit.write_coefficients("ibis_terms", con=backend)
    assert backend.table("ibis_scored").prediction.mean().execute() == pytest.approx(fit.predict(TABLE).mean())
    assert backend.table("ibis_terms").count().execute() == len(fit.params)


def test_memtables_files_and_remedies(ibis, postgres_engine, tmp_path):
    reference, before = glm(FORMULA, TABLE), tables_of(ibis.get_backend())
    assert_equals(subduck.fit(FORMULA, ibis.memtable(TABLE), exact=True), reference.params, reference.bse)
    assert tables_of(ibis.get_backend()) == before
    DATED.to_parquet(tmp_path / "dated.parquet")
    dated = ibis.duckdb.connect().read_parquet(tmp_path / "dated.parquet")
    np.testing.assert_allclose(with_remedy("y ~ day", dated).params, BY_DAY, atol=1e-7)
    remote = ibis.postgres.from_connection(postgres_engine.con).table("mixed")
    with pytest.raises(subduck.ArgumentError, match=r"memtable.*create_table"):
        subduck.fit(FORMULA, remote.join(ibis.memtable({"g": ["a"]}), "g"))


def test_what_ibis_cannot_hand_over_is_named(ibis, con, duckdb_engine):
    elsewhere = ibis.sqlite.connect()
    elsewhere.raw_sql("CREATE TABLE t (y INT, x REAL)")
    local = ibis.duckdb.from_connection(duckdb_engine.con).table("mixed")
    for data, given, message in (
        (elsewhere.table("t"), None, "backend is sqlite.*Parquet"),
        ("t", elsewhere, "backend is sqlite"),
        (local.y, None, "must be an Ibis table; got a IntegerColumn"),
        (local, con, "Leave con out"),
        (ibis.table({"y": "int"}), None, "unbound"),
        ("t", sqlite3.connect(":memory:"), "Connection of sqlite3.*Parquet"),
    ):
        with pytest.raises(subduck.ArgumentError, match=message):
            subduck.fit("y ~ 1", data, con=given)


@pytest.fixture
def pool(sqlalchemy, postgres_engine, postgres_url):
    engine = sqlalchemy.create_engine(postgres_url.replace("postgresql:", "postgresql+psycopg:"))
    yield engine
    engine.dispose()


def test_a_sqlalchemy_engine_gets_its_connection_back(pool, postgres_engine):
    direct = subduck.fit(FORMULA, "mixed", con=postgres_engine.con, **SIZES)
    assert_same(subduck.fit(FORMULA, "mixed", con=pool, **SIZES), direct)
    with pytest.raises(subduck.SourceError):
        subduck.fit(FORMULA, "nope", con=pool)
    subduck.fit(FORMULA, TABLE).write_coefficients("pooled_terms", con=pool)
    assert len(postgres_engine.query("SELECT * FROM pooled_terms")) == 6
    assert (pool.pool.checkedout(), pool.pool.checkedin()) == (0, 1)


def test_a_sqlalchemy_connection_keeps_its_transaction(pool, sqlalchemy):
    with pool.connect() as connection:
        fit = subduck.fit(FORMULA, "mixed", con=connection, **SIZES)
        assert not connection.in_transaction()
        assert connection.connection.driver_connection.info.transaction_status.name == "IDLE"
        connection.begin()
        fit.write_predictions("mixed", "uncommitted", con=connection)
        settings = connection.exec_driver_sql("SHOW ALL").all()
        with pytest.raises(subduck.EngineError):
            subduck.fit(FORMULA, "uncommitted", con=connection, where="1 / (id - id) > 0")
        assert subduck.fit(FORMULA, "uncommitted", con=connection, **SIZES).nobs == len(TABLE)
        assert connection.exec_driver_sql("SHOW ALL").all() == settings
        connection.rollback()
        assert not sqlalchemy.inspect(connection).has_table("uncommitted")


def test_sqlalchemy_over_duckdb(sqlalchemy, duckdb_engine):
    with sqlalchemy.create_engine("duckdb:///:memory:").connect() as connection:
        connection.connection.register("frame", TABLE)
        connection.exec_driver_sql("CREATE TABLE mixed AS FROM frame")
        connection.commit()
        direct = subduck.fit(FORMULA, "mixed", con=duckdb_engine.con, **SIZES)
        assert_same(subduck.fit(FORMULA, "mixed", con=connection, **SIZES), direct)
        connection.exec_driver_sql("CREATE TABLE uncommitted AS FROM frame")
        assert subduck.fit(FORMULA, "uncommitted", con=connection, **SIZES).nobs == len(TABLE)
        connection.rollback()
        with pytest.raises(subduck.SourceError, match="uncommitted"):
            subduck.fit(FORMULA, "uncommitted", con=connection)


def test_sqlalchemy_over_clickhouse(sqlalchemy, clickhouse_url):
    engine = sqlalchemy.create_engine(clickhouse_url.replace("clickhouse:", "clickhousedb:"))
    direct = subduck.fit(FORMULA, "mixed", con=clickhouse_url, **SIZES)
    assert_same(subduck.fit(FORMULA, "mixed", con=engine, **SIZES), direct)


def test_the_remedies_for_psycopg2_run(sqlalchemy, postgres_engine, postgres_url):
    import psycopg
    import psycopg2

    engine = sqlalchemy.create_engine(postgres_url.replace("postgresql:", "postgresql+psycopg2:"))
    for con in (engine, psycopg2.connect(postgres_url)):
        with pytest.raises(subduck.ArgumentError, match="psycopg2") as raised:
            subduck.fit(FORMULA, "mixed", con=con)
        line = re.search("this as con: (.*)", str(raised.value))[1]
        mended = eval(line, {"sqlalchemy": sqlalchemy, "psycopg": psycopg, "engine": engine, "con": con})
        assert subduck.fit(FORMULA, "mixed", con=mended, **SIZES).nobs == len(TABLE)


def test_what_sqlalchemy_cannot_hand_over_is_named(sqlalchemy, pool):
    from sqlalchemy.orm import Session

    with pytest.raises(subduck.ArgumentError, match=r"sqlite\+pysqlite.*Parquet"):
        subduck.fit(FORMULA, "t", con=sqlalchemy.create_engine("sqlite://"))
    with pytest.raises(subduck.ArgumentError, match=r"session\.connection\(\)"):
        subduck.fit(FORMULA, "t", con=Session(pool))
    with pytest.raises(subduck.EngineError, match="connect step") as raised:
        subduck.fit(FORMULA, "t", con=sqlalchemy.create_engine(pool.url.set(password="hunter2")))
    assert "hunter2" not in str(raised.value)


@pytest.fixture(scope="module")
def tenant(postgres_engine):
    postgres_engine.execute("CREATE SCHEMA tenant; CREATE TABLE tenant.mixed AS SELECT * FROM mixed WHERE id < 900")
    return "tenant"


def test_sqlalchemys_begin_listeners_choose_the_table(pool, sqlalchemy, tenant, postgres_engine):
    @sqlalchemy.event.listens_for(pool, "begin")
    def choose_tenant(connection):
        connection.exec_driver_sql("SELECT set_config('search_path', 'tenant', true)")

    in_snapshot = "current_setting('transaction_isolation') = 'repeatable read'"
    fit = subduck.fit(FORMULA, "mixed", con=pool, where=in_snapshot)
    assert fit.nobs == 900
    with pool.connect() as connection:
        assert len(fit.predict("mixed", con=connection, where=in_snapshot)) == 900
        assert not connection.in_transaction()
        assert connection.get_isolation_level() == "READ COMMITTED"
    fit.write_predictions("mixed", "of_tenant", con=pool)
    assert len(postgres_engine.query("SELECT * FROM tenant.of_tenant")) == 900


def test_sqlalchemys_execution_options_apply(pool, sqlalchemy, tenant):
    serial = pool.execution_options(isolation_level="SERIALIZABLE")
    fit = subduck.fit(FORMULA, "mixed", con=serial, where="current_setting('transaction_isolation') = 'serializable'")
    assert fit.nobs == len(TABLE)
    with pytest.raises(subduck.EngineError, match="read-only"):
        fit.write_coefficients("forbidden", con=pool.execution_options(postgresql_readonly=True))
    fit.write_coefficients("at_once", con=pool.execution_options(isolation_level="AUTOCOMMIT"))
    assert sqlalchemy.inspect(pool).has_table("at_once")

    translating = pool.execution_options(schema_translate_map={None: tenant})
    with translating.connect() as connection:
        rows = connection.scalar(sqlalchemy.text("SELECT count(*) FROM mixed"))
    with pytest.warns(subduck.DataWarning, match="pass 'tenant.mixed'"):
        assert subduck.fit(FORMULA, "mixed", con=translating).nobs == rows
    assert subduck.fit(FORMULA, "tenant.mixed", con=translating).nobs == 900


@pytest.mark.parametrize("database", ["postgres", "duckdb"])
def test_a_write_joins_a_sqlalchemy_transaction_that_has_not_begun(request, sqlalchemy, database, tmp_path):
    if database == "postgres":
        engine = request.getfixturevalue("pool")
    else:
        engine = sqlalchemy.create_engine(f"duckdb:///{tmp_path}/db.duckdb")
    fit = subduck.fit("y ~ x", TABLE)

    def rows():
        with engine.connect() as connection:
            return connection.exec_driver_sql("SELECT count(*) FROM precious").scalar()

    fit.write_coefficients("precious", con=engine)
    with engine.connect() as connection:
        fit.write_predictions("SELECT 1.0 AS x", "precious", con=connection, overwrite=True)
        connection.rollback()
        assert rows() == 2
        fit.write_predictions("SELECT 1.0 AS x", "precious", con=connection, overwrite=True)
        connection.commit()
        assert rows() == 1
