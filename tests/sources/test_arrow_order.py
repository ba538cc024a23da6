"""The order of an Arrow dictionary is followed where it is known, and asked for where it is not."""

import datetime
from decimal import Decimal

import duckdb
import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.dataset
import pyarrow.feather
import pytest

import subduck


def chunked(*dictionaries):
    chunks = [pa.DictionaryArray.from_arrays([0, 1] * 5, levels, ordered=True) for levels in dictionaries]
    return pa.table({"g": pa.chunked_array(chunks), "y": np.arange(20.0)})


def test_an_ordered_arrow_column_has_the_levels_of_all_its_chunks():
    fit = subduck.fit("y ~ g", chunked(["mid", "hi"], ["lo", "mid"]), model="gaussian")
    assert fit.params.to_dict() == pytest.approx({"Intercept": 14, "g[T.mid]": -4.5, "g[T.hi]": -9})


@pytest.mark.parametrize(
    "dictionaries",
    [(["lo", "hi"], ["lo", "mid"]), (["lo", "mid", "hi"], ["hi", "lo"])],
    ids=["open", "contradictory"],
)
def test_an_order_that_arrow_chunks_do_not_fix_must_be_given(dictionaries):
    table = chunked(*dictionaries)
    assert subduck.fit("y ~ 1", table, model="gaussian").params["Intercept"] == pytest.approx(9.5)
    with pytest.raises(subduck.DataError, match="no order of their own"):
        subduck.fit("g ~ 1", table, model="cumulative")
    fit = subduck.fit("g ~ 1", table, model=subduck.Multinomial("cumulative", order=["lo", "mid", "hi"]))
    assert fit.params.to_numpy() == pytest.approx([0, np.log(3)], abs=1e-6)


GRADES = [3, 2, 1]
# Grade 3 has half of the rows and grade 2 a quarter, which gives these cumulative log-odds.
THRESHOLDS = [0, np.log(3)]


def graded():
    return chunked([3, 2, 1], [3, 1])


def in_files(table, folder):
    for at, batch in enumerate(table.to_batches()):
        pyarrow.feather.write_feather(pa.Table.from_batches([batch]), folder / f"{at}.arrow")
    return str(folder / "*.arrow")


KNOWN = {
    "table": lambda folder: graded(),
    "dataset": lambda folder: pyarrow.dataset.dataset(graded()),
    "files": lambda folder: in_files(graded(), folder),
    "pandas": lambda folder: graded().to_pandas(types_mapper=pd.ArrowDtype),
    "nulls": lambda folder: chunked([3, 2, 1, None], [3, 1, None]),
}
UNKNOWN = {
    "open": lambda folder: chunked([3, 2], [3, 1]),
    "contradictory": lambda folder: chunked([3, 2, 1], [1, 3]),
    "pandas": lambda folder: chunked([3, 2], [3, 1]).to_pandas(types_mapper=pd.ArrowDtype),
    "dataset": lambda folder: pyarrow.dataset.dataset(chunked([3, 2], [3, 1])),
    "files": lambda folder: in_files(chunked([3, 2], [3, 1]), folder),
    "decimals": lambda folder: chunked(*([Decimal(grade) for grade in grades] for grades in ([3, 2, 1], [3, 1]))),
}


@pytest.mark.parametrize("opened", KNOWN.values(), ids=KNOWN)
def test_numbers_keep_their_declared_order(opened, tmp_path):
    data = opened(tmp_path)
    fit = subduck.fit("g ~ 1", data, model="cumulative")
    assert list(fit.classes) == GRADES
    assert fit.params.to_numpy() == pytest.approx(THRESHOLDS, abs=1e-6)
    assert subduck.fit("y ~ g", data, model="gaussian").params.to_numpy() == pytest.approx([9, -4, 6])


@pytest.mark.parametrize("opened", UNKNOWN.values(), ids=UNKNOWN)
def test_numbers_of_unknown_order_stay_categories(opened, tmp_path):
    data = opened(tmp_path)
    with pytest.raises(subduck.DataError, match="no order of their own"):
        subduck.fit("g ~ 1", data, model="cumulative")
    fit = subduck.fit("g ~ 1", data, model=subduck.Multinomial("cumulative", order=GRADES))
    assert fit.params.to_numpy() == pytest.approx(THRESHOLDS, abs=1e-6)
    fit = subduck.fit("y ~ g", data, model="gaussian")
    assert len(fit.params) == len(GRADES)
    assert fit.params.iloc[0] + fit.params.iloc[1] == pytest.approx(5)


def test_a_null_in_the_dictionaries_does_not_link_them():
    chunks = [([0, 1] * 5, ["high", "top", None]), ([1, 2] * 5, [None, "low", "mid"])]
    column = pa.chunked_array(pa.DictionaryArray.from_arrays(*chunk, ordered=True) for chunk in chunks)
    with pytest.raises(subduck.DataError, match="no order of their own"):
        subduck.fit("g ~ 1", pa.table({"g": column}), model="cumulative")


def test_dates_in_a_dictionary_are_levels():
    days = [datetime.date(2020, 1, day) for day in GRADES]
    fit = subduck.fit("y ~ 0 + C(g)", chunked(days[:2], days[1:]), model="gaussian")
    assert fit.params.to_numpy() == pytest.approx([15, 9.5, 4])


def test_a_factor_of_unknown_order_is_filled_saved_and_updated(tmp_path):
    table = chunked([3, 2], [3, 1])
    filled = subduck.fit("y ~ 0 + fill(g, 0)", table, model="gaussian")
    assert filled.params.to_numpy() == pytest.approx([15, 5, 9])
    subduck.fit("y ~ 0 + g", table, model="gaussian", updatable=True).save(tmp_path / "fit.json")
    later = chunked([3, 0], [3, 1]).set_column(1, "y", [np.arange(20.0) + 2])
    updated = subduck.load(tmp_path / "fit.json").update(later)
    assert updated.params.to_dict() == pytest.approx({"g[0]": 7, "g[1]": 16, "g[2]": 5, "g[3]": 10})


@pytest.mark.parametrize("other", ["G", "g"])
def test_a_column_that_duckdb_renames_keeps_its_order(other):
    table = graded().add_column(0, other, graded()["y"])
    renamed = duckdb.from_arrow(table).columns[1]
    fit = subduck.fit(f"y ~ `{renamed}`", table, model="gaussian")
    assert fit.params.to_numpy() == pytest.approx([9, -4, 6])
