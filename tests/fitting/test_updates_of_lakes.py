"""An update of a folder, or of a Delta or Iceberg table, reads its new files and no other."""

import os
import shutil

import numpy as np
import pandas as pd
import pytest

import subduck
from subduck import DataError, DataWarning, SourceError

from groups import grouped
from references import assert_equals, glm

FORMULA = "y ~ x + log(z) + g"
TABLE = grouped(9_000).assign(day=lambda rows: rows.index // 3_000)
DAYS = [rows.drop(columns="day") for _, rows in TABLE.groupby("day")]


def write(folder, day, suffix="parquet"):
    path = folder / f"day={day}" / f"rows.{suffix}"
    path.parent.mkdir(parents=True, exist_ok=True)
    (DAYS[day].to_parquet if suffix == "parquet" else DAYS[day].to_csv)(path, index=False)
    return path


def spoil(path):
    """Make a file unreadable, with the size and the time that it had."""
    status = path.stat()
    path.write_bytes(b"\xff" * status.st_size)
    os.utime(path, ns=(status.st_atime_ns, status.st_mtime_ns))


def assert_fit_of(fit, rows, formula=FORMULA):
    reference = glm(formula, rows)
    assert fit.nobs == len(rows)
    assert_equals(fit, reference.params, reference.bse)


@pytest.mark.parametrize("suffix", ["parquet", "csv"])
@pytest.mark.parametrize("way", ["folder", "glob", "file"])
@pytest.mark.slow
def test_only_the_new_files_are_opened(tmp_path, suffix, way):
    old = [write(tmp_path / "lake", day, suffix) for day in (0, 1)]
    formula = FORMULA if way == "file" else f"{FORMULA} + C(day)"
    subduck.fit(formula, tmp_path / "lake", updatable=True).save(tmp_path / "fit.json")
    new = write(tmp_path / "lake", 2, suffix)
    for path in old:
        spoil(path)
    data = {"folder": tmp_path / "lake", "glob": f"{tmp_path}/lake/*/*.{suffix}", "file": new}[way]
    fit = subduck.load(tmp_path / "fit.json").update(data)
    assert_fit_of(fit, TABLE, formula)
    with pytest.warns(DataWarning, match="has no row that the fit has not read"):
        assert fit.update(tmp_path / "lake") is fit


def test_a_file_that_has_changed_gone_or_been_copied_is_an_error(tmp_path):
    first, second = (write(tmp_path, day) for day in (0, 1))
    fit = subduck.fit(FORMULA, tmp_path, updatable=True)
    copy = shutil.copy(first, first.with_name("again.parquet"))
    with pytest.raises(SourceError, match=r"again\.parquet' is a copy of"):
        fit.update(tmp_path)
    os.remove(copy)
    DAYS[2].to_parquet(second, index=False)
    with pytest.raises(SourceError, match="has changed since the fit read it"):
        fit.update(tmp_path)
    assert_fit_of(fit.update(tmp_path, check=False), TABLE)
    second.unlink()
    write(tmp_path, 2)
    with pytest.raises(SourceError, match="is gone"):
        fit.update(tmp_path)
    assert_fit_of(fit.update(tmp_path, check=False), TABLE)


def test_one_update_without_checks_settles_a_touched_file_and_one_that_has_gone(tmp_path):
    touched, gone = (write(tmp_path, day) for day in (0, 1))
    fit = subduck.fit(FORMULA, tmp_path, updatable=True)
    os.utime(touched, (1, 1))
    gone.unlink()
    DAYS[2][:1_000].to_parquet(gone.with_name("first.parquet"), index=False)
    fit = subduck.loads(fit.update(tmp_path, check=False).to_json())
    DAYS[2][1_000:].to_parquet(gone.with_name("second.parquet"), index=False)
    assert_fit_of(fit.update(tmp_path), TABLE)


@pytest.mark.parametrize("months", [("11", "12", "01"), ("08", "09", "10")])
def test_folders_keep_the_type_that_the_first_ones_gave(tmp_path, months):
    def write_month(at):
        (tmp_path / f"mo={months[at]}").mkdir()
        DAYS[at].to_parquet(tmp_path / f"mo={months[at]}" / "rows.parquet", index=False)

    write_month(0)
    write_month(1)
    fit = subduck.fit("y ~ x + C(mo)", tmp_path, updatable=True)
    write_month(2)
    reference = glm("y ~ x + C(mo)", TABLE.assign(mo=[int(months[day]) for day in TABLE.day]))
    np.testing.assert_allclose(fit.update(tmp_path).params, reference.params, atol=1e-5)


def test_a_lake_that_has_moved_is_not_counted_again(tmp_path):
    for day in (0, 1):
        write(tmp_path / "lake", day)
    fit = subduck.fit(FORMULA, tmp_path / "lake", updatable=True)
    (tmp_path / "lake").rename(tmp_path / "moved")
    write(tmp_path / "moved", 2)
    with pytest.raises(SourceError, match="is a copy of"):
        fit.update(tmp_path / "moved")


def test_conditions_on_files(tmp_path):
    for day in (0, 1):
        write(tmp_path, day)
    fit = subduck.fit(FORMULA, tmp_path, where="month < 30", updatable=True)
    write(tmp_path, 2)
    fit = fit.update(tmp_path, where="month < 30")
    assert_fit_of(fit, TABLE[TABLE.month < 30])
    for where in (None, "month >= 29"):
        with pytest.raises(DataError, match="meet a where= under which"):
            fit.update(tmp_path, where=where)
    assert_fit_of(fit.update(tmp_path, where="month >= 30"), TABLE)


def test_conditions_on_partitions(tmp_path):
    for day in range(3):
        write(tmp_path, day)
    fit = subduck.fit(FORMULA, tmp_path, where="day = 0", updatable=True)
    fit = fit.update(tmp_path, where="day = 1")
    with pytest.raises(DataError, match="meet a where= under which"):
        fit.update(tmp_path, where="day >= 1")
    assert_fit_of(fit.update(tmp_path, where="day > 1"), TABLE)


@pytest.mark.slow
def test_appends_to_a_delta_table(tmp_path):
    deltalake = pytest.importorskip("deltalake")
    deltalake.write_deltalake(tmp_path, DAYS[0].reset_index(drop=True), partition_by=["g"])
    fit = subduck.fit(FORMULA, tmp_path, updatable=True)
    old = list(tmp_path.glob("g=*/*.parquet"))
    deltalake.write_deltalake(tmp_path, pd.concat(DAYS[1:], ignore_index=True), mode="append")
    contents = [path.read_bytes() for path in old]
    for path in old:
        spoil(path)
    fit = fit.update(tmp_path)
    assert_fit_of(fit, TABLE)
    for path, content in zip(old, contents, strict=True):
        path.write_bytes(content)
    with pytest.warns(DataWarning, match="has no row"):
        fit.update(deltalake.DeltaTable(tmp_path))
    deltalake.DeltaTable(tmp_path).optimize.compact()
    with pytest.raises(SourceError, match=r"is gone.*compaction"):
        fit.update(tmp_path)


@pytest.mark.slow
def test_appends_to_an_iceberg_table(tmp_path):
    catalogs = pytest.importorskip("pyiceberg.catalog.sql")
    import pyarrow as pa

    catalog = catalogs.SqlCatalog("test", uri=f"sqlite:///{tmp_path}/catalog.db", warehouse=f"file://{tmp_path}")
    catalog.create_namespace("db")
    days = [pa.Table.from_pandas(rows, preserve_index=False) for rows in DAYS]
    table = catalog.create_table("db.t", days[0].schema)
    table.append(days[0])
    fit = subduck.fit(FORMULA, table, updatable=True)
    table.append(days[1])
    fit = fit.update(table)
    table.append(days[2])
    fit = fit.update(table.location().removeprefix("file://"))
    assert_fit_of(fit, TABLE)
    table.delete("month < 3")
    with pytest.raises(SourceError, match="is gone"):
        fit.update(table)
    catalog.close()
