"""CSV files: every row and the right numbers, or an error that names the cause."""

import bz2
import gzip
import io
import itertools
import lzma
import os
import re
import tempfile
import zipfile

import duckdb
import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

import subduck
from subduck import ArgumentError, DataError, DataWarning, FormulaError, SourceError

import tables
from references import assert_same, glm
from tables import SMALL

FORMULA = "y ~ x + g"
CLOSE = {"tolerance": 1e-3, **SMALL}
# Beyond the rows that the first look takes in.
LATE = 2_500


@pytest.fixture(scope="module")
def table():
    return tables.mixed(6_000)[["y", "x", "g"]].round(4).replace({"g": {"a": "Åre"}})


@pytest.fixture(scope="module")
def reference(table):
    return glm(FORMULA, table)


@pytest.fixture
def saved(tmp_path):
    def save(content, name="t.csv"):
        (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return tmp_path / name

    return save


def plain(table, **options):
    return table.to_csv(index=False, **options)


def late(text, change):
    lines = text.splitlines(keepends=True)
    return "".join([*lines[:LATE], change(lines[LATE]), *lines[LATE + 1 :]])


def zipped(text):
    packed = io.BytesIO()
    with zipfile.ZipFile(packed, "w") as archive:
        archive.writestr("a.csv", text)
    return packed.getvalue()


def linear(formula, data, **options):
    return subduck.fit(formula, data, model="gaussian", **options)


def parses(fit):
    return sum("READ_CSV" in statement.sql for statement in fit.statements)


SAVED = {
    "plain": plain,
    "with the index": lambda t: t.to_csv(),
    "byte-order mark": lambda t: plain(t).encode("utf-8-sig"),
    "UTF-16 with tabs": lambda t: plain(t, sep="\t", lineterminator="\r\n").encode("utf-16"),
    "big-endian UTF-16": lambda t: ("\ufeff" + plain(t)).encode("utf-16-be"),
    "UTF-16 without a mark": lambda t: plain(t).encode("utf-16-le"),
    "UTF-32": lambda t: plain(t).encode("utf-32"),
    "semicolons and decimal commas": lambda t: plain(t, sep=";", decimal=","),
    "quoted decimal commas": lambda t: plain(t, decimal=","),
    "spaces after commas": lambda t: plain(t).replace(",", ", "),
    "spaces before quotes": lambda t: plain(t, quoting=1).replace(",", ", "),
    "single quotes": lambda t: plain(t, quoting=2, quotechar="'"),
    "blank rows": lambda t: plain(t).replace("\n", "\n\n", 50) + "\n\n",
    "a line of spaces": lambda t: plain(t).replace("\n", "\n  \n", 3),
    "a late line of spaces": lambda t: late(plain(t), lambda line: f" \n{line}"),
    "carriage returns": lambda t: plain(t, lineterminator="\r"),
    "mixed line ends": lambda t: plain(t).replace("\n", "\r\n", 9),
    "a late other line end": lambda t: late(plain(t), lambda line: line.replace("\n", "\r\n")),
    "a title": lambda t: "Flights, 2013\n\n" + plain(t),
    "a padded title": lambda t: "Flights,2013,\r\n,,\r\n" + plain(t, lineterminator="\r\n"),
    "a title that opens with a quote": lambda t: '"Sales" report\n' + plain(t),
    "a title with one quote": lambda t: '"Sales report\n' + plain(t),
    "a title of two lines": lambda t: '"Sales\nreport",,\n' + plain(t),
    "a line break in the header": lambda t: plain(t.assign(**{"a\n(note)": "n"})),
    "the same from a spreadsheet": lambda t: plain(t.assign(**{"a\n(note)": "n"}), lineterminator="\r\n"),
    "line breaks in a field": lambda t: plain(t.assign(note="one\ntwo, three")),
    "trailing empty columns": lambda t: plain(t).replace("\n", ",,,,\n"),
    "a delimiter after the header alone": lambda t: plain(t).replace("\n", ",\n", 1),
    "a delimiter after the rows alone": lambda t: plain(t).replace("\n", ",\n").replace(",\n", "\n", 1),
    "a repeated name that is not read": lambda t: plain(t.assign(a=1, A=2)),
    "numbers as names": lambda t: plain(t.assign(**{str(year): 1 for year in range(2019, 2024)})),
    "backslashes before quotes": lambda t: plain(t.assign(n="N")).replace(",N", ',"15\\" laptop, new"'),
    "a late backslash": lambda t: late(plain(t.assign(n="N")), lambda line: line.replace("N", '"15\\" laptop"')),
    "a stray quote among tabs": lambda t: late(plain(t.assign(n="N"), sep="\t"), lambda line: line.replace("N", '"N')),
    "gzip": lambda t: gzip.compress(plain(t).encode()),
    "zstd": lambda t: pa.compress(plain(t).encode(), "zstd", asbytes=True),
    "bzip2": lambda t: bz2.compress(plain(t).encode()),
    "xz": lambda t: lzma.compress(plain(t).encode()),
    "zip": lambda t: zipped(plain(t)),
}


@pytest.mark.parametrize("way", SAVED)
def test_csv_as_people_save_it(saved, table, reference, way):
    assert_same(subduck.fit(FORMULA, saved(SAVED[way](table)), **CLOSE), reference)


@pytest.mark.parametrize(
    ("encoding", "label", "name"),
    [
        ("cp1252", "Åre", "Windows-1252"),
        ("cp1252", "it\u2019s 5 €", "Windows-1252"),
        ("cp1251", "Московская область и город Москва", "Windows-1251"),
        ("cp932", "東京都の新宿区にあるお店です", "cp932|shift_jis"),
    ],
)
def test_a_legacy_encoding_is_named(saved, table, encoding, label, name):
    table = table.replace({"g": {"Åre": label}})
    with pytest.warns(DataWarning, match=name):
        assert_same(subduck.fit(FORMULA, saved(plain(table).encode(encoding)), **CLOSE), glm(FORMULA, table))


def test_an_encoding_that_shows_late(saved):
    rows = "y,g\n" + f"1,{'a' * 500}\n2,b\n" * 2_500
    with pytest.warns(DataWarning, match="Windows-1252"):
        assert "g[T.€]" in linear("y ~ g", saved(f"{rows}3,€\n".encode("cp1252"))).params
    with pytest.raises(SourceError, match="mixes UTF-8"):
        linear("y ~ g", saved(f"{rows}3,é\n".encode() + "4,é\n".encode("cp1252")))


@pytest.mark.parametrize("compression", ["gzip", "zstd"])
def test_a_damaged_archive_is_not_a_shorter_table(saved, compression):
    text = "y\n" + "".join(f"{row * 7919 % 100_003}\n" for row in range(400_000))
    packed = pa.compress(text.encode(), compression, asbytes=True)
    for damaged in (packed[:-2_000], packed[:12] + b"\xff" * 20 + packed[32:]):
        with pytest.raises(SourceError, match="cannot be read"):
            linear("y ~ 1", saved(damaged))


def test_late_decimals_markers_and_stray_tokens(saved, table):
    whole_first = table.assign(x=np.where(table.index < LATE, table.x.round(), table.x))
    text = whole_first.assign(x=[f"{value:g}" for value in whole_first.x], notes="n")
    markers = text.index % 100 < 4
    text.loc[markers, "x"] = np.resize(["NA", "N/A", "?", ""], markers.sum())
    for content in (plain(text), plain(text, quoting=1), plain(text, sep="\t"), plain(text, sep=";").replace(".", ",")):
        fit = subduck.fit(FORMULA, saved(content), **CLOSE)
        assert_same(fit, glm(FORMULA, whole_first[~markers]))
        assert fit.ndropped == markers.sum()
    for row, error in ((5, FormulaError), (5_005, DataError)):
        path = saved(plain(text.assign(x=text.x.mask(text.index == row, "12 kg"))))
        with pytest.raises(error, match="'x' holds '12 kg'"):
            subduck.fit(FORMULA, path)
        assert subduck.fit("y ~ g", path).nobs == len(table)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("y;x\n1;1.234\n0;2.500\n1;3.000\n", "decimal or a thousands"),
        ("y;x;z\n1;1.234;0.5\n0;2.500;0.5\n1;3;0.5\n", "decimal or a thousands"),
        ("y;x\n" + "1;5\n0;7\n" * LATE + "1;2.000\n", "decimal or a thousands"),
        ('y,x\n1,"1,234"\n0,"2,500"\n1,7\n', "decimal or a thousands"),
        ('y,x,picks\n1,"1,500","1,2"\n0,900,3\n1,"2,400",1\n', "decimal or a thousands"),
        ('y,x\n1,"1,5"\n0,2.5\n', "not a plain number"),
        ("y,x\n1,$5\n0,€6\n", "not a plain number"),
        ("y,x\n1,10 kr\n0,25 kr\n", "'10 kr'"),
        ("y,x\n1,USD 10\n0,USD 25\n", "'USD 10'"),
        ("y,x\n" + "1,.\n" * LATE + "1,4\n0,6\n", r"holds '\.'"),
        ("1,2\n0,3\n", "no header"),
        ("1,2\ny,x\n0,3\n1,4\n", "above the header"),
        ("y,x,X\n1,2,3\n", "repeats 'x'"),
        ("y,x\n1,2\n0,3,4\n1,5\n0,6\n", "Line 3"),
        ("y,x\n" + "1,2\n" * LATE + "0\n", "Line 2502"),
        ("y,x,n\n1,1,\n0,3,\n1,1,500,\n", "Line 4"),
        ("y,x,n\n" + "1,1,\n0,3,\n" * LATE + "1,1,500,\n", "Line 5002"),
        ("y,x,n\n" + '1,NA,"a,b"\n0,3,NA\n' * LATE + "1,1,500,NA\n", "Line 5002"),
        ('"y"\t"x"\n"1"\t1\t5\n"2"\t0\t6\n', "pandas.read_csv"),
        ('y,x,n\n1,2,"open\n0,3,a\n1,4,b\n', "quote"),
        ('y\tx\tn\n1\t1\t"Best ever\n0\t2\tok\n1\t3\tfits my 15"\n0\t4\tok\n', "quotes enclose"),
        ("y,n,x\n" + "1,,2\n0,,3\n" * LATE + '1,"Best,1\n0,ok,2\n1,my 15",3\n', "quotes enclose"),
    ],
    ids=lambda value: value[:24],
)
def test_what_is_ambiguous_is_refused(saved, text, message):
    with pytest.raises(subduck.SubduckError, match=message):
        subduck.fit("y ~ x", saved(text))


@pytest.mark.parametrize(
    ("labels", "levels"),
    [
        (["01", "001", "02134"], ["01", "02134"]),
        (["10", "9", "-1"], [9, 10]),
        (["10.0", "9.5", "0.25"], [9.5, 10.0]),
        (["1.1", "1.10", "1.2"], ["1.10", "1.2"]),
        (["12345678901234567890", "12345678901234567891", "1"], ["12345678901234567890", "12345678901234567891"]),
        (["1", "2", "A"], ["2", "A"]),
    ],
)
def test_codes_keep_their_spelling(saved, labels, levels):
    rows = f"1,{labels[0]}\n" * LATE + "".join(f"{y},{label}\n" for y in (2, 3) for label in labels)
    fit = linear("y ~ C(g)", saved(f"y,g\n{rows}"))
    assert list(fit.params.index[1:]) == [f"C(g)[T.{level}]" for level in levels]


def test_powers_of_ten_beside_decimal_commas(saved):
    assert linear("y ~ 1", saved("y;g\n1e-07;a\n2,5e-07;b\n")).params.iloc[0] == pytest.approx(1.75e-7)


@pytest.mark.parametrize("labels", [("1st", "2nd"), ("1 low", "2 high"), ("Q1", "Q2"), ("36 months", "60 months")])
def test_labels_with_digits_stay_factors(saved, labels):
    fit = linear("y ~ g", saved("y,g\n" + "".join(f"{y},{labels[y % 2]}\n" for y in range(6))))
    assert list(fit.params.index) == ["Intercept", f"g[T.{labels[1]}]"]


def test_padded_months_as_levels_and_as_numbers(tmp_path, saved, table):
    table = table.assign(m=table.index % 12 + 1)
    path = saved(plain(table.assign(m=table.m.map("{:02}".format))))
    formula = "y ~ C(m) + m:x"
    for where, rows in (("m > 9", table.m > 9), ("m IN ('01', '02')", table.m < 3)):
        fit, expected = subduck.fit(formula, path, where=where), glm(formula, table[rows])
        assert fit.params.to_numpy() == pytest.approx(expected.params.to_numpy(), abs=1e-6)
    fit.save(tmp_path / "fit.json")
    predicted = subduck.load(tmp_path / "fit.json").predict(path, where="m < 3")
    assert predicted.to_numpy() == pytest.approx(expected.fittedvalues.to_numpy(), abs=1e-6)


def test_codes_in_where_clusters_and_written_predictions(tmp_path, saved, table):
    codes = np.resize([f"{'0' * zeros}{code}" for code in range(1, 21) for zeros in range(3)], len(table))
    path = saved(plain(table.assign(zip=codes, odd=table.x.astype(str).mask(table.index == LATE, "none"))))
    assert subduck.fit("y ~ x", path, where="zip = '01'").nobs == 100
    assert subduck.fit("y ~ x", path, where="zip = 1").nobs == 300
    fit = subduck.fit("y ~ x", path, cluster="zip")
    assert fit.nclusters == [60]
    fit.write_predictions(path, tmp_path / "scored.parquet")
    scored = pd.read_parquet(tmp_path / "scored.parquet")
    assert list(scored) == ["y", "x", "g", "zip", "odd", "prediction"]
    assert list(scored.zip) == list(codes)
    assert scored.odd[LATE] == "none"


@pytest.mark.parametrize("before", [0, LATE])
@pytest.mark.parametrize("marker", ["NA", "null"])
@pytest.mark.filterwarnings("ignore:Missing values drop 3 of the 7 rows")
def test_a_marker_is_a_level_only_in_quotes(saved, before, marker):
    rows = "y,g\n" + "1,DE\n" * before + "1,DE\n2,FR\n3,DE\n5,FR\n6,\n"
    quoted = linear("y ~ g", saved(f'{rows}4,"{marker}"\n7,"{marker}"\n'))
    assert (quoted.params.index[-1], quoted.ndropped) == (f"g[T.{marker}]", 1)
    with pytest.warns(DataWarning, match=f"^'{marker}' in the column 'g' is read as missing, in 2 rows"):
        assert linear("y ~ g", saved(f"{rows}4,{marker}\n7,{marker}\n")).ndropped == 3


@pytest.mark.parametrize(
    ("header", "title"),
    [("y,a_1,a,a", "a_1"), ("y,a,a,a_1", "a_1"), ("y,a,A,A_1", "A_1"), ("y,,column1,z", "column1")],
)
def test_a_title_means_its_own_column_beside_names_that_are_made_up(saved, header, title):
    columns = np.random.default_rng(0).normal(size=(50, 4))
    columns[:, 0] = 5 * columns[:, header.split(",").index(title)] + columns[:, 0] / 100
    path = saved(header + "\n" + "".join(",".join(map(str, row)) + "\n" for row in columns))
    assert linear(f"y ~ {title}", path).params[title] == pytest.approx(5, abs=0.01)


def test_a_column_that_starts_late(saved):
    path = saved("y,g,flag,x\n" + "1,,,\n" * LATE + "1,a,true,0.5\n2,b,false,2\n4,a,false,1\n3,b,true,7\n9,b,true,1\n")
    with pytest.warns(DataWarning, match="Missing values drop 2,500 of the 2,505 rows"):
        assert list(linear("y ~ .", path).params.index) == ["Intercept", "g[T.b]", "flag", "x"]


@pytest.mark.parametrize("other", ["St Zu\u0308rich", "st zürich", "St\u00a0Zürich", "St Zürich.", "\uff33t Zürich"])
def test_levels_that_look_alike(saved, other):
    with pytest.warns(DataWarning, match="differ only in"):
        assert len(linear("y ~ g", saved(f"y,g\n1,St Zürich\n2,{other}\n4,St Zürich\n")).params) == 2


def test_a_dot_leaves_out_the_index_and_empty_columns(saved, table, reference):
    for text in (table.to_csv(), plain(table).replace("\n", ",,\n"), table.to_csv(index_label="Unnamed: 0")):
        assert_same(subduck.fit("y ~ .", saved(text), **CLOSE), reference)


def test_a_row_of_totals(saved, table):
    short = saved("g,y\na,1\nb,2\nc,6\nTotal,9\n")
    with pytest.raises(DataError, match="row of totals: its 'y' of 9"):
        linear("y ~ 1", short)
    assert linear("y ~ 1", short, where="g <> 'Total'").params.iloc[0] == pytest.approx(3)
    with pytest.warns(DataWarning, match="labelled 'Average'"):
        linear("y ~ 1", saved("g,y\na,1\nb,2\nc,6\nAverage,3\n"))
    assert linear("y ~ 1", saved("g,y\nShell,1\nTotal,2\nTotal,3\n")).nobs == 3
    total = pd.DataFrame({"y": [table.y.sum()], "x": [table.x.sum()], "g": ["合計"]})
    for parts in ([table, total], [total, table]):
        with pytest.raises(DataError, match="row of totals"):
            linear("y ~ x", [saved(plain(table), "a.csv"), saved(plain(pd.concat(parts)), "b.csv")])
    with pytest.raises(DataError, match="row of totals"):
        linear("y ~ x", saved(plain(pd.concat([table] * 20 + [total.assign(y=20 * total.y)]))))
    assert linear("y ~ x", saved(plain(pd.concat([table, total.assign(x=np.nan)])))).nobs == len(table)


def test_a_file_is_parsed_once_and_a_wrong_name_not_at_all(saved, table):
    fit = subduck.fit(FORMULA, saved(plain(table)), **CLOSE)
    assert fit.scans > 1
    assert parses(fit) == 1
    with pytest.raises(FormulaError, match="Did you mean 'x'"):
        subduck.fit("y ~ I(g == 'b') + xx", saved(plain(table) + "a broken last line"))


def test_a_plan_reads_the_file_itself(saved, table, con):
    for options in ({}, {"where": "x < 1"}):
        plan = subduck.plan(FORMULA, saved(plain(table)), tolerance=None, **SMALL, **options)
        finished = plan.finish(con.sql(plan.scan_sql()).df())
        assert finished.params.to_numpy() == pytest.approx(plan.run().params.to_numpy(), abs=1e-9)
    with pytest.raises(ArgumentError, match="because of its mixed line ends"):
        subduck.plan(FORMULA, saved(SAVED["mixed line ends"](table)))


def test_nothing_is_left_behind(tmp_path, saved, table, reference, monkeypatch):
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path / "scratch"))
    os.mkdir(tempfile.tempdir)
    duckdb.connect(tmp_path / "db").close()
    with duckdb.connect(tmp_path / "db", read_only=True) as con:
        con.begin()
        con.execute("CREATE TEMP TABLE mine AS SELECT 'b' AS g")
        for way in ("plain", "spaces before quotes", "mixed line ends"):
            assert_same(subduck.fit(FORMULA, saved(SAVED[way](table)), con=con, **CLOSE), reference)
        fit = subduck.fit("y ~ x", saved(plain(table)), con=con, where="g IN (SELECT g FROM mine)")
        assert fit.nobs == (table.g == "b").sum()
        con.commit()
        with pytest.raises(SourceError, match="Line 6002"):
            subduck.fit(FORMULA, saved(plain(table) + "1\n"), con=con)
        assert con.sql("SELECT table_name FROM duckdb_tables()").fetchall() == [("mine",)]
    assert os.listdir(tempfile.tempdir) == []


def amounts_file(saved, values):
    return saved("y;x\n" + "".join(f"{at % 3};{value}\n" for at, value in enumerate(values)))


@pytest.mark.parametrize(
    "amounts",
    [
        {"1,028.16": 1028.16, "-999.5": -999.5, "2,500": 2500, "1.250": 1.25, "NA": np.nan},
        {"1.028,16": 1028.16, "-999,5": -999.5, "2.500": 2500, "1,250": 1.25},
        {"1\u00a0095,33": 1095.33, "12 000": 12000, "7,5": 7.5},
        {"1,234,567": 1234567, "1,000": 1000, "12": 12},
        {"$1005.81": 1005.81, "-$5": -5, "$-7.125": -7.125},
        {"$5": 5, "$6": 6, "$8": 8},
        {"1.028,16 €": 1028.16, "-5,00\u00a0€": -5, "7€": 7},
    ],
    ids=lambda amounts: next(iter(amounts)),
)
def test_amounts_whose_marks_are_clear_are_read(saved, amounts, con):
    path = amounts_file(saved, list(amounts) * 2)
    x = np.array(list(amounts.values()) * 2, float)
    is_known = ~np.isnan(x)
    slope, intercept = np.polyfit(x[is_known], (np.arange(len(x)) % 3)[is_known], 1)
    for options in ({}, {"con": con}):
        fit = linear("y ~ x", path, **options)
        np.testing.assert_allclose(fit.params, [intercept, slope], rtol=1e-6)
    np.testing.assert_allclose(fit.predict(path, where="x > 0"), intercept + slope * x[x > 0], rtol=1e-6)


def test_thousands_that_first_appear_late_are_read(saved):
    path = amounts_file(saved, ["1.5", "2.25"] * LATE + ["1,028.16"])
    assert linear("x ~ 1", path).params.iloc[0] == pytest.approx((3.75 * LATE + 1028.16) / (2 * LATE + 1))


@pytest.mark.parametrize("repeats", [2, LATE])
@pytest.mark.parametrize(
    ("usual", "odd"),
    [
        ("$1005.81", "€7.50"),
        ("$1005.81", "7.50"),
        ("7.50", "$7.50"),
        ("1,028.16", "1.028,16"),
        ("1,028.16", "1,02.16"),
        ("1,028.16", "12,34"),
        ("2.50", "1,02,816.5"),
        ("$5", "$1,028"),
        ("€5", "€1.028"),
        ("$5.25", "$1,028"),
    ],
)
def test_unclear_amounts_are_refused(saved, usual, odd, repeats):
    with pytest.raises((FormulaError, DataError), match=re.escape(repr(odd))):
        linear("y ~ x", amounts_file(saved, [usual] * repeats + [odd]))


def test_amounts_stay_text_where_they_are_used_as_text(saved):
    path = amounts_file(saved, ["$5", "$6.50"] * 4)
    assert list(linear("y ~ C(x)", path).params.index) == ["Intercept", "C(x)[T.$6.50]"]
    for where in ("x = '$5'", "replace(x, '$', '')::DOUBLE < 6"):
        assert linear("y ~ 1", path, where=where).nobs == 4


@pytest.mark.parametrize("row", ["d1,3,pen,ok", "1,3,4,5"])
def test_a_header_that_lacks_a_field_is_named(saved, row):
    with pytest.raises(SourceError, match=r"header.* has 3 fields.*'qtyitem'.*rows have 4"):
        linear("qty ~ 1", saved("day,qtyitem,note\n" + f"{row}\n" * 30))


def shops_file(saved, shops):
    rows = pd.DataFrame({"shop": shops * 4}).reset_index()
    return saved(plain(rows.assign(x=np.sin(rows.index), y=np.cos(rows.index), k=rows.index // (2 * len(shops)))))


@pytest.mark.parametrize("other", ["shop a", "Shop\u00a0A", "Shop A."])
@pytest.mark.parametrize(
    ("formula", "cluster"),
    [("y ~ shop", None), ("y ~ C(shop)", None), ("y ~ x", "shop"), ("y ~ x | shop", "shop"), ("y ~ x | shop^k", None)],
)
def test_two_spellings_of_a_label_warn_in_each_role(saved, formula, cluster, other):
    path = shops_file(saved, ["Shop A", other, *(f"Shop {number}" for number in range(12))])
    with pytest.warns(DataWarning, match="differ only in case") as caught:
        linear(formula, path, cluster=cluster)
    (message,) = {str(warning.message) for warning in caught}
    assert repr(other) in message
    assert linear(formula, path, cluster=cluster, where="shop <> 'Shop A'").nobs == 52


@pytest.mark.parametrize("other", ["shop 7999", "Shop\u00a07999", "Shop 7999."])
def test_two_spellings_are_found_among_many_clusters(saved, other):
    path = shops_file(saved, [*(f"Shop {number}" for number in range(8_000)), other])
    with pytest.warns(DataWarning, match="'Shop 7999'"):
        linear("y ~ x", path, cluster="shop")


def test_a_copy_that_cannot_be_written_names_the_temporary_folder(saved, con, monkeypatch):
    text = "y,x\n1,2\n0,3\n1,5\n"
    folder = str(saved(text) / "not a folder")
    monkeypatch.setattr(tempfile, "tempdir", folder)
    assert linear("y ~ x", saved(text), con=con).nobs == 3
    with pytest.raises(subduck.SubduckError, match=re.escape(folder)):
        linear("y ~ x", saved(bz2.compress(text.encode())), con=con)


@pytest.mark.parametrize("opening", [2, 3, 4, 5])
def test_a_remote_file_whose_columns_swap_while_it_is_read(con, tmp_path, opening):
    memory = pytest.importorskip("fsspec.implementations.memory")
    openings = itertools.count(1)

    class Store(memory.MemoryFileSystem):
        cachable = False

        def _open(self, path, mode="rb", **options):
            if mode == "rb" and next(openings) == opening:
                self.pipe(path, b"x,y\n" + b"7,1\n5,3\n4,4\n" * 9)
            return super()._open(path, mode, **options)

    url = f"memory://{tmp_path.name}/t.csv"
    Store().pipe(url, b"y,x\n" + b"1,7\n3,5\n4,4\n" * 9)
    con.register_filesystem(Store())
    try:
        intercept = linear("y ~ 1", url, con=con).params.iloc[0]
    except SourceError as error:
        assert "changed while it was read" in str(error)
    else:
        assert intercept == pytest.approx(8 / 3)
