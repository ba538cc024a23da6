"""`to_sql` for warehouses that a fit was not made in, and on the scale of the link."""

import datetime

import numpy as np
import pandas as pd
import pytest
import sqlglot
import statsmodels.formula.api as smf
from sqlglot import exp

import subduck
from subduck import ArgumentError, DataWarning, Softmax

import scorers
import tables
from tables import exact, store

TABLE = tables.mixed(2_000)
NEW = TABLE[:12]


@pytest.fixture(scope="module")
def trino_scorer(trino_server):
    import trino

    # The session's zone is neither UTC nor that of any table here.
    with trino.dbapi.connect("127.0.0.1", trino_server[0], "subduck", timezone="Asia/Tokyo") as con:
        yield scorers.on_trino(con)


@pytest.fixture(scope="module")
def bigquery_scorer():
    return scorers.on_zetasql()


@pytest.fixture(scope="module")
def databricks_scorer(connect_engine):
    return scorers.on_spark(connect_engine.con)


@pytest.fixture(
    params=[
        pytest.param("trino", marks=pytest.mark.trino),
        pytest.param("bigquery", marks=[pytest.mark.servers, pytest.mark.xdist_group("bigquery")]),
        pytest.param("databricks", marks=pytest.mark.connect),
        "snowflake",
        "redshift",
    ]
)
def scorer(request):
    if request.param in ("snowflake", "redshift"):
        return scorers.translated(request.param)
    return request.getfixturevalue(f"{request.param}_scorer")


def scored(scorer, fit, rows, kind="response"):
    return scorer.score(fit.to_select_list(scorer.dialect, kind), rows).squeeze()


def with_level_effects(levels):
    """A table whose outcome is, on average, the position of its level."""
    rows = [(level, at + noise) for at, level in enumerate(levels) for noise in (-0.5, 0.0, 0.5)]
    return pd.DataFrame(rows, columns=["g", "y"])


def test_both_scales_equal_statsmodels(scorer):
    formula = "y ~ x * g + np.log(z) + b"
    reference = smf.logit(formula, TABLE.astype({"y": int})).fit(disp=0)
    fit, new = exact(formula, TABLE), NEW[["x", "g", "z", "b"]]
    np.testing.assert_allclose(scored(scorer, fit, new), reference.predict(new), atol=1e-7)
    np.testing.assert_allclose(scored(scorer, fit, new, "link"), reference.predict(new, which="linear"), atol=1e-6)


@pytest.mark.parametrize("model", ["softmax", "cumulative", "poisson", "dwd"])
def test_each_kind_of_response(scorer, model):
    fit, new = exact(f"{tables.MODELS[model]} ~ x + g", TABLE, model=model), NEW[["x", "g"]]
    np.testing.assert_allclose(scored(scorer, fit, new), fit.predict(new), atol=1e-12)


def test_every_function_and_transform(scorer):
    terms = "bs(x, df=5) + poly(z, 2) + log1p(z) + sqrt(z) + sin(x) + I(x % 2) + I(7 // z) + power(z, 0.3) + exp(-z)"
    terms += " + clip(x, -1, 1) + lump(g, 1) + where(b, abs(x), 0) + I((g == 'c') & (x > 0)) + offset(log2(z))"
    fit, new = exact(f"y ~ {terms}", TABLE.astype({"y": float}), model="gaussian"), NEW[["x", "z", "g", "b"]]
    np.testing.assert_allclose(scored(scorer, fit, new), fit.predict(new), atol=1e-9)


def test_a_row_without_a_prediction_is_null_and_a_far_one_raises_nothing(scorer):
    fit = exact("y ~ x + log(z) + I(1 / z) + g", TABLE)
    good = {"x": 0.5, "z": 2.0, "g": "a"}
    changes = [{"x": None}, {"x": np.nan}, {"x": np.inf}, {"z": 0.0}, {"z": -1.0}, {"z": np.nan}, {"g": "?"}]
    changes += [{"g": None}, {"x": 1e200}, {"x": -1e200}]
    found = scored(scorer, fit, pd.DataFrame([good | change for change in changes], dtype=object))
    far = [1, 0] if fit.params["x"] > 0 else [0, 1]
    np.testing.assert_allclose(found, [np.nan] * 8 + far, atol=1e-12)


MOMENT = pd.Timestamp("2024-10-27 00:30")
LEVELS = {
    "text": ["a", "A", "a ", "it's", "back\\", "\\'", "${x}", "two\nlines", "Київ", "", "%s ?"],
    "integers": [-3, 0, 2**53, 2**53 + 1, 2**63 - 1],
    "floats": [-1.5, -0.0, 0.1, 1e-50, 1e15 + 0.5],
    "dates": [datetime.date(2024, 2, 29), datetime.date(1969, 12, 31)],
    "times": [MOMENT + pd.Timedelta(microseconds=step) for step in (0, 1, 400, 1_000_000)],
    # Two of these read alike on the clocks of Paris.
    "instants": [
        (MOMENT + pd.Timedelta(hours=step)).tz_localize("UTC").tz_convert("Europe/Paris") for step in range(3)
    ],
}


@pytest.mark.parametrize("formula", ["y ~ C(g)", "y ~ x | g"])
@pytest.mark.parametrize("kind", LEVELS)
def test_each_level_finds_its_own_effect(scorer, kind, formula):
    levels = LEVELS[kind]
    table = with_level_effects(levels)
    fit = exact(formula, table.assign(x=[1.0, -2.0, 1.0] * len(levels)), model="gaussian")
    found = scored(scorer, fit, pd.DataFrame({"g": pd.Series(levels, dtype=object), "x": 0.0}))
    np.testing.assert_allclose(found, range(len(levels)), atol=1e-8)


def test_the_most_levels_that_a_factor_may_have(scorer):
    levels = [f"level {at}" for at in range(2_000)]
    fit = exact("y ~ x | g", with_level_effects(levels).assign(x=[1.0, -2.0, 1.0] * 2_000), model="gaussian")
    found = scored(scorer, fit, pd.DataFrame({"g": ["level 0", "level 1999", "other"], "x": 0.0}))
    np.testing.assert_allclose(found, [0, 1999, np.nan], atol=1e-7)


def test_long_factors_that_interact(scorer):
    rng = np.random.default_rng(0)
    cells = pd.MultiIndex.from_product([range(120), ["a", "b"], range(3)], names=["g", "h", "copy"])
    table = cells.to_frame(index=False).assign(y=rng.standard_normal(len(cells)))
    means = table.groupby(["g", "h"], as_index=False).y.mean().iloc[[0, 1, 2, 3, 238, 239]]
    fit = exact("y ~ C(g) * h", table, model="gaussian")
    np.testing.assert_allclose(scored(scorer, fit, means[["g", "h"]]), means.y, atol=1e-8)


@pytest.mark.servers
@pytest.mark.xdist_group("bigquery")
def test_a_name_cannot_leave_its_backticks(bigquery_scorer):
    table = pd.DataFrame({"y": [1.0, 3.1, 4.9], "a\\": [0.0, 1.0, 2.0]})
    fit = exact("y ~ .", table, model="gaussian")
    assert scored(bigquery_scorer, fit, r"SELECT 0 AS id, 1.0 AS `a\\`") == pytest.approx(3)


def test_bigquery_escapes_a_name_once():
    fit = exact("y ~ .", pd.DataFrame({"y": [1.0, 3.1, 4.9], "a\\": [0.0, 1.0, 2.0]}), model="gaussian")
    assert r"CAST(`a\\` AS FLOAT64)" in fit.to_sql("bigquery")


@pytest.mark.connect
def test_databricks_ignores_a_columns_collation(databricks_scorer):
    fit = exact("y ~ g", with_level_effects(["a", "A"]), model="gaussian")
    rows = "SELECT id, g COLLATE UTF8_LCASE AS g FROM VALUES (0, 'a'), (1, 'A') AS v(id, g)"
    np.testing.assert_allclose(scored(databricks_scorer, fit, rows), [0, 1], atol=1e-9)


def test_redshift_compares_no_text_that_may_end_in_a_blank():
    table = with_level_effects(["a", "a ", "b", "c"]).assign(h=["a", "b", "b", "a "] * 3)
    fit = exact("y ~ lump(g, 2) + I(g == h) + I(h != 'a ')", table, model="gaussian")
    tree = sqlglot.parse_one(fit.to_sql("redshift"), "redshift")
    compared = [side for node in tree.find_all(exp.EQ, exp.NEQ) for side in (node.this, node.expression)]
    for case in tree.find_all(exp.Case):
        if case.this is not None:
            compared += [case.this, *(branch.this for branch in case.args["ifs"])]
    assert len(compared) > 10
    assert all(side.sql().endswith(("|'", "|')")) for side in compared)


@pytest.mark.parametrize("dialect", ["snowflake", "redshift"])
def test_no_coefficient_is_read_as_a_decimal(dialect):
    tree = sqlglot.parse_one(exact("y ~ x + g", TABLE).to_sql(dialect), dialect)
    assert [node for node in tree.find_all(exp.Literal) if node.is_number] == []


@pytest.mark.parametrize("model", [*tables.MODELS, Softmax(constraint="sum")], ids=str)
def test_the_link_is_that_of_predict(con, model):
    outcome = tables.MODELS[model if isinstance(model, str) else "softmax"]
    fit = exact(f"{outcome} ~ x + g", TABLE, model=model)
    new = NEW[["x", "g"]].assign(g=["?", *NEW.g[1:]])
    with pytest.warns(DataWarning, match="NaN for 1 of"):
        expected = fit.predict(new, kind="link")
    store(con, new)
    found = con.sql(f"SELECT {fit.to_select_list(kind='link')} FROM t").df()
    np.testing.assert_allclose(found.squeeze(), expected, atol=1e-12)
    con.execute(fit.to_macro("link", kind="link"))
    by_macro = [value for (value,) in con.sql("SELECT link(x, g) FROM t OFFSET 1").fetchall()]
    if isinstance(expected, pd.DataFrame):
        assert list(fit.to_sql(kind="link")) == list(expected.columns)
        by_macro = pd.DataFrame(by_macro)
    np.testing.assert_allclose(by_macro, expected[1:], atol=1e-12)


def test_an_unknown_dialect_or_kind_names_the_known_ones():
    fit = subduck.fit("y ~ x", TABLE)
    with pytest.raises(ArgumentError, match=r"'bigquery'.*'duckdb'.*'trino'"):
        fit.to_sql("oracle")
    with pytest.raises(ArgumentError, match=r"'response'.*'link'"):
        fit.to_sql(kind="class")


@pytest.mark.parametrize("zone", ["Europe/Berlin", None])
def test_the_terms_that_prepare_data(scorer, zone):
    times = pd.Series(pd.date_range("2025-10-24", periods=len(TABLE), freq="70min", tz=zone))
    table = TABLE.assign(at=times, x=TABLE.x.mask(TABLE.z > 1.5), g=TABLE.g.mask(TABLE.b), y=TABLE.y.astype(float))
    terms = "fill(x, 'mean') + isna(x) + fill(g, 'none') + cut(z, [0.5, 1]) + ns(z, df=3) + hour(at) + dayofweek(at)"
    terms += " + month(at) + days(at, '2025-10-01') + I(at >= '2025-10-26 03:00')"
    fit = exact(f"y ~ {terms}", table, model="gaussian")
    new = table.loc[38:49, ["x", "z", "g", "at"]].assign(z=[0.5, 1.0, -3.0, 1e3] * 3)
    as_objects = new.astype(object).assign(g=new.g.astype(object).where(new.g.notna(), None))
    as_objects.loc[38, "x"], as_objects.loc[39, "x"] = None, np.nan
    new.loc[[38, 39], "x"] = np.nan
    as_objects["at"] = pd.Series([time.to_pydatetime() for time in new["at"]], new.index, object)
    np.testing.assert_allclose(scored(scorer, fit, as_objects), fit.predict(new), atol=1e-9)
