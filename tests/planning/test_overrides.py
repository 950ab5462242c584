"""Overrides and prices, against the same change made by hand to each path."""

import re

import numpy as np
import pandas as pd
import pytest

import tcnjax as tj
from tests.cases import fit, plan, sales, tiny
from tests.planning.shops import DAYS, kinds, means, sheet, shop, zero_shot

TABLE = shop([40, 0.3, 100, 200])
AHEAD = pd.date_range("2024-05-20", periods=14)


@pytest.fixture(scope="module")
def model():
    return zero_shot(hierarchy=[["region"]]).fit(TABLE)


@pytest.fixture(scope="module")
def forecast(model):
    return model.predict()


def random_sheet(rng):
    """With the mean that each row asks of its cells, given the mean before it."""
    for _ in range(rng.integers(1, 5)):
        who, series = [
            ({"unique_id": "i0"}, [0]),
            ({"unique_id": "i1"}, [1]),
            ({"region": "north"}, [0, 1]),
            ({"region": "south", "unique_id": "i3"}, [3]),
            ({"region": "All"}, [0, 1, 2, 3]),
        ][rng.integers(5)]
        first, last = np.sort(rng.integers(-3, 17, 2))
        span = {"start": AHEAD[0] + pd.Timedelta(days=first)}
        span["end"] = AHEAD[0] + pd.Timedelta(days=last)
        kind = rng.choice(["factor", "add", "value"])
        amount = rng.uniform(0, 3) if kind == "factor" else rng.uniform(-60 * (kind == "add"), 300)
        yield (
            who | span | {kind: amount},
            np.ix_(series, range(14)[max(first, 0) : max(last + 1, 0)]),
        )


@pytest.mark.parametrize("seed", range(12))
def test_a_random_sheet_reaches_means_paths_quantiles_and_sums(forecast, seed):
    rows, cells = zip(*random_sheet(np.random.default_rng(seed)), strict=True)
    wanted, touched = means(forecast).copy(), np.zeros((4, 14), bool)
    for row, own in zip(rows, cells, strict=True):
        total, touched[own] = wanted[own].sum(0), True
        goal = row.get("value", (row.get("factor", 1) * total + row.get("add", 0)).clip(0))
        even = np.full(wanted[own].shape, 1 / len(wanted[own]))
        wanted[own] = goal * np.divide(wanted[own], total, even, where=total > 1e-9)
    changed = forecast.adjust(sheet(*rows))
    np.testing.assert_allclose(means(changed), wanted, rtol=1e-6, atol=1e-6)
    paths = changed.paths(2000)
    assert paths.min() >= 0
    assert (paths == forecast.paths(2000)).all(1)[~touched].all()
    assert (np.abs(paths.mean(1) - wanted) <= 0.12 * paths.std(1) + 1e-3).all()
    for columns, drawn in (("unique_id", paths), ("region", paths[::2] + paths[1::2])):
        level = changed.by(columns)
        np.testing.assert_allclose(level.paths(2000), drawn, rtol=1e-5)
        upper = level.to_frame([0.8])["q0.8"].to_numpy().reshape(-1, 1, 14)
        slack = 1e-4 * upper + 0.05 * drawn.std(1, keepdims=True)
        assert (np.mean(drawn < upper - slack, 1) < 0.85).all()
        assert (np.mean(drawn <= upper + slack, 1) > 0.75).all()
    assert changed.by([]).total()["mean"][0] == pytest.approx(wanted.sum(), abs=1e-4)


def test_other_sums_stay_as_they_were(forecast):
    changed = forecast.adjust(sheet(region="north", factor=1.3))
    before, after = (each.by("region").to_frame()[14:] for each in (forecast, changed))
    pd.testing.assert_frame_equal(before, after)


@pytest.mark.parametrize("name", ["deepar", "mlp"])
def test_a_factor_multiplies_any_models_paths(name):
    forecast = fit(tiny(name)).predict(future=plan(sales()))
    changed = forecast.adjust(sheet(brand="a", factor=1.5))
    np.testing.assert_allclose(changed.paths(9)[::2], 1.5 * forecast.paths(9)[::2], rtol=1e-6)
    assert (changed.paths(9)[1::2] == forecast.paths(9)[1::2]).all()


def test_orders_follow_and_a_slow_movers_units_stay_whole(forecast):
    items = pd.DataFrame({"unique_id": forecast.ids, "on_hand": 0, "lead_time": 0})
    items = items.assign(review=7, service_level=0.9)
    usual, nearly, double = (
        forecast.adjust(sheet(region="north", factor=x)).orders(items).order for x in (1, 1.002, 2)
    )
    assert nearly[1] == usual[1] > 0
    assert double.tolist() == (usual * [2, 2, 1, 1]).tolist()


def test_orders_of_a_series_that_ends_sooner_follow_too():
    forecast = zero_shot().fit(TABLE[(TABLE.unique_id != "i0") | (TABLE.ds < DAYS[-3])]).predict()
    items = sheet(unique_id="i0", on_hand=0, lead_time=0, service_level=0.5)
    changed = forecast.adjust(sheet(unique_id="i0", start=AHEAD[0], end=AHEAD[0], add=500))
    assert changed.orders(items).order[0] == forecast.orders(items).order[0] + 500


@pytest.mark.parametrize(
    ("start", "end", "steps"),
    [
        ("2024-W22", "2024-W22", range(7, 14)),
        ("2024-05", "2024-05", range(12)),
        ("2024-05-29", "2024-W22", range(9, 14)),
        ("21/05/2024", "01/06/2024", range(1, 13)),
        (None, "2024-05-21", range(2)),
        (AHEAD[12].date(), None, range(12, 14)),
    ],
)
def test_a_span_as_people_write_it(forecast, start, end, steps):
    changed = forecast.adjust(sheet(unique_id="i0", start=start, end=end, factor=0))
    assert np.flatnonzero(means(changed)[0] == 0).tolist() == [*steps]


def test_a_date_lasts_all_day_in_hourly_data():
    hours = pd.date_range("2024-01-01", periods=24 * 9, freq="h", tz="Europe/Rome")
    forecast = zero_shot(72, "seasonalnaive").fit(shop([50], hours)).predict()
    day = pd.Timestamp("2024-01-11")
    changed = forecast.adjust(sheet(start=day, end=day, factor=0))
    assert np.flatnonzero(means(changed)[0] == 0).tolist() == [*range(24, 48)]


def test_a_saved_sheet_with_the_models_own_columns(tmp_path):
    table = TABLE.assign(Item=TABLE.unique_id.map({"i0": 7, "i1": 8, "i2": 7, "i3": 8}))
    model = zero_shot(id_col=["region", "Item"]).fit(table.drop(columns="unique_id"))
    lines = ["Region;ITEM;Factor;Remarks", "North;7;1,5;=fair", ";8;2,5;", "west;;3,5;"]
    (path := tmp_path / "overrides.csv").write_text("\n".join(lines), "utf-8-sig")
    changed = (forecast := model.predict()).adjust(path)
    ratios = changed.total()["mean"] / forecast.total()["mean"]
    assert ratios.tolist() == pytest.approx([1.5, 2.5, 1, 2.5])
    assert "line 4" in kinds(changed.notes)["unknown_override"]


@pytest.mark.parametrize(
    ("row", "message"),
    [
        ({"factor": 2, "add": 1}, "exactly one of"),
        ({"unique_id": "i0"}, "exactly one of"),
        ({"factor": 2, "unique_id": None}, "names no series"),
        ({"factor": 2, "unique_id": "i0", "until": "2024-05-22"}, "'until', which the model"),
        ({"factor": "30%"}, "factor of 1.3"),
        ({"factor": -0.3}, "below 0"),
        ({"add": "many"}, "no number"),
        ({"factor": 2, "store": "x"}, "'store', which the model does not know"),
        ({"factor": 2, "start": "2024-05-25", "end": "2024-05-21"}, "end is before the start"),
        ({"factor": 2, "start": "soon"}, "'soon'"),
    ],
)
def test_a_doubtful_row_is_refused(forecast, row, message):
    with pytest.raises(tj.InputError, match=re.escape(message)):
        forecast.adjust(sheet(row))


def test_days_within_a_week_are_refused_for_weekly_data():
    weeks = pd.date_range("2023-01-01", "2024-05-19", freq="W")
    forecast = zero_shot(4, "seasonalnaive").fit(shop([50], weeks)).predict()
    for start, end in (("2024-05-21", "2024-05-23"), ("2024-05-28", "2024-05-30")):
        with pytest.raises(tj.InputError, match="holds no step"):
            forecast.adjust(sheet(start=start, end=end, factor=2))
    with pytest.raises(tj.InputError, match="a month or a week"):
        forecast.adjust(sheet(start="2024-06", end="2024-06", factor=2))
    for month in ("June 2024", "06/2024"):
        changed = forecast.adjust(sheet(start=month, end=month, factor=0))
        assert (means(changed)[0] == 0).tolist() == [False, True, True, True]


def test_a_row_for_each_step_sets_that_step(forecast):
    rows = forecast.to_frame()[["unique_id", "ds"]].assign(value=np.arange(56.0), name="Tea")
    np.testing.assert_allclose(means(forecast.adjust(rows)).ravel(), rows.value, atol=1e-6)


def test_explain_shows_overrides_as_a_part(model, forecast):
    overrides = sheet(region="north", end=AHEAD[6], factor=1.5)
    parts, plain = model.explain(overrides=overrides), model.explain()
    wanted = 0.5 * plain["mean"] * (plain.unique_id < "i2") * (plain.ds <= AHEAD[6])
    np.testing.assert_allclose(parts["overrides"], wanted)
    np.testing.assert_allclose(parts["mean"], forecast.adjust(overrides).to_frame()["mean"])
    assert parts["level"].equals(plain["level"])
    figure = model.plot_explanation(["i0"], overrides=overrides)
    assert "overrides" in [text.get_text() for text in figure.legends[0].get_texts()]


def test_an_update_says_which_overrides_helped(tmp_path):
    model, week = zero_shot(static="region").fit(TABLE), shop([80, 0.3, 100, 200], AHEAD[:7], 1)
    overrides = sheet(
        {"unique_id": "i0", "factor": 2, "reason": "fair"},
        {"region": "south", "add": 200, "reason": "hope"},
        {"unique_id": "i1", "start": AHEAD[9], "factor": 2, "reason": "later"},
    )
    model.update(week, overrides=overrides).save(tmp_path / "m")
    updated = tj.Forecaster.load(tmp_path / "m")
    record = updated.override_record
    assert record[["reason", "helped"]].to_numpy().tolist() == [["fair", True], ["hope", False]]
    assert record.actual[0] == week.y[:7].sum()
    assert record.adjusted_mean[1] - record["mean"][1] == pytest.approx(7 * 200)
    levels = np.arange(1, 10) / 10
    deciles = model.predict().adjust(overrides).to_frame(levels).query("ds <= @AHEAD[6]")
    wql = tj.metrics.wql(week.y.to_numpy(), deciles.filter(like="q0").to_numpy(), levels)
    assert updated.track_record.adjusted_wql[0] == pytest.approx(wql, rel=1e-5)
    assert updated.track_record.wql[0] == model.update(week).track_record.wql[0]


def test_money_is_each_path_times_its_prices(forecast):
    prices = pd.DataFrame({"unique_id": forecast.ids, "ds": DAYS[0], "price": [1, 2, 3, 0.5]})
    prices = pd.concat([sheet(unique_id="i2", ds=AHEAD[7], price=2.4), prices])
    each = np.outer([1, 2, 3, 0.5], np.ones(14))
    each[2, 7:] = 2.4
    money = forecast.adjust(sheet(unique_id="i0", add=10)).times(prices)
    units = forecast.paths(1000) + np.array([10, 0, 0, 0])[:, None, None]
    totals = (units * each[:, None]).sum((0, 2))
    found = money.by([]).total(quantiles=[0.9])
    assert found["q0.9"][0] == pytest.approx(np.quantile(totals, 0.9, method="inverted_cdf"))
    assert found["mean"][0] == pytest.approx((means(forecast) * each).sum() + 140)
    may = TABLE[TABLE.ds >= "2024-05-01"].groupby("unique_id").y.sum() @ each[:, 0]
    assert money.by([]).to_frame(freq="MS", actuals=True).sold[0] == pytest.approx(may)
    with pytest.raises(tj.InputError, match="Orders are in units"):
        money.orders(sheet(unique_id="i0", on_hand=0, lead_time=0, service_level=0.5))


def test_a_covariate_can_be_the_price():
    table = TABLE.assign(price=np.where(TABLE.ds < "2024-05-10", 2.0, 3.0))
    ahead = plan(TABLE, horizon=14).assign(price=4.0)
    forecast = zero_shot(future="price").fit(table).predict(future=ahead)
    np.testing.assert_allclose(means(forecast.times("price")), 4 * means(forecast))
    may = table.query("ds >= '2024-05-01' and unique_id == 'i0'").eval("y * price").sum()
    assert forecast.times("price").to_frame(freq="MS", actuals=True).sold[0] == may
    model = zero_shot(future="price").fit(table)
    units, money = (
        model.what_if(ahead, ahead.assign(price=3.0), prices=x) for x in (None, "price")
    )
    np.testing.assert_allclose(money.difference, 3 * units.alternative - 4 * units.base)
    # The plan alone has no price of the past, so what was sold is not known in money.
    assert forecast.times(ahead).to_frame(freq="MS", actuals=True).partial[0]


@pytest.mark.parametrize(
    ("prices", "message"),
    [
        (sheet(unique_id="i0", price=1), "'i1', 'i2'"),
        (-1, "at least 0"),
        (pd.DataFrame({"unique_id": "i0", "price": [1, 2]}), "second price"),
        (sheet(unique_id="i0", cost=1, margin=2), "a column named price"),
    ],
)
def test_doubtful_prices_are_refused(forecast, prices, message):
    with pytest.raises(tj.InputError, match=message):
        forecast.times(prices)
