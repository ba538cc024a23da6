"""With a key as `row_id`, a seed selects the same rows however the table is stored."""

import numpy as np
import pandas as pd
import pytest

import subduck
from subduck.cli import main

import panels
import tables
from references import assert_equals, assert_within_own_error, glm
from warehouses import TABLE

SIZES = {"size": 2_000, "pilot_size": 2_000}
FORMULA = "y ~ x + g"
KEYED = TABLE.assign(
    order=TABLE.id // 200, line=TABLE.id % 200, code=[f"{at:06}" for at in TABLE.id], signed=TABLE.id - 8_000
)
SHUFFLED = KEYED.sample(frac=1, random_state=0)
REFERENCE = glm(FORMULA, TABLE)


def assert_same_rows(one, other):
    assert sorted(one.sample.x) == sorted(other.sample.x)
    pd.testing.assert_frame_equal(one.tidy(), other.tidy(), rtol=1e-7)


@pytest.mark.parametrize("row_id", ["id", "code", "signed", "x", ["order", "line"], "line^order", "200 * order + line"])
@pytest.mark.slow
def test_a_seed_selects_the_same_rows_in_any_order(row_id):
    fit = subduck.fit(FORMULA, KEYED, row_id=row_id, **SIZES)
    assert_same_rows(fit, subduck.fit(FORMULA, SHUFFLED, row_id=row_id, **SIZES))
    assert_within_own_error(fit, REFERENCE.params)
    assert sorted(fit.sample.x) != sorted(subduck.fit(FORMULA, KEYED, row_id=row_id, seed=1, **SIZES).sample.x)


def test_and_on_every_engine(engine):
    rows = "SELECT y, x, g, id % 200 AS line, CAST(FLOOR(id / 200) AS INT) AS part FROM mixed"
    in_two_parts = f"{rows} WHERE x > 0 UNION ALL {rows} WHERE x <= 0"
    options = {"con": engine.con, "row_id": ["part", "line"], **SIZES}
    fit = subduck.fit(FORMULA, rows, **options)
    assert_same_rows(fit, subduck.fit(FORMULA, in_two_parts, **options))
    assert_within_own_error(fit, REFERENCE.params)


def test_and_in_any_files_with_automatic_sizes(tmp_path, sliced):
    table = tables.simple(200_000).assign(code=[f"{at:07}" for at in range(200_000)])
    table.to_parquet(tmp_path / "rows.parquet")
    table.sort_values("y").to_csv(tmp_path / "rows.csv", index=False)
    fits = [subduck.fit("y ~ x", tmp_path / name, row_id="code") for name in ("rows.parquet", "rows.csv")]
    assert fits[0].route == "sampled"
    np.testing.assert_allclose(*(np.sort(fit.sample.x) for fit in fits), rtol=1e-12)
    assert_within_own_error(fits[0], glm("y ~ x", table).params)


def test_a_saved_plan_keeps_its_key(tmp_path, con):
    KEYED.to_csv(tmp_path / "rows.csv", index=False)
    plan = subduck.plan(FORMULA, tmp_path / "rows.csv", row_id="code", tolerance=None, **SIZES)
    plan.save(tmp_path / "plan.json")
    loaded = subduck.load(tmp_path / "plan.json")
    expected = subduck.fit(FORMULA, SHUFFLED, row_id="code", tolerance=None, **SIZES).params
    for fit in (loaded.run(), loaded.run(data=SHUFFLED), loaded.finish(con.sql(loaded.scan_sql()).df())):
        pd.testing.assert_series_equal(fit.params, expected, rtol=1e-7)


def test_a_key_goes_with_clusters_pooled_pilots_and_absorbed_factors():
    for options in ({"cluster": "order"}, {"method": "osmac"}, {"weights": "w", "weight_type": "sampling"}):
        assert_same_rows(*(subduck.fit(FORMULA, rows, row_id="id", **options, **SIZES) for rows in (KEYED, SHUFFLED)))
    fit = subduck.fit("c ~ x | line", SHUFFLED, model="poisson", row_id="id", exact=True)
    reference = panels.with_dummies("c ~ x | line", KEYED, "poisson")
    assert_equals(fit, reference.params, reference.bse)


def test_a_dot_leaves_the_key_out():
    assert list(subduck.fit("y ~ .", KEYED[["y", "x", "id"]], row_id="id").params.index) == ["Intercept", "x"]


@pytest.mark.parametrize(
    ("row_id", "error", "message"),
    [
        ("order", subduck.DataError, "shared by many rows"),
        (["id", "holed"], subduck.DataError, "missing in 16 of"),
        ("idd", subduck.FormulaError, "Did you mean 'id'"),
        (7, subduck.ArgumentError, "row_id must be"),
        ([], subduck.ArgumentError, "row_id must be"),
    ],
)
def test_what_is_no_key_is_refused(row_id, error, message):
    with pytest.raises(error, match=message):
        subduck.fit(FORMULA, KEYED.assign(holed=TABLE.x.where(TABLE.id % 1_000 > 0)), row_id=row_id)


@pytest.mark.parametrize("late_key", [np.arange(30_000), np.nan], ids=["repeated", "missing"])
@pytest.mark.parametrize("options", [SIZES, {"size": 100_000}], ids=["sampled", "whole"])
def test_a_key_that_fails_beyond_the_first_rows_is_refused(late_key, options):
    table = tables.simple(60_000).assign(key=np.arange(60_000.0))
    table.loc[30_000:, "key"] = late_key
    with pytest.raises(subduck.DataError, match="row_id='key' must be unique"):
        subduck.fit("y ~ x", table, row_id="key", **options)


@pytest.mark.parametrize("method", ["uniform", "osmac", "corrected"])
@pytest.mark.parametrize(("placeholder", "message"), [(np.nan, "missing in 100 of"), (-1, "shared by many rows")])
def test_a_late_placeholder_is_refused_although_no_sample_has_it(method, placeholder, message):
    table = tables.simple(60_000).assign(key=np.arange(60_000.0))
    table.loc[59_900:, "key"] = placeholder
    with pytest.raises(subduck.DataError, match=message):
        subduck.fit("y ~ x", table, row_id="key", method=method, **SIZES)


def test_the_command_takes_a_key(tmp_path):
    SHUFFLED.to_parquet(path := tmp_path / "rows.parquet")
    arguments = ["--row-id", "order", "--row-id", "line", "--size", "2000", "--pilot-size", "2000"]
    assert main(["fit", FORMULA, str(path), *arguments, "--save", str(tmp_path / "fit.json")]) == 0
    expected = subduck.fit(FORMULA, KEYED, row_id=["order", "line"], **SIZES)
    pd.testing.assert_series_equal(subduck.load(tmp_path / "fit.json").params, expected.params, rtol=1e-7)
