"""The steps that compute a spline's basis in a scan, against SciPy."""

import duckdb
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.interpolate import BSpline

from subduck.formula.spline_steps import add_spline
from subduck.trees import nodes as sql
from subduck.trees.dialects import DUCKDB
from subduck.trees.steps import Steps


@settings(max_examples=100)
@given(st.integers(0, 2**32), st.integers(1, 5), st.integers(0, 12), st.sampled_from([0.1, 1, 4]), st.integers(-60, 60))
@pytest.mark.slow
def test_the_basis_and_its_slopes_are_scipys(seed, degree, knots, unevenness, digits):
    rng = np.random.default_rng(seed)
    breaks = (np.cumsum(rng.lognormal(0, unevenness, knots + 2)) + rng.choice([-5, 0, 1e4])) * 10.0**digits
    span = np.ptp(breaks)
    x = np.concatenate([breaks, rng.uniform(breaks[:-1], breaks[1:]), [breaks[0] - span, breaks[-1] + span]])
    steps = Steps(DUCKDB, "first", sql.select([sql.name("x")], sql.table("points")))
    spline = add_spline(steps, "spline", tuple(breaks.tolist()), degree, sql.name("x"))
    trees = [*spline.values, *(spline.slopes or ())]
    query = steps.finish(sql.select([sql.alias(tree, f"c{at}") for at, tree in enumerate(trees)], steps.last))
    with duckdb.connect() as con:
        con.register("points", pd.DataFrame({"x": x}))
        values, slopes = np.hsplit(con.sql(DUCKDB.render(query)).df().to_numpy(), [len(spline.values)])

    basis = BSpline(np.pad(breaks, degree, mode="edge"), np.eye(knots + degree + 1), degree)
    held = x.clip(breaks[0], breaks[-1])
    np.testing.assert_allclose(values, basis(held), atol=1e-9)
    assert not values[basis(held) == 0].any()
    if spline.slopes:
        expected = basis(held, 1) * (held == x)[:, None]
        np.testing.assert_allclose(slopes, expected, atol=1e-9 * np.abs(expected).max())
