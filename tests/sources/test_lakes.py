"""Delta and Iceberg tables, as their own libraries write and change them."""

import datetime
import json
import os
import shutil
import sys
import uuid
from decimal import Decimal

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet
import pytest

import subduck
from subduck import MissingExtraError, SourceError

import tables
from references import assert_same, glm
from tables import SMALL

deltalake = pytest.importorskip("deltalake")
pyiceberg = pytest.importorskip("pyiceberg")
pytestmark = pytest.mark.slow

FORMULA = "y ~ x + g + k"
CLOSE = {"tolerance": 1e-3, **SMALL}
LAYOUTS = [[], ["k"], ["g", "day"]]


def batch(number, rows=3_000):
    table = tables.mixed(4 * rows)[["y", "x", "g"]][number::4].reset_index(drop=True)
    days = [datetime.date(2024, 1, 1 + row % 2) for row in range(rows)]
    return table.assign(g=table.g.replace({"a": "a/b %20c", "e": None}), k=table.index % 3, day=days)


def arrow(frame):
    table = pa.Table.from_pandas(frame, preserve_index=False)
    return table.cast(
        pa.schema([field.with_type(pa.string()) if field.name == "g" else field for field in table.schema])
    )


def assert_fits(rows, *sources, formula=FORMULA):
    reference = glm(formula, rows.dropna(subset=["g", "x"]))
    for data in sources:
        assert_same(subduck.fit(formula, data, **CLOSE), reference)
    in_a_day = subduck.fit("y ~ 1", sources[0], where="day = DATE '2024-01-02'")
    assert in_a_day.nobs == (rows.day == datetime.date(2024, 1, 2)).sum()


@pytest.fixture
def catalog(tmp_path):
    from pyiceberg.catalog.sql import SqlCatalog

    catalog = SqlCatalog("test", uri=f"sqlite:///{tmp_path}/catalog.db", warehouse=f"file://{tmp_path}")
    catalog.create_namespace("db")
    yield catalog
    catalog.close()


def iceberg_table(catalog, partitions=()):
    table = catalog.create_table("db.t", arrow(batch(0)).schema)
    with table.update_spec() as spec:
        for column in partitions:
            spec.add_identity(column)
    table.append(arrow(batch(0)))
    return table, table.location().removeprefix("file://")


@pytest.mark.parametrize("mapping", ["none", "name"])
@pytest.mark.parametrize("partitions", LAYOUTS)
def test_delta_through_its_changes(tmp_path, partitions, mapping):
    path = tmp_path / "my table"
    options = {"partition_by": partitions or None, "configuration": {"delta.columnMapping.mode": mapping}}
    deltalake.write_deltalake(path, arrow(batch(0)), **options)
    first = deltalake.DeltaTable(path)
    deltalake.write_deltalake(path, arrow(batch(1)), mode="append")
    rows = pd.concat([batch(0), batch(1)], ignore_index=True)
    assert_fits(rows, path)
    deltalake.DeltaTable(path).delete("x > 1")
    deltalake.DeltaTable(path).create_checkpoint()
    assert_fits(rows[rows.x <= 1], path, deltalake.DeltaTable(path))
    deltalake.write_deltalake(path, arrow(batch(2)), mode="overwrite")
    assert_fits(batch(2), f"{path}/")
    assert_fits(batch(0), first)


@pytest.mark.parametrize("partitions", LAYOUTS)
def test_iceberg_through_its_changes(catalog, partitions):
    table, path = iceberg_table(catalog, partitions)
    first = table.metadata_location.removeprefix("file://")
    table.append(arrow(batch(1)))
    rows = pd.concat([batch(0), batch(1)], ignore_index=True)
    assert_fits(rows, path)
    table.delete("x > 1")
    assert_fits(rows[rows.x <= 1], path, table)
    table.overwrite(arrow(batch(2)))
    assert_fits(batch(2), table, path)
    assert_fits(batch(0), first)
    with pytest.raises(SourceError, match="Iceberg"):
        subduck.fit(FORMULA, f"{path}/data")


@pytest.mark.filterwarnings("ignore:Missing values drop")
def test_columns_that_delta_gained(tmp_path):
    deltalake.write_deltalake(tmp_path, arrow(batch(0).drop(columns="x")), partition_by=["k"])
    deltalake.write_deltalake(tmp_path, arrow(batch(1)), mode="append", schema_mode="merge")
    deltalake.DeltaTable(tmp_path).alter.add_columns([deltalake.Field("later", "double")])
    assert_fits(pd.concat([batch(0).assign(x=np.nan), batch(1)], ignore_index=True), tmp_path)
    scored = tmp_path.parent / "gained.parquet"
    subduck.fit(FORMULA, tmp_path).write_predictions(tmp_path, scored, where="x > 0 AND g > ''")
    assert list(pd.read_parquet(scored)) == [*deltalake.DeltaTable(tmp_path).to_pandas(), "prediction"]


@pytest.mark.filterwarnings("ignore:Missing values drop")
def test_columns_that_iceberg_renamed_dropped_and_added_again(catalog):
    from pyiceberg.types import DoubleType

    table, path = iceberg_table(catalog)
    with table.update_schema() as change:
        change.rename_column("x", "old_x")
        change.delete_column("k")
    with table.update_schema() as change:
        change.add_column("x", DoubleType())
        change.add_column("k", DoubleType())
    table.append(arrow(batch(1).assign(old_x=batch(2).x, k=batch(3).x)))
    rows = table.scan().to_pandas()
    assert rows.x.isna().sum() == rows.k.isna().sum() == 3_000
    assert_fits(rows, path)
    assert_same(subduck.fit("y ~ old_x", table, **CLOSE), glm("y ~ old_x", rows))


def test_files_that_iceberg_adopted(tmp_path, catalog):
    table, _ = iceberg_table(catalog)
    pyarrow.parquet.write_table(arrow(batch(1)), tmp_path / "adopted.parquet")
    table.add_files([f"file://{tmp_path}/adopted.parquet"])
    with table.update_schema() as change:
        change.rename_column("k", "kind")
    rows = pd.concat([batch(0), batch(1)], ignore_index=True).rename(columns={"k": "kind"})
    assert_fits(rows, table, formula="y ~ x + g + kind")


def test_one_snapshot_serves_a_plan_and_the_command(tmp_path, con, capsys):
    from subduck.cli import main

    deltalake.write_deltalake(tmp_path, arrow(batch(0)), partition_by=["g"])
    plan = subduck.plan(FORMULA, tmp_path, **SMALL)
    deltalake.write_deltalake(tmp_path, arrow(batch(1)), mode="append")
    assert plan.finish(con.sql(plan.scan_sql()).df()).nobs == batch(0).g.count()
    main(["fit", FORMULA, str(tmp_path)])
    assert "from 10 files" in " ".join(capsys.readouterr().out.split())


def run_remedy(refusal):
    import pyiceberg.table

    line = str(refusal.value).partition("as the data: ")[2]
    return eval(line, {"deltalake": deltalake, "pyarrow": pa, "pyiceberg": pyiceberg})


def test_delete_files_are_refused_by_name(tmp_path, catalog):
    from pyiceberg import manifest
    from pyiceberg.typedef import Record

    table, path = iceberg_table(catalog)
    (task,) = table.scan().plan_files()
    deletes = tmp_path / "deletes.parquet"
    pyarrow.parquet.write_table(pa.table({"file_path": [task.file.file_path] * 2, "pos": [0, 1]}), deletes)
    described = {"file_format": manifest.FileFormat.PARQUET, "record_count": 2, "partition": Record()}
    file = manifest.DataFile.from_args(
        content=manifest.DataFileContent.POSITION_DELETES,
        file_path=str(deletes),
        file_size_in_bytes=deletes.stat().st_size,
        **described,
    )
    file.spec_id = 0
    # pyiceberg rewrites files to delete rows, so this one is committed through its lower layer.
    with table.transaction() as transaction, transaction.update_snapshot().fast_append() as commit:
        commit.append_data_file(file)
    for data in (table, path):
        with pytest.raises(SourceError, match="has delete files") as refusal:
            subduck.fit(FORMULA, data)
    assert_fits(batch(0)[2:], run_remedy(refusal))


def test_what_cannot_be_known_or_found(catalog, tmp_path):
    table, path = iceberg_table(catalog)
    current = table.metadata_location.removeprefix("file://")
    shutil.copy(current, current.replace(".metadata", "-lost-the-race.metadata"))
    with pytest.raises(SourceError, match="Only the catalog"):
        subduck.fit(FORMULA, path)
    with pytest.raises(SourceError, match="table itself"):
        subduck.fit(FORMULA, table.scan(row_filter="x > 0"))
    deltalake.write_deltalake(tmp_path / "delta", arrow(batch(0)))
    os.remove(deltalake.DeltaTable(tmp_path / "delta").file_uris()[0])
    with pytest.raises(SourceError, match="is gone"):
        subduck.fit(FORMULA, tmp_path / "delta")


def test_without_the_extra_the_error_says_what_to_install(catalog, tmp_path, monkeypatch):
    _, path = iceberg_table(catalog)
    deltalake.write_deltalake(tmp_path / "delta", arrow(batch(0)))
    for data, module, extra in ((path, "pyiceberg.table", "iceberg"), (tmp_path / "delta", "deltalake", "delta")):
        monkeypatch.setitem(sys.modules, module, None)
        with pytest.raises(MissingExtraError, match=rf"{extra.title()} table.*\[{extra}\]"):
            subduck.fit(FORMULA, data)


def linear(formula, data, **options):
    return subduck.fit(formula, data, model="gaussian", **options)


def with_numbers(**columns):
    rows = len(next(iter(columns.values())))
    rng = np.random.default_rng(rows)
    return pa.table({**columns, "x": rng.normal(size=rows), "y": rng.normal(size=rows)})


def scored(data, path):
    linear("y ~ x", data).write_predictions(data, path / "scored.parquet")
    return pyarrow.parquet.read_table(path / "scored.parquet").sort_by("x")


# Two values of each, and a condition that only the first meets.
DECLARED = {
    "id": (pa.array([Decimal(10**20), Decimal(10**20 + 1)], pa.decimal128(38, 0)), f"id = {10**20}"),
    "dose": (pa.array([0.2, 0.3], pa.float32()), "dose <= 0.2"),
    "Ärm": (pa.array([1, 2], pa.int32()), '"Ärm" = 1'),
    "raw": (pa.array([b"a\xff", b"\\u0041"]), r"raw = 'a\xFF'::BLOB"),
}


def declared_rows():
    return with_numbers(**{name: pa.concat_arrays([values] * 4) for name, (values, _) in DECLARED.items()})


def assert_as_declared(data, path):
    for _, where in DECLARED.values():
        assert linear("y ~ x", data, where=where).nobs == 4
    assert linear("y ~ x", data, cluster="id").nclusters == [2]
    written = scored(data, path)
    expected = declared_rows().sort_by("x")
    assert [written[name] for name in DECLARED] == [expected[name] for name in DECLARED]


@pytest.mark.parametrize(("mapping", "partitions"), [("name", None), ("none", ["id", "dose"]), ("none", ["raw"])])
@pytest.mark.filterwarnings("ignore:With as few as")
def test_delta_columns_have_their_declared_types(tmp_path, mapping, partitions):
    options = {"partition_by": partitions, "configuration": {"delta.columnMapping.mode": mapping}}
    deltalake.write_deltalake(tmp_path / "t", declared_rows(), **options)
    assert_as_declared(tmp_path / "t", tmp_path)


@pytest.mark.filterwarnings("ignore:With as few as")
def test_renamed_iceberg_columns_have_their_declared_types(tmp_path, catalog):
    rows = declared_rows().rename_columns([*(f"old_{name}" for name in DECLARED), "x", "y"])
    table = catalog.create_table("db.t", rows.schema)
    table.append(rows[:4])
    with table.update_schema() as change:
        for name in DECLARED:
            change.rename_column(f"old_{name}", name)
    table.append(declared_rows()[4:])
    assert_as_declared(table, tmp_path)


@pytest.mark.filterwarnings("ignore:With as few as", "ignore:Missing values drop")
def test_iceberg_columns_that_changed_their_type(tmp_path, catalog):
    from pyiceberg.types import DoubleType, LongType

    tenths = pa.array([0.1, 0.2, 0.3], pa.float32())
    first = with_numbers(id=tenths, code=["a", "b", "c"], nest=[{"a": 1}] * 3, promoted=tenths)
    table = catalog.create_table("db.t", first.schema)
    table.append(first)
    with table.update_schema() as change:
        change.delete_column("id").delete_column("code").update_column("promoted", DoubleType())
    with table.update_schema() as change:
        change.add_column("id", LongType()).add_column("code", DoubleType())
    table.append(with_numbers(id=10**18 + np.arange(4), code=[0.1] * 4, nest=[{"a": 2}] * 4, promoted=[0.1] * 4))
    assert linear("y ~ x", table, cluster="id").nclusters == [4]
    expected = table.scan().to_arrow().sort_by("x")
    assert scored(table, tmp_path).select(expected.column_names).to_pylist() == expected.to_pylist()


def test_unusual_iceberg_columns_stop_no_fit(tmp_path, catalog):
    from pyiceberg import types

    rows = with_numbers(code=[1, 2, 3, 4], Code=list("abab"))
    table = catalog.create_table("db.t", rows.schema)
    table.append(rows)
    defaults = {
        "opens": (types.TimeType(), datetime.time(9, 30)),
        "key": (types.UUIDType(), uuid.UUID(int=7)),
        "raw": (types.BinaryType(), b"\xff"),
    }
    with table.update_schema() as change:
        for name, (kind, value) in defaults.items():
            change.add_column(name, kind, default_value=value)
    later = {
        "opens": [datetime.time(8)] * 3,
        "key": pa.array([uuid.UUID(int=8).bytes] * 3, pa.uuid()),
        "raw": [b"a"] * 3,
    }
    table.append(with_numbers(code=[5, 6, 7], Code=list("abc"), **later))
    assert linear("y ~ code", table).nobs == 7
    assert list(linear("y ~ Code_1", table).params.index[1:]) == ["Code_1[T.b]", "Code_1[T.c]"]
    for where in ("opens = TIME '09:30'", f"key = '{uuid.UUID(int=7)}'", r"raw = '\xFF'::BLOB"):
        assert linear("y ~ x", table, where=where).nobs == 4


def edit_first_commit(path, change):
    log = path / "_delta_log" / f"{0:020}.json"
    actions = [json.loads(line) for line in log.read_text().splitlines()]
    log.write_text("\n".join(json.dumps({"add": change(a["add"])} if "add" in a else a) for a in actions))


def test_delta_instants_as_spark_stores_them(tmp_path, con):
    hours = pd.date_range("2024-03-10", periods=12, freq="h", tz="UTC")
    rows = with_numbers(moment=pa.array(hours, pa.timestamp("us", "UTC")))
    deltalake.write_deltalake(tmp_path, rows)
    (file,) = deltalake.DeltaTable(tmp_path).file_uris()
    pyarrow.parquet.write_table(rows, file, use_deprecated_int96_timestamps=True, store_schema=False)
    edit_first_commit(tmp_path, lambda add: add | {"size": os.path.getsize(file)})
    con.sql("SET TimeZone = 'America/New_York'")
    where = "moment >= TIMESTAMPTZ '2024-03-10 06:00:00+00'"
    assert linear("y ~ x", tmp_path, con=con, where=where).nobs == 6
    deltalake.write_deltalake(tmp_path, rows, mode="append")
    assert linear("y ~ x", tmp_path, con=con, where=where).nobs == 12
    assert linear("y ~ x", tmp_path, con=con, cluster="moment").nclusters == [12]


def test_a_delta_path_without_a_scheme(tmp_path):
    deltalake.write_deltalake(tmp_path, declared_rows())
    edit_first_commit(tmp_path, lambda add: add | {"path": f"{tmp_path}/{add['path']}"})
    assert linear("y ~ x", tmp_path).nobs == 8


@pytest.mark.parametrize("commits", [1, 3, 4])
def test_an_iceberg_table_that_was_dropped_and_made_again(catalog, commits):
    rows = with_numbers(k=[1, 2, 3])
    tidy = {"write.metadata.delete-after-commit.enabled": "true", "write.metadata.previous-versions-max": "1"}
    old = catalog.create_table("db.t", rows.schema, properties=tidy)
    for _ in range(5):
        old.append(rows)
    path = old.location().removeprefix("file://")
    assert linear("y ~ x", path).nobs == 15
    catalog.drop_table("db.t")
    new = catalog.create_table("db.t", rows.schema)
    for _ in range(commits):
        new.append(rows)
    with pytest.raises(SourceError, match=r"Only the catalog.*load_table"):
        linear("y ~ x", path)
    assert linear("y ~ x", catalog.load_table("db.t")).nobs == 3 * commits


def test_metadata_that_the_iceberg_log_has_forgotten_is_no_rival(catalog):
    rows = with_numbers(k=[1, 2, 3])
    table = catalog.create_table("db.t", rows.schema, properties={"write.metadata.previous-versions-max": "1"})
    for _ in range(4):
        table.append(rows)
    assert linear("y ~ x", table.location().removeprefix("file://")).nobs == 12


@pytest.mark.parametrize("form", ["delta", "iceberg"])
def test_the_remedy_for_a_date_runs_on_a_table_object(tmp_path, catalog, form):
    deltalake.write_deltalake(tmp_path / "delta", arrow(batch(0)))
    table = deltalake.DeltaTable(tmp_path / "delta") if form == "delta" else iceberg_table(catalog)[0]
    with pytest.raises(subduck.SubduckError, match="day_days") as refusal:
        subduck.fit("y ~ x + day", table)
    fit = subduck.fit("y ~ x + day_days", str(refusal.value).partition("as the data: ")[2])
    rows = batch(0).assign(day_days=[(day - datetime.date(1970, 1, 1)).days for day in batch(0).day])
    assert_same(fit, glm("y ~ x + day_days", rows))
