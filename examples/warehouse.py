"""Fit, judge and apply a model in PostgreSQL, without the table leaving it.

    python examples/warehouse.py postgresql://user@host/database

The script works in temporary tables, so it leaves the database as it was.
"""

import sys

import psycopg

import subduck

import datasets

with psycopg.connect(sys.argv[1]) as con:
    # In a real warehouse the table is there already.
    con.execute("CREATE TEMP TABLE flights (month int, dep_delay real, arr_delay real, distance int, carrier text)")
    with con.cursor().copy("COPY flights FROM STDIN (FORMAT csv)") as copy:
        copy.write(
            datasets.flights()[["month", "dep_delay", "arr_delay", "distance", "carrier"]].to_csv(
                index=False, header=False
            )
        )

    fit = subduck.fit(
        "I(arr_delay > 15) ~ dep_delay + log(distance) + C(carrier)", "flights", con=con, where="month <= 10"
    )
    print(fit.summary())
    print("\nOn November and December:", fit.evaluate("flights", con=con, where="month > 10"))

    fit.write_predictions("flights", "pg_temp.scored", con=con, where="month > 10 AND dep_delay IS NOT NULL")
    worst = con.execute("SELECT carrier, avg(prediction) FROM scored GROUP BY 1 ORDER BY 2 DESC LIMIT 3").fetchall()
    print("Most often predicted late:", ", ".join(f"{carrier} {share:.0%}" for carrier, share in worst))
