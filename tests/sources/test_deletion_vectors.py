"""Delta tables whose deleted rows are still in their files. Those rows are spoilt, so that any of them would show."""

import json
import struct
import uuid
import zlib
from urllib.parse import unquote

import duckdb
import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet
import pytest

import subduck
from subduck import ArgumentError, DataError, SourceError
from subduck.cli import main
from subduck.costs import Costs
from subduck.settings import forcing

from references import assert_equals, assert_same, assert_within_own_error, glm
from tables import BLOCK_ROWS, SMALL, bernoulli

deltalake = pytest.importorskip("deltalake")
pyroaring = pytest.importorskip("pyroaring")
pytestmark = pytest.mark.slow

FORMULA = "y ~ x + g"
CLOSE = {"tolerance": 1e-3, **SMALL}
MAGIC = 1681511377


def z85(raw):
    digits = "0123456789abcdefghijklmnopqrstuvwxyzABCDEFGHIJKLMNOPQRSTUVWXYZ.-:+=^!/*?&<>()[]{}@%$#"
    words = struct.unpack(f">{len(raw) // 4}I", raw + bytes(-len(raw) % 4))
    return "".join(digits[word // 85**power % 85] for word in words for power in range(4, -1, -1))


def stored_vector(folder, positions):
    """deltalake writes no deletion vector, so this one is stored as the Delta protocol describes."""
    bitmap = struct.pack("<I", MAGIC) + pyroaring.BitMap64(positions.tolist()).serialize()
    name = uuid.uuid4()
    stored = struct.pack(f">BI{len(bitmap)}sI", 1, len(bitmap), bitmap, zlib.crc32(bitmap))
    (folder / f"deletion_vector_{name}.bin").write_bytes(stored)
    place = {"storageType": "u", "pathOrInlineDv": z85(name.bytes), "offset": 1}
    return place | {"sizeInBytes": len(bitmap), "cardinality": len(positions)}


def write_and_delete(folder, table, is_deleted, files=1, **options):
    """Write a table with ids, delete some of its rows by vectors, and return the others."""
    for part in np.array_split(np.arange(len(table)), files):
        rows = pa.Table.from_pandas(table.iloc[part], preserve_index=False)
        configuration = {"delta.enableDeletionVectors": "true"}
        deltalake.write_deltalake(folder, rows, mode="append", configuration=configuration, **options)
    commits = sorted((folder / "_delta_log").glob("*.json"))
    actions = [json.loads(line) for commit in commits for line in commit.read_text().splitlines()]
    changes = []
    for add in (action["add"] for action in actions if "add" in action):
        ids = pyarrow.parquet.ParquetFile(folder / unquote(add["path"])).read(["id"])["id"].to_numpy()
        positions = np.flatnonzero(np.isin(ids, table.id[is_deleted]))
        if len(positions):
            changes.append({"remove": {"path": add["path"], "dataChange": True}})
            changes.append({"add": add | {"deletionVector": stored_vector(folder, positions)}})
    (folder / "_delta_log" / f"{len(commits):020}.json").write_text("\n".join(map(json.dumps, changes)))
    return table[~is_deleted]


PATTERNS = {
    "scattered": lambda ids: np.random.default_rng(1).random(len(ids)) < 0.2,
    "the first row": lambda ids: ids == 0,
    "the last row": lambda ids: ids == len(ids) - 1,
    "a whole file and part of the next": lambda ids: ids < 0.4 * len(ids),
    "all but a few": lambda ids: ids % 50 != 7,
}


def spoilt(folder, rows=30_001, pattern="scattered", files=3, **options):
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"id": np.arange(rows), "x": rng.standard_normal(rows)})
    table["g"] = rng.choice(["a/b %20c", "d e", "é+f"], rows)
    table["store"] = rng.integers(40, size=rows)
    table["day"] = np.datetime64("2024-01-01", "us") + np.timedelta64(1, "D") * (table.id % 5)
    table["y"] = bernoulli(rng, table.x - 0.5 * (table.g == "d e"))
    is_deleted = PATTERNS[pattern](table.id.to_numpy())
    table.loc[is_deleted, ["x", "y", "store"]] = [1e6, 7, 99]
    return write_and_delete(folder, table, is_deleted, files, **options)


@pytest.mark.parametrize("partitions", [None, ["g"]])
@pytest.mark.parametrize("pattern", PATTERNS)
def test_deleted_rows_are_left_out(tmp_path, pattern, partitions):
    folder = tmp_path / "my 100% table"
    live = spoilt(folder, pattern=pattern, partition_by=partitions)
    fit = subduck.fit(FORMULA, folder, **CLOSE)
    assert_same(fit, glm(FORMULA, live))
    assert fit.nobs == len(live)
    assert sorted(fit.predict(folder, keep=["id"]).id) == list(live.id)


def test_a_version_has_its_own_deletions(tmp_path):
    live = spoilt(tmp_path, files=1)
    deltalake.DeltaTable(tmp_path).create_checkpoint()
    assert subduck.fit("x ~ 1", deltalake.DeltaTable(tmp_path), model="gaussian").nobs == len(live)
    assert subduck.fit("x ~ 1", deltalake.DeltaTable(tmp_path, version=0), model="gaussian").nobs == 30_001


def test_a_vector_in_the_log_itself(tmp_path):
    table = pa.table({"y": [1e6, 1e6, 1.0, 2.0, 6.0]})
    deltalake.write_deltalake(tmp_path, table, configuration={"delta.enableDeletionVectors": "true"})
    # This is a Roaring bitmap of the rows 0 and 1.
    vector = struct.pack("<IQIIIHHIHH", MAGIC, 1, 0, 12346, 1, 0, 1, 16, 0, 1)
    actions = map(json.loads, (tmp_path / "_delta_log" / f"{0:020}.json").read_text().splitlines())
    add = next(action["add"] for action in actions if "add" in action)
    inline = {"storageType": "i", "pathOrInlineDv": z85(vector), "sizeInBytes": len(vector), "cardinality": 2}
    commit = [{"remove": {"path": add["path"], "dataChange": True}}, {"add": add | {"deletionVector": inline}}]
    (tmp_path / "_delta_log" / f"{1:020}.json").write_text("\n".join(map(json.dumps, commit)))
    assert subduck.fit("y ~ 1", tmp_path, model="gaussian").params.item() == pytest.approx(3)


def test_a_condition_with_or_brings_no_row_back(tmp_path):
    live = spoilt(tmp_path)
    fit = subduck.fit(FORMULA, tmp_path, where="x > 0 OR store > 20", **CLOSE)
    assert_same(fit, glm(FORMULA, live.query("x > 0 or store > 20")))


def test_every_route_and_clusters(tmp_path):
    live = spoilt(tmp_path)
    for route in ("whole", "cells"):
        with forcing(route=route):
            fit = subduck.fit("y ~ g", tmp_path)
        assert fit.route == route
        assert_same(fit, glm("y ~ g", live))
    clustered = glm(FORMULA, live, cov_type="cluster", cov_kwds={"groups": live.store})
    assert_same(subduck.fit(FORMULA, tmp_path, cluster="store", exact=True, **SMALL), clustered)
    absorbed = subduck.fit("y ~ x | store", tmp_path, cov_type="model", tolerance=1e-4)
    dummies = glm("y ~ x + C(store)", live)
    assert_equals(absorbed, dummies.params[["x"]], dummies.bse[["x"]])


@pytest.mark.parametrize("pattern", ["scattered", "a whole file and part of the next"])
def test_blocks_and_slices(tmp_path, pattern):
    live = spoilt(tmp_path, rows=100 * BLOCK_ROWS, pattern=pattern)
    reference = glm("y ~ x", live)
    for seed in range(4):
        with forcing(sliced=True, costs=Costs(block_rows=BLOCK_ROWS)):
            fit = subduck.fit("y ~ x", tmp_path, seed=seed)
        assert "slice" in [statement.step for statement in fit.statements]
        assert fit.nobs == len(live)
        assert_within_own_error(fit, reference.params)


def test_using_a_fit_on_the_callers_connection(tmp_path, con, capsys):
    folder = tmp_path / "table"
    live = spoilt(folder)
    reference = glm(FORMULA, live)
    fit = subduck.fit(FORMULA, folder, con=con, **CLOSE)
    slope = (reference.params["x"] * reference.mu * (1 - reference.mu)).mean()
    assert fit.marginal_effects(folder, con=con).Estimate["x"] == pytest.approx(slope, rel=1e-4)
    fit.write_predictions(folder, "scored", con=con)
    scored = con.sql("FROM scored ORDER BY id").df()
    assert list(scored) == [*live, "prediction"]
    np.testing.assert_allclose(scored.prediction, reference.mu, atol=1e-4)
    assert con.sql("SHOW ALL TABLES").df().name.tolist() == ["scored"]
    main(["fit", FORMULA, str(folder)])
    assert f"{len(live):,}" in capsys.readouterr().out


def run_remedy(refusal):
    line = str(refusal.value).partition("as the data: ")[2]
    return eval(line, {"deltalake": deltalake, "pyarrow": pa, "duckdb": duckdb})


def test_the_remedy_for_a_date_brings_no_row_back(tmp_path):
    live = spoilt(tmp_path)
    with pytest.raises(subduck.SubduckError, match="day_days") as refusal:
        subduck.fit("y ~ x + day", tmp_path)
    assert subduck.fit("y ~ x + day_days", run_remedy(refusal)).nobs == len(live)


def test_what_is_refused(tmp_path):
    spoilt(tmp_path / "planned")
    with pytest.raises(ArgumentError, match="deletion vectors"):
        subduck.plan(FORMULA, tmp_path / "planned")

    table = pd.DataFrame({"id": range(4), "file_row_number": 0, "y": [1.0, 2.0, 6.0, 1e6]})
    write_and_delete(tmp_path / "hiding", table, table.id == 3)
    with pytest.raises(SourceError, match="file_row_number") as refusal:
        subduck.fit("y ~ 1", tmp_path / "hiding", model="gaussian")
    assert subduck.fit("y ~ 1", run_remedy(refusal), model="gaussian").params.item() == pytest.approx(3)

    write_and_delete(tmp_path / "emptied", table[["id", "y"]], table.id >= 0)
    with pytest.raises(DataError, match="has no rows"):
        subduck.fit("y ~ 1", tmp_path / "emptied", model="gaussian")

    next((tmp_path / "planned").glob("deletion_vector_*")).unlink()
    with pytest.raises(SourceError, match="cannot be read"):
        subduck.fit(FORMULA, tmp_path / "planned")
