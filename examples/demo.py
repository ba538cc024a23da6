"""Which flights arrive late? A logistic and an ordered model of New York's departures in 2013."""

import tempfile
from pathlib import Path

import duckdb

import subduck

import datasets

with tempfile.TemporaryDirectory() as folder:
    flights = Path(folder, "flights.parquet")
    duckdb.from_df(datasets.flights()).write_parquet(str(flights))

    # A day's flights share its weather, so the errors are clustered by day.
    day = "100 * month + day"
    terms = "dep_delay + log(distance) + hour + C(origin)"
    late = subduck.fit(f"I(arr_delay > 15) ~ {terms} + C(carrier)", flights, cluster=day)
    print(late.summary(), late.evaluate(flights), sep="\n\n", end="\n\n")

    # 0: early or on time, 1: up to 5 minutes late, 2: up to 15, 3: later.
    lateness = "I((arr_delay > 0) + (arr_delay > 5) + (arr_delay > 15))"
    ordered = subduck.fit(f"{lateness} ~ {terms}", flights, model="cumulative", cluster=day)
    print(ordered.summary())
