"""Views and Spark tables, whose pilot also counts the rows, so that a fit takes two passes."""

import numpy as np
import pandas as pd
import pytest

import subduck

import hard_tables
from references import assert_within_own_error, distances, glm, rms
from tables import bernoulli, fit_and_warnings, store

ROWS = 150_000
FORMULA = "y ~ a + b + t"


def drifting(model="logistic", seed=0):
    """The rows are in time order, and the outcome rises with time."""
    rng = np.random.default_rng(seed)
    table = pd.DataFrame({"a": rng.standard_normal(ROWS), "b": rng.lognormal(0, 0.5, ROWS)})
    table["t"] = np.linspace(0, 1, ROWS)
    eta = (0.5 * table.a - 0.3 * table.b + 2 * table.t**2 - 1).to_numpy()
    outcomes = {"logistic": bernoulli(rng, eta), "poisson": rng.poisson(np.exp(eta)), "gaussian": rng.normal(eta)}
    return table.assign(y=outcomes[model])


def view(con, table):
    con.execute(f"CREATE OR REPLACE VIEW v AS FROM {store(con, table)}")
    return "v"


def passes(fit):
    return [statement.step for statement in fit.statements if statement.is_pass]


@pytest.mark.parametrize("model", ["logistic", "poisson", "gaussian"])
def test_a_view_in_time_order_takes_a_pilot_and_a_scan(con, model, seeds):
    table = drifting(model)
    reference, name = glm(FORMULA, table, model), view(con, table)
    fits = [subduck.fit(FORMULA, name, con=con, model=model, seed=seed) for seed in seeds(4, 100)]
    assert all(passes(fit)[:2] == ["pilot", "scan"] and fit.nobs == ROWS for fit in fits)
    assert np.median([fit.passes for fit in fits]) == 2
    assert rms([distances(fit, reference) for fit in fits]) < 1.3 * rms([fit.gap for fit in fits]) + 0.02
    for fit in fits:
        assert_within_own_error(fit, reference.params)
        # A fit's errors include its distance from the fit to all rows, which varies with the seed.
        expected = np.sqrt(reference.bse**2 + np.diag(fit.cov_params("full_fit")))
        np.testing.assert_allclose(fit.bse, expected, rtol=4.5 * fit.bse_noise)
        assert fit.bse_noise < 0.012


def test_a_query_takes_two_passes_on_every_engine(engine):
    table = drifting()
    name = engine.store(table, "drifting")
    if engine.dialect == "trino":  # whose rows have no number, so that its statistics must count them
        engine.execute(f"ANALYZE {name}")
    fit = subduck.fit(FORMULA, f"SELECT * FROM {name} WHERE a > -2", con=engine.con)
    kept = table[table.a > -2]
    # Trino's draws have no seed, and now and then one of them needs a second scan.
    assert passes(fit)[: 2 if engine.dialect == "trino" else None] == ["pilot", "scan"]
    assert fit.nobs == len(kept)
    assert_within_own_error(fit, glm(FORMULA, kept).params)


def test_the_scan_counts_the_incomplete_rows_exactly(con):
    table = drifting()
    table.loc[100_000:110_000, "a"] = np.nan
    table["y"] = table.y.map({0: "no", 1: "yes"}).mask(table.index % 7 == 0)
    fit, _ = fit_and_warnings(FORMULA, view(con, table), con=con)
    complete = table.dropna()
    assert passes(fit)[0] == "pilot"
    assert fit.nobs == len(complete)
    assert_within_own_error(fit, glm(FORMULA, complete.assign(y=1 * (complete.y == "yes"))).params)


@pytest.mark.parametrize(("share", "most_passes"), [(0.6, 2), (0.95, 3)])
def test_a_mostly_missing_column_costs_no_profile(con, share, most_passes):
    table = pd.concat([drifting(seed=seed) for seed in range(4)], ignore_index=True)
    table["a"] = table.a.mask(np.random.default_rng(0).random(len(table)) < share)
    fit, _ = fit_and_warnings(FORMULA, view(con, table), con=con)
    assert fit.passes <= most_passes
    assert fit.nobs == table.a.count()
    assert_within_own_error(fit, glm(FORMULA, table.dropna()).params)


def test_a_third_class_after_the_first_rows_is_named(con):
    table = drifting()
    table.loc[ROWS - 3, "y"] = 7
    with pytest.raises(subduck.DataError, match="7"):
        subduck.fit(FORMULA, view(con, table), con=con)


def test_events_that_only_the_first_rows_have_are_counted_by_a_profile(con):
    table = drifting()
    table.loc[20_000:, "y"] = 0
    table.loc[:19_999, "y"] = 1 * (np.arange(20_000) % 150 == 149)
    fit = subduck.fit("y ~ a + b", view(con, table), con=con)
    assert "profile" in passes(fit)
    assert_within_own_error(fit, glm("y ~ a + b", table).params)


def test_rare_events_cost_no_wasted_pilot(con):
    table = drifting()
    table["y"] *= np.arange(ROWS) % 200 == 0
    assert passes(subduck.fit(FORMULA, view(con, table), con=con)).count("pilot") == 1


def test_hard_tables_are_honest_as_views(con, seeds):
    verdicts = []
    for seed in seeds(20, 1_000):
        case = hard_tables.draw(seed)
        verdict, fit = hard_tables.judged(case, seed, view(con, case.table), con=con)
        if verdict != "refused":
            verdicts.append(("profile" not in passes(fit), verdict == "honest"))
    had_no_profile, were_honest = np.mean(verdicts, axis=0)
    print(f"{len(verdicts)} fits, {had_no_profile:.0%} without a profile, {were_honest:.1%} without a warning")
    assert had_no_profile > 0.1
    assert were_honest >= 0.95
