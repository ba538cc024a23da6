"""Effects by segment and as lift, effects of prepared terms and after absorbed factors, contrasts and rates."""

import warnings

import numpy as np
import pandas as pd
import patsy
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf

import subduck
from subduck import ArgumentError, DataWarning, LimitError

import tables
from tables import exact


def experiment(rows=5_000, seed=0):
    rng = np.random.default_rng(seed)
    habit = rng.gamma(2, 1, rows)
    table = pd.DataFrame(
        {"id": range(rows), "arm": rng.integers(2, size=rows), "app": rng.choice(["ios", "web"], rows)}
    )
    table["before"] = rng.poisson(3 * habit).astype(float)
    table["orders"] = rng.poisson(3 * habit * (1 + table.arm * np.where(table.app == "ios", 0.15, 0.03)))
    return table.assign(bought=(table.orders > 3).astype(int), site=rng.integers(40, size=rows))


TABLE = experiment()


def assert_same(found, estimates, errors):
    np.testing.assert_allclose((found.Estimate.to_numpy() - estimates) / errors, 0, atol=1e-3)
    np.testing.assert_allclose(found["Std. Error"], errors, rtol=1e-3)


def delta_method(result, function):
    """A function of the coefficients and its error, by central differences."""
    steps = 1e-6 * np.eye(len(result.params))
    params = np.asarray(result.params)
    slopes = np.array([(function(params + step) - function(params - step)) / 2e-6 for step in steps])
    return function(params), np.sqrt(np.einsum("i...,ij,j...->...", slopes, np.asarray(result.cov_params()), slopes))


def mean_with(result, rows, **values):
    """The mean prediction as a function of the coefficients, with some columns set."""
    spec = result.model.data.model_spec if hasattr(result.model.data, "model_spec") else result.model.data.design_info
    columns = np.asarray(patsy.build_design_matrices([spec], rows.assign(**values))[0])
    return lambda params: result.model.family.link.inverse(columns @ params).mean()


@pytest.mark.slow
@pytest.mark.parametrize("by", [None, "app"])
@pytest.mark.parametrize(("model", "outcome"), [("gaussian", "orders"), ("poisson", "orders"), ("logistic", "bought")])
def test_lift_and_its_interval_equal_marginaleffects(model, outcome, by):
    marginaleffects = pytest.importorskip("marginaleffects")
    formula = f"{outcome} ~ arm * app + arm * before"
    kind = {"gaussian": smf.ols, "poisson": smf.poisson, "logistic": smf.logit}[model]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        result = kind(formula, TABLE.astype({"app": "category"})).fit(cov_type="HC0")
        options = {"variables": "arm", "by": by or True, "eps_vcov": 1e-6}
        lift = marginaleffects.avg_comparisons(result, comparison="ratioavg", **options).to_pandas()
        difference = marginaleffects.avg_comparisons(result, **options).to_pandas()
    fit = exact(formula, TABLE, model=model, cov_type="HC0")
    for scale, theirs, less in (("relative", lift, 1), ("absolute", difference, 0)):
        theirs = theirs.sort_values(by) if by else theirs
        found = fit.marginal_effects(TABLE, variables="arm", by=by, scale=scale)
        assert_same(found, theirs.estimate - less, theirs.std_error)
        np.testing.assert_allclose(found.iloc[:, -2:], theirs[["conf_low", "conf_high"]] - less, atol=2e-4)


def test_lift_agrees_with_tea_tasting():
    tea_tasting = pytest.importorskip("tea_tasting")
    users = experiment(40_000).rename(columns={"arm": "variant"})
    theirs = tea_tasting.Experiment(orders=tea_tasting.Mean("orders", "before")).analyze(users)["orders"]
    fit = exact("orders ~ variant + before", users, model="gaussian", cov_type="HC1")
    (ours,) = fit.marginal_effects(users, variables="variant", scale="relative").to_numpy()
    expected = [theirs.rel_effect_size, theirs.rel_effect_size_ci_lower, theirs.rel_effect_size_ci_upper]
    np.testing.assert_allclose(ours[[0, -2, -1]], expected, atol=0.05 * ours[1])


def test_effects_by_segment_on_every_engine(engine):
    table = TABLE.assign(region=pd.Series(np.where(TABLE.site < 5, None, TABLE.site.mod(2).map(str)), dtype=object))
    name = engine.store(table, "experiment")
    formula = "orders ~ arm * app + np.log1p(before)"
    result = smf.glm(formula, table, family=sm.families.Poisson()).fit()
    found = exact(formula, table, model="poisson").marginal_effects(
        name, con=engine.con, variables=["arm", "before"], by=["region", "cut(site, [19])"], scale="relative"
    )
    assert found.index.names == ["region", "cut(site, [19])", "term"]
    assert len(found) == 2 * 5
    for label, rows in ((0, table.query("region == '0' and site <= 19")), (8, table[table.site < 5])):
        treated, control, actual = (mean_with(result, rows, **values) for values in ({"arm": 1}, {"arm": 0}, {}))
        moved = mean_with(result, rows, before=rows.before + 1e-5)
        back = mean_with(result, rows, before=rows.before - 1e-5)

        def both(p, treated=treated, control=control, actual=actual, moved=moved, back=back):
            return np.array([treated(p) / control(p) - 1, (moved(p) - back(p)) / 2e-5 / actual(p)])

        estimates, errors = delta_method(result, both)
        np.testing.assert_allclose(found.Estimate[label : label + 2], estimates, rtol=1e-5)
        np.testing.assert_allclose(found["Std. Error"].iloc[label], errors[0], rtol=1e-3)
    assert pd.isna(found.index[8][0])


def test_a_segment_has_the_effects_of_its_rows_alone():
    table = tables.mixed(4_000).assign(site=np.arange(4_000) % 60)
    for formula, model in ((f"{tables.MODELS['softmax']} ~ x * g", "softmax"), ("y ~ x + C(site)", "logistic")):
        fit = exact(formula, table, model=model, weights="w", weight_type="frequency")
        for scale in ("absolute", "relative"):
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", "Without the change")
                found = fit.marginal_effects(table, by="b", scale=scale)
                np.testing.assert_allclose(
                    found.loc[True], fit.marginal_effects(table[table.b], scale=scale), rtol=1e-8
                )
    result = smf.glm("y ~ x + C(site)", table.astype({"y": int}), family=sm.families.Binomial()).fit()
    level, base = (mean_with(result, table, site=site) for site in (7, 0))
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Without the change")
        found = exact("y ~ x + C(site)", table).marginal_effects(table, scale="relative").loc[["site[7]"]]
    assert_same(found, *delta_method(result, lambda p: level(p) / base(p) - 1))


def test_the_effects_of_prepared_terms_are_those_of_the_prepared_table():
    rng = np.random.default_rng(1)
    raw = TABLE.assign(
        before=TABLE.before.mask(TABLE.id % 5 == 0),
        app=TABLE.app.mask(TABLE.id % 7 == 0),
        arm=TABLE.arm.mask(TABLE.id % 50 == 0),
        t=pd.Timestamp("2026-01-01") + pd.to_timedelta(rng.uniform(0, 80, len(TABLE)), "D"),
    )
    terms = "fill(arm, 0) * fill(before, 'mean') + isna(before) + fill(app, 'none') + qcut(site, 3) + C(month(t))"
    fit = exact(f"bought ~ {terms} + I(t > '2026-02-15') + ns(hour(t), df=2)", raw)
    ready = pd.DataFrame(
        {
            "bought": raw.bought,
            "arm": raw.arm.fillna(0),
            "before": raw.before.fillna(raw.before.mean()),
            "absent": raw.before.isna(),
            "app": raw.app.fillna("none"),
            "third": pd.qcut(raw.site, 3, labels=False),
            "month": raw.t.dt.month,
            "late": raw.t > "2026-02-15",
            "hour": raw.t.dt.hour,
        }
    )
    plain = exact("bought ~ arm * before + absent + app + C(third) + C(month) + late + ns(hour, df=2)", ready)
    found = subduck.loads(fit.to_json()).marginal_effects(raw)
    np.testing.assert_allclose(found, plain.marginal_effects(ready), atol=1e-6)
    assert list(found.index[:6]) == ["arm", "before", "isna(before)", "app[none]", "app[web]", "site[(13, 26]]"]
    assert list(found.index[-3:]) == ["month(t)[3]", "t > '2026-02-15'", "hour(t)"]
    (curve,) = fit.plot_effect("site", raw).axes[0].lines
    np.testing.assert_allclose(np.diff(curve.get_ydata())[0], found.Estimate["site[(13, 26]]"])
    with pytest.raises(ArgumentError, match=r"Name what the formula makes of it: 'month\(t\)'"):
        fit.marginal_effects(raw, variables="t")


def panel(seed=0):
    rng = np.random.default_rng(seed)
    table = pd.DataFrame({"unit": rng.integers(40, size=4_000), "week": rng.integers(12, size=4_000)})
    size = rng.normal(size=40)[table.unit]
    table["price"] = np.exp(0.4 * size + 0.05 * table.week + 0.3 * rng.normal(size=len(table)))
    table["promo"] = ((table.unit % 2 == 0) & (table.week > 5)).astype(int)
    mean = np.exp(1 + 0.6 * size + 0.04 * table.week + 0.5 * table.promo) * table.price ** (-0.8 - 0.3 * table.promo)
    return table.assign(sales=rng.poisson(mean), region=table.unit % 3, weekday=rng.integers(2, size=len(table)))


@pytest.mark.parametrize("scale", ["absolute", "relative"])
@pytest.mark.parametrize("errors", ["model", "HC0", "cluster"])
@pytest.mark.parametrize("absorbed", ["unit", "unit + week"])
@pytest.mark.slow
def test_effects_after_an_absorbed_poisson_fit_are_those_with_dummies(absorbed, errors, scale):
    table = panel()
    terms = "promo * np.log(price)"
    dummies = " + ".join(f"C({name})" for name in absorbed.split(" + "))
    theirs = {"cluster": {"cov_type": "cluster", "cov_kwds": {"groups": table.unit}}, "HC0": {"cov_type": "HC0"}}
    result = smf.glm(f"sales ~ {terms} + {dummies}", table, family=sm.families.Poisson()).fit(**theirs.get(errors, {}))
    ours = {"cluster": "unit"} if errors == "cluster" else {"cov_type": errors}
    fit = subduck.loads(
        subduck.fit(f"sales ~ {terms} | {absorbed}", table, model="poisson", exact=True, **ours).to_json()
    )
    # The two count their degrees of freedom differently.
    correction = fit.bse["promo"] / result.bse["promo"]
    for by, rows in ((None, table), ("region", table[table.region == 0]), ("promo", table[table.promo == 0])):
        on, off, actual = (mean_with(result, rows, **values) for values in ({"promo": 1}, {"promo": 0}, {}))
        up, down = (mean_with(result, rows, price=rows.price + step) for step in (1e-3, -1e-3))

        def effects(p, on=on, off=off, actual=actual, up=up, down=down):
            changes = np.array([on(p) - off(p), (up(p) - down(p)) / 2e-3])
            return changes / [off(p), actual(p)] if scale == "relative" else changes

        estimates, expected = delta_method(result, effects)
        found = fit.marginal_effects(table, by=by, scale=scale)[:2]
        np.testing.assert_allclose(found.Estimate, estimates, rtol=1e-3)
        np.testing.assert_allclose(found["Std. Error"], correction * expected, rtol=0.03)


@pytest.mark.parametrize("absorbed", ["unit", "unit + week"])
@pytest.mark.parametrize(
    ("model", "options"),
    [
        ("gamma", {"weights": "100 * (1 + unit % 5)", "weight_type": "precision"}),
        ("poisson", {"weights": "0.01 * (1 + unit % 5)", "weight_type": "precision", "cov_type": "HC0"}),
        ("poisson", {"cluster": "order_day"}),
        ("poisson", {}),
    ],
)
@pytest.mark.slow
def test_the_noise_of_absorbed_effects_reaches_a_small_segment(model, options, absorbed):
    table = panel().assign(order_day=np.arange(4_000) % 500, sales=lambda rows: rows.sales + 1)
    dummies = " + ".join(f"C({name})" for name in absorbed.split(" + "))
    fits = [
        subduck.fit(f"sales ~ price {rest}", table, model=model, exact=True, **options)
        for rest in (f"| {absorbed}", f"+ {dummies}")
    ]
    for by in ("unit < 2", "week == 3", "order_day < 10"):
        found, expected = (fit.marginal_effects(table, variables="price", by=by) for fit in fits)
        np.testing.assert_allclose(found.Estimate, expected.Estimate, rtol=1e-4)
        np.testing.assert_allclose(found["Std. Error"], expected["Std. Error"], rtol=0.1)


def test_lift_after_an_absorbed_linear_fit_on_every_engine(engine):
    name = engine.store(TABLE, "strata")
    result = smf.glm("orders ~ arm + before + C(site) + C(app)", TABLE).fit()
    fit = subduck.fit("orders ~ arm + before | site + app", TABLE, model="gaussian")
    treated, control = (mean_with(result, TABLE, arm=arm) for arm in (1, 0))
    found = fit.marginal_effects(name, con=engine.con, variables="arm", scale="relative", by="id >= 0")
    assert_same(found, *delta_method(result, lambda p: treated(p) / control(p) - 1))
    clustered = subduck.fit("orders ~ arm | app", TABLE, model="poisson", cluster="site")
    np.testing.assert_allclose(clustered.marginal_effects(name, con=engine.con), clustered.marginal_effects(TABLE))


def test_refusals_and_warnings_of_effects():
    table = panel()
    counts = subduck.fit("sales ~ promo | unit", table, model="poisson")
    with pytest.raises(ArgumentError, match=r"need the rows of the fit.*use by= for a part"):
        counts.marginal_effects(table, where="week > 3")
    with pytest.raises(ArgumentError, match="errors of the absorbed effects"):
        subduck.fit("bought ~ arm | site", TABLE).marginal_effects(TABLE)
    line = exact("I(orders - 6) ~ arm", TABLE, model="gaussian")
    with pytest.warns(DataWarning, match="not clearly above zero"):
        line.marginal_effects(TABLE, scale="relative")
    with pytest.raises(LimitError, match=r"qcut\(id, 10\)"):
        line.marginal_effects(TABLE, by="id")
    with pytest.raises(ArgumentError, match="scale='lift' is not known"):
        line.marginal_effects(TABLE, scale="lift")


@pytest.mark.parametrize("options", [{}, {"cov_type": "HC1"}, {"cluster": "site"}])
def test_a_contrast_equals_the_t_test_of_statsmodels(options):
    formula = "orders ~ arm * app + before"
    theirs = (
        {"cov_type": "cluster", "cov_kwds": {"groups": TABLE.site}, "use_t": True} if "cluster" in options else options
    )
    result = smf.ols(formula, TABLE).fit(**theirs)
    texts = ["arm + arm:app[T.web]", "2 * before - arm / 3", "-Intercept"]
    found = exact(formula, TABLE, model="gaussian", **options).contrast(texts, alpha=0.1)
    assert list(found.index) == texts
    np.testing.assert_allclose(found, result.t_test(texts).summary_frame(alpha=0.1), rtol=1e-6, atol=1e-12)


def test_a_ratio_has_the_error_of_the_delta_method():
    result = smf.logit("bought ~ arm + before", TABLE).fit(disp=0)
    fit = exact("bought ~ arm + before", TABLE)
    found = fit.contrast("exp(arm) / sqrt(before) + log(before) ** 2 + 1")
    assert_same(found, *delta_method(result, lambda p: np.exp(p[1]) / np.sqrt(p[2]) + np.log(p[2]) ** 2 + 1))
    classes = exact(f"{tables.MODELS['softmax']} ~ x", tables.mixed(2_000), model="softmax")
    first, second = (f"{equation}:x" for equation in classes.params.index.get_level_values(0).unique()[:2])
    assert classes.contrast(f"{first} - {second}").iloc[0, 3] == pytest.approx(
        classes.wald_test(f"{first} = {second}").pvalue
    )
    for text, message in (
        ("arm = before", "use wald_test"),
        ("arms + 1", "not a function of the parameters"),
        ("__import__('os').getcwd() + arm", "not a function of the parameters"),
        ("log(Intercept)", "undefined"),
    ):
        with pytest.raises(ArgumentError, match=message):
            fit.contrast(text)


def test_rates_need_no_exposure(con):
    table = TABLE.assign(years=np.random.default_rng(0).uniform(0.1, 2, len(TABLE)))
    result = smf.glm("orders ~ app * before", table, family=sm.families.Poisson(), exposure=table.years).fit()
    fit = exact("orders ~ app * before + offset(log(years))", table, model="poisson")
    expected = result.get_prediction(TABLE, exposure=np.ones(len(TABLE))).summary_frame()
    found = fit.predict(TABLE, kind="rate", interval=True)
    np.testing.assert_allclose(found, expected[["mean", "mean_ci_lower", "mean_ci_upper"]], rtol=1e-6)
    name = tables.store(con, TABLE)
    con.execute(fit.to_macro("rate", kind="rate"))
    in_sql = con.sql(f"SELECT {fit.to_sql(kind='rate')}, rate(app, before) FROM {name}").df()
    np.testing.assert_allclose(in_sql, np.tile(expected[["mean"]], 2), rtol=1e-6)
    groups = subduck.fit_many("orders ~ before", table, by="app", model="poisson", offset="log(years)")
    np.testing.assert_allclose(groups.predict(TABLE, kind="rate"), expected["mean"], rtol=1e-3)
    axis = fit.plot_effect("app", table, kind="rate").axes[0]
    totals = [result.predict(table.assign(app=app), exposure=table.years).sum() for app in ("ios", "web")]
    np.testing.assert_allclose(axis.lines[0].get_ydata(), np.divide(totals, table.years.sum()), rtol=1e-6)
    assert axis.get_ylabel() == "orders per unit of exposure"
    with pytest.raises(ArgumentError, match="needs a log link and an offset"):
        exact("orders ~ app", table, model="poisson").predict(table, kind="rate")
