"""Fits that scan a slice first: on tables whose rows are alike, and on those that only seem so from a few blocks."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

import subduck
from subduck.costs import Costs
from subduck.settings import forcing

import hard_tables
from references import assert_covers, assert_within_own_error, distances, glm, rms
from tables import BLOCK_ROWS, bernoulli, fit_and_warnings, store

ROWS = 100 * BLOCK_ROWS
FORMULA = "y ~ a + b + c + d + flag"


def columns(rng, rows=ROWS):
    table = pd.DataFrame(rng.standard_normal((rows, 4)), columns=list("abcd"))
    return table.assign(b=table.b + table.a / 2, flag=1.0 * (rng.random(rows) < 0.03))


def predictor(table):
    return (0.8 * table.a - 0.5 * table.b + 0.3 * table.flag - 0.5).to_numpy()


def with_outcome(rng, table, eta, model):
    draws = {
        "logistic": lambda: bernoulli(rng, eta),
        "poisson": lambda: rng.poisson(np.exp(eta / 2)),
        "gaussian": lambda: rng.normal(eta),
        "gamma": lambda: rng.gamma(4, np.exp(eta / 2)),
    }
    return table.assign(y=draws[model]())


def alike(model="logistic", seed=0):
    rng = np.random.default_rng(seed)
    table = columns(rng)
    return with_outcome(rng, table, predictor(table), model)


def written(table, folder, files=1):
    for number, rows in enumerate(np.array_split(np.arange(len(table)), files)):
        table.iloc[rows].to_parquet(folder / f"{number:03}.parquet", row_group_size=16 * BLOCK_ROWS)
    return folder


def steps(fit):
    return [statement.step for statement in fit.statements]


def is_slice_sample(fit):
    """Return whether the fit's sample is that of its slice, because no scan of the table drew one."""
    return "slice" in steps(fit) and not any("row_draw" in s.sql for s in fit.statements if s.step == "scan")


def assert_honest(fit, reference, most_off=0.06):
    assert_within_own_error(fit, reference.params)
    assert rms(distances(fit, reference)) < 0.9
    own = np.diag(fit.cov_params("full_fit"))
    # One coefficient's gap may be twice the tolerance, so its distance is bounded only through its own error.
    assert (np.sqrt(own) < 0.6 * (1 + most_off) * reference.bse).all()
    np.testing.assert_allclose(np.sqrt(fit.bse**2 - own), reference.bse, rtol=most_off)


@pytest.mark.parametrize("cov_type", ["model", "HC0"])
@pytest.mark.parametrize("model", ["logistic", "poisson", "gaussian", "gamma"])
@pytest.mark.slow
def test_like_rows_take_one_pass(tmp_path, model, cov_type):
    table = alike(model)
    # At the usual costs the slice is a fifth of this table. Six short blocks have too few flags for robust errors.
    with forcing(sliced=True, costs=Costs(block_rows=BLOCK_ROWS)):
        fit = subduck.fit(FORMULA, written(table, tmp_path), model=model, cov_type=cov_type)
    assert "slice" in steps(fit)
    assert is_slice_sample(fit) == (model == "logistic")
    assert (fit.passes, fit.scans, fit.nobs) == (1, 1, ROWS)
    assert_honest(fit, glm(FORMULA, table, model, "nonrobust" if cov_type == "model" else cov_type))
    assert fit.sample.weight.sum() == pytest.approx(ROWS, rel=0.1)


def test_the_gap_of_a_stand_in_is_its_distance(sliced, tmp_path, seeds):
    table = alike()
    lake, reference = written(table, tmp_path, files=7), glm(FORMULA, table)
    fits = [subduck.fit(FORMULA, lake, seed=seed) for seed in seeds(30, 400)]
    assert np.mean([is_slice_sample(fit) for fit in fits]) > 0.7
    assert sum(fit.scans > 1 for fit in fits) <= 1 + 0.03 * len(fits)
    errors = np.sqrt([np.diag(fit.cov_params("full_fit")) for fit in fits])
    scores = np.array([fit.params - reference.params for fit in fits]) / errors
    assert rms(scores) == pytest.approx(1, abs=4 / np.sqrt(2 * scores.size))
    assert np.abs(scores).max() < 4.5
    assert_covers(np.abs(scores) < 1.96)
    for fit in fits:
        assert_honest(fit, reference)


def unlike(kind, model, seed):
    """Return a table in which some rows differ, in a way that a few blocks may well miss."""
    rng = np.random.default_rng([27, seed])
    table = columns(rng)
    position = np.arange(ROWS)
    start = rng.integers(ROWS - ROWS // 100)
    is_bad_day = (position >= start) & (position < start + ROWS // 100)
    is_late = position >= 0.96 * ROWS
    if kind == "a change of unit":
        table.loc[is_late, "c"] *= 100
    elif kind == "a small change of unit":
        table.loc[is_late, "c"] = (3 * table.c).clip(-5, 5)
    elif kind == "a burst of a flag":
        table.loc[is_bad_day, "flag"] = 1.0
    elif kind == "columns that part ways":
        table["d"] = np.where(is_bad_day, -table.c, table.c + 0.4 * table.d)
    elif kind == "a period that matches the blocks":
        table["c"] *= np.where(position // BLOCK_ROWS % 25 == 3, 3.0, 1.0)
    elif kind == "blocks of their own spread":
        table["c"] *= rng.lognormal(0, 0.25, ROWS // BLOCK_ROWS)[position // BLOCK_ROWS]
    elif kind == "a far row":
        table.loc[start, "c"] = 1e5
    eta = predictor(table)
    if kind == "a slope that flips late":
        eta = eta - 1.6 * table.a.to_numpy() * is_late
    elif kind == "one bad day":
        eta = eta + 3 * is_bad_day
    elif kind == "days that differ":
        eta = eta + rng.normal(0, 0.1, 100)[position * 100 // ROWS]
    return with_outcome(rng, table, eta, model)


def fit_to_all_rows(table, model):
    is_far_zero = (table.c > 1e4) & (table.y == 0)
    if model == "poisson" and is_far_zero.any():
        # A count of zero whose mean is all but zero adds nothing to the fit, and makes statsmodels diverge.
        without = glm(FORMULA, table[~is_far_zero], model)
        if without.params["c"] * table.c.max() < -50:
            return without
    return glm(FORMULA, table, model)


KINDS = (
    *("a slope that flips late", "one bad day", "days that differ", "a change of unit", "a small change of unit"),
    *("a burst of a flag", "columns that part ways", "a period that matches the blocks", "blocks of their own spread"),
    "a far row",
)


@pytest.mark.parametrize("kind", KINDS)
def test_rows_that_the_slice_misses_leave_the_fit_honest(sliced, tmp_path, seeds, kind):
    for seed in seeds(2, 20):
        model = ("logistic", "logistic", "gaussian", "logistic", "poisson")[seed % 5]
        table, folder = unlike(kind, model, seed), tmp_path / str(seed)
        folder.mkdir()
        lake = written(table, folder, files=(1, 8)[seed % 2])
        reference = fit_to_all_rows(table, model)
        for draw in range(3):
            fit, warned = fit_and_warnings(FORMULA, lake, model=model, seed=draw)
            assert warned == []
            assert_honest(fit, reference)


@pytest.mark.slow
def test_the_noise_of_a_model_based_error_counts_the_estimates_own_error(tmp_path):
    # One far row carries `c`, and its curvature changes by a tenth within the subsampling error.
    table = unlike("a far row", "logistic", 8)
    lake, reference = written(table, tmp_path), glm(FORMULA, table)
    for seed in (2, 4, 5):
        fit = subduck.fit(FORMULA, lake, seed=seed)
        assert abs(fit.bse["c"] / reference.bse["c"] - 1) < min(4 * fit.bse_noise, 0.06)


@pytest.mark.parametrize("share", [1.0, 0.3])
@pytest.mark.parametrize(("column", "value"), [("flag", 1.0), ("c", 5.0)])
@pytest.mark.slow
def test_imputed_rows_add_information_without_residuals(sliced, tmp_path, column, value, share):
    table = alike("gaussian")
    run = table.index[200_000:206_000][np.random.default_rng(0).random(6_000) < share]
    table.loc[run, column] = value
    table.loc[run, "y"] = predictor(table.loc[run])
    lake, reference = written(table, tmp_path), glm(FORMULA, table, "gaussian")
    for seed in range(4):
        fit = subduck.fit(FORMULA, lake, model="gaussian", seed=seed)
        assert not is_slice_sample(fit)
        assert_honest(fit, reference)


@pytest.mark.parametrize("kind", ["the likelier class", "matched pairs"])
@pytest.mark.slow
def test_classes_that_were_not_drawn_still_show(sliced, tmp_path, kind):
    table = alike()
    run = table.index[200_000:204_000]
    table.loc[run, "flag"] = 1.0
    if kind == "matched pairs":
        # These rows have even odds, so the residuals of each pair cancel.
        table.loc[run, ["a", "b", "c", "d"]] = 0.25, 0.0, 0.0, 0.0
        table.loc[run, "y"] = np.arange(len(run)) % 2
    else:
        table.loc[run, "y"] = 1 * (predictor(table.loc[run]) > 0)
    lake, reference = written(table, tmp_path), glm(FORMULA, table)
    for seed in range(4):
        fit = subduck.fit(FORMULA, lake, seed=seed)
        assert not is_slice_sample(fit)
        assert_honest(fit, reference)


def test_a_burst_outside_the_slice_is_found_by_its_stretches(sliced, tmp_path):
    lake = written(unlike("a burst of a flag", "logistic", 0), tmp_path)
    fits = [subduck.fit(FORMULA, lake, seed=seed) for seed in range(4)]
    scans = [[statement.sql for statement in fit.statements if statement.step == "scan"] for fit in fits]
    assert any("row_draw" not in first for first, *_ in scans)
    assert all("row_draw" in sqls[-1] for sqls in scans)


def test_hard_tables_are_honest_when_sliced(sliced, tmp_path, seeds):
    verdicts = []
    for seed in seeds(20, 1_000):
        case = hard_tables.draw(seed, rows=50 * BLOCK_ROWS)
        verdict, fit = hard_tables.judged(case, seed, written(case.table, tmp_path))
        if verdict != "refused":
            verdicts.append(("slice" in steps(fit), verdict == "honest"))
    were_sliced, were_honest = np.mean(verdicts, axis=0)
    print(f"{len(verdicts)} fits, {were_sliced:.0%} sliced, {were_honest:.1%} without a warning")
    assert were_sliced > 0.25
    assert were_honest >= 0.95


@pytest.mark.parametrize(
    "options",
    [
        {"weights": "w", "weight_type": "frequency"},
        {"offset": "d"},
        {"where": "w < 3"},
        {"cluster": "site"},
        {"exact": True},
        {"tolerance": None},
        {"formula": "y ~ a + b * g"},
    ],
    ids=lambda options: next(iter(options)),
)
@pytest.mark.slow
def test_a_slice_goes_with_the_other_options(sliced, tmp_path, options):
    rng = np.random.default_rng(1)
    table = alike().assign(
        w=rng.integers(1, 4, ROWS), site=rng.integers(500, size=ROWS), g=rng.choice(list("pqr"), ROWS)
    )
    table.loc[rng.random(ROWS) < 0.05, "b"] = np.nan
    options = {"formula": "y ~ a + b + c + flag"} | options
    fit = subduck.fit(data=written(table, tmp_path), **options)
    used = table.query(options.get("where", "w > 0"))
    kept = used.dropna()
    extras = {
        "freq_weights": kept.w if "weights" in options else None,
        "offset": kept.d if "offset" in options else None,
    }
    if "cluster" in options:
        extras |= {"cov_type": "cluster", "cov_kwds": {"groups": kept.site}}
    assert "slice" in steps(fit)
    assert fit.ndropped == len(used) - len(kept)
    assert_honest(fit, glm(options["formula"], kept, **extras))


def test_a_ridge_goes_with_a_slice(sliced, tmp_path):
    table = alike()
    fit = subduck.fit(FORMULA, written(table, tmp_path), ridge=0.05)
    x = np.column_stack([np.ones(ROWS), table.drop(columns="y")])
    penalty = 0.05 * ROWS * np.diag([0, 1, 1, 1, 1, 1.0])
    params = np.zeros(6)
    for _ in range(8):
        mean = expit(x @ params)
        params -= np.linalg.solve((x.T * mean * (1 - mean)) @ x + penalty, x.T @ (mean - table.y) + penalty @ params)
    assert "slice" in steps(fit)
    assert_within_own_error(fit, params)


def test_a_native_table_is_sliced_and_then_sampled(sliced, con):
    """It has no footers to rule out a far row."""
    table = alike()
    fit = subduck.fit(FORMULA, store(con, table), con=con)
    assert "slice" in steps(fit)
    assert not is_slice_sample(fit)
    assert fit.passes == 1
    assert_honest(fit, glm(FORMULA, table))


def test_a_plan_that_a_slice_aimed_is_still_one_statement(sliced, tmp_path, con):
    table = alike()
    (tmp_path / "lake").mkdir()
    plan = subduck.plan(FORMULA, written(table, tmp_path / "lake"))
    assert "slice" in steps(plan)
    plan.save(tmp_path / "plan.json")
    fit = subduck.load(tmp_path / "plan.json").finish(con.sql(plan.scan_sql()).df())
    assert_honest(fit, glm(FORMULA, table))


@pytest.mark.parametrize("method", ["osmac", "mross", "uniform"])
def test_the_papers_methods_are_not_sliced(sliced, tmp_path, method):
    fit = subduck.fit(FORMULA, written(alike(), tmp_path), method=method)
    assert "slice" not in steps(fit)


@pytest.mark.parametrize("order", ["y", "a"])
@pytest.mark.slow
def test_a_table_in_order_is_counted_exactly(sliced, tmp_path, order):
    table = alike().sort_values(order)
    fit = subduck.fit(FORMULA, written(table, tmp_path))
    assert any(statement.is_pass for statement in fit.statements if statement.step == "profile")
    assert_honest(fit, glm(FORMULA, table))


@pytest.mark.parametrize("formula", [FORMULA, "y ~ a + b | site"])
def test_a_class_that_the_blocks_miss_is_named(sliced, tmp_path, formula):
    table = alike().assign(site=np.arange(ROWS) % 100)
    table.loc[7, "y"] = 2
    with pytest.raises(subduck.DataError, match="y has the 3 values"):
        subduck.fit(formula, written(table, tmp_path))


@pytest.mark.parametrize(
    ("column", "value", "options", "message"),
    [
        ("y", -3, {"model": "poisson"}, "out of range in 100 rows, the least being -3"),
        ("a", np.inf, {}, "infinite or undefined in 100 rows"),
        ("a", np.nan, {"missing": "raise"}, r"missing \(NULL or NaN\) in 100 rows"),
    ],
)
def test_bad_rows_are_counted_in_the_whole_table(sliced, tmp_path, column, value, options, message):
    table = alike()
    table.loc[1_000::BLOCK_ROWS, column] = value
    with pytest.raises(subduck.DataError, match=message):
        subduck.fit(FORMULA, written(table, tmp_path), **options)
