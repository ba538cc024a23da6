import re
import subprocess

import numpy as np
import pandas as pd
import pytest

import subduck

import designs
import tables
import warehouses
from paths import ROOT
from references import distances, glm

pytestmark = [pytest.mark.servers, pytest.mark.xdist_group("spark")]

TABLE = tables.mixed(20_000)
CLOSE = {"tolerance": 0.01, "size": 3_000, "pilot_size": 3_000}


def test_a_frame_is_fitted_and_left_as_it_was(spark):
    frame = spark.createDataFrame(TABLE).repartition(3).cache()
    before = spark.catalog.listTables(), spark.conf.getAll
    assert np.abs(distances(subduck.fit("y ~ x + g", frame, **CLOSE), glm("y ~ x + g", TABLE))).max() < 0.05
    assert len(subduck.fit("p ~ x | g", frame, model="gaussian").fixef()) == 5
    assert (spark.catalog.listTables(), spark.conf.getAll) == before
    assert frame.storageLevel.useMemory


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


def test_no_statement_gathers_its_rows_in_one_partition(spark_engine, capsys):
    spark = spark_engine.con
    for statement in subduck.fit("y ~ x + g", "mixed", con=spark, **CLOSE).statements:
        if statement.step in ("pilot", "scan"):
            spark.sql(statement.sql).explain()
            plan = capsys.readouterr().out
            assert "Physical Plan" in plan
            assert not re.search("Window|SinglePartition", plan)


def test_a_setting_that_the_session_refuses_is_skipped(spark_engine, monkeypatch):
    # No session lets this one be set once it runs.
    monkeypatch.setattr("subduck.engines.spark._METHOD_LIMIT", "spark.executor.memoryOverhead")
    with pytest.raises(Exception, match="CANNOT_MODIFY"):
        spark_engine.con.conf.set("spark.executor.memoryOverhead", "8000")
    assert subduck.fit("y ~ x", "mixed", con=spark_engine.con, **CLOSE).nobs == len(warehouses.TABLE)


@pytest.mark.filterwarnings("ignore:Missing values drop")
def test_files_whose_columns_differ(spark, tmp_path):
    folder, out = tmp_path / "parts", tmp_path / "out.parquet"
    folder.mkdir()
    TABLE[:8_000].drop(columns="z").to_parquet(folder / "a.parquet")
    TABLE[8_000:].drop(columns="p").to_parquet(folder / "b.parquet")
    fit = subduck.fit("y ~ z", folder, con=spark, **CLOSE)
    assert np.abs(distances(fit, glm("y ~ z", TABLE[8_000:]))).max() < 0.05
    fit = subduck.fit("y ~ x", TABLE)
    fit.write_predictions(folder, out, con=spark)
    assert pd.read_parquet(out).count()[["z", "p", "prediction"]].tolist() == [12_000, 8_000, 20_000]

    TABLE[:10].assign(w="text").to_parquet(folder / "c.parquet")
    assert subduck.fit("y ~ x", folder, con=spark, **CLOSE).nobs == len(TABLE) + 10
    with pytest.raises(subduck.SourceError, match="different types"):
        fit.write_predictions(folder, out, con=spark, overwrite=True)


CLIENT = """
import importlib.util, sys, subduck
from pyspark.sql import SparkSession
assert importlib.util.find_spec("py4j") is None
url, out = sys.argv[1:]
spark = SparkSession.builder.remote(url).getOrCreate()
fit = subduck.fit("y ~ x + g", spark.table("served"), tolerance=0.01, size=3000, pilot_size=3000)
fit.write_predictions("served", "served", con=spark, overwrite=True)
fit.write_predictions("served", out, con=spark, overwrite=True)
try:
    fit.write_predictions(out, out, con=spark, overwrite=True)
except subduck.ArgumentError as error:
    assert "Spark Connect" in str(error)
    fit.save(out + ".json")
"""


def test_a_connect_client_without_py4j(spark, tmp_path):
    spark.createDataFrame(TABLE).write.saveAsTable("served")
    python, out = ROOT / ".venv-lowest/bin/python", tmp_path / "out.parquet"
    url = f"sc://127.0.0.1:{spark.conf.get('spark.connect.grpc.binding.port')}"
    subprocess.run([python, "-c", CLIENT, url, out], check=True)
    assert np.abs(distances(subduck.load(f"{out}.json"), glm("y ~ x + g", TABLE))).max() < 0.05
    assert pd.read_parquet(out).prediction_.count() == len(TABLE)


def test_an_ibis_table(spark_engine):
    import ibis

    table = ibis.pyspark.connect(spark_engine.con).table("mixed")
    assert subduck.fit("y ~ x", table, **CLOSE).nobs == len(warehouses.TABLE)
    assert subduck.fit("y ~ x", table.filter(table.id < 99)).nobs == 99


def test_a_users_own_view_called_subduck_frame_is_left_alone(spark):
    spark.range(3).createOrReplaceTempView("subduck_frame")
    try:
        frame = spark.createDataFrame(TABLE[:500])
        fit = subduck.fit("y ~ x", frame, where="subduck_frame.x > (SELECT avg(x) FROM subduck_frame)")
        assert fit.nobs == (TABLE.x[:500] > TABLE.x[:500].mean()).sum()
        fit.write_predictions(frame, "of_a_frame")
        assert (spark.table("of_a_frame").count(), spark.table("subduck_frame").count()) == (500, 3)
    finally:
        spark.catalog.dropTempView("subduck_frame")


@pytest.fixture(scope="module")
def lake(spark, tmp_path_factory):
    """A folder of tables and plain files, which Spark also sees as another file system at viewfs://far/lake."""
    import deltalake

    folder = tmp_path_factory.mktemp("a lake")
    for mode in ("error", "overwrite"):
        deltalake.write_deltalake(folder / "delta", TABLE[:200], mode=mode, partition_by=["h"])
    for name in ("iceberg/data", "hudi/2024/01", "plain/metadata"):
        (folder / name).mkdir(parents=True)
        TABLE[:200].to_parquet(folder / name / "part.parquet")
    for name in ("iceberg/metadata/v1.metadata.json", "hudi/.hoodie/hoodie.properties"):
        (folder / name).parent.mkdir()
        (folder / name).write_text("{}")
    spark.conf.set("fs.viewfs.mounttable.far.link./lake", folder.parent.as_uri())
    yield folder
    spark.conf.unset("fs.viewfs.mounttable.far.link./lake")


@pytest.mark.parametrize("prefix", ["", "file:", "file://", "viewfs"])
def test_a_path_into_a_lake_table_is_refused(spark, lake, prefix):
    root = f"viewfs://far/lake/{lake.name}" if prefix == "viewfs" else f"{prefix}{lake}"
    for path, name in (
        ("delta", "Delta"),
        ("delta/h=1/", "Delta"),
        ("del*/*/*.parquet", "Delta"),
        ("{delta,nothing}", "Delta"),
        ("iceberg", "Iceberg"),
        ("iceberg/data/*.parquet", "Iceberg"),
        ("hudi/2024/01", "Hudi"),
    ):
        with pytest.raises(subduck.SourceError, match=f"{name} format"):
            subduck.fit("y ~ x", f"{root}/{path}", con=spark)
    assert subduck.fit("y ~ x", f"{root}/plain/metadata", con=spark).nobs == 200
