"""Every form of one table reads as that table."""

import gzip
import json
from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import tcnjax as tj


def write_tsf(frame, path, freq):
    lines = [
        "@attribute series_name string",
        "@attribute start_timestamp date",
        f"@frequency {freq}",
        "@data",
    ]
    for name, rows in frame.groupby("unique_id"):
        lines.append(
            f"{name}:{rows['ds'].iloc[0]:%Y-%m-%d %H-%M-%S}:{','.join(map(str, rows['y']))}"
        )
    path.write_text("\n".join(lines), "utf-8")


def write_gluonts(frame, path, freq):
    entries = [
        {"item_id": name, "start": str(rows["ds"].iloc[0]), "target": rows["y"].tolist()}
        for name, rows in frame.groupby("unique_id")
    ]
    path.write_text("\n".join(map(json.dumps, entries)))
    path.with_name("metadata.json").write_text(json.dumps({"freq": freq}))


def write_unlike(frame, path, _):
    path.mkdir()
    frame[:4].astype({"unique_id": "category", "ds": str}).to_parquet(path / "0.parquet")
    frame[4:].astype({"y": str}).to_parquet(path / "1.parquet")


def wide(frame, index, columns):
    return frame.pivot(index=index, columns=columns, values="y")


TSF = {"D": "daily", "h": "hourly", "MS": "monthly", "W": "weekly"}
WRITERS = {
    "a.csv": lambda f, p, _: f.to_csv(p, index=False),
    "a.tsv": lambda f, p, _: f.to_csv(p, index=False, sep="\t"),
    "a.csv.gz": lambda f, p, _: f.to_csv(p, index=False),
    "a.parquet": lambda f, p, _: f.to_parquet(p),
    "folder": lambda f, p, _: f.to_parquet(p, partition_cols=["unique_id"]),
    "a.xlsx": lambda f, p, _: f.to_excel(p, index=False),
    "rows.jsonl": lambda f, p, _: f.to_json(p, orient="records", lines=True, date_format="iso"),
    "a.tsf": lambda f, p, freq: write_tsf(f, p, TSF[freq]),
    "gluonts.json": write_gluonts,
    "utf16.csv": lambda f, p, _: f.to_csv(p, index=False, encoding="utf-16"),
    "marked.csv": lambda f, p, _: f.to_csv(p, index=False, encoding="utf-8-sig"),
    "european.csv": lambda f, p, _: f.to_csv(
        p, index=False, sep=";", decimal=",", encoding="cp1252"
    ),
    "shuffled.csv": lambda f, p, _: f.sample(frac=1, random_state=0).to_csv(p, index=False),
    "renamed.csv": lambda f, p, _: f.set_axis([" Item_ID", "TIMESTAMP ", "Target"], axis=1).to_csv(
        p, index=False
    ),
    "titled.csv": lambda f, p, _: p.write_text(
        "Sales export\n\n" + f.to_csv(index=False) + "\n\n", "utf-8"
    ),
    "digits.csv": lambda f, p, _: f.to_csv(p, index=False, date_format="%Y%m%d%H"),
    "minutes.csv": lambda f, p, _: f.to_csv(p, index=False, date_format="%Y%m%d%H%M"),
    "surrounded.csv": lambda f, p, _: p.write_text(
        f"#type,time,double\nAccount,12\n\n{f.to_csv(index=False)}\n:,not available\n", "utf-8"
    ),
    "decimal.parquet": lambda f, p, _: f.assign(
        y=[Decimal(f"{y:.2f}") for y in f["y"]], tags=[["a"]] * len(f)
    ).to_parquet(p),
    "index.parquet": lambda f, p, _: (
        f.set_index(["unique_id", "ds"]).rename_axis([None] * 2).to_parquet(p)
    ),
    "unlike": write_unlike,
    "series.csv": lambda f, p, _: wide(f, "ds", "unique_id").to_csv(p),
    "periods.csv": lambda f, p, _: wide(f, "unique_id", "ds").to_csv(p),
}


@st.composite
def panels(draw):
    freq = draw(st.sampled_from(sorted(TSF)))
    ids = st.sampled_from(["007", "7", "NA", "1234567890123456789", "café", "a b", "x,y", "<b>"])
    times = pd.date_range(
        draw(st.dates(pd.Timestamp("1970").date(), pd.Timestamp("2040").date())),
        periods=20,
        freq=freq,
    )
    frames = []
    for name in sorted(draw(st.sets(ids, min_size=2, max_size=4))):
        first = draw(st.integers(0, 5))
        y = draw(st.lists(st.integers(-(10**7), 10**7), min_size=6, max_size=12))
        frames.append(
            pd.DataFrame(
                {"unique_id": name, "ds": times[first : first + len(y)], "y": np.array(y) / 100}
            )
        )
    return pd.concat(frames, ignore_index=True), freq


def assert_reads_as(found, expected):
    assert found["unique_id"].tolist() == expected["unique_id"].tolist()
    assert found["ds"].tolist() == expected["ds"].tolist()
    np.testing.assert_allclose(found["y"], expected["y"], rtol=1e-12)


@pytest.mark.parametrize("form", WRITERS)
@settings(max_examples=6)
@given(panel=panels())
def test_a_random_panel_reads_back_equal(form, panel, tmp_path_factory):
    (frame, freq), path = panel, tmp_path_factory.mktemp("form") / form
    WRITERS[form](frame, path, freq)
    encoding = {"utf16.csv": "utf-16", "european.csv": "cp1252"}.get(form)
    assert_reads_as(tj.read_table(path, encoding=encoding), frame)


def test_frames_of_each_kind_agree_and_are_left_unchanged(table):
    before = table.copy()
    from_polars = tj.read_table(pl.from_pandas(table))
    assert isinstance(from_polars, pl.DataFrame)
    for found in (tj.read_table(table), tj.read_table(pa.table(table)), from_polars.to_pandas()):
        assert_reads_as(found, table)
    pd.testing.assert_frame_equal(table, before)


@pytest.fixture
def read(tmp_path):
    def read(text, **options):
        (tmp_path / "t.csv").write_bytes(text.encode() if isinstance(text, str) else text)
        return tj.read_table(tmp_path / "t.csv", **options)

    return read


def dated(*stamps):
    return "date,sales\n" + "".join(f"{stamp},{n + 2}\n" for n, stamp in enumerate(stamps))


@pytest.mark.parametrize(
    ("stamps", "second"),
    [
        (["11/02/2024", "12/02/2024", "13/02/2024"], "2024-02-12"),
        (["02/11/2024", "02/12/2024", "02/13/2024"], "2024-02-12"),
        (["Dec-99", "Jan-00", "Feb-00"], "2000-01-01"),
        (["2024-Q1", "2024-Q2", "2024-Q3"], "2024-04-01"),
        (["202411", "202412", "202501"], "2024-12-01"),
        (["20240130", "20240131", "20240201"], "2024-01-31"),
        (["1 March 2024", "2 March 2024", "3 March 2024"], "2024-03-02"),
        (["1/1/2024 11:00 AM", "1/1/2024 12:00 PM", "1/1/2024 1:00 PM"], "2024-01-01 12:00"),
        (
            [f"01/{month:02}/{year}" for year in (2023, 2024) for month in range(1, 13)],
            "2023-02-01",
        ),
    ],
)
def test_dates_have_one_reading_for_the_column(read, stamps, second):
    assert read(dated(*stamps))["ds"][1] == pd.Timestamp(second)


@pytest.mark.parametrize("zone", ["UTC", "Asia/Kolkata", "America/New_York"])
def test_offsets_from_utc_keep_their_instants(read, zone):
    times = pd.date_range("2024-03-09 20:00", periods=12, freq="h", tz=zone)
    assert read(dated(*times))["ds"].tolist() == times.tolist()
    assert str(read(dated(*times), timezone=zone)["ds"].dt.tz) == zone


def test_years_are_dates_and_other_numbers_are_steps(read):
    assert read("year,y\n2001,1\n2002,2\n")["ds"][1] == pd.Timestamp("2002")
    assert read("ds,y\n2001,1\n2002,2\n")["ds"].tolist() == [2001, 2002]


def test_an_ambiguous_day_and_month_need_the_option(read):
    text = dated("01/02/2024", "01/03/2024", "01/04/2024")
    with pytest.raises(tj.InputError, match="dayfirst"):
        read(text)
    assert read(text, dayfirst=True)["ds"][1] == pd.Timestamp("2024-03-01")
    assert read(text, dayfirst=False)["ds"][1] == pd.Timestamp("2024-01-03")


@pytest.mark.parametrize(
    ("delimiter", "cells"),
    [(",", ['"1,234.5"', "7"]), (";", ["1.234,5", "7"]), (";", ["1 234,5", "7"])],
)
def test_thousands_separators(read, delimiter, cells):
    text = f"ds{delimiter}y\n1{delimiter}{cells[0]}\n2{delimiter}{cells[1]}\n"
    assert read(text)["y"].tolist() == [1234.5, 7]


def test_ids_in_several_columns_stay_apart(read):
    found = read(
        "store,item,date,sales\n"
        + "".join(f"{s},{i},2024-01-0{d},2\n" for s in ("01", "1") for i in "ab" for d in "12")
    )
    assert found["unique_id"].nunique() == 4
    assert found["store"].unique().tolist() == ["01", "1"]


def test_remarks_and_no_break_spaces_make_no_series(read):
    wide = read("date,a,b,c,note\n2024-01-01,1,2,3,fine\n2024-01-02,3,4,5,\n")
    assert wide["unique_id"].unique().tolist() == ["a", "b", "c"]
    assert read("unique_id,ds,y\na\u00a0b,1,1\na b,2,2\n")["unique_id"].nunique() == 1


def test_period_columns_take_their_dates_from_a_calendar(read, tmp_path):
    (tmp_path / "c.csv").write_text("date,d\n2024-01-01,d_1\n2024-01-02,d_2\n2024-01-03,d_3\n")
    found = read("id,d_1,d_2,d_3\na,1,2,3\nb,4,5,6\n", calendar=tmp_path / "c.csv")
    assert found.iloc[-1].tolist() == ["b", pd.Timestamp("2024-01-03"), 6]


def test_options_sum_duplicates_and_read_absent_rows_as_zero(read):
    text = "unique_id,ds,y\na,1,1\na,1,2\na,2,4\na,4,5\n"
    assert read(text, duplicates="sum", absent="zero")["y"].tolist() == [3, 4, 0, 5]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("", "empty"),
        ("unique_id,ds,y\n", "no rows"),
        ("unique_id,ds,y\na,1,1\na,2,many\n", "line 3 has 'many'"),
        ("unique_id,ds,y\na,1,1\na,2,inf\n", "line 3"),
        ("unique_id,ds,y\na,1,1\na,2,2\na,2,3\n", "time 2 of series 'a'.*duplicate"),
        ("unique_id,ds,y\na,1,1\na,2,2,9\n", "Line 3 has 4 fields"),
        ("unique_id,ds,y\na,1,1\n,2,2\n", "line 3"),
        ("unique_id,ds,price,cost\na,1,3,4\na,2,3,5\n", "'price', 'cost'.*target_col"),
        ("unique_id,y\na,1\na,2\n", "time_col"),
        (dated("2024-01-01", "2024-01-02", "soon"), "'soon' in line 4"),
        (dated("2024-01-01", "2024-01-02", "2024-01-03", "2224-01-04"), "2224-01-04.*line 5"),
        ("date,a,b\n2024-01-01,1,2\n2024-01-02,3,x\n2024-01-03,3,4\n", "line 3, column 'b'"),
        (
            "unique_id,ds,y\nééééé,1,1\n".encode() + b"\x96,2,2\n",
            "not UTF-8 text: it has .*x96,2,2",
        ),
        ("ds;y\n1;1,234\n2;2,345\n", "decimal"),
        (b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR\0\0", "not UTF-8 text"),
    ],
)
def test_a_refusal_names_the_cause(read, text, cause):
    with pytest.raises(tj.InputError, match=cause):
        read(text)


def test_limits_on_the_grid_and_on_unpacking(read, monkeypatch):
    with pytest.raises(tj.InputError, match="limit"):
        read(dated(*(f"{year}-01-01" for year in range(2000, 2020))), freq="s")
    monkeypatch.setattr("tcnjax.config.limits.UNPACKED_FREE", 1000)
    with pytest.raises(tj.InputError, match="unpacks"):
        read(gzip.compress(b"ds,y\n" + b"1,1\n" * 500_000))
