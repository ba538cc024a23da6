import re

import numpy as np
import pandas as pd
import pytest

import subduck

import designs
import tables
from references import distances, glm

pytestmark = [pytest.mark.servers, pytest.mark.xdist_group("spark")]

TABLE = tables.mixed(20_000)
CLOSE = {"tolerance": 0.01, "size": 3_000, "pilot_size": 3_000}


def test_a_frame_is_fitted_and_left_as_it_was(spark):
    frame = spark.createDataFrame(TABLE).repartition(3).cache()
    before = spark.catalog.listTables(), spark.conf.getAll
    assert np.abs(distances(subduck.fit("y ~ x + g", frame, **CLOSE), glm("y ~ x + g", TABLE))).max() < 0.05
    assert (spark.catalog.listTables(), spark.conf.getAll) == before
    assert frame.storageLevel.useMemory
    # The driver and two executor processes.
    assert spark.sparkContext._jsc.sc().getExecutorMemoryStatus().size() == 3


def test_the_scan_of_twenty_columns_stays_short_enough_for_the_jvm_to_compile(spark, capsys):
    spark.createDataFrame(designs.mross_case(1, 5_000, np.random.default_rng(0))).write.saveAsTable("twenty")
    scan = subduck.plan("y ~ .", "twenty", con=spark, size=1_000, pilot_size=1_000).scan_sql()
    spark.conf.set("spark.sql.adaptive.enabled", "false")
    try:
        spark.sql(scan).explain("codegen")
    finally:
        spark.conf.unset("spark.sql.adaptive.enabled")
    assert max(map(int, re.findall(r"maxMethodCodeSize:(\d+)", capsys.readouterr().out))) < 8_000


def test_a_partitioned_table_in_a_schema_and_parquet_paths(spark, tmp_path):
    spark.sql("CREATE SCHEMA sales")
    spark.createDataFrame(TABLE).write.partitionBy("g").saveAsTable("sales.parts")
    fit = subduck.fit("y ~ x + g", "sales.parts", con=spark, **CLOSE)
    assert np.abs(distances(fit, glm("y ~ x + g", TABLE))).max() < 0.05
    out = str(tmp_path / "scored.parquet")
    fit.write_predictions("sales.parts", out, con=spark)
    written = pd.read_parquet(out)
    np.testing.assert_allclose(written.prediction, fit.predict(written), atol=1e-10)
    assert subduck.fit("y ~ x", out, con=spark).nobs == len(TABLE)
