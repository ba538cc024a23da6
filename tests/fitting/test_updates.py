"""Updates: the fit of the old and the new rows, from the new rows alone."""

import itertools
import pickle

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import expit

import subduck
from subduck import ArgumentError, DataError, DataWarning
from subduck.costs import Costs
from subduck.settings import forcing

import references
from groups import grouped, quietly
from references import assert_equals, covered, distances, glm, rms

FORMULA = "y ~ x + log(z) + g"


def in_batches(table, count):
    edges = np.linspace(0, len(table), count + 1).astype(int)
    return [table[start:end] for start, end in itertools.pairwise(edges)]


def updated(formula, batches, **options):
    """Fit the first batch and add each other one, always from the saved text."""
    fit = subduck.fit(formula, batches[0], updatable=True, **options)
    for batch in batches[1:]:
        fit = subduck.loads(fit.to_json()).update(batch)
    return fit


def drifting(rows=60_000, model="logistic"):
    """Rows in the order of their shops, whose coefficients differ."""
    return grouped(rows, 6, model).sort_values("shop", kind="stable", ignore_index=True)


def assert_near(fit, reference, errors=0.04):
    assert rms(distances(fit, reference)) <= 1.3 * fit.gap + 0.02
    np.testing.assert_allclose(fit.bse.dropna(), reference.bse, rtol=errors)


@pytest.mark.parametrize("cov_type", ["model", "robust"])
@pytest.mark.parametrize("model", list(references.FAMILIES))
@pytest.mark.parametrize("size", [None, 6_000])
@pytest.mark.slow
def test_updates_give_the_fit_of_all_rows(model, cov_type, size):
    table = drifting(9_000 if size is None else 60_000, model)
    weights = {"weights": "w"} if model == "binomial" else {}
    options = {"model": model, "cov_type": cov_type, "offset": "log(exposure)", "size": size, **weights}
    fit = quietly(updated, FORMULA, in_batches(table, 3), **options)
    options = {"offset": np.log(table.exposure), "var_weights": table.w if weights else None}
    reference = glm(FORMULA, table, model, "nonrobust" if cov_type == "model" else "HC0", **options)
    assert (fit.nobs, fit.route) == (len(table), "updated")
    if size is None:
        assert_equals(fit, reference.params, reference.bse)
    else:
        assert_near(fit, reference)
        assert len(fit.to_json()) < 120 * size  # a kept row takes about 100 bytes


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
        ("logistic", "y ~ g", {}),
        ("poisson", "y ~ g + C(w)", {"cov_type": "robust"}),
        ("logistic", "y ~ x + I(2 * x) + g", {}),
        ("dwd", FORMULA, {}),
        ("squared_hinge", FORMULA, {}),
        ("softmax", "g ~ x + y", {}),
        ("cumulative", "w ~ x + y", {"cov_type": "robust"}),
    ],
)
@pytest.mark.parametrize("size", [None, 8_000])
@pytest.mark.slow
def test_options_mean_what_they_do_in_one_fit(model, formula, options, size):
    table = drifting(9_000 if size is None else 45_000, model)
    table.loc[table.site == 0, "x"] = np.nan
    fit = quietly(updated, formula, in_batches(table, 3), model=model, size=size, **options)
    whole = quietly(subduck.fit, formula, table, model=model, size=1_000_000, **options)
    pd.testing.assert_series_equal(fit.params.isna(), whole.params.isna())
    assert (fit.nobs, fit.ndropped, fit.nclusters) == (whole.nobs, whole.ndropped, whole.nclusters)
    assert rms(((fit.params - whole.params) / whole.bse).dropna()) <= 1.3 * fit.gap + (0.02 if size else 1e-3)
    without_gap = np.sqrt(fit.bse**2 - np.diag(fit.cov_params("full_fit"))).dropna()
    np.testing.assert_allclose(without_gap, whole.bse.dropna(), rtol=0.05 if size else 1e-3)


@pytest.mark.parametrize("clusters", [12, 400, 9_000])
@pytest.mark.parametrize("model", ["logistic", "gaussian"])
@pytest.mark.slow
def test_clusters_span_old_and_new_rows(model, clusters):
    table = drifting(90_000, model)
    rng = np.random.default_rng(1)
    # Half of the clusters first come in later batches.
    user = rng.integers(clusters * (0.5 + 0.5 * table.index / len(table)) + 1)
    table["user"] = [f"u{number}" for number in user]
    table["y"] = np.where(user % 3 == 0, 1, table.y)
    batches = [batch.astype({"user": "category"}) for batch in in_batches(table, 4)]
    with forcing(costs=Costs(kept_cluster_values=8_000)):
        fit = quietly(subduck.fit, FORMULA, batches[0], model=model, cluster="user", size=9_000, updatable=True)
        for batch in batches[1:]:
            fit = quietly(fit.update, batch)
    assert_near(fit, glm(FORMULA, table, model, "cluster", {"groups": user}), errors=0.06)
    assert fit.nclusters[0] == pytest.approx(len(set(user)), rel=0.08 if clusters > 400 else 0)


@pytest.mark.parametrize(
    "formula", [FORMULA, "y ~ x * g", "y ~ 0 + g + x", "y ~ g * C(w)", "y ~ x + C(g, contr.treatment(base='b'))"]
)
@pytest.mark.parametrize("late", ["a", "c"])
@pytest.mark.slow(whole=True)
def test_a_new_level_gets_a_coefficient_even_if_it_comes_first_in_order(formula, late):
    table = grouped(80_000)
    table = table[(table.g != late) | (table.index > 60_000)]
    fit = updated(formula, [table[table.index <= 60_000], table[table.index > 60_000]], size=8_000, cov_type="robust")
    reference = glm(formula, table, cov_type="HC0")
    assert list(fit.params.index) == list(reference.params.index)
    assert_near(fit, reference)
    np.testing.assert_allclose(fit.predict(table[-50:]), reference.fittedvalues[-50:], atol=0.005)


def test_old_levels_keep_their_order_if_new_rows_declare_another():
    first = pd.DataFrame({"g": pd.Categorical(["lo", "hi"] * 10, ["lo", "hi"]), "y": np.arange(20.0)})
    later = pd.DataFrame({"g": pd.Categorical(["hi", "lo", "mid"] * 10, ["hi", "lo", "mid"]), "y": np.arange(30.0)})
    fit = subduck.fit("y ~ g", first, model="gaussian", updatable=True).update(later)
    means = pd.concat([first, later]).groupby("g").y.mean()
    expected = {"Intercept": means.lo, "g[T.hi]": means.hi - means.lo, "g[T.mid]": means.mid - means.lo}
    assert fit.params.to_dict() == pytest.approx(expected)


def test_a_column_that_was_constant_gets_its_coefficient_once_it_varies():
    table = drifting().assign(after=lambda rows: (rows.index >= 50_000) * 1.0)
    with pytest.warns(subduck.AliasingWarning):
        fit = subduck.fit("y ~ x + after", table[:50_000], updatable=True, size=6_000)
    assert_near(fit.update(table[50_000:]), glm("y ~ x + after", table))


def test_transforms_stay_as_the_first_fit_learned_them():
    table = drifting()
    first = subduck.fit("y ~ bs(z, df=4) + scale(x)", table[:40_000], updatable=True)
    fit = quietly(first.update, table[40_000:][table.z[40_000:].between(*table.z[:40_000].agg(["min", "max"]))])
    assert fit.transforms == first.transforms
    rows = table[table.z.between(*table.z[:40_000].agg(["min", "max"]))]
    mean, deviation = table.x[:40_000].agg(["mean", "std"])
    reference = glm(f"y ~ {fit.transforms['bs(z, df=4)']} + x", rows.assign(x=(rows.x - mean) / deviation))
    assert_near(fit, reference)


def test_past_the_tolerance_the_update_warns_and_says_to_refit():
    table = grouped(200_000)
    fit = subduck.fit("y ~ x + z", table[:100_000], updatable=True, size=1_500, tolerance=0.1)
    turned = table[100_000:].assign(x=lambda rows: -6 * rows.x, y=lambda rows: rows.y * (rows.z < 1))
    with pytest.warns(subduck.ToleranceWarning, match="Refit all rows"):
        fit = fit.update(turned)
    assert fit.gap > 0.1
    assert rms(distances(fit, glm("y ~ x + z", pd.concat([table[:100_000], turned])))) <= 1.3 * fit.gap


def test_the_old_fit_stays_as_it_was_and_a_copy_can_go_on():
    first, second = in_batches(grouped(), 2)
    fit = subduck.fit(FORMULA, first, updatable=True)
    before = fit.to_json()
    new = fit.update(second)
    assert fit.to_json() == before
    pd.testing.assert_series_equal(pickle.loads(pickle.dumps(fit)).update(second).params, new.params)
    assert new.updatable
    assert "updated" in str(new.summary())


def test_a_fit_can_be_saved_without_its_rows():
    fit = subduck.fit(FORMULA, grouped(), updatable=True)
    plain = subduck.loads(fit.to_json(updatable=False))
    assert len(plain.to_json()) < len(fit.to_json()) / 20
    pd.testing.assert_series_equal(plain.params, fit.params)
    with pytest.raises(ArgumentError, match="has kept nothing of its rows"):
        plain.update(grouped(seed=1))


def test_the_same_rows_are_not_counted_twice():
    table = grouped().assign(id=range(12_000))
    fit = subduck.fit(FORMULA, table[:8_000], updatable=True).update(table[8_000:])
    with pytest.raises(DataError, match="very values of those of update 1"):
        fit.update(table[8_000:].sample(frac=1, random_state=0))
    with pytest.raises(DataError, match="very values of those of the first fit"):
        fit.update(table[:8_000])
    assert fit.update(table[:8_000], check=False).nobs == 20_000
    keyed = subduck.fit(FORMULA, table[:8_000], updatable=True, row_id="id")
    with pytest.raises(DataError, match="that the fit has counted already"):
        keyed.update(table[7_900:])


def test_a_table_is_not_read_again_under_a_condition_that_overlaps(con):
    table = grouped()
    con.from_df(table[table.month < 40]).create("sales")
    fit = subduck.fit(FORMULA, "sales", con=con, where="month < 30", updatable=True)
    for where in (None, "month >= 29", "month < 30"):
        with pytest.raises(DataError, match="has read this table before"):
            fit.update("sales", con=con, where=where)
    fit = fit.update("sales", con=con, where="month >= 30")
    with pytest.warns(DataWarning, match="has no row that the fit has not read"):
        assert fit.update("sales", con=con, where="month >= 40") is fit
    con.from_df(table[table.month >= 40]).insert_into("sales")
    with pytest.raises(DataError, match="has read this table before"):
        fit.update("sales", con=con, where="month >= 30")
    reference = glm(FORMULA, table)
    assert_equals(fit.update("sales", con=con, where="month >= 40"), reference.params, reference.bse)


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("y ~ x | site", {}, "does not go with an absorbed factor"),
        ("y ~ x", {"method": "osmac"}, "updatable=True"),
        ("y ~ x", {"updatable": "yes"}, "Use one of False, True"),
    ],
)
def test_what_cannot_be_updated_is_refused_by_name(formula, options, message):
    with pytest.raises(ArgumentError, match=message):
        subduck.fit(formula, grouped(), **{"updatable": True} | options)


def test_new_rows_that_do_not_fit_the_old_are_refused():
    table = grouped()
    fit = subduck.fit("g ~ x + z", table[table.g != "c"], model="softmax", cluster="site", updatable=True)
    with pytest.raises(DataError, match="an update cannot add a class"):
        fit.update(table[table.g == "c"])
    new = grouped(seed=1).query("g != 'c'")
    with pytest.raises(DataError, match="Cast the column to its old type"):
        fit.update(new.astype({"site": float}))
    with pytest.raises(subduck.SubduckError, match="'z'"):
        fit.update(new.drop(columns="z"))
    with pytest.raises(DataError, match="infinite"):
        fit.update(new.assign(x=new.x.where(new.site > 0, np.inf)))


DAY = pd.Timestamp("2026-01-01")


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ([False, True], [0, 2]),
        (["1", "2"], [1.0, 2.0]),
        ([1, 2], [1.0, 2.5]),
        ([DAY.date(), (DAY + pd.Timedelta(days=1)).date()], [DAY, DAY]),
        ([DAY, DAY + pd.Timedelta(days=1)], [DAY.tz_localize("UTC")] * 2),
    ],
)
def test_a_type_that_could_lose_rows_or_split_a_level_is_refused(old, new):
    fit = subduck.fit("y ~ C(k)", grouped(600).assign(k=old * 300), updatable=True)
    with pytest.raises(DataError, match=r"in the fit, but (is|has) .* here"):
        fit.update(grouped(600, seed=1).assign(k=new * 300))


@pytest.mark.parametrize(("old", "new"), [([1, 2], [2.0, 3.0]), ([1.5, 2.0], [2, 3])])
def test_a_level_is_the_same_as_a_whole_number_and_as_a_float(old, new):
    batches = [grouped(600).assign(k=old * 300), grouped(600, seed=1).assign(k=new * 300)]
    reference = glm("y ~ C(k)", pd.concat(batches, ignore_index=True))
    np.testing.assert_allclose(updated("y ~ C(k)", batches).params, reference.params, atol=1e-5)


def test_times_in_another_zone_of_the_session_are_not_new_levels(con):
    table = grouped(1_200).assign(day=lambda rows: pd.to_datetime(rows.w, unit="D", utc=True))
    con.from_df(table).create("sales")
    con.execute("SET TimeZone = 'UTC'")
    fit = subduck.fit("y ~ C(day)", "sales", con=con, where="month < 30", updatable=True)
    con.execute("SET TimeZone = 'Asia/Tokyo'")
    with pytest.raises(DataError, match="another time zone"):
        fit.update("sales", con=con, where="month >= 30")


def test_a_fit_in_a_table_holds_no_rows():
    fit = subduck.fit(FORMULA, grouped(), where="g <> 'private'", updatable=True)
    (saved,) = fit.to_frame(with_fit=True).saved_fit.dropna()
    assert not subduck.loads(saved).updatable
    assert "private" not in saved


def test_rows_that_may_have_been_counted_are_warned_of(con):
    table = grouped()
    fit = subduck.fit("y ~ g", table, updatable=True)
    with pytest.warns(DataWarning, match="very values of those of the first fit"):
        fit.update(table)
    con.from_df(table[table.month < 20]).create("sales")
    fit = subduck.fit(FORMULA, "sales", con=con, updatable=True)
    for data, options in (("main.sales", {"con": con}), (con.table("sales"), {})):
        with pytest.raises(DataError, match="has read this table before"):
            fit.update(data, where="month > 10", **options)
    con.from_df(table[table.month >= 20]).insert_into("sales")
    with pytest.warns(DataWarning, match="the counts cannot confirm"):
        fit.update("sales", con=con, where="month BETWEEN 15 AND 25")
    assert fit.update("sales", con=con, where="month >= 20").nobs == len(table)


def test_rows_that_cannot_be_used_leave_the_fit_as_it_was():
    fit = subduck.fit(FORMULA, grouped(), updatable=True)
    new = grouped(300, seed=1)
    with pytest.warns(DataWarning, match="Each of the 300 new rows misses a value"):
        assert fit.update(new.assign(x=np.nan)) is fit
    new.loc[0, "g"] = "d"
    with pytest.raises(subduck.SeparationError, match="Leave those rows out with where="):
        fit.update(new)
    assert fit.update(new, where="g <> 'd'").nobs == fit.nobs + 299


def test_a_few_large_clusters_among_very_many_keep_their_errors_under_drift():
    rng = np.random.default_rng(0)
    table = grouped(80_000).assign(day=np.arange(80_000) // 20_000)
    table["y"] = 0.3 * table.day - 0.2 * table.day * table.x + rng.normal(0, 0.3, len(table))
    table["user"] = np.where(table.site < 18, table.site % 3, rng.integers(90_000, size=len(table)))
    fit = updated("y ~ x + g", in_batches(table, 4), model="gaussian", cluster="user", size=3_000)
    assert_near(fit, glm("y ~ x + g", table, "gaussian", "cluster", {"groups": table.user}))


def test_an_error_that_the_sample_leaves_unsteady_is_warned_of():
    rng = np.random.default_rng(0)
    table = grouped(100_000).assign(day=np.arange(100_000) // 25_000, user=rng.zipf(1.5, 100_000) % 300)
    table["y"] = rng.binomial(1, expit(0.3 * table.day - 1 + (0.5 - 0.2 * table.day) * table.x))
    with pytest.warns(subduck.ToleranceWarning, match="known only by their sample"):
        fit = updated("y ~ x + g", in_batches(table, 4), cluster="user", size=4_000)
    assert fit.gap < 0.3


@given(st.integers(0, 1_000), st.lists(st.integers(1, 40), min_size=1, max_size=3))
@pytest.mark.slow
def test_tiny_linear_updates_are_least_squares(seed, sizes):
    rng = np.random.default_rng(seed)
    batches = [
        pd.DataFrame({"x": rng.normal(size=rows) * 10.0**at, "y": rng.normal(size=rows)})
        for at, rows in enumerate([10, *sizes])
    ]
    fit = quietly(updated, "y ~ x", batches, model="gaussian")
    reference = glm("y ~ x", pd.concat(batches, ignore_index=True), "gaussian")
    assert_equals(fit, reference.params, reference.bse)


COLUMNS = [f"x{at}" for at in range(12)]
SLOPES = np.linspace(-0.3, 0.3, len(COLUMNS))


def day_of_orders(rng, day, rows, drifts):
    """With drift, the prices, two slopes and the intercept move, and a plan begins every 25 days."""
    moved = drifts * day / 40
    x = rng.normal(size=(rows, len(COLUMNS)))
    x[:, 0] = rng.lognormal(0.3 * moved, 0.5, rows)
    plan = rng.integers(3 + drifts * (day // 25), size=rows)
    mean = expit(x @ SLOPES - 1 + 0.1 * plan + moved * (0.3 + 0.2 * x[:, 1] - 0.2 * x[:, 2]))
    return pd.DataFrame(x, columns=COLUMNS).assign(plan=plan, mean=mean, y=(rng.random(rows) < mean).astype(int))


@pytest.mark.parametrize("drifts", [False, True])
def test_after_100_daily_updates_the_gap_the_errors_and_the_intervals_hold(seeds, drifts):
    formula = f"y ~ {' + '.join(COLUMNS)} + C(plan)"
    hits = []
    for seed in seeds(1, 60):
        rng = np.random.default_rng([seed, drifts])
        days = [day_of_orders(rng, day, 3_000 if day else 100_000, drifts) for day in range(101)]
        fit = quietly(updated, formula, days, size=16_000, seed=seed)
        table = pd.concat(days, ignore_index=True)
        y, design = references.matrices(formula, table)
        reference = references.newton_logit(design.to_numpy(), y)
        distance = rms(distances(fit, reference))
        error = np.abs(fit.bse.to_numpy() / reference.bse - 1).max()
        print(f"distance {distance:.3f}, gap {fit.gap:.3f}, worst error {error:.3f}")
        assert distance <= 1.3 * fit.gap + 0.02
        assert error < 0.08
        # What the fit estimates, drift or not, is the fit to the rows' true means.
        hits.append(covered(fit, references.newton_logit(design.to_numpy(), table["mean"]).params, "population"))
    if len(hits) > 1:
        print(f"coverage {np.mean(hits):.3f}")
        assert 0.93 <= np.mean(hits) <= 0.97


def test_updates_on_every_engine(engine):
    table = grouped(12_000)
    table = table[(table.g != "a") | (table.month >= 30)]
    name = engine.store(table, "growing_rows")
    options = {"cluster": "site", "size": 3_000, "updatable": True}
    fit = subduck.fit(FORMULA, name, con=engine.con, where="month < 30", **options)
    fit = subduck.loads(fit.to_json()).update(name, con=engine.con, where="month >= 30")
    assert_near(fit, glm(FORMULA, table, "logistic", "cluster", {"groups": table.site}))
    with pytest.raises(DataError, match="has read this table before"):
        fit.update(name, con=engine.con, where="month > 50")
