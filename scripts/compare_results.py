"""Check that a change to the code changes no result.

    python scripts/compare_results.py COMMIT

This fits a grid of routes, models, methods, covariances and seeds with the code of that commit and with the working
tree. It lists every case whose coefficients, errors, counts, notes or refusal differ.
"""

import argparse
import io
import json
import os
import subprocess
import sys
import tarfile
import tempfile
import warnings
from pathlib import Path

import duckdb
import numpy as np
import pandas as pd

ROOT = Path(__file__).parents[1]
TOLERANCE = 1e-9
SEEDS = (0, 1)
# By the route that each leads to: the table, the right side of the formula, and further options.
ROUTES = {
    "cells": ("large", "g + flag + C(band)", {}),
    "whole": ("small", "x + skewed + g", {}),
    "sampled": ("large", "x + skewed + g", {}),
    "small sample": ("large", "x + skewed + g * flag", {"size": 1_500, "pilot_size": 800}),
    "many cells": ("large", "x + C(shop) + C(week) + g:x", {"size": 20_000}),
    "collinear": ("large", "year + I(year ** 2) + x + I(2 * x)", {}),
    "absorbed": ("large", "x + skewed + g | person", {}),
    "two absorbed": ("large", "x + flag | person + shop", {}),
}
OUTCOMES = {
    "logistic": "event",
    "gaussian": "amount",
    "poisson": "visits",
    "gamma": "cost",
    "softmax": "grade",
    "cumulative": "grade",
    "dwd": "event",
}
OPTIONS = {
    "plain": {},
    "robust": {"cov_type": "HC1", "weights": "copies", "weight_type": "frequency"},
    "survey": {"weights": "survey", "weight_type": "sampling", "offset": "shift"},
    "clusters": {"cluster": "person"},
    "two ways": {"cluster": ["shop", "week"]},
    "exact": {"exact": True},
    "exact clusters": {"exact": True, "cluster": "shop", "weights": "survey", "weight_type": "precision"},
    "exact ridge": {"exact": True, "ridge": 0.01},
}


def table(rows):
    rng = np.random.default_rng(rows)
    frame = pd.DataFrame(
        {
            "x": rng.normal(size=rows),
            "skewed": rng.lognormal(size=rows),
            "year": 2000 + 25 * np.arange(rows) / rows,
            "g": rng.choice(list("abcd"), rows, p=[0.6, 0.3, 0.09, 0.01]),
            "flag": rng.integers(2, size=rows),
            "band": rng.integers(5, size=rows),
            "person": rng.integers(rows // 25, size=rows),
            "shop": rng.integers(60, size=rows),
            "week": 52 * np.arange(rows) // rows,
            "copies": rng.integers(4, size=rows),
            "survey": rng.uniform(0.5, 3, rows),
            "shift": rng.choice([0.0, 0.2], rows),
        }
    )
    eta = 0.5 * frame.x - 0.1 * frame.skewed + 0.3 * (frame.g == "b") + 0.3 * np.sin(frame.person)
    frame["event"] = (eta + rng.logistic(size=rows) > 0.5).astype(int)
    frame["grade"] = np.digitize(eta + rng.logistic(size=rows), [-0.5, 1])
    frame["amount"] = eta + rng.standard_t(5, rows)
    frame["visits"] = rng.poisson(np.exp(eta))
    frame["cost"] = rng.gamma(2, np.exp(eta) / 2)
    frame.loc[rng.random(rows) < 0.02, "x"] = np.nan
    return frame


def cases(subduck):
    """Yield each case's name, formula, table and options."""
    count = 0
    for route, (data, right, route_options) in ROUTES.items():
        for model, outcome in OUTCOMES.items():
            if route == "many cells" and outcome == "grade":
                continue
            for name, options in OPTIONS.items():
                count += 1
                chosen = {"model": model, "seed": count, **route_options, **options}
                yield f"{route}, {model}, {name}", f"{outcome} ~ {right}", data, chosen
    methods = [
        subduck.Uniform(),
        subduck.MROSS(),
        subduck.MROSS(criterion="A", threshold=1.5),
        subduck.OSMAC(),
        subduck.OSMAC(criterion="L", sampling="replacement"),
        subduck.OSMAC(criterion="MSPE", hessian="full"),
        subduck.OSMAC(hessian="hadamard", projection=3),
        subduck.OSMAC(hessian="uniform", trim=0.99),
        subduck.OSMAC(criterion="LCC", likelihood="conditional", sampling="replacement"),
    ]
    for method in methods:
        for model in ("logistic", "poisson", "softmax", "dwd"):
            for seed in SEEDS:
                options = {"model": model, "method": method, "seed": seed, **(OPTIONS["robust"] if seed else {})}
                yield f"{method}, {model}, {seed}", f"{OUTCOMES[model]} ~ x + skewed + g", "large", options
    for model in ("logistic", "gaussian", "gamma"):
        for name in ("plain", "robust"):
            options = {"model": model, "tolerance": 0.05, **OPTIONS[name]}
            yield f"summed Hessian, {model}, {name}", f"{OUTCOMES[model]} ~ x + flag + g", "huge", options


def outcome_of(subduck, con, formula, data, options):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            fit = subduck.fit(formula, data, con=con, **options)
            numbers = {"coefficients": fit.params, "errors": fit.bse}
            if options.keys() <= {"model", "seed", "size"} and "|" not in formula:
                effects = fit.marginal_effects(data, con=con, variables=["g" if "g" in formula.split() else "x"])
                numbers["effects"] = effects.select_dtypes("number").iloc[:, :2].to_numpy().ravel()
        except subduck.SubduckError as error:
            return {"numbers": {}, "facts": [str(error)]}
    steps = [statement.step for statement in fit.statements]
    facts = [fit.nobs, fit.ndropped, len(fit.sample), steps, sorted(str(own.message) for own in caught)]
    return {"numbers": {name: np.asarray(values).tolist() for name, values in numbers.items()}, "facts": facts}


def record(path, only):
    import subduck

    # One thread adds the rows in one order.
    with duckdb.connect(config={"threads": 1}) as con:
        for name, rows in {"small": 3_000, "large": 120_000, "huge": 1_500_000}.items():
            con.from_df(table(rows)).create(name)
        chosen = (case for case in cases(subduck) if only in case[0])
        path.write_text(json.dumps({name: outcome_of(subduck, con, *case) for name, *case in chosen}))


def recorded(source, path, only):
    command = [sys.executable, __file__, "--record", str(path), "--only", only]
    subprocess.run(command, env={**os.environ, "PYTHONPATH": str(source), "OPENBLAS_NUM_THREADS": "1"}, check=True)
    return json.loads(path.read_text())


def results_of_commit(commit):
    """Return the commit's results, which are kept for the next comparison."""
    full_name = subprocess.check_output(["git", "rev-parse", commit], cwd=ROOT, text=True).strip()
    folder = Path(tempfile.gettempdir()) / f"subduck-results-{full_name}"
    path = folder / "results.json"
    if path.exists() and path.stat().st_mtime > Path(__file__).stat().st_mtime:
        return json.loads(path.read_text())
    archive = subprocess.check_output(["git", "archive", full_name, "src"], cwd=ROOT)
    with tarfile.open(fileobj=io.BytesIO(archive)) as files:
        files.extractall(folder, filter="data")
    return recorded(folder / "src", path, only="")


def largest_difference(before, after):
    """Return it as a share of the value, or for a value under 1 as it is."""
    largest = 0.0
    for name, values in before.items():
        old, new = np.array(values, float), np.array(after.get(name, []), float)
        if old.shape != new.shape or (np.isnan(old) != np.isnan(new)).any():
            return np.inf
        scale = np.abs(old) if name == "errors" else np.maximum(np.abs(old), 1)
        largest = max(largest, np.nanmax(np.abs(new - old) / np.maximum(scale, 1e-300), initial=0))
    return largest


def compare(commit, only):
    before = results_of_commit(commit)
    with tempfile.TemporaryDirectory() as folder:
        after = recorded(ROOT / "src", Path(folder) / "results.json", only)
    differences = {name: largest_difference(before[name]["numbers"], after[name]["numbers"]) for name in after}
    changed = [name for name in after if differences[name] > TOLERANCE or before[name]["facts"] != after[name]["facts"]]
    for name in changed:
        print(f"{name}: the numbers differ by {differences[name]:.1e}")
        if before[name]["facts"] != after[name]["facts"]:
            print(f"  before: {before[name]['facts']}\n  after:  {after[name]['facts']}")
    fitted = sum(bool(outcome["numbers"]) for outcome in after.values())
    print(f"{len(changed)} of {len(after)} cases changed. {fitted} cases are fits, and the rest are refused.")
    print(f"The largest difference is {max(differences.values()):.1e}.")
    return bool(changed)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("commit", nargs="?", default="HEAD")
    parser.add_argument("--only", default="", help="run only the cases whose name holds this text")
    parser.add_argument("--record", type=Path, help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if arguments.record:
        record(arguments.record, arguments.only)
    else:
        sys.exit(compare(arguments.commit, arguments.only))
