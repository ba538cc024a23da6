import numpy as np
import pandas as pd
import pytest

import subduck

import tables
from references import distances, glm

pytestmark = [pytest.mark.servers, pytest.mark.xdist_group("spark")]

TABLE = tables.mixed(20_000)
CLOSE = {"tolerance": 0.01, "size": 3_000, "pilot_size": 3_000}


def test_a_frame_is_fitted_and_left_as_it_was(spark):
    frame = spark.createDataFrame(TABLE).repartition(3).cache()
    before = spark.catalog.listTables()
    assert np.abs(distances(subduck.fit("y ~ x + g", frame, **CLOSE), glm("y ~ x + g", TABLE))).max() < 0.05
    assert spark.catalog.listTables() == before
    assert frame.storageLevel.useMemory
    # The driver and two executor processes.
    assert spark.sparkContext._jsc.sc().getExecutorMemoryStatus().size() == 3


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
