"""Whatever wrote a CSV file and however, the fit is the frame's own, or there is an error."""

import csv
import warnings

import duckdb
import numpy as np
import pandas as pd
import polars as pl
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

import subduck

# No label is a marker, a number or another label with blanks around it, since those are read as such on purpose.
LABELS = [
    "a",
    "B b",
    "c,d",
    "e;f",
    "g\th",
    "i|j",
    'k"l',
    '"m"',
    '"n',
    'o"',
    "p'q",
    "'r",
    "s\nt",
    "u\r\nv",
    "#w",
    "é€",
    "x\\y",
]
NOTES = [*LABELS, "", " ", "NA", "1,2", "1.234", "z\\", '\\"', '""', "\n", "1,2,3\n4,5,6", "\n1\t2\ta\t", "Total", "\r"]
SEPARATORS = st.sampled_from(",;\t|")
LINE_ENDS = st.sampled_from(["\n", "\r\n"])


@st.composite
def frames(draw):
    rng, rows = np.random.default_rng(draw(st.integers(0, 2**16))), draw(st.sampled_from([30, 30, 2_600]))
    labels = draw(st.lists(st.sampled_from(LABELS), min_size=2, max_size=3, unique=True))
    notes = draw(st.lists(st.sampled_from(NOTES), min_size=1, max_size=3))
    x = (rng.normal(size=rows) * draw(st.sampled_from([1, 3_000, 1e-7]))).round(draw(st.sampled_from([9, 12])))
    x = x.round(draw(st.sampled_from([0, 3, 12]))) if x.std() > 0.1 else x
    columns = {"y": rng.normal(size=rows).round(2), "x": x, "g": rng.choice(labels, rows).astype(object)}
    frame = pd.DataFrame(columns).assign(**{draw(st.sampled_from(["note", "a, note", 'a "note"', "a\nnote"])): "ok"})
    # Awkward text comes in the last rows, which in a long file are beyond any first look.
    frame.iloc[-12:, 3] = rng.choice(notes, 12)
    if draw(st.booleans()):
        frame.loc[: rows - 20, "g"] = rng.choice(["plain", "simple"], rows - 19)
    for column in draw(st.sets(st.sampled_from("yxg"))):
        frame.loc[rng.integers(rows, size=2), column] = None
    return frame[draw(st.permutations(list(frame)))]


def by_pandas(frame, path, draw):
    options = {"sep": draw(SEPARATORS), "decimal": draw(st.sampled_from("..,")), "lineterminator": draw(LINE_ENDS)}
    options["encoding"] = draw(st.sampled_from(["utf-8", "utf-8", "utf-8-sig", "utf-16", "cp1252"]))
    options["quoting"] = draw(st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_ALL, csv.QUOTE_NONNUMERIC]))
    options["na_rep"] = draw(st.sampled_from(["", "NA"])) if options["quoting"] == csv.QUOTE_MINIMAL else ""
    compression = draw(st.sampled_from([None, None, "gzip"]))
    frame.to_csv(path, index=draw(st.booleans()), compression=compression, **options)


def by_polars(frame, path, draw):
    options = {"separator": draw(SEPARATORS), "line_terminator": draw(LINE_ENDS), "include_bom": draw(st.booleans())}
    options["quote_style"] = draw(st.sampled_from(["necessary", "always", "non_numeric"]))
    options["float_scientific"] = draw(st.sampled_from([None, True, False]))
    pl.from_pandas(frame).write_csv(path, **options)


def by_duckdb(frame, path, draw):
    options = {"sep": draw(SEPARATORS), "na_rep": draw(st.sampled_from(["", "NULL"]))}
    options["compression"] = draw(st.sampled_from(["none", "zstd"]))
    options["escapechar"] = draw(st.sampled_from('""\\'))
    with duckdb.connect() as con:
        con.from_df(frame).write_csv(str(path), header=True, **options)


def by_python(frame, path, draw):
    rows = [list(frame), *frame.astype(object).where(frame.notna(), None).to_numpy().tolist()]
    options = {"delimiter": draw(SEPARATORS), "lineterminator": draw(LINE_ENDS)}
    options["quoting"] = draw(st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]))
    with open(path, "w", newline="", encoding="utf-8") as file:
        writer = csv.writer(file, **options)
        writer.writerows(draw(st.sampled_from([[], [], [["Report"], []], [['A "report"', "2024"]]])))
        writer.writerows(rows)


def least_squares(frame):
    rows = frame.dropna(subset=["y", "x", "g"])
    levels = sorted(set(rows.g))[1:]
    design = np.column_stack([np.ones(len(rows)), rows.x / rows.x.std(), *(rows.g == level for level in levels)])
    params = np.linalg.lstsq(design, rows.y.to_numpy(), rcond=None)[0]
    params[1] /= rows.x.std()
    return pd.Series(params, ["Intercept", "x", *(f"g[T.{level}]" for level in levels)]), len(rows)


@pytest.mark.slow
@pytest.mark.parametrize("write", [by_pandas, by_polars, by_duckdb, by_python])
def test_the_fit_is_the_frames_own_or_refused(write, tmp_path, request):
    refusals, count = [], 400 if request.config.getoption("--thorough") else 30

    @settings(
        max_examples=count, derandomize=True, database=None, deadline=None, suppress_health_check=list(HealthCheck)
    )
    @given(frames(), st.data())
    def check(frame, data):
        write(frame, tmp_path / "t.csv", data.draw)
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", subduck.DataWarning)
                fit = subduck.fit("y ~ x + g", tmp_path / "t.csv", model="gaussian")
        except subduck.SubduckError as error:
            refusals.append(str(error))
            return
        params, rows = least_squares(frame)
        assert (fit.nobs, fit.ndropped) == (rows, len(frame) - rows)
        assert dict(fit.params) == pytest.approx(dict(params), rel=1e-5, abs=1e-8)

    check()
    print(*refusals, sep="\n")
    # Refusing everything would pass the rest.
    assert len(refusals) < count / 5
