"""The requests and bytes that fits to a lake in S3 take, beside those of one bare pass."""

import io
import os
import time
from functools import partial

import duckdb
import numpy as np
import pandas as pd
import pyarrow.parquet as pq

import workloads
from exact import exact_fit

LAKE = "s3://lake/orders"
FILES = 120
MONTHS = 12
COLUMNS = [f"x{at}" for at in range(20)]
FORMULA = f"y ~ {' + '.join(COLUMNS)}"


def fill(options, workload):
    import s3fs

    bucket, rows = s3fs.S3FileSystem(**options), pq.ParquetFile(workload.parquet)
    for at, batch in enumerate(rows.iter_batches(-(-rows.metadata.num_rows // FILES))):
        with io.BytesIO() as file:
            with pq.ParquetWriter(file, batch.schema, use_dictionary=False) as writer:
                writer.write_batch(batch)
            bucket.pipe(f"{LAKE}/month={1 + at * MONTHS // FILES}/part{at:03}.parquet", file.getvalue())


def bare_pass(options, columns):
    """With s3fs's read-ahead off, which would otherwise move several times the bytes."""
    import s3fs

    with duckdb.connect(config={"enable_external_file_cache": False, "autoinstall_known_extensions": False}) as con:
        con.register_filesystem(s3fs.S3FileSystem(**options, default_cache_type="none", skip_instance_cache=True))
        con.read_parquet(f"{LAKE}/*/*.parquet").aggregate(", ".join(f"sum({name})" for name in columns)).fetchall()


def measure():
    """Yield a row for each case. subduck's own connection keeps no data, so the lake is larger than its cache."""
    import subduck

    # workloads has put scripts/ on the path.
    import counting_proxy
    import servers

    os.environ["AWS_EC2_METADATA_DISABLED"] = "true"
    workload = workloads.WORKLOADS["clusters"]
    workloads.generate(workload)
    exact = exact_fit(workload)
    with servers.s3(parent=workloads.DATA) as direct, counting_proxy.counting(direct["endpoint_url"]) as traffic:
        fill(direct, workload)
        options = direct | {"endpoint_url": traffic.url}
        fit = partial(subduck.fit, FORMULA, LAKE, storage_options=options)
        cases = {
            "one bare pass": partial(bare_pass, options, [*COLUMNS, "y"]),
            "default": fit,
            "1M clusters": partial(fit, cluster="cluster"),
            "exact=True": partial(fit, exact=True),
            "one month of twelve": partial(fit, where="month = 1"),
        }
        for name, case in cases.items():
            traffic.reset()
            started = time.perf_counter()
            result = case()
            row = {"case": name, "seconds": time.perf_counter() - started}
            row |= {"requests": len(traffic.requests), "megabytes": traffic.bytes / 1e6}
            if result is not None and result.nobs == workload.chunks * workloads.CHUNK:
                row["distance"] = np.sqrt((((result.params - exact.estimate) / exact.error) ** 2).mean())
            yield row


def table(rows):
    bare, *_ = rows
    lines = ["| Case | Requests | x bare | MB | x bare | Seconds | Distance |", "|---|" + "--:|" * 6]
    for row in rows:
        distance = "" if pd.isna(row.get("distance")) else f"{row['distance']:.2g}"
        lines.append(
            f"| {row['case']} | {row['requests']:,} | {row['requests'] / bare['requests']:.2f} "
            f"| {row['megabytes']:,.0f} | {row['megabytes'] / bare['megabytes']:.2f} "
            f"| {row['seconds']:.1f} | {distance} |"
        )
    return "\n".join(lines)
