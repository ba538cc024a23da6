"""Time subduck and its peers, each in its own process, and print a table of medians."""

import argparse
import json
import os
import statistics
import subprocess
import sys
import tempfile
import time
from contextlib import ExitStack
from pathlib import Path

import numpy as np
import pandas as pd

import report
import traffic
import workloads
from contenders import ALL_TERMS, time_once, trino_connection
from exact import exact_fit

HERE = Path(__file__).parent
BLAS_PEERS = ("renew-glm", "glum", "copy + glum", "arrow + glum", "lbfgs", "newton-cholesky", "statsmodels")
BLAS_PEERS += ("groupby + glum", "groupby + statsmodels")
# A peer this slow is run once with each BLAS setting and not repeated.
SLOW_SECONDS = 10
ALWAYS_REPEATED = (*report.OURS, "0.2.0", "0.1.0", "effects", "effects 0.2.0")


def in_own_process(name, contender, seed, blas_threads=None):
    # A forced kernel type would hold back a current OpenBLAS.
    environment = {key: value for key, value in os.environ.items() if not key.startswith("OPENBLAS_")}
    # Imports are not timed, but compiling the libraries anew would take longer than most fits.
    environment.pop("PYTHONDONTWRITEBYTECODE", None)
    environment.setdefault("PYTHONPYCACHEPREFIX", str(workloads.DATA / "bytecode"))
    environment |= {"OPENBLAS_NUM_THREADS": str(blas_threads)} if blas_threads else {}
    command = [sys.executable, HERE / "contenders.py", name, contender, str(seed)]
    longest = workloads.WORKLOADS[name].longest_seconds
    try:
        finished = subprocess.run(command, env=environment, check=True, stdout=subprocess.PIPE, timeout=longest)
    except subprocess.TimeoutExpired:
        return {"seconds": longest, "coefficients": None, "stopped": True}
    return json.loads(finished.stdout.splitlines()[-1])


def fill_postgres(url, workload):
    import psycopg

    with psycopg.connect(url, autocommit=True) as con:
        con.execute(f"CREATE TABLE t ({', '.join(f'x{j} float8' for j in range(20))}, y float8)")
        with con.cursor().copy("COPY t FROM STDIN (FORMAT binary)") as copy:
            copy.write(b"PGCOPY\n\xff\r\n\0" + bytes(8))
            for frame in workloads.batches(workload):
                rows = np.zeros(len(frame), [("count", ">i2"), ("fields", [("size", ">i4"), ("value", ">f8")], 21)])
                rows["count"], rows["fields"]["size"], rows["fields"]["value"] = 21, 8, frame.to_numpy(float)
                copy.write(rows.tobytes())
            copy.write(b"\xff\xff")
        con.execute("VACUUM ANALYZE t")
        import subduck

        plan = str(con.execute("EXPLAIN " + subduck.plan("y ~ .", "t", con=con).scan_sql()).fetchall())
        print(
            f"PostgreSQL's plan for the scan is {'' if 'Partial' in plan else 'NOT '}parallel.",
            file=sys.stderr,
        )


def fill_trino(lake, workload):
    """Make a Hive table of the workload's file, with the statistics that Trino's own writes would give it."""
    import pyarrow.parquet as pq

    import subduck

    (folder := Path(lake, "rows")).mkdir()
    (folder / "rows.parquet").symlink_to(workload.parquet)
    kinds = {"double": "DOUBLE", "int8": "TINYINT", "int32": "INTEGER", "int64": "BIGINT"}
    columns = ", ".join(f"{field.name} {kinds[str(field.type)]}" for field in pq.read_schema(workload.parquet))
    con = trino_connection()
    creating = f"CREATE TABLE t ({columns}) WITH (external_location = '{folder.as_uri()}')"
    for statement in ("CREATE SCHEMA benchmark", creating, "ANALYZE t"):
        con.cursor().execute(statement).fetchall()
    # These fits also warm the JVM, as that of a server in use is.
    first, second = (set(subduck.fit(ALL_TERMS, "t", con=con, row_id="x0").sample.x0) for _ in range(2))
    print(f"With a key, Trino draws {'the same' if first == second else 'OTHER'} rows again.", file=sys.stderr)


def runs_of(name, contenders, repeats):
    """Each contender's runs. They take turns, so that a busy spell slows them all alike."""
    import servers

    workload, runs, blas = workloads.WORKLOADS[name], {contender: [] for contender in contenders}, {}
    with ExitStack() as stack:
        if workload.form == "spark":
            spark = stack.enter_context(servers.spark(4096, small_jobs=False))
            time_once(name, "subduck", 0, spark=spark)  # starts the executors and warms their JVMs for both
        elif workload.form == "postgres":
            os.environ["BENCHMARK_POSTGRES"] = stack.enter_context(servers.postgres(max_wal_size="4GB"))
            stack.callback(os.environ.pop, "BENCHMARK_POSTGRES")
            fill_postgres(os.environ["BENCHMARK_POSTGRES"], workload)
        elif workload.form == "trino":
            lake = stack.enter_context(tempfile.TemporaryDirectory())
            os.environ["BENCHMARK_TRINO"] = str(stack.enter_context(servers.trino(lake, 1, 6144, small_jobs=False)))
            stack.callback(os.environ.pop, "BENCHMARK_TRINO")
            fill_trino(lake, workload)
        else:
            in_own_process(name, "floor", 0)  # into the file cache
        for seed in range(repeats):
            # The order alternates, since on Spark a contender gains from what the one before has warmed.
            for contender, done in list(runs.items())[:: -1 if seed % 2 else 1]:
                if workload.form == "spark":
                    done.append(time_once(name, contender, seed, spark=spark) | {"gigabytes": np.nan})
                elif contender in BLAS_PEERS and not done:
                    tries = {threads: in_own_process(name, contender, seed, threads) for threads in (1, os.cpu_count())}
                    blas[contender] = min(tries, key=lambda threads: tries[threads]["seconds"])
                    done.append(tries[blas[contender]])
                elif not done or done[0]["seconds"] < SLOW_SECONDS or contender in ALWAYS_REPEATED:
                    done.append(in_own_process(name, contender, seed, blas.get(contender)))
    return runs


def measure(name, only, without, repeats):
    workload = workloads.WORKLOADS[name]
    workloads.generate(workload)
    contenders = [contender for contender in only or workload.contenders if contender not in without]
    for contender, runs in runs_of(name, contenders, repeats).items():
        for run in runs:
            found = run.pop("coefficients")
            if found is not None:
                exact = exact_fit(workload)
                run["distance"] = np.sqrt(
                    (((pd.Series(found)[exact.index] - exact.estimate) / exact.error) ** 2).mean()
                )
        medians = {key: statistics.median(run[key] for run in runs) for key in runs[0]}
        seconds = [run["seconds"] for run in runs]
        spread = {"quickest": min(seconds), "slowest": max(seconds)}
        yield {"workload": name, "contender": contender, "runs": len(runs), **medians, **spread}


def start_up(repeats):
    commands = {
        "subduck": [Path(sys.executable).with_name("subduck"), "--help"],
        "import duckdb": [sys.executable, "-c", "import duckdb"],
    }
    for contender, command in commands.items():
        seconds = []
        for _ in range(3 * repeats):
            started = time.perf_counter()
            subprocess.run(command, check=True, stdout=subprocess.DEVNULL)
            seconds.append(time.perf_counter() - started)
        yield {"workload": "help", "contender": contender, "runs": len(seconds), "seconds": statistics.median(seconds)}


def main():
    names = [*workloads.WORKLOADS, "help", "s3"]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "names", nargs="*", metavar="WORKLOAD", help=f"main (default), all, or any of: {', '.join(names)}"
    )
    parser.add_argument("--only", nargs="+", metavar="CONTENDER", help="run these contenders instead of the usual")
    parser.add_argument("--without", nargs="+", default=[], metavar="CONTENDER", help="leave these contenders out")
    parser.add_argument("--repeats", type=int, default=5)
    parser.add_argument("--json", type=Path, help="also write the medians here")
    parser.add_argument("--publish", action="store_true", help="with all, rewrite the manual's tables and charts")
    parser.add_argument("--remove", action="store_true", help=f"delete the generated data in {workloads.DATA} and stop")
    arguments = parser.parse_args()
    if arguments.remove:
        workloads.remove()
        return
    chosen = names if "all" in arguments.names else arguments.names or ["main"]
    if unknown := set(chosen) - set(names):
        parser.error(f"unknown workloads: {', '.join(unknown)}")
    if arguments.publish and chosen != names:
        parser.error("--publish needs all workloads, so that the manual's figures come from one run")
    rows = []
    for name in chosen:
        if name == "s3":
            traffic_table = traffic.table(list(traffic.measure()))
            print(traffic_table, end="\n\n", flush=True)
        elif name == "help":
            rows += start_up(arguments.repeats)
        else:
            rows += measure(name, arguments.only, arguments.without, arguments.repeats)
        print(f"{name} is done.", file=sys.stderr)
        if arguments.json:
            arguments.json.write_text(json.dumps(rows, indent=1))
    if rows:
        print(report.table(rows))
    if arguments.publish:
        report.publish(rows, traffic_table)


if __name__ == "__main__":
    main()
