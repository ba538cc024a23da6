"""Splines, polynomials, scalings and lumps learn from the rows that the fit uses, in whatever order those come."""

import re

import formulaic
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import subduck

from references import assert_equals, glm
from tables import fit_and_warnings

ROWS = 12_000


def knots(fit):
    (code,) = fit.transforms.values()
    return np.array(re.search(r"knots=\[(.*?)\]", code)[1].split(","), float)


def table_of(kind):
    rng = np.random.default_rng(0)
    u = rng.normal(size=ROWS)
    late = np.arange(ROWS) >= 2_500
    x = {
        "nulls first": np.where(late, 2_020 + 3 * u, np.nan),
        "sentinel first": np.where(late, 1.7e9 + 1e4 * u, -999),
        "sentinel kept": np.where(late, 2_020 + 3 * u, -999),
        "far cluster": np.where(late, 1e9 + u, u),
        "zeros": np.where(late, np.exp(3 * u), 0),
    }[kind]
    y = np.sin(u) + rng.normal(size=ROWS) / 3
    return pd.DataFrame({"x": x, "y": np.where(late | (kind != "sentinel first"), y, np.nan)})


@pytest.mark.filterwarnings("ignore:Missing values drop")
@pytest.mark.parametrize("kind", ["nulls first", "sentinel first", "sentinel kept"])
def test_a_polynomial_is_that_of_the_complete_rows(engine, kind):
    table = table_of(kind)
    name = engine.store(table, kind.replace(" ", "_"))
    fit = subduck.fit("y ~ poly(x, 3)", name, con=engine.con, model="gaussian", exact=True)
    reference = glm("y ~ poly(x, 3)", table.dropna(), "gaussian")
    assert_equals(fit, reference.params, reference.bse)


@pytest.mark.filterwarnings("ignore:Missing values drop")
@pytest.mark.parametrize("kind", ["nulls first", "sentinel first", "far cluster", "zeros"])
def test_knots_are_the_same_in_any_order_and_on_any_engine(engine, kind):
    table = table_of(kind)
    name = engine.store(table, f"knots_{kind.replace(' ', '_')}")
    plans = [subduck.fit("y ~ bs(x, df=5)", name, con=engine.con, model="gaussian")]
    for rows in (table.dropna(), table[::-1], table.sort_values("x"), table.sample(frac=1, random_state=1)):
        plans.append(subduck.fit("y ~ bs(x, df=5)", rows, model="gaussian"))
    assert len({tuple(knots(fit)) for fit in plans}) == 1
    x = table.dropna().x
    np.testing.assert_allclose([(x <= knot).mean() for knot in knots(plans[0])], [1 / 3, 2 / 3], atol=0.002)


@pytest.mark.slow
@given(seed=st.integers(0, 10_000), power=st.floats(-12, 12), shift=st.sampled_from([0, -5, 1e6]), ties=st.booleans())
@pytest.mark.filterwarnings("ignore::subduck.SubduckWarning")
def test_a_knot_never_turns_on_the_first_rows(seed, power, shift, ties):
    rng = np.random.default_rng(seed)
    x = rng.standard_t(2, 3_000)
    table = pd.DataFrame({"x": (shift + (x.round(1) if ties else x)) * 10**power, "y": rng.normal(size=3_000)})
    fits = [subduck.fit("y ~ bs(x, df=4)", rows, model="gaussian") for rows in (table, table.sort_values("x"))]
    assert knots(fits[0]) == knots(fits[1])
    assert table.x.quantile(0.495) <= knots(fits[0]) <= table.x.quantile(0.505)


@pytest.mark.parametrize("rows", [900, 30_000])
@pytest.mark.parametrize("values", [7, 1_000_000])
def test_bounds_scales_and_levels_leave_out_incomplete_rows(rows, values):
    rng = np.random.default_rng(1)
    x = rng.integers(values + 1, size=rows) * 10 / values
    table = pd.DataFrame(
        {"x": x, "g": np.where(x > 8.5, "z", rng.choice(list("abcdefg"), rows, p=[0.3] + [0.7 / 6] * 6))}
    )
    table["y"] = np.where(x < 8.5, np.sin(x) + rng.normal(size=rows), np.nan)
    formula = "y ~ bs(x, df=3) + scale(log(x + 1)) + lump(g, 2)"
    with pytest.warns(subduck.DataWarning) if table.y.isna().mean() > 0.2 else np.errstate():
        fit = subduck.fit(formula, table, model="gaussian")
    complete = subduck.fit(formula, table.dropna(), model="gaussian")
    assert list(fit.params.index) == list(complete.params.index)
    assert fit.transforms["bs(x, df=3)"] == complete.transforms["bs(x, df=3)"]
    centre = re.search(r"center=(.*),", fit.transforms["scale(log(x + 1))"])[1]
    assert float(centre) == pytest.approx(np.log(table.dropna().x + 1).mean(), rel=1e-9)
    with pytest.warns(subduck.DataWarning, match="beyond its bounds"):
        fit.predict({"x": 9.5, "g": "a"})


@pytest.mark.parametrize("rows", [900, 6_000])
def test_copies_count_as_often_as_they_stand_for(engine, rows):
    rng = np.random.default_rng(2)
    table = pd.DataFrame({"x": rng.gamma(2, size=rows), "z": 1e9 + rng.normal(size=rows), "y": rng.normal(size=rows)})
    table["w"] = np.where(table.x > 2, 4, rng.integers(2, size=rows))
    formula, name = "y ~ poly(x, 2) + scale(z)", engine.store(table, f"copies{rows}")
    options = {"model": "gaussian", "weights": "w", "exact": True}
    fit = subduck.fit(formula, name, con=engine.con, weight_type="frequency", **options)
    reference = glm(formula, table.loc[table.index.repeat(table.w)].reset_index(drop=True), "gaussian")
    assert_equals(fit, reference.params, reference.bse)
    precise = subduck.fit(formula, table, weight_type="precision", **options)
    y, design = formulaic.model_matrix(formula, kept := table[table.w > 0])
    root = np.sqrt(kept.w.to_numpy())[:, None]
    expected = np.linalg.lstsq(design.to_numpy() * root, y.to_numpy() * root, rcond=None)[0].ravel()
    assert np.abs((precise.params - expected) / precise.bse).max() < 1e-3


def test_a_polynomial_beside_a_far_sentinel_is_orthonormal_or_says_that_it_is_not():
    rng = np.random.default_rng(3)
    table = pd.DataFrame({"x": rng.normal(40, 10, ROWS), "y": rng.normal(size=ROWS)})
    for sentinel in (99_999, 999_999_999, 1e15):
        table.loc[:2, "x"] = sentinel
        fit, warned = fit_and_warnings("y ~ poly(x, 3)", table, model="gaussian", exact=True)
        assert bool(warned) == (sentinel > 99_999)
        if not warned:
            np.testing.assert_allclose(fit.bse[1:], np.sqrt(fit.dispersion), rtol=0.01)


@pytest.mark.parametrize("unit", [1e-60, 1e60])
def test_a_polynomial_in_extreme_units_is_refused_with_the_term_to_write(unit):
    table = table_of("nulls first").dropna()
    with pytest.raises(subduck.DataError) as raised:
        subduck.fit("y ~ poly(x, 3)", table.assign(x=table.x * unit), model="gaussian")
    term = re.search(r"The term (.*) has", str(raised.value))[1]
    fit = subduck.fit(f"y ~ {term}", table.assign(x=table.x * unit), model="gaussian", exact=True)
    reference = glm("y ~ poly(x, 3)", table, "gaussian")
    assert_equals(fit, reference.params, reference.bse)
