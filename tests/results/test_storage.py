"""Saved fits and plans, and the staged workflow."""

import json
import subprocess
import sys
import warnings

import numpy as np
import pandas as pd
import pytest

import subduck
from subduck import MROSS, OSMAC, Multinomial, StorageError

import tables
from paths import FIXTURES
from references import distances, glm
from tables import SMALL, store

CASES = [
    ("y", "logistic", "corrected"),
    ("y", "dwd", MROSS("A", 1.5)),
    ("y", "logistic", OSMAC(sampling="replacement", likelihood="conditional")),
    ("k", Multinomial("adjacent", parallel=["x"], specific={0: ["g"]}), OSMAC("L", trim=0.99)),
    ("p", "gamma", "corrected"),
    ("k", subduck.Softmax("sum"), "uniform"),
]


@pytest.mark.parametrize(("outcome", "model", "method"), CASES)
def test_staged_and_saved_fits_equal_the_direct_one(con, tmp_path, mixed, outcome, model, method):
    options = {"model": model, "method": method, "tolerance": None, "offset": "z / 9", "where": "x < 3", **SMALL}
    plan = subduck.plan(f"{outcome} ~ x + g + I(b & (h > 1))", store(con, mixed), con=con, **options)
    direct = plan.run()
    plan.save(tmp_path / "plan.json")
    loaded = subduck.load(tmp_path / "plan.json")
    con.execute(f"CREATE TABLE result AS {loaded.scan_sql()}")
    con.execute(f"COPY (FROM result ORDER BY random()) TO '{tmp_path}/result.csv'")
    direct.save(tmp_path / "fit.json", sample=True)
    again = subduck.load(tmp_path / "fit.json")
    for fit in (
        plan.finish("result"),
        loaded.finish("result", con=con),
        loaded.finish(tmp_path / "result.csv"),
        loaded.run(con=con),
        again,
    ):
        pd.testing.assert_frame_equal(fit.tidy(), direct.tidy(), rtol=1e-7)
        pd.testing.assert_frame_equal(fit.sample, direct.sample)
        assert (fit.nobs, fit.scans) == (direct.nobs, direct.scans)
    assert (str(again.summary()), again.to_sql(), again.statements) == (
        str(direct.summary()),
        direct.to_sql(),
        direct.statements,
    )


def test_a_small_table_can_be_staged_too(con, mixed):
    plan = subduck.plan("y ~ x", store(con, mixed[:500]), con=con)
    assert plan.finish(con.sql(plan.scan_sql()).df()).params.tolist() == pytest.approx(plan.run().params.tolist())


def test_a_foreign_or_altered_result_is_refused(con, mixed):
    plans = [subduck.plan("y ~ x", store(con, mixed), con=con, seed=seed, **SMALL) for seed in (0, 1)]
    con.execute(f"CREATE TABLE result AS {plans[0].scan_sql()}")
    with pytest.raises(StorageError, match="another plan"):
        plans[1].finish("result")
    with pytest.raises(StorageError, match="not the result"):
        plans[0].finish("t")
    for altered in ("FROM result LIMIT 100", "FROM result UNION ALL FROM result", "FROM result WHERE false"):
        with pytest.raises(StorageError, match="unchanged"):
            plans[0].finish(altered)


def test_finish_warns_when_one_scan_was_not_enough(con, mixed):
    plan = subduck.plan("y ~ x", store(con, mixed), con=con, tolerance=1e-4, **SMALL)
    with pytest.warns(subduck.ToleranceWarning):
        assert plan.finish(plan.scan_sql()).scans == 1


def test_a_fit_keeps_no_rows_unless_asked(tmp_path, mixed):
    subduck.fit("y ~ x", mixed).save(tmp_path / "fit.json")
    assert (tmp_path / "fit.json").stat().st_size < 20_000
    with pytest.raises(StorageError, match="sample=True"):
        subduck.load(tmp_path / "fit.json").plot_sample()


def test_damaged_and_newer_files(tmp_path, mixed):
    path = tmp_path / "fit.json"
    fit = subduck.fit("y ~ x", mixed)
    fit.save(path)
    text = path.read_text()
    for damaged, message in (
        (text[:-40], "not valid JSON"),
        (text.replace("Intercept", "Intercepts"), "checksum"),
        ("[1]", "not a fit or a plan"),
        (json.dumps(json.loads(text) | {"version": 3}), "version 3.*Upgrade"),
    ):
        path.write_text(damaged)
        with pytest.raises(StorageError, match=message):
            subduck.load(path)
    with pytest.raises(StorageError, match="cannot be read"):
        subduck.load(tmp_path / "absent.json")
    (tmp_path / "folder").mkdir()
    with pytest.raises(StorageError, match="cannot be written"):
        fit.save(tmp_path / "folder")
    assert sorted(p.name for p in tmp_path.iterdir()) == ["fit.json", "folder"]


def test_passwords_stay_out_of_statements_errors_and_files(tmp_path, con, mixed):
    query = f"SELECT *, 'postgresql://ann:hunter2@db/x' AS origin, 'password=hunter2' AS other FROM {store(con, mixed)}"
    plan = subduck.plan("y ~ x", query, con=con)
    plan.run().save(tmp_path / "fit.json")
    assert "hunter2" not in (tmp_path / "fit.json").read_text()
    with pytest.raises(StorageError, match="password"):
        plan.save(tmp_path / "plan.json")
    for options in ({"con": con, "where": "nope"}, {"con": "mysql://ann:hunter2@db/x"}):
        with pytest.raises(subduck.SubduckError) as caught:
            subduck.fit("y ~ x", query, **options)
        assert "hunter2" not in f"{caught.value} {getattr(caught.value, 'sql', '')} {caught.value.__cause__}"


@pytest.mark.parametrize(
    ("name", "version"), [*((name, v) for name in ("corrected", "mross", "osmac") for v in (1, 2)), ("clustered", 2)]
)
def test_stored_files_still_open(con, name, version):
    """Never regenerate these files: they stand for what users have saved."""
    folder = FIXTURES / f"version{version}"
    expected = pd.read_csv(folder / f"{name}_expected.csv")
    fit, plan = subduck.load(folder / f"{name}_fit.json"), subduck.load(folder / f"{name}_plan.json")
    finished = plan.finish(folder / f"{name}_result.parquet")
    np.testing.assert_allclose(fit.tidy().iloc[:, :2], expected, rtol=1e-6)
    np.testing.assert_allclose(finished.params, expected.iloc[:, 0], rtol=1e-6)
    # The stored MROSS errors lack the allowance for missed rows, which is slight on this table.
    # The clustered ones took their buckets' means at the pilot's estimate, which matters less than their noise.
    np.testing.assert_allclose(
        finished.bse, expected.iloc[:, 1], rtol={"mross": 2e-5, "clustered": 1e-3}.get(name, 1e-6)
    )
    for found in (fit, finished):
        assert len(found.sample) > 100
        assert found.formula in str(found.summary())
    store(con, tables.mixed(3_000))
    assert fit.predict("t", con=con).notna().to_numpy().all()
    assert plan.run(con=con).nobs == fit.nobs


@pytest.mark.parametrize("name", ["corrected", "mross", "osmac"])
def test_version_1_files_are_saved_again_whole(tmp_path, name):
    folder = FIXTURES / "version1"
    fit, plan = subduck.load(folder / f"{name}_fit.json"), subduck.load(folder / f"{name}_plan.json")
    fit.save(tmp_path / "fit.json", sample=True)
    plan.save(tmp_path / "plan.json")
    fit_again, plan_again = subduck.load(tmp_path / "fit.json"), subduck.load(tmp_path / "plan.json")
    assert (str(fit_again.summary()), fit_again.statements) == (str(fit.summary()), fit.statements)
    assert "SELECT" in fit.statements[-1].sql
    assert "SELECT" not in (tmp_path / "fit.json").read_text()
    pd.testing.assert_frame_equal(fit_again.sample, fit.sample)
    assert plan_again.scan_sql() == plan.scan_sql()
    finished = (found.finish(folder / f"{name}_result.parquet").tidy() for found in (plan, plan_again))
    pd.testing.assert_frame_equal(*finished)


def test_a_version_1_fit_of_nearly_collinear_columns_says_what_it_lost():
    fit = subduck.load(FIXTURES / "version1" / "cubic_fit.json")
    assert fit.predict(pd.DataFrame({"year": [2010]})).notna().all()
    with pytest.warns(subduck.DataWarning, match="Fit it again"):
        fit.predict(pd.DataFrame({"year": [2010]}), interval=True)


# What docs/saved-files.md says, and nothing of subduck.
SCORER = """
import json, sys, numpy as np, pandas as pd
saved, rows = json.load(open(sys.argv[1]))["content"], pd.read_parquet(sys.argv[2])
design = saved["design"]

def value(variable):
    return rows[variable["columns"][0]] if variable["is_column"] else rows.eval(variable["expression"])

x = np.ones((len(rows), len(design["columns"])))
for at, column in enumerate(design["columns"]):
    for number in column["numbers"]:
        x[:, at] *= value(design["numbers"][number])
    for factor, level in zip(column["factors"], column["levels"]):
        x[:, at] *= value(design["factors"][factor]["variable"]) == level
eta = x @ np.transpose(saved["estimate"]["coefficients"])
if design["formula"]["offset"]:
    eta += value(design["formula"]["offset"]).to_numpy()[:, None]
odds = np.exp(np.column_stack([eta, np.zeros(len(eta))]))
scores = {
    "identity": eta,
    "log": np.exp(eta),
    "logit": 1 / (1 + np.exp(-eta)),
    "baseline": odds / odds.sum(axis=1, keepdims=True),
    "cumulative": np.diff(1 / (1 + np.exp(-eta)), prepend=0, append=1),
}[saved["model"]["link"]]
assert "subduck" not in sys.modules
json.dump({"classes": design["classes"], "scores": scores.tolist()}, sys.stdout)
"""


@pytest.mark.slow
@pytest.mark.parametrize("model", ["logistic", "poisson", "gaussian", "softmax", "cumulative"])
def test_rows_are_scored_from_the_json_alone(tmp_path, mixed, model):
    formula = f"{tables.MODELS[model]} ~ x * g + log(z):b + C(h):g"
    fit = subduck.fit(formula, mixed, model=model, offset="z / 9", **SMALL)
    fit.save(tmp_path / "fit.json")
    mixed[:200].to_parquet(tmp_path / "rows.parquet")
    command = [sys.executable, "-c", SCORER, tmp_path / "fit.json", tmp_path / "rows.parquet"]
    scored = json.loads(subprocess.run(command, capture_output=True, check=True).stdout)
    expected = fit.predict(mixed[:200])
    expected = expected[scored["classes"]] if expected.ndim > 1 else expected.to_frame()
    np.testing.assert_allclose(scored["scores"], expected, rtol=1e-10)


def test_a_sample_keeps_its_infinite_values_and_its_text(tmp_path, mixed):
    table = mixed[:300].assign(z=mixed.z.where(mixed.z < 3, np.inf), g=mixed.g.replace("a", "inf"))
    fit = subduck.fit("y ~ I(z > 2) + I(g == 'b')", table)
    fit.save(tmp_path / "fit.json", sample=True)
    pd.testing.assert_frame_equal(subduck.load(tmp_path / "fit.json").sample[["z", "g"]], fit.sample[["z", "g"]])
    assert np.isinf(fit.sample.z).any()


def test_a_version_1_plan_does_not_miss_a_far_row(con):
    table = tables.simple().assign(visits=np.random.default_rng(1).poisson(2, 200_000))
    table.loc[123_456, ["visits", "y"]] = 34_000, 0
    plan = subduck.load(FIXTURES / "version1" / "far_row_plan.json")
    store(con, table)
    assert np.abs(distances(plan.run(con=con), glm("y ~ x + visits", table))).max() < 0.6
    with warnings.catch_warnings(action="ignore", category=subduck.ToleranceWarning):
        assert "Plan again" in " ".join(str(plan.finish(plan.scan_sql(), con=con).summary()).split())
