"""What is particular to ClickHouse: its connections, settings, types and kinds of table."""

import os
import signal
import subprocess
import sys
import tempfile
import threading
import warnings

import numpy as np
import pandas as pd
import pytest

import subduck

import panels
import relay
from references import assert_equals, distances, glm
from warehouses import TABLE

pytestmark = [pytest.mark.servers, pytest.mark.xdist_group("clickhouse")]

SIZES = {"size": 2_000, "pilot_size": 2_000}
EXACT = {"exact": True, **SIZES}
REFERENCE = glm("y ~ x + g", TABLE)


@pytest.fixture
def session(clickhouse_engine):
    """Another session on the same tables, whose settings a test may change."""
    from chdb.session import Session

    with Session(relay.SHARED_MEMORY) as session:
        yield session


def changed_settings(session):
    listed = session.query("SELECT name, value FROM system.settings WHERE changed ORDER BY name")
    return str(listed), str(session.query("SELECT number FROM numbers(100)"))


@pytest.fixture(params=["url", "http client", "chdb client", "chdb connection"])
def con(request, clickhouse_url, clickhouse_client):
    import chdb
    import clickhouse_connect

    if request.param in ("url", "http client"):
        yield clickhouse_url if request.param == "url" else clickhouse_client
        return
    with chdb.connect() if "connection" in request.param else clickhouse_connect.get_client(interface="chdb") as own:
        yield own


def test_each_kind_of_connection(con, clickhouse_engine):
    fit = subduck.fit("y ~ x + g", "mixed", con=con, where="g NOT LIKE '%s%'", **EXACT)
    assert_equals(fit, REFERENCE.params, REFERENCE.bse)
    absorbed, reference = (
        subduck.fit("p ~ x | g", "mixed", con=con, model="ols"),
        panels.with_dummies("p ~ x | g", TABLE, "gaussian"),
    )
    assert_equals(absorbed, reference.params, reference.bse)
    absorbed.write_predictions("default.mixed", "by_each", con=con, overwrite=True)
    np.testing.assert_allclose(clickhouse_engine.query("SELECT * FROM by_each ORDER BY id").prediction, reference.eta)
    with pytest.raises(subduck.SourceError, match="nope"):
        subduck.fit("y ~ x", "nope", con=con)
    with pytest.raises(subduck.EngineError, match="step failed on clickhouse: Value passed to 'throwIf'"):
        subduck.fit("y ~ x", "mixed", con=con, where="throwIf(id = 15999) = 0")


def test_a_url_keeps_its_password_to_itself(clickhouse_url):
    for password, message in (("hunter2", "connect step"), ("hunter2/x", "Percent-encode")):
        with pytest.raises(subduck.EngineError, match=message) as raised:
            subduck.fit("y ~ x", "mixed", con=clickhouse_url.replace("p%40ss", password))
        assert "hunter2" not in str(raised.value)


def test_a_urls_options(clickhouse_url):
    assert subduck.fit("y ~ x", "mixed", con=f"{clickhouse_url}?secure=false&readonly=1").nobs == len(TABLE)
    with pytest.raises(subduck.EngineError, match="Limit for rows"):
        subduck.fit("y ~ x", "mixed", con=f"{clickhouse_url}?max_rows_to_read=9000")
    with pytest.raises(subduck.EngineError, match="connect step"):
        subduck.fit("y ~ x", "mixed", con=f"{clickhouse_url}?secure=true")


def test_backslashes_in_names_bytes_in_text_and_a_closed_session(session):
    data = r"SELECT y, x AS `a\\\"b\\`, unhex(if(id % 2 = 0, 'ff', '41')) AS raw FROM mixed"
    fit = subduck.fit("y ~ . - raw", data, con=session, **EXACT)
    assert fit.params['a\\"b\\'] == pytest.approx(glm("y ~ x", TABLE).params["x"], abs=1e-4)
    with pytest.raises(subduck.SourceError, match="not UTF-8"):
        subduck.fit("y ~ raw", data, con=session)
    session.close()
    with pytest.raises(subduck.EngineError, match="closed"):
        subduck.fit("y ~ x", "mixed", con=session)


def test_the_command(clickhouse_url, capsys):
    from subduck.cli import main

    assert main(["fit", "y ~ x", "mixed", "--con", clickhouse_url]) == 0
    assert "16,000" in capsys.readouterr().out


@pytest.mark.parametrize(
    "settings",
    [
        "readonly = 1",
        "describe_compact_output = 1, describe_include_subcolumns = 1, describe_include_virtual_columns = 1",
        "join_use_nulls = 1, prefer_column_name_to_alias = 1, cast_keep_nullable = 1, group_by_use_nulls = 1",
        "transform_null_in = 1, use_variant_as_common_type = 0, short_circuit_function_evaluation = 'disable'",
        "max_query_size = 1000, max_ast_elements = 300, limit = 50, offset = 1, join_default_strictness = 'ANY'",
        "output_format_arrow_string_as_string = 0, output_format_arrow_low_cardinality_as_dictionary = 1",
    ],
)
def test_the_sessions_settings_neither_matter_nor_change(session, settings):
    session.query(f"SET {settings}")
    before, rows = changed_settings(session), TABLE.assign(g=TABLE.g.where(TABLE.id % 50 > 0)).dropna()
    data = "SELECT * REPLACE (toLowCardinality(if(id % 50 = 0, NULL, g)) AS g) FROM mixed"
    fit = subduck.fit("y ~ x + g + C(h)", data, con=session, cluster="id // 50", **EXACT)
    reference = glm("y ~ x + g + C(h)", rows, cov_type="cluster", cov_kwds={"groups": rows.id // 50})
    assert_equals(fit, reference.params, reference.bse)
    with pytest.warns(subduck.DataWarning, match="never saw"):
        predicted = fit.predict("SELECT x, h, if(id < 10, 'new', g) AS g FROM mixed ORDER BY id", con=session)
    assert predicted.isna().tolist() == (TABLE.id < 10).tolist()
    assert changed_settings(session) == before


def test_a_limit_that_would_cut_a_result_short_is_not_silent(session):
    session.query("SET max_rows_to_group_by = 3, group_by_overflow_mode = 'any', max_block_size = 100")
    with pytest.raises(subduck.EngineError, match="Limit for rows to GROUP BY"):
        subduck.fit("y ~ x + g", "mixed", con=session, **SIZES)
    session.query("SET readonly = 1")
    with pytest.raises(subduck.ArgumentError, match="group_by_overflow_mode = any"):
        subduck.fit("y ~ x + g", "mixed", con=session, **SIZES)


def test_what_a_read_only_user_cannot_do_is_named(session):
    session.query("SET max_query_size = 1000, readonly = 1")
    with pytest.raises(subduck.EngineError, match=r"too long.*max_query_size"):
        subduck.fit("y ~ x + g", "mixed", con=session, **SIZES)


def test_types_and_computed_columns(clickhouse_engine):
    clickhouse_engine.execute(r"""
        CREATE TABLE typed (
            y UInt8, x Decimal(18, 12), grade Enum8('e' = 1, 'un''used)' = 2, 'd' = 3, 'c' = 4, 'b' = 5, 'a' = 6),
            low LowCardinality(Nullable(String)), fixed FixedString(3), user UUID, long UInt64, zero Float32,
            twice Float64 MATERIALIZED 2 * x, thrice Float64 ALIAS 3 * x, row_id Int8
        ) ENGINE = MergeTree PARTITION BY low ORDER BY x SETTINGS allow_nullable_key = 1
    """)
    clickhouse_engine.execute("""
        INSERT INTO typed SELECT y, x, g, g, g, toUUID('00000000-0000-0000-0000-00000000000' || g),
            toUInt64(18446744073709551500 + ascii(g)), (ascii(g) - 97) * if(id % 2 = 0 AND g = 'a', -1e0, 1e0), 0
        FROM mixed
    """)
    con, expected = clickhouse_engine.con, REFERENCE.fittedvalues
    for terms in ("x + grade", "twice + low", "thrice + fixed", "x + C(user)", "x + C(zero)"):
        fit = subduck.fit(f"y ~ {terms}", "typed", con=con, where="row_id = 0", **EXACT)
        assert len(fit.params) == 6
        np.testing.assert_allclose(np.sort(fit.predict("typed", con=con)), np.sort(expected), atol=1e-4)
    assert subduck.fit("y ~ grade", "typed", con=con).params.index[1] == "grade[T.d]"
    reference = panels.with_dummies("y ~ x | g", TABLE, "gaussian")
    for factor in ("long", "zero", "user"):
        fit = subduck.fit(f"y ~ twice | {factor}", "typed", con=con, model="ols")
        fit.write_predictions("typed", "typed_scored", con=con, overwrite=True)
        written = clickhouse_engine.query("SELECT prediction FROM typed_scored").prediction
        np.testing.assert_allclose(np.sort(written), np.sort(reference.eta), atol=1e-9)
    with pytest.raises(subduck.EngineError, match="Int64"):
        subduck.fit("y ~ C(long)", "typed", con=con)


@pytest.mark.parametrize(
    "create",
    [
        "VIEW other AS SELECT * FROM mixed",
        "TABLE other ENGINE = Memory AS SELECT * FROM mixed",
        "TABLE other ENGINE = Merge(default, '^mixed$')",
        "TEMPORARY TABLE other AS SELECT * FROM mixed",
        "TABLE other ENGINE = MergeTree ORDER BY () AS SELECT *, 0 AS _part_offset FROM mixed "
        "SETTINGS allow_reserved_column_names = 1",
    ],
)
def test_tables_without_parts_of_their_own(session, create):
    session.query(f"CREATE {create}")
    try:
        assert_equals(subduck.fit("y ~ x + g", "other", con=session, **EXACT), REFERENCE.params, REFERENCE.bse)
    finally:
        session.query("DROP TABLE other")


def test_predictions_follow_a_selects_order(clickhouse_engine):
    fit = subduck.fit("y ~ x + g", TABLE)
    predicted = fit.predict("SELECT * FROM mixed ORDER BY x DESC", con=clickhouse_engine.con)
    pd.testing.assert_series_equal(predicted, fit.predict(TABLE.sort_values("x", ascending=False, ignore_index=True)))


def test_a_large_sorted_table_gets_its_pilot_from_blocks(clickhouse_engine):
    clickhouse_engine.execute("""
        CREATE TABLE sorted ENGINE = MergeTree PARTITION BY year ORDER BY t AS
        SELECT number / 3e6 AS t, intDiv(number, 1000000) AS year, sin(number) AS x, toString(number % 3) AS g,
               cityHash64(number) / 1.8446744e19 < 1 / (1 + exp(1 - 2 * t * t - x)) AS y
        FROM numbers(3000000)
    """)
    clickhouse_engine.execute("DELETE FROM sorted WHERE x > 0.99")
    fit = subduck.fit("y ~ t + x + g", "sorted", con=clickhouse_engine.con, where="year > 0")
    reference = glm("y ~ t + x + g", clickhouse_engine.query("SELECT * FROM sorted WHERE year > 0"))
    assert (fit.passes, fit.nobs) == (2, reference.nobs)
    assert np.abs(distances(fit, reference)).max() < 0.6


def test_a_factor_of_many_levels_makes_a_statement_beyond_the_default_limits(clickhouse_engine):
    data = "SELECT p, x, id, repeat('long label ', 30) || toString(id % 900) AS g FROM mixed"
    fit = subduck.fit("p ~ x + g", data, con=clickhouse_engine.con, model="ols", size=20_000)
    assert max(len(statement.sql) for statement in fit.statements) > 262_144
    reference = panels.with_dummies("p ~ x | level", TABLE.assign(level=TABLE.id % 900), "gaussian")
    assert (fit.params["x"], fit.bse["x"]) == pytest.approx((reference.params["x"], reference.bse["x"]))


@pytest.mark.parametrize(
    "option",
    ["secure", "secure=1", "secure=YES", "Secure=on", "ssl=true", "use_ssl=1", "sslmode=require", "protocol=https"],
)
def test_every_spelling_of_tls_keeps_the_password_off_plain_http(clickhouse_engine, option):
    heard = []
    with (
        relay.listening(lambda text, options: heard.append(text)) as url,
        pytest.raises(subduck.EngineError, match=r"connect step.*https://"),
    ):
        subduck.fit("y ~ x", "mixed", con=f"{url}?{option}")
    assert heard == []


@pytest.mark.parametrize("option", ["secure=maybe", "secured=1", "sslmode=prefer", "enable_tls=1", "ssl=1&secure=0"])
def test_an_unclear_request_for_tls_is_refused(clickhouse_url, option):
    with pytest.raises(subduck.ArgumentError, match="secure=true"):
        subduck.fit("y ~ x", "mixed", con=f"{clickhouse_url}?{option}")


class StalledServer:
    """Holds the first statement that reads rows until a KILL QUERY names it."""

    def __init__(self, when_stalled=lambda: None):
        self.when_stalled = when_stalled
        self.stalled = None
        self.killed = threading.Event()

    def __call__(self, text, options):
        if text.startswith("WITH") and self.stalled is None:
            self.stalled = options
            self.when_stalled()
            self.killed.wait(60)
        elif text.startswith("KILL QUERY") and self.stalled["query_id"] in text:
            # A server refuses a second statement in the session of a running one.
            assert options["session_id"] != self.stalled["session_id"]
            self.killed.set()


def test_ctrl_c_kills_the_statement_on_the_server(clickhouse_engine):
    import clickhouse_connect

    server = StalledServer(lambda: os.kill(os.getpid(), signal.SIGINT))
    with relay.listening(server) as url, clickhouse_connect.get_client(dsn=url) as client:
        with pytest.raises(KeyboardInterrupt):
            subduck.fit("y ~ x", "mixed", con=client)
        assert server.killed.is_set()
        assert subduck.fit("y ~ x", "mixed", con=client).nobs == len(TABLE)


def test_a_url_sets_the_drivers_timeout(clickhouse_engine):
    server = StalledServer()
    with relay.listening(server) as url:
        with pytest.raises(subduck.EngineError, match=r"timeout=2\b(?s:.*)send_receive_timeout=3600"):
            subduck.fit("y ~ x", "mixed", con=f"{url}?send_receive_timeout=2")
        assert server.killed.is_set()
        assert subduck.fit("y ~ x", "mixed", con=f"{url}?send_receive_timeout=3600").nobs == len(TABLE)
        with pytest.raises(subduck.ArgumentError, match="seconds"):
            subduck.fit("y ~ x", "mixed", con=f"{url}?send_receive_timeout=long")


@pytest.mark.parametrize("as_form", [False, True])
def test_a_long_statement_with_absorbed_effects_goes_over_http(clickhouse_engine, clickhouse_url, as_form):
    import clickhouse_connect

    reference = panels.with_dummies("p ~ x | g", TABLE, "gaussian")
    long_condition = f"g <> '{'é' * relay.LONGEST_FIELD}'"
    with clickhouse_connect.get_client(dsn=clickhouse_url, form_encode_query_params=as_form) as client:
        fit = subduck.fit("p ~ x | g", "mixed", con=client, model="ols", where=long_condition)
        fit.write_predictions(f"SELECT * FROM mixed WHERE {long_condition}", "by_form", con=client, overwrite=True)
    assert_equals(fit, reference.params, reference.bse)
    np.testing.assert_allclose(clickhouse_engine.query("SELECT * FROM by_form ORDER BY id").prediction, reference.eta)


CONSTRAINED_USER = """
<clickhouse>
  <profiles>
    <default/>
    <analyst>
      <constraints>
        <max_query_size><max>1000000</max></max_query_size>
        <max_ast_elements><max>60000</max></max_ast_elements>
        <max_block_size><min>10000</min></max_block_size>
        <min_count_to_compile_expression><disallowed>0</disallowed></min_count_to_compile_expression>
      </constraints>
    </analyst>
  </profiles>
  <users><default><password/><networks><ip>127.0.0.1</ip></networks><profile>default</profile></default></users>
</clickhouse>
"""
CONSTRAINED_FIT = """
import sys, subduck
from chdb.session import Session
with Session(f"{sys.argv[1]}/db?config-file={sys.argv[1]}/config.xml") as session:
    session.query("SET profile = 'analyst'")
    data = "SELECT sin(number) AS x, x + cos(7 * number) AS y FROM numbers(500)"
    # This is longer than the default limit, and shorter than the ceiling.
    print(subduck.fit("y ~ x", data, con=session, model="ols", where=f"toString(x) <> '{'a' * 300_000}'").nobs)
"""


def test_settings_stay_within_a_profiles_constraints(tmp_path):
    # One process has one configuration of chdb.
    (tmp_path / "users.xml").write_text(CONSTRAINED_USER)
    (tmp_path / "config.xml").write_text(f"<clickhouse><users_config>{tmp_path}/users.xml</users_config></clickhouse>")
    finished = subprocess.run([sys.executable, "-c", CONSTRAINED_FIT, tmp_path], capture_output=True, text=True)
    assert finished.stdout.split() == ["500"], finished.stderr


def test_computed_columns_are_found_whatever_describe_shows(session):
    session.query("""
        CREATE TABLE described (
            y UInt8, x Nullable(Float64), unsaved Int8 EPHEMERAL, twice Nullable(Float64) ALIAS 2 * x
        ) ENGINE = MergeTree ORDER BY ()
    """)
    session.query("INSERT INTO described SELECT y, x FROM mixed")
    session.query("SET describe_compact_output = 1, readonly = 1")
    fit = subduck.fit("y ~ twice", "described", con=session, **EXACT)
    assert 2 * fit.params["twice"] == pytest.approx(glm("y ~ x", TABLE).params["x"], abs=1e-4)


@pytest.mark.parametrize(
    "label",
    [
        "CAST(kept AS Dynamic)",
        "CAST(kept AS Variant(String, UInt8))",
        """CAST(if(kept IS NULL, '{}', concat('{"k":"', assumeNotNull(kept), '"}')) AS JSON).k""",
    ],
)
def test_null_in_a_column_of_many_types_is_missing(session, label):
    # The empty text is a level, and is also what toString makes of NULL.
    inner = "SELECT p, x, id, multiIf(id % 7 = 0, NULL, g = 'a', '', g) AS kept FROM mixed"
    data = f"SELECT p, x, id, {label} AS g FROM ({inner}) ORDER BY id"
    rows = TABLE.assign(g=TABLE.g.replace("a", "").where(TABLE.id % 7 > 0))
    options = {"model": "ols", "exact": True}
    for formula, cluster in (("p ~ x + C(g)", None), ("p ~ x | g", None), ("p ~ x", "g")):
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", ".*clusters")
            fit = subduck.fit(formula, data, con=session, cluster=cluster, **options)
            expected = subduck.fit(formula, rows, cluster=cluster, **options)
        assert fit.nobs == rows.g.count()
        assert_equals(fit, expected.params, expected.bse)
        if cluster is None:
            with pytest.warns(subduck.DataWarning, match="missing"):
                assert fit.predict(data, con=session).isna().tolist() == rows.g.isna().tolist()


def test_a_projection_does_not_reorder_predictions(session):
    session.query("""
        CREATE TABLE projected (id Int64, x Float64, g String, PROJECTION by_g (SELECT * ORDER BY g, x))
        ENGINE = MergeTree ORDER BY id SETTINGS index_granularity = 64
    """)
    session.query("INSERT INTO projected SELECT id, x, g FROM mixed")
    session.query("CREATE VIEW of_projected AS SELECT * FROM projected")
    fit = subduck.fit("y ~ x", TABLE)
    expected = fit.predict(TABLE[TABLE.g == "c"])
    for data in ("projected", "of_projected"):
        np.testing.assert_allclose(fit.predict(data, con=session, where="g = 'c'"), expected)
    session.query("SET readonly = 1")
    with pytest.warns(subduck.DataWarning, match="projection.*ORDER BY"):
        fit.predict("projected", con=session, where="g = 'c'")


def test_a_view_is_numbered_without_holding_its_rows(session):
    session.query("SET max_threads = 1, max_memory_usage = 60000000")
    data = "SELECT sin(number) AS a, cos(number) AS b, a + b + sin(3 * number) AS y FROM numbers(3000000)"
    assert subduck.fit("y ~ a + b", data, con=session, model="ols").nobs == 3_000_000


def test_a_write_that_fails_after_some_blocks_leaves_no_table(session):
    fit = subduck.fit("y ~ x", TABLE)
    session.query("SET min_insert_block_size_rows = 1000, min_insert_block_size_bytes = 1, max_threads = 1")
    session.query("CREATE TABLE whole ENGINE = Memory AS SELECT 42")
    before = str(session.query("SHOW TABLES"))
    failing = "SELECT sin(number) AS x, throwIf(number = 40000) AS trap FROM numbers(50000)"
    for target, overwrite in (("partial", False), ("partial", True), ("whole", True)):
        with pytest.raises(subduck.EngineError, match="write step"):
            fit.write_predictions(failing, target, con=session, overwrite=overwrite)
    with pytest.raises(subduck.EngineError, match="already exists"):
        fit.write_coefficients("whole", con=session)
    assert str(session.query("SHOW TABLES")) == before
    assert str(session.query("SELECT * FROM whole")) == "42\n"


def test_an_unusable_temporary_folder_is_named(session, tmp_path, monkeypatch):
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path / "gone"))
    with pytest.raises(subduck.EngineError, match=r"temporary folder '.*gone'.*TMPDIR"):
        subduck.fit("p ~ x | g", "mixed", con=session, model="ols")
