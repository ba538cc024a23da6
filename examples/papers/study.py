"""What the papers' simulations share: options, worker processes and printing."""

import argparse
import os
import sys
import warnings
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path

# One process per core is quicker than threads for these small fits.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
sys.path.insert(0, str(Path(__file__).parents[1]))

import duckdb
import numpy as np
import pandas as pd

import subduck

# The papers' samples are tiny, and their errors are measured here rather than taken on trust.
warnings.simplefilter("ignore", subduck.ToleranceWarning)


class Table:
    """A frame stored in DuckDB, and its fit to all rows."""

    def __init__(self, frame, formula, model="logistic", **options):
        self.con = duckdb.connect(config={"threads": 1})
        self.con.from_df(frame).create("t")
        self.frame, self.formula, self.options = frame, formula, {"model": model, **options}
        self.full = self.fit("corrected", len(frame), len(frame))

    def fit(self, method, size, pilot_size, seed=0, **options):
        options = {**self.options, "method": method, "size": size, "pilot_size": pilot_size, **options}
        return subduck.fit(self.formula, "t", con=self.con, tolerance=None, seed=seed, **options)

    def fits(self, method, size, pilot_size, repeats):
        return [self.fit(method, size, pilot_size, seed) for seed in range(repeats)]


def mean_and_error(values, digits=3):
    """A mean with its Monte Carlo standard error."""
    return f"{np.mean(values):.{digits}g} ({np.std(values, ddof=1) / np.sqrt(len(values)):.1g})"


def squared_errors(fits, truth):
    return np.array([((fit.params - truth) ** 2).sum() for fit in fits])


def run(description, sections, repeats):
    """`sections` maps a title to a function and the settings to call it with; each call returns rows of a table."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--repeats", type=int, default=repeats, help=f"samples per setting (default {repeats})")
    parser.add_argument("--sections", type=int, nargs="+", help="run only these, counted from 1")
    arguments = parser.parse_args()
    chosen = [item for number, item in enumerate(sections.items(), 1) if number in (arguments.sections or [number])]
    with ProcessPoolExecutor(mp_context=get_context("spawn")) as pool:
        running = {
            title: [pool.submit(function, *setting, arguments.repeats) for setting in settings]
            for title, (function, settings) in chosen
        }
        for title, futures in running.items():
            rows = pd.DataFrame([row for future in futures for row in future.result()])
            print(f"\n{title}\n{rows.to_string(index=False, na_rep='')}", flush=True)
    print(f"\n{arguments.repeats} samples per setting; Monte Carlo standard errors in brackets.")
