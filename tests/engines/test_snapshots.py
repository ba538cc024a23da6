"""A call reads one version of a table, and leaves the connection as it was, also after an error or Ctrl-C."""

import signal
import sys
from dataclasses import dataclass

import duckdb
import numpy as np
import pytest

import subduck
from subduck.engines import Engine

import warehouses
from references import assert_equals

TABLE = warehouses.TABLE[:3_000][["id", "p", "x", "g", "y"]]
ON_POSTGRES = pytest.param("postgres", marks=[pytest.mark.servers, pytest.mark.xdist_group("postgres")])
OLS = {"model": "ols", "size": 500, "pilot_size": 500, "exact": True}


@dataclass
class Database:
    """A database with the table `moving`, the caller's connection to it, and somebody else's."""

    con: object
    address: object
    other: warehouses.DuckDB

    def state(self):
        if isinstance(self.con, duckdb.DuckDBPyConnection):
            self.con.begin()  # which fails inside a transaction
            self.con.rollback()
            return self.con.sql("SELECT name FROM (SHOW ALL TABLES) ORDER BY 1").fetchall()
        assert self.con.info.transaction_status.name == "IDLE"
        with self.con.transaction():
            return self.con.isolation_level, self.con.execute("SHOW ALL").fetchall()


@pytest.fixture(params=["duckdb", ON_POSTGRES])
def database(request, tmp_path):
    if request.param == "duckdb":
        with duckdb.connect(tmp_path / "db.duckdb") as con:
            other = warehouses.DuckDB(con.cursor())
            other.store(TABLE, "moving")
            yield Database(con=con, address=tmp_path / "db.duckdb", other=other)
        return
    import psycopg

    url = request.getfixturevalue("postgres_url")
    other = request.getfixturevalue("postgres_engine")
    other.store(TABLE, "moving")
    with psycopg.connect(url, options="-c max_parallel_workers_per_gather=0") as con:
        yield Database(con=con, address=url, other=other)
    other.execute("DROP TABLE moving")


@pytest.fixture
def between_passes(monkeypatch):
    """between_passes(action) does something after each pass, and returns the list of those passes."""
    fetch = Engine.fetch

    def schedule(action):
        passes = []

        def fetch_and_act(self, query, step, **options):
            result = fetch(self, query, step, **options)
            if self.statements[-1].is_pass:
                passes.append(step)
                action()
            return result

        monkeypatch.setattr(Engine, "fetch", fetch_and_act)
        return passes

    return schedule


@pytest.mark.parametrize("formula", ["p ~ x + g", "p ~ x | g"])
@pytest.mark.parametrize("by", ["con", "address"])
def test_a_fit_is_of_the_table_as_it_was_at_the_start(database, between_passes, formula, by):
    expected = subduck.fit(formula, TABLE, **OLS)
    before = database.state()
    passes = between_passes(lambda: database.other.execute("UPDATE moving SET p = p + x"))
    fit = subduck.fit(formula, "moving", con=getattr(database, by), **OLS)
    assert len(passes) > 1
    assert_equals(fit, expected.params, expected.bse)
    assert database.state() == before


def test_evaluating_and_writing_read_one_version(database, between_passes):
    fit = subduck.fit("y ~ x", TABLE)
    expected = fit.evaluate(TABLE)
    between_passes(lambda: database.other.execute("UPDATE moving SET x = x * x + 1"))
    found = fit.evaluate("moving", con=database.con)
    assert (found.auc, found.r2) == pytest.approx((expected.auc, expected.r2))
    at_the_start = database.other.query("SELECT x FROM moving ORDER BY id").x
    fit.write_predictions("moving", "moved", con=database.con, overwrite=True)
    np.testing.assert_array_equal(database.other.query("SELECT x FROM moved ORDER BY id").x, at_the_start)


def test_an_error_leaves_no_transaction_and_no_names(database):
    fit = subduck.fit("p ~ x | g", TABLE, **OLS)
    before = database.state()
    failing = "SELECT *, CAST(CASE WHEN id = 2999 THEN g ELSE '1' END AS INT) AS trap FROM moving"
    with pytest.raises(subduck.EngineError):
        fit.predict(failing, con=database.con, where="trap = 1")
    with pytest.raises(subduck.EngineError):
        fit.write_predictions(failing, "never", con=database.con)
    assert database.state() == before


@pytest.mark.servers
@pytest.mark.xdist_group("postgres")
@pytest.mark.parametrize("database", ["postgres"], indirect=True)
def test_postgres_keeps_a_truncate_waiting_and_outlasts_a_limit_on_idling(database, between_passes):
    import psycopg

    def truncate():
        database.other.execute("SELECT pg_sleep(0.3)")
        with pytest.raises(psycopg.errors.LockNotAvailable):
            database.other.execute("SET LOCAL lock_timeout = 1; TRUNCATE moving")

    url = f"{database.address}?options=-c%20idle_in_transaction_session_timeout%3D250"
    passes = between_passes(truncate)
    assert subduck.fit("p ~ x", "moving", con=url, model="ols").nobs == len(TABLE)
    assert passes


def with_ctrl_c_at(moment, work):
    """Press Ctrl-C as the engines' code makes its nth call. Returns the number of calls, if there were fewer."""
    calls = 0

    def count(frame, event, argument):
        nonlocal calls
        if event in ("call", "c_return") and "engines" in frame.f_globals.get("__name__", ""):
            calls += 1
            if calls == moment:
                sys.setprofile(None)
                signal.raise_signal(signal.SIGINT)

    sys.setprofile(count)
    try:
        work()
    finally:
        sys.setprofile(None)
    return calls


def test_ctrl_c_at_any_moment_leaves_the_connection_as_it_was(database, tmp_path):
    fit = subduck.fit("p ~ x | g", TABLE, **OLS)
    TABLE[:50].to_csv(tmp_path / "t.csv", index=False)
    is_duckdb = isinstance(database.con, duckdb.DuckDBPyConnection)
    before = database.state()
    for data in (tmp_path / "t.csv", TABLE[:50]) if is_duckdb else ("moving",):

        def work(data=data):
            fit.predict(data, con=database.con)

        work()
        calls = with_ctrl_c_at(None, work)
        # The connection is changed at the start and at the end. The count varies a little with the waits.
        last = calls - 12
        for moment in {*range(1, 90, 6), *range(1, last, last // 12), *range(last - 60, last, 4)}:
            with pytest.raises(KeyboardInterrupt):
                with_ctrl_c_at(moment, work)
            assert database.state() == before
            assert signal.getsignal(signal.SIGINT) is signal.default_int_handler


def test_ctrl_c_that_is_turned_into_another_error_is_still_ctrl_c(con):
    class Pressing:
        """A path that handles Ctrl-C as DuckDB does."""

        def __fspath__(self):
            try:
                signal.raise_signal(signal.SIGINT)
            except KeyboardInterrupt:
                raise RuntimeError("Query interrupted") from None

    with pytest.raises(KeyboardInterrupt):
        subduck.fit("y ~ x", Pressing(), con=con)
