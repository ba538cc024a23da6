"""The user's own SQL reaches the engine as written, and stays out of saved fits. Remedies run as printed."""

import re

import numpy as np
import pytest

import subduck

from references import glm
from remedies import BY_DAY, DATED, with_remedy
from tables import store
from warehouses import TABLE, days_into_2020

SIZES = {"size": 2_000, "pilot_size": 2_000}
EVERYWHERE = ["id < 3000*mod(id,4) or id < 500", "g <> 'a;)' /* ( */ and x > 0 -- it's the end"]
CONDITIONS = {
    "duckdb": [
        "k not in (1) is true",
        "timestamp '2020-01-01' + to_seconds(id) < timestamp '2020-01-01' + interval '1.5 hours'",
        "id // 7 % 2 = 0 and g <> $$)$$",
    ],
    "postgres": [
        "k not in (1) is true",
        "log10(z) > 0",
        "date_bin('1.5 hours', timestamp '2020-01-01' + id * interval '1 second', '2020-01-01') = '2020-01-01'",
        "jsonb_build_object(g, 1) ?| array['a', 'b'] and g not like '%s'",
    ],
    "clickhouse": [r"(id % 3 = 0 ? x > 0 : 1) and g != 'it\'s)'", "arrayExists(v -> v > 1, [x, z]) # a note"],
    "spark": [r'id div 7 % 2 = 0 and g <> "it\"s)"'],
    "trino": [r"any_match(ARRAY[x, z], v -> v > 1) and g <> 'it''s)\' and g not like '%s'"],
}


def test_conditions_and_selects_give_the_engines_own_rows(engine):
    for condition in [*EVERYWHERE, *CONDITIONS[engine.dialect]]:
        query = f"SELECT y, x FROM mixed WHERE {condition}"
        rows = engine.query(query)
        for data, where in (("mixed", condition), (f"{query}\n; ", None)):
            fit = subduck.fit("y ~ x", data, con=engine.con, where=where, size=20_000)
            assert fit.nobs == len(rows)
            np.testing.assert_allclose(fit.params, glm("y ~ x", rows).params, atol=1e-7)
            assert condition in fit.statements[-1].sql


def test_a_plan_keeps_a_string_of_several_lines(engine):
    where = "id < 1000 * length('a\n  b')"
    plan = subduck.plan("y ~ x", "mixed", con=engine.con, where=where, **SIZES)
    assert where in plan.scan_sql()
    assert plan.finish(engine.query(plan.scan_sql())).nobs == 5_000


def test_a_syntax_error_is_the_arguments(engine):
    with pytest.raises(subduck.ArgumentError, match="cannot be parsed"):
        subduck.fit("y ~ x", "mixed", con=engine.con, where="x > and 1")


@pytest.mark.parametrize(
    "arguments",
    [
        {"where": "x > 0) OR (1 = 1"},
        {"where": "show = 1) OR (1 = 1"},
        {"where": "x > 0; DROP TABLE t"},
        {"where": "x > 0 /* open"},
        {"where": "x > $1"},
        {"where": "-- nothing"},
        {"where": "EXISTS (WITH gone AS (DELETE FROM t RETURNING *) FROM gone)"},
        {"data": "WITH a AS MATERIALIZED (UPDATE t SET x = 0 RETURNING *) FROM a"},
        {"data": "WITH a AS (SELECT 1) DELETE FROM t RETURNING *"},
        {"data": "SELECT * INTO other FROM t"},
    ],
    ids=str,
)
def test_what_is_not_one_reading_piece_is_refused(con, arguments):
    with pytest.raises(subduck.ArgumentError):
        subduck.fit("y ~ x", **{"data": store(con, TABLE), "con": con, **arguments})
    assert con.sql("SELECT count(DISTINCT x) FROM t").fetchall() == [(len(TABLE),)]


def test_columns_and_tables_may_bear_the_names_of_commands_and_steps(con):
    store(con, TABLE.rename(columns={"z": "update"}), "source_rows")
    query = "WITH levels AS (FROM source_rows) SELECT y, x, (update) AS copy FROM levels WHERE (update > 1)"
    assert subduck.fit("y ~ x", query, con=con, where="copy < 3").nobs == TABLE.z.between(1, 3).sum()


def test_a_saved_fit_holds_none_of_it(engine, tmp_path):
    query = "SELECT * FROM mixed WHERE g <> 'hunter2' -- hunter3"
    options = {"con": engine.con, "where": "g <> 'hunter4'", **SIZES}
    subduck.plan("y ~ x", query, **options).save(tmp_path / "plan.json")
    for fit in (subduck.fit("y ~ x", query, **options), subduck.load(tmp_path / "plan.json").run(con=engine.con)):
        assert "hunter4" in fit.statements[-1].sql
        for _ in range(2):
            fit.save(tmp_path / "fit.json", sample=True)
            assert "hunter" not in (tmp_path / "fit.json").read_text()
            fit = subduck.load(tmp_path / "fit.json")
            assert re.search(r"FROM <not saved> AS user_query WHERE <not saved>.*GROUP BY", fit.statements[-1].sql)


@pytest.mark.parametrize("extension", ["parquet", "csv"])
def test_a_saved_fit_holds_no_url(con, tmp_path, extension):
    import fsspec

    con.register_filesystem(fsspec.filesystem("memory"))
    url = f"memory://hunter2/it's.{extension}"
    getattr(TABLE, f"to_{extension}")(url, index=False)
    subduck.fit("y ~ x", url, con=con, **SIZES).save(tmp_path / "fit.json")
    assert "hunter2" not in (tmp_path / "fit.json").read_text()


@pytest.mark.parametrize(
    "secret",
    [
        "'host=db password=''hunter2'''",
        "'host=db password = hunter2'",
        "$$host=db password = 'hunter2'$$",
        "'host=db sslpassword=hunter2'",
        "'https://bucket/t.parquet?X-Amz-Signature=hunter2'",
        "'https://host/t.csv?a=1&api_key=hunter2'",
        "'AccountName=a;AccountKey=hunter2=='",
        "'https://hunter2@host/t.parquet'",
        "struct_pack(password := 'hunter2')",
    ],
)
def test_a_plan_refuses_the_secrets_that_it_recognises(con, tmp_path, secret):
    plan = subduck.plan("y ~ x", f"SELECT *, {secret} AS origin FROM {store(con, TABLE)}", con=con, **SIZES)
    assert not any("hunter2" in statement.sql for statement in plan.statements)
    with pytest.raises(subduck.StorageError, match="password or a key"):
        plan.save(tmp_path / "plan.json")
    assert not list(tmp_path.iterdir())


def test_a_column_called_token_is_no_secret(con, tmp_path):
    name = store(con, TABLE.assign(token=TABLE.h))
    subduck.plan("y ~ x", name, con=con, where="token=2", **SIZES).save(tmp_path / "plan.json")
    assert subduck.load(tmp_path / "plan.json").run(con=con).nobs == (TABLE.h == 2).sum()


@pytest.mark.parametrize("kind", ["pandas", "polars", "arrow", "relation", "parquet", "folder", "csv"])
def test_the_remedy_for_a_date_runs(kind, tmp_path, con):
    import polars
    import pyarrow

    DATED[:8_000].to_parquet(tmp_path / "a.parquet")
    DATED[8_000:].to_parquet(tmp_path / "b.parquet")
    DATED.to_csv(tmp_path / "_it's.csv", index=False)
    data = {
        "pandas": DATED,
        "polars": polars.from_pandas(DATED),
        "arrow": pyarrow.table(DATED),
        "relation": con.from_df(DATED),
        "parquet": str(tmp_path / "*.parquet"),
        "folder": tmp_path,
        "csv": tmp_path / "_it's.csv",
    }[kind]
    np.testing.assert_allclose(with_remedy("y ~ day", data).params, BY_DAY, atol=1e-7)


def test_the_remedies_run_on_each_engine(engine):
    query = (
        f"SELECT y, {days_into_2020(engine, 'id % 9 - 18262')} AS day, "
        "CASE WHEN id = 0 THEN 'n/a' ELSE CAST(id AS VARCHAR(9)) END AS code FROM mixed"
    )
    np.testing.assert_allclose(with_remedy("y ~ day", query, con=engine.con).params.iloc[1], BY_DAY.iloc[1], atol=1e-7)
    for formula in ("y ~ code", "y ~ log(code)"):
        fit = with_remedy(formula, query, con=engine.con)
        np.testing.assert_allclose(fit.params, glm("y ~ id", TABLE[1:]).params, atol=1e-7)
    if engine.dialect == "spark":
        assert with_remedy("y ~ day", engine.con.sql(query)).nobs == len(TABLE)


def test_a_backslash_does_not_end_a_name_on_clickhouse():
    fit = subduck.fit("y ~ .", TABLE[["y", "x"]].rename(columns={"x": 'a\\"b\\'}))
    assert r'("a\\\"b\\")' in fit.to_sql("clickhouse")
