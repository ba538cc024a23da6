"""Outcomes, types, scales, missing values and names as real tables have them."""

import numpy as np
import pandas as pd
import pytest

import subduck
from subduck import DataError, FormulaError, LimitError, Logistic, Multinomial

import tables
from references import assert_within_own_error, distances, glm, rms
from tables import PAIRS, SMALL, exact, simple, store

CLOSE = {"tolerance": 1e-3, **SMALL}


@pytest.fixture(scope="module")
def table():
    return simple()


@pytest.fixture(scope="module")
def reference(table):
    return glm("y ~ x", table)


@pytest.fixture
def stored(con, table):
    store(con, table)
    return con


def assert_same(fit, reference):
    assert np.abs(distances(fit, reference)).max() < 0.01


@pytest.mark.parametrize("intercept", [-1.0, 1.0])
@pytest.mark.parametrize(
    ("outcome", "event"),
    [
        ("y", "1"),
        ("2 * y - 1", "1"),
        ("y::DOUBLE", "1.0"),
        ("y = 1", "True"),
        ("if(y = 1, 'yes', 'no')", "'yes'"),
        ("if(y = 1, 'high', 'low')::ENUM('low', 'unused', 'high')", "'high'"),
    ],
)
@pytest.mark.slow(whole=True)
def test_outcome_types_give_the_same_coefficients(con, outcome, event, intercept):
    table = simple(intercept=intercept)
    con.execute(f"CREATE TABLE typed AS SELECT x, {outcome} AS y FROM {store(con, table)} ORDER BY y = y, -x")
    fit = subduck.fit("y ~ x", "typed", con=con, **CLOSE)
    assert_same(fit, glm("y ~ x", table))
    assert f"the event y = {event}" in str(fit.summary())


def test_the_event_can_be_chosen(stored, reference):
    fit = subduck.fit("y ~ x", "t", con=stored, model=Logistic(event=0), **CLOSE)
    np.testing.assert_allclose(-fit.params, reference.params, atol=1e-4)
    with pytest.raises(DataError, match="Choose one of 0, 1"):
        subduck.fit("y ~ x", "t", con=stored, model=Logistic(event="yes"))


@pytest.mark.parametrize(
    ("outcome", "model", "message"),
    [
        ("1", "logistic", "the one value 1"),
        ("rowid % 3", "logistic", "3 values 0, 1, 2.*softmax"),
        ("x", "logistic", "limit of 50 classes.*gaussian"),
        ("if(rowid = 777, -2, y)", "poisson", "in 1 row, the least being -2.*gaussian"),
        ("y", "gamma", "least being 0.*poisson"),
        ("0", "poisson", "Separation"),
        ("y::TEXT", "gaussian", "holds categories"),
    ],
)
def test_a_wrong_outcome_names_its_values_and_a_model(stored, outcome, model, message):
    with pytest.raises(subduck.SubduckError, match=message):
        subduck.fit("y ~ x", f"SELECT x, {outcome} AS y FROM t", con=stored, model=model)


def test_ordered_outcomes(con, mixed):
    expected, words = exact("k ~ x", mixed, model="cumulative").params.to_numpy(), ["none", "low", "high", "extreme"]
    text = mixed[["x"]].assign(k=np.array(words)[mixed.k])
    con.execute(f"CREATE TABLE enums AS SELECT x, k::ENUM{tuple(words)} AS k FROM {store(con, text)}")
    numbers = text.assign(k=np.array([-2, -1, 2, 10])[mixed.k])
    categorical = text.assign(k=pd.Categorical(text.k, words, ordered=True))
    for data in (numbers, categorical, "enums"):
        np.testing.assert_allclose(
            subduck.fit("k ~ x", data, con=con, model="cumulative", **CLOSE).params, expected, atol=1e-4
        )
    np.testing.assert_allclose(
        exact("k ~ x", text, model=Multinomial("cumulative", order=words)).params, expected, atol=1e-9
    )
    for unordered in (text, text.astype({"k": "category"})):
        with pytest.raises(DataError, match="order="):
            subduck.fit("k ~ x", unordered, model="cumulative")


@pytest.mark.slow
@pytest.mark.parametrize("method", ["corrected", "uniform", "osmac", "mross"])
def test_badly_scaled_columns_give_the_centred_fit(method):
    rng = np.random.default_rng(0)
    plain = simple().assign(t=rng.random(200_000), z=rng.standard_normal(200_000), g=rng.choice(["a", "b"], 200_000))
    plain = plain.assign(y=tables.bernoulli(rng, plain.x - 1 + plain.t + 0.3 * plain.z))
    scaled = plain.assign(t=1.7e9 + 86_400 * plain.t, x=1e-8 * plain.x, z=1e8 * plain.z)
    for terms in ("x + z + t", "x + z + g*t", "x + z + t + I(t**2)", "0 + t + g + x*z + x:t"):
        formula = f"y ~ {terms}"
        fit = subduck.fit(formula, scaled, method=method, **(CLOSE if method == "corrected" else SMALL))
        assert fit.params.notna().all()
        error = rms(fit.predict(scaled) - glm(formula, plain).predict())
        assert error < (1e-4 if method == "corrected" else 0.04)


@pytest.mark.parametrize("cov_type", ["model", "HC0"])
def test_the_noise_of_the_errors_does_not_depend_on_units(cov_type):
    rng = np.random.default_rng(0)
    plain = simple().assign(t=rng.random(200_000), z=rng.standard_normal(200_000), g=rng.choice(["a", "b"], 200_000))
    scaled = plain.assign(t=86_400 * plain.t, x=1e-8 * plain.x, z=1e8 * plain.z)
    formula = "y ~ 0 + t + g + x*z + x:t"
    # A uniform sample has the same rows in any units.
    noises = [subduck.fit(formula, t, method="uniform", cov_type=cov_type, **SMALL).bse_noise for t in (plain, scaled)]
    assert noises[1] == pytest.approx(noises[0], rel=0.05)


@pytest.mark.parametrize(
    "kind",
    ["TINYINT", "SMALLINT", "UINTEGER", "BIGINT", "UBIGINT", "HUGEINT", "DECIMAL(4, 1)", "DECIMAL(38, 10)", "FLOAT"],
)
@pytest.mark.slow
def test_numeric_types_give_the_result_for_double(stored, kind):
    query = "SELECT y, (round(abs(x) * 20) + 1)::{0} AS a, (rowid % 7 + 100)::{0} AS b FROM t"
    formula = "y ~ I(a**5) + I(a / b) + a:b"
    expected = glm(formula, stored.sql(query.format("DOUBLE")).df())
    assert_same(subduck.fit(formula, query.format(kind), con=stored, **CLOSE), expected)


@pytest.mark.parametrize("kind", ["DATE", "TIMESTAMP", "TIMESTAMPTZ"])
def test_a_date_shows_how_to_convert_it(stored, kind):
    query = f"SELECT *, (DATE '2020-01-01' + (rowid % 3)::INT)::{kind} AS day FROM t"
    with pytest.raises(FormulaError, match=r"days\(`day`, .*DATE_PART\(.epoch"):
        subduck.fit("y ~ x + day", query, con=stored)
    assert len(subduck.fit("y ~ x + C(day)", query, con=stored).params) == 4
    assert (
        len(
            subduck.fit(
                "y ~ days", f'SELECT *, extract(epoch FROM "day") / 86400 AS days FROM ({query})', con=stored
            ).params
        )
        == 2
    )


def with_holes(con, mixed, outcome):
    """NULL and NaN in the outcome, a number, a compared number and two factors."""
    con.execute(f"""CREATE TABLE holes AS SELECT
        CASE rowid % 97 WHEN 0 THEN NULL WHEN 1 THEN 'NaN' ELSE {outcome}::DOUBLE END AS y,
        CASE rowid % 31 WHEN 0 THEN NULL WHEN 1 THEN 'NaN' ELSE x END AS x,
        CASE rowid % 41 WHEN 0 THEN NULL WHEN 1 THEN 'NaN' ELSE z END AS z,
        CASE rowid % 53 WHEN 0 THEN NULL WHEN 1 THEN 'NaN' ELSE h::DOUBLE END AS h,
        CASE WHEN rowid % 31 = 0 THEN 'A, only where x is missing' WHEN rowid % 59 > 0 THEN g END AS g
        FROM {store(con, mixed)}""")
    return con.table("holes").df().dropna()


@pytest.mark.slow
@pytest.mark.parametrize(("model", "method"), PAIRS)
def test_missing_values_are_dropped_by_one_rule(con, mixed, model, method):
    complete, formula = with_holes(con, mixed, tables.MODELS[model]), "y ~ x + I(z > 2) + C(h) + g"
    fit = subduck.fit(formula, "holes", con=con, model=model, method=method, **SMALL)
    full = exact(formula, complete, model=model)
    assert list(fit.params.index) == list(full.params.index)
    assert_within_own_error(fit, glm(formula, complete).params if model == "logistic" else full.params)
    assert (fit.nobs, fit.ndropped) == (len(complete), len(mixed) - len(complete))
    assert f"Dropped {fit.ndropped:,} rows" in str(fit.summary())


def test_missing_raise_names_the_column_even_for_one_row(stored):
    with pytest.raises(DataError, match=r"'x' is missing \(NULL or NaN\) in 1 row"):
        subduck.fit("y ~ x", "SELECT y, if(rowid = 5, NULL, x) AS x FROM t", con=stored, missing="raise")


@pytest.mark.filterwarnings("ignore:Missing values drop")
def test_mostly_or_wholly_missing_columns(stored, table):
    fit = subduck.fit(
        "y ~ x", "SELECT y, if(rowid % 20 = 0, x, NULL) AS x FROM t", con=stored, size=2_000, tolerance=1e-3
    )
    assert_same(fit, glm("y ~ x", table[::20]))
    with pytest.raises(DataError, match="missing from 'x' in 200,000"):
        subduck.fit("y ~ x", "SELECT y, NULL::DOUBLE AS x FROM t", con=stored)
    with pytest.raises(DataError, match="No row passes"):
        subduck.fit("y ~ x", "t", con=stored, where="x > 100")


@pytest.mark.parametrize("method", ["corrected", "uniform", "osmac", "mross"])
@pytest.mark.parametrize(
    ("term", "bad"),
    [("z", "'inf'"), ("z", "'-inf'"), ("log(z)", 0), ("log(z)", -1), ("sqrt(z)", -1), ("I(1 / z)", 0), ("exp(z)", 900)],
)
@pytest.mark.slow(whole=True)
def test_one_infinite_value_is_found(stored, term, bad, method):
    with pytest.raises(DataError) as caught:
        subduck.fit(
            f"y ~ x + {term}", f"SELECT *, if(rowid = 12345, {bad}, 1 + abs(x)) AS z FROM t", con=stored, method=method
        )
    assert f"{term} is infinite or undefined in 1 row." in str(caught.value)


def test_a_term_that_is_never_finite_and_bad_weights(stored):
    with pytest.raises(DataError, match="undefined in 200,000 rows"):
        subduck.fit("y ~ log(-abs(x))", "t", con=stored)
    with pytest.raises(DataError, match="negative in 1 row"):
        subduck.fit("y ~ x", "SELECT *, if(rowid = 9, -1, 1) AS w FROM t", con=stored, weights="w")
    for rows in ("rowid = 9", "rowid % 9 = 0"):
        with pytest.raises(DataError, match="beyond the limit"):
            subduck.fit("y ~ x", f"SELECT y, if({rows}, 1e200, x) AS x FROM t", con=stored)
    with pytest.raises(DataError, match="o is infinite"):
        subduck.fit("y ~ x", "SELECT *, if(rowid = 9, 'inf', 0e0) AS o FROM t", con=stored, offset="o")


@pytest.mark.parametrize("digits", [1, 8])
@pytest.mark.parametrize("token", ["NA", "?", ""])
def test_numbers_as_text_never_become_levels(stored, token, digits):
    query = f"SELECT y, if(rowid % 50 = 0, '{token}', round(x, {digits})::TEXT) AS x FROM t"
    with pytest.raises(DataError, match="holds numbers beside") as caught:
        subduck.fit("y ~ x", query, con=stored)
    assert repr(token) in str(caught.value)


NAMES = [
    "my col",
    'say "hi"',
    "it's",
    "a.b",
    "âge",
    "1st",
    "select",
    "MixedCase",
    "rowid",
    "row_id",
    "score",
    "weight",
    "probability",
    "file_row_number",
    "c1_y",
    "outcome",
    "100%",
    "a;--",
    "back\\slash",
    "<script>",
]


@pytest.mark.slow
@pytest.mark.parametrize("name", NAMES)
def test_any_name_works_in_backticks(con, tmp_path, table, reference, name):
    renamed = table.rename(columns={"x": name})
    renamed.to_parquet(tmp_path / "t.parquet")
    for data, term in ((store(con, renamed), f"`{name}`"), (tmp_path / "t.parquet", f"I(`{name}` * 1)")):
        fit = subduck.fit(f"y ~ {term}", data, con=con, **CLOSE)
        assert_same(fit, reference)
        assert len(fit.sample.columns) == 4
        np.testing.assert_allclose(fit.sample.weight * fit.sample.probability, 1)
        assert fit.sample.iloc[:, 1].isin(table.x).all()
    assert (
        con.sql(
            f"SELECT max(probability) FROM ({subduck.plan(f'y ~ `{name}`', 't', con=con).scores_sql()})"
        ).fetchall()[0][0]
        <= 1
    )


LABELS = [
    "O'Hare",
    'say "x"',
    "back\\slash\\",
    "100%s",
    "a';--",
    "<script>alert(1)</script>",
    "${HOME}",
    "two\nlines",
    "",
    " ",
    "?",
]


def test_text_stays_text(con, tmp_path, table):
    labelled = table.assign(g=np.array(LABELS)[np.arange(len(table)) % len(LABELS)], y=np.where(table.y, "yes'", 'no"'))
    folder = tmp_path / 'it\'s [a] "lake"; %s'
    folder.mkdir()
    labelled.to_parquet(folder / "t*.parquet")
    fit = subduck.fit("y ~ x + g", folder / "t*.parquet", **CLOSE)
    assert_same(fit, glm("y ~ x + g", labelled.assign(y=table.y)))
    assert "<script>" not in fit.summary()._repr_html_()
    con.register("t", labelled)
    np.testing.assert_allclose(con.sql(f"SELECT {fit.to_sql()} AS p FROM t").df().p, fit.predict(labelled), atol=1e-12)


def test_too_much_is_refused_early(stored):
    with pytest.raises(LimitError, match=r"limit of 2,000 levels\. Absorb it.*lump\(id, 50\)\. If it is an id"):
        subduck.fit("y ~ C(id)", "SELECT y, rowid AS id FROM t", con=stored)
    with pytest.raises(LimitError, match="2,000 levels"):
        subduck.fit("y ~ C(id)", "SELECT y, greatest(rowid, 100000) AS id FROM t", con=stored)
    with pytest.raises(LimitError, match="2,500 parameters"):
        subduck.fit("y ~ C(a)*C(b)", "SELECT y, rowid % 101 AS a, rowid % 97 AS b FROM t", con=stored)
    with pytest.raises(LimitError, match="sample of 6,000,000 rows"):
        subduck.fit("y ~ x", "SELECT range AS x, range % 2 AS y FROM range(7000000)", size=6_000_000)


def test_extreme_outcomes_of_a_linear_model(table):
    for scale, shift in ((1e-12, 0), (1e12, 0), (1, 1e9)):
        scaled = table.assign(y=(table.y + table.x) * scale + shift)
        fit, expected = (
            subduck.fit("y ~ x", scaled, model="gaussian", tolerance=1e-2, **SMALL),
            glm("I(y + x) ~ x", table, "gaussian"),
        )
        assert abs(fit.params["x"] / scale - expected.params["x"]) < 0.05 * expected.bse["x"]
        assert fit.bse["x"] / scale == pytest.approx(expected.bse["x"], rel=0.05)


@pytest.mark.filterwarnings("ignore::subduck.ToleranceWarning")
def test_a_perfect_linear_fit(table):
    for data in (table, table[:50]):
        np.testing.assert_allclose(subduck.fit("I(2 * x + 1) ~ x", data, model="gaussian").params, [1, 2], atol=1e-10)


def test_a_perfect_fit_of_mostly_zeros_converges():
    x = np.random.default_rng(0).integers(0, 24, 3_000) * (np.arange(3_000) >= 2_000)
    fit = subduck.fit("y ~ x", pd.DataFrame({"x": x, "y": x}), model="gaussian")
    np.testing.assert_allclose(fit.params, [0, 1], atol=1e-12)
