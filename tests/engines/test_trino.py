"""What is particular to Trino: random identities, its plans, URLs and wrappers, transactions and Ctrl-C."""

import json
import os
import signal
import threading
import time

import numpy as np
import pandas as pd
import pytest

import subduck
from subduck.cli import main
from subduck.engines.trino import TrinoEngine

import panels
import servers
import tables
from references import assert_equals, assert_within_own_error, distances, glm, rms
from warehouses import TABLE

SIZES = {"size": 2_000, "pilot_size": 2_000}
FORMULA = "y ~ x + g"
REFERENCE = glm(FORMULA, TABLE)


@pytest.fixture
def connect(trino_server, trino_engine):
    import trino

    def connect(**options):
        return trino.dbapi.connect("127.0.0.1", trino_server[0], "subduck", catalog="hive", schema="tests", **options)

    return connect


@pytest.fixture
def url(trino_server, trino_engine):
    return f"trino://subduck@127.0.0.1:{trino_server[0]}/hive/tests"


@pytest.mark.trino
def test_random_identities_give_honest_fits(trino_engine):
    """These draws cannot be seeded, so the bounds are those of a chance of about one in a million."""
    fits = [subduck.fit(FORMULA, "mixed", con=trino_engine.con, tolerance=None, **SIZES) for _ in range(6)]
    for fit in fits:
        assert_within_own_error(fit, REFERENCE.params, most=8)
        assert fit.nobs == len(TABLE)
    assert rms([distances(fit, REFERENCE) for fit in fits]) < 3 * rms([fit.gap for fit in fits])
    assert len({tuple(sorted(fit.sample.x)) for fit in fits}) == len(fits)


@pytest.mark.trino
def test_statistics_that_are_far_off_cost_only_passes(trino_engine, monkeypatch):
    table = tables.simple(200_000)
    reference = glm("y ~ x", table).params
    name = trino_engine.store(table, "misjudged")
    trino_engine.execute(f"ANALYZE {name}")
    estimated_rows = TrinoEngine.estimated_rows
    for error, steps in ((0.5, ["pilot", "scan"]), (0.05, None), (100, None), (1e-3, ["profile", "pilot", "scan"])):
        monkeypatch.setattr(TrinoEngine, "estimated_rows", lambda *given, error=error: error * estimated_rows(*given))
        fit = subduck.fit("y ~ x", name, con=trino_engine.con)
        if steps:
            assert [own.step for own in fit.statements if own.is_pass][: len(steps)] == steps
        assert fit.nobs == len(table)
        assert_within_own_error(fit, reference, most=8)
        assert fit.rows_fetched < len(table) / 4


def gathered_rows(engine, statement):
    """Return what the plan does in a stage of one task to the table's rows, before any step has reduced them."""
    plan = json.loads(engine.query(f"EXPLAIN (TYPE DISTRIBUTED, FORMAT JSON) {statement}").iloc[0, 0])
    text = engine.query(f"EXPLAIN (TYPE DISTRIBUTED) {statement}").iloc[0, 0]

    def passes_on_every_row(node):
        if node["name"] == "RemoteSource":
            return any(
                passes_on_every_row(plan[own.strip()])
                for own in node["descriptor"]["sourceFragmentIds"][1:-1].split(",")
            )
        if "Scan" in node["name"]:
            return True
        reduces = node["name"].startswith(("Aggregate", "Limit", "TopN", "DistinctLimit"))
        return not reduces and any(map(passes_on_every_row, node["children"]))

    def steps(node):
        yield from (node["name"] for child in node["children"] if passes_on_every_row(child))
        for child in node["children"]:
            yield from steps(child)

    return [step for number, root in plan.items() if f"Fragment {number} [SINGLE]" in text for step in steps(root)]


@pytest.mark.trino
def test_no_statement_gathers_the_table_on_one_node(trino_engine):
    con = trino_engine.con
    assert gathered_rows(trino_engine, "SELECT max(n * x) FROM (SELECT x, row_number() OVER () AS n FROM mixed)")
    fit = subduck.fit("y ~ bs(x, df=4) + g", "mixed", con=con, cluster="id // 50", exact=True, **SIZES)
    others = [subduck.fit("y ~ g + b", "mixed", con=con), subduck.plan(FORMULA, "mixed", con=con, row_id="id", **SIZES)]
    statements = [own.sql for made in (fit, *others) for own in made.statements if own.step != "describe"]
    for statement in [*statements, others[-1].scan_sql()]:
        assert not gathered_rows(trino_engine, statement), statement


@pytest.mark.cluster
def test_both_nodes_do_the_scan(trino_engine, capsys):
    # Enough files that the scheduler has work for each node.
    trino_engine.execute(
        "CREATE TABLE spread WITH (partitioned_by = ARRAY['part']) AS SELECT y, x, g, id % 16 AS part FROM mixed"
    )
    fit = subduck.fit(FORMULA, "spread", con=trino_engine.con, tolerance=None, **SIZES)
    assert_within_own_error(fit, REFERENCE.params, most=8)
    queries = trino_engine.query("SELECT query_id, query FROM system.runtime.queries").set_index("query").query_id
    scan = queries[fit.statements[-1].sql]
    read = trino_engine.query(
        "SELECT node_id, sum(raw_input_rows) AS row_count FROM system.runtime.tasks "
        f"WHERE query_id = '{scan}' AND physical_input_bytes > 0 GROUP BY node_id"
    )
    with capsys.disabled():
        print(f"\nThe rows that each node of Trino scanned:\n{read.to_string(index=False)}")
    assert sorted(read.node_id) == ["node0", "node1"]
    assert read.row_count.min() >= len(TABLE) / 8


@pytest.mark.trino
def test_types(trino_engine):
    rows = (
        "SELECT y, CAST(x AS REAL) AS single, CAST(z AS DECIMAL(12, 3)) AS money, CAST(h AS TINYINT) AS tiny, "
        "CAST(g AS CHAR(3)) AS padded, IF(b, -0e0, 0e0) + w AS zeros, TIME '10:00' + w * INTERVAL '1' HOUR AS hour, "
        "CAST(md5(to_utf8(CAST(id AS VARCHAR))) AS UUID) AS token FROM mixed"
    )
    formula = "y ~ single + money + C(tiny) + padded + C(hour)"
    fit = subduck.fit(formula, rows, con=trino_engine.con, row_id="token", size=20_000)
    local = TABLE.assign(x=TABLE.x.astype("float32"), z=TABLE.z.round(3))
    np.testing.assert_allclose(fit.params, glm("y ~ x + z + C(h) + g + C(w)", local).params, atol=1e-6)
    assert subduck.fit("y ~ C(zeros)", rows, con=trino_engine.con, size=20_000).params.size == TABLE.w.nunique()


@pytest.mark.trino
def test_instants_that_differ_by_nanoseconds_and_bytes(trino_engine):
    instant = "CAST('2020-01-01 01:00:00.00000000' || CAST(w AS VARCHAR) || ' +01:00' AS TIMESTAMP(9) WITH TIME ZONE)"
    rows = f"SELECT p, {instant} AS seen, TO_UTF8(g) AS bytes FROM mixed WHERE id < 2000"
    fit = subduck.fit("p ~ C(seen)", rows, con=trino_engine.con, model="gaussian")
    reference = glm("p ~ C(w)", TABLE[:2000], "gaussian")
    assert fit.params.index[1] == "C(seen)[T.2020-01-01 00:00:00.000000001+00:00]"
    assert_equals(fit, reference.params, reference.bse)
    with pytest.raises(subduck.EngineError, match="TO_HEX"):
        subduck.fit("p ~ C(bytes)", rows, con=trino_engine.con, model="gaussian")


@pytest.mark.trino
def test_a_lookup_longer_than_an_array_may_be(trino_engine):
    table = tables.simple(30_000).assign(id=range(30_000), f=np.arange(30_000) % 400, e=np.arange(30_000) // 10_000)
    name = trino_engine.store(table, "long_factor")
    options = {"model": "gaussian", "exact": True, "size": 10_000, "pilot_size": 10_000}
    fit = subduck.fit("x ~ y + C(f):C(e)", name, con=trino_engine.con, **options)
    cells = table.groupby(["f", "e"])
    within = table[["x", "y"]] - cells[["x", "y"]].transform("mean")
    assert fit.params["y"] == pytest.approx(within.x @ within.y / (within.y @ within.y), abs=1e-4)


@pytest.mark.trino
def test_absorbed_levels_travel_in_the_statement_but_not_in_the_log(trino_engine):
    table = panels.zipf(8_000, 1_200)
    name = trino_engine.store(table, "lent")
    fit = subduck.fit("c ~ x | unit", name, con=trino_engine.con, model="poisson", exact=True)
    reference = panels.with_dummies("c ~ x | unit", table, "poisson")
    assert_equals(fit, reference.params, reference.bse)
    assert max(len(statement.sql) for statement in fit.statements) < 10_000
    unit = "'a long name for unit ' || CAST(4 * (id / 2) + n AS VARCHAR)"
    many = f"SELECT x, p, {unit} AS unit FROM mixed, UNNEST(SEQUENCE(0, 3)) AS copies(n)"
    with pytest.raises(subduck.EngineError, match=r"too many\. Raise the server's query\.max-length"):
        subduck.fit("p ~ x | unit", many, con=trino_engine.con, model="gamma")


@pytest.mark.trino
def test_predictions_need_a_column_to_match_them_by(trino_engine):
    fit = tables.exact(FORMULA, TABLE)
    with pytest.raises(subduck.ArgumentError, match=r"Trino returns rows in no fixed order.*keep=\["):
        fit.predict("SELECT * FROM mixed ORDER BY id", con=trino_engine.con)


@pytest.mark.trino
def test_urls_the_command_ibis_and_sqlalchemy(trino_engine, connect, url, capsys):
    import ibis
    import sqlalchemy

    options = {"row_id": "id", "tolerance": None, **SIZES}
    direct = subduck.fit(FORMULA, "mixed", con=trino_engine.con, **options)
    backend, pool = ibis.trino.from_connection(connect()), sqlalchemy.create_engine(url)
    stored = backend.table("mixed", database=("hive", "tests"))
    with pool.connect() as pooled:
        for data, con in (
            ("mixed", f"{url}?source=tests"),
            (stored, None),
            ("mixed", pool),
            ("mixed", pooled),
        ):
            pd.testing.assert_frame_equal(
                subduck.fit(FORMULA, data, con=con, **options).tidy(), direct.tidy(), rtol=1e-8
            )
    derived = stored.filter(ibis._.g != "e")
    assert subduck.fit(FORMULA, derived, size=20_000).nobs == (TABLE.g != "e").sum()
    direct.write_coefficients("through_a_pool", con=pool)
    assert len(trino_engine.query("SELECT * FROM through_a_pool")) == len(direct.params)
    assert main(["fit", FORMULA, "hive.tests.mixed", "--con", url.removesuffix("/hive/tests"), "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["nobs"] == len(TABLE)
    with pytest.raises(subduck.SourceError, match=r"catalog\.schema\.table"):
        subduck.fit(FORMULA, "mixed", con=url.removesuffix("/hive/tests"))


@pytest.mark.trino
@pytest.mark.parametrize(
    ("ending", "message"),
    [
        ("/hive?http_scheme=http", "need TLS"),
        ("/hive?ssl=true", "not 'ssl'"),
        ("/hive?timezone=Mars", "timezone is not known"),
        ("/hive?timezone=../x", "timezone is not known"),
        ("/hive?request_timeout=0", "request_timeout"),
        ("/hive?source=数", "source"),
        ("/hive?session_properties=[", "session_properties"),
        ("/hive/tests/mixed", "/catalog/schema"),
        # The server speaks only plain HTTP, over which the password must not go.
        ("/hive/tests", "describe step failed"),
    ],
)
def test_a_url_never_shows_its_password_or_sends_it_without_tls(trino_server, ending, message):
    with pytest.raises(subduck.SubduckError, match=message) as raised:
        subduck.fit(FORMULA, "mixed", con=f"trino://subduck:hunter%402@127.0.0.1:{trino_server[0]}{ending}")
    assert "hunter" not in str(raised.value)


@pytest.mark.trino
def test_a_server_that_is_not_there():
    with pytest.raises(subduck.EngineError, match="refused"):
        subduck.fit(FORMULA, "mixed", con=f"trino://subduck@127.0.0.1:{servers.free_port()}/hive/tests")


@pytest.mark.trino
def test_transactions_are_left_as_they_were(trino_engine, connect):
    from trino.transaction import IsolationLevel

    con = connect(isolation_level=IsolationLevel.READ_UNCOMMITTED)
    fit = subduck.fit("y ~ x", "mixed", con=con, size=20_000)
    assert con.transaction is None
    con.cursor().execute("SELECT 1").fetchall()
    opened = con.transaction
    subduck.fit("y ~ x", "mixed", con=con, size=20_000)
    assert con.transaction is opened
    con.rollback()
    fit.write_coefficients("committed", con=con)
    assert con.transaction is None
    assert len(trino_engine.query("SELECT * FROM committed")) == 2
    with pytest.raises(subduck.EngineError, match="overwrite=True"):
        fit.write_coefficients("committed", con=con)
    fit.write_coefficients("committed", con=con, overwrite=True, with_fit=True)
    assert con.transaction is None
    assert "saved_fit" in trino_engine.query("SELECT * FROM committed")
    # This catalog takes no write inside a transaction, and its refusal must leave none open.
    with pytest.raises(subduck.EngineError, match="autocommit"):
        fit.write_coefficients("memory.default.refused", con=con)
    assert con.transaction is None


@pytest.mark.trino
def test_a_table_in_another_catalog_is_replaced_there(trino_engine):
    fit = tables.exact("y ~ x", TABLE)
    trino_engine.execute("CREATE TABLE memory.default.Replaced AS SELECT 42 AS answer")
    fit.write_coefficients("memory.default.Replaced", con=trino_engine.con, overwrite=True)
    assert sorted(trino_engine.query("SELECT * FROM memory.default.replaced").term) == ["Intercept", "x"]
    assert trino_engine.query("SHOW TABLES FROM memory.default").Table.tolist() == ["replaced"]


@pytest.mark.trino
def test_ctrl_c_cancels_the_statement(trino_engine, connect):
    endless = "SELECT a.y, a.x + b.x + c.x AS x FROM mixed AS a, mixed AS b, mixed AS c"
    states = (
        "SELECT state FROM system.runtime.queries WHERE query LIKE '%mixed AS c%usable%' AND query NOT LIKE '%LIKE%'"
    )

    def running(con):
        return [state for (state,) in con.cursor().execute(states).fetchall() if state not in ("FINISHED", "FAILED")]

    def interrupt():
        watcher, deadline = connect(), time.monotonic() + 60
        while "RUNNING" not in running(watcher) and time.monotonic() < deadline:
            time.sleep(0.1)
        os.kill(os.getpid(), signal.SIGINT)

    threading.Thread(target=interrupt).start()
    with pytest.raises(KeyboardInterrupt):
        subduck.fit("y ~ x", endless, con=trino_engine.con, progress=True, **SIZES)
    assert not running(trino_engine.con)
