"""fill, isna, cut, qcut, ns and i: their columns are those of pandas, formulaic and pyfixest, in every use."""

import math

import formulaic
import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from hypothesis import given
from hypothesis import strategies as st

import subduck
from subduck import DataError, DataWarning, FormulaError
from subduck.settings import forcing

from references import assert_equals, assert_within_own_error, glm
from tables import bernoulli, exact, fit_and_warnings


def raw_table(rows, seed=0):
    rng = np.random.default_rng(seed)
    income = rng.lognormal(10, 1, rows).round(2)
    age = rng.integers(17, 80, rows)
    g = rng.choice(["a", "b", "c"], rows)
    eta = 0.3 * (np.log(income) - 10) - 0.5 * (age < 25) + 0.3 * (g == "b")
    table = pd.DataFrame({"id": range(rows), "age": age, "z": rng.normal(size=rows), "w": rng.integers(1, 4, rows)})
    table["income"] = np.where(rng.random(rows) < 0.3, np.nan, income)
    table["g"] = pd.Series(np.where(rng.random(rows) < 0.2, None, g), dtype=object)
    return table.assign(y=bernoulli(rng, eta).astype(int), amount=eta + rng.normal(size=rows))


SMALL = raw_table(1_500)
LARGE = raw_table(60_000)
# Every fourth missing income is NULL, and the others are NaN.
STORED = SMALL.assign(income=SMALL.income.astype(object).mask(SMALL.income.isna() & (SMALL.id % 4 == 0), None))


def bands(values, edges):
    return pd.cut(values, [-np.inf, *edges, np.inf], labels=False)


def edges_of(fit, name):
    return np.array(fit.transforms[name].partition("[")[2].partition("]")[0].split(","), float)


def prepared(table):
    return table.assign(
        filled=table.income.fillna(table.income.median()),
        logged=np.log(table.income).fillna(np.log(table.income).mean()),
        absent=table.income.isna().astype(float),
        group=table.g.fillna("none"),
        band=bands(table.age, [18, 25, 35]),
        fifth=pd.qcut(table.z, 5, labels=False),
    )


RAW = (
    "I(fill(income, 'median') / 1e5) + fill(log(income), 'mean') + isna(income) + coalesce(g, 'none')"
    " + cut(age, [18, 25, 35]) + qcut(z, 5)"
)
PREPARED = "I(filled / 1e5) + logged + absent + group + C(band) + C(fifth)"


def test_the_terms_equal_pandas_and_predict_alike_everywhere(engine, tmp_path):
    name = engine.store(STORED, "raw_rows")
    reference = glm(f"y ~ {PREPARED}", prepared(SMALL))
    subduck.fit(f"y ~ {RAW}", name, con=engine.con).save(tmp_path / "fit.json")
    fit = subduck.load(tmp_path / "fit.json")
    assert (fit.nobs, fit.ndropped) == (len(SMALL), 0)
    assert_equals(fit, reference.params, reference.bse)
    in_engine = fit.predict(name, con=engine.con, keep="id").sort_values("id").prediction
    as_sql = engine.query(f"SELECT id, {fit.to_sql(engine.dialect)} AS p FROM {name} ORDER BY id").p
    for predicted in (fit.predict(SMALL), in_engine, as_sql):
        np.testing.assert_allclose(predicted, reference.fittedvalues, atol=1e-7)


def test_a_large_table_learns_in_the_pass_that_counts_its_levels(engine):
    table = LARGE[:12_000]
    name = engine.store(table, "raw_large")
    terms = "fill(log(income), 'mean') + ns(fill(income, 'median'), df=3) + fill(g, 'none') * qcut(z, 3)"
    fit = subduck.fit(f"amount ~ {terms}", name, con=engine.con, model="gaussian", exact=True)
    assert sum(statement.is_pass for statement in fit.statements if statement.step == "profile") == 1
    here = exact(f"amount ~ {terms}", table[::-1], model="gaussian")
    assert fit.transforms == here.transforms
    assert fit.transforms["fill(log(income), 'mean')"].startswith(
        f"fill(log(income), {np.log(table.income).mean():.9f}"[:-1]
    )
    edges = edges_of(fit, "qcut(z, 3)")
    np.testing.assert_allclose([(table.z <= edge).mean() for edge in edges], [1 / 3, 2 / 3], atol=0.003)
    np.testing.assert_allclose(fit.predict(table), here.predict(table), atol=1e-4)


@pytest.mark.parametrize("options", [{}, {"cluster": "age"}, {"weights": "w"}, {"method": "osmac", "size": 3_000}])
@pytest.mark.slow
def test_a_sampled_fit_is_that_of_the_prepared_table(options):
    fit, _ = fit_and_warnings(f"y ~ {RAW}", LARGE, **{"size": 8_000, **options})
    assert fit.route == "sampled"
    median = float(fit.transforms["I(fill(income, 'median') / 100000.0)"].split(", ")[1].partition(")")[0])
    mean = float(fit.transforms["fill(log(income), 'mean')"].split(", ")[1][:-1])
    copies = LARGE.loc[LARGE.index.repeat(LARGE.w)] if "weights" in options else LARGE
    assert (copies.income.dropna() <= median).mean() == pytest.approx(0.5, abs=0.001)
    assert mean == pytest.approx(np.log(copies.income).mean(), rel=1e-11)
    table = prepared(copies).assign(
        filled=copies.income.fillna(median), fifth=bands(copies.z, edges_of(fit, "qcut(z, 5)"))
    )
    assert_within_own_error(fit, glm(f"y ~ {PREPARED}", table).params)
    assert fit.sample.income.isna().any()
    assert subduck.loads(fit.to_json(sample=True)).sample.g.isna().sum() == fit.sample.g.isna().sum() > 0


def test_bands_have_readable_labels_and_are_closed_on_the_right():
    fit = exact("y ~ 0 + fill(cut(income, [10000, 25000.125]), 'unknown')", SMALL)
    labels = [name.partition("')[")[2][:-1] for name in fit.params.index]
    assert labels == ["(-inf, 10000]", "(10000, 25000.125]", "(25000.125, inf)", "unknown"]
    values = [-1e9, 10_000, np.nextafter(10_000, 1e9), 25_000.125, 1e30, np.nan]
    np.testing.assert_allclose(fit.predict({"income": values}, kind="link"), fit.params.iloc[[0, 0, 1, 1, 2, 3]])
    base = exact("y ~ C(cut(age, [25, 60]), Treatment('(25, 60]'))", SMALL)
    assert [name.partition("[T.")[2] for name in base.params.index[1:]] == ["(-inf, 25]]", "(60, inf)]"]


@given(
    values=st.lists(st.floats(-1e6, 1e6).map(lambda x: round(x, 2)), min_size=40, max_size=200, unique=True),
    count=st.integers(2, 7),
)
@pytest.mark.slow
def test_qcut_parts_a_small_table_as_pandas_does(values, count):
    # Where a quantile is itself one of the values, pandas may round it to just below that value.
    while math.gcd(len(values) - 1, count) > 1:
        values = values[:-1]
    table = pd.DataFrame({"x": values, "y": np.cos(np.arange(len(values)))})
    fit = subduck.fit(f"y ~ qcut(x, {count})", table, model="gaussian")
    expected = table.y.groupby(pd.qcut(table.x, count, labels=False)).transform("mean")
    np.testing.assert_allclose(fit.predict(table), expected, atol=1e-8)


@pytest.mark.parametrize("outer", ["bs({}, df=5)", "ns({}, df=4)", "poly({}, 2)", "scale({})"])
@pytest.mark.parametrize("statistic", ["mean", "median"])
@pytest.mark.parametrize("table", [SMALL, LARGE], ids=["small", "large"])
@pytest.mark.slow(whole=True)
def test_a_transform_of_a_filled_number_learns_from_the_filled_rows(outer, statistic, table):
    table = table.assign(age=table.age.mask(table.income.isna()))
    fit = exact(f"amount ~ {outer.format(f'fill(age, {statistic!r})')}", table, model="gaussian")
    filled = table.assign(age=table.age.fillna(table.age.agg(statistic)))
    plain = exact(f"amount ~ {outer.format('age')}", filled, model="gaussian")
    np.testing.assert_allclose(fit.params, plain.params, rtol=1e-6)


def test_bands_of_few_cells_give_the_exact_fit():
    fit = subduck.fit("y ~ fill(qcut(income, 4), 'none') + fill(g, 'none')", LARGE)
    assert (fit.route, fit.passes) == ("cells", 2)
    band = bands(LARGE.income, edges_of(fit, "fill(qcut(income, 4), 'none')")).fillna(9)
    reference = glm("y ~ C(band) + group", prepared(LARGE).assign(band=band))
    assert_equals(fit, reference.params, reference.bse)


@pytest.mark.parametrize("terms", ["qcut(far, 4)", "qcut(far, 4) * qcut(z, 2)", "qcut(far, 4) + C(age) * C(w)"])
@pytest.mark.slow
def test_bands_of_a_table_unlike_its_first_rows(terms):
    table = LARGE.assign(far=np.where(LARGE.id < 2_500, 0, 1e9) + np.random.default_rng(0).normal(size=len(LARGE)))
    with forcing(route="whole"):
        fit = subduck.fit(f"amount ~ {terms}", table, model="gaussian")
    edges = edges_of(fit, "qcut(far, 4)")
    np.testing.assert_allclose([(table.far <= edge).mean() for edge in edges], [0.25, 0.5, 0.75], atol=0.003)
    table = table.assign(band=bands(table.far, edges))
    if "z" in terms:
        table["half"] = bands(table.z, edges_of(fit, "qcut(z, 2)"))
    written = terms.replace("qcut(far, 4)", "C(band)").replace("qcut(z, 2)", "C(half)")
    np.testing.assert_allclose(fit.params, smf.ols(f"amount ~ {written}", table).fit().params, atol=1e-7)


def test_tied_bands_are_merged_with_a_warning():
    table = LARGE.assign(spend=np.where(LARGE.z < 0.3, 0, LARGE.z))
    with pytest.warns(DataWarning, match="qcut gives 3 bands, not 5"):
        fit = subduck.fit("y ~ 0 + qcut(spend, 5)", table)
    assert fit.params.index[0] == "qcut(spend, 5)[(-inf, 0]]"
    with pytest.raises(DataError, match="finds one band"):
        subduck.fit("y ~ qcut(one, 5)", LARGE.assign(one=1))


def test_a_separated_band_is_dropped_by_the_edges_that_found_it():
    table = LARGE.assign(y=LARGE.y * (LARGE.z < 1))
    fit, _ = fit_and_warnings("y ~ qcut(z, 10)", table, separation="drop")
    edges = edges_of(fit, "qcut(z, 10)")
    assert fit.nobs == (table.z <= edges[-1]).sum()
    assert len(fit.params) == 9


@pytest.mark.slow
def test_groups_updates_plans_and_absorbed_factors_take_the_terms(tmp_path):
    terms = "fill(log(income), 'mean') + isna(income) + fill(g, 'none') + qcut(z, 3)"
    whole = exact(f"amount ~ {terms}", LARGE, model="gaussian")
    table = prepared(LARGE).assign(third=bands(LARGE.z, edges_of(whole, "qcut(z, 3)")))
    written = "amount ~ logged + absent + group + C(third)"
    groups = subduck.fit_many(f"amount ~ {terms}", LARGE, by="w", model="gaussian")
    np.testing.assert_allclose(groups[2].params, glm(written, table[table.w == 2], "gaussian").params, atol=1e-7)
    np.testing.assert_allclose(groups.predict(LARGE)[LARGE.w == 2], groups[2].predict(LARGE[LARGE.w == 2]))
    several = subduck.fit_many([f"amount ~ {terms}", "amount ~ qcut(age, 2)"], LARGE, model="gaussian", exact=True)
    np.testing.assert_allclose(several[f"amount ~ {terms}"].params, whole.params, atol=1e-5)
    absorbed = subduck.fit(f"amount ~ {terms} | age:w", LARGE, model="gaussian")
    dummies = glm(f"{written} + C(cell)", table.assign(cell=4 * table.age + table.w), "gaussian")
    np.testing.assert_allclose(
        absorbed.params, dummies.params[[*dummies.params.index[1:6], "C(third)[T.1]", "C(third)[T.2]"]], atol=1e-6
    )
    assert absorbed.fixef("age^w").index.names == ["age", "w"]
    LARGE.to_parquet(tmp_path / "rows.parquet")
    subduck.plan(f"amount ~ {terms}", tmp_path / "rows.parquet", model="gaussian").save(tmp_path / "plan.json")
    assert_within_own_error(subduck.load(tmp_path / "plan.json").run(), whole.params)
    fixed = " + ".join(whole.transforms.get(term, term) for term in terms.split(" + "))
    first = subduck.fit(f"amount ~ {fixed}", LARGE[:40_000], model="gaussian", updatable=True)
    assert_within_own_error(subduck.loads(first.to_json()).update(LARGE[40_000:]), whole.params)


def test_filled_labels_serve_as_clusters_and_absorbed_levels(engine):
    name = engine.store(STORED, "raw_labels")
    fit = subduck.fit("amount ~ z | fill(g, 'none')", name, con=engine.con, model="gaussian", cov_type="HC1")
    reference = smf.ols("amount ~ z + group", prepared(SMALL)).fit(cov_type="HC1")
    assert_equals(fit, reference.params[["z"]], reference.bse[["z"]])
    fit, _ = fit_and_warnings("amount ~ z", name, con=engine.con, model="gaussian", cluster="fill(g, 'none')")
    assert (fit.nobs, fit.nclusters) == (len(SMALL), [4])


def test_a_filled_categorical_keeps_its_order_and_a_file_its_codes(tmp_path):
    table = SMALL.assign(g=pd.Categorical(SMALL.g, ["c", "b", "a"]), k=pd.Categorical(SMALL.w.mask(SMALL.z > 1)))
    names = exact("y ~ fill(g, 'none') + fill(k, 0)", table).params.index
    assert [name.partition("[T.")[2][:-1] for name in names[1:]] == ["b", "a", "none", "2.0", "3.0", "0.0"]
    SMALL.assign(code=SMALL.g.map({"a": "01", "b": "1", "c": "2"})).to_csv(tmp_path / "rows.csv")
    fit = exact("y ~ fill(code, 'none') + fill(income, 0)", tmp_path / "rows.csv")
    assert len(exact("y ~ C(fill(code, -1))", tmp_path / "rows.csv").params) == 4
    reference = glm("y ~ group + zero", prepared(SMALL).assign(zero=SMALL.income.fillna(0)))
    np.testing.assert_allclose(fit.predict(tmp_path / "rows.csv"), reference.fittedvalues, atol=1e-7)


def test_an_undefined_value_is_filled_and_other_missing_values_still_drop():
    table = SMALL.assign(views=SMALL.w - 1, other=SMALL.z.mask(SMALL.id < 10))
    fit = exact(
        "y ~ fill(age / views, fill(other, -1)) + other_too", table.assign(other_too=table.z.mask(table.id > 1489))
    )
    assert fit.ndropped == 10
    ratio = (table.age / table.views.replace(0, np.nan)).fillna(table.other).fillna(-1)
    reference = glm("y ~ ratio + z", table.assign(ratio=ratio)[:1490])
    assert_equals(fit, reference.params, reference.bse)
    assert exact("y ~ fill(income, 0)", SMALL, missing="raise").nobs == len(SMALL)


@pytest.mark.parametrize("knots", [[], [30.0], [20.0, 21.0, 50.0, 70.0]])
def test_a_natural_spline_has_the_columns_of_formulaic_and_goes_on_straight(engine, knots):
    name = engine.store(SMALL[["id", "age", "amount"]], f"natural_{len(knots)}")
    fit = subduck.fit(f"amount ~ ns(age, knots={knots})", name, con=engine.con, model="gaussian", where="age < 75")
    rows = SMALL[SMALL.age < 75]
    if knots:
        spec = formulaic.model_matrix(f"0 + cr(age, knots={knots}, extrapolation='extend')", rows).model_spec
        columns = spec.get_model_matrix(SMALL).to_numpy()
    else:
        columns = np.column_stack([SMALL.age, (SMALL.age - 17) / (74 - 17)])
    columns[:, 0] = 1
    params = np.linalg.lstsq(columns[SMALL.age < 75], rows.amount, rcond=None)[0]
    np.testing.assert_allclose(fit.params, params, atol=1e-7)
    as_sql = engine.query(f"SELECT id, {fit.to_sql(engine.dialect)} AS p FROM {name} ORDER BY id").p
    for predicted in (fit.predict(SMALL), as_sql):
        np.testing.assert_allclose(predicted, columns @ params, atol=1e-7)


def test_the_knots_of_a_natural_spline_are_quantiles_on_every_route():
    table = LARGE[["age", "amount"]]
    fits = [
        subduck.fit("amount ~ ns(age, df=4)", table, model="gaussian", **options) for options in ({}, {"size": 10**6})
    ]
    assert [fit.route for fit in fits] == ["cells", "whole"]
    for fit in fits:
        np.testing.assert_array_equal(edges_of(fit, "ns(age, df=4)"), table.age.quantile([0.25, 0.5, 0.75]))
    np.testing.assert_allclose(fits[0].params, fits[1].params, atol=1e-8)


def staggered(units=300, years=10):
    rng = np.random.default_rng(0)
    table = pd.MultiIndex.from_product([range(units), range(2010, 2010 + years)], names=["unit", "year"]).to_frame(
        False
    )
    start = rng.choice([2013, 2016, np.nan], units)[table.unit]
    table = table.assign(since=table.year - start, treated=~np.isnan(start), x=rng.normal(size=len(table)))
    effect = np.where(table.since >= 0, 1 + table.since / 4, 0)
    return table.assign(y=effect + rng.normal(size=units)[table.unit] + table.year % 3 + rng.normal(size=len(table)))


@pytest.mark.filterwarnings("ignore:::pyfixest")
@pytest.mark.parametrize(
    "formula",
    [
        "y ~ i(event, ref=-1) | unit + year",
        "y ~ i(year, dose, ref=2012) + x | unit + year",
        "y ~ i(year, x)",
        "y ~ i(year)",
        "y ~ 0 + i(year)",
        "y ~ i(year, ref=2015) + x",
    ],
)
def test_an_event_study_equals_pyfixest(formula):
    pyfixest = pytest.importorskip("pyfixest")
    table = staggered()
    table = table.assign(event=table.since.fillna(-1).astype(int), dose=table.treated.astype(float))
    reference = pyfixest.feols(formula, table, vcov={"CRV1": "unit"})
    fit = subduck.loads(subduck.fit(formula, table, model="gaussian", cluster="unit").to_json())
    assert sorted(fit.params.index) == sorted(reference.coef().index)
    assert_equals(fit, reference.coef()[fit.params.index], reference.se()[fit.params.index])
    np.testing.assert_allclose(fit.predict(table), reference.predict(), atol=1e-5)


def test_an_event_study_from_raw_columns_with_two_references():
    table = staggered()
    fit = subduck.fit("y ~ i(fill(clip(since, -3, 3), -99), ref=[-1, -99]) | unit + year", table, model="gaussian")
    levels = [-3, -2, 0, 1, 2, 3]
    assert list(fit.params.index) == [f"fill(clip(since, -3, 3), -99)::{level:.1f}" for level in levels]
    dummies = {f"d{at}": (table.since.clip(-3, 3) == level).astype(float) for at, level in enumerate(levels)}
    reference = smf.ols(f"y ~ {' + '.join(dummies)} + C(unit) + C(year)", table.assign(**dummies)).fit()
    assert_equals(fit, reference.params[list(dummies)], reference.bse[list(dummies)])
    assert fit.wald_test_terms().df_constraint.tolist() == [6]


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        ("income + isna(income)", r"isna\(income\) would have no effect, because income leaves out"),
        ("where(isna(income), 0, income)", r"as in fill\(income, 0\)"),
        ("fill(g, 'none') + z:g", r"as in fill\(g, 'none'\)"),
        ("fill(income, z)", r"fill\(income, fill\(z, 0\)\)"),
        ("coalesce(income, z, 0)", "takes two arguments"),
        ("fill(income, 'none')", r"C\(fill\(income, -1\)\)"),
        ("fill(g, 0)", "is text, and so must its filling be"),
        ("fill(g, 'mean')", "no mean or median"),
        ("fill(cut(income, [9]), 0)", "with a new label"),
        ("i(w, -1)", "write ref=-1"),
        ("fill(income)", "is not supported"),
        ("cut(age, 4)", "qcut finds edges"),
        ("cut(age, [30, 20])", "a rising list"),
        ("cut(age, [-np.inf, 20, np.inf])", "ends are open already"),
        ("cut(age, [20], right=False)", "is not supported"),
        ("log(cut(age, [20]))", "cannot stand inside"),
        ("qcut(fill(income, 'mean'), 4)", r"fill\(qcut\(x, 10\), 'missing'\)"),
        ("bs(log(fill(income, 'mean')), df=4)", "fill last"),
        ("z | qcut(age, 4)", "Give the edges"),
        ("ns(age)", "give either df"),
        ("i(w, ref=7)", "reference level 7 of w is not among"),
        ("i(w, g)", "multiplies by a number"),
        ("i(w, bin=2)", "To merge the far levels"),
    ],
)
def test_refusals_point_to_the_way(terms, message):
    with pytest.raises(FormulaError, match=message):
        subduck.fit(f"y ~ {terms}", SMALL)
