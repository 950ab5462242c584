"""Items and due stock as people have them: the same orders, or a word on what was not used."""

import re

import numpy as np
import pandas as pd
import pytest

import tcnjax as tj
from tests.cases import plan, sales

SALES = sales(4).rename(columns={"unique_id": "sku", "ds": "date"})[["sku", "date", "y"]]
ITEMS = pd.DataFrame({"sku": ["s0", "s1", "s2", "s3"], "on_hand": 5, "lead_time": 2, "review": 7})
ITEMS = ITEMS.assign(holding_cost=0.5, shortage_cost=2.5, service_level=0.8, backorders="no")
DUE = pd.DataFrame({"sku": ["s1", "s2"], "ds": ["2024-03-14", "2024-04-20"], "quantity": 40})


def naive(table=SALES, horizon=14, **options):
    return tj.Forecaster("seasonalnaive", horizon=horizon, **options).fit(table)


@pytest.fixture(scope="module")
def forecast():
    return naive().predict()


@pytest.fixture(scope="module")
def right(forecast):
    orders = forecast.orders(ITEMS, due=DUE)
    assert (orders.order < forecast.orders(ITEMS).order).tolist() == [False, True, False, False]
    return orders


def warned(caplog, kind="no_order"):
    return {name for line in caplog.records if line.msg.kind == kind for name in line.msg.ids}


def without(orders, name):
    return orders[orders.unique_id != name].reset_index(drop=True)


def saved(table, path):
    if path.suffix == ".xlsx":
        table.to_excel(path, index=False, engine="openpyxl")  # which writes #REF! as an error
    else:
        table.to_csv(path, index=False)
    return path


@pytest.mark.parametrize("suffix", ["csv", "xlsx"])
@pytest.mark.parametrize(
    ("name", "cell", "words"),
    [
        ("review", "#REF!", "must be a number, but is '#REF!'"),
        ("service_level", "#N/A", "'#N/A'"),
        ("lead_time", "ask", "'ask'"),
        ("review", 1.5, "whole number"),
        ("lead_time", -0.5, "at least 0"),
        ("shelf_life", 3, "until the next review"),
        ("shelf_life", 30, "unit_cost is needed"),
        ("life_left", 3, "the shelf_life"),
        ("fill_rate", 98, "between 0 and 1"),
        ("lead_time", 9, "horizon of 14.*at least 16"),
        ("on_hand", None, "is empty"),
        ("on_hand", -1, "without backorders"),
        ("holding_cost", -1, "above 0"),
        ("shortage_cost", -2, "negative"),
        ("holding_cost", None, "needed with a shortage_cost"),
        ("service_level", 95, "between 0 and 1"),
        ("backorders", "maybe", "yes or no"),
    ],
)
def test_a_wrong_item_is_left_out_and_named(
    forecast, right, name, cell, words, suffix, tmp_path, caplog
):
    items, path = (
        ITEMS.assign(**{name: ITEMS.get(name)}).astype({name: object}),
        tmp_path / f"items.{suffix}",
    )
    items.loc[2, name] = cell
    assert forecast.orders(saved(items, path), due=DUE).equals(without(right, "s2"))
    assert warned(caplog) == {"s2"} and re.search(words, caplog.text)
    items[name] = cell
    with pytest.raises(tj.InputError, match=words):
        forecast.orders(saved(items, path))


def test_lists_that_do_not_match_the_sales_order_what_they_can(forecast, right, caplog):
    more = pd.concat([ITEMS[1:], ITEMS[:1].assign(sku="gift"), ITEMS[:1].assign(sku=None)])
    due = pd.concat([DUE, DUE.assign(sku=["other", None])])
    assert forecast.orders(more, due=due).equals(without(right, "s0"))
    assert warned(caplog) == {"s0", "gift", "other"} and caplog.text.count("with no 'sku'") == 2
    assert forecast.orders(pd.concat([ITEMS, ITEMS[3:]]), due=DUE).equals(without(right, "s3"))


@pytest.mark.parametrize(
    "change", [{"quantity": [40, -1]}, {"ds": ["2024-03-14", "tbc"]}, {"sku": ["s1", "S2."]}]
)
def test_an_item_whose_delivery_is_unclear_gets_no_order(forecast, right, change, caplog):
    assert forecast.orders(ITEMS, due=DUE.assign(**change)).equals(without(right, "s2"))
    assert warned(caplog) - {"S2."} == {"s2"}


def test_two_sheets_in_the_users_own_words_give_the_same_orders(forecast, right, tmp_path):
    names = {"on_hand": "Bestand", "lead_time": "Lieferzeit", "quantity": "Offen"}
    theirs = {"sku": "Material", "ds": "Termin", **names}
    with pd.ExcelWriter(path := tmp_path / "erp.xlsx") as book:
        ITEMS.assign(service_level=["80%", "80,0 %", "0,8", "80%"]).rename(columns=theirs).to_excel(
            book, sheet_name="Stock", index=False, startrow=2
        )
        open_orders = DUE.assign(Datum="2024-03-01", **{"Unique ID": ["PO1", "PO2"]})
        open_orders.rename(columns=theirs).to_excel(book, sheet_name="Open", index=False)
    given = {"due": (path, {"sheet": "Open"}), "sheet": "Stock"}
    for option, value in (("columns", names), ("id_col", "Material"), ("time_col", "Termin")):
        with pytest.raises(tj.InputError, match=option):
            forecast.orders(path, **given)
        given[option] = value
    assert forecast.orders(path, **given).equals(right)


@pytest.mark.parametrize(
    ("due", "words"),
    [
        (DUE.rename(columns={"ds": "eta"}).assign(date="2024-03-01"), "'eta', 'date'"),
        (DUE.assign(eta=DUE.ds, ds=["2024-03-01", "2024-03-11"]), "those of ordering"),
        (DUE.drop(columns="ds").assign(ordered="2024-03-01"), "those of ordering"),
        (DUE.assign(ds=["06/04/2024", "06/05/2024"]), "day-first or month-first"),
    ],
)
def test_a_date_that_may_not_be_the_arrival_is_refused(forecast, due, words):
    with pytest.raises(tj.InputError, match=words):
        forecast.orders(ITEMS, due=due)


def test_the_models_id_goes_before_a_row_key(forecast, right):
    assert forecast.orders(ITEMS, due=DUE.assign(**{"Unique ID": ["a", "b"]})).equals(right)


@pytest.mark.parametrize("name", ["seasonalnaive", "forktcn"])
@pytest.mark.parametrize("late", [3, 30])
def test_all_items_are_ordered_for_the_same_today(name, late):
    table = SALES[(SALES.sku != "s1") | (SALES.date <= SALES.date.max() - pd.Timedelta(days=late))]
    model = tj.Forecaster(name, horizon=14, training=tj.Training(steps=0)).fit(table)
    orders = model.predict().orders(ITEMS, due=DUE)
    assert orders.ds.tolist() == [pd.Timestamp("2024-03-13")] * 4
    assert orders.equals(model.predict(start="2024-03-11").orders(ITEMS, due=DUE))


def test_a_short_plan_stops_only_its_own_series(fitted, table):
    ahead = plan(table)
    whole = fitted.predict(future=ahead).to_frame()
    lacking = pd.concat([ahead.drop(index=7), ahead[:1].assign(unique_id=None)])
    forecast = fitted.predict(future=lacking)
    assert [(note.kind, note.ids) for note in forecast.notes] == [
        ("no_id", ()),
        ("short_plan", ("s1",)),
    ]
    pd.testing.assert_frame_equal(forecast.to_frame(), without(whole, "s1"), rtol=1e-5)


def test_a_replay_leaves_out_a_wrong_item_too():
    model = tj.Forecaster("seasonalnaive", horizon=14)
    every = model.simulate(SALES, ITEMS, periods=14).by_series
    some = model.simulate(SALES, ITEMS.assign(pack=[np.nan, -1, np.nan, np.nan]), periods=14)
    assert some.by_series.equals(without(every, "s1")) and some.notes[0].ids == ("s1",)


def test_an_accent_is_the_same_however_it_is_encoded(right):
    composed, decomposed = ({"s1": name} for name in ("caf\u00e9", "cafe\u0301"))
    orders = (
        naive(SALES.replace(composed))
        .predict()
        .orders(ITEMS.replace(decomposed), due=DUE.replace(decomposed))
    )
    assert orders.order[0] == pytest.approx(right.order[1], rel=0.02) and len(orders) == 4


def test_due_stock_may_have_the_models_own_step_numbers(right):
    steps = SALES.assign(n=SALES.groupby("sku").cumcount()).drop(columns="date")
    forecast = naive(steps, time_col="n", season=7).predict()
    orders = forecast.orders(ITEMS, due=DUE.drop(columns="ds").assign(n=[73, 110]))
    np.testing.assert_allclose(orders.order, right.order, rtol=1e-3)
