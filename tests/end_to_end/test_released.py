"""Programs written against a release keep working. The fixtures are that release's, and are never regenerated."""

import json
import re
import shutil
import subprocess
import sys

import numpy as np
import pytest

import subduck

import interface
from paths import FIXTURES, ROOT

RELEASES = sorted(FIXTURES.glob("release_*"))
PAGES = [page for release in RELEASES for page in sorted(release.glob("*.py.txt"))]
SAVED = FIXTURES / "release_0_2_0" / "saved"
EXPECTED = json.loads((SAVED / "expected.json").read_text())
NUMBER = re.compile(r"-?\d+\.\d*(?:e[-+]\d+)?")


@pytest.mark.parametrize("release", RELEASES, ids=lambda release: release.name)
def test_no_public_name_argument_or_flag_is_gone(release):
    released, today = json.loads((release / "interface.json").read_text()), interface.describe()
    assert [name for name in released if name not in today] == []
    for name, parameters in released.items():
        assert {key: today[name].get(key) for key in parameters} == parameters, name
        added = {key: value for key, value in today[name].items() if key not in parameters}
        assert [key for key, value in added.items() if value["default"] is None] == [], f"{name} requires more"


def assert_same_fit(today, released):
    """Within what both say of their own sampling, since a seed may select other rows."""
    assert (today["formula"], today["nobs"]) == (released["formula"], released["nobs"])
    errors = np.array(released["bse"])
    allowed = 4 * np.hypot(today["subsampling_errors"], released["subsampling_errors"]) + 1e-3 * errors
    # A continuous column's knots are approximate, and a spline's coefficients move with them.
    allowed += 0.1 * errors * ("bs(" in today["formula"])
    assert (np.abs(np.subtract(today["params"], released["params"])) <= allowed).all()
    noise = np.hypot(today["bse_noise"], released["bse_noise"])
    np.testing.assert_allclose(today["bse"], errors, rtol=4 * noise + 1e-3)


@pytest.mark.manual
@pytest.mark.parametrize("page", PAGES, ids=lambda page: f"{page.parent.name}-{page.name}")
def test_the_python_blocks_of_the_manual_still_run_and_give_its_numbers(page, tmp_path):
    (tmp_path / "sql/duckdb").mkdir(parents=True)
    shutil.copy(page.parent / "table.sql", tmp_path / "sql/duckdb")
    command = [sys.executable, ROOT / "tests/support/page_runner.py", page]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert done.stdout
    assert "subduck" not in done.stderr and "Warning" not in done.stderr
    fits, printed = (page.with_name(page.name.replace(".py.txt", end)) for end in (".fits.json", ".printed.txt"))
    if fits.exists():
        for pair in zip(json.loads((tmp_path / "fits.json").read_text()), json.loads(fits.read_text()), strict=True):
            assert_same_fit(*pair)
    if printed.exists():
        assert NUMBER.sub("", done.stdout).split() == NUMBER.sub("", printed.read_text()).split()
        today, released = (np.array(NUMBER.findall(text), float) for text in (done.stdout, printed.read_text()))
        # The last printed digit may be rounded the other way.
        np.testing.assert_allclose(today, released, rtol=1e-7, atol=1.1e-5)


def assert_as_released(fit, expected):
    np.testing.assert_allclose(fit.params, expected["params"], rtol=1e-7)
    np.testing.assert_allclose(fit.bse, expected["bse"], rtol=1e-7)
    assert [fit.nobs, fit.ndropped, fit.nclusters] == expected["counts"]
    predictions = fit.predict(SAVED / "table.parquet").to_numpy()[:12].ravel()
    np.testing.assert_allclose(predictions, expected["predictions"], rtol=1e-7)
    assert fit.formula in str(fit.summary())


@pytest.mark.filterwarnings("ignore::subduck.SubduckWarning")
@pytest.mark.parametrize("name", EXPECTED)
def test_the_fits_of_0_2_0_open_whole_and_can_be_saved_again(name, tmp_path):
    fit = subduck.load(SAVED / f"{name}_fit.json")
    assert_as_released(fit, EXPECTED[name])
    fit.save(tmp_path / "again.json")
    assert_as_released(subduck.load(tmp_path / "again.json"), EXPECTED[name])


@pytest.mark.filterwarnings("ignore::subduck.SubduckWarning")
@pytest.mark.parametrize("name", [name for name in EXPECTED if (SAVED / f"{name}_plan.json").exists()])
def test_the_plans_of_0_2_0_finish_and_run(name):
    plan, expected = subduck.load(SAVED / f"{name}_plan.json"), EXPECTED[name]
    finished = plan.finish(SAVED / f"{name}_result.parquet")
    if name == "two_way":  # 0.2.0 cut this negative variance off near zero
        assert "two-way variance of 'b' is negative" in " ".join(finished.summary().sentences)
        assert finished.bse.b > 3 * expected["bse"][2]
        expected = expected | {"bse": [*expected["bse"][:2], finished.bse.b]}
    assert_as_released(finished, expected)
    # Another version of DuckDB may hash, and so select, other rows.
    again = plan.run(data=SAVED / "table.parquet")
    assert again.nobs == expected["counts"][0]
    assert (np.abs(again.params - expected["params"]) < 4 * np.hypot(again.bse, expected["bse"])).all()
