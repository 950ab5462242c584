"""What exports and spreadsheets add to a table, and the corners of each file format."""

import datetime
import json

import numpy as np
import openpyxl
import pandas as pd
import polars as pl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import tcnjax as tj
from tcnjax.tables.request import Request
from tcnjax.tables.whole import read_history

DAYS = pd.date_range("2024-01-01", periods=50)
WIDE = pd.DataFrame(
    {"date": DAYS, "east": np.arange(50) % 7 + 0.5, "west": np.arange(50) % 3 + 9.0}
)
LONG = WIDE.melt("date", var_name="shop", value_name="sales")


def said(source):
    info = read_history(source, Request()).source
    return " ".join(info.notes)


def assert_is_the_table(source):
    found = tj.read_table(source)
    assert (
        found[["unique_id", "ds", "y"]].to_numpy().tolist()
        == LONG[["shop", "date", "sales"]].to_numpy().tolist()
    )


@pytest.mark.parametrize("table", [WIDE, LONG], ids=["wide", "long"])
@pytest.mark.parametrize(
    ("name", "first"), [("", 0), ("#", 1), ("No.", 1), ("id", 0), ("Zeile", 1)]
)
def test_row_numbers_are_neither_a_series_nor_an_id(table, name, first, tmp_path):
    table.set_axis(table.index + first).to_csv(tmp_path / "t.csv", index_label=name)
    assert_is_the_table(tmp_path / "t.csv")
    assert "numbers the rows" in said(tmp_path / "t.csv")


def test_counting_values_are_kept_where_they_are_the_target_or_the_ids():
    assert tj.read_table(pd.DataFrame({"sales": range(50), "date": DAYS}))["y"].max() == 49
    periods = pd.DataFrame({"id": [1, 2, 3], "2024-01": 5, "2024-02": 6, "2024-03": 7})
    assert tj.read_table(periods)["unique_id"].unique().tolist() == [1, 2, 3]


@pytest.mark.parametrize("layout", ["long", "series", "periods"])
def test_a_last_row_without_a_label_is_left_out_only_if_it_is_the_total(layout, tmp_path):
    across = (
        LONG.pivot(index="shop", columns="date", values="sales").rename(columns=str).reset_index()
    )
    table = {"long": LONG, "series": WIDE, "periods": across}[layout]
    total = table.select_dtypes("number").sum().to_frame().T
    pd.concat([table, total]).to_csv(tmp_path / "t.csv", index=False)
    assert_is_the_table(tmp_path / "t.csv")
    assert "total" in said(tmp_path / "t.csv")
    pd.concat([table, total / 2]).to_csv(tmp_path / "t.csv", index=False)
    with pytest.raises(tj.InputError, match="is empty in line"):
        tj.read_table(tmp_path / "t.csv")


@pytest.mark.parametrize("mark", [":", "..", "n.a.", "#DIV/0!"])
def test_the_marks_of_statistical_offices_and_spreadsheets_are_missing_values(mark):
    table = pd.DataFrame({"ds": DAYS[:3], "y": ["1", mark, "3"]})
    np.testing.assert_array_equal(tj.read_table(table)["y"], [1, np.nan, 3])


def test_a_row_of_units_and_wide_digits(tmp_path):
    (tmp_path / "t.csv").write_text(
        "date,load\n,kWh\n2024-01-01,\uff11\uff12\n2024-01-02,5\n", "utf-8"
    )
    assert tj.read_table(tmp_path / "t.csv")["y"].tolist() == [12, 5]


@pytest.mark.parametrize("values", [["sales"], ["sales", "price"]])
@pytest.mark.parametrize("form", ["frame", "swapped", "csv", "xlsx"])
def test_two_levels_of_column_names(values, form, tmp_path):
    source = LONG.assign(price=2.5).pivot(index="date", columns="shop", values=values)
    if form in ("csv", "xlsx"):
        (source.to_csv if form == "csv" else source.to_excel)(tmp_path / f"t.{form}")
        source = tmp_path / f"t.{form}"
    source = source.swaplevel(axis=1) if form == "swapped" else source
    assert_is_the_table(source)
    assert ("price" in tj.read_table(source)) == ("price" in values)


WORDS = [
    ("cp1252", ["Zürich", "São Paulo", "Århus", "Crème brûlée", "Niño 5€", "Città", "Größe m²"]),
    ("cp1250", ["Łódź", "Kraków", "Gdańsk"]),
    ("cp1250", ["Přerov", "České Budějovice"]),
    ("cp1254", ["İstanbul", "Eskişehir", "Muğla"]),
    ("cp1251", ["Яблоки", "Масло сливочное"]),
    ("cp1251", ["Чай", "Сыр"]),
    ("cp1253", ["Αθήνα", "Θεσσαλονίκη"]),
    ("gbk", ["北京", "上海"]),
    ("cp932", ["りんご", "東京"]),
    ("cp949", ["서울", "부산"]),
    ("cp950", ["台北", "高雄"]),
    ("utf-16", ["Zürich", "東京"]),
    ("utf-16-le", ["a", "b"]),
]


@pytest.mark.parametrize(("page", "ids"), WORDS)
def test_another_encoding_is_refused_until_it_is_named(page, ids, tmp_path):
    table = pd.DataFrame({"unique_id": np.repeat(ids, 2), "ds": [1, 2] * len(ids), "y": 1})
    table.to_csv(tmp_path / "t.csv", index=False, encoding=page)
    with pytest.raises(tj.InputError, match=r"not UTF-8 text.*--encoding.*cp1252"):
        tj.read_table(tmp_path / "t.csv")
    assert set(tj.read_table(tmp_path / "t.csv", encoding=page)["unique_id"]) == set(ids)


def test_parquet_folders_take_keys_from_below_and_columns_from_every_file(tmp_path):
    folder = tmp_path / "run=7" / "sales"
    pl.from_pandas(LONG).write_parquet(folder, partition_by="shop", mkdir=True)
    assert_is_the_table(folder)
    assert "run" not in tj.read_table(folder)
    (folder / "shop=x%2Fy").mkdir()
    LONG[:50].drop(columns="shop").assign(price=2).to_parquet(folder / "shop=x%2Fy" / "0.parquet")
    assert tj.read_table(folder).groupby("unique_id")["price"].count().to_dict() == {
        "east": 0,
        "west": 0,
        "x/y": 50,
    }


@pytest.mark.parametrize(
    ("start", "freq", "second"),
    [
        ("2021-01-04/2021-01-10", "W-SUN", "2021-01-11"),
        ("2021-01-01 00:00", "0.5H", "2021-01-01 00:30"),
        ("2001", "A-DEC", "2002-01-01"),
        ("2001Q1", "Q-NOV", pd.Period("2001Q2", "Q-NOV").start_time),
    ],
)
def test_gluonts_starts_are_pandas_periods(start, freq, second, tmp_path):
    (tmp_path / "train.json").write_text(json.dumps({"start": start, "target": [1, 2, 3]}))
    (tmp_path / "metadata.json").write_text(json.dumps({"freq": freq}))
    assert tj.read_table(tmp_path / "train.json")["ds"][1] == pd.Timestamp(second)


def workbook(path, times, values=None):
    book = openpyxl.Workbook()
    book.active.append(["time", "sales"])
    for row in zip(times, values or range(2, len(times) + 2), strict=True):
        book.active.append(row)
    book.save(path / "t.xlsx")
    return path / "t.xlsx"


def test_a_workbook_reports_error_cells_and_keeps_its_times_exact(tmp_path):
    times = pd.date_range("2024-01-01", periods=4, freq="10min")
    drifted = times + pd.to_timedelta([0, -1, 1, -2], "ms")
    path = workbook(tmp_path, drifted, [1, "#DIV/0!", 3, 4])
    assert tj.read_table(path)["ds"].tolist() == times.tolist()
    assert "'#DIV/0!' in 'sales' as empty, the first in row 3" in said(path)
    with pytest.raises(tj.InputError, match="before 1900"):
        tj.read_table(workbook(tmp_path, [datetime.date(year, 1, 1) for year in range(1897, 1903)]))


@pytest.mark.parametrize("form", ["%d/%m/%Y", "%m-%d-%y"])
def test_dates_that_a_spreadsheet_half_converted_are_restored(form, tmp_path):
    cells = [datetime.date(2024, d.day, d.month) if d.day <= 12 else d.strftime(form) for d in DAYS]
    assert tj.read_table(workbook(tmp_path, cells))["ds"].tolist() == DAYS.tolist()
    assert "Swapped" in said(tmp_path / "t.xlsx")
    typed = [*DAYS[:-2], *DAYS[-2:].strftime(form)]
    assert tj.read_table(workbook(tmp_path, typed))["ds"].tolist() == DAYS.tolist()


def test_a_monthly_series_among_daily_ones_is_named():
    rent = pd.DataFrame(
        {"date": pd.date_range("2023-08", periods=7, freq="MS"), "shop": "rent", "sales": 9}
    )
    assert "'rent' have a row only every month" in said(pd.concat([LONG, rent]))


HEADERS = [
    "date", "time", "year", "month", "week", "day", "hour", "period", "id", "y", "sales", "",
    "Jan", "Feb", "Mar", "Apr", "2023", "2024", "Total", "No",
]  # fmt: skip
CELLS = [
    "", "0", "1", "2", "13", "53", "2023", "2024", "202301", "202313", "20231", "2023-02",
    "2023-P13", "2024-01-01", "2024-01-15", "2024-02-01", "01/02/2024", "2024-10-27 02:30",
    "2024-03-31 02:30", "00:00", "24:00", "00:00 - 01:00", "Jan", "Q1", "a", ":", "Total", "1e99",
    "é", "2024010113", "2024010124", "***", "<1", "#a", "mars", '"',
]  # fmt: skip
OPTIONS = [
    {}, {}, {"timezone": "Europe/Rome"}, {"freq": "W", "aggregate": "sum"}, {"freq": "SMS"},
    {"freq": "MS", "aggregate": "count"}, {"time_col": "year,month"},
    {"id_col": [], "missing_values": ["a", 0]},
]  # fmt: skip


@st.composite
def scrambled_tables(draw):
    header = draw(st.lists(st.sampled_from(HEADERS), min_size=2, max_size=6))
    pools = [draw(st.lists(st.sampled_from(CELLS), min_size=1, max_size=4)) for _ in header]
    rows = draw(st.lists(st.tuples(*map(st.sampled_from, pools)), min_size=1, max_size=7))
    return "\n".join(map(",".join, [header, *rows]))


@settings(max_examples=40)
@given(text=scrambled_tables(), options=st.sampled_from(OPTIONS))
def test_any_table_is_read_or_refused(text, options, tmp_path_factory):
    path = tmp_path_factory.getbasetemp() / "scrambled.csv"
    path.write_text(text, "utf-8")
    try:
        found = tj.read_table(path, **options)
    except tj.InputError:
        return
    assert not found.duplicated(["unique_id", "ds"]).any() and found["ds"].notna().all()


def test_a_total_for_each_unit_is_left_out(tmp_path):
    totals = LONG.groupby("shop", as_index=False)["sales"].sum().drop(columns="shop")
    pd.concat([LONG, totals]).to_csv(tmp_path / "t.csv", index=False)
    assert_is_the_table(tmp_path / "t.csv")


def test_a_few_rows_without_an_id_are_left_out_and_merged_cells_are_refused():
    assert_is_the_table(pd.concat([LONG[:1].assign(shop=None), LONG], ignore_index=True))
    with pytest.raises(tj.InputError, match="'shop' is empty"):
        tj.read_table(LONG.assign(shop=LONG.shop.mask(LONG.shop.duplicated())), id_col="shop")
    with pytest.raises(tj.InputError, match="target_col is one column"):
        tj.read_table(LONG, target_col=["sales", "shop"])
