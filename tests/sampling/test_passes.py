"""Pilots from blocks on tables in any order, and the count of passes."""

import numpy as np
import pandas as pd
import pytest

import subduck
from subduck.engines import Origin
from subduck.trees.nodes import verbatim

from references import distances, glm, rms
from tables import bernoulli, simple, store

ROWS = 2_200_000


def by_cells(formula, table):
    cells = table.value_counts().reset_index()
    return glm(formula, cells, freq_weights=cells["count"].to_numpy())


@pytest.fixture(scope="module")
def lake(tmp_path_factory):
    table, folder = simple(ROWS), tmp_path_factory.mktemp("lake")
    rounded = table.assign(x=table.x.round(3))
    for order in ("shuffled", "x", "y"):
        ordered = rounded if order == "shuffled" else rounded.sort_values(order, kind="stable")
        ordered.to_parquet(folder / f"{order}.parquet", row_group_size=100_000)
    for part in range(8):
        rounded[part::8].sort_values("x").to_parquet(folder / f"each_sorted_{part}.parquet", row_group_size=100_000)
        rounded[part::8].to_parquet(folder / f"parts_{part}.parquet", row_group_size=100_000)
    return folder, by_cells("y ~ x", rounded)


@pytest.mark.parametrize("name", ["shuffled", "parts", "x", "y", "each_sorted"])
def test_blocks_serve_files_in_any_order(lake, seeds, name):
    """A plan always samples, where a fit would group these rounded columns into cells."""
    folder, reference = lake
    fits = [subduck.plan("y ~ x", str(folder / f"{name}*.parquet"), seed=seed).run() for seed in seeds(1, 50)]
    for fit in fits:
        # Blocks lie at the same places in each file, so they cannot speak for files that are each sorted.
        assert name == "each_sorted" or not any(s.is_pass for s in fit.statements if s.step == "pilot")
        assert np.abs(distances(fit, reference)).max() < 1
    print(f"passes {np.mean([fit.passes for fit in fits]):.2f}")
    assert rms([distances(fit, reference) for fit in fits]) < 0.3 + 0.3 / len(fits)


@pytest.fixture(scope="module")
def growing():
    """In time order, with a trend that the model misses, a level that begins late and a rare one."""
    rng, t = np.random.default_rng(0), np.linspace(0, 1, ROWS)
    x, plan = (rng.standard_normal(ROWS) + t).round(1), np.where(t > 0.995, 2, rng.integers(2, size=ROWS))
    plan[rng.choice(ROWS, 60)] = 3
    y = bernoulli(rng, 2 * t**2 + 0.5 * x - 2 + 0.3 * plan)
    table = pd.DataFrame({"y": y, "x": x, "t": t.round(2), "plan": np.array(list("abcd"))[plan]})
    table = table.assign(x=table.x.where(rng.random(ROWS) > 0.1 * (plan == 1)))
    return table, by_cells("y ~ x + t + plan", table)


@pytest.mark.parametrize("form", ["table", "uneven files"])
def test_a_lake_with_late_levels_is_read_twice(con, tmp_path, growing, seeds, form):
    table, reference = growing
    for number, (start, end) in enumerate([(0, 5_000), (5_000, 300_000), (300_000, 1_900_000), (1_900_000, ROWS)]):
        table[start:end].to_parquet(tmp_path / f"{number}.parquet", row_group_size=122_880)
    source = {"data": store(con, table), "con": con} if form == "table" else {"data": tmp_path}
    fits = [subduck.plan("y ~ x + t + plan", seed=seed, **source).run() for seed in seeds(3, 30)]
    for fit in fits:
        assert [s.step for s in fit.statements if s.is_pass] == ["profile", *["scan"] * fit.scans]
        assert f"in {fit.passes} passes" in str(fit.summary())
        assert np.abs(distances(fit, reference)).max() < 1.5
    assert np.median([fit.passes for fit in fits]) == 2
    assert rms([distances(fit, reference) for fit in fits]) < 0.3 + 0.3 / len(fits)


def test_passes_count_the_profile_and_the_pilot_and_are_saved(mixed, tmp_path):
    fit = subduck.fit("y ~ x + g", mixed, tolerance=None)
    assert (fit.passes, fit.scans) == (3, 1)
    fit.save(tmp_path / "fit.json")
    assert subduck.load(tmp_path / "fit.json").passes == 3


LATE_ID = (
    "SELECT range % 2 AS y, range % 3 AS x, CASE WHEN range < 100000 THEN 'a' ELSE 'id' || range END AS late "
    "FROM range(8000000)"
)


@pytest.mark.slow
def test_a_grouping_by_a_late_id_is_given_up_on_a_connection_of_our_own():
    with pytest.raises(subduck.LimitError, match="late has more than the limit"):
        subduck.fit("y ~ late", LATE_ID)


@pytest.mark.slow
def test_a_grouping_that_is_given_up_counts_as_a_pass():
    with Origin(LATE_ID).open() as (engine, _):
        grouping = verbatim(f"SELECT repeat(late, 10), count(*) FROM ({LATE_ID}) GROUP BY ALL")
        assert engine.fetch_in_little_memory(grouping, "profile") is None
        assert [(own.step, own.rows) for own in engine.statements if own.is_pass] == [("profile", 0)]


def test_a_late_id_in_a_table_is_seen_in_blocks(con):
    con.execute(f"CREATE TABLE t AS {LATE_ID} LIMIT 1500000; CHECKPOINT")
    # A grouping of all rows would fail under these.
    con.execute("SET memory_limit = '100MB'; SET temp_directory = ''")
    with pytest.raises(subduck.LimitError, match="late has more than the limit"):
        subduck.fit("y ~ late", "t", con=con)


def test_the_cap_on_memory_ends_with_its_statement():
    limit = "SELECT memory_limit FROM pragma_database_size()"
    with Origin("SELECT 1 AS y").open() as (engine, _):
        before = engine.fetch(verbatim(limit), "describe")["memory_limit"][0]
        assert engine.fetch_in_little_memory(verbatim(limit), "describe")["memory_limit"][0] != before
        after = engine.fetch(verbatim(limit), "describe")["memory_limit"][0]
    # The setting is shown to a tenth of its unit.
    assert (after.split()[1], float(after.split()[0])) == (
        before.split()[1],
        pytest.approx(float(before.split()[0]), abs=0.11),
    )
