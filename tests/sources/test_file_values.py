"""Values keep their identity, whichever types, folders and spellings the files hold them in."""

import datetime
import json
import os
import re
import warnings
from contextlib import nullcontext
from decimal import Decimal

import duckdb
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.feather
import pyarrow.parquet as pq
import pytest

import subduck
from subduck import DataWarning, SourceError

LONG = 10**18
NOON = datetime.datetime(2024, 1, 1, 12)
UTC = pa.timestamp("us", "UTC")
WRITERS = {"Parquet": pq.write_table, "Arrow": pyarrow.feather.write_feather}
# A count of clusters shows whether a few ids were kept apart.
pytestmark = pytest.mark.filterwarnings("ignore:With as few as")


@pytest.fixture(autouse=True)
def in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def linear(formula, data, **options):
    return subduck.fit(formula, data, model="gaussian", **options)


def numbers(rows):
    rng = np.random.default_rng(rows)
    return {"x": rng.normal(size=rows), "y": rng.normal(size=rows)}


def lake(*columns, write=pq.write_table):
    """A folder with a file for each of these versions of the column k."""
    os.mkdir("lake")
    for at, column in enumerate(columns):
        write(pa.table({"k": column, **numbers(len(column))}), f"lake/{at}")
    return "lake"


def written(data):
    linear("y ~ x", data).write_predictions(data, "scored.parquet", overwrite=True)
    return pq.read_table("scored.parquet")["k"].to_pylist()


def assert_keeps(data, values):
    with pytest.warns(DataWarning, match="Missing values drop") if None in values else nullcontext():
        assert linear("y ~ x", data, cluster="k").nclusters == [len(set(values) - {None})]
    assert written(data) == values


@pytest.mark.parametrize("kind", WRITERS)
@pytest.mark.parametrize(
    ("first", "second"),
    [
        (pa.array([0.5, 2], pa.float32()), pa.array([2**24, 2**24 + 1], pa.int32())),
        (pa.array([0.5, 2], pa.float32()), pa.array([10**9, 10**9 + 1])),
        (pa.array([1.0, 2]), pa.array([LONG, LONG + 1])),
        (pa.array([None, None], pa.float64()), pa.array([LONG, LONG + 1] * 2)),
        (pa.array([1, 2]), pa.array([2**63, 2**63 + 1], pa.uint64())),
        (pa.array([Decimal(10**20), Decimal(10**20 + 1)], pa.decimal128(38, 0)), pa.array([Decimal("0.25")] * 2)),
        (pa.array([Decimal(10**20), Decimal(10**20 + 1)]), pa.array([1.0, 2])),
    ],
    ids=lambda column: str(column.type),
)
def test_a_folder_gets_a_type_that_holds_every_value(kind, first, second):
    assert_keeps(lake(first, second, write=WRITERS[kind]), first.to_pylist() + second.to_pylist())


def test_signed_beside_unsigned_ids():
    assert_keeps(lake(pa.array([-1, 2]), pa.array([2**63, 2**63 + 1], pa.uint64())), [-1, 2, 2**63, 2**63 + 1])
    assert linear("y ~ 1", "lake", where=f"k <= {2**63}").nobs == 3


@pytest.mark.parametrize("kind", WRITERS)
@pytest.mark.parametrize(
    ("first", "second"),
    [
        (pa.array([0.5, 2]), pa.array([LONG, LONG + 1])),
        (pa.array([Decimal(10**37), Decimal(1)]), pa.array([Decimal("0.25")] * 2)),
        (pa.array([NOON] * 2), pa.array([NOON] * 2, UTC)),
        (pa.array([NOON.date()] * 2), pa.array([1, 2])),
    ],
    ids=lambda column: str(column.type),
)
def test_a_column_that_no_type_holds_is_refused_only_if_read(kind, first, second):
    fit = linear("y ~ x", lake(first, second, write=WRITERS[kind]))
    assert len(fit.predict("lake")) == fit.nobs == 4
    for call in (
        lambda: linear("y ~ x", "lake", cluster="k"),
        lambda: fit.predict("lake", where="k IS NOT NULL"),
        lambda: fit.write_predictions("lake", "scored.parquet"),
    ):
        with pytest.raises(SourceError, match=r"column 'k'.*no one type"):
            call()


def test_the_remedy_accepts_rounding():
    with pytest.raises(SourceError) as refusal:
        linear("y ~ k", lake(pa.array([0.5, 2]), pa.array([LONG, LONG + 1])))
    assert linear("y ~ k", str(refusal.value).partition("as the data: ")[2]).nobs == 4


def test_labels_that_text_would_split_are_refused():
    with pytest.raises(SourceError, match="column 'k'"):
        linear("y ~ x", lake(pa.array(["1", "2"]), pa.array([1.0, 2])), cluster="k")


def test_ids_of_over_38_digits_are_refused():
    with pytest.raises(SourceError, match="over 38 digits"):
        linear("y ~ x", lake(pa.array([Decimal(10**40 + at) for at in range(4)])), cluster="k")


def test_int96_beside_instants_is_in_utc(con):
    hours = pa.array([NOON + datetime.timedelta(hours=at) for at in range(6)], UTC)
    lake(hours)
    pq.write_table(pq.read_table("lake/0"), "lake/1", use_deprecated_int96_timestamps=True, store_schema=False)
    con.sql("SET TimeZone = 'America/New_York'")
    assert linear("y ~ x", "./lake", con=con, cluster="k").nclusters == [6]
    assert linear("y ~ x", "./lake", con=con, where="k >= TIMESTAMPTZ '2024-01-01 15:00:00+00'").nobs == 6


def test_names_that_differ_in_case_are_not_mixed_up():
    table = pa.table({"code": [1, 2, 3], "Code": [7, 8, 9], **numbers(3)})
    os.mkdir("lake")
    pq.write_table(table, "lake/a")
    pq.write_table(table.select(["Code", "code", "x", "y"]), "lake/b")
    assert linear("y ~ x", "lake").nobs == 6
    with pytest.raises(SourceError, match="mix them up"):
        linear("y ~ code", "lake")


def test_long_ids_in_folder_names():
    for k in ("1.5", 2**53 + 1):
        os.makedirs(f"lake/k={k}")
        pq.write_table(pa.table(numbers(2)), f"lake/k={k}/part")
    assert_keeps("lake", ["1.5"] * 2 + [str(2**53 + 1)] * 2)


@pytest.mark.parametrize(
    "ids",
    [
        [2**63 + 1, 2**63 + 2, None, 1],
        [10**25 + 1, 10**25 + 2, None, -1],
        [LONG + 1, LONG + 2, 3.0, 4],
        [LONG + 1, LONG + 2, 0.5, 4],
        [Decimal(10**20 + 1), Decimal(10**20 + 2), Decimal("1.5"), Decimal(1)],
    ],
    ids=str,
)
def test_long_ids_among_the_objects_of_pandas(ids):
    frame = pd.DataFrame({"k": pd.Series(ids * 3, dtype=object), **numbers(12)})
    assert_keeps(frame, ids * 3)
    assert linear("y ~ x", frame, where=f"k = {ids[0]}").nobs == 3


@pytest.mark.parametrize("ids", [[10**25 + 1, 10**25 + 2], [10**40 + 1, 10**40 + 2]])
def test_long_ids_that_duckdb_would_not_see_become_text(ids):
    values = [1, *ids, *[2] * 5_000]
    frame = pd.DataFrame({"k": pd.Series(values, dtype=object), **numbers(len(values))})
    assert_keeps(frame, list(map(str, values)))
    assert linear("y ~ log(k)", frame).nobs == len(values)


def text_file(kind, ids):
    rows = [{"k": k, "x": at % 7, "y": at % 5} for at, k in enumerate(ids)]
    with open(f"t.{kind}", "w") as file:
        if kind == "csv":
            file.write("k,x,y\n")
        file.writelines((json.dumps(row) if kind == "jsonl" else "{k},{x},{y}".format(**row)) + "\n" for row in rows)
    return file.name


@pytest.mark.parametrize("kind", ["csv", "jsonl"])
@pytest.mark.parametrize("first", [LONG, 2**63, 10**25])
@pytest.mark.parametrize("before", [[], [1, -2.0] * 1_100], ids=["early", "late"])
@pytest.mark.slow(whole=True)
def test_long_ids_in_text_files(kind, first, before):
    ids = before + [first + 1, first + 2, first + 3] * 4
    path = text_file(kind, ids)
    assert list(map(Decimal, written(path))) == ids
    assert linear("y ~ x", path, where=f"k = {first + 1}").nobs == 4
    fit = linear("y ~ x", path, where=f"k > {first + 1}", cluster="k")
    assert (fit.nobs, fit.nclusters) == (8, [2])


@pytest.mark.parametrize("kind", ["csv", "jsonl"])
def test_long_ids_beside_fractions_are_not_matched_roughly(kind):
    path = text_file(kind, [0.5, LONG + 1, LONG + 2] * 4)
    assert linear("y ~ x", path, cluster="k").nclusters == [3]
    assert linear("y ~ x", path, where="k > 1").nobs == 8
    with pytest.raises(SourceError, match="rounded"):
        linear("y ~ x", path, where=f"k = {LONG + 1}")


def test_effects_of_long_ids_are_found_in_a_csv_file():
    path = text_file("csv", [LONG + 1, LONG + 2, LONG + 3] * 4)
    frame = pd.read_csv(path)
    fit = linear("y ~ x | k", frame)
    np.testing.assert_allclose(fit.predict(path), fit.predict(frame))


def by_duckdb(table):
    duckdb.from_arrow(table).query("t", "COPY t TO 'lake' (FORMAT parquet, PARTITION_BY arm)")


PARTITIONERS = {
    "pyarrow": lambda table: pq.write_to_dataset(table, "lake", partition_cols=["arm"]),
    "Polars": lambda table: pl.from_arrow(table).write_parquet("lake", partition_by="arm"),
    "DuckDB": by_duckdb,
}


@pytest.mark.parametrize("writer", PARTITIONERS)
@pytest.mark.parametrize(
    "arms", [["NULL", "", "a", None], ["NULL", "a"], ["null", "a"], ["", "a"], [1, 2, None]], ids=str
)
def test_partitions_are_missing_as_their_writer_meant(writer, arms):
    PARTITIONERS[writer](pa.table({"arm": arms * 4, **numbers(4 * len(arms))}))
    present = set(arms) - {None}
    if writer == "DuckDB" and duckdb.__version__.startswith("1.4") and "NULL" in arms:
        # That version writes a missing value and the text alike.
        with pytest.warns(DataWarning, match="'arm=NULL' is read as a missing value"):
            assert linear("y ~ 1", "lake", where="arm IS NOT NULL").nobs == 4 * (len(present) - 1)
        return
    fit = linear("y ~ C(arm)", "lake", where="arm IS NOT NULL")
    assert (fit.nobs, len(fit.params)) == (4 * len(present), len(present))


@pytest.mark.parametrize("unclear", ["NULL", ""])
def test_an_unclear_partition_warns_if_it_is_read(unclear):
    for arm in (unclear, "a", "b"):
        os.makedirs(f"lake/arm={arm}")
        pd.DataFrame(numbers(4)).to_csv(f"lake/arm={arm}/part.csv", index=False)
    assert linear("y ~ x", "lake").nobs == 12
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        assert linear("y ~ arm", "lake").nobs == 8
    (message,) = (str(found.message) for found in caught if "Rename it" in str(found.message))
    os.rename(f"lake/arm={unclear}", "lake/" + re.search(r"or to '(.*)' if it is text", message)[1])
    assert linear("y ~ arm", "lake").nobs == 12


def test_a_plan_reads_the_values_that_a_fit_does(con):
    lake(pa.array([0.5, 2] * 20, pa.float32()), pa.array([10**9, 10**9 + 1] * 20))
    text_file("csv", ['"$1,028.16"', "$5"] * 20)
    for data, where, rows in (("lake", "k = 1000000001", 20), ("t.csv", "k > 1000", 20)):
        plan = subduck.plan("y ~ x", data, model="gaussian", where=where)
        assert plan.finish(con.sql(plan.scan_sql()).df()).nobs == plan.run().nobs == rows


def test_a_url_that_its_file_system_respells_is_not_saved(con, tmp_path):
    con.register_filesystem(pytest.importorskip("fsspec").filesystem("memory"))
    url = f"memory://{tmp_path.name}/t.parquet"
    pd.DataFrame(numbers(9)).to_parquet(url)
    linear("y ~ x", url, con=con).save("fit.json")
    assert "memory://" not in (tmp_path / "fit.json").read_text()


def test_absorbed_labels_in_two_encodings_warn():
    frame = pd.DataFrame({"x": np.sin(np.arange(40)), "y": np.cos(np.arange(40))})
    frame = frame.assign(town=["Malm\u00f6", "Malmo\u0308", "Lund", "Ystad"] * 10, half=[0] * 20 + [1] * 20)
    with pytest.warns(DataWarning, match="accents are encoded"):
        subduck.fit("y ~ x | town^half", frame, model="gaussian")
    assert subduck.fit("y ~ x | town^half", frame[frame.town != "Malmo\u0308"], model="gaussian").nobs == 30
