"""subduck_fit and subduck_predict, DuckDB's table functions."""

import gc
import inspect
import signal
import subprocess
import sys
import threading
import warnings
from concurrent.futures import ThreadPoolExecutor

import duckdb
import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from hypothesis import given
from hypothesis import strategies as st

import subduck

import panels
from references import glm
from tables import mixed, store

TABLE = mixed(3_000).assign(id=range(3_000), store=np.arange(3_000) % 60)


@pytest.fixture
def con(con):
    store(con, TABLE, "orders")
    subduck.register_functions(con)
    return con


@pytest.fixture
def fits(monkeypatch):
    """The thread of each fit that is made."""
    threads, fit = [], subduck.api.fit

    def counted(*arguments, **options):
        threads.append(threading.current_thread())
        return fit(*arguments, **options)

    monkeypatch.setattr(subduck.api, "fit", counted)
    return threads


def fitted(con, arguments):
    return con.execute(f"SELECT * FROM subduck_fit({arguments})").df()


def assert_rows_equal(rows, reference):
    np.testing.assert_allclose((rows.estimate - reference.params.to_numpy()) / reference.bse.to_numpy(), 0, atol=2e-3)
    np.testing.assert_allclose(rows.std_error, reference.bse, rtol=2e-3)


def assert_refused(con, statement, message):
    with pytest.raises(duckdb.InvalidInputException, match=f"subduck: .*{message}") as caught:
        con.execute(statement).fetchall()
    assert not any(word in str(caught.value) for word in ("Traceback", "Python exception", ".py"))


def test_the_rows_are_statsmodels_table(con):
    rows = fitted(con, "'y ~ x + log(z) + g', 'orders', cluster := 'store'")
    reference = glm("y ~ x + log(z) + g", TABLE, cov_type="cluster", cov_kwds={"groups": TABLE.store})
    assert_rows_equal(rows, reference)
    assert list(rows.term) == list(reference.params.index)
    assert list(rows.columns) == [
        *("term", "estimate", "std_error", "z_value", "p_value", "lower", "upper", "rows_used", "rows_dropped", "gap"),
        *("warnings", "notes", "formula", "fit_id", "dialect", "saved_fit", "scoring_sql", "effects_sql"),
    ]
    assert set(rows.rows_used) == {3_000}
    assert rows.warnings.isna().all()
    assert subduck.loads(rows.saved_fit[0]).params.tolist() == rows.estimate.tolist()


@pytest.mark.parametrize(
    ("formula", "written", "options"),
    [
        (
            "y ~ x",
            "size := 5e2, pilot_size := 500, seed := 3, tolerance := NULL",
            {"size": 500, "pilot_size": 500, "seed": 3, "tolerance": None},
        ),
        (
            "y ~ x",
            "size := 500, pilot_size := 500, exact := true, row_id := ['id', 'h']",
            {"size": 500, "pilot_size": 500, "exact": True, "row_id": ["id", "h"]},
        ),
        (
            "c ~ x",
            "model := 'poisson', \"offset\" := 'log(z)', \"where\" := 'g <> ''a''', cov_type := 'HC1'",
            {"model": "poisson", "offset": "log(z)", "where": "g <> 'a'", "cov_type": "HC1"},
        ),
        (
            "p ~ x",
            "model := 'ols', weights := 'z', weight_type := 'sampling'",
            {"model": "ols", "weights": "z", "weight_type": "sampling"},
        ),
        (
            "y ~ x",
            "cluster := ['store', 'id % 53'], missing := 'raise', separation := 'drop'",
            {"cluster": ["store", "id % 53"]},
        ),
        ("y ~ x + z", "ridge := 0.25", {"ridge": 0.25}),
        ("loss ~ x", "model := 'tweedie', model_options := {'power': 1.3}", {"model": subduck.Tweedie(1.3)}),
        (
            "k ~ x",
            "model := 'cumulative', model_options := {'order': [3, 2, 1, 0]}",
            {"model": subduck.Multinomial(link="cumulative", order=[3, 2, 1, 0])},
        ),
        (
            "y ~ x",
            "method := 'osmac', method_options := {'criterion': 'L'}, size := 500, pilot_size := 500",
            {"method": subduck.OSMAC(criterion="L"), "size": 500, "pilot_size": 500},
        ),
        ("p ~ x | store", "model := 'gaussian'", {"model": "gaussian"}),
    ],
)
def test_options_mean_what_they_do_in_python(con, formula, written, options):
    rows = fitted(con, f"'{formula}', 'orders', {written}")
    expected = subduck.fit(formula, "orders", con=con, **options).to_frame()
    pd.testing.assert_frame_equal(rows[expected.columns], expected, check_dtype=False, rtol=1e-7)


def test_every_option_of_fit_is_a_parameter(con):
    query = "SELECT parameters FROM duckdb_functions() WHERE function_name = 'subduck_fit'"
    ((parameters,),) = con.execute(query).fetchall()
    assert set(inspect.signature(subduck.fit).parameters) - set(parameters) == {"data", "con", "updatable"}


def test_files_queries_and_parameters(con, tmp_path):
    paths = [str(tmp_path / f"it's {part}.parquet") for part in range(2)]
    TABLE[:1000].to_parquet(paths[0])
    TABLE[1000:].to_parquet(paths[1])
    own_step = "WITH orders AS (SELECT * FROM main.orders) SELECT * FROM orders"
    for table in (paths, str(tmp_path), own_step, '"memory"."main"."orders"'):
        assert_rows_equal(con.execute("FROM subduck_fit(?, ?)", ["y ~ x", table]).df(), glm("y ~ x", TABLE))


@given(st.text("'\"{}%#\\ $?a;-é\n", min_size=1, max_size=8).filter(lambda text: text.strip() == text))
def test_names_and_levels_stay_text(text):
    table = TABLE[:300].assign(g=np.where(TABLE.b[:300], f"{{{{ {text} }}}}", "plain"))
    with duckdb.connect() as con:
        subduck.register_functions(con)
        name = '"t{}"'.format(text.replace('"', '""'))
        store(con, table.rename(columns={"g": f"g{text}"}), name)
        formula = f"p ~ x + `g{text}`"
        con.execute("CREATE TABLE fit AS FROM subduck_fit(?, ?, model := 'ols')", [formula, name])
        scored = con.execute("FROM subduck_predict('fit', ?) ORDER BY id", [name]).df()
        terms = con.execute("SELECT term FROM fit WHERE formula = ?", [formula]).fetchall()
    assert terms[-1] == (f"g{text}[T.{{{{ {text} }}}}]",)
    np.testing.assert_allclose(scored.prediction, smf.ols("p ~ x + g", table).fit().fittedvalues, atol=1e-9)


def test_the_rows_carry_warnings_and_notes(con):
    con.execute("UPDATE orders SET x = NULL WHERE id < 1000")
    with pytest.warns(subduck.SubduckWarning):
        rows = fitted(con, "'y ~ x + z + I(2 * z)', 'orders', cluster := 'store % 20'")
    assert rows.estimate.isna().tolist() == [False, False, False, True]
    assert set(zip(rows.rows_used, rows.rows_dropped, strict=True)) == {(2_000, 1_000)}
    aliased, missing = rows.warnings[3].split("\n")
    assert "I(2 * z)" in aliased
    assert "Missing values drop 1,000" in missing
    assert "as few as 20 clusters" in rows.notes[3]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("'y ~ xx', 'orders'", "no column 'xx'. Did you mean 'x'"),
        ("'y ~ (x', 'orders'", "formula"),
        ("NULL, 'orders'", "formula"),
        ("'y ~ x', NULL", "must be text"),
        ("'y ~ x', 'ordres'", "does not exist"),
        ("'y ~ x', 'SELECT * FORM orders'", "cannot be parsed"),
        ("'y ~ x', 'orders', \"where\" := 'x > 0); DROP TABLE orders; --'", "only reads"),
        ("'y ~ x', 'orders', \"where\" := 3", "SQL condition"),
        ("'y ~ x', 'orders', \"where\" := 'x > ' || getvariable('unset')", "is NULL"),
        ("'y ~ x', 'FROM query_table(''ord'' || ''ers'')'", "may read any table"),
        ("'y ~ x', 'FROM subduck_predict(''fit'', ''orders'')'", "Store those rows in a table first"),
        ("'y ~ x', 'orders', model := 'probbit'", "is not known"),
        ("'y ~ x', 'orders', model_options := {'evnt': 1}", "'evnt' is not an option of Logistic"),
        ("'y ~ x', 'orders', model_options := 'event=1'", "must be a struct"),
        ("'y ~ x', 'orders', size := 'many'", "whole number"),
        ("'y ~ x', 'orders', storage_options := {'anon': true}", "storage_options"),
        ("'y ~ x + z + I(2 * z)', 'orders'", "I.2 . z."),  # these tests turn warnings into errors
    ],
)
def test_a_mistake_gives_our_own_message(con, arguments, message):
    assert_refused(con, f"SELECT term FROM subduck_fit({arguments})", message)
    assert len(fitted(con, "'y ~ x', 'orders'")) == 2


UNSEEN = [
    ("BEGIN; INSERT INTO orders FROM orders LIMIT 1", "changes that are not committed"),
    ("BEGIN; DELETE FROM orders WHERE id = 7", "changes that are not committed"),
    ("BEGIN; UPDATE orders SET x = x + 1e-9 WHERE id = 7", "changes that are not committed"),
    ("BEGIN; UPDATE orders SET y = 1 - y WHERE id IN (FROM (SELECT min(id) FROM orders GROUP BY y))", "not committed"),
    ("BEGIN; DELETE FROM orders WHERE id = 7; INSERT INTO orders FROM orders LIMIT 1", "not committed"),
    ("BEGIN; ALTER TABLE orders ALTER x TYPE DOUBLE USING -x", "(not committed|altered)"),
    ("BEGIN; CREATE OR REPLACE TABLE orders AS SELECT * REPLACE (-x AS x) FROM orders", "created or altered"),
    ("CREATE TEMP TABLE orders AS SELECT * REPLACE (-x AS x) FROM orders", "'orders' is temporary"),
    ("CREATE TEMP VIEW orders AS FROM memory.main.orders LIMIT 1000", "'orders' is temporary"),
]
WAYS_TO_READ = [
    "'ORDERS'",
    "'SELECT * FROM (FROM orders) AS o'",
    "'outer_view'",
    "'FROM by_macro(0)'",
    "'other', \"where\" := 'id IN (SELECT id FROM orders)'",
]


@pytest.fixture
def layered(con):
    con.execute("""
        CREATE VIEW inner_view AS FROM orders; CREATE VIEW outer_view AS FROM inner_view;
        CREATE MACRO by_macro(least) AS TABLE FROM orders WHERE id >= least; CREATE TABLE other AS FROM orders
    """).fetchall()
    return con


@pytest.mark.parametrize(
    ("change", "message", "table"),
    [(*case, WAYS_TO_READ[0]) for case in UNSEEN] + [(*UNSEEN[at], way) for at in (2, 7) for way in WAYS_TO_READ[1:]],
)
def test_rows_that_only_the_caller_sees_are_refused(layered, change, message, table):
    layered.execute(change).fetchall()
    assert_refused(layered, f"FROM subduck_fit('y ~ x', {table})", message)


@pytest.mark.parametrize("table", WAYS_TO_READ)
def test_committed_changes_are_fitted_whatever_else_is_open(layered, table):
    layered.execute("""
        UPDATE orders SET x = -x; UPDATE other SET x = -x;
        CREATE SCHEMA staging; CREATE TABLE staging.log AS FROM orders; CREATE TEMP TABLE z (i INT);
        BEGIN; DELETE FROM staging.log
    """).fetchall()
    layered.execute(f"CREATE TABLE fit AS FROM subduck_fit('y ~ x + z', {table})").fetchall()
    assert_rows_equal(layered.table("fit").df(), glm("y ~ x + z", TABLE.assign(x=-TABLE.x)))
    layered.rollback()
    assert layered.execute("SELECT count(*) FROM staging.log").fetchall() == [(3_000,)]


def test_only_the_columns_that_a_fit_reads_must_be_committed(con):
    for arguments in (
        "'y ~ .'",
        "'y ~ x', weights := 'w'",
        "'y ~ x', cluster := ['id', 'w']",
        "'y ~ x', \"where\" := 'W > 0'",
    ):
        formula, _, options = arguments.partition(", ")
        con.execute("BEGIN; UPDATE orders SET w = w + 1 WHERE id = 7").fetchall()
        assert len(fitted(con, "'y ~ x', 'orders'")) == 2
        call = ", ".join(filter(None, [formula, "'orders'", options]))
        with warnings.catch_warnings(action="ignore"):
            assert_refused(con, f"FROM subduck_fit({call})", "not committed")
        con.rollback()


def test_an_older_snapshot_is_refused(con):
    con.execute("BEGIN; SELECT count(*) FROM orders").fetchall()
    con.cursor().execute("UPDATE orders SET x = 0 WHERE id = 7").fetchall()
    assert_refused(con, "FROM subduck_fit('y ~ x', 'orders')", "another session has changed it")


def test_a_table_with_a_rowid_of_its_own_is_compared_whole(con):
    con.execute("ALTER TABLE orders ADD rowid INT DEFAULT 1").fetchall()
    assert len(fitted(con, "'y ~ x', 'orders'")) == 2
    con.execute("BEGIN; DELETE FROM orders WHERE id = 7; INSERT INTO orders FROM orders LIMIT 1").fetchall()
    assert_refused(con, "FROM subduck_fit('y ~ x', 'orders')", "not committed")


def test_a_sessions_own_objects_are_refused_by_name(layered):
    con = layered
    con.register("frame", TABLE)
    con.execute("""
        SET VARIABLE least = 1000; CREATE MACRO is_late(id) AS id > 0; CREATE TEMP MACRO is_late(id) AS id > 1000
    """).fetchall()
    assert_refused(con, "FROM subduck_fit('y ~ x', 'frame')", "'frame' is temporary")
    assert_refused(con, """FROM subduck_fit('y ~ x', 'orders', "where" := 'is_late(id)')""", "'is_late' is temporary")
    with_variable = """'y ~ x', 'orders', "where" := 'id >= coalesce(getvariable(''least''), 0)'"""
    assert_refused(con, f"FROM subduck_fit({with_variable})", "variable 'least'")
    assert fitted(con, """'y ~ x', 'orders', "where" := 'id >= ' || getvariable('least')""").rows_used[0] == 2_000
    for name in ("orders", "outer_view"):
        step = f"WITH {name} AS (FROM other LIMIT 1000)"
        assert_refused(con, f"{step} FROM subduck_fit('y ~ x', '{name}')", f"'{name}' names a step")
        assert con.execute(f"{step} FROM subduck_fit('y ~ x', 'main.{name}')").df().rows_used[0] == 3_000


@pytest.mark.parametrize(
    ("before", "table", "message"),
    [
        ("WITH orders AS (FROM other LIMIT 9)", "FROM by_macro(0)", "'orders' names a step"),
        ('CREATE TABLE "ΤΙΜΕΣ" AS FROM orders; BEGIN; DELETE FROM "ΤΙΜΕΣ" WHERE id = 1;', '"ΤΙΜΕΣ"', "not committed"),
        (
            "CREATE TYPE amount AS DOUBLE; CREATE TEMP TYPE amount AS INT;",
            "SELECT y, x::amount AS x FROM orders",
            "'amount' is temporary",
        ),
        (
            "CREATE MACRO scaled(z) AS z; CREATE TABLE derived (y INT, z DOUBLE, x AS (scaled(z)));"
            "INSERT INTO derived SELECT y, z FROM orders; CREATE TEMP MACRO scaled(z) AS 5 * z;",
            "derived",
            "'scaled' is temporary",
        ),
    ],
)
def test_what_is_read_indirectly_is_followed(layered, before, table, message):
    assert_refused(layered, f"{before} FROM subduck_fit('y ~ x', '{table}')", message)


def test_the_sessions_settings_hold(con):
    con.execute("""
        CREATE SCHEMA late; CREATE TABLE late.orders AS FROM orders WHERE id >= 1000;
        USE late; SET SESSION TimeZone = 'Asia/Tokyo'; SET SESSION integer_division = true
    """).fetchall()
    where = "hour(to_timestamp(id * 10)) > 13 AND id / 2 * 2 = id"
    ((rows,),) = con.execute(f"SELECT count(*) FROM orders WHERE {where}").fetchall()
    assert fitted(con, f"'y ~ x', 'orders', \"where\" := '{where}'").rows_used[0] == rows == 600


def test_a_statement_fits_once_on_the_callers_thread(con, fits):
    call = "subduck_fit('y ~ x', 'orders')"
    con.execute(f"DESCRIBE FROM {call}").fetchall()
    assert fits == []
    con.sql(f"FROM {call} WHERE estimate > 0").limit(5).fetchall()
    con.execute(f"CREATE TABLE fit AS FROM {call}").fetchall()
    con.execute(f"SELECT count(*) FROM {call} CROSS JOIN orders").fetchall()
    assert fits == [threading.current_thread()] * 3


def test_a_prepared_statement_fits_anew(con, tmp_path):
    path = tmp_path / "orders.parquet"
    TABLE.to_parquet(path)
    con.execute(f"PREPARE counted AS SELECT rows_used FROM subduck_fit('y ~ 1', '{path}')").fetchall()
    for rows in (1_000, 2_000):
        TABLE[:rows].to_parquet(path)
        assert con.execute("EXECUTE counted").fetchall() == [(rows,)]


def test_threads_get_their_own_fits_and_warnings(con):
    def in_own_session(rows):
        with con.cursor() as cursor:
            subduck.register_functions(cursor)
            return fitted(cursor, f"'y ~ x', 'orders', \"where\" := 'id < {rows}', cluster := 'id % {rows // 200}'")

    with pytest.warns(subduck.DataWarning), ThreadPoolExecutor(4) as pool:
        results = list(pool.map(in_own_session, (1_000, 1_400, 2_400, 3_000)))
    assert [result.rows_used[0] for result in results] == [1_000, 1_400, 2_400, 3_000]
    assert [str(result.warnings.fillna("")[0])[:16] for result in results] == [
        "With as few as 5",
        "With as few as 7",
        "",
        "",
    ]


def test_ctrl_c_ends_the_statement(con, monkeypatch):
    monkeypatch.setattr(subduck.fitting.question, "fit_table", lambda *_: signal.raise_signal(signal.SIGINT))
    assert_refused(con, "FROM subduck_fit('y ~ x', 'orders')", "interrupted")


def test_reading_is_enough_and_the_file_is_let_go(tmp_path):
    path = str(tmp_path / "shop.duckdb")
    with duckdb.connect(path) as con:
        store(con, TABLE, "orders")
    con = duckdb.connect(path, read_only=True, config={"enable_external_access": False, "lock_configuration": True})
    subduck.register_functions(con)
    subduck.register_functions(con)
    assert len(fitted(con, "'y ~ x', 'orders'")) == 2
    del con
    gc.collect()
    subprocess.run([sys.executable, "-c", "import duckdb, sys; duckdb.connect(sys.argv[1])", path], check=True)


def test_only_a_duckdb_connection_is_taken():
    with pytest.raises(subduck.ArgumentError, match="subduck fit --into"):
        subduck.register_functions("shop.duckdb")


def test_scoring_equals_statsmodels_and_sees_the_callers_rows(con):
    con.execute("CREATE TABLE fit AS FROM subduck_fit('y ~ x + C(g)', 'orders')").fetchall()
    reference = smf.logit("y ~ x + C(g)", TABLE).fit(disp=0)
    late = "WITH late AS (FROM orders WHERE id >= 1000)"
    for kind, which in (("response", "mean"), ("link", "linear")):
        scored = con.execute(f"{late} FROM subduck_predict('fit', 'late', kind := '{kind}') ORDER BY id").df()
        assert list(scored.columns) == [*TABLE.columns, "prediction"]
        np.testing.assert_allclose(scored.prediction, reference.predict(TABLE[1000:], which=which), atol=1e-6)


def test_scoring_reads_files_as_a_fit_does(con, tmp_path):
    table = TABLE.assign(h=TABLE.h.map("{:02}".format))
    table.to_parquet(tmp_path / "lake", partition_cols=["h"])
    table.to_csv(tmp_path / "rows.csv", index=False)
    con.execute("CREATE TABLE fit AS FROM subduck_fit('y ~ x + C(h)', ?)", [str(tmp_path / "lake")]).fetchall()
    for files in (str(tmp_path / "lake"), [str(tmp_path / "rows.csv")]):
        scored = con.execute("FROM subduck_predict('fit', ?) ORDER BY id", [files]).df()
        np.testing.assert_allclose(scored.prediction, glm("y ~ x + C(h)", table).fittedvalues, atol=1e-6)


def test_scoring_never_hides_its_predictions_or_doubles_its_rows(con):
    con.execute("""
        CREATE TABLE fit AS FROM subduck_fit('p ~ x | g', 'orders', model := 'ols'); INSERT INTO fit FROM fit;
        CREATE TABLE scored AS FROM subduck_predict('fit', 'orders')
    """).fetchall()
    assert len(con.table("scored")) == len(TABLE)
    assert_refused(con, "SELECT prediction FROM subduck_predict('fit', 'scored')", "have a column prediction already")


def test_scoring_joins_any_number_of_levels(con, tmp_path, fits):
    table = panels.panel(2_500, 4).query("month > 1").reset_index(drop=True)
    table = panels.informative(table, "v", ["unit"], "gaussian").assign(id=lambda rows: range(len(rows)))
    store(con, table, "panel")
    path = tmp_path / "fit.parquet"
    con.execute(f"COPY (FROM subduck_fit('v ~ x | unit', 'panel', model := 'ols')) TO '{path}'").fetchall()
    scored = con.execute(f"FROM subduck_predict('{path}', 'panel') ORDER BY id").df()
    within = table[["v", "x"]] - table.groupby("unit")[["v", "x"]].transform("mean")
    residuals = smf.ols("v ~ 0 + x", within).fit().resid
    assert table.unit.nunique() > 2_000
    np.testing.assert_allclose(scored.prediction, table.v - residuals, atol=1e-8)
    assert len(fits) == 1


def test_scoring_needs_one_fit_that_both_sessions_see(con):
    con.execute("""
        CREATE TABLE first AS FROM subduck_fit('y ~ x', 'orders');
        CREATE TABLE second AS FROM subduck_fit('y ~ z', 'orders');
        CREATE TEMP TABLE passing AS FROM first
    """).fetchall()
    for fit, message in {
        "orders": "needs the columns saved_fit",
        "passing": "neither TEMP",
        "FROM first UNION ALL FROM second": "has 2 fits with a saved_fit",
        "FROM first WHERE term = ''x''": "has 0 fits with a saved_fit",
    }.items():
        assert_refused(con, f"SELECT prediction FROM subduck_predict('{fit}', 'orders')", message)
    assert_refused(con, "WITH first AS (FROM second) FROM subduck_predict('first', 'orders')", "sees another fit")
    assert_refused(con, "FROM subduck_predict('first', 'orders', kind := 'class')", "kind='class' is not known")


def test_by_gives_each_group_its_rows_and_scores_by_them(con):
    con.execute("""CREATE TABLE dated AS SELECT *, DATE '2026-01-01' + (store % 3)::INT AS day FROM orders""")
    con.execute("UPDATE dated SET y = 0 WHERE day = '2026-01-03' AND g = 'a'")
    with pytest.warns(subduck.DataWarning, match="1 of the .* fits failed"):
        con.execute("CREATE TABLE fits AS FROM subduck_fit('y ~ x', 'dated', by := ['day', 'g'], exact := true)")
    assert [kind for _, kind, *_ in con.execute("DESCRIBE fits").fetchall()[:2]] == ["DATE", "VARCHAR"]
    rows, scored = (con.sql(query).df() for query in ("FROM fits", "FROM subduck_predict('fits', 'dated')"))
    for (day, level), group in scored.groupby(["day", "g"]):
        own = rows[(rows.day == day) & (rows.g == level)]
        if group.y.any():
            assert_rows_equal(own, reference := glm("y ~ x", group))
            np.testing.assert_allclose(group.prediction, reference.fittedvalues, atol=1e-4)
        else:
            assert list(own.failure.notna()) == [True]
            assert group.prediction.isna().all()


def test_a_group_that_has_lost_a_coefficient_gets_no_prediction(con):
    con.execute("CREATE TABLE fits AS FROM subduck_fit('y ~ x', 'orders', by := 'g')")
    whole = con.sql("FROM subduck_predict('fits', 'orders')").df()
    filtered = con.execute("FROM subduck_predict(?, 'orders')", ["FROM fits WHERE term <> 'x' OR g <> 'b'"]).df()
    assert whole.prediction.notna().all()
    np.testing.assert_array_equal(filtered.prediction, whole.prediction.mask(whole.g == "b"))


def test_several_formulas_are_one_table_of_which_one_scores(con):
    con.execute("CREATE TABLE fits AS FROM subduck_fit(['sw(y, z) ~ x', 'x ~ g'], 'orders', model := 'gaussian')")
    for formula, rows in con.sql("FROM fits").df().groupby("formula"):
        assert_rows_equal(rows, smf.ols(formula, TABLE).fit())
    assert_refused(con, "FROM subduck_predict('fits', 'orders')", "3 fits")
    scored = con.execute("FROM subduck_predict(?, 'orders')", ["FROM fits WHERE formula = 'x ~ g'"]).df()
    np.testing.assert_allclose(scored.prediction, smf.ols("x ~ g", TABLE).fit().fittedvalues)
