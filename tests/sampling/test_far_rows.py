"""The stated gap is true on tables with far rows, rare outcomes and thin flags, or the fit says that it may not be."""

import re
import warnings

import numpy as np
import pandas as pd
import pytest

import subduck
from subduck.engines import duckdb as duckdb_engine
from subduck.trees import nodes as sql

import hard_tables
from references import assert_within_own_error, distances, glm, rms
from tables import SMALL, fit_and_warnings, simple, store

pytestmark = pytest.mark.statistical


def verdict(seed, model=None, change=None, **options):
    case = hard_tables.draw(seed, model=model)
    if change is not None:
        change(case.table, seed)
    return hard_tables.judged(case, seed, **options)[0]


@pytest.mark.parametrize("half", [0, 1])
def test_hard_tables_are_honest_or_warned(seeds, half):
    chosen = seeds(40, 2_000)
    verdicts = pd.Series([verdict(seed) for seed in np.array_split(chosen, 2)[half].tolist()])
    print(verdicts.value_counts().to_dict())
    assert (verdicts == "honest").sum() >= 0.95 * (verdicts != "refused").sum()


@pytest.mark.parametrize("half", [0, 1])
def test_hard_tables_with_a_summed_hessian(seeds, half, summed_hessian):
    smooth = [
        at for at, model in enumerate(hard_tables.IN_TURN) if model in ("logistic", "poisson", "gamma", "gaussian")
    ]
    chosen = [seed for seed in seeds(40, 2_000) if seed % len(hard_tables.IN_TURN) in smooth]
    verdicts = pd.Series([verdict(seed) for seed in np.array_split(chosen, 2)[half].tolist()])
    print(verdicts.value_counts().to_dict())
    assert (verdicts == "honest").sum() >= 0.95 * (verdicts != "refused").sum()


@pytest.mark.parametrize("model", hard_tables.BY_NAME)
def test_hard_tables_of_shares_losses_and_spread_counts(seeds, model):
    verdicts = pd.Series([verdict(seed, model) for seed in seeds(8, 200)])
    print(verdicts.value_counts().to_dict())
    assert (verdicts == "honest").sum() >= 0.95 * (verdicts != "refused").sum()


def test_a_far_rows_variance_does_not_leak_into_other_errors():
    assert verdict(1891) == "honest"


# Each of these tables is fitted wrongly if the defence that its test names is switched off.


@pytest.mark.parametrize("seed", [93, 803])
def test_errors_that_turn_on_a_sampled_far_row_are_steadied(seed):
    assert verdict(seed) == "honest"


def test_an_unselected_far_row_is_noticed_by_a_small_sample():
    assert verdict(225, size=1_000, pilot_size=500) == "honest"


def test_an_unselected_far_row_is_noticed_beside_a_summed_hessian(summed_hessian):
    assert verdict(740) == "honest"


@pytest.mark.parametrize("seed", [110, 114])
def test_rows_that_are_far_only_in_a_combination_of_columns_are_drawn(seed):
    assert verdict(seed, change=hard_tables.add_twin_columns) == "honest"


def test_the_sample_stands_for_rows_that_are_fitted_almost_perfectly(tmp_path):
    rng = np.random.default_rng(0)
    table = pd.DataFrame(rng.standard_normal((400_000, 12))).add_prefix("x")
    table.assign(y=1 * (rng.logistic(size=len(table)) < 6 * table.x0)).to_parquet(path := tmp_path / "t.parquet")
    for seed in range(4):
        # About 300 rows are drawn uniformly, so their total has an error of 6% at most.
        assert subduck.fit("y ~ .", path, seed=seed).sample.weight.sum() == pytest.approx(len(table), rel=0.2)


@pytest.fixture(scope="module")
def far():
    table = simple().assign(visits=np.random.default_rng(1).poisson(2, 200_000))
    table.loc[123_456, ["visits", "y"]] = 34_000, 0
    return table


def test_one_far_row_in_a_column_without_effect(con, far, seeds):
    reference, name = glm("y ~ x + visits", far), store(con, far)
    fits = [subduck.fit("y ~ x + visits", name, con=con, seed=seed) for seed in seeds(10, 100)]
    assert rms([distances(fit, reference) for fit in fits]) < 1.3 * rms([fit.gap for fit in fits]) + 0.02
    for fit in fits:
        assert hard_tables.faults(fit, reference.params.to_numpy(), reference.bse.to_numpy()) == []


@pytest.mark.parametrize("seed", [0, 72, 175])
def test_an_error_that_turns_on_one_far_row_is_not_left_to_chance(con, far, seed):
    # After one scan the error of visits is a fifth to a third off, and these seeds' random trials are all small.
    fit = subduck.fit("y ~ x + visits", store(con, far), con=con, seed=seed)
    np.testing.assert_allclose(fit.bse, glm("y ~ x + visits", far).bse, rtol=0.05)


@pytest.mark.parametrize("method", ["corrected", "osmac", "mross", "uniform"])
def test_a_fit_that_cannot_scan_again_is_honest_or_names_the_column(con, far, seeds, method):
    reference, name = glm("y ~ x + visits", far), store(con, far)
    for seed in seeds(5, 50):
        plan = subduck.plan("y ~ x + visits", name, con=con, method=method, tolerance=None, seed=seed)
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            fit = plan.finish(con.sql(plan.scan_sql()).df())
        if caught:
            assert re.search("(far out in|standard error of) 'visits'", str(caught[0].message))
        else:
            assert_within_own_error(fit, reference.params)


def test_a_pilot_without_events(con, seeds):
    table = simple(1_000_000).assign(y=lambda t: 1.0 * (t.index % 25_000 == 77))
    reference, name = glm("y ~ x", table, "gaussian", "HC0"), store(con, table)
    for seed in seeds(6, 40):
        fit = subduck.fit("y ~ x", name, con=con, model="gaussian", cov_type="robust", seed=seed)
        np.testing.assert_allclose(fit.bse, reference.bse, rtol=0.1)


@pytest.mark.parametrize(("model", "method"), [("squared_hinge", "mross"), ("dwd", "uniform")])
def test_a_flag_with_very_few_events(con, seeds, model, method):
    table = simple().assign(flag=lambda t: (t.index < 5_000) * 1, y=lambda t: np.where(t.flag, t.index < 3, t.y))
    params, _ = hard_tables.exact_fit(hard_tables.Case(table, model, {"cov_type": "robust"}, []))
    store(con, table)
    for seed in (94, *seeds(6, 60)):
        fit, warned = fit_and_warnings("y ~ x + flag", "t", con=con, model=model, method=method, seed=seed)
        if warned:
            assert "'flag'" in warned[0]
        else:
            assert_within_own_error(fit, params)


def own_gaps(fit):
    sampling = np.diag(fit.cov_params("full_fit"))
    return np.sqrt(sampling / (fit.bse**2 - sampling))


def test_the_tolerance_bounds_the_worst_coefficient(con):
    table = simple().assign(g=lambda t: t.index % 40)
    # One level's slope turns on the estimate far more than the others' do.
    table["v"] = np.where(table.g == 7, np.exp(table.x), 0)
    options = {"con": con, "size": 4_000, "pilot_size": 1_000}
    once = subduck.fit("y ~ C(g) + v", store(con, table), tolerance=None, **options)
    assert f"largest gap is that of {own_gaps(once).idxmax()}" in " ".join(str(once.summary()).split())
    tolerance = (once.gap + own_gaps(once).max() / 2) / 2
    assert once.gap < tolerance
    fit = subduck.fit("y ~ C(g) + v", "t", tolerance=tolerance, **options)
    assert fit.scans > 1
    assert own_gaps(fit).max() <= 2 * tolerance


def test_a_broken_identity_cannot_pass(monkeypatch):
    # Half of the rows share one identity, as those of a foreign partition share a ctid.
    def numbered(self, table):
        row_id = sql.greatest(sql.name("id"), 100_000)
        return duckdb_engine.Source(table, self.describe(table), self.dialect, row_id)

    monkeypatch.setattr(duckdb_engine.DuckDBEngine, "_numbered", numbered)
    with pytest.raises(subduck.ConvergenceError, match="share an identity"):
        subduck.fit("y ~ x", simple().assign(id=range(200_000)), **SMALL)


def test_a_level_that_one_huge_outcome_carries(con, seeds):
    rng = np.random.default_rng(5)
    table = simple().assign(g=lambda t: t.index % 30, y=lambda t: t.y * rng.lognormal(0, 2.2, len(t)))
    reference, name = glm("y ~ x + C(g)", table, "poisson", "HC0"), store(con, table)
    for seed in seeds(6, 40):
        fit = subduck.fit("y ~ x + C(g)", name, con=con, model="poisson", cov_type="robust", seed=seed)
        assert hard_tables.faults(fit, reference.params.to_numpy(), reference.bse.to_numpy()) == []


def test_a_loose_tolerance_leaves_the_errors_steady(con, seeds):
    table = simple().assign(g=lambda t: t.index % 20, w=np.random.default_rng(3).lognormal(0, 1, 200_000))
    # The first levels have two events each.
    table["y"] = np.where(table.g < 6, table.index < 40, table.y)
    reference = glm("y ~ x + C(g)", table, "poisson", "HC0", var_weights=table.w.to_numpy())
    options = {"model": "poisson", "cov_type": "robust", "weights": "w", "weight_type": "precision", "tolerance": 1}
    store(con, table)
    for seed in seeds(6, 40):
        fit = subduck.fit("y ~ x + C(g)", "t", con=con, seed=seed, **options)
        errors = np.sqrt(fit.bse**2 - np.diag(fit.cov_params("full_fit")))
        assert fit.bse_noise <= 0.05
        np.testing.assert_allclose(errors, reference.bse, rtol=0.2)


def assert_honest_with_clusters(seed):
    case, is_exact = hard_tables.draw(seed), seed % 3 == 0
    clusters = np.random.default_rng(seed).integers([40, 1_000, 10**9][seed // 3 % 3], size=len(case.table))
    options = case.options | {"cov_type": None, "cluster": "cluster", "exact": is_exact}
    try:
        fit, warned = fit_and_warnings(case.formula, case.table.assign(cluster=clusters), seed=seed, **options)
    except subduck.SeparationError:
        assert hard_tables.lacks_a_class(case) or hard_tables.exact_fit(case) is None, seed
        return
    params, bse = hard_tables.exact_fit(case, fit.params, clusters)
    assert not warned, seed
    assert hard_tables.faults(fit, params, bse) == [], (seed, case.model, case.traits)
    assert np.abs(fit.bse / bse - 1).max() < (0.005 if is_exact else 0.1), (seed, case.model, case.traits)


def test_hard_tables_with_clusters_or_exact(seeds):
    for seed in seeds(9, 300):
        assert_honest_with_clusters(seed)


def test_a_far_row_keeps_its_digits_in_its_clusters_total():
    assert_honest_with_clusters(68)


@pytest.mark.parametrize("kind", ["plain", "far row", "no statistics", "plan"])
def test_the_squares_are_spared_only_where_the_footers_rule_out_far_rows(tmp_path, kind):
    table = simple().assign(
        **dict(zip("abcdefghijk", np.random.default_rng(1).standard_normal((11, 200_000)), strict=True))
    )
    if kind in ("far row", "no statistics"):
        table.loc[123_456, ["a", "y"]] = 30_000, 0
    table.to_parquet(path := tmp_path / "t.parquet", row_group_size=50_000, write_statistics=kind != "no statistics")
    fit = subduck.plan("y ~ .", path).run() if kind == "plan" else subduck.fit("y ~ .", path)
    reference = glm("y ~ " + " + ".join(table.columns.drop("y")), table)
    assert ("distance" not in fit.statements[-1].sql) == (kind == "plain")
    assert hard_tables.faults(fit, reference.params.to_numpy(), reference.bse.to_numpy()) == []


def test_the_gap_stays_honest_without_the_squares(tmp_path, seeds):
    rng = np.random.default_rng(0)
    table = pd.DataFrame(rng.standard_normal((200_000, 14))).add_prefix("x")
    # As far out as the footers may allow, in every column at once.
    table.iloc[::20_000] = 9 * rng.choice([-1, 1], (10, 14))
    table.assign(y=rng.poisson(np.exp(0.3 * table.x0.clip(-3, 3)))).to_parquet(path := tmp_path / "t.parquet")
    reference = glm("y ~ " + " + ".join(table), pd.read_parquet(path), "poisson")
    fits = [subduck.fit("y ~ .", path, model="poisson", seed=seed) for seed in seeds(15, 200)]
    away = np.array([distances(fit, reference) for fit in fits])
    assert np.mean(["distance" not in fit.statements[-1].sql for fit in fits]) > 0.5
    assert rms(away) < 1.3 * rms([fit.gap for fit in fits])
    assert np.abs(away).max() < 1
