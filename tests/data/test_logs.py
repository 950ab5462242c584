"""A log of single events, aggregated. pandas' own grouping is the oracle."""

import numpy as np
import pandas as pd
import pytest

import tcnjax as tj


def log(first, last, rows=6000, zone=None):
    rng, first, last = (
        np.random.default_rng(0),
        pd.Timestamp(first, tz=zone),
        pd.Timestamp(last, tz=zone),
    )
    times = (first + (last - first) * pd.Series(rng.random(rows))).dt.floor(
        "s", ambiguous=np.ones(rows, bool)
    )
    columns = {
        "order_id": np.arange(rows) * 3,
        "item": rng.choice(["a", "b", "c"], rows),
        "time": times,
    }
    return pd.DataFrame(columns).assign(quantity=rng.integers(-1, 9, rows), price=rng.random(rows))


@pytest.mark.parametrize("how", ["sum", "mean", "last", "count"])
@pytest.mark.parametrize(
    ("freq", "last", "zone"),
    [
        ("W-SUN", "2024-04-09 12:00", None),
        ("W-THU", "2024-04-09 12:00", None),
        ("D", "2024-04-09 12:00", "Europe/Rome"),
        ("h", "2024-02-09 12:30", "Asia/Kolkata"),
        ("MS", "2024-09-17", None),
        ("ME", "2024-09-17", None),
        ("QE-NOV", "2026-01-17", None),
    ],
)
def test_whole_periods_equal_those_of_pandas_and_part_periods_are_left_out(how, freq, last, zone):
    sales = log("2024-02-07 12:30", last, zone=zone)
    groups = sales.sort_values("time").groupby(["item", pd.Grouper(key="time", freq=freq)])
    expected = groups.agg({"quantity": how, "price": "mean"}).reset_index()
    expected = expected[expected["time"].between(*expected["time"].agg(["min", "max"]), "neither")]
    found = tj.read_table(sales, freq=freq, aggregate=how, target_col="quantity")
    assert found["ds"].tolist() == expected["time"].tolist()
    np.testing.assert_allclose(found[["y", "price"]], expected[["quantity", "price"]])


def test_a_week_is_whole_if_only_days_without_sales_are_lacking(caplog):
    caplog.set_level("WARNING", "tcnjax")  # the paper scripts raise it
    sales = log("2024-01-01", "2024-03-04")
    sales = sales[(sales["time"].dt.day_of_week < 5) & sales["time"].dt.hour.between(9, 17)]
    assert tj.read_table(sales, freq="W", aggregate="sum")["y"].sum() == sales["quantity"].sum()
    assert not caplog.text
    found = tj.read_table(sales[sales["time"] < "2024-03-01"], freq="W", aggregate="sum")
    assert found["ds"].max() == pd.Timestamp("2024-02-25")
    assert "part periods" in caplog.text and "2024-03-03" in caplog.text


def test_a_month_of_daily_rows_that_lacks_one_day_is_a_part():
    days = pd.DataFrame({"ds": pd.date_range("2024-01-01", "2024-05-30"), "y": 1})
    assert tj.read_table(days, freq="MS", aggregate="sum")["y"].tolist() == [31, 29, 31, 30]


def test_a_period_with_no_sale_is_zero_from_the_first_sale_to_the_end_of_the_table():
    sales = pd.DataFrame(
        {"item": [*"aaaaabb"], "date": [f"2024-01-0{d}" for d in "1234524"], "qty": 2}
    )
    assert tj.read_table(sales, freq="D", aggregate="sum")["y"][5:].tolist() == [2, 0, 2, 0]
    assert tj.read_table(sales, freq="D", aggregate="mean")["y"][5:].tolist() == [2, 2]
    assert tj.read_table(sales.drop(columns="qty"), freq="D", aggregate="count")["y"].sum() == 7


def test_a_refusal_names_what_is_missing():
    sales = log("2024-01-01", "2024-03-04")
    with pytest.raises(tj.InputError, match="aggregate"):
        tj.read_table(sales, id_col="item")
    with pytest.raises(tj.InputError, match="freq"):
        tj.read_table(sales, aggregate="sum")
    with pytest.raises(tj.InputError, match=r"'item', 'store'.*id_col"):
        tj.read_table(sales.assign(store="x"), freq="D", aggregate="sum")
