import warnings

import numpy as np
import pandas as pd
import pytest
import scipy.stats
from hypothesis import given, settings
from hypothesis import strategies as st
from sklearn.metrics import mean_pinball_loss

import subduck
from subduck import Quantile
from subduck.cli import main
from subduck.settings import forcing

import hard_tables
import questions
from references import assert_covers, assert_within_own_error, covered, least_pinball, matrices, pinball
from tables import fit_and_warnings, with_small_quantile_samples
from warehouses import TABLE

FORMULA = "y ~ x + z + g"


def latencies(rows, seed=0):
    rng = np.random.default_rng([32, seed])
    table = pd.DataFrame(
        {
            "x": rng.normal(size=rows),
            "z": rng.gamma(2, size=rows),
            "g": rng.choice(list("abcd"), rows),
            "host": rng.integers(200, size=rows),
            "day": rng.integers(60, size=rows),
            "w": rng.integers(1, 4, rows),
        }
    )
    noise = (1 + 0.1 * table.z) * rng.standard_t(8, rows) + 0.3 * rng.normal(size=200)[table.host]
    y = 1 + table.x + (table.g == "b") + noise
    return table.assign(
        y=y,
        count=rng.poisson(np.exp(1 + 0.01 * table.x + 0.5 * (table.g == "b"))),
        rounded=y.round(),
        often_zero=y.mask((table.g == "a") & (rng.random(rows) < 0.95), 0.0),
    )


@pytest.fixture(scope="module")
def table():
    return latencies(80_000)


@pytest.fixture
def small_samples():
    """The table of 80,000 rows is sampled, as a large one would be."""
    with forcing(costs=with_small_quantile_samples(80_000)):
        yield


def excess_loss(fit, table, weights=None, offset=0.0):
    """As a share of the least loss."""
    y, x = matrices(fit.formula, table)
    quantile, params = fit.model.quantile, fit.params[x.columns]
    weights = np.ones(len(y)) if weights is None else weights.to_numpy()
    least = least_pinball(x, y - offset, quantile, params, weights)
    ours, theirs = (pinball(y - offset - x.to_numpy() @ np.asarray(b), quantile, weights) for b in (params, least))
    return ours / theirs - 1


@pytest.mark.parametrize("quantile", [0.1, 0.5, 0.99])
@pytest.mark.parametrize("rows", [2_000, 80_000])
@pytest.mark.filterwarnings("ignore:Very few rows near the quantile")
@pytest.mark.slow
def test_an_exact_fit_has_the_least_loss(small_samples, table, rows, quantile):
    table = table.head(rows)
    options = {"weights": "w", "weight_type": "frequency", "offset": "z / 3", "exact": True}
    fit = subduck.fit(FORMULA, table, model=Quantile(quantile), **options)
    assert fit.route == ("whole" if rows == 2_000 else "sampled")
    assert abs(excess_loss(fit, table, table.w, table.z.to_numpy() / 3)) < 1e-11
    assert fit.gap == 0


@pytest.mark.parametrize("formula", ["count ~ x + g", "count ~ g", "rounded ~ g", "often_zero ~ x * g"])
@pytest.mark.slow
def test_ties_are_fitted_and_named(small_samples, table, formula):
    table = table.head(24_000)
    for options in ({"exact": True, "size": 4_000}, {"size": 4_000}, {"size": 100_000}, {}):
        fit, warned = fit_and_warnings(formula, table, model=Quantile(0.6), **options)
        assert all("could jump" in message for message in warned)
        assert "lie exactly on the fitted quantile" in " ".join(str(fit.summary()).split())
        assert excess_loss(fit, table) < (1e-11 if fit.gap == 0 else 1e-4)
        assert np.isfinite(fit.bse).all()


def test_few_distinct_rows_take_one_pass(table):
    options = {"model": Quantile(0.7), "weights": "w", "weight_type": "frequency", "cluster": "day"}
    fit = subduck.fit("rounded ~ g", table, **options)
    assert (fit.route, fit.passes) == ("cells", 1)
    assert excess_loss(fit, table, table.w) < 1e-12
    np.testing.assert_allclose(fit.bse, subduck.fit(fit.formula, table, size=10**6, **options).bse, rtol=1e-6)


@pytest.mark.slow
def test_a_coefficient_that_could_jump_is_named(small_samples, table):
    in_level = table.index < 401
    fees = table.assign(g=table.g.mask(in_level, "fees"), y=table.y.mask(in_level, 10.0 * (table.index % 2)))
    with pytest.warns(subduck.DataWarning, match=r"'g\[T.fees\]' could jump"):
        subduck.fit("y ~ g", fees, model="quantile")
    # One group's quantile is just below the gap between two modes, and the other's just above it.
    is_slow = table.groupby(table.x > 0).cumcount() % 1_000 < np.where(table.x > 0, 101, 99)
    with pytest.warns(subduck.DataWarning, match="could jump"):
        subduck.fit("y ~ I(x > 0)", table.assign(y=table.y + 100 * is_slow), model=Quantile(0.9))


@pytest.mark.parametrize("rows", [5_000, 80_000])
@pytest.mark.parametrize(("code", "share"), [(99_999_999, 0.15), (2.0**63, 0.02)])
def test_how_far_out_the_top_rows_lie_changes_nothing(small_samples, table, rows, code, share):
    table = table.head(rows)
    is_coded = table.index % 100 < 100 * share
    near, far = (
        subduck.fit("y ~ x", table.assign(y=table.y.mask(is_coded, top)), model="quantile", exact=True)
        for top in (1e3, code)
    )
    np.testing.assert_allclose(far.params, near.params, atol=1e-9)
    np.testing.assert_allclose(far.bse, near.bse, rtol=0.01)


@pytest.mark.parametrize("change", ["1.7e15 + 1000 * y", "y * (1 + 1e9 * (g == 'd'))"])
def test_an_outcome_of_awkward_size(small_samples, table, change):
    table = table.assign(y=table.eval(change))
    fit = subduck.fit("y ~ g", table, model=Quantile(0.30001), exact=True)
    levels = table.groupby("g").y
    errors = levels.std() / np.sqrt(levels.size())
    fitted = fit.predict(pd.DataFrame({"g": errors.index})).to_numpy()
    np.testing.assert_allclose(
        (fitted - levels.apply(np.quantile, 0.30001, method="inverted_cdf")) / errors, 0, atol=0.1
    )
    np.testing.assert_allclose(
        fit.bse.iloc[[0, 3]] / np.array([errors["a"], np.hypot(errors["a"], errors["d"])]), 1.3, rtol=0.2
    )


def test_a_perfect_fit_has_no_error(small_samples, table):
    fit = subduck.fit("I(2e-6 * x) ~ x", table, model="quantile")
    np.testing.assert_allclose(fit.params, [0, 2e-6], atol=1e-18)
    assert fit.bse.max() < 1e-18


def test_a_constant_outcome_is_a_perfect_fit(small_samples, table):
    with pytest.warns(subduck.DataWarning, match="is constant"):
        fit = subduck.fit("I(0 * y + 3) ~ x", table, model="quantile")
    np.testing.assert_allclose(fit.params, [3, 0], atol=1e-12)
    assert fit.rows_fetched < len(table) / 2


@settings(max_examples=25, deadline=None, derandomize=True)
@given(
    seed=st.integers(0, 10**6),
    rows=st.integers(8, 300),
    quantile=st.floats(0.02, 0.98),
    scale=st.sampled_from([1e-30, 1.0, 1e30]),
    digits=st.sampled_from([0, 8]),
)
@pytest.mark.slow
def test_any_small_table_has_the_least_loss(seed, rows, quantile, scale, digits):
    rng = np.random.default_rng(seed)
    table = pd.DataFrame(
        {"x": rng.pareto(1.5, rows).round(digits) + (np.arange(rows) == 0), "y": rng.standard_t(1, rows).round(digits)}
    )
    fit, _ = fit_and_warnings("y ~ x", table.assign(y=scale * table.y), model=Quantile(quantile))
    x = np.column_stack([np.ones(rows), table.x])
    ours = pinball(table.y - x @ fit.params.to_numpy() / scale, quantile)
    assert ours <= pinball(table.y - x @ least_pinball(x, table.y, quantile, [0, 0]), quantile) * (1 + 1e-9) + 1e-9


@pytest.mark.slow
@pytest.mark.parametrize("rows", [8_000, 80_000])
@pytest.mark.parametrize(("quantile", "cluster"), [(0.5, "host"), (0.5, None), (0.8, "host"), (0.8, None)])
def test_errors_equal_pyfixests(small_samples, table, rows, quantile, cluster):
    pyfixest = pytest.importorskip("pyfixest")
    table = table.head(rows).assign(row=range(rows))
    options = {"cluster": cluster} if cluster else {"cov_type": "HC1"}
    fit = subduck.fit(FORMULA, table, model=Quantile(quantile), exact=True, **options)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FutureWarning)
        reference = pyfixest.quantreg(FORMULA, table, quantile=quantile, vcov={"CRV1": cluster or "row"}, tol=1e-9)
    # Rounding decides on which side pyfixest counts the six rows on the plane, and each moves a cluster's total by 1.
    np.testing.assert_allclose(
        fit.bse, reference.se()[fit.bse.index], rtol=1e-3 + 15 / rows if cluster is None else 1.5 / np.sqrt(rows)
    )


def test_a_small_level_does_not_get_the_error_of_a_large_one(small_samples, table):
    """One window for all rows holds only the row on the plane, and would give an eighth of the error."""
    table = table.assign(g=table.g.mask(table.index < 61, "rare"))
    table["y"] = table.y.mask(table.g == "rare", 20 * table.y)
    fit = subduck.fit("y ~ g", table, model="quantile")
    rare = table.y[table.g == "rare"]
    assert fit.bse["g[T.rare]"] == pytest.approx(1.2533 * rare.std() / np.sqrt(len(rare)), rel=0.5)
    assert "a window for each row" in " ".join(str(fit.summary()).split())
    with pytest.warns(subduck.DataWarning, match=r"Very few rows near the quantile bear on 'g\[T.rare\]'"):
        subduck.fit("y ~ g", table, model=Quantile(0.99))


def test_a_rare_flag_and_an_aliased_column(small_samples, table):
    table = table.assign(flag=1.0 * (table.index % 1_000 == 7), twice=2 * table.x)
    with pytest.warns(subduck.AliasingWarning, match="twice"):
        fit = subduck.fit("y ~ x + twice + flag", table, model=Quantile(0.51))
    y, x = matrices("y ~ x + flag", table)
    assert_within_own_error(fit, least_pinball(x, y, 0.51, fit.params.dropna()))


def test_using_a_fit(small_samples, table, tmp_path, capsys):
    fit = subduck.loads(subduck.fit(FORMULA, table, model=Quantile(0.9), cluster=["host", "day"]).to_json())
    assert (fit.model, fit.nclusters) == (Quantile(0.9), [200, 60])
    predicted = fit.predict(table)
    np.testing.assert_allclose(predicted, matrices(FORMULA, table)[1] @ fit.params)
    measures = fit.evaluate(table)
    assert measures.pinball_loss == pytest.approx(mean_pinball_loss(table.y, predicted, alpha=0.9))
    assert (measures.expected, measures.aic, measures.calibration) == (None, None, None)
    np.testing.assert_allclose(fit.evaluate(table, by="g").share_below, 0.9, atol=1e-3)
    assert subduck.compare({"one": fit, "same": fit}, table).pinball_loss.iloc[0] == pytest.approx(
        measures.pinball_loss
    )
    assert fit.marginal_effects(table, variables="x").iloc[0, 0] == pytest.approx(fit.params["x"])
    with pytest.raises(subduck.ArgumentError, match="share_below"):
        fit.plot_residuals("x", table)
    several = subduck.fit_many("sw(y, z) ~ x", table, model="quantile")
    assert list(several.values())[1].params["Intercept"] == pytest.approx(table.z.median(), abs=0.003)
    table.head(500).to_csv(tmp_path / "rows.csv")
    main(["fit", "y ~ x", str(tmp_path / "rows.csv"), "--model=quantile", "--model-option=quantile=0.75"])
    assert "eta is the 0.75 quantile of y" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("call", "formula", "options", "message"),
    [
        (subduck.fit, "y ~ x | g", {}, "cannot absorb"),
        (subduck.fit, FORMULA, {"method": "osmac"}, "OSMAC"),
        (subduck.fit, FORMULA, {"lasso": 0.1}, "lasso="),
        (subduck.fit, FORMULA, {"updatable": True}, "updatable"),
        (subduck.fit, FORMULA, {"cov_type": "model"}, "needs a likelihood"),
        (subduck.fit_many, "y ~ x", {"by": "g"}, "by="),
        (subduck.plan, FORMULA, {}, "a plan"),
        (subduck.fit_path, FORMULA, {}, "fit_path"),
    ],
)
def test_refusals(table, call, formula, options, message):
    with pytest.raises(subduck.ArgumentError, match=message):
        call(formula, table.head(500), model="quantile", **options)


@pytest.mark.parametrize("quantile", [0, 1, 90, "0.5", None, float("nan")])
def test_a_quantile_lies_between_0_and_1(quantile):
    with pytest.raises(subduck.ArgumentError, match="quantile must be"):
        Quantile(quantile)


def test_a_quantile_on_every_engine(engine):
    options = {"model": Quantile(0.73), "weights": "h", "weight_type": "precision", "cluster": "id % 100"}
    sizes = {"size": 2_000, "pilot_size": 2_000}
    fit = subduck.fit("p ~ x + log(z) + b", "mixed", con=engine.con, **engine.seeded, **sizes, exact=True, **options)
    assert fit.route == "sampled"
    assert abs(excess_loss(fit, TABLE, TABLE.h)) < 1e-11
    np.testing.assert_allclose(fit.bse, subduck.fit(fit.formula, TABLE, size=10**6, **options).bse, rtol=0.03)
    in_sql = engine.query(f"SELECT {fit.to_sql(engine.dialect)} AS q FROM mixed ORDER BY id").q.astype(float)
    np.testing.assert_allclose(in_sql, matrices(fit.formula, TABLE)[1] @ fit.params, atol=1e-10)


@pytest.mark.statistical
@pytest.mark.parametrize("quantile", [0.1, 0.5, 0.99])
@pytest.mark.parametrize("tail", ["t3", "lognormal"])
def test_intervals_cover_and_the_gap_is_honest(seeds, tail, quantile):
    """The spread grows ninefold along z, and is three times as large in one level."""
    distribution = scipy.stats.t(3) if tail == "t3" else scipy.stats.lognorm(1)
    rows, at = 200_000, distribution.ppf(quantile)
    hits, stated, distances = [], [], []
    for seed in seeds(6, 300):
        rng = np.random.default_rng([33, seed])
        table = pd.DataFrame({"x": rng.normal(size=rows), "z": rng.uniform(0, 4, rows), "b": rng.random(rows) < 0.2})
        table["y"] = 1 + table.x + (0.5 + table.z + 5 * table.b) * distribution.rvs(rows, random_state=rng)
        fit = subduck.fit("y ~ x + z + b", table, model=Quantile(quantile), seed=seed)
        hits.append(covered(fit, [1 + at / 2, 1, at, 5 * at], "population"))
        least = least_pinball(np.column_stack([np.ones(rows), table[["x", "z", "b"]]]), table.y, quantile, fit.params)
        distances.append(((fit.params - least) / fit.bse).to_numpy())
        stated.append(fit.gap)
    true_gap, stated_gap = np.sqrt(np.mean(np.square(distances))), np.sqrt(np.mean(np.square(stated)))
    print(f"gap {stated_gap:.3f}, distance {true_gap:.3f}, worst {np.abs(distances).max():.2f}")
    assert_covers(hits)
    assert true_gap < stated_gap * (1.25 + 2 / np.sqrt(len(stated)))
    assert np.abs(distances).max() < 0.6


@pytest.mark.statistical
def test_clustered_intervals_cover(small_samples, seeds):
    hits = []
    for seed in seeds(12, 300):
        rng = np.random.default_rng([34, seed])
        host = rng.integers(150, size=60_000)
        table = pd.DataFrame({"host": host, "treated": host % 2, "x": rng.normal(size=len(host))})
        table["y"] = table.x + table.treated + 0.6 * rng.normal(size=150)[host] + 0.8 * rng.normal(size=len(host))
        fit = subduck.fit("y ~ x + treated", table, model=Quantile(0.9), cluster="host", seed=seed)
        hits.append(covered(fit, [scipy.stats.norm.ppf(0.9), 1, 1], "population"))
    assert_covers(hits)


@pytest.mark.statistical
def test_hard_tables_have_an_honest_gap(seeds):
    scans, warned_of_gap = [], 0
    for seed in seeds(8, 200):
        case = hard_tables.draw(seed, model="gamma")
        quantile = (0.1, 0.5, 0.9, 0.99)[seed % 4] + 1e-4 * np.pi
        options = case.options | {"model": Quantile(quantile), "seed": seed}
        fit, warned = fit_and_warnings(case.formula, case.table, **options)
        y, x = matrices(case.formula, case.table)
        scans.append(fit.scans)
        if any("gap" in message for message in warned):
            warned_of_gap += 1
            continue
        away = np.abs(fit.params - least_pinball(x, y, quantile, fit.params[x.columns], case.table.get("w")))
        own = np.sqrt(np.diag(fit.cov_params("full_fit")))
        assert (away <= np.minimum(2 * fit.bse, 5 * own + 0.05 * fit.bse)).all(), (seed, away / fit.bse, own / fit.bse)
    print(f"{np.mean(scans):.2f} scans, {warned_of_gap} warned of their gap")
    assert warned_of_gap <= 0.05 * len(scans)


def test_an_exact_fit_does_not_stop_at_a_neighbouring_corner():
    """Its loss was within 3e-10 of the least there, and a coefficient was 0.016 standard errors off."""
    question = questions.draw(10183)
    sizes = {"size": 6_000, "pilot_size": 6_000}
    with forcing(costs=with_small_quantile_samples(24_000)):
        fit, _ = fit_and_warnings("y ~ x + center(z) + g", question.table, exact=True, **question.options, **sizes)
    y, x = matrices(fit.formula, question.table.dropna())
    np.testing.assert_allclose(fit.params, least_pinball(x, y, fit.model.quantile, fit.params), atol=1e-7)


@pytest.mark.statistical
@pytest.mark.parametrize(
    "options",
    [{}, {"cluster": "day % 6"}, {"size": 3_000}, {"size": 3_000, "cluster": ["host", "day"]}, {"exact": True}],
    ids=str,
)
def test_the_stated_noise_of_the_errors_is_honest(seeds, options):
    """One level is small and wide, so the errors rest on the rows' own windows."""
    table = latencies(400_000)
    table["g"] = table.g.mask(table.index % 100 == 0, "wide")
    table["y"] = table.y.mask(table.g == "wide", 5 * table.y) + np.sin(table.day % 6)
    options = options | {"model": Quantile(0.7)}
    whole, _ = fit_and_warnings(FORMULA, table, **options | {"size": len(table)})
    changes, noises = [], []
    for seed in seeds(3, 40):
        fit, _ = fit_and_warnings(FORMULA, table, seed=seed, **options)
        assert fit.route == "sampled"
        changes.append(np.log(np.sqrt(fit.bse**2 - np.diag(fit.cov_params("full_fit"))) / whole.bse))
        noises.append(fit.bse_noise)
    print(f"stated {np.mean(noises):.4f}, true {np.sqrt(np.mean(np.square(changes), axis=0)).max():.4f}")
    assert (np.abs(changes).max(axis=1) < 5 * np.array(noises) + 2e-3).all()
    assert "size" in options or np.abs(changes).max() < 0.11
