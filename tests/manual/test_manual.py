"""The README, the docs and the examples run as they are written."""

import math
import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

import servers
import shown_output
from paths import ROOT

PAGES = [ROOT / "README.md", ROOT / "CHANGELOG.md", *sorted((ROOT / "docs").glob("*.md"))]
NUMBER = re.compile(r"-?\d+(?:,\d{3})*(?:\.\d+)?")


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(), re.MULTILINE | re.DOTALL)


def with_programs():
    path = [str(Path(sys.executable).parent), os.environ["PATH"], str(Path(servers.postgres_program("psql")).parent)]
    return os.environ | {"PATH": os.pathsep.join(path)}


def is_same_output(shown, printed):
    """A number may be off by 1%, or by two in its last decimal, since rounding decides whether a few rows are drawn."""
    if NUMBER.sub("0", shown).split() != NUMBER.sub("0", printed).split():
        return False
    for texts in zip(NUMBER.findall(shown), NUMBER.findall(printed), strict=True):
        decimals = len(texts[0].partition(".")[2])
        values = [float(text.replace(",", "")) for text in texts]
        if not math.isclose(*values, rel_tol=0.01, abs_tol=2.1 * 10.0**-decimals if decimals else 0):
            return False
    return True


def test_other_output_is_noticed():
    shown = "x  -0.0150  in 2 passes, 63,401 rows"
    assert is_same_output(shown, "x -0.0152 in 2 passes, 63,408 rows")
    for old, new in (("-0", "0"), ("150", "160"), ("2 p", "3 p"), ("63,", "65,"), ("rows", "files")):
        assert not is_same_output(shown, shown.replace(old, new))


def run(command, folder):
    done = subprocess.run(command, cwd=folder, env=with_programs(), capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done.stdout


@pytest.mark.manual
@pytest.mark.parametrize("page", [page for page in PAGES if blocks(page, "(?:python|sh)")], ids=lambda page: page.name)
def test_code_blocks(page, tmp_path, request, monkeypatch):
    if shown_output.needs_postgres(page):
        monkeypatch.setenv(shown_output.URL_VARIABLE, request.getfixturevalue("postgres_url"))
    (tmp_path / "sql").symlink_to(ROOT / "sql")
    outputs = shown_output.printed(page, tmp_path, with_programs())
    for shown, printed in zip(shown_output.shown(page), outputs, strict=True):
        assert shown is None or is_same_output(shown, printed), f"Renew with scripts/shown_output.py:\n{printed}"
    # Installing and `make` are what this very run came through.
    commands = [line for block in blocks(page, "sh") for line in block.splitlines() if not re.match("pip|make", line)]
    assert "".join(outputs) + run(["bash", "-euc", "\n".join(commands)], tmp_path)


def test_the_dbt_code_is_that_of_the_example():
    """dbt needs an environment of its own, in which test_dbt.py runs the example."""
    files = [path for suffix in ("sql", "yml", "sh") for path in (ROOT / "examples/dbt").rglob(f"*.{suffix}")]
    excerpts = blocks(ROOT / "docs/sql-first.md", r"(?:sql\+jinja|yaml|shell)")
    assert excerpts
    assert [excerpt for excerpt in excerpts if not any(excerpt in path.read_text() for path in files)] == []


@pytest.mark.manual
def test_the_sql_in_the_readme(tmp_path):
    page = ROOT / "README.md"
    running = (
        f"con = duckdb.connect(); subduck.register_functions(con); print(con.sql({blocks(page, 'sql')[0]!r}).columns)"
    )
    assert "'prediction']" in run([sys.executable, "-c", "\n".join([*blocks(page, "python"), running])], tmp_path)


@pytest.mark.manual
def test_the_demo(tmp_path):
    assert "Rows used:  327,346" in run([sys.executable, ROOT / "examples/demo.py"], tmp_path)


@pytest.mark.manual
@pytest.mark.parametrize(
    ("analysis", "row", "truth", "plots"),
    [
        ("experiment", r"ios +arm\[treatment\] .* (\S+) +(\S+)", 0.06, 1),
        ("pricing", r"area +city +\S+ +(\S+) +(\S+)", math.exp(0.35), 3),
        ("event_study", r"lasting gain +\d.* (\S+) +(\S+)", 0.08, 1),
    ],
    ids=["experiment", "pricing", "event study"],
)
def test_the_intervals_of_the_analyses_cover_their_true_effects(analysis, row, truth, plots, tmp_path):
    printed = run([sys.executable, "-W", "error::UserWarning", ROOT / f"examples/{analysis}.py"], tmp_path)
    lower, upper = map(float, re.search(row, printed).groups())
    assert lower < truth < upper
    assert len(list(tmp_path.glob("*.png"))) == plots


@pytest.mark.manual
def test_the_notebook():
    import nbclient
    import nbformat

    notebook = nbformat.read(ROOT / "examples/flights_lake.ipynb", 4)
    environment = {name: value for name, value in os.environ.items() if name != "MPLBACKEND"}
    nbclient.NotebookClient(notebook, resources={"metadata": {"path": ROOT / "examples"}}).execute(env=environment)
    shown = [kind for cell in notebook.cells for output in cell.get("outputs", []) for kind in output.get("data", {})]
    assert shown.count("image/png") == 3
    assert shown.count("text/html") >= 2


@pytest.mark.manual
def test_the_warehouse_examples(postgres_url, tmp_path):
    assert "Most often predicted late" in run([sys.executable, ROOT / "examples/warehouse.py", postgres_url], tmp_path)
    assert "predicted" in run([ROOT / "examples/sql_first.sh", postgres_url], tmp_path)


@pytest.mark.manual
@pytest.mark.parametrize(("paper", "section"), [("osmac", 1), ("mross", 2), ("softmax", 1), ("multinomial", 4)])
def test_the_papers_simulations(paper, section, tmp_path):
    printed = run(
        [sys.executable, ROOT / f"examples/papers/{paper}.py", "--repeats=2", f"--sections={section}"], tmp_path
    )
    assert "paper" in printed
    assert paper != "osmac" or re.search(r"Intercept +-8.637 +-8.637 +0.116 +0.116", printed)


@pytest.mark.manual
def test_the_dwd_comparison(tmp_path):
    printed = run([sys.executable, ROOT / "examples/papers/dwd_penalty.py", "--repeats=2"], tmp_path)
    assert re.search(r"0.00 +0.00057 .*\n.*0.01 +0.00044 ", printed)


def test_links_lead_somewhere():
    links = [(page, link) for page in PAGES for link in re.findall(r"\]\(([^)#]+)", page.read_text())]
    assert [link for page, link in links if not (page.parent / link).exists()] == []
