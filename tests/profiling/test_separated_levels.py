import numpy as np
import pytest

import subduck

from references import assert_equals, assert_within_own_error, glm
from tables import SMALL


@pytest.fixture(scope="module")
def chained(mixed):
    """The level q of `a` has only events. Without its rows, the level t of `d` has none."""
    place = np.arange(len(mixed))
    a, d = (
        np.where(place < 30, "q", np.where(place % 2, "r", "s")),
        np.where((place >= 20) & (place < 70), "t", mixed.g),
    )
    return mixed.assign(a=a, d=d, y=np.where(place < 70, place < 30, mixed.y))


def dropping(*arguments, match, **options):
    with pytest.warns(subduck.DataWarning, match=match):
        return subduck.fit(*arguments, separation="drop", **options)


def test_the_default_raises_and_names_the_remedy(chained):
    with pytest.raises(subduck.SeparationError, match="separation='drop' to leave out the rows of 1 level"):
        subduck.fit("y ~ x + a + d", chained)


@pytest.mark.parametrize("formula", ["y ~ x + a + d", "y ~ b + a + d"], ids=["sampled", "cells"])
@pytest.mark.parametrize(
    "options", [{}, {"weights": "h", "weight_type": "sampling", "cluster": "w"}], ids=["plain", "survey"]
)
@pytest.mark.filterwarnings("ignore:With as few as")
def test_dropping_repeats(chained, formula, options):
    fit = dropping(formula, chained, exact=True, match="70 rows of 2 levels.*a = 'q'; d = 't'", **options)
    kept = chained[70:]
    errors = {"cov_type": "cluster", "cov_kwds": {"groups": kept.w}, "var_weights": kept.h} if options else {}
    reference = glm(formula, kept, **errors)
    assert_equals(fit, reference.params, reference.bse)
    assert (fit.nobs, fit.ndropped) == (len(kept), 70)
    with pytest.warns(subduck.DataWarning, match="70 rows were left out"):
        evaluation = fit.evaluate(chained)
    assert (evaluation.nobs, evaluation.ndropped) == (len(kept), 70)


def test_plans_and_predictions(chained, con, tmp_path):
    subduck.plan("y ~ x + a + d", chained, separation="drop", **SMALL).save(tmp_path / "plan.json")
    with pytest.warns(subduck.DataWarning, match="70 rows"):
        subduck.load(tmp_path / "plan.json").run(data=chained).save(tmp_path / "fit.json")
    fit = subduck.load(tmp_path / "fit.json")
    assert_within_own_error(fit, glm("y ~ x + a + d", chained[70:]).params)
    assert fit.ndropped == 70
    assert "Read 40,000 rows" in str(fit.summary())
    with pytest.warns(subduck.DataWarning, match="that the fit dropped in 70"):
        predicted = fit.predict(chained)
    np.testing.assert_allclose(con.sql(f"SELECT {fit.to_sql()} AS p FROM chained").df().p, predicted)


def test_a_cell_of_an_interaction(mixed, con):
    is_pure = (mixed.g == "e") & (mixed.h == 10)
    table = mixed.assign(c=mixed.c * ~is_pure)
    with pytest.warns(subduck.AliasingWarning):
        fit = dropping("c ~ x + g * C(h)", table, model="poisson", exact=True, match="g = 'e' and C.h. = 10")
    assert fit.ndropped == is_pure.sum()
    with pytest.warns(subduck.DataWarning, match="dropped"):
        predicted = fit.predict(table)
    assert (predicted.isna() == is_pure).all()
    np.testing.assert_allclose(con.sql(f'SELECT {fit.to_sql()} AS p FROM "table"').df().p, predicted)
    np.testing.assert_allclose(
        predicted.dropna(), glm("c ~ x + g * C(h)", table[~is_pure], "poisson").predict(), rtol=1e-4
    )


def test_a_level_that_a_missing_number_separates(mixed):
    table = mixed.assign(g=mixed.g.where(mixed.index >= 40, "rare"))
    is_hole = (table.g == "rare") & (table.y == 1)
    table["x"] = table.x.mask(is_hole)
    fit = dropping("y ~ x + g", table, match=f"{40 - is_hole.sum()} rows of 1 level")
    assert fit.ndropped == 40
    assert_within_own_error(fit, glm("y ~ x + g", table[40:]).params)


@pytest.mark.parametrize("method", ["corrected", "osmac"])
def test_most_rows_dropped(mixed, method):
    table = mixed.assign(y=mixed.y * (mixed.g == "e"), g=mixed.g.where(mixed.g != "e", mixed.h.astype(str)))
    fit = dropping("y ~ x + g", table, method=method, size=600, pilot_size=600, match="4 levels")
    assert_within_own_error(fit, glm("y ~ x + g", table[mixed.g == "e"]).params)


@pytest.mark.parametrize("formula", ["y ~ x + C(y)", "y ~ x + I(y * (z > 3))"])
def test_what_dropping_cannot_mend_still_raises(mixed, formula):
    with pytest.raises(subduck.SeparationError):
        subduck.fit(formula, mixed, separation="drop")


@pytest.mark.slow
def test_flights_to_every_destination(flights):
    table = flights.dropna(subset="arr_delay").assign(y=lambda rows: 1 * (rows.arr_delay > 15))
    fit = dropping("y ~ hour + origin + dest + carrier", table, match="1 row of 1 level.*dest = 'LEX'")
    cells = table[table.dest != "LEX"].groupby(["y", "hour", "origin", "dest", "carrier"]).size().reset_index(name="n")
    reference = glm("y ~ hour + origin + dest + carrier", cells, freq_weights=cells.n)
    assert_equals(fit, reference.params, reference.bse)
