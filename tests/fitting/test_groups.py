"""fit_many by groups: each group's fit is that of its own rows."""

import datetime
from decimal import Decimal

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from hypothesis import given
from hypothesis import strategies as st

import subduck

import references
from groups import assert_same_fit, grouped, quietly
from references import assert_equals, distances, glm

FORMULA = "y ~ x + log(z) + g"


def assert_like_separate_fits(formula, table, fits, **options):
    for shop, rows in table.groupby("shop"):
        try:
            alone = quietly(subduck.fit, formula, rows, size=1_000_000, **options)
        except subduck.SubduckError as error:
            assert isinstance(fits.failures[shop], type(error)), shop
        else:
            assert_same_fit(fits[shop], alone)


@pytest.mark.parametrize("cov_type", ["model", "robust"])
@pytest.mark.parametrize("model", list(references.FAMILIES))
@pytest.mark.slow(whole=True)
def test_each_exact_group_equals_statsmodels(model, cov_type):
    table = grouped(model=model)
    weights = {"weights": "w"} if model == "binomial" else {}
    fits = subduck.fit_many(
        FORMULA, table, by="shop", model=model, cov_type=cov_type, offset="log(exposure)", exact=True, **weights
    )
    assert list(fits) == list(range(6))
    assert sum(fit.route == "grouped" for fit in fits.values()) >= 1
    for shop, rows in table.groupby("shop"):
        options = {"offset": np.log(rows.exposure), "var_weights": rows.w if weights else None}
        reference = glm(FORMULA, rows, model, "nonrobust" if cov_type == "model" else "HC0", **options)
        assert list(fits[shop].params.index) == list(reference.params.index)
        assert_equals(fits[shop], reference.params, reference.bse)


@pytest.mark.parametrize("model", ["logistic", "gaussian"])
def test_clustered_groups_equal_statsmodels(model):
    table = grouped(model=model)
    fits = subduck.fit_many(FORMULA, table, by="shop", model=model, cluster="site", exact=True)
    for shop, rows in table.groupby("shop"):
        reference = glm(FORMULA, rows, model, "cluster", {"groups": rows.site})
        assert_equals(fits[shop], reference.params, reference.bse)
        assert fits[shop].nclusters == [rows.site.nunique()]


@pytest.mark.parametrize(
    ("model", "formula", "options"),
    [
        ("poisson", FORMULA, {"weights": "w", "weight_type": "frequency", "cov_type": "HC1"}),
        ("gamma", FORMULA, {"weights": "exposure", "weight_type": "precision"}),
        ("gaussian", "y ~ x + z", {"weights": "exposure * shop + 1", "weight_type": "sampling"}),
        ("logistic", FORMULA, {"cluster": ["site", "month"], "weights": "exposure", "weight_type": "sampling"}),
        ("logistic", "y ~ x * g", {"ridge": 0.01}),
        ("gaussian", "y ~ x + z", {"ridge": 0.1}),
        ("logistic", "y ~ 0 + g + x:g", {}),
        ("dwd", FORMULA, {}),
        ("squared_hinge", FORMULA, {}),
    ],
)
@pytest.mark.slow
def test_options_mean_what_they_do_in_a_fit_alone(model, formula, options):
    table = grouped(30_000, 14, model)
    fits = quietly(subduck.fit_many, formula, table, by="shop", model=model, exact=True, **options)
    assert sum(fit.route == "grouped" for fit in fits.values()) >= 6
    assert_like_separate_fits(formula, table, fits, model=model, **options)


@pytest.mark.parametrize(("cov_type", "passes"), [({}, 1), ({"cov_type": "HC1"}, 2), ({"cluster": "site"}, 2)])
def test_linear_groups_take_one_pass_and_two_with_robust_errors(cov_type, passes):
    table = grouped(model="gaussian")
    table = table.assign(t=1.7e9 + 86_400 * table.z, y=table.y + 1e6)
    fits = subduck.fit_many("y ~ x + t", table, by="shop", model="gaussian", **cov_type)
    assert fits.passes == passes
    assert fits.rows_fetched < len(table) / 4
    for shop, rows in table.groupby("shop"):
        clustering = {"cov_type": "cluster", "cov_kwds": {"groups": rows.site}} if "cluster" in cov_type else cov_type
        reference = smf.ols("y ~ x + z", rows).fit(**clustering)
        np.testing.assert_allclose(fits[shop].params[1:] * [1, 86_400], reference.params[1:], rtol=1e-6)
        np.testing.assert_allclose(fits[shop].bse[1:] * [1, 86_400], reference.bse[1:], rtol=1e-6)


@pytest.mark.parametrize("model", ["logistic", "gaussian", "poisson"])
@pytest.mark.slow
def test_troubled_groups_are_listed_or_warned_of_and_stop_no_other(model):
    table = grouped(40_000, 24, model)
    shop = table.shop
    table["flag"] = (table.month < 10).astype(float)
    table.loc[shop == 1, "x"] = 3.3  # constant
    table.loc[shop == 2, "x"] = 2 * np.log(table.z) - 1  # aliased
    table.loc[(shop == 3) & (table.g == "a"), "g"] = "b"  # without the reference level
    table.loc[(shop == 4) & (table.g == "c"), "y"] = 0  # a separated level
    table.loc[(shop == 5) & (table.flag == 1), "y"] = 0  # a separated number
    table.loc[shop == 6, "y"] = 0
    table.loc[shop == 7, "x"] = np.nan
    table.loc[(shop == 8) & (table.site == 0), "x"] = np.inf
    table.loc[shop == 9, "x"] = 1e7 + 1e2 * table.x  # far from the other groups
    table.loc[shop == 10, "x"] *= 1e-9
    table.loc[table.index[shop == 11][0], ["x", "y"]] = 1e5, 1  # a far row
    table.loc[shop == 12, "g"] = "c"
    table.loc[(shop == 13) & (table.site < 20), "z"] = np.nan
    table = table[(shop != 14) | (shop.groupby(shop).cumcount() < 3)]
    formula = f"{FORMULA} + flag"
    with pytest.warns(subduck.SubduckWarning) as caught:
        fits = subduck.fit_many(formula, table, by="shop", model=model, exact=True)
    messages = [str(own.message) for own in caught]
    assert len(messages) <= 4
    assert any("fits failed" in message for message in messages)
    assert any(own.category is subduck.AliasingWarning and "such as 1:" in str(own.message) for own in caught)
    assert len(fits) + len(fits.failures) == 24
    assert_like_separate_fits(formula, table, fits, model=model)
    with pytest.raises(KeyError, match="The fit of 8 failed: x is infinite"):
        fits[8]


@pytest.mark.slow
def test_each_group_drops_its_own_separated_levels():
    table = grouped(40_000, 16)
    for shop, level in ((0, "c"), (1, "a"), (2, "b")):
        table.loc[(table.shop == shop) & (table.g == level), "y"] = 0
    options = {"separation": "drop", "cluster": "site"}
    with pytest.warns(subduck.DataWarning, match="In 3 of the 16 groups, such as 0: Dropped"):
        fits = subduck.fit_many(FORMULA, table, by="shop", exact=True, **options)
    assert fits[1].route == "grouped"
    assert_like_separate_fits(FORMULA, table, fits, **options)
    predictions = quietly(fits.predict, table)
    assert predictions.isna().equals((table.shop < 3) & (table.g == table.shop.map(dict(enumerate("cab")))))


def test_a_large_group_that_sums_cannot_settle_takes_its_own_passes():
    table = grouped(60_000, 3)
    table["flag"] = (table.month < 5).astype(float)
    table.loc[(table.shop == 0) & (table.flag == 1), "y"] = 0
    with pytest.warns(subduck.DataWarning, match="1 of the 3 fits failed"):
        fits = subduck.fit_many("y ~ x + flag", table, by="shop")
    assert "'flag' predicts y perfectly" in str(fits.failures[0])
    assert max(statement.rows for statement in fits.statements) < (table.shop == 0).sum()


@pytest.mark.statistical
def test_no_coefficient_of_2000_groups_of_zipf_sizes_is_far_off(seeds):
    for seed in seeds(1, 5):
        table = grouped(1_500_000, 2_000, seed=seed)
        fits = quietly(subduck.fit_many, "y ~ x + log(z)", table, by="shop", seed=seed)
        assert not fits.failures
        assert fits.rows_fetched < len(table) / 10
        worst = worst_error = 0
        for shop, rows in table.groupby("shop"):
            reference = references.newton_logit(np.column_stack([np.ones(len(rows)), rows.x, np.log(rows.z)]), rows.y)
            off = np.abs(distances(fits[shop], reference))
            assert references.rms(off) <= fits[shop].gap + 1e-6
            worst = max(worst, off.max())
            worst_error = max(worst_error, np.abs(fits[shop].bse.to_numpy() / reference.bse - 1).max())
        print(f"{fits.passes} passes, worst distance {worst:.3f}, worst error {worst_error:.3f}")
        assert worst < 0.6
        assert worst_error < 0.08


def test_keys_of_any_type_and_rows_without_one():
    table = grouped(model="gaussian")
    table["day"] = [datetime.date(2024, 1, 1 + shop % 2) for shop in table.shop]
    table["name"] = table.shop.map({0: "it's", 1: "A", 2: "a", 3: "", 4: "é"})
    for model, formula in (("gaussian", "y ~ x"), ("logistic", "I(y > 0) ~ x")):
        with pytest.warns(subduck.DataWarning, match=f"name and day is missing in {(table.shop == 5).sum():,} rows"):
            fits = subduck.fit_many(formula, table, by=["name", "day"], model=model)
        assert fits["it's", datetime.date(2024, 1, 1)].nobs == (table.shop == 0).sum()
        assert fits["A", "2024-01-02"].nobs == (table.shop == 1).sum()
        assert len(fits) == 5
    assert list(subduck.fit_many("y ~ z", table, by="x > 0", model="gaussian")) == [False, True]
    with pytest.raises(subduck.DataError, match="name is missing"):
        subduck.fit_many("y ~ x", table, by="name", model="gaussian", missing="raise")


def test_transforms_learn_from_all_groups_and_say_so():
    table = grouped()
    fits = subduck.fit_many("y ~ bs(z, df=4) + x", table, by="shop", exact=True)
    assert "are those of all groups together" in " ".join(str(fits[0].summary()).split())
    reference = glm(f"y ~ {fits[0].transforms['bs(z, df=4)']} + x", table[table.shop == 2])
    assert_equals(fits[2], reference.params, reference.bse)


@pytest.fixture(scope="module")
def uneven():
    """The table, in which a group lacks a level and another fails, and its fits."""
    table = grouped()
    table.loc[(table.shop == 3) & (table.g == "a"), "g"] = "b"
    table.loc[table.shop == 5, "y"] = 1
    return table, quietly(subduck.fit_many, "y ~ x * g", table, by="shop", offset="log(exposure)")


def expected_predictions(fits, rows, kind="response"):
    own = [quietly(fits[shop].predict, part, kind=kind) for shop, part in rows.groupby("shop") if shop in fits]
    return pd.concat(own).reindex(rows.index)


def test_each_row_is_predicted_by_its_own_group(uneven, tmp_path):
    _, fits = uneven
    new = grouped(500, 7, seed=1).drop(columns="y").set_axis(range(1_000, 500, -1))
    expected = expected_predictions(fits, new)
    assert expected.isna().equals((new.shop >= 5) | ((new.shop == 3) & (new.g == "a")))
    with pytest.warns(subduck.DataWarning, match=f"NaN for {expected.isna().sum()} of 500 rows"):
        pd.testing.assert_series_equal(fits.predict(new), expected)
    pd.testing.assert_series_equal(quietly(fits.predict, new, kind="link"), expected_predictions(fits, new, "link"))
    with pytest.warns(subduck.DataWarning, match=f"NULL for {expected.isna().sum()} of 500 rows"):
        fits.write_predictions(new, tmp_path / "scored.parquet")
    np.testing.assert_allclose(pd.read_parquet(tmp_path / "scored.parquet").prediction, expected)


def test_the_long_frame_and_the_saved_file_hold_every_fit(uneven, tmp_path):
    table, fits = uneven
    frame = fits.to_frame()
    assert frame.shop.dtype == np.int64
    for shop, rows in frame.groupby("shop"):
        pd.testing.assert_frame_equal(rows.drop(columns="shop").reset_index(drop=True), fits[shop].to_frame())
    fits.write_coefficients(tmp_path / "fits.parquet")
    pd.testing.assert_frame_equal(pd.read_parquet(tmp_path / "fits.parquet"), frame, check_dtype=False)
    fits.save(tmp_path / "fits.json")
    loaded = subduck.load(tmp_path / "fits.json")
    pd.testing.assert_frame_equal(loaded.to_frame(with_fit=True), fits.to_frame(with_fit=True))
    assert type(loaded.failures[5]) is subduck.DataError
    assert str(loaded[3].summary()) == str(fits[3].summary())
    pd.testing.assert_series_equal(quietly(loaded.predict, table), quietly(fits.predict, table))
    own = table[table.shop == 0]
    alone = subduck.fit("y ~ x * g", own, offset="log(exposure)", size=1_000_000)
    np.testing.assert_allclose(
        loaded[0].marginal_effects(own).iloc[:, :2], alone.marginal_effects(own).iloc[:, :2], rtol=0.02
    )


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("y ~ x | site", {}, "absorbed factor"),
        ("g ~ x", {"model": "softmax"}, "one equation"),
        ("y ~ x", {"method": "osmac"}, "sums all rows"),
        ("y ~ x", {"size": 100}, "neither size"),
        ("y ~ x", {"tolerance": None}, "tolerance=None"),
        ("y ~ x", {"updatable": True}, "updatable=True"),
        ("y ~ x", {"by": ["shop", "shop"]}, "twice"),
        ("y ~ x", {"by": 3}, "by must be"),
        ("y ~ x", {"family": "poisson"}, "Use model="),
    ],
)
def test_what_does_not_go_with_groups_is_refused_by_name(formula, options, message):
    with pytest.raises(subduck.ArgumentError, match=message):
        subduck.fit_many(formula, grouped(500), **{"by": "shop"} | options)


def test_too_many_groups_are_refused():
    with pytest.raises(subduck.LimitError, match="100,001 groups of id"):
        subduck.fit_many("y ~ 1", "SELECT range AS id, 1.0 AS y FROM range(100001)", by="id", model="gaussian")


@given(st.integers(0, 1_000), st.lists(st.integers(1, 30), min_size=1, max_size=5))
@pytest.mark.slow
def test_tiny_linear_groups_are_least_squares_or_failures(seed, sizes):
    rng = np.random.default_rng(seed)
    shop = np.repeat(np.arange(len(sizes)), sizes)
    table = pd.DataFrame({"shop": shop, "x": rng.normal(size=len(shop)) * 10.0**shop, "y": rng.normal(size=len(shop))})
    fits = quietly(subduck.fit_many, "y ~ x", table, by="shop", model="gaussian")
    assert set(fits.failures) == {at for at, size in enumerate(sizes) if size <= 2}
    for key, fit in fits.items():
        reference = smf.ols("y ~ x", table[shop == key]).fit()
        assert_equals(fit, reference.params, reference.bse)


@pytest.mark.parametrize("model", ["dwd", "squared_hinge"])
@pytest.mark.slow
def test_small_groups_under_a_kink_have_the_errors_of_their_own_minimum(model):
    table = grouped(12_000).assign(shop=lambda rows: rows.index % 40)
    fits = quietly(subduck.fit_many, "y ~ x + g", table, by="shop", model=model)
    for shop, rows in table.groupby("shop"):
        assert_same_fit(fits[shop], quietly(subduck.fit, "y ~ x + g", rows, model=model))


@pytest.mark.parametrize("model", ["gaussian", "poisson"])
def test_each_group_scales_its_own_sampling_weights(model):
    table = grouped(3_000, 3, model).assign(w=lambda rows: rows.exposure * 100.0**rows.shop)
    # So far from zero, the last group's slopes within levels are fitted from its rows.
    table["x"] += 1e7 * (table.shop == 2)
    fits = quietly(subduck.fit_many, "y ~ g / x", table, by="shop", model=model, weights="w", weight_type="sampling")
    for shop, rows in table.groupby("shop"):
        reference = glm("y ~ g / x", rows.assign(x=rows.x - rows.x.mean()), model, var_weights=rows.w / rows.w.mean())
        assert subduck.loads(fits.to_json())[shop].evaluate(rows).deviance == pytest.approx(reference.deviance, 1e-3)


def test_a_fit_is_found_by_the_value_of_its_key():
    table = grouped(600, 2)
    moments = pd.to_datetime(table.shop, unit="D")
    columns = (
        moments,
        moments.dt.date,
        moments.dt.tz_localize("Asia/Tokyo"),
        table.shop.map(lambda at: Decimal(at) / 10),
    )
    for keys in columns:
        fits = subduck.fit_many("y ~ x", table.assign(key=keys), by="key")
        assert {key: fits[key].nobs for key in keys} == keys.value_counts().to_dict()


@pytest.mark.parametrize("start", [np.int64(15 * 10**17), np.int64(-15 * 10**17), np.uint64(15 * 10**18)])
def test_the_remainder_of_a_long_id_is_exact(start):
    table = grouped(900).assign(id=start + 7_919 * np.arange(900, dtype=start.dtype))
    fits = subduck.fit_many("y ~ x", table, by="id % 7")
    assert {key: fit.nobs for key, fit in fits.items()} == (table.id % 7).value_counts().to_dict()
    reference = glm("y ~ C(rest)", table.assign(rest=table.id % 7))
    np.testing.assert_allclose(subduck.fit("y ~ C(id % 7)", table).params, reference.params, atol=1e-6)
    with pytest.raises(subduck.DataError):
        subduck.fit("y ~ C((id + 1) % 7)", table)


def test_long_ids_are_split_exactly_on_every_engine(engine):
    table = grouped(300, model="gaussian").assign(id=(-1) ** np.arange(300) * (15 * 10**17 + 7_919 * np.arange(300)))
    fits = subduck.fit_many("y ~ x", engine.store(table, "long_ids"), con=engine.con, by="id % 7", model="gaussian")
    assert {key: fit.nobs for key, fit in fits.items()} == (table.id % 7).value_counts().to_dict()


def test_groups_on_every_engine(engine):
    table = grouped(6_000, 4).assign(id=range(6_000))
    table.loc[(table.shop == 1) & (table.g == "a"), "y"] = 0
    table["shop"] = table.shop.map({0: "it's", 1: "A", 2: "a", 3: "b"})
    name = engine.store(table, "grouped_rows")
    fits = quietly(subduck.fit_many, FORMULA, name, by="shop", con=engine.con, cluster="site", separation="drop")
    linear = subduck.fit_many("sw(y, z) ~ x", name, by="shop", con=engine.con, model="gaussian")
    assert linear.passes == 1
    for shop, rows in table.groupby("shop"):
        kept = rows[(rows.shop != "A") | (rows.g != "a")]
        reference = glm(FORMULA, kept, "logistic", "cluster", {"groups": kept.site})
        assert np.abs(distances(fits[shop], reference)).max() < 0.05
        np.testing.assert_allclose(fits[shop].bse, reference.bse, rtol=0.03)
        np.testing.assert_allclose(linear["z ~ x", shop].params, smf.ols("z ~ x", rows).fit().params, rtol=1e-6)
    expected = expected_predictions(fits, table)
    quietly(fits.write_predictions, name, "grouped_scores", con=engine.con)
    fits.write_coefficients("grouped_fits", con=engine.con, with_fit=True)
    (scoring,) = engine.query("SELECT scoring_sql FROM grouped_fits WHERE scoring_sql IS NOT NULL").scoring_sql
    steps = f"WITH subduck_rows AS (SELECT * FROM {name}), subduck_fitted AS (SELECT * FROM grouped_fits)"
    for scored in (engine.query("SELECT * FROM grouped_scores"), engine.query(f"{steps} {scoring}")):
        np.testing.assert_allclose(scored.sort_values("id").prediction.astype(float), expected)
