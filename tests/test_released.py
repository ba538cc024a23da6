"""Programs written against a release keep working. The fixtures are that release's, and are never regenerated."""

import json
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import interface

RELEASE = Path(__file__).parent / "fixtures" / "release_0_1_0"


def test_no_public_name_argument_or_flag_is_gone():
    released, today = json.loads((RELEASE / "interface.json").read_text()), interface.describe()
    assert [name for name in released if name not in today] == []
    for name, parameters in released.items():
        assert {key: today[name].get(key) for key in parameters} == parameters, name
        added = {key: value for key, value in today[name].items() if key not in parameters}
        assert [key for key, value in added.items() if value["default"] is None] == [], f"{name} requires more"


@pytest.mark.manual
@pytest.mark.parametrize("page", sorted(RELEASE.glob("*.py.txt")), ids=lambda page: page.name)
def test_the_python_blocks_of_the_manual_still_run(page, tmp_path):
    (tmp_path / "sql/duckdb").mkdir(parents=True)
    shutil.copy(RELEASE / "table.sql", tmp_path / "sql/duckdb")
    done = subprocess.run([sys.executable, page], cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert done.stdout
    assert "subduck" not in done.stderr and "Warning" not in done.stderr
