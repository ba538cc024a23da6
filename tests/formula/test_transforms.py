"""Terms that learn from the data, on tables that are too large to fetch."""

import formulaic
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import subduck
from subduck.cli import main

import tables
from paths import FIXTURES
from references import assert_equals, assert_within_own_error, glm
from tables import SMALL, exact


@pytest.fixture(scope="module")
def ordered(mixed):
    """In time order, with a skewed column and a discrete one."""
    rng = np.random.default_rng(2)
    time = 1.7e9 + 3e7 * np.sort(np.sqrt(rng.random(len(mixed))))
    return mixed.assign(time=time, spend=rng.lognormal(0, 2, len(mixed)), hour=rng.integers(5, 24, len(mixed)))


@pytest.mark.parametrize(
    "terms",
    [
        "bs(x, knots=[-1, 0, 1]) + g",
        "bs(hour, df=6) + x",
        "bs(hour, df=5) * b + scale(h) + poly(w, 2)",
        "poly(x, 3) + poly(time, 2)",
        "scale(time) * center(z) + I(scale(x) ** 2)",
    ],
)
def test_equal_to_formulaic_without_a_further_pass(ordered, terms):
    fit, reference = subduck.fit(f"y ~ {terms}", ordered, exact=True), glm(f"y ~ {terms}", ordered)
    assert list(fit.params.index) == list(reference.params.index)
    assert_equals(fit, reference.params, reference.bse)
    assert sum(s.is_pass for s in fit.statements if s.step in ("profile", "cells")) == 1


@pytest.mark.parametrize("column", ["time", "spend", "x"])
def test_knots_are_the_quantiles_of_all_rows(ordered, column):
    fit = subduck.fit(f"y ~ bs({column}, df=7)", ordered, where="z > 0.5", exact=True)
    (fixed,), rows = fit.transforms.values(), ordered[ordered.z > 0.5]
    low, *knots, high = fit._estimate.design.numbers[0].transform.breaks
    assert (low, high) == (rows[column].min(), rows[column].max())
    np.testing.assert_allclose([(rows[column] < knot).mean() for knot in knots], [0.2, 0.4, 0.6, 0.8], atol=5e-4)
    reference = glm(f"y ~ {fixed}", rows)
    assert_equals(fit, reference.params, reference.bse)
    assert f"bs({column}, df=7) is bs({column}, knots=[" in str(fit.summary())


def test_what_was_learnt_is_kept_for_new_rows(ordered, con, tmp_path):
    terms = "bs(np.log(z), df=5):g + poly(x, 2) + I(center(hour) ** 2) + np.sin(np.pi * x)"
    subduck.plan(f"p ~ {terms} + offset(log(z))", ordered, model="gamma").save(tmp_path / "plan.json")
    subduck.load(tmp_path / "plan.json").run(data=ordered).save(tmp_path / "fit.json")
    fit, new = subduck.load(tmp_path / "fit.json"), ordered[["x", "z", "g", "hour"]].head(50).assign(pi=0.0)
    for name, fixed in fit.transforms.items():
        terms = terms.replace(name, fixed) if name.startswith("bs") else terms
    matrix = formulaic.model_matrix(terms, ordered).head(50).to_numpy()
    np.testing.assert_allclose(fit.predict(new), new.z * np.exp(matrix @ fit.params.to_numpy()), rtol=1e-8)
    np.testing.assert_allclose(con.sql(f"SELECT {fit.to_sql()} AS p FROM new").df().p, fit.predict(new), rtol=1e-12)
    assert fit.predict(new, interval=True).lower.lt(fit.predict(new)).all()


def test_beyond_its_bounds_a_spline_holds_and_warns(ordered, con, tmp_path):
    fit = subduck.fit("y ~ bs(hour, df=5)", ordered)
    edges, new = fit.predict({"hour": [5, 23]}), pd.DataFrame({"hour": [-3.0, 99, np.nan, np.inf, -np.inf], "y": 1})
    with (
        pytest.warns(subduck.DataWarning, match="NaN for 3"),
        pytest.warns(subduck.DataWarning, match="value in 2 rows"),
    ):
        predicted = fit.predict(new)
    np.testing.assert_allclose(predicted, [*edges, np.nan, np.nan, np.nan])
    np.testing.assert_allclose(con.sql(f"SELECT {fit.to_sql()} AS p FROM new").df().p, predicted)
    for use in (fit.evaluate, fit.marginal_effects, lambda rows: fit.write_predictions(rows, tmp_path / "p.parquet")):
        with pytest.warns(subduck.DataWarning, match=r"2 rows beyond its bounds \(hour from 5 to 23"):
            use(new.head(2))


def test_bounds_that_are_narrower_than_the_data(ordered):
    term = "bs(x, knots=[0], lower_bound=-2, upper_bound=2{})"
    with pytest.warns(subduck.DataWarning, match="extrapolation='clip'"):
        fit = subduck.fit(f"y ~ {term.format('')}", ordered, **SMALL)
    clipped = f"""y ~ {term.format(", extrapolation='clip'")}"""
    assert_within_own_error(fit, glm(clipped, ordered).params)
    np.testing.assert_allclose(subduck.fit(clipped, ordered, **SMALL).params, fit.params)


def test_tied_knots_are_merged(ordered):
    with pytest.warns(subduck.DataWarning, match="1 distinct knots, not 3"):
        fit = subduck.fit("y ~ bs(maximum(x, 0.3), df=6)", ordered)
    assert fit.params.notna().tolist() == [True] * 5


def test_missing_and_infinite_values(ordered):
    holed = ordered.assign(x=ordered.x.mask(ordered.index % 9 == 0))
    fit = subduck.fit("scale(p) ~ bs(x, knots=[0]) + scale(x):b", holed, model="ols", exact=True)
    rows = holed.dropna().assign(p=lambda rows: (rows.p - rows.p.mean()) / rows.p.std())
    reference = glm("p ~ bs(x, knots=[0]) + scale(x):b", rows, "gaussian")
    assert_equals(fit, reference.params, reference.bse)
    with pytest.raises(subduck.DataError, match=r"bs\(log\(w\), df=3\) is infinite"):
        subduck.fit("y ~ x + bs(log(w), df=3)", ordered)


def test_terms_with_several_columns_under_an_ordered_link(ordered):
    model = subduck.Multinomial("continuation", parallel=["bs(x, df=4)"])
    fit = subduck.fit("k ~ bs(x, df=4) + z", ordered, model=model)
    assert list(fit.params["shared"].index) == [f"bs(x, df=4)[{at}]" for at in range(1, 5)]
    assert fit.wald_test_terms().df_constraint.to_dict() == {"Intercept": 3, "bs(x, df=4)": 4, "z": 3}


def test_offsets_in_the_formula(ordered):
    table = ordered[["c", "x", "z", "h"]]
    fit = exact("c ~ . + offset(log(z)) + offset(-x / 5) + x", table, model="poisson", offset="h / 10")
    reference = glm("c ~ x", table, "poisson", offset=np.log(table.z) - table.x / 5 + table.h / 10)
    assert_equals(fit, reference.params, reference.bse)


def test_a_column_called_pi_wins(ordered):
    table = ordered.head(500).assign(pi=lambda rows: rows.z)
    np.testing.assert_allclose(exact("y ~ I(pi * x)", table).params, glm("y ~ I(z * x)", table).params)


@pytest.mark.parametrize("kind", [str, int, float])
@pytest.mark.slow
def test_lump(ordered, con, kind):
    codes = np.minimum(np.random.default_rng(0).zipf(1.2, len(ordered)), 10**9)
    table = ordered.assign(item=[f"i{code}" if kind is str else kind(code) for code in codes])
    table["item"] = table.item.mask(table.index % 50 == 0) if kind is not int else table.item
    assert table.item.nunique() > 2_000
    fit = subduck.fit("y ~ x + lump(item, 11)", table, exact=True)
    kept = sorted(table.item.value_counts().index[:11])
    labels = [*(str(level).removesuffix(".0") for level in kept), "other"]
    rows = table.dropna()
    lumped = pd.Categorical(rows.item.map(dict(zip(kept, labels, strict=False))).fillna("other"), labels)
    reference = glm("y ~ x + item", rows.assign(item=lumped))
    assert list(fit.params.index[2:]) == [f"lump(item, 11)[T.{label}]" for label in labels[1:]]
    assert_equals(fit, reference.params, reference.bse)
    new = pd.DataFrame({"x": 0.0, "item": [kept[0], kind(-7)]})
    np.testing.assert_allclose(fit.predict(new, kind="link"), fit.params.iloc[0] + np.array([0, fit.params.iloc[-1]]))
    np.testing.assert_allclose(con.sql(f"SELECT {fit.to_sql()} AS p FROM new").df().p, fit.predict(new))
    effects = fit.marginal_effects(rows, variables="item").Estimate
    assert list(effects.index) == [f"item[{label}]" for label in labels[1:]]
    assert effects.iloc[-1] == pytest.approx(
        (fit.predict(rows.assign(item=kind(-7))) - fit.predict(rows.assign(item=kept[0]))).mean()
    )


def test_lump_takes_a_reference_and_a_level_called_other(ordered):
    table = ordered.assign(g=ordered.g.replace({"a": "other"}))
    fit = exact("y ~ C(lump(g, 3), contr.treatment('other'))", table)
    reference = glm("y ~ I(g == 'b') + I(g == 'c')", table)
    assert_equals(fit, reference.params, reference.bse)


def test_the_command_on_a_csv_file(ordered, tmp_path, capsys):
    table = ordered.head(3_000).assign(code=lambda rows: rows.h.map("{:03}".format))
    table.to_csv(tmp_path / "t.csv", index=False)
    formula = "cbind(c, w) ~ bs(x, df=4) + lump(code, 2) + where(b, z, sin(pi * z)) + offset(minimum(z, h))"
    assert (
        main(["fit", formula, str(tmp_path / "t.csv"), "--model=binomial", "--ridge=0.01", f"--save={tmp_path / 'f'}"])
        == 0
    )
    expected = subduck.fit(formula, table, model="binomial", ridge=0.01)
    pd.testing.assert_series_equal(subduck.load(tmp_path / "f").params, expected.params)
    assert "lump(code, 2)[T.other]" in capsys.readouterr().out


@given(
    knots=st.lists(st.sampled_from([-2, -1, -0.5, 0, 1e-3, 0.5, 1.5]), max_size=5, unique=True),
    degree=st.integers(1, 5),
    shift=st.sampled_from([0, 1e9]),
    scale=st.sampled_from([1e-2, 1, 1e6]),
)
@pytest.mark.slow
def test_any_spline_in_sql_equals_formulaics(knots, degree, shift, scale):
    table = tables.simple(300).assign(x=lambda rows: shift + scale * np.linspace(-3, 3, 300))
    term = f"bs(x, knots={[shift + scale * knot for knot in sorted(knots)]}, degree={degree})"
    found = exact(f"y ~ {term}", table, model="ols", ridge=1e-3)._rows.values.T
    np.testing.assert_allclose(found, formulaic.model_matrix(term, table), atol=1e-10)


def test_a_stored_fit_with_transforms_and_a_dropped_cell():
    folder = FIXTURES / "version2"
    fit, rows = subduck.load(folder / "transformed_fit.json"), pd.read_csv(folder / "transformed_expected.csv")
    with pytest.warns(subduck.DataWarning, match="that the fit dropped"):
        np.testing.assert_allclose(fit.predict(rows), rows.prediction, rtol=1e-10)
    assert fit.model == subduck.Tweedie(1.3)


@pytest.mark.parametrize("spline", ["bs", "ns"])
def test_the_sql_of_a_spline_grows_with_its_knots_and_not_their_square(spline, con):
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"x": rng.gamma(2, size=2_000), "y": rng.normal(size=2_000)})
    few, many = (subduck.fit(f"y ~ {spline}(x, df={df})", table, model="gaussian") for df in (6, 24))
    assert len(many.to_sql("duckdb")) < 6 * len(few.to_sql("duckdb")) < 20_000
    rows = pd.DataFrame({"x": [*table.x, np.inf, -np.inf, np.nan]})
    scored = con.from_df(rows).select(many.to_sql("duckdb")).df().iloc[:, 0]
    np.testing.assert_allclose(scored, [*many.predict(table), np.nan, np.nan, np.nan], atol=1e-12)
