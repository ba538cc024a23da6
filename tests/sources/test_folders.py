"""Which files a folder or glob holds, their partitions, and formats other than CSV."""

import bz2
import gzip
import os
import re
from functools import partial

import duckdb
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.dataset
import pyarrow.feather
import pyarrow.orc
import pytest

import subduck
from subduck import DataWarning, FormulaError, SourceError

import tables
from references import assert_same, glm

FORMULA = "y ~ x + g"
TABLE = tables.mixed(600)[["y", "x", "g"]].round(4)
CSV = TABLE.to_csv(index=False)
WRITERS = {
    "Parquet": lambda frame, path: frame.to_parquet(path, index=False),
    "CSV": lambda frame, path: frame.to_csv(path, index=False),
    "Arrow": lambda frame, path: frame.reset_index(drop=True).to_feather(path),
    "JSON lines": lambda frame, path: frame.to_json(path, orient="records", lines=True),
}


@pytest.fixture(autouse=True)
def in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def put(path, content=TABLE, kind="Parquet"):
    os.makedirs(os.path.dirname(path) or ".", exist_ok=True)
    if isinstance(content, pd.DataFrame):
        WRITERS[kind](content, path)
    else:
        with open(path, "wb") as file:
            file.write(content.encode() if isinstance(content, str) else content)
    return path


def copies(data, **options):
    """How many times the fit saw the table, and from how many files it says."""
    fit = subduck.fit("y ~ x", data, **options)
    return fit.nobs / len(TABLE), int(re.search(r"from\s+(\d+)\s+file", str(fit.summary()))[1])


@pytest.mark.parametrize("kind", WRITERS)
def test_files_are_known_by_their_content(kind):
    for name in ("20240101_000000_00001_abcde_0", "deep/er/part-00000", "odd.bin"):
        put(f"lake/{name}", kind=kind)
    for name in ("_temporary/0/part-0", ".part-0.crc", "_SUCCESS", "deep/.staging/part-0"):
        put(f"lake/{name}", kind=kind)
    put("lake/README.md", "# Flights\n\ny, x and g\n")
    for data in ("lake", "lake/", "lake/*", "lake/**", "lake/**/*", ["lake/deep", "lake"]):
        assert copies(data) == (3, 3)
    assert copies("lake/_temp*") == copies("lake/_temporary") == copies("lake/*/er") == (1, 1)


def test_compressed_files_beside_plain_ones():
    put("lake/jan.csv", CSV)
    put("lake/feb.csv.zst", pa.compress(CSV.encode(), "zstd", asbytes=True))
    put("lake/000000_0.gz", gzip.compress(CSV.encode()))
    put("lake/empty.csv.gz", gzip.compress(b""))
    assert copies("lake")[0] == 3


def test_files_that_are_left_out_are_named():
    put("lake/a.parquet")
    for name, content in (
        ("b.parquet.tmp", TABLE),
        ("codes.csv", "code,meaning\na,first\n"),
        ("a.csv", CSV),
        ("old.xlsx", b"PK"),
    ):
        put(f"lake/{name}", content)
        with pytest.warns(DataWarning, match=f"Not read.*{name}"):
            assert copies("lake") == (1, 1)
        os.remove(f"lake/{name}")
    put("lake/jan.csv", CSV)
    for data in ("lake", "lake/*", ["lake/a.parquet", "lake/jan.csv"]):
        with pytest.raises(SourceError, match=r"mix Parquet and CSV.*jan\.csv"):
            copies(data)


def test_links_are_followed_once():
    put("lake/2024/a.parquet")
    put("elsewhere/a.parquet")
    for link, target in (("2023", "../elsewhere"), ("latest", "2024"), ("2024/up", "..")):
        os.symlink(target, f"lake/{link}")
    assert copies("lake") == copies("lake/**/*.parquet") == (2, 2)
    os.symlink("../unmounted", "lake/2022")
    with pytest.raises(SourceError, match="2022"):
        copies("lake")


def test_a_folder_that_cannot_be_listed_is_named():
    put("lake/a.parquet")
    # No user can list a path this long, whereas root ignores permissions.
    folder = os.open("lake", os.O_RDONLY)
    for _ in range(20):
        os.mkdir("d" * 250, dir_fd=folder)
        folder, parent = os.open("d" * 250, os.O_RDONLY, dir_fd=folder), folder
        os.close(parent)
    os.close(folder)
    for data in ("lake", "lake/**/*.parquet"):
        with pytest.raises(SourceError, match=r"cannot be read.*ddd"):
            copies(data)


@pytest.mark.parametrize("folder", ["brackets [2024]", "with dups", "select (old)", "it's"])
def test_awkward_folders_in_a_glob(folder, con):
    put(f"{folder}/a.parquet")
    put(f"{folder}/[b].csv", CSV)
    assert copies(f"{folder}/*.parquet") == copies(f"{folder}/*.csv", con=con) == (1, 1)


@pytest.mark.parametrize("kind", WRITERS)
def test_partitions_become_columns(kind):
    whole = TABLE.assign(disc=np.resize([0.1, 0.25, 1.0], len(TABLE)), g=TABLE.g.replace({"a": "a/b c", "e": None}))
    for (g, disc), part in whole.fillna("__HIVE_DEFAULT_PARTITION__").groupby(["g", "disc"]):
        put(f"x=7/export/g={g.replace('/', '%2F')}/disc={disc:g}/part", part[["y", "x"]], kind)
    reference = glm("y ~ x + disc + g", whole.dropna())
    fit = subduck.fit("y ~ .", "x=7/export")
    assert_same(fit, reference)
    assert subduck.fit("y ~ x", "x=7/export", where="disc > 0.2").nobs == 400
    fit.write_predictions("x=7/export", "scored.parquet", where="g IS NOT NULL")
    assert list(pd.read_parquet("scored.parquet")) == ["y", "x", "disc", "g", "prediction"]


@pytest.mark.parametrize("kind", WRITERS)
def test_folders_above_the_given_path(kind):
    reference = glm(FORMULA, TABLE)
    for folder in ("g=a/export", "g=a", "k=1/export", "k=1"):
        assert_same(subduck.fit("y ~ .", put(f"{folder}/data", kind=kind)), reference)
    with pytest.raises(FormulaError, match="no column 'k'"):
        subduck.fit("y ~ k", "k=1/export")
    # One partition of a lake, or several in a list, still say which they are.
    assert subduck.fit("y ~ x", "k=1/data", where="k = 1").nobs == len(TABLE)
    assert "k" in subduck.fit("y ~ .", ["k=1/data", put("k=2/data", kind=kind)]).params


@pytest.mark.parametrize("kind", WRITERS)
def test_a_partition_that_the_files_hold_too(kind):
    for g, part in TABLE.groupby("g"):
        put(f"lake/g={g}/part", part, kind)
    assert_same(subduck.fit(FORMULA, "lake"), glm(FORMULA, TABLE))
    os.rename("lake/g=a", "lake/g=z")
    with pytest.warns(DataWarning, match="holds 'a' in the column 'g', but its partition"):
        assert_same(subduck.fit(FORMULA, "lake"), glm(FORMULA, TABLE))


@pytest.mark.parametrize("kind", WRITERS)
def test_a_folder_may_spell_a_stored_column_in_another_case(kind):
    for g, part in TABLE.groupby("g"):
        put(f"lake/G={g}/part", part, kind)
    assert_same(subduck.fit("y ~ .", "lake"), glm(FORMULA, TABLE))
    assert_same(subduck.fit("y ~ x", "lake/G=a"), glm("y ~ x", TABLE[TABLE.g == "a"]))
    os.rename("lake/G=a", "lake/G=z")
    with pytest.warns(DataWarning, match="holds 'a' in the column 'g', but its partition"):
        assert_same(subduck.fit(FORMULA, "lake"), glm(FORMULA, TABLE))


@pytest.mark.parametrize("kind", ["Parquet", "Arrow", "JSON lines"])
def test_only_some_files_hold_their_partition(kind):
    for g, part in TABLE.groupby("g"):
        put(f"lake/g={g}/part", part if g == "a" else part.drop(columns="g"), kind)
    assert_same(subduck.fit(FORMULA, "lake"), glm(FORMULA, TABLE))


def test_a_column_that_is_text_in_some_files():
    put("lake/a.parquet", TABLE.assign(k=TABLE.index % 3))
    put("lake/b.parquet", TABLE.assign(k=(TABLE.index % 3).astype(str)))
    put("lake/c.parquet", TABLE.assign(g=np.nan))
    with pytest.raises(FormulaError, match=r"'k' is text in some files.*a\.parquet"):
        subduck.fit("y ~ k", "lake")
    with pytest.warns(DataWarning, match="Missing values drop 600 of the 1,800 rows"):
        assert subduck.fit("y ~ C(k) + g", "lake").nobs == 2 * len(TABLE)


def test_what_pandas_and_polars_note_in_a_file():
    order = ["e", "d", "c", "b", "a"]
    ordered = TABLE.assign(g=pd.Categorical(TABLE.g, order, ordered=True)).sample(frac=1, random_state=0)
    ordered.to_parquet("index.parquet")
    ordered.rename_axis("id").to_parquet("named.parquet")
    pyarrow.feather.write_feather(pa.Table.from_pandas(ordered), "index.feather")
    pl.from_pandas(TABLE).with_columns(pl.col("g").cast(pl.Enum(order))).write_parquet("enum.parquet")
    for data in ("index.parquet", "named.parquet", "index.feather", "enum.parquet"):
        assert_same(subduck.fit("y ~ .", data), glm(FORMULA, ordered))
    assert "id" in subduck.fit("y ~ id", "named.parquet").params
    assert subduck.fit("g ~ x", "index.parquet", model="cumulative").nobs == len(TABLE)


def test_the_json_lines_that_must_be_unpacked_are_named():
    put("lake/a.jsonl", '{"y": 1, "x": 1}\n' * 3)
    put("lake/b.jsonl.bz2", bz2.compress(b'{"y": 0, "x": 2}\n' * 3))
    with pytest.raises(SourceError, match=r"Unpack .*b\.jsonl\.bz2"):
        subduck.fit("y ~ x", "lake")


def test_json_lines_are_typed_from_all_rows():
    early, late = '{"y": 1, "x": 1}\n{"y": 3, "x": 1}\n' * 15_000, '{"y": 2.5, "x": 2, "z": 1, "odd": "a"}\n'
    text = '{"y": 2, "x": 1, "odd": 1}\n' + early + late * 2
    for path in (put("t.jsonl", text), put("t.jsonl.gz", gzip.compress(text.encode()))):
        assert subduck.fit("y ~ x", path, model="gaussian").params["x"] == pytest.approx(0.5)
    assert subduck.fit("I(y + x) ~ x", "t.jsonl", model="gaussian", where="z IS NULL OR z = 1").nobs == 30_003
    with pytest.raises(FormulaError, match="several types"):
        subduck.fit("y ~ odd", "t.jsonl", model="gaussian")
    with pytest.raises(SourceError, match=r"cut\.jsonl"):
        subduck.fit("y ~ x", put("cut.jsonl", text[:-9]), model="gaussian")


def write_stream(path):
    with pa.ipc.new_stream(path, pa.Schema.from_pandas(TABLE)) as writer:
        writer.write(pa.Table.from_pandas(TABLE))


def write_database(path):
    with duckdb.connect(path) as con:
        con.from_df(TABLE).create("your_table")


@pytest.mark.parametrize(
    ("name", "write"),
    [
        ("Stata", lambda path: TABLE.astype({"g": object}).to_stata(path, version=118)),
        ("JSON", lambda path: TABLE.to_json(path, orient="records")),
        ("JSON", lambda path: TABLE.to_json(path, indent=1)),
        ("pickle", TABLE.to_pickle),
        ("ORC", lambda path: pyarrow.orc.write_table(pa.Table.from_pandas(TABLE), path)),
        ("Avro", lambda path: pl.from_pandas(TABLE).write_avro(path)),
        ("Arrow stream", write_stream),
        ("DuckDB", write_database),
    ],
)
def test_another_format_is_named_with_the_line_that_loads_it(name, write):
    write("table")
    with pytest.raises(SourceError, match=f"format is {name}\\.") as refusal:
        subduck.fit(FORMULA, "table")
    line = str(refusal.value).partition("as the data: ")[2]
    names = {"pandas": pd, "polars": pl, "pyarrow": pa, "fit": partial(subduck.fit, FORMULA)}
    assert_same(eval(f"fit({line})", names), glm(FORMULA, TABLE))


def test_spreadsheets_and_binary_files_are_named():
    with pytest.raises(SourceError, match=r"Excel.*pandas\.read_excel"):
        subduck.fit(FORMULA, os.path.dirname(put("books/a.xlsx", b"PK")))
    with pytest.raises(SourceError, match="binary"):
        subduck.fit(FORMULA, put("t.csv", bytes(range(256))))


@pytest.mark.parametrize(("mark", "name"), [(".hoodie/hoodie.properties", "Hudi"), ("_delta_log/0.json", "Delta")])
def test_a_table_format_is_never_read_as_plain_files(mark, name):
    put("warehouse/t/g=a/a.parquet")
    put(f"warehouse/t/{mark}", "{}")
    for data in ("warehouse", "warehouse/t", "warehouse/t/g=a", "warehouse/t/*/*.parquet", "warehouse/*/*/*.parquet"):
        with pytest.raises(subduck.SubduckError, match=name):
            copies(data)
    assert copies("warehouse/t/g=a/a.parquet") == (1, 1)


def test_remote_folders_follow_the_same_rules(con, tmp_path):
    filesystem, lake = pytest.importorskip("fsspec").filesystem("memory"), f"memory://{tmp_path.name}"
    con.register_filesystem(filesystem)
    for folder in ("k=1", "k=2", "_temporary/k=1"):
        TABLE.to_parquet(f"{lake}/p/{folder}/a.parquet")
        TABLE.to_csv(f"{lake}/c/{folder}/a.csv", index=False, sep=";")
    for data in ("p", "p/**/*.parquet", "c", "c/**/*.csv"):
        assert copies(f"{lake}/{data}", con=con) == (2, 2)
        assert copies(f"{lake}/{data}", con=con, where="k = 2")[0] == 1
    subduck.fit(FORMULA, f"{lake}/p", con=con).save("fit.json")
    with open("fit.json") as saved:
        assert "memory://" not in saved.read()
    filesystem.pipe(f"{lake}/p/_delta_log/0.json", b"{}")
    with pytest.raises(SourceError, match="Delta"):
        copies(f"{lake}/p/k=1/*.parquet", con=con)


def test_a_folder_inside_a_select_gets_a_remedy_that_runs():
    put("lake/k=1/part.parquet")
    with pytest.raises(subduck.SourceError, match="by a glob") as raised:
        subduck.fit(FORMULA, "SELECT * FROM 'lake'")
    remedy = re.search("as in (FROM '.*')", str(raised.value))[1]
    assert_same(subduck.fit(FORMULA, f"SELECT * {remedy}"), glm(FORMULA, TABLE))
